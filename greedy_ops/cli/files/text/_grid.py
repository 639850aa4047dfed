"""One pass over a table's rows. Each is data, or is left out because it cannot be, or else is an error."""

import array
import re
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from greedy_ops.cli.files.text._cells import Kind, Numbers, kind_of
from greedy_ops.cli.files.text._layout import Layout
from greedy_ops.cli.files.text._lines import Misread, Row
from greedy_ops.cli.files.text._settings import Settings

_UNIT = re.compile(
    r"[(\[].+|[^\d<>]*[%°²³^].*|(?!n/d)\w+/\w+|(?i:units?|a\.?u\.?|counts?|deg\w*|pp[mb]|min|sec|eur|usd)"
    r"|(?i:volt|amp|ampere|watt|second|kelvin|percent)s?"
    r"|[pnuµμmcdhkMG]?(?:[VAWKNJTCFMΩsgmlLhB]|Hz|Pa|mol|eV|Wh|Ohm|rad|bar)(?:-1)?"
)
_RULE = re.compile(r"[#%:|+\s]*---[-:|+\s]*|[#%=*_/`\s]+")  # a line drawn across the table
_END = re.compile(r"(?i)\W*(?:end\w*|eof|eod|stop|done)\W*|\W+\w+\W*")  # a footer of one word
SUMMARY = re.compile(
    r"(?i)(?:grand )?(?:total[es]?|sum|summe|somme|gesamt|mean|median|average|avg|sd|std\w*|min|max):?"
)


