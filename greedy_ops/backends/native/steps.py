"""Kernels that no derivative or graph sees, and that so need no primitive.

They are the norms of a matrix's columns, and the two halves of a step of OMP on an operator.
"""

import array

import torch
from torch import Tensor

from greedy_ops._base.arguments import REAL_OF
from greedy_ops.backends.native import in_memory_order, run
from greedy_ops.backends.plain.linalg import IncrementalQR

_WIDEST_PACK = 16  # entries
_FIRST_BASIS_BYTES = 1 << 26  # The basis grows beyond this on demand, since `tol` may stop far short of k.


def column_norms(A: Tensor) -> tuple[Tensor, float, float]:
    """The norms (G, 1, N) of the columns of A (G, m, N), and the least and the largest of them.

    Either A or its transpose is contiguous. The largest is NaN if any norm is.
    """
    groups, m, n_atoms = A.shape
    norms, extremes = A.new_empty(groups, 1, n_atoms, dtype=REAL_OF[A.dtype]), array.array("d", (0, 0))
    sizes = {"G": groups, "m": m, "N": n_atoms, "A_transposed": not A.is_contiguous()}
    run("column_norms", A.dtype, {"A": A, "norms": norms, "extremes": extremes.buffer_info()[0], **sizes})
    return norms, extremes[0], extremes[1]


def best_atom(
    correlations: Tensor, *, weights: Tensor | None, norms: Tensor, taken: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The best score, its atom and the size of its correlations, each (B, 1). `weights` is (B?, N)."""
    score, atom, strength = torch.empty_like(norms), taken.new_empty(len(taken), 1), torch.empty_like(norms)
    arguments = in_memory_order(correlations=correlations, weights=weights, norms=norms, taken=taken)
    arguments.update(zip(("B", "L", "N"), correlations.shape, strict=True), steps=taken.shape[1])
    if weights is not None and len(weights) > 1:
        arguments["weights_stride"] = arguments["N"]
    run("best_atom", correlations.dtype, arguments | {"score": score, "atom": atom, "strength": strength})
    return score, atom, strength


class FusedQR(IncrementalQR):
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
        state = {
            "probe": self._probe,
            "basis": self._basis,
            "residual": self.residual,
            "column": self._column.copy_(column),
        }
        outputs = {"triangle": self._triangle[-1], "projection": self._projections[-1], "kept": kept}
        run("append_column", self.residual.dtype, sizes | state | outputs)
        return kept

    def refine_residual(self) -> None:
        """The kernel of `append` has done so."""
