"""Events at the very start of follow-up, which no interval (start, stop] can hold."""

import numpy as np

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, counted, require_positive
from eejax.data.tables.table import Table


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
