"""`greedy-ops recover`: its methods, its reports, and what a kill leaves, alone and under torchrun."""

import argparse
import inspect
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch
from support.recover import COUNT, K, M, N, assert_equal, command, recover, refusal
from support.recover import files as files
from torch.distributed.run import get_args_parser

import greedy_ops
from greedy_ops import iht, nn, omp, training
from greedy_ops.cli import main
from greedy_ops.cli import recover as recover_command
from greedy_ops.cli.recovery import _failures, _method, _options
from greedy_ops.operators import PartialFourier

pytestmark = pytest.mark.usefixtures("files")

# The command, but the process of one rank is killed as it starts to solve its second chunk.
DOOMED = """
import os, sys
from greedy_ops.cli import main
from greedy_ops.cli.recovery import _method

solve, chunks = _method.Method.solve, []

def solve_once(self, batch):
    chunks.extend([batch] * bool(len(batch["y"])))
    if len(chunks) == 2 and os.environ.get("RANK", "1") == "1":
        os.kill(os.getpid(), 9)  # SIGKILL; on Windows, the exit code
    return solve(self, batch)

_method.Method.solve = solve_once
sys.exit(main())
"""


def left_behind():
    return sorted(path.name for path in Path().glob("*X*"))


@pytest.mark.parametrize("name", _options.SOLVERS)
def test_every_solver_with_its_flags(name, files):
    weights, x0 = np.linspace(0.5, 1, N), np.linspace(0, 0.1, N)
    np.savez("vectors.npz", weights=weights[:, None], x0=x0)
    solver = getattr(greedy_ops, name)
    values = {
        "tau": 0.1,
        "ridge": 0.1,
        "step": 0.3,
        "n_iter": 3,
        "tol": 3.0,
        "weights": weights,
        "x0": x0,
        "normalize": True,
    }
    options = {key: value for key, value in values.items() if key in inspect.signature(solver).parameters}
    flags = {"normalize": "", "weights": "vectors.npz --weights-key weights", "x0": "vectors.npz --x0-key x0"}
    line = " ".join(f"--{key.replace('_', '-')} {flags.get(key, value)}" for key, value in options.items())
    assert_equal(recover(f"--solver {name} {line} --chunk 4"), solver(*files, K, **options))
    assert left_behind() in (["X.npy"], ["X.npy", "X.npy.failed.csv"])


def test_every_keyword_of_a_solver_has_a_flag():
    keywords = {name for solver in _options.SOLVERS.values() for name in inspect.signature(solver).parameters}
    assert keywords - set(_options._OPTIONS) == {"A", "y", "k", "return_path", "full_output"}


@pytest.mark.parametrize("fourier", [False, True])
def test_a_trained_net(fourier, files, capsys):
    A, Y = files
    if fourier:
        A = PartialFourier(N, range(M), dtype=torch.complex128)
        np.save("A.npy", A(np.eye(N)).T)
    net = nn.OMPNet(A, K, tau=0.1, weights=torch.rand(N)).eval()
    training.save(net, "net.pt")
    assert_equal(recover("--net net.pt"), net(Y).detach())
    assert main(["recover", "-", "Y.npy", "--net", "net.pt", "-o", "other.npy"]) == 0
    assert_equal(np.load("other.npy"), net(Y).detach())
    assert "k = 2, not -k 3" in refusal(capsys, "--net net.pt -k 3")
    assert "a net keeps its own" in refusal(capsys, "--net net.pt --tau 1")
    np.save("A.npy", 2 * np.load("A.npy"))
    assert "not the matrix that net.pt holds" in refusal(capsys, "--net net.pt")


