from collections.abc import Collection
from typing import Any

from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Scalar, check_count
from greedy_ops.nn._net import GreedyNet
from greedy_ops.nn._state import outside_inference
from greedy_ops.solvers._divergence import LONG_STEP, warn_if_diverged
from greedy_ops.solvers._problem import MatrixLike, Problem
from greedy_ops.solvers.iht import solve as solve_iht
from greedy_ops.solvers.soft_iht import SOFT_IHT


class IHTNet(GreedyNet):
    """IHT-Net: `soft_iht` with trainable selection weights. `net(y)` maps (..., m) to (..., N).

    With a fixed `step` and `tau=1e-3` it is the paper's network. A cast changes its
    precision and never makes a complex `A` real.

    Args:
        A: (m, N), or an operator. The net copies a matrix, but shares and trains a `Parameter`.
        k: The sparsity, in 1..N.
        n_layers: The number of iterations.
        step: A fixed step, or None for normalised IHT.
        tau: The temperature; by default 1e-3 times each signal's norm. `theory.suggest_tau` finds one.
        weights: The initial weights, (N,); ones by default.
        learn: What is trained, among "weights", "tau", "step" and "A". The rest are buffers.
        per_layer: What each layer has its own of, among "weights", "tau" and "step"; True is all. Their
            initial values may then be given by layer, as (n_layers, N) and (n_layers,).
        refit: In evaluation mode, let `iht` pick `candidates` atoms with the net's weights, fit them by least
            squares, keep the k largest and refit those. No gradient reaches the weights through it.
            Training mode is the plain net's.
        candidates: How many atoms to pick for the refit; 2 k by default, or min(m, N) if that is less.
        hard: Select as `iht` does, for deployment. The refit, where it applies, comes first.
        normalize: As for `iht`.

    Attributes:
        weights: (N,) or (n_layers, N).
        tau: The current temperature. It stays positive in training, and may be assigned.
        step: The current step, likewise, or None.
        hard, refit, candidates: May be changed at any time; `candidates` while `refit` is on.
        A, k, n_layers: The matrix or operator, the sparsity and the depth.

    Example:
        >>> from greedy_ops import nn
        >>> net = nn.IHTNet(torch.eye(4), 2, n_layers=3, step=0.5, learn=("weights", "step"), per_layer=True)
        >>> net.weights.shape, net.step.shape, net(torch.ones(5, 4)).shape
        (torch.Size([3, 4]), torch.Size([3]), torch.Size([5, 4]))
    """

    _SCALARS = ("tau", "step")
    _SCORE_POWER = -1

    @outside_inference
    def __init__(
        self,
        A: MatrixLike,
        k: int,
        *,
        n_layers: int = 30,
        step: Scalar | ArrayLike | None = None,
        tau: Scalar | ArrayLike | None = None,
        weights: ArrayLike | None = None,
        learn: Collection[str] = ("weights",),
        per_layer: bool | Collection[str] = False,
        refit: bool = False,
        candidates: int | None = None,
        hard: bool = False,
        normalize: bool | None = None,
    ) -> None:
        super().__init__(A, learn, per_layer, refit, hard)
        n_atoms = self.A.shape[-1]
        self.k, self.n_layers = check_count("k", k, n_atoms), check_count("n_layers", n_layers)
        self.candidates = candidates
        self._hold_weights(weights)
        self._hold_rules(tau, normalize, step)
        self._hold_scalar("step", step)

    @property
    def step(self) -> Tensor | None:
        """The step, () or (n_layers,), or None for normalised IHT. Assign a number to change a fixed one."""
        return self._scalar("step")

    @step.setter
    def step(self, value: Scalar | ArrayLike) -> None:
        self._set_scalar("step", value)

    def _soft(self, problem: Problem, *values: Tensor | None) -> Tensor:
        weights, tau, step = values
        x = problem.run(SOFT_IHT, weights=weights, step=step, tau=tau, k=self.k, n_iter=self.n_layers)
        if step is not None and not (self.training and x.requires_grad):  # in training, the loss shows it
            warn_if_diverged(problem, x, LONG_STEP)
        return x

    def _hard(self, y: ArrayLike, k: int, *, quiet: bool = False) -> Tensor:
        problem, step = self._problem(self._prepared(), y), self._for_solver("step")
        return solve_iht(problem, k, step=step, n_iter=self.n_layers, quiet=quiet)

    def _refitted(self, y: ArrayLike) -> Tensor:
        x = self._hard(y, self.candidates, quiet=True)  # a refit is never worse than zero
        if self.candidates > self.k:  # IHT's values converge too slowly to rank the small ones
            x = self._refit_largest(y, x, self.candidates)
        return self._refit_largest(y, x, self.k)

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "n_layers": self.n_layers}
