"""HTP, CoSaMP and Subspace Pursuit, hard and soft."""

import functools
import warnings

import pytest
import torch
from support.calls import (
    DEFINITIONS,
    assert_close,
    fixed_cotangent,
    gaussian_matrix,
    measure,
    on_cpu_backends,
    on_native,
    overcomplete_dct,
    randn,
    random_mask,
    times,
    widen,
)

import greedy_ops
from greedy_ops import Status, nn, problems, reference
from greedy_ops.operators import Dictionary, Operator, PartialFourier

HARD = ("htp", "cosamp", "subspace_pursuit")
SOFT = tuple(f"soft_{name}" for name in HARD)
each_hard = pytest.mark.parametrize("name", HARD)
each_soft = pytest.mark.parametrize("name", SOFT)
each_solver = pytest.mark.parametrize("name", HARD + SOFT)
K = 3


def solver(name, **options):
    """With a ridge at which a float64 gradient is well conditioned."""
    softness = {"tau": 0.1, "ridge": 1e-2} if name in SOFT else {}
    return functools.partial(getattr(greedy_ops, name), **({"k": K, "n_iter": 3} | softness | options))


def system(dtype=torch.float64, batch=(4,), m=16, n_atoms=24, matrices=()):
    A = gaussian_matrix(*matrices, m, n_atoms, dtype=dtype)
    return A, measure(A, batch, K, noise=0.2)


def signed_weights(*shape):
    return randn(*shape).sign() * (1 + 0.3 * randn(*shape).tanh())


def with_gradients(function, *tensors):
    leaves = [tensor.detach().requires_grad_() for tensor in tensors]
    output = function(*leaves)
    return [output, *torch.autograd.grad(output, leaves, fixed_cotangent(output).to(output.dtype))]


def assert_each_close(actual, expected, tol):
    for ours, theirs in zip(actual, expected, strict=True):
        assert_close(ours, theirs, tol)


def as_operator(A):
    return Operator(tuple(A.shape), lambda x: x @ A.T, lambda r: r @ A.conj(), dtype=A.dtype)


@pytest.fixture
def matrix_free(monkeypatch):
    """Small operators take the path of large ones with a large k: conjugate gradients."""
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    monkeypatch.setattr("greedy_ops.solvers._pursuit_steps._MOST_LISTED", 0)


@on_cpu_backends
@each_hard
def test_hard_values_and_gradients_match_the_reference(backend, name):
    A, y = system(torch.complex128, (2,), 9, 11)
    options = {"k": K, "n_iter": 2, "weights": signed_weights(11)}
    ours, exact = solver(name, **options), functools.partial(getattr(reference, name), **options)
    assert_each_close(with_gradients(ours, A, y), with_gradients(exact, A, y), 1e-11)


@on_cpu_backends
@each_soft
def test_soft_values_and_gradients_match_the_formula(backend, name):
    A, y = system(torch.complex128, (2,), 9, 11)
    tensors = (A, y, signed_weights(11), torch.tensor([0.1, 0.2], dtype=torch.float64))
    ours = with_gradients(lambda A, y, w, tau: solver(name, n_iter=2)(A, y, weights=w, tau=tau), *tensors)
    exact = with_gradients(
        lambda A, y, w, tau: DEFINITIONS[name](A, y, K, weights=w, tau=tau, n_iter=2, ridge=1e-2), *tensors
    )
    assert_each_close(ours, exact, 1e-10)


@pytest.mark.parametrize("name", ["subspace_pursuit", "soft_htp"])
def test_one_iteration_on_every_back_end(backend, name):
    """Triton's interpreter is slow, so two solvers stand for all: they make every kind of call."""
    A, y = system(batch=(2,), m=4, n_atoms=5)
    solve = solver(name, k=2, n_iter=1)
    with greedy_ops.use_backend("torch"):
        expected = solve(A, y)
    assert_close(solve(A, y), expected)


