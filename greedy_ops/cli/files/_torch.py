"""Files of tensors: .pt, with a tensor or dicts and lists of them, and .safetensors."""

import functools
import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base.archives import check_sums
from greedy_ops._base.optional import require
from greedy_ops.cli.files._stored import Contents, Stored, Unreadable, not_numbers

_NOT_NUMBERS = re.compile(r"bits|u?int[1-7]$|_x2$")


class _Pickled:
    """Takes the place of NumPy's constructors, so that a file cannot make any of them run."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _PickledArray(_Pickled):
    def entry(self) -> Stored | str:
        _, shape, pickled_dtype, fortran_order, data = self.state
        dtype = np.dtype(str(pickled_dtype.arguments[0])).newbyteorder(pickled_dtype.state[1])
        if what := not_numbers(dtype):
            return what
        # pickle writes the bytes of an empty array as a call of `bytes`, which arrives here as a stand-in.
        values = np.frombuffer(data if isinstance(data, bytes) else b"", dtype)
        return Stored.of(values.reshape(shape[::-1]).T if fortran_order else values.reshape(shape))


def _stand_ins() -> list[Any]:
    names: dict[str, type] = {"numpy.dtype": _Pickled, "numpy.ndarray": _Pickled, "builtins.bytes": _Pickled}
    for module in ("numpy.core.multiarray", "numpy._core.multiarray"):
        names |= {f"{module}.scalar": _Pickled, f"{module}._reconstruct": _PickledArray}
    return [(stand_in, name) for name, stand_in in names.items()]


def read_pt(path: Path) -> Contents:
    if zipfile.is_zipfile(path):
        check_sums(path)
    try:
        with warnings.catch_warnings(action="ignore"), torch.serialization.safe_globals(_stand_ins()):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise _explained(str(error)) from error
    return dict(_entries(content, ()))


def read_safetensors(path: Path) -> Contents:
    safe_open = require("safetensors", "safetensors").safe_open

    def load(name: str) -> np.ndarray:
        with safe_open(path, "pt") as file:
            return _as_array(file.get_tensor(name).clone())

    with safe_open(path, "pt") as file:
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
    return {name: Stored(shape, functools.partial(load, name)) for name, shape in shapes.items()}


def _explained(message: str) -> ValueError:
    if found := re.search(r"GLOBAL (\S+)|but got <class '(\S+)'>", message):
        return Unreadable(
            f"holds a Python object ({found[1] or found[2]}), and those are never unpickled; "
            "save the tensors alone, with torch.save"
        )
    if "Unsupported operand 149" in message:  # 149 is the opcode FRAME, new in protocol 4.
        return Unreadable(
            "has pickle protocol 4 or 5, which torch's safe loader lacks; save it with protocol 2"
        )
    return ValueError("its index of tensors does not parse")


def _entries(content: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, Stored | str]]:
    if isinstance(content, Tensor):
        yield ".".join(keys), _entry(content)
    elif isinstance(content, _PickledArray):
        yield ".".join(keys), content.entry()
    elif isinstance(content, Mapping | list | tuple):
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _entries(value, (*keys, str(key)))
    elif keys:
        yield ".".join(keys), "no array"


def _entry(tensor: Tensor) -> Stored | str:
    if tensor.is_meta or tensor.is_nested or _NOT_NUMBERS.search(str(tensor.dtype)):
        return "a nested tensor, one of packed items, or one without values"
    return Stored(tuple(tensor.shape), lambda: _as_array(tensor.detach()))


def _as_array(tensor: Tensor) -> np.ndarray:
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    elif tensor.dtype == torch.complex32:
        tensor = tensor.to(torch.complex64)
    elif tensor.is_floating_point() and tensor.itemsize < 4 and tensor.dtype != torch.float16:
        tensor = tensor.float()  # NumPy lacks bfloat16 and the float8 types.
    return tensor.to_dense().numpy(force=True)
