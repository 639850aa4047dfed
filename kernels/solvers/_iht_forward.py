"""The kernels of one layer of IHT and Soft-IHT. A fixed step needs only `threshold`."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._launch import kernel
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._head import block_mask, extend_head, head_mask, nothing_seen, place, start_head
from greedy_ops.kernels.math._scores import clean, load_rate, weighted_magnitude
from greedy_ops.kernels.solvers import _line_search as line_search
from greedy_ops.kernels.solvers._line_search import inner


class Move(NamedTuple):
    """The inputs of a layer's gradient step u = x + length * gradient, and of its scores |weights * u|."""

    x: Tensor
    gradient: Tensor
    weights: Tensor | None
    image: Tensor | None  # A p, if the length is the given step divided by |A p|^2
    m: int
    N: int


class State(NamedTuple):
    """The solver's state before or after a layer."""

    x: Tensor
    mask: Tensor | None
    residual: Tensor


class Selection(NamedTuple):
    """The buffers for a layer's top-k mask. `math/_head.py` describes `head` and `scratch`."""

    head: Tensor | None
    scratch: Tensor | None
    sorted_mask: Tensor | None  # the mask itself, if its head is too large for a program


class Search(NamedTuple):
    """A layer's line search, along the direction p = scale * mask * gradient, whose largest entry is 1."""

    mask: Tensor
    gradient: Tensor
    direction: Tensor
    scale_ptr: Tensor


class Stop(NamedTuple):
    """A signal stops once its residual is within `tol`. Until then each layer adds to its `iterations`."""

    tol: Tensor
    iterations: Tensor


@triton.jit
def _step_length(move, step_ptr, step_stride, row, live, lane):
    length = tl.load(step_ptr + row * step_stride, live, other=0)
    if move.image is not None:
        length *= line_search.inverse_unless_negligible(
            field.squared_norm(move.image, row, live, lane, move.m)
        )
    return length


@triton.jit
def take_step(move, length, row, live, column):
    """Returns one block of u, its cleaned scores, and which rows were finite in it."""
    inside = live & (column < move.N)
    x, gradient = field.load(move.x, row, column, inside), field.load(move.gradient, row, column, inside)
    u = field.plus_scaled(x, gradient, length)
    scores, sound = clean(weighted_magnitude(u, move.weights, row, column, inside), inside)
    return u, scores, sound


@triton.jit
def _find_head(scores, sound, move, length, head, row, live, rate, k, tile):
    """From the first block of `take_step`, returns the row's cut and tail sum, and whether it is sound."""
    cut, tail_sum = start_head(scores, head, row, live, rate, k, tile.HEAD)
    if tile.LONG:
        for start in range(tile.BLOCK, move.N, tile.BLOCK):
            _u, block, proper = take_step(move, length, row, live, start + tl.arange(0, tile.BLOCK)[None, :])
            cut, tail_sum = extend_head(block, cut, tail_sum, head, row, live, rate, k, tile.HEAD)
            sound &= proper
    return cut, tail_sum, sound


@triton.jit
def _still_running(residual, stop, row, live, lane, m, layer):
    """Returns which signals have not met the tolerance, and adds to their count of iterations."""
    running = live & (field.load_real(stop.iterations, row, 0, live) == layer)
    tol = field.load_real(stop.tol, row, 0, live)
    running &= ~(field.root(field.squared_norm(residual, row, running, lane, m)) <= tol)
    tl.debug_barrier()
    field.store_real(stop.iterations, row, 0, layer + 1, running)
    return running


@kernel
def threshold(
    move,
    step_ptr,
    step_stride,
    tau_ptr,
    tau_stride,
    selection,
    y,
    residual,
    stop,
    length_ptr,
    length_stride,
    after,
    n_rows,
    k,
    layer,
    keep_mask,
    tile,
):
    """Writes the state `after` a move, in which x = mask * u for the top-k mask of |weights * u|.

    The mask is soft with `tau_ptr` and hard without, and is stored only if `keep_mask`. The new residual is
    set to y, for torch to subtract A x in place. A signal whose `residual` meets `stop` stays as it is.
    """
    row, live = field.program_rows(n_rows, tile.ROWS)
    lane, head, scratch, N = tl.arange(0, tile.BLOCK)[None, :], selection.head, selection.scratch, move.N
    running = live
    if stop is not None:
        running = _still_running(residual, stop, row, live, lane, move.m, layer)
    length = _step_length(move, step_ptr, step_stride, row, running, lane)
    if length_ptr is not None:
        tl.store(length_ptr + row * length_stride, length, live)
    u, scores, sound = take_step(move, length, row, running, lane)
    if selection.sorted_mask is None:
        rate = field.real_zeros(row, y)
        if tau_ptr is not None:
            rate, valid = load_rate(tau_ptr, tau_stride, row, live)
            sound &= valid
        cut, tail_sum, sound = _find_head(scores, sound, move, length, head, row, running, rate, k, tile)
        if tau_ptr is not None:
            tail_factor = head_mask(
                head, scratch, row, running, cut, tail_sum, rate, k, tile.HEAD, tile.CHUNK
            )
        seen = nothing_seen(cut)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        column = start + lane
        inside = live & (column < N)
        if tile.LONG:
            u, scores, _sound = take_step(move, length, row, running, column)
        if selection.sorted_mask is not None:
            mask = field.load_real(selection.sorted_mask, row, column, inside)
        elif tau_ptr is not None:
            mask, seen = block_mask(scores, scratch, row, running, cut, seen, tail_factor, rate, k)
            mask *= field.poison(sound, length)
        else:
            chosen, _slot, seen = place(scores, cut, seen, k)
            mask = chosen.to(length.dtype) * field.poison(sound, length)
        iterate = field.scaled(u, mask)
        if stop is not None:
            iterate = field.either(running, iterate, field.load(move.x, row, column, inside & ~running))
        field.store(after.x, row, column, iterate, inside)
        if after.mask is not None:
            kept = tl.where(running, keep_mask, 0) > 0
            field.store_real(after.mask, row, column, mask, kept & (column < N))
    field.copy(y, after.residual, row, live, lane, move.m)


