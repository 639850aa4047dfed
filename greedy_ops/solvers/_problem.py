"""The arguments that every solver shares, checked and flattened to one batch dimension."""

import math
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from greedy_ops._base import arguments as checks
from greedy_ops._base import modes, shapes
from greedy_ops._base.arguments import REAL_OF, ArrayLike, Operands, Scalar, as_tensor, is_plain
from greedy_ops._base.constants import constant
from greedy_ops._base.memory import check_fits
from greedy_ops._base.shapes import Shape, broadcast
from greedy_ops._base.signature import HALVES
from greedy_ops.backends.plain.linalg import Matrices, magnitude
from greedy_ops.operators import Dictionary, Operator
from greedy_ops.operators._foreign import as_operator
from greedy_ops.operators._products import OperatorProducts
from greedy_ops.ops._invalid import filled, valid_rows
from greedy_ops.ops._primitive import Primitive
from greedy_ops.solvers._lengths import (
    SHORTEST,
    UnitColumns,
    divided,
    is_in_range,
    is_large,
    lengths_at,
    lengths_of,
    units_of,
)

Products: TypeAlias = Matrices | OperatorProducts | UnitColumns
MatrixLike: TypeAlias = ArrayLike | Dictionary | Operator
Tolerance: TypeAlias = float | ArrayLike | None


class PerLayer(NamedTuple):
    """How a network passes weights (layers, N), or a temperature or step (layers,), that differ by layer."""

    values: Tensor


def at_layer(values: Tensor, layer: int) -> Tensor:
    """One layer's part of a parameter (layers?, ...)."""
    return values[layer if values.shape[0] > 1 else 0]


def weights_at(weights: Tensor | None, layer: int) -> Tensor | None:
    return None if weights is None else at_layer(weights, layer)


def selection_scores(quantity: Tensor, weights: Tensor | None) -> Tensor:
    """|weights * quantity|."""
    return magnitude(quantity) if weights is None else magnitude(quantity) * weights.abs()


