"""Sorting values, and searching them for many points at once."""

from typing import Literal

import numpy as np

from eejax.arrays import NDArray

FEW_POINTS = 3000
SLOTS_PER_TIME, STEPS_IN_A_SLOT = 2, 4


def without_runs(values: NDArray) -> NDArray:
    """The first of each run of equal values."""
    return np.append(values[:1], values[1:][values[1:] != values[:-1]])


def sorted_distinct(values: NDArray) -> NDArray:
    """np.unique of a vector without NaN. NumPy hashes integers and pairs, which is far slower."""
    return without_runs(np.sort(values))


def search(times: NDArray, points: NDArray, side: Literal["left", "right"] = "left") -> NDArray:
    """np.searchsorted for distinct finite times and points other than NaN, with fewer steps.

    The range is cut into equal slots. A point's slot leaves only the times in it to compare.
    """
    if points.ndim != 1 or len(points) < max(FEW_POINTS, len(times) / 8) or len(times) < 2:
        return np.searchsorted(times, points, side)
    slots = SLOTS_PER_TIME * len(times)

    @np.errstate(all="ignore")
    def slot(values: NDArray) -> NDArray:
        """Rounding cannot reverse the order of two values."""
        place = (values - times[0]) * (slots / (times[-1] - times[0]))
        return np.fmin(np.fmax(place, 0, place), slots, place).astype(np.intp)

    held = np.bincount(slot(times), minlength=slots + 1)
    found: NDArray = (np.cumsum(held) - held).take(slot(points))
    passed, ended = np.less if side == "left" else np.less_equal, np.append(times, np.nan)
    found += passed(ended.take(found), points)
    going = np.flatnonzero(passed(ended.take(found), points))
    for _ in range(STEPS_IN_A_SLOT - 1):
        found[going] += 1
        going = going[passed(ended.take(found[going]), points[going])]
    # Where times crowd together, searching in order at least stays in the cache.
    going = going[np.argsort(points[going])]
    found[going] = np.searchsorted(times, points[going], side)
    return found
