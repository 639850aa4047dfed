"""The OMP regressors of `sklearn.linear_model`."""

import functools
import itertools
from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import _raise_for_params, process_routing
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import assert_all_finite, check_consistent_length, validate_data
from threadpoolctl import ThreadpoolController

from greedy_ops.sklearn import _solve
from greedy_ops.sklearn._folds import Folds
from greedy_ops.sklearn._solve import FLOATS, as_floats, as_reported, as_returned, refuse_masked

_thread_pools = functools.cache(ThreadpoolController)


def orthogonal_mp(
    X: Any,
    y: Any,
    *,
    n_nonzero_coefs: int | None = None,
    tol: float | None = None,
    precompute: bool | str = False,
    copy_X: bool = True,
    return_path: bool = False,
    return_n_iter: bool = False,
) -> Any:
    """`sklearn.linear_model.orthogonal_mp`, with all targets solved at once.

    Args:
        X: (n_samples, n_features), the dictionary. Selection assumes columns of unit norm.
        y: (n_samples,) or (n_samples, n_targets).
        n_nonzero_coefs: The most atoms to take; by default 10 % of `n_features`, and at least 1.
        tol: The largest squared norm of a residual. It overrides `n_nonzero_coefs`.
        precompute: True, False or "auto". It sets only the result's type, as in scikit-learn: that of `X`
            where it applies, else float64. The solver decides for itself whether a Gram matrix pays.
        copy_X: Ignored, since `X` is never written.
        return_path: Return the coefficients after every step, along a last axis. A target that stopped
            before the others repeats its last.
        return_n_iter: Also return the number of atoms taken: an integer, or a list for several targets.

    Returns:
        A NumPy array (n_features, n_targets) or (n_features, n_targets, n_steps), less its axes of size 1.

    Example:
        >>> orthogonal_mp(np.eye(4), np.array([0.0, 2.0, 0.1, 3.0]), n_nonzero_coefs=2)
        array([0., 2., 0., 3.])
    """
    linear_model.OrthogonalMatchingPursuit(
        n_nonzero_coefs=n_nonzero_coefs, tol=tol, precompute=precompute
    )._validate_params()
    X, y = as_floats("X", X), as_floats("y", y, ensure_2d=False)
    check_consistent_length(X, y)
    targets = y.reshape(len(y), -1).T
    coef, n_iter = _solve.solve(X, targets, _solve.atom_count(n_nonzero_coefs, tol, X.shape[1]), tol)
    if return_path:
        coef = _solve.path(X, targets, n_iter)
    return as_returned(coef, n_iter, _coef_dtype(X, precompute), return_n_iter)


class OrthogonalMatchingPursuit(linear_model.OrthogonalMatchingPursuit):
    """`sklearn.linear_model.OrthogonalMatchingPursuit`, whose `fit` solves all targets at once.

    Args:
        n_nonzero_coefs: The most atoms to take; by default 10 % of `n_features`, and at least 1.
        tol: The largest squared norm of a residual. It overrides `n_nonzero_coefs`.
        fit_intercept: Centre `X` and `y` first.
        precompute: As for `orthogonal_mp`.

    Attributes:
        coef_: (n_features,) or (n_targets, n_features).
        intercept_: A number, or (n_targets,).
        n_iter_: The number of atoms taken: an integer, or a list for several targets.
        n_nonzero_coefs_: The cap that was used, or None under `tol`.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if `X` had any.

    Example:
        >>> model = OrthogonalMatchingPursuit(n_nonzero_coefs=2, fit_intercept=False)
        >>> model.fit(np.eye(4), [0.0, 2.0, 0.1, 3.0]).coef_
        array([0., 2., 0., 3.])
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fits `X` (n_samples, n_features) to `y`, which is (n_samples,) or (n_samples, n_targets)."""
        self._validate_params()
        refuse_masked(X=X, y=y)
        # The means show a NaN as well as a pass of its own would.
        options = {"multi_output": True, "y_numeric": True, "ensure_all_finite": not self.fit_intercept}
        X, y = validate_data(self, X, y, dtype=FLOATS, **options)
        y = as_floats("y", y, dtype=X.dtype, ensure_2d=False)
        if self.fit_intercept:
            centred = np.empty_like(X)
            X_mean, y_mean = _solve.centre(X, centred), y.mean(axis=0)
            assert_all_finite(X_mean, input_name="X", estimator_name=type(self).__name__)
            X, y = centred, y - y_mean
        self.n_nonzero_coefs_ = _solve.atom_count(self.n_nonzero_coefs, self.tol, X.shape[1])
        coef, n_iter = _solve.solve(X, y.reshape(len(y), -1).T, self.n_nonzero_coefs_, self.tol)
        dtype = X.dtype if self.fit_intercept else _coef_dtype(X, self.precompute)
        self.coef_ = (coef[0] if len(coef) == 1 else coef).astype(dtype, copy=False)
        self.intercept_ = y_mean - self.coef_ @ X_mean if self.fit_intercept else 0.0
        self.n_iter_ = as_reported(n_iter)
        return self


