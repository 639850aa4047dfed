"""The base of `OMPNet` and `IHTNet`: their parameters, and their soft, hard and refitted forms."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import arguments, modes
from greedy_ops._base.arguments import REAL_OF, ArrayLike, Scalar, as_tensor, check_count
from greedy_ops._base.containers import SPARSE_MATRICES, is_one_of
from greedy_ops.backends.plain.linalg import poison, scatter
from greedy_ops.backends.plain.ranking import top_indices
from greedy_ops.nn._clipping import clipped_by_signal
from greedy_ops.nn._state import StableModule
from greedy_ops.operators import Dictionary, Operator
from greedy_ops.operators._foreign import as_operator
from greedy_ops.ops.masked_lstsq import masked_lstsq
from greedy_ops.solvers._problem import MatrixLike, PerLayer, Problem, by_signal, check_steps, products

_MOST_LOG_GAIN = 30.0  # so that a trained step or temperature neither underflows to 0 nor overflows
_RELATIVE_TAU = 1e-3  # the paper's temperature, which is for signals of unit norm

RULES = ("normalized", "relative_tau")
"""Buffers that switch a rule on by being there. Unlike a tensor's value, that is known to a compiler too."""


class GreedyNet(StableModule):
    """A soft solver with trainable selection weights.

    A positive scalar such as `tau` is held as `base_tau * exp(tau_log_gain)`, and only the gain is trained.
    """

    _SCALARS: tuple[str, ...]
    _SCORE_POWER: int  # the power of the columns' length in the unit of a score
    _WIDE_BUFFERS = ("base_tau", "base_step")

    A: Any
    weights: Tensor
    k: int
    n_layers: int
    _signal_clip: float | None = None  # the limit on each signal's gradient, which `fit` sets while it trains

    def __init__(
        self,
        A: MatrixLike,
        learn: Collection[str],
        per_layer: bool | Collection[str],
        refit: bool,
        hard: bool,
    ) -> None:
        layered = ("weights", *self._SCALARS)
        learn = _check_names("learn", learn, (*layered, "A"))
        held = _matrix_to_hold(A.matrix if isinstance(A, Dictionary) else A, trained="A" in learn)
        super().__init__(
            held.device if isinstance(held, Tensor) else held._held_device() or torch.device("cpu")
        )
        self.refit, self.hard = bool(refit), bool(hard)
        shared = isinstance(held, torch.nn.Parameter)
        self._learn = (*learn, "A") if shared and "A" not in learn else learn
        if isinstance(per_layer, bool):
            per_layer = layered if per_layer else ()
        self._per_layer = _check_names("per_layer", per_layer, layered)
        # The list keeps the Dictionary from becoming a submodule, whose matrix the state dict would repeat.
        self._dictionary = [A] if isinstance(A, Dictionary) else []
        if isinstance(held, Tensor) and not shared:
            self._hold("A", held)
        else:
            self.A = held

    def _hold(self, name: str, value: Tensor) -> None:
        if name in self._learn:
            self.register_parameter(name, torch.nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def _layers_of(self, name: str) -> tuple[int, ...]:
        return (self.n_layers,) if name in self._per_layer else ()

    def _hold_weights(self, weights: ArrayLike | None) -> None:
        shape = (*self._layers_of("weights"), self.A.shape[-1])
        held = torch.ones(shape, dtype=REAL_OF[self.A.dtype], device=self.format_version.device)
        if weights is not None:
            given = as_tensor("weights", weights, 1)
            if given.is_complex():
                raise TypeError(f"weights must be real, got {given.dtype}; take their magnitude first")
            if given.shape not in (shape, shape[-1:]):
                raise ValueError(
                    f"weights must have shape (N,) = {shape[-1:]}, or (n_layers, N) if they are held "
                    f"per_layer, got {tuple(given.shape)}"
                )
            arguments.warn_if_rounded("weights", given, held.dtype)
            held.copy_(given.detach())
        self._hold("weights", held)

    def _hold_rules(self, tau: Scalar | ArrayLike | None, normalize: bool | None, step: Any = None) -> None:
        problem = Problem(self.A, self.weights.new_zeros(self.A.shape[-2]))
        self._hold_scalar("tau", _RELATIVE_TAU if tau is None else tau)
        self._switch("normalized", problem.wants_unit_columns(normalize, step))
        self._switch("relative_tau", tau is None)

    def _switch(self, rule: str, on: bool) -> None:
        self._buffers.pop(rule, None)  # `torch.export` miscounts buffers that are None.
        if on:
            self.register_buffer(rule, torch.ones_like(self.format_version, dtype=torch.bool))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A whole state brings its own rules. One from an older release has none."""
        for rule in RULES if prefix + "format_version" in state_dict else ():
            self._switch(rule, prefix + rule in state_dict)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _hold_scalar(self, name: str, value: Scalar | ArrayLike | None) -> None:
        learned = name in self._learn
        if value is None and learned:
            raise TypeError(f"{name} must be a number if it is learned, got None")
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
        given = as_tensor(name, value).detach()
        if given.shape not in ((), base.shape):
            raise ValueError(
                f"{name} must be a number, or one for each of the {self.n_layers} layers if it is held "
                f"per_layer, got shape {tuple(given.shape)}"
            )
        for number in () if given.is_meta else given.flatten().tolist():
            arguments.check_number(name, number, positive=name == "step" or log_gain is not None)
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

    @property
    def candidates(self) -> int:
        """How many atoms the refit picks. It reads k while `refit` is off, and its old value again after."""
        if not self.refit:
            return self.k
        check_steps(self.k, *self.A.shape[-2:])
        return self._candidates or min(2 * self.k, *self.A.shape[-2:])

    @candidates.setter
    def candidates(self, value: int | None) -> None:
        if not self.refit and value not in (None, self.k):
            raise ValueError(f"candidates other than k = {self.k} need refit=True, got {value}")
        if self.refit:
            check_steps(self.k, *self.A.shape[-2:])
            if value is not None:
                value = check_count("candidates", value, min(self.A.shape[-2:]), "min(m, N)", least=self.k)
        self._candidates = value if self.refit else None

    @property
    def tau(self) -> Tensor:
        """The temperature, () or (n_layers,). The default is relative to each signal; one assigned is not."""
        return self._scalar("tau")

    @tau.setter
    def tau(self, value: Scalar | ArrayLike) -> None:
        self._set_scalar("tau", value)
        self._switch("relative_tau", False)

    def forward(self, y: ArrayLike) -> Tensor:
        """The signals (..., N) recovered from the measurements `y` (..., m)."""
        if self.refit and not self.training:
            return self._refitted(y)
        if self.hard:
            return self._hard(y, self.k)
        problem = self._problem(self.A, y)
        values: list[Any] = [problem.weights]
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
        if hasattr(self, "relative_tau"):
            values[1] = values[1] * self._unit_of_scores(problem).nan_to_num(1.0, 1.0)
        return problem.finish(self._soft(problem, *values).squeeze(1))

    def _unit_of_scores(self, problem: Problem) -> Tensor:
        """Returns each signal's norm (B,), times a power of the columns' typical length if that is not 1."""
        A, y, norms = problem.A, problem.y, torch.linalg.vector_norm(problem.y, dim=-1)
        if hasattr(self, "normalized"):
            return norms
        # One product shows that length well enough to round it to a power of two.
        probe = torch.arange(problem.n_atoms, device=y.device).square().cos().sign().to(y.dtype)
        with torch.no_grad(), modes.without_autocast(y.device):
            images = products(A).apply(probe.expand(len(A) if isinstance(A, Tensor) else 1, -1))
        lengths = torch.linalg.vector_norm(images, dim=-1) / problem.n_atoms**0.5
        return norms * by_signal(lengths.log2().round().exp2() ** self._SCORE_POWER, y.shape[0])

    def _soft(self, problem: Problem, *values: Tensor | None) -> Tensor:
        """Returns the soft solver's last iterate (B, 1, N). `values` are the weights, then the `_SCALARS`."""
        raise NotImplementedError

    def _hard(self, y: ArrayLike, k: int) -> Tensor:
        raise NotImplementedError

    def _refitted(self, y: ArrayLike) -> Tensor:
        raise NotImplementedError

    def _refit_largest(self, y: ArrayLike, estimate: Tensor, k: int) -> Tensor:
        """Least squares on the k largest nonzero entries of an estimate (..., N)."""
        problem = self._problem(self.A, y)
        magnitudes = estimate.detach().abs().reshape(-1, problem.n_atoms)
        if problem.lengths is not None:
            magnitudes = magnitudes * by_signal(problem.lengths.detach().squeeze(1), magnitudes.shape[0])
        support = top_indices(magnitudes.nan_to_num(0.0), k)
        with modes.without_autocast(estimate.device):
            columns = products(problem.A).columns(support)
        values = masked_lstsq(columns.mT, problem.y, magnitudes.gather(-1, support) > 0, max_support=k)
        x = scatter(support, values * poison(magnitudes), problem.n_atoms)
        return problem.finish(x).to(estimate.dtype)

    def _problem(self, A: MatrixLike, y: ArrayLike) -> Problem:
        problem = Problem(A, y, self._for_solver("weights"))
        problem.normalize(hasattr(self, "normalized"))
        return problem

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
            "refit": bool(self.refit),
            "candidates": self.candidates,
            "hard": bool(self.hard),
        }

    def extra_repr(self) -> str:
        m, n_atoms = self.A.shape[-2:]
        options = {"m": m, "N": n_atoms, **self._options()}
        return ", ".join(f"{name}={value}" for name, value in options.items() if value)


def _matrix_to_hold(A: Any, *, trained: bool) -> Tensor | Operator:
    """Returns a copy of a plain matrix. A `Parameter` or an operator is shared with the caller."""
    if isinstance(A, torch.nn.Parameter):
        return as_tensor("A", A, 2)
    operator = as_operator(A)
    if operator is None or (trained and is_one_of(A, SPARSE_MATRICES)):  # a trained matrix is held dense
        operands = arguments.Operands()
        matrix = operands.add("A", A, 2)
        return matrix.detach().to(operands.result_dtype, copy=True).resolve_conj().contiguous()
    if trained:
        raise ValueError("learn may name 'A' only for a matrix, got a matrix-free operator")
    return operator


def _check_names(argument: str, names: Any, allowed: tuple[str, ...]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, Collection):
        raise TypeError(f"{argument} must be a collection of names among {allowed}, got {names!r}")
    if any(name not in allowed for name in names):
        raise ValueError(f"{argument} may name only {allowed}, got {names!r}")
    return tuple(name for name in allowed if name in names)
