"""Reading one table of intervals or of events, in which every row ends a stretch at risk."""

import dataclasses

import numpy as np

from eejax.data.events.ordering import containing_interval, keys, order_within
from eejax.data.events.records import Events, Intervals, Records
from eejax.data.readers import oddities
from eejax.data.readers.reader import Reader
from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.distinct import earliest, latest
from eejax.data.tables.times import given_start
from eejax.data.tables.values import Column, complete_labels
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted


def read_intervals(
    reader: Reader,
    start: ColumnSpec | None,
    stop: ColumnSpec,
    event: ColumnSpec | None,
    censored: ColumnSpec | None,
    per_type: bool,
    allow_gaps: bool,
) -> Records:
    """With `per_type`, each subject has a follow-up of their own for each type."""
    if event is None and censored is None and reader.terminal is None:
        raise DataError(
            "Say how each row ends: with event= (1 for an event), censored= (0 for an event, as "
            "ADaM's CNSR is) or terminal= (1 for a death)."
        )
    table = reader.mark_outcomes(stop=stop, event=event, censored=censored)
    subject = follow_up = reader.subject
    row_type, types = np.zeros_like(subject), None
    if per_type:
        if reader.event_type is None:
            raise DataError("per_type=True needs event_type=, naming each row's type.")
        row_type, types = complete_labels(table.column(reader.event_type, "event_type"))
        follow_up = subject * len(types) + row_type
    bounds = [(table, stop, "stop")]
    if (start := given_start(start, table)) is not None:
        bounds.insert(0, (table, start, "start"))
    times = reader.read_times(*bounds)
    begins, ends = np.zeros(len(table)) if start is None else times[0], times[-1]
    order = order_within(follow_up, ends)
    rows = Intervals(subject[order], begins[order], ends[order], order, row_type[order])
    columns = [table.column(spec, role, order) for _, spec, role in bounds]
    if start is None:
        reader.refuse_repeats(
            follow_up,
            "repeats, but without start= every row starts at 0",
            "Pass start=. For a row at each event, use EventData.from_events; for several "
            "endpoints, as in ADTTE, keep the rows of one.",
        )
        _refuse_negative(columns[0], rows.stop)
    elif (backwards := rows.stop < rows.start).any():
        columns[1].refuse(backwards, f"is before {columns[0].name!r}", "Correct the times.")
    elif not allow_gaps:
        oddities.refuse_inclusive_days(columns, rows, reader.clock)
    flag, happened = _read_event(reader, event, censored)
    dies = reader.read_deaths(ends, is_outcome=flag is None)[order]
    happened, follow_up = happened[order], follow_up[order]
    rows = _after_entry(reader, rows, follow_up, happened, dies)
    if empty := np.count_nonzero((rows.start == rows.stop) & ~happened):
        reader.dropped.append(f"{counted(empty, 'row')} of length zero without an event")
    names = " and ".join(repr(column.name) for column in columns)
    records = _assemble(reader, rows, follow_up, happened, dies, names, per_type)
    if per_type:
        events = records.events._replace(type=row_type[records.events.row])
        records = dataclasses.replace(records, events=events, types=types, per_type=True)
    else:
        records = reader.with_types(records, table, records.events.row)
    if event is not None:
        oddities.refuse_flag_of_ends(records, table.column(event, "event", order), happened)
    return records


def read_events(
    reader: Reader, time: ColumnSpec, event: ColumnSpec | None, censored: ColumnSpec | None
) -> Records:
    """Each row becomes the interval from the subject's row before it."""
    table, subject = reader.mark_outcomes(time=time, event=event, censored=censored), reader.subject
    (stop,), column = reader.read_times((table, time, "time")), table.column(time, "time")
    _refuse_negative(column, stop)
    flag, happened = _read_event(reader, event, censored)
    if flag is None:
        raise DataError(
            "Say which rows are events: with event= (1 for an event) or censored= (0 for an "
            "event, as ADaM's CNSR is)."
        )
    dies, closing = reader.read_deaths(stop), int(censored is not None)
    closes = ~happened | dies
    ends = np.bincount(subject, closes)[subject]
    if (
        not closing
        and (np.bincount(subject, happened) == 1).all()
        and (ends != 1).any()
        and (stop[happened] >= latest(subject, stop)[subject[happened]]).all()
    ):
        raise DataError(
            f"Column {flag.name!r} is 1 on each subject's last row only, as a censoring flag is. "
            f"If 0 means an event, pass censored={flag.name!r} instead. If 1 does, add a row "
            "with 0 at each subject's end of follow-up."
        )
    if (ends == 0).any():
        flag.refuse(
            ends == 0,
            f"has no row with {closing} for the end of follow-up",
            "Add one for each subject, at the time of the last event if follow-up ended then.",
        )
    if (repeated := np.bincount(subject, ~happened)[subject] > 1).any():
        flag.refuse(
            repeated,
            f"has several rows with {closing} for one subject",
            "Keep the end of follow-up only. For covariates that change, use from_intervals.",
        )
    if (late := stop > earliest(subject[closes], stop[closes])[subject]).any():
        problem = "has an event after death or the end of follow-up"
        column.refuse(late, problem, "Correct the times.")
    # At a tie the event keeps the interval. The closing row gets one of length zero, and has then
    # done its job, so it is not reported as dropped.
    order = np.lexsort((~happened, stop, subject))
    subject, stop, happened, dies = (x[order] for x in (subject, stop, happened, dies))
    start = np.append(0.0, np.where(np.diff(subject) == 0, stop[:-1], 0.0))
    rows = Intervals(subject, start, stop, order, np.zeros_like(subject))
    rows = _after_entry(reader, rows, subject, happened, dies)
    records = _assemble(reader, rows, subject, happened, dies, repr(column.name), per_type=False)
    return reader.with_types(records, table, records.events.row)


