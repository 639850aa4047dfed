"""`fit`: its arguments, and the loop over epochs."""

import contextlib
from pathlib import Path

import torch

from greedy_ops._base.arguments import ArrayLike, check_count, warn_caller
from greedy_ops._base.processes import Processes
from greedy_ops._base.progress import progress_bar
from greedy_ops.nn import IHTNet, OMPNet
from greedy_ops.nn._state import outside_inference
from greedy_ops.training import _checkpoint
from greedy_ops.training._checkpoint import FilePath
from greedy_ops.training._examples import Examples
from greedy_ops.training._history import History
from greedy_ops.training._recipe import Loss, choose_recipe
from greedy_ops.training._run import Run


@outside_inference
def fit(
    net: torch.nn.Module,
    y: ArrayLike,
    x: ArrayLike,
    *,
    epochs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    recipe: str = "default",
    loss: str | Loss | None = None,
    lr: float | None = None,
    schedule: str | None = None,
    l1_penalty: float | None = None,
    clip_signals: bool | None = None,
    batch_size: int | None = None,
    checkpoint_every: int | None = None,
    checkpoint: FilePath | None = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
    distributed: bool = True,
) -> History:
    """Trains a net to recover `x` from `y`, by RMSprop with each parameter's gradient norm clipped to 1.

    A `DictionaryNet` is trained by Adam and has defaults of its own. If it has seen no data yet, it is
    first started from these. Of 320 signals or more, a tenth (at most 4096) is held back from its steps,
    and a checkpoint at which their error has risen is passed over.

    The net is left in evaluation mode, at the checkpoint with the least mean squared error on the training
    data, or the least `loss` if that is a function. For a real `x`, only the estimate's real part counts.
    If that checkpoint is the net as it came, `fit` warns. A setting left at None is the recipe's.

    Args:
        net: A net of `greedy_ops.nn`, or any module around such nets.
        y: (n, m). Batches are moved to the net's device.
        x: (n, N), the true signals.
        epochs: The number of passes over the data.
        seed: Fixes the order of the signals, and a `DictionaryNet`'s first atoms. None draws one from torch's
            generator.
        progress: Show a progress bar on standard error.
        recipe: "default", or "paper": the squared loss at a constant rate for 1000 epochs, and no more.
        loss: "squared"; "log", which is `log(e^2 / mean |x|^2 + 1e-4)` for a signal's error e; "relative",
            which is `e^2` over its mean before training; or a function of a batch of estimates and its `x`
            that returns each signal's loss, or their mean.
        lr: The learning rate. A trained `A` of an `OMPNet` or `IHTNet` gets `0.1 / sqrt(m)` of it.
        schedule: "constant"; "cosine" for a rate that falls to 0; or "one_cycle", which first rises from 0.
        l1_penalty: The weight of a penalty on `sum |weights|`, which drives those of unused atoms to 0. It
            rises from 0 over the first half of the run. A `DictionaryNet` is exempt.
        clip_signals: Also clip each signal's gradient in the weights, temperature and step to 1, before the
            batch's mean is taken. A `DictionaryNet` is exempt.
        batch_size: The signals in a step, over all processes.
        checkpoint_every: The epochs between checkpoints.
        checkpoint: A file to write each checkpoint to, atomically. If it exists, the run resumes from it to
            the same result; more `epochs` extend it. Another run's is refused. `load` reads it.
        validation: A pair (y, x) whose error is recorded. It has no effect on the result.
        distributed: Under `torchrun`, or in a process group, split each batch among the processes with
            `DistributedDataParallel`. All must pass the same data. Only the first touches `checkpoint`.

    Returns:
        The `History`.

    Example:
        >>> from greedy_ops import nn, problems, training
        >>> A = problems.gaussian_matrix(8, 32, normalize=True, seed=0)
        >>> x = problems.sparse_signals(256, 32, 3, within=range(6), normalize=True, seed=0)
        >>> history = training.fit(nn.OMPNet(A, 3, tau=0.01), x @ A.T, x, epochs=10, seed=0, progress=False)
        >>> history.train_error[-1] < history.train_error[0] / 2
        True
    """
    device = _prepare(net)
    training = Examples(y, x, device)
    settings = choose_recipe(
        recipe,
        net,
        len(training),
        epochs=epochs,
        loss=loss,
        lr=lr,
        schedule=schedule,
        l1_penalty=l1_penalty,
        clip_signals=clip_signals,
        batch_size=batch_size,
        checkpoint_every=checkpoint_every,
    )
    seed = None if seed is None else check_count("seed", seed, least=0)
    if validation is not None and not (isinstance(validation, tuple | list) and len(validation) == 2):
        raise TypeError(f"validation must be a pair (y, x), got {type(validation).__name__}")
    validation_set = None if validation is None else Examples(*validation, device, "validation ")
    processes = Processes(device, distributed=distributed)
    run = Run(net, training, validation_set, settings, processes, processes.common_seed(seed))

    def take_checkpoint() -> None:
        if run.epoch not in run.history.epochs[-1:]:
            run.evaluate()
        if checkpoint is not None:
            processes.on_first(lambda: run.save(checkpoint))

    with contextlib.ExitStack() as stack:
        if checkpoint is not None:
            if not processes.on_first(lambda: _checkpoint.lock(checkpoint, stack)):
                raise ValueError(f"{checkpoint} belongs to another run, which is still going")
            if processes.on_first(Path(checkpoint).exists):
                stored = processes.on_first(Path(checkpoint).read_bytes)
                run.resume(_checkpoint.parse(stored, checkpoint), checkpoint, seed)
            stack.callback(run.finish)  # An interrupted net must be at a checkpoint to be recognised again.
        take_checkpoint()
        shown = progress and processes.rank == 0
        bar = progress_bar(total=settings.epochs, initial=run.epoch, desc="fit", unit="epoch", shown=shown)
        stack.enter_context(bar)
        while run.epoch < settings.epochs:
            run.train_epoch()
            if run.epoch % settings.checkpoint_every == 0 or run.epoch == settings.epochs:
                take_checkpoint()
                bar.set_postfix_str(f"error {run.history.train_error[-1]:.2e}", refresh=False)
            bar.update()
    run.finish()
    if run.history.skipped_steps:
        warn_caller(
            f"fit left out {run.history.skipped_steps} step(s) whose gradient was not finite. "
            "If the net has a fixed step, it diverges: lower it, or pass step=None"
        )
    if run.epoch and run.history.best_epoch == 0:
        warn_caller(
            f"fit did not improve the net in {run.epoch} epoch(s), and left it at its starting weights. "
            "There may be nothing to learn, or too few signals; otherwise try another lr or tau"
        )
    return run.history


def _prepare(net: torch.nn.Module) -> torch.device:
    """Checks the net, replaces the tensors that `inference_mode` made, and returns its parameters' device."""
    if not isinstance(net, torch.nn.Module):
        raise TypeError(f"net must be a torch.nn.Module, such as nn.OMPNet, got {type(net).__name__}")
    for module in net.modules():
        hard = isinstance(module, OMPNet | IHTNet) and (module.hard or not module.tau.any())
        if hard and module.weights.requires_grad:
            raise ValueError("no gradient reaches the weights of a hard net; set hard=False and tau > 0")
    for tensor in filter(torch.Tensor.is_inference, [*net.parameters(), *net.buffers()]):
        copy = torch.nn.Parameter(tensor.detach().clone(), tensor.requires_grad)
        torch.utils.swap_tensors(tensor, copy if isinstance(tensor, torch.nn.Parameter) else copy.detach())
    for parameter in net.parameters():
        if parameter.requires_grad:
            return parameter.device
    raise ValueError("net has no parameter that requires a gradient, so there is nothing to train")
