"""The fast paths of the C++ core: each is made to run, on every instruction set, against the reference."""

import math

import pytest
import torch
from support.calls import (
    DEFINITIONS,
    assert_close,
    assert_matches_reference,
    gaussian_matrix,
    measure,
    randn,
    ridge_solution,
    sample,
    widen,
)

import greedy_ops
from greedy_ops import reference
from greedy_ops.backends import native
from greedy_ops.backends.native import steps
from greedy_ops.solvers._thresholding import keep_largest

DOUBLES = [torch.float64, torch.complex128]


def test_the_core_finds_the_instruction_set_that_torch_finds():
    of_torch = torch.backends.cpu.get_cpu_capability().lower()
    assert (of_torch if of_torch.startswith("avx") else "baseline") in native.instruction_sets()


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("step", [0.5, None])
@pytest.mark.parametrize("batch", [1, 60])
def test_iht_with_and_without_the_gram_matrix(paths, dtype, step, batch):
    A = gaussian_matrix(50, 117, dtype=dtype)
    y, options = measure(A, (batch,), 4), {"step": step, "n_iter": 6, "x0": 0.1 * randn(117, dtype=dtype)}
    assert_close(greedy_ops.iht(A, y, 4, **options)[:3], reference.piht(A, y[:3], 4, **options))
    assert ("gram" in paths) == (batch > 1)
    assert "warm_ranking" in paths


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(
    ("name", "options"),
    [("soft_omp", {}), ("soft_iht", {"step": 0.4, "n_iter": 4}), ("soft_iht", {"step": None, "n_iter": 3})],
)
def test_one_tile_mixes_few_live_entries_and_whole_rows(paths, dtype, name, options):
    A = gaussian_matrix(24, 90, dtype=dtype)
    tau = torch.logspace(-3.5, -1.5, 15, dtype=torch.float64)[(7 * torch.arange(15)) % 15]
    inputs = {"A": A, "y": measure(A, (15,), 6), "tau": tau, "weights": 1 + randn(90).sigmoid()}
    inputs |= {"x0": 0.01 * randn(15, 90, dtype=dtype)} if name == "soft_iht" else {}
    tracked = [value.requires_grad_() for value in inputs.values()]
    ours, expected = (
        solve(k=3, **inputs, **options) for solve in (getattr(greedy_ops, name), DEFINITIONS[name])
    )
    assert_close(ours, expected)
    cotangent = randn(15, 90, dtype=dtype)
    gradients = [torch.autograd.grad(x, tracked, cotangent) for x in (ours, expected)]
    for key, *pair in zip(inputs, *gradients, strict=True):
        assert_close(*pair, key=key)
    assert {"subset_product", "sparse_product", "dense_product"} <= paths


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("coherent", [False, True])
def test_only_well_conditioned_atoms_take_the_normal_equations(paths, dtype, coherent):
    A = gaussian_matrix(70, 150, dtype=dtype) + 40 * coherent * gaussian_matrix(70, 1, dtype=dtype)
    y, support = randn(12, 70, dtype=dtype), randn(12, 150).topk(19).indices
    x = greedy_ops.masked_lstsq(A, y, torch.zeros(12, 150, dtype=torch.bool).scatter(-1, support, True))
    expected = torch.linalg.lstsq(A.T[support].mT, y.unsqueeze(-1)).solution.squeeze(-1)
    assert_close(x, torch.zeros_like(x).scatter(-1, support, expected))
    assert paths == (set() if coherent else {"normal_equations"})


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(("tau", "wide"), [(1.0, True), (2e-3, False)])
def test_a_soft_mask_is_solved_on_its_significant_entries(paths, dtype, tau, wide):
    A, y = gaussian_matrix(14, 60, dtype=dtype), randn(3, 14, dtype=dtype)
    mask = reference.softsort(randn(3, 60).sigmoid(), 3, tau=tau).sum(-2).requires_grad_()
    assert ((mask > 1e-300).sum(-1) > 14).all()
    x, expected = greedy_ops.masked_lstsq(A, y, mask, ridge=1e-2), ridge_solution(A, y, mask, 1e-2)
    assert_close(x, expected)
    cotangent = randn(3, 60, dtype=dtype)
    assert_close(*(torch.autograd.grad(output, mask, cotangent)[0] for output in (x, expected)), key="mask")
    assert ("wide_ridge" in paths) == wide


