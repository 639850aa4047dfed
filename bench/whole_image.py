"""Compares `iht` with an l1 method on a whole photograph, for the figures in docs/solvers.md.

python -m bench.whole_image
"""

import math

import skimage.data
import torch
from torch import Tensor

from greedy_ops import iht
from greedy_ops.operators import Operator, dot_test

SIDE, LEVELS, ITERATIONS = 256, 5, 300


def split(rows: Tensor) -> Tensor:
    """The sums of neighbours, then their differences: an orthogonal map."""
    even, odd = rows[..., ::2], rows[..., 1::2]
    return torch.cat([even + odd, even - odd], -1) / math.sqrt(2)


def merge(rows: Tensor) -> Tensor:
    sums, differences = rows.chunk(2, -1)
    return torch.stack([sums + differences, sums - differences], -1).flatten(-2) / math.sqrt(2)


def haar(images: Tensor, *, inverse: bool = False) -> Tensor:
    result, sides = images.clone(), [SIDE >> level for level in range(LEVELS)]
    step = merge if inverse else split
    for side in reversed(sides) if inverse else sides:
        result[..., :side, :side] = step(step(result[..., :side, :side]).mT).mT
    return result


def sampling() -> Operator:
    """From Haar coefficients to a quarter of the Fourier samples, drawn more densely at low frequencies."""
    squares = (torch.fft.fftfreq(SIDE) * SIDE).square()
    chances = 1 / (1 + squares + squares.unsqueeze(1))
    kept = torch.multinomial(chances.flatten(), SIDE**2 // 4, generator=torch.Generator().manual_seed(0))

    def forward(x: Tensor) -> Tensor:
        images = haar(x.view(-1, SIDE, SIDE), inverse=True)
        return torch.fft.fft2(images, norm="ortho").flatten(1)[:, kept]

    def adjoint(y: Tensor) -> Tensor:
        spectra = y.new_zeros(len(y), SIDE**2).index_copy(1, kept, y).view(-1, SIDE, SIDE)
        return haar(torch.fft.ifft2(spectra, norm="ortho")).flatten(1)

    return Operator((len(kept), SIDE**2), forward, adjoint, dtype=torch.complex64)


def fista(A: Operator, y: Tensor, penalty: float) -> Tensor:
    """With a step of 1, since the rows of A are orthonormal."""
    x = ahead = A.rmatvec(y)
    momentum = 1.0
    for _ in range(ITERATIONS):
        moved = ahead + A.rmatvec(y - A.matvec(ahead))
        previous, x = x, moved.sgn() * (moved.abs() - penalty).relu()
        last_momentum, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = x + (last_momentum - 1) / momentum * (x - previous)
    return x


def main() -> None:
    photograph = torch.nn.functional.avg_pool2d(torch.tensor(skimage.data.camera())[None] / 255, 2)
    A = sampling()
    dot_test(A)
    y = A.matvec(haar(photograph).flatten(1).to(torch.complex64))

    def decibels(x: Tensor) -> float:
        error = haar(x.real.reshape(1, SIDE, SIDE), inverse=True) - photograph
        return -10 * math.log10(error.square().mean())

    for k in (4000, 6000, 8000, 10000):
        print(f"iht, k = {k}: {decibels(iht(A, y, k, n_iter=ITERATIONS)):.1f} dB")
    for penalty in (1e-2, 3e-3, 1e-3, 3e-4):
        print(f"FISTA, penalty {penalty}: {decibels(fista(A, y, penalty)):.1f} dB")


if __name__ == "__main__":
    main()
