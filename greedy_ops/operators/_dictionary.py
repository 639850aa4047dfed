"""A matrix that keeps its Gram matrix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops._arguments import ArrayLike, as_tensor, check_count
from greedy_ops.backends import modes
from greedy_ops.operators._module import ComplexSafeModule


def _bytes_of(A: Tensor) -> Tensor:
    return A.view(-1).view(torch.uint8)


class _Kept(NamedTuple):
    """A Gram matrix, with a copy of the matrix that it came from.

    A tensor's version counter misses writes through `.data` and NumPy, so only the bytes prove it current.
    """

    gram: Tensor
    shape: torch.Size
    source: bytearray | Tensor

    @classmethod
    def of(cls, A: Tensor) -> "_Kept":
        source = bytearray(_bytes_of(A).numpy().data) if A.is_cpu else _bytes_of(A).clone()
        with modes.without_autocast(A.device):
            return cls(A.mH @ A, A.shape, source)

    def serves(self, A: Tensor) -> bool:
        if (A.shape, A.dtype, A.device) != (self.shape, self.gram.dtype, self.gram.device):
            return False
        if isinstance(self.source, Tensor):
            return torch.equal(self.source, _bytes_of(A))
        return self.source == _bytes_of(A).numpy().data  # memcmp, which is faster than torch.equal


class Dictionary(ComplexSafeModule):
    """A matrix that keeps its Gram matrix `A^H A` between calls, for many small calls with one `A`.

    It shares the matrix's memory, and gradients reach the matrix as usual. Each call compares the matrix
    with a copy, in O(mN), and renews the Gram matrix after a change of any kind.

    Args:
        matrix: (m, N) or (..., m, N). A `Parameter` is trained with the net that holds the dictionary.
        max_gram_bytes: A Gram matrix larger than this is not kept, and the call is that of a plain matrix.

    Attributes:
        matrix: The matrix, as a tensor.
        shape, dtype: Its shape and type.

    Example:
        >>> A = torch.eye(3)
        >>> dictionary = Dictionary(A)
        >>> omp(dictionary, [0.0, 2.0, 0.0], 1)
        tensor([0., 2., 0.])
        >>> _ = A.mul_(4)
        >>> omp(dictionary, [0.0, 2.0, 0.0], 1)
        tensor([0.0000, 0.5000, 0.0000])
    """

    matrix: Tensor

    def __init__(self, matrix: ArrayLike, *, max_gram_bytes: int = 1 << 30) -> None:
        super().__init__()
        matrix = as_tensor("matrix", matrix, 2)
        if isinstance(matrix, torch.nn.Parameter):
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix)
        self.max_gram_bytes = check_count("max_gram_bytes", max_gram_bytes, least=0)
        self._kept: _Kept | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The matrix's shape."""
        return tuple(self.matrix.shape)

    @property
    def dtype(self) -> torch.dtype:
        """The matrix's type."""
        return self.matrix.dtype

    def extra_repr(self) -> str:
        return f"shape={self.shape}, dtype={self.dtype}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kept": None}

    def _gram(self, A: Tensor) -> Tensor | None:
        """A^H A (G, N, N) for this matrix in the form (G, m, N) that a call uses, or None if none is kept."""
        if not modes.readable(A) or modes.transformed():
            return None
        if not 0 < A.shape[0] * A.shape[-1] ** 2 * A.itemsize <= self.max_gram_bytes:
            return None
        A = A.detach().resolve_conj().resolve_neg().contiguous()
        kept = self._kept  # Read once: another thread may replace it.
        if kept is None or not kept.serves(A):
            kept = self._kept = _Kept.of(A)
        return kept.gram
