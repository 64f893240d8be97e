"""Times to one event: survival, its restricted mean, the cumulative incidence, and follow-up."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from eejax.data.events.outcomes import deaths_only, ended_by_first_event, first_events
from eejax.data.events.records import Records
from eejax.data.tables.arguments import ColumnSpec, Missing, Numbers
from eejax.equations import means
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.common import counts, stated
from eejax.models.nonparametric.curves import Curves, require_weights_throughout
from eejax.models.weights.censoring import Censoring, with_known_terms, with_weights_for_staying
from eejax.results.description import Description
from eejax.results.estimate import Estimate, Weights
from eejax.results.quantiles import ProbabilityCurve
from eejax.results.report import Facts
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError

INCIDENCE_WITH_GAPS = (
    "Some subjects have gaps in their follow-up, so their first event here is the first that was "
    "seen. Any in a gap are missed."
)
COMPETING = (
    "Deaths after an event are then unseen. For the time alive and free of events, pass "
    "events.by_event_number(1). To treat the events as censoring, leave out event=."
)

ENDED_BY = {
    "alive": "death",
    "free of events": "the first event",
    "alive and free of events": "the first event or death",
}


def _complete(sample: Sample, censoring: Censoring | None) -> Sample:
    """Subjects are dropped once, before the outcome is recoded, so the summary counts the rest."""
    return with_known_terms(sample, censoring).changed(missing="raise")


def _until_death(
    sample: Sample, censoring: Censoring | None, what: str
) -> tuple[Records, Sample, str]:
    """The data, their deaths or else the first of an event and death, and which of those it is."""
    sample = _complete(sample, censoring)
    whole = sample.records
    if whole.died is None and whole.leaves_at_events:  # the only outcome that there is
        whole = first_events(whole, what)
    if whole.numbered is None:
        whole.require_recurrences(what, COMPETING)
        records, state = whole, "alive"
    else:
        records = ended_by_first_event(first_events(whole, what))
        state = "free of events" if whole.died is None else "alive and free of events"
    require_weights_throughout(sample)
    sample = sample.on(deaths_only(records, what))
    if len(sample.records.events.time):
        sample = with_weights_for_staying(sample, censoring)
    return whole, sample, state


def _facts(whole: Records, curves: Curves, question: str, state: str = "") -> Facts:
    """Those of the `whole` data, less what does not bear on this outcome."""
    listed = dict(counts(curves.sample.on(whole), allows_for_death=False))
    outcome = "death" if whole.numbered is None else "the outcome"
    listed["Censoring"] = f"assumed independent of {outcome}{curves.within}"
    listed |= dict(curves.sample.facts)
    unrelated = ("Death", "Events", "Gaps") if whole.numbered is None else ("Death",)
    opening = stated({"Question": question, "Outcome": ENDED_BY.get(state)})
    return *opening, *(x for x in listed.items() if x[0] not in unrelated)


def survival_function(
    events: EventData,
    *,
    by: ColumnSpec | None = None,
    times: Numbers | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    missing: Missing = "raise",
) -> ProbabilityCurve:
    """The Kaplan-Meier curve for death: the product over times up to t of 1 - deaths / followed.

    After `by_event_number(1)`, or for a table of first events without `terminal`, it is the chance
    of being alive and free of events. Limits are taken on the log scale, and cut at 1. By default
    the times are those of the deaths. The keywords are as in `mean_function`, but `censoring`
    weights those who are at risk, as in `fit_rates`.

    Example:
        >>> alive = ee.survival_function(bladder_events, by="treatment", times=36)
        >>> alive.params.round(2).tolist()
        [0.75, 0.78, 0.79]
    """
    records = records_of(events, eventful=False, timed=False)
    sample = Sample.of(
        records, cluster=cluster, weights=weights, row_weights=row_weights, by=by, missing=missing
    )
    whole, sample, state = _until_death(sample, censoring, "survival_function")
    if times is None and not len(sample.records.events.time):
        raise DataError("Nobody died, so the curve is 1 throughout. Check terminal=.")
    curves = Curves(sample, by, times)
    kind = "Survival" if whole.numbered is None else "Event-free survival"
    about = Description(
        f"{kind} (Kaplan-Meier)",
        _facts(whole, curves, f"What is the chance of being {state} at each time?", state),
        axis=f"Probability of {kind.lower()}",
        ceiling=1.0,
    )
    return _with_quantiles(functools.partial(_survival, about), curves, by)


def _survival(about: Description, curves: Curves) -> Estimate:
    # Once the last at risk have died, the curve is 0 and so is its error.
    certain = curves.support.wiped_out()
    return curves.over_time(means.survival, None, about, start=1, certain=certain)


def _with_quantiles(
    estimate: Callable[[Curves], Estimate], curves: Curves, by: ColumnSpec | None
) -> ProbabilityCurve:
    process, ends = curves.process, curves.process.group_ends()
    at = functools.partial(_at_times, estimate, curves.sample, by)
    return ProbabilityCurve.of(estimate(curves), at, process.events.time, ends[np.isfinite(ends)])


def _at_times(
    estimate: Callable[[Curves], Estimate], sample: Sample, by: ColumnSpec | None, times: NDArray
) -> Estimate:
    return estimate(Curves(sample, by, times))


def follow_up(
    events: EventData,
    *,
    by: ColumnSpec | None = None,
    times: Numbers | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    missing: Missing = "raise",
) -> ProbabilityCurve:
    """The reverse Kaplan-Meier curve: the chance of being followed beyond each time, if alive.

    Its `quantile()` is the median follow-up. Death censors it, and so does the event in data of
    first events. The keywords are as in `survival_function`.

    Example:
        >>> ee.follow_up(bladder_events).quantile().params.item()
        39.0
    """
    records = records_of(events, eventful=False, timed=False)
    sample = Sample.of(records, cluster=cluster, weights=weights, by=by, missing=missing)
    whole = records = sample.records
    if records.leaves_at_events:
        records = ended_by_first_event(first_events(records, "follow_up"))
    if records.dead.all():
        raise DataError("Nobody was censored, so nothing shows how long follow-up could have been.")
    reversed_ = deaths_only(dataclasses.replace(records, died=~records.dead), "follow_up")
    curves = Curves(sample.on(reversed_), by, times)
    facts = _facts(whole, curves, "What is the chance of being followed beyond each time?")
    about = Description(
        "Follow-up (reverse Kaplan-Meier)", facts, axis="Probability of being followed", ceiling=1.0
    )
    return _with_quantiles(functools.partial(_followed, about), curves, by)


def _followed(about: Description, curves: Curves) -> Estimate:
    """A table must not count its censorings as deaths."""
    return _survival(about, curves)._with(sample=None)


def restricted_mean(
    events: EventData,
    *,
    horizon: float,
    by: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    missing: Missing = "raise",
) -> Estimate:
    """Restricted mean survival: the area under `survival_function` from 0 to `horizon`.

    After `by_event_number(1)`, it is the mean time alive and free of events. `versus` compares the
    groups. The other keywords are as in `survival_function`.

    Example:
        >>> months = ee.restricted_mean(bladder_events, horizon=36, by="treatment")
        >>> months.params.round(1).to_dict()
        {'placebo': 31.8, 'pyridoxine': 31.5, 'thiotepa': 31.7}
    """
    records = records_of(events, eventful=False, timed=False)
    sample = Sample.of(
        records, cluster=cluster, weights=weights, row_weights=row_weights, by=by, missing=missing
    )
    whole, sample, state = _until_death(sample, censoring, "restricted_mean")
    if not len(sample.records.events.time):
        raise DataError("Nobody died, so the mean is the horizon itself. Check terminal=.")
    curves, unit = Curves.at_horizon(sample, by, horizon), records.clock.known_unit
    deaths, no_deaths = curves.area()
    question = f"How long is a subject {state} up to the horizon, on average?"
    about = Description(
        f"Restricted mean {'' if whole.numbered is None else 'event-free '}survival",
        (curves.until, *_facts(whole, curves, question, state)),
        axis=f"Mean time {state}{'' if unit is None else f' ({unit})'}",
        ceiling=curves.horizon,
        doubts=no_deaths,
    )
    data = deaths, np.float64(curves.horizon)
    return curves.estimate(means.restricted_means, data, curves.labels, about)


def cumulative_incidence(
    events: EventData,
    *,
    by: ColumnSpec | None = None,
    times: Numbers | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    missing: Missing = "raise",
) -> ProbabilityCurve:
    """The chance of a first event by each time, with death as a competing risk (Aalen-Johansen).

    Event types are pooled, and an event at the time of a death counts. Without `terminal`, it is
    one minus the Kaplan-Meier curve. The keywords are as in `survival_function`.

    Example:
        >>> risk = ee.cumulative_incidence(bladder_events, by="treatment", times=24)
        >>> risk.params.round(2).tolist()
        [0.54, 0.42, 0.44]
    """
    records = records_of(events)
    sample = Sample.of(
        records, cluster=cluster, weights=weights, row_weights=row_weights, by=by, missing=missing
    )
    require_weights_throughout(sample)
    first = first_events(sample.records, "cumulative_incidence")
    sample = _complete(sample.on(first), censoring)
    first = sample.records
    sample = with_weights_for_staying(sample.on(ended_by_first_event(first)), censoring)
    curves = Curves(sample, by, times)
    facts = _facts(first, curves, "What is the chance of a first event by each time?")
    if first.died is not None:
        facts += (("Death", "is an event" if first.composite else "is a competing risk"),)
    about = Description(
        "Cumulative incidence (Aalen-Johansen)",
        facts,
        notes=(INCIDENCE_WITH_GAPS,) if curves.records.has_gaps.any() else (),
        axis="Probability of a first event",
        ceiling=1.0,
    )
    return _with_quantiles(functools.partial(_incidence, about, first.dead), curves, by)


def _incidence(about: Description, died: NDArray, curves: Curves) -> Estimate:
    # Once the last at risk have had the event, and none died first, it is 1 and has no error.
    certain, rows = curves.support.wiped_out(), curves.process.intervals
    certain &= ~np.isin(curves.support.group, rows.group[died[rows.subject]])
    return curves.over_time(means.mean_counts, curves.process, about, start=0, certain=certain)
