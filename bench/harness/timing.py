"""Timing two calls in alternation, so that a slow spell of the machine falls on both."""

import contextlib
import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import threadpoolctl
import torch

TURN_SECONDS = 0.04
"""A short call is repeated for this long in its turn, so that it is timed with warm caches."""

MIN_ROUNDS = 5

SLOW_PEER_SECONDS = 4.0
"""A peer that cannot finish `MIN_ROUNDS` calls in this time sits out the later rounds."""

SETTLE_SECONDS = 0.15
"""Idle workers spin for a while, and would take the cores from a library with another thread pool."""


class Contender(NamedTuple):
    call: Callable[[], Any]
    context: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext
    own_threads: bool = False  # it has a thread pool other than torch's
    compiles: bool = False  # its first call is not representative


class Samples(NamedTuple):
    """The seconds of each call, by round."""

    ours: list[list[float]]
    peer: list[list[float]]

    def ratios(self) -> list[float]:
        """The peer's time over ours in each round that both ran."""
        pairs = zip(self.ours, self.peer, strict=False)
        return [statistics.median(peer) / statistics.median(ours) for ours, peer in pairs]


def median(rounds: list[list[float]]) -> float:
    return statistics.median(itertools.chain.from_iterable(rounds))


@contextlib.contextmanager
def thread_count(count: int) -> Iterator[None]:
    """Gives torch, and every BLAS and OpenMP library that is loaded, the same number of threads."""
    previous = torch.get_num_threads()
    with threadpoolctl.threadpool_limits(count):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(previous)


def _discarding(call: Callable[[], Any]) -> Callable[[], None]:
    """The call as it is timed: its result is freed."""

    def run() -> None:
        call()

    return run


def seconds_of(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def interleave(
    benchmark: Any,
    ours: Contender,
    peer: Contender,
    peer_estimate: float,
    seconds: float,
) -> Samples:
    """pytest-benchmark times our calls, and the peer takes its turns in the untimed set-up between them.

    `peer_estimate` is the time of an earlier call. It is the only sample of a peer too slow for another.
    """
    run_ours, run_peer = _discarding(ours.call), _discarding(peer.call)
    settle = SETTLE_SECONDS * (ours.own_threads or peer.own_threads)
    estimate = seconds_of(run_ours)
    repeats = max(1, round(TURN_SECONDS / estimate))
    round_seconds = max(estimate, TURN_SECONDS) + max(peer_estimate, TURN_SECONDS) + 2 * settle
    rounds = max(MIN_ROUNDS, int(seconds / round_seconds)) if seconds else 1
    peer_rounds = min(rounds, int(max(SLOW_PEER_SECONDS, seconds) / peer_estimate))
    peer_samples: list[list[float]] = []
    calls = itertools.count()

    def peer_turn() -> None:
        if next(calls) % repeats or len(peer_samples) == peer_rounds:
            return
        time.sleep(settle)
        with peer.context():
            turn = [seconds_of(run_peer)]
            while sum(turn) + turn[-1] / 2 < TURN_SECONDS:
                turn.append(seconds_of(run_peer))
        peer_samples.append(turn)
        time.sleep(settle)

    benchmark.pedantic(run_ours, setup=peer_turn, rounds=rounds * repeats)
    times = benchmark.stats.stats.data
    by_round = [times[start : start + repeats] for start in range(0, len(times), repeats)]
    return Samples(by_round, peer_samples or [[peer_estimate]])
