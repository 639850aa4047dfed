"""The strongest peers that we can write in PyTorch: our own algebra, without our kernels.

They share no code with greedy_ops, and leave out its guards against singular and invalid input. Signals are
rows, and `A` is one matrix.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_LEAST_EXPONENT = -40.0  # torch's exp is several times slower where it underflows


def _chunk_bytes(like: Tensor) -> int:
    """What a chunk of signals may take. A CPU wants it in its cache, and a GPU wants few launches."""
    return 1 << 23 if like.is_cpu else 1 << 34


def _decay(difference: Tensor, tau: float) -> Tensor:
    return (difference / tau).clamp(min=_LEAST_EXPONENT).exp()


def soft_topk_mask(scores: Tensor, k: int, tau: float) -> Tensor:
    """Below the k-th score, every row of softsort is one exponential times a number: docs/maths.md."""
    head, places = scores.topk(k)
    last = head[:, -1:]
    tail = _decay((scores - last).scatter(-1, places, -torch.inf), tau)
    pairs, reach = _decay(-(head.unsqueeze(-1) - head.unsqueeze(-2)).abs(), tau), _decay(last - head, tau)
    inverse = 1 / (pairs.sum(-1) + reach * tail.sum(-1, keepdim=True))
    of_tail = tail * (reach * inverse).sum(-1, keepdim=True)
    return of_tail.scatter(-1, places, (pairs * inverse.unsqueeze(-1)).sum(-2))


def _towards_threshold(scores: Tensor, b: Tensor, k: Tensor, tau: float) -> Tensor:
    """How far b is from the root, in units of tau, if no score changes sides: docs/masks.md."""
    gap = scores - b
    side = torch.ones_like(b).copysign(gap)
    e = _decay(-gap.abs(), tau)
    total, tilt = e.sum(-1, keepdim=True), (e * side).sum(-1, keepdim=True)
    d = (side.sum(-1, keepdim=True) + scores.shape[-1]) / 2 - k
    above, below = (total + tilt) / 2, (total - tilt) / 2
    root = d.abs() + (d * d + above * below).sqrt()
    return torch.where(d > 0, root / above, below / root).log()


def _bounded_mask(scores: Tensor, b: Tensor, tau: float) -> Tensor:
    gap = scores - b
    return (0.5 - 0.5 * _decay(-gap.abs(), tau)).copysign(gap) + 0.5


def _bounded_gradient(scores: Tensor, b: Tensor, grad: Tensor, tau: float) -> Tensor:
    e = _decay(-(scores - b).abs(), tau)
    mean = (e * grad).sum(-1, keepdim=True) / e.sum(-1, keepdim=True)
    return e * (grad - mean) * (0.5 / tau)


EAGER: Sequence[Callable[..., Tensor]] = (_towards_threshold, _bounded_mask, _bounded_gradient)


class BoundedMask(torch.autograd.Function):
    """Searches from the k-th score of each row. `parts` is EAGER, or those functions compiled."""

    @staticmethod
    def forward(ctx: Any, scores: Tensor, k: Tensor, tau: float, parts: Sequence[Callable]) -> Tensor:
        towards_threshold, mask, ctx.gradient = parts
        scores, rows = scores.detach(), max(_chunk_bytes(scores) // (8 * scores[0].nbytes), 1)
        # The error after a step is about the cube of the step.
        small_step = torch.finfo(scores.dtype).eps ** (1 / 3)
        result, ctx.chunks, ctx.rows, ctx.tau = torch.empty_like(scores), [], rows, tau
        for s, sums, out in zip(scores.split(rows), k[:, None].split(rows), result.split(rows), strict=True):
            b = s.topk(int(sums.mean()), sorted=False).values.amin(-1, keepdim=True)
            while (step := towards_threshold(s, b, sums, tau)).abs().max() > small_step:
                b = b + tau * step
            b = b + tau * step
            out.copy_(mask(s, b, tau))
            ctx.chunks.append((s, b))
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        result = torch.empty_like(grad)
        for (s, b), g, out in zip(ctx.chunks, grad.split(ctx.rows), result.split(ctx.rows), strict=True):
            out.copy_(ctx.gradient(s, b, g, ctx.tau))
        return result, None, None, None


def best_atom(correlation: Tensor) -> Tensor:
    return correlation.abs().max(-1, keepdim=True).indices


def lower_correlations(correlation: Tensor, row: Tensor, atom: Tensor, out: Tensor) -> tuple[Tensor, Tensor]:
    """Normalises `row` into `out`, and removes it from the correlations. Returns z and the next atom."""
    scale = row.gather(-1, atom).rsqrt()
    fit = correlation.gather(-1, atom) * scale
    row = out.copy_(row * scale) if torch.compiler.is_compiling() else torch.mul(row, scale, out=out)
    return fit, best_atom(correlation.addcmul_(fit, row, value=-1))


def omp(A: Tensor, y: Tensor, k: int, lower: Callable = lower_correlations) -> Tensor:
    """Batch-OMP for real data: Cholesky on the Gram matrix, keeping the rows Q^T A."""
    lengths = A.norm(dim=0)
    A = A / lengths
    gram, x = A.T @ A, y.new_zeros(len(y), A.shape[1])
    size = max(_chunk_bytes(y) // (k * A.shape[1] * A.itemsize), 64)
    for signals, solution in zip(y.split(size), x.split(size), strict=True):
        correlation, count = signals @ A, len(signals)
        rows, fit = y.new_empty(count, k, A.shape[1]), y.new_empty(count, k, 1)
        support, atom = torch.empty(count, k, dtype=torch.int64, device=y.device), best_atom(correlation)
        for step in range(k):
            row, support[:, step] = gram.index_select(0, atom[:, 0]), atom[:, 0]
            if step:
                overlap = rows[:, :step].gather(-1, atom.unsqueeze(1).expand(-1, step, 1))
                row.unsqueeze(1).baddbmm_(overlap.mT, rows[:, :step], alpha=-1)
            fit[:, step], atom = lower(correlation, row, atom, rows[:, step])
        triangle = rows.gather(-1, support.unsqueeze(1).expand(-1, k, -1))
        values = torch.linalg.solve_triangular(triangle, fit, upper=True).squeeze(-1)
        solution.scatter_(-1, support, values / lengths[support])
    return x


class Codes(NamedTuple):
    """A sparse solution (B, k). A signal that stopped early is padded with the value 0."""

    support: Tensor
    values: Tensor

    def dense(self, n_atoms: int) -> Tensor:
        return self.values.new_zeros(len(self.values), n_atoms).scatter_add_(-1, self.support, self.values)


def project_out(rest: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For an atom's part outside the span: its direction, its length, the fit on it, and the residual."""
    length = rest.norm(dim=-1, keepdim=True)
    direction = rest / length
    fit = (direction * residual).sum(-1, keepdim=True)
    return direction, length, fit, torch.addcmul(residual, fit, direction, value=-1)


