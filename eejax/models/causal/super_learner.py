"""A Super Learner on scikit-learn: non-negative stacking, with folds and cross-fitting by unit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_count

# Anything that follows scikit-learn's conventions, for which that library has no types.
Estimator: TypeAlias = Any
Library: TypeAlias = Sequence[Estimator] | Mapping[str, Estimator]

TREES = 100  # in a default forest


@dataclasses.dataclass(frozen=True)
class SuperLearner:
    """How `dr_learner` predicts treatment and pseudo-observations. It needs `eejax[learn]`.

    Each library's estimators are combined with the non-negative weights, scaled to add up to 1,
    that minimise their cross-validated squared error. Folds are made of whole subjects or clusters.

    Args:
        propensity: scikit-learn classifiers, as a list or a dict by name. By default nearest
            neighbours, logistic regression and a random forest.
        outcome: Regressors. By default the mean, linear regression and a random forest.
        folds: For stacking, and for cross-fitting.
        cross_fit: Predict each fold from learners that never saw it. Without this, flexible
            learners overfit and intervals are too short.
        clip: Propensities are kept this far from 0 and 1.
        seed: For the folds, and for estimators without their own `random_state`.

    Example:
        >>> from sklearn.linear_model import LinearRegression, LogisticRegression
        >>> learner = ee.SuperLearner([LogisticRegression()], [LinearRegression()])
        >>> ee.causal_effect(
        ...     cgd_events, treatment="treat", propensity="age", outcome="age",
        ...     method="dr_learner", learner=learner,
        ... ).outcome_fit.to_dict()
        {'LinearRegression': 1.0}
    """

    propensity: Library | None = None
    outcome: Library | None = None
    folds: int = 5
    cross_fit: bool = True
    clip: float = 0.005
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("folds", self.folds, least=2)
        require_count("seed", self.seed, least=0)
        if not 0 < self.clip < 0.5:
            raise DataError(f"clip must lie between 0 and 0.5; got {self.clip!r}.")


def plain_logistic(**options: object) -> Estimator:
    """Logistic regression with a negligible penalty, which scikit-learn renamed in 1.10."""
    from sklearn.linear_model import LogisticRegression

    renamed = "alpha" in LogisticRegression().get_params()
    return LogisticRegression(**({"alpha": 1e-14} if renamed else {"C": 1e12}), **options)


def _library(given: Library | None, classify: bool) -> dict[str, Estimator]:
    """The estimators by name: those given, or the defaults."""
    try:
        from sklearn import dummy, ensemble, linear_model, neighbors, pipeline, preprocessing
    except ImportError as error:
        raise ImportError("dr_learner needs scikit-learn: pip install 'eejax[learn]'.") from error

    def scaled(estimator: Estimator) -> Estimator:
        return pipeline.make_pipeline(preprocessing.StandardScaler(), estimator)

    if given is None and classify:
        return {
            "nearest neighbours": scaled(neighbors.KNeighborsClassifier(10)),
            "GLM": scaled(plain_logistic(max_iter=1000)),
            "random forest": ensemble.RandomForestClassifier(TREES, min_samples_leaf=5),
        }
    if given is None:
        return {
            "mean": dummy.DummyRegressor(),
            "GLM": scaled(linear_model.LinearRegression()),
            "random forest": ensemble.RandomForestRegressor(TREES, min_samples_leaf=5),
        }
    if not isinstance(given, Mapping):
        listed = list(given) if isinstance(given, list | tuple) else [given]
        names = [type(estimator).__name__ for estimator in listed]
        given = {
            name if names.count(name) == 1 else f"{name} {number}": estimator
            for number, (name, estimator) in enumerate(zip(names, listed, strict=True))
        }
    needed = "predict_proba" if classify else "predict"
    if not given or not all(hasattr(estimator, needed) for estimator in given.values()):
        raise DataError(f"A library needs at least one estimator, and each must have {needed}.")
    return dict(given)


def _fit_and_predict(
    estimator: Estimator, x: NDArray, y: NDArray, new: NDArray, classify: bool, seed: int
) -> NDArray:
    """(len(new), outputs)."""
    from sklearn import base, multioutput, utils

    if not np.ptp(y, axis=0).any():
        return np.broadcast_to(y[0], (len(new), y.shape[1]))
    fresh = base.clone(estimator)
    settings = fresh.get_params()
    unseeded = [key for key in settings if key.endswith("random_state") and settings[key] is None]
    crowded = [key for key in settings if key.endswith("n_neighbors") and settings[key] > len(x)]
    fresh.set_params(**dict.fromkeys(unseeded, seed), **dict.fromkeys(crowded, len(x)))
    if classify:
        return fresh.fit(x, y[:, 0]).predict_proba(new)[:, 1:]
    if y.shape[1] > 1 and not utils.get_tags(fresh).target_tags.multi_output:
        fresh = multioutput.MultiOutputRegressor(fresh)
    return fresh.fit(x, y if y.shape[1] > 1 else y[:, 0]).predict(new).reshape(len(new), -1)


def deal_folds(unit: NDArray, folds: int, rng: np.random.Generator) -> NDArray:
    """A fold for each row, the same for all rows of a unit."""
    codes = pd.factorize(unit)[0]
    if codes.max() + 1 < folds:
        raise DataError(
            f"There are too few clusters for {folds} folds. Lower SuperLearner(folds=)."
        )
    return (rng.permutation(codes.max() + 1) % folds)[codes]


def learn(
    settings: SuperLearner,
    x: NDArray,
    y: NDArray,
    unit: NDArray,
    scenarios: NDArray,
    classify: bool,
) -> tuple[NDArray, pd.Series]:
    """Predict y (rows, outputs) at `scenarios` (k, rows, features). Also gives stacking weights."""
    from scipy.optimize import nnls

    library = _library(settings.propensity if classify else settings.outcome, classify)
    rng = np.random.default_rng(settings.seed)
    if x.shape[1] == 0:
        x, scenarios = np.zeros((len(x), 1)), np.zeros((len(scenarios), len(x), 1))

    def predict(estimator: Estimator, train: NDArray, new: NDArray) -> NDArray:
        return _fit_and_predict(estimator, x[train], y[train], new, classify, settings.seed)

    def stacking_weights(train: NDArray) -> NDArray:
        if len(library) == 1:
            return np.ones(1)
        fold = deal_folds(unit[train], settings.folds, rng)
        held_out = np.empty((len(train), y.shape[1], len(library)))
        for own in (fold == number for number in range(settings.folds)):
            for column, estimator in enumerate(library.values()):
                held_out[own, :, column] = predict(estimator, train[~own], x[train[own]])
        # Late times vary most, and would otherwise decide the weights alone.
        scale = np.where(y.std(axis=0) > 0, y.std(axis=0), 1.0)
        columns = (held_out / scale[:, None]).reshape(-1, len(library))
        target = (y[train] / scale).ravel()
        weights = nnls(columns, target)[0]
        if not weights.any():
            weights[np.argmin(np.sum((columns - target[:, None]) ** 2, axis=0))] = 1.0
        return weights / weights.sum()

    rows = np.arange(len(x))
    splits = [(rows, rows)]
    if settings.cross_fit:
        outer = deal_folds(unit, settings.folds, rng)
        splits = [(rows[outer != k], rows[outer == k]) for k in range(settings.folds)]
    predictions, all_weights = np.zeros((len(scenarios), *y.shape)), []
    for train, wanted in splits:
        all_weights.append(stacking_weights(train))
        new = scenarios[:, wanted].reshape(-1, x.shape[1])
        for weight, estimator in zip(all_weights[-1], library.values(), strict=True):
            if weight > 0:
                values = predict(estimator, train, new)
                predictions[:, wanted] += weight * values.reshape(len(scenarios), len(wanted), -1)
    return predictions, pd.Series(np.mean(all_weights, axis=0), list(library), name="weight")
