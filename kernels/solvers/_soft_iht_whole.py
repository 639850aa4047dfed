"""Soft-IHT with every layer in one launch, and their reverse in another, on the tape of `_iht.History`.

A program holds its signals' vectors in registers. The tape's buffers are None at inference.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Call, Gradients, Needs, Outputs
from greedy_ops.kernels._batch import add_outer, split_call
from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels._tiles import aligned
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math import _head
from greedy_ops.kernels.math._products import apply, combine
from greedy_ops.kernels.math._schedule import Schedule, rows_at, schedule_of
from greedy_ops.kernels.math._scores import clean, load_rate, weighted_magnitude, weighted_magnitude_backward
from greedy_ops.kernels.solvers import _line_search as line_search
from greedy_ops.kernels.solvers._iht import History, add_gradient_of_A
from greedy_ops.kernels.solvers._iht_tile import problem_of, whole_tile
from greedy_ops.kernels.solvers._line_search import inner


class _Space(NamedTuple):
    """Where a program's vectors of one length lie in a tile (ROWS, padded length)."""

    row: Any
    lane: Any
    length: Any
    inside: Any  # which entries exist


class _Program(NamedTuple):
    """A program's indices and scratch memory, which every step of a layer takes."""

    row: Any
    live: Any
    group: Any  # each signal's matrix
    k: Any
    wide: _Space  # for vectors of N entries
    tall: _Space  # for vectors of m entries
    single: _Space  # for one number per signal
    tau: Any  # the temperature by layer and signal, as a `Schedule`
    stage: Any  # scratch for the factors of a product, and after N of them for its result
    scratch: Any  # the scratch memory that `math/_head.py` describes


class _Gradients(NamedTuple):
    """The gradients of the inputs that need one, by signal. Those of the step and tau are (n_layers, B)."""

    y: Tensor | None
    weights: Schedule | None  # starts at 0, and is added to
    x0: Tensor | None
    step_ptr: Tensor | None
    tau_ptr: Tensor | None


class _Factors(NamedTuple):
    """Vectors for each layer. A's gradient sums their outer products with each other or with the tape's."""

    d_gradient: Tensor | None = None
    d_residual: Tensor | None = None
    direction: Tensor | None = None
    d_image: Tensor | None = None


@triton.jit
def _space(row, live, length, WIDTH: tl.constexpr):
    lane = tl.arange(0, WIDTH)[None, :]
    return _Space(row, lane, length, live & (lane < length))


