"""Estimates that are made of several: side by side, or stacked under a fit as its inputs.

Weights of subjects, periods, events or visits, and imputed counts, are all a `Stage`. Its
uncertainty reaches the fit's errors, and each resample refits it.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eejax.data.formulas.meanings import Meaning
from eejax.inference.estimated_weights import EstimatedWeights
from eejax.inference.quantities import Quantity, may_leave_zero
from eejax.inference.stages import Member, side_by_side
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate
from eejax.results.report import spell
from eejax.results.solved import SolvedEquation, describe, positions, require_same_rows, union
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few


def joint(**estimates: Estimate) -> Estimate:
    """One `Estimate` from several on the same clusters, with the covariances between them.

    Clusters are matched by label, and one that an estimate lacks has no influence on it. A resample
    refits every model. The values come in the order given, named `keyword: term`.

    Example:
        >>> crude = ee.fit_rates(cgd_events, multiplicative="treat")
        >>> both = ee.joint(crude=crude, adjusted=cgd_fit)
        >>> both.contrast([[-1, 1, 0]]).tidy().round(3).iloc[0, :2].tolist()
        [-0.025, 0.05]
    """
    if not estimates or not all(isinstance(x, Estimate) for x in estimates.values()):
        raise DataError("joint takes estimates by keyword, as in ee.joint(a=first, b=second).")
    solved, quantity = joined({name: Stage(*x._composable) for name, x in estimates.items()})
    names = [f"{name}: {spell(label)}" for name, x in estimates.items() for label in x._index]

    def of_each(setting: str) -> np.ndarray:
        own = (
            np.broadcast_to(getattr(x._description, setting), len(x._index))
            for x in estimates.values()
        )
        return np.concatenate(list(own))

    labels: dict[str, Meaning] = {}
    sections, first = [], 0
    for name, own in estimates.items():
        scales = own._description.scales(len(own._index))
        for section in own._description.sections:
            if len(part := scales.iloc[section.rows]):
                heading = ": ".join(filter(None, (name, section.heading)))
                measure = None if section.ratio else part.measure.iloc[0]
                rows = (first + part.index).tolist()
                sections.append(section._replace(heading=heading, rows=rows, measure=measure))
        labels |= {f"{name}: {x}": y.after(f"{name}: ") for x, y in own._description.labels.items()}
        first += len(scales)
    about = Description(
        "Joint estimates",
        tuple((name, x._description.title) for name, x in estimates.items()),
        sections=tuple(sections),
        labels=labels,
        positive=of_each("positive"),
        null=of_each("null"),
        doubts=Doubts.side_by_side([x._doubts for x in estimates.values()]),
    )
    return Estimate(solved, quantity, pd.Index(names, dtype=object), about)


class Stage(NamedTuple):
    """An estimate as a part of another: beside it, or underneath as its inputs."""

    solved: SolvedEquation  # `whole`, and with the other's label for each of its clusters
    quantity: Quantity

    def among(self, clusters: pd.Index) -> Member:
        position = positions(self.solved.clusters, clusters)
        return Member(self.solved.solution, self.quantity, position)

    def changed(self, **fields: Any) -> "Stage":
        return self._replace(solved=dataclasses.replace(self.solved, **fields))

    @classmethod
    def of(cls, estimate: Estimate, cluster_of: pd.Series | None = None) -> "Stage":
        """From a result of the user's. `cluster_of` has each subject's, unless each is their own.

        It may have more subjects than the fit, as the cohort has that a subset was taken from.
        """
        solved, stage, subjects = (
            estimate._solved,
            cls(*estimate._composable),
            subjects_of(estimate),
        )
        if solved.relearning is not None:
            raise DataError(
                "These weights come from learners, whose error no sandwich can follow. Write the "
                "weighted equation in an orthogonal form, and give it to ee.cross_fit."
            )
        units = solved.solution.system.units
        own = np.arange(len(units.weight)) if units.cluster is None else units.cluster
        if solved.weights is not None:
            own = solved.weights.position.take(own, mode="clip")
        counts = np.flatnonzero((units.weight[: len(subjects)] > 0) | (solved.weights is not None))
        own, subjects = own[counts], subjects[counts]
        labels = subjects if cluster_of is None else _clusters(subjects, cluster_of)
        codes, member = pd.factorize(labels)[0], np.zeros(len(solved.clusters), np.intp)
        member[own] = np.arange(len(own))
        if (split := codes[member[own]] != codes).any():
            raise DataError(
                f"The weights' model has subjects {few(subjects[split])} in clusters that "
                "this model splits. Give both the same cluster=."
            )
        found = pd.Series(labels[member])
        # A stage beneath it may in turn have clusters that none of its own subjects is in.
        if (beneath := ~np.isin(np.arange(len(member)), own)).any():
            outer = solved.clusters[beneath]
            if cluster_of is not None and outer.name == subjects.name:
                outer = _clusters(outer, cluster_of)
            found[beneath] = outer
        return stage.changed(clusters=pd.Index(found))


def joined(parts: Mapping[str, Stage]) -> Stage:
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
        alike = all(x.clusters.equals(clusters) for x in (first, other))
        alike = alike and bool(np.all(other.strata == first.strata))
        if any(x.strata is not None for x in (first, other)) and not alike:
            raise DataError(
                f"{first_name} and {name} have different strata. Join them without, and call "
                "stratified() on the result."
            )
    solution, quantity = side_by_side([x.among(clusters) for x in parts.values()], len(clusters))
    distinct = {id(x.solution): x for x in solved.values()}.values()
    whole = SolvedEquation(
        solution,
        clusters,
        columns=tuple(dict.fromkeys(read for x in distinct for read in x.columns)),
        rows=max(rows.values(), key=lambda x: len(x.labels), default=None),
        correction=first.correction,
        strata=first.strata,
        whole_weights=any(x.whole_weights for x in distinct),
        learned=any(x.learned for x in solved.values()),
        analysed=min(len(clusters), sum(x.analysed or len(x.clusters) for x in distinct)),
        parameters=sum(x.parameters or len(x.solution.theta) for x in distinct),
    )
    return Stage(whole, quantity)


def _clusters(subjects: pd.Index, cluster_of: pd.Series) -> pd.Index:
    if (found := cluster_of.index.get_indexer(subjects)).min() < 0:
        raise DataError(
            f"Subjects {few(subjects[found < 0])} have an estimated weight, but are not in the "
            "data, so their cluster is not known. Build the data from everybody, and then take "
            "events.subset()."
        )
    return pd.Index(cluster_of.to_numpy()[found])


def subjects_of(estimate: Estimate) -> pd.Index:
    if (subjects := estimate._solved.subjects) is None:
        raise DataError(
            "An estimate given as weights needs one value for each subject. Make it with derive, "
            "from a fit with one row per subject."
        )
    return subjects


def of_each_subject(weights: Estimate, subjects: pd.Index) -> NDArray:
    """The position of each of these labels' weight among the estimate's values."""
    own, units = weights._solved.subjects, weights._solved.solution.system.units
    # A built-in model's w is padded.
    if own is None or len(weights._value) not in (len(own), len(units.weight)):
        raise DataError(
            f"An estimate given as weights= needs one value for each subject, but has "
            f"{len(weights._value):,}. Make it with derive, from a fit with one row per subject. "
            "The result of treatment_weights goes in row_weights=."
        )
    return matched(own, subjects)


def matched(own: pd.Index, subjects: pd.Index) -> NDArray:
    """The position of each of these labels among a stage's own subjects."""
    if own.equals(subjects) and own.name == subjects.name:
        return np.arange(len(own))
    if not own.is_unique or (own.name is None) != (subjects.name is None):
        raise DataError(
            f"The weights ({describe(own)}) cannot be matched with the subjects "
            f"({describe(subjects)}). Fit their model to one row per subject, and "
            "give both fits the subjects' ids, with cluster= or as a named index."
        )
    source = own.get_indexer(subjects)
    if (source < 0).any():
        raise DataError(
            f"Subjects {few(subjects[source < 0].unique())} have no estimated weight. Fit its "
            "model to them too, or leave them out of this one."
        )
    if own.name is None and not own.isin(subjects).all():  # a subset may have been renumbered
        raise DataError(
            f"Rows {few(own[~own.isin(subjects)])} have an estimated weight, but are not in the "
            "data. To analyse a subset, give both fits the subjects' ids, with cluster=."
        )
    return source


