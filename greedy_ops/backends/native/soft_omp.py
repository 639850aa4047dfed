from collections.abc import Sequence

import torch
from torch import Tensor

from greedy_ops.backends.native import run
from greedy_ops.backends.native._buffers import (
    Arguments,
    Layouts,
    OuterProducts,
    Sizes,
    layered,
    system_arguments,
    zeros_by_signal,
)


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    return [((sizes["B"], sizes["k"], sizes["N"]), dtype), ((sizes["B"], sizes["k"], sizes["m"]), dtype)]


def _arguments(
    A: Tensor, y: Tensor, weights: Tensor | None, tau: Tensor, tape: Sequence[Tensor]
) -> Arguments:
    correlations, columns = tape or (None, None)
    return (
        system_arguments(A, y)
        | layered(weights=weights, tau=tau)
        | {"correlations": correlations, "columns": columns}
    )


def forward(
    A: Tensor,
    y: Tensor,
    weights: Tensor | None,
    tau: Tensor,
    k: int,
    T: int,
    *,
    out: Sequence[Tensor],
    tape: Sequence[Tensor],
) -> None:
    run("soft_omp", A.dtype, **_arguments(A, y, weights, tau, tape), k=k, T=T, result=out[0])


def backward(
    A: Tensor,
    y: Tensor,
    weights: Tensor | None,
    tau: Tensor,
    k: int,
    T: int,
    *,
    grad: Tensor,
    result: Tensor | None,
    tape: Sequence[Tensor],
    needs: Sequence[bool],
) -> list[Tensor | None]:
    batch = y.shape[0]
    grad_A, grad_y = OuterProducts(A, batch, 2 * k, needs[0]), torch.empty_like(y)
    grad_weights, grad_tau = zeros_by_signal(weights, batch, needs[2]), zeros_by_signal(tau, batch, needs[3])
    grads = grad_A.arguments | layered(grad_weights=grad_weights, grad_tau=grad_tau) | {"grad_y": grad_y}
    run("soft_omp_backward", A.dtype, **_arguments(A, y, weights, tau, tape), k=k, T=T, grad=grad, **grads)
    return [grad_A.total(), grad_y, grad_weights, grad_tau]
