"""Systems that are singular, already solved, or badly scaled."""

import pytest
import torch
from support.calls import (
    HARD_SOLVERS,
    SOFT_SOLVERS,
    SOLVERS,
    SYSTEMS,
    assert_all_close,
    assert_close,
    assert_finite,
    assert_matches_reference,
    gaussian_matrix,
    on_cpu_backends,
    randn,
    sample,
    times,
    with_dtypes,
)

from greedy_ops import Status, iht, masked_lstsq, omp, projected_lstsq, soft_iht, soft_omp

MIXED = [torch.float32, torch.complex128]


@pytest.mark.parametrize("name", SYSTEMS)
def test_columns_of_any_norm(backend, name):
    assert_matches_reference(sample(name, A=gaussian_matrix(8, 11) * torch.logspace(-1, 0.3, 11)))


def test_normalize_selects_as_if_columns_had_unit_norm(backend):
    call = sample(
        "omp", torch.complex128, batch=(2, 2), A=gaussian_matrix(2, 1, 8, 11, dtype=torch.complex128)
    )
    lengths = (3 * randn(2, 1, 11)).exp()
    scaled = call.replace(A=call["A"] * lengths[..., None, :])
    assert_close(scaled(normalize=True) * lengths, call.exact()())
    assert not torch.equal(scaled(normalize=False) != 0, call() != 0)


def singular_matrix(dtype):
    """Column 1 is zero, column 3 repeats column 0, and column 4 is a mix of columns 0 and 2."""
    A = gaussian_matrix(8, 6, dtype=dtype)
    A[:, 1], A[:, 3], A[:, 4] = 0, A[:, 0], 0.6 * A[:, 0] - 0.3 * A[:, 2]
    return A


@with_dtypes(["masked_lstsq", "projected_lstsq"], MIXED)
def test_zero_and_dependent_columns_get_coefficient_zero(backend, name, dtype):
    call = sample(name, dtype, A=singular_matrix(dtype))
    everything = (
        {"mask": torch.ones(6, dtype=torch.bool)} if name == "masked_lstsq" else {"rows": torch.eye(6)}
    )
    results = call.replace(**everything).run()
    independent = torch.tensor([True, False, True, False, False, True])
    expected = sample("masked_lstsq", A=call["A"], y=call["y"], mask=independent).exact().run()
    assert_finite(results)
    assert_all_close({key: results[key] for key in expected}, expected)
    assert not results["output"][:, ~independent].any()


@with_dtypes(["masked_lstsq", "projected_lstsq"], MIXED)
def test_more_columns_than_measurements(backend, name, dtype):
    A, y = gaussian_matrix(3, 7, dtype=dtype), randn(2, 3, dtype=dtype)
    x = masked_lstsq(A, y, [True] * 7) if name == "masked_lstsq" else projected_lstsq(A, y, torch.eye(7))
    assert_close(times(A, x), y)
    assert not x[:, 3:].any()


@pytest.mark.parametrize("dtype", MIXED, ids=str)
def test_omp_on_a_singular_matrix_leaves_the_least_residual(backend, dtype):
    call = sample("omp", dtype, A=singular_matrix(dtype), k=6)
    for normalize in (False, True):
        result = call(full_output=True, normalize=normalize)
        assert (result.solution != 0).sum(-1).tolist() == [3, 3] and not result.solution[:, 1].any()
        assert (result.status == Status.EXHAUSTED).all()
        projector = call["A"] @ torch.linalg.pinv(call["A"], rtol=1e-5)
        assert_close(times(call["A"], result.solution), times(projector, call["y"]))
    assert_finite(call.run())


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "omp"] + ["masked_lstsq-ridge"])
def test_a_singular_matrix_gives_finite_gradients(backend, name):
    call = sample(name, A=singular_matrix(torch.float64), k=5)
    results = call.run()
    assert_finite(results)
    if name == "soft_omp":
        assert_close(times(call["A"], results["output"]), times(call["A"], call.exact()()), 1e-9)
    else:
        assert_close(results["output"], call.exact()())


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_zero_signal_gives_exact_zeros(backend, name):
    """With complex numbers, this also puts exact zeros under every magnitude."""
    call = sample(name, torch.complex64)
    call["y"][0] = 0
    if "x0" in call.arguments:
        call["x0"][0] = 0
    results = call.run()
    assert not results["output"][0].any()
    assert_close(results["output"][1], call.exact()()[1])
    assert_finite(results)


@on_cpu_backends
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_zero_matrix(backend, name):
    call = sample(name, A=torch.zeros(8, 11, dtype=torch.float64))
    results = call.run()
    assert_finite(results)
    assert "x0" in call.arguments or not results["output"].any()


@pytest.mark.parametrize("name", SOFT_SOLVERS)
def test_exact_zeros_under_a_complex_magnitude(backend, name):
    call = sample(name, torch.complex128, k=2)
    call["A"][:, 4] = 0
    if "x0" in call.arguments:
        call["x0"][:, 4] = 0
    assert_matches_reference(call)


@pytest.mark.parametrize("name", SOLVERS)
def test_zero_weights(backend, name):
    call = sample(name, torch.complex128)
    call["weights"][::2] = 0
    assert_matches_reference(call)
    assert_finite(call.replace(weights=0 * call["weights"]).run())


