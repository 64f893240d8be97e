"""Event data that are legal, but far more often a fault of the export."""

import numpy as np

from eejax.data.events.records import Intervals, Records
from eejax.data.tables.flags import refuse_as_censoring, sas_zero_columns
from eejax.data.tables.spelling import SAS_ZERO, is_sas_zero
from eejax.data.tables.table import Table, name_subjects
from eejax.data.tables.times import Clock
from eejax.data.tables.values import Column, names_censoring, spelt
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, warn

ENOUGH = 10  # cases, for a pattern to be no accident
PATTERN_SHARE = 0.9  # of the cases, which must show it
FEW_REPEATS = 2  # times with several events, which any data may have
# Times the span of the events: follow-up before the first of them, and after the last.
LONGEST_BEFORE, LONGEST_AFTER = 5.0, 10.0


def repeated_events(records: Records) -> NDArray:
    """True for each event that has the subject and time of the one before."""
    interval, time = records.events.interval, records.events.time
    repeats = np.zeros(len(time), bool)
    repeats[1:] = (interval[1:] == interval[:-1]) & (time[1:] == time[:-1])
    return repeats


def refuse_joined_twice(records: Records, column: str) -> None:
    """A join multiplies all of a subject's events alike. Chance repeats some and not others."""
    repeats, kind = repeated_events(records), records.events.type
    if repeats.sum() <= FEW_REPEATS:
        return
    occasion = np.cumsum(~repeats)
    if kind is not None:
        occasion = occasion * (kind.max() + 2) + kind
    _, first, copies = np.unique(occasion, return_index=True, return_counts=True)
    subject, repeated = records.event_subject[first], copies > 1
    opens = np.flatnonzero(np.diff(subject, prepend=-1))
    sizes = np.diff(opens, append=len(subject))
    multiplied = np.repeat(np.gcd.reduceat(copies, opens) > 1, sizes)
    several = np.repeat(sizes > 1, sizes)  # of a subject's only event, nothing can be told
    whole, isolated = multiplied & several, repeated & ~multiplied
    if repeated.mean() >= PATTERN_SHARE and multiplied.mean() > 0.5 and len(copies) > FEW_REPEATS:
        found, problem = repeated, "nearly every event is repeated"
    elif whole.sum() > max(FEW_REPEATS, 2 * isolated.sum()):
        found, problem = multiplied, "some subjects have each of their events repeated"
    else:
        return
    key = [str(records.ids.name), column, *([] if records.types is None else [records.types.name])]
    records.refuse(
        subject[found],
        f"By column {column!r}, {problem} at the same time, as after a join or with two parameters",
        f"Keep one row of each, with .drop_duplicates({key}) on the rows of events. If they are "
        "separate events, pass allow_repeats=True.",
    )


def refuse_flag_of_ends(records: Records, given: Column, marked: NDArray) -> None:
    """A censoring flag is set on every subject's last row, and on no other."""
    # A comparison is the user's word for what the codes mean.
    if given.values.dtype.kind == "b" or len(records.events.time) != len(records.ids):
        return
    several = np.count_nonzero(np.bincount(records.intervals.subject) > 1)
    if several >= ENOUGH and np.array_equal(records.events.time, records.end):
        why = "marks each subject's last row and no other, like a censoring flag"
        refuse_as_censoring(given, marked, "event", why)


def refuse_inclusive_days(bounds: list[Column], rows: Intervals, clock: Clock) -> None:
    """Days 1 to 30, then 31 to 90, leave a day out of each interval. `rows` are in order."""
    (subject, start, stop, _, group), day = rows, clock.day
    follows = (subject[1:] == subject[:-1]) & (group[1:] == group[:-1]) & (stop[1:] > stop[:-1])
    a_day = follows & (np.abs(start[1:] - stop[:-1] - day) < 1e-6 * day)
    if a_day.sum() < max(ENOUGH / 2, PATTERN_SHARE * follows.sum()):
        return
    # Follow-up must still start at 0.
    first, last = (spelt(column.name) for column in bounds)
    if clock.has_dates and bounds[1].values.dtype.kind not in "iuf":
        step = f"stop=pd.to_datetime({last}) + pd.Timedelta(days=1)"
    elif clock.origin is not None and start.min() < day:
        step = f"stop={last} + {day:.17g}"
    else:
        step = f"start=({first} - 1).clip(0)" if start.min() == 0 else f"start={first} - {day:.17g}"
    bounds[0].refuse(
        np.append(False, a_day),
        "starts each interval one day after the one before stops, which loses that day, since an "
        "interval does not include its start",
        f"For inclusive study days, such as 1-30 and 31-90, pass {step}. If subjects were not at "
        "risk on those days, pass allow_gaps=True.",
    )


def refuse_bad_selection(people: Table, events: Table, at_end: NDArray, used: set[str]) -> None:
    """Of a table of events that should have been picked from a larger one by a flag."""
    others = {str(name): values for name, values in events.frame.items() if name not in used}
    others = {name: values for name, values in others.items() if values.dtype.kind in "iufb"}
    if not len(events):
        if any(map(names_censoring, others)) or sas_zero_columns(people):
            raise DataError(
                f"The table of events has no rows. {SAS_ZERO} Do so for the subjects too. Text is "
                "bytes, which equal no string, unless read with encoding=. If there are still no "
                "events, pass just their columns of the id and the time."
            )
        return
    for name, values in others.items():
        if names_censoring(name):
            censored = values.to_numpy(np.float64, na_value=np.nan) >= 1
            wrong, step = censored.any() and at_end[censored].all(), f"{spelt(name)} < 1"
        else:
            censored = is_sas_zero(values)
            wrong = censored.sum() >= max(ENOUGH, PATTERN_SHARE * at_end.sum())
            wrong &= at_end[censored].all() & ~at_end.all()
            step = f"{spelt(name)} >= 1, since pd.read_sas gives 5.4e-79 for 0"
        if wrong:
            events.column(name, "data").refuse(
                censored,
                "of the events marks rows at the end of follow-up as censored",
                f"Each row would count as an event. Keep those with {step}. If all are events, "
                "drop that column.",
            )


def warn_of_idle_follow_up(records: Records) -> None:
    """Long follow-up without any event suggests serial dates, or a placeholder for an end."""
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
