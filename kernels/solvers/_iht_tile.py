"""The arguments and the tile that the one-launch kernels of IHT and Soft-IHT share."""

import functools
from typing import NamedTuple

from torch import Tensor

from greedy_ops._base.contract import Call
from greedy_ops.kernels._tiles import PER_WARP, Tile, power_of_two, row_tile, warps_for
from greedy_ops.kernels.math._head import with_pairs
from greedy_ops.kernels.math._products import product_tile, terms_that_fit, tile_entries
from greedy_ops.kernels.math._schedule import Schedule, schedule_of

_FOR_FOUR_WARPS = 1 << 17
"""Four warps read an A of up to this many bytes, padding included. A larger one gets eight."""


class Problem(NamedTuple):
    A: Tensor
    y: Tensor
    x0: Tensor | None
    weights: Schedule | None
    step: Schedule | None  # None for the line search
    m: int
    N: int


def problem_of(call: Call) -> Problem:
    _, m, n_atoms = call.A.shape
    return Problem(call.A, call.y, call.x0, schedule_of(call.weights), schedule_of(call.step), m, n_atoms)


@functools.cache
def whole_tile(m: int, N: int, k: int, itemsize: int, *, reads_gram: bool) -> Tile:
    """Returns the tile: BLOCK, HEIGHT and HEAD are N, m and k, padded. `with_pairs` adds CHUNK.

    A sum takes ROW_TERMS rows of A or of the Gram matrix at a time, or ATOM_TERMS of the k atoms.
    """
    block, height, head, longest = power_of_two(N), power_of_two(m), power_of_two(k), row_tile(max(m, N))
    rows, warps = longest["ROWS"], warps_for(longest["BLOCK"] * itemsize // 4, PER_WARP * (1 + reads_gram))
    if not reads_gram:  # reading all of A takes more warps than holding a vector
        # Signals share a program only if A is tiny, and 8 warps then load all of it at once.
        warps = max(warps, 4 if rows == 1 and block * height * itemsize <= _FOR_FOUR_WARPS else 8)
    entries = tile_entries(rows, warps, itemsize)
    tile = product_tile(m, N, rows, warps, itemsize) | {
        "ROWS": rows,
        "BLOCK": block,
        "HEIGHT": height,
        "HEAD": head,
        "ROW_TERMS": terms_that_fit(k if reads_gram else m, block, entries),
        "ATOM_TERMS": terms_that_fit(k, height, entries),
        "num_warps": warps,
    }
    return with_pairs(tile)
