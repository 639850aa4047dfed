"""Soft-OMP's choice of an atom: softmax(|weights * correlation| / tau), and its gradient.

The softmax is the layer's mixture of atoms, and the first index of the largest score is its pivot. `problem`
holds N and the schedules of the weights and tau. `pivots` are rows of one number.
"""

import triton
import triton.language as tl

from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math import _scores as scoring
from greedy_ops.kernels.math._schedule import rows_at


@triton.jit
def _scores(correlation, weights, row, live, column, N):
    inside = live & (column < N)
    block = field.load(correlation, row, column, inside)
    return scoring.clean(scoring.weighted_magnitude(block, weights, row, column, inside), inside)


@triton.jit
def mix(problem, layer, correlation, mixture, pivots, row, live, tile):
    """Writes a layer's mixture and its pivot."""
    lane, N = tl.arange(0, tile.BLOCK)[None, :], problem.N
    weights = None if problem.weights is None else rows_at(problem.weights, layer)
    rate, sound = scoring.load_rate(*rows_at(problem.tau, layer), row, live)
    Z = field.real_zeros(row, mixture)
    top, pivot, terms = Z - field.INF, tl.full(row.shape, 0, tl.int32), field.real_zeros(row + lane, mixture)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        block, proper = _scores(correlation, weights, row, live, start + lane, N)
        previous = top
        top, pivot = scoring.running_argmax(top, pivot, block, start + lane, 1)
        if tile.LONG:
            Z *= scoring.decay(top - previous, rate)[0]
        terms = scoring.decay(top - block, rate)[0]
        Z += tl.sum(terms, 1, keep_dims=True)
        sound &= proper
    inverse = field.poison(sound, Z) / tl.maximum(Z, 1.0)  # at tau = 0, Z lacks the pivot's 1
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        if tile.LONG:
            terms = scoring.decay(top - _scores(correlation, weights, row, live, start + lane, N)[0], rate)[0]
        p = tl.where(start + lane == pivot, 1.0, terms) * inverse
        field.store(mixture, row, start + lane, field.from_real(p, mixture), live & (start + lane < N))
    field.store_real(pivots, row, 0, pivot, live)


@triton.jit
def mix_backward(problem, record, pivots, layer, d_mixture, d_correlation, d_weights, row, live, tile):
    """Writes `d_correlation`, which may be `d_mixture`, adds to `d_weights`, and returns the gradient of tau.

    Only the real part of `d_mixture` counts. It is centred on the pivot, whose weight may be 1.
    """
    lane, N = tl.arange(0, tile.BLOCK)[None, :], problem.N
    weights = None if problem.weights is None else rows_at(problem.weights, layer)
    rate = scoring.load_rate(*rows_at(problem.tau, layer), row, live)[0]
    correlation = field.vector_of(record.correlations, layer, N)
    mixture = field.vector_of(record.mixtures, layer, N)
    pivot = tl.minimum(tl.maximum(field.load_real(pivots, row, 0, live), 0), N - 1)
    top = scoring.weighted_magnitude(field.load(correlation, row, pivot, live), weights, row, pivot, live)
    centre = field.load(d_mixture, row, pivot, live)[0]
    mu, d_tau = field.real_zeros(row, mixture), field.real_zeros(row, mixture)
    p, g = field.real_zeros(row + lane, mixture), field.real_zeros(row + lane, mixture)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        inside = live & (start + lane < N)
        p = field.load(mixture, row, start + lane, inside)[0]
        g = field.load(d_mixture, row, start + lane, inside)[0] - centre
        mu += tl.sum(p * g, 1, keep_dims=True)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        column = start + lane
        inside = live & (column < N)
        if tile.LONG:
            p = field.load(mixture, row, column, inside)[0]
            g = field.load(d_mixture, row, column, inside)[0] - centre
        c = field.load(correlation, row, column, inside)
        gap = tl.abs(top - scoring.weighted_magnitude(c, weights, row, column, inside))
        d_scores = p * (g - mu) * rate
        d_tau += tl.sum(d_scores * scoring.decay(gap, rate)[1], 1, keep_dims=True)
        d_c = scoring.weighted_magnitude_backward(d_scores, c, weights, d_weights, row, column, inside)
        tl.debug_barrier()
        field.store(d_correlation, row, column, d_c, inside)
    return d_tau