@kernel
def write_scores(move, step_ptr, step_stride, scores, n_rows, ROWS: tl.constexpr, BLOCK: tl.constexpr):
    """Writes |weights * u|, for a mask that is made by sorting."""
    row, live = field.program_rows(n_rows, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    length = _step_length(move, step_ptr, step_stride, row, live, lane)
    for start in range(0, move.N, BLOCK):
        column = start + lane
        u, inside = take_step(move, length, row, live, column)[0], live & (column < move.N)
        block = weighted_magnitude(u, move.weights, row, column, inside)
        field.store_real(scores, row, column, block, inside)


@triton.jit
def _masked_gradient(search, row, live, column, N):
    inside = live & (column < N)
    mask = field.load_real(search.mask, row, column, inside)
    return field.scaled(field.load(search.gradient, row, column, inside), mask)


@kernel
def search_direction(search, damping_ptr, damping_stride, step_ptr, n_rows, N, tile):
    """Writes the search's direction p and scale, and damping * |p|^2 to `step_ptr`."""
    row, live = field.program_rows(n_rows, tile.ROWS)
    lane = tl.arange(0, tile.BLOCK)[None, :]
    peak = field.real_zeros(row, search.mask)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        peak = tl.maximum(peak, line_search.peak_of(_masked_gradient(search, row, live, start + lane, N)))
    scale, power = line_search.inverse_unless_negligible(peak), field.real_zeros(row, search.mask)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        p = field.scaled(_masked_gradient(search, row, live, start + lane, N), scale)
        power += inner(p, p)
        field.store(search.direction, row, start + lane, p, live & (start + lane < N))
    tl.store(search.scale_ptr + row, scale, live)
    tl.store(step_ptr + row, power * tl.load(damping_ptr + row * damping_stride, live, other=0), live)


@triton.jit
def _difference(a, b, row, live, column, length):
    inside = live & (column < length)
    return field.minus(field.load(a, row, column, inside), field.load(b, row, column, inside))


@kernel
def safeguard(
    before,
    after,
    gradient,
    length_ptr,
    length_stride,
    damping_ptr,
    damping_stride,
    next_damping_ptr,
    stop,
    n_rows,
    m,
    N,
    layer,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Rejects a move that overshoots, except the first, and halves the damping. Otherwise resets it to 1.

    It also rejects the move of a signal that had already met `stop`.
    """
    x, mask, residual = before.x, before.mask, before.residual
    next_x, next_mask, next_residual = after.x, after.mask, after.residual
    row, live = field.program_rows(n_rows, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    length = tl.load(length_ptr + row * length_stride, live, other=0)
    curvature = field.real_zeros(row, mask)
    slope, distance = curvature, curvature
    for start in range(0, m, BLOCK):
        image = _difference(residual, next_residual, row, live, start + lane, m)
        curvature += inner(image, image)
    for start in range(0, N, BLOCK):
        move = _difference(next_x, x, row, live, start + lane, N)
        slope += inner(field.load(gradient, row, start + lane, live & (start + lane < N)), move)
        distance += line_search.distance_of(move, length)
    damping = tl.load(damping_ptr + row * damping_stride, live, other=0)
    rejected, damping = line_search.safeguarded(curvature, slope, distance, length, damping, layer)
    tl.store(next_damping_ptr + row * damping_stride, damping, live)
    if stop is not None:
        rejected |= ~_still_running(residual, stop, row, live, lane, m, layer)
    rejected &= live
    tl.debug_barrier()
    if tl.max(rejected.to(tl.int32)) > 0:
        field.copy(x, next_x, row, rejected, lane, N)
        field.copy(mask, next_mask, row, rejected, lane, N)
        field.copy(residual, next_residual, row, rejected, lane, m)
