"""Who fares better in each pair of subjects, over the follow-up that they share."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eejax.data.events.records import Records
from eejax.data.tables.distinct import copies
from eejax.runtime.arrays import NDArray
from eejax.runtime.padding import bucket

TIERS = ("death", "number of events", "time of the last event")
BLOCK_PAIRS = 500_000  # compared at once, so that they stay in the cache


class Histories(NamedTuple):
    """Each subject's standing as a step function of time, in one whole number: more is worse.

    Its leading digit is death, the next the number of events, and the last how long ago the latest
    event was. The greatest digit in which two differ is then the tier that decides between them.
    """

    subject: NDArray  # (steps,) in order
    time: NDArray
    rise: NDArray
    end: NDArray  # (subjects,)
    units: tuple[int, int, int]  # of each tier's digit

    @classmethod
    def of(cls, records: Records) -> "Histories":
        owner, end = records.event_subject, records.end
        times, rank = np.unique(records.events.time, return_inverse=True)
        # A digit has twice the room that it needs, so a difference's size shows its tier.
        per_event = 4 * (len(times) + 1)
        per_death = 4 * per_event * (int(np.bincount(owner, minlength=1).max()) + 1)
        earliness = len(times) - rank
        rise = (
            per_event + earliness - np.append(0, earliness[:-1]) * (np.diff(owner, prepend=-1) == 0)
        )
        dead = np.flatnonzero(records.dead)
        subject = np.append(owner, dead)
        order = np.argsort(subject, kind="stable")
        return cls(
            subject=subject[order],
            time=np.append(records.events.time, end[dead])[order],
            rise=np.append(rise, np.full(len(dead), per_death))[order],
            end=end,
            units=(per_death, per_event, 1),
        )

    def standing(self, subjects: NDArray, times: NDArray) -> NDArray:
        """(subjects, times), for times in order. It stays as it was at a subject's end."""
        first, end = np.searchsorted(self.subject, [subjects, subjects + 1])
        row, rank = copies(end - first)
        own, steps = first[row] + rank, np.zeros((len(subjects), len(times) + 1), np.int64)
        np.add.at(steps, (row, np.searchsorted(times, self.time[own])), self.rise[own])
        return np.cumsum(steps, axis=1, out=steps)[:, :-1]

    def margins(self, first: NDArray, second: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """By how much each of `first` fares better than each of `second`, in blocks of the first.

        Both must be in the order of their ends. Each is judged as they stood at the other's end.
        """
        size = max(1, BLOCK_PAIRS // len(second))
        for start in range(0, len(first), size):
            block = first[start : start + size]
            other = self.standing(second, self.end[block]).T
            yield slice(start, start + len(block)), other - self.standing(block, self.end[second])

    def by_tier(self, margins: NDArray) -> NDArray:
        """(rows, tiers): how many of a row's margins are wins in each tier."""
        at_least = [np.count_nonzero(margins > unit // 2, axis=1) for unit in self.units]
        return np.diff(at_least, axis=0, prepend=0).T


class Tiles(NamedTuple):
    """The parts of a matrix of pairs that are kept, since only pairs within strata are compared."""

    shape: tuple[int, int]  # of each
    whole: tuple[int, int]  # of the padded matrix
    row: NDArray  # (tiles,) in order, and in units of the shape
    column: NDArray

    @classmethod
    def covering(cls, rows: NDArray, columns: NDArray, height: int, width: int) -> "Tiles":
        """For rectangles whose bounds are each (2, rectangles). One tile, if that is as good."""
        shape, zero = (bucket(height, "treated"), bucket(width, "reference")), np.zeros(1, np.int32)
        heights, widths = np.ptp(1.0 * rows, axis=0), np.ptp(columns, axis=0)
        area = heights * widths
        if not 0 < 4 * area.sum() < height * width:
            return cls(shape, shape, zero, zero)
        # About half the side of the rectangle that a typical pair lies in.
        sides = np.minimum(heights, widths)
        side = 2 ** max(1, int(np.log2(np.average(sides, weights=area))) - 1)
        (top, down), (left, across) = (
            (x[0] // side, -(-x[1] // side) - x[0] // side) for x in (rows, columns)
        )
        own, rank = copies(down * across)
        count = -(-width // side)
        places = np.unique(
            (top[own] + rank // across[own]) * count + left[own] + rank % across[own]
        )
        row, column = np.divmod(places.astype(np.int64), count)
        whole = -(-height // side) * side, count * side
        return cls((side, side), whole, row.astype(np.int32), column.astype(np.int32))

    @property
    def area(self) -> float:
        return float(len(self.row)) * self.shape[0] * self.shape[1]

    def write(self, tiles: NDArray, top: int, left: int, values: NDArray) -> None:
        """Put a rectangle of the matrix into the tiles that it overlaps."""
        (height, width), (bottom, right) = self.shape, np.add((top, left), values.shape)
        for i in range(top // height, -(-bottom // height)):
            start, end = np.searchsorted(self.row, np.array([i, i + 1], np.int32))
            rows = range(max(top, i * height), min(bottom, (i + 1) * height))
            for tile in range(start, end):
                j = self.column[tile]
                columns = range(max(left, j * width), min(right, (j + 1) * width))
                if columns:
                    tiles[tile][_shifted(rows, i * height), _shifted(columns, j * width)] = values[
                        _shifted(rows, top), _shifted(columns, left)
                    ]


def _shifted(span: range, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)
