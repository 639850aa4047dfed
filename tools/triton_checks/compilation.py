"""Compiles the kernels for GPUs that are not here, with the arguments that their launchers pass.

python -m tools.triton_checks.compilation [--quick] [--targets sm_90 ...] [--jobs 2]

The benchmarks' shapes are compiled for every target. Each other case is compiled for every vendor, whose
targets take turns: name one target to compile everything for it.

It fails if a kernel does not compile, uses TF32 or passes the limit on shared memory, if one spills much at a
benchmark shape, or if some kernel was never launched.
"""

import argparse
import concurrent.futures
import functools
import importlib
import inspect
import itertools
import multiprocessing
import pkgutil
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas, sm_arch_from_capability

from greedy_ops import backends, kernels
from greedy_ops.kernels import _launch

from .cases import BENCHMARKS, BRANCHES, QUICK, UNIT_STRIDES, Case

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
MOST_SPILLED = 512  # bytes a thread: some tiles trade a small spill for more programs on a multiprocessor
SHARED_LIMITS = {
    "cuda": 99 * 1024,
    "hip": 64 * 1024,
}  # the least of each vendor's GPUs from sm_80 and gfx90a on


class Binary(NamedTuple):
    kernel: str
    digest: str
    registers: int
    spilled_bytes: int
    shared_bytes: int
    uses_tf32: bool


class AbsentGpu:
    """As much of a driver as `warmup` needs. Triton keeps its compiled kernels by device."""

    def __init__(self, target: str) -> None:
        self._target = target

    def get_current_device(self) -> str:
        return self._target

    def get_current_stream(self, device: str) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self._target]


