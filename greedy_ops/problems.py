"""The paper's random problems: matrices, sparse signals and noisy measurements.

Every function takes a `seed`: an integer, or None for torch's global generator. One integer gives each
function an independent stream, so it may be passed to all of them. Numbers are drawn on the CPU in double
precision and then cast, so a seed gives the same problem in every type.
"""

import math

import numpy as np
import torch
from torch import Tensor

from greedy_ops._arguments import ArrayLike, Operands, as_tensor, check_count, check_length, check_number

__all__ = ["fourier_matrix", "gaussian_matrix", "measure", "random_support", "sparse_signals"]

# A seed's meaning depends on the position in this list: append only.
_STREAMS = ("gaussian_matrix", "fourier_matrix", "random_support", "sparse_signals", "measure")


def _generator(seed: int | None, stream: str) -> torch.Generator | None:
    if seed is None:
        return None
    entropy = np.random.SeedSequence(check_count("seed", seed, least=0), spawn_key=(_STREAMS.index(stream),))
    return torch.Generator().manual_seed(int(entropy.generate_state(1)[0]))


def _floating(dtype: torch.dtype | None) -> torch.dtype:
    if dtype is None:
        return torch.get_default_dtype()
    if not isinstance(dtype, torch.dtype) or not (dtype.is_floating_point or dtype.is_complex):
        raise TypeError(f"dtype must be a floating-point or complex torch.dtype, got {dtype!r}")
    return dtype


def _normal(shape: tuple[int, ...], like: torch.dtype, generator: torch.Generator | None) -> Tensor:
    """Entries of variance 1, complex if `like` is."""
    return torch.randn(shape, generator=generator, dtype=torch.promote_types(like, torch.float64))


def gaussian_matrix(
    m: int, N: int, *, normalize: bool = False, seed: int | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """A matrix of independent normal entries of variance 1/m.

    Args:
        m: The number of rows.
        N: The number of columns.
        normalize: Scale each column to unit norm, as the theorems assume.
        seed: An integer, or None for torch's global generator.
        dtype: Real or complex; torch's default if None.

    Returns:
        (m, N).

    Example:
        >>> from greedy_ops import problems
        >>> problems.gaussian_matrix(20, 3, normalize=True, seed=0).norm(dim=0).round(decimals=4)
        tensor([1., 1., 1.])
    """
    m, N, dtype = check_count("m", m), check_count("N", N), _floating(dtype)
    A = _normal((m, N), dtype, _generator(seed, "gaussian_matrix"))
    return (A / (torch.linalg.vector_norm(A, dim=0) if normalize else math.sqrt(m))).to(dtype)


def fourier_matrix(m: int, N: int, *, seed: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
    """m distinct random rows of the N-point Fourier matrix, over sqrt(m): its columns have unit norm.

    Args:
        m: The number of rows, in 1..N.
        N: The number of columns.
        seed: An integer, or None for torch's global generator.
        dtype: A complex type, or the real type of its parts; torch's default if None.

    Returns:
        (m, N), complex.

    Example:
        >>> from greedy_ops import problems
        >>> problems.fourier_matrix(4, 16, seed=0)[:, 0]
        tensor([0.5000+0.j, 0.5000+0.j, 0.5000+0.j, 0.5000+0.j])
    """
    N = check_count("N", N)
    m, dtype = check_count("m", m, N), torch.promote_types(_floating(dtype), torch.complex64)
    frequencies = torch.randperm(N, generator=_generator(seed, "fourier_matrix"))[:m].sort().values
    # Reducing modulo N in integers keeps the angles exact for large N.
    angles = (-torch.outer(frequencies, torch.arange(N)) % N).double() * (2 * math.pi / N)
    return torch.polar(torch.full_like(angles, 1 / math.sqrt(m)), angles).to(dtype)


def random_support(N: int, size: int, *, seed: int | None = None) -> Tensor:
    """A uniformly random set of indices, such as the set T that holds the supports of structured signals.

    Args:
        N: Indices are below N.
        size: How many to draw, in 1..N.
        seed: An integer, or None for torch's global generator.

    Returns:
        (size,), int64, increasing.

    Example:
        >>> from greedy_ops import problems
        >>> problems.random_support(256, 20, seed=0).shape
        torch.Size([20])
    """
    N = check_count("N", N)
    size = check_count("size", size, N)
    return torch.randperm(N, generator=_generator(seed, "random_support"))[:size].sort().values


def sparse_signals(
    count: int,
    N: int,
    k: int,
    *,
    within: ArrayLike | None = None,
    normalize: bool = False,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Signals with k standard normal entries each, at uniformly random places.

    Args:
        count: The number of signals.
        N: Their length.
        k: Their sparsity.
        within: Distinct indices that hold every support, which makes the signals structured.
        normalize: Scale each signal to unit norm.
        seed: An integer, or None for torch's global generator.
        dtype: Real or complex; torch's default if None.

    Returns:
        (count, N).

    Example:
        >>> from greedy_ops import problems
        >>> problems.sparse_signals(1, 5, 2, within=[0, 3], seed=0) != 0
        tensor([[ True, False, False,  True, False]])
    """
    count, N, dtype = check_count("count", count, least=0), check_count("N", N), _floating(dtype)
    places = torch.arange(N) if within is None else _check_indices(within, N)
    k = check_count("k", k, len(places), "N" if within is None else "len(within)")
    generator = _generator(seed, "sparse_signals")
    chosen = torch.rand(count, len(places), generator=generator, dtype=torch.float64).topk(k).indices
    values = _normal((count, k), dtype, generator)
    if normalize:
        values = values / torch.linalg.vector_norm(values, dim=-1, keepdim=True)
    return torch.zeros(count, N, dtype=dtype).scatter_(-1, places[chosen], values.to(dtype))


def _check_indices(within: ArrayLike, N: int) -> Tensor:
    indices = as_tensor("within", within, 1).cpu()
    if (
        indices.ndim != 1
        or indices.is_floating_point()
        or indices.is_complex()
        or indices.dtype == torch.bool
    ):
        raise TypeError(
            f"within must be a list of integer indices, got {indices.dtype} of shape {tuple(indices.shape)}"
        )
    indices = indices.long()
    if len(indices.unique()) != len(indices) or ((indices < 0) | (indices >= N)).any():
        raise ValueError(f"within must hold distinct indices in 0..{N - 1}, got {indices}")
    return indices


def measure(A: ArrayLike, x: ArrayLike, *, sigma: float = 0.0, seed: int | None = None) -> Tensor:
    """`y = A x + e`, with independent normal noise of variance sigma^2 / m, which is complex if y is.

    Args:
        A: (m, N), or (..., m, N) broadcast against `x`.
        x: (..., N).
        sigma: The noise level: the mean of `|e|^2` is sigma^2.
        seed: An integer, or None for torch's global generator.

    Returns:
        (..., m).

    Example:
        >>> from greedy_ops import problems
        >>> problems.measure([[1.0, 2.0]], [[1.0, 1.0]])
        tensor([[3.]])
    """
    operands = Operands()
    A, x = operands.add("A", A, 2), operands.add("x", x)
    check_length("x", x, A.shape[-1])
    deviation = check_number("sigma", sigma) / math.sqrt(A.shape[-2])
    y = torch.einsum("...mn,...n->...m", operands.field(A), operands.field(x))
    if deviation:
        y = y + (deviation * _normal(y.shape, y.dtype, _generator(seed, "measure"))).to(y)
    return y.to(operands.result_dtype)
