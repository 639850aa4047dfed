"""Keeps a signal that holds NaN out of the gradients of whatever the batch shares.

A backward pass multiplies what it saved by the incoming gradient, and NaN times 0 is NaN. So such a signal
is replaced by zeros before the computation, and its result by NaN after it.
"""

import math

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops.backends.plain.linalg import is_known_finite


def valid_rows(*inputs: Tensor | None) -> Tensor | None:
    """Which signals (B,) are finite in all these inputs (B?, ...), or None if all are known to be."""
    valid = None
    for rows in inputs:
        if rows is not None and not is_known_finite(rows):
            finite = torch.linalg.vector_norm(rows.detach().flatten(1), math.inf, dim=-1) < math.inf
            valid = finite if valid is None else valid & finite
    return valid


def valid_scores(scores: Tensor, *shared: Tensor) -> Tensor | None:
    """`valid_rows` for scores (B, N), in which -inf is allowed, if any of `shared` needs a gradient."""
    if not modes.needs_grad(shared) or modes.is_known(lambda values: values.sum() < math.inf, scores):
        return None
    return scores.detach().amax(-1) < math.inf


def filled(rows: Tensor, valid: Tensor | None, value: float) -> Tensor:
    """`rows` (B?, ...) with `value` for each signal that is not `valid`. No gradient passes through those."""
    if valid is None:
        return rows
    cannot_be_saved = torch.compiler.is_exporting() and math.isnan(value)  # a constant NaN, by torch 2.8
    filler = rows.new_zeros(()) / 0 if cannot_be_saved else value
    return torch.where(valid.view(valid.shape[0], *[1] * (rows.ndim - 1)), rows, filler)
