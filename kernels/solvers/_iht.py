"""IHT and Soft-IHT on problems too large for one launch: torch's matrix products between fused kernels."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.contract import Call, Layouts, Outputs, bytes_of
from greedy_ops.kernels._batch import Products, add_outer, allocate, by_layer, slot, slots_of, split_call
from greedy_ops.kernels._launch import launch, number, shared
from greedy_ops.kernels._tiles import row_tile
from greedy_ops.kernels.math._head import head_tile, new_scratch
from greedy_ops.kernels.math._sorted import sorted_mask
from greedy_ops.kernels.solvers import _iht_forward as forward_kernels

MAX_HEAD = 1024
"""The largest k that a layer's kernel selects without sorting. Its k x k pairs cost less than A x does."""

FIRST_MASK = -1
"""The slot of `History.head` for the mask of x0 + gradient, on which the first line search runs."""

_NOT_KEPT: Any = None


class History(NamedTuple):
    """Buffers (B, slots, ...) by layer. Only the line search needs the last four."""

    x: Tensor = _NOT_KEPT  # before each layer, and after the last
    residual: Tensor = _NOT_KEPT  # y - A x
    gradient: Tensor = _NOT_KEPT  # A^H residual
    head: Tensor = _NOT_KEPT  # the k largest scores
    mask: Tensor = _NOT_KEPT  # the mask that made x
    image: Tensor = _NOT_KEPT  # A p, for the search direction p
    length: Tensor = _NOT_KEPT  # the step that the search found
    damping: Tensor = _NOT_KEPT  # before each layer, and after the last


def history_layouts(
    batch: int, m: int, N: int, k: int, dtype: torch.dtype, *, layers: int, searching: bool
) -> Layouts:
    real = dtype.to_real()
    layouts: Layouts = [
        ((batch, layers + 1, N), dtype),
        ((batch, layers + 1, m), dtype),
        ((batch, layers, N), dtype),
        ((batch, layers + int(searching), k), real),
    ]
    if searching:
        layouts += [((batch, layers + 1, N), real), ((batch, layers, m), dtype)]
        layouts += [((batch, layers), real), ((batch, layers + 1), real)]
    return layouts


