"""The signals that a dictionary is learned from, where a loader gives them a batch at a time."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from greedy_ops._base.arguments import Operands, as_tensor
from greedy_ops._base.processes import Processes
from greedy_ops.learning._signals import Batch, checked_observed, checked_tolerance, first_invalid


def is_loader(y: Any) -> bool:
    """A list of batches is a loader too, unless they stack into one array, as those of one shape do."""
    if not isinstance(y, Sequence):
        return isinstance(y, Iterable) and not hasattr(y, "shape") and not hasattr(y, "__array__")
    if not len(y) or _signals_of("batch 0 of y", first := y[0]) is not first:
        return True
    beyond_numpy = isinstance(first, Tensor) and (
        not first.is_cpu or first.requires_grad or first.dtype == torch.bfloat16
    )
    return getattr(first, "ndim", 0) > 1 and (beyond_numpy or len({np.shape(batch) for batch in y}) > 1)


def _signals_of(name: str, batch: Any, *, collated: bool = False) -> Any:
    """Returns the signals of a batch, which may be a list of them, or of fields such as (signals, labels).

    A batch that torch has `collated` is a list of fields, or m columns (B,) if each signal was a list.
    """
    if not isinstance(batch, (list, tuple)) or not batch:
        return batch
    if isinstance(first := batch[0], (list, tuple)):
        is_pair = isinstance(batch, tuple) and len(batch) == 2
        is_field = collated or is_pair or not isinstance(batch[-1], (list, tuple))
        return _signals_of(name, first, collated=collated) if is_field else batch
    if not getattr(first, "ndim", 0):
        return batch
    shapes = [getattr(item, "shape", ()) for item in batch]
    alike = all(len(shape) == first.ndim and shape[-1:] == first.shape[-1:] for shape in shapes)
    if alike and collated and first.ndim == 1:
        return torch.stack(list(batch), 1)
    # A longer tuple of vectors holds signals, as those of `itertools.batched` do.
    most_fields = 2 if isinstance(batch, list) else 4 if first.ndim == 1 else len(batch)
    if not alike or collated or len(batch) <= most_fields:
        return first
    if first.ndim == 1 and first.dtype not in (torch.float64, torch.int64):  # the types of collated numbers
        return batch
    raise TypeError(
        f"{name} is a list of {len(batch)} arrays of shape {tuple(first.shape)}, which may be its signals, "
        "columns or fields. A batch must be one array (..., m), or a tuple that starts with one"
    )


class Loader:
    """Regroups a loader's batches into those of the updates. It has the methods of `Signals`.

    It iterates the loader once an epoch: what is read before the first epoch is kept for that epoch.
    Each process has its own loader, and codes all that it gives. A stream is a loader without a length.

    Attributes:
        count: The signals in an epoch, over all processes. It is an estimate until one epoch has ended.
        n_batches: The loader's length, or 0 for a stream.
    """

    def __init__(self, loader: Any, device: torch.device | None) -> None:
        self._loader, self.operands, self.n_batches = loader, Operands(), 0
        with contextlib.suppress(TypeError):  # A DataLoader has a length only if its dataset has.
            self.n_batches = len(loader)
        self._unread: Iterator[tuple[str, Any]] | None = self._pass()
        first = next(self._unread, None)
        if first is None:
            raise ValueError("y is empty: it gave no batch of signals")
        name, signals = first
        if device is not None and isinstance(signals, Tensor):
            signals = signals.to(device)
        shape = self.operands.add(f"{name} of y", signals).shape
        self.length, self.count = shape[-1], (self.n_batches or 1) * shape[:-1].numel()
        self._unread = itertools.chain([first], self._unread)
        self._ahead: list[Tensor] = []

    def _pass(self) -> Iterator[tuple[str, Any]]:
        """Yields the name and the signals of each batch. A loader that refills itself ends at its length.

        A length may leave out a last, short batch, and each worker of a DataLoader may add one.
        """
        spare = 1 + getattr(self._loader, "num_workers", 0)
        batches = itertools.islice(self._loader, self.n_batches + spare if self.n_batches else None)
        collated = getattr(self._loader, "collate_fn", None) is default_collate
        for number, batch in enumerate(batches):
            yield f"batch {number}", _signals_of(f"batch {number} of y", batch, collated=collated)

    def scan(self, tol: Any, observed: Any) -> float:
        """Checks the options. The signals are checked as they come, so there is no checksum."""
        if np.prod(np.shape(tol)) > 1 or np.prod(np.shape(observed)[:-1]) > 1:
            raise ValueError(
                "with a loader, tol must be one number and observed of shape (m,), since its signals come in "
                "no known order; for a value for each signal, pass y as an array or a memory map"
            )
        self._tol = checked_tolerance(tol, self.operands, ())
        flags = checked_observed(observed, (1, self.length))
        self._observed = None if flags is None else as_tensor("observed", flags).to(self.operands.device) != 0
        return 0.0

    def read_ahead(self, size: int, processes: Processes) -> int:
        """Reads the first `size` signals, or all if there are fewer. Returns how many all processes read."""
        n_read = 0
        for name, signals in self._unread or ():
            self._ahead.append(self._checked(name, signals))
            if (n_read := n_read + len(self._ahead[-1])) >= size:
                break
        self.count = sum(processes.gather(max(n_read * self.n_batches // len(self._ahead), n_read)))
        return sum(processes.gather(n_read))

    def sample(self, size: int, random: "np.random.Generator") -> Batch:
        """Returns the signals that were read ahead."""
        return self._batch(torch.cat(self._ahead))

    def batches(self, size: int, random: "np.random.Generator", processes: Processes) -> Iterator[Batch]:
        """One epoch: yields this process's part of each batch of about `size` signals."""
        waiting: list[Tensor] = []
        n_read = n_waiting = 0
        for number, part in enumerate(itertools.chain(self._epoch(), [None]), 1):
            sizes: list[Any] = processes.gather(None if part is None else len(part))
            if set(sizes) == {None}:
                break
            if part is None or None in sizes:
                raise ValueError("the loader of every process must give the same number of batches")
            waiting.append(part)
            n_read, n_waiting = n_read + sum(sizes), n_waiting + sum(sizes)
            self.count = max(n_read * self.n_batches // number, n_read)
            if n_waiting >= size:
                y, n_updates, waiting, n_waiting = torch.cat(waiting), n_waiting // size, [], 0
                yield from (self._batch(y[first::n_updates].contiguous()) for first in range(n_updates))
        if not n_read:
            raise ValueError("y gave no signals in a later epoch; a loader must start again each time")
        self.count = n_read
        if n_waiting:
            yield self._batch(torch.cat(waiting))

    def _epoch(self) -> Iterator[Tensor]:
        unread, self._unread = self._unread or self._pass(), None
        while self._ahead:
            yield self._ahead.pop(0)
        yield from itertools.starmap(self._checked, unread)

    def _checked(self, batch: str, signals: Any) -> Tensor:
        """Returns a copy (B, m) of a batch's signals, since a loader may write the next into its memory."""
        name = f"{batch} of y"
        y = as_tensor(name, signals, 1).detach()
        if y.shape[-1] != self.length:
            raise ValueError(
                f"{name} must have shape (..., m) with m = {self.length}, like batch 0, got {tuple(y.shape)}"
            )
        if y.is_complex() and not self.operands.work_dtype.is_complex:
            raise TypeError(f"{name} is {y.dtype}, but batch 0 is real")
        y = self.operands.field(y).reshape(-1, self.length)
        y = y.clone() if self._observed is None else torch.where(self._observed, y, 0)
        if not y.sum().isfinite() and (row := first_invalid(y)) is not None:
            raise ValueError(f"y must be finite, but signal {row} of {batch} holds NaN or infinity")
        return y

    def _batch(self, y: Tensor) -> Batch:
        return Batch(y, self._tol, None if self._observed is None else self._observed.expand_as(y))
