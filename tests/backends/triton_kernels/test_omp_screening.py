"""Screening in float16 takes the atoms that float32 takes, and runs where the plan says."""

import math

import pytest
import torch
from support.calls import assert_close, gaussian_matrix, measure, randn
from support.omp_problems import assert_solves, problem
from triton_checks.cases import Case

import greedy_ops
from greedy_ops import Status, reference
from greedy_ops.kernels.math._schedule import schedule_of
from greedy_ops.kernels.solvers import _omp_qr, _omp_screen, omp
from greedy_ops.operators import Dictionary
from greedy_ops.solvers.omp import OMP

pytestmark = [
    pytest.mark.parametrize("backend", ["triton"], indirect=True),
    pytest.mark.usefixtures("backend"),
]

F16, F32, F64, C64 = torch.float16, torch.float32, torch.float64, torch.complex64


@pytest.fixture
def screened(launches, monkeypatch):
    """Screens every A, a few bins at a time, and checks that no other path ran."""
    screened_tile = _omp_qr.screened_tile
    monkeypatch.setattr(omp, "route", lambda call: "screening")
    monkeypatch.setattr(_omp_qr, "screened_tile", lambda *sizes: screened_tile(*sizes) | {"SPAN": 4})
    yield launches
    assert launches and all(arguments["screen"] is not None for _, arguments in launches)


def near_twins(m, dtype):
    """Six atoms within 3e-4 of one another, and signals whose two best cosines lie over 4e-6 apart."""
    A = gaussian_matrix(m, 1, dtype=dtype) + 3e-4 * gaussian_matrix(m, 6, dtype=dtype)
    y = A[:, 0] + gaussian_matrix(m, 40, dtype=dtype).T
    first, second = (y.to(torch.complex128).conj() @ A.to(torch.complex128)).abs().topk(2).values.T
    return A, y[first - second > 4e-6 * y.norm(dim=-1)][:8]


@pytest.mark.parametrize(
    ("variant", "dtype"),
    [("", F32), ("transposed", C64), ("positive observed", F32), ("somp", F32), ("somp", C64)],
    ids=str,
)
def test_screening_takes_every_switch(screened, variant, dtype):
    A, y, options = problem(variant, dtype, (2, 1), m=7, N=19, k=2)
    assert_solves(A, y, joint="somp" in variant, **options)
    assert len(screened) == (8 if "positive" in variant else 5)  # with a step that finds it ended


@pytest.mark.parametrize("dtype", [F32, C64], ids=str)
@pytest.mark.parametrize("apart", [1, 40], ids=["in one bin", "in several bins"])
def test_near_twins_are_told_apart(screened, dtype, apart):
    twins, y = near_twins(24, dtype)
    A = twins.new_zeros(24, 6 * apart)
    A[:, ::apart] = twins
    found = greedy_ops.omp(A, y, 1, normalize=False, full_output=True).support[:, 0]
    assert torch.equal(found, (y.to(torch.complex128).conj() @ A.to(torch.complex128)).abs().argmax(-1))
    largest = screened[0][1]["screen"].peaks[0][..., 0].max(-1)
    assert not torch.equal(found, 32 * largest.indices + largest.values % 32), "float16 alone would be right"


@pytest.mark.no_kernel
@pytest.mark.parametrize(
    ("m", "batch", "dtype"),
    [(20, 3, F32), (20, 40, F32), (150, 3, F32), (150, 40, F32), (70, 40, C64)],
    ids=str,
)
def test_each_tile_of_the_product_bounds_the_two_best_scores_of_every_bin(backend, m, batch, dtype):
    A, y = gaussian_matrix(m, 300, dtype=dtype), randn(batch, m, dtype=dtype)
    weights = 1 + 0.5 * randn(1, batch, 300, dtype=F32).tanh()
    screen, tile = _omp_screen.prepare(A[None], y, 1)
    unit = 128 * y / y.norm(dim=-1, keepdim=True)
    parts = (
        torch.view_as_real(torch.stack([unit, -1j * unit], 1)).flatten(2) if dtype == C64 else unit[:, None]
    )
    screen.residuals[..., : parts.shape[-1]] = parts
    _omp_screen.multiply(screen, tile, schedule_of(weights), N=300, step=0, positive=False)
    scores = torch.nn.functional.pad((unit.conj() @ A).abs() * weights[0] / 128, (0, 212))
    excess = (screen.peaks & -32).view(F32) / 128**2 - scores.view(batch, -1, 32).topk(2).values
    assert excess[:, :10].min() > 0 and excess.max() < 3 * screen.error_ptr


