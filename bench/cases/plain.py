"""The peers in plain PyTorch: the paper's formulas, batched, with only the top k rows of softsort.

They share no code with greedy_ops. Signals are rows, and `A` is one matrix.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Top = Callable[[Tensor, int], Tensor]


def top(scores: Tensor, k: int) -> Tensor:
    return scores.argmax(-1, keepdim=True) if k == 1 else scores.topk(k, sorted=False).indices


def softsort(scores: Tensor, k: int, tau: float) -> Tensor:
    if k == 1:
        return torch.softmax(scores / tau, -1).unsqueeze(-2)
    head = scores.topk(k).values
    return torch.softmax((head.unsqueeze(-1) - scores.unsqueeze(-2)).abs() / -tau, -1)


def soft_topk_mask(scores: Tensor, k: int, tau: float) -> Tensor:
    return softsort(scores, k, tau).sum(-2)


def lstsq(columns: Tensor, y: Tensor) -> Tensor:
    """The coefficients of y (B, m) on columns (B, n, m), by QR: the fastest driver, and a GPU's only one."""
    return torch.linalg.lstsq(columns.mT, y.unsqueeze(-1), driver="gels").solution.squeeze(-1)


def lstsq_on(A: Tensor, y: Tensor, support: Tensor) -> Tensor:
    return y.new_zeros(len(y), A.shape[1]).scatter(-1, support, lstsq(A.T.contiguous()[support], y))


