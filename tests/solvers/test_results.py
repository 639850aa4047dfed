"""What solvers return: paths, full output, and when and why a signal stops."""

import pytest
import torch
from support.calls import (
    DEFINITIONS,
    HARD_SOLVERS,
    SOLVERS,
    assert_all_close,
    assert_close,
    assert_matches_reference,
    gaussian_matrix,
    measure,
    on_cpu_backends,
    on_native,
    randn,
    sample,
    times,
    with_dtypes,
)

from greedy_ops import Status, iht, omp
from greedy_ops.operators import Operator

every_solver = pytest.mark.parametrize("name", SOLVERS)


@every_solver
def test_gradients_through_the_whole_path(backend, name):
    assert_matches_reference(sample(name, torch.complex128, return_path=True))


@every_solver
def test_without_the_optional_arguments(backend, name):
    call = sample(name, weights=None)
    assert_matches_reference(call.replace(x0=None) if "x0" in call.arguments else call)


@with_dtypes(SOLVERS, [torch.float64, torch.complex64])
def test_full_output(backend, name, dtype):
    call = sample(name, dtype, batch=(2, 1), A=gaussian_matrix(2, 1, 8, 11, dtype=dtype), full_output=True)
    result, expected = call(), call.exact()()
    assert_close(result.solution, expected.solution)
    assert_close(result.residual_norm, expected.residual_norm, floor=1.0)
    assert result.residual_norm.dtype == dtype.to_real() and result.path is None
    assert torch.equal(result.iterations, expected.iterations)
    assert result.status.shape == (2, 1) and (result.status == Status.COMPLETED).all()
    assert "shape=(2, 1, 11)" in repr(result)
    if name in HARD_SOLVERS:
        assert torch.equal(result.solution.gather(-1, result.support), result.values) and result.values.all()
    else:
        assert result.support is None and result.values is None


@on_cpu_backends
@every_solver
def test_full_output_is_differentiable(backend, name):
    call = sample(name, torch.complex128)
    solution = call.through(lambda **arguments: call.function(**arguments, full_output=True).solution)
    assert_all_close(solution.run(), call.exact().run())
    assert_close(call(full_output=True, return_path=True).path, call.exact()(return_path=True))


@on_native
@pytest.mark.parametrize("name", ["omp", "iht", "soft_iht"])
@pytest.mark.parametrize("form", ["matrix", "groups", "operator"])
def test_a_report_in_chunks_equals_the_whole_one(backend, name, form, monkeypatch):
    A = gaussian_matrix(*((3, 1) if form == "groups" else ()), 8, 11, dtype=torch.complex128)
    call = sample(name, torch.complex128, batch=(3, 7), A=A, full_output=True)
    call["y"][0, 2], call["y"][2, 6] = 0, torch.nan
    whole = call()
    if form == "operator":
        call = call.replace(A=Operator((8, 11), lambda x: x @ A.T, lambda r: r @ A.conj(), dtype=A.dtype))
    monkeypatch.setattr("greedy_ops.solvers._report._CHUNK_ENTRIES", 48)
    chunked = call()
    for field in ("residual_norm", "status", "iterations", "support"):
        torch.testing.assert_close(getattr(chunked, field), getattr(whole, field), equal_nan=True)


def test_the_order_of_a_support(backend):
    y = [1.0, 0.0, -3.0, 2.0]
    assert omp(torch.eye(4), y, 4, full_output=True).support.tolist() == [2, 3, 0, 1]
    assert iht(torch.eye(4), y, 3, n_iter=1, full_output=True).support.tolist() == [0, 2, 3]


@on_cpu_backends
@pytest.mark.parametrize("name", ["omp", "iht"])
def test_the_dense_solution_is_built_only_when_asked(backend, name):
    result = sample(name)(full_output=True)
    assert all(value.numel() <= 6 for value in vars(result).values() if isinstance(value, torch.Tensor))
    assert result.solution is result.solution


