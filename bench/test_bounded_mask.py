"""The bounded mask beside `torch.softmax` and its peers in PyTorch."""

from dataclasses import replace

from bench.cases.bounded_mask import BoundedMask
from bench.race import Race, Target, each

BY_ROW = BoundedMask(4096, 4096, 60, 0.1, last_k=260)
LONG_ROWS = BoundedMask(64, 32768, 1024, 0.1)
ROUTING = BoundedMask(16384, 64, 8, 0.1)


@each(
    *[
        Race(replace(case, tau=tau), "softmax", Target(2, at_most=True))
        for case in (BY_ROW, LONG_ROWS)
        for tau in (1e-3, 0.1)
    ]
)
def test_targets(run, race):
    run(race)


@each(*[Race(case, peer) for case in (BY_ROW, LONG_ROWS) for peer in ("tuned", "tuned_compiled", "sorting")])
def test_peers(run, race):
    run(race)


@each(Race(replace(LONG_ROWS, tau=1.0), "softmax"), Race(ROUTING, "softmax"), Race(ROUTING, "tuned"))
def test_sweeps(run, race):
    run(race)
