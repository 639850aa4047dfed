"""Orthogonal Matching Pursuit."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import ArrayLike, check_count, is_plain
from greedy_ops._base.contract import LISTED_PER_STEP, Sizes
from greedy_ops._base.signature import HALVES, Option, Signature, Slot
from greedy_ops.backends.plain.linalg import scatter
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._selection import K
from greedy_ops.solvers._lengths import lengths_of
from greedy_ops.solvers._matching import check_options, match
from greedy_ops.solvers._matching_fit import answer, prepare_search, refit, result_of, search
from greedy_ops.solvers._problem import MatrixLike, PerLayer, Problem, Tolerance, check_steps
from greedy_ops.solvers._slots import ATOMS, GRAM, KEPT, PATH, REPORT, SUPPORT, TOL, WEIGHTS, WITH_REPORT
from greedy_ops.solvers._tall import shortened
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result

_STEPS_PER_ATOM = 3  # the most that a positive fit may take


def check_switches(switches: Sizes, *, dtype: torch.dtype, observed: bool) -> None:
    """Refuses the options that do not go together, for `omp` and for whatever passes them on to it."""
    positive, by_residual = switches["positive"], switches.get("by_residual")
    if positive and by_residual:
        raise ValueError('positive=True is not offered with rule="residual"; use rule="correlation"')
    if positive and dtype.is_complex:
        raise TypeError(f"positive=True needs real atoms and signals, got {dtype}")
    if check_count("atoms_per_pass", switches["atoms_per_pass"]) > 1 and (by_residual or observed):
        other = 'rule="residual"' if by_residual else "observed"
        raise ValueError(f"atoms_per_pass must be 1 with {other}, got {switches['atoms_per_pass']}")


def _check_options(sizes: Sizes) -> None:
    check_options(sizes)
    check_switches(sizes, dtype=sizes["A"], observed="observed" in sizes)


OMP = Primitive(
    "omp",
    Signature(
        inputs=[
            ATOMS,
            Slot("y", "field", "B m"),
            WEIGHTS,
            GRAM,
            TOL,
            Slot("observed", "flag", "B? m", optional=True),
        ],
        options=[
            K,
            KEPT,
            Option("positive", "bool", default=False),
            Option("by_residual", "bool", default=False),
            WITH_REPORT,
            Option("atoms_per_pass", "SymInt", default=1, since=3),
            Option("max_steps", "SymInt", default=0, since=4),
        ],
        outputs=[PATH, SUPPORT, Slot("values", "field", "B k"), *REPORT],
        rule=_check_options,
    ),
    match,
    first_version=2,
    differentiable=False,
    simplify=shortened,
    advice="Work through the batch in parts, or call omp with full_output=True for a sparse result.",
)


@solver
def omp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    weights: ArrayLike | PerLayer | None = None,
    tol: Tolerance = None,
    normalize: bool | None = None,
    positive: bool = False,
    rule: Literal["correlation", "residual"] = "correlation",
    observed: ArrayLike | None = None,
    atoms_per_pass: int = 1,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Orthogonal Matching Pursuit: k times, take the atom of largest `|weights * A^H r|` and refit.

    Gradients reach `A` and `y`, with the support held fixed.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator.
        y: (..., m).
        k: The most atoms in the solution, in 1..min(m, N). Each step takes one.
        weights: Real, (N,) or (..., N). An atom of weight 0 is never taken.
        tol: A signal stops once `|y - A x| <= tol`: a number, or a tensor that broadcasts to the batch.
        normalize: Solve as if the columns of `A` had unit length, and return x in the units of `A` as given.
            None is True, except for a matrix-free operator.
        positive: Keep x >= 0, for real data. A step takes the largest signed `weights * A^T r`, if that is
            positive, and refits by non-negative least squares. An atom at 0 leaves, and may return. So a
            signal goes on until it holds k atoms, for at most 3 k steps.
        rule: "residual" takes the atom that lowers the residual most (orthogonal least squares), so that
            `normalize` changes nothing. It is not offered with `positive`.
        observed: Boolean, broadcast against `y`. Each signal is solved as if its other rows were deleted
            from `A` and `y`, for `normalize` and `tol` too. Those entries of `y` may be NaN.
        atoms_per_pass: With p > 1, one pass over a large `A` may list the 64 p atoms of best score, among
            which the next p steps choose. That suits approximation but not recovery. Where it would save no
            time, the call is exact OMP, as with 1. Only 1 is offered with `rule="residual"` or `observed`.
        return_path: Return every iterate, as (..., k, N). A signal that stopped repeats its last.
            Under `positive` these are the solutions for 1, 2, ..., k atoms.
            A `Result` holds them as `path_values`, which costs far less.
        full_output: Return a `Result`, which holds the solution in sparse form, and so costs less.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> omp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
        >>> omp(torch.eye(4), [1.0, -5.0, torch.nan, 3.0], 2, positive=True, observed=[1, 1, 0, 1])
        tensor([1., 0., 0., 3.])
    """
    if rule not in ("correlation", "residual"):
        raise ValueError(f'rule must be "correlation" or "residual", got {rule!r}')
    positive, by_residual = bool(positive), rule == "residual"
    atoms_per_pass = check_count("atoms_per_pass", atoms_per_pass)
    switches = {"positive": positive, "by_residual": by_residual}
    # A plain call skips `Problem`, which would make a small one half as slow again. It takes all `switches`.
    usual = weights is None and tol is None and observed is None and type(k) is int and atoms_per_pass == 1
    usual = usual and not (positive or return_path or full_output)
    if usual and type(A) is Tensor and type(y) is Tensor and is_plain(A, y) and not modes.needs_grad((A, y)):
        matrix, rows = A.unsqueeze(0), y if y.ndim == 2 else y.unsqueeze(0)
        measures = (normalize is None or normalize) and (not by_residual or A.is_cpu)
        lengths, extreme = lengths_of(matrix, A.dtype, blank=math.inf) if measures else (None, False)
        if not extreme:
            inverse = None if lengths is None or by_residual else lengths.reciprocal()
            x = OMP(A=matrix, y=rows, weights=inverse, k=k, **switches).x
            return x.squeeze(1) if rows is y else x.view(A.shape[1])
    reads_A_again = return_path or (normalize is not False and observed is not None)
    problem = Problem(
        A, y, weights, observed=observed, takes_half=not reads_A_again, is_omp=True, rearranges=True
    )
    k = check_steps(k, problem.n_rows, problem.n_atoms)
    if not full_output or (return_path and positive):
        advice = "Pass full_output=True and read values or path_values, or work through the batch in parts."
        problem.check_room(k if return_path else 1, advice)

    divides, tol = prepare_search(problem, k, normalize, by_residual), problem.tolerance(tol)
    inputs = {"weights": problem.weights, "gram": problem.gram(), "tol": tol, "observed": problem.observed}
    check_switches(
        switches | {"atoms_per_pass": atoms_per_pass}, dtype=problem.y.dtype, observed=observed is not None
    )
    lists = atoms_per_pass > 1 and inputs["gram"] is None and _lists_pay(problem, k, atoms_per_pass)
    settings = inputs | switches | {"atoms_per_pass": atoms_per_pass if lists else 1}
    refits = return_path or problem.needs_grad()
    steadies = problem.operands.result_dtype in HALVES and not (positive or return_path)
    kept = int(not (refits or steadies or full_output))
    settings["max_steps"] = _STEPS_PER_ATOM * k if positive else 0
    found = search(problem, OMP, divides, k=k, kept=kept, report=bool(full_output), **settings)
    if kept:
        return problem.finish(found.x.squeeze(1))
    if not return_path:
        values = refit(problem, found, positive=positive).squeeze(1) if refits else found.values
        return answer(problem, found, values, tol, steadies=steadies)

    fits = refit(problem, found, kept=1 if positive else k, positive=positive)
    if full_output and not positive:
        return result_of(problem, found, fits[:, -1], tol, path_values=fits)
    x = scatter(found.support.unsqueeze(1).expand_as(fits), fits, problem.n_atoms)
    if positive:
        x = torch.cat([*_shorter_positive_solves(problem, divides, k, settings), x], 1)
    return result_of(problem, found, fits[:, -1], tol, path=x) if full_output else problem.finish(x)


