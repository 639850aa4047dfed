"""A GPU's results as Markdown.

python -m bench.report.gpu FOLDER keeps the results of `tools.gpu_check` in bench/results/gpu.json, and
redraws the table and the chart of docs/gpu.md.
"""

import collections
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bench.report.tables import Row, duration, markdown, number, replace_blocks


class Standing(NamedTuple):
    """Our time in one mode, beside that of the strongest peer."""

    seconds: float
    peer: str
    peer_seconds: float

    @property
    def speedup(self) -> float:
        return self.peer_seconds / self.seconds

    def __str__(self) -> str:
        if self.speedup < 1:
            return f"{number(1 / self.speedup)}× the time of {self.peer}"
        return f"{number(self.speedup)}× as fast as {self.peer}"


def by_case(rows: Sequence[Row]) -> dict[str, list[Row]]:
    cases = collections.defaultdict(list)
    for row in rows:
        cases[row["case"]].append(row)
    return cases


def standing(rows: Sequence[Row], *, graph: bool) -> Standing | None:
    """For the rows of one case. Beside our graph, a peer may run as a graph too, or eagerly if it cannot."""
    ours = "graph_seconds" if graph else "seconds"
    found = []
    for row in rows:
        if "peer" in row and row[ours]:
            theirs = (
                min(row["peer_seconds"], row["peer_graph_seconds"] or 1e9) if graph else row["peer_seconds"]
            )
            found.append(Standing(row[ours], row["peer"], theirs))
    return min(found, key=lambda each: each.peer_seconds, default=None)


def races(rows: Sequence[Row]) -> str:
    lines = []
    for case, own in by_case(rows).items():
        line = [case]
        for key, graph in (("seconds", False), ("graph_seconds", True)):
            best = standing(own, graph=graph)
            seconds = best.seconds if best else own[0][key]
            line += [duration(seconds) if seconds else "waits", str(best or "")]
        lines.append([*line, f"{max(row['first_call_seconds'] for row in own):.0f} s"])
    return markdown(
        [
            "case",
            "eager",
            "beside the strongest peer",
            "as a CUDA graph",
            "beside the strongest peer",
            "first call",
        ],
        lines,
    )


def routes(sweeps: Sequence[Row]) -> str:
    """A line for each size. The route that our thresholds choose has a star."""
    points: dict[tuple[str, tuple[int, ...]], dict[str, Row]] = collections.defaultdict(dict)
    for sweep in sweeps:
        for point in sweep["points"]:
            points[sweep["choice"], (*sweep["sizes"], point["batch"])][sweep["route"]] = point

    def ranked(times: dict[str, Row], key: str) -> str:
        order = sorted(
            (point[key], route + "*" * point["chosen"]) for route, point in times.items() if point[key]
        )
        return ", ".join(f"{route} {duration(seconds)}" for seconds, route in order)

    lines = [
        [choice, str(sizes), ranked(times, "seconds"), ranked(times, "graph_seconds")]
        for (choice, sizes), times in sorted(points.items())
    ]
    return markdown(["choice", "m, N, k, batch", "eager", "as a CUDA graph"], lines)


def _passed(folder: Path, stage: str) -> list[Row]:
    path = folder / f"{stage}.jsonl"
    records = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    return [each for each in records if each["outcome"] == "passed" and not each["rehearsal"]]


def main(folder: Path) -> None:
    from bench.gpu.races import HEADLINE, SMALL_AND_HARD
    from bench.report import chart

    records = {each["name"]: each for stage in ("bench", "first") for each in _passed(folder, stage)}
    machine, rows = records["machine"]["machine"], [each for each in records.values() if "case" in each]
    results = {"machine": machine, "limits": records["machine"]["limits"], "rows": rows}
    results["routes"] = _passed(folder, "routes")
    Path("bench/results/gpu.json").write_text(json.dumps(results, indent=1) + "\n")
    shown = [records[race.id] for race in HEADLINE + SMALL_AND_HARD if race.id in records]
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    device = "Measured on {date} at commit {commit}, on an {processor}.".format(**machine)
    replace_blocks(
        Path("docs/gpu.md"), {"machine": f"{device}\nVersions: {versions}.", "races": races(shown)}
    )
    jobs = by_case([records[race.id] for race in HEADLINE if race.id in records and race.peer != "softmax"])
    ratios = {
        case: [best.speedup if (best := standing(own, graph=graph)) else 0.0 for graph in (False, True)]
        for case, own in jobs.items()
    }
    chart.draw_modes(ratios, machine["processor"], Path("docs/img/gpu_speed.png"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
