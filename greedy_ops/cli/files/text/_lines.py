"""From a file's bytes to rows of cells: its encoding, comments, quotes and separator."""

import collections
import csv
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from greedy_ops.cli.files._stored import Unreadable
from greedy_ops.cli.files.text._cells import SPREADSHEET_ERROR, Kind, kind_of
from greedy_ops.cli.files.text._settings import Settings

SPACE = " "  # As a separator, this stands for any run of spaces and tabs.

_TYPOGRAPHY = str.maketrans("−–－．’", "---.'", "\ufeff")
_COMMENT = re.compile(rf'\s*(?:(?!{SPREADSHEET_ERROR}|#{{3,}}[,;\t]+[-\d])#|%|//|```|"#\s)')
_END_COMMENT = re.compile(r'(?<=[\d.)])[ \t]+(?:[#%] |#(?=[a-z]))(?!.*[,;|\t] *[-+.\d])[^"]*$')
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_QUOTED = r'"(?:[^"\\]|\\.|"")*"'
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?(?:im|i|j)\b)")
_OTHER_SEPARATOR = re.compile(r"[;|\t]|(?<!\d),|,(?!\d)")
_PAIR = re.compile(r"([^\W\d][^,;|\t]* )? *([+-]?\d+),(\d+)(?:[eE][+-]?\d+)? *")
_SNIFFED_BYTES, _SNIFFED_LINES, _SNIFFED_CHARACTERS, _VOTERS = 4096, 1000, 400, 40


@dataclasses.dataclass
class Row:
    """A line of the file, and its cells without the spaces around them."""

    line: int
    text: str
    cells: list[str]
    is_comment: bool = False

    @functools.cached_property
    def kinds(self) -> str:
        return "".join(map(kind_of, self.cells))

    def count(self, kind: Kind, columns: list[int]) -> int:
        return sum(self.kinds[column : column + 1] == kind for column in columns)

    @property
    def has_numbers(self) -> bool:
        return Kind.NUMBER in self.kinds or Kind.MISSING in self.kinds

    @property
    def length(self) -> int:
        """How many cells there are up to the last that is not empty."""
        return len(self.kinds.rstrip(Kind.EMPTY))

    @property
    def all_quoted(self) -> bool:
        return self.text.replace('""', "").count('"') >= 2 * sum(map(bool, self.cells)) > 0


