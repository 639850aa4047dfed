"""The lengths of the columns of A and the units of the signals, by which a solver divides them."""

import math

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops._base import modes
from greedy_ops.backends.plain.linalg import Matrices, by_group, column_norms, noise_level, norm
from greedy_ops.operators._products import OperatorProducts

SHORTEST = {torch.float32: 1e-13, torch.float64: 1e-130}
"""Kernels square the columns' entries, which is safe for lengths between this and its inverse."""

_MOST_COPIED_ON_CPU, _MOST_COPIED_ON_DEVICE = 1 << 23, 1 << 26  # entries of A
_ENTRIES_IN_A_GATHER = 24  # Reading one entry of a column takes as long as so many of a whole row.


def is_large(A: Tensor) -> bool:
    """Whether a scaled copy of A would be a burden."""
    return A.numel() > (_MOST_COPIED_ON_CPU if A.is_cpu else _MOST_COPIED_ON_DEVICE)


@backends.step
def measure_columns(A: Tensor) -> tuple[Tensor, float, float]:
    """The lengths (G, 1, N) of the columns, and the least and greatest, or 0 and inf if to look is a wait."""
    lengths = column_norms(A)
    if not (modes.at_hand(lengths) and lengths.numel()):
        return lengths, 0.0, math.inf
    least, greatest = lengths.detach().aminmax()
    return lengths, least.item(), greatest.item()


def units_of(y: Tensor) -> Tensor:
    """For each signal of y (B, ...), a power of two (B, 1) near its largest entry; 1 if that is 0 or NaN."""
    peaks = torch.linalg.vector_norm(y.detach().flatten(1), math.inf, -1, keepdim=True)
    powers = (peaks / (2 * peaks.frexp().mantissa)).nan_to_num(1.0)
    return powers.clamp(min=torch.finfo(powers.dtype).tiny)  # a complex division takes the reciprocal


def is_in_range(y: Tensor) -> bool:
    """Whether kernels are known to be able to square the entries of the signals y (B, ...)."""
    if torch.compiler.is_compiling() or not y.is_cpu:
        return False
    rows, shortest = y.flatten(1), SHORTEST[y.dtype.to_real()]

    def are_safe(norms: Tensor) -> bool:
        if not norms.numel():
            return True
        least, greatest = norms.aminmax()
        if not greatest.item() < 1 / shortest:
            return False
        return shortest < least.item() or (modes.at_hand(y) and not rows[norms[:, 0] <= shortest].any())

    return modes.is_known(are_safe, norm(rows))


def lengths_of(A: Tensor, result: torch.dtype, *, blank: float) -> tuple[Tensor | None, bool]:
    """The lengths (G, 1, N) of the columns of A (G, m, N), with `blank` for one too short to use in `result`.

    They are None if all are 1 to rounding error. The flag says that they are too extreme for the kernels,
    which then need a copy of A with unit columns. Neither case is looked for if that would take a wait.
    """
    lengths, low, high = measure_columns(A)
    shortest = SHORTEST[lengths.dtype]
    if result == torch.float16:  # a nearly subnormal column would get a coefficient over 65,504
        return lengths.masked_fill(lengths <= (lengths.amax(-1, True) / 1024).clamp(max=2**-12), blank), False
    rounding = noise_level(lengths.dtype) / 2
    if 1 - rounding <= low <= high <= 1 + rounding and not modes.needs_grad([A]):
        return None, False
    if shortest < low and high < 1 / shortest:
        return lengths, False
    if modes.at_hand(lengths):
        # In a large table a few vanishing columns count as zero, which spares a copy of all the others.
        outside = (lengths <= shortest) | (lengths >= 1 / shortest)
        if not (is_large(A) and shortest**0.5 < high < 1 / shortest) and A.mT[outside.squeeze(1)].any():
            peaks = A.detach().abs().amax(-2, keepdim=True).to(lengths.dtype)
            vanishing = peaks < torch.finfo(peaks.dtype).tiny * 1024  # its coefficient could overflow
            return (peaks * column_norms(A / peaks.masked_fill(vanishing, 1))).masked_fill(vanishing, 1), True
    return torch.threshold(lengths, shortest, blank), False


def divided(x: Tensor, lengths: Tensor) -> Tensor:
    """x (B, ..., N) over the lengths (G, 1, N) of the matrices that serve its signals."""
    if lengths.shape[0] == 1:
        return x / (lengths if x.ndim == 3 else lengths[0])
    return (by_group(x, lengths.shape[0]) / lengths).reshape(x.shape)


def lengths_at(support: Tensor, lengths: Tensor) -> Tensor:
    """The lengths (B, n) of the atoms that `support` (B, n) names. That of an index of -1 has no meaning."""
    atoms = by_group(support.clamp(min=0), lengths.shape[0]).flatten(1).unsqueeze(1)
    return lengths.gather(-1, atoms).view(support.shape)


class UnitColumns:
    """An operator or large matrices with their columns divided by `lengths` (G, 1, N), without a copy."""

    def __init__(self, given: Matrices | OperatorProducts, lengths: Tensor) -> None:
        self.given, self.lengths, self.n_atoms = given, lengths, given.n_atoms

    def apply(self, x: Tensor) -> Tensor:
        """A x for x (B, ..., N)."""
        x, given = divided(x, self.lengths), self.given
        if not isinstance(given, Matrices) or is_stack(given):
            return given.apply(x)
        if modes.at_hand(x) and not modes.needs_grad((x, given.A)):
            used = x.flatten(0, -2).any(0).nonzero()[:, 0]
            if _ENTRIES_IN_A_GATHER * len(used) < self.n_atoms:
                return x[..., used] @ given.A[0].index_select(1, used).mT
        return given.apply(x)

    def adjoint(self, r: Tensor) -> Tensor:
        """A^H r for r (B, ..., m)."""
        return divided(self.given.adjoint(r), self.lengths)

    def columns(self, support: Tensor) -> Tensor:
        """The columns (B, n, m) that `support` (B, n) names; zeros for an index of -1."""
        return self.given.columns(support) / lengths_at(support, self.lengths).unsqueeze(-1)

    def column_norms(self) -> Tensor:
        return torch.ones_like(self.lengths[0])


def is_stack(A: Tensor | Matrices | OperatorProducts | UnitColumns) -> bool:
    """Whether the signals have several matrices, so that a part of the batch cannot be solved alone."""
    A = A.given if isinstance(A, UnitColumns) else A
    return not isinstance(A, OperatorProducts) and (A if isinstance(A, Tensor) else A.A).shape[0] != 1
