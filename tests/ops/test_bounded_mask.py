"""What `bounded_topk_mask` promises, on awkward rows. The generic suite has its everyday calls."""

import itertools
import math
import runpy
from pathlib import Path

import pytest
import torch
from scipy import optimize, stats
from support.calls import (
    REAL,
    assert_all_close,
    assert_close,
    assert_finite,
    on_cpu_backends,
    randn,
    sample,
    tolerance,
)
from threadpoolctl import threadpool_limits

from greedy_ops import bounded_topk_mask, reference, use_backend

TAUS = (1e-6, 1e-3, 0.1, 1.0, 1e3)
both_types = pytest.mark.parametrize("dtype", REAL, ids=str)
both_forms = pytest.mark.parametrize("log", [False, True], ids=["mask", "log"])


def finite_rows(n):
    v, steps = randn(n), torch.arange(n, dtype=torch.float64)
    heavy_tails, few_values, far_apart = v / randn(n), v.round(), v.sign() * 2 ** (steps % 60 - 30)
    return [v, heavy_tails, few_values, 0 * v, v + 1e4, far_apart, torch.where(steps % 2 == 0, v, -1e9)]


def every_pairing(rows, ks, taus, dtype=torch.float64):
    """One call with a row for each choice of scores, k and tau."""
    scores, k, tau = zip(*itertools.product(rows, ks, taus), strict=True)
    k, tau = torch.tensor(k, dtype=torch.float64), torch.tensor(tau, dtype=torch.float64)
    call = sample("bounded_topk_mask").replace(scores=torch.stack(scores), k=k, tau=tau)
    return call.map(lambda tensor: tensor.to(dtype))


def assert_rows_agree(results, expected, tau):
    """Each row on its own scale, which is at least 1, or 1 / tau for a slope."""
    for key, exact in expected.items():
        exact, actual = exact.reshape(len(tau), -1), results[key].reshape(len(tau), -1)
        floor = 1 / tau if key in ("scores", "tau") else torch.ones_like(tau)
        error = torch.where(actual == exact, 0, actual - exact).abs().amax(-1)
        excess = error / exact.nan_to_num(neginf=0).abs().amax(-1).maximum(floor)
        excess /= tolerance(actual.dtype, key)
        assert (excess <= 1).all(), (
            f"{key}: row {excess.argmax()} has {excess.max():.1f} times the allowed error"
        )


def test_the_reference_agrees_with_scipy():
    scores = randn(30)
    for k, tau in ((0.3, 0.5), (7, 0.05), (28.5, 20.0)):
        cdf = stats.laplace(scale=tau).cdf
        b = optimize.brentq(lambda b, cdf=cdf, k=k: cdf(scores - b).sum() - k, -200, 200, xtol=1e-14)
        expected = torch.from_numpy(cdf(scores - b))
        assert_close(reference.bounded_topk_mask(scores, k, tau=tau), expected)
        assert_close(reference.bounded_topk_mask(scores, k, tau=tau, log=True), expected.log())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, *REAL], ids=str)
