"""What IHT and Soft-IHT share: one loop, since the hard mask is the soft one at tau = 0."""

from collections.abc import Iterator

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops._base import modes
from greedy_ops._base.arguments import check_count
from greedy_ops._base.constants import constant
from greedy_ops._base.contract import Call, Sizes
from greedy_ops._base.signature import Option, Slot
from greedy_ops.backends.plain.linalg import inner, magnitude
from greedy_ops.ops._selection import K
from greedy_ops.ops.soft_topk_mask import SOFT_TOPK_MASK
from greedy_ops.solvers._iterate import Iterate
from greedy_ops.solvers._problem import Products, at_layer, products, selection_scores, weights_at
from greedy_ops.solvers._slots import KEPT, PATH, SYSTEM


@backends.step
def keep_largest(u: Tensor, *, weights: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
    """The mask of the k largest `|weights * u|` in each row of u (B, N), and u times that mask."""
    scores = selection_scores(u, weights)
    mask = SOFT_TOPK_MASK(scores=scores.detach(), tau=constant(0.0, scores.dtype, scores.device), k=k)
    return mask, mask * u


def iterates(call: Call, tau: Tensor | None) -> Iterator[Iterate]:
    """The iterate after each layer, for a call of `iht`, or of `soft_iht` at the temperature (layers?, B?).

    With a fixed step nothing reads the last one's residual, so it keeps that of the iterate before.
    """
    A, y, x0, step = products(call.A), call.y, call.x0, call.step

    def threshold(u: Tensor, layer: int) -> tuple[Tensor, Tensor]:
        weights = weights_at(call.weights, layer)
        if tau is not None:
            mask = SOFT_TOPK_MASK(scores=selection_scores(u, weights), tau=at_layer(tau, layer), k=call.k)
            return mask, mask * u
        mask, kept = keep_largest(u.detach(), weights=weights, k=call.k)
        return mask, mask * u if modes.needs_grad([u]) or torch.compiler.is_exporting() else kept

    x = y.new_zeros(y.shape[0], A.n_atoms) if x0 is None else x0
    current = Iterate(x, x.real, y if x0 is None else y - A.apply(x))
    damping = torch.ones_like(y[:, :1].real)
    for layer in range(call.n_iter):
        gradient = A.adjoint(current.residual)
        if step is not None:
            length = at_layer(step, layer).unsqueeze(-1)
        else:
            if layer == 0:
                current = current.with_mask(threshold(x + gradient, 0)[0])
            length = damping * _normalized_step(A, current.mask * gradient)
        mask, x = threshold(torch.addcmul(current.x, length.to(gradient.dtype), gradient), layer)
        is_unused = layer == call.n_iter - 1 and step is not None
        candidate = Iterate(x, mask, current.residual if is_unused else y - A.apply(x))
        if step is None and layer > 0:  # x0 need not be sparse, so it must not stay as an iterate
            rejected = _overshoots(current, candidate, gradient, length)
            candidate = candidate.unless(rejected, current)
            damping = torch.where(rejected, damping / 2, 1.0)
        current = candidate
        yield current


def _normalized_step(A: Products, direction: Tensor) -> Tensor:
    """|p|^2 / |A p|^2 as (B, 1): the exact line search along p. It is 0 where p or A p vanishes."""
    # The ratio does not depend on the length of p, whose square would underflow as a small signal converges.
    peak = magnitude(direction.detach()).amax(-1, keepdim=True)
    negligible = torch.finfo(peak.dtype).tiny / torch.finfo(peak.dtype).eps
    direction = direction * torch.where(peak < negligible, 0.0, 1 / peak)
    image = A.apply(direction)
    curvature = inner(image.detach(), image.detach())
    flat = curvature < negligible
    # Scaling p again so that A p has unit length keeps the gradient of the denominator in range.
    scale = torch.where(flat, 0.0, curvature.rsqrt())
    direction, image = direction * scale, image * scale
    return inner(direction, direction) / torch.where(flat, 1.0, inner(image, image))


def _overshoots(current: Iterate, candidate: Iterate, gradient: Tensor, length: Tensor) -> Tensor:
    """Whether the move d raised the residual, with a step longer than the curvature along d allows."""
    move, image = (candidate.x - current.x).detach(), (current.residual - candidate.residual).detach()
    curvature = inner(image, image)
    distance = inner(move / length.detach(), move)  # |d|^2 itself can be out of range
    return (curvature > 2 * inner(gradient.detach(), move)) & (curvature > distance)


def check_options(sizes: Sizes, *, may_keep_none: bool = False) -> None:
    check_count("k", sizes["k"], sizes["N"])
    check_count("n_iter", sizes["n_iter"])
    kept = sizes["kept"]
    if kept != 1 and kept != sizes["n_iter"] and not (may_keep_none and kept == 0):
        raise ValueError(f"kept must be 1 or n_iter, got {kept}")


INPUTS = [
    *SYSTEM,
    Slot("weights", "real", "n_iter? B? N", optional=True),
    Slot("x0", "field", "B N", optional=True),
    Slot("step", "real", "n_iter? B?", optional=True, nonnegative=True),
]
OPTIONS = [K, Option("n_iter", "SymInt", schema_name="L"), KEPT]
OUTPUTS = [
    PATH,
    Slot("support", "index", "B k"),
    Slot("values", "field", "B k"),
    Slot("iterations", "index", "B"),
]
"""What a hard solver that keeps k atoms at a time returns."""
