"""The cases that check values: every kernel against float64, and a photograph.

python -m tools.gpu_check.values INDEX ... runs some of `CASES` on the GPU, for a sanitizer to watch.
"""

import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import pytest
import torch
from torch import Tensor

import greedy_ops
from bench.cases import coding
from greedy_ops import problems
from greedy_ops.kernels import _launch
from tools.triton_checks.cases import HARD, Case

from .journal import Record

CASES = [
    Case("omp", 20000, 200, 400, 8),
    Case("omp", 512, 200, 400, 15, "weights tol gradient"),
    Case("omp", 512, 256, 16384, 4),
    Case("omp", 512, 100, 16384, 4, "positive"),
    Case("omp", 2, 1040, 2048, 4, "dictionary"),
    Case("omp", 256, 64, 256, 8, "positive observed"),
    Case("somp", 256, 200, 400, 8, layers=3),
    Case("mp", 512, 200, 400, 15, "weights tol gradient"),
    Case("mp", 512, 256, 16384, 4, "positive"),
    Case("mp", 2, 1040, 4096, 2, "", torch.complex64),
    Case("mp", 64, 13, 37, 20, "gradient", torch.complex64),
    Case("soft_topk_mask", 64, 0, 4096, 64),
    Case("soft_topk_mask", 8, 0, 20000, 16),
    Case("bounded_topk_mask", 64, 0, 4096, 64),
    Case("softsort", 64, 0, 1024, 8),
    Case("softsort_apply", 4, 3, 1000, 1000),
    Case("masked_lstsq", 64, 200, 400, 15),
    Case("masked_lstsq", 4, 16, 1100, 1100),
    Case("projected_lstsq", 64, 200, 400, 15),
    Case("iht", 512, 200, 400, 15, "search"),
    Case("iht", 8, 64, 5008, 8, "tol"),
    Case("soft_omp", 16, 20, 256, 10, "weights", torch.complex64),
    Case("soft_omp", 16, 256, 4096, 4, "weights"),
    Case("soft_iht", 16, 36, 256, 10, "weights search"),
    Case("soft_iht", 2, 1104, 2048, 1100, "weights search"),
]
"""Together they launch every kernel, in several warps and programs."""

SMALL_CASES = [Case("omp", 3, 8, 16, 2, "gradient"), Case("soft_topk_mask", 3, 0, 16, 2)]


@contextlib.contextmanager
def _launched() -> Iterator[set[str]]:
    """Yields the names of the kernels that run."""
    names: set[str] = set()
    run = _launch.run

    def watched(kernel: Any, *arguments: Any) -> Any:
        names.add(kernel.__name__)
        return run(kernel, *arguments)

    with mock.patch.object(_launch, "run", watched), mock.patch.object(_launch, "_plans", {}):
        yield names


def _results(case: Case, device: torch.device, *, wide: bool = False) -> list[Tensor]:
    """The output, and the gradient of the signals."""
    arguments = case.arguments(device.type)
    for name, value in arguments.items():
        value = getattr(value, "matrix", value) if wide else value
        if wide and isinstance(value, Tensor) and value.dtype != torch.bool:
            arguments[name] = value.to(torch.promote_types(value.dtype, torch.float64))
    output = case.call(arguments, train=case.differentiable)
    if not case.differentiable:
        return [output]
    cotangent = torch.randn(output.shape, generator=torch.Generator().manual_seed(1)).to(output)
    signals = arguments["y" if "y" in arguments else "scores"]
    return [output.detach(), *torch.autograd.grad(output, signals, cotangent)]


def _usual_error(results: list[Tensor], exact: list[Tensor], case: Case) -> float:
    """The relative error that nearly all signals stay under. The others may sit on a near-tie.

    A gradient may cancel to nothing, so its scale is at least 1.
    """
    errors = [
        (ours - true).flatten(1).norm(dim=1) / true.flatten(1).norm(dim=1).clamp(min=least)
        for ours, true, least in zip(results, exact, (1e-30, 1.0), strict=False)
    ]
    share = 0.98 if case.name in HARD else 0.9
    return max(float(each.nan_to_num(torch.inf).quantile(share, interpolation="higher")) for each in errors)


def against_float64(case: Case, device: torch.device) -> Record:
    """Our error must be within 100 eps, or within ten times that of plain PyTorch in the same precision."""
    with _launched() as kernels:
        ours = _results(case, device)
    with greedy_ops.use_backend("torch"):
        exact, plain = _results(case, device, wide=True), _results(case, device)
    error, allowed = _usual_error(ours, exact, case), 10 * _usual_error(plain, exact, case)
    assert error <= max(allowed, 100 * torch.finfo(case.dtype).eps), (
        f"an error of {error:.1e}, over {allowed:.1e}"
    )
    assert kernels, "no kernel ran"
    return {"error": error, "kernels": sorted(kernels)}


def photograph(side: int, device: torch.device) -> Record:
    """Denoises a corner of "camera", or all of it, by coding every patch with `omp`. It must gain 5 dB."""
    clean = torch.tensor(pytest.importorskip("skimage.data").camera()).float()
    clean = clean[:side, :side]
    noisy = (clean + coding.SIGMA * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))).to(
        device
    )
    patches = torch.nn.functional.unfold(noisy[None], coding.SIDE).T
    A, means = (
        problems.overcomplete_dct((coding.SIDE, coding.SIDE), 256).to(device),
        patches.mean(1, keepdim=True),
    )
    with _launched() as kernels:
        fits = greedy_ops.omp(A, patches - means, 32, tol=coding.Denoising.TOL) @ A.T + means
    sums, counts = (
        torch.nn.functional.fold(each.T, side, coding.SIDE) for each in (fits, torch.ones_like(fits))
    )
    before, after = (
        float(10 * torch.log10(255**2 / (picture.cpu() - clean).square().mean()))
        for picture in (noisy, sums / counts)
    )
    assert kernels and after > before + 5, f"from {before:.1f} dB to {after:.1f} dB, on the kernels {kernels}"
    return {"noisy_db": before, "restored_db": after, "kernels": sorted(kernels)}


if __name__ == "__main__":
    with greedy_ops.use_backend("triton"):
        for index in sys.argv[1:]:
            case = CASES[int(index)]
            _results(dataclasses.replace(case, batch=min(case.batch, 512)), torch.device("cuda"))
    torch.cuda.synchronize()
