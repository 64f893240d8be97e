"""Events and deaths at the very start of follow-up, which no interval (start, stop] can hold."""

import numpy as np
import pandas as pd

from eejax.data.tables.rounding import instant
from eejax.data.tables.table import Table, name_subjects
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, require_positive


def delay_entry_events(
    table: Table, time: NDArray, happened: NDArray, entries: tuple[NDArray, NDArray], delay: float
) -> tuple[NDArray, NDArray, tuple[str, ...]]:
    """The rows' times, whether each row's follow-up was touched, and a note.

    `entries` holds the follow-up that each row belongs to, and when that starts. If it ends within
    the delay, it is lengthened to hold the event.
    """
    require_positive("entry_delay", delay)
    owner, entry = entries
    at_entry = happened & (time == entry)
    touched = np.bincount(owner, at_entry)[owner] > 0
    overtaken = touched & (entry <= time) & (time < entry + delay)
    if (passed := overtaken & happened & ~at_entry).any():
        raise DataError(
            f"entry_delay={delay:g} would move an event at entry past the next one "
            f"({table.locate(np.flatnonzero(passed))}). Choose a shorter delay."
        )
    note = f"{counted(at_entry.sum(), 'event')} at entry moved {delay:g} later"
    return np.where(overtaken, entry + delay, time), touched, (note,) if at_entry.any() else ()


def hold_entry_deaths(
    ids: pd.Index,
    bounds: tuple[NDArray, NDArray],
    died: NDArray | None,
    tolerance: float,
    delay: float | None = None,
) -> tuple[NDArray, tuple[str, ...]]:
    """Each subject's end of follow-up, just after entry for those who die then, and a note.

    Those who are censored at such a time are at risk for the death, as at any other tie.
    """
    entry, end = bounds
    if died is None or not (fatal := died & (end == entry)).any():
        return end, ()
    held = (end == entry) & np.isin(entry, entry[fatal])
    note = f"{counted(fatal.sum(), 'death')} at entry ({name_subjects(ids, np.flatnonzero(fatal))})"
    note += " counted just after it" if delay is None else f" moved {delay:g} later"
    if censored := np.count_nonzero(held & ~fatal):
        note += f", with {counted(censored, 'subject')} censored at entry at risk until then"
    return np.where(held, entry + (instant(tolerance) if delay is None else delay), end), (note,)
