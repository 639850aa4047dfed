"""Products with K_il = exp(-|s_i - s_l| / tau) for whole sorted rows, by two scans.

All rows are laid end to end and scanned as one, so that a single long row fills the device as well as many
short ones. An infinite gap separates each row from the next.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._launch import kernel, launch, shared
from greedy_ops.kernels._tiles import aligned, ceil_div
from greedy_ops.kernels.math._field import INF, load_real, poison, program_rows, real_zeros, store_real
from greedy_ops.kernels.math._scores import load_rate, within_reach

RUN = 16
_FAR = tl.constexpr(1000.0)  # a finite distance whose decay is 0


@kernel
def measure_gaps(ordered, tau_ptr, tau_stride, gaps_ptr, weight_ptr, rate_ptr, n_rows, N, ROWS: tl.constexpr):
    """Writes each sorted score's distance from the one before, and its weight: 1, 0 if masked, or NaN."""
    position, live = program_rows(n_rows, ROWS)
    row, column = position // N, position % N
    rate, valid = load_rate(tau_ptr, tau_stride, row, live)
    score = load_real(ordered, row, column, live)
    gap = (load_real(ordered, row, column - 1, live & (column > 0)) - score) * rate
    gap = tl.where((gap < _FAR) & (rate > 0), gap, _FAR)
    tl.store(gaps_ptr + position, tl.where(column > 0, gap, INF), live)
    # +inf sorts first, and NaN first or last.
    ends = (load_real(ordered, row, 0, live) < INF) & (load_real(ordered, row, N - 1, live) < INF)
    tl.store(weight_ptr + position, tl.where(score > -INF, 1.0, 0.0) * poison(valid & ends, score), live)
    tl.store(rate_ptr + row, rate, live & (column == 0))


@triton.jit
def _carried(value, distance):
    """Returns value * exp(-distance), and 0 for an infinite distance, so NaN never reaches another row."""
    return tl.where(distance < INF, tl.where(within_reach(distance), tl.exp(-distance), 0.0) * value, 0.0)


@kernel
def scan_runs(gaps, values, before, sums, run_gaps, run_sums, n_rows, length, width, tile):
    """Running sums of `values` (2, length, width) that decay by exp(-gap). A lane sums RUN positions.

    Without `sums`, it only writes each run's total gap and last sum. Else `before` (or None) holds the
    sums at the runs' ends. The OUTERMOST level reads its second direction backwards, and leaves each
    position's own value out of its sum.
    """
    lane, live = program_rows(n_rows, tile.ROWS)
    runs = tl.cdiv(length, tile.RUN)
    column, run, direction = lane % width, lane // width % runs, lane // width // runs
    running, extent = real_zeros(lane, values), real_zeros(lane, values)
    if before is not None:
        running = load_real(before, direction, (run - 1) * width + column, live & (run > 0))
    for offset in range(tl.minimum(length, tile.RUN)):
        step = run * tile.RUN + offset
        inside = live & (step < length)
        if tile.OUTERMOST:
            position = tl.where(direction == 0, step, length - 1 - step)
            gap = load_real(gaps, direction, position + direction, inside & (step > 0))
        else:
            position = step
            gap = load_real(gaps, direction, step, inside)
        carried = _carried(running, gap)
        running = carried + load_real(values, direction, position * width + column, inside)
        extent += gap
        if sums is not None:
            summed = carried if tile.OUTERMOST else running
            store_real(sums, direction, position * width + column, summed, inside)
    if sums is None:
        store_real(run_gaps, direction, run, extent, live & (column == 0))
        store_real(run_sums, direction, run * width + column, running, live)


def _scan(gaps: Tensor, values: Tensor, *, outermost: bool) -> Tensor:
    """Sums up each run, scans those sums, and then walks each run again from the sum before it."""
    _, length, width = values.shape
    runs = ceil_div(length, RUN)
    tile = {"ROWS": 128, "RUN": RUN, "OUTERMOST": outermost, "num_warps": 4}

    def walk(**buffers: Tensor | None) -> None:
        launch(
            scan_runs, 2 * runs * width, tile, gaps=gaps, values=values, length=length, width=width, **buffers
        )

    before = None
    if runs > 1:
        run_gaps, run_sums = _both_ways(values, runs), _both_ways(values, runs, width)
        walk(before=None, sums=None, run_gaps=run_gaps, run_sums=run_sums)
        before = _scan(run_gaps, run_sums, outermost=False)
    sums = _both_ways(values, length, width)
    walk(before=before, sums=sums, run_gaps=None, run_sums=None)
    return sums


def _both_ways(like: Tensor, length: int, *width: int) -> Tensor:
    """Returns an empty (2, length, ...) whose stride is a multiple of 16, whatever the batch size."""
    return like.new_empty(2, aligned(length), *width)[:, :length]


