"""Reading one table of intervals or of events."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.ordering import containing_interval, keys, order_within
from eejax.data.events.records import Events, Intervals, Records, refuse_outside, refuse_subjects
from eejax.data.events.subjects import identify
from eejax.data.readers import oddities
from eejax.data.readers.entry import delay_entry_events, hold_entry_deaths
from eejax.data.tables.arguments import ColumnSpec, Origin, TableLike
from eejax.data.tables.flags import Flag, read_flag
from eejax.data.tables.table import Table
from eejax.data.tables.times import Clock, given_start
from eejax.data.tables.values import complete_labels, labels
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted


class Outcomes(NamedTuple):
    """The columns that say what happened at the end of a row."""

    event: ColumnSpec | None
    censored: ColumnSpec | None
    event_type: ColumnSpec | None
    terminal: ColumnSpec | None
    entry_delay: float | None
    per_type: bool = False

    def marked_in(self, table: Table) -> Table:
        return table.with_outcomes(event=self.event, censored=self.censored, terminal=self.terminal)

    def read(self, table: Table, stop: NDArray) -> tuple[Flag | None, Flag | None]:
        """The rows that end in an event, and those that end in death."""
        event = death = None
        if self.event is not None and self.censored is not None:
            raise DataError(
                "Give event= or censored=, not both: event= is 1 for an event, and censored= is 0."
            )
        if self.event is not None:
            event = read_flag(table, self.event, "event")
        elif self.censored is not None:
            event = read_flag(table, self.censored, "censored")
        if self.terminal is not None:
            death = read_flag(table, self.terminal, "terminal", is_outcome=event is None)
            death = death._replace(happened=table.fatal_rows(self.terminal, death.happened, stop))
        return event, death


class _Rows(NamedTuple):
    """A table as it was read, in its own order."""

    start: NDArray
    stop: NDArray
    order: NDArray  # by follow-up and stop
    event: Flag | None
    death: Flag | None
    clock: Clock
    tolerance: float
    names: str  # of the columns of times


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
    bounds: tuple[ColumnSpec | None, ColumnSpec],
    outcomes: Outcomes,
    origin: Origin | None,
    unit: str | None,
    allow_gaps: bool,
) -> Records:
    if outcomes.event is None and outcomes.censored is None and outcomes.terminal is None:
        raise DataError(
            "Say how each row ends: with event= (1 for an event), censored= (0 for an event, as "
            "ADaM's CNSR is) or terminal= (1 for a death)."
        )
    table, _, _ = identify(data, id)
    table = outcomes.marked_in(table.with_outcomes(stop=bounds[1]))
    clock, groups = Clock.of(table, origin, unit).reading(*bounds), _groups(table, outcomes)
    group = groups[0]
    if (first := given_start(bounds[0], table)) is None:
        (stop,), tolerance = clock.read_all((table, bounds[1], "stop"))
        start, last = np.zeros(len(stop)), table.column(bounds[1], "stop")
        names, order = repr(last.name), order_within(group, stop)
        if (several := np.bincount(group)[group] > 1).any():
            table.column(id, "id").refuse(
                several,
                "repeats, but without start= every row starts at 0",
                "Pass start=. For a row at each event, use EventData.from_events; for several "
                "endpoints, as in ADTTE, keep the rows of one.",
            )
        if (stop < 0).any():
            last.refuse(stop < 0, "has negative times", "Follow-up starts at 0: correct the times.")
    else:
        times = (table, first, "start"), (table, bounds[1], "stop")
        (start, stop), tolerance = clock.read_all(*times)
        opening, last = table.column(first, "start"), table.column(bounds[1], "stop")
        names, order = f"{opening.name!r} and {last.name!r}", order_within(group, stop)
        if (backwards := stop < start).any():
            last.refuse(backwards, f"is before {opening.name!r}", "Correct the times.")
        if not allow_gaps:
            oddities.refuse_inclusive_days((opening, last), start, stop, group, order, clock)
    event, death = outcomes.read(table, stop)
    rows = _Rows(start, stop, order, event, death, clock, tolerance, names)
    records = _assemble(table, rows, groups, outcomes, reports_empty=True)
    if event is not None and outcomes.censored is None:
        oddities.refuse_flag_of_ends(records, event.column, event.happened)
    return records


def read_events(
    data: TableLike,
    id: ColumnSpec,
    time: ColumnSpec,
    outcomes: Outcomes,
    origin: Origin | None,
    unit: str | None,
) -> Records:
    table, subject, ids = identify(data, id)
    table = outcomes.marked_in(table.with_outcomes(time=time))
    clock = Clock.of(table, origin, unit).reading(time)
    (stop,), tolerance = clock.read_all((table, time, "time"))
    column = table.column(time, "time")
    if (stop < 0).any():
        column.refuse(stop < 0, "has negative times", "Follow-up starts at 0: correct the times.")
    flag, death = outcomes.read(table, stop)
    if flag is None:
        raise DataError(
            "Say which rows are events: with event= (1 for an event) or censored= (0 for an "
            "event, as ADaM's CNSR is)."
        )
    event, happened, closing = flag.column, flag.happened, int(outcomes.censored is not None)
    closes = ~happened if death is None else ~happened | death.happened
    ends = np.bincount(subject, closes, len(ids))[subject]
    once = np.bincount(subject, happened, len(ids)) == 1
    if (
        not closing
        and once.all()
        and (ends != 1).any()
        and (stop[happened] >= _latest(subject, stop)[subject[happened]]).all()
    ):
        raise DataError(
            f"Column {event.name!r} is 1 on each subject's last row only, as a censoring flag is. "
            f"If 0 means an event, pass censored={event.name!r} instead. If 1 does, add a row "
            "with 0 at each subject's end of follow-up."
        )
    if (ends == 0).any():
        event.refuse(
            ends == 0,
            f"has no row with {closing} for the end of follow-up",
            "Add one for each subject, at the time of the last event if follow-up ended then.",
        )
    if (repeated := np.bincount(subject, ~happened, len(ids))[subject] > 1).any():
        event.refuse(
            repeated,
            f"has several rows with {closing} for one subject",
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
    rows = _Rows(start, stop, order, flag, death, clock, tolerance, repr(column.name))
    # Closing rows of length zero have done their job, so none is lost.
    return _assemble(table, rows, _groups(table, outcomes), outcomes, reports_empty=False)


def _latest(subject: NDArray, time: NDArray) -> NDArray:
    latest = np.full(subject.max() + 1, -np.inf)
    np.maximum.at(latest, subject, time)
    return latest


_Groups = tuple[NDArray, NDArray | None, pd.Index | None]


def _groups(table: Table, outcomes: Outcomes) -> _Groups:
    """The follow-up that each row belongs to; with `per_type`, also its type, and the types."""
    assert table.subject is not None
    if not outcomes.per_type:
        return table.subject, None, None
    if outcomes.event_type is None:
        raise DataError("per_type=True needs event_type=, naming each row's type.")
    row_type, types = complete_labels(table.column(outcomes.event_type, "event_type"))
    return table.subject * len(types) + row_type, row_type, types


def _after_entry(
    table: Table, rows: _Rows, happened: NDArray, group: NDArray, delay: float | None
) -> tuple[NDArray, NDArray, tuple[str, ...]]:
    """The rows' starts and stops, with time at risk for what happens at entry, and notes."""
    subject, start, stop = table.subject, rows.start, rows.stop
    assert subject is not None and table.ids is not None
    changed: tuple[str, ...] = ()
    if delay is not None:
        entry = -_latest(group, -start)[group]
        stop, moved, changed = delay_entry_events(table, stop, happened, (group, entry), delay)
        # The first of the moved events' rows now holds the time up to them.
        start = np.where(moved, np.maximum(start, entry + delay), start)
        opening = _first_of_each(group, moved & happened & (start == stop))
        start[opening] = entry[opening]
    if rows.death is not None and (rows.death.happened & (rows.start == rows.stop)).any():
        bounds = -_latest(subject, -rows.start), _latest(subject, rows.stop)
        died = np.bincount(subject, rows.death.happened) > 0
        end, note = hold_entry_deaths(table.ids, bounds, died, rows.tolerance, delay)
        held = (end > bounds[1])[subject] & (stop == rows.stop) & ~happened
        start, stop = np.where(held, end[subject], start), np.where(held, end[subject], stop)
        opening, changed = _first_of_each(group, held), changed + note
        start[opening] = rows.start[opening]
    return start, stop, changed


