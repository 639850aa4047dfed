"""The soft sorting ops at their edges: ties, masked scores, tau = 0, `hard=True` and extreme values."""

import sys

import pytest
import torch
from support.calls import (
    REAL,
    SELECTIONS,
    SORTINGS,
    assert_all_close,
    assert_close,
    assert_finite,
    assert_matches_reference,
    fixed_cotangent,
    on_cpu_backends,
    randn,
    sample,
    with_dtypes,
)

from greedy_ops import reference, soft_topk_mask, softsort, softsort_apply

every_selection = pytest.mark.parametrize("name", SELECTIONS)
MASKS = ("soft_topk_mask", "bounded_topk_mask")
TIED = [[1.0, 2.0, 1.0, 2.0, 0.0, 1.0, 1.0], [3.0] * 7, [0.0, -0.0, -1.0, 0.0, -0.0, 1.0, -0.0]]


@every_selection
def test_tau_zero_is_the_hard_operator(backend, name):
    call = sample(name, tau=0.0)
    results = call.run()
    assert torch.equal(results["output"], call.exact()())
    assert not results["scores"].any() and not results["tau"].any()


@every_selection
@pytest.mark.parametrize("k", [1, 3, 7])
def test_hard_selection_takes_the_lowest_index_of_a_tie(backend, name, k):
    call = sample(name, batch=(3,), N=7, k=k, tau=0.0, scores=torch.tensor(TIED, dtype=torch.float64))
    assert torch.equal(call(), call.exact()())


@on_cpu_backends
@with_dtypes(SELECTIONS, REAL)
def test_ties_in_long_rows(backend, name, dtype):
    scores = torch.stack([randn(1000, dtype=dtype).round(), torch.ones(1000, dtype=dtype)])
    call = sample(name, dtype, N=1000, k=40, scores=scores)
    assert torch.equal(call(tau=0), call.exact()(tau=0).to(dtype))
    assert_close(call(), call.exact()())


@every_selection
@pytest.mark.parametrize("k", [1, 3, 7])
def test_a_tie_differentiates_as_if_the_lower_index_were_larger(backend, name, k):
    scores = torch.tensor(TIED, dtype=torch.float64)
    call = sample(name, batch=(3,), N=7, k=k, scores=scores)
    untied = call.exact().replace(scores=scores - 1e-14 * torch.arange(7))
    assert_all_close(call.run(), untied.run())


@pytest.mark.parametrize("name", SORTINGS)
@pytest.mark.parametrize("tau", [0.3, 0.0])
def test_minus_infinity_is_masked(backend, name, tau):
    """Each row equals the call without its masked entries, padded with zeros."""
    live = torch.tensor([[1, 0, 1, 1, 0, 1], [0, 1, 0, 0, 1, 0], [0] * 6], dtype=torch.bool)
    call = sample(name, batch=(3,), N=6, tau=tau)
    call = call.replace(scores=call["scores"].masked_fill(~live, -torch.inf))
    if name == "softsort_apply":
        call = call.replace(values=call["values"].masked_fill(~live[..., None], torch.nan))

    def without_masked(scores, k, tau, values=None):
        matrix = scores.new_zeros(3, k, 6)
        for row, kept in enumerate(live[:2]):
            rows = reference.softsort(scores[row, kept], k, tau=tau)
            matrix[row, : len(rows), kept] = rows
        if values is not None:
            return matrix @ torch.where(live[..., None], values, 0)
        return matrix if name == "softsort" else matrix.sum(-2)

    results = call.run()
    assert_all_close(results, call.through(without_masked).run())
    assert not results["scores"][~live].any() and not results["output"][2].any()


@pytest.mark.parametrize("name", ["softsort", "soft_topk_mask", "bounded_topk_mask"])
def test_hard_is_exact_forward_and_soft_backward(backend, name):
    call = sample(name)
    results = call.replace(hard=True).run()
    assert torch.equal(results["output"], call.exact()(tau=0))
    assert_all_close(results, call.exact().run() | {"output": results["output"]})
    assert_all_close(results, call.exact().replace(hard=True).run())
    assert torch.equal(call(hard=True), results["output"])


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_of_the_smallest_along_another_dimension(backend, name):
    call = sample(name, batch=(2, 2), N=5, tau=[[0.2], [0.5]])

    def moved(scores, **rest):
        return call.function(-scores.movedim(-1, 1), **rest, dim=1, largest=False).movedim(1, -1)

    assert_all_close(call.through(moved).run(), call.exact().run())


