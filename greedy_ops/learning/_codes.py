"""The sparse codes X (B, N) of a batch, and their products, in time that follows the atoms taken."""

from typing import NamedTuple

import torch
from torch import Tensor

from greedy_ops import backends
from greedy_ops.solvers._report import combine_rows


class Codes(NamedTuple):
    """The fields of `omp`'s result. The C++ core trusts their indices."""

    support: Tensor
    values: Tensor
    iterations: Tensor  # the atoms held, which under `positive` are fewer than the steps
    residual_norm: Tensor

    def energies(self, n_atoms: int) -> Tensor:
        """Returns the diagonal of X^H X: each atom's sum of squared coefficients."""
        squares = (self.values * self.values.conj()).real.flatten()
        return squares.new_zeros(n_atoms).scatter_add_(0, self.support.flatten(), squares)

    def fits(self, atoms: Tensor) -> Tensor:
        """Returns X W (B, m), for the atoms W (N, m)."""
        return combine_rows(atoms, self.support, self.values)

    def correlations(self, atoms: Tensor, y: Tensor | None, observed: Tensor | None) -> Tensor:
        """Returns X^H (Y - X W), (N, m). Y is 0 if `y` is None, and only `observed` residuals count."""
        codes = {"support": self.support, "values": self.values, "lengths": self.iterations}
        return correlations(atoms, y=y, observed=observed, **codes)


@backends.step
def correlations(
    atoms: Tensor,
    *,
    support: Tensor,
    values: Tensor,
    lengths: Tensor,
    y: Tensor | None,
    observed: Tensor | None,
) -> Tensor:
    """`Codes.correlations`. The values are 0 beyond each signal's `lengths`."""
    fits = combine_rows(atoms, support, values)
    residuals = -fits if y is None else y - fits
    signal, place = values.nonzero(as_tuple=True)
    adjoint = torch.sparse_coo_tensor(
        torch.stack([support[signal, place], signal]),
        values[signal, place].conj_physical(),
        (len(atoms), len(residuals)),
        device=atoms.device,
        check_invariants=False,
    )
    return adjoint @ (residuals if observed is None else residuals * observed)
