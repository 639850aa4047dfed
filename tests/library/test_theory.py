"""Both theorems, their constants, and the suggested temperature."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from greedy_ops import nn, problems, reference, soft_iht, soft_omp, soft_topk_mask, theory

PROPERTY = settings(max_examples=30, deadline=None, derandomize=True, database=None)
CASES = given(
    seed=st.integers(0, 10**6),
    field=st.sampled_from([torch.float64, torch.complex128]),
    general=st.booleans(),
    k=st.integers(1, 5),
    accuracy=st.sampled_from([1e-10, 1e-6, 1e-3, 1.0]),
)


def problem(seed=0, field=torch.float64, general=False, count=6):
    """A general problem has weights, and columns that are not of unit norm."""
    A = problems.gaussian_matrix(12, 20, normalize=not general, seed=seed, dtype=field)
    y = problems.measure(
        A, problems.sparse_signals(count, 20, 3, seed=seed, dtype=field), sigma=0.01, seed=seed
    )
    return A, y, 3 * problems.sparse_signals(1, 20, 20, seed=seed + 1).double()[0] if general else None


def largest_distance(soft, hard):
    return (soft - hard).norm(dim=-1).max()


@PROPERTY
@CASES
def test_soft_omp_is_within_the_accuracy_at_the_guaranteed_temperature(seed, field, general, k, accuracy):
    A, y, weights = problem(seed, field, general)
    tau = theory.omp_tau(A, y, k, accuracy=accuracy, weights=weights)
    hard = reference.pomp(A, y, k, weights=weights, return_path=True)
    assert (tau > 0).all()
    soft = soft_omp(A, y, k, tau=tau, weights=weights, normalize=False, return_path=True)
    assert largest_distance(soft, hard) <= accuracy


@PROPERTY
@CASES
def test_soft_iht_is_within_the_accuracy_at_the_guaranteed_temperature(seed, field, general, k, accuracy):
    A, y, weights = problem(seed, field, general)
    options = {"step": 0.4, "n_iter": 1 + seed % 6, "weights": weights}
    tau = theory.iht_tau(A, y, k, accuracy=accuracy, **options)
    hard = reference.piht(A, y, k, return_path=True, **options)
    assert (tau > 0).all()
    assert largest_distance(soft_iht(A, y, k, tau=tau, return_path=True, **options), hard) <= accuracy


def test_the_guarantee_for_omp_is_not_vacuous():
    A, y, _ = problem()
    tau = 10 * theory.omp_tau(A, y, 3, accuracy=1e-8)
    assert ((soft_omp(A, y, 3, tau=tau) - reference.pomp(A, y, 3)).norm(dim=-1) > 1e-8).all()


def starts(path):
    return np.vstack([np.zeros_like(path[:1]), path[:-1]])


def test_omp_follows_the_papers_formulas():
    A, y, _ = problem(field=torch.complex128)
    A, y, n, accuracy = A.numpy(), y[0].numpy(), 3, 1e-7
    path = reference.pomp(A, y, n, return_path=True).numpy()
    gaps = [np.diff(np.sort(abs(A.conj().T @ (y - A @ x))))[-1] for x in starts(path)]
    sigma, norm = np.linalg.svd(A[:, abs(path[-1]) > 0])[1].min(), np.linalg.norm(A, 2)
    C = math.sqrt(2 * n) * 19 * (sigma + 2 * math.sqrt(n) * norm) / sigma**2 * np.linalg.norm(y)
    np.testing.assert_allclose(theory.omp_gaps(A, y, n).local, gaps)
    assert theory.omp_gaps(A, y, n).global_ == pytest.approx(min(gaps))
    expected = (min(gaps) - 2 * norm * accuracy) / math.log(C / accuracy)
    assert theory.omp_tau(A, y, n, accuracy=accuracy) == pytest.approx(expected, rel=1e-10)


def test_iht_follows_the_papers_formulas():
    A, y, _ = problem(field=torch.complex128)
    A, y, s, n, eta, accuracy = A.numpy(), y[0].numpy(), 3, 4, 0.6, 1e-9
    x = starts(reference.piht(A, y, s, step=eta, n_iter=n, return_path=True).numpy())
    scores = [abs(start + eta * A.conj().T @ (y - A @ start)) for start in x]
    gaps = [min(abs(a - b) for a, b in itertools.combinations(v, 2)) for v in scores]
    mu = max(abs(np.vdot(a, b)) for a, b in itertools.combinations(A.T, 2))
    L = np.linalg.norm(np.eye(20) - eta * A.conj().T @ A, 2)
    C = 2 * s * 20 * ((s * L) ** n - 1) / (s * L - 1)
    C *= (abs(1 - eta) + eta * s * mu) * abs(x).max() + eta * np.linalg.norm(y)
    assert theory.coherence(A) == pytest.approx(mu)
    np.testing.assert_allclose(theory.iht_gaps(A, y, s, step=eta, n_iter=n).local, gaps)
    expected = (min(gaps) - 2 * L * accuracy) / math.log(C / accuracy)
    assert theory.iht_tau(A, y, s, accuracy=accuracy, step=eta, n_iter=n) == pytest.approx(expected, rel=1e-8)


def test_the_constant_of_many_iterations_does_not_overflow():
    A, y, _ = problem(count=1)
    tau = theory.iht_tau(A, y, 5, accuracy=1e-9, step=0.3, n_iter=500)  # (sL)^n is over 1e349
    assert 0 < tau < theory.iht_gaps(A, y, 5, step=0.3, n_iter=500).global_ / (500 * math.log(5))


def test_a_coarser_accuracy_never_lowers_the_temperature():
    A, y, _ = problem()
    taus = torch.stack([theory.omp_tau(A, y, 3, accuracy=10.0**power) for power in range(-9, 3)])
    assert (taus.diff(dim=0) >= -1e-15).all() and (taus[1] > taus[0]).all()


def test_ties_and_early_stops_allow_no_temperature():
    y = [[1.0, 1.0, 0.5], [0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [1.0, 0.6, 0.1]]
    for tau in (
        theory.omp_tau(torch.eye(3), y, 2, accuracy=1e-3),
        theory.iht_tau(torch.eye(3), y, 2, accuracy=1e-3, step=1.0, n_iter=2),
    ):
        assert tau[:3].tolist() == [0, 0, 0] and 0 < tau[3] < math.inf


def test_batches_of_matrices():
    (A, y, _), (B, _, _) = problem(0), problem(1)
    both = torch.stack([A, B]).unsqueeze(1)
    for function, options in ((theory.omp_tau, {}), (theory.iht_tau, {"step": 0.5, "n_iter": 3})):
        each = torch.stack([function(matrix, y, 3, accuracy=1e-6, **options) for matrix in (A, B)])
        torch.testing.assert_close(function(both, y, 3, accuracy=1e-6, **options), each, rtol=1e-8, atol=0)


def test_coherence_looks_across_blocks_and_past_zero_columns():
    A = problems.gaussian_matrix(40, 1100, seed=0)
    A[:, 7] = 0
    assert theory.coherence(A) < 0.8
    A[:, 1090] = -3 * A[:, 5]
    assert theory.coherence(A) == pytest.approx(1)


def test_the_suggestion_for_two_scores_is_the_closed_form():
    """The mask is then a logistic function, at the distance sqrt(2) / (1 + exp(gap / tau))."""
    region = theory.suggest_tau(soft_topk_mask, [5e-7, 2e-7], 1)
    expected = [3e-7 / math.log(math.sqrt(2) / level - 1) for level in (1e-2, 1e-4, 0.3)]
    assert list(region) == pytest.approx(expected, rel=0.08)


def test_the_suggestion_follows_dim():
    scores = torch.randn(9, 40)
    by_row = theory.suggest_tau(soft_topk_mask, scores, 2)
    assert theory.suggest_tau(soft_topk_mask, scores.T, 2, dim=0) == by_row


def test_a_net_gets_the_suggestion_of_its_solver_and_is_left_alone():
    A, y, _ = problem(count=32)
    net = nn.OMPNet(A, 3, refit=True, hard=True, per_layer=True, learn=("weights", "tau")).eval()
    net.tau_log_gain.data.fill_(2.0)
    tau = net.tau.detach()
    assert theory.suggest_tau(net, y) == theory.suggest_tau(soft_omp, A, y, 3)
    assert torch.equal(net.tau, tau) and net.hard and not net.training


def test_gradients_vanish_below_the_region():
    A, y, _ = problem(count=32)
    region = theory.suggest_tau(soft_omp, A, y, 3)

    def typical_gradient(tau):
        weights = torch.ones(32, 20, dtype=torch.float64, requires_grad=True)
        soft_omp(A, y, 3, tau=tau, weights=weights).sum().backward()
        return weights.grad.norm(dim=1).median()

    assert region.low < region.tau < region.high
    assert typical_gradient(region.low / 5) < 1e-6 * typical_gradient(region.tau)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: theory.suggest_tau(torch.eye(3), [1.0, 2.0, 3.0], 1), TypeError, "suggest_tau.soft_omp"),
        (lambda: theory.suggest_tau(soft_omp, torch.eye(3), torch.zeros(3), 1), ValueError, "zero"),
        (lambda: theory.suggest_tau(soft_topk_mask, torch.ones(3), 1), ValueError, "tied"),
        (lambda: theory.suggest_tau(soft_topk_mask, [1.0, 2.0], 2), ValueError, "nothing to select"),
        (lambda: theory.omp_tau(torch.eye(3), torch.ones(3), 1, accuracy=0), ValueError, "accuracy"),
        (lambda: theory.iht_gaps(torch.eye(3), torch.ones(3), 1, step=None), TypeError, "step"),
        (lambda: theory.coherence(torch.ones(3, 1)), ValueError, "two columns"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
