"""Strata from one or several columns, those that a profile picks, and small ones as clusters.

What is estimated within a stratum of m clusters takes up about 1 / m of their residuals' variance,
which the sandwich then misses. The sum over a whole stratum loses nothing.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.formulas.formulas import match_levels
from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.distinct import sorted_distinct
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.values import complete_labels, labels
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import FEW_CLUSTERS, DataError

# Each subject's code, and the labels unless all share one level.
Levels: TypeAlias = tuple[NDArray, pd.Index | None]
LARGEST_LOSS = 0.15  # of the variance, on average over the clusters


class _Part(NamedTuple):
    """One of the columns that are crossed."""

    levels: pd.Index
    codes: NDArray  # (strata,)
    # The values of a column that has the same name, if this is a Series computed from it.
    namesake: pd.Index | None


class Strata(NamedTuple):
    """Each interval's stratum, and the columns behind them, by which a profile picks one."""

    codes: NDArray | None  # (intervals,)
    labels: pd.Index | None
    parts: tuple[_Part, ...] = ()

    @property
    def names(self) -> set[str]:
        return {str(part.levels.name) for part in self.parts}

    def picked_by(self, profiles: Table, covariates: set[str]) -> NDArray | None:
        """(profiles, strata), true where they agree in the columns that the profiles have."""
        picked = None
        for levels, codes, namesake in self.parts:
            name = str(levels.name)
            if name not in profiles.names or (namesake is not None and name in covariates):
                continue
            column = profiles.column(name, "profiles")
            if namesake is not None and complete_labels(column)[1].map(str).isin(namesake).any():
                raise DataError(
                    f"The strata were computed from column {name!r} and kept its name, so the "
                    "profiles could mean either. Fit with the Series under a name of its own, "
                    "from .rename(), and use that name here."
                )
            agrees = match_levels(column, levels).codes[:, None] == codes
            picked = agrees if picked is None else picked & agrees
        if picked is not None and (lost := ~picked.any(axis=1)).any():
            raise DataError(
                "The profiles have a combination of strata that was not fitted "
                f"({profiles.locate(np.flatnonzero(lost))}). Use one that occurs in the data."
            )
        return picked


def listed(records: Records, spec: ColumnSpec) -> list[ColumnSpec]:
    """A list as long as the table is a column; a shorter one is of columns."""
    several = isinstance(spec, list | tuple) and 0 < len(spec) < len(records.table.index)
    return list(spec) if isinstance(spec, list | tuple) and several else [spec]


def crossed(columns: list[NDArray]) -> NDArray:
    """A code for each combination, and -1 where one of them is missing."""
    codes = columns[0]
    for more in columns[1:]:
        both = np.unique(codes * (more.max() + 1) + more, return_inverse=True)[1]
        codes = np.where((codes < 0) | (more < 0), -1, both)
    return codes


def subject_groups(records: Records, spec: ColumnSpec | None, role: str) -> Levels:
    """Each subject's code, and the levels, for columns that must not change."""
    group = np.zeros(len(records.ids), np.intp)
    for one in [] if spec is None else listed(records, spec):
        records.subject_rows(one, role)
    codes, levels, _ = read_strata(records, spec, role)
    if codes is not None:
        group[records.intervals.subject] = codes
    return group, levels


def read_strata(records: Records, spec: ColumnSpec | None, role: str = "strata") -> Strata:
    """A list of names stands for their combinations."""
    if spec is None:
        return Strata(None, None)
    specs = listed(records, spec)
    unknown = {str(x) for x in specs if is_name(x) and x not in records.table.names}
    if records.numbered and role == "strata" and "event_number" in unknown:
        raise DataError(
            "Each event number has its own baseline already: leave it out of strata=. For an "
            "effect on each, pass by_type=."
        )
    records.table.caution(str(x) for x in specs if is_name(x))
    columns = [complete_labels(records.by_interval(x, role)) for x in specs]
    codes = crossed([own for own, _ in columns])
    example = np.empty(codes.max() + 1, np.intp)
    example[codes] = np.arange(len(codes))
    parts = tuple(
        _Part(levels, own[example], None if is_name(x) else _namesake(records, levels[own]))
        for x, (own, levels) in zip(specs, columns, strict=True)
    )
    labels, *others = (part.levels[part.codes] for part in parts)
    for inner in others:
        pairs = zip(labels, inner, strict=True)
        labels = pd.Index([f"{a}, {b}" for a, b in pairs], name=f"{labels.name}, {inner.name}")
    return Strata(codes, labels, parts)


