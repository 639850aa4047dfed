"""What makes a run this run, so that `fit` resumes only its own checkpoint."""

import weakref
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops.nn import DictionaryNet, IHTNet, OMPNet
from greedy_ops.nn._net import RULES
from greedy_ops.training._checkpoint import State
from greedy_ops.training._examples import Examples, same_data, same_summary, summary
from greedy_ops.training._recipe import Recipe
from greedy_ops.training._trainable import Trainable

_ORIGINS: "weakref.WeakKeyDictionary[torch.nn.Module, State | None]" = weakref.WeakKeyDictionary()
"""The origin of each net's latest run. A net that was interrupted is somewhere between two checkpoints."""


class Identity:
    """A run's settings and data, and its origin: a summary of the net as it came, and of the run's code.

    Checkpoints of older releases hold no origin, and are judged by the rest.
    """

    def __init__(self, trainable: Trainable, examples: Examples, recipe: Recipe) -> None:
        self._net, self._description, self._recipe = trainable.net, trainable.description, recipe
        self._data, self._state = examples.fingerprint, trainable.snapshot()
        self._compared, self._fixed = _compared_entries(self._net, self._state)
        self._origin: State | None = {
            "start": {name: summary(self._state[name]) for name in self._compared},
            "settings": _module_settings(self._net),
            "code": _results_of_code(self._net, examples, recipe),
        }

    def claim(self) -> State:
        """Returns its entries of a checkpoint's run, and notes that the net now belongs to that run."""
        _ORIGINS[self._net] = self._origin
        return {"recipe": self._recipe.identity(), "data": self._data, "origin": self._origin}

    def adopt(self, run: State) -> None:
        self._origin = run.get("origin")

    def difference(self, content: State, seed: int | None) -> str | None:
        """Says how the run in a checkpoint differs from this one, or returns None if it may be resumed."""
        run = content["run"]
        if run is None:
            return "it holds a saved net and no training state"
        origin, own = run.get("origin") or {}, self._origin or {}
        stored = {**run["recipe"], "seed": run["history"]["seed"], **_settings(content["net"])}
        wanted = {**self._recipe.identity(), "seed": seed, **_settings(self._description)}
        stored |= origin.get("settings", {})
        for name, value in (wanted | own["settings"]).items():
            if name in stored and stored[name] != value and not (name == "seed" and seed is None):
                return f"its {name} is {stored[name]!r}, not {value!r}"
        if len(run["history"]["loss"]) > self._recipe.epochs:
            return f"it has done {len(run['history']['loss'])} epochs, more than {self._recipe.epochs}"
        if not same_data(run["data"], self._data):
            return "it was trained on other data"
        for name, result in origin.get("code", {}).items():
            if name in own["code"] and not same_summary(result, own["code"][name]):
                return f"it has another {name}"
        return self._difference_in_state(content)

    def _difference_in_state(self, content: State) -> str | None:
        """The net may be as the run found it, at one of its checkpoints, or the one that it was training."""
        run, origin = content["run"], content["run"].get("origin")
        # An older run holds none of the entries that mark a rule. It goes on under the rules that it had.
        names = {name for name in self._state if origin or name.rpartition(".")[2] not in RULES}
        parameters = dict(self._net.named_parameters()).keys() & names
        if run["state"].keys() != names or any(
            run["state"][name].shape != self._state[name].shape for name in parameters
        ):
            return "its net has other parameters or buffers"
        may_have_moved = origin is None or _ORIGINS.get(self._net) == origin
        for name in self._fixed if may_have_moved else self._compared:
            known = [summary(run["state"][name]), summary(content["state"][name])]
            known += [origin["start"][name]] if origin and name in origin["start"] else []
            if not any(same_summary(summary(self._state[name]), other) for other in known):
                return f"its net has another {name.replace('base_', '')}"
        return None


def _compared_entries(net: torch.nn.Module, state: State) -> tuple[list[str], list[str]]:
    """Returns the names in `state` that tell nets apart, and those of them that no training changes.

    What starts at random is left out: the trained parameters of other modules, and a `DictionaryNet`'s atoms.
    So is its whitening, whose signs differ between machines.
    """
    trained = {name for name, value in net.named_parameters(remove_duplicate=False) if value.requires_grad}
    left_out, fixed = set(trained), set()
    for path, module in net.named_modules(remove_duplicate=False):
        prefix = f"{path}." if path else ""
        if isinstance(module, OMPNet | IHTNet | DictionaryNet):
            left_out -= {prefix + name for name, _ in module.named_parameters(recurse=False)}
            left_out |= {prefix + name for name in ("format_version", "atoms", "whitening", *RULES)}
        if isinstance(module, OMPNet | IHTNet):
            fixed |= {prefix + name for name in module.state_dict()} - trained
    dense = {name for name, value in state.items() if getattr(value, "layout", None) == torch.strided}
    return sorted(dense - left_out), sorted(dense & fixed - left_out)


def _settings(description: dict[str, Any] | None) -> dict[str, Any]:
    if description is None:
        return {"net": "another module"}
    return {"net": description["class"], **description["options"], "A": description.get("A")}


def _module_settings(net: torch.nn.Module) -> dict[str, str]:
    """Returns the names of the trained parameters, and the class and the options of each inner module."""
    trained = [name for name, value in net.named_parameters() if value.requires_grad]
    settings = {"set of trained parameters": ", ".join(trained)}
    for path, module in net.named_modules():
        options = {name: getattr(module, name, None) for name in getattr(module, "__constants__", ())}
        if isinstance(module, OMPNet | IHTNet | DictionaryNet):
            options = module._options()
        settings[f"module {path}"] = type(module).__name__
        settings |= {f"{path}.{name}": str(value) for name, value in options.items()}
    return settings


def _results_of_code(net: torch.nn.Module, examples: Examples, recipe: Recipe) -> State:
    """A file cannot hold a loss function or a matrix-free operator, so it holds what they make of a probe."""
    results = {}
    with torch.no_grad(), modes.without_autocast(examples.device):
        if callable(recipe.loss):
            _, x = examples.batch(torch.arange(min(len(examples), 8), device="cpu"))
            results["loss function"] = summary(recipe.loss(x.roll(1, 0) / 2, x).mean())
        for path, module in net.named_modules():
            if not isinstance(module, OMPNet | IHTNet) or isinstance(module.A, Tensor):
                continue
            if not any(value.requires_grad for value in module.A.parameters()):
                probe = torch.arange(module.A.shape[-1], device=module.weights.device).cos()
                results[f"operator {path}".strip()] = summary(module.A(probe.to(module.weights.dtype)))
    return results
