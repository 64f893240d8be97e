"""Weights for data with visits, whose rate may depend on covariates; and a check of that rate.

Other weights let the visits and events that have all covariates stand for those that do not.
"""

import contextlib
import dataclasses
from typing import cast

import numpy as np
import pandas as pd

from eejax.data.events.ordering import keys, order_within
from eejax.data.events.records import Intervals, Records, Visits
from eejax.data.formulas.formulas import Design, Formula, incomplete_rows, quote, with_intercept
from eejax.data.formulas.identification import independent_columns
from eejax.data.tables.arguments import FormulaSpec
from eejax.data.tables.values import covariate
from eejax.data.visits.carrying import carried_forward
from eejax.data.visits.kernels import Smoother
from eejax.data.visits.measurements import Measurements, VisitCovariates
from eejax.equations.weights import Choices, log_linear_weights, raking_score
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.inference.stages import join
from eejax.models.weights.censoring import is_pooled
from eejax.models.weights.hazards import (
    LEVEL,
    Columns,
    as_columns,
    as_fit,
    clearly_related,
    in_model,
    lay_out_exits,
    solve_cox,
)
from eejax.results.fit import Fit
from eejax.results.weighting import Weighting, warn_of_huge_weights
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError, collect_warnings, few
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.solution import Solution

CHECKED_VISITS = 50_000  # about so many show any dependence that matters
UNKNOWN_AT_FIRST = (
    "visit_model takes a term that changes from the previous regular visit. Add the values at "
    "entry as a visit, and fill in those of fixed terms."
)


def _once_each(exposure: VisitCovariates) -> Measurements:
    """The kernel's visits before they were copied to each event type, when a span is a subject."""
    count = len(exposure.measurements.time) // exposure.process.groups.type_count
    return Measurements(*(part[:count] for part in exposure.measurements))


def _unmeasured_visits(records: Records, exposure: VisitCovariates) -> Visits:
    """Those that a kernel would have used."""
    lacking, method = exposure.unmeasured.visits, exposure.method
    if not isinstance(method, Smoother):  # each subject's own path then bridges them
        return Visits(*(part[:0] for part in lacking))
    used = method.uses(lacking.time, records.intervals.start[lacking.subject], records.tolerance)
    return Visits(*(part[used] for part in lacking))


def with_visit_weights(
    sample: Sample,
    exposure: VisitCovariates,
    visit_model: FormulaSpec | None,
    *,
    balanced: bool,
) -> tuple[Sample, VisitCovariates]:
    """From any `visit_model`; and if `balanced`, for the visits and events that lack a value."""
    records = sample.records
    (subject, time, _, _), events = _once_each(exposure), records.events
    lacking, lost = _unmeasured_visits(records, exposure), exposure.unmeasured.events
    subjects, times = np.append(subject, lacking.subject), np.append(time, lacking.time)
    # Each model's solution and columns, and where its weights start: the visits' come first.
    parts: list[tuple[Solution, NDArray, int]] = []
    fit, facts, visits = None, [], len(time) if isinstance(exposure.method, Smoother) else 0
    if modelled := visit_model is not None and not is_pooled(visit_model):
        solution, fit, design, words = _visit_model(sample, visit_model, subjects, times)
        parts.append((solution, -design[:visits], 0))
        facts.append(("Visit model", words))
    if balanced and len(lacking.time):
        assert records.visits is not None
        every = records.visits
        rows = every.row[np.searchsorted(keys(every.subject, every.time), keys(subjects, times))]
        occasions = subjects, times, rows
        parts.append((*_raked(sample, exposure, occasions, visits, [], "regular visits"), 0))
    if weighs_events := balanced and len(lost.time) > 0:
        interval, when, rows = map(np.concatenate, zip(events[:3], lost[:3], strict=True))
        kinds: Columns = []
        if events.type is not None:
            kinds = as_columns(
                "type", pd.Categorical(np.append(events.type, cast(NDArray, lost.type)))
            )
        occasions, seen = (records.intervals.subject[interval], when, rows), len(events.time)
        parts.append((*_raked(sample, exposure, occasions, seen, kinds, "events"), visits))
    if not parts:
        return sample, exposure
    if len(parts) > modelled:
        facts.append(("Missing values", "the measured occasions are raked to the totals of all"))
    size = bucket(visits + len(events.time), "visits")
    design = np.hstack(
        [np.pad(x, ((first, size - first - len(x)), (0, 0))) for _, x, first in parts]
    )
    solution = join([x for x, _, _ in parts], sample.units)
    sample, outputs = sample.stack(solution, Quantity(log_linear_weights, design, size))
    types = exposure.process.groups.type_count
    shown, of = np.arange(visits), "visits"
    if weighs_events:
        own = visits + np.arange(len(events.time))
        exposure = dataclasses.replace(exposure, event_weight=outputs.select(own))
        shown, of = (np.append(shown, own), "visits and events") if visits else (own, "events")
    if visits:
        source = np.tile(np.arange(visits), types)
        exposure = dataclasses.replace(exposure, weight=outputs.select(source))
    weighting = Weighting(
        name="visit weights" if visits else "event weights",
        of=of,
        fit=fit,
        model=tuple(facts),
        time=np.append(time[:visits], events.time)[shown],
        values=np.asarray(outputs.values)[shown],
        unit=records.clock.known_unit,
    )
    owner = np.append(subject[:visits], records.event_subject)[shown]
    remedy = "Use fewer terms or bounded ones in visit_model, or fill in missing values."
    warn_of_huge_weights(weighting.name, weighting.values, owner, records.ids, remedy)
    return sample.shown(weighting), exposure


