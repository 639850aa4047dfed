"""`positive`, `rule`, `observed`, a tol for each signal and `somp`, against the reference and SciPy."""

import inspect

import numpy as np
import pytest
import scipy.optimize
import torch
from support.calls import (
    COMPLEX,
    DEFINITIONS,
    REAL,
    Call,
    assert_all_close,
    assert_close,
    gaussian_matrix,
    measure,
    on_cpu_backends,
    on_native,
    overcomplete_dct,
    randn,
)

import greedy_ops
from greedy_ops import Status, operators, reference, use_backend

VARIANTS = ("positive", "residual", "observed", "positive-observed", "residual-observed", "somp")
every_variant = pytest.mark.parametrize("variant", VARIANTS)


def problem(variant, dtype=torch.float64, *, batch=(3,), m=10, N=13, k=3, A=None, **options):
    """A call, and the same call to the reference in double precision."""
    A = gaussian_matrix(m, N, dtype=dtype) * (1 + torch.arange(N) % 3) if A is None else A
    name = "somp" if variant == "somp" else "omp"
    y = measure(A.unsqueeze(-3), (*batch, 3), k) if name == "somp" else measure(A, batch, k)
    arguments = {"A": A, "y": y, "k": k}
    if "positive" in variant:
        arguments["positive"] = True
    if "residual" in variant:
        arguments["rule"] = "residual"
    if "observed" in variant:
        arguments["observed"] = randn(*y.shape).argsort(-1) >= y.shape[-1] // 4
        arguments["y"] = y.masked_fill(~arguments["observed"], torch.nan)
    return Call(name, getattr(greedy_ops, name), arguments | options)


def exact(call):
    wide = call.map(
        lambda t: t if t.dtype == torch.bool else t.to(torch.promote_types(t.dtype, torch.float64))
    )
    return wide.through(DEFINITIONS[call.name])


def norms(call):
    return call["y"].nan_to_num(0).flatten(-2 if call.name == "somp" else -1).norm(dim=-1)


@pytest.mark.parametrize(
    ("variant", "dtype"),
    [(v, t) for v in VARIANTS for t in REAL + COMPLEX[:1] if not (t.is_complex and "positive" in v)],
    ids=str,
)
def test_values_and_gradients(backend, variant, dtype):
    call = problem(variant, dtype)
    assert_close(call(), exact(call)())
    assert_all_close(call.run(), exact(call).run())


@every_variant
def test_weights_norms_tolerances_and_several_matrices(backend, variant):
    A = gaussian_matrix(2, 1, 10, 13) * (1 + torch.arange(13) % 3)
    call = problem(variant, batch=(2, 2), A=A, weights=1 + 0.3 * randn(2, 13).tanh(), normalize=True)
    tol = norms(call) * torch.tensor([[1.5, 0.95], [0.6, 0.0]])
    result, expected = call(tol=tol, full_output=True), exact(call)(tol=tol, full_output=True)
    assert_close(result.solution, expected.solution)
    assert_close(result.residual_norm, expected.residual_norm)
    assert torch.equal(result.iterations, expected.iterations) and result.iterations[0, 0] == 0
    assert torch.equal(result.status == Status.CONVERGED, expected.residual_norm <= tol)
    assert (result.support.sort().values.diff() > 0).all() and result.support.min() >= 0
    assert_close(result.to_sparse().to_dense(), expected.solution.flatten(0, -2))


@every_variant
def test_an_invalid_signal_spoils_only_itself(backend, variant):
    call = problem(variant)
    y = call["y"].clone()
    y[1, ..., 2:8] = torch.inf
    result = call(y=y, tol=norms(call) * torch.tensor([0.01, torch.nan, 0.01]), full_output=True)
    assert (result.status == Status.INVALID).tolist() == [False, True, False]
    assert result.solution[1].isnan().all() and result.iterations[1] == 0
    assert_close(result.solution[::2], exact(call)(tol=0.01 * norms(call))[::2])


@every_variant
def test_zero_and_empty_input(backend, variant):
    call = problem(variant)
    result = call(y=torch.zeros_like(call["y"]), full_output=True)
    assert not result.solution.any() and (result.status == Status.EXHAUSTED).all()
    assert result.to_sparse().values().numel() == 0
    empty = problem(variant, batch=(0,))
    assert empty().shape == (*empty["y"].shape[:-1], 13)
    assert empty(full_output=True).to_sparse().shape == (0, 13)


@every_variant
def test_a_transposed_matrix(backend, variant):
    call = problem(variant)
    assert_close(call(A=call["A"].mT.contiguous().mT), exact(call)())


@pytest.mark.no_kernel
@on_native
@every_variant
def test_an_operator(backend, variant):
    call = problem(variant, normalize=True)
    A = call["A"]
    operator = operators.Operator(tuple(A.shape), lambda x: x @ A.T, lambda r: r @ A, dtype=A.dtype)
    assert_close(call(A=operator), exact(call)())


