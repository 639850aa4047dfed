"""Soft-OMP: the choice of its route, and its tape."""

import functools

import torch
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Layouts, Needs, Outputs, Sizes, bytes_of
from greedy_ops.kernels._batch import programs_multiply, split_call
from greedy_ops.kernels.solvers import _soft_omp_layers, _soft_omp_whole
from greedy_ops.kernels.solvers._soft_omp_fit import Shapes, record_shapes, size_of

ROUTES = ("whole", "layers")


def route(call: Call) -> str:
    """Chooses one launch for each pass if `programs_multiply`, else kernels between torch's products."""
    return "whole" if programs_multiply(call.A, call.y.shape[0]) else "layers"


def _layouts(batch: int, shapes: Shapes, k: int, dtype: torch.dtype) -> Layouts:
    return [((batch * size_of(shapes),), dtype), ((batch, k), torch.int32)]


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    """A flat `Record`, and each layer's index of the largest score."""
    shapes = record_shapes(sizes["m"], sizes["N"], sizes["k"], kept=sizes["kept"], slots=sizes["k"])
    return _layouts(sizes["B"], shapes, sizes["k"], dtype)


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    whole = route(call) == "whole"
    slots = call.k if whole or tape else 1
    solve = _soft_omp_whole.forward if whole else functools.partial(_soft_omp_layers.forward, slots=slots)
    if tape:
        if whole:
            tape[0].zero_()  # the one launch does not write what lies below R's diagonal
        solve(call, out.x, tape)
        return
    shapes = record_shapes(call.A.shape[1], call.A.shape[2], call.k, kept=call.kept, slots=slots)
    for part, part_out in split_call(call, out, bytes_of(_layouts(1, shapes, call.k, call.y.dtype))):
        layouts = _layouts(part.y.shape[0], shapes, call.k, call.y.dtype)
        solve(part, part_out.x, [call.y.new_empty(shape, dtype=dtype) for shape, dtype in layouts])


def backward(call: Call, *, grad: Tensor, result: None, tape: Buffers, needs: Needs) -> Gradients:
    module = _soft_omp_whole if route(call) == "whole" else _soft_omp_layers
    return module.backward(call, grad, tape, needs)
