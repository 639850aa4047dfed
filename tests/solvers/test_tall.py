"""OMP on tall matrices, which it first shortens to N + 1 rows."""

import runpy
from pathlib import Path

import pytest
import torch
from support.calls import assert_close, gaussian_matrix, measure, on_cpu_backends, randn

from greedy_ops import Status, omp, reference, somp, use_backend
from greedy_ops.solvers import _tall

M, N = 301, 24


@pytest.fixture
def shortenings(monkeypatch):
    """Lowers the sizes from which a call is shortened, and checks that one was."""
    calls, pays = [], _tall._pays
    limits = {"_LEAST_ROWS": 100, "_LEAST_ENTRIES": 0, "_ENTRIES_ON_CPU": 1, "_VECTORS_IN_A_COPY": 0}
    for name, value in limits.items():
        monkeypatch.setattr(_tall, name, value)
    monkeypatch.setattr(_tall, "_pays", lambda call: calls.append(pays(call)) or calls[-1])
    yield
    assert any(calls)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("kind", ["plain", "stack", "transposed", "tol", "residual", "somp"])
def test_it_agrees_with_the_reference(backend, shortenings, dtype, kind):
    A = gaussian_matrix(M, N, dtype=dtype) * (1 + torch.arange(N) % 3)
    y = measure(A, (2,), 4) + 0.01 * randn(2, M, dtype=dtype)
    A = {"stack": torch.stack([A, A.flip(-1)]), "transposed": A.T.contiguous().T}.get(kind, A)
    options = {"tol": {"tol": 0.5}, "residual": {"rule": "residual"}}.get(kind, {}) | {"normalize": True}
    solve, judge = (somp, reference.somp) if kind == "somp" else (omp, reference.pomp)
    wide = torch.promote_types(dtype, torch.float64)
    result = solve(A, y, 5, full_output=True, **options)
    expected = judge(A.to(wide), y.to(wide), 5, full_output=True, **options)
    assert_close(result.solution, expected.solution)
    assert_close(result.residual_norm, expected.residual_norm)
    assert torch.equal(result.iterations, expected.iterations)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("layout", ["by row", "by atom", "sliced"])
@pytest.mark.parametrize("n_signals", [0, 3])
@pytest.mark.parametrize("name", ["torch", "native"])
def test_inner_products_over_several_blocks_of_rows(name, step_calls, dtype, layout, n_signals):
    whole, signals = randn(2, 4001, 140, dtype=dtype), randn(2, 4001, n_signals, dtype=dtype)
    A = {"by atom": whole.mT.contiguous().mT, "sliced": whole[..., 1::2].conj()}.get(layout, whole)
    wide = torch.promote_types(dtype, torch.float64)
    with use_backend(name):
        products = _tall.inner_products(A, signals)
    for found, right in zip(products, (A, signals), strict=True):
        torch.testing.assert_close(found, A.to(wide).mH @ right.to(wide), rtol=0, atol=1e-10)
    assert (("native", "inner_products") in step_calls) == (name == "native")


def test_the_factors_of_a_gpu_in_double_precision():
    A, y = gaussian_matrix(M, N, dtype=torch.complex128)[None], randn(1, M, 2, dtype=torch.complex128)
    R, short = _tall._by_qr(A, y)
    short_table, table = (
        torch.cat([torch.nn.functional.pad(R, (0, 0, 0, 1)), short], -1),
        torch.cat([A, y], -1),
    )
    assert_close((short_table.mH @ short_table).triu()[:, :N], (table.mH @ table).triu()[:, :N])
    assert_close(short.norm(dim=1), y.norm(dim=1))


@on_cpu_backends
def test_dependent_atoms_and_exact_fits_stop_as_they_do_on_a_short_matrix(backend, shortenings):
    A = gaussian_matrix(M, N, dtype=torch.float32)
    A[:, 3], A[:, 4], A[:, 5] = 0, A[:, 0], A[:, 1] + A[:, 2]
    y = torch.stack([2 * A[:, 7] - A[:, 9], 0 * A[:, 0], A[:, 0] * torch.nan, randn(M).float()])
    result = omp(A, y, N, full_output=True)
    assert result.iterations.tolist() == [2, 0, 0, N - 3]
    assert result.status.tolist() == [Status.EXHAUSTED, Status.EXHAUSTED, Status.INVALID, Status.EXHAUSTED]
    A[17, 11] = torch.nan
    assert omp(A, y, 4, normalize=False).isnan().all()


@on_cpu_backends
@pytest.mark.parametrize("positive", [False, True])
def test_coherent_atoms_reach_the_residual_of_double_precision(backend, shortenings, positive):
    logits = randn(M, 3) @ randn(3, N) / 2
    A = (logits - logits.amax(-1, keepdim=True)).exp().float()
    result = omp(A, A.sum(-1), 12, positive=positive, full_output=True)
    expected = reference.pomp(
        A.double(), A.sum(-1).double(), 12, positive=positive, normalize=True, full_output=True
    )
    misfit = (A.sum(-1).double() - A.double() @ result.solution.double()).norm()
    assert misfit <= 1.01 * expected.residual_norm and abs(result.residual_norm - misfit) <= 1e-2 * misfit


def test_the_example_keeps_a_cache_better_than_its_top_keys_do():
    """The keys come in eight clusters, and the top keys all belong to a few of them."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "compact_cache.py"))
    keys, values = (torch.randn(2, 8, 4).repeat(1, 8, 1) + 0.05 * torch.randn(2, 64, 4) for _ in range(2))
    errors = example["compare"](torch.randn(2, 600, 4) @ keys.mT, values, 8)
    assert errors["OMP's keys"] < errors["top k keys"] / 2
