"""Reading data whose covariates come from visits, or from separate tables."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.ordering import keys, order_within
from eejax.data.events.records import (
    Events,
    Intervals,
    Records,
    Visits,
    refuse_outside,
    refuse_subjects,
)
from eejax.data.events.subjects import identify, match_subjects
from eejax.data.readers.entry import delay_entry_events, hold_entry_deaths
from eejax.data.readers.intervals import read_types
from eejax.data.readers.oddities import refuse_bad_selection
from eejax.data.tables.arguments import ColumnSpec, Origin, TableLike
from eejax.data.tables.entries import Entries, is_missing
from eejax.data.tables.flags import read_deaths, require_true_zeros
from eejax.data.tables.table import Table, is_name, name_subjects
from eejax.data.tables.times import Clock, given_start
from eejax.data.tables.values import numbers
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, warn

END, EVENT, REGULAR = 0, 1, 2  # the kinds of row


class Rows(NamedTuple):
    """What a table's rows stand for, as positions in it."""

    subjects: NDArray  # one for each subject, in the order of the ids
    events: NDArray
    visits: NDArray | None
    died: NDArray | None  # for each subject
    entry_delay: float | None


def read_visits(
    data: TableLike,
    id: ColumnSpec,
    time: ColumnSpec,
    kind: ColumnSpec,
    event_type: ColumnSpec | None,
    terminal: ColumnSpec | None,
    origin: Origin | None,
    unit: str | None,
    entry_delay: float | None,
) -> Records:
    table, subject, ids = identify(data, id)
    table = table.with_outcomes(kind=kind, terminal=terminal)
    clock = Clock.of(table, origin, unit).reading(time)
    (times,), tolerance = clock.read_all((table, time, "time"))
    column = table.column(kind, "kind")
    kinds = numbers(column)
    if (other := ~np.isin(kinds, (END, EVENT, REGULAR))).any():
        remedy = "Use 1 for an event, 2 for a regular visit and 0 for the end of follow-up."
        column.refuse_values(other, "holds unknown codes", remedy)
    require_true_zeros(table, kind, column, kinds == EVENT)
    closes = kinds == END
    if (repeated := np.bincount(subject, closes, len(ids))[subject] > 1).any():
        column.refuse(repeated, "ends follow-up more than once", "Keep one row with 0.")
    order = order_within(subject, times)
    last = order[np.cumsum(np.bincount(subject)) - 1]
    last[subject[closes]] = np.flatnonzero(closes)
    died = None
    if terminal is not None:
        dies = table.fatal_rows(terminal, read_deaths(table, terminal), times)
        if (early := dies & (times != times[last][subject])).any():
            deaths = table.column(terminal, "terminal")
            deaths.refuse(early, "marks a death that does not end follow-up", "Mark the last row.")
        died = np.bincount(subject, dies, len(ids)) > 0
    events, visits = order[kinds[order] == EVENT], order[kinds[order] == REGULAR]
    rows = Rows(last, events, visits, died, entry_delay)
    records = _assemble(table, rows, times, np.zeros(len(ids)), clock, tolerance, column_name(time))
    event_types, types = read_types(table, event_type, records.events.row)
    return dataclasses.replace(
        records,
        events=records.events._replace(type=event_types),
        types=types,
        measured=frozenset(map(str, table.names)),
    ).followed()


def column_name(spec: ColumnSpec) -> str:
    return str(spec) if is_name(spec) else str(getattr(spec, "name", None) or "time")


class Tables(NamedTuple):
    subjects: TableLike
    events: TableLike
    visits: TableLike | None


