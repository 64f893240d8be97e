"""Checks for the methods that take censoring to be independent of the covariates."""

import numpy as np
from scipy import special

from eejax.core.arrays import Array, NDArray
from eejax.core.errors import few, warn
from eejax.core.padding import pad
from eejax.data.events.cohort import censoring_levels
from eejax.data.events.records import Records, Sampling
from eejax.data.events.timeline import Timeline
from eejax.data.formulas.designs import Design
from eejax.equations.means import Dropouts, censoring_score
from eejax.fitting.solution import join
from eejax.inference.influence import Linearisation
from eejax.inference.quantities import Quantity
from eejax.models.common import units_of

LEVEL = 0.001  # of the test, over all the columns
# A log hazard ratio of censoring: between a level and the rest, or over two standard deviations.
SMALLEST_EFFECT = 0.2
FEW_LEVELS = 20  # up to here, a factor's levels are each compared with the others
SMALL_LEVEL, LARGEST_SHARE = 10, 0.1  # subjects, and the share of them in such levels


def columns_of(design: Design, matrix: Array) -> list[tuple[str, NDArray]]:
    return list(zip(design.terms, np.asarray(matrix).T, strict=True))


def _is_indicator(column: NDArray) -> bool:
    low, high = column.min(), column.max()
    return bool(low < high and ((column == low) | (column == high)).all())


def _with_reference_levels(columns: list[tuple[str, NDArray]]) -> list[tuple[str, NDArray]]:
    """A factor's first level has no column of its own, and may be the one that drops out."""
    references = []
    for name in dict.fromkeys(name for name, _ in columns):
        own = [x for other, x in columns if other == name]
        if len(own) > 1 and all(map(_is_indicator, own)):
            references.append((name, np.all([x == x.min() for x in own], axis=0)))
    return [*columns, *references]


def check_censoring(
    records: Records, sampling: Sampling, horizon: float, columns: list[tuple[str, NDArray]]
) -> None:
    """For one row per subject. Warn if censoring before `horizon` clearly depends on a column."""
    (level, labels), count = censoring_levels(records), len(records.ids)
    censored = records.end < horizon - records.tolerance
    if records.died is not None:
        censored &= ~records.died
    if not censored.any():
        return
    sizes = np.bincount(level)
    if labels is not None and np.mean(sizes[level] < SMALL_LEVEL) > LARGEST_SHARE:
        warn(
            f"Many levels of censoring={labels.name!r} have fewer than {SMALL_LEVEL} subjects, "
            "too few to estimate it from, which biases the result. Merge levels."
        )
    columns = _with_reference_levels([(name, column[:count]) for name, column in columns])
    matrix = np.array([column for _, column in columns], np.float64).T
    spread = matrix.std(axis=0)
    # In standard deviations of each column, the contrast that SMALLEST_EFFECT refers to.
    step = np.array(
        [np.ptp(x) / s if _is_indicator(x) else 2.0 for x, s in zip(matrix.T, spread, strict=True)]
    )
    matrix = (matrix - matrix.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    cells = Timeline.cut_at(len(sizes), (level, records.end))
    units = units_of(sampling)
    first = None if labels is None else cells.group_first()[level]
    # A death comes before a censoring at the same time.
    end = cells.locate(level, records.end, "right")
    end = end if records.died is None else end - records.died
    data = Dropouts(
        sets=cells.risk_sets(first, end, len(units.weight)),
        censored=pad(censored, len(units.weight), dtype=np.float64),
        columns=pad(matrix, len(units.weight)),
    )
    # As in any score test, the influence is not centred: its mean is 0 under the null hypothesis.
    quantity = Quantity(censoring_score, data, len(columns), centred=False)
    score = Linearisation(join([], units), quantity)
    large = np.abs(score.value) * step > SMALLEST_EFFECT * sampling.weights[censored].sum()
    if not large.any():  # which saves the errors
        return
    critical = -special.ndtri(LEVEL / 2 / len(columns))
    clear = np.abs(score.value) > critical * np.sqrt(score.variance)
    names = list(dict.fromkeys(columns[k][0] for k in np.flatnonzero(large & clear)))
    if names:
        within = "" if labels is None else f" within the levels of {labels.name!r}"
        deaths = " If some of the censored died, declare that with terminal=."
        warn(
            f"Censoring clearly depends on {few(names)}{within} (log-rank p < {LEVEL}). This "
            "method assumes that it does not, and may be biased. Name such columns in censoring=, "
            "after grouping a continuous one with pd.qcut."
            f"{deaths if records.died is None else ''}"
        )
