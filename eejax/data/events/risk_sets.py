"""The arrays that `EventData.risk_sets` hands to a user's equation."""

import dataclasses

import numpy as np

from eejax.data.events.counting_process import arrange, pool_types
from eejax.data.events.records import Records
from eejax.data.events.strata import read_strata
from eejax.data.events.timeline import Timeline, pack_events
from eejax.data.formulas.formulas import Design, Formula, incomplete_rows
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec
from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.errors import DataError
from eejax.runtime.layouts import EventCells, TextIds
from eejax.runtime.padding import bucket, pad, pad_indices


def risk_set_arrays(
    records: Records,
    formula: FormulaSpec | None,
    strata: ColumnSpec | None,
    deaths: bool,
    merge: bool,
) -> dict[str, PyTree]:
    """`EventData.risk_sets` describes each array."""
    records = pool_types(records)
    records.require_events()
    parsed, rows = Formula.parse(formula, records.table, "formula"), records.intervals.row
    if records.measured & set(parsed.variables):
        raise DataError("risk_sets needs covariates that are known throughout follow-up.")
    if deaths and records.died is None:
        raise DataError("deaths=True needs deaths: build the data with terminal=.")
    if deaths:
        records.require_deaths_at_risk("risk_sets(deaths=True)")
    incomplete_rows([parsed], records.table, rows, "raise", "Fill them in, or drop the rows.")
    codes, labels, _ = read_strata(records, strata)
    _, matrix = Design.fit(parsed, records.table, rows, codes)
    process = arrange(records, codes, labels, covariates=matrix.T if merge else [rows])
    at_risk, happened = process.intervals, (process.event_group, process.events.time)
    exits = [(at_risk.group, at_risk.stop)] if deaths else []
    cells = Timeline.cut_at(process.groups.size, happened, *exits)
    size, x = bucket(len(at_risk.start), "rows"), matrix[at_risk.row]
    first, end = (cells.locate(at_risk.group, t, "right") for t in (at_risk.start, at_risk.stop))
    sets = cells.risk_sets(first, end, size)
    count = len(sets.width)

    def placed(subject: NDArray, cell: NDArray, axis: str) -> EventCells:
        return dataclasses.replace(pack_events(subject, cell, axis), cells=count)

    events = placed(process.event_subject, cells.locate(*happened, "left"), "events")
    arrays = {
        "x": pad(x, size, fill=x[0]),
        "subject": pad_indices(at_risk.subject, size),
        "time": pad(cells.time, count, fill=cells.time[-1]),
        "sets": sets,
        "events": events,
        "event_x": pad(x[process.events.interval], len(events.cell), fill=x[0]),
    }
    table, ids = records.table, records.ids.to_numpy()[pad_indices(at_risk.subject, size)]
    source = np.arange(len(table)) if table.positions is None else table.positions
    for name, own, length in (
        ("row", rows[at_risk.row], size),
        ("event_row", records.events.row[process.events.row], len(events.cell)),
    ):
        arrays[name] = pad(source[own], length, fill=source[own[0]], dtype=np.int32)
    arrays["id"] = ids if ids.dtype.kind in "iuf" else ids.astype(object).view(TextIds)
    if strata is not None:
        arrays["stratum"] = pad(cells.group, count, fill=cells.group[-1], dtype=np.int32)
    if deaths and records.died is not None:
        leaves = at_risk.stop == records.end[at_risk.subject]
        dies = leaves & records.died[at_risk.subject]
        for name, own in (("deaths", dies), ("censorings", leaves & ~dies)):
            arrays[name] = placed(at_risk.subject[own], end[own] - 1, name)
        group_end = np.searchsorted(cells.group, at_risk.group, "right")
        arrays["after_death"] = cells.risk_sets(end, np.where(dies, group_end, end), size)
        arrays["last_cell"] = pad_indices(end - 1, size)
    return arrays
