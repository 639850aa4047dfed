"""The host's side of a launch. `make host-check` times it."""

from typing import Any, NamedTuple

import pytest
import torch
import triton.language as tl
from triton_checks import host
from triton_checks.compilation import AbsentGpu

from greedy_ops import backends, soft_topk_mask
from greedy_ops.kernels import _launch
from greedy_ops.kernels.math import _field


class Binary:
    """Records its launches."""

    function = packed_metadata = None

    def __init__(self):
        self.bound, self.started = [], []

    def bind(self, kernel, grid, device, arguments):
        self.bound.append((grid, [arguments[name] for name in kernel.arg_names]))
        return self

    def run(self, x, y, z, stream, function, metadata, data, on_entry, on_exit, *values):
        self.started.append(((x,), list(values)))


@pytest.fixture
def binary(interpreted, monkeypatch):
    binary, gpu = Binary(), AbsentGpu("sm_80")
    monkeypatch.setattr(_launch, "run", binary.bind)
    monkeypatch.setattr(_launch, "_plans", {})
    monkeypatch.setattr(_launch, "_driver", lambda: gpu)
    monkeypatch.setattr("greedy_ops.solvers.soft_iht.warn_if_diverged", lambda *_: None)  # a GPU skips it
    monkeypatch.setattr(_launch, "TRITON_VERSION", _launch.TESTED_LAUNCHERS[0])
    with backends.use_backend("triton"):
        yield binary


def outline(value):
    """What a binary sees of an argument, but for a tensor's address."""
    if isinstance(value, (tuple, list)):
        return [outline(part) for part in value]
    return value.dtype.to_real() if isinstance(value, torch.Tensor) else value


@pytest.mark.parametrize("case", host.BUDGETS, ids=lambda case: case.name)
def test_a_repeated_launch_passes_the_arguments_of_the_first(binary, case):
    step = host.step_of(case)
    binary.bound.clear()
    _launch._plans.clear()
    step()
    first = list(binary.bound)
    binary.started.clear()
    step()
    assert 1 <= len(first) <= 4 and len(binary.bound) == len(first)
    assert outline(binary.started) == outline(first)


def test_a_launch_is_worked_out_again_if_anything_but_an_address_changes(binary, monkeypatch):
    scores, other = torch.zeros(2, 3, 16)
    soft_topk_mask(scores, 2, tau=0.5)
    soft_topk_mask(other, 2, tau=0.7)
    assert len(binary.bound) == 1
    assert any(isinstance(value, tuple) and value[0] is other for value in binary.started[0][1])
    misaligned = torch.zeros(49)[1:].view(3, 16)
    changes = [{"scores": misaligned}, {"scores": scores.double()}, {"scores": scores[:2]}, {"k": 3}]
    for count, change in enumerate([*changes, {"tau": torch.ones(3)}], 2):
        soft_topk_mask(**({"scores": scores, "k": 2, "tau": 0.5} | change))
        assert len(binary.bound) == count
    with monkeypatch.context() as patch:
        patch.setattr("triton.knobs.runtime.launch_enter_hook", print)
        soft_topk_mask(scores, 2, tau=0.5)
    monkeypatch.setattr(_launch, "_driver", lambda: AbsentGpu("sm_90"))
    soft_topk_mask(scores, 2, tau=0.5)
    assert len(binary.started) == 1


def test_an_untested_triton_gets_no_remembered_launch(binary, monkeypatch):
    monkeypatch.setattr(_launch, "TRITON_VERSION", (4, 0))
    for _ in range(2):
        soft_topk_mask(torch.zeros(3, 16), 2, tau=0.5)
    assert len(binary.bound) == 2 and not binary.started


class Factor(NamedTuple):
    factor_ptr: Any
    factor_stride: Any = None


class Operands(NamedTuple):
    rows: Any
    absent: Any
    factor: Any
    length: int


class Result(NamedTuple):
    rows: Any


@_launch.kernel
def scale_rows(operands, result, n_rows, ROWS: tl.constexpr, BLOCK: tl.constexpr):
    row, live = _field.program_rows(n_rows, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    inside = live & (lane < operands.length)
    factor = tl.load(operands.factor.factor_ptr + row * operands.factor.factor_stride, live, other=0)
    if operands.absent is None:
        scaled = _field.scaled(_field.load(operands.rows, row, lane, inside), factor)
        _field.store(result.rows, row, lane, scaled, inside)


def launch_with_records():
    rows, result = torch.randn(2, 3, 7, dtype=torch.complex64)
    factors = torch.rand(6)[::2]
    tile = {"ROWS": 2, "BLOCK": 8, "num_warps": 1}
    _launch.launch(
        scale_rows, 3, tile, result=Result(result), operands=Operands(rows, None, Factor(factors), 7)
    )
    return rows, factors, result


def test_a_kernel_reads_nested_records(interpreted, launches):
    rows, factors, result = launch_with_records()
    torch.testing.assert_close(result, rows * factors[:, None])


def test_a_repeated_launch_puts_its_own_tensors_into_the_records(binary):
    launch_with_records()
    rows, factors, result = launch_with_records()
    assert outline(binary.started) == outline(binary.bound)
    ((_, (operands, results, *_)),) = binary.started
    assert operands[0][0] is rows and operands[2][0] is factors and results[0][0] is result