def test_omp_never_takes_an_atom_of_weight_zero(backend):
    result = omp(torch.eye(4), [1.0, 2.0, 3.0, 4.0], 3, weights=[1, 0, -1, 0], full_output=True)
    assert result.solution.tolist() == [1, 0, 3, 0] and result.status == Status.EXHAUSTED


@with_dtypes(["omp", "soft_omp"], MIXED)
def test_a_signal_fitted_early_has_exact_zeros_elsewhere(backend, name, dtype):
    A = gaussian_matrix(24, 26, dtype=dtype)
    x = torch.zeros(2, 26, dtype=dtype)
    x[0, 7], x[1, 0], x[1, 20] = 2, -1, 3
    call = sample(name, dtype, A=A, y=times(A, x), k=4, tau=1e-4)
    results = call.run()
    assert_close(results["output"], x)
    assert torch.equal(results["output"] != 0, x != 0)
    assert_finite(results)


@on_cpu_backends
@pytest.mark.parametrize("dtype", MIXED, ids=str)
@pytest.mark.parametrize("batch", [3, 400])
def test_omp_stops_at_an_exact_fit_and_takes_no_atom_twice(backend, dtype, batch):
    A = gaussian_matrix(60, 90, dtype=dtype)
    x = (1 + randn(batch, 90).abs()).to(dtype) * (randn(batch, 90).argsort() < 3)
    result = omp(A, times(A, x), 20, full_output=True)
    assert torch.equal(result.solution != 0, x != 0)
    assert (result.iterations == 3).all() and (result.status == Status.EXHAUSTED).all()
    assert (result.support.sort().values.diff() > 0).all() and result.support.min() >= 0


def test_solvers_take_the_lowest_index_of_a_tie(backend):
    A, y, expected = torch.eye(5), [1.0, -2.0, 2.0, 1.0, 2.0], [0, -2, 2, 0, 0]
    assert omp(A, y, 2).tolist() == soft_omp(A, y, 2, tau=torch.tensor(0.0)).tolist() == expected
    assert iht(A, y, 2, step=1.0, n_iter=2).tolist() == iht(A, y, 2, n_iter=1).tolist() == expected
    assert soft_iht(A, y, 2, tau=0, step=1.0, n_iter=2).tolist() == expected


@pytest.mark.parametrize("name", SOFT_SOLVERS)
def test_soft_solvers_follow_the_formula_at_a_tie(backend, name):
    y = torch.tensor([1.0, -2.0, 2.0, 0.5, 2.0], dtype=torch.float64)
    call = sample(name, A=torch.eye(5, dtype=torch.float64), y=y, batch=(), k=2, n_iter=1, weights=None)
    call = call.replace(x0=None) if "x0" in call.arguments else call
    results = call.run()
    assert_close(results["output"], call.exact()())
    assert_finite(results)


@with_dtypes(HARD_SOLVERS + ("masked_lstsq",), [torch.float32, torch.complex64, torch.float64])
def test_the_scale_of_y_does_not_matter(backend, name, dtype):
    call = sample(name, dtype, batch=(), n_iter=3)
    call = call.replace(x0=None) if "x0" in call.arguments else call
    scales = torch.tensor([[1e-12], [1e12]], dtype=dtype)
    x, expected = call(y=call["y"] * scales), call.exact()().expand(2, -1)
    assert torch.equal(x != 0, expected.abs() > 1e-14)
    assert_close(x / scales, expected)


@on_cpu_backends
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_normalized_iht_converges_at_any_scale_in_float32(backend, scale):
    A = gaussian_matrix(40, 60, dtype=torch.float32)
    x = torch.zeros(60)
    x[[3, 17, 40, 41]] = torch.tensor([1.0, -1.0, 0.5, 1e-4])
    solution = iht(A, A @ x * scale, 4, n_iter=60)
    assert torch.equal(solution != 0, x != 0)
    assert_close(solution / scale, x)


@with_dtypes(SOFT_SOLVERS, [torch.float32])
def test_soft_solvers_at_extreme_temperatures(backend, name, dtype):
    call = sample(name, dtype, tau=[1e-12, 1e6], k=1 if name == "soft_omp" else 3)
    assert_matches_reference(call)
    assert_finite(call.replace(k=3).run())


def test_an_empty_mask_gives_zero(backend):
    for call in (sample("masked_lstsq"), sample("masked_lstsq-ridge")):
        results = call.replace(mask=torch.zeros_like(call["mask"])).run()
        assert not any(tensor.any() for tensor in results.values())


@pytest.mark.parametrize("dtype", [torch.bool, torch.float64], ids=str)
def test_ridge_on_a_narrow_mask(backend, dtype):
    call = sample("masked_lstsq", torch.complex128, ridge=0.1)
    assert_matches_reference(call.replace(mask=(call["mask"] * randn(2, 11)).to(dtype)))


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_a_row_past_max_support_is_nan(backend, ridge):
    call = sample("masked_lstsq", batch=(3,), ridge=ridge)
    call["mask"][0], call["mask"][1] = torch.arange(11) == 9, torch.arange(11) < 4
    x = call(max_support=3)
    assert x[1].isnan().all()
    assert_close(x[::2], call.exact()()[::2])
    assert_close(call(max_support=100), call.exact()())
