"""The paper's figures, and the demo's picture."""

import itertools
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from greedy_ops._base.optional import require
from greedy_ops.cli.paper._curves import ITERATIONS, Table, curve_of
from greedy_ops.cli.paper._tasks import Task
from greedy_ops.training import History


def _grid(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    """A figure without pyplot, which would look for a display."""
    figure = require("matplotlib.figure", "demo").Figure(
        (width * columns, height * rows), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_sorting(curves: Table, path: Path) -> None:
    figure, (axes,) = _grid(1, 2, 4.5, 3.2)
    for axis, name in zip(axes, ("sort", "argsort"), strict=True):
        jumps = curves[name].diff().abs() > 0.5
        axis.plot(curves["v1"], curves[name].mask(jumps), label=name)
        axis.plot(curves["v1"], curves[f"soft{name}"], "--", label=f"soft{name}, τ = 0.25")
        axis.set(xlabel="$v_1$", title=f"First entry of {name}$(v_1, 1)$")
        axis.legend()
    figure.savefig(path, dpi=130)


def draw_tau_curves(curves: Table, authors: Table | None, matrix: str, path: Path) -> None:
    figure, (axes,) = _grid(1, 2, 5.5, 4.0)
    for axis, (algorithm, counts) in zip(axes, ITERATIONS.items(), strict=True):
        for index, n in enumerate(counts):
            tau, mean, spread = 10 ** curve_of(curves, algorithm, n)
            axis.loglog(tau, mean, color=f"C{index}", label=f"n = {n}")
            axis.fill_between(tau, mean / spread, mean * spread, color=f"C{index}", alpha=0.15, linewidth=0)
            if authors is not None:
                axis.plot(*10 ** curve_of(authors, algorithm, n)[:2], "o", color=f"C{index}", markersize=3)
        name = algorithm.upper()
        axis.set(xlabel="τ", ylabel="relative distance", ylim=(1e-13, 1e3))
        axis.set_title(f"Soft-{name} against {name}, {matrix.title()} matrix")
        axis.legend(loc="upper left", title=None if authors is None else "dots: the authors' means")
    figure.savefig(path, dpi=130)


class Outcome(NamedTuple):
    """One column of Experiment II's figure. `errors` has the keys "classical" and "trained" at least."""

    task: Task
    history: History
    weights: Tensor
    errors: dict[str, Tensor]


def draw_training(outcomes: list[Outcome], path: Path) -> None:
    figure, axes = _grid(4, len(outcomes), 6.0, 2.9)
    for column, outcome in zip(axes.T, outcomes, strict=True):
        _draw_losses(column[0], outcome)
        oracle = outcome.task.oracle_weights
        weights = {"Oracle weights": oracle, "Learned weights (the oracle's set in red)": outcome.weights}
        for axis, (title, values) in zip(column[1:3], weights.items(), strict=True):
            axis.bar(range(len(values)), values.numpy(), 1, color=np.where(oracle.numpy() > 0, "C3", "C0"))
            axis.set(xlabel="atom", title=title)
        column[3].boxplot(
            [errors.numpy() for errors in outcome.errors.values()],
            tick_labels=[textwrap.fill(name, 12) for name in outcome.errors],
            flierprops={"markersize": 3},
        )
        column[3].set(yscale="log", title="Relative error on the validation signals")
    figure.savefig(path, dpi=110)


def _draw_losses(axis: Any, outcome: Outcome) -> None:
    history, name = outcome.history, outcome.task.algorithm.upper()
    shown = history.epochs.index(history.best_epoch) + 1
    axis.semilogy(history.epochs[:shown], history.train_error[:shown], ".-", label="training")
    axis.semilogy(history.epochs[:shown], history.validation_error[:shown], ".-", label="validation")
    for key, color, label in (("classical", "red", name), ("trained", "green", "best checkpoint")):
        axis.axhline(float(outcome.errors[key].square().mean()), color=color, linestyle="--", label=label)
    axis.set(xlabel="epoch", title=f"{name}-Net: mean squared error")
    axis.legend(loc="upper right", ncols=2, bbox_to_anchor=(1, 0.92))


def _square_of_most_contrast(picture: np.ndarray) -> tuple[slice, ...]:
    side = max(min(picture.shape) // 6, 1)
    spans = [[slice(at, at + side) for at in range(0, length - side + 1, side)] for length in picture.shape]
    return max(itertools.product(*spans), key=lambda square: picture[square].std())


def draw_photographs(pictures: dict[str, np.ndarray], caption: str, path: Path) -> None:
    """Draws an even number of pictures in two rows, each with a detail enlarged in a corner."""
    original = next(iter(pictures.values()))
    (height, width), detail = original.shape, _square_of_most_contrast(original)
    figure, axes = _grid(2, len(pictures) // 2, 4.0, 4.0 * min(height / width, 2) + 0.6)
    for axis, (title, picture) in zip(axes.flat, pictures.items(), strict=True):
        axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
        corner = axis.inset_axes((0, 0, 0.45, 0.45), anchor="SW", xticks=[], yticks=[])
        corner.imshow(picture[detail], cmap="gray", vmin=0, vmax=1)
        corner.spines[:].set_color("white")
        axis.set_title(title)
        axis.set_axis_off()
    figure.suptitle(caption)
    figure.savefig(path, dpi=130)