@on_cpu_backends
@each_hard
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64], ids=str)
@pytest.mark.parametrize("matrices", [(), (2, 1)], ids=["shared", "batched"])
def test_hard_paths_match_the_reference(backend, name, dtype, matrices):
    A, y = system(dtype, (2, 5), matrices=matrices)
    A = A * (1 + 0.3 * randn(24).tanh()).to(dtype) * 7
    options = {"n_iter": 8, "weights": signed_weights(5, 24).to(dtype.to_real()), "return_path": True}
    path = solver(name, **options)(A, y)
    assert path.dtype == dtype
    assert_close(path, DEFINITIONS[name](widen(A), widen(y), K, **options))


@on_cpu_backends
@each_hard
@pytest.mark.parametrize(("m", "n_atoms", "k"), [(7, 12, 3), (5, 12, 3), (9, 4, 3), (6, 6, 1), (9, 4, 4)])
def test_few_measurements_or_atoms(backend, name, m, n_atoms, k):
    A, y = system(m=m, n_atoms=n_atoms)
    assert_close(solver(name, k=k)(A, y), getattr(reference, name)(A, y, k, n_iter=3), 1e-10)


@on_cpu_backends
def test_htp_takes_a_start_and_a_step_for_each_signal(backend):
    A, y = system(batch=(8,))
    options = {"x0": randn(8, 24), "step": 0.5 + randn(8).abs(), "n_iter": 8, "return_path": True}
    assert_close(greedy_ops.htp(A, y, K, **options), reference.htp(A, y, K, **options))


@on_cpu_backends
@each_hard
def test_tol_and_full_output(backend, name):
    A, y = system(batch=(12,))
    tol = y.norm(dim=-1).quantile(0.05).item()
    result = solver(name, n_iter=4)(A, y, tol=tol, full_output=True, return_path=True)
    exact = getattr(reference, name)(A, y, K, n_iter=4, tol=tol, full_output=True)
    met = exact.residual_norm <= tol
    assert (exact.iterations == 0).any() and (exact.iterations[met] > 0).any()
    assert torch.equal(result.status == Status.CONVERGED, met)
    assert torch.equal(result.iterations[met], exact.iterations[met])
    assert (result.support.diff() > 0).all()
    for key in ("solution", "path", "residual_norm"):
        assert_close(getattr(result, key), getattr(exact, key))


@on_native
@each_hard
def test_each_signal_has_its_own_tol(backend, name):
    A, y = system(batch=(2, 4))
    tol = torch.tensor([1.5, 0.7, 0.4, 0.0], dtype=torch.float64) * y.norm(dim=-1)
    result = solver(name, n_iter=4)(A, y, tol=tol, full_output=True)
    assert result.iterations[:, 0].tolist() == [0, 0] and result.iterations.max() > 1
    assert torch.equal(result.status == Status.CONVERGED, result.residual_norm <= tol)
    for ours, signal, limit in zip(
        result.solution.flatten(0, 1), y.flatten(0, 1), tol.flatten(), strict=True
    ):
        assert_close(ours, getattr(reference, name)(A, signal, K, n_iter=4, tol=limit.item()))
    with pytest.raises(ValueError, match=r"tol has batch shape \(3,\)"):
        solver(name)(A, y, tol=torch.ones(3))


def coherent_system():
    A = overcomplete_dct(16, 48)
    return A, measure(A, (12,), 2, noise=0.01)


@on_cpu_backends
@pytest.mark.parametrize("mapped", [False, True], ids=["eager", "values unread"])
def test_cosamp_never_ends_worse_than_zero(backend, mapped):
    A, y = coherent_system()
    textbook = reference.cosamp(A, y, 2, n_iter=3, return_path=True)
    misfits = (y[:, None] - textbook @ A.T).norm(dim=-1) / y.norm(dim=-1, keepdim=True)
    assert misfits[:, -1].max() > 5 and misfits[:, -1].min() < 1
    best = textbook[range(12), misfits.argmin(-1)]
    expected = torch.where(misfits[:, -1:] > 1, DEFINITIONS["masked_lstsq"](A, y, best != 0), textbook[:, -1])
    solve = functools.partial(greedy_ops.cosamp, A, k=2, n_iter=3)
    assert_close((torch.vmap(solve) if mapped else solve)(y), expected, 1e-7)
    result = solve(y, full_output=True, return_path=True)
    assert (result.residual_norm <= y.norm(dim=-1)).all()
    assert torch.equal(result.path[:, -1], result.solution)
    assert_close(result.path[:, :-1], textbook[:, :-1], 1e-7)


