"""The cases of dictionary learning. Each learner takes its own path, so only the fits can be compared.

A learner gets a shape's batch, and `_LEAST_SIGNALS_PER_ATOM` more signals for each atom.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn import decomposition
from torch import Tensor

import greedy_ops
from bench.cases import plain
from bench.sweep import peers
from bench.sweep.case import Case, Pair
from bench.sweep.shapes import FULL, FULL_REAL, Shape, cost_of_steps

_EPOCHS = 3
_ESTIMATOR_EPOCHS = 12  # scikit-learn starts from an SVD, which gives it a lead on a tall problem.
_LEAST_SIGNALS_PER_ATOM = 8
_MOST_EXTRA_RESIDUAL = 0.15
"""By how much our residual may exceed the peer's, as a share of the signals' norm."""


def _with_enough_signals(shape: Shape) -> Shape:
    return dataclasses.replace(shape, batch=shape.batch + _LEAST_SIGNALS_PER_ATOM * shape.n)


def _extra_residual(y: Tensor, k: int, ours: Any, theirs: Any) -> float:
    def residual(atoms: Any) -> float:
        A = torch.as_tensor(atoms, dtype=y.dtype)
        return float((y - plain.omp(A, y, k) @ A.T).norm() / y.norm())

    return max(residual(ours) - residual(theirs) - _MOST_EXTRA_RESIDUAL, 0.0)


def _learn_dictionary(convert: Callable[[Tensor], Any], shape: Shape) -> Pair:
    y, start = _with_enough_signals(shape).system()["y"], shape.matrix()
    options: dict[str, Any] = {"init": start, "epochs": _EPOCHS, "seed": 0, "progress": False}
    return Pair(
        partial(greedy_ops.learn_dictionary, convert(y), shape.n, shape.k, **options),
        partial(peers.learn_dictionary, y, start, shape.k, _EPOCHS),
        partial(_extra_residual, y, shape.k),
    )


def _estimator(shape: Shape) -> Pair:
    """scikit-learn can fit only with a lasso. Its penalty suits signals of unit norm."""
    y = _with_enough_signals(shape).system()["y"]
    options = {"max_iter": _ESTIMATOR_EPOCHS, "transform_n_nonzero_coefs": shape.k, "random_state": 0}

    def fit(module: Any, **penalty: float) -> np.ndarray:
        return module.DictionaryLearning(shape.n, **options, **penalty).fit(y.numpy()).components_.T

    return Pair(
        partial(fit, greedy_ops.sklearn),
        partial(fit, decomposition, alpha=0.1),
        partial(_extra_residual, y, shape.k),
    )


def _cost(shape: Shape) -> float:
    coding = cost_of_steps(_with_enough_signals(shape), shape.k + 1, shape.k // 2 + 1)
    return _EPOCHS * (coding + _with_enough_signals(shape).batch * shape.n**2 / 3e10)


def _cost_of_lasso(shape: Shape) -> float:
    return 4 * _cost(shape) + _with_enough_signals(shape).batch * (shape.k + 2) / 5e3


def cases() -> Iterator[Case]:
    yield Case("learn_dictionary", "", "tensors", partial(_learn_dictionary, torch.as_tensor), _cost, FULL)
    yield Case("learn_dictionary", "", "NumPy", partial(_learn_dictionary, Tensor.numpy), _cost, FULL)
    yield Case("sklearn.DictionaryLearning", "", "scikit-learn", _estimator, _cost_of_lasso, FULL_REAL)
