"""The branches of the mask's and of Soft-OMP's kernels, with every access audited."""

import math

import pytest
import torch
from support.calls import (
    Call,
    assert_close,
    assert_matches_definition,
    assert_matches_reference,
    fixed_cotangent,
    gaussian_matrix,
    randn,
    sample,
)
from support.launches import launched, values_of
from torch.utils._python_dispatch import TorchDispatchMode
from triton_checks.cases import Case

from greedy_ops import backends, use_backend
from greedy_ops._base import modes
from greedy_ops.kernels import _batch, _launch, _tiles
from greedy_ops.kernels.math import _products, _qr
from greedy_ops.kernels.solvers import _soft_omp_whole, soft_omp
from greedy_ops.solvers.soft_omp import SOFT_OMP

pytestmark = [
    pytest.mark.parametrize("backend", ["triton"], indirect=True),
    pytest.mark.usefixtures("backend", "fresh_tiles"),
]


@pytest.mark.parametrize(
    ("n", "k", "group", "spans"),
    [(67, 3, 4, False), (67, 7, 4, False), (300, 7, 4, True), (67, 31, 1, True)],
)
def test_a_long_row_in_any_order(launches, monkeypatch, n, k, group, spans):
    monkeypatch.setattr(_tiles, "MAX_BLOCK", 64 if n < 100 else 32)
    scores = randn(8, n)
    scores[1], scores[2] = scores[1].sort().values, scores[2].sort(descending=True).values
    scores[3], scores[4] = scores[3].round(), 0.5
    scores[5, : n - 2] = -math.inf
    scores[6, -k - 1 :] = 9.0
    scores[7] = scores[7].round()
    tau = [0.5] * 7 + [0.0]
    assert_matches_definition(sample("soft_topk_mask", batch=(8,), N=n, k=k, scores=scores, tau=tau))
    assert (set(values_of(launches, "GROUP")), set(values_of(launches, "SPANS"))) == ({group}, {spans})


@pytest.mark.parametrize("flaw", [math.nan, math.inf])
def test_a_flaw_in_a_group_that_is_passed_over_spoils_its_row_alone(launches, monkeypatch, flaw):
    monkeypatch.setattr(_tiles, "MAX_BLOCK", 32)
    scores = randn(2, 40).sort().values
    scores[0, 1] = flaw
    results = sample("soft_topk_mask", batch=(2,), N=40, k=3, scores=scores).replace(tau=0.3).run()
    for name in ("output", "scores"):
        assert results[name][0].isnan().all() and results[name][1].isfinite().all()
    assert set(values_of(launches, "LONG")) == {True}


WHOLE = {"soft_pursuit", "soft_pursuit_backward"}
LAYERS = {"soft_row", "extend_fit", "solve_prefixes", "extend_fit_backward", "soft_row_backward"}


@pytest.fixture(params=["whole", "layers"])
def path(request, launches, monkeypatch):
    """Sends Soft-OMP down one path, and checks that it took no other."""
    if request.param == "layers":
        monkeypatch.setattr(soft_omp, "programs_multiply", lambda A, batch: False)
    yield request.param
    names = launched(launches)
    assert names and names <= (LAYERS if request.param == "layers" else WHOLE)


def primitive_call(A, batch, k, weights, tau):
    """Only the primitive takes parameters that differ by layer and by signal at once. It returns the path."""
    arguments = {
        "A": A,
        "y": randn(batch, A.shape[1], dtype=A.dtype),
        "weights": randn(*weights, A.shape[2]),
        "tau": 0.2 + randn(*tau).abs(),
    }
    return Call("soft_omp", lambda **tensors: SOFT_OMP(**tensors, k=k, kept=k), arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_soft_omp_on_rows_that_fit_a_block(launches, path, dtype):
    assert_matches_reference(sample("soft_omp", dtype, m=5, N=7, k=3))
    assert len(launches) == (2 if path == "whole" else 4 * 3 + 1)
    assert set(values_of(launches, "LONG")) == {False}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64], ids=str)
