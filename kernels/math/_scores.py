"""Scores and temperatures inside kernels."""

import triton
import triton.language as tl

from greedy_ops.kernels.math._field import INF, load_real, magnitude, only, scaled, store_real


@triton.jit
def load_rate(tau_ptr, tau_stride, row, live):
    """Returns the rate 1 / tau, which is 0 for the hard operator, and whether tau is valid."""
    tau = tl.load(tau_ptr + row * tau_stride, live, other=0)
    rate = tl.minimum(1.0 / tau, 3e38 if tau.dtype == tl.float32 else 1e308)
    return tl.where(tau > 0, rate, 0.0), (tau >= 0) & (tau < INF)


@triton.jit
def within_reach(distance):
    """Whether exp(-distance) is safely above underflow."""
    return distance <= (64.0 if distance.dtype == tl.float32 else 600.0)


@triton.jit
def falloff(distance):
    """exp(-distance) for a distance `within_reach`. It skips the underflow handling of float32's `tl.exp`."""
    if distance.dtype == tl.float32:
        return tl.exp2(distance * -1.4426950408889634)
    else:
        return tl.exp(-distance)


@triton.jit
def decay(gap, rate):
    """exp(-gap / tau) and gap / tau for gaps >= 0. Both are 0 near underflow, if hard, or if gap is NaN."""
    distance = gap * tl.where(rate > 0, rate, float("nan"))
    near = within_reach(distance)
    return tl.where(near, falloff(distance), 0.0), tl.where(near, distance, 0.0)


@triton.jit
def clean(scores, inside):
    """Returns the scores with -inf in place of padding, NaN and +inf, and which rows had no NaN or +inf."""
    proper = scores < INF
    flaws = tl.max((inside & ~proper).to(tl.int32), 1, keep_dims=True)
    return tl.where(inside & proper, scores, -INF), flaws == 0


@triton.jit
def load_scores(scores, row, live, column, N):
    inside = live & (column < N)
    return clean(load_real(scores, row, column, inside), inside)


@triton.jit
def weighted_magnitude(a, weights, row, column, inside):
    """|weights * a|: the solvers' scores."""
    scores = magnitude(a)
    if weights is not None:
        scores *= tl.abs(load_real(weights, row, column, inside))
    return scores


@triton.jit
def weighted_magnitude_backward(d_scores, a, weights, d_weights, row, column, inside):
    """Returns the gradient of `a`, and adds that of the weights to `d_weights`. |0| has the slope 0."""
    size = magnitude(a)
    if weights is not None:
        weight = load_real(weights, row, column, inside)
        if d_weights is not None:
            slope = tl.where(weight > 0, size, tl.where(weight < 0, -size, 0.0))
            summed = load_real(d_weights, row, column, inside) + d_scores * slope
            tl.debug_barrier()
            store_real(d_weights, row, column, summed, inside)
        d_scores *= tl.abs(weight)
    if len(a) == 2:
        return only(size > 0, scaled((a[0] / size, a[1] / size), d_scores))
    else:
        return (tl.where(a[0] > 0, d_scores, tl.where(a[0] < 0, -d_scores, 0.0)),)


@triton.jit
def running_argmax(best, index, scores, column, axis: tl.constexpr):
    """Returns the largest score so far and its lowest index, after one more block, which has no NaN."""
    top = tl.max(scores, axis, keep_dims=True)
    first = tl.min(tl.where(scores == top, column, 0x7FFFFFFF), axis, keep_dims=True)
    return tl.maximum(best, top), tl.where(top > best, first.to(tl.int32), index)
