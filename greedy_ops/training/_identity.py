"""What makes a run this run, so that `fit` resumes only its own checkpoint."""

from typing import Any

import torch

from greedy_ops.nn import DictionaryNet, IHTNet, OMPNet
from greedy_ops.nn._net import RULES
from greedy_ops.operators import Operator
from greedy_ops.training._checkpoint import State, describe
from greedy_ops.training._examples import Examples, same_data, same_summary, summary
from greedy_ops.training._recipe import Recipe
from greedy_ops.training._steps import trained_parameters

_NOT_COMPARED = ("format_version", "atoms", "whitening")  # A DictionaryNet's are random, or of random signs.


@torch.no_grad()
def identity(net: torch.nn.Module, examples: Examples, recipe: Recipe) -> State:
    """Returns the entries of a checkpoint's run that tell it from others.

    Its origin sums up the net as it comes, but for the trained parameters of other modules, which start at
    random. A file cannot hold a loss function or an operator, so it holds what they make of a probe.
    """
    origin: State = {f"trained {name}": list(value.shape) for name, value in trained_parameters(net).items()}
    for path, module in net.named_modules():
        prefix, is_ours = f"{path}." if path else "", isinstance(module, OMPNet | IHTNet | DictionaryNet)
        origin[f"module {path}"] = type(module).__name__ + (str(module._options()) if is_ours else "")
        for name, value in module.state_dict(keep_vars=True).items():
            is_own = "." not in name and getattr(value, "layout", None) == torch.strided
            if is_own and (name not in _NOT_COMPARED if is_ours else not value.requires_grad):
                origin[prefix + name] = summary(value)
        if isinstance(module, Operator) and not trained_parameters(module):
            probe = torch.arange(module.shape[-1], device=examples.device).cos()
            origin[f"operator {path}"] = summary(module(probe))
    if callable(recipe.loss):
        x = examples.x[:8].to(examples.device, torch.promote_types(examples.x.dtype, torch.float32))
        origin["loss function"] = summary(recipe.loss(x.roll(1, 0) / 2, x).mean())
    return {"recipe": recipe.identity(), "data": examples.fingerprint(), "origin": origin}


def difference(content: State, own: State, net: torch.nn.Module, epochs: int, seed: int | None) -> str | None:
    """Says how a checkpoint's run differs from the one whose identity is `own`, or returns None."""
    if (run := content["run"]) is None:
        return "it holds a saved net and no training state"
    stored = {**run["recipe"], "seed": run["history"]["seed"], **_settings(content["net"])}
    for name, value in {**own["recipe"], "seed": seed, **_settings(describe(net))}.items():
        if name in stored and stored[name] != value and not (name == "seed" and seed is None):
            return f"its {name} is {stored[name]!r}, not {value!r}"
    if len(run["history"]["loss"]) > epochs:
        return f"it has done {len(run['history']['loss'])} epochs, more than {epochs}"
    if not same_data(run["data"], own["data"]):
        return "it was trained on other data"
    if not all(name.endswith(RULES) for name in run["state"].keys() ^ net.state_dict().keys()):
        return "its net has other parameters or buffers"
    origin = run.get("origin") or {}
    names = origin.keys() | own["origin"].keys()
    if not origin:  # An older run holds none. It shows only a solver net's fixed tensors.
        untrained = names & run["state"].keys() - trained_parameters(net).keys()
        names = {name for name in untrained if name.endswith(".A") or "A" in (content["net"] or ())}
    for name in sorted(names):  # The net may be as the run found it, or at one of its checkpoints.
        known = [summary(state[name]) for state in (run["state"], content["state"]) if name in state]
        if not any(_same(own["origin"].get(name), value) for value in (origin.get(name), *known)):
            return f"it has another {name.replace('base_', '')}"
    return None


def _settings(description: State | None) -> State:
    if description is None:
        return {"net": "another module"}
    return {"net": description["class"], **description["options"], "A": description.get("A")}


def _same(one: Any, other: Any) -> bool:
    return same_summary(one, other) if isinstance(one, tuple) and isinstance(other, tuple) else one == other
