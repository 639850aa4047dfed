"""A stored array as a sequence of signals, whether they are its rows or its columns."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from greedy_ops.cli.files._read import Inputs
from greedy_ops.cli.files._stored import Need, Shape, Stored, vectors_of
from greedy_ops.cli.recovery._arrays import solved_type

_PART_ENTRIES = 1 << 18


class Signals:
    """Rows are counted in C order and columns in Fortran order, as NumPy and MATLAB count them."""

    def __init__(self, stored: Stored, *, in_columns: bool) -> None:
        self.in_columns = in_columns
        self.length = stored.shape[0 if in_columns else -1]
        self.batch = stored.shape[1:] if in_columns else stored.shape[:-1]
        self.count = math.prod(self.batch)
        self._vectors = stored.vectors or functools.partial(vectors_of, stored.load())
        self.dtype = self._vectors(in_columns, slice(0, min(self.count, 1))).dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        """The signals from `start` up to `stop`, as contiguous rows."""
        return np.ascontiguousarray(self._vectors(self.in_columns, slice(start, stop)), self.dtype)

    def parts(self) -> Iterator[np.ndarray]:
        step = max(_PART_ENTRIES // self.length, 1)
        return (self.read(start, min(start + step, self.count)) for start in range(0, self.count, step))

    def shape_with(self, length: int) -> Shape:
        """The shape of an array in this layout whose vectors have another length."""
        return (length, *self.batch) if self.in_columns else (*self.batch, length)


def open_signals(inputs: Inputs, matrix_shape: Shape, layout: str | None) -> Signals:
    """`layout` is "rows", "columns", or None to tell from the shapes."""
    (m, n_atoms), path = matrix_shape, inputs.path("Y")
    need = Need(lambda shape: any(layout in (None, name) for name in _layouts(shape, m)), gaps=True)
    stored = inputs.array("Y", need)
    shape, possible = stored.shape, _layouts(stored.shape, m)
    if not possible:
        hint = "; A looks transposed: its atoms must be columns" * (n_atoms in shape[:1] + shape[-1:])
        raise ValueError(
            f"{path} has shape {shape}, but A is {matrix_shape}, so signals must have length {m}: "
            f"(..., {m}) as rows or ({m}, ...) as columns{hint}{stored.advice}"
        )
    if layout is None and len(possible) == 2 and len(shape) > 1:
        doubt = f"{path} is {' x '.join(map(str, shape))}, so its signals could be its rows or its columns"
        raise ValueError(f"{doubt}; choose with --layout rows or --layout columns")
    if not need.fits(shape):
        raise ValueError(
            f"{path} has shape {shape}, so with signals of length {m} they are its {possible[0]}, "
            f"not --layout {layout}"
        )
    signals = Signals(stored, in_columns=(layout or possible[0]) == "columns")
    signals.dtype = solved_type(inputs, "Y", signals.dtype, signals.parts())
    return signals


def _layouts(shape: Shape, m: int) -> list[str]:
    return [name for name, end in (("rows", shape[-1:]), ("columns", shape[:1])) if end == (m,)]