@pytest.mark.parametrize(
    ("solve", "remedy"),
    [
        (functools.partial(greedy_ops.soft_cosamp, tau=1e-3, n_iter=3), "too coherent"),
        (functools.partial(greedy_ops.soft_iht, tau=1e-3, step=5.0, n_iter=9), "Lower the step"),
        (functools.partial(greedy_ops.soft_iht, tau=1e-3, step=1e9), "Lower the step"),
        (functools.partial(greedy_ops.iht, step=5.0, n_iter=9), "Lower the step"),
        (lambda A, y, k: greedy_ops.iht(A, y.repeat(30, 1), k, step=5.0, n_iter=9), "Lower the step"),
        (lambda A, y, k: nn.IHTNet(A, k, step=5.0).eval()(y), "Lower the step"),
    ],
    ids=["soft_cosamp", "soft_iht", "overflow", "iht", "a large batch", "IHTNet"],
)
def test_a_solver_that_diverges_says_so(solve, remedy):
    A, y = coherent_system()
    with pytest.warns(RuntimeWarning, match=f"diverged.*{remedy}") as caught:
        solve(A, y, 2)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        assert solve(A, y * torch.nan, 2).isnan().all()


@pytest.mark.parametrize(("step", "remedy"), [(None, "too coherent"), (1.0, "Lower the step")])
def test_soft_htp_blames_only_a_step_that_was_given(step, remedy):
    A = greedy_ops.problems.overcomplete_dct([8, 8], 256)
    with pytest.warns(RuntimeWarning, match=remedy):
        greedy_ops.soft_htp(A, torch.randn(4, 64), 30, tau=1.0, ridge=1.0, n_iter=10, step=step)


@on_cpu_backends
@each_hard
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_a_sparser_signal_stops_early_with_exact_zeros(backend, name, dtype):
    A = gaussian_matrix(40, 60, dtype=dtype)
    x = (1 + randn(6, 60).abs()).to(dtype) * random_mask((6,), 60, 2)
    result = solver(name, k=4, n_iter=30)(A, times(A, x), full_output=True)
    assert torch.equal(result.solution != 0, x != 0)
    assert_close(result.solution, x)
    assert (result.status == Status.EXHAUSTED).all() and result.iterations.max() < 6


@on_cpu_backends
@each_soft
def test_soft_converges_to_hard(backend, name):
    A, y = system()
    options = {"n_iter": 4, "weights": signed_weights(24), "return_path": True}
    hard = getattr(reference, name.removeprefix("soft_"))(A, y, K, **options)
    soft = functools.partial(getattr(greedy_ops, name), A, y, K, **options)
    errors = [(soft(tau=tau) - hard).abs().max() for tau in (1e-1, 1e-6)]
    assert errors[0] > 1e-2 and errors[1] < 1e-5
    assert_close(soft(tau=1e-6, ridge=1e-14), hard, 1e-11)
    assert_close(soft(tau=0), hard)


@on_cpu_backends
def test_the_ridge_leaves_no_bias_once_soft_htp_settles(backend):
    A, y = system()
    path = reference.htp(A, y, K, n_iter=8, return_path=True)
    settled = (path[:, -3] == path[:, -2]).all(-1)  # HTP can also cycle
    assert settled.sum() >= 3
    assert_close(greedy_ops.soft_htp(A, y, K, tau=1e-6, n_iter=8)[settled], path[settled, -1], 1e-14)


@on_native
@each_soft
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_gradcheck(backend, name, dtype):
    A, y = system(dtype, (2,), 9, 11)
    inputs = {"A": A, "y": y, "weights": signed_weights(11), "tau": torch.tensor(0.1, dtype=torch.float64)}
    if name == "soft_htp":
        inputs |= {"x0": 0.1 * randn(2, 11, dtype=dtype), "step": torch.tensor(0.9, dtype=torch.float64)}
    solve = solver(name, n_iter=2, ridge=1e-6, return_path=True)
    leaves = [tensor.requires_grad_() for tensor in inputs.values()]
    assert torch.autograd.gradcheck(
        lambda *values: solve(**dict(zip(inputs, values, strict=True))), leaves, fast_mode=True
    )