def assert_ridge_fit_and_gradients(A, y, mask, ridge):
    def run(solve, *tensors):
        leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        x = solve(*leaves, ridge=ridge)
        return x, *torch.autograd.grad(x, leaves, torch.arange(x.numel()).sin().view(x.shape).to(x.dtype))

    exact = run(ridge_solution, *map(widen, (A, y, mask)))
    found = run(greedy_ops.masked_lstsq, A, y, mask)
    for key, actual, expected in zip(["output", "A", "y", "mask"], found, exact, strict=True):
        assert_close(actual, expected, key=key)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, *DOUBLES])
@pytest.mark.parametrize(("m", "n_atoms", "k"), [(40, 300, 4), (210, 400, 70), (120, 90, 5)])
@pytest.mark.parametrize(("tail", "ridge"), [(1e-3, 1e-2), (3e-4, 1e-6), (3e-3, 1e-4)])
@pytest.mark.parametrize("batch", [1, 3])
def test_the_tail_of_a_soft_mask_joins_the_fit_of_its_head(paths, dtype, m, n_atoms, k, tail, ridge, batch):
    A, y = gaussian_matrix(m, n_atoms, dtype=dtype), 1e-9 * randn(batch, m, dtype=dtype)
    mask = tail * randn(batch, n_atoms, dtype=dtype.to_real()).sigmoid()
    mask[:, torch.randperm(n_atoms)[:k]] = 1
    assert_ridge_fit_and_gradients(A, y, mask, ridge)
    assert "weak_atoms" in paths and "wide_ridge" not in paths


@pytest.mark.parametrize("dtype", DOUBLES)
def test_a_tail_beside_a_coherent_head_goes_to_qr(paths, dtype):
    A, mask = gaussian_matrix(40, 90, dtype=dtype), 1e-3 * randn(3, 90).sigmoid()
    A[:, 1], mask[:, :2] = A[:, 0] + 1e-2 * A[:, 1], 1
    assert_ridge_fit_and_gradients(A, randn(3, 40, dtype=dtype), mask, 1e-4)
    assert paths == {"wide_ridge"}


def test_a_short_list_of_atoms_that_lean_one_way_keeps_its_digits(paths):
    A = (gaussian_matrix(400, 60) + 1.7 * gaussian_matrix(400, 1)).float()
    y = (1 + torch.rand(8, 60)) @ A.T
    x = greedy_ops.masked_lstsq(A, y, torch.ones(60, dtype=torch.bool))
    assert_close(x, torch.linalg.lstsq(A.double(), y.double().T).solution.T)
    assert "normal_equations" in paths


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("name", ["iht", "soft_iht", "soft_omp"])
@pytest.mark.parametrize("batch", [1, 3])
def test_a_few_signals_read_the_rows_of_a_large_matrix_in_place(paths, dtype, name, batch):
    A = gaussian_matrix(131, 603, dtype=dtype)
    call = sample(name, dtype, batch=(batch,), A=A)
    assert_matches_reference(call)
    assert "in_place" in paths


@pytest.mark.parametrize("dtype", [torch.float32, *DOUBLES])
@pytest.mark.parametrize("weight_rows", [None, 1, 4])
def test_keep_largest_is_its_definition(paths, step_calls, dtype, weight_rows):
    u = (2 * randn(4, 77)).round().to(dtype) * (1j if dtype.is_complex else 1)  # with many ties
    u[2, 5] = torch.nan
    weights = weight_rows and torch.randint(-2, 3, (weight_rows, 77)).to(dtype.to_real())
    found = keep_largest(u, weights=weights, k=9)
    assert step_calls == {("native", "keep_largest")}
    order = (u * (1 if weights is None else weights)).abs().argsort(dim=-1, descending=True, stable=True)
    mask = torch.zeros_like(u.real).scatter(-1, order[:, :9], 1).index_fill(0, torch.tensor(2), torch.nan)
    torch.testing.assert_close(found, (mask, mask * u), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("k", "hot", "path"), [(3, 0, None), (2500, 0, "radix_sort"), (3, 1000, "comparison_sort")]
)
def test_each_way_of_ranking_is_a_stable_sort(paths, dtype, k, hot, path):
    scores = (4 * randn(2, 32768, dtype=dtype)).round()  # with ties, and zeros of both signs
    scores[:, 5::7] = -torch.inf
    scores[:, ::48] += hot  # large scores that share one bucket leave a poor bound on the k-th
    order = scores.argsort(dim=-1, descending=True, stable=True)
    assert torch.equal(
        greedy_ops.soft_topk_mask(scores, k, tau=0), torch.zeros_like(scores).scatter(-1, order[:, :k], 1)
    )
    assert paths == ({path} if path else set())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_radix_sort_orders_ties_by_position(paths, dtype):
    scores = (4 * randn(3000, dtype=dtype)).round()
    positions = greedy_ops.softsort_apply(scores, torch.arange(3000, dtype=dtype), tau=0)
    assert torch.equal(positions.long(), scores.argsort(descending=True, stable=True))
    assert paths == {"radix_sort"}


