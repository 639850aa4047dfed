"""The warning of a solver that can end far from any fit, for a caller who gets no status."""

from typing import TypeAlias

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import warn_caller
from greedy_ops.backends.plain.linalg import norm
from greedy_ops.solvers._problem import Problem, products
from greedy_ops.solvers._report import report, sparse_misfit
from greedy_ops.solvers.result import Result, Status

LONG_STEP = "Lower the step, or pass step=None"
COHERENT_ATOMS = "The atoms may be too coherent for this solver: try omp or soft_omp"

Sparse: TypeAlias = tuple[Tensor, Tensor]

_LEAST_SPARSE_BATCH = 256  # fewer signals do not repay the transposed copy of A that a sparse product takes


def warn_if_diverged(problem: Problem, iterates: Tensor, remedy: str, sparse: Sparse | None = None) -> None:
    """Warns if the last of the iterates (B, kept, N) has the status `DIVERGED`, unless to look costs a wait.

    `sparse` is that iterate's support and values.
    """
    if not modes.at_hand(iterates) or modes.transformed():
        return
    with torch.no_grad(), modes.without_autocast(iterates.device):
        if _no_worse_than_zero(problem, iterates.select(1, -1), sparse):
            return
        result = report(problem, iterates, cap=1, return_path=False, full_output=True)
    assert isinstance(result, Result)
    if (result.status == Status.DIVERGED).any():
        warn_caller(f"the solver diverged: some signals are fitted far worse than by x = 0. {remedy}")


def _no_worse_than_zero(problem: Problem, x: Tensor, sparse: Sparse | None) -> bool:
    """Every call pays for this test, so it uses few ops."""
    A, y = problem.A, problem.y
    size = norm(y)
    if sparse is not None and len(y) >= _LEAST_SPARSE_BATCH:
        return bool((sparse_misfit(problem, *sparse) <= size.squeeze(-1)).all())
    if isinstance(A, Tensor) and A.shape[0] == 1:
        residual = torch.addmm(y, x, A[0].mT, alpha=-1)
    else:
        residual = y - products(A).apply(x)
    return bool((norm(residual) <= size).all())
