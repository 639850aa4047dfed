"""`DictionaryNet`: its formula, its start from data, its training, and its files."""

import copy

import numpy as np
import pytest
import torch
from torch.nn.utils import prune
from torch.testing import assert_close

from greedy_ops import nn, problems, reference, training
from greedy_ops.cli import main
from greedy_ops.training._recipe import choose_recipe

FIELDS = {
    "real": (torch.float64, torch.float64),
    "complex": (torch.complex128, torch.complex128),
    "complex-y": (torch.complex128, torch.float64),
    "complex-x": (torch.float64, torch.complex128),
}
every_field = pytest.mark.parametrize("field", FIELDS)


def pairs(field="real", count=200):
    """Measurements (count, 4) of signals (count, 12) that are multiples of one of 16 hidden atoms."""
    y_type, x_type = FIELDS[field]
    hidden = problems.gaussian_matrix(12, 16, normalize=True, seed=0, dtype=x_type)
    x = problems.sparse_signals(count, 16, 1, seed=0, dtype=torch.float64).to(x_type) @ hidden.T
    y = problems.measure(problems.gaussian_matrix(4, 12, seed=1, dtype=y_type), x)
    return (y if y_type.is_complex else y.real), x


def make():
    return nn.DictionaryNet(4, 12, n_atoms=24, k=2)


def perturbed(y, x):
    """A net in which every parameter matters, without the cost of training."""
    net = make()
    net.initialize(y, x)
    for parameter in net.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return net


def fit(net, y, x, **options):
    return training.fit(net, y, x, **{"epochs": 6, "batch_size": 64, "seed": 0, "progress": False, **options})


def error(estimate, x):
    return (estimate - x).abs().square().sum(-1).mean().item()


def inputs_of(field, y):
    return torch.cat([y.real, y.imag], -1) if field == "complex-y" else y.to(FIELDS[field][1])


@every_field
def test_values_and_gradients_are_those_of_the_formula(field, kernel_calls):
    y, x = pairs(field)
    net, y = perturbed(y, x), y[:6]
    inputs = inputs_of(field, y)
    z = inputs @ net.whitening
    length, atoms = z.norm(dim=1, keepdim=True), net.atoms / net.atoms.norm(dim=0)
    code = length * reference.soft_omp(
        atoms, z / length @ net.projection, 2, tau=net.tau, weights=net.weights
    )
    expected = inputs @ net.linear + net.correction_scale * (code @ net.decoder + z @ net.bypass)
    assert_close((net(y), net.encode(y)), (expected, code))
    ours, theirs = (
        torch.autograd.grad((result - x[:6]).abs().square().sum(), list(net.parameters()))
        for result in (net(y), expected)
    )
    assert_close(ours, theirs)
    assert ("native", "soft_omp", "backward") in kernel_calls
    hard = length * reference.soft_omp(atoms, z / length @ net.projection, 2, tau=1e-9, weights=net.weights)
    assert_close(net.encode(y, hard=True), hard)


@every_field
def test_it_starts_as_numpys_least_squares(field):
    (y, x), net = pairs(field), make()
    net.initialize(y.numpy(), x.numpy())
    inputs = inputs_of(field, y)
    assert_close(net(y), inputs @ torch.from_numpy(np.linalg.lstsq(inputs.numpy(), x.numpy())[0]))
    z = inputs @ net.whitening
    assert_close(z.mH @ z / len(z), torch.eye(z.shape[1], dtype=z.dtype))


@every_field
def test_training_beats_the_linear_map_on_new_signals(field):
    (y, x), net = pairs(field, 1200), make()
    history = fit(net, y[:1000], x[:1000], epochs=10, validation=(y[1000:], x[1000:]))
    assert error(net(y[1000:]), x[1000:]) < history.validation_error[0] / 2


@pytest.mark.parametrize("count", [1, 319, 513, 570, 4096, 10**6])
def test_the_defaults_take_enough_steps_on_batches_of_nearly_equal_size(count):
    """The tutorial's test runs them in full."""
    recipe = choose_recipe("default", make(), count)
    sizes = [len(batch) for batch in torch.arange(count - recipe.held_back).split(recipe.batch_size)]
    assert recipe.epochs * len(sizes) >= 1000 and max(sizes) <= 512
    assert len(sizes) > 100 or min(sizes) > 0.9 * max(sizes)


