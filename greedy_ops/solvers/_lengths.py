"""The lengths of the columns of A, and products with the columns divided by them. `normalize` uses both."""

import functools
import importlib
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from greedy_ops import backends
from greedy_ops._base import modes
from greedy_ops.backends.plain.linalg import Matrices, by_group, column_norms, noise_level
from greedy_ops.operators._products import OperatorProducts

SHORTEST = {torch.float32: 1e-13, torch.float64: 1e-130}
"""Kernels square the columns' entries, which is safe for lengths between this and its inverse."""

_UNIT_WITHIN = {dtype: noise_level(dtype) / 2 for dtype in SHORTEST}
_MOST_COPIED_ON_CPU, _MOST_COPIED_ON_DEVICE = 1 << 23, 1 << 26  # entries of A


class Lengths(NamedTuple):
    values: Tensor | None  # (G, 1, N), or None if all are 1 to rounding error
    extreme: bool = False  # whether kernels need a copy of A with unit columns, to stay in range


_ALL_UNIT = Lengths(None)


def native_steps(tensor: Tensor) -> ModuleType | None:
    """The C++ core's kernels that are no primitives, if they may read this tensor."""
    if not modes.at_hand(tensor) or modes.transformed() or not tensor.numel():
        return None
    return _load_steps() if backends.resolve(backends.requested(), "cpu") == "native" else None


@functools.cache
def _load_steps() -> ModuleType:
    return importlib.import_module("greedy_ops.backends.native.steps")


def is_large(A: Tensor) -> bool:
    """Whether a scaled copy of A would be a burden."""
    return A.numel() > (_MOST_COPIED_ON_CPU if A.is_cpu else _MOST_COPIED_ON_DEVICE)


def lengths_of(A: Tensor, *, blank: float) -> Lengths:
    """The lengths of the columns of A (G, m, N), with `blank` for one that counts as zero.

    On a device the host does not wait to read them, so they are never found to be 1, or extreme.
    """
    tracked = A.requires_grad and torch.is_grad_enabled()
    in_order = (
        not (tracked or A.is_conj()) and A.itemsize >= 4 and (A.is_contiguous() or A.mT.is_contiguous())
    )
    if in_order and (steps := native_steps(A)):
        lengths, low, high = steps.column_norms(A)
    else:
        lengths = column_norms(A)
        if not (modes.at_hand(lengths) and lengths.numel()):
            return Lengths(threshold(lengths, SHORTEST[lengths.dtype], blank))
        low, high = (extreme.item() for extreme in lengths.detach().aminmax())
        tracked = tracked or modes.transformed()
    shortest, rounding = SHORTEST[lengths.dtype], _UNIT_WITHIN[lengths.dtype]
    if 1 - rounding <= low <= high <= 1 + rounding and not tracked:
        return _ALL_UNIT
    if shortest < low and high < 1 / shortest:
        return Lengths(lengths)
    # A large table keeps its few vanishing columns as zeros, which spares a copy of all the others.
    if not (is_large(A) and shortest**0.5 < high < 1 / shortest):
        outside = (lengths <= shortest) | (lengths >= 1 / shortest)
        if A.mT[outside.squeeze(1)].any():
            return Lengths(_lengths_at_any_scale(A.to(torch.promote_types(A.dtype, lengths.dtype))), True)
    return Lengths(threshold(lengths, shortest, blank))


def _lengths_at_any_scale(A: Tensor) -> Tensor:
    """Divides each column by its largest entry before squaring. A length without a safe inverse becomes 1."""
    peaks, limits = A.detach().abs().amax(-2, keepdim=True), torch.finfo(A.dtype)
    vanishing = peaks < limits.tiny / limits.eps
    peaks = torch.where(vanishing, 1.0, peaks)
    return torch.where(vanishing, 1.0, peaks * column_norms(A / peaks))


def divided(x: Tensor, lengths: Tensor, support: Tensor | None = None) -> Tensor:
    """x (B, ..., N), or (B, ..., k) on a `support` (B, k), over the lengths (G, 1, N) of its atoms."""
    if support is not None:
        own = lengths_at(support, lengths)
        return x / (own.unsqueeze(1) if x.ndim == 3 else own)
    if lengths.shape[0] == 1:
        return x / (lengths if x.ndim == 3 else lengths[0])
    return (by_group(x, lengths.shape[0]) / lengths).reshape(x.shape)


def lengths_at(support: Tensor, lengths: Tensor) -> Tensor:
    """The lengths (B, n) of the atoms that `support` (B, n) names."""
    atoms = by_group(support.clamp(min=0), lengths.shape[0])
    return lengths.gather(-1, atoms.flatten(1).unsqueeze(1)).reshape(support.shape)


class UnitColumns:
    """An operator or a large matrix with its columns divided by `lengths` (G, 1, N), without a copy."""

    def __init__(self, given: Matrices | OperatorProducts, lengths: Tensor) -> None:
        self.given, self.lengths, self.n_atoms = given, lengths, given.n_atoms
        self.is_small = isinstance(given, OperatorProducts) and given.is_small

    def matrix(self) -> Tensor:
        """The matrix (1, m, N) of a small operator."""
        assert isinstance(self.given, OperatorProducts)
        return self.given.matrix() / self.lengths

    def has_gradient(self) -> bool:
        return self.lengths.requires_grad

    def apply(self, x: Tensor) -> Tensor:
        """A x for x (B, ..., N)."""
        return self.given.apply(divided(x, self.lengths))

    def adjoint(self, r: Tensor) -> Tensor:
        """A^H r for r (B, ..., m)."""
        return divided(self.given.adjoint(r), self.lengths)

    def columns(self, support: Tensor) -> Tensor:
        """The columns (B, n, m) that `support` (B, n) names; zeros for an index of -1."""
        return self.given.columns(support) / lengths_at(support, self.lengths).unsqueeze(-1)

    def column_norms(self) -> Tensor:
        """(G, N), with 1 for a zero column too."""
        return torch.ones_like(self.lengths[:, 0])
