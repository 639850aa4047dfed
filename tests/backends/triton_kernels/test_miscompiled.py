"""The guard against Triton's faulty layout change, and the launch that replaces a faulty binary."""

from unittest import mock

import pytest
import torch
import triton
from support.calls import assert_matches_reference, sample
from support.launches import values_of
from triton_checks.compilation import TARGETS

from greedy_ops.kernels import _launch, _miscompiled

# The bits of an index that a thread's three register bits and its first lane bit come to hold.
FAULTY = [(1, 0, 3, 2), (1, 3, 2, 0), (3, 0, 2, 1)]
SOUND = [(2, 3, 0, 1), (3, 1, 2, 0), (3, 2, 1, 0)]

LAYOUT_CHANGE = """
#old = {old}
#new = {new}
module attributes {{"ttg.num-ctas" = 1 : i32, "ttg.num-warps" = 1 : i32, ttg.target = "{target}",
                   "ttg.threads-per-warp" = {lanes} : i32}} {{
  tt.func public @move(%source: !tt.ptr<i8>, %target: !tt.ptr<i8>) {{
    %i = tt.make_range {{start = 0 : i32, end = {n} : i32}} : tensor<{n}xi32, #old>
    %first = tt.splat %source : !tt.ptr<i8> -> tensor<{n}x!tt.ptr<i8>, #old>
    %from = tt.addptr %first, %i : tensor<{n}x!tt.ptr<i8>, #old>, tensor<{n}xi32, #old>
    %bytes = tt.load %from : tensor<{n}x!tt.ptr<i8>, #old>
    %moved = ttg.convert_layout %bytes : tensor<{n}xi8, #old> -> tensor<{n}xi8, #new>
    %j = tt.make_range {{start = 0 : i32, end = {n} : i32}} : tensor<{n}xi32, #new>
    %start = tt.splat %target : !tt.ptr<i8> -> tensor<{n}x!tt.ptr<i8>, #new>
    %to = tt.addptr %start, %j : tensor<{n}x!tt.ptr<i8>, #new>, tensor<{n}xi32, #new>
    tt.store %to, %moved : tensor<{n}x!tt.ptr<i8>, #new>
    tt.return
  }}
}}
"""


def compiled_change(order, target, folder):
    lanes = target.warp_size

    def layout(first_bits):
        bits = [[1 << bit] for bit in (*first_bits, *range(4, 2 + lanes.bit_length()))]
        return f"#ttg.linear<{{register = {bits[:3]}, lane = {bits[3:]}, warp = [], block = []}}>"

    path, name = folder / "move.ttgir", f"{target.backend}:{target.arch}"
    path.write_text(
        LAYOUT_CHANGE.format(old=layout(range(4)), new=layout(order), target=name, lanes=lanes, n=8 * lanes)
    )
    return triton.compile(str(path), target=target)


@pytest.mark.no_sanitizer
@pytest.mark.skipif(_miscompiled.TRITON_VERSION < (3, 5), reason="needs ROCm's linker, and lacks the fault")
@pytest.mark.parametrize("target", ["sm_80", "gfx942"])
@pytest.mark.parametrize("order", FAULTY + SOUND, ids=str)
def test_the_guard_flags_the_faulty_changes_and_no_others(tmp_path, order, target):
    is_faulty = order in FAULTY and _miscompiled.TRITON_VERSION < (3, 8)
    assert _miscompiled.scrambles_masks(compiled_change(order, TARGETS[target], tmp_path)) == is_faulty


@pytest.mark.parametrize("hip", [None, "7.0"])
@pytest.mark.parametrize(("version", "rows"), [((3, 7), 1), ((3, 8), 4)])
def test_a_flagged_binary_is_replaced_for_both_vendors_before_triton_3_8(monkeypatch, hip, version, rows):
    kernel = mock.Mock(triton.JITFunction, fn=print, arg_names=["x", "n_rows", "ROWS"])
    kernel.warmup.return_value = mock.Mock(asm={"llir": "%9 = select i1 %.not, i32 30052, i32 12576"})
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(_miscompiled, "TRITON_VERSION", version)
    with mock.patch.object(_launch, "run", return_value=None) as run:
        _launch.launch(kernel, 8, {"ROWS": 4, "num_warps": 1}, x=torch.zeros(8, 2, device="cpu"))
    _, grid, _, arguments = run.call_args.args
    assert (grid, arguments["ROWS"]) == ((8 // rows,), rows)
    assert ("maxnreg" in kernel.warmup.call_args.kwargs) == (hip is None)


def test_a_binary_whose_code_was_not_stored_counts_as_faulty(monkeypatch):
    """TRITON_STORE_BINARY_ONLY=1 leaves only the machine code."""
    monkeypatch.setattr(_miscompiled, "TRITON_VERSION", (3, 6))
    assert _miscompiled.scrambles_masks(mock.Mock(asm={"cubin": b""}))


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_one_row_a_program_still_writes_every_row(backend, launches, monkeypatch):
    monkeypatch.setattr(_launch, "_is_miscompiled", lambda *launch: True)
    assert_matches_reference(sample("softsort", batch=(3,), N=5, k=2))
    assert set(values_of(launches, "ROWS")) == {1}
