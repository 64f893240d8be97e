"""Shared and joint gamma frailty models, with free baselines."""

import dataclasses
import numbers
from typing import get_args

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import pool_types, require_unbroken_follow_up
from eejax.data.events.outcomes import deaths_only
from eejax.data.events.records import Records
from eejax.data.events.strata import listed
from eejax.data.formulas.formulas import Formula
from eejax.data.rates.exposure import Terms
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.data.tables.values import complete_labels
from eejax.equations.frailty import SMALLEST_VARIANCE, FrailtyLikelihood
from eejax.equations.rates import Ties
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.common import baselines, counts
from eejax.models.rates.model import RateModel
from eejax.models.rates.regression import leaves_risk_sets, uses_efron, with_efron
from eejax.models.rates.request import RateRequest, read_rate_model
from eejax.models.trials.counts import LARGE_SHIFT, LARGEST_VARIANCE, variances
from eejax.models.trials.frailty_fit import FrailtyFit, FrailtyModel, Owners
from eejax.results.description import Description, Section
from eejax.results.doubts import Doubts
from eejax.results.estimate import Weights
from eejax.results.fit import Parameters
from eejax.results.report import Facts
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import ConvergenceError, DataError, few, require_choice, warn
from eejax.runtime.padding import pad
from eejax.solvers.acceptance import Optimum
from eejax.solvers.profiles import Grid
from eejax.solvers.solution import Solution
from eejax.solvers.system import Score
from eejax.tracing.parameters import Structure

DEATH, VARIANCE, POWER = "death: ", "frailty_variance", "power"
LARGEST_POWER = 10.0
POWERS = (-7.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 7.0)  # at which maxima are looked for
AT_BOUND = (
    "The frailty's variance is at its bound of 0, where it has no standard error: the {} "
    "differ no more than their covariates explain. The coefficients are those without a frailty."
)
LATE_ENTRY = (
    "Late entry is taken to say nothing of the frailty, as in R's coxph. If subjects had to stay "
    "free of the event to be seen at all, those seen are the less frail, which the fit ignores."
)


def fit_frailty(
    events: EventData,
    formula: FormulaSpec,
    *,
    shared_by: ColumnSpec | None = None,
    death: FormulaSpec | None = None,
    power: float | None = None,
    strata: ColumnSpec | None = None,
    ties: Ties | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    missing: Missing = "raise",
) -> FrailtyFit:
    """Fit the rate u exp(beta'X) dmu(t), with a gamma frailty u of mean 1 in each subject or group.

    With `death`, this is the joint frailty model, in which the hazard of death is
    u^power exp(delta'V) dLambda(t). The baselines are free. The estimates are those of maximum
    likelihood, with sandwich standard errors. `params` has the terms, those of death as `death: x`,
    the `frailty_variance`, and then the `power` if it is estimated.

    Args:
        events: The data. Event types are pooled. With `death`, they need `terminal`, and follow-up
            from time 0 without gaps.
        formula: The terms X; `"1"` for none.
        shared_by: A column, such as a centre or family, whose subjects share one frailty. Each may
            then have just one event. Without it, each subject has a frailty of their own.
        death: The terms V; `"1"` for none. Without it, death only ends follow-up.
        power: A number that fixes it. With 1, both share one frailty, and 0 leaves death apart.
        strata: A column, or a list of them, whose levels get separate baselines, for death too.
            Many small ones would bias the variance, which is then NaN. They are refused if the
            coefficients depend on it, as they do for first events and with `death`.
        ties: `"breslow"`, or `"efron"` as in R. As in `fit_rates`, Efron's rule is the default
            where an event ends the time at risk of it. The deaths follow the same rule.
        cluster: The independent units, by default those that have a frailty. Each may hold several
            of those, but not a part of one. It does not change who shares a frailty.
        weights: As in `fit_rates`. They must be equal among those who share a frailty.
        missing: `"drop"` leaves out, and reports, the subjects who lack a covariate, a stratum or a
            value of `shared_by`.

    Example:
        >>> ee.fit_frailty(cgd_events, "treat").params.round(2).to_dict()
        {'treat[T.rIFN-g]': -1.06, 'frailty_variance': 0.82}
        >>> ee.fit_frailty(cgd_events, "treat", shared_by="center").params.round(2).to_dict()
        {'treat[T.rIFN-g]': -1.12, 'frailty_variance': 0.13}
    """
    power, records = _read_power(power, death), records_of(events)
    if ties is not None:
        require_choice("ties", ties, get_args(Ties))
    if shared_by is not None:
        records.by_subject(shared_by, "shared_by")  # so that a fault is told under this name
    sample = Sample.of(
        records,
        cluster=shared_by if cluster is None else cluster,
        weights=weights,
        strata=strata,
        by=shared_by,
        missing=missing,
    )
    records = sample.records
    if shared_by is None or death is not None or records.per_type:
        records.require_all_events("fit_frailty")
    formulas = [Formula.parse(formula, records.table, "formula")]
    formulas += [] if death is None else [Formula.parse(death, records.table, "death")]
    sample = _complete(sample.on(pool_types(records)), formulas)
    owners = _read_owners(sample, shared_by)
    parts = [_without_frailty(sample, formulas[0], strata, prefix="")]
    if death is not None:
        deaths = sample.on(_deaths(sample.records, formulas[1], strata))
        parts.append(_without_frailty(deaths, formulas[1], strata, prefix=DEATH))
    equation = FrailtyLikelihood(0.0 if death is None else power)
    model = FrailtyModel(equation, _with_ties(parts, ties), owners, _bias_of_strata(parts, owners))
    parameters = _parameters([x.exposure.terms for x in parts], free_power=equation.power is None)
    solution = _solve(model, parameters.names)
    position = parameters.names.index(VARIANCE)
    if model.bias:
        warn(f"The frailty's variance is NaN, but the coefficients stand. {model.bias}")
    about = _describe(model, position, solution.theta)
    return FrailtyFit(model, solution, parameters, about, position)


