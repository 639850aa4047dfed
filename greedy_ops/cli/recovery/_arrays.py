"""The arrays that `recover` holds whole, and the type in which a file's numbers are solved."""

from collections.abc import Callable, Iterable

import numpy as np

from greedy_ops.cli.files._read import Inputs
from greedy_ops.cli.files._stored import Need, Shape, Stored

_FLOAT32_HOLDS, _FLOAT64_HOLDS = 1 << 24, 1 << 53


def solved_type(inputs: Inputs, role: str, dtype: np.dtype, parts: Iterable[np.ndarray]) -> np.dtype:
    """The type in which to pass a file's numbers to a solver.

    Solvers cast integers to the other arrays' type, so those that float32 would round become float64.
    That is settled for the whole file, as every chunk must give solutions of one type.
    """
    if dtype.char in "gG":
        return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    if dtype.kind not in "iu" or dtype.itemsize < 4:
        return dtype
    largest = max((max(int(part.max()), -int(part.min())) for part in parts if part.size), default=0)
    if largest > _FLOAT64_HOLDS:
        inputs.warnings.append(f"{inputs.path(role)} holds integers beyond 2**53, which float64 rounds")
    return np.dtype(np.float64) if largest > _FLOAT32_HOLDS else dtype


def open_array(inputs: Inputs, role: str, fits: Callable[[Shape], bool], wanted: str) -> Stored:
    """An array whose shape `fits`. If it has another, the error starts with `wanted`."""
    stored = inputs.array(role, Need(fits))
    if not fits(stored.shape):
        raise ValueError(f"{wanted}, but {inputs.path(role)} holds shape {stored.shape}{stored.advice}")
    return stored


def vector_shapes(length: int) -> list[Shape]:
    return [(length,), (1, length), (length, 1)]


def read_matrix(inputs: Inputs) -> np.ndarray:
    return read_finite(inputs, "A", lambda shape: len(shape) == 2 and all(shape), "A must be a matrix (m, N)")


def read_finite(inputs: Inputs, role: str, fits: Callable[[Shape], bool], wanted: str) -> np.ndarray:
    stored = open_array(inputs, role, fits, wanted)
    array = stored.load()
    array = array.astype(solved_type(inputs, role, array.dtype, [array]), copy=False)
    if not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        found = f"{array[where]}{' or an empty cell' if stored.advice else ''}"
        raise ValueError(
            f"{inputs.path(role)} holds {found} at index {where}; {role} must be finite throughout"
        )
    return array
