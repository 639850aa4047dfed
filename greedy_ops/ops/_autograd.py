"""The autograd Function that joins a primitive's forward and backward kernels."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes


class _Function(torch.autograd.Function):
    """There is no `setup_context`, since transforms never reach this class and it would slow every call."""

    @staticmethod
    def forward(ctx: Any, invocation: tuple[Any, ...], *inputs: Tensor | None) -> Tensor | tuple[Tensor, ...]:
        """`invocation` holds the primitive, its call, the requested back end and the call's plan.

        Without a plan the registered op runs, and the tape is returned too, as the op's schema promises.
        """
        primitive, call, request, plan = invocation
        if plan is None:
            with modes.below_autograd():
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
        needs_op = (
            plan is None
            or torch.is_grad_enabled()
            or modes.transformed()
            or modes.batched(grad)
            or modes.observed((grad, *saved))
            or not grad.numel()
        )
        if needs_op:
            grads = iter(primitive.backward(call, request, grad, result, tape, needs))
            return None, *[next(grads) if need else None for need in needs]
        return None, *primitive.compiled.backward(plan.backend, call, grad, result, tape, needs)


def differentiable_forward(name: str) -> Callable[..., Any]:
    """`_Function.apply`, of a subclass that gives a result's `grad_fn` the primitive's name."""
    apply = modes.apply_of(type(name.title().replace("_", ""), (_Function,), {}))

    def apply_exactly(*arguments: Any) -> Any:
        with modes.exact_saves() or contextlib.nullcontext():
            return apply(*arguments)

    return apply_exactly
