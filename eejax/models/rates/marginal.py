"""Regression on the mean count when death stops events."""

import numpy as np

from eejax.data.events.counting_process import require_known_types, truncate
from eejax.data.events.strata import subject_groups
from eejax.data.events.support import reach_in
from eejax.data.formulas.formulas import Formula
from eejax.data.rates.exposure import ByType, KnownCovariates
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.equations import links
from eejax.equations.survival import MarginalMean
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.cohort import censoring_levels, level_indicators
from eejax.models.common import FOR_FIRST_EVENTS, OF_COVARIATES, baselines, counts
from eejax.models.rates.fits import BaselineFit
from eejax.models.rates.request import RateRequest, read_rate_model
from eejax.models.weights.censoring import (
    Censoring,
    CensoringModel,
    read_cohort,
    warn_of_huge_censoring_weights,
)
from eejax.models.weights.default_censoring import DefaultCensoring, check_censoring
from eejax.models.weights.hazards import FEW_LEVELS, columns_of
from eejax.results.description import Description, Section
from eejax.results.estimate import Weights
from eejax.runtime.errors import DataError
from eejax.runtime.layouts import Deaths


def fit_marginal_mean(
    events: EventData,
    formula: FormulaSpec,
    *,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    tau: float | None = None,
    missing: Missing = "raise",
    strata: ColumnSpec | None = None,
    censoring: Censoring | None = None,
    by_type: ByType = None,
) -> BaselineFit:
    """Ghosh-Lin regression: E N(t) = exp(beta'X) mu(t), counting no events after death.

    It is the proportional rates equation in which a subject who died at D stays in later risk sets
    with weight G(t-) / G(D-). G is the Kaplan-Meier curve for censoring; its uncertainty is in the
    standard errors.

    Args:
        events: Data with `terminal`, followed from time 0 without gaps. With a `CensoringModel`,
            there need be no deaths.
        formula: Fixed covariates.
        cluster, weights, tau, missing, strata: As in `fit_rates`.
        censoring: By default it may depend on the terms and strata: G is estimated within the
            cells of the discrete ones while those are large, and a Cox model weights the events for
            the rest. Or a column, or a list of them, in whose levels G is estimated; or a
            `CensoringModel`; or `"1"`, one G for everybody, as in Ghosh and Lin's paper and mets.
        by_type: By default event types are pooled. Otherwise each has its own baseline, and this
            names the terms with a coefficient for each: `True` for all, or `False` for none.

    Example:
        >>> fit = ee.fit_marginal_mean(bladder_events, "treatment + number")
        >>> fit.params.round(2).to_dict()
        {'treatment[T.pyridoxine]': 0.04, 'treatment[T.thiotepa]': -0.55, 'number': 0.2}
    """
    sample = Sample.of(
        records_of(events), cluster=cluster, weights=weights, strata=strata, missing=missing
    )
    records = sample.records
    modelled = isinstance(censoring, CensoringModel)
    records.require_recurrences("fit_marginal_mean", FOR_FIRST_EVENTS)
    if records.died is None and not modelled:
        raise DataError(
            "fit_marginal_mean needs deaths: build the data with terminal=. Without them it is "
            "fit_rates."
        )
    if by_type is not None:
        require_known_types(records, "Leave out by_type= to pool the types, or fill them in.")
    parsed = Formula.parse(formula, records.table, "formula")
    if not parsed.text:
        raise DataError("The formula needs a term. Without covariates use ee.mean_function.")
    columns = {"strata": strata, "censoring": censoring}
    # First, as censoring is modelled up to the last event.
    sample = sample.on(truncate(records, tau))
    sample, names = read_cohort(
        sample, "fit_marginal_mean", [parsed], columns, pooled=by_type is None
    )
    records = sample.records
    # Without deaths G has no part in it, and censoring may depend on the terms in any way.
    uses_censoring, last = modelled or np.any(records.died), records.events.time.max()
    if censoring is None and uses_censoring:
        sample = DefaultCensoring.of(sample, parsed, names["strata"]).applied(last, pseudo=False)
    request = RateRequest(formulas=(None, parsed.text), strata=names["strata"], by_type=by_type)
    fit = solve_marginal_mean(sample, request)
    model, exposure = fit._model, fit._model.exposure
    assert isinstance(exposure, KnownCovariates)
    if censoring is not None and uses_censoring:
        terms = columns_of(exposure.terms.designs[1], exposure.raw)
        stratum, levels = subject_groups(model.records, names["strata"], "strata")
        if levels is not None and len(levels) <= FEW_LEVELS:
            terms += [(str(levels.name), stratum == k) for k in range(len(levels))]
        check_censoring(model.sample, last, terms, argument="tau=")
    return fit


def solve_marginal_mean(sample: Sample, request: RateRequest) -> BaselineFit:
    """The fit for a cohort, with one row per subject, whose censoring has been settled."""
    link, link_name = request.equation.h, request.link_names[1]
    model = read_rate_model(sample, request._replace(equation=MarginalMean(h=link)))
    records, weights = model.records, sample.censoring_weights
    # One curve stabilises the weights of a stated model, unless a stratum's follow-up ends early.
    level, last = censoring_levels(sample)[0], records.events.time.max()
    by_level = weights is None or sample.censoring or reach_in(records, level).min() < last
    deaths = Deaths(records.dead, level_indicators(sample) if by_level else None)
    warn_of_huge_censoring_weights(sample, stabilised_in=level * bool(by_level))
    terms = model.exposure.terms
    facts = (
        ("Model", f"mean count(t) = {link_name}(beta'X) baseline(t)"),
        ("X", str(request.formulas[1])),
        *baselines(terms),
        ("Ties", "Breslow; deaths before censoring"),
        *counts(model.sample, allows_for_death=True, censoring=OF_COVARIATES),
    )
    section = Section(
        "", slice(None), "mean ratio" if link is links.exp else None, measure="coefficient"
    )
    about = Description(
        "Marginal mean model (Ghosh-Lin)", facts, sections=(section,), labels=terms.labels
    )
    model = model.with_exposure(deaths=deaths)
    if weights is not None:
        own, subject = weights.of_subjects, model.exposure.process.intervals.subject
        model = model.with_exposure(
            event_weight=weights.inverse, weight=own and own.select(subject)
        )
    return BaselineFit(model, about)
