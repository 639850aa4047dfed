"""Properties that hold however coherent the atoms are, judged in double precision."""

import pytest
import torch
from support.calls import HARD_PURSUITS, on_cpu_backends, randn, random_mask

import greedy_ops
from greedy_ops import Status, masked_lstsq, omp
from greedy_ops.operators import Operator

M, N = 48, 90


def family(name):
    t, j = torch.linspace(0, 1, M, dtype=torch.float64)[:, None], torch.arange(N, dtype=torch.float64)
    atoms = {
        "decays": lambda: torch.exp(-t / 10 ** (3 * j / N - 2.5)),
        "powers": lambda: t ** (j / 2),
        "bumps": lambda: torch.exp(-(((t - j / N) / 0.2) ** 2)),
        "offset": lambda: randn(M, N) + 1000,
        "tones": lambda: torch.exp(0.2j * t * j),
    }[name]()
    return atoms / atoms.norm(dim=0)


every_family = pytest.mark.parametrize("name", ["decays", "powers", "bumps", "offset", "tones"])


def problem(name, dtype, backend, noise):
    """The C++ core gets enough signals to use a Gram matrix."""
    A, batch = family(name), {"native": 200, "torch": 16, "triton": 3}[backend]
    y = random_mask((batch,), N, 4).to(A.dtype) @ A.T + noise * randn(batch, M)
    dtype = dtype.to_complex() if A.is_complex() else dtype
    return A.to(dtype), y.to(dtype)


def wide(tensor):
    return tensor.to(torch.complex128)


def share_left(A, y, x):
    return (wide(y) - wide(x) @ wide(A).T).norm(dim=-1) / wide(y).norm(dim=-1)


def plain_loop(A, y, k):
    """The share of y that OMP leaves when it factorises its atoms anew at each step."""
    support, residual = [], y
    for _ in range(k):
        scores = (residual.conj() @ A).abs()
        scores[support] = -1
        support.append(int(scores.argmax()))
        Q = torch.linalg.qr(A[:, support]).Q
        residual = y - Q @ (Q.mH @ y)
        residual = residual - Q @ (Q.mH @ residual)
    return residual.norm() / y.norm()


@every_family
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("solver", ["omp", *HARD_PURSUITS])
def test_no_fit_is_worse_than_zero_and_each_reports_its_residual(backend, name, dtype, solver):
    A, y = problem(name, dtype, backend, noise=1e-3)
    options = {} if solver == "omp" else {"n_iter": 1 if backend == "triton" else 10}
    result = getattr(greedy_ops, solver)(A, y, 12, full_output=True, **options)
    left = share_left(A, y, result.solution)
    assert (left <= 1).all()
    rounding = torch.finfo(dtype).eps * result.values.abs().sum(-1)  # that of forming A x
    assert ((result.residual_norm - left * y.norm(dim=-1)).abs() <= rounding).all()


@every_family
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_run_of_neighbouring_atoms_fits_no_worse_than_zero(backend, name, dtype):
    A, y = problem(name, dtype, backend, noise=1e-3)
    mask = (torch.arange(N) - 40).abs() < 12
    assert (share_left(A, y, masked_lstsq(A, y, mask)) <= 1).all()
    rows = torch.eye(N, dtype=A.dtype)[mask]
    assert (share_left(A, y, greedy_ops.projected_lstsq(A, y, rows)) <= 1).all()


@every_family
def test_omp_gets_as_far_as_a_plain_qr_loop(backend, name):
    A, y = problem(name, torch.float32, backend, noise=0.0)
    plain = torch.stack([plain_loop(A, signal, 16) for signal in y[:5]]).median()
    assert share_left(A, y, omp(A, y, 16))[:5].median() <= 3 * max(plain, 1e-6)


@on_cpu_backends
@pytest.mark.parametrize("options", [{"rule": "residual"}, {"positive": True}, {"operator": True}], ids=str)
@pytest.mark.no_kernel
def test_each_variant_sees_past_a_common_offset(backend, options, monkeypatch):
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    A, y = problem("offset", torch.float32, backend, noise=0.0)
    operator = Operator(A.shape, lambda x: x @ A.T, lambda r: r @ A, dtype=A.dtype)
    x = omp(operator, y, 24) if "operator" in options else omp(A, y, 24, **options)
    assert share_left(A, y, x).median() <= 1e-6


