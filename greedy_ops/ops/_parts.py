"""A solver's call in parts of its batch, so that temporaries of N entries a signal stay bounded."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.contract import Call

_ENTRIES_ON_CPU, _ENTRIES_ON_DEVICE = 1 << 21, 1 << 26  # in each temporary
_LEAST_SIGNALS = 64  # fewer would not repay a pass over A


def in_parts(solve: Callable[[Call], Sequence[Any]], call: Call) -> Sequence[Any]:
    """`solve(call)`, whose outputs are (B, ...) or None. `call.A` is a tensor (G, m, N), or its products."""
    A, y = call.A, call.y
    groups, n_atoms = (A.shape[0], A.shape[2]) if isinstance(A, Tensor) else (1, A.n_atoms)
    if not modes.readable(y) or modes.transformed() or not (isinstance(A, Tensor) or A.is_shared):
        return solve(call)
    most = max((_ENTRIES_ON_CPU if y.is_cpu else _ENTRIES_ON_DEVICE) // n_atoms, _LEAST_SIGNALS)
    if len(y) <= most:
        return solve(call)
    wholes: list[Any] = []
    for matrices, signals in _slices(groups, len(y), most):
        found = solve(_cut(call, {"G": matrices, "B": signals, "B?": signals}))
        wholes = wholes or [
            None if part is None else part.new_empty(len(y), *part.shape[1:]) for part in found
        ]
        for whole, part in zip(wholes, found, strict=True):
            if part is not None:
                whole[signals] = part
    return wholes


def _slices(groups: int, batch: int, most: int) -> Iterator[tuple[slice, slice]]:
    """The matrices and the signals of each part: some whole groups, or a piece of one."""
    per_group = batch // groups
    together = max(most // per_group, 1)
    for first in range(0, groups, together):
        end = min(first + together, groups) * per_group
        for start in range(first * per_group, end, most):
            yield slice(first, first + together), slice(start, min(start + most, end))


def _cut(call: Call, cuts: dict[str, slice]) -> Call:
    pieces = {}
    for slot, tensor in zip(call.signature.inputs, call, strict=False):
        if isinstance(tensor, Tensor):
            sizes = zip(slot.dims.split(), tensor.shape, strict=True)
            pieces[slot.name] = tensor[
                tuple(cuts[dim] if dim in cuts and n > 1 else slice(None) for dim, n in sizes)
            ]
    return call._replace(**pieces)
