"""The first k rows of softsort. The backward pass rebuilds them from the scores instead of reading them."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Layouts, Needs, Outputs, Sizes
from greedy_ops.kernels._launch import kernel, launch, shared
from greedy_ops.kernels._tiles import ceil_div, power_of_two, row_tile
from greedy_ops.kernels.math._field import INF, load_real, poison, program_rows, real_zeros, store_real
from greedy_ops.kernels.math._ranking import top_indices
from greedy_ops.kernels.math._scores import decay, load_rate, load_scores


class Head(NamedTuple):
    """One number for each of the B * k rows of the result. This is the tape."""

    indices_ptr: Any  # the index of the score on which the row is centred
    inverse_ptr: Any  # 1 / Z


@triton.jit
def _pivot(scores, head, signal, row, live, N):
    """Returns the index and score s_i on which a row of the result is centred."""
    index = tl.minimum(tl.maximum(tl.load(head.indices_ptr + row, live, other=0), 0), N - 1)
    return index, load_real(scores, signal, index, live)


@triton.jit
def _terms(block, column, index, pivot, rate):
    """Returns exp(-|s_i - v_j| / tau), the size of its exponent, and the sign of s_i - v_j by rank."""
    term, distance = decay(tl.abs(pivot - block), rate)
    below = (block < pivot) | ((block == pivot) & (column > index))
    sign = tl.where(column == index, 0.0, tl.where(below, 1.0, -1.0))
    return tl.where(column == index, 1.0, term), distance, sign


@kernel
def softsort_forward(scores, tau_ptr, tau_stride, head, matrix, n_rows, N, k, tile):
    """Writes each of the B * k rows, and its 1 / Z. The largest logit is 0, so no maximum is needed."""
    row, live = program_rows(n_rows, tile.ROWS)
    signal, lane = row // k, tl.arange(0, tile.BLOCK)[None, :]
    rate, sound = load_rate(tau_ptr, tau_stride, signal, live)
    index, pivot = _pivot(scores, head, signal, row, live, N)
    Z, term = real_zeros(row, scores), real_zeros(row + lane, scores)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        block, proper = load_scores(scores, signal, live, start + lane, N)
        term = _terms(block, start + lane, index, pivot, rate)[0]
        Z += tl.sum(term, 1, keep_dims=True)
        sound &= proper
    inverse = tl.where(pivot > -INF, 1.0 / Z, 0.0) * poison(sound, Z)
    for start in range(0, N if tile.LONG else 1, tile.BLOCK):
        if tile.LONG:
            block = load_scores(scores, signal, live, start + lane, N)[0]
            term = _terms(block, start + lane, index, pivot, rate)[0]
        store_real(matrix, row, start + lane, term * inverse, live & (start + lane < N))
    tl.store(head.inverse_ptr + row, inverse, live)


@kernel
def softsort_row_sums(
    scores, tau_ptr, tau_stride, head, grad, mean_ptr, d_pivot_ptr, d_tau_ptr, n_rows, N, k, tile
):
    """Writes mu = <P, g> for each of the B * k rows P, and its parts of the gradients of s_i and tau."""
    row, live = program_rows(n_rows, tile.ROWS)
    signal, lane = row // k, tl.arange(0, tile.BLOCK)[None, :]
    rate = load_rate(tau_ptr, tau_stride, signal, live)[0]
    index, pivot = _pivot(scores, head, signal, row, live, N)
    inverse = tl.load(head.inverse_ptr + row, live, other=0)
    mu = real_zeros(row, scores)
    signed, signed_g, distant, distant_g = mu, mu, mu, mu
    for start in range(0, N, tile.BLOCK):
        block = load_scores(scores, signal, live, start + lane, N)[0]
        term, distance, sign = _terms(block, start + lane, index, pivot, rate)
        P = term * inverse
        Pg = P * load_real(grad, row, start + lane, live & (start + lane < N))
        mu += tl.sum(Pg, 1, keep_dims=True)
        signed += tl.sum(P * sign, 1, keep_dims=True)
        signed_g += tl.sum(Pg * sign, 1, keep_dims=True)
        distant += tl.sum(P * distance, 1, keep_dims=True)
        distant_g += tl.sum(Pg * distance, 1, keep_dims=True)
    tl.store(mean_ptr + row, mu, live)
    tl.store(d_pivot_ptr + row, mu * signed - signed_g, live)
    tl.store(d_tau_ptr + row, (distant_g - mu * distant) * rate, live)


@kernel
def softsort_column_sums(
    scores, tau_ptr, tau_stride, head, grad, mean_ptr, d_pivot_ptr, d_scores, n_rows, N, k, tile
):
    """Writes the scores' gradient. A program sums BLOCK columns of ROWS signals, CHUNK rows at a time."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(N, tile.BLOCK)
    signal = program // blocks * tile.ROWS + tl.arange(0, tile.ROWS)[:, None, None]
    column = program % blocks * tile.BLOCK + tl.arange(0, tile.BLOCK)[None, None, :]
    live = signal < n_rows
    rate = load_rate(tau_ptr, tau_stride, signal, live)[0]
    block = load_real(scores, signal, column, live & (column < N))
    sums = tl.full((tile.ROWS, tile.CHUNK, tile.BLOCK), 0, block.dtype)
    for first in range(0, k, tile.CHUNK):
        i = first + tl.arange(0, tile.CHUNK)[None, :, None]
        row, present = signal * k + i, live & (i < k)
        index, pivot = _pivot(scores, head, signal, row, present, N)
        term, _distance, sign = _terms(block, column, index, pivot, rate)
        g = load_real(grad, row, column, present & (column < N)) - tl.load(mean_ptr + row, present, other=0)
        d_logit = term * tl.load(head.inverse_ptr + row, present, other=0) * g
        sums += tl.where(column == index, tl.load(d_pivot_ptr + row, present, other=0), sign * d_logit)
    store_real(d_scores, signal, column, tl.sum(sums, 1, keep_dims=True) * rate, live & (column < N))


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    """The head's indices, and 1 / Z."""
    shape = (sizes["B"], sizes["k"])
    return [(shape, torch.int64), (shape, dtype)]


