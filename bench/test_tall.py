"""OMP on tall matrices."""

import torch

from bench.cases.tall import KeyChoice, Regression, TallOmp
from bench.race import Race, Target, each


@each(
    Race(TallOmp(50000, 2000, 300, 1), "loop", Target(3)),
    Race(Regression(200000, 300, 30, dtype=torch.float64), "sklearn", Target(1.5)),
    Race(Regression(5000, 500, 20, cv=True, dtype=torch.float64), "sklearn", Target(2)),
    Race(KeyChoice(8000, 1024, 400), "gram_loop", Target(2)),
)
def test_tall(run, race):
    run(race)
