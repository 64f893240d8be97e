"""The arrays of the rate equation when covariates are known only at visits."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from eejax.data.events.counting_process import CountingProcess
from eejax.data.events.ordering import keys, order_within
from eejax.data.events.records import Events, Records, Visits
from eejax.data.events.timeline import Points, Timeline, depth, in_each_group, pack_events
from eejax.data.formulas.formulas import Design, Formula, incomplete_rows
from eejax.data.rates.exposure import AveragedRows, RateArrays, Terms, TypeModel, read_designs
from eejax.data.tables.arguments import Missing
from eejax.data.tables.distinct import earliest
from eejax.data.visits.kernels import Smoother
from eejax.data.visits.visit_methods import CarryForward, Interpolate, carry_forward, interpolate
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, few
from eejax.runtime.layouts import (
    BinnedWeights,
    Factors,
    FollowUp,
    PolynomialWeights,
    RateData,
    RiskSets,
    weights_at,
)
from eejax.runtime.padding import bucket, pad_indices

INTEGRATION_STEPS = 1000  # of the quadrature over the period


class Measurements(NamedTuple):
    """Sorted by span and time. With visits, a span is one subject's follow-up in one group."""

    interval: NDArray
    time: NDArray
    regular: NDArray
    raw: NDArray

    def select(self, kept: NDArray) -> "Measurements":
        places = np.flatnonzero(kept) if kept.dtype == bool else kept
        return Measurements(*(part.take(places, 0) for part in self))


class Unmeasured(NamedTuple):
    """The occasions that lack a covariate."""

    visits: Visits
    events: Events


def without_unmeasured_subjects(
    records: Records, variables: list[str], missing: Missing
) -> Records:
    """A subject who never has a value must go with their time at risk, not only their events."""
    visits, count = records.visits, len(records.ids)
    assert visits is not None
    occasions = np.concatenate([records.event_subject, visits.subject])
    subject = np.concatenate([records.intervals.subject, occasions])
    rows = np.concatenate([records.intervals.row, records.events.row, visits.row])
    lacking = {}
    for name in variables:
        known = ~records.table.missing(name)[rows]
        never = np.bincount(subject, known, count) == 0
        if name in records.measured:  # and then having had no visit is no fault
            never &= (np.bincount(occasions, minlength=count) > 0) & (missing == "drop")
        if missing != "drop" and never[records.event_subject].any():
            remedy = "Fill them in, or pass missing='drop' to leave those subjects out."
            records.refuse(np.flatnonzero(never), f"Column {name!r} has missing values", remedy)
        if never.any():
            lacking[name] = never
    gone = np.any([np.zeros(count, bool), *lacking.values()], axis=0)
    if not gone.any() or gone.all():
        return records
    return records.keep_subjects(~gone, f"{counted(gone.sum(), 'subject')} without {few(lacking)}")


def read_measurements(
    records: Records,
    whole: Records,
    formulas: list[Formula],
    missing: Missing,
    strata: list[NDArray | None],
) -> tuple[Records, Unmeasured, list[Design], Measurements, NDArray]:
    """The records without unmeasured events, what lacks a value, and the designs with their columns
    at each measurement and at each event.

    `whole` is `records` before tau or unknown types took events away: they still measure.
    """
    table, visits, notes = records.table, records.visits, []
    assert visits is not None
    remedy = "Record them at each event, or pass missing='drop' to weight the others for them."
    lacking, names = incomplete_rows(formulas, table, records.events.row, missing, remedy)
    events, lost = records.events.select(~lacking), records.events.select(lacking)
    if lacking.any():
        notes.append(f"{counted(lacking.sum(), 'event')} without {names}")
    unmeasured, names = incomplete_rows(formulas, table, visits.row, "drop")
    if unmeasured.all():
        raise DataError("No regular visit has all the covariates. Check the table of visits.")
    if unmeasured.any():
        notes.append(f"{counted(unmeasured.sum(), 'regular visit')} without {names}")
    records = dataclasses.replace(records, events=events, dropped=(*records.dropped, *notes))
    records.require_events()

    owner = records.ids.get_indexer(whole.ids)[whole.event_subject]
    usable = (owner >= 0) & ~incomplete_rows(formulas, table, whole.events.row, "drop")[0]
    subject = np.concatenate([visits.subject[~unmeasured], owner[usable]])
    time = np.concatenate([visits.time[~unmeasured], whole.events.time[usable]])
    rows = np.concatenate([visits.row[~unmeasured], whole.events.row[usable]])
    designs, raw = read_designs(
        formulas, table, rows, [x if x is None else x[subject] for x in strata]
    )
    position = np.empty(len(table), np.intp)
    position[rows] = np.arange(len(rows))
    found = Measurements(
        interval=subject,
        time=time,
        regular=np.arange(len(rows)) < np.count_nonzero(~unmeasured),
        raw=raw,
    )
    # The sort is stable, so of a visit and an event at one time the visit stands for both.
    found = found.select(order_within(subject, time))
    found = found.select(np.append(True, np.diff(keys(found.interval, found.time)) != 0))
    without = Unmeasured(visits.select(unmeasured), lost)
    return records, without, designs, found, raw[position[events.row]]


