"""Speed costs no accuracy: the regimes in which fused kernels take short cuts, against the reference."""

import pytest
import torch
from support.calls import (
    EVERY_VARIANT,
    SELECTIONS,
    SOFT,
    SOLVERS,
    assert_all_close,
    assert_backward_stable,
    assert_close,
    assert_matches_reference,
    every_variant,
    gaussian_matrix,
    measure,
    on_cpu_backends,
    on_native,
    overcomplete_dct,
    randn,
    sample,
    with_dtypes,
)

from greedy_ops import reference, soft_omp
from greedy_ops.solvers._problem import PerLayer

TEMPERATURES = {"dense": 0.5, "sparse": 2e-3, "mixed": [1e-6, 0.5, 0.0, 0.03, 2e-3]}


@on_cpu_backends
@with_dtypes(SOFT, [torch.float32, torch.complex128, torch.float64])
@pytest.mark.parametrize("rows", TEMPERATURES)
def test_dense_and_sparse_rows(backend, name, dtype, rows):
    tau = torch.tensor(TEMPERATURES[rows])
    tau = tau.repeat(4) if tau.ndim else tau
    call = sample(name, dtype, batch=(20,), m=37, N=150, k=6, n_iter=5, tau=tau)
    if name == "soft_omp":
        # Once a residual is far below tau, each layer repeats one column, and rounding decides the fit.
        # The yardstick cannot see that loss: moving the inputs moves all columns alike. At this size of y
        # the columns differ, while rows at the dense tau stay dense.
        call = call.replace(y=3 * randn(20, 37, dtype=dtype))
    assert_backward_stable(call, least_judged=0.7)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("name", SOFT)
def test_dense_and_sparse_rows_in_one_small_batch(backend, name):
    assert_backward_stable(sample(name, batch=(3,), N=19, tau=[0.5, 0.0, 5e-3]))


@on_native
@with_dtypes(EVERY_VARIANT, [torch.float32, torch.complex64, torch.float64])
def test_hundreds_of_signals(backend, name, dtype):
    assert_backward_stable(sample(name, dtype, batch=(301,), m=21, N=45, k=5, n_iter=4, tau=0.1))


@on_native
@every_variant
def test_groups_of_many_signals(backend, name):
    A = gaussian_matrix(3, 1, 17, 35)
    assert_backward_stable(sample(name, batch=(3, 70), A=A, k=4, n_iter=4, tau=0.05))