def _refuse_negative(column: Column, stop: NDArray) -> None:
    if (stop < 0).any():
        column.refuse(stop < 0, "has negative times", "Follow-up starts at 0: correct the times.")


def _read_event(
    reader: Reader, event: ColumnSpec | None, censored: ColumnSpec | None
) -> tuple[Column | None, NDArray]:
    """Whichever column was given, if any, and the rows that end in an event."""
    if event is not None and censored is not None:
        raise DataError(
            "Give event= or censored=, not both: event= is 1 for an event, and censored= is 0."
        )
    if event is not None:
        return reader.table.column(event, "event"), reader.read_flag(event, "event")
    if censored is not None:
        return reader.table.column(censored, "censored"), reader.read_flag(censored, "censored")
    return None, np.zeros(len(reader.table), bool)


def _after_entry(
    reader: Reader, rows: Intervals, follow_up: NDArray, happened: NDArray, dies: NDArray
) -> Intervals:
    """The rows, with time at risk for the events and deaths at entry."""
    subject, start, stop = rows.subject, rows.start, rows.stop

    def first_of_each(among: NDArray) -> NDArray:
        return np.flatnonzero(among)[np.unique(follow_up[among], return_index=True)[1]]

    if reader.entry_delay is not None:
        entry = earliest(follow_up, start)[follow_up]
        stop, moved = reader.delay_entry_events(subject, follow_up, entry, stop, happened)
        # The first of the moved events' rows now holds the time up to them.
        start = np.where(moved, np.maximum(start, entry + reader.entry_delay), start)
        opening = first_of_each(moved & happened & (start == stop))
        start[opening] = entry[opening]
    if (dies & (rows.start == rows.stop)).any():
        last, died = latest(subject, rows.stop), np.bincount(subject, dies) > 0
        end = reader.hold_entry_deaths(earliest(subject, rows.start), last, died)
        held = (end > last)[subject] & (stop == rows.stop) & ~happened
        start, stop = np.where(held, end[subject], start), np.where(held, end[subject], stop)
        opening = first_of_each(held)
        start[opening] = rows.start[opening]
    return rows._replace(start=start, stop=stop)


def _assemble(
    reader: Reader,
    rows: Intervals,
    follow_up: NDArray,
    happened: NDArray,
    dies: NDArray,
    names: str,
    per_type: bool,
) -> Records:
    """From rows in order of follow-up and stop. Those of length zero give only what they end in."""
    lasting = rows.start < rows.stop
    intervals, owner = rows, follow_up
    if not lasting.all():
        intervals, owner = rows.select(lasting), follow_up[lasting]
    if (overlaps := (intervals.start[1:] < intervals.stop[:-1]) & (owner[1:] == owner[:-1])).any():
        problem = f"The intervals given by {names} overlap or are duplicated"
        remedy = (
            "Remove repeated rows, and start each interval at or after the end of the one before."
        )
        if reader.event_type is not None and not per_type:
            remedy += " If each row is for one event type, pass per_type=True."
        if np.ptp(intervals.start) == 0 and (np.diff(intervals.stop)[overlaps] != 0).any():
            remedy = (
                "They all start together, as rows in gap time or for Wei-Lin-Weissfeld do. Give "
                "the rows in time since entry, and call by_event_number(up_to, clock='gap') or "
                "clock='marginal'. Or keep these rows, with their event number as event_type= and "
                "per_type=True."
            )
        reader.refuse(intervals.subject[1:][overlaps], problem, remedy)

    own = interval = np.flatnonzero(happened)
    if not lasting.all():
        interval = containing_interval(owner, intervals, follow_up[own], rows.stop[own])
    if len(outside := own[interval < 0]):
        group, time = follow_up[outside], rows.stop[outside]
        at_start = np.isin(keys(group, time), keys(owner, intervals.start))
        at_start |= time == earliest(follow_up, rows.start)[group]
        reader.refuse_outside(rows.subject[outside], at_start, names)
    death = earliest(rows.subject[dies], rows.stop[dies], len(reader.ids))
    if (late := (lasting | happened) & (rows.stop > death[rows.subject])).any():
        remedy = "Mark only the row that ends in death, and remove what comes after it."
        which = "that is followed by an event or more time at risk"
        reader.refuse_deaths(rows.row[late], which, remedy)
    end = latest(intervals.subject, intervals.stop, len(reader.ids))
    if (unseen := dies & (rows.stop > end[rows.subject])).any():
        remedy = "Extend follow-up to the death."
        reader.refuse_deaths(rows.row[unseen], "outside follow-up", remedy)
    events = Events(interval, rows.stop[own], rows.row[own])
    return reader.records(intervals, events, np.isfinite(death))
