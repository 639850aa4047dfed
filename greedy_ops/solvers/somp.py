"""Simultaneous Orthogonal Matching Pursuit."""

from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, check_count
from greedy_ops._base.contract import Sizes
from greedy_ops._base.signature import HALVES, Signature, Slot
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._selection import K
from greedy_ops.solvers._matching import check_options, match
from greedy_ops.solvers._matching_fit import answer, prepare_search, refit, search
from greedy_ops.solvers._problem import MatrixLike, Problem, Tolerance, check_steps
from greedy_ops.solvers._slots import ATOMS, GRAM, KEPT, REPORT, SUPPORT, TOL, WITH_REPORT
from greedy_ops.solvers._tall import shortened
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result


def _check_options(sizes: Sizes) -> None:
    check_options(sizes)
    check_count("L, the signals in a group of y,", sizes["L"])
    check_count("the layers of weights", sizes.get("layers", 1), 1, "1")


SOMP = Primitive(
    "somp",
    Signature(
        inputs=[
            ATOMS,
            Slot("y", "field", "B L m"),
            Slot("weights", "real", "layers B? N", optional=True),
            GRAM,
            TOL,
        ],
        options=[K, KEPT, WITH_REPORT],
        outputs=[Slot("x", "field", "B kept L N"), SUPPORT, Slot("values", "field", "B L k"), *REPORT],
        rule=_check_options,
    ),
    match,
    differentiable=False,
    simplify=shortened,
    advice="Work through the batch in parts, or call somp with full_output=True for a sparse result.",
)


@solver
def somp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    weights: ArrayLike | None = None,
    tol: Tolerance = None,
    normalize: bool | None = None,
    full_output: bool = False,
) -> Tensor | Result:
    """Simultaneous OMP: `omp` for groups of L signals that share one support.

    An atom's score is `|weights|` times the 2-norm of `A^H r` over the group. The batch is that of the
    groups, so NaN in one signal makes its whole group invalid. Gradients reach `A` and `y`, with the support
    held fixed.

    Args:
        A: (m, N), (..., m, N) broadcast against the groups, or an operator.
        y: (..., L, m).
        k: The most atoms to take, in 1..min(m, N).
        weights: Real, (N,) or (..., N). An atom of weight 0 is never taken.
        tol: A group stops once the Frobenius norm of its residuals is within this: a number, or a tensor
            that broadcasts to the batch.
        normalize: As for `omp`.
        full_output: Return a `Result`, with `support` (..., k), `values` (..., L, k), and one status a group.

    Returns:
        The solutions (..., L, N), or a `Result`.

    Example:
        >>> somp(torch.eye(3), [[3.0, 2.0, 0.0], [0.0, 2.5, 1.0]], 1)
        tensor([[0.0000, 2.0000, 0.0000],
                [0.0000, 2.5000, 0.0000]])
    """
    problem = Problem(A, y, weights, grouped=True, takes_half=True, is_omp=True, rearranges=True)
    k = check_steps(k, problem.n_rows, problem.n_atoms)
    if not full_output:
        problem.check_room(1, SOMP.advice)
    divides, tol = prepare_search(problem, k, normalize), problem.tolerance(tol)
    refits = problem.needs_grad()
    steadies = problem.operands.result_dtype in HALVES
    settings = {"gram": problem.gram(), "tol": tol, "kept": int(not (refits or steadies or full_output))}
    found = search(problem, SOMP, divides, weights=problem.weights, k=k, report=bool(full_output), **settings)
    if settings["kept"]:
        return problem.finish(found.x.squeeze(1))
    return answer(problem, found, refit(problem, found) if refits else found.values, tol, steadies=steadies)
