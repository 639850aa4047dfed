"""The start of a `DictionaryNet`, which is computed from its training data on the CPU in double precision."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from greedy_ops._base.arguments import ArrayLike, Operands

_LEAST_SPREAD = 1e-5
"""A combination of measurements that varies less than this share of its terms only repeats others."""

_OFFSET = 3
"""A measurement sits on an offset if its mean is over this many times its standard deviation."""

_BLOCK_ENTRIES = 1 << 20


class Start(NamedTuple):
    """The tensors of the net that depend on the data, by their names in the net."""

    whitening: Tensor
    linear: Tensor
    correction_scale: Tensor
    atoms: Tensor


def finite_rows(name: str, value: ArrayLike) -> Tensor:
    """Returns training data as a floating tensor with one signal a row, which must all be finite."""
    operands = Operands()
    data = operands.add(name, value, 2).detach().to(operands.result_dtype)
    not_finite = (~data.isfinite().flatten(1).all(1)).nonzero()
    if len(not_finite):
        raise ValueError(f"{name} must be finite, but signal {int(not_finite[0])} holds NaN or infinity")
    return data


def start_from(y: Tensor, x: Tensor, n_atoms: int) -> Start:
    """Fits the whitening and the linear map to the pairs y (n, m) and x (n, N), and draws the atoms."""
    m, dtype = y.shape[1], torch.promote_types(x.dtype, torch.float64)
    size = max(_BLOCK_ENTRIES // (m + x.shape[1]), 2 * m)

    def blocks(data: Tensor) -> Iterator[Tensor]:
        return (block.cpu().to(dtype) for block in data.split(size))

    # y = Q factor sqrt(n), and cross = Q^H x / sqrt(n). A Gram matrix would square an offset's cancellation.
    factor, cross = (torch.zeros(m, data.shape[1], dtype=dtype, device="cpu") for data in (y, x))
    for inputs, targets in zip(blocks(y), blocks(x), strict=True):
        basis, factor = torch.linalg.qr(torch.cat([factor, inputs / len(y) ** 0.5]))
        cross = basis.mH @ torch.cat([cross, targets / len(y) ** 0.5])
    mean = torch.stack([block.sum(0) for block in blocks(y)]).sum(0) / len(y)
    spread = torch.stack([(block - mean).norm(dim=0) for block in blocks(y)]).norm(dim=0) / len(y) ** 0.5
    varies = (y != y[:1]).any(0).cpu()
    rounding = 8 * torch.finfo(torch.promote_types(y.dtype, torch.float32)).eps * varies * factor.norm(dim=0)
    inverse_root = _whitening(factor, rounding)
    linear = inverse_root @ ((factor @ inverse_root).mH @ cross)
    centring = _centring(mean, spread, varies)
    whitening = centring @ _whitening(factor @ centring, rounding.maximum(_LEAST_SPREAD * spread))

    lengths_by_block, total_error = [], 0.0
    for inputs, targets in zip(blocks(y), blocks(x), strict=True):
        lengths_by_block.append((inputs @ whitening).norm(dim=1))
        total_error += float((targets - inputs @ linear).norm(dim=1).sum())
    lengths = torch.cat(lengths_by_block)
    # For an input of mean length, a correction of unit norm is then as large as the linear map's mean error.
    correction_scale = lengths.new_tensor(total_error / (float(lengths.sum()) or 1.0))

    drawn = y[_draw(lengths, n_atoms).to(y.device)].cpu().to(dtype) @ whitening
    # With too few signals, the remaining atoms are random, in the directions that the whitening keeps.
    spare = torch.randn(n_atoms - len(drawn), m, dtype=dtype, device="cpu") * whitening.any(0)
    return Start(whitening, linear, correction_scale, normalize(torch.cat([drawn, spare])).mT)


def _centring(mean: Tensor, spread: Tensor, varies: Tensor) -> Tensor:
    """Returns the matrix that zeroes the constant measurements, and uses them to cancel the others' offsets.

    A constant gives the linear map an intercept, but would only blur the codes, as an offset does.
    """
    constant = mean * ~varies
    to_one = constant.conj() / (float(constant.norm()) ** 2 or 1.0)
    offsets = mean * (varies & (mean.abs() > _OFFSET * spread))
    return torch.diag(varies.to(mean.dtype)) - torch.outer(to_one, offsets)


def _whitening(factor: Tensor, noise: Tensor) -> Tensor:
    """Returns a matrix that takes rows of second moments `factor^H factor` to uncorrelated unit entries.

    Each measurement is first scaled to unit size, so that each may have a unit of its own. A column is zero
    for every combination that is no larger than the measurements' `noise` (m,).
    """
    norms = factor.norm(dim=0)
    scales = torch.where(norms > 0, norms.reciprocal(), 0.0)
    _, sizes, rows = torch.linalg.svd(factor * scales)
    floors = (rows * scales * noise).norm(dim=1).clamp_min(1e-13)
    return scales.unsqueeze(1) * rows.mH * torch.where(sizes > floors, sizes.reciprocal(), 0.0)


def _draw(lengths: Tensor, count: int) -> Tensor:
    """Draws up to `count` distinct indices, with probabilities in proportion to `lengths`."""
    keys = lengths / torch.empty_like(lengths).exponential_()  # `multinomial` takes only 2^24 candidates.
    return keys.topk(min(count, int(lengths.count_nonzero()))).indices
