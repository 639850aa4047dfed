"""The paths of OMP in the C++ core: each is made to run, on every instruction set, against the reference."""

import pytest
import torch
from support.calls import assert_close, gaussian_matrix, measure, randn

import greedy_ops
from greedy_ops import _C, Status, problems, reference, use_backend
from greedy_ops.backends.native import steps
from greedy_ops.operators import Dictionary, Operator
from greedy_ops.solvers._problem import PerLayer

DOUBLES = [torch.float64, torch.complex128]
SWITCHES = {"plain": {}, "residual": {"rule": "residual"}, "positive": {"positive": True}}
in_doubles = pytest.mark.parametrize("dtype", DOUBLES)
every_switch = pytest.mark.parametrize(
    ("switch", "dtype"),
    [(name, dtype) for name in SWITCHES for dtype in DOUBLES if name != "positive" or not dtype.is_complex],
)


def transposed(A):
    return A.mT.contiguous().mT


def assert_is_omp(A, y, k, judged=4, dictionary=None, **options):
    """The whole batch is solved, since its size picks the path. The slow reference judges the first few."""
    solve, judge = (greedy_ops.somp, reference.somp) if y.ndim == 3 else (greedy_ops.omp, reference.pomp)
    options = {"normalize": False} | options  # so that the kernels also run without weights
    result = solve(A if dictionary is None else dictionary, y, k, full_output=True, **options)
    few = {key: options[key][:judged] for key in ("tol", "observed") if key in options}
    expected = judge(A, y[:judged], k, full_output=True, **(options | few))
    assert_close(result.solution[:judged], expected.solution)
    assert_close(result.residual_norm[:judged], expected.residual_norm, floor=1.0)
    assert (result.support.sort().values.diff() > 0).all() and result.support.min() >= 0
    return result


def assert_takes_the_best_atoms(A, y, result, by_residual=False):
    """Judges each choice given the earlier ones, so that near-ties do no harm, and the fit on them."""
    eps, k = torch.finfo(y.dtype).eps, result.support.shape[-1]
    A, y = A.double(), y.double()
    Q, R = torch.linalg.qr(A.T[result.support].mT)
    parts = Q * (y.unsqueeze(1) @ Q)
    scores = ((y.unsqueeze(-1) - parts.cumsum(-1) + parts).mT @ A).abs()
    slack = 16 * eps * y.norm(dim=-1)[:, None, None].expand_as(scores)
    if by_residual:
        inside = (Q.mT @ A).square()
        outside = A.square().sum(0) - inside.cumsum(1) + inside
        scores = torch.where(outside > 16 * eps, scores / outside.sqrt(), 0)
        slack = (slack + 16 * eps * scores / outside.sqrt()) / outside.sqrt()
    chosen = (scores + slack).gather(-1, result.support.unsqueeze(-1))
    assert not (scores - slack > chosen).any() and (result.iterations == k).all()
    best = torch.linalg.solve_triangular(R, Q.mT @ y.unsqueeze(-1), upper=True).squeeze(-1)
    errors = (result.values - best).norm(dim=-1) / best.norm(dim=-1)
    unrefined = 8 * 5 * eps  # the growth that passes, times the rounding of a sum in the Gram matrix
    assert (errors <= unrefined + 2 * eps * torch.linalg.cond(R)).all()
    misfit = (y - result.solution.double() @ A.T).norm(dim=-1)
    assert ((result.residual_norm - misfit).abs() <= 4 * eps * (y.norm(dim=-1) + best.norm(dim=-1))).all()


@in_doubles
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n", [13, 101])
def test_few_steps_on_the_gram_matrix(paths, dtype, weighted, n):
    A = gaussian_matrix(40, n, dtype=dtype)
    assert_is_omp(A, measure(A, (200,), 6), 6, weights=1 + 0.3 * randn(n) if weighted else None)
    assert paths == {"gram", "cholesky"}


@pytest.mark.parametrize("batch", [1, 3])
def test_a_few_signals_share_a_gram_matrix_if_A_is_beyond_the_cache(paths, batch):
    A = gaussian_matrix(1000, 200, dtype=torch.float64)
    assert_is_omp(A, measure(A, (batch,), 16), 16)
    assert ("gram" in paths) == (batch > 1)