def _known_at(records: Records, name: str, subject: NDArray, rows: NDArray) -> Columns:
    """A variable that every occasion has, or that is fixed. NaN for a subject who lacks that."""
    with contextlib.suppress(DataError):
        rows = (
            records.subject_rows(name, "data")[subject]
            if records.table.missing(name)[rows].any()
            else rows
        )
        known = ~records.table.missing(name)[rows]
        with collect_warnings():  # the model has given them
            found = as_columns(name, covariate(records.table.column(name, "data", rows[known])))
        return [(name, np.where(known, own[np.cumsum(known) - 1], np.nan)) for _, own in found]
    return []


def _raked(
    sample: Sample,
    exposure: VisitCovariates,
    occasions: tuple[NDArray, NDArray, NDArray],
    measured: int,
    more: Columns,
    what: str,
) -> tuple[Solution, NDArray]:
    """The solution, and the columns of the first `measured` occasions' log weights.

    They are raked to the totals of whatever is known at every occasion, so a value may be missing
    more often in one arm, stratum or type, or later on. It must not be for the sake of the value.
    `occasions` has their subjects, times and rows of the table; `more` any further columns.
    """
    records, (subject, time, rows), process = sample.records, occasions, exposure.process
    names = dict.fromkeys(x for design in exposure.terms.designs for x in design.formula.variables)
    stratum = process.intervals.group[subject] // process.groups.type_count
    columns = [
        *(x for name in names for x in _known_at(records, name, subject, rows)),
        *as_columns("strata", pd.Categorical(stratum)),
        *more,
        ("time", time),
    ]
    matrix = np.array([own for _, own in columns], np.float64).T
    usable = ~np.isnan(matrix).any(axis=1)
    kept = independent_columns(matrix[usable])
    design = with_intercept(matrix[usable][:, kept] / matrix[usable][:, kept].std(axis=0))[0]
    size, labels = bucket(len(design), "occasions"), ["Intercept", *(columns[k][0] for k in kept)]
    data = Choices(
        pad_indices(subject[usable], size), pad(design, size), pad(np.ones(measured), size)
    )
    try:
        solution = sample.solve(raking_score, data, labels, reported=False)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The {what} that have all covariates cannot stand for those that lack one, as when "
            f"a level has none of them. Fill in some values, or remove the term. {error}"
        ) from None
    return solution, design[:measured]


