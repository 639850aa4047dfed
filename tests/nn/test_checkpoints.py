"""The stored formats. The files in fixtures/ were written by earlier releases: never change or remove one."""

import errno
import fractions
import io
from pathlib import Path

import pytest
import torch
from torch.nn.utils import prune
from torch.testing import assert_close

from greedy_ops import nn, problems, reference, training
from greedy_ops._base import archives
from greedy_ops.operators import Dictionary, Operator, PartialFourier

FIXTURES = Path(__file__).parents[1] / "fixtures"
A = problems.fourier_matrix(6, 10, seed=0)
Y = problems.measure(A, problems.sparse_signals(4, 10, 2, seed=0), sigma=0.01, seed=0)


def fixture(name):
    return torch.load(FIXTURES / name, weights_only=True)


def test_a_state_dict_of_version_1_loads():
    data, state = fixture("data_v1.pt"), fixture("state_dict_v1.pt")
    options = {
        "n_layers": 3,
        "step": 1.0,
        "learn": ("weights", "step", "tau"),
        "per_layer": ("weights", "step"),
    }
    net = nn.IHTNet(torch.zeros(6, 10, dtype=torch.complex128), 2, **options)
    net.load_state_dict(state)
    x, tau = None, state["base_tau"] * state["tau_log_gain"].exp()
    for weights, step in zip(
        state["weights"], state["base_step"] * state["step_log_gain"].exp(), strict=True
    ):
        x = reference.soft_iht(state["A"], data["y"], 2, tau=tau, step=step, n_iter=1, weights=weights, x0=x)
    assert_close(net(data["y"]), x)


def test_checkpoints_of_version_1_load():
    data = fixture("data_v1.pt")
    assert_close(training.load(FIXTURES / "saved_v1.pt")(data["y"]), data["saved_output"])
    assert_close(training.load(FIXTURES / "run_v1.pt", unfinished=True)(data["y"]), data["run_output"])


def test_a_run_of_version_1_resumes(tmp_path):
    data, path = fixture("data_v1.pt"), tmp_path / "run.pt"
    path.write_bytes((FIXTURES / "run_v1.pt").read_bytes())
    net = nn.OMPNet(data["A"], 2, tau=0.1, refit=True, candidates=3, learn=("weights", "tau"))
    recipe = fixture("run_v1.pt")["run"]["recipe"]
    history = training.fit(net, data["y"], data["x"], epochs=4, checkpoint=path, progress=False, **recipe)
    assert history.loss == pytest.approx(data["run_losses"], rel=1e-8)


OLDER = fixture("nets_v1.pt")
"""Nets and runs from before nets normalised, on columns of lengths 0.5 to 2 and signals of norm 0.01."""
OLDER_NETS = {
    "omp": lambda A: nn.OMPNet(A, 2),
    "omp-refit": lambda A: nn.OMPNet(A, 2, refit=True),
    "omp-hard": lambda A: nn.OMPNet(A, 2, hard=True),
    "iht": lambda A: nn.IHTNet(A, 2, n_layers=3),
    "iht-refit": lambda A: nn.IHTNet(A, 2, n_layers=3, refit=True),
    "dictionary": lambda A: nn.DictionaryNet(6, 10, 8, 2),
    "module": lambda A: torch.nn.Sequential(nn.IHTNet(A, 2, n_layers=3, learn=("weights", "tau"))),
}


@pytest.mark.parametrize("name", OLDER["nets"])
def test_an_older_net_gives_its_results_in_every_format_and_when_saved_again(name, tmp_path):
    stored, path = OLDER["nets"][name], tmp_path / "net.pt"
    path.write_bytes(stored["checkpoint"].numpy().tobytes())
    built = OLDER_NETS[name](OLDER["A"]).eval()
    built.load_state_dict(stored["state"])
    unpickled = torch.load(io.BytesIO(stored["pickle"].numpy().tobytes()), weights_only=False)
    for net in (built, training.load(path), unpickled):
        training.save(net, path)
        assert_close(
            [net(OLDER["y"]), training.load(path)(OLDER["y"])], [stored["output"]] * 2, rtol=0, atol=1e-14
        )


