"""What the solvers take in place of a matrix."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from greedy_ops._arguments import ArrayLike, as_tensor

__all__ = ["Dictionary", "Operator"]


class Dictionary:
    """A matrix that keeps its Gram matrix between calls."""

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = as_tensor("matrix", matrix, 2)

    def _gram(self, A: Tensor) -> Tensor | None:
        """A^H A (G, N, N) for this matrix in the form (G, m, N) that a call uses, or None if none is kept."""
        return None


class Operator:
    """A matrix given by its products with rows of signals."""

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Callable[[Tensor], Tensor],
        rmatvec: Callable[[Tensor], Tensor],
        *,
        dtype: torch.dtype,
    ) -> None:
        self.shape, self.matvec, self.rmatvec, self.dtype = shape, matvec, rmatvec, dtype


class OperatorProducts:
    """An operator with the methods of `Matrices`, for signals of one type and device."""

    def __init__(self, operator: Operator, dtype: torch.dtype, device: torch.device) -> None:
        self._operator, self._dtype, self._device = operator, dtype, device
        self.n_atoms = operator.shape[1]

    def apply(self, x: Tensor) -> Tensor:
        return self._operator.matvec(x)

    def adjoint(self, r: Tensor) -> Tensor:
        return self._operator.rmatvec(r)

    def columns(self, support: Tensor) -> Tensor:
        atoms = torch.arange(self.n_atoms, device=self._device)
        return torch.stack(
            [self.apply((index[:, None] == atoms).to(self._dtype)) for index in support.unbind(1)], 1
        )

    def column_norms(self) -> Tensor:
        atoms = torch.arange(self.n_atoms, device=self._device).unsqueeze(-1)
        return torch.linalg.vector_norm(self.columns(atoms), dim=-1).mT


def as_operator(A: Any) -> Operator | None:
    """`A` if it is matrix-free, else None."""
    return A if isinstance(A, Operator) else None
