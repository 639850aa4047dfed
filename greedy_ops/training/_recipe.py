"""The settings of a training run, and the losses."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from greedy_ops._base.arguments import check_count, check_number
from greedy_ops.nn import DictionaryNet

Loss: TypeAlias = Callable[[Tensor, Tensor], Tensor]

_LOG_FLOOR = 1e-4
"""The share of the signals' mean energy below which the log loss stops caring about an error."""

_WARM_UP = 0.1
"""The share of a run over which the rate of "one_cycle" rises."""


def squared_error(estimate: Tensor, x: Tensor) -> Tensor:
    """|estimate - x|^2 for each signal."""
    difference = estimate - x
    parts = torch.view_as_real(difference) if difference.is_complex() else difference
    return parts.square().flatten(1).sum(1, dtype=torch.promote_types(parts.dtype, torch.float32))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The settings of a run. The defaults are the paper's."""

    epochs: int = 1000
    loss: str | Loss = "squared"
    lr: float = 1e-2
    schedule: str = "constant"
    l1_penalty: float = 0.0
    clip_signals: bool = False
    batch_size: int = 64
    checkpoint_every: int = 10
    held_back: int = 0
    """How many of the training signals no step sees, so that they show when the net overfits."""

    def __post_init__(self) -> None:
        if not callable(self.loss):
            _check_choice("loss", self.loss, ("squared", "log", "relative"), " or a function")
        _check_choice("schedule", self.schedule, ("constant", "cosine", "one_cycle"))
        plain = {  # NumPy's scalars would keep a checkpoint from loading with weights_only
            "epochs": check_count("epochs", self.epochs, least=0),
            "lr": check_number("lr", self.lr, positive=True),
            "l1_penalty": check_number("l1_penalty", self.l1_penalty),
            "clip_signals": bool(self.clip_signals),
            "batch_size": check_count("batch_size", self.batch_size),
            "checkpoint_every": check_count("checkpoint_every", self.checkpoint_every),
        }
        vars(self).update(plain)

    def lr_at(self, epoch: int, within: float) -> float:
        """Returns the rate of a step that lies the share `within` into its epoch."""
        if self.schedule == "one_cycle":
            done = (epoch + within) / self.epochs
            if done < _WARM_UP:
                return self.lr * done / _WARM_UP
            return self.lr * (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP))) / 2
        if self.schedule == "cosine":
            return self.lr * (1 + math.cos(math.pi * epoch / self.epochs)) / 2
        return self.lr

    def l1_penalty_at(self, epoch: int) -> float:
        """The penalty rises over the first half of the run, so that the useful atoms stand out first."""
        return self.l1_penalty * min(2 * epoch / self.epochs, 1)

    def loss_for(self, x: Tensor, first_error: float) -> Loss:
        """Returns the loss for the signals `x`, whose mean squared error began as `first_error`."""
        if callable(self.loss):
            return self.loss
        if self.loss == "squared":
            return squared_error
        if self.loss == "relative":
            unit = math.sqrt(first_error) or 1.0
            return lambda estimate, x: squared_error(estimate / unit, x / unit)
        energy = float(torch.linalg.vector_norm(x.flatten(1), dim=1).cpu().double().square().mean()) or 1.0
        return lambda estimate, x: (squared_error(estimate, x) / energy + _LOG_FLOOR).log()

    def identity(self) -> dict[str, Any]:
        """Returns the settings that a resumed run must share with the run that wrote the checkpoint."""
        settings = {**vars(self), "loss": "a function" if callable(self.loss) else self.loss}
        return {name: value for name, value in settings.items() if name not in ("epochs", "held_back")}


def _check_choice(name: str, value: Any, choices: tuple[str, ...], other: str = "") -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}{other}, got {value!r}")


RECIPES = {
    "default": Recipe(epochs=50, loss="log", schedule="cosine", l1_penalty=6e-3, clip_signals=True),
    "paper": Recipe(),
}


def _dictionary_recipe(n_signals: int) -> Recipe:
    """The default for a `DictionaryNet`: at least 1000 steps and 10 epochs, on equal batches of up to 512."""
    held_back = min(n_signals // 10, 4096) if n_signals >= 320 else 0  # Fewer than 32 would show little.
    steps_per_epoch = math.ceil((n_signals - held_back) / 512)
    epochs = max(math.ceil(1000 / steps_per_epoch), 10)
    return Recipe(
        epochs=epochs,
        loss="relative",
        schedule="one_cycle",
        batch_size=math.ceil((n_signals - held_back) / steps_per_epoch),
        checkpoint_every=max(epochs // 10, 5),
        held_back=held_back,
    )


def learns_dictionary(net: torch.nn.Module) -> bool:
    return any(isinstance(module, DictionaryNet) for module in net.modules())


def choose_recipe(name: str, net: torch.nn.Module, n_signals: int, **changes: Any) -> Recipe:
    """Returns the recipe of that name for the net, with each of the `changes` that is not None."""
    _check_choice("recipe", name, tuple(RECIPES))
    recipe = _dictionary_recipe(n_signals) if name == "default" and learns_dictionary(net) else RECIPES[name]
    return dataclasses.replace(recipe, **{key: value for key, value in changes.items() if value is not None})
