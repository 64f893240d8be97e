"""Shared and joint gamma frailty models, with free baselines."""

import dataclasses
import numbers

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import (
    CountingProcess,
    pool_types,
    require_unbroken_follow_up,
)
from eejax.data.events.outcomes import deaths_only
from eejax.data.events.records import Records
from eejax.data.events.strata import listed
from eejax.data.formulas.formulas import Formula
from eejax.data.rates.exposure import Terms
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.equations.frailty import SMALLEST_VARIANCE, FrailtyData, FrailtyLikelihood
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.common import baselines, counts, groups_of
from eejax.models.rates.model import RateModel
from eejax.models.rates.request import RateRequest, read_rate_model
from eejax.models.trials.counts import LARGE_SHIFT, LARGEST_VARIANCE, count_grid, variances
from eejax.results.description import Description, Section
from eejax.results.doubts import Doubts
from eejax.results.estimate import Weights
from eejax.results.fit import BoundedFit, Fit, Parameters
from eejax.results.report import Facts
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError
from eejax.runtime.padding import pad, pad_indices
from eejax.solvers.acceptance import Optimum
from eejax.solvers.profiles import Grid
from eejax.solvers.solution import Solution
from eejax.solvers.system import Score
from eejax.tracing.parameters import Structure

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
    strata: ColumnSpec | None = None,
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
        strata: A column, or a list of them, whose levels get separate baselines, for death too.
            Many small ones would bias the variance, and are refused.
        cluster, weights: As in `fit_rates`. The frailty is still each subject's own.
        missing: `"drop"` leaves out, and reports, the subjects who lack a covariate or a stratum.

    Example:
        >>> ee.fit_frailty(cgd_events, "treat").params.round(2).to_dict()
        {'treat[T.rIFN-g]': -1.06, 'frailty_variance': 0.82}
    """
    power = _read_power(power, death)
    sample = Sample.of(
        records_of(events), cluster=cluster, weights=weights, strata=strata, missing=missing
    )
    records = sample.records
    records.require_all_events("fit_frailty")
    records.require_recurrences("fit_frailty", "For hazard ratios, use ee.fit_rates.")
    formulas = [Formula.parse(formula, records.table, "formula")]
    formulas += [] if death is None else [Formula.parse(death, records.table, "death")]
    sample = _complete(sample.on(pool_types(records)), formulas)
    models = [_without_frailty(sample, formulas[0], strata, prefix="")]
    if death is not None:
        deaths = sample.on(_deaths(sample.records, formulas[1], strata))
        models.append(_without_frailty(deaths, formulas[1], strata, prefix=DEATH))
    process, terms = models[0].exposure.process, [x.exposure.terms for x in models]
    _require_large_strata(process)
    equation = FrailtyLikelihood(0.0 if death is None else power)
    parameters = _parameters(terms, free_power=equation.power is None)
    solution = _solve(equation, models, parameters.names)
    position = parameters.names.index(VARIANCE)
    about = _describe(terms, _facts(sample, terms, power), position, solution.theta)
    solved = sample.solved(solution, groups_of(process))
    return BoundedFit(solved, parameters, about, position, SMALLEST_VARIANCE)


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


def _deaths(records: Records, formula: Formula, strata: ColumnSpec | None) -> Records:
    """The records of the model for death, if its likelihood holds for them."""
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
    if records.excluded is not None:  # for which there are no rows to read them from
        for spec in (*formula.variables, *([] if strata is None else listed(records, strata))):
            records.by_subject(spec, "death= with excluded periods")
    return deaths


def _without_frailty(
    sample: Sample, formula: Formula, strata: ColumnSpec | None, *, prefix: str
) -> RateModel:
    """Proportional rates, whose fit is a start, and says best what is wrong with a term."""
    model = read_rate_model(sample, RateRequest((None, formula.text), strata))
    terms = model.exposure.terms
    members = {prefix + term: [prefix + x for x in own] for term, own in terms.members.items()}
    terms = dataclasses.replace(terms, names=[prefix + x for x in terms.names], members=members)
    return model.with_exposure(terms=terms)


def _require_large_strata(process: CountingProcess) -> None:
    """A baseline absorbs its subjects' mean frailty, as a fitted mean does in a variance.

    With k such means among n subjects, the variance is low by about k / sqrt(2 n) standard errors.
    """
    if (strata := process.groups.strata) is None:
        return
    members = pd.Series(process.intervals.group, process.intervals.subject)
    sizes = members.index.to_series().groupby(members.to_numpy()).transform("nunique")
    shares = (1 / sizes).groupby(level=0).mean()  # since a subject may pass through several strata
    means, spread = round(shares.sum()) - 1, np.sqrt(2 * len(shares))
    if means > (most := int(LARGE_SHIFT * spread)):
        raise DataError(
            f"The {len(strata):,} baselines of {strata.name!r} would absorb part of the frailty, "
            f"and bias its variance down by about {means / spread:.2g} standard errors. Merge them "
            f"into {most + 1} or fewer strata, or use fit_rates."
        )


def _parameters(terms: list[Terms], *, free_power: bool) -> Parameters:
    names = [name for own in terms for name in own.names]
    names += [VARIANCE, POWER] if free_power else [VARIANCE]
    if len(set(names)) < len(names):
        raise DataError(f"A term is named {VARIANCE!r} or {POWER!r}. Rename its column.")
    members = {term: x for own in terms for term, x in own.members.items()}
    return Parameters(Structure.of(np.zeros(len(names))), names, members)


def _solve(equation: FrailtyLikelihood, models: list[RateModel], names: list[str]) -> Solution:
    """The highest maximum."""
    fits = [x.solve() if x.exposure.terms.names else None for x in models]
    processes = tuple(
        fit.system.data if fit else x.exposure.lay_out().data
        for x, fit in zip(models, fits, strict=True)
    )
    start = pad(np.concatenate([[], *(x.theta for x in fits if x)]), len(names))
    sample = models[0].sample
    subjects = (x.exposure.process.event_subject for x in models)
    totals = tuple(pad_indices(np.bincount(x), len(sample.units.weight)) for x in subjects)
    whole = FrailtyData(processes, totals, count_grid(np.sum(totals, axis=0)))
    optima, grid = (Optimum.of(len(names)),), _grid(equation, totals[0])
    try:
        return sample.solve(Score(equation), whole, names, start, optima=optima, grid=grid)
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


def _facts(sample: Sample, terms: list[Terms], power: float | None) -> Facts:
    question = "By what factor does each term change a subject's own rate of events"
    model = "rate(t) = u exp(beta'X) baseline(t)"
    sizes = dict(counts(sample, allows_for_death=False))
    if len(terms) > 1:
        question += ", and their hazard of death"
        exponent = POWER if power is None else f"{power:g}"
        model += f"; hazard of death(t) = u^{exponent} exp(delta'V) baseline(t)"
        sizes["Death"] = "is modelled: rates are among the living"
    return (
        ("Question", f"{question}?"),
        ("Assumes", "that a gamma frailty u, fixed in time, explains all dependence in a subject"),
        ("Model", model),
        *zip("XV", (x.designs[1].formula.text or "1" for x in terms), strict=False),
        *baselines(*terms),
        ("Ties", "Breslow"),
        *sizes.items(),
    )


def _describe(terms: list[Terms], facts: Facts, last: int, theta: NDArray) -> Description:
    """`last` is the position of the variance, which follows the coefficients."""
    count, position = len(terms[0].names), np.arange(len(theta))
    at_bound, notes = theta[last] <= SMALLEST_VARIANCE, AT_BOUND
    if len(theta) > last + 1:
        notes += (
            " The power then has no meaning, and is NaN. No maximum with a power from "
            f"{-LARGEST_POWER:g} to {LARGEST_POWER:g} is higher."
        )
    return Description(
        "Shared frailty model" if len(terms) == 1 else "Joint frailty model",
        facts,
        notes=(notes,) if at_bound else (),
        sections=(
            Section("Events: rate ratios, given the frailty", slice(count), "rate ratio"),
            Section("Death: hazard ratios, given the frailty", slice(count, last), "hazard ratio"),
            Section("Frailty", slice(last, last + 1), None, last == 0, "variance"),
            Section("Its power in the hazard of death", slice(last + 1, None), None, False, POWER),
        ),
        positive=position == last,
        labels=terms[0].labels | {x: DEATH + y for own in terms[1:] for x, y in own.labels.items()},
        doubts=Doubts.at(at_bound & (position >= last), expected=True),
    )
