"""One case on one shape: the check of its answers, and its times."""

import random
import time
from typing import NamedTuple

from bench.harness.timing import SETTLE_SECONDS, seconds_of
from bench.sweep.case import Case, Pair, tolerance
from bench.sweep.shapes import Shape, draw_shape

_TURN_SECONDS = 0.02
_TRIAL_SECONDS = 0.2
_LEAST_TURNS = 2
_NOTICEABLE_SECONDS = 1e-3


class Trial(NamedTuple):
    label: str
    shape: Shape
    ours: float  # seconds
    peer: float
    error: float  # how far our answer is from the peer's
    agrees: bool  # in the shape's type, or else in double precision

    @property
    def ratio(self) -> float:
        return self.peer / self.ours

    @property
    def is_slow(self) -> bool:
        return self.ours > max(self.peer, _NOTICEABLE_SECONDS)


def _error(pair: Pair) -> float:
    return pair.error(pair.ours(), pair.peer())


def _least_seconds(pair: Pair, pause: float) -> list[float]:
    """The two calls take turns, and the best time of each counts: a busy machine only adds to a time."""
    best, start, turns = [float("inf")] * 2, time.perf_counter(), 0
    while turns < _LEAST_TURNS or time.perf_counter() - start < _TRIAL_SECONDS:
        for side, call in enumerate([pair.ours, pair.peer]):
            time.sleep(pause)
            turn = [seconds_of(call)]
            while sum(turn) < _TURN_SECONDS:
                turn.append(seconds_of(call))
            best[side] = min(best[side], *turn)
        turns += 1
    return best


def choose_shape(case: Case, seed: int, round_index: int, call_seconds: float) -> Shape:
    """A shape depends on no other case, so a run with `--only` repeats those of the whole run."""
    return draw_shape(
        random.Random(f"{seed} {round_index} {case.label}"), case.dtypes, case.cost, call_seconds
    )


def run_trial(case: Case, shape: Shape, seed: int) -> Trial:
    """Layers multiply rounding error at each near-tie, so answers that differ get a second try in double."""
    pair = case.pair(shape, seed)
    error = _error(pair)
    ours, peer = _least_seconds(pair, SETTLE_SECONDS * (case.interface == "scikit-learn"))
    agrees, wide = error <= tolerance(shape.dtype), shape.in_double_precision()
    if not agrees and wide != shape:
        agrees = _error(case.pair(wide, seed)) <= tolerance(wide.dtype)
    return Trial(case.label, shape, ours, peer, error, agrees)
