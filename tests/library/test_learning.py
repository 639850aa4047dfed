"""`learn_dictionary`. Run as a script, this file is a worker of `torchrun`."""

import itertools
import os
import re
import runpy
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import linalg, sparse
from skimage import data
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from greedy_ops import learn_dictionary, mp, nn, omp, problems, training, use_backend
from greedy_ops.backends import native
from greedy_ops.learning import _atoms, _learner
from greedy_ops.learning._codes import Codes
from greedy_ops.learning._signals import Signals


def planted(m=12, n_atoms=16, k=2, count=600, *, sigma=0.05, seed=0, dtype=torch.float64):
    A = problems.gaussian_matrix(m, n_atoms, normalize=True, seed=seed, dtype=dtype)
    x = problems.sparse_signals(count, n_atoms, k, seed=seed, dtype=dtype)
    return A, problems.measure(A, x, sigma=sigma, seed=seed)


def error(A, y):
    return float((y - omp(A, y, 2) @ A.T).square().sum(1).mean())


def shown_error(capsys):
    return float(capsys.readouterr().err.rpartition(", error ")[2].rstrip("]\n"))


def found(A, learned):
    return int(((A.mH @ learned).abs().amax(1) > 0.99).sum())


# No two of these atoms are close, which could leave a fit in a local minimum between them.
A = torch.from_numpy(linalg.hadamard(16)[:12] / 12**0.5)
Y = problems.measure(A, problems.sparse_signals(600, 16, 2, seed=0, dtype=torch.float64), sigma=0.05, seed=0)


def learn(y=Y, n_atoms=16, k=2, **options):
    return learn_dictionary(y, n_atoms, k, **{"epochs": 4, "seed": 0, "progress": False, **options})


@pytest.mark.parametrize(
    ("dtype", "sigma"), [(torch.float32, 0), (torch.float32, 0.17), (torch.complex64, 0.1)]
)
def test_it_finds_planted_atoms(dtype, sigma, kernel_calls):
    A, y = planted(20, 50, 3, 4000, sigma=sigma, dtype=dtype)
    learned = learn(y, 50, 3, epochs=40)
    assert learned.shape == (20, 50) and learned.dtype == dtype and found(A, learned) >= 49
    assert_close(learned.norm(dim=0), torch.ones(50))
    assert set(kernel_calls) == {("native", "omp", "forward")}


def test_positive_codes_tell_an_atom_from_its_negative():
    both = torch.cat([A[:, :8], -A[:, :8]], 1)
    y = problems.sparse_signals(600, 16, 2, seed=0, dtype=torch.float64).abs() @ both.T
    assert ((both.T @ learn(y, positive=True, epochs=20)).amax(1) > 0.99).all()


@pytest.mark.parametrize("options", [{}, {"batch_size": 40}, {"tol": 0.1}], ids=str)
def test_duplicated_and_zero_atoms_are_replaced(options):
    init = A.clone()
    init[:, 1:4], init[:, 4] = A[:, :1], 0
    assert found(A, learn(init=init, epochs=10, **options)) == 16


def test_tol_keeps_small_signals_out_of_the_fit():
    clutter = 0.01 * torch.ones(2000, 12, dtype=torch.float64)
    assert_close(learn(clutter, init=A, tol=0.1), A)
    assert not torch.allclose(learn(clutter, init=A), A)
    y = torch.cat([Y, 100 * clutter])
    assert found(A, learn(y, tol=torch.where(torch.arange(2600) < 600, 0.1, 10), epochs=20)) == 16


