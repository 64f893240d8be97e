"""Additive, multiplicative and mixed rate models."""

import dataclasses
from typing import get_args

import pandas as pd

from eejax.data.events.ordering import keys
from eejax.data.events.records import FEW_EVENTS, Records
from eejax.data.rates.exposure import KnownCovariates
from eejax.data.rates.terms import ByType
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.data.tables.table import name_subjects
from eejax.data.visits.carrying import as_intervals
from eejax.data.visits.visit_methods import CarryForward, VisitMethod
from eejax.equations import links
from eejax.equations.links import AdditiveLink, Link, MultiplicativeLink
from eejax.equations.rates import EfronRates, Instrument, Rates, Ties, TypeLink
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.common import choose_link
from eejax.models.rates.bandwidth import settle_bandwidth
from eejax.models.rates.fits import RateFit
from eejax.models.rates.request import RateRequest, read_rate_inputs
from eejax.models.rates.specification import RateModel
from eejax.models.weights.censoring import Censoring, is_pooled
from eejax.results.estimate import Weights
from eejax.runtime.errors import DataError, require_choice


def fit_rates(
    events: EventData,
    multiplicative: FormulaSpec | None = None,
    *,
    additive: FormulaSpec | None = None,
    strata: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    tau: float | None = None,
    additive_link: AdditiveLink | Link = "identity",
    multiplicative_link: MultiplicativeLink | Link = "exp",
    instrument: Instrument = "score",
    by_type: ByType = None,
    type_model: FormulaSpec | None = None,
    covariates: VisitMethod | None = None,
    missing: Missing = "raise",
    offset: ColumnSpec | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    type_link: TypeLink = "logit",
    ties: Ties | None = None,
) -> RateFit:
    """Fit E dN_k(t) = g(gamma'Z) dt + h(beta'X) dmu_k(t), with a free baseline mu_k.

    With `multiplicative` alone this is the LWYY model: Andersen-Gill with robust standard errors.
    It solves sum_i integral (D_i - Dbar) (dN_i - Y_i g_i dt) = 0, where Dbar is the mean of the
    instrument D over those at risk, weighted by h.

    Args:
        events: The data. With `terminal`, this is the rate among the living.
        multiplicative: A formula for X, without a left side. Formulas are code: never take one
            from an untrusted source.
        additive: A formula for Z.
        strata: A column, or a list of them, whose levels get separate baselines. Small strata, as
            matched pairs are, become the clusters.
        cluster: An independent unit coarser than the subject.
        weights: A sampling weight per subject; or an `Estimate` of them, whose model is then
            refitted with this one.
        tau: The end of the period; by default the end of follow-up.
        additive_link: g: `"identity"`, `"exp"`, or a jnp function.
        multiplicative_link: h: `"exp"`, `"linear"` (1 + x), `"softplus"`, or a jnp function.
        instrument: `"score"` for D = (g'Z / h, h'X / h), or `"covariates"` for D = (Z, X).
        by_type: The terms with one coefficient per event type, or `True` for all.
        type_model: A formula for the multinomial logit of unknown types, which may use `time`
            and `prior_events`; or `"complete_case"` to drop those events.
        covariates: For data with visits: `Kernel()` (default), `CarryForward()` or
            `Interpolate()`.
        missing: `"raise"`, or `"drop"` to leave out, and report, rows with a missing covariate.
            With visits, the measured events and visits are weighted to stand for the others.
        offset: A column added to beta'X. The baseline is that at an offset of 0.
        row_weights: Weights that may change between a subject's intervals, and multiply `weights`:
            a column, taken as known; or the result of `treatment_weights`, whose models are then
            refitted with this one.
        censoring: A `CensoringModel`, or columns for its strata, if dropout depends on more than
            the terms. Those at risk are then weighted by one over their chance of being followed.
        type_link: Of `type_model`: `"logit"`, or for two types `"probit"`.
        ties: With `"breslow"`, tied events share one risk set. With `"efron"`, R's default, they
            leave it in turn; that is for proportional rates with known covariates and types. It is
            the default where an event ends the time at risk of it, as a first event does.

    Example:
        >>> ee.fit_rates(cgd_events, multiplicative="treat + age").params.round(3).to_dict()
        {'treat[T.rIFN-g]': -1.122, 'age': -0.03}
    """
    require_choice("instrument", instrument, get_args(Instrument))
    require_choice("type_link", type_link, get_args(TypeLink))
    if ties is not None:
        require_choice("ties", ties, get_args(Ties))
    g, g_name = choose_link(additive_link, links.ADDITIVE, "additive_link")
    h, h_name = choose_link(multiplicative_link, links.MULTIPLICATIVE, "multiplicative_link")
    records = records_of(events)
    if row_weights is not None or not (censoring is None or is_pooled(censoring)):
        records, covariates = _for_changing_weights(records, covariates)
    sample = Sample.of(
        records,
        cluster=cluster,
        weights=weights,
        row_weights=row_weights,
        strata=strata,
        missing=missing,
    )
    request = RateRequest(
        formulas=(additive, multiplicative),
        strata=strata,
        tau=tau,
        by_type=by_type,
        type_model=type_model,
        covariates=covariates,
        shift_additive=g is links.identity,
        shift_multiplicative=h is links.exp,
        instrument=instrument,
        is_regression=True,
        offset=offset,
        censoring=censoring,
    )
    inputs = read_rate_inputs(sample, request)
    types = inputs.exposure.terms.groups.type_count
    if type_link == "probit" and (inputs.exposure.types is None or types != 2):
        raise DataError("type_link='probit' needs two event types, and a formula as type_model=.")
    model = RateModel(Rates(g, h, instrument, type_link), (g_name, h_name), inputs)
    if ties == "efron" or (ties is None and _leaves_risk_sets(model)):
        if (obstacle := _against_efron(model)) is None:
            model = _with_efron(model)
        elif ties is not None:
            raise DataError(f"Efron's rule has no agreed meaning with {obstacle}. Leave out ties=.")
    return RateFit(settle_bandwidth(model))


