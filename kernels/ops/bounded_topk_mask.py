"""The bounded top-k mask: one launch each way, for any row length and any k.

The letters are those of docs/masks.md, and `rate` is 1 / tau.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Layouts, Needs, Outputs, Sizes
from greedy_ops.kernels._launch import kernel, launch, shared
from greedy_ops.kernels._tiles import row_tile, warps_for
from greedy_ops.kernels.math._field import INF, load_real, poison, program_rows, real_zeros, store_real
from greedy_ops.kernels.math._quantile import Source, block_at, find_cut, split_at, survey
from greedy_ops.kernels.math._scores import falloff, load_rate, within_reach


class Threshold(NamedTuple):
    """Where the threshold b lies in a row. A mask without a gradient has infinite ends, and r = 0 or NaN."""

    upper: Any  # the least score above b
    lower: Any  # the largest score below b
    x: Any  # (upper - b) / tau
    y: Any  # (b - lower) / tau
    upper_share: Any  # turns e into the density w above b
    lower_share: Any  # and below b
    r: Any  # the sum of the densities


FIELDS = tl.constexpr(len(Threshold._fields))  # the numbers in a row of the tape


@triton.jit
def _row_sum(values):
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def _decay(s, upper, lower, rate):
    """Returns e = exp(-distance / tau), for each score's distance from `upper` or `lower`, on its side."""
    distance = tl.where(s >= upper, s - upper, lower - s) * rate
    return tl.where(within_reach(distance), falloff(distance), 0.0)


@triton.jit
def _solve_split(upper, lower, d, U, V, rate):
    """Solves for the threshold b in closed form, assuming that the same scores stay above it."""
    upper_leads = (d > 0) | ((d == 0) & (U > 0))
    two_sided = ((U > 0) & (V > 0)).to(U.dtype)
    U, V = tl.maximum(U, 1.0), tl.maximum(V, 1.0)
    gap = (upper - lower) * rate
    q = tl.sqrt(U * V) * tl.exp(-0.5 * gap)
    r = tl.where(d == 0, q, tl.maximum(tl.sqrt(d * d + q * q), tl.abs(d)))
    greater = r + tl.abs(d)
    tilt = tl.log(tl.where(upper_leads, U, V) / tl.where(d == 0, tl.where(upper_leads, V, U), greater))
    near = tl.where(d == 0, 0.5 * (gap + tilt), tilt)
    far = tl.where(d == 0, 0.5 * (gap - tilt), gap - tilt)
    ratio = tl.where(d == 0, two_sided, (q / greater) * (q / greater))
    upper_share = tl.where(upper_leads, 1.0, ratio) / ((1 + ratio) * U)
    lower_share = tl.where(upper_leads, ratio, 1.0) / ((1 + ratio) * V)
    x, y = tl.where(upper_leads, near, far), tl.where(upper_leads, far, near)
    return Threshold(upper, lower, x, y, upper_share, lower_share, r)


@triton.jit
def _solve(source, block, origin, k, rate, moving, LONG: tl.constexpr):
    """Returns the threshold of the `moving` rows, from the guess `origin`, and e unless the rows are LONG.

    No step passes the root, so the scores cross in one direction until none does.
    """
    rounding: tl.constexpr = -4.8e-7 if k.dtype == tl.float32 else -8.9e-16
    zero, whole = tl.full(k.shape, 0, k.dtype), tl.floor(k)
    shift, direction = zero, tl.full(k.shape, 0, tl.int32)
    threshold, e = Threshold(zero, zero, zero, zero, zero, zero, zero), tl.full(block.shape, 0, k.dtype)
    while tl.max(moving.to(tl.int32)) > 0:
        n, upper, lower = split_at(source, block, origin, rate, shift, LONG)
        U, V = zero, zero
        for start in range(0, source.N if LONG else 1, block.shape[1]):
            s = block_at(source, block, start, LONG)
            e = _decay(s, upper, lower, rate)
            above = tl.where(s >= upper, e, 0.0)
            U, V = U + _row_sum(above), V + _row_sum(e - above)
        threshold = _solve_split(upper, lower, (n - whole.to(tl.int32)).to(k.dtype) - (k - whole), U, V, rate)
        step = tl.where(threshold.x < rounding, 1, tl.where(threshold.y < rounding, -1, 0))
        moving &= (step != 0) & (step != -direction)
        origin = tl.where(moving, tl.where(step > 0, upper, lower), origin)
        shift = tl.where(moving, tl.where(step > 0, -threshold.x, threshold.y), shift)
        direction = step
    return threshold, e


