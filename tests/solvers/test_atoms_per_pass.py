"""`omp(..., atoms_per_pass=p)`, against the reference."""

import numpy as np
import pytest
import torch
from support.calls import assert_close, gaussian_matrix, randn

from greedy_ops import Status, omp, reference

pytestmark = pytest.mark.parametrize("backend", ["torch", "native"], indirect=True)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float64, {}),
        (torch.complex128, {}),
        (torch.float64, {"positive": True}),
        (torch.float64, {"normalize": True, "weights": 1 + np.arange(700) % 2 / 9, "tol": 0.5}),
    ],
    ids=["real", "complex", "positive", "weighted"],
)
def test_steps_choose_among_the_listed_atoms(backend, always_lists, dtype, options):
    A, y = gaussian_matrix(10, 700, dtype=dtype), randn(4, 10, dtype=dtype)
    x = omp(A, y, 5, atoms_per_pass=3, **options)
    assert_close(x, reference.pomp(A, y, 5, atoms_per_pass=3, **options))
    assert not torch.equal(x != 0, reference.pomp(A, y, 5, **options) != 0)


@pytest.mark.parametrize("positive", [False, True])
def test_a_list_of_all_atoms_gives_exact_omp(backend, always_lists, positive):
    A, y = gaussian_matrix(10, 128), randn(3, 10)
    assert_close(
        omp(A, y, 6, atoms_per_pass=2, positive=positive), reference.pomp(A, y, 6, positive=positive)
    )


def test_a_list_that_runs_dry_does_not_end_the_signal(backend, always_lists):
    A, y = torch.eye(4, dtype=torch.float64).repeat_interleave(200, 1), torch.tensor([1.0, 4, 2, 3]).double()
    result = omp(A, y, 4, atoms_per_pass=3, full_output=True)
    assert result.support.tolist() == [200, 600, 400, 0] and result.status == Status.COMPLETED
    assert_close(result.solution, reference.pomp(A, y, 4, atoms_per_pass=3))


@pytest.mark.parametrize(
    ("n", "batch", "lists"), [(700, 8, False), (4000, 8, True), (4000, 1, False), (4000, 2500, False)]
)
def test_lists_serve_only_where_they_save_time(backend, n, batch, lists):
    A, y = gaussian_matrix(10, n), randn(batch, 10)
    expected = reference.pomp(A, y[:8], 8, atoms_per_pass=3 if lists else 1)
    assert not torch.equal(expected, reference.pomp(A, y[:8], 8, atoms_per_pass=1 if lists else 3))
    assert_close(omp(A, y, 8, atoms_per_pass=3)[:8], expected)