def with_first_visits(found: Measurements, lacking: Visits) -> Measurements:
    """A subject's first regular value also stands for any earlier visit that lacks one.

    Carrying forward would otherwise leave out of the mean just those whose first value is missing.
    """
    regular = found.select(found.regular)
    first = regular.select(np.diff(regular.interval, prepend=-1) != 0)
    subjects = max(found.interval.max(), lacking.subject.max(initial=0)) + 1
    missed = earliest(lacking.subject, lacking.time, subjects)[first.interval]
    first = first._replace(time=missed).select(missed < first.time)
    first = first.select(
        ~np.isin(keys(first.interval, first.time), keys(found.interval, found.time))
    )
    both = Measurements(*map(np.concatenate, zip(found, first, strict=True)))
    return both.select(order_within(both.interval, both.time))


@dataclasses.dataclass(frozen=True)
class VisitCovariates:
    """As `KnownCovariates`, but the average over a risk set comes from the measurements."""

    process: CountingProcess
    terms: Terms
    measurements: Measurements
    event_raw: NDArray
    method: Smoother | CarryForward | Interpolate
    unmeasured: Unmeasured
    types: TypeModel | None = None
    at_entry: Measurements | None = None  # the regular visits that come too early for a kernel
    weight: Factors | None = None  # of each measurement, from models for the visits
    event_weight: Factors | None = None  # of the records' events, if some others lack a value

    @staticmethod
    def select(
        measurements: Measurements,
        process: CountingProcess,
        method: Smoother | CarryForward | Interpolate,
        tolerance: float,
    ) -> Measurements:
        """The measurements that the method uses, copied to each event type."""
        intervals, types = process.intervals, process.groups.type_count
        if isinstance(method, Smoother):
            used = method.uses(measurements.time, intervals.start[measurements.interval], tolerance)
            measurements = measurements.select(measurements.regular & used)
        elif isinstance(method, CarryForward) and method.regular_only:
            measurements = measurements.select(measurements.regular)
        count = len(measurements.interval)
        if count == 0:
            raise DataError(
                "There are no regular visits during follow-up, after its start. Covariates known "
                "only at entry belong in the table of subjects."
            )
        if types == 1:
            return measurements
        copies = measurements.select(np.tile(np.arange(count), types))
        shift = np.repeat(np.arange(types) * (len(intervals.subject) // types), count)
        return copies._replace(interval=copies.interval + shift)

    def raw_at_events(self) -> NDArray:
        return self.event_raw

    @property
    def visit_group(self) -> NDArray:
        return self.process.intervals.group[self.measurements.interval]

    def _timeline(self, times: Points | None) -> Timeline:
        """A cell of no width at each event time and, if time matters, one between the cuts."""
        process, method, intervals = self.process, self.method, self.process.intervals
        at_events = (process.event_group, process.events.time)
        if times is None:
            if not self.terms.additive:
                cells = Timeline.cut_at(process.groups.size, at_events)
                return cells._replace(width=np.zeros_like(cells.width))
            times = at_events
        if isinstance(method, CarryForward):
            changes = self.visit_group, self.measurements.time
        elif isinstance(method, Smoother):
            changes = in_each_group(process.groups.size, method.grid(self.measurements.time))
        else:
            grid = np.linspace(intervals.start.min(), intervals.stop.max(), INTEGRATION_STEPS + 1)
            changes = in_each_group(process.groups.size, grid)
        cuts = process.timeline(times, at_events, changes)
        eventful = np.bincount(cuts.locate(*at_events, "left"), minlength=cuts.size) > 0
        cells = Timeline(
            group=np.repeat(cuts.group, 2),
            time=np.column_stack([cuts.time - cuts.width / 2, cuts.time]).ravel(),
            width=np.column_stack([cuts.width, np.zeros_like(cuts.width)]).ravel(),
            groups=cuts.groups,
        )
        return cells.select(np.column_stack([cuts.width > 0, eventful]).ravel())

    def lay_out(self, times: Points | None = None, *, at_events: bool = False) -> RateArrays:
        """Every event has a cell here, so `at_events` changes nothing."""
        process, intervals, cells = self.process, self.process.intervals, self._timeline(times)
        first = cells.locate(intervals.group, intervals.start, "right")
        end = cells.locate(intervals.group, intervals.stop, "right")
        size = bucket(len(end), "rows")
        follow_up = FollowUp(
            pad_indices(intervals.subject, size), cells.risk_sets(first, end, size)
        )

        interval, time, _, raw = self.measurements
        averaged, weight, group = None, None, self.visit_group
        average: RiskSets | PolynomialWeights | BinnedWeights
        if isinstance(self.method, Smoother):
            # In order of time, the sums over their windows stay in the cache.
            order, size = np.argsort(time), bucket(len(interval), "measurements")
            (interval, time, _, raw), group = self.measurements.select(order), group[order]
            average = self.method.weights(cells, group, time, size)
            weight = weights_at(self.weight, order, size)
        else:
            carried = isinstance(self.method, CarryForward)
            paths = (carry_forward if carried else interpolate)(interval, time, raw)
            group = intervals.group[paths.interval]
            first = np.maximum(cells.locate(group, paths.begin, "left"), first[paths.interval])
            end = np.minimum(cells.locate(group, paths.end, "left"), end[paths.interval])
            kept = first < end
            paths = paths.select(kept)
            interval, raw = paths.interval, paths.raw
            size = bucket(len(interval), "measurements")
            averaged = AveragedRows(
                subject=intervals.subject[interval],
                group=group[kept],
                raw=raw,
                first=first[kept],
                end=end[kept],
                share=paths.share,
            )
            group, average = averaged.group, cells.risk_sets(averaged.first, averaged.end, size)
            if not carried:
                average = paths.weights(average, cells.time)

        cell = cells.locate(process.event_group, process.events.time, "right") - 1
        events = pack_events(process.event_subject, cell)
        count = len(events.cell)
        own = weights_at(self.event_weight, process.events.row, count)
        data = RateData(
            self.terms.pack(intervals.subject[interval], raw, group, size)._replace(weight=weight),
            average,
            events,
            at_events=self.terms.pack(
                process.event_subject, self.event_raw, process.event_group, count
            )._replace(weight=own),
            event_weight=own,
            follow_up=follow_up,
            types=None if self.types is None else self.types.packed(count),
        )
        return RateArrays(data, cells, averaged)

    def needed_bandwidths(self, fold: NDArray | None = None) -> NDArray:
        """For each event, by the visits in its own group and, if given, its subject's fold."""
        assert isinstance(self.method, Smoother)
        group = self.process.intervals.group
        if fold is not None:
            group = group * (fold.max() + 1) + fold[self.process.intervals.subject]
        visits = Timeline.cut_at(
            group.max() + 1, (group[self.measurements.interval], self.measurements.time)
        )
        return self.method.needed(
            visits, group[self.process.events.interval], self.process.events.time
        )

    def require_measurements_at_events(self, records: Records) -> None:
        """With no measurement in reach of an event, the average of its risk set is 0 / 0."""
        events = self.process.events
        if isinstance(self.method, Smoother):
            needed = self.needed_bandwidths()
            if (bare := needed > self.method.bandwidth).any():
                records.refuse(
                    self.process.event_subject[bare],
                    f"With bandwidth {self.method.bandwidth:g}, there is no regular visit near "
                    f"{counted(bare.sum(), 'event')}",
                    f"The smallest bandwidth that works is {round_up(needed.max()):g}."
                    if np.isfinite(needed.max())
                    else "Their stratum has no regular visits: merge it with another.",
                )
            return
        if isinstance(self.method, CarryForward) and self.method.regular_only:
            intervals, (interval, time, _, _) = self.process.intervals, self.measurements
            cells = Timeline.cut_at(
                self.process.groups.size, (self.process.event_group, events.time)
            )
            begins = np.maximum(time, np.nextafter(intervals.start[interval], np.inf))
            first = cells.locate(self.visit_group, begins, "left")
            end = np.maximum(
                first, cells.locate(self.visit_group, intervals.stop[interval], "right")
            )
            cell = cells.locate(self.process.event_group, events.time, "left")
            if (bare := depth(first, end, cells.size)[cell] == 0).any():
                records.refuse(
                    self.process.event_subject[bare],
                    "An event comes before anyone at risk has had a regular visit",
                    "Add the measurements at entry as visits, or use regular_only=False.",
                )


def round_up(value: float) -> float:
    """The next number with three significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return (math.floor(value / unit) + 1) * unit
