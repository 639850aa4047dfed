"""Prints the launches and bytes of each call, or the registers of each kernel.

TRITON_INTERPRET=1 python -m tools.triton_checks.tables counts
python -m tools.triton_checks.tables registers

The counts are for float32, m = 64, N = 256, k = 8 and 10 IHT iterations. A launch is a Triton kernel, or a
torch op that is no view or allocation. Products are counted apart, and their bytes not at all. Bytes are
those that one more signal adds. Registers are the most that a thread takes at the benchmarks' shapes.
"""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from bench.cases import plain
from bench.cases.bounded_mask import by_sorting
from bench.report.tables import markdown

from .cases import BENCHMARKS, Case
from .compilation import TARGETS, binaries
from .counting import count

_CALLS = {
    "`softsort`": ("softsort", ""),
    "`soft_topk_mask`": ("soft_topk_mask", ""),
    "`bounded_topk_mask`": ("bounded_topk_mask", ""),
    "`softsort_apply`, one column": ("softsort_apply", ""),
    "`masked_lstsq`, boolean mask": ("masked_lstsq", ""),
    "`masked_lstsq`, real mask": ("masked_lstsq", "ridge"),
    "`projected_lstsq`": ("projected_lstsq", ""),
    "`omp`": ("omp", ""),
    "`mp`": ("mp", "gradient"),
    "`iht`, fixed step": ("iht", ""),
    "`iht`, normalised": ("iht", "search"),
    "`soft_omp`": ("soft_omp", "weights"),
    "`soft_iht`, fixed step": ("soft_iht", "weights"),
    "`soft_iht`, normalised": ("soft_iht", "weights search"),
}


def _plain_iht(A: Tensor, y: Tensor, k: int, step: float | None, n_iter: int) -> Tensor:
    if step is None:
        return plain.normalized_iht(A, y, n_iter, lambda u: plain.topk_mask(u, k))
    return plain.iht(A, y, k, step, n_iter)


def _plain_masked_lstsq(A: Tensor, y: Tensor, mask: Tensor, ridge: float, **_: Any) -> Tensor:
    return plain.ridge_lstsq(A, y, mask, ridge) if ridge else plain.masked_lstsq(A, y, mask)


_PEERS: dict[str, Callable[..., Tensor]] = {
    "bounded_topk_mask": lambda scores, k, tau: by_sorting(scores, torch.tensor([k]), tau),
    "iht": _plain_iht,
    "masked_lstsq": _plain_masked_lstsq,
    "softsort_apply": lambda scores, values, k, tau: plain.softsort(scores, k, tau) @ values,
}


def _measure(case: Case, train: bool, peer: Callable[..., Tensor] | None) -> tuple[int, int, float]:
    """Launches, products, and the kB that a second signal adds, which leaves out the shared A."""
    one, two = (count(dataclasses.replace(case, batch=batch), train=train, peer=peer) for batch in (1, 2))
    return two.launches, two.products, round((two.bytes - one.bytes) / 1000, 1)


def counts() -> str:
    header = ["call", "launches", "times fewer", "products", "kB a signal"]
    parts = []
    for title, train in (("Forward", False), ("Forward and backward", True)):
        measured = {}
        for label, (name, extras) in _CALLS.items():
            case = Case(name, 1, 1 if name == "softsort_apply" else 64, 256, 8, extras, layers=10)
            if case.differentiable or not train:
                peer = _PEERS.get(name) or getattr(plain, name)
                measured[label] = np.array([_measure(case, train, None), _measure(case, train, peer)])
        measured["all together"] = np.sum(list(measured.values()), 0)
        rows = []
        for label, (ours, theirs) in measured.items():
            pairs = [f"{a:g} / {b:g}" for a, b in zip(ours, theirs, strict=True)]
            rows.append([label, pairs[0], f"{theirs[0] / ours[0]:.1f}", *pairs[1:]])
        parts += [f"{title}, as Triton / the paper's formula:", markdown(header, rows)]
    rows = []
    for n_atoms, k in ((1024, 32), (16384, 128)):
        case = Case("soft_topk_mask", 1, 0, n_atoms, k)
        ratios = [
            count(case, train=train).requested / (4 * n_atoms * (2 + 3 * train)) for train in (False, True)
        ]
        rows.append([f"N = {n_atoms}, k = {k}", *[f"{ratio:.2f}" for ratio in ratios]])
    title = "All loads and stores of `soft_topk_mask` over the least possible, 2 N forward and 3 N backward:"
    return "\n\n".join([*parts, title, markdown(["row", "forward", "forward and backward"], rows)])


def registers() -> str:
    most: dict[str, dict[str, int]] = {}
    for target in TARGETS:
        for binary in (binary for case in BENCHMARKS for binary in binaries(case, target)):
            row = most.setdefault(binary.kernel, dict.fromkeys([*TARGETS, "shared", "spilled"], 0))
            found = {target: binary.registers, "shared": binary.shared_bytes, "spilled": binary.spilled_bytes}
            row.update({column: max(row[column], value) for column, value in found.items()})
    rows = [[f"`{kernel}`", *map(str, row.values())] for kernel, row in most.items()]
    return markdown(["kernel", *TARGETS, "shared bytes", "spilled bytes"], rows)


def main() -> None:
    parts = {"counts": counts, "registers": registers}
    parser = argparse.ArgumentParser(description="Print a table about the Triton kernels.")
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    print(f"{parts[part]()}\n\nMade with torch {torch.__version__} and Triton {triton.__version__}.")


if __name__ == "__main__":
    main()
