"""Iterative Hard Thresholding and Soft-IHT: one loop, since the hard mask is the soft one at tau = 0."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops._arguments import ArrayLike, Scalar, check_count
from greedy_ops.backends import modes
from greedy_ops.backends.plain.linalg import inner, norm
from greedy_ops.backends.plain.ranking import top_indices
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._signature import Signature, Sizes, Slot, check_values
from greedy_ops.ops.soft_topk_mask import SOFT_TOPK_MASK
from greedy_ops.solvers._problem import (
    GRAM,
    SYSTEM,
    MatrixLike,
    PerLayer,
    Problem,
    Products,
    at_layer,
    check_tolerance,
    products,
    selection_scores,
)
from greedy_ops.solvers.result import report


class _Iterate(NamedTuple):
    x: Tensor
    mask: Tensor
    residual: Tensor

    def unless(self, condition: Tensor, other: "_Iterate") -> "_Iterate":
        """This iterate, but `other` for the signals that meet the condition."""
        return _Iterate(
            *[torch.where(condition, theirs, ours) for ours, theirs in zip(self, other, strict=True)]
        )


def _iterates(
    A: Products,
    y: Tensor,
    weights: Tensor | None,
    x0: Tensor | None,
    step: Tensor | None,
    tau: Tensor,
    k: int,
    L: int,
) -> Iterator[_Iterate]:
    def mask_of(u: Tensor, layer: int) -> Tensor:
        return SOFT_TOPK_MASK(selection_scores(u, weights, layer), at_layer(tau, layer), k)[0]

    x = y.new_zeros(y.shape[0], A.n_atoms) if x0 is None else x0
    current = _Iterate(x, x.real, y if x0 is None else y - A.apply(x))
    damping = torch.ones_like(y[:, :1].real)
    for layer in range(L):
        gradient = A.adjoint(current.residual)
        if step is not None:
            length = at_layer(step, layer).unsqueeze(-1)
        else:
            if layer == 0:
                current = current._replace(mask=mask_of(x + gradient, 0))
            length = damping * normalized_step(A, current.mask * gradient)
        u = current.x + length * gradient
        mask = mask_of(u, layer)
        x = mask * u
        candidate = _Iterate(x, mask, y - A.apply(x))
        if step is None and layer > 0:  # x0 need not be sparse, so it must not stay as an iterate
            rejected = _overshoots(current, candidate, gradient, length)
            candidate = candidate.unless(rejected, current)
            damping = torch.where(rejected, damping / 2, 1.0)
        current = candidate
        yield current


def normalized_step(A: Products, direction: Tensor) -> Tensor:
    """|p|^2 / |A p|^2 as (B, 1): the exact line search along p. It is 0 where p or A p vanishes."""
    # The ratio does not depend on the length of p, whose square would underflow as a small signal converges.
    peak = direction.detach().abs().amax(-1, keepdim=True)
    negligible = torch.finfo(peak.dtype).tiny / torch.finfo(peak.dtype).eps
    direction = direction * torch.where(peak < negligible, 0.0, 1 / peak)
    image = A.apply(direction)
    curvature = inner(image, image)
    flat = curvature < negligible
    return torch.where(flat, 0.0, inner(direction, direction) / torch.where(flat, 1.0, curvature))


def _overshoots(current: _Iterate, candidate: _Iterate, gradient: Tensor, length: Tensor) -> Tensor:
    """Whether the move d raised the residual, with a step longer than the curvature along d allows."""
    move, image = (candidate.x - current.x).detach(), (current.residual - candidate.residual).detach()
    curvature = inner(image, image)
    return (curvature > 2 * inner(gradient.detach(), move)) & (
        length.detach() * curvature > inner(move, move)
    )


def _soft(
    A: Tensor | Products,
    y: Tensor,
    weights: Tensor | None,
    x0: Tensor | None,
    step: Tensor | None,
    tau: Tensor,
    k: int,
    L: int,
    T: int,
) -> Tensor:
    """Returns the last T of L iterates (1 or L)."""
    iterates = _iterates(products(A), y, weights, x0, step, tau, k, L)
    return torch.stack([iterate.x for layer, iterate in enumerate(iterates) if layer >= L - T], 1)


def _hard(
    A: Tensor | Products,
    y: Tensor,
    weights: Tensor | None,
    x0: Tensor | None,
    step: Tensor | None,
    gram: Tensor | None,
    k: int,
    L: int,
    tol: float | None,
    T: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns the last T of L iterates (0, 1 or L), the increasing support, its values, and the iterations.

    A signal stops at the first iterate within `tol`. Zero counts as an iterate, and `x0`, which need not be
    sparse, does not. A zero or NaN start has the support 0..k-1. `gram` is a short cut for kernels only.
    """
    A = products(A)
    x = y.new_zeros(y.shape[0], A.n_atoms)
    last = _Iterate(x, x.real, y)
    done = norm(y) <= (-1.0 if tol is None or x0 is not None else tol)
    iterations = torch.zeros_like(done, dtype=torch.int64)
    path = []
    for iterate in _iterates(A, y, weights, x0, step, y.real.new_zeros(1, 1), k, L):
        iterations = iterations + ~done
        last = iterate if tol is None else iterate.unless(done, last)
        if T > 1:
            path.append(last.x)
        if tol is not None:
            done = done | (norm(last.residual) <= tol)
            if modes.at_hand(done) and done.all():
                break
    path += [last.x] * (T - len(path))
    support = top_indices(last.mask.detach().nan_to_num(0.0), k)
    dense = torch.stack(path, 1) if T else y.new_zeros(y.shape[0], 0, A.n_atoms)
    return dense, support, last.x.gather(-1, support), iterations.squeeze(-1)


