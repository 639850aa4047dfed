"""Thins a boolean mask to the at most m columns that least squares would keep.

`masked_solve` gives a place in Q and R to every selected column, dependent or not, so its memory and time
grow with the square of the support.
"""

import torch
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._batch import parts
from greedy_ops.kernels._launch import kernel, launch, shared
from greedy_ops.kernels._tiles import PER_WARP
from greedy_ops.kernels.math._field import load, load_real, noise_level, store, store_real, vector_of
from greedy_ops.kernels.math._qr import append, norm, program_space, qr_tile


@kernel
def mark_independent(atoms, mask, basis, triangle, independent, n_rows, per_group, m, N, tile):
    """Marks the selected atoms that do not depend on those before them. A program takes one signal."""
    space = program_space(n_rows, m, m, 1, tile.BLOCK)
    row, live, lane, _length, _pitch = space
    rank = 0
    for start in range(0, N, tile.BLOCK):
        index = start + lane
        selected = load_real(mask, row, index, live & (index < N)) != 0
        atom = tl.min(tl.where(selected, index, N))
        while (atom < N) & (rank < m):
            source, column = vector_of(atoms, atom, m), vector_of(basis, rank, m)
            for first in range(0, m, tile.BLOCK):
                inside = live & (first + lane < m)
                store(column, row, first + lane, load(source, row // per_group, first + lane, inside), inside)
            tl.debug_barrier()
            least = noise_level(norm(column, space))
            kept = append(basis, triangle, None, None, space, rank, m, least, tile.CHUNK, tile.LONG)[0]
            store_real(independent, row, atom, 1, live & kept)
            rank += tl.max(kept.to(tl.int32))
            atom = tl.min(tl.where(selected & (index > atom), index, N))


def thinned(atoms: Tensor, y: Tensor, mask: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """Returns y and a mask of at most m columns that pose the same problem. m must be less than N.

    A signal with over `bound` columns gets all of them, and so still has too many. One that selects an atom
    that is not finite gets NaN in y.
    """
    (groups, n_atoms, m), batch = atoms.shape, y.shape[0]
    independent = mask.new_zeros(batch, n_atoms)
    for matrices, signals in parts(groups, batch, 2 * m * m * y.itemsize):
        size = signals.stop - signals.start
        launch(
            mark_independent,
            size,
            qr_tile(max(m, PER_WARP), 1) | {"ROWS": 1},  # a short block would scan the mask slowly
            atoms=atoms[matrices],
            mask=shared(mask, batch)[signals].view(torch.uint8),
            basis=y.new_empty(size, m, m),
            triangle=y.new_empty(size, m, m),
            independent=independent[signals].view(torch.uint8),
            per_group=batch // groups,
            m=m,
            N=n_atoms,
        )
    flawed = shared(mask, batch).unflatten(0, (groups, -1)) & (atoms.isfinite().all(-1) == 0).unsqueeze(1)
    too_many = torch.count_nonzero(mask, -1).unsqueeze(-1) > bound
    unsound = flawed.any(-1).view(batch, 1) & too_many.logical_not()
    return torch.where(unsound, torch.nan, y), independent | too_many