def _first_of_each(group: NDArray, among: NDArray) -> NDArray:
    rows = np.flatnonzero(among)
    return rows[np.unique(group[rows], return_index=True)[1]]


def _assemble(
    table: Table, read: _Rows, groups_of_rows: _Groups, outcomes: Outcomes, *, reports_empty: bool
) -> Records:
    subject, ids, clock, time_columns = table.subject, table.ids, read.clock, read.names
    assert subject is not None and ids is not None
    group, row_type, types = groups_of_rows
    happened = np.zeros(len(table), bool) if read.event is None else read.event.happened
    start, stop, changed = _after_entry(table, read, happened, group, outcomes.entry_delay)
    changed += tuple(note for flag in (read.event, read.death) if flag for note in flag.notes)

    order, lasting = read.order, start < stop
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

    event_rows = order[happened[order]]
    if lasting.all():
        interval = np.flatnonzero(happened[rows])
    else:
        interval = containing_interval(groups, intervals, group[event_rows], stop[event_rows])
    if (interval < 0).any():
        outside = event_rows[interval < 0]
        at_start = np.isin(keys(group[outside], stop[outside]), keys(groups, intervals.start))
        at_start |= stop[outside] == -_latest(group, -start)[group[outside]]
        refuse_outside(ids, subject[outside], at_start, time_columns, clock)
    died = None
    if read.death is not None:
        died = _deaths(table, read.death, stop, lasting | happened, intervals)
    if row_type is None:
        event_type, types = read_types(table, outcomes.event_type, event_rows)
    else:
        event_type = row_type[event_rows]
    empty = np.count_nonzero(~lasting & ~happened) if reports_empty else 0
    dropped = (f"{counted(empty, 'row')} of length zero without an event",) if empty else ()
    events = Events(interval=interval, time=stop[event_rows], row=event_rows, type=event_type)
    return Records(
        table=table,
        ids=ids,
        intervals=intervals,
        events=events,
        clock=clock,
        tolerance=read.tolerance,
        types=types,
        per_type=outcomes.per_type,
        died=died,
        dropped=dropped,
        changed=changed,
    ).followed()


def _deaths(
    table: Table, flag: Flag, stop: NDArray, active: NDArray, intervals: Intervals
) -> NDArray:
    subject, column, dies = table.subject, flag.column, flag.happened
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
    if (unseen := dies & (stop > end[subject])).any():
        column.refuse(unseen, "marks a death outside follow-up", "Extend follow-up to the death.")
    return np.isfinite(death)
