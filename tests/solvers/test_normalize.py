"""`normalize`: every solver works on unit columns, and answers in the units of A."""

import numpy as np
import pytest
import scipy.sparse
import torch
from support.calls import (
    RELATIVES,
    SOLVERS,
    assert_close,
    assert_matches_reference,
    gaussian_matrix,
    on_cpu_backends,
    randn,
    sample,
    times,
)

import greedy_ops
from greedy_ops import Status, iht, omp, reference
from greedy_ops.operators import Dictionary, Operator
from greedy_ops.solvers import _lengths, _problem, _report

EVERY_SOLVER = [name for name in SOLVERS + RELATIVES if name not in ("iht", "soft_iht")]  # no fixed step
every_solver = pytest.mark.parametrize("name", EVERY_SOLVER)


def unequal(*shape, dtype=torch.float64):
    return gaussian_matrix(*shape, dtype=dtype) * 10 ** randn(*shape[:-2], 1, shape[-1]).tanh()


@every_solver
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_values_and_gradients_are_those_of_unit_columns(backend, name, dtype):
    assert_matches_reference(sample(name, dtype, A=unequal(8, 11, dtype=dtype)))


@on_cpu_backends
@every_solver
@pytest.mark.parametrize("copied", [True, False], ids=["stack", "large"])
def test_a_stack_and_a_large_matrix_report_in_their_own_units(backend, name, copied, monkeypatch):
    if not copied:
        monkeypatch.setattr(_lengths, "_MOST_COPIED_ON_CPU", 0)
    call = sample(name, A=unequal(2, 40, 11) if copied else unequal(40, 11))
    assert_matches_reference(call)
    result, expected = call(full_output=True), call.exact()()
    assert_close(result.solution, expected)
    residuals = call["y"] - times(call["A"].unsqueeze(-3) if name == "somp" else call["A"], expected)
    assert_close(result.residual_norm, residuals.flatten(1).norm(dim=1))


def test_a_large_matrix_multiplies_a_sparse_iterate_by_its_atoms_alone(monkeypatch):
    monkeypatch.setattr(_lengths, "_MOST_COPIED_ON_CPU", 0)
    monkeypatch.delattr(_lengths.Matrices, "apply")
    A, y = unequal(40, 150), randn(2, 40)
    lengths = A.norm(dim=0)
    assert_close(iht(A, y, 3, n_iter=5), greedy_ops.reference.piht(A / lengths, y, 3, n_iter=5) / lengths)


@on_cpu_backends
@pytest.mark.parametrize("name", ["iht-normalized", "htp"])
def test_a_large_batch_scales_only_its_support(backend, name, monkeypatch):
    monkeypatch.setattr(_report, "_CHUNK_ENTRIES", 8)
    call = sample(name, A=unequal(8, 11))
    assert_close(call(), call.exact()())


@pytest.mark.parametrize("name", ["iht", "soft_iht", "htp"])
def test_a_fixed_step_is_in_the_units_of_the_matrix_as_given(backend, name):
    call = sample(name, A=unequal(8, 11), step=0.01)
    assert_close(call(), call.exact()(normalize=False))
    assert_close(call(normalize=True), call.exact()(normalize=True))
    assert not torch.allclose(call(), call(normalize=True))


@on_cpu_backends
@every_solver
def test_a_sparse_matrix_has_lengths_and_an_operator_only_on_request(backend, name):
    call = sample(name, A=unequal(8, 11), batch=(3,))
    A = call["A"]
    operator = Operator(A.shape, lambda x: x @ A.T, lambda r: r @ A, dtype=A.dtype)
    assert_close(call(A=scipy.sparse.csr_array(A.numpy())), call.exact()())
    assert_close(call(A=operator, normalize=True), call.exact()())
    assert_close(call(A=operator), call.exact()(normalize=False))


@on_cpu_backends
@pytest.mark.parametrize("name", ["soft_omp", "soft_iht-normalized"])
def test_gradients_go_through_the_lengths_of_an_operator(backend, name):
    call = sample(name, A=unequal(8, 11), normalize=True)

    def through_operator(A, **arguments):
        return call.function(
            Operator(A.shape, lambda x: x @ A.T, lambda r: r @ A, dtype=A.dtype), **arguments
        )

    assert_matches_reference(call.through(through_operator))


