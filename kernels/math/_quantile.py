"""Finds the m-th largest score of a row by counting.

A row that fits is held in `block`, and a LONG one is read again from its `Source` for each pass. Masked
scores, NaN and padding are -inf.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from greedy_ops.kernels.math._field import INF
from greedy_ops.kernels.math._head import middle_float, sort_key
from greedy_ops.kernels.math._scores import load_scores

TRUSTED_STEPS = tl.constexpr(8)  # after this many steps of `find_cut`, every second step is a bisection


class Source(NamedTuple):
    """Where a program's rows of N scores lie."""

    scores: Any
    row: Any
    live: Any
    N: Any


@triton.jit
def block_at(source, block, start, LONG: tl.constexpr):
    if LONG:
        column = start + tl.arange(0, block.shape[1])[None, :]
        return load_scores(source.scores, source.row, source.live, column, source.N)[0]
    else:
        return block


@triton.jit
def survey(source, BLOCK: tl.constexpr, LONG: tl.constexpr):
    """Returns a block, whether the row is free of NaN and +inf, and its finite scores' count and range."""
    scores, row, live, N = source
    lane = tl.arange(0, BLOCK)[None, :]
    block, sound = load_scores(scores, row, live, lane, N)
    count, least, _ = _split_block(block, block > -INF)
    most = tl.max(block, 1, keep_dims=True)
    if LONG:
        for start in range(BLOCK, N, BLOCK):
            block, proper = load_scores(scores, row, live, start + lane, N)
            more, low, _ = _split_block(block, block > -INF)
            sound, count, least = sound & proper, count + more, tl.minimum(least, low)
            most = tl.maximum(most, tl.max(block, 1, keep_dims=True))
    return block, sound, (count, least, most)


@triton.jit
def _split_block(block, above):
    upper = tl.min(tl.where(above, block, INF), 1, keep_dims=True)
    lower = tl.max(tl.where(above, -INF, block), 1, keep_dims=True)
    return tl.sum(above.to(tl.int32), 1, keep_dims=True), upper, lower


@triton.jit
def split_at(source, block, origin, rate, shift, LONG: tl.constexpr):
    """Returns how many scores have (s - origin) * rate >= shift, their minimum, and the others' maximum."""
    s = block_at(source, block, 0, LONG)
    count, upper, lower = _split_block(s, (s - origin) * rate >= shift)
    if LONG:
        for start in range(block.shape[1], source.N, block.shape[1]):
            s = block_at(source, block, start, LONG)
            more, low, high = _split_block(s, (s - origin) * rate >= shift)
            count, upper, lower = count + more, tl.minimum(upper, low), tl.maximum(lower, high)
    return count, upper, lower


@triton.jit
def _count_from(source, block, value, LONG: tl.constexpr):
    count = tl.full(value.shape, 0, tl.int32)
    for start in range(0, source.N if LONG else 1, block.shape[1]):
        count += tl.sum((block_at(source, block, start, LONG) >= value).to(tl.int32), 1, keep_dims=True)
    return count


@triton.jit
def _quantile(rank, count):
    """Polya's approximation of the Gaussian quantile of a rank, up to a factor."""
    part = rank / (count + 1.0)
    size = tl.sqrt(tl.maximum(-tl.log(4 * part * (1 - part)), 0.0))
    return tl.where(part < 0.5, -size, size)


@triton.jit
def _probe(low, high, part, bisect):
    """Returns the point `part` of the way through (low, high], or to `bisect`, the range's middle float."""
    value = (1 - part) * low + part * high
    middle = middle_float(sort_key(low), sort_key(high), low)[1]
    value = tl.where((low < value) & (value <= high) & ~bisect, value, middle)
    return tl.where(low < value, value, high)


@triton.jit
def find_cut(source, block, extent, m, slack, LONG: tl.constexpr):
    """Returns the m-th largest score, and how many scores equal to it belong to the m largest.

    The value may be off by `slack`, and is +inf for m = 0. The search is the Illinois form of false position,
    on ranks mapped to Gaussian quantiles, so that it is linear for Gaussian scores. After TRUSTED_STEPS,
    every second step bisects the floats that remain, which bounds the number of steps for any row.
    """
    count, low, high = extent
    low = tl.where(m > 0, low, INF)
    reaching, passing = count, tl.full(count.shape, 0, tl.int32)  # how many scores are >= low, and > high
    goal = _quantile(m + 0.5, count)
    high_miss = _quantile(1.0, count) - goal
    low_miss = -high_miss - 2 * goal
    side, step = passing, passing
    searching = (reaching > m) & (low < high) & (high - low >= slack)
    while tl.max(searching.to(tl.int32)) > 0:
        bisect = (step >= TRUSTED_STEPS) & (step % 2 == 1)
        probe = _probe(low, high, low_miss / (low_miss - high_miss), bisect)
        n, upper, lower = _count_from(source, block, probe, LONG), probe, probe
        if tl.max((searching & ((n == reaching) | (n == passing))).to(tl.int32)) > 0:
            # The count did not change, as in a gap or a tie, so the range's end jumps to the next score.
            n, upper, lower = split_at(source, block, probe, 1, 0, LONG)
        miss = _quantile(n + 0.5, count) - goal
        rises, falls = searching & (n >= m), searching & (n < m)
        low, reaching = tl.where(rises, upper, low), tl.where(rises, n, reaching)
        high, passing = tl.where(falls, lower, high), tl.where(falls, n, passing)
        low_miss = tl.where(rises, miss, tl.where(falls & (side < 0), low_miss * 0.5, low_miss))
        high_miss = tl.where(falls, miss, tl.where(rises & (side > 0), high_miss * 0.5, high_miss))
        side, step = tl.where(rises, 1, -1), step + 1
        searching = (reaching > m) & (low < high) & (high - low >= slack)
    estimate = _probe(low, high, low_miss / (low_miss - high_miss), step < 0)
    return tl.where((reaching > m) & (low < high), estimate, low), tl.where(reaching > m, m - passing, m)