@pytest.mark.parametrize("backend", ["torch", "native"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128], ids=str)
def test_the_correlations_are_those_of_the_dense_codes(dtype, backend, monkeypatch):
    A, y = planted(75, 23, 3, 300, dtype=dtype)
    mask, run, ran = torch.rand(300, 75, generator=torch.Generator().manual_seed(0)) < 0.7, native.run, set()
    monkeypatch.setattr(
        "greedy_ops.backends.native.steps.run",
        lambda name, *given, **named: ran.add(name) or run(name, *given, **named),
    )
    for signals, tol, observed in (
        (y, None, mask),
        (y.conj(), 1.0, None),
        (y, 100.0, None),
        (y[:0], 1.0, None),
    ):
        result = omp(A, signals, 5, tol=tol, full_output=True)
        codes, W = Codes(*(getattr(result, name) for name in Codes._fields)), A.T.flip(0)
        X, Y = (part.to(torch.promote_types(dtype, torch.float64)) for part in (result.solution, signals))
        fits, kept = X @ W.to(X), 1 if observed is None else observed
        for instruction_set, threads in itertools.product(native.instruction_sets(), (1, 3)):
            torch.set_num_threads(threads)
            with native.force_instruction_set(instruction_set):
                results = [codes.correlations(W, given, observed) for given in (signals, None)]
            sums = X.mH @ (kept * (Y - fits)), X.mH @ (kept * -fits), X.abs().square().sum(0)
            for ours, expected in zip([*results, codes.energies(23)], sums, strict=True):
                assert (ours - expected).abs().max() <= 32 * torch.finfo(dtype).eps * expected.abs().max()
    assert ("correlations" in ran) == (backend == "native")


@pytest.mark.parametrize("positive", [False, True])
def test_removal_costs_in_blocks_are_those_of_all_cosines(positive, monkeypatch):
    monkeypatch.setattr(_atoms, "_BLOCK_ENTRIES", 7 * 40)
    atoms, energy = planted(6, 40)[0].T, Y[:40, 0].square()
    cosines = (atoms @ atoms.T) * (energy > energy[:, None])
    nearest = (cosines if positive else cosines.abs()).amax(1)
    assert_close(_atoms.removal_costs(atoms, energy, positive), energy * (1 - nearest.square()))


@pytest.fixture
def coded(monkeypatch):
    """The signals and the options of each call of `omp` that the learner makes."""
    calls = []

    def recording(A, y, k, **options):
        calls.append((y, options))
        return omp(A, y, k, **options)

    monkeypatch.setattr(_learner, "omp", recording)
    return calls


def test_sampling_the_faint_signals_keeps_their_share_of_the_error(capsys, coded):
    faint = 0.03 * problems.gaussian_matrix(12, 20000, seed=1, dtype=torch.float64).T
    y = torch.cat([Y.repeat(4, 1), faint])
    original = y.clone()
    learned = learn(y, init=A, epochs=2, progress=True)
    assert found(A, learned) == 16 and torch.equal(y, original)
    assert torch.cat([batch.any(1) for batch, _ in coded]).double().mean() < 0.9
    assert shown_error(capsys) == pytest.approx(error(learned, y), rel=0.03)


def test_plain_pytorch_learns_the_same_atoms():
    with use_backend("torch"), torch.device("meta"):
        plain = learn(init=A, tol=0.1)
    assert_close(plain, learn(init=A, tol=0.1))


@pytest.mark.parametrize("count", [1, 7, 100, 600])
def test_an_epoch_takes_each_signal_once(count):
    batches = list(Signals(Y)._split(count, np.random.default_rng(0)))
    assert len(batches) == count and np.ptp([len(batch) for batch in batches]) <= 1
    assert sorted(np.concatenate(batches)) == list(range(600))


def test_a_seed_fixes_the_result_and_spares_the_global_generator():
    before = torch.get_rng_state()
    assert torch.equal(learn(), learn()) and not torch.equal(learn(), learn(seed=1))
    assert torch.equal(before, torch.get_rng_state())
    first = learn(seed=None)
    assert not torch.equal(first, learn(seed=None))
    torch.set_rng_state(before)
    with torch.device("meta"):
        assert torch.equal(first, learn(seed=None))


def test_containers_layouts_and_modes_change_nothing():
    expected, grid = learn(), Y.view(20, 30, 12)
    scattered = np.asfortranarray(grid.numpy())
    for y in (grid, scattered, torch.from_numpy(scattered), sparse.csr_array(Y), Y.clone().requires_grad_()):
        learned = learn(y)
        assert torch.equal(learned, expected) and not learned.requires_grad
    single = learn(Y.float())
    assert torch.equal(learn(Y.tolist()), single)
    with torch.autocast("cpu"), torch.inference_mode():
        assert torch.equal(learn(Y.float()), single)
    assert torch.equal(learn(Y.half()), learn(Y.half().float()).half())
    assert torch.equal(learn((20 * Y).numpy().astype(np.int8)), learn((20 * Y).trunc().float()))


