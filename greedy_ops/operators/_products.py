"""An operator as the solvers' loops use it."""

import math

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops.operators._dot_test import dot_test
from greedy_ops.operators._foreign import SparseOperator
from greedy_ops.operators._operator import Operator

SMALL_OPERATOR = 1 << 20
"""An operator of up to this many entries may be read into a matrix, on which the fused kernels run."""


class OperatorProducts:
    """An operator with the methods of `Matrices`, for signals of one type and device."""

    def __init__(self, operator: Operator, dtype: torch.dtype, device: torch.device) -> None:
        self._operator, self._dtype, self._device = operator, dtype, device
        self.n_atoms = operator.shape[1]
        self.sparse = operator if isinstance(operator, SparseOperator) else None
        self.is_small = math.prod(operator.shape) <= SMALL_OPERATOR
        self.has_entries = operator._entries_per_step > 0  # whether its columns cost no product

    def is_read_within(self, steps: int) -> bool:
        """Whether its matrix is known to take less time to read than Python takes for these steps of OMP."""
        return self.is_small and math.prod(self._operator.shape) <= steps * self._operator._entries_per_step

    def matrix(self) -> Tensor:
        """The matrix (1, m, N), from min(m, N) products. It is never kept, since an operator may change."""
        if self.sparse is not None:
            return self.sparse.dense().to(self._device, self._dtype).unsqueeze(0)
        m, n_atoms = self._operator.shape
        if m < n_atoms and self._has_sound_adjoint():
            identity = torch.eye(m, dtype=self._dtype, device=self._device)
            return self.adjoint(identity).conj().resolve_conj().unsqueeze(0)
        return self.columns(torch.arange(n_atoms, device=self._device).unsqueeze(0)).mT

    def _has_sound_adjoint(self) -> bool:
        """An adjoint is trusted if it is our own, or if no test can run."""
        probe = torch.empty(0, device=self._device)
        if self.has_entries or modes.transformed() or not modes.readable(probe) or modes.captured(probe):
            return True
        try:
            dot_test(self._operator, device=self._device)
        except ValueError:  # Only the forward product then shows the matrix.
            return False
        return True

    def has_gradient(self) -> bool:
        """Whether the columns have a gradient. Only a product can tell, as a closure hides its tensors."""
        first = torch.zeros(1, dtype=torch.int64, device=self._device)
        return torch.is_grad_enabled() and self._operator._columns(first, self._dtype).requires_grad

    def apply(self, x: Tensor) -> Tensor:
        """A x for x (B, ..., N)."""
        return self._operator._product(x.to(self._dtype), adjoint=False)

    def adjoint(self, r: Tensor) -> Tensor:
        """A^H r for r (B, ..., m)."""
        return self._operator._product(r.to(self._dtype), adjoint=True)

    def columns(self, support: Tensor) -> Tensor:
        """The columns (B, n, m) that `support` (B, n) names; zeros for an index of -1."""
        columns = self._operator._columns(support.clamp(min=0).flatten(), self._dtype)
        columns, present = columns.unflatten(0, support.shape), support.unsqueeze(-1) >= 0
        return columns if modes.at_hand(present) and present.all() else torch.where(present, columns, 0.0)

    def column_norms(self) -> Tensor:
        """The norms (1, N) of the columns."""
        if self.sparse is not None:
            rows = torch.ones(1, self.sparse.shape[0], dtype=self._dtype.to_real(), device=self._device)
            return self.sparse.squared_entries().adjoint(rows).sqrt().to(rows.dtype)
        return self._operator._column_norms(self._dtype, self._device).unsqueeze(0)
