"""Who is analysed: the subjects, their clusters, and weights of every kind.

Every model starts with `Sample.of`, and ends with `solved`. So an argument that is read here works
in each of them, and with each of the others.
"""

import copy
import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from eejax.data.events.cutting import cut_at, observed_cuts
from eejax.data.events.ordering import keys
from eejax.data.events.records import Records
from eejax.data.events.strata import Levels, listed, with_small_strata
from eejax.data.formulas.formulas import Formula, incomplete_rows
from eejax.data.tables.arguments import ColumnSpec, Missing
from eejax.data.tables.clusters import ClusterColumns, check_clusters, sampling_weights
from eejax.data.tables.table import Table
from eejax.data.tables.values import Column, Entries, complete_labels, labels, numbers
from eejax.data.visits.carrying import as_intervals
from eejax.engine.solve import solve_system
from eejax.inference.quantities import Quantity, evaluate
from eejax.inference.stages import join
from eejax.results.analysed import Analysed
from eejax.results.estimate import Estimate, Weights
from eejax.results.report import Facts
from eejax.results.solved import SolvedEquation
from eejax.results.stages import Stage, matched, may_count, of_each_subject, stacked
from eejax.results.weighting import Weighting
from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.errors import DataError, counted, few, require_choice
from eejax.runtime.layouts import Factors
from eejax.runtime.padding import bucket
from eejax.solvers.by_newton import ByNewton
from eejax.solvers.solution import Groups, Solution
from eejax.solvers.system import System, Units, VectorFunction, make_units

ESTIMATED = "estimated by a model"
DROP_SUBJECTS = "Fill them in, or pass missing='drop' to leave those subjects out."


class CensoringWeights(NamedTuple):
    """Inverse probabilities of censoring, from a model that is stacked underneath."""

    inverse: Factors  # (events,) 1 / G_i(s-)
    levels: Levels  # each subject's, with a baseline of its own in G
    hazard: Any  # the model behind G, which this layer only hands on
    of_subjects: Factors | None = None  # in the regression, if the weights are augmented
    risk: Factors | None = None  # (subjects,) relative, for the augmentation of pseudo-observations


class OverTime(NamedTuple):
    """Each weight holds from its time until the subject's next. They are sorted by both."""

    subjects: pd.Index
    owner: NDArray  # each weight's position in them
    time: NDArray
    factors: Factors

    @classmethod
    def of(cls, weights: Estimate, factors: Factors) -> "OverTime":
        index, subjects = weights._index, weights._solved.subjects
        by_time = subjects is not None and list(index.names) == [subjects.name, "time"]
        if not (by_time and subjects is not None and isinstance(index, pd.MultiIndex)):
            raise DataError(
                "An estimate given as row_weights= must be the result of treatment_weights, or a "
                "transform that keeps their order. One with a value for each subject goes in "
                "weights=."
            )
        if (negative := weights._value < 0).any():
            raise DataError(
                f"The weight of {few(index[negative])} is negative. Change the transform."
            )
        owner = subjects.get_indexer(index.levels[0])[index.codes[0]]
        return cls(subjects, owner, index.get_level_values(1).to_numpy(), factors)

    def in_intervals(self, records: Records) -> Factors:
        """For records that are cut at the times. Before a subject's first, the weight is 1."""
        (_, owner, time, factors), rows = self, records.intervals
        own = self.subjects.get_indexer(records.ids)[rows.subject]
        early, late = rows.start - records.tolerance, rows.start + records.tolerance
        found = np.searchsorted(keys(owner, time), keys(own, late), "right") - 1
        found = np.where((found >= 0) & (owner[found] == own), found, -1)
        times = np.append(np.unique(time), np.inf)
        due = times[np.searchsorted(times, early)]
        if (lacking := (due <= late) & ((found < 0) | (time[found] < due))).any():
            problem = (
                f"There is no weight from time {due[lacking].min():g} for some who are at risk"
            )
            records.refuse(rows.subject[lacking], problem, "Give treatment_weights the same data.")
        source = np.where(found < 0, -1, factors.sources[0][found])
        return Factors(np.where(found < 0, 1.0, factors.values[found]), (source,))


