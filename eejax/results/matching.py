"""Matching the clusters of several estimates by their labels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few


class Rows(NamedTuple):
    """The units of a user's equation, where no `cluster=` names them."""

    labels: pd.Index
    # The data by path, if pandas gave the labels. Otherwise they are only positions.
    arrays: Mapping[str, NDArray] | None

    @property
    def are_positions(self) -> bool:
        """A subset gets such labels anew from `reset_index`, and keeps its own from `head`."""
        return self.labels.name is None and self.labels.equals(pd.RangeIndex(len(self.labels)))


def require_same_rows(rows: Mapping[str, Rows]) -> None:
    """Position k need not be the same unit in two tables of different lengths."""
    longest = max(rows, key=lambda name: len(rows[name].labels), default="")
    for name, own in rows.items():
        other = rows[longest]
        if own.labels.equals(other.labels) or not (own.are_positions or other.are_positions):
            continue
        agree = _agree(own, other)
        if agree is False or (agree is None and own.are_positions and other.are_positions):
            raise DataError(
                f"{longest} has {len(other.labels):,} rows and {name} has {len(own.labels):,}, "
                "and nothing says which are the same units: their positions do not. Give both "
                "fits a column of ids as cluster=."
            )


def _agree(one: Rows, other: Rows) -> bool | None:
    """Whether rows with one label hold the same data; None if that cannot be told."""
    if one.arrays is None or other.arrays is None or not other.labels.is_unique:
        return None
    there = other.labels.get_indexer(one.labels)
    both = there >= 0
    verdicts = [
        np.array_equal(x[both], other.arrays[path][there[both]], equal_nan=True)
        for path, x in one.arrays.items()
        if path in other.arrays
    ]
    return all(verdicts) if verdicts else None


def positions(own: pd.Index, clusters: pd.Index) -> NDArray:
    return np.arange(len(own)) if own.equals(clusters) else clusters.get_indexer(own)


def union(labels: Mapping[str, pd.Index]) -> pd.Index:
    """All the clusters of several estimates, if their labels are of one kind."""
    (first_name, first), *others = labels.items()
    clusters = first
    for name, own in others:
        alike = own.name == first.name and own.is_unique and first.is_unique
        if own.equals(first) and (own.name == first.name or None not in (own.name, first.name)):
            continue
        if not alike or own.inferred_type != first.inferred_type:
            raise DataError(
                f"The clusters of {first_name} ({describe(first)}) cannot be matched with those "
                f"of {name} ({describe(own)}). Give both the same cluster=, under one name and "
                "with labels of one type."
            )
        clusters = clusters.union(own)
    return clusters


def describe(clusters: pd.Index) -> str:
    return f"{'rows' if clusters.name is None else repr(clusters.name)}: {few(clusters, 3)}"
