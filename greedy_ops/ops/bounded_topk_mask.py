from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import ArrayLike, Operands, Scalar
from greedy_ops._base.shapes import Shape
from greedy_ops._base.signature import Option, Signature, Slot
from greedy_ops.backends.plain.bounded_topk_mask import bounded_topk_mask as plain
from greedy_ops.ops._invalid import filled, valid_scores
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._registered import register_public
from greedy_ops.ops._selection import MASK_SCORES, TAU, as_rows, from_rows

BOUNDED_TOPK_MASK = Primitive(
    "bounded_topk_mask",
    Signature(
        inputs=[MASK_SCORES, Slot("k", "real", "B?"), TAU],
        options=[Option("hard", "bool", default=False), Option("log", "bool", default=False)],
        outputs=[Slot("mask", "real", "B N", half=True)],
    ),
    plain,
)


def bounded_topk_mask(
    scores: ArrayLike,
    k: Scalar,
    *,
    tau: Scalar,
    hard: bool = False,
    log: bool = False,
    dim: int = -1,
    largest: bool = True,
) -> Tensor:
    """A top-k mask that lies in [0, 1], sums to k and follows the order of the scores.

    It is `F((scores - b) / tau)`, where F is the Laplace distribution function and b makes the row sum to k:
    LapSum, of Struski, Bednarczyk, Podolak and Tabor (ICML 2025). Gradients reach the scores, k and tau.

    Args:
        scores: Real, (..., N). A score of `-inf` is masked out, and a row sums to at most its other scores'
            count.
        k: A real number in [0, N], or a tensor that broadcasts to the batch. A tensor is not read on a GPU,
            under `vmap` or in a compiled graph, and there a value outside [0, N] makes its row NaN.
        tau: The temperature: a number, or a tensor that broadcasts to the batch. 0 gives round(k) ones.
        hard: Return those ones, with the gradient of the soft mask.
        log: Return the logarithm. It is `-inf` only at masked scores, for k = 0, and for a hard mask's zeros.
        dim: The dimension to select along. The others are the batch.
        largest: If false, the mask of `-scores`: `+inf` is then masked out, and `-inf` makes its row NaN.

    Returns:
        The shape of `scores`.

    Example:
        >>> bounded_topk_mask([1.0, 3.0, 0.5, 4.5], 2, tau=0.75)
        tensor([0.1142, 0.8478, 0.0586, 0.9794])
    """
    operands = Operands()
    rows, batch = as_rows(BOUNDED_TOPK_MASK, operands, scores, dim=dim, largest=largest)
    k, tau = _checked_k(operands, k, batch, rows), operands.per_signal("tau", tau, batch)
    valid = valid_scores(rows, k, tau)
    mask = BOUNDED_TOPK_MASK(scores=filled(rows, valid, 0.0), k=k, tau=tau, hard=bool(hard), log=bool(log))
    mask = filled(mask, valid, torch.nan)
    if log and mask.dtype != operands.result_dtype:  # a narrower type must not overflow
        mask = torch.where(mask.isinf(), mask, mask.clamp(min=torch.finfo(operands.result_dtype).min))
    return from_rows(operands, mask, batch, dim)


def _checked_k(operands: Operands, k: Any, batch: Shape, rows: Tensor) -> Tensor:
    n = rows.shape[1]
    if isinstance(k, (torch.SymInt, torch.SymFloat)):  # as a Python number, an export would freeze it
        k = rows.new_ones(1, dtype=operands.work_dtype).mul(k)
    if type(k) in (int, float):
        _check_range(k, n)
        return operands.per_signal("k", k, batch)
    by_row = operands.per_signal("k", k, batch)
    # A k that stayed on the CPU can be read even if the scores cannot.
    readable = k if isinstance(k, Tensor) and not by_row.is_cpu else by_row
    if readable.numel() and modes.at_hand(readable):
        for extreme in torch.aminmax(readable.detach().to(by_row.dtype)):
            if n < 1 << 24 or extreme != n:  # float32 may round a larger N up
                _check_range(extreme.item(), n)
    return by_row


def _check_range(k: float, n: int) -> None:
    if not 0 <= k <= n:
        raise ValueError(f"k must be in [0, N] = [0, {n}], got {k}")


_OPTIONS = "bool hard=False, bool log=False, int dim=-1, bool largest=True"
# An overload that takes a number would take a tensor too, and drop its gradient. So tensors come first.
register_public(
    bounded_topk_mask,
    f"(Tensor scores, Tensor k, *, Tensor tau, {_OPTIONS})",
    f".number(Tensor scores, Tensor k, *, float tau, {_OPTIONS})",
    f".count(Tensor scores, float k, *, Tensor tau, {_OPTIONS})",
    f".count_number(Tensor scores, float k, *, float tau, {_OPTIONS})",
)
