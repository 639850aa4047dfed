"""CoSaMP (Needell and Tropp, 2009), hard and soft."""

import functools

from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Scalar
from greedy_ops.solvers._problem import MatrixLike, Problem, Tolerance
from greedy_ops.solvers._pursuit import run_pursuit
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result

_run = functools.partial(run_pursuit, added_per_atom=2, ends_unfitted=True)


@solver
def cosamp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    n_iter: int = 30,
    weights: ArrayLike | None = None,
    tol: Tolerance = None,
    normalize: bool | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """CoSaMP: add the 2k atoms of largest `|weights * A^H r|`, refit, and keep the k largest `|weights * x|`.

    Where 3k > m, it adds only (m - k) / 2 atoms. It stops as `htp` does, but on noisy data its iterates
    seldom repeat, so pass `tol`. Gradients reach `A` and `y`, with the atoms of the last fit held fixed.

    On coherent atoms its iterates can fit far worse than zero. A signal that ends so gets the least-squares
    fit on the atoms of its best iterate instead.

    Args:
        A, y, k, n_iter, weights, tol, normalize, return_path, full_output: As for `htp`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or a `Result`.

    Example:
        >>> cosamp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    problem = Problem(A, y, weights, rearranges=True)
    return _run(problem, k, n_iter, normalize, return_path, full_output, tol=tol)


@solver
def soft_cosamp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    tau: Scalar,
    ridge: float = 1e-6,
    n_iter: int = 30,
    weights: ArrayLike | None = None,
    normalize: bool | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Soft CoSaMP: `cosamp` with `soft_topk_mask` for both selections, whose sum is their union.

    The fit is `x + masked_lstsq(A, r, union, ridge=ridge)`. Gradients reach `A`, `y`, `weights` and `tau`.

    Args:
        A, y, k, ridge, n_iter, weights, normalize, return_path, full_output: As for `soft_htp`.
        tau: The temperature of both selections: a number, or a tensor that broadcasts to the batch. 0 gives
            `cosamp`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or a `Result`.

    Example:
        >>> soft_cosamp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.25, n_iter=1).round(decimals=3)
        tensor([0.0000, 1.9930, 0.0000, 3.0000])
    """
    problem = Problem(A, y, weights, rearranges=True)
    return _run(problem, k, n_iter, normalize, return_path, full_output, softness=(tau, ridge))
