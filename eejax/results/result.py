"""What every result is: labelled values, their scale, and an uncertainty.

All summaries, tests, plots and derived results are written here, once. A subclass supplies only the
uncertainty: the sandwich in `Estimate`, draws in `Resamples`, and Rubin's rules in `Pooled`.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from eejax.data.tables.arguments import Axes, Label, Numbers
from eejax.inference.influence import correlated_normals
from eejax.inference.made_up import require_nothing_made_up
from eejax.inference.stages import Comparison, OfValues
from eejax.inference.weights import resolve_seed
from eejax.results import contrasts, tables
from eejax.results.contrasts import ContrastSpec
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.hypotheses import TestResult, read_hypothesis, wald
from eejax.results.report import MOST_ROWS, Summary, spell, summarise
from eejax.results.values import Values
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.errors import (
    DataError,
    counted,
    few,
    require_choice,
    require_count,
    require_level,
    require_memory,
    warn,
)

Derived = TypeVar("Derived", bound="Result[Any]")


class Result(Values, Generic[Derived]):
    """The members that estimates, their resamples and pooled results all have."""

    @abc.abstractmethod
    def _covariance(self) -> NDArray: ...

    @abc.abstractmethod
    def _for_test(self, combinations: NDArray) -> tuple[NDArray, float]:
        """R with R'R their covariance, and the degrees of freedom below the line of F."""

    @abc.abstractmethod
    def _then(
        self, function: Callable[[Array], Array], index: pd.Index, about: Description
    ) -> Derived:
        """The result for a function of the values, with the same kind of uncertainty."""

    def _normal_draws(self, seed: int, count: int) -> tuple[NDArray, Iterable[NDArray]]:
        """The standard deviations of some draws with the values' covariance, and their batches."""
        covariance = np.nan_to_num(self.cov_params().to_numpy())
        return np.sqrt(covariance.diagonal()), correlated_normals(covariance, seed, count)

    @property
    def _doubts_of_errors(self) -> Doubts:
        """With those that come to light only when the errors are worked out."""
        return self._doubts

    def _notes(self) -> list[str]:
        """For the summary, beyond those of the description."""
        return []

    def cov_params(self) -> pd.DataFrame:
        """Their covariance matrix."""
        size = len(self._index)
        require_memory(3 * size**2, f"The covariance of {size:,} values", "Ask for fewer values")
        known = self._doubts_of_errors.regular
        return pd.DataFrame(known(known(self._covariance()).T), self._index, self._index)

    def band(self, alpha: float = 0.05, seed: int | None = None, *, n: int = 1000) -> pd.DataFrame:
        """Limits that hold at all points at once.

        They are pointwise limits at a higher level: that at which a share 1 - alpha of `n` normal
        draws with the points' covariance lie within them all. A curve's points are left out, as
        NaN, where its group has had fewer than 10 events or has fewer than 10 subjects at risk;
        `attrs["note"]` says so.
        """
        require_level(alpha)
        require_count("n", n, least=int(np.ceil(1 / alpha)))
        about, size = self._description, len(self._index)
        kept = np.ones(size, bool) if about.supports_band is None else about.supports_band()
        kept = kept & ~np.isnan(self._doubts_of_errors.regular(self._value))
        error, draws = self._normal_draws(resolve_seed(seed), n)
        # An error that is only rounding would have draws of any size relative to it.
        scale = np.where(kept & (error > 1e-12 * np.abs(self._value)), error, np.inf)
        largest = np.concatenate([np.max(np.abs(batch) / scale, axis=1) for batch in draws])
        limits = self._limits(min(special.ndtr(-np.quantile(largest, 1 - alpha)), alpha / 2))
        if not kept.all():
            limits.iloc[np.flatnonzero(~kept)] = np.nan
            limits.attrs["note"] = note = (
                f"The band leaves out {np.count_nonzero(~kept):,} of {len(kept):,} points, which "
                "rest on too few events or too few subjects at risk. They are NaN."
            )
            if about.chosen_times or not kept.any():
                warn(f"{note} Choose times with more of both, or use conf_int().")
        return limits

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report: text in a terminal, HTML in a notebook, `to_markdown()` and `to_latex()`."""
        about = self._description
        most_rows = MOST_ROWS // 2 if self._is_curve else 5 * MOST_ROWS
        tidy = self.tidy(alpha)
        tidy = tidy.assign(df=self.df.to_numpy()) if np.ndim(self._for_limits[1]) else tidy
        shown = tables.by_section(tidy, about, alpha)
        for name, make in about.extras.items():
            shown.append((name.capitalize(), make(self).rename(columns={"p_value": "p"})))
        remarks = about.remarks(self.tidy()) if about.remarks else []
        notes = [*tables.notes(about), *remarks, *self._notes()]
        return summarise(about.title, (*about.facts, *self._how()), shown, notes, most_rows)

    def transform(self, f: Callable[[jax.Array], PyTree], *, ratio: bool = False) -> Derived:
        """An estimate of f(values), where `values` is a jnp vector in the order of `params`.

        Args:
            f: Pure jnp. The keys of a dict name its results; a vector keeps the labels of
                `values` if each of its entries comes from its own value alone.
            ratio: Take limits on the log scale, and test against 1.

        Example:
            >>> cgd_fit.transform(jnp.exp, ratio=True).conf_int().round(2).iloc[0].tolist()
            [0.17, 0.63]
        """
        function, own = OfValues.traced(f, len(self._index)), self._description
        require_nothing_made_up(function.function, self._value)
        about = Description(f"Transformed: {own.title}", own.facts).on_scale(ratio)
        index = pd.Index(function.output.names("value"))
        if self._keeps_labels(function):
            index = self._index
            about = dataclasses.replace(
                about,
                steps=own.steps,
                supports_band=own.supports_band,
                chosen_times=own.chosen_times,
                time=own.time._replace(start=None, ends=None),
                labels=own.labels,
            )
        return self._then(function, index, about)._positive_if(ratio)

    def _keeps_labels(self, function: OfValues) -> bool:
        return function.is_elementwise(self._value)

    def _positive_if(self, ratio: bool) -> Self:
        if ratio and (wrong := self._doubts.known(self._value) < 0).any():
            raise DataError(
                f"A ratio is tested on the log scale, but {few(self._index[wrong])} is negative. "
                "Take a difference, or leave out ratio=True."
            )
        return self

    def contrast(self, spec: ContrastSpec) -> Derived:
        """Linear combinations of the values.

        Args:
            spec: Text such as `"a - b, 2 * c"`, with the names of `params`; or a 2-D array with a
                row for each combination. Put a name that is a number, such as a time, in backticks.

        Example:
            >>> cgd_fit.contrast("10 * age").params.round(2).to_dict()
            {'10 * age': -0.3}
        """
        matrix, constants, names = contrasts.read_contrasts(spec, self._index)

        def combine(values: jax.Array) -> jax.Array:
            # A value that a resample lacks must not spoil the rows that do not read it.
            return jnp.sum(matrix * jnp.where(matrix != 0, values, 0), axis=1) - constants

        function = OfValues.traced(combine, len(self._index))
        about = self._description.of_contrasts(matrix, constants)
        return self._then(function, pd.Index(names, dtype=object), about)

    def versus(
        self, reference: Label = None, *, scale: Literal["difference", "ratio"] = "difference"
    ) -> Derived:
        """Each other group against the reference, by default the first, time by time.

        The groups are the first level of the index. At default times, a ratio starts once both
        groups have had an event.

        Example:
            >>> curves = ee.mean_function(cgd_events, by="treat", times=300)
            >>> curves.versus(scale="ratio").params.round(2).to_dict()
            {('rIFN-g', 300.0): 0.31}
        """
        require_choice("scale", scale, ("difference", "ratio"))
        own, ratio = self._description, scale == "ratio"
        comparison, reference = contrasts.against_reference(self._index, reference, ratio)
        if ratio and self._is_curve and not own.chosen_times:
            pairs = np.array([comparison.own, comparison.reference])
            tops, others = pairs[:, (self._value[pairs] != 0).all(axis=0)].tolist()
            comparison = Comparison(tuple(tops), tuple(others), ratio) if tops else comparison
        bottoms = np.array(comparison.reference)
        if ratio and len(empty := bottoms[self._value[bottoms] == 0]):
            raise DataError(
                f"The reference is 0 at {few([spell(x) for x in self._index[np.unique(empty)]])}, "
                "as before its first event, so the ratio is NaN or infinite. Choose another "
                "reference, later times, or the difference."
            )
        name = self._index.names[0]
        against = spell(reference) if name is None else f"{name} = {spell(reference)}"
        about = dataclasses.replace(
            own.of_pairs(comparison).on_scale(ratio),
            title=f"{own.title}: {scale} against {against}",
            axis=f"{own.axis}: {scale}",
            compared=name,
            versus=spell(reference),
        ).starting_at(None if ratio else 0.0)
        return self._then(comparison, self._index[list(comparison.own)], about)._positive_if(ratio)

    def wald_test(self, terms: ContrastSpec) -> TestResult:
        """Test that some values b are all zero, or ratios all 1: b' V^-1 b.

        By default V allows for leverage, and the statistic is Hotelling's T^2 on estimated degrees
        of freedom, scaled so that statistic / df has the F distribution that the summary names.
        For one value that is the test of `pvalues`. After `corrected("none")` it is chi-squared.
        What has its limits on the log scale is tested there too, however it is written.

        Args:
            terms: Names in `params`, terms of a formula (all levels of a factor), or keys of
                `init`; or text such as `"a = b, c = 1"`; or a 2-D array, as for `contrast`.

        Example:
            >>> cgd_fit.wald_test(["treat", "age"])
            <Wald test: statistic 15.2, p = 0.00197>
        """
        about = dataclasses.replace(self._description, doubts=self._doubts_of_errors)
        distances, slopes, facts = read_hypothesis(
            terms, self._index, self._terms, about, self._value
        )
        facts += self._how()
        return wald(distances, *self._for_test(slopes), facts)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        band: bool = False,
        seed: int | None = None,
        at_risk: bool | Numbers = False,
    ) -> Axes:
        """Draw curves with their limits, or else a forest plot. Returns the matplotlib axes.

        Args:
            ax: The axes to draw on; by default new ones. A forest with both differences and ratios
                divides their space into panels, and returns the first.
            alpha: One minus the level of the limits.
            band: Also draw the simultaneous band of a curve.
            seed: For the band.
            at_risk: Write the numbers at risk below a curve: at the ticks, or at these times.
        """
        from eejax.results.plots import curves

        about = self._description
        if at_risk is not False and (about.time.at_risk is None or not self._is_curve):
            raise DataError("at_risk= is for curves of recurrent events, such as mean_function.")
        if not self._is_curve:
            if band:
                raise DataError("band= is for curves. For simultaneous limits, call band().")
            return self._draw(ax, alpha)
        limits = self.band(alpha, seed) if band else None
        return curves.draw(ax, self.tidy(alpha), limits, about, alpha, at_risk)

    def _draw(self, ax: Axes | None, alpha: float) -> Axes:
        """The plot of a result that is no curve."""
        from eejax.results.plots import forest

        if self._description.draw is not None:
            return self._description.draw(ax, self.tidy(alpha), alpha)
        return forest.draw(ax, forest.panels(self.tidy(alpha), self._description), alpha)

    if not TYPE_CHECKING:  # to which it would make every name valid

        def __getattr__(self, name: str) -> pd.DataFrame:
            about = vars(self).get("_description")
            if about is not None and name in about.extras:
                return about.extras[name](self)
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        values = counted(len(self._index), "value")
        return f"<{type(self).__name__}: {self._description.title}; {values}>"