class SortedRows:
    """Rows of scores in the order `order` (B, N). Other tensors here are in that order, as (B, N, ...)."""

    def __init__(self, ordered: Tensor, order: Tensor, tau: Tensor) -> None:
        batch, n = order.shape
        self.order = order
        self._gaps, self._rate = ordered.new_empty(batch * n), ordered.new_empty(batch)
        weight = ordered.new_empty(batch * n)
        launch(
            measure_gaps,
            batch * n,
            {"ROWS": 512, "num_warps": 4},
            ordered=ordered,
            tau_ptr=shared(tau, batch),
            gaps_ptr=self._gaps,
            weight_ptr=weight,
            rate_ptr=self._rate,
            N=n,
        )
        self.weight = weight.view(batch, n, 1)

    def sort(self, values: Tensor) -> Tensor:
        """Sorts values (B, N, D) like the scores, with 0 for masked scores and NaN in invalid rows."""
        return torch.where(self.weight == 0, 0.0, values.gather(1, self._index(values)) * self.weight)

    def unsort(self, values: Tensor, out: Tensor) -> Tensor:
        return out.scatter_(1, self._index(values), values.to(out.dtype))

    def _index(self, values: Tensor) -> Tensor:
        return self.order.unsqueeze(-1).expand(values.shape)

    def times_k(self, values: Tensor) -> "Product":
        flat = values.reshape(1, -1, values.shape[-1])
        sums = _scan(shared(self._gaps.unsqueeze(0), 2), shared(flat, 2), outermost=True)
        return Product(values, sums[0].view(values.shape), sums[1].view(values.shape))

    def normalizer(self, Z: Tensor, k: int) -> Tensor:
        """1 / Z (B, k, 1) for the first k rows of softsort, and 0 for masked ones."""
        return self.weight[:, :k] / Z[:, :k].clamp(min=1)

    def backward(self, values: Tensor, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients of the scores, the sorted values and tau, from that of `softsort @ values`.

        The logits' gradient is K_il <left_i, right_l>, with right = (values, 1) and left = (g, -mu) / Z.
        """
        k = grad.shape[1]
        right = self.times_k(torch.cat([values, self.weight], -1))
        sums = right.total()[:, :k]
        inverse = self.normalizer(sums[..., -1:], k)
        mu = (grad * sums[..., :-1]).sum(-1, keepdim=True) * inverse
        left = self.times_k(self.padded(torch.cat([grad, -mu], -1) * inverse))
        d_scores = left.own * (right.above - right.below) + right.own * (left.above - left.below)
        # `flow` sums the pairs that straddle each gap. Summed gap by gap, tau's gradient does not cancel.
        flow = ((left.own + left.above) * right.below + (right.own + right.above) * left.below).sum(-1)
        d_tau = (flow[:, :-1] * self._gaps.view(flow.shape)[:, 1:]).sum(-1) * self._rate
        d_scores = d_scores.sum(-1, keepdim=True) * self._rate.view(-1, 1, 1)
        d_scores = self.unsort(d_scores, torch.empty_like(d_scores)).squeeze(-1)
        return d_scores, left.total()[..., :-1] * self.weight, d_tau

    def padded(self, first: Tensor) -> Tensor:
        """Pads values (B, k, D) with zeros to (B, N, D)."""
        return torch.nn.functional.pad(first, (0, 0, 0, self.order.shape[1] - first.shape[1]))


class Product(NamedTuple):
    """The product K @ own, split by whether a term comes from a higher or a lower score."""

    own: Tensor
    above: Tensor
    below: Tensor

    def total(self) -> Tensor:
        return self.own + self.above + self.below


def sort_rows(scores: Tensor, tau: Tensor, order: Tensor | None = None) -> SortedRows:
    """Sorts the scores, unless a tape already holds their `order`."""
    if order is None:
        return SortedRows(*torch.sort(scores, dim=-1, descending=True, stable=True), tau)
    order = order.clamp(0, scores.shape[1] - 1)
    return SortedRows(scores.gather(1, order), order, tau)


def sorted_mask(scores: Tensor, tau: Tensor, k: int, out: Tensor) -> None:
    """The soft top-k mask for any k: K @ (1 / Z)."""
    rows = sort_rows(scores, tau)
    inverse = rows.normalizer(rows.times_k(rows.weight).total(), k)
    rows.unsort(rows.times_k(rows.padded(inverse)).total() * rows.weight, out.unsqueeze(-1))


def sorted_mask_backward(scores: Tensor, tau: Tensor, k: int, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the gradients of the scores and tau, and the mask. All differentiate `sum(softsort @ grad)`."""
    rows = sort_rows(scores, tau)
    d_scores, mask, d_tau = rows.backward(rows.sort(grad.unsqueeze(-1)), grad.new_ones(grad.shape[0], k, 1))
    return d_scores, d_tau, rows.unsort(mask, torch.empty_like(mask)).squeeze(-1)
