"""Which races a GPU runs, and how it runs one."""

import dataclasses
import importlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest
import torch

from bench.cases.bounded_mask import BoundedMask
from bench.cases.case import CPU_PEERS, Case
from bench.cases.coding import Cache, Coherent, Denoising, Embeddings, Patches
from bench.cases.hard_solvers import Iht, Omp
from bench.cases.large import Gpt2Coding
from bench.cases.selection import Selection
from bench.cases.soft_solvers import LEARNED_IHT, LEARNED_OMP
from bench.harness.device import Clock
from bench.harness.timing import Contender
from bench.race import Race, Target

SECONDS = 0.05
"""How long each side of a race is timed for, in each mode."""

_ON_RESIDUAL = ("on_residual", "on_residual_compiled")
_TUNED = ("tuned", "tuned_compiled")
_OMP_PEERS = (*_TUNED, *_ON_RESIDUAL, "omp_gpu")


def _beside(case: Case, peers: tuple[str, ...], target: Target) -> list[Race]:
    return [Race(case, peer, target) for peer in peers]


HEADLINE = [
    *_beside(dataclasses.replace(LEARNED_OMP, batch=8192), _TUNED, Target(3)),
    *_beside(dataclasses.replace(LEARNED_IHT, batch=8192), _TUNED, Target(3)),
    *_beside(Omp(200, 400, 15, 65536), _OMP_PEERS, Target(10)),
    *_beside(Denoising(32, 255000), _ON_RESIDUAL, Target(10)),
    *_beside(Cache(8, 20000), _OMP_PEERS, Target(5)),
    *_beside(Gpt2Coding(32, 4096, vectors="activations", n=16384), (*_TUNED, *_ON_RESIDUAL), Target(5)),
    *_beside(Iht(200, 400, 15, 65536), ("tuned", "compiled"), Target(5)),
    Race(Selection("soft_topk_mask", 4096, 4096, 64, 0.1), "softmax", Target(1.5, at_most=True)),
    Race(BoundedMask(4096, 4096, 64, 0.1), "softmax", Target(1.5, at_most=True)),
]
SMALL_AND_HARD = [
    *[
        race
        for batch in (1, 32)
        for race in (
            *_beside(Omp(200, 400, 15, batch), _OMP_PEERS, Target(1)),
            *_beside(Iht(200, 400, 15, batch), ("tuned",), Target(1)),
            *_beside(dataclasses.replace(LEARNED_OMP, batch=batch), ("tuned",), Target(1)),
            *_beside(dataclasses.replace(LEARNED_IHT, batch=batch), ("tuned",), Target(1)),
        )
    ],
    *_beside(Coherent(8, 4096), (*_TUNED, *_ON_RESIDUAL), Target(1)),
    *_beside(Embeddings(25, 1), _ON_RESIDUAL, Target(1)),
]


def _races_of_the_cpu() -> Iterator[Race]:
    for path in sorted(Path(__file__).parents[1].glob("test_*.py")):
        for test in vars(importlib.import_module(f"bench.{path.stem}")).values():
            for mark in getattr(test, "pytestmark", ()):
                yield from mark.args[1]


def _is_plain_omp(case: Case) -> bool:
    return type(case) in (Omp, Patches, Denoising, Cache) and getattr(case, "rule", "") != "residual"


def every_race() -> list[Race]:
    """The GPU's own races, then those of the CPU, less the ones about its threads and instruction sets."""
    races = {race.id: race for race in HEADLINE + SMALL_AND_HARD}
    for race in _races_of_the_cpu():
        if race.threads or race.instruction_set or race.peer == "one_thread":
            continue
        peer = race.peer
        if peer in CPU_PEERS and _is_plain_omp(race.case):
            peer = "on_residual"
        race = Race(race.case, peer)
        races.setdefault(race.id, race)
    return list(races.values())


def _peer_of(race: Race, case: Case, device: torch.device) -> Contender | None:
    """None if the peer is not installed, or cannot use a GPU."""
    if isinstance(race.peer, Case):
        return race.peer.on(device).contender()
    try:
        return None if race.peer in CPU_PEERS else case.peer(race.peer)
    except pytest.skip.Exception:
        return None


def prepare(race: Race, device: torch.device) -> Callable[[], dict[str, Any]]:
    """Compiles both sides and checks the answers. Returns the function that times them."""
    case, clock = race.case.on(device), Clock(device)
    peer = _peer_of(race, case, device)
    start = time.perf_counter()
    answer = case.ours()
    first_call = time.perf_counter() - start
    named_peer = race.peer if peer and isinstance(race.peer, str) else None
    checked = case.check(answer, named_peer, peer and peer.call())
    calls = [case.ours, peer.call] if peer else [case.ours]
    waits = [clock.waits(call) for call in calls]

    def measure() -> dict[str, Any]:
        eager = clock.medians(calls, SECONDS)
        graph = [
            None if waiting else clock.graph_seconds(call, SECONDS)
            for call, waiting in zip(calls, waits, strict=True)
        ]
        row = {
            "case": race.label,
            "seconds": eager[0],
            "graph_seconds": graph[0],
            "first_call_seconds": first_call,
            "target": race.target and race.target._asdict(),
            "work": case.work(),
            "checked": checked,
        }
        if peer:
            row |= {"peer": race.peer_label, "peer_seconds": eager[1], "peer_graph_seconds": graph[1]}
            row["peer_is_ours"] = isinstance(race.peer, Case)
        return row

    return measure
