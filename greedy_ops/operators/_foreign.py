"""SciPy's and PyLops's operators, and SciPy's sparse matrices, which compute in NumPy."""

import functools
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops._base import modes
from greedy_ops._base.arguments import as_tensor
from greedy_ops._base.containers import LINEAR_OPERATORS, SPARSE_MATRICES, is_one_of
from greedy_ops.operators._operator import Operator

_DTYPES = {"e": torch.float32, "f": torch.float32, "F": torch.complex64, "D": torch.complex128}
_LEAST_BLOCK = 3  # Fewer signals would leave most lanes of a block product idle.


def as_operator(A: Any) -> Operator | None:
    """`A` as an `Operator` if it is matrix-free, else None."""
    if isinstance(A, (Tensor, np.ndarray)):
        return None
    if isinstance(A, ForeignOperator):  # a net's, whose matrix may have changed since its forms were cached
        A = A.wrapped
    if isinstance(A, Operator):
        return A
    if not is_one_of(A, LINEAR_OPERATORS + SPARSE_MATRICES) or len(A.shape) != 2:
        return None
    return SparseOperator(A) if is_one_of(A, SPARSE_MATRICES) else ForeignOperator(A)


class ForeignOperator(Operator):
    """Wraps a NumPy operator. It works in grad mode, but a derivative through one of its products raises."""

    def __init__(self, wrapped: Any) -> None:
        if not getattr(wrapped, "clinear", True):
            raise TypeError(
                f"A must be linear over the complex numbers, but this {type(wrapped).__name__} has "
                "clinear=False; use its complex form, such as FFT(real=False)"
            )
        dtype = np.dtype(wrapped.dtype)
        widest = torch.complex128 if dtype.kind == "c" else torch.float64
        super().__init__(tuple(wrapped.shape), dtype=_DTYPES.get(dtype.char, widest))
        self.wrapped = wrapped

    def matvec(self, x: Tensor) -> Tensor:
        return self._in_numpy(x, False)

    def rmatvec(self, r: Tensor) -> Tensor:
        return self._in_numpy(r, True)

    def _in_numpy(self, rows: Tensor, adjoint: bool) -> Tensor:
        """An autograd Function would take longer than a small product, so it runs only where it is needed."""
        is_followed = modes.transformed() or modes.as_constant(rows) is None
        return (_NumpyProduct.apply if is_followed else _NumpyProduct.forward)(rows, self, adjoint)

    def _argument_dtype(self, wanted: torch.dtype) -> torch.dtype:
        return torch.promote_types(wanted, self.dtype)  # NumPy promotes, so float64 signals keep their bits.

    def _foreign_product(self, rows: Tensor, adjoint: bool) -> Tensor:
        product = self.wrapped.rmatvec if adjoint else self.wrapped.matvec
        # One vector at a time: SciPy's `matmat` hands columns (N, 1) to functions written for (N,), where an
        # FFT or a product with a vector silently goes along the wrong axis. Each result is copied at once,
        # since an operator may return the same buffer every time.
        try:
            return torch.from_numpy(
                np.stack([np.array(product(row)) for row in rows.numpy(force=True).copy()])
            )
        except NotImplementedError as error:
            raise TypeError(f"A must define both matvec and rmatvec, its adjoint: {error}") from error


@backends.step
def sparse_product(signals: Tensor, matrix: Any) -> Tensor:
    """The product of a SciPy matrix in CSR form with each row of `signals`, on the CPU."""
    return torch.from_numpy(matrix @ signals.numpy(force=True).T).T.contiguous()


class SparseOperator(ForeignOperator):
    """Wraps a SciPy sparse matrix, whose columns can be read without a product."""

    _entries_per_step = 1 << 17

    def dense(self) -> Tensor:
        """The matrix (m, N). SciPy cannot make one of float16 dense."""
        return as_tensor("A", self.wrapped.astype(np.promote_types(self.wrapped.dtype, np.float32)))

    def squared_entries(self) -> Operator:
        """`|A|^2` entry by entry."""
        entries = self._by_column.astype(np.promote_types(self.wrapped.dtype, np.float64))
        entries.sum_duplicates()
        entries.data = np.square(np.abs(entries.data))
        return SparseOperator(entries)

    @functools.cached_property
    def _by_column(self) -> Any:
        return self.wrapped.tocsc()

    @functools.cached_property
    def _by_row(self) -> Any:
        return self.wrapped.tocsr()

    @functools.cached_property
    def _adjoint(self) -> Any:
        return self._by_column.T.conj(copy=False)

    def _foreign_product(self, rows: Tensor, adjoint: bool) -> Tensor:
        if len(rows) >= _LEAST_BLOCK:
            return sparse_product(rows, self._adjoint if adjoint else self._by_row)
        matrix = self._adjoint if adjoint else self._by_column
        return torch.from_numpy(np.array([matrix @ row for row in rows.numpy(force=True)]))

    def _columns(self, atoms: Tensor, dtype: torch.dtype) -> Tensor:
        if not modes.readable(atoms):
            return super()._columns(atoms, dtype)
        columns = self._by_column[:, atoms.numpy(force=True)].T.toarray(order="C")
        return as_tensor("A", columns).to(atoms.device, dtype)


class _NumpyProduct(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, operator: ForeignOperator, adjoint: bool) -> Tensor:
        return operator._foreign_product(rows.detach().resolve_conj().resolve_neg(), adjoint).to(rows.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Nothing is saved."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise RuntimeError(
            "a SciPy or PyLops operator carries no gradients. Pass a matrix, or write its two products in "
            "torch as a greedy_ops.operators.Operator"
        )

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: Any, rows: Tensor, *options: Any) -> tuple[Tensor, int]:
        rows = rows.movedim(in_dims[0], 0)
        return _NumpyProduct.apply(rows.flatten(0, 1), *options).unflatten(0, rows.shape[:2]), 0
