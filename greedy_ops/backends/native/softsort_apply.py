from collections.abc import Sequence

import torch
from torch import Tensor

from greedy_ops.backends.native import run
from greedy_ops.backends.native._buffers import Layouts, Sizes, scores_arguments, scores_gradients


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    return [((sizes["B"], sizes["N"]), torch.int32)]


def forward(
    scores: Tensor, values: Tensor, tau: Tensor, k: int, *, out: Sequence[Tensor], tape: Sequence[Tensor]
) -> None:
    arguments = scores_arguments(scores, tau, k, tape)
    run("softsort_apply", scores.dtype, **arguments, values=values, D=values.shape[-1], result=out[0])


def backward(
    scores: Tensor,
    values: Tensor,
    tau: Tensor,
    k: int,
    *,
    grad: Tensor,
    result: Tensor | None,
    tape: Sequence[Tensor],
    needs: Sequence[bool],
) -> list[Tensor | None]:
    arguments = scores_arguments(scores, tau, k, tape)
    grads = scores_gradients(scores, needs[2]) | {
        "grad_values": torch.empty_like(values) if needs[1] else None
    }
    run(
        "softsort_apply_backward",
        scores.dtype,
        **arguments,
        values=values,
        D=values.shape[-1],
        grad=grad,
        **grads,
    )
    return [grads["grad_scores"], grads["grad_values"], grads["grad_tau"]]
