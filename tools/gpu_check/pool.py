"""Runs cases in a process for each core. They compile and check side by side, and are timed one by one."""

import collections
import multiprocessing
import multiprocessing.connection
import os
import signal
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pytest
import torch

import greedy_ops
from tools.triton_checks import interpreter

from .journal import Record

TIMING_SECONDS = 0.4
"""The time that is set aside for each case that waits to be timed."""

COMPILING_SECONDS = 15
"""With less time than this left, no further case is begun, unless none waits to be timed."""

MOST_WAITING = 64
"""How many cases may wait to be timed. Each holds its inputs on the device."""

_READY = {"outcome": "ready"}


class Job(NamedTuple):
    """`function(*arguments, device)` returns a record, or a function that measures and then returns one."""

    name: str
    function: Callable[..., Record | Callable[[], Record]]
    arguments: tuple[Any, ...] = ()


def _context_is_sound(device: torch.device) -> bool:
    """A fault in a kernel spoils the CUDA context, so that every later call of the process fails."""
    if device.type == "cuda":
        try:
            torch.cuda.synchronize()
            torch.cuda.empty_cache()
        except RuntimeError:
            return False
    return True


def _serve(connection: Any, device: torch.device) -> None:
    """A worker's loop. A job that comes for the second time is measured."""
    warnings.simplefilter("ignore")  # every worker would repeat torch's
    os.setsid()  # so that what a job starts ends with the worker
    if device.type == "cuda":
        torch.cuda.set_stream(torch.cuda.Stream())  # the default stream cannot be captured
    else:
        interpreter.accelerate()
    measures: dict[str, Callable[[], Record]] = {}
    spent: dict[str, float] = collections.defaultdict(float)
    with greedy_ops.use_backend("triton"):
        while True:
            job, start = connection.recv(), time.monotonic()
            try:
                result = (
                    measures.pop(job.name)() if job.name in measures else job.function(*job.arguments, device)
                )
                if callable(result):
                    measures[job.name], result = result, _READY
                record = {"outcome": "passed", **result}
            except pytest.skip.Exception as skip:
                record = {"outcome": "skipped", "reason": skip.msg}
            except Exception:
                record = {"outcome": "failed", "error": traceback.format_exc()[-3000:]}
            sound = _context_is_sound(device)
            if not sound and record["outcome"] != "failed":
                record = {"outcome": "failed", "error": "it spoiled the CUDA context"}
            spent[job.name] += time.monotonic() - start
            connection.send((record | {"took": round(spent[job.name], 1)}, sound))


class _Worker:
    def __init__(self, device: torch.device) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([f"{__package__}.stages"])
        self.connection, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(other_end, device))
        self._process.start()
        other_end.close()
        self.job: Job | None = None  # the one under way
        self.waiting: list[Job] = []  # those that it has prepared

    def start(self, job: Job) -> None:
        self.job = job
        self.connection.send(job)

    def kill(self) -> None:
        assert self._process.pid is not None
        try:
            os.killpg(self._process.pid, signal.SIGKILL)
        except ProcessLookupError:  # it has ended, or has no session yet
            self._process.kill()
        self._process.join()


class Pool:
    """Hands each job's record to `report`. A job that the deadline cuts off gets none."""

    def __init__(self, device: torch.device, report: Callable[[str, Record], None], deadline: float) -> None:
        self._device, self._report, self._deadline = device, report, deadline
        self._queue: collections.deque[Job] = collections.deque()
        self._workers: list[_Worker] = []

    def run(self, jobs: Sequence[Job]) -> None:
        self._queue.extend(jobs)
        try:
            while self._queue and self._time_to_prepare() > 0:
                self._prepare()
                self._measure()
        finally:
            for worker in self._workers[:]:
                self._dismiss(worker)

    def _n_waiting(self) -> int:
        return sum(len(worker.waiting) for worker in self._workers)

    def _time_to_prepare(self) -> float:
        return self._deadline - time.monotonic() - TIMING_SECONDS * self._n_waiting()

    def _prepare(self) -> None:
        while self._time_to_prepare() > 0:
            idle = [worker for worker in self._workers if worker.job is None]
            idle.sort(key=lambda worker: len(worker.waiting))  # a worker that is cut off loses what waits
            has_time = self._time_to_prepare() > COMPILING_SECONDS or not self._n_waiting()
            wanted = self._queue and self._n_waiting() < MOST_WAITING and has_time
            if wanted and idle:
                idle[0].start(self._queue.popleft())
            elif wanted and len(self._workers) < len(os.sched_getaffinity(0)):
                self._workers.append(_Worker(self._device))
            elif len(idle) == len(self._workers):
                return
            else:
                self._collect(self._time_to_prepare())
        for worker in [worker for worker in self._workers if worker.job]:  # it would disturb the timing
            self._dismiss(worker)

    def _measure(self) -> None:
        for worker in self._workers[:]:
            while worker.waiting and worker in self._workers:
                worker.start(worker.waiting.pop(0))
                self._collect(self._deadline - time.monotonic())
                if worker.job:
                    return

    def _collect(self, seconds: float) -> None:
        """Takes the answers that come within that time."""
        busy: dict[Any, _Worker] = {worker.connection: worker for worker in self._workers if worker.job}
        for connection in multiprocessing.connection.wait(list(busy), max(seconds, 0)):
            worker = busy[connection]
            job, worker.job = worker.job, None
            assert job is not None
            try:
                record, sound = worker.connection.recv()
            except (EOFError, ConnectionError):
                record, sound = {"outcome": "failed", "error": "its process died"}, False
            if record["outcome"] == "ready":
                worker.waiting.append(job)
            else:
                self._report(job.name, record)
            if not sound:
                self._dismiss(worker)

    def _dismiss(self, worker: _Worker) -> None:
        worker.kill()
        self._workers.remove(worker)
        self._queue.extendleft(worker.waiting)
