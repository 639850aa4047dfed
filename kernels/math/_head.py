"""The k largest scores of a row (its head), and the soft mask that follows from them.

A row passes through a program in blocks (ROWS, BLOCK) of `clean` scores, with k <= HEAD <= BLOCK. The head's
scores are packed into the rows `head` in order of index, so that a lower slot wins a tie. The mask and its
gradient use the head and tail form of docs/maths.md, with its letters. `rate` is 1 / tau, and `seen` counts
the scores above and at the threshold in a row's earlier blocks.

Numbers for each slot of the head pass between threads through `scratch`, which has SCRATCH parts of k numbers
a row. (`tl.gather` would squeeze a whole row into one warp.) Callers may keep a head in part 2.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._tiles import Tile, power_of_two, row_tile
from greedy_ops.kernels.math._field import INF, load_real, store_real
from greedy_ops.kernels.math._scores import decay, load_scores

SCRATCH = 4


class Cut(NamedTuple):
    """The boundary between each row's k largest scores and the rest."""

    threshold: Any  # the k-th largest score
    quota: Any  # how many scores equal to it belong to the head


def head_tile(length: int, k: int) -> Tile:
    """Returns `row_tile` with the head's width HEAD."""
    return with_pairs(row_tile(length) | {"HEAD": power_of_two(k)})


def new_scratch(like: Tensor, batch: int, k: int, *, backward: bool) -> Tensor:
    """Allocates `scratch`. A backward pass gets zeros: if its scores were rounded, it may skip slots."""
    return (like.new_zeros if backward else like.new_empty)(batch, SCRATCH * k)


