"""Negative binomial and Poisson regression on each subject's count of events."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import (
    DataError,
    counted,
    require_choice,
    require_memory,
    require_positive,
    warn,
)
from eejax.core.padding import bucket, pad, pad_indices
from eejax.data.events.counting_process import pool_types
from eejax.data.events.records import Records, Sampling
from eejax.data.formulas.designs import Design, with_intercept
from eejax.data.formulas.formulas import Formula, incomplete_rows, quote
from eejax.data.formulas.identification import require_identified
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing, ProfileTable
from eejax.data.tables.table import Table, is_name, profile_table
from eejax.data.tables.values import complete_labels, numbers
from eejax.engine.solve import solve_system
from eejax.equations.counts import (
    Counts,
    adjusted_rates,
    negative_binomial_score,
    poisson_score,
    profile_rates,
)
from eejax.eventdata.events import EventData
from eejax.fitting.fallbacks import with_fallbacks
from eejax.fitting.solution import Policy, Solution
from eejax.fitting.solving import root_or_nan
from eejax.fitting.system import System
from eejax.inference.quantities import Quantity
from eejax.models.common import counts, per_unit, solved_on, units_of, weighted_records
from eejax.results.bounded import Bound, BoundedFit
from eejax.results.description import Description, Section
from eejax.results.estimate import Estimate, Weights
from eejax.results.fit import Parameters
from eejax.results.no_events import NoEvents
from eejax.tracing.parameters import Structure

Family: TypeAlias = Literal["negative_binomial", "poisson"]

MOST_LEVELS = 20  # of a treatment, or of a column of groups
UNDERDISPERSED = (
    "The counts are underdispersed: they vary no more than Poisson counts do. The dispersion is "
    "at its bound of 0, where it has no standard error, and this is the Poisson fit."
)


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
    is m + k m^2. Event types are pooled.

    Args:
        events: The data. Late entry and gaps only shorten T. It may come from `from_counts`.
        formula: Covariates that do not change; `"1"` for none.
        family: `"negative_binomial"` or `"poisson"`.
        offset: A column added to beta'X. log T is there already.
        cluster, weights, missing: As in `fit_rates`.

    Example:
        >>> ee.fit_counts(cgd_events, "treat").params.round(3).to_dict()
        {'Intercept': -5.833, 'treat[T.rIFN-g]': -1.031, 'dispersion': 0.913}
    """
    require_choice("family", family, get_args(Family))
    records, weights = weighted_records(events, cluster, weights, timed=False)
    model = CountModel.read(records, formula, offset, cluster, weights, missing)
    solution = model.solve(family)
    if family != "poisson" and solution.theta[-1] <= 0:
        warn(f"{UNDERDISPERSED} family='poisson' gives it directly.")
    return CountsFit(model, solution)


class CountModel(NamedTuple):
    """A regression of counts before it is solved."""

    records: Records
    sampling: Sampling
    table: Table  # with a row for each subject
    design: Design
    offset: str | None
    data: Counts
    uncentring: NDArray  # from the solver's coefficients to those of the formula's columns

    @classmethod
    def read(
        cls,
        records: Records,
        formula: FormulaSpec,
        offset: ColumnSpec | None,
        cluster: ColumnSpec | None,
        weights: ColumnSpec | None,
        missing: Missing,
    ) -> "CountModel":
        require_choice("missing", missing, get_args(Missing))
        records = pool_types(records)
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
        records, table = _by_subject(records, formulas, missing)
        sampling = records.sampling(cluster, weights)
        design, matrix = Design.fit(formulas[0], table, np.arange(len(table)))
        if design.names:
            require_identified(matrix, sampling.weights, design.names)
        intervals, size = records.intervals, len(units_of(sampling).weight)
        log_time = np.log(np.bincount(intervals.subject, intervals.stop - intervals.start))
        if name is not None:
            log_time += _read_offset(table, name, log_time)
        count = np.bincount(records.event_subject, minlength=len(table))
        columns, uncentring = with_intercept(matrix)
        data = Counts(
            design=pad(columns, size),
            offset=pad(log_time, size, fill=log_time[0]),
            observed=pad_indices(count, size),
            grid=count_grid(count),
        )
        return cls(records, sampling, table, design, name, data, uncentring)

    def solve(self, family: Family) -> Solution:
        """Each start is the answer of a simpler model, so no unit of time is a bad one."""
        names = ["Intercept", *self.design.names, *(["dispersion"] if family != "poisson" else [])]
        if len(set(names)) < len(names):
            raise DataError("A term is named 'Intercept' or 'dispersion'. Rename its column.")
        data, units = self.data, units_of(self.sampling)
        start, peak, w = np.zeros(data.design.shape[1]), data.offset.max(), units.weight
        start[0] = np.log(w @ data.observed / (w @ np.exp(data.offset - peak))) - peak
        poisson = System(poisson_score, data, units)
        solution = solve_system(poisson, Policy((start,)), names[: len(start)])
        if family == "poisson":
            return solution
        policy = Policy((np.append(solution.theta, 0.0),), (_from_moments,))
        return solve_system(poisson._replace(equation=negative_binomial_score), policy, names)

    def columns(self, table: Table) -> NDArray:
        """For other rows, the columns that the solver's coefficients multiply."""
        return np.column_stack([np.ones(len(table)), self.design.encode(table)]) @ self.uncentring

    def levels(self, name: str, role: str) -> pd.Index:
        """Of one of the formula's variables."""
        if not is_name(name) or name not in self.design.levels:
            raise DataError(
                f"{role} must name a column in the formula {self.design.formula.text or '1'!r}, "
                f"but is {name!r:.60}. Add it to the formula."
            )
        if (levels := self.design.levels[name]) is None:
            levels = complete_labels(self.table.column(name, role))[1]
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(levels):,} values, and {role} may have {MOST_LEVELS}. "
                "Use a column of groups; for rates at chosen values, fit_counts(...).predict()."
            )
        return levels.rename(name)

    def columns_at(self, levels: pd.Index) -> NDArray:
        """(levels, subjects, columns), had everyone been in each level."""
        count, name = len(self.table), str(levels.name)
        size = 3.0 * len(levels) * self.data.design.size
        require_memory(size, f"Everyone in each level of {name!r}", "Merge levels")
        tables = (
            self.table.with_values(name, levels[[k]].repeat(count).array)
            for k in range(len(levels))
        )
        return np.stack([pad(self.columns(x), len(self.data.offset)) for x in tables])


