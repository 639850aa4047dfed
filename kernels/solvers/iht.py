"""Iterative Hard Thresholding: chooses the kernels, and writes the result of a layer-by-layer solve."""

from typing import Literal

import torch

from greedy_ops._base.contract import Buffers, Call, Outputs
from greedy_ops.kernels import _tiles
from greedy_ops.kernels._batch import MAX_GRAM_BYTES, SHARING, STEP_PRODUCTS, programs_multiply, slot
from greedy_ops.kernels.math._ranking import top_indices
from greedy_ops.kernels.solvers import _iht_whole
from greedy_ops.kernels.solvers._iht import in_parts, write_path

TINY_READS = 1 << 22
"""If a batch reads fewer entries of A in a layer, it is solved sooner than a Gram matrix could be formed."""

ROUTES = ("gram", "whole", "layers")


def route(call: Call) -> Literal["gram", "whole", "layers"]:
    """Chooses the kernels. A single launch holds vectors in registers, so needs m, N <= `MAX_BLOCK`.

    - "gram": one launch that reads k rows of a Gram matrix for each gradient, if k is at most 2 m / 3. The
      matrix is the call's, or is formed if it costs less than the products or the launches that it spares.
    - "whole": else one launch that reads all of A for each gradient, if `programs_multiply`.
    - "layers": else torch's products between the kernels of each layer.
    """
    (groups, m, n_atoms), batch = call.A.shape, call.y.shape[0]
    if max(m, n_atoms) > _tiles.MAX_BLOCK:
        return "layers"
    per_group, gram_bytes = batch // groups, groups * n_atoms**2 * call.A.itemsize
    repaid = per_group * call.n_iter >= n_atoms or groups * m * n_atoms**2 <= call.n_iter * STEP_PRODUCTS
    pays = repaid and (groups == 1 or per_group >= SHARING) and max(batch, 128) * m * n_atoms > TINY_READS
    if 3 * call.k <= 2 * m and (call.gram is not None or (pays and gram_bytes <= MAX_GRAM_BYTES)):
        return "gram"
    return "whole" if programs_multiply(call.A, batch) else "layers"


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    if (chosen := route(call)) != "layers":
        _iht_whole.solve(call, out, reads_gram=chosen == "gram")
        return
    out.iterations.fill_(call.n_iter if call.tol is None else 0)
    for layers, part in in_parts(call, out):
        ran = layers.run(None if call.tol is None else part.iterations)
        mask = slot(layers.slots.mask, ran).nan_to_num(0.0)
        if call.tol is not None:
            mask.masked_fill_(part.iterations.unsqueeze(-1) == 0, 0.0)
        top_indices(mask, part.support)
        torch.gather(slot(layers.slots.x, ran), 1, part.support, out=part.values)
        write_path(layers.history, ran, part.x)
