"""Questions about the state that torch is in. Its private functions are called here and nowhere else."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad

from greedy_ops._base import precision

T = TypeVar("T")

_ORDINARY = frozenset([Tensor, torch.nn.Parameter, int, bool, float, type(None)])
_ROUNDED = ("tf32", "bf16")


def _keys(*names: str) -> torch._C.DispatchKeySet:
    sets = [torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, name)) for name in names]
    return functools.reduce(operator.or_, sets)


_AUTOGRAD_KEYS = _keys("AutogradFunctionality", "AutogradOther", "ADInplaceOrView")
_VMAP_KEY = _keys("FuncTorchBatched")
_LAZY_KEYS = _keys("Conjugate", "Negative", "ZeroTensor")

unallocated = Tensor._is_zerotensor
"""Whether a tensor is one of autograd's zeros that have no memory, such as the gradient of `sgn`."""

below_autograd = torch._C._AutoDispatchBelowAutograd
outside_transforms = torch._C._DisableFuncTorch
"""Inside it, ops on real tensors give real tensors, which `torch.func.grad` would otherwise wrap."""
at_this_level = enable_single_level_autograd_function
"""Lets an op's autograd kernel apply a Function under `torch.func`, which then calls it for each level."""

LevelFunction: Any = torch.autograd.function._SingleLevelFunction
"""`torch.autograd.Function` for one such level, without the work that hands a call to `torch.func`."""

_hooks_on_saves = torch._C._autograd._top_saved_tensors_default_hooks


def device_type(tensor: Tensor) -> str:
    """`tensor.device.type`, which builds its string anew each time."""
    return "cpu" if tensor.is_cpu else "cuda" if tensor.is_cuda else tensor.device.type


def transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents, as they do under `torch.func.jvp` too."""
    return forward_ad._current_level >= 0


def in_vmap() -> bool:
    """Whether the innermost transform is `vmap`, and the dispatcher has not switched autograd off for it."""
    top = _functorch.peek_interpreter_stack()
    is_eager = not torch._C._dispatch_tls_is_dispatch_key_excluded(torch._C.DispatchKey.AutogradFunctionality)
    return is_eager and top is not None and top.key() == _functorch.TransformType.Vmap


@contextlib.contextmanager
def _below_transform() -> Iterator[None]:
    layer = _functorch.pop_dynamic_layer_stack()
    try:
        yield
    finally:
        _functorch.push_dynamic_layer_stack(layer)


def under_vmap(
    op: Callable[..., Any], rule: Callable[..., Any], *values: Any, dispatched: bool = True
) -> Any:
    """An op's kernel for `vmap`. `rule` takes the values with each mapped dimension first, or one of size 1.

    It also takes the mapped size, and which values are mapped. `torch.library.register_vmap` would double
    the time of a small call. A caller `in_vmap` may skip the dispatcher too.
    """
    level, sizes = _functorch.current_level(), []

    def unwrapped(value: Any) -> tuple[Any, bool]:
        if isinstance(value, list) and value and isinstance(value[0], Tensor):
            tensors, flags = zip(*map(unwrapped, value), strict=True)
            return list(tensors), all(flags)
        if not isinstance(value, Tensor):
            return value, False
        tensor, dim = _functorch._unwrap_batched(value, level)
        if dim is None:
            return tensor.unsqueeze(0), False
        sizes.append(tensor.shape[dim])
        return tensor.movedim(dim, 0) if dim else tensor, True

    with torch._C._ExcludeDispatchKeyGuard(_VMAP_KEY) if dispatched else _below_transform():
        plain, mapped = zip(*map(unwrapped, values), strict=True)
        if not sizes:  # only an enclosing `vmap` maps this call
            return op(*values)
        outputs = rule(sizes[0], mapped, *plain)
    return [_functorch._add_batch_dim(output, 0, level) for output in outputs]


def in_backward() -> bool:
    """Whether this thread runs a backward pass, as it does while a checkpoint is recomputed."""
    return torch._C._current_graph_task_id() != -1


def batched(tensor: Tensor) -> bool:
    """Whether a gradient is one of the batches that `torch.autograd.grad(is_grads_batched=True)` makes."""
    return _functorch.is_legacy_batchedtensor(tensor)


def needs_grad(values: Iterable[Any]) -> bool:
    """Whether a derivative may be asked of any of these, by autograd or by any enclosing transform."""
    if transformed():
        return any(isinstance(value, Tensor) and _is_differentiated(value) for value in values)
    if torch.is_grad_enabled():
        for value in values:
            if isinstance(value, Tensor) and value.requires_grad:
                return True
    return False


def _is_differentiated(tensor: Tensor) -> bool:
    """A transform's wrapper hides whether the tensor inside it requires a gradient."""
    if torch.compiler.is_dynamo_compiling():  # which cannot look inside
        return in_forward_mode() or torch.is_grad_enabled()
    while not tensor.requires_grad and _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return in_forward_mode() or (tensor.requires_grad and torch.is_grad_enabled())


