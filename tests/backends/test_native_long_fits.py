"""Least squares on long lists of atoms in the C++ core, alone and inside the hard pursuits."""

import pytest
import torch
from support.calls import assert_close, gaussian_matrix, measure, randn, random_mask, times, widen

import greedy_ops
from greedy_ops import masked_lstsq, reference

FIELDS = [torch.float32, torch.float64, torch.complex64, torch.complex128]
each_pursuit = pytest.mark.parametrize("name", ["htp", "cosamp", "subspace_pursuit"])


def by_qr(A, y, mask, ridge):
    """One signal at a time, on the selected columns stacked on the ridge."""
    rows = []
    for signal, q in zip(y, mask.expand(len(y), -1), strict=True):
        atoms = q.nonzero().flatten()
        Q, R = torch.linalg.qr(torch.cat([A[:, atoms] * q[atoms], ridge**0.5 * torch.eye(len(atoms)).to(A)]))
        z = torch.linalg.solve_triangular(R, Q[: len(A)].mH @ signal[:, None], upper=True).flatten()
        rows.append(signal.new_zeros(len(q)).index_put((atoms,), z * q[atoms]))
    return torch.stack(rows)


@pytest.mark.parametrize("dtype", FIELDS, ids=str)
@pytest.mark.parametrize("ridge", [0.0, 0.05])
@pytest.mark.parametrize(
    ("m", "n_atoms", "k", "batch"),
    [(2100, 300, 67, 1), (301, 250, 150, 3), (170, 140, 97, 40)],
    ids=["gathered", "packed", "by gram"],
)
def test_values_and_gradients(paths, dtype, ridge, m, n_atoms, k, batch):
    torch.set_num_threads(2)
    A, y = gaussian_matrix(m, n_atoms, dtype=dtype), randn(batch, m, dtype=dtype)
    mask, cotangent = random_mask((batch,), n_atoms, k), randn(batch, n_atoms, dtype=dtype)
    chosen, mask = mask, mask * (1.2 + randn(n_atoms).tanh()).to(dtype.to_real()) if ridge else mask

    def passes(solve, *tensors):
        leaves = [tensor.detach().requires_grad_(tensor.dtype != torch.bool) for tensor in tensors]
        x = solve(*leaves, ridge=ridge)
        return [x, *torch.autograd.grad(x, leaves[: 3 if ridge else 2], cotangent.to(x.dtype))]

    ours = passes(masked_lstsq, A, y, mask)
    torch.set_num_threads(1)
    exact = passes(by_qr, widen(A), widen(y), widen(mask) if ridge else chosen)
    for pair in zip(ours, exact, strict=True):
        assert_close(*pair)
    assert {"cholesky", "normal_equations"} <= paths and ("gram" in paths) == (batch == 40 and not ridge)


def test_many_rows_of_projected_lstsq_take_the_same_way(paths):
    leaves = [each.requires_grad_() for each in (randn(150, 90), randn(3, 150), randn(3, 70, 90))]
    (A, y, rows), cotangent = leaves, randn(3, 90)
    ours, exact = (
        greedy_ops.projected_lstsq(A, y, rows),
        (rows.mT @ (A @ rows.mT).pinverse() @ y[..., None])[..., 0],
    )
    for pair in zip(*[(x, *torch.autograd.grad(x, leaves, cotangent)) for x in (ours, exact)], strict=True):
        assert_close(*pair)
    assert "normal_equations" in paths


@pytest.mark.parametrize("flaw", ["copy", "sum of all", "chain", "NaN"])
def test_dependent_atoms_are_left_to_qr(paths, flaw):
    """No pivot of the chain is small, though its condition number grows exponentially."""
    A, y = torch.linalg.qr(randn(200, 100)).Q, randn(1, 200)
    if flaw == "chain":
        A[:, 1:] = A[:, 1:] + 1.1 * A[:, :-1]
    else:
        A[:, 70] = {"copy": A[:, 3], "sum of all": A[:, :70].sum(1), "NaN": torch.nan}[flaw]
    x = masked_lstsq(A.float(), y.float(), torch.ones(100, dtype=torch.bool))
    assert "normal_equations" not in paths
    if flaw == "NaN":
        assert x.isnan().all()
    elif flaw == "chain":
        assert (y - times(A, x.double())).norm() < y.norm()
    else:
        assert x[0, 70] == 0
        assert_close(x, by_qr(A, y, torch.arange(100) != 70, 0.0))


@pytest.mark.parametrize("offset", [0.0, 1.0, 3.0, 8.0])
def test_single_precision_is_as_accurate_as_qr(paths, offset):
    A = (randn(400, 200) + offset).float()
    y, mask = times(A, randn(1, 200).float()), torch.ones(200, dtype=torch.bool)
    exact = by_qr(A.double(), y.double(), mask, 0.0)
    assert (masked_lstsq(A, y, mask) - exact).norm() <= 2 * (by_qr(A, y, mask, 0.0) - exact).norm()
    assert offset > 1 or "normal_equations" in paths


@each_pursuit
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("batch", [1, 3, 5])
def test_long_pursuits_keep_their_inner_products(paths, name, dtype, batch):
    torch.set_num_threads(2)
    A = gaussian_matrix(403, 601, dtype=dtype)
    y = measure(A, (batch,), 70, noise=0.3)
    path = getattr(greedy_ops, name)(A, y, 70, n_iter=3, return_path=True)
    torch.set_num_threads(1)
    assert_close(path[-1], getattr(reference, name)(A, y[-1], 70, n_iter=3, return_path=True))
    assert "cholesky" in paths and ("in_place" in paths) == (batch <= 3 and "gram" not in paths)


@each_pursuit
def test_a_zero_signal_in_place_prunes_to_atoms_that_were_not_fitted(paths, name):
    A, weights = gaussian_matrix(300, 600), torch.arange(600.0) % 2
    y = torch.stack([torch.zeros(300), torch.full((300,), torch.nan)]).double()
    x = getattr(greedy_ops, name)(A, y, 9, weights=weights)
    assert "in_place" in paths and not x[0].any() and x[1].isnan().all()


@each_pursuit
@pytest.mark.parametrize("mapped", [False, True])
def test_a_large_matrix_is_normalised_inside_the_kernel(kernel_calls, monkeypatch, name, mapped):
    monkeypatch.setattr("greedy_ops.solvers._lengths._MOST_COPIED_ON_CPU", 0)
    unit, lengths = gaussian_matrix(2, 70, 90), 0.1 + 5 * randn(2, 1, 90).abs()
    y, x0 = measure(unit, (2,), 6, noise=0.3), randn(2, 90)

    def solve(function, A, y, x0):
        return function(A, y, 6, n_iter=3, **({"x0": x0} if name == "htp" else {}))

    def ours(*tensors):
        return solve(getattr(greedy_ops, name), *tensors)

    tensors = (unit * lengths, y, x0 / lengths[:, 0])
    x = torch.vmap(ours)(*tensors) if mapped else torch.stack([*map(ours, *tensors)])
    assert set(kernel_calls) == {("native", "hard_pursuit", "forward")}
    assert_close(x, solve(getattr(reference, name), unit, y, x0) / lengths[:, 0])
    with greedy_ops.use_backend("torch"):
        assert_close(
            torch.vmap(ours)(*tensors) if mapped else ours(*[each[0] for each in tensors]),
            x if mapped else x[0],
        )
