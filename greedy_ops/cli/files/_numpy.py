"""NumPy's .npy and .npz files."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from greedy_ops.cli.files._stored import Contents, Shape, Stored, Unreadable, not_numbers, vectors_of


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    npy = np.lib.format
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)


def read_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, _, dtype = _header(file)
        if what := not_numbers(dtype):
            return {"": what}
        if path.stat().st_size > file.tell() + math.prod(shape) * dtype.itemsize:
            raise Unreadable("holds more than one array; name them with numpy.savez")
    # Each chunk maps the file anew, since a map that lasted would keep every page that it has read.
    return {"": Stored(shape, lambda: np.load(path), lambda *part: vectors_of(np.load(path, "r"), *part))}


def read_npz(path: Path) -> Contents:
    def load(name: str) -> np.ndarray:
        with np.load(path) as members:
            return members[name]

    contents: Contents = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            contents[key := name.removesuffix(".npy")] = "no .npy file"
            if key != name:
                with archive.open(name) as file:
                    shape, _, dtype = _header(file)
                contents[key] = not_numbers(dtype) or Stored(shape, functools.partial(load, name))
    return contents
