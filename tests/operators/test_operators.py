"""Matrix-free operators, against the dense matrix that each stands for."""

import copy
import functools
import io
import math
import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from support.calls import on_cpu_backends, randn, run_python

import greedy_ops
from greedy_ops import Status, iht, nn, omp, soft_iht, soft_omp, somp, use_backend
from greedy_ops.operators import Operator, PartialFourier, _operator, _products, dot_test
from greedy_ops.operators._foreign import as_operator
from greedy_ops.operators._products import OperatorProducts

M, N, K = 24, 40, 3
PURSUITS = (greedy_ops.htp, greedy_ops.cosamp, greedy_ops.subspace_pursuit)
SOFT_PURSUITS = (greedy_ops.soft_htp, greedy_ops.soft_cosamp, greedy_ops.soft_subspace_pursuit)
SOLVERS = {
    "omp": functools.partial(omp, k=K),
    "omp path": functools.partial(omp, k=K, return_path=True),
    "mp": functools.partial(greedy_ops.mp, k=K),
    "iht": lambda A, y, **options: iht(A, y, K, n_iter=5, full_output=True, **options).solution,
    "soft_omp": functools.partial(soft_omp, k=K, tau=0.1),
    "soft_iht": functools.partial(soft_iht, k=K, tau=0.1, n_iter=5),
}
SOLVERS |= {solver.__name__: functools.partial(solver, k=K, n_iter=2) for solver in PURSUITS}
SOLVERS |= {
    solver.__name__: functools.partial(solver, k=K, n_iter=2, tau=0.1, ridge=0.1) for solver in SOFT_PURSUITS
}


def gaussian(dtype=torch.float64, shape=(M, N)):
    return torch.randn(shape, dtype=dtype) / math.sqrt(shape[0])


def wrap(matrix):
    return Operator(matrix.shape, lambda x: x @ matrix.T, lambda r: r @ matrix.conj(), dtype=matrix.dtype)


def fourier_matrix(n, frequencies):
    turns = torch.as_tensor(frequencies, dtype=torch.float64).outer(torch.arange(n, dtype=torch.float64)) / n
    return torch.exp(-2j * math.pi * turns) / math.sqrt(len(frequencies))


class Held(Operator):
    def __init__(self, matrix):
        super().__init__(matrix.shape, dtype=matrix.dtype)
        self.matrix = torch.nn.Parameter(matrix)

    def matvec(self, x):
        return x @ self.matrix.T

    def rmatvec(self, r):
        return r @ self.matrix.conj()


def pair(kind):
    """An operator and its matrix."""
    frequencies = torch.randperm(N)[:M] - N // 2
    if kind == "fourier":
        return PartialFourier(N, frequencies), fourier_matrix(N, frequencies)
    if kind == "pylops":
        pylops, rows = pytest.importorskip("pylops"), (frequencies % N).numpy()
        A = pylops.Restriction(N, rows, dtype="complex128") @ pylops.signalprocessing.FFT(N, engine="numpy")
        return A, fourier_matrix(N, frequencies) * math.sqrt(M / N)
    matrix = gaussian(torch.float64 if "real" in kind else torch.complex128)
    if "scipy" in kind:
        return scipy.sparse.linalg.aslinearoperator(matrix.numpy()), matrix
    return (scipy.sparse.csr_array(matrix.numpy()) if "sparse" in kind else wrap(matrix)), matrix


