"""An offset that holds the time at risk, which every model of events allows for already."""

import numpy as np

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError
from eejax.data.events.records import Records

# Hours, days, weeks, months and years, in days; then the hundreds and thousands of years.
UNITS = np.log([1 / 24, 1, 7, 30, 365.25 / 12, 365.25, 36_525, 365_250])
ROUNDING = 0.01  # on the log scale


def require_offset_without_time(records: Records, offset: NDArray, if_meant: str) -> None:
    """`offset` has a value for each interval, and `if_meant` is the step that keeps it."""
    subject, length = records.intervals.subject, records.intervals.stop - records.intervals.start
    times = np.bincount(subject, length)[subject], records.last_seen[subject], length
    if any(_is_log_of(offset, np.log(x)) for x in times if x.min() > 0):
        raise DataError(
            "The offset is the log of the time at risk. The model allows for that time already, so "
            f"it counts twice. Leave out offset=. If it is meant to count twice, {if_meant}."
        )


def _is_log_of(offset: NDArray, log_time: NDArray) -> bool:
    gap = offset - log_time
    if np.ptp(log_time) > 1e-9 and np.std(gap) < 0.1 * np.std(log_time):
        return True
    # Where all are followed about as long, only its size can tell. An offset of 0 does no harm.
    if np.ptp(gap) > 2 * ROUNDING or np.abs(offset).max() < ROUNDING:
        return False
    return bool(np.abs(np.subtract.outer(UNITS, UNITS) - gap.mean()).min() < ROUNDING / 2)
