"""Reading a text table, which is either clear or an error.

A table is parsed once, into a temporary file from which its rows or columns are then read in chunks.
"""

import contextlib
import tempfile
from pathlib import Path

import numpy as np

from greedy_ops.cli.files._stored import Need, Stored, Unreadable, shown
from greedy_ops.cli.files.text._cells import Numbers
from greedy_ops.cli.files.text._choice import data_of
from greedy_ops.cli.files.text._grid import Grid
from greedy_ops.cli.files.text._layout import find_layout
from greedy_ops.cli.files.text._lines import Misread, likely_separators, rows_of
from greedy_ops.cli.files.text._settings import Settings


def read_table(path: Path, settings: Settings, need: Need, files: contextlib.ExitStack) -> tuple[Stored, str]:
    """Returns the array, and a note of what was left out. `files` owns the temporary file."""
    grids = _grids(path, settings, files)
    grid, *rivals = [grid for grid in grids if need.fits(grid.values.shape)] or grids
    if rivals:
        about = f"the mark in {grid.numbers.grouped} is a decimal mark, or one of thousands"
        flag = settings.flag("decimal", ".")
        if grid.layout is not rivals[0].layout:
            about = f"line {grid.last.line} ({grid.last.text[:30]}) has two numbers, or a decimal comma"
            flag = settings.flag("separator", ",")
        raise Unreadable(f"is ambiguous: {about}; pass {flag} or {settings.flag('decimal', ',')}")
    rows, columns = data_of(grid, settings, need)  # If their shape does not fit, the caller says so.
    first_line, values = grid.lines[rows[0]], grid.values
    flags = f"{settings.flag('skip_lines', 'COUNT')} and {settings.flag('skip_columns', 'COUNT')}"

    def vectors(in_columns: bool, span: slice) -> np.ndarray:
        return values[np.ix_(rows, columns[span])].T if in_columns else values[np.ix_(rows[span], columns)]

    stored = Stored((len(rows), len(columns)), lambda: values[np.ix_(rows, columns)], vectors)
    if len(columns) == 1 and need.fits((len(rows),)):
        stored = Stored.of(stored.load()[:, 0])
    dropped = np.setdiff1d(range(len(grid.layout.names)), np.take(grid.layout.columns, columns)) + 1
    note = f"{len(rows)} x {len(columns)} numbers, from lines {first_line} to {grid.lines[rows[-1]]}"
    advice = f"; its numbers start at line {first_line}, and if some are labels, {flags} leave them out"
    return stored._replace(advice=advice), note + f", without column(s) {shown(dropped)}" * (len(dropped) > 0)


def _grids(path: Path, settings: Settings, files: contextlib.ExitStack) -> list[Grid]:
    """The table in each dialect in which it parses. A wrong decimal mark fails at the first fraction."""
    separators = [settings.separator] if settings.separator else likely_separators(path, settings)
    grids, errors = [], []
    for separator in separators:
        layout = find_layout(rows_of(path, separator, settings), settings)
        # Where the comma separates cells or is a decimal mark, it does not mark thousands as well.
        usual = "," if separator != "," and len(separators) > 1 else ",." if separator == ";" else ".,"
        for decimal in settings.decimal or usual:
            grid = Grid(layout, Numbers(decimal), settings, files.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
            try:
                grid.read(rows_of(path, separator, settings))
            except Misread as error:
                errors.append(error)
                continue
            grids.append(grid)
            if not grid.numbers.grouped:
                break
    if not grids:
        raise max(errors, key=lambda error: error.line)
    return grids
