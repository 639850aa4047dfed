"""How much memory this process may use: by the machine, by its own limits and by its control groups."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

ALWAYS_FITS = 1 << 28
SMALL_GRAM_BYTES = 1 << 26
"""A Gram matrix up to this size is formed without reading the limits, which would slow a short call."""

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of control groups: the folder, the limit, the usage, and the cache that is part of it.
_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def check_fits(name: str, n_bytes: int, device: torch.device, advice: str, use: str = "its result") -> None:
    """Refuses what cannot fit, before the system starts to swap or kills the process."""
    if n_bytes > ALWAYS_FITS and n_bytes > (limit := _capacity_of(device)):
        raise MemoryError(
            f"{name} needs {n_bytes / 1e9:,.1f} GB for {use}, "
            f"but {device} offers this process {limit / 1e9:,.1f} GB. {advice}"
        )


def _capacity_of(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    return capacity() if device.type == "cpu" else math.inf


def capacity() -> float:
    """The bytes that no allocation can exceed, even if the process freed what it holds."""
    limits = [psutil.virtual_memory().total, *(limit for limit, _ in _control_groups())]
    data, address_space = _own_limits()
    # The libraries of a CUDA build alone map several GB.
    return min(*limits, data, max(address_space - psutil.Process().memory_info().vms, 1))


def most_gram_bytes() -> int:
    """Half of what the process can take now, without swapping and without passing a limit."""
    spare = [capacity(), psutil.virtual_memory().available]
    spare += [limit - used for limit, used in _control_groups()]
    if (data := _own_limits()[0]) < math.inf:
        spare.append(data - psutil.Process().memory_info().data)
    return max(int(min(spare)) // 2, 0)


def _own_limits() -> list[float]:
    """The process's limits on its data and on its address space, which only Linux enforces."""
    if not psutil.LINUX:
        return [math.inf, math.inf]
    limits = (psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_DATA, psutil.RLIMIT_AS))
    return [limit if limit > 0 else math.inf for limit in limits]


def _control_groups() -> Iterator[tuple[int, int]]:
    """The limit and the bytes in use, for each group around this process that has a limit.

    psutil does not read these, and in a container reports the memory of the whole machine.
    """
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError):
        groups |= dict(re.findall(r"^\d+:(memory|):(.*)$", (_PROC / "self/cgroup").read_text(), re.MULTILINE))
    for controller, (mount, limit, usage, cache) in _CGROUP_FILES.items():
        own = Path(groups[controller].lstrip("/"))
        for folder in (_CGROUPS / mount / group for group in (own, *own.parents)):
            if n_bytes := _field(folder / limit):
                yield n_bytes, _field(folder / usage) - _field(folder / "memory.stat", cache)


def _field(path: Path, name: str = "") -> int:
    """The number after `name` at the start of a line of a file, or 0 if there is none."""
    try:
        match = re.search(rf"^{name}:?\s*(\d+)", path.read_text(), re.MULTILINE)
    except OSError:
        return 0
    return int(match[1]) if match else 0
