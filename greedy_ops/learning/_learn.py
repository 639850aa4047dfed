"""`learn_dictionary`: its arguments, and the loop over epochs."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Scalar, check_count
from greedy_ops._base.processes import Processes
from greedy_ops._base.progress import progress_bar
from greedy_ops.learning._learner import Learner
from greedy_ops.learning._loader import Loader, is_loader
from greedy_ops.learning._settings import Settings
from greedy_ops.learning._signals import Signals
from greedy_ops.solvers._problem import check_steps
from greedy_ops.solvers.omp import check_switches


def learn_dictionary(
    y: ArrayLike | Iterable[Any],
    n_atoms: int,
    k: int,
    *,
    tol: Scalar | None = None,
    positive: bool = False,
    observed: ArrayLike | None = None,
    atoms_per_pass: int = 1,
    init: ArrayLike | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    distributed: bool = True,
) -> Tensor:
    """Learns a dictionary `A` in which `omp(A, y, k, tol=tol, positive=positive)` fits the signals well.

    It codes a batch by `omp`, and moves the atoms to fit it and the recent batches. Atoms that are unused
    or nearly duplicated are replaced by the worst-fitted signals.

    Args:
        y: (..., m), real or complex, with at least `n_atoms` signals. A NumPy array is read a batch at a
            time, so it may be a memory map of any size. Or a loader, such as a `DataLoader`: it has a length,
            is iterated once an epoch, and gives tensors or arrays (..., m), or tuples that start with one.
            Or a stream, such as a generator: a loader without a length, which is read once.
        n_atoms: The number of atoms, N.
        k: The most atoms that a signal takes, in 1..min(m, N).
        tol: A signal takes no more atoms once `|y - A x| <= tol`: a number, or one for each signal.
        positive: Keep the coefficients non-negative, for real data. The atoms may have either sign.
        observed: Boolean, broadcast against `y`; with a loader, (m,). The other entries are left out of the
            fit, and may be NaN.
        atoms_per_pass: As for `omp`. Above 1 it codes faster on a large dictionary, and a little less well.
        init: (m, N), the atoms to start from; by default, random signals.
        epochs: The number of passes over the signals; by default 10, or 1 for a stream.
        batch_size: The signals in an update, over all processes; by default 4,096 to 8,192, fewer for under
            256 atoms, and at least 2 N. A loader's batches are joined or split to about this size.
        seed: Fixes the start and the order of the signals. None draws one from torch's generator.
        progress: Show a progress bar on standard error, with the epoch's mean of `|y - A x|^2`.
        distributed: Under `torchrun`, or in a process group, split each batch among the processes. All must
            pass the same arguments, and all get the same dictionary. A loader is not split: give each its own
            part of the signals, in as many batches, as a `DistributedSampler` does.

    Returns:
        (m, N) with unit columns and no gradient, on the device of `y`. If `y` is an array or a loader and
        `init` is a tensor, the work and the result are on the device of `init`.

    Example:
        >>> from greedy_ops import problems
        >>> planted = problems.gaussian_matrix(16, 24, normalize=True, seed=0)
        >>> y = problems.sparse_signals(2000, 24, 2, seed=0) @ planted.T
        >>> A = learn_dictionary(y, 24, 2, seed=0, progress=False)
        >>> int(((planted.T @ A).abs().amax(1) > 0.99).sum())
        24
    """
    n_atoms = check_count("n_atoms", n_atoms)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    seed = None if seed is None else check_count("seed", seed, least=0)
    atoms_per_pass = check_count("atoms_per_pass", atoms_per_pass)
    signals = Loader(y, init.device if isinstance(init, Tensor) else None) if is_loader(y) else Signals(y)
    is_stream = isinstance(signals, Loader) and not signals.n_batches
    epochs = (1 if is_stream else 10) if epochs is None else check_count("epochs", epochs, least=0)
    if is_stream and epochs > 1:
        raise TypeError(f"for {epochs} epochs, y must be an array or a loader that has a length")
    operands = signals.operands
    if not signals.length:
        raise ValueError("y must have shape (..., m) with m at least 1, got m = 0")
    if isinstance(signals, Signals):
        _check_enough(signals.count, signals.length, n_atoms)
    k = check_steps(k, signals.length, n_atoms)
    if isinstance(y, Tensor) and isinstance(init, Tensor):
        init = init.to(y.device)
    start = None if init is None else _checked_init(init, signals, n_atoms)
    switches = {"positive": positive, "atoms_per_pass": atoms_per_pass}
    check_switches(switches, dtype=operands.result_dtype, observed=observed is not None)

    processes = Processes(operands.device, distributed=distributed)
    settings = Settings(
        n_atoms=n_atoms,
        k=k,
        seed=processes.common_seed(seed),
        positive=bool(positive),
        batch_size=batch_size,
        atoms_per_pass=atoms_per_pass,
    )
    settings.check_memory(signals)
    checksum = signals.scan(tol, observed)
    count = signals.count if isinstance(signals, Signals) else None
    _check_agreement(processes, (count, signals.length, epochs, settings), checksum)
    if isinstance(signals, Loader):
        _check_enough(signals.read_ahead(settings.signals_at_start, processes), signals.length, n_atoms)
    start = None if start is None else operands.field(start)
    end = None if is_stream and epochs else epochs
    learner = Learner(signals, settings, processes, epochs=end, init=start)
    shown = progress and processes.rank == 0
    with progress_bar(total=epochs * signals.count, desc="learn", unit="signal", shown=shown) as bar:
        for epoch in range(epochs):
            for n_coded, error in learner.epoch():
                postfix = f"epoch {epoch + 1}, error {learner.in_own_unit(error):.3e}"
                bar.set_postfix_str(postfix, refresh=False)
                bar.total = epochs * signals.count
                bar.update(epoch * signals.count + n_coded - bar.n)
    return learner.atoms.T.contiguous().to(operands.result_dtype)


def _check_enough(count: int, length: int, n_atoms: int) -> None:
    if count < n_atoms:
        hint = "; if the signals are its columns, pass y.T" if length >= n_atoms else ""
        raise ValueError(
            f"y must hold at least n_atoms = {n_atoms} signals, as rows, got {count} of length {length}{hint}"
        )


def _checked_init(init: ArrayLike, signals: Signals | Loader, n_atoms: int) -> Tensor:
    """Returns the atoms of `init` as rows."""
    matrix, shape = signals.operands.add("init", init, 0).detach(), (signals.length, n_atoms)
    if matrix.shape != shape:
        hint = "; atoms are columns here, so pass init.T" if matrix.shape == shape[::-1] else ""
        raise ValueError(f"init must have shape (m, n_atoms) = {shape}, got {tuple(matrix.shape)}{hint}")
    if not matrix.isfinite().all():
        raise ValueError("init must be finite, but holds NaN or infinity")
    return matrix.T


def _check_agreement(processes: Processes, sizes: tuple[Any, ...], checksum: float) -> None:
    others = processes.gather((sizes, checksum))
    if not all(theirs == sizes and math.isclose(total, checksum, rel_tol=1e-5) for theirs, total in others):
        raise ValueError(
            "every process must pass the same y, n_atoms, k, epochs and batch_size, since learn_dictionary "
            "splits each batch among them; to learn separate dictionaries, pass distributed=False"
        )
