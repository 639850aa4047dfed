"""Iterative Hard Thresholding: the choice of its route, and the end of the route that goes layer by layer."""

from typing import Literal

import torch

from greedy_ops._base.contract import Buffers, Call, Outputs
from greedy_ops.kernels import _launch
from greedy_ops.kernels._batch import SHARING, programs_multiply, slot
from greedy_ops.kernels.math._ranking import top_indices
from greedy_ops.kernels.solvers import _iht_whole
from greedy_ops.kernels.solvers._iht import in_parts, write_path

MAX_GRAM_BYTES = 1 << 26
"""The most that a call's own Gram matrices may take."""

TORCH_SPEEDUP = 8
"""The least that torch's products, on a shared matrix, are taken to gain over a program's."""

ROUTES = ("gram", "whole", "layers")


def route(call: Call) -> Literal["gram", "whole", "layers"]:
    """One launch needs m and N of at most `MAX_BLOCK`, since a program holds its vectors in registers.

    - "gram": one launch that reads k rows of a Gram matrix for each gradient, if 2 k <= m. The matrix is the
      call's, or is formed if that pays: it takes torch N products A^H r, and spares each signal one a layer.
    - "whole": else one launch that reads all of A for each gradient, if `programs_multiply`.
    - "layers": else torch's products between the kernels of each layer.
    """
    (groups, m, n_atoms), batch = call.A.shape, call.y.shape[0]
    if max(m, n_atoms) > _launch.MAX_BLOCK:
        return "layers"
    per_group, gram_bytes = batch // groups, groups * n_atoms**2 * call.A.itemsize
    pays = per_group >= SHARING and per_group * call.n_iter * TORCH_SPEEDUP >= n_atoms
    if 2 * call.k <= m and (call.gram is not None or (pays and gram_bytes <= MAX_GRAM_BYTES)):
        return "gram"
    return "whole" if programs_multiply(call.A, batch) else "layers"


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    if (chosen := route(call)) != "layers":
        _iht_whole.solve(call, out, reads_gram=chosen == "gram")
        return
    out.iterations.fill_(call.n_iter if call.tol is None else 0)
    for layers, part in in_parts(call, out):
        ran = layers.run(None if call.tol is None else part.iterations)
        mask = slot(layers.history.mask, ran).nan_to_num(0.0)
        if call.tol is not None:
            mask.masked_fill_(part.iterations.unsqueeze(-1) == 0, 0.0)
        top_indices(mask, part.support)
        torch.gather(slot(layers.history.x, ran), 1, part.support, out=part.values)
        write_path(layers.history, ran, part.x)
