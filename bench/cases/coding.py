"""Sparse coding as it is used: on photographs' patches, a model's cache and a table of embeddings."""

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
from bench.cases.answers import check_fits, widen
from bench.cases.case import Case
from bench.cases.omp_peers import OmpPeers
from greedy_ops import problems, reference

SIDE = 8
SIGMA = 25  # of the noise, in grey levels out of 255


def patches(name: str, sigma: float = 0.0) -> Tensor:
    """Every patch of one of scikit-image's photographs in grey, less its mean, in the order of the pixels."""
    picture = torch.tensor(getattr(pytest.importorskip("skimage.data"), name)()).float()
    picture = picture.mean(-1) if picture.ndim == 3 else picture
    picture = picture + sigma * torch.randn(picture.shape)
    rows = picture.unfold(0, SIDE, 1).unfold(1, SIDE, 1).reshape(-1, SIDE * SIDE)
    return rows - rows.mean(-1, keepdim=True)


def sample(rows: Tensor, count: int) -> Tensor:
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]


@functools.cache
def atoms(kind: str, device: torch.device) -> Tensor:
    """Learned ones come from another photograph than the signals."""
    start = problems.overcomplete_dct((SIDE, SIDE), 256)
    if kind == "DCT":
        return start
    examples = sample(patches("astronaut"), 40000).to(device)
    return greedy_ops.learn_dictionary(examples, 256, 8, epochs=5, seed=0, progress=False)


