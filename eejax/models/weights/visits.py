"""Regular visits whose rate depends on covariates: a model that weights them, and a check."""

import contextlib
import dataclasses

import numpy as np

from eejax.core.errors import DataError, collect_warnings, few, warn
from eejax.core.layouts import Factors
from eejax.core.padding import bucket, pad
from eejax.data.events.ordering import keys, order_within
from eejax.data.events.records import Intervals, Records, Sampling
from eejax.data.formulas.designs import Design
from eejax.data.formulas.formulas import Formula, incomplete_rows, quote
from eejax.data.tables.arguments import FormulaSpec
from eejax.data.tables.values import covariate
from eejax.data.visits.carrying import carried_forward
from eejax.data.visits.measurements import Measurements, VisitCovariates
from eejax.equations.weights import visit_weights
from eejax.fitting.solution import join
from eejax.inference.quantities import Quantity, evaluate
from eejax.models.common import units_of, with_row_model
from eejax.models.weights.hazards import (
    LEVEL,
    Columns,
    as_columns,
    clearly_related,
    fit_hazard,
    lay_out_exits,
)
from eejax.results.description import Description, Section
from eejax.results.weighting import Weighting, warn_of_huge_weights

CHECKED_VISITS = 50_000  # about so many show any dependence that matters
UNKNOWN_AT_FIRST = (
    "visit_model takes a term that changes from the previous regular visit. Add the values at "
    "entry as a visit, and fill in those of fixed terms."
)


def _once_each(exposure: VisitCovariates) -> Measurements:
    """The kernel's visits before they were copied to each event type, when a span is a subject."""
    count = len(exposure.measurements.time) // exposure.process.groups.type_count
    return Measurements(*(part[:count] for part in exposure.measurements))


def with_visit_weights(
    records: Records, sampling: Sampling, exposure: VisitCovariates, text: FormulaSpec
) -> tuple[Records, Sampling, VisitCovariates]:
    formula = Formula.parse(text, records.table, "visit_model")
    if not formula.variables:
        raise DataError("visit_model needs a term. Without one, leave it out.")
    cut, table = carried_forward(records, list(formula.variables), regular_only=True)
    rows, (subject, time, _, _) = cut.intervals, _once_each(exposure)
    rows = rows._replace(group=np.zeros_like(rows.group))
    incomplete_rows([formula], table, np.arange(len(table)), "raise", UNKNOWN_AT_FIRST)
    design, matrix = Design.fit(formula, table, np.arange(len(table)))
    # A visit at a late entry ends no row, and takes the terms of the one that it opens.
    row = np.searchsorted(keys(rows.subject, rows.stop), keys(subject, time - records.tolerance))
    row = np.minimum(row, np.searchsorted(rows.subject, subject, "right") - 1)
    ended = np.bincount(row, time > rows.start[row], len(table)) > 0
    exits, _ = lay_out_exits(rows, ended, matrix)
    words = f"proportional rates on {formula.text}"
    about = Description(
        "Visit model",
        (("Model", words), ("Subjects", f"{len(records.ids):,}"), ("Visits", f"{ended.sum():,}")),
        sections=(Section("", slice(None), "rate ratio"),),
        labels=design.labels,
    )
    solution, fit = fit_hazard(exits, design, rows, sampling, about)
    size = bucket(len(row), "visits")
    quantity = Quantity(visit_weights, pad(exits.design[row], size), size)
    weighting = Weighting(
        name="visit weights",
        of="visits",
        fit=fit,
        model=(("Visit model", words),),
        time=time,
        values=evaluate(solution, quantity)[: len(row)],
        unit=records.clock.known_unit,
    )
    remedy = "Use fewer terms or bounded ones in visit_model."
    warn_of_huge_weights(weighting.name, weighting.values, subject, records.ids, remedy)
    source = np.tile(np.arange(len(row)), exposure.process.groups.type_count)
    weighted = dataclasses.replace(exposure, weight=Factors(weighting.values[source], source))
    return *with_row_model(records, sampling, solution, quantity, weighting), weighted


def check_visits(records: Records, sampling: Sampling, exposure: VisitCovariates) -> None:
    """Warn if the rate of visits clearly depends on the model's terms, as last measured."""
    assert exposure.at_entry is not None
    parts = (exposure.at_entry, _once_each(exposure))
    stride = 1 + len(parts[1].time) // CHECKED_VISITS
    some = [x.select(x.interval % stride == 0) for x in parts]
    visits = Measurements(*map(np.concatenate, zip(*some, strict=True)))
    subject, time, _, raw = visits.select(order_within(visits.interval, visits.time))
    spans, again = exposure.process.intervals, np.diff(subject, append=-1) == 0
    rows = Intervals(
        subject=subject,
        start=np.maximum(time, spans.start[subject]),
        stop=np.where(again, np.roll(time, -1), spans.stop[subject]),
        row=np.arange(len(subject)),
        group=spans.group[subject],
    )
    if not (rows := rows.select(rows.start < rows.stop)).row.size:
        return
    terms = [term for design in exposure.terms.designs for term in design.terms]
    columns = [(x, own) for x, own in zip(terms, raw[rows.row].T, strict=True) if np.ptp(own)]
    exits, _ = lay_out_exits(rows, again[rows.row])
    null = join([], units_of(sampling))
    if not (names := clearly_related(null, exits, columns)):
        return
    # A term may only stand in for the column that decides, and so be a poor remedy.
    fixed = [(name, own[rows.subject]) for name, own in _fixed_columns(records)]
    others = [x for x in clearly_related(null, exits, fixed) if x not in names]
    warn(
        f"The rate of regular visits clearly depends on {few([*others, *names])} (score test, with "
        f"the values last measured, p < {LEVEL}). The kernel then gives some subjects too much "
        "weight, and is biased. Model what decides how often a subject comes, as with "
        f"ee.Kernel(visit_model={' + '.join([*map(quote, others), *names])!r})."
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
