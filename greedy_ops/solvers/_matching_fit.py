"""What `omp` and `somp` do around their primitives: weights before, gradients and the `Result` after."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import threshold

from greedy_ops._base import modes
from greedy_ops._base.contract import Outputs
from greedy_ops.ops._support_fit import SUPPORT_FIT
from greedy_ops.solvers._lengths import SHORTEST, lengths_of
from greedy_ops.solvers._matching import squared_column_norms
from greedy_ops.solvers._problem import Problem, by_signal, products
from greedy_ops.solvers._report import as_result
from greedy_ops.solvers.result import Result


def selection_weights(problem: Problem, normalize: bool, *, by_residual: bool = False) -> Tensor | None:
    """The problem's weights, under `normalize` over the lengths of its columns. The fit needs no change.

    Only a matrix of extreme lengths is replaced by one with unit columns. The residual rule ignores lengths.
    """
    A, y, weights, lengths = problem.A, problem.y, problem.weights, None
    if not normalize:
        return weights
    if isinstance(A, Tensor) and (modes.at_hand(A) or not (by_residual or problem.observed is not None)):
        lengths, extreme = lengths_of(A.detach(), blank=math.inf)
        if extreme and lengths is not None:
            problem.divide_columns(lengths, copy=True)
            lengths = None
    if by_residual:
        return weights
    if problem.observed is not None or not isinstance(A, Tensor):
        with torch.no_grad(), modes.without_autocast(y.device):
            lengths = squared_column_norms(products(problem.A), y, problem.observed).sqrt().unsqueeze(0)
        lengths = threshold(lengths, SHORTEST[lengths.dtype], math.inf)
    elif lengths is None:
        return weights
    elif lengths.shape[0] != 1:
        lengths = by_signal(lengths.squeeze(1), y.shape[0]).unsqueeze(0)
    return lengths.reciprocal() if weights is None else weights / lengths


def refit(problem: Problem, found: Outputs, *, kept: int = 1, positive: bool = False) -> Tensor:
    """Differentiable least squares on the last `kept` prefixes of the support that a primitive found.

    Returns (B, kept, k), or (B, L, k) for groups of signals, which keep only their last fit.
    """
    A, y, support, values = problem.A, problem.y, found.support, found.values
    # A report pads the support with atoms that were not taken, and otherwise the padding is -1.
    lengths = support.shape[-1] if found.iterations is None else found.iterations
    lengths = torch.where(values.flatten(1)[:, 0].isnan(), -1, (values > 0).sum(-1) if positive else lengths)
    if not isinstance(A, Tensor):  # each signal gets a matrix of its own atoms
        with modes.without_autocast(y.device):
            A = A.columns(support).mT
        support = torch.where(support < 0, support, torch.arange(support.shape[-1], device=support.device))
    if y.ndim == 3:
        support, lengths = (each.repeat_interleave(y.shape[1], 0) for each in (support, lengths))
        return SUPPORT_FIT(A=A, y=y.flatten(0, 1), support=support, lengths=lengths).view(values.shape)
    fits = SUPPORT_FIT(A=A, y=y, support=support, lengths=lengths, observed=problem.observed, kept=kept)
    # Rounding may take a tiny coefficient across 0.
    return fits - fits.detach().clamp(max=0) if positive else fits


def result_of(problem: Problem, found: Outputs, values: Tensor, **path: Any) -> Result:
    """The `Result` of a primitive that reported. `path` is its `path` or its `path_values`."""
    report = {"iterations": found.iterations, "residual_norm": found.residual_norm, "status": found.status}
    return as_result(problem, **report, support=found.support, values=values, **path)
