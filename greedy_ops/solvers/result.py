"""What a solver returns under `full_output=True`."""

import enum
import warnings
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.memory import check_fits
from greedy_ops.backends.plain.linalg import scatter


class Status(enum.IntEnum):
    """Why a signal stopped. Compare with `Result.status`, as in `result.status == Status.CONVERGED`.

    Attributes:
        COMPLETED: It ran all `k` steps or `n_iter` iterations. Non-negative OMP holds `k` atoms.
        CONVERGED: Its residual norm is within `tol`.
        EXHAUSTED: It stopped early with nothing to gain beyond rounding: no atom improves OMP's fit, or a
            pursuit's iterate fits or repeats.
        DIVERGED: Its residual is not finite, or over twice those of both zero and `x0`. Either the step is
            too long, or the solution overflows its type.
        INVALID: Its input holds NaN or infinity, so its solution is NaN.
    """

    COMPLETED = 0
    CONVERGED = 1
    EXHAUSTED = 2
    DIVERGED = 3
    INVALID = 4


def _merged(support: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Sorts entries (..., k) by atom, and sums the values of a repeated atom into its first place."""
    ordered, k = support.contiguous().sort(-1).values, support.shape[-1]
    places, sums = torch.searchsorted(ordered, support.contiguous()), values.new_zeros(values.shape)
    if values.is_cpu:
        return ordered, sums.scatter_add(-1, places, values)
    # A GPU's `scatter_add` sums in any order, so its rounding would not repeat.
    rows = torch.arange(values.numel() // k, device=values.device).view(*values.shape[:-1], 1)
    return ordered, sums.view(-1, k).index_put((rows, places), values, accumulate=True).view(values.shape)


def dense(support: Tensor, values: Tensor, n_atoms: int) -> Tensor:
    """`scatter` for a support in which atoms may recur."""
    return scatter(*((support, values) if values.is_cpu else _merged(support, values)), n_atoms)


class Result:
    """A solver's full output. Every tensor starts with the batch shape.

    Attributes:
        solution: (..., N). A hard solver builds it on first use.
        iterations: (...), int64: the iterations used.
        residual_norm: (...), `|y - A x|`, without a gradient.
        status: (...), int64 values of `Status`.
        support: (..., k) distinct indices for a hard solver, else None. OMP's are in the order taken, the
            others' increasing. A signal that took fewer atoms is padded with unused indices of value 0.
            That of `mp` has an entry for each step, so an index may recur, and its values then add up.
        values: (..., k), the solution at `support`, else None. For `somp` it is (..., L, k).
        path: (..., n, N), every iterate, under `return_path=True`, else None. `omp` builds it on first use.
        path_values: (..., k, k), for `omp` under `return_path=True`: row n holds iterate n + 1 on `support`,
            with zeros after it. None with `positive`, where atoms leave, and for other solvers.
    """

    def __init__(
        self,
        *,
        n_atoms: int,
        solution: Tensor | None = None,
        iterations: Tensor,
        residual_norm: Tensor,
        status: Tensor,
        support: Tensor | None,
        values: Tensor | None = None,
        path: Tensor | None = None,
        path_values: Tensor | None = None,
    ) -> None:
        self._n_atoms, self._solution = n_atoms, solution
        self._grad_enabled = torch.is_grad_enabled()
        self.iterations, self.residual_norm, self.status = iterations, residual_norm, status
        self.support, self.values, self._path, self.path_values = support, values, path, path_values

    @property
    def solution(self) -> Tensor:
        if self._solution is None:
            self._solution = self._dense(*self._entries(), "solution", "support and values")
        return self._solution

    @property
    def path(self) -> Tensor | None:
        if self._path is None and self.path_values is not None and self.support is not None:
            support = self.support.unsqueeze(-2).expand_as(self.path_values)
            self._path = self._dense(support, self.path_values, "path", "path_values")
        return self._path

    def _dense(self, support: Tensor, values: Tensor, name: str, instead: str) -> Tensor:
        if modes.readable(values):
            n_bytes = values.shape[:-1].numel() * self._n_atoms * values.itemsize
            check_fits(f"Result.{name}", n_bytes, values.device, f"Read {instead} instead.")
        with torch.set_grad_enabled(self._grad_enabled):
            return dense(support, values, self._n_atoms)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that release 0.1.0 pickled has `path` as a plain attribute."""
        self.__dict__.update({"_path": state.pop("path", None), "path_values": None} | state)

    def _entries(self) -> tuple[Tensor, Tensor]:
        """The support and the values in one shape."""
        assert self.support is not None and self.values is not None
        shared = self.support.ndim < self.values.ndim
        return self.support.unsqueeze(-2).expand_as(self.values) if shared else self.support, self.values

    def to_sparse(self) -> Tensor:
        """The solution as a CSR tensor (signals, N), with the batch flattened and no zero stored.

        A hard solver's is built without the dense solution, and an invalid signal's row then holds k NaNs.

        Example:
            >>> sparse = omp(torch.eye(4), [0.0, 2.0, 0.0, 3.0], 3, full_output=True).to_sparse()
            >>> sparse.col_indices(), sparse.values()
            (tensor([1, 3]), tensor([2., 3.]))
        """
        with torch.set_grad_enabled(self._grad_enabled):
            support, values = (None, self.solution) if self.support is None else _merged(*self._entries())
            values = values.reshape(-1, values.shape[-1])
            rows, columns = values.nonzero(as_tuple=True)
            stored = values[rows, columns]
            if support is not None:
                columns = support.reshape(values.shape)[rows, columns]
            ends = torch.bincount(rows, minlength=len(values)).cumsum(0)
            starts, shape = torch.nn.functional.pad(ends, (1, 0)), (len(values), self._n_atoms)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                return torch.sparse_csr_tensor(
                    starts, columns.contiguous(), stored, shape, device=stored.device, check_invariants=False
                )

    def __repr__(self) -> str:
        signals = (self.solution if self.values is None else self.values).shape[:-1]
        return (
            f"Result(shape={(*signals, self._n_atoms)}, iterations={self.iterations}, "
            f"residual_norm={self.residual_norm}, status={self.status})"
        )