@dataclasses.dataclass
class Coding(OmpPeers, Case):
    """`omp` with the sparse result. SPAMS has the residual rule, so only under that must the fits agree."""

    k: int
    batch: int
    rule: str = "correlation"

    def system(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def prepare(self) -> None:
        self.A, self.y = self.place(*self.system())

    def options(self, rows: slice) -> dict[str, Any]:
        return {"rule": self.rule}

    def ours(self) -> Any:
        return greedy_ops.omp(self.A, self.y, self.k, full_output=True, **self.options(slice(None)))

    def judge(self, rows: slice) -> Tensor:
        return reference.pomp(widen(self.A), widen(self.y[rows]), self.k, **self.options(rows))

    def call_spams(self, name: str, *more: Any, eps: float = 0.0) -> Callable[[], Any]:
        """The arrays need no copy. Without `eps`, SPAMS 2.6 can stop before its first atom."""
        solve = getattr(pytest.importorskip("spams"), name)
        A, y = np.asfortranarray(self.A.cpu().numpy()), self.y.flatten(0, -2).cpu().numpy().T
        return lambda: solve(y, A, *more, L=self.k, eps=eps, numThreads=torch.get_num_threads())

    def spams(self) -> Callable[[], Any]:
        return self.call_spams("omp")

    def residuals(self, answer: Any) -> Tensor:
        """Of any library's answer, for as many signals as it has. None of these conversions is timed."""
        if isinstance(answer, tuned.Codes):
            answer = answer.dense(self.A.shape[1])
        if isinstance(answer, greedy_ops.Result):
            fits = answer.to_sparse() @ self.A.T
        elif isinstance(answer, Tensor):
            fits = answer.to(self.A) @ self.A.T
        else:
            fits = torch.as_tensor(answer.T @ self.A.T.cpu().numpy()).to(self.A)
        fits = fits.reshape(-1, *self.y.shape[1:])
        return self.y[: len(fits)] - fits

    def shares_rule(self, peer: str | None) -> bool:
        return peer != "spams" or self.rule == "residual"

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        return check_fits(
            self.y,
            self.residuals(answer),
            self.residuals(self.judge(slice(min(self.batch, 24)))),
            None if peer is None else self.residuals(peer_answer),
            same_rule=self.shares_rule(peer),
        )


@dataclasses.dataclass
class Patches(Coding):
    atoms: str = "DCT"  # or "learned"

    def task(self) -> str:
        return f"`omp`, {self.batch:,} patches"

    def describe(self) -> list[str]:
        return [self.task(), f"{self.atoms} atoms", f"k = {self.k}", f"{self.rule} rule"]

    def signals(self) -> Tensor:
        return sample(patches("camera"), self.batch)

    def system(self) -> tuple[Tensor, Tensor]:
        return atoms(self.atoms, self.device), self.signals()


@dataclasses.dataclass
class Denoising(Patches):
    """Elad and Aharon's: each patch takes atoms until what is left could be noise."""

    TOL = 1.15 * SIDE * SIGMA

    def task(self) -> str:
        return f"`omp` with `tol`, {self.batch:,} noisy patches"

    def signals(self) -> Tensor:
        return patches("camera", SIGMA)[: self.batch].roll(self.batch // 2, 0)  # the judge sees more than sky

    def options(self, rows: slice) -> dict[str, Any]:
        return {"rule": self.rule, "tol": self.TOL}

    def spams(self) -> Callable[[], Any]:
        return self.call_spams("omp", eps=self.TOL**2)


@dataclasses.dataclass
class Inpainting(Patches):
    """SPAMS takes the observed part of each atom to have unit norm, so its fits are not least squares."""

    def task(self) -> str:
        return f"`omp`, {self.batch:,} patches with half their pixels"

    def prepare(self) -> None:
        super().prepare()
        (self.observed,) = self.place(torch.rand(self.y.shape) < 0.5)

    def options(self, rows: slice) -> dict[str, Any]:
        return {"rule": self.rule, "observed": self.observed[rows], "normalize": True}

    def spams(self) -> Callable[[], Any]:
        return self.call_spams("ompMask", self.observed.cpu().numpy().T)

    def residuals(self, answer: Any) -> Tensor:
        residuals = super().residuals(answer)
        return residuals * self.observed[: len(residuals)]

    def shares_rule(self, peer: str | None) -> bool:
        return False

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """Also compares the two where SPAMS is right: on random signs, scaled for half the rows."""
        if peer != "spams":
            return super().check(answer, peer, peer_answer)
        signs = Inpainting(self.k, 256, "residual", device=self.device)
        signs.A, signs.y, signs.observed = self.place(
            torch.randn(self.A.shape).sign() * (2 / SIDE**2) ** 0.5,
            torch.randn(signs.batch, SIDE**2),
            torch.rand(signs.batch, SIDE**2).argsort() < SIDE**2 // 2,
        )
        theirs = signs.residuals(signs.spams()())
        check_fits(signs.y, signs.residuals(signs.ours()), theirs, theirs, same_rule=True)
        return super().check(answer, peer, peer_answer)


@dataclasses.dataclass
class Groups(Patches):
    """Neighbouring patches that share a support. `somp` has no residual rule to match that of SPAMS."""

    members: int = 8

    def describe(self) -> list[str]:
        return [
            f"`somp`, {self.batch:,} groups of {self.members} patches",
            f"{self.atoms} atoms",
            f"k = {self.k}",
        ]

    def signals(self) -> Tensor:
        rows = patches("camera")
        return sample(
            rows[: len(rows) // self.members * self.members].unflatten(0, (-1, self.members)), self.batch
        )

    def ours(self) -> Any:
        return greedy_ops.somp(self.A, self.y, self.k, full_output=True)

    def judge(self, rows: slice) -> Tensor:
        return reference.somp(widen(self.A), widen(self.y[rows]), self.k)

    def spams(self) -> Callable[[], Any]:
        return self.call_spams("somp", self.members * np.arange(self.batch, dtype=np.int32))


@dataclasses.dataclass
class Positive(Patches):
    positive: bool = True

    def describe(self) -> list[str]:
        return [*super().describe()[:-1], "positive" if self.positive else ""]

    def options(self, rows: slice) -> dict[str, Any]:
        return {"positive": self.positive}


@dataclasses.dataclass
class Cache(Coding):
    """The sizes at which a language model's keys and values are compressed, with Gaussian data."""

    def describe(self) -> list[str]:
        return [f"`omp` (128, 4096, {self.k}, {self.batch})", f"{self.rule} rule"]

    def system(self) -> tuple[Tensor, Tensor]:
        return problems.gaussian_matrix(128, 4096, normalize=True, seed=0), torch.randn(self.batch, 128)


@dataclasses.dataclass
class Coherent(Coding):
    """Gaussian bumps whose centres lie close together. A float16 product cannot tell some hundred apart."""

    def describe(self) -> list[str]:
        return [f"`omp` (256, 16384, {self.k}, {self.batch})", "coherent atoms"]

    def system(self) -> tuple[Tensor, Tensor]:
        offsets = torch.linspace(0, 1, 256)[:, None] - torch.linspace(0, 1, 16384)
        A = torch.nn.functional.normalize((-((offsets / 0.03) ** 2) / 2).clamp(min=-40).exp(), dim=0)
        return A, torch.randn(self.batch, 256)

    def judge(self, rows: slice) -> Tensor:
        return plain.omp(widen(self.A), widen(self.y[rows]), self.k)

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """Neighbours tie to within float32's rounding, so the errors are compared, and not the fits."""
        ours, judged = self.residuals(answer), self.residuals(self.judge(slice(64)))
        for other in [judged] if peer is None else [judged, self.residuals(peer_answer)]:
            assert abs(ours[: len(other)].norm() / other.norm() - 1) < 1e-4
        return {"judged": len(judged)}


@dataclasses.dataclass
class Embeddings(Coding):
    """One vector in terms of the rows of a table with GPT-2's sizes and Gaussian data."""

    def describe(self) -> list[str]:
        return ["`omp`, one signal", "a transposed 50,257 x 768 table", f"k = {self.k}"]

    def system(self) -> tuple[Tensor, Tensor]:
        return torch.randn(50257, 768).T, torch.randn(1, 768)

    def loop(self) -> Tensor:
        residual, support, lengths = self.y[0], [], self.A.norm(dim=0)
        for _ in range(self.k):
            support.append(int((residual @ self.A / lengths).abs().argmax()))
            values = torch.linalg.lstsq(self.A[:, support], self.y.T).solution[:, 0]
            residual = self.y[0] - self.A[:, support] @ values
        x = self.y.new_zeros(1, self.A.shape[1])
        x[0, support] = values
        return x

    def judge(self, rows: slice) -> Tensor:
        return plain.omp(widen(self.A), widen(self.y), self.k)
