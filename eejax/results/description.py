"""How an estimate is shown, in summaries and in plots."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eejax.arrays import NDArray
from eejax.results.report import Facts


class Section(NamedTuple):
    """A table of the summary."""

    heading: str
    rows: slice
    ratio: str | None = None  # the name of exp(estimate), where that is what people read
    plotted: bool = True


@dataclasses.dataclass(frozen=True)
class Description:
    title: str
    facts: Facts = ()
    notes: tuple[str, ...] = ()
    sections: tuple[Section, ...] = (Section("", slice(None)),)
    axis: str = "Estimate"
    name: str = "Estimate"  # of a single curve, in a legend
    positive: bool | NDArray = False  # limits are taken on the log scale
    null: float | NDArray = 0.0
    steps: bool = False  # the curve is known at every jump
    bears_a_band: Callable[[], NDArray] | None = None  # finds the points that rest on enough data
    chosen_times: bool = False  # by the user

    @property
    def untested(self) -> bool:
        """Whether these are counts or rates, for which a test against 0 means nothing."""
        return bool(np.all(self.positive) and not np.any(self.null))

    def on_scale(self, ratio: bool) -> "Description":
        return dataclasses.replace(self, positive=ratio, null=float(ratio))

    def of_pairs(self, *positions: tuple[int, ...]) -> "Description":
        """For values that each come from those at the same place in these lists."""
        if self.bears_a_band is None:
            return self
        bears = functools.partial(_all_bear, self.bears_a_band, positions)
        return dataclasses.replace(self, bears_a_band=bears)


def _all_bear(bears: Callable[[], NDArray], positions: tuple[tuple[int, ...], ...]) -> NDArray:
    return np.logical_and.reduce(bears()[np.array(positions)])
