"""Pipes and compressed files, as plain files that a reader can seek in."""

import bz2
import gzip
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, Any

STANDARD_INPUT = Path("/dev/stdin")
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}


def is_stream(path: Path) -> bool:
    """Whether the path can be read only once. On macOS that holds for any /dev/fd/N."""
    named = path in (STANDARD_INPUT, Path("-")) or path.parent == Path("/dev/fd")
    return named or path.is_fifo() or path.is_char_device()


def unpacked(path: Path) -> tuple[str, IO[bytes]] | None:
    """How the file is compressed and its content, if it is. A zip archive must wrap one file, and no .npy."""
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX/" not in name]
            if len(names) == 1 and not names[0].endswith(".npy"):
                return "zip", archive.open(names[0])
    for mark, module in _PACKERS.items():
        if re.match(mark, head):
            return module.__name__, module.open(path)
    return None