@triton.jit
def _log_below(s, threshold, rate):
    """Returns the mask's logarithm for the scores below b."""
    lower, y = threshold.lower, threshold.y
    return (s - lower) * rate - (tl.maximum(y, 0.0) + tl.log(tl.full(y.shape, 2, y.dtype)))


@triton.jit
def _soft_values(s, e, threshold, rate, tile):
    upper, _lower, _x, _y, upper_share, lower_share, r = threshold
    ends = tl.where(s >= upper, tl.minimum(upper_share * r, 0.5), tl.minimum(lower_share * r, 0.5))
    f = e * ends
    if tile.LOG:
        rounded = 1 - f  # Kahan's log1p: the quotient makes up for this rounding
        above = tl.where(rounded == 1, -f, tl.log(rounded) * (f / (1 - rounded)))
        below = tl.maximum(_log_below(s, threshold, rate), tl.full(r.shape, tile.LOWEST, r.dtype))
        return tl.where(s >= upper, above, tl.where(s > -INF, below, s))
    else:
        return tl.where(s >= upper, 1 - f, f)


@triton.jit
def _round_to_even(k):
    whole = tl.floor(k)
    m = whole.to(tl.int32)
    return m + ((k - whole > 0.5) | ((k - whole == 0.5) & (m % 2 == 1))).to(tl.int32)


@kernel
def bounded_forward(scores, k_ptr, k_stride, tau_ptr, tau_stride, mask, thresholds, n_rows, N, tile):
    """Writes the mask, and each row's `Threshold` to `thresholds` unless that is None."""
    row, live = program_rows(n_rows, tile.ROWS)
    source = Source(scores, row, live, N)
    rate, valid = load_rate(tau_ptr, tau_stride, row, live)
    k = tl.load(k_ptr + row * k_stride, live, other=0)
    block, sound, extent = survey(source, tile.BLOCK, tile.LONG)
    sound &= valid & (k >= 0) & (k <= N)
    k = tl.where(sound, k, 0.0)
    n_finite = extent[0]
    smooth = sound & (rate > 0) & (n_finite > 0) & (tl.ceil(k).to(tl.int32) <= n_finite)
    if tile.LOG:
        smooth &= k > 0
    soft = smooth & (not tile.HARD)
    cut, quota = find_cut(source, block, extent, _round_to_even(k), tl.where(soft, 1 / rate, 0.0), tile.LONG)
    factor = poison(sound, k)
    if thresholds is not None or not tile.HARD:
        threshold, e = _solve(source, block, cut, k, rate, smooth, tile.LONG)
    if thresholds is not None:
        for field in tl.static_range(FIELDS):
            flat = INF if field == 0 else -INF if field == 1 else 0 * factor
            store_real(thresholds, row, field, tl.where(smooth, threshold[field], flat), live)
    lane = tl.arange(0, tile.BLOCK)[None, :]
    if not tile.HARD:
        for start in range(0, N if tile.LONG else 1, tile.BLOCK):
            s = block_at(source, block, start, tile.LONG)
            if tile.LONG:
                e = _decay(s, threshold.upper, threshold.lower, rate)
            values = _soft_values(s, e, threshold, rate, tile)
            store_real(mask, row, start + lane, values, soft & (start + lane < N))
    if tl.max((live & ~soft).to(tl.int32)) > 0:
        for start in range(0, N if tile.LONG else 1, tile.BLOCK):
            s = block_at(source, block, start, tile.LONG)
            tied = (s == cut).to(tl.int32)
            taken = (s > cut) | ((s == cut) & (tl.cumsum(tied, 1) <= quota))
            quota -= _row_sum(tied)
            exact = tl.where(taken, 0.0, -INF) if tile.LOG else tl.where(taken, 1.0, 0.0)
            store_real(mask, row, start + lane, exact * factor, live & ~soft & (start + lane < N))


@triton.jit
def _load_terms(source, grad, column, threshold, rate, tile):
    """Returns the scores, their density w, and the gradient's two parts: scaled by w, and direct."""
    scores, row, live, N = source
    upper, lower, _x, _y, upper_share, lower_share, r = threshold
    inside = live & (column < N)
    s = tl.where(inside, load_real(scores, row, column, inside), -INF)
    g = load_real(grad, row, column, inside)
    w = _decay(s, upper, lower, rate) * tl.where(s >= upper, upper_share, lower_share)
    w = tl.where(w > 0, w, 0.0)
    if tile.LOG:  # the slope is f / (1 - f) above b, and 1 below
        if scores[0].dtype.element_ty != s.dtype:  # but 0 where a half type could not hold the logarithm
            g = tl.where((s <= lower) & (_log_below(s, threshold, rate) < tile.LOWEST), 0.0, g)
        return s, w, tl.where(s >= upper, g / (1 - w * r), 0.0), tl.where((s <= lower) & (s > -INF), g, 0.0)
    else:
        return s, w, tl.where(w > 0, g, 0.0), g


