"""What `omp` and `somp` do around their primitives: lengths before, gradients and the `Result` after."""

import math
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.contract import Call, Outputs
from greedy_ops.backends.plain.linalg import norm, scatter
from greedy_ops.ops._parts import in_parts
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._support_fit import SUPPORT_FIT
from greedy_ops.ops.masked_lstsq import steadied
from greedy_ops.solvers._lengths import SHORTEST, lengths_of
from greedy_ops.solvers._matching import squared_column_norms
from greedy_ops.solvers._problem import Problem, products
from greedy_ops.solvers._report import as_result, as_returned, in_chunks
from greedy_ops.solvers.result import Result, Status


def prepare_search(problem: Problem, k: int, normalize: bool | None, by_residual: bool = False) -> bool:
    """Divides the weights by the lengths of the columns, under `normalize`. The fit needs no change.

    Returns whether `search` must do so instead: for an operator, or lengths that differ by signal. Only a
    matrix of extreme lengths is replaced by one with unit columns. The residual rule ignores lengths.
    """
    normalize = problem.wants_unit_columns(normalize)
    problem.read_small_operator(k)
    A, divides = problem.A, normalize and not by_residual
    shared = isinstance(A, Tensor) and A.shape[0] == 1 and problem.observed is None
    if normalize and isinstance(A, Tensor) and (modes.at_hand(A) or (divides and shared)):
        lengths, extreme = lengths_of(A.detach(), problem.operands.result_dtype, blank=math.inf)
        if lengths is not None and extreme:
            problem.A, problem.lengths = A / lengths, lengths
        elif lengths is not None and divides and shared:
            problem.weights = lengths.reciprocal() if problem.weights is None else problem.weights / lengths
        divides = divides and (lengths is not None or problem.observed is not None)
    return divides and not shared


def search(problem: Problem, primitive: Primitive, divides: bool, **arguments: Any) -> Outputs:
    """Runs `omp` or `somp`, without a gradient even through an operator. `divides` is `prepare_search`'s."""
    A, signature = problem.A if problem.read_matrix is None else problem.read_matrix, primitive.signature
    if isinstance(A, Tensor) and not divides:
        return primitive(A=A, y=problem.y, **arguments)

    def solve(call: Call) -> Outputs:
        names = [slot.name for slot in signature.inputs] + [option.name for option in signature.options]
        own = {name: getattr(call, name) for name in names}  # Dynamo in torch 2.8 cannot read `_fields`
        if divides:
            lengths = squared_column_norms(products(call.A), call.y, own.get("observed")).sqrt()
            inverse = torch.threshold(lengths, SHORTEST[lengths.dtype], math.inf).reciprocal().unsqueeze(0)
            own["weights"] = inverse if call.weights is None else call.weights * inverse
        return primitive(**own) if isinstance(A, Tensor) else primitive.by_definition(**own)

    with torch.no_grad(), modes.without_autocast(problem.y.device):
        return signature.out(*in_parts(solve, signature.call(A=A, y=problem.y, **arguments)))


def refit(problem: Problem, found: Outputs, *, kept: int = 1, positive: bool = False) -> Tensor:
    """Differentiable least squares on the last `kept` prefixes of the support that a primitive found.

    Returns (B, kept, k), or (B, L, k) for groups of signals, which keep only their last fit.
    """
    A, y, support, values = problem.A, problem.y, found.support, found.values
    # A report pads the support with atoms that were not taken, and otherwise the padding is -1.
    lengths = support.shape[-1] if found.iterations is None else found.iterations
    lengths = torch.where(values.flatten(1)[:, 0].isnan(), -1, (values > 0).sum(-1) if positive else lengths)
    if not isinstance(A, Tensor):  # each signal gets a matrix of its own atoms
        with modes.without_autocast(y.device):
            A = A.columns(support).mT
        support = torch.where(support < 0, support, torch.arange(support.shape[-1], device=support.device))
    if y.ndim == 3:
        support, lengths = (each.repeat_interleave(y.shape[1], 0) for each in (support, lengths))
        return SUPPORT_FIT(A=A, y=y.flatten(0, 1), support=support, lengths=lengths).view(values.shape)
    fits = SUPPORT_FIT(A=A, y=y, support=support, lengths=lengths, observed=problem.observed, kept=kept)
    # Rounding may take a tiny coefficient across 0.
    return fits - fits.detach().clamp(max=0) if positive else fits


def answer(
    problem: Problem, found: Outputs, values: Tensor, tol: Tensor | None, *, steadies: bool
) -> Tensor | Result:
    """The `Result` of a primitive that reported, else the dense solution, for these values on its support."""
    values = _for_half_result(problem, found.support, values) if steadies else values
    if found.status is not None:
        return result_of(problem, found, values, tol)
    support = found.support if values.ndim == 2 else found.support.unsqueeze(1).expand_as(values)
    return problem.finish(scatter(support, values, problem.n_atoms))


def _for_half_result(problem: Problem, support: Tensor, values: Tensor) -> Tensor:
    """The values (B, ..., k), refitted wherever rounding to the result's half type would spoil the fit."""
    A, y, half = products(problem.A), problem.y, problem.operands.result_dtype

    def steady(y: Tensor, support: Tensor, values: Tensor, rounded: Tensor, observed: Tensor) -> Tensor:
        atoms = (A.columns(support).to(y.dtype) * (observed.unsqueeze(1) if y.ndim == 2 else 1)).mT
        y, rows, rounded = (each.flatten(0, -2) for each in (torch.where(observed, y, 0.0), values, rounded))
        return steadied(atoms, y, rows, rounded, half, support.shape[-1]).view(values.shape)

    seen = y.new_ones((), dtype=torch.bool) if problem.observed is None else problem.observed
    tensors = (y, support, values, as_returned(problem, values.detach(), support), seen.expand_as(y))
    return in_chunks(problem, steady, support.shape[1] * y.shape[-1], *tensors)


def result_of(problem: Problem, found: Outputs, values: Tensor, tol: Tensor | None, **path: Any) -> Result:
    """The `Result` of a primitive that reported. `path` is its `path` or its `path_values`."""
    misfit, status = found.residual_norm, found.status
    if (
        problem.lengths is not None
        or problem.units is not None
        or problem.operands.result_dtype != values.dtype
    ):
        with torch.no_grad(), modes.without_autocast(values.device):
            misfit = _misfit(problem, found.support, as_returned(problem, values, found.support))
        missed = (status == Status.CONVERGED.value) & (misfit > (math.inf if tol is None else tol))
        status = status.masked_fill(missed, Status.EXHAUSTED.value)
        status = torch.where(misfit.isfinite() | found.residual_norm.isnan(), status, Status.DIVERGED.value)
    report = {"iterations": found.iterations, "residual_norm": misfit, "status": status}
    return as_result(problem, **report, support=found.support, values=values, **path)


def _misfit(problem: Problem, support: Tensor, values: Tensor) -> Tensor:
    """|y - A x| over the observed rows, (B,). It reads only the atoms taken, since A may be large."""
    A, y = products(problem.A), problem.y

    def misfit(y: Tensor, support: Tensor, values: Tensor, observed: Tensor) -> Tensor:
        fit = (values if y.ndim == 3 else values.unsqueeze(1)) @ A.columns(support).to(y.dtype)
        return norm(torch.where(observed, y - fit.view(y.shape), 0.0).flatten(1)).squeeze(-1)

    seen = y.new_ones((), dtype=torch.bool) if problem.observed is None else problem.observed
    return in_chunks(problem, misfit, support.shape[1] * y.shape[-1], y, support, values, seen.expand_as(y))
