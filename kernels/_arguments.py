"""The forms in which a kernel takes its arguments.

A tensor reaches a kernel in one of two forms, chosen by the parameter's name:

- `name_ptr` takes a bare pointer, for one number a signal. If there is a parameter `name_stride`, it gets
  the tensor's stride, unless it is given. Neither is specialised, so a layer's slice compiles nothing new.
- Any other name takes rows: a tensor whose first dimension may have any stride and whose others are
  contiguous. `_field.load` and `_field.store` address it.

Arguments that belong together travel in a record: a `NamedTuple` of tensors, integers, None and other
records, which the kernel reads by name. Fields follow the rules of parameters. A `name_stride` left at None
is filled in. A parameter `tile` that is not given gets a record of the tile's constants. Triton sets limits:

- It specialises all that a record holds, so counters and slices by layer stay parameters.
- An assignment turns a record's constants into tensors. Pass such a record on, or read its fields.
- No field may be called `type` or `values`.
- A record that holds rows or another record gains a last field, so read it by name and do not unpack it.
"""

import functools
from collections import namedtuple
from collections.abc import Iterable
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._tiles import Tile

# With more stages, a pipelined loop could load ahead of its barriers. With fused multiply-adds, threads could
# round one sum differently and take different branches, and two kernels could disagree on a tie.
_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False}
_record_type: Any = functools.cache(namedtuple)


def bind(names: list[str], n_rows: int, tile: Tile, arguments: dict[str, Any]) -> dict[str, Any]:
    """Returns the keywords of Triton's own launch."""
    constants = {name: value for name, value in tile.items() if name in names}
    if "tile" in names and "tile" not in arguments:
        constants["tile"] = _record_type("Tile", tuple(tile))(*map(tl.constexpr, tile.values()))
    options = {"n_rows": n_rows, **_OPTIONS} | {
        name: tile[name] for name in ("num_warps", "num_stages") if name in tile
    }
    if not torch.version.hip:  # without a limit, NVIDIA's assembler spills registers to reach a round count
        options["maxnreg"] = min(65536 // (32 * tile["num_warps"]), tile.get("max_registers", 255), 255)
    return constants | _converted(names, arguments) | options


def _converted(names: Iterable[str], given: dict[str, Any]) -> dict[str, Any]:
    """Returns the arguments of a kernel, or the fields of a record, in the forms that the kernel takes."""
    converted = dict(given)
    for name, value in given.items():
        if name.endswith("_ptr"):
            if (stride := name.removesuffix("ptr") + "stride") in names and given.get(stride) is None:
                converted[stride] = 0 if value is None else value.stride(0)
        elif isinstance(value, Tensor):
            converted[name] = _as_rows(value)
        elif hasattr(value, "_fields"):
            converted[name] = _as_record(value)
    return converted


def _as_record(record: Any) -> Any:
    """Returns a record as a kernel takes it. One that holds tuples gains an unused constant as last field.

    Triton 3.6 turns an integer 1 into a constant, and then renews the type of only the innermost tuple
    around it. The last field makes it renew the type of this record too.
    """
    fields = _converted(record._fields, record._asdict())
    if any(isinstance(value, tuple) for value in fields.values()):
        fields["end_of_record"] = tl.constexpr(0)
    return _record_type(type(record).__name__, tuple(fields))(**fields)


def _as_rows(tensor: Tensor) -> tuple[Any, ...]:
    if tensor.is_complex():
        return torch.view_as_real(tensor), 2 * tensor.stride(0), 2
    return tensor, tensor.stride(0)
