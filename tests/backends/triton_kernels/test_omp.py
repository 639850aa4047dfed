"""Each path through the kernels of `omp` and `somp`, with every access audited."""

import math

import pytest
import torch
from support.calls import assert_close, gaussian_matrix, measure, overcomplete_dct, randn, widen
from support.omp_problems import assert_solves, problem

import greedy_ops
from greedy_ops import Status, reference
from greedy_ops.kernels import _batch
from greedy_ops.kernels.math import _qr
from greedy_ops.kernels.solvers import _omp_gram, _omp_qr, _omp_result, omp
from greedy_ops.operators import Dictionary
from greedy_ops.solvers.omp import OMP

pytestmark = [
    pytest.mark.parametrize("backend", ["triton"], indirect=True),
    pytest.mark.usefixtures("backend"),
]

F32, F64, C64, C128 = torch.float32, torch.float64, torch.complex64, torch.complex128
ON_GRAM = ["omp_on_gram", "omp_if_declined"]


@pytest.fixture
def declined(launches, monkeypatch):
    """The list of the signals that the Gram kernel leaves to QR."""
    signals, launch = [], omp.launch

    def watched(kernel, *positional, **arguments):
        launch(kernel, *positional, **arguments)
        if kernel is _omp_gram.omp_on_gram:
            signals.extend(
                (arguments["out"].support[:, 0] == _omp_result.DECLINED.value).nonzero()[:, 0].tolist()
            )

    monkeypatch.setattr(omp, "launch", watched)
    return signals


@pytest.fixture
def by_steps(monkeypatch):
    monkeypatch.setattr(omp, "route", lambda call: "products")


@pytest.fixture
def all_declined(monkeypatch):
    """The Gram kernel leaves every signal to QR."""
    launch = omp.launch

    def declining(kernel, *positional, **arguments):
        if kernel is _omp_gram.omp_on_gram:
            arguments["out"].support[:, 0] = _omp_result.DECLINED.value
        else:
            launch(kernel, *positional, **arguments)

    monkeypatch.setattr(omp, "launch", declining)


def names(launches):
    return [name for name, _ in launches]


@pytest.mark.no_kernel
def test_the_constants_are_those_of_the_definition():
    for name in ("COMPLETED", "CONVERGED", "EXHAUSTED", "INVALID"):
        assert getattr(_omp_result, name).value == Status[name]


@pytest.mark.parametrize(
    ("variant", "dtype"),
    [("transposed", C64), ("positive observed", F32), ("residual observed", C128), ("somp", C64)],
    ids=str,
)
@pytest.mark.parametrize("path", ["direct", "long", "steps"])
def test_qr_takes_every_switch(request, launches, monkeypatch, path, variant, dtype):
    if path == "steps":
        request.getfixturevalue("by_steps")
    if path == "long":
        monkeypatch.setattr(_qr, "MAX_BLOCK", 4)
        request.getfixturevalue("fresh_tiles")
    A, y, options = problem(variant, dtype, (2, 1) if path == "steps" else (), m=7, k=2)
    assert_solves(A, y, joint="somp" in variant, **options)
    steps = 4 if "positive" in variant else 2  # a positive fit takes one more to see that it has ended
    assert names(launches) == ["omp_by_qr"] * (steps if path == "steps" else 1)
    assert launches[0][1]["tile"].LONG.value == (path == "long")
    assert launches[0][1]["A"][0].data_ptr() == A.data_ptr()


@pytest.mark.parametrize(
    ("variant", "dtype"),
    [("", F32), ("transposed", C64), ("positive", F64), ("residual", C128), ("somp", F32), ("somp", C128)],
    ids=str,
)
def test_the_gram_kernel_takes_every_switch(launches, declined, variant, dtype):
    A, y, options = problem(variant, dtype, (2, 1))
    assert_solves(A, y, given=Dictionary(A), joint="somp" in variant, **options)
    assert names(launches) == ON_GRAM and not declined


