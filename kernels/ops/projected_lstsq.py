"""Least squares on given columns: one launch each way. The backward pass reuses Q and R."""

from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Layouts, Needs, Outputs, Sizes
from greedy_ops.kernels._batch import parts
from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import INF, conj, load, scaled, store, times, vector_of
from greedy_ops.kernels.math._qr import append, minimum_norm, norm, program_space, qr_tile, solve


class Factors(NamedTuple):
    """The QR factorisation of each signal's k columns of length m, and the residual of its fit."""

    basis: Any
    triangle: Any
    residual: Any


@kernel
def fit_prefixes(columns, y, factors, fits, grad, images, pulled, n_rows, m, k, kept, tile):
    """Factorises each signal's k columns C once, and writes the fits of y on the last `kept` prefixes.

    Given the gradient g of each fit, it also writes u = (C^H C)^-1 g to `pulled`, and C u to `images`.
    """
    basis, triangle, residual = factors.basis, factors.triangle, factors.residual
    space = program_space(n_rows, m, m, tile.ROWS, tile.BLOCK)
    row, live, lane, _length, _pitch = space
    index = tl.arange(0, tile.WIDTH)[None, None, :]
    field.copy(y, residual, row, live, lane, m)
    sound = norm(y, space) < INF
    projections = field.zeros(row + index, y)
    for j in range(k):
        field.copy(vector_of(columns, j, m), vector_of(basis, j, m), row, live, lane, m)
        tl.debug_barrier()
        size = norm(vector_of(basis, j, m), space)
        least = field.noise_level(size)
        projection = append(basis, triangle, residual, residual, space, j, k, least, tile.CHUNK, tile.LONG)[1]
        projections = field.either(index == j, projection, projections)
        sound &= size < INF
    for i in range(kept):
        count, inside = tl.where(live, k - kept + i + 1, 0), live & (index < k)
        x = solve(triangle, projections, row, count, k)
        store(vector_of(fits, i, k), row, index, scaled(x, field.poison(sound, x[0])), inside)
        if grad is not None:
            g, u_row = load(vector_of(grad, i, k), row, index, inside), vector_of(pulled, i, k)
            u = minimum_norm(basis, triangle, g, vector_of(images, i, m), u_row, space, count, k, tile.CHUNK)
            store(u_row, row, index, u, inside)


@kernel
def lstsq_backward(factors, coefficients, grad, scratch, d_columns, dy, n_rows, m, n, tile):
    """Writes dy = C t and dC = r t^H - dy x^H, where t = (C^H C)^-1 grad and r is the residual."""
    basis, triangle, residual = factors.basis, factors.triangle, factors.residual
    space = program_space(n_rows, m, m, tile.ROWS, tile.BLOCK)
    row, live, lane, _length, _pitch = space
    index = tl.arange(0, tile.WIDTH)[None, None, :]
    g = load(grad, row, index, live & (index < n))
    t = minimum_norm(basis, triangle, g, dy, scratch, space, tl.where(live, n, 0), n, tile.CHUNK)
    if d_columns is not None:
        store(scratch, row, index, t, live & (index < n))
        tl.debug_barrier()
        for start in range(0, m, tile.BLOCK):
            inside = live & (start + lane < m)
            r, v = load(residual, row, start + lane, inside), load(dy, row, start + lane, inside)
            for first in range(0, n, tile.CHUNK):
                j = first + tl.arange(0, tile.CHUNK)[None, :, None]
                t_j, x_j = load(scratch, row, j, live & (j < n)), load(coefficients, row, j, live & (j < n))
                d_column = field.minus(times(conj(t_j), r), times(conj(x_j), v))
                store(d_columns, row, j.to(tl.int64) * m + (start + lane), d_column, inside & (j < n))


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    """Q, R, the residual and the coefficients."""
    batch, n, m = sizes["B"], sizes["n"], sizes["m"]
    return [(shape, dtype) for shape in ((batch, n, m), (batch, n, n), (batch, m), (batch, n))]


def fit_columns(columns: Tensor, y: Tensor, fits: Tensor, kept_factors: Buffers = (), **pull: Tensor) -> None:
    """Launches `fit_prefixes`. A backward pass gives the kernel's `grad`, `images` and `pulled` in `pull`."""
    (batch, k, m), new = columns.shape, y.new_empty
    factors = Factors(*(kept_factors or (new(batch, k, m), new(batch, k, k), new(batch, m))))
    arguments = {"grad": None, "images": None, "pulled": None, **pull, "m": m, "k": k, "kept": fits.shape[1]}
    launch(fit_prefixes, batch, qr_tile(m, k), columns=columns, y=y, factors=factors, fits=fits, **arguments)


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    (batch, n, m), fits = call.columns.shape, out.coefficients.unsqueeze(1)
    if tape:
        basis, triangle, residual, coefficients = tape
        fit_columns(call.columns, call.y, fits, kept_factors=(basis, triangle.zero_(), residual))
        coefficients.copy_(out.coefficients)
        return
    for _, signals in parts(1, batch, (n * (m + n) + m) * call.y.itemsize):
        fit_columns(call.columns[signals], call.y[signals], fits[signals])


def backward(call: Call, *, grad: Tensor, result: None, tape: Buffers, needs: Needs) -> Gradients:
    batch, n, m = call.columns.shape
    d_columns, dy = torch.empty_like(call.columns) if needs.columns else None, torch.empty_like(call.y)
    recorded = {"factors": Factors(*tape[:3]), "coefficients": tape[3], "m": m, "n": n}
    gradients = {"grad": grad, "scratch": torch.empty_like(grad), "d_columns": d_columns, "dy": dy}
    launch(lstsq_backward, batch, qr_tile(m, n), **recorded, **gradients)
    return [d_columns, dy]
