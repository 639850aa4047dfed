"""The updates of a net's parameters: a batch's gradient, its clipping, the penalty and the optimizer."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from greedy_ops._base.processes import Processes
from greedy_ops.nn import IHTNet, OMPNet
from greedy_ops.training._checkpoint import State
from greedy_ops.training._examples import Examples
from greedy_ops.training._recipe import Loss, Recipe, learns_dictionary
from greedy_ops.training._replica import replicate

_MOST_GRADIENT_NORM = 1.0


class Stepper:
    """A net's optimizer, and the replica through which all processes average their gradients."""

    def __init__(
        self, net: torch.nn.Module, examples: Examples, recipe: Recipe, processes: Processes
    ) -> None:
        self._examples, self._recipe, self._processes = examples, recipe, processes
        self._parameters = {name: value for name, value in net.named_parameters() if value.requires_grad}
        self._greedy_nets = [module for module in net.modules() if isinstance(module, OMPNet | IHTNet)]
        # RMSprop moves every entry by about lr, and a matrix's entries are small beside the weights.
        self._lr_factors = {module.A: 0.1 / math.sqrt(module.A.shape[-2]) for module in self._greedy_nets}
        groups = [{"params": [value]} for value in self._parameters.values()]
        self._optimizer = torch.optim.Adam(groups) if learns_dictionary(net) else torch.optim.RMSprop(groups)
        self._replica = replicate(net, processes)

    def epoch(self, number: int, batches: tuple[Tensor, ...], loss: Loss) -> tuple[float, int]:
        """Takes a step on each batch of indices. Returns the sum of the losses, and the steps left out."""
        self._replica.train()
        losses, n_skipped = [], 0
        with self._clipping_signals():
            for step, batch in enumerate(batches):
                losses.append(self._backward(batch, loss))
                if self._clip_mean_gradients(len(batch)):
                    self._add_penalty(self._recipe.l1_penalty_at(number))
                    self._update(self._recipe.lr_at(number, (step + 0.5) / len(batches)))
                else:
                    n_skipped += 1
        return float(self._processes.sum(torch.stack(losses).sum())), n_skipped

    @contextlib.contextmanager
    def _clipping_signals(self) -> Iterator[None]:
        for module in self._greedy_nets:
            module._signal_clip = _MOST_GRADIENT_NORM if self._recipe.clip_signals else None
        try:
            yield
        finally:
            for module in self._greedy_nets:
                module._signal_clip = None

    def _backward(self, batch: Tensor, loss: Loss) -> Tensor:
        """Sets the gradients to those of the summed loss. Returns the sum of this process's losses."""
        own = self._processes.share(batch)
        if len(own):
            total = self._examples.total_loss(self._replica, loss, own)
        else:  # A process left without a signal must still take part in the average.
            total = 0 * self._examples.total_loss(self._replica, loss, batch[:1])
        for parameter in self._parameters.values():
            parameter.grad = None
        total.backward()
        return total.detach()

    def _clip_mean_gradients(self, n_signals: int) -> bool:
        """Turns the gradients of the summed loss into those of the mean, and clips each parameter's.

        Returns whether all the gradients are finite.
        """
        to_mean = self._processes.count / n_signals  # DDP has divided by the number of processes
        for parameter in self._parameters.values():
            if parameter.grad is not None:
                norm = to_mean * float(torch.linalg.vector_norm(parameter.grad))
                if not math.isfinite(norm):
                    return False
                parameter.grad.mul_(to_mean / max(norm / _MOST_GRADIENT_NORM, 1))
        return True

    def _add_penalty(self, penalty: float) -> None:
        for weights in (module.weights for module in self._greedy_nets):
            if penalty and weights.grad is not None:
                weights.grad.add_(weights.detach().sign(), alpha=penalty / weights.shape[:-1].numel())

    def _update(self, lr: float) -> None:
        for group in self._optimizer.param_groups:
            group["lr"] = lr * self._lr_factors.get(group["params"][0], 1.0)
        # The first step makes the optimizer's counters, which torch would put on its default device.
        with contextlib.nullcontext() if self._optimizer.state else torch.device("cpu"):
            self._optimizer.step()

    def state(self) -> State:
        """Returns the optimizer's `state_dict`, on the CPU so that a machine without a GPU can read it."""
        whole = self._optimizer.state_dict()
        parts = whole["state"].items()
        return whole | {"state": {place: {key: part[key].cpu() for key in part} for place, part in parts}}

    def resume(self, run: State) -> None:
        self._optimizer.load_state_dict(run["optimizer"] if "optimizer" in run else self._converted(run))

    def _converted(self, run: State) -> State:
        """Returns the `state_dict` of an older run, which holds "adam" or "rmsprop" by parameter name."""
        states = run.get("adam") or {
            name: {"step": torch.tensor(1.0, device="cpu"), "square_avg": average}
            for name, average in run.get("rmsprop", {}).items()
        }
        by_position = {place: states[name] for place, name in enumerate(self._parameters) if name in states}
        return self._optimizer.state_dict() | {"state": by_position}
