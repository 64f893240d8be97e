"""Fine and Gray's regression for the chance of a first event, with death competing."""

import dataclasses
import functools
from typing import cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eejax.data.events.counting_process import truncate
from eejax.data.events.outcomes import ended_by_first_event, first_events
from eejax.data.formulas.formulas import Design, Formula
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing, Numbers, ProfileTable
from eejax.equations.survival import Subdistribution
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.cohort import level_indicators, one_row_each
from eejax.models.common import OF_COVARIATES, baselines, counts
from eejax.models.rates.fits import BaselineFit
from eejax.models.rates.request import RateRequest, read_rate_model
from eejax.models.weights.after_death import with_weights_after_death
from eejax.models.weights.censoring import (
    Censoring,
    CensoringHazard,
    CensoringModel,
    is_pooled,
    with_weights_for_staying,
)
from eejax.models.weights.default_censoring import DefaultCensoring, check_censoring
from eejax.models.weights.hazards import columns_of
from eejax.results.description import Description, Section
from eejax.results.estimate import Estimate, Weights
from eejax.results.quantiles import ProbabilityCurve
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import DataError, collect_warnings
from eejax.runtime.layouts import Deaths


def fit_incidence(
    events: EventData,
    formula: FormulaSpec,
    *,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    tau: float | None = None,
    missing: Missing = "raise",
    strata: ColumnSpec | None = None,
    censoring: Censoring | None = None,
) -> "IncidenceFit":
    """Fine-Gray regression: the chance of a first event by t is 1 - exp(-exp(beta'X) Lambda(t)).

    It is Ghosh and Lin's equation for each subject's first event: they leave the risk set at it,
    and the dead stay in with weight G(t-) / G(D-). `score_test` serves as Gray's test does.

    Args:
        events: Data with `terminal` for the competing event, followed from time 0 without gaps.
            Event types are pooled.
        formula: Fixed covariates.
        cluster, weights, tau, missing, strata: As in `fit_rates`.
        censoring: By default each subject has their own G, from the model on the terms and strata
            that `fit_marginal_mean` takes. Or columns, in whose levels G is estimated; or a
            `CensoringModel` with fixed terms; or `"1"`, one G for all, as in R's `cmprsk::crr`.

    Example:
        >>> fit = ee.fit_incidence(bladder_events, "treatment + number")
        >>> np.exp(fit.params).round(2).to_dict()
        {'treatment[T.pyridoxine]': 0.71, 'treatment[T.thiotepa]': 0.62, 'number': 1.28}
    """
    sample = Sample.of(
        records_of(events), cluster=cluster, weights=weights, strata=strata, missing=missing
    )
    records = truncate(first_events(sample.records, "fit_incidence"), tau)
    if records.died is None or records.composite:
        raise DataError(
            "fit_incidence needs deaths that compete with the events: build the data with "
            "terminal=. Without them it is Cox's model: fit_rates, after by_event_number(1)."
        )
    parsed = Formula.parse(formula, records.table, "formula")
    if not parsed.text:
        raise DataError("The formula needs a term. Without covariates use ee.cumulative_incidence.")
    stated = censoring if isinstance(censoring, CensoringModel) else None
    terms = None if stated is None else stated.formula
    formulas = [parsed, Formula.parse(terms, records.table, "CensoringModel")]
    levels = stated.strata if stated else None if is_pooled(censoring) else censoring
    columns = {"strata": strata, "censoring": cast(ColumnSpec | None, levels)}
    # For censoring, an event ends follow-up as a death does.
    ended = sample.on(ended_by_first_event(records))
    ended, names = one_row_each(ended, "fit_incidence", formulas, columns)
    sample, last = _competing(ended), ended.records.events.time.max()
    hazard, has_deaths = None, sample.records.dead.any()  # without them, G has no part in it
    if terms is not None:
        levels = list(sample.censoring) or None
        # Each level of censoring stabilises its own weights, so it may end before the others.
        sample = with_weights_for_staying(sample, CensoringModel(terms, strata=levels), levels)
    elif censoring is None and has_deaths:
        default = DefaultCensoring.of(ended, parsed, names["strata"])
        ended, hazard = default.chosen(last, pseudo=False)
        sample = _competing(ended)
    elif has_deaths:
        design = Design.fit(parsed, ended.records.table, ended.records.intervals.row)
        check_censoring(ended, last, columns_of(*design), argument="tau=")
    return _solve(sample, parsed, names["strata"], hazard, is_pooled(censoring))


