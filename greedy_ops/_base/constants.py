"""Python numbers as tensors of one element. They are kept, since filling one costs a GPU a launch."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from greedy_ops._base import modes

_CPU = torch.device("cpu")


class _Thread(threading.local):
    keeps = True


_thread = _Thread()


def constant(number: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor (1,) that other calls may share, so it must not be written or handed to the user."""
    if torch.compiler.is_compiling():  # `full` would compile anew for each value
        return torch.ones(1, dtype=dtype, device=device) * number
    if _thread.keeps and not modes.observed(()):
        if device == _CPU:
            return _kept(number, dtype, device, 0)
        if device.type == "cuda" and not torch.cuda.is_current_stream_capturing():
            return _kept(number, dtype, device, torch.cuda.current_stream(device).cuda_stream)
    return torch.full((1,), number, dtype=dtype, device=device)


@functools.lru_cache(maxsize=256)
def _kept(number: float, dtype: torch.dtype, device: torch.device, _stream: int) -> Tensor:
    """Each stream has its own, since another could read it before it is filled."""
    with torch.inference_mode(False), modes.outside_transforms():
        return torch.full((1,), number, dtype=dtype, device=device)


@contextlib.contextmanager
def fresh_constants() -> Iterator[None]:
    """For an op inside a compiled graph, whose memory pool may not hold a tensor that outlives the call."""
    previous, _thread.keeps = _thread.keeps, False
    try:
        yield
    finally:
        _thread.keeps = previous
