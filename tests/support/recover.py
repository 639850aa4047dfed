"""What the tests of `greedy-ops recover` share."""

import argparse
import functools

import numpy as np
import pytest

from greedy_ops.cli import main
from greedy_ops.cli import recover as recover_command
from greedy_ops.cli.files._read import Inputs
from greedy_ops.cli.files._stored import Need

M, N, K, COUNT = 12, 20, 2, 7


def problem(dtype=np.float64, count=COUNT):
    """A (M, N) and rows Y (count, M)."""
    rng = np.random.default_rng(0)
    A, Y = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape) for shape in ((M, N), (count, M)))
    A, Y = (array if np.dtype(dtype).kind == "c" else array.real for array in (A, Y))
    return (A / np.linalg.norm(A, axis=0)).astype(dtype), Y.astype(dtype)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Works in a folder that holds A.npy and Y.npy, and yields their arrays."""
    monkeypatch.chdir(tmp_path)
    A, Y = problem()
    np.save("A.npy", A)
    np.save("Y.npy", Y)
    return A, Y


def command(options="", inputs="A.npy Y.npy"):
    return f"recover {inputs} -k {K} -o X.npy {options}".split()


def recover(options="", inputs="A.npy Y.npy", code=0):
    assert main(command(options, inputs)) == code
    return np.load("X.npy")


def refusal(capsys, options="", inputs="A.npy Y.npy"):
    """The one line with which the command fails."""
    capsys.readouterr()
    assert main(command(options, inputs)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


@functools.cache
def _parser():
    parser = argparse.ArgumentParser()
    recover_command.add_arguments(parser)
    return parser


def read(path, options="", m=None):
    """A file's array, as a matrix of any shape or as signals of length m."""
    need = Need(lambda shape: len(shape) == 2 if m is None else m in shape, gaps=m is not None)
    with Inputs(_parser().parse_args(["-", str(path), "-o", "X.npy", *options.split()])) as inputs:
        return inputs.array("Y", need).load()


def assert_equal(actual, expected):
    np.testing.assert_allclose(
        actual, np.asarray(expected), rtol=0, atol=2e3 * np.finfo(actual.dtype).eps, strict=True
    )
