"""The doubly robust effect with Super Learners, which are fitted outside the engine.

They are scikit-learn's estimators, stacked with non-negative weights and cross-fitted by unit.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eejax.data.events.ordering import data_order
from eejax.data.formulas.formulas import Design, Formula
from eejax.equations.effects import ArmMeans, EffectData
from eejax.equations.pseudo import PseudoValues
from eejax.inference.quantities import Quantity, evaluate
from eejax.inference.weights import Draws
from eejax.models.causal.effect import CausalEffect, Study
from eejax.models.causal.observations import pseudo_matrix
from eejax.models.common import by_level
from eejax.parallel.devices import cores
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import DataError, require_count
from eejax.runtime.padding import pad
from eejax.solvers.solution import Part
from eejax.solvers.solving import refit

# Anything that follows scikit-learn's conventions, for which that library has no types.
Estimator: TypeAlias = Any
Library: TypeAlias = Sequence[Estimator] | Mapping[str, Estimator]

TREES = 100  # in a default forest
MEANS = ArmMeans(weighted=True, outcome=None)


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


class Nuisance(NamedTuple):
    """Fits both Super Learners to the subjects as weighted."""

    settings: SuperLearner
    confounders: NDArray  # (subjects, terms) for the propensity
    predictors: NDArray  # (subjects, terms) for the outcome, without the treatment
    arm: NDArray
    cluster: NDArray
    order: NDArray

    def _learn(
        self, x: NDArray, y: NDArray, scenarios: NDArray, w: NDArray, classify: bool
    ) -> tuple[NDArray, pd.Series]:
        # Copies of a subject share its cluster, and so its fold.
        rows = np.repeat(self.order, np.rint(w[self.order]).astype(int))
        values, weights = learn(
            self.settings, x[rows], y[rows], self.cluster[rows], scenarios[:, rows], classify
        )
        predictions = np.full((len(scenarios), len(w), y.shape[1]), 0.5)
        predictions[:, rows] = values
        return predictions, weights

    def propensity(self, w: NDArray) -> tuple[NDArray, pd.Series]:
        x, clip = self.confounders, self.settings.clip
        scores, weights = self._learn(x, self.arm[:, None], x[None], w, True)
        return np.clip(scores[0, :, 0], clip, 1 - clip), weights

    def outcomes(self, y: NDArray, w: NDArray) -> tuple[NDArray, pd.Series]:
        observed, *arms = (
            np.column_stack([z, self.predictors])
            for z in (self.arm, np.zeros_like(self.arm), np.ones_like(self.arm))
        )
        return self._learn(observed, y, np.stack(arms), w, False)


def _own_scores(data: EffectData, stress: Array, w: Array) -> Array:
    """integral Q* dP_i for each subject. The test statistic is the effect on this one outcome."""
    # The predictions are for this Q*, so it must not move without them.
    weights = jax.lax.stop_gradient(MEANS.test_weights(jnp.zeros(0), data, stress, w))
    return PseudoValues(data.cohort, data.ends, w).over_times(-jnp.diff(weights, append=0.0))


def _learned_score(theta: Array, given: tuple[EffectData, Array], w: Array) -> Array:
    """The doubly robust effect on `_own_scores`, which the outcome learners were trained on."""
    data, stress = given
    assert data.learned_outcomes is not None
    modelled, inverse = data.learned_outcomes[..., 0], MEANS.inverse_probabilities(theta, data)
    own = _own_scores(data, stress, w)
    control, treated = (modelled + inverse * (own - modelled)) @ w / w.sum()
    return (treated - control)[None]


_compiled_scores = compiled()(_own_scores)


def _relearn(
    nuisance: Nuisance, given: PyTree, w: NDArray, scores: NDArray | None = None
) -> tuple[PyTree, list[pd.Series | None]]:
    """A quantity's data with predictions learned under weights w, and the stacking weights."""
    data, stress = (given, None) if isinstance(given, EffectData) else given
    scores, propensity_weights = nuisance.propensity(w) if scores is None else (scores, None)
    data = data._replace(learned_scores=scores, learned_outcomes=None)
    if stress is None:
        target = pseudo_matrix(data.cohort, data.ends, w)
    else:
        target = np.asarray(_compiled_scores(data, stress, w))[:, None]
    outcomes, outcome_weights = nuisance.outcomes(target, w)
    data = data._replace(learned_outcomes=outcomes)
    return (data if stress is None else (data, stress)), [propensity_weights, outcome_weights]


class _Relearning(NamedTuple):
    """A job whose resample k repeats the whole analysis."""

    nuisance: Nuisance
    solved: SolvedEquation  # before any model for censoring is stacked under it
    quantity: Quantity  # after
    draws: Draws
    grain: int = 1

    @property
    def threads(self) -> int:
        return cores()

    def _draw(self, counts: NDArray) -> NDArray:
        """Refit any model for censoring, and train the learners on its weights."""
        stack, data = self.solved.weights, self.quantity.data
        solution = self.solved.solution if stack is None else stack.solution
        resample = dataclasses.replace(
            solution, system=solution.system.reweighted(counts), theta=refit(Part(solution), counts)
        )
        if not np.isfinite(resample.theta).all():
            return np.full(self.quantity.size, np.nan)
        own, w = (
            (data, resample.system.units.weight) if stack is None else stack.later(data, resample)
        )
        try:
            own, _ = _relearn(self.nuisance, own, w)
        except DataError:  # too few distinct clusters for the folds
            return np.full(self.quantity.size, np.nan)
        data = own if stack is None else data.with_later(own)
        return evaluate(resample, self.quantity._replace(data=data))

    def run(self, first: int, end: int) -> NDArray:
        present = self.solved.solution.system.units.present
        draws = [self._draw(x) for x in self.draws.on_host(np.arange(first, end), present)]
        values = np.array(draws)
        return np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)


class LearnedEffect(CausalEffect):
    """The effect by `dr_learner`. Its standard errors are from the doubly robust influence."""

    def __init__(self, study: Study, data: EffectData, settings: SuperLearner) -> None:
        records, units = study.records, study.sample.units
        outcome = study.formulas[1]
        if study.treatment in outcome.variables:  # the learners find interactions themselves
            outcome = Formula("", tuple(x for x in outcome.variables if x != study.treatment))
        matrices = [
            Design.fit(x, records.table, records.intervals.row)[1]
            for x in (study.formulas[0], outcome)
        ]
        # Trees work in single precision, which would lose a small spread around a large value.
        matrices = [matrix - np.median(matrix, axis=0) for matrix in matrices]
        order = data_order(records, study.arm, *np.hstack(matrices).T)
        size = len(units.weight)
        self._nuisance = Nuisance(
            settings=settings,
            confounders=pad(matrices[0], size),
            predictors=pad(matrices[1], size),
            arm=pad(study.arm, size),
            cluster=pad(study.sample.codes, size),
            order=order,
        )
        data, fits = _relearn(self._nuisance, data, units.weight)
        solved = study.sample.solved(groups=by_level(study.arm))
        job = functools.partial(_Relearning, self._nuisance, solved)
        solved = dataclasses.replace(solved, whole_weights=True, learned=True, relearning=job)
        super().__init__(study, solved, MEANS, data, *fits)

    def _score(self, data: EffectData, stress: NDArray) -> Quantity:
        w = self._solved.solution.system.units.weight
        given, _ = _relearn(self._nuisance, (data, stress), w, np.asarray(data.learned_scores))
        return Quantity(_learned_score, given, 1)
