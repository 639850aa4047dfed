"""A bad argument is refused by name, with what came and what is allowed, before any kernel runs."""

import math

import numpy as np
import pytest
import torch
from support.calls import EVERY_FUNCTION, sample

pytestmark = pytest.mark.no_kernel

# The argument, what to make of its good value, the error, and what the message must say after the name.
MISTAKES = [
    ("k", lambda _: 0, ValueError, r"in 1\.\..*got 0"),
    ("k", lambda _: -1, ValueError, r"in 1\.\..*got -1"),
    ("k", lambda _: 12, ValueError, r"in 1\.\..*got 12"),
    ("k", lambda _: 2.0, TypeError, "integer, got float 2.0"),
    ("k", lambda _: True, TypeError, "integer, got bool"),
    ("k", lambda _: torch.tensor(2.0), TypeError, "integer, got float 2.0"),
    ("k", lambda _: torch.tensor(True), TypeError, "integer, got bool"),
    ("k", lambda _: torch.tensor([2, 2]), TypeError, "integer, got Tensor"),
    ("k", lambda _: np.array(0), ValueError, r"in 1\.\..*got 0"),
    ("n_iter", lambda _: 0, ValueError, "at least 1, got 0"),
    ("n_iter", lambda _: 1e3, TypeError, "integer, got float"),
    ("tau", lambda _: -0.5, ValueError, ">= 0, got -0.5"),
    ("tau", lambda _: math.inf, ValueError, "finite.*got inf"),
    ("tau", lambda _: math.nan, ValueError, "finite.*got nan"),
    ("tau", lambda _: torch.tensor(-0.5), ValueError, ">= 0, got -0.5"),
    ("tau", lambda _: torch.tensor([0.5, math.nan]), ValueError, "finite.*got nan"),
    ("tau", lambda _: torch.ones(3), ValueError, r"\(3,\).*\(2,\)"),
    ("tau", lambda _: torch.ones(2, 1), ValueError, r"\(2,\).*\(2, 1\)"),
    ("tau", lambda _: 1j, TypeError, "real.*got complex"),
    ("tau", lambda _: torch.tensor(1j), TypeError, "real.*complex64"),
    ("tau", lambda _: None, TypeError, "real.*got NoneType"),
    ("tau", lambda tau: tau.to("meta"), ValueError, "device meta"),
    ("step", lambda _: 0.0, ValueError, "> 0, got 0.0"),
    ("step", lambda _: torch.tensor(-1.0), ValueError, "0, got -1.0"),
    ("step", lambda _: "auto", TypeError, "real.*got str 'auto'"),
    ("scores", lambda scores: scores + 0j, TypeError, "real, got torch.complex128"),
    ("scores", lambda scores: scores[0, 0], ValueError, r"at least 1 dimension.*\(\)"),
    ("scores", lambda _: [[1.0, 2.0], [3.0]], TypeError, "rectangular"),
    ("scores", lambda _: "abc", TypeError, "tensor.*got str"),
    ("scores", lambda scores: scores.to_sparse(), TypeError, "dense.*sparse_coo"),
    ("scores", lambda scores: scores.to(torch.float8_e5m2), TypeError, "float32.*got torch.float8"),
    ("values", lambda values: values[:, :5], ValueError, r"N = 11, got \(2, 5, 2\)"),
    ("values", lambda values: values[..., 0], ValueError, r"pass values\[\.\.\., None\]"),
    ("values", lambda values: values.to("meta"), ValueError, "device meta"),
    ("A", lambda A: A[0], ValueError, r"at least 2 dimension.*\(11,\)"),
    ("A", lambda A: A[:, :0], ValueError, r"at least one row and one column.*\(8, 0\)"),
    ("A", lambda _: None, TypeError, "tensor.*got NoneType"),
    ("A", lambda A: np.array(A.tolist(), dtype=object), TypeError, "numbers.*object"),
    ("y", lambda y: y[:, :5], ValueError, r"m = 8.*got \(2, 5\)$"),
    ("y", lambda y: y.T, ValueError, "looks transposed"),
    ("y", lambda y: y[0, :, None], ValueError, "looks transposed"),
    ("y", lambda y: y.to("meta"), ValueError, "device meta.*same device"),
    ("mask", lambda mask: mask[:, :5], ValueError, r"N = 11.*got \(2, 5\)"),
    ("mask", lambda mask: mask.double(), ValueError, "ridge > 0"),
    ("mask", lambda mask: mask + 0j, TypeError, "real, got torch.complex"),
    ("mask", lambda mask: mask.repeat(2, 1), ValueError, r"\(4,\).*broadcast.*\(2,\)"),
    ("rows", lambda rows: rows[..., :5], ValueError, r"N = 11.*got \(2, 3, 5\)"),
    ("rows", lambda rows: rows[:, :0], ValueError, r"n >= 1, got \(2, 0, 11\)"),
    ("weights", lambda weights: weights[:5], ValueError, r"N = 11.*got \(5,\)"),
    ("weights", lambda weights: weights + 0j, TypeError, "real, got torch.complex"),
    ("weights", lambda weights: weights.repeat(3, 1), ValueError, r"\(3,\).*broadcast.*\(2,\)"),
    ("x0", lambda x0: x0[:, :8], ValueError, r"N = 11.*got \(2, 8\)"),
]


