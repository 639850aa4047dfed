"""Refusing a result that cannot fit, before the system starts to swap or kills the process."""

import contextlib
import os
import sys
from pathlib import Path

import torch

ALWAYS_FITS = 1 << 28
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(name: str, n_bytes: int, device: torch.device, advice: str) -> None:
    if n_bytes > ALWAYS_FITS and n_bytes > (limit := _capacity(device)):
        raise MemoryError(
            f"{name} needs {n_bytes / 1e9:,.1f} GB for its result, "
            f"but {device} offers this process {limit / 1e9:,.1f} GB. {advice}"
        )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or sys.platform == "win32":
        return float("inf")
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_DATA)[0])
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        with contextlib.suppress(OSError):  # the libraries of a CUDA build alone map several GB
            address_space -= os.sysconf("SC_PAGE_SIZE") * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(max(address_space, 1))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