def by_signal(values: Tensor, n_signals: int) -> Tensor:
    """Repeats one value a matrix, (G, ...), for the signals that each matrix serves: (B?, ...)."""
    groups = values.shape[0]
    return values.repeat_interleave(n_signals // groups, 0) if groups > 1 else values


def products(A: Tensor | Products) -> Products:
    return Matrices(A) if isinstance(A, Tensor) else A


class Problem:
    """A solver's arrays, in the shapes and the type that the primitives take."""

    # (G, m, N), or its products. A solver that `takes_half` may get a half type.
    A: Tensor | OperatorProducts | UnitColumns
    y: Tensor  # (B, m), or (B, L, m) for `grouped` signals, of which L share a support
    weights: Tensor | None = None  # (layers?, B?, N)
    x0: Tensor | None = None  # (B, N)
    observed: Tensor | None = None  # (B?, m)
    lengths: Tensor | None = None  # (G, 1, N), if the columns of `A` have been divided by these
    units: Tensor | None = None  # (B, 1), if y, x0, `tol` and `tau` have been divided by these
    valid: Tensor | None = None  # (B,), if the signals that hold NaN have been replaced by zeros
    batch: Shape  # the caller's batch shape, of B entries
    n_rows: int
    n_atoms: int
    _dictionary: Dictionary | None = None
    first_node: int | None = None  # where the autograd graph starts, if it holds products by torch
    _screened = False
    read_matrix: Tensor | None = None  # (1, m, N), the entries of a small operator, without a gradient

    def __init__(
        self,
        A: Any,
        y: Any,
        weights: ArrayLike | PerLayer | None = None,
        x0: ArrayLike | None = None,
        *,
        observed: ArrayLike | None = None,
        grouped: bool = False,
        takes_half: bool = False,
        is_omp: bool = False,
        rearranges: bool = False,
    ) -> None:
        """With `rearranges`, the batch may change its order and y its unit, which only `finish` undoes."""
        operands = self.operands = Operands()
        alone = weights is None and x0 is None and observed is None and not grouped
        if alone and y is not None and is_plain(A, y):
            operands.add_plain(A)
            (self.n_rows, self.n_atoms), self.A = A.shape, A.unsqueeze(0)
            self.batch, self.y = ((y.shape[0],), y) if y.ndim == 2 else ((), y.unsqueeze(0))
            if rearranges:
                self._bring_into_range(is_omp)
            return
        self._dictionary = A if isinstance(A, Dictionary) else None
        operator = as_operator(A)
        if operator is None:
            matrix = operands.add("A", A.matrix if isinstance(A, Dictionary) else A, 2)
            shape = tuple(matrix.shape)
        else:
            operator._join(operands)
            shape = tuple(operator.shape)
        self.n_rows, self.n_atoms = shape[-2:]
        y = operands.add("y", y, 1 + grouped)
        self.batch = shapes.check_measurements(shape[-2:] if grouped else shape, y)
        if grouped:
            checks.check_count("L, the signals in a group of y (..., L, m),", y.shape[-2])
            self.batch = broadcast("y", self.batch[:-1], shape[:-2])
        flags = None if observed is None else self._flags(observed)
        if isinstance(weights, PerLayer):
            weights = PerLayer(operands.add("weights", weights.values, 2, real=True))
        elif weights is not None:
            weights = self._join("weights", operands.add("weights", weights, real=True))
        if x0 is not None:
            x0 = self._join("x0", operands.add("x0", x0))

        if operator is None:
            stays = takes_half and matrix.dtype in HALVES and self._kernels_read(matrix, y)
            group = operands.matrices if rearranges else shapes.group_matrices
            self.A = group(matrix if stays else operands.field(matrix), self.batch)
        else:
            self.A = OperatorProducts(operator, operands.work_dtype, operands.device)
            self.first_node = modes.next_node()
        self.y = operands.flat(operands.field(y), self.batch, 1 + grouped)
        if flags is not None:
            self.observed = operands.flat(flags.to(operands.device), self.batch, 1, shared=True)
        if x0 is not None:
            self.x0 = operands.flat(operands.field(x0), self.batch, 1)
        if isinstance(weights, PerLayer):
            self.weights = operands.real(weights.values).unsqueeze(1)
        elif weights is not None and weights.ndim == 1:  # one view, as each is a node for autograd
            self.weights = operands.real(weights).view(1, 1, self.n_atoms)
        elif weights is not None:
            self.weights = operands.flat(operands.real(weights), self.batch, 1, shared=True).unsqueeze(0)
        if rearranges:
            self._bring_into_range(is_omp)

    def _bring_into_range(self, is_omp: bool) -> None:
        """Changes the unit of signals whose squares might leave the range of their type.

        OMP's kernels solve tiny signals, and solve or refuse huge ones, so a GPU is spared this work.
        """
        if is_in_range(self.y) or (is_omp and not modes.at_hand(self.y)):
            return
        self.units = units_of(self.y if self.observed is None else torch.where(self.observed, self.y, 0.0))
        self.y = self.y / (self.units if self.y.ndim == 2 else self.units.unsqueeze(-1))
        self.x0 = None if self.x0 is None else self.x0 / self.units

    def _in_own_units(self, values: Tensor) -> Tensor:
        """A tolerance or temperature (..., B?) in the signals' new units. It is finite only if it was."""
        if self.units is None:
            return values
        return (values / self.units.squeeze(-1)).clamp(max=torch.finfo(values.dtype).max) + 0 * values

    def _kernels_read(self, matrix: Tensor, y: Tensor) -> bool:
        """Whether only a forward kernel will read a half-precision matrix, which it then widens itself."""
        as_is = self.operands.work_dtype == torch.float32 and matrix.device == self.operands.device
        return as_is and not modes.needs_grad((matrix, y))

    def _join(self, name: str, tensor: Tensor) -> Tensor:
        """Checks an argument (..., N), and lets its batch shape count towards the problem's."""
        shapes.check_length(name, tensor, self.n_atoms)
        self.batch = broadcast(name, tuple(tensor.shape[:-1]), self.batch)
        return tensor

    def _flags(self, observed: ArrayLike) -> Tensor:
        flags = as_tensor("observed", observed)
        if flags.is_floating_point() or flags.is_complex():
            raise TypeError(f"observed must be boolean, got {flags.dtype}; pass a test such as ~y.isnan()")
        if flags.ndim and flags.shape[-1] not in (1, self.n_rows):
            raise ValueError(
                f"observed must have shape (..., m) with m = {self.n_rows}, got {tuple(flags.shape)}"
            )
        if isinstance(observed, Tensor):
            self.operands.include("observed", torch.bool, flags.device)
        own = tuple(flags.shape[:-1])
        self.batch = broadcast("observed", own, self.batch)
        return flags.bool().expand(*own, self.n_rows)

    def set_aside_invalid(self, *parameters: Any) -> None:
        """Keeps signals with NaN out of the gradients of A, the weights, x0 and these `parameters`."""
        screened, self._screened, weights = self._screened, True, self.weights
        hidden = torch.is_grad_enabled() and not isinstance(self.A, Tensor)  # an operator's own tensors
        if screened or not (hidden or modes.needs_grad((self.A, weights, self.x0, *parameters))):
            return
        own = weights.transpose(0, 1) if weights is not None and weights.shape[1] != 1 else None
        valid = valid_rows(self.y, self.x0, own)
        if isinstance(self.A, Tensor) and self.A.shape[0] > 1 and (sound := valid_rows(self.A)) is not None:
            self.A, sound = filled(self.A, sound, 0.0), by_signal(sound, self.y.shape[0])
            valid = sound if valid is None else valid & sound
        self.valid = valid
        self.y = filled(self.y, valid, 0.0)
        self.x0 = None if self.x0 is None else filled(self.x0, valid, 0.0)
        self.weights = weights if own is None else filled(own, valid, 1.0).transpose(0, 1)

    def check_room(self, vectors: int, advice: str = "Work through the batch in parts.") -> None:
        """Raises `MemoryError` unless there is room for so many vectors of N entries for each signal."""
        n_bytes = vectors * (self.y.numel() // self.n_rows) * self.n_atoms * self.y.itemsize
        if modes.readable(self.y):
            check_fits("the solver", n_bytes, self.y.device, advice, "its result and its work")

    def wants_unit_columns(self, normalize: bool | None, step: Any = None) -> bool:
        """Settles `normalize=None`. A fixed step is in the units of A, and an operator hides its lengths."""
        if normalize is None:
            return step is None and (not isinstance(self.A, OperatorProducts) or self.A.sparse is not None)
        return bool(normalize)

    def normalize(self, normalize: bool | None, step: Any = None) -> None:
        """Turns this into the problem with unit columns, if that is wanted. `finish` converts x back."""
        A = self.A
        if not self.wants_unit_columns(normalize, step):
            return
        if isinstance(A, OperatorProducts) and A.is_small:
            with modes.without_autocast(self.y.device):
                A = self.A = A.matrix()
        if isinstance(A, Tensor):
            lengths, extreme = lengths_of(A, self.operands.result_dtype, blank=1.0)
            if lengths is None:
                return
            # Without a copy the loop runs in Python, where it holds some 16 vectors for each signal.
            spares = is_large(A) and not extreme
            spares = spares and not (modes.readable(A) and 16 * len(self.y) > len(A) * self.n_rows)
            self.A = UnitColumns(Matrices(A), lengths) if spares else A / lengths
        else:
            assert isinstance(A, OperatorProducts)
            with modes.without_autocast(self.y.device):
                lengths = torch.threshold(A.column_norms().unsqueeze(1), SHORTEST[REAL_OF[self.y.dtype]], 1.0)
                self.A = UnitColumns(A, lengths)
        self.lengths = lengths
        if self.x0 is not None:
            self.x0 = self.x0 * by_signal(lengths.squeeze(1), self.y.shape[0])

    def tolerance(self, tol: Tolerance) -> Tensor | None:
        """`tol` as (B?,). An invalid signal's may be NaN, as a share of its norm would be."""
        if tol is None:
            return None
        if type(tol) in (int, float) or not (
            isinstance(tol, (Tensor, list, tuple)) or getattr(tol, "ndim", 0) > 0
        ):
            return self._in_own_units(shared_tolerance(tol, self.y))
        limits = self.operands.per_signal("tol", as_tensor("tol", tol).detach(), self.batch)
        if modes.at_hand(limits) and modes.at_hand(self.y) and not ((limits >= 0) & limits.isfinite()).all():
            y = self.y if self.observed is None else torch.where(self.observed, self.y, 0.0)
            valid = y.isfinite().flatten(1).all(-1)
            checks.check_values("tol", limits.expand(len(y))[valid])
        return self._in_own_units(limits)

    def parameter(self, name: str, value: Scalar | PerLayer) -> Tensor:
        """A temperature or step as (layers?, B?)."""
        if isinstance(value, PerLayer):
            tensor = self.operands.real(value.values).unsqueeze(1)
        else:
            tensor = self.operands.per_signal(name, value, self.batch, positive=name == "step").unsqueeze(0)
            if self.units is not None or not isinstance(self.A, Tensor):  # no primitive will see it as it is
                checks.check_values_at_hand(name, tensor)
        return self._in_own_units(tensor) if name == "tau" else tensor

    def gram(self) -> Tensor | None:
        if self._dictionary is None or not isinstance(self.A, Tensor):
            return None
        return self._dictionary._gram(self.A)

    def needs_grad(self, *others: Tensor | None) -> bool:
        """Whether a derivative may be asked of A, y or `others`. For an operator, only its columns count."""
        if isinstance(self.A, OperatorProducts):
            return modes.needs_grad((self.y, *others)) or self.A.has_gradient()
        return modes.needs_grad((self.A, self.y, *others))

    def run(self, primitive: Primitive, **arguments: Any) -> Any:
        """A solver's fused kernel for a matrix, and its loop for an operator."""
        self.set_aside_invalid(*arguments.values())
        if isinstance(self.A, Tensor):
            return primitive(A=self.A, y=self.y, **arguments)
        return self.run_definition(primitive, **arguments)

    def run_definition(self, primitive: Primitive, **arguments: Any) -> Any:
        """A solver's loop. Autograd keeps a vector or more from each layer, and a soft loop holds four."""
        held = arguments.get("kept", 1) + (4 if primitive.differentiable else 0)
        if arguments.get("tol") is None and modes.needs_grad((self.A, self.y, *arguments.values())):
            held += arguments.get("n_iter", arguments["k"])
        self.check_room(held)
        with modes.without_autocast(self.y.device):
            return primitive.by_definition(A=self.A, y=self.y, **arguments)

    def read_small_operator(self, steps: int) -> None:
        """Reads an operator's matrix for OMP, if that takes no longer than so many steps would."""
        A, y = self.A, self.y
        if not isinstance(A, OperatorProducts) or not A.is_small or modes.transformed():
            return
        # A traced batch may vary, so it always reads.
        takes_more = modes.readable(y) and math.prod(y.shape[:-1]) * steps < min(self.n_rows, self.n_atoms)
        if takes_more and not A.is_read_within(steps):
            return
        with torch.no_grad(), modes.without_autocast(y.device):
            self.read_matrix = A.matrix()
        if not A.has_gradient():
            self.A = self.read_matrix

    def in_given_units(self, x: Tensor, support: Tensor | None = None) -> Tensor:
        """x (B, ..., N), or (B, ..., k) on a `support` (B, k), in the units of A and y as given."""
        inner = [1] * (x.ndim - 2)
        x = x if self.units is None else x * self.units.view(x.shape[0], *inner, 1)
        if self.lengths is None:
            return x
        if support is None:
            return divided(x, self.lengths)
        return x / lengths_at(support, self.lengths).view(x.shape[0], *inner, x.shape[-1])

    def finish(self, x: Tensor, support: Tensor | None = None) -> Tensor:
        """Coefficients as for `in_given_units`, with the caller's units, batch shape and type."""
        return self.hand_over(self.in_given_units(x, support))

    def hand_over(self, x: Tensor) -> Tensor:
        """`finish` for coefficients that are in the caller's units already."""
        if self.first_node is not None:
            modes.keep_autocast_off(x, self.first_node)
        return self.operands.result(filled(x, self.valid, torch.nan), self.batch)


def shared_tolerance(tol: Any, y: Tensor) -> Tensor:
    """One number for all the signals y, as a tensor (1,)."""
    limit = min(checks.check_number("tol", tol), torch.finfo(y.dtype).max)
    return constant(limit, REAL_OF[y.dtype], y.device)


def check_steps(k: Any, n_rows: int, n_atoms: int) -> int:
    """A k for which least squares is determined."""
    return checks.check_count("k", k, shapes.smaller(n_rows, n_atoms), "min(m, N)")
