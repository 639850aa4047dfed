"""Learning a dictionary from patches or from activations, and coding through scikit-learn's interface."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
import torch
from torch import Tensor

import greedy_ops
from bench.cases import gpt2, plain
from bench.cases.answers import check_greedy, widen
from bench.cases.autoencoder import Autoencoder
from bench.cases.case import Case

SIDE = 8
SPAMS_BATCH = 512  # its default


@dataclasses.dataclass
class Patches(Case):
    """Random patches of scikit-image's "camera", scaled to 0..1, less their means."""

    n: int
    k: int
    count: int

    def sizes(self, name: str) -> str:
        return f"`{name}` ({SIDE**2}, {self.n}, {self.k}, {self.count}), patches"

    def prepare(self) -> None:
        picture = torch.from_numpy(pytest.importorskip("skimage.data").camera()).to(self.dtype) / 255
        patches = picture.unfold(0, SIDE, 1).unfold(1, SIDE, 1).reshape(-1, SIDE**2)
        patches = patches[torch.randperm(len(patches))[: self.count]]
        (self.y,) = self.place(patches - patches.mean(1, keepdim=True))


@dataclasses.dataclass
class Learning(Patches):
    """Each library starts in its own way. Ours must end with an error no larger than the peer's."""

    epochs: int
    peer_epochs: int

    def describe(self) -> list[str]:
        return [self.sizes("learn_dictionary"), f"{self.epochs} epochs to the peer's {self.peer_epochs}"]

    def ours(self) -> Tensor:
        return greedy_ops.learn_dictionary(self.y, self.n, self.k, epochs=self.epochs, seed=0, progress=False)

    def spams(self) -> Callable[[], np.ndarray]:
        """Mode 3 minimises the same error, with at most `lambda1` atoms a signal."""
        learn, y = pytest.importorskip("spams").trainDL, self.y.cpu().numpy().T
        steps = self.peer_epochs * self.count // SPAMS_BATCH
        options = {"K": self.n, "mode": 3, "lambda1": self.k, "batchsize": SPAMS_BATCH, "iter": steps}
        return lambda: learn(y, numThreads=torch.get_num_threads(), verbose=False, **options)

    def sklearn(self) -> Callable[[], np.ndarray]:
        """It can fit only with a lasso. This `alpha` suits the patches' scale."""
        learner, y = (
            pytest.importorskip("sklearn.decomposition").MiniBatchDictionaryLearning,
            self.y.cpu().numpy(),
        )
        return lambda: (
            learner(self.n, alpha=0.1, max_iter=self.peer_epochs, random_state=0).fit(y).components_.T
        )

    def error(self, atoms: Any) -> float:
        """The mean squared residual of plain OMP."""
        A = torch.nn.functional.normalize(torch.as_tensor(atoms).to(self.y), dim=0)
        codes = greedy_ops.omp(A, self.y, self.k)
        return (self.y - codes @ A.T).square().sum(1).mean().item()

    def check(self, answer: Tensor, peer: str | None, peer_answer: Any) -> dict[str, int]:
        if peer is None:  # A learned dictionary must at least beat a fixed one.
            peer_answer = greedy_ops.problems.overcomplete_dct((SIDE, SIDE), self.n)
        ours, theirs = self.error(answer), self.error(peer_answer)
        assert ours <= theirs, f"our dictionary leaves an error of {ours:.4g}, and the peer's {theirs:.4g}"
        return {"judged": self.count}


@dataclasses.dataclass
class Activations(Case):
    """GPT-2's activations, with one window in six held out. We must explain as much of those as the peer."""

    n: int
    k: int
    epochs: int
    peer_epochs: int

    def describe(self) -> list[str]:
        sizes = f"`learn_dictionary` (768, {self.n}, {self.k}, {gpt2.TOKENS * 5 // 6}), GPT-2's activations"
        return [sizes, f"{self.epochs} epochs to the peer's {self.peer_epochs}"]

    def prepare(self) -> None:
        windows = gpt2.activations().unflatten(0, (-1, gpt2.WINDOW))
        held = torch.arange(len(windows)) % 6 == 5
        self.y, self.held_out = self.place(windows[~held].flatten(0, 1), windows[held].flatten(0, 1))

    def ours(self) -> Tensor:
        return greedy_ops.learn_dictionary(
            self.y, self.n, self.k, epochs=self.epochs, batch_size=self.n, seed=0, progress=False
        )

    def autoencoder(self) -> Callable[[], Autoencoder]:
        """The settings come from a search over gain (0.05 to 0.4), rate (1e-3 to 1.6e-2) and batch size."""

        def train(y: Tensor, epochs: int) -> Autoencoder:
            return Autoencoder(y, self.n, self.k, gain=0.1).train(y, epochs, batch_size=512, lr=6e-3)

        train(self.y[: self.n], 1)  # The first use of an optimiser imports much of torch.
        return lambda: train(self.y, self.peer_epochs)

    def check(self, answer: Tensor, peer: str | None, peer_answer: Autoencoder) -> dict[str, int]:
        """Each side codes in its own way. `pytest -s` also shows the peer's atoms under `omp`."""
        y = self.held_out
        fits = [greedy_ops.omp(A, y, self.k) @ A.T for A in (answer, peer_answer.decoder.T)]
        residuals = (y - fits[0], peer_answer.residuals(y), y - fits[1])
        ours, theirs, recoded = (float(1 - each.square().sum() / y.square().sum()) for each in residuals)
        print(
            f"variance explained: ours {ours:.3f}, the peer's {theirs:.3f}, its atoms under omp {recoded:.3f}"
        )
        assert ours >= theirs
        return {"judged": len(y)}


@dataclasses.dataclass
class Coder(Patches):
    """`SparseCoder.transform` with the overcomplete DCT, ours and scikit-learn's."""

    def describe(self) -> list[str]:
        return [self.sizes("sklearn.SparseCoder")]

    def prepare(self) -> None:
        if self.device.type != "cpu":
            pytest.skip("scikit-learn's interface takes NumPy arrays")
        super().prepare()
        self.A = greedy_ops.problems.overcomplete_dct((SIDE, SIDE), self.n, dtype=self.dtype)
        self.dictionary = np.ascontiguousarray(self.A.T.numpy())

    def _call(self, module: Any) -> np.ndarray:
        return module.SparseCoder(self.dictionary, transform_n_nonzero_coefs=self.k).transform(self.y.numpy())

    def ours(self) -> np.ndarray:
        return self._call(greedy_ops.sklearn)

    def sklearn(self) -> Callable[[], np.ndarray]:
        return functools.partial(self._call, pytest.importorskip("sklearn.decomposition"))

    def check(self, answer: np.ndarray, peer: str | None, peer_answer: np.ndarray) -> dict[str, int]:
        return check_greedy(
            torch.from_numpy(answer),
            torch.from_numpy(peer_answer),
            self.y,
            lambda y, top: plain.omp(widen(self.A), y, self.k, top),
            tolerance=1e-3,
            most_different=0.02,
        )
