"""What the points of a curve rest on: who is at risk, the events so far, and the clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import FEW_CLUSTERS, few, warn
from eejax.data.events.counting_process import CountingProcess
from eejax.data.events.ordering import order_within
from eejax.data.events.records import Records, Sampling
from eejax.data.events.timeline import Timeline

FEW_AT_RISK = 5  # subjects; a point of a curve with fewer is warned of
FEW_IN_GROUP = 5  # clusters
BAND_EVENTS, BAND_AT_RISK = 10, 10  # the events and subjects that a point of a band needs
# The sandwich misses about 1 / m of the variance in a stratum of m clusters.
LARGEST_LOSS = 0.15


class Support(NamedTuple):
    """Points on the groups' curves."""

    records: Records
    process: CountingProcess
    group: NDArray
    time: NDArray

    def _at_risk(self, stop: NDArray) -> NDArray:
        """At each point, how many intervals hold it, if they end at `stop`."""
        points, intervals = self._timeline(), self.process.intervals
        opened = points.locate(intervals.group, intervals.start + self.records.tolerance, "right")
        closed = points.locate(intervals.group, stop + self.records.tolerance, "right")
        flow = np.bincount(opened, minlength=points.size + 1)
        flow -= np.bincount(closed, minlength=points.size + 1)
        return np.cumsum(flow)[points.locate(self.group, self.time, "left")]

    def at_risk(self) -> NDArray:
        """At the very start, those who are about to be."""
        intervals = self.process.intervals
        origin, count = intervals.start.min(), self.process.groups.size
        starters = np.bincount(intervals.group[intervals.start == origin], minlength=count)
        at_origin = np.abs(self.time - origin) <= self.records.tolerance
        return np.where(at_origin, starters[self.group], self._at_risk(intervals.stop))

    def _events(self) -> NDArray:
        """The events of each point's group, up to its time."""
        points, process = self._timeline(), self.process
        time = process.events.time - self.records.tolerance
        cell = points.locate(process.event_group, time, "left")
        own = np.append(points.group, -1)[cell] == process.event_group
        totals = np.append(0, np.cumsum(np.bincount(cell[own], minlength=points.size)))
        end = points.locate(self.group, self.time, "right")
        return totals[end] - totals[points.group_first()[self.group]]

    def eventless(self) -> NDArray:
        """The points after the start of follow-up by which their group has had no event."""
        start = self.process.intervals.start.min()
        first = self.process.events.time.min(initial=np.inf)  # which may be a death at entry
        begun = (self.time > start + self.records.tolerance) | (self.time >= first)
        return (self._events() == 0) & begun

    def wiped_out(self) -> NDArray:
        """The points from the time when all who were last at risk in their group have died."""
        intervals, ends = self.process.intervals, self.process.group_ends()
        surviving = (intervals.stop == ends[intervals.group]) & ~self._fatal()
        ended = self.time >= ends[self.group] - self.records.tolerance
        return ended & ~np.isin(self.group, intervals.group[surviving])

    def _timeline(self) -> Timeline:
        return Timeline.cut_at(self.process.groups.size, (self.group, self.time))

    def _fatal(self) -> NDArray:
        """The intervals that end in death."""
        records, intervals = self.records, self.process.intervals
        if records.died is None or records.numbered:
            return np.zeros(len(intervals.stop), bool)
        return records.died[intervals.subject] & (intervals.stop == records.end[intervals.subject])

    def _followed(self, allows_for_death: bool) -> NDArray:
        """Those at risk; or if a group has lost nobody but to death, all its subjects."""
        stop = self.process.intervals.stop
        at_risk = self._at_risk(stop)
        if not allows_for_death or self.records.died is None:
            return at_risk
        known = self._at_risk(np.where(self._fatal(), np.abs(self.time).max() + stop.max(), stop))
        sizes = np.bincount(self.process.intervals.group, minlength=self.process.groups.size)
        return np.where(known == sizes[self.group], known, at_risk)

    def bears_a_band(self, allows_for_death: bool = False) -> NDArray:
        return (self._events() >= BAND_EVENTS) & (self._followed(allows_for_death) >= BAND_AT_RISK)

    def _name(self, groups: NDArray) -> str:
        """A phrase for these groups, or nothing if there is only one."""
        labels = self.process.groups.labels(np.unique(groups))
        names = [
            ", ".join(f"{x.name} = {x[k]}" for x in labels) for k in range(len(np.unique(groups)))
        ]
        return f" for {few(names)}" if labels else ""

    def _times(self, chosen: NDArray) -> str:
        return f"times {few([f'{time:g}' for time in np.unique(self.time[chosen])])}"

    def warn_if_thin(self, *, allows_for_death: bool = False) -> None:
        """For times that the user chose."""
        intervals = self.process.intervals
        if (self._at_risk(intervals.stop) >= FEW_AT_RISK).all():
            return
        followed = self._followed(allows_for_death)
        ends = self.process.group_ends()[self.group]
        if (late := (self.time > ends + self.records.tolerance) & (followed == 0)).any():
            warn(
                f"{self._times(late).capitalize()} lie beyond the end of follow-up"
                f"{self._name(self.group[late])}, where nobody is at risk. The curve is held flat "
                f"there, whatever happens later. Choose times up to {ends[late].min():g}."
            )
        if len(self.records.ids) < FEW_CLUSTERS:  # such data have had their own warning
            return
        sizes = np.bincount(intervals.group, minlength=self.process.groups.size)[self.group]
        # At the very start nobody is at risk yet, and a group that was always small is not thinned.
        begun = self.time > min(intervals.start.min(), 0)
        if (thin := ~late & begun & (followed < np.minimum(FEW_AT_RISK, sizes / 2))).any():
            warn(
                f"Fewer than {FEW_AT_RISK} subjects are at risk at {self._times(thin)}"
                f"{self._name(self.group[thin])}. The estimate is unstable there, and its standard "
                "error too small. Choose times at which more are followed."
            )

    def warn_of_breaks(self, *, allows_for_death: bool = False) -> None:
        """Of times with nobody at risk, after which a cumulative curve is void."""
        intervals, tolerance = self.process.intervals, self.records.tolerance
        if (intervals.start == intervals.start[0]).all():
            return
        order = order_within(intervals.group, intervals.start)
        group, start = intervals.group[order], intervals.start[order]
        # If the last one at risk dies, survival is 0 for good, even if another enters just then.
        stop = intervals.stop - 4 * tolerance * (self._fatal() & allows_for_death)
        stop = np.maximum(stop, intervals.start)  # a death at entry leaves no time to take away
        reach = pd.Series(stop[order]).groupby(group).cummax().to_numpy()
        breaks = np.flatnonzero((group[1:] == group[:-1]) & (start[1:] > reach[:-1] + tolerance))
        first = np.full(self.process.groups.size, np.inf)
        np.minimum.at(first, group[breaks], reach[breaks])
        if (void := self.time > first[self.group] + 5 * tolerance).any():
            warn(
                f"Nobody is at risk just after time {first[self.group[void]].min():g}"
                f"{self._name(self.group[void])}, though others enter later. The curve misses "
                "the events of such a stretch, so all its later values are void. Start follow-up "
                "after the last such stretch, or merge groups."
            )

    def warn_of_few_clusters(self, sizes: NDArray, what: str = "curve") -> None:
        """`sizes` counts each group's clusters. Where all are few, that warning serves."""
        small = sizes[self.group] < FEW_IN_GROUP
        if small.any() and self.process.groups.strata is not None and sizes.sum() >= FEW_CLUSTERS:
            warn(
                f"The {what} rests on fewer than {FEW_IN_GROUP} clusters"
                f"{self._name(self.group[small])}. Its standard error is far too small, and with "
                "one cluster it is 0. Merge such groups, or if the subjects within a cluster are "
                "independent, leave out cluster=."
            )


def clusters_in_groups(process: CountingProcess, sampling: Sampling) -> NDArray:
    intervals, groups = process.intervals, process.groups.size
    pairs = pd.unique(sampling.codes[intervals.subject] * groups + intervals.group)
    return np.bincount(pairs % groups, minlength=groups)


def warn_of_small_strata(process: CountingProcess, sampling: Sampling) -> None:
    """Each stratum's baseline takes up part of its clusters' residuals."""
    strata = process.groups.strata
    if strata is None:
        return
    sizes = clusters_in_groups(process, sampling)[process.event_group]
    # A stratum that lies within one cluster loses nothing.
    if np.mean((sizes > 1) / sizes) > LARGEST_LOSS:
        warn(
            f"The strata of {strata.name!r} are small: a typical event's has only "
            f"{np.median(sizes[sizes > 1]):g} clusters. Standard errors are then too small, and "
            "check() rejects too often. Make each stratum a cluster: pass the strata as cluster=."
        )
