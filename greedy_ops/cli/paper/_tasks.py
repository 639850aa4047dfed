"""The data of the paper's Experiment II, and how a net is scored on it."""

import dataclasses
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greedy_ops import nn, problems
from greedy_ops.cli.paper._curves import SIGMA

ALGORITHMS = ("omp", "iht")


@dataclasses.dataclass(frozen=True)
class Task:
    """Experiment II's data for one algorithm. A net is trained on `training` alone."""

    algorithm: str
    A: Tensor
    training: tuple[Tensor, Tensor]
    validation: tuple[Tensor, Tensor]
    oracle_weights: Tensor
    authors_weights: Tensor | None

    @classmethod
    def of(cls, algorithm: str, folder: Path | None, seed: int) -> "Task":
        """The authors' data in `folder`, or else a problem drawn as their code draws it."""
        if folder is None:
            A = problems.fourier_matrix(20 if algorithm == "omp" else 36, 256, seed=seed)
            support, weights = problems.random_support(256, 20, seed=seed), None
            x = problems.sparse_signals(1536, 256, 10, within=support, normalize=True, seed=seed)
            y = problems.measure(A, x, sigma=SIGMA, seed=seed)
        else:
            A, y, x, support, weights = _read_arrays(folder / f"{algorithm}_net.npz")
        oracle = torch.zeros(A.shape[1]).index_fill(0, support, 1.0)
        return cls(algorithm, A, (y[:1024], x[:1024]), (y[1024:], x[1024:]), oracle, weights)

    def net(self, **options: Any) -> nn.OMPNet | nn.IHTNet:
        options.setdefault("tau", 1e-3)  # the paper's, which is not relative to the signal
        if self.algorithm == "omp":
            return nn.OMPNet(self.A, 10, **options)
        return nn.IHTNet(self.A, 10, n_layers=30, step=0.5, **options)

    def errors(self, net: torch.nn.Module) -> Tensor:
        """e = |Re(net(y)) - x| for each validation signal. It is relative too, since |x| = 1."""
        y, x = self.validation
        with torch.no_grad():
            return (net.eval()(y).real - x).norm(dim=-1).double()


def _read_arrays(path: Path) -> list[Tensor]:
    keys = ("A", "y", "x", "oracle_support", "weights")
    try:
        with path.open("rb") as file:
            archive = np.load(file)
            return [torch.from_numpy(archive[key]) for key in keys]
    except (ValueError, LookupError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is cut short, or no .npz file with the arrays {', '.join(keys)}") from error


def summarize(errors: Tensor) -> dict[str, float]:
    return {"mean_e2": float(errors.square().mean()), "median_e": float(errors.quantile(0.5))}
