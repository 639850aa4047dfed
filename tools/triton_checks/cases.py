"""Calls of the public functions whose launches are compiled and counted."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import greedy_ops
from greedy_ops.operators import Dictionary
from greedy_ops.solvers._problem import PerLayer

SELECTIONS = ("softsort", "soft_topk_mask", "softsort_apply", "bounded_topk_mask")
HARD = ("omp", "somp", "mp", "iht")


@dataclasses.dataclass(frozen=True)
class Case:
    """`extras` are words that switch on optional arguments; see `arguments`."""

    name: str
    batch: int
    m: int
    N: int
    k: int
    extras: str = ""
    dtype: torch.dtype = torch.float32
    layers: int = 2

    def __str__(self) -> str:
        sizes = f"B={self.batch} m={self.m} N={self.N} k={self.k}"
        return f"{self.name} {sizes} {str(self.dtype).removeprefix('torch.')} {self.extras}".strip()

    @property
    def differentiable(self) -> bool:
        return self.name not in HARD or "gradient" in self.extras

    def arguments(self, device: str) -> dict[str, Any]:
        extras, real = self.extras.split(), self.dtype.to_real()
        generator = torch.Generator().manual_seed(0)

        def draw(*shape: int, dtype: torch.dtype = self.dtype, scale: float = 1.0) -> Tensor:
            if device == "meta":
                return torch.empty(shape, dtype=dtype, device=device)
            return (scale * torch.randn(shape, dtype=dtype, generator=generator)).to(device)

        arguments: dict[str, Any] = {}
        if self.name in SELECTIONS:
            arguments["scores"] = draw(self.batch, self.N, dtype=real)
        else:
            arguments |= {"A": draw(self.m, self.N, scale=self.m**-0.5), "y": draw(self.batch, self.m)}
        if self.name == "somp":
            arguments["y"] = draw(self.batch, self.layers, self.m)
        if self.name == "softsort_apply":
            arguments["values"] = draw(self.batch, self.N, self.m)
        if self.name == "projected_lstsq":
            arguments["rows"] = draw(self.batch, self.k, self.N)
        elif self.name == "masked_lstsq":
            ranks = draw(self.batch, self.N, dtype=real).argsort(-1)
            mask = (
                (ranks < self.k) * draw(self.batch, self.N, dtype=real).abs()
                if "ridge" in extras
                else ranks < self.k
            )
            arguments |= {"mask": mask, "max_support": self.k, "ridge": 0.1 * ("ridge" in extras)}
        else:
            arguments["k"] = self.k
        if self.name.startswith(("soft", "bounded")):
            arguments["tau"] = 0.01
        if self.name.endswith("iht"):
            arguments |= {"n_iter": self.layers, "step": None if "search" in extras else 0.3}
        if "by_signal" in extras:  # a tau and a step for each signal
            own = 0.3 + draw(self.batch, dtype=real, scale=0.01)
            arguments |= {name: own for name in ("tau", "step") if name in arguments}
        if "weights" in extras:
            arguments["weights"] = 1 + draw(self.N, dtype=real, scale=0.1)
        if "net" in extras:  # weights that differ by layer
            layers = self.k if self.name == "soft_omp" else self.layers
            weights = 1 + draw(layers, self.N, dtype=real, scale=0.1)
            arguments["weights"] = PerLayer(weights.requires_grad_())
        if "tol" in extras:
            arguments["tol"] = 1e-3
        if "dictionary" in extras:  # from its second call on, a kernel checks its Gram matrix
            arguments["A"] = Dictionary(arguments["A"])
            self.call(arguments, train=False)
        arguments |= {switch: True for switch in ("hard", "log") if switch in extras}
        if "observed" in extras:
            arguments["observed"] = draw(self.batch, self.m, dtype=real) > 0
        switches = {
            "positive": ("positive", True),
            "residual": ("rule", "residual"),
            "report": ("full_output", True),
        }
        arguments |= dict(switches[word] for word in extras if word in switches)
        if "path" in extras:
            arguments["return_path"] = True
        return arguments

    def call(
        self, arguments: dict[str, Any], *, train: bool, peer: Callable[..., Tensor] | None = None
    ) -> Tensor:
        """To train is to want gradients for every floating-point tensor. `peer` replaces our function."""
        if train:
            for value in arguments.values():
                if isinstance(value, Tensor) and value.dtype != torch.bool:
                    value.requires_grad_()
        return (peer or getattr(greedy_ops, self.name))(**arguments)


BENCHMARKS = [
    Case("soft_topk_mask", 4096, 0, 1024, 32),
    Case("soft_topk_mask", 256, 0, 16384, 128),
    Case("soft_topk_mask", 64, 0, 256, 10),
    Case("soft_topk_mask", 1024, 0, 32768, 64, dtype=torch.bfloat16),
    Case("bounded_topk_mask", 1024, 0, 32768, 64, dtype=torch.bfloat16),
    Case("bounded_topk_mask", 4096, 0, 4096, 160),
    Case("bounded_topk_mask", 64, 0, 32768, 1024),
    Case("softsort", 4096, 0, 1024, 1),
    Case("softsort", 4096, 0, 1024, 32),
    Case("softsort_apply", 1, 1, 4096, 4096),
    Case("masked_lstsq", 4096, 200, 400, 15),
    Case("masked_lstsq", 4096, 200, 400, 400, "ridge"),
    Case("projected_lstsq", 4096, 200, 400, 15),
    Case("omp", 20000, 64, 256, 8),
    Case("omp", 4096, 200, 400, 15),
    Case("omp", 8192, 64, 256, 10, "path gradient"),
    Case("omp", 5000, 256, 1024, 32),
    Case("omp", 1000, 512, 2048, 64),
    Case("omp", 64, 128, 65536, 8),
    Case("omp", 4096, 768, 16384, 32, "report"),
    Case("omp", 256, 768, 50257, 64, "weights report", torch.bfloat16),
    Case("omp", 256, 768, 48000, 64, "report"),
    Case("omp", 20000, 64, 256, 32, "residual tol report"),
    Case("omp", 16000, 64, 256, 10, "positive report"),
    Case("omp", 4096, 64, 256, 8, "observed report"),
    Case("somp", 2500, 64, 256, 8, "report", layers=8),
    Case("mp", 4096, 200, 400, 15),
    Case("mp", 4096, 768, 4096, 32, "positive gradient"),
    Case("iht", 4096, 200, 400, 15),
    Case("iht", 4096, 200, 400, 15, "search"),
    Case("soft_omp", 64, 20, 256, 10, "weights", torch.complex64),
    Case("soft_iht", 64, 36, 256, 10, "weights", torch.complex64),
    Case("soft_omp", 256, 200, 400, 15, "weights"),
    Case("soft_iht", 256, 200, 400, 15, "weights"),
    Case("soft_iht", 256, 200, 400, 15, "weights search"),
]
"""Shapes like those of bench/, at which no kernel may spill much."""


_SINGLES = [
    *[(name, "") for name in (*SELECTIONS, "masked_lstsq", "projected_lstsq")],
    ("omp", "weights tol"),
    ("mp", "weights tol gradient"),
    ("iht", "weights search tol"),
    ("iht", "tol"),
    ("soft_omp", "weights path"),
    ("soft_iht", "weights path search"),
]
_SYSTEMS = [
    ("masked_lstsq", "ridge"),
    ("projected_lstsq", ""),
    ("omp", "weights tol"),
    ("soft_omp", "weights"),
    ("soft_iht", "weights search"),
]

UNIT_STRIDES = [
    Case("omp", 4, 4, 8, 1, "report"),
    Case("iht", 4, 4, 8, 2, "by_signal"),
    Case("soft_omp", 4, 4, 8, 2, "by_signal"),
]
"""Each has a stride of 1 inside a nested record, which Triton 3.6 compiles only as `_as_record` passes it."""

BRANCHES = [
    *UNIT_STRIDES,
    # Sizes and strides of 1, which Triton turns into constants.
    *[Case(name, 1, 1, 1, 1, extras) for name, extras in _SINGLES],
    # Double precision.
    *[Case(name, 64, 2, 64, 16, "", torch.float64) for name in SELECTIONS],
    *[
        Case(name, 64, 16, 32, 32 if extras == "ridge" else 16, extras, torch.complex128)
        for name, extras in _SYSTEMS
    ],
    # Half precision, with several rows a program.
    Case("soft_topk_mask", 64, 0, 64, 16, dtype=torch.float16),
    Case("bounded_topk_mask", 64, 0, 64, 16, "log", torch.float16),
    # Rows longer than a block.
    Case("softsort", 3, 0, 5000, 3),
    Case("bounded_topk_mask", 3, 0, 5000, 3, "hard"),
    Case("bounded_topk_mask", 3, 0, 5000, 3, "log", torch.float64),
    Case("iht", 3, 1104, 5008, 16, "tol"),
    *[
        Case(name, 3, 1104, 5008, 1200 if extras == "ridge" else 16, extras, torch.complex64)
        for name, extras in _SYSTEMS
    ],
    Case("soft_omp", 3, 1104, 64, 16, "path", torch.complex64),
    Case("soft_omp", 3, 16, 5008, 16, "weights"),
    Case("soft_topk_mask", 3, 0, 1 << 20, 256),
    # A kept Gram matrix.
    Case("omp", 1, 256, 4096, 1, "dictionary", torch.complex128),
    # A network's layers.
    Case("soft_omp", 64, 20, 256, 10, "net"),
    Case("soft_iht", 64, 36, 256, 10, "net"),
    # The longest vectors that IHT holds in registers, with a Gram matrix and without.
    Case("iht", 512, 2048, 4096, 64, "search tol"),
    Case("iht", 3, 32, 4096, 16, "weights search tol", torch.complex128),
    Case("soft_iht", 3, 32, 1024, 16, "weights search", torch.complex128),
    # OMP's switches on the paths that the benchmarks do not take.
    Case("omp", 3, 1104, 5008, 16, "gradient", torch.complex128),
    Case("omp", 3, 1104, 5008, 16, "positive observed report"),
    Case("omp", 3, 1104, 5008, 16, "residual observed tol", torch.complex64),
    Case("somp", 3, 1104, 5008, 16, "weights tol", torch.complex64),
    Case("somp", 64, 256, 400, 140, "weights tol", torch.complex64),
    # Matching pursuit on the routes that the benchmarks do not take, and on a Gram matrix of complex doubles.
    Case("mp", 3, 1104, 5008, 16, "weights tol gradient", torch.complex64),
    Case("mp", 3, 16, 32, 40, "positive weights tol"),
    Case("mp", 4096, 64, 256, 100, "weights tol gradient", torch.complex128),
    # A support that is thinned first.
    Case("masked_lstsq", 3, 1104, 5008, 5008, dtype=torch.complex64),
    # The most shared memory: long rows and many columns, in double precision.
    Case("soft_topk_mask", 3, 0, 16384, 256, dtype=torch.float64),
    Case("projected_lstsq", 2, 16, 16384, 16384, dtype=torch.float64),
    # The largest heads that a program takes, and one beyond.
    Case("soft_topk_mask", 3, 0, 256, 256),
    Case("soft_iht", 3, 1024, 1024, 1024),
    Case("soft_iht", 3, 256, 1024, 1024),
    Case("soft_iht", 3, 1104, 2048, 1100, "weights search"),
]

QUICK = [
    Case("omp", 1, 256, 4096, 1, "dictionary"),
    Case("soft_topk_mask", 64, 0, 256, 10),
    Case("bounded_topk_mask", 1, 0, 1, 1),
    Case("softsort", 1, 0, 1, 1),
    Case("softsort_apply", 1, 1, 4096, 4096),
    Case("masked_lstsq", 1, 1, 2, 2, "ridge"),
    Case("masked_lstsq", 1, 1, 1025, 1025),
    Case("projected_lstsq", 1, 1, 1, 1, dtype=torch.complex64),
    Case("omp", 20000, 64, 256, 8),
    Case("omp", 4096, 64, 65536, 1),
    Case("omp", 1, 1, 1, 1, "gradient"),
    Case("mp", 1, 1, 1, 1, "gradient"),
    Case("soft_omp", 1, 1, 1, 1, "weights"),
    Case("soft_omp", 1, 1, 1 << 20, 1),
    Case("iht", 1, 1, 1, 1, "weights search tol"),
    Case("soft_iht", 1, 1, 1, 1, "weights", layers=1),
    Case("soft_iht", 1, 1, 1025, 1025, "search", layers=1),
]
"""Launches every kernel at least once."""
