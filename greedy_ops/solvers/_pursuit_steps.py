"""The one iteration of HTP, CoSaMP and Subspace Pursuit. Hard and soft forms differ only inside its steps."""

import dataclasses

from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.shapes import smaller
from greedy_ops.backends.plain.linalg import Matrices, marked, scatter
from greedy_ops.operators._products import OperatorProducts
from greedy_ops.ops.masked_lstsq import MASKED_LSTSQ
from greedy_ops.ops.soft_topk_mask import SOFT_TOPK_MASK
from greedy_ops.solvers import _conjugate_gradients
from greedy_ops.solvers._iterate import Iterate
from greedy_ops.solvers._lengths import UnitColumns
from greedy_ops.solvers._problem import Products, by_signal, selection_scores, weights_at
from greedy_ops.solvers._thresholding import keep_largest

_PRODUCTS_OF_A_FIT = 16  # the least that conjugate gradients usually take
_MOST_LISTED = 1 << 24  # entries of the columns that a batch fits on, and of the unit vectors that show them


def is_stored(A: Products) -> bool:
    """Whether the entries of A are in memory, so that its fits are exact."""
    return isinstance(A.given if isinstance(A, UnitColumns) else A, Matrices)


def _lists_columns(A: Products, y: Tensor, size: int) -> bool:
    """Whether an operator's columns make a fit of so many atoms faster than conjugate gradients do."""
    given, m = A.given if isinstance(A, UnitColumns) else A, y.shape[-1]
    if not isinstance(given, OperatorProducts) or not modes.at_hand(y) or y.numel() * size > _MOST_LISTED:
        return False
    if given.has_entries:
        return m * size * (1 + size / 256) <= 2 * _PRODUCTS_OF_A_FIT * (A.n_atoms + m)
    return size <= _PRODUCTS_OF_A_FIT and len(y) * size * A.n_atoms <= _MOST_LISTED


@dataclasses.dataclass(frozen=True)
class Pursuit:
    """The steps, for signals y (B, m). `weights` is (1, B?, N), `tau` and `step` are (B?,)."""

    A: Products
    y: Tensor
    k: int
    added: int  # the atoms that an iteration merges with its own; 0 for HTP, which takes a gradient step
    ends_unfitted: bool  # CoSaMP keeps the values of the wide fit, where the others fit again
    weights: Tensor | None
    step: Tensor | None
    tau: Tensor | None = None  # None for the hard steps
    ridge: float = 0.0

    def start(self, x0: Tensor | None) -> Iterate:
        zero = self.y.new_zeros(self.y.shape[0], self.A.n_atoms)
        return Iterate(zero, zero.real, self.y) if x0 is None else self.iterate(x0, zero.real)

    def advance(self, current: Iterate) -> Iterate:
        """One iteration: estimate x, keep its k largest entries, and refit on them."""
        if self.step is not None:
            estimate = current.x + self.step.unsqueeze(-1) * self.A.adjoint(current.residual)
        else:
            estimate = self.fit(self.merged(current), current.x, self.k + self.added)
        mask = self.select(estimate, self.k)
        pruned = mask * estimate
        return self.iterate(pruned if self.ends_unfitted else self.fit(mask, pruned, self.k), mask)

    def merged(self, current: Iterate) -> Tensor:
        """The mask of the iterate's atoms and those that the next iteration adds."""
        return current.mask + self.select(self.A.adjoint(current.residual), self.added)

    def select(self, quantity: Tensor, count: int) -> Tensor:
        """The mask of the `count` largest `|weights * quantity|`."""
        weights = weights_at(self.weights, 0)
        if self.tau is None:
            return keep_largest(quantity.detach(), weights=weights, k=count)[0]
        return SOFT_TOPK_MASK(scores=selection_scores(quantity, weights), tau=self.tau, k=count)

    def fit(self, mask: Tensor, guess: Tensor, size: int) -> Tensor:
        """Least squares on a mask that selects up to `size` atoms.

        Where a ridge or an iteration makes it inexact, it solves for the correction to a `guess` on that
        mask, so that the error shrinks as the pursuit settles.
        """
        A, soft = self.A, self.tau is not None
        if isinstance(A, UnitColumns) and is_stored(A):
            lengths = by_signal(A.lengths.squeeze(1), mask.shape[0])
            return lengths * dataclasses.replace(self, A=A.given).fit(mask / lengths, guess / lengths, size)
        if isinstance(A, Matrices) and not soft:
            return MASKED_LSTSQ(A=A.A, y=self.y, mask=mask != 0, max_support=smaller(size, A.n_atoms))
        if not soft and _lists_columns(A, self.y, size):
            support = marked(mask, size)
            values = MASKED_LSTSQ(A=A.columns(support).mT, y=self.y, mask=support >= 0, max_support=size)
            return scatter(support, values, A.n_atoms)
        guess = guess if soft else guess.detach()
        residual = self.y - A.apply(guess)
        if not isinstance(A, Matrices):
            mask = mask if soft else mask.clamp(max=1)
            return guess + _conjugate_gradients.masked_lstsq(A, residual, mask, self.ridge)
        bound = None if mask.is_cpu else A.n_atoms  # a GPU would wait to count a soft mask
        return guess + MASKED_LSTSQ(A=A.A, y=residual, mask=mask, ridge=self.ridge, max_support=bound)

    def iterate(self, x: Tensor, mask: Tensor) -> Iterate:
        return Iterate(x, mask, self.y - self.A.apply(x))

    def of_signals(self, rows: Tensor) -> "Pursuit":
        """Returns the same steps for some of the signals, if all share one A."""

        def own(tensor: Tensor | None, dim: int) -> Tensor | None:
            return tensor if tensor is None or tensor.shape[dim] == 1 else tensor.index_select(dim, rows)

        return dataclasses.replace(self, y=self.y[rows], weights=own(self.weights, 1), step=own(self.step, 0))
