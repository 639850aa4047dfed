"""The stages: what each one runs, and how it ends."""

import collections
import dataclasses
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pytest
import torch

from bench.gpu import races, routes
from bench.harness import machine
from bench.race import Race
from bench.report import gpu as report
from tools.triton_checks.compilation import kernel_names

from . import values
from .checkout import ROOT
from .journal import Journal, Record
from .pool import Job, Pool

FIRST_SECONDS = 180
_SANITIZER_GROUPS = 8
_REHEARSED_SIZES = {"m": 8, "n": 16, "k": 2, "batch": 3, "n_iter": 2, "last_k": None}
_REHEARSED_TESTS = "tests/solvers/test_omp_half.py"


class Settings(NamedTuple):
    device: torch.device  # the CPU in a rehearsal
    out: Path
    only: str

    @property
    def rehearsal(self) -> bool:
        return self.device.type == "cpu"


def _machine(device: torch.device) -> Callable[[], Record]:
    return lambda: {"machine": machine.describe(device), "limits": machine.limits(device)}


def _small(race: Race) -> Race:
    fields = {field.name for field in dataclasses.fields(race.case)}
    sizes: dict[str, Any] = {name: size for name, size in _REHEARSED_SIZES.items() if name in fields}
    return dataclasses.replace(race, case=dataclasses.replace(race.case, **sizes))


def _race_jobs(chosen: Sequence[Race], settings: Settings) -> list[Job]:
    if settings.rehearsal:  # the cases that state all their sizes, beside a peer that needs no compiler
        chosen = [
            _small(race) for race in chosen if race.peer == "softmax" or race.id.startswith("omp-200-400")
        ]
        chosen = [race for race in chosen if race.peer in ("softmax", "tuned", "omp_gpu")]
    jobs = {race.id: Job(race.id, races.prepare, (race,)) for race in chosen}
    return [*jobs.values(), Job("machine", _machine)]


def _first_jobs(settings: Settings) -> list[Job]:
    cases, side = (values.SMALL_CASES, 12) if settings.rehearsal else (values.CASES, 512)
    checks = [Job(str(case), values.against_float64, (case,)) for case in cases]
    timed = _race_jobs(races.HEADLINE, settings)
    slow = [job for job in timed if job.name.endswith("compiled")]  # to compile, so they start at once
    return [
        Job("photograph", values.photograph, (side,)),
        *slow,
        *checks,
        *(job for job in timed if job not in slow),
    ]


def _sanitized(tool: str, indices: Sequence[int], device: torch.device) -> Record:
    if device.type == "cpu" or not shutil.which("compute-sanitizer"):
        pytest.skip("needs a GPU and NVIDIA's compute-sanitizer")
    command = ["compute-sanitizer", "--tool", tool, "--error-exitcode", "1", "--report-api-errors", "no"]
    command += ["--kernel-name", f"regex=^({'|'.join(kernel_names())})$"]
    command += [sys.executable, "-m", values.__name__, *map(str, indices)]
    environment = os.environ | {
        "PYTORCH_NO_CUDA_MEMORY_CACHING": "1"
    }  # so that each tensor has its own bounds
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert not done.returncode, done.stdout[:2000] + done.stderr[-800:]
    return {"cases": [str(values.CASES[index]) for index in indices], "summary": done.stdout.splitlines()[-1]}


def _sanitize_jobs(_settings: Settings) -> list[Job]:
    indices = range(len(values.CASES))
    return [
        Job(f"{tool} {group}", _sanitized, (tool, indices[group::_SANITIZER_GROUPS]))
        for tool in ("memcheck", "racecheck")
        for group in range(_SANITIZER_GROUPS)
    ]


def _route_jobs(settings: Settings) -> list[Job]:
    sweeps = routes.sweeps()
    if settings.rehearsal:
        solvers = [sweep for sweep in sweeps if sweep.choice == "omp"]
        sweeps = list(
            dict.fromkeys(dataclasses.replace(each, m=8, N=16, k=2, batches=(2,)) for each in solvers)
        )
    return [Job(str(sweep), routes.prepare, (sweep,)) for sweep in sweeps]


_JOBS: dict[str, Callable[[Settings], list[Job]]] = {
    "first": _first_jobs,
    "sanitize": _sanitize_jobs,
    "bench": lambda settings: _race_jobs(races.every_race(), settings),
    "routes": _route_jobs,
}


