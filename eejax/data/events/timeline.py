"""Cells of time, and the ranges of them that rows cover."""

from typing import Literal, NamedTuple

import numpy as np

from eejax.arrays import NDArray
from eejax.data.events.records import keys
from eejax.layouts import EventCells, Readings, RiskSets
from eejax.padding import bucket, pad, pad_indices

MOST_DEFAULT_TIMES = 500
GRID_TIMES = 200


class Timeline(NamedTuple):
    """Cells sorted by group and time. A row at risk over (a, b] covers those with a < time <= b."""

    group: NDArray
    time: NDArray
    width: NDArray
    groups: int

    @classmethod
    def cut_at(
        cls, groups: int, *points: tuple[NDArray, NDArray], common: NDArray | tuple[()] = ()
    ) -> "Timeline":
        """Cells that end at the given (group, time) points and, in every group, at `common`."""
        common = np.asarray(common, np.float64)
        shared = (np.repeat(np.arange(groups), len(common)), np.tile(common, groups))
        if groups == 1:
            time = np.unique(np.concatenate([time for _, time in (*points, shared)]))
            group = np.zeros(len(time), np.intp)
        else:
            cuts = np.unique(np.concatenate([keys(*point) for point in (*points, shared)]))
            group, time = cuts.real.astype(np.intp), cuts.imag.copy()
        width = np.diff(time, prepend=time[:1]) * (np.diff(group, prepend=-1) == 0)
        return cls(group=group, time=time, width=width, groups=groups)

    @property
    def size(self) -> int:
        return len(self.time)

    def select(self, kept: NDArray) -> "Timeline":
        return Timeline(
            group=self.group[kept], time=self.time[kept], width=self.width[kept], groups=self.groups
        )

    def locate(
        self, group: NDArray | int, time: NDArray, side: Literal["left", "right"]
    ) -> NDArray:
        """The number of cells before each point; "right" counts a cell at the point itself."""
        cells = self.time if self.groups == 1 else keys(self.group, self.time)
        points = np.asarray(time) if self.groups == 1 else keys(group, time)
        if self.groups > 1 or min(len(cells), points.size) < 30_000:
            return np.searchsorted(cells, points, side)
        # Searching in order stays in the cache, which more than pays for the sort.
        order = np.argsort(points)
        found = np.empty(len(points), np.intp)
        found[order] = np.searchsorted(cells, points[order], side)
        return found

    def group_first(self) -> NDArray:
        return np.searchsorted(self.group, np.arange(self.groups))

    def covering(
        self, group: NDArray, start: NDArray, stop: NDArray
    ) -> tuple[NDArray | None, NDArray]:
        """The range of cells of each (start, stop]. The first is None if it makes no difference."""
        end = self.locate(group, stop, "right")
        if self.groups == 1 and (start == start[0]).all():
            earlier = np.searchsorted(self.time, start[0], "right")
            if not self.width[:earlier].any():
                return None, end
        return self.locate(group, start, "right"), end

    def risk_sets(self, first: NDArray | None, end: NDArray, size: int) -> RiskSets:
        """Ranges of cells, padded to `size` rows."""
        width = pad(self.width, bucket(self.size, "cells"))
        if first is None:
            return RiskSets(None, pad_indices(end, size), width)
        lasting = first < end
        return RiskSets(pad_indices(first * lasting, size), pad_indices(end * lasting, size), width)

    def readings(self, group: NDArray, time: NDArray) -> Readings:
        size = bucket(len(time), "points")
        end = self.locate(group, time, "right")
        return Readings(pad_indices(self.group_first()[group], size), pad_indices(end, size))


def pack_events(subject: NDArray, cell: NDArray, axis: str = "events") -> EventCells:
    size = bucket(len(cell), axis)
    return EventCells(
        pad_indices(subject, size), pad_indices(cell, size), pad(np.ones(len(cell)), size)
    )


def thin_times(times: NDArray, most: int = MOST_DEFAULT_TIMES, grid: int = GRID_TIMES) -> NDArray:
    """The distinct times if they are few, and otherwise evenly spaced quantiles of them."""
    distinct = np.unique(times)
    if len(distinct) <= most:
        return distinct
    return distinct[np.ceil(np.arange(1, grid + 1) * len(distinct) / grid).astype(int) - 1]
