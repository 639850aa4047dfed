"""What `recover` runs on each chunk: a solver on a matrix, or a trained net."""

import argparse
import functools
import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from greedy_ops import nn, training
from greedy_ops._base.arguments import as_tensor
from greedy_ops.cli.files._read import Inputs
from greedy_ops.cli.recovery import _options
from greedy_ops.cli.recovery._arrays import read_finite, read_matrix, vector_shapes
from greedy_ops.cli.recovery._batches import Batch
from greedy_ops.cli.recovery._failures import codes_of
from greedy_ops.operators import Dictionary
from greedy_ops.solvers._problem import Problem
from greedy_ops.solvers._report import report
from greedy_ops.solvers.result import Status
from greedy_ops.training._checkpoint import Net

# The salt of every released journal. It must not follow the package's version, or the unfinished runs of
# earlier releases could not resume.
_JOURNAL_SALT = b"0.1.0"
_PER_SIGNAL = ("observed", "ignore_missing", "relative_tol")  # These come with a batch, like --tol FILE.


class Method(NamedTuple):
    """A solver or a net. `identity` is a digest of all that its solutions depend on, but the batches."""

    name: str
    shape: tuple[int, ...]
    run: Callable[..., tuple[Tensor, Tensor]]  # returns the solutions and their statuses
    identity: bytes
    device: torch.device
    has_tol: bool
    has_step: bool  # whether the step is fixed
    earlier: "Method | None" = None  # what the same command ran before unit columns became the default

    def solve(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The solutions (B, N), and the codes (B,) of their failures."""
        y = batch["y"]
        with torch.no_grad():
            x, status = self.run(**{name: as_tensor(name, a).to(self.device) for name, a in batch.items()})
        solutions, axes = np.ascontiguousarray(x.numpy(force=True)), tuple(range(1, y.ndim))
        is_sound = np.asarray(np.isfinite(y).all(axes, where=batch.get("observed", True)))
        is_finite = np.isfinite(solutions).all(axes)
        codes = codes_of(status.numpy(force=True), is_sound, is_finite, self.has_tol, self.has_step)
        return solutions.reshape(-1, self.shape[1]), codes.repeat(math.prod(y.shape[1:-1]))


def _open_net(args: argparse.Namespace, inputs: Inputs) -> tuple[Net, tuple[int, ...]]:
    """The net, checked against -k and A, and the lengths (m, N) of its inputs and outputs."""
    local = inputs.local(args.net)
    try:
        net = training.load(local)
    except ValueError as error:
        message = str(error).replace(str(local), str(args.net))
        in_python = "; training.save then writes a file for --net" if "training.load(" in message else ""
        raise ValueError(message + in_python) from error
    if args.k is not None and args.k != net.k:
        raise ValueError(f"{args.net} was built with k = {net.k}, not -k {args.k}; leave -k out")
    if isinstance(net, nn.DictionaryNet):
        if str(args.A) != "-":
            raise ValueError(f"{args.net} holds a DictionaryNet, which needs no matrix; pass - as A")
        if not net.initialized:
            raise ValueError(f"{args.net} holds a DictionaryNet that has seen no data; train it first")
        return net, (net.n_inputs, net.n_outputs)
    if len(net.A.shape) != 2:
        raise ValueError(f"{args.net} must hold one matrix (m, N), got shape {tuple(net.A.shape)}")
    if str(args.A) != "-" and not _same_matrix(net.A, _tensor("A", read_matrix(inputs))):
        raise ValueError(f"{args.A} is not the matrix that {args.net} holds; pass - as A to use the net's")
    return net, tuple(net.A.shape)


def _same_matrix(own: Any, given: Tensor) -> bool:
    """Whether a net's matrix is the given one, to within float32's rounding: the net may have been cast."""
    if tuple(own.shape) != given.shape:
        return False
    if not isinstance(own, Tensor):
        own = own.adjoint(torch.eye(len(given))).conj()
    return bool(torch.linalg.vector_norm(own.detach() - given) <= 1e-5 * torch.linalg.vector_norm(own))


def solver_method(
    array: np.ndarray, args: argparse.Namespace, inputs: Inputs, n_signals: int, device: torch.device
) -> Method:
    name, matrix, (m, n_atoms) = args.solver or "omp", _tensor("A", array), array.shape
    solver, k = _options.SOLVERS[name], min(m, n_atoms) if args.k is None else args.k
    fixed = {}
    for option, value in _options.given(args).items():
        if option in ("weights", "x0"):
            wanted = f"--{option} needs N = {n_atoms} numbers"
            vector = read_finite(inputs, option, lambda shape: shape in vector_shapes(n_atoms), wanted)
            fixed[option] = _tensor(option, vector.reshape(n_atoms))
        elif option not in _PER_SIGNAL and not isinstance(value, Path):
            fixed[option] = value
    stated = {key: value for key, value in fixed.items() if key != "normalize" or value}
    identity = _digest(name, k, matrix, *(part for pair in sorted(stated.items()) for part in pair))
    fixed = {key: value.to(device) if isinstance(value, Tensor) else value for key, value in fixed.items()}
    # The Gram matrix costs N products with A, and all the signals' steps cost k each without it.
    A = Dictionary(matrix.to(device)) if n_signals * (args.k or 1) >= n_atoms else matrix.to(device)

    def run(y: Tensor, **own: Any) -> tuple[Tensor, Tensor]:
        result = solver(A, y, k, **(fixed | own), full_output=True)
        return result.solution, result.status

    method = Method(name, (m, n_atoms), run, identity, device, _options.has_tol(args), "step" in fixed)
    if args.normalize:
        return method
    earlier = method._replace(run=functools.partial(run, normalize=False))
    return method._replace(identity=_digest(identity, args.normalize), earlier=earlier)


def net_method(args: argparse.Namespace, inputs: Inputs, device: torch.device) -> Method:
    net, shape = _open_net(args, inputs)
    net.to(device)

    def run(y: Tensor) -> tuple[Tensor, Tensor]:
        x = net(y)
        if isinstance(net, nn.DictionaryNet):  # Without a matrix there is no residual to judge it by.
            return x, torch.full((len(x),), Status.COMPLETED.value)
        problem = Problem(net.A, y, None)
        iterates = problem.operands.field(x).unsqueeze(1)
        result: Any = report(problem, iterates, cap=1)
        return result.solution, result.status

    identity, has_step = _digest(inputs.local(args.net).read_bytes()), getattr(net, "step", None) is not None
    return Method(type(net).__name__, shape, run, identity, device, has_tol=False, has_step=has_step)


def _tensor(name: str, array: np.ndarray) -> Tensor:
    return as_tensor(name, array).contiguous()


def _digest(*parts: Any) -> bytes:
    digest = hashlib.sha256(_JOURNAL_SALT)
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(f"{part.dtype}{tuple(part.shape)}".encode())
            digest.update(part.numpy().data)
        else:
            digest.update(part if isinstance(part, bytes) else f"{part!r},".encode())
    return digest.digest()
