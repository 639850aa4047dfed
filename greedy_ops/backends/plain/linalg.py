"""Linear algebra on rows of signals, shared by the plain ops and the solvers' loops."""

import cmath
import math
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.signature import work_dtype

NOISE = 16
"""What is left of a vector counts as rounding error once it is within this many eps of the whole."""

_SQUARES_AT_ONCE = 1 << 18  # so that they stay in the cache


def noise_level(dtype: torch.dtype) -> float:
    return NOISE * torch.finfo(dtype).eps


def fitted_level(dtype: torch.dtype, atoms: int) -> float:
    """A fit by this many atoms is exact once its residual is within this share of the signal.

    Single precision has no digits to spare: beside a large offset, a signal may be only ten eps of the whole.
    """
    limits = torch.finfo(dtype)
    return ((2.5 if limits.bits == 32 else NOISE) + atoms**0.5 / 2) * limits.eps


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re(a^H b) along the last dimension, which stays with size 1."""
    return (a.conj() * b).real.sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    """Euclidean norms along the last dimension, which stays with size 1. They carry no gradient."""
    a = a.detach()
    if a.is_complex():  # on a CPU, torch's complex norm takes six times as long
        return torch.linalg.vector_norm(torch.view_as_real(a.resolve_conj()), dim=(-2, -1)).unsqueeze(-1)
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def magnitude(a: Tensor) -> Tensor:
    """`a.abs()`, which on a CPU takes twice as long for many complex numbers as `hypot` of their parts."""
    if a.is_complex() and modes.at_hand(a) and a.numel() > 4096 and not modes.needs_grad([a]):
        return torch.hypot(a.real.contiguous(), a.imag.contiguous())
    return a.abs()


def norm_in_range(rows: Tensor) -> Tensor:
    """`norm`, for entries whose squares would leave the range of their type."""
    peak = magnitude(rows.detach()).amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
    return peak * norm(rows.detach() * peak.reciprocal())


def is_known_finite(tensor: Tensor) -> bool:
    """Whether the entries are at hand and finite. A sum is the quickest pass over them."""
    return modes.is_known(lambda values: cmath.isfinite(values.sum().item()), tensor)


def poison(*tensors: Tensor) -> Tensor:
    """A factor (B, 1): NaN for each signal with an entry that is not finite, else 1."""
    finite = torch.stack([tensor.isfinite().flatten(1).all(-1, keepdim=True) for tensor in tensors]).all(0)
    return torch.where(finite, torch.ones_like(finite, dtype=tensors[0].real.dtype), torch.nan)


def column_norms(A: Tensor) -> Tensor:
    """The norms (G, 1, N) of the columns of A (G, m, N), without a copy of A. They carry its gradient."""
    dtype = work_dtype(A.dtype)
    if not A.is_cpu or A.stride(-1) != 1 or not modes.is_known(Tensor.numel, A):
        return torch.linalg.vector_norm(A, dim=-2, keepdim=True, dtype=dtype)
    # On a CPU, torch's norm across rows takes ten times as long as a sum of squares.
    squares: Any = None
    for block in (
        [A] if A.numel() <= _SQUARES_AT_ONCE else A.split(-(-_SQUARES_AT_ONCE // A[:, 0].numel()), 1)
    ):
        part = block if block.dtype == dtype else block.to(dtype)
        sums = ((part.conj() * part).real if dtype.is_complex else part * part).sum(1, True)
        squares = sums if squares is None else squares + sums
    # The root has no finite slope at 0.
    return (squares.clamp(min=torch.finfo(dtype).tiny) if modes.needs_grad([A]) else squares).sqrt()


def by_group(signals: Tensor, groups: int) -> Tensor:
    """Signals (B, ..., n) as (G, rows, n), with the rows that each of G matrices serves."""
    return signals.reshape(groups, math.prod(signals.shape[:-1]) // max(groups, 1), signals.shape[-1])


class _Product(torch.autograd.Function):
    """A compiler traces the backward pass under the autocast of its caller, which this one switches off."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return left @ right

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        left, right = ctx.saved_tensors
        with torch.autocast(grad.device.type, enabled=False):
            return grad @ right.mH, left.mH @ grad


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for two stacks of equally many matrices, with an exact gradient in a compiled graph."""
    compiles = torch.compiler.is_dynamo_compiling() and not (modes.transformed() or left.is_meta)
    return _Product.apply(left, right) if compiles and modes.needs_grad((left, right)) else left @ right


class Matrices:
    """Products with A (G, m, N), each of whose matrices serves B/G consecutive signals."""

    def __init__(self, A: Tensor) -> None:
        self.A = A
        self.n_atoms = A.shape[-1]
        # One matrix needs no reshaping, of which each would be a node for autograd and a call for `vmap`.
        self._only = A.squeeze(0) if not torch.compiler.is_compiling() and A.shape[0] == 1 else None

    def apply(self, x: Tensor) -> Tensor:
        """A x for x (B, ..., N)."""
        if self._only is not None:
            return torch.nn.functional.linear(x, self._only)
        return product(by_group(x, self.A.shape[0]), self.A.mT).reshape(*x.shape[:-1], self.A.shape[-2])

    def adjoint(self, r: Tensor) -> Tensor:
        """A^H r for r (B, ..., m)."""
        signals = r.conj()  # Conjugating these instead of A spares a copy of A in every product.
        if self._only is not None:
            return (signals @ self._only).conj()
        return product(by_group(signals, self.A.shape[0]), self.A).conj().reshape(*r.shape[:-1], self.n_atoms)

    def columns(self, support: Tensor) -> Tensor:
        """The columns (B, n, m) that `support` (B, n) names; zeros for an index of -1."""
        groups, m = self.A.shape[:2]
        group = torch.arange(groups, device=support.device).reshape(-1, 1, 1)
        columns = self.A.mT[group, by_group(support.clamp(min=0), groups)].reshape(*support.shape, m)
        return torch.where(support.unsqueeze(-1) >= 0, columns, 0.0)

    def column_norms(self) -> Tensor:
        """(G, N)."""
        return column_norms(self.A.detach()).squeeze(1)


class IncrementalQR:
    """Least squares of y (B, m) on columns that arrive one at a time, by Gram-Schmidt applied twice.

    A column that is zero or depends on the earlier ones is dropped: its coefficient is 0. docs/maths.md
    derives the test, whose `probe` follows the condition of all the columns together.
    """

    def __init__(self, y: Tensor) -> None:
        self.residual = y
        self._basis = y.new_zeros(y.shape[0], 0, y.shape[1])
        self._probe = y.new_zeros(y.shape[0], 0)
        self._triangle: list[Tensor] = []
        self._projections: list[Tensor] = []

    def append(self, column: Tensor, wanted: Tensor | None = None) -> Tensor:
        """Adds a column (B, m) to the signals that want it. Returns which of them (B, 1) kept it."""
        rest, first = self._remove_span(column)
        rest, second = self._remove_span(rest)
        inherited = (first.detach().conj() * self._probe).sum(-1, keepdim=True)
        doubt = noise_level(column.dtype) * norm(column) + inherited.abs()
        kept = norm(rest) > doubt
        if wanted is not None:
            kept = kept & wanted
        rest = torch.where(kept, rest, 0.0)
        length = torch.where(kept, inner(rest, rest), 1.0).sqrt()
        sign = torch.where(inherited.abs() > torch.finfo(doubt.dtype).tiny, -inherited.sgn(), 1.0)
        self._probe = torch.cat([self._probe, torch.where(kept, sign * (doubt / length.detach()), 0.0)], -1)
        direction = rest / length
        projection = (direction.conj() * self.residual).sum(-1, keepdim=True)
        self.residual = self.residual - projection * direction
        self._basis = torch.cat([self._basis, direction.unsqueeze(1)], 1)
        self._triangle.append(torch.cat([torch.where(kept, first + second, 0.0), length], -1))
        self._projections.append(projection)
        return kept

    def refine_residual(self) -> None:
        """Removes what rounding has left of the residual within the span, which would swamp a small one."""
        self.residual = self._remove_span(self.residual)[0]

    def last_direction(self) -> Tensor:
        """The unit vector (B, m) that the last column added to the span, or 0 if it was dropped."""
        return self._basis[:, -1]

    def _remove_span(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        overlap = product(vector.conj().unsqueeze(1), self._basis.mT).conj()
        return vector - product(overlap, self._basis).squeeze(1), overlap.squeeze(1)

    def coefficients(self) -> Tensor:
        """The solution (B, n) for the columns so far, by back-substitution."""
        remaining = torch.cat(self._projections, -1)
        solution = []
        for column in reversed(self._triangle):
            solution.append(remaining[:, -1:] / column[:, -1:].real)
            remaining = remaining[:, :-1] - solution[-1] * column[:, :-1]
        return torch.cat(solution[::-1], -1)


def scatter(support: Tensor, values: Tensor, n_atoms: int) -> Tensor:
    """The dense form (..., N) of sparse rows. An index of -1 is skipped; a NaN value fills its row."""
    if not modes.is_known(lambda atoms: (atoms >= 0).all(), support):
        support, values = support.clamp(min=0), torch.where((support >= 0) | values.isnan(), values, 0.0)
    dense = values.new_zeros(*values.shape[:-1], n_atoms).scatter_add_(-1, support, values)
    return dense if is_known_finite(values) else torch.where(values.isnan().any(-1, True), torch.nan, dense)


def marked(mask: Tensor, count: int) -> Tensor:
    """The places (B, count) of each row's first positive entries in increasing order, padded with -1."""
    ranks = torch.arange(1, count + 1, device=mask.device).repeat(mask.shape[0], 1)
    places = torch.searchsorted((mask > 0).cumsum(-1), ranks)
    return torch.where(places < mask.shape[-1], places, -1)


def support_of(mask: Tensor, k: int) -> Tensor:
    """The increasing support (B, k) of a hard mask, whose rows have k ones or else stand for 0..k-1."""
    places = marked(mask, k)
    return torch.where(places < 0, torch.arange(k, device=mask.device), places)


def pad_support(support: Tensor) -> Tensor:
    """Replaces each -1 by the lowest index not yet in its row; the first k indices always suffice."""
    k = support.shape[-1]
    missing = support < 0
    slots = torch.where(missing, k, support.clamp(max=k))
    taken = torch.zeros_like(support[:, :1], dtype=torch.int8).repeat(1, k + 1).scatter(-1, slots, 1)
    unused = taken[:, :k].argsort(dim=-1, stable=True)
    return torch.where(missing, unused.gather(-1, (missing.cumsum(-1) - 1).clamp(min=0)), support)


def projected_lstsq(columns: Tensor, y: Tensor) -> Tensor:
    """The coefficients (B, n) of y (B, m) on columns (B, n, m)."""
    qr = IncrementalQR(y)
    for column in columns.unbind(1):
        qr.append(column)
    return qr.coefficients() * poison(y, columns)
