"""This back end's part of the steps that are no primitives. See `greedy_ops.backends.step`."""

import ctypes
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base.arguments import REAL_OF
from greedy_ops.backends.native import in_memory_order, run
from greedy_ops.backends.plain.linalg import IncrementalQR

_WIDEST_PACK = 16  # entries
_FIRST_BASIS_BYTES = 1 << 26  # The basis grows beyond this on demand, since `tol` may stop far short of k.


def may_read_gram(A: Tensor) -> bool:
    return True


def measure_columns(A: Tensor) -> Any:
    (groups, m, n_atoms), transposed, extremes = A.shape, not A.is_contiguous(), (ctypes.c_double * 2)()
    if (
        A.itemsize < 4
        or A.is_conj()
        or A.is_neg()
        or A.data_ptr() == 0
        or (transposed and not A.mT.is_contiguous())
    ):
        return NotImplemented
    lengths = A.new_empty(groups, 1, n_atoms, dtype=REAL_OF[A.dtype])
    arguments = {"A": A, "G": groups, "m": m, "N": n_atoms, "A_transposed": transposed, "lengths": lengths}
    run("column_lengths", A.dtype, arguments | {"extremes": ctypes.addressof(extremes)})
    return lengths, extremes[0], extremes[1]


def inner_products(A: Tensor, signals: Tensor) -> tuple[Tensor, Tensor]:
    (groups, m, n_atoms), A = A.shape, A.resolve_conj().resolve_neg()
    width = n_atoms + signals.shape[-1]
    sums = A.new_zeros(groups, width, width, dtype=torch.promote_types(A.dtype, torch.float64))
    sizes = {"G": groups, "m": m, "N": n_atoms, "L": signals.shape[-1]}
    strides = dict(zip(("group_stride", "row_stride", "atom_stride"), A.stride(), strict=True))
    run(
        "inner_products", A.dtype, sizes | strides | in_memory_order(signals=signals) | {"A": A, "sums": sums}
    )
    half, below = sums[:, :n_atoms, :n_atoms], torch.ones(n_atoms, n_atoms, dtype=torch.bool).tril_()
    return torch.where(below, half.conj(), half.mT), sums[:, n_atoms:, :n_atoms].mT


def sparse_product(signals: Tensor, matrix: Any) -> Any:
    if matrix.nnz >= 1 << 31:
        return NotImplemented
    starts, indices = (np.ascontiguousarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
    entries, result = (
        np.ascontiguousarray(matrix.data, signals.numpy().dtype),
        signals.new_empty(len(signals), matrix.shape[0]),
    )
    arrays = {"starts": starts.ctypes.data, "indices": indices.ctypes.data, "entries": entries.ctypes.data}
    sizes = {"B": len(signals), "m": matrix.shape[1], "N": matrix.shape[0]}
    run("sparse_product", signals.dtype, arrays | sizes | {"signals": signals.contiguous(), "result": result})
    return result


def best_atom(
    correlations: Tensor, *, weights: Tensor | None, norms: Tensor, taken: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    score, atom, strength = torch.empty_like(norms), taken.new_empty(len(taken), 1), torch.empty_like(norms)
    arguments = in_memory_order(correlations=correlations, weights=weights, norms=norms, taken=taken)
    arguments.update(zip(("B", "L", "N"), correlations.shape, strict=True), steps=taken.shape[1])
    arguments["weights_stride"] = _stride(weights)
    run("best_atom", correlations.dtype, arguments | {"score": score, "atom": atom, "strength": strength})
    return score, atom, strength


def keep_largest(u: Tensor, *, weights: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
    mask, kept = u.new_empty(u.shape, dtype=REAL_OF[u.dtype]), u.new_empty(u.shape)
    sizes = {"B": len(u), "N": u.shape[1], "k": k, "weights_stride": _stride(weights)}
    run("keep_largest", u.dtype, in_memory_order(u=u, weights=weights) | sizes | {"mask": mask, "kept": kept})
    return mask, kept


def _stride(rows: Tensor | None) -> int:
    """That of contiguous rows (B?, N), or 0 if all signals share one."""
    return 0 if rows is None or len(rows) == 1 else rows.shape[1]


def correlations(atoms: Tensor, *, support: Tensor, **others: Tensor | None) -> Tensor:
    sums, (n_signals, k) = atoms.new_empty(atoms.shape), support.shape
    inputs = in_memory_order(atoms=atoms, support=support, **others)
    sizes = {"B": n_signals, "k": k, "m": atoms.shape[1], "N": len(atoms)}
    run("correlations", atoms.dtype, inputs | sizes | {"sums": sums})
    return sums


class _FusedQR(IncrementalQR):
    """`IncrementalQR` without gradients, in one kernel a column. It has no `last_direction`."""

    def __init__(self, y: Tensor, k: int) -> None:
        super().__init__(y.new_empty(y.shape).copy_(y))
        capacity = min(k, _FIRST_BASIS_BYTES // y.nbytes + 1)
        self._basis = y.new_empty(len(y), capacity, -(-y.shape[1] // _WIDEST_PACK) * _WIDEST_PACK)
        self._column = y.new_empty(y.shape)

    def append(self, column: Tensor, wanted: Tensor | None = None) -> Tensor:
        (batch, m), rank = self.residual.shape, len(self._triangle)
        if rank == self._basis.shape[1]:
            basis, self._basis = self._basis, column.new_empty(batch, 2 * rank, self._basis.shape[2])
            self._basis[:, :rank] = basis
        kept = column.new_ones(batch, 1, dtype=torch.bool) if wanted is None else wanted.clone()
        self._triangle.append(column.new_empty(batch, rank + 1))
        self._projections.append(column.new_empty(batch, 1))
        sizes = dict(zip(("B", "capacity", "pitch"), self._basis.shape, strict=True), m=m, rank=rank)
        self._probe = torch.nn.functional.pad(self._probe, (0, 1))
        state = {"basis": self._basis, "residual": self.residual, "column": self._column.copy_(column)}
        outputs = {"triangle": self._triangle[-1], "projection": self._projections[-1], "kept": kept}
        run("append_column", self.residual.dtype, sizes | state | outputs | {"probe": self._probe})
        return kept

    def refine_residual(self) -> None:
        """The kernel of `append` has done so."""


growing_fit = _FusedQR
