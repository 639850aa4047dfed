"""From a solver's iterates to what it returns: residuals and statuses."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import REAL_OF
from greedy_ops._base.shapes import larger
from greedy_ops.backends.plain.linalg import norm, scatter
from greedy_ops.ops._invalid import filled, valid_rows
from greedy_ops.solvers._lengths import is_stack
from greedy_ops.solvers._problem import Problem, by_signal, products
from greedy_ops.solvers.result import Result, Status

_DIVERGED_GROWTH = 2.0
_FEW_SIGNALS = 16  # for a matrix: their dense product costs less than a transposed copy of it
_CHUNK_ENTRIES = 1 << 18  # so that a chunk's temporaries stay in the cache
_DEVICE_CHUNK_ENTRIES = 1 << 27


def report(
    problem: Problem,
    iterates: Tensor,
    *,
    cap: int,
    return_path: bool = False,
    full_output: bool = True,
    iterations: Tensor | None = None,
    sparse: tuple[Tensor, Tensor] | None = None,
    tol: Tensor | None = None,
) -> Tensor | Result:
    """What a solver returns, from its last iterates (B, kept, N).

    A hard solver also gives its support and its values; then `kept` may be 0. Without
    `iterations`, every signal ran `cap` of them.
    """
    if sparse and not (full_output or return_path):
        if iterates.shape[1] == 0:
            entries = problem.in_given_units(sparse[1], sparse[0])
            return problem.hand_over(scatter(sparse[0], entries, problem.n_atoms))
        rescales = problem.lengths is not None and not iterates.requires_grad
        if rescales and modes.at_hand(iterates) and iterates.numel() > _CHUNK_ENTRIES:
            # To rewrite only the support spares a pass over x. A GPU would pay more for the launches.
            entries = problem.in_given_units(sparse[1], sparse[0])
            return problem.hand_over(iterates.squeeze(1).scatter_(-1, sparse[0], entries))
    if not full_output:
        return problem.finish(iterates if return_path else iterates.squeeze(1))
    if iterations is None:
        iterations = torch.full_like(problem.y[:, 0], cap, dtype=torch.int64)
    with torch.no_grad(), modes.without_autocast(problem.y.device):
        if sparse:
            residual_norm = sparse_misfit(problem, sparse[0], as_returned(problem, sparse[1], sparse[0]))
        else:
            residual_norm = _misfit(problem, as_returned(problem, iterates[:, -1]))
        residual_norm = filled(residual_norm, problem.valid, torch.nan)
        status = _status(problem, residual_norm, iterations < cap, tol)
    support, values = sparse or (None, None)
    found = {"iterations": iterations, "residual_norm": residual_norm, "status": status}
    solution, path = None if sparse else iterates[:, -1], iterates if return_path else None
    return as_result(problem, **found, support=support, solution=solution, values=values, path=path)


def as_result(
    problem: Problem, *, iterations: Tensor, residual_norm: Tensor, status: Tensor, support: Any, **parts: Any
) -> Result:
    """Gives a solver's outputs (B, ...) the caller's batch shape and type. `parts` are those of x."""
    batch, real = problem.batch, REAL_OF[problem.operands.result_dtype]
    residual_norm = residual_norm if problem.units is None else residual_norm * problem.units[:, 0]
    for name, part in parts.items():
        parts[name] = None if part is None else problem.finish(part, support if "values" in name else None)
    if len(batch) != 1:
        iterations, residual_norm, status = (
            problem.operands.batched(each, batch) for each in (iterations, residual_norm, status)
        )
        support = None if support is None else problem.operands.batched(support, batch)
    return Result(
        n_atoms=problem.n_atoms,
        iterations=iterations,
        residual_norm=residual_norm if residual_norm.dtype == real else residual_norm.to(real),
        status=status,
        support=support,
        **parts,
    )


def in_chunks(problem: Problem, function: Callable[..., Tensor], width: int, *tensors: Tensor) -> Tensor:
    """A function of each signal, whose temporaries hold `width` entries for it, in bounded memory."""
    size = max((_CHUNK_ENTRIES if problem.y.is_cpu else _DEVICE_CHUNK_ENTRIES) // width, 1)
    if is_stack(problem.A) or not modes.readable(problem.y) or len(problem.y) <= size:
        return function(*tensors)
    parts = (function(*chunk) for chunk in zip(*[tensor.split(size) for tensor in tensors], strict=True))
    first = next(parts)
    whole = first.new_empty(len(tensors[0]), *first.shape[1:])
    for place, part in zip(whole.split(size), itertools.chain([first], parts), strict=True):
        place.copy_(part)
    return whole


def as_returned(problem: Problem, x: Tensor, support: Tensor | None = None) -> Tensor:
    """x in the problem's own units and type, with the rounding or overflow that `Problem.finish` brings."""
    given = problem.in_given_units(x, support)
    if problem.operands.result_dtype == x.dtype:
        return x if given is x else torch.where(given.isinf(), given, x)
    return torch.where(given == 0, 0.0, x * (given.to(problem.operands.result_dtype) / given))


