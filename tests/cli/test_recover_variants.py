"""The flags of `greedy-ops recover` for OMP's variants, and for what differs from signal to signal."""

from pathlib import Path

import numpy as np
import pytest
from support.recover import COUNT, K, M, assert_equal, problem, recover, refusal
from support.recover import files as files

from greedy_ops import omp, somp
from greedy_ops.cli import main

pytestmark = pytest.mark.usefixtures("files")


def without_k(options):
    assert main(f"recover A.npy Y.npy -o X.npy --strict {options}".split()) == 0
    return np.load("X.npy")


def residuals(A, X, Y):
    return np.linalg.norm(Y - X @ A.T, axis=-1)


def test_positive_and_rule(files):
    for flag, options in (("--positive", {"positive": True}), ("--rule residual", {"rule": "residual"})):
        X = recover(f"{flag} -k 5")
        assert_equal(X, omp(*files, 5, **options))
        assert not np.allclose(X, omp(*files, 5))


def test_atoms_per_pass(capsys, always_lists):
    rng = np.random.default_rng(0)
    A, Y = rng.standard_normal((32, 2000)), rng.standard_normal((COUNT, 32))
    np.save("A.npy", A)
    np.save("Y.npy", Y)
    X = recover("-k 8 --atoms-per-pass 4")
    assert_equal(X, omp(A, Y, 8, atoms_per_pass=4))
    assert not np.allclose(X, omp(A, Y, 8))
    assert "atoms_per_pass must be 1" in refusal(capsys, "--atoms-per-pass 4 --ignore-missing")


def test_tol_without_k(files, capsys):
    A, Y = files
    X = without_k("--tol 1")
    assert_equal(X, omp(A, Y, M, tol=1))
    assert residuals(A, X, Y).max() <= 1 and len(set(np.count_nonzero(X, axis=1))) > 1
    for options, remedy in (("", "pass -k K, or --tol"), ("--solver iht --tol 1", "--solver omp")):
        assert main(f"recover A.npy Y.npy -o X.npy {options}".split()) == 1
        assert remedy in capsys.readouterr().err


def test_a_tol_for_each_signal(files):
    A, Y = files
    tol, norms = np.linspace(0.2, 3, COUNT), np.linalg.norm(Y, axis=1)
    np.savetxt("tol.txt", tol)
    assert_equal(without_k("--tol tol.txt --chunk 3"), omp(A, Y, M, tol=tol))
    assert_equal(without_k("--relative-tol 0.4 --chunk 3"), omp(A, Y, M, tol=0.4 * norms))
    assert_equal(
        without_k("--relative-tol 0.4 --tol tol.txt"), omp(A, Y, M, tol=np.maximum(0.4 * norms, tol))
    )
    np.save("Y.npy", Y[:6].reshape(2, 3, M).T)
    np.save("tol.npy", tol[:6].reshape(2, 3).T)
    assert_equal(without_k("--tol tol.npy --chunk 4").T.reshape(6, -1), omp(A, Y[:6], M, tol=tol[:6]))


def alone(A, Y, observed, k=K, share=0.0):
    """Each signal with its other rows deleted."""
    problems = [(A[seen], y[seen]) for y, seen in zip(Y, np.broadcast_to(observed, Y.shape), strict=True)]
    return np.stack([omp(A, y, min(k, len(y)), tol=share * np.linalg.norm(y)) for A, y in problems])


@pytest.mark.parametrize("columns", [False, True])
def test_observed_entries(columns, files):
    def arranged(array):
        return array.T if columns else array

    A, Y = files
    observed = np.random.default_rng(1).random(Y.shape) < 0.7
    np.save("Y.npy", arranged(Y))
    np.savetxt("seen.csv", arranged(observed), "%s", ",")
    np.savetxt("shared.txt", observed[0], "%d")
    assert_equal(arranged(recover("--observed seen.csv --chunk 3")), alone(A, Y, observed))
    assert_equal(arranged(recover("--observed shared.txt --chunk 3")), alone(A, Y, observed[0]))
    np.save("Y.npy", arranged(np.where(observed, Y, np.nan)))
    assert_equal(arranged(without_k("--ignore-missing --relative-tol 0.3")), alone(A, Y, observed, M, 0.3))
    both = recover("--ignore-missing --observed shared.txt")
    assert_equal(arranged(both), alone(A, Y, observed & observed[0]))


def test_empty_cells_are_invalid_or_unobserved(capsys):
    np.save("A.npy", np.eye(3))
    Path("Y.csv").write_text("4,,3\n1,5,2\n")
    assert np.isnan(recover(inputs="A.npy Y.csv")[0]).all()
    assert "--ignore-missing" in capsys.readouterr().err
    assert recover("--ignore-missing --strict", "A.npy Y.csv").tolist() == [[4, 0, 3], [0, 5, 2]]


def test_groups_of_somp():
    A, Y = problem(count=15)
    groups = Y.reshape(5, 3, M)
    np.save("Y.npy", Y)
    assert_equal(recover("--solver somp --chunk 4"), somp(A, Y, K))
    assert_equal(recover("--solver somp --group 3 --chunk 4"), somp(A, groups, K).flatten(0, 1))
    np.save("Y.npy", groups.T)
    tol = 0.5 * np.linalg.norm(groups, axis=(1, 2))
    np.save("tol.npy", tol)
    for options in ("--relative-tol 0.5", "--tol tol.npy"):
        assert_equal(without_k(f"--solver somp --chunk 7 {options}").T, somp(A, groups, M, tol=tol))
    groups[1, 2, 0] = np.nan
    np.save("Y.npy", groups)
    assert_equal(recover("--solver somp"), somp(A, groups, K))
    assert Path("X.npy.failed.csv").read_text() == "signal,cause\n3,invalid\n4,invalid\n5,invalid\n"
