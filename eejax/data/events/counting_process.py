"""Time at risk and events, arranged in groups that each have their own baseline."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.records import UNKNOWN, Events, Intervals, Records
from eejax.data.events.timeline import Points, Timeline
from eejax.data.tables.distinct import latest
from eejax.data.tables.rounding import snap
from eejax.data.tables.times import one_time
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, few


class Groups(NamedTuple):
    """Group g is stratum g // types and event type g % types."""

    strata: pd.Index | None
    types: pd.Index | None

    @property
    def type_count(self) -> int:
        return 1 if self.types is None else len(self.types)

    @property
    def size(self) -> int:
        return self.type_count * (1 if self.strata is None else len(self.strata))

    def keys(self, group: NDArray) -> list[tuple[NDArray, pd.Index]]:
        """The codes and the levels of any strata, and of any types."""
        parts = zip(divmod(group, self.type_count), (self.strata, self.types), strict=True)
        return [(codes, levels) for codes, levels in parts if levels is not None]

    def labels(self, group: NDArray) -> list[pd.Index]:
        return [levels[codes] for codes, levels in self.keys(group)]


class CountingProcess(NamedTuple):
    """Y and dN in each group. An event of unknown type appears once for each type.

    The rows of its intervals and events are positions in those of the records.
    """

    groups: Groups
    intervals: Intervals
    events: Events

    @property
    def event_group(self) -> NDArray:
        return self.intervals.group[self.events.interval]

    @property
    def event_subject(self) -> NDArray:
        return self.intervals.subject[self.events.interval]

    @property
    def bounds(self) -> list[Points]:
        intervals = self.intervals
        return [(intervals.group, intervals.start), (intervals.group, intervals.stop)]

    def timeline(self, *extra: Points) -> Timeline:
        """Cells within which the risk set does not change."""
        return Timeline.cut_at(self.groups.size, *self.bounds, *extra)

    def group_ends(self) -> NDArray:
        return latest(self.intervals.group, self.intervals.stop, self.groups.size)


def truncate(records: Records, tau: float | NDArray | None, name: str = "tau") -> Records:
    """Follow-up up to tau only, which may be an array with each subject's own."""
    if tau is None:
        return records
    own = isinstance(tau, np.ndarray) and tau.shape == records.ids.shape
    ends = np.broadcast_to(tau if own else one_time(tau, name), len(records.ids))  # type: ignore[arg-type]
    words = f"each subject's {name}" if own else f"{name} = {ends[0]:g}"
    shorter = cut_off(records, ends, words)
    if not len(shorter.events.time):
        raise DataError(
            f"There are no events up to {words.replace(' = ', '=')}. Choose a later {name}."
        )
    return shorter


def cut_off(records: Records, ends: NDArray, words: str) -> Records:
    """Without all that came after each subject's end. `words` name those ends."""
    # Those who are cut must stay at risk for an event that is tied with their end.
    observed = np.sort(np.append(records.events.time, records.intervals.stop))
    ends = snap(ends, observed, records.tolerance)
    limit, intervals = ends + records.tolerance, records.intervals
    if not (kept := intervals.start < ends[intervals.subject] - records.tolerance).any():
        raise DataError(f"Nobody is followed before {words}. Choose a later time.")
    early = records.events.time <= limit[records.event_subject]
    note = f"{counted(np.count_nonzero(~early), 'event')} after {words}"

    def cut(part: Intervals) -> Intervals:
        beyond = part.stop > limit[part.subject]
        return part._replace(stop=np.where(beyond, ends[part.subject], part.stop))

    events, excluded = records.events.select(early), records.excluded
    if excluded is not None:
        excluded = cut(excluded)
        excluded = excluded.select(excluded.start < excluded.stop)
    shorter = cut(intervals)
    shortened = dataclasses.replace(
        records,
        excluded=excluded,
        intervals=shorter,
        events=events._replace(time=np.minimum(events.time, shorter.stop[events.interval])),
        died=None if records.died is None else records.died & (records.last_seen <= limit),
    )
    return shortened.keep_intervals(kept, note).restricted("End of follow-up", words)


def known_types_only(records: Records) -> Records:
    """The complete-case analysis of event types."""
    assert records.events.type is not None
    known = records.events.type != UNKNOWN
    events = records.events.select(known)
    note = f"{counted(np.count_nonzero(~known), 'event')} of unknown type (complete cases)"
    return dataclasses.replace(records, events=events, dropped=(*records.dropped, note))


def require_known_types(records: Records, remedy: str) -> None:
    unknown = np.asarray(records.events.type == UNKNOWN)
    if records.types is not None and unknown.any():
        problem = (
            f"Column {records.types.name!r} gives no type for {counted(unknown.sum(), 'event')}"
        )
        records.refuse(records.event_subject[unknown], problem, remedy)


def pool_types(records: Records) -> Records:
    """All events as one type."""
    if records.per_type:
        records.require_all_events("This analysis")
        raise DataError(
            "With per_type=True each type has its own follow-up, so the types cannot be pooled. "
            "Build the data from the rows of one type."
        )
    if records.types is None:
        return records
    return dataclasses.replace(
        records,
        types=None,
        events=records.events._replace(type=None),
        changed=(*records.changed, f"event types {few(records.types)} pooled"),
    )


def arrange(
    records: Records,
    stratum: NDArray | None = None,
    strata: pd.Index | None = None,
    covariates: Iterable[NDArray] = (),
) -> CountingProcess:
    """Merge a subject's adjacent intervals that agree in `covariates`, then copy them to each type.

    `covariates` is a sequence of arrays with one value per interval.
    """
    read, happened = records.intervals, records.events
    continues = read.start[1:] == read.stop[:-1]
    for values in (read.subject, read.group, stratum, *covariates):
        if values is not None:
            continues &= values[1:] == values[:-1]
    opens = np.append(True, ~continues)
    first = np.flatnonzero(opens)
    last = np.append(first[1:], len(opens)) - 1
    groups = Groups(strata, records.types)
    types = groups.type_count
    merged = Intervals(
        subject=read.subject[first],
        start=read.start[first],
        stop=read.stop[last],
        row=first,
        group=read.group[first] + (0 if stratum is None else stratum[first] * types),
    )
    interval = (np.cumsum(opens) - 1)[happened.interval]
    if happened.type is None or records.per_type:
        events = Events(interval, happened.time, row=np.arange(len(interval)))
        return CountingProcess(groups, merged, events)

    copies = Intervals(*(np.tile(part, types) for part in merged))
    copies = copies._replace(group=copies.group + np.repeat(np.arange(types), len(first)))
    possible = (happened.type == np.arange(types)[:, None]) | (happened.type == UNKNOWN)
    kind, row = np.nonzero(possible)
    events = Events(interval[row] + kind * len(first), happened.time[row], row)
    return CountingProcess(groups, copies, events)


def require_unbroken_follow_up(records: Records, what: str) -> None:
    """For methods that take each subject as one interval from time 0."""
    records.require_all_events(what)
    intervals = arrange(pool_types(records)).intervals
    if (broken := np.abs(intervals.start) > records.tolerance).any():
        records.refuse(
            intervals.subject[broken],
            f"{what} needs follow-up from time 0 without late entry or gaps",
            "Measure time from each subject's entry, and keep in any time that you excluded; or "
            "use fit_rates, which allows both.",
        )
    records.require_deaths_at_risk(what)
