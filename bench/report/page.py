"""The rows that docs/performance.md shows. `pytest bench` prints the rest."""

import re
from collections.abc import Sequence
from typing import Any

from bench.report import tables
from bench.report.tables import Row, duration, markdown, number, speedup

JOBS = {
    "Code GPT-2's activations in 16,384 atoms": "GPT-2's activations, `omp` (768, 16384, 32, 4096), exact",
    "Code its embeddings in 48,000 atoms": "GPT-2's embeddings, `omp` (768, 48000, 64, 256), exact",
    "Denoise a photograph": "`omp` with `tol`, 255,000 noisy patches, DCT atoms, k = 32, residual rule",
    "Learn a dictionary of patches": (
        "`learn_dictionary` (64, 256, 5, 64000), patches, 5 epochs to the peer's 10"
    ),
    "Recover 4,096 compressed signals": "`omp` (200, 400, 15, 4096)",
    "Train a dictionary through Soft-OMP, one step": "`soft_omp` (64, 256, 10, 1024), tau 0.1, learned A",
    "Train only weights, as in the paper, one step": (
        "`soft_omp` (20, 256, 10, 64), Fourier, tau 0.001, complex64"
    ),
    "Take a soft top-k, with gradients": "`soft_topk_mask` (4096, 1024, 32), tau 0.1",
}
_PATCHES = re.compile(r"`omp`, 10,000 patches, (\w+) atoms, k = (\d+), (\w+) rule")
_YARDSTICKS = ("`torch.softmax`", "filling a fresh tensor")
_TABLES = {
    "coding": r"`omp`(,| with)|`somp`|`omp` \((128, 4096|768, 30000)|.*(`mp` .*positive|per_pass=8`)$",
    "solvers": r"`\w+` \((64, 256, 8, 20000|200, 400, 15, 4096|256, 1024, 32, 5000)\)($|, 45|, with)",
    "training": r"(`soft_\w+`|.*`mp`) .*(learned A|30 layers, tau 0.001, complex64)$|`omp` .*values`",
    "masks": r"`(bounded|soft)_topk_mask` \((4096|64, 32768|1024, 32768).*tau 0\.1(, bfloat16)?$",
    "dictionaries": r"`learn_dictionary`|`sklearn\.SparseCoder`",
}
_OWN_TABLES = ("tall", "long_fits", "hard_gradients", "transforms")
_SHOWN_SECTIONS = (
    "targets",
    "peers",
    "coding",
    "features",
    "large_dictionaries",
    "pursuits",
    "hard_training",
    "matching_pursuit",
)


def _shown(results: dict[str, Any]) -> list[Row]:
    return [row for row in results["rows"] if row["section"] in _SHOWN_SECTIONS]


def strongest(results: dict[str, Any]) -> dict[str, Row]:
    """For each job, the median run of its race against the fastest peer that computes the same thing."""
    jobs = {}
    for job, case in JOBS.items():
        first = min(
            (row for row in _shown(results) if row["case"] == case and row["peer"] not in _YARDSTICKS),
            key=speedup,
        )
        runs = sorted([first, *(row for row in results["repeats"] if row["case"] == case)], key=speedup)
        jobs[job] = runs[len(runs) // 2]
    return jobs


def blocks(results: dict[str, Any]) -> dict[str, str]:
    rows = _shown(results)
    others = [row for row in rows if not _PATCHES.match(row["case"]) and row["case"] not in JOBS.values()]
    found = {
        name: _by_case([row for row in others if re.match(case, row["case"])])
        for name, case in _TABLES.items()
    }
    found |= {name.replace("_", " "): section(results, name) for name in _OWN_TABLES}
    return found | {
        "machine": tables.machine(results["machine"]),
        "jobs": _jobs(strongest(results), rows),
        "patches": _patches(rows),
        "instruction sets": _instruction_sets(
            [row for row in results["rows"] if row["section"] == "instruction_sets"]
        ),
    }


def section(results: dict[str, Any], name: str) -> str:
    """The table of one test of bench/, for a page of its own."""
    return _by_case([row for row in results["rows"] if row["section"] == name])


def _jobs(jobs: dict[str, Row], rows: Sequence[Row]) -> str:
    lines = []
    for job, best in jobs.items():
        others = [row for row in rows if row["case"] == best["case"] and row["peer"] != best["peer"]]
        beside = "; ".join(map(_beside, sorted(others, key=speedup)))
        lines.append([job, best["case"], duration(best["seconds"]), _beside(best), beside])
    return markdown(["job", "case", "ours", "beside the strongest peer", "beside others"], lines)


def _instruction_sets(rows: Sequence[Row]) -> str:
    """The rows of a case come best instruction set first, and their labels end in its name."""
    seconds: dict[str, dict[str, float]] = {}
    for row in rows:
        case, _, name = row["case"].rpartition(", ")
        seconds.setdefault(case, {})[name] = row["seconds"]
    best, *others = next(iter(seconds.values()))
    lines = [
        [case, *(f"{number(own[name] / own[best])}×" for name in others)] for case, own in seconds.items()
    ]
    return markdown(["case", *(f"time with `{name}`, over that with `{best}`" for name in others)], lines)


def _patches(rows: Sequence[Row]) -> str:
    ratios: dict[str, dict[str, str]] = {}
    for row in rows:
        if match := _PATCHES.match(row["case"]):
            atoms, k, rule = match.groups()
            ratios.setdefault(f"{atoms} atoms, {rule} rule", {})[f"k = {k}"] = f"{number(speedup(row))}×"
    header = ["", *next(iter(ratios.values()))]
    return markdown(header, [[name, *line.values()] for name, line in ratios.items()])


def _by_case(rows: Sequence[Row]) -> str:
    """A line for each case, with its strongest peer first."""
    lines = []
    for case in dict.fromkeys(row["case"] for row in rows):
        own = sorted((row for row in rows if row["case"] == case), key=speedup)
        lines.append([case, duration(own[0]["seconds"]), "; ".join(map(_beside, own))])
    return markdown(["case", "ours", "beside the peers"], lines)


def _beside(row: Row) -> str:
    slower = row["peer"] in _YARDSTICKS or speedup(row) < 1 or (row["target"] and row["target"]["at_most"])
    ratio = f"{number(1 / speedup(row))}× the time of" if slower else f"{number(speedup(row))}× as fast as"
    return f"{ratio} {row['peer']}"
