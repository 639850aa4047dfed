"""The cases of the hard and soft solvers on a dense matrix, from Python and from the command line."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import greedy_ops
from bench.cases import plain, tuned
from bench.sweep import peers
from bench.sweep.case import Case, Pair
from bench.sweep.interfaces import EAGER, FORWARD, INTERFACES, Call, cases_of
from bench.sweep.shapes import EVERY_TYPE, FULL, FULL_REAL, NOISE, REAL, Shape, cost_of_steps
from greedy_ops import cli

THRESHOLDING: dict[str, Any] = {"n_iter": 12}
FIXED_STEP: dict[str, Any] = THRESHOLDING | {"step": 0.5}
# So few iterations that ours gains little by stopping early, which the peers never do.
PURSUIT: dict[str, Any] = {"n_iter": 4}
SOFT_PURSUIT = PURSUIT | {"ridge": 1e-2}
_GROUP_SIZE = 3


def temperature(shape: Shape) -> float:
    """It falls with the gaps between k entries. Far above them, rounding decides the peer's gradient."""
    return 0.08 / max(shape.k, 2)


def _weighted(shape: Shape) -> dict[str, Tensor]:
    return shape.system() | {"weights": shape.weights()}


def _partly_observed(shape: Shape) -> dict[str, Tensor]:
    return shape.system() | {"observed": torch.rand(shape.batch, shape.m).argsort() >= shape.m // 5}


def _groups(shape: Shape) -> dict[str, Tensor]:
    A, x = shape.matrix(), shape.signals()
    members = [shape.measure(A, x * shape.normal(*x.shape)) for _ in range(_GROUP_SIZE)]
    return {"A": A, "y": torch.stack(members, 1)}


class Solver(NamedTuple):
    """A solver with some options. The peer takes the same inputs, k, the `options` and any tau."""

    name: str
    variant: str
    peer: Callable[..., Tensor]
    options: dict[str, Any] = {}
    inputs: Callable[[Shape], dict[str, Tensor]] = Shape.system
    interfaces: Sequence[str] = tuple(INTERFACES)
    dtypes: Sequence[torch.dtype] = EVERY_TYPE
    learned: tuple[str, ...] = ("A", "y")
    our_options: dict[str, Any] = {}  # those that the peer has built in

    @property
    def is_soft(self) -> bool:
        return self.name.startswith("soft_")

    def options_for(self, shape: Shape) -> dict[str, Any]:
        return self.options | ({"tau": temperature(shape)} if self.is_soft else {})

    def call(self, shape: Shape) -> Call:
        options = self.options_for(shape)
        ours = partial(getattr(greedy_ops, self.name), k=shape.k, **options, **self.our_options)
        return Call(ours, partial(self.peer, k=shape.k, **options), self.inputs(shape), self.learned)

    def cost(self, shape: Shape) -> float:
        if "n_iter" not in self.options:
            fitted = 0 if self.name == "mp" else shape.k // 2 + 1
            return cost_of_steps(shape, shape.k, fitted) * (1 + (self.inputs is not Shape.system))
        steps, is_soft = 3 * self.options["n_iter"], self.is_soft
        fitted = 0 if self.name.endswith("iht") else min(shape.n, shape.m) if is_soft else 2 * shape.k
        return cost_of_steps(shape, steps, fitted) + is_soft * steps * shape.batch * shape.k * shape.n / 2e8


def _unit(peer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return partial(plain.on_unit_columns, peer)


def _omp_by_gram_schmidt(A: Tensor, y: Tensor, k: int, tol: float | None = None) -> Tensor:
    return tuned.omp_on_residual(A, y, k, tol).dense(A.shape[1])


def _normalized_iht(A: Tensor, y: Tensor, k: int, n_iter: int) -> Tensor:
    return plain.normalized_iht(A, y, n_iter, lambda u: plain.topk_mask(u, k))


def _soft(name: str, variant: str, options: dict[str, Any], **changes: Any) -> Solver:
    peer = partial(plain.soft_iht, step=None) if name == "soft_iht" else getattr(plain, name)
    peer = peer if "step" in options else _unit(peer)
    return Solver(name, variant, peer, options, _weighted, learned=("weights",))._replace(**changes)


def _omp(variant: str, peer: Callable[..., Tensor], **changes: Any) -> Solver:
    return Solver("omp", variant, peer, interfaces=FORWARD)._replace(**changes)


_SOLVERS = [
    Solver("omp", "", plain.omp),
    _omp("beside Gram-Schmidt", _omp_by_gram_schmidt, dtypes=REAL),
    _omp("tol", _omp_by_gram_schmidt, dtypes=REAL, options={"tol": 300 * NOISE}),
    _omp("weights", peers.weighted_omp, inputs=_weighted),
    _omp("observed", peers.observed_omp, inputs=_partly_observed),
    _omp("positive", peers.positive_omp, dtypes=REAL, our_options={"positive": True}),
    _omp("rule residual", peers.residual_omp, our_options={"rule": "residual"}),
    _omp("atoms_per_pass", _omp_by_gram_schmidt, dtypes=REAL, our_options={"atoms_per_pass": 4}),
    Solver("somp", "", _unit(peers.somp), inputs=_groups),
    Solver("mp", "", _unit(plain.mp)),
    Solver("iht", "", plain.iht, FIXED_STEP),
    Solver("iht", "step None", _unit(_normalized_iht), THRESHOLDING, interfaces=EAGER),
    Solver("iht", "tol", plain.iht, FIXED_STEP, interfaces=EAGER, our_options={"tol": NOISE / 100}),
    Solver("htp", "", _unit(plain.htp), PURSUIT),
    Solver("cosamp", "", _unit(plain.cosamp), PURSUIT),
    Solver("subspace_pursuit", "", _unit(plain.subspace_pursuit), PURSUIT),
    _soft("soft_omp", "", {}),
    _soft("soft_omp", "learned A", {}, learned=("A", "weights"), interfaces=["gradient"]),
    _soft("soft_iht", "", FIXED_STEP),
    _soft("soft_iht", "learned A", FIXED_STEP, learned=("A", "weights"), interfaces=["gradient"]),
    # Once a signal has settled, rounding decides its normalised step, and so the gradient.
    _soft("soft_iht", "step None", {"n_iter": 4}, interfaces=EAGER),
    _soft("soft_htp", "", SOFT_PURSUIT),
    _soft("soft_cosamp", "", SOFT_PURSUIT),
    _soft("soft_subspace_pursuit", "", SOFT_PURSUIT),
]


def _by_command(solver: Solver, suffix: str, shape: Shape) -> Pair:
    """`greedy-ops recover`, beside a script that loads, solves and saves. Neither pays for its imports."""
    call, folder = solver.call(shape), tempfile.TemporaryDirectory()  # It goes when the pair does.
    save: Any = np.save if suffix == ".npy" else partial(np.savetxt, delimiter=",")
    load: Any = np.load if suffix == ".npy" else partial(np.loadtxt, delimiter=",", ndmin=2)

    def path(name: str) -> str:
        return str(Path(folder.name, name + suffix))

    for name, value in call.inputs.items():
        save(path(name), value.numpy())
    flags = solver.options_for(shape) | ({"weights": path("weights")} if "weights" in call.inputs else {})
    command = ["recover", path("A"), path("y"), "-o", path("ours"), "-k", str(shape.k), "--quiet"]
    command += ["--solver", solver.name, "--layout", "rows"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]

    def ours() -> np.ndarray:
        if code := cli.main(command):
            raise RuntimeError(f"greedy-ops recover exited with {code}")
        return load(path("ours"))

    def peer() -> np.ndarray:
        x = call.peer(**{name: torch.from_numpy(load(path(name))) for name in call.inputs})
        save(path("peer"), x.numpy())
        return load(path("peer"))

    return Pair(ours, peer)


def cases() -> Iterator[Case]:
    for solver in _SOLVERS:
        yield from cases_of(
            solver.name, solver.variant, solver.call, solver.cost, solver.dtypes, solver.interfaces
        )
        if not solver.variant:
            yield Case(
                solver.name, "", "command line", partial(_by_command, solver, ".npy"), solver.cost, FULL
            )

    def cost_of_text(shape: Shape) -> float:
        return _SOLVERS[0].cost(shape) + (shape.m * shape.n + shape.batch * (shape.m + shape.n)) / 5e5

    yield Case(
        "omp", "CSV", "command line", partial(_by_command, _SOLVERS[0], ".csv"), cost_of_text, FULL_REAL
    )
