"""The soft top-k mask: one launch each way, which reads a row once, or twice if it is longer than a block.

Each pass writes the whole row as if it were all tail, and then the head's k results over it.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Layouts, Needs, Outputs, Sizes
from greedy_ops.kernels import _tiles
from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels._tiles import PER_WARP, Tile, aligned, ceil_div, warps_for
from greedy_ops.kernels.math import _head
from greedy_ops.kernels.math._field import load_real, poison, program_rows, real_zeros, store_real
from greedy_ops.kernels.math._groups import choose_groups, group_tile, load_groups, summarise_groups
from greedy_ops.kernels.math._scores import decay, load_rate, load_scores
from greedy_ops.kernels.math._sorted import sorted_mask, sorted_mask_backward

MAX_HEAD = 512
"""The kernels form the head's k x k pairs. For a larger k, the row is sorted and scanned."""


@triton.jit
def _head_columns(indices, row, live, N, k, HEAD: tl.constexpr):
    """Returns the column of each slot of the head, and whether it is in range: a caller may pass any tape."""
    slot = tl.arange(0, HEAD)[None, :]
    present = live & (slot < k)
    column = load_real(indices, row, slot, present)
    return column, present & (column >= 0) & (column < N)


@kernel
def mask_forward(scores, tau_ptr, tau_stride, mask, head, indices, scratch, maxima, sums, n_rows, N, k, tile):
    """Writes the mask, the k largest scores and their indices. Only LONG rows need `maxima` and `sums`."""
    row, live = program_rows(n_rows, tile.ROWS)
    lane = tl.arange(0, tile.BLOCK)[None, :]
    rate, valid = load_rate(tau_ptr, tau_stride, row, live)
    if tile.LONG:
        sound = summarise_groups(scores, maxima, sums, row, live, rate, N, tile.BLOCK, tile.GROUP)
        floor, others = choose_groups(
            maxima, sums, head, indices, row, live, rate, tl.cdiv(N, tile.GROUP), k, tile
        )
        candidates, origin = load_groups(scores, indices, row, live, N, k, tile.HEAD, tile.GROUP)
    else:
        candidates, sound = load_scores(scores, row, live, lane, N)
        origin = lane
    cut = _head.block_cut(candidates, k, tile.HEAD)
    chosen, slot, _seen = _head.place(candidates, cut, _head.nothing_seen(cut), k)
    store_real(head, row, slot, candidates, live & chosen)
    store_real(indices, row, slot, origin, live & chosen)
    tl.debug_barrier()
    e = _head.tail_terms(candidates, chosen, cut, rate)[0]
    T = tl.sum(e, 1, keep_dims=True)
    if tile.LONG:
        T += others * decay(cut.threshold - floor, rate)[0]
    q, c = _head.mask_by_slot(head, scratch, row, live, cut, T, rate, k, tile.HEAD, tile.CHUNK)
    factor = poison(valid & sound, T)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        inside = live & (start + lane < N)
        if tile.LONG:
            terms = decay(cut.threshold - load_real(scores, row, start + lane, inside), rate)[0]
        store_real(mask, row, start + lane, (terms if tile.LONG else e) * (c * factor), inside)
    tl.debug_barrier()
    column, present = _head_columns(indices, row, live, N, k, tile.HEAD)
    store_real(mask, row, column, q * factor, present)


@triton.jit
def _recalled_tail(block, column, cut, last_tie, rate):
    """Returns `tail_terms`, given the column of the head's last score that equals the threshold."""
    chosen = (block > cut.threshold) | ((block == cut.threshold) & (column <= last_tie))
    return _head.tail_terms(block, chosen, cut, rate)


