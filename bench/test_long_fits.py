"""Least squares and the hard solvers at large k, and what a gradient adds to a hard solver."""

from dataclasses import replace

from bench.cases.long_fits import FourierIht, HardTraining, LongFit, LongPursuit
from bench.race import Race, Target, each

HTP, IHT = (HardTraining(64, 256, 10, 256, name) for name in ("htp", "iht"))


@each(
    Race(LongFit(1000, 2000, 300, 32), "cholesky", Target(1.5)),
    Race(LongFit(1000, 2000, 300, 32, backward=True), "cholesky", Target(1)),
    *[
        Race(LongPursuit(2000, 8000, 400, 1, name), "loop", Target(2))
        for name in ("htp", "cosamp", "subspace_pursuit")
    ],
    Race(FourierIht(1 << 16, 1 << 18, 8000, 1, n_iter=30), "loop", Target(1.5)),
)
def test_long_fits(run, race):
    run(race)


@each(
    Race(replace(HTP, gradient=True), HTP, Target(3, at_most=True)),
    Race(replace(IHT, gradient=True), IHT, Target(10, at_most=True)),
)
def test_hard_gradients(run, race):
    run(race)
