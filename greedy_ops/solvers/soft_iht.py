"""Soft-IHT."""

import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Scalar, check_count
from greedy_ops._base.contract import Call
from greedy_ops._base.signature import Signature, Slot
from greedy_ops.ops._primitive import Primitive
from greedy_ops.solvers._divergence import LONG_STEP, warn_if_diverged
from greedy_ops.solvers._problem import MatrixLike, PerLayer, Problem
from greedy_ops.solvers._report import report
from greedy_ops.solvers._slots import PATH
from greedy_ops.solvers._thresholding import INPUTS, OPTIONS, check_options, iterates
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result


def _definition(call: Call) -> Tensor:
    """Returns the last `kept` iterates (1 or `n_iter`)."""
    path = enumerate(iterates(call, call.tau))
    return torch.stack([iterate.x for layer, iterate in path if layer >= call.n_iter - call.kept], 1)


SOFT_IHT = Primitive(
    "soft_iht",
    Signature(
        inputs=[*INPUTS, Slot("tau", "real", "n_iter? B?", nonnegative=True)],
        options=OPTIONS,
        outputs=[PATH],
        rule=check_options,
    ),
    _definition,
)


@solver
def soft_iht(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    tau: Scalar | PerLayer,
    step: Scalar | PerLayer | None = None,
    n_iter: int = 100,
    weights: ArrayLike | PerLayer | None = None,
    x0: ArrayLike | None = None,
    normalize: bool | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Soft-IHT: IHT whose iterate is `soft_topk_mask(|weights * u|, k, tau=tau) * u`.

    Gradients reach `A`, `y`, `weights`, `x0`, `step` and `tau`.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator.
        y: (..., m).
        k: The sparsity, in 1..N.
        tau: The temperature: a number, or a tensor that broadcasts to the batch. 0 gives `iht`.
        step: As for `iht`. None takes the line search along the masked gradient.
        n_iter: The number of layers.
        weights: Real, (N,) or (..., N).
        x0: The start, (..., N); zero by default.
        normalize: As for `iht`. `weights` and `tau` refer to the problem with unit columns.
        return_path: Return every iterate, as (..., n_iter, N).
        full_output: Return a `Result`.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> soft_iht(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2, tau=0.25, step=1.0).round(decimals=3)
        tensor([0.0000, 1.9980, 0.0000, 3.0000])
    """
    problem = Problem(A, y, weights, x0, rearranges=True)
    k, n_iter = check_count("k", k, problem.n_atoms), check_count("n_iter", n_iter)
    problem.set_aside_invalid(step, tau)
    problem.normalize(normalize, step)
    length = None if step is None else problem.parameter("step", step)
    inputs = {
        "weights": problem.weights,
        "x0": problem.x0,
        "step": length,
        "tau": problem.parameter("tau", tau),
    }
    x = problem.run(SOFT_IHT, **inputs, k=k, n_iter=n_iter, kept=n_iter if return_path else 1)
    if length is not None and not full_output:
        warn_if_diverged(problem, x, LONG_STEP)
    return report(problem, x, cap=n_iter, return_path=return_path, full_output=full_output)