@pytest.mark.parametrize(
    ("dtype", "exponents"),
    [
        (torch.float32, (-100, -70, -14, 14, 60, 120)),
        (torch.complex64, (-70, 70)),
        (torch.float64, (-900, 900)),
    ],
)
def test_the_unit_of_the_signals_changes_nothing(dtype, exponents):
    y = planted(dtype=dtype)[1]

    def in_unit(unit):
        start = unit * y[:16].T
        return learn(unit * y), learn(unit * y, tol=unit / 8, init=start), learn(batched(unit * y))

    expected = in_unit(1.0)
    for exponent in exponents:
        assert_close(in_unit(2.0**exponent), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["constant", "sloped", "gains", "complex", "gaps", "positive", "loader"])
def test_a_large_offset_gets_its_own_atom(kind):
    """The atoms must serve in float32 too, which nearly parallel ones would not."""
    offset = 3000 * (torch.linspace(-1, 2, 12) if kind == "sloped" else torch.ones(12))
    offset = offset * {"gains": torch.linspace(-1, 3, 600)[:, None], "complex": 1j}.get(kind, 1)
    y, errors = Y.float() + offset, []
    observed = torch.arange(7200).view(600, 12) % 13 > 0 if kind == "gaps" else None
    for signals in (y, y.to(torch.promote_types(y.dtype, torch.float64))):
        options = {"positive": kind == "positive", "observed": observed, "epochs": 10}
        atoms = learn(batched(signals) if kind == "loader" else signals, 33, 3, **options).to(y.dtype)
        errors.append(float((y - omp(atoms, y, 3) @ atoms.T).norm() / Y.norm()))
    assert errors[0] < 1.25 * errors[1] < 0.25


@pytest.mark.parametrize("size", [1, 5, 30])
@pytest.mark.parametrize(
    "kind", ["mean", "gains", "two", "complex", "gaps", "positive", "tol", "init", "loader"]
)
def test_a_moderate_offset_costs_only_its_own_atom(kind, size):
    """The planted atoms and the offsets would leave nothing but the noise, 0.25 % of the variance."""
    A, y = planted(24, 32, 3, 2000, dtype=torch.complex64 if kind == "complex" else torch.float32)
    if kind == "positive":
        y = problems.sparse_signals(2000, 32, 3, seed=0).abs() @ A.T
    count = 2 if kind == "two" else 1  # Each offset is in 1 / count of the signals.
    offsets = count * size * y.std() * torch.randn(count, 24, dtype=y.dtype)
    gains = 0.5 + torch.rand(2000, 1) if kind == "gains" else 1
    readings, k = y + gains * offsets[torch.arange(2000) % count], 3 + count
    options = {
        "gaps": {"observed": torch.rand(2000, 24) < 0.9},
        "positive": {"positive": True},
        "tol": {"tol": 0.07 * float(y.norm(dim=1).mean())},
        "init": {"init": torch.randn(24, 33)},
    }.get(kind, {})
    atoms = learn(batched(readings) if kind == "loader" else readings, 29 + k, k, epochs=10, **options)
    misfit = readings - omp(atoms, readings, k, positive=kind == "positive") @ atoms.T
    assert misfit.norm() ** 2 < 0.03 * y.norm() ** 2


def test_the_mean_of_non_negative_atoms_is_not_taken_for_an_offset():
    parts = torch.nn.functional.normalize(torch.rand(32, 48) ** 3, dim=0)
    assert (
        found(parts, learn(problems.sparse_signals(6000, 48, 3, seed=0).abs() @ parts.T, 48, 3, epochs=10))
        > 44
    )


def test_an_offset_of_the_first_batch_alone_does_not_bind_the_atoms():
    assert found(A, learn(batched(torch.cat([A[:, 0] + 1e-3 * Y[:300], Y])), epochs=20)) == 16


@pytest.mark.parametrize(("k", "groups", "size"), [(1, 1, 3e3), (2, 2, 3e3), (3, 1, 1e6)])
def test_an_offset_that_no_one_atom_can_take_is_warned_of(k, groups, size, recwarn):
    y = Y + size * A.T[torch.arange(600) % groups]
    learn(y, k=k)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="Subtract the offset"):
        learn(y.float(), k=k)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_it_finds_planted_atoms_with_a_fifth_missing(dtype):
    A, y = planted(24, 40, 3, 3000, dtype=dtype)
    observed = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.8
    observed[0] = False
    assert found(A, learn(y.where(observed, torch.nan), 40, 3, observed=observed, epochs=12)) == 40


