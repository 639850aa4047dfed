"""What `softsort` and the masks share: their arguments and the straight-through estimator."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from greedy_ops._base.arguments import Operands, check_count, is_plain
from greedy_ops._base.constants import constant
from greedy_ops._base.contract import Sizes
from greedy_ops._base.shapes import Shape, flatten
from greedy_ops._base.signature import HALVES, Option, Signature, Slot
from greedy_ops.ops._invalid import filled, valid_scores
from greedy_ops.ops._primitive import Primitive

SCORES = Slot("scores", "real", "B N")
MASK_SCORES = SCORES._replace(half=True)
TAU = Slot("tau", "real", "B?", nonnegative=True)
K = Option("k", "SymInt")


def check_k(sizes: Sizes) -> None:
    check_count("k", sizes["k"], sizes["N"])


def selection_signature(output_dims: str, scores: Slot = SCORES) -> Signature:
    selection = scores._replace(name="selection", dims=output_dims)
    return Signature(inputs=[scores, TAU], options=[K], outputs=[selection], rule=check_k)


def count_rows(scores: Tensor, k: int | None) -> int:
    """Checks k, and returns how many rows of the softsort matrix a call asks for."""
    n = scores.shape[-1]
    if n == 0:
        raise ValueError(f"scores must have at least one entry in a row, got shape {tuple(scores.shape)}")
    return check_count("k", n if k is None else k, n)


def as_rows(
    primitive: Primitive, operands: Operands, scores: Any, *, dim: int, largest: bool
) -> tuple[Tensor, Shape]:
    """Returns the scores (B, N), of which the largest win, and the input's shape without `dim`."""
    if type(dim) is int and dim == -1 and largest and is_plain(scores):
        operands.add_plain(scores)
        return scores, (scores.shape[0],)
    scores = operands.add("scores", scores, real=True)
    if type(dim) is not int or dim != -1:
        scores = scores.movedim(_check_dim(dim, scores.ndim), -1)
    count_rows(scores, None)
    batch = tuple(scores.shape)[:-1]
    stays_half = scores.dtype in HALVES and primitive.signature.inputs[0].half
    rows = flatten(scores.to(operands.device) if stays_half else operands.real(scores), batch, 1)
    return rows if largest else -rows, batch


def from_rows(operands: Operands, rows: Tensor, batch: Shape, dim: int) -> Tensor:
    result = operands.result(rows, batch)
    return result if dim == -1 else result.movedim(-1, int(dim))


def _check_dim(dim: Any, ndim: int) -> int:
    if isinstance(dim, bool) or not isinstance(dim, (int, np.integer)):
        raise TypeError(f"dim must be an integer, got {type(dim).__name__} {dim!r}")
    if not -ndim <= dim < ndim:
        raise ValueError(f"dim must be in {-ndim}..{ndim - 1} for scores of {ndim} dimension(s), got {dim}")
    return int(dim)


def select(
    primitive: Primitive,
    scores: Any,
    k: int | None,
    *,
    tau: Any,
    hard: bool,
    dim: int = -1,
    largest: bool = True,
) -> Tensor:
    """Runs `softsort` or `soft_topk_mask` on the user's arguments."""
    usual = type(k) is type(dim) is int and type(tau) is float and dim == -1 and largest and not hard
    if usual and 0 <= tau <= 1e38 and is_plain(scores):
        return primitive(scores=scores, tau=constant(tau, scores.dtype, scores.device), k=k)
    operands = Operands()
    rows, batch = as_rows(primitive, operands, scores, dim=dim, largest=largest)
    k = count_rows(rows, k)
    tau = operands.per_signal("tau", tau, batch)
    valid = valid_scores(rows, tau)
    selection = filled(primitive(scores=filled(rows, valid, 0.0), tau=tau, k=k), valid, math.nan)
    if hard:
        exact = primitive(scores=rows.detach(), tau=operands.per_signal("tau", 0.0, batch), k=k)
        selection = exact + (selection - selection.detach())
    return from_rows(operands, selection, batch, dim)