def _lists_pay(problem: Problem, k: int, atoms_per_pass: int) -> bool:
    """Whether `atoms_per_pass` is faster than exact OMP. On a GPU a list reads more than a screen does."""
    A, n_atoms = problem.A, problem.n_atoms
    if not isinstance(A, Tensor) or not A.is_cpu or n_atoms <= 16 * LISTED_PER_STEP * atoms_per_pass:
        return False
    if not modes.readable(problem.y):  # the size of a traced batch may vary
        return True
    # Exact OMP foresees several steps of a lone signal, and has a Gram matrix for very many.
    signals = len(problem.y) // max(len(A), 1)
    return signals * atoms_per_pass >= 4 and (signals * k <= 4 * n_atoms or n_atoms > 1 << 15)


def _shorter_positive_solves(
    problem: Problem, divides: bool, k: int, settings: dict[str, Any]
) -> Iterator[Tensor]:
    """The iterates (B, 1, N) before the last. Atoms leave a positive fit, so each is a solve of its own."""
    for atoms in range(1, k):
        weights = None if problem.weights is None else problem.weights[:atoms]
        own = {"k": atoms, "weights": weights, "max_steps": _STEPS_PER_ATOM * atoms}
        found = search(problem, OMP, divides, kept=0, **(settings | own))
        yield scatter(found.support.unsqueeze(1), refit(problem, found, positive=True), problem.n_atoms)
