"""Reading a table with each subject's count of events and time at risk."""

import numpy as np

from eejax.data.events.records import Events, Intervals, Records
from eejax.data.events.subjects import identify
from eejax.data.readers.entry import hold_entry_deaths
from eejax.data.tables.arguments import ColumnSpec, Origin, TableLike
from eejax.data.tables.flags import read_deaths
from eejax.data.tables.times import Clock
from eejax.data.tables.values import numbers
from eejax.runtime.errors import require_memory


def read_counts(
    data: TableLike,
    id: ColumnSpec,
    count: ColumnSpec,
    end: ColumnSpec,
    terminal: ColumnSpec | None,
    origin: Origin | None,
    unit: str | None,
) -> Records:
    """The events stand at the end of follow-up, a time that no method may read."""
    table, subject, ids = identify(data, id)
    if len(table) > len(ids):
        table.column(id, "id").refuse(
            np.bincount(subject)[subject] > 1,
            "repeats, but from_counts takes one row per subject",
            "Add up each subject's counts and times. If the rows are periods that differ in their "
            "covariates, give each its own id, and the subject as cluster=.",
        )
    table = table.with_outcomes(count=count, end=end, terminal=terminal)
    clock = Clock.of(table, origin, unit)
    (stop,), tolerance = clock.read_all((table, end, "end"))
    column = table.column(count, "count")
    counts = numbers(column)
    if (wrong := (counts < 0) | (counts % 1 != 0)).any():
        remedy = "Give the number of events, not a rate or a code for a missing value."
        column.refuse_values(wrong, "must hold whole numbers from 0 on", remedy)
    if (wrong := (stop < 0) | ((stop == 0) & (counts > 0))).any():
        problem = "is negative, or is 0 for a subject with events"
        table.column(end, "end").refuse(wrong, problem, "Give each subject's time at risk.")
    require_memory(5 * counts.sum(), f"{counts.sum():,.0f} events", f"Check {column.name!r}")
    own_row = np.argsort(subject)
    died = None if terminal is None else read_deaths(table, terminal)[own_row]
    ends, changed = hold_entry_deaths(ids, (np.zeros(len(ids)), stop[own_row]), died, tolerance)
    stop, rows = ends[subject], own_row[ends > 0]
    interval = np.repeat(np.arange(len(rows)), counts[rows].astype(np.intp))
    return Records(
        table=table,
        ids=ids,
        intervals=Intervals(
            subject=subject[rows],
            start=np.zeros(len(rows)),
            stop=stop[rows],
            row=rows,
            group=np.zeros(len(rows), np.intp),
        ),
        events=Events(interval=interval, time=stop[rows][interval], row=rows[interval]),
        clock=clock,
        tolerance=tolerance,
        died=died,
        changed=changed,
        untimed=True,
    ).followed()