@pytest.mark.no_kernel
@pytest.mark.parametrize("dtype", [F32, C64], ids=str)
def test_the_bound_holds_where_subnormal_numbers_are_flushed(dtype):
    A = torch.full((4096, 2), 5e-5, dtype=dtype)  # float16 holds these as subnormal numbers
    A[0, 0], A[:, 1] = 1, randn(4096, dtype=dtype)
    screen, _tile = _omp_screen.prepare(A[None], A.T, 1)
    flushed = torch.where(screen.atoms.abs() < torch.finfo(F16).tiny, 0, screen.atoms)[0, :2].double() / 128
    units = (A / A.norm(dim=0)).T.contiguous()
    units = torch.view_as_real(units).flatten(1) if dtype.is_complex else units
    assert (flushed - units).norm(dim=-1).max() < 2.0**-11 < screen.error_ptr / 2


def test_exact_twins_give_the_lowest_index_however_many_they_are(screened):
    A = gaussian_matrix(6, 2, dtype=F32)[:, [1] * 3 + [0] * 21]
    result = greedy_ops.omp(A, 3 * A[:, 3] + A[:, 0], 3, full_output=True)
    assert result.support[:2].tolist() == [3, 0] and result.status == Status.EXHAUSTED


def test_the_first_and_the_last_bins_are_searched(screened):
    A = gaussian_matrix(12, 270, dtype=F32)
    assert greedy_ops.omp(A, A[:, [3, 269]].T, 1, full_output=True).support.tolist() == [[3], [269]]


@pytest.mark.parametrize(("dtype", "positive"), [(F32, True), (C64, False)], ids=str)
def test_lengths_weights_and_signals_may_lie_beyond_float16(screened, dtype, positive):
    A, lengths = gaussian_matrix(8, 13, dtype=dtype), torch.logspace(-12, 12, 13)
    y = measure(A, (4,), 2) * torch.tensor([[1e-12], [1e-6], [1e6], [1e12]])
    weights = (1 + 0.3 * randn(13, dtype=F32).tanh()) * torch.tensor([1, -1] * 6 + [0])
    found = greedy_ops.omp(A * lengths, y, 2, weights=weights / lengths, normalize=False, positive=positive)
    wide = torch.promote_types(dtype, F64)
    expected = reference.pomp(A.to(wide), y.to(wide), 2, weights=weights.double(), positive=positive)
    sizes = y.norm(dim=-1, keepdim=True)
    assert_close(found * lengths / sizes, expected / sizes)


def test_a_signal_whose_squares_underflow_is_solved(screened):
    A = gaussian_matrix(8, 13, dtype=F32)
    y = measure(A, (2,), 2)
    assert_close(1e25 * greedy_ops.omp(A, 1e-25 * y, 2), reference.pomp(A.double(), y.double(), 2))


