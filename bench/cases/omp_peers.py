"""The peers of `omp` that run on any device."""

import functools
from collections.abc import Callable
from typing import Any

import pytest
import torch
from torch import Tensor

from bench.cases import tuned


class OmpPeers:
    """For a case with a real matrix `A`, signals `y` and a sparsity `k`. Only `on_residual` heeds `TOL`."""

    A: Tensor
    y: Tensor
    k: int
    TOL: float | None = None

    def tuned(self) -> Tensor:
        return tuned.omp(self.A, self.y, self.k)

    def tuned_compiled(self) -> Callable[[], Any]:
        return functools.partial(tuned.omp, self.A, self.y, self.k, torch.compile(tuned.lower_correlations))

    def on_residual(self, *parts: Callable) -> Any:
        return tuned.omp_on_residual(self.A, self.y, self.k, self.TOL, *parts)

    def on_residual_compiled(self) -> Callable[[], Any]:
        """With a tolerance the batch shrinks, so its size is compiled as a variable."""
        parts = (tuned.best_atom, tuned.project_out)
        compiled = [torch.compile(part, dynamic=self.TOL is not None) for part in parts]
        return functools.partial(self.on_residual, *compiled)

    def omp_gpu(self) -> Callable[[], Any]:
        solve = pytest.importorskip("orthogonal_matching_pursuit_gpu").run_omp
        return functools.partial(solve, self.A, self.y, self.k, normalize=False, fit_intercept=False)
