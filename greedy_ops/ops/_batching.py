"""The rules of `vmap`. Every primitive takes a batch, so V mapped calls become one of V B signals.

Each tensor arrives with a new first dimension, of size V if it is mapped, else 1.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.contract import Call
from greedy_ops._base.signature import Slot
from greedy_ops.ops._registered import RegisteredOps


class _Fold:
    """Joins the mapped dimension with each tensor's B or G.

    A tensor that all calls share stays as it is, unless each call `needs` its own gradient of it. Each matrix
    must serve consecutive signals, so for a shared stack the calls' signals are interleaved.
    """

    def __init__(self, size: int, mapped: Sequence[bool], call: Call, needs: Sequence[bool] = ()) -> None:
        self._size, slots = size, call.signature.inputs
        given = {slot: tensor for slot, tensor in zip(slots, call, strict=False) if tensor is not None}
        own = {slot for flags in (mapped, needs) for slot, flag in zip(slots, flags, strict=False) if flag}
        matrices = {slot for slot in given if slot.dims.startswith("G")}
        self._batch = next(given[slot].shape[1] for slot in given if slot.dims.split()[0] == "B")
        self.expands_matrices = bool(matrices & own) and not mapped[0]
        self._interleaves = not matrices & own and any(given[slot].shape[1] != 1 for slot in matrices)
        folded = {}
        for slot, tensor in given.items():
            if slot in matrices:
                folded[slot.name] = self.fold(tensor, 0, tensor.shape[1]) if matrices & own else tensor[0]
            elif "B?" in slot.dims and slot not in own and tensor.shape[1 + _axis(slot)] == 1:
                folded[slot.name] = tensor[0]
            else:
                folded[slot.name] = self.fold(tensor, _axis(slot))
        self.call = call._replace(**folded)

    def fold(self, tensor: Tensor, axis: int = 0, inner: int | None = None) -> Tensor:
        """Joins the first dimension with the `axis` of the rest, expanded to `inner`, by default B."""
        shape = [self._size, *tensor.shape[1:]]
        shape[1 + axis] = self._batch if inner is None else inner
        full = tensor if list(tensor.shape) == shape else tensor.expand(shape)  # under vmap each view is slow
        place = axis + self._interleaves
        return (full.movedim(0, place) if place else full).flatten(axis, axis + 1)

    def unfold(self, tensor: Tensor, axis: int = 0, inner: int | None = None) -> Tensor:
        """Undoes `fold`."""
        sizes = [self._size, self._batch if inner is None else inner]
        split = tensor.unflatten(axis, sizes[::-1] if self._interleaves else sizes)
        place = axis + self._interleaves
        return split.movedim(place, 0) if place else split


def _axis(slot: Slot) -> int:
    return slot.dims.split().index("B?") if "B?" in slot.dims else 0


def mapped_call(route: Callable[[Call], Sequence[Tensor]], call: Call) -> Sequence[Tensor]:
    """The outputs of an eager call inside `vmap`, from one `route` of the folded call."""

    def rule(size: int, mapped: Sequence[bool], *values: Any) -> list[Tensor]:
        fold = _Fold(size, mapped, call._make(values))
        return [fold.unfold(output) for output in route(fold.call)]

    return modes.under_vmap(lambda *_: route(call), rule, *call, dispatched=False)


def mapped_forward(
    ops: RegisteredOps, size: int, mapped: Sequence[bool], call: Call, *extras: Any
) -> list[Tensor]:
    """The outputs, each (V, B, ...), and then the tape in V parts, which only `mapped_backward` joins."""
    fold, (request, _revision, record) = _Fold(size, mapped, call), extras
    found = ops.forward(fold.call, request, record=record)
    n_outputs = sum(slot.when is None or bool(getattr(call, slot.when)) for slot in call.signature.outputs)
    tape = [buffer.unflatten(0, (size, buffer.shape[0] // max(size, 1))) for buffer in found[n_outputs:]]
    return [*map(fold.unfold, found[:n_outputs]), *tape]


def mapped_backward(
    ops: RegisteredOps, size: int, mapped: Sequence[bool], call: Call, *extras: Any
) -> list[Tensor]:
    """Each mapped call's own gradients, also of the inputs that the calls share."""
    (request, grad, result, tape, needs), tape_is_mapped = extras, mapped[-2]
    fold = _Fold(size, mapped, call, needs)
    if tape and (fold.expands_matrices or not tape_is_mapped):  # it was recorded for another batch
        tape = ops.forward(fold.call, request, record=True)[1:]
    else:
        tape = [buffer.flatten(0, 1) for buffer in tape]
    result = None if result is None else fold.fold(result)
    grads = ops.backward(fold.call, request, fold.fold(grad), result, tape, needs)
    wanted = [
        (slot, tensor) for slot, tensor, need in zip(call.signature.inputs, call, needs, strict=False) if need
    ]
    unfolded = []
    for full, (slot, tensor) in zip(grads, wanted, strict=True):
        inner = None if "B?" in slot.dims else tensor.shape[1]
        unfolded.append(fold.unfold(full, _axis(slot), inner).sum_to_size(size, *tensor.shape[1:]))
    return unfolded
