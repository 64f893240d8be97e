"""The doubly robust effect with learned nuisance models, which are fitted outside the engine."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eejax.data.events.ordering import data_order
from eejax.data.formulas.designs import Design
from eejax.data.formulas.formulas import Formula
from eejax.equations.effects import ArmMeans, EffectData, Learned
from eejax.equations.pseudo import PseudoValues
from eejax.inference.quantities import Quantity, evaluate
from eejax.inference.weights import Draws
from eejax.models.causal.effect import CausalEffect, Study
from eejax.models.causal.observations import pseudo_matrix
from eejax.models.causal.super_learner import SuperLearner, learn
from eejax.models.common import by_level
from eejax.parallel.devices import cores
from eejax.parallel.executors import Job
from eejax.resampling.small_sample import Correction
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.solved import Linear, SolvedEquation
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import DataError
from eejax.runtime.padding import pad
from eejax.solvers.solution import Part
from eejax.solvers.solving import refit

MEANS = ArmMeans(weighted=True, outcome=None)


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
    assert data.learned is not None and data.learned.outcomes is not None
    modelled, inverse = data.learned.outcomes[..., 0], MEANS.inverse_probabilities(theta, data)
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
    if stress is None:
        target = pseudo_matrix(data.cohort, data.ends, w)
    else:
        with_scores = data._replace(learned=Learned(scores, None))
        target = np.asarray(_compiled_scores(with_scores, stress, w))[:, None]
    outcomes, outcome_weights = nuisance.outcomes(target, w)
    data = data._replace(learned=Learned(scores, outcomes))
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


class _Relearned(Estimate):
    """An estimate whose bootstrap fits the learners again."""

    _nuisance: Nuisance
    _stages: SolvedEquation

    def _refits(
        self, draws: Draws, n: int, batch_size: int | None = None, *, studentize: bool = False
    ) -> Job:
        if studentize:
            self._require_refittable()
        return _Relearning(self._nuisance, self._stages, self._uncorrected.quantity, draws)

    def _like(self, linear: Linear, index: pd.Index, about: Description) -> Estimate:
        estimate = _Relearned(*linear, index, about)
        estimate._nuisance, estimate._stages = self._nuisance, self._stages
        return estimate

    def corrected(self, method: Correction = "jackknife") -> Self:
        if method not in ("df", "none", "satterthwaite"):
            raise DataError(
                "With Super Learners, only the corrections 'df', 'none' and 'satterthwaite' are "
                "defined."
            )
        return super().corrected(method)


class LearnedEffect(_Relearned, CausalEffect):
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
        self._stages = solved = dataclasses.replace(
            study.sample.solved(groups=by_level(study.arm)),
            whole_weights=True,
            learned=True,
        )
        super().__init__(study, solved, MEANS, data, *fits)

    def _score(self, data: EffectData, stress: NDArray) -> Quantity:
        assert data.learned is not None
        w = self._solved.solution.system.units.weight
        given, _ = _relearn(self._nuisance, (data, stress), w, np.asarray(data.learned.propensity))
        return Quantity(_learned_score, given, 1)
