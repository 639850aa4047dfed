"""The signals that a dictionary is learned from, where one array holds them all."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Operands, Scalar, as_tensor
from greedy_ops._base.processes import Processes
from greedy_ops._base.shapes import broadcast
from greedy_ops.backends.plain.linalg import norm

_SCANNED_ENTRIES = 1 << 18


class Batch(NamedTuple):
    """One process's signals for an update, in the type and on the device of the work."""

    y: Tensor  # (B, m), a copy that may be written, with 0 where it is not observed
    tol: Tensor | None  # (B,) or (1,)
    observed: Tensor | None  # (B, m)
    draws: Tensor | None = None  # (B,), uniform in 0..1, which do not depend on the number of processes

    def scaled(self, factor: float) -> "Batch":
        if factor == 1:
            return self
        largest = torch.finfo(self.y.dtype).max ** 0.5 / 2
        tol = None if self.tol is None else (self.tol * factor).clamp_max(largest)
        return self._replace(y=self.y.mul_(factor), tol=tol)


class Signals:
    """`y` (..., m), numbered in row-major order, with the `tol` and `observed` of each signal.

    An array stays as it is and is converted a batch at a time, since it may map a file larger than memory.
    """

    def __init__(self, y: Any) -> None:
        self.operands = Operands()
        if isinstance(y, (list, tuple)) and all(type(row) is Tensor and row.shape == y[0].shape for row in y):
            y = torch.stack([row.detach() for row in y])
        if _is_plain_array(y) and np.ndim(y) >= 2:
            self._data: Any = y
            self.operands.add("y", y[:0])  # The type counts from here on. The values wait for `scan`.
        else:
            self._data = self.operands.add("y", y, 2).detach()
        self._shape, self.length = tuple(self._data.shape[:-1]), self._data.shape[-1]
        self.count = math.prod(self._shape)
        self._tol: Tensor | None = None
        self._observed: Any = None

    def scan(self, tol: Scalar | None = None, observed: ArrayLike | None = None) -> float:
        """Checks every signal, which settles the type. Returns a sum that tells other signals apart."""
        self._observed = checked_observed(observed, (*self._shape, self.length))
        step, checksum = max(_SCANNED_ENTRIES // self.length, 1), 0.0
        for start in range(0, self.count, step):
            rows = np.arange(start, min(start + step, self.count))
            if isinstance(self._data, np.ndarray) and self._data.dtype.kind in "iu":
                self.operands.add("y", self._take(self._data, rows))  # Large integers need float64.
            y = self._read(rows).y
            norms = norm(y)[:, 0].cpu().numpy()
            if not np.isfinite(norms).all() and (row := first_invalid(y)) is not None:
                place = ", ".join(map(str, np.unravel_index(rows[row], self._shape)))
                raise ValueError(
                    f"y must be finite, but signal y[{place}] holds NaN or infinity; "
                    "to leave out missing entries, pass observed=~y.isnan()"
                )
            checksum += float((norms * (1 + rows % 7)).sum())
        self._tol = checked_tolerance(tol, self.operands, self._shape)
        return checksum

    def sample(self, size: int, random: "np.random.Generator") -> Batch:
        """Returns at least `size` random signals, or all of them."""
        return self._read(next(self._split(max(self.count // size, 1), random)))

    def batches(self, size: int, random: "np.random.Generator", processes: Processes) -> Iterator[Batch]:
        """One epoch: yields this process's share of each random batch of up to `size` signals."""
        for rows in self._split(-(-self.count // size), random):
            draws = processes.share(torch.from_numpy(random.random(len(rows))))
            batch = self._read(processes.share(torch.from_numpy(rows)).numpy())
            yield batch._replace(draws=self.operands.real(draws))

    def _split(self, n_parts: int, random: "np.random.Generator") -> Iterator[np.ndarray]:
        """Yields the numbers of all signals in random parts, without a permutation as long as `y`.

        A part takes one of each run of `n_parts` signals, so it samples sorted data evenly.
        """
        starts = np.arange(0, self.count, n_parts)
        offsets = random.integers(n_parts, size=len(starts))
        for shift in random.permutation(n_parts):
            rows = starts + (offsets + shift) % n_parts
            yield rows[rows < self.count]

    def _read(self, rows: np.ndarray) -> Batch:
        y, tol = self.operands.field(as_tensor("y", self._take(self._data, rows))), self._tol
        if tol is not None and len(tol) > 1:
            tol = tol[torch.from_numpy(rows)]
        if self._observed is None:
            return Batch(y, tol, None)
        observed = as_tensor("observed", self._take(self._observed, rows)).to(y.device, torch.bool)
        return Batch(torch.where(observed, y, 0), tol, observed)

    def _take(self, data: Any, rows: np.ndarray) -> np.ndarray | Tensor:
        """Copies some rows. Flattening the batch first would copy all of an array that is not contiguous."""
        if isinstance(data, Tensor) and data.ndim == 2:
            return data.index_select(0, torch.from_numpy(rows).to(data.device))
        index = np.unravel_index(rows, self._shape)
        return data[index if isinstance(data, np.ndarray) else tuple(map(torch.from_numpy, index))]


def _is_plain_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not hasattr(value, "mask")


def first_invalid(y: Tensor) -> int | None:
    """Returns the number of the first row that holds NaN or infinity."""
    rows = (~y.isfinite()).any(1).nonzero()
    return int(rows[0]) if len(rows) else None


def checked_tolerance(tol: Scalar | None, operands: Operands, shape: tuple[int, ...]) -> Tensor | None:
    limits = None if tol is None else operands.per_signal("tol", tol, shape).detach()
    if limits is not None and not 0 <= limits.min() <= limits.max() < math.inf:
        raise ValueError("tol must be finite and >= 0 for every signal")
    return limits


def checked_observed(observed: Any, shape: tuple[int, ...]) -> Any:
    """Returns a view of `observed` in the signals' shape. An array, which may map a file, is not read."""
    if observed is None:
        return None
    is_boolean_array = _is_plain_array(observed) and observed.dtype == bool
    flags = observed if is_boolean_array else as_tensor("observed", observed)
    if isinstance(flags, Tensor) and (flags.is_floating_point() or flags.is_complex()):
        raise TypeError(f"observed must be boolean, got {flags.dtype}; pass a test such as ~y.isnan()")
    if broadcast("observed", tuple(flags.shape), shape) != shape:
        raise ValueError(f"observed must broadcast to the shape {shape} of y, got {tuple(flags.shape)}")
    return flags.expand(shape) if isinstance(flags, Tensor) else np.broadcast_to(flags, shape)
