"""Time at risk and events, arranged in groups that each have their own baseline."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.records import UNKNOWN, Occurrences, Records
from eejax.data.events.timeline import Timeline
from eejax.data.tables.table import ColumnSpec
from eejax.data.tables.times import one_time
from eejax.data.tables.values import complete_labels
from eejax.errors import DataError, counted
from eejax.layouts import Array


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

    def labels(self, group: Array) -> list[pd.Index]:
        parts = zip((self.strata, self.types), divmod(group, self.type_count), strict=True)
        return [levels[codes] for levels, codes in parts if levels is not None]


class Spans(NamedTuple):
    subject: Array
    group: Array
    start: Array
    stop: Array
    interval: Array  # the first of the records' intervals that it is made of


class Cases(NamedTuple):
    """Events. One of unknown type appears once for each type."""

    span: Array
    time: Array
    event: Array  # its position in the records


class Panel(NamedTuple):
    groups: Groups
    spans: Spans
    cases: Cases

    @property
    def case_group(self) -> Array:
        return self.spans.group[self.cases.span]

    @property
    def case_subject(self) -> Array:
        return self.spans.subject[self.cases.span]

    def timeline(self, common: Array = (), *extra: tuple[Array, Array]) -> Timeline:
        """Cells within which the risk set does not change."""
        spans = self.spans
        ends = ((spans.group, spans.start), (spans.group, spans.stop))
        return Timeline.cut_at(self.groups.size, *ends, *extra, common=common)

    def group_ends(self) -> Array:
        ends = np.full(self.groups.size, -np.inf)
        np.maximum.at(ends, self.spans.group, self.spans.stop)
        return ends


def truncate(records: Records, tau: float | None) -> Records:
    """Follow-up up to tau only."""
    if tau is None:
        return records
    tau = one_time(tau, "tau")
    limit, intervals = tau + records.tolerance, records.intervals
    early = records.events.time <= limit
    if not early.any():
        raise DataError(f"There are no events up to tau={tau:g}. Choose a later tau.")
    note = f"{counted(np.count_nonzero(~early), 'event')} and all follow-up after tau = {tau:g}"
    events = Occurrences(*(None if part is None else part[early] for part in records.events))
    shortened = dataclasses.replace(
        records,
        intervals=intervals._replace(stop=np.where(intervals.stop > limit, tau, intervals.stop)),
        events=events._replace(
            time=np.where(
                intervals.stop[events.interval] > limit, np.minimum(events.time, tau), events.time
            )
        ),
        died=None if records.died is None else records.died & (records.end <= limit),
    )
    return shortened.keep_intervals(intervals.start < tau - records.tolerance, note)


def known_types_only(records: Records) -> Records:
    assert records.events.type is not None
    known = records.events.type != UNKNOWN
    events = Occurrences(*(part[known] for part in records.events))  # type: ignore[index]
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
    if records.intervals.type is not None:
        raise DataError(
            "With per_type=True each type has its own follow-up, so the types cannot be pooled. "
            "Build the data from the rows of one type."
        )
    return dataclasses.replace(records, types=None, events=records.events._replace(type=None))


def read_strata(
    records: Records, spec: ColumnSpec, role: str = "strata"
) -> tuple[Array | None, pd.Index | None]:
    """Each interval's stratum. A list of names stands for their combinations."""
    if spec is None:
        return None, None
    several = isinstance(spec, list | tuple) and 0 < len(spec) < len(records.table.index)
    codes, levels = complete_labels(records.by_interval(spec[0] if several else spec, role))
    for name in spec[1:] if several else ():
        more, inner = complete_labels(records.by_interval(name, role))
        used, codes = np.unique(codes * len(inner) + more, return_inverse=True)
        pairs = zip(levels[used // len(inner)], inner[used % len(inner)], strict=True)
        levels = pd.Index([f"{a}, {b}" for a, b in pairs], name=f"{levels.name}, {inner.name}")
    return codes, levels


def arrange(
    records: Records,
    stratum: Array | None = None,
    strata: pd.Index | None = None,
    covariates: Array = (),
) -> Panel:
    """Merge a subject's adjacent intervals that agree in `covariates`, then copy them to each type.

    `covariates` is a sequence of arrays with one value per interval.
    """
    intervals, events = records.intervals, records.events
    continues = intervals.start[1:] == intervals.stop[:-1]
    for values in (intervals.subject, intervals.type, stratum, *covariates):
        if values is not None:
            continues &= values[1:] == values[:-1]
    opens = np.append(True, ~continues)
    first = np.flatnonzero(opens)
    last = np.append(first[1:], len(opens)) - 1
    groups = Groups(strata, records.types)
    types = groups.type_count
    group = np.zeros(len(first), np.intp) if stratum is None else stratum[first] * types
    if intervals.type is not None:
        group = group + intervals.type[first]
    spans = Spans(
        intervals.subject[first], group, intervals.start[first], intervals.stop[last], first
    )
    cases = Cases((np.cumsum(opens) - 1)[events.interval], events.time, np.arange(len(events.time)))
    if events.type is None or intervals.type is not None:
        return Panel(groups, spans, cases)

    spans = Spans(*(np.tile(part, types) for part in spans))
    spans = spans._replace(group=spans.group + np.repeat(np.arange(types), len(first)))
    kind, event = np.nonzero((events.type == np.arange(types)[:, None]) | (events.type == UNKNOWN))
    return Panel(
        groups, spans, Cases(cases.span[event] + kind * len(first), events.time[event], event)
    )


def require_unbroken_follow_up(records: Records, what: str) -> None:
    spans = arrange(pool_types(records)).spans
    if (broken := np.abs(spans.start) > records.tolerance).any():
        records.refuse(
            spans.subject[broken],
            f"{what} needs follow-up from time 0 without late entry or gaps",
            "Measure time from each subject's entry, and keep in any time that you excluded; or "
            "use fit_rates, which allows both.",
        )
