"""A matrix that keeps its Gram matrix."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops._base import memory, modes
from greedy_ops._base.arguments import ArrayLike, as_tensor, check_count
from greedy_ops._base.signature import work_dtype
from greedy_ops.operators._module import ComplexSafeModule

LEAST_KEPT_ON_DEVICE = 1 << 32
"""With fewer multiplications than this, a GPU forms a Gram matrix sooner than its host launches the check."""


class _Kept(NamedTuple):
    """A Gram matrix, with a copy of the matrix that it came from and the form of the calls that it serves.

    A tensor's version counter misses writes through `.data` and NumPy, so only the bytes prove it current.
    """

    gram: Tensor
    source: Any
    form: tuple[Any, ...]


@backends.step
def may_read_gram(A: Tensor) -> bool:
    """Whether a solver's kernel could use the Gram matrix of A (G, m, N). The definitions never do."""
    return False


def _formed(A: Tensor) -> Tensor:
    """A^H A. Raises `MemoryError` if there is no room for it."""
    shape = (A.shape[0], A.shape[-1], A.shape[-1])
    n_bytes = math.prod(shape) * A.itemsize
    if A.is_cpu and n_bytes > memory.SMALL_GRAM_BYTES and n_bytes > memory.most_gram_bytes():
        raise MemoryError
    try:
        gram = A.new_empty(shape)
    except RuntimeError as error:  # this is how torch's allocators fail
        raise MemoryError from error
    with modes.without_autocast(A.device):
        return torch.bmm(A.mH, A, out=gram)


def _current_on_host(kept: _Kept | None, A: Tensor) -> _Kept:
    form, data = (A.shape, A.dtype), A.numpy().reshape(-1).view("uint8").data
    if kept is not None and kept.form == form and kept.source == data:  # memcmp is faster than torch.equal
        return kept
    return _Kept(_formed(A), bytearray(data), form)


def _current_on_device(kept: _Kept | None, A: Tensor) -> _Kept:
    """Only one stream can rely on the order of the device's work, so another forms its own Gram matrix."""
    form = (A.shape, A.dtype, A.device, torch.cuda.current_stream(A.device) if A.is_cuda else None)
    if kept is None or kept.form != form:
        with torch.inference_mode(False):  # later calls write the copy, in any mode
            kept = _Kept(_formed(A), A.clone().view(-1).view(torch.int32), form)
    return _renewed(kept, A)  # a first call too, so that one warm-up compiles all that a capture launches


def _renewed(kept: _Kept, A: Tensor) -> _Kept:
    """The device compares A with the copy and renews the Gram matrix, so the host does not wait."""
    from greedy_ops.kernels.ops._gram import renew

    bits = A.view(-1).view(torch.int32)
    renew(kept.gram, A, (bits != kept.source).any(0, keepdim=True))
    kept.source.copy_(bits)
    return kept


class Dictionary(ComplexSafeModule):
    """A matrix that keeps its Gram matrix `A^H A` between calls, for many small calls with one `A`.

    It shares the matrix's memory, and gradients reach the matrix as usual. Each call compares the matrix
    with a copy, in O(mN), and renews the Gram matrix after a change of any kind. Keep the dictionary for as
    long as a CUDA graph that has captured a call with it.

    Args:
        matrix: (m, N) or (..., m, N). A `Parameter` is trained with the net that holds the dictionary.
        max_gram_bytes: A Gram matrix larger than this is not kept, and the call is that of a plain matrix.
            Neither is one for which memory is short.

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
    _in_graphs: tuple[_Kept, ...] = ()  # CUDA graphs hold their addresses, so these are never freed.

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
        return {**super().__getstate__(), "_kept": None, "_in_graphs": ()}

    def _gram(self, A: Tensor) -> Tensor | None:
        """A^H A (G, N, N) for this matrix in the form (G, m, N) that a call uses, or None if none is kept."""
        if modes.transformed() or not may_read_gram(A.detach()):
            return None
        dtype = work_dtype(A.dtype)
        if not 0 < A.shape[0] * A.shape[-1] ** 2 * dtype.itemsize <= self.max_gram_bytes:
            return None
        try:
            return self._current_gram(A.detach().to(dtype).resolve_conj().resolve_neg().contiguous())
        except MemoryError:
            self._kept = None
            return None

    def _current_gram(self, A: Tensor) -> Tensor:
        if modes.at_hand(A):
            kept = self._kept = _current_on_host(self._kept, A)
        elif A.numel() * A.shape[-1] < LEAST_KEPT_ON_DEVICE:
            return _formed(A)
        elif modes.captured(A):
            return self._gram_in_graph(A)
        else:
            kept = self._kept = _current_on_device(self._kept, A)
        return kept.gram

    def _gram_in_graph(self, A: Tensor) -> Tensor:
        """A graph takes over the warm-up's Gram matrix, since later calls would race with its replays."""
        form = (A.shape, A.dtype, A.device)
        for kept in (*self._in_graphs, self._kept):
            if kept is not None and kept.form[:3] == form:
                if kept is self._kept:
                    self._in_graphs, self._kept = (*self._in_graphs, kept), None
                return _renewed(kept, A).gram
        return _formed(A)