class Grid:
    """The cells of `layout.columns` as numbers, which are kept in `file`."""

    def __init__(self, layout: Layout, numbers: Numbers, settings: Settings, file: IO[bytes]) -> None:
        self.layout, self.numbers, self._settings, self._file = layout, numbers, settings, file
        self.lines = array.array("q")  # the line of each row
        self.gaps: list[int] = []  # the positions of the rows of empty cells
        self.last = Row(0, "", [])  # the last row of numbers
        self.n_summaries = 0  # how many rows at the end have a label such as Total

    def read(self, rows: Iterable[Row]) -> None:
        """Sets `values`, a map of the file. Any cell may be complex, so the file has room for that."""
        layout, footer, is_apart, is_complex, height = self.layout, None, False, False, 0
        for row in rows:
            if row.is_comment or row.line < layout.first_line:
                self._check_left_out(row)
            elif any(row.cells):
                try:
                    values = np.array(self._numbers_of(row))
                except Misread as error:
                    if not self._is_text(row, is_apart or footer is not None):
                        raise footer or error from None
                    if self.last.line and not footer:  # The empty rows above a footer only set it apart.
                        footer, height = error, self.lines.index(self.last.line) + 1
                    continue
                if footer:
                    raise footer
                self.last, height, is_complex = row, self._add(row, values), is_complex or values.itemsize > 8
                labels = row.cells[: layout.columns[0]] + row.cells[layout.columns[-1] + 1 :]
                self.n_summaries = self.n_summaries + 1 if any(map(SUMMARY.fullmatch, labels)) else 0
            # A blank line counts only in a table of one column, where an empty cell looks like that.
            elif not footer and (len(layout.names) == 1 or (len(row.cells) > 1 and layout.fits(row))):
                self.gaps.append(len(self.lines))
                self._add(row, np.full(len(layout.columns), np.nan))
                height = len(self.lines) if row.text.strip(" ") else height
            is_apart = not any(row.cells)
        if not self.last.line:
            raise Misread(layout.first_line, "no row of numbers is left")
        self._file.flush()
        values = np.asarray(np.memmap(self._file, complex, "r", shape=(height, len(layout.columns))))
        self.values = values if is_complex else values.real

    def _add(self, row: Row, values: np.ndarray) -> int:
        self._file.write(values.astype(complex).data)
        self.lines.append(row.line)
        return len(self.lines)

    def _numbers_of(self, row: Row) -> Sequence[complex]:
        width, columns, flag = len(self.layout.names), self.layout.columns, self._settings.flag
        if not self.layout.fits(row):
            found = f"it has {len(row.cells)} cell(s), but most rows have {width}"
            raise self._error(row, found, f", or {flag('separator', 'WORD')} if the cells were split wrongly")
        cells = self.layout.own_cells(row)
        if not any(cells) and (
            ": " in row.text or (" " in row.text and not (self.layout.header or self.lines))
        ):
            raise self._error(row, f"{row.text[:40]!r} could be text, or the label of an empty signal")
        try:
            return self.numbers.row(cells, row.line)
        except ValueError as error:
            cell, column = error.args[0], columns[cells.index(error.args[0])] + 1
        found = f"{cell[:40]!r} in column {column} is no number"
        if kind_of(cell) is Kind.NUMBER:
            other = flag("decimal", self.numbers.other)
            remedy = f"pass {other}" if self._settings.decimal else "the table must keep to one mark"
            raise Misread(row.line, f"{found} with the decimal mark {self.numbers.decimal!r}; {remedy}")
        labels = f", or {flag('skip_columns', column)} if the column holds labels"
        raise self._error(row, f"{found} such as -1234.5, nor empty", labels * (column == columns[0] + 1))

    def _error(self, row: Row, found: str, other_remedy: str = "") -> Misread:
        footer = f"{self._settings.flag('skip_last', 'COUNT')} if the table ends above it"
        header = f"{self._settings.flag('skip_lines', row.line)} if it is a header"
        remedy = footer if self.last.line else header
        return Misread(row.line, f"{found}; correct it, or pass {remedy}{other_remedy}")

    def _is_text(self, row: Row, is_apart: bool) -> bool:
        """Whether a line that does not parse is a title, a row of units or a footer, and cannot be data."""
        own = [cell for cell in self.layout.own_cells(row) if cell]
        if self._is_rule(row):
            return True
        if self.layout.header and not self.last.line:
            n_units = sum(bool(_UNIT.fullmatch(cell)) for cell in own)
            is_full = 2 * (n_units + own.count("-")) >= len(self.layout.columns)
            lacks_label = self.layout.columns[0] > 0 and row.cells[0] in ("", "-")  # so dashes are no signal
            return (n_units > 0 or lacks_label) and is_full and Kind.NUMBER not in map(kind_of, own)
        if self._has_readings(row) or (own and kind_of(own[0]) is not Kind.WORD):
            return False
        if not self.layout.fits(row):  # A word below the table, or a label and a word, could be a short row.
            is_short = self.last.line or (len(row.cells) > 1 and self.layout.columns[0] > 0)
            return is_apart or " " in row.text or bool(_END.fullmatch(row.text)) or not is_short
        is_title = bool(own) and " " in own[0] and not self.last.line
        return sum(map(bool, row.cells)) == 1 and (is_apart or is_title)

    def _is_rule(self, row: Row) -> bool:
        """Programs also print ####, **** or --- in each cell of a row, for numbers that they cannot show."""
        marks = r"#{2,}|\*{2,}|-+" if self.last.line and "|" not in row.text else r"#{2,}|\*{2,}"
        is_row = len(row.cells) > 1 and all(re.fullmatch(marks, cell) for cell in self.layout.own_cells(row))
        return bool(_RULE.fullmatch(row.text)) and not is_row

    def _has_readings(self, row: Row) -> bool:
        """Whether the row holds only numbers and what stands in for them, or those in most columns."""
        n_readings = sum(kind_of(cell) in (Kind.NUMBER, Kind.SPOILT) for cell in self.layout.own_cells(row))
        return 2 * n_readings > len(self.layout.columns) or (n_readings > 0 and Kind.WORD not in row.kinds)

    def _check_left_out(self, row: Row) -> None:
        """Raises if a comment, or a line above the header, could as well be a row of data."""
        if self._is_rule(row) or row.line == self.layout.header:
            return
        if row.is_comment:
            has_words = Kind.WORD in map(kind_of, self.layout.own_cells(row))
            is_in_table = row.line >= self.layout.first_line and len(row.cells) > 1
            if self.layout.fits(row) and (self._has_readings(row) or (is_in_table and not has_words)):
                about = f"line {row.line} ({row.text[:30]}) could be a comment"
                raise self._settings.ambiguous(about, "comments", "skip", "keep")
        elif self._has_readings(row):
            raise self._error(row, f"{row.text[:40]!r} could be a title or a row of data")
