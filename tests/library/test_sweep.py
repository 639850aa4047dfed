"""The sweep's cases, untimed: they cover the public names, and each agrees with its peer."""

import pytest
import torch

pytest.importorskip("bench.sweep", reason="the benchmarks are not installed with the package")

from bench.sweep.case import median_row_error, tolerance
from bench.sweep.catalogue import CASES, names_without_a_case
from bench.sweep.shapes import Shape
from bench.sweep.trial import choose_shape

# Every compiled case has an eager twin, and compiling takes seconds.
QUICK_CASES = [case for case in CASES if case.interface != "compiled"]


def test_every_public_name_has_a_case():
    assert names_without_a_case(CASES) == []
    assert names_without_a_case(case for case in CASES if case.name != "nn.IHTNet") == ["nn.IHTNet"]


def test_labels_are_distinct():
    assert len({case.label for case in CASES}) == len(CASES)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("case", QUICK_CASES, ids=lambda case: case.label)
def test_case_agrees_with_its_peer(case):
    shape = Shape(24, 32, 2, 3, case.dtypes[-1]).in_double_precision()
    pair = case.pair(shape, seed=0)
    theirs = pair.peer()
    assert pair.error(pair.ours(), theirs) <= tolerance(shape.dtype)
    if pair.error is median_row_error:  # A gradient that vanishes would agree with anything small.
        zeros = [0 * part for part in theirs] if isinstance(theirs, list) else 0 * theirs
        assert median_row_error(zeros, theirs) > 10 * tolerance(shape.dtype)


@pytest.mark.parametrize("wrong", [torch.eye(3).flip(0), torch.full((3, 3), torch.nan), torch.eye(3)[:1]])
def test_a_wrong_answer_is_noticed(wrong):
    assert median_row_error([torch.eye(3), wrong], [torch.eye(3), torch.eye(3)]) > 1


def test_shapes_follow_the_seed_and_are_of_every_kind():
    (case,) = (case for case in CASES if case.label == "omp, tensors")
    shapes = [choose_shape(case, seed, 0, 0.4) for seed in range(100)]
    assert shapes[0] == choose_shape(case, 0, 0, 0.4) != choose_shape(case, 0, 1, 0.4)
    assert {shape.dtype for shape in shapes} == set(case.dtypes)
    assert {(shape.m > shape.n, shape.batch == 1) for shape in shapes} == {
        (tall, single) for tall in (False, True) for single in (False, True)
    }
