"""The arguments of one call: the type and device that its arrays share, and the checks of its numbers."""

import math
import numbers
import sys
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.constants import constant
from greedy_ops._base.containers import as_tensor as as_tensor
from greedy_ops._base.containers import integers_among
from greedy_ops._base.shapes import Shape, broadcast, flatten

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]
Scalar: TypeAlias = float | Tensor

REAL_OF = {
    torch.float16: torch.float16,
    torch.bfloat16: torch.bfloat16,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}
FIELDS = (torch.float32, torch.float64, torch.complex64, torch.complex128)
"""The types that kernels compute in."""

_CPU = torch.device("cpu")
_WIDENED = {torch.float16: torch.float32, torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
_LONG_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)  # float32 holds all shorter ones


def is_plain(matrix: Any, signals: Any = None) -> bool:
    """The test for the short cut of a plain call, whose arguments go to its primitive as they are.

    They are a matrix with columns, which holds real scores, or else fits one signal or a batch of them.
    Looking for conversions would take longer than a small kernel.
    """
    if type(matrix) is not Tensor or matrix.layout is not torch.strided or matrix.is_nested:
        return False
    dtype, shape = matrix.dtype, matrix.shape
    if len(shape) != 2 or shape[1] == 0 or dtype not in FIELDS:
        return False
    if signals is None:
        return not dtype.is_complex
    return (
        type(signals) is Tensor
        and signals.dtype is dtype
        and signals.layout is torch.strided
        and not signals.is_nested
        and signals.device == matrix.device
        and 1 <= signals.ndim <= 2
        and signals.shape[-1] == shape[0] != 0
    )