def _shared_arguments(call: Call, head: Head) -> dict[str, Any]:
    batch, n = call.scores.shape
    return {"scores": call.scores, "tau_ptr": shared(call.tau, batch), "head": head, "N": n, "k": call.k}


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    (batch, n), new_empty = call.scores.shape, call.scores.new_empty
    head = Head(*(tape or (new_empty(batch, call.k, dtype=torch.int64), new_empty(batch, call.k))))
    top_indices(call.scores, head.indices_ptr)
    matrix = out.selection.view(-1, n)
    launch(softsort_forward, batch * call.k, row_tile(n), matrix=matrix, **_shared_arguments(call, head))


def backward(call: Call, *, grad: Tensor, result: Tensor, tape: Buffers, needs: Needs) -> Gradients:
    batch, n = call.scores.shape
    mean, d_pivot, d_tau = call.scores.new_empty(3, batch, call.k)
    common = _shared_arguments(call, Head(*tape))
    common |= {"grad": grad.view(-1, n), "mean_ptr": mean, "d_pivot_ptr": d_pivot}
    launch(softsort_row_sums, batch * call.k, row_tile(n), d_tau_ptr=d_tau, **common)
    d_scores = torch.empty_like(call.scores) if needs.scores else None
    if needs.scores:
        block, chunk = min(power_of_two(n), 128), min(power_of_two(call.k), 8)
        rows = 1024 // (block * chunk)
        tile = {"ROWS": rows, "CHUNK": chunk, "BLOCK": block, "num_warps": 4}
        tile["programs_across"] = ceil_div(n, block)
        launch(softsort_column_sums, batch, tile, d_scores=d_scores, **common)
    return [d_scores, d_tau.sum(-1) if needs.tau else None]
