"""What `torch.func` adds to a call."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

import greedy_ops
from bench.cases.answers import assert_rows_close, row_errors
from bench.cases.sensing import Sensing


@dataclasses.dataclass
class Transformed(Sensing):
    """A function of each signal under a `transform`, or the same answer from one batched call or autograd."""

    name: str = "omp"
    transform: str = "vmap"  # or "func.grad", or "vmap(grad)"
    batched: bool = False

    def describe(self) -> list[str]:
        if self.batched:
            return ["the batched call" if self.transform == "vmap" else "autograd"]
        sizes = (
            self.sizes(self.name)
            if "omp" in self.name
            else f"`{self.name}` ({self.batch}, {self.n}, {self.k})"
        )
        return [f"`{self.transform}` of {sizes}"]

    def prepare(self) -> None:
        super().prepare()
        (self.rows,) = self.place(
            torch.randn(self.batch, self.m if "omp" in self.name else self.n, dtype=self.dtype)
        )

    def _function(self, rows: Tensor) -> Tensor:
        matrix, options = [self.A] * ("omp" in self.name), {} if self.name == "omp" else {"tau": 0.1}
        return getattr(greedy_ops, self.name)(*matrix, rows, self.k, **options)

    def _loss(self, rows: Tensor) -> Tensor:
        return self._function(rows).square().sum()

    def _untransformed(self) -> Tensor:
        if self.transform == "vmap":
            return self._function(self.rows)
        rows = self.rows.detach().requires_grad_()
        return torch.autograd.grad(self._loss(rows), rows)[0]

    def ours(self) -> Tensor:
        if self.batched:
            return self._untransformed()
        function = self._function if self.transform == "vmap" else torch.func.grad(self._loss)
        return (torch.vmap(function) if "vmap" in self.transform else function)(self.rows)

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """Soft-OMP's layers magnify the rounding of single signals, so each is judged in float64."""
        assert row_errors(answer, peer_answer).median() <= 1e-3
        wide = dataclasses.replace(self, dtype=torch.float64).on(self.device)
        assert_rows_close("the answer", wide.ours(), wide._untransformed(), 1e-6)
        return {"rows": self.batch}
