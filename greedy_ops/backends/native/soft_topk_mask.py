from collections.abc import Sequence

import torch
from torch import Tensor

from greedy_ops.backends.native import run
from greedy_ops.backends.native._buffers import Layouts, Sizes, scores_arguments, scores_gradients


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    return [((sizes["B"], sizes["k"]), torch.int32)]


def forward(scores: Tensor, tau: Tensor, k: int, *, out: Sequence[Tensor], tape: Sequence[Tensor]) -> None:
    run("soft_topk_mask", scores.dtype, **scores_arguments(scores, tau, k, tape), result=out[0])


def backward(
    scores: Tensor,
    tau: Tensor,
    k: int,
    *,
    grad: Tensor,
    result: Tensor | None,
    tape: Sequence[Tensor],
    needs: Sequence[bool],
) -> list[Tensor | None]:
    grads = scores_gradients(scores, needs[1])
    run("soft_topk_mask_backward", scores.dtype, **scores_arguments(scores, tau, k, tape), grad=grad, **grads)
    return list(grads.values())