def test_soft_omp_on_long_rows_and_a_matrix_in_several_tiles(launches, monkeypatch, path, dtype):
    monkeypatch.setattr(_tiles, "MAX_BLOCK", 8)
    monkeypatch.setattr(_qr, "MAX_BLOCK", 8)
    monkeypatch.setattr(_products, "BYTES_A_WARP", 128)
    assert_matches_reference(sample("soft_omp", dtype, m=9, N=10, k=2, return_path=True))
    assert set(values_of(launches, "LONG")) == {True}
    if path == "whole":
        assert set(values_of(launches, "QR_LONG")) == {True}
        for size in ("ADJOINT_TERMS", "ADJOINT_SPAN", "APPLY_TERMS", "APPLY_SPAN"):
            assert max(values_of(launches, size)) < 9


def test_soft_omp_with_more_layers_than_a_chunk(launches, monkeypatch, path):
    monkeypatch.setattr(_soft_omp_whole, "QR_PER_WARP", 1)
    assert_matches_reference(sample("soft_omp", batch=(1,), m=7, N=8, k=5, return_path=True))
    assert set(values_of(launches, "CHUNK")) == {4}


@pytest.mark.parametrize(("weights", "tau"), [((2, 6), (2, 1)), ((2, 1), (2, 6)), ((1, 6), (1, 6))], ids=str)
def test_soft_omp_with_several_matrices_and_parameters_by_layer_and_signal(monkeypatch, path, weights, tau):
    monkeypatch.setattr(_tiles, "PER_WARP", 32)  # programs of four signals, across the matrices' groups
    assert_matches_definition(
        primitive_call(gaussian_matrix(2, 4, 7, dtype=torch.complex128), 6, 2, weights, tau)
    )


@pytest.mark.parametrize("wanted", ["A", "y", "weights", "tau"])
def test_soft_omp_gives_each_gradient_alone(path, wanted):
    call = sample("soft_omp", m=4, N=7, k=2)
    expected, leaf = call.exact().run()[wanted], call[wanted].requires_grad_()
    output = call()
    assert_close(torch.autograd.grad(output, leaf, fixed_cotangent(output))[0], expected, key=wanted)


def test_soft_omp_without_weights_on_fitted_hard_and_spoiled_signals(path):
    call = sample("soft_omp", batch=(4,), m=4, N=7, k=3, weights=None, tau=[0.0, 0.3, 0.3, 0.3])
    call["y"][0], call["y"][1], call["y"][2, 0] = 2 * call["A"][:, 3], 0.0, math.nan
    with use_backend("torch"):
        expected = call.run()
    results = call.run()
    assert results["output"][2].isnan().all()
    for name in ("output", "y", "tau"):
        assert_close(results[name][[0, 1, 3]], expected[name][[0, 1, 3]], key=name, floor=1.0)


@pytest.mark.parametrize(
    ("of_A", "of_y", "dtype"),
    [
        (1e-11, 1e11, torch.float32),
        (1e11, 1e-11, torch.complex64),
        (1e-12, 1e-12, torch.complex64),
        (1e12, 1e12, torch.complex64),
    ],
    ids=str,
)
def test_soft_omp_in_any_units(path, of_A, of_y, dtype):
    call = sample("soft_omp", dtype, m=4, N=7, k=2, normalize=False)
    expected = call.exact().run()
    units = {"A": of_A, "y": of_y, "weights": 1.0, "tau": of_A * of_y}
    results = call.replace(**{key: unit * call[key] for key, unit in units.items()}).run()
    for key, result in results.items():
        assert_close(result, expected[key] * of_y / of_A / units.get(key, 1.0), key=key)


