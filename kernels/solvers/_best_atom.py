"""OMP's choice of an atom. Atoms lie along the last axis of a tile, and signals along the first.

Correlations are held conjugated, as r^H A: they are then sums of rows of A or of its Gram matrix.
Scores are compared as keys: their bits read as integers. That is quick, and ranks infinity and NaN highest.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import below, conj, dot, load, load_real, real_zeros, root, scaled, zeros


class Search(NamedTuple):
    """One step's search for each problem's best atom."""

    group: Any  # The index of each problem's matrix.
    row: Any
    active: Any  # The problems that take this step.
    weights: Any  # The rows of this step's weights, or None.
    lengths: Any  # A pointer to the atoms' squared norms under rule="residual", else None.
    outside: Any  # 0 for an atom that is taken. Else 1, or with `lengths` its squared distance from the span.
    step: Any
    y_norm: Any


class RowSum(NamedTuple):
    """The sum over j of conj(factors_j) times row chosen_j of a matrix, or row j if `chosen` is None."""

    matrix: Any = None  # None stands for no sum.
    pitches: Any = None  # The distances between the matrix's rows, and between its columns.
    chosen: Any = None
    factors: Any = None
    pitch: Any = None  # The distance between the factors of a problem's successive signals.
    n_terms: Any = None


@triton.jit
def leading_power(value):
    """The power of two at or below a value, or 1 for 0. Division by it is exact, so ties stay ties."""
    if value.dtype == tl.float32:
        bits = value.to(tl.int32, bitcast=True) & 0x7F800000
    else:
        bits = value.to(tl.int64, bitcast=True) & 0x7FF0000000000000
    return tl.where(bits > 0, bits.to(value.dtype, bitcast=True), 1.0)


@triton.jit
def inverse_distance(outside, lengths):
    """1 / an atom's distance from the span, or 0 if it is taken. Both arguments are squared lengths.

    `outside` comes from subtractions, so a value below the rounding error of `lengths` is raised to it.
    """
    distance = root(tl.maximum(outside, field.noise_level(lengths)))
    return tl.where((outside != 0) & (lengths > 0), 1.0 / distance, 0.0)


@triton.jit
def lowered(outside, overlap):
    """Subtracts |overlap|^2 from the atoms' squared distances from the span. Only taken atoms get 0."""
    rest = outside - dot(overlap, overlap)
    return tl.where(outside == 0, 0.0, tl.where(rest == 0, -1.0, rest))


@triton.jit
def score_keys(scores, POSITIVE: tl.constexpr):
    """The bits of |scores|. If POSITIVE, a finite negative score counts as 0."""
    if POSITIVE:
        scores = tl.where(scores < 0, scores * 0, scores)
    if scores.dtype == tl.float32:
        return scores.to(tl.int32, bitcast=True) & 0x7FFFFFFF
    else:
        return scores.to(tl.int64, bitcast=True) & 0x7FFFFFFFFFFFFFFF


@triton.jit
def peak(keys, column):
    """The largest key, and its lowest column."""
    top = tl.max(keys, 2, keep_dims=True)
    return top, tl.min(tl.where(keys == top, column, 0x7FFFFFFF), 2, keep_dims=True)


@triton.jit
def no_atom(search):
    """Returns the best key and its atom at the start of a search."""
    return score_keys(real_zeros(search.row, search.outside), False), tl.full(search.row.shape, 0, tl.int32)


@triton.jit
def _sum_rows(terms, signal, search, column, inside, N, CHUNK: tl.constexpr):
    """Returns one signal's `RowSum` at the given columns."""
    matrix, pitches, chosen, factors, pitch, count = terms
    factors = field.vector_of(factors, signal, pitch)
    # The factors are loaded without the last axis, or a thread would repeat that for each atom that it holds.
    chunk, own = tl.arange(0, CHUNK)[None, :], tl.max(search.row, 2)
    limit, sums = tl.max(tl.where(search.active, count, 0), 2), zeros(chunk[:, :, None] + inside, factors)
    offset, within = column.to(tl.int64) * pitches[1], column < N
    for first in range(0, count, CHUNK):
        j = first + chunk
        present = j < limit
        source = tl.minimum(j, count - 1) if chosen is None else load_real(chosen, own, j, present)
        entries = load(field.vector_of(matrix, source[:, :, None], pitches[0]), search.group, offset, within)
        f = load(factors, own, j, present)
        conjugate = (f[0][:, :, None], -f[1][:, :, None]) if len(f) == 2 else (f[0][:, :, None],)
        sums = field.plus_product(sums, conjugate, entries)
    return field.total(sums, 1)


