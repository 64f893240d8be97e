"""Covariates that are measured only at visits, carried forward from each to the next."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from eejax.data.events.ordering import containing_interval, keys
from eejax.data.events.records import Records
from eejax.data.tables.distinct import sorted_distinct
from eejax.data.tables.table import Table
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError


def known_only_at_visits(records: Records, variables: list[str]) -> list[str]:
    """Those that no event has, unless from a visit at the same time."""
    visits, events = records.visits, records.events
    assert visits is not None
    lacking = records.table.lacking(variables, events.row)
    if not lacking:
        return []
    apart = ~np.isin(keys(records.event_subject, events.time), keys(visits.subject, visits.time))
    return [name for name, absent in lacking.items() if apart.any() and absent[apart].all()]


def _cut_at_measurements(
    records: Records, regular_only: bool
) -> tuple[Records, NDArray, Callable[[NDArray], NDArray]]:
    """The records so cut, the table's row of each measurement, and a function that gives each
    interval's latest row among those that are marked. It gives -1 before the first.
    """
    assert records.visits is not None
    whole, (subject, time, rows) = records.intervals, records.visits
    if not regular_only:
        # The visits come last, so that at a tie they are the latest.
        subject = np.concatenate([records.event_subject, subject])
        time, rows = np.append(records.events.time, time), np.append(records.events.row, rows)
    order = np.argsort(keys(subject, time), kind="stable")
    subject, time, rows = subject[order], time[order], rows[order]
    inside = (time > whole.start[subject]) & (time < whole.stop[subject])
    measured_at = keys(subject, time)
    starts = sorted_distinct(np.append(keys(whole.subject, whole.start), measured_at[inside]))
    owner = starts.real.astype(np.intp)
    last = np.append(owner[1:] != owner[:-1], True)
    stop = np.where(last, whole.stop[owner], np.roll(starts.imag, -1))
    pieces = whole.select(owner)._replace(start=starts.imag.copy(), stop=stop)

    def latest(known: NDArray) -> NDArray:
        found = np.searchsorted(measured_at[known], starts, "right") - 1
        own = np.append(subject[known], -1)[found] == owner
        return np.where(own, np.append(rows[known], -1)[found], -1)

    interval = containing_interval(owner, pieces, records.event_subject, records.events.time)
    events = records.events._replace(interval=interval)
    return dataclasses.replace(records, intervals=pieces, events=events), rows, latest


def _at(table: Table, name: str, rows: NDArray) -> pd.Series:
    """Missing for a row of -1."""
    values = table.column(name, "data").entries.series
    return values.reset_index(drop=True).reindex(rows).reset_index(drop=True)


def carried_forward(
    records: Records, variables: list[str], regular_only: bool
) -> tuple[Records, Table]:
    """The records cut at each measurement, and a table of the values in force in each interval.

    A value holds from just after its measurement, up to and including the next one.
    """
    cut, rows, latest = _cut_at_measurements(records, regular_only)
    table, columns = records.table, {}
    for name in variables:
        is_measured = name in records.measured
        source = latest(~table.missing(name)[rows]) if is_measured else cut.intervals.row
        columns[name] = _at(table, name, source)
    frame = pd.DataFrame(columns)
    return cut, Table(frame, frame.index, subject=cut.intervals.subject, ids=records.ids)


def as_intervals(records: Records, *, regular_only: bool = False) -> Records:
    """Data with visits as intervals in which every column is carried forward; others as they are.

    What changes within a subject's time at risk, as weights and periods do, needs this form.
    """
    if records.visits is None:
        return records
    cut, rows, latest = _cut_at_measurements(records, regular_only)
    table, pieces, events = records.table, cut.intervals, cut.events
    opening = latest(np.ones(len(rows), bool))
    whole = table.take(np.append(np.where(opening < 0, pieces.row, opening), events.row))
    frame = whole.frame
    for name in (x for x in table.names if isinstance(x, str) and x not in table.unusable):
        try:  # a column that never changes is known from the start, whichever row has it
            source = records.subject_rows(name, "data")
            source = source[np.append(pieces.subject, records.event_subject)]
        except DataError:
            source = np.append(latest(~table.missing(name)[rows]), events.row)
        frame = frame.assign(**{name: _at(table, name, source)})
    count = len(pieces.row)
    return dataclasses.replace(
        cut,
        table=dataclasses.replace(whole, source=frame),
        intervals=pieces._replace(row=np.arange(count)),
        events=events._replace(row=np.arange(count, len(frame))),
        visits=None,
        measured=frozenset(),
        changed=(*records.changed, "covariates carried forward from just after each measurement"),
    )
