"""Compressed measurements of a picture's 8 x 8 blocks, which are nearly sparse in the cosine basis."""

import math

import torch
from torch import Tensor

from greedy_ops import problems

SIDE = 8
PIXELS = SIDE * SIDE


def blocks_of(picture: Tensor) -> Tensor:
    """The blocks (n, 64) of a picture (H, W), row by row. Its edges are repeated to fill the last ones."""
    height, width = picture.shape
    margins = (0, -width % SIDE, 0, -height % SIDE)
    (padded,) = torch.nn.functional.pad(picture[None], margins, mode="replicate")
    return padded.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).reshape(-1, PIXELS)


def training_blocks(picture: Tensor) -> Tensor:
    """Many overlapping blocks (n, 64) of a picture, mirrored and turned in each of the eight ways.

    Most of them take every third pixel, and so hold edges and fine detail more often than plain ones do.
    """
    plain = torch.nn.functional.unfold(picture[None], SIDE, stride=(3, 4))
    spread = torch.nn.functional.unfold(picture[None], SIDE, dilation=3, stride=(2, 3))
    blocks = torch.cat([plain, spread], 1).T.reshape(-1, SIDE, SIDE)
    turned = [blocks[way::8].rot90(way % 4, (1, 2)) for way in range(8)]
    return torch.cat([*turned[:4], *(part.mT for part in turned[4:])]).flatten(1)


def picture_of(blocks: Tensor, height: int, width: int) -> Tensor:
    """The inverse of `blocks_of`."""
    grid = blocks.reshape(math.ceil(height / SIDE), -1, SIDE, SIDE)
    return grid.transpose(1, 2).flatten(0, 1).flatten(1)[:height, :width]


def cosine_basis() -> Tensor:
    """The orthonormal two-dimensional DCT-II: each row is a block."""
    frequency, position = torch.arange(SIDE), torch.arange(SIDE) + 0.5
    waves = torch.nn.functional.normalize(torch.cos(torch.outer(frequency, position) * math.pi / SIDE))
    return torch.kron(waves, waves)


class BlockCamera:
    """Takes m Gaussian measurements of each block. `A` maps its coefficients in `basis` to them."""

    def __init__(self, m: int, seed: int) -> None:
        self._patterns, self.basis = problems.gaussian_matrix(m, PIXELS, seed=seed), cosine_basis()
        self.A = self._patterns @ self.basis.T

    def measure(self, blocks: Tensor) -> Tensor:
        return blocks @ self._patterns.T


def psnr(picture: Tensor, original: Tensor) -> float:
    """In decibels, for pictures in 0..1."""
    return float(-10 * (picture - original).square().mean().log10())
