"""Whether those at either end of a term's range can be followed as long as the analysis needs.

With staggered entry and one closing date, late entrants cannot. No weights stand in for them, and
a Cox model for censoring does not notice.
"""

from typing import NamedTuple

import numpy as np

from eejax.data.events.records import Records
from eejax.runtime.arrays import NDArray

FEWEST_EXPECTED = 10  # subjects still followed; there are none by chance once in 20,000 times
WIDE = 1 / 3  # the share of the subjects from which no smooth dependence explains their absence
SHARES = (0.5, 0.7, 0.8, 0.9, 0.95, 1.0)  # of the events, by the times that are examined


class Gap(NamedTuple):
    name: str
    side: str
    values: NDArray  # of its column, negated for the low side
    subjects: int
    time: float

    def message(self, records: Records, argument: str) -> str:
        """`argument` is the one by which the user ends the analysis sooner."""
        farthest = self.values >= np.sort(self.values)[-FEWEST_EXPECTED // 2]
        limit = np.floor(records.end[farthest].max() * 1e3) / 1e3
        return (
            f"None of the {self.subjects:,} subjects with the {self.side}est {self.name!r} is "
            f"followed to time {self.time:g}, as when it sets the time from entry to the study's "
            f"end. No weights can stand in for them, which biases the result. Choose {argument} up "
            f"to {limit:g}, or use ee.fit_rates, which needs no such weights."
        )


def _chances(
    records: Records, censored: NDArray, cell: NDArray, risk: NDArray, times: NDArray
) -> NDArray:
    """(times, subjects): of not being censored before each, under a Cox model with these risks."""
    chances = np.empty((len(times), len(risk)))
    for own in (np.flatnonzero(cell == k) for k in range(cell.max() + 1)):
        own = own[np.argsort(records.end[own], kind="stable")]
        hazard = np.append(0, np.cumsum(censored[own] / np.cumsum(risk[own][::-1])[::-1]))
        before = hazard[np.searchsorted(records.end[own], times)]
        followed = times <= records.end[own[-1]]
        chances[:, own] = np.exp(-np.outer(before, risk[own])) * followed[:, None]
    return chances


def _alive(records: Records, subjects: NDArray) -> float:
    """The last value of their Kaplan-Meier curve."""
    if records.died is None:
        return 1.0
    died = records.died[subjects][np.argsort(records.end[subjects], kind="stable")]
    return float(np.prod(1 - died / np.arange(len(died), 0, -1)))


def out_of_reach(
    records: Records,
    columns: list[tuple[str, NDArray]],
    cell: NDArray,
    until: float,
    risk: NDArray | None = None,
) -> Gap | None:
    """The subjects beyond a value of a column, if none is followed though many are expected.

    They are expected from their `risk` of censoring, or without it only if the gap is wide.
    """
    fewest = WIDE * len(cell) if risk is None else FEWEST_EXPECTED
    risk = np.ones(len(cell)) if risk is None else risk
    events = records.events.time[records.events.time <= until]
    times = np.append(np.quantile(events, SHARES, method="lower") if len(events) else [], until)
    censored = np.ones(len(risk), bool) if records.died is None else ~records.died
    for time, chance in zip(times, _chances(records, censored, cell, risk, times), strict=True):
        if not (reached := records.end >= time - records.tolerance).any():
            break
        for name, column in columns:
            for side, values in (("high", column), ("low", -column)):
                beyond = np.flatnonzero(values > values[reached].max())
                if (
                    len(beyond) >= fewest
                    and chance[beyond].sum() * _alive(records, beyond) >= FEWEST_EXPECTED
                ):
                    return Gap(name, side, values, len(beyond), time)
    return None