def _for_changing_weights(
    records: Records, covariates: VisitMethod | None
) -> tuple[Records, VisitMethod | None]:
    """They need intervals, so visits are carried forward now, and what is left to ask of them."""
    if records.visits is not None and isinstance(covariates, CarryForward):
        return as_intervals(records, regular_only=covariates.regular_only), None
    return as_intervals(records), covariates


def _leaves_risk_sets(model: RateModel) -> bool:
    """Whether each event ends its subject's time in its stratum, as when strata number them."""
    groups, rows, events = model.exposure.process
    if model.records.leaves_at_events or groups.strata is None:
        return model.records.leaves_at_events
    last = pd.Series(rows.stop).groupby([rows.subject, rows.group]).transform("max").to_numpy()
    return len(events.time) >= FEW_EVENTS and bool((events.time == last[events.interval]).all())


def _against_efron(model: RateModel) -> str | None:
    """In words, the features of the model for which Efron's rule is not defined."""
    exposure, events = model.exposure, model.exposure.process.events
    repeated = pd.Index(keys(events.interval, events.time)).duplicated()
    subjects = name_subjects(model.records.ids, exposure.process.event_subject[repeated])
    unsuited = {
        "covariates that are seen at visits": not isinstance(exposure, KnownCovariates),
        "additive terms": exposure.terms.additive > 0,
        "a link other than 'exp'": model.equation.h is not links.exp,
        "events of unknown type": exposure.types is not None,
        f"a subject's own tied events ({subjects})": repeated.any(),
    }
    return " or ".join(what for what, is_used in unsuited.items() if is_used) or None


def _with_efron(model: RateModel) -> RateModel:
    """Each event gets its turn among those that are tied with it."""
    process, model = model.exposure.process, dataclasses.replace(model, ties="efron")
    occasions = pd.Series(keys(process.event_group, process.events.time))
    if occasions.is_unique:  # the rules then agree under any weights, and Breslow's is quicker
        return model
    turn = occasions.groupby(occasions.factorize()[0]).cumcount().to_numpy()
    return dataclasses.replace(model.with_exposure(turn=turn), equation=EfronRates())
