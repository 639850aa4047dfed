"""Recomputes a cached Gram matrix if a flag on the device is set, so the host need not wait for the flag."""

import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels._tiles import ceil_div
from greedy_ops.kernels.math._field import load, store, vector_of, zeros

SIDE = 64
"""The side of the square block of the Gram matrix that a program writes. It is halved for complex types."""

_DOT_TAKES_DOUBLES = not triton.__version__.startswith("3.4.")


@triton.jit
def _plus_dot(sums, left, right):
    """Returns sums + left^T right, for real tiles."""
    if left.shape[0] == 1:
        return tl.fma(tl.trans(left), right, sums)
    else:
        return tl.dot(tl.trans(left), right, sums, input_precision="ieee", out_dtype=sums.dtype)


@kernel
def renew_gram(A, gram, stale_ptr, m, N, n_rows, SIDE: tl.constexpr, TERMS: tl.constexpr):
    """Writes gram = A^H A for each matrix, if the flag is set. `n_rows` counts the squares."""
    if tl.load(stale_ptr):
        across = tl.cdiv(N, SIDE)
        square = tl.program_id(0)
        group = (square // (across * across)).to(tl.int64)
        i = square // across % across * SIDE + tl.arange(0, SIDE)[:, None]
        j = square % across * SIDE + tl.arange(0, SIDE)[None, :]
        sums = zeros(i + j, gram)
        for first in range(0, m, TERMS):
            measurement = first + tl.arange(0, TERMS)[:, None]
            entries, present = vector_of(A, measurement, N), measurement < m
            left = load(entries, group, tl.trans(i), present & (tl.trans(i) < N))
            right = load(entries, group, j, present & (j < N))
            if len(sums) == 2:
                real = _plus_dot(_plus_dot(sums[0], left[0], right[0]), left[1], right[1])
                sums = real, _plus_dot(_plus_dot(sums[1], left[0], right[1]), -left[1], right[0])
            else:
                sums = (_plus_dot(sums[0], left[0], right[0]),)
        store(gram, group, i.to(tl.int64) * N + j, sums, (i < N) & (j < N))


def renew(gram: Tensor, A: Tensor, stale: Tensor) -> None:
    """Sets `gram` (G, N, N) to A^H A if `stale` (1,) is true. `gram` and `A` (G, m, N) are contiguous."""
    (groups, m, n_atoms), by_dot = A.shape, _DOT_TAKES_DOUBLES or A.dtype.to_real().itemsize == 4
    side = SIDE // 2 if A.is_complex() else SIDE
    tile = {"ROWS": 1, "SIDE": side, "TERMS": 16 if by_dot else 1, "num_warps": 4}
    squares = groups * ceil_div(n_atoms, side) ** 2
    launch(renew_gram, squares, tile, A=A, gram=gram, stale_ptr=stale, m=m, N=n_atoms)
