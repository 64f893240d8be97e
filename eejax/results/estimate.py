"""Anything with a standard error."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, Self, TypeAlias, get_args

import jax
import numpy as np
import pandas as pd

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.core.errors import (
    DataError,
    few,
    require_choice,
    require_count,
    require_level,
    require_memory,
    warn,
)
from eejax.data.tables.arguments import Axes, ColumnSpec, Label, Numbers, TableLike
from eejax.inference.influence import Linearisation
from eejax.inference.made_up import require_nothing_made_up
from eejax.inference.quantities import Quantity
from eejax.inference.stages import Comparison, OfValues, reading, then
from eejax.inference.studentizing import with_errors
from eejax.inference.weights import DIRICHLET, Draws, Scheme, resolve_seed
from eejax.parallel.executors import Executor, Job
from eejax.parallel.scheduling import gather
from eejax.resampling.refit import MultiplierDraws, Refits
from eejax.resampling.small_sample import CORRECTIONS, Correction, Errors, correct
from eejax.results import bands, contrasts
from eejax.results.contrasts import ContrastSpec
from eejax.results.description import Description
from eejax.results.doubts import with_doubts
from eejax.results.hypotheses import read_hypothesis
from eejax.results.hypothesis_tests import TestResult, wald
from eejax.results.replicates import read_multipliers, read_scale
from eejax.results.report import Facts, spell
from eejax.results.reported import Reported
from eejax.results.resamples import REPLICATE, Original, Resamples, ScaledReplicates
from eejax.results.solved import Linear, SolvedEquation
from eejax.results.stratifying import read_strata
from eejax.results.weight_models import WeightModel
from eejax.results.weighting import Weighting
from eejax.tracing.traced import has_fixed_point


class Estimate(Reported):
    """Values with standard errors: coefficients, derived quantities, curves or effects.

    The variance is the sum over clusters of the squared influence, which is the derivative of the
    value in the cluster's weight, less its mean over the clusters. Limits and tests allow for
    leverage and for the noise in that sum: see `corrected`.

    Example:
        >>> curve = ee.mean_function(cgd_events, times=[100, 200, 300])
        >>> curve.tidy().round(3)
               estimate  std_error  p_value  conf_low  conf_high
        time
        100.0     0.141      0.036    0.001     0.082      0.240
        200.0     0.285      0.056    0.000     0.191      0.426
        300.0     0.581      0.095    0.000     0.415      0.814
    """

    _errors_wanted = True  # so that too many of them are refused at once

    def __init__(
        self, solved: SolvedEquation, quantity: Quantity, index: pd.Index, description: Description
    ) -> None:
        self._index, self._description, self._solved = index, description, solved
        self._uncorrected = Linearisation(
            *solved.in_full(quantity), errors_wanted=self._errors_wanted
        )
        self._value = self._uncorrected.value
        self._require_finite(self._value, "value")
        self._description = with_doubts(description, self._uncorrected, index, solved.clusters)

    def _require_finite(self, values: NDArray, what: str) -> None:
        if (broken := ~np.isfinite(values)).any():
            inner = has_fixed_point(self._uncorrected.quantity.function)
            raise DataError(
                f"{self._description.title}: the {what} is NaN or infinite at "
                f"{few(self._index[broken])}. Look for a division by zero, or an overflow from "
                "covariates far outside the data."
                + " The inner iteration of ee.fixed_point may have failed."
                * inner
            )

    @functools.cached_property
    def _errors(self) -> Errors:
        return self._find_errors()

    def _find_errors(self) -> Errors:
        solved, linear = self._solved, self._uncorrected
        self._require_finite(linear.variance, "derivative")
        count = solved.parameters or max(1, len(linear.solution.theta))
        return correct(linear, solved.correction, solved.clusters, count, map(spell, self._index))

    @property
    def _linear(self) -> Linearisation:
        return self._errors.linear

    @property
    def _for_limits(self) -> tuple[NDArray, float | NDArray]:
        errors, freedom = self._errors.for_limits
        return self._about_errors.regular(errors), freedom

    @property
    def _std_error(self) -> NDArray:
        return self._about_errors.regular(np.sqrt(self._linear.variance))

    @property
    def _about_errors(self) -> Description:
        """The description, in which the values that a correction loses have no errors either."""
        about, lacking = self._description, self._errors.lacking
        if lacking is None:
            return about
        both = lacking if about.irregular is None else lacking | about.irregular
        return dataclasses.replace(about, irregular=both)

    @property
    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate (columns) in the weight of each cluster (rows)."""
        self._uncorrected.require_room_for_influence(len(self._index))
        influence, clusters = self._solved.by_cluster(self._linear.influence())
        return pd.DataFrame(self._about_errors.regular(influence), clusters, self._index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix, influence' influence."""
        self._uncorrected.require_room_for_covariance()
        known = self._about_errors.regular
        return pd.DataFrame(known(known(self._linear.covariance()).T), self._index, self._index)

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
        kept = np.ones(size, bool) if about.bears_a_band is None else about.bears_a_band()
        kept = kept & ~np.isnan(self._about_errors.regular(self._value))
        tail = bands.pointwise_tail(self._uncorrected, kept, alpha, resolve_seed(seed), n)
        limits = self._limits(tail)
        if not kept.all():
            limits.iloc[np.flatnonzero(~kept)] = np.nan
            limits.attrs["note"] = note = (
                f"The band leaves out {np.count_nonzero(~kept):,} of {len(kept):,} points, which "
                "rest on too few events or too few subjects at risk. They are NaN."
            )
            if about.chosen_times or not kept.any():
                warn(f"{note} Choose times with more of both, or use conf_int().")
        return limits

    def corrected(self, method: Correction = "jackknife") -> Self:
        """The same result with other standard errors, limits and tests.

        Args:
            method: `"none"` gives the sandwich with normal limits, as R and SAS do.
                `"satterthwaite"` has the default limits, and shows the errors behind them: each
                influence is divided by 1 - leverage. `"jackknife"` refits without each of the n
                clusters, takes (n - 1) / n times the sum of squares about their mean, and has n - 1
                degrees of freedom. With p parameters, `"df"` multiplies the variance by
                n / (n - p), and `"fay_graubard"` divides each score by
                sqrt(1 - min(0.75, leverage)). Both use n - p.

        Example:
            >>> cgd_fit.corrected("jackknife").bse.round(3).tolist()
            [0.327, 0.015]
        """
        require_choice("method", method, CORRECTIONS)
        if method in ("fay_graubard", "jackknife"):
            self._require_refittable()
        changed = copy.copy(self)
        changed._solved = dataclasses.replace(self._solved, correction=method)
        changed._errors = changed._find_errors()  # now, so that a refusal comes from this call
        return changed

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int | None = None,
        scheme: Scheme = "multinomial",
        batch_size: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        strata: ColumnSpec | None = None,
        studentize: bool = False,
    ) -> Resamples:
        """Resample the clusters, by changing their weights.

        Args:
            n: The number of resamples. Resample k depends only on the seed and k.
            seed: By default a fresh one, kept as `Resamples.seed`.
            scheme: `"multinomial"` refits with bootstrap counts, `"exponential"` refits with
                Exp(1) weights, and `"multiplier"` adds sum_i G_i influence_i without refitting.
            batch_size: Resamples solved together on one device. By default it follows the memory.
            executor: A `concurrent.futures.Executor` or a Dask client.
            progress: Show a bar. By default, on long runs in a terminal or a notebook.
            strata: Resample within these: a label for each cluster, a column of the data, or a
                list of columns. Strata of under 20 clusters are rescaled, as Rao and Wu do.
            studentize: Also find each resample's own errors, for `conf_int(method="t")`.

        Example:
            >>> draws = cgd_fit.bootstrap(200, seed=1)
            >>> draws.bse.round(3).to_dict()
            {'treat[T.rIFN-g]': 0.296, 'age': 0.015}
        """
        require_count("n", n)
        require_choice("scheme", scheme, get_args(Scheme))
        if batch_size is not None:
            require_count("batch_size", batch_size)
        if scheme == "exponential" and self._solved.whole_weights:
            raise DataError(
                "Pseudo-observations leave out one copy of a subject, which has no meaning for "
                "exponential weights. Use scheme='multinomial' or scheme='multiplier'."
            )
        if scheme == "multiplier" and studentize:
            raise DataError("studentize=True needs refits. Use scheme='multinomial'.")
        if (scheme == "multiplier" or studentize) and self._description.irregular is not None:
            raise DataError(
                f"There is no sandwich for {few(self._index[self._description.irregular])}, so "
                "call bootstrap without scheme='multiplier' and studentize=True."
            )
        seed, codes = resolve_seed(seed), None
        self._require_resamples(n)
        # Where the total weight matters, as beside a penalty, it must not vary.
        rescaled = scheme == "exponential" and not self._uncorrected.scale_free
        weights = Draws(DIRICHLET if rescaled else scheme, seed)
        if strata is not None:
            codes, layout = read_strata(self._solved, strata, scheme, self._slots)
            weights = weights._replace(strata=layout)
        job: Job
        if scheme == "multiplier":
            job = MultiplierDraws(
                self._linear if codes is None else self._linear.within(codes), seed
            )
        else:
            job = self._refits(weights, n, batch_size, studentize=studentize)
        draws = gather(job, n, executor=executor, progress=progress)
        return Resamples(self._as_original(codes), draws, scheme=scheme, weights=weights)

    def replicate(
        self,
        weights: TableLike | NDArray,
        *,
        scale: Numbers | None = None,
        batch_size: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Resamples:
        """Refit under your own weights, as those of a survey's design or of a block bootstrap.

        Args:
            weights: A table with a row for each cluster, matched by label, and a column for each
                replicate; or an array with the rows of `influence`. They multiply the fit's own
                `weights=`, so they must not include them.
            scale: The variance is then the sum of `scale` times each squared distance from the
                estimate, and the limits are normal ones. It may differ by replicate. Without it,
                the replicates are taken as a bootstrap's.
            batch_size, executor, progress: As in `bootstrap`.

        Example:
            >>> left_out = pd.DataFrame(1 - np.eye(128), cgd_events.subjects)
            >>> cgd_fit.replicate(left_out, scale=127 / 128).bse.round(3).tolist()
            [0.327, 0.015]
        """
        if batch_size is not None:
            require_count("batch_size", batch_size)
        table = read_multipliers(weights, self._solved)
        count, given = len(table), Draws.given(table, self._slots)
        scales = None if scale is None else read_scale(scale, count)
        self._require_resamples(count)
        job = self._refits(given, count, batch_size)
        draws = gather(job, count, executor=executor, progress=progress)
        if scales is None:
            return Resamples(self._as_original(), draws, scheme=REPLICATE, weights=given)
        return ScaledReplicates(self._as_original(), draws, given, scales)

    @property
    def _slots(self) -> int:
        """The number of clusters, with their padding."""
        return len(self._uncorrected.solution.system.units.present)

    def _require_resamples(self, count: int) -> None:
        size = len(self._index)
        require_memory(
            float(count) * size, f"{count:,} resamples of {size:,} values", "Ask for fewer"
        )
        self._uncorrected.require_unchanged()

    def _as_original(self, strata: NDArray | None = None) -> Original:
        return Original(
            index=self._index,
            description=self._description,
            clusters=self._solved.clusters,
            by_cluster=self._solved.by_cluster,
            linearisation=self._uncorrected,
            strata=strata,
            errors=functools.partial(getattr, self, "_for_limits"),
        )

    def _refits(
        self, draws: Draws, n: int, batch_size: int | None = None, *, studentize: bool = False
    ) -> Job:
        self._require_refittable()
        solution, quantity = self._uncorrected.solution, self._uncorrected.quantity
        quantity = with_errors(solution, quantity) if studentize else quantity
        return Refits(solution, quantity, draws, n, batch_size)

    def _require_refittable(self) -> None:
        if self._solved.learned:
            raise DataError(
                "Part of this estimate comes from Super Learners, which cannot be trained again "
                "here. Use bootstrap(scheme='multiplier'), or the 'df' correction."
            )

    @property
    def _composable(self) -> Linear:
        solution, quantity = self._uncorrected.solution, self._uncorrected.quantity
        return Linear(dataclasses.replace(self._solved, solution=solution, weights=None), quantity)

    def _like(self, linear: Linear, index: pd.Index, about: Description) -> "Estimate":
        """Another estimate from the same data, which is resampled in the same way."""
        return Estimate(*linear, index, about)

    def _then(
        self, function: Callable[[Array], Array], index: pd.Index, about: Description
    ) -> "Estimate":
        solved, quantity = self._composable
        if about.no_events is None and (own := self._no_events).where.any():
            found = own.through(function, self._value)
            found = found._replace(curve=own.curve) if index is self._index else found
            about = dataclasses.replace(about, no_events=found)
        if about.unknown is None and np.isnan(known := self._description.known(self._value)).any():
            unknown = reading(function, self._value, np.isnan(known))
            about = dataclasses.replace(about, unknown=unknown)
        return self._like(Linear(solved, then(quantity, function, len(index))), index, about)

    def transform(self, f: Callable[[jax.Array], PyTree], *, ratio: bool = False) -> "Estimate":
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
        if function.is_elementwise(self._value):
            index = self._index
            about = dataclasses.replace(
                about,
                steps=own.steps,
                bears_a_band=own.bears_a_band,
                chosen_times=own.chosen_times,
                time=own.time._replace(start=None, ends=None),
                labels=own.labels,
            )
        return self._then(function, index, about)._positive_if(ratio)

    def _positive_if(self, ratio: bool) -> Self:
        if ratio and (wrong := self._description.known(self._value) < 0).any():
            raise DataError(
                f"A ratio is tested on the log scale, but {few(self._index[wrong])} is negative. "
                "Take a difference, or leave out ratio=True."
            )
        return self

    def contrast(self, spec: ContrastSpec) -> "Estimate":
        """Linear combinations of the values.

        Args:
            spec: Text such as `"a - b, 2 * c"`, with the names of `params`; or a 2-D array with a
                row for each combination. Put a name that is a number, such as a time, in backticks.

        Example:
            >>> cgd_fit.contrast("10 * age").params.round(2).to_dict()
            {'10 * age': -0.3}
        """
        matrix, constants, names = contrasts.read_contrasts(spec, self._index)
        function = OfValues.traced(lambda values: matrix @ values - constants, len(self._index))
        about = self._description.of_contrasts(matrix, constants)
        return self._then(function, pd.Index(names, dtype=object), about)

    def versus(
        self, reference: Label = None, *, scale: Literal["difference", "ratio"] = "difference"
    ) -> "Estimate":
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
        about = dataclasses.replace(
            own.of_pairs(comparison).on_scale(ratio),
            title=f"{own.title}: {scale} against {spell(reference)}",
            axis=f"{own.axis}: {scale}",
            compared=self._index.names[0],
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
        value = self._value
        null = read_hypothesis(terms, self._index, self._terms, self._about_errors, value)
        facts = (*null.facts, *self._how())
        return wald(null.distances, *self._errors.for_test(null.slopes), facts)

    def _how(self) -> Facts:
        clusters, errors = self._solved.clusters, self._errors
        by = "" if clusters.name is None else f", clustered by {clusters.name}"
        return (
            ("Variance", f"{errors.words}, {len(clusters):,} independent units{by}"),
            ("Limits", errors.method),
        )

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
        from eejax.results.plots import curves, forest

        about = self._description
        if at_risk is not False and (about.time.at_risk is None or not self._is_curve):
            raise DataError("at_risk= is for curves of recurrent events, such as mean_function.")
        if not self._is_curve:
            return forest.draw(ax, forest.panels(self.tidy(alpha), about), alpha)
        limits = self.band(alpha, seed) if band else None
        return curves.draw(ax, self.tidy(alpha), limits, about, alpha, at_risk)

    @property
    def weight_fit(self) -> "Estimate | None":
        """The `Fit` of the model for censoring, treatment or visits, if one gave weights."""
        return None if self._solved.weighting is None else self._solved.weighting.fit

    @property
    def _weighting(self) -> Weighting:
        if self._solved.weighting is None:
            raise DataError(
                "This result has no weights from a CensoringModel, treatment_weights or a "
                "visit_model, so there are none to show."
            )
        return self._solved.weighting

    def weight_summary(self) -> pd.DataFrame:
        """That model's weights, by time and in all: their range, mean and (sum w)^2 / sum w^2."""
        return self._weighting.table()

    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """Draw those weights over time. Returns the axes."""
        from eejax.results.plots import diagnostics

        return diagnostics.weights_over_time(ax, self._weighting)


Weights: TypeAlias = ColumnSpec | Estimate


def weight_model(weights: Estimate) -> WeightModel:
    values, subjects = weights._uncorrected.value, weights._solved.subjects
    if subjects is not None and len(values) == len(weights._solved.solution.system.units.weight):
        values = values[: len(subjects)]  # a built-in model's w is padded
    return WeightModel.of(weights._solved, weights._composable, values)
