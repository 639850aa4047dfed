"""What HTP, CoSaMP and Subspace Pursuit share: their arguments, the choice of a loop, and their report."""

from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import Scalar, check_count, check_ridge, check_values_at_hand
from greedy_ops._base.contract import Outputs
from greedy_ops._base.shapes import larger, smaller
from greedy_ops._base.signature import HALVES
from greedy_ops.backends.plain.linalg import Matrices, inner, scatter
from greedy_ops.operators._products import OperatorProducts
from greedy_ops.ops.masked_lstsq import steadied
from greedy_ops.solvers._divergence import COHERENT_ATOMS, LONG_STEP, warn_if_diverged
from greedy_ops.solvers._hard_pursuit import HARD_PURSUIT
from greedy_ops.solvers._lengths import UnitColumns
from greedy_ops.solvers._problem import Problem, Products, Tolerance, by_signal, check_steps, products
from greedy_ops.solvers._pursuit_steps import Pursuit, is_stored
from greedy_ops.solvers._report import as_returned, report
from greedy_ops.solvers.result import Result


def run_pursuit(
    problem: Problem,
    k: int,
    n_iter: int,
    normalize: bool | None,
    return_path: bool,
    full_output: bool,
    *,
    step: Scalar | None = None,
    added_per_atom: int = 0,
    ends_unfitted: bool = False,
    tol: Tolerance = None,
    softness: tuple[Scalar, float] | None = None,
) -> Tensor | Result:
    """Checks the arguments, runs a pursuit and reports. `softness` is a soft solver's tau and ridge.

    An iteration merges `added_per_atom` times k new atoms with its own, or else takes a gradient step.
    """
    k = check_steps(k, problem.n_rows, problem.n_atoms)
    n_iter, tol = check_count("n_iter", n_iter), problem.tolerance(tol)
    tau, ridge = _check_softness(problem, softness)
    soft = tau is not None
    problem.set_aside_invalid(step, tau)
    problem.normalize(normalize, step)
    iterations, sparse, problem.first_node = None, None, problem.first_node or modes.next_node()
    with modes.without_autocast(problem.y.device):
        A = products(problem.A)
        A = Matrices(A.matrix()) if isinstance(A, OperatorProducts) and A.is_small else A
        shared: dict[str, Any] = {
            "y": problem.y,
            "k": k,
            "added": _added_atoms(problem, k, wanted=added_per_atom * k) if added_per_atom else 0,
            "ends_unfitted": ends_unfitted,
            "weights": problem.weights,
            "step": None if added_per_atom else _step_length(step, problem, A, normalize),
        }
        tracked = modes.needs_grad((problem.A, problem.x0, tau, *shared.values()))
        # A hard fit has its gradient on the support, from which `report` then makes the dense solution.
        kept = n_iter if return_path else int(soft or not (full_output or (tracked and is_stored(A))))
        # The soft loop holds several vectors at once, and autograd keeps a few from each iteration that runs.
        problem.check_room(kept + (6 + 3 * n_iter * tracked if soft else 3 * tracked))
        if soft:
            pursuit = Pursuit(A=A, tau=tau, ridge=ridge, **shared)
            x = _unroll(pursuit, problem.x0, n_iter, keep_path=return_path)
        else:
            found = _solve(A, shared, x0=problem.x0, tol=tol, n_iter=n_iter, kept=kept)
            x, iterations, sparse = found.x, found.iterations, (found.support, found.values)
            if (half := problem.operands.result_dtype) in HALVES:
                atoms, rounded = A.columns(sparse[0]).mT, as_returned(problem, found.values, found.support)
                sparse = found.support, steadied(atoms, problem.y, found.values, rounded, half, k)
                x = torch.cat([x[:, :-1], scatter(*sparse, A.n_atoms).unsqueeze(1)], 1) if kept else x
    if not full_output and (soft or not is_stored(A)):  # the fits are not exact
        warn_if_diverged(problem, x, COHERENT_ATOMS if step is None else LONG_STEP)
    return report(
        problem,
        x,
        cap=n_iter,
        iterations=iterations,
        sparse=sparse,
        tol=tol,
        return_path=return_path,
        full_output=full_output,
    )


