import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

import greedy_ops
from bench.harness import machine
from bench.harness.timing import thread_count
from bench.race import CPU, Race
from bench.report import page, tables

_ROWS = pytest.StashKey[list[dict[str, Any]]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("greedy-ops benchmarks").addoption
    add("--backend", default="native", help="the back end to measure (default native)")
    add("--threads", default=2, type=int, help="CPU threads for us and for each peer (default 2)")
    add("--seconds", default=0.5, type=float, help="the least time to measure a row for; 0 runs one round")
    add("--results", type=Path, help="write the rows, the machine and its limits to this JSON file")
    add(
        "--repeat-jobs",
        action="store_true",
        help="run the headline races of --results again, and add them to it",
    )


def pytest_collection_modifyitems(config: pytest.Config, items: list[Any]) -> None:
    if config.option.repeat_jobs:
        jobs = page.strongest(json.loads(config.option.results.read_text())).values()
        wanted = {(row["section"], row["case"], row["peer"]) for row in jobs}
        races = [(item, item.callspec.params["race"]) for item in items]
        items[:] = [item for item, race in races if (_section(item), race.label, race.peer_label) in wanted]


def _section(item: Any) -> str:
    return item.originalname.removeprefix("test_")


def pytest_configure(config: pytest.Config) -> None:
    config.stash[_ROWS] = []


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if rows := config.stash[_ROWS]:
        terminalreporter.section("beside the peers")
        terminalreporter.write_line(tables.races(rows))


@pytest.fixture(scope="session", autouse=True)
def _session(pytestconfig: pytest.Config) -> Iterator[None]:
    option = pytestconfig.option
    # Asking by name makes a missing back end an error, where the default would time the fall-back.
    with greedy_ops.use_backend(option.backend), thread_count(option.threads):
        yield
        if option.repeat_jobs:
            results = json.loads(option.results.read_text())
            results["repeats"] += pytestconfig.stash[_ROWS]
        elif option.results:
            results = {
                "machine": machine.describe(CPU) | {"backend": option.backend},
                "limits": machine.limits(CPU),
                "rows": pytestconfig.stash[_ROWS],
                "repeats": [],
            }
        if option.results:
            option.results.parent.mkdir(parents=True, exist_ok=True)
            option.results.write_text(json.dumps(results, indent=1) + "\n")


@pytest.fixture
def run(request: pytest.FixtureRequest, benchmark: Any) -> Callable[[Race], dict[str, Any]]:
    """Runs a race, and files its row under the name of the test."""
    option = request.config.option
    section = _section(request.node)

    def run_race(race: Race) -> dict[str, Any]:
        benchmark.group = section
        row = {"section": section} | race.run(benchmark, option.seconds)
        benchmark.extra_info.update(row)
        request.config.stash[_ROWS].append(row)
        return row

    return run_race