def test_entries_that_are_not_observed_change_nothing(monkeypatch):
    observed = torch.arange(7200).view(20, 30, 12) % 7 > 0
    y = Y.view(20, 30, 12)
    expected = learn(y, observed=observed)
    assert_close(learn(y.where(observed, torch.inf).numpy(), observed=observed.numpy()), expected)
    assert_close(learn(observed=observed[0, 0].tolist()), learn(observed=observed[0, 0].expand(600, 12)))
    holed = Y.where(observed[0, 0], torch.nan)
    assert_close(*(learn(batched(signals), observed=observed[0, 0]) for signals in (Y, holed)))
    monkeypatch.setattr("greedy_ops.ops._parts._ENTRIES_ON_CPU", 16 * 70)
    with use_backend("torch"):
        assert_close(learn(y, observed=observed.int()), expected)


class Stream(IterableDataset):
    """A dataset of unknown length."""

    def __iter__(self):
        return iter(Y)


def batched(y, size=50):
    return [(batch,) for batch in y.split(size)]


class Counted:
    """A loader that writes each batch into the same array, and counts its passes."""

    def __init__(self, passes=100):
        self.started, self.passes, self.buffer = 0, passes, np.empty((50, 12))

    def __len__(self):
        return 12

    def __iter__(self):
        self.started += 1
        for batch in Y.split(50) if self.started <= self.passes else ():
            self.buffer[:] = batch.numpy()
            yield self.buffer


def test_a_shuffled_loader_finds_the_atoms():
    shuffle = torch.Generator().manual_seed(0)
    loader = DataLoader(TensorDataset(Y, torch.arange(600)), 32, shuffle=True, generator=shuffle)
    assert found(A, learn(loader, epochs=10)) == 16


def test_any_form_of_the_same_batches_gives_the_same_atoms():
    counted, expected = Counted(), learn(batched(Y))
    nested = [(batch.view(5, 10, 12).clone().requires_grad_(), "label") for batch in Y.split(50)]
    labelled = list(DataLoader(TensorDataset(Y, Y[:, 0]), 50))
    for loader in (counted, DataLoader(Y, 50), nested, labelled):
        assert torch.equal(learn(loader), expected)
    assert counted.started == 4
    assert torch.equal(learn(list(Y.bfloat16().split(50))), learn(batched(Y.bfloat16())))
    assert torch.equal(learn(list(Y.float().split(50))), learn(Y.float()))  # These stack into an array.


ROWS = Y.float()
LISTED_BATCHES = {
    "collated lists": DataLoader(Y.tolist(), 50),
    "collated lists with labels": DataLoader([(row, 1) for row in Y.tolist()], 50),
    "collated triples": DataLoader(TensorDataset(ROWS, -ROWS.flip(1), ROWS.flip(1)), 50),
    "lists of rows": DataLoader(ROWS, 50, collate_fn=list),
    "tuples of arrays": DataLoader(Y.numpy(), 50, collate_fn=tuple),
    "cached pairs": list(DataLoader(TensorDataset(ROWS, ROWS.flip(1)), 50)),
    "pairs of lists": [(batch.tolist(), batch.flip(1).tolist()) for batch in ROWS.split(50)],
}


@pytest.mark.parametrize("loader", LISTED_BATCHES.values(), ids=LISTED_BATCHES)
def test_a_batch_that_is_a_list_gives_all_its_signals_and_nothing_else(loader, coded):
    learn(loader, epochs=1, batch_size=600)
    assert torch.equal(coded[0][0].float(), ROWS)


def test_single_pairs_give_only_their_signals(coded):
    learn(list(TensorDataset(Y, Y.flip(1))), epochs=1, batch_size=600)
    assert torch.equal(coded[0][0], Y)


@pytest.mark.parametrize("wrap", [list, iter], ids=["list", "stream"])
def test_a_list_that_may_hold_rows_columns_or_fields_is_refused(wrap):
    for loader in (DataLoader(Y.tolist(), 12), DataLoader(TensorDataset(Y, Y, Y), 50)):
        with pytest.raises(TypeError, match="batch 0 of y is a list .* A batch must be"):
            learn(wrap(loader), epochs=1)


