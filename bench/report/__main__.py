"""Redraws the chart and rewrites the tables of performance.md from a file of results."""

import argparse
import json
from pathlib import Path

from bench.report import chart, tables

SECTIONS = ("targets", "peers", "features", "sweeps", "threads", "scaling", "large")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("results", type=Path, help="as written by pytest bench --results")
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="the folder of performance.md")
    arguments = parser.parse_args()
    results = json.loads(arguments.results.read_text())
    rows = {name: [row for row in results["rows"] if row["section"] == name] for name in SECTIONS}
    if missing := [name for name in SECTIONS if not rows[name]]:
        parser.error(f"{arguments.results} has no rows for {', '.join(missing)}; run all of bench/")
    blocks = {name: tables.races(rows[name]) for name in SECTIONS}
    blocks["targets"] += "\n\n" + tables.omp_mean(rows["targets"])
    blocks["machine"] = tables.machine(results["machine"])
    blocks["limits"] = tables.limits(results["limits"])
    blocks["distances"] = tables.distances(rows["targets"], results["limits"])
    tables.replace_blocks(arguments.docs / "performance.md", blocks)
    chart.draw(rows["targets"] + rows["peers"], results["machine"], arguments.docs / "img" / "speed.png")


if __name__ == "__main__":
    main()
