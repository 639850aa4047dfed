"""`greedy-ops reproduce`, on generated problems and against the authors' results."""

import csv
import math

import numpy as np
import pytest
from PIL import Image

from greedy_ops import training
from greedy_ops.cli import main
from greedy_ops.cli.paper import _curves, _study
from greedy_ops.cli.paper._curves import ITERATIONS
from greedy_ops.cli.paper._tasks import Task


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_every_figure_is_written_without_the_authors_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", "--trials", "2", "--epochs", "1"]) == 0
    out = tmp_path / "out" / "paper"
    for name in ("sort", "tau_gaussian", "tau_fourier", "nets"):
        assert np.asarray(Image.open(out / f"{name}.png")).std() > 10
    for row in table(out / "sort.csv"):
        v1 = float(row["v1"])
        assert float(row["sort"]) == max(v1, 1)
        assert float(row["softargsort"]) == pytest.approx(1 + 1 / (1 + math.exp(4 * (v1 - 1))))
    assert len(table(out / "tau_fourier.csv")) == 6 * 24
    errors = {
        (row["algorithm"], row["solver"]): float(row["mean_e2"]) for row in table(out / "nets_summary.csv")
    }
    for algorithm in ("omp", "iht"):
        assert errors[algorithm, "oracle weights"] < errors[algorithm, "classical"] / 10
        weights = [float(row["trained"]) for row in table(out / f"{algorithm}_net_weights.csv")]
        assert training.load(out / f"{algorithm}_net.pt").weights.tolist() == weights


def test_the_study_summarises_its_runs(tmp_path, monkeypatch):
    variant = _study.Variant(3, True, {}, {"plain": {}})
    monkeypatch.setattr(_study, "VARIANTS", {"ours": variant})
    monkeypatch.setattr("greedy_ops.cli.reproduce.ALGORITHMS", ("omp",))
    assert main(["reproduce", "study", "--epochs", "2", "--out", str(tmp_path)]) == 0
    runs, summary = table(tmp_path / "study_runs.csv"), table(tmp_path / "study_summary.csv")
    assert [row["variant"] for row in summary] == ["ours", "plain"]
    for row in summary:
        errors = sorted(float(run["mean_e2"]) for run in runs if run["variant"] == row["variant"])
        assert errors[0] < errors[1] == float(row["mean_e2"]) < errors[2] == float(row["worst_mean_e2"])


def test_experiment_one_crosses_within_half_a_decade_of_the_authors(authors_data):
    ours, theirs = _curves.tau_curves("gaussian", 50, 0), _curves.authors_tau_curves(authors_data)
    assert _curves.crossing(theirs, "omp", 15) == pytest.approx(-3.0, abs=0.01)
    for algorithm, counts in ITERATIONS.items():
        for n in counts:
            assert abs(_curves.crossing(ours, algorithm, n) - _curves.crossing(theirs, algorithm, n)) < 0.5


@pytest.mark.parametrize(("algorithm", "authors"), [("omp", 4.709e-3), ("iht", 4.869e-4)])
def test_our_defaults_are_ten_times_below_the_authors_error(authors_data, algorithm, authors):
    """A run of 20 epochs is enough; the study runs the default 50."""
    task = Task.of(algorithm, authors_data, 0)
    assert task.errors(task.net(weights=task.authors_weights)).square().mean() == pytest.approx(
        authors, rel=0.01
    )
    net = task.net(refit=True)
    training.fit(net, *task.training, epochs=20, seed=0, progress=False)
    assert task.errors(net).square().mean() < authors / 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["figures"], "PART must be among"),
        (["--data", "missing"], "tau_curves.csv: No such file"),
        (["nets", "--data", "."], "omp_net.npz"),
        (["nets", "--data", "wrong"], "omp_net.npz is cut short"),
        (["tau", "--data", "wrong"], "tau_curves.csv must have the columns"),
        (["--trials", "1"], "--trials"),
    ],
)
def test_bad_arguments(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wrong").mkdir()
    for name in ("omp_net.npz", "tau_curves.csv"):
        (tmp_path / "wrong" / name).write_text("PK")
    assert main(["reproduce", *arguments]) == 1
    assert message in capsys.readouterr().err


def test_a_flag_of_a_part_that_does_not_run_is_an_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("greedy_ops.cli.reproduce._sort", lambda args: None)
    for flag in (["--trials", "50"], ["--epochs", "1"], ["--seed", "0"], ["--variant", "no l1 penalty"]):
        arguments = ["reproduce", "sort", "--out", str(tmp_path), *flag]
        assert main(arguments) == 1 and f"error: {flag[0]} has no effect" in capsys.readouterr().err
    assert main(["reproduce", "sort", "--out", str(tmp_path), "--strict"]) == 0


def test_the_authors_curves_are_read_and_compared(tmp_path):
    arguments = ["reproduce", "tau", "--trials", "2", "--out", str(tmp_path)]
    _curves.tau_curves("gaussian", 2, 0).to_csv(tmp_path / "tau_curves.csv", encoding="utf-8-sig")
    assert main([*arguments, "--data", str(tmp_path)]) == 0
    for row in table(tmp_path / "tau_crossings.csv"):
        assert float(row["authors_gaussian"]) == pytest.approx(float(row["gaussian"]))
