"""What makes a net an ordinary module despite its complex matrix: its casts and its state dict."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

STATE_VERSION = 1
"""Raise it when a state dict's entry changes meaning, and convert older ones in `_load_from_state_dict`."""

_NARROW = (torch.float16, torch.bfloat16)


class StableModule(torch.nn.Module):
    """A module whose casts keep real tensors real and complex ones complex, and whose state has a version.

    The version is a tensor entry, since torch's own `_version` is lost whenever a state dict is copied
    or stored without pickle.
    """

    _WIDE_BUFFERS: tuple[str, ...] = ()
    """Buffers that stay in at least float32."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(STATE_VERSION))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        wide = [self._buffers.get(name) for name in self._WIDE_BUFFERS]

        def within_field(tensor: Tensor) -> Tensor:
            parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            converted = fn(parts)
            if converted is parts:
                return tensor
            if converted.is_complex():
                converted = converted.real.clone()
            if converted.dtype in _NARROW and (tensor.is_complex() or any(tensor is t for t in wide)):
                converted = parts.to(converted.device, torch.float32)
            return torch.view_as_complex(converted.contiguous()) if tensor.is_complex() else converted

        return super()._apply(within_field, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:  # `to_empty` leaves garbage in the buffer
            destination[prefix + "format_version"] = torch.tensor(STATE_VERSION)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        errors = args[-1]
        version = state_dict.get(prefix + "format_version")
        if version is not None and not version.is_meta and not 1 <= int(version) <= STATE_VERSION:
            errors.append(
                f"the state dict has format version {int(version)}, but this release reads versions up to "
                f"{STATE_VERSION}; upgrade greedy-ops"
            )
            return
        for name, own in (self._buffers | self._parameters).items():
            stored = state_dict.get(prefix + name)
            if own is not None and isinstance(stored, Tensor) and stored.is_complex() > own.is_complex():
                errors.append(f"{prefix}{name} is complex in the state dict but real in the net")
                return
        super()._load_from_state_dict(state_dict, prefix, *args)
