"""The file that holds a net, and the run that trains it. docs/training.md describes its entries.

Every later release must read what this one writes: add entries freely, but raise `VERSION`, and convert in
`parse`, before an existing one changes its meaning.
"""

import contextlib
import io
import os
import pickle
from pathlib import Path
from typing import Any, TypeAlias

import filelock
import torch
from torch import Tensor

from greedy_ops._base import archives
from greedy_ops._base.atomic import write_atomically
from greedy_ops.nn import DictionaryNet, IHTNet, OMPNet
from greedy_ops.nn._net import RULES
from greedy_ops.nn._state import outside_inference
from greedy_ops.operators import Dictionary, PartialFourier
from greedy_ops.solvers._problem import MatrixLike

FORMAT = "greedy-ops checkpoint"
VERSION = 1

FilePath: TypeAlias = str | os.PathLike[str]
State: TypeAlias = dict[str, Any]
Net: TypeAlias = OMPNet | IHTNet | DictionaryNet

_NETS: dict[str, Any] = {"OMPNet": OMPNet, "IHTNet": IHTNet, "DictionaryNet": DictionaryNet}
_SOLVER_ENTRIES = {"A", "weights", "base_tau", "base_step", "tau_log_gain", "step_log_gain", *RULES}
_DICTIONARY_ENTRIES = {"atoms", "projection", "weights", "decoder", "bypass", "log_tau"}
_DICTIONARY_ENTRIES |= {"whitening", "linear", "correction_scale"}


def snapshot(net: torch.nn.Module) -> State:
    """A copy of the state dict on the CPU."""
    return {
        name: value.to("cpu", copy=True) if isinstance(value, Tensor) else value
        for name, value in net.state_dict().items()
    }


def describe(net: Any) -> dict[str, Any] | None:
    """Returns all that `load` needs besides the state dict, or None for a module that it cannot rebuild."""
    if type(net) not in _NETS.values():
        return None
    description = {
        "class": type(net).__name__,
        "options": net._options(),
        "frozen": [name for name, value in net.named_parameters() if not value.requires_grad],
    }
    if isinstance(net, DictionaryNet):
        return description
    settings = {"candidates": net._candidates}  # A net keeps them while `refit` is off.
    if net._dictionary:
        kind, settings["max_gram_bytes"] = "dictionary", net._dictionary[0].max_gram_bytes
    elif isinstance(net.A, Tensor):
        kind = "matrix"
    else:
        kind = "partial_fourier" if type(net.A) is PartialFourier else "operator"
    matrix = {"kind": kind, "shape": tuple(net.A.shape), "dtype": str(net.A.dtype).removeprefix("torch.")}
    return description | {"settings": settings, "A": matrix}


def _unpruned(state: State) -> State:
    """The state of the net that `torch.nn.utils.prune.remove` would leave."""
    state = dict(state)
    for name in _SOLVER_ENTRIES | _DICTIONARY_ENTRIES:
        if f"{name}_orig" in state and f"{name}_mask" in state:
            state[name] = state.pop(f"{name}_orig") * state.pop(f"{name}_mask")
    return state


def _foreign_entries(state: State, description: dict[str, Any]) -> list[str]:
    """Returns the names in a state dict that a rebuilt net has no place for, such as `weight_norm`'s."""
    known = {"format_version"} | (_SOLVER_ENTRIES if "A" in description else _DICTIONARY_ENTRIES)
    return [name for name in _unpruned(state) if name not in known and not name.startswith("A.")]


def lock(path: FilePath, stack: contextlib.ExitStack) -> bool:
    """Keeps other runs from a checkpoint until `stack` or the process ends. False means that one has it."""
    target = Path(path).resolve()
    try:
        held = stack.enter_context(filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0))
    except filelock.Timeout:
        return False
    if os.name == "posix":  # On Windows the release removes the file.
        stack.callback(Path(held.lock_file).unlink, missing_ok=True)
    return True


def write(path: FilePath, net: torch.nn.Module, state: State, *, finished: bool, run: State | None) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "finished": finished,
        "net": describe(net),
        "state": state,
        "run": run,
    }
    with write_atomically(Path(path)) as file:
        archives.save(content, file)


def parse(data: bytes, path: FilePath) -> State:
    """The entries of the checkpoint whose bytes are `data`."""
    try:
        archives.check_sums(io.BytesIO(data))
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        content = None
    except Exception as error:  # Damage to an archive's headers raises errors of many types.
        raise ValueError(f"{path} is damaged, or not a greedy-ops checkpoint: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a greedy-ops checkpoint; training.fit and training.save write those")
    if content["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {content['version']}, but this release reads versions up to "
            f"{VERSION}; upgrade greedy-ops"
        )
    return content


