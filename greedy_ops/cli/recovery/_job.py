"""One `recover` as chunks, and which process solves each."""

import hashlib
import io
from typing import NamedTuple

import numpy as np

from greedy_ops.cli.recovery._batches import Batches
from greedy_ops.cli.recovery._method import Method
from greedy_ops.cli.recovery._workers import Workers

_CHUNK_ENTRIES = 1 << 22
_FEWEST_CHUNKS = 16  # so that a small job still shows progress, resumes and fills several processes


class Chunk(NamedTuple):
    """Consecutive signals' solutions (B, N), their failure codes (B,), and the digest of what was solved."""

    solutions: np.ndarray
    codes: np.ndarray
    digest: bytes


class Job:
    """The processes take the chunks in turn. The first collects them in order, and alone writes files."""

    def __init__(self, method: Method, batches: Batches, workers: Workers, chunk: int | None) -> None:
        self.method, self.batches, self.workers, signals = method, batches, workers, batches.signals
        # The size of a chunk does not depend on the number of processes, so neither does any rounding.
        by_memory = max(_CHUNK_ENTRIES // max(method.shape), 1)
        chunk = chunk or min(by_memory, max(-(-signals.count // _FEWEST_CHUNKS), _FEWEST_CHUNKS))
        self.chunk = max(chunk // batches.group, 1) * batches.group
        # Solving no signals checks the options before any file is made.
        self.dtype = method.solve(batches.read(0, 0))[0].dtype
        # Columns in Fortran order are rows in C order, so either layout is written signal after signal.
        header, shape = io.BytesIO(), signals.shape_with(method.shape[1])
        fields = {"descr": self.dtype.str, "fortran_order": signals.in_columns, "shape": shape}
        np.lib.format.write_array_header_1_0(header, fields)
        self.header = header.getvalue()  # that of the solutions as a .npy file
        identity = method.identity + signals.dtype.str.encode() + batches.identity
        self.digest = hashlib.sha256(identity + self.header).digest()
        first = batches.read(0, min(signals.count, batches.group)).digest()
        if len(set(workers.gather((self.digest, self.chunk, first)))) > 1:
            raise ValueError("the processes were given different files or options; give each the same")

    def chunks(self, done: int) -> list[range]:
        """The chunks that are left after `done` signals. Only the first process's `done` counts."""
        count = self.batches.signals.count
        starts = range(self.workers.on_first(lambda: done), count, self.chunk)
        return [range(start, min(start + self.chunk, count)) for start in starts]

    def solve(self, span: range) -> Chunk:
        batch = self.batches.read(span.start, span.stop)
        return Chunk(*self.method.solve(batch), batch.digest())

    def assist(self) -> int:
        """Solves the chunks of a process other than the first, and sends them to the first."""
        for span in self.chunks(0)[self.workers.rank :: self.workers.count]:
            self.workers.send_to_first(self.solve(span))
        return 0

    def collect(self, turn: int, span: range) -> Chunk:
        owner = turn % self.workers.count
        return self.workers.receive(owner) if owner else self.solve(span)