@pytest.mark.parametrize("name", OLDER["runs"])
def test_an_older_run_ends_as_it_would_have(name, tmp_path):
    stored, path = OLDER["runs"][name], tmp_path / "run.pt"
    path.write_bytes(stored["checkpoint"].numpy().tobytes())
    x = OLDER["x"].abs() if name == "dictionary" else OLDER["x"]
    options = {"epochs": 4, "checkpoint_every": 2, "batch_size": 8, "checkpoint": path, "progress": False}
    for _ in range(2):  # The second call reads what the first has written.
        net = OLDER_NETS[name](OLDER["A"])
        assert training.fit(net, OLDER["y"], x, **options).loss == pytest.approx(stored["loss"], rel=1e-8)
        assert_close(net(OLDER["y"]), stored["output"], rtol=0, atol=1e-10)


NETS = {
    "plain": lambda: nn.OMPNet(A, 2),
    "real-half": lambda: nn.OMPNet(A.real, 2, tau=0.1, learn="tau").half(),
    "normalised": lambda: nn.IHTNet(A, 2, n_layers=3, refit=True, candidates=4, hard=True).double(),
    "layered": lambda: nn.IHTNet(
        A, 2, n_layers=2, step=[0.3, 0.6], learn=("A", "step", "tau"), per_layer=True
    ),
    "dictionary": lambda: nn.OMPNet(Dictionary(A), 2, hard=True),
    "fourier": lambda: nn.IHTNet(PartialFourier(10, [0, 1, 3, 4, 7, 9]), 2, n_layers=3).double(),
}


@pytest.mark.parametrize("make", NETS.values(), ids=NETS)
def test_load_rebuilds_what_save_wrote(tmp_path, make):
    net = make().eval()
    for parameter in net.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    training.save(net, tmp_path / "net.pt")
    assert torch.load(tmp_path / "net.pt", weights_only=True)["version"] == 1
    loaded = training.load(str(tmp_path / "net.pt"))
    assert repr(loaded) == repr(net) and type(loaded._prepared()) is type(net._prepared())
    assert [p.requires_grad for p in loaded.parameters()] == [True] * len(list(net.parameters()))
    assert_close((loaded(Y), loaded.state_dict()), (net(Y), net.state_dict()), rtol=0, atol=0)


def test_an_operator_that_is_code_must_be_passed_again(tmp_path):
    operator = Operator((6, 10), lambda x: x @ A.T, lambda r: r @ A.conj(), dtype=A.dtype)
    net, path = nn.OMPNet(operator, 2, weights=torch.rand(10)), tmp_path / "net.pt"
    training.save(net, path)
    with pytest.raises(ValueError, match=r"\(6, 10\).*A=\.\.\."):
        training.load(path)
    assert torch.equal(training.load(path, A=operator)(Y), net(Y))
    assert_close(training.load(path, A=A)(Y), net(Y), rtol=1e-4, atol=1e-4)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError("no space left")

    training.save(nn.OMPNet(A, 2), tmp_path / "net.pt")
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        training.save(nn.OMPNet(A, 3), tmp_path / "net.pt")
    assert training.load(tmp_path / "net.pt").k == 2 and len(list(tmp_path.iterdir())) == 1


