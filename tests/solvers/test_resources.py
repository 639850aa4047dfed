"""Memory and work follow the job: no copies of a stack, no dense temporaries, no unused iterations."""

import pytest
from support.calls import (
    HARD_PURSUITS,
    RELATIVES,
    SOLVERS,
    SYSTEMS,
    assert_close,
    assert_matches_reference,
    gaussian_matrix,
    on_cpu_backends,
    on_native,
    randn,
    sample,
)

import greedy_ops
from greedy_ops import Status
from greedy_ops._base import memory
from greedy_ops.operators import Operator
from greedy_ops.ops import _parts
from greedy_ops.ops._primitive import Primitive


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of a primitive."""
    seen, route = [], Primitive._route
    monkeypatch.setattr(
        Primitive, "_route", lambda self, call, *rest: seen.append(call) or route(self, call, *rest)
    )
    return seen


@pytest.mark.parametrize("name", SYSTEMS + RELATIVES)
def test_a_stack_that_varies_fastest_is_not_copied_for_each_signal(backend, calls, name):
    call = sample(name, A=gaussian_matrix(2, 5, 7), batch=(3, 2), k=2)
    if "tau" in call.arguments:
        call = call.replace(tau=0.3 + randn(3, 1).sigmoid())
    if name in ("soft_htp", "htp"):  # the tests' reference has no default step for a stack
        call = call.replace(step=0.7)
    if name.startswith("soft_") and name in RELATIVES:
        assert_close(call(), call(A=call["A"].expand(3, 2, 5, 7)))
        del calls[len(calls) // 2 :]
    else:
        assert_matches_reference(call)
    assert all(len(each.A) == 2 for each in calls if "A" in each._fields)


@on_cpu_backends
@pytest.mark.parametrize("name", ["omp", "iht-normalized", "cosamp", "somp"])
def test_the_report_of_a_stack_keeps_the_callers_order(backend, name):
    call = sample(name, A=3 * gaussian_matrix(2, 1, 3, 8, 11), batch=(2, 4, 3), full_output=True)
    call = call.replace(tol=randn(4, 3).abs())
    found, expected = call(), call(A=call["A"].expand(2, 4, 3, 8, 11))
    for field in ("solution", "values", "residual_norm", "support", "iterations", "status"):
        assert_close(getattr(found, field), getattr(expected, field), 1e-12)


@pytest.fixture
def small_parts(monkeypatch):
    def shrink():
        for name in ("_ENTRIES_ON_CPU", "_ENTRIES_ON_DEVICE"):
            monkeypatch.setattr(_parts, name, 0)
        monkeypatch.setattr(_parts, "_LEAST_SIGNALS", 4)

    return shrink


@pytest.mark.parametrize("stack", [(), (3, 1)])
def test_lengths_that_differ_by_signal_come_in_parts(backend, calls, small_parts, stack):
    call = sample("omp", A=gaussian_matrix(*stack, 8, 11), batch=(3, 2), observed=randn(3, 2, 8) < 1)
    small_parts()
    assert_close(call(full_output=True).solution, call.exact()())
    assert [each.weights.shape for each in calls] == [(1, 4, 11), (1, 2, 11)]


@on_cpu_backends
@pytest.mark.parametrize("name", ["omp", "iht", *HARD_PURSUITS])
@pytest.mark.no_kernel
def test_a_hard_solvers_loop_takes_a_large_batch_in_parts(backend, small_parts, name, monkeypatch):
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    call, sizes = sample(name, batch=(9,), tol=randn(9).abs(), weights=1 + randn(9, 11).sigmoid()), []
    A = call["A"]
    operator = Operator(A.shape, lambda x: x @ A.T, lambda r: sizes.append(len(r)) or r @ A, dtype=A.dtype)
    expected = call.run(), call(A=operator)
    small_parts()
    sizes.clear()
    assert_close(call(A=operator), expected[1], 1e-10)
    assert max(sizes) == 4
    for key, value in call.run().items():
        assert_close(value, expected[0][key], key=key, floor=1.0)


@on_native
@pytest.mark.parametrize("name", HARD_PURSUITS)
def test_a_cap_that_no_loop_could_reach_costs_nothing(backend, name):
    A = gaussian_matrix(16, 24)
    result = getattr(greedy_ops, name)(A, A.T[:5], 1, n_iter=1 << 50, tol=1e-6, full_output=True)
    assert (result.status == Status.CONVERGED).all()


@on_cpu_backends
@pytest.mark.parametrize("name", [*SOLVERS, *RELATIVES, "projected_lstsq"])
@pytest.mark.parametrize("form", ["gradient", "operator"])
@pytest.mark.no_kernel
def test_a_result_that_cannot_fit_is_refused_before_the_work(backend, kernel_calls, name, form, monkeypatch):
    call = sample(name, batch=(50,))
    A = call["A"].requires_grad_(form == "gradient")
    if form == "operator" and name != "projected_lstsq":
        A = Operator(A.shape, lambda x: x @ call["A"].T, lambda r: r @ call["A"], dtype=A.dtype)
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "capacity", lambda: 50 * 11 * 8 - 1)
    with pytest.raises(MemoryError):
        call(A=A)
    assert not kernel_calls


def test_a_sparse_result_refuses_a_dense_form_that_cannot_fit(backend, monkeypatch):
    result = sample("omp", full_output=True)()
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_capacity_of", lambda device: 100)
    with pytest.raises(MemoryError, match="support and values"):
        _ = result.solution
