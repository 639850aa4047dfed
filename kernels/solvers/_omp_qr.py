"""OMP by incremental QR, for every size and every switch.

The fit, the residual and the tests that stop a signal always come from Q, so they are as accurate as the
definition. Only the correlations that choose the atom have several sources: A itself, read by the kernel;
A^H y - G x, for the problems that the Gram kernel declined; or a product before the launch. That product is
exact, or is a `Screen`.

Step j fills slot j of the factors, the support and the coefficients. An atom that has left a positive fit
keeps its slot, as a dropped column. So a call with a `goal`, the number of atoms that are to remain, has more
slots than that. A `space` is that of `_qr`, and says which problems take part.

Unless the tile says REFITS, the steps are those of matching pursuit, which keeps no factors.
"""

import functools
from typing import Any, NamedTuple

import triton
import triton.language as tl

from greedy_ops.kernels._launch import kernel
from greedy_ops.kernels._tiles import PER_WARP, Tile, aligned, power_of_two, warps_for
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import INF, below, load, load_real, root, store, store_real, vector_of
from greedy_ops.kernels.math._qr import MAX_BLOCK, append, program_space, qr_tile, remove_span, solve
from greedy_ops.kernels.math._schedule import rows_at
from greedy_ops.kernels.solvers import _best_atom as choice
from greedy_ops.kernels.solvers._best_atom import RowSum, Search, best_atom
from greedy_ops.kernels.solvers._omp_result import DECLINED, any_of, close_gaps, fitted_level, write_result
from greedy_ops.kernels.solvers._omp_screen import best_screened_atom, round_residuals

_GRAM_ERROR = tl.constexpr(2e-3)
"""The largest error of A^H y - G x, as a share of the residual's norm, at which it still chooses the atom."""

_MOST_FALL = tl.constexpr(64)
"""Matching pursuit renews its correlations from A once the residual's norm has fallen by this factor."""

_LOOKED_AT = tl.constexpr(32)
"""How many problems a program of `omp_if_declined` checks for the mark DECLINED at a time."""


class System(NamedTuple):
    """The matrices and the signals of a program's problems."""

    A: Any
    pitches: Any  # The distances between the rows of A, and between its columns.
    group: Any  # The index of each problem's matrix.
    gram: Any
    correlation: Any
    y: Any
    observed: Any
    L: Any


class Factors(NamedTuple):
    """The QR factorisation of the atoms so far, in memory."""

    basis: Any  # Q
    triangle: Any  # R
    projections: Any  # Q^H y
    residual: Any  # y - Q Q^H y
    k: Any


