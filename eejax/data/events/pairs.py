"""Who fares better in each pair of subjects, over the follow-up that they share."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eejax.core.arrays import NDArray
from eejax.data.events.records import Records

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
        dead = np.flatnonzero(np.zeros(0) if records.died is None else records.died)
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
        row = np.full(len(self.end), -1)
        row[subjects] = np.arange(len(subjects))
        own = row[self.subject] >= 0
        steps = np.zeros((len(subjects), len(times) + 1), np.int64)
        where = row[self.subject[own]], np.searchsorted(times, self.time[own])
        np.add.at(steps, where, self.rise[own])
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
