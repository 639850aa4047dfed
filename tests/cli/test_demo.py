"""`greedy-ops demo` and the example behind it."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import torch
from PIL import Image

from greedy_ops.cli import main
from greedy_ops.cli.paper import _blocks


def decibels(output):
    return {
        name: float(value) for name, value in re.findall(r"^(\S+) +[\d,]+ +(\S+) dB$", output, re.MULTILINE)
    }


def test_the_demo_runs_on_the_cpp_core_and_learning_gains_over_omp(
    tmp_path, monkeypatch, capsys, kernel_calls
):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    quality = decibels(output)
    assert "back end: native" in output and {call[0] for call in kernel_calls} == {"native"}
    assert quality["OMP-Net"] >= quality["OMP"] + 1.5 and min(quality.values()) > 20
    assert quality["DictionaryNet"] >= quality["Linear"] + 1
    assert quality["Linear"] > 28.15 and list(quality)[-1] == "DictionaryNet"
    assert np.asarray(Image.open(tmp_path / "out" / "demo.png")).std() > 10


def test_the_example_gains_over_omp():
    results = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "learn_from_photograph.py"))
    assert results["learned"] >= results["classical"] + 1.5
    assert results["linear"] >= results["classical"] + 2.5


@pytest.mark.parametrize(("dtype", "top"), [(np.uint8, 255), (np.uint16, 65535)])
def test_a_picture_of_any_size_and_depth(tmp_path, capsys, dtype, top):
    ramp = np.add.outer(np.linspace(0.1, 0.4, 13), np.linspace(0.1, 0.4, 21))
    Image.fromarray((ramp * top).astype(dtype)).save(tmp_path / "in.png")
    assert (
        main(["demo", "--image", str(tmp_path / "in.png"), "--epochs", "0", "-o", str(tmp_path / "a.png")])
        == 0
    )
    assert 35 < decibels(capsys.readouterr().out)["OMP"] < 70


def test_training_blocks_are_plain_or_every_third_pixel_in_all_eight_orientations():
    picture = torch.arange(30.0 * 30).view(30, 30)
    blocks = _blocks.training_blocks(picture).view(-1, 8, 8)
    steps = {(int(block[1, 0] - block[0, 0]), int(block[0, 1] - block[0, 0])) for block in blocks}
    upright = {(down, across) for down in (30, -30) for across in (1, -1)}
    assert steps == {(gap * a, gap * b) for gap in (1, 3) for pair in upright for a, b in (pair, pair[::-1])}
    assert torch.equal(blocks[0], picture[:8, :8])


def test_the_blocks_are_scipys_dct_and_can_be_undone():
    picture, camera = torch.rand(13, 21), _blocks.BlockCamera(20, 0)
    blocks = _blocks.blocks_of(picture)
    expected = scipy.fft.dctn(picture[:8, 8:16].numpy(), norm="ortho").ravel()
    np.testing.assert_allclose(_blocks.cosine_basis() @ blocks[1], expected, atol=1e-5)
    torch.testing.assert_close(blocks @ camera.basis.T @ camera.A.T, camera.measure(blocks))
    torch.testing.assert_close(_blocks.picture_of(blocks @ camera.basis.T @ camera.basis, 13, 21), picture)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["-m", "65"], "-m must be"), (["-k", "21"], "-k must be"), (["--image", __file__], "cannot identify")],
)
def test_bad_arguments(capsys, arguments, message):
    assert main(["demo", *arguments]) == 1
    assert message in capsys.readouterr().err
