"""Other outcomes from the same follow-up: events by their number, death, and the composite."""

import dataclasses
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import pool_types
from eejax.data.events.cutting import with_excluded_time
from eejax.data.events.ordering import containing_interval, keys, order_within
from eejax.data.events.records import Events, Records
from eejax.data.tables.distinct import copies
from eejax.data.tables.rounding import DIFFERENCES, instant, join_ties
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, require_choice, require_count, require_memory

EventClock: TypeAlias = Literal["total", "gap", "marginal"]

CLOCKS = {
    "total": "in total time (Prentice-Williams-Peterson)",
    "gap": "in gap time (Prentice-Williams-Peterson)",
    "marginal": "each from the start (Wei-Lin-Weissfeld)",
}
DEATH = "death"


def by_event_number(records: Records, up_to: int, clock: EventClock) -> Records:
    """Each of the first events becomes a type of its own, with its own time at risk."""
    require_count("up_to", up_to)
    require_choice("clock", clock, get_args(EventClock))
    records.require_all_events("by_event_number()")
    records.require_event_times("by_event_number()")
    records.require_events()
    records = pool_types(records)
    owner, old = records.event_subject, records.intervals
    counts = np.bincount(owner, minlength=len(records.ids))
    firsts, time = np.cumsum(counts) - counts, records.events.time
    number = np.arange(len(owner)) - firsts[owner]
    slots = min(up_to, counts.max() + (clock != "marginal"))
    kept = number < slots
    tied = kept & (number > 0) & (np.diff(time, prepend=0) == 0)
    if clock != "marginal" and tied.any():
        records.refuse(
            owner[tied],
            "Two events of a subject are at one time, so there is no time at risk of the second",
            "Keep one of them, move one a little, or use clock='marginal'. If one is a death, "
            "use with_death_as_event(once=True).",
        )

    def time_of(subject: NDArray, k: NDArray) -> NDArray:
        """Of the subjects' events number k, counted from 0."""
        found = time[np.clip(firsts[subject] + k, 0, len(time) - 1)]
        return np.where(k < 0, -np.inf, np.where(k < counts[subject], found, np.inf))

    # An interval serves the numbers from that of the next event on.
    happened, before = keys(owner, time), firsts[old.subject]
    lowest = np.searchsorted(happened, keys(old.subject, old.start), "right") - before
    highest = np.searchsorted(happened, keys(old.subject, old.stop), "left") - before
    end = slots if clock == "marginal" else np.minimum(highest + 1, slots)
    served = np.maximum(end - lowest, 0)
    require_memory(20.0 * served.sum(), f"{served.sum():,} intervals", "Lower up_to")
    parent, rank = copies(served)
    new = old.select(parent)._replace(group=lowest[parent] + rank)
    new = new._replace(stop=np.minimum(new.stop, time_of(new.subject, new.group)))
    if clock != "marginal":
        new = new._replace(start=np.maximum(new.start, time_of(new.subject, new.group - 1)))
    new = new.select(new.start < new.stop)
    new = new.select(order_within(new.subject * slots + new.group, new.stop))
    events = records.events._replace(type=number).select(kept)
    group = owner[kept] * slots + number[kept]
    interval = containing_interval(new.subject * slots + new.group, new, group, events.time)
    events = events._replace(interval=interval)
    tolerance = records.tolerance
    if clock == "gap":
        origin = np.where(new.group > 0, time_of(new.subject, new.group - 1), 0.0)
        shifted = [new.start - origin, new.stop - origin, events.time - origin[interval]]
        (start, stop, gaps), tolerance = join_ties(shifted, DIFFERENCES * tolerance)
        # An interval that lasts an instant, as for a death at entry, must not vanish.
        stop = np.where(stop > start, stop, start + instant(records.tolerance))
        gaps = np.where(gaps > start[interval], gaps, stop[interval])
        new, events = new._replace(start=start, stop=stop), events._replace(time=gaps)

    words = "time to the first event" if up_to == 1 else f"the first {up_to} events {CLOCKS[clock]}"
    later = f"{counted((~kept).sum(), 'event')} after number {up_to}"
    excluded = records.excluded if up_to == 1 else None
    if excluded is not None:  # those without an event may yet die in these periods
        excluded = excluded.select(excluded.stop < time_of(excluded.subject, 0 * excluded.subject))
    numbers = pd.RangeIndex(1, new.group.max() + 2, name="event_number")
    return dataclasses.replace(
        records,
        intervals=new,
        events=events if up_to > 1 else events._replace(type=None),
        types=numbers if up_to > 1 else None,
        tolerance=tolerance,
        per_type=up_to > 1,
        died=None if records.died is None else records.died & (counts < up_to),
        excluded=excluded,
        periods=() if clock == "gap" and up_to > 1 else records.periods,
        numbered=clock if up_to > 1 else "total",
        changed=(*records.changed, words),
        dropped=records.dropped if kept.all() else (*records.dropped, later),
    )


