"""One `recover` as chunks, and which process and device solves each."""

import hashlib
import io
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from greedy_ops._base.processes import Processes
from greedy_ops.cli.recovery._batches import Batches, digest_of
from greedy_ops.cli.recovery._method import Method

_CHUNK_ENTRIES = 1 << 22
_FEWEST_CHUNKS = 16  # so that a small job still shows progress, resumes and fills several processes
_LEAST_CHUNK_SIGNALS = 32  # which share a pass over A
_LEAST_CHUNK_ENTRIES = 1 << 17  # A smaller chunk takes less time to solve than to put on disk.


class Chunk(NamedTuple):
    """Consecutive signals' solutions (B, N), their failure codes (B,), and the digest of what was solved."""

    solutions: np.ndarray
    codes: np.ndarray
    digest: bytes


class Job:
    """The processes take the chunks in turn. The first collects them in order, and alone writes files."""

    def __init__(self, method: Method, batches: Batches, workers: Processes, chunk: int | None) -> None:
        self.method, self.batches, self.workers, signals = method, batches, workers, batches.signals
        # The size of a chunk does not depend on the number of processes, so neither does any rounding.
        by_memory = max(_CHUNK_ENTRIES // max(method.shape), 1)
        least = max(_LEAST_CHUNK_ENTRIES // max(method.shape), _LEAST_CHUNK_SIGNALS)
        chunk = chunk or min(by_memory, max(-(-signals.count // _FEWEST_CHUNKS), least))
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
        first = digest_of(batches.read(0, min(signals.count, batches.group)))
        if len(set(workers.gather((self.digest, self.chunk, first)))) > 1:
            raise ValueError("the processes were given different files or options; give each the same")

    def collect(self, done: int) -> Iterator[Chunk]:
        """On the first process: the chunks after `done` signals in order, whichever process solves each."""
        workers = self.workers
        for turn, start in enumerate(self._starts(done)):
            if owner := turn % workers.count:
                received: list[Any] = [None]
                dist.recv_object_list(received, owner, workers.group, workers.device)
            yield received[0] if owner else self._solve(start)

    def assist(self) -> int:
        """Solves the chunks of a process other than the first, and sends them to the first."""
        for start in self._starts(0)[self.workers.rank :: self.workers.count]:
            dist.send_object_list([self._solve(start)], 0, self.workers.group, self.workers.device)
        return 0

    def _starts(self, done: int) -> range:
        """Where each chunk that is left starts. Only the first process's `done` counts."""
        return range(self.workers.on_first(lambda: done), self.batches.signals.count, self.chunk)

    def _solve(self, start: int) -> Chunk:
        batch = self.batches.read(start, min(start + self.chunk, self.batches.signals.count))
        return Chunk(*self.method.solve(batch), digest_of(batch))


def own_device(name: str) -> torch.device:
    """The device of that name; for "cuda" under `torchrun`, this process's own GPU."""
    try:
        device = torch.device(name)
        if device.type != "cuda":
            torch.zeros(1, device=device).cpu()
            return device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} is none that this torch can use; pass cpu or cuda") from error
    index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    if index >= torch.cuda.device_count():
        raise ValueError(
            f"--device {name} needs GPU {index}, but torch sees {torch.cuda.device_count()} GPU(s)"
        )
    return torch.device("cuda", index)
