"""Checks and conversions that turn what users pass into the flat tensors that kernels take."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]
Scalar: TypeAlias = float | Tensor
Shape: TypeAlias = tuple[int, ...]

REAL_OF = {
    torch.float16: torch.float16,
    torch.bfloat16: torch.bfloat16,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}
_CPU = torch.device("cpu")
_WIDENED = {torch.float16: torch.float32, torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def as_tensor(name: str, value: Any, min_dims: int = 0) -> Tensor:
    """`value` as a dense tensor of numbers. Python floats keep their 64 bits."""
    if not isinstance(value, Tensor):
        value = _from_array(name, value)
    elif value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} must be a dense tensor, got layout {value.layout}; call .to_dense() first")
    if value.ndim < min_dims:
        raise ValueError(f"{name} must have at least {min_dims} dimension(s), got shape {tuple(value.shape)}")
    return value


def _from_array(name: str, value: Any) -> Tensor:
    expected = f"{name} must be a tensor, a NumPy array or a rectangular list of numbers"
    if isinstance(value, torch.nn.Module):
        hint = "only the solvers and nets take a Dictionary or an operator"
        raise TypeError(f"{expected}, got {type(value).__name__}; {hint}")
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise TypeError(f"{expected}, got a {type(value).__name__} that is not: {error}") from None
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise TypeError(f"{expected}, got {type(value).__name__} of {array.dtype}")
    shareable = array.flags.writeable and array.flags.aligned and array.dtype.isnative
    if not shareable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


class Operands:
    """The array arguments of one call, and the type and device that they share.

    Tensors and NumPy arrays promote as in torch. Lists and integers take the others' type, or torch's
    default. Only tensors have a device; the rest follow them.
    """

    def __init__(self) -> None:
        self.device = _CPU
        self._dtype: torch.dtype | None = None
        self._complex = False
        self._device_owner: str | None = None
        self._settle()

    def add(self, name: str, value: Any, min_dims: int = 1, *, real: bool = False) -> Tensor:
        tensor = as_tensor(name, value, min_dims)
        dtype = tensor.dtype
        if real and dtype.is_complex:
            raise TypeError(f"{name} must be real, got {dtype}; take its magnitude or real part first")
        if dtype.is_floating_point and dtype not in REAL_OF:
            raise TypeError(f"{name} must be float16, bfloat16, float32, float64 or complex, got {dtype}")
        if tensor is value:
            self.include(name, dtype, tensor.device)
        elif not isinstance(value, list | tuple | float):
            self.include(name, dtype, None)
        elif dtype.is_complex:
            self._complex = True
            self._settle()
        return tensor

    def include(self, name: str, dtype: torch.dtype, device: torch.device | None) -> None:
        """Let an argument's type and device count towards the shared ones."""
        if dtype in REAL_OF and dtype != self._dtype:
            self._dtype = dtype if self._dtype is None else torch.promote_types(self._dtype, dtype)
            self._settle()
        if device is None:
            return
        if self._device_owner is None:
            self.device, self._device_owner = device, name
        elif device != self.device:
            raise ValueError(
                f"{name} is on device {device} but {self._device_owner} is on {self.device}; "
                "move them to the same device"
            )

    def _settle(self) -> None:
        """Derives the two types. As properties, read many times, they would slow a small call."""
        dtype = torch.get_default_dtype() if self._dtype is None else self._dtype
        if self._complex and not dtype.is_complex:  # a list of complex numbers has no precision of its own
            dtype = torch.promote_types(dtype, torch.complex64)
        self.result_dtype, self.work_dtype = dtype, _WIDENED.get(dtype, dtype)

    def field(self, tensor: Tensor) -> Tensor:
        """`tensor` in the type that the call computes in."""
        return _cast(tensor, self.work_dtype, self.device)

    def real(self, tensor: Tensor) -> Tensor:
        """`tensor` in the real type that the call computes in."""
        return _cast(tensor, REAL_OF[self.work_dtype], self.device)

    def result(self, flat: Tensor, batch: Shape) -> Tensor:
        """A kernel's output with the caller's batch shape and type."""
        if len(batch) != 1:
            flat = flat.reshape(*batch, *flat.shape[1:])
        dtype = self.result_dtype
        return flat if flat.dtype == dtype else flat.to(dtype)

    def per_signal(self, name: str, value: Scalar, batch: Shape, *, positive: bool = False) -> Tensor:
        """A number, or a tensor that broadcasts to `batch`, as a real tensor of shape (1,) or (B,)."""
        if type(value) is float or not isinstance(value, Tensor | np.ndarray):
            number = check_number(name, value, positive=positive)
            dtype = REAL_OF[self.work_dtype]
            if dtype == torch.float32 and number > 3.4e38:
                raise ValueError(f"{name} must be finite in float32, got {number}")
            if torch.compiler.is_compiling():  # `full` would compile anew for each value
                return torch.ones(1, dtype=dtype, device=self.device) * number
            return torch.full((1,), number, dtype=dtype, device=self.device)
        tensor = as_tensor(name, value)
        if tensor.is_complex() or tensor.dtype == torch.bool:
            raise TypeError(f"{name} must be a real number or tensor, got {tensor.dtype}")
        if not tensor.is_cpu and tensor.device != self.device:
            raise ValueError(f"{name} is on device {tensor.device}; move it to the others' {self.device}")
        if tensor.numel() == 1:
            return self.real(tensor).reshape(1)
        if tensor.ndim > len(batch) or broadcast(name, tuple(tensor.shape), batch) != batch:
            raise ValueError(
                f"{name} must be a scalar or broadcast to the batch shape {batch}, "
                f"got shape {tuple(tensor.shape)}"
            )
        return flatten(self.real(tensor), batch, 0)


