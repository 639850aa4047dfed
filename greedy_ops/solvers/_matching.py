"""OMP with all its switches in plain PyTorch: the definition of `omp` and `somp`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from greedy_ops import backends
from greedy_ops._base import modes
from greedy_ops._base.arguments import check_count
from greedy_ops._base.contract import LISTED_PER_STEP, Call, Sizes
from greedy_ops._base.shapes import smaller
from greedy_ops.backends.plain import linalg
from greedy_ops.backends.plain.linalg import Matrices, fitted_level, noise_level, norm, norm_in_range, poison
from greedy_ops.backends.plain.nonnegative import NonNegativeFit
from greedy_ops.backends.plain.ranking import top_indices
from greedy_ops.operators._products import OperatorProducts
from greedy_ops.solvers._lengths import units_of
from greedy_ops.solvers._problem import Products, by_signal, check_steps, products, weights_at
from greedy_ops.solvers.result import Status

_CHUNK_ENTRIES = 1 << 22


def check_options(sizes: Sizes) -> None:
    check_steps(sizes["k"], sizes["m"], sizes["N"])
    check_count("kept", sizes["kept"], 1, "1", least=0)


def match(call: Call) -> list[Tensor]:
    """The definition of `omp`, whose y is (B, m), and of `somp`, whose y (B, L, m) holds groups of L signals.

    Returns the dense solution `kept` times (0 or 1), the support padded with -1, and its values. With
    `report` the padding is that of a `Result`, and the iterations, residual norms and statuses follow.
    `gram` is a short cut for kernels only.

    A group stops for good once its residual is within `tol` or rounding error, or its best atom has no
    positive score, correlates with the residual by no more than rounding error, or depends on those taken.
    Atoms can leave a `positive` fit, which then goes on until it holds k, for `max_steps` if that is over k.

    With `atoms_per_pass` = p > 1, the steps 0, p, 2p, ... each list the 64 p atoms of best score. Ties go to
    the lowest index, and the atoms taken rank last. Every step chooses among the latest list, by its own
    scores. The list is dry if that choice would stop the signal, or if its cosine with the residual is under
    1 / (2 sqrt m), half that of a random direction. This one step then chooses among all atoms.
    """
    A = products(call.A.to(call.y.dtype) if isinstance(call.A, Tensor) else call.A)
    tol, k, grouped = call.tol, call.k, call.y.ndim == 3
    y, observed = (call.y, None) if grouped else (call.y.unsqueeze(1), call.observed)
    batch, members, m = y.shape
    if observed is not None:
        y = torch.where(observed.unsqueeze(1), y, 0.0)
    unit = units_of(y)  # in which no square overflows
    y = y / unit.unsqueeze(-1)
    rule = _Rule(call, A=A, y=y, observed=observed)
    positive, rows = rule.positive, y.flatten(0, 1)
    fit: linalg.IncrementalQR | NonNegativeFit
    if positive:
        fit = NonNegativeFit(rows)
    else:
        fit = linalg.IncrementalQR(rows) if rule.by_residual else growing_fit(rows, k)
    limit = -1.0 if tol is None else tol.unsqueeze(-1) / unit
    atoms = torch.zeros(batch, 0, dtype=torch.int64, device=y.device)
    iterations, soundness = atoms.new_zeros(batch, 1), poison(y)
    active = torch.ones_like(iterations, dtype=torch.bool)
    max_steps = k if grouped else max(call.max_steps, k)
    for step in range(max_steps):
        residual = fit.residual.reshape(batch, members, m)
        choice = rule.choose(residual, taken=atoms, step=step, layer=min(step, k - 1))
        soundness = torch.where(active & ~(choice.score < math.inf), math.nan, soundness)
        column, useful = rule.examine(choice)
        active = active & useful & ~soundness.isnan()
        if tol is not None:
            active = active & ~(norm(residual.flatten(1)) <= limit)
        kept = fit.append(column.expand_as(y).flatten(0, 1), active.expand(-1, members).reshape(-1, 1))
        active = kept.reshape(batch, members)[:, :1]
        atoms, iterations = torch.cat([atoms, torch.where(active, choice.atom, -1)], -1), iterations + active
        if isinstance(fit, NonNegativeFit):
            atoms = torch.where(fit.coefficients() > 0, atoms, -1)
            active = active & ((atoms >= 0).sum(-1, keepdim=True) < k)
        else:
            fit.refine_residual()
            if rule.by_residual:
                rule.remove_direction(fit.last_direction())
        if modes.all_stopped(~active, step + 1):
            break

    values = fit.coefficients().reshape(batch, members, atoms.shape[-1])
    if positive:  # close the gaps that atoms left
        order = (atoms < 0).to(torch.int8).argsort(dim=-1, stable=True)[:, :k]
        atoms, values = atoms.gather(-1, order), values.gather(-1, order.unsqueeze(1))
    padding = (0, k - atoms.shape[-1])
    support = pad(atoms, padding, value=-1).masked_fill(soundness.isnan(), -1)
    values = pad(values, padding) * soundness.unsqueeze(-1)
    values = values * unit.unsqueeze(-1)
    x = linalg.scatter(support.unsqueeze(1).expand_as(values), values, A.n_atoms)
    dense = x.unsqueeze(1) if call.kept else y.new_zeros(batch, 0, members, A.n_atoms)
    if not grouped:
        dense, values = dense.squeeze(2), values.squeeze(1)
    if not call.report:
        return [dense, support, values]
    misfit = y - A.apply(x) / unit.unsqueeze(-1)
    residual_norm = norm(misfit.flatten(1) if observed is None else torch.where(observed, misfit[:, 0], 0.0))
    # The loop judged `tol` by a residual that was rounded in another order than this one.
    slack = (norm(fit.residual.reshape(batch, members * m)) <= limit) * noise_level(y.dtype)
    count = iterations if max_steps == k else (support >= 0).sum(-1, keepdim=True)
    status = torch.where(count < k, Status.EXHAUSTED.value, Status.COMPLETED.value)
    status = torch.where(residual_norm <= limit + slack * norm(y.flatten(1)), Status.CONVERGED.value, status)
    status = torch.where(soundness.isnan(), Status.INVALID.value, status)
    iterations, residual_norm = iterations.masked_fill(soundness.isnan(), 0), residual_norm * unit * soundness
    return [dense, linalg.pad_support(support), values, iterations[:, 0], residual_norm[:, 0], status[:, 0]]


@backends.step
def growing_fit(y: Tensor, k: int) -> linalg.IncrementalQR:
    """A fit of y (B, m) that will get up to k columns, and is not asked for its `last_direction`."""
    return linalg.IncrementalQR(y)


@backends.step
def best_atom(
    correlations: Tensor, *, weights: Tensor | None, norms: Tensor, taken: Tensor
) -> tuple[Tensor, ...]:
    """The fields of plain OMP's `_Choice`, for the correlations (B, L, N) of signals with these `norms`."""
    strength = _norms_over_group(correlations)
    scores = strength if weights is None else strength * weights.abs()
    best, atom = torch.where(_marks(taken, scores.shape[-1]), -math.inf, scores).max(-1, keepdim=True)
    return best * poison(scores), atom, strength.gather(-1, atom)