@kernel
def mask_backward(
    scores, tau_ptr, tau_stride, head, indices, scratch, grad, d_scores, d_tau_ptr, n_rows, N, k, tile
):
    """Writes the gradients of the scores and, unless its pointer is None, of tau."""
    row, live = program_rows(n_rows, tile.ROWS)
    lane = tl.arange(0, tile.BLOCK)[None, :]
    rate, sound = load_rate(tau_ptr, tau_stride, row, live)
    cut = _head.recall_cut(head, row, live, k, tile.HEAD)
    column, present = _head_columns(indices, row, live, N, k, tile.HEAD)
    tied = present & (load_real(scores, row, column, present) == cut.threshold)
    last_tie = tl.max(tl.where(tied, column, 0), 1, keep_dims=True)
    T, G = real_zeros(row, head), real_zeros(row, head)
    e = real_zeros(row + lane, head)
    g, distance = e, e
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        block, proper = load_scores(scores, row, live, start + lane, N)
        e, distance = _recalled_tail(block, start + lane, cut, last_tie, rate)
        g = load_real(grad, row, start + lane, live & (start + lane < N))
        T += tl.sum(e, 1, keep_dims=True)
        G += tl.sum(e * g, 1, keep_dims=True)
        sound &= proper
    _head.publish(scratch, row, live, 0, load_real(grad, row, column, present), k)
    ds, _q, factors, d_tau = _head.gradient_by_slot(
        head, scratch, row, live, cut, T, G, rate, k, tile.HEAD, tile.CHUNK
    )
    factor = rate * poison(sound, T)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        inside = live & (start + lane < N)
        if tile.LONG:
            block = load_scores(scores, row, live, start + lane, N)[0]
            e, distance = _recalled_tail(block, start + lane, cut, last_tie, rate)
            g = load_real(grad, row, start + lane, inside)
        dv = e * (factors[0] * g - factors[1])
        d_tau += tl.sum(dv * distance, 1, keep_dims=True)
        store_real(d_scores, row, start + lane, dv * factor, inside)
    tl.debug_barrier()
    store_real(d_scores, row, column, ds * factor, present)
    if d_tau_ptr is not None:
        tl.store(d_tau_ptr + row, d_tau * factor, live)


@functools.cache
def _tile(n: int, k: int, itemsize: int) -> Tile:
    """Returns a tile in which a thread takes 16 scores, since every warp repeats the steps of a search.

    A row of up to a few blocks is read in half blocks, so that more rows share a multiprocessor.
    """
    tile = _head.head_tile(n, k)
    block, head = tile["BLOCK"], tile["HEAD"]
    if _tiles.MAX_BLOCK // 2 < n <= 8 * block:
        block = max(block // 2, head)
    if n > block:
        tile |= {"BLOCK": block, "LONG": True, **group_tile(n, block, head)}
    else:
        tile |= {"GROUP": 1, "SPAN": block, "SPANS": False}
    registers = (80 if n > block else 128) * itemsize // 4
    return _head.with_pairs(tile | {"num_warps": warps_for(block, 2 * PER_WARP), "max_registers": registers})


def _launch_pass(function: Any, call: Call, tile: Tile, tape: Buffers, **own: Tensor | None) -> None:
    """Launches either kernel, with the arguments that both take and its own."""
    (batch, n), (head, indices) = call.scores.shape, tape
    tau = {"tau_ptr": call.tau, "tau_stride": int(call.tau.numel() > 1)}
    own["scratch"] = head.new_empty(batch, _head.SCRATCH * call.k)
    launch(function, batch, tile, scores=call.scores, head=head, indices=indices, N=n, k=call.k, **tau, **own)


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    """The head's scores and indices."""
    shape = (sizes["B"], sizes["k"])
    return [(shape, dtype), (shape, torch.int32)]


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    batch, n = call.scores.shape
    if call.k > MAX_HEAD:
        sorted_mask(call.scores.to(call.tau.dtype), call.tau, call.k, out.selection)
        for unused in tape:
            unused.zero_()
        return
    tile, maxima, sums, new_empty = (
        _tile(n, call.k, call.tau.itemsize),
        None,
        None,
        call.tau.new_empty,
    )
    tape = tape or (new_empty(batch, call.k), new_empty(batch, call.k, dtype=torch.int32))
    if tile["LONG"]:
        maxima, sums = new_empty(2, batch, aligned(ceil_div(n, tile["GROUP"])))
    _launch_pass(mask_forward, call, tile, tape, mask=out.selection, maxima=maxima, sums=sums)


def backward(call: Call, *, grad: Tensor, result: None, tape: Buffers, needs: Needs) -> Gradients:
    batch, n = call.scores.shape
    if call.k > MAX_HEAD:
        work = call.tau.dtype
        by_scores, by_tau, _mask = sorted_mask_backward(call.scores.to(work), call.tau, call.k, grad.to(work))
        return [by_scores.to(grad.dtype), by_tau]
    d_scores, d_tau = torch.empty_like(call.scores), call.tau.new_empty(batch) if needs.tau else None
    _launch_pass(
        mask_backward,
        call,
        _tile(n, call.k, call.tau.itemsize),
        tape,
        grad=grad,
        d_scores=d_scores,
        d_tau_ptr=d_tau,
    )
    return [d_scores, d_tau]