@on_native
@every_variant
def test_transforms(backend, variant):
    call = problem(variant)
    keys = [key for key in ("y", "observed") if key in call.arguments]

    def solve(*tensors):
        return call(**dict(zip(keys, tensors, strict=True)))

    tensors, expected = [call[key] for key in keys], exact(call)()
    assert_close(torch.vmap(solve)(*tensors), expected)
    assert_close(torch.compile(solve, fullgraph=True, backend="aot_eager")(*tensors), expected)
    torch.compiler.reset()


@on_cpu_backends
@pytest.mark.parametrize("variant", VARIANTS[:-1])
def test_paths(backend, variant):
    call = problem(variant, return_path=True)
    assert_close(call(), exact(call)())


def nonnegative_omp(A, y, k):
    """By SciPy. Also returns how many atoms left."""
    x, left = np.zeros(A.shape[1]), 0
    for _ in range(3 * k):
        scores = np.where(x > 0, 0, A.T @ (y - A @ x))
        if scores.max() <= 1e-13 or np.count_nonzero(x) == k:
            break
        support = [*np.flatnonzero(x), scores.argmax()]
        x = np.zeros_like(x)
        x[support] = scipy.optimize.nnls(A[:, support], y)[0]
        left += len(support) - np.count_nonzero(x)
    return x, left


def test_positive_is_scipys_nnls_while_atoms_leave(backend):
    A = torch.exp(-((torch.linspace(0, 1, 16)[:, None] - torch.linspace(0, 1, 30)).double() ** 2) * 30)
    y = randn(4 if backend == "triton" else 100, 30).square() ** 2 @ A.T
    matrix, signals = A.cpu().numpy(), y.cpu().numpy()
    answers, left = zip(*[nonnegative_omp(matrix, signal, 8) for signal in signals], strict=True)
    result = greedy_ops.omp(A, y, 8, normalize=False, positive=True, full_output=True)
    assert sum(left) >= len(y) / 2
    assert_close(result.solution, torch.as_tensor(np.array(answers)), 1e-9)  # the atoms' condition is 1e4
    assert torch.equal(result.iterations - (result.values > 0).sum(-1), torch.tensor(left))


def test_positive_stops_when_no_score_is_positive(backend):
    result = greedy_ops.omp(torch.eye(3), [-4.0, 1.0, -2.0], 3, positive=True, full_output=True)
    assert result.solution.tolist() == [0, 1, 0] and result.status == Status.EXHAUSTED
    flipped = greedy_ops.omp(torch.eye(3), [4.0, 1.0, 2.0], 1, positive=True, weights=[-1.0, 1.0, 0.0])
    assert flipped.tolist() == [0, 1, 0]


def test_the_residual_rule_takes_the_atom_that_lowers_the_residual_most(backend):
    A, y = overcomplete_dct(8, 20), randn(3, 8)
    result = greedy_ops.omp(A, y, 4, rule="residual", full_output=True)

    def misfit(atoms, signal):
        columns = A[:, atoms].cpu().numpy()
        return np.linalg.norm(signal - columns @ np.linalg.lstsq(columns, signal)[0])

    for support, signal in zip(result.support.tolist(), y.cpu().numpy(), strict=True):
        for step in range(4):
            assert support[step] == np.argmin([misfit([*support[:step], j], signal) for j in range(20)])
    assert not torch.equal(result.support, greedy_ops.omp(A, y, 4, full_output=True).support)


@pytest.mark.parametrize("options", [{"normalize": True, "tol": 0.8}, {"rule": "residual"}], ids=str)
def test_observed_is_deleting_the_other_rows(backend, options):
    A, y = gaussian_matrix(9, 12), randn(4, 9)
    observed = torch.arange(9) < torch.tensor([[9], [6], [1], [0]])
    x = greedy_ops.omp(A, y.masked_fill(~observed, 1e30), 3, observed=observed, **options)
    for signal, m in enumerate((9, 6)):
        assert_close(x[signal], DEFINITIONS["omp"](A[:m], y[signal, :m], 3, **options))
    assert x[2].count_nonzero() <= 1 and not x[3].any()
    assert_close(greedy_ops.omp(A, y, 3, observed=observed[1], **options)[1], x[1])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@every_variant
def test_norms_at_the_ends_of_their_range(backend, variant, scale):
    call = problem(variant, torch.float32)
    call = call.replace(A=call["A"] / 3 * scale, y=call["y"] / 8 * scale)
    assert_close(call(), exact(call)())


@on_native
@pytest.mark.parametrize("name", ["omp", "iht"])
def test_a_tolerance_may_change_under_compile(backend, name):
    A, y = gaussian_matrix(8, 11), randn(4, 8)

    def solve(tol):
        return getattr(greedy_ops, name)(A, y, 3, tol=tol)

    compiled = torch.compile(solve, fullgraph=True, backend="eager")
    for tol in (0.1, 2.0, 2.5):
        assert_close(compiled(tol), solve(tol))
    torch.compiler.reset()