@every_switch
@pytest.mark.parametrize("kind", ["bare", "weighted", "tol", "transposed"])
def test_cholesky(paths, switch, dtype, kind):
    A = gaussian_matrix(60, 101, dtype=dtype) * randn(101).div(4).exp()
    y = measure(A, (60,), 18)
    options = {"weighted": {"weights": 1 + randn(101).abs()}, "tol": {"tol": 0.5 * y.norm(dim=-1)}}.get(
        kind, {}
    )
    assert_is_omp(transposed(A) if kind == "transposed" else A, y, 18, 2, **SWITCHES[switch], **options)
    assert paths == {"gram", "cholesky"}


@in_doubles
@pytest.mark.parametrize(
    ("groups", "members", "expected"),
    [(200, 5, {"gram", "cholesky"}), (1, 3, {"residual"}), (1, 2, {"residual", "in_place"})],
)
def test_somp(paths, dtype, groups, members, expected):
    A = gaussian_matrix(30, 301, dtype=dtype)
    y = randn(groups, members, 30, dtype=dtype)
    assert_is_omp(A, y, 7, weights=1 + randn(301).abs(), tol=0.8 * y.flatten(1).norm(dim=-1))
    assert paths == expected


@pytest.mark.parametrize("name", ["residual", "somp"])
def test_correlations_that_are_moved_do_not_outlive_their_digits(paths, name):
    """The long sums of positive terms in the first product are off by more than the noise."""
    A = 1 + randn(20000, 257, dtype=torch.float32).tanh()
    A = A / A.norm(dim=0)
    y = A[:, :3] @ (1 + randn(3, 2, dtype=torch.float32).abs())
    if name == "somp":
        result = greedy_ops.somp(A, y.T, 5, full_output=True)
    else:
        result = greedy_ops.omp(A, y.T, 5, rule="residual", full_output=True)
    assert (result.iterations == 3).all() and paths == {"residual", "in_place"}


@pytest.mark.parametrize("rule", ["correlation", "residual"])
@pytest.mark.parametrize("k", [10, 32])
def test_float32_on_the_dictionary_of_patches(paths, rule, k):
    A = problems.overcomplete_dct((8, 8), 256, dtype=torch.float32)
    y = randn(150, 8, 8, dtype=torch.float32).cumsum(1).cumsum(2).flatten(1)
    result = greedy_ops.omp(A, y, k, rule=rule, full_output=True)
    assert_takes_the_best_atoms(A, y, result, rule == "residual")
    assert "cholesky" in paths


def test_growth_that_no_pivot_shows_is_refined(paths):
    """Each difference of neighbours is 45 degrees or more from the span of those before it."""
    A = torch.eye(61, 60) - torch.eye(61, 60).roll(1, 0)
    y = (2 + randn(40, 60, dtype=torch.float32).tanh()) @ A.T
    weights = PerLayer(torch.eye(60))  # which take them in order
    result = greedy_ops.omp(A, y, 60, weights=weights, full_output=True)
    assert paths == {"gram", "cholesky", "refinement"}
    assert_close(result.solution, y.double() @ torch.linalg.pinv(A.double()).T, 1e-6)


@in_doubles
@pytest.mark.parametrize(("likeness", "last"), [(30, "refinement"), (3000, "residual")])
def test_coherent_atoms_pass_from_one_solver_to_the_next(paths, dtype, likeness, last):
    A = gaussian_matrix(30, 64, dtype=dtype) + likeness * gaussian_matrix(30, 1, dtype=dtype)
    A, y = A / A.norm(dim=0), randn(100, 30, dtype=dtype)
    assert_close(greedy_ops.omp(A, y, 5)[:4], reference.pomp(A, y[:4], 5), 4e-15 * likeness)
    assert paths | {"refinement"} == {"gram", "cholesky", "refinement", last} and last in paths


