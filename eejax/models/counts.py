"""Negative binomial and Poisson regression on each subject's count of events."""

from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np

from eejax.core.arrays import NDArray, PyTree
from eejax.core.errors import DataError, counted, require_choice, warn
from eejax.core.padding import bucket, pad, pad_indices
from eejax.data.events.counting_process import pool_types
from eejax.data.events.records import Records
from eejax.data.formulas.designs import Design, with_intercept
from eejax.data.formulas.formulas import Formula, incomplete_rows, quote
from eejax.data.formulas.identification import require_identified
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.data.tables.table import Table
from eejax.data.tables.values import numbers
from eejax.engine.solve import solve_system
from eejax.equations.counts import Counts, bounded, negative_binomial_score, poisson_score
from eejax.eventdata.events import EventData
from eejax.fitting.fallbacks import with_fallbacks
from eejax.fitting.solution import Policy, Solution
from eejax.fitting.solving import root_or_nan
from eejax.fitting.system import System
from eejax.inference.quantities import Quantity
from eejax.models.common import counts, per_unit, solved_on, units_of, weighted_records
from eejax.results.description import Description, Section
from eejax.results.estimate import Estimate, Weights
from eejax.results.fit import Fit, Parameters
from eejax.results.no_events import NoEvents
from eejax.results.report import Facts
from eejax.tracing.parameters import Structure

Family: TypeAlias = Literal["negative_binomial", "poisson"]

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
) -> Fit:
    """Fit a subject's count of events, with mean m = T exp(beta'X) for their time at risk T.

    The estimates are those of maximum likelihood, with sandwich standard errors. `params` has
    the `Intercept`, the terms, and for the negative binomial the `dispersion` k, where the variance
    is m + k m^2. Event types are pooled.

    Args:
        events: The data. Late entry and gaps only shorten T.
        formula: Covariates that do not change; `"1"` for none.
        family: `"negative_binomial"` or `"poisson"`.
        offset: A column added to beta'X. log T is there already.
        cluster, weights, missing: As in `fit_rates`.

    Example:
        >>> ee.fit_counts(cgd_events, "treat").params.round(3).to_dict()
        {'Intercept': -5.833, 'treat[T.rIFN-g]': -1.031, 'dispersion': 0.913}
    """
    require_choice("family", family, get_args(Family))
    require_choice("missing", missing, get_args(Missing))
    records, weights = weighted_records(events, cluster, weights)
    records = pool_types(records)
    formulas = [Formula.parse(formula, records.table, "formula")]
    if not formulas[0].has_intercept:
        raise DataError(
            f"fit_counts always has an intercept, so it cannot fit {formulas[0].text!r}. Leave out "
            "`0 +` or `- 1`. Each level's own log rate is then a contrast, such as "
            "fit.contrast('Intercept, Intercept + treat[T.b]')."
        )
    if offset is not None:
        records, offset = records.with_numbers(offset, "offset")
        formulas.append(Formula(quote(offset), (offset,)))
    records, table = _by_subject(records, formulas, missing)
    sampling, everyone = records.sampling(cluster, weights), np.arange(len(table))
    design, matrix = Design.fit(formulas[0], table, everyone)
    names = ["Intercept", *design.names, *(["dispersion"] if family != "poisson" else [])]
    if len(set(names)) < len(names):
        raise DataError("A term is named 'Intercept' or 'dispersion'. Rename its column.")
    if design.names:
        require_identified(matrix, sampling.weights, design.names)

    intervals, units = records.intervals, units_of(sampling)
    log_time = np.log(np.bincount(intervals.subject, intervals.stop - intervals.start))
    if offset is not None:
        log_time += _read_offset(table, offset, log_time)
    count, size = np.bincount(records.event_subject, minlength=len(table)), len(units.weight)
    columns, uncentring = with_intercept(matrix)
    data = Counts(
        design=pad(columns, size),
        offset=pad(log_time, size, fill=log_time[0]),
        observed=pad_indices(count, size),
        grid=np.arange(bucket(count.max() + 1, "points"), dtype=np.float64),
    )
    solution = _solve(System(poisson_score, data, units), names)

    basis = np.eye(len(names))
    basis[: len(uncentring), : len(uncentring)] = uncentring
    parameters = Parameters(Structure.of(np.zeros(len(names))), names, design.members, basis)
    facts = (
        ("Model", f"mean count m = time at risk * exp(beta'X{' + offset' if offset else ''})"),
        ("X", design.formula.text or "1"),
        *([("Offset", offset)] if offset else []),
        *counts(records, sampling, allows_for_death=False),
    )
    solved = solved_on(sampling, solution)
    if family == "poisson":
        return Fit(solved, parameters, _describe("Poisson", facts, design, records))
    at_bound = solution.theta[-1] <= 0
    if at_bound:
        warn(f"{UNDERDISPERSED} family='poisson' gives it directly.")
    about = _describe("Negative binomial", facts, design, records, at_bound=at_bound)
    reported = Quantity(bounded, basis, len(names)), names
    return NegativeBinomialFit(solved, parameters, about, reported=reported)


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