def test_somp_of_one_signal_is_omp(backend):
    A, y = gaussian_matrix(8, 11), randn(3, 8)
    assert_close(greedy_ops.somp(A, y[:, None], 3)[:, 0], reference.pomp(A, y, 3))


@pytest.mark.parametrize("name", ["omp", "iht", "htp", "cosamp", "subspace_pursuit"])
def test_each_signal_has_its_own_tolerance(backend, name):
    A = gaussian_matrix(12, 14)
    y, solve = measure(A, (3,), 3), getattr(greedy_ops, name)
    tol = y.norm(dim=-1) * torch.tensor([2.0, 0.9, 0.0])
    options = {"full_output": True} | ({} if name == "omp" else {"n_iter": 2})
    result = solve(A, y, 3, tol=tol, **options)
    with use_backend("torch"):
        alone = [solve(A, y[i], 3, tol=tol[i].item(), **options) for i in range(3)]
    assert result.iterations.tolist() == [each.iterations for each in alone]
    assert result.iterations[:2].tolist() == [0, 1]
    assert result.status.tolist() == [each.status for each in alone]
    assert_close(result.solution, torch.stack([each.solution for each in alone]))


@pytest.mark.parametrize("name", ["omp", "iht", "soft_omp"])
def test_to_sparse_is_a_valid_csr_tensor_with_a_gradient(name):
    A = gaussian_matrix(8, 11)
    y = measure(A, (2, 3), 2).requires_grad_()
    options = {"tau": 0.1} if name == "soft_omp" else {"tol": 0.3}
    result = getattr(greedy_ops, name)(A, y, 4, full_output=True, **options)
    sparse = result.to_sparse()
    parts = sparse.crow_indices(), sparse.col_indices(), sparse.values()
    torch._validate_sparse_csr_tensor_args(*parts, (6, 11))
    assert sparse.layout == torch.sparse_csr and sparse.values().all()
    assert torch.equal(sparse.to_dense(), result.solution.flatten(0, 1))
    grads = [
        torch.autograd.grad(x.square().sum(), y, retain_graph=True)[0] for x in (parts[2], result.solution)
    ]
    assert_close(*grads)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"positive": True, "rule": "residual"}, ValueError, 'positive=True.*rule="residual"'),
        ({"positive": True, "y": [1j, 0, 0]}, TypeError, "positive=True needs real"),
        ({"atoms_per_pass": 0}, ValueError, "atoms_per_pass must be an integer at least 1"),
        ({"atoms_per_pass": 1.0}, TypeError, "atoms_per_pass must be an integer"),
        ({"atoms_per_pass": 2, "rule": "residual"}, ValueError, 'atoms_per_pass must be 1 with rule="res'),
        ({"atoms_per_pass": 2, "observed": [1, 1, 0]}, ValueError, "atoms_per_pass must be 1 with observed"),
        ({"rule": "best"}, ValueError, "rule must be .*'best'"),
        ({"observed": [1.0, 0.0, 1.0]}, TypeError, "observed must be boolean"),
        ({"observed": [True, False]}, ValueError, "observed must have shape"),
        ({"tol": torch.tensor([0.1, -1.0])}, ValueError, "tol must be finite"),
        ({"tol": torch.tensor([0.1, torch.nan])}, ValueError, "tol must be finite"),
        ({"tol": torch.ones(3)}, ValueError, "tol has batch shape"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        greedy_ops.omp(**({"A": torch.eye(3), "y": torch.ones(2, 3), "k": 2} | options))


@pytest.mark.parametrize("shape", [(3,), (0, 3), (3, 2)])
def test_somp_refuses_what_is_no_group(shape):
    with pytest.raises(ValueError, match=r"\by\b"):
        greedy_ops.somp(torch.eye(3), torch.ones(shape), 2)


@pytest.mark.parametrize("name", list(inspect.signature(greedy_ops.omp).parameters)[3:])
def test_the_short_cut_of_a_plain_call_drops_no_option(name, always_lists):
    """The names come from the signature, so a new option fails here until it is given a value."""
    A, y = randn(30, 600) * (1 + torch.arange(600) % 3), randn(40, 30)
    value = {
        "weights": 1.0 + torch.arange(600) % 5,
        "tol": 3.0,
        "normalize": False,
        "positive": True,
        "rule": "residual",
        "observed": torch.arange(30) > 4,
        "atoms_per_pass": 2,
        "return_path": True,
        "full_output": True,
    }[name]
    found, default = greedy_ops.omp(A, y, 12, **{name: value}), greedy_ops.omp(A, y, 12)
    general = greedy_ops.omp(A, y[None], 12, **{name: value})  # two batch dimensions take no short cut
    if name == "full_output":
        found, general = found.support, general.support
    assert not torch.equal(found, default)
    assert_close(found, general[0])
