"""Least squares on the columns C that a mask selects and scales.

A signal with at most m columns, or without a ridge, factorises C stacked on sqrt(ridge) I: the primal form.
One with more factorises C^H stacked on it, which has only m columns: the dual form. Each factorisation
answers two questions, a least-squares fit and a shortest solution. One gives z and the other the gradients,
and the forms swap them, so one kernel serves both forms and both passes.

The support's size depends on the data, so nothing is recorded and the backward pass factorises again.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._batch import add_outer, parts
from greedy_ops.kernels._contract import Buffers, Gradients, Layouts, Needs, Sizes
from greedy_ops.kernels._field import (
    INF,
    conj,
    dot,
    either,
    from_real,
    load,
    load_real,
    noise_level,
    plus,
    poison,
    program_rows,
    real_zeros,
    scaled,
    squared_norm,
    store,
    store_real,
    vector_of,
    zeros,
)
from greedy_ops.kernels._independent import thinned
from greedy_ops.kernels._launch import ceil_div, kernel, launch, number, row_tile, shared
from greedy_ops.kernels._qr import append, minimum_norm, norm, program_space, qr_tile, remove_span, solve

MAX_WIDTH = 1024
"""Without a ridge, a support that may pass both this and 2 m is first thinned to independent columns."""

# In place of a count. Both give a row of NaN; its gradients are NaN for the first, and 0 for the second.
_UNSOUND = tl.constexpr(-1)
_TOO_MANY = tl.constexpr(-2)


@triton.jit
def _slots(mask, row, inside, column, seen, like):
    """A block of the mask as numbers, each nonzero entry's place in the support, and the count so far."""
    q = load_real(mask, row, column, inside).to(like[0].dtype.element_ty)
    present = (q != 0).to(tl.int32)
    return q, seen + tl.cumsum(present, 1) - 1, seen + tl.sum(present, 1, keep_dims=True)


