"""Who fares better in each pair of subjects, found without visiting the pairs.

A pair is judged when the shorter follow-up ends. With subjects in the order of their ends, those
whom someone meets between two events form a range. Sorting on one binary digit of the standing
after another, as in a wavelet matrix, splits that into a few ranges, each all won or all lost.
"""

from typing import NamedTuple

import numpy as np

from eejax.data.events.records import Records
from eejax.data.tables.distinct import copies
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import require_memory

TIERS = ("death", "number of events", "time of the last event")
OUTCOMES = ("wins", "losses", "ties")
NUMBERS_PER_RANGE = 16  # its indices, their padded copies, and room to work


class Histories(NamedTuple):
    """Each subject's standing as a step function of time, in one whole number: more is worse.

    Its leading bit is death, the next are the number of events, and the last how early the latest
    event was. The greatest bit in which two differ then decides between them.
    """

    subject: NDArray  # (steps,) in order
    time: NDArray  # from which the standing holds
    standing: NDArray
    tier: NDArray  # (bits,) of each, from the least

    @classmethod
    def of(cls, records: Records) -> "Histories":
        owner, end, dead = records.event_subject, records.end, np.flatnonzero(records.dead)
        times, rank = np.unique(records.events.time, return_inverse=True)
        count = np.bincount(owner, minlength=len(end))
        time_bits, count_bits = len(times).bit_length(), int(count.max()).bit_length()
        after_event = ((copies(count)[1] + 1) << time_bits) + len(times) - rank
        last = np.zeros(len(end), np.int64)
        np.maximum.at(last, owner, after_event)
        after_death = last[dead] + (1 << (count_bits + time_bits))
        subject = np.concatenate([np.arange(len(end)), owner, dead])
        time = np.concatenate([np.full(len(end), -np.inf), records.events.time, end[dead]])
        standing = np.concatenate([np.zeros_like(last), after_event, after_death])
        order = np.argsort(subject, kind="stable")
        tier = np.repeat([2, 1, 0], [time_bits, count_bits, 1])
        return cls(subject[order], time[order], standing[order], tier)

    @property
    def is_last(self) -> NDArray:
        return np.diff(self.subject, append=-1) != 0


class Contests(NamedTuple):
    """Every pair that is won or lost, as a subject against a range of `rivals`."""

    rivals: NDArray  # subjects, each several times
    subject: NDArray  # (ranges,)
    first: NDArray
    end: NDArray
    outcome: NDArray  # twice the treated one's group, plus 1 if that one loses


def contests(records: Records, group: NDArray, stratum: NDArray) -> tuple[Contests, NDArray]:
    """Each group against group 0 within strata, and the counts as (groups, tiers, outcomes)."""
    histories = Histories.of(records)
    rivals, step, against, tied = _meetings(histories, records.end, group, stratum)
    require_memory(
        NUMBERS_PER_RANGE * np.log2(1 + tied[1] - tied[0]).sum(),  # about the number of ranges
        f"The win ratio of {len(group):,} subjects",
        "Use fewer subjects, or strata",
    )
    final = histories.standing[histories.is_last]
    subject, standing = histories.subject[step], histories.standing[step]
    if_better = 2 * (group[subject] + against) + (against > 0)  # the outcome; one group is 0
    tally = np.zeros((len(TIERS), 2 * (group.max() + 1)), np.int64)
    found, listed, undecided = [], 0, np.arange(len(step))
    for bit in reversed(range(len(histories.tier))):
        rivals, better, worse = _split(rivals, (final[rivals] >> bit) & 1 == 1, tied)
        is_worse = (standing[undecided] >> bit) & 1 == 1
        decided, tied = np.where(is_worse, better, worse), np.where(is_worse, worse, better)
        outcome = if_better[undecided] ^ is_worse
        np.add.at(tally[histories.tier[bit]], outcome, decided[1] - decided[0])
        some = np.flatnonzero(decided[0] < decided[1])
        needed, (first, end) = _covered(rivals, decided.take(some, axis=1))
        found.append(
            (needed, subject[undecided[some]], listed + first, listed + end, outcome[some])
        )
        listed += len(needed)
        some = np.flatnonzero(tied[0] < tied[1])
        undecided, tied = undecided[some], tied.take(some, axis=1)
    counts = np.zeros((group.max() + 1, len(TIERS), len(OUTCOMES)), np.int64)
    counts[..., :2] = tally.reshape(len(TIERS), -1, 2).swapaxes(0, 1)
    np.add.at(counts[:, -1, -1], if_better[undecided] // 2, tied[1] - tied[0])
    return Contests(*map(np.concatenate, zip(*found, strict=True))), counts


def _meetings(
    histories: Histories, end: NDArray, group: NDArray, stratum: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The subjects in order, and for a step and an opposing group, the range that ends in it.

    Of two who end together only one meets the other, so each pair is in one range.
    """
    by_end, groups = np.argsort(end, kind="stable"), group.max() + 1
    rank = np.argsort(by_end)
    since = np.searchsorted(end[by_end], histories.time)
    until = np.minimum(
        np.where(histories.is_last, len(end), np.roll(since, -1)), rank[histories.subject]
    )
    in_reference = group[histories.subject] == 0
    step, copy = copies(np.where(in_reference, groups - 1, 1) * (since < until))
    against = np.where(in_reference[step], copy + 1, 0)
    block = stratum.astype(np.int64) * groups
    place = (block + group) * len(end) + rank
    start = (block[histories.subject[step]] + against) * len(end)
    order = np.argsort(place)
    bounds = np.searchsorted(place[order], start + np.stack([since, until])[:, step])
    return order, step, against, bounds


def _split(rivals: NDArray, is_worse: NDArray, bounds: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The rivals with the worse moved to the back, and where each range's two parts then lie."""
    worse_before = np.append(0, np.cumsum(is_worse))[bounds]
    front, back = rivals[~is_worse], rivals[is_worse]
    return np.append(front, back), bounds - worse_before, len(front) + worse_before


def _covered(rivals: NDArray, bounds: NDArray) -> tuple[NDArray, NDArray]:
    """Only the rivals that are in some range, and the ranges among those."""
    opened, closed = (np.bincount(x, minlength=len(rivals) + 1) for x in bounds)
    inside = np.cumsum(opened - closed)[:-1] > 0
    return rivals[inside], np.append(0, np.cumsum(inside))[bounds]