def read_tables(
    given: Tables,
    id: ColumnSpec,
    time: ColumnSpec,
    bounds: tuple[ColumnSpec | None, ColumnSpec],
    event_type: ColumnSpec | None,
    terminal: ColumnSpec | None,
    origin: Origin | None,
    unit: str | None,
    entry_delay: float | None,
) -> Records:
    people, person, ids = identify(given.subjects, id)
    if len(people) > len(ids):
        people.column(id, "id").refuse(
            np.bincount(person)[person] > 1,
            "repeats in the table of subjects",
            "Keep one row per subject, for instance with .drop_duplicates().",
        )
    events, event_subject = match_subjects(given.events, id, ids, "events")
    parts, subjects = [people, events], [person, event_subject]
    if given.visits is not None:
        visits, visit_subject = match_subjects(given.visits, id, ids, "visits")
        parts, subjects = [*parts, visits], [*subjects, visit_subject]
    clock, start, end = Clock.of(people, origin, unit), given_start(bounds[0], people), bounds[1]
    # The subjects' own column is a covariate, even if the events' times have its name.
    clock = clock.reading(start, end, None if column_name(time) in people.names else time)
    columns = [(people, end, "end"), *((part, time, "time") for part in parts[1:])]
    if start is not None:
        columns.append((people, start, "start"))
    times, tolerance = clock.read_all(*columns)

    own_row = np.argsort(person)
    entry = np.zeros(len(ids)) if start is None else times.pop()[own_row]
    subject, time_of_row = np.concatenate(subjects), np.concatenate(times)
    at_end = times[1] == times[0][own_row][event_subject]
    refuse_bad_selection(people, events, at_end, {column_name(id), column_name(time)})
    frame, contradicted, unusable = _stack_tables(parts, own_row[subject])
    measured = {str(name) for name in frame.columns if name not in people.names}
    for name, differs in contradicted.items():
        if given.visits is not None:
            measured.add(name)
        elif name != column_name(time):
            unusable[name] = (
                f"Column {name!r} of the events contradicts the table of subjects "
                f"({name_subjects(ids, subject[differs])}). To use the subjects' values, pass the "
                f"events with .drop(columns={name!r}). If it was measured at the events, give it "
                "another name there."
            )
    positions = own_row[subject] if people.positions is None else people.positions[own_row[subject]]
    table = Table(
        source=frame,
        index=people.index,
        positions=positions,
        subject=subject,
        ids=ids,
        unusable=unusable,
    ).with_outcomes(end=end, terminal=terminal)
    offsets = np.cumsum([len(part) for part in parts])
    event_order = order_within(event_subject, times[1])
    visit_rows = None if given.visits is None else offsets[1] + order_within(subjects[2], times[2])
    died = None if terminal is None else read_deaths(people, terminal)[own_row]
    rows = Rows(own_row, offsets[0] + event_order, visit_rows, died, entry_delay)
    records = _assemble(table, rows, time_of_row, entry, clock, tolerance, column_name(time))
    event_types, types = read_types(events, event_type, event_order)
    return dataclasses.replace(
        records,
        events=records.events._replace(type=event_types),
        types=types,
        measured=frozenset(measured),
    ).followed()


def _stack_tables(
    parts: list[Table], person_row: NDArray
) -> tuple[pd.DataFrame, dict[str, NDArray], dict[str, str]]:
    """All rows in one frame, those that contradict a subject's column, and any unreadable columns.

    A subject's own columns are repeated on all their rows. One that another table contradicts is
    a measurement, and the subjects' table has no say in it unless there are no visits.
    """
    people, others = parts[0], parts[1:]
    columns, contradicted, unreadable = {}, {}, {}
    for name in dict.fromkeys(name for part in parts for name in part.names):
        try:
            own, *pieces = (
                part.column(name, "data").values if name in part.names else len(part)
                for part in parts
            )
        except DataError as error:  # which matters only if the column is used
            columns[name], unreadable[name] = _concatenate([len(person_row)]), str(error)
            continue
        if isinstance(own, int):
            columns[name] = _concatenate([own, *pieces])
            continue
        columns[name] = own.iloc[person_row].reset_index(drop=True)
        if all(isinstance(piece, int) for piece in pieces):
            continue
        stated = _concatenate([len(people) if len(others) > 1 else own, *pieces])
        known = ~is_missing(stated)
        if (differs := _objects(columns[name][known]) != _objects(stated[known])).any():
            columns[name], contradicted[str(name)] = stated, np.flatnonzero(known)[differs]
    return pd.DataFrame(columns), contradicted, unreadable


