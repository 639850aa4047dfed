"""The nets are the paper's solvers, and behave as ordinary modules."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from support.calls import on_cpu_backends
from torch.testing import assert_close

from greedy_ops import nn, problems, reference, soft_iht, soft_omp, theory
from greedy_ops.operators import Dictionary, Operator, PartialFourier

TAU, K = 0.02, 3
A = problems.gaussian_matrix(12, 24, normalize=True, seed=0, dtype=torch.complex128)
Y = problems.measure(A, problems.sparse_signals(5, 24, K, seed=0), sigma=0.01, seed=0)
WEIGHTS = torch.linspace(-0.5, 1.5, 24, dtype=torch.float64)
IHT = {"step": 0.5, "n_iter": 4}

each_net = pytest.mark.parametrize("kind", ["omp", "iht"])


def make(kind, A=A, **options):
    options = {"tau": TAU, "weights": WEIGHTS, **options}
    return nn.OMPNet(A, K, **options) if kind == "omp" else nn.IHTNet(A, K, n_layers=4, step=0.5, **options)


def paper(kind, *, A=A, k=K, tau=TAU, weights=WEIGHTS):
    if kind == "omp":
        return reference.soft_omp(A, Y, k, tau=tau, weights=weights)
    return reference.soft_iht(A, Y, k, tau=tau, weights=weights, **IHT)


def everything(kind):
    return ("weights", "tau", "A") + (("step",) if kind == "iht" else ())


def gradients(net, y=Y):
    return torch.autograd.grad(net(y).abs().square().sum(), list(net.parameters()))


@on_cpu_backends
@each_net
def test_a_plain_net_is_the_papers(kind, backend):
    net, weights = make(kind), WEIGHTS.clone().requires_grad_()
    expected = paper(kind, weights=weights)
    assert_close(net(Y), expected, rtol=0, atol=1e-11)
    assert_close(gradients(net), torch.autograd.grad(expected.abs().square().sum(), weights))
    assert_close(net.eval()(Y), expected, rtol=0, atol=1e-11)
    net.hard = True
    assert_close(net(Y), paper(kind, tau=0.0), rtol=0, atol=1e-11)


def test_the_defaults_are_the_solvers_to_the_bit():
    matrix, y = A.to(torch.complex64), Y.to(torch.complex64)
    omp_net, iht_net, ones = nn.OMPNet(matrix, K), nn.IHTNet(matrix, K), torch.ones(24)
    tau = 1e-3 * y.norm(dim=1)
    assert torch.equal(omp_net(y), soft_omp(matrix, y, K, tau=tau, weights=ones))
    assert torch.equal(iht_net(y), soft_iht(matrix, y, K, tau=tau, n_iter=30, weights=ones))
    assert [name for name, _ in iht_net.named_parameters()] == ["weights"]
    assert "A" in dict(omp_net.named_buffers())


def in_unit(unit):
    return Operator(A.shape, lambda x: unit * x @ A.T, lambda r: unit * r @ A.conj(), dtype=A.dtype)


DEFAULT_NETS = {
    "omp": lambda unit: nn.OMPNet(unit * A, K, learn=("weights", "tau"), per_layer=True),
    "iht": lambda unit: nn.IHTNet(unit * A, K),
    "step": lambda unit: nn.IHTNet(unit * A, K, step=0.5 / unit**2),
    "operator": lambda unit: nn.OMPNet(in_unit(unit), K),
}


@pytest.mark.parametrize("build", DEFAULT_NETS.values(), ids=DEFAULT_NETS)
@pytest.mark.parametrize("unit", [2.0**-12, 1.0, 2.0**12])
def test_the_default_temperature_follows_the_units(build, unit):
    sizes = torch.logspace(-6, 6, 5, dtype=torch.float64).unsqueeze(1)
    net, plain = build(unit), build(1.0)
    assert_close(net(sizes * Y) * unit / sizes, plain(Y))
    odd = net(torch.stack([Y[0], 0 * Y[0], torch.nan * Y[0]]))
    assert odd[0].isfinite().all() and not odd[1].any() and odd[2].isnan().all()


def test_a_temperature_that_is_assigned_or_loaded_keeps_its_meaning():
    assigned, loaded, default = nn.OMPNet(A, K, weights=WEIGHTS), nn.OMPNet(A, K), make("omp")
    assigned.tau = TAU
    loaded.load_state_dict(make("omp").state_dict())
    default.load_state_dict(nn.OMPNet(A, K, weights=WEIGHTS).state_dict())
    assert_close([assigned(Y), loaded(Y)], [paper("omp")] * 2)
    assert_close(default(Y / 1000) * 1000, nn.OMPNet(A, K, weights=WEIGHTS)(Y))
    assert theory.suggest_tau(default, 100 * Y) == theory.suggest_tau(assigned, 100 * Y)


@pytest.mark.parametrize("kind", [nn.OMPNet, nn.IHTNet])
@pytest.mark.parametrize("options", [{}, {"hard": True}, {"refit": True}], ids=str)
@pytest.mark.parametrize(
    "wrap", [torch.clone, Dictionary, scipy.sparse.csr_array], ids=["tensor", "Dictionary", "SciPy"]
)
def test_the_lengths_of_the_columns_are_only_units(kind, options, wrap):
    lengths = torch.logspace(-2, 2, 24, dtype=torch.float64)
    expected = kind(A, K, weights=WEIGHTS, **options).eval()(Y)
    assert_close(kind(wrap(A * lengths), K, weights=WEIGHTS, **options).eval()(Y) * lengths, expected)


def test_a_net_can_take_the_columns_as_they_are():
    matrix = A * torch.linspace(0.5, 2, 24)
    assert_close(make("omp", matrix, normalize=False)(Y), paper("omp", A=matrix))
    assert_close(make("iht", matrix / 2)(Y), paper("iht", A=matrix / 2))  # A fixed step is in the units of A.


def test_each_layer_uses_its_own_weights_step_and_temperature():
    weights, steps, taus = 1 + 0.2 * torch.randn(3, 24).double(), [0.3, 0.5, 0.7], [0.1, 0.05, 0.02]
    x = None
    for w, step, tau in zip(weights, steps, taus, strict=True):
        x = reference.soft_iht(A, Y, K, tau=tau, step=step, n_iter=1, weights=w, x0=x)
    assert_close(nn.IHTNet(A, K, n_layers=3, step=steps, tau=taus, weights=weights, per_layer=True)(Y), x)


@pytest.mark.parametrize("hard", [False, True])
def test_each_omp_layer_uses_its_own_weights(hard):
    net = nn.OMPNet(A, K, tau=1e-9, weights=torch.eye(24)[[4, 9, 2]], per_layer=["weights"], hard=hard)
    assert net.tau.shape == ()
    assert_close(net(Y)[:, [4, 9, 2]], torch.linalg.lstsq(A[:, [4, 9, 2]], Y.T).solution.T)


@each_net
def test_every_parameter_has_the_right_gradient(kind):
    net = make(kind, learn=everything(kind), per_layer=True, tau=0.2)
    names, values = zip(*net.named_parameters(), strict=True)
    assert len(names) == len(everything(kind))
    assert all(gradient.any() for gradient in gradients(net))

    def call(*values):
        return torch.func.functional_call(net, dict(zip(names, values, strict=True)), (Y,))

    assert torch.autograd.gradcheck(call, values, fast_mode=True)


@pytest.mark.parametrize("log_gain", [-1e4, 1e4])
def test_a_trained_temperature_and_step_stay_positive_and_finite(log_gain):
    net = make("iht", learn=("tau", "step")).float()
    for parameter in net.parameters():
        parameter.data.fill_(log_gain)
    assert 0 < net.tau < torch.inf and 0 < net.step < torch.inf
    net.tau, net.step = 0.25, 0.5
    assert (net.tau, net.step) == (0.25, 0.5)


def least_squares_on_largest(estimate, count):
    x = np.zeros((5, 24), complex)
    for row, support in enumerate(estimate.abs().topk(count).indices.numpy()):
        x[row, support] = np.linalg.lstsq(A.numpy()[:, support], Y[row].numpy())[0]
    return torch.from_numpy(x)


@each_net
@pytest.mark.parametrize("per_layer", [False, True])
def test_the_refit_is_least_squares_on_the_largest_candidates(kind, per_layer):
    net = make(kind, refit=True, per_layer=per_layer)
    assert_close(net(Y), paper(kind))
    candidates = least_squares_on_largest(paper(kind, k=2 * K, tau=0.0), 2 * K)
    assert_close(net.eval()(Y), least_squares_on_largest(candidates, K))


@each_net
def test_the_refit_at_the_edges(kind):
    net = make(kind, refit=True).eval()
    y = Y.clone()
    y[1, 0], y[2] = torch.nan, 0
    x = net(y)
    assert x[1].isnan().all() and not x[2].any()
    assert_close(x[[0, 3, 4]], net(Y)[[0, 3, 4]])
    assert net(Y[:0]).shape == (0, 24)
    assert_close(net(Y[0]), x[0])
    assert_close(net(Y[3:].unsqueeze(1).numpy()), x[3:].unsqueeze(1))


CASTS = {
    "double": (lambda net: net.float().double(), torch.complex128, torch.float64),
    "float": (lambda net: net.float(), torch.complex64, torch.float32),
    "to-real": (lambda net: net.to(torch.float32), torch.complex64, torch.float32),
    "to-complex": (lambda net: net.to(torch.complex64), torch.complex64, torch.float32),
    "half": (lambda net: net.half(), torch.complex64, torch.float16),
    "from-parent": (lambda net: torch.nn.Sequential(net).to(torch.bfloat16), torch.complex64, torch.bfloat16),
}


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("learn", ["weights", ("weights", "A", "tau")])
@pytest.mark.parametrize(("cast", "matrix_type", "weight_type"), CASTS.values(), ids=CASTS)
def test_a_cast_changes_only_the_precision(cast, matrix_type, weight_type, learn):
    net = make("iht", learn=learn, tau=1e-9)
    net(Y).abs().sum().backward()
    cast(net)
    assert (net.A.dtype, net.weights.dtype, net.weights.grad.dtype) == (matrix_type, weight_type, weight_type)
    assert_close(net.A.to(torch.complex64), A.to(torch.complex64))
    assert net.tau.item() == pytest.approx(1e-9, rel=1e-6, abs=0)
    assert net(Y.to(matrix_type)).dtype == matrix_type


def test_the_matrix_is_copied_unless_it_is_a_parameter():
    assert make("omp", learn="A").A.data_ptr() != A.data_ptr()
    parameter = torch.nn.Parameter(A.clone())
    for given in (parameter, Dictionary(parameter)):
        assert dict(make("omp", given).named_parameters())["A"] is parameter


@each_net
def test_copies_and_state_dicts(kind):
    options = {"learn": everything(kind), "per_layer": True}
    net = make(kind, **options)
    for parameter in net.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    expected = net(Y)
    other = make(kind, torch.ones_like(A), tau=1.0, **options)
    other.load_state_dict({name: value.clone() for name, value in net.state_dict().items()})
    copies = [other, copy.deepcopy(net), pickle.loads(pickle.dumps(net))]
    net.weights.data.zero_()
    assert all(torch.equal(duplicate(Y), expected) for duplicate in copies)


def test_state_dicts_that_must_not_load():
    state = make("omp").state_dict()
    with pytest.raises(TypeError, match="complex"):
        make("omp", A.real).load_state_dict(state)
    with pytest.raises(ValueError, match="format version 99.*upgrade"):
        make("omp").load_state_dict({**state, "format_version": torch.tensor(99)})


@each_net
@pytest.mark.parametrize("hard", [False, True])
def test_meta_tensors(kind, hard):
    with torch.device("meta"):
        net = make(kind, torch.empty(12, 24, dtype=A.dtype), weights=None, refit=True, hard=hard).eval()
    assert net(Y.to("meta")).shape == (5, 24)
    real = make(kind, refit=True, hard=hard).eval()
    assert net.to_empty(device="cpu").state_dict()["format_version"] == 1
    net.load_state_dict(real.state_dict())
    assert torch.equal(net(Y), real(Y))
    assert real.to("meta")(Y.to("meta")).is_meta


@each_net
def test_autocast_changes_nothing(kind):
    net, y = make(kind, A.real, learn=everything(kind), refit=True).float(), Y.real.float()
    for training in (True, False):
        with torch.autocast("cpu", torch.bfloat16):
            x = net.train(training)(y)
        assert_close(x, net(y), rtol=0, atol=0)


@each_net
def test_compile_without_a_break(kind):
    torch.compiler.reset()
    net = make(kind, Dictionary(A), learn=everything(kind), per_layer=True, refit=True)
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    assert_close(gradients(compiled), gradients(net))
    net.tau = 0.05
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(compiled(Y), net(Y))
    net.eval().hard = True
    with torch.no_grad():
        assert_close(compiled(Y), net(Y))


@pytest.mark.parametrize(("kind", "hard"), [("omp", False), ("iht", True)])
def test_export_with_any_batch_size(kind, hard):
    net = make(kind, refit=True, hard=hard).eval()
    program = torch.export.export(net, (Y,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(program.module()(Y[:3]), net(Y[:3]))


FOURIER = PartialFourier(24, [0, 1, 3, 4, 7, 8, 10, 13, 15, 18, 19, 23], dtype=torch.complex128)
OPERATORS = {
    "dictionary": (Dictionary(A), A, True),
    "operator": (Operator((12, 24), lambda x: x @ A.T, lambda r: r @ A.conj(), dtype=A.dtype), A, True),
    "fourier": (FOURIER, FOURIER(torch.eye(24)).T, True),
    "scipy": (scipy.sparse.linalg.aslinearoperator(A.numpy()), A, False),
    "pylops": (None, A, False),
}


@each_net
@pytest.mark.parametrize(("operator", "matrix", "differentiable"), OPERATORS.values(), ids=OPERATORS)
def test_an_operator_stands_for_its_matrix(kind, operator, matrix, differentiable):
    if operator is None:
        operator = pytest.importorskip("pylops").MatrixMult(A.numpy(), dtype="complex128")
    net, dense = copy.deepcopy(make(kind, operator, refit=True)), make(kind, matrix, refit=True)
    assert_close(net(Y), dense(Y))
    if differentiable:
        assert_close(gradients(net), gradients(dense))
    net.hard = dense.hard = True
    assert_close(net.eval()(Y), dense.eval()(Y))
    assert_close(net.float()(Y), dense(Y), rtol=1e-4, atol=1e-4)


def test_a_dictionary_follows_the_nets_matrix():
    net, other = make("omp", Dictionary(A), hard=True), make("omp", A.flip(1), hard=True)
    net(Y)
    net.load_state_dict(other.state_dict())
    assert_close(net(Y), other(Y))
    assert net._prepared()._kept is not None


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nn.OMPNet(A, 13), ValueError, r"k must be .*min\(m, N\)"),
        (lambda: nn.IHTNet(A, 25), ValueError, "k must be"),
        (lambda: nn.IHTNet(A, 13, refit=True), ValueError, r"min\(m, N\)"),
        (lambda: nn.IHTNet(A, 3, n_layers=0), ValueError, "n_layers"),
        (lambda: nn.OMPNet(A[0], 1), ValueError, "A must have"),
        (lambda: nn.OMPNet(A, 3, tau=-1.0), ValueError, "tau must be"),
        (lambda: nn.OMPNet(A, 3, tau=0.0, learn="tau"), ValueError, "tau must be finite and > 0"),
        (lambda: nn.OMPNet(A, 3, tau=[0.1] * 3), ValueError, "per_layer"),
        (lambda: nn.OMPNet(A, 3, weights=[1.0]), ValueError, "weights must have shape"),
        (lambda: nn.OMPNet(A, 3, learn="step"), ValueError, "learn may name only"),
        (lambda: nn.OMPNet(A, 3, candidates=4), ValueError, "need refit=True"),
        (lambda: nn.OMPNet(A, 3, refit=True, candidates=2), ValueError, "candidates must be"),
        (lambda: nn.OMPNet(FOURIER, 3, learn="A"), ValueError, "only for a matrix"),
        (lambda: nn.IHTNet(A, 3, learn="step"), TypeError, "step must be a number if it is learned"),
        (lambda: nn.IHTNet(A, 3, step=0.0), ValueError, "step must be"),
        (lambda: nn.OMPNet(A, 3)(Y.T), ValueError, "transposed"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_refused_candidates_leave_the_earlier_ones():
    net = nn.OMPNet(A, 3, refit=True, candidates=4)
    with pytest.raises(ValueError, match="candidates must be"):
        net.candidates = 2
    assert net.candidates == 4
