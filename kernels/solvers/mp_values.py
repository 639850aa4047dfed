"""The steps of matching pursuit on given atoms, and their gradient.

A sweep takes the steps c <- c + a^H r, r <- r - c a. From r = y and c = 0 it gives the values. In reverse
order, from r = 0 and c = the values' gradient, it ends with r = minus the gradient of y. An atom's gradient
is the sum over both sweeps of r before the step, times the conjugate of the other sweep's c. Under
`normalize` each c is divided by |a|^2, so that gradient loses 2 a times the real inner product of the two.
"""

import torch
import triton.language as tl
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Needs, Outputs
from greedy_ops.kernels._batch import parts
from greedy_ops.kernels._launch import kernel, launch
from greedy_ops.kernels._tiles import row_tile
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import load, load_real, scaled, store
from greedy_ops.kernels.math._qr import program_space
from greedy_ops.kernels.ops.support_fit import add_by_atom
from greedy_ops.kernels.solvers._best_atom import columns_of
from greedy_ops.kernels.solvers._omp_qr import System, add_column, fetch_column


@kernel
def sweep_steps(atoms, support, r, values, others, terms, n_rows, per_group, m, N, k, tile):
    """Updates `r` and `values`, and adds to any `terms` (B, k, m). An index out of range is skipped."""
    row, live, lane, _length, _pitch = program_space(n_rows, m, m, tile.ROWS, tile.BLOCK)
    system = System(atoms, (1, m), row // per_group, None, None, None, None, 1)
    for count in range(k):
        step = k - 1 - count if tile.REVERSED else count
        atom = load_real(support, row, step, live)
        present = live & (atom >= 0) & (atom < N)
        space = (row, present, lane, m, m)
        size, overlap = fetch_column(system, atom, present, None, r, space)
        c = field.plus(load(values, row, step, present), overlap)
        if tile.NORMALIZE:
            c = scaled(c, tl.where(size > 0, 1.0 / (size * size), 1.0))
        if terms is not None:
            term, other = field.vector_of(terms, step, m), load(others, row, step, present)
            add_column(term, (r, row, 1), field.conj(other), space)
            if tile.NORMALIZE and tile.REVERSED:
                add_column(
                    term, columns_of(system, atom), field.from_real(-2 * field.dot(c, other), r), space
                )
        add_column(r, columns_of(system, atom), scaled(c, -1.0), space)
        store(values, row, step, c, present)


def _sweep(call: Call, *, reverse: bool = False, **buffers: Tensor | None) -> None:
    """The atoms of `call.A` must be contiguous."""
    (groups, m, n_atoms), (batch, k) = call.A.shape, call.support.shape
    tile = row_tile(m) | {"REVERSED": reverse, "NORMALIZE": call.normalize}
    sizes = {"per_group": batch // groups, "m": m, "N": n_atoms, "k": k}
    launch(sweep_steps, batch, tile, atoms=call.A.mT, support=call.support, **buffers, **sizes)


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    call = call._replace(A=call.A.mT.contiguous().mT)
    _sweep(call, r=call.y.clone(), values=out.values.zero_(), others=None, terms=None)


def backward(call: Call, *, grad: Tensor, result: Tensor, tape: Buffers, needs: Needs) -> Gradients:
    A, (groups, m, n_atoms), (batch, k) = call.A.mT.contiguous().mT, call.A.shape, grad.shape
    s, by_atom = torch.zeros_like(call.y), A.new_zeros(A.mT.shape) if needs.A else None
    for matrices, signals in parts(groups, batch, bytes_each=2 * k * m * grad.itemsize):
        part = call._replace(A=A[matrices], support=call.support[signals])
        d, c = grad[signals].clone(), result[signals]
        terms = None if by_atom is None else grad.new_zeros(len(d), k, m)
        _sweep(part, r=s[signals], values=d, others=c, terms=terms, reverse=True)
        if by_atom is not None and terms is not None:
            _sweep(part, r=call.y[signals].clone(), values=torch.zeros_like(c), others=d, terms=terms)
            # Padding gets varied atoms, since `add_by_atom` is slow on many terms with one index.
            slots = torch.arange(d.numel(), device=d.device).view_as(d)
            places = torch.where(part.support < 0, slots, part.support) % n_atoms
            places += slots // (d.numel() // len(part.A)) * n_atoms
            add_by_atom(by_atom[matrices].flatten(0, 1), places, terms)
    return [None if by_atom is None else by_atom.mT, s.neg_(), None]
