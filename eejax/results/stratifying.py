"""Resampling within strata, and what small ones do to the variance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import ColumnSpec
from eejax.inference.weights import SMALL_STRATUM, Strata
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few


def read_strata(
    solved: SolvedEquation, spec: ColumnSpec, scheme: str, slots: int
) -> tuple[NDArray, Strata]:
    """A code for each cluster, and how they are drawn. Several columns are crossed."""
    everyone = solved.clusters if solved.listed is None else solved.listed.index
    specs = (
        list(spec)
        if isinstance(spec, list | tuple) and _lists_columns(spec, solved, everyone)
        else [spec]
    )
    columns = np.array([_codes(solved, x, everyone) for x in specs])
    codes = np.unique(columns, axis=1, return_inverse=True)[1].ravel()
    sizes = np.bincount(codes)[codes]
    if (alone := sizes == 1).any():
        raise DataError(
            f"Clusters {few(solved.clusters[alone])} are alone in their strata, so they would be "
            "in every resample and add no variance. Merge those strata with others."
        )
    if scheme == "exponential" and (lost := np.mean(2 / (sizes + 1))) > 1 / SMALL_STRATUM:
        raise DataError(
            f"The strata are small, so exponential weights would miss about {lost:.0%} of the "
            "variance. Use scheme='multinomial', which makes up for that."
        )
    # Rao and Wu's weights are 0 or above 1, so a pseudo-observation can still leave out a copy.
    return codes, Strata.of(codes, slots, rescaled=scheme == "multinomial")


def _lists_columns(spec: Sequence[Any], solved: SolvedEquation, everyone: pd.Index) -> bool:
    """Otherwise it has a label for each cluster, or for each row."""
    lengths = {len(everyone), *(len(x.table.index) for x in solved.columns)}
    return bool(spec) and (len(spec) not in lengths or all(map(np.ndim, spec)))


def _codes(solved: SolvedEquation, spec: ColumnSpec, everyone: pd.Index) -> NDArray:
    """From each cluster's label or from a column of the data."""
    if isinstance(spec, pd.Series) and _is_by_cluster(solved, spec, everyone):
        labels = spec
    elif not isinstance(spec, pd.Series) and np.asarray(spec).shape == everyone.shape:
        labels = pd.Series(np.asarray(spec), everyone)
    else:
        labels = pd.concat([read(spec) for read in solved.columns])
    if not solved.clusters.is_unique:  # rows of a table with a repeated index, in their order
        labels = labels if solved.listed is None else labels[solved.listed.to_numpy()]
        codes = pd.factorize(labels)[0]
    else:
        given = pd.Series(pd.factorize(labels)[0], labels.index)
        low, high = (given[given >= 0].groupby(level=0).agg(x) for x in ("min", "max"))
        if (low != high).any():
            first = low.index[low != high][0]
            raise DataError(
                f"strata= changes within clusters {few(low.index[low != high])}: the first "
                f"has {few(labels[labels.index == first].dropna().unique())}. Whole "
                "clusters are resampled, so each must lie in one stratum."
            )
        codes = low.reindex(solved.clusters, fill_value=-1).to_numpy()
    if (codes < 0).any():
        raise DataError(f"strata= is missing for clusters {few(solved.clusters[codes < 0])}.")
    return codes


def _is_by_cluster(solved: SolvedEquation, series: pd.Series, clusters: pd.Index) -> bool:
    """A column of the table has the rows' index, which can hold the same numbers."""
    index = series.index
    if not index.is_unique or not clusters.isin(index).all():
        return False
    if index.name is not None:
        return index.name == clusters.name
    is_column = series.name is not None and any(x.table.index.equals(index) for x in solved.columns)
    return len(index) == len(clusters) and not (is_column and clusters.name is not None)