def _read_owners(sample: Sample, shared_by: ColumnSpec | None) -> Owners:
    """An owner's likelihood is one term, so it has one weight and lies in one cluster."""
    records = sample.records
    owners = Owners(np.arange(len(records.ids)), records.ids, is_shared=False)
    if shared_by is not None:
        owners = Owners(*complete_labels(records.by_subject(shared_by, "shared_by")), True)
    if len(owners.labels) == len(records.ids):
        remedy = (
            "For hazard ratios, use ee.fit_rates. For a frailty in each centre or family, pass "
            "shared_by= a column in which several subjects have the same value."
        )
        records.require_recurrences("fit_frailty", remedy)
        records.require_all_events("fit_frailty")
    name = owners.labels.name
    if len(split := owners.differing_in(sample.codes)):
        raise DataError(
            f"cluster= splits subjects who share a frailty ({name} {few(split)}), and so are not "
            f"independent. Leave out cluster=, or give one that holds the whole of each {name}."
        )
    if len(uneven := owners.differing_in(sample.weights)):
        raise DataError(
            f"weights= differs between subjects who share a frailty ({name} {few(uneven)}). Their "
            f"likelihood is one term, which takes one weight. Give each {name} one weight, or use "
            f"ee.fit_rates with cluster={name!r}."
        )
    return owners


def _with_ties(parts: list[RateModel], ties: Ties | None) -> tuple[RateModel, ...]:
    return tuple(map(with_efron, parts) if uses_efron(parts[0], ties) else parts)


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


def _bias_of_strata(parts: list[RateModel], owners: Owners) -> str | None:
    """In words, if it is large. It is refused if it would carry over to the coefficients.

    A baseline absorbs its mean frailty, as a fitted mean does in a variance. With k such means
    among n frailties, the variance is low by about k / sqrt(2 n) standard errors. For recurrent
    events it only weights the coefficients' equation. Where the frail leave first, it also sets
    their size.
    """
    process = parts[0].exposure.process
    if (strata := process.groups.strata) is None:
        return None
    members = pd.Series(process.intervals.group, owners.codes[process.intervals.subject])
    sizes = members.index.to_series().groupby(members.to_numpy()).transform("nunique")
    if (sizes == 1).all():
        raise DataError(
            f"Each stratum of {strata.name!r} has one frailty, which its baseline absorbs. Leave "
            "out strata=, or use fit_rates."
        )
    shares = (1 / sizes).groupby(level=0).mean()  # since an owner may be in several strata
    means, spread = round(shares.sum()) - 1, np.sqrt(2 * len(shares))
    if means <= (most := int(LARGE_SHIFT * spread)):
        return None
    bias = (
        f"The {len(strata):,} baselines of {strata.name!r} would absorb part of the frailty, and "
        f"bias its variance down by about {means / spread:.2g} standard errors. Merge them into "
        f"{most + 1} or fewer strata, or use fit_rates."
    )
    if len(parts) > 1 or leaves_risk_sets(parts[0]):
        raise DataError(bias)
    return bias


def _parameters(terms: list[Terms], *, free_power: bool) -> Parameters:
    names = [name for own in terms for name in own.names]
    names += [VARIANCE, POWER] if free_power else [VARIANCE]
    if len(set(names)) < len(names):
        raise DataError(f"A term is named {VARIANCE!r} or {POWER!r}. Rename its column.")
    members = {term: x for own in terms for term, x in own.members.items()}
    return Parameters(Structure.of(np.zeros(len(names))), names, members)


