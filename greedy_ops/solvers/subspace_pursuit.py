"""Subspace Pursuit (Dai and Milenkovic, 2009), hard and soft."""

import functools

from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Scalar
from greedy_ops.solvers._problem import MatrixLike, Problem, Tolerance
from greedy_ops.solvers._pursuit import run_pursuit
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result

_run = functools.partial(run_pursuit, added_per_atom=1)


@solver
def subspace_pursuit(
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
    """Subspace Pursuit: add the k atoms of largest `|weights * A^H r|`, refit, prune to k, and refit again.

    Pruning keeps the largest `|weights * x|`. Where 2k > m, it adds only (m - k) / 2 atoms. It stops as `htp`
    does, not at the first rise of the residual. Gradients reach `A` and `y`, with the support held fixed.

    Args:
        A, y, k, n_iter, weights, tol, normalize, return_path, full_output: As for `htp`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or a `Result`.

    Example:
        >>> subspace_pursuit(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    problem = Problem(A, y, weights, rearranges=True)
    return _run(problem, k, n_iter, normalize, return_path, full_output, tol=tol)


@solver
def soft_subspace_pursuit(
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
    """Soft Subspace Pursuit: the steps of `soft_cosamp` with k new atoms, then the fit of `soft_htp`.

    Gradients reach `A`, `y`, `weights` and `tau`.

    Args:
        A, y, k, ridge, n_iter, weights, normalize, return_path, full_output: As for `soft_htp`.
        tau: The temperature of both selections: a number, or a tensor that broadcasts to the batch. 0 gives
            `subspace_pursuit`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or a `Result`.

    Example:
        >>> soft_subspace_pursuit(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.25, n_iter=1).round(decimals=3)
        tensor([0.0000, 2.0000, 0.0120, 3.0000])
    """
    problem = Problem(A, y, weights, rearranges=True)
    return _run(problem, k, n_iter, normalize, return_path, full_output, softness=(tau, ridge))