@dataclasses.dataclass(eq=False)
class Sample:
    """Each step gives a changed copy. Clusters and weights are checked for those who remain."""

    records: Records
    missing: Missing = "raise"
    stages: tuple[Stage, ...] = ()
    censoring: tuple[str, ...] = ()  # the columns within whose levels it is independent
    censoring_weights: CensoringWeights | None = None  # no event may be dropped once they are set
    over_time: Records | None = None  # if the table has since been cut down to one row each
    weightless: tuple[pd.Index, pd.Index] | None = None  # the ids and clusters dropped for that
    # Tables of one column, with a row for each subject that was given.
    _cluster: Table | None = None
    _weights: Table | None = None
    _cohort: Records | None = None  # everybody, if weights were estimated on them
    _cluster_of: pd.Series | None = None  # in that cohort
    _source: pd.Series | None = None  # the first stage's output that is each subject's weight
    _row_column: str | None = None
    _row_stages: tuple[OverTime, ...] = ()
    _groupings: tuple[ColumnSpec, ...] = ()  # `by` and `strata`

    @classmethod
    def of(
        cls,
        records: Records,
        *,
        cluster: ColumnSpec | None = None,
        weights: Weights | None = None,
        row_weights: Weights | None = None,
        strata: ColumnSpec | None = None,
        by: ColumnSpec | None = None,
        missing: Missing = "raise",
        means: int = 1,
    ) -> Self:
        """Small `strata` become the clusters, given how many `means` each of them estimates."""
        require_choice("missing", missing, get_args(Missing))
        joined = with_small_strata(records, cluster, strata, means=means)
        sample = cls(records, missing, _cluster=_by_subject(records, joined, "cluster"))
        sample._groupings = tuple(copy.deepcopy(x) for x in (by, strata) if x is not None)
        if isinstance(weights, Estimate) or isinstance(row_weights, Estimate):
            sample._cohort = records.cohort or records
            sample._cluster_of = _clusters_in_cohort(records, cluster, joined)
        if weights is not None:
            sample = sample._weighted(weights)
        if missing == "drop":
            sample = sample._in_known_groups([x for x in (strata, by) if x is not None])
        return sample if row_weights is None else sample._with_rows(row_weights)

    def changed(self, **fields: Any) -> Self:
        """A copy with these fields. It keeps what was derived, unless that depends on them."""
        sample = copy.copy(self)
        vars(sample).update(fields)
        if sample.records.ids is not self.records.ids or "_weights" in fields:
            for name in ("_independent", "weights", "units"):
                vars(sample).pop(name, None)
        return sample

    def on(self, records: Records) -> Self:
        """With some of the subjects or of their time, or another outcome of the same follow-up."""
        return self.changed(records=records)

    def _weighted(self, weights: Weights) -> Self:
        """Subjects of weight 0 go, so that they count for nothing anywhere."""
        records, ids = self.records, self.records.ids
        if isinstance(weights, Estimate):
            source = of_each_subject(weights, ids)
            table = records.subject_table({ESTIMATED: Entries(pd.Series(weights._value[source]))})
            stages, kept = (Stage.of(weights, self._cluster_of),), may_count(weights)[source]
            sample = self.changed(_weights=table, _source=pd.Series(source, ids), stages=stages)
        else:
            sample = self.changed(_weights=(given := _by_subject(records, weights, "weights")))
            kept = numbers(self._column(given), allow_missing=True) != 0
        if kept.all() or not kept.any():
            return sample
        clusters = ids[~kept]
        if self._cluster is not None:
            clusters = labels(self._column(self._cluster, clusters), keep_order=False)[1]
        fewer = records.keep_subjects(kept, f"{counted((~kept).sum(), 'subject')} of weight 0")
        if len(records.events.time):
            fewer.require_events()
        return sample.changed(records=fewer, weightless=(ids[~kept], clusters))

    def _in_known_groups(self, specs: list[ColumnSpec]) -> Self:
        """Without the subjects who lack a stratum or a group."""
        records = self.records
        columns = [records.by_interval(x, "by") for own in specs for x in listed(records, own)]
        if not (columns := [x for x in columns if x.entries.missing.any()]):
            return self
        lacking = np.any([x.entries.missing for x in columns], axis=0)
        return self._without(records.intervals.subject[lacking], few([x.name for x in columns]))

    def _with_rows(self, weights: Weights) -> Self:
        """Estimated weights become a stage, and follow-up is cut where they change."""
        records = as_intervals(self.records)
        if isinstance(weights, Estimate):
            if records.numbered == "gap":
                raise DataError(
                    "The weights are in total time, so they cannot be used with clock='gap'."
                )
            rows = OverTime.of(weights, self._outputs(weights._value))
            theirs = weights._solved.solution.system.units.weight[: len(rows.subjects)]
            if self._weights is None and np.ptp(theirs) > 0:
                raise DataError(
                    "The model behind row_weights= has weights=, and so balances another "
                    "population than that of this fit, which has none. Give both the same weights=."
                )
            used = np.isin(rows.owner, matched(rows.subjects, records.ids))
            stage = Stage.of(weights, self._cluster_of)
            if (weighting := stage.solved.weighting) is not None:
                stage = stage.changed(weighting=weighting.select(used))
            records = cut_at(records, observed_cuts(records, np.unique(rows.time))[0])
            return self.changed(records=records, stages=(*self.stages, stage)).weighted(rows)
        values = numbers(records.by_interval(weights, "row_weights"), allow_missing=True)
        records, name = records.with_numbers(weights, "row_weights")
        if values.any() and not values.all():
            note = f"{counted((values == 0).sum(), 'row')} of weight 0"
            records = records.keep_intervals(values != 0, note)
        return self.changed(records=records, _row_column=name)

    def weighted(self, rows: OverTime) -> Self:
        """With these weights too, for records that have been cut at their times."""
        return self.changed(_row_stages=(*self._row_stages, rows))

    def _without(self, subjects: NDArray, names: str) -> Self:
        gone = np.bincount(subjects, minlength=len(self.records.ids)) > 0
        note = f"{counted(gone.sum(), 'subject')} without {names}"
        return self.on(self.records.keep_subjects(~gone, note))

    def complete_subjects(self, formulas: Iterable[Formula], table: Table, rows: NDArray) -> Self:
        """Without those who lack a term in any of these rows of a table, if `missing` allows it."""
        lacking, names = incomplete_rows(list(formulas), table, rows, self.missing, DROP_SUBJECTS)
        assert table.subject is not None
        return self._without(table.subject[rows[lacking]], names) if lacking.any() else self

    def complete_intervals(
        self, formulas: list[Formula], table: Table, rows: NDArray, remedy: str = ""
    ) -> tuple[Self, NDArray]:
        """The same for intervals, given each one's row. Also the rows of those that remain."""
        records = self.records
        lacking, names = incomplete_rows(formulas, table, rows, self.missing, remedy)
        if not lacking.any():
            return self, rows
        if table is records.table:
            records.require_droppable(lacking, names)
        events = counted(lacking[records.events.interval].sum(), "event")
        note = f"{counted(lacking.sum(), 'row')} without {names}, with {events}"
        return self.on(records.keep_intervals(~lacking, note)), rows[~lacking]

    def _column(self, table: Table | None, ids: pd.Index | None = None) -> Column:
        """The column of `_cluster` or `_weights`, for these subjects or for those who remain."""
        assert table is not None and table.ids is not None
        ids = self.records.ids if ids is None else ids
        rows = None if ids is table.ids else table.ids.get_indexer(ids)
        return table.column(next(iter(table.names)), "data", rows)

    @functools.cached_property
    def weights(self) -> NDArray:
        """Of each subject."""
        if self._weights is None:
            return np.ones(len(self.records.ids))
        return sampling_weights(self._column(self._weights))

    @functools.cached_property
    def _independent(self) -> tuple[NDArray | None, pd.Index]:
        codes, clusters = None, self.records.ids
        if self._cluster is not None:
            codes, clusters = complete_labels(self._column(self._cluster), keep_order=False)
        check_clusters(clusters, codes, self.weights)
        return codes, clusters

    @property
    def clusters(self) -> pd.Index:
        return self._independent[1]

    @property
    def codes(self) -> NDArray:
        """Each subject's position among the clusters."""
        codes = self._independent[0]
        return np.arange(len(self.records.ids)) if codes is None else codes

    @functools.cached_property
    def units(self) -> Units:
        return make_units(self.weights, self._independent[0], bucket(len(self.weights), "units"))

    @property
    def one_copy(self) -> float:
        """The weight that a leave-one-out estimate takes from a subject, which all must have.

        An estimated weight can be far less in a resample than it is in the fit.
        """
        least = float(self.weights[self.weights > 0].min()) * (1 if self._source is None else 1e-4)
        return max(least, 1e-7 * float(self.weights.mean()))  # a lesser one would be all rounding

    @property
    def is_simple(self) -> bool:
        """Whether the subjects are independent and count alike, as exact limits assume."""
        return not (self._cluster or self._weights or self.stages or self.has_row_weights)

    @property
    def has_row_weights(self) -> bool:
        return bool(self._row_column or self._row_stages)

    def row_weights(self) -> Factors | None:
        """Of each interval: the product of any column and of every model's."""
        parts = [x.in_intervals(self.records) for x in self._row_stages]
        if self._row_column is not None:
            column = self.records.by_interval(self._row_column, "row_weights")
            parts.append(Factors(sampling_weights(column)))
        return functools.reduce(Factors.times, parts) if parts else None

    @property
    def weightings(self) -> list[Weighting]:
        return [x.solved.weighting for x in self.stages if x.solved.weighting]

    @property
    def facts(self) -> Facts:
        """On the weights, for the summary."""
        known = {
            "Weights": self._weights and next(iter(self._weights.names)),
            "Row weights": self._row_column,
        }
        modelled = (x for weighting in self.weightings for x in weighting.facts)
        return *((name, str(x)) for name, x in known.items() if x), *modelled

    def _outputs(self, values: NDArray) -> Factors:
        """Those of the next stage."""
        first = sum(x.quantity.size for x in self.stages)
        return Factors(values, (first + np.arange(len(values)),))

    def stack(self, solution: Solution, quantity: Quantity) -> tuple[Self, Factors]:
        """With a model that was fitted to these subjects underneath, and that model's outputs."""
        solved = self.of_subjects().solved(solution)
        stage = Stage(solved.whole, solved.in_full(quantity)[1]).changed(weighting=None)
        outputs = self._outputs(evaluate(solution, quantity))
        return self.changed(stages=(*self.stages, stage)), outputs

    def shown(self, weighting: Weighting) -> Self:
        """With this account of the weights that the last stage gave."""
        return self.changed(
            stages=(*self.stages[:-1], self.stages[-1].changed(weighting=weighting))
        )

    def of_subjects(self) -> Self:
        """For a model that reads no estimated input but the subjects' weights."""
        return self.changed(stages=self.stages[: self._source is not None])

    def solve(
        self,
        equation: VectorFunction,
        data: PyTree,
        names: Sequence[str],
        start: NDArray | None = None,
        *,
        reported: bool = True,
        **policy: Any,
    ) -> Solution:
        """The root of a model's equation, by default from 0. `policy` has fields of `ByNewton`."""
        system = System(equation, data, self.units)
        start = np.zeros(len(names)) if start is None else start
        return solve_system(system, ByNewton((start,), **policy), names, reported=reported)

    def solved(
        self,
        solution: Solution | None = None,
        groups: Groups | None = None,
        until: NDArray | float = np.inf,
    ) -> SolvedEquation:
        """What results are made from. A curve has no `solution`: it is a function of w alone.

        `until` has the times at which the model is read, if it uses no later event.
        """
        solution = join([], self.units) if solution is None else solution
        solution = solution if groups is None else dataclasses.replace(solution, groups=groups)
        clusters, ids, shown = self.clusters, self.records.ids, None
        if self.weightless is not None:
            everyone = clusters.union(self.weightless[1])
            shown = pd.Series(everyone.isin(clusters), everyone)
        source = None if self._source is None else self._source.reindex(ids).to_numpy()
        own = _columns(self.over_time or self.records, ids, clusters[self.codes])
        weighted = bool(self._weights or self._row_column or self.weightings)
        last = float(np.max(until))
        analysed = Analysed(self.records, self.over_time, self._groupings, last, weighted)
        alone = SolvedEquation(solution, clusters, shown, ids, (own,), sample=analysed)
        whole = stacked(alone, self.stages, source)
        if len(whole.clusters) == len(clusters) or (cohort := self._cohort) is None:
            return whole
        labels = (
            cohort.ids if self._cluster_of is None else pd.Index(self._cluster_of.loc[cohort.ids])
        )
        return dataclasses.replace(whole, columns=(_columns(cohort, cohort.ids, labels),))


