"""OMP from a Gram matrix, which is factorised into a dictionary that `omp` can take."""

from typing import Any

import numpy as np
from scipy import linalg
from sklearn import config_context, linear_model

from greedy_ops.sklearn._solve import as_floats, as_returned, atom_count, path, solve

_LEAST_PIVOT = 32
"""The smallest Cholesky pivot that counts, in units of eps. A smaller one is only rounding error."""


def orthogonal_mp_gram(
    Gram: Any,
    Xy: Any,
    *,
    n_nonzero_coefs: int | None = None,
    tol: float | None = None,
    norms_squared: Any = None,
    copy_Gram: bool = True,
    copy_Xy: bool = True,
    return_path: bool = False,
    return_n_iter: bool = False,
) -> Any:
    """`sklearn.linear_model.orthogonal_mp_gram`, with all targets solved at once.

    It factorises `Gram`, so `orthogonal_mp` is faster if `X` is at hand. The call goes to scikit-learn if
    the targets are too few to repay that, or if no `X` and `y` give `Gram` and `Xy` to rounding error.

    Args:
        Gram: (n_features, n_features), `X.T @ X`.
        Xy: (n_features,) or (n_features, n_targets), `X.T @ y`.
        n_nonzero_coefs: The most atoms to take; by default 10 % of `n_features`, and at least 1.
        tol: The largest squared norm of a residual. It overrides `n_nonzero_coefs`.
        norms_squared: A number or (n_targets,), the squared norms of `y`. `tol` needs them.
        copy_Gram, copy_Xy: Ignored, since neither is ever written.
        return_path, return_n_iter: As for `orthogonal_mp`.

    Returns:
        As `orthogonal_mp`, in the type of `Gram`.

    Example:
        >>> orthogonal_mp_gram(np.eye(4), [0.0, 2.0, 0.1, 3.0], n_nonzero_coefs=2)
        array([0., 2., 0., 3.])
    """
    linear_model.OrthogonalMatchingPursuit(n_nonzero_coefs=n_nonzero_coefs, tol=tol)._validate_params()
    Gram, Xy = as_floats("Gram", Gram), as_floats("Xy", Xy, ensure_2d=False)
    if Gram.shape != (len(Xy), len(Xy)):
        raise ValueError(f"Gram must be square, with the rows of Xy; got shapes {Gram.shape} and {Xy.shape}")
    Xy = Xy.reshape(len(Xy), -1)
    count = atom_count(n_nonzero_coefs, tol, len(Gram))
    norms_squared = None if tol is None else _checked_norms(norms_squared, Xy.shape[1])
    # scikit-learn copies Gram for each target, which is about n_features / 12 times cheaper than a factor.
    system = _factorized(Gram, Xy, norms_squared) if len(Gram) <= 64 + 12 * Xy.shape[1] else None
    if system is None:
        options = {"norms_squared": norms_squared, "return_path": return_path, "return_n_iter": return_n_iter}
        with config_context(assume_finite=True):
            return linear_model.orthogonal_mp_gram(Gram, Xy, n_nonzero_coefs=count, tol=tol, **options)
    coef, n_iter = solve(*system, count, tol)
    return as_returned(path(*system, n_iter) if return_path else coef, n_iter, Gram.dtype, return_n_iter)


def _checked_norms(norms_squared: Any, n_targets: int) -> np.ndarray:
    if norms_squared is None:
        raise ValueError("Gram OMP needs the precomputed norms in order to evaluate tol: pass norms_squared")
    norms = as_floats("norms_squared", np.ravel(norms_squared), ensure_2d=False)
    if len(norms) != n_targets:
        raise ValueError(
            f"norms_squared must hold a number for each of {n_targets} targets, got {len(norms)}"
        )
    return norms


def _factorized(
    Gram: np.ndarray, Xy: np.ndarray, norms_squared: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """X (m, n_features) and targets (n_targets, m) with these products and norms, or None if there are none.

    X is the pivoted Cholesky factor, with a last row of zeros for the part of each target outside its span.
    """
    scales = np.sqrt(np.abs(Gram.diagonal(), dtype=np.float64))
    scales[scales == 0] = 1
    cosines, products = Gram / np.outer(scales, scales), Xy / scales[:, None]
    factor, pivots, rank, _ = linalg.lapack.dpstrf(cosines, tol=_LEAST_PIVOT * np.finfo(Gram.dtype).eps)
    X, y = np.zeros((rank + 1, len(Gram))), np.zeros((rank + 1, Xy.shape[1]))
    X[:rank, pivots - 1] = np.triu(factor[:rank])
    if not rank or np.abs(X.T @ X - cosines).max() > _allowed_error(Gram):
        return None
    # Solving from the pivots' rows alone amplifies rounding. SciPy's LAPACK would wait for NumPy's threads.
    Q, R = np.linalg.qr(X[:rank].T)
    y[:rank] = np.linalg.solve(R, Q.T @ products)
    inside = np.square(y).sum(0)
    if (np.abs(X.T @ y - products).max(0) > _allowed_error(Gram, Xy) * np.sqrt(inside)).any():
        return None
    if norms_squared is not None:
        y[rank] = np.sqrt(np.maximum(norms_squared - inside, 0))
    return (X * scales).astype(Gram.dtype, copy=False), y.T.astype(Gram.dtype, order="C")


def _allowed_error(*arrays: np.ndarray) -> float:
    """The relative error that leaves two thirds of the digits of the least precise array."""
    return max(float(np.finfo(array.dtype).eps) for array in arrays) ** (2 / 3)
