"""The soft solvers: a training step, forward and backward to the weights, and to A if it is learned."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import greedy_ops
from bench.cases import plain, tuned
from bench.cases.answers import JUDGED_ROWS, row_errors, widen
from bench.cases.sensing import Sensing, loss
from greedy_ops import nn, training

TRAINING_EPOCHS = 20

_trained_weights: dict[str, Tensor] = {}


@dataclasses.dataclass
class SoftSolver(Sensing):
    name: str
    tau: float = 1e-3
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # `step`, `n_iter` and `ridge`
    trained: bool = False
    backward: bool = True
    learns_matrix: bool = False

    def describe(self) -> list[str]:
        return [
            self.sizes(self.name),
            f"{self.options['n_iter']} layers" if "n_iter" in self.options else "",
            "step None" if self.options.get("step", 0) is None else "",
            f"ridge {self.options['ridge']:g}" if "ridge" in self.options else "",
            f"tau {self.tau:g}",
            "trained" if self.trained else "",
            "learned A" if self.learns_matrix else "",
            "" if self.backward else "forward",
        ]

    def prepare(self) -> None:
        super().prepare()
        (self.weights,) = self.place(torch.ones(self.n, dtype=self.dtype.to_real()))
        if self.trained:
            if self.label not in _trained_weights:
                _trained_weights[self.label] = self._train()
            self.weights = _trained_weights[self.label]

    def _train(self) -> Tensor:
        net: nn.OMPNet | nn.IHTNet
        if self.name == "soft_omp":
            net = nn.OMPNet(self.A, self.k, tau=self.tau)
        else:
            net = nn.IHTNet(
                self.A, self.k, tau=self.tau, n_layers=self.options["n_iter"], step=self.options["step"]
            )
        x, y = self.draw(1024, seed=1)
        training.fit(net, y, x, epochs=TRAINING_EPOCHS, seed=0, progress=False)
        weights = net.weights.detach()
        before, after = (loss(self._solve(self.A, self.y, w), self.x) for w in (self.weights, weights))
        assert after < before / 2, f"training took the loss only from {before:.2e} to {after:.2e}"
        return weights

    def _solve(self, A: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        return getattr(greedy_ops, self.name)(A, y, self.k, tau=self.tau, weights=weights, **self.options)

    def _by_peer(self, peers: Any, A: Tensor, y: Tensor, weights: Tensor, **parts: Any) -> Tensor:
        solve = getattr(peers, self.name)
        if self.options.get("step") is None:
            solve = functools.partial(plain.on_unit_columns, solve)
        return solve(A, y, self.k, self.tau, weights, **self.options, **parts)

    def _formula(self, A: Tensor, y: Tensor, weights: Tensor, **parts: Any) -> Tensor:
        return self._by_peer(plain, A, y, weights, **parts)

    def _passes(self, solve: Callable[..., Tensor], A: Tensor, y: Tensor, weights: Tensor) -> list[Tensor]:
        weights = weights.detach().requires_grad_(self.backward)
        A = A.detach().requires_grad_(self.learns_matrix)
        x = solve(A, y, weights)
        if not self.backward:
            return [x]
        learned = [weights, A] if self.learns_matrix else [weights]
        return [x.detach(), *torch.autograd.grad(loss(x, self.x[: len(x)]), learned)]

    def ours(self) -> list[Tensor]:
        return self._passes(self._solve, self.A, self.y, self.weights)

    def plain(self) -> list[Tensor]:
        return self._passes(self._formula, self.A, self.y, self.weights)

    def _tuned(self, A: Tensor, y: Tensor, weights: Tensor, **parts: Any) -> Tensor:
        return self._by_peer(tuned, A, y, weights, **parts)

    def tuned(self) -> list[Tensor]:
        return self._passes(self._tuned, self.A, self.y, self.weights)

    def tuned_compiled(self) -> Callable[[], Any]:
        """All that stands between the products with A is compiled."""
        parts: dict[str, Callable]
        if self.name == "soft_omp":
            parts = {
                "choose": torch.compile(tuned.soft_choice),
                "extend": torch.compile(tuned.extend_basis, dynamic=True),
            }
        else:
            parts = {"threshold": torch.compile(tuned.soft_threshold)}
        solve = functools.partial(self._tuned, **parts)
        return functools.partial(self._passes, solve, self.A, self.y, self.weights)

    def compiled(self) -> Callable[[], Any]:
        """The mask is compiled: Inductor makes no code for complex tensors."""
        solve = functools.partial(self._formula, mask=torch.compile(plain.soft_topk_mask))
        return functools.partial(self._passes, solve, self.A, self.y, self.weights)

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """Layers multiply rounding error by up to 1 / tau at each near-tie, so single signals stray in
        single precision. The timed answers must be right in the median; then the same two programs run in
        double precision, and must agree on every signal and on the gradient."""
        inputs = [widen(tensor) for tensor in (self.A, self.y[:JUDGED_ROWS], self.weights)]
        expected = self._passes(self._formula, *inputs)
        for ours, theirs in zip(self._passes(self._solve, *inputs), expected, strict=True):
            # Where the selection is all but hard, the gradient vanishes below rounding error.
            assert (ours - theirs).norm() <= 1e-5 * theirs.norm() + 1e-9, "ours differs in double precision"
        errors = row_errors(answer[0][:JUDGED_ROWS], expected[0])
        # At a large tau the mixtures are nearly parallel, and the formula itself loses more.
        formula = self._formula(self.A, self.y[:JUDGED_ROWS], self.weights)
        bound = max(1e-4, 2 * row_errors(formula, expected[0]).median().item())
        assert errors.median() <= bound, f"ours is off by {errors.median():.1e} in the median"
        assert all(part.isfinite().all() for part in answer)
        if peer is not None:
            assert row_errors(peer_answer[0], answer[0]).median() <= 10 * bound, f"{peer} differs from ours"
        return {"judged": len(errors), "near_ties": int((errors > 10 * bound).sum())}

    def work(self) -> dict[str, float] | None:
        """Each layer scores all N atoms, from the residual or from the Gram rows of the atoms in use.

        The backward pass is left out, since it touches only the atoms near the selection's edge.
        A matrix is learned at temperatures that make the rows dense. A layer is then six products with it.
        """
        if self.name not in ("soft_omp", "soft_iht"):
            return None
        layers, atoms = (self.k, self.k / 2) if self.name == "soft_omp" else (self.options["n_iter"], self.k)
        if self.learns_matrix:
            return self.operations(6 * layers * self.batch * self.m * self.n)
        entries = self.batch * self.n * (self.m + (layers - 1) * min(atoms, self.m))
        return self.operations(entries)


_FOURIER: dict[str, Any] = {"matrix": "Fourier", "dtype": torch.complex64}
SOFT_OMP = SoftSolver(20, 256, 10, 64, "soft_omp", **_FOURIER)
SOFT_IHT = SoftSolver(36, 256, 10, 64, "soft_iht", options={"step": 0.5, "n_iter": 30}, **_FOURIER)
"""The training steps of the paper's Experiment II."""

_IHT_LAYERS = {"step": 0.5, "n_iter": 16}
LEARNED_OMP = SoftSolver(64, 256, 10, 1024, "soft_omp", 0.1, learns_matrix=True)
LEARNED_IHT = SoftSolver(64, 256, 10, 1024, "soft_iht", 0.1, _IHT_LAYERS, learns_matrix=True)
LARGE_LEARNED_OMP = SoftSolver(256, 4096, 16, 128, "soft_omp", 0.01, learns_matrix=True)
LARGE_LEARNED_IHT = SoftSolver(256, 4096, 16, 128, "soft_iht", 0.01, _IHT_LAYERS, learns_matrix=True)
"""Training steps of a dictionary, with gradients for A and the weights."""
