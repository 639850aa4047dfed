"""What `softsort` and `soft_topk_mask` share: their arguments and the straight-through estimator."""

import torch
from torch import Tensor

from greedy_ops._arguments import ArrayLike, Operands, Scalar, check_count, flatten
from greedy_ops._contract import Sizes
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._signature import Signature, Slot


def check_k(sizes: Sizes) -> None:
    check_count("k", sizes["k"], sizes["N"])


def selection_signature(output_dims: str) -> Signature:
    inputs = [Slot("scores", "real", "B N"), Slot("tau", "real", "B?")]
    return Signature(inputs, {"k": "SymInt"}, [Slot("selection", "real", output_dims)], check_k)


def count_rows(scores: Tensor, k: int | None) -> int:
    """How many rows of the softsort matrix a call asks for."""
    n = scores.shape[-1]
    if n == 0:
        raise ValueError(f"scores must have at least one entry in a row, got shape {tuple(scores.shape)}")
    return check_count("k", n if k is None else k, n)


def select(primitive: Primitive, scores: ArrayLike, k: int | None, tau: Scalar, hard: bool) -> Tensor:
    operands = Operands()
    scores = operands.add("scores", scores, real=True)
    batch, k = tuple(scores.shape)[:-1], count_rows(scores, k)
    scores = flatten(operands.real(scores), batch, 1)
    tau = operands.per_signal("tau", tau, batch)
    selection = primitive(scores, tau, k)[0]
    if hard:
        exact = primitive(scores.detach(), torch.zeros_like(tau), k)[0]
        selection = exact + (selection - selection.detach())
    return operands.result(selection, batch)
