"""The arrays of the rate equation when covariates are known only at visits."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from eejax.data.events.counting_process import Panel
from eejax.data.events.records import Occurrences, Records, keys, order_within
from eejax.data.events.timeline import Timeline, pack_events
from eejax.data.rates.event_types import TypeModel
from eejax.data.rates.exposure import Laid, Path
from eejax.data.rates.kernels import Smoother
from eejax.data.rates.paths import Pieces, carry_forward, interpolate
from eejax.data.rates.terms import Terms, read_designs
from eejax.data.rates.visit_methods import CarryForward, Interpolate
from eejax.data.tables.formulas import Design, Formula, incomplete_rows
from eejax.errors import DataError, counted
from eejax.layouts import Array, FollowUp, RateData
from eejax.padding import bucket, pad_indices

INTEGRATION_STEPS = 1000


class Measurements(NamedTuple):
    """Sorted by span and time. With visits, a span is one subject's follow-up in one group."""

    span: Array
    time: Array
    regular: Array
    raw: Array

    def select(self, kept: Array) -> "Measurements":
        return Measurements(*(part[kept] for part in self))


class Reading(NamedTuple):
    records: Records
    designs: list[Design]
    measurements: Measurements
    event_raw: Array


def read_measurements(
    records: Records, whole: Records, formulas: list[Formula], missing: str
) -> Reading:
    """`whole` is `records` before tau or unknown types took events away: they still measure."""
    table, visits, notes = records.table, records.visits, []
    assert visits is not None
    remedy = "Record them at each event, or pass missing='drop' to leave those events out."
    lacking, names = incomplete_rows(formulas, table, records.events.row, missing, remedy)
    events = Occurrences(*(None if x is None else x[~lacking] for x in records.events))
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
    designs, raw = read_designs(formulas, table, rows)
    position = np.empty(len(table), np.intp)
    position[rows] = np.arange(len(rows))
    found = Measurements(subject, time, np.arange(len(rows)) < np.count_nonzero(~unmeasured), raw)
    # The sort is stable, so of a visit and an event at one time the visit stands for both.
    found = found.select(order_within(subject, time))
    found = found.select(np.append(True, np.diff(keys(found.span, found.time)) != 0))
    return Reading(records, designs, found, raw[position[events.row]])