@on_cpu_backends
@with_dtypes(SELECTIONS, [torch.float32, torch.float64])
@pytest.mark.parametrize("N", [1, 2, 15, 17, 63, 130])
def test_selection_at_sizes_around_the_vector_widths(backend, name, dtype, N):
    for k in sorted({1, (N + 2) // 3, max(N - 1, 1), N}):
        assert_matches_reference(sample(name, dtype, batch=(3,), N=N, k=k))


@on_cpu_backends
@with_dtypes(SELECTIONS, [torch.float32, torch.float64])
@pytest.mark.parametrize("tau", [1e-3, 0.3])
def test_long_rows_in_any_order(backend, name, dtype, tau):
    """Sorted rows, and large scores that share a vector lane, defeat a selection by lane-wise maxima."""
    v = randn(4099, dtype=dtype)
    scores = torch.stack([v, v.sort().values, -v.sort().values, v + 5 * (torch.arange(4099) % 64 == 3)])
    assert_matches_reference(sample(name, dtype, batch=(4,), N=4099, k=37, tau=tau, scores=scores))


@every_variant
@pytest.mark.parametrize(("m", "N", "k"), [(1, 1, 1), (5, 3, 3)], ids=["single", "tall"])
def test_k_equal_to_N(backend, name, m, N, k):
    call = sample(name, m=m, N=N, k=k, n_iter=1 if name.endswith("normalized") else 2)
    assert_backward_stable(call)


@on_cpu_backends
@with_dtypes(["omp", "soft_omp", "masked_lstsq", "projected_lstsq"], [torch.float64, torch.complex128])
def test_as_many_atoms_as_measurements(backend, name, dtype):
    call = sample(name, dtype, batch=(5,), m=19, N=33, k=19, tau=0.02)
    assert_backward_stable(call.replace(y=randn(5, 19, dtype=dtype)))


@on_cpu_backends
@with_dtypes(SOLVERS + ("masked_lstsq",), [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [6, 200])
def test_a_coherent_dictionary(backend, name, dtype, batch):
    """Neighbouring atoms of this DCT have an inner product of 0.9 and more."""
    call = sample(name, dtype, batch=(batch,), A=overcomplete_dct(24, 96, dtype), k=6, n_iter=4, tau=0.03)
    assert_backward_stable(call, least_judged=0.6)


@on_cpu_backends
@pytest.mark.parametrize("batch", [4, 300])
def test_omp_leaves_a_minimal_residual_among_very_coherent_atoms(backend, batch):
    """Near-ties make the support arbitrary here, but the fit on it must be the best one."""
    call = sample("omp", torch.float32, batch=(batch,), A=overcomplete_dct(32, 512, torch.float32), k=20)
    A, y = call["A"].double(), call["y"].double()
    result = call(full_output=True)
    columns = A.T[result.support].mT * (result.values != 0)[:, None]
    best = y - (columns @ torch.linalg.pinv(columns) @ y[..., None])[..., 0]
    residual = y - result.solution.double() @ A.T
    assert ((residual - best).norm(dim=-1) <= 1e-5 * y.norm(dim=-1)).all()


@on_cpu_backends
def test_float32_soft_omp_with_30_layers(backend):
    """Experiment I of the paper, where the mixed columns have a condition number near 1e5."""
    A = gaussian_matrix(200, 400, dtype=torch.float32)
    y = measure(A, (24,), 15, noise=0)
    y = y / y.norm(dim=-1, keepdim=True) + 1e-3 / 200**0.5 * randn(24, 200, dtype=torch.float32)
    expected = reference.soft_omp(A.double(), y.double(), 30, tau=1e-3)
    errors = (soft_omp(A, y, 30, tau=1e-3) - expected).norm(dim=-1) / expected.norm(dim=-1)
    assert errors.median() < 1e-4


@on_native
def test_normalized_iht_up_to_convergence(backend):
    """The safeguard must not mistake rounding error for a rise in the residual."""
    call = sample("iht-normalized", batch=(100,), m=40, N=100, k=5, n_iter=40, return_path=True)
    path, expected = call(), call.exact()()
    # Once a signal has settled to rounding error, so has its gradient, and the step along that is arbitrary.
    moves = expected.diff(dim=1, prepend=call["x0"][:, None]).abs().amax(-1)
    unsettled = ((moves > 0) & (moves < 1e-13)).cumsum(1) == 0
    assert unsettled.double().mean() > 0.5
    assert_close(path[unsettled], expected[unsettled])


def by_layer(call, wrap):
    """The call with its stacked weights, temperatures and steps wrapped as the function wants them."""

    def function(**arguments):
        layered = {key: wrap(arguments[key]) for key in ("weights", "tau", "step") if key in arguments}
        return call.function(**(arguments | layered))

    return call.through(function)


@pytest.mark.parametrize("name", SOLVERS)
def test_parameters_that_differ_by_layer(backend, name):
    call = sample(name, torch.complex128, k=3, n_iter=3, return_path=True)
    stacked = {
        key: tensor * (1 + 0.5 * randn(3, *tensor.shape).tanh())
        for key, tensor in call.tensors.items()
        if key in ("weights", "tau", "step")
    }
    call = call.replace(**stacked)
    fast, expected = by_layer(call, PerLayer), by_layer(call.exact(), lambda stack: stack.__getitem__).run()
    assert_all_close(fast.run(), expected)
    assert_close(fast(return_path=False), expected["output"][:, -1])


@on_native
@with_dtypes(EVERY_VARIANT, [torch.float32, torch.complex128])
def test_two_threads_agree_with_one_and_with_themselves(backend, name, dtype):
    call = sample(name, dtype, batch=(203,), m=33, N=300, k=7, n_iter=4, tau=0.05)
    if name in SOLVERS:  # Threaded products may round otherwise, which must not be able to flip a near-tie.
        call = call.map(lambda t: t.to(torch.promote_types(t.dtype, torch.float64)))
    alone = call.run()
    torch.set_num_threads(2)
    first, second = call.run(), call.run()
    assert_all_close(first, alone, 1e-9 if name in SOLVERS else None)
    assert all(torch.equal(first[key], second[key]) for key in first)
