"""OMP-Net and IHT-Net: the soft solvers as modules whose selection weights are trained."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from greedy_ops._arguments import REAL_OF, ArrayLike, Operands, Scalar, as_tensor, check_count, check_number
from greedy_ops._clipping import clipped_by_signal
from greedy_ops._module import StableModule
from greedy_ops.backends import modes
from greedy_ops.backends.plain.linalg import poison, scatter
from greedy_ops.backends.plain.ranking import top_indices
from greedy_ops.operators import Dictionary, as_operator
from greedy_ops.ops.masked_lstsq import masked_lstsq
from greedy_ops.solvers._problem import MatrixLike, PerLayer, Problem, products
from greedy_ops.solvers.iht import SOFT_IHT, iht
from greedy_ops.solvers.omp import check_steps, omp
from greedy_ops.solvers.soft_omp import SOFT_OMP

__all__ = ["IHTNet", "OMPNet"]

_MOST_LOG_GAIN = 30.0  # so that a trained step or temperature neither underflows to 0 nor overflows


class _GreedyNet(StableModule):
    """What the two nets share. A positive scalar `s` is held as `base_s * exp(s_log_gain)`."""

    _SCALARS: tuple[str, ...]
    _WIDE_BUFFERS = ("base_tau", "base_step")

    A: Any
    weights: Tensor
    k: int
    candidates: int
    n_layers: int
    _signal_clip: float | None = None  # `fit` sets it while it trains

    def __init__(
        self,
        A: MatrixLike,
        learn: Collection[str],
        per_layer: bool | Collection[str],
        refit: bool,
        hard: bool,
    ) -> None:
        super().__init__()
        self.refit, self.hard = bool(refit), bool(hard)
        layered = ("weights", *self._SCALARS)
        self._learn = _check_names("learn", learn, (*layered, "A"))
        if isinstance(per_layer, bool):
            per_layer = layered if per_layer else ()
        self._per_layer = _check_names("per_layer", per_layer, layered)
        matrix = A.matrix if isinstance(A, Dictionary) else A
        operator = as_operator(matrix)
        # In a list, so that it is no submodule: the state dict holds the matrix once, as `A`.
        self._dictionary = [A] if isinstance(A, Dictionary) else []
        if isinstance(matrix, torch.nn.Parameter):
            self._learn = _check_names("learn", (*self._learn, "A"), (*layered, "A"))
            self.A = as_tensor("A", matrix, 2)
        elif operator is None:
            operands = Operands()
            matrix = operands.add("A", matrix, 2)
            self._hold("A", matrix.detach().to(operands.result_dtype, copy=True).resolve_conj().contiguous())
        elif "A" in self._learn:
            raise ValueError("learn may name 'A' only for a matrix, got a matrix-free operator")
        else:
            self.A = operator

    def _hold(self, name: str, value: Tensor) -> None:
        if name in self._learn:
            self.register_parameter(name, torch.nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def _layers_of(self, name: str) -> tuple[int, ...]:
        return (self.n_layers,) if name in self._per_layer else ()

    def _hold_weights(self, weights: ArrayLike | None) -> None:
        shape = (*self._layers_of("weights"), self.A.shape[-1])
        device = self.A.device if isinstance(self.A, Tensor) else None
        held = torch.ones(shape, dtype=REAL_OF[self.A.dtype], device=device)
        if weights is not None:
            given = Operands().add("weights", weights, real=True)
            if given.shape not in (shape, shape[-1:]):
                raise ValueError(
                    f"weights must have shape (N,) = {shape[-1:]}, or (n_layers, N) if they are held "
                    f"per_layer, got {tuple(given.shape)}"
                )
            held.copy_(given.detach())
        self._hold("weights", held)

    def _hold_scalar(self, name: str, value: Scalar | ArrayLike | None) -> None:
        learned = name in self._learn
        if value is None and (learned or name == "tau"):
            raise TypeError(f"{name} must be a number{' if it is learned' * learned}, got None")
        dtype = torch.promote_types(self.weights.dtype, torch.float32)
        zeros = self.weights.new_zeros(self._layers_of(name), dtype=dtype)
        self.register_buffer(f"base_{name}", None if value is None else zeros.clone())
        self.register_parameter(f"{name}_log_gain", torch.nn.Parameter(zeros) if learned else None)
        if value is not None:
            self._set_scalar(name, value)

    def _set_scalar(self, name: str, value: Any) -> None:
        base, log_gain = getattr(self, f"base_{name}"), getattr(self, f"{name}_log_gain")
        if base is None:
            raise ValueError(f"this net was built with {name}=None; build another to fix the {name}")
        with torch.device("cpu"):
            given = as_tensor(name, value).detach()
        if given.shape not in ((), base.shape):
            raise ValueError(
                f"{name} must be a number, or one for each of the {self.n_layers} layers if it is held "
                f"per_layer, got shape {tuple(given.shape)}"
            )
        for number in () if given.is_meta else given.flatten().tolist():
            check_number(name, number, positive=name == "step" or log_gain is not None)
        with torch.no_grad():
            base.copy_(given)
            if log_gain is not None:
                log_gain.zero_()

    def _scalar(self, name: str) -> Any:
        base, log_gain = getattr(self, f"base_{name}"), getattr(self, f"{name}_log_gain")
        if log_gain is None:
            return base
        return base * log_gain.to(base.dtype).clamp(-_MOST_LOG_GAIN, _MOST_LOG_GAIN).exp()

    def _for_solver(self, name: str) -> Any:
        value = self.weights if name == "weights" else self._scalar(name)
        return PerLayer(value) if value is not None and name in self._per_layer else value

    def _count_candidates(self, candidates: int | None) -> int:
        if not self.refit:
            if candidates not in (None, self.k):
                raise ValueError(f"candidates other than k = {self.k} need refit=True, got {candidates}")
            return self.k
        most = min(self.A.shape[-2:])
        check_steps(self.k, *self.A.shape[-2:])
        if candidates is None:
            return min(2 * self.k, most)
        return check_count("candidates", candidates, most, "min(m, N)", least=self.k)

    @property
    def tau(self) -> Tensor:
        """The temperature, () or (n_layers,). Assign a number to change it."""
        return self._scalar("tau")

    @tau.setter
    def tau(self, value: Scalar | ArrayLike) -> None:
        self._set_scalar("tau", value)

    def forward(self, y: ArrayLike) -> Tensor:
        """The signals (..., N) recovered from the measurements `y` (..., m)."""
        if self.refit and not self.training:
            return self._refitted(y)
        if self.hard:
            return self._hard(y, self.k)
        problem = Problem(self.A, y, self._for_solver("weights"))
        values = [problem.weights]
        for name in self._SCALARS:
            value = self._for_solver(name)
            values.append(None if value is None else problem.parameter(name, value))
        if self._signal_clip is not None:
            values = [
                clipped_by_signal(value, len(problem.y), self._signal_clip)
                if value is not None and value.requires_grad
                else value
                for value in values
            ]
        return problem.finish(self._soft(problem, *values).squeeze(1))

    def _soft(self, problem: Problem, *values: Tensor | None) -> Tensor:
        """The last iterate (B, 1, N), given the weights and then the `_SCALARS`."""
        raise NotImplementedError

    def _hard(self, y: ArrayLike, k: int) -> Tensor:
        raise NotImplementedError

    def _refitted(self, y: ArrayLike) -> Tensor:
        raise NotImplementedError

    def _prepared(self) -> MatrixLike:
        """`A` for the hard solvers: a `Dictionary` of the current matrix, if the net was given one."""
        if not self._dictionary or not modes.readable(self.A):
            return self.A
        (dictionary,) = self._dictionary
        if dictionary.matrix is not self.A:
            dictionary = self._dictionary[0] = Dictionary(self.A, max_gram_bytes=dictionary.max_gram_bytes)
        return dictionary

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments that the state dict does not hold. Checkpoints store them."""
        return {
            "k": self.k,
            "learn": self._learn,
            "per_layer": self._per_layer,
            "refit": self.refit,
            "candidates": self.candidates,
            "hard": self.hard,
        }

    def extra_repr(self) -> str:
        m, n_atoms = self.A.shape[-2:]
        options = {"m": m, "N": n_atoms, **self._options()}
        return ", ".join(f"{name}={value}" for name, value in options.items() if value)


