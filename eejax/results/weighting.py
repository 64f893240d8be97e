"""The weights that a model gave to a fit's events, visits or periods, as users can look at them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eejax.data.tables.table import name_subjects
from eejax.results.report import Facts
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import warn

STRETCHES = 5  # of time, with about equally many weights, unless there are few distinct times
FEW_TIMES = 20
# Weights are huge when the largest is so many times their mean, and so few subjects have so great
# a share of their sum of squares, and with it of the variance.
HUGE, HANDFUL, LARGEST_SHARE = 15.0, 5, 0.5


def effective_size(weights: NDArray | pd.Series) -> float:
    """Kish's."""
    return float(weights.sum() ** 2 / (weights @ weights))


def warn_of_huge_weights(
    name: str, weights: NDArray, subject: NDArray, ids: pd.Index, remedy: str
) -> None:
    """When a handful of subjects carry most of the variance, as under poor positivity."""
    squares = np.bincount(subject, weights**2)
    handful = np.argsort(-squares)[:HANDFUL]
    huge = weights > HUGE * weights.mean()
    if huge.any() and squares[handful].sum() > LARGEST_SHARE * squares.sum():
        warn(
            f"A few {name} are huge, up to {weights.max():.3g} where the mean is "
            f"{weights.mean():.3g} ({name_subjects(ids, subject[huge])}). Of {len(weights):,} "
            f"weights, the effective number is {effective_size(weights):,.0f}, so the estimate is "
            f"unstable and its standard error may be too small. See plot_weights(). {remedy}"
        )


class Weighting(NamedTuple):
    """The fitted weights and their model, kept for `weight_summary` and `plot_weights`."""

    name: str  # such as "censoring weights"
    of: str  # what they weight, in the plural
    fit: Any  # the `Fit` of their model, or None if it has no coefficient
    model: Facts
    time: NDArray
    values: NDArray
    unit: str | None  # of time
    with_censoring: bool = False  # they are for a treatment, and allow for censoring too

    @property
    def facts(self) -> Facts:
        values = self.values
        spread = (
            f"{values.min():.3g} to {values.max():.3g}, on {len(values):,} {self.of}; effective "
            f"sample size {effective_size(values):,.0f}"
        )
        return *self.model, (self.name.capitalize(), spread)

    def select(self, kept: NDArray) -> "Weighting":
        return self._replace(time=self.time[kept], values=self.values[kept])

    def stretches(self) -> NDArray:
        """For each weight, the earliest time in its stretch."""
        firsts = np.unique(self.time)
        if len(firsts) > FEW_TIMES:
            firsts = np.quantile(self.time, np.arange(STRETCHES) / STRETCHES, method="lower")
        return firsts[np.searchsorted(firsts, self.time, "right") - 1]

    def table(self) -> pd.DataFrame:
        weights = pd.Series(self.values)
        rows = {
            start: (len(own), own.min(), own.mean(), own.max(), effective_size(own))
            for start, own in (*weights.groupby(self.stretches()), ("all", weights))
        }
        columns = ["count", "min", "mean", "max", "effective_size"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="from"), columns)