class Layers:
    """The layers of a call of `iht`, which has no tau, or of `soft_iht`, which has no tol."""

    def __init__(self, call: Call, history: History, *, backward: bool = False) -> None:
        self.call, self.history, self.A = call, history, Products(call.A)
        cut: list[Any] = [None if buffer is None else slots_of(buffer) for buffer in history]
        self.slots: Any = History(*cut)
        self.batch, self.m, self.N = call.y.shape[0], call.A.shape[1], call.A.shape[2]
        tau, self.tol = getattr(call, "tau", None), getattr(call, "tol", None)
        self.tau, self.step, self.weights = (
            by_layer(each, self.batch) for each in (tau, call.step, call.weights)
        )
        self.sorts = call.k > MAX_HEAD
        self.row_tile = row_tile(self.N)
        self.head_tile = head_tile(self.N, 1 if self.sorts else call.k)
        if call.y.itemsize == 4:
            self.head_tile["max_registers"] = 128 if backward else 80
        self.scratch = None if tau is None else new_scratch(tau, self.batch, call.k, backward=backward)
        if call.step is None:
            self.direction = call.y.new_empty(self.batch, self.N)
            self.scale, self.numerator = history.head.new_empty(2, self.batch)
            self.unit_step = shared(number(1.0, call.y), self.batch)

    def run(self, iterations: Tensor | None = None) -> int:
        """Fills the history, and returns how many layers ran. With a tol, it also fills `iterations`."""
        call, history = self.call, self.history
        history.residual[:, 0] = call.y
        if call.x0 is None:
            history.x[:, 0].zero_()
        else:
            history.x[:, 0] = call.x0
            self.A.subtract_apply(call.x0, history.residual[:, 0])
        for layer in range(call.n_iter):
            stop = None
            if iterations is not None and self.tol is not None:
                if layer and modes.all_stopped(iterations < layer, layer):
                    return layer
                # x0 need not be sparse, so it is no solution.
                tol = self.tol if layer or call.x0 is None else number(-1.0, call.y)
                stop = forward_kernels.Stop(shared(tol, self.batch), iterations)
            self.A.adjoint(slot(self.slots.residual, layer), slot(self.slots.gradient, layer))
            (self._searching_layer if call.step is None else self._fixed_layer)(layer, stop)
        return call.n_iter

    def _fixed_layer(self, layer: int, stop: forward_kernels.Stop | None) -> None:
        last, after = layer == self.call.n_iter - 1, self._state(layer + 1)
        step = slot(self.step, layer)
        self._threshold(layer, self.move(layer), step, after, stop=stop, keep_mask=last or stop is not None)
        if not last:
            self.A.subtract_apply(after.x, after.residual)

    def _searching_layer(self, layer: int, stop: forward_kernels.Stop | None) -> None:
        before, after = self._state(layer), self._state(layer + 1)
        if layer == 0:
            self.slots.damping[0].fill_(1)
            first = after._replace(mask=before.mask)  # only its mask is used
            self._threshold(0, self.move(0), self.unit_step, first, head=FIRST_MASK)
        self.find_direction(layer)
        image, length = slot(self.slots.image, layer), slot(self.slots.length, layer)
        self.A.apply(self.direction, image)
        self._threshold(layer, self.move(layer, image), self.numerator, after, length=length)
        self.A.subtract_apply(after.x, after.residual)
        launch(
            forward_kernels.safeguard,
            self.batch,
            self.row_tile,
            before=before,
            after=after,
            gradient=slot(self.slots.gradient, layer),
            length_ptr=length,
            damping_ptr=slot(self.slots.damping, layer),
            next_damping_ptr=slot(self.slots.damping, layer + 1),
            stop=stop,
            m=self.m,
            N=self.N,
            layer=layer,
        )

    def _state(self, layer: int) -> forward_kernels.State:
        mask = None if self.history.mask is None else slot(self.slots.mask, layer)
        return forward_kernels.State(slot(self.slots.x, layer), mask, slot(self.slots.residual, layer))

    def find_direction(self, layer: int) -> forward_kernels.Search:
        search = forward_kernels.Search(
            slot(self.slots.mask, layer), slot(self.slots.gradient, layer), self.direction, self.scale
        )
        numerator = {"damping_ptr": slot(self.slots.damping, layer), "step_ptr": self.numerator}
        launch(
            forward_kernels.search_direction, self.batch, self.row_tile, search=search, N=self.N, **numerator
        )
        return search

    def move(self, layer: int, image: Tensor | None = None) -> forward_kernels.Move:
        x, gradient = slot(self.slots.x, layer), slot(self.slots.gradient, layer)
        return forward_kernels.Move(x, gradient, slot(self.weights, layer), image, self.m, self.N)

    def scores(self, move: forward_kernels.Move, step: Tensor | None) -> Tensor:
        scores = self.history.head.new_empty(self.batch, self.N)
        launch(
            forward_kernels.write_scores, self.batch, self.row_tile, move=move, step_ptr=step, scores=scores
        )
        return scores

    def _threshold(
        self,
        layer: int,
        move: forward_kernels.Move,
        step: Tensor | None,
        after: forward_kernels.State,
        *,
        head: int | None = None,
        stop: forward_kernels.Stop | None = None,
        length: Tensor | None = None,
        keep_mask: bool = True,
    ) -> None:
        """Launches `threshold`. `head` overrides the slot for the top k scores. `length` gets the step."""
        tau, mask, packed_head = slot(self.tau, layer), None, None
        if self.sorts:
            scores = self.scores(move, step)
            mask = torch.empty_like(scores)
            sorted_mask(scores, number(0.0, scores) if tau is None else tau, self.call.k, mask)
        elif tau is not None or self.head_tile["LONG"]:
            packed_head = slot(self.slots.head, layer if head is None else head)
        launch(
            forward_kernels.threshold,
            self.batch,
            self.head_tile,
            move=move,
            step_ptr=step,
            tau_ptr=tau,
            selection=forward_kernels.Selection(packed_head, self.scratch, mask),
            y=self.call.y,
            residual=slot(self.slots.residual, layer),
            stop=stop,
            length_ptr=length,
            after=after,
            k=self.call.k,
            layer=layer,
            keep_mask=int(keep_mask),
        )


def in_parts(call: Call, out: Outputs) -> Iterator[tuple[Layers, Outputs]]:
    """Yields the layers for inference, part by part, with a history of the returned iterates alone."""
    (_, m, n_atoms), dtype = call.A.shape, call.y.dtype
    layouts = history_layouts(1, m, n_atoms, call.k, dtype, layers=1, searching=call.step is None)
    layouts[0] = ((1, max(call.kept, 1) + 1, n_atoms), dtype)
    if "support" in out._fields and call.step is not None:
        layouts.append(((1, 1, n_atoms), dtype.to_real()))  # the support is read from the last mask
    temporary = (32 if call.k > MAX_HEAD else 8) * n_atoms * dtype.itemsize  # mostly what sorting takes
    for part, part_out in split_call(call, out, bytes_of(layouts) + temporary):
        yield Layers(part, History(*allocate(layouts, part.y))), part_out


def add_gradient_of_A(dA: Tensor, history: History, d_gradients: Tensor, d_residuals: Tensor) -> None:
    """Adds A's gradient through each layer's A^H (y - A x). The `d_` buffers have `history.x`'s slots."""
    d_gradients[:, -1], d_residuals[:, -1] = 0, 0  # no layer follows the last iterate
    add_outer(dA, history.residual, d_gradients)
    add_outer(dA, d_residuals, history.x, -1)


def write_path(history: History, layers: int, path: Tensor) -> None:
    """Fills `path` (B, kept, N) with the last iterate, or all. After an early stop, the last one repeats."""
    last = slot(slots_of(history.x), layers).unsqueeze(1)
    if path.shape[1] <= 1:
        path.copy_(last)
        return
    path[:, :layers] = history.x[:, 1 : layers + 1]
    path[:, layers:] = last
