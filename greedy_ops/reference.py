"""The paper's algorithms, line by line, with explicit permutation matrices.

They are slow on purpose and share no code with the rest of the package, so that they can judge it. They are
batched, real or complex, and differentiable. They check no argument and assume finite input.

Arguments are those of the fast functions. In addition `weights`, `tau` and `step` may be functions of the
layer's index, which starts at 0. `full_output=True` returns a named tuple with the fields `solution`,
`iterations`, `residual_norm` and `path`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

__all__ = [
    "bounded_topk_mask",
    "cosamp",
    "htp",
    "mp",
    "piht",
    "pomp",
    "soft_iht",
    "soft_omp",
    "softsort",
    "somp",
    "subspace_pursuit",
]

_Sorter = Callable[[Tensor, int, int], Tensor]
"""(v, k, layer) -> the first k rows of the exact or relaxed permutation matrix that sorts v."""

_Restriction = Callable[[Tensor, Tensor, int], Tensor]
"""(scores, iterate, layer) -> the scores, with 0 for each atom that this layer may not choose."""


class _Output(NamedTuple):
    solution: Tensor
    iterations: Tensor
    residual_norm: Tensor
    path: Tensor


def softsort(scores: Any, k: int | None = None, *, tau: Any, hard: bool = False) -> Tensor:
    """The first k rows of `softmax(-|sort(v) 1^T - 1 v^T| / tau)`.

    Args:
        scores: v, (..., N).
        k: The number of rows; all N by default.
        tau: A number, or a tensor that broadcasts to the batch. 0 gives the permutation matrix.
        hard: Return the permutation matrix, with the gradient of the relaxed one.

    Returns:
        (..., k, N).

    Example:
        >>> softsort([1.0, 3.0, 0.5, 4.5], 1, tau=0.75)
        tensor([[0.0082, 0.1177, 0.0042, 0.8699]])
    """
    (v,) = _promoted(scores)
    tau = _real(tau, v)[..., None, None]
    P = _permutation(v, k)
    sorted_v = P @ v[..., None]
    relaxed = torch.softmax(-(sorted_v - v[..., None, :]).abs() / torch.where(tau == 0, 1, tau), dim=-1)
    relaxed = torch.where(tau == 0, P, relaxed)
    return P + (relaxed - relaxed.detach()) if hard else relaxed


def pomp(
    A: Any,
    y: Any,
    k: int,
    *,
    weights: Any = None,
    tol: Any = None,
    normalize: bool = False,
    positive: bool = False,
    rule: str = "correlation",
    observed: Any = None,
    atoms_per_pass: int = 1,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Projection-based OMP, which has the iterates of OMP.

    Args:
        A, y, k, weights, tol, normalize, positive, rule, observed, atoms_per_pass, return_path,
            full_output: As for `greedy_ops.omp`.

    Returns:
        The solution (..., N), the path (..., k, N), or the full output.

    Example:
        >>> pomp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    A, y = _promoted(A, y)
    if observed is not None:  # a row of zeros is as good as deleted
        seen = torch.as_tensor(observed, dtype=torch.bool, device=y.device)
        A, y = torch.where(seen[..., None], A, 0), torch.where(seen, y, 0)
    lengths = _lengths(A) if normalize and rule == "correlation" else 1
    restrict = _shortlist(A, y, atoms_per_pass)
    if positive:
        steps = _report(A, y, _nonnegative_omp(A, y, k, weights, lengths, restrict), True, True, tol)
        return _by_atoms_held(steps, k, return_path, full_output)
    iterates = _omp(A, y, k, weights, lambda v, rows, _: _permutation(v, rows), rule, lengths, restrict)
    return _report(A, y, iterates, return_path, full_output, tol)


def somp(
    A: Any,
    y: Any,
    k: int,
    *,
    weights: Any = None,
    tol: Any = None,
    normalize: bool = False,
    full_output: bool = False,
) -> Any:
    """Simultaneous OMP (Tropp, Gilbert and Strauss), with the 2-norm over a group as the score.

    Args:
        A, y, k, weights, tol, normalize, full_output: As for `greedy_ops.somp`.

    Returns:
        The solutions (..., L, N), or the full output.

    Example:
        >>> somp(torch.eye(2), [[3.0, 2.0], [0.0, 3.0]], 1)
        tensor([[0., 2.],
                [0., 3.]])
    """
    A, y = _promoted(A, y)
    X = A.new_zeros(y.shape[-2], A.shape[-1])
    rows, path, iterations = [], [], torch.zeros((), dtype=torch.int64, device=y.device)
    for n in range(k):
        R = y - X @ A.mT
        running = torch.linalg.matrix_norm(R) > _real(-1 if tol is None else tol, A)
        v = _weighted(torch.linalg.vector_norm(R @ A.conj(), dim=-2), weights, n).abs()
        rows.append(_permutation(v / _lengths(A) if normalize else v, 1))
        Pi = torch.cat(torch.broadcast_tensors(*rows), dim=-2).to(A.dtype)
        W = _least_squares((A @ Pi.mT)[..., None, :, :], y)
        X, iterations = torch.where(running[..., None, None], W @ Pi, X), iterations + running
        path.append(X)
    residual_norm = torch.linalg.matrix_norm(y - X @ A.mT).detach()
    return _Output(X, iterations, residual_norm, torch.stack(path, dim=-3)) if full_output else X


def mp(
    A: Any,
    y: Any,
    k: int,
    *,
    weights: Any = None,
    tol: Any = None,
    positive: bool = False,
    full_output: bool = False,
) -> Any:
    """Matching pursuit (Mallat and Zhang), on the columns as given. Only `tol` and `positive` stop it early.

    Args:
        A, y, k, weights, tol, positive, full_output: As for `greedy_ops.mp`.

    Returns:
        The solution (..., N), or the full output.

    Example:
        >>> mp([[1.0, 0.6], [0.0, 0.8]], [0.0, 1.0], 3)
        tensor([-0.4800,  1.0880])
    """
    A, y = _promoted(A, y)
    x, iterates = A.new_zeros(A.shape[-1]), []
    for n in range(k):
        c = _times(A.mH, y - _times(A, x))
        v = _weighted(c, weights, n) if positive else _weighted(c, weights, n).abs()
        x = x + _permutation(v, 1)[..., 0, :] * (v > 0) * (c.relu() if positive else c)
        iterates.append(x)
    return _report(A, y, iterates, False, full_output, tol)


def soft_omp(
    A: Any,
    y: Any,
    k: int,
    *,
    tau: Any,
    weights: Any = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Soft-OMP: pOMP with softsort in place of the permutation matrix.

    Args:
        A, y, k, tau, weights, return_path, full_output: As for `greedy_ops.soft_omp`.

    Returns:
        The solution (..., N), the path (..., k, N), or the full output.

    Example:
        >>> soft_omp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.4)
        tensor([0.0243, 2.0008, 0.0309, 3.0000])
    """
    A, y = _promoted(A, y)
    iterates = _omp(A, y, k, weights, lambda v, rows, n: softsort(v, rows, tau=_at(tau, n)))
    return _report(A, y, iterates, return_path, full_output)


