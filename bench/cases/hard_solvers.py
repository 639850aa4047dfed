"""The hard solvers, at inference."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
import torch
from torch import Tensor

import greedy_ops
from bench.cases import plain, tuned
from bench.cases.answers import check_greedy, widen
from bench.cases.omp_peers import OmpPeers
from bench.cases.sensing import Sensing


@dataclasses.dataclass
class HardSolver(Sensing):
    sparse: bool = dataclasses.field(default=False, kw_only=True)  # `full_output=True`: no dense solution

    def formula(self, A: Tensor, y: Tensor, top: plain.Top = plain.top) -> Tensor:
        raise NotImplementedError

    def plain(self) -> Tensor:
        return self.formula(self.A, self.y)

    def most_different(self, peer: str | None) -> float:
        return 0.02

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        return check_greedy(
            self.as_rows(answer),
            None if peer is None else self.as_rows(peer_answer),
            self.y,
            functools.partial(self.formula, widen(self.A)),
            tolerance=1e-3,
            most_different=self.most_different(peer),
        )

    def as_rows(self, answer: Any) -> Tensor:
        """Any library's answer as (batch, N). None of these conversions is timed."""
        if isinstance(answer, greedy_ops.Result):
            answer = answer.solution
        elif hasattr(answer, "coef_"):
            answer = answer.coef_
        elif not isinstance(answer, Tensor):
            answer = (answer if isinstance(answer, np.ndarray) else answer.toarray()).T
        return torch.as_tensor(answer).to(self.y).reshape(self.batch, self.n)


@dataclasses.dataclass
class Omp(OmpPeers, HardSolver):
    def describe(self) -> list[str]:
        return [self.sizes("omp"), "sparse result" if self.sparse else ""]

    def ours(self) -> Any:
        return greedy_ops.omp(self.A, self.y.squeeze(0), self.k, full_output=self.sparse)

    def formula(self, A: Tensor, y: Tensor, top: plain.Top = plain.top) -> Tensor:
        return plain.omp(A, y, self.k, top)

    def on_residual(self, *parts: Callable) -> Any:
        return super().on_residual(*parts).dense(self.n)

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """A and y in the layout that SPAMS and scikit-learn work in, so that they need no copy."""
        return np.asfortranarray(self.A.cpu().numpy()), self.y.cpu().numpy().T

    def spams(self) -> Callable[[], Any]:
        spams = pytest.importorskip("spams")
        A, y = self.columns()
        # Without `eps`, SPAMS 2.6 can stop before its first atom.
        return lambda: spams.omp(y, A, L=self.k, eps=0.0, numThreads=torch.get_num_threads())

    def sklearn(self) -> Callable[[], Any]:
        solve = pytest.importorskip("sklearn.linear_model").orthogonal_mp
        return functools.partial(solve, *self.columns(), n_nonzero_coefs=self.k, precompute=self.batch > 1)

    def most_different(self, peer: str | None) -> float:
        """SPAMS takes the atom that lowers the residual most, so it agrees only where both recover x."""
        if peer == "spams":
            return 1.0 if self.matrix == "DCT" else 0.15
        return 0.05

    def work(self) -> dict[str, float]:
        """Half the Gram matrix and A^H y, then step j combines j rows of length N, read from the cache."""
        entries = self.batch * self.n * self.k * (self.k - 1) / 2
        products = self.m * self.n * (self.batch + min(self.n / 2, self.batch * self.k))
        return self.operations(products + entries) | {
            "cache": entries * self.dtype.itemsize,
            "memory": self.traffic,
        }


@dataclasses.dataclass
class DropIn(Omp):
    """`greedy_ops.sklearn` and scikit-learn, called with the same arguments."""

    name: str = "orthogonal_mp"  # or "OrthogonalMatchingPursuit"

    def describe(self) -> list[str]:
        return [self.sizes(f"sklearn.{self.name}")]

    def prepare(self) -> None:
        if self.device.type != "cpu":
            pytest.skip("scikit-learn's interface takes NumPy arrays")
        super().prepare()
        self.arrays = [array.squeeze() for array in self.columns()]

    def _call(self, module: Any) -> Any:
        if self.name == "orthogonal_mp":
            return module.orthogonal_mp(*self.arrays, n_nonzero_coefs=self.k, precompute="auto")
        return module.OrthogonalMatchingPursuit(n_nonzero_coefs=self.k, fit_intercept=False).fit(*self.arrays)

    def ours(self) -> Any:
        return self._call(greedy_ops.sklearn)

    def sklearn(self) -> Callable[[], Any]:
        return functools.partial(self._call, pytest.importorskip("sklearn.linear_model"))


@dataclasses.dataclass
class Iht(HardSolver):
    n_iter: int = 45
    step: float | None = 0.6

    def describe(self) -> list[str]:
        sparse = "sparse result" if self.sparse else ""
        return [self.sizes("iht"), f"{self.n_iter} iterations", f"step {self.step}", sparse]

    def ours(self) -> Any:
        return greedy_ops.iht(
            self.A, self.y, self.k, step=self.step, n_iter=self.n_iter, full_output=self.sparse
        )

    def formula(self, A: Tensor, y: Tensor, top: plain.Top = plain.top) -> Tensor:
        if self.step is None:
            return plain.normalized_iht(A, y, self.n_iter, lambda u: plain.topk_mask(u, self.k, top))
        return plain.iht(A, y, self.k, self.step, self.n_iter, top)

    def tuned(self) -> Tensor:
        assert self.step is not None
        return tuned.iht(self.A, self.y, self.k, self.step, self.n_iter)

    def compiled(self) -> Callable[[], Any]:
        """One iteration is compiled: the unrolled loop would take minutes."""
        assert self.step is not None
        iterate = torch.compile(plain.iht_step)
        return functools.partial(plain.iht, self.A, self.y, self.k, self.step, self.n_iter, iterate=iterate)

    def work(self) -> dict[str, float]:
        """Half the Gram matrix and A^H y, then each iteration combines k of its rows."""
        entries = self.batch * (self.n_iter - 1) * self.k * self.n
        return self.operations(self.m * self.n * (self.batch + self.n / 2) + entries) | {
            "cache": entries * self.dtype.itemsize,
            "memory": self.traffic,
        }


@dataclasses.dataclass
class Pursuit(HardSolver):
    name: str  # "htp", "cosamp" or "subspace_pursuit"
    n_iter: int = 5  # so few that our early stop gains little on a peer that has none

    def describe(self) -> list[str]:
        return [self.sizes(self.name), f"{self.n_iter} iterations"]

    def ours(self) -> Tensor:
        return getattr(greedy_ops, self.name)(self.A, self.y, self.k, n_iter=self.n_iter)

    def formula(self, A: Tensor, y: Tensor, top: plain.Top = plain.top) -> Tensor:
        return getattr(plain, self.name)(A, y, self.k, self.n_iter, top)
