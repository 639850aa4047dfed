"""The gradients of the hard pursuits and of IHT with a tolerance, which come from whole kernels."""

import pytest
import torch
from support.calls import assert_close, fixed_cotangent, gaussian_matrix, measure, on_native, randn

import greedy_ops
from greedy_ops import reference


def with_gradients(function, *tensors):
    leaves = [tensor.detach().requires_grad_() for tensor in tensors]
    output = function(*leaves)
    return [output, *torch.autograd.grad(output, leaves, fixed_cotangent(output).to(output.dtype))]


@on_native
@pytest.mark.parametrize("name", ["htp", "cosamp", "subspace_pursuit"])
def test_a_pursuit_differentiates_one_fit(backend, kernel_calls, name):
    A = gaussian_matrix(16, 24, dtype=torch.complex128)
    y, solve = measure(A, (5,), 3, noise=0.2), getattr(greedy_ops, name)
    options = {"n_iter": 5, **({"step": 1.0} if name == "htp" else {})}
    ours = with_gradients(lambda A, y: solve(A, y, 3, normalize=False, **options), A, y)
    ran = [call[1:] for call in kernel_calls]
    assert ran == [("hard_pursuit", "forward"), ("masked_lstsq", "forward"), ("masked_lstsq", "backward")]
    exact = with_gradients(lambda A, y: getattr(reference, name)(A, y, 3, **options), A, y)
    for pair in zip(ours, exact, strict=True):
        assert_close(*pair)
    assert torch.equal(ours[0], solve(A, y, 3, normalize=False, **options))


@pytest.mark.parametrize("coherent", [False, True])
def test_cosamp_has_the_gradient_of_its_loop_whenever_a_signal_stops(backend, coherent):
    """The path runs the loop under autograd. Coherent atoms end signals on the fit of their best iterate."""
    A = gaussian_matrix(16, 24) + 9 * coherent * gaussian_matrix(16, 1)
    y = randn(8, 16) if coherent else measure(A, (8,), 3, noise=0.2)
    tol = y.norm(dim=-1) * torch.tensor([0, 0, 0, 0, 0, 0.3, 0.6, 2], dtype=torch.float64)

    def solve(A, y, return_path=False):
        x = greedy_ops.cosamp(A, y, 3, n_iter=3, tol=tol, return_path=return_path)
        return x[:, -1] if return_path else x

    by_loop = with_gradients(lambda A, y: solve(A, y, return_path=True), A, y)
    for pair in zip(with_gradients(solve, A, y), by_loop, strict=True):
        assert_close(*pair, key="gradient")


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize("return_path", [False, True])
def test_iht_stops_each_signal_and_differentiates_its_iterations(backend, kernel_calls, step, return_path):
    A = gaussian_matrix(12, 16)
    y, weights = measure(A, (5,), 2, noise=0.01), 1 + 0.1 * randn(5, 16).tanh()
    tol = y.norm(dim=-1) * torch.tensor([0.0, 0.6, 2.0, 0.1, 0.3], dtype=torch.float64)
    options = {"n_iter": 12, "step": step, "return_path": return_path}

    def ours(A, y, **more):
        return greedy_ops.iht(A, y, 2, tol=tol, weights=weights, normalize=False, **options, **more)

    def exact(A, y):
        each = zip(y, tol.tolist(), weights, strict=True)
        return torch.stack([reference.piht(A, v, 2, tol=t, weights=w, **options) for v, t, w in each])

    for pair in zip(with_gradients(ours, A, y), with_gradients(exact, A, y), strict=True):
        assert_close(*pair)
    assert backend == "torch" or {call[1] for call in kernel_calls} == {"iht", "soft_iht"}
    plain, tracked = ours(A, y, full_output=True), ours(A, y.requires_grad_(), full_output=True)
    assert {0, 12} < set(plain.iterations.tolist())
    for field in ("iterations", "support", "status"):
        assert torch.equal(getattr(tracked, field), getattr(plain, field))
