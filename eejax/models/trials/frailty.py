"""Shared and joint gamma frailty models, with free baselines."""

import dataclasses
import numbers

import numpy as np

from eejax.data.events.counting_process import pool_types, require_unbroken_follow_up
from eejax.data.events.outcomes import deaths_only
from eejax.data.events.records import Records
from eejax.data.formulas.formulas import Formula
from eejax.data.rates.exposure import KnownCovariates, require_identified_in_risk_sets
from eejax.data.rates.terms import Terms
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.engine.solve import solve_system
from eejax.equations.frailty import SMALLEST_VARIANCE, FrailtyData, FrailtyLikelihood
from eejax.equations.rates import Rates
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.common import counts
from eejax.models.rates.request import RateRequest, known_covariates
from eejax.models.trials.count_model import LARGEST_VARIANCE, count_grid, variances
from eejax.results.bounded import Bound, BoundedFit
from eejax.results.description import Description, Section
from eejax.results.estimate import Weights
from eejax.results.fit import Fit, Parameters
from eejax.results.no_events import NoEvents
from eejax.results.report import Facts
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError
from eejax.runtime.layouts import RateData
from eejax.runtime.padding import pad_indices
from eejax.solvers.acceptance import Optimum
from eejax.solvers.profiles import Grid
from eejax.solvers.solution import Policy, Solution
from eejax.solvers.system import Score, System, Units
from eejax.tracing.parameters import OnVector, Structure

DEATH, VARIANCE, POWER = "death: ", "frailty_variance", "power"
LARGEST_POWER = 10.0
POWERS = (-7.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 7.0)  # at which maxima are looked for
AT_BOUND = (
    "The frailty's variance is at its bound of 0, where it has no standard error: the subjects "
    "differ no more than their covariates explain. The coefficients are those without a frailty."
)


def fit_frailty(
    events: EventData,
    formula: FormulaSpec,
    *,
    death: FormulaSpec | None = None,
    power: float | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    missing: Missing = "raise",
) -> Fit:
    """Fit the rate u exp(beta'X) dmu(t), for a gamma frailty u of mean 1 in each subject.

    With `death`, this is the joint frailty model, in which the hazard of death is
    u^power exp(delta'V) dLambda(t). The baselines are free, and ties follow Breslow. The estimates
    are those of maximum likelihood, with sandwich standard errors. `params` has the terms, those of
    death as `death: x`, the `frailty_variance`, and then the `power` if it is estimated.

    Args:
        events: The data. Event types are pooled. With `death`, they need `terminal`, and follow-up
            from time 0 without gaps.
        formula: The terms X; `"1"` for none.
        death: The terms V; `"1"` for none. Without it, death only ends follow-up.
        power: A number that fixes it. With 1, both share one frailty, and 0 leaves death apart.
        cluster, weights: As in `fit_rates`. The frailty is still each subject's own.
        missing: `"drop"` leaves out, and reports, the subjects who lack a covariate.

    Example:
        >>> ee.fit_frailty(cgd_events, "treat").params.round(2).to_dict()
        {'treat[T.rIFN-g]': -1.06, 'frailty_variance': 0.82}
    """
    power = _read_power(power, death)
    sample = Sample.of(records_of(events), cluster=cluster, weights=weights, missing=missing)
    records = sample.records
    records.require_all_events("fit_frailty")
    records.require_recurrences("fit_frailty", "For hazard ratios, use ee.fit_rates.")
    formulas = [Formula.parse(formula, records.table, "formula")]
    formulas += [] if death is None else [Formula.parse(death, records.table, "death")]
    sample = _complete(sample.on(pool_types(records)), formulas)
    exposures = [_exposure(sample, formulas[0])]
    if death is not None:
        exposures.append(_exposure(sample.on(_deaths(sample.records, formulas[1])), formulas[1]))
    terms = [x.terms for x in exposures]
    equation = FrailtyLikelihood(0.0 if death is None else power)
    parameters = _parameters(terms, free_power=equation.power is None)
    solution = _solve(equation, exposures, sample.units, parameters.names)
    bound = Bound(parameters.names.index(VARIANCE), SMALLEST_VARIANCE)
    facts = (*_facts(formulas, power), *counts(sample, allows_for_death=False))
    about = _describe(terms, facts, bound, solution.theta)
    return BoundedFit(sample.solved(solution), parameters, about, bound)


def _read_power(power: float | None, death: FormulaSpec | None) -> float | None:
    if power is None:
        return None
    if death is None:
        raise DataError("power= is the frailty's in the hazard of death. Give death= a formula.")
    is_number = isinstance(power, numbers.Real) and not isinstance(power, bool)
    if not (is_number and abs(power) <= LARGEST_POWER):
        raise DataError(
            f"power must be a number from {-LARGEST_POWER:g} to {LARGEST_POWER:g}, or None to "
            f"estimate it; got {power!r}."
        )
    return float(power)


def _complete(sample: Sample, formulas: list[Formula]) -> Sample:
    """Whole subjects go, since all of a subject's rows inform their frailty."""
    records = sample.records
    if measured := records.measured & {name for x in formulas for name in x.variables}:
        raise DataError(
            f"Column {min(measured)!r} is known only at events or visits, but fit_frailty needs "
            "its covariates throughout follow-up. Use its first value, or fit_rates."
        )
    return sample.complete_subjects(formulas, records.table, records.intervals.row)


