"""Pipes and compressed files, as plain files that a reader can seek in."""

import bz2
import gzip
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, Any

STANDARD_INPUT = Path("/dev/stdin")
_MARKS = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh\d1AY", "xz": rb"\xfd7zXZ"}


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(_members(archive)[0])


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]


UNPACKERS: dict[str, Any] = {"zip": _only_member, "gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


def is_stream(path: Path) -> bool:
    """Whether the path can be read only once. On macOS that holds for any /dev/fd/N."""
    named = path in (STANDARD_INPUT, Path("-")) or path.parent == Path("/dev/fd")
    return named or path.is_fifo() or path.is_char_device()


def packing_of(path: Path) -> str | None:
    """How the file is compressed, if it is. A zip archive counts if it wraps one file and is no .npz."""
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = _members(archive)
        return "zip" if len(names) == 1 and not names[0].endswith(".npy") else None
    return next((name for name, mark in _MARKS.items() if re.match(mark, head)), None)
