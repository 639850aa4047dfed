"""The signals in chunks, each with what differs from signal to signal: observed entries and tolerances."""

import argparse
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from greedy_ops._base.arguments import check_count, check_number
from greedy_ops.cli.files._read import Inputs
from greedy_ops.cli.recovery._arrays import open_array, read_finite, vector_shapes
from greedy_ops.cli.recovery._signals import Signals

Batch: TypeAlias = dict[str, np.ndarray]
"""A solver's arguments for some signals. `y` is (B, m), or (B / L, L, m) in groups."""


def digest_of(batch: Batch) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in batch.values())).digest()


class Batches:
    """Reads the signals from `start` to `stop`, both multiples of `group`, with their own keywords.

    `identity` holds the flags that shape a batch, for the journal. It is empty if a batch is only its `y`.
    """

    def __init__(self, signals: Signals, inputs: Inputs, args: argparse.Namespace) -> None:
        self.signals, self._grouped = signals, args.solver == "somp"
        self.group = _group_size(signals, args.group) if self._grouped else 1
        self._ignore_missing = args.ignore_missing
        self._observed = None if args.observed is None else _observed(inputs, signals)
        self._tol = _tolerances(inputs, signals, self.group) if isinstance(args.tol, Path) else args.tol
        self._relative_tol = args.relative_tol
        for flag, number in (("--relative-tol", self._relative_tol), ("--tol", self._tol)):
            if isinstance(number, float):
                check_number(flag, number)
        settings = [self._grouped and self.group, self._ignore_missing, args.observed is not None]
        settings += [isinstance(args.tol, Path), self._relative_tol is not None and [self._relative_tol]]
        self.identity = repr(settings).encode() if any(settings) else b""

    def read(self, start: int, stop: int) -> Batch:
        y, keywords = self.signals.read(start, stop), {}
        if self._observed is not None:
            keywords["observed"] = self._observed(start, stop) != 0
        if self._ignore_missing:
            keywords["observed"] = ~np.isnan(y) & keywords.get("observed", True)
        tol = self._tol
        if isinstance(tol, np.ndarray):
            tol = keywords["tol"] = tol[start // self.group : stop // self.group]
        if self._relative_tol is not None:
            used = np.where(keywords.get("observed", True), y, 0).reshape(-1, self.group * y.shape[-1])
            keywords["tol"] = np.maximum(self._relative_tol * _norms(used), 0.0 if tol is None else tol)
        return {"y": y.reshape(-1, self.group, y.shape[-1]) if self._grouped else y, **keywords}


def _norms(y: np.ndarray) -> np.ndarray:
    """The norm of each row, or 0 where it is not finite: such a signal is invalid anyway."""
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(y.astype(np.result_type(y.dtype, np.float32), copy=False), axis=-1)
    return np.where(np.isfinite(norms), norms, 0).astype(np.float64)


def _group_size(signals: Signals, given: int | None) -> int:
    if given is None:
        return max(signals.batch[0 if signals.in_columns else -1], 1) if signals.batch else 1
    if signals.count % check_count("--group", given):
        raise ValueError(f"--group must divide the number of signals, {signals.count}, got {given}")
    return given


def _observed(inputs: Inputs, signals: Signals) -> Callable[[int, int], np.ndarray]:
    whole, m, path = signals.shape_with(signals.length), signals.length, inputs.path("observed")
    wanted = f"--observed needs the shape of Y, {whole}, or m = {m} flags for every signal"
    stored = open_array(inputs, "observed", lambda shape: shape in (whole, *vector_shapes(m)), wanted)
    shared = stored.shape != whole
    flags = Signals(stored, in_columns=stored.shape == (m, 1) if shared else signals.in_columns)
    for part in flags.parts():
        if len(wrong := part[(part != 0) & (part != 1)]):
            raise ValueError(f"--observed needs only 0 and 1, or true and false, but {path} holds {wrong[0]}")
    return (lambda start, stop: flags.read(0, 1)) if shared else flags.read


def _tolerances(inputs: Inputs, signals: Signals, group: int) -> np.ndarray:
    count, batch = signals.count // group, signals.batch
    grid = batch if group == 1 else batch[1:] if signals.in_columns else batch[:-1]
    shapes = vector_shapes(count) + ([grid] if np.prod(grid) == count else [])
    wanted = f"--tol needs a number for each of the {count} {'signals' if group == 1 else 'groups'}"
    tol = read_finite(inputs, "tol", lambda shape: shape in shapes, wanted)
    if tol.dtype.kind == "c" or (tol < 0).any():
        raise ValueError(f"--tol needs real numbers >= 0, but {inputs.path('tol')} has others")
    return tol.astype(np.float64).ravel("F" if signals.in_columns else "C")
