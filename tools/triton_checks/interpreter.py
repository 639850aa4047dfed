"""Hooks into Triton's interpreter, for tests and counts. Set TRITON_INTERPRET=1 before importing this."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import triton.language as tl
from triton.runtime import interpreter


@functools.cache
def accelerate() -> None:
    """Memoises the interpreter's bookkeeping, which takes most of its time. Its arithmetic is untouched."""
    builder = interpreter.interpreter_builder
    # The overflow checks are computed on every integer operation, and then dropped outside debug mode.
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    interpreter._get_np_dtype = _memoised(interpreter._get_np_dtype)
    _patch_language_once()
    _reuse_types()
    _skip_needless_conversions()


def _memoised(of_type: Callable[[Any], Any]) -> Callable[[Any], Any]:
    known: dict[str, Any] = {}

    def lookup(kind: Any) -> Any:
        if kind.name not in known:
            known[kind.name] = of_type(kind)
        return known[kind.name]

    return lookup


def _patch_language_once() -> None:
    """The interpreter searches all of `triton.language` for builtins at every launch and nested call."""
    interpreter._patch_lang(tl.standard.cdiv.fn)
    interpreter._patch_lang(accelerate.__wrapped__)
    scope = getattr(interpreter, "_LangPatchScope", type(None))  # older Tritons never undo their patches
    interpreter._patch_lang = lambda function: scope()
    # Theirs takes int() of an array of one element, which NumPy 2.4 refuses.
    tl.tensor.__index__ = lambda self: int(self.handle.data.item())


def _reuse_types() -> None:
    build_block, build_tensor = tl.block_type.__init__, tl.tensor.__init__
    blocks: dict[tuple[Any, ...], dict[str, Any]] = {}
    tensors: dict[str, dict[str, Any]] = {}

    def block(self: Any, element_ty: Any, shape: Any) -> None:
        key = (element_ty.name, *[getattr(size, "value", size) for size in getattr(shape, "values", shape)])
        if key not in blocks:
            build_block(self, element_ty, shape)
            blocks[key] = dict(vars(self))
        vars(self).update(blocks[key])

    def tensor(self: Any, handle: Any, type: Any) -> None:
        if type.name not in tensors:
            build_tensor(self, None, type)
            tensors[type.name] = dict(vars(self))
        vars(self).update(tensors[type.name], handle=handle)

    tl.block_type.__init__, tl.tensor.__init__ = block, tensor


def _skip_needless_conversions() -> None:
    """Remembers which types a pair of operands broadcasts to, and skips casts to the same type."""
    semantic = interpreter.interpreter_semantic
    broadcast, cast = semantic.broadcast_impl_value, semantic.cast
    plans: dict[tuple[str, str], list[Any]] = {}

    def to_type(value: Any, kind: Any, shape: tuple[int, ...]) -> Any:
        if value.type.name == kind.name:
            return value
        # As in the interpreter itself, a comparison of scalars is spread in the type of its operands.
        is_tile = value.type.is_block()
        dtype = value.handle.data.dtype if is_tile else interpreter._get_np_dtype(value.handle.dtype)
        data = np.empty(shape, dtype)
        data[...] = value.handle.data
        return tl.tensor(interpreter.TensorHandle(data, value.handle.dtype), kind)

    def broadcast_again(left: Any, right: Any) -> tuple[Any, Any]:
        key = (left.type.name, right.type.name)
        if key not in plans:
            results = broadcast(left, right)
            plans[key] = [(result.type, result.handle.data.shape) for result in results]
            return results
        return to_type(left, *plans[key][0]), to_type(right, *plans[key][1])

    def cast_if_needed(value: Any, kind: Any, *options: Any, **keywords: Any) -> Any:
        return value if value.dtype is kind else cast(value, kind, *options, **keywords)

    semantic.broadcast_impl_value, semantic.cast = broadcast_again, cast_if_needed


class Observer:
    """Told of each step of a launch. `addresses` holds the first byte of every element that is not masked."""

    def start_program(self) -> None: ...

    def access(self, addresses: np.ndarray, itemsize: int, *, is_store: bool) -> None: ...

    def barrier(self) -> None: ...


@contextlib.contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    builder = interpreter.interpreter_builder
    load, store, enter = builder.create_masked_load, builder.create_masked_store, builder.set_grid_idx

    def report(pointers: Any, mask: Any, is_store: bool) -> None:
        assert mask.data.dtype == bool, "Triton 3.9's interpreter refuses a mask from a comparison of scalars"
        chosen = np.broadcast_to(mask.data, pointers.data.shape)
        itemsize = max(pointers.get_element_ty().primitive_bitwidth // 8, 1)
        observer.access(pointers.data[chosen], itemsize, is_store=is_store)

    def watched_load(pointers: Any, mask: Any, other: Any, *rest: Any) -> Any:
        # The interpreter itself drops an `other` that is a single 0.
        is_defined = other is not None or mask.data.all() or mask.data.size == 1
        assert is_defined, "on a GPU, a masked load without `other` is undefined"
        report(pointers, mask, is_store=False)
        return load(pointers, mask, other, *rest)

    def watched_store(pointers: Any, values: Any, mask: Any, *rest: Any) -> Any:
        report(pointers, mask, is_store=True)
        return store(pointers, values, mask, *rest)

    def watched_enter(*index: int) -> None:
        observer.start_program()
        enter(*index)

    with mock.patch.multiple(
        builder,
        create_masked_load=watched_load,
        create_masked_store=watched_store,
        create_barrier=observer.barrier,
        set_grid_idx=watched_enter,
    ):
        yield