@pytest.mark.parametrize(
    ("options", "inputs", "cause"),
    [
        ("--solver soft_omp", "A.npy Y.npy", "soft_omp needs --tau"),
        ("--step 1", "A.npy Y.npy", "omp takes no --step"),
        ("-k 13", "A.npy Y.npy", "k must be an integer in 1..min(m, N) = 1..12"),
        ("--positive --rule residual", "A.npy Y.npy", 'is not offered with rule="residual"'),
        ("--solver iht --ignore-missing", "A.npy Y.npy", "iht takes no --ignore-missing"),
        ("--group 7", "A.npy Y.npy", "--group is for --solver somp"),
        ("--solver somp --group 2", "A.npy Y.npy", "--group must divide the number of signals, 7"),
        ("--observed A.npy", "A.npy Y.npy", "--observed needs the shape of Y, (7, 12)"),
        ("--observed Y.npy", "A.npy Y.npy", "--observed needs only 0 and 1"),
        ("--tol Y.npy", "A.npy Y.npy", "--tol needs a number for each of the 7 signals"),
        ("--relative-tol -1", "A.npy Y.npy", "--relative-tol must be finite and >= 0"),
        ("--sparse", "A.npy Y.npy", "--sparse needs an -o that ends in .npz"),
        ("--device xpu:99", "A.npy Y.npy", "pass cpu or cuda"),
        ("--chunk 0", "A.npy Y.npy", "--chunk must be at least 1"),
        ("--layout columns", "A.npy Y.npy", "they are its rows"),
        ("--weights Y.npy", "A.npy Y.npy", "--weights needs N = 20 numbers"),
        ("--device cuda:99", "A.npy Y.npy", "needs GPU 99"),
        ("-o X.xlsx", "A.npy Y.npy", "-o must name a file that ends in .npy"),
        ("-o Y.npy", "A.npy Y.npy", "would overwrite an input"),
        ("-o A.npy/X.npy", "A.npy Y.npy", "A.npy: " if sys.platform == "win32" else "Not a directory"),
        ("", "A.npy absent.npy", "absent.npy: No such file"),
        ("", "transposed.npy Y.npy", "A looks transposed"),
        ("", "nan.npy Y.npy", "holds nan at index (0, 0)"),
        ("", "- Y.npy", "only with --net"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(options, inputs, cause, files, capsys):
    np.save("transposed.npy", files[0].T)
    np.save("nan.npy", files[0] * np.nan)
    assert cause in refusal(capsys, options, inputs)
    assert not left_behind()


@pytest.mark.parametrize(
    ("options", "inputs", "flag"),
    [
        ("--skip-lines Y=1", "A.npy Y.npy", "--skip-lines Y=1"),
        ("--decimal comma", "A.npy Y.npy", "--decimal comma"),
        ("--skip-columns A=0", "A.npy Y.csv", "--skip-columns A=0"),
        ("--skip-last weights=1", "A.npy Y.csv", "--skip-last weights=1"),
        ("--skip-lines 1 --skip-lines Y=0", "A.npy Y.csv", "--skip-lines 1"),
        ("--weights-key w", "A.npy Y.npy", "--weights-key"),
        ("--tol 9 --tol-key t", "A.npy Y.npy", "--tol-key"),
        ("--net net.pt --a-key A", "- Y.npy", "--a-key"),
        ("--normalize --rule residual", "A.npy Y.npy", "--normalize"),
        ("--no-normalize --rule residual", "A.npy Y.npy", "--no-normalize"),
        ("--layout rows", "A.npy one.npy", "--layout"),
    ],
)
def test_a_flag_that_cannot_apply_is_an_error(options, inputs, flag, files, capsys):
    np.savetxt("Y.csv", files[1])
    np.save("one.npy", files[1][0])
    training.save(nn.OMPNet(files[0], K), "net.pt")
    assert f"{flag} has no effect" in refusal(capsys, options, inputs) and not left_behind()
    recover("--skip-lines 0 --separator Y=space --layout rows --strict", "A.npy Y.csv")


def test_progress_and_failed_signals_are_reported(files, capsys):
    A, Y = files
    Y[1, 0], Y[2:] = np.nan, 0
    np.save("Y.npy", Y)
    for options, cause in (("--solver iht --step 9 --n-iter 9", "diverged"), ("--tol 1e-9", "above_tol")):
        X = recover(options, code=3 * (cause == "diverged"))
        printed = capsys.readouterr()
        assert "7/7" in printed.err and "1 of 7 signals hold NaN" in printed.err and "2 failed" in printed.out
        assert Path("X.npy.failed.csv").read_text() == f"signal,cause\n0,{cause}\n1,invalid\n"
        assert np.isnan(X[1]).all() and not X[2:].any()
    assert main(command("--strict")) == 3
    np.save("Y.npy", Y[2:])
    capsys.readouterr()
    recover("--strict --quiet")
    assert left_behind() == ["X.npy"] and capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("dtype", "length", "size"), [(np.float16, 0.01, 1e3), (np.float32, 1e-10, 1e35)])
def test_a_solution_beyond_its_type_fails(dtype, length, size):
    np.save("A.npy", (length * np.eye(3)).astype(dtype))
    np.save("Y.npy", np.array([[0, length, 0], [size, 0, 0]], dtype))
    assert recover(code=3)[0].tolist() == [0, 1, 0]
    assert Path("X.npy.failed.csv").read_text() == "signal,cause\n1,overflowed\n"


def test_a_step_that_drives_a_signal_to_infinity_is_divergence():
    assert not np.isfinite(recover("--solver iht --step 1e30 --n-iter 40", code=3)).all(1).any()
    assert Path("X.npy.failed.csv").read_text().count("diverged") == COUNT


def test_columns_count_as_unit_ones_unless_told_otherwise():
    np.save("A.npy", np.diag([1.0, 10.0, 100.0]))
    np.save("Y.npy", [3.0, 2.0, 1.0])
    assert_equal(recover(), [3, 0.2, 0])
    assert_equal(recover("--no-normalize"), [0, 0.2, 0.01])


def test_only_a_given_step_is_blamed_for_divergence(capsys):
    recover("--solver iht --step 9 --n-iter 9", code=3)
    assert "--step is too long" in capsys.readouterr().err
    args = argparse.Namespace(net=None, solver="cosamp", step=None)
    (warning,) = _failures.warnings_of(np.uint8([_failures.Failure.DIVERGED]), Path("list"), args)
    assert "step" not in warning and "--solver omp" in warning


def test_the_default_device_does_not_matter(files):
    training.save(net := nn.OMPNet(files[0], K).eval(), "net.pt")
    with torch.device("meta"):
        solutions = recover("--relative-tol 0.1"), recover("--net net.pt")
    assert_equal(solutions[0], omp(*files, K))
    assert_equal(solutions[1], net(files[1]).detach())


@pytest.fixture
def solved(monkeypatch):
    """The sizes of the chunks that are solved. A None in it makes the third chunk an interrupt."""
    sizes, solve = [], _method.Method.solve

    def counted(self, batch):
        if None in sizes and len(sizes) == 3:
            sizes.clear()
            raise KeyboardInterrupt
        sizes.extend([len(batch["y"])] * bool(len(batch["y"])))
        return solve(self, batch)

    monkeypatch.setattr(_method.Method, "solve", counted)
    return sizes


def interrupt(solved):
    solved.append(None)
    assert main(command("--chunk 2")) == 130


def test_a_killed_run_leaves_no_output_and_resumes(files, solved, capsys):
    A, Y = files
    Y[0, 0] = np.nan
    np.save("Y.npy", Y)
    killed = subprocess.run([sys.executable, "-c", DOOMED, *command("--chunk 2")], timeout=120)
    assert abs(killed.returncode) == 9 and left_behind() == ["X.npy.partial"]
    assert "unsupported format" in refusal(capsys, inputs="A.npy X.npy.partial/solutions")
    assert_equal(recover("--chunk 3"), omp(A, Y, K))
    assert solved == [3, 2]
    assert Path("X.npy.failed.csv").read_text() == "signal,cause\n0,invalid\n"


def cut(name, n_bytes):
    path = Path("X.npy.partial", name)
    os.truncate(path, path.stat().st_size - n_bytes)


def change_signal(index):
    Y = np.load("Y.npy")
    Y[index] += 1
    np.save("Y.npy", Y)


@pytest.mark.parametrize(
    ("event", "redone"),
    [
        (lambda: None, 3),
        (lambda: cut("journal", 1), 5),
        (lambda: cut("solutions", 1), 5),
        (lambda: os.unlink("X.npy.partial/solutions"), 7),
        (lambda: change_signal(3), 5),
        (lambda: change_signal(0), 7),
    ],
)
def test_resuming_keeps_only_what_is_whole_and_current(event, redone, files, solved):
    np.save("X.npy", [1.0])
    interrupt(solved)
    assert np.load("X.npy").tolist() == [1.0]
    event()
    assert_equal(recover(), omp(files[0], np.load("Y.npy"), K))
    assert sum(solved) == redone and left_behind() == ["X.npy"]


def test_another_job_does_not_take_over_an_unfinished_run(files, solved, capsys):
    interrupt(solved)
    assert "--restart" in refusal(capsys, "--no-normalize")
    np.save("A.npy", -files[0])
    assert "--restart" in refusal(capsys)
    assert_equal(recover("--restart"), -omp(*files, K))
    assert sum(solved) == COUNT


def test_a_run_that_release_0_1_left_resumes(solved):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "recover_v1.partial", "X.npy.partial")
    Y = np.arange(12.0).reshape(4, 3)
    for name, array in {"A": 2 * np.eye(3), "Y": Y, "w": np.ones(3)}.items():
        np.save(f"{name}.npy", array)
    assert_equal(recover("--tol 0.5 --normalize --weights w.npy"), Y / 2 * [0, 1, 1])
    assert solved == [2]


@pytest.mark.parametrize("options", ["", "--no-normalize"])
def test_a_run_that_release_0_2_left_finishes_without_normalising(options, solved):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "recover_v2.partial", "X.npy.partial")
    np.save("A.npy", np.diag([1.0, 10.0, 100.0]))
    np.save("Y.npy", np.tile([3.0, 2.0, 1.0], (4, 1)))
    assert_equal(recover(options), np.tile([0, 0.2, 0.01], (4, 1)))
    assert solved == [2]


