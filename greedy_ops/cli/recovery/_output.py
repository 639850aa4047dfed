"""The output of `recover`, which appears whole or not at all, and the record from which a run resumes.

Until the end, the folder OUT.partial holds a lock and two files:

- `solutions` is the .npy file so far, with zeros for a header, so that nothing can take it for a result;
- `journal` is the job's digest, and then for each chunk its number of signals, their failure codes and a
  digest of their measurements. An entry is written only once its solutions are on disk.
"""

import contextlib
import os
from pathlib import Path
from typing import BinaryIO, Self

import filelock
import numpy as np

from greedy_ops._base.atomic import replace, write_atomically
from greedy_ops.cli.files._read import NO_ROOM
from greedy_ops.cli.files._write import Writer
from greedy_ops.cli.recovery._job import Chunk, Job


def folder_of(output: Path) -> Path:
    return output.with_name(output.name + ".partial")


def is_unfinished(output: Path, job: Job) -> bool:
    """Whether the journal is this job's."""
    journal = folder_of(output) / "journal"
    return journal.is_file() and journal.read_bytes().startswith(job.digest)


class Output:
    """A context in which chunks are appended in order. `done` signals are there already.

    `write` turns the solutions into the output's format, unless that is .npy.
    """

    def __init__(self, path: Path, job: Job, write: Writer | None) -> None:
        self._path, self._job, self._write, self._folder = path, job, write, folder_of(path)
        self.codes = np.zeros(job.batches.signals.count, np.uint8)
        self.done = 0

    def __enter__(self) -> Self:
        # The solutions that will replace a private file must be private on their way too.
        self._folder.mkdir(0o700 if self._path.exists() else 0o777, parents=True, exist_ok=True)
        with contextlib.ExitStack() as files:
            try:
                files.enter_context(filelock.FileLock(self._folder / "lock", timeout=0))
            except filelock.Timeout:
                raise RuntimeError(f"another run is writing {self._path}; wait, or change -o") from None
            self._journal = files.enter_context(_open_for_update(self._folder / "journal"))
            self._solutions = files.enter_context(_open_for_update(self._folder / "solutions"))
            self._files = files.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with contextlib.suppress(OSError):  # Data that fails to flush now is not in the journal either.
            self._files.close()
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            remedy = "make room, and the same command resumes"
            raise OSError(error.errno, f"{error.strerror}; {remedy}", str(self._path)) from error

    def resume(self, *, restart: bool) -> None:
        """Keeps the leading chunks that an earlier run of this job finished, if their input is unchanged."""
        job, journal = self._job.digest, self._journal
        if not restart and _size(journal) > len(job) and journal.read(len(job)) != job:
            raise ValueError(
                f"{self._folder} holds an unfinished run with another matrix, other options, or signals of "
                "another shape or type; repeat that command to finish it, or pass --restart to discard it"
            )
        end = len(job)
        while not restart and self._replay_entry():
            end = journal.tell()
        journal.truncate(end)
        journal.seek(0)
        journal.write(job)
        journal.seek(end)
        _sync(journal)
        self._solutions.write(bytes(len(self._job.header)))
        self._solutions.truncate(self._solutions.seek(self._offset(self.done)))

    def _replay_entry(self) -> bool:
        count = int.from_bytes(self._journal.read(8), "little")
        stop = self.done + count
        if not count or stop > len(self.codes) or self._offset(stop) > _size(self._solutions):
            return False
        codes = self._journal.read(count)
        digest = self._job.batches.read(self.done, stop).digest()
        if self._journal.read(len(digest)) != digest:
            return False
        self.codes[self.done : stop], self.done = np.frombuffer(codes, np.uint8), stop
        return True

    def _offset(self, signal: int) -> int:
        return len(self._job.header) + signal * self._job.method.shape[1] * self._job.dtype.itemsize

    def append(self, chunk: Chunk) -> None:
        count = len(chunk.codes)
        self._solutions.write(chunk.solutions.data)
        _sync(self._solutions)
        self._journal.write(count.to_bytes(8, "little") + chunk.codes.tobytes() + chunk.digest)
        self._journal.flush()
        self.codes[self.done : self.done + count] = chunk.codes
        self.done += count

    def finish(self) -> None:
        """Puts the complete output in its place, and removes the folder."""
        self._solutions.seek(0)
        self._solutions.write(self._job.header)
        _sync(self._solutions)
        self._solutions.close()
        solutions = self._folder / "solutions"
        if self._write is None:
            replace(solutions, self._path)
        else:
            with write_atomically(self._path) as file:
                self._write(file, np.asarray(np.load(solutions, mmap_mode="c")))
            solutions.unlink()
        self._files.close()
        (self._folder / "journal").unlink()
        with contextlib.suppress(OSError):  # Someone else put a file there.
            (self._folder / "lock").unlink(missing_ok=True)
            self._folder.rmdir()


def _open_for_update(path: Path) -> BinaryIO:
    path.touch()
    return path.open("r+b")


def _size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
