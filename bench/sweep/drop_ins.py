"""The cases of the scikit-learn drop-ins. The same code runs on our module and on scikit-learn's."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import decomposition, linear_model

import greedy_ops
from bench.sweep.case import Case, Pair
from bench.sweep.shapes import FULL_REAL, NOISE, Shape


class Data(NamedTuple):
    A: np.ndarray  # (m, N)
    y: np.ndarray  # (B, m)
    k: int


def _orthogonal_mp(module: Any, data: Data, **options: Any) -> np.ndarray:
    return module.orthogonal_mp(data.A, data.y.T, n_nonzero_coefs=data.k, **options).T


def _to_tolerance(module: Any, data: Data) -> np.ndarray:
    return module.orthogonal_mp(data.A, data.y.T, tol=(300 * NOISE) ** 2).T


def _orthogonal_mp_gram(module: Any, data: Data) -> np.ndarray:
    return module.orthogonal_mp_gram(data.A.T @ data.A, data.A.T @ data.y.T, n_nonzero_coefs=data.k).T


def _regression(module: Any, data: Data) -> np.ndarray:
    return module.OrthogonalMatchingPursuit(n_nonzero_coefs=data.k).fit(data.A, data.y.T).coef_


def _cross_validation(module: Any, data: Data) -> np.ndarray:
    """It takes one target."""
    return module.OrthogonalMatchingPursuitCV(max_iter=data.k + 1).fit(data.A, data.y[0]).coef_


def _sparse_encode(module: Any, data: Data) -> np.ndarray:
    return module.sparse_encode(data.y, data.A.T, algorithm="omp", n_nonzero_coefs=data.k)


def _sparse_coder(module: Any, data: Data) -> np.ndarray:
    return module.SparseCoder(data.A.T, transform_n_nonzero_coefs=data.k).transform(data.y)


def _pair(run: Callable[[Any, Data], np.ndarray], original: Any, shape: Shape) -> Pair:
    A, y = shape.system().values()
    data = Data(A.numpy(), y.numpy(), shape.k)
    return Pair(partial(run, greedy_ops.sklearn, data), partial(run, original, data))


def _cost(shape: Shape) -> float:
    """scikit-learn loops over the signals in Python, and multiplies by the matrix at each step."""
    entries = shape.m * shape.n
    return entries / 1e8 + shape.batch * (shape.k * (entries / 4e9 + 5e-5) + entries / 1e9)


def _cost_with_gram(shape: Shape) -> float:
    gram = shape.n**2 * (shape.m / 5e10 + (shape.batch + 4) / 1e9)
    return (
        shape.m * (shape.n + shape.batch) / 1e8
        + gram
        + shape.batch * shape.k * (shape.n * shape.k / 4e9 + 5e-5)
    )


def _cost_of_folds(shape: Shape) -> float:
    return 6 * _cost(shape)


def cases() -> Iterator[Case]:
    table: list[tuple[str, str, Callable[[Any, Data], np.ndarray], Any, Callable[[Shape], float]]] = [
        ("orthogonal_mp", "", _orthogonal_mp, linear_model, _cost),
        ("orthogonal_mp", "tol", _to_tolerance, linear_model, _cost),
        (
            "orthogonal_mp",
            "precompute",
            partial(_orthogonal_mp, precompute=True),
            linear_model,
            _cost_with_gram,
        ),
        ("orthogonal_mp_gram", "", _orthogonal_mp_gram, linear_model, _cost_with_gram),
        ("OrthogonalMatchingPursuit", "", _regression, linear_model, _cost),
        ("OrthogonalMatchingPursuitCV", "", _cross_validation, linear_model, _cost_of_folds),
        ("sparse_encode", "", _sparse_encode, decomposition, _cost_with_gram),
        ("SparseCoder", "", _sparse_coder, decomposition, _cost_with_gram),
    ]
    for name, variant, run, original, cost in table:
        yield Case(f"sklearn.{name}", variant, "scikit-learn", partial(_pair, run, original), cost, FULL_REAL)
