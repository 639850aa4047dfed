"""Each route of a call forced in turn, over a sweep of sizes, to show where the routes cross."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch

import greedy_ops
from bench.harness.device import Clock
from greedy_ops.kernels import _launch
from greedy_ops.kernels.math import _ranking
from greedy_ops.kernels.ops import soft_topk_mask
from greedy_ops.kernels.solvers import iht, omp, soft_iht, soft_omp
from greedy_ops.operators import Dictionary, _dictionary

SECONDS = 0.01
BATCHES = (1, 32, 512, 4096, 32768)
_LAYERS = 16
_MOST_NUMBERS = 1 << 27  # in a batch of scores or solutions
_MOST_READS = 1 << 35  # of A, by a route whose programs each read it for themselves
_READS_A = ("one launch", "whole")


@dataclasses.dataclass(frozen=True)
class Sweep:
    """One route of one call, at several batch sizes. `choice` names the decision or the solver."""

    choice: str
    route: str
    m: int
    N: int
    k: int
    batches: tuple[int, ...] = BATCHES

    def __str__(self) -> str:
        return f"{self.choice} ({self.m}, {self.N}, {self.k}) by {self.route}"


class _Switch(NamedTuple):
    """A choice that a constant makes: the function that it affects, and the value that forces each route."""

    function: str
    module: Any
    constant: str
    settings: dict[str, Any]


_SOLVERS: dict[str, Any] = {"omp": omp, "iht": iht, "soft_omp": soft_omp, "soft_iht": soft_iht}
_SWITCHES = {
    "launch": _Switch(
        "omp", _launch, "TESTED_LAUNCHERS", {"remembered": _launch.TESTED_LAUNCHERS, "usual": ()}
    ),
    "Dictionary": _Switch("omp", _dictionary, "LEAST_KEPT_ON_DEVICE", {"kept": 0, "formed": 1 << 62}),
    "mask": _Switch("soft_topk_mask", soft_topk_mask, "MAX_HEAD", {"pairs": 1024, "sort": 0}),
    "ranking": _Switch("softsort", _ranking, "MAX_RANKED", {"pairs": 1024, "sort": 0}),
}
_SMALL = [(64, 256, 10), (200, 400, 15), (256, 1024, 32)]
_SIZES = {
    "omp": [*_SMALL, (128, 4096, 8), (512, 2048, 64), (768, 4096, 32), (768, 16384, 32), (32, 64, 4)],
    "iht": [*_SMALL, (1024, 4096, 64), (64, 256, 40)],
    "normalised iht": _SMALL,
    "soft_omp": [*_SMALL, (256, 4096, 16)],
    "soft_iht": [*_SMALL, (256, 4096, 16)],
    "launch": [(64, 256, 10), (768, 16384, 32)],
    "Dictionary": [(200, 400, 15), (512, 2048, 16), (768, 4096, 16)],
    "mask": [(0, 4096, 256), (0, 4096, 512), (0, 4096, 1024)],
    "ranking": [(0, 1024, 64), (0, 1024, 256)],
}


def sweeps() -> list[Sweep]:
    found = []
    for choice, sizes in _SIZES.items():
        switch = _SWITCHES.get(choice)
        routes = switch.settings if switch else _SOLVERS[choice.split()[-1]].ROUTES
        batches = (1, 32, 512) if switch else BATCHES
        found += [Sweep(choice, route, *each, batches) for each in sizes for route in routes]
    return found


def _call_of(sweep: Sweep, batch: int, device: torch.device) -> Callable[[], Any]:
    """Inference for a hard solver, and both passes for a soft solver or an op."""
    m, n_atoms, k = sweep.m, sweep.N, sweep.k
    name = _SWITCHES[sweep.choice].function if sweep.choice in _SWITCHES else sweep.choice.split()[-1]
    function = getattr(greedy_ops, name)
    if not m:
        scores = torch.randn(batch, n_atoms, device=device, requires_grad=True)
        return lambda: torch.autograd.grad(function(scores, k, tau=0.1).sum(), scores)
    A = torch.nn.functional.normalize(torch.randn(m, n_atoms, device=device), dim=0)
    x = torch.zeros(batch, n_atoms, device=device)
    x.scatter_(1, torch.randint(n_atoms, (batch, k), device=device), torch.randn(batch, k, device=device))
    y = x @ A.T + 1e-2 * torch.randn(batch, m, device=device)
    step = None if sweep.choice == "normalised iht" else 0.3
    options: dict[str, Any] = {"step": step, "n_iter": _LAYERS} if name.endswith("iht") else {}
    if not name.startswith("soft"):
        matrix = Dictionary(A) if sweep.choice == "Dictionary" else A
        return lambda: function(matrix, y, k, **options)
    A.requires_grad_()
    return lambda: torch.autograd.grad(function(A, y, k, tau=0.1, **options).sum(), A)


@contextlib.contextmanager
def _forced(sweep: Sweep, chosen: set[str]) -> Iterator[None]:
    """Forces the route, and adds to `chosen` the one that a call would have taken."""
    if switch := _SWITCHES.get(sweep.choice):
        with (
            mock.patch.object(switch.module, switch.constant, switch.settings[sweep.route]),
            mock.patch.object(_launch, "_plans", {}),
        ):
            yield
        return
    solver = _SOLVERS[sweep.choice.split()[-1]]
    usual, seen = solver.route, list[str]()

    def route(call: Any) -> str:
        if not seen:
            seen.append(usual(call))
        return sweep.route

    with mock.patch.object(solver, "route", route):
        yield
    chosen.update(seen)


def _is_feasible(sweep: Sweep, batch: int) -> bool:
    if batch * sweep.N > _MOST_NUMBERS:
        return False
    if sweep.route in _READS_A:
        return max(batch, 128) * sweep.m * sweep.N * max(sweep.k, _LAYERS) <= _MOST_READS
    return True


def prepare(sweep: Sweep, device: torch.device) -> Callable[[], dict[str, Any]]:
    """Compiles the route at each batch size. Returns the function that times it."""
    clock = Clock(device)
    batches = [batch for batch in sweep.batches if _is_feasible(sweep, batch)]
    with _forced(sweep, set()):
        for batch in batches:
            _call_of(sweep, batch, device)()

    def point(batch: int) -> dict[str, Any]:
        call, chosen = _call_of(sweep, batch, device), set[str]()
        with _forced(sweep, chosen):
            (eager,) = clock.medians([call], SECONDS)
            graph = clock.graph_seconds(call, SECONDS) if device.type == "cuda" else None
        return {"batch": batch, "seconds": eager, "graph_seconds": graph, "chosen": sweep.route in chosen}

    sizes = [sweep.m, sweep.N, sweep.k]
    return lambda: {
        "choice": sweep.choice,
        "route": sweep.route,
        "sizes": sizes,
        "points": [*map(point, batches)],
    }
