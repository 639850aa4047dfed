"""The output of `recover`, which appears whole or not at all, and the record from which a run resumes.

Until the end, the folder OUT.partial holds a lock and two files:

- `solutions` is the .npy file so far, with zeros for a header, so that nothing can take it for a result;
- `journal` is the job's digest, and then for each chunk its number of signals, their failure codes and a
  digest of their measurements. An entry is written only once its solutions are on disk.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import filelock
import numpy as np

from greedy_ops._base.atomic import replace, write_atomically
from greedy_ops.cli.files._read import NO_ROOM
from greedy_ops.cli.files._write import Writer
from greedy_ops.cli.recovery._batches import digest_of
from greedy_ops.cli.recovery._job import Chunk, Job


def folder_of(output: Path) -> Path:
    return output.with_name(output.name + ".partial")


def is_unfinished(output: Path, job: Job) -> bool:
    """Whether the journal is this job's."""
    journal = folder_of(output) / "journal"
    return journal.is_file() and journal.read_bytes().startswith(job.digest)


@contextlib.contextmanager
def locked(output: Path) -> Iterator[None]:
    """Makes the folder and keeps other runs out of it. After a run without an error, removes it."""
    folder = folder_of(output)
    # The solutions that will replace a private file must be private on their way too.
    folder.mkdir(0o700 if output.exists() else 0o777, parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / "lock", timeout=0):
            yield
    except filelock.Timeout:
        raise RuntimeError(f"another run is writing {output}; wait, or change -o") from None
    except OSError as error:
        if error.errno in NO_ROOM:
            raise OSError(f"{output}: {error.strerror}; make room, and the same command resumes") from error
        raise
    with contextlib.suppress(OSError):  # Someone else put a file there.
        (folder / "lock").unlink(missing_ok=True)
        folder.rmdir()


class Output:
    """Takes the chunks in order, while the output is `locked`. `done` signals are there already."""

    def __init__(self, path: Path, job: Job, *, restart: bool) -> None:
        """Keeps the leading chunks that an earlier run of this job finished, if their input is unchanged."""
        self._path, self._job = path, job
        self._journal, self._solutions = folder_of(path) / "journal", folder_of(path) / "solutions"
        self.codes, self.done = np.zeros(job.batches.signals.count, np.uint8), 0
        self._journal.touch()
        self._solutions.touch()
        end = len(job.digest)
        with self._journal.open("rb") as journal:
            if not restart and self._journal.stat().st_size > end and journal.read(end) != job.digest:
                raise ValueError(
                    f"{folder_of(path)} holds an unfinished run with another matrix, other options, or "
                    "signals of another shape or type; repeat that command to finish it, or pass --restart "
                    "to discard it"
                )
            while not restart and self._replay_entry(journal):
                end = journal.tell()
        os.truncate(self._journal, end)
        _write_at(self._journal, 0, job.digest)
        os.truncate(self._solutions, self._offset(self.done))
        _write_at(self._solutions, 0, bytes(len(job.header)))

    def _replay_entry(self, journal: BinaryIO) -> bool:
        count = int.from_bytes(journal.read(8), "little")
        stop = self.done + count
        if not count or stop > len(self.codes) or self._offset(stop) > self._solutions.stat().st_size:
            return False
        codes = journal.read(count)
        digest = digest_of(self._job.batches.read(self.done, stop))
        if journal.read(len(digest)) != digest:
            return False
        self.codes[self.done : stop], self.done = np.frombuffer(codes, np.uint8), stop
        return True

    def _offset(self, signal: int) -> int:
        return len(self._job.header) + signal * self._job.method.shape[1] * self._job.dtype.itemsize

    def append(self, chunk: Chunk) -> None:
        count = len(chunk.codes)
        _write_at(self._solutions, self._offset(self.done), chunk.solutions.data)
        with self._journal.open("ab") as journal:
            journal.write(count.to_bytes(8, "little") + chunk.codes.tobytes() + chunk.digest)
        self.codes[self.done : self.done + count] = chunk.codes
        self.done += count

    def finish(self, write: Writer | None) -> None:
        """Puts the complete output in its place. `write` turns the .npy file into any other format."""
        _write_at(self._solutions, 0, self._job.header)
        if write is None:
            replace(self._solutions, self._path)
        else:
            with write_atomically(self._path) as file:
                write(file, np.asarray(np.load(self._solutions, mmap_mode="c")))
            self._solutions.unlink()
        self._journal.unlink()


def _write_at(path: Path, offset: int, data: bytes | memoryview) -> None:
    """Returns once the data is on disk."""
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
