"""Bootstrap draws and their intervals."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, few, require_choice, require_count, require_level, warn
from eejax.data.tables.arguments import Axes, Label
from eejax.inference.carriers import about_owned_parameters
from eejax.inference.influence import Linearisation
from eejax.inference.weights import Draws
from eejax.results import bootstrap_limits
from eejax.results.description import Description
from eejax.results.report import Summary, spell, summarise

IntervalMethod: TypeAlias = Literal["widened", "percentile", "basic", "normal", "bca", "t"]

REPLICATE = "replicate"  # the scheme of weights that the user gave
WIDENED = "percentile, widened for leverage and by Satterthwaite's degrees of freedom"
MOST_LACKING = 0.025  # the share of draws that may be NaN or infinite beside a standard error
FEWEST_BEYOND = 2  # draws beyond a limit, for it to be more than the most extreme ones


@dataclasses.dataclass(frozen=True)
class Original:
    """The estimate that was resampled."""

    index: pd.Index
    description: Description
    clusters: pd.Index
    by_cluster: Callable[[NDArray], tuple[NDArray, pd.Index]]
    linearisation: Linearisation
    strata: NDArray | None  # a code for each cluster
    errors: Callable[[], tuple[NDArray, float | NDArray]]  # of its limits, with their freedom

    def series(self, values: NDArray, name: str) -> pd.Series:
        return pd.Series(self.description.known(values), self.index.copy(), name=name, copy=True)


class Resamples:
    """The result of `bootstrap` or `replicate`.

    A draw that is NaN could lie anywhere, so it counts against each limit. If there are too many
    for the level, the limit is infinite.

    Attributes:
        scheme: How the weights were drawn.
        seed: Gives the same draws again; None for your own weights.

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
        """`weights` has the scheme by which they were really drawn. Errors may follow the draws."""
        size = len(original.index)
        self._original, self._draws, self._weights = original, draws[:, :size], weights
        self._errors = draws[:, size:] if draws.shape[1] > size else None
        self.scheme, self.seed = scheme, None if scheme == REPLICATE else weights.seed
        self._lacking = ~np.isfinite(self._draws)
        if original.description.unknown is not None:
            self._lacking &= ~original.description.unknown
        self._converged = ~self._lacking.any(axis=1)
        if not self._converged.all():
            warn(self._failures())

    def _failures(self) -> str:
        failed, count = np.count_nonzero(~self._converged), len(self._draws)
        lacking = self._lacking
        what = "they have no finite, unique root"
        if (partly := lacking[~np.isnan(self._draws).all(axis=1)].any(axis=0)).any():
            names = few([spell(label) for label in self._original.index[np.flatnonzero(partly)]])
            what = f"they have no value for {names}, or an infinite one, as when a level is lost"
            what += "; or no root at all" if np.isnan(self._draws).all(axis=1).any() else ""
        return (
            f"{failed} of {count} resamples ({failed / count:.1%}) failed: {what}. That is NaN or "
            "infinite in `draws`, and counts against the limits, which may therefore be infinite. "
            f"An error is NaN if {MOST_LACKING:.1%} of its draws are lacking."
            f"{about_owned_parameters(self._original.linearisation.solution)}"
        )

    @property
    def params(self) -> pd.Series:
        """The estimates from the data as they are."""
        return self._original.series(self._original.linearisation.value, "estimate")

    @property
    def draws(self) -> pd.DataFrame:
        """One row per resample. A value that runs away is infinite, and one that is lost NaN."""
        rows = pd.RangeIndex(len(self._draws), name="resample")
        draws = self._original.description.known(self._draws)
        return pd.DataFrame(draws, rows, self._original.index, copy=True)

    @property
    def converged(self) -> pd.Series:
        """Whether each resample has a finite root, and every value."""
        return pd.Series(self._converged, name="converged", copy=True).rename_axis("resample")

    def _require_draws(self) -> None:
        if (~np.isnan(self._draws)).sum(axis=0).max() < 2:
            raise DataError(
                "Fewer than two resamples converged. Draw more, or simplify the model."
                f"{about_owned_parameters(self._original.linearisation.solution)}"
            )

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the finite draws; NaN unless those are over 97.5% of all."""
        self._require_draws()
        kept, errors = (
            self._lacking.mean(axis=0) < MOST_LACKING,
            np.full(self._draws.shape[1], np.nan),
        )
        with np.errstate(invalid="ignore"):
            errors[kept] = self._draws[:, kept].std(axis=0, ddof=1, where=~self._lacking[:, kept])
        return self._original.series(errors, "std_error")

    def weights(self, k: int) -> pd.Series:
        """How much each cluster counts in resample k. It multiplies any sampling weight."""
        require_count("k", k, least=0)
        if k >= len(self._draws):
            raise DataError(f"k must be below the number of resamples, {len(self._draws)}.")
        clusters = self._original.clusters
        present = self._original.linearisation.solution.system.units.present
        drawn = self._weights.on_host(np.array([k]), present)
        return pd.Series(*self._original.by_cluster(drawn[0, : len(clusters)]), name="weight")

    @property
    def _default(self) -> IntervalMethod:
        """The degrees of freedom of a user's own design are not known."""
        return "percentile" if self.scheme == REPLICATE else "widened"

    def conf_int(self, alpha: float = 0.05, method: IntervalMethod | None = None) -> pd.DataFrame:
        """Bootstrap limits.

        Args:
            alpha: One minus the level.
            method: By default `"widened"`: the percentile limits, stretched for the leverage and
                the degrees of freedom of the estimate's own limits. `"percentile"`, quantiles q of
                the draws, is the default of `replicate`. `"basic"`, 2 * estimate - q;
                `"normal"`, estimate +- z * bse; `"bca"`, bias-corrected and accelerated, with the
                acceleration from the skewness of the influence; or after `studentize=True`, `"t"`.
                Ratios are taken on the log scale, and by `"t"` all positive values.
        """
        require_level(alpha)
        require_choice("method", method := method or self._default, get_args(IntervalMethod))
        about, value = self._original.description, self._original.linearisation.value
        limits = self._limits(method, np.array([alpha / 2, 1 - alpha / 2]))
        limits = np.clip(limits, np.where(about.positive & (value >= 0), 0, -np.inf), about.ceiling)
        limits = np.where(limits[0] == limits[1], about.regular(limits), limits)
        if about.no_events is not None:
            limits = about.no_events.limits(limits, value, alpha / 2)
        return pd.DataFrame(about.known(limits).T, self._original.index, ["conf_low", "conf_high"])

    def _limits(self, method: IntervalMethod, tails: NDArray) -> NDArray:
        about, linear = self._original.description, self._original.linearisation
        value = linear.value
        logged = about.ratios(len(value)) & (value > 0)
        per_unit = 1 / np.where(logged, value, 1.0)
        if method == "normal":
            margins = special.ndtri(tails)[:, None] * self.bse.to_numpy()
            margins[:, self._lacking.mean(axis=0) >= tails[0]] = np.nan
            return bootstrap_limits.moved(value, margins * per_unit, logged)
        if method == "t" and self._errors is None:
            raise DataError("method='t' needs each resample's errors: bootstrap(studentize=True).")
        self._require_draws()
        draws = self._draws
        self._warn_if_too_few(tails[0])
        if self.scheme == "multiplier":  # those draws are linear, and so could be negative
            draws = np.where(
                logged, bootstrap_limits.moved(value, (draws - value) * per_unit, logged), draws
            )
        if method == "widened":
            errors, positive = self._original.errors(), about.positive & (value > 0)
            return bootstrap_limits.widened(draws, linear, errors, positive, tails[0])
        if method == "percentile":
            return bootstrap_limits.quantiles(draws, tails)
        if method == "basic":
            distances = bootstrap_limits.distances(
                bootstrap_limits.quantiles(draws, tails[::-1]), value, logged
            )
            return bootstrap_limits.moved(value, -distances, logged)
        if self._errors is not None and method == "t":
            positive = about.positive & (value > 0)
            return bootstrap_limits.studentized(self._draws, self._errors, linear, positive, tails)
        strata = self._original.strata
        limits = bootstrap_limits.accelerated(
            draws, linear if strata is None else linear.within(strata), tails
        )
        if (undefined := np.isnan(limits[0])).any():
            warn(
                f"BCa limits are undefined for {few(self._original.index[undefined])}: the draws "
                "are too one-sided. Draw more, or use method='percentile'."
            )
        return limits

    def _warn_if_too_few(self, tail: float) -> None:
        count, needed = len(self._draws), math.ceil(FEWEST_BEYOND / tail)
        if count < needed:
            warn(
                f"{count:,} resamples are too few for {100 * (1 - 2 * tail):g}% limits, which then "
                f"rest on the most extreme draws and are too narrow. Draw at least {needed:,}, and "
                f"better {10 * needed:,}, or use method='normal'."
            )

    def _variance_in_words(self) -> str:
        units = f"{len(self._original.clusters):,} units"
        if self.scheme == REPLICATE:
            return f"of replicates with given weights for {units}"
        within = "" if self._original.strata is None else " within strata"
        return f"{self.scheme} bootstrap of {units}{within}, seed {self.seed}"

    def summary(self, alpha: float = 0.05, method: IntervalMethod | None = None) -> Summary:
        """A report, as text in a terminal and as HTML in a notebook."""
        limits, level = self.conf_int(alpha, method), f"{100 * (1 - alpha):g}%"
        table = {
            "estimate": self.params,
            "std error": self.bse,
            f"{level} low": limits.conf_low,
            f"{level} high": limits.conf_high,
        }
        about = self._original.description
        facts = (
            *about.facts,
            ("Resamples", f"{self._converged.sum():,} of {len(self._draws):,} converged"),
            ("Variance", self._variance_in_words()),
            ("Limits", WIDENED if (method := method or self._default) == "widened" else method),
        )
        notes = [] if self._converged.all() else [self._failures()]
        notes += [] if about.no_events is None else about.no_events.notes()
        kind = "replicates" if self.scheme == REPLICATE else "bootstrap"
        return summarise(f"{about.title}: {kind}", facts, [("", pd.DataFrame(table))], notes)

    def plot(self, ax: Axes | None = None, *, term: Label = None, alpha: float = 0.05) -> Axes:
        """Draw a histogram of one term's draws, by default the first. Returns the axes."""
        from eejax.results.plots import diagnostics

        index = self._original.index
        if term is not None and term not in index:
            raise DataError(f"There is no term {term!r}. Choose from {few(index, 12)}.")
        column = 0 if term is None else int(index.get_indexer(pd.Index([term]))[0])
        value, limits = self.params.iloc[column], self.conf_int(alpha).iloc[column]
        if np.isnan(value):
            raise DataError(f"{spell(index[column])} is NaN, so it has no draws. Choose a term=.")
        draws = self._draws[:, column]
        return diagnostics.histogram(ax, draws[np.isfinite(draws)], value, limits, alpha)

    def __repr__(self) -> str:
        failed = np.count_nonzero(~self._converged)
        return f"<Resamples: {len(self._draws):,} {self.scheme} draws, {failed:,} failed>"


