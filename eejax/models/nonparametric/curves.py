"""What the curves without covariates share: their groups, points, arrays and descriptions."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import CountingProcess, arrange
from eejax.data.events.cutting import with_excluded_time
from eejax.data.events.records import Records
from eejax.data.events.strata import read_strata
from eejax.data.events.timeline import Points, Timeline, pack_events
from eejax.data.tables.arguments import ColumnSpec, Numbers
from eejax.data.tables.table import name_subjects
from eejax.data.tables.times import one_time
from eejax.data.tables.values import Column
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.cohort import censoring_levels
from eejax.models.common import (
    WITHIN_GROUPS,
    Footing,
    curve_index,
    curve_points,
    support_at,
    with_exact_limits,
    without_events,
)
from eejax.models.weights.censoring import warn_of_huge_censoring_weights
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate
from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.errors import DataError, collect_warnings
from eejax.runtime.layouts import CountData, Factors, FollowUp, weights_at
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.system import VectorFunction


def follow_up(process: CountingProcess, cells: Timeline, weight: Factors | None) -> FollowUp:
    """The risk sets, given any `weight` of each of the records' intervals."""
    rows, size = process.intervals, bucket(len(process.intervals.row), "rows")
    sets = cells.risk_sets(*cells.covering(rows.group, rows.start, rows.stop), size)
    return FollowUp(pad_indices(rows.subject, size), sets, weights_at(weight, rows.row, size))


def require_weights_throughout(sample: Sample) -> None:
    if sample.has_row_weights and sample.records.excluded is not None:
        raise DataError(
            "Survival counts excluded periods too, but row_weights= has no weight for them. Use "
            "the data from before exclude(), or leave out terminal=."
        )


