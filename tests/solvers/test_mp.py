"""Matching pursuit on every back end. The shared matrix of calls covers types, transforms and inputs."""

import math

import pytest
import torch
from support.calls import (
    COMPLEX,
    DEFINITIONS,
    REAL,
    assert_all_close,
    assert_close,
    assert_matches_reference,
    gaussian_matrix,
    on_cpu_backends,
    on_native,
    randn,
    sample,
    times,
)
from torch.utils._python_dispatch import TorchDispatchMode

from greedy_ops import Status, mp
from greedy_ops.operators import Dictionary
from greedy_ops.solvers import result as results
from greedy_ops.solvers.mp import MP_VALUES

SLANTED = [[1.0, 0.6], [0.0, 0.8]]


@pytest.mark.parametrize("dtype", REAL + COMPLEX, ids=str)
@pytest.mark.parametrize("normalize", [True, False])
def test_more_steps_than_rows_or_atoms(backend, kernel_calls, dtype, normalize):
    A = gaussian_matrix(6, 5, dtype=dtype) * torch.linspace(0.7, 1.2, 5, dtype=dtype.to_real())
    assert_matches_reference(sample("mp", dtype, A=A, k=7, normalize=normalize))
    expected = [("mp", "forward"), ("mp_values", "forward"), ("mp_values", "backward")]
    assert [call[1:] for call in kernel_calls] == ([] if backend == "torch" else expected)


@on_cpu_backends
@pytest.mark.parametrize("length", [1e-20, 1e20])
def test_gradients_pass_through_extreme_lengths(backend, length):
    call = sample("mp", torch.float32)
    call = call.replace(A=call["A"] * length, y=call["y"] * length)
    found, expected = call.run(), call.exact().run()
    for key in expected:
        assert_close(found[key], expected[key], key=key)


def test_positive_takes_signed_scores_and_stops_without_one(backend):
    assert_matches_reference(sample("mp", batch=(4,), k=6, positive=True, weights=1 + randn(4, 11).sigmoid()))
    result = mp(torch.eye(3), [[1.0, -5.0, 2.0], [-1.0, -1.0, -1.0]], 3, positive=True, full_output=True)
    assert result.values.tolist() == [[2, 1, 0], [0, 0, 0]] and result.iterations.tolist() == [2, 0]
    assert result.support.tolist() == [[2, 0, 1], [0, 1, 2]] and (result.status == Status.EXHAUSTED).all()


def test_ties_go_to_the_lowest_atom_and_a_weight_of_zero_is_never_taken(backend):
    result = mp(torch.eye(4), [9.0, 2.0, -2.0, 2.0], 4, weights=[0, 1, 1, -1], full_output=True)
    assert result.support.tolist() == [1, 2, 3, 0] and result.values.tolist() == [2, -2, 2, 0]


def test_a_result_holds_steps_and_its_other_forms_sum_them(backend):
    y = torch.tensor([[0.0, 1.0], [2.0, 0.0], [0.0, 0.0]], dtype=torch.float64)
    result = mp(SLANTED, y, 5, full_output=True)
    assert result.support[0].tolist() == [1, 0, 1, 0, 1] and result.iterations.tolist() == [5, 1, 0]
    assert_close(result.values[0], 0.8 * (-0.6) ** torch.arange(5, dtype=y.dtype))
    assert result.support.min() == 0 and result.support.max() == 1
    expected = DEFINITIONS["mp"](torch.tensor(SLANTED, dtype=y.dtype), y, 5, full_output=True)
    assert_close(result.solution, expected.solution)
    assert_close(result.residual_norm, expected.residual_norm)
    sparse = result.to_sparse()
    assert sparse.crow_indices().tolist() == [0, 2, 3, 3] and sparse.col_indices().tolist() == [0, 1, 0]
    assert_close(sparse.to_dense(), expected.solution)


def test_the_sum_of_repeats_that_a_gpu_uses(monkeypatch):
    support, values = torch.randint(-1, 4, (2, 3, 9)), randn(2, 3, 9, dtype=torch.complex128).requires_grad_()
    expected = (values.unsqueeze(-1) * (support.unsqueeze(-1) == torch.arange(5))).sum(-2)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    found = results.dense(support, values, 5)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.abs().square().sum(), values)[0] for x in (found, expected)))


