import torch
from torch import Tensor

from greedy_ops._base import modes, shapes
from greedy_ops._base.arguments import ArrayLike, Operands, check_count, check_number, check_ridge
from greedy_ops._base.contract import Sizes
from greedy_ops._base.signature import HALVES, Option, Signature, Slot
from greedy_ops.backends.plain.linalg import Matrices, by_group, column_norms, norm
from greedy_ops.backends.plain.masked_lstsq import masked_lstsq as plain
from greedy_ops.ops._invalid import filled, valid_rows
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._registered import register_public

_MOST_SPOILT = 1 / 16  # the share of a signal by which rounding may move its fit


def _check_options(sizes: Sizes) -> None:
    if check_number("ridge", sizes["ridge"]) == 0 and sizes["mask"] != torch.bool:
        raise ValueError(
            "a real mask needs ridge > 0, got 0.0: without it the mask's values cancel. "
            "To restrict the support, pass a boolean mask"
        )
    if sizes["max_support"] is not None:
        check_count("max_support", sizes["max_support"], sizes["N"])


MASKED_LSTSQ = Primitive(
    "masked_lstsq",
    Signature(
        inputs=[Slot("A", "field", "G m N"), Slot("y", "field", "B m"), Slot("mask", "mask", "B? N")],
        options=[Option("ridge", "float", default=0.0), Option("max_support", "SymInt?")],
        outputs=[Slot("x", "field", "B N")],
        rule=_check_options,
    ),
    plain,
    waits_without="max_support",
)


def steadied(
    A: Tensor, y: Tensor, x: Tensor, rounded: Tensor, half: torch.dtype, bound: int | None
) -> Tensor:
    """The fits x (B, N), but refitted with a ridge wherever they are spoilt once `rounded` to a half type.

    Coherent atoms get large opposite coefficients. The ridge is the expected square of their rounding.
    """
    with modes.without_autocast(x.device):
        sound = norm(Matrices(A).apply(x - rounded)) <= _MOST_SPOILT * norm(y)
    if modes.is_known(torch.all, sound):
        return x
    mask = (by_group(x != 0, A.shape[0]) / column_norms(A.detach()).clamp(min=1e-13)).reshape(x.shape)
    damped = MASKED_LSTSQ(A=A, y=y, mask=mask, ridge=torch.finfo(half).eps ** 2 / 12, max_support=bound)
    return torch.where(sound | x.isnan(), x, damped)


def _survives_rounding(A: Tensor, y: Tensor, x: Tensor, half: torch.dtype) -> bool:
    """Whether the triangle inequality shows that no fit is spoilt, without a product with A for each."""
    if not modes.is_known(lambda signals: signals.numel() > 8 * A.shape[0] * A.shape[1], y) or not A.numel():
        return False
    limits, sums = torch.finfo(half), torch.linalg.vector_norm(x.detach(), 1, -1, keepdim=True)
    error = (sums + x.shape[-1] * limits.tiny) * (limits.eps / 2) * column_norms(A.detach()).amax()
    return modes.is_known(torch.all, (error <= _MOST_SPOILT * norm(y)) & (sums < limits.max))


def masked_lstsq(
    A: ArrayLike, y: ArrayLike, mask: ArrayLike, *, ridge: float = 0.0, max_support: int | None = None
) -> Tensor:
    """Least squares on the columns of `A` that `mask` selects.

    A real mask q gives `x = q * z` with `z = argmin |y - A (q * z)|^2 + ridge |z|^2`, so that
    `soft_topk_mask` can feed it and gradients flow back. A column that is zero, or depends on selected
    columns of lower index, gets the coefficient 0.

    Args:
        A: (m, N), or (..., m, N) broadcast against `y`.
        y: (..., m).
        mask: (..., N): boolean (integers count as such), or real with `ridge > 0`.
        ridge: The weight of the penalty.
        max_support: A bound on the nonzero entries in a row of `mask`, which spares a GPU the wait to
            count them. A row with more is NaN.

    Returns:
        (..., N), zero where the mask is.

    Example:
        >>> masked_lstsq([[2.0, 1.0], [0.0, 1.0]], [4.0, 1.0], [True, False])
        tensor([2., 0.])
    """
    operands = Operands()
    A, y = operands.add("A", A, 2), operands.add("y", y)
    mask = operands.add_mask("mask", mask)
    batch = shapes.check_measurements(tuple(A.shape), y)
    shapes.check_length("mask", mask, A.shape[-1])
    batch = shapes.broadcast("mask", tuple(mask.shape[:-1]), batch)
    if max_support is not None:
        max_support = shapes.smaller(check_count("max_support", max_support), A.shape[-1])
    mask = operands.real(mask) if mask.is_floating_point() else mask.to(operands.device)
    if max_support is None and mask.is_cuda and modes.readable(mask) and mask.numel():
        max_support = shapes.support_bound(mask)  # counted here, it serves the backward pass too
    A = operands.matrices(operands.field(A), batch)
    y, mask = operands.flat(operands.field(y), batch, 1), operands.flat(mask, batch, 1, shared=True)
    valid = valid_rows(y, mask if mask.is_floating_point() else None) if modes.needs_grad((A, mask)) else None
    y, mask = filled(y, valid, 0.0), filled(mask, valid, 0.0) if mask.is_floating_point() else mask
    x = MASKED_LSTSQ(A=A, y=y, mask=mask, ridge=check_ridge(ridge), max_support=max_support)
    if (half := operands.result_dtype) in HALVES and not _survives_rounding(A, y, x, half):
        x = steadied(A, y, x, x.to(half), half, max_support)
    return operands.result(filled(x, valid, torch.nan), batch)


register_public(
    masked_lstsq, "(Tensor A, Tensor y, Tensor mask, *, float ridge=0.0, SymInt? max_support=None)"
)
