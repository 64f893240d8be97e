"""Data with one row per subject, for the methods that need fixed covariates and whole follow-up."""

import dataclasses
import math
from collections.abc import Mapping
from typing import get_args

import numpy as np
import pandas as pd

from eejax.arguments import ColumnSpec, Missing, Numbers
from eejax.arrays import NDArray
from eejax.data.events.counting_process import arrange, pool_types, require_unbroken_follow_up
from eejax.data.events.records import Intervals, Records
from eejax.data.events.support import Support
from eejax.data.events.timeline import Timeline, in_each_group, pack_events
from eejax.data.tables.formulas import Formula, incomplete_rows
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.times import requested_times
from eejax.errors import counted, require_choice
from eejax.layouts import Cohort
from eejax.padding import bucket, pad

DEFAULT_TIMES = 10
# Default times end while an arm has this many at risk, and this share of it; at most half of it.
WELL_FOLLOWED, FOLLOWED_SHARE = 20, 0.1


def one_row_each(
    records: Records,
    what: str,
    formulas: list[Formula],
    columns: Mapping[str, ColumnSpec | None],
    missing: Missing = "raise",
) -> tuple[Records, dict[str, str | None]]:
    """The records with one interval per subject, and the names that `columns` have in its table."""
    require_choice("missing", missing, get_args(Missing))
    records = pool_types(records)
    require_unbroken_follow_up(records, what)
    needed = [name for formula in formulas for name in formula.variables]
    found = {name: records.by_subject(name, what).values for name in needed}
    names: dict[str, str | None] = dict.fromkeys(columns)
    for role, spec in columns.items():
        if spec is not None:
            column = records.by_subject(spec, what if role == "treatment" else role)
            # A Series keeps its column's name after df.age > 50, and must not then replace age.
            taken = column.name in found and not _is_recoding(column.values, found[column.name])
            taken |= column.name in found and not is_name(spec) and role != "treatment"
            names[role] = name = f"{column.name} ({role})" if taken else column.name
            found[name] = column.values
    everyone = np.arange(len(records.ids))
    frame = pd.DataFrame(found, pd.RangeIndex(len(everyone)))
    table = Table(frame=frame, index=frame.index, positions=None, subject=everyone, ids=records.ids)
    subject = records.event_subject
    records = dataclasses.replace(
        records,
        table=table,
        intervals=Intervals(
            subject=everyone,
            start=np.zeros(len(everyone)),
            stop=records.end,
            row=everyone,
            group=np.zeros_like(everyone),
        ),
        events=records.events._replace(interval=subject, row=subject),
        visits=None,
        measured=frozenset(),
        original=records,
    )
    if (treatment := names.get("treatment")) is not None:
        formulas = [*formulas, Formula(treatment, (treatment,))]
    remedy = "Fill them in, or pass missing='drop' to leave those subjects out."
    lacking, variables = incomplete_rows(formulas, table, everyone, missing, remedy)
    if lacking.any():
        note = f"{counted(lacking.sum(), 'subject')} without {variables}"
        records = records.keep_intervals(~lacking, note)
    records.require_events()
    return records, names


def _is_recoding(one: pd.Series, other: pd.Series) -> bool:
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def pseudo_times(records: Records, times: Numbers | None, arm: NDArray | None = None) -> NDArray:
    """By default, equally spaced while there are events, and every arm is well followed."""
    if times is not None:
        return requested_times(times)
    first, last = records.events.time.min(), records.events.time.max()
    for ends in [records.end] if arm is None else (records.end[arm == z] for z in (0, 1)):
        needed = min(max(WELL_FOLLOWED, FOLLOWED_SHARE * len(ends)), len(ends) / 2)
        last = min(last, np.sort(ends)[-math.ceil(needed)])
    last = max(first, last)
    return np.unique(np.linspace(max(first, last / DEFAULT_TIMES), last, DEFAULT_TIMES))


def cohort_support(
    records: Records, times: NDArray, arm: NDArray | None = None, levels: pd.Index | None = None
) -> Support:
    """Every arm's points, arm by arm."""
    process = arrange(records, arm, levels)
    return Support(records, process, *in_each_group(process.groups.size, times))


def lay_out_cohort(
    records: Records, times: NDArray, *, exactly: bool = False
) -> tuple[Cohort, Timeline, NDArray]:
    """The cohort on cells that end at `times`, and the number of cells up to each of them.

    `exactly` is for times taken from the data, which need no allowance for rounding.
    """
    end, size = records.end, bucket(len(records.ids), "units")
    times = times if exactly else times + records.tolerance
    cells = Timeline.cut_at(1, in_each_group(1, end), in_each_group(1, times))
    cell = cells.locate(0, records.events.time, "left")
    cohort = Cohort(
        cells.risk_sets(None, cells.locate(0, end, "right"), size),
        None if records.died is None else pad(records.died, size, dtype=np.float64),
        pack_events(records.event_subject, cell),
    )
    return cohort, cells, cells.locate(0, times, "right").astype(np.int32)
