"""Fitted rate models."""

import functools

import jax
import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, ColumnSpec, Numbers, ProfileTable
from eejax.data.visits.measurements import VisitCovariates
from eejax.data.visits.visit_methods import CarryForward
from eejax.equations import links
from eejax.equations.rates import Profiles, expected_counts, row_totals
from eejax.equations.risk_sets import widths
from eejax.equations.survival import MarginalMean
from eejax.inference.quantities import Quantity, linear_in_theta
from eejax.inference.stages import bound
from eejax.models.checks import ModelCheck
from eejax.models.common import (
    Footing,
    baselines,
    counts,
    curve_index,
    groups_of,
    per_unit,
    profile_points,
    stated,
    support_at,
    with_profiles,
    without_events,
)
from eejax.models.rates import over_time
from eejax.models.rates.model import RateModel
from eejax.models.rates.model_check import RateProcesses
from eejax.models.rates.standardised import curve_words, standardised
from eejax.results.description import Description, Section
from eejax.results.estimate import Estimate
from eejax.results.fit import Fit
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_memory
from eejax.runtime.padding import pad, pad_indices

NO_INTERCEPT = (
    "The additive part has no intercept, so its link fixes its size at Z = 0, in events per unit "
    "of time. Every coefficient and p-value therefore depends on that unit."
)