def test_a_net_that_only_learns_the_noise_by_heart_is_not_kept(tmp_path):
    y, x = torch.randn(400, 12), torch.randn(400, 12)
    options = {"lr": 0.03, "schedule": "constant", "checkpoint_every": 5, "checkpoint": tmp_path / "run.pt"}
    for epochs in (5, 10):  # The second call resumes, and must remember what the first has seen.
        with pytest.warns(RuntimeWarning, match="starting weights"):
            history = fit(nn.DictionaryNet(12, 12), y, x, epochs=epochs, **options)
        assert history.train_error[-1] < 0.9 * history.train_error[0] and history.best_epoch == 0


@pytest.mark.parametrize(
    ("y_unit", "x_unit"),
    [(2.0**-40, 2.0**40), (2.0**80, 2.0**80), (2.0**-80, 2.0**-80), (2.0 ** torch.arange(4), 1)],
)
def test_units_do_not_matter(y_unit, x_unit):
    y, x = (data.float() for data in pairs())
    net, scaled = make(), make()
    assert fit(net, y, x).best_epoch == fit(scaled, y * y_unit, x * x_unit).best_epoch == 6
    assert_close(scaled(y * y_unit) / x_unit, net(y))


def test_zero_gives_zero_and_nan_stays_in_its_row():
    y, x = pairs()
    net, rows = perturbed(y, x), torch.cat([0 * y[:1], y[:1]]).requires_grad_()
    assert not net(rows)[0].any() and not net.encode(rows)[0].any()
    assert all(
        grad.isfinite().all() for grad in torch.autograd.grad(net(rows).sum(), [rows, *net.parameters()])
    )
    result = net(torch.cat([torch.nan * y[:1], y[:1]]))
    assert result[0].isnan().all()
    assert_close(result[1], net(y[0]))


@pytest.mark.parametrize(
    "extra",
    [lambda y: y, lambda y: y @ torch.randn(4, 4), torch.zeros_like, lambda y: torch.full_like(y, 7.0)],
    ids=["repeated", "dependent", "zero", "constant"],
)
def test_measurements_without_information_do_no_harm(extra):
    y, x = (data.float() for data in pairs(count=1200))
    longer = torch.cat([y, extra(y)], 1)
    plain, padded = (
        fit(
            nn.DictionaryNet(data.shape[1], 12, 24, 2),
            data[:1000],
            x[:1000],
            validation=(data[1000:], x[1000:]),
        )
        for data in (y, longer)
    )
    assert padded.validation_error[0] == pytest.approx(plain.validation_error[0], rel=0.01)
    assert padded.validation_error[-1] < 1.2 * plain.validation_error[-1] and not padded.skipped_steps


def test_a_constant_measurement_is_the_linear_maps_intercept():
    y, net = torch.cat([torch.randn(50, 3), torch.ones(50, 1)], 1), make()
    net.initialize(y, torch.full((50, 12), 5.0))
    assert_close(net(y), torch.full((50, 12), 5.0))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("dtype", "offset"),
    [(torch.float32, 1e4), (torch.float64, 1e6), (torch.float64, 1e9), (torch.complex128, 1e7j)],
)
def test_it_starts_as_least_squares_beside_an_offset(dtype, offset, intercept):
    y, x = pairs("complex" if dtype.is_complex else "real")
    y = torch.cat([y + offset, torch.full((200, 1), 2.0 * intercept)], 1).to(dtype)
    net, wide = nn.DictionaryNet(5, 12, 24, 2), y.to(x.dtype)[:, : 4 + intercept]
    net.initialize(y, x.to(dtype))
    least = error(wide @ torch.linalg.lstsq(wide, x, driver="gels").solution, x)
    assert error(net(y), x) == pytest.approx(least, rel=0.01)
    assert net.whitening.any(0).sum() == 4


