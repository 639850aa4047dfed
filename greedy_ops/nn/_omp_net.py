from collections.abc import Collection

import torch
from torch import Tensor

from greedy_ops._base.arguments import ArrayLike, Scalar
from greedy_ops.nn._net import GreedyNet
from greedy_ops.nn._state import outside_inference
from greedy_ops.solvers._problem import MatrixLike, PerLayer, Problem, check_steps
from greedy_ops.solvers.omp import omp
from greedy_ops.solvers.soft_omp import SOFT_OMP


class OMPNet(GreedyNet):
    """OMP-Net: `soft_omp` with trainable selection weights. `net(y)` maps (..., m) to (..., N).

    With `tau=1e-3` and unit columns it is the paper's network. A cast changes its precision and never
    makes a complex `A` real.

    Args:
        A: (m, N), or an operator. The net copies a matrix, but shares and trains a `Parameter`.
        k: The sparsity, in 1..min(m, N). It is also the number of layers.
        tau: The temperature; by default 1e-3 times each signal's norm. `theory.suggest_tau` finds one.
        weights: The initial weights, (N,); ones by default.
        learn: What is trained, among "weights", "tau" and "A". The rest are buffers.
        per_layer: What each layer has its own of, among "weights" and "tau"; True is both. Their initial
            values may then be given by layer, as (n_layers, N) and (n_layers,).
        refit: In evaluation mode, let `omp` pick `candidates` atoms with the net's weights, keep the k
            largest and refit them by least squares. No gradient reaches the weights through it. Training
            mode is the plain net's.
        candidates: How many atoms to pick for the refit; 2 k by default, or min(m, N) if that is less.
            Picks beyond the last layer use its weights.
        hard: Select as `omp` does, for deployment. The refit, where it applies, comes first.
        normalize: As for `omp`.

    Attributes:
        weights: (N,) or (n_layers, N).
        tau: The current temperature. It stays positive in training, and may be assigned.
        hard, refit, candidates: May be changed at any time; `candidates` while `refit` is on.
        A, k, n_layers: The matrix or operator, the sparsity and the depth.

    Example:
        >>> from greedy_ops import nn
        >>> net = nn.OMPNet(torch.eye(4), 2, weights=[1.0, 0.01, 1.0, 1.0], hard=True)
        >>> net([0.0, 2.0, 0.1, 3.0])
        tensor([0.0000, 0.0000, 0.1000, 3.0000])
    """

    _SCALARS = ("tau",)
    _SCORE_POWER = 1

    @outside_inference
    def __init__(
        self,
        A: MatrixLike,
        k: int,
        *,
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
        self.k = check_steps(k, *self.A.shape[-2:])
        self.n_layers, self.candidates = self.k, candidates
        self._hold_weights(weights)
        self._hold_rules(tau, normalize)

    def _soft(self, problem: Problem, *values: Tensor | None) -> Tensor:
        weights, tau = values
        return problem.run(SOFT_OMP, weights=weights, tau=tau, k=self.k)

    def _hard(self, y: ArrayLike, k: int) -> Tensor:
        weights = self._for_solver("weights")
        if isinstance(weights, PerLayer):
            weights = PerLayer(torch.cat([self.weights, self.weights[-1:].expand(k - self.k, -1)]))
        return omp(self._prepared(), y, k, weights=weights, normalize=hasattr(self, "normalized"))

    def _refitted(self, y: ArrayLike) -> Tensor:
        return self._refit_largest(y, self._hard(y, self.candidates), self.k)
