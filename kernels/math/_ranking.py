"""The indices of a row's k largest scores, in order."""

import torch
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels.math import _head
from greedy_ops.kernels.math._field import load_real, program_rows, store_real
from greedy_ops.kernels.math._head import head_tile, load_head, nothing_seen, place, publish, scan_scores
from greedy_ops.kernels.math._scores import load_scores

MAX_RANKED = 64
"""The largest k whose top scores are ranked by comparing all pairs. For a larger k, the row is sorted."""


@kernel
def rank_head(scores, head, indices, n_rows, N, k, tile):
    """Writes the indices of the k largest scores, from the largest down. `head` is scratch."""
    row, live = program_rows(n_rows, tile.ROWS)
    hard = tl.full((tile.ROWS, 1), 0, scores[0].dtype.element_ty)
    block, cut, _T, _sound = scan_scores(
        scores, head, row, live, hard, N, k, tile.BLOCK, tile.HEAD, tile.LONG
    )
    offset, own = _head.pair_lanes(tile.HEAD, tile.CHUNK)
    s = load_head(head, row, live, own, k)
    rank = tl.full(s.shape, 0, tl.int32)
    for first in range(0, k, tile.CHUNK):
        s_i = load_head(head, row, live, first + offset, k)
        rank += ((s_i > s) | ((s_i == s) & (first + offset < own))).to(tl.int32)
    tl.debug_barrier()
    publish(head, row, live, 0, _head.sum_by_slot(rank, tile.HEAD), k)
    seen = nothing_seen(cut)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        column = start + tl.arange(0, tile.BLOCK)[None, :]
        if tile.LONG:
            block = load_scores(scores, row, live, column, N)[0]
        chosen, slot, seen = place(block, cut, seen, k)
        position = load_real(head, row, slot, live & chosen).to(tl.int32)
        store_real(indices, row, position, column, live & chosen)


def top_indices(scores: Tensor, out: Tensor) -> None:
    """Fills `out` (B, k) with the start of a stable descending argsort. Rows with NaN get valid indices."""
    (batch, n), k = scores.shape, out.shape[1]
    if k > MAX_RANKED:
        out.copy_(torch.argsort(scores, dim=-1, descending=True, stable=True)[:, :k])
    else:
        head = scores.new_empty(batch, k)
        launch(rank_head, batch, head_tile(n, k), scores=scores, head=head, indices=out, N=n, k=k)
