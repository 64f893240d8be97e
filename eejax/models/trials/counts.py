"""Negative binomial and Poisson regression on each subject's count of events."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.events.counting_process import pool_types
from eejax.data.events.offsets import require_offset_without_time
from eejax.data.events.records import Records
from eejax.data.formulas.formulas import Design, Formula, quote, with_intercept
from eejax.data.formulas.identification import require_identified
from eejax.data.tables.arguments import Axes, ColumnSpec, FormulaSpec, Missing, ProfileTable
from eejax.data.tables.table import Table, profile_table
from eejax.data.tables.values import numbers
from eejax.equations.counts import (
    Counts,
    adjusted_rates,
    negative_binomial_score,
    poisson_score,
    profile_rates,
)
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.arms import arms_of, in_arm
from eejax.models.checks import ModelCheck
from eejax.models.common import counts, per_unit, stated, with_profiles
from eejax.models.trials.count_check import CountProcesses, Residual, count_residuals, so_far
from eejax.results.description import Description, Section
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate, Weights
from eejax.results.fit import BoundedFit, Parameters
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import (
    DataError,
    few,
    require_choice,
    require_memory,
    require_positive,
    warn,
)
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.matrices import invert, whitening
from eejax.solvers.profiles import Grid
from eejax.solvers.solution import Solution
from eejax.tracing.parameters import Structure

Family: TypeAlias = Literal["negative_binomial", "poisson"]

LARGEST_VARIANCE = 1e100  # of a gamma frailty, which is to say that there is no limit
# For the check of a constant rate:
PERIODS, FEWEST_EVENTS = 8, 10  # the most periods, and the events that each should have
LEVEL = 1e-3  # of each test; an alarm needs all of them
LARGE_SHIFT = 0.5  # in standard errors, which takes a test's level from 5% to 8%
UNDERDISPERSED = (
    "The counts are underdispersed: they vary no more than Poisson counts do. The dispersion is "
    "at its bound of 0, where it has no standard error, and this is the Poisson fit."
)
ANY_RATE = "Use fit_rates, which lets the rate change; in subgroups, that is model='rates'."


def fit_counts(
    events: EventData,
    formula: FormulaSpec,
    *,
    family: Family = "negative_binomial",
    offset: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    missing: Missing = "raise",
) -> "CountsFit":
    """Fit a subject's count of events, with mean m = T exp(beta'X) for their time at risk T.

    The estimates are those of maximum likelihood, with sandwich standard errors. `params` has
    the `Intercept`, the terms, and for the negative binomial the `dispersion` k, where the variance
    is m + k m^2. Event types are pooled. It warns if a rate that changes with time biases a term.

    Args:
        events: The data. Late entry and gaps only shorten T. It may come from `from_counts`.
        formula: Covariates that do not change; `"1"` for none.
        family: `"negative_binomial"` or `"poisson"`.
        offset: A column added to beta'X. log T is there already, and is refused.
        cluster, weights, missing: As in `fit_rates`.

    Example:
        >>> ee.fit_counts(cgd_events, "treat").params.round(3).to_dict()
        {'Intercept': -5.833, 'treat[T.rIFN-g]': -1.031, 'dispersion': 0.913}
    """
    require_choice("family", family, get_args(Family))
    records = records_of(events, timed=False)
    sample = Sample.of(records, cluster=cluster, weights=weights, missing=missing)
    model = CountModel.read(sample, formula, offset)
    solution = model.solve(family)
    return CountsFit(model, solution, warn_of_changing_rate(model, solution, ANY_RATE))


class CountModel(NamedTuple):
    """A regression of counts before it is solved."""

    sample: Sample
    table: Table  # with a row for each subject
    design: Design
    offset: str | None
    data: Counts
    uncentring: NDArray  # from the solver's coefficients to those of the formula's columns

    @property
    def records(self) -> Records:
        return self.sample.records

    @property
    def names(self) -> list[str]:
        """Of the negative binomial's parameters. Poisson's lack the last."""
        return ["Intercept", *self.design.names, "dispersion"]

    @classmethod
    def read(cls, sample: Sample, formula: FormulaSpec, offset: ColumnSpec | None) -> "CountModel":
        records = pool_types(sample.records)
        formulas = [Formula.parse(formula, records.table, "formula")]
        if not formulas[0].has_intercept:
            raise DataError(
                f"fit_counts always has an intercept, so it cannot fit {formulas[0].text!r}. Leave "
                "out `0 +` or `- 1`. For each level's own rate, use predict() or marginal() of the "
                "fit; its log is a contrast, such as fit.contrast('Intercept + treat[T.b]')."
            )
        name = None
        if offset is not None:
            records, name = records.with_numbers(offset, "offset")
            formulas.append(Formula(quote(name), (name,)))
        needed = dict.fromkeys(x for formula in formulas for x in formula.variables)
        table = records.fixed_table(needed, "fit_counts")
        sample = sample.on(records).complete_subjects(formulas, table, np.arange(len(table)))
        if sample.records is not records:
            sample.records.require_events()
            records, table = sample.records, sample.records.fixed_table(needed, "fit_counts")
        design, matrix = Design.fit(formulas[0], table, np.arange(len(table)))
        if design.names:
            require_identified(matrix, sample.weights, design.names)
        intervals, size = records.intervals, len(sample.units.weight)
        log_time = np.log(np.bincount(intervals.subject, intervals.stop - intervals.start))
        if name is not None:
            added = numbers(table.column(name, "offset"))
            if_meant = "give EventData.from_counts the time at risk times exp(offset) as end="
            require_offset_without_time(records, added[intervals.subject], if_meant)
            log_time += added
        count = np.bincount(records.event_subject, minlength=len(table))
        columns, uncentring = with_intercept(matrix)
        data = Counts(
            design=pad(columns, size),
            offset=pad(log_time, size, fill=log_time[0]),
            observed=pad_indices(count, size),
            grid=count_grid(count),
        )
        return cls(sample, table, design, name, data, uncentring)

    def solve(self, family: Family) -> Solution:
        """Each start is the answer of a simpler model, so no unit of time is a bad one."""
        names = self.names[:-1] if family == "poisson" else self.names
        if len(set(names)) < len(names):
            raise DataError("A term is named 'Intercept' or 'dispersion'. Rename its column.")
        data, sample = self.data, self.sample
        start, peak, w = np.zeros(data.design.shape[1]), data.offset.max(), sample.units.weight
        start[0] = np.log(w @ data.observed / (w @ np.exp(data.offset - peak))) - peak
        solution = sample.solve(poisson_score, data, names[: len(start)], start)
        if family == "poisson":
            return solution
        grid = Grid((variances(data.observed),), (LARGEST_VARIANCE,))
        start = np.append(solution.theta, 0.0)
        return sample.solve(negative_binomial_score, data, names, start, grid=grid)

    def columns(self, table: Table) -> NDArray:
        """For other rows, the columns that the solver's coefficients multiply."""
        return np.column_stack([np.ones(len(table)), self.design.encode(table)]) @ self.uncentring

    def levels(self, name: str, role: str) -> pd.Index:
        """Of one of the formula's variables, with its reference first."""
        return arms_of(self.design, self.table, name, role, "fit_counts(...).predict()")

    def columns_at(self, levels: pd.Index) -> NDArray:
        """(levels, subjects, columns), had everyone been in each level."""
        size = 3.0 * len(levels) * self.data.design.size
        require_memory(size, f"Everyone in each level of {levels.name!r}", "Merge levels")
        tables = (in_arm(self.table, levels, k) for k in range(len(levels)))
        return np.stack([pad(self.columns(x), len(self.data.offset)) for x in tables])


