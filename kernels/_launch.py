"""Launches a kernel, and remembers the launch for the next call. `_arguments` says what a kernel takes."""

import inspect
import operator
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from greedy_ops._base.constants import constant
from greedy_ops.kernels._arguments import bind
from greedy_ops.kernels._miscompiled import TRITON_VERSION, scrambles_masks
from greedy_ops.kernels._tiles import Tile, ceil_div

TESTED_LAUNCHERS = ((3, 4), (3, 5), (3, 6), (3, 7), (3, 8), (3, 9))
"""A remembered launch calls Triton's private launcher, so only these versions of Triton get one.

Add a version once `python -m tools.triton_checks.launcher` passes on it.
"""

# The integer parameters that change from call to call, on which no kernel is specialised.
COUNTERS = {"n_rows", "length", "per_group", "k", "keep_mask"}
COUNTERS |= {"layer", "n_layers", "n_kept", "first_step", "last_step"}
_REMEMBERED_LAUNCHES = 4096
_interpreter_lock = threading.Lock()


def kernel(function: Callable[..., None]) -> Any:
    """Declares a kernel as `triton.jit` does, but a new batch size, layer or temperature compiles nothing."""
    names = inspect.signature(function).parameters
    varying = [name for name in names if name in COUNTERS or name.endswith(("_ptr", "_stride"))]
    return triton.jit(function, do_not_specialize=varying)


def number(value: float, like: Tensor) -> Tensor:
    """Returns a float as a tensor for a kernel to read. A plain argument would be rounded to float32."""
    dtype = like.dtype.to_real()
    return constant(min(value, torch.finfo(dtype).max), dtype, like.device)


def shared(tensor: Tensor, batch: int) -> Tensor:
    """Returns a view (B, ...) of a tensor (B?, ...)."""
    if tensor.shape[0] > 1:
        return tensor
    return tensor.as_strided((batch, *tensor.shape[1:]), (0, *tensor.stride()[1:]))


class _Plan(NamedTuple):
    """A launch that has run before. Working it out again would cost the host more than the launch."""

    binary: Any
    grid: int
    device: Any  # as Triton's driver names it
    # The arguments are built in a list that holds the call's tensors and then `fixed`. Each step gathers a
    # tuple from that list into the given place. The last step gathers the kernel's arguments.
    fixed: list[Any]
    steps: list[tuple[int, Callable[[list[Any]], Any]]]


_plans: dict[tuple[Any, ...], _Plan] = {}


def launch(function: Any, n_rows: int, tile: Tile, /, **arguments: Any) -> None:
    """Runs a kernel on `n_rows` rows, on the device of its first tensor.

    Each `tile["ROWS"]` rows get one program, or `tile["programs_across"]` of them. The kernel receives those
    constants of `tile` that it names. The tile also holds `num_warps`, and may hold `num_stages` for a kernel
    without barriers, and `max_registers`. Fewer registers let more programs share a multiprocessor.
    """
    facts: list[Any] = [function.fn, n_rows, *tile.values(), *arguments]
    tensors: list[Tensor] = []
    _describe(arguments.values(), facts, tensors)
    device = tensors[0].device
    key = (*facts, device)
    if _repeat(key, tensors):
        return
    with torch.cuda.device(device if device.type == "cuda" else -1):
        if _repeat(key, tensors):  # the tensors' device was not the current one
            return
        bound = bind(function.arg_names, n_rows, tile, arguments)
        takes_rows = "ROWS" in bound or "ROWS" in getattr(bound.get("tile"), "_fields", ())
        if takes_rows and tile["ROWS"] > 1 and _is_miscompiled(function, device, bound):
            tile = tile | {"ROWS": 1}
            bound = bind(function.arg_names, n_rows, tile, arguments)
        grid = ceil_div(n_rows, tile["ROWS"]) * tile.get("programs_across", 1)
        binary = run(function, (grid,), device, bound)
        # AMD's binaries also depend on the size of each storage, which the key lacks.
        if binary is not None and not torch.version.hip and TRITON_VERSION in TESTED_LAUNCHERS:
            if len(_plans) >= _REMEMBERED_LAUNCHES:
                _plans.clear()
            recipe = _recipe(function.arg_names, arguments, bound, len(tensors))
            _plans[key] = _Plan(binary, grid, _driver().get_current_device(), *recipe)


