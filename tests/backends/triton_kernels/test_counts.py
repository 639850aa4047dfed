"""The promises of docs/gpu.md on launches and traffic."""

import dataclasses

import pytest
from triton_checks.cases import Case

from greedy_ops._base import constants


@pytest.fixture
def count(interpreted):
    from triton_checks.counting import count

    return count


@pytest.mark.parametrize(
    ("name", "extras", "launches"),
    [
        ("iht", "", 0),
        ("iht", "weights tol", 0),
        ("soft_iht", "weights", 0),
        ("soft_iht", "search", 0),
        ("soft_omp", "weights", 0),
        ("omp", "", 0),
    ],
)
def test_launches_that_one_more_layer_adds(count, name, extras, launches):
    case = Case(name, 2, 4, 8, 1, extras, layers=1)
    deeper = dataclasses.replace(case, k=2, layers=2)
    count(case, train=False)  # only a first call fills the tensor for tau
    assert count(deeper, train=False).launches - count(case, train=False).launches == launches


@pytest.mark.parametrize(("n_atoms", "k"), [(1024, 32), (8192, 32)])
def test_the_mask_moves_at_most_twice_the_least_possible(count, n_atoms, k):
    case = Case("soft_topk_mask", 1, 0, n_atoms, k)
    for train, least in ((False, 2 * 4 * n_atoms), (True, 5 * 4 * n_atoms)):
        of_pairs = 4 * k * k * (9 if train else 3)  # each pair of the head reads a few numbers from the cache
        assert least <= count(case, train=train).requested - of_pairs <= 2 * least


def test_the_mask_takes_one_launch_once_its_temperature_is_on_the_device(count):
    constants._kept.cache_clear()
    case = Case("soft_topk_mask", 2, 0, 16, 2)
    assert count(case, train=False).launches <= 2
    assert count(case, train=False).launches == 1
