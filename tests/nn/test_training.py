"""`fit` in one process: the paper's recipe, its options, and runs that stop and resume."""

import copy
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from greedy_ops import nn, problems, reference, training
from greedy_ops.operators import Operator, PartialFourier

A = problems.fourier_matrix(7, 32, seed=0, dtype=torch.float64)
WITHIN = [1, 5, 11, 12, 20, 29]
X = problems.sparse_signals(96, 32, 3, within=WITHIN, normalize=True, seed=0, dtype=torch.float64)
Y = problems.measure(A, X, sigma=1e-3, seed=0)


def make(**options):
    return nn.OMPNet(A, 3, **{"tau": 0.02, **options})


def fit(net, y=Y, x=X, **options):
    return training.fit(net, y, x, **{"epochs": 4, "seed": 0, "progress": False, **options})


def error(net, y=Y, x=X):
    return (net(y).real - x).square().sum(1).mean().item()


def test_the_papers_recipe_is_torchs_rmsprop_on_the_reference():
    x, y = 10 * X[:16], 10 * Y[:16]
    weights = torch.ones(32, dtype=torch.float64, requires_grad=True)
    optimizer, losses, norms = torch.optim.RMSprop([weights], lr=1e-2), [], []
    for _ in range(5):
        optimizer.zero_grad()
        losses.append(((reference.soft_omp(A, y, 3, tau=0.5, weights=weights).real - x) ** 2).sum(1).mean())
        losses[-1].backward()
        norms.append(torch.nn.utils.clip_grad_norm_([weights], 1.0))
        optimizer.step()
    net = make(tau=0.5)
    history = fit(net, y, x, recipe="paper", epochs=5)
    assert min(norms) > 1 and history.best_epoch == 5
    assert history.loss == pytest.approx([loss.item() for loss in losses], rel=1e-5)
    assert_close(net.weights, weights, rtol=0, atol=1e-6)  # torch adds 1e-6 to the norm that it divides by


@pytest.mark.parametrize("per_layer", [False, True])
def test_the_defaults_are_a_loop_over_single_signals(per_layer):
    y, x, epochs = Y[:8], X[:8], 3
    net, expected = (make(learn=("weights", "tau"), per_layer=per_layer) for _ in range(2))
    parameters = list(expected.parameters())
    optimizer, norms = torch.optim.RMSprop(parameters), []
    for epoch in range(epochs):
        optimizer.param_groups[0]["lr"] = 1e-2 * (1 + math.cos(math.pi * epoch / epochs)) / 2
        optimizer.zero_grad()
        (
            6e-3 * min(2 * epoch / epochs, 1) * expected.weights.abs().sum(-1).mean() + 0 * expected.tau.sum()
        ).backward()
        for one_y, one_x in zip(y, x, strict=True):
            loss = ((expected(one_y).real - one_x).square().sum() + 1e-4).log()
            for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
                norms.append(gradient.norm())
                parameter.grad += gradient / norms[-1].clamp(min=1) / len(y)
        optimizer.step()
    assert fit(net, y, x, epochs=epochs).best_epoch == epochs and min(norms) < 1 < max(norms)
    assert_close(net.state_dict(), expected.state_dict())
    assert net._signal_clip is None


@pytest.mark.parametrize("kind", ["omp", "iht"])
def test_the_defaults_find_the_structure(kind, kernel_calls):
    A, within = problems.fourier_matrix(14, 64, seed=1), problems.random_support(64, 8, seed=1)
    x = problems.sparse_signals(768, 64, 5, within=within, normalize=True, seed=1)
    y = problems.measure(A, x, sigma=1e-3, seed=1)
    net = nn.OMPNet(A, 5, refit=True) if kind == "omp" else nn.IHTNet(A, 5, n_layers=10, refit=True)
    history = fit(net, y[:512], x[:512], epochs=30, batch_size=32, validation=(y[512:], x[512:]))
    assert not net.training and net.weights.grad is None
    assert error(net, y[512:], x[512:]) < history.validation_error[0] / 100
    # IHT-Net leaves one or two unused atoms about as heavy as the used ones, and rounding decides their rank.
    strays = 2 if kind == "iht" else 0
    assert set(net.weights.abs().topk(8 + strays).indices.tolist()) >= set(within.tolist())
    assert ("native", f"soft_{kind}", "backward") in kernel_calls


def test_the_best_checkpoint_on_the_training_data_is_kept():
    net, other = make(), make()
    options = {"epochs": 7, "checkpoint_every": 2, "lr": 0.3, "schedule": "constant"}
    history = fit(net, validation=(Y, -X), **options)
    assert history.epochs == [0, 2, 4, 6, 7] and len(history.loss) == 7
    best = history.epochs.index(history.best_epoch)
    assert best == np.argmin(history.train_error) != np.argmin(history.validation_error)
    assert error(net) == pytest.approx(history.train_error[best])
    assert error(net, Y, -X) == pytest.approx(history.validation_error[best])
    assert math.isnan(fit(other, **options).validation_error[0])
    assert torch.equal(net.weights, other.weights)


