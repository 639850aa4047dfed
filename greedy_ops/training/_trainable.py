"""A net in the form that an optimizer needs: ordinary tensors, in at least single precision."""

from typing import Self

import torch
from torch import Tensor
from torch.nn import Parameter

from greedy_ops._base.signature import HALVES
from greedy_ops.training import _checkpoint
from greedy_ops.training._checkpoint import State


def replace_inference_tensors(net: torch.nn.Module) -> None:
    """Turns the tensors that `inference_mode` made into ordinary ones, which stay the same objects."""
    for tensor in filter(Tensor.is_inference, [*net.parameters(), *net.buffers()]):
        copy, is_parameter = tensor.detach().clone(), isinstance(tensor, Parameter)
        torch.utils.swap_tensors(tensor, Parameter(copy, tensor.requires_grad) if is_parameter else copy)


class Trainable:
    """Inside its `with` block, a net's half-precision tensors are float32.

    In float16 an optimizer's squared gradients underflow, and both half types round small steps away.

    Attributes:
        description: That of the net in its own types, for a checkpoint.
    """

    def __init__(self, net: torch.nn.Module) -> None:
        self.net, self.description = net, _checkpoint.describe(net)
        tensors = [*net.parameters(), *net.buffers()]
        self._halves = {tensor: tensor.dtype for tensor in tensors if tensor.dtype in HALVES}

    def __enter__(self) -> Self:
        for tensor in self._halves:
            tensor.grad, tensor.data = None, tensor.data.float()
        return self

    def __exit__(self, *_: object) -> None:
        for tensor, dtype in self._halves.items():
            tensor.grad, tensor.data = None, tensor.data.to(dtype)

    def round(self) -> None:
        """Rounds each value to its own type, so that a checkpoint holds the very net that was evaluated."""
        for tensor, dtype in self._halves.items():
            tensor.detach().copy_(tensor.detach().to(dtype))

    def snapshot(self) -> State:
        """Returns a copy of the state dict on the CPU, in the net's own types."""
        state = _checkpoint.snapshot(self.net)
        for name, value in self.net.state_dict(keep_vars=True).items():
            if isinstance(value, Tensor) and value in self._halves:
                state[name] = state[name].to(self._halves[value])
        return state