def save(net: Net, path: FilePath) -> None:
    """Writes a net, atomically, as a checkpoint from which `load` rebuilds it.

    Args:
        net: A net of `greedy_ops.nn`. One under `torch.nn.utils.prune` is loaded with its zeros, unpruned.
        path: The file. Its folder is made if it is missing.

    Example:
        >>> import tempfile
        >>> from greedy_ops import nn, training
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     training.save(nn.OMPNet(torch.eye(4), 2), f"{folder}/net.pt")
        ...     training.load(f"{folder}/net.pt").k
        2
    """
    if (description := describe(net)) is None:
        raise TypeError(
            f"net must be an OMPNet, IHTNet or DictionaryNet, got {type(net).__name__}; save its state_dict()"
        )
    state = snapshot(net)
    if foreign := _foreign_entries(state, description):
        raise TypeError(f"net holds {foreign}, which load could not rebuild; save its state_dict()")
    write(path, net, state, finished=True, run=None)


@outside_inference
def load(path: FilePath, *, A: MatrixLike | None = None, unfinished: bool = False) -> Any:
    """Rebuilds the net that `save` wrote, or the best one of a run of `fit`. It runs no code from the file.

    Args:
        path: The checkpoint.
        A: The net's operator or its matrix, if it was matrix-free and no `PartialFourier`: a file cannot
            hold its code.
        unfinished: Accept the best net so far of a run that was stopped or is still going.

    Returns:
        The `OMPNet`, `IHTNet` or `DictionaryNet`, on the CPU and in evaluation mode.

    Example:
        >>> import tempfile
        >>> from greedy_ops import nn, training
        >>> x = torch.eye(4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/net.pt"
        ...     _ = training.fit(nn.OMPNet(x, 1), x, x, epochs=0, checkpoint=path, progress=False)
        ...     training.load(path)([0.0, 2.0, 0.0, 0.0]).argmax()
        tensor(1)
    """
    content = parse(Path(path).read_bytes(), path)
    description, state = content["net"], _unpruned(content["state"])
    if not content["finished"] and not unfinished:
        run = content["run"]
        raise ValueError(
            f"{path} is from a run that has done {len(run['history']['loss'])} of {run['epochs']} epochs. "
            "Call fit again to finish it, or training.load(path, unfinished=True) for its best net so far"
        )
    if description is None or _foreign_entries(state, description):
        raise ValueError(
            f"{path} holds a module that is no plain OMPNet, IHTNet or DictionaryNet. Build it, and load "
            "torch.load(path, weights_only=True)['state'] into it"
        )
    if "A" in description:
        net = _rebuilt_solver_net(description, state, A, path)
    elif A is not None:
        raise ValueError(f"A must be None, since {path} holds a DictionaryNet")
    else:
        net = DictionaryNet(**description["options"])
        net.load_state_dict(state, assign=True)
    for name, parameter in net.named_parameters(recurse=False):
        parameter.requires_grad_({name, f"{name}_orig"}.isdisjoint(description.get("frozen", ())))
    return net.eval()


def _rebuilt_solver_net(
    description: dict[str, Any], state: State, A: MatrixLike | None, path: FilePath
) -> Net:
    scalars = {name.removeprefix("base_"): state[name] for name in ("base_tau", "base_step") if name in state}
    operator = _operator(description["A"], state, A, path)
    net = _NETS[description["class"]](operator, **description["options"], **scalars)
    if A is not None and isinstance(net.A, Tensor):  # a matrix stands in for the operator and its state
        state = {name: value for name, value in state.items() if not name.startswith("A.")} | {"A": net.A}
    net.load_state_dict(state, assign=True)
    if "settings" in description:  # Release 0.1.0 did not store them.
        net._candidates = description["settings"]["candidates"]
        if net._dictionary:
            net._dictionary[0].max_gram_bytes = description["settings"]["max_gram_bytes"]
    return net


def _operator(description: dict[str, Any], state: State, given: Any, path: FilePath) -> MatrixLike:
    kind, shape = description["kind"], tuple(description["shape"])
    if kind == "operator":
        if tuple(getattr(given, "shape", ())) != shape:
            raise ValueError(
                f"{path} holds a net on a matrix-free operator of shape {shape}, whose code a file cannot "
                "hold; pass that operator, as training.load(path, A=...)"
            )
        return given
    if given is not None:
        raise ValueError(f"A must be None, since {path} holds the net's own")
    if kind == "partial_fourier":
        return PartialFourier(shape[1], state["A.frequencies"], dtype=getattr(torch, description["dtype"]))
    return Dictionary(state["A"]) if kind == "dictionary" else state["A"]