def test_solvers_read_a_list_of_bfloat16_rows():
    y = Y[:5].bfloat16()
    assert torch.equal(omp(A, list(y), 2), omp(A, y, 2))


def test_a_list_of_rows_is_the_stacked_rows():
    for y in (Y, Y.bfloat16(), ROWS.clone().requires_grad_(), (1j * ROWS).conj()):
        assert torch.equal(learn(list(y)), learn(y))


@pytest.mark.parametrize("length", [11, 12])
@pytest.mark.parametrize("copies", [1, 1000])
def test_an_epoch_ends_at_the_loaders_length_or_one_batch_later(length, copies, coded):
    class Refilling:
        def __len__(self):
            return length

        def __iter__(self):
            return iter(Y.split(50) * copies)

    learn(Refilling(), epochs=2)
    assert sum(len(batch) for batch, _ in coded) == 2 * 50 * min(length + 1, 12 * copies)


def test_a_stream_is_learned_from_as_it_comes(coded):
    A, y = planted(20, 50, 3, 40_000)
    n_read = 0

    def stream():
        nonlocal n_read
        for batch in y.split(100):
            assert n_read - sum(len(signals) for signals, _ in coded) <= 800
            n_read += 100
            yield batch

    assert found(A, learn_dictionary(stream(), 50, 3, seed=0, progress=False)) >= 49
    assert sum(len(signals) for signals, _ in coded) == 40_000


def test_a_dataloader_without_a_length_is_a_stream():
    assert torch.equal(learn(DataLoader(Stream(), 50), epochs=1), learn(iter(batched(Y)), epochs=None))


@pytest.mark.parametrize("sizes", [[1, 0, 599], [7] * 85 + [5], [590, 10]], ids=["uneven", "small", "large"])
def test_a_loaders_batches_are_joined_and_split(sizes, coded):
    learn(list(Y.split(sizes)), epochs=1, batch_size=100)
    batches = [batch for batch, _ in coded]
    assert all(100 <= len(batch) < 200 for batch in batches[:-1]) and len(batches) >= 5
    assert torch.equal(torch.cat(batches)[:, 0].sort().values, Y[:, 0].sort().values)


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        ([*batched(Y), (Y[:, 1:],)], r"batch 12 of y must have shape \(..., m\) with m = 12"),
        ([*batched(Y), (Y.index_fill(0, torch.tensor(3), torch.nan),)], "signal 3 of batch 12 holds NaN"),
        ([*batched(Y.float()), (1e30 * Y.float(),)], "overflow"),
        ([*batched(Y), (1j * Y,)], "batch 0 is real"),
        (Counted(passes=1), "no signals in a later epoch"),
    ],
    ids=["width", "nan", "overflow", "complex", "spent"],
)
def test_a_bad_batch_is_refused_when_it_comes(loader, message):
    with pytest.raises((ValueError, TypeError), match=message):
        learn(loader)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_memory_does_not_grow_with_the_square_of_the_atoms():
    """One matrix of 12,000 x 12,000 takes 576 MB."""
    program = """
import resource, torch, greedy_ops
y = torch.randn(12000, 8)
greedy_ops.learn_dictionary(y[:100], 16, 2, progress=False)
limit = resource.getpagesize() * int(open("/proc/self/statm").read().split()[0]) + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
assert greedy_ops.learn_dictionary(y, 12000, 2, epochs=3, progress=False).isfinite().all()
"""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "y",
    [torch.zeros(16, 12), torch.ones(40, 12), Y[:16].float(), (Y[:, :1] * Y[0]).float()],
    ids=["0", "1", "few", "line"],
)
@pytest.mark.filterwarnings("error")
def test_degenerate_signals_give_unit_atoms_that_fit(y):
    learned = learn(y, epochs=10)
    assert_close(learned.norm(dim=0), torch.ones(16))
    assert_close(omp(learned, y, 2) @ learned.T, y)


