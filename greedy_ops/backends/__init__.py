"""The choice of back end.

`greedy_ops._base.contract` states what a compiled back end provides for each primitive.
The "torch" back end is each primitive's own plain definition.
"""

import contextlib
import functools
import importlib.util
import os
import shutil
import sys
import sysconfig
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import torch

from greedy_ops._base import modes
from greedy_ops.backends import _forks

Step = TypeVar("Step", bound=Callable[..., Any])

NAMES = ("torch", "native", "triton")
_PACKAGES = {"native": "greedy_ops.backends.native", "triton": "greedy_ops.kernels"}
_FASTEST = {"cpu": "native", "cuda": "triton"}
_DEFAULT = os.environ.get("GREEDY_OPS_BACKEND") or "auto"

_thread = threading.local()  # Dynamo in torch 2.8 would read a subclass's default, and not the thread's value
_thread.name = _DEFAULT
_open_blocks: dict[object, str] = {}  # the choice of each `use_backend` block under way, in any thread

# The core must be loaded before any fork in order to learn of it: a child must not use OpenMP's threads.
with contextlib.suppress(ImportError):
    importlib.import_module("greedy_ops._C")
_forks.guard()


def requested() -> str:
    """The back end that this thread asks for, or "auto".

    A thread that only runs backward passes, as autograd's own for a GPU does, follows the latest open
    `use_backend` block of any thread. So a checkpoint is recomputed on the back end of its forward pass.
    """
    name = getattr(_thread, "name", None)
    if name is not None:
        return name
    if torch.compiler.is_dynamo_compiling():
        return _DEFAULT
    if modes.in_backward():
        return [_DEFAULT, *_open_blocks.values()][-1]
    _thread.name = _DEFAULT
    return _DEFAULT


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run this thread's ops and solvers on one back end.

    By default CPU tensors use "native" (the C++ core), GPU tensors "triton", and other devices "torch"
    (plain PyTorch). The variable `GREEDY_OPS_BACKEND`, read at import, replaces that default. A backward
    pass uses the back end of its forward pass.

    Args:
        name: "torch", "native" or "triton". One that is missing raises `RuntimeError` with the remedy.

    Example:
        >>> with use_backend("torch"):
        ...     soft_topk_mask([3.0, 1.0, 2.0], 2, tau=0)
        tensor([1., 0., 1.])
    """
    _require(name, "the back end")
    with requesting(name):
        yield


@contextlib.contextmanager
def requesting(name: str) -> Iterator[None]:
    """`use_backend` for a request that has been checked, which may be "auto"."""
    previous = getattr(_thread, "name", None)
    _thread.name = name
    block = None if torch.compiler.is_dynamo_compiling() else object()
    if block is not None:
        _open_blocks[block] = name
    try:
        yield
    finally:
        _thread.name = previous
        if block is not None:
            del _open_blocks[block]


def why_missing(name: str) -> str | None:
    """Why a back end cannot be loaded and how to get it, or None if it can."""
    return None if name == "torch" else _load_error(name)


@functools.cache
def _load_error(name: str) -> str | None:
    root = Path(__file__).parents[2]
    checkout = f"greedy_ops was imported from the source checkout {root}"
    remedy = "Run from another directory to use an installed copy, or"
    try:
        importlib.import_module("greedy_ops._C" if name == "native" else "triton")
    except ImportError as error:
        if name == "triton":
            return f"Triton cannot be imported ({error}). Install it with: pip install triton"
        if (root / "csrc").is_dir():
            return (
                f"{checkout}, which holds no built C++ core ({error}). "
                f"{remedy} build it in place with a C++17 compiler: pip install -e ."
            )
        return (
            f"the C++ core was not built or does not load ({error}). Install a C++17 compiler "
            "(g++ or clang++), then reinstall greedy-ops with pip's --no-cache-dir"
        )
    if importlib.util.find_spec(_PACKAGES[name]) is None:
        return f"{checkout}, where its Triton kernels are not part of the package. {remedy}: pip install -e ."
    return None if name == "native" or _interpreted() else _why_triton_cannot_launch()


def _why_triton_cannot_launch() -> str | None:
    """Triton compiles a small Python extension at a kernel's first launch. On Windows it ships the means."""
    if sys.platform == "win32" or sys.modules["triton"].knobs.build.impl:
        return None
    compilers = [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]
    if not any(map(shutil.which, compilers)):
        return (
            f"Triton needs a C compiler to launch a kernel, and {' or '.join(compilers)} was not found. "
            "Install gcc or clang, or name one in the variable CC"
        )
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")  # as Triton, for Debian
    folders = [sysconfig.get_path("include", scheme)]
    for variable in ("CPATH", "C_INCLUDE_PATH"):
        folders += os.getenv(variable, "").split(os.pathsep)
    if not any(Path(folder, "Python.h").is_file() for folder in folders if folder):
        return (
            f"Triton needs Python.h to launch a kernel, and {folders[0]} lacks it. "
            "Install Python's headers (on Debian or Ubuntu: python3-dev)"
        )
    return None


