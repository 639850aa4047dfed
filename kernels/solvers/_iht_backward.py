"""The kernels of one layer of Soft-IHT, in reverse. They rebuild u and its mask from the history."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._launch import kernel
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math import _head
from greedy_ops.kernels.math._scores import load_rate, weighted_magnitude_backward
from greedy_ops.kernels.solvers._iht_forward import take_step
from greedy_ops.kernels.solvers._line_search import direction_backward, image_backward, inner, length_backward


class Carried(NamedTuple):
    """The gradients (B, N) that the reverse loop carries from step to step."""

    x: Tensor
    mask: Tensor | None  # only the line search reads a layer's mask again
    gradient: Tensor


@triton.jit
def _incoming(u, d, grad, row, column, inside):
    """Returns the total gradients of a layer's iterate and mask. `grad` is that of a returned iterate."""
    d_iterate = field.load(d.x, row, column, inside)
    if grad is not None:
        d_iterate = field.plus(d_iterate, field.load(grad, row, column, inside))
    d_mask = field.dot(u, d_iterate)
    if d.mask is not None:
        d_mask += field.load_real(d.mask, row, column, inside)
    return d_iterate, d_mask


@kernel
def write_mask_gradient(
    move, length_ptr, length_stride, d, grad, d_mask, n_rows, ROWS: tl.constexpr, BLOCK: tl.constexpr
):
    """Writes the total gradient of a layer's mask, for a k so large that the mask was made by sorting."""
    row, live = field.program_rows(n_rows, ROWS)
    length = tl.load(length_ptr + row * length_stride, live, other=0)
    for start in range(0, move.N, BLOCK):
        column = start + tl.arange(0, BLOCK)[None, :]
        u, inside = take_step(move, length, row, live, column)[0], live & (column < move.N)
        field.store_real(d_mask, row, column, _incoming(u, d, grad, row, column, inside)[1], inside)


@kernel
def threshold_backward(
    move,
    length_ptr,
    length_stride,
    tau_ptr,
    tau_stride,
    next_damping_ptr,
    next_damping_stride,
    selection,
    sorted_d_scores,
    grad,
    d,
    d_weights,
    d_length_ptr,
    d_tau_ptr,
    n_rows,
    k,
    tile,
):
    """Turns `d` from the gradients of the state after a move into those of the state before it.

    A next damping below 1 marks a rejected move. The gradients of x and the mask then stay unchanged.
    """
    row, live = field.program_rows(n_rows, tile.ROWS)
    lane, head, scratch, N = tl.arange(0, tile.BLOCK)[None, :], selection.head, selection.scratch, move.N
    length = tl.load(length_ptr + row * length_stride, live, other=0)
    moved = live
    if next_damping_ptr is not None:
        moved = tl.load(next_damping_ptr + row * next_damping_stride, live, other=0) == 1
    u, scores, sound = take_step(move, length, row, live, lane)
    d_iterate, d_mask = _incoming(u, d, grad, row, lane, live & (lane < N))
    if selection.sorted_mask is None:
        rate, valid = load_rate(tau_ptr, tau_stride, row, live)
        sound &= valid
        cut, zero = _head.recall_cut(head, row, live, k, tile.HEAD), field.real_zeros(row, head)
        seen = _head.nothing_seen(cut)
        sums = _head.collect_gradient(scores, d_mask, cut, seen, zero, zero, scratch, row, live, rate, k)
        if tile.LONG:
            for start in range(tile.BLOCK, N, tile.BLOCK):
                u, scores, proper = take_step(move, length, row, live, start + lane)
                d_mask = _incoming(u, d, grad, row, start + lane, live & (start + lane < N))[1]
                sums = _head.collect_gradient(scores, d_mask, cut, *sums, scratch, row, live, rate, k)
                sound &= proper
        _seen, tail_sum, tail_gradient = sums
        factors, d_tau = _head.head_gradient(
            head, scratch, row, live, cut, tail_sum, tail_gradient, rate, k, tile.HEAD, tile.CHUNK
        )
    d_length = field.real_zeros(row, move.x)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        column = start + lane
        inside = live & (column < N)
        if tile.LONG:
            u, scores, _sound = take_step(move, length, row, live, column)
            d_iterate, d_mask = _incoming(u, d, grad, row, column, inside)
        if selection.sorted_mask is None:
            mask, d_scores, seen, d_tau = _head.block_gradient(
                scores, d_mask, scratch, row, live, cut, seen, factors, d_tau, rate, k
            )
            mask *= field.poison(sound, length)
        else:
            mask = field.load_real(selection.sorted_mask, row, column, inside)
            d_scores = field.load_real(sorted_d_scores, row, column, inside)
        d_u = weighted_magnitude_backward(d_scores, u, move.weights, d_weights, row, column, inside & moved)
        d_u = field.only(moved, field.plus(d_u, field.scaled(d_iterate, mask)))
        d_length += inner(field.load(move.gradient, row, column, inside), d_u)
        tl.debug_barrier()
        field.store(d.x, row, column, field.either(moved, d_u, d_iterate), inside)
        field.store(d.gradient, row, column, field.scaled(d_u, length), inside)
        if d.mask is not None:
            field.store_real(d.mask, row, column, 0.0, inside & moved)
    tl.store(d_length_ptr + row, d_length, live)
    if selection.sorted_mask is None:
        tl.store(d_tau_ptr + row, tl.where(moved, d_tau * rate * field.poison(sound, length), 0.0), live)


@kernel
def search_backward(
    search,
    image,
    returned,
    damping_ptr,
    damping_stride,
    d_length_ptr,
    d,
    d_image,
    n_rows,
    m,
    N,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Adds the gradient of length = damping |p|^2 / |A p|^2 to `d`, and writes that of A p to `d_image`.

    `image` is A p, and `returned` is A^H A p.
    """
    mask, gradient, direction = search.mask, search.gradient, search.direction
    row, live = field.program_rows(n_rows, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    power = field.squared_norm(direction, row, live, lane, N)
    curvature = field.squared_norm(image, row, live, lane, m)
    damping = tl.load(damping_ptr + row * damping_stride, live, other=0)
    ratio, factor = length_backward(tl.load(d_length_ptr + row, live, other=0), damping, power, curvature)
    for start in range(0, m, BLOCK):
        inside = live & (start + lane < m)
        Ap = field.load(image, row, start + lane, inside)
        field.store(d_image, row, start + lane, image_backward(Ap, ratio, factor), inside)
    factor *= tl.load(search.scale_ptr + row, live, other=0)
    for start in range(0, N, BLOCK):
        column = start + lane
        inside = live & (column < N)
        p, q = field.load(direction, row, column, inside), field.load_real(mask, row, column, inside)
        normal, g = field.load(returned, row, column, inside), field.load(gradient, row, column, inside)
        to_mask, to_gradient = direction_backward(p, normal, ratio, factor, q, g)
        new_d_mask = field.load_real(d.mask, row, column, inside) + to_mask
        new_d_gradient = field.plus(field.load(d.gradient, row, column, inside), to_gradient)
        tl.debug_barrier()
        field.store_real(d.mask, row, column, new_d_mask, inside)
        field.store(d.gradient, row, column, new_d_gradient, inside)
