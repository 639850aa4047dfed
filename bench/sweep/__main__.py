"""Times every public function beside the obvious code on seeded shapes, and lists the worst first.

It goes through the cases in rounds, each with new shapes, until the time is up. It exits with 1 if a public
name has no case, a call raises an error, or our answer differs from the peer's.
"""

import argparse
import itertools
import random
import re
import sys
import time
import warnings
from collections.abc import Iterator

from bench.harness.timing import thread_count
from bench.sweep.case import Case, tolerance
from bench.sweep.catalogue import CASES, names_without_a_case
from bench.sweep.trial import Trial, choose_shape, run_trial


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.sweep", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0, help="fixes the shapes and the inputs (default 0)")
    add("--only", default="", metavar="PATTERN", help="a regular expression that a case's label must contain")
    add("--minutes", type=float, default=4.0, help="when to stop (default 4)")
    add("--call-seconds", type=float, default=0.4, help="roughly the longest call to draw (default 0.4)")
    add("--threads", type=int, default=2, help="CPU threads for us and for each peer (default 2)")
    return parser.parse_args()


def _rounds(cases: list[Case], seed: int) -> Iterator[tuple[int, Case]]:
    """Each round has another order. Compiling is slow, so those cases come last in theirs."""
    order = random.Random(seed)
    for round_index in itertools.count():
        for case in sorted(order.sample(cases, len(cases)), key=lambda case: case.interface == "compiled"):
            yield round_index, case


def _line(trial: Trial) -> str:
    remarks = ["SLOWER"] if trial.is_slow else []
    if trial.error > tolerance(trial.shape.dtype):
        remarks.append(
            f"off by {trial.error:.0e}" + (", but equal in double" if trial.agrees else ": DIFFERS")
        )
    times = f"{trial.ratio:7.2f} {1e3 * trial.ours:9.3f} {1e3 * trial.peer:9.3f}"
    return f"{times}  {trial.label:46} {trial.shape!s:38} {'; '.join(remarks)}".rstrip()


def main() -> int:
    args = _arguments()
    if missing := names_without_a_case(CASES):
        sys.exit(f"these public names have no case in bench/sweep: {', '.join(missing)}")
    cases = [case for case in CASES if re.search(args.only, case.label)]
    if not cases:
        sys.exit(f"no case's label matches {args.only!r}; a label reads like {CASES[0].label!r}")
    warnings.simplefilter("ignore")  # Some draws make a fixed step diverge, in the peer too.
    trials, errors, untried = [], [], {case.label for case in cases}
    end = time.monotonic() + 60 * args.minutes
    with thread_count(args.threads):
        for round_index, case in itertools.takewhile(
            lambda _: time.monotonic() < end, _rounds(cases, args.seed)
        ):
            shape = choose_shape(case, args.seed, round_index, args.call_seconds)
            untried.discard(case.label)
            try:
                trials.append(run_trial(case, shape, args.seed))
            except Exception as error:  # One failure must not cost the other rows.
                errors.append(f"FAILED {case.label} {shape}: {error!r:.300}")

    print(f"{'ratio':>7} {'ours, ms':>9} {'peer, ms':>9}  {'case':46} (m, N, k, batch) type")
    print(*map(_line, sorted(trials, key=lambda trial: trial.ratio)), *errors, sep="\n")
    slow, different = sum(trial.is_slow for trial in trials), sum(not trial.agrees for trial in trials)
    print(f"{len(trials)} trials: {slow} over a millisecond and slower than the peer, {different} different")
    if untried:
        print(f"The time was up before these cases: {'; '.join(sorted(untried))}")
    return int(bool(different or errors))


if __name__ == "__main__":
    sys.exit(main())
