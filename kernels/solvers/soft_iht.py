"""Soft-IHT: the choice of its route, and the reverse loop of the route that goes layer by layer.

The tape is a `History` with one slot a layer. The layer loop works in it, so recording costs no copy.
"""

from typing import Literal

import torch
from torch import Tensor

from greedy_ops._base.contract import Buffers, Call, Gradients, Layouts, Needs, Outputs, Sizes
from greedy_ops.kernels import _tiles
from greedy_ops.kernels._batch import WeightGradient, add_outer, programs_multiply, slot, slots_of
from greedy_ops.kernels._launch import launch
from greedy_ops.kernels.math._sorted import sorted_mask_backward
from greedy_ops.kernels.solvers import _iht, _soft_iht_whole
from greedy_ops.kernels.solvers import _iht_backward as reverse_kernels
from greedy_ops.kernels.solvers._iht import (
    FIRST_MASK,
    History,
    Layers,
    add_gradient_of_A,
    history_layouts,
    in_parts,
    write_path,
)
from greedy_ops.kernels.solvers._iht_forward import Selection

MAX_VECTOR_BYTES = 1 << 14
"""Longer vectors spill from the registers, and the backward kernel then takes minutes to compile."""

ROUTES = ("whole", "layers")


def route(call: Call) -> Literal["whole", "layers"]:
    """One launch each way, if a program's registers hold the vectors and the head, and `programs_multiply`.

    Otherwise torch's products stand between the kernels of each layer.
    """
    _, m, n_atoms = call.A.shape
    longest = max(m, n_atoms)
    short = longest <= _tiles.MAX_BLOCK and longest * call.A.itemsize <= MAX_VECTOR_BYTES
    whole = short and call.k <= _iht.MAX_HEAD and programs_multiply(call.A, call.y.shape[0])
    return "whole" if whole else "layers"


def tape(sizes: Sizes, dtype: torch.dtype) -> Layouts:
    shape = sizes["B"], sizes["m"], sizes["N"], sizes["k"]
    return history_layouts(*shape, dtype, layers=sizes["n_iter"], searching="step" not in sizes)


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    if route(call) == "whole":
        _soft_iht_whole.forward(call, out, History(*tape))
        return
    for layers, part in [(Layers(call, History(*tape)), out)] if tape else in_parts(call, out):
        if tape and layers.sorts:
            layers.history.head.zero_()  # sorting records no head, and a tape must be filled
        write_path(layers.history, layers.run(), part.x)


