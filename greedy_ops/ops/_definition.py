"""A primitive in plain PyTorch.

It is the "torch" back end, and it serves forward mode and second derivatives on every back end.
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

    def outputs(self, call: Call, request: str = "torch") -> list[Tensor]:
        """The function at full precision, with the primitives that it calls on the requested back end."""
        with modes.without_autocast(call[0].device), backends.requesting(request):
            return self.apply(call if self.differentiable else detached(call))

    def gradients(self, call: Call, grad: Tensor, needs: Sequence[bool]) -> list[Tensor]:
        """The gradients of the inputs whose `needs` is true. They are differentiable in turn."""
        return pull_back(lambda *values: self.outputs(type(call)(*values))[:1], call, needs, [grad])


def pull_back(
    function: Callable[..., list[Tensor]],
    values: Sequence[Any],
    needs: Sequence[bool],
    grads: Sequence[Tensor],
) -> list[Tensor]:
    """The gradients of the `values` whose `needs` is true, given those of `function(*values)`."""
    positions = [position for position, need in enumerate(needs) if need]

    def of_wanted(*wanted: Tensor) -> list[Tensor]:
        replaced = dict(zip(positions, wanted, strict=True))
        return function(*[replaced.get(position, value) for position, value in enumerate(values)])

    if not positions:
        return []
    with modes.without_autocast(grads[0].device):
        options = {"create_graph": modes.needs_grad((*values, *grads)), "materialize_grads": True}
        with torch.enable_grad():
            # A view of its own keeps a tensor that fills two slots from collecting both gradients twice. It
            # also sheds the wrapper of a transform that has ended, on which `vjp` would fail.
            views = [values[position].view_as(values[position]) for position in positions]
        if modes.transformed():
            return list(torch.func.vjp(of_wanted, *views)[1](list(grads)))
        with torch.enable_grad():
            wanted = [view if view.requires_grad else view.detach().requires_grad_() for view in views]
            return list(torch.autograd.grad(of_wanted(*wanted), wanted, grads, **options))


def detached(call: Call) -> Call:
    return type(call)(*[value.detach() if isinstance(value, Tensor) else value for value in call])