def _namesake(records: Records, values: pd.Index) -> pd.Index | None:
    """The distinct values, as text, of the column with the name of these, unless it holds them."""
    if values.name not in records.table.names:
        return None
    entries = records.table.column(str(values.name), "strata", records.intervals.row).entries
    column, known = entries.series, ~entries.missing
    if (column.to_numpy(object)[known] == values.to_numpy(object)[known]).all():
        return None
    return pd.Index([f"{x:g}" if isinstance(x, float) else str(x) for x in column[known].unique()])


def with_small_strata(
    records: Records, cluster: ColumnSpec | None, strata: ColumnSpec | None, *, means: int = 1
) -> ColumnSpec | None:
    """`cluster` as it is, or else a label for each subject that joins those of small strata.

    `means` is how many things each stratum estimates. Rows that lack a label are passed over, since
    the model drops or refuses them.
    """
    if strata is None:
        return cluster
    specs = [x for x in listed(records, strata) if not is_name(x) or x in records.table.names]
    if not specs:
        return cluster
    parts = [labels(records.by_interval(x, "strata")) for x in specs]
    own, clusters = np.arange(len(records.ids)), records.ids
    if cluster is not None:
        own, clusters = labels(records.by_subject(cluster, "cluster"), keep_order=False)
    stratum, member = crossed([codes for codes, _ in parts]), own[records.intervals.subject]
    pairs = sorted_distinct((stratum * len(clusters) + member)[(stratum >= 0) & (member >= 0)])
    stratum, member = np.divmod(pairs, len(clusters))
    size = np.bincount(stratum)[stratum]
    # A stratum that lies within one cluster loses nothing, and a small study has too few to join.
    if len(clusters) < FEW_CLUSTERS or not len(size):
        return cluster
    if (loss := np.mean(means * (size > 1) / size)) <= LARGEST_LOSS:
        return cluster
    small = size < FEW_CLUSTERS * means
    joined = _connected(stratum[small], member[small], len(clusters))
    name = ", ".join(str(levels.name) for _, levels in parts)
    # The variance of G clusters is short by about 2 / G, if its noise is counted too.
    if (count := len(np.unique(joined[member]))) < 2 / loss * means:
        if count >= stratum.max() + 1 or loss <= 2 * LARGEST_LOSS * means:
            return cluster
        raise DataError(
            f"The strata of {name!r} are small, so the standard errors would miss about {loss:.0%} "
            f"of the variance; and since they share subjects or clusters, they cannot be the "
            "independent units. Merge strata, or adjust for the column as a term."
        )
    codes, levels = parts[0]
    opening = codes[np.searchsorted(records.intervals.subject, np.arange(len(own)))]
    if len(parts) == 1 and small.all() and count == len(levels) and np.min([own, opening]) >= 0:
        return pd.Series(levels[opening], records.ids, name=name)
    # Each is labelled by one of its members.
    labelled = pd.Series(clusters[joined[own]], records.ids, name=f"{name} (small strata)")
    return labelled.mask(own < 0)


def _connected(stratum: NDArray, member: NDArray, clusters: int) -> NDArray:
    """For each cluster, the first of those that a chain of shared strata joins it to."""
    from scipy.sparse import coo_array, csgraph

    first = member[np.searchsorted(stratum, stratum)]
    links = coo_array((np.ones(len(member)), (first, member)), (clusters, clusters))
    component = csgraph.connected_components(links, directed=False)[1]
    return np.unique(component, return_index=True)[1][component]