@pytest.mark.parametrize(("batch", "path"), [(2, "residual"), (200, "cholesky")])
def test_positive_atoms_leave(paths, batch, path):
    A = (-((torch.linspace(0, 1, 40)[:, None] - torch.linspace(0, 1, 90)).double() / 0.1).square()).exp()
    y = randn(batch, 90).abs() @ A.T
    result = greedy_ops.omp(A, y, 24, normalize=False, positive=True, full_output=True)
    with use_backend("torch"):
        expected = greedy_ops.omp(A, y[:20], 24, normalize=False, positive=True, full_output=True)
    assert torch.equal(result.support[:20], expected.support)
    assert_close(result.values[:20], expected.values, 1e-10)
    assert ((expected.values > 0).sum(-1) < expected.iterations).any() and path in paths


@every_switch
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("layout", [torch.clone, transposed])
def test_only_a_shared_mask_has_a_gram_matrix(paths, switch, dtype, shared, layout):
    A = layout(gaussian_matrix(37, 70, dtype=dtype))
    observed = randn(1 if shared else 50, 37) > -0.5
    y = measure(A, (50,), 5).masked_fill(~observed, torch.nan)
    assert_is_omp(A, y, 5, dictionary=Dictionary(A), observed=observed, **SWITCHES[switch])
    assert ("gram" in paths, "residual" in paths) == (shared, not shared)


