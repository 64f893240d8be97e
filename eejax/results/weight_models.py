"""The models that give a fit its weights, and how their subjects and clusters are matched to it."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, few
from eejax.inference.estimated_weights import EstimatedWeights
from eejax.inference.nearby import may_leave_zero
from eejax.inference.stages import Stage, side_by_side
from eejax.results import matching
from eejax.results.solved import Linear, SolvedEquation
from eejax.results.weighting import Weighting


class WeightModel(NamedTuple):
    """An estimate that was made on its own, and is now given as weights."""

    linear: Linear
    values: NDArray
    cluster: NDArray  # (subjects,) each one's among its clusters; -1 if they count for nothing

    @classmethod
    def of(cls, solved: SolvedEquation, linear: Linear, values: NDArray) -> "WeightModel":
        """`linear` has any weights of `solved` stacked in."""
        units = solved.solution.system.units
        cluster = np.arange(len(units.weight)) if units.cluster is None else units.cluster
        if solved.weights is None:
            return cls(linear, values, np.where(units.weight > 0, cluster, -1))
        return cls(linear, values, solved.weights.position.take(cluster, mode="clip"))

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
                f"{len(self.values):,}. Make it with derive, from a fit with one row per subject. "
                "The result of treatment_weights goes in row_weights=."
            )
        return self.matched(subjects)

    def matched(self, subjects: pd.Index) -> NDArray:
        """The position of each of these labels among its subjects."""
        own = self.linear.solved.subjects
        assert own is not None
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

    def stage(self, subjects: pd.Index, codes: NDArray) -> Stage:
        """Within a whole in which these subjects have these clusters."""
        solved, quantity = self.linear
        own = self.cluster[self.matched(subjects)]
        position, counted = np.zeros(len(solved.clusters), np.intp), own >= 0
        position[own[counted]] = codes[counted]
        if (split := counted & (position[own] != codes)).any():
            raise DataError(
                f"The weights' model has subjects {few(subjects[split])} in clusters that "
                "this model splits. Give both the same cluster=."
            )
        return Stage(solved.solution, quantity, position)


class WeightModels(NamedTuple):
    cluster_of: pd.Series | None = None  # of every subject, before any was dropped
    of_subjects: WeightModel | None = None
    # Its outputs are the sources of the data's `Factors`. A `Linear` was fitted along with the fit.
    of_rows: WeightModel | Linear | None = None
    weighting: Weighting | None = None

    def under(self, fixed: SolvedEquation) -> SolvedEquation:
        """`fixed` was solved with their values."""
        clusters, listed, stages, firsts, source = fixed.clusters, fixed.listed, [], [], None
        if self.cluster_of is not None:
            codes, labels = pd.factorize(self.cluster_of.to_numpy(), sort=True)
            clusters, listed = pd.Index(labels, name=clusters.name), None
        for model in (self.of_rows, self.of_subjects):
            if isinstance(model, WeightModel):
                assert self.cluster_of is not None
                stages.append(model.stage(self.cluster_of.index, codes))
                firsts.append(model.linear.solved)
            elif model is not None:
                position = clusters.get_indexer(model.solved.clusters)
                stages.append(Stage(model.solved.solution, model.quantity, position))
        if self.of_subjects is not None:
            assert self.cluster_of is not None and fixed.subjects is not None
            everyone = self.cluster_of.index
            source = self.of_subjects.matched(everyone) + sum(x.quantity.size for x in stages[:-1])
            if not everyone.equals(fixed.subjects):
                source = source[everyone.get_indexer(fixed.subjects)]
        first, count = stages[0], len(clusters)
        if len(stages) > 1:
            first = Stage(*side_by_side(stages, count), np.arange(count))
        position = matching.positions(fixed.clusters, clusters)
        return dataclasses.replace(
            fixed,
            clusters=clusters,
            listed=listed,
            weights=EstimatedWeights(first, fixed.solution, position, source, count),
            whole_weights=fixed.whole_weights or any(x.whole_weights for x in firsts),
            learned=any(x.learned for x in firsts),
            weighting=self.weighting,
        )
