"""Pairs of measurements and true signals."""

import functools
import math
from typing import TypeAlias

import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike
from greedy_ops.nn._start import finite_rows
from greedy_ops.training._recipe import Loss

Fingerprint: TypeAlias = dict[str, list]
Summary: TypeAlias = tuple[float, float]


class Examples:
    """`y` (n, m) and `x` (n, N). They stay where they are, and go to `device` a batch at a time."""

    def __init__(self, y: ArrayLike, x: ArrayLike, device: torch.device, role: str = "") -> None:
        self.y, self.x = finite_rows(f"{role}y", y), finite_rows(f"{role}x", x)
        self.device = device
        if len(self.y) != len(self.x) or not len(self.y):
            raise ValueError(
                f"{role}y and x must hold the same number of signals, at least one, as rows; got shapes "
                f"{tuple(self.y.shape)} and {tuple(self.x.shape)}"
            )

    def __len__(self) -> int:
        return len(self.y)

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `y` and `x` of some signals, on the device and in at least single precision."""
        y, x = (data.index_select(0, indices.to(data.device)) for data in (self.y, self.x))
        y, x = (data.to(self.device, torch.promote_types(data.dtype, torch.float32)) for data in (y, x))
        return y, x

    def total_loss(self, net: torch.nn.Module, loss: Loss, indices: Tensor) -> Tensor:
        """The sum of the losses of some signals. For a real `x`, it sees the estimate's real part."""
        y, x = self.batch(indices)
        estimate = net(y)
        if estimate.shape != x.shape:
            raise ValueError(
                f"x must have the shape of the net's output, {(len(self), *estimate.shape[1:])}, "
                f"got {tuple(self.x.shape)}"
            )
        return loss(estimate if x.is_complex() else estimate.real, x).mean() * len(indices)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """A summary that differs for other data, even on one offset, and barely moves if they are rounded."""
        return {
            "shapes": [tuple(self.y.shape), tuple(self.x.shape)],
            "sums": [summary(self.y), summary(self.x)],
            "changes": [summary(self.y, centred=True), summary(self.x, centred=True)],
            "eps": [torch.finfo(self.y.dtype).eps, torch.finfo(self.x.dtype).eps],
        }


def same_data(one: Fingerprint, other: Fingerprint) -> bool:
    if one["shapes"] != other["shapes"] or not all(map(same_summary, one["sums"], other["sums"])):
        return False
    if "changes" not in one:  # Older checkpoints do not hold them.
        return True
    roundings = (
        8 * max(eps) * norm for *eps, (_, norm) in zip(one["eps"], other["eps"], one["sums"], strict=True)
    )
    return all(map(same_summary, one["changes"], other["changes"], roundings))


def same_summary(one: Summary, other: Summary, rounding: float = 0.0) -> bool:
    return math.dist(one, other) <= 1e-4 * math.hypot(*one) + rounding


def summary(data: Tensor, *, centred: bool = False) -> Summary:
    """Returns a sum of the finite entries with irregular signs, which depends on their order, and their norm.

    With `centred`, the first row is subtracted from each.
    """
    parts = torch.view_as_real(data.resolve_conj()) if data.is_complex() else data
    rows = torch.atleast_2d(parts).flatten(1)
    first = rows[:1].cpu().double() if centred else 0.0
    down, across = (torch.arange(n, dtype=torch.float64, device="cpu").square().cos() for n in rows.shape)
    size = max(2**20 // max(rows.shape[1], 1), 1)
    blocks = ((block.cpu().double() - first).nan_to_num(0, 0, 0) for block in rows.split(size))
    sums = torch.cat([torch.stack([block @ across, block.square().sum(1)], 1) for block in blocks])
    return float(down @ sums[:, 0]), float(sums[:, 1].sum().sqrt())
