"""The ways to call a function of tensors. Whichever we use, the peer is batched and eager PyTorch."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bench.sweep.case import Case, Pair
from bench.sweep.shapes import Cost, Shape

_BY_SIGNAL = ("y", "scores", "mask", "rows", "values", "observed")
"""The inputs that have a row for each signal. A call's signals are the first of these that it has."""


class Call(NamedTuple):
    """Both functions take the `inputs` by keyword. Those that are `learned` get a gradient."""

    ours: Callable[..., Any]
    peer: Callable[..., Tensor]
    inputs: dict[str, Tensor]
    learned: tuple[str, ...] = ()


def _in_full_precision(peer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A user converts half precision to float32, since a CPU has no solver for it and few fast products."""

    def call(**inputs: Tensor) -> Tensor:
        halves = {name: each for name, each in inputs.items() if each.dtype in (torch.half, torch.bfloat16)}
        result = peer(**inputs | {name: each.float() for name, each in halves.items()})
        return result.to(next(iter(halves.values())).dtype) if halves else result

    return call


def _loss(result: Tensor) -> Tensor:
    """A sum over the signals, with uneven factors: the plain sum of a mask has no gradient."""
    return (result.real * torch.arange(result.shape[-1]).cos()).sum()


def _by_autograd(function: Callable[..., Tensor], inputs: dict[str, Tensor], learned: Sequence[str]) -> Any:
    leaves = {name: inputs[name].detach().requires_grad_() for name in learned}
    gradients = torch.autograd.grad(_loss(function(**inputs | leaves)), list(leaves.values()))
    return [gradient.reshape(1, -1) for gradient in gradients]  # Most rows of a gradient may be zero.


def _mapped(function: Callable[[dict[str, Tensor]], Tensor], inputs: dict[str, Tensor]) -> Tensor:
    return torch.vmap(function, ({name: 0 if name in _BY_SIGNAL else None for name in inputs},))(inputs)


def tensors(call: Call) -> Pair:
    return Pair(lambda: call.ours(**call.inputs), lambda: call.peer(**call.inputs))


def gradient(call: Call) -> Pair:
    return Pair(
        lambda: _by_autograd(call.ours, call.inputs, call.learned),
        lambda: _by_autograd(call.peer, call.inputs, call.learned),
    )


def numpy(call: Call) -> Pair:
    arrays = {name: each.numpy() for name, each in call.inputs.items()}
    return Pair(
        lambda: call.ours(**arrays).numpy(),
        lambda: call.peer(**{name: torch.from_numpy(each) for name, each in arrays.items()}).numpy(),
    )


def compiled(call: Call) -> Pair:
    """The peer stays eager, since its unrolled loops take minutes to compile."""
    torch.compiler.reset()
    return tensors(call._replace(ours=torch.compile(call.ours, fullgraph=True)))


def vmap(call: Call) -> Pair:
    return tensors(call)._replace(ours=lambda: _mapped(lambda one: call.ours(**one), call.inputs))


def func_grad(call: Call) -> Pair:
    differentiate = torch.func.grad(lambda leaves: _loss(call.ours(**call.inputs | leaves)))
    learned = {name: call.inputs[name] for name in call.learned}
    return gradient(call)._replace(ours=lambda: [g.reshape(1, -1) for g in differentiate(learned).values()])


def vmap_grad(call: Call) -> Pair:
    """Each signal's gradient in itself, which one backward pass through the batch also gives."""
    name = next(name for name in _BY_SIGNAL if name in call.inputs)

    def of_one_signal(one: dict[str, Tensor]) -> Tensor:
        return torch.func.grad(lambda signal: _loss(call.ours(**one | {name: signal})))(one[name])

    pair = gradient(call._replace(learned=(name,)))
    return pair._replace(ours=lambda: [_mapped(of_one_signal, call.inputs).reshape(1, -1)])


_GRADIENT_COST = 5
INTERFACES = {
    "tensors": (tensors, 1),
    "gradient": (gradient, _GRADIENT_COST),
    "NumPy": (numpy, 1),
    "compiled": (compiled, 1),
    "vmap": (vmap, 2),
    "func.grad": (func_grad, _GRADIENT_COST),
    "vmap(grad)": (vmap_grad, _GRADIENT_COST),
}
"""Each with the factor by which it raises a call's cost."""

FORWARD = ("tensors",)
EAGER = ("tensors", "gradient")


def cases_of(
    name: str,
    variant: str,
    make_call: Callable[[Shape], Call],
    cost: Cost,
    dtypes: Sequence[torch.dtype],
    interfaces: Sequence[str] = tuple(INTERFACES),
) -> Iterator[Case]:
    """One case for each interface."""

    def build(through: Callable[[Call], Pair], shape: Shape) -> Pair:
        call = make_call(shape)
        return through(call._replace(peer=_in_full_precision(call.peer)))

    def scaled_cost(factor: float, shape: Shape) -> float:
        # The derivative of torch's `lstsq` forms an m x m matrix for each signal.
        return factor * cost(shape) + (factor == _GRADIENT_COST) * shape.batch * shape.m**2 / 2e8

    for interface in interfaces:
        through, factor = INTERFACES[interface]
        held = [dtype for dtype in dtypes if interface != "NumPy" or dtype != torch.bfloat16]
        yield Case(
            name,
            variant,
            interface,
            functools.partial(build, through),
            functools.partial(scaled_cost, factor),
            held,
        )
