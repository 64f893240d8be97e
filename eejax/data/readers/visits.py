"""Reading the layouts in which a subject is at risk throughout: visits, tables, and counts."""

import dataclasses

import numpy as np
import pandas as pd

from eejax.data.events.ordering import keys, order_within
from eejax.data.events.records import Events, Intervals, Records, Visits
from eejax.data.readers.oddities import refuse_bad_selection
from eejax.data.readers.reader import Reader, time_name
from eejax.data.tables.arguments import ColumnSpec, TableLike
from eejax.data.tables.flags import require_true_zeros
from eejax.data.tables.table import Table, match_subjects, name_subjects
from eejax.data.tables.times import given_start
from eejax.data.tables.values import Entries, is_missing, numbers
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, require_memory, warn

END, EVENT, REGULAR = 0, 1, 2  # the kinds of row


def read_visits(reader: Reader, time: ColumnSpec, kind: ColumnSpec) -> Records:
    """From one row per occasion. Any column may change, so all count as measured."""
    table, subject = reader.mark_outcomes(kind=kind), reader.subject
    (times,) = reader.read_times((table, time, "time"))
    column = table.column(kind, "kind")
    kinds = numbers(column)
    if (other := ~np.isin(kinds, (END, EVENT, REGULAR))).any():
        remedy = "Use 1 for an event, 2 for a regular visit and 0 for the end of follow-up."
        column.refuse_values(other, "holds unknown codes", remedy)
    require_true_zeros(table, kind, column, kinds == EVENT)
    closes = kinds == END
    if (repeated := np.bincount(subject, closes)[subject] > 1).any():
        column.refuse(repeated, "ends follow-up more than once", "Keep one row with 0.")
    order = order_within(subject, times)
    last = order[np.cumsum(np.bincount(subject)) - 1]
    last[subject[closes]] = np.flatnonzero(closes)
    dies = reader.read_deaths(times)
    if (early := dies & (times != times[last][subject])).any():
        reader.refuse_deaths(early, "that does not end follow-up", "Mark the last row.")
    events, visits = order[kinds[order] == EVENT], order[kinds[order] == REGULAR]
    records = _assemble(reader, times, last, events, visits, dies, time_name(time))
    records = reader.with_types(records, table, events)
    return dataclasses.replace(records, measured=frozenset(map(str, table.names)))


def read_counts(reader: Reader, count: ColumnSpec, end: ColumnSpec) -> Records:
    """The events stand at the end of follow-up, a time that no method may read."""
    reader.refuse_repeats(
        reader.subject,
        "repeats, but from_counts takes one row per subject",
        "Add up each subject's counts and times. If the rows are periods that differ in their "
        "covariates, give each its own id, and the subject as cluster=.",
    )
    table = reader.mark_outcomes(count=count, end=end)
    (stop,) = reader.read_times((table, end, "end"))
    column = table.column(count, "count")
    counts = numbers(column)
    if (wrong := (counts < 0) | (counts % 1 != 0)).any():
        remedy = "Give the number of events, not a rate or a code for a missing value."
        column.refuse_values(wrong, "must hold whole numbers from 0 on", remedy)
    if (wrong := (stop < 0) | ((stop == 0) & (counts > 0))).any():
        problem = "is negative, or is 0 for a subject with events"
        table.column(end, "end").refuse(wrong, problem, "Give each subject's time at risk.")
    require_memory(5 * counts.sum(), f"{counts.sum():,.0f} events", f"Check {column.name!r}")
    own_row = np.argsort(reader.subject)
    events = np.repeat(own_row, counts[own_row].astype(np.intp))
    records = _assemble(reader, stop, own_row, events, None, reader.read_deaths(stop), "end")
    return dataclasses.replace(records, untimed=True)


def read_tables(
    reader: Reader,
    events: TableLike,
    visits: TableLike | None,
    time: ColumnSpec,
    start: ColumnSpec | None,
    end: ColumnSpec,
) -> Records:
    """The reader has the table of subjects. The others are stacked under it."""
    remedy = "Keep one row per subject, for instance with .drop_duplicates()."
    reader.refuse_repeats(reader.subject, "repeats in the table of subjects", remedy)
    people, ids, name = reader.table, reader.ids, time_name(time)
    parts = [people, match_subjects(events, reader.id, ids, "events")]
    if visits is not None:
        parts.append(match_subjects(visits, reader.id, ids, "visits"))
    columns = [(people, end, "end"), *((part, time, "time") for part in parts[1:])]
    if (start := given_start(start, people)) is not None:
        columns.append((people, start, "start"))
    times, own_row = reader.read_times(*columns), np.argsort(reader.subject)
    entry = None if start is None else times.pop()[own_row]
    at_end = times[1] == times[0][own_row][parts[1].subject]
    refuse_bad_selection(people, parts[1], at_end, {time_name(reader.id), name})
    dies = reader.read_deaths(times[0])

    reader.table, measured = _stacked(parts, own_row, name)
    reader.mark_outcomes(end=end)
    # Each table's rows by subject and time, as positions in the stack.
    bounds = np.cumsum([len(part) for part in parts])
    rows = [
        first + order_within(np.asarray(part.subject), own)
        for first, part, own in zip(bounds, parts[1:], times[1:], strict=False)
    ]
    visit_rows, time_of_row = None if visits is None else rows[1], np.concatenate(times)
    records = _assemble(reader, time_of_row, own_row, rows[0], visit_rows, dies, name, entry)
    records = reader.with_types(records, parts[1], rows[0] - len(people))
    return dataclasses.replace(records, measured=frozenset(measured))