class BaselineFit(Fit):
    """A fit with a free baseline mean function.

    Example:
        >>> cgd_fit.baseline([100, 300]).params.round(3).to_dict()
        {100.0: 0.318, 300.0: 1.327}
    """

    def __init__(self, model: RateModel, description: Description) -> None:
        self._model = model
        solved = model.sample.solved(model.solve(), groups_of(model.exposure.process))
        reported = slice(len(model.exposure.terms.names))
        super().__init__(solved, model.parameters, description, reported=reported)

    def baseline(self, times: Numbers | None = None, *, monotone: bool = False) -> Estimate:
        """The baseline mean, mu(t) = integral sum (dN - Y g ds) / sum Y h, by stratum and type.

        Args:
            times: By default each stratum's event times, or 200 quantiles of them if it has
                over 500.
            monotone: Take the running maximum. With an additive part, mu falls between events.

        Example:
            >>> cgd_fit.baseline([100, 300]).band(seed=1).round(2)
                   conf_low  conf_high
            time
            100.0      0.15       0.67
            300.0      0.68       2.58
        """
        raw = np.zeros((1, sum(len(design.names) for design in self._model.exposure.terms.designs)))
        return self._curves(raw, None, None, times, monotone)

    def predict(
        self, profiles: ProfileTable, times: Numbers | None = None, *, monotone: bool = False
    ) -> Estimate:
        """The expected count, g(gamma'Z) t + h(beta'X) mu(t), for fixed covariates.

        With `terminal`, a rate model gives the cumulative rate among the living instead.
        Time counts only while someone is at risk. `times` and `monotone` are as in `baseline`.

        Args:
            profiles: A table with a row of covariates for each curve; its index labels them.
                Columns of the strata pick each profile's strata; without them, all are given.

        Example:
            >>> children = pd.DataFrame({"treat": ["placebo", "rIFN-g"], "age": 10})
            >>> cgd_fit.predict(children, times=300).params.round(2).tolist()
            [0.98, 0.32]
        """
        curves = self._curves(*self._model.read_profiles(profiles), times, monotone)
        return with_profiles(curves, profiles, self._model.exposure.terms.designs)

    def marginal(self, column: str, times: Numbers | None = None) -> Estimate:
        """The mean of everybody's expected count, had they all been in each level of a column.

        The errors allow for the other covariates being a sample. `versus` gives differences and
        ratios against the reference level, which comes first. Subjects keep their own strata and
        offsets. With `terminal`, a rate model gives the cumulative rate among the living instead.
        A Cox or Fine-Gray model gives the chance of having had the event.

        Args:
            column: One of the terms, or of the strata. No covariate may change with time.
            times: By default the event times, or 200 quantiles of them if there are over 500. For
                a chance, at most 50.

        Example:
            >>> cgd_fit.marginal("treat", times=300).params.round(2).tolist()
            [0.89, 0.29]
        """
        return standardised(self._model, self._solved, self._description, column, times)

    @functools.cached_property
    def _residuals(self) -> NDArray:
        """Observed less expected events, as (subjects, types)."""
        model, solution = self._model, self._solved.solution
        data, _, averaged = model.with_paths("A residual, and so AIC or BIC,")
        assert averaged is not None
        theta = model.parameters.structure.unflatten(solution.theta)
        totals = row_totals(model.equation, theta, data, solution.system.units.weight)
        g, h, time, baseline, mass = jax.device_get(totals)
        process, subjects = model.exposure.process, len(model.records.ids)
        types = process.groups.type_count
        # Such weights make up for events that were not measured, or that censoring hid.
        weighted = isinstance(model.exposure, VisitCovariates) or data.deaths is not None
        if weighted and data.event_weight is not None:
            mass = mass * data.event_weight.values
        if data.deaths is not None and data.rows.weight is not None:
            h = h * data.rows.weight.values

        def by_subject(subject: NDArray, group: NDArray, values: NDArray) -> NDArray:
            slot = subject * types + group % types
            return np.bincount(slot, values[: len(slot)], subjects * types).reshape(subjects, types)

        expected = by_subject(averaged.subject, averaged.group, g * time + h * baseline)
        return by_subject(process.event_subject, process.event_group, mass) - expected

    def residuals(self) -> pd.Series | pd.DataFrame:
        """Observed minus expected events, M_i(tau), by subject; with types, a column for each.

        They are NaN for subjects of weight 0. In a marginal mean model both counts carry the
        weights for censoring, and the dead are still expected to have events.

        Example:
            >>> cgd_fit.residuals().round(2).head(2).to_dict()
            {1: 1.39, 2: 5.3}
        """
        records, types = self._model.records, self._model.exposure.terms.groups.types
        found: pd.Series | pd.DataFrame
        if types is None:
            found = pd.Series(self._residuals[:, 0], records.ids, name="residual", copy=True)
        else:
            found = pd.DataFrame(self._residuals, records.ids, types, copy=True)
        weightless = self._model.sample.weightless
        return found if weightless is None else found.reindex(records.ids.union(weightless[0]))

    def plot_residuals(self, covariate: ColumnSpec, ax: Axes | None = None) -> Axes:
        """Draw each subject's residual against the first value of a column. Returns the axes."""
        from eejax.results.plots import diagnostics

        values = self._model.records.first_values(covariate)
        return diagnostics.residuals(
            ax, values, pd.DataFrame(self.residuals()).dropna(), "Residual count"
        )

    def check(self, n: int = 1000, seed: int | None = None) -> ModelCheck:
        """Test the fit by sup |L(t, z)|, L = n^-1/2 sum_i integral_0^t 1{covariates <= z} dM_i.

        The p-value comes from `n` multiplier draws. All observed times and covariate values are
        used if there are at most 256 of each; otherwise a grid of quantiles. A marginal mean
        model uses 32 times. `by_term` of the result tests each coefficient for proportionality.

        Example:
            >>> cgd_fit.check(n=200, seed=1).p_value > 0.05
            True
        """
        return ModelCheck(RateProcesses(self._model, self._solved.solution), self._solved, n, seed)

    def schoenfeld_residuals(self) -> pd.DataFrame:
        """Scaled Schoenfeld residuals plus the coefficients, as the `y` of R's `cox.zph`.

        There is a row for each event, in order of time, and a column for each coefficient. Their
        mean near a time is about the coefficient at that time.

        Example:
            >>> cgd_fit.schoenfeld_residuals().mean().round(2).tolist()
            [-1.12, -0.03]
        """
        return over_time.residuals(self._model, self._solved)

    def effect_over_time(self, term: str, times: Numbers | None = None, *, df: int = 4) -> Estimate:
        """A coefficient as a function of time: a natural spline through its Schoenfeld residuals.

        The limits and bands allow for several events of one subject or cluster, and for weights.

        Args:
            term: A name in `params`, or a term that has one coefficient.
            times: By default 50, from the first event to the last.
            df: The spline's knots, which are at quantiles of the event times. 2 gives a line.

        Example:
            >>> cgd_fit.effect_over_time("treat", [100, 300]).params.round(2).tolist()
            [-0.36, -1.41]
        """
        return over_time.effect(self._model, self._solved, self._description, term, times, df)

    def plot_schoenfeld(self, term: str, ax: Axes | None = None, *, df: int = 4) -> Axes:
        """Draw `effect_over_time` with 95% limits, its residuals, and the fitted constant."""
        from eejax.results.plots import diagnostics

        curve, name = self.effect_over_time(term, df=df), over_time.coefficient(self._model, term)
        axes = self._model.records.clock.known_unit, curve._description.axis
        points = self.schoenfeld_residuals()[name]
        return diagnostics.effect_over_time(ax, points, curve.tidy(), self.params[name], axes)

    def _curves(
        self,
        raw: NDArray,
        labels: pd.Index | None,
        picked: NDArray | None,
        times: Numbers | None,
        monotone: bool,
    ) -> Estimate:
        """A curve for each row of `raw` in each group, or in the strata that it has `picked`."""
        model, records, sample = self._model, self._model.records, self._model.sample
        terms, process, tolerance = model.exposure.terms, model.exposure.process, records.tolerance
        groups = terms.groups
        profile, group, time, every_jump = profile_points(process, len(raw), picked, times, 20.0)
        support, chosen = support_at(records, process, group, time), times is not None
        marginal = isinstance(model.equation, MarginalMean)
        footing = Footing(support, sample, chosen_times=chosen, allows_for_death=marginal)
        monotone = monotone and terms.additive > 0  # otherwise it only rises
        data, cells, _ = model.exposure.lay_out((group, time + tolerance), at_events=monotone)
        if monotone:
            require_memory(8.0 * len(raw) * cells.size, "Monotone curves", "Ask for fewer profiles")
        count, boundaries = len(raw) * groups.size, len(widths(data.average)) + 1
        curve_group = np.tile(np.arange(groups.size), len(raw))
        readings = cells.readings(group, time + tolerance)
        points = Profiles(
            covariates=terms.pack(
                np.zeros_like(curve_group), np.repeat(raw, groups.size, axis=0), curve_group, count
            ),
            curve=pad_indices(profile * groups.size + group, len(readings.end)),
            readings=readings,
            cell_group=pad(
                np.append(0, cells.group), boundaries, fill=groups.size - 1, dtype=np.int32
            ),
            group_first=cells.group_first().astype(np.int32),
        )
        curves = bound(
            expected_counts, rates=model.equation, baseline=labels is None, monotone=monotone
        )
        keys = [] if labels is None else [(profile, labels.rename(labels.name or "profile"))]
        title, axis, notes = curve_words(records, baseline=labels is None, marginal=marginal)
        about = Description(
            f"{title}: {self._description.title}",
            self._description.facts,
            axis=axis,
            positive=terms.additive == 0,
            steps=every_jump and terms.additive == 0,
            notes=notes,
            doubts=None if terms.additive else without_events(support, chosen_times=chosen),
        )
        about = footing.over_time(about, 0.0, flat=not terms.additive)
        index = curve_index([*keys, *groups.keys(group)], support.time)
        quantity = Quantity(model.on_vector(curves), (data, points), len(time))
        return footing.estimate(self._solved, quantity, index, about)


