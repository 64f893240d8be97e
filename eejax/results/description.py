"""How an estimate is shown, in summaries and in plots."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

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
    positive: bool = False  # limits are taken on the log scale
    null: float = 0.0
    steps: bool = False  # the curve is known at every jump
    bears_a_band: Callable[[], NDArray] | None = None  # finds the points that rest on enough data
    chosen_times: bool = False  # by the user
