"""Bootstrap draws and their intervals."""

import dataclasses
from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, few, require_choice, require_count, require_level, warn
from eejax.data.tables.arguments import Axes, Label
from eejax.inference.influence import Linearisation
from eejax.inference.weights import Draws
from eejax.results.description import Description
from eejax.results.report import Summary, spell, summarise

IntervalMethod: TypeAlias = Literal["percentile", "basic", "normal", "bca"]


@dataclasses.dataclass(frozen=True)
class Original:
    """The estimate that was resampled."""

    index: pd.Index
    description: Description
    clusters: pd.Index
    by_cluster: Callable[[NDArray], tuple[NDArray, pd.Index]]
    linearisation: Linearisation

    def series(self, values: NDArray, name: str) -> pd.Series:
        return pd.Series(values, self.index.copy(), name=name, copy=True)


def _quantiles(draws: NDArray, levels: NDArray) -> NDArray:
    """nanquantile goes column by column, which is slow for a curve."""
    return (np.nanquantile if np.isnan(draws).any() else np.quantile)(draws, levels, axis=0)


class Resamples:
    """The result of `Estimate.bootstrap`. Each value's SE and interval use its finite draws.

    Attributes:
        scheme: How the weights were drawn.
        seed: Gives the same draws again.

    Example:
        >>> resamples = cgd_fit.bootstrap(200, seed=1)
        >>> resamples.conf_int(method="bca").round(2)
                         conf_low  conf_high
        treat[T.rIFN-g]     -1.62      -0.49
        age                 -0.06      -0.01
        >>> int(resamples.weights(0).sum())
        128
    """

    def __init__(self, original: Original, draws: NDArray, *, scheme: str, weights: Draws) -> None:
        """`weights` has the scheme by which they were really drawn."""
        self._original, self._draws, self._weights = original, draws, weights
        self.scheme, self.seed = scheme, weights.seed
        self._converged = ~np.isnan(draws).any(axis=1)
        if not self._converged.all():
            warn(self._failures())

    def _failures(self) -> str:
        failed, count = np.count_nonzero(~self._converged), len(self._draws)
        absent = np.isnan(self._draws)
        partly = np.flatnonzero(absent[~absent.all(axis=1)].any(axis=0))
        cause = "they have no finite, unique root"
        if len(partly):
            names = few([spell(label) for label in self._original.index[partly]])
            cause = f"they have no value for {names}, as when nobody in a group is drawn"
            cause += ", or no finite, unique root" if absent.all(axis=1).any() else ""
        return (
            f"{failed} of {count} resamples ({failed / count:.1%}) failed: {cause}. What they lack "
            "is NaN in `draws` and left out of errors and intervals, which may therefore be too "
            "narrow."
        )

    @property
    def params(self) -> pd.Series:
        """The estimates from the data as they are."""
        return self._original.series(self._original.linearisation.value, "estimate")

    @property
    def draws(self) -> pd.DataFrame:
        """One row per resample, NaN where it failed."""
        rows = pd.RangeIndex(len(self._draws), name="resample")
        return pd.DataFrame(self._draws, rows, self._original.index, copy=True)

    @property
    def converged(self) -> pd.Series:
        """Whether each resample has a root, and every value."""
        return pd.Series(self._converged, name="converged", copy=True).rename_axis("resample")

    def _usable(self) -> NDArray:
        if np.isfinite(self._draws).sum(axis=0).min() < 2:
            raise DataError("Fewer than two resamples converged. Draw more, or simplify the model.")
        return self._draws[~np.isnan(self._draws).all(axis=1)]

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self._original.series(np.nanstd(self._usable(), axis=0, ddof=1), "std_error")

    def weights(self, k: int) -> pd.Series:
        """How much each cluster counts in resample k. It multiplies any sampling weight."""
        require_count("k", k, least=0)
        if k >= len(self._draws):
            raise DataError(f"k must be below the number of resamples, {len(self._draws)}.")
        clusters = self._original.clusters
        present = self._original.linearisation.solution.system.units.present
        drawn = self._weights.on_host(np.array([k]), present)
        return pd.Series(*self._original.by_cluster(drawn[0, : len(clusters)]), name="weight")

    def conf_int(self, alpha: float = 0.05, method: IntervalMethod = "percentile") -> pd.DataFrame:
        """Bootstrap limits.

        Args:
            alpha: One minus the level.
            method: `"percentile"`, quantiles q of the draws; `"basic"`, 2 * estimate - q;
                `"normal"`, estimate +- z * bse; or `"bca"`, bias-corrected and accelerated, with
                the acceleration from the skewness of the influence.
        """
        require_level(alpha)
        require_choice("method", method, get_args(IntervalMethod))
        draws, value = self._usable(), self._original.linearisation.value
        tails = np.array([alpha / 2, 1 - alpha / 2])
        if method == "percentile":
            limits = _quantiles(draws, tails)
        elif method == "basic":
            limits = 2 * value - _quantiles(draws, tails[::-1])
        elif method == "normal":
            limits = value + special.ndtri(tails)[:, None] * self.bse.to_numpy()
        else:
            limits = self._accelerated(draws, special.ndtri(tails)[:, None])
        if (no_events := self._original.description.no_events) is not None:
            limits = no_events.limits(limits, value, alpha / 2)
        return pd.DataFrame(limits.T, self._original.index, ["conf_low", "conf_high"])

    def _accelerated(self, draws: NDArray, z: NDArray) -> NDArray:
        linear = self._original.linearisation
        tied = np.abs(draws - linear.value) <= 1e-9 * np.sqrt(linear.variance)
        bias = special.ndtri(
            np.mean(np.where(tied, 0.5, draws < linear.value), axis=0, where=~np.isnan(draws))
        )
        spread = np.where(linear.variance > 0, linear.variance, 1.0) ** 1.5
        with np.errstate(invalid="ignore"):
            stretch = 1 - linear.third_moment / (6 * spread) * (bias + z)
            levels = special.ndtr(bias + (bias + z) / stretch)
        defined = np.isfinite(bias) & (stretch > 0).all(axis=0)
        if not defined.all():
            warn(
                f"BCa limits are undefined for {few(self._original.index[~defined])}: the draws "
                "are too one-sided. Draw more, or use method='percentile'."
            )
        limits = np.full(levels.shape, np.nan)
        for column in np.flatnonzero(defined):
            limits[:, column] = _quantiles(draws[:, column], levels[:, column])
        return limits

    def summary(self, alpha: float = 0.05, method: IntervalMethod = "percentile") -> Summary:
        """A report, as text in a terminal and as HTML in a notebook."""
        limits, level = self.conf_int(alpha, method), f"{100 * (1 - alpha):g}%"
        table = {
            "estimate": self.params,
            "std error": self.bse,
            f"{level} low": limits.conf_low,
            f"{level} high": limits.conf_high,
        }
        about, clusters = self._original.description, len(self._original.clusters)
        within = "" if self._weights.strata is None else " within strata"
        facts = (
            *about.facts,
            ("Resamples", f"{self._converged.sum():,} of {len(self._draws):,} converged"),
            (
                "Variance",
                f"{self.scheme} bootstrap of {clusters:,} units{within}, seed {self.seed}",
            ),
            ("Intervals", method),
        )
        notes = [] if self._converged.all() else [self._failures()]
        return summarise(f"{about.title}: bootstrap", facts, [("", pd.DataFrame(table))], notes)

    def plot(self, ax: Axes | None = None, *, term: Label = None, alpha: float = 0.05) -> Axes:
        """Draw a histogram of one term's draws, by default the first. Returns the axes."""
        from eejax.results.plots import diagnostics

        index = self._original.index
        if term is not None and term not in index:
            raise DataError(f"There is no term {term!r}. Choose from {few(index, 12)}.")
        column = 0 if term is None else int(index.get_indexer(pd.Index([term]))[0])
        value, limits = (
            self._original.linearisation.value[column],
            self.conf_int(alpha).iloc[column],
        )
        draws = self._usable()[:, column]
        return diagnostics.histogram(ax, draws[~np.isnan(draws)], value, limits, alpha)

    def __repr__(self) -> str:
        failed = np.count_nonzero(~self._converged)
        return f"<Resamples: {len(self._draws):,} {self.scheme} draws, {failed:,} failed>"