@on_cpu_backends
def test_a_sparse_matrix_is_measured_on_the_observed_rows(backend):
    A, y, observed = (4 * unequal(12, 20)).round(), randn(4, 12), randn(4, 12) < 1
    found = omp(scipy.sparse.coo_array(A.numpy().astype(np.int8)), y, 3, observed=observed)
    assert_close(found, reference.pomp(A, y, 3, observed=observed, normalize=True))


def test_a_dictionary_keeps_the_gram_matrix_of_its_unit_columns(backend):
    call = sample("iht-normalized", A=unequal(8, 11))
    dictionary = Dictionary(call["A"])
    for normalize in (None, False, None):
        assert_close(call(A=dictionary, normalize=normalize), call.exact()(normalize=normalize))


@on_cpu_backends
@pytest.mark.parametrize("name", ["omp", "somp", "iht-normalized", "htp", "cosamp", "subspace_pursuit"])
@pytest.mark.parametrize("unit", [1e-25, 1e-18, 1e20])
def test_a_matrix_in_an_extreme_unit_is_solved(backend, name, unit):
    call = sample(name, torch.float32)
    call = call.replace(x0=None) if "x0" in call.arguments else call
    result = call(A=call["A"] * unit, full_output=True)
    assert_close(result.solution.double() * unit, call.exact()(), 1e-5)
    assert (result.status != Status.INVALID).all()


@on_cpu_backends
@every_solver
@pytest.mark.parametrize("unit", [2.0**-80, 2.0**-60, 2.0**70])
def test_signals_in_an_extreme_unit_are_solved(backend, name, unit):
    call = sample(name, torch.float32, full_output=True)
    call = call if "tau" in call.arguments else call.replace(tol=0.5)
    scaled = {key: call[key] * unit for key in ("y", "x0", "tau", "tol") if key in call.arguments}
    found, expected = call(**scaled), call()
    assert_close(found.solution / unit, expected.solution)
    assert_close(found.residual_norm / unit, expected.residual_norm, floor=1.0)
    assert torch.equal(found.status, expected.status)


@pytest.mark.parametrize("solver", [omp, iht])
@pytest.mark.parametrize("large", [False, True])
def test_vanishing_columns_do_not_stop_the_others(backend, solver, large, monkeypatch):
    if large:
        monkeypatch.setattr(_lengths, "_MOST_COPIED_ON_CPU", 0)
    A, y = gaussian_matrix(16, 40, dtype=torch.float32), randn(3, 16, dtype=torch.float32)
    A[:, 20:] *= 1e-21
    options = {"n_iter": 3} if solver is iht else {}
    found = solver(A, y, 4, **options).double()
    usable = A[:, :20] if large or A.is_cuda else A
    expected = solver(usable.double(), y.double(), 4, **options)
    assert_close(times(A.double(), found), times(usable.double(), expected), 1e-5)


@on_cpu_backends
@pytest.mark.no_kernel
@pytest.mark.parametrize("name", ["iht", "soft_omp", "htp", "cosamp", "soft_htp"])
def test_a_large_stack_is_normalised_without_a_copy(backend, monkeypatch, name):
    A = gaussian_matrix(2, 1, 40, 30) * (1 + torch.rand(2, 1, 1, 30))
    y, options = randn(2, 2, 40), {"tau": 0.1} if name.startswith("soft") else {}

    def solve():
        leaf = A.clone().requires_grad_()
        result = getattr(greedy_ops, name)(leaf, y, 3, full_output=True, **options)
        return (
            result.solution,
            result.residual_norm,
            *torch.autograd.grad(result.solution.square().sum(), leaf),
        )

    expected, made = solve(), []
    monkeypatch.setattr(_lengths, "_MOST_COPIED_ON_CPU", 0)
    monkeypatch.setattr(
        _problem, "UnitColumns", lambda *given: made.append(1) or _lengths.UnitColumns(*given)
    )
    for found, wanted in zip(solve(), expected, strict=True):
        assert_close(found, wanted, 1e-7)
    assert made
