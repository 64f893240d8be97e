"""Reading one table of intervals or of events."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, counted
from eejax.data.events.ordering import containing_interval, keys, order_within
from eejax.data.events.records import Events, Intervals, Records, refuse_outside, refuse_subjects
from eejax.data.events.subjects import identify
from eejax.data.readers import oddities
from eejax.data.readers.entry import delay_entry_events
from eejax.data.tables.arguments import ColumnSpec, Origin, TableLike
from eejax.data.tables.table import Table
from eejax.data.tables.times import Clock
from eejax.data.tables.values import complete_labels, flags, labels, spelt


class Outcomes(NamedTuple):
    """The columns that say what happened at the end of a row."""

    event: ColumnSpec
    event_type: ColumnSpec | None = None
    terminal: ColumnSpec | None = None
    per_type: bool = False
    entry_delay: float | None = None


def read_types(
    table: Table, spec: ColumnSpec | None, rows: NDArray
) -> tuple[NDArray | None, pd.Index | None]:
    """The types of the events in `rows`. What other rows hold does not matter."""
    if spec is None:
        return None, None
    column = table.column(spec, "event_type", rows)
    codes, types = labels(column)
    if len(rows) and len(types) == 0:
        raise DataError(f"Column {column.name!r} gives no event a type. Leave out event_type=.")
    return codes, types


def read_intervals(
    data: TableLike,
    id: ColumnSpec,
    bounds: tuple[ColumnSpec, ColumnSpec],
    outcomes: Outcomes,
    origin: Origin | None,
    unit: str,
) -> Records:
    table, _, _ = identify(data, id)
    table = table.with_outcomes(stop=bounds[1], event=outcomes.event, terminal=outcomes.terminal)
    clock = Clock.of(table, origin, unit)
    times, tolerance = clock.read_all((table, bounds[0], "start"), (table, bounds[1], "stop"))
    start, stop = table.column(bounds[0], "start"), table.column(bounds[1], "stop")
    if (backwards := times[1] < times[0]).any():
        stop.refuse(backwards, f"is before {start.name!r}", "Correct the times.")
    event = table.column(outcomes.event, "event")
    names = f"{start.name!r} and {stop.name!r}"
    records = _assemble(table, times[0], times[1], flags(event), outcomes, clock, tolerance, names)
    oddities.warn_of_censoring_flag(records, event)
    oddities.warn_of_inclusive_days(records, start, clock.day)
    return records


def read_events(
    data: TableLike,
    id: ColumnSpec,
    time: ColumnSpec,
    outcomes: Outcomes,
    origin: Origin | None,
    unit: str,
) -> Records:
    table, subject, ids = identify(data, id)
    table = table.with_outcomes(time=time, event=outcomes.event, terminal=outcomes.terminal)
    clock = Clock.of(table, origin, unit)
    (stop,), tolerance = clock.read_all((table, time, "time"))
    column, event = table.column(time, "time"), table.column(outcomes.event, "event")
    if (stop < 0).any():
        column.refuse(stop < 0, "has negative times", "Follow-up starts at 0: correct the times.")
    happened = flags(event)
    closes = ~happened
    if outcomes.terminal is not None:
        closes |= table.deaths(outcomes.terminal, stop)[1]
    ends = np.bincount(subject, closes, len(ids))[subject]
    once = np.bincount(subject, happened, len(ids)) == 1
    if (
        once.all()
        and (ends != 1).any()
        and (stop[happened] >= _latest(subject, stop)[subject[happened]]).all()
    ):
        raise DataError(
            f"Column {event.name!r} is 1 on each subject's last row only, as a censoring flag is. "
            f"If 0 means an event, pass event={spelt(event.name)} == 0. If 1 does, add a row with "
            "0 at each subject's end of follow-up."
        )
    if (ends == 0).any():
        event.refuse(
            ends == 0,
            "has no row with 0 for the end of follow-up",
            "Add one for each subject, at the time of the last event if follow-up ended then.",
        )
    if (repeated := np.bincount(subject, ~happened, len(ids))[subject] > 1).any():
        event.refuse(
            repeated,
            "has several rows with 0 for one subject",
            "Keep the end of follow-up only. For covariates that change, use from_intervals.",
        )
    end = np.full(len(ids), np.inf)
    np.minimum.at(end, subject[closes], stop[closes])
    if (late := stop > end[subject]).any():
        column.refuse(
            late, "has an event after death or the end of follow-up", "Correct the times."
        )
    # At a tie the event keeps the interval, and the closing row gets one of length zero.
    order = np.lexsort((~happened, stop, subject))
    start = np.zeros(len(stop))
    start[order[1:]] = np.where(np.diff(subject[order]) == 0, stop[order[:-1]], 0.0)
    records = _assemble(table, start, stop, happened, outcomes, clock, tolerance, repr(column.name))
    # Those closing rows have done their job, so none was lost.
    if (start == stop)[~happened].any():
        return dataclasses.replace(records, dropped=records.dropped[1:])
    return records


def _latest(subject: NDArray, time: NDArray) -> NDArray:
    latest = np.full(subject.max() + 1, -np.inf)
    np.maximum.at(latest, subject, time)
    return latest


def _assemble(
    table: Table,
    start: NDArray,
    stop: NDArray,
    happened: NDArray,
    outcomes: Outcomes,
    clock: Clock,
    tolerance: float,
    time_columns: str,
) -> Records:
    subject, ids = table.subject, table.ids
    assert subject is not None and ids is not None
    group, row_type, types = subject, None, None
    if outcomes.per_type:
        if outcomes.event_type is None:
            raise DataError("per_type=True needs event_type=, naming each row's type.")
        row_type, types = complete_labels(table.column(outcomes.event_type, "event_type"))
        group = subject * len(types) + row_type

    changed: tuple[str, ...] = ()
    if outcomes.entry_delay is not None:
        entry = -_latest(group, -start)[group]
        stop, moved, changed = delay_entry_events(
            table, stop, happened, (group, entry), outcomes.entry_delay
        )
        # The first of the moved events' rows now holds the time up to them.
        start = np.where(moved, np.maximum(start, entry + outcomes.entry_delay), start)
        at_entry = np.flatnonzero(moved & happened & (start == stop))
        opening = at_entry[np.unique(group[at_entry], return_index=True)[1]]
        start[opening] = entry[opening]

    order, lasting = order_within(group, stop), start < stop
    rows = order if lasting.all() else order[lasting[order]]
    own_type = np.zeros(len(rows), np.intp) if row_type is None else row_type[rows]
    intervals = Intervals(
        subject=subject[rows], start=start[rows], stop=stop[rows], row=rows, group=own_type
    )
    groups = intervals.subject if row_type is None else group[rows]
    overlaps = (intervals.start[1:] < intervals.stop[:-1]) & (groups[1:] == groups[:-1])
    if overlaps.any():
        problem = f"The intervals given by {time_columns} overlap or are duplicated"
        remedy = (
            "Remove repeated rows, and start each interval at or after the end of the one before."
        )
        if outcomes.event_type is not None and not outcomes.per_type:
            remedy += " If each row is for one event type, pass per_type=True."
        if np.ptp(intervals.start) == 0 and (np.diff(intervals.stop)[overlaps] != 0).any():
            remedy = (
                "They all start together, as rows in gap time or for Wei-Lin-Weissfeld do. Give "
                "the rows in time since entry, and call by_event_number(up_to, clock='gap') or "
                "clock='marginal'. Or keep these rows, with their event number as event_type= and "
                "per_type=True."
            )
        refuse_subjects(ids, intervals.subject[1:][overlaps], problem, remedy)

    died = None
    if outcomes.terminal is not None:
        died = _deaths(table, outcomes.terminal, stop, lasting | happened, intervals)
    event_rows = order[happened[order]]
    if lasting.all():
        interval = np.flatnonzero(happened[rows])
    else:
        interval = containing_interval(groups, intervals, group[event_rows], stop[event_rows])
    if (interval < 0).any():
        outside = event_rows[interval < 0]
        at_start = np.isin(keys(group[outside], stop[outside]), keys(groups, intervals.start))
        refuse_outside(ids, subject[outside], at_start, time_columns, clock)
    if row_type is None:
        event_type, types = read_types(table, outcomes.event_type, event_rows)
    else:
        event_type = row_type[event_rows]
    empty = np.count_nonzero(~lasting & ~happened)
    dropped = (f"{counted(empty, 'row')} of length zero without an event",) if empty else ()
    events = Events(interval=interval, time=stop[event_rows], row=event_rows, type=event_type)
    return Records(
        table=table,
        ids=ids,
        intervals=intervals,
        events=events,
        clock=clock,
        tolerance=tolerance,
        types=types,
        per_type=outcomes.per_type,
        died=died,
        dropped=dropped,
        changed=changed,
    ).followed()


def _deaths(
    table: Table, spec: ColumnSpec, stop: NDArray, active: NDArray, intervals: Intervals
) -> NDArray:
    subject, (column, dies) = table.subject, table.deaths(spec, stop)
    assert subject is not None and table.ids is not None
    death, end = np.full(len(table.ids), np.inf), np.full(len(table.ids), -np.inf)
    np.minimum.at(death, subject[dies], stop[dies])
    np.maximum.at(end, intervals.subject, intervals.stop)
    if (late := active & (stop > death[subject])).any():
        column.refuse(
            late,
            "marks a death that is followed by an event or more time at risk",
            "Mark only the row that ends in death, and remove what comes after it.",
        )
    if (unseen := dies & (stop > end[subject]) & np.isfinite(end)[subject]).any():
        column.refuse(unseen, "marks a death outside follow-up", "Extend follow-up to the death.")
    return np.isfinite(death)
