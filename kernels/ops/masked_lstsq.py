"""Least squares on the columns C that a mask selects and scales.

A signal with at most m columns, or without a ridge, factorises C stacked on sqrt(ridge) I: the primal form.
One with more factorises C^H stacked on it, which has only m columns: the dual form. Each factorisation
answers two questions, a least-squares fit and a shortest solution. One gives z and the other the gradients,
and the forms swap them, so one kernel serves both forms and both passes.

The support's size depends on the data, so nothing is recorded and the backward pass factorises again.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Needs, Outputs
from greedy_ops._base.shapes import support_bound
from greedy_ops.kernels._batch import add_outer, parts
from greedy_ops.kernels._launch import kernel, launch, number, shared
from greedy_ops.kernels._tiles import aligned, row_tile
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._qr import append, minimum_norm, norm, program_space, qr_tile, remove_span, solve
from greedy_ops.kernels.ops._independent import thinned
from greedy_ops.kernels.ops._support import UNSOUND, pack_support, spread_solution

MAX_WIDTH = 1024
"""Without a ridge, a support that may exceed both this size and 2 m is first cut to independent columns."""


class Selected(NamedTuple):
    """The columns C of each signal, which are never copied out of A."""

    atoms: Any  # (G, N, m): the matrices, transposed
    support: Any  # the index of the atom in each slot
    scale: Any  # the mask's value at that atom


class Factors(NamedTuple):
    """Buffers for each signal's Q and R, and for one number per column."""

    basis: Any
    triangle: Any
    scratch: Any
    pitch: int  # the distance between basis vectors


@triton.jit
def _entries(selected, group, row, slot, has_slot, coordinate, has_coordinate, m):
    """Returns C[coordinate, slot], with 0 where either does not exist."""
    atom = field.load_real(selected.support, row, slot, has_slot).to(tl.int64)
    entries = field.load(selected.atoms, group, atom * m + coordinate, has_slot & has_coordinate)
    return field.scaled(entries, field.load_real(selected.scale, row, slot, has_slot))


@kernel
def masked_solve(
    selected, count_ptr, damping_ptr, factors, target, fit, demand, shortest, n_rows, per_group, m, k, tile
):
    """Factorises the stacked matrix M, of up to k columns, for the signals that take this form.

    Unless `target` is None, `fit` gets argmin |target - M fit|, and `target` the residual. Unless `demand` is
    None, `shortest` gets the shortest v with M^H v = demand, and `demand` the t with v = M t.
    A column that is not finite sets the count to UNSOUND.
    """
    basis, triangle, scratch, pitch = factors.basis, factors.triangle, factors.scratch, factors.pitch
    row, live, lane, _length, _pitch = program_space(n_rows, m, pitch, tile.ROWS, tile.BLOCK)
    count = tl.load(count_ptr + row, live, other=0)
    live &= (count > m) if tile.DUAL else (count >= 0) & (count <= k)
    height = tl.where(live, count if tile.DUAL else m, 0)
    columns = tl.where(live, m if tile.DUAL else count, 0)
    length = tl.cdiv(tl.max(height if damping_ptr is None else height + columns), 16) * 16
    space = (row, live, lane, length, pitch)
    group, index = row // per_group, tl.arange(0, tile.WIDTH)[None, None, :]
    z, sound = field.zeros(row + index, basis), live
    for j in range(tl.max(columns)):
        column = field.vector_of(basis, j, pitch)
        for start in range(0, length, tile.BLOCK):
            i = start + lane
            if tile.DUAL:
                entries = field.conj(_entries(selected, group, row, i, i < height, j, live, m))
            else:
                entries = _entries(selected, group, row, j, j < columns, i, i < m, m)
            if damping_ptr is not None:
                damping = tl.where((i == height + j) & (j < columns), tl.load(damping_ptr), 0.0)
                entries = field.plus(entries, field.from_real(damping, basis))
            field.store(column, row, i, entries, live & (i < length))
        tl.debug_barrier()
        size = norm(column, space)
        least = field.noise_level(size) if damping_ptr is None else field.real_zeros(row, basis)
        projection = append(basis, triangle, target, target, space, j, k, least, tile.CHUNK, tile.LONG)[1]
        z = field.either(index == j, projection, z)
        sound &= size < field.INF
    if target is not None:
        if tile.DUAL:
            # The residual, ridge * t, is tiny. A second projection removes the target's rounding error.
            remove_span(basis, target, scratch, space, tl.max(columns), False, tile.CHUNK, tile.LONG)
            z = field.plus(z, field.load(scratch, row, index, index < columns))
            tl.debug_barrier()
        field.store(fit, row, index, solve(triangle, z, row, columns, k), index < columns)
    if demand is not None:
        g = field.load(demand, row, index, index < columns)
        t = minimum_norm(basis, triangle, g, shortest, scratch, space, columns, k, tile.CHUNK)
        field.store(demand, row, index, t, index < columns)
    tl.debug_barrier()
    tl.store(count_ptr + row, UNSOUND, live & ~sound)


class _Sizes(NamedTuple):
    bound: int  # the most columns that a signal selects
    width: int  # the most columns that it factorises
    pitch: int  # the length of a basis vector
    longest: int  # the length that holds any of its vectors


