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
from eejax.results import matching
from eejax.results.weighting import Weighting
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError
from eejax.solvers.solution import Solution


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
        Member(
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
        analysed=min(len(clusters), sum(x.analysed or len(x.clusters) for x in distinct)),
        parameters=sum(x.parameters or len(x.solution.theta) for x in distinct),
    )
    return Linear(whole, quantity)
