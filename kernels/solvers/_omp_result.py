"""What both of OMP's kernels write once a signal has stopped. Tiles are (ROWS, 1, WIDTH)."""

import triton
import triton.language as tl

from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import below, load, load_real, scaled, store, store_real, vector_of, zeros

COMPLETED, CONVERGED, EXHAUSTED, INVALID = (tl.constexpr(code) for code in (0, 1, 2, 4))
"""The values of `Status`."""

DECLINED = tl.constexpr(-2)
"""The first entry of a support that the Gram kernel could not find accurately, and leaves to QR."""


@triton.jit
def any_of(flags):
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def fitted_level(y_norm, steps):
    """Returns the norm up to which a residual is rounding error, as the definition's `fitted_level` does."""
    in_eps = (2.5 if y_norm.dtype == tl.float32 else 16.0) + field.root(steps.to(y_norm.dtype)) / 2
    return field.noise_level(y_norm) * (in_eps / field.NOISE)


@triton.jit
def close_gaps(support, values, row, index, count):
    """Moves the atoms whose real value is positive to the front, in order. Returns their number."""
    atoms, value = load_real(support, row, index, index < count), load_real(values, row, index, index < count)
    held = (value > 0).to(tl.int32)
    place = tl.cumsum(held, 2) - 1
    tl.debug_barrier()
    store_real(support, row, place, atoms, value > 0)
    store_real(values, row, place, value, value > 0)
    tl.debug_barrier()
    return tl.sum(held, 2, keep_dims=True)


@triton.jit
def _pad_with_free_atoms(support, row, live, index, size, k):
    """Fills each support with the lowest atoms that it lacks, all of which lie below k."""
    free = below(index, k, live)
    for j in range(tl.max(size)):
        free &= (j >= size) | (load_real(support, row, j, j < size) != index)
    place = size - 1 + tl.cumsum(free.to(tl.int32), 2)
    store_real(support, row, place, index, free & (place < k))


@triton.jit
def _write_solution(out, shape, row, live, index, size, factor, SPAN: tl.constexpr):
    """Scatters the first `size` coefficients into x. The rest of both is 0, or NaN if `factor` is NaN."""
    N, L, k = shape
    padding = below(index, k, live) & (index >= size)
    for signal in range(L):
        own = vector_of(out.coefficients, signal, k)
        solution = load(own, row, index, index < size)
        store(own, row, index, scaled(zeros(row + index, own), factor), padding)
        if out.x is not None:
            dense = vector_of(out.x, signal, N)
            for start in range(0, N, SPAN):
                column = start + tl.arange(0, SPAN)[None, None, :]
                store(dense, row, column, scaled(zeros(row + column, dense), factor), below(column, N, live))
            tl.debug_barrier()
            store(dense, row, load_real(out.support, row, index, index < size), solution, index < size)


@triton.jit
def write_result(out, row, live, outcome, shape, WIDTH: tl.constexpr, SPAN: tl.constexpr, goal=None):
    """Finishes `out`, given `outcome` = (sound, steps taken, atoms in `out`, residual's norm, met tol).

    A problem is complete after k steps, or if there is a `goal`, with that many atoms.
    """
    sound, steps, size, r_norm, converged = outcome
    k, index = shape[2], tl.arange(0, WIDTH)[None, None, :]
    size, factor = tl.where(sound, size, 0), field.poison(sound, r_norm)
    _write_solution(out, shape, row, live, index, size, factor, SPAN)
    if out.status_ptr is None:
        store_real(out.support, row, index, -1, below(index, k, live) & (index >= size))
    else:
        if any_of(live & (size < k)):
            _pad_with_free_atoms(out.support, row, live, index, size, k)
        short = steps < k if goal is None else size < goal
        status = tl.where(converged, CONVERGED, tl.where(short, EXHAUSTED, COMPLETED))
        tl.store(out.status_ptr + row, tl.where(sound, status, INVALID), live)
        tl.store(out.iterations_ptr + row, tl.where(sound, steps, 0), live)
        tl.store(out.residual_norm_ptr + row, r_norm * factor, live)