@pytest.mark.parametrize("flaw", [math.nan, -math.inf])
def test_a_flaw_anywhere_makes_its_own_signals_invalid(screened, flaw):
    A, weights = gaussian_matrix(2, 1, 5, 11, dtype=F32), torch.ones(2, 4, 11)
    A[0, 0, :, 4] = 0
    y = measure(A, (2, 4), 2)
    y[:, 3] = 0
    A[1, 0, 2, 9] = y[0, 0, 1] = weights[0, 1, 10] = flaw
    result = greedy_ops.omp(A, y, 1, weights=weights, full_output=True)
    assert result.status[0].tolist() == [Status.INVALID, Status.INVALID, Status.COMPLETED, Status.EXHAUSTED]
    assert (result.status[1] == Status.INVALID).all() and result.solution[1].isnan().all()
    assert_close(result.solution[0, 2], reference.pomp(A[0, 0].double(), y[0, 2].double(), 1))


@pytest.mark.parametrize(("dtype", "joint"), [(F16, False), (torch.bfloat16, True)], ids=str)
def test_a_half_precision_matrix_is_read_as_it_is(screened, dtype, joint):
    A = (300 * gaussian_matrix(8, 13) * (1 + torch.arange(13) % 3)).to(dtype)
    y = measure(A.float(), (2, 2) if joint else (2,), 2)
    solver, exact = (greedy_ops.somp, reference.somp) if joint else (greedy_ops.omp, reference.pomp)
    found = solver(Dictionary(A), y, 2, normalize=True)
    assert_close(found, exact(A.double(), y.double(), 2, normalize=True))
    assert {each["A"][0].data_ptr() for _, each in screened if "A" in each} == {A.data_ptr()}


def test_a_half_precision_matrix_is_widened_where_no_kernel_reads_it_so():
    A = gaussian_matrix(8, 13).half()
    y = measure(A.float(), (2,), 2).requires_grad_()
    expected = reference.pomp(A.double(), y.double(), 2)
    for found in (greedy_ops.omp(A, y.detach(), 2), greedy_ops.omp(A, y, 2)):
        assert_close(found, expected)


@pytest.mark.no_kernel
@pytest.mark.parametrize(
    ("sizes", "dtype", "options", "route"),
    [
        ((64, 256, 10, 512), F32, {}, "one launch"),
        ((64, 256, 10, 32768), F32, {}, "gram"),
        ((200, 400, 15, 1), F32, {}, "gram"),
        ((512, 2048, 64, 32768), F32, {}, "gram"),
        ((128, 4096, 8, 512), F32, {}, "gram"),
        ((128, 4096, 8, 20000), F32, {}, "screening"),
        ((768, 16384, 32, 32), F32, {}, "screening"),
        ((768, 50257, 25, 1), F32, {}, "products"),  # screening would copy the table
        ((768, 50257, 25, 1), F16, {}, "screening"),  # products would widen it
        ((768, 16384, 32, 512), F64, {}, "products"),
        ((768, 16384, 32, 512), F32, {"by_residual": True}, "products"),
    ],
    ids=str,
)
def test_which_route_a_call_takes(sizes, dtype, options, route):
    m, n_atoms, k, batch = sizes
    A = torch.empty(1, m, n_atoms, dtype=dtype, device="meta")
    y = A.new_empty(batch, m, dtype=torch.promote_types(dtype, F32))
    assert omp.route(OMP.signature.call(A=A, y=y, k=k, **options)) == route


@pytest.mark.no_kernel
@pytest.mark.parametrize(
    ("sizes", "extras", "n_launches", "screens"),
    [
        ((4096, 768, 16384, 32), "weights tol report", 33, True),
        ((4096, 512, 8192, 8), "dictionary", 9, True),
        ((4, 512, 8192, 8), "dictionary", 2, False),
    ],
    ids=str,
)
def test_large_calls_read_no_value_on_the_host(sizes, extras, n_launches, screens):
    """The tensors are on the meta device, where reading a value raises."""
    from triton_checks import compilation

    found = compilation.launches(Case("omp", *sizes, extras))
    solving = [arguments for kernel, arguments in found if kernel.__name__.startswith("omp")]
    assert len(solving) == n_launches * (2 if "dictionary" in extras else 1)  # that case has a warm-up
    assert {arguments.get("screen") is not None for arguments in solving} == {screens}
