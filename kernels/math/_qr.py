"""Least squares by Gram-Schmidt applied twice, for ROWS signals a program.

Tiles are (ROWS, CHUNK, BLOCK): signals, basis vectors, coordinates. A `space` is
`(row, live, lane, length, pitch)`: the signals, which of them take part, 0..BLOCK-1 along the last axis, the
vectors' length, and the distance between those of `basis`. Long vectors live in memory, and every function
that writes one ends with a barrier. Coefficients (ROWS, 1, WIDTH) live in registers.

Vector j of `triangle`, whose pitch is n, is column j of R. A dropped column has a zero basis vector and a
zero on R's diagonal, and gets the coefficient 0. Below the diagonal, vector 0 holds the probe of the test
for dependence that docs/maths.md derives.
"""

import triton
import triton.language as tl

from greedy_ops.kernels._tiles import PER_WARP, Tile, power_of_two, warps_for
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import below, conj, load, minus, only, plus, root, store, times, total

MAX_BLOCK = 1024
"""The longest vector that stays in registers while it is orthogonalised."""


def qr_tile(length: int, n: int) -> Tile:
    """Returns the tile for the QR factorisation of n vectors of a given length."""
    block, width = min(power_of_two(length), MAX_BLOCK), power_of_two(n)
    per_warp = PER_WARP // 2
    return {
        "ROWS": max(per_warp // max(block, width), 1),
        "CHUNK": 4,
        "BLOCK": block,
        "WIDTH": width,
        "LONG": length > block,
        "num_warps": max(warps_for(block, per_warp), warps_for(width)),
    }


@triton.jit
def program_space(n_rows, length, pitch, ROWS: tl.constexpr, BLOCK: tl.constexpr):
    row, live = field.program_rows(n_rows, ROWS)
    return row[:, :, None], live[:, :, None], tl.arange(0, BLOCK)[None, None, :], length, pitch


@triton.jit
def _load_vectors(vectors, space, j, count, start):
    row, live, lane, length, pitch = space
    offset = j.to(tl.int64) * pitch + (start + lane)
    return load(vectors, row, offset, below(start + lane, length, below(j, count, live)))


@triton.jit
def combination(vectors, coefficients, space, count, start, CHUNK: tl.constexpr):
    """One block of the sum of the first `count` vectors, each times its coefficient in memory."""
    row, live, lane, _length, _pitch = space
    chunk = tl.arange(0, CHUNK)[None, :, None]
    sums = field.zeros(row + chunk + lane, vectors)
    for first in range(0, count, CHUNK):
        j = first + chunk
        factor = load(coefficients, row, j, below(j, count, live))
        sums = plus(sums, times(factor, _load_vectors(vectors, space, j, count, start)))
    return total(sums, 1)


@triton.jit
def remove_span(
    basis, vector, overlaps, space, count, AGAIN: tl.constexpr, CHUNK: tl.constexpr, LONG: tl.constexpr
):
    """Projects the first `count` basis vectors out of `vector`. Stores Q^H vector, or adds it if AGAIN."""
    row, live, lane, length, _pitch = space
    if not LONG:
        v = load(vector, row, lane, below(lane, length, live))
    for first in range(0, count, CHUNK):
        j = first + tl.arange(0, CHUNK)[None, :, None]
        if LONG:
            h = field.zeros(row + j, basis)
            for start in range(0, length, lane.numel):
                part = load(vector, row, start + lane, below(start + lane, length, live))
                h = plus(h, total(times(conj(_load_vectors(basis, space, j, count, start)), part), 2))
            for start in range(0, length, lane.numel):
                inside = below(start + lane, length, live)
                spanned = total(times(h, _load_vectors(basis, space, j, count, start)), 1)
                rest = minus(load(vector, row, start + lane, inside), spanned)
                tl.debug_barrier()
                store(vector, row, start + lane, rest, inside)
            tl.debug_barrier()
        else:
            q = _load_vectors(basis, space, j, count, 0)
            h = total(times(conj(q), v), 2)
            v = minus(v, total(times(h, q), 1))
        if AGAIN:
            h = plus(h, load(overlaps, row, j, below(j, count, live)))
            tl.debug_barrier()
        store(overlaps, row, j, h, below(j, count, live))
    if not LONG:
        tl.debug_barrier()
        store(vector, row, lane, v, below(lane, length, live))
    tl.debug_barrier()


@triton.jit
def _inherited_error(probe, overlaps, space, j):
    """Estimates the error that column j inherits: the inner product of its overlaps with the probe."""
    row, live, lane, _length, _pitch = space
    sums = field.zeros(row + lane, probe)
    for start in range(0, j, lane.numel):
        earlier = below(start + lane, j, live)
        h = load(overlaps, row, start + lane, earlier)
        sums = plus(sums, times(conj(h), load(probe, row, start + lane, earlier)))
    return total(sums, 2)


@triton.jit
def append(
    basis, triangle, residual, new_residual, space, j, n, least, CHUNK: tl.constexpr, LONG: tl.constexpr
):
    """Turns the column that waits in vector j of `basis` into q_j, and projects it out of the residual.

    The column is kept if what is new in it is longer than `least` plus the error that it inherits from the
    earlier ones. `residual` may be None. Returns which signals kept it, q_j^H residual, and the new
    residual's squared norm.
    """
    row, live, lane, length, pitch = space
    column, overlaps = field.vector_of(basis, j, pitch), field.vector_of(triangle, j, n)
    remove_span(basis, column, overlaps, space, j, False, CHUNK, LONG)
    remove_span(basis, column, overlaps, space, j, True, CHUNK, LONG)
    squares, overlap = field.real_zeros(row, basis), field.zeros(row, basis)
    for start in range(0, length if LONG else 1, lane.numel):
        inside = below(start + lane, length, live)
        rest = load(column, row, start + lane, inside)
        squares += tl.sum(field.dot(rest, rest), 2, keep_dims=True)
        if residual is not None:
            overlap = plus(overlap, total(times(conj(rest), load(residual, row, start + lane, inside)), 2))
    probe = field.vector_of(triangle, 1, 1)
    inherited = _inherited_error(probe, overlaps, space, j)
    size = field.magnitude(inherited)
    kept = root(squares) > least + size
    diagonal = tl.where(kept, root(squares), 0.0)
    one = field.from_real(field.real_zeros(row, basis) + 1, basis)
    sign = field.either(size > 1e-30, field.scaled(inherited, -field.reciprocal(size)), one)
    entry = only(kept, field.scaled(sign, (least + size) * field.reciprocal(diagonal)))
    store(probe, row, j, entry, below(j + 1, n, live))
    projection = only(kept, field.scaled(overlap, field.reciprocal(diagonal)))
    remaining = field.real_zeros(row, basis)
    for start in range(0, length if LONG else 1, lane.numel):
        inside = below(start + lane, length, live)
        q = only(kept, field.scaled(load(column, row, start + lane, inside), field.reciprocal(diagonal)))
        if residual is not None:
            r = minus(load(residual, row, start + lane, inside), times(projection, q))
            remaining += tl.sum(field.dot(r, r), 2, keep_dims=True)
        tl.debug_barrier()
        store(column, row, start + lane, q, inside)
        if residual is not None:
            store(new_residual, row, start + lane, r, inside)
    store(overlaps, row, j, field.from_real(diagonal, basis), live)
    tl.debug_barrier()
    return kept, projection, remaining


@triton.jit
def norm(vector, space):
    row, live, lane, length, _pitch = space
    return root(field.squared_norm(vector, row, live, lane, length))


@triton.jit
def _triangle_column(triangle, row, present, index, j, n):
    """Column j of R above the diagonal, and the inverse of its diagonal entry."""
    column = field.vector_of(triangle, j, n)
    above = load(column, row, index, below(index, j, present))
    return above, field.reciprocal(load(column, row, j, present)[0])


@triton.jit
def solve(triangle, z, row, count, n):
    """R^-1 z for each signal's first `count` columns, by back-substitution; 0 beyond them."""
    index = tl.arange(0, z[0].shape[2])[None, None, :]
    most = tl.max(count)
    for done in range(most):
        j = most - 1 - done
        above, inverse = _triangle_column(triangle, row, j < count, index, j, n)
        x = field.scaled(total(only(index == j, z), 2), inverse)
        z = field.either(index == j, x, minus(z, times(x, above)))
    return only(index < count, z)


@triton.jit
def solve_adjoint(triangle, g, row, count, n):
    """R^-H g for each signal's first `count` columns, by forward substitution; 0 beyond them."""
    index = tl.arange(0, g[0].shape[2])[None, None, :]
    w = only(index < count, g)
    for j in range(tl.max(count)):
        above, inverse = _triangle_column(triangle, row, j < count, index, j, n)
        rest = total(minus(only(index == j, w), times(conj(above), w)), 2)
        w = field.either(index == j, field.scaled(rest, inverse), w)
    return w


@triton.jit
def minimum_norm(basis, triangle, g, vector, scratch, space, count, n, CHUNK: tl.constexpr):
    """For C = QR, writes the shortest v with C^H v = g to `vector`, and returns t with v = C t."""
    row, live, lane, length, _pitch = space
    index = tl.arange(0, g[0].shape[2])[None, None, :]
    w = solve_adjoint(triangle, g, row, count, n)
    store(scratch, row, index, w, below(index, n, live))
    tl.debug_barrier()
    for start in range(0, length, lane.numel):
        v = combination(basis, scratch, space, tl.max(count), start, CHUNK)
        store(vector, row, start + lane, v, below(start + lane, length, live))
    tl.debug_barrier()
    return solve(triangle, w, row, count, n)