def test_a_run_that_only_harms_the_net_leaves_it_as_it_was():
    oracle = torch.zeros(32).index_fill(0, torch.tensor(WITHIN), 1.0)
    net = make(weights=oracle, tau=1e-3)
    with pytest.warns(RuntimeWarning, match="left it at its starting weights") as caught:
        assert fit(net, l1_penalty=1e3, lr=0.2).best_epoch == 0
    assert caught[0].filename == __file__
    assert torch.equal(net.weights, oracle.double())


def test_a_seed_fixes_the_run_and_spares_the_global_generator():
    def run(seed):
        net = torch.nn.Sequential(make(), Real(), torch.nn.Dropout(0.1))
        return fit(net, seed=seed, epochs=2), net[0].weights

    before = torch.get_rng_state()
    assert torch.equal(run(1)[1], run(np.int64(1))[1]) and not torch.equal(run(1)[1], run(2)[1])
    assert torch.equal(before, torch.get_rng_state())
    history, weights = run(None)
    assert torch.equal(run(history.seed)[1], weights) and run(None)[0].seed != history.seed


class Real(torch.nn.Module):
    def forward(self, x):
        return x.real


@pytest.mark.filterwarnings("ignore:fit did not improve")
def test_losses():
    def first_loss(loss, x=X):
        return fit(make(), x=x, loss=loss, epochs=1, batch_size=96).loss[0]

    estimate = make()(Y).detach()
    squares = (estimate.real - 2 * X).square().sum(1)
    assert first_loss("squared", 2 * X) == pytest.approx(squares.mean())
    assert first_loss("log", 2 * X) == pytest.approx((squares / 4 + 1e-4).log().mean())
    assert first_loss("squared", 1j * X) == pytest.approx((estimate - 1j * X).abs().square().sum(1).mean())
    assert first_loss(torch.nn.functional.l1_loss) == pytest.approx((estimate.real - X).abs().mean())


def test_the_defaults_do_not_depend_on_the_scale_of_the_data():
    net, scaled = make(), make(tau=0.02 * 256)
    fit(net)
    fit(scaled, 256 * Y, 256 * X)
    assert_close(scaled.weights, net.weights)


def test_everything_can_be_trained():
    net = nn.IHTNet(
        A, 3, n_layers=4, step=0.5, tau=0.02, learn=("weights", "tau", "step", "A"), per_layer=True
    )
    before = {name: value.clone() for name, value in net.named_parameters()}
    history = fit(net, Y.numpy(), X.tolist())
    assert history.train_error[-1] < history.train_error[0] / 2
    assert not any(torch.equal(value, before[name]) for name, value in net.named_parameters())


def test_an_operator_trains_as_its_matrix():
    operator = PartialFourier(32, [0, 3, 4, 9, 17, 22, 30], dtype=torch.complex128)
    y = operator(X)
    nets = [nn.OMPNet(matrix, 3, tau=0.02) for matrix in (operator, operator(torch.eye(32)).T)]
    assert [fit(net, y, epochs=2).best_epoch for net in nets] == [2, 2]
    assert_close(nets[0].weights, nets[1].weights, rtol=0, atol=1e-6)


def test_a_gradient_that_is_not_finite_is_left_out():
    net = nn.IHTNet(A, 3, n_layers=4, step=1e200)
    with (
        pytest.warns(RuntimeWarning, match="left out 2 step"),
        pytest.warns(RuntimeWarning, match="diverged"),
        pytest.warns(RuntimeWarning, match="starting weights"),
    ):
        assert fit(net, epochs=1).skipped_steps == 2
    assert (net.weights == 1).all()


