"""Iterative Hard Thresholding."""

from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import ArrayLike, Scalar, check_count
from greedy_ops._base.contract import Call, Outputs
from greedy_ops._base.signature import Signature, cut
from greedy_ops.backends.plain.linalg import norm, support_of
from greedy_ops.backends.plain.ranking import top_indices
from greedy_ops.operators._products import OperatorProducts
from greedy_ops.ops._primitive import Primitive
from greedy_ops.solvers._divergence import LONG_STEP, warn_if_diverged
from greedy_ops.solvers._iterate import Iterate
from greedy_ops.solvers._problem import MatrixLike, PerLayer, Problem, Tolerance, products
from greedy_ops.solvers._report import report
from greedy_ops.solvers._slots import GRAM, TOL
from greedy_ops.solvers._thresholding import INPUTS, OPTIONS, OUTPUTS, check_options, iterates
from greedy_ops.solvers._typing import solver
from greedy_ops.solvers.result import Result
from greedy_ops.solvers.soft_iht import SOFT_IHT


def _definition(call: Call) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns the last `kept` iterates (0, 1 or all), the increasing support, its values, and the iterations.

    A signal stops at the first iterate within `tol`. Zero counts as an iterate, and `x0`, which need not be
    sparse, does not. A zero or NaN start has the support 0..k-1. `gram` is a short cut for kernels only.
    """
    y, tol, n_atoms = call.y, call.tol, products(call.A).n_atoms
    x = y.new_zeros(y.shape[0], n_atoms)
    last = Iterate(x, x.real, y)
    done = norm(y) <= (-1.0 if tol is None or call.x0 is not None else tol.unsqueeze(-1))
    iterations = torch.full_like(done, call.n_iter if tol is None else 0, dtype=torch.int64)
    path = []
    for count, iterate in enumerate(iterates(call, tau=None), 1):
        last = iterate if tol is None else iterate.unless(done, last)
        if call.kept > 1:
            path.append(last.x)
        if tol is not None:
            iterations, done = iterations + ~done, done | (norm(last.residual) <= tol.unsqueeze(-1))
            if modes.all_stopped(done, count):
                break
    path += [last.x] * (call.kept - len(path))
    support = support_of(last.mask, call.k)
    dense = torch.stack(path, 1) if call.kept else y.new_zeros(y.shape[0], 0, n_atoms)
    return dense, support, last.x.gather(-1, support), iterations.squeeze(-1)


IHT = Primitive(
    "iht",
    Signature(
        inputs=[*INPUTS, GRAM, TOL],
        options=OPTIONS,
        outputs=OUTPUTS,
        rule=lambda sizes: check_options(sizes, may_keep_none=True),
    ),
    _definition,
    first_version=2,
    differentiable=False,
    advice="Pass full_output=True without return_path, which holds only the support and its values.",
)


@solver
def iht(
    A: MatrixLike,
    y: ArrayLike,
    k: int,
    *,
    step: Scalar | PerLayer | None = None,
    n_iter: int = 100,
    weights: ArrayLike | PerLayer | None = None,
    x0: ArrayLike | None = None,
    tol: Tolerance = None,
    normalize: bool | None = None,
    return_path: bool = False,
    full_output: bool = False,
) -> Tensor | Result:
    """Iterative Hard Thresholding: step to `u = x + step * A^H r`, and keep the k largest `|weights * u|`.

    Gradients reach `A`, `y`, `x0` and `step`, with each iteration's support held fixed.

    Args:
        A: (m, N), (..., m, N) broadcast against `y`, or an operator.
        y: (..., m).
        k: The sparsity, in 1..N.
        step: A fixed step: a positive number, or a tensor that broadcasts to the batch. None is normalised
            IHT: the exact line search on the current support. If a move after the first overshoots
            and raises the residual, the iterate stays, and the next iteration tries half the step.
        n_iter: The most iterations to run.
        weights: Real, (N,) or (..., N).
        x0: The start, (..., N); zero by default.
        tol: A signal stops once `|y - A x| <= tol`: a number, or a tensor that broadcasts to the batch.
        normalize: Solve as if the columns of `A` had unit length, and return x in the units of `A` as given.
            None is True, except with a fixed `step` or a matrix-free operator.
        return_path: Return every iterate, as (..., n_iter, N). A signal that stopped repeats its last.
        full_output: Return a `Result`, whose status shows if a fixed step diverged.

    Returns:
        The solution (..., N), the path, or a `Result`.

    Example:
        >>> iht(torch.eye(4), [0.0, 2.0, 0.1, 3.0], 2)
        tensor([0., 2., 0., 3.])
    """
    problem = Problem(A, y, weights, x0, rearranges=True)
    k, n_iter = check_count("k", k, problem.n_atoms), check_count("n_iter", n_iter)
    tol = problem.tolerance(tol)
    problem.set_aside_invalid(step)
    problem.normalize(normalize, step)
    if isinstance(problem.A, OperatorProducts) and problem.A.is_read_within(n_iter // 4):
        problem.A = problem.A.matrix()  # An iteration costs Python a quarter of what a step of OMP does.
    return solve(
        problem, k, step=step, n_iter=n_iter, tol=tol, return_path=return_path, full_output=full_output
    )


def _with_gradient(problem: Problem, tol: Tensor | None, arguments: dict[str, Any]) -> Outputs:
    """`IHT` by Soft-IHT at tau = 0, which has a backward pass but neither stops nor reports."""
    tau, kept = problem.parameter("tau", 0.0), arguments["kept"]
    soft = arguments | {"tau": tau, "kept": max(kept, 1)}
    if tol is None:
        x = problem.run(SOFT_IHT, **soft)
        iterations = torch.full_like(x[:, 0, 0], arguments["n_iter"], dtype=torch.int64)
    else:
        iterations = problem.run(IHT, gram=problem.gram(), tol=tol, **arguments | {"kept": 0}).iterations
        x = _stopped_after(iterations, SOFT_IHT.signature.call(A=problem.A, y=problem.y, **soft))
    support = top_indices((x[:, -1] != 0).to(torch.int8), arguments["k"]).sort().values
    return IHT.signature.out(x[:, :kept], support, x[:, -1].gather(-1, support), iterations)


def _stopped_after(iterations: Tensor, call: Call) -> Tensor:
    """Soft-IHT's last `kept` iterates, where each signal repeats the one after its `iterations` (B,).

    Where the host can see those, signals that stop at about the same iteration run together.
    """

    def run(call: Call, counts: Tensor, n_iter: Any) -> Tensor:
        path = SOFT_IHT(**dict(zip(call._fields, call, strict=True)) | {"n_iter": n_iter, "kept": n_iter})
        layers = torch.arange(call.n_iter - call.kept, call.n_iter, device=path.device)
        layers = layers.minimum(counts.unsqueeze(-1) - 1).unsqueeze(-1)
        iterates = path.gather(1, layers.clamp(min=0).expand(-1, -1, path.shape[-1]))
        return torch.where(layers < 0, 0.0, iterates)

    if not modes.at_hand(iterations) or call.A.shape[0] != 1 or not len(iterations):
        return run(call, iterations, call.n_iter)
    half_octaves = iterations.clamp(min=8).square().log2().ceil()
    levels, order = torch.where(iterations < call.n_iter, half_octaves, torch.inf).sort(stable=True)
    parts = []
    for rows in order.split(levels.unique_consecutive(return_counts=True)[1].tolist()):
        n_iter = max(int(iterations[rows].max()), 1)
        own = cut(call, call.signature.inputs, {"B": rows, "B?": rows, "n_iter?": slice(n_iter)})
        never_stop = iterations[rows[0]] == call.n_iter
        parts.append(SOFT_IHT(**own._asdict()) if never_stop else run(own, iterations[rows], n_iter))
    return torch.cat(parts)[order.argsort()]


def solve(
    problem: Problem,
    k: int,
    *,
    step: Scalar | PerLayer | None,
    n_iter: int,
    tol: Tensor | None = None,
    return_path: bool = False,
    full_output: bool = False,
    quiet: bool = False,
) -> Any:
    """`iht` on checked arguments. It is `quiet` about divergence for a caller that wants only the support."""
    length = None if step is None else problem.parameter("step", step)
    warns = length is not None and not (quiet or full_output)
    arguments = {
        "weights": None if problem.weights is None else problem.weights.detach(),
        "x0": problem.x0,
        "step": length,
        "k": k,
        "n_iter": n_iter,
        "kept": n_iter if return_path else int(not full_output),
    }
    tracked = isinstance(problem.A, Tensor) and problem.needs_grad(problem.x0, length)
    if tracked and tol is None and not full_output:
        x = problem.run(SOFT_IHT, tau=problem.parameter("tau", 0.0), **arguments)
        if warns:
            warn_if_diverged(problem, x, LONG_STEP)
        return problem.finish(x if return_path else x.squeeze(1))
    if tracked:
        found = _with_gradient(problem, tol, arguments)
    else:  # for an operator the definition runs, which autograd can follow
        found = problem.run(IHT, gram=problem.gram(), tol=tol, **arguments)
    if warns:
        warn_if_diverged(problem, found.x, LONG_STEP, sparse=(found.support, found.values))
    return report(
        problem,
        found.x,
        cap=n_iter,
        iterations=found.iterations,
        sparse=(found.support, found.values),
        tol=tol,
        return_path=return_path,
        full_output=full_output,
    )