def _deaths(records: Records, what: str) -> Events:
    """Each death as an event, with the row of the interval that it ends."""
    records.require_all_events(what)
    if records.died is None:
        raise DataError(
            f"{what} needs deaths: build the data with terminal=. For the time to the first event, "
            "pass events.by_event_number(1) to survival_function, restricted_mean or fit_rates."
        )
    records.require_deaths_at_risk(what)
    last = np.cumsum(np.bincount(records.intervals.subject))[records.died] - 1
    return Events(last, records.intervals.stop[last], records.intervals.row[last])


def deaths_only(records: Records, what: str) -> Records:
    """With deaths as the only events, over all the time in which they could be seen."""
    records = with_excluded_time(pool_types(records))
    return dataclasses.replace(records, events=_deaths(records, what), untimed=False)


def time_to_death(records: Records) -> Records:
    """With death as the one event, which ends the time at risk as a first event does."""
    what = "time_to_death()"
    records.require_recurrences(what, "Deaths after an event are then unseen. Leave out event=.")
    if records.excluded is not None:
        raise DataError(f"One can die in an excluded period. Call {what} before exclude().")
    dead = deaths_only(records, what)
    changed = (*records.changed, "time to death; other events are ignored")
    return dataclasses.replace(dead, died=None, numbered="total", composite=False, changed=changed)


def first_events(records: Records, what: str) -> Records:
    """Follow-up to the first event, unless it has been cut there already."""
    if records.numbered is None:  # no covariate is read, so later visits do no harm
        first = by_event_number(dataclasses.replace(records, visits=None), 1, "total")
        return dataclasses.replace(first, visits=records.visits)
    if records.per_type:
        raise DataError(f"{what} takes by_event_number(1), but no later events.")
    return records


def ended_by_first_event(first: Records) -> Records:
    """The event counts as a death too, so that survival is the chance of being free of both."""
    ended = np.bincount(first.event_subject, minlength=len(first.ids)) > 0
    return dataclasses.replace(with_excluded_time(first), died=ended | first.dead, numbered=None)


def with_death_as_event(records: Records, once: bool) -> Records:
    """The composite outcome. Where events have types, death becomes one more."""
    deaths, old, types = _deaths(records, "with_death_as_event()"), records.events, records.types
    if records.per_type:
        raise DataError("With per_type=True each type has its own rows: give death its own too.")
    if records.composite:
        raise DataError("The deaths in these data are events already.")
    if once:
        records.require_event_times("once=True")
    tied = np.isin(keys(deaths.interval, deaths.time), keys(old.interval, old.time))
    tied &= not records.untimed
    words = "deaths counted as events"  # without a number, which later cuts would outdate
    if tied.any():
        words += f", {'as one with' if once else 'beside'} any event at the same time"
    deaths = deaths.select(~tied) if once else deaths
    kind = None
    if types is not None and old.type is not None:
        if DEATH not in types:
            types = types.astype(object).append(pd.Index([DEATH])).rename(types.name)
        kind = np.append(old.type, np.full(len(deaths.time), list(types).index(DEATH)))
    interval, time, row = map(np.concatenate, zip(old[:3], deaths[:3], strict=True))
    return dataclasses.replace(
        records,
        events=Events(interval, time, row, kind).select(order_within(interval, time)),
        types=types,
        composite=True,
        changed=(*records.changed, words),
    )