def count_grid(counts: NDArray) -> NDArray:
    """0, 1, 2 and so on beyond the largest count, over which all subjects share a running sum."""
    return np.arange(bucket(counts.max() + 1, "points"), dtype=np.float64)


def variances(counts: Array) -> NDArray:
    """Of a gamma frailty, in steps of 3 from where the largest count first feels it."""
    return np.append(0.0, 9 / 3.0 ** np.arange(np.log(45 * counts.max()) // np.log(3), -1, -1))


@np.errstate(all="ignore")
def warn_of_changing_rate(model: CountModel, solution: Solution, remedy: str) -> tuple[str, ...]:
    """Warn if the rate changes with time and follow-up depends on a term, which biases its ratio.

    Those who leave early then seem to have another rate. Returns any warning, for the summary.
    """
    if model.records.untimed or not model.design.names:
        return ()
    events, time = _by_period(model)
    data, count, w = model.data, len(events), model.sample.weights
    shares = time / time.sum(axis=1, keepdims=True)
    log_means = data.design[:count] @ solution.theta[: len(model.uncentring)] + data.offset[:count]
    expected = np.exp(log_means)[:, None] * shares
    # Within subjects, the rate does not fall when the frail leave. Between them, it does not rise
    # when an event ends follow-up. A real change shows in both.
    within = events - events.sum(axis=1, keepdims=True) * shares
    between = events - expected
    between -= np.outer(between.sum(axis=1), w @ expected / np.sum(w @ expected))
    if events.shape[1] < 2 or not all(_is_clear(model, x) for x in (within, between)):
        return ()
    factors = (w @ events) / (w @ expected)
    moved = _moved(model, solution, np.log(shares @ factors))
    if not moved.any():
        return ()
    warn(
        note := f"The rate is not constant: over follow-up it goes from {factors[0]:.2g} to "
        f"{factors[-1]:.2g} times that of the model. The time at risk also depends on the terms, "
        f"which biases the ratio of {few(np.array(model.design.names)[moved])}. {remedy}"
    )
    return (note,)


def _by_period(model: CountModel) -> tuple[NDArray, NDArray]:
    """(subjects, periods) events and time at risk, in periods that have equally many events."""
    times = model.records.events.time
    periods = int(np.clip(len(times) // FEWEST_EVENTS, 1, PERIODS))
    cuts = np.unique(np.quantile(times, np.arange(1, periods) / periods, method="lower"))
    events, time = so_far(model.records, cuts[cuts < times.max()])
    return np.diff(events, prepend=0), np.diff(time, prepend=0)


def _is_clear(model: CountModel, residuals: NDArray) -> bool:
    """The robust score test that each period's residuals have mean 0."""
    sample = model.sample
    scores = np.array([np.bincount(sample.codes, sample.weights * x) for x in residuals.T])
    totals = whitening(scores @ scores.T) @ scores.sum(axis=1)
    return bool(special.chdtrc(len(totals), totals @ totals) < LEVEL)


def _moved(model: CountModel, solution: Solution, log_factors: NDArray) -> NDArray:
    """The terms that these additions to the offset move far, and by more than chance."""
    data, size = model.data, len(model.uncentring)
    changed = data._replace(offset=data.offset + pad(log_factors, len(data.offset)))
    _, jacobian, scores = solution.system._replace(data=changed).derivatives(solution.theta)
    before, after = (
        np.asarray(invert(-slope[:size, :size]).matrix @ own[:size])[1:]
        for slope, own in ((solution.jacobian, solution.scores.T), (jacobian, scores))
    )
    shift = np.abs(after.sum(axis=1))  # Newton's step
    error, noise = (np.linalg.norm(x, axis=1) for x in (before, after - before))
    return (shift > LARGE_SHIFT * error) & (shift > -special.ndtri(LEVEL / 10) * noise)


def _describe(model: CountModel, theta: NDArray, doubts: tuple[str, ...]) -> Description:
    design, offset, terms = model.design, model.offset, len(model.uncentring)
    facts = (
        ("Model", f"mean count m = time at risk * exp(beta'X{' + offset' if offset else ''})"),
        *stated({"X": design.formula.text or "1", "Offset": offset}),
        *counts(model.sample, allows_for_death=False),
    )
    rate = f"log rate {per_unit(model.records)}"
    sections = (
        Section("Terms: rate ratios", slice(1, terms), "rate ratio"),
        Section(f"The {rate} at X = 0", slice(1), plotted=terms == 1, measure=rate),
        Section("Variance: m + dispersion * m^2", slice(terms, None), None, False, "dispersion"),
    )
    is_dispersion = np.arange(len(theta)) == terms
    at_bound = is_dispersion & (theta <= 0)
    return Description(
        f"{'Negative binomial' if is_dispersion.any() else 'Poisson'} regression",
        facts,
        notes=(*doubts, UNDERDISPERSED) if at_bound.any() else doubts,
        sections=sections,
        positive=is_dispersion,
        labels=design.labels,
        doubts=Doubts.at(at_bound, expected=True),
    )


class CountsFit(BoundedFit):
    """The result of `fit_counts`."""

    def __init__(self, model: CountModel, solution: Solution, doubts: tuple[str, ...]) -> None:
        self._warnings = doubts
        self._model, terms, size = model, len(model.uncentring), len(solution.theta)
        names, basis = model.names[:size], np.eye(size)
        basis[:terms, :terms] = model.uncentring
        super().__init__(
            model.sample.solved(solution),
            Parameters(Structure.of(np.zeros(size)), names, model.design.members, basis),
            _describe(model, solution.theta, doubts),
            position=terms,
        )

    def predict(self, profiles: ProfileTable, *, per: float = 1) -> Estimate:
        """The rate exp(beta'X), in events per `per` units of time.

        Args:
            profiles: A table with a row of covariates, and any offset, for each rate. Its index
                labels them.
            per: 365.25 turns days into years.

        Example:
            >>> fit = ee.fit_counts(cgd_events, "treat")
            >>> fit.predict({"treat": ["placebo", "rIFN-g"]}, per=365.25).params.round(2).tolist()
            [1.07, 0.38]
        """
        table = profile_table(profiles)
        data = self._model.columns(table), self._log_exposure(table, per)
        index = table.frame.index.rename(table.frame.index.name or "profile")
        question = "What is the rate of subjects with these covariates?"
        rates = self._rates(
            Quantity(profile_rates, data, len(table)), index, "Rates", question, per
        )
        return with_profiles(rates, profiles, [self._model.design])

    def marginal(self, column: str, *, per: float = 1) -> Estimate:
        """The rate had everyone been in each level of a column: the mean of their exp(beta'X).

        The errors allow for the other covariates being a sample. `versus` gives differences and
        ratios against the formula's reference level, which comes first. Subjects keep any offset,
        and `per` is as in `predict`.

        Example:
            >>> rates = ee.fit_counts(cgd_events, "treat + age").marginal("treat", per=365.25)
            >>> rates.versus().params.round(2).to_dict()
            {'rIFN-g': -0.7}
        """
        model = self._model
        levels, offset = model.levels(column, "column"), self._log_exposure(model.table, per)
        data = model.columns_at(levels), pad(offset, len(model.data.offset))
        question = f"What would the rate be, had everyone been in each level of {column}?"
        quantity = Quantity(adjusted_rates, data, len(levels))
        return self._rates(quantity, levels, "Adjusted rates", question, per)

    def residuals(self, kind: Residual = "response") -> pd.Series:
        """By subject, and NaN for those of weight 0. Weights do not scale them.

        Args:
            kind: `"response"` is the observed minus the expected count. `"pearson"` divides that
                by the model's standard deviation, and `"deviance"` is as in R's `glm`.

        Example:
            >>> ee.fit_counts(cgd_events, "treat").residuals().round(2).head(2).to_dict()
            {1: 1.57, 2: 5.71}
        """
        require_choice("kind", kind, get_args(Residual))
        ids, weightless = self._model.records.ids, self._model.sample.weightless
        values = count_residuals(self._model.data, self._solved.solution.theta, kind)
        found = pd.Series(values[: len(ids)], ids, name="residual")
        return found if weightless is None else found.reindex(ids.union(weightless[0]))

    def plot_residuals(
        self, covariate: ColumnSpec, ax: Axes | None = None, *, kind: Residual = "response"
    ) -> Axes:
        """Draw each subject's residual against the first value of a column. Returns the axes."""
        from eejax.results.plots import diagnostics

        values, table = self._model.records.first_values(covariate), self.residuals(kind).to_frame()
        name = "Residual count" if kind == "response" else f"{kind.capitalize()} residual"
        return diagnostics.residuals(ax, values, table.dropna(), name)

    def check(self, n: int = 1000, seed: int | None = None) -> ModelCheck:
        """Test the mean, by residuals that are cumulated over time and covariates.

        The p-values come from `n` multiplier draws, and like the standard errors they do not rest
        on the model's variance. `by_term` of the result tests whether each rate ratio is constant
        over time, and in the row of the `Intercept` whether the rate is.

        Example:
            >>> ee.fit_counts(cgd_events, "treat").check(seed=1).by_term.p_value.round(2).tolist()
            [0.01, 0.26]
        """
        model, solved = self._model, self._solved
        processes = CountProcesses(model.records, model.data, model.names[:-1], solved.solution)
        return ModelCheck(processes, solved, n, seed)

    def _log_exposure(self, table: Table, per: float) -> NDArray:
        require_positive("per", per)
        if (offset := self._model.offset) is None:
            return np.full(len(table), np.log(per))
        return np.log(per) + numbers(table.column(offset, "profiles"))

    def _rates(
        self, quantity: Quantity, index: pd.Index, title: str, question: str, per: float
    ) -> Estimate:
        unit = self._model.records.clock.known_unit or "units of time"
        scale = per_unit(self._model.records) if per == 1 else f"per {per:g} {unit}"
        facts = (
            ("Question", question),
            ("Assumes", "a rate that is constant in time, with this regression on X"),
            *self._description.facts,
        )
        about = Description(
            f"{title}: {self._description.title}",
            facts,
            self._warnings,
            axis=f"Rate {scale}",
            positive=True,
        )
        return Estimate(self._solved, quantity, index, about)
