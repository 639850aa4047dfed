"""OMP on the Gram matrix G, with a whole problem in one program.

With S the atoms so far, the kernel keeps T, the inverse of the Cholesky factor of G_SS, so that Q = A_S T.
An atom a with inner products g gives w = T^H g, d = |a|^2 - |w|^2, and T's next column
t = (-T w, 1) / sqrt(d). With z = a^H r / sqrt(d), the solution x gains z t, and |r|^2 loses |z|^2. The
correlations are A^H y - G x. The steps work on the conjugate problem, whose Gram matrix is G transposed.

These formulas lose digits by cancellation. So a problem pauses when it has k atoms, may have met `tol`, or
has a best correlation near their error. Its solution is then refined against A, and any further steps start
from the true residual. It is declined (left to QR) if its atoms are too coherent, or if it makes no progress.

Tiles are (signals, entries), and every product is a sum of rows from memory. That takes few registers, so
that many problems share a multiprocessor and hide each other's waits. A slot is a place in the support.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from greedy_ops.kernels._launch import kernel
from greedy_ops.kernels._tiles import Tile, aligned, power_of_two
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import INF, conj, dot, load, root, row_of, scaled, vector_of, zeros
from greedy_ops.kernels.math._schedule import rows_at
from greedy_ops.kernels.solvers._best_atom import inverse_distance, leading_power, lowered, score_keys
from greedy_ops.kernels.solvers._omp_result import DECLINED, fitted_level, write_result

WARP_BYTES = 2048
"""The bytes of a row of correlations that one warp holds."""

MAX_WARPS = 8

MOST_PROGRAMS = 1 << 14
"""The most programs in a launch, to bound scratch memory. In a larger batch, each solves several problems."""

_CLEAR = tl.constexpr(4096)
"""Correlations from G are trusted to rank the atoms only while the best is this many times their error."""

_TOL_MARGIN = tl.constexpr(256)
"""A problem pauses to measure its residual once the running |r|^2 is within this many errors of tol^2."""


class Space(NamedTuple):
    """One problem's sizes, indices and memory. Each buffer starts at this problem's own row."""

    m: Any
    N: Any
    k: Any
    signal: Any  # (SIGNALS, 1)
    wanted: Any  # Which of those signals exist.
    slot: Any  # (1, WIDTH)
    gram: Any
    support: Any  # A pointer to the atoms, by slot.
    rows_of_T: Any  # Conjugated, with a pitch of WIDTH.
    columns_of_T: Any
    factors: Any  # For each signal, the k factors of the next sum of rows.
    residual: Any  # For each signal, conj(r).
    outside: Any  # Under rule="residual", each atom's squared distance from the span.


@functools.cache
def tile_for(m: int, N: int, L: int, k: int, dtype: torch.dtype, packed: bool) -> Tile:
    """Returns a tile of SPAN atoms or HEIGHT measurements. `packed` says that A's atoms are contiguous."""
    signals = 1 << (L - 1).bit_length()
    per_warp = max(WARP_BYTES // (signals * dtype.itemsize), 32)
    warps = min(max(power_of_two(max(N, m, 2 * k)) // per_warp, 1), MAX_WARPS)
    return {
        "ROWS": 1,
        "SIGNALS": signals,
        "WIDTH": power_of_two(k),
        "SPAN": min(power_of_two(N), per_warp * warps),
        "HEIGHT": min(power_of_two(m), per_warp * warps // 2),
        "ATOM_VECTOR": math.gcd(N, 4),
        "ENTRY_VECTOR": math.gcd(m, 4) if packed else 1,
        "num_warps": warps,
        "max_registers": 128 if dtype == torch.float32 and signals == 1 else 168,
    }


def work_size(m: int, N: int, L: int, k: int, *, by_residual: bool) -> int:
    """The numbers in a program's row of `work`, as `_space` divides it."""
    return aligned((2 * k + L) * power_of_two(k) + L * m + by_residual * N)


@triton.jit
def _space(gram, inputs, support, row, group, k, tile):
    # Rounding tells the compiler that rows are aligned.
    m, N = inputs.m // tile.ENTRY_VECTOR * tile.ENTRY_VECTOR, inputs.N // tile.ATOM_VECTOR * tile.ATOM_VECTOR
    signal, slot = tl.arange(0, tile.SIGNALS)[:, None], tl.arange(0, tile.WIDTH)[None, :]
    L = inputs.L
    rows_of_T = row_of(inputs.work, tl.program_id(0).to(tl.int64))
    factors = vector_of(rows_of_T, 2 * k, tile.WIDTH)
    residual = vector_of(factors, L, tile.WIDTH)
    return Space(
        m,
        N,
        k,
        signal,
        signal < L,
        slot,
        row_of(gram, group),
        support[0] + row * support[1],
        rows_of_T,
        vector_of(rows_of_T, k, tile.WIDTH),
        vector_of(factors, signal, tile.WIDTH),
        vector_of(residual, signal, m),
        vector_of(residual, L, m),
    )


@triton.jit
def _add_rows(sums, matrix, pitch, chosen, offset, inside, count, space, tile):
    """Adds `count` rows of a matrix, times the factors from `_publish`. Term j has row chosen_j, or j."""
    for j in tl.range(count, loop_unroll_factor=2):
        index = j if chosen is None else tl.load(chosen + j)
        entries = load(vector_of(matrix, index, pitch), 0, offset, inside)
        sums = field.plus_product(sums, load(space.factors, 0, j, space.wanted), entries)
    return sums


@triton.jit
def _publish(factors, space):
    """Stores the factors of the next `_add_rows`, for every thread to load."""
    tl.debug_barrier()
    field.store(space.factors, 0, space.slot, factors, space.wanted)
    tl.debug_barrier()


@triton.jit
def _through_factor(g, count, space, tile):
    """Returns T T^H g and |T^H g|^2, for each signal."""
    slot, nothing = space.slot, zeros(space.signal + space.slot, space.gram)
    _publish(g, space)
    w = _add_rows(nothing, space.rows_of_T, tile.WIDTH, None, slot, slot < count, count, space, tile)
    _publish(w, space)
    spanned = _add_rows(nothing, space.columns_of_T, tile.WIDTH, None, slot, slot < count, count, space, tile)
    return spanned, tl.sum(dot(w, w), 1, keep_dims=True)


@triton.jit
def _best_atom(correlation, moved, count, unit, lengths, weights, space, tile):
    """Returns the best score and its atom, once the solution has `moved` from that of `correlation`.

    `unit` keeps the squares of the correlations in range.
    """
    best, atom, N = tl.max(score_keys(field.real_zeros(space.signal, space.gram), False)), 0, space.N
    _publish(scaled(moved, -1.0), space)
    for start in range(0, N, tile.SPAN):
        column = start + tl.arange(0, tile.SPAN)[None, :]
        c = load(correlation, 0, column, space.wanted & (column < N))
        c = _add_rows(c, space.gram, N, space.support, column, column < N, count, space, tile)
        if len(c) == 1 and tile.SIGNALS == 1:
            scores = c[0]
        else:
            c = scaled(c, unit)
            scores = tl.sum(dot(c, c), 0, keep_dims=True)
            if weights is not None or lengths is not None:
                scores = root(scores)
        if weights is not None:
            scores *= field.load_real(weights, 0, column, column < N)
        if lengths is not None:
            outside = load(space.outside, 0, column, column < N)[0]
            scores *= inverse_distance(outside, field.load_real(lengths, 0, column, column < N))
        keys = score_keys(scores, tile.POSITIVE)
        top = tl.max(keys)
        first = tl.min(tl.where(keys == top, column, N - 1))
        best, atom = tl.maximum(best, top), tl.where(top > best, first, atom)
    return best.to(unit.dtype, bitcast=True), atom


@triton.jit
def _propose_step(atom, correlation, moved, count, space, tile):
    """Returns t and z for the next atom, its squared norm, and the share of that norm outside the span."""
    gram_row, held = vector_of(space.gram, atom, space.N), space.slot < count
    g = load(gram_row, 0, tl.load(space.support + space.slot, held, other=0), held)
    length = tl.load(gram_row[0] + atom * len(g))
    entry = field.minus(load(correlation, 0, atom, space.wanted), field.total(field.times(conj(g), moved), 1))
    spanned, explained = _through_factor(g, count, space, tile)
    pivot = length - tl.max(explained)
    scale = 1.0 / root(pivot)
    t = field.either(space.slot == count, field.from_real(scale, gram_row), scaled(spanned, -scale))
    return t, scaled(entry, scale), length, pivot / length


@triton.jit
def _extend_factor(t, atom, count, space, tile):
    """Puts the atom in slot `count`, and gives T the column t."""
    first, slot = space.signal == 0, space.slot + 0 * space.signal
    tl.debug_barrier()
    tl.store(space.support + count, atom)
    newest = count * tile.WIDTH + slot
    field.store(space.columns_of_T, 0, newest, t, first)
    field.store(space.rows_of_T, 0, slot * tile.WIDTH + count, conj(t), first & (slot <= count))
    field.store(space.rows_of_T, 0, newest, zeros(slot, space.gram), first & (slot < count))


@triton.jit
def _lower_distances(t, atom, count, space, tile):
    """Subtracts each atom's squared overlap with the newest basis vector from its distance from the span."""
    _publish(t, space)
    for start in range(0, space.N, tile.SPAN):
        column = start + tl.arange(0, tile.SPAN)[None, :]
        inside, nothing = column < space.N, zeros(column, space.gram)
        overlap = _add_rows(nothing, space.gram, space.N, space.support, column, inside, count, space, tile)
        outside = tl.where(column == atom, 0.0, lowered(load(space.outside, 0, column, inside)[0], overlap))
        tl.debug_barrier()
        field.store(space.outside, 0, column, field.from_real(outside, space.gram), inside)


@triton.jit
def _residual_pass(atoms, pitch, step, y, solution, count, space, tile):
    """Stores conj(r) for r = y - A x. Returns |r|^2 and conj(A_S^H r).

    The atoms lie `pitch` numbers apart, and the entries of one atom lie `step` apart.
    """
    energy, overlaps = tl.sum(field.real_zeros(space.signal, y)), zeros(solution[0], y)
    _publish(scaled(conj(solution), -1.0), space)
    for start in range(0, space.m, tile.HEIGHT):
        position = start + tl.arange(0, tile.HEIGHT)[None, :]
        inside, offset = position < space.m, position.to(tl.int64) * step
        r = load(y, 0, position, space.wanted & inside)
        r = conj(_add_rows(r, atoms, pitch, space.support, offset, inside, count, space, tile))
        field.store(space.residual, 0, position, r, space.wanted & inside)
        energy += tl.sum(dot(r, r))
        for j in tl.range(count, loop_unroll_factor=2):
            entries = load(vector_of(atoms, tl.load(space.support + j), pitch), 0, offset, inside)
            overlap = field.total(field.times(entries, r), 1)
            overlaps = field.plus(overlaps, field.only(space.slot == j, overlap))
    return energy, overlaps


@triton.jit
def _correlate_residual(A, pitch, step, correlation, space, tile):
    """Writes r^H A for the stored residual. A's rows lie `pitch` numbers apart, and its columns `step`."""
    tl.debug_barrier()
    for start in range(0, space.N, tile.SPAN):
        column = start + tl.arange(0, tile.SPAN)[None, :]
        c = zeros(space.signal + column, A)
        for i in range(space.m):
            entries = load(vector_of(A, i, pitch), 0, column.to(tl.int64) * step, column < space.N)
            c = field.plus_product(c, load(space.residual, 0, i, space.wanted), entries)
        field.store(correlation, 0, column, c, space.wanted & (column < space.N))


@triton.jit
def _energy(y, space, tile):
    """Returns |y|^2, summed over the problem's signals."""
    energy = tl.sum(field.real_zeros(space.signal, y))
    for start in range(0, space.m, tile.HEIGHT):
        position = start + tl.arange(0, tile.HEIGHT)[None, :]
        part = load(y, 0, position, space.wanted & (position < space.m))
        energy += tl.sum(dot(part, part))
    return energy


@triton.jit
def _as_tile(scalar):
    """Returns a scalar in the shape that `write_result` takes."""
    return tl.where(tl.full((1, 1, 1), 0, tl.int32) == 0, scalar, scalar)


@triton.jit
def _solve(A, atoms, gram, weights, correlations, inputs, out, tol_ptr, row, group, spare, k, tile):
    """Solves one problem or marks it DECLINED. Row `spare` of `correlations` is this program's own."""
    space = _space(gram, inputs, out.support, row, group, k, tile)
    m, N, slot = space.m, space.N, space.slot
    y, matrix = vector_of(row_of(inputs.y, row), space.signal, m), vector_of(A, group, inputs.m * inputs.N)
    pitches = (1, m) if tile.TRANSPOSED else (N, 1)
    lengths = None if inputs.lengths is None else row_of(inputs.lengths, group)
    if lengths is not None:
        for start in range(0, N, tile.SPAN):
            column = start + tl.arange(0, tile.SPAN)[None, :]
            whole = field.from_real(field.load_real(lengths, 0, column, column < N), gram)
            field.store(space.outside, 0, column, whole, column < N)

    energy = _energy(y, space, tile)
    y_norm = root(energy)
    r_norm, noise, unit = y_norm, field.noise_level(y_norm), 1.0 / leading_power(y_norm)
    eps: tl.constexpr = 2.0**-23 if y_norm.dtype == tl.float32 else 2.0**-52
    # A refinement squares the relative error, eps * growth. That must then be below QR's, eps * sqrt(growth).
    most_growth: tl.constexpr = 2.0**13 if y_norm.dtype == tl.float32 else 2.0**30
    # x = `start_of_pass + moved`. Row `source` of `correlations` is for the residual of `start_of_pass`.
    start_of_pass, moved, source = zeros(space.signal + slot, y), zeros(space.signal + slot, y), row
    count = tl.full((), 0, tl.int32)  # the atoms so far
    sizes = field.real_zeros(slot, y)  # their squared norms
    tol = -1.0 if tol_ptr is None else tl.load(tol_ptr)
    sound = y_norm < INF
    pending = sound
    while pending:
        # `drift` sums the squares of the formulas' terms: their error is about eps times its root.
        before, drift, running = count, energy, pending
        correlation = vector_of(row_of(correlations, source), space.signal, N)
        while running:
            w = None if weights is None else row_of(rows_at(weights, count), row)
            best, atom = _best_atom(correlation, moved, count, unit, lengths, w, space, tile)
            # Even a signal that needs no atom has searched once, and so has met any NaN in A.
            sound &= best < INF
            running = sound & (best > 0) & ~(r_norm <= tol)
            if running:
                t, z, length, novelty = _propose_step(atom, correlation, moved, count, space, tile)
                sizes = tl.where(slot == count, length, sizes)
                growth = tl.max(tl.sum(tl.where(space.wanted, dot(t, t) * sizes, 0.0), 1))
                gain, further = tl.sum(dot(z, z)), field.plus_product(moved, z, t)

                # Pause if rounding error could have chosen this atom. Decline if the fit is unstable.
                clear = gain * novelty > tl.maximum(drift * (_CLEAR * eps * _CLEAR * eps), noise * noise)
                stable = growth < most_growth
                if tile.POSITIVE:
                    stable &= tl.min(tl.where(slot <= count, start_of_pass[0] + further[0], 1.0)) > 0
                sound &= stable | ~clear
                running = sound & clear
                if running:
                    _extend_factor(t, atom, count, space, tile)
                    moved, count = further, count + 1
                    energy, drift = energy - gain, tl.fma(gain, growth, drift)
                    running = count < k
                    if tol_ptr is not None:
                        running &= ~(energy - drift * (_TOL_MARGIN * eps) <= tol * tol)
                    if lengths is not None:
                        _lower_distances(t, atom, count, space, tile)

        pending = sound & ~(r_norm <= tol)
        if pending:
            start_of_pass = field.plus(start_of_pass, moved)
            if atoms is None:
                fitted = _residual_pass(matrix, pitches[1], pitches[0], y, start_of_pass, count, space, tile)
            else:
                packed = vector_of(atoms, group * N, m)
                fitted = _residual_pass(packed, m, 1, y, start_of_pass, count, space, tile)
            moved, falls = _through_factor(fitted[1], count, space, tile)
            fall = tl.sum(falls)
            energy = tl.maximum(fitted[0] - fall, 0.0)
            r_norm = root(energy)
            stopped = (count == k) | (r_norm <= fitted_level(y_norm, count)) | (r_norm <= tol)
            sound = (fall <= eps * y_norm * y_norm) & (stopped | (count > before))
            pending = sound & ~stopped
            if pending:
                source = spare
                renewed = vector_of(row_of(correlations, source), space.signal, N)
                _correlate_residual(matrix, pitches[0], pitches[1], renewed, space, tile)

    tl.debug_barrier()
    if sound:
        coefficients = vector_of(row_of(out.coefficients, row), space.signal, k)
        solution = conj(field.plus(start_of_pass, moved))
        field.store(coefficients, 0, slot, solution, space.wanted & (slot < count))
        tl.debug_barrier()
        live, held = _as_tile(count) >= 0, _as_tile(count)
        outcome = (live, held, held, _as_tile(r_norm), _as_tile(r_norm) <= tol)
        write_result(out, _as_tile(row), live, outcome, (N, inputs.L, k), tile.WIDTH, tile.SPAN)
    else:
        tl.store(space.support, DECLINED)


@kernel
def omp_on_gram(
    A,
    atoms,
    gram,
    weights,
    correlations,
    inputs,
    out,
    tol_ptr,
    tol_stride,
    n_rows,
    length,
    per_group,
    k,
    tile,
):
    """Solves `length` problems, shared among `n_rows` programs. `atoms` is None or A^T.

    `correlations` holds y^H A for each problem, and then has room for r^H A for each program.
    """
    spare = tl.program_id(0).to(tl.int64) + length
    for problem in range(tl.program_id(0), length, n_rows):
        row, group = tl.cast(problem, tl.int64), tl.cast(problem // per_group, tl.int64)
        tl.debug_barrier()
        own_tol = None if tol_ptr is None else tol_ptr + row * tol_stride
        _solve(A, atoms, gram, weights, correlations, inputs, out, own_tol, row, group, spare, k, tile)