@pytest.mark.parametrize("name", HARD_SOLVERS)
@pytest.mark.parametrize("from_zero", [True, False], ids=["from-zero", "x0"])
def test_tol_stops_each_signal_at_its_own_iterate(backend, name, from_zero):
    batch = 3 if backend == "triton" else 120
    call = sample(name, batch=(batch,), k=4, n_iter=5, tol=0.25)
    call = call.replace(y=call["y"] * torch.logspace(-2, 1.5, batch)[:, None])
    call = call.replace(x0=None) if from_zero and "x0" in call.arguments else call
    expected = call.exact()(full_output=True)
    assert len(expected.iterations.unique()) >= 2
    result = call(full_output=True, return_path=True)
    assert_close(result.path, expected.path)
    assert torch.equal(result.iterations, expected.iterations)
    assert torch.equal(result.status == Status.CONVERGED, expected.residual_norm <= 0.25)
    assert_close(call(), expected.solution)
    if backend != "triton":
        assert_close(call(full_output=True).solution, expected.solution)
        assert_matches_reference(call)


def test_tol_is_the_norm_and_not_its_square(backend):
    A, y = torch.eye(3), [4.0, 0.5, 0.0]
    assert omp(A, y, 3, tol=0.5).tolist() == [4, 0, 0]
    assert omp(A, y, 3, tol=0.4).tolist() == [4, 0.5, 0]


@on_cpu_backends
@pytest.mark.parametrize("batch", [4, 300])
def test_a_tol_near_rounding_error_is_met(backend, batch):
    """A residual norm tracked by subtracting squares would be wrong below sqrt(eps)."""
    A = gaussian_matrix(50, 80, dtype=torch.float32)
    y = measure(A, (batch,), 3, noise=0) + 1e-4 * A[:, 11]
    result = omp(A, y, 20, tol=2e-5, full_output=True)
    assert ((y.double() - times(A.double(), result.solution.double())).norm(dim=-1) <= 2.1e-5).all()
    assert (result.status == Status.CONVERGED).all() and result.iterations.max() <= 6


@pytest.mark.parametrize("name", ["iht", "soft_iht"])
def test_a_fixed_step_that_diverges_says_so(backend, name):
    result = sample(name, n_iter=4)(step=torch.tensor([0.3, 20.0]), full_output=True)
    assert result.status.tolist() == [Status.COMPLETED, Status.DIVERGED]


@on_cpu_backends
@pytest.mark.parametrize("name", ["iht", "soft_iht"])
def test_divergence_to_overflow_says_so(backend, name):
    result = sample(name, torch.float32, n_iter=60)(step=20.0, full_output=True)
    assert (result.status == Status.DIVERGED).all()


@pytest.mark.parametrize("name", ["iht-normalized", "soft_iht-normalized"])
def test_the_safeguard_undoes_a_move_and_halves_the_step(backend, name):
    """Columns of very different lengths make the line search overshoot off its support."""
    call = sample(name, batch=(64,), A=gaussian_matrix(8, 11) * torch.logspace(-1, 1, 11), n_iter=5, tau=0.02)
    call = call.replace(y=randn(64, 8), x0=None, return_path=True)
    stays = (call.exact()().diff(dim=-2) == 0).all(-1)
    recovers = (stays[:, :-1] & ~stays[:, 1:]).any(-1)
    assert recovers.sum() >= 2
    assert_matches_reference(call.replace(y=call["y"][recovers][:2]))


def test_a_dense_start_that_fits_does_not_stay(backend):
    """Thresholding the least-norm solution raises its residual, which the safeguard must allow."""
    A = gaussian_matrix(8, 11)
    y = randn(6, 8)
    x0 = times(torch.linalg.pinv(A), y) + 1e-3 * randn(6, 11)
    assert ((iht(A, y, 3, x0=x0, n_iter=2, tol=0.1, return_path=True) != 0).sum(-1) == 3).all()


@on_cpu_backends
def test_normalized_iht_needs_no_step_at_any_scale_of_A(backend):
    A = gaussian_matrix(50, 120)
    x = randn(20, 120) * (randn(20, 120).argsort() < 5)
    for scale in (1e-3, 1e3):
        errors = (iht(scale * A, scale * times(A, x), 5, n_iter=30) - x).norm(dim=-1)
        assert (errors < 1e-6).double().mean() >= 0.9


@on_cpu_backends
def test_normalized_iht_never_raises_the_residual(backend):
    A, y = gaussian_matrix(12, 40) * torch.logspace(-1, 1, 40), randn(50, 12)
    path = iht(A, y, 4, n_iter=25, return_path=True)
    assert ((y[:, None] - times(A, path)).norm(dim=-1).diff() <= 1e-12).all()
    assert_close(path, DEFINITIONS["iht"](A, y, 4, n_iter=25, return_path=True), 1e-9)