def _deaths(records: Records, formula: Formula) -> Records:
    if records.composite:
        raise DataError(
            "The joint model has death beside the events, so it would count twice. Use the data "
            "from before with_death_as_event()."
        )
    deaths = deaths_only(records, "death=")
    # Those who enter late are the survivors, whose frailties have another distribution.
    require_unbroken_follow_up(deaths, "The joint frailty model")
    if not len(deaths.events.time):
        raise DataError("Nobody died. Check terminal=, or leave out death=.")
    for name in formula.variables if records.excluded is not None else ():
        records.by_subject(name, "death= with excluded periods")
    return deaths


def _exposure(sample: Sample, formula: Formula) -> KnownCovariates:
    records = sample.records
    formulas = [Formula.parse(None, records.table, "formula"), formula]
    rows, request = records.intervals.row, RateRequest((None, formula.text))
    return known_covariates(sample, records.table, rows, formulas, request)[2]


def _parameters(terms: list[Terms], *, free_power: bool) -> Parameters:
    parts = list(zip(("", DEATH), terms, strict=False))
    names = [prefix + name for prefix, own in parts for name in own.names]
    names += [VARIANCE, POWER] if free_power else [VARIANCE]
    if len(set(names)) < len(names):
        raise DataError(f"A term is named {VARIANCE!r} or {POWER!r}. Rename its column.")
    members = {
        prefix + term: [prefix + name for name in listed]
        for prefix, own in parts
        for term, listed in own.members.items()
    }
    return Parameters(Structure.of(np.zeros(len(names))), names, members)


def _without_frailty(terms: Terms, data: RateData, units: Units, names: list[str]) -> NDArray:
    """A start, from the fit that can also say best what is wrong with a term."""
    if not (start := np.zeros(len(names))).size:
        return start
    require_identified_in_risk_sets(data, terms, units.weight)
    equation = OnVector(Rates(), Structure.of({"multiplicative": start}))
    return solve_system(System(equation, data, units), Policy((start,)), names).theta


def _solve(
    equation: FrailtyLikelihood, exposures: list[KnownCovariates], units: Units, names: list[str]
) -> Solution:
    processes, start = tuple(x.lay_out().data for x in exposures), np.zeros(len(names))
    first = 0
    for exposure, data in zip(exposures, processes, strict=True):
        own = slice(first, first + len(exposure.terms.names))
        start[own], first = _without_frailty(exposure.terms, data, units, names[own]), own.stop
    size = len(units.weight)
    totals = tuple(pad_indices(np.bincount(x.process.event_subject), size) for x in exposures)
    whole = FrailtyData(processes, totals, count_grid(np.sum(totals, axis=0)))
    policy = Policy((start,), optima=(Optimum.of(len(names)),), grid=_grid(equation, totals[0]))
    try:
        return solve_system(System(Score(equation), whole, units), policy, names)
    except ConvergenceError:
        if equation.power is not None:
            raise
        raise ConvergenceError(
            f"The likelihood has no highest point with a power from {-LARGEST_POWER:g} to "
            f"{LARGEST_POWER:g}. With few deaths or a small variance, the data say little of the "
            "power: fix it, as with power=1."
        ) from None


def _grid(equation: FrailtyLikelihood, counts: NDArray) -> Grid:
    """The deaths feel a variance as if it were power^2 times as large."""
    power = max(POWERS) if equation.power is None else equation.power
    inside = variances(np.maximum(counts, power**2 / 4))[1:]
    if equation.power is not None:
        return Grid((np.append(0.0, inside),), (LARGEST_VARIANCE,))
    # The power has no effect at the bound itself, so the grid begins just inside it.
    axes = np.append(10 * SMALLEST_VARIANCE, inside), np.array(POWERS)
    return Grid(axes, (LARGEST_VARIANCE, LARGEST_POWER))


def _facts(formulas: list[Formula], power: float | None) -> Facts:
    question = "By what factor does each term change a subject's own rate of events"
    model, terms = "rate(t) = u exp(beta'X) baseline(t)", [("X", formulas[0].text or "1")]
    if len(formulas) > 1:
        question += ", and their hazard of death"
        exponent = POWER if power is None else f"{power:g}"
        model += f"; hazard of death(t) = u^{exponent} exp(delta'V) baseline(t)"
        terms.append(("V", formulas[1].text or "1"))
    return (
        ("Question", f"{question}?"),
        ("Assumes", "that a gamma frailty u, fixed in time, explains all dependence in a subject"),
        ("Model", model),
        *terms,
        ("Ties", "Breslow"),
    )


def _describe(terms: list[Terms], facts: Facts, bound: Bound, theta: NDArray) -> Description:
    count, last, position = len(terms[0].names), bound.position, np.arange(len(theta))
    at_bound, notes = theta[last] <= bound.floor, AT_BOUND
    if len(theta) > last + 1:
        notes += (
            " The power then has no meaning, and is NaN. No maximum with a power from "
            f"{-LARGEST_POWER:g} to {LARGEST_POWER:g} is higher."
        )
    about = Description(
        "Shared frailty model",
        facts,
        notes=(notes,) if at_bound else (),
        sections=(
            Section("Events: rate ratios, given the frailty", slice(count), "rate ratio"),
            Section("Death: hazard ratios, given the frailty", slice(count, last), "hazard ratio"),
            Section("Frailty", slice(last, last + 1), None, last == 0, "variance"),
            Section("Its power in the hazard of death", slice(last + 1, None), None, False, POWER),
        ),
        positive=position == last,
        labels=terms[0].labels,
        no_events=NoEvents.at(at_bound & (position >= last), expected=True),
    )
    if len(terms) == 1:
        return about
    return dataclasses.replace(
        about,
        title="Joint frailty model",
        facts=tuple((dict(facts) | {"Death": "is modelled: rates are among the living"}).items()),
        labels=terms[0].labels | {DEATH + x: DEATH + y for x, y in terms[1].labels.items()},
    )
