"""What every case has."""

import contextlib
import dataclasses
from typing import Any, Self

import torch

from bench.harness import subnormals
from bench.harness.timing import Contender, thread_count

PEER_LABELS = {
    "tuned": "tuned PyTorch",
    "tuned_compiled": "tuned PyTorch, compiled",
    "on_residual": "a tuned residual loop",
    "on_residual_compiled": "a tuned residual loop, compiled",
    "plain": "the paper's formula",
    "compiled": "the paper's formula, compiled",
    "sorting": "its paper's sorting method",
    "loop": "a plain PyTorch loop",
    "cholesky": "a batched Cholesky solve",
    "gram_loop": "a batched float64 Gram loop",
    "products": "its block products in SciPy",
    "softmax": "`torch.softmax`",
    "fill": "filling a fresh tensor",
    "autoencoder": "a tuned top-k sparse autoencoder",
    "spams": "SPAMS",
    "sklearn": "scikit-learn",
    "omp_gpu": "orthogonal-matching-pursuit-gpu",
    "one_thread": "ours on 1 thread",
}
EAGER_PEERS = ("tuned", "on_residual", "plain", "sorting", "loop", "cholesky", "gram_loop", "softmax", "fill")
CPU_PEERS = ("spams", "sklearn", "products")


@dataclasses.dataclass(kw_only=True)
class Case:
    """Its fields describe it. The inputs exist only in the copy that `on` returns, so they are freed."""

    dtype: torch.dtype = torch.float32
    device: torch.device = torch.device("cpu")

    @property
    def label(self) -> str:
        kind = [] if self.dtype == torch.float32 else [str(self.dtype).removeprefix("torch.")]
        return ", ".join([*filter(None, self.describe()), *kind])

    def on(self, device: torch.device) -> Self:
        case = dataclasses.replace(self, device=device)
        torch.manual_seed(0)
        case.prepare()
        return case

    def place(self, *tensors: torch.Tensor) -> list[torch.Tensor]:
        return [tensor.to(self.device) for tensor in tensors]

    def contender(self) -> Contender:
        return Contender(self.ours)

    def peer(self, name: str) -> Contender:
        """The method of that name is the peer's call if it is eager PyTorch, and else returns the call."""
        if name == "one_thread":
            return Contender(self.ours, context=lambda: thread_count(1))
        call = getattr(self, name)
        context = subnormals.flushed if name.startswith("tuned") else contextlib.nullcontext
        if name.endswith("compiled"):
            # Each shape gets code of its own, however many cases share a function.
            torch._dynamo.config.automatic_dynamic_shapes = False
            torch._dynamo.config.recompile_limit = 256
            return Contender(call(), context, compiles=True)
        if name in EAGER_PEERS:
            return Contender(call, context)
        return Contender(call(), own_threads=True)

    def describe(self) -> list[str]:
        """The parts of the label."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Makes the inputs."""
        raise NotImplementedError

    def ours(self) -> Any:
        raise NotImplementedError

    def check(self, answer: Any, peer: str | None, peer_answer: Any) -> dict[str, int]:
        """Asserts that the answers are right. Returns how many rows were compared, and how many were ties."""
        raise NotImplementedError

    def work(self) -> dict[str, float] | None:
        """The least that the algorithm asks of each limit in `machine.limits`: bytes or operations."""
        return None

    def operations(self, multiply_adds: float) -> dict[str, float]:
        """Multiply-adds in this case's type, as an entry of `work`."""
        real = str(self.dtype.to_real()).removeprefix("torch.")
        return {real: multiply_adds * (8 if self.dtype.is_complex else 2)}
