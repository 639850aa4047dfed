"""The flags that say how a text table is written, where the table does not show it."""

import argparse
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from greedy_ops.cli.files._stored import Unreadable

_SKIP_OR_KEEP = {"skip": "skip", "keep": "keep"}
OUTPUT = "OUT"

# For each flag: the words that it takes and their meanings, or None if it takes a count; and its help.
FLAGS: dict[str, tuple[dict[str, str] | None, str]] = {
    "separator": ({"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}, "between cells"),
    "decimal": ({"point": ".", "comma": ","}, "the decimal mark"),
    "skip_lines": (None, "lines above the numbers; 0 says that there is no header"),
    "skip_columns": (None, "columns before the numbers; 0 says that there is no index"),
    "skip_last": (None, "rows below the numbers, such as totals"),
    "empty_rows": (_SKIP_OR_KEEP, "whether a row of bare separators is one of the table"),
    "empty_columns": (_SKIP_OR_KEEP, "whether a column without numbers is one of the table"),
    "comments": (_SKIP_OR_KEEP, "keep says that no line is a comment, whatever it starts with"),
}


class Settings(NamedTuple):
    """What the user said of one table. `role` is its name on the command line, such as Y."""

    role: str
    separator: str | None = None
    decimal: str | None = None
    skip_lines: int | None = None
    skip_columns: int | None = None
    skip_last: int | None = None
    empty_rows: str | None = None
    empty_columns: str | None = None
    comments: str | None = None

    @classmethod
    def of(cls, args: argparse.Namespace, role: str) -> "Settings":
        """A flag that names the role, as in Y=1, overrides one that holds for every input."""
        given = {name: dict(getattr(args, name) or ()) for name in FLAGS}
        common = role if role == OUTPUT else ""
        return cls(role, **{name: values.get(role, values.get(common)) for name, values in given.items()})

    def flag(self, name: str, value: object) -> str:
        """What to type for this setting of this table."""
        words = {meaning: word for word, meaning in (FLAGS[name][0] or {}).items()}
        return f"--{name.replace('_', '-')} {self.role and self.role + '='}{words.get(str(value), value)}"

    def ambiguous(self, about: str, name: str, if_not_data: object, if_data: object) -> Unreadable:
        """The error for a part that may or may not be data, with the two values of the flag that says."""
        remedy = f"pass {self.flag(name, if_not_data)} to leave it out, or {self.flag(name, if_data)}"
        return Unreadable(f"is ambiguous: {about}; {remedy} if it is data")


def add_arguments(parser: argparse.ArgumentParser, roles: Sequence[str]) -> None:
    group = parser.add_argument_group(
        "text tables",
        f"Needed only where a table is ambiguous. WHICH is one of {', '.join(roles)}; without it, the value "
        f"holds for every input. --separator and --decimal also take {OUTPUT}=.",
    )
    for name, (words, about) in FLAGS.items():
        allowed = [*roles, OUTPUT] if name in ("separator", "decimal") else roles
        group.add_argument(
            "--" + name.replace("_", "-"),
            action="append",
            type=functools.partial(_parse, words, allowed),
            metavar="[WHICH=]" + ("WORD" if words else "COUNT"),
            help=f"{about}: {', '.join(words)}" if words else about,
        )


def _parse(words: dict[str, str] | None, roles: Sequence[str], text: str) -> tuple[str, Any]:
    which, _, value = text.rpartition("=")
    role = {"": "", **{role.lower(): role for role in roles}}.get(which.lower())
    if role is None:
        raise argparse.ArgumentTypeError(f"{which} is none of {', '.join(roles)}")
    if words is None and value.isdecimal():
        return role, int(value)
    if words is not None and (value in words or value in words.values()):
        return role, words.get(value, value)
    raise argparse.ArgumentTypeError(f"expected {', '.join(words) if words else 'a count'}, got {value!r}")