@pytest.mark.parametrize(("variant", "dtype"), [("", C64), ("positive", F32), ("somp", F64)], ids=str)
def test_qr_reads_the_gram_matrix_for_declined_signals(launches, all_declined, variant, dtype):
    A, y, options = problem(variant, dtype)
    assert_solves(A, y, given=Dictionary(A), joint="somp" in variant, **options)
    assert names(launches) == ["omp_if_declined"] and launches[0][1]["gram"] is not None


def test_a_few_programs_take_all_declined_signals_in_turn(launches, all_declined, monkeypatch):
    monkeypatch.setattr(omp, "MOST_DECLINED_AT_ONCE", 2)
    monkeypatch.setattr(_omp_qr, "_LOOKED_AT", type(_omp_qr._LOOKED_AT)(2))
    A = gaussian_matrix(6, 9)
    assert_solves(A, measure(A, (7,), 2), given=Dictionary(A), k=2)
    assert launches[0][1]["n_rows"] == 2


@pytest.mark.parametrize(("variant", "dtype"), [("", F32), ("residual", C128), ("somp", F64)], ids=str)
def test_the_gram_kernel_streams_long_rows(launches, declined, monkeypatch, variant, dtype):
    tile_for = _omp_gram.tile_for
    monkeypatch.setattr(_omp_gram, "tile_for", lambda *sizes: tile_for(*sizes) | {"SPAN": 4, "HEIGHT": 4})
    A, y, options = problem(variant, dtype, m=9, N=13)
    assert_solves(A, y, given=Dictionary(A), joint="somp" in variant, **options)
    assert names(launches) == ON_GRAM and not declined


def test_a_batch_forms_its_gram_matrix_and_takes_turns_in_the_programs(launches, declined, monkeypatch):
    monkeypatch.setattr(omp, "TINY_READS", 0)
    monkeypatch.setattr(_omp_gram, "MOST_PROGRAMS", 8)
    A = gaussian_matrix(12, 20, dtype=F32)
    y = measure(A, (22,), 3)
    assert_close(greedy_ops.omp(A, y, 3), reference.pomp(A.double(), y.double(), 3))
    assert names(launches) == ON_GRAM and not declined
    assert launches[0][1]["atoms"] is not None


def test_a_few_signals_and_a_large_matrix_take_two_launches(launches, declined, monkeypatch):
    monkeypatch.setattr(omp, "TINY_READS", 0)
    A = gaussian_matrix(21, 9)
    assert_solves(A, measure(A, (1,), 5), k=5)
    assert names(launches) == ON_GRAM and not declined
    assert launches[0][1]["atoms"] is None


def test_a_long_row_is_scanned_by_several_warps(launches, by_steps):
    A = gaussian_matrix(5, 4200)
    assert_solves(A, measure(A, (1,), 2), k=2)
    assert launches[0][1]["num_warps"] > 1 and launches[0][1]["tile"].SPAN < 4200


def test_gram_matrices_are_formed_part_by_part(launches, monkeypatch):
    monkeypatch.setattr(omp, "TINY_READS", 0)
    monkeypatch.setattr(
        _batch, "WORKSPACE_BYTES", 4 * 8 * (_omp_gram.work_size(3, 4, 1, 2, by_residual=False) + 20)
    )
    A = gaussian_matrix(2, 1, 3, 4)
    y = measure(A, (2, 4), 2)
    assert_solves(A, y, k=2, tol=0.3 * y.norm(dim=-1))
    assert names(launches) == 2 * ON_GRAM
    assert [len(arguments["gram"][0]) for _, arguments in launches] == [1] * 4


@pytest.mark.parametrize("by_qr", [False, True])
def test_small_residuals_are_correlated_with_A_itself(request, launches, declined, by_qr):
    """The Gram matrix here is off by 1e-4, which shows only if it is used for the small residuals."""
    if by_qr:
        request.getfixturevalue("all_declined")
    A = gaussian_matrix(8, 11, dtype=F32)
    y = A[:, 0] + 5e-5 * measure(A, (4,), 2)
    gram = A.T @ A + 1e-4 * randn(11, 11, dtype=F32).sign() * (1 - torch.eye(11))
    x = OMP(A=A[None], y=y, gram=gram[None], k=3).x[:, 0]
    assert torch.equal(x != 0, reference.pomp(A.double(), y.double(), 3) != 0)
    assert launches[0][1]["gram"] is not None and not declined


