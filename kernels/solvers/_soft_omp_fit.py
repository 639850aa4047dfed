"""Soft-OMP's fit by incremental QR, its gradient, and the record that leads from one to the other.

Let C = QR hold the columns so far, z be their coefficients and r = y - C z. Given the gradients dz and dr,

    w = R^-H dz - Q^H dr,    v = dr + Q w,    t = R^-1 w:    dy = v,    dC = r t^H - v z^H.

The reverse loop applies this to each prefix of the columns. Column l is in prefixes l and up, so its gradient
is complete when the loop reaches it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._batch import add_outer
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._qr import append, combination, norm, remove_span, solve, solve_adjoint
from greedy_ops.kernels.math._schedule import Schedule

Shapes = Sequence[tuple[int, ...]]


class Problem(NamedTuple):
    A: Tensor | None  # absent where torch forms the products
    weights: Schedule | None
    tau: Schedule | None
    m: int
    N: int


class Record(NamedTuple):
    """Buffers (B, ...) that lie end to end in one tensor. Long rows come first, which keeps them aligned."""

    correlations: Tensor  # A^H r, by layer
    mixtures: Tensor  # the softmax of each layer, which A maps to that layer's column
    residuals: Tensor  # r before each layer, and after the last
    basis: Tensor  # Q
    triangle: Tensor  # R
    projections: Tensor  # Q^H y
    coefficients: Tensor  # z, for each iterate that is returned


class FitScratch(NamedTuple):
    """The buffers (B, ...) that `fit_backward` works in."""

    d_residuals: Tensor  # by layer, as `Record.residuals`
    factors: Tensor  # (2, k, k): conj(t) and -conj(z), by column and then by prefix
    overlaps: Tensor  # k numbers
    d_coefficients: Tensor  # dz of the current prefix


def record_shapes(m: int, N: int, k: int, *, kept: int, slots: int) -> Shapes:
    """Returns a `Record`'s shapes for one signal. If `slots` < k, layers reuse correlations and residuals."""
    return (slots, N), (k, N), (slots + 1, m), (k, m), (k, k), (k,), (kept, k)


def size_of(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes))


def pieces(buffer: Tensor, batch: int, shapes: Shapes) -> list[Tensor]:
    """Views (B, *shape) of the consecutive pieces of a flat buffer."""
    flat = buffer.split([batch * math.prod(shape) for shape in shapes])
    return [piece.view(batch, *shape) for piece, shape in zip(flat, shapes, strict=True)]


def gradient_of_A(A: Tensor, record: Record, d_columns: Tensor, d_correlations: Tensor) -> Tensor:
    """Each of the two products sums over all signals and layers at once."""
    dA = A.new_zeros(A.shape)
    add_outer(dA, d_columns, record.mixtures)
    add_outer(dA, record.residuals[:, :-1], d_correlations)
    return dA


@triton.jit
def carve(buffer, n_rows, size):
    """Cuts `n_rows` rows of `size` numbers off a flat buffer, as `pieces` does. Returns them and the rest."""
    rest = field.vector_of(buffer, n_rows, size)
    if len(buffer) == 3:
        return (buffer[0], 2 * size, buffer[2]), rest
    else:
        return (buffer[0], size), rest


@triton.jit
def carve_record(buffer, n_rows, m, N, k, n_kept):
    """Returns the `Record` with k slots that a flat buffer holds."""
    correlations, rest = carve(buffer, n_rows, k * N)
    mixtures, rest = carve(rest, n_rows, k * N)
    residuals, rest = carve(rest, n_rows, (k + 1) * m)
    basis, rest = carve(rest, n_rows, k * m)
    triangle, rest = carve(rest, n_rows, k * k)
    projections, rest = carve(rest, n_rows, k)
    coefficients, rest = carve(rest, n_rows, n_kept * k)
    return Record(correlations, mixtures, residuals, basis, triangle, projections, coefficients)


@triton.jit
def fit(record, residual, next_residual, unfitted, space, layer, k, CHUNK: tl.constexpr, LONG: tl.constexpr):
    """Orthogonalises the column that waits in the basis, and updates the residual, whose norm it returns.

    Only signals that are still `unfitted` keep the column.
    """
    row, live, _lane, _m, pitch = space
    column = field.vector_of(record.basis, layer, pitch)
    least = tl.where(unfitted, field.noise_level(norm(column, space)), field.INF)
    _kept, projection, squared_residual = append(
        record.basis, record.triangle, residual, next_residual, space, layer, k, least, CHUNK, LONG
    )
    field.store(record.projections, row, layer, projection, live)
    return field.root(squared_residual)


@triton.jit
def prefix_coefficients(record, row, count, k, WIDTH: tl.constexpr):
    """z (..., WIDTH) for the first `count` columns of the signals `row`, padded with zeros."""
    index = tl.arange(0, WIDTH)[None, None, :]
    return solve(record.triangle, field.load(record.projections, row, index, index < count), row, count, k)


@triton.jit
def fit_backward(record, scratch, d_column, returned, space, layer, k, tile, LONG: tl.constexpr):
    """Turns vector layer + 1 of `d_residuals` from dr into v, and writes the gradient of this layer's column.

    `factors` gains this prefix. `d_coefficients` is read only if this layer's iterate was `returned`.
    """
    row, live, lane, m, _pitch = space
    basis, triangle = record.basis, record.triangle
    d_residuals, factors, overlaps = scratch.d_residuals, scratch.factors, scratch.overlaps
    index = tl.arange(0, tile.WIDTH)[None, None, :]
    count = tl.where(live, layer + 1, 0)
    r, v = field.vector_of(record.residuals, layer + 1, m), field.vector_of(d_residuals, layer + 1, m)
    remove_span(basis, v, overlaps, space, layer + 1, False, tile.CHUNK, LONG)
    w = field.minus(field.zeros(row + index, basis), field.load(overlaps, row, index, index < count))
    if returned:
        d_coefficients = field.load(scratch.d_coefficients, row, index, index < count)
        direct = solve_adjoint(triangle, d_coefficients, row, count, k)
        w = field.plus(w, direct)
        tl.debug_barrier()
        field.store(overlaps, row, index, direct, index < count)
        tl.debug_barrier()
        for start in range(0, m, lane.numel):
            inside = live & (start + lane < m)
            spanned = combination(basis, overlaps, space, layer + 1, start, tile.CHUNK)
            summed = field.plus(field.load(v, row, start + lane, inside), spanned)
            tl.debug_barrier()
            field.store(v, row, start + lane, summed, inside)
    # One solve takes both right-hand sides, w and -Q^H y. A narrow tile is padded with more, since with fewer
    # numbers than threads Triton would give each thread all of them.
    SIDES: tl.constexpr = tile.CHUNK if tile.WIDTH < 64 else 2
    side = tl.arange(0, SIDES)[None, :, None]
    projections = field.load(record.projections, row, index, index < count)
    both = field.either(side == 0, w, field.scaled(projections, -1.0))
    solved = field.conj(solve(triangle, both, row + 0 * side, count, k))
    entry = (side * k + index).to(tl.int64) * k + layer
    field.store(factors, row, entry, solved, (index < count) & (side < 2))
    tl.debug_barrier()
    t = field.vector_of(factors, layer, k + 1)  # from the diagonal on
    minus_z = field.vector_of(t, k, k)
    for start in range(0, m, lane.numel):
        d = field.plus(
            combination(r, t, space, k - layer, start, tile.CHUNK),
            combination(v, minus_z, space, k - layer, start, tile.CHUNK),
        )
        field.store(d_column, row, start + lane, d, live & (start + lane < m))