def _cast(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`Tensor.to`, without its overhead where there is nothing to do."""
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    return tensor.to(device=device, dtype=dtype)


def check_count(name: str, value: Any, most: int | None = None, limit: str = "N", *, least: int = 1) -> int:
    """An integer in least..most, where `limit` says what `most` is."""
    if type(value) is not int and not isinstance(value, torch.SymInt):
        if isinstance(value, bool) or not isinstance(value, int | np.integer):
            raise TypeError(f"{name} must be an integer, got {type(value).__name__} {value!r}")
        value = int(value)
    if value < least or (most is not None and value > most):
        allowed = f"at least {least}" if most is None else f"in {least}..{limit} = {least}..{most}"
        raise ValueError(f"{name} must be an integer {allowed}, got {value}")
    return value


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real | torch.SymFloat):
            raise TypeError(f"{name} must be a real number, got {type(value).__name__} {value!r}")
        value = float(value)
    if not 0 <= value < math.inf or (positive and value == 0):
        raise ValueError(f"{name} must be finite and {'> 0' if positive else '>= 0'}, got {value}")
    return value


def check_length(name: str, tensor: Tensor, n_atoms: int) -> None:
    if tensor.shape[-1] != n_atoms:
        raise ValueError(
            f"{name} must have shape (..., N) with N = {n_atoms}, the columns of A, got {tuple(tensor.shape)}"
        )


def check_measurements(matrix_shape: Shape, y: Tensor) -> Shape:
    """The batch shape of A against y."""
    m, n_atoms = matrix_shape[-2:]
    if m == 0 or n_atoms == 0:
        raise ValueError(f"A must have at least one row and one column, got shape {matrix_shape}")
    if y.shape[-1] != m:
        transposed = y.ndim >= 2 and y.shape[-2] == m
        hint = "; y looks transposed: signals are rows here, so pass y.mT" if transposed else ""
        raise ValueError(
            f"y must have shape (..., m) with m = {m}, the rows of A, got {tuple(y.shape)}{hint}"
        )
    return broadcast("y", tuple(y.shape[:-1]), matrix_shape[:-2])


def broadcast(name: str, shape: Shape, batch: Shape) -> Shape:
    """The batch shape that results from one more argument."""
    if not shape or not batch:
        return shape or batch
    width = max(len(shape), len(batch))
    result = []
    for own, other in zip(_pad(shape, width), _pad(batch, width), strict=True):
        if own != 1 and other != 1 and own != other:
            raise ValueError(
                f"{name} has batch shape {shape}, which must broadcast with the other arguments' {batch}"
            )
        result.append(other if own == 1 else own)
    return tuple(result)


def _pad(shape: Shape, width: int) -> Shape:
    return (1,) * (width - len(shape)) + shape


def flatten(tensor: Tensor, batch: Shape, trailing: int, *, shared: bool = False) -> Tensor:
    """One batch dimension before the `trailing` last: of size B, or 1 if it may be and is `shared`."""
    shape = tuple(tensor.shape)  # slicing a torch.Size is several times slower
    own, rest = shape[: len(shape) - trailing], shape[len(shape) - trailing :]
    if shared and math.prod(own) == 1:
        return tensor.reshape(1, *rest)
    if len(batch) == 1 and own == batch:
        return tensor
    return tensor.expand((*batch, *rest)).reshape(math.prod(batch), *rest)


def group_matrices(A: Tensor, batch: Shape) -> Tensor:
    """A as (G, m, N), where each matrix serves B/G consecutive signals and so is not copied for them."""
    if A.ndim == 2:
        return A.unsqueeze(0)
    own = _pad(tuple(A.shape[:-2]), len(batch))
    while own and own[-1] == 1:
        own = own[:-1]
    return flatten(A.reshape(*own, *A.shape[-2:]), batch[: len(own)], 2)
