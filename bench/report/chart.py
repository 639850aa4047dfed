"""The README's charts: for each job, how many times as fast as its strongest peer."""

import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.report.tables import Row, duration, number, speedup


def draw(jobs: dict[str, Row], machine: dict[str, Any], path: Path) -> None:
    ratios = [speedup(row) for row in jobs.values()]
    figure = Figure(figsize=(8, 1.1 + 0.32 * len(jobs)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(jobs), ratios, color="#0072B2", height=0.65)
    notes = [f"{number(speedup(row))}× {row['peer']} ({duration(row['seconds'])})" for row in jobs.values()]
    axes.bar_label(bars, notes, padding=4, fontsize=9)
    axes.axvline(1, color="white", linewidth=1)
    axes.set(xlim=(0, 2.2 * max(ratios)), xlabel="times as fast as the strongest peer (and our time)")
    axes.invert_yaxis()
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(
        f"{machine['processor']}, {machine['threads']} threads, {machine['vectors']}", fontsize=10
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def draw_modes(ratios: dict[str, list[float]], device: str, path: Path) -> None:
    """Draws a GPU's chart from each case's two ratios: eager, and as a CUDA graph."""
    figure = Figure(figsize=(9, 1.3 + 0.5 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    for mode, (label, colour) in enumerate([("eager", "#56B4E9"), ("as a CUDA graph", "#0072B2")]):
        places, own = (
            [place + 0.4 * mode - 0.2 for place in range(len(ratios))],
            [each[mode] for each in ratios.values()],
        )
        bars = axes.barh(places, own, color=colour, height=0.38, label=label)
        axes.bar_label(bars, [f"{number(ratio)}×" for ratio in own], padding=3, fontsize=9)
    axes.axvline(1, color="black", linewidth=1, linestyle=":", label="the strongest peer")
    axes.set_yticks(
        range(len(ratios)), [textwrap.fill(case.replace("`", ""), 44) for case in ratios], fontsize=9
    )
    axes.set(xlabel="times as fast as the strongest peer")
    axes.margins(x=0.1)
    axes.invert_yaxis()
    axes.legend(frameon=False, fontsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"{device}, float32", fontsize=10)
    figure.savefig(path, dpi=110)