class _Reverse:
    """The gradients of the loop's state, carried from the last layer to the first.

    The residual is y - A x whether or not a move was taken back, so its gradient joins that of x at once.
    """

    def __init__(self, call: Call, history: History, needs: Needs) -> None:
        self.call, self.history, self.layers = call, history, Layers(call, history, backward=True)
        y, tau, batch, n_atoms = call.y, call.tau, self.layers.batch, self.layers.N
        self.dA = torch.zeros_like(call.A) if needs.A else None
        self.dy = torch.zeros_like(y) if needs.y else None
        self.d_weights = WeightGradient(call.weights, needs.weights, batch)
        self.d_x = y.new_zeros(batch, n_atoms)
        self.d_mask = tau.new_zeros(batch, n_atoms) if call.step is None else None
        self.d_length, self.d_tau = tau.new_empty(call.n_iter, batch), tau.new_empty(call.n_iter, batch)
        self._by_layer = list(zip(self.d_length, self.d_tau, strict=True))
        # The gradient of A sums over all layers in two products, for which their factors are kept.
        self.d_gradients = torch.empty_like(history.x if needs.A else history.x[:, :1])
        self.d_residuals = torch.empty_like(history.residual if needs.A else history.residual[:, :1])
        self._d_gradients, self._d_residuals = slots_of(self.d_gradients), slots_of(self.d_residuals)

    def undo(self, layer: int, grad: Tensor | None) -> None:
        """Runs one layer's backward pass. `grad` is its iterate's gradient, if that iterate was returned."""
        layers, slots, d_residual = self.layers, self.layers.slots, slot(self._d_residuals, layer)
        d = reverse_kernels.Carried(self.d_x, self.d_mask, gradient=slot(self._d_gradients, layer))
        outputs = d, *self._by_layer[layer]
        if self.call.step is not None:
            self._threshold(layer, slot(layers.step, layer), *outputs, grad=grad)
        else:
            self._threshold(
                layer, slots.length[layer], *outputs, grad=grad, next_damping=slots.damping[layer + 1]
            )
            self._line_search(layer, d, d_image=d_residual)
            if layer == 0:
                self._first_mask(d)
        self.d_weights.close(layer)
        layers.A.apply(d.gradient, d_residual)
        layers.A.add_adjoint(d_residual, d.x, -1)
        if self.dy is not None:
            self.dy += d_residual

    def _threshold(
        self,
        layer: int,
        length: Tensor | None,
        d: reverse_kernels.Carried,
        d_length: Tensor,
        d_tau: Tensor,
        *,
        head: int | None = None,
        grad: Tensor | None = None,
        next_damping: Tensor | None = None,
    ) -> None:
        """The backward pass of `threshold`, into `d`, `d_length` and `d_tau`. `head` overrides the slot."""
        layers, move = self.layers, self.layers.move(layer)
        tau = slot(layers.tau, layer)
        shared = {"move": move, "length_ptr": length, "grad": grad, "d": d}
        mask = d_scores = None
        if layers.sorts:
            assert tau is not None
            scores = layers.scores(move, length)
            d_mask = torch.empty_like(scores)
            launch(
                reverse_kernels.write_mask_gradient, layers.batch, layers.row_tile, d_mask=d_mask, **shared
            )
            d_scores, sorted_d_tau, mask = sorted_mask_backward(scores, tau, self.call.k, d_mask)
            d_tau.copy_(sorted_d_tau if next_damping is None else sorted_d_tau * (next_damping == 1))
        launch(
            reverse_kernels.threshold_backward,
            layers.batch,
            layers.head_tile,
            tau_ptr=tau,
            next_damping_ptr=next_damping,
            selection=Selection(layers.slots.head[layer if head is None else head], layers.scratch, mask),
            sorted_d_scores=d_scores,
            d_weights=self.d_weights.rows(layer),
            d_length_ptr=d_length,
            d_tau_ptr=d_tau,
            k=self.call.k,
            **shared,
        )

    def _line_search(self, layer: int, d: reverse_kernels.Carried, *, d_image: Tensor) -> None:
        layers, slots = self.layers, self.layers.slots
        search, returned = layers.find_direction(layer), torch.empty_like(d.x)
        layers.A.adjoint(slots.image[layer], returned)
        launch(
            reverse_kernels.search_backward,
            layers.batch,
            layers.row_tile,
            search=search,
            image=slots.image[layer],
            returned=returned,
            damping_ptr=slots.damping[layer],
            d_length_ptr=self.d_length[layer],
            d=d,
            d_image=d_image,
            m=layers.m,
            N=layers.N,
        )
        add_outer(self.dA, d_image, layers.direction)

    def _first_mask(self, d: reverse_kernels.Carried) -> None:
        """Adds the gradients through the mask of u = x + gradient, on which the first line search runs."""
        d_u = torch.zeros_like(d.x)
        d_length, d_tau = self.d_tau.new_empty(2, self.layers.batch)
        of_mask = reverse_kernels.Carried(x=d_u, mask=d.mask, gradient=torch.empty_like(d_u))
        self._threshold(0, self.layers.unit_step, of_mask, d_length, d_tau, head=FIRST_MASK)
        d.x.add_(d_u)
        d.gradient.add_(d_u)
        self.d_tau[0].add_(d_tau)


def backward(call: Call, *, grad: Tensor, result: None, tape: Buffers, needs: Needs) -> Gradients:
    if route(call) == "whole":
        return _soft_iht_whole.backward(call, grad, History(*tape), needs)
    reverse = _Reverse(call, History(*tape), needs)
    if call.kept == 1:
        reverse.d_x.copy_(grad[:, 0])
    for layer in reversed(range(call.n_iter)):
        reverse.undo(layer, None if call.kept == 1 else grad[:, layer])
    if reverse.dA is not None:
        add_gradient_of_A(reverse.dA, reverse.history, reverse.d_gradients, reverse.d_residuals)
    return [reverse.dA, reverse.dy, reverse.d_weights.total, reverse.d_x, reverse.d_length, reverse.d_tau]
