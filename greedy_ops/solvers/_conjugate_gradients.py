"""`masked_lstsq` for a matrix-free A, from its products alone.

With p = q / sqrt(q^2 + ridge), the solution is p * z for `(P A^H A P + ridge / (q^2 + ridge)) z = P A^H y`.
For unit columns that matrix has a unit diagonal, whatever the mask. Without a ridge, p is the mask.
"""

from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops.backends.plain.linalg import inner, noise_level
from greedy_ops.solvers._problem import Products

MAX_ITERATIONS = 100


def masked_lstsq(A: Products, y: Tensor, mask: Tensor, ridge: float) -> Tensor:
    """For y (B, m) and a real mask (B, N), which holds zeros and ones if `ridge` is 0."""
    spread = mask.square() + ridge if ridge else 1.0
    p, penalty = mask / spread**0.5, ridge / spread + torch.zeros_like(mask)

    def defect(z: Tensor) -> Tensor:
        return p * A.adjoint(y - A.apply(p * z)) - penalty * z

    right_side = p * A.adjoint(y)
    system = (A, p.detach(), penalty.detach())
    z = _inverse().apply(right_side.detach(), *system)
    if right_side.requires_grad or modes.transformed():
        # The iteration is not differentiated: it can converge long before its derivative does. A Newton step
        # of length 0 gives z its exact first derivative instead, and another one its second.
        for _ in range(2):
            error = defect(z)
            z = z + _inverse().apply(error - error.detach(), *system)
    return p * z


def _solve(right_side: Tensor, A: Products, p: Tensor, penalty: Tensor) -> Tensor:
    """Conjugate gradients. A signal stops once its residual, or the curvature ahead, is rounding error."""
    peak = right_side.abs().amax(-1, keepdim=True)
    residual = direction = right_side / torch.where(peak == 0, 1.0, peak)  # so that no square underflows
    z = torch.zeros_like(residual)
    energy = inner(residual, residual)
    goal = energy * torch.finfo(energy.dtype).eps ** 2
    active, steepest = energy > goal, torch.zeros_like(energy)
    for iteration in range(MAX_ITERATIONS):
        if modes.all_stopped(~active, iteration):
            break
        image = p * A.adjoint(A.apply(p * direction)) + penalty * direction
        curvature, extent = inner(direction, image), inner(direction, direction)
        steepest = steepest.maximum(curvature / extent)
        active = active & (curvature > noise_level(extent.dtype) * steepest * extent)
        length = torch.where(active, energy / curvature, 0.0)
        z, residual = z + length * direction, residual - length * image
        previous, energy = energy, inner(residual, residual)
        direction = residual + torch.where(active, energy / previous, 0.0) * direction
        active = active & (energy > goal)
    return z * peak


class _Inverse(torch.autograd.Function):
    """The product with the inverse of the system's matrix, held constant. It is its own adjoint."""

    generate_vmap_rule = True

    @staticmethod
    def forward(right_side: Tensor, A: Products, p: Tensor, penalty: Tensor) -> Tensor:
        with modes.without_autocast(right_side.device):  # a backward pass comes here unguarded
            return _solve(right_side, A, p, penalty)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.A = inputs[1]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _inverse().apply(grad, ctx.A, *ctx.saved_tensors), None, None, None


class _InverseWithTangent(_Inverse):
    """Apart, because `torch.compile` refuses a Function that has a `jvp`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Inverse.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _InverseWithTangent.apply(tangent, ctx.A, *ctx.saved_tensors)


def _inverse() -> Any:
    return _InverseWithTangent if modes.transformed() else _Inverse
