"""Soft-OMP layer by layer: two launches a layer, each way, between torch's products with A."""

import torch
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Needs
from greedy_ops.kernels._batch import Products, WeightGradient, slot, slots_of
from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels._tiles import row_tile
from greedy_ops.kernels.math._field import noise_level, program_rows, store, vector_of
from greedy_ops.kernels.math._qr import norm, program_space, qr_tile
from greedy_ops.kernels.math._schedule import schedule_of
from greedy_ops.kernels.math._soft_row import mix, mix_backward
from greedy_ops.kernels.solvers import _soft_omp_fit as qr_fit


@kernel
def soft_row(problem, correlation, mixtures, pivots_ptr, n_rows, k, layer, tile):
    """Writes a layer's mixture and its pivot."""
    row, live = program_rows(n_rows, tile.ROWS)
    mixture = vector_of(mixtures, layer, problem.N)
    mix(problem, layer, correlation, mixture, (pivots_ptr + layer, k), row, live, tile)


@kernel
def soft_row_backward(problem, record, pivots_ptr, d_row, d_weights, d_tau_ptr, n_rows, k, layer, tile):
    """Turns `d_row` from the gradient of a layer's mixture into that of its correlations.

    It also writes the layer's row of `d_tau_ptr` (k, B), and adds to `d_weights`.
    """
    row, live = program_rows(n_rows, tile.ROWS)
    pivots = (pivots_ptr + layer, k)
    d_tau = mix_backward(problem, record, pivots, layer, d_row, d_row, d_weights, row, live, tile)
    tl.store(d_tau_ptr + tl.cast(layer, tl.int64) * n_rows + row, d_tau, live)


@kernel
def extend_fit(y, record, residual, next_residual, n_rows, m, k, layer, tile):
    """Adds a layer's column to the fit of each signal whose residual is more than rounding error."""
    space = program_space(n_rows, m, m, tile.ROWS, tile.BLOCK)
    unfitted = norm(residual, space) > noise_level(norm(y, space))
    qr_fit.fit(record, residual, next_residual, unfitted, space, layer, k, tile.CHUNK, tile.LONG)


@kernel
def solve_prefixes(record, n_rows, k, kept, ROWS: tl.constexpr, WIDTH: tl.constexpr):
    """Writes the coefficients of the last `kept` prefixes. A row is one prefix of one signal's columns."""
    row, live = program_rows(n_rows, ROWS)
    row, live, index = row[:, :, None], live[:, :, None], tl.arange(0, WIDTH)[None, None, :]
    signal, prefix = row // kept, row % kept
    z = qr_fit.prefix_coefficients(
        record, signal, tl.where(live, k - kept + 1 + prefix, 0).to(tl.int32), k, WIDTH
    )
    store(record.coefficients, signal, prefix * k + index, z, live & (index < k))


@kernel
def extend_fit_backward(record, scratch, d_column, n_rows, m, k, layer, n_kept, tile):
    """`fit_backward` for one layer of a call that returned its last `n_kept` iterates."""
    space = program_space(n_rows, m, m, tile.ROWS, tile.BLOCK)
    qr_fit.fit_backward(record, scratch, d_column, layer >= k - n_kept, space, layer, k, tile, tile.LONG)


def _opened(call: Call, buffer: Tensor, *, slots: int) -> tuple[qr_fit.Problem, qr_fit.Record]:
    _, m, n_atoms = call.A.shape
    shapes = qr_fit.record_shapes(m, n_atoms, call.k, kept=call.kept, slots=slots)
    problem = qr_fit.Problem(None, schedule_of(call.weights), schedule_of(call.tau), m, n_atoms)
    return problem, qr_fit.Record(*qr_fit.pieces(buffer, call.y.shape[0], shapes))


def forward(call: Call, x: Tensor, tape: Buffers, *, slots: int) -> None:
    (buffer, pivots), batch, k, products = tape, call.y.shape[0], call.k, Products(call.A)
    problem, record = _opened(call, buffer, slots=slots)
    choosing = {"problem": problem, "mixtures": record.mixtures, "pivots_ptr": pivots, "k": k}
    fitting = {"y": call.y, "record": record, "m": problem.m, "k": k}
    correlations, mixtures, residuals, basis = map(slots_of, record[:4])
    along_row, along_column = row_tile(problem.N), qr_tile(problem.m, 1)
    record.triangle.zero_()
    residuals[0].copy_(call.y)
    for layer in range(k):
        correlation, residual = slot(correlations, layer), slot(residuals, layer)
        products.adjoint(residual, correlation)
        launch(soft_row, batch, along_row, correlation=correlation, layer=layer, **choosing)
        products.apply(mixtures[layer], basis[layer])
        fitting |= {"residual": residual, "next_residual": slot(residuals, layer + 1)}
        launch(extend_fit, batch, along_column, layer=layer, **fitting)
    launch(solve_prefixes, batch * call.kept, qr_tile(1, k), record=record, k=k, kept=call.kept)
    torch.bmm(record.coefficients, record.mixtures, out=x)


def backward(call: Call, grad: Tensor, tape: Buffers, needs: Needs) -> Gradients:
    (buffer, pivots), batch, k, products = tape, call.y.shape[0], call.k, Products(call.A)
    problem, record = _opened(call, buffer, slots=k)
    d_coefficients = slots_of(grad @ record.mixtures.mH)
    # A layer's row holds the gradient of its mixture, until that of its correlations replaces it.
    d_rows = record.coefficients.mH * grad if call.kept == 1 else record.coefficients.mH @ grad
    factors, overlaps = grad.new_empty(batch, 2, k, k), grad.new_empty(batch, k)
    d_residuals, d_columns = torch.empty_like(record.residuals), torch.empty_like(record.basis)
    d_residuals[:, k].zero_()
    d_weights, d_tau = WeightGradient(call.weights, needs.weights, batch), call.tau.new_empty(k, batch)
    fitting = {"record": record, "m": problem.m, "k": k, "n_kept": call.kept}
    choosing = {"problem": problem, "record": record, "pivots_ptr": pivots, "d_tau_ptr": d_tau, "k": k}
    along_row, along_column = row_tile(problem.N), qr_tile(problem.m, k)
    layers = zip(range(k), slots_of(d_rows), slots_of(d_columns), slots_of(d_residuals), strict=False)
    for layer, d_row, d_column, d_residual in reversed(list(layers)):
        scratch = qr_fit.FitScratch(
            d_residuals, factors, overlaps, d_coefficients[max(layer - k + call.kept, 0)]
        )
        launch(
            extend_fit_backward,
            batch,
            along_column,
            scratch=scratch,
            d_column=d_column,
            layer=layer,
            **fitting,
        )
        products.add_adjoint(d_column, d_row)
        launch(
            soft_row_backward,
            batch,
            along_row,
            d_row=d_row,
            d_weights=d_weights.rows(layer),
            layer=layer,
            **choosing,
        )
        d_weights.close(layer)
        products.apply(d_row, d_residual)
    dA = qr_fit.gradient_of_A(call.A, record, d_columns, d_rows) if needs.A else None
    return [dA, d_residuals.sum(1) if needs.y else None, d_weights.total, d_tau]