def _competing(ended: Sample) -> Sample:
    """With the events told from the deaths again."""
    records = ended.records
    died = records.dead & (np.bincount(records.event_subject, minlength=len(records.ids)) == 0)
    return ended.on(dataclasses.replace(records, died=died, numbered="total"))


def _solve(
    sample: Sample,
    formula: Formula,
    strata: list[str] | None,
    hazard: CensoringHazard | None,
    pooled: bool,
) -> "IncidenceFit":
    equation = Subdistribution(as_in_crr=pooled)
    model = read_rate_model(sample, RateRequest((None, formula.text), strata, equation=equation))
    records, terms = model.records, model.exposure.terms
    censored = ~ended_by_first_event(records).dead
    deaths = Deaths(records.dead, level_indicators(model.sample), censored=censored)
    if hazard is not None:
        sample, after = with_weights_after_death(model.sample, hazard, model.exposure.process)
        model, deaths = dataclasses.replace(model, sample=sample), deaths._replace(after=after)
    listed = dict(counts(model.sample, allows_for_death=True, censoring=OF_COVARIATES))
    facts = (
        ("Model", "chance of a first event by t = 1 - exp(-exp(beta'X) baseline(t))"),
        ("X", formula.text),
        *baselines(terms),
        ("Ties", "Breslow"),
        *(listed | {"Death": "is a competing risk"}).items(),
    )
    sections = (Section("", slice(None), "subdistribution hazard ratio"),)
    about = Description("Fine-Gray model", facts, sections=sections, labels=terms.labels)
    return IncidenceFit(model.with_exposure(deaths=deaths), about)


def _chance(cumulative: Array) -> Array:
    return -jnp.expm1(-cumulative)


class IncidenceFit(BaselineFit):
    """The result of `fit_incidence`. Its `baseline` is a cumulative incidence too."""

    def _curves(
        self,
        raw: NDArray,
        labels: pd.Index | None,
        picked: NDArray | None,
        times: Numbers | None,
        monotone: bool,
    ) -> ProbabilityCurve:
        at = functools.partial(self._incidence, raw, labels, picked)
        process, curve = self._model.exposure.process, at(times)
        ends = np.tile(process.group_ends(), (len(raw), 1))
        ends = ends.ravel() if picked is None else ends[picked]
        return ProbabilityCurve.of(curve, at, process.events.time, ends)

    def _incidence(
        self, raw: NDArray, labels: pd.Index | None, picked: NDArray | None, times: Numbers | None
    ) -> Estimate:
        hazard = super()._curves(raw, labels, picked, times, False)
        about = dataclasses.replace(
            hazard._description,
            title=f"Cumulative incidence: {self._description.title}",
            axis="Probability of a first event",
            ceiling=1.0,
        )
        with collect_warnings():  # they have just been given
            return hazard._then(_chance, hazard._index, about)

    def predict(
        self, profiles: ProfileTable, times: Numbers | None = None, *, monotone: bool = False
    ) -> ProbabilityCurve:
        """The chance of a first event by each time, for each row of covariates in `profiles`.

        Example:
            >>> fit = ee.fit_incidence(bladder_events, "number")
            >>> fit.predict(pd.DataFrame({"number": [1, 4]}), times=24).params.round(2).tolist()
            [0.39, 0.62]
        """
        return cast(ProbabilityCurve, super().predict(profiles, times, monotone=monotone))
