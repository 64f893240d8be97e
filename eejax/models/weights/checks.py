"""Checks that censoring is as the methods for mean counts assume.

It must not depend on a term beyond its model. And those at either end of a term's range must be
followed as long as the analysis needs. With staggered entry and one closing date, late entrants are
not: no weights stand in for them, and a Cox model for censoring does not notice.
"""

from typing import NamedTuple

import numpy as np

from eejax.data.events.records import Records
from eejax.eventdata.sample import Sample
from eejax.inference.stages import join
from eejax.models.cohort import censored_before, censoring_levels, dead, require_large_levels
from eejax.models.weights.hazards import LEVEL, Columns, clearly_related, lay_out_exits
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, warn

FEWEST_EXPECTED = 10  # subjects still followed; there are none by chance once in 20,000 times
WIDE = 1 / 3  # the share of the subjects from which no smooth dependence explains their absence
SHARES = (0.5, 0.7, 0.8, 0.9, 0.95, 1.0)  # of the events, by the times that are examined


class Gap(NamedTuple):
    """The subjects at one end of a column, none of whom is followed to `time`."""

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


def _chances(records: Records, cell: NDArray, risk: NDArray, times: NDArray) -> NDArray:
    """(times, subjects): of not being censored before each, under a Cox model with these risks."""
    chances, censored = np.empty((len(times), len(risk))), ~dead(records)
    for own in (np.flatnonzero(cell == k) for k in range(cell.max() + 1)):
        own = own[np.argsort(records.end[own], kind="stable")]
        hazard = np.append(0, np.cumsum(censored[own] / np.cumsum(risk[own][::-1])[::-1]))
        before = hazard[np.searchsorted(records.end[own], times)]
        followed = times <= records.end[own[-1]]
        chances[:, own] = np.exp(-np.outer(before, risk[own])) * followed[:, None]
    return chances


def _alive(records: Records, subjects: NDArray) -> float:
    """The last value of their Kaplan-Meier curve."""
    died = dead(records)[subjects][np.argsort(records.end[subjects], kind="stable")]
    return float(np.prod(1 - died / np.arange(len(died), 0, -1)))


def out_of_reach(
    records: Records,
    columns: Columns,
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
    for time, chance in zip(times, _chances(records, cell, risk, times), strict=True):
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


def check_censoring(
    sample: Sample,
    horizon: float,
    columns: Columns,
    *,
    stated: bool = True,
    argument: str = "times=",
) -> None:
    """For one row per subject. Object if censoring before `horizon` clearly depends on a column.

    It warns if the user has `stated` how censoring goes, and refuses if that was a default.
    """
    records, count = sample.records, len(sample.weights)
    columns = [(name, column[:count]) for name, column in columns]

    def unreachable() -> str | None:
        numbers = [(name, 1.0 * column) for name, column in columns]
        gap = out_of_reach(records, numbers, censoring_levels(sample)[0], horizon)
        return gap.message(records, argument) if gap else None

    if sample.censoring_weights is not None:
        hazard = sample.censoring_weights.hazard
        if problem := unreachable():
            raise DataError(problem)
        by_row = [(name, column[hazard.rows.subject]) for name, column in columns]
        if names := clearly_related(hazard.solution, hazard.exits, by_row):
            warn(
                f"Censoring clearly depends on {few(names)}, beyond its model (score test, "
                f"p < {LEVEL}), so the result may be biased. Add such terms to the CensoringModel."
            )
        return
    (level, labels), died = censoring_levels(sample), records.died
    if not (censored := censored_before(records, horizon)).any():
        return
    if stated:
        require_large_levels((level, labels))
    exits, _ = lay_out_exits(records.intervals._replace(group=level), censored, fatal=died)
    if not (names := clearly_related(join([], sample.units), exits, columns)):
        return
    strata = "" if labels is None else f", strata={list(sample.censoring)}"
    remedy = f"Pass censoring=ee.CensoringModel({' + '.join(names)!r}{strata})."
    within = "" if labels is None else f" within the levels of {labels.name!r}"
    deaths = " If some of the censored died, declare that with terminal=." * (died is None)
    problem = f"Censoring clearly depends on {few(names)}{within} (log-rank p < {LEVEL})"
    if not stated:
        raise DataError(
            unreachable()
            or f"{problem}, which would bias the result. {remedy}{deaths} To assume that it does "
            f"not, pass censoring={sample.censoring[0]!r}."
        )
    remedy = unreachable() or remedy
    warn(f"{problem}. censoring= says otherwise, so the result may be biased. {remedy}{deaths}")
