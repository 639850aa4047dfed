"""The one conversion from whatever holds numbers to a tensor: arrays, lists, frames and sparse matrices."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

_EXPECTED = "must be a tensor, a NumPy array or a rectangular list of numbers"
_FLOATS = frozenset([float, complex])
_NUMBERS = _FLOATS | {int, bool}

# Classes of other libraries, by module and name. A caller who holds an instance has imported its module.
Classes = tuple[tuple[str, str], ...]
LINEAR_OPERATORS = (("scipy.sparse.linalg", "LinearOperator"), ("pylops", "LinearOperator"))
SPARSE_MATRICES = (("scipy.sparse", "sparray"), ("scipy.sparse", "spmatrix"))
_MASKED_ARRAYS = (("numpy.ma", "MaskedArray"),)
_DISTRIBUTED = (("torch.distributed.tensor", "DTensor"),)
_TABLES = (
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pandas", "Index"),
    ("pandas.api.extensions", "ExtensionArray"),
)


def is_one_of(value: Any, classes: Classes) -> bool:
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for module, name in classes)


def as_tensor(name: str, value: Any, min_dims: int = 0) -> Tensor:
    """`value` as a dense tensor of numbers. Python floats keep their 64 bits."""
    if type(value) is not Tensor:
        value = _unwrapped(name, value) if isinstance(value, Tensor) else _from_array(name, value)
    if value.is_nested:
        raise TypeError(
            f"{name} must be a dense tensor, got a nested one. Pass the tensors of .unbind() one by one, or "
            ".to_padded_tensor(padding) with the padding -inf for scores and 0 for signals"
        )
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor, got layout {value.layout}; call .to_dense() first")
    if value.ndim < min_dims:
        raise ValueError(f"{name} must have at least {min_dims} dimension(s), got shape {tuple(value.shape)}")
    return value


def _unwrapped(name: str, tensor: Tensor) -> Tensor:
    """The plain data of a subclass of Tensor. Most subclasses pass as they are."""
    if is_one_of(tensor, _DISTRIBUTED):
        raise TypeError(
            f"{name} is a DTensor, which no kernel takes. Pass .to_local() if it is replicated or sharded "
            "along the batch, and .full_tensor() otherwise"
        )
    if type(tensor) is not MaskedTensor:
        return tensor
    _refuse_masked(name, int((~tensor.get_mask().to_dense()).sum()), "to_tensor(value)", "get_mask()")
    return tensor.get_data()


def _refuse_masked(name: str, count: int, fill: str, observed: str) -> None:
    if count:
        raise ValueError(
            f"{name} has {count} masked value(s), which would count as data. Replace them by "
            f".{fill}; or to leave out measurements, call omp(A, y.{fill}, k, observed={observed})"
        )


def _from_array(name: str, value: Any) -> Tensor:
    array = value if type(value) is np.ndarray else _as_array(name, value)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        hint = "; if it holds numbers, call .astype(float)" if hasattr(value, "astype") else ""
        raise TypeError(f"{name} {_EXPECTED}, got {type(value).__name__} of {array.dtype}{hint}")
    shareable = array.flags.writeable and array.flags.aligned and array.dtype.isnative
    if not shareable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def _as_array(name: str, value: Any) -> np.ndarray:
    plain = _plain(name, value)
    try:
        return np.asarray(plain)
    except (ValueError, RuntimeError) as error:
        raise TypeError(f"{name} {_EXPECTED}, got a {type(value).__name__} that is not: {error}") from None


def _plain(name: str, value: Any) -> Any:
    """`value` without the containers that `np.asarray` misreads, at any depth of a list."""
    if isinstance(value, (list, tuple)):
        return value if _NUMBERS.issuperset(map(type, value)) else [_plain(name, item) for item in value]
    if type(value) in _NUMBERS or type(value) is np.ndarray or isinstance(value, np.generic):
        return value
    if isinstance(value, Tensor):
        tensor = _unwrapped(name, value).resolve_conj().resolve_neg()
        return tensor.float() if tensor.dtype == torch.bfloat16 else tensor  # NumPy has no bfloat16.
    if is_one_of(value, _MASKED_ARRAYS):
        _refuse_masked(name, int(np.count_nonzero(value.mask)), "filled(0)", "~y.mask")
    elif is_one_of(value, SPARSE_MATRICES):
        return value.toarray()
    elif is_one_of(value, _TABLES):
        return _from_table(name, value)
    elif isinstance(value, torch.nn.Module) or is_one_of(value, LINEAR_OPERATORS):
        hint = "only the solvers and nets take a Dictionary or an operator"
        raise TypeError(f"{name} {_EXPECTED}, got {type(value).__name__}; {hint}")
    return value


def integers_among(value: Any) -> list[int]:
    """The integers in a nested list. NumPy would round them if it also holds a float, such as `-inf`."""
    if not isinstance(value, (list, tuple)):
        return [int(value)] if isinstance(value, (int, np.integer)) and -(2**63) <= value < 2**63 else []
    if _FLOATS.issuperset(map(type, value)):
        return []
    return [number for item in value for number in integers_among(item)]


def _from_table(name: str, table: Any) -> np.ndarray:
    """A pandas frame or column, in its columns' common type. A missing number becomes NaN."""
    dtypes = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        return table.to_numpy(np.result_type(*dtypes) if dtypes else float)
    if table.ndim == 1:
        return _from_column(name, table)
    return np.stack([_from_column(f"column {label!r} of {name}", part) for label, part in table.items()], 1)


def _from_column(name: str, column: Any) -> np.ndarray:
    missing = np.asarray(column.isna())
    present = column[~missing].to_numpy()
    if present.dtype.kind == "O":  # as the rows of a frame whose columns differ in type are
        present = np.array(present.tolist())
    if present.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {column.dtype}; drop or convert what is not one")
    if not missing.any():
        return present
    if present.dtype.kind == "b":
        raise ValueError(f"{name} holds booleans of which some are missing; call .fillna(False) first")
    filled = np.full(len(missing), np.nan, present.dtype if present.dtype.kind in "fc" else float)
    filled[~missing] = present
    return filled
