"""OMP on large dictionaries and on operators."""

from dataclasses import replace

import torch

from bench.cases.hard_solvers import Omp
from bench.cases.large import AdjointProducts, FourierOmp, Gpt2Coding, SparseOmp
from bench.race import Race, Target, each

ACTIVATIONS = Gpt2Coding(32, 4096, vectors="activations", n=16384)
EMBEDDINGS = Gpt2Coding(64, 256, vectors="embeddings", n=48000, atoms_per_pass=8)
SMALL_OPERATOR = FourierOmp(128, 1024, 10, 1024)
LARGE_OPERATOR = FourierOmp(600, 8192, 20, 128)


# The tuned peer's Gram matrix of the embeddings would take 9 GB, and three times the loop's products.
@each(
    Race(ACTIVATIONS, "loop", Target(6), once=True),
    Race(ACTIVATIONS, "tuned", once=True),
    Race(EMBEDDINGS, "loop", Target(7), once=True),
    Race(replace(EMBEDDINGS, atoms_per_pass=1), "loop", Target(3), once=True),
    Race(Omp(768, 30000, 32, 256), "on_residual", Target(2)),
)
def test_large_dictionaries(run, race):
    run(race)


@each(
    Race(SMALL_OPERATOR, replace(SMALL_OPERATOR, form="matrix"), Target(1.3, at_most=True)),
    Race(
        replace(SMALL_OPERATOR, form="Operator"),
        replace(SMALL_OPERATOR, form="matrix"),
        Target(1.3, at_most=True),
    ),
    Race(LARGE_OPERATOR, AdjointProducts(600, 8192, 20, 128), Target(1.7, at_most=True)),
    Race(replace(LARGE_OPERATOR, form="Operator"), AdjointProducts(600, 8192, 20, 128)),
    Race(SparseOmp(5000, 20000, 20, 64, dtype=torch.float64), "products", Target(1.3, at_most=True)),
)
def test_operators(run, race):
    run(race)
