"""Curves of a probability, and the times at which they and their limits reach a level."""

from collections.abc import Callable
from typing import Self, cast

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Numbers
from eejax.results import tables
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.report import Facts, Summary, summarise
from eejax.results.values import Values
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, collect_warnings, counted

GRID = 64  # jumps that are tried at once, in each round of the search for a crossing
EQUAL = 1e-9  # a curve this near to the level is at it


class ProbabilityCurve(Estimate):
    """Survival or cumulative incidence over time, which also has quantiles."""

    _at: Callable[[NDArray], Estimate]  # the same curves at other times
    _jumps: NDArray
    _ends: NDArray  # of each curve's follow-up

    @classmethod
    def of(
        cls, curve: Estimate, at: Callable[[NDArray], Estimate], jumps: NDArray, ends: NDArray
    ) -> Self:
        found = cls.__new__(cls)
        vars(found).update(vars(curve), _at=at, _jumps=np.unique(jumps), _ends=ends)
        return found

    def quantile(self, q: Numbers = 0.5) -> "Quantiles":
        """The time by which a share q has had the event; by default the median.

        It is the first time at which the curve reaches that level, whatever its `times`. If it
        stays exactly there, it is the middle of that stretch, as in R. Its limits are where the
        pointwise limits reach the level (Brookmeyer and Crowley). Each is NaN if that never comes.

        Example:
            >>> risk = ee.cumulative_incidence(bladder_events, by="treatment")
            >>> risk.quantile(0.25).tidy().iloc[:, [0, 3, 4]]
                        estimate  conf_low  conf_high
            treatment
            placebo          4.0       1.0        9.0
            pyridoxine       4.0       2.0       10.0
            thiotepa         5.0       1.0       22.0
        """
        levels = np.atleast_1d(np.asarray(q, float))
        if levels.ndim > 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
            raise DataError(f"q must be a share between 0 and 1, or a list of them; got {q!r}.")
        return Quantiles(self, levels)

    def _shares(self, times: NDArray, tail: float | None) -> NDArray:
        """(1, curves, times) who have had the event; or given a tail, its (2, ...) limits."""
        with collect_warnings():  # of the thin end, which a quantile need not read
            curve = self._at(times)._with(
                correction=self._solved.correction, strata=self._solved.strata
            )
            found = curve.params.to_frame() if tail is None else curve._limits(tail)
        # Before its first event a curve has no jump at which a limit could cross.
        begun = (curve.params != self._description.time.start).to_numpy()
        shares = np.where(begun, found.to_numpy().T, np.nan).reshape(found.shape[1], -1, len(times))
        return 1 - shares if self._description.time.start else shares[::-1]

    def _crossings(self, levels: NDArray, tail: float | None) -> NDArray:
        """(bounds, curves, levels): the number of the jump at which a share reaches a level.

        A limit's is the crossing that is nearest to the estimate's. After a first event or two, so
        few degrees of freedom can send a limit past any level, and then back again.
        """
        last = np.searchsorted(self._jumps, self._ends, "right")[:, None] - 1
        ends = np.broadcast_to(last + 1, (1, len(self._ends), len(levels)))
        first = self._search(levels, None, 0 * ends - 1, ends)
        if tail is not None:
            first = self._search(
                levels, tail, np.vstack([0 * ends, first]) - 1, np.vstack([first, ends])
            )
        return np.where(first > last, len(self._jumps), first)

    def _search(
        self, levels: NDArray, tail: float | None, before: NDArray, first: NDArray
    ) -> NDArray:
        """Between these jumps. Errors at them all would take too long, so a grid is refined."""
        while (wide := first - before > 1).any():
            pairs = np.unique([before[wide], first[wide]], axis=1).T
            grids = [np.linspace(a + 1, b - 1, min(b - a - 1, GRID)).round() for a, b in pairs]
            tried = np.unique(np.concatenate(grids)).astype(int)
            inside = (before[..., None] < tried) & (tried < first[..., None])
            reached = self._shares(self._jumps[tried], tail)[:, :, None] >= levels[:, None] - EQUAL
            if tail is not None:  # the lower limit has crossed only if it stays across
                stays = (reached | ~inside)[0, ..., ::-1]
                reached[0] = np.logical_and.accumulate(stays, axis=-1)[..., ::-1]
            first = np.where(inside & reached, tried, first[..., None]).min(axis=-1)
            before = np.where(inside & (tried < first[..., None]), tried, before[..., None]).max(
                axis=-1
            )
        return first

    def _times_of(self, levels: NDArray, tail: float | None = None) -> NDArray:
        """(bounds, curves * levels). Halfway between reaching a level and passing it."""
        reaches, passes = np.split(
            self._crossings(np.append(levels, levels + 2 * EQUAL), tail), 2, -1
        )
        times = np.append(self._jumps, np.nan)
        leaves = np.where(passes < len(self._jumps), times[passes], self._ends[:, None])
        return ((times[reaches] + leaves) / 2).reshape(len(reaches), -1)


class Quantiles(Values):
    """The result of `quantile`. It has limits, but no standard errors or tests."""

    def __init__(self, curve: ProbabilityCurve, levels: NDArray) -> None:
        self._curve, self._levels, about = curve, levels, curve._description
        self._value, self._index = curve._times_of(levels)[0], pd.Index(levels, name="q")
        if curve._index.nlevels > 1:
            groups = curve._at(curve._jumps[:1])._index
            groups = cast(pd.MultiIndex, groups).droplevel(-1).repeat(len(levels))
            self._index = groups
            if len(levels) > 1:
                keys = groups.to_frame().assign(q=np.resize(levels, len(groups)))
                self._index = pd.MultiIndex.from_frame(keys)
        shares = ", ".join(f"{100 * x:g}%" for x in levels)
        which, axis = "Quantiles", "Time" if len(levels) > 1 else f"Time to {shares}"
        if levels.tolist() == [0.5]:
            which, axis = "Median", "Median time"
        facts = (
            ("Question", f"By what time have {shares} had the outcome?"),
            *(x for x in about.facts if x[0] != "Question"),
        )
        unit = "" if about.time.unit is None else f" ({about.time.unit})"
        self._description = Description(
            f"{which}: {about.title}",
            facts,
            axis=axis + unit,
            positive=True,
        )

    @property
    def _std_error(self) -> NDArray:
        return np.full(len(self._value), np.nan)

    @property
    def _for_limits(self) -> tuple[NDArray, float]:
        return self._std_error, np.inf

    def _limits(self, tail: float) -> pd.DataFrame:
        return self._as_limits(self._curve._times_of(self._levels, tail), tail)

    def _how(self) -> Facts:
        own = dict(self._curve._how())
        return ("Variance", own["Variance"]), (
            "Limits",
            f"Brookmeyer and Crowley's, from {own['Limits']}",
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report: text in a terminal, HTML in a notebook, `to_markdown()` and `to_latex()`."""
        about, tidy = self._description, self.tidy(alpha)
        shown = [
            (name, x.drop(columns="std error")) for name, x in tables.by_section(tidy, about, alpha)
        ]
        blank = ["A blank was not reached."] * bool(tidy[tables.VALUES].isna().any(axis=None))
        return summarise(about.title, (*about.facts, *self._how()), shown, blank)

    def __repr__(self) -> str:
        return f"<Quantiles: {self._description.title}; {counted(len(self._index), 'value')}>"
