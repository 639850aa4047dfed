"""What a case of the sweep is, and how its two answers are compared."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bench.sweep.shapes import Cost, Shape


def _as_rows(answer: Any) -> Tensor:
    return torch.atleast_2d(torch.as_tensor(answer).detach()).flatten(1).to(torch.complex128)


def median_row_error(ours: Any, theirs: Any) -> float:
    """The relative distance of the median row, since rounding decides a near-tie in a few signals.

    An answer is an array, or a list of arrays, of which the worst counts.
    """
    if isinstance(ours, list):
        return max(median_row_error(*pair) for pair in zip(ours, theirs, strict=True))
    if ours.shape != theirs.shape:
        return torch.inf
    ours, theirs = _as_rows(ours), _as_rows(theirs)
    # The floor is for a gradient that vanishes, as that of a selection which is all but hard does.
    errors = (ours - theirs).norm(dim=-1) / (theirs.norm(dim=-1) + 1e-4)
    return errors.nan_to_num(torch.inf, torch.inf).median().item()


def tolerance(dtype: torch.dtype) -> float:
    """The error that rounding may explain."""
    return {2: 2e-2, 4: 1e-3, 8: 1e-5}[dtype.to_real().itemsize]


class Pair(NamedTuple):
    """Two calls on the same inputs, and how far our answer is from the peer's."""

    ours: Callable[[], Any]
    peer: Callable[[], Any]
    error: Callable[[Any, Any], float] = median_row_error


class Case(NamedTuple):
    name: str  # the public name, such as "omp" or "nn.OMPNet"
    variant: str  # its options, or the peer if there are several
    interface: str
    build: Callable[[Shape], Pair]
    cost: Cost
    dtypes: Sequence[torch.dtype]

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.name, self.variant, self.interface]))

    def pair(self, shape: Shape, seed: int) -> Pair:
        torch.manual_seed(seed)
        return self.build(shape)
