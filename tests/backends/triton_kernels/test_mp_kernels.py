"""Matching pursuit on each of OMP's routes, and its gradient, with every access audited."""

import math

import pytest
import torch
from support.calls import assert_close, assert_matches_reference, gaussian_matrix, randn, sample
from support.launches import launched, values_of

from greedy_ops import Status, mp, use_backend
from greedy_ops.kernels import _batch, _tiles
from greedy_ops.kernels.math import _qr
from greedy_ops.kernels.solvers import omp
from greedy_ops.operators import Dictionary

pytestmark = [
    pytest.mark.parametrize("backend", ["triton"], indirect=True),
    pytest.mark.usefixtures("backend", "fresh_tiles"),
]


@pytest.fixture(params=omp.ROUTES)
def route(request, launches, monkeypatch):
    """Forces a route, and checks that the search got what only that route gives it."""
    monkeypatch.setattr(omp, "route", lambda call: request.param)
    yield request.param
    given = {"gram": {"gram", "correlation"}, "screening": {"screen"}, "products": {"correlation"}}
    searches = [arguments for name, arguments in launches if name == "omp_by_qr"]
    assert searches and not any(values_of(launches, "REFITS"))
    for arguments in searches:
        sources = {name for name in ("gram", "correlation", "screen") if arguments[name] is not None}
        assert sources == given.get(request.param, set())


@pytest.mark.parametrize("variant", ["positive", "complex", "transposed"])
def test_each_route(route, launches, variant):
    dtype = torch.complex64 if variant == "complex" else torch.float32
    A = gaussian_matrix(5, 7, dtype=dtype)
    call = sample(
        "mp", dtype, batch=(3,), A=A.T.contiguous().T if variant == "transposed" else A, k=8, tol=0.2
    )
    call = call.replace(positive=True, weights=None) if variant == "positive" else call
    call["y"][0] /= 8
    assert len(call.exact()(full_output=True).iterations.unique()) > 1
    assert_matches_reference(call)
    assert launched(launches) - {"screen_atoms"} == {"omp_by_qr", "sweep_steps"}


def test_long_vectors_and_a_stack_in_parts(route, launches, monkeypatch):
    for module in (_tiles, _qr):
        monkeypatch.setattr(module, "MAX_BLOCK", 4)
    monkeypatch.setattr(_batch, "WORKSPACE_BYTES", 1)
    A = gaussian_matrix(2, 1, 9, 6, dtype=torch.float32)
    assert_matches_reference(sample("mp", A.dtype, batch=(2, 2), A=A, k=5, weights=randn(2, 2, 6).float()))
    assert all(values_of(launches, "LONG"))


def test_signals_that_stop_or_hold_nan(route):
    y = torch.tensor([[0.0, 2.0, 0.0], [1.0, math.nan, 0.0], [3.0, 2.0, 1.0], [0.0, 0.0, 0.0]])
    result = mp(torch.eye(3), y, 3, full_output=True)
    assert result.status.tolist() == [Status.EXHAUSTED, Status.INVALID, Status.COMPLETED, Status.EXHAUSTED]
    assert result.values[1].isnan().all() and torch.equal(result.solution[[0, 2, 3]], y[[0, 2, 3]])
    assert mp(torch.tensor([[1.0, math.nan]]), [0.0], 2, normalize=False).isnan().all()


def test_correlations_from_the_gram_matrix_are_renewed_as_the_residual_falls(launches):
    A = gaussian_matrix(8, 16, dtype=torch.float32)
    A[0], A[:, 0] = 0.25, torch.eye(8)[0]
    y = 8 * randn(8, 8, dtype=torch.float32)
    y[:, 0] = 2.0**22
    found = mp(Dictionary(A), y, 6, normalize=False, full_output=True)
    assert [gram is not None for gram in values_of(launches, "gram")] == [True]
    with use_backend("torch"):
        expected = mp(A, y, 6, normalize=False, full_output=True)
    assert torch.equal(found.support, expected.support)
    assert_close(found.values[:, 1:], expected.values[:, 1:])