@kernel
def bounded_backward(
    scores, tau_ptr, tau_stride, thresholds, grad, d_scores, d_k_ptr, d_tau_ptr, n_rows, N, tile
):
    """Writes the gradients of the scores, and of k and tau unless their pointers are None."""
    row, live = program_rows(n_rows, tile.ROWS)
    source, lane = Source(scores, row, live, N), tl.arange(0, tile.BLOCK)[None, :]
    rate, _valid = load_rate(tau_ptr, tau_stride, row, live)
    upper, lower = load_real(thresholds, row, 0, live), load_real(thresholds, row, 1, live)
    x, y = load_real(thresholds, row, 2, live), load_real(thresholds, row, 3, live)
    upper_share, lower_share = load_real(thresholds, row, 4, live), load_real(thresholds, row, 5, live)
    r = load_real(thresholds, row, 6, live)
    threshold = Threshold(upper, lower, x, y, upper_share, lower_share, r)
    s, w, g, direct = _load_terms(source, grad, lane, threshold, rate, tile)
    mean, total = _row_sum(w * g), _row_sum(direct)
    if tile.LONG:
        for start in range(tile.BLOCK, N, tile.BLOCK):
            s, w, g, direct = _load_terms(source, grad, start + lane, threshold, rate, tile)
            mean, total = mean + _row_sum(w * g), total + _row_sum(direct)
    d_tau = real_zeros(row, thresholds)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        if tile.LONG:
            s, w, g, direct = _load_terms(source, grad, start + lane, threshold, rate, tile)
        ds = w * (g - mean) * r
        if tile.LOG:
            ds += direct - w * total
        ds *= rate
        store_real(d_scores, row, start + lane, ds, live & (start + lane < N))
        if d_tau_ptr is not None:
            z = (s - tl.where(x < y, upper, lower)) * rate  # ds sums to 0, so any origin near b will do
            d_tau -= _row_sum(tl.where(ds != 0, z * ds, 0.0))
    if d_tau_ptr is not None:
        tl.store(d_tau_ptr + row, d_tau, live)
    if d_k_ptr is not None:
        if tile.LOG:
            least = tl.exp(tl.full(r.shape, -64 if r.dtype == tl.float32 else -600, r.dtype))
            mean += total / tl.maximum(r, least)
        tl.store(d_k_ptr + row, mean + 0 * r, live)


def _launch_pass(function: Any, call: Call, **own: Tensor | None) -> None:
    """Launches either kernel, with the arguments that both take and its own."""
    (batch, n), lowest = call.scores.shape, torch.finfo(call.scores.dtype).min
    hard = call.hard and function is bounded_forward  # one backward binary serves both
    tile = row_tile(n) | {"HARD": hard, "LOG": call.log, "LOWEST": lowest}
    if not tile["LONG"]:  # Every warp repeats a row's scalar work, so a row gets few warps.
        per_warp, registers = (4096, 80) if function is bounded_forward else (2048, 64)
        tile["num_warps"] = warps_for(tile["BLOCK"] * call.tau.itemsize, per_warp)
        tile["max_registers"] = 128 if call.log else registers
    launch(function, batch, tile, scores=call.scores, tau_ptr=shared(call.tau, batch), N=n, **own)


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    """Each row's threshold."""
    return [((sizes["B"], FIELDS.value), dtype)]


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    k = shared(call.k, call.scores.shape[0])
    _launch_pass(bounded_forward, call, k_ptr=k, mask=out.mask, thresholds=tape[0] if tape else None)


def backward(call: Call, *, grad: Tensor, result: None, tape: Buffers, needs: Needs) -> Gradients:
    d_scores = torch.empty_like(call.scores)
    d_k, d_tau = (call.tau.new_empty(grad.shape[0]) if need else None for need in (needs.k, needs.tau))
    gradients = {"d_scores": d_scores, "d_k_ptr": d_k, "d_tau_ptr": d_tau}
    _launch_pass(bounded_backward, call, thresholds=tape[0], grad=grad, **gradients)
    return [d_scores, d_k, d_tau]
