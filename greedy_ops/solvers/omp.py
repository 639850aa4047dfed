"""Orthogonal Matching Pursuit."""

from typing import Any

import torch
from torch import Tensor

from greedy_ops._arguments import ArrayLike, check_count
from greedy_ops._contract import Sizes
from greedy_ops.backends import modes
from greedy_ops.backends.plain.linalg import IncrementalQR, noise_level, norm, poison, scatter
from greedy_ops.ops._memory import check_fits
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._signature import Signature, Slot
from greedy_ops.ops.projected_lstsq import PROJECTED_LSTSQ
from greedy_ops.solvers._problem import (
    GRAM,
    SYSTEM,
    MatrixLike,
    PerLayer,
    Problem,
    Products,
    by_signal,
    check_steps,
    check_tolerance,
    products,
    selection_scores,
)
from greedy_ops.solvers._report import in_chunks, report


def _pursue(
    A: Tensor | Products,
    y: Tensor,
    weights: Tensor | None,
    gram: Tensor | None,
    k: int,
    tol: float | None,
    T: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the dense solution T times (0 or 1), the support padded with -1, and its values.

    A signal stops for good once it meets `tol`, or its best atom has score 0, correlates with the residual
    by no more than rounding error, or depends on the atoms taken. `gram` is a short cut for kernels only.
    """
    A = products(A)
    qr = IncrementalQR(y)
    noise = noise_level(y.dtype) * norm(y)
    taken = torch.zeros(y.shape[0], A.n_atoms, dtype=torch.bool, device=y.device)
    active = torch.ones_like(noise, dtype=torch.bool)
    soundness = poison(y)
    atoms = []
    for step in range(k):
        if tol is not None:
            active = active & (norm(qr.residual) > tol)
        correlation = A.adjoint(qr.residual)
        scores = selection_scores(correlation, weights, step)
        soundness = torch.where(active, soundness * poison(scores.amax(-1, keepdim=True)), soundness)
        best, atom = scores.masked_fill(taken, -1).max(-1, keepdim=True)
        column = A.columns(atom).squeeze(1)
        useful = (best > 0) & (correlation.gather(-1, atom).abs() > noise * norm(column))
        active = qr.append(column, active & useful)
        taken = taken.scatter(-1, atom, True)
        atoms.append(torch.where(active, atom, -1))
        if modes.at_hand(active) and not active.any():
            break
    padding = (0, k - len(atoms))
    support = torch.nn.functional.pad(torch.cat(atoms, -1), padding, value=-1).masked_fill(
        soundness.isnan(), -1
    )
    values = torch.nn.functional.pad(qr.coefficients(), padding) * soundness
    dense = scatter(support, values, A.n_atoms).unsqueeze(1) if T else y.new_zeros(y.shape[0], 0, A.n_atoms)
    return dense, support, values


def _check_options(sizes: Sizes) -> None:
    check_steps(sizes["k"], sizes["m"], sizes["N"])
    check_tolerance(sizes["tol"])
    check_count("T", sizes["T"], 1, "1", least=0)


OMP = Primitive(
    "omp",
    Signature(
        [*SYSTEM, Slot("weights", "real", "k? B? N", optional=True), GRAM],
        {"k": "SymInt", "tol": "float?", "T": "SymInt"},
        [Slot("x", "field", "B T N"), Slot("support", "index", "B k"), Slot("values", "field", "B k")],
        _check_options,
    ),
    _pursue,
    differentiable=False,
    advice="Work through the batch in parts, or call omp with full_output=True for a sparse result.",
)


def omp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    weights: ArrayLike | PerLayer | None = None,
    tol: float | None = None,
    normalize: bool = False,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Orthogonal Matching Pursuit: k times, take the atom of largest `|weights * A^H r|` and refit.

    Gradients reach `A` and `y`, with the support held fixed.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator.
        y: (..., m).
        k: The most atoms to take, in 1..min(m, N).
        weights: Real, (N,) or (..., N). An atom of weight 0 is never taken.
        tol: A signal stops once `|y - A x| <= tol`.
        normalize: Select as if the columns of `A` had unit norm.
        return_path: Return every iterate, as (..., k, N). A signal that stopped repeats its last.
        full_output: Return a `Result`.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> omp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    problem = Problem(A, y, weights)
    k = check_steps(k, problem.n_rows, problem.n_atoms)
    tol = check_tolerance(tol)
    selection = _normalized_weights(problem) if normalize else problem.weights
    if return_path and modes.readable(problem.y):
        n_bytes = problem.y.shape[0] * k * problem.n_atoms * problem.y.element_size()
        check_fits(
            "omp", n_bytes, problem.y.device, "Leave out return_path, or work through the batch in parts."
        )
    refit = return_path or problem.needs_grad()
    with torch.no_grad():
        x, support, values = problem.run(
            OMP, selection, problem.gram(), k, tol, int(not (refit or full_output))
        )
    if refit:
        x, values = _refit(problem, support, values, range(1 if return_path else k, k + 1))
    return report(
        problem,
        x,
        cap=k,
        iterations=in_chunks(lambda atoms: (atoms >= 0).sum(-1), k, support) if full_output else None,
        sparse=(support, values),
        tol=tol,
        return_path=return_path,
        full_output=full_output,
    )


def _normalized_weights(problem: Problem) -> Tensor:
    norms = products(problem.A).column_norms()
    inverse = by_signal(torch.where(norms == 0, 0.0, 1 / norms), problem.y.shape[0])
    return inverse.unsqueeze(0) if problem.weights is None else problem.weights * inverse


def _refit(problem: Problem, support: Tensor, values: Tensor, lengths: range) -> tuple[Tensor, Tensor]:
    """Differentiable least squares on the first atoms of the support: the iterates, and the last values."""
    soundness = poison(values.detach())
    iterates = []
    with modes.without_autocast(support.device):
        columns = products(problem.A).columns(support)
    for n in lengths:
        values = PROJECTED_LSTSQ(columns[:, :n], problem.y)[0] * soundness
        iterates.append(scatter(support[:, :n], values, problem.n_atoms))
    return torch.stack(iterates, 1), values