@on_cpu_backends
@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize("registered", [False, True], ids=["function", "op"])
def test_infinities_change_roles_for_the_smallest(backend, name, registered):
    mask = getattr(torch.ops.greedy_ops, name) if registered else sample(name).function
    scores = torch.tensor([[2.0, torch.inf, 1.0, 1.0], [0.0, -torch.inf, 1.0, 2.0]])
    first, second = mask(scores.T, 1, tau=0.5, hard=True, dim=-2, largest=False).T
    assert first.tolist() == [0, 0, 1, 0] and second.isnan().all()
    assert mask(torch.tensor([3, 0, 200], dtype=torch.uint8), 2, tau=0.0, largest=False).tolist() == [1, 1, 0]


@pytest.mark.parametrize("name", MASKS)
def test_a_wrong_dim_is_named(name):
    for dim, error in ((2, ValueError), (-3, ValueError), (-1.0, TypeError), (None, TypeError)):
        with pytest.raises(error, match=f"dim must .*{dim}"):
            sample(name)(tau=0.3, dim=dim)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"k": 12}, ValueError, r"k must .*1\.\.11, got 12"),
        ({"tau": -1.0}, ValueError, "tau must"),
        ({"scores": torch.ones(2, 11), "tau": 1e300}, ValueError, "finite in float32"),
        ({"scores": torch.ones(2, 0)}, ValueError, "scores must have at least one entry"),
        ({"scores": torch.ones(2, 11).to_sparse()}, TypeError, "scores must be a dense"),
    ],
)
def test_the_usual_call_is_checked_like_any_other(changes, error, message):
    with pytest.raises(error, match=message):
        sample("soft_topk_mask").replace(tau=0.3)(**changes)


def test_hard_respects_ties_masks_and_bad_rows(backend):
    scores = torch.tensor([[1.0, 1.0, 1.0], [-torch.inf, 2.0, -torch.inf], [0.0, torch.nan, 1.0]])
    mask = soft_topk_mask(scores, 2, tau=0.5, hard=True)
    assert mask[:2].tolist() == [[1, 1, 0], [0, 1, 0]] and mask[2].isnan().all()


@with_dtypes(SELECTIONS, REAL)
def test_extreme_temperatures(backend, name, dtype):
    """Scores of order 1, and scores of the order of tau, so that the gradients do not vanish."""
    for tau in (1e-12, 1e6):
        call = sample(name, dtype, tau=tau)
        call = call.replace(scores=call["scores"] * torch.tensor([[1.0], [tau]], dtype=dtype))
        assert_matches_reference(call)


@with_dtypes(SELECTIONS, REAL)
def test_a_temperature_whose_reciprocal_overflows(backend, name, dtype):
    call = sample(name, dtype, tau=torch.finfo(dtype).tiny / 64).replace(k=3)
    results = call.run()
    assert_close(results["output"], call.exact()(tau=0))
    assert_finite(results)


@with_dtypes(SELECTIONS, REAL)
def test_scores_with_a_large_common_offset(backend, name, dtype):
    call = sample(name, dtype, N=11)
    steps = randn(2, 11).argsort().to(dtype) / 8
    offset = torch.tensor([[1.0], [-1.0]], dtype=dtype) / torch.finfo(dtype).eps / 32
    assert_all_close(call.replace(scores=steps + offset).run(), call.replace(scores=steps).exact().run())


@every_selection
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64], ids=str)
def test_scores_whose_differences_overflow(backend, name, dtype):
    scores = torch.finfo(dtype).max * torch.tensor([[0.9, -0.9, 0.5, -0.7]], dtype=torch.float64)
    call = sample(name, batch=(1,), N=4, tau=1.0, scores=scores).replace(k=3)
    call = call.map(lambda tensor: tensor.to(dtype))
    results = call.run()
    assert torch.equal(results["output"], call.exact()(tau=0).to(dtype))
    assert_finite(results)


def test_float16_scores_are_subtracted_in_float32(backend):
    scores = torch.tensor([60000.0, -60000.0, 100.0], dtype=torch.float16)
    assert_close(softsort(scores, tau=1e5), reference.softsort(scores.double(), tau=1e5), 1e-3)