def _columns(records: Records, ids: pd.Index, clusters: pd.Index) -> ClusterColumns:
    """The user's table, in which a bootstrap finds its strata, for these subjects and clusters."""
    subject, rows = records.intervals.subject, records.intervals.row
    if records.visits is not None:
        subject = np.append(subject, records.visits.subject)
        rows = np.append(rows, records.visits.row)
    if records.ids is not ids:
        subject = ids.get_indexer(records.ids)[subject]
        subject, rows = subject[subject >= 0], rows[subject >= 0]
    return ClusterColumns(records.table, rows, clusters, subject)


def _by_subject(records: Records, spec: ColumnSpec | None, role: str) -> Table | None:
    if spec is None:
        return None
    column = records.by_subject(spec, role)
    return records.subject_table({column.name: column.entries})


def _clusters_in_cohort(
    records: Records, cluster: ColumnSpec | None, joined: ColumnSpec | None
) -> pd.Series | None:
    """Of everybody, since those outside a subset still bear on its weights' model."""

    def read(among: Records, spec: ColumnSpec | None) -> pd.Series:
        if spec is None:
            return among.ids.to_series()
        codes, levels = complete_labels(among.by_subject(spec, "cluster"), keep_order=False)
        return pd.Series(levels[codes], among.ids)

    if joined is None:
        return None
    everyone = read(records.cohort or records, cluster)
    if joined is cluster:
        return everyone
    return pd.concat([read(records, joined), everyone.drop(records.ids)])
