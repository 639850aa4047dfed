"""The gaps between a hard solver's scores, and the temperatures that they guarantee."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Operands, check_count, check_number
from greedy_ops.solvers.iht import iht
from greedy_ops.solvers.omp import omp

_GRAM_BLOCK = 1024


class Gaps(NamedTuple):
    """The gaps between the scores of a hard solver's run.

    Attributes:
        local: (..., n), the local min-gap of each iteration.
        global_: (...), the global min-gap: the least of them.
    """

    local: Tensor
    global_: Tensor


class _System(NamedTuple):
    A: Tensor
    y: Tensor
    weights: Tensor

    def correlations(self, x: Tensor) -> Tensor:
        """A^H (y - A x) for iterates (..., n, N)."""
        return (self.y.unsqueeze(-2) - x @ self.A.mT) @ self.A.conj()

    def scores(self, quantity: Tensor) -> Tensor:
        return (self.weights.unsqueeze(-2) * quantity).abs()


def _in_double(A: ArrayLike, y: ArrayLike, weights: ArrayLike | None) -> _System:
    operands = Operands()
    operands.include("A", torch.float64, None)
    A, y = _matrix(operands, A), operands.add("y", y)
    weights = operands.add("weights", [1.0] * A.shape[-1] if weights is None else weights, real=True)
    return _System(operands.field(A).detach(), operands.field(y).detach(), operands.real(weights).detach())


def _matrix(operands: Operands, A: ArrayLike) -> Tensor:
    A = operands.add("A", A, 2)
    if A.shape[-1] < 2:
        raise ValueError(f"A must have at least two columns to compare, got shape {tuple(A.shape)}")
    return A


def _iterates_before(path: Tensor) -> Tensor:
    """Returns the iterate that each iteration starts from: zero, then the path without its last entry."""
    return torch.nn.functional.pad(path[..., :-1, :], (0, 0, 1, 0))


def _largest_overlap(A: Tensor) -> Tensor:
    """max |<a_i, a_j>| over i != j, a block of the Gram matrix at a time."""
    maxima = []
    for start in range(0, A.shape[-1], _GRAM_BLOCK):
        overlaps = (A[..., start : start + _GRAM_BLOCK].mH @ A).abs()
        overlaps.diagonal(start, -2, -1).zero_()
        maxima.append(overlaps.amax((-2, -1)))
    return torch.stack(maxima).amax(0)


def coherence(A: ArrayLike) -> Tensor:
    """The largest `|<a_i, a_j>|` between two columns of `A`, each scaled to unit norm.

    Args:
        A: (..., m, N). Zero columns are left out.

    Returns:
        (...), float64.

    Example:
        >>> from greedy_ops import theory
        >>> theory.coherence([[1.0, 0.0, 3.0], [0.0, 1.0, 4.0]])
        tensor(0.8000, dtype=torch.float64)
    """
    operands = Operands()
    operands.include("A", torch.float64, None)
    A = operands.field(_matrix(operands, A)).detach()
    norms = A.norm(dim=-2).unsqueeze(-2)
    return _largest_overlap(A / torch.where(norms == 0, 1.0, norms))


def _run_omp(system: _System, k: int) -> tuple[Gaps, Tensor]:
    """Runs OMP, and returns its gaps and its support."""
    result = omp(
        system.A, system.y, k, weights=system.weights, normalize=False, return_path=True, full_output=True
    )
    assert result.path is not None and result.support is not None
    best, second = system.scores(system.correlations(_iterates_before(result.path))).topk(2).values.unbind(-1)
    ran = torch.arange(k, device=best.device) < result.iterations.unsqueeze(-1)
    local = (best - second) * ran
    return Gaps(local, local.amin(-1)), result.support


def omp_gaps(A: ArrayLike, y: ArrayLike, k: int, *, weights: ArrayLike | None = None) -> Gaps:
    """The distance between the two largest scores in each of OMP's k iterations.

    The gap is 0 once OMP has stopped, since what is left of the scores is rounding error.

    Args:
        A: (m, N), or (..., m, N) broadcast against `y`.
        y: (..., m).
        k: The number of iterations.
        weights: As for `omp`.

    Returns:
        `Gaps`, in float64.

    Example:
        >>> from greedy_ops import theory
        >>> theory.omp_gaps(torch.eye(3), [4.0, 1.0, 3.0], 2).local
        tensor([1., 2.], dtype=torch.float64)
    """
    return _run_omp(_in_double(A, y, weights), k)[0]


def _run_iht(system: _System, k: int, step: float, n_iter: int) -> tuple[Gaps, Tensor]:
    """Runs IHT, and returns its gaps and the iterate that each iteration starts from."""
    x = _iterates_before(
        iht(system.A, system.y, k, step=step, n_iter=n_iter, weights=system.weights, return_path=True)
    )
    local = system.scores(x + step * system.correlations(x)).sort().values.diff().amin(-1)
    return Gaps(local, local.amin(-1)), x


def iht_gaps(
    A: ArrayLike, y: ArrayLike, k: int, *, step: float, n_iter: int = 100, weights: ArrayLike | None = None
) -> Gaps:
    """The least distance between any two scores in each iteration of IHT, started from zero.

    Args:
        A: (m, N), or (..., m, N) broadcast against `y`.
        y: (..., m).
        k: The sparsity.
        step: The fixed step.
        n_iter: The number of iterations.
        weights: As for `iht`.

    Returns:
        `Gaps`, in float64.

    Example:
        >>> from greedy_ops import theory
        >>> theory.iht_gaps(torch.eye(3), [4.0, 1.0, 3.0], 2, step=0.5, n_iter=2).local
        tensor([0.5000, 0.7500], dtype=torch.float64)
    """
    return _run_iht(_in_double(A, y, weights), k, check_number("step", step, positive=True), n_iter)[0]


def _guaranteed_tau(gap: Tensor, slope: Tensor, log_constant: Tensor, accuracy: float) -> Tensor:
    """Returns the largest (gap - slope * e) / log(C / e) over e <= accuracy, where log C is `log_constant`.

    Both theorems guarantee the accuracy e at a temperature of this form, and a smaller e gives
    `accuracy` too. The quotient rises with e up to the fixed point of e = gap / (slope * (1 + log(C / e))),
    and is negative beyond gap / slope.
    """
    log_accuracy = math.log(check_number("accuracy", accuracy, positive=True))

    def exponent(log_e: Tensor) -> Tensor:
        return (log_constant - log_e).clamp(min=1)

    log_e = log_limit = gap.log() - slope.log()
    for _ in range(20):
        log_e = (log_limit - exponent(log_e).log1p()).clamp(max=log_accuracy)
    return torch.where(gap == 0, 0.0, (gap - slope * log_e.exp()) / exponent(log_e))


def omp_tau(
    A: ArrayLike, y: ArrayLike, k: int, *, accuracy: float, weights: ArrayLike | None = None
) -> Tensor:
    """A temperature at or below which every iterate of `soft_omp` is within `accuracy` of OMP's.

    This is the paper's theorem for Soft-OMP. The smallest singular value of the columns that OMP chooses
    stands in for `sqrt(1 - delta_k(A))`, which is intractable and which the proof uses only to bound it.
    Where `accuracy` is too coarse for the theorem's condition, the best finer one is used.

    Args:
        A: (m, N), or (..., m, N) broadcast against `y`.
        y: (..., m).
        k: The number of iterations.
        accuracy: The allowed Euclidean distance, in exact arithmetic.
        weights: As for `omp`.

    Returns:
        (...), float64: one temperature a signal. It is 0 for a signal with a tie.

    Example:
        >>> from greedy_ops import theory
        >>> theory.omp_tau(torch.eye(3), [4.0, 1.0, 3.0], 2, accuracy=1e-6)
        tensor(0.0550, dtype=torch.float64)
    """
    system = _in_double(A, y, weights)
    A, y, weights = system
    k = check_count("k", k, min(A.shape[-2:]), "min(m, N)")
    gaps, support = _run_omp(system, k)
    chosen = A.expand(*support.shape[:-1], -1, -1).take_along_dim(support.unsqueeze(-2), -1)
    sigma, operator_norm = torch.linalg.svdvals(chosen)[..., -1], torch.linalg.matrix_norm(A, 2)
    log_constant = (
        math.log(math.sqrt(2 * k) * (A.shape[-1] - 1))
        + (sigma + 2 * math.sqrt(k) * operator_norm).log()
        - 2 * sigma.log()
        + y.norm(dim=-1).log()
    )
    slope = 2 * operator_norm * (weights.abs() * A.norm(dim=-2)).amax(-1)
    return _guaranteed_tau(gaps.global_, slope, log_constant, accuracy)


def iht_tau(
    A: ArrayLike,
    y: ArrayLike,
    k: int,
    *,
    accuracy: float,
    step: float,
    n_iter: int = 100,
    weights: ArrayLike | None = None,
) -> Tensor:
    """A temperature at or below which every iterate of `soft_iht` is within `accuracy` of IHT's.

    This is the paper's theorem for Soft-IHT, started from zero. Its constant grows as `(k L)^n_iter`, with
    `L = |I - step A^H A|`, and is kept as a logarithm. Where `accuracy` is too coarse for the theorem's
    condition, the best finer one is used.

    Args:
        A: (m, N), or (..., m, N) broadcast against `y`.
        y: (..., m).
        k: The sparsity.
        accuracy: The allowed Euclidean distance, in exact arithmetic.
        step: The fixed step.
        n_iter: The number of iterations.
        weights: As for `iht`.

    Returns:
        (...), float64: one temperature a signal. It is 0 for a signal with a tie.

    Example:
        >>> from greedy_ops import theory
        >>> theory.iht_tau(torch.eye(3), [4.0, 1.0, 3.0], 2, accuracy=1e-6, step=0.5, n_iter=2)
        tensor(0.0274, dtype=torch.float64)
    """
    system = _in_double(A, y, weights)
    A, y, weights = system
    k, n_iter = check_count("k", k, A.shape[-1]), check_count("n_iter", n_iter)
    step = check_number("step", step, positive=True)
    gaps, x = _run_iht(system, k, step, n_iter)
    m, n_atoms = A.shape[-2:]
    # A wide matrix has a null space, on which I - step A^H A is the identity.
    lipschitz = (1 - step * torch.linalg.svdvals(A) ** 2).abs().amax(-1).clamp(min=float(m < n_atoms))
    powers = torch.xlogy(torch.arange(n_iter, device=A.device), k * lipschitz.unsqueeze(-1))
    norms = A.norm(dim=-2)
    growth = (1 - step * norms**2).abs().amax(-1) + step * k * _largest_overlap(A)
    largest_entry = growth * x.abs().amax((-2, -1)) + step * norms.amax(-1) * y.norm(dim=-1)
    log_constant = math.log(2 * k * n_atoms) + powers.logsumexp(-1) + largest_entry.log()
    return _guaranteed_tau(gaps.global_, 2 * lipschitz * weights.abs().amax(-1), log_constant, accuracy)