def _stacked(parts: list[Table], own_row: NDArray, time: str) -> tuple[Table, set[str]]:
    """The subjects, events and any visits as one table, and its columns that are measurements.

    A subject's own columns are repeated on all their rows. One that another table contradicts is
    a measurement, and the subjects' table has no say in it unless there are no visits.
    """
    people, has_visits = parts[0], len(parts) > 2
    assert people.ids is not None
    subject = np.concatenate([np.asarray(part.subject) for part in parts])
    person_row, index = own_row[subject], pd.RangeIndex(len(subject))
    ends = np.cumsum([len(part) for part in parts])
    columns, unusable = {}, {}
    names = dict.fromkeys(name for part in parts for name in part.names)
    measured = {str(name) for name in names if name not in people.names}
    for name in names:
        try:
            pieces = [
                part.column(name, "data").values.set_axis(index[end - len(part) : end])
                for part, end in zip(parts, ends, strict=True)
                if name in part.names
            ]
        except DataError as error:  # which matters only if the column is used
            columns[name], unusable[name] = _concatenate([], index), str(error)
            continue
        if name not in people.names:
            columns[name] = _concatenate(pieces, index)
            continue
        columns[name] = pieces[0].iloc[person_row].set_axis(index)
        if len(pieces) == 1:
            continue
        stated = _concatenate(pieces[1:] if has_visits else pieces, index)
        known = ~is_missing(stated)
        if not (differs := _objects(columns[name][known]) != _objects(stated[known])).any():
            continue
        columns[name] = stated
        if has_visits:
            measured.add(str(name))
        elif str(name) != time:
            unusable[name] = (
                f"Column {name!r} of the events contradicts the table of subjects "
                f"({name_subjects(people.ids, subject[known][differs])}). To use the subjects' "
                f"values, pass the events with .drop(columns={name!r}). If it was measured at the "
                "events, give it another name there."
            )
    positions = person_row if people.positions is None else people.positions[person_row]
    frame = pd.DataFrame(columns)
    return Table(frame, people.index, positions, subject, people.ids, unusable=unusable), measured


def _objects(values: pd.Series) -> NDArray:
    """With None where they are missing, since pd.NA cannot be compared."""
    objects = Entries(values).plain().series.to_numpy(object, copy=True)
    objects[pd.isna(objects)] = None
    return objects


def _concatenate(pieces: list[pd.Series], index: pd.Index) -> pd.Series:
    """Missing between the pieces. One without any value has no say in the type."""
    pieces = [piece for piece in pieces if piece.notna().any()]
    return (pd.concat(pieces) if pieces else pd.Series(dtype=float)).reindex(index)


def _assemble(
    reader: Reader,
    time: NDArray,
    end_rows: NDArray,
    event_rows: NDArray,
    visit_rows: NDArray | None,
    dies: NDArray,
    name: str,
    entry: NDArray | None = None,
) -> Records:
    """One interval for each subject, from each row's time and the rows of each kind, in order."""
    subject, end = reader.subject, time[end_rows]
    entry = np.zeros(len(end)) if entry is None else entry
    if (end < entry).any():
        remedy = f"Correct the times.{reader.clock.reminder}"
        reader.refuse(np.flatnonzero(end < entry), "Follow-up ends before it starts", remedy)
    owner, later = subject[event_rows], time
    if reader.entry_delay is not None and (time[event_rows] <= end[owner]).all():
        happened = np.isin(np.arange(len(time)), event_rows)
        later, _ = reader.delay_entry_events(subject, subject, entry[subject], time, happened)
    when = later[event_rows]
    if (outside := (when <= entry[owner]) | (when > later[end_rows][owner])).any():
        reader.refuse_outside(owner[outside], (when == entry[owner])[outside], repr(name))
    died = np.bincount(subject[np.flatnonzero(dies)], minlength=len(end)) > 0
    end = np.maximum(later[end_rows], reader.hold_entry_deaths(entry, end, died))
    everyone = np.arange(len(end))
    intervals = Intervals(everyone, entry, end, end_rows, 0 * everyone).select(entry < end)
    events, visits = Events(np.searchsorted(intervals.subject, owner), when, event_rows), None
    if visit_rows is not None:
        visits = Visits(subject[visit_rows], time[visit_rows], visit_rows)
        if (twice := (np.diff(visits.subject) == 0) & (np.diff(visits.time) == 0)).any():
            problem = f"Column {name!r} has two regular visits of one subject at the same time"
            reader.refuse(visits.subject[1:][twice], problem, "Keep one, or their mean.")
        if (late := visits.time > end[visits.subject]).any():
            note = f"{counted(late.sum(), 'visit')} after the end of follow-up"
            warn(f"Dropped {note} ({name_subjects(reader.ids, visits.subject[late])}).")
            reader.dropped.append(note)
            visits = visits.select(~late)
        as_given = events._replace(time=time[event_rows])
        reader.table = _fill_events_from_visits(reader.table, as_given, visits)
    return reader.records(intervals, events, died, visits)


def _fill_events_from_visits(table: Table, events: Events, visits: Visits) -> Table:
    """An event takes the covariates that it lacks from a visit at the same time."""
    assert table.subject is not None
    wanted = keys(table.subject[events.row], events.time)
    offered = np.append(keys(visits.subject, visits.time), np.inf)
    found: NDArray = np.searchsorted(offered, wanted)
    matched = offered[found] == wanted
    if not matched.any():
        return table
    takers, givers = events.row[matched], visits.row[found[matched]]
    filled = []
    for _, values in table.frame.items():
        lacking, source = is_missing(values.iloc[takers]), np.arange(len(values))
        source[takers[lacking]] = givers[lacking]
        filled.append(values.iloc[source].reset_index(drop=True))
    return dataclasses.replace(table, source=pd.concat(filled, axis=1))