class RateFit(BaselineFit):
    """The result of `fit_rates`. Additive terms come first in `params`, as `add(name)`.

    Example:
        >>> np.exp(cgd_fit.params).round(2).to_dict()
        {'treat[T.rIFN-g]': 0.33, 'age': 0.97}
    """

    def __init__(self, model: RateModel) -> None:
        super().__init__(model, _describe(model))

    @property
    def bandwidth(self) -> float | None:
        """The kernel's bandwidth, which resamples keep; None for other fits."""
        smoother = self._model.smoother
        return None if smoother is None else smoother.bandwidth

    @property
    def bandwidth_curve(self) -> pd.Series | None:
        """The criterion at each candidate bandwidth, if a rule chose it."""
        curve = self._model.bandwidth_curve
        return None if curve is None else curve.copy()

    def plot_bandwidth(self, ax: Axes | None = None) -> Axes:
        """Draw the criterion against the bandwidth. Returns the axes."""
        from eejax.results.plots import diagnostics

        if self.bandwidth_curve is None:
            raise DataError("No rule chose a bandwidth for this fit, so there is no criterion.")
        return diagnostics.bandwidth(ax, self.bandwidth_curve)

    @property
    def type_fit(self) -> Estimate | None:
        """The coefficients of `type_model`: log odds, or a probit, against the first type."""
        terms, types = self._model.exposure.terms, self._model.exposure.types
        if types is None or terms.groups.types is None:
            return None
        probit = self._model.equation.type_link == "probit"
        scale = "Probit" if probit else "Log odds"
        about = Description(
            f"{scale} of each event type against {terms.groups.types[0]}",
            self._description.facts,
            sections=(
                Section("", slice(None), None if probit else "odds ratio", measure="probit"),
            ),
        )
        quantity = linear_in_theta(self._basis[len(terms.names) :])
        return Estimate(self._solved, quantity, pd.Index(types.names), about)._with(sample=None)

    def _criterion(self, penalty: float) -> float:
        weights = self._model.sample.weights
        mean_square = np.average(np.sum(self._residuals**2, axis=1), weights=weights)
        return float(penalty * len(self._index) / len(weights) + np.log(mean_square))

    @property
    def aic(self) -> float:
        """2 p / n + log(RSS / n), from the residuals of n subjects."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """p log(n) / n + log(RSS / n)."""
        return self._criterion(np.log(len(self._model.records.ids)))


def _describe(model: RateModel) -> Description:
    terms, (g, h), equation = model.exposure.terms, model.link_names, model.equation
    additive, multiplicative = (x.formula.text for x in terms.designs[:2])
    kind = "Proportional" if equation.h is links.exp else "Multiplicative"
    rate = "rate(t) ="
    if additive:
        kind = "Additive-multiplicative" if multiplicative else "Additive"
        rate += " gamma'Z +" if g == "identity" else f" {g}(gamma'Z) +"
    used = {"beta'X": multiplicative, "offset": terms.offset}
    if predictor := " + ".join(name for name, text in used.items() if text):
        rate += f" (1 + {predictor})" if h == "linear" else f" {h}({predictor})"
    parts = {"Z": additive, "X": multiplicative, "Offset": terms.offset}
    link = "probit" if equation.type_link == "probit" else "multinomial logit"
    type_model = model.type_model
    methods = {
        "Unknown types": type_model is not None and f"{link} on {type_model}",
        "Covariates": _between_visits(model),
        "Instrument": (additive or h != "exp") and equation.instrument,
        "Ties": model.ties.capitalize(),
    }
    facts = (
        ("Model", f"{rate} baseline(t)"),
        *stated(parts),
        *baselines(terms),
        *stated(methods),
        *counts(model.sample, allows_for_death=False),
    )
    title = f"{kind} {'hazards' if model.records.leaves_at_events else 'rates'} model"
    notes = (NO_INTERCEPT,) if additive and g != "identity" else ()
    return Description(title, facts, notes, _sections(model), labels=terms.labels)


def _between_visits(model: RateModel) -> str | None:
    method, smoother, curve = model.method, model.smoother, model.bandwidth_curve
    if smoother is not None:
        rule = "" if curve is None else f", chosen by {curve.name}"
        return f"{smoother.shape.capitalize()} kernel, bandwidth {smoother.bandwidth:.4g}{rule}"
    if not isinstance(method, CarryForward):
        return None if method is None else "interpolated linearly"
    if not isinstance(model.exposure, VisitCovariates):
        return "carried forward from just after each measurement"
    return f"{'regular visits' if method.regular_only else 'all measurements'} carried forward"


def _sections(model: RateModel) -> tuple[Section, ...]:
    count, records = model.exposure.terms.additive, model.records
    rate = "hazard" if records.leaves_at_events else "rate"
    additive = Section("Additive terms", slice(0, count), measure="additive coefficient")
    multiplicative = Section("Multiplicative terms", slice(count, None), measure="coefficient")
    if model.link_names[0] == "identity":
        per = per_unit(records)
        heading = f"{additive.heading}: {rate} differences {per}"
        additive = additive._replace(heading=heading, measure=f"{rate} difference {per}")
    if model.equation.h is links.exp:
        part = " of the baseline part" if count else ""
        heading = f"{multiplicative.heading}: {rate} ratios{part}"
        multiplicative = Section(heading, multiplicative.rows, f"{rate} ratio")
    return additive, multiplicative
