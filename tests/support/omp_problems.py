"""Small problems for each switch of `omp` and `somp`, and the check of their results."""

import math

import torch

import greedy_ops
from greedy_ops import reference, use_backend
from support.calls import assert_close, gaussian_matrix, measure, randn, widen


def problem(variant, dtype, matrices=(), m=8, N=12, k=3):
    """Three signals a matrix, of which the first needs no atom, the second one, and the third k."""
    A = gaussian_matrix(*matrices, m, N, dtype=dtype) * (1 + torch.arange(N) % 3)
    batch = (*matrices[:-1], 3)
    y = measure(A.unsqueeze(-3), (*batch, 3), k) if "somp" in variant else measure(A, batch, k)
    options = {"k": k, "weights": 1 + 0.3 * randn(3, N, dtype=dtype.to_real()).tanh()}
    if "positive" in variant:
        options["positive"] = True
        y = 0.1 * y + A[..., :k].sum(-1)
    if "residual" in variant:
        options["rule"] = "residual"
    if "observed" in variant:
        options["observed"] = randn(*y.shape).argsort(-1) >= 2
        y = y.masked_fill(~options["observed"], math.nan)
    if "transposed" in variant:
        A = A.mT.contiguous().mT
    norms = torch.linalg.vector_norm(y.nan_to_num(0).flatten(len(batch)), dim=-1)
    return A, y, options | {"tol": norms * torch.tensor([1.1, 0.999, 0.0], dtype=norms.dtype)}


def assert_solves(A, y, *, given=None, joint=False, tolerance=None, **options):
    """The solution is the reference's, and the rest of the result is the definition's."""
    solver, exact = (greedy_ops.somp, reference.somp) if joint else (greedy_ops.omp, reference.pomp)
    options = {"normalize": False} | options  # so that the kernels also run without weights
    result = solver(A if given is None else given, y, full_output=True, **options)
    wide = {key: widen(value) if torch.is_tensor(value) else value for key, value in options.items()}
    with use_backend("torch"):
        expected = solver(widen(A), widen(y), full_output=True, **wide)
    assert_close(result.solution, exact(widen(A), widen(y), **wide), tolerance)
    assert_close(result.residual_norm, expected.residual_norm, floor=y.nan_to_num(0).abs().max().item())
    for field in ("support", "iterations", "status"):
        assert torch.equal(getattr(result, field), getattr(expected, field)), field
