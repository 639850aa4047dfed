"""The README's chart: how many times as fast as each peer."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.report.tables import Row, duration, number, speedup

_COLOURS = {
    "SPAMS": "#D55E00",
    "scikit-learn": "#E69F00",
    "orthogonal-matching-pursuit-gpu": "#CC79A7",
    "plain PyTorch": "#0072B2",
    "plain PyTorch, compiled": "#56B4E9",
}


def draw(rows: Sequence[Row], machine: dict[str, Any], path: Path) -> None:
    """One line for each case, with a bar for the fastest peer that computes the same thing."""
    fastest: dict[str, Row] = {}
    for row in sorted(rows, key=speedup, reverse=True):
        if row["peer"] in _COLOURS and "float64" not in row["case"]:
            fastest[row["case"]] = row
    shown = [fastest[case] for case in dict.fromkeys(row["case"] for row in rows) if case in fastest]
    figure = Figure(figsize=(10, 1.3 + 0.3 * len(shown)), layout="constrained")
    axes = figure.subplots()
    for peer, colour in _COLOURS.items():
        if own := {line: row for line, row in enumerate(shown) if row["peer"] == peer}:
            widths = [speedup(row) - 1 for row in own.values()]
            axes.barh(list(own), widths, left=1, color=colour, height=0.7, label=peer)
    for line, row in enumerate(shown):
        note = f" {number(speedup(row))}× ({duration(row['seconds'])})"
        axes.text(max(speedup(row), 1), line, note, va="center", fontsize=9)
    ratios = [1, *map(speedup, shown)]
    axes.set_yticks(range(len(shown)), [row["case"].replace("`", "") for row in shown], fontsize=9)
    axes.set(xscale="log", xlim=(min(ratios), 4 * max(ratios)), ylim=(len(shown) - 0.4, -0.6))
    axes.set_xlabel("times as fast as the fastest peer measured (and our time)")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"greedy-ops on {machine['processor']}, {machine['threads']} threads")
    figure.legend(loc="outside lower center", ncols=len(_COLOURS), frameon=False, fontsize=9)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
