"""The peak memory of one call, whichever library allocates it."""

import ctypes
import gc
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Trace(NamedTuple):
    answer: Any
    seconds: float
    peak_bytes: int | None  # above the level before the call, the answer included; None if not measurable


def trace(call: Callable[[], Any]) -> Trace:
    peak = _watch_resident_set()
    start = time.perf_counter()
    answer = call()
    return Trace(answer, time.perf_counter() - start, peak())


def _watch_resident_set() -> Callable[[], int | None]:
    if platform.libc_ver()[0] != "glibc":
        return lambda: None
    gc.collect(1)
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages, unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark: see proc(5)
    before = _high_water_mark()
    return lambda: max(_high_water_mark() - before, 0)


def _high_water_mark() -> int:
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024
