"""The block sizes and warps of a program."""

from typing import Any, TypeAlias

Tile: TypeAlias = dict[str, Any]

MAX_BLOCK = 4096
"""The longest row that a program holds in registers. Longer ones are streamed."""

MAX_WARPS = 16
PER_WARP = 256
"""The entries of a tile that one warp usually holds."""


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def aligned(length: int) -> int:
    """Rounds up to a multiple of 16, since Triton compiles a second binary for other sizes and strides."""
    return 16 * ceil_div(length, 16)


def power_of_two(n: int) -> int:
    """The least power of two that holds n, and at least 4, so that tiny sizes share one binary."""
    return max(4, 1 << (n - 1).bit_length())


def warps_for(elements: int, per_warp: int = PER_WARP) -> int:
    return min(max(elements // per_warp, 1), MAX_WARPS)


def row_tile(length: int) -> Tile:
    """Returns a tile of ROWS rows and BLOCK entries, 8 per thread. LONG means that a row exceeds a block."""
    block = min(power_of_two(length), MAX_BLOCK)
    return {
        "ROWS": max(PER_WARP // block, 1),
        "BLOCK": block,
        "LONG": length > block,
        "num_warps": warps_for(block),
    }
