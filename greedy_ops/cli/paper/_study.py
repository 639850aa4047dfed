"""Experiment II over several seeds: the paper's recipe, our defaults, and what each change contributes."""

from typing import Any, NamedTuple

from greedy_ops import training
from greedy_ops.cli.paper._curves import Table
from greedy_ops.cli.paper._tasks import Task, summarize


class Variant(NamedTuple):
    """A way to train: `fit` holds its settings, and `reuses` the other nets that try the trained weights."""

    seeds: int
    refit: bool
    fit: dict[str, Any]
    reuses: dict[str, dict[str, Any]] = {}


_OTHER_NETS: dict[str, dict[str, Any]] = {
    "15 candidates": {"refit": True, "candidates": 15},
    "10 candidates": {"refit": True, "candidates": 10},
    "no refit": {},
    "no refit, hard": {"hard": True},
}
VARIANTS = {
    "defaults and refit": Variant(5, True, {}, _OTHER_NETS),
    "no clipping by signal": Variant(3, True, {"clip_signals": False}),
    "no l1 penalty": Variant(3, True, {"l1_penalty": 0.0}),
    "squared loss": Variant(3, True, {"loss": "squared"}),
    "constant rate": Variant(3, True, {"schedule": "constant"}),
    "paper's recipe": Variant(3, False, {"recipe": "paper"}, {"paper's recipe and refit": {"refit": True}}),
}


def train_once(task: Task, name: str, seed: int, epochs: int | None) -> list[dict[str, Any]]:
    """One run's validation errors. The net starts from uniform weights and sees only the training data."""
    variant = VARIANTS[name]
    net = task.net(refit=variant.refit)
    training.fit(net, *task.training, epochs=epochs, seed=seed, progress=False, **variant.fit)
    reused = {label: task.net(weights=net.weights, **options) for label, options in variant.reuses.items()}
    return [
        {"algorithm": task.algorithm, "variant": label, "seed": seed, **summarize(task.errors(solver))}
        for label, solver in {name: net, **reused}.items()
    ]


def over_seeds(runs: Table) -> Table:
    """The median and the worst of each variant's runs."""
    columns = {"seeds": ("seed", "size")}
    for key in ("mean_e2", "median_e"):
        columns |= {key: (key, "median"), f"worst_{key}": (key, "max")}
    return runs.groupby(["algorithm", "variant"], sort=False, as_index=False).agg(**columns)
