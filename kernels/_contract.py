"""The types in a back-end module's three functions."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

Sizes: TypeAlias = dict[str, Any]
Layouts: TypeAlias = list[tuple[tuple[int, ...], torch.dtype]]
Buffers: TypeAlias = Sequence[Tensor]
Needs: TypeAlias = Sequence[bool]
Gradients: TypeAlias = list[Tensor | None]
