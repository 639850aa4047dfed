"""The sizes of a trial, drawn at random, and inputs of those sizes."""

import dataclasses
import math
import random
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

NOISE = 1e-3

FULL_REAL = (torch.float32, torch.float64)
REAL = (torch.float32, *FULL_REAL, torch.bfloat16, torch.float16)
COMPLEX = (torch.complex64, torch.complex128)
FULL = (torch.float32, *FULL_REAL, *COMPLEX)
EVERY_TYPE = (torch.float32, *REAL, *COMPLEX)
"""The types that a case draws from. float32 is repeated, since it is the most used."""

_LONGEST_SIDE = 200_000
_LARGEST_BATCH = 20_000
_MOST_ATOMS_TAKEN = 512
_SHARE_OF_SINGLE_SIGNALS = 0.25


@dataclasses.dataclass(frozen=True)
class Shape:
    """A matrix (m, n), and a batch of k-sparse signals. An op on scores has no use for m."""

    m: int
    n: int
    k: int
    batch: int
    dtype: torch.dtype

    def __str__(self) -> str:
        return f"({self.m}, {self.n}, {self.k}, {self.batch}) {str(self.dtype).removeprefix('torch.')}"

    def in_double_precision(self) -> "Shape":
        return dataclasses.replace(self, dtype=torch.promote_types(self.dtype, torch.float64))

    def normal(self, *sizes: int) -> Tensor:
        """Standard normal entries. After one seed they are the same in every precision, up to rounding."""
        return torch.randn(sizes, dtype=self.in_double_precision().dtype).to(self.dtype)

    def matrix(self) -> Tensor:
        """A Gaussian matrix with unit columns."""
        A = self.in_double_precision().normal(self.m, self.n)
        return (A / A.norm(dim=0)).to(self.dtype)

    def signals(self) -> Tensor:
        """Rows (batch, n) with k positive entries each, and a norm of about 1."""
        support = torch.rand(self.batch, self.n).topk(self.k).indices
        values = (0.5 + torch.rand(self.batch, self.k)) / math.sqrt(self.k)
        return torch.zeros(self.batch, self.n).scatter_(-1, support, values).to(self.dtype)

    def noise(self) -> Tensor:
        """Rows (batch, m) with a norm of about `NOISE`."""
        return self.normal(self.batch, self.m) * (NOISE / math.sqrt(self.m))

    def measure(self, A: Tensor, x: Tensor) -> Tensor:
        wide = torch.promote_types(self.dtype, torch.float32)
        return (x.to(wide) @ A.to(wide).T).to(self.dtype) + self.noise()

    def system(self) -> dict[str, Tensor]:
        A = self.matrix()
        return {"A": A, "y": self.measure(A, self.signals())}

    def weights(self) -> Tensor:
        return (1 + torch.rand(self.n) / 8).to(self.dtype.to_real())


Cost = Callable[[Shape], float]
"""A rough guess at the seconds that making the inputs and calling the peer take. It only bounds the sizes."""


def cost_of_steps(shape: Shape, steps: int, fitted: int = 0) -> float:
    """For a loop whose steps each multiply by the matrix, select, and fit each signal on `fitted` atoms."""
    entries = shape.m * shape.n
    product = entries * (shape.batch + 12) / 3e10
    selection = shape.batch * (shape.n + shape.m) / 1e8
    fit = shape.batch * (fitted * shape.m * (fitted + 20) / 4e9 + (1e-5 if fitted else 0))
    return entries / 3e7 + steps * (product + selection + fit + 1e-4)


def draw_shape(generator: random.Random, dtypes: Sequence[torch.dtype], cost: Cost, seconds: float) -> Shape:
    """Draws sizes evenly on a log scale until they cost at most `seconds`. k is small enough for recovery."""

    def size(least: int, most: float) -> int:
        return round(least * max(most / least, 1) ** generator.random())

    dtype = generator.choice(dtypes)
    single = generator.random() < _SHARE_OF_SINGLE_SIGNALS
    slowdown = max(dtype.itemsize / 4, 1) * (2 if dtype.is_complex else 1)
    while True:
        m, n = size(12, _LONGEST_SIDE), size(12, _LONGEST_SIDE)
        most_atoms = min(m / (2 * math.log(n) + 2), n / 4, _MOST_ATOMS_TAKEN)
        k = max(size(1, most_atoms), size(1, most_atoms))  # The bound on the cost already favours a small k.
        shape = Shape(m, n, k, 1 if single else size(2, _LARGEST_BATCH), dtype)
        if slowdown * cost(shape) <= seconds:
            return shape