@pytest.mark.parametrize("batch", [2, 3000])
@pytest.mark.parametrize("spoilt", ["A", "weights", None])
def test_signals_that_need_no_atom_among_others(paths, batch, spoilt):
    arguments = {"A": gaussian_matrix(20, 50), "weights": 1 + randn(50).abs()}
    y = measure(arguments["A"], (batch,), 3)
    tol = y.norm(dim=-1) * torch.tensor([1.1, 0.5]).repeat(batch // 2)
    if spoilt:
        arguments[spoilt][..., 7] = torch.nan
    result = greedy_ops.omp(y=y, k=9, tol=tol, full_output=True, **arguments)
    with use_backend("torch"):
        expected = greedy_ops.omp(y=y, k=9, tol=tol, full_output=True, **arguments)
    assert (result.status == (Status.INVALID if spoilt else Status.CONVERGED)).all()
    assert torch.equal(result.support, expected.support) and torch.equal(
        result.iterations, expected.iterations
    )
    torch.testing.assert_close(result.values, expected.values, equal_nan=True)
    assert ("gram" in paths) == (batch > 2)


@pytest.mark.parametrize("k", [4, 17, 21])
@pytest.mark.parametrize("n", [100, 900])
def test_a_tol_below_what_the_gram_matrix_resolves(paths, k, n):
    A = gaussian_matrix(80, n, dtype=torch.float32)
    y = A[:, :3].sum(-1) + 1e-5 * randn(400, 80, dtype=torch.float32)
    misfit = greedy_ops.omp(A.double(), y.double(), 3, full_output=True).residual_norm.float()
    result = greedy_ops.omp(A, y, k, tol=misfit * torch.tensor([1.01, 0.99]).repeat(200), full_output=True)
    assert (result.iterations[::2] == 3).all() and (result.iterations[1::2] > 3).all() and "gram" in paths


def test_a_tie_goes_to_the_lowest_atom_across_lanes_and_blocks(paths):
    result = greedy_ops.omp(
        torch.eye(300), (torch.arange(300) % 7 == 0).float().expand(64, -1), 40, full_output=True
    )
    assert (result.support == 7 * torch.arange(40)).all() and paths == {"gram", "cholesky"}


@in_doubles
@pytest.mark.parametrize("kind", ["sparse", "noise", "weighted", "scaled", "tol"])
def test_bounded_search(paths, dtype, kind):
    """Noise has no clear winners, so its bounds fail often. Scaled columns loosen them."""
    A = gaussian_matrix(90, 397, dtype=dtype)
    y = randn(64, 90, dtype=dtype) if kind == "noise" else measure(A, (64,), 22)
    options = {"weighted": {"weights": randn(397)}, "tol": {"tol": 0.2 * y.norm(dim=-1)}}.get(kind, {})
    if kind == "scaled":
        A = A * randn(397).div(2).exp()
    assert_is_omp(A, y, 24, judged=3, **options)
    assert paths == {"gram", "bounded_search"}


def test_bounded_search_stops_on_a_sparse_signal_and_declines_coherent_atoms(paths):
    A = gaussian_matrix(90, 397)
    result = greedy_ops.omp(A, randn(64, 3) @ A.T[:3], 24, full_output=True)
    assert (result.iterations == 3).all() and paths == {"gram", "bounded_search"}
    A = A + 20 * gaussian_matrix(90, 1)
    assert_is_the_definition(A / A.norm(dim=0), randn(64, 90), 24)
    assert "cholesky" in paths


def test_bounded_search_in_float32(paths):
    A = gaussian_matrix(128, 1000, dtype=torch.float32)
    y = measure(A, (128,), 30)
    assert_takes_the_best_atoms(A, y, greedy_ops.omp(A, y, 30, full_output=True))
    assert paths == {"gram", "bounded_search"}


def test_bounded_search_with_zero_weights_that_change_by_layer(paths):
    """A taken atom's bound is -inf, which a later weight of 0 turns into NaN."""
    A = 0.01 * gaussian_matrix(128, 512)
    y, weights = measure(A, (256,), 24), PerLayer((randn(24, 512) > 0).double())
    x = greedy_ops.omp(A, y, 24, weights=weights)
    with use_backend("torch"):
        assert_close(x, greedy_ops.omp(A, y, 24, weights=weights))
    assert "bounded_search" in paths


@pytest.mark.parametrize(("n", "dtype"), [(64, torch.float64), (61, torch.float64), (64, torch.complex128)])
def test_a_dictionary_lends_its_gram_matrix(paths, n, dtype):
    A = gaussian_matrix(40, n, dtype=dtype)
    assert_is_omp(A, measure(A, (40,), 5), 5, dictionary=Dictionary(A))
    assert paths == {"gram", "cholesky"} | ({"borrowed_gram"} if (n, dtype) == (64, torch.float64) else set())


@every_switch
@pytest.mark.parametrize("layout", [torch.clone, transposed])
def test_one_signal_reads_the_matrix_in_place(paths, switch, dtype, layout):
    A = layout(gaussian_matrix(41, 303, dtype=dtype))
    assert_is_omp(A, measure(A, (1,), 5), 5, **SWITCHES[switch])
    assert paths == {"residual", "in_place"}


@in_doubles
@pytest.mark.parametrize(("batch", "expected"), [(1, {"in_place"}), (7, set())])
def test_threads_split_the_products_of_a_large_matrix(paths, dtype, batch, expected):
    torch.set_num_threads(4)
    A = gaussian_matrix(1100, 500, dtype=dtype)
    assert_is_omp(A, measure(A, (batch,), 3), 3, judged=1)
    assert paths == {"residual", "split_product"} | expected


@pytest.mark.parametrize("kind", ["bare", "positive", "weighted", "observed", "two signals", "complex"])
def test_forecasts_on_a_huge_matrix_change_no_choice(paths, kind):
    """With so few rows each step moves the scores far, and many forecasts fail."""
    dtype = torch.complex128 if kind == "complex" else torch.float64
    A, y = gaussian_matrix(67, 16001, dtype=dtype), randn(2 if kind == "two signals" else 1, 67, dtype=dtype)
    A = A if kind in ("positive", "complex") else transposed(A)
    options = {"weighted": {"weights": 1 + 0.1 * randn(16001)}, "observed": {"observed": randn(1, 67) > -1}}
    options = (options | SWITCHES).get(kind, {})
    result = greedy_ops.omp(A, y, 14, full_output=True, **options)
    with use_backend("torch"):
        expected = greedy_ops.omp(A, y, 14, full_output=True, **options)
    assert torch.equal(result.support, expected.support)
    assert_close(result.values, expected.values)
    assert paths - {"comparison_sort", "radix_sort"} == {"residual", "in_place", "forecast"}


def assert_is_the_definition(A, y, k, judged=6, **options):
    result = greedy_ops.omp(A, y, k, full_output=True, **options)
    with use_backend("torch"):
        expected = greedy_ops.omp(A, y[:judged], k, full_output=True, **options)
    assert torch.equal(result.support[:judged], expected.support)
    assert torch.equal(result.status[:judged], expected.status)
    assert_close(result.values[:judged], expected.values, 1e-11)
    return result


@pytest.mark.parametrize("batch", [1, 20, 500])
@pytest.mark.parametrize("kind", ["transposed", "complex", "positive", "layered", "tol", "twins", "sparse"])
def test_a_shortlist(paths, always_lists, batch, kind):
    """Twins make the lists run dry, and tie at their edges. A sparse signal ends on a dry list."""
    dtype = torch.complex128 if kind == "complex" else torch.float64
    A, y = gaussian_matrix(32, 601, dtype=dtype), randn(batch, 32, dtype=dtype)
    if kind == "twins":
        A = torch.eye(32, dtype=dtype)[:, :6].repeat(1, 100)
    A, y = transposed(A) if kind == "transposed" else A, y[:, :2] @ A.T[:2] if kind == "sparse" else y
    options = {"layered": {"weights": PerLayer(1 + 0.1 * randn(8, 601))}, "tol": {"tol": 3.0}} | SWITCHES
    assert_is_the_definition(A, y, 8, atoms_per_pass=3, **options.get(kind, {}))
    assert {"shortlist", "residual"} <= paths


def test_a_shortlist_with_an_invalid_signal_or_matrix(paths, always_lists):
    A, y = gaussian_matrix(16, 300), randn(3, 16)
    y[1, 2] = torch.nan
    status = assert_is_omp(A, y, 4, judged=1, atoms_per_pass=2).status
    assert status.tolist() == [Status.COMPLETED, Status.INVALID, Status.COMPLETED]
    A[3, 200] = torch.nan
    assert greedy_ops.omp(A, y, 4, atoms_per_pass=2).isnan().all() and "shortlist" in paths


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("exponent", [-31, -29, 31])
def test_bounded_search_in_any_unit(paths, dtype, exponent):
    """The bounds sum squares of the Gram matrix's entries, which underflow for short atoms."""
    A, y = gaussian_matrix(96, 900, dtype=dtype), randn(64, 96, dtype=dtype)
    scaled, plain = (greedy_ops.omp(A * unit, y, 24, full_output=True) for unit in (2.0**exponent, 1.0))
    assert torch.equal(scaled.support, plain.support) and "bounded_search" in paths


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("kind", ["bare", "weighted", "observed", "somp", "tiny"])
def test_the_steps_on_an_operator(paths, monkeypatch, dtype, kind):
    """Among the signals are a sparse, a zero and an invalid one. The basis has to grow."""
    monkeypatch.setattr(steps, "_FIRST_BASIS_BYTES", 0)
    unit = 2.0**-39 if kind == "tiny" else 1.0
    A, y = gaussian_matrix(123, 157, dtype=dtype) * unit, randn(6, 123, dtype=dtype) * unit
    y[0], y[1], y[2] = 3 * A[:, 5] - A[:, 156], 0, torch.nan
    solve, y = (greedy_ops.somp, y.view(3, 2, 123)) if kind == "somp" else (greedy_ops.omp, y)
    options = {"weighted": {"weights": randn(6, 157).float()}, "observed": {"observed": randn(6, 123) > -1}}
    options = (options | SWITCHES).get(kind, {})
    with use_backend("torch"):
        expected = solve(A, y, 10, normalize=False, full_output=True, **options)
    kernels, run = set(), _C.run
    monkeypatch.setattr(_C, "run", lambda isa, name, *rest: kernels.add(name) or run(isa, name, *rest))
    operator = Operator(A.shape, lambda x: x @ A.T, lambda r: (r.conj() @ A).conj(), dtype=dtype)
    result = solve(operator, y, 10, full_output=True, **options)
    assert kernels - {"column_lengths"} == {"best_atom", "append_column"}
    assert torch.equal(result.support, expected.support) and torch.equal(result.status, expected.status)
    torch.testing.assert_close(result.values, expected.values, equal_nan=True)
    torch.testing.assert_close(result.residual_norm / unit, expected.residual_norm / unit, equal_nan=True)
