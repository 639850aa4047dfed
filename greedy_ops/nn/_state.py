"""The base of every net: its casts to other types, and a state dict that later releases can read."""

from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike
from greedy_ops.operators._module import ComplexSafeModule, Conversion

STATE_VERSION = 1
"""Raise this version when an entry changes meaning, and convert older states in `_load_from_state_dict`."""

outside_inference = torch.inference_mode(False)
"""Decorates whatever makes a net's tensors, since those made under `inference_mode` cannot be trained."""


class StableModule(ComplexSafeModule):
    """A module whose casts spare some buffers' precision, and whose state has a version.

    The version is a tensor entry, since torch's own `_version` is lost whenever a state dict is copied
    or stored without pickle.
    """

    _WIDE_BUFFERS: tuple[str, ...] = ()
    """Buffers that stay in at least float32."""

    format_version: Tensor

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(STATE_VERSION, device=device))

    if TYPE_CHECKING:  # torch annotates a module's call as returning Any

        def __call__(self, y: ArrayLike) -> Tensor: ...

    @outside_inference
    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        wide = [self._buffers.get(name) for name in self._WIDE_BUFFERS]

        def keeping_width(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if any(tensor is buffer for buffer in wide) and converted.real.itemsize < 4:
                return tensor.to(converted.device, torch.float32)
            return converted

        return super()._apply(keeping_width, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:  # `to_empty` leaves garbage in the buffer
            destination[prefix + "format_version"] = torch.full_like(self.format_version, STATE_VERSION)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        version = state_dict.get(prefix + "format_version")
        if version is not None and not version.is_meta and not 1 <= int(version) <= STATE_VERSION:
            raise ValueError(
                f"the state dict has format version {int(version)}, but this release reads versions up to "
                f"{STATE_VERSION}; upgrade greedy-ops"
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)