def _check_options(sizes: Sizes) -> None:
    check_count("k", sizes["k"], sizes["N"])
    check_count("L", sizes["L"])
    check_tolerance(sizes.get("tol"))
    if sizes["T"] != 1 and sizes["T"] != sizes["L"] and not ("tol" in sizes and sizes["T"] == 0):
        raise ValueError(f"T must be 1 or L, got {sizes['T']}")


_INPUTS = [
    *SYSTEM,
    Slot("weights", "real", "L? B? N", optional=True),
    Slot("x0", "field", "B N", optional=True),
    Slot("step", "real", "L? B?", optional=True),
]
_PATH = Slot("x", "field", "B T N")

IHT = Primitive(
    "iht",
    Signature(
        [*_INPUTS, GRAM],
        {"k": "SymInt", "L": "SymInt", "tol": "float?", "T": "SymInt"},
        [
            _PATH,
            Slot("support", "index", "B k"),
            Slot("values", "field", "B k"),
            Slot("iterations", "index", "B"),
        ],
        _check_options,
    ),
    _hard,
    differentiable=False,
    advice="Pass full_output=True without return_path, which holds only the support and its values.",
)
SOFT_IHT = Primitive(
    "soft_iht",
    Signature(
        [*_INPUTS, Slot("tau", "real", "L? B?")],
        {"k": "SymInt", "L": "SymInt", "T": "SymInt"},
        [_PATH],
        _check_options,
    ),
    _soft,
)


def iht(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    step: Scalar | PerLayer | None = None,
    n_iter: int = 100,
    weights: ArrayLike | PerLayer | None = None,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Iterative Hard Thresholding: step to `u = x + step * A^H r`, and keep the k largest `|weights * u|`.

    Gradients reach `A`, `y`, `x0` and `step`, with each iteration's support held fixed.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator.
        y: (..., m).
        k: The sparsity, in 1..N.
        step: A fixed step: a positive number, or a tensor that broadcasts to the batch. None is normalised
            IHT: the exact line search on the current support. If a move after the first overshoots
            and raises the residual, the iterate stays, and the next iteration tries half the step.
        n_iter: The most iterations to run.
        weights: Real, (N,) or (..., N).
        x0: The start, (..., N); zero by default.
        tol: A signal stops once `|y - A x| <= tol`.
        return_path: Return every iterate, as (..., n_iter, N). A signal that stopped repeats its last.
        full_output: Return a `Result`, whose status shows if a fixed step diverged.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> iht(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    problem = Problem(A, y, weights, x0)
    k, n_iter, tol = check_count("k", k, problem.n_atoms), check_count("n_iter", n_iter), check_tolerance(tol)
    length = None if step is None else problem.parameter("step", step)
    inputs = (None if problem.weights is None else problem.weights.detach(), problem.x0, length)
    kept = n_iter if return_path else int(not full_output)
    if not problem.needs_grad(problem.x0, length) or not isinstance(problem.A, Tensor):
        x, support, values, iterations = problem.run(IHT, *inputs, problem.gram(), k, n_iter, tol, kept)
    elif tol is None and not full_output:
        (x,) = problem.run(SOFT_IHT, *inputs, problem.parameter("tau", 0.0), k, n_iter, kept)
        return problem.finish(x if return_path else x.squeeze(1))
    else:
        if length is not None and modes.at_hand(length):
            check_values("step", length)
        with modes.without_autocast(problem.y.device):
            x, support, values, iterations = _hard(problem.A, problem.y, *inputs, None, k, n_iter, tol, kept)
    return report(
        problem,
        x,
        cap=n_iter,
        iterations=iterations,
        sparse=(support, values),
        tol=tol,
        return_path=return_path,
        full_output=full_output,
    )


def soft_iht(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    tau: Scalar | PerLayer,
    step: Scalar | PerLayer | None = None,
    n_iter: int = 100,
    weights: ArrayLike | PerLayer | None = None,
    x0: ArrayLike | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Any:
    """Soft-IHT: IHT whose iterate is `soft_topk_mask(|weights * u|, k, tau=tau) * u`.

    Gradients reach `A`, `y`, `weights`, `x0`, `step` and `tau`.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator.
        y: (..., m).
        k: The sparsity, in 1..N.
        tau: The temperature: a number, or a tensor that broadcasts to the batch. 0 gives `iht`.
        step: As for `iht`. None takes the line search along the masked gradient.
        n_iter: The number of layers.
        weights: Real, (N,) or (..., N).
        x0: The start, (..., N); zero by default.
        return_path: Return every iterate, as (..., n_iter, N).
        full_output: Return a `Result`.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> soft_iht(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.25, step=1.0).round(decimals=3)
        tensor([0.0000, 1.9980, 0.0000, 3.0000])
    """
    problem = Problem(A, y, weights, x0)
    k, n_iter = check_count("k", k, problem.n_atoms), check_count("n_iter", n_iter)
    length = None if step is None else problem.parameter("step", step)
    inputs = (problem.weights, problem.x0, length, problem.parameter("tau", tau))
    (x,) = problem.run(SOFT_IHT, *inputs, k, n_iter, n_iter if return_path else 1)
    return report(problem, x, cap=n_iter, return_path=return_path, full_output=full_output)
