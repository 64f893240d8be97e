"""`EventData`: recurrent events, checked and sorted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eejax.data.events import cutting, outcomes
from eejax.data.events.records import UNKNOWN, Records
from eejax.data.events.risk_sets import risk_set_arrays
from eejax.data.readers import oddities
from eejax.data.readers.intervals import read_events, read_intervals
from eejax.data.readers.reader import Reader, time_name
from eejax.data.readers.visits import read_counts, read_tables, read_visits
from eejax.data.tables.arguments import (
    Axes,
    ColumnSpec,
    FormulaSpec,
    Label,
    Numbers,
    Origin,
    TableLike,
)
from eejax.data.tables.times import TimeUnit
from eejax.data.visits.carrying import as_intervals
from eejax.eventdata import descriptive
from eejax.results.report import Facts, Summary, summarise
from eejax.runtime.arrays import PyTree
from eejax.runtime.errors import DataError, counted


class EventData:
    """Recurrent events with their time at risk and covariates. Build it with a `from_` method.

    Each column argument takes a name, or a Series aligned with the table. The constructors share:

    - `event_type`: each event's type, blank where it is unknown.
    - `terminal`: true where follow-up ends in death. A death at entry counts.
    - `origin` and `unit`: for dates, the column or single date at which time is 0, and one of
      `"days"`, `"weeks"`, `"months"`, `"years"`, `"hours"`, `"minutes"` or `"seconds"`. An origin
      of numbers, such as serial days, is subtracted from every time. For times that are plain
      numbers, `unit` only labels the plots.
    - `entry_delay`: keep the events at the very start of follow-up, by moving them this much
      later, such as 0.5 days. Deaths at entry move with them.
    - `allow_repeats`: events that repeat as if a table had been joined twice are separate events.

    Example:
        >>> cgd_events
        <EventData: 128 subjects, 76 events>
    """

    def __init__(self, records: Records) -> None:
        if not isinstance(records, Records):
            raise DataError(
                "Build EventData with a from_ method, such as EventData.from_intervals."
            )
        self._records = records

    @classmethod
    def _checked(cls, records: Records, time: ColumnSpec, allow_repeats: bool) -> "EventData":
        if not allow_repeats:
            oddities.refuse_joined_twice(records, time_name(time))
        oddities.warn_of_idle_follow_up(records)
        return cls(records)

    @classmethod
    def from_intervals(
        cls,
        df: TableLike,
        *,
        id: ColumnSpec,
        start: ColumnSpec | None = None,
        stop: ColumnSpec,
        event: ColumnSpec | None = None,
        censored: ColumnSpec | None = None,
        event_type: ColumnSpec | None = None,
        terminal: ColumnSpec | None = None,
        per_type: bool = False,
        origin: Origin | None = None,
        unit: TimeUnit | None = None,
        entry_delay: float | None = None,
        allow_repeats: bool = False,
        allow_gaps: bool = False,
    ) -> "EventData":
        """One row per interval (start, stop] at risk, with `event` true if it ends in one.

        A subject may enter late, have gaps, and change covariates between rows. A row of length
        zero adds its event to the interval that ends there. With `per_type=True`, each row is at
        risk of the type in `event_type` only, so covariates and follow-up can differ by type.

        With one row per subject, `start` may be left out, for 0. In place of `event`, `censored`
        names a flag that is 0 for an event, as ADaM's CNSR is; with `terminal`, both may be left
        out. Intervals that each start a day after the last one stops are refused as inclusive
        study days, unless `allow_gaps=True`.

        Example:
            >>> ee.EventData.from_intervals(
            ...     ee.datasets.cgd(), id="id", start="tstart", stop="tstop", event="status"
            ... )
            <EventData: 128 subjects, 76 events>
        """
        reader = Reader(df, id, event_type, terminal, origin, unit, entry_delay)
        records = read_intervals(reader, start, stop, event, censored, per_type, allow_gaps)
        return cls._checked(records, stop, allow_repeats)

    @classmethod
    def from_events(
        cls,
        df: TableLike,
        *,
        id: ColumnSpec,
        time: ColumnSpec,
        event: ColumnSpec | None = None,
        censored: ColumnSpec | None = None,
        event_type: ColumnSpec | None = None,
        terminal: ColumnSpec | None = None,
        origin: Origin | None = None,
        unit: TimeUnit | None = None,
        entry_delay: float | None = None,
        allow_repeats: bool = False,
    ) -> "EventData":
        """One row per event, and one with `event` false at the end of follow-up.

        Follow-up starts at 0. A row's covariates hold from the subject's previous row up to it.
        In place of `event`, `censored` names a flag that is 0 for an event, as ADaM's CNSR is.

        Example:
            >>> table = pd.DataFrame({"id": [1, 1, 2], "day": [3, 9, 7], "event": [1, 0, 0]})
            >>> ee.EventData.from_events(table, id="id", time="day", event="event")
            <EventData: 2 subjects, 1 event>
        """
        reader = Reader(df, id, event_type, terminal, origin, unit, entry_delay)
        return cls._checked(read_events(reader, time, event, censored), time, allow_repeats)

    @classmethod
    def from_visits(
        cls,
        df: TableLike,
        *,
        id: ColumnSpec,
        time: ColumnSpec,
        kind: ColumnSpec,
        event_type: ColumnSpec | None = None,
        terminal: ColumnSpec | None = None,
        origin: Origin | None = None,
        unit: TimeUnit | None = None,
        entry_delay: float | None = None,
        allow_repeats: bool = False,
    ) -> "EventData":
        """One row per occasion, with the covariates measured then.

        `kind` is 1 for an event, 2 for a regular visit, and 0 for the end of follow-up, which is
        otherwise the subject's last row. A visit that is also an event takes one row of each kind.

        Example:
            >>> table = pd.DataFrame(
            ...     {"id": 1, "day": [0, 4, 9], "kind": [2, 1, 0], "marker": [1.2, 1.9, None]}
            ... )
            >>> ee.EventData.from_visits(table, id="id", time="day", kind="kind")
            <EventData: 1 subject, 1 event, 1 visit>
        """
        reader = Reader(df, id, event_type, terminal, origin, unit, entry_delay)
        return cls._checked(read_visits(reader, time, kind), time, allow_repeats)

    @classmethod
    def from_tables(
        cls,
        subjects: TableLike,
        events: TableLike,
        visits: TableLike | None = None,
        *,
        id: ColumnSpec,
        time: ColumnSpec,
        end: ColumnSpec,
        start: ColumnSpec | None = None,
        event_type: ColumnSpec | None = None,
        terminal: ColumnSpec | None = None,
        origin: Origin | None = None,
        unit: TimeUnit | None = None,
        entry_delay: float | None = None,
        allow_repeats: bool = False,
    ) -> "EventData":
        """Separate tables with one row per subject, per event, and per regular visit.

        `id` is in every table, and `time` in those of events and visits. `end`, `start`,
        `terminal`, `origin` and fixed covariates are in that of subjects, with which a Series
        given to a model must also align. An event takes the covariates that it lacks from a visit
        at the same time.

        Example:
            >>> people = pd.DataFrame({"id": [1, 2], "end": [9, 7], "age": [61, 48]})
            >>> attacks = pd.DataFrame({"id": [1, 1], "day": [3, 5]})
            >>> ee.EventData.from_tables(people, attacks, id="id", time="day", end="end")
            <EventData: 2 subjects, 2 events>
        """
        reader = Reader(subjects, id, event_type, terminal, origin, unit, entry_delay)
        records = read_tables(reader, events, visits, time, start, end)
        return cls._checked(records, time, allow_repeats)

    @classmethod
    def from_counts(
        cls,
        table: TableLike,
        *,
        id: ColumnSpec,
        count: ColumnSpec,
        end: ColumnSpec,
        terminal: ColumnSpec | None = None,
        origin: Origin | None = None,
        unit: TimeUnit | None = None,
    ) -> "EventData":
        """One row per subject, with their number of events between time 0 and `end`.

        It serves `fit_counts`, `table` and survival. Methods that need event times refuse it.

        Example:
            >>> table = pd.DataFrame({"id": [1, 2], "attacks": [3, 0], "years": [2.0, 1.5]})
            >>> ee.EventData.from_counts(table, id="id", count="attacks", end="years")
            <EventData: 2 subjects, 3 events>
        """
        return cls(read_counts(Reader(table, id, None, terminal, origin, unit, None), count, end))

    def exclude(
        self, periods: TableLike, *, id: ColumnSpec, start: ColumnSpec, stop: ColumnSpec
    ) -> "EventData":
        """New data without the periods (start, stop] in which subjects were not at risk.

        Periods may overlap, and may reach outside follow-up. An event at `start` is kept. So is a
        death inside a period: for survival, subjects are followed through the periods.

        Example:
            >>> stays = pd.DataFrame({"id": [1], "in": [219], "out": [230]})
            >>> cgd_events.exclude(stays, id="id", start="in", stop="out").time_at_risk
            37466.0
        """
        return EventData(
            cutting.exclude_periods(as_intervals(self._records), periods, id, start, stop)
        )

    def subset(self, condition: ColumnSpec) -> "EventData":
        """Some of the subjects, with all their follow-up.

        Args:
            condition: A boolean column, or a query as for `DataFrame.query`. It must not change
                within a subject. A query is code: never take one from an untrusted source.

        Example:
            >>> cgd_events.subset("age >= 18 and sex == 'male'")
            <EventData: 33 subjects, 14 events>
        """
        return EventData(cutting.subset(self._records, condition))

    def until(self, time: cutting.Ends) -> "EventData":
        """The data with a cut-off. Events and deaths at that very time are kept.

        Args:
            time: A number; a calendar date, for data built from dates; or a column with each
                subject's own time or date. Those who enter later are left out, and reported.

        Example:
            >>> cgd_events.until(200)
            <EventData: 128 subjects, 36 events>
        """
        return EventData(cutting.until(self._records, time))

    def split(self, at: Numbers, *, name: str = "period") -> "EventData":
        """Follow-up cut at these times, with a column of periods, counted from 1.

        An event at a cut belongs to the period that ends there.

        Example:
            >>> fit = ee.fit_rates(cgd_events.split(200), multiplicative="treat:C(period)")
            >>> np.exp(fit.params).round(2).tolist()
            [0.39, 0.29]
        """
        return EventData(cutting.split(as_intervals(self._records), at, name))

    def by_event_number(self, up_to: int, *, clock: outcomes.EventClock = "total") -> "EventData":
        """The first `up_to` events, each with its own baseline; 1 gives time to the first event.

        The numbers are event types, so `by_type=` in `fit_rates` gives each its own effect.

        Args:
            up_to: The number of events.
            clock: With `"total"`, a subject is at risk of event k from event k - 1 on, and `"gap"`
                restarts the clock at that event, not at re-entry after a gap (Prentice, Williams
                and Peterson). With `"marginal"`, everyone is at risk of each k from the start
                (Wei, Lin and Weissfeld).

        Example:
            >>> first = ee.fit_rates(cgd_events.by_event_number(1), multiplicative="treat")
            >>> np.exp(first.params).round(2).tolist()
            [0.33]
        """
        return EventData(outcomes.by_event_number(as_intervals(self._records), up_to, clock))

    def with_death_as_event(self, *, once: bool = False) -> "EventData":
        """The composite: each death counts as an event too, and still ends follow-up.

        Args:
            once: Count a death at the time of an event and that event as one, not two.

        Example:
            >>> bladder_events.n_events, bladder_events.with_death_as_event().n_events
            (189, 218)
        """
        return EventData(outcomes.with_death_as_event(self._records, once))

    def time_to_death(self) -> "EventData":
        """Death as the only event, for a Cox model by `fit_rates`, or for `pseudo_score_test`.

        Example:
            >>> cox = ee.fit_rates(bladder_events.time_to_death(), "treatment")
            >>> np.exp(cox.params).round(2).tolist()
            [0.99, 1.32]
        """
        return EventData(outcomes.time_to_death(as_intervals(self._records)))

    def table(
        self,
        by: ColumnSpec | None = None,
        *,
        per: float = 1,
        cluster: ColumnSpec | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """`subjects`, `events`, `deaths`, `time_at_risk`, and the crude `rate` with robust limits.

        Args:
            by: A column, or a list of them, whose levels each get a row.
            per: The rate is per so many units of time: 365.25 turns days into person-years.
            cluster: An independent unit coarser than the subject.
            alpha: One minus the level of `conf_low` and `conf_high`, which are on the log scale.

        Example:
            >>> cgd_events.table("treat", per=365.25).round(2).iloc[:, [0, 1, 4, 5, 6]]
                     subjects  events  rate  conf_low  conf_high
            treat
            placebo        65      56  1.10      0.74       1.64
            rIFN-g         63      20  0.39      0.22       0.67
        """
        return descriptive.crude_rates(self._records, by, per, cluster, alpha)

    def at_risk(self, times: Numbers, by: ColumnSpec | None = None) -> pd.DataFrame:
        """The numbers at risk just before each time, groups by times; at the start, just after.

        Example:
            >>> cgd_events.at_risk([0, 200, 400], by="treat").to_numpy().tolist()
            [[65, 59, 1], [63, 58, 1]]
        """
        return descriptive.at_risk(self._records, times, by)

    @property
    def n_subjects(self) -> int:
        """The number of subjects with time at risk."""
        return len(self._records.ids)

    @property
    def n_events(self) -> int:
        """The number of events."""
        return len(self._records.events.time)

    @property
    def time_at_risk(self) -> float:
        """The total over subjects, and with `per_type=True` over types too."""
        return float(np.sum(self._records.intervals.stop - self._records.intervals.start))

    @property
    def subjects(self) -> pd.Index:
        """The ids, in the order of the weights w."""
        return self._records.ids

    def risk_sets(
        self,
        formula: FormulaSpec | None = None,
        *,
        strata: ColumnSpec | None = None,
        deaths: bool = False,
        merge: bool = True,
    ) -> dict[str, PyTree]:
        """Arrays for your own equation, to pass to `ee.solve` with `units=n_subjects`.

        There is a cell for each distinct event time, and all types are pooled. Arrays are padded
        with rows that are never at risk, and with events and cells that count for nothing.

        Args:
            formula: The covariates.
            strata: A column, or a list of them. Each stratum has its own cells, laid end to end.
                It adds `stratum` (cells,), a code in the order of the levels.
            deaths: For data with `terminal`. Cells then also end with every interval. It adds
                `deaths` and `censorings`, which are like `events`; `last_cell` (rows,); and
                `after_death`, sets in which a row that ends in death lasts from then to the end.
            merge: Join a subject's adjacent intervals that agree in the formula's terms; `row` is
                then the first of them. Pass `False` to look up a column that changes by `row`.

        Returns:
            `x` (rows, terms) and `subject` (rows,) for the intervals at risk; `time` (cells,);
            `sets`, for `ee.equations.risk_sum` and `time_sum`; `events`, with `subject`, `cell`
            and `mass` (0 for padding), for `event_sum`; and `event_x` (events, terms). `id` (rows,)
            has the subjects' labels. `row` (rows,) and `event_row` (events,) are positions in the
            table, for `.iloc`; after `from_tables`, in that of the subjects.

        Example:
            >>> sorted(cgd_events.risk_sets("treat + age"))
            ['event_row', 'event_x', 'events', 'id', 'row', 'sets', 'subject', 'time', 'x']
        """
        self._records.require_event_times("risk_sets()")
        return risk_set_arrays(self._records, formula, strata, deaths, merge)

    def summary(self) -> Summary:
        """Counts, follow-up, and anything dropped."""
        records = self._records
        start, stop = records.intervals.start, records.intervals.stop
        unit = f" {records.clock.unit}" if records.clock.known_unit else ""
        follow_up = f"{self.time_at_risk:,.6g}{unit} in all, from {start.min():g} to {stop.max():g}"
        return summarise("Recurrent events", (*describe(records), ("Time at risk", follow_up)))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        subjects: int | Sequence[Label] = 30,
        by: ColumnSpec | None = None,
    ) -> Axes:
        """Draw timelines for these ids, or so many subjects, grouped `by`. Returns the axes."""
        from eejax.results.plots import timelines

        self._records.require_event_times("A plot of timelines")
        return timelines.draw(ax, self._records, subjects, by)

    def __repr__(self) -> str:
        counts = [counted(self.n_subjects, "subject"), counted(self.n_events, "event")]
        if self._records.visits is not None:
            counts.append(counted(len(self._records.visits.time), "visit"))
        return f"<EventData: {', '.join(counts)}>"


def records_of(events: object, *, eventful: bool = True, timed: bool = True) -> Records:
    """Unless told otherwise, it insists on some events, and on their times."""
    if not isinstance(events, EventData):
        raise DataError(
            f"Expected EventData, but got {type(events).__name__}. Build it first, for instance "
            "with ee.EventData.from_intervals(df, id=..., start=..., stop=..., event=...)."
        )
    if timed:
        events._records.require_event_times("This method")
    if eventful:
        events._records.require_events()
    return events._records


def describe(records: Records) -> Facts:
    """The counts that open every summary."""
    events = f"{len(records.events.time):,}"
    if records.types is not None and records.events.type is not None:
        counts = np.bincount(records.events.type - UNKNOWN, minlength=len(records.types) + 1)
        parts = [f"{name}: {n:,}" for name, n in zip(records.types, counts[1:], strict=True)]
        if counts[0]:
            parts.append(f"type unknown: {counts[0]:,}")
        events += f" ({', '.join(parts)})"
    if records.untimed:
        events += ", given as counts"
    elif repeats := np.count_nonzero(oddities.repeated_events(records)):
        events += f"; {repeats:,} repeat the subject and time of another"
    facts = [("Subjects", f"{len(records.ids):,}"), ("Events", events)]
    if records.visits is not None:
        facts.append(("Regular visits", f"{len(records.visits.time):,}"))
    if records.died is not None:
        facts.append(("Deaths", f"{records.died.sum():,}"))
    if (late := np.count_nonzero(records.enters_late)) and not (
        records.numbered and records.per_type
    ):
        facts.append(("Late entry", counted(late, "subject")))
    if broken := np.count_nonzero(records.has_gaps):
        facts.append(("Gaps", f"{counted(broken, 'subject')} left the risk set and came back"))
    for name in dict(records.restrictions):
        facts.append(
            (name, "; ".join(dict.fromkeys(y for x, y in records.restrictions if x == name)))
        )
    if records.changed:
        facts.append(("Changed", "; ".join(records.changed)))
    return (*facts, ("Dropped", "; ".join(records.dropped) or "nothing"))
