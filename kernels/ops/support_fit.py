"""Least squares on the prefixes of a support: one launch each way, between torch's gather and scatter.

The backward pass factorises again, since a tape would hold k vectors of length m a signal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Needs, Outputs
from greedy_ops.kernels._batch import parts
from greedy_ops.kernels._launch import shared
from greedy_ops.kernels.ops.projected_lstsq import fit_columns

TERMS_PER_SUM = 4
"""How many terms of A's gradient go into one partial sum, on average."""


class _Part(NamedTuple):
    """Some signals of a call, with their atoms gathered."""

    signals: slice
    atoms: Tensor  # (B, k): where each column is among all the G N atoms. Any atom stands for a missing one.
    present: Tensor  # (B, k, 1 or m): the entries of `columns` that come from A
    columns: Tensor  # (B, k, m)
    y: Tensor  # (B, m), NaN for an invalid signal


def _in_parts(call: Call) -> Iterator[_Part]:
    (groups, m, n_atoms), (batch, k) = call.A.shape, call.support.shape
    table = call.A.mT.flatten(0, 1)
    for _, signals in parts(groups, batch, bytes_each=(3 * k + 2 * call.kept) * (m + k) * call.y.itemsize):
        support, lengths, y = call.support[signals], call.lengths[signals].unsqueeze(1), call.y[signals]
        matrix = torch.arange(signals.start, signals.stop, device=y.device).unsqueeze(1) // (batch // groups)
        slots = torch.arange(support.numel(), device=y.device).view(-1, k)
        listed = (support >= 0) & (support < n_atoms) & (slots[0] < lengths)
        present = listed.unsqueeze(-1)
        if call.observed is not None:
            observed = shared(call.observed, batch)[signals]
            y, present = torch.where(observed, y, 0), present & observed.unsqueeze(1)
        # Padding gets varied atom indices, since `add_by_atom` is slow on many terms with one index.
        atoms = torch.where(listed, support, slots % n_atoms).add_(matrix, alpha=n_atoms)
        columns = torch.where(present, table.index_select(0, atoms.flatten()).view(-1, k, m), 0)
        yield _Part(signals, atoms, present, columns, y=torch.where(lengths < 0, torch.nan, y))


def add_by_atom(sums: Tensor, atoms: Tensor, terms: Tensor) -> None:
    """Adds each of `terms` (B, k, m) to the row of `sums` (G N, m) that `atoms` (B, k) names.

    On a GPU torch sorts the indices, so the result repeats bit for bit. But one warp adds all the terms of an
    index. So the signals take turns among several copies of `sums`, which divides a popular atom's terms.
    """
    copies = max(atoms.numel() // (TERMS_PER_SUM * len(sums)), 1)
    turn = torch.arange(len(atoms), device=atoms.device).unsqueeze(1) % copies
    partial = sums.new_zeros(copies, *sums.shape)
    sums += partial.index_put_((turn.expand_as(atoms), atoms), terms, accumulate=True).sum(0)


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    for part in _in_parts(call):
        fit_columns(part.columns, part.y, out.values[part.signals])


def backward(call: Call, *, grad: Tensor, result: None, tape: Buffers, needs: Needs) -> Gradients:
    """With t = C u and the residual r of each fit x: dy is the sum of t, and dC that of r u^H - t x^H."""
    grad_y = torch.empty_like(call.y)
    by_atom = call.A.new_zeros(call.A.mT.shape) if needs.A else None
    for part in _in_parts(call):
        incoming = grad[part.signals]
        fits, pulled = torch.empty_like(incoming), torch.empty_like(incoming)
        images = incoming.new_empty(*incoming.shape[:2], call.y.shape[1])
        fit_columns(part.columns, part.y, fits, grad=incoming, images=images, pulled=pulled)
        grad_y[part.signals] = torch.where(fits[:, 0, :1].isnan(), torch.nan, images.sum(1))
        if by_atom is not None:
            residuals = torch.baddbmm(part.y.unsqueeze(1), fits, part.columns, alpha=-1)
            terms = torch.bmm(pulled.mH, residuals).baddbmm_(fits.mH, images, alpha=-1)
            add_by_atom(by_atom.flatten(0, 1), part.atoms, torch.where(part.present, terms, 0))
    return [None if by_atom is None else by_atom.mT, grad_y, None, None, None]
