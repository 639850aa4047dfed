"""Rewrites one of the generated parts of docs/gpu.md.

TRITON_INTERPRET=1 python -m tools.triton_checks.tables counts
python -m tools.triton_checks.tables registers
"""

import argparse
import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
import triton

from .cases import BENCHMARKS, Case
from .compilation import TARGETS, binaries
from .counting import count

PAGE = Path(__file__).resolve().parents[2] / "docs" / "gpu.md"

_CALLS = {
    "`softsort`": ("softsort", ""),
    "`soft_topk_mask`": ("soft_topk_mask", ""),
    "`softsort_apply`, one column": ("softsort_apply", ""),
    "`masked_lstsq`, boolean mask": ("masked_lstsq", ""),
    "`masked_lstsq`, real mask": ("masked_lstsq", "ridge"),
    "`projected_lstsq`": ("projected_lstsq", ""),
    "`omp`": ("omp", ""),
    "`iht`, fixed step": ("iht", ""),
    "`iht`, normalised": ("iht", "search"),
    "`soft_omp`": ("soft_omp", "weights"),
    "`soft_iht`, fixed step": ("soft_iht", "weights"),
    "`soft_iht`, normalised": ("soft_iht", "weights search"),
}


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _comparison(case: Case, *, train: bool) -> list[str]:
    """Bytes are those that a second signal adds, so that A, which the batch shares, is left out."""
    columns = []
    for backend in ("triton", "torch"):
        one, two = (count(dataclasses.replace(case, batch=batch), backend, train=train) for batch in (1, 2))
        columns.append((str(two.launches), str(two.products), f"{(two.bytes - one.bytes) / 1000:,.1f}"))
    return [" / ".join(pair) for pair in zip(*columns, strict=True)]


def counts() -> str:
    header = ["call", "launches", "products", "kB a signal"]
    parts = []
    for title, train in (("Forward", False), ("Forward and backward", True)):
        rows = []
        for label, (name, extras) in _CALLS.items():
            case = Case(name, 1, 1 if name == "softsort_apply" else 64, 256, 8, extras, layers=10)
            if case.differentiable or not train:
                rows.append([label, *_comparison(case, train=train)])
        parts += [f"{title}, as Triton / plain PyTorch:", _table(header, rows)]
    rows = []
    for n_atoms, k in ((1024, 32), (16384, 128)):
        case = Case("soft_topk_mask", 1, 0, n_atoms, k)
        ratios = [
            count(case, "triton", train=train).requested / (4 * n_atoms * (2 + 3 * train))
            for train in (False, True)
        ]
        rows.append([f"N = {n_atoms}, k = {k}", *[f"{ratio:.2f}" for ratio in ratios]])
    title = "All loads and stores of `soft_topk_mask` over the least possible, 2 N forward and 3 N backward:"
    return "\n\n".join([*parts, title, _table(["row", "forward", "forward and backward"], rows)])


def registers() -> str:
    most: dict[str, dict[str, int]] = {}
    for target in TARGETS:
        for binary in (binary for case in BENCHMARKS for binary in binaries(case, target)):
            row = most.setdefault(binary.kernel, dict.fromkeys([*TARGETS, "shared", "spilled"], 0))
            found = {target: binary.registers, "shared": binary.shared_bytes, "spilled": binary.spilled_bytes}
            row.update({column: max(row[column], value) for column, value in found.items()})
    rows = [[f"`{kernel}`", *row.values()] for kernel, row in most.items()]
    return _table(["kernel", *TARGETS, "shared bytes", "spilled bytes"], rows)


def main() -> None:
    parts = {"counts": counts, "registers": registers}
    parser = argparse.ArgumentParser(description="Rewrite a generated part of docs/gpu.md.")
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    text = f"{parts[part]()}\n\nMade with torch {torch.__version__} and Triton {triton.__version__}."
    marked = re.compile(rf"(<!-- {part} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = marked.subn(
        lambda match: f"{match[1]}\n{text}\n\n{match[2]}", PAGE.read_text(encoding="utf-8")
    )
    if found != 1:
        raise SystemExit(f"{PAGE} must hold one part marked <!-- {part} -->")
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
