"""OMP on dictionaries of GPT-2's own vectors, and on a matrix-free operator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
import torch
from torch import Tensor

import greedy_ops
from bench.cases import gpt2, plain
from bench.cases.answers import assert_rows_close, check_fits, widen
from bench.cases.coding import Coding, sample
from bench.cases.hard_solvers import Omp
from greedy_ops import problems
from greedy_ops.operators import Operator, PartialFourier

JUDGED_SIGNALS = 10
MOST_EXTRA_ERROR = 0.02
"""The share by which `atoms_per_pass` may raise the squared error of exact OMP."""


@dataclasses.dataclass(kw_only=True)
class Gpt2Coding(Coding):
    """Some vectors, scaled to unit length, are the atoms, and others are the signals."""

    vectors: str  # "activations" or "embeddings"
    n: int
    atoms_per_pass: int = 1

    def describe(self) -> list[str]:
        listed = f"`atoms_per_pass={self.atoms_per_pass}`" if self.atoms_per_pass > 1 else "exact"
        return [f"GPT-2's {self.vectors}", f"`omp` (768, {self.n}, {self.k}, {self.batch})", listed]

    def system(self) -> tuple[Tensor, Tensor]:
        # A signal that repeats an atom would be fitted at once, and the plain loop fails on what remains.
        distinct = getattr(gpt2, self.vectors)().unique(dim=0)
        atoms, y = sample(distinct, self.n + self.batch).split([self.n, self.batch])
        return torch.nn.functional.normalize(atoms).T, y

    def options(self, rows: slice) -> dict[str, Any]:
        return {"atoms_per_pass": self.atoms_per_pass}

    def loop(self) -> Tensor:
        return plain.omp(self.A, self.y, self.k)

    def judge(self, rows: slice) -> Tensor:
        """The reference's permutation matrices are too large here."""
        with greedy_ops.use_backend("torch"):
            return greedy_ops.omp(widen(self.A), widen(self.y[rows]), self.k, **self.options(rows))

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        ours, exact = (
            self.residuals(answer),
            self.residuals(self.on_residual() if peer is None else peer_answer),
        )
        assert ours.square().sum() <= (1 + MOST_EXTRA_ERROR) * exact.square().sum()
        judged = self.residuals(self.judge(slice(JUDGED_SIGNALS)))
        return check_fits(self.y, ours, judged, exact if self.atoms_per_pass == 1 else None, same_rule=True)


@dataclasses.dataclass(kw_only=True)
class FourierOmp(Omp):
    """`omp` on Fourier samples, with `A` as a "PartialFourier", a generic "Operator" or a "matrix"."""

    form: str = "PartialFourier"
    dtype: torch.dtype = torch.complex64

    def describe(self) -> list[str]:
        return [
            self.sizes("omp"),
            f"a Fourier {self.form}" if self.form != "PartialFourier" else "`PartialFourier`",
        ]

    def prepare(self) -> None:
        fourier = PartialFourier(self.n, torch.randperm(self.n)[: self.m]).to(self.device)
        self.A = fourier.adjoint(torch.eye(self.m, device=self.device)).conj().resolve_conj()
        self.y = fourier(
            *self.place(problems.sparse_signals(self.batch, self.n, self.k, seed=0, dtype=self.dtype))
        )
        generic = Operator(fourier.shape, fourier.matvec, fourier.rmatvec, dtype=self.dtype)
        self.operator: Any = {"PartialFourier": fourier, "Operator": generic, "matrix": self.A}[self.form]

    def ours(self) -> Any:
        return greedy_ops.omp(self.operator, self.y, self.k)

    def work(self) -> Any:
        return None


@dataclasses.dataclass(kw_only=True)
class AdjointProducts(FourierOmp):
    """The least that OMP asks of an operator: one adjoint product a step."""

    def describe(self) -> list[str]:
        return [f"its {self.k} adjoint products"]

    def ours(self) -> None:
        for _ in range(self.k):
            self.operator.adjoint(self.y)


@dataclasses.dataclass(kw_only=True)
class SparseOmp(Omp):
    """`omp` on a SciPy sparse matrix, beside the k products with its adjoint that it cannot do without."""

    density: float = 0.01

    def describe(self) -> list[str]:
        return [self.sizes("omp"), f"a SciPy sparse matrix of density {self.density}"]

    def prepare(self) -> None:
        self.y, random = torch.randn(self.batch, self.m, dtype=self.dtype), np.random.default_rng(0)
        options = {
            "density": self.density,
            "format": "csr",
            "rng": random,
            "data_sampler": random.standard_normal,
        }
        sparse = pytest.importorskip("scipy.sparse").random_array((self.m, self.n), **options)
        self.entries = sparse.astype(self.y.numpy().dtype)

    def ours(self) -> Any:
        return greedy_ops.omp(self.entries, self.y, self.k)

    def products(self) -> Callable[[], Any]:
        residuals = self.y.T.contiguous().numpy()
        return lambda: [(self.entries.T @ residuals).shape for _ in range(self.k)]

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        dense = torch.from_numpy(self.entries.toarray())
        assert_rows_close("x", answer[:4], plain.omp(dense, self.y[:4], self.k), 1e-4)
        return {"judged": 4}

    def work(self) -> Any:
        return None
