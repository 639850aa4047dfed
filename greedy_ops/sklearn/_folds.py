"""The test errors along OMP's path, for each fold of a cross-validation."""

import numpy as np
import torch
from scipy import linalg
from sklearn import config_context, linear_model

from greedy_ops.sklearn import _solve
from greedy_ops.solvers._tall import inner_products

_CORRELATION_UNIT = 16 * np.finfo(np.float64).eps ** 0.5  # as a share of the largest


class Folds:
    """A tall X is read only through inner products. A fold subtracts those of the rows that it leaves out."""

    def __init__(
        self, X: np.ndarray, y: np.ndarray, count: int, fit_intercept: bool, known_trains: list[np.ndarray]
    ) -> None:
        self._count, self._centres = count, fit_intercept
        # The columns are X, y and ones. Centring them now keeps each fold's own means small.
        self._table = np.column_stack([X, y, np.ones(len(y))])
        if fit_intercept:
            _solve.centre(self._table[:, :-1], out=self._table[:, :-1])
        self._left_out_products: dict[bytes, np.ndarray] = {}
        self._products = self._sum_products(known_trains) if len(X) >= 2 * X.shape[1] else None

    def _sum_products(self, trains: list[np.ndarray]) -> np.ndarray:
        """The products of all rows, as a sum over the rows that these folds leave out, and the rest."""
        rest = np.ones(len(self._table), bool)
        for train in trains:
            left_out = self._uses(train) == 0
            if rest[left_out].all():
                self._left_out_products[left_out.tobytes()] = _products(self._table[left_out])
                rest &= ~left_out
        return sum(self._left_out_products.values(), _products(self._table[rest]))

    def _uses(self, train: np.ndarray) -> np.ndarray:
        """How often each row occurs in `train`, which holds indices or is a mask."""
        return np.bincount(np.arange(len(self._table))[train], minlength=len(self._table))

    def test_errors(self, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """The mean squared error after each step."""
        counts = self._uses(train)
        if self._products is None or counts.max() > 1:
            rows = self._table[train]
            means = rows.mean(0) * self._centres
            support, path = self._path(np.subtract(rows, means, out=rows))
        else:
            known = self._left_out_products.get((counts == 0).tobytes())
            products = self._products - (_products(self._table[counts == 0]) if known is None else known)
            means = products[-1] / products[-1, -1] * self._centres
            support, path = self._path_from(products - np.outer(products[-1], means))
        columns = [*support, -2]
        rows = self._table[np.ix_(np.arange(len(counts))[test], columns)] - means[columns]
        return np.square(rows[:, :-1] @ path - rows[:, -1:]).mean(0)

    def _path(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The atoms taken, and their coefficients after each step, one step a column."""
        support = _solve.take_atoms(rows[:, :-2], rows[None, :, -2], self._count)[1][0]
        support = support[support >= 0]
        if len(support) < self._count:
            _solve.warn_of_early_end()
        R = linalg.qr(rows[:, [*support, -2]], mode="r")[0][: len(support)]
        return support, linalg.solve_triangular(R[:, :-1], np.triu(np.tile(R[:, -1:], len(support))))

    def _path_from(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same from the inner products, which is as accurate as scikit-learn's own folds.

        scikit-learn stops at a squared pivot or correlation below eps, in any unit. In these units, both
        are then rounding error.
        """
        gram, Xy = products[:-2, :-2], products[:-2, -2]
        gram_unit = max(np.median(gram.diagonal()), np.finfo(np.float64).eps * gram.max()) or 1.0
        Xy_unit = abs(Xy).max() * _CORRELATION_UNIT or 1.0
        with config_context(assume_finite=True, skip_parameter_validation=True):
            path = linear_model.orthogonal_mp_gram(
                gram / gram_unit, Xy / Xy_unit, n_nonzero_coefs=self._count, return_path=True
            )
        path = path.reshape(len(gram), path.size // len(gram)) * (Xy_unit / gram_unit)
        support = np.flatnonzero(path.any(1))
        return support, path[support]


def _products(rows: np.ndarray) -> np.ndarray:
    matrix = torch.from_numpy(rows).unsqueeze(0)
    return inner_products(matrix, matrix[..., :0])[0][0].numpy()
