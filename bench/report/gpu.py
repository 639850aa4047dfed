"""A GPU's results as Markdown."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from bench.report.tables import Row, duration, markdown, number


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
        lines.append(line)
    return markdown(
        ["case", "eager", "beside the strongest peer", "as a CUDA graph", "beside the strongest peer"], lines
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