class _Part(NamedTuple):
    """The problems of some signals. `atoms` holds their matrices, transposed."""

    matrices: slice
    signals: slice
    atoms: Tensor
    y: Tensor
    mask: Tensor
    sizes: _Sizes


class _Solution(NamedTuple):
    """The coefficients z on the listed support. `t` and `v` are those of `backward`, or None."""

    counts: Tensor
    z: Tensor
    residual: Tensor
    t: Tensor | None
    v: Tensor | None


def _in_parts(call: Call) -> Iterator[_Part]:
    A, y, mask, ridge, bound = call.A, call.y, call.mask, call.ridge, call.max_support
    (groups, m, n_atoms), batch = A.shape, y.shape[0]
    if bound is None:
        bound = support_bound(mask)
    atoms = A.mT.contiguous()
    if not ridge and bound > max(2 * m, MAX_WIDTH):
        (y, mask), bound = thinned(atoms, y, mask, bound), m
    mask = shared(mask.view(torch.uint8) if mask.dtype == torch.bool else mask, batch)
    width, pitch = (min(bound, m), aligned(m + bound)) if ridge else (bound, aligned(m))
    sizes = _Sizes(bound, width, pitch, aligned(max(pitch, bound)))
    bytes_each = (width * (pitch + width) + 6 * sizes.longest + 2 * n_atoms) * y.itemsize
    for matrices, signals in parts(groups, batch, bytes_each):
        yield _Part(matrices, signals, atoms[matrices], y[signals], mask[signals], sizes)


def _solve(part: _Part, ridge: float, grad: Tensor | None) -> _Solution:
    y, (groups, n_atoms, m), (bound, width, pitch, longest) = part.y, part.atoms.shape, part.sizes
    batch = y.shape[0]
    count = y.new_empty(batch, dtype=torch.int32)
    by_row, z = y.new_empty(2, batch, longest)
    by_atom, v = (None, None) if grad is None else y.new_zeros(2, batch, longest)
    support = y.new_empty(batch, longest, dtype=torch.int32)
    scale = y.new_empty(batch, longest, dtype=y.dtype.to_real())
    written = {"support": support, "scale": scale, "count_ptr": count, "by_row": by_row, "by_atom": by_atom}
    inputs = {"mask": part.mask, "y": y, "grad": grad, "m": m, "N": n_atoms, "k": bound, "pitch": longest}
    launch(pack_support, batch, row_tile(n_atoms), **inputs, **written)
    basis, triangle = y.new_empty(batch, width, pitch), y.new_empty(batch, width, width)
    factorise = functools.partial(
        launch,
        masked_solve,
        batch,
        selected=Selected(part.atoms, support, scale),
        count_ptr=count,
        damping_ptr=number(math.sqrt(ridge), y) if ridge else None,
        factors=Factors(basis, triangle, scratch=y.new_empty(batch, width), pitch=pitch),
        per_group=batch // groups,
        k=width,
        m=m,
    )
    primal_tile = qr_tile(aligned(m + width if ridge else m), width) | {"DUAL": False}
    factorise(primal_tile, target=by_row, fit=z, demand=by_atom, shortest=v)
    if bound > width:
        factorise(qr_tile(pitch, m) | {"DUAL": True}, target=by_atom, fit=v, demand=by_row, shortest=z)
    return _Solution(count, z, by_row[:, :m], by_atom, None if v is None else v[:, :m])


def _spread(part: _Part, solution: _Solution, **buffers: Tensor | None) -> None:
    (batch, n_atoms), m = part.mask.shape, part.y.shape[1]
    listed = {"count_ptr": solution.counts, "z": solution.z, "t": solution.t}
    launch(spread_solution, batch, row_tile(n_atoms), mask=part.mask, m=m, N=n_atoms, **listed, **buffers)


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    for part in _in_parts(call):
        x = out.x[part.signals]
        _spread(part, _solve(part, call.ridge, grad=None), x=x, ridge_ptr=None, scaled_t=None, d_mask=None)


def backward(call: Call, *, grad: Tensor, result: None, tape: Buffers, needs: Needs) -> Gradients:
    """With t = (C^H C + ridge I)^-1 (mask * grad) and v = C t: dy = v, and dA = r (mask * t)^H - v x^H."""
    dA = torch.zeros_like(call.A) if needs.A else None
    d_mask = call.mask.new_empty(grad.shape) if needs.mask else None
    dy = torch.empty_like(call.y)
    for part in _in_parts(call):
        solution = _solve(part, call.ridge, grad[part.signals])
        assert solution.v is not None
        x, scaled_t = call.y.new_empty(part.mask.shape), call.y.new_empty(part.mask.shape)
        d_part = None if d_mask is None else d_mask[part.signals]
        _spread(part, solution, x=x, ridge_ptr=number(call.ridge, call.y), scaled_t=scaled_t, d_mask=d_part)
        dy[part.signals] = torch.where(solution.counts.unsqueeze(-1) == UNSOUND.value, torch.nan, solution.v)
        if dA is not None:
            add_outer(dA[part.matrices], solution.residual, scaled_t)
            add_outer(dA[part.matrices], solution.v, x, -1)
    return [dA, dy, d_mask]
