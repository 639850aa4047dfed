import math

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import ArrayLike, Operands
from greedy_ops._base.memory import check_fits
from greedy_ops._base.shapes import broadcast, check_length, check_measurements
from greedy_ops._base.signature import Signature, Slot
from greedy_ops.backends.plain.linalg import Matrices, product
from greedy_ops.backends.plain.linalg import projected_lstsq as plain
from greedy_ops.ops._invalid import filled, valid_rows
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._registered import register_public
from greedy_ops.ops.masked_lstsq import MASKED_LSTSQ

_MOST_FOR_QR = 64  # On a CPU, `masked_lstsq` is faster for more columns.

# The primitive is the solve alone. The two products with `rows` stay with torch's BLAS.
PROJECTED_LSTSQ = Primitive(
    "projected_lstsq",
    Signature(
        inputs=[Slot("columns", "field", "B n m"), Slot("y", "field", "B m")],
        outputs=[Slot("coefficients", "field", "B n")],
    ),
    lambda call: plain(call.columns, call.y),
)


def projected_lstsq(A: ArrayLike, y: ArrayLike, rows: ArrayLike) -> Tensor:
    """`rows.T @ argmin_z |y - A @ rows.T @ z|`: the least-squares step of Soft-OMP.

    It is as accurate as QR. A column of `A @ rows.T` that is zero, or depends on those before it, gets the
    coefficient 0.

    Args:
        A: (m, N), or (..., m, N) broadcast against `y`.
        y: (..., m).
        rows: (..., n, N), such as the result of `softsort`.

    Returns:
        (..., N).

    Example:
        >>> projected_lstsq([[2.0, 1.0], [0.0, 1.0]], [4.0, 1.0], [[1.0, 0.0]])
        tensor([2., 0.])
    """
    operands = Operands()
    A, y, rows = operands.add("A", A, 2), operands.add("y", y), operands.add("rows", rows, 2)
    batch = check_measurements(tuple(A.shape), y)
    check_length("rows", rows, A.shape[-1])
    if rows.shape[-2] == 0:
        raise ValueError(f"rows must have shape (..., n, N) with n >= 1, got {tuple(rows.shape)}")
    batch = broadcast("rows", tuple(rows.shape[:-2]), batch)
    A, first_node = operands.matrices(operands.field(A), batch), modes.next_node()
    y, rows = operands.flat(operands.field(y), batch, 1), operands.flat(operands.field(rows), batch, 2)
    if modes.readable(y):
        check_fits("projected_lstsq", len(y) * A.shape[2] * y.itemsize, y.device, PROJECTED_LSTSQ.advice)
    valid = valid_rows(y, rows) if modes.needs_grad((A, rows)) else None
    y, rows = filled(y, valid, 0.0), filled(rows, valid, 0.0)
    with modes.without_autocast(operands.device):
        columns, n = Matrices(A).apply(rows), rows.shape[1]
        if y.is_cpu and n > _MOST_FOR_QR:
            coefficients = MASKED_LSTSQ(
                A=columns.mT, y=y, mask=y.new_ones(1, n, dtype=torch.bool), max_support=n
            )
        else:
            coefficients = PROJECTED_LSTSQ(columns=columns, y=y)
        x = product(coefficients.unsqueeze(1), rows).squeeze(1)
    modes.keep_autocast_off(x, first_node)
    return operands.result(filled(x, valid, math.nan), batch)


register_public(projected_lstsq, "(Tensor A, Tensor y, Tensor rows)")
