"""Shapes: their checks, and the way from any batch shape to the one batch dimension that kernels take."""

import math
from typing import TypeAlias

import torch
from torch import Tensor

Shape: TypeAlias = tuple[int, ...]


def smaller(one: int, other: int) -> int:
    """`min` that adds no guard on symbolic sizes. Dynamo in torch 2.8 fails on `sym_min` of ints."""
    return min(one, other) if type(one) is int and type(other) is int else torch.sym_min(one, other)


def larger(one: int, other: int) -> int:
    """`max`, as `smaller` is `min`."""
    return max(one, other) if type(one) is int and type(other) is int else torch.sym_max(one, other)


def check_length(name: str, tensor: Tensor, n_atoms: int) -> None:
    if tensor.shape[-1] != n_atoms:
        raise ValueError(
            f"{name} must have shape (..., N) with N = {n_atoms}, the columns of A, got {tuple(tensor.shape)}"
        )


def check_measurements(matrix_shape: Shape, y: Tensor) -> Shape:
    """The batch shape of A against y."""
    m, n_atoms = matrix_shape[-2:]
    if m == 0 or n_atoms == 0:
        raise ValueError(f"A must have at least one row and one column, got shape {matrix_shape}")
    shape = tuple(y.shape)
    if shape[-1] != m:
        transposed = y.ndim >= 2 and shape[-2] == m
        hint = "; y looks transposed: signals are rows here, so pass y.mT" if transposed else ""
        raise ValueError(f"y must have shape (..., m) with m = {m}, the rows of A, got {shape}{hint}")
    return broadcast("y", shape[:-1], matrix_shape[:-2])


def broadcast(name: str, shape: Shape, batch: Shape) -> Shape:
    """The batch shape that results from one more argument."""
    if not shape or not batch:
        return shape or batch
    width = max(len(shape), len(batch))
    result = []
    for own, other in zip(_pad(shape, width), _pad(batch, width), strict=True):
        if own != 1 and other != 1 and own != other:
            raise ValueError(
                f"{name} has batch shape {shape}, which must broadcast with the other arguments' {batch}"
            )
        result.append(other if own == 1 else own)
    return tuple(result)


def _pad(shape: Shape, width: int) -> Shape:
    return (1,) * (width - len(shape)) + shape


def flatten(tensor: Tensor, batch: Shape, trailing: int, *, shared: bool = False) -> Tensor:
    """One batch dimension before the `trailing` last: of size B, or 1 if it may be and is `shared`."""
    n_own = tensor.ndim - trailing
    if n_own == 0 and (shared or not batch):
        return tensor.unsqueeze(0)
    if n_own == 1 and len(batch) == 1 and tensor.shape[0] == batch[0]:
        return tensor
    shape = tuple(tensor.shape)  # slicing a torch.Size is several times slower
    own, rest = shape[:n_own], shape[n_own:]
    if shared and math.prod(own) == 1:
        return tensor.reshape(1, *rest)
    if own != batch:
        tensor = tensor.expand((*batch, *rest))
    return tensor.reshape(math.prod(batch), *rest)


def group_matrices(A: Tensor, batch: Shape) -> Tensor:
    """A as (G, m, N), where each matrix serves B/G consecutive signals and so is not copied for them."""
    if A.ndim == 2:
        return A.unsqueeze(0)
    own = _pad(tuple(A.shape[:-2]), len(batch))
    while own and own[-1] == 1:
        own = own[:-1]
    return flatten(A.reshape(*own, *A.shape[-2:]), batch[: len(own)], 2)


def support_bound(mask: Tensor) -> int:
    """A bound on the nonzero entries in a row of `mask`, for which the host waits on a GPU.

    It is a power of two or the row's length, so that few kernels are compiled.
    """
    most = max(int(mask.count_nonzero(-1).max()), 1)
    return min(1 << (most - 1).bit_length(), mask.shape[-1])
