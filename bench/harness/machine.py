"""What the machine is, and the rates that no kernel on it can pass."""

import contextlib
import datetime
import importlib.metadata
import os
import platform
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from bench.harness.device import Clock

_PACKAGES = (
    "greedy-ops",
    "torch",
    "triton",
    "numpy",
    "scikit-learn",
    "spams-bin",
    "orthogonal-matching-pursuit-gpu",
)
_BEYOND_CACHES = 1 << 28
_WITHIN_L2 = 1 << 18


def describe(device: torch.device) -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {
        "date": datetime.date.today().isoformat(),
        "commit": _commit(),
        "processor": torch.cuda.get_device_name(device) if device.type == "cuda" else _cpu_name(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "vectors": torch.backends.cpu.get_cpu_capability().replace("AVX512", "AVX-512"),
        "system": platform.system(),
        "versions": versions,
    }


def _cpu_name() -> str:
    from pytest_benchmark.plugin import pytest_benchmark_generate_machine_info  # a GPU run may lack it

    return pytest_benchmark_generate_machine_info()["cpu"].get("brand_raw", platform.machine())


def _commit() -> str | None:
    try:
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.check_output(
            command, cwd=Path(__file__).parent, text=True, stderr=subprocess.DEVNULL
        ).strip()
    except (OSError, subprocess.CalledProcessError):
        return os.environ.get("GREEDY_OPS_COMMIT")  # for a copy without its history


def limits(device: torch.device) -> dict[str, float]:
    """Bytes or floating-point operations a second, each the best of several tries."""

    clock = Clock(device)

    def rate(amount: float, call: Callable[[], Any]) -> float:
        return amount / min(clock.seconds_of(call) for _ in range(7))

    def matmul_rate(dtype: torch.dtype, n: int) -> float:
        a, product = (torch.rand(n, n, dtype=dtype, device=device) for _ in range(2))
        return rate(2 * n**3, lambda: torch.mm(a, a, out=product))

    n_bytes = _BEYOND_CACHES * (8 if device.type == "cuda" else 1)  # enough to outlast a launch
    source, copy = (torch.ones(n_bytes // 4, device=device) for _ in range(2))
    # Every row is the same memory, so one call reads it from each core's cache again and again.
    repeated = source[: _WITHIN_L2 // 4].expand(4096, -1)
    side = 1536 if device.type == "cpu" else 8192
    tensor_cores = {"float16": matmul_rate(torch.float16, side)} if device.type == "cuda" else {}
    return tensor_cores | {
        "memory": max(rate(source.nbytes, source.sum), rate(2 * source.nbytes, lambda: copy.add_(1.0))),
        "fresh": rate(source.nbytes, lambda: torch.ones_like(source)),
        "cache": rate(4 * repeated.numel(), lambda: repeated.sum(-1)),
        "float32": matmul_rate(torch.float32, side),
        "float64": matmul_rate(torch.float64, side),
    }
