"""OMP on matrices of far more rows than columns: regressions, and choosing the keys of an attention cache."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
import torch
from torch import Tensor

import greedy_ops
from bench.cases import gpt2
from bench.cases.answers import assert_rows_close
from bench.cases.case import Case
from bench.cases.sensing import Sensing


@dataclasses.dataclass
class TallOmp(Sensing):
    """One signal, beside a loop that makes one pass over A a step and extends a QR factorisation."""

    def describe(self) -> list[str]:
        return [self.sizes("omp")]

    def ours(self) -> Tensor:
        return greedy_ops.omp(self.A, self.y, self.k)

    def loop(self) -> Tensor:
        A, residual, support = self.A, self.y[0].clone(), []
        basis, triangle, lengths = A.new_empty(self.k, self.m), A.new_zeros(self.k, self.k), A.norm(dim=0)
        for step in range(self.k):
            support.append(int((residual @ A / lengths).abs().argmax()))
            column = A[:, support[-1]].contiguous()
            triangle[:step, step] = overlaps = basis[:step] @ column
            rest = column - overlaps @ basis[:step]
            triangle[step, step] = rest.norm()
            basis[step] = rest / rest.norm()
            residual -= (basis[step] @ residual) * basis[step]
        x = A.new_zeros(1, self.n)
        x[:, support] = torch.linalg.solve_triangular(triangle, basis @ self.y.T, upper=True).T
        return x

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        assert_rows_close("x", answer, peer_answer, 1e-4)
        return {"rows": 1}


@dataclasses.dataclass
class Regression(Case):
    """A drop-in estimator on one noisy target of k features. With `cv` it also chooses their number."""

    m: int
    n: int
    k: int
    cv: bool = False

    def describe(self) -> list[str]:
        atoms = "" if self.cv else f"{self.k} atoms"
        return [f"`sklearn.OrthogonalMatchingPursuit{'CV' * self.cv}`", f"{self.m:,} x {self.n}", atoms]

    def prepare(self) -> None:
        self.X = torch.randn(self.m, self.n, dtype=self.dtype).numpy()
        self.y = self.X[:, : self.k] @ np.linspace(1, 2, self.k) + torch.randn(self.m).numpy()

    def _fit(self, module: Any) -> np.ndarray:
        if self.cv:
            return module.OrthogonalMatchingPursuitCV().fit(self.X, self.y).coef_
        return module.OrthogonalMatchingPursuit(n_nonzero_coefs=self.k).fit(self.X, self.y).coef_

    def ours(self) -> np.ndarray:
        return self._fit(pytest.importorskip("greedy_ops.sklearn"))

    def sklearn(self) -> Callable[[], np.ndarray]:
        module = pytest.importorskip("sklearn.linear_model")
        return lambda: self._fit(module)

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        np.testing.assert_allclose(answer, peer_answer, atol=1e-9)
        return {"rows": 1}


@dataclasses.dataclass
class KeyChoice(Case):
    """For each head of a block of GPT-2, k keys whose weighted columns of exp(q k) give its row sums."""

    m: int
    n: int
    k: int

    def describe(self) -> list[str]:
        return [
            "GPT-2's attention",
            f"`omp` ({self.m}, {self.n}, {self.k}, 1) for each of 12 heads",
            "positive",
        ]

    def prepare(self) -> None:
        (self.A,) = self.place(gpt2.attention(self.m, self.n))
        self.y = self.A.sum(-1)

    def ours(self) -> Tensor:
        return greedy_ops.omp(self.A, self.y, self.k, positive=True)

    def gram_loop(self) -> Tensor:
        """Signed OMP by a growing Cholesky factor, which has less to do than a non-negative fit."""
        A, heads = self.A.double(), torch.arange(len(self.A), device=self.device)
        gram, correlations = A.mT @ A, (self.y.double().unsqueeze(1) @ A).squeeze(1)
        lengths, rows = gram.diagonal(0, 1, 2).sqrt(), A.new_zeros(len(A), self.k, self.n)
        support, projections = [], []
        for step in range(self.k):
            atom = (correlations / lengths).abs().argmax(-1)
            row = gram[heads, atom] - (rows[heads, :step, atom].unsqueeze(1) @ rows[:, :step]).squeeze(1)
            pivot = row[heads, atom].sqrt().unsqueeze(-1)
            rows[:, step] = row / pivot
            support.append(atom)
            projections.append(correlations[heads, atom].unsqueeze(-1) / pivot)
            correlations -= projections[-1] * rows[:, step]
        atoms = torch.stack(support, -1)
        triangle = rows.take_along_dim(atoms.unsqueeze(1), -1)
        values = torch.linalg.solve_triangular(triangle, torch.stack(projections, 1), upper=True)
        return A.new_zeros(len(A), self.n).scatter(-1, atoms, values.squeeze(-1))

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """Each head holds k keys, and the first two leave no more than a solve in float64 does."""
        assert (answer >= 0).all() and ((answer > 0).sum(-1) == self.k).all()
        A, y = self.A[:2].double(), self.y[:2].double()
        ours, exact = (
            (y - (A @ x.double().unsqueeze(-1)).squeeze(-1)).norm(dim=-1)
            for x in (answer[:2], greedy_ops.omp(A, y, self.k, positive=True))
        )
        assert (ours <= 1.01 * exact).all(), f"our residuals are {ours / exact} of those in float64"
        return {"judged": 2}