@dataclasses.dataclass(frozen=True)
class Measured:
    panel: Panel
    terms: Terms
    measurements: Measurements
    case_raw: Array
    method: Smoother | CarryForward | Interpolate
    types: TypeModel | None = None

    @staticmethod
    def select(
        measurements: Measurements, panel: Panel, method: Any, tolerance: float
    ) -> Measurements:
        """The measurements that the method uses, copied to each event type."""
        spans, types = panel.spans, panel.groups.type_count
        if isinstance(method, Smoother):
            time = measurements.time
            inside = (time > method.begin + tolerance) & (time <= method.tau + tolerance)
            at_risk = time >= spans.start[measurements.span]
            measurements = measurements.select(measurements.regular & inside & at_risk)
        elif isinstance(method, CarryForward) and method.regular_only:
            measurements = measurements.select(measurements.regular)
        count = len(measurements.span)
        if count == 0:
            raise DataError(
                "There are no regular visits during follow-up, after its start. Covariates known "
                "only at entry belong in the table of subjects."
            )
        copies = measurements.select(np.tile(np.arange(count), types))
        shift = np.repeat(np.arange(types) * (len(spans.subject) // types), count)
        return copies._replace(span=copies.span + shift)

    def raw_at_cases(self) -> Array:
        return self.case_raw

    @property
    def visit_group(self) -> Array:
        return self.panel.spans.group[self.measurements.span]

    def _timeline(self, times: Array | None) -> Timeline:
        """A cell of no width at each event time and, if time matters, one between the cuts."""
        panel, method, spans = self.panel, self.method, self.panel.spans
        at_events = (panel.case_group, panel.cases.time)
        if times is None:
            if not self.terms.additive:
                cells = Timeline.cut_at(panel.groups.size, at_events)
                return cells._replace(width=0 * cells.width)
            times = np.zeros(0)
        if isinstance(method, CarryForward):
            cuts = panel.timeline(times, at_events, (self.visit_group, self.measurements.time))
        elif isinstance(method, Smoother):
            cuts = panel.timeline(np.append(times, method.grid(self.measurements.time)), at_events)
        else:
            grid = np.linspace(spans.start.min(), spans.stop.max(), INTEGRATION_STEPS + 1)
            cuts = panel.timeline(np.append(times, grid), at_events)
        eventful = np.bincount(cuts.locate(*at_events, "left"), minlength=cuts.size) > 0
        cells = Timeline(
            np.repeat(cuts.group, 2),
            np.column_stack([cuts.time - cuts.width / 2, cuts.time]).ravel(),
            np.column_stack([cuts.width, 0 * cuts.width]).ravel(),
            cuts.groups,
        )
        return cells.select(np.column_stack([cuts.width > 0, eventful]).ravel())

    def lay_out(self, times: Array | None = None, *, at_events: bool = False) -> Laid:
        panel, spans, cells = self.panel, self.panel.spans, self._timeline(times)
        first = cells.locate(spans.group, spans.start, "right")
        end = cells.locate(spans.group, spans.stop, "right")
        size = bucket(len(end), "rows")
        follow_up = FollowUp(pad_indices(spans.subject, size), cells.risk_sets(first, end, size))

        span, time, _, raw = self.measurements
        path, group = None, self.visit_group
        average: Any
        if isinstance(self.method, Smoother):
            size = bucket(len(span), "measurements")
            average = self.method.weights(cells, group, time, size)
        else:
            carried = isinstance(self.method, CarryForward)
            pieces = (carry_forward if carried else interpolate)(span, time, raw)
            group = spans.group[pieces.span]
            first = np.maximum(cells.locate(group, pieces.begin, "left"), first[pieces.span])
            end = np.minimum(cells.locate(group, pieces.end, "left"), end[pieces.span])
            kept = first < end
            pieces = Pieces(*(part[kept] for part in pieces))
            span, raw, size = pieces.span, pieces.raw, bucket(len(pieces.span), "measurements")
            path = Path(spans.subject[span], group[kept], raw, first[kept], end[kept], pieces.share)
            group, average = path.group, cells.risk_sets(path.first, path.end, size)
            if not carried:
                average = pieces.weights(average, cells.time)

        cell = cells.locate(panel.case_group, panel.cases.time, "right") - 1
        events = pack_events(panel.case_subject, cell)
        count = len(events.cell)
        data = RateData(
            self.terms.pack(spans.subject[span], raw, group, size),
            average,
            events,
            at_events=self.terms.pack(panel.case_subject, self.case_raw, panel.case_group, count),
            follow_up=follow_up,
            types=None if self.types is None else self.types.packed(count),
        )
        return Laid(data, cells, path)

    def needed_bandwidths(self, fold: Array | None = None) -> Array:
        """For each event, by the visits in its own group and, if given, its subject's fold."""
        assert isinstance(self.method, Smoother)
        group = self.panel.spans.group
        if fold is not None:
            group = group * (fold.max() + 1) + fold[self.panel.spans.subject]
        visits = Timeline.cut_at(
            group.max() + 1, (group[self.measurements.span], self.measurements.time)
        )
        return self.method.needed(visits, group[self.panel.cases.span], self.panel.cases.time)

    def require_measurements_at_events(self, records: Records) -> None:
        cases = self.panel.cases
        if isinstance(self.method, Smoother):
            needed = self.needed_bandwidths()
            if (bare := needed > self.method.bandwidth).any():
                records.refuse(
                    self.panel.case_subject[bare],
                    f"With bandwidth {self.method.bandwidth:g}, there is no regular visit near "
                    f"{counted(bare.sum(), 'event')}",
                    f"The smallest bandwidth that works is {round_up(needed.max()):g}."
                    if np.isfinite(needed.max())
                    else "Their stratum has no regular visits: merge it with another.",
                )
            return
        if isinstance(self.method, CarryForward) and self.method.regular_only:
            spans, (span, time, _, _) = self.panel.spans, self.measurements
            cells = Timeline.cut_at(self.panel.groups.size, (self.panel.case_group, cases.time))
            begins = np.maximum(time, np.nextafter(spans.start[span], np.inf))
            first = cells.locate(self.visit_group, begins, "left")
            end = np.maximum(first, cells.locate(self.visit_group, spans.stop[span], "right"))
            cell = cells.locate(self.panel.case_group, cases.time, "left")
            if (bare := ~covered(first, end, cells.size)[cell]).any():
                records.refuse(
                    self.panel.case_subject[bare],
                    "An event comes before anyone at risk has had a regular visit",
                    "Add the measurements at entry as visits, or use regular_only=False.",
                )


def covered(first: Array, end: Array, cells: int) -> Array:
    """The cells that lie in at least one of the ranges."""
    flow = np.bincount(first, minlength=cells + 1) - np.bincount(end, minlength=cells + 1)
    return np.cumsum(flow)[:-1] > 0


def round_up(value: float) -> float:
    """The next number with three significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return (math.floor(value / unit) + 1) * unit
