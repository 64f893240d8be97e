"""Times to one event: survival, its restricted mean, and the cumulative incidence."""

import dataclasses

import numpy as np

from eejax.data.events.counting_process import CountingProcess
from eejax.data.events.outcomes import deaths_only, ended_by_first_event, first_events
from eejax.data.events.records import Records
from eejax.data.tables.arguments import ColumnSpec, Missing, Numbers
from eejax.equations import means
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.common import counts, curve_index, curve_points, support_at
from eejax.models.nonparametric.curves import (
    AtHorizon,
    count_data,
    curve_description,
    footing_of,
    grouped,
    require_weights_throughout,
    within_groups,
)
from eejax.models.weights.censoring import Censoring, with_known_terms, with_weights_for_staying
from eejax.results.description import Description
from eejax.results.estimate import Estimate, Weights
from eejax.results.report import Facts
from eejax.runtime.errors import DataError

INCIDENCE_WITH_GAPS = (
    "Some subjects have gaps in their follow-up, so their first event here is the first that was "
    "seen. Any in a gap are missed."
)
COMPETING = (
    "Deaths after an event are then unseen. For the time alive and free of events, pass "
    "events.by_event_number(1). To treat the events as censoring, leave out event=."
)


def _until_death(
    sample: Sample, censoring: Censoring | None, what: str
) -> tuple[Records, Sample, str]:
    """The data, their deaths or else the first of an event and death, and which of those it is."""
    whole = with_known_terms(sample, censoring).records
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


def _facts(whole: Records, sample: Sample, process: CountingProcess, question: str) -> Facts:
    listed = dict(counts(sample.on(whole), allows_for_death=False))
    outcome = "death" if whole.numbered is None else "the outcome"
    listed["Censoring"] = f"assumed independent of {outcome}{within_groups(process)}"
    listed |= dict(sample.facts)
    unrelated = ("Death", "Events", "Gaps") if whole.numbered is None else ("Death",)
    return ("Question", question), *(x for x in listed.items() if x[0] not in unrelated)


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
) -> Estimate:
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
    sample = Sample.of(
        records_of(events, eventful=False, timed=False),
        cluster=cluster,
        weights=weights,
        row_weights=row_weights,
        by=by,
        missing=missing,
    )
    whole, sample, state = _until_death(sample, censoring, "survival_function")
    records = sample.records
    if times is None and not len(records.events.time):
        raise DataError("Nobody died, so the curve is 1 throughout. Check terminal=.")
    process = grouped(sample, by)
    group, time, every_jump = curve_points(process, times)
    support, chosen = support_at(records, process, group, time), times is not None
    footing = footing_of(support, sample, chosen_times=chosen)
    quantity = Quantity(means.survival, count_data(sample, support, None)[0], len(time))
    facts = _facts(whole, sample, process, f"What is the chance of being {state} at each time?")
    kind = "Survival" if whole.numbered is None else "Event-free survival"
    about = curve_description(
        f"{kind} (Kaplan-Meier)",
        support,
        sample,
        facts,
        every_jump=every_jump,
        chosen=chosen,
        start=1,
    )
    # Once the last at risk have died, the curve is 0 and so is its error.
    assert about.no_events is not None
    ended = about.no_events.also(support.wiped_out(), expected=True)
    axis = f"Probability of {kind.lower()}"
    about = dataclasses.replace(about, axis=axis, ceiling=1.0, no_events=ended)
    index = curve_index(process.groups.keys(group), support.time)
    return footing.estimate(footing.in_groups(), quantity, index, about)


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
    sample = Sample.of(
        records_of(events, eventful=False, timed=False),
        cluster=cluster,
        weights=weights,
        row_weights=row_weights,
        by=by,
        missing=missing,
    )
    whole, sample, state = _until_death(sample, censoring, "restricted_mean")
    records = sample.records
    if not len(records.events.time):
        raise DataError("Nobody died, so the mean is the horizon itself. Check terminal=.")
    at = AtHorizon.of(sample, horizon, by)
    support = at.footing.support
    horizon = float(support.time[0])
    data, no_deaths = at.area(by)
    question = f"How long is a subject {state} up to the horizon, on average?"
    unit = records.clock.known_unit
    about = Description(
        f"Restricted mean {'' if whole.numbered is None else 'event-free '}survival",
        (at.facts[0], *_facts(whole, sample, support.process, question)),
        axis=f"Mean time {state}{'' if unit is None else f' ({unit})'}",
        positive=True,
        ceiling=horizon,
        no_events=no_deaths,
    )
    quantity = Quantity(means.restricted_means, (data, np.float64(horizon)), len(at.labels))
    return at.estimate(quantity, about)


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
) -> Estimate:
    """The chance of a first event by each time, with death as a competing risk (Aalen-Johansen).

    Event types are pooled, and an event at the time of a death counts. Without `terminal`, it is
    one minus the Kaplan-Meier curve. The keywords are as in `survival_function`.

    Example:
        >>> risk = ee.cumulative_incidence(bladder_events, by="treatment", times=24)
        >>> risk.params.round(2).tolist()
        [0.54, 0.42, 0.44]
    """
    sample = Sample.of(
        records_of(events),
        cluster=cluster,
        weights=weights,
        row_weights=row_weights,
        by=by,
        missing=missing,
    )
    require_weights_throughout(sample)
    first = first_events(with_known_terms(sample, censoring).records, "cumulative_incidence")
    sample = with_weights_for_staying(sample.on(ended_by_first_event(first)), censoring)
    records, process = sample.records, grouped(sample, by)
    group, time, every_jump = curve_points(process, times)
    support, chosen = support_at(records, process, group, time), times is not None
    footing = footing_of(support, sample, chosen_times=chosen)
    facts = _facts(first, sample, process, "What is the chance of a first event by each time?")
    competing = np.zeros(len(first.ids), bool) if first.died is None else first.died
    if first.died is not None:
        facts += (("Death", "is an event" if first.composite else "is a competing risk"),)
    about = curve_description(
        "Cumulative incidence (Aalen-Johansen)",
        support,
        sample,
        facts,
        every_jump=every_jump,
        chosen=chosen,
        start=0,
    )
    # Once the last at risk have had the event, and none died first, it is 1 and has no error.
    with_deaths = process.intervals.group[competing[process.intervals.subject]]
    certain = support.wiped_out() & ~np.isin(group, with_deaths)
    assert about.no_events is not None
    about = dataclasses.replace(
        about,
        axis="Probability of a first event",
        ceiling=1.0,
        notes=(INCIDENCE_WITH_GAPS,) if records.has_gaps.any() else (),
        no_events=about.no_events.also(certain, expected=True),
    )
    quantity = Quantity(means.mean_counts, count_data(sample, support, process)[0], len(time))
    index = curve_index(process.groups.keys(group), support.time)
    return footing.estimate(footing.in_groups(), quantity, index, about)