class Operands:
    """The array arguments of one call, and the type and device that they share.

    Tensors and NumPy arrays promote as in torch. Lists and integers take the others' type, or torch's
    default, unless that would round the integers. Only tensors have a device; the rest follow them.
    """

    result_dtype: torch.dtype
    work_dtype: torch.dtype
    # Defaults of the class, since a constructor would slow a small call.
    device = _CPU
    _device_owner: str | None = None
    _dtype: torch.dtype | None = None
    _complex = _exact_work = _exact_result = False
    has_double = True
    """False where an operator would round to float32 whatever the call computes in. Set it before `add`."""

    def add_plain(self, A: Tensor) -> None:
        """Takes the type and the device of arguments for which `is_plain` holds."""
        self._dtype = self.result_dtype = self.work_dtype = A.dtype
        self.device, self._device_owner = A.device, "A"

    def add(self, name: str, value: Any, min_dims: int = 1, *, real: bool = False) -> Tensor:
        """An argument of numbers. A `real` one, such as scores or weights, is one that only ranks."""
        tensor = as_tensor(name, value, min_dims)
        dtype = tensor.dtype
        if real and dtype.is_complex:
            raise TypeError(f"{name} must be real, got {dtype}; take its magnitude or real part first")
        if isinstance(value, Tensor):
            self.include(name, dtype, tensor.device)
        elif not isinstance(value, (list, tuple, float)):
            self.include(name, dtype, None)
        else:
            self._complex = self._complex or dtype.is_complex
            self._settle()
            if dtype in REAL_OF and (integers := integers_among(value)):
                self._integers(name, torch.tensor(integers, device=_CPU), real)
        return tensor if dtype in REAL_OF else self._integers(name, tensor, real)

    def add_mask(self, name: str, value: Any) -> Tensor:
        """A real argument in which integers count as booleans."""
        mask = as_tensor(name, value, 1)
        if mask.is_floating_point() or mask.is_complex():
            return self.add(name, value, real=True)
        self.include(name, torch.bool, mask.device if isinstance(value, Tensor) else None)
        return mask.bool()

    def _integers(self, name: str, tensor: Tensor, only_ranks: bool) -> Tensor:
        """Makes the call compute in float64 if float32 would round them, or might and they cannot be read."""
        if tensor.is_floating_point():
            allowed = "float16, bfloat16, float32, float64 or complex"
            raise TypeError(f"{name} must be {allowed}, got {tensor.dtype}")
        if tensor.dtype not in _LONG_INTEGERS:
            return tensor
        widens = self.has_double and self.device.type != "mps"
        widest = torch.float64 if widens else torch.float32
        if not modes.at_hand(tensor):
            rounded = tensor.to(widest)
            tensor = torch.where(rounded.to(tensor.dtype) == tensor, rounded, torch.nan)
        elif _holds(torch.float32, tensor):
            return tensor
        else:
            warn_if_rounded(name, tensor, widest)
            self._exact_result = self._exact_result or not only_ranks
        self._exact_work = widens
        self._settle()
        return tensor

    def include(self, name: str, dtype: torch.dtype, device: torch.device | None) -> None:
        """Let an argument's type and device count towards the shared ones."""
        if device is None:
            pass
        elif self._device_owner is None:
            self.device, self._device_owner = device, name
        elif device != self.device:
            raise ValueError(
                f"{name} is on device {device} but {self._device_owner} is on {self.device}; "
                "move them to the same device"
            )
        if dtype != self._dtype:
            if dtype in REAL_OF:
                self._dtype = dtype if self._dtype is None else torch.promote_types(self._dtype, dtype)
            self._settle()

    def _settle(self) -> None:
        """Derives the two types. As properties, read many times, they would slow a small call."""
        dtype = torch.get_default_dtype() if self._dtype is None else self._dtype
        if self._complex and not dtype.is_complex:  # a list of complex numbers has no precision of its own
            dtype = torch.promote_types(dtype, torch.complex64)
        self.result_dtype, self.work_dtype = dtype, _WIDENED.get(dtype, dtype)
        if self._exact_work and self.device.type != "mps":
            self.work_dtype = torch.promote_types(dtype, torch.float64)
            self.result_dtype = self.work_dtype if self._exact_result else dtype

    def field(self, tensor: Tensor) -> Tensor:
        """`tensor` in the type that the call computes in."""
        return _cast(tensor, self.work_dtype, self.device)

    def real(self, tensor: Tensor) -> Tensor:
        """`tensor` in the real type that the call computes in."""
        return _cast(tensor, REAL_OF[self.work_dtype], self.device)

    def result(self, flat: Tensor, batch: Shape) -> Tensor:
        """A kernel's output with the caller's batch shape and type."""
        if len(batch) != 1:
            flat = flat.reshape(*batch, *flat.shape[1:]) if batch else flat.squeeze(0)
        dtype = self.result_dtype
        return flat if flat.dtype == dtype else flat.to(dtype)

    def per_signal(self, name: str, value: Any, batch: Shape, *, positive: bool = False) -> Tensor:
        """A number, or an array that broadcasts to `batch`, as a real tensor of shape (1,) or (B,).

        The tensor may be shared with other calls, so it must not be written.
        """
        dtype = REAL_OF[self.work_dtype]
        if type(value) in (float, int) or not (isinstance(value, Tensor) or _is_container(value)):
            number = check_number(name, value, positive=positive)
            if dtype == torch.float32 and number > 3.4e38:
                raise ValueError(f"{name} must be finite in float32, got {number}")
            return constant(number, dtype, self.device)
        tensor = as_tensor(name, value)
        if tensor.dtype != dtype and (tensor.is_complex() or tensor.dtype == torch.bool):
            raise TypeError(f"{name} must be a real number or tensor, got {tensor.dtype}")
        if tensor.device != self.device:
            if not tensor.is_cpu:
                raise ValueError(f"{name} is on device {tensor.device}; move it to the others' {self.device}")
            if name in ("tau", "step"):  # on the device, reading them would be a wait
                check_values_at_hand(name, tensor)
            tensor = sent(tensor.to(dtype), self.device)
        tensor = _cast(tensor, dtype, self.device)
        if tensor.numel() == 1:
            return tensor if tensor.ndim == 1 else tensor.reshape(1)
        if tensor.ndim > len(batch) or broadcast(name, tuple(tensor.shape), batch) != batch:
            raise ValueError(
                f"{name} must be a scalar or broadcast to the batch shape {batch}, "
                f"got shape {tuple(tensor.shape)}"
            )
        return flatten(tensor, batch, 0)