KINDS = ["real", "complex", "fourier", "real scipy", "complex scipy", "complex sparse", "pylops"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("normalize", [False, True])
def test_solvers_equal_those_of_the_matrix(solver, kind, normalize):
    (A, matrix), solve = pair(kind), functools.partial(SOLVERS[solver], normalize=normalize)
    # Against a real y, the Fourier atoms l and N - l tie exactly.
    for dtype in (torch.float64, torch.complex128)[kind in ("fourier", "pylops") :]:
        y = torch.randn(2, 3, M, dtype=dtype)
        torch.testing.assert_close(solve(A, y), solve(matrix, y), rtol=0, atol=1e-10)
    assert solve(A, y[0, :0]).shape == solve(matrix, y[0, :0]).shape


@pytest.mark.parametrize("kind", ["real", "fourier", "real scipy"])
@pytest.mark.parametrize("solver", [omp, greedy_ops.mp, functools.partial(iht, n_iter=5)])
def test_a_nan_stays_in_its_signal(solver, kind):
    A, _ = pair(kind)
    y = torch.randn(2, M, dtype=torch.float64)
    y[0, 1] = torch.nan
    result = solver(A, y, K, full_output=True)
    assert result.status.tolist() == [Status.INVALID, Status.COMPLETED]
    assert result.solution[0].isnan().all() and result.solution[1].isfinite().all()


@pytest.mark.parametrize("solver", ["omp", "mp", "iht", "soft_omp", "soft_iht"])
def test_gradients_equal_those_of_the_matrix(solver):
    matrix, y = gaussian().requires_grad_(), torch.randn(2, M, dtype=torch.complex128, requires_grad=True)
    ours, dense = (
        torch.autograd.grad(SOLVERS[solver](A, y, normalize=False).abs().square().sum(), (matrix, y))
        for A in (wrap(matrix), matrix)
    )
    torch.testing.assert_close(ours, dense, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("solver", [omp, somp])
@pytest.mark.parametrize("kind", ["real", "fourier", "complex scipy"])
@pytest.mark.parametrize("batch", [2, 8])
def test_omp_reads_a_small_operator_only_for_enough_signals(kernel_calls, solver, kind, batch):
    A, matrix = pair(kind)
    y = torch.randn(batch, 2, M, dtype=torch.complex128)
    with use_backend("native"):
        x = solver(A, y, K, normalize=True)
    assert kernel_calls == [("native", solver.__name__, "forward")] * (batch == 8 or kind == "fourier")
    torch.testing.assert_close(x, solver(matrix, y, K, normalize=True), rtol=0, atol=1e-10)


@on_cpu_backends
@pytest.mark.parametrize("solver", [omp, somp])
def test_a_read_operator_is_never_stale_and_keeps_its_gradient(backend, solver):
    """Only `matvec` carries the gradient here, as when autograd computes the adjoint."""
    matrix, y = gaussian().requires_grad_(), torch.randn(8, 2, M, dtype=torch.float64, requires_grad=True)
    A = Operator((M, N), lambda x: x @ matrix.T, lambda r: r @ matrix.detach(), dtype=matrix.dtype)
    for _ in range(2):
        ours, dense = (
            torch.autograd.grad(solver(each, y, K, normalize=False).square().sum(), (matrix, y))
            for each in (A, matrix)
        )
        torch.testing.assert_close(ours, dense, rtol=1e-9, atol=1e-9)
        matrix.data.copy_(gaussian())


def test_an_exported_iht_on_an_operator_can_be_differentiated():
    (A, matrix), y = pair("real"), torch.randn(2, M, dtype=torch.float64)

    class Solve(torch.nn.Module):
        def forward(self, y):
            return iht(A, y, K, n_iter=2, step=0.3)

    program = torch.export.export(Solve(), (y,)).module()
    results = program(y.requires_grad_()), iht(matrix, y, K, n_iter=2, step=0.3)
    torch.testing.assert_close(*[torch.autograd.grad(x.sum(), y) for x in results])


def test_omp_on_an_operator_exports_with_any_batch():
    A, matrix = pair("real")

    class Solve(torch.nn.Module):
        def forward(self, y):
            return omp(A, y, K)

    y = torch.randn(20, M, dtype=torch.float64)
    program = torch.export.export(Solve(), (y[:2],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.testing.assert_close(program.module()(y), omp(matrix, y, K, normalize=False))


@pytest.mark.parametrize("n", [1, 15, 16])
def test_partial_fourier_is_the_papers_matrix(n):
    frequencies = [-(n // 2), 0, n - 1, 0, -n]
    A, matrix = PartialFourier(n, frequencies), fourier_matrix(n, frequencies)
    products = OperatorProducts(A, torch.complex128, torch.device("cpu"))
    for ours in (
        A(torch.eye(n).double()).T,
        A.adjoint(torch.eye(5).double()).conj(),
        products.columns(torch.arange(n)[None])[0].T,
    ):
        torch.testing.assert_close(ours, matrix, rtol=0, atol=1e-13)
    assert A(torch.ones(n)).dtype == torch.complex64
    assert torch.autograd.gradcheck(A.adjoint, torch.randn(5, dtype=torch.complex128, requires_grad=True))


def test_fourier_columns_are_accurate_for_large_n():
    n = 1 << 24
    A = PartialFourier(n, [n - 1, n // 3])
    column = OperatorProducts(A, torch.complex64, torch.device("cpu")).columns(torch.tensor([[n - 5]]))[0, 0]
    exact = [np.exp(-2j * np.pi * (f * (n - 5) % n) / n) / np.sqrt(2) for f in (n - 1, n // 3)]
    np.testing.assert_allclose(column, exact, atol=3e-7)


@pytest.mark.parametrize("shape", [(M, N), (N, M)])
def test_columns_and_their_norms_come_in_bounded_batches(shape, monkeypatch):
    monkeypatch.setattr(_operator, "_PROBE_ENTRIES", 7 * N)
    matrix, sizes = gaussian(torch.complex128, shape), []
    A = Operator(
        shape,
        lambda x: sizes.append(len(x)) or x @ matrix.T,
        lambda r: sizes.append(len(r)) or r @ matrix.conj(),
        dtype=matrix.dtype,
    )
    products = OperatorProducts(A, matrix.dtype, matrix.device)
    torch.testing.assert_close(products.column_norms()[0], matrix.norm(dim=0))
    assert sum(sizes) == M
    support = torch.arange(-1, 19).reshape(2, 10)
    torch.testing.assert_close(products.columns(support), matrix.T[support] * (support >= 0)[..., None])
    assert max(sizes) == 7


def test_functions_get_only_their_declared_type():
    matrix = gaussian(torch.float32)
    y = torch.randn(M, dtype=torch.complex128)
    torch.testing.assert_close(omp(wrap(matrix), y, K, normalize=True), omp(matrix, y, K), rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["real scipy", "pylops"])
def test_numpy_operators_refuse_derivatives_but_serve_inference(kind):
    A, matrix = pair(kind)
    y = torch.randn(2, M, dtype=torch.float64)
    x = nn.OMPNet(A, K, tau=0.1)(y)
    torch.testing.assert_close(x, soft_omp(matrix, y, K, tau=0.1, normalize=False))
    with pytest.raises(RuntimeError, match="carries no gradients"):
        x.abs().sum().backward()
    solve = functools.partial(SOLVERS["soft_iht"], normalize=False)
    with pytest.raises(RuntimeError, match="carries no gradients"):
        torch.func.grad(lambda y: solve(A, y).abs().sum())(y)
    with pytest.raises(RuntimeError, match="carries no gradients"):
        torch.func.jvp(lambda y: solve(A, y), (y,), (y,))
    torch.testing.assert_close(torch.vmap(lambda y: solve(A, y))(y), solve(matrix, y))


def test_scipy_functions_may_assume_vectors_overwrite_them_and_reuse_a_buffer():
    scale, buffer = np.arange(1.0, 6.0), np.empty(5)

    def product(vector):
        vector *= scale
        buffer[:] = vector
        return buffer

    A = scipy.sparse.linalg.LinearOperator((5, 5), product, product, dtype=float)
    y = torch.eye(5, dtype=torch.float64)
    torch.testing.assert_close(omp(A, y, 1), torch.from_numpy(np.diag(1 / scale)))
    assert torch.equal(y, torch.eye(5))


@pytest.mark.parametrize("kind", KINDS)
def test_dot_test_passes_true_adjoints(kind):
    A, _ = pair(kind)
    state = torch.get_rng_state()
    assert dot_test(A) < 1e-6
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("rmatvec", "message"),
    [
        (lambda r: torch.fft.fft(r), "conjugates"),
        (lambda r: torch.fft.ifft(r), "multiplied by 65536"),
        (lambda r: 1.01 * torch.fft.ifft(r, norm="forward"), "multiplied by 0.990"),
        (lambda r: torch.fft.ifft(r, norm="forward").index_fill(-1, torch.tensor(7), 0), "not the adjoint"),
        (lambda r: r / 0, "NaN"),
    ],
)
def test_dot_test_fails_wrong_adjoints_of_a_large_operator(rmatvec, message):
    with pytest.raises(ValueError, match=message):
        dot_test(Operator((1 << 16, 1 << 16), torch.fft.fft, rmatvec, dtype=torch.complex64))


def solve_with(function):
    return omp(Operator((4, 4), function, function, dtype=torch.float32), torch.ones(4), 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Operator((2, 3), abs, dtype=torch.float32), TypeError, "rmatvec must be a function"),
        (lambda: Operator(3, abs, abs, dtype=torch.float32), TypeError, "pair"),
        (lambda: Operator((2, 3), abs, abs, dtype=np.float32), TypeError, "torch.dtype"),
        (lambda: solve_with(lambda x: x.T), ValueError, r"rows of signals \(1, 4\) to \(1, 4\)"),
        (lambda: solve_with(np.asarray), TypeError, "must return a tensor"),
        (lambda: solve_with(torch.fft.fft), TypeError, "declare a complex dtype"),
        (lambda: PartialFourier(8, [8]), ValueError, r"-8\.\.7"),
        (lambda: PartialFourier(8, [0.5]), TypeError, "integers"),
        (lambda: PartialFourier(2, [True, False]), TypeError, "mask"),
        (lambda: PartialFourier(8, []), ValueError, "m >= 1"),
        (lambda: PartialFourier(8, [1], dtype=torch.float32), TypeError, "complex64"),
        (lambda: PartialFourier(8, [1])(torch.ones(7)), ValueError, r"x must have shape \(\.\.\., 8\)"),
        (lambda: dot_test(torch.eye(2)), TypeError, "must be an Operator"),
        (
            lambda: dot_test(pytest.importorskip("pylops").signalprocessing.FFT(8, real=True)),
            TypeError,
            "clinear=False",
        ),
        (lambda: dot_test(scipy.sparse.linalg.LinearOperator((2, 2), abs)), TypeError, "rmatvec"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.filterwarnings("ignore:Complex modules are a new feature")  # torch's, for any complex cast
@pytest.mark.parametrize("cast", ["double", torch.float64, torch.complex128])
@pytest.mark.parametrize("make", [lambda: Held(gaussian(torch.complex64)), lambda: pair("fourier")[0]])
def test_a_cast_widens_an_operator_and_keeps_it_complex(make, cast):
    A = make()
    before = A(torch.eye(N))
    model = torch.nn.Sequential(A)
    model.double() if cast == "double" else model.to(cast)
    assert A.dtype == torch.complex128
    torch.testing.assert_close(A(torch.eye(N)), before.cdouble(), rtol=0, atol=1e-6)
    assert model.bfloat16()[0].dtype == torch.complex64
    torch.testing.assert_close(A(torch.eye(N)), before)


@pytest.mark.parametrize("Net", [nn.OMPNet, functools.partial(nn.IHTNet, n_layers=2)])
@pytest.mark.parametrize("make", [lambda: Held(gaussian(torch.complex64)), lambda: pair("fourier")[0]])
def test_a_net_saves_copies_and_moves_its_operator(make, Net):
    net, other = Net(make(), K), Net(make(), K)
    y = torch.randn(2, M, dtype=torch.complex64)
    file = io.BytesIO()
    torch.save(net.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(other(y), net(y)) and torch.equal(copy.deepcopy(net)(y), net(y))
    net(y).abs().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in net.parameters())
    assert net.to(torch.float64)(y).dtype == torch.complex128
    assert net.to("meta")(y.to("meta")).shape == (2, N)


def test_a_closure_keeps_its_type_when_its_net_is_cast():
    net = nn.OMPNet(wrap(gaussian(torch.float32)), K).double()
    assert net.A.dtype == torch.float32
    assert net(torch.randn(M)).dtype == torch.float64


@pytest.mark.no_sanitizer
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_million_unknowns_in_under_2_gb():
    printed = run_python(
        """
        import re, torch
        from greedy_ops import iht, soft_iht, use_backend
        from greedy_ops.operators import PartialFourier

        torch.manual_seed(0)
        N, m, k = 2**20, 2**17, 2000
        A, x = PartialFourier(N, torch.randperm(N)[:m]), torch.zeros(N)
        x[torch.randperm(N)[:k]] = torch.randn(k)
        with use_backend("native"):
            for estimate in (iht(A, A(x), k, n_iter=8), soft_iht(A, A(x), k, tau=1e-6, n_iter=8)):
                print(float((estimate - x).norm() / x.norm()))
        print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
        """,
        OMP_NUM_THREADS="1",
    )
    print(printed)  # docs/operators.md quotes these figures
    hard_error, soft_error, peak_bytes = map(float, printed.split())
    assert hard_error < 1e-4 and soft_error < 1e-4 and peak_bytes < 2e9


@on_cpu_backends
@pytest.mark.parametrize("solver", [omp, *PURSUITS])
def test_a_small_operator_with_a_wrong_adjoint_is_read_by_its_forward_product(backend, solver):
    matrix, y = gaussian(torch.complex128), torch.randn(10, M, dtype=torch.complex128)
    unconjugated = Operator((M, N), lambda x: x @ matrix.T, lambda r: r @ matrix, dtype=matrix.dtype)
    result = solver(unconjugated, y, K, full_output=True)
    torch.testing.assert_close(result.solution, solver(matrix, y, K, normalize=False))
    torch.testing.assert_close(result.residual_norm, (y - result.solution @ matrix.T).norm(dim=-1))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128, np.int64])
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
@pytest.mark.parametrize("batch", [1, 5, 70])
def test_sparse_products_are_those_of_the_dense_matrix(step_calls, dtype, form, batch):
    rng = np.random.default_rng(0)
    dense = (
        rng.integers(-9, 9, (23, 37))
        * (rng.random((23, 37)) < 0.2)
        * (1 + 2j if dtype is np.complex128 else 1)
    )
    dense[3], dense[:, 36] = 0, 0
    A = as_operator(scipy.sparse.coo_array(dense.astype(dtype)).asformat(form))
    x, r, dense = (
        torch.as_tensor(each).to(A.dtype)
        for each in (rng.random((batch, 37)), rng.random((batch, 23)), dense)
    )
    torch.testing.assert_close(A(x), x @ dense.T)
    torch.testing.assert_close(A.adjoint(r), r @ dense.conj())
    torch.testing.assert_close(A._columns(torch.tensor([36, 2, 2]), A.dtype), dense.T[[36, 2, 2]])
    assert (("native", "sparse_product") in step_calls) == (batch > 1)


@pytest.mark.parametrize("kind", ["fourier", "complex sparse", "complex"])
@pytest.mark.parametrize("solver", PURSUITS)
def test_a_pursuit_fits_a_few_atoms_of_a_large_operator_on_columns(monkeypatch, kernel_calls, kind, solver):
    monkeypatch.setattr(_products, "SMALL_OPERATOR", 0)
    (A, matrix), y = pair(kind), torch.randn(5, M, dtype=torch.complex128)
    options = {"n_iter": 2, "normalize": True}
    y[3, 0] = torch.nan
    x = solver(A, y, K, **options)
    assert {call[1] for call in kernel_calls} == {"masked_lstsq"}
    torch.testing.assert_close(x, solver(matrix, y, K, **options), rtol=0, atol=1e-10, equal_nan=True)


@pytest.mark.parametrize("solver", PURSUITS)
@pytest.mark.parametrize("most_read", [0, 1 << 20], ids=["columns", "read"])
@pytest.mark.parametrize("tall", [False, True])
def test_a_pursuit_has_the_gradient_of_an_operator(monkeypatch, solver, most_read, tall):
    monkeypatch.setattr(_products, "SMALL_OPERATOR", most_read)
    matrix = (gaussian().T if tall else gaussian()).requires_grad_()
    y = torch.randn(3, len(matrix), dtype=torch.float64, requires_grad=True)
    A = Operator(tuple(matrix.shape), lambda x: x @ matrix.T, lambda r: r @ matrix, dtype=matrix.dtype)
    ours, dense = (
        torch.autograd.grad(solver(each, y, K, n_iter=2, normalize=True).square().sum(), (matrix, y))
        for each in (A, matrix)
    )
    torch.testing.assert_close(ours, dense, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", ["fourier", "complex sparse", "complex"])
def test_iht_reads_a_small_operator_that_has_its_entries(kernel_calls, kind):
    (A, matrix), y = pair(kind), torch.randn(5, M, dtype=torch.complex128)
    x = iht(A, y, K, step=0.3, n_iter=8)
    assert kernel_calls == [("native", "iht", "forward")] * (kind != "complex")
    torch.testing.assert_close(x, iht(matrix, y, K, step=0.3, n_iter=8), rtol=0, atol=1e-10)


@pytest.mark.parametrize("solver", [omp, *PURSUITS])
def test_a_subclass_of_partial_fourier_has_the_columns_of_its_own_product(monkeypatch, solver):
    gains = 1 + torch.rand(N, dtype=torch.float64)

    class Gains:
        def matvec(self, x):
            return super().matvec(x * gains)

        def rmatvec(self, r):
            return super().rmatvec(r) * gains

    class Scaled(Gains, PartialFourier):
        pass

    monkeypatch.setattr(_products, "SMALL_OPERATOR", 0)
    frequencies = torch.randperm(N)[:M]
    matrix = fourier_matrix(N, frequencies) * gains
    x = solver(Scaled(N, frequencies, dtype=torch.complex128), matrix[:, 3] - matrix[:, 7], 2, normalize=True)
    torch.testing.assert_close(x, torch.eye(N, dtype=x.dtype)[3] - torch.eye(N)[7])


def test_a_net_follows_changes_of_its_sparse_matrix():
    A = scipy.sparse.random(600, 1800, density=0.02, format="csr", random_state=0)
    net, y = nn.IHTNet(A, K, n_layers=3), randn(4, 600, dtype=torch.float64)
    before = net(y)
    A.data *= -1
    torch.testing.assert_close(net(y), -before)


def test_a_small_sparse_matrix_of_float16_is_read():
    try:
        A = scipy.sparse.csr_array((np.array([2.0, 4.0], np.float16), [0, 1], [0, 1, 2]))
    except ValueError:
        pytest.skip("this SciPy refuses float16")
    assert omp(A, torch.tensor([2.0, 2.0]), 2).tolist() == [1.0, 0.5]