def _check_names(argument: str, names: Any, allowed: tuple[str, ...]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, Collection):
        raise TypeError(f"{argument} must be a collection of names among {allowed}, got {names!r}")
    if any(name not in allowed for name in names):
        raise ValueError(f"{argument} may name only {allowed}, got {names!r}")
    return tuple(name for name in allowed if name in names)


def _refit_largest(A: MatrixLike, y: ArrayLike, estimate: Tensor, k: int) -> Tensor:
    """Least squares on the k largest nonzero entries of an estimate."""
    problem = Problem(A, y, None)
    magnitudes = estimate.detach().abs().reshape(-1, problem.n_atoms)
    support = top_indices(magnitudes.nan_to_num(0.0), k)
    with modes.without_autocast(estimate.device):
        columns = products(problem.A).columns(support)
    values = masked_lstsq(columns.mT, problem.y, magnitudes.gather(-1, support) > 0, max_support=k)
    return problem.finish(scatter(support, values * poison(magnitudes), problem.n_atoms)).to(estimate.dtype)


class OMPNet(_GreedyNet):
    """OMP-Net: `soft_omp` with trainable selection weights. `net(y)` maps (..., m) to (..., N).

    With the defaults it is exactly the paper's network. A cast changes its precision and never makes a
    complex `A` real.

    Args:
        A: (m, N), or an operator. The net copies a matrix, but shares and trains a `Parameter`.
        k: The sparsity, in 1..min(m, N). It is also the number of layers.
        tau: The temperature. `theory.suggest_tau` finds one for a problem.
        weights: The initial weights, (N,); ones by default.
        learn: What is trained, among "weights", "tau" and "A". The rest are buffers.
        per_layer: What each layer has its own of, among "weights" and "tau"; True is both. Their initial
            values may then be given by layer, as (n_layers, N) and (n_layers,).
        refit: In evaluation mode, let `omp` pick `candidates` atoms with the net's weights, keep the k
            largest and refit them by least squares. Training mode is the plain net's.
        candidates: How many atoms to pick for the refit; 2 k by default, or min(m, N) if that is less.
            Picks beyond the last layer use its weights.
        hard: Select as `omp` does, for deployment.

    Attributes:
        weights: (N,) or (n_layers, N).
        tau: The current temperature. It stays positive in training, and may be assigned.
        hard: May be switched at any time.

    Example:
        >>> from greedy_ops import nn
        >>> net = nn.OMPNet(torch.eye(4), 2, weights=[1.0, 0.01, 1.0, 1.0], hard=True)
        >>> net([0.0, 2.0, 0.1, 3.0])
        tensor([0.0000, 0.0000, 0.1000, 3.0000])
    """

    _SCALARS = ("tau",)

    def __init__(
        self,
        A: MatrixLike,
        k: int,
        *,
        tau: Scalar | ArrayLike = 1e-3,
        weights: ArrayLike | None = None,
        learn: Collection[str] = ("weights",),
        per_layer: bool | Collection[str] = False,
        refit: bool = False,
        candidates: int | None = None,
        hard: bool = False,
    ) -> None:
        super().__init__(A, learn, per_layer, refit, hard)
        self.k = check_steps(k, *self.A.shape[-2:])
        self.n_layers, self.candidates = self.k, self._count_candidates(candidates)
        self._hold_weights(weights)
        self._hold_scalar("tau", tau)

    def _soft(self, problem: Problem, *values: Tensor | None) -> Tensor:
        return problem.run(SOFT_OMP, *values, self.k, 1)[0]

    def _hard(self, y: ArrayLike, k: int) -> Tensor:
        weights = self._for_solver("weights")
        if isinstance(weights, PerLayer):
            weights = PerLayer(torch.cat([self.weights, self.weights[-1:].expand(k - self.k, -1)]))
        return omp(self._prepared(), y, k, weights=weights)

    def _refitted(self, y: ArrayLike) -> Tensor:
        return _refit_largest(self.A, y, self._hard(y, self.candidates), self.k)