def test_tol_stops_each_signal_at_its_own_step(backend):
    call = sample("mp", batch=(5,), k=9, tol=0.25)
    call = call.replace(y=call["y"] * torch.logspace(-2, 1, 5)[:, None])
    result, expected = call(full_output=True), call.exact()(full_output=True)
    assert len(expected.iterations.unique()) >= 3 and torch.equal(result.iterations, expected.iterations)
    assert torch.equal(result.status == Status.CONVERGED, expected.residual_norm <= 0.25)
    assert_matches_reference(call)


@on_cpu_backends
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(6, 40), (40, 6)], ids=["wide", "tall"])
def test_it_goes_on_to_rounding_error_and_then_stops(backend, dtype, shape):
    A, y = gaussian_matrix(*shape, dtype=dtype), randn(200, shape[0], dtype=dtype)
    result = mp(A, y, 2000, full_output=True)
    assert (result.status == Status.EXHAUSTED).all()
    slopes = times(A.mH, y - times(A, result.solution)).abs().amax(-1)
    assert (slopes <= 32 * torch.finfo(dtype).eps * y.norm(dim=-1)).all()


@pytest.mark.parametrize("spoiled", ["A", "y", "weights"])
@pytest.mark.parametrize("value", [math.nan, -math.inf])
@pytest.mark.parametrize("tracked", [False, True])
def test_input_that_is_not_finite(backend, spoiled, value, tracked):
    A, weights = gaussian_matrix(2, 8, 11), 1 + randn(2, 11).sigmoid()
    call = sample("mp", A=A, weights=weights, positive=True, full_output=True, normalize=False)
    call[spoiled][0, ..., 1] = value
    result = (call.tracked() if tracked else call)()
    assert result.status.tolist() == [Status.INVALID, Status.COMPLETED] and result.iterations[0] == 0
    assert result.values[0].isnan().all() and result.solution[0].isnan().all()
    assert result.solution[1].isfinite().all() and result.support.min() >= 0


@on_cpu_backends
@pytest.mark.parametrize("k", [4, 200])
def test_long_atoms_diverge_unless_they_are_normalised(backend, k):
    call = sample("mp", torch.float32, k=k, full_output=True)
    call = call.replace(A=3 * call["A"])
    assert (call(normalize=False).status == Status.DIVERGED).all()
    assert (call().status != Status.DIVERGED).all()


@on_cpu_backends
def test_a_dictionary_follows_its_matrix(backend):
    call = sample("mp", A=2 * gaussian_matrix(8, 16), k=5)
    dictionary = Dictionary(call["A"])
    for _ in range(2):
        assert_close(call(A=dictionary), call.exact()())
        call["A"].add_(randn(8, 16))


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        outputs = op(*arguments, **(keywords or {}))
        sizes = [t.numel() for t in torch.utils._pytree.tree_leaves(outputs) if isinstance(t, torch.Tensor)]
        self.entries = max([self.entries, *sizes])
        return outputs


@on_native
def test_the_gradient_of_a_sparse_result_needs_no_dense_solution(backend):
    call = sample("mp", batch=(100,), N=300, full_output=True).tracked()
    with LargestTensor() as largest:
        call().values.square().sum().backward()
    assert call["A"].grad.any() and largest.entries == call["A"].numel()


def test_the_steps_on_a_given_support_skip_indices_out_of_range(backend):
    call = sample("mp", torch.complex128, A=gaussian_matrix(2, 8, 11, dtype=torch.complex128))
    support = torch.tensor([[3, -7, 11, 3, 0], [3, 1 << 40, -1, 3, 0]])

    def on(atoms, columns):
        return call.through(lambda A, y, **_: MP_VALUES(A=A, y=y, support=atoms)[:, columns]).run()

    assert_all_close(on(support, [0, 3, 4]), on(support[:, [0, 3, 4]], [0, 1, 2]))
    assert not on(support, [1, 2])["output"].any()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [({"k": 0}, ValueError, "k must"), ({"positive": True}, TypeError, "real atoms")],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        sample("mp", torch.complex64)(**options)