def test_the_gram_kernel_stops_at_an_exact_fit_and_at_a_tiny_tolerance(declined):
    A = gaussian_matrix(24, 28, dtype=F32)
    y = A[:, 3] - 2 * A[:, 9] + torch.tensor([[0.0], [1e-4], [1e-4]], dtype=F32) * A[:, 20]
    result = greedy_ops.omp(Dictionary(A), y, 4, tol=torch.tensor([0, 1.2e-4, 5e-5]), full_output=True)
    assert result.iterations.tolist() == [2, 2, 3] and not declined
    assert result.status.tolist() == [Status.EXHAUSTED, Status.CONVERGED, Status.CONVERGED]


def test_one_refinement_gives_coherent_atoms_the_accuracy_of_qr(declined):
    """Two atoms are 2 degrees apart, so the normal equations alone lose three digits."""
    A = overcomplete_dct(16, 800, F32)[:, [100, 101, 500]].contiguous()
    A[:, 1] = (A[:, 0] + 0.035 * A[:, 1].roll(3)).float()
    y = (3 + randn(6, 3, dtype=F32).tanh()) @ A.T
    assert_solves(A, y, given=Dictionary(A), k=3, tolerance=5e-6)
    assert not declined


def test_only_the_signals_that_fail_the_guard_go_through_qr(declined):
    A = gaussian_matrix(8, 5, dtype=F32)
    A[:, 1] = A[:, 0] + 5e-3 * A[:, 1]
    y = torch.stack([A[:, 2] + 2 * A[:, 3], 200 * (A[:, 1] - A[:, 0]) + 9 * A[:, 0], A[:, 4] * math.nan])
    weights = torch.tensor([[1.0, 1, 1, 1, 1], [1, 1, 0, 0, 0], [1, 1, 1, 1, 1]])
    result = greedy_ops.omp(Dictionary(A), y, 2, weights=weights, full_output=True)
    assert declined == [1, 2] and result.status[2] == Status.INVALID
    for signal, tolerance in ((0, None), (1, 1e-4)):  # eps times the second's condition number is 5e-5
        expected = reference.pomp(A.double(), y[signal].double(), 2, weights=weights[signal].double())
        assert_close(result.solution[signal], expected, tolerance)


@pytest.mark.parametrize("path", ["gram", "direct", "steps"])
def test_nan_in_A_is_reported_for_a_signal_that_needs_no_atom(request, launches, path):
    if path == "steps":
        request.getfixturevalue("by_steps")
    A = gaussian_matrix(2, 1, 4, 6)
    A[1, 0, 2, 5] = math.nan
    result = greedy_ops.omp(
        Dictionary(A) if path == "gram" else A, randn(2, 1, 4), 2, tol=9.0, full_output=True
    )
    assert result.status.flatten().tolist() == [Status.CONVERGED, Status.INVALID]
    assert result.solution[1].isnan().all() and result.support.flatten().tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("path", ["gram", "steps"])
def test_atoms_leave_a_positive_fit_and_return_within_a_step(request, declined, path):
    if path == "steps":
        request.getfixturevalue("by_steps")
    A = torch.tensor([[0, -1, 1, 2], [2, -1, 2, 0], [0, 3, -1, -1], [-1, 0, 1, 3]], dtype=F64)
    A = A * torch.tensor([27, 9, 3, 1])
    y = torch.stack([torch.tensor([3, 6, -1, 0], dtype=F64), A[:, 0]])
    assert_solves(A, y, given=Dictionary(A) if path == "gram" else None, k=4, positive=True)
    assert declined == [0] * (path == "gram")