def kernel_names() -> set[str]:
    """Every function of the package that is launched."""
    names = [module.name for module in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")]
    sources = [inspect.getsource(importlib.import_module(name)) for name in names]
    return set(re.findall(r"^@kernel\ndef (\w+)", "".join(sources), re.MULTILINE))


def launches(case: Case, *, amd: bool = False) -> list[tuple[Any, dict[str, Any]]]:
    """The kernels and arguments of inference and of training. Meta tensors stand in for a GPU's."""
    recorded = []
    with (
        mock.patch.object(backends, "resolve", return_value="triton"),
        mock.patch.object(backends, "requested", return_value="triton"),
        mock.patch.object(torch.version, "hip", "any" if amd else None),
        mock.patch.object(
            _launch, "run", lambda kernel, _, __, arguments: recorded.append((kernel, arguments))
        ),
    ):
        case.call(case.arguments("meta"), train=False)
        if case.differentiable:
            output = case.call(case.arguments("meta"), train=True)
            output.backward(torch.empty_like(output))
    return recorded


def binaries(case: Case, target: str, only: frozenset[str] | None = None) -> list[Binary]:
    """Those of every launch, or of the last launch of each kernel in `only`."""
    amd = TARGETS[target].backend == "hip"
    chosen = launches(case, amd=amd)
    if only is not None:
        chosen = list({launch[0]: launch for launch in chosen if launch[0].__name__ in only}.values())
    triton.runtime.driver.set_active(AbsentGpu(target))
    compiled = [kernel.warmup(grid=(1,), **arguments) for kernel, arguments in chosen]
    return list(dict.fromkeys(map(_inspect, compiled)))


def _read(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


def _tool_output(content: bytes, suffix: str, *command: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / f"kernel{suffix}").write_bytes(content)
        done = subprocess.run(
            [*command, f"kernel{suffix}"], cwd=folder, capture_output=True, text=True, check=True
        )
    return done.stdout + done.stderr


def _nvidia_usage(compiled: Any) -> tuple[int, int]:
    """Registers and spilled bytes. LLVM may leave a stack that nothing uses, so ptxas is asked about one."""
    usage = _tool_output(compiled.asm["cubin"], ".cubin", triton.knobs.nvidia.cuobjdump.path, "-res-usage")
    spilled = _read(r"STACK:(\d+)", usage)
    if spilled:
        arch = compiled.metadata.target.arch
        command = (
            (get_ptxas(arch) if inspect.signature(get_ptxas).parameters else get_ptxas()).path,
            "-v",
            "--regAllocOptLevel=2",
            f"--gpu-name={sm_arch_from_capability(arch)}",
        )
        spilled = _read(
            r"(\d+) bytes spill stores", _tool_output(compiled.asm["ptx"].encode(), ".ptx", *command)
        )
    return _read(r"REG:(\d+)", usage), spilled


@functools.cache
def _inspect(compiled: Any) -> Binary:
    if "cubin" in compiled.asm:
        code = compiled.asm["ptx"]
        registers, spilled = _nvidia_usage(compiled)
    else:
        code = compiled.asm["amdgcn"]
        registers = _read(r"\.vgpr_count:\s+(\d+)", code)
        spilled = _read(r"\.private_segment_fixed_size:\s+(\d+)", code)
    uses_tf32 = bool(re.search(r"\.tf32\b|_xf32\b", code))
    return Binary(compiled.name, compiled.hash, registers, spilled, compiled.metadata.shared, uses_tf32)


def _faults(case: Case, target: str, binary: Binary) -> Iterator[str]:
    if binary.uses_tf32:
        yield "uses TF32"
    if binary.shared_bytes > SHARED_LIMITS[TARGETS[target].backend]:
        yield f"needs {binary.shared_bytes} bytes of shared memory"
    if binary.spilled_bytes > MOST_SPILLED and case in BENCHMARKS:
        yield f"spills {binary.spilled_bytes} bytes"


class Job(NamedTuple):
    case: Case
    target: str
    only: frozenset[str] | None = None


def _quick_jobs(targets: Sequence[str]) -> Iterator[Job]:
    seen: set[str] = set()
    for case, target in zip(QUICK, itertools.cycle(targets)):
        new = frozenset(kernel.__name__ for kernel, _ in launches(case)) - seen
        seen |= new
        yield Job(case, target, new)
    yield from map(Job, UNIT_STRIDES, itertools.cycle(targets))


def _all_jobs(targets: Sequence[str]) -> Iterator[Job]:
    """The branches come first, since they meet most faults."""
    for vendor in ("cuda", "hip"):
        own = [target for target in targets if TARGETS[target].backend == vendor]
        yield from map(Job, BRANCHES, itertools.cycle(own))
    yield from itertools.starmap(Job, itertools.product(BENCHMARKS, targets))


def root_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {error}"


def _check_case(job: Job) -> tuple[list[Binary], list[str]]:
    case, target, only = job
    try:
        found = binaries(case, target, only)
    except Exception as error:
        return [], [f"{target}, {case}: {root_cause(error)}"]
    return found, [
        f"{target}, {case}: {each.kernel} {fault}" for each in found for fault in _faults(case, target, each)
    ]


def check(jobs: Sequence[Job], processes: int) -> bool:
    built: set[Binary] = set()
    faults = []
    with concurrent.futures.ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(_check_case, jobs) if processes > 1 else map(_check_case, jobs)
        for (case, target, _), (found, failed) in zip(jobs, results, strict=True):
            most = max((binary.registers for binary in found), default=0)
            print(
                f"{target} {case}: {len(found)} binaries, at most {most} registers",
                *failed,
                sep="\n  ",
                flush=True,
            )
            built.update(found)
            faults += failed
    faults += [f"{name} was never compiled" for name in kernel_names() - {binary.kernel for binary in built}]
    print(*faults, f"{len(built)} binaries, {len(faults)} faults", sep="\n")
    return not faults


def main() -> int:
    parser = argparse.ArgumentParser(description="Compile the Triton kernels without a GPU.")
    parser.add_argument("--quick", action="store_true", help="each kernel once, taking the targets in turn")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--jobs", type=int, default=1, help="processes to compile in")
    options = parser.parse_args()
    if triton.knobs.runtime.interpret:
        parser.error("unset TRITON_INTERPRET: interpreted kernels cannot be compiled")
    jobs = list((_quick_jobs if options.quick else _all_jobs)(options.targets))
    return 0 if check(jobs, options.jobs) else 1


if __name__ == "__main__":
    sys.exit(main())
