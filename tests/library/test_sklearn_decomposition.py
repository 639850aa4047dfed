"""The sparse coders and the dictionary learner of `greedy_ops.sklearn`, beside the originals."""

import multiprocessing
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from sklearn import decomposition
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils._test_common.instance_generator import PER_ESTIMATOR_CHECK_PARAMS
from sklearn.utils.estimator_checks import check_estimator

from greedy_ops import problems
from greedy_ops import sklearn as ours

ATOMS = problems.gaussian_matrix(24, 40, normalize=True, seed=0, dtype=torch.float64).numpy().T
CODES = problems.sparse_signals(1200, 40, 2, seed=0, dtype=torch.float64).numpy()
SAMPLES = np.random.default_rng(0).standard_normal((9, 24))


def assert_same(mine, theirs):
    atol = 1e-11 if theirs.dtype == np.float64 else 2e-5
    np.testing.assert_allclose(mine, theirs, rtol=0, atol=atol, strict=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("count", [None, 1, 6])
def test_codes_are_the_originals(count, dtype, kernel_calls):
    X = (3 * SAMPLES).astype(dtype)
    for samples, atoms in ((X, ATOMS), (X[:1], ATOMS), (X, ATOMS[: count or 1]), (X.tolist(), ATOMS)):
        products = {"gram": atoms @ atoms.T, "cov": atoms @ np.transpose(samples)}
        for given in (
            {},
            products,
            {"gram": products["gram"] + np.eye(len(atoms))},
            {"cov": products["cov"]},
        ):
            kernel_calls.clear()
            options = {"algorithm": "omp", "n_nonzero_coefs": count, **given}
            assert_same(*(m.sparse_encode(samples, atoms, **options) for m in (ours, decomposition)))
            assert kernel_calls


@pytest.mark.parametrize("algorithm", ["omp", "lars", "lasso_lars", "lasso_cd", "threshold"])
@pytest.mark.parametrize("split_sign", [False, True])
def test_the_coder_is_the_original_with_any_algorithm(algorithm, split_sign, kernel_calls):
    options = {"transform_algorithm": algorithm, "transform_alpha": 0.8, "split_sign": split_sign}
    mine, theirs = (module.SparseCoder(ATOMS, **options) for module in (ours, decomposition))
    assert_same(mine.transform(SAMPLES), theirs.transform(SAMPLES))
    assert_same(mine.fit_transform(SAMPLES), theirs.fit_transform(SAMPLES))
    assert mine.get_feature_names_out().tolist() == theirs.get_feature_names_out().tolist()
    options = {"algorithm": algorithm, "alpha": 0.8, "n_nonzero_coefs": 3}
    assert_same(*(module.sparse_encode(SAMPLES, ATOMS, **options) for module in (ours, decomposition)))
    assert bool(kernel_calls) == (algorithm == "omp")


@pytest.mark.parametrize("module", [ours, decomposition])
@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (SAMPLES[:, 1:], {}, "different numbers of features"),
        (SAMPLES * np.nan, {}, "NaN"),
        (SAMPLES, {"n_nonzero_coefs": 41}, "number of atoms"),
        (SAMPLES, {"n_nonzero_coefs": 0}, "n_nonzero_coefs"),
        (SAMPLES, {"n_nonzero_coefs": 2.0}, "n_nonzero_coefs"),
    ],
)
def test_the_coders_refuse_what_the_originals_do(module, X, options, message):
    with pytest.raises(ValueError, match=message):
        module.sparse_encode(X, ATOMS, algorithm="omp", **options)
    with pytest.raises(ValueError, match=message):
        module.SparseCoder(ATOMS, transform_n_nonzero_coefs=options.get("n_nonzero_coefs")).transform(X)