def omp_on_residual(
    A: Tensor,
    y: Tensor,
    k: int,
    tol: float | None = None,
    choose: Callable = best_atom,
    project: Callable = project_out,
) -> Codes:
    """OMP for real data by a product with A a step, and Gram-Schmidt. It drops signals that meet `tol`."""
    lengths = A.norm(dim=0)
    A = A / lengths
    atoms, residual, signals = A.T.contiguous(), y, torch.arange(len(y), device=y.device)
    codes = Codes(signals.new_zeros(len(y), k), y.new_zeros(len(y), k))
    if tol is not None:
        signals = (y.norm(dim=-1) > tol).nonzero()[:, 0]
        residual = y[signals]
    count = len(signals)
    basis, triangle = y.new_empty(count, k, y.shape[1]), y.new_zeros(count, k, k + 1)  # R, then Q^T y
    support, places = signals.new_zeros(count, k), torch.arange(count, device=y.device)
    for step in range(k):
        going = slice(None) if tol is None else places
        atom = choose(residual @ A)[:, 0]
        rest, support[going, step] = atoms.index_select(0, atom), atom
        if step:
            earlier = basis[going, :step]
            overlaps = earlier @ rest.unsqueeze(-1)
            rest.unsqueeze(1).baddbmm_(overlaps.mT, earlier, alpha=-1)
            triangle[going, :step, step] = overlaps[..., 0]
        basis[going, step], length, fit, residual = project(rest, residual)
        triangle[going, step, step], triangle[going, step, k] = length[:, 0], fit[:, 0]
        if tol is not None:
            unfitted = (residual.norm(dim=-1) > tol).nonzero()[:, 0]
            places, residual = places[unfitted], residual[unfitted]
            if not len(places):
                break
    size = step + 1
    R = triangle[:, :size, :size]
    R.diagonal(dim1=1, dim2=2).masked_fill_(R.diagonal(dim1=1, dim2=2) == 0, 1)
    codes.support[signals] = support
    values = torch.linalg.solve_triangular(R, triangle[:, :size, k:], upper=True)[..., 0]
    codes.values[signals, :size] = values / lengths[support[:, :size]]
    return codes


