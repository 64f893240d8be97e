"""A solved equation with the labels of its clusters, and how several are matched by them."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, few
from eejax.data.tables.clusters import ClusterColumns
from eejax.fitting.solution import Solution
from eejax.inference.nearby import may_leave_zero
from eejax.inference.quantities import Quantity
from eejax.inference.stages import EstimatedWeights, Stage, side_by_side
from eejax.results import matching


@dataclasses.dataclass(frozen=True)
class SolvedEquation:
    """What estimates are derived from."""

    solution: Solution
    clusters: pd.Index
    # Given any of weight 0, all the clusters, true for those above. Tables show the others as 0.
    listed: pd.Series | None = None
    subjects: pd.Index | None = None  # the label of each unit
    columns: tuple[ClusterColumns, ...] = ()
    rows: matching.Rows | None = None
    weights: EstimatedWeights | None = None  # the clusters are then those of its solution
    correction: str | None = None
    whole_weights: bool = False  # pseudo-observations leave out one copy of a subject
    learned: bool = False  # a resample must train learners outside the engine
    parameters: int | None = None  # how many count against the degrees of freedom, if not all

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
    clusters = matching.union({name: x.clusters for name, x in solved.items()})
    matching.require_same_rows(rows)
    first_name, first = next(iter(solved.items()))
    for name, other in solved.items():
        if other.correction != first.correction:
            raise DataError(
                f"{first_name} and {name} have different corrections. Join them uncorrected, and "
                "call corrected() on the result."
            )
    stages = [
        Stage(
            part.solved.solution, part.quantity, matching.positions(part.solved.clusters, clusters)
        )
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
        parameters=sum(x.parameters or len(x.solution.theta) for x in distinct),
    )
    return Linear(whole, quantity)


class WeightModel(NamedTuple):
    """An estimate with one value for each subject."""

    linear: Linear
    values: NDArray

    def counted(self) -> NDArray:
        """Whether each subject has weight in the fit, or may have in a resample."""
        solved, quantity = self.linear
        return (self.values != 0) | may_leave_zero(solved.solution, quantity, self.values)

    def for_subjects(self, subjects: pd.Index) -> NDArray:
        """The position of each of these labels among the values."""
        own = self.linear.solved.subjects
        if own is None or len(own) != len(self.values):
            raise DataError(
                f"An estimate given as weights= needs one value for each subject, but has "
                f"{len(self.values):,}. Make it with derive, from a fit with one row per subject."
            )
        if own.equals(subjects) and own.name == subjects.name:
            return np.arange(len(own))
        if not own.is_unique or (own.name is None) != (subjects.name is None):
            raise DataError(
                f"The weights ({matching.describe(own)}) cannot be matched with the subjects "
                f"({matching.describe(subjects)}). Fit their model to one row per subject, and "
                "give both fits the subjects' ids, with cluster= or as a named index."
            )
        source = own.get_indexer(subjects)
        for absent, problem in (
            (subjects[source < 0].unique(), "have no estimated weight"),
            (own[~own.isin(subjects)], "have an estimated weight, but are not in the data"),
        ):
            if len(absent):
                raise DataError(
                    f"Subjects {few(absent)} {problem}. Fit both models to the same subjects; a "
                    "weight of 0 leaves one out."
                )
        return source

    def under(self, fixed: SolvedEquation, cluster_of: pd.Series) -> SolvedEquation:
        """`fixed` was solved with these values. `cluster_of` has the cluster of every subject."""
        first, quantity = self.linear
        assert fixed.subjects is not None
        everyone = self.for_subjects(cluster_of.index)
        codes, clusters = pd.factorize(cluster_of.to_numpy(), sort=True)
        clusters = pd.Index(clusters, name=fixed.clusters.name)
        units = first.solution.system.units
        own = everyone if units.cluster is None else units.cluster[everyone]
        position, counted = np.zeros(len(first.clusters), np.intp), units.weight[everyone] > 0
        position[own[counted]] = codes[counted]
        if (split := counted & (position[own] != codes)).any():
            raise DataError(
                f"The weights' model has subjects {few(cluster_of.index[split])} in clusters that "
                "this model splits. Give both the same cluster=."
            )
        if not cluster_of.index.equals(fixed.subjects):
            everyone = everyone[cluster_of.index.get_indexer(fixed.subjects)]
        stacked = EstimatedWeights(
            Stage(first.solution, quantity, position),
            fixed.solution,
            clusters.get_indexer(fixed.clusters),
            everyone,
            len(clusters),
        )
        return dataclasses.replace(
            fixed,
            clusters=clusters,
            listed=None,
            weights=stacked,
            whole_weights=fixed.whole_weights or first.whole_weights,
            learned=first.learned,
        )