class Misread(Unreadable):
    """A table that does not parse at `line`."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"at line {line}: {message}")
        self.line = line


def encoding_of(path: Path) -> str:
    """Legacy code pages are read as UTF-8, since they spell numbers alike and labels are not kept.

    Their names are not trusted either: charset_normalizer takes UTF-8 with many "−" signs for cp775.
    """
    with path.open("rb") as file:
        guess = charset_normalizer.from_bytes(file.read(_SNIFFED_BYTES)).best()
    return guess.encoding if guess and guess.encoding.startswith(("utf_16", "utf_32")) else "utf_8_sig"


def lines_of(path: Path, skip: int | None = None) -> Iterator[tuple[int, str]]:
    """The lines after the first `skip`, numbered from 1, without their ends and with plain signs."""
    with path.open(encoding=encoding_of(path), errors="backslashreplace") as file:
        for number, text in itertools.islice(enumerate(file, 1), skip, None):
            text = text.rstrip("\n\0\x1a").replace("\0", " ")  # NUL pads fields, and Ctrl-Z ends DOS files.
            text = text.replace("\\xa0", "\xa0")  # the no-break space of the legacy code pages
            yield number, text if text.isascii() else text.translate(_TYPOGRAPHY)


def rows_of(path: Path, separator: str, settings: Settings) -> Iterator[Row]:
    """The rows that the flags leave. Empty rows and comments do not count towards --skip-last."""
    rows = functools.partial(_all_rows, path, separator, settings)
    if not settings.skip_last:
        return rows()
    filled = (row.line for row in rows() if any(row.cells) and not row.is_comment)
    last_line = collections.deque(itertools.chain([0], filled), maxlen=settings.skip_last + 1)[0]
    return itertools.takewhile(lambda row: row.line <= last_line, rows())


def _all_rows(path: Path, separator: str, settings: Settings) -> Iterator[Row]:
    lines = lines_of(path, settings.skip_lines)
    for number, text in lines:
        if settings.comments != "keep" and _COMMENT.match(text):
            # A comment could be a row of data with its mark or without, unless the user has ruled that out.
            for spelling in () if settings.comments else (text, text.lstrip(" #%/")):
                yield Row(number, text, _split(spelling, separator), is_comment=True)
        elif not _DECLARATION.fullmatch(text):
            following = (line for _, line in lines) if text.count('"') % 2 else None
            try:
                yield Row(number, text, _split(text, separator, following))
            except csv.Error:
                raise Misread(number, "a quotation mark is never closed; remove it") from None


def _without_end_comment(text: str) -> str:
    return _END_COMMENT.sub("", text) if "#" in text or "%" in text else text


def _split(text: str, separator: str, following: Iterator[str] | None = None) -> list[str]:
    """A quoted cell may go on into `following`. Unless strict, csv would let a stray quote swallow them."""
    text = _without_end_comment(text)
    if separator != SPACE and '"' in text:
        lines = itertools.chain([text], following or ())
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=bool(following))
        return list(map(str.strip, next(reader)))
    if separator != SPACE:
        return list(map(str.strip, text.split(separator)))
    if " + " in text or " - " in text:
        text = _SPACED_COMPLEX.sub(r"\1", text)
    if text.isascii() and '"' not in text:
        return text.split()
    return [cell.strip('"').strip() for cell in re.findall(rf"{_QUOTED}|[^ \t]+", text)]


def likely_separators(path: Path, settings: Settings) -> list[str]:
    """One separator, or two for lines such as 1,5: two whole numbers, or one with a decimal comma."""
    lines, has_comments = lines_of(path, settings.skip_lines), settings.comments != "keep"
    head = [text[:_SNIFFED_CHARACTERS] for _, text in itertools.islice(lines, _SNIFFED_LINES)]
    if head and (declared := _DECLARATION.fullmatch(head[0])):
        return [declared[1]]
    texts = [_without_end_comment(text) for text in head if not (has_comments and _COMMENT.match(text))]
    voters = [text for text in texts if re.search(r"\d", text)][-_VOTERS:] or texts  # Titles come first.
    winner = max("\t;|," + SPACE, key=lambda separator: sum(_score(text, separator) for text in voters))
    voters = [text for text in voters if _score(text, winner)]
    pairs = list(filter(None, map(_PAIR.fullmatch, voters)))
    if pairs and winner in (",", SPACE) and 2 * len(pairs) >= len(voters):
        if any(re.search(r",\S", text) and not _PAIR.fullmatch(text) for text in texts):
            return [","]
        fractions = any(pair[2] == "-0" or re.match(r"0\d", pair[3]) for pair in pairs)
        return [SPACE] if fractions or settings.decimal == "," else [",", SPACE]
    # Tabs only align the numbers if the lines differ in their tabs, but not in their numbers.
    whole = [text for text in voters if len(text) < _SNIFFED_CHARACTERS and not text[0].isalpha()]
    n_tabs, n_cells = {text.count("\t") for text in whole}, {len(text.split()) for text in whole}
    return [SPACE if winner == "\t" and len(n_tabs) > 1 == len(n_cells) else winner]


def _score(text: str, separator: str) -> float:
    """The share of the line's letters and digits that this separator puts into numbers."""
    cells, unquoted = _split(text, separator), re.sub(_QUOTED, "", text).strip()
    if _OTHER_SEPARATOR.search(unquoted) if separator == SPACE else len(cells) < 2:
        return 0
    numbers = "".join(cell for cell in cells if kind_of(cell) in (Kind.NUMBER, Kind.MISSING))
    return sum(map(str.isalnum, numbers)) / max(sum(map(str.isalnum, text)), 1)
