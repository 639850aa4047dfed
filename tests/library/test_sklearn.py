"""`greedy_ops.sklearn` beside the originals that it replaces."""

import inspect
import pickle
import warnings

import numpy as np
import pytest
from sklearn import config_context, decomposition, linear_model
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from greedy_ops import sklearn as ours

M, N = 30, 50
OPTIONS = [
    {},
    {"n_nonzero_coefs": 1},
    {"n_nonzero_coefs": 7},
    {"tol": 4.0},
    {"tol": 1e6, "n_nonzero_coefs": 99},
]


def problem(targets=(), dtype=np.float64, shape=(M, N)):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    return (X / np.linalg.norm(X, axis=0)).astype(dtype), rng.standard_normal((shape[0], *targets)).astype(
        dtype
    )


def assert_same(mine, theirs, dtype=np.float64):
    assert type(mine) is type(theirs)
    np.testing.assert_allclose(mine, theirs, rtol=0, atol=1e-11 if dtype == np.float64 else 2e-5, strict=True)


def test_signatures_and_defaults_are_the_originals():
    def parameters(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    for name in ours.__all__:
        theirs = parameters(getattr(linear_model, name, None) or getattr(decomposition, name))
        expected = [(key, kind, "omp" if key == "fit_algorithm" else value) for key, kind, value in theirs]
        assert parameters(getattr(ours, name)) == expected


@pytest.mark.parametrize("backend", ["native"], indirect=True)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_results_shapes_and_types_are_the_originals(options, targets, dtype, backend):
    for shape, precompute in (((M, N), False), ((M, N), True), ((M, N), "auto"), ((M, M - 1), "auto")):
        X, y = problem(targets, dtype, shape)
        coef, n_iter = ours.orthogonal_mp(X, y, precompute=precompute, return_n_iter=True, **options)
        assert_same(coef, linear_model.orthogonal_mp(X, y, precompute=precompute, **options), dtype)
        # The original forgets return_n_iter when it precomputes.
        assert_same(n_iter, linear_model.orthogonal_mp(X, y, return_n_iter=True, **options)[1])
        for fit_intercept in (True, False):
            mine, theirs = (
                module.OrthogonalMatchingPursuit(
                    precompute=precompute, fit_intercept=fit_intercept, **options
                ).fit(X, y)
                for module in (ours, linear_model)
            )
            assert vars(mine).keys() == vars(theirs).keys()
            assert mine.n_nonzero_coefs_ == theirs.n_nonzero_coefs_
            for name in ("coef_", "intercept_", "n_iter_"):
                assert_same(getattr(mine, name), getattr(theirs, name), dtype)
            assert_same(mine.predict(X), theirs.predict(X), dtype)


@pytest.mark.parametrize(
    ("targets", "options"), [((), OPTIONS[1]), ((3,), OPTIONS[2]), ((), OPTIONS[3]), ((3,), OPTIONS[4])]
)
def test_the_path_is_the_originals(targets, options):
    X, y = problem(targets)
    assert_same(*(module.orthogonal_mp(X, y, return_path=True, **options) for module in (ours, linear_model)))


def test_a_target_that_stops_first_repeats_its_last_step():
    X, y = problem((2,))
    y[:, 0] *= 0.5
    path, n_iter = ours.orthogonal_mp(X, y, tol=4.0, return_path=True, return_n_iter=True)
    assert n_iter[0] < n_iter[1] == path.shape[-1]
    assert_same(path[:, :, -1], linear_model.orthogonal_mp(X, y, tol=4.0))


@pytest.mark.parametrize("module", [ours, linear_model])
@pytest.mark.parametrize("options", [{"n_nonzero_coefs": 3}, {"tol": 1e-3}])
def test_an_early_end_warns_as_the_original_does(module, options):
    X = np.eye(4)[:, [0, 1, 0, 1]]
    for y, atoms in (([1.0, 2.0, 3.0, 0.0], 2), ([0.0] * 4, 0)):
        with pytest.warns(RuntimeWarning, match="ended prematurely"):
            coef, n_iter = module.orthogonal_mp(X, np.array(y), return_n_iter=True, **options)
        assert n_iter == atoms
        np.testing.assert_allclose(X @ coef, [*y[:2], 0, 0])
    with warnings.catch_warnings(action="error"):
        module.orthogonal_mp(*problem(), **options)


def test_more_atoms_than_samples_fit_exactly():
    X, y = problem()
    with pytest.warns(RuntimeWarning, match="ended prematurely"):
        np.testing.assert_allclose(X @ ours.orthogonal_mp(X, y, n_nonzero_coefs=N), y, atol=1e-11)


@pytest.mark.parametrize(
    "options", [{"n_nonzero_coefs": 0}, {"n_nonzero_coefs": N + 1}, {"tol": -1}, {"precompute": "yes"}]
)
def test_bad_options_raise_what_the_original_raises(options):
    with pytest.raises(ValueError) as theirs:
        linear_model.orthogonal_mp(*problem(), **options)
    with pytest.raises(theirs.type, match=next(iter(options))):
        ours.orthogonal_mp(*problem(), **options)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:Orthogonal matching pursuit ended prematurely")
@pytest.mark.parametrize("estimator", [ours.OrthogonalMatchingPursuit, ours.OrthogonalMatchingPursuitCV])
def test_check_estimator(estimator):
    outcomes = check_estimator(estimator())
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


def test_a_grid_search_over_a_pipeline_finds_the_sparsity():
    X, noise = problem(shape=(120, N))
    y = X[:, [3, 20, 41]] @ [3.0, -2.0, 4.0] + 0.01 * noise + 5
    grid = {"orthogonalmatchingpursuit__n_nonzero_coefs": [1, 3, 20]}
    mine, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), module.OrthogonalMatchingPursuit()), grid, cv=3).fit(
            X, y
        )
        for module in (ours, linear_model)
    )
    assert np.flatnonzero(mine.best_estimator_[-1].coef_).tolist() == [3, 20, 41]
    assert_same(mine.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])