def _is_container(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, (str, bytes))


def _holds(dtype: torch.dtype, integers: Tensor) -> bool:
    return torch.equal(integers.to(dtype).to(integers.dtype), integers)


def warn_if_rounded(name: str, tensor: Tensor, dtype: torch.dtype) -> None:
    """For a tensor that is about to be cast to a real `dtype`. It waits for a GPU."""
    if tensor.dtype in _LONG_INTEGERS and modes.readable(tensor) and not _holds(dtype, tensor):
        warn_caller(
            f"{name} holds integers that {dtype} rounds, so close ones may tie. Subtract a common offset, "
            "or accept the rounding by converting them to floating point"
        )


def warn_caller(message: str) -> None:
    """A `RuntimeWarning` at the user's own line, so that each of their calls is told once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("greedy_ops.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """A small CPU tensor on a device, without the wait of a plain copy."""
    if tensor.numel() == 1:  # torch hands a CPU scalar to its kernel as a number, which a graph can capture
        return constant(1, tensor.dtype, device) * tensor.reshape(())
    # The clone is not pinned, so the driver has read it by the time that the call returns.
    return tensor.clone().to(device, non_blocking=device.type == "cuda")


def _cast(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`Tensor.to`, without its overhead where there is nothing to do."""
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    return tensor.to(device=device, dtype=dtype)


def check_count(name: str, value: Any, most: int | None = None, limit: str = "N", *, least: int = 1) -> int:
    """An integer in least..most, where `limit` says what `most` is."""
    if type(value) is not int and not isinstance(value, torch.SymInt):
        value = _item(name, value)
        if isinstance(value, bool) or not isinstance(value, (int, np.integer)):
            raise TypeError(f"{name} must be an integer, got {type(value).__name__} {value!r}")
        value = int(value)
    if value < least or (most is not None and value > most):
        allowed = f"at least {least}" if most is None else f"in {least}..{limit} = {least}..{most}"
        raise ValueError(f"{name} must be an integer {allowed}, got {value}")
    return value


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if type(value) is not float:
        value = _item(name, value)
        if isinstance(value, bool) or not isinstance(value, (numbers.Real, torch.SymFloat)):
            raise TypeError(f"{name} must be a real number, got {type(value).__name__} {value!r}")
        value = float(value)
    if not 0 <= value < math.inf or (positive and value == 0):
        raise ValueError(f"{name} must be finite and {'> 0' if positive else '>= 0'}, got {value}")
    return value


def check_values(name: str, tensor: Tensor) -> None:
    """`check_number` for every entry of a tensor."""
    if tensor.numel() == 1:
        if not 0 <= (number := tensor.item()) < math.inf:
            check_number(name, number)
    elif tensor.numel():
        for extreme in torch.aminmax(tensor.detach()):
            check_number(name, extreme.item())


def check_values_at_hand(name: str, tensor: Tensor | None) -> None:
    """`check_values`, unless reading them would need a wait or freeze a trace."""
    if tensor is not None and modes.at_hand(tensor):
        check_values(name, tensor)


def check_ridge(value: Any, *, positive: bool = False) -> float:
    if isinstance(value, Tensor) and modes.needs_grad([value]):
        raise TypeError("no gradient reaches ridge, which is read as a number; pass ridge.detach()")
    return check_number("ridge", value, positive=positive)


def _item(name: str, value: Any) -> Any:
    """The number in a 0-d tensor or array, whose reading waits for a GPU. Anything else stays."""
    if isinstance(value, (Tensor, np.ndarray)) and value.ndim == 0:
        return as_tensor(name, value).item()
    return value
