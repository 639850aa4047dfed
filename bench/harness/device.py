"""Timing by a GPU's own events, eagerly and as a CUDA graph. On a CPU the host's clock stands in."""

import contextlib
import functools
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bench.harness import timing

MOST_ROUNDS = 25


@functools.cache
def _eviction_buffer(device: torch.device) -> Tensor:
    return torch.empty(
        torch.cuda.get_device_properties(device).L2_cache_size, dtype=torch.int32, device=device
    )


class Clock:
    """Times calls on the current stream, which for a graph must not be the default one."""

    def __init__(self, device: torch.device) -> None:
        self._device = device

    def seconds_of(self, call: Callable[[], Any], *, queued: bool = False) -> float:
        """Starts from an L2 cache that holds no input. The host's time counts, unless `queued`."""
        if self._device.type == "cpu":
            return timing.seconds_of(call)
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        _eviction_buffer(self._device).max()  # reading leaves the cache nothing to write back
        if not queued:
            torch.cuda.synchronize()
        start.record()
        call()
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1e3

    def medians(self, calls: list[Callable[[], Any]], seconds: float, *, queued: bool = False) -> list[float]:
        """The calls take turns, each until it has used `seconds`. A short one is warmed up first."""
        first = [self.seconds_of(call, queued=queued) for call in calls]
        samples: list[list[float]] = [[each] if each > 4 * seconds else [] for each in first]
        for _ in range(MOST_ROUNDS):
            for call, own in zip(calls, samples, strict=True):
                if sum(own) < seconds:
                    own.append(self.seconds_of(call, queued=queued))
        return [statistics.median(own) for own in samples]

    def waits(self, call: Callable[[], Any]) -> bool:
        """Whether the call waits for the device, so that no CUDA graph can hold it."""
        if self._device.type == "cpu":
            return True
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                call()
            finally:
                torch.cuda.set_sync_debug_mode("default")
        return any("called a synchronizing" in str(warning.message) for warning in caught)

    def graph_seconds(self, call: Callable[[], Any], seconds: float) -> float | None:
        """The median time of a replay, or None if a library refuses the capture."""
        graph = torch.cuda.CUDAGraph()
        graph.capture_begin()
        try:
            call()
        except RuntimeError:
            with contextlib.suppress(RuntimeError):
                graph.capture_end()
            return None
        graph.capture_end()
        return self.medians([graph.replay], seconds, queued=True)[0]