def _run_jobs(stage: str, journal: Journal, settings: Settings, deadline: float) -> bool:
    """Returns whether every job has a record."""
    jobs, settled = (
        [job for job in _JOBS[stage](settings) if re.search(settings.only, job.name)],
        journal.settled(),
    )
    Pool(settings.device, journal.add, deadline).run([job for job in jobs if job.name not in settled])
    records = journal.records()
    finished = all(job.name in records for job in jobs)
    if stage == "first" and finished and not (settings.rehearsal or settings.only):
        missing = kernel_names().difference(*(record.get("kernels", ()) for record in records.values()))
        outcome = (
            {"outcome": "failed", "error": f"unchecked: {missing}"} if missing else {"outcome": "passed"}
        )
        journal.add("every kernel", outcome)
    return finished


def _pytest(journal: Journal, settings: Settings, device: torch.device) -> Record:
    # All workers must collect the same tests, even one that starts later, when the journal has grown.
    journal.path.parent.mkdir(parents=True, exist_ok=True)
    journal.path.with_suffix(".settled").write_text("\n".join(journal.settled()), encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-p", f"{__package__}.suite", "--quiet", "--tb=short"]
    command += [f"--device={device.type}", f"--journal={journal.path}", f"--only={settings.only}"]
    if settings.rehearsal:
        command += [_REHEARSED_TESTS]
    elif importlib.util.find_spec("xdist"):
        command += [
            "--numprocesses=logical",
            "--dist=loadgroup",
            "--no-loadscope-reorder",
            "--max-worker-restart=64",
        ]
    with journal.path.with_suffix(".log").open("w", encoding="utf-8") as log:
        code = subprocess.run(command, cwd=ROOT, stdout=log, stderr=log).returncode
    ran = (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED, pytest.ExitCode.NO_TESTS_COLLECTED)
    assert code in ran, journal.path.with_suffix(".log").read_text(encoding="utf-8")[-2000:]
    return {}


def _run_suite(journal: Journal, settings: Settings, deadline: float) -> bool:
    ends: dict[str, Record] = {}
    Pool(settings.device, ends.__setitem__, deadline).run([Job("pytest", _pytest, (journal, settings))])
    for name, record in ends.items():
        journal.add(name, record)
    return bool(ends)


def _summary(stage: str, records: Sequence[Record]) -> str:
    parts = [
        f"FAILED {each['name']}\n{each['error'][-400:]}" for each in records if each["outcome"] == "failed"
    ]
    parts += [
        f"photograph: {each['noisy_db']:.1f} dB to {each['restored_db']:.1f} dB"
        for each in records
        if "noisy_db" in each
    ]
    if stage == "routes":
        parts.append(report.routes([each for each in records if "points" in each]))
    elif stage in ("first", "bench"):
        parts.append(report.races([each for each in records if "case" in each]))
    return "\n".join(parts)


def run(stages: Sequence[str], settings: Settings, deadline: float) -> int:
    """Returns the exit code: 1 after a failure, else 2 if cases remain for a later call, else 0."""
    failed = unfinished = False
    for place, stage in enumerate(stages):
        start = time.monotonic()
        share = (deadline - start) / (len(stages) - place)
        end = min(start + FIRST_SECONDS, deadline) if stage == "first" else start + share
        journal = Journal(settings.out / f"{stage}.jsonl", rehearsal=settings.rehearsal)
        finished = (
            _run_suite(journal, settings, end)
            if stage == "suite"
            else _run_jobs(stage, journal, settings, end)
        )
        records = list(journal.records().values())
        counts = collections.Counter(record["outcome"] for record in records)
        mark = " (a rehearsal on the CPU: no measurement)" * settings.rehearsal
        outcomes = ", ".join(f"{counts[each]} {each}" for each in ("passed", "failed", "skipped"))
        rest = "" if finished else "; call again for the rest"
        print(f"\n## {stage}{mark}\n{_summary(stage, records)}")
        print(f"{outcomes} in {time.monotonic() - start:.0f} s{rest}", flush=True)
        failed, unfinished = failed or counts["failed"] > 0, unfinished or not finished
    return 1 if failed else 2 if unfinished else 0
