"""The rules of `vmap`. Every primitive takes a batch, so V mapped calls become one of V B signals."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from greedy_ops._base.contract import Call
from greedy_ops._base.signature import Slot
from greedy_ops.ops._registered import RegisteredOps


class _Fold:
    """Joins the mapped dimension with each tensor's B or G. `dims` says where a call's tensors have it.

    A tensor that is shared, along the mapped dimension and the batch, is expanded only if it `needs` a
    gradient. Each matrix must serve consecutive signals, so for a shared stack the calls interleave.
    """

    def __init__(self, size: int, call: Call, dims: Call, needs: Sequence[bool] = ()) -> None:
        self._size = size
        slots = call.signature.inputs
        given = {
            slot: _mapped_first(tensor, dim) for slot, tensor, dim in zip(slots, call, dims, strict=False)
        }
        given = {slot: tensor for slot, tensor in given.items() if tensor is not None}
        own = {slot for slot, dim in zip(slots, dims, strict=False) if dim is not None}
        wanted = {slot for slot, need in zip(slots, needs, strict=False) if need}
        matrices = {slot for slot in given if slot.dims.startswith("G")}
        self._batch = next(given[slot].shape[1] for slot in given if slot.dims.split()[0] == "B")
        self.expands_matrices = bool(matrices & wanted - own)
        shares_matrices = not matrices & (own | wanted)
        self._interleaves = shares_matrices and any(given[slot].shape[1] != 1 for slot in matrices)
        folded = {}
        for slot, tensor in given.items():
            is_shared = "B?" in slot.dims and tensor.shape[1 + _axis(slot)] == 1 and slot not in own | wanted
            if not (shares_matrices if slot in matrices else is_shared):
                folded[slot.name] = self.fold(tensor, _axis(slot), None if slot in matrices else self._batch)
        self.call = call._replace(**folded)

    def fold(self, tensor: Tensor, axis: int = 0, batch: int | None = None) -> Tensor:
        """Joins the first dimension, of size V or 1, with the `axis` of the rest, as if that had `batch`."""
        shape = [self._size, *tensor.shape[1:]]
        shape[1 + axis] = shape[1 + axis] if batch is None else batch
        return tensor.expand(shape).movedim(0, axis + self._interleaves).flatten(axis, axis + 1)

    def unfold(self, tensor: Tensor, axis: int = 0, inner: int | None = None) -> Tensor:
        """Undoes `fold`, for an `axis` that had the size `inner`, by default B."""
        sizes = [self._size, self._batch if inner is None else inner]
        split = tensor.unflatten(axis, sizes[::-1] if self._interleaves else sizes)
        return split.movedim(axis + self._interleaves, 0)


def _axis(slot: Slot) -> int:
    return slot.dims.split().index("B?") if "B?" in slot.dims else 0


def _mapped_first(tensor: Any, dim: int | None) -> Any:
    return None if tensor is None else tensor.unsqueeze(0) if dim is None else tensor.movedim(dim, 0)


def mapped_forward(
    ops: RegisteredOps, size: int, dims: Sequence[Any], call: Call, *extras: Any
) -> list[Tensor]:
    """The outputs, each (V, B, ...), and then the tape in V parts, which only `mapped_backward` joins."""
    fold, (request, _revision, record) = _Fold(size, call, dims[0]), extras
    found = ops.forward(fold.call, request, record=record)
    n_outputs = sum(slot.when is None or bool(getattr(call, slot.when)) for slot in call.signature.outputs)
    tape = [buffer.unflatten(0, (size, buffer.shape[0] // max(size, 1))) for buffer in found[n_outputs:]]
    return [*map(fold.unfold, found[:n_outputs]), *tape]


def mapped_backward(
    ops: RegisteredOps, size: int, dims: Sequence[Any], call: Call, *extras: Any
) -> list[Tensor]:
    """Each mapped call's own gradients, also of the inputs that they share."""
    (request, grad, result, tape, needs), (call_dims, _, grad_dim, result_dim, tape_dims, _) = extras, dims
    fold = _Fold(size, call, call_dims, needs)
    if tape and (tape_dims[0] is None or fold.expands_matrices):  # the tape is that of another batch
        tape = ops.forward(fold.call, request, record=True)[1:]
    else:
        tape = [buffer.movedim(dim, 0).flatten(0, 1) for buffer, dim in zip(tape, tape_dims, strict=True)]
    result = None if result is None else fold.fold(_mapped_first(result, result_dim))
    grads = iter(
        ops.backward(fold.call, request, fold.fold(_mapped_first(grad, grad_dim)), result, tape, needs)
    )
    mapped = []
    for slot, tensor, dim, need in zip(call.signature.inputs, call, call_dims, needs, strict=False):
        if need:
            shape = _mapped_first(tensor, dim).shape[1:]
            full = fold.unfold(next(grads), _axis(slot), None if "B?" in slot.dims else shape[0])
            mapped.append(full.sum_to_size(size, *shape))
    return mapped
