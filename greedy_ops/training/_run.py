"""One training run: the order of its epochs, its errors, and the state that a checkpoint keeps of it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base.processes import Processes
from greedy_ops.nn import DictionaryNet
from greedy_ops.training import _checkpoint
from greedy_ops.training._checkpoint import FilePath, State
from greedy_ops.training._examples import Examples, same_data
from greedy_ops.training._history import History
from greedy_ops.training._identity import difference, identity
from greedy_ops.training._recipe import Loss, Recipe, squared_error
from greedy_ops.training._steps import Stepper

_EVALUATION_ENTRIES = 1 << 20
_OVERFIT_SHARE = 0.02
"""A net has overfitted if its score on the held-back signals exceeds the least so far by this share."""


class Run:
    """A net in training, with its optimizer, its history and its best state so far.

    An epoch's randomness depends only on the seed and its number, so no generator's state is stored.
    """

    def __init__(
        self,
        net: torch.nn.Module,
        training: Examples,
        validation: Examples | None,
        recipe: Recipe,
        processes: Processes,
        seed: int,
    ) -> None:
        self.history = History(seed)
        self._net, self._training, self._validation = net, training, validation
        self._recipe, self._processes = recipe, processes
        fingerprint = training.fingerprint()
        if not all(same_data(fingerprint, other) for other in processes.gather(fingerprint)):
            raise ValueError(
                "every process must pass the same y and x, since fit splits each batch among them; "
                "to train separate nets, pass distributed=False"
            )
        plain = getattr(net, "_orig_mod", net)  # what `torch.compile` has wrapped
        if isinstance(plain, DictionaryNet) and not plain.initialized:
            with _seeded(seed % 2**63, processes.device):
                plain.initialize(training.y, training.x)
        self._stepper = Stepper(net, training, recipe, processes)
        self._best_state, self._best_score = _checkpoint.snapshot(net), math.inf
        self._least_held_back_score = math.inf
        order = np.random.default_rng(0).permutation(len(training))
        self._held_back, self._trained_on = (
            torch.from_numpy(np.sort(part)) for part in np.split(order, [recipe.held_back])
        )

    @property
    def epoch(self) -> int:
        """How many epochs are done."""
        return len(self.history.loss)

    @functools.cached_property
    def _loss(self) -> Loss:
        return self._recipe.loss_for(self._training.x, self.history.train_error[0])

    @functools.cached_property
    def _identity(self) -> State:
        """A run with a checkpoint reads it before its first epoch."""
        with _seeded(0, self._processes.device):
            return identity(self._net, self._training, self._recipe)

    def train_epoch(self) -> None:
        shuffle = np.random.default_rng([self.history.seed, self.epoch])
        order = torch.from_numpy(shuffle.permutation(len(self._trained_on)))
        batches = self._trained_on[order].split(self._recipe.batch_size)
        with _seeded(int(shuffle.integers(2**31)) + self._processes.rank, self._processes.device):
            total, n_skipped = self._stepper.epoch(self.epoch, batches, self._loss)
        self.history.loss.append(total / len(order))
        self.history.skipped_steps += n_skipped

    def evaluate(self) -> None:
        """Records the errors, and keeps the net if it is the best so far on the training data."""
        history, own = self.history, self._recipe.loss
        loss = own if callable(own) else _wide_squared_error
        history.epochs.append(self.epoch)
        history.train_error.append(self._mean_loss(self._training, _wide_squared_error))
        history.validation_error.append(self._mean_loss(self._validation, _wide_squared_error))
        score = self._mean_loss(self._training, loss) if callable(own) else history.train_error[-1]
        if not (len(self._held_back) and self._has_overfitted(loss)) and score < self._best_score:
            self._best_state, self._best_score = _checkpoint.snapshot(self._net), score
            history.best_epoch = self.epoch

    def _has_overfitted(self, loss: Loss) -> bool:
        score, least = self._mean_loss(self._training, loss, self._held_back), self._least_held_back_score
        self._least_held_back_score = min(least, score)
        return score - least > _OVERFIT_SHARE * abs(least)

    def _mean_loss(self, examples: Examples | None, loss: Loss, indices: Tensor | None = None) -> float:
        """Returns the mean loss in evaluation mode, over the signals `indices` or else over all."""
        if examples is None:
            return math.nan
        self._net.eval()
        codes = [module.n_atoms for module in self._net.modules() if isinstance(module, DictionaryNet)]
        size = max(self._recipe.batch_size, _EVALUATION_ENTRIES // max([examples.x[0].numel(), *codes]))
        total = torch.zeros((), device=self._processes.device, dtype=_sum_type(self._processes.device))
        indices = torch.arange(len(examples), device="cpu") if indices is None else indices
        own = self._processes.share(indices)
        with torch.no_grad():
            for batch in own.split(size) if len(own) else ():
                total += examples.total_loss(self._net, loss, batch)
        return float(self._processes.sum(total)) / len(indices)

    def finish(self) -> None:
        self._net.load_state_dict(self._best_state)
        self._net.zero_grad()
        self._net.eval()

    def save(self, path: FilePath) -> None:
        run = {
            "epochs": self._recipe.epochs,
            **self._identity,
            "history": dataclasses.asdict(self.history),
            "best_score": self._best_score,
            "held_back_score": self._least_held_back_score,
            "state": _checkpoint.snapshot(self._net),
            **self._stepper.state(),
        }
        finished = self.epoch == self._recipe.epochs
        _checkpoint.write(path, self._net, self._best_state, finished=finished, run=run)

    def resume(self, content: State, path: FilePath, seed: int | None) -> None:
        if cause := difference(content, self._identity, self._net, self._recipe.epochs, seed):
            raise ValueError(f"{path} belongs to another run: {cause}. Delete it, or pass another checkpoint")
        run = content["run"]
        self.history = History(**run["history"])
        self._best_state, self._best_score = content["state"], run["best_score"]
        self._least_held_back_score = run.get("held_back_score", math.inf)
        self._net.load_state_dict(run["state"])
        self._stepper.resume(run)
        self._identity["origin"] = run.get("origin")


def _sum_type(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def _wide_squared_error(estimate: Tensor, x: Tensor) -> Tensor:
    """`squared_error` in double precision where the device has it, so that no unit of `x` is out of range."""
    wide = torch.promote_types(x.dtype, _sum_type(x.device))
    return squared_error(estimate.to(torch.promote_types(estimate.dtype, wide)), x.to(wide))


@contextlib.contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seeds a module's own randomness, such as dropout, and leaves the caller's generators as they were."""
    gpus = [device.index] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[index] for index in gpus)):
            generator.manual_seed(seed)
        yield
