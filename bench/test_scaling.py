"""Time and memory at large sizes. Memory does not vary from run to run as time does, so it is asserted."""

from dataclasses import replace

import pytest

from bench.cases.case import Case
from bench.cases.hard_solvers import Iht, Omp
from bench.cases.least_squares import LeastSquares
from bench.cases.selection import Apply, Selection
from bench.cases.soft_solvers import SOFT_IHT, SOFT_OMP
from bench.race import Race, Target, each

GROWTH = 10
WORKSPACE = 1 << 27
"""What a call may hold beyond its result, whatever the batch."""

SMALL = [
    Selection("soft_topk_mask", 1024, 1024, 32, 0.1),
    Selection("softsort", 128, 1024, 8, 0.1),
    LeastSquares(200, 400, 15, 1024),
    Omp(200, 400, 15, 4096),
    Iht(200, 400, 15, 1024, step=0.5),
    SOFT_OMP,
    # At ten times N a fixed step diverges, and after 30 layers one eps in y moves the gradient by 4e-5.
    replace(SOFT_IHT, options={"step": None, "n_iter": 12}),
]


def _grown(case: Case, field: str) -> Race:
    larger = replace(case, **{field: GROWTH * getattr(case, field)})
    return Race(larger, case, Target(GROWTH, at_most=True))


def _peak(row, key="peak_bytes"):
    if row[key] is None:
        pytest.skip("peak memory is measured with glibc only")
    return row[key]


@each(*[_grown(case, field) for field in ("batch", "n") for case in SMALL])
def test_scaling(run, race):
    row = run(race)
    assert _peak(row) <= GROWTH * _peak(row, "peer_peak_bytes") + WORKSPACE


@each(
    Race(Omp(128, 65536, 8, 64), "plain", Target(1)),
    *[
        Race(Apply(10**6, 1, 0.01, backward), Apply(10**5, 1, 0.01, backward), Target(1.0, seconds=True))
        for backward in (False, True)
    ],
    _grown(Omp(64, 256, 8, 20000, sparse=True), "batch"),
    _grown(Iht(100, 400, 8, 10000, n_iter=10, step=0.5, sparse=True), "batch"),
    *[_grown(replace(case, batch=2000, backward=False), "batch") for case in (SOFT_OMP, SOFT_IHT)],
)
def test_large(run, race):
    """No Gram matrix at N = 65536, no N x N matrix, no tape at inference, and a batch taken in chunks."""
    row = run(race)
    assert _peak(row) <= row["result_bytes"] + WORKSPACE
