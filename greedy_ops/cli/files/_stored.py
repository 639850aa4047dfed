"""What the readers of all formats return: arrays that are listed at once, and read only when asked."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from greedy_ops._base.shapes import Shape


class Unreadable(ValueError):
    """Why a file that may well be sound cannot be used. The message continues the file's name."""


class Stored(NamedTuple):
    """An array in a file.

    Attributes:
        vectors: Does what `vectors_of` does, without loading the array. None if the format cannot.
        advice: A remedy to append to a message about a wrong shape.
    """

    shape: Shape
    load: Callable[[], np.ndarray]
    vectors: Callable[[bool, slice], np.ndarray] | None = None
    advice: str = ""

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, lambda: array)


Contents: TypeAlias = dict[str, Stored | str]
"""A file's entries by name. One that is no array of numbers is a string that says what it is."""


class Need(NamedTuple):
    """The arrays that the caller can use. This settles some doubts about a text table."""

    fits: Callable[[Shape], bool]
    gaps: bool = False  # whether values may be missing


def vectors_of(array: np.ndarray, in_columns: bool, span: slice) -> np.ndarray:
    """Some of an array's rows, counted in C order, or of its columns, in Fortran order: (count, length)."""
    rows = np.atleast_2d(array.T if in_columns else array)
    return rows[np.unravel_index(np.arange(span.start, span.stop), rows.shape[:-1])]


def not_numbers(dtype: np.dtype) -> str | None:
    """Words for what an array of this type holds, or None if it holds numbers."""
    if dtype.hasobject:
        return "Python objects, which are never unpickled"
    return None if dtype.kind in "biufc" else "text" if dtype.kind in "SU" else f"items of type {dtype}"


def counted(values: np.ndarray, declared: int, what: str = "it") -> np.ndarray:
    """Returns `values`, if they are as many as the file declares."""
    if len(values) != declared:
        raise ValueError(f"{what} declares {declared:,} entries, and holds {len(values):,}")
    return values


def shown(numbers: np.ndarray, most: int = 3) -> str:
    return ", ".join(f"{number:.12g}" for number in numbers[:most]) + ", ..." * (len(numbers) > most)