def test_values_lie_in_0_1_sum_to_k_and_follow_the_scores(backend, dtype):
    n = 8 if backend == "triton" else 203
    rows = [row.clamp(-6e4, 6e4) for row in finite_rows(n)]
    rows += [randn(n).masked_fill(torch.arange(n) % every != 1, -math.inf) for every in (1, 2, n)]
    call = every_pairing(
        rows, (0, 0.01, 1, 2.5, n // 2, n - 0.5, n), TAUS, torch.promote_types(dtype, torch.float32)
    )
    scores = call["scores"].to(dtype)
    mask, eps = call(scores=scores), torch.finfo(dtype).eps
    assert mask.dtype == dtype and ((mask >= 0) & (mask <= 1)).all()
    live = scores.isfinite()
    total = call["k"].minimum(live.sum(-1)).double()
    assert ((mask.double().sum(-1) - total).abs() <= 8 * eps * total.clamp(min=1)).all()
    assert not mask[~live].any()
    ordered, order = scores.sort()
    rises = mask.gather(-1, order).diff()
    assert (rises >= 0).all() and not rises[ordered.diff() == 0].any()


@both_types
@both_forms
def test_awkward_rows_against_the_reference(backend, dtype, log):
    n = 8 if backend == "triton" else 301
    call = every_pairing(finite_rows(n), (0.01, 1, 2.3, n // 2, n - 0.5), TAUS, dtype).replace(log=log)
    cotangent = randn(*call["scores"].shape, dtype=torch.float32).abs()  # so that sums of it do not cancel
    results, expected = call.run(cotangent), call.exact().run(cotangent)
    if log:  # Across a wide gap its slope in k is about exp(gap / 2 tau), which we cap.
        moderate = expected["k"].abs() < 1e3
        assert_finite(results)
        results["k"], expected["k"] = (torch.where(moderate, each["k"], 0) for each in (results, expected))
    assert_rows_agree(results, expected, call["tau"])


@both_types
def test_the_slope_in_k_across_a_wide_gap_is_shared_by_its_two_ends(backend, dtype):
    scores = torch.tensor([3.0, 1.0, 2.0, 1.0, 0.0], dtype=dtype)
    call = sample("bounded_topk_mask", dtype, scores=scores, tau=1e-6).replace(k=scores[2])
    results = call.run(torch.tensor([1.0, 2.0, 4.0, 8.0, 16.0]))
    assert results["k"].item() == 4 / 2 + (2 + 8) / 4 and not results["scores"].any()


def test_the_slope_in_k_at_its_limits_is_one_sided(backend):
    """A k that is clamped to [0, N] can so come back."""
    scores, cotangent = randn(5), randn(3, 6)
    padded = torch.cat([scores, scores.new_full((1,), -math.inf)])
    results = every_pairing([padded], (0, 5, 5.5), [0.4]).run(cotangent)
    weights = torch.stack([(scores / 0.4).softmax(-1), (scores / -0.4).softmax(-1), 0 * scores])
    assert_close(results["k"], (weights * cotangent[:, :5]).sum(-1))
    assert not results["scores"].any() and not results["tau"].any()


@both_forms
def test_minus_infinity_is_masked(backend, log):
    """Even an incoming NaN is ignored there, as a logarithm or a product with the scores would send."""
    live = torch.tensor([1, 0, 1, 1, 0, 1], dtype=torch.bool)
    call = every_pairing([randn(6).masked_fill(~live, -math.inf)], (1, 2.5), [0.3]).replace(log=log)
    cotangent = randn(2, 6).masked_fill(~live, math.nan)
    results = call.run(cotangent)
    assert (results["output"][:, ~live] == (-math.inf if log else 0)).all() and not results["scores"][
        :, ~live
    ].any()
    results |= {key: results[key][:, live] for key in ("output", "scores")}
    assert_all_close(results, call.exact().replace(scores=call["scores"][:, live]).run(cotangent[:, live]))


@pytest.mark.parametrize("dtype", [torch.float16, *REAL], ids=str)
def test_the_logarithm_is_finite_wherever_the_score_is(backend, dtype):
    scores = torch.finfo(dtype).max * torch.tensor([0.9, -0.9, 0.0, 0.5, -math.inf], dtype=dtype)
    k = torch.tensor([1e-20, 1, 2.5, 4, 5])
    log = bounded_topk_mask(scores.expand(5, 5), k, tau=1e-6, log=True)
    assert log.dtype == dtype and torch.equal(log.isfinite(), scores.isfinite().expand(5, 5))
    assert_close(log.exp(), bounded_topk_mask(scores.expand(5, 5), k, tau=1e-6), 4 * torch.finfo(dtype).eps)


@on_cpu_backends
@pytest.mark.parametrize("n", [9, 150])
def test_the_search_ends_among_subnormal_scores(backend, n):
    tiny = torch.finfo(torch.float32).tiny
    rows = [-randn(n).abs() * tiny / 64, randn(n).round() * tiny / 8]
    call = every_pairing(rows, (0.7, 2.4, n - 1.4), (0.0, tiny / 2, 3 * tiny), torch.float32)
    mask = call()
    assert_close(mask.sum(-1), torch.where(call["tau"] > 0, call["k"], call["k"].round()))
    assert torch.equal(mask[::3], call.exact()()[::3].float())


def test_the_logarithm_keeps_its_digits_near_0(backend):
    scores = torch.tensor([0.0, 1.0, 3.0, 30.0])
    exact = reference.bounded_topk_mask(scores.double(), 2, tau=1.0, log=True)
    assert_close(bounded_topk_mask(scores, 2, tau=1.0, log=True) / exact, torch.ones_like(exact), 1e-5)


def test_a_logarithm_without_a_slope_has_zero_gradients(backend):
    rows = [randn(4), torch.full((4,), -math.inf, dtype=torch.float64)]
    call = every_pairing(rows, (0, 2), (0.0, 0.5)).replace(log=True)
    results, flat = call.run(), torch.arange(8) != 3
    assert torch.equal(results.pop("output")[flat], call(log=False)[flat].log())
    assert_finite(results)
    assert not any(grad[flat].any() for grad in results.values())


@both_forms
def test_hard_holds_round_k_ones_and_has_the_soft_gradient(backend, log):
    n = 8 if backend == "triton" else 300
    rows = [*finite_rows(n), randn(n).masked_fill(torch.arange(n) > 1, -math.inf)]
    call = every_pairing(rows, (0, 0.5, 0.6, 1.5, 2.5, n - 2, n), (0.0, 0.3)).replace(log=log)
    ranks = call["scores"].argsort(descending=True, stable=True).argsort()
    ones = ((ranks < call["k"].round()[:, None]) & call["scores"].isfinite()).double()
    results = call.replace(hard=True).run()
    assert torch.equal(results.pop("output"), ones.log() if log else ones)
    assert torch.equal(call(hard=True), ones.log() if log else ones)
    soft = call.run()
    assert_rows_agree(results, {key: soft[key] for key in results}, torch.ones_like(call["tau"]))


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("options", [{"log": True}, {"hard": True}], ids=str)
def test_rows_longer_than_a_block_with_ties_across_blocks(backend, monkeypatch, options):
    monkeypatch.setattr("greedy_ops.kernels._tiles.MAX_BLOCK", 8)
    rows = [randn(21).round(), randn(21).masked_fill(torch.arange(21) < 9, -math.inf)]
    call = every_pairing(rows, (5, 10.3, 21), (0.0, 0.01, 2.0)).replace(**options)
    with use_backend("torch"):
        expected = call.run()
    assert_rows_agree(call.run(), expected, call["tau"].clamp(min=0.01))


@on_cpu_backends
def test_long_rows_in_float32(backend):
    call = every_pairing([randn(20011)], (1, 600.5, 10000), (1e-4, 0.1, 10.0), torch.float32)
    assert_rows_agree(call.run(), call.exact().run(), call["tau"])


@pytest.mark.no_kernel
@pytest.mark.parametrize(
    ("k", "error", "message"),
    [
        (-1, ValueError, r"in \[0, N\] = \[0, 11\], got -1"),
        (11.5, ValueError, "got 11.5"),
        (math.nan, ValueError, "got nan"),
        (torch.tensor([3, 12]), ValueError, "got 12"),
        (torch.tensor([-0.5, 2]), ValueError, "got -0.5"),
        ([1.0, math.nan], ValueError, "got nan"),
        (torch.ones(3), ValueError, r"\(3,\)"),
        (True, TypeError, "got bool"),
        (None, TypeError, "got NoneType"),
        (torch.tensor(1j), TypeError, "complex"),
    ],
)
def test_a_bad_k_is_refused(k, error, message):
    with pytest.raises(error, match=rf"\bk\b.*{message}"):
        sample("bounded_topk_mask")(k=k)


def test_a_bad_k_that_is_not_read_gives_nan(backend, monkeypatch):
    monkeypatch.setattr("greedy_ops._base.modes.at_hand", lambda _: False)
    call = every_pairing([randn(5)], (-0.1, 5.1, math.nan, math.inf, 2), [0.3])
    results, expected = call.run(), call.replace(k=2).exact().run()
    assert results["output"][:-1].isnan().all()
    for key in ("output", "scores"):
        assert_close(results[key][-1], expected[key][-1], key=key)


def test_each_overload_of_the_registered_op_keeps_its_tensors_gradients():
    call = sample("bounded_topk_mask")
    for numbers in ({"k": 3}, {"tau": 0.3}, {"k": 2.5, "tau": 0.3}):
        each = call.replace(**numbers)
        assert_all_close(each.through(torch.ops.greedy_ops.bounded_topk_mask).run(), each.exact().run())


def test_the_example_chooses_better_pixels_than_chance():
    with threadpool_limits(1):
        results = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "choose_pixels.py"))
    assert 8 <= results["chosen"].sum() <= 20, "k starts at 32"
    assert results["learned"] > max(results["random"] + 0.1, 0.85)
