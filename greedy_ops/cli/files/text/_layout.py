"""Where a table's numbers are, as far as its first rows show it: below which header, beside which labels."""

import itertools
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from greedy_ops.cli.files._stored import Unreadable
from greedy_ops.cli.files.text._cells import Kind
from greedy_ops.cli.files.text._header import counts, header_of_words, index_columns, is_header
from greedy_ops.cli.files.text._lines import Row
from greedy_ops.cli.files.text._settings import Settings

_HEAD_CELLS, _FEWEST_HEAD_ROWS, _MOST_HEAD_ROWS = 1 << 13, 4, 10_000


class Layout(NamedTuple):
    """Columns count from 0, and lines from 1."""

    first_line: int  # The lines above this one are titles and the header.
    header: int  # the line that names the columns, or 0
    names: list[str]  # one for each column, which may be empty
    columns: list[int]  # the columns that hold no labels
    fewest_cells: int  # A row may lack the empty cells at its end.

    def fits(self, row: Row) -> bool:
        return len(row.cells) >= self.fewest_cells and not any(row.cells[len(self.names) :])

    def own_cells(self, row: Row) -> list[str]:
        cells = row.cells + [""] * (len(self.names) - len(row.cells))
        return cells if len(cells) == len(self.columns) else [cells[column] for column in self.columns]


def find_layout(rows: Iterable[Row], settings: Settings) -> Layout:
    head = _head(row for row in rows if not row.is_comment)
    # Rows with numbers above the last row of words are details of an export, and say nothing of the table.
    run = itertools.takewhile(lambda row: row.has_numbers or Kind.WORD not in row.kinds, reversed(head))
    body = [row for row in run if row.has_numbers][::-1]
    width = statistics.mode(len(row.cells) for row in body[len(body) // 2 :])
    body = [row for row in body if len(row.cells) == width]
    kinds = ["".join(column) for column in zip(*(row.kinds for row in body[len(body) > 2 :]), strict=True)]
    labels = {column for column in range(width) if _holds_labels(kinds[column], column, width)}
    used = [column for column in range(width) if column not in labels and kinds[column].strip(Kind.EMPTY)]
    has_row_names = 0 in labels or (width > 2 and counts([row.cells[0] for row in body], 0, 1))
    if has_row_names and kinds[-1].strip(Kind.EMPTY):  # R's header has no cell above the names of the rows.
        head = [Row(row.line, row.text, [""] * (len(row.cells) == width - 1) + row.cells) for row in head]
    above = list(itertools.takewhile(lambda row: 2 * row.count(Kind.NUMBER, used) <= len(used), head[:-1]))
    header = header_of_words(above, width, used)
    # Without a header, the titles end at the last empty row below words.
    titles = {row.line for row in above if row.count(Kind.WORD, used) or (row.length and not row.has_numbers)}
    ends = [row.line for row in above if not row.length and row.line - 1 in titles]
    end = header.line if header else max(ends, default=0)
    data = [row for row in head if row.line > end and row.has_numbers]
    data = [
        row for row in data if 2 * row.count(Kind.NUMBER, used) >= len(used) or Kind.WORD not in row.kinds
    ]
    if not header and settings.skip_lines is None and is_header(data, 0 in labels, settings):
        header, end = data[0], data.pop(0).line
    names = ((header.cells if header else []) + [""] * width)[:width]
    index = index_columns(names, data) if settings.skip_columns is None else range(settings.skip_columns)
    if not (columns := sorted(set(range(width)) - labels - set(index))):
        raise Unreadable(f"has no column of numbers: it has {width}, and all are left out")
    return Layout(end + 1, end if header else 0, names, columns, max(row.length for row in body))


def _head(rows: Iterable[Row]) -> list[Row]:
    """The first rows, up to one with numbers: enough to show the layout, and few enough to hold."""
    head, n_cells, numeric = list[Row](), 0, []
    for row in itertools.islice(rows, _MOST_HEAD_ROWS):
        head.append(row)
        n_cells += max(len(row.cells), 8)  # so that a narrow table stops at about 1000 rows
        numeric += [len(head)] if row.has_numbers else []
        if n_cells >= _HEAD_CELLS and len(numeric) >= _FEWEST_HEAD_ROWS:
            break
    if not numeric:
        shown = (f": line {row.line} has {row.text.strip()[:40]!r}" for row in head[::-1] if any(row.cells))
        found = next(shown, "; if its labels start with # or %, pass --comments keep")
        raise Unreadable(f"is text, but holds no table of numbers outside comments{found}")
    return head[: numeric[-1]]


def _holds_labels(kinds: str, column: int, width: int) -> bool:
    """The first column may have a few numbers among its words, as names do, and the last a few remarks."""
    if column == 0:
        return kinds.count(Kind.WORD) > kinds.count(Kind.NUMBER) + kinds.count(Kind.SPOILT)
    fewest = 1 if column == width - 1 else len(kinds) / 2
    return kinds.count(Kind.WORD) >= fewest and Kind.NUMBER not in kinds
