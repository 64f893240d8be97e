"""How an estimate is shown, in summaries and in plots."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eejax.data.formulas.meanings import Meaning
from eejax.data.tables.arguments import Axes, Label
from eejax.inference.stages import Comparison
from eejax.results.doubts import Doubts
from eejax.results.report import Facts, spell
from eejax.runtime.arrays import NDArray

UNKNOWN_SCALE = "Estimate"


class Section(NamedTuple):
    """A table of the summary."""

    heading: str
    rows: slice | list[int]
    ratio: str | None = None  # the name of exp(estimate), where that is what people read
    plotted: bool = True
    measure: str | None = None  # otherwise what the estimates are, if that is known


class TimeAxis(NamedTuple):
    """What a plot can show of a curve besides its points."""

    unit: str | None = None
    origin: float = 0.0
    start: float | None = None  # the value at the origin
    ends: NDArray | None = None  # for each point: its curve stays flat from its last point to here
    at_risk: Callable[[NDArray], pd.DataFrame] | None = None  # groups by times


@dataclasses.dataclass(frozen=True)
class Description:
    title: str
    facts: Facts = ()
    notes: tuple[str, ...] = ()
    sections: tuple[Section, ...] = (Section("", slice(None)),)
    axis: str = UNKNOWN_SCALE
    name: str = "Estimate"  # of a single curve, in a legend
    positive: bool | NDArray = False  # limits are taken on the log scale
    null: float | NDArray = 0.0
    ceiling: float = np.inf  # of the limits
    steps: bool = False  # the curve is known at every jump
    supports_band: Callable[[], NDArray] | None = None  # finds the points that rest on enough data
    chosen_times: bool = False  # by the user
    doubts: Doubts | None = None  # those that the model knows of, until an estimate adds its own
    time: TimeAxis = dataclasses.field(default_factory=TimeAxis)
    labels: Mapping[str, Meaning] = dataclasses.field(default_factory=dict)  # of coefficients
    terms: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)  # as in Parameters
    compared: Label = None  # the column whose levels all these values compare
    versus: str | None = None  # the group that the others are compared with
    # A model's own tables, by name. Each is made from the result, and so from its uncertainty.
    extras: Mapping[str, Callable[[Any], pd.DataFrame]] = dataclasses.field(default_factory=dict)
    remarks: Callable[[pd.DataFrame], list[str]] | None = None  # for the summary, from `tidy()`
    draw: Callable[[Axes | None, pd.DataFrame, float], Axes] | None = None  # in place of a forest

    def meaning(self, label: Label) -> Meaning:
        return self.labels.get(spell(label)) or Meaning(spell(label))

    def ratios(self, size: int) -> NDArray:
        """The values that are ratios themselves, not their logarithms."""
        return np.broadcast_to(np.logical_and(self.positive, np.equal(self.null, 1)), size)

    @np.errstate(divide="ignore", invalid="ignore")
    def from_null(self, value: NDArray) -> NDArray:
        """In the units of the standard error; for a ratio, by way of its logarithm."""
        return np.where(self.ratios(len(value)), value * np.log(value), value - self.null)

    def scales(self, size: int) -> pd.DataFrame:
        """For each value: its `measure`, and whether it is `logged`, a `ratio`, and `plotted`."""
        ratio = self.ratios(size)
        own = self.axis[0].lower() + self.axis[1:]
        measure = np.where(ratio & (self.axis == UNKNOWN_SCALE), "ratio", own).astype(object)
        logged, plotted = np.zeros(size, bool), np.ones(size, bool)
        for section in self.sections:
            logged[section.rows], plotted[section.rows] = bool(section.ratio), section.plotted
            if named := section.ratio or section.measure:
                measure[section.rows] = named
        columns = {"measure": measure, "logged": logged, "ratio": ratio | logged}
        return pd.DataFrame(columns | {"plotted": plotted})

    @property
    def untested(self) -> bool:
        """Whether these are counts or rates, for which a test against 0 means nothing."""
        return bool(np.all(self.positive) and not np.any(self.null))

    def of_rows(self, rows: slice | list[int], size: int) -> "Description":
        positive, null = (np.broadcast_to(x, size)[rows] for x in (self.positive, self.null))
        return dataclasses.replace(self, positive=positive, null=null)

    def on_scale(self, ratio: bool) -> "Description":
        return dataclasses.replace(self, positive=ratio, null=float(ratio), ceiling=np.inf)

    def of_contrasts(self, matrix: NDArray, constants: NDArray) -> "Description":
        """A combination of log ratios is one too, and a ratio on its own stays a ratio."""
        scales, used = self.scales(matrix.shape[1]), matrix != 0
        logged = (~used | scales.logged.to_numpy()).all(axis=1)
        alone = (used.sum(axis=1) == 1) & (matrix.sum(axis=1) == 1) & (constants == 0)
        ratio = alone & (used @ self.ratios(matrix.shape[1]))
        known = (scales.measure != UNKNOWN_SCALE.lower()).any()
        sections = (
            Section("", np.flatnonzero(logged).tolist(), "ratio"),
            Section("", np.flatnonzero(ratio).tolist(), measure="ratio"),
            Section(
                "", np.flatnonzero(~logged & ~ratio).tolist(), measure="contrast" if known else None
            ),
        )
        used_sections = tuple(x for x in sections if x.rows)
        return Description(
            f"Contrasts: {self.title}",
            self.facts,
            sections=used_sections,
            positive=ratio,
            null=1.0 * ratio,
        )

    def of_pairs(self, comparison: Comparison) -> "Description":
        own, reference = comparison.own, comparison.reference
        positions = (own, reference) if reference else (own,)
        supported, ends = self.supports_band, self.time.ends
        ends = ends[np.array(positions)].min(axis=0) if ends is not None and self.steps else None
        return dataclasses.replace(
            self,
            supports_band=None
            if supported is None
            else functools.partial(_all_supported, supported, positions),
            doubts=self.doubts and self.doubts.of_pairs(comparison),
            time=self.time._replace(ends=ends),
            extras={},
            remarks=None,
            draw=None,
        )

    def starting_at(self, value: float | None) -> "Description":
        """For a curve that is derived from one whose start is known."""
        start = None if self.time.start is None else value
        return dataclasses.replace(self, time=self.time._replace(start=start))


def _all_supported(
    supported: Callable[[], NDArray], positions: tuple[tuple[int, ...], ...]
) -> NDArray:
    return np.logical_and.reduce(supported()[np.array(positions)])