def test_a_pickle_of_the_first_release_finds_its_class():
    assert (
        pickle.loads(b"cgreedy_ops.sklearn\nOrthogonalMatchingPursuit\n.") is ours.OrthogonalMatchingPursuit
    )


def test_a_masked_value_is_refused():
    X, y = problem()
    masked = np.ma.masked_less(y, 0)
    for call in (
        lambda: ours.orthogonal_mp(X, masked),
        lambda: ours.orthogonal_mp_gram(X @ X.T, masked),
        lambda: ours.OrthogonalMatchingPursuit().fit(X, masked),
        lambda: ours.OrthogonalMatchingPursuitCV().fit(X, masked),
        lambda: ours.sparse_encode(masked[None], X.T),
        lambda: ours.SparseCoder(X.T).transform(masked[None]),
        lambda: ours.DictionaryLearning().fit(masked[None]),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("shape", [(M, N), (N, M)], ids=["wide", "tall"])
def test_the_gram_form_gives_the_originals_results(shape, targets, dtype, kernel_calls):
    X, y = problem(targets, dtype, shape)
    X[:, :3] *= np.array([0.0, 1e-3, 1.5], dtype)
    products, norms = (X.T @ X, X.T @ y), np.asarray((y**2).sum(0))
    for options in (*OPTIONS[:3], OPTIONS[4], {"tol": 0.7 * float(norms.min())}):
        kernel_calls.clear()
        mine, theirs = (
            module.orthogonal_mp_gram(*products, norms_squared=norms.copy(), return_n_iter=True, **options)
            for module in (ours, linear_model)
        )
        assert kernel_calls
        assert_same(mine[0], theirs[0], dtype)
        assert_same(mine[1], theirs[1])
    paths = (module.orthogonal_mp_gram(*products, return_path=True) for module in (ours, linear_model))
    assert_same(*paths, dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_atoms_learned_from_centred_signals_need_no_help_from_the_original(dtype, kernel_calls):
    """Their means are rounding error, which leaves the Gram matrix nearly singular."""
    X, y = (part - part.mean(0) for part in problem((3,), np.float32))
    X, y = (X + 1e-7 * np.cos(np.arange(N))).astype(dtype), y.astype(dtype)
    assert_same(*(module.orthogonal_mp_gram(X.T @ X, X.T @ y) for module in (ours, linear_model)), dtype)
    assert kernel_calls


@pytest.mark.parametrize("flaw", ["indefinite", "outside the range", "one target of many features"])
def test_a_gram_matrix_that_no_factor_serves_goes_to_the_original(flaw, kernel_calls):
    X, y = problem(shape=(M, 400 if flaw.startswith("one") else N))
    gram = X.T @ X - 0.01 * np.eye(X.shape[1]) * (flaw == "indefinite")
    products = X.T @ y + 0.01 * (flaw == "outside the range")
    assert_same(
        *(module.orthogonal_mp_gram(gram, products, n_nonzero_coefs=5) for module in (ours, linear_model))
    )
    assert not kernel_calls


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1.0}, "precomputed norms"),
        ({"n_nonzero_coefs": N + 1}, "number of atoms"),
        ({"n_nonzero_coefs": 0}, "n_nonzero_coefs"),
    ],
)
@pytest.mark.parametrize("module", [ours, linear_model])
def test_the_gram_form_refuses_what_the_original_does(module, options, message):
    X, y = problem((2,))
    with pytest.raises(ValueError, match=message):
        module.orthogonal_mp_gram(X.T @ X, X.T @ y, **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_iter": 1},
        {"max_iter": 15, "cv": 3},
        {"fit_intercept": False},
        {"cv": [(np.arange(80) // 2, np.arange(40, 60))]},
        {"cv": [(np.arange(30), np.arange(50, 60))]},
        {"cv": ShuffleSplit(4, test_size=0.2, random_state=0)},
    ],
    ids=["default", "one-atom", "three-folds", "no-intercept", "repeated-rows", "unused-rows", "overlapping"],
)
@pytest.mark.parametrize("shape", [(60, 80), (60, 20)], ids=["wide", "tall"])
def test_cross_validation_chooses_as_the_original_does(options, dtype, shape, kernel_calls):
    X, noise = problem(dtype=dtype, shape=shape)
    X += 3 * options.get("fit_intercept", True)
    for level in (0.01, 0.2, 0.5):
        y = X[:, :7] @ np.linspace(1, 4, 7, dtype=dtype) + level * noise + 0.1
        mine, theirs = (m.OrthogonalMatchingPursuitCV(**options).fit(X, y) for m in (ours, linear_model))
        assert vars(mine).keys() == vars(theirs).keys()
        for name in ("n_nonzero_coefs_", "coef_", "intercept_", "n_iter_"):
            assert_same(getattr(mine, name), getattr(theirs, name), dtype)
    assert kernel_calls


@pytest.mark.parametrize(("of_X", "of_y"), [(1e-6, 1e-6), (1e-10, 1.0), (1.0, 1e-12), (1e10, 1e10)])
def test_cross_validation_of_a_tall_matrix_ignores_the_units(of_X, of_y):
    X, noise = problem(shape=(120, N))
    y = X[:, [3, 20, 41]] @ [3.0, -2.0, 4.0] + 0.01 * noise
    expected = linear_model.OrthogonalMatchingPursuitCV().fit(X, y).coef_
    assert_same(ours.OrthogonalMatchingPursuitCV().fit(X * of_X, y * of_y).coef_ * (of_X / of_y), expected)


@pytest.mark.parametrize("name", ["OrthogonalMatchingPursuit", "OrthogonalMatchingPursuitCV"])
@pytest.mark.parametrize("layout", [np.asfortranarray, np.flipud, np.copy])
@pytest.mark.parametrize("writeable", [False, True])
def test_centring_takes_any_layout_and_leaves_the_features_alone(name, layout, writeable):
    X, y = problem(shape=(120, N))
    X = layout(X + 3)
    X.flags.writeable, before = writeable, X.copy()
    mine, theirs = (getattr(module, name)().fit(X, y) for module in (ours, linear_model))
    assert_same(mine.coef_, theirs.coef_)
    assert_same(mine.intercept_, theirs.intercept_)
    assert np.array_equal(X, before)


def test_cross_validation_routes_groups_to_the_splitter():
    X, y = problem()
    groups = np.arange(M) % 3
    models = [module.OrthogonalMatchingPursuitCV(cv=GroupKFold(3)) for module in (ours, linear_model)]
    models[0].set_params(n_jobs=2)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        models[0].fit(X, y, groups=groups)
    with config_context(enable_metadata_routing=True):
        assert_same(*(model.fit(X, y, groups=groups).coef_ for model in models))


def test_cross_validation_of_a_constant_target_fits_its_intercept():
    with pytest.warns(RuntimeWarning, match="ended prematurely"):
        model = ours.OrthogonalMatchingPursuitCV().fit(problem()[0], np.full(M, 2.0))
    assert not model.coef_.any() and model.intercept_ == 2
