"""The fit on a support, which gives `omp` and `somp` their gradients and `omp` its path."""

import pickle

import pytest
import torch
from support.calls import (
    DEFINITIONS,
    assert_all_close,
    assert_close,
    fixed_cotangent,
    gaussian_matrix,
    measure,
    on_cpu_backends,
    on_native,
    overcomplete_dct,
    randn,
    sample,
    widen,
)

from greedy_ops import Result, iht, omp
from greedy_ops.operators import Operator
from greedy_ops.ops._support_fit import SUPPORT_FIT


def with_gradients(function, A, y):
    A, y = A.detach().requires_grad_(), y.detach().requires_grad_()
    output = function(A, y)
    grad_A, grad_y = torch.autograd.grad(output, (A, y), fixed_cotangent(output).to(output.dtype))
    return {"output": output.detach(), "A": grad_A, "y": grad_y}


def prefix_fits(A, y, support):
    """By the pseudo-inverse of each prefix."""
    columns, k = A.mT[support].mT, support.shape[-1]
    fits = [(torch.linalg.pinv(columns[..., :n]) @ y[..., None])[..., 0] for n in range(1, k + 1)]
    return torch.stack([torch.nn.functional.pad(fit, (0, k - fit.shape[-1])) for fit in fits], -2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_path_values_and_their_gradients(backend, kernel_calls, dtype):
    m, k = (5, 3) if backend == "triton" else (37, 18)
    A = gaussian_matrix(m, 2 * m, dtype=dtype)
    y = measure(A, (3,), k)
    result = omp(A, y, k, full_output=True, return_path=True)
    ours = with_gradients(lambda A, y: omp(A, y, k, full_output=True, return_path=True).path_values, A, y)
    assert_all_close(ours, with_gradients(lambda A, y: prefix_fits(A, y, result.support), widen(A), widen(y)))
    assert torch.equal(result.path_values, result.path_values.tril())
    assert torch.equal(result.path[:, -1], result.solution)
    assert torch.equal(result.path.gather(-1, result.support[:, None].expand(-1, k, -1)), result.path_values)
    assert backend == "torch" or (backend, "support_fit", "backward") in kernel_calls


def test_a_signal_that_stopped_repeats_its_fit_and_an_invalid_one_is_nan(backend):
    y = torch.tensor([[0.0, 2, 0, 0], [1, torch.nan, 0, 0], [0, 0, 0, 0], [1, 2, 3, 4]], requires_grad=True)
    weights = torch.ones(4, 4)
    weights[3, 0] = torch.nan
    fits = omp(torch.eye(4), y, 2, weights=weights, full_output=True, return_path=True).path_values
    assert fits[0].tolist() == [[2, 0], [2, 0]] and not fits[2].any() and fits[[1, 3]].isnan().all()
    assert torch.autograd.grad(fits[0].sum(), y)[0][[0, 2]].tolist() == [[0, 2, 0, 0], [0, 0, 0, 0]]


def test_skipped_and_dependent_atoms_get_zeros(backend):
    A, y = gaussian_matrix(6, 5), randn(2, 6)
    A[:, 3] = 2 * A[:, 0]
    support, lengths = torch.tensor([[0, -1, 3, 2], [4, 99, 1, 2]]), torch.tensor([4, 3])

    def expected(A, y):
        fits = prefix_fits(A, y, torch.tensor([[0, 2], [4, 1]]))[:, -1:]
        return torch.zeros(2, 1, 4, dtype=A.dtype).scatter(-1, torch.tensor([[[0, 3]], [[0, 2]]]), fits)

    ours = with_gradients(lambda A, y: SUPPORT_FIT(A=A[None], y=y, support=support, lengths=lengths), A, y)
    assert_all_close(ours, with_gradients(expected, A, y))


@on_cpu_backends
@pytest.mark.parametrize("form", ["transposed", "batched", "operator", "observed"])
def test_the_path_in_each_form_of_the_problem(backend, form):
    A = gaussian_matrix(*([2, 1] if form == "batched" else []), 9, 14, dtype=torch.complex128)
    y, options = measure(A, (2, 3), 4), {"return_path": True}
    if form == "observed":
        options["observed"] = randn(2, 3, 9).argsort(-1) > 1
        y = torch.where(options["observed"], y, torch.nan)

    def ours(A, y):
        if form == "operator":
            return omp(
                Operator((9, 14), lambda x: x @ A.T, lambda r: r @ A.conj(), dtype=A.dtype), y, 4, **options
            )
        return omp(
            A.mT.contiguous().mT if form == "transposed" else A, y, 4, full_output=True, **options
        ).path

    exact = with_gradients(lambda A, y: DEFINITIONS["omp"](A, y, 4, **options), A, y)
    assert_all_close(with_gradients(ours, A, y), exact)


@on_native
def test_the_error_on_coherent_atoms_follows_their_condition_number_and_not_its_square(backend):
    A = overcomplete_dct(32, 256, torch.float32)
    support = torch.tensor([[100, 101, 102, 103]])
    y = A[:, support[0]].sum(-1)[None]
    condition = torch.linalg.cond(widen(A)[:, support[0]])
    fits = SUPPORT_FIT(A=A[None], y=y, support=support, lengths=torch.tensor([4]), kept=4)
    assert condition > 500
    assert_close(fits, prefix_fits(widen(A), widen(y), support), 4 * condition * torch.finfo(A.dtype).eps)


@on_native
def test_the_gradient_on_several_threads_repeats_bit_for_bit(backend):
    A = gaussian_matrix(64, 100, dtype=torch.float32)
    y, support = randn(700, 64, dtype=A.dtype), randn(700, 100).argsort(-1)[:, :6]
    results = []
    torch.set_num_threads(3)
    for _ in range(3):
        arguments = {"support": support, "lengths": torch.full((700,), 6), "kept": 6}
        results.append(with_gradients(lambda A, y, rest=arguments: SUPPORT_FIT(A=A[None], y=y, **rest), A, y))
    assert all(torch.equal(result[key], results[0][key]) for result in results for key in result)
    assert_all_close(results[0], with_gradients(lambda A, y: prefix_fits(A, y, support), widen(A), widen(y)))


def test_path_values_exist_only_where_the_support_grows():
    call = sample("omp").replace(full_output=True, return_path=True)
    assert call().path_values.shape == (2, 3, 3) and call(y=call["y"][0]).path_values.shape == (3, 3)
    assert call(return_path=False).path_values is None and call(return_path=False).path is None
    assert call(positive=True).path_values is None and call(positive=True).path.shape == (2, 3, 11)
    assert call.through(iht)().path_values is None


def test_a_path_too_large_to_build_points_to_its_values():
    result = sample("omp")(full_output=True, return_path=True)
    result._n_atoms = 1 << 40
    with pytest.raises(MemoryError, match="path_values"):
        _ = result.path


def test_a_result_pickled_with_a_plain_path_keeps_it():
    result = sample("omp")(full_output=True, return_path=True)
    assert torch.equal(pickle.loads(pickle.dumps(result)).path, result.path)
    old = {key: value for key, value in vars(result).items() if key not in ("_path", "path_values")}
    loaded = Result.__new__(Result)
    loaded.__setstate__(old | {"path": result.path})
    assert loaded.path is result.path and loaded.path_values is None
