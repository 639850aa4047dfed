"""Measures what `atoms_per_pass` loses in approximation and in recovery, and writes the table of large.md."""

from pathlib import Path

import greedy_ops
from bench.cases.answers import row_errors
from bench.cases.large import Gpt2Coding
from bench.report import tables
from greedy_ops import problems

PAGE = Path(__file__).resolve().parents[1] / "docs" / "large.md"
SETTINGS = (1, 2, 4, 8)  # with 16, a call on 16,384 atoms is exact
SIGNALS = 1000


def errors(case: Gpt2Coding) -> list[str]:
    """The squared error of each setting, beside that of exact OMP."""
    A, y = case.system()
    results = [greedy_ops.omp(A, y, case.k, atoms_per_pass=each, full_output=True) for each in SETTINGS]
    squares = [float(result.residual_norm.square().sum()) for result in results]
    label = f"squared error, GPT-2's {case.vectors}, N = {case.n:,}, k = {case.k}"
    return [label, *[f"{each / squares[0]:.3f}" for each in squares]]


def recoveries(k: int, *, equal: bool) -> list[str]:
    """The share of planted signals that each setting finds in k steps."""
    A = problems.gaussian_matrix(768, 16384, normalize=True, seed=0)
    x = problems.sparse_signals(SIGNALS, 16384, k, seed=0)
    x = x.sign() if equal else x
    y = x @ A.T
    found = [row_errors(greedy_ops.omp(A, y, k, atoms_per_pass=each), x) < 1e-3 for each in SETTINGS]
    label = f"recovered, {k} {'entries of ±1' if equal else 'Gaussian entries'}"
    return [label, *[f"{100 * each.float().mean():.0f} %" for each in found]]


def main() -> None:
    lines = [
        errors(Gpt2Coding(64, SIGNALS, vectors="embeddings", n=48000)),
        errors(Gpt2Coding(32, SIGNALS, vectors="activations", n=16384)),
        *[recoveries(k, equal=False) for k in (16, 48)],
        recoveries(32, equal=True),
    ]
    table = tables.markdown(["`atoms_per_pass`", *map(str, SETTINGS)], lines)
    tables.replace_blocks(PAGE, {"atoms_per_pass": table})
    print(table)


if __name__ == "__main__":
    main()
