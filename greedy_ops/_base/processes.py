"""The processes that share one job, or the one that does it alone."""

import atexit
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class Processes:
    """Uses torch's default process group, and starts one if `torchrun` has only set its variables.

    Attributes:
        group: The group for torch's collectives, which can send tensors on `device`. None is the default.
    """

    def __init__(self, device: torch.device, *, distributed: bool) -> None:
        self.device, self.rank, self.count = device, 0, 1
        self.group: Any = None
        if not distributed or not dist.is_available():
            return
        if not dist.is_initialized() and "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            if device.type == "cuda":
                torch.cuda.set_device(device)
            dist.init_process_group(dist.get_default_backend_for_device(device))
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        if dist.is_initialized():
            self.rank, self.count = dist.get_rank(), dist.get_world_size()
        if self.count > 1 and device.type == "cpu" and "cpu:" not in dist.get_backend_config():
            self.group = _cpu_group(dist.group.WORLD)

    def share(self, indices: Tensor) -> Tensor:
        """Returns this process's part of a batch, which may be empty."""
        return indices if self.count == 1 else indices[self.rank :: self.count]

    def sum(self, tensor: Tensor) -> Tensor:
        """Overwrites a contiguous tensor with its sum over all processes, and returns it."""
        if self.count > 1:
            dist.all_reduce(torch.view_as_real(tensor) if tensor.is_complex() else tensor, group=self.group)
        return tensor

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Overwrites a contiguous tensor with the first process's, and returns it."""
        if self.count > 1:  # It goes as bytes, since not every back end sends every type.
            dist.broadcast(tensor.view(-1).view(torch.uint8), 0, group=self.group)
        return tensor

    def gather(self, value: T) -> list[T]:
        """Returns every process's `value`, in the order of their ranks."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value, group=self.group)
        return values

    def on_first(self, action: Callable[[], T]) -> T:
        """Runs `action` on the first process only. All wait for it, and get its result or its `OSError`."""
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome = [action()]
            except OSError as error:
                outcome = [error]
        if self.count > 1:
            dist.broadcast_object_list(outcome, 0, group=self.group)
        if isinstance(outcome[0], OSError):
            raise outcome[0]
        return outcome[0]

    def common_seed(self, seed: int | None) -> int:
        """Returns the first process's seed. If that is None, it is drawn from torch's global generator."""
        return self.on_first(lambda: int(torch.randint(2**31, (), device="cpu")) if seed is None else seed)


@functools.cache
def _cpu_group(world: Any) -> Any:
    """Returns a gloo group of the processes in `world`, whose back end, such as NCCL, serves only GPUs."""
    atexit.register(_cpu_group.cache_clear)  # a gloo thread that outlives Python can abort the process
    return dist.new_group(backend="gloo")
