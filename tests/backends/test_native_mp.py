"""The paths of matching pursuit in the C++ core, on every instruction set, against the reference."""

import pytest
import torch
from support.calls import assert_all_close, assert_close, gaussian_matrix, randn, sample, times

from greedy_ops import Status, mp
from greedy_ops.operators import Dictionary


@pytest.mark.parametrize("variant", ["real", "positive", "complex"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("batch", "n_atoms", "expected"), [(1, 1100, {"in_place"}), (9, 1100, set()), (200, 77, {"gram"})]
)
def test_each_source_of_correlations(paths, variant, transposed, batch, n_atoms, expected):
    dtype = torch.complex128 if variant == "complex" else torch.float64
    A = (
        gaussian_matrix(n_atoms, 37, dtype=dtype).T
        if transposed
        else gaussian_matrix(37, n_atoms, dtype=dtype)
    )
    call = sample("mp", dtype, batch=(batch,), A=A / A.norm(dim=0), k=9, tol=1.5)
    call = call.replace(positive=True, weights=call["weights"].abs()) if variant == "positive" else call
    for each in (call, call.replace(weights=None)):
        assert_all_close(each.run(), each.exact().run())
    assert paths == expected


def test_a_dictionary_lends_its_gram_matrix(paths):
    call = sample("mp", A=gaussian_matrix(32, 64), k=6)
    assert_close(call(A=Dictionary(call["A"])), call.exact()())
    assert paths == {"gram", "borrowed_gram"}


def test_correlations_from_the_gram_matrix_are_renewed_as_the_residual_falls(paths):
    """Beside a large first atom, each later choice must be the best to within the residual's own rounding."""
    A = gaussian_matrix(32, 64, dtype=torch.float32)
    A[0], A[:, 0] = 1e-3, torch.eye(32)[0]
    y = randn(300, 32, dtype=torch.float32)
    y[:, 0] = 2.0**19
    result = mp(A, y, 12, normalize=False, full_output=True)
    assert "gram" in paths and (result.status == Status.COMPLETED).all()
    A, residual = A.double(), y.double()
    for atoms, values in zip(result.support.T, result.values.T, strict=True):
        scores = times(A.T, residual).abs()
        assert (scores.gather(1, atoms[:, None])[:, 0] >= (1 - 1e-5) * scores.amax(1)).all()
        residual = residual - values[:, None] * A.T[atoms]


@pytest.mark.parametrize("matrices", [(), (5, 1)], ids=["one matrix", "a stack"])
def test_threads_change_only_the_rounding(paths, matrices):
    call = sample("mp", batch=(5, 300), A=gaussian_matrix(*matrices, 32, 64), k=8)
    alone = call.run()
    torch.set_num_threads(2)
    first, second = call.run(), call.run()
    assert all(torch.equal(first[key], second[key]) for key in first)
    assert_all_close(first, alone)