def test_a_memory_map_is_read_a_batch_at_a_time(tmp_path):
    """tracemalloc sees NumPy's allocations, such as the copy that torch needs of a read-only array."""
    peaks = []
    for copies in (50, 250):
        np.save(path := tmp_path / f"{copies}.npy", np.tile(Y.float(), (copies, 2)))
        tracemalloc.start()
        learned = learn(np.load(path, mmap_mode="r"), epochs=1, batch_size=8192)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 500_000 and peaks[1] < path.stat().st_size / 2
    assert torch.equal(learned, learn(torch.from_numpy(np.load(path)), epochs=1, batch_size=8192))


def test_the_progress_bar_shows_the_error(capsys):
    learn(init=A, progress=True)
    assert shown_error(capsys) == pytest.approx(error(A, Y), rel=0.1)
    learn()
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"y": Y.index_fill(0, torch.tensor(599), torch.nan)}, ValueError, r"y\[599\] holds NaN"),
        ({"y": (Y / (torch.arange(600) != 31)[:, None]).view(20, 30, 12)}, ValueError, r"y\[1, 1\] holds"),
        ({"y": Y / (torch.arange(12) > 1), "observed": torch.arange(12) > 0}, ValueError, r"y\[0\] holds"),
        ({"observed": Y}, TypeError, "observed must be boolean"),
        ({"observed": Y[:5] > 0}, ValueError, "observed"),
        ({"observed": Y.expand(2, 600, 12) > 0}, ValueError, "observed must broadcast"),
        ({"observed": Y > 0, "atoms_per_pass": 2}, ValueError, "must be 1 with observed"),
        ({"atoms_per_pass": 0}, ValueError, "atoms_per_pass must be"),
        ({"y": DataLoader(Y[:0])}, ValueError, "y is empty"),
        ({"y": iter(batched(Y))}, TypeError, "has a length"),
        ({"y": DataLoader(Stream())}, TypeError, "has a length"),
        ({"y": DataLoader([{"y": Y[0]}])}, TypeError, "batch 0 of y must be"),
        ({"y": batched(Y[:15], 4)}, ValueError, "at least n_atoms = 16 signals, as rows, got 15"),
        ({"y": batched(Y), "tol": torch.ones(600)}, ValueError, "with a loader"),
        ({"y": batched(Y), "observed": Y > 0}, ValueError, "with a loader"),
        ({"y": Y[:1].expand(10**12, 12), "n_atoms": 10**11}, MemoryError, "Lower n_atoms"),
        ({"y": batched(Y), "n_atoms": 10**11}, MemoryError, "Lower n_atoms"),
        ({"y": np.ma.masked_less(Y.numpy(), -1)}, ValueError, "masked"),
        ({"y": Y[:15]}, ValueError, "at least n_atoms = 16 signals, as rows, got 15"),
        ({"y": Y.T}, ValueError, r"pass y\.T"),
        ({"y": Y[0]}, ValueError, "2 dimension"),
        ({"y": Y[:, :0]}, ValueError, "m at least 1"),
        ({"y": Y * 1j, "positive": True}, TypeError, "real"),
        ({"init": A[:, 1:]}, ValueError, r"init must have shape \(m, n_atoms\) = \(12, 16\)"),
        ({"init": A.T}, ValueError, r"pass init\.T"),
        ({"init": A * torch.nan}, ValueError, "init must be finite"),
        ({"k": 13}, ValueError, "k must be"),
        ({"tol": -1.0}, ValueError, "tol must be"),
        ({"tol": -torch.ones(600)}, ValueError, "tol must be"),
        ({"tol": torch.ones(599)}, ValueError, "tol"),
        ({"epochs": 1.5}, TypeError, "epochs must be"),
        ({"batch_size": 0}, ValueError, "batch_size must be"),
        ({"seed": -1}, ValueError, "seed must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, kind, message, kernel_calls):
    with pytest.raises(kind, match=message):
        learn(**options)
    assert not kernel_calls


def test_the_example_restores_a_users_image(tmp_path, monkeypatch, capsys):
    Image.fromarray(data.astronaut()[40:140, 160:290]).save(tmp_path / "in.png")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "in.png"), "--output", str(tmp_path / "out.png")])
    runpy.run_path(Path(__file__).parents[2] / "examples" / "restore_photograph.py", run_name="__main__")
    noisy, cosines, learned, _, filled = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert noisy + 5 < cosines < learned < filled and (tmp_path / "out.png").exists()


