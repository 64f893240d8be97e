"""The independent units of an analysis, and their sampling weights."""

import dataclasses

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.table import Table
from eejax.data.tables.values import Column, labels, numbers
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError


@dataclasses.dataclass(frozen=True, eq=False)
class ClusterColumns:
    """Reads a column of labels at some rows, indexed by the rows' clusters."""

    table: Table
    rows: NDArray | None
    clusters: pd.Index
    owner: NDArray | slice  # each row's position in them

    def __call__(self, spec: ColumnSpec) -> pd.Series:
        codes, levels = labels(self.table.column(spec, "strata", self.rows))
        return pd.Series(np.array([*levels, None], object)[codes], self.clusters[self.owner])

    def has_other_labels(self, index: pd.Index) -> bool:
        """Whether this is the table's own index, and differs from the rows' clusters."""
        table = self.table
        if not index.equals(table.index):
            return False
        rows = np.arange(len(table)) if self.rows is None else self.rows
        own = table.index[rows if table.positions is None else table.positions[rows]]
        return not own.equals(self.clusters[self.owner])


def sampling_weights(column: Column) -> NDArray:
    """Any may be 0, but none negative, and not all 0."""
    weights = numbers(column)
    if (weights < 0).any():
        column.refuse(weights < 0, "has negative weights", "Weights must be zero or more.")
    if not weights.any():
        raise DataError(f"Column {column.name!r} gives every unit a weight of zero.")
    return weights


def without_weightless(
    names: pd.Index, cluster: NDArray | None, weights: NDArray
) -> tuple[pd.Index, NDArray | None, pd.Series | None]:
    """The clusters that have weight, each unit's code among them, and which of all they are."""
    counted = (weights if cluster is None else np.bincount(cluster, weights)) > 0
    if counted.all():
        return names, cluster, None
    codes = np.maximum(np.cumsum(counted) - 1, 0)  # a unit of weight 0 may join any cluster
    return names[counted], codes if cluster is None else codes[cluster], pd.Series(counted, names)


def check_clusters(names: pd.Index, cluster: NDArray | None, weights: NDArray) -> None:
    """Refuse one cluster. Clusters of weight zero do not count."""
    count = np.count_nonzero(weights if cluster is None else np.bincount(cluster, weights))
    by = "" if names.name is None else f" in {names.name!r}"
    if count < 2:
        raise DataError(
            f"There is only one cluster{by}, so the variance cannot be estimated. Use a finer "
            "unit, or more data."
        )
