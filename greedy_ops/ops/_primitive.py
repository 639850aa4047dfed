"""A primitive: one fused computation as a pair of registered torch ops and an autograd Function.

`Primitive("f", signature, plain)` registers `greedy_ops::_f_forward` and `greedy_ops::_f_backward`.
`plain(*inputs, *options)` is the definition. It is the "torch" back end, and it serves `torch.func`,
forward mode and double backward on every back end. A compiled back end has a module `f` with:

    forward(*inputs, *options, out, tape) -> None
        Fills every element of `out`, the declared outputs, and of `tape`, which is empty at inference.
    tape(sizes, dtype) -> list[(shape, dtype)]
        What `forward` records for `backward`. The sizes may be symbolic: multiply them, never compare.
    backward(*inputs, *options, grad, result, tape, needs) -> list[Tensor | None]
        A fresh gradient for each input whose `needs` is true. That of a shared ("?") dimension may be
        left at full size, and is summed here. `result` is None unless the primitive `keeps_result`.

They get checked, contiguous, unconjugated tensors and a batch that is not empty. A direct call can forge
the values in `tape`, so an index read from it must be bounded before use.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops.backends import modes
from greedy_ops.ops._library import register_raw
from greedy_ops.ops._memory import check_fits
from greedy_ops.ops._signature import Layout, Signature, Sizes, check_layouts, check_values, total_bytes


def _dense(value: Any) -> Any:
    """A tensor whose memory holds its values in order; anything else as it is."""
    if isinstance(value, Tensor):
        if value.is_conj() or value.is_neg():
            value = value.resolve_conj().resolve_neg()
        return value.new_zeros(value.shape) if modes.unallocated(value) else value.contiguous()
    return value


class Primitive:
    """Called with its inputs and options, it returns the list of its outputs.

    A `differentiable` primitive has one output. `advice` tells a user what to do if that cannot fit.
    """

    def __init__(
        self,
        name: str,
        signature: Signature,
        plain: Callable[..., Tensor | Sequence[Tensor]],
        *,
        differentiable: bool = True,
        keeps_result: bool = False,
        advice: str = "Work through the batch in parts.",
    ) -> None:
        self.name, self.signature, self.advice = name, signature, advice
        self.differentiable, self.keeps_result = differentiable, keeps_result
        self.definition = plain
        self._n_inputs, self._n_outputs = len(signature.inputs), len(signature.outputs)
        self._scalars = [
            (i, slot.name) for i, slot in enumerate(signature.inputs) if slot.name in ("tau", "step")
        ]
        shared = f"{signature.schema()}, str backend"
        self._forward_op = register_raw(
            f"_{name}_forward",
            f"{shared}, bool record",
            run=self._forward,
            fake=self._fake_forward,
            autograd=self._autograd_forward,
        )
        if differentiable:
            self._backward_op = register_raw(
                f"_{name}_backward",
                f"{shared}, Tensor grad, Tensor? result, Tensor[] tape, bool[] needs",
                run=self._backward,
                fake=functools.partial(self._backward, fake=True),
                autograd=self._autograd_backward,
            )
            self._function: Any = type(f"{name.title().replace('_', '')}", (_Function,), {"primitive": self})

    def __call__(self, *arguments: Any) -> Sequence[Tensor]:
        request = backends.requested()
        if torch.compiler.is_compiling() or modes.observed(arguments):
            return self._forward_op(*arguments, request, False)
        # Nothing watches, so the op's kernels are called without the two trips through the dispatcher.
        if modes.transformed():
            return self._traceable_forward(arguments, "torch", record=False)
        if self.differentiable and modes.needs_grad(arguments):
            if backends.resolve(request, arguments[0].device.type) == "torch":
                return self._traceable_forward(arguments, "torch", record=False)
            return self._function.apply(*arguments, request, False)[:1]
        return self._forward(*arguments, request, False)

    def _layouts(self, sizes: Sizes, dtype: torch.dtype, backend: str, record: bool) -> list[Layout]:
        """Those of the outputs, then those of the tape."""
        outputs = self.signature.output_layouts(sizes, dtype)
        return outputs + self._tape_layouts(backend, sizes, dtype) if record else outputs

    def _tape_layouts(self, backend: str, sizes: Sizes, dtype: torch.dtype) -> list[Layout]:
        if backend == "torch" or not self.differentiable:
            return []
        return backends.implementation(backend, self.name).tape(sizes, dtype)

    def _plain(self, arguments: Sequence[Any]) -> list[Tensor]:
        if not self.differentiable:
            arguments = [value.detach() if isinstance(value, Tensor) else value for value in arguments]
        with modes.without_autocast(arguments[0].device), backends.use_backend("torch"):
            outputs = self.definition(*arguments)
        return [outputs] if isinstance(outputs, Tensor) else list(outputs)

    def _forward(self, *call: Any) -> list[Tensor]:
        """The forward op on real tensors, below autograd."""
        *arguments, request, record = call
        first = arguments[0]
        device = first.device
        backend = backends.resolve(request, device.type)
        layouts = self._layouts(self.signature.bind_concrete(arguments), first.dtype, backend, record)
        check_fits(self.name, total_bytes(layouts), device, self.advice)
        for position, name in self._scalars:
            if arguments[position] is not None and first.is_cpu:
                check_values(name, arguments[position])
        if backend == "torch":
            return [_dense(output) for output in self._plain(arguments)]
        buffers = [first.new_empty(shape, dtype=dtype) for shape, dtype in layouts]
        if layouts[0][0][0]:
            with modes.without_autocast(device):
                backends.implementation(backend, self.name).forward(
                    *map(_dense, arguments), out=buffers[: self._n_outputs], tape=buffers[self._n_outputs :]
                )
        return buffers

    def _fake_forward(self, *call: Any) -> list[Tensor]:
        *arguments, request, record = call
        first = arguments[0]
        backend = backends.resolve(request, first.device.type)
        layouts = self._layouts(self.signature.bind(arguments), first.dtype, backend, record)
        return [first.new_empty(shape, dtype=dtype) for shape, dtype in layouts]

    def _traceable_forward(self, arguments: Sequence[Any], backend: str, *, record: bool) -> list[Tensor]:
        """The forward op from the definition, for autograd or a transform to follow. Its tape is blank."""
        first = arguments[0]
        layouts = self._layouts(self.signature.bind(arguments), first.dtype, backend, record)
        if modes.readable(first):
            check_fits(self.name, total_bytes(layouts), first.device, self.advice)
        for position, name in self._scalars:
            if arguments[position] is not None and modes.at_hand(arguments[position]):
                check_values(name, arguments[position])
        tape = [first.new_zeros(shape, dtype=dtype) for shape, dtype in layouts[self._n_outputs :]]
        return self._plain(arguments) + tape

    def _autograd_forward(self, *call: Any) -> Sequence[Tensor]:
        *arguments, request, record = call
        if modes.transformed():
            backend = backends.resolve(request, arguments[0].device.type)
            return self._traceable_forward(arguments, backend, record=record)
        if self.differentiable and modes.needs_grad(arguments):
            outputs = self._function.apply(*arguments, request, True)
            return list(outputs if record else outputs[:1])
        with modes.below_autograd():
            return self._forward_op(*call)

    def _backward(self, *call: Any, fake: bool = False) -> list[Tensor]:
        *arguments, request, grad, result, tape, needs = call
        first = arguments[0]
        backend = backends.resolve(request, first.device.type)
        sizes = self.signature.bind(arguments)
        output = self.signature.output_layouts(sizes, first.dtype)
        check_layouts("grad", [grad], output, first.device)
        check_layouts("result", [] if result is None else [result], output * self.keeps_result, first.device)
        check_layouts("tape", tape, self._tape_layouts(backend, sizes, first.dtype), first.device)
        wanted = self._wanted(arguments, needs)
        if fake or not grad.numel():
            return [value.new_zeros(value.shape) for value in wanted]
        if backend == "torch":
            with modes.with_autograd():
                detached = [value.detach() if isinstance(value, Tensor) else value for value in arguments]
                return [
                    _dense(value).clone() for value in self._plain_backward(detached, grad.detach(), needs)
                ]
        return self._compiled_backward(backend, arguments, grad, result, tape, needs)

    def _compiled_backward(
        self,
        backend: str,
        arguments: Sequence[Any],
        grad: Tensor,
        result: Tensor | None,
        tape: Sequence[Tensor],
        needs: Sequence[bool],
    ) -> list[Tensor]:
        with modes.without_autocast(grad.device):
            grads = backends.implementation(backend, self.name).backward(
                *map(_dense, arguments),
                grad=_dense(grad),
                result=_dense(result),
                tape=[_dense(tensor) for tensor in tape],
                needs=needs,
            )
        return [
            _dense(full if full.shape == value.shape else full.sum_to_size(value.shape))
            for full, value, need in zip(grads, arguments, needs, strict=False)
            if need
        ]

    def _wanted(self, arguments: Sequence[Any], needs: Sequence[bool]) -> list[Tensor]:
        wanted = [value for value, need in zip(arguments, needs, strict=False) if need]
        if len(needs) != self._n_inputs or any(
            value is None or value.dtype == torch.bool for value in wanted
        ):
            raise ValueError(f"needs must hold {self._n_inputs} flags, set for floating-point inputs only")
        return wanted

    def _plain_backward(self, arguments: Sequence[Any], grad: Tensor, needs: Sequence[bool]) -> list[Tensor]:
        """Differentiates the definition. The gradients are differentiable in turn."""
        positions = [position for position, need in enumerate(needs) if need]

        def of_wanted(*wanted: Tensor) -> Tensor:
            replaced = dict(zip(positions, wanted, strict=True))
            return self._plain([replaced.get(position, value) for position, value in enumerate(arguments)])[0]

        wanted = self._wanted(arguments, needs)
        if not wanted:
            return []
        with modes.without_autocast(grad.device):
            if modes.transformed():
                return list(torch.func.vjp(of_wanted, *wanted)[1](grad))
            create_graph = modes.needs_grad((*arguments, grad))
            with torch.enable_grad():
                # A view of its own keeps a tensor that fills two slots from collecting both gradients twice.
                wanted = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in wanted]
                output = of_wanted(*wanted)
                return list(
                    torch.autograd.grad(
                        output, wanted, grad, create_graph=create_graph, materialize_grads=True
                    )
                )

    def _autograd_backward(self, *call: Any) -> list[Tensor]:
        *arguments, _, grad, _, _, needs = call
        if modes.transformed() or modes.batched(grad) or modes.needs_grad((*arguments, grad)):
            self.signature.bind(arguments)
            return self._plain_backward(arguments, grad, needs)
        with modes.below_autograd():
            return self._backward_op(*call)


class _Function(torch.autograd.Function):
    """Joins a primitive's two ops. It has no `setup_context`: transforms never reach it, and torch
    would bind the signature anew on every call."""

    primitive: Primitive

    @staticmethod
    def forward(ctx: Any, *call: Any) -> tuple[Tensor, ...]:
        """Takes the inputs, the options, the back end, and whether to go through the dispatcher."""
        primitive: Primitive = ctx._forward_cls.primitive
        if call[-1]:
            with modes.below_autograd():
                result, *tape = primitive._forward_op(*call[:-1], True)
        else:
            result, *tape = primitive._forward(*call[:-1], True)
        ctx.options = call[primitive._n_inputs : -1]
        ctx.save_for_backward(*call[: primitive._n_inputs], result if primitive.keeps_result else None, *tape)
        ctx.mark_non_differentiable(*tape)
        ctx.set_materialize_grads(False)
        return result, *tape

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        primitive: Primitive = ctx._forward_cls.primitive
        n, saved = primitive._n_inputs, ctx.saved_tensors
        *options, request = ctx.options
        arguments, rest = (*saved[:n], *options), (grad, saved[n], saved[n + 1 :], ctx.needs_input_grad[:n])
        backend = backends.resolve(request, grad.device.type)
        unusual = (
            torch.is_grad_enabled()
            or modes.transformed()
            or modes.batched(grad)
            or modes.observed((grad, *saved))
        )
        if unusual or backend == "torch" or not grad.numel():
            grads = iter(primitive._autograd_backward(*arguments, request, *rest))
        else:
            grads = iter(primitive._compiled_backward(backend, arguments, *rest))
        return tuple([next(grads) if need else None for need in ctx.needs_input_grad])