class OrthogonalMatchingPursuitCV(linear_model.OrthogonalMatchingPursuitCV):
    """`sklearn.linear_model.OrthogonalMatchingPursuitCV`: OMP with its number of atoms cross-validated.

    Args:
        copy: Ignored, since `X` is never written.
        fit_intercept: Centre `X` and `y` first.
        max_iter: The most atoms to try; by default 10 % of `n_features`, and at least 5 if there are so many.
        cv: The number of folds, a splitter, or pairs of indices; by default 5 folds.
        n_jobs: The folds to solve at once, in threads.
        verbose: Report the folds' progress.

    Attributes:
        n_nonzero_coefs_: The number of atoms with the least mean squared error over the folds.
        coef_, intercept_, n_iter_: Those of the fit to all the data with that many.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 20))
        >>> y = X[:, 3] - X[:, 7] + 0.01 * rng.standard_normal(60)
        >>> np.flatnonzero(OrthogonalMatchingPursuitCV().fit(X, y).coef_.round(1))
        array([3, 7])
    """

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Fits `X` (n_samples, n_features) to `y` (n_samples,). `fit_params` are routed to the splitter."""
        self._validate_params()
        _raise_for_params(fit_params, self, "fit")
        refuse_masked(X=X, y=y)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_features=2, dtype=FLOATS)
        splits = iter(check_cv(self.cv).split(X, **process_routing(self, "fit", **fit_params).splitter.split))
        count = _solve.check_atom_count(
            self.max_iter or min(max(X.shape[1] // 10, 5), X.shape[1]), X.shape[1]
        )
        n_ahead = min(len(X) // X.shape[1], X.shape[1])  # so that their products and indices fit in X's size
        first_splits = list(itertools.islice(splits, n_ahead))
        problem = Folds(X, y, count, self.fit_intercept, [train for train, _ in first_splits])
        splits = itertools.chain(first_splits, splits)
        parallel = Parallel(n_jobs=self.n_jobs, verbose=self.verbose, prefer="threads")
        with _thread_pools().limit(limits=1, user_api="blas"):  # NumPy's idle threads would spin on our cores
            folds = parallel(delayed(problem.test_errors)(train, test) for train, test in splits)
        errors = np.mean([fold[: min(map(len, folds))] for fold in folds], axis=0)
        self.n_nonzero_coefs_ = np.argmin(errors) + 1 if len(errors) else np.intp(1)
        best = OrthogonalMatchingPursuit(
            n_nonzero_coefs=self.n_nonzero_coefs_, fit_intercept=self.fit_intercept
        )
        best.fit(X, y)
        self.coef_, self.intercept_, self.n_iter_ = best.coef_, best.intercept_, best.n_iter_
        return self


def _coef_dtype(X: np.ndarray, precompute: bool | str) -> np.dtype:
    """The type of scikit-learn's coefficients: that of `X` on its Gram route, and float64 otherwise."""
    by_gram = X.shape[0] > X.shape[1] if precompute == "auto" else precompute
    return X.dtype if by_gram else np.dtype(np.float64)
