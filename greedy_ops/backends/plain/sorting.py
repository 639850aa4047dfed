"""The definitions of softsort: its rows, their sum, and their product with values."""

import torch
from torch import Tensor

from greedy_ops._base.contract import Call
from greedy_ops.backends.plain.linalg import product
from greedy_ops.backends.plain.ranking import Ranking, kernel_product, rank


def softsort(call: Call) -> Tensor:
    scores, tau, k = call.scores, call.tau, call.k
    ranking = rank(scores, tau, k)
    ranks = torch.arange(k, device=scores.device)
    rank_of = torch.full_like(scores, k, dtype=torch.int64).scatter(
        -1, ranking.head, ranks.expand(len(scores), k)
    )
    # The sign of s_i - v_j comes from the ranks, so a tie differentiates as if the lower index were larger.
    sign = (rank_of.unsqueeze(1) - ranks.unsqueeze(-1)).sign()
    difference = ranking.scores.unsqueeze(1) - ranking.scores.gather(-1, ranking.head).unsqueeze(-1)
    kernel = torch.where(sign == 0, 1.0, ranking.decay(sign * difference)) * ranking.finite.unsqueeze(1)
    row_scale = ranking.finite.gather(-1, ranking.head) * ranking.poison
    total = kernel.sum(-1)
    return kernel * (row_scale / torch.where(total > 0, total, 1.0)).unsqueeze(-1)


def _across_the_cut(ranking: Ranking, s: Tensor) -> tuple[Tensor, Tensor]:
    """The decays a (B, k) from the head's scores s to its last, and e (B, N) from that to the tail."""
    tail = ranking.finite.scatter(-1, ranking.head, False)
    e = ranking.decay(torch.where(tail, ranking.scores - s[:, -1:], 0.0)) * tail
    return ranking.decay(s[:, -1:] - s), e


def soft_topk_mask(call: Call) -> Tensor:
    """The head and tail form that docs/maths.md derives, with its letters."""
    scores, tau, k = call.scores.to(call.tau.dtype), call.tau, call.k
    ranking = rank(scores, tau, k)
    s = ranking.scores.gather(-1, ranking.head)
    finite_head = ranking.finite.gather(-1, ranking.head)

    def times_k(vector: Tensor) -> Tensor:
        return kernel_product(ranking, s.unsqueeze(-1), vector.unsqueeze(-1)).squeeze(-1)

    a, e = _across_the_cut(ranking, s)
    Z = times_k(finite_head.to(s.dtype)) + a * e.sum(-1, keepdim=True)
    inverse = finite_head / torch.where(finite_head, Z, 1.0)
    c = (a * inverse).sum(-1, keepdim=True)
    mask = (c * e).scatter(-1, ranking.head, times_k(inverse) * finite_head) * ranking.poison
    return mask.to(call.scores.dtype)


def softsort_apply(call: Call) -> Tensor:
    """(K @ values) / (K @ 1) by head and tail. The values of masked scores are ignored, even NaN."""
    ranking = rank(call.scores, call.tau, call.k)
    unmasked, head = ranking.finite.unsqueeze(-1), ranking.head.unsqueeze(-1)
    columns = torch.cat([torch.where(unmasked, call.values, 0.0), unmasked.to(call.values.dtype)], -1)
    s, finite = ranking.scores.gather(-1, ranking.head), unmasked.gather(1, head)
    a, e = _across_the_cut(ranking, s)
    sums = kernel_product(ranking, s.unsqueeze(-1), columns.gather(1, head.expand(-1, -1, columns.shape[-1])))
    sums = sums + a.unsqueeze(-1) * product(e.unsqueeze(1), columns)
    return sums[..., :-1] * (finite * ranking.poison.unsqueeze(-1) / torch.where(finite, sums[..., -1:], 1.0))
