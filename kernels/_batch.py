"""Host code for a batch: splits it to fit in memory, multiplies it by A, and slices parameters by layer."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base.contract import Call, Layouts, Outputs
from greedy_ops._base.signature import cut

WORKSPACE_BYTES = 1 << 30
"""The scratch memory that one part of a batch may take, unless a single signal needs more."""

MAX_MATRIX_BYTES = 1 << 21
"""The largest A that one program reads at every layer. A larger one takes longer to read than a launch."""

MAX_TRAFFIC_BYTES = 1 << 28
"""Each signal reads A for itself. Once a batch reads more than this, torch's products, which share A between
signals, take a third of the device's time or less. On an H100 that repays their launches."""

MAX_GRAM_BYTES = 1 << 26
"""The size of the largest Gram matrix that a call forms for itself. Its rows should come from the cache."""

STEP_PRODUCTS = 1 << 31
"""The multiply-adds of a float32 product that take as long as the host needs to launch a step or a layer."""

SHARING = 8
"""The fewest signals per matrix at which torch's products gain much from reading the matrix only once."""


def programs_multiply(A: Tensor, batch: int) -> bool:
    """Whether each signal's program should multiply by A itself, in place of torch's batched product."""
    groups, m, n_atoms = A.shape
    n_bytes = m * n_atoms * A.itemsize
    return n_bytes <= MAX_MATRIX_BYTES and (batch * n_bytes <= MAX_TRAFFIC_BYTES or batch < SHARING * groups)


def parts(groups: int, batch: int, bytes_each: int) -> Iterator[tuple[slice, slice]]:
    """Yields slices of the matrices and signals that fit the workspace, if a signal needs `bytes_each`."""
    per_group = batch // groups
    most = max(WORKSPACE_BYTES // max(bytes_each, 1), 1)
    if most >= per_group:
        for first in range(0, groups, most // per_group):
            last = min(first + most // per_group, groups)
            yield slice(first, last), slice(first * per_group, last * per_group)
        return
    if most > 16:
        most -= most % 16  # keeps each part as aligned as the first
    for group in range(groups):
        end = (group + 1) * per_group
        for first in range(group * per_group, end, most):
            yield slice(group, group + 1), slice(first, min(first + most, end))


def allocate(layouts: Layouts, signals: Tensor) -> list[Tensor]:
    """Returns empty buffers with these layouts, but with the batch size of `signals`."""
    return [signals.new_empty(signals.shape[0], *shape[1:], dtype=dtype) for shape, dtype in layouts]


def slots_of(buffer: Tensor) -> Sequence[Tensor]:
    """Returns the slices of a buffer (B, slots, ...). Cutting all at once costs the host least."""
    return buffer.unbind(1)


def slot(slots: Sequence[Tensor], layer: int) -> Tensor:
    """Returns a layer's slice of a buffer. With fewer slots than layers, the slots are reused in a cycle."""
    return slots[layer % len(slots)]


def split_call(call: Call, out: Outputs, bytes_each: int) -> Iterator[tuple[Call, Outputs]]:
    """Yields a solver's call and outputs for each of the `parts` of its batch."""
    groups, batch = call.A.shape[0], call.y.shape[0]
    if batch * bytes_each <= WORKSPACE_BYTES:  # slicing would cost a small call more than its kernel
        yield call, out
        return
    for matrices, signals in parts(groups, batch, bytes_each):
        cuts = {"G": matrices, "B": signals, "B?": signals}
        yield cut(call, call.signature.inputs, cuts), cut(out, call.signature.outputs, cuts)


def by_layer(parameter: Tensor | None, batch: int) -> Sequence[Any]:
    """Splits a parameter (layers?, B?, ...) into one (B, ...) per layer. None gives the single slot None."""
    return [None] if parameter is None else parameter.expand(-1, batch, *parameter.shape[2:]).unbind()


class Products:
    """Products of A (G, m, N) with rows (B, ...) of any stride, written in place by torch's BLAS."""

    def __init__(self, A: Tensor) -> None:
        self._groups = A.shape[0]
        A = A if self._groups > 1 else A[0]  # one matrix needs no view of the rows, which costs the host time
        self._transposed, self._conjugate = A.mT, A.conj().resolve_conj()

    def _multiply(self, rows: Tensor, matrix: Tensor, out: Tensor, *, kept: int, sign: int) -> None:
        if self._groups == 1:
            out.addmm_(rows, matrix, beta=kept, alpha=sign)
        else:
            grouped = (self._groups, -1)
            out.unflatten(0, grouped).baddbmm_(rows.unflatten(0, grouped), matrix, beta=kept, alpha=sign)

    def apply(self, x: Tensor, out: Tensor) -> None:
        """out = A x."""
        self._multiply(x, self._transposed, out, kept=0, sign=1)

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        """out = A^H r."""
        self._multiply(r, self._conjugate, out, kept=0, sign=1)

    def subtract_apply(self, x: Tensor, out: Tensor) -> None:
        """out -= A x."""
        self._multiply(x, self._transposed, out, kept=1, sign=-1)

    def add_adjoint(self, r: Tensor, out: Tensor, sign: int = 1) -> None:
        """out += sign * A^H r."""
        self._multiply(r, self._conjugate, out, kept=1, sign=sign)


def add_outer(dA: Tensor | None, left: Tensor, right: Tensor, sign: int = 1) -> None:
    """dA += sign * left right^H, summed over each group's rows (B, ..., m) and (B, ..., N)."""
    if dA is not None:
        groups, m, n_atoms = dA.shape
        dA.baddbmm_(left.reshape(groups, -1, m).mT, right.reshape(groups, -1, n_atoms).conj(), alpha=sign)


class WeightGradient:
    """The gradient of weights (layers?, B?, N). Each signal adds to its own row, as there are no atomics."""

    def __init__(self, weights: Tensor | None, needed: bool, batch: int) -> None:
        self.total: Tensor | None = None
        self._rows: Tensor | None = None
        if weights is not None and needed:
            layers, signals, n_atoms = weights.shape
            # The gradient of shared per-layer weights is summed after each layer, to avoid (layers, B, N).
            summed = layers > 1 and signals < batch
            self.total = weights.new_zeros(layers, 1 if summed else batch, n_atoms)
            self._rows = weights.new_zeros(batch, n_atoms) if summed else None

    def rows(self, layer: int) -> Tensor | None:
        if self.total is None or self._rows is not None:
            return self._rows
        return self.total[layer % self.total.shape[0]]

    def close(self, layer: int) -> None:
        if self.total is not None and self._rows is not None:
            torch.sum(self._rows, 0, keepdim=True, out=self.total[layer])
            self._rows.zero_()