def _require(name: str, source: str) -> None:
    if name not in NAMES:
        raise ValueError(f"{source} must be one of {', '.join(map(repr, NAMES))}, got {name!r}")
    if name != "torch" and not torch.compiler.is_dynamo_compiling() and (reason := why_missing(name)):
        raise RuntimeError(f"the {name!r} back end is missing: {reason}")


@functools.cache
def resolve(request: str, device_type: str) -> str:
    """The back end that serves a request on a device. Being cached, it warns of a fall-back once."""
    if device_type == "meta":
        return "torch"
    if request == "auto":
        name = _FASTEST.get(device_type, "torch")
        if reason := why_missing(name):
            warnings.warn(f"greedy-ops falls back to slow plain PyTorch: {reason}", RuntimeWarning, 2)
            return "torch"
        return name
    _require(request, "GREEDY_OPS_BACKEND" if request == _DEFAULT else "the back end")
    if request == "native" and device_type != "cpu":
        raise RuntimeError(f"the 'native' back end takes CPU tensors, got {device_type}; use 'triton'")
    if request == "triton" and device_type != "cuda" and not (device_type == "cpu" and _interpreted()):
        raise RuntimeError(
            f"the 'triton' back end takes GPU tensors, got {device_type}. To run its kernels on CPU "
            "tensors, slowly, set TRITON_INTERPRET=1 before Triton is imported"
        )
    return request


def _interpreted() -> bool:
    return bool(sys.modules["triton"].knobs.runtime.interpret)


def step(definition: Step) -> Step:
    """Marks a function in plain PyTorch that a back end may replace, by one of the same name in its `steps`.

    Unlike a primitive it has no op and no derivative, so the definition runs wherever a tracer, `vmap` or
    autograd follows the first argument, and under any transform if there are other arguments. It also runs if
    the replacement returns `NotImplemented`.
    """

    @functools.wraps(definition)
    def routed(first: torch.Tensor, *others: Any, **keywords: Any) -> Any:
        compiles = torch.compiler.is_compiling()
        kernel = not compiles and _step_of(
            resolve(requested(), modes.device_type(first)), definition.__name__
        )
        if kernel and first.numel() and (real := modes.as_constant(first)) is not None:
            if not modes.transformed():
                found = kernel(real, *others, **keywords)
            else:
                with modes.outside_transforms():
                    found = NotImplemented if others or keywords else kernel(real)
            if found is not NotImplemented:
                return found
        return definition(first, *others, **keywords)

    return cast(Step, routed)


@functools.cache
def _step_of(name: str, step: str) -> Any:
    return name != "torch" and getattr(importlib.import_module(f"{_PACKAGES[name]}.steps"), step, None)


@functools.cache
def implementation(name: str, primitive: str) -> Any:
    """What a compiled back end provides for a primitive, or None."""
    package = _PACKAGES[name]
    if name == "native":
        return getattr(importlib.import_module(f"{package}.primitives"), primitive, None)
    paths = filter(importlib.util.find_spec, [f"{package}.ops.{primitive}", f"{package}.solvers.{primitive}"])
    return next(map(importlib.import_module, paths), None)