@triton.jit
def _program(problem, tau, stage, scratch, n_rows, per_group, k, tile):
    row, live = field.program_rows(n_rows, tile.ROWS)
    wide, tall = _space(row, live, problem.N, tile.BLOCK), _space(row, live, problem.m, tile.HEIGHT)
    single = _space(row, live, 1, 1)
    return _Program(row, live, row // per_group, k, wide, tall, single, tau, stage, scratch)


@triton.jit
def _recall(buffer, index, space):
    """Loads each signal's vector `index`."""
    return field.load(field.vector_of(buffer, index, space.length), space.row, space.lane, space.inside)


@triton.jit
def _record(buffer, index, vector, space):
    """Stores each signal's vector `index`, unless the buffer is None."""
    if buffer is not None:
        field.store(field.vector_of(buffer, index, space.length), space.row, space.lane, vector, space.inside)


@triton.jit
def _publish(stage, vector, space):
    """Stores a product's factors, for every thread to load."""
    tl.debug_barrier()
    field.store(stage, space.row, space.lane, vector, space.inside)
    tl.debug_barrier()


@triton.jit
def _adjoint(A, r, program, tile, wanted=None):
    """Returns A^H r, or 0 without reading A if `wanted` is false."""
    row, lane, N, inside = program.wide
    stage, m, live = program.stage, program.tall.length, program.live
    if wanted is not None:
        m = tl.where(wanted, m, 0)
    _publish(stage, r, program.tall)
    return combine(A, program.group, N, lane, inside, None, stage, m, row, live, tile.ROW_TERMS, True)


@triton.jit
def _apply(A, x, program, tile):
    """Returns A x. It passes through memory: in registers, every thread of a warp would hold a copy."""
    row, level, m, inside = program.tall
    stage, N = program.stage, program.wide.length
    _publish(stage, x, program.wide)
    image = field.vector_of(stage, 1, N)
    apply(A, program.group, stage, image, row, program.live, m, N, tile.APPLY_TERMS, tile.APPLY_SPAN)
    return field.load(image, row, level, inside)


@triton.jit
def _scores(u, weights, layer, program):
    """Returns the cleaned |weights * u|, the rate 1 / tau, and a factor that is NaN for an invalid signal."""
    row, lane, _N, inside = program.wide
    rate, valid = load_rate(*rows_at(program.tau, layer), row, program.live)
    w = None if weights is None else rows_at(weights, layer)
    scores, sound = clean(weighted_magnitude(u, w, row, lane, inside), inside)
    return scores, rate, field.poison(sound & valid, rate)


@triton.jit
def _mask(u, weights, layer, heads, index, program, tile):
    """Returns the soft mask of |weights * u|. Its head goes to vector `index` of `heads`, if given."""
    row, live, k, scratch = program.row, program.live, program.k, program.scratch
    head = field.vector_of(scratch, 2, k) if heads is None else field.vector_of(heads, index, k)
    scores, rate, validity = _scores(u, weights, layer, program)
    cut, tail_sum = _head.start_head(scores, head, row, live, rate, k, tile.HEAD)
    tail_factor = _head.head_mask(head, scratch, row, live, cut, tail_sum, rate, k, tile.HEAD, tile.CHUNK)
    mask = _head.block_mask(scores, scratch, row, live, cut, _head.nothing_seen(cut), tail_factor, rate, k)[0]
    return mask * validity


@triton.jit
def _direction(gradient, mask):
    """Returns the search direction p = scale * mask * gradient, whose largest entry is 1, and the scale."""
    p = field.scaled(gradient, mask)
    scale = line_search.inverse_unless_negligible(line_search.peak_of(p))
    return field.scaled(p, scale), scale


@kernel
def iterate_soft(problem, tau, tape, path, stage, scratch, n_rows, per_group, k, n_layers, n_kept, tile):
    """Writes the last `n_kept` iterates to `path`, and fills the tape."""
    program = _program(problem, tau, stage, scratch, n_rows, per_group, k, tile)
    A, row, wide, tall, single = problem.A, program.row, program.wide, program.tall, program.single
    y = _recall(problem.y, 0, tall)
    if problem.x0 is None:
        x, r = field.zeros(row + wide.lane, A), y
    else:
        x = _recall(problem.x0, 0, wide)
        r = field.minus(y, _apply(A, x, program, tile))
    mask, damping = field.real_zeros(x[0], A), field.real_zeros(row, A) + 1
    _record(tape.x, 0, x, wide)
    _record(tape.residual, 0, r, tall)
    _record(tape.damping, 0, (damping,), single)
    for layer in range(n_layers):
        gradient = _adjoint(A, r, program, tile)
        _record(tape.gradient, layer, gradient, wide)
        if problem.step is None:
            if layer == 0:
                mask = _mask(
                    field.plus(x, gradient), problem.weights, layer, tape.head, n_layers, program, tile
                )
                _record(tape.mask, 0, (mask,), wide)
            p = _direction(gradient, mask)[0]
            image = _apply(A, p, program, tile)
            length = damping * inner(p, p) * line_search.inverse_unless_negligible(inner(image, image))
            _record(tape.image, layer, image, tall)
            _record(tape.length, layer, (length,), single)
        else:
            length = field.load_real(rows_at(problem.step, layer), row, 0, program.live)
        u = field.plus_scaled(x, gradient, length)
        next_mask = _mask(u, problem.weights, layer, tape.head, layer, program, tile)
        next_x = field.scaled(u, next_mask)
        next_r = field.minus(y, _apply(A, next_x, program, tile))
        if problem.step is None:
            rejected, damping = line_search.judge_move(x, next_x, r, next_r, gradient, length, damping, layer)
            next_x, next_r = field.either(rejected, x, next_x), field.either(rejected, r, next_r)
            mask = tl.where(rejected, mask, next_mask)
            _record(tape.mask, layer + 1, (mask,), wide)
            _record(tape.damping, layer + 1, (damping,), single)
        x, r = next_x, next_r
        _record(tape.x, layer + 1, x, wide)
        _record(tape.residual, layer + 1, r, tall)
        if layer >= n_layers - n_kept:
            _record(path, layer - (n_layers - n_kept), x, wide)


@triton.jit
def _undo_mask(d_mask, u, weights, d_weights, layer, head, counted, program, tile):
    """Returns u's mask and the gradients of u and tau. Only the signals in `counted` add to `d_weights`."""
    row, live, k, scratch = program.row, program.live, program.k, program.scratch
    scores, rate, validity = _scores(u, weights, layer, program)
    cut = _head.recall_cut(head, row, live, k, tile.HEAD)
    seen, zero = _head.nothing_seen(cut), field.real_zeros(row, head)
    sums = _head.collect_gradient(scores, d_mask, cut, seen, zero, zero, scratch, row, live, rate, k)
    _seen, tail_sum, tail_gradient = sums
    factors, d_tau = _head.head_gradient(
        head, scratch, row, live, cut, tail_sum, tail_gradient, rate, k, tile.HEAD, tile.CHUNK
    )
    mask, d_scores, _seen, d_tau = _head.block_gradient(
        scores, d_mask, scratch, row, live, cut, seen, factors, d_tau, rate, k
    )
    w = None if weights is None else rows_at(weights, layer)
    d_w = None if d_weights is None else rows_at(d_weights, layer)
    lane, inside = program.wide.lane, counted & program.wide.inside
    d_u = weighted_magnitude_backward(d_scores, u, w, d_w, row, lane, inside)
    return mask * validity, d_u, d_tau * rate * validity


@triton.jit
def _undo_threshold(d_x, d_mask, x, gradient, problem, tape, d_weights, layer, program, tile):
    """The backward pass of x = mask(u) * u, for u = x + length * gradient.

    From the gradients of the new x and mask, it returns those of the old x and mask, the gradient, the length
    and tau. After a rejected move, the gradients of x and the mask stay unchanged.
    """
    if problem.step is None:
        length = _recall(tape.length, layer, program.single)[0]
        moved = _recall(tape.damping, layer + 1, program.single)[0] == 1
    else:
        length = field.load_real(rows_at(problem.step, layer), program.row, 0, program.live)
        moved = program.live
    u, head = field.plus_scaled(x, gradient, length), field.vector_of(tape.head, layer, program.k)
    mask, d_u, d_tau = _undo_mask(
        field.dot(u, d_x) + d_mask, u, problem.weights, d_weights, layer, head, moved, program, tile
    )
    d_u = field.plus_scaled(d_u, d_x, mask)
    if problem.step is None:
        d_u, d_tau, d_mask = field.only(moved, d_u), tl.where(moved, d_tau, 0.0), tl.where(moved, 0.0, d_mask)
    return field.either(moved, d_u, d_x), d_mask, field.scaled(d_u, length), inner(gradient, d_u), d_tau


@triton.jit
def _undo_line_search(d_length, gradient, A, tape, factors, layer, program, tile):
    """Differentiates the step's length. Returns the gradients of the previous mask and of A^H r."""
    mask, image = _recall(tape.mask, layer, program.wide)[0], _recall(tape.image, layer, program.tall)
    p, scale = _direction(gradient, mask)
    damping = _recall(tape.damping, layer, program.single)[0]
    ratio, factor = line_search.length_backward(d_length, damping, inner(p, p), inner(image, image))
    _record(factors.direction, layer, p, program.wide)
    _record(factors.d_image, layer, line_search.image_backward(image, ratio, factor), program.tall)
    return line_search.direction_backward(
        p, _adjoint(A, image, program, tile), ratio, factor * scale, mask, gradient
    )


@triton.jit
def _undo_gradient(d_x, d_y, d_gradient, A, d_x0, factors, layer, program, tile):
    """The backward pass of gradient = A^H (y - A x), even after a rejected move. Adds to d_x and d_y."""
    d_residual = _apply(A, d_gradient, program, tile)
    d_x = field.minus(d_x, _adjoint(A, d_residual, program, tile, layer > 0 if d_x0 is None else None))
    _record(factors.d_gradient, layer, d_gradient, program.wide)
    _record(factors.d_residual, layer, d_residual, program.tall)
    return d_x, field.plus(d_y, d_residual)


@kernel
def reverse_soft(
    problem, tau, tape, grad, d, factors, stage, scratch, n_rows, per_group, k, n_layers, n_kept, tile
):
    """Walks the tape back from the gradient `grad` of the last `n_kept` iterates. Fills `d` and `factors`."""
    program = _program(problem, tau, stage, scratch, n_rows, per_group, k, tile)
    A, row, live, wide = problem.A, program.row, program.live, program.wide
    d_x, d_y = field.zeros(row + wide.lane, A), field.zeros(row + program.tall.lane, A)
    d_mask = field.real_zeros(d_x[0], A)
    for undone in range(n_layers):
        layer = n_layers - 1 - undone
        if undone < n_kept:
            d_x = field.plus(d_x, _recall(grad, n_kept - 1 - undone, wide))
        x, gradient = _recall(tape.x, layer, wide), _recall(tape.gradient, layer, wide)
        d_x, d_mask, d_gradient, d_length, d_tau = _undo_threshold(
            d_x, d_mask, x, gradient, problem, tape, d.weights, layer, program, tile
        )
        if problem.step is None:
            to_mask, to_gradient = _undo_line_search(
                d_length, gradient, A, tape, factors, layer, program, tile
            )
            d_mask, d_gradient = d_mask + to_mask, field.plus(d_gradient, to_gradient)
            if layer == 0:  # the first line search runs on the mask of u = x + gradient
                u, head = field.plus(x, gradient), field.vector_of(tape.head, n_layers, k)
                _first_mask, d_u, d_first_tau = _undo_mask(
                    d_mask, u, problem.weights, d.weights, layer, head, live, program, tile
                )
                d_x, d_gradient = field.plus(d_x, d_u), field.plus(d_gradient, d_u)
                d_tau += d_first_tau
        entry = tl.cast(layer, tl.int64) * n_rows + row
        if d.step_ptr is not None:
            tl.store(d.step_ptr + entry, d_length, live)
        if d.tau_ptr is not None:
            tl.store(d.tau_ptr + entry, d_tau, live)
        d_x, d_y = _undo_gradient(d_x, d_y, d_gradient, A, d.x0, factors, layer, program, tile)
    _record(d.x0, 0, d_x, wide)
    _record(d.y, 0, d_y, program.tall)


def _launch_on(function: Any, call: Call, **arguments: Any) -> None:
    """Launches either kernel, with the arguments that the two share added to `arguments`."""
    (groups, m, n_atoms), batch = call.A.shape, call.y.shape[0]
    launch(
        function,
        batch,
        whole_tile(m, n_atoms, call.k, call.A.itemsize, reads_gram=False),
        problem=problem_of(call),
        tau=schedule_of(call.tau),
        stage=call.A.new_empty(batch, n_atoms + aligned(m)),
        scratch=_head.new_scratch(call.tau, batch, call.k, backward=function is reverse_soft),
        per_group=batch // groups,
        k=call.k,
        n_layers=call.n_iter,
        n_kept=call.kept,
        **arguments,
    )


def forward(call: Call, out: Outputs, tape: History) -> None:
    if tape.x is not None:
        _launch_on(iterate_soft, call, tape=tape, path=out.x)
        return
    for part, part_out in split_call(
        call, out, (sum(call.A.shape[1:]) + _head.SCRATCH * call.k) * call.y.itemsize
    ):
        _launch_on(iterate_soft, part, tape=tape, path=part_out.x)


def backward(call: Call, grad: Tensor, tape: History, needs: Needs) -> Gradients:
    batch, _, n_atoms = grad.shape
    factors = _Factors()
    if needs.A:
        factors = _Factors(
            d_gradient=torch.empty_like(tape.x),
            d_residual=torch.empty_like(tape.residual),
            direction=torch.empty_like(tape.gradient) if call.step is None else None,
            d_image=torch.empty_like(tape.image) if call.step is None else None,
        )
    d_weights = call.tau.new_zeros(call.weights.shape[0], batch, n_atoms) if needs.weights else None
    d = _Gradients(
        y=torch.empty_like(call.y) if needs.y else None,
        weights=schedule_of(d_weights),
        x0=torch.empty_like(call.x0) if needs.x0 else None,
        step_ptr=call.tau.new_empty(call.n_iter, batch) if needs.step else None,
        tau_ptr=call.tau.new_empty(call.n_iter, batch) if needs.tau else None,
    )
    _launch_on(reverse_soft, call, tape=tape, grad=grad, d=d, factors=factors)
    dA = torch.zeros_like(call.A) if needs.A else None
    if dA is not None and factors.d_gradient is not None and factors.d_residual is not None:
        add_gradient_of_A(dA, tape, factors.d_gradient, factors.d_residual)
    if factors.d_image is not None and factors.direction is not None:
        add_outer(dA, factors.d_image, factors.direction)
    return [dA, d.y, d_weights, d.x0, d.step_ptr, d.tau_ptr]
