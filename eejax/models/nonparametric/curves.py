"""What the curves without covariates share: their groups, arrays and descriptions."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import CountingProcess, arrange, require_unbroken_follow_up
from eejax.data.events.cutting import with_excluded_time
from eejax.data.events.records import Records
from eejax.data.events.strata import read_strata
from eejax.data.events.support import Support
from eejax.data.events.timeline import Points, Timeline, pack_events
from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.table import name_subjects
from eejax.data.tables.times import one_time
from eejax.data.tables.values import Column
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.cohort import censoring_levels
from eejax.models.common import (
    WITHIN_GROUPS,
    Footing,
    counts,
    time_axis,
    with_exact_limits,
    without_events,
)
from eejax.models.weights.censoring import (
    Censoring,
    as_model,
    is_pooled,
    warn_of_huge_censoring_weights,
    with_censoring_weights,
    with_known_terms,
    with_weights_for_staying,
)
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.no_events import NoEvents
from eejax.results.report import Facts
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, collect_warnings
from eejax.runtime.layouts import CountData, FollowUp
from eejax.runtime.padding import bucket, pad, pad_indices


def follow_up(process: CountingProcess, cells: Timeline, group: NDArray) -> FollowUp:
    intervals, size = process.intervals, bucket(len(group), "rows")
    sets = cells.risk_sets(*cells.covering(group, intervals.start, intervals.stop), size)
    return FollowUp(pad_indices(intervals.subject, size), sets)


def count_data(
    sample: Sample, support: Support, living: CountingProcess | None, *more: Points
) -> tuple[CountData, Timeline]:
    """`living` is the follow-up for death, if the curve allows for it. Cells also end at `more`."""
    (records, process, group, time), weight = support, sample.row_weights()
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
    if sample.censoring_weights is not None:  # the events then stand for their whole group
        everyone = cells.risk_sets(*cells.throughout(rows.group), len(at_risk.subject))
        inverse = sample.censoring_weights.inverse.select(process.events.row)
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


def grouped(sample: Sample, by: ColumnSpec | None) -> CountingProcess:
    records, weight = sample.records, sample.row_weights()
    group, levels, _ = read_strata(records, by, "by")
    modelled = sample.censoring_weights is not None
    if group is not None and levels is not None and (modelled or allows_for_death(records)):
        subject = records.intervals.subject

        def locate(rows: NDArray) -> str:
            return name_subjects(records.ids, subject[rows])

        if (moves := (np.diff(group) != 0) & (np.diff(subject) == 0)).any():
            why = f", so {'the mean count' if modelled else 'survival'} has no meaning by group"
            column = Column(pd.Series(levels[group]), str(levels.name), locate)
            column.refuse_changes(np.append(False, moves), subject, why, "Use its first value.")
    return arrange(records, group, levels, () if weight is None else weight.changes)


def allows_for_death(records: Records) -> bool:
    return records.died is not None and not records.numbered


def living_process(
    sample: Sample, support: Support, by: ColumnSpec | None
) -> CountingProcess | None:
    records = support.records
    if not allows_for_death(records) or sample.censoring_weights is not None:
        return None
    if records.excluded is None:
        return support.process
    require_weights_throughout(sample)
    with collect_warnings():  # they have been given
        return grouped(sample.on(with_excluded_time(records)), by)


def require_weights_throughout(sample: Sample) -> None:
    if sample.has_row_weights and sample.records.excluded is not None:
        raise DataError(
            "Survival counts excluded periods too, but row_weights= has no weight for them. Use "
            "the data from before exclude(), or leave out terminal=."
        )


def under_censoring(sample: Sample, censoring: Censoring | None) -> Sample:
    """For a mean count, in which the events alone need weights unless the rows have some too."""
    if censoring is None or is_pooled(censoring) or sample.has_row_weights:
        return with_weights_for_staying(sample, censoring)
    require_unbroken_follow_up(sample.records, "censoring=")
    model = as_model(sample.records, censoring)
    return with_censoring_weights(with_known_terms(sample, model), model)


def footing_of(support: Support, sample: Sample, *, chosen_times: bool) -> Footing:
    records = support.records
    warn_of_huge_censoring_weights(sample, support.time.max())
    return Footing.of(
        support,
        sample,
        chosen_times=chosen_times,
        allows_for_death=allows_for_death(records),
        within=censoring_levels(sample),
    )


def curve_description(
    title: str,
    support: Support,
    sample: Sample,
    facts: Facts,
    *,
    every_jump: bool,
    chosen: bool,
    start: float,
) -> Description:
    dying = allows_for_death(support.records)
    return Description(
        title,
        facts,
        positive=True,
        steps=every_jump,
        bears_a_band=functools.partial(support.bears_a_band, allows_for_death=dying),
        chosen_times=chosen,
        no_events=with_exact_limits(without_events(support, chosen_times=chosen), support, sample),
        time=time_axis(support, start=start, flat_to_the_end=not chosen),
    )


class AtHorizon(NamedTuple):
    """A point at one time for each group."""

    footing: Footing
    labels: pd.Index
    facts: Facts

    @classmethod
    def of(cls, sample: Sample, horizon: float, by: ColumnSpec | None) -> "AtHorizon":
        if (horizon := one_time(horizon, "horizon")) <= 0:
            raise DataError(f"horizon must be positive; got {horizon:g}.")
        records, process = sample.records, grouped(sample, by)
        group, strata = np.arange(process.groups.size), process.groups.strata
        support = Support(records, process, group, np.full(len(group), horizon))
        footing = footing_of(support, sample, chosen_times=True)
        facts = counts(sample, allows_for_death=True, censoring=within_groups(process))
        until = f"{horizon:g} {records.clock.known_unit or ''}".strip()
        labels = pd.Index(["all"]) if strata is None else strata
        return cls(footing, labels, (("Horizon", until), *facts))

    def estimate(self, quantity: Quantity, about: Description) -> Estimate:
        return self.footing.estimate(self.footing.in_groups(), quantity, self.labels, about)

    def area(self, by: ColumnSpec | None) -> tuple[tuple[CountData, NDArray], NoEvents]:
        """The data of `mean_areas`, and the groups in which nothing happened before the horizon."""
        support, sample, records = (
            self.footing.support,
            self.footing.sample,
            self.footing.sample.records,
        )
        if (early := records.intervals.start < -records.tolerance).any():
            problem = "The area starts at time 0, but follow-up starts before"
            records.refuse(records.intervals.subject[early], problem, "Measure time from entry.")
        at_events = support.process.event_group, support.process.events.time
        data, cells = count_data(sample, support, living_process(sample, support, by), at_events)
        time_left = pad(np.maximum(support.time[0] - cells.time, 0), len(data.group_first))
        before = support._replace(time=np.nextafter(support.time, 0) - 2 * records.tolerance)
        return (data, time_left), without_events(before, chosen_times=True)


def within_groups(process: CountingProcess) -> str:
    return "" if process.groups.strata is None else WITHIN_GROUPS
