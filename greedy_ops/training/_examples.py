"""Pairs of measurements and true signals."""

import math

import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike
from greedy_ops.nn._start import finite_rows
from greedy_ops.training._recipe import Loss

Fingerprint = dict[str, list]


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

    def total_loss(self, net: torch.nn.Module, loss: Loss, indices: Tensor) -> Tensor:
        """The sum of the losses of some signals. For a real `x`, it sees the estimate's real part."""
        y, x = (data.index_select(0, indices.to(data.device)).to(self.device) for data in (self.y, self.x))
        estimate = net(y)
        if estimate.shape != x.shape:
            raise ValueError(
                f"x must have the shape of the net's output, {(len(self), *estimate.shape[1:])}, "
                f"got {tuple(self.x.shape)}"
            )
        estimate, x = (data.to(torch.promote_types(data.dtype, torch.float32)) for data in (estimate, x))
        return loss(estimate if x.is_complex() else estimate.real, x).mean() * len(indices)

    def fingerprint(self) -> Fingerprint:
        """Returns a summary that differs for other data, and barely moves if the data are rounded."""
        return {
            "shapes": [tuple(self.y.shape), tuple(self.x.shape)],
            "sums": [summary(self.y), summary(self.x)],
            "changes": [summary(data[:: len(data) // 4096 + 1] - data[0]) for data in (self.y, self.x)],
        }


def same_data(one: Fingerprint, other: Fingerprint) -> bool:
    """The "changes" tell apart data on one large offset. Older checkpoints hold none."""
    sums = (map(same_summary, one.get(name, ()), other[name]) for name in ("sums", "changes"))
    return one["shapes"] == other["shapes"] and all(map(all, sums))


def same_summary(one: tuple[float, float], other: tuple[float, float]) -> bool:
    return math.dist(one, other) <= 1e-4 * math.hypot(*one)


def summary(data: Tensor) -> tuple[float, float]:
    """Returns a sum of the finite entries, with irregular signs so that order counts, and their norm."""
    rows = torch.atleast_2d(torch.view_as_real(data.resolve_conj()) if data.is_complex() else data).flatten(1)
    down, across = (torch.arange(n, dtype=torch.float64, device="cpu").square().cos() for n in rows.shape)
    size = max(2**20 // max(rows.shape[1], 1), 1)
    blocks = (block.cpu().double().nan_to_num(0, 0, 0) for block in rows.split(size))
    sums = torch.cat([torch.stack([block @ across, block.square().sum(1)], 1) for block in blocks])
    return float(down @ sums[:, 0]), float(sums[:, 1].sum().sqrt())