def observed(values: Sequence[Any]) -> bool:
    """Whether a tracer, a dispatch mode or a tensor subclass must see each op that is called."""
    if torch._C._len_torch_dispatch_stack() or torch._C._get_tracing_state():
        return True
    if _ORDINARY.issuperset(map(type, values)):
        return False
    return any(type(value) not in _ORDINARY and isinstance(value, Tensor) for value in values)


def readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values: they exist, and no trace would freeze them."""
    if torch.compiler.is_compiling() or tensor.is_meta or observed([tensor]):
        return False
    return not _functorch.is_functorch_wrapped_tensor(tensor)


def at_hand(tensor: Tensor) -> bool:
    """Whether the values are readable without waiting for a device."""
    return tensor.is_cpu and readable(tensor)


def is_known(test: Callable[[Tensor], Any], tensor: Tensor) -> bool:
    """Whether the values are at hand, even inside `vmap` or `grad`, and pass a test that allows a short cut.

    Under `vmap` the test gets the values of all the mapped calls, with their dimensions in any order.
    """
    if not transformed() or torch.compiler.is_compiling():
        return at_hand(tensor) and bool(test(tensor))
    while _functorch.is_batchedtensor(tensor) or _functorch.is_gradtrackingtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    with outside_transforms():
        return at_hand(tensor) and bool(test(tensor.detach()))


def as_constant(tensor: Tensor) -> Tensor | None:
    """The real tensor behind this one, or None if a tracer, `vmap` or a derivative follows it."""
    if torch.compiler.is_compiling() or needs_grad([tensor]):
        return None
    while _functorch.is_gradtrackingtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return None if observed([tensor]) or _functorch.is_functorch_wrapped_tensor(tensor) else tensor


def captured(tensor: Tensor) -> bool:
    """Whether work on a real tensor is recorded to be run later: in a CUDA graph, or by XLA."""
    return torch.cuda.is_current_stream_capturing() if tensor.is_cuda else tensor.device.type == "xla"


def all_stopped(done: Tensor, iterations: int) -> bool:
    """Whether a loop may end after that many iterations, since every signal is `done`.

    Asking a device is a wait, so it is asked at intervals that add at most a fifth to the loop. A loop that
    is traced or captured is never told to end.
    """
    if at_hand(done) or transformed():
        return is_known(torch.all, done)
    interval = 1 if iterations < 4 else 2 if iterations < 16 else 4
    return iterations % interval == 0 and readable(done) and not captured(done) and bool(done.all())


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Products and saved tensors keep their precision inside it. Only traced products may still use TF32."""
    kind = device.type
    casts = _casts(kind == "mps") and kind != "meta"
    if (rounds := _rounds_products(kind == "cpu")) or exact_saves():
        return _exactly(kind, casts, rounds)
    return torch.autocast(kind, enabled=False) if casts else contextlib.nullcontext()


def outside_autocast(function: Callable[..., T], tensor: Tensor) -> Callable[..., T]:
    """`function` under `without_autocast`. It costs next to nothing while autocast and TF32 are off."""
    if not (_casts(tensor.is_mps) or _rounds_products(tensor.is_cpu)):
        return function

    def guarded(*arguments: Any, **keywords: Any) -> T:
        with without_autocast(tensor.device):
            return function(*arguments, **keywords)

    return guarded


def _casts(on_mps: bool) -> bool:
    """Whether autocast may be on. torch's "any" leaves out MPS."""
    return torch.is_autocast_enabled("mps") if on_mps else torch._C._is_any_autocast_enabled()


