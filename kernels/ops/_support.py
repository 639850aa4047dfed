"""Converts between a dense mask and the list of its nonzero entries, on which `masked_lstsq` solves."""

import triton
import triton.language as tl

from greedy_ops.kernels._launch import kernel
from greedy_ops.kernels.math import _field as field

# Error codes in place of a support's size. Both give a row of NaN. Its gradient is NaN if UNSOUND, else 0.
UNSOUND = tl.constexpr(-1)
_TOO_MANY = tl.constexpr(-2)


@triton.jit
def _slots(mask, row, inside, column, seen, like):
    """Returns a block of the mask as numbers, each nonzero entry's slot in the list, and the count so far."""
    q = field.load_real(mask, row, column, inside).to(like[0].dtype.element_ty)
    present = (q != 0).to(tl.int32)
    return q, seen + tl.cumsum(present, 1) - 1, seen + tl.sum(present, 1, keep_dims=True)


@kernel
def pack_support(mask, y, grad, support, scale, count_ptr, by_row, by_atom, n_rows, m, N, k, pitch, tile):
    """Lists the mask's nonzero entries. The count is _TOO_MANY above k, and UNSOUND if y is not finite.

    `by_row` gets y, and `by_atom` the listed entries of mask * grad, each padded with zeros to `pitch`.
    """
    row, live = field.program_rows(n_rows, tile.ROWS)
    lane = tl.arange(0, tile.BLOCK)[None, :]
    count = tl.full((tile.ROWS, 1), 0, tl.int32)
    for start in range(0, N, tile.BLOCK):
        column = start + lane
        q, slot, count = _slots(mask, row, live & (column < N), column, count, y)
        listed = (q != 0) & (slot < k)
        field.store_real(support, row, slot, column, listed)
        field.store_real(scale, row, slot, q, listed)
        if grad is not None:
            field.store(by_atom, row, slot, field.scaled(field.load(grad, row, column, listed), q), listed)
    for start in range(0, pitch, tile.BLOCK):
        column = start + lane
        padded = live & (column < pitch)
        field.store(by_row, row, column, field.load(y, row, column, live & (column < m)), padded)
        if grad is not None:
            field.store(by_atom, row, column, field.zeros(row + lane, y), padded & (column >= count))
    sound = field.squared_norm(y, row, live, lane, m) < field.INF
    tl.store(count_ptr + row, tl.where(sound, tl.where(count <= k, count, _TOO_MANY), UNSOUND), live)


@kernel
def spread_solution(mask, count_ptr, ridge_ptr, z, t, x, scaled_t, d_mask, n_rows, m, N, tile):
    """Writes x = mask * z densely, and for the backward pass mask * t and the mask's gradient.

    That gradient is 2 ridge Re(conj(z) t) / mask. The dual form's t already holds the factor `ridge`.
    """
    row, live = field.program_rows(n_rows, tile.ROWS)
    count = tl.load(count_ptr + row, live, other=0)
    factor = field.poison(count >= 0 if t is None else count != UNSOUND, field.real_zeros(row, z))
    seen = tl.full((tile.ROWS, 1), 0, tl.int32)
    for start in range(0, N, tile.BLOCK):
        column = start + tl.arange(0, tile.BLOCK)[None, :]
        inside = live & (column < N)
        q, slot, seen = _slots(mask, row, inside, column, seen, z)
        listed = (q != 0) & (slot < count)
        z_j = field.load(z, row, slot, listed)
        field.store(x, row, column, field.scaled(z_j, q * factor), inside)
        if t is not None:
            t_j = field.load(t, row, slot, listed)
            field.store(scaled_t, row, column, field.scaled(t_j, q * factor), inside)
            if d_mask is not None:
                ridge = tl.where(count > m, 1.0, tl.load(ridge_ptr))
                # 1 / q overflows for a subnormal q, whose gradient is itself below the normal range.
                usable = listed & (tl.abs(1.0 / q) < field.INF)
                # The ridge cancels the units of t first, since z t alone can leave the range of float32.
                damped = field.scaled(field.scaled(t_j, 1.0 / q), ridge)
                slope = tl.where(usable, 2 * field.dot(z_j, damped), 0.0)
                field.store_real(d_mask, row, column, slope * factor, inside)
