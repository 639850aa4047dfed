"""Non-negative least squares on columns that arrive one at a time."""

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops.backends.plain.linalg import noise_level, norm

_SOLVES_PER_COLUMN = 3  # Lawson and Hanson's bound. The fit is feasible after any number of solves.


class NonNegativeFit:
    """`IncrementalQR` for real y (B, m) and coefficients >= 0, by Lawson and Hanson's active-set method.

    A column whose coefficient is 0 after an `append` has left for good.
    """

    def __init__(self, y: Tensor) -> None:
        self.residual = self._y = y
        self._columns = y.new_zeros(y.shape[0], 0, y.shape[1])
        self._x = y.new_zeros(y.shape[0], 0)

    def append(self, column: Tensor, wanted: Tensor) -> Tensor:
        """Offers a column (B, m) to the signals that want it, and returns `wanted` (B, 1)."""
        self._columns = torch.cat([self._columns, column.unsqueeze(1)], 1)
        offered = free = torch.cat([self._x > 0, wanted], -1)
        x = torch.cat([self._x, torch.zeros_like(column[:, :1])], -1)
        slots = torch.arange(x.shape[-1], device=x.device)
        noise = noise_level(x.dtype) * norm(self._y) * norm(self._columns).squeeze(-1)
        for _ in range(_SOLVES_PER_COLUMN * x.shape[-1]):
            target, self.residual = self._least_squares(free)
            # Walk towards the unconstrained fit, as far as the first coefficient that reaches 0.
            blocked = free & ~(target > 0)
            feasible = ~blocked.any(-1, keepdim=True)
            reach = torch.where(blocked, (x / (x - target)).nan_to_num(0.0), 1.0)
            share, first = torch.where(blocked, reach, 2.0).min(-1, keepdim=True)
            x = torch.where(feasible, target, (x + share * (target - x)).clamp(min=0))
            free = free & (feasible | (slots != first))
            x = torch.where(free, x, 0.0)
            # At a feasible fit, free the column that has the most to gain.
            slope = (self._columns @ self.residual.unsqueeze(-1)).squeeze(-1)
            gain, best = torch.where(offered & ~free & (slope > noise), slope, 0.0).max(-1, keepdim=True)
            free = free | (feasible & (gain > 0) & (slots == best))
            settled = feasible & ~(gain > 0) | ~wanted
            if modes.readable(settled) and not modes.captured(settled) and settled.all():
                break
        self._x = x
        return wanted

    def _least_squares(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The fit on the free columns, and its residual. An extra row holds each other coefficient at 0."""
        columns = torch.where(free.unsqueeze(-1), self._columns, 0.0)
        Q, R = torch.linalg.qr(torch.cat([columns, torch.diag_embed((~free).to(columns.dtype))], -1).mT)
        Q = Q[:, : self._y.shape[-1]]
        projection = Q.mT @ self._y.unsqueeze(-1)
        solution = torch.linalg.solve_triangular(R, projection, upper=True).squeeze(-1)
        residual = self._y.unsqueeze(-1) - Q @ projection
        return torch.where(free, solution, 0.0), (residual - Q @ (Q.mT @ residual)).squeeze(-1)

    def coefficients(self) -> Tensor:
        return self._x
