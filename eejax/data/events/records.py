"""Checked recurrent-event data, in the one form that every layout is read into."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from eejax.data.tables.arguments import ColumnSpec, Label
from eejax.data.tables.distinct import latest
from eejax.data.tables.table import Table, name_subjects
from eejax.data.tables.times import Clock
from eejax.data.tables.values import Column, Entries, covariate, numbers
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few

UNKNOWN = -1  # the code of a missing event type
BY_CHANCE = 1e-4  # a pattern that is less likely is no accident
FEW_EVENTS = 5  # fewer might all fall at ends of follow-up by chance


class Intervals(NamedTuple):
    """Time at risk, without overlaps. In the records it is sorted by subject, group and time."""

    subject: NDArray
    start: NDArray
    stop: NDArray
    row: NDArray  # of the table that it was read from
    group: NDArray  # in the records 0, or with `per_type` the one type that it is at risk of

    def select(self, kept: NDArray) -> "Intervals":
        return Intervals(*(part[kept] for part in self))


class Events(NamedTuple):
    """The events, sorted like the intervals."""

    interval: NDArray
    time: NDArray
    row: NDArray
    type: NDArray | None = None

    def select(self, kept: NDArray) -> "Events":
        kind = None if self.type is None else self.type[kept]
        return Events(self.interval[kept], self.time[kept], self.row[kept], kind)


class Visits(NamedTuple):
    """The regular visits, sorted by subject and time."""

    subject: NDArray
    time: NDArray
    row: NDArray

    def select(self, kept: NDArray) -> "Visits":
        return Visits(*(part[kept] for part in self))


@dataclasses.dataclass(frozen=True)
class Records:
    """Who was at risk when, and what happened. Covariates stay in the table, read by row."""

    table: Table
    intervals: Intervals
    events: Events
    clock: Clock
    tolerance: float  # times closer than this are tied
    types: pd.Index | None = None
    per_type: bool = False  # each type has its own follow-up
    died: NDArray | None = None  # (subjects,) at the end of follow-up
    visits: Visits | None = None
    measured: frozenset[str] = frozenset()  # the columns that are known only at visits
    dropped: tuple[str, ...] = ()  # notes for the summary, as is `changed`
    changed: tuple[str, ...] = ()
    restrictions: tuple[tuple[str, str], ...] = ()  # by name; they change what is estimated
    excluded: Intervals | None = None  # followed, and so seen to die, but not at risk of events
    periods: tuple[str, ...] = ()  # the columns that depend on time alone
    numbered: str | None = None  # the clock, if each subject's time at risk ends with an event
    composite: bool = False  # deaths are among the events
    untimed: bool = False  # only each subject's count of events is known
    cohort: "Records | None" = None  # everybody, if these are only some of the subjects

    def __post_init__(self) -> None:
        if len(self.intervals.start) == 0:
            raise DataError("There is no time at risk: every interval has length zero.")

    @property
    def ids(self) -> pd.Index:
        assert self.table.ids is not None
        return self.table.ids

    @functools.cached_property
    def event_subject(self) -> NDArray:
        return self.intervals.subject[self.events.interval]

    @functools.cached_property
    def end(self) -> NDArray:
        """Each subject's end of follow-up."""
        return latest(self.intervals.subject, self.intervals.stop, len(self.ids))

    @property
    def dead(self) -> NDArray:
        """Whether each subject died; nobody did in data without `terminal`."""
        return np.zeros(len(self.ids), bool) if self.died is None else self.died

    @functools.cached_property
    def last_seen(self) -> NDArray:
        """Each subject's time of death or censoring, which may lie in an excluded period."""
        if self.excluded is None:
            return self.end
        away = self.excluded
        return np.maximum(self.end, latest(away.subject, away.stop, len(self.ids)))

    @functools.cached_property
    def _follows(self) -> NDArray:
        """Whether each interval comes after another of the same subject and type."""
        subject, group = self.intervals.subject, self.intervals.group
        return np.append(False, (subject[1:] == subject[:-1]) & (group[1:] == group[:-1]))

    @functools.cached_property
    def enters_late(self) -> NDArray:
        """For each subject: after time 0, or after the first entry if that is earlier."""
        start = self.intervals.start
        late = ~self._follows & (start > min(start.min(), 0) + self.tolerance)
        return np.bincount(self.intervals.subject[late], minlength=len(self.ids)) > 0

    @functools.cached_property
    def has_gaps(self) -> NDArray:
        """For each subject."""
        resumes = self._follows[1:] & (self.intervals.start[1:] > self.intervals.stop[:-1])
        return np.bincount(self.intervals.subject[1:][resumes], minlength=len(self.ids)) > 0

    @functools.cached_property
    def leaves_at_events(self) -> bool:
        """Whether each event ends the time at risk of it, so that rates are hazards."""
        if self.numbered or self.untimed or len(self.events.time) < FEW_EVENTS:
            return bool(self.numbered)
        last, interval = ~np.append(self._follows[1:], False), self.events.interval
        return bool((last[interval] & (self.events.time == self.intervals.stop[interval])).all())

    @property
    def is_first_event_table(self) -> bool:
        """Whether those who have an event pass for censored then, though they are still alive."""
        if self.numbered or self.per_type or not self.leaves_at_events:
            return False
        alive = ~self.dead[self.event_subject]
        return bool((alive & (self.events.time < self.end.max())).any())

    def refuse(self, subjects: NDArray, problem: str, remedy: str) -> NoReturn:
        raise DataError(f"{problem} ({name_subjects(self.ids, subjects)}). {remedy}")

    def require_deaths_at_risk(self, what: str) -> None:
        if self.died is not None and (unseen := self.died & (self.last_seen > self.end)).any():
            self.refuse(
                np.flatnonzero(unseen),
                f"{what} cannot use a death inside an excluded period",
                "Use the data from before exclude().",
            )

    def require_all_events(self, what: str) -> None:
        if self.numbered is not None:
            raise DataError(
                f"{what} needs the whole of follow-up, which by_event_number() or time_to_death() "
                "has cut down. Use the data from before that call."
            )

    def require_recurrences(self, what: str, remedy: str) -> None:
        if self.is_first_event_table:
            self.refuse(
                self.event_subject,
                f"{what} needs follow-up to go on after an event, but every event ends it, as in "
                "a table of times to the first event",
                remedy,
            )

    def require_event_times(self, what: str) -> None:
        if self.untimed:
            raise DataError(
                f"{what} needs the times of the events, but from_counts was given only their "
                "number. Use ee.fit_counts or events.table(), or build the data from a table with "
                "the times."
            )

    def require_events(self) -> None:
        if len(self.events.time) == 0:
            remedy = "Check the table, and the column that marks them."
            if np.any(self.died):
                remedy += " To model the deaths, use events.with_death_as_event()."
            raise DataError(f"There are no events. {remedy}")

    @functools.cached_property
    def _rows_of_subjects(self) -> tuple[NDArray, NDArray, NDArray]:
        """The table's rows in use, their subjects, and each subject's last among them."""
        rows = self.intervals.row
        if self.visits is not None:
            rows = np.concatenate([rows, self.events.row, self.visits.row])
        assert self.table.subject is not None
        subject, last = self.table.subject[rows], np.empty(len(self.ids), np.intp)
        last[subject] = np.arange(len(rows))
        return rows, subject, last

    def subject_rows(self, spec: ColumnSpec, role: str) -> NDArray:
        """A row of the table for each subject, at which to read a column that must not change."""
        rows, subject, last = self._rows_of_subjects
        column = self.table.column(spec, role, rows)
        if self.visits is None and len(rows) == len(self.ids):
            return rows

        def last_among(flags: NDArray, otherwise: NDArray) -> NDArray:
            chosen = otherwise.copy()
            chosen[subject[flags]] = np.flatnonzero(flags)
            return chosen

        # A value given on one of a subject's rows cannot differ from a blank on another.
        values, absent = column.values, column.entries.missing
        known = last_among(~absent, last) if absent.any() else last
        is_complete_numbers = values.dtype.kind in "fiub" and not absent.any()
        codes = values.to_numpy() if is_complete_numbers else column.entries.distinct[0]
        if (changes := (codes != codes.take(known).take(subject)) & ~absent).any():
            weighs = role == "weights"
            column.refuse_changes(
                changes,
                subject,
                f", which is not supported for {role}",
                "Give each subject one value, such as the first."
                + (" For weights that change, use row_weights=." if weighs else ""),
            )
        # Intervals each need their own value.
        return rows[last_among(absent, known) if self.visits is None else known]

    def by_subject(self, spec: ColumnSpec, role: str) -> Column:
        return self.table.column(spec, role, self.subject_rows(spec, role))

    def subject_table(self, columns: dict[str, Entries]) -> Table:
        """From columns with a value for each subject."""
        count = len(self.ids)
        frame = pd.DataFrame({name: x.series for name, x in columns.items()}, pd.RangeIndex(count))
        return Table(frame, frame.index, subject=np.arange(count), ids=self.ids)

    def fixed_table(self, names: Iterable[str], role: str) -> Table:
        """From columns that must not change, with a row for each subject."""
        return self.subject_table({name: self.by_subject(name, role).entries for name in names})

    def positions_of(self, subjects: Iterable[Label]) -> NDArray:
        wanted = pd.Index(list(subjects))
        if ((found := self.ids.get_indexer(wanted)) < 0).any():
            raise DataError(f"There is no subject {few(wanted[found < 0])}.")
        if not len(found):
            raise DataError("Name at least one subject.")
        return found

    def by_interval(self, spec: ColumnSpec, role: str) -> Column:
        """With visits an interval is a subject's whole follow-up, so the column must not change."""
        if self.visits is None:
            return self.table.column(spec, role, self.intervals.row)
        return self.table.column(spec, role, self.subject_rows(spec, role)[self.intervals.subject])

    def with_column(self, spec: ColumnSpec, role: str) -> tuple["Records", str]:
        """The records with a Series added to their table, so that a formula can name it."""
        column = self.table.column(spec, role)
        return self.with_values(column.name, column.values.array), column.name

    def free_name(self, name: str) -> str:
        """For a column that eejax adds, which must not take the place of a user's."""
        while name in self.table.names:
            name += "_"
        return name

    def with_values(self, name: str, values: NDArray | ExtensionArray) -> "Records":
        return dataclasses.replace(self, table=self.table.with_values(name, values))

    def with_numbers(self, spec: ColumnSpec, role: str) -> tuple["Records", str]:
        """As `with_column`. A Series such as np.log(df.dose) must not replace its namesake."""
        column, names = self.table.column(spec, role), self.table.names
        name, values = column.name, numbers(column, allow_missing=True)
        if name in names and not _same_numbers(self.table.column(name, role).values, values):
            name = self.free_name(role)
        records = self.with_values(name, values)
        if self.visits is not None and self._changes(values):
            records = dataclasses.replace(records, measured=self.measured | {name})
        return records, name

    def _changes(self, values: NDArray) -> bool:
        """Whether any subject's known values differ."""
        known = pd.Series(values).groupby(np.asarray(self.table.subject))
        return bool((known.max() > known.min()).any())

    def first_values(self, spec: ColumnSpec) -> pd.Series:
        """Each subject's earliest known value of a covariate, for plots."""
        rows = self.intervals.row if self.visits is None else self.visits.row
        assert self.table.subject is not None
        rows = rows[~self.table.column(spec, "covariate", rows).entries.missing]
        subjects, first = np.unique(self.table.subject[rows], return_index=True)
        column = self.table.column(spec, "covariate", rows[first])
        return pd.Series(covariate(column), self.ids[subjects], name=column.name)

    def require_droppable(self, lacking: NDArray, names: str) -> None:
        """Dropping some of a subject's intervals must not pick events, or the time without any."""
        subject, interval = self.intervals.subject, self.events.interval
        partly = np.bincount(subject, ~lacking)[subject] > 0
        eventful = np.bincount(interval, minlength=len(subject)) > 0
        if not (chosen := lacking & partly).any():
            return
        closing, several = (
            ~eventful & (self.intervals.stop == self.end[subject]),
            np.bincount(subject)[subject] > 1,
        )
        for kind, words in ((eventful, "end in an event"), (closing, "end follow-up without one")):
            if kind[chosen].all() and kind[several].mean() ** chosen.sum() < BY_CHANCE:
                self.refuse(
                    subject[chosen],
                    f"Where a subject lacks {names} in only some rows, those rows all {words}",
                    "Dropping them would bias the rates. Fill them in, as from the subject's other "
                    "rows, or leave those subjects out with events.subset().",
                )

    def restricted(self, name: str, words: str) -> "Records":
        return dataclasses.replace(self, restrictions=(*self.restrictions, (name, words)))

    def keep_subjects(self, kept: NDArray, note: str) -> "Records":
        """With one note, and none for the subjects that this leaves without time at risk."""
        fewer = self.keep_intervals(kept[self.intervals.subject], note)
        return dataclasses.replace(fewer, dropped=(*self.dropped, note))

    def keep_intervals(self, kept: NDArray, note: str) -> "Records":
        """Without the other intervals, their events, and the subjects left with no time."""
        intervals = self.intervals.select(kept)
        events = self.events.select(kept[self.events.interval])
        events = events._replace(interval=(np.cumsum(kept) - 1)[events.interval])
        died = self.died
        if died is not None:
            last = self.intervals.stop == self.end[self.intervals.subject]
            died = died & (np.bincount(self.intervals.subject, last & kept, len(self.ids)) > 0)
        return dataclasses.replace(
            self,
            intervals=intervals,
            events=events,
            died=died,
            dropped=(*self.dropped, note),
            cohort=self.cohort or self,
        ).followed()

    def followed(self) -> "Records":
        """Without the subjects who have no time at risk, so that none is resampled."""
        present = np.bincount(self.intervals.subject, minlength=len(self.ids)) > 0
        if present.all():
            return self
        assert self.table.subject is not None
        code = np.cumsum(present) - 1
        visits = self.visits
        if visits is not None:
            visits = visits.select(present[visits.subject])
            visits = visits._replace(subject=code[visits.subject])
        gone = name_subjects(self.ids, np.flatnonzero(~present))
        origin, excluded = self.clock.origin, self.excluded
        if excluded is not None:
            excluded = excluded.select(present[excluded.subject])
            excluded = excluded._replace(subject=code[excluded.subject])
        return dataclasses.replace(
            self,
            table=self.table.with_subjects(code[self.table.subject], self.ids[present]),
            intervals=self.intervals._replace(subject=code[self.intervals.subject]),
            clock=self.clock._replace(origin=None if origin is None else origin[present]),
            died=None if self.died is None else self.died[present],
            visits=visits,
            excluded=excluded,
            dropped=(*self.dropped, f"{gone}, with no time at risk"),
        )


def _same_numbers(column: pd.Series, values: NDArray) -> bool:
    """Whether a column holds just these numbers, and not as levels."""
    read = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    return not is_factor and np.array_equal(read, values, equal_nan=True)