def _solve(poisson: System, names: list[str]) -> Solution:
    """Each start is the answer of a simpler model, so no unit of time is a bad one."""
    data, w = poisson.data, poisson.units.weight
    start, peak = np.zeros(data.design.shape[1]), data.offset.max()
    start[0] = np.log(w @ data.observed / (w @ np.exp(data.offset - peak))) - peak
    solution = solve_system(poisson, Policy((start,)), names[: len(start)])
    if len(names) == len(start):
        return solution
    policy = Policy((np.append(solution.theta, 0.0),), (_from_moments,))
    return solve_system(poisson._replace(equation=negative_binomial_score), policy, names)


def _from_moments(system: System, start: NDArray) -> Iterator[NDArray]:
    """From the Poisson fit under the same weights, and the moment estimate of the dispersion."""
    data, w = system.data, system.units.weight
    beta = root_or_nan(system._replace(equation=poisson_score), Policy((start[:-1],)))
    mean = np.exp(data.design @ beta + data.offset)
    by_moments = w @ ((data.observed - mean) ** 2 - data.observed) / (w @ mean**2)
    for approach in with_fallbacks():
        yield from approach(system, np.append(beta, min(by_moments, 1.0)))


def _describe(
    family: str, facts: Facts, design: Design, records: Records, *, at_bound: bool = False
) -> Description:
    terms, dispersed = 1 + len(design.names), family != "Poisson"
    rate = f"log rate {per_unit(records)}"
    sections = (
        Section("Terms: rate ratios", slice(1, terms), "rate ratio"),
        Section(f"The {rate} at X = 0", slice(1), plotted=terms == 1, measure=rate),
        Section("Variance: m + dispersion * m^2", slice(terms, None), None, False, "dispersion"),
    )
    return Description(
        f"{family} regression",
        facts,
        notes=(UNDERDISPERSED,) if at_bound else (),
        sections=sections,
        positive=np.arange(terms + dispersed) == terms,
        labels=design.labels,
        no_events=NoEvents.at(at_bound & (np.arange(terms + dispersed) == terms), expected=True),
    )


class NegativeBinomialFit(Fit):
    """A fit whose solver may take the dispersion below 0, which users never see."""

    @property
    def theta(self) -> PyTree:
        """The values of `params`, as an array."""
        return self.params.to_numpy(copy=True)

    def derive(
        self, f: Callable[[PyTree, PyTree, jax.Array], PyTree], *, ratio: bool = False
    ) -> Estimate:
        def within_bound(theta: jax.Array, data: PyTree, w: jax.Array) -> PyTree:
            return f(bounded(theta, jnp.eye(len(theta)), w), data, w)

        return super().derive(within_bound, ratio=ratio)
