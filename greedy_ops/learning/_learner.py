"""One run of dictionary learning: code a batch, move all atoms, and replace those that earn too little."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.processes import Processes
from greedy_ops.backends.plain.linalg import norm
from greedy_ops.learning._atoms import removal_costs, separated, unit_rows
from greedy_ops.learning._codes import Codes
from greedy_ops.learning._loader import Loader
from greedy_ops.learning._sample import LEAST_SHARE, candidate_offsets, drawn_signals, rescaling, without_gaps
from greedy_ops.learning._settings import SIGNALS_PER_ATOM, Settings
from greedy_ops.learning._signals import Batch, Signals
from greedy_ops.solvers.omp import omp

_HALF_LIFE = 40
"""A batch's part in the atoms' inertia halves once each atom has been taken this often since, on average."""

_RELAXATION = 1.4
"""Atoms move this much further than the fit asks, since the codes that hold them back will follow."""

_FAINT = 2
"""A signal is faint if its energy is below this many times the mean squared error, as a flat patch's is."""

_SETTLING = 0.2
"""In this last share of the run no atom is replaced, and the inertia spans ever more batches."""

_CAUTION = 3
"""A swap must gain this many times its cost, since one signal overstates what later samples will gain."""

_DARING, _DARING_CAUTION = 0.6, 0.25
"""In the first `_DARING` of the run, a swap of the few cheapest atoms need gain only this share of its cost.

That frees the spare atom which a local minimum leaves when one atom stands for two.
"""

_DARING_SIGNALS = 500
"""A run with no known end is daring for this many signals an atom, and never settles."""

_DISCOUNT = 0.75
"""The share of tol^2 that a new atom earns nothing for, since a residual within `tol` is mostly noise."""

_SMALL_DICTIONARY = 1 << 18
"""Above this many entries the residual rule gives no better atoms, and it rules out `omp`'s fastest paths."""

_TRIAL_EPOCHS = 8
"""The passes over the first sample that show whether its offsets are better off with atoms of their own."""


@dataclasses.dataclass(kw_only=True)
class History:
    """All that a run remembers of earlier batches, apart from the atoms.

    An atom's energy is the sum of its squared coefficients.
    """

    rescaling: float  # the power of two that the signals are multiplied by
    offset_atoms: list[int]  # the atoms of the signals' offsets, to which the others stay orthogonal
    inertia: Tensor  # (N,), each atom's energy in earlier batches, faded
    energy: Tensor  # (N,), each atom's energy in the `n_judged` signals since atoms were last replaced
    n_judged: int = 0
    n_seen: int = 0


