"""What `omp` and `somp` do around their primitives: lengths before, gradients and the `Result` after."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import threshold

from greedy_ops._base import modes
from greedy_ops._base.contract import Call, Outputs
from greedy_ops.ops._parts import in_parts
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._support_fit import SUPPORT_FIT
from greedy_ops.solvers._lengths import SHORTEST, lengths_of
from greedy_ops.solvers._matching import squared_column_norms
from greedy_ops.solvers._problem import Problem, products
from greedy_ops.solvers._report import as_result, as_returned, sparse_misfit
from greedy_ops.solvers.result import Result, Status


class Search:
    """Runs the primitive of `omp` or `somp`, without a gradient even through an operator.

    Under `normalize` it divides the weights by the lengths of the columns, and the fit needs no change. Only
    a matrix of extreme lengths is replaced by one with unit columns. The residual rule ignores lengths.
    """

    def __init__(
        self,
        problem: Problem,
        primitive: Primitive,
        k: int,
        normalize: bool | None,
        by_residual: bool = False,
    ) -> None:
        normalize = problem.wants_unit_columns(normalize)
        problem.read_small_operator(k)
        A, observed, lengths = problem.A, problem.observed, None
        divides = normalize and not by_residual
        # Lengths that differ by signal, or an operator's, are found for one part of the batch at a time.
        self._by_part = divides and (observed is not None or not isinstance(A, Tensor) or A.shape[0] != 1)
        if normalize and isinstance(A, Tensor) and (modes.at_hand(A) or (divides and not self._by_part)):
            lengths, extreme = lengths_of(A.detach(), problem.operands.result_dtype, blank=math.inf)
            if extreme and lengths is not None:
                problem.divide_columns(lengths, copy=True)
                problem.may_round, lengths = True, None
            self._by_part = self._by_part and (observed is not None or lengths is not None)
        self._lengths = lengths if divides and not self._by_part else None
        self._problem, self._primitive = problem, primitive

    def __call__(self, *, weights: Tensor | None, **arguments: Any) -> Outputs:
        problem, signature = self._problem, self._primitive.signature
        A = problem.A if problem.read_matrix is None else problem.read_matrix
        if not self._by_part:
            return self._run(A=A, y=problem.y, weights=_over(weights, self._lengths), **arguments)
        call = signature.call(A=A, y=problem.y, weights=weights, **arguments)
        return signature.out(*in_parts(self._run_on_own_lengths, call))

    def _run_on_own_lengths(self, call: Call) -> Outputs:
        arguments = dict(zip(call._fields, call, strict=True))
        with torch.no_grad(), modes.without_autocast(call.y.device):
            lengths = squared_column_norms(products(call.A), call.y, arguments.get("observed")).sqrt()
        lengths = threshold(lengths, SHORTEST[lengths.dtype], math.inf).unsqueeze(0)
        return self._run(**{**arguments, "weights": _over(call.weights, lengths)})

    def _run(self, **arguments: Any) -> Outputs:
        if isinstance(arguments["A"], Tensor):
            return self._primitive(**arguments)
        with torch.no_grad(), modes.without_autocast(self._problem.y.device):
            return self._primitive.by_definition(**arguments)


def _over(weights: Tensor | None, lengths: Tensor | None) -> Tensor | None:
    if lengths is None:
        return weights
    return lengths.reciprocal() if weights is None else weights / lengths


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


def result_of(problem: Problem, found: Outputs, values: Tensor, tol: Tensor | None, **path: Any) -> Result:
    """The `Result` of a primitive that reported. `path` is its `path` or its `path_values`."""
    misfit, status = found.residual_norm, found.status
    if problem.may_round:
        with torch.no_grad(), modes.without_autocast(values.device):
            misfit = sparse_misfit(problem, found.support, as_returned(problem, values, found.support))
        if tol is not None:
            missed = (status == Status.CONVERGED.value) & (misfit > tol)
            status = torch.where(missed, Status.EXHAUSTED.value, status)
        status = torch.where(
            misfit.isfinite() | (status == Status.INVALID.value), status, Status.DIVERGED.value
        )
    report = {"iterations": found.iterations, "residual_norm": misfit, "status": status}
    return as_result(problem, **report, support=found.support, values=values, **path)
