"""Offsets: the few directions that hold much of nearly every signal, as the mean of raw readings does.

Atoms that all hold an offset are nearly parallel, and `omp` chooses badly among them. So the learner can give
each offset an atom of its own, and keep the other atoms orthogonal to those.
"""

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base.arguments import warn_caller

LEAST_SHARE = 0.15
"""Directions that hold less than this share of a typical signal's energy are no offsets."""

_COMPARED = 128
"""The number of signals that the offsets are estimated from."""

_MOST_OFFSETS = 3

_GAP = 3
"""An offset has at least this many times the energy of any direction that is no offset."""

_CERTAIN = 1e-3
"""Offsets need no trial if nine signals in ten have less than this share of their energy beside them."""


def candidate_offsets(y: Tensor, tol: Tensor | None, most: int) -> list[Tensor]:
    """Returns the sets of up to `most` offsets that are worth a trial, each as orthonormal rows (r, m).

    The empty set is among them unless the signals are little else than their offsets.
    """
    rows, norms = _directions(_compared(y, tol))
    if len(rows) < 2:
        return [y[:0]]
    # Faint signals count for less, and no outlier counts for more than a typical signal.
    weighted = rows * norms.clamp_max(norms.median()).unsqueeze(1)
    _, sizes, axes = torch.linalg.svd(weighted, full_matrices=False)
    axes = axes * torch.where((weighted @ axes.mH).real.sum(0) < 0, -1, 1).unsqueeze(1)  # for positive codes
    candidates, rest = [axes[:0]], rows
    for count in range(1, min(most, _MOST_OFFSETS, len(axes) - 1) + 1):
        offsets = axes[:count]
        outside = rows - rows @ offsets.mH @ offsets
        shares = outside.abs().square().sum(1)
        if sizes[count - 1] ** 2 > _GAP * sizes[count] ** 2 and 1 - shares.median() > LEAST_SHARE:
            if shares.quantile(0.9) < _CERTAIN and rest is rows:
                candidates, rest = [], outside
            candidates.append(offsets)
    _warn_if_parallel(rows, rest, axes[:1], y.dtype)
    return [offsets.to(y) for offsets in candidates]


def _compared(y: Tensor, tol: Tensor | None) -> Tensor:
    """Returns some of the signals that exceed `tol`, on the CPU in double precision."""
    if tol is not None:
        y = y[torch.linalg.vector_norm(y, dim=1) > tol]
    chosen = np.random.default_rng(0).permutation(len(y))[:_COMPARED]
    return y[torch.from_numpy(chosen)].cpu().to(torch.promote_types(y.dtype, torch.float64))


def _warn_if_parallel(rows: Tensor, rest: Tensor, main_axis: Tensor, dtype: torch.dtype) -> None:
    """Warns if rounding will choose among the atoms, or has drowned all but the main direction of `rows`.

    `rest` is what the offsets' own atoms leave of the signals `rows`.
    """
    rest, eps = _directions(rest)[0], torch.finfo(dtype).eps
    cosines = (rest @ rest.mH).fill_diagonal_(0).abs()
    # The squared sine of the angle from a typical signal to its nearest neighbour.
    apart = float(1 - cosines.amax(1).median() ** 2) if len(rest) else 1.0
    detail = (rows - rows @ main_axis.mH @ main_axis).abs().square().sum(1).median()
    # The lower bounds spare signals that are multiples of one another, up to rounding.
    if 1e-13 < apart < 16 * eps or max(eps**2, 1e-26) < detail < (48 * eps) ** 2:
        warn_caller(
            f"the signals are so nearly parallel that {dtype} cannot tell their atoms apart, as happens on "
            "a large offset. Subtract the offset, or convert the signals to float64"
        )


def _directions(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the rows that are not 0 at unit norm, and their norms."""
    norms = torch.linalg.vector_norm(rows, dim=1)
    return rows[norms > 0] / norms[norms > 0, None], norms[norms > 0]
