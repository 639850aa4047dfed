"""Matching pursuit: one primitive finds the atoms, and another repeats the steps for their gradient."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from greedy_ops._base import modes
from greedy_ops._base.arguments import ArrayLike, check_count
from greedy_ops._base.contract import Call, Sizes
from greedy_ops._base.signature import Option, Signature, Slot
from greedy_ops.backends.plain.linalg import (
    Matrices,
    fitted_level,
    inner,
    noise_level,
    norm,
    pad_support,
    poison,
)
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._selection import K
from greedy_ops.solvers._matching_fit import prepare_search, search
from greedy_ops.solvers._problem import MatrixLike, Problem, Tolerance, at_layer, products
from greedy_ops.solvers._report import report
from greedy_ops.solvers._slots import GRAM, SUPPORT, TOL, WEIGHTS
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result, dense


def _pursue(call: Call) -> list[Tensor]:
    """Each step's atom and value, padded with -1 and 0. A score that is not finite leaves only -1 and NaN.

    A signal stops for good once its residual is within `tol` or rounding error, or its best atom has no
    positive score or correlates with the residual by no more than rounding error. Only kernels read `gram`.
    `normalize` divides each value by its atom's squared length. The caller puts the lengths into `weights`.
    """
    A, residual, y_norm, soundness = products(call.A), call.y, norm(call.y), poison(call.y)
    active, atoms, values = soundness > 0, [], []
    for step in range(call.k):
        correlations, r_norm = A.adjoint(residual), norm(residual)
        scores = correlations if call.weights is None else correlations * at_layer(call.weights, step)
        best, atom = (scores if call.positive else scores.abs()).max(-1, keepdim=True)
        soundness = torch.where(active & ~(best < math.inf), math.nan, soundness)
        column, value = A.columns(atom)[:, 0], correlations.gather(-1, atom)
        pull, length = value if call.positive else value.abs(), norm(column)
        active = active & (best * soundness > 0) & (pull > noise_level(value.dtype) * r_norm * length)
        active = active & (r_norm >= fitted_level(value.dtype, step) * y_norm)
        if call.tol is not None:
            active = active & ~(r_norm <= call.tol.unsqueeze(-1))
        atoms.append(torch.where(active, atom, -1))
        values.append(torch.where(active, value / length.square() if call.normalize else value, 0.0))
        residual = residual - values[-1] * column
        if modes.all_stopped(~active, step + 1):
            break
    padding = (0, call.k - len(atoms))
    support = pad(torch.cat(atoms, -1), padding, value=-1).masked_fill(soundness.isnan(), -1)
    return [support, pad(torch.cat(values, -1), padding) * soundness]


def _repeat_steps(call: Call) -> Tensor:
    """The values of the steps that take the atoms `support` in order. An index out of range gets 0."""
    residual, values = call.y, []
    support = torch.where(call.support < call.A.shape[-1], call.support, -1)
    for column in Matrices(call.A).columns(support).unbind(1):
        value, square = (column.conj() * residual).sum(-1, keepdim=True), inner(column, column)
        values.append(value / square.masked_fill(square == 0, 1) if call.normalize else value)
        residual = residual - values[-1] * column
    return torch.cat(values, -1)


def _check_steps(sizes: Sizes) -> None:
    if sizes.get("positive") and sizes["y"].is_complex:
        raise TypeError(f"positive=True needs real atoms and signals, got {sizes['y']}")
    check_count("k", sizes["k"])


_SYSTEM = [Slot("A", "field", "G m N", transposable=True), Slot("y", "field", "B m")]
_VALUES = Slot("values", "field", "B k")
_NORMALIZE = Option("normalize", "bool", default=False)
MP = Primitive(
    "mp",
    Signature(
        inputs=[*_SYSTEM, WEIGHTS, GRAM, TOL],
        options=[K, Option("positive", "bool", default=False), _NORMALIZE],
        outputs=[SUPPORT, _VALUES],
        rule=_check_steps,
    ),
    _pursue,
    differentiable=False,
)
MP_VALUES = Primitive(
    "mp_values",
    Signature(inputs=[*_SYSTEM, SUPPORT], options=[_NORMALIZE], outputs=[_VALUES], rule=_check_steps),
    _repeat_steps,
    keeps_result=True,
)


@solver
def mp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    weights: ArrayLike | None = None,
    tol: Tolerance = None,
    normalize: bool | None = None,
    positive: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Matching pursuit: k times, take the atom a of largest `|weights * a^H r|`, and subtract `(a^H r) a`.

    Nothing is refitted, so an atom may recur. Gradients reach `A` and `y` through every step's value
    `a^H r`, with the choice of atoms held fixed.

    Args:
        A, y, weights, tol: As for `omp`.
        k: The most steps to take. It may exceed m and N.
        normalize: As for `omp`. With False a step ignores its atom's length, as in matching-pursuit
            autoencoders, so an atom longer than sqrt(2) raises the residual.
        positive: Take the largest signed score, and stop when none is positive. It needs real data.
        full_output: Return a `Result`, whose `support` and `values` hold one entry a step. Neither it nor
            its gradient needs the memory of the dense solution.

    Returns:
        The solution (..., N), in which the steps of each atom are summed, or a `Result`.

    Example:
        >>> mp([[1.0, 0.6], [0.0, 0.8]], [0.0, 1.0], 3, full_output=True).values
        tensor([ 0.8000, -0.4800,  0.2880])
    """
    problem = Problem(A, y, weights, rearranges=True)
    k, positive = check_count("k", k), bool(positive)
    _check_steps({"k": k, "positive": positive, "y": problem.y.dtype})
    if not full_output:
        problem.check_room(1, "Pass full_output=True and read values, or work through the batch in parts.")
    normalize, tol = problem.wants_unit_columns(normalize), problem.tolerance(tol)
    problem.set_aside_invalid()
    divides = prepare_search(problem, k, normalize)
    settings = {"weights": problem.weights, "gram": problem.gram(), "tol": tol, "positive": positive}
    support, values = search(problem, MP, divides, k=k, normalize=normalize, **settings)
    if problem.needs_grad():
        matrix, atoms = problem.A, support
        if not isinstance(matrix, Tensor):  # each signal gets a matrix of its own atoms
            with modes.without_autocast(support.device):
                matrix = matrix.columns(support).mT
            atoms = torch.arange(k, device=support.device).expand_as(support)
        values = MP_VALUES(A=matrix, y=problem.y, support=atoms, normalize=normalize) * poison(values)
    if not full_output:
        return problem.finish(dense(support, values, problem.n_atoms))
    sparse = pad_support(support).clamp(max=problem.n_atoms - 1), values
    return report(problem, values, cap=k, iterations=(support >= 0).sum(-1), sparse=sparse, tol=tol)
