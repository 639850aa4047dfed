"""Hard Thresholding Pursuit (Foucart, 2011), hard and soft."""

from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Scalar
from greedy_ops.solvers._problem import MatrixLike, Problem, Tolerance
from greedy_ops.solvers._pursuit import run_pursuit
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result


@solver
def htp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    step: Scalar | None = None,
    n_iter: int = 30,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: Tolerance = None,
    normalize: bool | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Hard Thresholding Pursuit: take the k largest `|weights * (x + step * A^H r)|`, and refit on them.

    A signal stops early once it is fitted or its iterate repeats, both up to rounding error. On an operator
    that is never formed, it also stops once an iteration changes `|y - A x|` by less than 0.1 %. Gradients
    reach `A` and `y`, with the support held fixed.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator. An operator of over 2^20 entries is
            never formed: its least squares run conjugate gradients, or for a small k use its columns.
        y: (..., m).
        k: The sparsity, in 1..min(m, N).
        step: A positive number, or a tensor that broadcasts to the batch. None is one over the mean
            squared norm of the columns, estimated for a large operator: the classical 1 for unit columns.
        n_iter: The most iterations to run.
        weights: Real, (N,) or (..., N).
        x0: The start, (..., N); zero by default.
        tol: A signal stops once `|y - A x| <= tol`: a number, or a tensor that broadcasts to the batch.
        normalize: As for `iht`.
        return_path: Return every iterate, as (..., n_iter, N). A signal that stopped repeats its last.
        full_output: Return a `Result`.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> htp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    problem = Problem(A, y, weights, x0, rearranges=True)
    return run_pursuit(problem, k, n_iter, normalize, return_path, full_output, step=step, tol=tol)


@solver
def soft_htp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    tau: Scalar,
    ridge: float = 1e-6,
    step: Scalar | None = None,
    n_iter: int = 30,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    normalize: bool | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Soft HTP: `htp` with `q = soft_topk_mask(|weights * u|, k, tau=tau)` for `u = x + step * A^H r`.

    The next iterate is `q * u + masked_lstsq(A, y - A (q * u), q, ridge=ridge)`. Gradients reach `A`, `y`,
    `weights`, `x0`, `step` and `tau`.

    Args:
        A, y, k, step, weights, x0: As for `htp`.
        tau: The temperature: a number, or a tensor that broadcasts to the batch. 0 gives `htp`.
        ridge: Positive. An atom takes full part in the fit once its mask times its norm is well above
            `sqrt(ridge)`. As tau falls, the iterates approach those of `htp` to about `ridge`.
        n_iter: The number of layers.
        normalize: As for `iht`. `weights`, `tau` and `ridge` refer to the problem with unit columns.
        return_path: Return every iterate, as (..., n_iter, N).
        full_output: Return a `Result`.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> soft_htp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.25, n_iter=1).round(decimals=3)
        tensor([0.0000, 2.0000, 0.0200, 3.0000])
    """
    problem = Problem(A, y, weights, x0, rearranges=True)
    return run_pursuit(
        problem, k, n_iter, normalize, return_path, full_output, step=step, softness=(tau, ridge)
    )
