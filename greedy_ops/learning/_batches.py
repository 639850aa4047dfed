"""Which arguments are loaders, and where the signals are in a loader's batch."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from greedy_ops._base.arguments import as_tensor
from greedy_ops.learning._signals import beyond_numpy

_MOST_FIELDS = 4
"""A longer tuple of like vectors holds signals, as those of `itertools.batched` do."""


def is_loader(y: Any) -> bool:
    """A list of batches is a loader too, unless they stack into one array, as those of one shape do."""
    if not isinstance(y, Sequence):
        return isinstance(y, Iterable) and not hasattr(y, "shape") and not hasattr(y, "__array__")
    if not len(y):
        return True
    first = signals_of("batch 0 of y", y[0])
    if first is not y[0]:
        return True
    if getattr(first, "ndim", 0) < 2:
        return False
    return beyond_numpy(first) or len({getattr(item, "shape", None) for item in y}) > 1


def signals_of(name: str, batch: Any, *, collated: bool = False) -> Any:
    """Returns the signals of a batch, which may be a list of them, or of fields such as (signals, labels).

    `collated` says that torch's `default_collate` made the batch. It turns every tuple into a list, and
    signals that are lists of m numbers into m tensors (B,).
    """
    if not isinstance(batch, (list, tuple)) or not _has_depth(batch):
        return batch
    first = batch[0]
    if isinstance(first, (list, tuple)):
        nested = all(isinstance(item, (list, tuple)) for item in batch)
        is_field = collated or not nested or (isinstance(batch, tuple) and _has_depth(first))
        return signals_of(name, first, collated=collated) if is_field else batch
    if len({_kind(item) for item in batch}) > 1:
        return first
    if collated:
        return torch.stack(list(batch), 1) if first.ndim == 1 else first
    if len(batch) <= 2 or (isinstance(batch, tuple) and (first.ndim > 1 or len(batch) <= _MOST_FIELDS)):
        return first
    if first.ndim == 1 and not (isinstance(batch, list) and first.dtype in (torch.float64, torch.int64)):
        return batch
    if len({len(item) for item in batch}) > 1:  # The fields of one batch would be equally long.
        return torch.cat([as_tensor(name, item) for item in batch])
    other = "the columns that a DataLoader makes of Python lists" if first.ndim == 1 else "fields of a batch"
    raise TypeError(
        f"{name} is a list of {len(batch)} arrays of shape {tuple(first.shape)}, which may be signals or "
        f"{other}. A batch must be one array (..., m), or a tuple that starts with one"
    )


def _has_depth(batch: Any) -> bool:
    """Whether it is a list or tuple that starts with more than a number."""
    if not isinstance(batch, (list, tuple)) or not batch:
        return False
    return isinstance(batch[0], (list, tuple)) or getattr(batch[0], "ndim", 0) > 0


def _kind(item: Any) -> tuple[Any, ...]:
    """What the arrays of a list share if they all hold signals. Collated columns may differ in type."""
    shape = tuple(getattr(item, "shape", ()))
    return len(shape), shape[-1:], item.dtype if len(shape) > 1 else None
