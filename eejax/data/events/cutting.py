"""Keeping some of the subjects or of their time, and cutting follow-up into periods."""

import dataclasses
import datetime
import numbers
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import cut_off
from eejax.data.events.ordering import containing_interval, keys, order_within
from eejax.data.events.records import Intervals, Records
from eejax.data.tables.arguments import ColumnSpec, Numbers, TableLike
from eejax.data.tables.distinct import copies, sorted_distinct
from eejax.data.tables.flags import require_true_zeros
from eejax.data.tables.queries import query
from eejax.data.tables.rounding import instant, snap
from eejax.data.tables.table import match_subjects
from eejax.data.tables.times import one_time, read_dates, requested_times
from eejax.data.tables.values import Column, flags
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, few, require_memory, warn

Ends: TypeAlias = float | datetime.date | ColumnSpec  # one for all, or each subject's own


def _pieces(old: Intervals, owner: NDArray | int, cuts: NDArray) -> tuple[Intervals, NDArray]:
    """The intervals cut at sorted keys of owner and time, and the interval of each piece."""
    cuts = np.append(cuts, np.inf)
    first: NDArray = np.searchsorted(cuts, keys(owner, old.start), "right")
    counts = np.searchsorted(cuts, keys(owner, old.stop), "left") - first + 1
    require_memory(20.0 * counts.sum(), f"{counts.sum():,} intervals", "Cut at fewer times")
    parent, rank = copies(counts)
    cut = first[parent] + rank
    start = np.where(rank == 0, old.start[parent], cuts[cut - 1].imag)
    stop = np.where(rank == counts[parent] - 1, old.stop[parent], cuts[cut].imag)
    return old.select(parent)._replace(start=start, stop=stop), parent


def exclude_periods(
    records: Records, periods: TableLike, id: ColumnSpec, start: ColumnSpec, stop: ColumnSpec
) -> Records:
    """The records without the time (start, stop] of each period. Periods may overlap."""
    records.require_all_events("exclude()")
    records.require_event_times("exclude()")
    table = match_subjects(periods, id, records.ids, "periods")
    subject, old, events = np.asarray(table.subject), records.intervals, records.events
    bounds = (table, start, "start"), (table, stop, "stop")
    times, tolerance = records.clock.read_all(*bounds, need_origin=False)
    observed = _observed(records)
    tolerance = max(tolerance, records.tolerance)
    begins, ends = (snap(x, observed, tolerance) for x in times)
    if (ends < begins).any():
        table.column(stop, "stop").refuse(
            ends < begins, "is before the start", "Correct the times."
        )
    opens, closes = np.sort(keys(subject, begins)), np.sort(keys(subject, ends))
    cuts = sorted_distinct(np.concatenate([opens, closes]))

    def cut(at: NDArray) -> tuple[Intervals, NDArray, NDArray]:
        pieces, parent = _pieces(old, old.subject, at)
        first = keys(pieces.subject, pieces.start)
        opened, closed = (np.searchsorted(x, first, "right") for x in (opens, closes))
        return pieces, parent, opened == closed

    pieces, parent, free = cut(cuts)
    lost = np.flatnonzero(np.bincount(pieces.subject, free) == 0)
    if records.died is not None and len(lost):
        # They are still followed for death, so each keeps an instant, and with it their place.
        entry = old.start[np.searchsorted(old.subject, lost)] + instant(records.tolerance)
        pieces, parent, free = cut(sorted_distinct(np.append(cuts, keys(lost, entry))))
        free[np.searchsorted(pieces.subject, lost)] = True
    interval = containing_interval(parent[free], pieces.select(free), events.interval, events.time)
    if (interval < 0).any():
        records.refuse(
            records.event_subject[interval < 0],
            "An event falls inside an excluded period",
            "Shorten the period, or remove the event.",
        )
    gone = pieces.select(~free)
    removed = np.sum(gone.stop - gone.start)
    note = f"{removed:,.6g} units of time at risk, in {counted(len(table), 'excluded period')}"
    return dataclasses.replace(
        records.restricted("Excluded", "periods without risk of events"),
        intervals=pieces.select(free),
        events=events._replace(interval=interval),
        tolerance=tolerance,
        excluded=gone if records.excluded is None else _joined(records.excluded, gone),
        dropped=(*records.dropped, note),
    ).followed()


def _joined(one: Intervals, other: Intervals) -> Intervals:
    return Intervals(*map(np.concatenate, zip(one, other, strict=True)))


def with_excluded_time(records: Records) -> Records:
    """The records as they were followed for death. Covariates that change are lost."""
    if records.excluded is None:
        return records
    at_risk = records.intervals
    row = at_risk.row[np.searchsorted(at_risk.subject, records.excluded.subject)]
    whole = _joined(at_risk, records.excluded._replace(row=row))
    order = order_within(whole.subject * (whole.group.max() + 1) + whole.group, whole.stop)
    events = records.events._replace(interval=np.argsort(order)[records.events.interval])
    return dataclasses.replace(records, intervals=whole.select(order), events=events, excluded=None)


