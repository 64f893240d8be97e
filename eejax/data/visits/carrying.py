"""Covariates that are measured only at visits, carried forward from each to the next."""

import dataclasses

import numpy as np
import pandas as pd

from eejax.data.events.cutting import cut_at, with_own_rows
from eejax.data.events.ordering import keys, order_within
from eejax.data.events.records import Intervals, Records, Visits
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


def _cut_at_measurements(records: Records, regular_only: bool) -> tuple[Records, Visits]:
    """The records so cut, and the occasions that measure."""
    occasions, events = records.visits, records.events
    assert occasions is not None
    if not regular_only:
        # The visits come last, so that at a tie they are the latest.
        both = zip((records.event_subject, events.time, events.row), occasions, strict=True)
        occasions = Visits(*map(np.concatenate, both))
        occasions = occasions.select(order_within(occasions.subject, occasions.time))
    return cut_at(records, occasions.time, occasions.subject), occasions


def _in_force(occasions: Visits, pieces: Intervals) -> NDArray:
    """The row of the subject's latest occasion at the start of each piece, or -1 for none yet."""
    subject, time, row = occasions
    found = np.searchsorted(keys(subject, time), keys(pieces.subject, pieces.start), "right") - 1
    return np.where(np.append(subject, -1)[found] == pieces.subject, np.append(row, -1)[found], -1)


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
    cut, occasions = _cut_at_measurements(records, regular_only)
    table, columns = records.table, {}
    for name in variables:
        source = cut.intervals.row
        if name in records.measured:
            source = _in_force(occasions.select(~table.missing(name)[occasions.row]), cut.intervals)
        columns[name] = _at(table, name, source)
    frame = pd.DataFrame(columns)
    return cut, Table(frame, frame.index, subject=cut.intervals.subject, ids=records.ids)


def as_intervals(records: Records, *, regular_only: bool = False) -> Records:
    """Data with visits as intervals in which every column is carried forward; others as they are.

    What changes within a subject's time at risk, as weights and periods do, needs this form.
    """
    if records.visits is None:
        return records
    cut, occasions = _cut_at_measurements(records, regular_only)
    table, pieces = records.table, cut.intervals
    opening = _in_force(occasions, pieces)
    whole = with_own_rows(cut, np.where(opening < 0, pieces.row, opening))
    frame, subject = whole.table.frame.copy(deep=False), whole.table.subject
    for name in (x for x in table.names if isinstance(x, str)):
        try:
            known = ~table.missing(name)
        except DataError:  # an unreadable column matters only if it is used
            continue
        try:  # a column that never changes is known from the start, whichever row has it
            source = records.subject_rows(name, "data")[subject]
        except DataError:
            carried = _in_force(occasions.select(known[occasions.row]), pieces)
            source = np.append(carried, cut.events.row)
        frame[name] = _at(table, name, source)
    return dataclasses.replace(
        whole,
        table=dataclasses.replace(whole.table, source=frame),
        visits=None,
        measured=frozenset(),
        changed=(*records.changed, "covariates carried forward from just after each measurement"),
    )