class Curves:
    """A curve for each level of `by`, to be read at `times`. It warns of what those points lack."""

    def __init__(self, sample: Sample, by: ColumnSpec | None, times: Numbers | None) -> None:
        self.sample, self.records, self._by = sample, sample.records, by
        self.allows_for_death = self.records.died is not None and not self.records.numbered
        self._weight = sample.row_weights()
        self.process = self._grouped(self.records)
        self.within = "" if self.process.groups.strata is None else WITHIN_GROUPS
        group, time, self._every_jump = curve_points(self.process, times)
        self.support = support_at(self.records, self.process, group, time)
        warn_of_huge_censoring_weights(sample, self.support.time.max())
        self.footing = Footing(
            self.support,
            sample,
            chosen_times=times is not None,
            allows_for_death=self.allows_for_death,
            within=censoring_levels(sample),
        )

    @classmethod
    def at_horizon(cls, sample: Sample, by: ColumnSpec | None, horizon: float) -> Self:
        if (horizon := one_time(horizon, "horizon")) <= 0:
            raise DataError(f"horizon must be positive; got {horizon:g}.")
        return cls(sample, by, horizon)

    @property
    def horizon(self) -> float:
        return float(self.support.time[0])

    @property
    def until(self) -> tuple[str, str]:
        """The horizon, for the summary."""
        return "Horizon", f"{self.horizon:g} {self.records.clock.known_unit or ''}".strip()

    @property
    def labels(self) -> pd.Index:
        strata = self.process.groups.strata
        return pd.Index(["all"]) if strata is None else strata

    def _grouped(self, records: Records) -> CountingProcess:
        """A subject may change groups, unless the curve compares whole follow-ups."""
        group, levels, _ = read_strata(records, self._by, "by")
        modelled, subject = self.sample.censoring_weights is not None, records.intervals.subject

        def locate(rows: NDArray) -> str:
            return name_subjects(records.ids, subject[rows])

        if group is not None and levels is not None and (modelled or self.allows_for_death):
            why = f", so {'the mean count' if modelled else 'survival'} has no meaning by group"
            if (moves := (np.diff(group) != 0) & (np.diff(subject) == 0)).any():
                column = Column(pd.Series(levels[group]), str(levels.name), locate)
                column.refuse_changes(np.append(False, moves), subject, why, "Use its first value.")
        return arrange(records, group, levels, () if self._weight is None else self._weight.changes)

    def living(self) -> CountingProcess | None:
        """The follow-up for death, with any excluded time, if survival weights the jumps."""
        if not self.allows_for_death or self.sample.censoring_weights is not None:
            return None
        if self.records.excluded is None:
            return self.process
        require_weights_throughout(self.sample)
        with collect_warnings():  # they have been given
            return self._grouped(with_excluded_time(self.records))

    def arrays(self, living: CountingProcess | None, *more: Points) -> tuple[CountData, Timeline]:
        """`living` is the follow-up for death, if that is read. Cells also end at `more`."""
        (records, process, group, time), weight = self.support, self._weight
        time = time + records.tolerance
        others = [] if living is None or living is process else living.bounds
        cells = process.timeline((group, time), *more, *others)
        event_cell = cells.locate(process.event_group, process.events.time, "left")
        if living is None:
            cells, event_cell = cells.only_eventful(event_cell)
        rows, events = process.intervals, pack_events(process.event_subject, event_cell)
        at_risk = follow_up(process, cells, weight)
        event_weight = weights_at(weight, rows.row[process.events.interval], len(events.cell))
        if (modelled := self.sample.censoring_weights) is not None:
            # The events then stand for their whole group.
            everyone = cells.risk_sets(*cells.throughout(rows.group), len(at_risk.subject))
            at_risk = at_risk._replace(sets=everyone)
            event_weight = weights_at(modelled.inverse, process.events.row, len(events.cell))
        data = CountData(
            follow_up=at_risk,
            events=events,
            deaths=None,
            group_first=pad_indices(cells.group_first()[cells.group], len(at_risk.sets.width)),
            readings=cells.readings(group, time),
            living=follow_up(living, cells, None) if living and others else None,
            event_weight=event_weight,
        )
        if living is not None and records.died is not None:
            subject, _, stop, row, own = living.intervals
            fatal = records.died[subject] & (stop == records.last_seen[subject])
            cell = cells.locate(own[fatal], stop[fatal], "left")
            deaths = pack_events(subject[fatal], cell, "deaths")
            at_death = weights_at(weight, row[fatal], len(deaths.cell))
            data = data._replace(deaths=deaths, death_weight=at_death)
        return data, cells

    def area(self) -> tuple[tuple[CountData, NDArray], Doubts]:
        """The data of `mean_areas`, and the groups in which nothing happened before the horizon."""
        records, process, _, time = self.support
        if (early := records.intervals.start < -records.tolerance).any():
            problem = "The area starts at time 0, but follow-up starts before"
            records.refuse(records.intervals.subject[early], problem, "Measure time from entry.")
        data, cells = self.arrays(self.living(), (process.event_group, process.events.time))
        time_left = pad(np.maximum(self.horizon - cells.time, 0), len(data.group_first))
        before = self.support._replace(time=np.nextafter(time, 0) - 2 * records.tolerance)
        return (data, time_left), without_events(before, chosen_times=True)

    def over_time(
        self,
        function: VectorFunction,
        living: CountingProcess | None,
        about: Description,
        *,
        start: float,
        certain: NDArray | None = None,
    ) -> Estimate:
        """Curves that begin at `start`. At the `certain` points they have reached their bound."""
        support = self.support
        lacking = without_events(support, chosen_times=self.footing.chosen_times)
        lacking = with_exact_limits(lacking, support, self.sample)
        lacking = lacking if certain is None else lacking.also(certain, expected=True)
        about = dataclasses.replace(about, steps=self._every_jump, doubts=lacking)
        about = self.footing.over_time(about, start, flat=True)
        index = curve_index(self.process.groups.keys(support.group), support.time)
        return self.estimate(function, self.arrays(living)[0], index, about)

    def estimate(
        self, function: VectorFunction, data: PyTree, index: pd.Index, about: Description
    ) -> Estimate:
        quantity = Quantity(function, data, len(index))
        about = dataclasses.replace(about, positive=True)
        return self.footing.estimate(self.footing.in_groups(), quantity, index, about)
