"""Scaling the inputs of any public function, within the documented range, scales its answer."""

import random

import pytest
import torch
from support.calls import (
    EVERY_VARIANT,
    HARD_PURSUITS,
    HARD_SOLVERS,
    RELATIVES,
    SELECTIONS,
    SOFT_PURSUITS,
    assert_close,
    gaussian_matrix,
    measure,
    on_cpu_backends,
    sample,
    with_dtypes,
)

import greedy_ops
from greedy_ops.operators import Dictionary, Operator

SINGLE = (torch.float32, torch.complex64)
LARGEST = 39
"""2^39 is just under 1e12. Powers of two change no rounding, so they cannot flip a near-tie."""


def units(backend, seed):
    """Pairs of exponents for A and y: the corners of the range, and a seeded draw from within it."""
    draw = random.Random(seed)
    corners = [(of_A, of_y) for of_A in (-LARGEST, LARGEST) for of_y in (-LARGEST, LARGEST)]
    inside = [(draw.randint(-LARGEST, LARGEST), draw.randint(-LARGEST, LARGEST)) for _ in range(3)]
    chosen = corners if backend == "triton" else corners + inside
    return [(2.0**of_A, 2.0**of_y) for of_A, of_y in chosen]


def in_units(call, of_A, of_y):
    """The same problem in other units, and the unit of its answer."""
    if call.name in SELECTIONS:
        factors = {"scores": of_A, "tau": of_A, "values": of_y}
        answer = of_y if call.name == "softsort_apply" else 1.0
    else:
        answer = of_y / of_A
        factors = {"A": of_A, "y": of_y, "x0": answer, "step": of_A**-2, "ridge": of_A**2, "tol": of_y}
        factors["tau"] = answer if "step" in call.arguments else of_y
        if call.name in SOFT_PURSUITS:  # their ridge refers to unit columns
            del factors["ridge"]
    scaled = {
        key: call[key] * factor for key, factor in factors.items() if call.arguments.get(key) is not None
    }
    return call.replace(**scaled), answer


def assert_scales(call, backend, convert=lambda call: call):
    expected = convert(call)()
    for of_A, of_y in units(backend, call.name):
        scaled, unit = in_units(call, of_A, of_y)
        answer = convert(scaled)()
        if isinstance(answer, greedy_ops.Result):
            assert torch.equal(answer.status, expected.status) and torch.equal(
                answer.iterations, expected.iterations
            )
            assert_close(answer.residual_norm / of_y, expected.residual_norm, floor=1.0)
            assert_close(answer.solution / unit, expected.solution, key=f"{of_A:.0e}, {of_y:.0e}", tol=1e-5)
        else:
            assert_close(answer / unit, expected, key=f"{of_A:.0e}, {of_y:.0e}", tol=1e-5)


def test_these_tests_cover_every_public_function():
    others = {"Result", "Status", "use_backend", "learn_dictionary"}
    assert {name.partition("-")[0] for name in EVERY_VARIANT + RELATIVES} == set(greedy_ops.__all__) - others


@with_dtypes(EVERY_VARIANT + RELATIVES, SINGLE)
def test_the_answer_scales(backend, name, dtype):
    sizes = {"batch": (1,), "m": 5, "N": 6, "k": 2, "n_iter": 1} if backend == "triton" else {"batch": (40,)}
    if backend == "triton" and name in RELATIVES and not dtype.is_complex:
        pytest.skip("the interpreter is slow, and the complex type makes the same calls")
    assert_scales(sample(name, dtype, **sizes), backend)


@on_cpu_backends
@pytest.mark.parametrize("form", ["matrix", "dictionary", "operator", "with a gradient"])
@pytest.mark.parametrize("name", [*HARD_SOLVERS, "somp", "mp", *HARD_PURSUITS])
@pytest.mark.no_kernel
def test_a_hard_solver_stops_and_reports_alike(backend, name, form, monkeypatch):
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    call = sample(name, torch.complex64, batch=(6,), m=16, N=20, n_iter=4, tol=0.3, full_output=True)

    def convert(call):
        A = call["A"]
        operator = Operator(tuple(A.shape), lambda x: x @ A.T, lambda r: r @ A.conj(), dtype=A.dtype)
        forms = {"matrix": A, "dictionary": Dictionary(A), "operator": operator}
        return call.replace(A=forms.get(form, A.clone().requires_grad_()))

    if name == "mp":  # an operator is not normalised by default, and these steps then need unit columns
        call = call.replace(normalize=True)
    assert_scales(call.replace(x0=None) if name == "iht-normalized" else call, backend, convert)


@on_cpu_backends
@pytest.mark.parametrize("dtype", SINGLE, ids=str)
def test_learned_atoms_are_the_same(backend, dtype):
    y = measure(gaussian_matrix(8, 12, dtype=dtype), (200,), 2)
    expected = greedy_ops.learn_dictionary(y, 12, 2, epochs=2, seed=0)
    for unit in (2.0**-LARGEST, 2.0**LARGEST):
        assert_close(greedy_ops.learn_dictionary(y * unit, 12, 2, epochs=2, seed=0), expected)
