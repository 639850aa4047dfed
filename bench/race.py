"""One row of the results: a case against one peer."""

import contextlib
import dataclasses
import re
import statistics
from typing import Any, NamedTuple

import pytest
import torch

from bench.cases.case import PEER_LABELS, Case
from bench.harness import timing
from bench.harness.memory import trace
from greedy_ops.backends import native

CPU = torch.device("cpu")


class Target(NamedTuple):
    """At least `bound` times as fast as the peer; or at most `bound` times its time, or `bound` seconds."""

    bound: float
    at_most: bool = False
    seconds: bool = False


@dataclasses.dataclass(frozen=True)
class Race:
    """`peer` names a peer of the case, or is another case of ours."""

    case: Case
    peer: str | Case
    target: Target | None = None
    threads: int | None = None
    instruction_set: str | None = None
    once: bool = False  # For calls of several seconds: each runs once, to be checked and timed together.

    @property
    def label(self) -> str:
        settings = [f"{self.threads} thread" if self.threads else None, self.instruction_set]
        return ", ".join([self.case.label, *filter(None, settings)])

    @property
    def peer_label(self) -> str:
        return self.peer.label if isinstance(self.peer, Case) else PEER_LABELS[self.peer]

    @property
    def id(self) -> str:
        """For `pytest -k`."""
        peer = self.peer if isinstance(self.peer, str) else "ours"
        return "-".join(re.findall(r"[\w.]+", f"{self.label} vs {peer}"))

    def run(self, benchmark: Any, seconds: float) -> dict[str, Any]:
        """Checks the answers, then measures, on the CPU. `bench.gpu` does so on a GPU."""
        case = self.case.on(CPU)
        rival = self.peer.on(CPU) if isinstance(self.peer, Case) else None
        ours = case.contender()
        peer = rival.contender() if rival else case.peer(str(self.peer))
        with self._settings():
            if self.once:
                our_trace = benchmark.pedantic(trace, (ours.call,))
            else:
                ours.call()
                our_trace = trace(ours.call)
            with peer.context():
                peer_trace = trace(peer.call)
                if peer.compiles or peer_trace.seconds < 0.5:
                    peer_trace = trace(peer.call)
            result_bytes = _bytes_of(our_trace.answer)
            checked = case.check(our_trace.answer, None if rival else str(self.peer), peer_trace.answer)
            our_trace, peer_trace = our_trace._replace(answer=None), peer_trace._replace(answer=None)
            if self.once:
                samples = timing.Samples([[our_trace.seconds]], [[peer_trace.seconds]])
            else:
                samples = timing.interleave(benchmark, ours, peer, peer_trace.seconds, seconds)
        return {
            "case": self.label,
            "peer": self.peer_label,
            "seconds": timing.median(samples.ours),
            "peer_seconds": timing.median(samples.peer),
            "speedup_quartiles": _quartiles(samples.ratios()),
            "rounds": len(samples.peer),
            "result_bytes": result_bytes,
            "peak_bytes": our_trace.peak_bytes,
            "peer_peak_bytes": peer_trace.peak_bytes,
            "target": self.target and self.target._asdict(),
            "work": case.work(),
            "checked": checked,
        }

    def _settings(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        # Entered after the peer's library is loaded, so that the limit reaches it.
        stack.enter_context(timing.thread_count(self.threads or torch.get_num_threads()))
        if self.instruction_set:
            try:
                stack.enter_context(native.force_instruction_set(self.instruction_set))
            except ValueError as error:
                stack.close()
                pytest.skip(str(error))
        return stack


def _bytes_of(answer: Any) -> int:
    """The size of an array, or of the arrays in a list or an object."""
    parts = answer if isinstance(answer, list) else [answer, *getattr(answer, "__dict__", {}).values()]
    return sum(getattr(part, "nbytes", 0) for part in parts)


def _quartiles(values: list[float]) -> list[float] | None:
    return statistics.quantiles(values, method="inclusive")[::2] if len(values) > 2 else None


def each(*races: Race) -> Any:
    """Runs a test once for each race."""
    return pytest.mark.parametrize("race", races, ids=[race.id for race in races])