def _added_atoms(problem: Problem, k: int, *, wanted: int) -> int:
    """If the wanted atoms outnumber the spare measurements, half that room is filled.

    A square system would amplify the residual without bound.
    """
    room = problem.n_rows - k
    return smaller(wanted if wanted <= room else larger(room // 2, 1), problem.n_atoms)


def _step_length(step: Scalar | None, problem: Problem, A: Products, normalize: bool | None) -> Tensor:
    """HTP's step (B?,). None is N / |A|_F^2, which is 1 for unit columns.

    The line search of normalised IHT is no use here: each fit leaves no gradient on its support.
    """
    if step is not None or problem.wants_unit_columns(normalize):
        length = problem.parameter("step", 1.0 if step is None else step)[0]
        check_values_at_hand("step", length)
        return length
    if isinstance(A, Matrices):
        entries = torch.linalg.vector_norm(A.A, dim=-1)
    else:  # |A^H v|^2 has the mean |A|_F^2 for random signs v. A hash stands in for chance.
        rows = torch.arange(problem.n_rows, device=problem.y.device)
        entries = A.adjoint(((rows * rows + rows) % 65521 * 40503 % 65521 % 2 * 2 - 1).unsqueeze(0))
    energy = inner(entries, entries).squeeze(-1)
    return by_signal(A.n_atoms / torch.where(energy == 0, 1.0, energy), problem.y.shape[0])


def _solve(A: Products, shared: dict[str, Any], **loop: Any) -> Outputs:
    """Runs a hard pursuit. `shared` holds the arguments that `Pursuit` takes too.

    The gradient is that of the last fit. Autograd follows the whole loop instead for a path or an operator.
    """
    given, lengths = (A.given, A.lengths.squeeze(1)) if isinstance(A, UnitColumns) else (A, None)
    if not isinstance(given, Matrices):
        return HARD_PURSUIT.by_definition(A=A, **shared, **loop)
    arguments = {"A": given.A, "lengths": lengths, **shared, **loop}
    tensors = (given.A, shared["y"], shared["step"], loop["x0"])
    # An exported program may be asked for a gradient later.
    if not (modes.needs_grad(tensors) or torch.compiler.is_exporting()):
        return HARD_PURSUIT(**arguments)
    if loop["kept"] > 1:
        return HARD_PURSUIT.by_definition(**arguments)
    x, support, values, iterations, fitted = HARD_PURSUIT(**arguments, marks_fit=shared["ends_unfitted"])
    if fitted is None:
        fitted = support.new_zeros(support.shape[0], A.n_atoms, dtype=torch.bool).scatter(-1, support, True)
    size = shared["k"] + shared["added"] * shared["ends_unfitted"]
    fit = Pursuit(A=A, **shared).fit(fitted, values.new_zeros(1), size).gather(-1, support)
    values = values + torch.where(values != 0, fit - fit.detach(), 0.0)
    x = scatter(support, values, A.n_atoms).unsqueeze(1) if loop["kept"] else x
    return HARD_PURSUIT.signature.out(x, support, values, iterations)


def _check_softness(problem: Problem, softness: tuple[Scalar, float] | None) -> tuple[Tensor | None, float]:
    """tau (B?,), or None for the hard steps, and the ridge. tau = 0 is hard, unless weights want a graph."""
    if softness is None:
        return None, 0.0
    tau, ridge = softness[0], check_ridge(softness[1], positive=True)
    is_hard = isinstance(tau, (int, float)) and tau == 0 and not modes.needs_grad([problem.weights])
    return None if is_hard else problem.parameter("tau", tau)[0], ridge


def _unroll(pursuit: Pursuit, x0: Tensor | None, n_iter: int, keep_path: bool) -> Tensor:
    """The path (B, n_iter, N) of a soft pursuit, or its end (B, 1, N)."""
    current = pursuit.start(x0)
    path: list[Tensor] = []
    for _ in range(n_iter):
        current = pursuit.advance(current)
        path = [*path, current.x] if keep_path else [current.x]
    return torch.stack(path, 1)
