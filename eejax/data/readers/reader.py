"""What reading every layout has in common: subjects, times, deaths, and what happens at entry."""

import dataclasses
from typing import NoReturn

import numpy as np

from eejax.data.events.records import Events, Intervals, Records, Visits
from eejax.data.tables.arguments import ColumnSpec, Origin, TableLike
from eejax.data.tables.distinct import latest
from eejax.data.tables.flags import Role, read_flag
from eejax.data.tables.rounding import instant
from eejax.data.tables.table import Table, is_name, name_of, name_subjects
from eejax.data.tables.times import Clock
from eejax.data.tables.values import complete_labels, labels
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, require_positive


def time_name(spec: ColumnSpec) -> str:
    """What messages call a column of times."""
    return str(spec) if is_name(spec) else name_of(spec) or "time"


@dataclasses.dataclass
class Reader:
    """A table on its way to `Records`, with the arguments that all constructors share.

    It keeps a note of each change that it makes, for the summary.
    """

    data: TableLike
    id: ColumnSpec
    event_type: ColumnSpec | None
    terminal: ColumnSpec | None
    origin: Origin | None
    unit: str | None
    entry_delay: float | None

    def __post_init__(self) -> None:
        table = Table.of(self.data).without_empty_rows(self.id, "id")
        if len(table) == 0:
            raise DataError("The table has only empty rows.")
        subject, self.ids = complete_labels(table.column(self.id, "id"), keep_order=False)
        self.table = table.with_subjects(subject, self.ids)
        self.changed: list[str] = []
        self.dropped: list[str] = []

    @property
    def subject(self) -> NDArray:
        """Of each row of the table."""
        return np.asarray(self.table.subject)

    def mark_outcomes(self, **columns: ColumnSpec | None) -> Table:
        """The table, which from now on refuses these columns and `terminal` as covariates."""
        self.table = self.table.with_outcomes(**columns, terminal=self.terminal)
        return self.table

    def read_times(self, *given: tuple[Table, ColumnSpec, str]) -> list[NDArray]:
        """All columns of times at once, so that they tie. It sets `clock` and `tolerance`."""
        # A subject's own column is a covariate, even if another table's times have its name.
        own = (
            x for table, x, _ in given if table is self.table or name_of(x) not in self.table.names
        )
        clock = Clock.of(self.table, self.origin, self.unit)
        self.clock = clock._replace(columns=tuple(filter(None, map(name_of, own))))
        times, self.tolerance = clock.read_all(*given)
        return times

    def read_flag(self, spec: ColumnSpec, role: Role, *, is_outcome: bool = True) -> NDArray:
        happened, notes = read_flag(self.table, spec, role, is_outcome=is_outcome)
        self.changed += notes
        return happened

    def read_deaths(self, time: NDArray, *, is_outcome: bool = False) -> NDArray:
        """The rows that end in death, given their times."""
        if self.terminal is None:
            return np.zeros(len(time), bool)
        dies = self.read_flag(self.terminal, "terminal", is_outcome=is_outcome)
        # A value that is given once for a subject is that of their last time.
        if self.table.is_keyed(self.terminal):
            return dies & (time == latest(self.subject, time)[self.subject])
        return dies

    def delay_entry_events(
        self, subject: NDArray, follow_up: NDArray, entry: NDArray, time: NDArray, happened: NDArray
    ) -> tuple[NDArray, NDArray]:
        """No interval (start, stop] holds an event at entry, so `entry_delay` moves it later.

        Each row has the follow-up that it belongs to, and when that starts; if it ends within the
        delay, it is lengthened. Returns the times, and whether each row's follow-up was touched.
        """
        delay = self.entry_delay
        require_positive("entry_delay", delay)
        assert delay is not None
        at_entry = happened & (time == entry)
        touched = np.bincount(follow_up, at_entry)[follow_up] > 0
        overtaken = touched & (entry <= time) & (time < entry + delay)
        if (passed := overtaken & happened & ~at_entry).any():
            problem = f"entry_delay={delay:g} would move an event at entry past the next one"
            self.refuse(subject[passed], problem, "Choose a shorter delay.")
        if at_entry.any():
            moved = counted(at_entry.sum(), "event")
            self.changed.append(f"the table's {moved} at entry moved {delay:g} later")
        return np.where(overtaken, entry + delay, time), touched

    def hold_entry_deaths(self, entry: NDArray, end: NDArray, died: NDArray) -> NDArray:
        """Each subject's end of follow-up, which is just after entry for those who die then.

        Those who are censored at such a time are at risk for the death, as at any other tie.
        """
        if not (fatal := died & (end == entry)).any():
            return end
        held, delay = (end == entry) & np.isin(entry, entry[fatal]), self.entry_delay
        note = f"the table's {counted(fatal.sum(), 'death')} at entry"
        note += " counted just after it" if delay is None else f" moved {delay:g} later"
        if censored := np.count_nonzero(held & ~fatal):
            note += f", with {counted(censored, 'subject')} censored at entry at risk until then"
        self.changed.append(note)
        return np.where(held, entry + (instant(self.tolerance) if delay is None else delay), end)

    def records(
        self, intervals: Intervals, events: Events, died: NDArray, visits: Visits | None = None
    ) -> Records:
        """With the notes so far, and without the subjects who have no time at risk."""
        return Records(
            table=self.table,
            intervals=intervals,
            events=events,
            clock=self.clock,
            tolerance=self.tolerance,
            died=None if self.terminal is None else died,
            visits=visits,
            dropped=tuple(self.dropped),
            changed=tuple(self.changed),
        ).followed()

    def with_types(self, records: Records, table: Table, rows: NDArray) -> Records:
        """With any types of the events, at these rows. What other rows hold does not matter."""
        if self.event_type is None:
            return records
        column = table.column(self.event_type, "event_type", rows)
        codes, types = labels(column)
        if len(rows) and len(types) == 0:
            raise DataError(f"Column {column.name!r} gives no event a type. Leave out event_type=.")
        return dataclasses.replace(records, events=records.events._replace(type=codes), types=types)

    def refuse(self, subjects: NDArray, problem: str, remedy: str) -> NoReturn:
        raise DataError(f"{problem} ({name_subjects(self.ids, subjects)}). {remedy}")

    def refuse_repeats(self, owner: NDArray, problem: str, remedy: str) -> None:
        """Where each owner must have one row."""
        if (several := np.bincount(owner)[owner] > 1).any():
            self.table.column(self.id, "id").refuse(several, problem, remedy)

    def refuse_deaths(self, rows: NDArray, which: str, remedy: str) -> NoReturn:
        assert self.terminal is not None
        name = self.table.column(self.terminal, "terminal").name
        self.refuse(self.subject[rows], f"Column {name!r} marks a death {which}", remedy)

    def refuse_outside(self, subjects: NDArray, at_start: NDArray, name: str) -> NoReturn:
        """For events that no interval holds, given which of them lie exactly where one starts."""
        problem = f"By {name}, an event falls outside follow-up"
        if at_start.any():
            self.refuse(
                subjects[at_start],
                f"{problem}, at its very start",
                "A subject is at risk only after the start. If an event on the day of entry should "
                f"count, pass entry_delay={self.clock.day / 2:.3g} to move it half a day later; if "
                "not, remove it.",
            )
        self.refuse(
            subjects,
            f"{problem}: before entry, in a gap, or after the end",
            f"Correct the times, or remove the events that should not count.{self.clock.reminder}",
        )
