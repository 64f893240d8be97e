"""Data with one row per subject, for the methods that need fixed covariates and whole follow-up."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import arrange, pool_types, require_unbroken_follow_up
from eejax.data.events.records import Intervals, Records
from eejax.data.events.strata import Levels, listed, subject_groups
from eejax.data.events.support import Support, reach_in
from eejax.data.events.timeline import Timeline, in_each_group, pack_events
from eejax.data.formulas.formulas import Formula
from eejax.data.tables.arguments import ColumnSpec, Numbers
from eejax.data.tables.table import is_name
from eejax.data.tables.times import requested_times
from eejax.data.tables.values import Entries
from eejax.eventdata.sample import Sample
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_memory
from eejax.runtime.layouts import Cohort
from eejax.runtime.padding import bucket, pad

DEFAULT_TIMES = 10  # at which pseudo-observations are taken
MOST_LEVELS = 200  # of censoring=
SMALL_LEVEL, LARGEST_SHARE = 10, 0.1  # subjects, and the share of them in such levels
# Default times end while an arm has this many at risk, and this share of it; at most half of it.
WELL_FOLLOWED, FOLLOWED_SHARE = 20, 0.1


def one_row_each(
    sample: Sample,
    what: str,
    formulas: list[Formula],
    columns: Mapping[str, ColumnSpec | None],
    *,
    pooled: bool = True,
) -> tuple[Sample, dict[str, Any]]:
    """The sample with one interval per subject, and the names that `columns` have in its table.

    Strata and censoring may be several columns, and have a list of names.
    """
    records = pool_types(sample.records) if pooled else sample.records
    require_unbroken_follow_up(records, what)
    needed = [name for formula in formulas for name in formula.variables]
    found = {name: records.by_subject(name, what).entries for name in needed}
    names: dict[str, Any] = dict.fromkeys(columns)

    def keep(spec: ColumnSpec, role: str) -> str:
        column = records.by_subject(spec, what if role == "treatment" else role)
        # A Series keeps its column's name after df.age > 50, and must not then replace age.
        taken = column.name in found and not _is_recoding(column.entries, found[column.name])
        taken |= column.name in found and not is_name(spec) and role != "treatment"
        name = f"{column.name} ({role})" if taken else column.name
        while taken and name in found:
            name += "_"
        found[name] = column.entries
        return name

    for role, spec in columns.items():
        if spec is not None and role in ("strata", "censoring"):
            records.table.caution(str(x) for x in listed(records, spec) if is_name(x))
            names[role] = [keep(x, role) for x in listed(records, spec)]
        elif spec is not None:
            names[role] = keep(spec, role)
    everyone, table = np.arange(len(records.ids)), records.subject_table(found)
    subject = records.event_subject
    cohort = dataclasses.replace(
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
        excluded=None,
    )
    censoring = tuple(names.get("censoring") or ())
    sample = sample.changed(records=cohort, over_time=records, censoring=censoring)
    if (treatment := names.get("treatment")) is not None:
        formulas = [*formulas, Formula(treatment, (treatment,))]
    sample = sample.complete_subjects(formulas, table, everyone)
    sample.records.require_events()
    return sample, names


def _is_recoding(one: Entries, other: Entries) -> bool:
    """Whether they split the subjects in the same way."""
    return np.array_equal(pd.factorize(one.series)[0], pd.factorize(other.series)[0])


def censored_before(records: Records, time: float) -> NDArray:
    return (records.end < time - records.tolerance) & ~records.dead


def censoring_levels(sample: Sample) -> Levels:
    """Those that each have their own curve for censoring, or their own baseline in its model."""
    if sample.censoring_weights is not None:
        return sample.censoring_weights.levels
    return subject_groups(sample.records, list(sample.censoring) or None, "censoring")


def require_large_levels(levels: Levels) -> None:
    """Of censoring=. In a level of one subject, the weights could make up for nobody."""
    level, labels = levels
    small = np.mean(np.bincount(level)[level] < SMALL_LEVEL) > LARGEST_SHARE
    if small and labels is not None and len(labels) > 2:
        raise DataError(
            f"Many levels of censoring={labels.name!r} have fewer than {SMALL_LEVEL} subjects, "
            "too few to estimate it from without bias. Merge levels, or use ee.CensoringModel."
        )


def level_indicators(sample: Sample) -> NDArray | None:
    """The levels of censoring, one-hot as (levels, subjects); None if there is only one."""
    level, labels = censoring_levels(sample)
    if labels is None or len(labels) == 1:
        return None
    if len(labels) > MOST_LEVELS:
        raise DataError(
            f"censoring={labels.name!r} has {len(labels):,} levels; the limit is {MOST_LEVELS}. "
            "Merge levels, or group a continuous column with pd.qcut."
        )
    size = len(level) + len(sample.records.events.time)
    require_memory(20.0 * len(labels) * size, "Censoring within so many levels", "Merge levels")
    return 1.0 * (level == np.arange(len(labels))[:, None])


def pseudo_times(sample: Sample, times: Numbers | None, arms: Iterable[NDArray] = ()) -> NDArray:
    """By default, equally spaced while there are events, and every arm is well followed.

    `arms` has a code for each subject in each of some columns. The levels of censoring count too.
    """
    if times is not None:
        return requested_times(times)
    records = sample.records
    first, last = records.events.time.min(), records.events.time.max()
    level = censoring_levels(sample)[0]
    if sample.censoring_weights is not None:  # a model's strata need only be followed
        last, level = min(last, reach_in(records, level).min()), 0 * level
    for own in (codes == k for codes in (level, *arms) for k in range(codes.max() + 1)):
        ends = records.end[own]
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
    sample: Sample, times: NDArray, *, exactly: bool = False
) -> tuple[Cohort, Timeline, NDArray]:
    """The cohort on cells that end at `times`, and the number of cells up to each of them.

    `exactly` is for times taken from the data, which need no allowance for rounding.
    """
    records = sample.records
    end, size = records.end, bucket(len(records.ids), "units")
    times = times if exactly else times + records.tolerance
    cells = Timeline.cut_at(1, in_each_group(1, end), in_each_group(1, times))
    cell = cells.locate(0, records.events.time, "left")
    modelled = sample.censoring_weights
    risk = None if modelled is None or modelled.risk is None else modelled.risk.padded(size)
    levels = level_indicators(sample) if modelled is None or risk is not None else None
    events = pack_events(records.event_subject, cell)
    cohort = Cohort(
        cells.risk_sets(None, cells.locate(0, end, "right"), size),
        None if records.died is None else pad(records.died, size, dtype=np.float64),
        events,
        None if levels is None else pad(levels.T, size).T,
        None if modelled is None else modelled.inverse.padded(len(events.cell)),
        risk,
        sample.one_copy,
    )
    return cohort, cells, cells.locate(0, times, "right").astype(np.int32)