@on_native
@each_soft
def test_weights_train(backend, name):
    """With too few measurements, weights learnt through the soft solver help the hard one on new signals."""
    A = problems.gaussian_matrix(16, 64, normalize=True, seed=0)
    within = problems.random_support(64, 8, seed=0)
    x = problems.sparse_signals(768, 64, K + 1, within=within, normalize=True, seed=0)
    y = problems.measure(A, x, sigma=1e-3, seed=0)
    weights = torch.ones(64, requires_grad=True)
    hard = solver(name.removeprefix("soft_"), k=K + 1, weights=weights)
    before = (hard(A, y[512:]) - x[512:]).square().sum(-1).mean()
    optimizer = torch.optim.Adam([weights], lr=0.05)
    for rows in torch.randint(512, (40, 32)):
        optimizer.zero_grad()
        estimate = getattr(greedy_ops, name)(A, y[rows], K + 1, tau=0.1, n_iter=3, weights=weights)
        (estimate - x[rows]).square().sum(-1).mean().backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0)
        optimizer.step()
    assert (hard(A, y[512:]) - x[512:]).square().sum(-1).mean() < before / 10


@on_cpu_backends
@each_solver
def test_bad_and_zero_signals_spare_the_others(backend, name):
    A, y = system(batch=(5,))
    weights = signed_weights(5, 24)
    clean = solver(name)(A, y, weights=weights)
    y[0, 1], y[1, 2], weights[2, 3], y[3] = torch.nan, torch.inf, torch.nan, 0
    result = solver(name)(A, y, weights=weights, full_output=True)
    assert result.solution[:3].isnan().all() and (result.status[:3] == Status.INVALID).all()
    assert not result.solution[3].any()
    assert_close(result.solution[4], clean[4])
    assert name in SOFT or ((result.support >= 0) & (result.support < 24)).all()


@on_cpu_backends
@each_solver
def test_singular_systems_have_finite_gradients(backend, name):
    A, y = system(torch.complex64, m=9, n_atoms=4)
    A[:, 0], A[:, 2], y[0] = 0, A[:, 1], 0
    x, *gradients = with_gradients(solver(name, k=4), A, y)
    assert all(gradient.isfinite().all() for gradient in gradients) and not x[:, 0].any()
    if name in HARD:
        assert not x[:, 2].any()
        assert_close(times(A, x), times(widen(A) @ torch.linalg.pinv(widen(A)), widen(y)))


@on_cpu_backends
@each_hard
def test_scale_and_ties(backend, name):
    A, y = system(torch.float32)
    solve = solver(name, n_iter=6)
    for scale in (1e-12, 1e12):
        assert_close(solve(A, y * scale) / scale, solve(A, y))
    assert solve(torch.eye(12), torch.ones(12)).nonzero().flatten().tolist() == [0, 1, 2]


@on_native
@each_solver
def test_types_and_layouts(backend, name):
    A, y = system(torch.float32)
    solve = solver(name)
    expected = solve(A, y)
    assert torch.equal(solve(Dictionary(A), y.tolist()), expected)
    assert_close(solve(A.T.contiguous().T.numpy(), y[0]), expected[0])
    assert solve(A, y[:0], return_path=True).shape == (0, 3, 24)
    assert solve(A, y[:0], full_output=True).solution.shape == (0, 24)
    assert solve(A, y.double()).dtype == torch.float64
    assert torch.equal(solve(A.half(), y.half()), solve(A.half().float(), y.half().float()).half())
    with torch.autocast("cpu"):
        assert torch.equal(solve(A, y), expected)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("cosamp", {"k": 17}, ValueError, r"k must be an integer in 1..min\(m, N\)"),
        ("subspace_pursuit", {"n_iter": 0}, ValueError, "n_iter must be"),
        ("htp", {"tol": -1.0}, ValueError, "tol must be"),
        ("htp", {"step": 0.0}, ValueError, "step must be"),
        ("htp", {"step": torch.tensor(-1.0)}, ValueError, "step must be"),
        ("soft_htp", {"tau": torch.tensor(-1.0)}, ValueError, "tau must be"),
        ("soft_cosamp", {"tau": None}, TypeError, "tau must be"),
        ("soft_cosamp", {"ridge": 0.0}, ValueError, "ridge must be"),
    ],
)
def test_mistakes_are_named(name, options, error, message):
    with pytest.raises(error, match=message):
        solver(name, **options)(*system())


