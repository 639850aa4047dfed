"""A matrix given by its products."""

import itertools
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from greedy_ops._base.arguments import REAL_OF, ArrayLike, Operands, check_count
from greedy_ops.operators._module import ComplexSafeModule, Conversion, keeping_field

_PROBE_ENTRIES = 1 << 22
"""The most entries in one batch of the unit vectors that reveal an operator's columns."""


class Operator(ComplexSafeModule):
    """A matrix-free `A`, given by its product and its adjoint on rows of signals.

    Pass the two functions, or subclass and define the methods `matvec` and `rmatvec`. Gradients flow through
    them to the signals and to any tensor that they use. They must not write to their argument. They always
    get tensors of `dtype`: a real operator is applied to a complex signal's two parts in turn. `A(x)` and
    `A.adjoint(r)` take any batch shape and type. Check a new operator with `dot_test`.

    It is a `torch.nn.Module`. If it holds parameters or buffers, `.to()` converts them and `dtype` follows.

    Args:
        shape: (m, N).
        matvec: Maps x (B, N) to `A x` (B, m).
        rmatvec: Maps r (B, m) to `A^H r` (B, N): the conjugate transpose.
        dtype: The type that both functions take and return.

    Attributes:
        shape: (m, N).
        dtype: The current type.

    Example:
        >>> def suffix_sums(r):
        ...     return r.flip(-1).cumsum(-1).flip(-1)
        >>> A = Operator((4, 4), lambda x: x.cumsum(-1), suffix_sums, dtype=torch.float32)
        >>> y = A([0.0, 0.0, 2.0, 0.0])
        >>> omp(A, y, 1, normalize=True).round(decimals=4)
        tensor([0., 0., 2., 0.])
    """

    # How many entries can be read while Python takes one step of OMP; 0 if a column needs a product.
    _entries_per_step = 0

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Callable[[Tensor], Tensor] | None = None,
        rmatvec: Callable[[Tensor], Tensor] | None = None,
        *,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        if not isinstance(shape, (tuple, list)) or len(shape) != 2:
            raise TypeError(f"shape must be a pair (m, N), got {shape!r}")
        if not isinstance(dtype, torch.dtype) or dtype not in REAL_OF:
            raise TypeError(f"dtype must be a floating-point or complex torch.dtype, got {dtype!r}")
        for name, function in (("matvec", matvec), ("rmatvec", rmatvec)):
            inherited = getattr(type(self), name) is getattr(Operator, name)
            if not callable(function) and (inherited or function is not None):
                raise TypeError(f"{name} must be a function, or a method of a subclass, got {function!r}")
        self.shape = (check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1]))
        self.dtype = dtype
        self._matvec, self._rmatvec = matvec, rmatvec

    def matvec(self, x: Tensor) -> Tensor:
        """`A x` (B, m) for x (B, N) of `dtype`."""
        assert self._matvec is not None
        return self._matvec(x)

    def rmatvec(self, r: Tensor) -> Tensor:
        """`A^H r` (B, N) for r (B, m) of `dtype`."""
        assert self._rmatvec is not None
        return self._rmatvec(r)

    def forward(self, x: ArrayLike) -> Tensor:
        """`A x` (..., m) for x (..., N)."""
        return self._product(self._signals("x", x, self.shape[1]), adjoint=False)

    def adjoint(self, r: ArrayLike) -> Tensor:
        """`A^H r` (..., N) for r (..., m)."""
        return self._product(self._signals("r", r, self.shape[0]), adjoint=True)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, dtype={self.dtype}"

    def _join(self, operands: Operands) -> None:
        operands.include("A", self.dtype, None)
        operands.has_double = REAL_OF[self._argument_dtype(torch.complex128)] == torch.float64

    def _signals(self, name: str, value: ArrayLike, length: int) -> Tensor:
        operands = Operands()
        self._join(operands)
        signals = operands.add(name, value)
        if signals.shape[-1] != length:
            raise ValueError(
                f"{name} must have shape (..., {length}) for an operator of shape {self.shape}, "
                f"got {tuple(signals.shape)}"
            )
        return signals.to(operands.result_dtype)

    def _product(self, signals: Tensor, *, adjoint: bool) -> Tensor:
        """The product for signals (..., length), in their type, which is complex if the operator's is."""
        shape = (*signals.shape[:-1], self.shape[adjoint])
        if signals.numel() == 0:  # FFTs, among others, refuse an empty batch.
            return signals[..., :1].expand(shape).clone()
        if signals.is_complex() and not self.dtype.is_complex:
            parts = self._product(torch.stack([signals.real, signals.imag]), adjoint=adjoint)
            return torch.complex(parts[0], parts[1])
        # Even a cast or reshape that does nothing would slow a small product.
        dtype, own, is_flat = signals.dtype, self._argument_dtype(signals.dtype), signals.ndim == 2
        rows = signals if is_flat else signals.reshape(-1, signals.shape[-1])
        rows = rows if own == dtype else rows.to(own)
        result = self.rmatvec(rows) if adjoint else self.matvec(rows)
        _check_product("rmatvec" if adjoint else "matvec", rows, result, shape[-1])
        result = result if result.dtype == dtype else result.to(dtype)
        return result if is_flat else result.reshape(shape)

    def _argument_dtype(self, wanted: torch.dtype) -> torch.dtype:
        """The type in which the two functions are called, for signals of the `wanted` one."""
        return self.dtype

    def _columns(self, atoms: Tensor, dtype: torch.dtype) -> Tensor:
        """The columns (n, m) that `atoms` (n,) names."""
        return torch.cat([self._probe(part, dtype, adjoint=False) for part in self._batches(atoms)])

    def _column_norms(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The norms (N,) of the columns, which cost min(m, N) products."""
        m, n_atoms = self.shape
        squares = torch.zeros(n_atoms, dtype=REAL_OF[dtype], device=device)
        for part in self._batches(torch.arange(min(m, n_atoms), device=device)):
            entries = self._probe(part, dtype, adjoint=m < n_atoms).abs().square()
            squares = squares + entries.sum(0) if m < n_atoms else squares.index_copy(0, part, entries.sum(1))
        return squares.clamp(min=torch.finfo(dtype).tiny).sqrt()  # the root has no finite slope at 0

    def _batches(self, indices: Tensor) -> tuple[Tensor, ...]:
        return indices.split(max(_PROBE_ENTRIES // max(self.shape), 1))

    def _probe(self, indices: Tensor, dtype: torch.dtype, *, adjoint: bool) -> Tensor:
        """The products with the unit vectors that `indices` names."""
        zeros = indices.new_zeros(indices.shape[0], self.shape[not adjoint], dtype=dtype)
        return self._product(zeros.scatter(-1, indices.unsqueeze(-1), 1), adjoint=adjoint)

    def _held_device(self) -> torch.device | None:
        """The device of the operator's parameters and buffers, or None if it has none."""
        held = next(itertools.chain(self.parameters(), self.buffers()), None)
        return None if held is None else held.device

    def _follows_casts(self) -> bool:
        """Whether a cast reaches the tensors that the functions use. It cannot reach those in a closure."""
        return any(tensor.dtype in REAL_OF for tensor in itertools.chain(self.parameters(), self.buffers()))

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        if self._follows_casts():
            self.dtype = keeping_field(fn)(torch.empty(0, dtype=self.dtype, device="cpu")).dtype
        return super()._apply(fn, recurse)


def _check_product(name: str, rows: Tensor, result: object, length: int) -> None:
    if not isinstance(result, Tensor):
        raise TypeError(
            f"the operator's {name} must return a tensor, got {type(result).__name__}; "
            "for NumPy code, pass a scipy.sparse.linalg.LinearOperator"
        )
    if result.shape != (rows.shape[0], length):
        raise ValueError(
            f"the operator's {name} must map rows of signals {tuple(rows.shape)} to "
            f"{(rows.shape[0], length)}, got {tuple(result.shape)}"
        )
    if result.is_complex() and not rows.is_complex():
        raise TypeError(
            f"the operator's {name} returned {result.dtype}, but its dtype is real; declare a complex dtype"
        )