def masked_lstsq(A: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """For rows of `mask` that all select the same number of columns."""
    return lstsq_on(A, y, mask.nonzero()[:, 1].reshape(len(y), -1))


def _solve(matrices: Tensor, sides: Tensor) -> Tensor:
    """On several threads, MKL's batched LU fails for large matrices once the thread count has been set."""
    if matrices.is_cpu and matrices.shape[-1] > 128:
        return torch.stack(list(map(torch.linalg.solve, matrices, sides)))
    return torch.linalg.solve(matrices, sides)


def ridge_lstsq(A: Tensor, y: Tensor, mask: Tensor, ridge: float) -> Tensor:
    """A real mask, by the smaller of the two normal equations."""
    width = int((mask != 0).sum(-1).max())
    support = mask.topk(width, sorted=False).indices
    scale = mask.gather(-1, support)
    C = (A.T.contiguous()[support] * scale.unsqueeze(-1)).mT
    damping = ridge * torch.eye(min(C.shape[1:]), dtype=A.dtype, device=A.device)
    if width <= len(A):
        z = _solve(C.mH @ C + damping, C.mH @ y.unsqueeze(-1))
    else:
        z = C.mH @ _solve(C @ C.mH + damping, y.unsqueeze(-1))
    return y.new_zeros(mask.shape).scatter(-1, support, scale * z.squeeze(-1))


def projected_lstsq(A: Tensor, y: Tensor, rows: Tensor) -> Tensor:
    return (lstsq(rows @ A.T, y).unsqueeze(1) @ rows).squeeze(1)


def omp(A: Tensor, y: Tensor, k: int, top: Top = top) -> Tensor:
    lengths = A.norm(dim=0)
    atoms, residual, adjoint = A.T.contiguous(), y, A.conj() / lengths
    support = torch.zeros(len(y), 0, dtype=torch.int64, device=y.device)
    for _ in range(k):
        support = torch.cat([support, top((residual @ adjoint).abs(), 1)], -1)
        columns = atoms[support]
        values = lstsq(columns, y)
        residual = y - (values.unsqueeze(1) @ columns).squeeze(1)
    return y.new_zeros(len(y), A.shape[1]).scatter(-1, support, values)


def mp(A: Tensor, y: Tensor, k: int) -> Tensor:
    residual, x = y, y.new_zeros(len(y), A.shape[1])
    for _ in range(k):
        atom = (residual @ A.conj()).abs().argmax(-1)
        column = A.T[atom]
        value = (column.conj() * residual).sum(-1, keepdim=True)
        residual, x = residual - value * column, x.scatter_add(-1, atom.unsqueeze(-1), value)
    return x


def on_unit_columns(solve: Callable[..., Tensor], A: Tensor, *others: Any, **options: Any) -> Tensor:
    """Solves with the columns of A scaled to unit length, as our solvers do unless a step is fixed."""
    lengths = A.norm(dim=0)
    return solve(A / lengths, *others, **options) / lengths


def threshold(u: Tensor, k: int, top: Top = top) -> Tensor:
    support = top(u.abs(), k)
    return torch.zeros_like(u).scatter_(-1, support, u.gather(-1, support))


def topk_mask(u: Tensor, k: int, top: Top = top) -> Tensor:
    return torch.zeros_like(u.real).scatter_(-1, top(u.abs(), k), 1.0)


def iht_step(A: Tensor, y: Tensor, x: Tensor, k: int, step: float, top: Top = top) -> Tensor:
    return threshold(torch.addmm(x, torch.addmm(y, x, A.T, alpha=-1), A.conj(), alpha=step), k, top)


def iht(
    A: Tensor, y: Tensor, k: int, step: float, n_iter: int, top: Top = top, iterate: Callable = iht_step
) -> Tensor:
    x = y.new_zeros(len(y), A.shape[1])
    for _ in range(n_iter):
        x = iterate(A, y, x, k, step, top)
    return x


def _energy(rows: Tensor) -> Tensor:
    return torch.linalg.vecdot(rows, rows).real.unsqueeze(-1)


def normalized_iht(A: Tensor, y: Tensor, n_iter: int, mask_of: Callable[[Tensor], Tensor]) -> Tensor:
    """With the safeguard of `greedy_ops.iht`: a step that overshoots is dropped, and the next one halved."""
    x, residual, damping = y.new_zeros(len(y), A.shape[1]), y, torch.ones_like(_energy(y))
    mask = mask_of(y @ A.conj())
    for iteration in range(n_iter):
        gradient = residual @ A.conj()
        direction = mask * gradient
        step = damping * _energy(direction) / _energy(direction @ A.T).clamp(min=1e-30)
        u = x + step * gradient
        new_mask = mask_of(u)
        new_x = new_mask * u
        new_residual = y - new_x @ A.T
        raised = (_energy(new_residual) > _energy(residual)) & (iteration > 0)
        dropped = raised & (step * _energy(new_residual - residual) > _energy(new_x - x))
        x, residual = torch.where(dropped, x, new_x), torch.where(dropped, residual, new_residual)
        mask, damping = torch.where(dropped, mask, new_mask), torch.where(dropped, damping / 2, 1.0)
    return x


def soft_omp(A: Tensor, y: Tensor, k: int, tau: float, weights: Tensor) -> Tensor:
    residual, rows, mixtures = y, [], []
    for _ in range(k):
        rows.append(torch.softmax((weights * (residual @ A.conj())).abs() / tau, -1).to(A.dtype))
        mixtures.append(rows[-1] @ A.T)
        columns = torch.stack(mixtures, 1)
        values = lstsq(columns, y).unsqueeze(1)
        residual = y - (values @ columns).squeeze(1)
    return (values @ torch.stack(rows, 1)).squeeze(1)


def soft_iht(
    A: Tensor,
    y: Tensor,
    k: int,
    tau: float,
    weights: Tensor,
    step: float | None,
    n_iter: int,
    mask: Callable = soft_topk_mask,
) -> Tensor:
    if step is None:
        return normalized_iht(A, y, n_iter, lambda u: mask((weights * u).abs(), k, tau))
    x = y.new_zeros(len(y), A.shape[1])
    for _ in range(n_iter):
        u = x + step * ((y - x @ A.T) @ A.conj())
        x = mask((weights * u).abs(), k, tau) * u
    return x


def htp(A: Tensor, y: Tensor, k: int, n_iter: int, top: Top = top) -> Tensor:
    x = y.new_zeros(len(y), A.shape[1])
    for _ in range(n_iter):
        x = lstsq_on(A, y, top((x + (y - x @ A.T) @ A.conj()).abs(), k))
    return x


def _widened_fit(A: Tensor, y: Tensor, x: Tensor, count: int, top: Top) -> Tensor:
    """Least squares on the support of x and the best `count` atoms, which may overlap it."""
    merged = (x != 0).scatter(-1, top(((y - x @ A.T) @ A.conj()).abs(), count), True)
    taken, support = merged.to(torch.uint8).topk(int(merged.sum(-1).max()))
    columns = A.T.contiguous()[support] * taken.unsqueeze(-1)
    gram = columns.conj() @ columns.mT + torch.diag_embed(1 - taken)
    values = torch.linalg.solve(gram, (columns.conj() @ y.unsqueeze(-1)).squeeze(-1))
    return torch.zeros_like(x).scatter_(-1, support, values)


def cosamp(A: Tensor, y: Tensor, k: int, n_iter: int, top: Top = top) -> Tensor:
    x = y.new_zeros(len(y), A.shape[1])
    for _ in range(n_iter):
        x = threshold(_widened_fit(A, y, x, 2 * k, top), k, top)
    return x


def subspace_pursuit(A: Tensor, y: Tensor, k: int, n_iter: int, top: Top = top) -> Tensor:
    x = y.new_zeros(len(y), A.shape[1])
    for _ in range(n_iter):
        x = lstsq_on(A, y, top(_widened_fit(A, y, x, k, top).abs(), k))
    return x


def _soft_pursuit(
    A: Tensor,
    y: Tensor,
    k: int,
    tau: float,
    weights: Tensor,
    n_iter: int,
    ridge: float,
    added: int,
    refit: bool,
) -> Tensor:
    def select(quantity: Tensor, count: int) -> Tensor:
        return soft_topk_mask((weights * quantity).abs(), count, tau)

    def fit(mask: Tensor, guess: Tensor) -> Tensor:
        mask = torch.where(mask > 1e-10, mask, 0.0)  # the rest would only make subnormal numbers
        return guess + ridge_lstsq(A, y - guess @ A.T, mask, ridge)

    x = y.new_zeros(len(y), A.shape[1])
    mask = x.real
    for _ in range(n_iter):
        gradient = (y - x @ A.T) @ A.conj()
        u = fit(mask + select(gradient, added * k), x) if added else x + gradient
        mask = select(u, k)
        x = fit(mask, mask * u) if refit else mask * u
    return x


soft_htp = functools.partial(_soft_pursuit, added=0, refit=True)
soft_cosamp = functools.partial(_soft_pursuit, added=2, refit=False)
soft_subspace_pursuit = functools.partial(_soft_pursuit, added=1, refit=True)
