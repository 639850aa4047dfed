"""Finds a long row's k largest scores (its head) from the maxima of groups of GROUP neighbouring scores.

The k groups with the largest maxima hold the head, ties included: each of them has a score that ranks before
every score of the other groups. So two searches among about sqrt(N k) numbers replace one among N, whatever
the order of the scores. The other groups matter only through their sums, which are taken on the way.
"""

import triton
import triton.language as tl

from greedy_ops.kernels._tiles import Tile, ceil_div, power_of_two
from greedy_ops.kernels.math._field import load_real, real_zeros, store_real
from greedy_ops.kernels.math._head import nothing_seen, place, scan_scores, tail_terms
from greedy_ops.kernels.math._scores import decay, load_scores


def group_tile(length: int, block: int, head: int) -> Tile:
    """Returns GROUP (a group's size), SPAN (the maxima searched at once) and SPANS (whether more remain)."""
    group = min(1 << (length // head).bit_length() // 2, block // head)
    groups = ceil_div(length, group)
    span = min(power_of_two(groups), block)
    return {"GROUP": group, "SPAN": span, "SPANS": groups > span}


@triton.jit
def summarise_groups(scores, maxima, sums, row, live, rate, N, BLOCK: tl.constexpr, GROUP: tl.constexpr):
    """Writes each group's maximum and its sum of exp((s - maximum) / tau). Returns which rows are valid."""
    sound = live
    for start in range(0, N, BLOCK):
        block, proper = load_scores(scores, row, live, start + tl.arange(0, BLOCK)[None, :], N)
        block = tl.reshape(block, (row.shape[0], BLOCK // GROUP, GROUP))
        top = tl.max(block, 2)
        terms = decay(top[:, :, None] - block, rate[:, :, None])[0]
        group = start // GROUP + tl.arange(0, BLOCK // GROUP)[None, :]
        inside = live & (group < tl.cdiv(N, GROUP))
        store_real(maxima, row, group, top, inside)
        store_real(sums, row, group, tl.sum(terms, 2), inside)
        sound &= proper
    tl.debug_barrier()
    return sound


@triton.jit
def choose_groups(maxima, sums, head, chosen, row, live, rate, n, k, tile):
    """Writes the best k of n groups to `chosen`, in order. `head` is scratch.

    Returns the least of their maxima, and the sum of exp((s - least) / tau) over all other groups.
    """
    span, cut, _T, _sound = scan_scores(maxima, head, row, live, rate, n, k, tile.SPAN, tile.HEAD, tile.SPANS)
    seen, T = nothing_seen(cut), real_zeros(row, maxima)
    for start in range(0, n if tile.SPANS else 1, tile.SPAN):
        group = start + tl.arange(0, tile.SPAN)[None, :]
        if tile.SPANS:
            span = load_scores(maxima, row, live, group, n)[0]
        best, slot, seen = place(span, cut, seen, k)
        store_real(chosen, row, slot, group, live & best)
        terms = tail_terms(span, best, cut, rate)[0] * load_real(sums, row, group, live & (group < n))
        T += tl.sum(terms, 1, keep_dims=True)
    tl.debug_barrier()
    return cut.threshold, T


@triton.jit
def load_groups(scores, chosen, row, live, N, k, HEAD: tl.constexpr, GROUP: tl.constexpr):
    """After a barrier, loads the `chosen` groups as one block. Returns its `clean` scores and columns."""
    lane = tl.arange(0, HEAD * GROUP)[None, :]
    present = live & (lane // GROUP < k)
    column = load_real(chosen, row, lane // GROUP, present) * GROUP + lane % GROUP
    block = load_scores(scores, row, present, column, N)[0]
    tl.debug_barrier()
    return block, column
