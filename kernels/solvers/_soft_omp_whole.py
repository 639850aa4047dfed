"""Soft-OMP in one launch each way: a program takes its signals through every layer, products included.

The steps of a layer pass their results on in memory, through the `Record`, with barriers between them.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Needs
from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels._tiles import Tile, power_of_two, row_tile, warps_for
from greedy_ops.kernels.math._field import copy, from_real, noise_level, program_rows, store, vector_of, zeros
from greedy_ops.kernels.math._products import BYTES_A_WARP, adjoint, apply, combine, product_tile
from greedy_ops.kernels.math._qr import norm, program_space, qr_tile
from greedy_ops.kernels.math._schedule import rows_at, schedule_of
from greedy_ops.kernels.math._soft_row import mix, mix_backward
from greedy_ops.kernels.solvers import _soft_omp_fit as qr_fit

MAX_WARPS = 8
"""The most warps in a program. More would leave a thread fewer than 255 registers."""

QR_PER_WARP = 128
"""How many entries of the basis a warp takes at a time, if the vectors are short."""


@triton.jit
def _solve_prefixes(record, space, k, first_kept, tile):
    """Writes the coefficients of the iterates from `first_kept` on."""
    row, live, _lane, _m, _pitch = space
    for first in range(first_kept, k, tile.CHUNK):
        prefix = first + tl.arange(0, tile.CHUNK)[None, :, None]
        index = tl.arange(0, tile.WIDTH)[None, None, :]
        present = live & (prefix < k)
        columns = tl.where(present, prefix + 1, 0)
        z = qr_fit.prefix_coefficients(record, tl.broadcast_to(row, columns.shape), columns, k, tile.WIDTH)
        store(record.coefficients, row, (prefix - first_kept) * k + index, z, present & (index < k))


@triton.jit
def _write_iterates(record, x, row, live, N, k, first_kept, tile):
    """Writes the iterates from `first_kept` on. Each is the sum of the mixtures times its coefficients."""
    for step in range(k - first_kept):
        z, count = vector_of(record.coefficients, step, k), first_kept + step + 1
        for start in range(0, N, tile.ADJOINT_SPAN):
            n = start + tl.arange(0, tile.ADJOINT_SPAN)[None, :]
            iterate = combine(
                record.mixtures, row, N, n, n < N, None, z, count, row, live, tile.ADJOINT_TERMS, False
            )
            store(x, row, step * N + n, iterate, live & (n < N))


@kernel
def soft_pursuit(problem, y, buffer, pivots_ptr, x, n_rows, per_group, k, n_kept, tile):
    """Fills the record in `buffer`, and writes the last `n_kept` iterates to `x`."""
    A, m, N = problem.A, problem.m, problem.N
    row, live = program_rows(n_rows, tile.ROWS)
    group, space = row // per_group, program_space(n_rows, m, m, tile.ROWS, tile.QR_BLOCK)
    record = qr_fit.carve_record(buffer, n_rows, m, N, k, n_kept)
    residual_norm = norm(y, space)
    noise = noise_level(residual_norm)
    copy(y, record.residuals, space[0], space[1], space[2], m)
    tl.debug_barrier()
    for layer in range(k):
        residual, column = vector_of(record.residuals, layer, m), vector_of(record.basis, layer, m)
        correlation, mixture = vector_of(record.correlations, layer, N), vector_of(record.mixtures, layer, N)
        adjoint(A, group, residual, correlation, row, live, m, N, tile.ADJOINT_TERMS, tile.ADJOINT_SPAN)
        mix(problem, layer, correlation, mixture, (pivots_ptr + layer, k), row, live, tile)
        tl.debug_barrier()
        apply(A, group, mixture, column, row, live, m, N, tile.APPLY_TERMS, tile.APPLY_SPAN)
        next_residual, unfitted = vector_of(residual, 1, m), residual_norm > noise
        residual_norm = qr_fit.fit(
            record, residual, next_residual, unfitted, space, layer, k, tile.CHUNK, tile.QR_LONG
        )
    tl.debug_barrier()
    _solve_prefixes(record, space, k, k - n_kept, tile)
    tl.debug_barrier()
    _write_iterates(record, x, row, live, N, k, k - n_kept, tile)


@triton.jit
def _write_d_mixture(problem, group, d_column, d_iterates, minus_z, count, d_mixture, row, live, tile):
    """Writes a mixture's gradient, from its layer's column and from the `count` iterates that contain it."""
    A, m, N = problem.A, problem.m, problem.N
    TERMS: tl.constexpr = tile.ADJOINT_TERMS
    for start in range(0, N, tile.ADJOINT_SPAN):
        n = start + tl.arange(0, tile.ADJOINT_SPAN)[None, :]
        d = combine(A, group, N, n, n < N, None, d_column, m, row, live, TERMS, True)[0]
        d -= combine(d_iterates, row, N, n, n < N, None, minus_z, count, row, live, TERMS, False)[0]
        store(d_mixture, row, n, from_real(d, A), live & (n < N))


@kernel
def soft_pursuit_backward(
    problem, buffer, pivots_ptr, grad, scratch, d_weights, d_tau_ptr, n_rows, per_group, k, n_kept, tile
):
    """Leaves the gradients of each layer's correlation, residual and column in `scratch`.

    It adds to the schedule `d_weights` and writes `d_tau_ptr` (k, B), unless they are None.
    """
    A, m, N, first_kept = problem.A, problem.m, problem.N, k - n_kept
    row, live = program_rows(n_rows, tile.ROWS)
    group, space = row // per_group, program_space(n_rows, m, m, tile.ROWS, tile.QR_BLOCK)
    record = qr_fit.carve_record(buffer, n_rows, m, N, k, n_kept)
    d_correlations, rest = qr_fit.carve(scratch, n_rows, k * N)
    d_mixture, rest = qr_fit.carve(rest, n_rows, N)
    d_residuals, rest = qr_fit.carve(rest, n_rows, (k + 1) * m)
    d_columns, rest = qr_fit.carve(rest, n_rows, k * m)
    factors, rest = qr_fit.carve(rest, n_rows, 2 * k * k)
    overlaps, rest = qr_fit.carve(rest, n_rows, k)
    d_z, rest = qr_fit.carve(rest, n_rows, k)
    fitting = qr_fit.FitScratch(d_residuals, factors, overlaps, d_z)
    for start in range(0, m, tile.QR_BLOCK):
        i = start + tl.arange(0, tile.QR_BLOCK)[None, :]
        store(d_residuals, row, k * m + i, zeros(row + i, A), live & (i < m))
    tl.debug_barrier()
    for undone in range(k):
        layer = k - 1 - undone
        d_column, d_correlation = vector_of(d_columns, layer, m), vector_of(d_correlations, layer, N)
        first = tl.maximum(layer, first_kept)  # the first returned iterate that holds this layer's mixture
        d_iterates, returned = vector_of(grad, first - first_kept, N), layer >= first_kept
        if returned:
            mixtures, count = record.mixtures, layer + 1
            apply(mixtures, row, d_iterates, d_z, row, live, count, N, tile.APPLY_TERMS, tile.APPLY_SPAN)
        qr_fit.fit_backward(record, fitting, d_column, returned, space, layer, k, tile, tile.QR_LONG)
        tl.debug_barrier()
        minus_z = vector_of(factors, 1, (k + layer) * k + first)
        _write_d_mixture(problem, group, d_column, d_iterates, minus_z, k - first, d_mixture, row, live, tile)
        tl.debug_barrier()
        pivots = (pivots_ptr + layer, k)
        d_w = None if d_weights is None else rows_at(d_weights, layer)
        d_tau = mix_backward(problem, record, pivots, layer, d_mixture, d_correlation, d_w, row, live, tile)
        if d_tau_ptr is not None:
            tl.store(d_tau_ptr + layer * n_rows + row, d_tau, live)
        tl.debug_barrier()
        d_residual = vector_of(d_residuals, layer, m)
        apply(A, group, d_correlation, d_residual, row, live, m, N, tile.APPLY_TERMS, tile.APPLY_SPAN)


@functools.cache
def _tile(m: int, N: int, k: int, dtype: torch.dtype, *, appends: bool, amd: bool) -> Tile:
    """Returns a tile with just enough warps to read A in four loads, as every warp repeats the short steps.

    Signals so small that they share a program read A in one load. The forward kernel `appends` to the basis.
    BLOCK and LONG are for the softmax's N entries, and QR_BLOCK and QR_LONG for a column's m.
    """
    along_row, qr, itemsize = row_tile(N), qr_tile(m, k), dtype.itemsize
    rows = min(along_row["ROWS"], qr["ROWS"])
    trips = rows * power_of_two(m) * power_of_two(N) * itemsize // BYTES_A_WARP
    longest = max(along_row["BLOCK"], qr["CHUNK"] * qr["BLOCK"]) * itemsize // 4
    warps = min(max(trips if rows > 1 else trips // 4, warps_for(longest)), MAX_WARPS)
    block, product_warps = qr["BLOCK"], warps
    if dtype.is_complex and rows == 1:
        # These sizes prevent spills. In `append`, each thread would hold all of a block that is shorter than
        # the number of threads.
        threads = warps * (64 if amd else 32)
        block, product_warps = max(block, threads) if appends else block, max(warps // 2, 1)
    return {
        **along_row,
        **product_tile(m, N, rows, product_warps, itemsize),
        "ROWS": rows,
        "QR_BLOCK": block,
        "QR_LONG": qr["LONG"],
        "CHUNK": min(max(QR_PER_WARP * warps // (rows * block), qr["CHUNK"]), qr["WIDTH"]),
        "WIDTH": qr["WIDTH"],
        "num_warps": warps,
    }


def _launch_on(function: Any, call: Call, tape: Buffers, **arguments: Any) -> None:
    """Launches either kernel, with the arguments that the two share added to `arguments`."""
    (groups, m, n_atoms), batch, (buffer, pivots) = call.A.shape, call.y.shape[0], tape
    launch(
        function,
        batch,
        _tile(
            m, n_atoms, call.k, call.A.dtype, appends=function is soft_pursuit, amd=bool(torch.version.hip)
        ),
        problem=qr_fit.Problem(call.A, schedule_of(call.weights), schedule_of(call.tau), m, n_atoms),
        buffer=buffer,
        pivots_ptr=pivots,
        per_group=batch // groups,
        k=call.k,
        n_kept=call.kept,
        **arguments,
    )


def forward(call: Call, x: Tensor, tape: Buffers) -> None:
    _launch_on(soft_pursuit, call, tape, y=call.y, x=x)


def backward(call: Call, grad: Tensor, tape: Buffers, needs: Needs) -> Gradients:
    (_, m, n_atoms), batch, k = call.A.shape, call.y.shape[0], call.k
    shapes = (k, n_atoms), (n_atoms,), (k + 1, m), (k, m), (2, k, k), (k,), (k,)  # as the kernel carves them
    scratch = grad.new_empty(batch * qr_fit.size_of(shapes))
    d_weights = call.tau.new_zeros(call.weights.shape[0], batch, n_atoms) if needs.weights else None
    d_tau = call.tau.new_empty(k, batch) if needs.tau else None
    gradients = {"grad": grad, "d_weights": schedule_of(d_weights), "d_tau_ptr": d_tau}
    _launch_on(soft_pursuit_backward, call, tape, scratch=scratch, **gradients)
    dA = dy = None
    if needs.A or needs.y:
        d_correlations, _, d_residuals, d_columns, *_ = qr_fit.pieces(scratch, batch, shapes)
        dy = d_residuals.sum(1) if needs.y else None
    if needs.A:
        record = qr_fit.Record(
            *qr_fit.pieces(tape[0], batch, qr_fit.record_shapes(m, n_atoms, k, kept=call.kept, slots=k))
        )
        dA = qr_fit.gradient_of_A(call.A, record, d_columns, d_correlations)
    return [dA, dy, d_weights, d_tau]