def test_the_example_explains_activations_and_names_the_tokens_of_its_atoms(capsys):
    """Token t stands for atom t, on top of a smaller atom at random."""
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "explain_activations.py")
    torch.manual_seed(0)
    windows, others = torch.randint(16, (2, 12, example["WINDOW"]))
    states = A.T[windows] * (2 + torch.rand(12, 128, 1)) + 0.2 * A.T[others]
    example["explain"](states, windows, lambda tokens: "".join(chr(97 + t) for t in tokens), 24, 3)
    summary, *atoms = capsys.readouterr().out.split("\n\n")
    assert float(re.search(r"explain ([\d.]+) of the variance of 256 ", summary)[1]) > 0.95
    assert len(atoms) == 8 and all(len(set(re.findall(r"\[(.)\]", atom))) == 1 for atom in atoms)


def test_the_example_trains_a_matching_pursuit_autoencoder(capsys):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "explain_activations.py")
    torch.manual_seed(0)
    windows, others = torch.randint(16, (2, 48, example["WINDOW"]))
    states = A.T[windows] * (2 + torch.rand(48, 128, 1)) + A.T[others]
    y, start = states.flatten(0, 1), torch.randn(24, len(A), dtype=A.dtype)
    loader = DataLoader(TensorDataset(y), batch_size=128)
    before, after = (
        mp(atoms, y, 3, positive=True, full_output=True).residual_norm.square().mean()
        for atoms in (start.T, example["train_autoencoder"](loader, start, 3))
    )
    assert after < before / 10
    example["explain"](states, windows, str, 24, 3, autoencoder=True)
    assert float(re.search(r"explain ([\d.]+) of the variance", capsys.readouterr().out)[1]) > 0.9


def test_atoms_per_pass_reaches_omp_and_finds_the_atoms(coded, always_lists):
    A, y = planted(32, 160, 2, 4000)
    assert found(A, learn(y, 160, 2, atoms_per_pass=2, epochs=15)) >= 158
    assert all(options["atoms_per_pass"] == 2 and "rule" not in options for _, options in coded)


# Batches of 75 split unevenly, and batches of 1 leave a process idle.
SHARED_RUNS = [
    {"batch_size": 75, "tol": 0.1 * Y.norm(dim=1)},
    {"y": planted(dtype=torch.complex128)[1]},
    {"y": torch.cat([Y, *[0.02 * Y] * 3]), "epochs": 2},
    {"y": Y[:20], "init": A, "batch_size": 1},
    {"y": Y + 1000, "observed": torch.arange(7200).view(600, 12) % 7 > 0},
]


def trained():
    """`fit` shares the learner's processes, so this job also tests its choice of group."""
    net = nn.OMPNet(A, 2, tau=0.1)
    training.fit(net, Y[:20], omp(A, Y[:20], 2), epochs=1, seed=0, progress=False)
    return net.weights.detach()


def work(folder):
    """The default group has no back end for CPU tensors, as one of NCCL has none."""
    rank = int(os.environ["RANK"])
    torch.manual_seed(rank)
    torch.distributed.init_process_group("cuda:gloo")
    with pytest.raises(ValueError, match="same y"):
        learn(Y[rank::2])
    with pytest.raises(ValueError, match="same number of batches"):
        learn(batched(Y)[rank:])
    learn(Y[rank:], epochs=1 + rank, distributed=False)
    shared = [learn(seed=None), trained(), *(learn(**options) for options in SHARED_RUNS)]
    torch.save([*shared, learn(batched(Y[rank::2], 25), init=Y[:16].T)], folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_two_processes_learn_what_one_does(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
    command = [*launcher, "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", __file__, tmp_path]
    done = subprocess.run(command, env=os.environ | loopback, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_close(first, second, rtol=0, atol=0)
    alone = [learn(seed=None), trained(), *(learn(**options) for options in SHARED_RUNS)]
    assert_close(first, [*alone, learn(batched(Y), init=Y[:16].T)])


if __name__ == "__main__":
    work(Path(sys.argv[1]))


def test_all_masked_values_are_counted():
    y = np.ma.array(np.ones((40000, 64), "float32"), mask=False)
    y[::100, 0] = np.ma.masked
    with pytest.raises(ValueError, match="400 masked"):
        learn_dictionary(y, 8, 2)
