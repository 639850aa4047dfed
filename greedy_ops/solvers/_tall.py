"""OMP on a matrix of far more rows than columns, as a problem of N + 1 rows with the same inner products.

With R^H R = A^H A, the columns of R stand for the atoms, and R^-H A^H y for the signal. One more row holds
the length of its part outside the span of all atoms, so that every fit keeps the length of its residual.
"""

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops._base.contract import Call
from greedy_ops.backends.plain.linalg import by_group, inner, norm

_LEAST_ROWS, _LEAST_ENTRIES, _MOST_ATOMS = 1024, 1 << 18, 8192
_ENTRIES_ON_CPU, _ENTRIES_ON_DEVICE = 1 << 18, 1 << 26  # in each block of rows
_VECTORS_IN_A_PASS = 16  # A pass over A is bound by memory, and takes as long as a product with so many.
_VECTORS_IN_A_COPY = 200  # The cost of copying A in double precision, beside passes within the cache.
_CACHE_BYTES = 1 << 25


def shortened(call: Call) -> Call:
    """A call of `omp` or `somp` with the same outputs, which takes less time if its matrix is tall."""
    A, y = call.A, call.y
    groups, m, n_atoms = A.shape
    if m < _LEAST_ROWS or not _pays(call):
        return call
    signals, is_double = by_group(y.detach(), groups).mT, y.dtype.to_real() == torch.float64
    if is_double and A.is_cpu:  # No type is wider, so the kernel must keep A, against which it checks a fit.
        return call._replace(gram=inner_products(A.detach(), signals[..., :0])[0])
    size = max((_ENTRIES_ON_CPU if A.is_cpu else _ENTRIES_ON_DEVICE) // (m * n_atoms), 1)
    factorize = _by_qr if is_double else _by_cholesky
    short_A, short_y = (y.new_zeros(groups, n_atoms + 1, width) for width in (n_atoms, signals.shape[-1]))
    for part in (slice(first, first + size) for first in range(0, groups, size)):
        short_A[part, :-1], short_y[part] = factorize(A[part].detach(), signals[part])
    return call._replace(A=short_A, y=short_y.mT.reshape(*y.shape[:-1], n_atoms + 1))


def _pays(call: Call) -> bool:
    """A CPU weighs the Gram matrix against the passes over A. A GPU gives a signal only one thread block."""
    groups, m, n_atoms = call.A.shape
    if m < 2 * n_atoms or m * n_atoms < _LEAST_ENTRIES or n_atoms > _MOST_ATOMS or not call.y.numel():
        return False
    if getattr(call, "observed", None) is not None or (call.A.is_cpu and call.gram is not None):
        return False
    vectors = call.y.numel() // (groups * m)
    copies = _VECTORS_IN_A_COPY if m * n_atoms * call.y.itemsize <= _CACHE_BYTES else 0
    return not call.A.is_cpu or 4 * vectors <= n_atoms < call.k * max(vectors, _VECTORS_IN_A_PASS) - copies


@backends.step
def inner_products(A: Tensor, signals: Tensor) -> tuple[Tensor, Tensor]:
    """A^H A and A^H Y in double precision, for A (G, m, N) and Y (G, m, n). Neither is copied whole."""
    (groups, _, n_atoms), wide = A.shape, torch.promote_types(A.dtype, torch.float64)
    gram, cross = (A.new_zeros(groups, n_atoms, size, dtype=wide) for size in (n_atoms, signals.shape[-1]))
    height = max((_ENTRIES_ON_CPU if A.is_cpu else _ENTRIES_ON_DEVICE) // (groups * n_atoms), 512)
    for block, part in zip(A.split(height, 1), signals.split(height, 1), strict=True):
        rows = block.to(wide)
        gram.baddbmm_(rows.mH, rows)
        cross.baddbmm_(rows.mH, part.to(wide))
    return gram, cross


def _by_cholesky(A: Tensor, signals: Tensor) -> tuple[Tensor, Tensor]:
    """R and the short signals, for single precision. Double precision has the digits to square its condition.

    Dependent atoms need a shift of the diagonal. The first moves each atom by about its own rounding error.
    """
    gram, cross = inner_products(A, signals)
    n_atoms, eps = gram.shape[-1], torch.finfo(gram.dtype).eps
    energies = gram.diagonal(0, -2, -1).real.clone()

    def factor(shift: float) -> tuple[Tensor, Tensor]:
        gram.diagonal(0, -2, -1).copy_(torch.where(energies == 0, 1.0, energies * (1 + shift * eps)))
        R, failure = torch.linalg.cholesky_ex(gram, upper=True)
        return R, failure.view(-1, 1, 1) != 0

    R, failed = factor(4 * n_atoms**0.5)
    if not A.is_cpu or failed.any():
        safer, failed_again = factor(64 * n_atoms)
        R = torch.where(failed, safer.masked_fill(failed_again, torch.nan), R)
    inside = torch.linalg.solve_triangular(R.mH, cross, upper=False)
    whole = signals.mT.to(gram.dtype)
    outside = (inner(whole, whole) - inner(inside.mT, inside.mT)).clamp(min=0).sqrt()
    return R.mul_((energies != 0).unsqueeze(1)), torch.cat([inside, outside.mT], 1)


def _by_qr(A: Tensor, signals: Tensor) -> tuple[Tensor, Tensor]:
    """The same for double precision."""
    Q, R = torch.linalg.qr(A)
    inside = Q.mH @ signals
    return R, torch.cat([inside, norm((signals - Q @ inside).mT).mT], 1)
