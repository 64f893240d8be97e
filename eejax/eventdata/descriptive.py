"""The descriptive tables of a trial: counts, crude rates, and numbers at risk."""

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import (
    CountingProcess,
    arrange,
    pool_types,
    require_known_types,
)
from eejax.data.events.records import Records
from eejax.data.events.strata import read_strata
from eejax.data.events.support import Support, clusters_in_groups
from eejax.data.events.timeline import in_each_group
from eejax.data.tables.arguments import ColumnSpec, Numbers
from eejax.data.tables.distinct import sorted_distinct
from eejax.data.tables.table import is_name
from eejax.data.tables.times import requested_times
from eejax.equations.means import Tallies, rates_of_groups
from eejax.eventdata.sample import Sample
from eejax.inference.blocks import blocks_of_groups
from eejax.inference.quantities import Quantity
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import require_level, require_memory, require_positive
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.solution import Groups


def _grouped(records: Records, by: ColumnSpec | None) -> CountingProcess:
    """Event types are pooled, unless they are asked for or have their own follow-up."""
    if records.types is not None and is_name(by) and by == records.types.name:
        require_known_types(records, "Leave out by=, or give those events a type of their own.")
        return arrange(records)
    records = records if records.per_type else pool_types(records)
    return arrange(records, *read_strata(records, by, "by")[:2])


def _labels(process: CountingProcess, groups: NDArray) -> pd.Index:
    levels = process.groups.labels(groups)
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels)
    return levels[0] if levels else pd.Index(["all"])


def at_risk(records: Records, times: Numbers, by: ColumnSpec | None) -> pd.DataFrame:
    return numbers_at_risk(records, _grouped(records, by), requested_times(times))


def numbers_at_risk(records: Records, process: CountingProcess, times: NDArray) -> pd.DataFrame:
    size, groups = process.groups.size, np.unique(process.intervals.group)
    require_memory(20.0 * size * len(times), "So many numbers at risk", "Ask for fewer times")
    counts = Support(records, process, *in_each_group(size, times)).at_risk().reshape(size, -1)
    return pd.DataFrame(counts[groups], _labels(process, groups), pd.Index(times, name="time"))


def _counts(records: Records, process: CountingProcess) -> pd.DataFrame:
    intervals, size = process.intervals, process.groups.size
    pairs = sorted_distinct(intervals.subject * size + intervals.group)
    # A death belongs to the group in which the subject was last at risk.
    last = intervals.stop == records.end[intervals.subject]
    if records.numbered == "gap":
        last = np.append(np.diff(intervals.subject) != 0, True)
    deaths = np.bincount(intervals.group[last & records.dead[intervals.subject]], None, size)
    table = {
        "subjects": np.bincount(pairs % size, minlength=size),
        "events": np.bincount(process.event_group, minlength=size),
        "deaths": deaths,
        "time_at_risk": np.bincount(intervals.group, intervals.stop - intervals.start, size),
    }
    groups = np.unique(intervals.group)
    return pd.DataFrame({name: x[groups] for name, x in table.items()}, _labels(process, groups))


def crude_rates(
    records: Records, by: ColumnSpec | None, per: float, cluster: ColumnSpec | None, alpha: float
) -> pd.DataFrame:
    """The counts by group, with each rate's robust limits from the engine."""
    require_positive("per", per)
    require_level(alpha)
    process, sample = _grouped(records, by), Sample.of(records, cluster=cluster)
    table, intervals = _counts(records, process), process.intervals
    groups, group = np.unique(intervals.group, return_inverse=True)
    sizes = clusters_in_groups(process, sample.codes, sample.weights)
    few = Support(records, process, groups, np.zeros(len(groups))).on_few_clusters(sizes, "rate")
    rows, points = bucket(len(group), "rows"), bucket(len(groups), "points")
    data = Tallies(
        subject=pad_indices(intervals.subject, rows),
        group=pad_indices(group, rows),
        events=np.bincount(process.events.interval, minlength=rows).astype(np.float64),
        time=pad((intervals.stop - intervals.start) / per, rows),
        groups=np.zeros(points, np.int8),
    )
    blocks = blocks_of_groups(sample.units, intervals.subject, group, np.arange(len(groups)))
    at_risk = Groups(intervals.subject, group, intervals.stop - intervals.start)
    rates = Estimate(
        sample.solved(groups=at_risk),
        Quantity(rates_of_groups, data, len(groups), blocks=blocks),
        table.index,
        Description("Crude rates", positive=True),
    )
    # Without events the sandwich is 0 and says nothing.
    limits = rates.conf_int(alpha).to_numpy(copy=True)
    limits[(table.events == 0) | few] = np.nan
    return table.assign(rate=rates.params.to_numpy(), conf_low=limits[:, 0], conf_high=limits[:, 1])
