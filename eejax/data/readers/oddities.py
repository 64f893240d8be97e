"""Warnings for event data that are legal, but more often a fault of the export."""

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import counted, warn
from eejax.data.events.records import Records
from eejax.data.tables.table import name_subjects
from eejax.data.tables.values import Column, flags, names_censoring, spelt

ENOUGH = 10  # cases, for a pattern to be no accident
NEARLY_ALL = 0.9  # the share of cases that must show a pattern
# Times the span of the events: follow-up before the first of them, and after the last.
LONGEST_BEFORE, LONGEST_AFTER = 5.0, 10.0


def repeated_events(records: Records) -> NDArray:
    """True for each event that has the subject and time of the one before."""
    interval, time = records.events.interval, records.events.time
    repeats = np.zeros(len(time), bool)
    repeats[1:] = (interval[1:] == interval[:-1]) & (time[1:] == time[:-1])
    return repeats


def warn_of_duplicates(records: Records) -> None:
    repeats = repeated_events(records)
    if not repeats.any():
        return
    tied = np.flatnonzero(repeats | np.append(repeats[1:], False))
    rows = records.table.frame.iloc[records.events.row[tied]].astype(str)
    occasion = np.cumsum(~repeats)[tied]
    copies = tied[pd.DataFrame(np.column_stack([rows, occasion])).duplicated().to_numpy()]
    if len(copies):
        problem = f"The rows of events include {counted(len(copies), 'exact duplicate')}"
    elif len(tied) >= max(ENOUGH, NEARLY_ALL * len(repeats)) and records.types is None:
        copies, problem = tied, "Nearly every event is duplicated at the same time in another row"
    else:
        return
    warn(
        f"{problem} ({name_subjects(records.ids, records.event_subject[copies])}), and each "
        "counts. If a merge or a second parameter repeated them, keep one of each, for instance "
        "with .drop_duplicates(). If they are separate events, give them a column that differs."
    )


def warn_of_idle_follow_up(records: Records) -> None:
    times, intervals = records.events.time, records.intervals
    if len(times) < ENOUGH or (span := np.ptp(times)) == 0:
        return
    first, last = times.min(), times.max()
    seen = f"all {len(times):,} events lie between {first:g} and {last:g}"
    if (early := intervals.start < first - LONGEST_BEFORE * span).any():
        warn(
            f"Follow-up starts at {intervals.start.min():g} "
            f"({name_subjects(records.ids, intervals.subject[early])}), but {seen}. If the times "
            "are serial dates, as SAS and Excel store them, pass the day of entry as origin=."
        )
    elif (late := intervals.stop > last + LONGEST_AFTER * span).any():
        warn(
            f"Follow-up runs to {intervals.stop.max():g} "
            f"({name_subjects(records.ids, intervals.subject[late])}), but {seen}. Look for a "
            "serial date, another unit, or a placeholder such as 9999-12-31 in the end of "
            "follow-up, and correct it."
        )


def warn_of_censoring_flag(records: Records, given: Column) -> None:
    """Such a flag is set on the subjects' last rows, and on no other."""
    intervals, events = records.intervals, records.events
    last = events.time == records.end[records.event_subject]
    if not len(last) or not last.all():
        return
    name, several = given.name, np.bincount(intervals.subject) > 1
    flagged = np.bincount(records.event_subject, minlength=len(several)) > 0
    # A comparison is the user's word for what the codes mean.
    by_pattern = several.sum() >= ENOUGH and flagged.all() and given.values.dtype != bool
    by_name = names_censoring(name) and name in records.table.names
    if by_name:  # a comparison keeps the name of its column
        own = records.table.column(name, "event")
        by_name = own.values.dtype == given.values.dtype and (flags(own) == flags(given)).all()
    if by_name or by_pattern:
        warn(
            f"Column {name!r} is given as the event, but looks like a censoring flag, as ADaM's "
            f"CNSR is: it marks only the ends of follow-up. If 0 means an event, pass "
            f"event={spelt(name)} == 0; if 1 does, event={spelt(name)} == 1."
        )


def warn_of_inclusive_days(records: Records, start: Column, day: float) -> None:
    """Days 1 to 30, then 31 to 90, leave a day out of each interval."""
    intervals = records.intervals
    a_day = np.abs(intervals.start[1:] - intervals.stop[:-1] - day) < 1e-6 * day
    if not a_day.any():
        return
    a_day = a_day[(np.diff(intervals.subject) == 0) & (np.diff(intervals.group) == 0)]
    if len(a_day) >= ENOUGH / 2 and a_day.mean() >= NEARLY_ALL:
        warn(
            f"In column {start.name!r}, intervals start one day after the one before stops, so "
            "each leaves a gap: an interval does not include its start. If these are inclusive "
            f"study days, such as 1-30 and 31-90, subtract one day from {start.name!r}."
        )
