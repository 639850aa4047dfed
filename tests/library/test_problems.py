"""The random problems have the distributions that the paper defines."""

import numpy as np
import pytest
import torch

from greedy_ops import problems

DRAWS = {
    "gaussian": lambda **options: problems.gaussian_matrix(6, 9, **options),
    "fourier": lambda **options: problems.fourier_matrix(6, 90, **options),
    "signals": lambda **options: problems.sparse_signals(6, 9, 3, **options),
    "support": lambda **options: problems.random_support(90, 6, **options),
    "noise": lambda **options: problems.measure(np.eye(6), np.zeros(6), sigma=1.0, **options),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_seed_fixes_the_draw_and_spares_the_global_generator(draw):
    before = torch.get_rng_state()
    assert torch.equal(draw(seed=1), draw(seed=1))
    assert not torch.equal(draw(seed=1), draw(seed=2))
    assert torch.equal(before, torch.get_rng_state())
    first = draw()
    assert not torch.equal(first, draw())
    torch.set_rng_state(before)
    assert torch.equal(first, draw())


@pytest.mark.parametrize("name", ["gaussian", "fourier", "signals"])
def test_a_seed_gives_the_same_problem_in_each_precision(name):
    single, double = DRAWS[name](seed=0), DRAWS[name](seed=0, dtype=torch.float64)
    assert double.itemsize == 2 * single.itemsize
    assert torch.equal(double.to(single.dtype), single)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("seed", [1, None])
def test_the_default_device_changes_nothing(draw, seed):
    torch.manual_seed(0)
    expected = draw(seed=seed)
    torch.manual_seed(0)
    with torch.device("meta"):
        assert torch.equal(draw(seed=seed), expected)


def test_one_seed_gives_each_function_its_own_stream():
    A = problems.gaussian_matrix(100, 100, seed=0)
    noise = problems.measure(A, torch.zeros(100, 100), sigma=1.0, seed=0)
    assert abs(np.corrcoef(A.flatten(), noise.flatten())[0, 1]) < 0.04


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_variances(dtype):
    A = problems.gaussian_matrix(50, 400, seed=0, dtype=dtype)
    x = problems.sparse_signals(2000, 400, 5, seed=0, dtype=dtype)
    noise = problems.measure(A, x, sigma=0.1, seed=0) - x @ A.T
    assert A.var() == pytest.approx(1 / 50, rel=0.03)
    assert x[x != 0].var() == pytest.approx(1, rel=0.04)
    assert noise.var() == pytest.approx(0.01 / 50, rel=0.03)
    assert noise.real.var() == pytest.approx(0.01 / 50 / (1 + dtype.is_complex), rel=0.03)


def test_fourier_rows_are_distinct_rows_of_numpys_transform():
    A = problems.fourier_matrix(12, 33, seed=0, dtype=torch.float64).numpy()
    distances = np.linalg.norm(A[:, None] - np.fft.fft(np.eye(33)) / np.sqrt(12), axis=-1)
    assert distances.min(1).max() < 1e-14
    assert len(set(distances.argmin(1))) == 12


def test_structured_signals_fill_their_set_evenly():
    within = problems.random_support(64, 8, seed=0)
    x = problems.sparse_signals(4000, 64, 4, within=within, normalize=True, seed=0)
    assert ((x[:, within] != 0).sum(1) == 4).all() and x.count_nonzero() == 16000
    assert ((x[:, within] != 0).float().mean(0) - 0.5).abs().max() < 0.03
    torch.testing.assert_close(x.norm(dim=1), torch.ones(4000))


def cosines(length, count):
    """As in Elad and Aharon's denoising code."""
    columns = [np.cos(np.arange(length) * j * np.pi / count) for j in range(count)]
    columns[1:] = [column - column.mean() for column in columns[1:]]
    return np.stack([column / np.linalg.norm(column) for column in columns], 1)


@pytest.mark.parametrize(
    ("shape", "n_atoms", "expected"),
    [
        ((8, 8), 256, np.kron(cosines(8, 16), cosines(8, 16))),
        ((8, 8), 441, np.kron(cosines(8, 21), cosines(8, 21))),
        ((4, 6), 96, np.kron(cosines(4, 8), cosines(6, 12))),
        ((3, 3, 3), 64, np.kron(np.kron(cosines(3, 4), cosines(3, 4)), cosines(3, 4))),
        (12, 31, cosines(12, 31)),
        ((1, 12), 31, cosines(12, 31)),
        ((12,), 5, cosines(12, 12)[:, :5]),
    ],
)
def test_the_dct_is_elad_and_aharons(shape, n_atoms, expected):
    with torch.device("meta"):
        A = problems.overcomplete_dct(shape, n_atoms, dtype=torch.float64)
    np.testing.assert_allclose(A, expected, atol=1e-14)


@pytest.mark.parametrize("shape", [(8, 8), (3, 7), (2, 9), (4, 4, 3)], ids=str)
def test_any_number_of_cosines_are_distinct_and_span_all_that_they_can(shape):
    m = np.prod(shape)
    for n_atoms in (1, m // 2, m, m + 1, 2 * m + 3, 5 * m):
        A = problems.overcomplete_dct(shape, n_atoms)
        assert A.shape == (m, n_atoms) and A.dtype == torch.float32 and A.is_contiguous()
        torch.testing.assert_close(A.norm(dim=0), torch.ones(n_atoms))
        assert (A.T @ A).triu(1).abs().max() < 0.9999
        assert torch.linalg.svdvals(A).min() > 0.05  # the plain 8 x 8 grid has 0.07


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: problems.fourier_matrix(9, 8), ValueError, "m must be"),
        (lambda: problems.gaussian_matrix(2, 2, dtype=torch.int32), TypeError, "dtype must be"),
        (lambda: problems.gaussian_matrix(2, 2, seed=-1), ValueError, "seed must be"),
        (lambda: problems.sparse_signals(1, 8, 3, within=[0, 1]), ValueError, r"len\(within\)"),
        (lambda: problems.sparse_signals(1, 8, 1, within=[1, 1]), ValueError, "distinct"),
        (lambda: problems.sparse_signals(1, 8, 1, within=[8]), ValueError, r"0\.\.7"),
        (lambda: problems.sparse_signals(1, 2, 1, within=[True, False]), TypeError, "integer indices"),
        (lambda: problems.overcomplete_dct((8, 0), 4), ValueError, "patch_shape"),
        (lambda: problems.overcomplete_dct((8, 2.5), 4), TypeError, "patch_shape"),
        (lambda: problems.overcomplete_dct((), 4), ValueError, "patch_shape"),
        (lambda: problems.overcomplete_dct((2, 2), 5), ValueError, "distinct cosines"),
        (lambda: problems.measure(torch.eye(3), torch.ones(4)), ValueError, "x must have shape"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_measure_ignores_autocast():
    A, x = torch.randn(6, 9), torch.randn(4, 9)
    with torch.autocast("cpu"):
        y = problems.measure(A, x)
    torch.testing.assert_close(y, x @ A.T)
