"""The cases of the selections and the least-squares ops."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import greedy_ops
from bench.cases import plain
from bench.cases.bounded_mask import by_sorting
from bench.sweep import peers
from bench.sweep.case import Case
from bench.sweep.interfaces import EAGER, FORWARD, Call, cases_of
from bench.sweep.shapes import EVERY_TYPE, REAL, Shape, cost_of_steps

TAU = 0.1
RIDGE = 1e-2
_VALUE_COLUMNS = 4


def _selection(ours: Callable[..., Tensor], peer: Callable[..., Tensor], tau: float, shape: Shape) -> Call:
    scores = shape.normal(shape.batch, shape.n)
    return Call(
        partial(ours, k=shape.k, tau=tau), partial(peer, k=shape.k, tau=tau), {"scores": scores}, ("scores",)
    )


def _bounded_mask(scores: Tensor, k: int, tau: float) -> Tensor:
    return by_sorting(scores, scores.new_full(scores.shape[:1], k), tau)


def _hard_mask(scores: Tensor, k: int, tau: float) -> Tensor:
    return torch.zeros_like(scores).scatter_(-1, plain.top(scores, k), 1.0)


def _softsort_apply(shape: Shape) -> Call:
    inputs = {
        "scores": shape.normal(shape.batch, shape.n),
        "values": shape.normal(shape.batch, shape.n, _VALUE_COLUMNS),
    }
    return Call(
        partial(greedy_ops.softsort_apply, k=shape.k, tau=TAU),
        lambda scores, values: plain.softsort(scores, shape.k, TAU) @ values,
        inputs,
        ("scores", "values"),
    )


def _masked_lstsq(peer: Callable[..., Tensor], shape: Shape) -> Call:
    ours = partial(greedy_ops.masked_lstsq, max_support=shape.k)
    return Call(ours, peer, shape.system() | {"mask": shape.signals() != 0}, ("A", "y"))


def _ridge_lstsq(shape: Shape) -> Call:
    ours, peer = partial(greedy_ops.masked_lstsq, ridge=RIDGE), partial(plain.ridge_lstsq, ridge=RIDGE)
    return Call(ours, peer, shape.system() | {"mask": shape.signals().real.contiguous()}, ("A", "y"))


def _projected_lstsq(shape: Shape) -> Call:
    rows = shape.normal(shape.batch, shape.k, shape.n) / shape.n**0.5
    return Call(greedy_ops.projected_lstsq, plain.projected_lstsq, shape.system() | {"rows": rows}, ("rows",))


def _cost_of_rows(shape: Shape) -> float:
    return shape.batch * shape.n * (shape.k + 3) / 1e8


def _cost_of_sorting(shape: Shape) -> float:
    return shape.batch * shape.n / 4e6


def _cost_of_fit(shape: Shape) -> float:
    return cost_of_steps(shape, 2, shape.k)


def cases() -> Iterator[Case]:
    for name, peer, cost in [
        ("softsort", plain.softsort, _cost_of_rows),
        ("soft_topk_mask", plain.soft_topk_mask, _cost_of_rows),
        ("bounded_topk_mask", _bounded_mask, _cost_of_sorting),
    ]:
        ours = getattr(greedy_ops, name)
        yield from cases_of(name, "", partial(_selection, ours, peer, TAU), cost, REAL)
        yield from cases_of(name, "tau 2", partial(_selection, ours, peer, 2.0), cost, REAL, EAGER)
    hard = partial(_selection, greedy_ops.soft_topk_mask, _hard_mask, 0.0)
    yield from cases_of("soft_topk_mask", "tau 0", hard, _cost_of_sorting, REAL, FORWARD)
    yield from cases_of("softsort_apply", "", _softsort_apply, _cost_of_rows, REAL)

    by_qr, by_cholesky = (partial(_masked_lstsq, peer) for peer in (plain.masked_lstsq, peers.cholesky_lstsq))
    yield from cases_of("masked_lstsq", "", by_cholesky, _cost_of_fit, EVERY_TYPE)
    yield from cases_of("masked_lstsq", "beside QR", by_qr, _cost_of_fit, EVERY_TYPE, EAGER)
    yield from cases_of("masked_lstsq", "real mask", _ridge_lstsq, _cost_of_fit, EVERY_TYPE, EAGER)
    yield from cases_of(
        "projected_lstsq", "", _projected_lstsq, lambda s: cost_of_steps(s, s.k) + _cost_of_fit(s), EVERY_TYPE
    )
