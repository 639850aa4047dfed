"""Products with a matrix inside a program, for solves that stay in one launch.

`group`, `row` and `live` are columns (ROWS, 1): each signal's matrix, the signals, and which of them count.
A product passes over its matrix in tiles of signals, terms of the sum and entries of the result, without
`tl.dot`, which needs 16 signals a program. A matrix must have fewer than 2^31 entries.
"""

import triton
import triton.language as tl

from greedy_ops.kernels._tiles import Tile, power_of_two
from greedy_ops.kernels.math._field import load, load_real, plus_scaled, store, zeros

BYTES_A_WARP = 4096
"""A warp's share of one tile of a matrix. Each thread has 32 registers of loads in flight, and 32 of sums."""

_SEGMENT_BYTES = 128


def tile_entries(rows: int, warps: int, itemsize: int) -> int:
    """Returns how many entries of a matrix a program loads at a time for each of its signals."""
    return max(BYTES_A_WARP * warps // (rows * itemsize), 1)


def terms_that_fit(count: int, span: int, entries: int) -> int:
    """Returns how many of a sum's `count` terms, of `span` numbers each, fit in `entries` numbers."""
    return min(power_of_two(count), max(entries // span, 1))


def product_tile(m: int, N: int, rows: int, warps: int, itemsize: int) -> Tile:
    """The TERMS and SPAN of `adjoint` and of `apply`, such that both read whole segments of A's rows."""
    entries = tile_entries(rows, warps, itemsize)
    width = min(power_of_two(N), entries)
    height = terms_that_fit(m, min(width, _SEGMENT_BYTES // itemsize), entries)
    return {
        "ADJOINT_TERMS": terms_that_fit(m, width, entries),
        "ADJOINT_SPAN": width,
        "APPLY_TERMS": terms_that_fit(N, height, entries),
        "APPLY_SPAN": height,
    }


@triton.jit
def _plus_product(sums, factor, entry, ALONG: tl.constexpr, CONJUGATE: tl.constexpr):
    """sums + factor * entry. Signs go on the factor, which all the entries on the axis ALONG share."""
    real = tl.expand_dims(factor[0], ALONG)
    if len(entry) == 2:
        imaginary = tl.expand_dims(factor[1], ALONG)
        turned = (imaginary, -real) if CONJUGATE else (-imaginary, real)
        return plus_scaled(plus_scaled(sums, (real, imaginary), entry[0]), turned, entry[1])
    else:
        return (tl.fma(real, entry[0], sums[0]),)


@triton.jit
def combine(
    matrix,
    group,
    pitch,
    offset,
    wanted,
    chosen,
    factors,
    count,
    row,
    live,
    TERMS: tl.constexpr,
    CONJUGATE: tl.constexpr,
    COLUMNS: tl.constexpr = False,
):
    """The sum over j < count of factors_j times vector j of a matrix, or vector chosen_j, as (ROWS, SPAN).

    The vectors start `pitch` numbers apart. `offset` (1, SPAN) places the entries within one, and the result
    is 0 where `wanted` is false. Neighbouring threads take neighbouring entries, or terms if the vectors
    are the matrix's COLUMNS.
    """
    AXIS: tl.constexpr = 2 if COLUMNS else 1
    # Load the factors before adding their third axis, or a thread would load one for each entry.
    j, group = tl.arange(0, TERMS)[None, :], group[:, :, None]
    offset, wanted = tl.expand_dims(offset, AXIS), tl.expand_dims(wanted, AXIS)
    sums = zeros(tl.expand_dims(row + j, 3 - AXIS) + offset, matrix)
    for first in range(0, count, TERMS):
        term = first + j
        present = live & (term < count)
        index = term if chosen is None else load_real(chosen, row, term, present).to(tl.int32)
        start = tl.expand_dims(index * pitch, 3 - AXIS)
        entries = load(matrix, group, start + offset, tl.expand_dims(present, 3 - AXIS) & wanted)
        sums = _plus_product(sums, load(factors, row, term, present), entries, 3 - AXIS, CONJUGATE)
    if len(sums) == 2:
        return tl.sum(sums[0], AXIS), tl.sum(sums[1], AXIS)
    else:
        return (tl.sum(sums[0], AXIS),)


@triton.jit
def apply(A, group, x, out, row, live, m, N, TERMS: tl.constexpr, SPAN: tl.constexpr):
    """out = A x, between rows in memory. It ends with a barrier."""
    for start in range(0, m, SPAN):
        i = start + tl.arange(0, SPAN)[None, :]
        product = combine(A, group, 1, i * N, i < m, None, x, N, row, live, TERMS, False, True)
        store(out, row, i, product, live & (i < m))
    tl.debug_barrier()


@triton.jit
def adjoint(A, group, r, out, row, live, m, N, TERMS: tl.constexpr, SPAN: tl.constexpr):
    """out = A^H r, between rows in memory. It ends with a barrier."""
    for start in range(0, N, SPAN):
        n = start + tl.arange(0, SPAN)[None, :]
        product = combine(A, group, N, n, n < N, None, r, m, row, live, TERMS, True)
        store(out, row, n, product, live & (n < N))
    tl.debug_barrier()
