"""A solved equation with the labels of its clusters, and how several are matched by them."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.tables.clusters import ClusterColumns
from eejax.inference.estimated_weights import EstimatedWeights
from eejax.inference.quantities import Quantity
from eejax.inference.stages import Member, side_by_side
from eejax.resampling.small_sample import Correction
from eejax.results.weighting import Weighting
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few
from eejax.solvers.solution import Solution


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


@dataclasses.dataclass(frozen=True)
class SolvedEquation:
    """What estimates are derived from."""

    solution: Solution
    clusters: pd.Index
    # Given any of weight 0, all the clusters, true for those above. Tables show the others as 0.
    listed: pd.Series | None = None
    subjects: pd.Index | None = None  # the label of each unit
    columns: tuple[ClusterColumns, ...] = ()
    rows: Rows | None = None
    weights: EstimatedWeights | None = None  # the clusters are then those of its solution
    correction: Correction | None = None
    whole_weights: bool = False  # pseudo-observations leave out one copy of a subject
    learned: bool = False  # a resample must train learners outside the engine
    parameters: int | None = None  # how many count against the degrees of freedom, if not all
    analysed: int | None = None  # the same for the clusters, if others only bear on the weights
    weighting: Weighting | None = None

    def in_full(self, quantity: Quantity) -> tuple[Solution, Quantity]:
        """With the model of any estimated weights stacked underneath."""
        if self.weights is None:
            return self.solution, quantity
        return self.weights.solution, self.weights.stack(quantity)

    def by_cluster(self, values: NDArray) -> tuple[NDArray, pd.Index]:
        """Rows for the clusters that count, as rows and labels for all of them."""
        if self.listed is None:
            return values, self.clusters
        rows = np.zeros((len(self.listed), *values.shape[1:]))
        rows[self.listed.to_numpy()] = values
        return rows, self.listed.index


class Linear(NamedTuple):
    """An estimate, as far as composing it goes. Its solution has any weights stacked in."""

    solved: SolvedEquation
    quantity: Quantity


def joined(parts: Mapping[str, Linear]) -> Linear:
    """On the union of their clusters."""
    solved = {name: part.solved for name, part in parts.items()}
    rows = {name: x.rows for name, x in solved.items() if x.rows is not None}
    clusters = union({name: x.clusters for name, x in solved.items()})
    require_same_rows(rows)
    first_name, first = next(iter(solved.items()))
    for name, other in solved.items():
        if other.correction != first.correction:
            raise DataError(
                f"{first_name} and {name} have different corrections. Join them uncorrected, and "
                "call corrected() on the result."
            )
    stages = [
        Member(part.solved.solution, part.quantity, positions(part.solved.clusters, clusters))
        for part in parts.values()
    ]
    solution, quantity = side_by_side(stages, len(clusters))
    distinct = {id(x.solution): x for x in solved.values()}.values()
    whole = SolvedEquation(
        solution,
        clusters,
        columns=tuple(dict.fromkeys(read for x in distinct for read in x.columns)),
        rows=max(rows.values(), key=lambda x: len(x.labels), default=None),
        correction=first.correction,
        whole_weights=any(x.whole_weights for x in distinct),
        learned=any(x.learned for x in solved.values()),
        analysed=min(len(clusters), sum(x.analysed or len(x.clusters) for x in distinct)),
        parameters=sum(x.parameters or len(x.solution.theta) for x in distinct),
    )
    return Linear(whole, quantity)
