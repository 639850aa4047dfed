"""The autograd Functions that join a primitive's forward kernel, backward kernel and second derivative."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops.ops._definition import pull_back


class _Function(modes.LevelFunction):
    """It has no `setup_context`, which would slow every call. Transforms reach it through the op."""

    @staticmethod
    def forward(ctx: Any, invocation: tuple[Any, ...], *inputs: Tensor | None) -> Tensor | tuple[Tensor, ...]:
        """`invocation` holds the primitive, its call, the requested back end and the call's plan.

        Without a plan the registered op runs, and the tape is returned too, as the op's schema promises.
        """
        primitive, call, request, plan = invocation
        if plan is None:
            with _passing_on():
                result, *tape = primitive.ops.forward(call, request, record=True)
            ctx.mark_non_differentiable(*tape)
        else:
            result, *tape = primitive.execute(call, plan)
        ctx.invocation = (primitive, call[len(inputs) :], request, plan)
        ctx.save_for_backward(*inputs, result if primitive.keeps_result else None, *tape)
        ctx.set_materialize_grads(False)
        return (result, *tape) if plan is None else result

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        primitive, options, request, plan = ctx.invocation
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        call = primitive.signature.call(*saved[: primitive.n_inputs], *options)
        result, *tape = saved[primitive.n_inputs :]
        if modes.batched(grad):  # unlike `vmap`, it takes no rule from an op
            grads = primitive.definition.gradients(call, grad, needs)
        elif plan is None or _is_watched(grad, saved) or not grad.numel():
            grads = primitive.ops.backward(call, request, grad, result, tape, needs)
        else:
            return None, *primitive.compiled.backward(plan.backend, call, grad, result, tape, needs)
        return None, *spread(grads, needs)


class _Backward(modes.LevelFunction):
    """The backward kernel, for gradients that may be differentiated in turn, as those of `torch.func` may."""

    @staticmethod
    def forward(
        ctx: Any, invocation: tuple[Any, ...], grad: Tensor, *inputs: Tensor | None
    ) -> tuple[Tensor, ...]:
        primitive, call, request, result, tape, needs = invocation
        ctx.invocation = (primitive, call[len(inputs) :], needs)
        ctx.save_for_backward(grad, *inputs)
        with _passing_on():
            return tuple(primitive.ops.backward(call, request, grad, result, tape, needs))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (primitive, options, needs), wanted = ctx.invocation, ctx.needs_input_grad[1:]

        def gradients(grad: Tensor, *inputs: Tensor) -> list[Tensor]:
            return primitive.definition.gradients(primitive.signature.call(*inputs, *options), grad, needs)

        return None, *spread(pull_back(gradients, ctx.saved_tensors, wanted, grads), wanted)


differentiable_backward = _Backward.apply


def _is_watched(grad: Tensor, saved: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() or modes.transformed() or modes.observed((grad, *saved))


@contextlib.contextmanager
def _passing_on() -> Iterator[None]:
    """Inside it an op skips this level of autograd. The levels of enclosing transforms must still record."""
    with modes.below_autograd(), torch.set_grad_enabled(modes.transformed()):
        yield


def spread(grads: Sequence[Tensor], needs: Sequence[bool]) -> list[Tensor | None]:
    """The gradients in the places whose `needs` is true."""
    remaining = iter(grads)
    return [next(remaining) if need else None for need in needs]


def differentiable_forward(name: str) -> Callable[..., Any]:
    """`_Function.apply`, of a subclass that gives a result's `grad_fn` the primitive's name."""
    named: Any = type(name.title().replace("_", ""), (_Function,), {})
    apply = named.apply

    def apply_exactly(*arguments: Any) -> Any:
        with modes.exact_saves() or contextlib.nullcontext():
            return apply(*arguments)

    return apply_exactly