class ScaledReplicates(Resamples):
    """The result of `replicate` with a `scale`. Its draws give a variance, but no quantiles."""

    def __init__(self, original: Original, draws: NDArray, weights: Draws, scale: NDArray) -> None:
        self._scale = scale
        super().__init__(original, draws, scheme=REPLICATE, weights=weights)

    def _failures(self) -> str:
        return (
            f"Replicates {few(np.flatnonzero(~self._converged))} have no root, or lack a value. "
            "The design's variance needs them all, so it is NaN there. Merge the level that they "
            "lose, or use replicates that leave nobody out, such as Fay's."
        )

    @property
    def bse(self) -> pd.Series:
        """The root of the scaled sum of squares about the estimate."""
        squares = (
            np.where(self._lacking, np.nan, self._draws - self._original.linearisation.value) ** 2
        )
        return self._original.series(np.sqrt(self._scale @ squares), "std_error")

    @property
    def _default(self) -> IntervalMethod:
        return "normal"

    def conf_int(self, alpha: float = 0.05, method: IntervalMethod | None = None) -> pd.DataFrame:
        """Estimate +- z * bse; for a ratio, on the log scale."""
        if method not in (None, "normal"):
            raise DataError(
                "With scale=, the replicates give only a variance. Use method='normal'."
            )
        return super().conf_int(alpha, method)

    def _variance_in_words(self) -> str:
        scales = few([f"{x:.4g}" for x in np.unique(self._scale)]).replace("'", "")
        return f"{super()._variance_in_words()}, scaled by {scales}"
