"""What a compiled back end provides for a primitive: an object of its name, with these functions.

    forward(call, *, out, tape) -> None
        Fills every element of `out`, the declared outputs, and of `tape`, which is empty at inference.
    supports(sizes) -> bool
        Optional: whether the kernels take a call with these options. If not, the definition runs.
    tape(sizes, dtype) -> Layouts
        Optional: what `forward` records for `backward`. The sizes may be symbolic: compute with them, never
        compare. Indices go in integer buffers, since a hook on saved tensors may round the others.
        `dtype` is the type that the call computes in, so float32 if a `Slot.half` has a half type.
    backward(call, *, grad, result, tape, needs) -> Gradients
        A fresh gradient for each input whose `needs` is true. That of a shared ("?") dimension may be
        left at full size, and the caller sums it. `result` is None unless the primitive `keeps_result`.

`call`, `out` and `needs` are the named tuples of the primitive's `Signature`. The tensors are checked,
contiguous (but see `Slot.transposable`) and unconjugated, and the batch is not empty. A direct call of the
op can forge the values in `tape`, so an index read from it must be bounded before use.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

REVISION = 5
"""Raise this number when a tape's layout, or a primitive's `keeps_result`, changes.

Each traced call holds it. torch's compile cache on disk would otherwise serve a graph with the old buffers.
Keep the number of a tape's buffers, since a saved program may hand them to the backward op one by one.
"""

LISTED_PER_STEP = 64
"""Under `atoms_per_pass`, OMP lists this many atoms for each step. The C++ core has `kListedPerStep`."""

# These three are named tuples that each `Signature` makes, so a type checker cannot know their fields.
Call: TypeAlias = Any
Outputs: TypeAlias = Any
Needs: TypeAlias = Any

Sizes: TypeAlias = dict[str, Any]
Layouts: TypeAlias = list[tuple[tuple[int, ...], torch.dtype]]
Buffers: TypeAlias = Sequence[Tensor]
Gradients: TypeAlias = list[Tensor | None]


def bytes_of(layouts: Layouts) -> int:
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in layouts)