def _visit_model(
    sample: Sample, text: FormulaSpec, subject: NDArray, time: NDArray
) -> tuple[Solution, Fit, NDArray, str]:
    """Proportional rates for these visits: the solution, its fit, their columns, and words."""
    records = sample.records
    formula = Formula.parse(text, records.table, "visit_model")
    if not formula.variables:
        raise DataError("visit_model needs a term, or '1' to weight all visits alike.")
    cut, table = carried_forward(records, list(formula.variables), regular_only=True)
    rows = cut.intervals._replace(group=np.zeros_like(cut.intervals.group))
    incomplete_rows([formula], table, np.arange(len(table)), "raise", UNKNOWN_AT_FIRST)
    design, matrix = Design.fit(formula, table, np.arange(len(table)))
    # A visit at a late entry ends no row, and takes the terms of the one that it opens.
    row = np.searchsorted(keys(rows.subject, rows.stop), keys(subject, time - records.tolerance))
    row = np.minimum(row, np.searchsorted(rows.subject, subject, "right") - 1)
    ended = np.bincount(row, time > rows.start[row], len(table)) > 0
    exits, _ = lay_out_exits(rows, ended, matrix)
    words = f"proportional rates on {formula.text}"
    with in_model("Visit model"):
        solution = solve_cox(exits, design, rows, sample)
    facts = ("Model", words), ("Visits", f"{ended.sum():,}")
    fit = as_fit(solution, sample, design, "Visit model", "rate ratio", facts)
    return solution, fit, np.asarray(exits.design[row]), words


def check_visits(sample: Sample, exposure: VisitCovariates) -> None:
    """Refuse a rate of visits that clearly depends on the model's terms, as last measured."""
    assert exposure.at_entry is not None
    records = sample.records
    lacking, width = _unmeasured_visits(records, exposure), exposure.event_raw.shape[1]
    blank = np.full((len(lacking.time), width), np.nan)
    unmeasured = Measurements(lacking.subject, lacking.time, np.ones(len(blank), bool), blank)
    parts = (exposure.at_entry, _once_each(exposure), unmeasured)
    stride = 1 + len(parts[1].time) // CHECKED_VISITS
    some = [x.select(x.interval % stride == 0) for x in parts]
    visits = Measurements(*map(np.concatenate, zip(*some, strict=True)))
    subject, time, _, raw = visits.select(order_within(visits.interval, visits.time))
    if len(blank):  # such a visit took place, and the values last measured still stand
        raw = pd.DataFrame(raw).groupby(subject).ffill().to_numpy()
    spans, again = exposure.process.intervals, np.diff(subject, append=-1) == 0
    rows = Intervals(
        subject=subject,
        start=np.maximum(time, spans.start[subject]),
        stop=np.where(again, np.roll(time, -1), spans.stop[subject]),
        row=np.arange(len(subject)),
        group=spans.group[subject],
    )
    if not (rows := rows.select((rows.start < rows.stop) & ~np.isnan(raw[:, 0]))).row.size:
        return
    terms = [term for design in exposure.terms.designs for term in design.terms]
    columns = [(x, own) for x, own in zip(terms, raw[rows.row].T, strict=True) if np.ptp(own)]
    exits, _ = lay_out_exits(rows, again[rows.row])
    null = join([], sample.units)
    if not (names := clearly_related(null, exits, columns)):
        return
    # A term may only stand in for the column that decides, and so be a poor remedy.
    fixed = [(name, own[rows.subject]) for name, own in _fixed_columns(records)]
    others = [x for x in clearly_related(null, exits, fixed) if x not in names]
    raise DataError(
        f"The rate of regular visits clearly depends on {few([*others, *names])} (score test, with "
        f"the values last measured, p < {LEVEL}). The kernel would give some subjects too much "
        "weight, and be biased. Model what decides how often a subject comes, as with "
        f"ee.Kernel(visit_model={' + '.join([*map(quote, others), *names])!r}). To weight all "
        "visits alike even so, pass visit_model='1'."
    )


def _fixed_columns(records: Records) -> Columns:
    """Every column of the table that could be a fixed covariate, with a value for each subject."""
    found: Columns = []
    for name in records.table.names:
        if name in (records.ids.name, *records.table.cautions) or not isinstance(name, str):
            continue
        with contextlib.suppress(DataError), collect_warnings():
            found += as_columns(name, covariate(records.by_subject(name, "visit_model")))
    return [(name, own) for name, own in found if np.ptp(1.0 * own)]