@functools.cache
def tile_for(m: int, N: int, k: int, itemsize: int, scanned: int) -> Tile:
    """Returns the QR tile, with more warps if reading `scanned` numbers for an atom is most of a step."""
    tile = qr_tile(max(m, min(scanned, MAX_BLOCK)), k)
    per_warp = 4 * PER_WARP // itemsize
    return tile | {"SPAN": min(power_of_two(N), max(per_warp * tile["num_warps"] // tile["ROWS"], 16))}


def screened_tile(tile: Tile, bins: int, is_complex: bool) -> Tile:
    """Adapts a tile to screening, which waits for memory: few warps and registers let more problems run."""
    warps = max(warps_for(tile["BLOCK"], PER_WARP if is_complex else 2 * PER_WARP), warps_for(tile["WIDTH"]))
    is_light = tile["BLOCK"] <= PER_WARP and not (is_complex or tile["POSITIVE"])
    registers = (96 if tile["BLOCK"] < PER_WARP else 168) if is_light else 255
    span = min(power_of_two(bins), 2 * PER_WARP * warps)
    return tile | {"ROWS": 1, "SPAN": span, "num_warps": warps, "max_registers": registers}


@functools.cache
def work_size(m: int, N: int, L: int, k: int) -> int:
    """The numbers in a signal's row of `work`, as `omp_by_qr` divides it."""
    return aligned(place_of_count(m, N, L, k) + 1)


def place_of_count(m: int, N: int, L: int, k: int) -> int:
    """Where in that row a launch leaves the number of steps that the signal has taken."""
    return aligned(N) + (k + L + 1) * m + (k + L) * k + 2


@triton.jit
def _seen(observed, row, position, inside):
    return inside if observed is None else load_real(observed, row, position, inside) != 0


@triton.jit
def _reset_residual(system, residual, space):
    """Sets the residual to the observed part of y. Returns its norm."""
    row, live, lane, m, _pitch = space
    y, L = system.y, system.L
    squares = field.real_zeros(row, y)
    for start in range(0, L * m, lane.numel):
        position = start + lane
        inside = below(position, L * m, live)
        part = load(y, row, position, _seen(system.observed, row, position, inside))
        store(residual, row, position, part, inside)
        squares += tl.sum(field.dot(part, part), 2, keep_dims=True)
    tl.debug_barrier()
    return root(squares)


@triton.jit
def fetch_column(system, atom, wanted, column, residual, space):
    """Copies an atom to `column` if that is not None, or zeros where it is not `wanted`.

    Returns its norm, and its inner product with the first residual.
    """
    row, live, lane, m, _pitch = space
    squares, overlap = field.real_zeros(row, residual), field.zeros(row, residual)
    for start in range(0, m, lane.numel):
        position = start + lane
        inside = below(position, m, live)
        seen = _seen(system.observed, row, position, below(position, m, live & wanted))
        a = choice.load_entries(choice.columns_of(system, atom), position, seen)
        if column is not None:
            store(column, row, position, a, inside)
        squares += tl.sum(field.dot(a, a), 2, keep_dims=True)
        products = field.times(field.conj(a), load(residual, row, position, inside))
        overlap = field.plus(overlap, field.total(products, 2))
    tl.debug_barrier()
    return root(squares), overlap


@triton.jit
def _extend(factors, space, j, size, L, tile):
    """Appends the column of norm `size` in slot j. Returns which problems kept it, and |r|."""
    basis, triangle, projections, residual, k = factors
    row, live, lane, m, _pitch = space
    kept, projection, squares = append(
        basis, triangle, residual, residual, space, j, k, field.noise_level(size), tile.CHUNK, tile.LONG
    )
    store(projections, row, j, projection, live)
    for signal in range(1, L):
        own, slot = vector_of(residual, signal, m), vector_of(projections, 1, signal * k + j)
        remove_span(vector_of(basis, j, m), own, slot, space, 1, False, 1, tile.LONG)
        squares += field.squared_norm(own, row, live, lane, m)
    return kept, root(squares)


@triton.jit
def _fit(factors, signal, row, index, count):
    """One signal's least-squares coefficients on its first `count` slots."""
    projections = load(vector_of(factors.projections, signal, factors.k), row, index, index < count)
    return solve(factors.triangle, projections, row, count, factors.k)


@triton.jit
def _flag_of_slot(flags, index, j):
    return tl.max((flags & (index == j)).to(tl.int32), 2, keep_dims=True) > 0


@triton.jit
def _refactor(system, factors, support, held, index, space, slots, tile):
    """Factors the `held` atoms anew. Returns the residual's norm."""
    row, live, _lane, m, _pitch = space
    r_norm = _reset_residual(system, factors.residual, space)
    for j in range(slots):
        atom, column = load_real(support, row, j, live), vector_of(factors.basis, j, m)
        size = fetch_column(system, atom, _flag_of_slot(held, index, j), column, factors.residual, space)[0]
        r_norm = _extend(factors, space, j, size, 1, tile)[1]
    tl.debug_barrier()
    return r_norm


@triton.jit
def _returning(system, residual, support, left, index, space, slots, y_norm):
    """Returns the last slot whose atom has `left` the positive fit but would lower the residual, or -1."""
    row = space[0]
    slot = tl.full(row.shape, -1, tl.int32)
    for j in range(slots):
        wanted = _flag_of_slot(left, index, j)
        if any_of(wanted):
            atom = load_real(support, row, j, wanted)
            size, overlap = fetch_column(system, atom, wanted, None, residual, space)
            slot = tl.where(wanted & (overlap[0] > field.noise_level(y_norm) * size), j, slot)
    return slot


@triton.jit
def _refit_positive(system, factors, out, search, index, space, r_norm, tile):
    """Runs Lawson and Hanson's method on the atoms of the last fit and that of this step.

    Updates the coefficients, the factors and `search.outside`, and returns the residual's norm.
    """
    support, values, step = out.support, out.coefficients, search.step
    row, live, lane, m, pitch = space
    x = load_real(values, row, index, below(index, step, live))
    offered = live & ((x > 0) | (index == step))
    held, moving, rounds = offered, live, 3 * (step + 1)
    while tl.max(tl.where(moving, rounds, 0)) > 0:
        fit = _fit(factors, 0, row, index, tl.where(moving, step + 1, 0))[0]
        reach = tl.where(moving & held & (fit <= 0), tl.where(x > 0, x / (x - fit), 0.0), INF)
        share = tl.min(reach, 2, keep_dims=True)
        blocked = share < INF
        held &= ~(blocked & (reach == share))
        partway = tl.where(held, tl.maximum(x + share * (fit - x), 0.0), 0.0)
        x = tl.where(blocked, partway, tl.where(moving, fit, x))
        left = moving & ~blocked & offered & ~held
        moving = blocked
        if any_of(left):
            slot = _returning(system, factors.residual, support, left, index, space, step + 1, search.y_norm)
            held, moving = held | (index == slot), moving | (slot >= 0)
        if any_of(moving):
            tl.debug_barrier()
            changed = (row, moving, lane, m, pitch)
            new_norm = _refactor(system, factors, support, held, index, changed, step + 1, tile)
            r_norm = tl.where(moving, new_norm, r_norm)
        rounds -= 1
    tl.debug_barrier()
    store_real(values, row, index, x, below(index, step + 1, live))
    store_real(search.outside, row, load_real(support, row, index, offered), 1, offered & ~held)
    tl.debug_barrier()
    return r_norm


@triton.jit
def _open_all_atoms(outside, lengths, row, live, N, SPAN: tl.constexpr):
    for start in range(0, N, SPAN):
        column = start + tl.arange(0, SPAN)[None, None, :]
        inside = below(column, N, live)
        room = 1 if lengths is None else tl.load(lengths + column, inside, other=0)
        store_real(outside, row, column, room, inside)


@triton.jit
def _store_fits(factors, values, row, index, count, sizes, L):
    """Writes the coefficients. Given the atoms' norms `sizes`, returns the size of the terms of A x."""
    squares = field.real_zeros(row, values)
    for signal in range(L):
        fit = _fit(factors, signal, row, index, count)
        store(vector_of(values, signal, factors.k), row, index, fit, index < count)
        if sizes is not None:
            terms = tl.sum(field.magnitude(fit) * sizes, 2, keep_dims=True)
            squares += terms * terms
    tl.debug_barrier()
    return root(squares)


@triton.jit
def _choose_atom(system, factors, search, sizes, r_norm, inputs, out, tile):
    """Returns each problem's best score and its atom. `sizes` holds the norms of the atoms so far."""
    gram, correlation = system.gram, system.correlation
    on_A = RowSum(system.A, system.pitches, None, factors.residual, inputs.m, inputs.m)
    if gram is not None:
        # A^H y - G x loses its digits for a small residual or coherent atoms. A^H r is then used.
        index, count = tl.arange(0, tile.WIDTH)[None, None, :], tl.where(search.active, search.step, 0)
        terms = _store_fits(factors, out.coefficients, search.row, index, count, sizes, system.L)
        if any_of(search.active & (field.noise_level(terms) > r_norm * _GRAM_ERROR)):
            best, atom = best_atom(None, on_A, search, inputs, tile)
        else:
            on_gram = RowSum(gram, (inputs.N, 1), out.support, out.coefficients, factors.k, search.step)
            best, atom = best_atom(correlation, on_gram, search, inputs, tile)
    elif correlation is not None:
        best, atom = best_atom(correlation, RowSum(), search, inputs, tile)
    else:
        best, atom = best_atom(None, on_A, search, inputs, tile)
    return best, atom


@triton.jit
def _atoms_held(out, search, index, tile):
    """Returns the atoms of the fit by slot, with -1 for a slot that holds none."""
    held = below(index, search.step if tile.REFITS else 0, search.active)
    if tile.POSITIVE:
        held &= load_real(out.coefficients, search.row, index, held) > 0
    return tl.where(held, load_real(out.support, search.row, index, held).to(tl.int32), -1)


@triton.jit
def _is_of_use(pull, size, r_norm, search):
    """Whether the residual, and its correlation `pull` with an atom of norm `size`, exceed rounding error."""
    # The two norms are equal if the squares of a tiny signal underflow, and it still needs its atoms.
    return (r_norm >= fitted_level(search.y_norm, search.step)) & (pull > field.noise_level(r_norm) * size)


@triton.jit
def _take_atom(system, factors, search, atom, space, r_norm, out, tile):
    """Adds the atom to the fit, unless rounding error explains its correlation or it is in the span.

    Returns which problems took it, its norm, and the residual's norm.
    """
    row, active, lane, m, _pitch = space
    column = vector_of(factors.basis, search.step, m)
    size, overlap = fetch_column(system, atom, active, column, factors.residual, space)
    if tile.JOINT:
        fetched = (column, row, 1)
        pull = choice.strengths(fetched, active, factors.residual, system.L, search.y_norm, space, tile)
        tl.debug_barrier()
    else:
        pull = overlap[0] if tile.POSITIVE else field.magnitude(overlap)
    active &= _is_of_use(pull, size, r_norm, search)
    kept, new_norm = _extend(factors, (row, active, lane, m, m), search.step, size, system.L, tile)
    active &= kept
    r_norm = tl.where(active, new_norm, r_norm)
    store_real(out.support, row, search.step, atom, active)
    store_real(search.outside, row, atom, 0, active)
    if search.lengths is not None:
        field.copy(column, vector_of(factors.residual, system.L, m), row, active, lane, m)
    tl.debug_barrier()
    if tile.POSITIVE:
        index = tl.arange(0, tile.WIDTH)[None, None, :]
        r_norm = _refit_positive(system, factors, out, search, index, (row, active, lane, m, m), r_norm, tile)
    # Project the span out again: what rounding left there would swamp a small residual's correlations.
    small = active & (r_norm < search.y_norm / 16) & (search.step + 1 < factors.k)
    if any_of(small):
        unused, own = vector_of(factors.triangle, search.step + 1, factors.k), (row, small, lane, m, m)
        for signal in range(system.L):
            residual = vector_of(factors.residual, signal, m)
            remove_span(factors.basis, residual, unused, own, search.step + 1, False, tile.CHUNK, tile.LONG)
    return active, size, r_norm


@triton.jit
def add_column(vector, column, factor, space):
    """Adds `factor` times a column, in the form of `columns_of`, to a vector. Returns its new norm."""
    row, live, lane, m, _pitch = space
    squares = field.real_zeros(row + lane, vector)
    for start in range(0, m, lane.numel):
        position, inside = start + lane, below(start + lane, m, live)
        entries = choice.load_entries(column, position, inside)
        total = field.plus_product(load(vector, row, position, inside), factor, entries)
        tl.debug_barrier()
        store(vector, row, position, total, inside)
        squares += field.dot(total, total)
    tl.debug_barrier()
    return root(tl.sum(squares, 2, keep_dims=True))


@triton.jit
def _subtract_atom(system, residual, search, atom, space, r_norm, out, tile):
    """Matching pursuit's `_take_atom`. Returns which problems took the atom, and the residual's norm."""
    row, active, lane, m, _pitch = space
    size, value = fetch_column(system, atom, active, None, residual, space)
    active &= _is_of_use(value[0] if tile.POSITIVE else field.magnitude(value), size, r_norm, search)
    if tile.NORMALIZE:
        value = field.scaled(value, field.reciprocal(size * size))
    store_real(out.support, row, search.step, atom, active)
    store(out.coefficients, row, search.step, value, active)
    column = choice.columns_of(system, atom)
    return active, add_column(residual, column, field.scaled(value, -1.0), (row, active, lane, m, m))


@triton.jit
def _choose_by_last_row(system, residual, search, stale, inputs, out, tile):
    """Matching pursuit's choice. It updates the correlations by a row of G, or renews them if `stale`."""
    stored, last = system.correlation, tl.maximum(search.step - 1, 0)
    if stale:
        on_A = RowSum(system.A, system.pitches, None, residual, 0, inputs.m)
        best, atom = best_atom(None, on_A, search, inputs, tile, stored)
    else:
        chosen, value = vector_of(out.support, last, 1), vector_of(out.coefficients, last, 1)
        on_gram = RowSum(system.gram, (inputs.N, 1), chosen, value, 0, search.step - last)
        best, atom = best_atom(stored, on_gram, search, inputs, tile, stored)
    return best, atom


@triton.jit
def _pad_steps(out, row, live, lane, count, k):
    """Matching pursuit's `_finish`. The steps not taken get -1 and 0, or NaN if `count` is -1."""
    padding = field.scaled(field.zeros(row + lane, out.coefficients), tl.where(count < 0, float("nan"), 1.0))
    for start in range(0, k, lane.numel):
        unused = below(start + lane, k, live) & (start + lane >= count)
        store_real(out.support, row, start + lane, -1, unused)
        store(out.coefficients, row, start + lane, padding, unused)


@triton.jit
def _misfit(system, out, space, held, k):
    """Returns |y - A x| for the `held` coefficients, including the effect of their rounding."""
    row, live, lane, m, _pitch = space
    squares = field.real_zeros(row, system.y)
    for signal in range(system.L):
        for start in range(0, m, lane.numel):
            position = start + lane
            seen = _seen(system.observed, row, position, below(position, m, live))
            r = load(vector_of(system.y, signal, m), row, position, seen)
            for j in range(tl.max(held)):
                columns = choice.columns_of(system, load_real(out.support, row, j, j < held))
                x = load(vector_of(out.coefficients, signal, k), row, j, j < held)
                entries = choice.load_entries(columns, position, below(j, held, seen))
                r = field.minus(r, field.times(x, entries))
            squares += tl.sum(field.dot(r, r), 2, keep_dims=True)
    return root(squares)


@triton.jit
def _finish(system, factors, space, count, norms, tol, goal, inputs, out, tile):
    """Solves for the coefficients and writes the result. `norms` are those of y and of the residual."""
    row, live = space[0], space[1]
    y_norm, r_norm = norms
    index, held = tl.arange(0, tile.WIDTH)[None, None, :], count
    if tile.POSITIVE:
        held = close_gaps(out.support, out.coefficients, row, index, count)
    else:
        _store_fits(factors, out.coefficients, row, index, count, None, inputs.L)
    limit = tol + tl.where(r_norm <= tol, field.noise_level(y_norm), 0.0)
    if out.status_ptr is not None:
        r_norm = _misfit(system, out, space, held, factors.k)
    outcome = (count >= 0, count, held, r_norm, r_norm <= limit)
    write_result(out, row, live, outcome, (inputs.N, inputs.L, factors.k), tile.WIDTH, tile.SPAN, goal)


@triton.jit
def _run_steps(system, shared_residual, screen, goal, weights, inputs, out, work, tol_ptr, task, tile):
    """Runs some steps of the problems `row`, in the scratch `work`. After step k it writes their result."""
    row, live, first_step, last_step, k = task
    m, N, L, lengths, group, gram = inputs.m, inputs.N, inputs.L, inputs.lengths, system.group, system.gram
    lane, index = tl.arange(0, tile.BLOCK)[None, None, :], tl.arange(0, tile.WIDTH)[None, None, :]
    outside, basis = work, vector_of(work, (N + 15) // 16, 16)
    slots = k if tile.REFITS else 0
    residual = vector_of(basis, slots, m) if shared_residual is None else shared_residual
    triangle = vector_of(basis, slots + L + 1, m)
    factors = Factors(basis, triangle, vector_of(triangle, slots, k), residual, k)
    saved = vector_of(factors.projections, L, slots)  # saves |y|, |r| and the count for the next launch
    if lengths is not None:
        lengths = lengths[0] + (group if inputs.observed is None else row) * lengths[1]
    tol = -1.0 if tol_ptr is None else tl.load(tol_ptr, live, other=0)

    if shared_residual is None or first_step == 0:
        if screen is None:  # a screen's few candidates are looked up in the support
            _open_all_atoms(outside, lengths, row, live, N, tile.SPAN)
        y_norm = _reset_residual(system, residual, (row, live, lane, m, m))
        r_norm, count = y_norm, tl.where(live & (y_norm < INF), 0, -1)
    else:
        y_norm, r_norm = load_real(saved, row, 0, live), load_real(saved, row, 1, live)
        count = tl.where(live, load_real(saved, row, 2, live).to(tl.int32), -1)

    # `count` is -1 for a signal with NaN. The first search runs even if `tol` is met, so that it finds any.
    step, active, sizes = first_step + 0 * k, count == first_step, field.real_zeros(row + index, basis)
    if tol_ptr is not None:
        # `tl.where` avoids a scalar flag, which the interpreter broadcasts as integers and 3.9 then refuses.
        active &= ~(r_norm <= tl.where(step == 0, -1.0, tol))
    fresh_norm = r_norm  # that of the residual whose correlations matching pursuit last computed from A
    while tl.min(tl.where(active, step, last_step)) < last_step:
        layer = step
        if goal is not None:
            values = load_real(out.coefficients, row, index, below(index, step, active))
            active &= tl.sum((values > 0).to(tl.int32), 2, keep_dims=True) < goal
            layer = tl.minimum(step, goal - 1)
            tl.debug_barrier()
        w = None if weights is None else rows_at(weights, layer)
        search = Search(group, row, active, w, lengths, outside, step, y_norm)
        space = (row, active, lane, m, m)
        if screen is not None:
            taken = _atoms_held(out, search, index, tile)
            best, atom = best_screened_atom(screen, taken, system, residual, search, space, N, tile)
        elif gram is not None and not tile.REFITS:
            stale = any_of(active & (_MOST_FALL * r_norm < fresh_norm))
            best, atom = _choose_by_last_row(system, residual, search, stale, inputs, out, tile)
            fresh_norm = tl.where(stale, r_norm, fresh_norm)
        else:
            best, atom = _choose_atom(system, factors, search, sizes, r_norm, inputs, out, tile)
        count = tl.where(~active | (best < INF), count, -1)
        active &= (best < INF) & (best > 0)
        if tol_ptr is not None:
            active &= ~(r_norm <= tol)
        space = (row, active, lane, m, m)
        if tile.REFITS:
            active, size, r_norm = _take_atom(system, factors, search, atom, space, r_norm, out, tile)
            if gram is not None:
                sizes = tl.where(index == step, size, sizes)
        else:
            active, r_norm = _subtract_atom(system, residual, search, atom, space, r_norm, out, tile)
        count += active.to(tl.int32)
        if tol_ptr is not None:
            active &= ~(r_norm <= tol)
        step += 1

    tl.debug_barrier()
    if shared_residual is not None:
        store_real(saved, row, 0, y_norm, live)
        store_real(saved, row, 1, r_norm, live)
        store_real(saved, row, 2, count, live)
    if last_step == k:
        if tile.REFITS:
            _finish(
                system,
                factors,
                (row, live, lane, m, m),
                count,
                (y_norm, r_norm),
                tol,
                goal,
                inputs,
                out,
                tile,
            )
        else:
            _pad_steps(out, row, live, lane, count, k)
    elif screen is not None:
        floor = fitted_level(y_norm, last_step)
        round_residuals(screen, residual, (row, active, lane, m, m), L, r_norm, floor)


@kernel
def omp_by_qr(
    A,
    gram,
    weights,
    correlation,
    shared_residual,
    screen,
    goal,
    inputs,
    out,
    tol_ptr,
    tol_stride,
    n_rows,
    per_group,
    k,
    first_step,
    last_step,
    tile,
):
    """Runs some steps of every problem, and after step k writes the result.

    `correlation` is the product of `shared_residual` with A, or None. A `screen` takes its place.
    With `shared_residual`, a launch goes on where the last ended. Only matching pursuit gives a `gram`.
    """
    row, live, _lane, _length, _pitch = program_space(n_rows, 0, 0, tile.ROWS, 1)
    group, pitches = tl.where(live, row, 0) // per_group, (1, inputs.m) if tile.TRANSPOSED else (inputs.N, 1)
    system = System(A, pitches, group, gram, correlation, inputs.y, inputs.observed, inputs.L)
    own_tol = None if tol_ptr is None else tol_ptr + row * tol_stride
    task, work = (row, live, first_step, last_step, k), inputs.work
    _run_steps(system, shared_residual, screen, goal, weights, inputs, out, work, own_tol, task, tile)


@kernel
def omp_if_declined(
    A, gram, weights, correlation, goal, inputs, out, tol_ptr, tol_stride, n_rows, length, per_group, k, tile
):
    """Solves those of `length` problems that the Gram kernel declined.

    `correlation` is y^H A if there is a `gram`, and else None. Declined problems are few as a rule, so
    `n_rows` programs take them in turn, each with one row of scratch.
    """
    program = tl.program_id(0).to(tl.int64)
    work, pitches = field.row_of(inputs.work, program), (1, inputs.m) if tile.TRANSPOSED else (inputs.N, 1)
    for first in range(program, length, n_rows * _LOOKED_AT):
        rows = first + n_rows * tl.arange(0, _LOOKED_AT)
        declined = load_real(out.support, rows, 0, rows < length) == DECLINED
        problem = tl.min(tl.where(declined, rows, length))
        while problem < length:
            tl.debug_barrier()
            row = problem + tl.full((1, 1, 1), 0, tl.int64)
            group = tl.where(row < length, row, 0) // per_group
            system = System(A, pitches, group, gram, correlation, inputs.y, inputs.observed, inputs.L)
            own_tol = None if tol_ptr is None else tol_ptr + row * tol_stride
            task = (row, row < length, 0, k, k)
            _run_steps(system, None, None, goal, weights, inputs, out, work, own_tol, task, tile)
            problem = tl.min(tl.where(declined & (rows > problem), rows, length))
