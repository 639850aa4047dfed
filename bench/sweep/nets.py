"""The cases of the nets: a forward pass, and a training step."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from bench.cases import plain
from bench.sweep.case import Case
from bench.sweep.interfaces import FORWARD, Call, cases_of
from bench.sweep.shapes import FULL, FULL_REAL, Shape, cost_of_steps
from bench.sweep.solvers import FIXED_STEP, temperature
from greedy_ops import nn

_INTERFACES = ("tensors", "gradient", "compiled", "vmap", "func.grad")


def _call(net: torch.nn.Module, peer: Callable[..., Tensor], y: Tensor) -> Call:
    """The net's parameters become inputs, which the peer takes by their names."""

    def ours(y: Tensor, **parameters: Tensor) -> Tensor:
        return torch.func.functional_call(net, parameters, y)

    parameters = {name: value.detach() for name, value in net.named_parameters()}
    return Call(ours, peer, {"y": y} | parameters, tuple(parameters))


def _omp_net(shape: Shape) -> Call:
    A, y = shape.system().values()
    peer = partial(plain.on_unit_columns, plain.soft_omp, A, k=shape.k, tau=temperature(shape))
    return _call(nn.OMPNet(A, shape.k, tau=temperature(shape)), peer, y)


def _hard_omp_net(shape: Shape) -> Call:
    A, y = shape.system().values()
    return Call(nn.OMPNet(A, shape.k, hard=True), partial(plain.omp, A, k=shape.k), {"y": y})


def _iht_net(shape: Shape) -> Call:
    A, y = shape.system().values()
    net = nn.IHTNet(
        A, shape.k, tau=temperature(shape), n_layers=FIXED_STEP["n_iter"], step=FIXED_STEP["step"]
    )
    return _call(net, partial(plain.soft_iht, A, k=shape.k, tau=temperature(shape), **FIXED_STEP), y)


def _dictionary_net(shape: Shape) -> Call:
    net = nn.DictionaryNet(shape.m, shape.m, shape.n, shape.k, tau=temperature(shape))
    net.initialize(shape.normal(2 * shape.m, shape.m), shape.normal(2 * shape.m, shape.m))
    net.decoder.detach().copy_(shape.normal(shape.n, shape.m))  # It starts at zero, which hides the code.

    def peer(y: Tensor, **learned: Tensor) -> Tensor:
        z = y @ net.whitening
        atoms, projected = normalize(learned["atoms"], dim=0), normalize(z) @ learned["projection"]
        tau = learned["log_tau"].exp()
        code = z.norm(dim=-1, keepdim=True) * plain.soft_omp(
            atoms, projected, shape.k, 1.0, learned["weights"] / tau
        )
        return y @ net.linear + net.correction_scale * (code @ learned["decoder"] + z @ learned["bypass"])

    return _call(net, peer, shape.normal(shape.batch, shape.m))


def _cost_of_omp(shape: Shape) -> float:
    return cost_of_steps(shape, 2 * shape.k, shape.k // 2 + 1)


def _cost_of_iht(shape: Shape) -> float:
    return cost_of_steps(shape, 36) + shape.batch * shape.k * shape.n / 5e6


def cases() -> Iterator[Case]:
    yield from cases_of("nn.OMPNet", "", _omp_net, _cost_of_omp, FULL, _INTERFACES)
    yield from cases_of("nn.OMPNet", "hard", _hard_omp_net, _cost_of_omp, FULL, FORWARD)
    yield from cases_of("nn.IHTNet", "", _iht_net, _cost_of_iht, FULL, _INTERFACES)
    yield from cases_of(
        "nn.DictionaryNet",
        "",
        _dictionary_net,
        lambda s: _cost_of_omp(s) + s.m**3 / 2e8,
        FULL_REAL,
        _INTERFACES,
    )