class _Choice(NamedTuple):
    """Each signal's best atom."""

    score: Tensor  # (B, 1). It is NaN or +inf if any atom's score is not finite.
    atom: Tensor  # (B, 1)
    strength: Tensor  # (B, 1), the size of its correlations, or under `positive` their signed value


class _Rule:
    """How a call of `match` chooses its atoms, for signals y (B, L, m) with zeros where not `observed`."""

    def __init__(self, call: Call, *, A: Products, y: Tensor, observed: Tensor | None) -> None:
        self._A, self._weights, self._observed = A, call.weights, observed
        grouped = call.y.ndim == 3
        self.positive, self.by_residual = not grouped and call.positive, not grouped and call.by_residual
        self._atoms_per_pass = 1 if grouped else call.atoms_per_pass
        self._norms, self._noise_level = norm(y.flatten(1)), noise_level(y.dtype)
        if self.by_residual:  # the atoms' squared norms, and those of their parts outside the span
            self._whole = self._outside = squared_column_norms(A, y[:, 0], observed)

    def choose(self, residual: Tensor, *, taken: Tensor, step: int, layer: int) -> _Choice:
        """The best atoms that are not `taken` (B, step), for the residuals (B, L, m)."""
        weights = weights_at(self._weights, layer)
        self._misfit = norm(residual.flatten(1))
        self._unfitted = self._misfit >= fitted_level(residual.dtype, step) * self._norms
        correlation = self._A.adjoint(residual)
        if not (self.positive or self.by_residual) and self._atoms_per_pass == 1:
            return _Choice(*best_atom(correlation, weights=weights, norms=self._norms, taken=taken))
        scores = strength = correlation[:, 0] if self.positive else _norms_over_group(correlation)
        if weights is not None:
            scores = scores * (weights if self.positive else weights.abs())
        soundness = poison(scores)
        if self.by_residual:
            least = self._noise_level * self._whole  # a difference of squares cannot measure a shorter part
            scores = torch.where(least > 0, scores * self._outside.maximum(least).rsqrt(), 0.0)
        scores = torch.where(_marks(taken, self._A.n_atoms), -math.inf, scores)
        if self._atoms_per_pass > 1:
            scores = self._among_listed(scores, strength, step)
        best, atom = scores.max(-1, keepdim=True)
        return _Choice(best * soundness, atom, strength.gather(-1, atom))

    def examine(self, choice: _Choice, *, listed: bool = False) -> tuple[Tensor, Tensor]:
        """The column (B, 1, m) of the atom that `choose` gave, and whether it is worth taking (B, 1)."""
        column = self._A.columns(choice.atom)
        if self._observed is not None:
            column = torch.where(self._observed.unsqueeze(1), column, 0.0)
        least_cosine = 0.5 / column.shape[-1] ** 0.5 if listed else self._noise_level
        correlates = choice.strength > least_cosine * self._misfit * norm(column[:, 0])
        return column, self._unfitted & (choice.score > 0) & correlates

    def remove_direction(self, direction: Tensor) -> None:
        """Tells the residual rule of the unit vector (B, m) that a step has added to the span."""
        self._outside = self._outside - self._A.adjoint(direction).abs().square()

    def _among_listed(self, scores: Tensor, strength: Tensor, step: int) -> Tensor:
        """The scores with -inf outside the list, for each signal whose list is not dry."""
        if step % self._atoms_per_pass == 0:
            size = smaller(LISTED_PER_STEP * self._atoms_per_pass, self._A.n_atoms)
            self._listed = _marks(top_indices(scores, size), self._A.n_atoms)
        listed_scores = torch.where(self._listed, scores, -math.inf)
        best, atom = listed_scores.max(-1, keepdim=True)
        _, useful = self.examine(_Choice(best, atom, strength.gather(-1, atom)), listed=True)
        return torch.where(useful, listed_scores, scores)


