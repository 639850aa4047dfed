"""Comparing and scaling atoms, which are the rows of a matrix (N, m)."""

import torch
from torch import Tensor

from greedy_ops.backends.plain.linalg import norm

_BLOCK_ENTRIES = 1 << 22


def removal_costs(atoms: Tensor, energy: Tensor, positive: bool) -> Tensor:
    """Returns the squared error that losing each atom would add, if the nearest busier one stood in for it.

    The cosines are formed a block at a time, so nothing has N x N entries.
    """
    order = energy.argsort(descending=True, stable=True)
    ranked, nearest = atoms[order], torch.empty_like(energy)
    block = max(_BLOCK_ENTRIES // len(atoms), 1)
    for start in range(0, len(atoms), block):
        cosines = ranked[start : start + block] @ ranked[: start + block].mH
        nearness = cosines.clamp_min_(0) if positive else cosines.abs()
        nearness[:, start:].tril_(-1)
        nearest[order[start : start + block]] = nearness.amax(1)
    return energy * (1 - nearest.square())


def separated(atoms: Tensor, kept: list[int]) -> Tensor:
    """Returns the atoms with all but those numbered in `kept` made orthogonal to these."""
    if not kept:
        return atoms
    basis = torch.linalg.qr(atoms[kept].mH).Q
    rest = atoms - atoms @ basis @ basis.mH
    rest[kept] = 0
    return unit_rows(rest, atoms)


def unit_rows(rows: Tensor, fallback: Tensor) -> Tensor:
    """Returns `rows` scaled to unit norm, with `fallback` in place of a zero row."""
    norms = norm(rows)
    return torch.where(norms > 0, rows / norms, fallback)