def test_many_float32_readings_keep_the_change_that_they_have_in_common():
    changes = torch.randn(500, 30)
    y, x = torch.cat([101325 + 0.3 * changes, torch.ones(500, 1)], 1), changes.sum(1, keepdim=True)
    net = nn.DictionaryNet(31, 1, 8, 1)
    net.initialize(y, x)
    assert error(net(y), x) < 0.01 * x.var()


@pytest.mark.parametrize("offset", [10, 1e8])
def test_an_offset_costs_nothing_beside_a_constant_measurement(offset):
    (y, x), errors = pairs(count=1200), []
    for shifted in (y, y + offset):
        data, net = torch.cat([shifted, torch.ones(1200, 1)], 1), nn.DictionaryNet(5, 12, 24, 2)
        fit(net, data[:1000], x[:1000], epochs=10)
        errors.append(error(net(data[1000:]), x[1000:]))
    assert errors[1] < 1.2 * errors[0]


def test_training_does_not_depend_on_the_default_device():
    (y, x), net, expected = pairs(), make(), make()
    fit(expected, y, x, epochs=2)
    with torch.device("meta"):
        fit(net, y, x, epochs=2)
    assert_close(net.state_dict(), expected.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("case", ["one signal", "y = 0", "x = 0", "x linear in y", "rank below k"])
@pytest.mark.filterwarnings("ignore:fit did not improve")
def test_degenerate_data_give_a_finite_net_no_worse_than_the_linear_map(case):
    y, x = (data.float() for data in pairs(count=40))
    y, x = {
        "one signal": (y[:1], x[:1]),
        "y = 0": (0 * y, x),
        "x = 0": (y, 0 * x),
        "x linear in y": (y, y.repeat(1, 3)),
        "rank below k": (y[:, :1].repeat(1, 4), x),
    }[case]
    net = make()
    history = fit(net, y, x)
    assert not history.skipped_steps and error(net(y), x) <= 1.001 * history.train_error[0]
    assert net(torch.randn(5, 4)).isfinite().all()


def test_shapes_types_and_casts():
    y, x = pairs()
    net = perturbed(y.float(), x.float())
    expected = net(y.float())
    assert expected.dtype == torch.float32 and net(y).dtype == torch.float64
    assert_close(net(y.float().view(10, 20, 4)), expected.view(10, 20, 12))
    assert_close(net(y[0].tolist()), expected[0])
    assert net(y[:0]).shape == (0, 12)
    with torch.autocast("cpu"):
        assert torch.equal(net(y.float()), expected)
    half = copy.deepcopy(net).half()
    assert half(y.half()).dtype == torch.float16 and error(half(y.half()), expected) < 1e-4
    assert net.to("meta")(y.to("meta")).shape == (200, 12)
    assert perturbed(*pairs("complex")).float().atoms.dtype == torch.complex64


def test_a_loop_of_ones_own_may_make_its_optimizer_first():
    (y, x), net = pairs("complex"), make()
    optimizer = torch.optim.Adam(net.parameters(), 1e-2)
    net.initialize(y, x)
    before = error(net(y), x)
    (net(y) - x).abs().square().sum().backward()
    optimizer.step()
    assert error(net(y), x) < before


def test_fit_goes_on_from_a_net_that_has_seen_data_also_inside_a_module():
    (y, x), net = pairs(), make()
    with pytest.raises(RuntimeError, match="net.initialize"):
        fit(torch.nn.Sequential(net), y, x)
    first = fit(net, y, x)
    second = fit(torch.nn.Sequential(net), y, x)
    assert second.train_error[-1] < second.train_error[0] == first.train_error[-1]


@pytest.mark.parametrize("calls", [3, 12])
@pytest.mark.parametrize("field", ["real", "complex"])
def test_a_stopped_run_resumes_to_the_same_result(tmp_path, field, calls):
    (y, x), path = pairs(field), tmp_path / "run.pt"
    expected, stopped, resumed, remaining = make(), make(), make(), iter(range(calls))
    generator_state = torch.get_rng_state()
    history = fit(expected, y, x, checkpoint_every=2)
    assert torch.equal(torch.get_rng_state(), generator_state)

    def stop_when_none_remain(*_):
        next(remaining)

    stopped.register_forward_pre_hook(stop_when_none_remain)
    with pytest.raises(StopIteration):
        fit(stopped, y, x, checkpoint=path, checkpoint_every=2)
    again = fit(resumed, y, x, checkpoint=path, checkpoint_every=2, seed=None)
    assert (again.loss, again.train_error) == (history.loss, history.train_error)
    for net in (resumed, training.load(path)):
        assert_close(net.state_dict(), expected.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="its n_atoms is 24"):
        fit(nn.DictionaryNet(4, 12, 8, 2), y, x, checkpoint=path, checkpoint_every=2)


@every_field
def test_a_file_and_a_state_dict_rebuild_the_net(tmp_path, field):
    y, x = pairs(field)
    net, fresh = perturbed(y, x), make()
    net.log_tau.requires_grad_(False)
    training.save(net, tmp_path / "net.pt")
    with torch.device("meta"):
        loaded = training.load(tmp_path / "net.pt")
    fresh.load_state_dict(net.state_dict())
    assert torch.equal(loaded(y), net(y)) and torch.equal(fresh(y), net(y))
    assert repr(loaded) == repr(net) and loaded.atoms.requires_grad and not loaded.log_tau.requires_grad


def test_new_pruned_and_half_precision_nets_are_saved_as_they_are(tmp_path):
    (y, x), path = pairs(), tmp_path / "net.pt"
    training.save(nn.DictionaryNet(4, 12, tau=0.5), path)
    assert not training.load(path).initialized and training.load(path).tau == 0.5
    pruned = perturbed(y, x)
    prune.l1_unstructured(pruned, "decoder", 0.5)
    for net in (pruned, perturbed(y, x).bfloat16()):
        training.save(net, path)
        assert torch.equal(training.load(path)(y), net(y))


@pytest.mark.parametrize("field", ["real", "complex"])
def test_compile_and_export(field):
    y, x = pairs(field)
    net = perturbed(y, x)
    program = torch.export.export(net, (y[:5],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(program.module()(y), net(y))
    results = [module(y) for module in (torch.compile(net, fullgraph=True, backend="aot_eager"), net)]
    gradients = [torch.autograd.grad(result.abs().sum(), list(net.parameters())) for result in results]
    assert_close((results[0], gradients[0]), (results[1], gradients[1]))


@every_field
def test_recover_runs_the_net(tmp_path, monkeypatch, capsys, field):
    monkeypatch.chdir(tmp_path)
    y, x = pairs(field, 20)
    net = perturbed(y, x)
    training.save(net, "net.pt")
    y[3, 0] = torch.nan
    np.save("y.npy", y.numpy())
    assert main(["recover", "-", "y.npy", "--net", "net.pt", "-o", "x.npy", "--strict"]) == 3
    assert_close(torch.from_numpy(np.load("x.npy")), net(y), equal_nan=True)
    assert (tmp_path / "x.npy.failed.csv").read_text() == "signal,cause\n3,invalid\n"
    np.save("A.npy", np.ones((4, 12)))
    assert main(["recover", "A.npy", "y.npy", "--net", "net.pt", "-o", "x.npy"]) == 1
    assert "pass - as A" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda y, x: make()(y), RuntimeError, "has seen no data; call training.fit"),
        (lambda y, x: make().encode(y), RuntimeError, "has seen no data"),
        (lambda y, x: nn.DictionaryNet(2, 12), ValueError, r"k must be .*min\(n_inputs, n_atoms\)"),
        (lambda y, x: nn.DictionaryNet(4, 12, tau=0), ValueError, "tau must be finite and > 0"),
        (lambda y, x: make().initialize(y, x[:5]), ValueError, "same number of signals"),
        (lambda y, x: make().initialize(y, x / 0), ValueError, "x must be finite"),
        (lambda y, x: fit(make(), y.float() / 1e25, x.float() * 1e25), ValueError, "choose closer units"),
        (lambda y, x: fit(make(), y, x[:, :5]), ValueError, r"x must have shape \(..., 12\)"),
        (lambda y, x: perturbed(y, x)(y.T), ValueError, r"y must have shape \(..., 4\)"),
    ],
)
def test_bad_arguments(call, kind, message):
    with pytest.raises(kind, match=message):
        call(*pairs())
