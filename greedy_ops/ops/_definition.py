"""A primitive in plain PyTorch.

It is the "torch" back end, and it serves `torch.func`, forward mode and double backward on every back end.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops._base import modes
from greedy_ops._base.contract import Call
from greedy_ops.ops._parts import in_parts


class Definition(NamedTuple):
    """`function(call)` returns one tensor, or several."""

    function: Callable[..., Any]
    differentiable: bool

    def apply(self, call: Call) -> list[Tensor]:
        """The function alone: the primitives that it calls use whichever back end is in force."""
        first_node = modes.next_node()
        # Those without a backward pass are the hard solvers, whose result may be sparse.
        found = self.function(call) if self.differentiable else in_parts(self.function, call)
        outputs = [found] if isinstance(found, Tensor) else list(found)
        for output in outputs:
            modes.keep_autocast_off(output, first_node)
        return outputs

    def outputs(self, call: Call) -> list[Tensor]:
        """The function in plain PyTorch throughout, at full precision."""
        with modes.without_autocast(call[0].device), backends.use_backend("torch"):
            return self.apply(call if self.differentiable else detached(call))

    def gradients(self, call: Call, grad: Tensor, needs: Sequence[bool]) -> list[Tensor]:
        """The gradients of the inputs whose `needs` is true. They are differentiable in turn."""
        positions = [position for position, need in enumerate(needs) if need]

        def of_wanted(*wanted: Tensor) -> Tensor:
            replaced = dict(zip(positions, wanted, strict=True))
            merged = [replaced.get(position, value) for position, value in enumerate(call)]
            return self.outputs(type(call)(*merged))[0]

        wanted = [call[position] for position in positions]
        if not wanted:
            return []
        with modes.without_autocast(grad.device):
            if modes.transformed():
                return list(torch.func.vjp(of_wanted, *wanted)[1](grad))
            options = {"create_graph": modes.needs_grad((*call, grad)), "materialize_grads": True}
            with torch.enable_grad():
                # A view of its own keeps a tensor that fills two slots from collecting both gradients twice.
                wanted = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in wanted]
                return list(torch.autograd.grad(of_wanted(*wanted), wanted, grad, **options))


def detached(call: Call) -> Call:
    return type(call)(*[value.detach() if isinstance(value, Tensor) else value for value in call])