def piht(
    A: Any,
    y: Any,
    k: int,
    *,
    step: Any = None,
    n_iter: int = 100,
    weights: Any = None,
    x0: Any = None,
    tol: Any = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Projection-based IHT, which has the iterates of IHT.

    `step=None` is normalised IHT, which the paper does not have. With g = A^H r and q the current mask (at
    first that of x0 + g), the step is `|q * g|^2 / |A (q * g)|^2`. A move d, after the first, that raises
    the residual with a step above `|d|^2 / |A d|^2` is undone, and the step is halved until a move is kept.

    Args:
        A, y, k, step, n_iter, weights, x0, tol, return_path, full_output: As for `greedy_ops.iht`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or the full output.

    Example:
        >>> piht(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    A, y, start = _promoted(A, y, 0 if x0 is None else x0)
    iterates = _iht(A, y, k, step, n_iter, weights, start, lambda v, rows, _: _permutation(v, rows))
    return _report(A, y, iterates, return_path, full_output, tol, from_zero=x0 is None)


def soft_iht(
    A: Any,
    y: Any,
    k: int,
    *,
    tau: Any,
    step: Any = None,
    n_iter: int = 100,
    weights: Any = None,
    x0: Any = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Soft-IHT: pIHT with softsort in place of the permutation matrix.

    Args:
        A, y, k, tau, step, n_iter, weights, x0, return_path, full_output: As for `greedy_ops.soft_iht`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or the full output.

    Example:
        >>> soft_iht(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.25, step=1.0).round(decimals=3)
        tensor([0.0000, 1.9980, 0.0000, 3.0000])
    """
    A, y, start = _promoted(A, y, 0 if x0 is None else x0)
    iterates = _iht(
        A, y, k, step, n_iter, weights, start, lambda v, rows, n: softsort(v, rows, tau=_at(tau, n))
    )
    return _report(A, y, iterates, return_path, full_output)


def htp(
    A: Any,
    y: Any,
    k: int,
    *,
    step: Any = None,
    n_iter: int = 30,
    weights: Any = None,
    x0: Any = None,
    tol: Any = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Hard Thresholding Pursuit, which the paper does not have. Only `tol` stops it early.

    Args:
        A, y, k, step, n_iter, weights, x0, tol, return_path, full_output: As for `greedy_ops.htp`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or the full output.

    Example:
        >>> htp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    A, y, start = _promoted(A, y, 0 if x0 is None else x0)
    eta = 1 / _squared_norm(A.mT).mean(dim=-2) if step is None else _real(step, A)[..., None]
    x, iterates = start + A.new_zeros(A.shape[-1]), []
    for _ in range(n_iter):
        S = _largest(x + eta * _times(A.mH, y - _times(A, x)), k, weights)
        x = _fit_on(A, y, S)
        iterates.append(x)
    return _report(A, y, iterates, return_path, full_output, tol, from_zero=x0 is None)


def cosamp(
    A: Any,
    y: Any,
    k: int,
    *,
    n_iter: int = 30,
    weights: Any = None,
    tol: Any = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """CoSaMP, which the paper does not have. Only `tol` stops it early.

    Args:
        A, y, k, n_iter, weights, tol, return_path, full_output: As for `greedy_ops.cosamp`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or the full output.

    Example:
        >>> cosamp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    A, y = _promoted(A, y)
    iterates = _merge_and_prune(A, y, k, 2 * k, n_iter, weights, lambda S, b: S * b)
    return _report(A, y, iterates, return_path, full_output, tol)


def subspace_pursuit(
    A: Any,
    y: Any,
    k: int,
    *,
    n_iter: int = 30,
    weights: Any = None,
    tol: Any = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Subspace Pursuit, which the paper does not have. Only `tol` stops it early.

    Args:
        A, y, k, n_iter, weights, tol, return_path, full_output: As for `greedy_ops.subspace_pursuit`.

    Returns:
        The solution (..., N), the path (..., n_iter, N), or the full output.

    Example:
        >>> subspace_pursuit(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    A, y = _promoted(A, y)
    iterates = _merge_and_prune(A, y, k, k, n_iter, weights, lambda S, _: _fit_on(A, y, S))
    return _report(A, y, iterates, return_path, full_output, tol)


def _merge_and_prune(
    A: Tensor, y: Tensor, k: int, added: int, n_iter: int, weights: Any, finish: Callable[..., Tensor]
) -> list[Tensor]:
    if k + added > A.shape[-2]:
        added = max((A.shape[-2] - k) // 2, 1)
    x, S = A.new_zeros(A.shape[-1]), torch.tensor(False, device=A.device)
    iterates = []
    for _ in range(n_iter):
        T = S | _largest(_times(A.mH, y - _times(A, x)), added, weights)
        b = _fit_on(A, y, T)
        S = _largest(b, k, weights)
        x = finish(S, b)
        iterates.append(x)
    return iterates


def _largest(v: Tensor, k: int, weights: Any) -> Tensor:
    """True at the k largest |weights * v|."""
    return _permutation(_weighted(v, weights, 0).abs(), k).sum(dim=-2) > 0


def _fit_on(A: Tensor, y: Tensor, support: Tensor) -> Tensor:
    return torch.where(support, _times(torch.linalg.pinv(A * support[..., None, :]), y), 0)


def _shortlist(A: Tensor, y: Tensor, atoms_per_pass: int) -> _Restriction:
    """Every p steps, lists the 64 p best atoms. The others score 0, unless no listed atom is of any use."""
    listed = torch.ones((), dtype=torch.bool)

    def restrict(v: Tensor, x: Tensor, n: int) -> Tensor:
        nonlocal listed
        if atoms_per_pass == 1:
            return v
        if n % atoms_per_pass == 0:
            order = torch.where(x != 0, -torch.inf, v).argsort(dim=-1, descending=True, stable=True)
            listed = order.argsort(dim=-1) < 64 * atoms_per_pass
        among_listed = torch.where(listed & (x == 0), v, 0)
        r = y - _times(A, x)
        by_chance = torch.linalg.vector_norm(r, dim=-1, keepdim=True) * _lengths(A) / math.sqrt(A.shape[-2])
        useful = (among_listed > 0) & (_times(A.mH, r).abs() > by_chance / 2)
        dry = (_permutation(among_listed, 1)[..., 0, :] * useful).sum(dim=-1, keepdim=True) == 0
        return torch.where(dry, v, among_listed)

    return restrict


def _omp(
    A: Tensor,
    y: Tensor,
    k: int,
    weights: Any,
    sorter: _Sorter,
    rule: str = "correlation",
    lengths: Tensor | int = 1,
    restrict: _Restriction = lambda v, x, n: v,
) -> list[Tensor]:
    x, B = A.new_zeros(A.shape[-1]), A[..., :1] * 0
    rows, iterates = [], []
    for n in range(k):
        v = _weighted(_times(A.mH, y - _times(A, x)), weights, n).abs()
        if rule == "residual":
            outside = torch.linalg.vector_norm(A - B @ (torch.linalg.pinv(B) @ A), dim=-2)
            v = v / outside.maximum(math.sqrt(16 * torch.finfo(A.dtype).eps) * _lengths(A))
        rows.append(sorter(restrict(v / lengths, x, n), 1, n))
        Pi = torch.cat(rows, dim=-2).to(A.dtype)
        B = A @ Pi.mT
        w = _least_squares(B, y)
        x = _times(Pi.mT, w)
        iterates.append(x)
    return iterates


def _nonnegative_omp(
    A: Tensor, y: Tensor, k: int, weights: Any, lengths: Tensor | int, restrict: _Restriction
) -> list[Tensor]:
    x = A.new_zeros(A.shape[-1])
    iterates = []
    for n in range(3 * k):
        v = _weighted(_times(A.mT, y - _times(A, x)), weights, min(n, k - 1)) / lengths
        v = restrict(torch.where(x > 0, 0, v), x, n)
        joins = (_permutation(v, 1)[..., 0, :] * v > 0) & ((x > 0).sum(-1, keepdim=True) < k)
        if n > 0 and not joins.any():
            break
        offered = (x > 0) | joins
        batch, shape = offered.shape[:-1], A.shape[-2:]
        matrices = (A * offered[..., None, :]).detach().reshape(-1, *shape)
        signals = y.detach().expand(*batch, -1).reshape(-1, shape[0])
        support = torch.stack(list(map(_nonnegative_support, matrices, signals))).reshape(offered.shape)
        x = support * _least_squares(A * support[..., None, :], y)
        iterates.append(x)
    return iterates


def _by_atoms_held(steps: Any, k: int, return_path: bool, full_output: bool) -> Any:
    """Picks the iterates that first hold 1, 2, ..., k atoms, or have taken 3 steps for each atom."""
    held = (steps.path > 0).sum(-1).cummax(-1).values
    last = [(held < atoms).sum(-1).clamp(max=min(3 * atoms, held.shape[-1]) - 1) for atoms in range(1, k + 1)]
    path = steps.path.take_along_dim(torch.stack(last, -1).unsqueeze(-1), -2)
    if full_output:
        return steps._replace(iterations=steps.iterations.minimum(last[-1] + 1), path=path)
    return path if return_path else steps.solution


def _nonnegative_support(B: Tensor, y: Tensor) -> Tensor:
    """Where the w >= 0 that minimises |y - B w| is positive, by Lawson and Hanson's method."""
    noise = 16 * torch.finfo(y.dtype).eps * y.norm() * B.norm(dim=0)
    w, free = B.new_zeros(B.shape[1]), torch.zeros_like(noise, dtype=torch.bool)
    for _ in range(3 * B.shape[1]):
        slope = torch.where(free, 0, B.mT @ (y - B @ w))
        if not (slope > noise).any():
            break
        free[torch.where(slope > noise, slope, 0).argmax()] = True
        while (blocked := free & ((z := free * _least_squares(B * free, y)) <= 0)).any():
            share, first = torch.where(blocked, (w / (w - z)).nan_to_num(0), torch.inf).min(dim=0)
            w, free[first] = w + share * (z - w), False
        w = z
    return free


def _lengths(A: Tensor) -> Tensor:
    """The norms of the columns, with 1 for 0."""
    lengths = torch.linalg.vector_norm(A, dim=-2)
    return torch.where(lengths == 0, 1, lengths)


def _iht(
    A: Tensor, y: Tensor, k: int, step: Any, n_iter: int, weights: Any, x0: Tensor, sorter: _Sorter
) -> list[Tensor]:
    def gradient(x: Tensor) -> Tensor:
        return _times(A.mH, y - _times(A, x))

    def mask(u: Tensor, n: int) -> Tensor:
        Q = sorter(_weighted(u, weights, n).abs(), k, n)
        return Q.sum(dim=-2)

    x = x0 + A.new_zeros(A.shape[-1])
    iterates = []
    if step is not None:
        for n in range(n_iter):
            u = x + _real(_at(step, n), A)[..., None] * gradient(x)
            x = mask(u, n) * u
            iterates.append(x)
        return iterates

    q, damping = mask(x + gradient(x), 0), _real(1, A)
    for n in range(n_iter):
        g = gradient(x)
        eta = damping * _line_search(A, q * g)
        u = x + eta * g
        new_q = mask(u, n)
        new_x = new_q * u
        d = new_x - x
        # |r - A d|^2 - |r|^2, expanded: near convergence the difference of the two would be rounding error.
        rise = _squared_norm(_times(A, d)) - 2 * (g.conj() * d).real.sum(dim=-1, keepdim=True)
        undo = (rise > 0) & (eta > _line_search(A, d)) & (n > 0)
        x, q = torch.where(undo, x, new_x), torch.where(undo, q, new_q)
        damping = torch.where(undo, damping / 2, 1)
        iterates.append(x)
    return iterates


def _least_squares(B: Tensor, y: Tensor) -> Tensor:
    """The solution of least norm. Refining it once keeps the derivative accurate if B is ill-conditioned."""
    inverse = torch.linalg.pinv(B)
    w = _times(inverse, y)
    return w + _times(inverse, y - _times(B, w))


def _line_search(A: Tensor, p: Tensor) -> Tensor:
    """|p|^2 / |A p|^2, and 0 where A p is 0."""
    curvature = _squared_norm(_times(A, p))
    return torch.where(curvature == 0, 0, _squared_norm(p) / torch.where(curvature == 0, 1, curvature))


def _report(
    A: Tensor,
    y: Tensor,
    iterates: list[Tensor],
    return_path: bool,
    full_output: bool,
    tol: Any = None,
    from_zero: bool = True,
) -> Tensor | _Output:
    """Holds each signal at its first iterate within `tol`. A start from zero counts as an iterate."""

    def residual_norm(x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(y - _times(A, x), dim=-1)

    limit = _real(-1 if tol is None else tol, A)
    x = torch.zeros_like(iterates[0])
    stopped = (residual_norm(x) <= limit) & from_zero
    iterations, held = torch.zeros_like(stopped, dtype=torch.int64), []
    for iterate in iterates:
        x = torch.where(stopped[..., None], x, iterate)
        held.append(x)
        iterations = iterations + ~stopped
        stopped = stopped | (residual_norm(x) <= limit)
    path = torch.stack(held, dim=-2)
    if full_output:
        return _Output(x, iterations, residual_norm(x).detach(), path)
    return path if return_path else x


def _permutation(v: Tensor, k: int | None) -> Tensor:
    """The first k rows of P_argsort(v), for decreasing order. Ties go to the lowest index."""
    order = v.argsort(dim=-1, descending=True, stable=True)[..., :k]
    return (order[..., None] == torch.arange(v.shape[-1], device=v.device)).to(v.dtype)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _squared_norm(vector: Tensor) -> Tensor:
    return (vector.conj() * vector).real.sum(dim=-1, keepdim=True)


def _weighted(vector: Tensor, weights: Any, layer: int) -> Tensor:
    return vector if weights is None else _real(_at(weights, layer), vector) * vector


def _at(parameter: Any, layer: int) -> Any:
    return parameter(layer) if callable(parameter) else parameter


def _real(value: Any, like: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=like.real.dtype, device=like.device)


def _promoted(*values: Any) -> list[Tensor]:
    """The values in one type, of at least 32 bits. Lists take the type of the others."""
    tensors = [torch.as_tensor(value) for value in values]
    dtype = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors], torch.float32)
    return [
        tensor.to(dtype) if tensor is value else torch.as_tensor(value, dtype=dtype, device=tensors[0].device)
        for tensor, value in zip(tensors, values, strict=True)
    ]


def bounded_topk_mask(scores: Any, k: Any, *, tau: Any, hard: bool = False, log: bool = False) -> Tensor:
    """`F((scores - b) / tau)` for the Laplace distribution F, where bisection in float64 finds b.

    Args:
        scores: (..., N).
        k: What each row sums to: a number strictly between 0 and N, or a tensor that broadcasts to the batch.
        tau: A number, or a tensor that broadcasts to the batch. 0 gives ones at the round(k) largest scores.
        hard: Return those ones, with the gradient of the relaxed mask.
        log: Return the logarithm.

    Returns:
        (..., N).

    Example:
        >>> bounded_topk_mask([1.0, 3.0, 0.5, 4.5], 2, tau=0.75)
        tensor([0.1142, 0.8478, 0.0586, 0.9794])
    """
    (v,) = _promoted(scores)
    s = v.double()
    k, tau = _real(k, s)[..., None], _real(tau, s)[..., None]
    ranks = s.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    # The threshold lies within a few tau of the middle between these two scores, which may be one.
    upper, lower = ((s.detach() * (ranks == i)).sum(-1, keepdim=True) for i in (k.ceil() - 1, k.floor()))
    scale = torch.where(tau == 0, 1, tau)
    half_gap = (upper - lower) / scale / 2
    kept = half_gap.clamp(max=300)  # a wider gap changes only the logarithm, and its density would underflow
    z = torch.where(s >= upper, (s - upper) / scale + kept, (s - lower) / scale - kept)
    z = z - _laplace_threshold(z, k)
    tail = torch.exp(torch.where(z >= 0, -z, z)) / 2
    if log:
        relaxed = torch.where(z >= 0, torch.log1p(-tail), z - (half_gap - kept) - math.log(2))
    else:
        relaxed = torch.where(z >= 0, 1 - tail, tail)
    ones = (ranks < k.round()).double()
    exact = ones.log() if log else ones
    return torch.where(tau == 0, exact, exact + (relaxed - relaxed.detach()) if hard else relaxed).to(v.dtype)


def _laplace_threshold(z: Tensor, k: Tensor) -> Tensor:
    """The b near 0 at which F(z - b) sums to k. Two steps of Newton's method give it its derivatives."""

    def excess(z: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        """The sum less k, and its slope."""
        sign = torch.where(z >= 0, 1.0, -1.0)
        tail = torch.exp(-sign * z) / 2
        return ((z >= 0).sum(-1, True) - k) - (sign * tail).sum(-1, True), tail.sum(-1, True)

    b = torch.zeros_like(z[..., :1])
    for halvings in range(-6, 30):
        b = b + excess(z.detach() - b, k.detach())[0].sign() / 2**halvings
    for _ in range(2):
        value, slope = excess(z - b, k)
        b = b + value / slope
    return b