def test_resuming_sees_a_change_in_the_observed_entries(files, solved):
    observed = np.ones((COUNT, M), bool)
    np.save("seen.npy", observed)
    solved.append(None)
    assert main(command("--chunk 2 --observed seen.npy")) == 130
    observed[3, :5] = False
    np.save("seen.npy", observed)
    assert_equal(recover("--observed seen.npy"), omp(*files, K, observed=observed))
    assert sum(solved) == 5


def test_two_runs_cannot_write_one_output(solved, capsys):
    interrupt(solved)
    with filelock.FileLock("X.npy.partial/lock"):
        assert "another run is writing X.npy" in refusal(capsys)


@pytest.mark.skipif(sys.platform != "win32", reason="other systems replace a file that is open")
@pytest.mark.parametrize("name", ["X.npy", "X.csv"])
def test_an_output_that_is_open_elsewhere_is_named_and_the_run_resumes(name, solved, capsys):
    with open(name, "wb"):
        line = refusal(capsys, f"-q -o {name}")
    assert f"error: {name}: " in line
    assert main(command(f"-o {name}")) == 0
    assert sum(solved) == COUNT and left_behind() == [name]


def test_a_name_that_the_output_streams_encoding_lacks_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(command("-o 解.npy")) == 0 and Path("解.npy").exists()
    stream.seek(0)
    assert stream.read().startswith(r"wrote \u89e3.npy")


