"""Covariates that are measured only at visits, carried forward to the events as well."""

import dataclasses

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.data.events.ordering import containing_interval, keys
from eejax.data.events.records import Records
from eejax.data.tables.distinct import sorted_distinct
from eejax.data.tables.table import Table


def known_only_at_visits(records: Records, variables: list[str]) -> list[str]:
    """Those that no event has, unless from a visit at the same time."""
    visits, events = records.visits, records.events
    assert visits is not None
    lacking = records.table.lacking(variables, events.row)
    if not lacking:
        return []
    apart = ~np.isin(keys(records.event_subject, events.time), keys(visits.subject, visits.time))
    return [name for name, absent in lacking.items() if apart.any() and absent[apart].all()]


def carried_forward(
    records: Records, variables: list[str], regular_only: bool
) -> tuple[Records, Table]:
    """The records cut at each measurement, and a table of the values in force in each interval.

    A value holds from just after its measurement, up to and including the next one.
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
        """Each piece's row, or -1."""
        found = np.searchsorted(measured_at[known], starts, "right") - 1
        own = np.append(subject[known], -1)[found] == owner
        return np.where(own, np.append(rows[known], -1)[found], -1)

    columns = {}
    for name in variables:
        entries = records.table.column(name, "data").entries
        source = latest(~entries.missing[rows]) if name in records.measured else pieces.row
        columns[name] = entries.series.reset_index(drop=True).reindex(source).reset_index(drop=True)
    frame = pd.DataFrame(columns)
    interval = containing_interval(owner, pieces, records.event_subject, records.events.time)
    cut = dataclasses.replace(
        records, intervals=pieces, events=records.events._replace(interval=interval)
    )
    return cut, Table(frame, frame.index, subject=owner, ids=records.ids)
