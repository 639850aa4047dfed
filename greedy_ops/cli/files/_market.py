"""Matrix Market files. SciPy's reader is not used: it takes 2,5 for 2, and 1D3 for 1."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from greedy_ops.cli.files._sparse import from_entries
from greedy_ops.cli.files._stored import Contents, Stored, Unreadable, counted
from greedy_ops.cli.files.text._lines import lines_of

BANNER = "%%MatrixMarket"

# How many numbers spell one value.
_PARTS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def read_market(path: Path) -> Contents:
    lines = (text.lower().replace("d", "e") if number > 1 else text for number, text in lines_of(path))
    banner = next(lines).lower().split()
    kind, storage, field, symmetry = (banner + [""] * 4)[1:5]
    known = storage in ("coordinate", "array") and field in _PARTS and symmetry in _MIRRORS
    if kind != "matrix" or not known:
        raise Unreadable(f"is Matrix Market of the kind {' '.join(banner[1:])!r}; save it as a matrix")
    size = next((text for text in lines if text.strip() and not text.lstrip().startswith("%")), "")
    if len(sizes := size.split()) != 2 + (storage == "coordinate"):
        raise ValueError(f"its line of sizes is {size!r}")
    height, width, *count = map(int, sizes)
    if symmetry != "general" and height != width:
        raise ValueError(f"it is called {symmetry}, but is {height} x {width}")
    parts = _PARTS[field]
    numbers = _numbers(lines, 2 * len(count) + parts)
    values = numbers[:, 2 * len(count) :].copy() if parts else np.ones(len(numbers))
    values = values.view(np.complex128 if parts == 2 else np.float64).ravel()
    if count:
        rows, columns, values = _mirrored(numbers[:, 0], numbers[:, 1], counted(values, count[0]), symmetry)
        return {"": from_entries((height, width), rows, columns, values)}
    return {"": Stored.of(_dense(height, width, values, symmetry))}


def _numbers(lines: Iterable[str], width: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # A matrix of zeros has no entries.
        numbers = np.loadtxt(lines, comments="%", ndmin=2)
    if numbers.size and numbers.shape[1] != width:
        raise ValueError(f"its entries have {numbers.shape[1]} numbers each, and its first line says {width}")
    return numbers.reshape(-1, width)


def _mirrored(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, symmetry: str) -> list[np.ndarray]:
    """The rows, columns and values of both triangles, from those of one."""
    mirror, off = _MIRRORS[symmetry], rows != columns
    if mirror is None:
        return [rows, columns, values]
    positions = rows + 1j * columns  # Complex numbers make pairs that NumPy can compare.
    if np.isin(positions[rows > columns], 1j * positions[rows < columns].conj()).any():
        raise ValueError(f"it is called {symmetry}, but gives an entry in both triangles; call it general")
    return [np.r_[rows, columns[off]], np.r_[columns, rows[off]], np.r_[values, mirror(values[off])]]


def _dense(height: int, width: int, values: np.ndarray, symmetry: str) -> np.ndarray:
    """`values` runs down the columns, or down their parts in the lower triangle."""
    if symmetry == "general":
        return counted(values, height * width).reshape(width, height).T
    skew = int(symmetry == "skew-symmetric")
    counted(values, (height - skew) * (height - skew + 1) // 2)
    columns, rows = np.triu_indices(height, skew)
    rows, columns, values = _mirrored(rows, columns, values, symmetry)
    matrix = np.zeros((height, width), values.dtype)
    matrix[rows, columns] = values
    return matrix