def _solve(model: FrailtyModel, names: list[str]) -> Solution:
    """The highest maximum."""
    equation, parts = model.equation, model.parts
    fits = [x.solve() if x.exposure.terms.names else None for x in parts]
    data = model.data(
        fit.system.data if fit else x.exposure.lay_out().data
        for x, fit in zip(parts, fits, strict=True)
    )
    start = pad(np.concatenate([[], *(x.theta for x in fits if x)]), len(names))
    optima, grid = (Optimum.of(len(names)),), _grid(equation, data.counts)
    try:
        return model.sample.solve(Score(equation), data, names, start, optima=optima, grid=grid)
    except ConvergenceError:
        if equation.power is not None:
            raise
        raise ConvergenceError(
            f"The likelihood has no highest point with a power from {-LARGEST_POWER:g} to "
            f"{LARGEST_POWER:g}. With few deaths or a small variance, the data say little of the "
            "power: fix it, as with power=1."
        ) from None


def _grid(equation: FrailtyLikelihood, counts: tuple[Array, ...]) -> Grid:
    """The deaths feel a variance as if it were power^2 times as large."""
    power = max(POWERS) if equation.power is None else equation.power
    inside = variances(np.maximum(counts[0], power**2 / 4 * counts[-1].max()))
    inside = inside[inside > 10 * SMALLEST_VARIANCE]
    if equation.power is not None:
        return Grid((np.append(0.0, inside),), (LARGEST_VARIANCE,))
    # The power has no effect at the bound itself, so the grid begins just inside it.
    axes = np.append(10 * SMALLEST_VARIANCE, inside), np.array(POWERS)
    return Grid(axes, (LARGEST_VARIANCE, LARGEST_POWER))


def _facts(model: FrailtyModel) -> Facts:
    terms, power = [x.exposure.terms for x in model.parts], model.equation.power
    (_, labels, is_shared), rate = model.owners, model.rate
    owner = str(labels.name) if is_shared else "subject"
    question = f"By what factor does each term change a subject's own {rate} of events"
    frailty = "one for each subject"
    if is_shared:
        question = f"By what factor, within a {owner}, does each term change the {rate} of events"
        frailty = f"one for each {owner} ({len(labels):,}), shared by its subjects"
    formula = f"{rate}(t) = u exp(beta'X) baseline(t)"
    sizes = dict(counts(model.sample, allows_for_death=False))
    if len(terms) > 1:
        question += ", and their hazard of death"
        exponent = POWER if power is None else f"{power:g}"
        formula += f"; hazard of death(t) = u^{exponent} exp(delta'V) baseline(t)"
        sizes["Death"] = "is modelled: rates are among the living"
    return (
        ("Question", f"{question}?"),
        ("Assumes", f"that a gamma frailty u, fixed in time, explains all dependence in a {owner}"),
        ("Model", formula),
        ("Frailty", frailty),
        *zip("XV", (x.designs[1].formula.text or "1" for x in terms), strict=False),
        *baselines(*terms),
        ("Ties", model.parts[0].ties.capitalize()),
        *sizes.items(),
    )


def _notes(model: FrailtyModel, at_bound: bool) -> tuple[str, ...]:
    records, notes = model.sample.records, []
    if model.bias:
        notes.append(f"The frailty's variance is NaN. {model.bias}")
    elif at_bound:
        notes.append(AT_BOUND.format("groups" if model.owners.is_shared else "subjects"))
        if model.equation.power is None:
            notes[0] += (
                " The power then has no meaning, and is NaN. No maximum with a power from "
                f"{-LARGEST_POWER:g} to {LARGEST_POWER:g} is higher."
            )
    entries = pd.Series(records.intervals.start).groupby(records.intervals.subject).min()
    if records.leaves_at_events and np.ptp(entries.to_numpy()) > records.tolerance:
        notes.append(LATE_ENTRY)
    return tuple(notes)


def _describe(model: FrailtyModel, last: int, theta: NDArray) -> Description:
    """`last` is the position of the variance, which follows the coefficients."""
    terms, ratio = [x.exposure.terms for x in model.parts], f"{model.rate} ratio"
    count, position = len(terms[0].names), np.arange(len(theta))
    at_bound = theta[last] <= SMALLEST_VARIANCE
    doubts = Doubts.at(at_bound & (position >= last), expected=True)
    of_deaths = {
        name: meaning.after(DEATH)._replace(of_deaths=True)
        for own in terms[1:]
        for name, meaning in own.labels.items()
    }
    return Description(
        "Shared frailty model" if len(terms) == 1 else "Joint frailty model",
        _facts(model),
        notes=_notes(model, at_bound),
        sections=(
            Section(f"Events: {ratio}s, given the frailty", slice(count), ratio),
            Section("Death: hazard ratios, given the frailty", slice(count, last), "hazard ratio"),
            Section("Frailty", slice(last, last + 1), None, last == 0, "variance"),
            Section("Its power in the hazard of death", slice(last + 1, None), None, False, POWER),
        ),
        positive=position == last,
        labels=terms[0].labels | of_deaths,
        doubts=doubts._replace(unknown=bool(model.bias) & (position == last)),
    )
