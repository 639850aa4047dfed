"""The cases of what stands in for a dense matrix: operators, a `Dictionary` and SciPy's sparse matrices."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import greedy_ops
from bench.cases import plain
from bench.sweep import peers
from bench.sweep.case import Case
from bench.sweep.interfaces import EAGER, FORWARD, Call, cases_of
from bench.sweep.shapes import COMPLEX, FULL, FULL_REAL, Shape, cost_of_steps
from bench.sweep.solvers import FIXED_STEP, PURSUIT
from greedy_ops.operators import Dictionary, Operator, PartialFourier

_ENTRIES_PER_COLUMN = 12


class Products(NamedTuple):
    """A matrix with unit columns, as we take it and as the three functions that a user would write."""

    A: Any
    apply: peers.Product
    adjoint: peers.Product
    columns_at: peers.Product


def _fourier(shape: Shape) -> Products:
    """More rows than columns repeat frequencies."""
    m, n = shape.m, shape.n
    frequencies = torch.randperm(n).repeat(m // n + 1)[:m]

    def adjoint(r: Tensor) -> Tensor:
        spectrum = r.new_zeros(len(r), n).index_add(-1, frequencies, r / math.sqrt(m))
        return torch.fft.ifft(spectrum, norm="forward")

    def columns_at(atoms: Tensor) -> Tensor:
        turns = (atoms.unsqueeze(-1) * frequencies % n).to(shape.dtype.to_real()) / n
        return torch.exp(-2j * math.pi * turns) / math.sqrt(m)

    A = PartialFourier(n, frequencies, dtype=shape.dtype)
    return Products(A, lambda x: torch.fft.fft(x)[:, frequencies] / math.sqrt(m), adjoint, columns_at)


def _dense(shape: Shape) -> Products:
    A = shape.matrix()
    return Products(A, lambda x: x @ A.T, lambda r: r @ A.conj(), lambda atoms: A.T[atoms])


def _dictionary(shape: Shape) -> Products:
    dense = _dense(shape)
    return dense._replace(A=Dictionary(dense.A))


def _functions(shape: Shape) -> Products:
    """The peer too gets a column only from a product."""
    dense = _dense(shape)
    return dense._replace(
        A=Operator((shape.m, shape.n), dense.apply, dense.adjoint, dtype=shape.dtype),
        columns_at=lambda atoms: dense.apply(torch.nn.functional.one_hot(atoms, shape.n).to(shape.dtype)),
    )


def _sparse(shape: Shape) -> Products:
    band = shape.m // _ENTRIES_PER_COLUMN  # A column has one entry in each band of rows.
    rows = torch.randint(band, (shape.n, _ENTRIES_PER_COLUMN)) + band * torch.arange(_ENTRIES_PER_COLUMN)
    values = torch.nn.functional.normalize(shape.normal(*rows.shape))
    starts = np.arange(shape.n + 1) * _ENTRIES_PER_COLUMN
    A = scipy.sparse.csc_array((values.flatten().numpy(), rows.flatten().numpy(), starts), (shape.m, shape.n))
    return Products(
        A,
        lambda x: torch.from_numpy((A @ x.numpy().T).T),
        lambda r: torch.from_numpy((A.T @ r.numpy().T).T),
        lambda atoms: torch.from_numpy(A[:, atoms.numpy()].T.toarray()),
    )


def _measured(products: Products, shape: Shape) -> dict[str, Tensor]:
    return {"y": products.apply(shape.signals()) + shape.noise()}


def _omp(make: Callable[[Shape], Products], shape: Shape) -> Call:
    products = make(shape)

    def peer(y: Tensor) -> Tensor:
        return peers.omp_by_products(
            lambda r: products.adjoint(r).abs(), products.columns_at, y, shape.k, shape.n
        )

    return Call(partial(greedy_ops.omp, products.A, k=shape.k), peer, _measured(products, shape), ("y",))


def _iht(make: Callable[[Shape], Products], shape: Shape) -> Call:
    products = make(shape)
    peer = partial(peers.iht_by_products, products.apply, products.adjoint, k=shape.k, **FIXED_STEP)
    return Call(
        partial(greedy_ops.iht, products.A, k=shape.k, **FIXED_STEP), peer, _measured(products, shape), ("y",)
    )


def _htp(make: Callable[[Shape], Products], shape: Shape) -> Call:
    products = make(shape)

    def peer(y: Tensor) -> Tensor:
        x, residual = y.new_zeros(len(y), shape.n), y
        for _ in range(PURSUIT["n_iter"]):
            support = plain.top((x + products.adjoint(residual)).abs(), shape.k)
            columns = products.columns_at(support.flatten()).unflatten(0, support.shape)
            x = torch.zeros_like(x).scatter(-1, support, plain.lstsq(columns, y))
            residual = y - products.apply(x)
        return x

    ours = partial(greedy_ops.htp, products.A, k=shape.k, step=1.0, **PURSUIT)
    return Call(ours, peer, _measured(products, shape), ("y",))


def _cost_of_dense(shape: Shape) -> float:
    return cost_of_steps(shape, max(2 * shape.k, 24), shape.k // 2 + 1)


def _cost_of_fast(shape: Shape) -> float:
    """A product takes time in proportion to the longer side."""
    step = shape.batch * ((shape.n + shape.m) / 2e7 + shape.m * shape.k * (shape.k + 20) / 1e10 + 1e-5)
    return max(shape.k, 12) * (step + 2e-4)


def cases() -> Iterator[Case]:
    for solver, call in [("omp", _omp), ("iht", _iht), ("htp", _htp)]:
        for name, make, cost, dtypes, interfaces in [
            ("operators.PartialFourier", _fourier, _cost_of_fast, COMPLEX, EAGER),
            ("operators.Operator", _functions, _cost_of_dense, FULL, FORWARD),
            ("operators.Dictionary", _dictionary, _cost_of_dense, FULL, FORWARD),
        ]:
            yield from cases_of(name, solver, partial(call, make), cost, dtypes, interfaces)
        yield from cases_of(solver, "SciPy sparse", partial(call, _sparse), _cost_of_fast, FULL_REAL, FORWARD)
