"""Which rows and columns of a grid are data. If two choices have a shape that fits, it is ambiguous."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from greedy_ops.cli.files._stored import Need, Unreadable, shown
from greedy_ops.cli.files.text._axes import axes_among
from greedy_ops.cli.files.text._grid import SUMMARY, Grid
from greedy_ops.cli.files.text._header import AXIS_NAME
from greedy_ops.cli.files.text._settings import Settings

_MATLAB_TABS = re.compile(r"\.\d{7,}e[+-]\d+\t$")  # MATLAB's -ascii -tabs ends each line with a tab.


class _Choice(NamedTuple):
    """The positions of some rows or columns, and the error to raise if the plain choice fits as well."""

    kept: np.ndarray
    doubt: Unreadable = Unreadable()


def data_of(grid: Grid, settings: Settings, need: Need) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows and of the columns of data. A row of empty cells stays if it can."""
    every = np.arange(len(grid.values))
    filled = np.setdiff1d(every, grid.gaps)
    with_gaps = [every, every[filled[0] : filled[-1] + 1], filled]
    if settings.empty_rows is not None or not need.gaps:
        with_gaps = [every if settings.empty_rows == "keep" else filled]
    elif grid.layout.columns[0] > 0:
        del with_gaps[0]  # Every signal has a label or an index, so empty rows around them are a margin.
    column_choices = list(_columns(grid, settings, need))
    for rows in with_gaps:
        pairs = itertools.product(_rows(grid, settings, rows, filled), column_choices)
        fitting = [pair for pair in pairs if need.fits(tuple(len(choice.kept) for choice in pair))]
        if len(fitting) > 1:
            raise fitting[-1][fitting[0][0] is fitting[-1][0]].doubt
        if fitting:
            return fitting[0][0].kept, fitting[0][1].kept
    return with_gaps[0], column_choices[0].kept


def _rows(grid: Grid, settings: Settings, rows: np.ndarray, filled: np.ndarray) -> Iterator[_Choice]:
    places, n_last = axes_among(grid.values, filled), min(grid.n_summaries, len(filled) - 1)
    last = filled[-max(n_last, 1)]  # the first of the rows that --skip-last would leave out
    places -= set(filled[filled > last])
    if n_last and settings.skip_last is None:
        total = grid.values[:last].sum(0)
        if n_last == 1 and last > 1 and np.allclose(grid.values[last], total, 1e-4, 0, equal_nan=True):
            rows, places = rows[rows < last], places - {last}  # It is what its label says.
        else:
            places.add(last)
    yield _Choice(rows)
    for place in sorted(places):
        line = grid.lines[place]
        about = f"line {line} ({shown(grid.values[place, :4])}) could be a header, an axis or a total"
        if place == last and settings.skip_last is None:
            yield _Choice(rows[rows < place], settings.ambiguous(about, "skip_last", max(n_last, 1), 0))
        elif place != last and settings.skip_lines is None:
            doubt = settings.ambiguous(about, "skip_lines", line, grid.lines[0] - 1)
            yield _Choice(rows[rows > place], doubt)


def _columns(grid: Grid, settings: Settings, need: Need) -> Iterator[_Choice]:
    layout, every = grid.layout, np.arange(grid.values.shape[1])
    names = [layout.names[column] for column in layout.columns]
    is_blank = [not name and not cell for name, cell in zip(names, layout.own_cells(grid.last), strict=True)]
    is_margin = np.isnan(np.fmax.reduce(grid.values.real)) & is_blank & (settings.empty_columns != "keep")
    yield _Choice(columns := every[~is_margin])
    # Without a header, a separator at the end of each line looks like a signal of empty cells.
    if need.gaps and is_margin.any() and not (layout.header or settings.empty_columns):
        about = f"column {layout.columns[is_margin.argmax()] + 1} has only empty cells"
        if not _MATLAB_TABS.search(grid.last.text):
            yield _Choice(every, settings.ambiguous(about, "empty_columns", "skip", "keep"))
    named = {place for place in columns if AXIS_NAME.fullmatch(names[place]) and len(columns) > 1}
    named |= {place for place in columns[1:][-1:] if SUMMARY.fullmatch(names[place])}
    for place in sorted(named | axes_among(grid.values.T, columns)) if settings.skip_columns is None else ():
        number = layout.columns[place] + 1
        about = f"column {number} ({shown(grid.values[:4, place])}) could be an index, an axis or a total"
        if place == columns[-1]:
            remedy = f"delete it, or pass {settings.flag('skip_columns', layout.columns[0])} if it is data"
            yield _Choice(columns[:-1], Unreadable(f"is ambiguous: {about}; {remedy}"))
        else:
            doubt = settings.ambiguous(about, "skip_columns", number, layout.columns[0])
            yield _Choice(columns[columns > place], doubt)