def count_grid(counts: NDArray) -> NDArray:
    return np.arange(bucket(counts.max() + 1, "points"), dtype=np.float64)


def _by_subject(
    records: Records, formulas: list[Formula], missing: Missing
) -> tuple[Records, Table]:
    """The subjects who have all the variables, and a table with a row for each."""
    names = dict.fromkeys(name for formula in formulas for name in formula.variables)
    table = records.subject_table({x: records.by_subject(x, "fit_counts").entries for x in names})
    remedy = "Fill them in, or pass missing='drop' to leave those subjects out."
    lacking, absent = incomplete_rows(formulas, table, np.arange(len(table)), missing, remedy)
    if not lacking.any():
        return records, table
    records = records.keep_subjects(
        ~lacking, f"{counted(lacking.sum(), 'subject')} without {absent}"
    )
    records.require_events()
    return _by_subject(records, formulas, missing)


def _read_offset(table: Table, name: str, log_time: NDArray) -> NDArray:
    values = numbers(table.column(name, "offset"))
    if np.std(values - log_time) < 0.1 * np.std(log_time):
        warn(
            "The offset is the log of the time at risk, which fit_counts adds by itself, so it "
            "now counts twice. Leave out offset=."
        )
    return values


def _from_moments(system: System, start: NDArray) -> Iterator[NDArray]:
    """From the Poisson fit under the same weights, and the moment estimate of the dispersion."""
    data, w = system.data, system.units.weight
    beta = root_or_nan(system._replace(equation=poisson_score), Policy((start[:-1],)))
    mean = np.exp(data.design @ beta + data.offset)
    by_moments = w @ ((data.observed - mean) ** 2 - data.observed) / (w @ mean**2)
    for approach in with_fallbacks():
        yield from approach(system, np.append(beta, min(by_moments, 1.0)))


def _describe(model: CountModel, theta: NDArray) -> Description:
    design, offset, terms = model.design, model.offset, len(model.uncentring)
    facts = (
        ("Model", f"mean count m = time at risk * exp(beta'X{' + offset' if offset else ''})"),
        ("X", design.formula.text or "1"),
        *([("Offset", offset)] if offset else []),
        *counts(model.records, model.sampling, allows_for_death=False),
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
        notes=(UNDERDISPERSED,) if at_bound.any() else (),
        sections=sections,
        positive=is_dispersion,
        labels=design.labels,
        no_events=NoEvents.at(at_bound, expected=True),
    )


class CountsFit(BoundedFit):
    """The result of `fit_counts`."""

    def __init__(self, model: CountModel, solution: Solution) -> None:
        self._model, terms, size = model, len(model.uncentring), len(solution.theta)
        names, basis = ["Intercept", *model.design.names, "dispersion"][:size], np.eye(size)
        basis[:terms, :terms] = model.uncentring
        super().__init__(
            solved_on(model.sampling, solution),
            Parameters(Structure.of(np.zeros(size)), names, model.design.members, basis),
            _describe(model, solution.theta),
            Bound(terms) if size > terms else None,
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
        return self._rates(Quantity(profile_rates, data, len(table)), index, "Rates", question, per)

    def marginal(self, column: str, *, per: float = 1) -> Estimate:
        """The rate had everyone been in each level of a column: the mean of their exp(beta'X).

        The errors allow for the other covariates being a sample. `versus` gives differences and
        ratios. Subjects keep any offset, and `per` is as in `predict`.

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
            f"{title}: {self._description.title}", facts, axis=f"Rate {scale}", positive=True
        )
        return Estimate(self._solved, quantity, index, about)
