"""What one cell of a table holds: a number as some program spells it, a mark for a missing one, or a word."""

import contextlib
import enum
import re
from collections.abc import Sequence

SPREADSHEET_ERROR = r"#(?:N/[AD]|NV|[^\W\d][\w/¡]*[!?]|[¡¿]\w[\w/]*[!?])"

_MISSING = re.compile(rf"(?i)|n/?a|<na>|null|none|missing|-?nan\(\w*\)|Err:\d+|{SPREADSHEET_ERROR}")
_COMMON = {"": "nan", "na": "nan", "true": "1", "false": "0"}
_THOUSANDS = "'\xa0\u2009\u202f"
_DATE = r"(?:\d\d?([-/.])\w{1,3}\1\d\d(?:\d\d)?|\d{4}([-/.])\d\d?\2\d\d?)(?:[ T].*)?|\d{4}-(?:\d\d|Q\d)"
_DAY = r"\d\d?-[^\W\d]{3}"  # Excel's short date, as in 1-Jan
_TICK = r"[\d.,]+ ?(?:[nuµμm]?[ms]|[kMG]?Hz|min|h|cm-1|k?eV|theta|st|nd|rd|th)"  # as in 400 nm
_NAME = re.compile(rf"{_DATE}|{_DAY}|{_TICK}|\d+:\d\d.*|#\d*|%|//")
_SPOILT = re.compile(
    r"(?i)\W*+(?:\d(?:[\d\W_]|[ed][+-]?\d)*+\D{0,6})?"
    r"|n[./]? ?[da]\.?|[<>] ?lo.|bdl|lo[dq]|err(or)?|fail.*|lost|pending|invalid|not \w+|no data"
    r"|nil|void|absent|timeout|saturated|(?:over|under)(?:flow|load|range)"
)


class Kind(enum.StrEnum):
    """What a cell holds. Each kind is one letter, so that the kinds of a row form a string."""

    EMPTY = "e"
    MISSING = "m"
    NUMBER = "n"
    SPOILT = "s"  # A reading that is no number, such as 12%, <0.01, n.d. or two numbers that touch.
    WORD = "w"


def _number_pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{other}{_THOUSANDS}]\d{{3}})+|\d+"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    size = rf"(?:(?:(?:{whole})(?:{fraction})?|[{decimal}]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
    both = rf"(?:[+-]?{size} *(?:\+-|[+-]) *{size}?|[+-]?{size}) ?\*?(?:im|i|j)"
    return re.compile(rf"true|false|[+-]?{size}|(?P<complex>{both}|\({both}\))", re.IGNORECASE)


_USUAL = re.compile(r"-?[0-9]++\.?[0-9]*+(?:e[+-]?[0-9]++)?")  # It matches five times as fast as the others.
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {decimal: _number_pattern(decimal, other) for decimal, other in _OTHER_MARK.items()}


def kind_of(cell: str) -> Kind:
    """A number may have either decimal mark."""
    if _USUAL.fullmatch(cell) or _NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell):
        return Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return Kind.MISSING if cell else Kind.EMPTY
    return Kind.SPOILT if _SPOILT.fullmatch(cell) and not _NAME.fullmatch(cell) else Kind.WORD


class Numbers:
    """Reads cells with one decimal mark, and takes the other mark for one of thousands."""

    def __init__(self, decimal: str) -> None:
        self.decimal, self.other = decimal, _OTHER_MARK[decimal]
        self.grouped = ""  # names the first cell with a mark of thousands, and its line
        self._to_python = str.maketrans(decimal + "d", ".e", self.other + _THOUSANDS + " *")

    def row(self, cells: Sequence[str], line: int) -> Sequence[complex]:
        """The numbers of a row. Raises `ValueError` whose argument is the first cell that holds none."""
        text = "\0".join(cells)
        if self.decimal == "." and "_" not in text:
            with contextlib.suppress(ValueError):
                return list(map(float, cells))
        text = text.lower()
        if self.other not in text and "_" not in text:
            plain = text.replace(",", ".").split("\0")
            with contextlib.suppress(ValueError):  # Python's own parsers are faster than the pattern.
                if text.count("j") + text.count("i") == len(cells) and not {"i", "j"} & set(plain):
                    return [complex(cell.replace("i", "j")) for cell in plain]
                return list(map(float, map(_COMMON.get, plain, plain)))
        return [self._cell(cell, line) for cell in cells]

    def _cell(self, cell: str, line: int) -> complex:
        if not (match := _NUMBER[self.decimal].fullmatch(cell)):
            if _MISSING.fullmatch(cell):
                return float("nan")
            raise ValueError(cell)
        if self.other in cell:
            self.grouped = self.grouped or f"{cell!r} at line {line}"
        text = cell.lower().translate(self._to_python)
        if match["complex"]:
            return complex(text.strip("()").rstrip("ijm").replace("+-", "-") + "j")
        return float(_COMMON.get(text, text))
