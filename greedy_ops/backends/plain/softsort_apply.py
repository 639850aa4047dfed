import torch
from torch import Tensor

from greedy_ops.backends.plain.ranking import kernel_product, rank


def softsort_apply(scores: Tensor, values: Tensor, tau: Tensor, k: int) -> Tensor:
    """(K @ values) / (K @ 1) in sorted order. The values of masked scores are ignored, even NaN."""
    ranking = rank(scores, tau, scores.shape[-1])
    ordered = ranking.scores.gather(-1, ranking.head).unsqueeze(-1)
    live = ranking.live.gather(-1, ranking.head).unsqueeze(-1)
    values = values.gather(1, ranking.head.unsqueeze(-1).expand(values.shape))
    columns = torch.cat([torch.where(live, values, 0.0), live.to(values.dtype)], -1)
    sums, live = kernel_product(ranking, ordered, columns)[:, :k], live[:, :k]
    return sums[..., :-1] * (live * ranking.poison.unsqueeze(-1) / torch.where(live, sums[..., -1:], 1.0))