def test_soft_omp_infers_in_parts(launches, monkeypatch, path):
    monkeypatch.setattr(_batch, "WORKSPACE_BYTES", 1)
    call = primitive_call(gaussian_matrix(1, 4, 7), 2, 3, weights=(3, 2), tau=(3, 2))
    with use_backend("torch"):
        expected = call()
    assert_close(call(), expected)
    assert {arguments["n_rows"] for name, arguments in launches if name != "solve_prefixes"} == {1}


def test_soft_omp_stays_inside_a_forged_tape(interpreted, exposed_tape, path):
    call = sample("soft_omp", m=4, N=7, k=2).tracked()

    def forge(tensor):
        return tensor if tensor.is_floating_point() else torch.full_like(tensor, 2**30)

    with torch.autograd.graph.saved_tensors_hooks(forge, lambda tensor: tensor):
        output = call()
    call.gradients(output, torch.ones_like(output))


class DeviceWork(TorchDispatchMode):
    """Lists the kernels and torch's ops that run, and adds up the bytes of the storages that they make."""

    def __init__(self):
        super().__init__()
        self.names, self.allocated = [], 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not op.is_view:
            self.names.append(op.overloadpacket.__name__)
            self.allocated += 0 if op._schema.is_mutable else result.nbytes
        return result


@pytest.mark.parametrize(("dtype", "batch"), [(torch.float32, 512), (torch.complex128, 1024)], ids=str)
@pytest.mark.parametrize(
    ("name", "extras", "products"),
    [("soft_omp", "", 2), ("soft_omp", "path", 2), ("soft_iht", "", 2), ("soft_iht", "search path", 3)],
)
def test_training_a_dictionary_takes_the_same_launches_at_any_depth(
    monkeypatch, name, extras, products, dtype, batch
):
    """Meta tensors stand in for a GPU's. Every input gets a gradient."""
    monkeypatch.setattr(backends, "resolve", lambda *_: "triton")
    monkeypatch.setattr(modes, "observed", lambda _: False)  # look inside the registered ops
    monkeypatch.setattr(_launch, "run", lambda kernel, *_: work.names.append(kernel.__name__))
    steps = []
    for layers in (3, 3, 16, 64):  # the first call also puts tau on the device
        case = Case(name, batch, 64, 256, layers, f"weights {extras}", dtype, layers=layers)
        arguments = case.arguments("meta")
        with DeviceWork() as work:
            output = case.call(arguments, train=True)
        forward, grad = work, torch.empty_like(output)
        with DeviceWork() as work:
            output.backward(grad)
        assert arguments["A"].grad is not None and work.allocated <= 2 * forward.allocated
        steps.append(forward.names + work.names)
    assert steps[1] == steps[2] == steps[3]
    ours = [each for each in steps[1] if each in {*WHOLE, "iterate_soft", "reverse_soft"}]
    assert len(ours) == 2 and steps[1].count("baddbmm_") == products


@pytest.mark.no_kernel
@pytest.mark.parametrize(
    ("shape", "dtype", "batch", "whole"),
    [
        ((1, 256, 1024), torch.float64, 128, True),
        ((1, 128, 512), torch.complex128, 256, True),
        ((4096, 256, 1024), torch.float32, 4096, True),
        ((1, 256, 1024), torch.float32, 4096, False),
        ((1, 1024, 4096), torch.float32, 1, False),
    ],
    ids=str,
)
def test_which_problems_soft_omp_solves_in_one_launch(monkeypatch, shape, dtype, batch, whole):
    launched = []
    monkeypatch.setattr(_launch, "run", lambda kernel, *_: launched.append(kernel.__name__))
    A = torch.empty(shape, dtype=dtype, device="meta")
    tau, x = A.new_empty(1, 1, dtype=dtype.to_real()), A.new_empty(batch, 1, shape[2])
    call = SOFT_OMP.signature.call(A=A, y=A.new_empty(batch, shape[1]), tau=tau, k=2)
    soft_omp.forward(call, out=SOFT_OMP.signature.out(x), tape=[])
    assert launched == (["soft_pursuit"] if whole else ["soft_row", "extend_fit"] * 2 + ["solve_prefixes"])
