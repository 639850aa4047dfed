"""A matching-pursuit autoencoder on GPT-2's activations: its coding, and one step of its training."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag, normalize

import greedy_ops
from bench.cases import gpt2
from bench.cases.answers import check_fits, row_errors, widen
from bench.cases.case import Case
from bench.cases.coding import sample
from greedy_ops import reference

JUDGED_SIGNALS = 20

Search = Callable[[Tensor, Tensor, int], list[Tensor]]
"""(atoms (N, m), y, k) -> each step's atom and value, both (B, k)."""


def _chunks(atoms: Tensor, y: Tensor, n_bytes: int) -> tuple[Tensor, ...]:
    """A CPU reuses the memory of a chunk's scores, and a GPU wants few launches."""
    return y.split(max(n_bytes // (len(atoms) * y.itemsize), 1) if y.is_cpu else len(y))


def search_on_residual(atoms: Tensor, y: Tensor, k: int) -> list[Tensor]:
    """The usual loop: one product with all the atoms at each step."""
    found = []
    for chunk in _chunks(atoms, y, 1 << 25):
        residual, scores, steps = chunk.clone(), y.new_empty(len(chunk), len(atoms)), []
        for _ in range(k):
            value, atom = torch.mm(residual, atoms.T, out=scores).max(1, keepdim=True)
            residual.addcmul_(value.relu_(), embedding(atom[:, 0], atoms), value=-1)
            steps.append((atom, value))
        found.append([torch.cat(part, 1) for part in zip(*steps, strict=True)])
    return [torch.cat(part) for part in zip(*found, strict=True)]


def search_on_gram(atoms: Tensor, y: Tensor, k: int) -> list[Tensor]:
    """Our own algebra: one row of the Gram matrix at each step."""
    gram, found = atoms @ atoms.T, []
    for chunk in _chunks(atoms, y, 1 << 23):
        scores, rows, steps = chunk @ atoms.T, y.new_empty(len(chunk), len(atoms)), []
        for _ in range(k):
            value, atom = scores.max(1, keepdim=True)
            scores.addcmul_(value.relu_(), torch.index_select(gram, 0, atom[:, 0], out=rows), value=-1)
            steps.append((atom, value))
        found.append([torch.cat(part, 1) for part in zip(*steps, strict=True)])
    return [torch.cat(part) for part in zip(*found, strict=True)]


def gradient_through_chosen(atoms: Tensor, y: Tensor, support: Tensor) -> Tensor:
    """That of the squared residual. One lookup serves all steps, so autograd forms one table of gradients."""
    residual = y
    for atom in embedding(support.T, atoms).unbind():
        value = torch.linalg.vecdot(atom, residual).relu().unsqueeze(1)
        residual = torch.addcmul(residual, value, atom, value=-1)
    return torch.autograd.grad(residual.square().sum(), atoms)[0]


@dataclasses.dataclass
class MpAutoencoder(Case):
    """Non-negative codes. Some activations, scaled to unit length, are the atoms, and others the signals.

    An answer is the support, the values, and with `trains` the atoms' gradient for the squared residual.
    """

    n: int
    k: int
    batch: int
    trains: bool = False

    def describe(self) -> list[str]:
        sizes = f"`mp` (768, {self.n}, {self.k}, {self.batch})"
        return ["GPT-2's activations", sizes, "positive", "learned A" * self.trains]

    def prepare(self) -> None:
        atoms, y = sample(gpt2.activations().unique(dim=0), self.n + self.batch).split([self.n, self.batch])
        self.atoms, self.y = self.place(normalize(atoms), y)
        self.atoms.requires_grad_(self.trains)

    def residuals(self, support: Tensor, values: Tensor) -> Tensor:
        return self.y - embedding_bag(support, self.atoms, per_sample_weights=values, mode="sum")

    def ours(self) -> list[Tensor]:
        codes = greedy_ops.mp(self.atoms.T, self.y, self.k, positive=True, normalize=False, full_output=True)
        assert codes.support is not None and codes.values is not None
        if not self.trains:
            return [codes.support, codes.values]
        loss = self.residuals(codes.support, codes.values).square().sum()
        return [codes.support, codes.values.detach(), *torch.autograd.grad(loss, self.atoms)]

    def _loop(self, search: Search) -> list[Tensor]:
        support, values = search(self.atoms.detach(), self.y, self.k)
        if not self.trains:
            return [support, values]
        return [support, values, gradient_through_chosen(self.atoms, self.y, support)]

    def on_residual(self) -> list[Tensor]:
        return self._loop(search_on_residual)

    def tuned(self) -> list[Tensor]:
        return self._loop(search_on_gram)

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """The fits against the reference and the peer, and the gradient against float64 on our supports."""
        atoms, y = widen(self.atoms), widen(self.y)
        judged = y[:JUDGED_SIGNALS] - reference.mp(atoms.T, y[:JUDGED_SIGNALS], self.k, positive=True) @ atoms
        with torch.no_grad():
            ours, theirs = self.residuals(*answer[:2]), self.residuals(*peer_answer[:2]) if peer else None
        if self.trains:
            parts = zip(y.split(512), answer[0].split(512), strict=True)
            exact = sum(gradient_through_chosen(atoms.requires_grad_(), *part) for part in parts)
            assert row_errors(answer[2][None], torch.as_tensor(exact)[None]) <= 1e-5
        return check_fits(self.y, ours, judged, theirs, same_rule=True)
