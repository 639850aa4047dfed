"""Soft-OMP."""

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import ArrayLike, Scalar
from greedy_ops._base.contract import Call, Sizes
from greedy_ops._base.signature import Signature, Slot
from greedy_ops.backends.plain.linalg import IncrementalQR, noise_level, norm, product
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._selection import K
from greedy_ops.ops.softsort import SOFTSORT
from greedy_ops.solvers._problem import (
    MatrixLike,
    PerLayer,
    Problem,
    at_layer,
    check_steps,
    products,
    selection_scores,
    weights_at,
)
from greedy_ops.solvers._report import report
from greedy_ops.solvers._slots import KEPT, PATH, SYSTEM, WEIGHTS
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.omp import omp
from greedy_ops.solvers.result import Result


def _definition(call: Call) -> Tensor:
    """Returns the last `kept` iterates (1 or k). A layer adds nothing to a signal that is already fitted."""
    A, y = products(call.A), call.y
    qr = IncrementalQR(y)
    noise = noise_level(y.dtype) * norm(y)
    rows, iterates = [], []
    for layer in range(call.k):
        scores = selection_scores(A.adjoint(qr.residual), weights_at(call.weights, layer))
        rows.append(SOFTSORT(scores=scores, tau=at_layer(call.tau, layer), k=1).to(y.dtype))
        qr.append(A.apply(rows[-1].squeeze(1)), norm(qr.residual) > noise)
        if layer >= call.k - call.kept:
            iterates.append(product(qr.coefficients().unsqueeze(1), torch.cat(rows, 1)))
    return torch.cat(iterates, 1)


def _check_options(sizes: Sizes) -> None:
    check_steps(sizes["k"], sizes["m"], sizes["N"])
    if sizes["kept"] != 1 and sizes["kept"] != sizes["k"]:
        raise ValueError(f"kept must be 1 or k, got {sizes['kept']}")


SOFT_OMP = Primitive(
    "soft_omp",
    Signature(
        inputs=[*SYSTEM, WEIGHTS, Slot("tau", "real", "k? B?", nonnegative=True)],
        options=[K, KEPT],
        outputs=[PATH],
        rule=_check_options,
    ),
    _definition,
)


@solver
def soft_omp(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    tau: Scalar | PerLayer,
    weights: ArrayLike | PerLayer | None = None,
    normalize: bool | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Soft-OMP: OMP whose k atoms are the mixtures `A @ softmax(|weights * A^H r| / tau)`.

    Gradients reach `A`, `y`, `weights` and `tau`.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator.
        y: (..., m).
        k: The number of layers, in 1..min(m, N).
        tau: The temperature: a number, or a tensor that broadcasts to the batch. 0 gives `omp`.
        weights: Real, (N,) or (..., N).
        normalize: As for `omp`. `weights` and `tau` refer to the problem with unit columns.
        return_path: Return every iterate, as (..., k, N).
        full_output: Return a `Result`.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> soft_omp(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.4)
        tensor([0.0243, 2.0008, 0.0309, 3.0000])
    """
    problem = Problem(A, y, weights, rearranges=True)
    k = check_steps(k, problem.n_rows, problem.n_atoms)
    temperature = problem.parameter("tau", tau)
    if isinstance(tau, (int, float)) and tau == 0 and not modes.needs_grad([problem.weights]):
        return omp(
            A, y, k, weights=weights, normalize=normalize, return_path=return_path, full_output=full_output
        )
    problem.set_aside_invalid(temperature)
    problem.normalize(normalize)
    x = problem.run(SOFT_OMP, weights=problem.weights, tau=temperature, k=k, kept=k if return_path else 1)
    return report(problem, x, cap=k, return_path=return_path, full_output=full_output)
