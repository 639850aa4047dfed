"""Writing a file so that a crash never leaves a part of it in place."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of `path` once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            _copy_mode(path, partial)  # What replaces a private file must never be readable by others.
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def replace(source: Path, target: Path) -> None:
    """Renames `source` over `target`, whose permissions it takes."""
    _copy_mode(target, source)
    os.replace(source, target)


def _copy_mode(old: Path, new: Path) -> None:
    if old.exists():
        shutil.copymode(old, new)
