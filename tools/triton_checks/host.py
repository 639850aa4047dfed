"""The time for which a call on a GPU keeps the host busy, which no GPU can shorten.

python -m tools.triton_checks.host

The kernels are compiled for sm_80 and never started. The tensors are on the CPU and are tiny, so that
each of torch's own ops costs about what its launch would. The unit is the host's time for two plain Triton
launches with their allocations, as a softmax and its gradient take. It fails if a call is over its budget.

Times drift, so it also counts the functions that the package calls, here and in a tiny call of the C++ core.
"""

import contextlib
import functools
import sys
import timeit
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
import triton
import triton.language as tl

from greedy_ops import backends

from .cases import Case
from .compilation import AbsentGpu

BUDGETS = {
    Case("soft_topk_mask", 2, 0, 256, 10): 5,
    Case("omp", 2, 64, 256, 8): 4,
    Case("iht", 2, 20, 64, 3, "search", layers=100): 8,
    Case("soft_omp", 2, 20, 256, 10, "weights", torch.complex64): 15,
    Case("soft_iht", 2, 36, 256, 10, "weights", torch.complex64, layers=30): 12,
}
# These counts are about a tenth above what the calls take.
MOST_CALLS = {"soft_topk_mask": 210, "omp": 230, "iht": 260, "soft_omp": 490, "soft_iht": 580}
MOST_NATIVE_CALLS = {
    Case("soft_topk_mask", 2, 8, 16, 3): 72,
    Case("omp", 2, 8, 16, 3): 113,
    Case("omp", 2, 8, 16, 3, "report"): 185,
}


def step_of(case: Case) -> Callable[[], Any]:
    """Inference for a hard solver, else both passes for the weights or the scores."""
    arguments = case.arguments("cpu")
    if not case.differentiable:
        return lambda: case.call(arguments, train=False)
    leaf = arguments["weights" if "weights" in arguments else "scores"].requires_grad_()
    grad = torch.ones_like(case.call(arguments, train=False))
    return lambda: torch.autograd.grad(case.call(arguments, train=False), leaf, grad)


@contextlib.contextmanager
def _idle_gpu() -> Iterator[None]:
    def load(binary: Any) -> None:
        binary._run = _skip

    triton.runtime.driver.set_active(AbsentGpu("sm_80"))
    with (
        mock.patch.object(triton.compiler.CompiledKernel, "_init_handles", load),
        mock.patch.object(backends, "_interpreted", lambda: True),  # so that it takes CPU tensors
        mock.patch("greedy_ops.solvers.soft_iht.warn_if_diverged", lambda *_: None),  # a GPU skips it
        backends.use_backend("triton"),
    ):
        yield


def _skip(*arguments: Any) -> None:
    """In place of the driver's launch."""


@triton.jit
def _add_rows(first, second, result, stride, length, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    lane = tl.arange(0, BLOCK)
    at, inside = tl.program_id(0) * stride + lane, lane < length
    tl.store(result + at, tl.load(first + at, inside) + tl.load(second + at, inside), inside)


def _two_launches(rows: torch.Tensor) -> None:
    batch, length = rows.shape
    for _ in range(2):
        block = triton.next_power_of_2(length)
        _add_rows[(batch,)](
            rows, rows, torch.empty_like(rows), rows.stride(0), length, BLOCK=block, num_warps=4
        )


def _least_seconds(*calls: Callable[[], Any]) -> list[float]:
    """The calls take turns, so that a machine whose speed drifts treats them alike."""
    rounds = [[min(timeit.repeat(call, number=1, repeat=10)) for call in calls] for _ in range(30)]
    return [min(times) for times in zip(*rounds, strict=True)]


def _calls_made(step: Callable[[], Any]) -> int:
    """Counts the functions, Python's and torch's alike, that the package calls in a second step."""
    made = []

    def watch(frame: Any, event: str, _: Any) -> None:
        caller = frame.f_back if event == "call" else frame
        if event in ("call", "c_call") and caller.f_globals["__name__"].startswith("greedy_ops"):
            made.append(event)

    step()
    sys.setprofile(watch)
    try:
        step()
    finally:
        sys.setprofile(None)
    return len(made)


def main() -> int:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # buffers that no kernel writes hold garbage
    rows, over = torch.zeros(2, 256), 0
    with _idle_gpu():
        for case, budget in BUDGETS.items():
            seconds, unit = _least_seconds(step_of(case), lambda: _two_launches(rows))
            calls, most = _calls_made(step_of(case)), MOST_CALLS[case.name]
            time = f"{seconds * 1e6:.0f} us, {seconds / unit:.1f} units of {budget} allowed"
            print(f"{case}: {time}, {calls} calls of {most}", flush=True)
            over += seconds / unit > budget or calls > most
    with backends.use_backend("native"):
        for case, most in MOST_NATIVE_CALLS.items():
            calls = _calls_made(functools.partial(case.call, case.arguments("cpu"), train=False))
            print(f"{case}, native: {calls} calls of {most}")
            over += calls > most
    return bool(over)


if __name__ == "__main__":
    sys.exit(main())
