"""Experiment II over several seeds: the paper's recipe, our defaults, and what each change contributes."""

import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

from greedy_ops import training
from greedy_ops.cli._experiments import Row, Task, summarize


class Variant(NamedTuple):
    seeds: int
    net: dict[str, Any]
    fit: dict[str, Any]


_REFIT = {"refit": True}
VARIANTS = {
    "paper's recipe": Variant(3, {}, {"recipe": "paper"}),
    "defaults and refit": Variant(5, _REFIT, {}),
    "without the refit": Variant(5, {}, {}),
    "without extra candidates": Variant(5, {**_REFIT, "candidates": 10}, {}),
    "without the log loss": Variant(5, _REFIT, {"loss": "squared"}),
    "without weight decay": Variant(5, _REFIT, {"weight_decay": 0.0}),
}


def runs(task: Task, variant: str, epochs: int | None) -> Iterator[Row]:
    """Each seed's validation errors. The net starts from uniform weights and sees only the training data."""
    seeds, net_options, fit_options = VARIANTS[variant]
    for seed in range(seeds):
        net = task.net(**net_options)
        history = training.fit(net, *task.training, epochs=epochs, seed=seed, progress=False, **fit_options)
        row = {
            "algorithm": task.algorithm,
            "variant": variant,
            "seed": seed,
            "best_epoch": history.best_epoch,
        }
        row |= summarize(task.errors(net))
        net.hard = True
        yield row | {"hard_mean_e2": summarize(task.errors(net))["mean_e2"]}


def over_seeds(rows: list[Row]) -> Row:
    """The median and the worst of one variant's runs."""
    summary = {"algorithm": rows[0]["algorithm"], "variant": rows[0]["variant"], "seeds": len(rows)}
    for key in ("mean_e2", "median_e", "hard_mean_e2"):
        values = [row[key] for row in rows]
        summary |= {key: statistics.median(values), f"worst_{key}": max(values)}
    return summary
