from torch import Tensor

from greedy_ops._contract import Buffers
from greedy_ops.backends.native import run
from greedy_ops.backends.native._buffers import layered, system_arguments


def forward(
    A: Tensor,
    y: Tensor,
    weights: Tensor | None,
    gram: Tensor | None,
    k: int,
    tol: float | None,
    T: int,
    *,
    out: Buffers,
    tape: Buffers,
) -> None:
    arguments = system_arguments(A, y) | layered(weights=weights)
    arguments |= zip(("x", "support", "values"), out, strict=True)
    run("omp", A.dtype, **arguments, gram=gram, k=k, tol=-1.0 if tol is None else tol, T=T)
