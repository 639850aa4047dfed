"""The obvious code for the calls that `bench.cases.plain` has none for. It shares nothing with greedy_ops."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from bench.cases import plain

Product = Callable[[Tensor], Tensor]


def cholesky_lstsq(A: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """The normal equations of each signal. All rows of `mask` select as many columns."""
    support = mask.nonzero()[:, 1].reshape(len(y), -1)
    columns = A.T[support]
    factor = torch.linalg.cholesky(columns.conj() @ columns.mT)
    values = torch.cholesky_solve(columns.conj() @ y.unsqueeze(-1), factor).squeeze(-1)
    return y.new_zeros(mask.shape).scatter(-1, support, values)


def omp_by_products(score: Product, columns_at: Product, y: Tensor, k: int, n_atoms: int) -> Tensor:
    """OMP, given the atoms' scores (B, N) for a residual, and the columns (B, m) at one atom a signal."""
    residual, atoms, columns = y, [], []
    for _ in range(k):
        atoms.append(score(residual).argmax(-1))
        columns.append(columns_at(atoms[-1]))
        basis = torch.stack(columns, 1)
        values = plain.lstsq(basis, y)
        residual = y - (values.unsqueeze(1) @ basis).squeeze(1)
    return y.new_zeros(len(y), n_atoms).scatter(-1, torch.stack(atoms, -1), values)


def weighted_omp(A: Tensor, y: Tensor, k: int, weights: Tensor) -> Tensor:
    gain = weights / A.norm(dim=0)
    return omp_by_products(lambda r: (r @ A.conj()).abs() * gain, lambda atom: A.T[atom], y, k, A.shape[1])


def positive_omp(A: Tensor, y: Tensor, k: int) -> Tensor:
    """It is right only while every fit is positive, which holds when it recovers positive signals."""
    lengths = A.norm(dim=0)
    return omp_by_products(lambda r: r @ A / lengths, lambda atom: A.T[atom], y, k, A.shape[1])


def observed_omp(A: Tensor, y: Tensor, k: int, observed: Tensor) -> Tensor:
    lengths = (observed.to(y.real.dtype) @ A.abs().square()).sqrt()
    return omp_by_products(
        lambda r: (r @ A.conj()).abs() / lengths,
        lambda atom: A.T[atom] * observed,
        y * observed,
        k,
        A.shape[1],
    )


def residual_omp(A: Tensor, y: Tensor, k: int) -> Tensor:
    """Orthogonal least squares. It keeps each atom's energy outside the span of those taken."""
    outside = A.norm(dim=0).square().expand(len(y), -1)
    basis, residual, atoms = y.new_zeros(len(y), 0, len(A)), y, []
    for _ in range(k):
        atoms.append(((residual @ A.conj()).abs().square() / outside.clamp(min=1e-4)).argmax(-1))
        column = A.T[atoms[-1]].unsqueeze(1)
        basis = torch.cat([basis, normalize(column - column @ basis.mH @ basis, dim=-1)], 1)
        residual = residual - torch.linalg.vecdot(basis[:, -1], residual).unsqueeze(-1) * basis[:, -1]
        outside = outside - (basis[:, -1] @ A.conj()).abs().square()
    return plain.lstsq_on(A, y, torch.stack(atoms, -1))


def somp(A: Tensor, y: Tensor, k: int) -> Tensor:
    """For groups y (B, L, m), on unit columns."""
    residual, atoms = y, []
    for _ in range(k):
        atoms.append((residual @ A.conj()).norm(dim=1).argmax(-1))
        support = torch.stack(atoms, -1)
        columns = A.T[support]
        values = torch.linalg.lstsq(columns.mT, y.mT, driver="gels").solution.mT
        residual = y - values @ columns
    return y.new_zeros(*y.shape[:2], A.shape[1]).scatter(-1, support.unsqueeze(1).expand_as(values), values)


def iht_by_products(apply: Product, adjoint: Product, y: Tensor, k: int, step: float, n_iter: int) -> Tensor:
    x = plain.threshold(step * adjoint(y), k)
    for _ in range(n_iter - 1):
        x = plain.threshold(x + step * adjoint(y - apply(x)), k)
    return x


def learn_dictionary(y: Tensor, start: Tensor, k: int, epochs: int) -> Tensor:
    """The method of optimal directions: code every signal by OMP, then fit the atoms by least squares."""
    A = start
    for _ in range(epochs):
        codes = plain.omp(A, y, k)
        damping = 1e-3 * torch.eye(A.shape[1])  # It keeps an unused atom where it is.
        A = normalize(torch.linalg.solve(codes.mH @ codes + damping, codes.mH @ y + 1e-3 * A.T).T, dim=0)
    return A