HALF_NETS = {
    "omp": lambda: nn.OMPNet(A.real, 3, tau=0.02, learn=("weights", "tau", "A")),
    "dictionary": lambda: nn.DictionaryNet(7, 32, n_atoms=16, k=2),
    "module": lambda: torch.nn.Sequential(nn.IHTNet(A.real, 3, n_layers=3), torch.nn.Linear(32, 32)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("kind", HALF_NETS)
def test_a_half_precision_net_trains_as_in_float32(kind, dtype, tmp_path):
    y, x, net = (X @ A.real.T).to(dtype), X.to(dtype), HALF_NETS[kind]().to(dtype)
    if kind == "dictionary":
        net.initialize(y, x)
    single, resumed = copy.deepcopy(net).float(), copy.deepcopy(net)
    options = {"lr": 2e-3, "epochs": 30, "checkpoint_every": 2}
    ours, theirs = fit(net, y, x, **options), fit(single, y.float(), x.float(), **options)
    gains = [history.train_error[0] - min(history.train_error) for history in (ours, theirs)]
    assert gains[0] == pytest.approx(gains[1], rel=0.2)
    with stop_after(resumed, 9), pytest.raises(KeyboardInterrupt):
        fit(resumed, y, x, checkpoint=tmp_path / "run.pt", **options)
    assert fit(resumed, y, x, checkpoint=tmp_path / "run.pt", **options).loss == ours.loss
    assert {value.dtype for value in net.parameters()} == {dtype}


@pytest.mark.parametrize("kind", HALF_NETS)
@pytest.mark.parametrize("inside", [False, True])
def test_inference_mode_changes_no_run(kind, inside):
    y, plain = X @ A.real.T, HALF_NETS[kind]().double()
    with torch.inference_mode():
        net = copy.deepcopy(plain)
    with torch.inference_mode(inside):
        history = fit(net, y)
    assert history.loss == fit(plain, y).loss


def test_a_net_made_under_inference_mode_trains_in_a_loop_of_ones_own(tmp_path):
    training.save(make(), tmp_path / "net.pt")
    with torch.inference_mode():
        nets = [make(), nn.IHTNet(A, 3), make().float(), training.load(tmp_path / "net.pt")]
        nets.append(nn.DictionaryNet(7, 32, n_atoms=16))
        nets[-1].initialize(Y, X)
    for net in nets:
        before = error(net)
        (net(Y).real - X).square().sum().backward()
        torch.optim.Adam(net.parameters()).step()
        assert error(net) != before


def test_progress(capsys):
    fit(make())
    assert capsys.readouterr() == ("", "")
    fit(make(), progress=True)
    out, err = capsys.readouterr()
    assert not out and "4/4" in err and "error" in err


def stop_after(net, calls):
    remaining = iter(range(calls))

    def count(*_):
        if next(remaining, None) is None:
            raise KeyboardInterrupt

    return net.register_forward_pre_hook(count)


@pytest.mark.parametrize("calls", [2, 9, 13])
@pytest.mark.parametrize("same_net", [False, True])
def test_a_stopped_run_resumes_to_the_same_result(tmp_path, calls, same_net):
    path, learn = tmp_path / "new" / "run.pt", ("weights", "tau", "A")
    options = {"epochs": 6, "checkpoint_every": 2, "validation": (Y[:9], X[:9])}
    expected, net = make(learn=learn), make(learn=learn)
    history = fit(expected, **options)
    with stop_after(net, calls), pytest.raises(KeyboardInterrupt):
        fit(net, checkpoint=path, **options)
    with pytest.raises(ValueError, match="of 6 epochs"):
        training.load(path)
    assert training.load(path, unfinished=True).k == 3
    net = net if same_net else make(learn=learn)
    assert fit(net, checkpoint=path, seed=None, **options) == history
    for result in (net, training.load(path)):
        assert_close(result.state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert [file.name for file in path.parent.iterdir()] == ["run.pt"]


def test_a_finished_run_is_not_repeated_but_can_be_extended(tmp_path):
    options = {"recipe": "paper", "checkpoint_every": 2}
    first, again, longer, expected = make(), make(), make(), make()
    fit(first, checkpoint=tmp_path / "run.pt", **options)
    with stop_after(again, 0):
        fit(again, checkpoint=tmp_path / "run.pt", **options)
    assert torch.equal(again.weights, first.weights)
    fit(longer, epochs=8, checkpoint=tmp_path / "run.pt", **options)
    fit(expected, epochs=8, **options)
    assert torch.equal(longer.weights, expected.weights)


@pytest.mark.parametrize(
    ("net", "changes", "message"),
    [
        (make(), {"seed": 1}, "its seed is 0, not 1"),
        (make(), {"lr": 0.5}, "its lr is"),
        (make(), {"epochs": 1}, "done 2 epochs"),
        (make(), {"y": Y.flip(0), "x": X.flip(0)}, "other data"),
        (make(tau=0.5), {}, "another tau"),
        (make(refit=True), {}, "its refit is False"),
        (nn.OMPNet(A.flip(0), 3, tau=0.02), {}, "another A"),
        (nn.IHTNet(A, 3), {}, "its net is 'OMPNet'"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, net, changes, message):
    path = tmp_path / "run.pt"
    fit(make(), epochs=2, checkpoint=path)
    written = path.read_bytes()
    with pytest.raises(ValueError, match=f"belongs to another run.*{message}"):
        fit(net, **{"checkpoint": path, **changes})
    assert path.read_bytes() == written


class Scaled(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.register_buffer("scale", torch.tensor(scale))

    def forward(self, x):
        return self.scale * x.real


def wrapped(*modules):
    return {"net": torch.nn.Sequential(*modules)}


def hidden(width):
    return torch.nn.Linear(32, width).double(), torch.nn.Linear(width, 32).double()


def on_code(matrix):
    operator = Operator(A.shape, lambda x: x @ matrix.T, lambda r: r @ matrix.conj(), dtype=A.dtype)
    return {"net": nn.OMPNet(operator, 3, tau=0.02)}


OTHER_RUNS = {
    "another 0.A": lambda other: wrapped(nn.OMPNet(A.flip(0) if other else A, 3)),
    "another 0.tau": lambda other: wrapped(make(tau=0.1 + other)),
    "another module 0": lambda other: wrapped(nn.OMPNet(A, 3 + other)),
    "another 1.scale": lambda other: wrapped(make(), Scaled(1.0 + other)),
    "another module 2": lambda other: wrapped(make(), Real(), torch.nn.Tanh() if other else torch.nn.ReLU()),
    "another trained 2.bias": lambda other: wrapped(make(), Real(), *hidden(4 + other)),
    "another A": lambda other: {"net": nn.OMPNet(A.flip(0) if other else A, 3, learn="A")},
    "another weights": lambda other: {"net": make(weights=torch.ones(32) + other)},
    "another log_tau": lambda other: {"net": nn.DictionaryNet(7, 32, 8, tau=0.2 + other)},
    "another operator": lambda other: on_code(A.flip(0) if other else A),
    "another loss": lambda other: {"net": make(), "loss": lambda ours, x: (ours - x).abs() ** (1 + other)},
    "other data": lambda other: {"net": make(), "y": 1e7 + (Y.flip(0) if other else Y)},
}


@pytest.mark.filterwarnings("ignore:fit did not improve")
@pytest.mark.parametrize(("message", "arguments"), OTHER_RUNS.items(), ids=OTHER_RUNS)
def test_a_run_that_differs_in_one_thing_is_refused_and_the_same_one_is_not(tmp_path, message, arguments):
    path = tmp_path / "run.pt"
    first = fit(**arguments(False), epochs=1, checkpoint=path)
    with pytest.raises(ValueError, match=f"belongs to another run.*{message}"):
        fit(**arguments(True), epochs=2, checkpoint=path)
    assert fit(**arguments(False), epochs=2, checkpoint=path, seed=None).loss[:1] == first.loss


@pytest.mark.parametrize("same_net", [False, True])
@pytest.mark.filterwarnings("ignore:fit did not improve")
def test_a_module_with_a_random_start_and_running_statistics_resumes(tmp_path, same_net):
    def build():
        return wrapped(make(), Real(), torch.nn.Linear(32, 32), torch.nn.BatchNorm1d(32))["net"].double()

    net, options = build(), {"checkpoint": tmp_path / "run.pt", "checkpoint_every": 2}
    expected = fit(copy.deepcopy(net), checkpoint_every=2)
    with stop_after(net, 8), pytest.raises(KeyboardInterrupt):
        fit(net, **options)
    assert fit(net if same_net else build(), **options).loss == expected.loss


def test_a_checkpoint_in_use_is_refused(tmp_path):
    net, path = make(), tmp_path / "run.pt"

    def start_another(*_):
        with pytest.raises(ValueError, match="still going"):
            fit(make(), checkpoint=path)

    with net.register_forward_pre_hook(start_another):
        history = fit(net, epochs=1, checkpoint=path)
    assert fit(make(), epochs=1, checkpoint=path).loss == history.loss


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"net": make(hard=True)}, ValueError, "hard=False"),
        ({"net": make(tau=0.0)}, ValueError, "tau > 0"),
        ({"net": make(learn=())}, ValueError, "nothing to train"),
        ({"net": A}, TypeError, "net must be"),
        ({"y": Y.T}, ValueError, "as rows"),
        ({"y": Y[:0], "x": X[:0]}, ValueError, "at least one"),
        ({"x": X[:, :1]}, ValueError, "shape of the net's output"),
        ({"x": X.index_fill(0, torch.tensor(5), torch.nan)}, ValueError, "signal 5 holds NaN"),
        ({"validation": Y}, TypeError, "a pair"),
        ({"recipe": "best"}, ValueError, "recipe must be one of"),
        ({"loss": "l1"}, ValueError, "loss must be one of"),
        ({"schedule": "step"}, ValueError, "schedule must be one of"),
        ({"epochs": 1.5}, TypeError, "epochs"),
        ({"lr": 0}, ValueError, "lr"),
        ({"batch_size": 0}, ValueError, "batch_size"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        fit(**{"net": make(), **changes})