def test_positive_codes_are_scipys_on_their_support():
    codes = ours.SparseCoder(ATOMS, transform_n_nonzero_coefs=5, positive_code=True).transform(SAMPLES)
    assert (codes >= 0).all() and ((codes > 0).sum(1) == 5).all()
    for code, sample in zip(codes, SAMPLES, strict=True):
        assert_same(code[code > 0], nnls(ATOMS[code > 0].T, sample)[0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:Orthogonal matching pursuit ended prematurely")
@pytest.mark.parametrize(
    "estimator",
    [ours.SparseCoder(ATOMS[:5, :3]), ours.DictionaryLearning(max_iter=3)],
    ids=["coder", "learner"],
)
def test_check_estimator(estimator, monkeypatch):
    """The checks differ in their number of features, so scikit-learn keeps a dictionary for each."""
    dictionaries = PER_ESTIMATOR_CHECK_PARAMS[decomposition.SparseCoder]
    monkeypatch.setitem(PER_ESTIMATOR_CHECK_PARAMS, ours.SparseCoder, dictionaries)
    assert sum(outcome["status"] == "passed" for outcome in check_estimator(estimator)) > 40


def test_a_pipeline_learns_the_planted_atoms_and_ends_early():
    X, calls = CODES @ ATOMS + 0.01 * np.random.default_rng(0).standard_normal((1200, 24)), []
    learner = ours.DictionaryLearning(40, random_state=0, split_sign=True, callback=calls.append)
    labels = np.abs(CODES[:, :20]).sum(1) > np.abs(CODES[:, 20:]).sum(1)
    assert make_pipeline(learner, LogisticRegression()).fit(X, labels).score(X, labels) > 0.95
    found = (np.abs(ATOMS @ learner.components_.T).max(1) > 0.99).sum()
    assert found >= 38  # One start in ten ends with the sum and the difference of two atoms.
    assert learner.n_iter_ == len(learner.error_) == len(calls) < 200
    cost = np.square(X - learner.inverse_transform(learner.transform(X))).sum() / 2
    assert learner.error_[-1] == pytest.approx(cost, rel=0.1)


@pytest.mark.filterwarnings("ignore:Orthogonal matching pursuit ended prematurely")
def test_positive_atoms_and_codes():
    parts = np.kron(np.eye(8), np.ones(3)) / 3**0.5
    X = np.abs(CODES[:400].reshape(-1, 5, 8).sum(1)) @ parts
    model = ours.DictionaryLearning(8, max_iter=30, positive_dict=True, positive_code=True, random_state=0)
    assert (model.fit_transform(X) >= 0).all() and (model.components_ >= 0).all()
    assert ((parts @ model.components_.T).max(1) > 0.99).all()


def test_the_start_is_dict_init_and_few_samples_will_do():
    start = ours.DictionaryLearning(40, dict_init=2 * ATOMS, max_iter=0).fit(SAMPLES)
    assert_same(start.components_, ATOMS)
    assert_same(np.linalg.norm(ours.DictionaryLearning().fit(SAMPLES).components_, axis=1), np.ones(24))
    with pytest.raises(ValueError, match=r"dict_init must have shape .* \(40, 24\)"):
        ours.DictionaryLearning(40, dict_init=ATOMS.T).fit(SAMPLES)


@pytest.mark.parametrize("given", [30, 50])
def test_dict_init_is_padded_or_cut(given):
    start = ours.DictionaryLearning(given, dict_init=ATOMS, max_iter=0).fit(SAMPLES).components_
    assert_same(start[:40], ATOMS[:given])
    assert_same(np.linalg.norm(start, axis=1), np.ones(given))


def n_found(model):
    return (np.abs(ATOMS @ model.components_.T).max(1) > 0.99).sum()


@pytest.mark.parametrize("size", [30, 1200])
def test_partial_fit_learns_the_planted_atoms(size):
    model, chunks = ours.DictionaryLearning(40, random_state=0), np.split(CODES @ ATOMS, 1200 // size)
    for chunk in 10 * chunks:
        model.partial_fit(chunk)
    assert n_found(model) >= 38 and model.n_iter_ == len(model.error_) == 10 * len(chunks)


def test_partial_fit_goes_on_from_a_fit_and_from_a_pickle():
    model = ours.DictionaryLearning(40, dict_init=ATOMS, max_iter=2, random_state=0).fit(CODES @ ATOMS)
    copy, before = pickle.loads(pickle.dumps(model)), model.components_
    assert n_found(model.partial_fit(SAMPLES[:2] / 5)) == 40 and not np.allclose(model.components_, before)
    assert_same(copy.components_, before)
    assert_same(copy.partial_fit(SAMPLES[:2] / 5).components_, model.components_)
    del copy._history  # as in the pickle of a release without partial_fit
    assert n_found(copy.partial_fit((CODES @ ATOMS).astype(np.float32))) == 40
    assert_same(model.fit(CODES @ ATOMS).components_, before)
    with pytest.raises(ValueError, match="24 features"):
        model.partial_fit(SAMPLES[:, 1:])
    with pytest.raises(ValueError, match="n_components has changed"):
        model.set_params(n_components=30).partial_fit(SAMPLES)
    assert not hasattr(ours.DictionaryLearning(fit_algorithm="cd"), "partial_fit")


def test_partial_fit_goes_on_after_inference_mode():
    model, plain = (ours.DictionaryLearning(40, random_state=0) for _ in range(2))
    with torch.inference_mode():
        model.partial_fit(CODES @ ATOMS)
    plain.partial_fit(CODES @ ATOMS)
    assert_same(model.partial_fit(SAMPLES).components_, plain.partial_fit(SAMPLES).components_)


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_pickle_that_names_a_single_offset_atom_goes_on(offset):
    X = CODES @ ATOMS + offset
    model = ours.DictionaryLearning(41, transform_n_nonzero_coefs=3, random_state=0).partial_fit(X)
    older = pickle.loads(pickle.dumps(model))
    older._history["offset_atom"] = next(iter(older._history.pop("offset_atoms")), None)
    assert (older._history["offset_atom"] is None) == (offset == 0)
    assert_same(older.partial_fit(X).components_, model.partial_fit(X).components_)


def test_another_fit_algorithm_is_the_originals():
    options = {"fit_algorithm": "cd", "max_iter": 3, "random_state": 0}
    mine, theirs = (module.DictionaryLearning(4, **options) for module in (ours, decomposition))
    assert_same(mine.fit_transform(SAMPLES), theirs.fit_transform(SAMPLES))
    assert_same(mine.fit(SAMPLES).components_, theirs.components_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.1},
        {"alpha": 2, "positive_code": True},
        {"code_init": CODES[:9, :4], "dict_init": ATOMS[:4]},
    ],
    ids=["alpha", "positive", "code_init"],
)
def test_the_arguments_of_a_lasso_are_obeyed_as_by_the_original(options):
    options = options | {"max_iter": 3, "random_state": 0}
    algorithm = "cd" if "positive_code" in options else "lars"
    mine = ours.DictionaryLearning(4, **options)
    theirs = decomposition.DictionaryLearning(4, fit_algorithm=algorithm, **options)
    assert_same(mine.fit_transform(SAMPLES), theirs.fit_transform(SAMPLES))
    assert_same(mine.fit(SAMPLES).components_, theirs.components_)
    assert vars(mine).keys() == vars(theirs).keys() and mine.fit_algorithm == "omp"
    with pytest.raises(ValueError, match="no alpha or code_init"):
        mine.partial_fit(SAMPLES)


def every_drop_in():
    """With enough data that torch's operations would use their threads."""
    X = np.tile(CODES @ ATOMS, (4, 1)) + 0.01 * np.random.default_rng(0).standard_normal((4800, 24))
    return [
        ours.orthogonal_mp(ATOMS.T, X.T, tol=0.1),
        ours.orthogonal_mp_gram(ATOMS @ ATOMS.T, ATOMS @ X.T, return_path=True),
        ours.OrthogonalMatchingPursuitCV().fit(X[:, 1:], X[:, 0]).coef_,
        ours.SparseCoder(ATOMS, positive_code=True).transform(X),
        ours.DictionaryLearning(40, dict_init=ATOMS, max_iter=1, random_state=0).fit_transform(X),
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_gets_the_parents_results():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    torch.set_num_threads(2)
    expected = every_drop_in()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for result, parents in zip(pool.apply_async(every_drop_in).get(60), expected, strict=True):
            assert_same(result, parents)