def _repeat(key: tuple[Any, ...], tensors: list[Tensor]) -> bool:
    """Starts the remembered launch on these tensors, and returns whether the current device had one."""
    plan = _plans.get(key)
    if plan is None or plan.device != (driver := _driver()).get_current_device() or _is_profiled():
        return False
    binary, grid, device, fixed, steps = plan
    # Given a tensor in place of its address, Triton's launcher would ask the driver where it lies.
    pool: list[Any] = [each.data_ptr() for each in tensors] + fixed if tensors[0].is_cuda else tensors + fixed
    for place, gather in steps:
        pool[place] = gather(pool)
    stream = driver.get_current_stream(device)
    # torch's compiler starts a binary in the same way. The three Nones are the profiler's data and hooks.
    binary.run(grid, 1, 1, stream, binary.function, binary.packed_metadata, None, None, None, *pool[-1])
    return True


def _describe(values: Iterable[Any], facts: list[Any], tensors: list[Tensor]) -> None:
    """Appends the arguments' part of a launch's cache key to `facts`, and their tensors to `tensors`."""
    for value in values:
        kind = type(value)
        if kind is int or value is None:
            facts.append(value)
        elif kind is Tensor or isinstance(value, Tensor):
            facts += (value.dtype, value.stride(), value.data_ptr() % 16)
            tensors.append(value)
        elif isinstance(value, tuple):
            facts.append(kind)
            _describe(value, facts, tensors)
        else:
            facts += (kind, value)


def _recipe(
    names: list[str], given: Iterable[str], bound: dict[str, Any], n_tensors: int
) -> tuple[list[Any], list[Any]]:
    """Returns a `_Plan`'s `fixed` and `steps`. A binary takes addresses, so complex tensors need no view."""
    fixed: list[Any] = []
    steps: list[Any] = []
    tensor_places = iter(range(n_tensors))

    def gathered(places: list[int]) -> int:
        gather = operator.itemgetter(*places) if len(places) > 1 else lambda pool: (pool[places[0]],)
        steps.append((place_of(None), gather))
        return steps[-1][0]

    def place_of(value: Any) -> int:
        if isinstance(value, Tensor):
            return next(tensor_places)
        if isinstance(value, tuple) and value:
            return gathered([place_of(part) for part in value])
        fixed.append(value)
        return n_tensors + len(fixed) - 1

    places = {name: place_of(bound[name]) for name in given}  # in the order in which `_describe` met them
    gathered([places[name] if name in places else place_of(bound[name]) for name in names])
    return fixed, steps


def _is_miscompiled(function: Any, device: torch.device, arguments: dict[str, Any]) -> bool:
    if not isinstance(function, triton.JITFunction) or device.type == "meta":
        return False
    return scrambles_masks(function.warmup(grid=(1,), **arguments))


def _driver() -> Any:
    return triton.runtime.driver.active


def _is_profiled() -> bool:
    """Whether a profiler listens to launches. Triton's hook is None, a function, or a chain of them."""
    hook = triton.knobs.runtime.launch_enter_hook
    return bool(getattr(hook, "calls", hook))


def run(function: Any, grid: tuple[int], device: torch.device, arguments: dict[str, Any]) -> Any:
    """Launches by Triton's own path on the current device. Returns the binary, or None if interpreted."""
    if device.type == "cuda":
        return function[grid](**arguments)
    # The interpreter keeps its state in globals, and NumPy warns of NaN in lanes that are masked out.
    with _interpreter_lock, np.errstate(all="ignore"):
        return function[grid](**arguments)
