"""Strata from one or several columns, and the strata that a profile picks."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.formulas.designs import match_levels
from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.values import complete_labels
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError

# Each subject's code, and the labels unless all share one level.
Levels: TypeAlias = tuple[NDArray, pd.Index | None]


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