@each_solver
def test_no_value_is_read(name):
    """Meta tensors have none, so a wait for a device would raise."""
    A, y = (tensor.to("meta") for tensor in system())
    options = {"tol": 0.1} if name in HARD else {}
    assert solver(name, n_iter=1)(A, y, full_output=True, **options).solution.shape == (4, 24)


@on_native
@each_solver
def test_vmap(backend, name):
    A, y = system(matrices=(4,))
    assert_close(torch.vmap(solver(name))(A, y), solver(name)(A, y))


@on_native
@each_solver
@pytest.mark.parametrize("path", ["read", "matrix_free"])
def test_an_operator_acts_as_its_matrix(backend, name, path, request):
    if path == "matrix_free":
        request.getfixturevalue(path)
    A, y = system(torch.complex128)
    solve = solver(name, n_iter=2, normalize=True, **({"step": 1.0} if name.endswith("htp") else {}))

    def weighted(convert):
        if name in HARD:
            return with_gradients(lambda A, y: solve(convert(A), y), A, y)
        return with_gradients(lambda A, y, w: solve(convert(A), y, weights=w), A, y, 1 + A[0].real)

    assert_each_close(weighted(as_operator), weighted(lambda A: A), 1e-10)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # torch's forward mode still uses it
@pytest.mark.parametrize("name", ["htp", "soft_htp"])
def test_conjugate_gradients_have_exact_derivatives(matrix_free, name):
    """On orthonormal columns they converge at once, and the derivative of that one step is wrong."""
    A = torch.linalg.qr(randn(6, 6)).Q.requires_grad_()
    y = randn(2, 6).requires_grad_()

    def solve(A, y):
        return solver(name, n_iter=1, step=1.0)(as_operator(A), y)

    assert torch.autograd.gradcheck(solve, (A, y), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, (A, y), fast_mode=True)


@on_native
@each_solver
def test_a_large_operator_is_never_formed(backend, name):
    """Its matrix would hold 2^24 entries."""
    n_atoms, m, k = 1 << 14, 1 << 10, 30
    A = PartialFourier(n_atoms, problems.random_support(n_atoms, m, seed=0), dtype=torch.complex64)
    widths = []
    matvec, rmatvec = A.matvec, A.rmatvec
    A.matvec = lambda x: widths.append(len(x)) or matvec(x)
    A.rmatvec = lambda r: widths.append(len(r)) or rmatvec(r)
    x = problems.sparse_signals(1, n_atoms, k, seed=0).to(torch.complex64)
    softness = {"tau": 1e-4} if name in SOFT else {}
    assert_close(getattr(greedy_ops, name)(A, A(x), k, n_iter=6, **softness), x)
    assert max(widths) == 1


@on_native
@pytest.mark.parametrize("name", ["htp", "subspace_pursuit"])
def test_on_an_operator_a_pursuit_stops_once_it_only_fits_noise(backend, matrix_free, name):
    A = gaussian_matrix(1500, 3000)
    y = measure(A, (1,), 100, noise=0.05)
    solve = solver(name, k=250, n_iter=30, **({"step": 1.0} if name == "htp" else {}))
    free, stored = solve(as_operator(A), y, full_output=True), solve(A, y, full_output=True, return_path=True)
    misfits = (y - stored.path[0] @ A.T).norm(dim=-1)
    first_stall = (misfits.diff().abs() <= 1e-3 * misfits[1:]).nonzero()[0] + 2
    assert free.iterations == first_stall < stored.iterations and free.status == Status.EXHAUSTED
    assert free.residual_norm < 1.02 * stored.residual_norm