@kernel
def pack_support(
    mask,
    y,
    grad,
    support,
    scale,
    count_ptr,
    by_row,
    by_atom,
    n_rows,
    m,
    N,
    k,
    pitch,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Lists the mask's nonzero entries. The count is _TOO_MANY above k, and _UNSOUND if y is not finite.

    `by_row` gets y, and `by_atom` the listed entries of mask * grad, each padded with zeros to `pitch`.
    """
    row, live = program_rows(n_rows, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    count = tl.full((ROWS, 1), 0, tl.int32)
    for start in range(0, N, BLOCK):
        column = start + lane
        q, slot, count = _slots(mask, row, live & (column < N), column, count, y)
        listed = (q != 0) & (slot < k)
        store_real(support, row, slot, column, listed)
        store_real(scale, row, slot, q, listed)
        if grad is not None:
            store(by_atom, row, slot, scaled(load(grad, row, column, listed), q), listed)
    for start in range(0, pitch, BLOCK):
        column = start + lane
        store(by_row, row, column, load(y, row, column, live & (column < m)), live & (column < pitch))
        if grad is not None:
            store(by_atom, row, column, zeros(row + lane, y), live & (column >= count) & (column < pitch))
    sound = squared_norm(y, row, live, lane, m) < INF
    tl.store(count_ptr + row, tl.where(sound, tl.where(count <= k, count, _TOO_MANY), _UNSOUND), live)


@triton.jit
def _entries(atoms, support, scale, group, row, slot, coordinate, present, m):
    """C[coordinate, slot]."""
    atom = load_real(support, row, slot, present[0]).to(tl.int64)
    entries = load(atoms, group, atom * m + coordinate, present[0] & present[1])
    return scaled(entries, load_real(scale, row, slot, present[0]))


@kernel
def masked_solve(
    atoms,
    support,
    scale,
    count_ptr,
    damping_ptr,
    basis,
    triangle,
    target,
    fit,
    demand,
    shortest,
    scratch,
    n_rows,
    per_group,
    m,
    k,
    pitch,
    DUAL: tl.constexpr,
    ROWS: tl.constexpr,
    CHUNK: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
    LONG: tl.constexpr,
):
    """Factorises the stacked matrix M, of up to k columns, for the signals that take this form.

    Unless `target` is None, `fit` gets argmin |target - M fit|, and `target` the residual. Unless `demand` is
    None, `shortest` gets the shortest v with M^H v = demand, and `demand` the t with v = M t.
    A column that is not finite sets the count to _UNSOUND.
    """
    row, live, lane, _length, _pitch = program_space(n_rows, m, pitch, ROWS, BLOCK)
    count = tl.load(count_ptr + row, live, other=0)
    live &= (count > m) if DUAL else (count >= 0) & (count <= k)
    height = tl.where(live, count if DUAL else m, 0)
    columns = tl.where(live, m if DUAL else count, 0)
    length = tl.cdiv(tl.max(height if damping_ptr is None else height + columns), 16) * 16
    space = (row, live, lane, length, pitch)
    index = tl.arange(0, WIDTH)[None, None, :]
    z, sound = zeros(row + index, atoms), live
    for j in range(tl.max(columns)):
        column = vector_of(basis, j, pitch)
        for start in range(0, length, BLOCK):
            i = start + lane
            if DUAL:
                entries = conj(
                    _entries(atoms, support, scale, row // per_group, row, i, j, (i < height, live), m)
                )
            else:
                entries = _entries(
                    atoms, support, scale, row // per_group, row, j, i, (j < columns, i < m), m
                )
            if damping_ptr is not None:
                damping = tl.where((i == height + j) & (j < columns), tl.load(damping_ptr), 0.0)
                entries = plus(entries, from_real(damping, atoms))
            store(column, row, i, entries, live & (i < length))
        tl.debug_barrier()
        size = norm(column, space)
        least = noise_level(size) if damping_ptr is None else real_zeros(row, atoms)
        z = either(index == j, append(basis, triangle, target, target, space, j, k, least, CHUNK, LONG)[1], z)
        sound &= size < INF
    if target is not None:
        if DUAL:
            # The residual is ridge * t, far shorter than the target, whose rounding error must leave it.
            remove_span(basis, target, scratch, space, tl.max(columns), False, CHUNK, LONG)
            z = plus(z, load(scratch, row, index, index < columns))
            tl.debug_barrier()
        store(fit, row, index, solve(triangle, z, row, columns, k), index < columns)
    if demand is not None:
        g = load(demand, row, index, index < columns)
        t = minimum_norm(basis, triangle, g, shortest, scratch, space, columns, k, CHUNK)
        store(demand, row, index, t, index < columns)
    tl.debug_barrier()
    tl.store(count_ptr + row, _UNSOUND, live & ~sound)


@kernel
def spread_solution(
    mask,
    count_ptr,
    ridge_ptr,
    z,
    t,
    x,
    scaled_t,
    d_mask,
    n_rows,
    m,
    N,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Writes x = mask * z densely, and for the backward pass mask * t and the mask's gradient.

    That gradient is 2 ridge Re(conj(z) t) / mask. The dual form's t already holds the factor `ridge`.
    """
    row, live = program_rows(n_rows, ROWS)
    count = tl.load(count_ptr + row, live, other=0)
    factor = poison(count >= 0 if t is None else count != _UNSOUND, real_zeros(row, z))
    seen = tl.full((ROWS, 1), 0, tl.int32)
    for start in range(0, N, BLOCK):
        column = start + tl.arange(0, BLOCK)[None, :]
        inside = live & (column < N)
        q, slot, seen = _slots(mask, row, inside, column, seen, z)
        listed = (q != 0) & (slot < count)
        z_j = load(z, row, slot, listed)
        store(x, row, column, scaled(z_j, q * factor), inside)
        if t is not None:
            t_j = load(t, row, slot, listed)
            store(scaled_t, row, column, scaled(t_j, q * factor), inside)
            if d_mask is not None:
                ridge = tl.where(count > m, 1.0, tl.load(ridge_ptr))
                # 1 / q overflows for a subnormal q, whose gradient is itself below the normal range.
                usable = listed & (tl.abs(1.0 / q) < INF)
                slope = tl.where(usable, 2 * dot(z_j, scaled(t_j, 1.0 / q)) * ridge, 0.0)
                store_real(d_mask, row, column, slope * factor, inside)


class _Adjoint(NamedTuple):
    """The incoming gradient (B, N), and the buffers for those of A, y and the mask."""

    grad: Tensor
    dA: Tensor | None
    dy: Tensor
    d_mask: Tensor | None


def _solve(
    A: Tensor, y: Tensor, mask: Tensor, ridge: float, bound: int | None, out: Tensor | _Adjoint
) -> None:
    (groups, m, n_atoms), batch = A.shape, y.shape[0]
    if bound is None:
        bound = max(int(torch.count_nonzero(mask, -1).max()), 1)  # the one wait for the device
        bound = min(1 << (bound - 1).bit_length(), n_atoms)  # few distinct sizes, so few compilations
    atoms = A.mT.contiguous()
    if not ridge and bound > max(2 * m, MAX_WIDTH):
        (y, mask), bound = thinned(atoms, y, mask, bound), m
    mask = shared(mask.view(torch.uint8) if mask.dtype == torch.bool else mask, batch)
    width = min(bound, m) if ridge else bound
    pitch = 16 * ceil_div(m + bound if ridge else m, 16)
    longest = 16 * ceil_div(max(pitch, bound), 16)
    damping = number(math.sqrt(ridge), y) if ridge else None
    adjoint = out if isinstance(out, _Adjoint) else None
    for matrices, signals in parts(
        groups, batch, (width * (pitch + width) + 6 * longest + 2 * n_atoms) * y.itemsize
    ):
        size = signals.stop - signals.start
        support = y.new_empty(size, longest, dtype=torch.int32)
        scale = y.new_empty(size, longest, dtype=y.dtype.to_real())
        count = y.new_empty(size, dtype=torch.int32)
        by_row, z = y.new_empty(2, size, longest)
        by_atom, v = y.new_zeros(2, size, longest) if adjoint else (None, None)
        listing = {"support": support, "scale": scale, "count_ptr": count, "m": m}
        launch(
            pack_support,
            size,
            row_tile(n_atoms),
            mask=mask[signals],
            y=y[signals],
            grad=adjoint and adjoint.grad[signals],
            by_row=by_row,
            by_atom=by_atom,
            N=n_atoms,
            k=bound,
            pitch=longest,
            **listing,
        )
        common = dict(
            listing,
            atoms=atoms[matrices],
            damping_ptr=damping,
            basis=y.new_empty(size, width, pitch),
            triangle=y.new_empty(size, width, width),
            scratch=y.new_empty(size, width),
            per_group=batch // groups,
            k=width,
            pitch=pitch,
        )
        tile = qr_tile(16 * ceil_div(m + width if ridge else m, 16), width)
        launch(
            masked_solve, size, tile, target=by_row, fit=z, demand=by_atom, shortest=v, DUAL=False, **common
        )
        if bound > width:
            launch(
                masked_solve,
                size,
                qr_tile(pitch, m),
                target=by_atom,
                fit=v,
                demand=by_row,
                shortest=z,
                DUAL=True,
                **common,
            )
        spread = {"mask": mask[signals], "count_ptr": count, "z": z, "t": by_atom, "m": m, "N": n_atoms}
        if isinstance(out, Tensor):
            launch(
                spread_solution,
                size,
                row_tile(n_atoms),
                x=out[signals],
                ridge_ptr=None,
                scaled_t=None,
                d_mask=None,
                **spread,
            )
            continue
        x, scaled_t = y.new_empty(size, n_atoms), y.new_empty(size, n_atoms)
        d_mask = None if out.d_mask is None else out.d_mask[signals]
        launch(
            spread_solution,
            size,
            row_tile(n_atoms),
            x=x,
            ridge_ptr=number(ridge, y),
            scaled_t=scaled_t,
            d_mask=d_mask,
            **spread,
        )
        assert v is not None
        out.dy[signals] = torch.where(count.unsqueeze(-1) == _UNSOUND.value, torch.nan, v[:, :m])
        if out.dA is not None:
            add_outer(out.dA[matrices], by_row[:, :m], scaled_t)
            add_outer(out.dA[matrices], v[:, :m], x, -1)


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    return []


def forward(
    A: Tensor, y: Tensor, mask: Tensor, ridge: float, max_support: int | None, *, out: Buffers, tape: Buffers
) -> None:
    _solve(A, y, mask, ridge, max_support, out[0])


def backward(
    A: Tensor,
    y: Tensor,
    mask: Tensor,
    ridge: float,
    max_support: int | None,
    *,
    grad: Tensor,
    result: None,
    tape: Buffers,
    needs: Needs,
) -> Gradients:
    """With t = (C^H C + ridge I)^-1 (mask * grad) and v = C t: dy = v, and dA = r (mask * t)^H - v x^H."""
    dA = torch.zeros_like(A) if needs[0] else None
    d_mask = mask.new_empty(grad.shape) if needs[2] else None
    dy = torch.empty_like(y)
    _solve(A, y, mask, ridge, max_support, _Adjoint(grad, dA, dy, d_mask))
    return [dA, dy, d_mask]