def test_ties_at_zero_survive_flushed_subnormals(paths):
    scores = torch.tensor([1.0, 0, 0, 0, 0], dtype=torch.float64)
    torch.set_flush_denormal(True)
    try:
        mask = greedy_ops.soft_topk_mask(scores, 2, tau=0.5)
    finally:
        torch.set_flush_denormal(False)
    assert_close(mask, reference.softsort(scores, 2, tau=0.5).sum(0))


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(("name", "options"), [("soft_omp", {}), ("soft_iht", {"step": None, "n_iter": 3})])
def test_threads_sum_the_gradient_of_the_matrix_in_a_fixed_order(paths, dtype, name, options):
    A = gaussian_matrix(37, 131, dtype=dtype).requires_grad_()
    y, cotangent = measure(A.detach(), (7,), 5), randn(7, 131, dtype=dtype)

    def gradient(solve, copies):
        x = solve(A, y.repeat(copies, 1), 4, tau=0.1, **options)
        return torch.autograd.grad(x, A, cotangent.repeat(copies, 1) / copies)[0]

    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        first, *others = [gradient(getattr(greedy_ops, name), 15) for _ in range(3)]
    finally:
        torch.set_num_threads(threads)
    assert_close(first, gradient(DEFINITIONS[name], 1), key="A")
    assert all(torch.equal(first, other) for other in others)
    assert "dense_product" in paths


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    ("name", "options"),
    [("soft_topk_mask", {}), ("bounded_topk_mask", {}), ("bounded_topk_mask", {"log": True})],
)
def test_half_precision_masks_round_the_single_precision_result_once(paths, dtype, name, options):
    sizes = torch.logspace(-7, 4, 24).unsqueeze(-1)  # from subnormal gradients to ones that overflow
    scores, grad = randn(24, 203).to(dtype), (sizes * randn(24, 203)).to(dtype)
    scores[0, 5], scores[1, 7], grad[2] = torch.nan, -torch.inf, torch.inf

    def passes(scores, grad):
        mask = getattr(greedy_ops, name)(scores.requires_grad_(), 9, tau=0.03, **options)
        return mask.detach(), *torch.autograd.grad(mask, scores, grad)

    for half, wide in zip(passes(scores.clone(), grad), passes(scores.float(), grad.float()), strict=True):
        torch.testing.assert_close(half, wide.to(dtype), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 200, 37), (3, 65, 16), (2, 5, 4100)], ids=str)
@pytest.mark.parametrize("transposed", [False, True], ids=["by-row", "by-atom"])
def test_the_lengths_of_the_columns(dtype, shape, transposed):
    A = torch.randn(shape, dtype=dtype)
    A = A.mT.contiguous().mT if transposed else A
    expected = A.to(torch.complex128).norm(dim=1, keepdim=True)
    lengths, least, greatest = steps.measure_columns(A)
    torch.testing.assert_close(lengths, expected.to(lengths.dtype))
    assert (least, greatest) == (lengths.min(), lengths.max())
    A[-1, -1, -1] = torch.nan
    assert math.isnan(steps.measure_columns(A)[2])


def test_an_offset_of_the_values_costs_softsort_apply_no_digits(paths):
    scores, values = randn(2, 3000, dtype=torch.float32), randn(2, 3000, 3, dtype=torch.float32) + 1e5

    def gradients(scores, values):
        leaves = scores.requires_grad_(), scores.new_tensor(3.0).requires_grad_()
        return torch.autograd.grad(
            greedy_ops.softsort_apply(leaves[0], values, 20, tau=leaves[1]).sum(), leaves
        )

    with greedy_ops.use_backend("torch"):
        exact = gradients(scores.double(), values.double() - 1e5)
    for pair in zip(gradients(scores, values), exact, strict=True):
        assert_close(*pair, key="gradient")


def test_a_tail_whose_squares_would_underflow_goes_to_qr(paths):
    A, mask = 1e9 * gaussian_matrix(40, 100, dtype=torch.float32), 1e-7 * torch.rand(2, 100)
    assert_ridge_fit_and_gradients(A, randn(2, 40, dtype=torch.float32), mask, 1e18)
    assert "wide_ridge" in paths
