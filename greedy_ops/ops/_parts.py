"""A solver's call in parts of its batch, so that temporaries of N entries a signal stay bounded."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.contract import Call
from greedy_ops._base.signature import cut

_ENTRIES_ON_CPU, _ENTRIES_ON_DEVICE = 1 << 21, 1 << 26  # in each temporary
_LEAST_SIGNALS = 64  # fewer would not repay a pass over A


def in_parts(solve: Callable[[Call], Sequence[Any]], call: Call) -> Sequence[Any]:
    """`solve(call)`, whose outputs are (B, ...) or None. `call.A` is a tensor (G, m, N), or its products."""
    A, y = call.A, call.y
    groups, n_atoms = (A.shape[0], A.shape[2]) if isinstance(A, Tensor) else (1, A.n_atoms)
    size = max((_ENTRIES_ON_CPU if y.is_cpu else _ENTRIES_ON_DEVICE) // n_atoms, _LEAST_SIGNALS)
    if not modes.readable(y) or len(y) <= size:
        return solve(call)
    per_group, wholes = len(y) // groups, list[Any]()
    size = size if groups == 1 else max(size // per_group, 1) * per_group  # a stack is cut between matrices
    for first in range(0, len(y), size):
        signals = slice(first, first + size)
        cuts = {"G": slice(first // per_group, signals.stop // per_group), "B": signals, "B?": signals}
        found = solve(cut(call, call.signature.inputs, cuts))
        wholes = wholes or [None if out is None else out.new_empty(len(y), *out.shape[1:]) for out in found]
        for whole, out in zip(wholes, found, strict=True):
            if out is not None:
                whole[signals] = out
    return wholes
