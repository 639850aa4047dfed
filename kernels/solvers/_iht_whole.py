"""Hard IHT with every iteration in one launch. A program holds its signals' iterates in registers.

An iterate has k entries, so A x reads k atoms, and with a Gram matrix G the gradient A^H y - G x reads k of
its rows. The residual, which decides when to stop, always comes from A.

A support is held as `slot` (ROWS, BLOCK): each entry's place in the increasing support, or -1.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Call, Outputs
from greedy_ops.kernels._batch import Products, split_call
from greedy_ops.kernels._launch import kernel, launch, shared
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._head import nothing_seen, place, start_head
from greedy_ops.kernels.math._products import combine
from greedy_ops.kernels.math._schedule import rows_at
from greedy_ops.kernels.math._scores import clean, weighted_magnitude
from greedy_ops.kernels.solvers._iht_tile import problem_of, whole_tile
from greedy_ops.kernels.solvers._line_search import inner, inverse_unless_negligible, judge_move, peak_of


class _Gram(NamedTuple):
    """What a solve on the Gram matrix reads."""

    matrix: Tensor
    correlation: Tensor  # A^H y
    first_gradient: Tensor  # A^H (y - A x0)


class _Packed(NamedTuple):
    """The entries (B, k) of a sparse vector. These are the outputs, which serve as scratch until the end."""

    support: Tensor
    entries: Tensor


@triton.jit
def _any(condition):
    return tl.max(condition.to(tl.int32)) > 0


@triton.jit
def _select(u, weights, slot, row, live, lane, N, k, HEAD: tl.constexpr):
    """Returns the support of the k largest |weights * u|, and which rows were finite. Other rows get 0..k-1.

    Most iterations keep the last support, `slot`, which is quicker to confirm than to find.
    """
    inside = live & (lane < N)
    scores, sound = clean(weighted_magnitude(u, weights, row, lane, inside), inside)
    scores = tl.where(sound, scores, -field.INF)
    held = slot >= 0
    weakest = tl.min(tl.where(held, scores, field.INF), 1, keep_dims=True)
    if _any(live & (weakest <= tl.max(tl.where(held, -field.INF, scores), 1, keep_dims=True))):
        cut = start_head(scores, None, row, live, tl.full(row.shape, 0, scores.dtype), k, HEAD)[0]
        chosen, found, _seen = place(scores, cut, nothing_seen(cut), k)
        slot = tl.where(chosen, found, -1)
    return slot, sound


@triton.jit
def _pack(vector, slot, packed, row, live, lane):
    """Lists a vector's entries on a support, for any thread to load."""
    held = live & (slot >= 0)
    tl.debug_barrier()
    field.store_real(packed.support, row, slot, lane, held)
    field.store(packed.entries, row, slot, vector, held)
    tl.debug_barrier()


@triton.jit
def _image(problem, atoms, group, support, entries, count, row, live, tile):
    """Returns A times a vector of `count` entries, which is dense if `support` is None."""
    level, m = tl.arange(0, tile.HEIGHT)[None, :], problem.m
    if atoms is None:
        matrix, pitch, offset = problem.A, 1, level * problem.N
    else:
        matrix, pitch, offset = atoms, m, level
    return combine(
        matrix, group, pitch, offset, level < m, support, entries, count, row, live, tile.ATOM_TERMS, False
    )


@triton.jit
def _sum_of_rows(matrix, group, chosen, factors, count, row, live, N, tile):
    """Returns the sum of `count` conjugated rows of A or of the Gram matrix, each times its factor."""
    lane = tl.arange(0, tile.BLOCK)[None, :]
    return combine(matrix, group, N, lane, lane < N, chosen, factors, count, row, live, tile.ROW_TERMS, True)


