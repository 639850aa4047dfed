"""Least squares and the hard solvers with hundreds or thousands of atoms, and their gradients."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

import greedy_ops
from bench.cases import plain
from bench.cases.answers import assert_rows_close, widen
from bench.cases.hard_solvers import Pursuit
from bench.cases.least_squares import LeastSquares
from bench.cases.sensing import NOISE, Sensing
from greedy_ops import problems
from greedy_ops.operators import PartialFourier


def _cholesky_fit(columns: Tensor, y: Tensor) -> Tensor:
    """The coefficients of y (..., m) on real columns (..., n, m)."""
    factor = torch.linalg.cholesky(columns @ columns.mT)
    return torch.cholesky_solve(columns @ y.unsqueeze(-1), factor).squeeze(-1)


@dataclasses.dataclass
class LongFit(LeastSquares):
    """`masked_lstsq` with a boolean mask, whose backward pass goes to A."""

    def _passes(self, function: Any, A: Tensor, y: Tensor, chosen: Tensor) -> list[Tensor]:
        A = A.detach().requires_grad_(self.backward)
        x = function(A, y, chosen)
        grads = torch.autograd.grad(x, A, self.grad[: len(x)].to(x.dtype)) if self.backward else ()
        return [x.detach(), *[grad.unsqueeze(0) for grad in grads]]

    def cholesky(self) -> Any:
        def solve(A: Tensor, y: Tensor, mask: Tensor) -> Tensor:
            support = mask.nonzero()[:, 1].view(len(y), -1)
            return y.new_zeros(mask.shape).scatter(-1, support, _cholesky_fit(A.T.contiguous()[support], y))

        return self._passes(solve, self.A, self.y, self.chosen)

    def work(self) -> dict[str, float] | None:
        return None


@dataclasses.dataclass
class LongPursuit(Pursuit):
    """One signal, beside a loop that solves the normal equations and uses each product only once."""

    def loop(self) -> Tensor:
        A, y, k = self.A, self.y[0], self.k
        x, residual, support = y.new_zeros(self.n), y, y.new_zeros(0, dtype=torch.int64)
        for _ in range(self.n_iter):
            if self.name == "htp":
                support = plain.top((x + residual @ A).abs(), k).sort().values
            else:
                new = plain.top((residual @ A).abs(), 2 * k if self.name == "cosamp" else k)
                merged = torch.cat([support, new]).unique()
                values = _cholesky_fit(A[:, merged].T, y)
                kept = plain.top(values.abs(), k)
                support, values = merged[kept], values[kept]
            columns = A[:, support].T
            if self.name != "cosamp":
                values = _cholesky_fit(columns, y)
            x, residual = torch.zeros_like(x).scatter_(0, support, values), y - values @ columns
        return x


@dataclasses.dataclass
class FourierIht(Sensing):
    """`iht` with a fixed step on `PartialFourier`, beside the same loop of FFTs."""

    n_iter: int = 20
    step: float = 0.7
    dtype: torch.dtype = dataclasses.field(default=torch.complex64, kw_only=True)

    def describe(self) -> list[str]:
        return [self.sizes("iht"), "`PartialFourier`", f"{self.n_iter} iterations"]

    def prepare(self) -> None:
        self.operator = PartialFourier(self.n, torch.randperm(self.n)[: self.m]).to(self.device)
        (self.x,) = self.place(problems.sparse_signals(self.batch, self.n, self.k, seed=0, dtype=self.dtype))
        self.y = torch.fft.fft(self.x)[:, self.operator.frequencies] / self.m**0.5

    def ours(self) -> Any:
        return greedy_ops.iht(self.operator, self.y, self.k, step=self.step, n_iter=self.n_iter)

    def loop(self) -> Tensor:
        x, frequencies, scale = torch.zeros_like(self.x), self.operator.frequencies, self.m**-0.5
        for _ in range(self.n_iter):
            spectrum = torch.zeros_like(x)
            spectrum[:, frequencies] = (self.y - torch.fft.fft(x)[:, frequencies] * scale) * scale
            x = plain.threshold(x + self.step * torch.fft.ifft(spectrum, norm="forward"), self.k)
        return x

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        assert_rows_close("ours", answer, self.x, 1e-3)
        assert_rows_close("the loop", self.loop() if peer is None else peer_answer, answer, 1e-4)
        return {"judged": self.batch}


@dataclasses.dataclass
class HardTraining(Sensing):
    """`htp`, or `iht` with a fixed step and a tolerance, optionally with the gradient of A."""

    name: str
    gradient: bool = False

    def describe(self) -> list[str]:
        return [self.sizes(self.name), "with `tol`" * (self.name == "iht"), "gradient" * self.gradient]

    def prepare(self) -> None:
        super().prepare()
        (self.cotangent,) = self.place(torch.randn(self.x.shape, dtype=self.dtype))

    def _solve(self, A: Tensor, **options: Any) -> Any:
        options |= {"step": 0.5, "tol": 10 * NOISE} if self.name == "iht" else {}
        return getattr(greedy_ops, self.name)(A, self.y, self.k, **options)

    def ours(self) -> list[Tensor]:
        A = self.A.detach().requires_grad_(self.gradient)
        x = self._solve(A)
        return [x.detach(), *(torch.autograd.grad(x, A, self.cotangent) if self.gradient else ())]

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """Against autograd in float64, on our supports."""
        A, y = widen(self.A).requires_grad_(), widen(self.y)
        if self.name == "htp":
            exact = plain.lstsq_on(A, y, plain.top(answer[0].abs(), self.k))
        else:
            found = self._solve(self.A.detach().requires_grad_(), full_output=True, return_path=True)
            exact = torch.zeros_like(widen(self.x))
            for count, iterate in enumerate(found.path.unbind(1)):
                stepped = (iterate != 0) * (exact + 0.5 * (y - exact @ A.T) @ A)
                exact = torch.where(found.iterations.unsqueeze(-1) > count, stepped, exact)
        expected = [exact, *torch.autograd.grad(exact, A, widen(self.cotangent))]
        for ours, theirs in zip(answer, expected, strict=False):
            assert (ours - theirs).abs().max() <= 1e-4 * theirs.abs().max()
        return {"rows": self.batch}