def with_pairs(tile: Tile) -> Tile:
    """Adds CHUNK: the head's pairs are formed CHUNK x HEAD at a time, about one for each thread."""
    threads = 32 * tile["num_warps"] // tile["ROWS"]
    return tile | {"CHUNK": min(max(threads // tile["HEAD"], 1), tile["HEAD"])}


@triton.jit
def _reorder(bits):
    """Maps the bits of floats to integers that sort as the floats do, and back."""
    if bits.dtype == tl.int32:
        return bits ^ ((bits >> 31) & 0x7FFFFFFF)
    else:
        return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@triton.jit
def sort_key(score):
    """Returns integers that sort as the scores do, and count the floats between them."""
    return _reorder(score.to(tl.int32 if score.dtype == tl.float32 else tl.int64, bitcast=True))


@triton.jit
def middle_float(low, high, like):
    """Returns the mean of two sort keys, rounded up, and its float in the type of `like`."""
    middle = (low | high) - ((low ^ high) >> 1)  # this form cannot overflow
    return middle, _reorder(middle).to(like.dtype, bitcast=True)


@triton.jit
def _count(condition):
    return tl.sum(condition.to(tl.int32), 1, keep_dims=True)


@triton.jit
def _find_cut(scores, earlier, floor, k):
    """Returns the `Cut` of `scores` together with `earlier` (or None). At least k must be >= `floor`.

    It bisects the floats' bits, and stops as soon as exactly k scores lie above the probe.
    """
    ceiling = tl.max(scores, 1, keep_dims=True)
    if earlier is not None:
        ceiling = tl.maximum(ceiling, tl.max(earlier, 1, keep_dims=True))
    low, high = sort_key(floor), sort_key(ceiling)
    while tl.max((low < high).to(tl.int32)) > 0:
        middle, probe = middle_float(low, high, scores)
        count = _count(scores >= probe)
        if earlier is not None:
            count += _count(earlier >= probe)
        low = tl.where(count >= k, middle, low)
        high = tl.where(count > k, high, tl.where(count == k, middle, middle - 1))
    floor = _reorder(low).to(scores.dtype, bitcast=True)
    threshold = tl.min(tl.where(scores >= floor, scores, INF), 1, keep_dims=True)
    quota = k
    if earlier is not None:
        threshold = tl.minimum(threshold, tl.min(tl.where(earlier >= floor, earlier, INF), 1, keep_dims=True))
        quota = k - _count(earlier > threshold)
    return Cut(threshold, quota - _count(scores > threshold))


@triton.jit
def nothing_seen(cut):
    """Returns the counts `seen` for a row's first block, which are zero."""
    none = tl.full(cut.quota.shape, 0, tl.int32)
    return none, none


@triton.jit
def place(scores, cut, seen, k):
    """Returns which scores of a block are in the head, their slots there (else 0), and the next `seen`."""
    above, tied = scores > cut.threshold, scores == cut.threshold
    packed = above.to(tl.int32) + (tied.to(tl.int32) << 16)  # both counts in one scan
    running, whole = tl.cumsum(packed, 1), tl.sum(packed, 1, keep_dims=True)
    ties = seen[1] + (running >> 16)
    slot = seen[0] + (running & 0xFFFF) + tl.minimum(ties, cut.quota) - 1
    chosen = (above | (tied & (ties <= cut.quota))) & (slot < k)  # a caller's own tape could select over k
    return chosen, tl.where(chosen, slot, 0), (seen[0] + (whole & 0xFFFF), seen[1] + (whole >> 16))


@triton.jit
def load_head(head, row, live, slot, k):
    inside = live & (slot < k)
    return tl.where(inside, load_real(head, row, slot, inside), -INF)


@triton.jit
def tail_terms(scores, chosen, cut, rate):
    """Returns the tail's terms e, which are 0 in the head, and -log e."""
    return decay(tl.where(chosen, INF, cut.threshold - scores), rate)


@triton.jit
def _tail_sum(scores, chosen, cut, rate):
    return tl.sum(tail_terms(scores, chosen, cut, rate)[0], 1, keep_dims=True)


@triton.jit
def block_cut(scores, k, HEAD: tl.constexpr):
    """Returns the `Cut` of a row that fits in one block."""
    # The least of k maxima of disjoint groups is a close lower bound on the k-th largest score.
    maxima = tl.max(tl.reshape(scores, (scores.shape[0], scores.shape[1] // HEAD, HEAD)), 1)
    floor = tl.min(tl.where(tl.arange(0, HEAD)[None, :] < k, maxima, INF), 1, keep_dims=True)
    return _find_cut(scores, None, floor, k)


@triton.jit
def start_head(scores, head, row, live, rate, k, HEAD: tl.constexpr):
    """Packs the head of a row's first block, unless `head` is None. Returns its cut and the tail's sum T."""
    cut = block_cut(scores, k, HEAD)
    chosen, slot, _ = place(scores, cut, nothing_seen(cut), k)
    if head is not None:
        store_real(head, row, slot, scores, live & chosen)
        tl.debug_barrier()
    return cut, _tail_sum(scores, chosen, cut, rate)


@triton.jit
def extend_head(scores, old_cut, T, head, row, live, rate, k, HEAD: tl.constexpr):
    """Merges one more block into the head. Returns the cut, and T rescaled as in an online softmax."""
    earlier = load_head(head, row, live, tl.arange(0, HEAD)[None, :], k)
    cut = _find_cut(scores, earlier, old_cut.threshold, k)
    kept, new_slot, seen = place(earlier, cut, nothing_seen(cut), k)
    chosen, slot, _ = place(scores, cut, seen, k)
    tl.debug_barrier()
    store_real(head, row, new_slot, earlier, live & kept)
    store_real(head, row, slot, scores, live & chosen)
    tl.debug_barrier()
    T *= decay(cut.threshold - old_cut.threshold, rate)[0]
    return cut, T + _tail_sum(earlier, kept, cut, rate) + _tail_sum(scores, chosen, cut, rate)


@triton.jit
def recall_cut(head, row, live, k, HEAD: tl.constexpr):
    """Returns the cut of a head that a forward pass recorded."""
    slot = tl.arange(0, HEAD)[None, :]
    s = load_head(head, row, live, slot, k)
    threshold = tl.min(tl.where(slot < k, s, INF), 1, keep_dims=True)
    return Cut(threshold, _count((s == threshold) & (slot < k)))


@triton.jit
def pair_lanes(HEAD: tl.constexpr, CHUNK: tl.constexpr):
    """Pairs each of the first CHUNK slots with all HEAD slots, on one axis. Returns each pair's slots."""
    pair = tl.arange(0, CHUNK * HEAD)[None, :]
    return pair // HEAD, pair % HEAD


@triton.jit
def sum_by_slot(pairs, HEAD: tl.constexpr):
    """Sums values of `pair_lanes` over the first slot of each pair."""
    return tl.sum(tl.reshape(pairs, (pairs.shape[0], pairs.shape[1] // HEAD, HEAD)), 1)


@triton.jit
def _recall(scratch, row, live, part, slot, k):
    return load_real(scratch, row, part * k + slot, live & (slot < k))


@triton.jit
def _pair_terms(s_i, s, same, rate):
    """Returns K and -log K for some pairs of the head's scores. K is symmetric."""
    K, distance = decay(tl.abs(s_i - s), rate)
    return tl.where(same, 1.0, K), distance


@triton.jit
def _normalise(
    head, scratch, h_part: tl.constexpr, row, live, cut, T, rate, k, HEAD: tl.constexpr, CHUNK: tl.constexpr
):
    """For each row of softsort in the head, returns 1 / Z, a, -log a and the sum of K h, as (ROWS, HEAD).

    h is part `h_part` of `scratch`, or 0 for None.
    """
    offset, own = pair_lanes(HEAD, CHUNK)
    s = load_head(head, row, live, own, k)
    Z = tl.full(s.shape, 0, s.dtype)
    weighted = Z
    for first in range(0, k, CHUNK):
        i = first + offset
        K = _pair_terms(load_head(head, row, live, i, k), s, i == own, rate)[0]
        Z += K
        if h_part is not None:
            weighted = tl.fma(K, _recall(scratch, row, live, h_part, i, k), weighted)
    s = load_head(head, row, live, tl.arange(0, HEAD)[None, :], k)
    a, height = decay(tl.abs(s - cut.threshold), rate)
    inverse = tl.where(s > -INF, 1.0 / (sum_by_slot(Z, HEAD) + a * T), 0.0)
    return inverse, a, height, sum_by_slot(weighted, HEAD)


@triton.jit
def publish(scratch, row, live, offset, values, k):
    """Stores one value for each slot of the head, for any thread to load."""
    slot = tl.arange(0, values.shape[1])[None, :]
    store_real(scratch, row, offset + slot, values, live & (slot < k))
    tl.debug_barrier()


@triton.jit
def mask_by_slot(head, scratch, row, live, cut, T, rate, k, HEAD: tl.constexpr, CHUNK: tl.constexpr):
    """Returns the head's mask (ROWS, HEAD), and the factor c that turns the tail's terms into its mask."""
    inverse, a, _height, _weighted = _normalise(head, scratch, None, row, live, cut, T, rate, k, HEAD, CHUNK)
    publish(scratch, row, live, k, inverse, k)
    offset, own = pair_lanes(HEAD, CHUNK)
    s = load_head(head, row, live, own, k)
    q = tl.full(s.shape, 0, s.dtype)
    for first in range(0, k, CHUNK):
        i = first + offset
        K = _pair_terms(load_head(head, row, live, i, k), s, i == own, rate)[0]
        q = tl.fma(K, _recall(scratch, row, live, 1, i, k), q)
    return sum_by_slot(q, HEAD), tl.sum(a * inverse, 1, keep_dims=True)


@triton.jit
def head_mask(head, scratch, row, live, cut, T, rate, k, HEAD: tl.constexpr, CHUNK: tl.constexpr):
    """Writes the head's mask to `scratch`, and returns the tail's factor c."""
    q, c = mask_by_slot(head, scratch, row, live, cut, T, rate, k, HEAD, CHUNK)
    publish(scratch, row, live, 0, q, k)
    return c


@triton.jit
def block_mask(scores, scratch, row, live, cut, seen, c, rate, k):
    """Returns the mask in one block, and the next `seen`."""
    chosen, slot, seen = place(scores, cut, seen, k)
    q = load_real(scratch, row, slot, live & chosen)
    return tl.where(chosen, q, c * tail_terms(scores, chosen, cut, rate)[0]), seen


@triton.jit
def collect_gradient(scores, g, cut, seen, T, G, scratch, row, live, rate, k):
    """Stores the head's entries of the mask's gradient g in `scratch`, and adds the tail's to T and G."""
    chosen, slot, seen = place(scores, cut, seen, k)
    store_real(scratch, row, slot, g, live & chosen)
    e = tail_terms(scores, chosen, cut, rate)[0]
    return seen, T + tl.sum(e, 1, keep_dims=True), G + tl.sum(e * g, 1, keep_dims=True)


@triton.jit
def gradient_by_slot(head, scratch, row, live, cut, T, G, rate, k, HEAD: tl.constexpr, CHUNK: tl.constexpr):
    """Differentiates the head, given the mask's gradient h at its scores in part 0 of `scratch`.

    Returns their gradient ds, their mask, the tail's two factors, and the head's share of tau * d_tau.
    """
    inverse, a, height, weighted = _normalise(head, scratch, 0, row, live, cut, T, rate, k, HEAD, CHUNK)
    share = a * inverse
    mu = weighted * inverse + share * G
    d_tail = share * (G - mu * T)  # the gradient of a row's logits, summed over the tail
    publish(scratch, row, live, k, inverse, k)
    publish(scratch, row, live, 3 * k, mu, k)
    offset, own = pair_lanes(HEAD, CHUNK)
    s, h = load_head(head, row, live, own, k), _recall(scratch, row, live, 0, own, k)
    own_inverse, own_mu = _recall(scratch, row, live, 1, own, k), _recall(scratch, row, live, 3, own, k)
    q = tl.full(s.shape, 0, s.dtype)
    ds, d_tau = q, q
    for first in range(0, k, CHUNK):
        i = first + offset
        s_i = load_head(head, row, live, i, k)
        K, distance = _pair_terms(s_i, s, i == own, rate)
        P = K * _recall(scratch, row, live, 1, i, k)
        # A pair has two logits: that of this slot in row i, and that of slot i in this slot's row.
        d_logit = P * (h - _recall(scratch, row, live, 3, i, k))
        both = tl.fma(K * own_inverse, _recall(scratch, row, live, 0, i, k) - own_mu, d_logit)
        ds += tl.where(i == own, 0.0, tl.where((s < s_i) | ((s == s_i) & (own > i)), both, -both))
        d_tau = tl.fma(d_logit, distance, d_tau)
        q += P
    factors = tl.sum(share, 1, keep_dims=True), tl.sum(share * mu, 1, keep_dims=True)
    d_tau = tl.sum(d_tau, 1, keep_dims=True) + tl.sum(d_tail * height, 1, keep_dims=True)
    return sum_by_slot(ds, HEAD) - d_tail, sum_by_slot(q, HEAD), factors, d_tau


@triton.jit
def head_gradient(head, scratch, row, live, cut, T, G, rate, k, HEAD: tl.constexpr, CHUNK: tl.constexpr):
    """Writes the head's gradient and mask to `scratch`. Returns the tail's factors and tau * d_tau so far."""
    tl.debug_barrier()
    ds, q, factors, d_tau = gradient_by_slot(head, scratch, row, live, cut, T, G, rate, k, HEAD, CHUNK)
    tl.debug_barrier()
    publish(scratch, row, live, 0, ds, k)
    publish(scratch, row, live, k, q, k)
    return factors, d_tau


@triton.jit
def block_gradient(scores, g, scratch, row, live, cut, seen, factors, d_tau, rate, k):
    """Returns the mask and the scores' gradient in one block, and the next `seen` and `d_tau`."""
    c, c_mu = factors
    chosen, slot, seen = place(scores, cut, seen, k)
    e, distance = tail_terms(scores, chosen, cut, rate)
    dv = e * (c * g - c_mu)
    mask = tl.where(chosen, load_real(scratch, row, k + slot, live & chosen), c * e)
    d_scores = tl.where(chosen, load_real(scratch, row, slot, live & chosen), dv) * rate
    return mask, d_scores, seen, d_tau + tl.sum(dv * distance, 1, keep_dims=True)


@triton.jit
def scan_scores(
    scores, head, row, live, rate, N, k, BLOCK: tl.constexpr, HEAD: tl.constexpr, LONG: tl.constexpr
):
    """Finds the head of stored scores. Returns their first block, the cut, T, and which rows are sound."""
    lane = tl.arange(0, BLOCK)[None, :]
    first, sound = load_scores(scores, row, live, lane, N)
    cut, T = start_head(first, head, row, live, rate, k, HEAD)
    if LONG:
        for start in range(BLOCK, N, BLOCK):
            block, proper = load_scores(scores, row, live, start + lane, N)
            cut, T = extend_head(block, cut, T, head, row, live, rate, k, HEAD)
            sound &= proper
    return first, cut, T, sound
