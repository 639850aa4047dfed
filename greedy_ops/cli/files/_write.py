"""The format of an output file, which its suffix chooses."""

import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, TypeAlias

import numpy as np
import torch

from greedy_ops._base import archives
from greedy_ops._base.optional import require
from greedy_ops.cli.files._sparse import as_csr, scipy_sparse
from greedy_ops.cli.files._stored import Shape
from greedy_ops.cli.files.text._settings import Settings

Writer: TypeAlias = Callable[[BinaryIO, np.ndarray], None]

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
SUFFIXES = (".npy", ".npz", ".mat", ".pt", ".mtx", *_SEPARATORS)
_SPARSE_SUFFIXES = (".npz", ".mat", ".pt", ".mtx")
_MOST_MAT_BYTES = 1 << 31


def writer_of(
    path: Path, shape: Shape, dtype: np.dtype, settings: Settings, *, sparse: bool
) -> Writer | None:
    """The function that writes `path`, or None for .npy. Refuses what the format cannot hold."""
    suffix = path.suffix.lower()
    if sparse and suffix not in _SPARSE_SUFFIXES:
        raise ValueError(f"--sparse needs an -o that ends in {', '.join(_SPARSE_SUFFIXES)}, got {path}")
    if len(shape) > 2 and (sparse or suffix in (".mtx", *_SEPARATORS)):
        remedy = "leave out --sparse" if sparse and suffix != ".mtx" else "write .npy, .npz, .mat or .pt"
        raise ValueError(f"{path} would hold a matrix, but the solutions have shape {shape}; {remedy}")
    if suffix in _SEPARATORS:
        return _table_writer(suffix, settings)
    if settings.separator or settings.decimal:
        raise ValueError(f"{path} is no text table, so it has no --separator or --decimal")
    if suffix == ".mtx":
        mmwrite = require("scipy.io", "matlab").mmwrite
        return lambda file, x: mmwrite(file, as_csr(x), symmetry="general")
    save_npz = scipy_sparse().save_npz if sparse else lambda file, x: np.savez(file, x=x)
    if suffix == ".mat":
        savemat = require("scipy.io", "matlab").savemat
        if not sparse and math.prod(shape) * dtype.itemsize >= _MOST_MAT_BYTES:
            raise ValueError(f"{path} would pass the 2 GiB that a .mat file holds; write a .npy file")
        # MATLAB's sparse matrices have no single precision.
        return lambda file, x: savemat(file, {"x": as_csr(x, np.float64) if sparse else x}, oned_as="column")
    if suffix == ".pt":
        return lambda file, x: archives.save(_csr_tensor(x) if sparse else torch.from_numpy(x), file)
    return (lambda file, x: save_npz(file, as_csr(x) if sparse else x)) if suffix == ".npz" else None


def _csr_tensor(x: np.ndarray) -> torch.Tensor:
    csr = as_csr(x)
    starts, columns, values = (torch.from_numpy(part) for part in (csr.indptr, csr.indices, csr.data))
    with warnings.catch_warnings(action="ignore"):  # torch calls its CSR tensors a beta.
        return torch.sparse_csr_tensor(starts.long(), columns.long(), values, csr.shape)


def _table_writer(suffix: str, settings: Settings) -> Writer:
    decimal, usual = settings.decimal or ".", _SEPARATORS[suffix]
    separator = settings.separator or (";" if usual == decimal else usual)
    if separator == decimal:
        raise ValueError(
            f"a comma cannot be both separator and decimal mark; pass {settings.flag('separator', ';')}"
        )
    return functools.partial(_write_table, separator=separator, decimal=decimal)


def _write_table(file: BinaryIO, x: np.ndarray, separator: str, decimal: str) -> None:
    """Writes the fewest digits that read back as the same numbers. A vector becomes a column."""
    spelling = "{0.real!s}+{0.imag!s}j" if np.iscomplexobj(x) else "{0!s}"
    for row in x if x.ndim == 2 else x[:, None]:
        cells = ["0.0"] * len(row)
        for position in np.flatnonzero(row).tolist():
            cells[position] = spelling.format(row[position]).replace("+-", "-")
        line = separator.join(cells) + "\n"
        file.write(line.replace(".", decimal).replace("nan", "NaN").replace("inf", "Inf").encode())
