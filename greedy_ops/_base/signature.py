"""A primitive's arguments, declared once. Its records, its op schema and its checks are derived from them."""

from collections import namedtuple
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops._base.arguments import FIELDS, REAL_OF
from greedy_ops._base.contract import Call, Layouts, Sizes

HALVES = (torch.float16, torch.bfloat16)


class Slot(NamedTuple):
    """One tensor that a primitive takes or returns."""

    name: str
    # "field" (real or complex), "real" (the field's real type), "mask" (real or boolean), "flag" (boolean)
    # or "index" (int64).
    kind: str
    dims: str  # The dimensions' names. One that ends in "?" may also be 1, and is then shared along it.
    optional: bool = False
    transposable: bool = False  # A first input whose transpose is contiguous reaches the kernels uncopied.
    nonnegative: bool = False  # The values are checked to be finite and >= 0, wherever that costs no wait.
    # The tensor has the first input's type even if that is one of `HALVES`. The call then computes in
    # float32, which is the type of its other tensors and of its tape.
    half: bool = False
    when: str | None = None  # An output exists only if the option of this name is true.
    since: int = 1  # The first version of the op whose schema has this optional input.


class Option(NamedTuple):
    """One number or switch that a primitive takes."""

    name: str
    kind: str  # The type in the op's schema, such as "SymInt" or "bool".
    default: Any = None
    since: int = 1  # The first version of the op whose schema has the option.
    schema_name: str | None = None  # The name that released programs know it by, if that is another.


class Signature:
    """The tensors and options of a primitive. The first input sets the type and the device.

    `rule` receives the sizes and options by name, and raises if they do not go together.

    Attributes:
        call: The named tuple of the inputs and then the options, which every implementation takes.
        needs: The named tuple of one flag an input.
        out: The named tuple of the outputs, with None for those that a call leaves out.
    """

    def __init__(
        self,
        *,
        inputs: Sequence[Slot],
        options: Sequence[Option] = (),
        outputs: Sequence[Slot],
        rule: Callable[[Sizes], None] = lambda sizes: None,
    ) -> None:
        self.inputs, self.options, self.outputs, self._rule = inputs, options, outputs, rule
        self._dims = {slot: slot.dims.split() for slot in (*inputs, *outputs)}
        absent = dict.fromkeys(slot.name for slot in inputs)
        self.call = _record("Call", absent | {option.name: option.default for option in options})
        self.call.signature = self
        self.needs = _record("Needs", absent)
        self.out = _record("Outputs", dict.fromkeys(slot.name for slot in outputs))

    def schema(self, version: int) -> dict[str, str]:
        """The declaration of each argument that this version of the op has, by its name in the record."""
        inputs = [slot for slot in self.inputs if slot.since <= version]
        tensors = {slot.name: f"Tensor{'?' * slot.optional} {slot.name}" for slot in inputs}
        options = [option for option in self.options if option.since <= version]
        return tensors | {each.name: f"{each.kind} {each.schema_name or each.name}" for each in options}

    def bind(self, call: Call) -> Sizes:
        """Checks a call, and returns by name its sizes, its options, and the type of each given input."""
        sizes = {option.name: getattr(call, option.name) for option in self.options}
        given = [pair for pair in zip(self.inputs, call, strict=False) if pair[1] is not None]
        for slot, tensor in given:
            _check_type(slot, tensor, first=call[0])
            sizes[slot.name] = tensor.dtype
            if tensor.ndim != len(self._dims[slot]):
                raise ValueError(f"{slot.name} must have shape ({slot.dims}), got {tuple(tensor.shape)}")
            for dim, size in zip(self._dims[slot], tensor.shape, strict=True):
                if not dim.endswith("?"):
                    sizes.setdefault(dim, size)
        for slot, tensor in given:
            for dim, size in zip(self._dims[slot], tensor.shape, strict=True):
                if not (dim.endswith("?") and size == 1) and size != sizes[dim.rstrip("?")]:
                    raise ValueError(
                        f"{slot.name} must have shape ({slot.dims}) with {dim} = {sizes[dim.rstrip('?')]}, "
                        f"got {tuple(tensor.shape)}"
                    )
        for dim in ("m", "N", "n"):
            if sizes.get(dim, 1) < 1:
                raise ValueError(f"dimension {dim} must not be empty")
        if "G" in sizes and sizes["B"] != 0 and (sizes["G"] == 0 or sizes["B"] % sizes["G"] != 0):
            raise ValueError(f"A must hold a number of matrices that divides {sizes['B']}, got {sizes['G']}")
        self._rule(sizes)
        return sizes

    def output_layouts(self, sizes: Sizes, first: torch.dtype) -> Layouts:
        return [
            (tuple([sizes[dim] for dim in self._dims[slot]]), _slot_dtype(slot, first))
            for slot in self.outputs
            if slot.when is None or sizes[slot.when]
        ]


def _record(name: str, defaults: dict[str, Any]) -> Any:
    return namedtuple(name, defaults, defaults=defaults.values())


def dtype_of(kind: str, field: torch.dtype) -> torch.dtype:
    """The type of a slot of this kind, in a call that computes in the type `field`."""
    return {"field": field, "index": torch.int64, "flag": torch.bool}.get(kind, REAL_OF[field])


def work_dtype(first: torch.dtype) -> torch.dtype:
    """The type that a call computes in, given that of its first input."""
    return torch.float32 if first in HALVES else first


def _slot_dtype(slot: Slot, first: torch.dtype) -> torch.dtype:
    return first if slot.half and first in HALVES else dtype_of(slot.kind, work_dtype(first))


def _check_type(slot: Slot, tensor: Tensor, *, first: Tensor) -> None:
    if work_dtype(first.dtype) not in FIELDS:
        raise TypeError(f"{slot.name} must be float32, float64, complex64 or complex128, got {first.dtype}")
    expected = _slot_dtype(slot, first.dtype)
    if tensor.dtype != expected and not (slot.kind == "mask" and tensor.dtype == torch.bool):
        raise TypeError(f"{slot.name} must be {expected}, got {tensor.dtype}")
    if tensor.device != first.device or tensor.layout != torch.strided:
        raise ValueError(
            f"{slot.name} must be dense and on {first.device}, got {tensor.layout} on {tensor.device}"
        )


def cut(record: Any, slots: Sequence[Slot], cuts: dict[str, slice]) -> Any:
    """Slices a record's tensors along the dimensions that `cuts` names, unless they are shared along them."""
    pieces, whole = {}, slice(None)
    for each in slots:
        if isinstance(tensor := getattr(record, each.name), torch.Tensor):
            sizes = zip(each.dims.split(), tensor.shape, strict=True)
            pieces[each.name] = tensor[tuple(cuts.get(dim, whole) if n > 1 else whole for dim, n in sizes)]
    return record._replace(**pieces)
