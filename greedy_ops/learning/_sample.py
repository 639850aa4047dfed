"""What a first sample of the signals decides: their unit, and the atoms to start from."""

import math

import numpy as np
import torch
from torch import Tensor

from greedy_ops.learning._signals import Batch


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
    norms = torch.linalg.vector_norm(y, dim=1)
    chances = norms if tol is None else torch.where(norms > tol, norms, 1e-6 * norms)
    waits = torch.from_numpy(random.exponential(size=len(y))).to(norms) / chances
    return y[waits.argsort(stable=True)[:count]]
