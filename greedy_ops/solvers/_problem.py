"""The arguments that every solver shares, checked and flattened to one batch dimension."""

from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from greedy_ops._arguments import (
    ArrayLike,
    Operands,
    Scalar,
    broadcast,
    check_count,
    check_length,
    check_measurements,
    check_number,
    flatten,
    group_matrices,
)
from greedy_ops.backends import modes
from greedy_ops.backends.plain.linalg import Matrices
from greedy_ops.operators import Dictionary, Operator
from greedy_ops.operators._foreign import as_operator
from greedy_ops.operators._products import OperatorProducts
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._signature import Slot, check_values_at_hand

Products: TypeAlias = Matrices | OperatorProducts
MatrixLike: TypeAlias = ArrayLike | Dictionary | Operator

SYSTEM = [Slot("A", "field", "G m N"), Slot("y", "field", "B m")]
GRAM = Slot("gram", "field", "G N N", optional=True)


class PerLayer(NamedTuple):
    """How a network passes weights (L, N), or a temperature or step (L,), that differ by layer."""

    values: Tensor


def at_layer(values: Tensor, layer: int) -> Tensor:
    """One layer's part of a parameter (L?, ...)."""
    return values[layer if values.shape[0] > 1 else 0]


def selection_scores(quantity: Tensor, weights: Tensor | None, layer: int) -> Tensor:
    """|weights * quantity|."""
    return quantity.abs() if weights is None else quantity.abs() * at_layer(weights, layer).abs()


def by_signal(values: Tensor, n_signals: int) -> Tensor:
    """Values (G, ...) of the matrices, as (B?, ...)."""
    groups = values.shape[0]
    return values.repeat_interleave(n_signals // groups, 0) if groups > 1 else values


def products(A: Tensor | Products) -> Products:
    return Matrices(A) if isinstance(A, Tensor) else A


class Problem:
    """`A` is (G, m, N) or matrix-free, `y` (B, m), `weights` (L?, B?, N) and `x0` (B, N)."""

    def __init__(
        self, A: MatrixLike, y: ArrayLike, weights: ArrayLike | PerLayer | None, x0: ArrayLike | None = None
    ) -> None:
        operands = self.operands = Operands()
        self._dictionary = A if isinstance(A, Dictionary) else None
        operator = as_operator(A)
        if operator is None:
            matrix = operands.add("A", A.matrix if isinstance(A, Dictionary) else A, 2)
            shape = tuple(matrix.shape)
        else:
            operands.include("A", operator.dtype, None)
            shape = tuple(operator.shape)
        self.n_rows, self.n_atoms = shape[-2:]
        y = operands.add("y", y)
        self.batch = check_measurements(shape, y)
        if isinstance(weights, PerLayer):
            weights = PerLayer(operands.add("weights", weights.values, 2, real=True))
        elif weights is not None:
            weights = self._join("weights", operands.add("weights", weights, real=True))
        if x0 is not None:
            x0 = self._join("x0", operands.add("x0", x0))

        self.A: Tensor | Products
        if operator is None:
            self.A = group_matrices(operands.field(matrix), self.batch)
        else:
            self.A = OperatorProducts(operator, operands.work_dtype, operands.device)
        self.y = flatten(operands.field(y), self.batch, 1)
        self.x0 = None if x0 is None else flatten(operands.field(x0), self.batch, 1)
        self.weights: Tensor | None = None
        if isinstance(weights, PerLayer):
            self.weights = operands.real(weights.values).unsqueeze(1)
        elif weights is not None:
            self.weights = flatten(operands.real(weights), self.batch, 1, shared=True).unsqueeze(0)

    def _join(self, name: str, tensor: Tensor) -> Tensor:
        check_length(name, tensor, self.n_atoms)
        self.batch = broadcast(name, tuple(tensor.shape[:-1]), self.batch)
        return tensor

    def parameter(self, name: str, value: Scalar | PerLayer) -> Tensor:
        """A temperature or step as (L?, B?)."""
        if isinstance(value, PerLayer):
            return self.operands.real(value.values).unsqueeze(1)
        tensor = self.operands.per_signal(name, value, self.batch, positive=name == "step")
        if not isinstance(self.A, Tensor):  # no primitive will look at it
            check_values_at_hand(name, tensor)
        return tensor.unsqueeze(0)

    def gram(self) -> Tensor | None:
        if self._dictionary is None or not isinstance(self.A, Tensor):
            return None
        return self._dictionary._gram(self.A)

    def needs_grad(self, *others: Tensor | None) -> bool:
        """Whether a derivative may be asked of A, y or `others`. An operator's parameters are not known."""
        if not isinstance(self.A, Tensor):
            return torch.is_grad_enabled() or modes.transformed()
        return modes.transformed() or modes.needs_grad((self.A, self.y, *others))

    def run(self, primitive: Primitive, *arguments: Any) -> list[Tensor]:
        """A solver's fused kernel for a matrix, and its loop for an operator."""
        if isinstance(self.A, Tensor):
            return list(primitive(self.A, self.y, *arguments))
        with modes.without_autocast(self.y.device):
            return primitive.definition.apply((self.A, self.y, *arguments))

    def finish(self, flat: Tensor) -> Tensor:
        return self.operands.result(flat, self.batch)


def check_tolerance(tol: Any) -> float | None:
    return None if tol is None else check_number("tol", tol)


def check_steps(k: Any, n_rows: int, n_atoms: int) -> int:
    """A k for which least squares is determined."""
    return check_count("k", k, torch.sym_min(n_rows, n_atoms), "min(m, N)")
