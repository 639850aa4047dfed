"""The text format in which Octave saves by default. A struct's fields are named `struct.field`."""

import array
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from greedy_ops.cli.files._sparse import from_entries
from greedy_ops.cli.files._stored import Contents, Stored, Unreadable, counted
from greedy_ops.cli.files.text._lines import lines_of

START = re.compile(r"[#%] (?:Created by Octave|name: \w+\s+[#%] type: )")

_KEYWORD = re.compile(r"[#%] (\w+): (.*)")
_NUMERIC = re.compile(r"(?:float |sparse |u?int\d+ )?(?:complex |bool )?(?:diagonal )?(?:matrix|scalar)|bool")


class _Variable:
    """A variable's keyword lines, such as "# rows: 2", and the numbers on its other lines."""

    def __init__(self, name: str) -> None:
        self.name, self.type, self.keywords, self.numbers = name, "", dict[str, str](), array.array("d")

    def add(self, text: str) -> None:
        if keyword := _KEYWORD.match(text):
            self.keywords[keyword[1]] = keyword[2].strip()
            self.type = self.keywords.get("type", "").removeprefix("global ")
        elif _NUMERIC.fullmatch(self.type) or self.type in ("cell", "struct", "scalar struct"):
            self.numbers.extend(map(float, re.sub(r"[(,)]", " ", text).replace("NA", "nan").split()))

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            return tuple(map(int, self.numbers[: int(self.keywords["ndims"])]))
        return int(self.keywords.get("rows", 1)), int(self.keywords.get("columns", 1))

    def stored(self) -> Stored | str:
        if not _NUMERIC.fullmatch(self.type):
            return f"an Octave {self.type}"
        shape, dimensions = self.shape(), int(self.keywords.get("ndims", 0))
        what = f"its variable {self.name}"
        numbers, is_complex = np.array(self.numbers[dimensions:]), "complex" in self.type
        if "sparse" in self.type:
            entries = counted(numbers.reshape(-1, 3 + is_complex), int(self.keywords["nnz"]), what)
            values = entries[:, 2:].copy().view(np.complex128)[:, 0] if is_complex else entries[:, 2]
            return from_entries((shape[0], shape[1]), entries[:, 0], entries[:, 1], values)
        values = numbers.view(np.complex128) if is_complex else numbers
        if "float" in self.type:
            values = values.astype(np.complex64 if is_complex else np.float32)
        if "diagonal" in self.type:
            matrix = np.zeros(shape, values.dtype)
            np.fill_diagonal(matrix, counted(values, min(shape), what))
            return Stored.of(matrix)
        values = counted(values, math.prod(shape), what)
        return Stored.of(values.reshape(shape, order="F" if dimensions else "C"))


def read_octave(path: Path) -> Contents:
    variables = [_Variable("")]  # The first takes the lines above any name.
    for _, text in lines_of(path):
        if (keyword := _KEYWORD.match(text)) and keyword[1] == "name":
            variables.append(_Variable(keyword[2].strip()))
        else:
            variables[-1].add(text)
    if len(variables) == 1:
        raise Unreadable("is in Octave's text format, but names no variable; save it again, or use save -v7")
    return dict(_entries(iter(variables[1:]), ""))


def _entries(
    variables: Iterator[_Variable], prefix: str, count: int | None = None
) -> Iterator[tuple[str, Stored | str]]:
    """The next `count` variables by name. In the file, the members of a struct or cell array follow it."""
    for variable in itertools.islice(variables, count):
        name = prefix + variable.name
        if variable.type == "scalar struct":
            yield from _entries(variables, f"{name}.", int(variable.keywords["length"]))
            continue
        if variable.type in ("cell", "struct"):
            list(_entries(variables, name, int(variable.keywords.get("length", math.prod(variable.shape())))))
        yield name, variable.stored()