def test_the_mask_sums_to_k_and_may_pass_one(backend):
    mask = soft_topk_mask(torch.tensor([1.0, 0.0, -1.0], dtype=torch.float64), 3, tau=1.0)
    assert mask.sum().item() == pytest.approx(3, abs=1e-14) and mask[1] > 1


def test_softsort_apply_takes_the_shapes_of_matmul(backend):
    scores, vector = randn(2, 5), randn(5)
    matrix = reference.softsort(scores, tau=0.4)
    for values in (vector, randn(5, 1), randn(2, 1, 5, 3)):
        assert_close(softsort_apply(scores, values, tau=0.4), matrix @ values)


@pytest.mark.no_kernel
def test_softsort_apply_to_no_columns(backend):
    results = sample("softsort_apply", values=randn(2, 11, 0)).run()
    assert results["output"].shape == (2, 3, 0) and not results["scores"].any()


@on_cpu_backends
@pytest.mark.parametrize("columns", [1, 7, 33])
def test_softsort_apply_with_all_rows(backend, columns):
    assert_matches_reference(sample("softsort_apply", N=257, k=None, values=randn(2, 257, columns), tau=0.02))


@on_cpu_backends
@pytest.mark.parametrize("tau", [1e-4, 1.0])
def test_softsort_apply_to_a_million_scores(backend, tau):
    """The matrix would take 4 TB. Rows of it, taken by the definition, are the judge."""
    n = 1_000_000 if backend == "native" else 200_000
    scores, values = randn(n, dtype=torch.float32), randn(n, 1, dtype=torch.float32).abs().requires_grad_()
    rows = torch.tensor([0, 1, 999, n // 2, n - 1])
    centres = scores.sort(descending=True).values[rows, None].double()
    matrix = torch.softmax(-(centres - scores).abs() / tau, -1)
    product = softsort_apply(scores, values, tau=tau)[rows]
    assert_close(product, matrix @ values.double())
    cotangent = fixed_cotangent(product)
    assert_close(
        torch.autograd.grad(product, values, cotangent)[0], matrix.T @ cotangent.double(), key="values"
    )


@on_cpu_backends
def test_the_mask_never_forms_the_matrix(backend):
    """Here k x N is 2e10 entries."""
    scores = randn(200_000).requires_grad_()
    mask = soft_topk_mask(scores, 100_000, tau=0.01)
    (grad,) = torch.autograd.grad(mask, scores, randn(200_000))
    assert mask.sum().item() == pytest.approx(100_000, rel=1e-12)
    assert grad.sum().abs() < 1e-12 * grad.abs().sum(), "a common shift changes nothing"


@pytest.mark.parametrize(("dtype", "reach"), [(torch.float32, 64.0), (torch.float64, 600.0)], ids=str)
def test_every_back_end_cuts_the_exponential_at_the_same_distance(backend, dtype, reach):
    row = softsort(torch.tensor([0.0, 1 - reach, -1 - reach], dtype=dtype), 1, tau=1.0)[0]
    assert (row > 0).tolist() == [True, True, False]


def apply_as_on_a_gpu(scores, values, k, *, tau):
    """The route of a few long rows, which CPU tensors never take."""
    return sys.modules["greedy_ops.ops.softsort_apply"]._by_rows(scores, values, scores.new_full([1], tau), k)


@pytest.mark.parametrize(("k", "columns"), [(1, 3), (8, 1), (40, 21)])
@pytest.mark.parametrize("apply", [softsort_apply, apply_as_on_a_gpu])
def test_softsort_apply_to_a_few_long_rows(backend, apply, k, columns):
    scores, values = (
        torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 300), (2, 300, columns))
    )
    masked = torch.arange(300) == 7
    found = apply(
        scores.masked_fill(masked, -torch.inf), values.masked_fill(masked[:, None], torch.nan), k, tau=0.3
    )
    expected = reference.softsort(scores[:, ~masked], k, tau=0.3) @ values[:, ~masked]
    for pair in zip(
        *[(each, *torch.autograd.grad(each.sin().sum(), (scores, values))) for each in (found, expected)],
        strict=True,
    ):
        assert_close(*pair)