class IHTNet(_GreedyNet):
    """IHT-Net: `soft_iht` with trainable selection weights. `net(y)` maps (..., m) to (..., N).

    With a fixed `step` and the other defaults it is exactly the paper's network. A cast changes its
    precision and never makes a complex `A` real.

    Args:
        A: (m, N), or an operator. The net copies a matrix, but shares and trains a `Parameter`.
        k: The sparsity, in 1..N.
        n_layers: The number of iterations.
        step: A fixed step, or None for normalised IHT.
        tau: The temperature. `theory.suggest_tau` finds one for a problem.
        weights: The initial weights, (N,); ones by default.
        learn: What is trained, among "weights", "tau", "step" and "A". The rest are buffers.
        per_layer: What each layer has its own of, among "weights", "tau" and "step"; True is all. Their
            initial values may then be given by layer, as (n_layers, N) and (n_layers,).
        refit: In evaluation mode, let `iht` pick `candidates` atoms with the net's weights, fit them by least
            squares, keep the k largest and refit those. Training mode is the plain net's.
        candidates: How many atoms to pick for the refit; 2 k by default, or min(m, N) if that is less.
        hard: Select as `iht` does, for deployment.

    Attributes:
        weights: (N,) or (n_layers, N).
        tau: The current temperature. It stays positive in training, and may be assigned.
        step: The current step, likewise, or None.
        hard: May be switched at any time.

    Example:
        >>> from greedy_ops import nn
        >>> net = nn.IHTNet(torch.eye(4), 2, n_layers=3, step=0.5, learn=("weights", "step"), per_layer=True)
        >>> net.weights.shape, net.step.shape, net(torch.ones(5, 4)).shape
        (torch.Size([3, 4]), torch.Size([3]), torch.Size([5, 4]))
    """

    _SCALARS = ("tau", "step")

    def __init__(
        self,
        A: MatrixLike,
        k: int,
        *,
        n_layers: int = 30,
        step: Scalar | ArrayLike | None = None,
        tau: Scalar | ArrayLike = 1e-3,
        weights: ArrayLike | None = None,
        learn: Collection[str] = ("weights",),
        per_layer: bool | Collection[str] = False,
        refit: bool = False,
        candidates: int | None = None,
        hard: bool = False,
    ) -> None:
        super().__init__(A, learn, per_layer, refit, hard)
        n_atoms = self.A.shape[-1]
        self.k, self.n_layers = check_count("k", k, n_atoms), check_count("n_layers", n_layers)
        self.candidates = self._count_candidates(candidates)
        self._hold_weights(weights)
        self._hold_scalar("tau", tau)
        self._hold_scalar("step", step)

    @property
    def step(self) -> Tensor | None:
        """The step, () or (n_layers,), or None for normalised IHT. Assign a number to change a fixed one."""
        return self._scalar("step")

    @step.setter
    def step(self, value: Scalar | ArrayLike) -> None:
        self._set_scalar("step", value)

    def _soft(self, problem: Problem, *values: Tensor | None) -> Tensor:
        weights, tau, step = values
        return problem.run(SOFT_IHT, weights, None, step, tau, self.k, self.n_layers, 1)[0]

    def _hard(self, y: ArrayLike, k: int) -> Tensor:
        weights, step = self._for_solver("weights"), self._for_solver("step")
        return iht(self._prepared(), y, k, step=step, n_iter=self.n_layers, weights=weights)

    def _refitted(self, y: ArrayLike) -> Tensor:
        x = self._hard(y, self.candidates)
        if self.candidates > self.k:  # IHT's values converge too slowly to rank the small ones
            x = _refit_largest(self.A, y, x, self.candidates)
        return _refit_largest(self.A, y, x, self.k)

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "n_layers": self.n_layers}