def iht(A: Tensor, y: Tensor, k: int, step: float, n_iter: int) -> Tensor:
    """For real data. An iteration adds up k rows of I - step A^T A."""
    rows = torch.eye(A.shape[1], dtype=A.dtype, device=A.device) - step * A.T @ A
    u = start = step * y @ A
    for iteration in range(1, n_iter + 1):
        support = u.abs().topk(k, sorted=False).indices
        values = u.gather(-1, support)
        if iteration < n_iter:
            u = embedding_bag(support, rows, per_sample_weights=values, mode="sum").add_(start)
    return torch.zeros_like(u).scatter_(-1, support, values)


def masked_lstsq(A: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """The normal equations, gathered from the Gram matrix. All rows of `mask` select as many columns."""
    support = mask.nonzero()[:, 1].reshape(len(y), -1)
    gram = (A.mH @ A)[support.unsqueeze(-1), support.unsqueeze(-2)]
    values = torch.linalg.solve(gram, (y @ A.conj()).gather(-1, support))
    return y.new_zeros(mask.shape).scatter_(-1, support, values)


def soft_choice(correlation: Tensor, gain: Tensor) -> Tensor:
    return torch.softmax(correlation.abs() * gain, -1)


def extend_basis(basis: Tensor, column: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    overlap = (basis.conj() * column.unsqueeze(1)).sum(-1, keepdim=True)
    rest = column - (overlap * basis).sum(1)
    direction = rest / rest.norm(dim=-1, keepdim=True)
    residual = residual - torch.linalg.vecdot(direction, residual).unsqueeze(-1) * direction
    return torch.cat([basis, direction.unsqueeze(1)], 1), residual


def soft_omp(
    A: Tensor,
    y: Tensor,
    k: int,
    tau: float,
    weights: Tensor,
    choose: Callable = soft_choice,
    extend: Callable = extend_basis,
) -> Tensor:
    """Gram-Schmidt in place of a least-squares solve in each layer, and real products for the real rows."""
    adjoint, gain = A.conj().resolve_conj(), weights.abs() / tau
    atoms = torch.view_as_real(A.T.contiguous()).flatten(1) if A.is_complex() else A.T
    residual, rows, columns, basis = y, [], [], y.new_zeros(len(y), 0, y.shape[1])
    for _ in range(k):
        rows.append(choose(residual @ adjoint, gain))
        column = rows[-1] @ atoms
        columns.append(torch.view_as_complex(column.unflatten(1, (-1, 2))) if A.is_complex() else column)
        basis, residual = extend(basis, columns[-1], residual)
    triangle, fit = basis.conj() @ torch.stack(columns, -1), basis.conj() @ y.unsqueeze(-1)
    return (torch.linalg.solve_triangular(triangle, fit, upper=True) * torch.stack(rows, 1)).sum(1)


def soft_threshold(u: Tensor, gain: Tensor, k: int, tau: float) -> Tensor:
    return soft_topk_mask(u.abs() * gain, k, tau) * u


def soft_iht(
    A: Tensor,
    y: Tensor,
    k: int,
    tau: float,
    weights: Tensor,
    step: float,
    n_iter: int,
    threshold: Callable = soft_threshold,
) -> Tensor:
    adjoint, gain = step * A.conj(), weights.abs()
    u = y @ adjoint
    for layer in range(1, n_iter + 1):
        x = threshold(u, gain, k, tau)
        if layer < n_iter:
            u = torch.addmm(x, torch.addmm(y, x, A.T, alpha=-1), adjoint)
    return x