def _rounds_products(on_cpu: bool) -> bool:
    """Whether torch may round a float32 product's operands, now or once another thread's call has ended."""
    if torch.compiler.is_compiling():
        return False
    if precision.holders:
        return True
    if precision.BY_LIBRARY:
        rounds = torch._C._get_fp32_precision_getter("mkldnn" if on_cpu else "cuda", "matmul") in _ROUNDED
    else:
        rounds = torch._C._get_float32_matmul_precision() != "highest"
    return rounds or bool(precision.holders)  # a thread may have taken the switch in between


@contextlib.contextmanager
def _exactly(kind: str, casts: bool, rounds: bool) -> Iterator[None]:
    with (
        precision.full_precision() if rounds else contextlib.nullcontext(),
        torch.autocast(kind, enabled=False) if casts else contextlib.nullcontext(),
        exact_saves() or contextlib.nullcontext(),
    ):
        yield


def exact_saves() -> Any:
    """A context in which the hooks on saved tensors get bytes, which they can move but not round, or None.

    A backward pass divides the rounding of scores by `tau`, and multiplies that of a fit by its condition.
    """
    hooks = None if torch.compiler.is_compiling() else _hooks_on_saves(False)
    if hooks is None:
        return None
    pack, unpack = functools.partial(_pack_bytes, hooks[0]), functools.partial(_unpack_bytes, hooks[1])
    return torch.autograd.graph.saved_tensors_hooks(pack, unpack)


def _pack_bytes(pack: Callable[..., Any], tensor: Tensor) -> tuple[Any, torch.dtype | None]:
    if type(tensor) not in _ORDINARY or tensor.layout != torch.strided or tensor.itemsize == 1:
        return pack(tensor), None
    return pack(tensor.detach().resolve_conj().resolve_neg().unsqueeze(-1).view(torch.uint8)), tensor.dtype


def _unpack_bytes(unpack: Callable[..., Tensor], saved: tuple[Any, torch.dtype | None]) -> Tensor:
    data, dtype = unpack(saved[0]), saved[1]
    if dtype is None:
        return data
    steps = (data.storage_offset(), *data.stride()[:-1])
    if data.stride(-1) != 1 or any(step % dtype.itemsize for step in steps):
        data = data.clone(memory_format=torch.contiguous_format)
    return data.byte().view(dtype).squeeze(-1)


def next_node() -> int:
    """The number that this thread's next node in an autograd graph will get."""
    return 0 if torch.compiler.is_compiling() else torch._C._autograd._get_sequence_nr()


def keep_autocast_off(result: Tensor, first_node: int) -> None:
    """Runs the backward pass from `result` down to `first_node` without autocast, even inside its block."""
    if not torch.compiler.is_compiling() and result.grad_fn is not None:
        result.grad_fn.register_prehook(functools.partial(_leave_autocast, result.device.type, first_node))


def _leave_autocast(kind: str, first_node: int, _grads: Any) -> None:
    """Autograd sets its thread's state anew for each node, so each node must switch autocast off."""
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return
    torch.set_autocast_enabled(kind, False)
    waiting, seen = [torch._C._current_autograd_node()], set()
    while waiting:
        for node, _ in waiting.pop().next_functions:
            if node and node not in seen and node.next_functions and node._sequence_nr() >= first_node:
                node.register_prehook(lambda _: torch.set_autocast_enabled(kind, False))
                waiting.append(node)
                seen.add(node)


def with_autograd() -> contextlib.AbstractContextManager[Any]:
    """Lets autograd record again inside an op's kernel, where the dispatcher has switched it off."""
    return _restoring(_AUTOGRAD_KEYS)


def with_lazy_tensors() -> contextlib.AbstractContextManager[Any]:
    """Makes `conj()` work inside an op's kernel. Below a dispatch mode, which the first run of a compiled
    graph also has, torch ignores a pending conjugation without a word."""
    return _restoring(_LAZY_KEYS)


def _restoring(keys: torch._C.DispatchKeySet) -> contextlib.AbstractContextManager[Any]:
    excluded = torch._C._dispatch_tls_local_exclude_set() - keys
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)
