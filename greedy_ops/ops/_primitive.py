"""A primitive: one fused computation, and the choice of the code that serves each call of it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops._base import modes
from greedy_ops._base.arguments import check_values, check_values_at_hand
from greedy_ops._base.contract import Buffers, Call, Layouts, bytes_of
from greedy_ops._base.memory import ALWAYS_FITS, check_fits
from greedy_ops._base.signature import Signature, work_dtype
from greedy_ops.ops._autograd import differentiable_backward, differentiable_forward
from greedy_ops.ops._batching import mapped_backward, mapped_call, mapped_forward
from greedy_ops.ops._compiled import Compiled, dense
from greedy_ops.ops._definition import Definition, detached
from greedy_ops.ops._registered import RegisteredOps

_REMEMBERED_PLANS = 256
_ABSENT = (None,)


class Plan(NamedTuple):
    """The back end that serves a checked call, and the buffers that it fills."""

    backend: str  # "torch" also if the requested one lacks the primitive
    request: str
    outputs: Layouts
    tape: Layouts


class Primitive:
    """Called with its inputs and options by name, it returns its one output, or the record of its several.

    Args:
        name: The name in each back end. The registered ops are `_<name>_forward` and `_<name>_backward`.
        signature: The arguments and outputs.
        definition: The computation in plain PyTorch, which takes the signature's record.
        first_version: The oldest version of the ops that `signature` describes. See `RegisteredOps`.
        differentiable: Whether there is a backward pass. It needs a single output.
        keeps_result: Whether the backward pass reads that output.
        waits_without: The option without which the host waits for a GPU, if there is one.
        simplify: Turns a call on real tensors into a cheaper one with the same outputs, for any back end.
        advice: What a user can do if the result does not fit in memory.
    """

    def __init__(
        self,
        name: str,
        signature: Signature,
        definition: Callable[[Call], Tensor | Sequence[Tensor]],
        *,
        first_version: int = 1,
        differentiable: bool = True,
        keeps_result: bool = False,
        waits_without: str | None = None,
        simplify: Callable[[Call], Call] | None = None,
        advice: str = "Work through the batch in parts.",
    ) -> None:
        self.name, self.signature, self.advice, self._simplify = name, signature, advice, simplify
        self.differentiable, self.keeps_result = differentiable, keeps_result
        self.n_inputs = len(signature.inputs)
        self.definition = Definition(definition, differentiable)
        self.compiled = Compiled(name, signature)
        self.ops = RegisteredOps(name, signature, first_version, waits_without)
        self.ops.register("forward", mapped_forward, run=self._run, fake=self._fake, autograd=self._track)
        if differentiable:
            fake = functools.partial(self._run_backward, fake=True)
            self.ops.register(
                "backward", mapped_backward, run=self._run_backward, fake=fake, autograd=self._track_backward
            )
        self.apply_function = differentiable_forward(name)
        self._nonnegative = [slot.name for slot in signature.inputs if slot.nonnegative]
        self._has_one_output = len(signature.outputs) == 1
        self._plans: dict[tuple[Any, ...], Plan] = {}

    def __call__(self, **arguments: Any) -> Any:
        outputs = self._route(self.signature.call(**arguments), backends.requested())
        return outputs[0] if self._has_one_output else self.signature.out(*outputs)

    def by_definition(self, **arguments: Any) -> Any:
        """As a call, but unchecked and by the definition, whose inner primitives still use their kernels."""
        outputs = self.definition.apply(self.signature.call(**arguments))
        return outputs[0] if self._has_one_output else self.signature.out(*outputs)

    def _route(self, call: Call, request: str) -> Sequence[Tensor]:
        """Chooses what runs:

        - the registered op, if a compiler, a tracer, a dispatch mode or a transform is watching.
          `vmap` alone folds its calls into one batch, and asks again;
        - the definition, where the back end has no kernel. The primitives that it calls still use theirs;
        - the kernels inside an autograd Function, for a gradient;
        - else the forward kernel alone. Both of these skip the dispatcher, which would dominate a small call.
        """
        if torch.compiler.is_compiling() or modes.observed(call):
            return self.ops.forward(call, request)
        if modes.transformed():
            if modes.in_vmap():
                return mapped_call(functools.partial(self._route, request=request), call)
            return self.ops.forward(call, request)
        record = self.differentiable and modes.needs_grad(call)
        plan = self.concrete_plan(call, request, record=record)
        if not record:
            return self.execute(call, plan)
        if plan.backend == "torch":
            return self.trace(call, plan)
        return (self.apply_function((self, call, request, plan), *call[: self.n_inputs]),)

    def plan(self, call: Call, request: str, *, record: bool) -> Plan:
        """Checks a call's shapes and types, which may be symbolic. `record` asks for a tape."""
        sizes, first = self.signature.bind(call), call[0]
        backend = backends.resolve(request, first.device.type)
        kernels: Any = None if backend == "torch" else backends.implementation(backend, self.name)
        if hasattr(kernels, "supports") and not kernels.supports(sizes):
            kernels = None
        tape = kernels.tape(sizes, work_dtype(first.dtype)) if record and hasattr(kernels, "tape") else []
        outputs = self.signature.output_layouts(sizes, first.dtype)
        return Plan(backend if kernels else "torch", request, outputs, tape)

    def concrete_plan(self, call: Call, request: str, *, record: bool) -> Plan:
        """A plan that fits in memory. Plans are kept, since checks cost a small call more than its kernel."""
        key = (request, backends.resolve(request, modes.device_type(call[0])), record, *call[self.n_inputs :])
        for tensor in call[: self.n_inputs]:
            key += _ABSENT if tensor is None else (tensor.shape, tensor.dtype, tensor.device, tensor.layout)
        plan = self._plans.get(key)
        if plan is None:
            plan = self.plan(call, request, record=record)
            n_bytes = bytes_of(plan.outputs + plan.tape)
            check_fits(self.name, n_bytes, call[0].device, self.advice)
            if len(self._plans) >= _REMEMBERED_PLANS:
                self._plans.clear()
            if n_bytes <= ALWAYS_FITS:
                self._plans[key] = plan
        return plan

    def execute(self, call: Call, plan: Plan) -> list[Tensor]:
        """The outputs and then the tape, for real tensors and below autograd."""
        for name in self._nonnegative:
            if (tensor := getattr(call, name)) is not None and tensor.is_cpu:
                check_values(name, tensor)
        call = self._simplify(call) if self._simplify else call
        if plan.backend == "torch":
            return list(dense(self.definition.outputs(call, plan.request)))
        return self.compiled.forward(plan.backend, call, plan.outputs, plan.tape)

    def trace(self, call: Call, plan: Plan) -> list[Tensor]:
        """The outputs from the definition, for autograd or forward mode to follow, and then a blank tape."""
        first = call[0]
        if modes.readable(first):
            check_fits(self.name, bytes_of(plan.outputs + plan.tape), first.device, self.advice)
        for name in self._nonnegative:
            check_values_at_hand(name, getattr(call, name))
        blank = [first.new_zeros(shape, dtype=dtype) for shape, dtype in plan.tape]
        return self.definition.outputs(call, plan.request) + blank

    def _run(self, call: Call, request: str, _revision: int, record: bool) -> list[Tensor]:
        return self.execute(call, self.concrete_plan(call, request, record=record))

    def _fake(self, call: Call, request: str, _revision: int, record: bool) -> list[Tensor]:
        plan = self.plan(call, request, record=record)
        return [call[0].new_empty(shape, dtype=dtype) for shape, dtype in plan.outputs + plan.tape]

    def _track(self, call: Call, request: str, _revision: int, record: bool) -> Sequence[Tensor]:
        """The forward op as autograd sees it, once for each level of `torch.func.grad`."""
        if self.differentiable and modes.in_forward_mode():
            return self.trace(call, self.plan(call, request, record=record))
        if self.differentiable and modes.needs_grad(call):
            with modes.at_this_level():
                outputs = self.apply_function((self, call, request, None), *call[: self.n_inputs])
            return list(outputs if record else outputs[:1])
        with modes.below_autograd():
            return self.ops.forward(call, request, record=record)

    def _track_backward(
        self, call: Call, request: str, grad: Tensor, result: Any, tape: Buffers, needs: Sequence[bool]
    ) -> list[Tensor]:
        """The backward op as autograd sees it."""
        if modes.in_forward_mode():
            self.signature.bind(call)
            self._wanted(call, needs)
            return self.definition.gradients(call, grad, needs)
        if modes.needs_grad((*call, grad)):
            invocation = (self, call, request, result, tape, needs)
            with modes.at_this_level(), modes.exact_saves() or contextlib.nullcontext():
                return list(differentiable_backward(invocation, grad, *call[: self.n_inputs]))
        with modes.below_autograd():
            return self.ops.backward(call, request, grad, result, tape, needs)

    def _run_backward(self, call: Call, request: str, *extras: Any, fake: bool = False) -> list[Tensor]:
        grad, result, tape, needs = extras
        plan, device = (self.plan if fake else self.concrete_plan)(call, request, record=True), call[0].device
        kept = plan.outputs if self.keeps_result else []
        _check_layouts("grad", [grad], plan.outputs, device)
        _check_layouts("result", [] if result is None else [result], kept, device)
        _check_layouts("tape", tape, plan.tape, device)
        wanted = self._wanted(call, needs)
        if fake or not grad.numel():
            return [value.new_zeros(value.shape) for value in wanted]
        if plan.backend == "torch":
            with modes.with_autograd():
                grads = self.definition.gradients(detached(call), grad.detach(), needs)
                return [value.clone() for value in dense(grads)]
        by_input = self.compiled.backward(plan.backend, call, grad, result, tape, needs)
        return list(dense([value for value in by_input if value is not None]))

    def _wanted(self, call: Call, needs: Sequence[bool]) -> list[Tensor]:
        """The inputs whose gradients are needed."""
        wanted = [value for value, need in zip(call[: self.n_inputs], needs, strict=False) if need]
        possible = all(value is not None and value.dtype.to_real().is_floating_point for value in wanted)
        if len(needs) != self.n_inputs or not possible:
            raise ValueError(f"needs must hold {self.n_inputs} flags, set for floating-point inputs only")
        return wanted


def _check_layouts(name: str, tensors: Sequence[Tensor], layouts: Layouts, device: torch.device) -> None:
    found = [(tensor.shape, tensor.dtype) for tensor in tensors]
    if found != layouts or any(tensor.device != device for tensor in tensors):
        raise ValueError(f"{name} must have the shapes and types {layouts} on {device}, got {found}")