class Learner:
    """All processes hold the same state. Each codes its own part of a batch, and they add up their sums.

    Attributes:
        atoms: (N, m), with unit rows.
        epochs: The length of the run, which sets when it settles. None if it has no known end.
        history: What another `Learner` needs, beside the atoms, to go on with this run.
    """

    def __init__(
        self,
        signals: Signals | Loader,
        settings: Settings,
        processes: Processes,
        *,
        epochs: int | None,
        init: Tensor | None,
        history: History | None = None,
    ) -> None:
        self._signals, self._settings, self._processes, self.epochs = signals, settings, processes, epochs
        self._random = np.random.default_rng(settings.seed)
        self._batch_size = settings.signals_per_update(signals.count)
        self._epochs_done, self._settled, self._error = 0, 0.0, 0.0
        if init is None or history is None:
            with modes.without_autocast(signals.operands.device):
                self._start(init)
        else:
            self.atoms, self.history = init, history

    def _start(self, init: Tensor | None) -> None:
        """Takes the atoms from `init`, or else from drawn signals. Noise replaces a zero or missing one."""
        settings, operands = self._settings, self._signals.operands
        sample = self._signals.sample(settings.signals_at_start, self._random)
        factor = self._processes.on_first(lambda: rescaling(sample.y))
        sample = sample.scaled(factor)
        y = without_gaps(sample)
        noise = self._random.standard_normal((settings.n_atoms, y.shape[1]), dtype=np.float32)
        atoms = operands.field(torch.from_numpy(noise))
        atoms = self._as_atoms(atoms, torch.full_like(atoms[:1], y.shape[1] ** -0.5))
        drawn = drawn_signals(y, sample.tol, settings.n_atoms, self._random)
        atoms[: len(drawn)] = self._as_atoms(drawn, atoms[: len(drawn)])
        if init is not None:
            atoms = self._as_atoms(init * rescaling(init), atoms)
        separable = self.epochs != 0 and not settings.positive_atoms
        candidates = candidate_offsets(y, sample.tol, min(settings.k - 1, 3) if separable else 0)
        if len(candidates) > 1:
            candidates.sort(key=lambda offsets: self._trial(sample, atoms, offsets))
        atoms, history = _with_offsets(atoms, candidates[0])
        history.rescaling, history.offset_atoms = factor, self._processes.gather(history.offset_atoms)[0]
        self.atoms, self.history = self._processes.broadcast(atoms.contiguous()), history

    def _trial(self, sample: Batch, atoms: Tensor, offsets: Tensor) -> float:
        """Returns the cost at the end of a short run on the sample, in which `offsets` have their own atoms.

        Only a trial tells an offset from the mean of atoms that lean one way, as non-negative ones do.
        """
        signals, alone = Signals(sample.y), Processes(atoms.device, distributed=False)
        signals.scan(sample.tol, sample.observed)
        settings = dataclasses.replace(self._settings, batch_size=len(sample.y))
        atoms, history = _with_offsets(atoms, offsets)
        trial = Learner(signals, settings, alone, epochs=_TRIAL_EPOCHS, init=atoms, history=history)
        for _ in range(_TRIAL_EPOCHS):
            list(trial.epoch())
        codes = trial._code(sample)
        price = 0 if sample.tol is None else sample.tol.square() / settings.k  # of each atom taken
        return float((codes.residual_norm.square() + price * codes.iterations).sum())

    def _as_atoms(self, rows: Tensor, fallback: Tensor) -> Tensor:
        return unit_rows(rows.clamp_min(0) if self._settings.positive_atoms else rows, fallback)

    def epoch(self) -> Iterator[tuple[int, float]]:
        """One pass. After each batch it yields the number of signals so far, and their mean squared error.

        The error is that of the rescaled signals, which cannot overflow; see `in_own_unit`.
        """
        total, n_coded = 0.0, 0
        for batch in self._signals.batches(self._batch_size, self._random, self._processes):
            with torch.no_grad(), modes.without_autocast(self.atoms.device):
                n_signals = self._step(batch.scaled(self.history.rescaling), n_coded)
            total, n_coded = total + self._error * n_signals, n_coded + n_signals
            yield n_coded, total / n_coded
        self._epochs_done += 1
        self._processes.broadcast(self.atoms)  # Unlike machines round differently.

    def in_own_unit(self, error: float) -> float:
        return error / self.history.rescaling / self.history.rescaling

    def wind_down(self) -> None:
        """Shortens the run, but leaves the atoms their usual time to recover from the last daring swap."""
        assert self.epochs is not None
        self.epochs = min(self.epochs, math.ceil(self._epochs_done / _DARING))

    def _step(self, batch: Batch, n_before: int) -> int:
        """Learns from a batch that follows `n_before` signals of its epoch. Returns its size."""
        history, n_atoms = self.history, len(self.atoms)
        count = math.inf if self.epochs is None else self._signals.count
        sample_size = min(max(SIGNALS_PER_ATOM * n_atoms, self._batch_size), count)
        if batch.tol is None and self._error and self._signals.count >= 8 * sample_size:
            batch = _thinned(batch, _FAINT * self._error)
        codes = self._code(batch)
        energy = self._processes.sum(codes.energies(n_atoms))
        own = len(batch.y), int(codes.iterations.sum()), float(codes.residual_norm.square().sum())
        n_signals, n_taken, error = map(sum, zip(*self._processes.gather(own), strict=True))
        if not math.isfinite(error + float(energy.sum())):
            raise ValueError(f"some signals so exceed the others that their squares overflow {energy.dtype}")
        history.n_seen, history.n_judged = history.n_seen + n_signals, history.n_judged + n_signals
        if self.epochs is None:
            daring, settling = history.n_seen < _DARING_SIGNALS * n_atoms, False
        else:
            done = (self._epochs_done + (n_before + n_signals) / count) / self.epochs
            daring, settling = done < _DARING, done > 1 - _SETTLING
        half_lives = n_taken / (_HALF_LIFE * n_atoms)
        self._settled += half_lives * settling
        history.inertia *= 0.5 ** max(half_lives / (1 + self._settled / 2), n_signals / count)
        self._move_atoms(batch, codes, energy)
        history.inertia += energy
        history.energy += energy
        if not settling and history.n_judged > 1.5 * sample_size:
            self._replace_atoms(batch, codes, sample_size, daring=daring)
        if history.offset_atoms and energy[history.offset_atoms].sum() < LEAST_SHARE * energy.sum():
            history.offset_atoms = []  # Only the first signals had the offsets.
        self.atoms = separated(self.atoms, history.offset_atoms)
        self._error = error / n_signals
        return n_signals

    def _code(self, batch: Batch) -> Codes:
        """Short codes by the residual rule give atoms that suit both rules. Long ones suit only their own."""
        settings, m = self._settings, batch.y.shape[1]
        options: dict[str, Any] = {"positive": settings.positive, "normalize": False}
        if settings.atoms_per_pass > 1:
            options["atoms_per_pass"] = settings.atoms_per_pass
        elif 8 * settings.k <= m and not settings.positive and self.atoms.numel() <= _SMALL_DICTIONARY:
            options["rule"] = "residual"
        if batch.observed is not None:
            options |= {"observed": batch.observed, "normalize": True}
        result = omp(self.atoms.T, batch.y, settings.k, tol=batch.tol, full_output=True, **options)
        codes = Codes(*[getattr(result, name) for name in Codes._fields])
        return codes._replace(iterations=codes.values.count_nonzero(-1)) if settings.positive else codes

    def _move_atoms(self, batch: Batch, codes: Codes, energy: Tensor) -> None:
        """Takes one step of preconditioned gradient descent on the move D of the atoms, of the best length.

        With the codes X and the residuals R, the cost is |R - X D|^2 + sum of inertia_j |D_j|^2. The second
        term stands for the error that the move adds to earlier batches.
        """
        inertia = self.history.inertia
        descent = self._processes.sum(codes.correlations(self.atoms, batch.y, batch.observed))
        if self._settings.positive_atoms:  # An entry at 0 that would turn negative stays there.
            descent *= (self.atoms > 0) | (descent > 0)
        diagonal = (inertia + energy).clamp_min(torch.finfo(energy.dtype).tiny)
        move = descent * diagonal.reciprocal().unsqueeze(1)
        slope = torch.vdot(move.flatten(), descent.flatten()).real
        of_batch = -torch.vdot(move.flatten(), codes.correlations(move, None, batch.observed).flatten()).real
        curvature = self._processes.sum(of_batch) + inertia @ norm(move)[:, 0].square()
        length = torch.where(curvature > 0, _RELAXATION * slope / curvature, 0)
        self.atoms = self._as_atoms(move.mul_(length).add_(self.atoms), self.atoms)

    def _replace_atoms(self, batch: Batch, codes: Codes, sample_size: float, *, daring: bool) -> None:
        """Makes a badly fitted signal an atom, if it alone gains more than a whole sample loses."""
        history = self.history
        energy = history.energy * (sample_size / history.n_judged)
        history.energy, history.n_judged = torch.zeros_like(energy), 0
        costs, cheapest = removal_costs(self.atoms, energy, self._settings.positive).sort(stable=True)
        n_dared = daring * (1 + len(costs) // 32)
        costs = torch.cat([_DARING_CAUTION * costs[:n_dared], _CAUTION * costs[n_dared:]])
        gains = codes.residual_norm.square() - (0 if batch.tol is None else _DISCOUNT * batch.tol.square())
        # Every process ranks the signals of all. Its own are the rows from `first` on.
        parts = self._processes.gather(torch.stack([gains, gains * (codes.iterations + 1)]).cpu())
        first = sum(part.shape[1] for part in parts[: self._processes.rank])
        gains, needs = torch.cat(parts, 1).to(gains.device)
        worst = needs.topk(min(len(needs), len(costs))).indices
        swapped = costs[: len(worst)] < gains[worst]
        replaced, rows = cheapest[: len(worst)][swapped], worst[swapped] - first
        if len(replaced):
            y, own = self.atoms.new_zeros(len(rows), batch.y.shape[1]), (rows >= 0) & (rows < len(batch.y))
            if batch.observed is not None:
                batch = batch._replace(y=batch.y.where(batch.observed, codes.fits(self.atoms)))
            y[own] = batch.y[rows[own]]
            self.atoms[replaced] = self._as_atoms(self._processes.sum(y), self.atoms[replaced])
            history.inertia[replaced] = 0


def _with_offsets(atoms: Tensor, offsets: Tensor) -> tuple[Tensor, History]:
    """Returns the start of a run in which the `offsets` have replaced the atoms nearest to them."""
    nearest = norm(atoms @ offsets.mH)[:, 0].topk(len(offsets)).indices
    zeros = torch.zeros_like(atoms[:, 0].real)
    history = History(rescaling=1.0, offset_atoms=nearest.tolist(), inertia=zeros, energy=zeros.clone())
    return separated(atoms.index_copy(0, nearest, offsets), history.offset_atoms), history


def _thinned(batch: Batch, faint: float) -> Batch:
    """Zeroes faint signals at random, which spares their coding, and scales up those left, in place.

    Codes scale with their signal, so the update's sums and the squared error keep their expected values.
    """
    if batch.draws is None:
        return batch
    chances = (norm(batch.y)[:, 0].square() / faint).clamp_max(1)
    batch.y.mul_(torch.where(batch.draws < chances, chances.rsqrt(), 0).unsqueeze(1))
    return batch._replace(tol=chances.new_zeros(1))  # so that a zero signal costs no product