def _objects(values: pd.Series) -> NDArray:
    """With None where they are missing, since pd.NA cannot be compared."""
    objects = Entries(values).plain().series.to_numpy(object, copy=True)
    objects[pd.isna(objects)] = None
    return objects


def _concatenate(pieces: list[pd.Series | int]) -> pd.Series:
    """A number stands for that many missing values."""
    offset, placed = 0, []
    for piece in pieces:
        size = piece if isinstance(piece, int) else len(piece)
        if not isinstance(piece, int) and piece.notna().any():
            placed.append(piece.set_axis(pd.RangeIndex(offset, offset + size)))
        offset += size
    return (pd.concat(placed) if placed else pd.Series(dtype=float)).reindex(pd.RangeIndex(offset))


def _assemble(
    table: Table,
    rows: Rows,
    time: NDArray,
    entry: NDArray,
    clock: Clock,
    tolerance: float,
    name: str,
) -> Records:
    subject, ids, end = table.subject, table.ids, time[rows.subjects]
    assert subject is not None and ids is not None
    if (end < entry).any():
        problem = "Follow-up ends before it starts"
        remedy = f"Correct the times.{clock.reminder}"
        refuse_subjects(ids, np.flatnonzero(end < entry), problem, remedy)
    owner, when = subject[rows.events], time[rows.events]
    held, changed = hold_entry_deaths(ids, (entry, end), rows.died, tolerance, rows.entry_delay)
    if rows.entry_delay is not None and (when <= end[owner]).all():
        happened = np.isin(np.arange(len(time)), rows.events)
        later, _, moved = delay_entry_events(
            table, time, happened, (subject, entry[subject]), rows.entry_delay
        )
        when, end, changed = later[rows.events], later[rows.subjects], moved + changed
    if (outside := (when <= entry[owner]) | (when > end[owner])).any():
        refuse_outside(ids, owner[outside], (when == entry[owner])[outside], repr(name), clock)
    end = np.maximum(end, held)
    followed = np.flatnonzero(entry < end)
    intervals = Intervals(
        subject=followed,
        start=entry[followed],
        stop=end[followed],
        row=rows.subjects[followed],
        group=np.zeros_like(followed),
    )
    events = Events(np.searchsorted(followed, owner), when, rows.events)
    if rows.visits is None:
        return Records(
            table=table,
            ids=ids,
            intervals=intervals,
            events=events,
            clock=clock,
            tolerance=tolerance,
            died=rows.died,
            changed=changed,
        )

    visits = Visits(subject[rows.visits], time[rows.visits], rows.visits)
    if (twice := (np.diff(visits.subject) == 0) & (np.diff(visits.time) == 0)).any():
        problem = f"Column {name!r} has two regular visits of one subject at the same time"
        refuse_subjects(ids, visits.subject[1:][twice], problem, "Keep one, or their mean.")
    dropped: tuple[str, ...] = ()
    if (late := visits.time > end[visits.subject]).any():
        dropped = (f"{counted(late.sum(), 'visit')} after the end of follow-up",)
        warn(f"Dropped {dropped[0]} ({name_subjects(ids, visits.subject[late])}).")
        visits = Visits(*(part[~late] for part in visits))
    table = _fill_events_from_visits(table, events._replace(time=time[events.row]), visits)
    return Records(
        table=table,
        ids=ids,
        intervals=intervals,
        events=events,
        clock=clock,
        tolerance=tolerance,
        died=rows.died,
        visits=visits,
        dropped=dropped,
        changed=changed,
    )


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
