"""`omp` under scikit-learn's conventions: its inputs, counts, stops, warning and layouts."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_array

from greedy_ops._base.arguments import as_tensor
from greedy_ops.solvers._problem import Problem
from greedy_ops.solvers.omp import OMP, omp
from greedy_ops.solvers.result import Status

FLOATS = (np.float64, np.float32)

# It starts as scikit-learn's does, so that users' warning filters still match.
_PREMATURE = (
    "Orthogonal matching pursuit ended prematurely due to linear dependence in the dictionary. "
    "The requested precision might not have been met."
)


def refuse_masked(**arguments: Any) -> None:
    """scikit-learn's checks drop a mask, and the values under it would be fitted."""
    for name, value in arguments.items():
        if isinstance(value, np.ma.MaskedArray):
            as_tensor(name, value)


def as_floats(name: str, value: Any, **options: Any) -> np.ndarray:
    refuse_masked(**{name: value})
    return check_array(value, input_name=name, **{"dtype": FLOATS, **options})


def centre(X: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Writes X less its columns' means to `out`, and returns them. Unlike NumPy, torch uses every thread."""
    if not X.flags.writeable:  # as from pandas; torch would take a copy of its own
        np.copyto(out, X)
        X = out
    table = as_tensor("X", X)
    means = table.mean(0)
    torch.sub(table, means, out=torch.from_numpy(out))
    return means.numpy()


def atom_count(n_nonzero_coefs: int | None, tol: float | None, n_features: int) -> int | None:
    if tol is not None:
        return None
    if n_nonzero_coefs is None:
        return max(n_features // 10, 1)
    return check_atom_count(n_nonzero_coefs, n_features)


def check_atom_count(n_nonzero_coefs: int, n_features: int) -> int:
    if n_nonzero_coefs > n_features:
        raise ValueError(
            "The number of atoms cannot be more than the number of features: "
            f"n_nonzero_coefs is {n_nonzero_coefs}, and there are {n_features} to choose from"
        )
    return int(n_nonzero_coefs)


def solve(
    X: np.ndarray, targets: np.ndarray, count: int | None, tol: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (n_targets, n_features), and how many atoms each target took."""
    if count is None:
        assert tol is not None
        coef, n_iter, short = _solve_to_tolerance(X, targets, math.sqrt(tol))
    else:
        coef, support = take_atoms(X, targets, count)
        n_iter = _lengths(support)
        short = n_iter < count
    if short.any():
        warn_of_early_end()
    return coef, n_iter


def warn_of_early_end() -> None:
    warnings.warn(_PREMATURE, RuntimeWarning, stacklevel=4)


def take_atoms(X: np.ndarray, targets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the supports in the order taken, padded with -1."""
    k = min(count, len(X))
    found = Problem(X, targets).run(OMP, k=k)
    return found.x.numpy()[:, 0], found.support.numpy()


def _lengths(support: np.ndarray) -> np.ndarray:
    return (support >= 0).sum(-1)


def _solve_to_tolerance(X: np.ndarray, targets: np.ndarray, limit: float) -> tuple[np.ndarray, ...]:
    """As `solve`, and which targets stopped with atoms left and their residual above `limit`."""
    result = omp(X, targets, min(X.shape), tol=limit, normalize=False, full_output=True)
    coef, n_iter = result.solution.numpy(), result.iterations.numpy()
    short = n_iter < X.shape[1]
    if (idle := n_iter == 0).any():  # scikit-learn takes one atom before it first looks at tol.
        coef[idle], support = take_atoms(X, targets[idle], 1)
        n_iter[idle] = _lengths(support)
    return coef, n_iter, short & ((result.status.numpy() != Status.CONVERGED) | (n_iter == 0))


def path(X: np.ndarray, targets: np.ndarray, n_iter: np.ndarray) -> np.ndarray:
    """(n_targets, n_steps, n_features). Knowing the steps first keeps it small under `tol`."""
    n_steps = int(n_iter.max())
    iterates = omp(X, targets, max(n_steps, 1), normalize=False, return_path=True).numpy()
    steps = np.minimum(np.arange(n_steps), np.maximum(n_iter - 1, 0)[:, None])
    return iterates[np.arange(len(iterates))[:, None], steps]


def as_returned(coef: np.ndarray, n_iter: np.ndarray, dtype: np.dtype, return_n_iter: bool) -> Any:
    """The result of `orthogonal_mp`: features first, and no axis of size 1."""
    coef = np.squeeze(np.moveaxis(coef, -1, 0)).astype(dtype, copy=False)
    return (coef, as_reported(n_iter)) if return_n_iter else coef


def as_reported(n_iter: np.ndarray) -> int | list[int]:
    return int(n_iter[0]) if len(n_iter) == 1 else n_iter.tolist()
