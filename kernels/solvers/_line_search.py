"""The normalised step, length = damping |p|^2 / |A p|^2, on blocks (ROWS, BLOCK) in registers."""

import triton
import triton.language as tl

from greedy_ops.kernels.math._field import INF, dot, magnitude, minus, reciprocal, scaled


@triton.jit
def inner(a, b):
    """Re <a, b> of each row."""
    return tl.sum(dot(a, b), 1, keep_dims=True)


@triton.jit
def inverse_unless_negligible(value):
    """1 / value, or 0 below tiny / eps."""
    if value.dtype == tl.float32:
        return tl.where(value < 2.0**-103, 0.0, 1.0 / value)
    else:
        return tl.where(value < 2.0**-970, 0.0, 1.0 / value)


@triton.jit
def peak_of(p):
    """Returns the largest finite magnitude in p, by which p is divided to keep its squares in range."""
    size = magnitude(p)
    return tl.max(tl.where(size < INF, size, 0.0), 1, keep_dims=True)


@triton.jit
def distance_of(move, length):
    """Returns |move|^2 / length, which has the units of |y|^2. |move|^2 itself could be out of range."""
    return inner(scaled(move, reciprocal(length)), move)


@triton.jit
def safeguarded(curvature, slope, distance, length, damping, layer):
    """Returns whether a move d overshoots, and the next damping.

    `curvature` is |A d|^2, `slope` is <gradient, d> and `distance` is |d|^2 / length. The first move is
    always accepted, since x0 need not be sparse, and so is one of length 0.
    """
    rejected = (curvature > 2 * slope) & (curvature > distance) & (tl.where(layer > 0, length, 0.0) > 0)
    return rejected, tl.where(rejected, damping * 0.5, 1.0)


@triton.jit
def judge_move(x, next_x, r, next_r, gradient, length, damping, layer):
    """Applies `safeguarded` to the move from x to `next_x`, whose residuals are r and `next_r`."""
    move, image = minus(next_x, x), minus(r, next_r)
    distance = distance_of(move, length)
    return safeguarded(inner(image, image), inner(gradient, move), distance, length, damping, layer)


@triton.jit
def length_backward(d_length, damping, power, curvature):
    """Returns the ratio of `power` = |p|^2 to `curvature` = |A p|^2, and twice the gradient of `power`."""
    inverse = inverse_unless_negligible(curvature)
    return power * inverse, 2 * d_length * damping * inverse


@triton.jit
def image_backward(image, ratio, factor):
    """Returns the gradient of A p. The product of `ratio` and `factor` could be out of range."""
    return scaled(scaled(image, ratio), -factor)


@triton.jit
def direction_backward(p, returned, ratio, factor, mask, gradient):
    """Returns the gradients of the mask and of A^H r, through p = scale * mask * A^H r.

    `returned` is A^H A p. `ratio` and `factor` come from `length_backward`, with `factor` times the scale.
    """
    d_product = scaled(minus(p, scaled(returned, ratio)), factor)
    return dot(gradient, d_product), scaled(d_product, mask)
