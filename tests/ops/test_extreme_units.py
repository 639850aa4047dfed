"""Single precision near the ends of its range: squares and differences must not overflow on the way."""

import pytest
import torch
from support.calls import gaussian_matrix, measure, randn

import greedy_ops

CPU_BACKENDS = pytest.mark.parametrize("backend", ["native", "torch"], indirect=True)
CORNERS = [(2.0**a, 2.0**y) for a in (-36, 36) for y in (-36, 36)]


def assert_near(actual, expected, tolerance):
    wide = torch.complex128
    assert (actual.to(wide) - expected.to(wide)).norm() <= tolerance * expected.to(wide).norm()


@CPU_BACKENDS
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("name", ["iht", "soft_iht", "soft_iht-normalised", "soft_omp"])
def test_scaling_the_system_scales_the_answer_and_its_gradients(backend, name, dtype):
    A = gaussian_matrix(12, 40, dtype=dtype)
    y, cotangent = measure(A, (24,), 4), randn(24, 40, dtype=dtype)

    def solve(of_A, of_y):
        # A temperature of 0 makes the first mask of the normalised step independent of the units.
        options = {
            "iht": {"n_iter": 8},
            "soft_iht": {"n_iter": 4, "tau": 0.05 * of_y / of_A, "step": 0.3 / of_A**2},
            "soft_iht-normalised": {"n_iter": 4, "tau": 0.0},
            "soft_omp": {"tau": 0.05 * of_y},
        }[name]
        inputs = [(A * of_A).requires_grad_(), (y * of_y).requires_grad_()]
        x = getattr(greedy_ops, name.split("-")[0])(*inputs, 4, **options) * (of_A / of_y)
        return x.detach(), *torch.autograd.grad(x, inputs, cotangent * (of_y / of_A) ** 0.5)

    x, grad_A, grad_y = solve(1.0, 1.0)
    for of_A, of_y in CORNERS:
        scaled, unit = solve(of_A, of_y), (of_y / of_A) ** 0.5
        assert_near(scaled[0], x, 1e-5)
        assert_near(scaled[1] * of_A / unit, grad_A, 1e-4)
        assert_near(scaled[2] * of_y / unit, grad_y, 1e-4)


@CPU_BACKENDS
@pytest.mark.parametrize(("dtype", "unit"), [(torch.float32, 2.0**126), (torch.float64, 2.0**1022)], ids=str)
@pytest.mark.parametrize("name", ["softsort", "softsort_apply", "soft_topk_mask", "bounded_topk_mask"])
def test_scores_and_tau_near_overflow_select_as_their_ratio_does(backend, name, dtype, unit):
    scores, values = 3.9 * randn(3, 37, dtype=dtype).tanh(), randn(3, 37, 2, dtype=dtype)

    def select(unit):
        inputs = [(scores * unit).requires_grad_(), torch.tensor(1.5 * unit, dtype=dtype, requires_grad=True)]
        second = values if name == "softsort_apply" else 5
        result = getattr(greedy_ops, name)(inputs[0], second, tau=inputs[1])
        cotangent = 2.0**40 * torch.arange(result.numel(), dtype=dtype).sin().view(result.shape)
        return result.detach(), *[grad * unit for grad in torch.autograd.grad(result, inputs, cotangent)]

    for scaled, expected in zip(select(unit), select(1.0), strict=True):
        assert_near(scaled, expected, 100 * torch.finfo(dtype).eps)


@CPU_BACKENDS
@pytest.mark.parametrize("name", ["omp", "iht", "htp", "soft_omp", "soft_iht"])
@pytest.mark.parametrize("way", ["eager", "compiled", "mapped"])
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_each_signal_of_a_batch_has_its_own_unit(backend, name, way):
    A, units = gaussian_matrix(12, 20, dtype=torch.float32), 2.0 ** torch.tensor([[-100.0], [0.0], [100.0]])
    y = measure(A, (3,), 2)

    def solve(y, units):
        options = {"tau": 0.1 * units[..., 0]} if name.startswith("soft") else {}
        options |= {} if name.endswith("omp") else {"n_iter": 4}
        return getattr(greedy_ops, name)(A, y * units, 2, **options) / units

    expected = solve(y, torch.ones(3, 1))
    torch.compiler.reset()
    wrap = {"eager": lambda f: f, "mapped": torch.vmap, "compiled": torch.compile(backend="aot_eager")}[way]
    assert_near(wrap(solve)(y, units), expected, 1e-5)


@CPU_BACKENDS
@pytest.mark.parametrize("name", ["mp", "iht", "htp"])
def test_complex_signals_of_subnormal_entries(backend, name):
    A, unit = gaussian_matrix(12, 20, dtype=torch.complex64), 2.0**-130
    y, solve = measure(A, (3,), 2), getattr(greedy_ops, name)
    assert_near(solve(A, y * unit, 2).to(torch.complex128) / unit, solve(A, y, 2), 1e-3)