@pytest.mark.parametrize("route", omp.ROUTES)
def test_a_positive_fit_replaces_the_atoms_that_leave_on_every_route(monkeypatch, route):
    """Atom 0 lies between atoms 1 and 2, so it comes first and then leaves. The second signal loses none."""
    monkeypatch.setattr(omp, "route", lambda call: route)
    A = torch.eye(6, dtype=F32)
    A[:, 0] = torch.tensor([0.3, 1, 1, 0, 0, 0]) / 2.09**0.5
    y = torch.tensor([[-0.05, 1, 0.9, 0.02, 0.01, 0], [0, 0, 4, 3, 2, 1]], dtype=F32)
    result = greedy_ops.omp(A, y, 3, positive=True, full_output=True)
    assert_close(result.solution, reference.pomp(A.double(), y.double(), 3, positive=True))
    assert result.support.tolist() == [[1, 2, 3], [2, 3, 4]] and result.iterations.tolist() == [4, 3]
    assert (result.status == Status.COMPLETED).all()


@pytest.mark.no_kernel
def test_the_definition_serves_a_saved_program_with_lists(launches):
    A, y = gaussian_matrix(10, 700), randn(4, 10)
    assert_close(
        OMP(A=A[None], y=y, k=5, atoms_per_pass=3).x[:, 0], reference.pomp(A, y, 5, atoms_per_pass=3)
    )
    assert not launches


@pytest.mark.parametrize(
    ("path", "variant"),
    [
        *[(path, variant) for path in ("gram", "direct") for variant in ("", "residual", "somp")],
        *[(path, variant) for path in ("gram in QR", "screened") for variant in ("", "somp")],
        ("steps", "residual"),
    ],
)
def test_the_units_of_A_and_y_do_not_matter(request, monkeypatch, path, variant):
    """Each corner of the documented range is one matrix of the batch. The signals span five decades."""
    route = {"direct": "one launch", "steps": "products", "screened": "screening"}.get(path, "gram")
    monkeypatch.setattr(omp, "route", lambda call: route)
    if path == "gram in QR":
        request.getfixturevalue("all_declined")
    of_A, of_y = torch.tensor([[1e-12, 1e-12, 1e12, 1e12], [1e-12, 1e12, 1e-12, 1e12]])[..., None, None]
    A = gaussian_matrix(8, 12, dtype=C64)
    y = torch.tensor([[1, 3e-3j, -1e-4], [-1j, 2e-3, 1e-4j]]) @ A[:, [7, 2, 9]].T
    given = Dictionary(A * of_A) if "gram" in path else A * of_A
    if variant == "somp":
        found, expected = greedy_ops.somp(given, y * of_y, 3), reference.somp(widen(A), widen(y), 3)
    else:
        options = {"rule": variant or "correlation"}
        found = greedy_ops.omp(given, y[0] * of_y[:, 0], 3, **options)[:, None]
        expected = reference.pomp(widen(A), widen(y[:1]), 3, **options)
    assert torch.equal(found != 0, (expected != 0).expand_as(found))
    assert_close(found * (of_A / of_y), expected.expand_as(found))


@pytest.mark.parametrize("path", ["direct", "steps"])
def test_a_tolerance_for_each_signal_where_a_program_takes_several(request, launches, path):
    if path == "steps":
        request.getfixturevalue("by_steps")
    A = gaussian_matrix(64, 256)
    y = measure(A, (4,), 2)
    assert_solves(A, y, k=3, tol=0.9 * y.norm(dim=-1))
    assert launches[0][1]["tile"].ROWS.value > 1


def test_neither_padding_nor_a_popular_atom_gives_one_index_most_of_the_gradient(monkeypatch):
    """On a GPU, one warp of `index_put_` adds all the terms that share an index."""
    longest, index_put_ = [], torch.Tensor.index_put_

    def watched(self, indices, values, accumulate):
        longest.append(int(torch.stack(indices, -1).flatten(0, 1).unique(dim=0, return_counts=True)[1].max()))
        return index_put_(self, indices, values, accumulate)

    monkeypatch.setattr(torch.Tensor, "index_put_", watched)
    A = gaussian_matrix(4, 4).requires_grad_()
    y = (3 + randn(32, 1).tanh()) * A.detach()[:, 0]  # each signal takes atom 0, and no other
    (grad,) = torch.autograd.grad(greedy_ops.omp(A, y, 4, tol=1e-6).sum(), A)
    assert_close(grad, torch.autograd.grad(reference.pomp(A, y, 1).sum(), A)[0])
    assert 0 < max(longest) <= 8
