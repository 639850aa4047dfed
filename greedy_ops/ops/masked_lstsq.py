import torch
from torch import Tensor

from greedy_ops._base import modes, shapes
from greedy_ops._base.arguments import ArrayLike, Operands, check_count, check_number, check_ridge
from greedy_ops._base.contract import Sizes
from greedy_ops._base.shapes import flatten, group_matrices
from greedy_ops._base.signature import Option, Signature, Slot
from greedy_ops.backends.plain.masked_lstsq import masked_lstsq as plain
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._registered import register_public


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
    x = MASKED_LSTSQ(
        A=group_matrices(operands.field(A), batch),
        y=flatten(operands.field(y), batch, 1),
        mask=flatten(mask, batch, 1, shared=True),
        ridge=check_ridge(ridge),
        max_support=max_support,
    )
    return operands.result(x, batch)


register_public(
    masked_lstsq, "(Tensor A, Tensor y, Tensor mask, *, float ridge=0.0, SymInt? max_support=None)"
)
