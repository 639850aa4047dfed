"""MATLAB's binary .mat files. A struct's fields are named `struct.field`."""

import struct
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from greedy_ops._base.optional import require
from greedy_ops.cli.files._sparse import scipy_sparse, stored_sparse
from greedy_ops.cli.files._stored import Contents, Stored, not_numbers


def is_version_4(head: bytes) -> bool:
    """Version 4 has no signature. It starts with a type code, a shape, a complex flag and a name."""
    for order in "<>" if len(head) > 20 else "":
        code, height, width, is_complex, name_bytes = struct.unpack_from(order + "5I", head)
        if code < 5000 and max(height, width) < 1 << 31 and is_complex < 2 and 1 < name_bytes < 128:
            return head[20:21].isalpha()
    return False


def read_mat(path: Path) -> Contents:
    """Reads versions 4 to 7."""
    loadmat = require("scipy.io", "matlab").loadmat
    # A damaged type code makes SciPy crash, so another process tries first. Its exceptions give the code 1.
    trial = [sys.executable, "-P", "-c", "import sys, scipy.io; scipy.io.loadmat(sys.argv[1])", str(path)]
    if subprocess.run(trial, capture_output=True).returncode not in (0, 1):
        raise ValueError("SciPy's reader crashes on it")
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        variables = {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
    for name, value in variables.items():
        if isinstance(value, str):  # SciPy leaves a message in place of a damaged variable.
            raise ValueError(f"its variable {name} does not parse: {value}")
    return dict(entry for name, value in variables.items() for entry in _entries(name, value))


def _entries(name: str, value: Any) -> Iterator[tuple[str, Stored | str]]:
    if hasattr(value, "toarray"):
        value.data = _as_floats(value.data)
        yield name, stored_sparse(value)
    elif type(value) is not np.ndarray:
        yield name, "a MATLAB object"
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _entries(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.hasobject:
        yield name, "a cell or struct array"
    else:
        yield name, not_numbers(value.dtype) or Stored.of(_as_floats(value))


def read_mat_hdf5(path: Path) -> Contents:
    """Reads version 7.3: HDF5, with the axes reversed and complex numbers as pairs of fields."""
    h5py = require("h5py", "matlab")
    contents: Contents = {}

    def visit(location: str, node: Any) -> None:
        if location.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        name, kind = location.replace("/", "."), np.bytes_(node.attrs.get("MATLAB_class", "")).decode()
        if "MATLAB_sparse" in node.attrs:
            contents[name] = _sparse(node)
        elif not isinstance(node, h5py.Dataset):
            return
        elif node.attrs.get("MATLAB_empty"):
            contents[name] = "an empty array"
        elif kind == "char" or "MATLAB_object_decode" in node.attrs or node.dtype.hasobject:
            contents[name] = f"a MATLAB {kind or 'reference'}"
        else:
            stored = _dataset(path, location, node.shape[::-1])
            contents[name] = not_numbers(_as_floats(np.empty(0, node.dtype)).dtype) or stored

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return contents


def _as_floats(array: np.ndarray) -> np.ndarray:
    """MATLAB stores doubles that are whole numbers as integers, and in HDF5 complex ones as two fields."""
    if array.dtype.names != ("real", "imag"):
        return array.astype(np.float64) if array.dtype.kind in "iu" else array
    values = array["real"] + 0j
    values.imag = array["imag"]  # A product with 1j would turn an infinite part into NaN.
    return values


def _dataset(path: Path, location: str, shape: tuple[int, ...]) -> Stored:
    def read(part: Any) -> np.ndarray:
        with require("h5py", "matlab").File(path, "r") as file:
            return _as_floats(file[location][part])

    def vectors(in_columns: bool, span: slice) -> np.ndarray:
        return read(span) if in_columns else read(np.s_[:, span]).T

    return Stored(shape, lambda: read(...).T, vectors if len(shape) == 2 else None)


def _sparse(group: Any) -> Stored:
    """The group has the columns' starts, and the values and their rows unless all are zero."""
    values, rows, starts = (np.asarray(group.get(name, [])) for name in ("data", "ir", "jc"))
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    return stored_sparse(scipy_sparse().csc_array((_as_floats(values), rows.astype(int), starts), shape))
