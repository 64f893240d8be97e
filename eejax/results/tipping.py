"""Ratios under assumptions that grow worse, and the point at which the finding changes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, Label
from eejax.resampling.small_sample import Correction
from eejax.results.estimate import Estimate
from eejax.results.pooling import Pooled
from eejax.results.report import spell


def _by_arm(tidy: pd.DataFrame) -> dict[Label, pd.DataFrame]:
    """Each arm's rows in the order of delta. A single arm has no label."""
    if tidy.index.nlevels == 1:
        return {None: tidy.sort_index()}
    return {arm: x.droplevel(0).sort_index() for arm, x in tidy.groupby(level=0, sort=False)}


def _tipping_point(rows: pd.DataFrame) -> float | None:
    """The first delta whose limits no longer lie below 1, if those of an earlier one do."""
    reached = rows.index[rows.conf_high >= 1]  # which a limit that is NaN has not
    return float(reached[0]) if len(reached) and rows.conf_high.iloc[0] < 1 else None


def _tipping_notes(tidy: pd.DataFrame) -> list[str]:
    return [
        f"The 95% limits{'' if arm is None else f' of {spell(arm)}'} first reach 1 at delta = "
        f"{point:g}, among the deltas that were tried."
        for arm, rows in _by_arm(tidy).items()
        if (point := _tipping_point(rows)) is not None
    ]


def _plot(ax: Axes | None, tidy: pd.DataFrame, alpha: float) -> Axes:
    from eejax.results.plots import diagnostics

    arms = _by_arm(tidy)
    return diagnostics.tipping(ax, arms, [_tipping_point(x) for x in arms.values()], alpha)


class TippingPoint(Estimate):
    """The result of `impute_dropouts`: the rate ratio by delta, and by arm if there are several.

    Its plot shows the ratio against delta, and marks where the limits reach 1.
    """

    def _notes(self) -> list[str]:
        return _tipping_notes(self.tidy())

    def _draw(self, ax: Axes | None, alpha: float) -> Axes:
        return _plot(ax, self.tidy(alpha), alpha)


def _corrected(results: Callable[[], Sequence[Any]], method: Correction) -> list[Estimate]:
    """Not a closure, so that the result can be pickled."""
    return [x.corrected(method) for x in results()]


class PooledTippingPoint(Pooled):
    """The same with `imputations`. Rubin's errors have no bootstrap."""

    def _notes(self) -> list[str]:
        return [*_tipping_notes(self.tidy()), *super()._notes()]

    def _draw(self, ax: Axes | None, alpha: float) -> Axes:
        return _plot(ax, self.tidy(alpha), alpha)

    def corrected(self, method: Correction = "jackknife") -> Pooled:
        """As for `pool`'s result. Only `"none"` takes no further fits."""
        if method == "none":
            errors = self._imputed.errors
            imputed = self._imputed._replace(widened=errors, freedom=np.array(np.inf))
        else:
            imputed = super().corrected(method)._imputed
        results = functools.partial(_corrected, self._make_results, method)
        return PooledTippingPoint(self._index, self._description, imputed, results)