def _misfit(problem: Problem, x: Tensor) -> Tensor:
    """|y - A x|, (B,)."""

    def misfit(y: Tensor, x: Tensor) -> Tensor:
        return norm(y - products(problem.A).apply(x)).squeeze(-1)

    return in_chunks(problem, misfit, problem.n_rows, problem.y, x)


def sparse_misfit(problem: Problem, support: Tensor, values: Tensor) -> Tensor:
    """|y - A x|, (B,), without the dense x of the whole batch."""
    A, n_atoms = problem.A, problem.n_atoms

    def by_product(y: Tensor, support: Tensor, values: Tensor) -> Tensor:
        return norm(y - products(A).apply(scatter(support, values, n_atoms))).squeeze(-1)

    if not isinstance(A, Tensor) or (modes.readable(A) and len(support) <= _FEW_SIGNALS * len(A)):
        return in_chunks(problem, by_product, n_atoms, problem.y, support, values)
    groups, m, _ = A.shape
    table = A.detach().mT.resolve_conj().contiguous().reshape(groups * n_atoms, m)
    signals = torch.arange(support.shape[0], device=A.device).unsqueeze(-1)
    first_atoms = signals * groups // larger(support.shape[0], 1) * n_atoms

    def misfit(y: Tensor, support: Tensor, values: Tensor, first_atoms: Tensor) -> Tensor:
        return norm(y - combine_rows(table, support + first_atoms, values)).squeeze(-1)

    return in_chunks(problem, misfit, m, problem.y, support, values.detach(), first_atoms)


def combine_rows(table: Tensor, atoms: Tensor, values: Tensor) -> Tensor:
    """For each signal, the sum of the rows `atoms` of the table times `values`."""
    if not table.is_complex():
        return torch.nn.functional.embedding_bag(atoms, table, per_sample_weights=values, mode="sum")
    pairs = torch.view_as_real(table).flatten(1)
    of_real, of_imag = (
        torch.view_as_complex(combine_rows(pairs, atoms, part.contiguous()).unflatten(1, (table.shape[1], 2)))
        for part in (values.real, values.imag)
    )
    return of_real + 1j * of_imag


def _status(problem: Problem, residual_norm: Tensor, early: Tensor, tol: Tensor | None) -> Tensor:
    start = norm(problem.y).squeeze(-1)
    if problem.x0 is not None:
        start = start.maximum(_misfit(problem, problem.x0))
    valid = start.isfinite() if problem.valid is None else problem.valid
    if problem.weights is not None:
        valid = valid & problem.weights.isfinite().all(-1).all(0)
    matrices = problem.A if problem.lengths is None else problem.lengths
    if isinstance(matrices, Tensor) and (sound := valid_rows(matrices)) is not None:
        valid = valid & by_signal(sound, valid.shape[0])
    status = torch.where(early, Status.EXHAUSTED.value, Status.COMPLETED.value)
    if tol is not None:
        # A kernel that stopped a signal at tol rounded its residual in another order than this norm.
        slack = early * start * (4 * torch.finfo(start.dtype).eps)
        status = torch.where(residual_norm <= tol + slack, Status.CONVERGED.value, status)
    status = torch.where(residual_norm <= _DIVERGED_GROWTH * start, status, Status.DIVERGED.value)
    return torch.where(valid, status, Status.INVALID.value)
