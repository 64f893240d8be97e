"""An estimated causal effect, with its diagnostics and its test."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.events.records import Records
from eejax.data.formulas.formulas import Design, Formula
from eejax.data.tables.arguments import Axes, Label
from eejax.data.tables.table import name_subjects
from eejax.equations.effects import ArmMeans, EffectData
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.inference.stages import Comparison, bound, then
from eejax.models.causal.observations import plot_paths
from eejax.models.cohort import lay_out_cohort
from eejax.models.common import Footing, without_events
from eejax.models.nonparametric.score_test import TestWeight, emphasis, horizon_of_test
from eejax.results.balance import balance_table
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate
from eejax.results.fit import Fit
from eejax.results.hypotheses import TestResult
from eejax.results.report import Facts, spell
from eejax.results.solved import SolvedEquation
from eejax.results.weighting import warn_of_huge_weights
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, require_choice, warn
from eejax.runtime.padding import bucket, pad

# A regression, or the stacking weights of a Super Learner.
NuisanceFit: TypeAlias = Fit | pd.Series | None

POOR_OVERLAP = 0.01  # a propensity score this close to 0 or 1 is warned of
FOR_LEARNERS = "Keep the propensities from the extremes, as with SuperLearner(clip=0.05)."
TITLE = "Adjusted pseudo-score test"
NEEDS_PROPENSITY = "This needs a propensity model: pass propensity= to causal_effect."


class Study(NamedTuple):
    """What every method of `causal_effect` starts from."""

    sample: Sample  # with one row per subject
    times: NDArray
    treatment: str
    arm: NDArray  # (subjects,) 1 for the treated
    levels: pd.Index  # control, treated
    formulas: list[Formula]  # propensity, outcome
    facts: Facts
    footing: Footing  # of the control arm's points, then of the treated arm's

    @property
    def records(self) -> Records:
        return self.sample.records

    @property
    def arm_names(self) -> list[str]:
        return [f"{self.treatment} = {level}" for level in self.levels]


class CausalEffect(Estimate):
    """The result of `causal_effect`: the treated minus the control mean count, by time.

    Example:
        >>> effect = ee.causal_effect(cgd_events, treatment="treat", propensity="age", outcome="1")
        >>> effect.ratio.params.round(2).tolist()[-3:]
        [0.34, 0.33, 0.27]
        >>> effect.balance().round(2)
              before  after  ess_control  ess_treated
        term
        age    -0.07    0.0        64.93        62.91
    """

    def __init__(
        self,
        study: Study,
        solved: SolvedEquation,
        means: ArmMeans,
        data: EffectData,
        propensity_fit: NuisanceFit,
        outcome_fit: NuisanceFit | Callable[[], Fit],
    ) -> None:
        self._study, self._means, self._data = study, means, data
        self._propensity_fit, self._outcome_fit = propensity_fit, outcome_fit
        count = len(study.times)
        self._arms = Quantity(means, data, 2 * count)
        self._control, self._treated = tuple(range(count)), tuple(range(count, 2 * count))
        quantity, about = self._of_arms(Comparison(self._treated, self._control), "Causal effect")
        about = dataclasses.replace(about, axis="Difference in mean count")
        super().__init__(solved, quantity, pd.Index(study.times, name="time"), about)
        if (scores := self.propensity_scores) is None:
            return
        if (extreme := np.abs(scores.to_numpy() - 0.5) > 0.5 - POOR_OVERLAP).any():
            warn(
                f"Poor overlap: the propensity score is within {POOR_OVERLAP} of 0 or 1 for "
                f"{counted(extreme.sum(), 'subject')} "
                f"({name_subjects(study.records.ids, np.flatnonzero(extreme))}). See balance(), "
                "and consider restricting the analysis to subjects who could get either treatment."
            )
        else:
            ids, weights = study.records.ids, self._required_weights()
            remedy = "Use fewer terms." if data.learned_scores is None else FOR_LEARNERS
            warn_of_huge_weights("propensity weights", weights, np.arange(len(ids)), ids, remedy)

    @property
    def propensity_fit(self) -> NuisanceFit:
        """The logistic `Fit`, or the Super Learner's stacking weights; None if there is none."""
        return self._corrected_alike(self._propensity_fit)

    @property
    def outcome_fit(self) -> NuisanceFit:
        """The outcome model's `Fit`, or the Super Learner's stacking weights; or None."""
        if callable(self._outcome_fit):
            self._outcome_fit = self._outcome_fit()
        return self._corrected_alike(self._outcome_fit)

    def _of_arms(self, comparison: Comparison, title: str) -> tuple[Quantity, Description]:
        """One arm's curve, or a comparison of the two, with the points that it cannot give."""
        study = self._study
        about = Description(title, study.facts, doubts=self._without_events())
        if comparison.reference:
            control = spell(study.levels[0])
            about = dataclasses.replace(about, compared=study.treatment, versus=control)
        about = study.footing.over_time(about, None if comparison.ratio else 0.0, flat=False)
        about = study.footing.marked(about).of_pairs(comparison)
        return then(self._arms, comparison, len(study.times)), about

    def _without_events(self) -> Doubts:
        """The points at which an arm has had no event that its estimate reads."""
        footing = self._study.footing
        found = without_events(footing.support, chosen_times=footing.chosen_times)
        if self._means.weighted or self._means.outcome is None:
            return found
        # In a g-formula, the arms share a baseline.
        where = np.tile(found.thin.reshape(2, -1).all(axis=0), 2)
        return Doubts.at(where, expected=found.expected, curve=found.curve)

    def _curve(self, comparison: Comparison, title: str, **changes: Any) -> Estimate:
        quantity, about = self._of_arms(comparison, title)
        about = dataclasses.replace(about, positive=True, **changes)
        return Estimate(self._solved, quantity, self._index, about)

    def _under(self, arm: tuple[int, ...], name: str) -> Estimate:
        title = f"Mean count under {name}"
        return self._curve(Comparison(arm), title, axis="Mean count", name=f"All with {name}")

    @property
    def treated(self) -> Estimate:
        """The mean count had everyone been treated."""
        return self._under(self._treated, self._study.arm_names[1])

    @property
    def control(self) -> Estimate:
        """The mean count had no one been treated."""
        return self._under(self._control, self._study.arm_names[0])

    @property
    def ratio(self) -> Estimate:
        """The treated over the control mean count."""
        words = "Ratio of mean counts"
        return self._curve(
            Comparison(self._treated, self._control, ratio=True), words, axis=words, null=1.0
        )

    @property
    def propensity_scores(self) -> pd.Series | None:
        """Each subject's probability of treatment, if there is a propensity model."""
        ids, data = self._study.records.ids, self._data
        if data.learned_scores is not None:
            scores = data.learned_scores
        elif data.propensity is not None:
            theta = self._solved.solution.theta[: data.propensity.shape[1]]
            scores = special.expit(data.propensity @ theta)
        else:
            return None
        return pd.Series(scores[: len(ids)], ids, name="propensity", copy=True)

    @property
    def weights(self) -> pd.Series | None:
        """Z / e + (1 - Z) / (1 - e) for each subject, if there is a propensity model."""
        scores = self.propensity_scores
        if scores is None:
            return None
        return (1 / scores.where(self._study.arm == 1, 1 - scores)).rename("weight")

    def _required_weights(self) -> NDArray:
        if self.weights is None:
            raise DataError(NEEDS_PROPENSITY)
        return self.weights.to_numpy()

    def balance(self) -> pd.DataFrame:
        """Standardised differences of the confounders, `before` and `after` weighting.

        Each is the treated minus the control mean, over the root of the arms' mean unweighted
        variance. `ess_control` and `ess_treated` are effective sample sizes, (sum w)^2 / sum w^2.
        """
        study, given = self._study, self._study.sample.weights
        weights = given * self._required_weights()
        table, rows = study.records.table, study.records.intervals.row
        columns: dict[str, NDArray] = {}
        others = [x for x in study.formulas[1].variables if x != study.treatment]
        for formula in (study.formulas[0], Formula("", tuple(others))):
            design, matrix = Design.fit(formula, table, rows)
            columns |= dict(zip(design.names, matrix.T, strict=True))
        matrix = np.reshape(list(columns.values()), (len(columns), len(rows))).T
        return balance_table(list(columns), matrix, study.arm, given, weights)

    def plot_overlap(self, ax: Axes | None = None) -> Axes:
        """Draw the propensity scores in each arm. Returns the axes."""
        from eejax.results.plots import diagnostics

        if (scores := self.propensity_scores) is None:
            raise DataError(NEEDS_PROPENSITY)
        return diagnostics.overlap(ax, scores, self._study.arm, self._study.arm_names)

    def plot_weights(self, ax: Axes | None = None, *, propensity: bool = False) -> Axes:
        """Draw the inverse propensity weights in each arm. Returns the axes.

        With a `CensoringModel` it draws that model's weights over time, unless `propensity`.
        """
        from eejax.results.plots import diagnostics

        if self._solved.weighting is not None and not propensity:
            return super().plot_weights(ax)
        study = self._study
        return diagnostics.weights(ax, self._required_weights(), study.arm, study.arm_names)

    def plot_pseudo_observations(
        self, ax: Axes | None = None, *, subjects: int | Sequence[Label] = 4
    ) -> Axes:
        """Draw their paths for these ids, or for so many subjects. Returns the axes."""
        return plot_paths(ax, self._study.sample, self._study.times.max(), subjects)

    def plot_balance(self, ax: Axes | None = None) -> Axes:
        """Draw the standardised differences before and after weighting. Returns the axes."""
        from eejax.results.plots import diagnostics

        return diagnostics.balance(ax, self.balance())

    def _score(self, data: EffectData, stress: NDArray) -> Quantity:
        return Quantity(bound(ArmMeans.score, self._means), (data, stress), 1)

    def test(
        self,
        upto: float | None = None,
        weight: TestWeight = "constant",
        *,
        variance: Literal["sandwich", "bootstrap"] = "sandwich",
        n: int = 200,
        seed: int | None = None,
    ) -> TestResult:
        """The adjusted pseudo-score test of no effect: integral Q* d(effect) over every event time.

        Q* is the weight of `pseudo_score_test`, with each arm's risk set multiplied by its
        inverse-propensity-weighted share still at risk.

        Args:
            upto, weight: As in `pseudo_score_test`.
            variance: `"sandwich"`, or `"bootstrap"` with `n` resamples from `seed`.

        Example:
            >>> models = {"propensity": "age", "outcome": "age"}
            >>> effect = ee.causal_effect(cgd_events, treatment="treat", **models)
            >>> effect.test().p_value < 0.01
            True
        """
        require_choice("variance", variance, ("sandwich", "bootstrap"))
        records = self._study.records
        horizon, times = horizon_of_test(records, upto), np.unique(records.events.time)
        times = times[times <= horizon + records.tolerance]
        cohort, _, ends = lay_out_cohort(self._study.sample, times, exactly=True)
        size = bucket(len(times), "event times")
        data = self._data._replace(cohort=cohort, ends=pad(ends, size, fill=ends[-1]))
        stress = pad(emphasis(weight, times, horizon, records.tolerance), size)
        quantity, about = self._score(data, stress), Description("Adjusted test")
        score = Estimate(self._solved, quantity, pd.Index(["statistic"]), about)
        (widened,), freedom = score._for_limits
        statistic, error, how = score.params.item(), score.bse.item(), dict(score._how())
        if not error > 0:
            raise DataError(
                f"{TITLE}: no event falls while both groups are at risk, so there is no test."
            )
        if variance == "bootstrap":
            error = score.bootstrap(n, seed=seed).bse.item()
            how["Variance"] = f"bootstrap, {n:,} resamples"
            widened = np.maximum(error, widened * min(error / score.bse.item(), 1))
        facts = (
            *self._study.facts,
            ("Up to", f"{horizon:g}"),
            ("Weight", weight),
            ("Variance", how["Variance"]),
            ("Reference", how["Limits"]),
        )
        p_value = 2 * special.stdtr(freedom, -abs(statistic) / widened)
        return TestResult(TITLE, statistic, p_value.item(), error, facts=facts)