def may_count(weights: Estimate) -> NDArray:
    """Whether each value is other than 0, in the fit or perhaps in a resample."""
    (solved, quantity), values = weights._composable, weights._value
    return (values != 0) | may_leave_zero(solved.solution, quantity, values)


def stacked(
    fixed: SolvedEquation, stages: Sequence[Stage], source: NDArray | None = None
) -> SolvedEquation:
    """`fixed` was solved with the stages' outputs, which are numbered through all of them.

    `source` has the output that weights each of its units. Any `Factors` name their own.
    """
    if not stages:
        return fixed
    clusters, listed = fixed.clusters, fixed.listed
    for labels in (x.solved.clusters for x in stages):
        if not labels.equals(clusters) and not (clusters.is_unique and labels.isin(clusters).all()):
            clusters = clusters.unique().union(labels.unique()).rename(clusters.name)
    if listed is not None and clusters is not fixed.clusters:
        everyone = listed.index.union(clusters)
        listed = pd.Series(everyone.isin(clusters), everyone)
    members = [x.among(clusters) for x in stages]
    count, position = len(clusters), positions(fixed.clusters, clusters)
    first = (
        members[0] if len(members) == 1 else Member(*side_by_side(members, count), np.arange(count))
    )
    return dataclasses.replace(
        fixed,
        clusters=clusters,
        listed=listed,
        analysed=len(fixed.clusters),
        weights=EstimatedWeights(first, fixed.solution, position, source, count),
        whole_weights=fixed.whole_weights or any(x.solved.whole_weights for x in stages),
        learned=any(x.solved.learned for x in stages),
        weighting=next((x.solved.weighting for x in reversed(stages) if x.solved.weighting), None),
    )
