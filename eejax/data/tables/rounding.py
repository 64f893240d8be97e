"""Times that differ by rounding alone, in double or in single precision."""

import numpy as np

from eejax.data.tables.distinct import sorted_distinct
from eejax.runtime.arrays import NDArray

SINGLE_DIGITS = 6  # of a decimal, which float32 always tells from any other
DIFFERENCES = 4  # times the error of each term: how far apart two equal differences can come out


def widen(times: list[NDArray]) -> tuple[list[NDArray], float]:
    """All in float64, and how far one that came as float32 can lie from the time that was meant.

    A float64 that rounds to one of the float32 is the same time.
    """
    singles = [time for time in times if time.dtype == np.float32]
    if not sum(map(len, singles)):
        # An unpickled array has its own copy of the dtype, which makes ufunc.at 30 times slower.
        return [np.asarray(time, np.float64).view(np.float64) for time in times], 0.0
    held = sorted_distinct(np.concatenate(singles))
    meant, rounded = held.astype(np.float64), held % 1 != 0
    step = float(np.spacing(np.abs(held[rounded]).max(initial=np.float32(0))))
    scale = 10.0 ** (SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(meant[rounded]))))
    decimals = np.round(meant[rounded] * scale) / scale
    if typed := np.array_equal(decimals.astype(np.float32), held[rounded]):
        # These are exact again, so what is allowed for a float32 request need never join two.
        meant[rounded] = decimals
        error = min(step, np.diff(meant).min(initial=np.inf) / (2 * DIFFERENCES))
    else:
        error = step / 2

    def as_double(time: NDArray) -> NDArray:
        if time.dtype == np.float32 and not typed:
            return time.astype(np.float64)
        single = time.astype(np.float32)
        found = np.minimum(np.searchsorted(held, single), len(held) - 1)
        return np.where(held[found] == single, meant[found], time)

    return [as_double(time) for time in times], float(error)


def join_ties(times: list[NDArray], tolerance: float | None = None) -> tuple[list[NDArray], float]:
    """Replace times that differ by rounding alone with the smallest of them."""
    ordered = np.sort(np.concatenate(times))
    low, high = (ordered[0], ordered[-1]) if len(ordered) else (0.0, 0.0)
    if tolerance is None:
        tolerance = float(1e-12 * (high - low) + 4 * np.finfo(float).eps * max(abs(low), abs(high)))
    gaps = np.diff(ordered)
    near = np.flatnonzero((gaps > 0) & (gaps <= tolerance))
    if len(near) == 0:
        return times, tolerance
    upper, lower = ordered[near + 1], ordered[near]
    starts_run = np.append(True, lower[1:] != upper[:-1])
    target = lower[np.maximum.accumulate(np.where(starts_run, np.arange(len(near)), 0))]
    joined = []
    for values in times:
        found = np.searchsorted(upper, values)
        moved = np.flatnonzero(upper.take(found, mode="clip") == values)
        joined.append(values.copy())
        joined[-1][moved] = target[found[moved]]
    return joined, tolerance


def snap(times: NDArray, observed: NDArray, tolerance: float) -> NDArray:
    """Each time, or the nearest of the sorted `observed` if that is within the tolerance."""
    after = np.searchsorted(observed, times)
    below, above = observed.take(after - 1, mode="clip"), observed.take(after, mode="clip")
    nearest = np.where(times - below <= above - times, below, above)
    return np.where(np.abs(nearest - times) <= tolerance, nearest, times)


def instant(tolerance: float) -> float:
    """A length of time that puts things in order, though a requested time takes it for none."""
    return tolerance / 2