@triton.jit
def _correlations(stored, terms, signal, search, column, inside, N, CHUNK: tl.constexpr):
    """Returns one signal's `stored` correlations less the `RowSum`, or whichever of the two exists."""
    if terms.matrix is None:
        return load(field.vector_of(stored, signal, N), search.row, column, inside)
    else:
        c = _sum_rows(terms, signal, search, column, inside, N, CHUNK)
        if stored is not None:
            c = field.minus(load(field.vector_of(stored, signal, N), search.row, column, inside), c)
        return c


@triton.jit
def best_atom(stored, terms, search, inputs, tile, updated=None):
    """Streams through the atoms. Returns the best score and its atom. Any NaN or infinity ranks best.

    Under rule="residual", the newest basis vector is stored after the L residuals. Each atom's squared
    overlap with it is subtracted from `search.outside`. A single signal's correlations go to `updated`.
    """
    row, outside, N = search.row, search.outside, inputs.N
    best, atom = no_atom(search)
    for start in range(0, N, tile.SPAN):
        column = start + tl.arange(0, tile.SPAN)[None, None, :]
        inside = below(column, N, search.active)
        if tile.JOINT:
            unit, squares = 1.0 / leading_power(search.y_norm), real_zeros(inside, outside)
            for signal in range(inputs.L):
                c = scaled(_correlations(stored, terms, signal, search, column, inside, N, tile.CHUNK), unit)
                squares += dot(c, c)
            scores = root(squares)
        else:
            c = _correlations(stored, terms, 0, search, column, inside, N, tile.CHUNK)
            scores = c[0] if len(c) == 1 else field.magnitude(c)
            if updated is not None:
                tl.debug_barrier()
                field.store(updated, row, column, c, inside)
        if search.weights is not None:
            scores *= load_real(search.weights, row, column, inside)
        room = load_real(outside, row, column, inside)
        if search.lengths is not None:
            if search.step > 0:
                b = _correlations(stored, terms, inputs.L, search, column, inside, N, tile.CHUNK)
                room = lowered(room, b)
                tl.debug_barrier()
                field.store_real(outside, row, column, room, inside)
            room = inverse_distance(room, tl.load(search.lengths + column, inside, other=0))
        top, first = peak(score_keys(scores * room, tile.POSITIVE), column)
        best, atom = tl.maximum(best, top), tl.where(top > best, first, atom)
    return best.to(search.y_norm.dtype, bitcast=True), atom


@triton.jit
def columns_of(system, atoms):
    """Returns some columns of A as `(rows, row, pitch)`, where `pitch` lies between a column's entries."""
    return field.vector_of(system.A, atoms, system.pitches[1]), system.group, system.pitches[0]


@triton.jit
def load_entries(columns, position, mask):
    """Returns some entries of `columns_of`. Those of a half-precision A arrive as float32."""
    rows, row, pitch = columns
    offset = position.to(tl.int64) * pitch
    return load(rows, row, offset, mask) if len(rows) == 3 else (load_real(rows, row, offset, mask),)


@triton.jit
def strengths(columns, wanted, residual, L, y_norm, space, tile):
    """Returns |a^H r| for columns (ROWS, n, 1): signed for one real signal, and the 2-norm for several."""
    row, live, lane, m, _pitch = space
    unit, result = leading_power(y_norm), real_zeros(wanted, residual)
    for signal in range(L):
        c = zeros(wanted + lane, residual)
        for start in range(0, m, lane.numel):
            r = load(field.vector_of(residual, signal, m), row, start + lane, below(start + lane, m, live))
            a = load_entries(columns, start + lane, below(start + lane, m, wanted))
            c = field.plus_product(c, conj(r), a)
        c = field.total(c, 2)
        if tile.JOINT:
            c = scaled(c, 1.0 / unit)
            result += dot(c, c)
        else:
            result = c[0] if len(c) == 1 else field.magnitude(c)
    return root(result) * unit if tile.JOINT else result


@triton.jit
def rescore(best, atom, candidates, wanted, system, residual, search, space, tile):
    """Scores `candidates` (ROWS, n, 1) on A. Returns the best key so far, and the lowest atom that has it."""
    scores = strengths(columns_of(system, candidates), wanted, residual, system.L, search.y_norm, space, tile)
    if search.weights is not None:
        scores *= load_real(search.weights, search.row, candidates, wanted)
    keys = score_keys(scores, tile.POSITIVE)
    top = tl.max(keys, 1, keep_dims=True)
    first = tl.min(tl.where(keys == top, candidates, 0x7FFFFFFF), 1, keep_dims=True)
    return tl.maximum(best, top), tl.where((top > best) | ((top == best) & (first < atom)), first, atom)
