"""OMP's screen in bytes leaves every choice to float32. The baseline runs the 8-bit logic on any CPU."""

import pytest
import torch
from support.calls import assert_close, gaussian_matrix, randn

from greedy_ops import Status, omp, reference
from greedy_ops.backends import native
from greedy_ops.backends.native import primitives


@pytest.fixture(params=[7, 8], ids=["7-bit", "8-bit"])
def screened(request, monkeypatch):
    monkeypatch.setitem(primitives.omp._defaults, "screen_bits", request.param)


def assert_is_omp(A, y, k, **options):
    result = omp(A.float(), y.float(), k, normalize=False, **options)
    assert_close(result, reference.pomp(A.float().double(), y.float().double(), k, **options))


@pytest.mark.parametrize("kind", ["plain", "transposed", "weighted", "positive", "observed", "lengths"])
@pytest.mark.parametrize(("m", "n"), [(64, 960), (37, 333)])
def test_the_choices_are_those_of_the_reference(paths, screened, kind, m, n):
    A, y = gaussian_matrix(m, n), randn(11, m)
    A = {"transposed": A.T.contiguous().T, "lengths": A * randn(n).mul(3).exp()}.get(kind, A)
    options = {
        "weighted": {"weights": randn(11, n).float()},
        "positive": {"positive": True, "weights": 1 + randn(n).float().abs()},
        "observed": {"observed": randn(11, m) > -1},
    }
    assert_is_omp(A, y, 5, **options.get(kind, {}))
    assert "screen" in paths


def test_atoms_that_bytes_cannot_tell_apart(paths, screened):
    """Four near copies of each atom are rescored. With 300 of each, the products return to float32."""
    y = randn(9, 48)
    for copies, path in ((4, "screen"), (300, "dense_product")):
        paths.clear()
        assert_is_omp(gaussian_matrix(48, 1200 // copies).repeat(1, copies) + 1e-3 * randn(48, 1200), y, 3)
        assert path in paths


def test_the_largest_sums_do_not_saturate(paths, screened):
    A = randn(256, 400).sign()
    assert_is_omp(A, A.T[:9] + 1e-3 * randn(9, 256), 1)
    assert "screen" in paths and "dense_product" not in paths


@pytest.mark.parametrize("flaw", [torch.nan, torch.inf])
def test_invalid_signals_and_atoms(paths, screened, flaw):
    A, y = gaussian_matrix(32, 200, dtype=torch.float32), randn(3, 32, dtype=torch.float32)
    y[1], y[2, 0], A[:, 7] = 0, flaw, 0
    assert omp(A, y, 4, full_output=True).status.tolist() == [
        Status.COMPLETED,
        Status.EXHAUSTED,
        Status.INVALID,
    ]
    A[5, 150] = flaw
    assert omp(A, y, 4, normalize=False).isnan().all()


def test_a_large_call_is_screened_by_itself(kernel_calls, paths):
    A, y = gaussian_matrix(128, 4096, dtype=torch.float32), randn(24, 128, dtype=torch.float32)
    assert_close(omp(A, y, 8), reference.pomp(A.double(), y.double(), 8))
    assert ("screen" in paths) == (native.instruction_set() != "baseline")