@on_cpu_backends
@every_family
@pytest.mark.parametrize("solver", HARD_PURSUITS)
@pytest.mark.parametrize("most_listed", [0, 1 << 20], ids=["conjugate gradients", "columns"])
def test_a_large_operator_fits_no_worse_than_zero(backend, name, solver, most_listed, monkeypatch):
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    monkeypatch.setattr("greedy_ops.solvers._pursuit_steps._MOST_LISTED", most_listed)
    A, y = problem(name, torch.float32, "torch", noise=1e-3)
    operator = Operator(A.shape, lambda x: x @ A.T, lambda r: r @ A.conj(), dtype=A.dtype)
    assert (share_left(A, y, getattr(greedy_ops, solver)(operator, y, 12, n_iter=5)) <= 1).all()


@on_cpu_backends
@pytest.mark.parametrize("solver", ["omp", "subspace_pursuit", "cosamp"])
@pytest.mark.parametrize("batch", [3, 200])
def test_a_signal_of_ten_eps_beside_an_offset_is_found(backend, solver, batch):
    atoms = torch.linalg.qr(torch.cat([torch.ones(64, 1), randn(64, 40)], 1)).Q.float()
    x = random_mask((batch,), 40, 3).float()
    found = getattr(greedy_ops, solver)(atoms, 100_000 + x @ atoms[:, 1:].T, 4)
    assert (found[:, 1:] - x).abs().max() < 0.3


def test_omp_takes_no_atom_for_the_rounding_of_an_exact_signal(backend):
    batch = 4 if backend == "triton" else 300
    A, x = (
        randn(64, 100, dtype=torch.float32),
        randn(batch, 100).sign().float() * random_mask((batch,), 100, 3),
    )
    result = omp(A, x @ A.T, 8, full_output=True)
    assert (result.iterations == 3).all() and (result.status == Status.EXHAUSTED).all()


def test_near_copies_do_not_fill_a_shortlist(backend):
    batch = 3 if backend == "triton" else 300
    mean = randn(24, 1, dtype=torch.float32)
    A = mean + randn(24, 400, dtype=torch.float32) * torch.where(torch.arange(400) < 270, 1e-3, 1.0)
    y = mean.T + 0.5 * randn(batch, 24, dtype=torch.float32)
    listed, exact = (omp(A, y, 4, normalize=True, atoms_per_pass=count, full_output=True) for count in (4, 1))
    assert listed.values.abs().max() < 10 and listed.residual_norm.mean() <= 1.05 * exact.residual_norm.mean()


@pytest.mark.parametrize("solver", ["masked_lstsq", *HARD_PURSUITS])
def test_a_fit_survives_its_rounding_to_bfloat16(backend, solver):
    A, y = problem("decays", torch.bfloat16, backend, noise=1e-2)
    if solver == "masked_lstsq":
        x = masked_lstsq(A, y, torch.arange(N) >= 66)
    else:
        x = getattr(greedy_ops, solver)(A, y, 12, n_iter=2)
    assert (share_left(A, y, x) <= 1).all()


@pytest.mark.parametrize("solver", ["omp", "iht", "htp", "soft_omp"])
def test_a_report_judges_the_half_precision_solution(backend, solver):
    """The first solution is 1e5, beyond float16."""
    A, y = 0.01 * torch.eye(4, dtype=torch.float16), torch.tensor([[1000.0, 0, 0, 0], [1.0, 0, 0, 0]]).half()
    result = getattr(greedy_ops, solver)(
        A, y, 1, full_output=True, **({"tau": 1e-3} if "soft" in solver else {})
    )
    assert result.status[0] == Status.DIVERGED and result.status[1] != Status.DIVERGED
    left = share_left(A, y, result.solution)[1]
    assert left > 0 and abs(result.residual_norm[1] - left) <= 0.01 * left


def test_nearly_subnormal_atoms_do_not_overflow_float16(backend):
    A = (randn(16, 40) * torch.where(torch.arange(40) < 20, 1.0, 1e-7)).half()
    x = omp(A, randn(4, 16).half(), 4)
    assert x.isfinite().all() and not x[:, 20:].any()


@on_cpu_backends
@pytest.mark.parametrize("name", ["decays", "powers", "bumps"])
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("kind", ["plain", "observed", "somp"])
def test_omp_in_a_half_type_fits_no_worse_than_zero(backend, name, half, kind):
    A, y = family(name).to(half), (randn(16, M) / 64).to(half)  # so that no coefficient overflows
    observed = randn(16, M) > (-1 if kind == "observed" else -9)
    if kind == "somp":
        x = greedy_ops.somp(A, y.view(8, 2, M), 20).flatten(0, 1)
    else:
        x = omp(A, y, 20, observed=observed if kind == "observed" else None)
    assert (
        ((wide(y) - wide(x) @ wide(A).T) * observed).norm(dim=-1) <= (wide(y) * observed).norm(dim=-1)
    ).all()
