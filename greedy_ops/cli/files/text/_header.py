"""Which row of a table names its columns, and which columns are an index, as pandas and R write them."""

import itertools
import re
from collections.abc import Sequence

from greedy_ops.cli.files.text._cells import Kind
from greedy_ops.cli.files.text._lines import Row
from greedy_ops.cli.files.text._settings import Settings

_QUANTITY = r"(?:time|timestamp|date|freq|frequency|wavelength|wavenumber)(?:_[a-z]+| ?[(\[].*)?"
AXIS_NAME = re.compile(rf"(?i){_QUANTITY}|sample|name|label|class|n[or]\.?")
# An empty name marks an index too.
_INDEX_NAME = re.compile(r"(?i)|index|idx|(?:\w+[ _])?id|row(?:[ ._]?names?)?|unnamed: \d+|level_\d+")


def header_of_words(rows: list[Row], width: int, used: list[int]) -> Row | None:
    """The row with the most distinct names for the columns `used`. Of equals the first wins."""
    ranked = []
    for row, below in itertools.zip_longest(rows, rows[1:]):
        if len(row.cells) <= max(used, default=width) or row.length > width or row.count(Kind.NUMBER, used):
            continue
        names = [row.cells[column] for column in used if row.kinds[column] == Kind.WORD]
        n_index_levels = sum(not any(row.cells[: column + 1]) for column in used[:2])
        n_named = len(used) - n_index_levels
        if 2 * len(names) > n_named and len(set(names)) >= min(n_named, 2):
            is_title = below is not None and not below.cells  # Between spaces, a title has cells too.
            ranked.append((is_title, -len(set(names)), row.line, row))
    return min(ranked)[-1] if ranked else None


def is_header(data: list[Row], has_labels: bool, settings: Settings) -> bool:
    """Whether the first row of numbers names the columns. Its quotes show that, or its first cell."""
    if len(data) < 2:
        return False
    first, corner, side = data[0], data[0].cells[0], [row.cells[0] for row in data[1:]]
    names = first.cells[first.kinds.find(Kind.NUMBER) : first.length]
    is_word_above_numbers = first.kinds[0] == Kind.WORD and not has_labels
    if first.all_quoted and not data[1].all_quoted and "," not in "".join(first.cells):
        return True
    if counts(names, 0) and (is_word_above_numbers or (len(names) > 2 and _are_floats(data[1:]))):
        return True  # pandas counts its columns from 0.
    names_an_index = _INDEX_NAME.fullmatch(corner) and not _INDEX_NAME.fullmatch(side[0])
    if not (names_an_index or AXIS_NAME.fullmatch(corner)):
        return False
    is_ordered = len(names) > 2 and names == sorted(set(names), key=lambda name: (len(name), name))
    if is_word_above_numbers or counts(side, 0) or (is_ordered and (has_labels or counts(side, 1))):
        return True
    if has_labels or counts(names, 0) or (_are_row_numbers(side) and _are_floats(data[1:])):
        about = f"line {first.line} ({first.text[:30]}) could be a header"
        raise settings.ambiguous(about, "skip_lines", first.line, first.line - 1)
    return False


def index_columns(names: list[str], data: list[Row]) -> Sequence[int]:
    """The columns that their names, their quotes or their spelling mark as an index."""
    count = len(list(itertools.takewhile(_INDEX_NAME.fullmatch, names)))
    if "0" in names and counts(names[names.index("0") :], 0):
        count = names.index("0")  # pandas counts its columns from the end of the index.
    if 0 < count < len(names):
        return range(count)
    side, end = ([row.cells[column] for row in data] for column in (0, -1))
    if any(names) and len(data) > 1 and _INDEX_NAME.fullmatch(names[-1]) and counts(end, 0, 1):
        return [len(names) - 1]
    is_quoted = all(row.text.lstrip().startswith('"') and not row.all_quoted for row in data)
    is_from_pandas = not names[0] and len(data) > 2 and counts(side, 0) and _are_floats(data)
    return [0] if is_from_pandas or (is_quoted and _are_row_numbers(side)) else []


def counts(cells: list[str], *starts: int) -> bool:
    """Whether the cells are the whole numbers in order, from one of `starts` on."""
    return bool(cells) and any(cells == list(map(str, range(at, at + len(cells)))) for at in starts)


def _are_row_numbers(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) > 0 and all(map(str.isdecimal, cells))


def _are_floats(rows: list[Row]) -> bool:
    """Whether no cell after the first column is a whole number, since pandas gives each float a point."""
    cells = [cell for row in rows for cell in row.cells[1:]]
    return any(cells) and not any(cell.lstrip("+-").isdecimal() for cell in cells)