@kernel
def iterate_hard(
    problem,
    atoms,
    gram,
    residual,
    tol_ptr,
    tol_stride,
    path,
    packed,
    iterations_ptr,
    n_rows,
    per_group,
    k,
    n_layers,
    n_kept,
    tile,
):
    """Iterates until the program's signals have stopped, and writes the last `n_kept` iterates to `path`.

    It takes either `gram` or the scratch `residual`. A residual is formed from `atoms`, which is A
    transposed, or if that is None by gathering from A.
    """
    y, m, N = problem.y, problem.m, problem.N
    row, live = field.program_rows(n_rows, tile.ROWS)
    lane, level = tl.arange(0, tile.BLOCK)[None, :], tl.arange(0, tile.HEIGHT)[None, :]
    group, inside = row // per_group, live & (lane < N)
    measured = field.load(y, row, level, live & (level < m))
    r, running = measured, live
    if tol_ptr is not None:
        tol = tl.load(tol_ptr + row * tol_stride, live, other=0)
    if problem.x0 is None:
        x = field.zeros(row + lane, y)
        if tol_ptr is not None:
            running &= ~(field.root(inner(r, r)) <= tol)
    else:  # x0 need not be sparse, so it is no solution
        x = field.load(problem.x0, row, lane, inside)
        if gram is None:
            r = field.minus(r, _image(problem, atoms, group, None, problem.x0, N, row, live, tile))
    gradient = field.zeros(x[0], y) if gram is None else field.load(gram.first_gradient, row, lane, inside)
    slot = tl.broadcast_to(tl.where(lane < k, lane, -1), (tile.ROWS, tile.BLOCK))
    damping, count, layer = field.real_zeros(row, y) + 1, tl.full((tile.ROWS, 1), 0, tl.int32), 0
    while _any(running):
        if gram is None:
            field.store(residual, row, level, r, running & (level < m))
            tl.debug_barrier()
            gradient = _sum_of_rows(problem.A, group, None, residual, m, row, running, N, tile)
        weights = None if problem.weights is None else rows_at(problem.weights, layer)
        if problem.step is None:
            if layer == 0:
                slot = _select(field.plus(x, gradient), weights, slot, row, running, lane, N, k, tile.HEAD)[0]
            p = field.only(slot >= 0, gradient)
            p = field.scaled(p, inverse_unless_negligible(peak_of(p)))
            _pack(p, slot, packed, row, running, lane)
            image = _image(problem, atoms, group, packed.support, packed.entries, k, row, running, tile)
            length = damping * inner(p, p) * inverse_unless_negligible(inner(image, image))
        else:
            length = field.load_real(rows_at(problem.step, layer), row, 0, running)
        u = field.plus_scaled(x, gradient, length)
        next_slot, sound = _select(u, weights, slot, row, running, lane, N, k, tile.HEAD)
        next_x = field.scaled(field.only(next_slot >= 0, u), field.poison(sound, length))
        _pack(next_x, next_slot, packed, row, running, lane)
        moved = running
        if gram is None or problem.step is None or tol_ptr is not None:
            image = _image(problem, atoms, group, packed.support, packed.entries, k, row, running, tile)
            next_r = field.minus(measured, image)
            if problem.step is None:
                rejected, damping = judge_move(x, next_x, r, next_r, gradient, length, damping, layer)
                moved &= ~rejected
            r = field.either(moved, next_r, r)
        x, slot = field.either(moved, next_x, x), tl.where(moved, next_slot, slot)
        if n_kept > 1:
            field.store(field.vector_of(path, layer, N), row, lane, x, inside)
        count += running.to(tl.int32)
        layer += 1
        running &= count < n_layers
        if tol_ptr is not None:
            running &= ~(field.root(inner(r, r)) <= tol)
        if gram is not None:
            moved &= running
            fitted = _sum_of_rows(gram.matrix, group, packed.support, packed.entries, k, row, moved, N, tile)
            correlation = field.load(gram.correlation, row, lane, moved & inside)
            gradient = field.either(moved, field.minus(correlation, fitted), gradient)
    _pack(x, slot, packed, row, live, lane)
    tl.store(iterations_ptr + row, count, live)
    for repeat in range(tl.where(n_kept > 1, layer, 0), n_kept):
        field.store(field.vector_of(path, repeat, N), row, lane, x, inside)


def _gram_of(call: Call) -> _Gram:
    correlation = first_gradient = call.y.new_empty(call.y.shape[0], call.A.shape[2])
    Products(call.A).adjoint(call.y, correlation)
    if call.x0 is not None:
        first_gradient = correlation.clone()
        Products(call.gram).subtract_apply(call.x0, first_gradient)
    return _Gram(call.gram, correlation, first_gradient)


def solve(call: Call, out: Outputs, *, reads_gram: bool) -> None:
    """Runs all of IHT in one launch. With `reads_gram`, it first forms a Gram matrix if the call has none."""
    _, m, n_atoms = call.A.shape
    if reads_gram and call.gram is None:
        call = call._replace(gram=call.A.mH @ call.A)
    reads_atoms = reads_gram and (call.step is None or call.tol is not None)
    tile = whole_tile(m, n_atoms, call.k, call.y.itemsize, reads_gram=reads_gram)
    if reads_gram and not reads_atoms and call.y.itemsize == 4:
        tile = tile | {"max_registers": 128}
    for part, part_out in split_call(call, out, (2 * n_atoms if reads_gram else m) * call.y.itemsize):
        batch = part.y.shape[0]
        launch(
            iterate_hard,
            batch,
            tile,
            problem=problem_of(part),
            atoms=part.A.mT.contiguous() if reads_atoms else None,
            gram=_gram_of(part) if reads_gram else None,
            residual=None if reads_gram else part.y.new_empty(batch, m),
            tol_ptr=None if call.tol is None else shared(part.tol, batch),
            path=part_out.x,
            packed=_Packed(part_out.support, part_out.values),
            iterations_ptr=part_out.iterations,
            per_group=batch // part.A.shape[0],
            k=call.k,
            n_layers=call.n_iter,
            n_kept=call.kept,
        )
