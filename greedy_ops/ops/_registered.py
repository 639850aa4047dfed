"""Registration in `torch.ops.greedy_ops`, for compilers, exported programs and `torch.func`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.constants import fresh_constants
from greedy_ops._base.contract import REVISION, Call
from greedy_ops._base.signature import Signature

_LIBRARY = torch.library.Library("greedy_ops", "DEF")
_COMPOSITE = ("CompositeImplicitAutograd", "FuncTorchBatchedDecomposition")
FORWARD_EXTRAS = "str backend, int revision, bool record"
_BACKWARD_EXTRAS = "str backend, Tensor grad, Tensor? result, Tensor[] tape, bool[] needs"


def register_public(function: Callable[..., Tensor], *schemas: str) -> None:
    """Offers a public function under its own name, one overload a schema."""
    for schema in schemas:
        _LIBRARY.define(f"{function.__name__}{schema} -> Tensor")
        for key in _COMPOSITE:
            _LIBRARY.impl(function.__name__ + schema.partition("(")[0], function, key)


def register_alias(name: str, arguments: str, function: Callable) -> None:
    """Defines an op that returns a list of tensors by calling another."""
    _LIBRARY.define(f"{name}({arguments}) -> Tensor[]", tags=(torch.Tag.pt2_compliant_tag,))
    for key in _COMPOSITE:
        _LIBRARY.impl(name, function, key)


def _register_raw(
    name: str,
    arguments: str,
    *,
    run: Callable,
    fake: Callable,
    autograd: Callable,
    vmap: Callable,
    waits: bool,
) -> Any:
    """Defines an op that returns a list of tensors, and that compilers treat as opaque.

    An op that `waits` for the device is kept out of CUDA graphs. `name` may end in that of an overload.
    """

    def run_as_eager(*call: Any) -> Any:
        with modes.with_lazy_tensors(), fresh_constants():
            return run(*call)

    tags = [torch.Tag.pt2_compliant_tag, *([torch.Tag.cudagraph_unsafe] if waits else [])]
    _LIBRARY.define(f"{name}({arguments}) -> Tensor[]", tags=tags)
    _LIBRARY.impl(name, run_as_eager, "CompositeExplicitAutograd")
    # A "Meta" kernel would not do: it cannot see the device, which decides the back end and so the tape.
    torch.library.register_fake(f"greedy_ops::{name}", fake, lib=_LIBRARY)
    _LIBRARY.impl(name, autograd, "Autograd")
    packet, _, overload = name.partition(".")
    op = getattr(getattr(torch.ops.greedy_ops, packet), overload or "default")
    _LIBRARY.impl(name, functools.partial(modes.under_vmap, op, vmap), "FuncTorchBatched")
    return op


class RegisteredOps:
    """Each op takes the primitive's arguments, and then the extras of its direction.

    Exported programs name the ops, so a released schema is fixed. An option with a higher `since` makes a new
    version, such as `_omp_v3_forward`, and each one from `first` on stays as an alias of the newest.

    A call that gives the option `waits_without` takes the ops' overload `bounded`, and only that overload
    may be captured in a CUDA graph.
    """

    def __init__(self, name: str, signature: Signature, first: int, waits_without: str | None) -> None:
        self._name, self._signature, self._waits_without = name, signature, waits_without
        newest = max(
            first, *[slot.since for slot in signature.inputs], *[each.since for each in signature.options]
        )
        self._versions = range(first, newest + 1)
        self._ops: dict[str, Any] = {}

    def register(
        self, direction: Literal["forward", "backward"], vmap: Callable, **kernels: Callable
    ) -> None:
        """Defines a direction's ops. Its kernels `run`, `fake` and `autograd` take a call and the extras.

        `vmap` first takes these ops, the mapped size, and which of the values are mapped.
        """
        extras = FORWARD_EXTRAS if direction == "forward" else _BACKWARD_EXTRAS
        record = self._signature.call

        n_fields = len(record._fields)

        def with_record(kernel: Callable[..., Any]) -> Callable[..., Any]:
            """`kernel(call, *extras)` as the dispatcher calls it: with one flat row of values."""
            return lambda *values: kernel(record._make(values[:n_fields]), *values[n_fields:])

        def by_newest(op: Any, names: Sequence[str], *values: Any) -> list[Tensor]:
            return op(*record(**dict(zip(names, values, strict=False))), *values[len(names) :])

        def mapped(size: int, flags: Sequence[bool], *values: Any) -> list[Tensor]:
            return vmap(self, size, flags, record._make(values[:n_fields]), *values[n_fields:])

        flat = {role: with_record(kernel) for role, kernel in kernels.items()}
        for overload in ("", ".bounded") if self._waits_without else ("",):
            for version in reversed(self._versions):
                arguments = self._signature.schema(version)
                name = f"_{self._name}{f'_v{version}' * (version > 1)}_{direction}{overload}"
                schema = ", ".join([*arguments.values(), extras])
                if version == self._versions[-1]:
                    waits = self._waits_without is not None and not overload
                    op = _register_raw(name, schema, waits=waits, vmap=mapped, **flat)
                    self._ops[direction + overload] = op
                else:
                    register_alias(name, schema, functools.partial(by_newest, op, list(arguments)))

    def _op(self, direction: str, call: Call) -> Any:
        bounded = self._waits_without is not None and getattr(call, self._waits_without) is not None
        return self._ops[f"{direction}.bounded" if bounded else direction]

    def forward(self, call: Call, request: str, *, record: bool = False) -> list[Tensor]:
        """Calls the forward op through the dispatcher. With `record`, the tape follows the outputs."""
        return self._op("forward", call)(*call, request, REVISION, record)

    def backward(self, call: Call, request: str, *extras: Any) -> list[Tensor]:
        """Calls the backward op through the dispatcher."""
        return self._op("backward", call)(*call, request, *extras)
