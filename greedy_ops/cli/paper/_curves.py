"""The paper's curves of softsort and of Experiment I, as tables of numbers."""

import math
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from greedy_ops import iht, omp, problems, soft_iht, soft_omp, softsort
from greedy_ops._base.optional import require

Table: TypeAlias = Any  # a pandas DataFrame; pandas is imported only when a command needs it

SIGMA = 1e-3
LOG_TAUS = torch.arange(-10, 2, 0.5, dtype=torch.float64)
ITERATIONS = {"omp": (5, 15, 30), "iht": (1, 15, 45)}

_COLUMNS = ["algorithm", "iterations", "log10_tau", "mean_log10_error", "std_log10_error"]


def sorting_curves() -> dict[str, Tensor]:
    """The first entry of sort and argsort of (v1, 1), hard and at tau = 0.25."""
    v1 = torch.linspace(-1, 3, 401, dtype=torch.float64)
    v = torch.stack([v1, torch.ones_like(v1)], -1)
    columns = {"v1": v1}
    for prefix, tau in (("", 0.0), ("soft", 0.25)):
        first_row = softsort(v, 1, tau=tau).squeeze(1)
        columns[f"{prefix}sort"] = (first_row * v).sum(-1)
        columns[f"{prefix}argsort"] = first_row @ v.new_tensor([1.0, 2.0])
    return columns


def tau_curves(matrix: str, trials: int, seed: int) -> Table:
    """Experiment I: the mean and deviation of log10(E + 1e-12) for the relative distance E of soft from hard.

    Each trial draws A, x and the noise anew.
    """
    distances = [_relative_distances(matrix, seed * trials + trial) for trial in range(trials)]
    rows = []
    for algorithm, counts in ITERATIONS.items():
        logs = (torch.stack([trial[algorithm] for trial in distances]) + 1e-12).log10()
        for n in counts:
            deviation, mean = torch.std_mean(logs[..., n - 1], 0)
            rows += [(algorithm, n, *point) for point in torch.stack([LOG_TAUS, mean, deviation], 1).tolist()]
    return require("pandas", "demo").DataFrame(rows, columns=_COLUMNS)


def _relative_distances(matrix: str, seed: int) -> dict[str, Tensor]:
    """Returns E, the relative distance of a soft iterate from the hard one, by temperature and iteration."""
    m, n_atoms, k, step = 200, 400, 15, 0.6
    if matrix == "gaussian":
        A = problems.gaussian_matrix(m, n_atoms, normalize=True, seed=seed, dtype=torch.float64)
    else:
        A = problems.fourier_matrix(m, n_atoms, seed=seed, dtype=torch.float64)
    x = problems.sparse_signals(1, n_atoms, k, normalize=True, seed=seed, dtype=torch.float64)
    y = problems.measure(A, x, sigma=SIGMA, seed=seed)
    copies, tau = y.expand(len(LOG_TAUS), m), 10**LOG_TAUS
    n_omp, n_iht = ITERATIONS["omp"][-1], ITERATIONS["iht"][-1]
    paths = {
        "omp": (
            omp(A, y, n_omp, normalize=False, return_path=True),
            soft_omp(A, copies, n_omp, tau=tau, normalize=False, return_path=True),
        ),
        "iht": (
            iht(A, y, k, step=step, n_iter=n_iht, return_path=True),
            soft_iht(A, copies, k, tau=tau, step=step, n_iter=n_iht, return_path=True),
        ),
    }
    return {name: (soft - hard).norm(dim=-1) / hard.norm(dim=-1) for name, (hard, soft) in paths.items()}


def curve_of(curves: Table, algorithm: str, n: int) -> np.ndarray:
    """The three arrays log10 tau, mean and deviation of one curve of Experiment I."""
    chosen = (curves["algorithm"] == algorithm) & (curves["iterations"] == n)
    return curves.loc[chosen, _COLUMNS[2:]].to_numpy(float).T


def crossing(curves: Table, algorithm: str, n: int) -> float:
    """The log10 tau at which a curve first rises through 1e-6, by linear interpolation."""
    level = -6.0
    log_tau, mean, _ = curve_of(curves, algorithm, n)
    above = int(np.argmax(mean >= level))
    if above == 0:
        return math.nan
    return float(np.interp(level, mean[above - 1 : above + 1], log_tau[above - 1 : above + 1]))


def authors_tau_curves(folder: Path) -> Table:
    path = folder / "tau_curves.csv"
    try:
        return require("pandas", "demo").read_csv(path, usecols=_COLUMNS, encoding_errors="replace")
    except ValueError as error:
        raise ValueError(f"{path} must have the columns {','.join(_COLUMNS)}") from error
