"""The paper's curves of softsort and of Experiment I, as tables of numbers."""

import csv
import math
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from greedy_ops import iht, omp, problems, soft_iht, soft_omp, softsort

Row: TypeAlias = dict[str, Any]

SIGMA = 1e-3
LOG_TAUS = torch.arange(-10, 2, 0.5, dtype=torch.float64)
ITERATIONS = {"omp": (5, 15, 30), "iht": (1, 15, 45)}

_CURVE_KEYS = ("log10_tau", "mean_log10_error", "std_log10_error")


def sorting_curves() -> list[Row]:
    """The first entry of sort and argsort of (v1, 1), hard and at tau = 0.25."""
    v1 = torch.linspace(-1, 3, 401, dtype=torch.float64)
    v = torch.stack([v1, torch.ones_like(v1)], -1)
    columns = {"v1": v1}
    for prefix, tau in (("", 0.0), ("soft", 0.25)):
        first_row = softsort(v, 1, tau=tau).squeeze(1)
        columns[f"{prefix}sort"] = (first_row * v).sum(-1)
        columns[f"{prefix}argsort"] = first_row @ v.new_tensor([1.0, 2.0])
    return rows_of(columns)


def rows_of(columns: dict[str, Any]) -> list[Row]:
    lists = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, values, strict=True)) for values in zip(*lists, strict=True)]


def tau_curves(matrix: str, trials: int, seed: int) -> list[Row]:
    """Experiment I: the mean and deviation of log10(E + 1e-12) for the relative distance E of soft from hard.

    Each trial draws A, x and the noise anew.
    """
    distances = [_relative_distances(matrix, seed * trials + trial) for trial in range(trials)]
    rows = []
    for algorithm, counts in ITERATIONS.items():
        logs = (torch.stack([trial[algorithm] for trial in distances]) + 1e-12).log10()
        for n in counts:
            deviation, mean = torch.std_mean(logs[..., n - 1], 0)
            curve = rows_of({"log10_tau": LOG_TAUS, "mean_log10_error": mean, "std_log10_error": deviation})
            rows += [{"algorithm": algorithm, "iterations": n, **point} for point in curve]
    return rows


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


def curve_of(rows: list[Row], algorithm: str, n: int) -> np.ndarray:
    """The three arrays log10 tau, mean and deviation of one curve of Experiment I."""
    chosen = [row for row in rows if (row["algorithm"], int(row["iterations"])) == (algorithm, n)]
    return np.array([[float(row[key]) for row in chosen] for key in _CURVE_KEYS])


def crossing(rows: list[Row], algorithm: str, n: int) -> float:
    """The log10 tau at which a curve first rises through 1e-6, by linear interpolation."""
    level = -6.0
    log_tau, mean, _ = curve_of(rows, algorithm, n)
    above = int(np.argmax(mean >= level))
    if above == 0:
        return math.nan
    return float(np.interp(level, mean[above - 1 : above + 1], log_tau[above - 1 : above + 1]))


def authors_tau_curves(folder: Path) -> list[Row]:
    path, keys = folder / "tau_curves.csv", ("algorithm", "iterations", *_CURVE_KEYS)
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        reader = csv.DictReader(file)
        if not set(keys) <= set(reader.fieldnames or ()):
            raise ValueError(f"{path} must have the columns {', '.join(keys)}, separated by commas")
        return list(reader)
