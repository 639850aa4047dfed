"""SciPy's sparse arrays, and the .npz files of `scipy.sparse.save_npz`."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from greedy_ops._base.optional import require
from greedy_ops.cli.files._stored import Contents, Stored

scipy_sparse = functools.partial(require, "scipy.sparse", "matlab")


def stored_sparse(sparse: Any) -> Stored:
    """Wraps a SciPy sparse array, of which only the rows or columns that are read become dense."""
    if hasattr(sparse, "check_format"):
        sparse.check_format(full_check=True)  # SciPy's conversions trust the indices.
    compressed = functools.cache(lambda transposed: (sparse.T if transposed else sparse).tocsr())

    def vectors(in_columns: bool, span: slice) -> np.ndarray:
        return compressed(in_columns)[span].toarray()

    return Stored(sparse.shape, sparse.toarray, vectors if sparse.ndim == 2 else None)


def from_entries(shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Stored:
    """A sparse matrix from its entries, whose rows and columns count from 1 as in text formats."""
    for indices, size in zip((rows, columns), shape, strict=True):
        if len(wrong := indices[~((indices >= 1) & (indices <= size) & (indices % 1 == 0))]):
            raise ValueError(f"it has the index {wrong[0]:g}, but those of a {shape} matrix are 1..{size}")
    positions = (rows.astype(np.int64) - 1, columns.astype(np.int64) - 1)
    return stored_sparse(scipy_sparse().coo_array((values, positions), shape=shape))


def is_sparse_npz(names: list[str]) -> bool:
    has_positions = not {"indptr.npy", "row.npy", "coords.npy", "offsets.npy"}.isdisjoint(names)
    return has_positions and {"format.npy", "shape.npy", "data.npy"} <= set(names)


def read_sparse_npz(path: Path) -> Contents:
    return {"": stored_sparse(scipy_sparse().load_npz(path))}


def as_csr(x: np.ndarray, narrowest: type = np.float32) -> Any:
    """`x` as a CSR array, without a dense copy. A vector becomes a column."""
    matrix = x if x.ndim == 2 else x[:, None]
    positions, dtype = np.nonzero(matrix), np.result_type(x.dtype, narrowest)  # SciPy has no float16.
    return scipy_sparse().csr_array((matrix[positions].astype(dtype), positions), shape=matrix.shape)
