"""The updates of a net's parameters: a batch's gradient, its clipping, the penalty and the optimizer."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from greedy_ops._base.processes import Processes
from greedy_ops._base.signature import HALVES
from greedy_ops.nn import IHTNet, OMPNet
from greedy_ops.training._checkpoint import State
from greedy_ops.training._examples import Examples
from greedy_ops.training._recipe import Loss, Recipe, learns_dictionary
from greedy_ops.training._replica import replicate

_MOST_GRADIENT_NORM = 1.0


def trained_parameters(net: torch.nn.Module) -> dict[str, Tensor]:
    return {name: value for name, value in net.named_parameters() if value.requires_grad}


class Stepper:
    """A net's optimizer, and the replica through which all processes average their gradients.

    It updates a float32 copy of a half-precision parameter, whose own type would round small steps away.
    """

    def __init__(self, net: torch.nn.Module, data: Examples, recipe: Recipe, processes: Processes) -> None:
        self._examples, self._recipe, self._processes = data, recipe, processes
        self._parameters = trained_parameters(net)
        self._greedy_nets = [module for module in net.modules() if isinstance(module, OMPNet | IHTNet)]
        # RMSprop moves every entry by about lr, and a matrix's entries are small beside the weights.
        factors = {module.A: 0.1 / math.sqrt(module.A.shape[-2]) for module in self._greedy_nets}
        self._replica = replicate(net, processes)
        trained = self._parameters.values()
        self._copies = {value: value.detach().float() for value in trained if value.dtype in HALVES}
        self._updated = [self._copies.get(value, value) for value in trained]
        self._lr_factors = [factors.get(value, 1.0) for value in trained]
        groups = [{"params": [value]} for value in self._updated]
        self._optimizer = torch.optim.Adam(groups) if learns_dictionary(net) else torch.optim.RMSprop(groups)

    def epoch(self, number: int, batches: tuple[Tensor, ...], loss: Loss) -> tuple[float, int]:
        """Takes a step on each batch of indices. Returns the sum of the losses, and the steps left out."""
        self._replica.train()
        losses, n_skipped = [], 0
        with self._clipping_signals():
            for step, batch in enumerate(batches):
                losses.append(self._backward(batch, loss))
                if self._clip_mean_gradients(len(batch)):
                    self._update(number, (step + 0.5) / len(batches))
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
        for value, copy in self._copies.items():
            copy.grad = None if value.grad is None else value.grad.float()
        return total.detach()

    def _clip_mean_gradients(self, n_signals: int) -> bool:
        """Turns the gradients of the summed loss into those of the mean, and clips each parameter's.

        Returns whether all the gradients are finite.
        """
        to_mean = self._processes.count / n_signals  # DDP has divided by the number of processes
        for parameter in self._updated:
            if parameter.grad is not None:
                norm = to_mean * float(torch.linalg.vector_norm(parameter.grad))
                if not math.isfinite(norm):
                    return False
                parameter.grad.mul_(to_mean / max(norm / _MOST_GRADIENT_NORM, 1))
        return True

    def _update(self, epoch: int, within: float) -> None:
        """Adds the penalty's gradient, and takes the step that lies the share `within` into its epoch."""
        lr, penalty = self._recipe.lr_at(epoch, within), self._recipe.l1_penalty_at(epoch)
        for weights in (self._copies.get(module.weights, module.weights) for module in self._greedy_nets):
            if penalty and weights.grad is not None:
                weights.grad.add_(weights.detach().sign(), alpha=penalty / weights.shape[:-1].numel())
        for group, factor in zip(self._optimizer.param_groups, self._lr_factors, strict=True):
            group["lr"] = lr * factor
        # The first step makes the optimizer's counters, which torch would put on its default device.
        with contextlib.nullcontext() if self._optimizer.state else torch.device("cpu"):
            self._optimizer.step()
        for value, copy in self._copies.items():
            value.detach().copy_(copy)

    def state(self) -> State:
        """Returns its entries of a checkpoint's run, on the CPU so that any machine can read them."""
        whole = self._optimizer.state_dict()
        whole["state"] = {i: {key: part[key].cpu() for key in part} for i, part in whole["state"].items()}
        return {"optimizer": whole, "unrounded": [copy.cpu() for copy in self._copies.values()]}

    def resume(self, run: State) -> None:
        """The net has its state already. An older run holds "adam" or "rmsprop", by parameter name."""
        for copy, value in zip(self._copies.values(), run.get("unrounded") or self._copies, strict=True):
            copy.copy_(value.detach())
        older = run.get("adam") or {
            name: {"step": torch.tensor(1.0, device="cpu"), "square_avg": average}
            for name, average in run.get("rmsprop", {}).items()
        }
        by_position = {place: older[name] for place, name in enumerate(self._parameters) if name in older}
        converted = self._optimizer.state_dict() | {"state": by_position}
        self._optimizer.load_state_dict(run.get("optimizer", converted))
