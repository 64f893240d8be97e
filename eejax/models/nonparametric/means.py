"""Mean functions and survival, the area under the mean, and events per time alive."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, collect_warnings
from eejax.core.layouts import CountData, Factors, FollowUp
from eejax.core.padding import bucket, pad, pad_indices
from eejax.data.events.counting_process import (
    CountingProcess,
    arrange,
    pool_types,
    require_known_types,
    require_unbroken_follow_up,
)
from eejax.data.events.cutting import with_excluded_time
from eejax.data.events.outcomes import deaths_only
from eejax.data.events.records import Records, Sampling
from eejax.data.events.strata import read_strata
from eejax.data.events.support import Support
from eejax.data.events.timeline import Points, Timeline, pack_events
from eejax.data.tables.arguments import ColumnSpec, Numbers
from eejax.data.tables.table import is_name, name_subjects
from eejax.data.tables.times import one_time
from eejax.data.tables.values import Column
from eejax.equations import means
from eejax.eventdata.events import EventData, records_of
from eejax.inference.quantities import Quantity
from eejax.models.common import (
    GAPS,
    NUMBERED,
    WITHIN_GROUPS,
    by_group,
    check_curves,
    counts,
    curve_index,
    curve_points,
    time_axis,
    weighted_records,
    with_exact_limits,
    without_events,
    without_parameters,
)
from eejax.models.weights.censoring import Censoring, CensoringModel, with_censoring_weights
from eejax.models.weights.rows import row_factors, with_estimated_rows, with_known_rows
from eejax.results.description import Description
from eejax.results.estimate import Estimate, Weights
from eejax.results.report import Facts

CUMULATIVE_RATE = "Cumulative rate while at risk"


def follow_up(process: CountingProcess, cells: Timeline, group: NDArray) -> FollowUp:
    intervals, size = process.intervals, bucket(len(group), "rows")
    sets = cells.risk_sets(*cells.covering(group, intervals.start, intervals.stop), size)
    return FollowUp(pad_indices(intervals.subject, size), sets)


def _count_data(
    support: Support, living: CountingProcess | None, *more: Points, weight: Factors | None = None
) -> tuple[CountData, Timeline]:
    """`living` is the follow-up for death, if the curve allows for it. Cells also end at `more`.

    `weight` is that of each of the records' intervals.
    """
    records, process, group, time = support
    time = time + records.tolerance
    others = [] if living is None or living is process else living.bounds
    cells = process.timeline((group, time), *more, *others)
    event_cell = cells.locate(process.event_group, process.events.time, "left")
    if living is None:
        cells, event_cell = cells.only_eventful(event_cell)
    rows, events = process.intervals, pack_events(process.event_subject, event_cell)
    at_risk = follow_up(process, cells, rows.group)
    data = CountData(
        follow_up=at_risk,
        events=events,
        deaths=None,
        group_first=pad_indices(cells.group_first()[cells.group], len(at_risk.sets.width)),
        readings=cells.readings(group, time),
        living=follow_up(living, cells, living.intervals.group) if living and others else None,
    )
    if records.censoring_weights is not None:  # the events then stand for their whole group
        everyone = cells.risk_sets(*cells.throughout(rows.group), len(at_risk.subject))
        inverse = records.censoring_weights.inverse.select(process.events.row)
        data = data._replace(
            follow_up=at_risk._replace(sets=everyone), event_weight=inverse.padded(len(events.cell))
        )
    if weight is not None:
        weight = weight.select(rows.row)
        data = data._replace(
            follow_up=at_risk._replace(weight=weight.padded(len(at_risk.subject))),
            event_weight=weight.select(process.events.interval).padded(len(events.cell)),
        )
    if living is not None and records.died is not None:
        subject, _, stop, _, own = living.intervals
        fatal = records.died[subject] & (stop == records.last_seen[subject])
        cell = cells.locate(own[fatal], stop[fatal], "left")
        deaths = pack_events(subject[fatal], cell, "deaths")
        at_death = None if weight is None else weight.select(fatal).padded(len(deaths.cell))
        data = data._replace(deaths=deaths, death_weight=at_death)
    return data, cells


def _grouped(
    records: Records, by: ColumnSpec | None, weight: Factors | None = None
) -> CountingProcess:
    group, levels, _ = read_strata(records, by, "by")
    modelled = records.censoring_weights is not None
    if group is not None and levels is not None and (modelled or _allows_for_death(records)):
        subject = records.intervals.subject

        def locate(rows: NDArray) -> str:
            return name_subjects(records.ids, subject[rows])

        if (moves := (np.diff(group) != 0) & (np.diff(subject) == 0)).any():
            why = f", so {'the mean count' if modelled else 'survival'} has no meaning by group"
            column = Column(pd.Series(levels[group]), str(levels.name), locate)
            column.refuse_changes(np.append(False, moves), subject, why, "Use its first value.")
    return arrange(records, group, levels, () if weight is None else [weight.changes])


def _allows_for_death(records: Records) -> bool:
    return records.died is not None and not records.numbered


def _living(support: Support, by: ColumnSpec | None) -> CountingProcess | None:
    records = support.records
    if not _allows_for_death(records) or records.censoring_weights is not None:
        return None
    if records.excluded is None:
        return support.process
    with collect_warnings():  # they have been given
        return _grouped(with_excluded_time(records), by)


def _under_censoring(
    records: Records, sampling: Sampling, censoring: Censoring | None
) -> tuple[Records, Sampling]:
    if censoring is None:
        return records, sampling
    require_unbroken_follow_up(records, "censoring=")
    if not isinstance(censoring, CensoringModel):
        censoring = CensoringModel("1", strata=censoring)
    return with_censoring_weights(records, sampling, censoring)


def _curve_description(
    title: str,
    support: Support,
    sampling: Sampling,
    facts: Facts,
    *,
    every_jump: bool,
    chosen: bool,
    start: float,
) -> Description:
    dying = _allows_for_death(support.records)
    return Description(
        title,
        facts,
        positive=True,
        steps=every_jump,
        bears_a_band=functools.partial(support.bears_a_band, allows_for_death=dying),
        chosen_times=chosen,
        no_events=with_exact_limits(
            without_events(support, chosen_times=chosen), support, sampling
        ),
        time=time_axis(support, start=start, flat_to_the_end=not chosen),
    )


def _require_weighted_rows(records: Records, censoring: Censoring | None) -> None:
    if censoring is not None:
        raise DataError(
            "row_weights= and censoring= cannot be combined. Give censoring= to treatment_weights."
        )
    if records.excluded is not None and _allows_for_death(records):
        raise DataError(
            "Survival counts excluded periods too, but row_weights= has no weight for them. Use "
            "the data from before exclude(), or leave out terminal=."
        )


def mean_function(
    events: EventData,
    *,
    by: ColumnSpec | None = None,
    times: Numbers | None = None,
    by_type: bool = True,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
) -> Estimate:
    """The mean cumulative function (Nelson-Aalen): integral_0^t S(u-) sum dN / sum Y.

    S is the Kaplan-Meier curve for death if the data have `terminal`, and otherwise 1. If
    subjects have gaps in their time at risk, this is the cumulative rate while at risk instead.

    Args:
        events: The data.
        by: A column whose levels each get a curve.
        times: By default every event time, or 200 quantiles of them if there are over 500.
        by_type: With event types, a curve for each. `False` counts all events together.
        cluster, weights, row_weights: As in `fit_rates`.
        censoring: A `CensoringModel`, or columns for the strata of one without terms. The curve is
            then each group's mean of the sums of 1 / G_i(s-) over a subject's events.

    Example:
        >>> ee.mean_function(cgd_events, by="treat", times=300).params.round(3).to_dict()
        {('placebo', 300.0): 0.893, ('rIFN-g', 300.0): 0.279}
    """
    records, weights = weighted_records(events, cluster, weights)
    if records.types is not None and is_name(by) and by == records.types.name:
        by, by_type = None, True
    if not by_type:
        records = pool_types(records)
    require_known_types(records, "Pass by_type=False, or use fit_rates with a type_model.")
    if row_weights is not None:
        _require_weighted_rows(records, censoring)
    records = with_estimated_rows(records, row_weights, cluster, records_of(events))
    records, row_weights = with_known_rows(records, row_weights)
    records, sampling = _under_censoring(records, records.sampling(cluster, weights), censoring)
    weight = row_factors(records, row_weights)
    process = _grouped(records, by, weight)
    group, time, every_jump = curve_points(process, times)
    support, chosen = Support(records, process, group, time), times is not None
    dying = _allows_for_death(records)
    sizes = check_curves(support, sampling, chosen_times=chosen, allows_for_death=dying)
    data, _ = _count_data(support, _living(support, by), weight=weight)
    quantity = Quantity(means.mean_counts, data, len(time))
    title, axis, notes = "Mean function", "Mean number of events", []
    if records.numbered:
        title, axis, notes = "Cumulative hazard", "Cumulative hazard", [NUMBERED]
    elif records.has_gaps.any():
        title, axis, notes = CUMULATIVE_RATE, CUMULATIVE_RATE, [GAPS]
    facts = counts(records, sampling, allows_for_death=dying, censoring=_censoring(process))
    if isinstance(row_weights, str):
        facts += (("Row weights", row_weights),)
    about = _curve_description(
        title, support, sampling, facts, every_jump=every_jump, chosen=chosen, start=0
    )
    about = dataclasses.replace(about, axis=axis, notes=tuple(notes))
    if weight is not None:  # so no limit is exact
        about = dataclasses.replace(about, no_events=without_events(support, chosen_times=chosen))
    index = curve_index(process.groups.keys(group), time)
    quantity = by_group(quantity, support, sampling, sizes)
    return Estimate(without_parameters(sampling), quantity, index, about)


def survival_function(
    events: EventData,
    *,
    by: ColumnSpec | None = None,
    times: Numbers | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
) -> Estimate:
    """The Kaplan-Meier curve for death: the product over times up to t of 1 - deaths / followed.

    Limits are taken on the log scale, and cut at 1. By default the times are those of the deaths.
    The keywords are as in `mean_function`.

    Example:
        >>> alive = ee.survival_function(bladder_events, by="treatment", times=36)
        >>> alive.params.round(2).tolist()
        [0.76, 0.78, 0.79]
    """
    whole, weights = weighted_records(events, cluster, weights, eventful=False)
    records = deaths_only(whole, "survival_function")
    if times is None and not len(records.events.time):
        raise DataError("Nobody died, so the curve is 1 throughout. Check terminal=.")
    process, sampling = _grouped(records, by), records.sampling(cluster, weights)
    group, time, every_jump = curve_points(process, times)
    support, chosen = Support(records, process, group, time), times is not None
    sizes = check_curves(support, sampling, chosen_times=chosen, allows_for_death=True)
    quantity = Quantity(means.survival, _count_data(support, None)[0], len(time))
    listed = dict(counts(whole, sampling, allows_for_death=False))
    listed["Censoring"] = f"assumed independent of death{_censoring(process)}"
    facts = tuple(x for x in listed.items() if x[0] not in ("Events", "Death", "Gaps"))
    about = _curve_description(
        "Survival (Kaplan-Meier)",
        support,
        sampling,
        facts,
        every_jump=every_jump,
        chosen=chosen,
        start=1,
    )
    # Once the last at risk have died, the curve is 0 and so is its error.
    assert about.no_events is not None
    ended = about.no_events.also(support.wiped_out(), expected=not chosen)
    about = dataclasses.replace(about, axis="Probability of survival", ceiling=1.0, no_events=ended)
    index = curve_index(process.groups.keys(group), time)
    quantity = by_group(quantity, support, sampling, sizes)
    return Estimate(without_parameters(sampling), quantity, index, about)


class _AtHorizon(NamedTuple):
    """A point at one time for each group."""

    support: Support
    sampling: Sampling
    sizes: NDArray
    labels: pd.Index
    facts: Facts

    @classmethod
    def of(
        cls,
        records: Records,
        horizon: float,
        by: ColumnSpec | None,
        cluster: ColumnSpec | None,
        weights: ColumnSpec | None,
        censoring: Censoring | None = None,
    ) -> "_AtHorizon":
        if (horizon := one_time(horizon, "horizon")) <= 0:
            raise DataError(f"horizon must be positive; got {horizon:g}.")
        records, sampling = _under_censoring(records, records.sampling(cluster, weights), censoring)
        process = _grouped(records, by)
        group, strata = np.arange(process.groups.size), process.groups.strata
        support = Support(records, process, group, np.full(len(group), horizon))
        sizes = check_curves(support, sampling, chosen_times=True, allows_for_death=True)
        facts = counts(records, sampling, allows_for_death=True, censoring=_censoring(process))
        until = f"{horizon:g} {records.clock.known_unit or ''}".strip()
        labels = pd.Index(["all"]) if strata is None else strata
        return cls(support, sampling, sizes, labels, (("Horizon", until), *facts))


def mean_area(
    events: EventData,
    *,
    horizon: float,
    by: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    censoring: Censoring | None = None,
) -> Estimate:
    """The area under the mean function from 0 to `horizon`, in events times units of time.

    Each event counts for the time that is left after it, so early events weigh more. Event types
    are pooled, and with `terminal` the mean allows for death. `versus` compares the groups. The
    other keywords are as in `mean_function`.

    Example:
        >>> areas = ee.mean_area(cgd_events, horizon=300, by="treat")
        >>> areas.versus(scale="ratio").params.round(2).to_dict()
        {'rIFN-g': 0.29}
    """
    records, weights = weighted_records(events, cluster, weights)
    records.require_all_events("mean_area")
    records = pool_types(records)
    if (early := records.intervals.start < -records.tolerance).any():
        problem = "The area starts at time 0, but follow-up starts before"
        records.refuse(records.intervals.subject[early], problem, "Measure time from entry.")
    support, sampling, sizes, labels, facts = _AtHorizon.of(
        records, horizon, by, cluster, weights, censoring
    )
    at_events = support.process.event_group, support.process.events.time
    data, cells = _count_data(support, _living(support, by), at_events)
    time_left = pad(np.maximum(support.time[0] - cells.time, 0), len(data.group_first))
    before_the_horizon = support._replace(
        time=np.nextafter(support.time, 0) - 2 * records.tolerance
    )
    quantity = Quantity(means.mean_areas, (data, time_left), len(labels))
    about = Description(
        "Area under the mean function",
        facts,
        notes=(GAPS,) if records.has_gaps.any() else (),
        axis="Area",
        no_events=without_events(before_the_horizon, chosen_times=True),
        positive=True,
    )
    quantity = by_group(quantity, support, sampling, sizes)
    return Estimate(without_parameters(sampling), quantity, labels, about)


def _censoring(process: CountingProcess) -> str:
    return "" if process.groups.strata is None else WITHIN_GROUPS


class WhileAlive(Estimate):
    """The result of `rate_while_alive`: one rate per group, with contrasts against the first."""

    @property
    def difference(self) -> Estimate:
        """Each group's rate minus the first group's."""
        return self.versus()

    @property
    def ratio(self) -> Estimate:
        """Each group's rate over the first group's."""
        return self.versus(scale="ratio")


def rate_while_alive(
    events: EventData,
    *,
    horizon: float,
    by: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
) -> WhileAlive:
    """Events per unit of time alive: the mean count by `horizon` over integral_0^horizon S(u) du.

    Unlike the mean count, it does not reward a treatment for shortening life. The result has
    `difference` and `ratio` against the first level of `by`.

    Example:
        >>> rates = ee.rate_while_alive(bladder_events, horizon=36, by="treatment")
        >>> rates.ratio.params.round(2).to_dict()
        {'pyridoxine': 0.97, 'thiotepa': 0.69}
    """
    records, weights = weighted_records(events, cluster, weights)
    if records.died is None:
        raise DataError("rate_while_alive needs deaths: build the data with terminal=.")
    require_unbroken_follow_up(records, "Time alive")
    records = pool_types(records)
    support, sampling, _, labels, facts = _AtHorizon.of(records, horizon, by, cluster, weights)
    about = Description(
        "Events per unit of time alive",
        facts,
        axis="Rate",
        positive=True,
        no_events=without_events(support, chosen_times=True),
    )
    data = (_count_data(support, support.process)[0], support.group)
    quantity = Quantity(means.rates_while_alive, data, len(labels))
    return WhileAlive(without_parameters(sampling), quantity, labels, about)
