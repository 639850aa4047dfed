"""The sparse coders and the dictionary learner of `sklearn.decomposition`."""

import copy
import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np
from sklearn import decomposition
from sklearn.utils._param_validation import StrOptions, validate_parameter_constraints
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
from torch import Tensor

from greedy_ops._base.arguments import as_tensor
from greedy_ops._base.processes import Processes
from greedy_ops.learning._learner import History, Learner
from greedy_ops.learning._settings import Settings
from greedy_ops.learning._signals import Signals
from greedy_ops.sklearn._gram import orthogonal_mp_gram
from greedy_ops.sklearn._solve import FLOATS, as_floats, check_atom_count, refuse_masked, solve
from greedy_ops.solvers.omp import omp

_CONSTRAINTS = decomposition.sparse_encode._skl_parameter_constraints
_PATIENCE = 10
"""The epochs without a better cost after which a fit winds down. A new atom raises it for a few."""


def sparse_encode(
    X: Any,
    dictionary: Any,
    *,
    gram: Any = None,
    cov: Any = None,
    algorithm: str = "lasso_lars",
    n_nonzero_coefs: int | None = None,
    alpha: float | None = None,
    copy_cov: bool = True,
    init: Any = None,
    max_iter: int = 1000,
    n_jobs: int | None = None,
    check_input: bool = True,
    verbose: int = 0,
    positive: bool = False,
) -> np.ndarray:
    """`sklearn.decomposition.sparse_encode`, with all samples coded at once under `algorithm="omp"`.

    Args:
        X: (n_samples, n_features).
        dictionary: (n_components, n_features). Selection assumes rows of unit norm.
        gram, cov: `dictionary @ dictionary.T` and `dictionary @ X.T`. "omp" is faster without them, and
            ignores them under `positive`.
        algorithm: "omp", or any other of scikit-learn's, to which the call then goes.
        n_nonzero_coefs: The most atoms to take; by default 10 % of `n_features`, and at least 1.
        alpha, copy_cov, init, max_iter, n_jobs, verbose: For the other algorithms.
        check_input: Refuse NaN and infinity.
        positive: Keep the codes non-negative, which scikit-learn's "omp" cannot.

    Returns:
        (n_samples, n_components), in the type of `X`, or of `gram` if that is used.

    Example:
        >>> sparse_encode([[1.0, -5.0, 3.0]], np.eye(3), algorithm="omp", n_nonzero_coefs=2, positive=True)
        array([[1., 0., 3.]])
    """
    refuse_masked(X=X, dictionary=dictionary)
    if algorithm != "omp":
        options = {"gram": gram, "cov": cov, "n_nonzero_coefs": n_nonzero_coefs, "alpha": alpha, "init": init}
        options |= {"copy_cov": copy_cov, "max_iter": max_iter, "n_jobs": n_jobs, "verbose": verbose}
        return decomposition.sparse_encode(
            X, dictionary, algorithm=algorithm, check_input=check_input, positive=positive, **options
        )
    # scikit-learn's own table of constraints makes the errors the same.
    given = {"n_nonzero_coefs": n_nonzero_coefs, "alpha": alpha, "max_iter": max_iter, "positive": positive}
    validate_parameter_constraints(_CONSTRAINTS, given, "sparse_encode")
    X = as_floats("X", X, ensure_all_finite=check_input)
    dictionary = as_floats("dictionary", dictionary, ensure_all_finite=check_input)
    if dictionary.shape[1] != X.shape[1]:
        raise ValueError(
            "Dictionary and X have different numbers of features: "
            f"dictionary.shape: {dictionary.shape}, X.shape: {X.shape}"
        )
    count = check_atom_count(_atoms_per_sample(n_nonzero_coefs, *dictionary.shape), len(dictionary))
    atoms = dictionary.astype(X.dtype, copy=False).T
    if positive:  # Stopping short of `count` is then the rule, and no cause for a warning.
        return omp(atoms, X, min(count, len(atoms)), positive=True, normalize=False).numpy()
    if gram is None and cov is None:
        return solve(atoms, X, count)[0]
    gram, cov = atoms.T @ atoms if gram is None else gram, dictionary @ X.T if cov is None else cov
    return orthogonal_mp_gram(gram, cov, n_nonzero_coefs=count).T.reshape(len(X), len(dictionary))