@pytest.mark.parametrize("name", EVERY_FUNCTION)
def test_mistakes_are_named(backend, name, kernel_calls):
    call = sample(name)
    mistakes = [mistake for mistake in MISTAKES if mistake[0] in call.arguments]
    if name == "bounded_topk_mask":  # Its k is real, and has tests of its own.
        mistakes = [each for each in mistakes if each[0] != "k"]
    assert len(mistakes) >= 8
    for key, spoil, error, message in mistakes:
        with pytest.raises(error, match=rf"\b{key}\b.*{message}"):
            with torch.device("cpu"):  # a `tau` or `step` on a GPU would not be read
                spoiled = spoil(call[key])
            call(**{key: spoiled})
    assert not kernel_calls


@pytest.mark.parametrize(
    ("name", "changes", "error", "message"),
    [
        ("omp", {"k": 9}, ValueError, r"k must.*1\.\.min\(m, N\) = 1\.\.8, got 9"),
        ("soft_omp", {"k": 9}, ValueError, r"k must.*1\.\.min\(m, N\) = 1\.\.8, got 9"),
        ("soft_topk_mask", {"k": None}, TypeError, "k must be an integer"),
        ("omp", {"tol": -1.0}, ValueError, "tol must.*>= 0, got -1.0"),
        ("iht", {"tol": math.nan}, ValueError, "tol must be finite"),
        (
            "iht",
            {"tol": 0.1, "step": torch.tensor(-1.0, requires_grad=True)},
            ValueError,
            "step must.*got -1.0",
        ),
        ("masked_lstsq", {"ridge": -1.0}, ValueError, "ridge must.*>= 0, got -1.0"),
        ("masked_lstsq", {"max_support": 0}, ValueError, "max_support must.*at least 1, got 0"),
        ("masked_lstsq", {"max_support": 2.5}, TypeError, "max_support must be an integer"),
        ("softsort", {"scores": [], "k": None}, ValueError, r"scores must.*got shape \(0,\)"),
        ("softsort", {"scores": [1.0] * 3, "tau": 1e300}, ValueError, "tau must be finite in float32"),
        ("omp", {"A": [[[1.0]]] * 3, "y": [[1.0]] * 2}, ValueError, r"y has batch shape \(2,\).*\(3,\)"),
    ],
)
def test_mistakes_particular_to_one_function(backend, name, changes, error, message):
    with pytest.raises(error, match=message):
        sample(name)(**changes)
