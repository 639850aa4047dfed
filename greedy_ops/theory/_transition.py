"""The search for the temperatures at which a soft function leaves its hard counterpart."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike
from greedy_ops.nn import IHTNet, OMPNet

_LEVELS = {"tau": 1e-2, "low": 1e-4, "high": 0.3}
_DECADES = 32  # the search covers 10^-32..10^32
_RESOLUTION = 1 / 16  # the bisection stops at this share of a decade


class Transition(NamedTuple):
    """The temperatures over which a soft function leaves its hard counterpart.

    Attributes:
        tau: The suggested temperature, where the median relative distance between the two is 1e-2.
        low: Where it is 1e-4. Below, gradients vanish for most signals.
        high: Where it is 0.3. Above, the result has little to do with the hard one.
    """

    tau: float
    low: float
    high: float


def suggest_tau(function: Callable[..., Tensor], /, *args: Any, **kwargs: Any) -> Transition:
    """Finds the transition region, in which the paper recommends to train.

    It bisects on the median, over the signals, of the relative distance between the result at a temperature
    and that at 0, in about 20 calls. A few hundred typical signals are enough.

    Args:
        function: A soft op or solver, any function that takes `tau=`, or an `OMPNet` or `IHTNet`, which
            is not changed.
        *args: Its arguments.
        **kwargs: Its keyword arguments, without `tau`.

    Returns:
        A `Transition`, whose `tau` is the suggestion.

    Example:
        >>> from greedy_ops import theory
        >>> region = theory.suggest_tau(soft_topk_mask, [3.0, 1.0, 2.0], 1)
        >>> [round(value, 1) for value in (region.low, region.tau, region.high)]
        [0.1, 0.2, 0.7]
    """
    if isinstance(function, OMPNet | IHTNet):
        function = _with_temperature(function)
    elif not callable(function):
        raise TypeError(
            f"function must be a soft op, a soft solver or a net, as in suggest_tau(soft_omp, A, y, k); "
            f"got {type(function).__name__}"
        )
    with torch.no_grad():
        hard = function(*args, **kwargs, tau=0.0)
        dim = kwargs.get("dim", -1)
        size = torch.linalg.vector_norm(hard, dim=dim)
        usable = size.isfinite() & (size > 0)
        if not usable.any():
            raise ValueError("no temperature can be suggested: every hard result is zero or not finite")

        @functools.cache
        def distance(log_tau: float) -> float:
            soft = function(*args, **kwargs, tau=10**log_tau)
            relative = torch.linalg.vector_norm(soft - hard, dim=dim) / size
            return float(relative[usable].nan_to_num(math.inf).median())

        if distance(-_DECADES) >= _LEVELS["tau"]:
            raise ValueError("no temperature can be suggested: most signals have tied scores")
        return Transition(**{name: 10 ** _crossing(distance, level) for name, level in _LEVELS.items()})


def _with_temperature(net: OMPNet | IHTNet) -> Callable[..., Tensor]:
    """The net's soft layers, without a refit, as a function of `tau`."""
    shared = copy.copy(net)
    shared.hard = shared.refit = False
    shared._buffers = {name: value for name, value in net._buffers.items() if name != "relative_tau"}

    def run(y: ArrayLike, *, tau: float) -> Tensor:
        replaced = {"base_tau": torch.full_like(net.tau, tau)}
        if net.tau_log_gain is not None:
            replaced["tau_log_gain"] = torch.zeros_like(net.tau)
        return torch.func.functional_call(shared, replaced, (y,))

    return run


def _crossing(distance: Callable[[float], float], level: float) -> float:
    """Finds the log10 of the temperature at which `distance` reaches `level`, by bisection."""
    below, above = -float(_DECADES), float(_DECADES)
    while above - below > _RESOLUTION:
        middle = (below + above) / 2
        below, above = (middle, above) if distance(middle) < level else (below, middle)
    if above == _DECADES:
        raise ValueError(
            f"no temperature moves the result by {level} of its norm: there is nothing to select"
        )
    return (below + above) / 2