def test_files_that_are_refused(tmp_path):
    path = tmp_path / "net.pt"
    training.save(nn.OMPNet(A, 2), path)
    good, content = path.read_bytes(), torch.load(path, weights_only=True)
    for data in (b"", good[:-40], good.replace(torch.ones(10).numpy().tobytes(), bytes(40))):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            training.load(path)
    for other, message in (
        (content["state"], "not a greedy-ops checkpoint"),
        ({**content, "run": fractions.Fraction(1, 2)}, "not a greedy-ops checkpoint"),
        ({**content, "version": 2}, "version 2.*upgrade"),
        ({**content, "net": None}, "no plain OMPNet"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            training.load(path)


def test_a_file_written_without_checksums_loads(tmp_path):
    net = nn.OMPNet(A, 2, weights=torch.rand(10))
    torch.serialization.set_crc32_options(False)
    try:
        training.save(net, tmp_path / "net.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert torch.equal(training.load(tmp_path / "net.pt").weights, net.weights)


@pytest.mark.parametrize("kind", [nn.OMPNet, nn.IHTNet])
@pytest.mark.parametrize("refit", [False, True])
def test_a_net_whose_refit_was_switched_is_the_net_built_so(tmp_path, kind, refit):
    switched, built = kind(A, 2, refit=not refit).eval(), kind(A, 2, refit=refit).eval()
    switched.refit = refit
    training.save(switched, tmp_path / "net.pt")
    for net in (switched, training.load(tmp_path / "net.pt")):
        assert net.candidates == (4 if refit else 2)
        assert torch.equal(net(Y), built(Y))


@pytest.mark.parametrize("kind", [nn.OMPNet, nn.IHTNet])
@pytest.mark.parametrize("by_fit", [False, True])
def test_settings_that_do_not_show_in_the_output_are_kept(tmp_path, kind, by_fit):
    net = kind(Dictionary(A, max_gram_bytes=7), 2, refit=True, candidates=5, learn=("weights", "tau"))
    net.refit = False
    net.tau_log_gain.requires_grad_(False)
    if by_fit:
        training.fit(net, Y, torch.ones(4, 10), epochs=0, checkpoint=tmp_path / "net.pt", progress=False)
    else:
        training.save(net.eval(), tmp_path / "net.pt")
    loaded = training.load(tmp_path / "net.pt")
    assert loaded.candidates == 2 and loaded._prepared().max_gram_bytes == 7
    assert loaded.weights.requires_grad and not loaded.tau_log_gain.requires_grad
    net.refit = loaded.refit = True
    assert loaded.candidates == 5 and torch.equal(loaded(Y), net(Y))


def test_the_default_candidates_still_follow_k_after_loading(tmp_path):
    training.save(nn.IHTNet(A, 2, refit=True), tmp_path / "net.pt")
    loaded = training.load(tmp_path / "net.pt")
    loaded.k = 3
    assert loaded.candidates == 6


@pytest.mark.parametrize("name", ["weights", "A"])
def test_a_pruned_net_loads_with_its_zeros(name, tmp_path):
    net = nn.OMPNet(A, 2, tau=0.05, weights=torch.linspace(0.5, 1.5, 10), learn=("weights", "A"))
    prune.l1_unstructured(net, name, 3)
    training.save(net, tmp_path / "net.pt")
    loaded = training.load(tmp_path / "net.pt")
    assert (getattr(loaded, name) == 0).sum() == 3 and torch.equal(loaded(Y), net(Y))


@pytest.mark.parametrize(
    "change",
    [
        lambda net: torch.nn.utils.spectral_norm(net, "weights"),
        lambda net: net.register_buffer("scale", torch.ones(1)),
        lambda net: net.add_module("head", torch.nn.Linear(2, 2)),
    ],
    ids=["spectral_norm", "buffer", "submodule"],
)
def test_a_net_that_load_could_not_rebuild_is_refused(change, tmp_path):
    net, path = nn.OMPNet(A, 2, learn=("weights", "A")), tmp_path / "net.pt"
    change(net)
    with pytest.raises(TypeError, match="could not rebuild; save its state_dict"):
        training.save(net, path)
    assert not path.exists()
    training.fit(net, Y, torch.ones(4, 10), epochs=0, checkpoint=path, progress=False)
    with pytest.raises(ValueError, match="no plain OMPNet"):
        training.load(path)


@pytest.mark.parametrize("room", [0, 100, 1500])
def test_a_failed_write_raises_its_own_error(room):
    class SmallDisk(io.BytesIO):
        def write(self, data):
            if self.tell() + len(data) > room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    with pytest.raises(OSError, match="No space left"):
        archives.save(torch.ones(1000), SmallDisk())


def test_ctrl_c_during_a_write_stays_an_interrupt():
    class Interrupted(io.BytesIO):
        def write(self, data):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        archives.save(torch.ones(1000), Interrupted())


def test_a_checkpoint_that_does_not_fit_leaves_the_old_one(tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / "net.pt", resource.getrlimit(resource.RLIMIT_FSIZE)
    training.save(nn.OMPNet(A, 2), path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            training.save(nn.OMPNet(torch.ones(200, 400), 3), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [path] and training.load(path).k == 2