def _norms_over_group(correlation: Tensor) -> Tensor:
    """The norms (B, N) of correlations (B, L, N)."""
    return correlation[:, 0].abs() if correlation.shape[1] == 1 else norm_in_range(correlation.mT).squeeze(-1)


def _marks(atoms: Tensor, n_atoms: int) -> Tensor:
    """The mask (B, N) of the atoms (B, n) other than -1."""
    blank = torch.zeros(atoms.shape[0], n_atoms + 1, dtype=torch.bool, device=atoms.device)
    return blank.scatter(-1, atoms + 1, True)[:, 1:]


def squared_column_norms(A: Products, y: Tensor, observed: Tensor | None) -> Tensor:
    """The atoms' squared norms (B?, N), over the rows that each signal of y (B, m) observes."""
    if observed is None:
        return by_signal(A.column_norms().detach().square(), y.shape[0])
    rows = observed.to(y.real.dtype)
    if isinstance(A, Matrices):
        rows = rows if A.A.shape[0] == 1 else rows.expand(y.shape)
        width = max(_CHUNK_ENTRIES // A.A.shape[1], 1)
        parts = A.A.detach().split(width, -1) if modes.readable(A.A) else [A.A.detach()]
        sums = [Matrices(part.abs().square()).adjoint(rows) for part in parts]
        return sums[0] if len(sums) == 1 else torch.cat(sums, -1)
    if isinstance(A, OperatorProducts) and A.sparse is not None:
        return A.sparse.squared_entries().adjoint(rows).to(rows.dtype)
    chunks = torch.arange(A.n_atoms, device=y.device).split(max(_CHUNK_ENTRIES // max(A.n_atoms, 1), 1))
    return torch.cat([rows @ A.columns(chunk[None])[0].detach().abs().square().mT for chunk in chunks], -1)
