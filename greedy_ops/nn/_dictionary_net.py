"""A net that learns the dictionary in which it codes its input."""

import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from greedy_ops._base import modes
from greedy_ops._base.arguments import REAL_OF, ArrayLike, Operands, Scalar, check_count, check_number
from greedy_ops.backends.plain.linalg import column_norms
from greedy_ops.nn._start import finite_rows, start_from
from greedy_ops.nn._state import StableModule, outside_inference
from greedy_ops.solvers.omp import omp
from greedy_ops.solvers.soft_omp import soft_omp


class DictionaryNet(StableModule):
    """Maps y (..., n_inputs) to x (..., n_outputs) through a sparse code in a dictionary that it learns.

    Use it when no basis is known in which the signals are sparse. It starts as the least-squares linear map,
    and learns a correction to it. With signals as rows:

        z = y @ whitening
        code = |z| * soft_omp(atoms with unit columns, z / |z| @ projection, k, tau=tau, weights=weights)
        x = y @ linear + correction_scale * (code @ decoder + z @ bypass)

    `training.fit` needs no setting for it, and calls `initialize`, which decides whether it is complex.

    Args:
        n_inputs: The measurements of a signal.
        n_outputs: The length of a signal.
        n_atoms: The size of the dictionary.
        k: The layers of Soft-OMP, in 1..min(n_inputs, n_atoms).
        tau: The initial temperature. It applies to inputs of unit length, so it has no unit.

    Attributes:
        atoms, projection, weights, decoder, bypass: The parameters of the formula.
        whitening, linear, correction_scale: The buffers of the formula, which `initialize` fixes.
        n_inputs, n_outputs, n_atoms, k: As given.

    Example:
        >>> from greedy_ops import nn
        >>> x = torch.randn(100, 8)
        >>> net = nn.DictionaryNet(4, 8, n_atoms=16, k=2)
        >>> net.initialize(x[:, :4], x)
        >>> net(x[:5, :4]).shape, net.encode(x[:5, :4]).shape
        (torch.Size([5, 8]), torch.Size([5, 16]))
    """

    _WIDE_BUFFERS = ("whitening", "linear", "correction_scale")  # They carry the units of y and x.

    whitening: Tensor
    linear: Tensor
    correction_scale: Tensor

    @outside_inference
    def __init__(
        self, n_inputs: int, n_outputs: int, n_atoms: int = 256, k: int = 3, *, tau: Scalar = 0.25
    ) -> None:
        super().__init__(torch.get_default_device())
        self.n_inputs, self.n_outputs = check_count("n_inputs", n_inputs), check_count("n_outputs", n_outputs)
        self.n_atoms = check_count("n_atoms", n_atoms)
        self.k = check_count("k", k, min(self.n_inputs, self.n_atoms), "min(n_inputs, n_atoms)")
        self.atoms = Parameter(torch.zeros(self.n_inputs, self.n_atoms))
        self.projection = Parameter(torch.eye(self.n_inputs))
        self.weights = Parameter(torch.ones(self.n_atoms))
        self.decoder = Parameter(torch.zeros(self.n_atoms, self.n_outputs))
        self.bypass = Parameter(torch.zeros(self.n_inputs, self.n_outputs))
        self.log_tau = Parameter(torch.zeros(()))
        self.tau = tau
        # They stay empty until the net has seen data: unlike a flag, a shape is known to a compiler too.
        for name in self._WIDE_BUFFERS:
            self.register_buffer(name, torch.zeros(0))

    @property
    def tau(self) -> Tensor:
        """The current temperature, which is trained. Assign a number to change it."""
        return self.log_tau.exp()

    @tau.setter
    def tau(self, value: Scalar) -> None:
        self.log_tau.detach().fill_(math.log(check_number("tau", value, positive=True)))

    @property
    def initialized(self) -> bool:
        """Whether the net has seen data, or has loaded the state of a net that has."""
        return self.whitening.numel() > 0

    @torch.no_grad()
    def initialize(self, y: ArrayLike, x: ArrayLike) -> None:
        """Starts the net afresh as the least-squares map from `y` (n, n_inputs) to `x` (n, n_outputs).

        The atoms are drawn from `y` by torch's generator, and `tau` stays. The net takes the data's precision
        if that is higher, and is complex if `x` is. For a real `x`, the two parts of a complex `y` count as
        separate inputs. The parameters remain the same objects, so an optimizer may exist already.
        """
        y, x = finite_rows("y", y), finite_rows("x", x)
        _check_width("y", y, self.n_inputs)
        _check_width("x", x, self.n_outputs)
        if y.shape[:-1] != x.shape[:-1] or not y.numel():
            raise ValueError(
                "y and x must hold the same number of signals, at least one; got shapes "
                f"{tuple(y.shape)} and {tuple(x.shape)}"
            )
        if y.is_complex() and not x.is_complex():
            y = _real_parts(y)
        start = start_from(y.flatten(0, -2), x.flatten(0, -2), self.n_atoms)
        dtype = torch.promote_types(torch.promote_types(y.dtype, x.dtype), self.weights.dtype)
        if not all(value.to(torch.promote_types(dtype, torch.float32)).isfinite().all() for value in start):
            raise ValueError(f"the map from y to x is out of the range of {dtype}; choose closer units")
        self._take_layout(y.shape[-1], dtype)
        for name, value in start._asdict().items():
            getattr(self, name).copy_(value.to(getattr(self, name).dtype))
        self.projection.zero_().fill_diagonal_(1)
        self.weights.fill_(1)
        self.decoder.zero_()
        self.bypass.zero_()

    @outside_inference
    def _take_layout(self, width: int, dtype: torch.dtype) -> None:
        """Gives each tensor its shape and type for inputs of that width."""
        wide = torch.promote_types(dtype, torch.float32)
        layouts = {
            "atoms": ((width, self.n_atoms), dtype),
            "projection": ((width, width), dtype),
            "weights": ((self.n_atoms,), REAL_OF[dtype]),
            "decoder": ((self.n_atoms, self.n_outputs), dtype),
            "bypass": ((width, self.n_outputs), dtype),
            "log_tau": ((), REAL_OF[dtype]),
            "whitening": ((width, width), wide),
            "linear": ((width, self.n_outputs), wide),
            "correction_scale": ((), REAL_OF[wide]),
        }
        for name, (shape, kind) in layouts.items():
            held = getattr(self, name)
            if (held.shape, held.dtype) != (shape, kind):
                held.grad = None
                held.data = held.data.to(kind) if held.shape == shape else held.new_zeros(shape, dtype=kind)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Takes the layout that the saved net got from its data, as `initialize` would."""
        whitening, atoms = (state_dict.get(prefix + name) for name in ("whitening", "atoms"))
        if whitening is not None and len(whitening) in (self.n_inputs, 2 * self.n_inputs):
            dtype = self.weights.dtype
            if atoms is not None and not self.initialized:
                dtype = torch.promote_types(dtype, atoms.dtype)
            if whitening.is_complex():
                dtype = torch.promote_types(dtype, torch.complex64)
            self._take_layout(len(whitening), dtype)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def forward(self, y: ArrayLike) -> Tensor:
        """The signals (..., n_outputs) estimated from the measurements `y` (..., n_inputs)."""
        with modes.without_autocast(self.weights.device):
            y, result_dtype = self._inputs(y)
            z = y @ self.whitening.to(y.dtype)
            correction = self._code(z) @ self.decoder.to(z.dtype) + z @ self.bypass.to(z.dtype)
            return (y @ self.linear.to(y.dtype) + self.correction_scale * correction).to(result_dtype)

    def encode(self, y: ArrayLike, *, hard: bool = False) -> Tensor:
        """The code (..., n_atoms) of the measurements `y` (..., n_inputs).

        Each of its k layers mixes the atoms that score within about `tau` of the best. With `hard`, `omp`
        selects instead: that code has at most k nonzero entries, but is not the one that the net decodes.
        """
        with modes.without_autocast(self.weights.device):
            y, result_dtype = self._inputs(y)
            return self._code(y @ self.whitening.to(y.dtype), hard=hard).to(result_dtype)

    def _inputs(self, y: ArrayLike) -> tuple[Tensor, torch.dtype]:
        """Returns `y` in the form that the net computes on, and the type of the call's result."""
        if not self.initialized:
            raise RuntimeError(
                "this DictionaryNet has seen no data; call training.fit(net, y, x), or net.initialize(y, x) "
                "if you train it in a loop of your own or inside another module"
            )
        operands = Operands()
        operands.include("the net", self.atoms.dtype, self.atoms.device)
        y = operands.field(operands.add("y", y))
        _check_width("y", y, self.n_inputs)
        dtype = operands.result_dtype
        if self.whitening.shape[0] != self.n_inputs:
            return _real_parts(y), REAL_OF[dtype]
        return y, dtype

    def _code(self, z: Tensor, *, hard: bool = False) -> Tensor:
        length = torch.linalg.vector_norm(z, dim=-1, keepdim=True)
        projected = (z / torch.where(length > 0, length, 1.0)) @ self.projection.to(z.dtype)
        atoms = self.atoms.to(z.dtype)
        atoms = atoms / column_norms(atoms.unsqueeze(0))[0].clamp(min=1e-12)
        solve: Any = omp if hard else functools.partial(soft_omp, tau=self.tau)
        return length * solve(atoms, projected, self.k, weights=self.weights, normalize=False)

    def _options(self) -> dict[str, Any]:
        """Returns the constructor's arguments that the state dict does not hold. Checkpoints store them."""
        return {"n_inputs": self.n_inputs, "n_outputs": self.n_outputs, "n_atoms": self.n_atoms, "k": self.k}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._options().items())


def _real_parts(y: Tensor) -> Tensor:
    """Returns the real parts of `y` (..., m) followed by the imaginary ones, as (..., 2 m)."""
    return torch.cat([y.real, y.imag if y.is_complex() else torch.zeros_like(y)], -1)


def _check_width(name: str, data: Tensor, width: int) -> None:
    if data.shape[-1] != width:
        raise ValueError(
            f"{name} must have shape (..., {width}), with signals as rows, got {tuple(data.shape)}"
        )
