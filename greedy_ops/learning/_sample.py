"""What a first sample of the signals decides: their unit, their offsets, and the atoms to start from."""

import math

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base.arguments import warn_caller
from greedy_ops.backends.plain.linalg import norm
from greedy_ops.learning._signals import Batch

LEAST_SHARE = 0.15
"""Directions that hold less than this share of a typical signal's energy are no offsets."""

_COMPARED = 128
"""The number of signals that the offsets are estimated from."""

_GAP = 3
"""An offset has at least this many times the energy of any direction that is no offset."""

_CERTAIN = 1e-3
"""Offsets need no trial if nine signals in ten have less than this share of their energy beside them."""


def rescaling(y: Tensor) -> float:
    """Returns a power of two that brings `y` near 1, or 1 if its squares are safe as they are."""
    exponent = math.frexp(float(y.abs().max()))[1]
    limit = -math.frexp(torch.finfo(y.dtype).tiny)[1]
    return 1.0 if abs(exponent) < 16 else 2.0 ** -max(min(exponent, limit), -limit)


def without_gaps(sample: Batch) -> Tensor:
    """Returns the signals with the mean of its column in each entry that was not observed."""
    if sample.observed is None:
        return sample.y
    return torch.where(sample.observed, sample.y, sample.y.sum(0) / sample.observed.sum(0).clamp_min(1))


def drawn_signals(y: Tensor, tol: Tensor | None, count: int, random: "np.random.Generator") -> Tensor:
    """Draws up to `count` signals in proportion to their norms. Those within `tol` come last."""
    norms = norm(y)[:, 0]
    chances = norms if tol is None else torch.where(norms > tol, norms, 1e-6 * norms)
    waits = torch.from_numpy(random.exponential(size=len(y))).to(norms) / chances
    return y[waits.argsort(stable=True)[:count]]


def candidate_offsets(y: Tensor, tol: Tensor | None, most: int) -> list[Tensor]:
    """Returns the sets of up to `most` offsets that are worth a trial, each as orthonormal rows (r, m).

    An offset is a direction that holds much of most signals, as the mean of raw readings does. Atoms that all
    hold it are nearly parallel. The empty set is left out if the signals are little else than their offsets.
    This warns if rounding will choose among the atoms all the same, or an offset has drowned the rest.
    """
    if tol is not None:
        y = y[norm(y)[:, 0] > tol]
    rows = y[torch.from_numpy(np.random.default_rng(0).permutation(len(y))[:_COMPARED])]
    rows, norms = _directions(rows.cpu().to(torch.promote_types(y.dtype, torch.float64)))
    if len(rows) < 2:
        return [y[:0]]
    # Faint signals count for less, and no outlier counts for more than a typical signal.
    weighted = rows * norms.clamp_max(norms.median()).unsqueeze(1)
    sizes, axes = _leading_axes(weighted, most + 1)
    axes = axes * torch.where((weighted @ axes.mH).real.sum(0) < 0, -1, 1).unsqueeze(1)  # for positive codes
    candidates, rest = [axes[:0]], rows
    for count in range(1, min(most, len(axes) - 1) + 1):
        outside = rows - rows @ axes[:count].mH @ axes[:count]
        shares = norm(outside)[:, 0].square()
        if sizes[count - 1] ** 2 > _GAP * sizes[count] ** 2 and 1 - shares.median() > LEAST_SHARE:
            if shares.quantile(0.9) < _CERTAIN and rest is rows:
                candidates, rest = [], outside
            candidates.append(axes[:count])
    rest, eps = _directions(rest)[0], torch.finfo(y.dtype).eps
    cosines = (rest @ rest.mH).fill_diagonal_(0).abs()
    # The squared sine of the angle from a typical signal to its nearest neighbour.
    apart = float(1 - cosines.amax(1).median() ** 2) if len(rest) else 1.0
    detail = norm(rows - rows @ axes[:1].mH @ axes[:1])[:, 0].median() ** 2
    # The lower bounds spare signals that are multiples of one another, up to rounding.
    if 1e-13 < apart < 16 * eps or max(eps**2, 1e-26) < detail < (48 * eps) ** 2:
        warn_caller(
            f"the signals are so nearly parallel that {y.dtype} cannot tell their atoms apart, as happens on "
            "a large offset. Subtract the offset, or convert the signals to float64"
        )
    return [offsets.to(y) for offsets in candidates]


def _leading_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Returns the largest singular values, and their right vectors as rows. An SVD of long rows is slow."""
    if rows.shape[1] > len(rows):
        mixtures = torch.linalg.eigh(rows @ rows.mH).eigenvectors[:, -count:].flip(1)
        Q, R = torch.linalg.qr(rows.mH @ mixtures)
        if (sizes := R.diagonal().abs())[-1] > 1e-6 * sizes[0]:  # The squares of smaller ones are lost.
            return sizes, Q.mH
    return torch.linalg.svd(rows, full_matrices=False)[1:]


def _directions(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the rows that are not 0 at unit norm, and their norms."""
    norms = norm(rows)[:, 0]
    return (rows if norms.all() else rows[norms > 0]) / norms[norms > 0, None], norms[norms > 0]