def observed_cuts(records: Records, at: Numbers) -> tuple[NDArray, NDArray]:
    """The times in order, and the observed ones. Within rounding of one, a cut is at that time."""
    cuts, observed = np.sort(requested_times(at, "at")), _observed(records)
    return snap(cuts, observed, records.tolerance), observed


def _observed(records: Records) -> NDArray:
    intervals = records.intervals
    return sorted_distinct(np.concatenate([intervals.start, intervals.stop, records.events.time]))


def cut_at(records: Records, cuts: NDArray, subject: NDArray | None = None) -> Records:
    """At times that all share, or each in its own `subject`. A piece keeps its interval's row."""
    owner, own = (0, 0) if subject is None else (records.intervals.subject, subject)
    pieces, parent = _pieces(records.intervals, owner, sorted_distinct(keys(own, cuts)))
    events = records.events
    interval = containing_interval(parent, pieces, events.interval, events.time)
    return dataclasses.replace(records, intervals=pieces, events=events._replace(interval=interval))


def with_own_rows(records: Records, rows: NDArray) -> Records:
    """With a row of the table for each interval, copied from `rows`, then one for each event."""
    table = records.table.take(np.append(rows, records.events.row))
    return dataclasses.replace(
        records,
        table=table,
        intervals=records.intervals._replace(row=np.arange(len(rows))),
        events=records.events._replace(row=np.arange(len(rows), len(table))),
    )


def split(records: Records, at: Numbers, name: str) -> Records:
    """With a column `name` that numbers the periods between the cuts."""
    records.require_event_times("split()")
    if name in records.table.names:
        raise DataError(f"There is a column {name!r} already. Give split() another name=.")
    cuts, observed = observed_cuts(records, at)
    if (outside := (cuts <= observed[0]) | (cuts >= observed[-1])).any():
        warn(
            f"Follow-up runs from {observed[0]:g} to {observed[-1]:g}, so the cuts at "
            f"{few([f'{x:g}' for x in cuts[outside]])} divide nothing, and some periods are empty. "
            "Give times inside follow-up."
        )
    records = cut_at(records, cuts)
    ends = np.append(records.intervals.stop, records.events.time)
    require_memory(len(ends) * len(records.table.names), "The split table", "Cut less often")
    records = with_own_rows(records, records.intervals.row)
    return dataclasses.replace(
        records.with_values(name, np.searchsorted(cuts, ends) + 1),
        periods=(*records.periods, name),
        changed=(*records.changed, f"{name} cut at {few([float(f'{x:g}') for x in cuts], 10)}"),
    )


def read_ends(records: Records, spec: Ends, role: str) -> tuple[NDArray, Column]:
    """From a column of times or dates, or one closing date, on the scale of the events."""
    table = records.subject_table({})
    if isinstance(spec, datetime.date | np.datetime64):  # the day on which the trial closed
        column = table.column(pd.Series(pd.Timestamp(spec), table.index), role)
    else:
        column = records.by_subject(cast(ColumnSpec, spec), role)
    if (absent := column.entries.missing).any():
        column.refuse(absent, "has missing values", "Give every subject's planned end.")
    if not records.clock.has_dates and read_dates(column) is not None:
        raise DataError(
            f"The {role} {column.name!r} holds dates, but the times of the data are numbers. Give "
            "it on their scale, or build the data from dates, with origin=."
        )
    table = records.subject_table({column.name: column.entries})
    (ends,), tolerance = records.clock.read_all((table, column.name, role), need_origin=False)
    return snap(ends, np.unique(records.last_seen), max(tolerance, records.tolerance)), column


def until(records: Records, spec: Ends) -> Records:
    """The records as they would be had follow-up ended then."""
    if records.numbered == "gap":
        raise DataError("Gap times have no common clock. Call until() before by_event_number().")
    if isinstance(spec, numbers.Number):
        ends = np.full(len(records.ids), one_time(cast(float, spec), "time"))
        words = f"time {ends[0]:g}"
    else:
        ends, column = read_ends(records, spec, "cut-off")
        is_date = isinstance(spec, datetime.date | np.datetime64)
        words = str(spec) if is_date else f"each subject's {column.name}"
    if (records.last_seen <= ends + records.tolerance).all():
        return records
    records.require_event_times("A cut-off before the end of follow-up")
    if (visits := records.visits) is not None:
        visits = visits.select(visits.time <= ends[visits.subject] + records.tolerance)
    return cut_off(dataclasses.replace(records, visits=visits), ends, words)


def subset(records: Records, condition: ColumnSpec) -> Records:
    """The subjects who meet a condition: a flag, or text that is no column's name, as a query."""
    if isinstance(condition, str) and condition not in records.table.names:
        words, kept = (
            condition,
            query(records.table, condition, lambda x: records.by_subject(x, "subset")),
        )
    else:
        column = records.by_subject(condition, "subset")
        words, kept = condition if isinstance(condition, str) else "", flags(column, "condition")
        require_true_zeros(records.table, condition, column, kept)
    if not kept.any():
        raise DataError(f"No subject meets the condition{words and f' {words!r}'}.")
    if kept.all():
        return records
    note = f"{counted((~kept).sum(), 'subject')} outside the subset"
    words = words or f"{kept.sum():,} of {counted(len(kept), 'subject')}"
    return records.keep_subjects(kept, note).restricted("Subset", words)
