"""Sorting and searching by subject and time."""

import numpy as np

from eejax.data.events.records import Intervals, Records
from eejax.runtime.arrays import NDArray


def keys(group: NDArray | int, time: NDArray) -> NDArray:
    """Keys that sort by group, then time. NumPy orders complex numbers in just that way."""
    result = np.empty(np.broadcast(group, time).shape, np.complex128)
    result.real, result.imag = group, time
    return result


def order_within(group: NDArray, time: NDArray) -> NDArray:
    """The stable order by group and time."""
    return np.argsort(keys(group, time), kind="stable")


def containing_interval(
    groups: NDArray, intervals: Intervals, event_group: NDArray, time: NDArray
) -> NDArray:
    """The interval of the same group with start < time <= stop, or -1."""
    if len(groups) == 0:
        return np.full(len(time), -1)
    found = np.searchsorted(keys(groups, intervals.stop), keys(event_group, time))
    found = np.minimum(found, len(groups) - 1)
    inside = (intervals.start[found] < time) & (time <= intervals.stop[found])
    return np.where(inside & (groups[found] == event_group), found, -1)


def data_order(records: Records, *columns: NDArray) -> NDArray:
    """The subjects in an order that their data decide, so that relabelling ids changes nothing."""
    count, owner = len(records.ids), records.event_subject
    period = np.ptp(np.append(records.intervals.start, records.intervals.stop))
    # Rounded, so that the unit of time and the order of addition do not reorder equal subjects.
    times = (np.bincount(owner, records.events.time, count), records.end)
    return np.lexsort((*columns, *(np.round(time / period, 9) for time in times)))
