"""Reads one array from a user's file of any format, or raises an error of one line that says why not."""

import argparse
import contextlib
import errno
import math
import shutil
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from greedy_ops.cli.files import _streams
from greedy_ops.cli.files._formats import reader_of
from greedy_ops.cli.files._stored import Contents, Need, Stored, Unreadable
from greedy_ops.cli.files.text._settings import Settings
from greedy_ops.cli.files.text._table import read_table

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Inputs(contextlib.ExitStack):
    """A context in which the files that the arguments name can be read. It owns their temporary copies.

    A file's *role* is the name of its argument, such as Y; its array is then chosen by --y-key.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__()
        self._args = args
        self.opened: dict[Path, Path] = {}  # each file, and the path under which it is read
        self.tables: dict[str, str] = {}  # the roles that are text tables, and which part of each is read
        self.warnings: list[str] = []

    def path(self, role: str) -> Path:
        return getattr(self._args, role)

    def local(self, path: Path) -> Path:
        """A path that can be read many times: the file itself, or a copy of what a pipe delivers."""
        name = _streams.STANDARD_INPUT if str(path) == "-" else path
        if name not in self.opened:
            file = open(0, "rb", closefd=False) if name == _streams.STANDARD_INPUT else path.open("rb")  # noqa: SIM115
            with file, _naming_file(str(path)):
                self.opened[name] = self._copy(file) if _streams.is_stream(name) else path
        return self.opened[name]

    def _copy(self, source: IO[bytes]) -> Path:
        target = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="greedy-ops-")), "input")
        with source, target.open("wb") as file:
            shutil.copyfileobj(source, file)
        return target

    def array(self, role: str, need: Need) -> Stored:
        """The array that the role's key names, or the file's only one."""
        path = self.path(role)
        local, name, suffix = self.local(path), str(path), path.suffix.lower()
        with _naming_file(name):
            if packed := _streams.unpacked(local):
                name, local = f"{path}, unpacked by {packed[0]},", self._copy(packed[1])
                suffix = Path(path.stem).suffix.lower()
        with _naming_file(name):
            reader = reader_of(local, suffix)
            contents = reader(local) if reader else {}
            if not reader:
                contents[""], self.tables[role] = read_table(local, Settings.of(self._args, role), need, self)
        stored = _choose_array(path, contents, getattr(self._args, f"{role.lower()}_key"), role)
        naming = _naming_file(name)
        return stored._replace(load=naming(stored.load), vectors=stored.vectors and naming(stored.vectors))


@contextlib.contextmanager
def _naming_file(name: str) -> Iterator[None]:
    """Puts the file's name into any error that reading it raises."""
    try:
        yield
    except Unreadable as error:
        raise ValueError(f"{name} {error}") from error
    except (ImportError, MemoryError) as error:
        kind = ImportError if isinstance(error, ImportError) else MemoryError
        raise kind(f"reading {name}: {str(error) or 'out of memory'}") from error
    except Exception as error:  # Damage makes the formats' libraries raise errors of many types.
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            place = f"reading {name} needs room in {tempfile.gettempdir()}"
            raise OSError(f"{place}: {error.strerror}; set TMPDIR to another folder") from error
        raise ValueError(f"{name} is damaged or unreadable: {str(error) or type(error).__name__}") from error


def _choose_array(path: Path, contents: Contents, key: str | None, role: str) -> Stored:
    flag = f"--{role.lower()}-key"
    arrays = {name: entry for name, entry in contents.items() if isinstance(entry, Stored)}
    if key is not None:
        if key not in arrays:
            remedy = "; leave the flag out" * ("" in arrays)
            raise ValueError(f"{path} has no array {key!r} for {flag}; it holds {_listed(contents)}{remedy}")
        return arrays[key]
    if not arrays:
        raise ValueError(f"{path} has no array of numbers: it holds {_listed(contents)}")
    # Files often carry a few scalars, such as k, beside their one array.
    candidates = [entry for entry in arrays.values() if math.prod(entry.shape) != 1] or list(arrays.values())
    if len(candidates) > 1:
        raise ValueError(f"{path} holds several arrays: {_listed(arrays)}; choose one with {flag} NAME")
    return candidates[0]


def _listed(contents: Contents | dict[str, Stored]) -> str:
    entries = [
        f"{name} {entry.shape}" if isinstance(entry, Stored) else f"{name} ({entry})" if name else entry
        for name, entry in contents.items()
    ]
    return textwrap.shorten(", ".join(entries), width=600) or "nothing"
