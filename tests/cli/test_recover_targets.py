"""`greedy-ops recover` loses nothing with the files that it replaces."""

import os
import stat
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from support.recover import command, refusal
from support.recover import files as files

from greedy_ops import nn, training
from greedy_ops.cli import main

pytestmark = pytest.mark.usefixtures("files")


def refused_and_kept(capsys, name, options, inputs="A.npy Y.npy"):
    before = Path(name).read_bytes()
    line = refusal(capsys, options, inputs)
    assert Path(name).read_bytes() == before
    return line


@pytest.mark.parametrize("piped", [False, True])
def test_the_file_behind_standard_input_is_kept(piped, capsys):
    saved, (source, sink) = os.dup(0), os.pipe()
    os.write(sink, Path("Y.npy").read_bytes())
    os.close(sink)
    with open("Y.npy", "rb") as file:
        os.dup2(source if piped else file.fileno(), 0)
    try:
        assert "would overwrite an input" in refused_and_kept(capsys, "Y.npy", "-o Y.npy", "A.npy -")
    finally:
        os.dup2(saved, 0)
        os.close(saved)
        os.close(source)


@pytest.mark.parametrize("name", ["X.npy", "X.npy.failed.csv", "X.npy.partial/solutions"])
def test_an_input_is_kept_under_any_of_its_names(name, capsys):
    Path(name).parent.mkdir(exist_ok=True)
    os.link("Y.npy", name)
    assert "would overwrite an input" in refused_and_kept(capsys, name, "")


def test_a_file_that_only_has_the_name_of_the_list_of_failures_is_kept(capsys):
    Path("X.npy.failed.csv").write_text("1,2\n")
    assert "no list of failed signals" in refused_and_kept(capsys, "X.npy.failed.csv", "")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("study.npz", lambda path: np.savez(path, x=[1], truth=[2])),
        ("study.mat", lambda path: scipy.io.savemat(path, {"x": [1], "note": "text"})),
        ("study.pt", lambda path: torch.save({"x": torch.ones(2), "epoch": 3}, path)),
        ("net.pt", lambda path: training.save(nn.OMPNet(torch.eye(2), 1), path)),
        ("module.pt", lambda path: torch.save(torch.nn.Linear(1, 1), path)),
        ("octave.txt", lambda path: Path(path).write_text("# name: truth\n# type: scalar\n3\n")),
    ],
)
def test_a_file_that_holds_other_things_is_kept(name, write, capsys):
    write(name)
    assert "would be lost" in refused_and_kept(capsys, name, f"-o {name}")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize(
    "target", ["X.npy", "X.npz", "X.npz --sparse", "X.mat", "X.pt", "X.pt --sparse", "X.csv", "X.mtx"]
)
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_an_earlier_output_is_replaced_and_keeps_its_mode(target, mode):
    path = Path(target.split()[0])
    assert main(command(f"-o {target} -k 1")) == 0
    before = path.read_bytes()
    path.chmod(mode)
    assert main(command(f"-o {target}")) == 0
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.read_bytes() != before


@pytest.mark.parametrize("text", ["wood,p,q\noak,1,2\n", "Remember to calibrate.\n"])
def test_a_text_with_words_is_not_replaced(text, capsys):
    Path("X.csv").write_text(text)
    assert "X.csv holds words" in refusal(capsys, "-o X.csv")
    assert Path("X.csv").read_text() == text
    Path("X.csv").write_text("NaN;-Inf\n1e-05+2.0j;0,5\n")
    assert main(command("-o X.csv")) == 0
