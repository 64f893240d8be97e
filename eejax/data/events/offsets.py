"""An offset that holds the time at risk, which every model of events allows for already."""

import numpy as np

from eejax.data.events.records import Records
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError

# Hours, days, weeks, months and years, in days; then the hundreds and thousands of years.
UNITS = np.log([1 / 24, 1, 7, 30, 365.25 / 12, 365.25, 36_525, 365_250])
ROUNDING = 0.01  # on the log scale
# The most of the log time's standard deviation that such an offset leaves, and one in whole units.
UNEXPLAINED, IF_WHOLE = 0.1, 0.5
FEWEST = 10  # subjects, among whom no other offset follows the time so closely by chance
COARSEST = 5  # whole units of time; a smaller whole number may count eyes or teeth


def require_offset_without_time(records: Records, offset: NDArray, if_meant: str) -> None:
    """`offset` has a value for each interval, and `if_meant` is the step that keeps it."""
    subject, length = records.intervals.subject, records.intervals.stop - records.intervals.start
    times = np.bincount(subject, length)[subject], records.last_seen[subject], length
    known = ~np.isnan(offset) & (length > 1e-9 * length.max())  # a death at entry has no time
    # Follow-up that was cut at an event is whole only in those who had none.
    uncut = known & ~np.isin(subject, records.event_subject)
    samples = [known] * bool(known.any()) + [uncut] * (len(np.unique(subject[uncut])) >= FEWEST)
    if any(_is_log_of(offset[rows], x[rows]) for rows in samples for x in times if x.min() > 0):
        raise DataError(
            "The offset is the log of the time at risk. The model allows for that time already, so "
            f"it counts twice. Leave out offset=. If it is meant to count twice, {if_meant}."
        )


def _is_log_of(offset: NDArray, time: NDArray) -> bool:
    """Whether it is log(time) in any usual unit, allowing for rounding."""
    log_time, ratios = np.log(time), np.subtract.outer(UNITS, UNITS).ravel()
    gap = offset - log_time
    units = np.exp(np.minimum(offset, 30))
    whole = np.allclose(units, units.round(), rtol=1e-9, atol=0)
    most = IF_WHOLE if whole else UNEXPLAINED
    if np.ptp(log_time) > 1e-9 and np.std(gap) < most * np.std(log_time):
        return True
    # Where all are followed about as long, only its size can tell. An offset of 0 does no harm.
    nearest = ratios[np.argmin(np.abs(ratios - gap.mean()))]
    if whole and units.mean() >= COARSEST:
        return bool(np.abs(units - time * np.exp(nearest)).max() <= 1.5)
    if np.ptp(gap) > 2 * ROUNDING or np.abs(offset).max() < ROUNDING:
        return False
    return bool(abs(nearest - gap.mean()) < ROUNDING / 2)