def _atoms_per_sample(n_nonzero_coefs: int | None, n_components: int, n_features: int) -> int:
    return int(n_nonzero_coefs or min(max(n_features // 10, 1), n_components))


def _transform(coder: Any, X: Any, dictionary: Any) -> np.ndarray:
    """The `transform` method that `SparseCoder` and `DictionaryLearning` share."""
    refuse_masked(X=X)
    if coder.transform_algorithm != "omp":
        return coder._transform(X, dictionary)
    X = validate_data(coder, X, reset=False, dtype=FLOATS)
    code = sparse_encode(
        X,
        as_floats("dictionary", dictionary),
        algorithm="omp",
        n_nonzero_coefs=coder.transform_n_nonzero_coefs,
        check_input=False,
        positive=coder.positive_code,
    )
    return np.hstack([np.maximum(code, 0), np.maximum(-code, 0)], dtype=float) if coder.split_sign else code


class SparseCoder(decomposition.SparseCoder):
    """`sklearn.decomposition.SparseCoder`, whose `transform` codes all samples at once by "omp".

    Args:
        dictionary: (n_components, n_features). Selection assumes rows of unit norm.
        transform_algorithm: "omp", or any other of scikit-learn's, to which `transform` then goes.
        transform_n_nonzero_coefs: The most atoms to take; by default 10 % of `n_features`, and at least 1.
        split_sign: Return the positive parts of the codes, followed by the negative parts.
        positive_code: Keep the codes non-negative, which scikit-learn's "omp" cannot.
        transform_alpha, n_jobs, transform_max_iter: For the other algorithms.

    Example:
        >>> SparseCoder(np.eye(3), transform_n_nonzero_coefs=2).transform([[1.0, -5.0, 3.0]])
        array([[ 0., -5.,  3.]])
    """

    def transform(self, X: Any, y: Any = None) -> np.ndarray:
        """The codes (n_samples, n_components) of `X` (n_samples, n_features)."""
        return _transform(self, X, self.dictionary)


class DictionaryLearning(decomposition.DictionaryLearning):
    """`sklearn.decomposition.DictionaryLearning`, fitted as `learn_dictionary` does, with codes from OMP.

    Args:
        n_components: The number of atoms; by default `n_features`.
        alpha, code_init: A lasso's penalty and first codes. With either off its default, `fit` goes to
            scikit-learn, as under `fit_algorithm="lars"`, or "cd" for non-negative codes.
        max_iter: The most epochs.
        tol: The fit winds down once ten epochs in a row have not lowered the best cost by this share.
        fit_algorithm: "omp", or scikit-learn's "lars" or "cd", to which `fit` then goes.
        transform_n_nonzero_coefs: The most atoms that a sample takes, in `fit` too; by default 10 % of
            `n_features`, and at least 1.
        dict_init: (n_components, n_features), the atoms to start from; by default, random samples. Too many
            rows are cut, and too few are completed by samples.
        callback: Called after each epoch with a dict of its number `ii`, `dictionary` and `errors`.
        verbose: Print each epoch's cost.
        random_state: Fixes the start and the order of the samples.
        positive_code, positive_dict: Keep the codes, or the atoms, non-negative.
        transform_algorithm, split_sign: As for `SparseCoder`.
        transform_alpha, n_jobs, transform_max_iter: For the other algorithms.

    Attributes:
        components_: (n_components, n_features), with unit rows.
        error_: The cost of each epoch: half the sum of the squared residuals.
        n_iter_: The number of epochs. A call of `partial_fit` counts as one.

    Example:
        >>> X = [[2.0, 0.0], [0.0, 3.0], [1.0, 0.0], [0.0, 4.0]]
        >>> model = DictionaryLearning(2, transform_n_nonzero_coefs=1, random_state=0).fit(X)
        >>> np.allclose(model.transform(X) @ model.components_, X)
        True
    """

    _parameter_constraints = {
        **decomposition.DictionaryLearning._parameter_constraints,
        "fit_algorithm": [StrOptions({"omp", "lars", "cd"})],
    }

    # Only this default differs from scikit-learn's, which reads the parameters from the resulting signature.
    __init__ = functools.partialmethod(decomposition.DictionaryLearning.__init__, fit_algorithm="omp")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learns the atoms from `X` (n_samples, n_features)."""
        refuse_masked(X=X)
        if self._fits_by_omp():
            self._learn(X)
        else:
            self._fit_by_lasso(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """`fit`, then the codes of `X`."""
        refuse_masked(X=X)
        return self.fit(X).transform(X) if self._fits_by_omp() else self._fit_by_lasso(X)

    def _fits_by_omp(self) -> bool:
        """Only a lasso has a use for a penalty, or for codes to start from."""
        self._validate_params()
        return self.fit_algorithm == "omp" and self.alpha == 1 and self.code_init is None

    def _fit_by_lasso(self, X: Any) -> np.ndarray:
        """Runs scikit-learn's fit, and returns its codes. Its "lars" refuses non-negative codes."""
        options = {name: getattr(self, name) for name in DictionaryLearning._get_param_names()}
        if self.fit_algorithm == "omp":
            options["fit_algorithm"] = "cd" if self.positive_code else "lars"
        original = decomposition.DictionaryLearning(**options).set_output(transform="default")
        codes = original.fit_transform(X)
        validate_data(self, X, skip_check_array=True)
        self.components_, self.error_, self.n_iter_ = original.components_, original.error_, original.n_iter_
        self.__dict__.pop("_history", None)
        return codes

    def transform(self, X: Any) -> np.ndarray:
        """The codes (n_samples, n_components) of `X` (n_samples, n_features)."""
        check_is_fitted(self)
        return _transform(self, X, self.components_)

    @available_if(lambda self: self.fit_algorithm == "omp")
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Goes on learning, or starts, with one pass over `X` (n_samples, n_features)."""
        refuse_masked(X=X)
        if not self._fits_by_omp():
            raise ValueError("partial_fit has no alpha or code_init; set transform_n_nonzero_coefs instead")
        fitted = hasattr(self, "components_")
        learner = self._learner(X, epochs=None, resume=fitted)
        *_, (n_coded, mean_error) = learner.epoch()
        self._keep(learner, [*(self.error_ if fitted else []), learner.in_own_unit(mean_error) * n_coded / 2])
        return self

    def _learn(self, X: Any) -> None:
        learner = self._learner(X, epochs=self.max_iter, resume=False)
        errors: list[float] = []
        best, best_epoch = math.inf, 0
        while (epoch := len(errors)) != learner.epochs:
            *_, (n_coded, mean_error) = learner.epoch()
            errors.append(learner.in_own_unit(mean_error) * n_coded / 2)
            if mean_error < (1 - self.tol) * best:
                best, best_epoch = mean_error, epoch
            elif epoch - best_epoch >= _PATIENCE:
                learner.wind_down()
            if self.verbose:
                print(f"[dict_learning] epoch {epoch + 1}, cost {errors[-1]:.6g}")
            if self.callback is not None:
                self.callback({"ii": epoch, "dictionary": learner.atoms.numpy().copy(), "errors": errors})
        self._keep(learner, errors)

    def _keep(self, learner: Learner, errors: list[float]) -> None:
        """The history is kept as a dict, so that a pickled estimator names no private class."""
        self.components_, self.error_, self.n_iter_ = learner.atoms.numpy(), errors, len(errors)
        self._history = dataclasses.asdict(learner.history)

    def _learner(self, X: Any, *, epochs: int | None, resume: bool) -> Learner:
        """Unlike `learn_dictionary`, it takes fewer samples than atoms, and never joins other processes."""
        X = validate_data(self, X, reset=not resume, dtype=self.components_.dtype if resume else FLOATS)
        shape = (self.n_components or X.shape[1], X.shape[1])
        if resume and self.components_.shape != shape:
            raise ValueError("n_components has changed since the last fit; call fit to start again")
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        settings = Settings(
            n_atoms=shape[0],
            k=min(_atoms_per_sample(self.transform_n_nonzero_coefs, *shape), *shape),
            seed=seed + (self.n_iter_ if resume else 0),
            positive=bool(self.positive_code),
            positive_atoms=bool(self.positive_dict),
        )
        signals = Signals(X)
        settings.check_memory(signals)
        alone = Processes(signals.operands.device, distributed=False)
        init = _padded(self.components_ if resume else self.dict_init, shape, X.dtype)
        # A copy may be written even if `inference_mode` made the original.
        stored = copy.deepcopy(getattr(self, "_history", {})) if resume else {}
        if "offset_atom" in stored:  # Older pickles hold one atom's number, or None.
            stored["offset_atoms"] = [atom for atom in [stored.pop("offset_atom")] if atom is not None]
        history = History(**stored) if stored else None
        return Learner(signals, settings, alone, epochs=epochs, init=init, history=history)


def _padded(dict_init: Any, shape: tuple[int, int], dtype: np.dtype) -> Tensor | None:
    """Cuts or pads the first atoms to `shape`, as scikit-learn does. The learner replaces the zero rows."""
    if dict_init is None:
        return None
    atoms = as_floats("dict_init", dict_init, dtype=dtype)[: shape[0]]
    if atoms.shape[1] != shape[1]:
        raise ValueError(
            f"dict_init must have shape (n_components, n_features) = {shape}, got {np.shape(dict_init)}"
        )
    return as_tensor("dict_init", np.pad(atoms, [(0, shape[0] - len(atoms)), (0, 0)]))