def test_the_manuals_commands_run_as_written():
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    lines = re.findall(r"^(?:greedy-ops|torchrun .* -m greedy_ops.cli) (recover .*)", page, re.MULTILINE)
    assert [main(line.split()) for line in lines] == [0] * 9
    assert np.abs(np.load("X.npy") @ np.load("A.npy").T - np.load("Y.npy")).max() < 1e-9


def test_torchrun_passes_every_flag_on():
    """It refuses one that abbreviates two of its own, as --signals would."""
    ours = argparse.ArgumentParser()
    recover_command.add_arguments(ours)
    arguments = list(ours._option_string_actions)
    assert get_args_parser().parse_args(["script", *arguments]).training_script_args == arguments


def torchrun(*arguments):
    rendezvous = ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", *rendezvous, *arguments],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=240,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_survive_a_kill_and_equal_one(files):
    A, Y = files[0], np.random.default_rng(1).standard_normal((23, M)) * (1 + 2j)
    Y[[4, 22], 0] = np.nan
    np.save("Y.npy", Y.T)
    options = "--solver iht --n-iter 4 --chunk 3 --layout columns"
    Path("doomed.py").write_text(DOOMED)
    assert torchrun("doomed.py", *command(options)).returncode != 0
    assert left_behind() == ["X.npy.partial"]

    resumed = torchrun("-m", "greedy_ops.cli", *command(options))
    assert resumed.returncode == 0, resumed.stderr
    assert "resuming after" in resumed.stderr and resumed.stdout.count("in 2 processes") == 1
    together = [Path(name).read_bytes() for name in ("X.npy", "X.npy.failed.csv")]
    assert_equal(recover(options), iht(A, Y, K, n_iter=4).T)
    assert together == [Path(name).read_bytes() for name in ("X.npy", "X.npy.failed.csv")]
