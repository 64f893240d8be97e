"""Censoring that depends on covariates: a Cox model for it, and each event's inverse weight."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from eejax.core.arrays import NDArray
from eejax.core.errors import collect_warnings, counted, require_choice
from eejax.core.layouts import Factors
from eejax.core.padding import bucket, pad, pad_indices
from eejax.data.events.cohort import one_row_each
from eejax.data.events.counting_process import arrange, pool_types
from eejax.data.events.ordering import keys
from eejax.data.events.records import CensoringWeights, Intervals, Records, Sampling
from eejax.data.events.strata import read_strata
from eejax.data.events.timeline import Timeline
from eejax.data.formulas.designs import Design
from eejax.data.formulas.formulas import Formula, incomplete_rows
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.data.tables.table import Table
from eejax.data.visits.carrying import carried_forward
from eejax.equations.weights import Exits, Horizon, Moments, censoring_weights
from eejax.fitting.solution import Solution
from eejax.inference.quantities import Quantity, evaluate
from eejax.models.common import with_row_model
from eejax.models.weights.hazards import fit_hazard, lay_out_exits
from eejax.results.description import Description, Section
from eejax.results.fit import Fit
from eejax.results.weighting import Weighting, warn_of_huge_weights

REMEDY = "Use fewer terms or bounded ones in the CensoringModel, or end follow-up earlier."


@dataclasses.dataclass(frozen=True)
class CensoringModel:
    """A Cox model for the ends of follow-up without death, to pass as `censoring=`.

    An event at s then counts 1 / G_i(s-), where G_i(t) = exp(-integral exp(gamma'V_i) dLambda) is
    the subject's chance of not being censored by t. The model is fitted to the censorings before
    the last event. Its uncertainty is in the standard errors, and resamples refit it.

    Args:
        formula: The terms V, which may change over time; `"1"` for none. Values that are measured
            at visits are carried forward.
        strata: A column, or a list of them, whose levels get separate baselines.

    Example:
        >>> model = ee.CensoringModel("treatment + number")
        >>> fit = ee.fit_marginal_mean(bladder_events, "treatment", tau=36, censoring=model)
        >>> fit.weight_summary().loc["all"].round(1).to_dict()
        {'count': 164.0, 'min': 1.0, 'mean': 1.2, 'max': 1.7, 'effective_size': 160.9}
    """

    formula: FormulaSpec
    strata: ColumnSpec | None = dataclasses.field(default=None, kw_only=True)


Censoring: TypeAlias = ColumnSpec | CensoringModel


def _in_force(records: Records, formula: Formula) -> tuple[Records, Table, NDArray]:
    """The records cut wherever a term may change, and the table and rows that hold the terms."""
    if records.visits is None or not formula.variables:
        return records, records.table, records.intervals.row
    records, table = carried_forward(records, list(formula.variables), regular_only=False)
    return records, table, np.arange(len(table))


class CensoringHazard(NamedTuple):
    """A fitted model for censoring."""

    rows: Intervals  # grouped by stratum, and merged where nothing changes
    exits: Exits
    cells: Timeline
    solution: Solution
    fit: Fit | None
    words: str

    @classmethod
    def of(cls, records: Records, sampling: Sampling, model: CensoringModel) -> "CensoringHazard":
        formula = Formula.parse(model.formula, records.table, "CensoringModel")
        records, table, source = _in_force(pool_types(records), formula)
        incomplete_rows([formula], table, source, "raise", "The censoring model needs them all.")
        design, matrix = Design.fit(formula, table, source)
        strata = read_strata(records, model.strata)
        rows = arrange(records, strata.codes, strata.labels, matrix.T).intervals
        ended, fatal = _ends(records, rows)
        # Without a censoring there is nothing to fit, and every weight is 1.
        terms = matrix[rows.row] if ended.any() and design.names else None
        exits, cells = lay_out_exits(rows, ended, terms, fatal)
        time, size = records.events.time, bucket(len(records.events.time), "events")
        horizon = Horizon(
            stop=pad(rows.stop, len(exits.subject)),
            event_subject=pad_indices(records.event_subject, size),
            event_time=pad(time, size, fill=-np.inf),
        )
        exits = exits._replace(horizon=horizon)
        words = f"a Cox model on {formula.text or 'no terms'}"
        words += "" if strata.labels is None else f", by {strata.labels.name}"
        facts = (
            ("Model", words),
            ("Subjects", f"{len(records.ids):,}"),
            ("Censored", f"{ended.sum():,} before the last event, at {time.max():g}"),
            ("Ties", "Breslow; deaths before censoring"),
        )
        sections = (Section("", slice(None), "hazard ratio"),)
        about = Description("Censoring model", facts, sections=sections, labels=design.labels)
        solution, fit = fit_hazard(exits, design, rows, sampling, about)
        words = f"{words}, with {counted(ended.sum(), 'subject')} censored"
        return cls(rows, exits, cells, solution, fit, words)

    def at(
        self, subject: NDArray, time: NDArray, side: Literal["left", "right"], size: int
    ) -> tuple[Exits, Moments]:
        """For the cumulative hazard before these points; with "right", up to and at them."""
        rows, cells = self.rows, self.cells
        row = np.searchsorted(keys(rows.subject, rows.stop), keys(subject, time), side)
        group = rows.group[row]
        first, end = cells.locate(group, rows.start[row], "right"), cells.locate(group, time, side)
        moments = Moments(
            row=pad_indices(row, size),
            first_row=pad_indices(np.searchsorted(rows.subject, subject), size),
            sets=cells.risk_sets(first, end, size),
        )
        return self.exits, moments


def _ends(records: Records, rows: Intervals) -> tuple[NDArray, NDArray]:
    """The rows that end in censoring before the last event, and those that end in death."""
    last = rows.stop == records.end[rows.subject]
    fatal = last & (False if records.died is None else records.died[rows.subject])
    return last & ~fatal & (rows.stop < records.events.time.max()), fatal


def with_censoring_weights(
    records: Records, sampling: Sampling, model: CensoringModel
) -> tuple[Records, Sampling]:
    """For follow-up from time 0 without gaps, from which nothing more will be dropped."""
    whole = records.original or records  # in which the terms may change
    if len(whole.ids) > len(records.ids):
        whole = whole.keep_subjects(whole.ids.isin(records.ids), "")
    hazard = CensoringHazard.of(whole, sampling, model)
    subject, time, everyone = records.event_subject, records.events.time, np.arange(len(whole.ids))
    size = bucket(len(time), "events")
    rows = Intervals(everyone, 0.0 * everyone, whole.end, everyone, 0 * everyone)
    ended, fatal = _ends(whole, rows)
    pooled, cells = lay_out_exits(rows, ended, fatal=fatal)
    data = (
        hazard.at(subject, time, "left", size),
        (pooled, pad_indices(cells.locate(0, time, "left"), size)),
    )
    quantity = Quantity(censoring_weights, data, 2 * size)
    values, own = evaluate(hazard.solution, quantity), np.arange(len(time))
    inverse, curve = (Factors(values[x], x) for x in (own, size + own))
    weighting = Weighting(
        name="censoring weights",
        of="events",
        fit=hazard.fit,
        model=(("Censoring", f"assumed to follow {hazard.words}"),),
        time=time,
        values=values[own],
        unit=records.clock.known_unit,
    )
    warn_of_huge_weights(weighting.name, weighting.values, subject, records.ids, REMEDY)
    records, sampling = with_row_model(records, sampling, hazard.solution, quantity, weighting)
    weights = CensoringWeights(inverse, curve, hazard)
    return dataclasses.replace(records, censoring_weights=weights), sampling


def read_cohort(
    records: Records,
    what: str,
    formulas: list[Formula],
    columns: Mapping[str, Censoring | None],
    missing: Missing = "raise",
    *,
    pooled: bool = True,
) -> tuple[Records, dict[str, Any]]:
    """As `one_row_each`, with the events' weights if `columns["censoring"]` is a model."""
    specs: dict[str, Any] = dict(columns)
    if not isinstance(model := columns["censoring"], CensoringModel):
        return one_row_each(records, what, formulas, specs, missing, pooled=pooled)
    require_choice("missing", missing, get_args(Missing))
    if missing == "drop":
        with collect_warnings():  # the model will give them
            formula = Formula.parse(model.formula, records.table, "CensoringModel")
        cut, table, rows = _in_force(records, formula)
        lacking, absent = incomplete_rows([formula], table, rows, missing)
        if (gone := np.bincount(cut.intervals.subject, lacking) > 0).any():
            note = f"{counted(gone.sum(), 'subject')} without {absent}"
            records = records.keep_subjects(~gone, note)
    specs["censoring"] = None
    records, names = one_row_each(records, what, formulas, specs, missing, pooled=pooled)
    with collect_warnings():  # the caller will read the clusters again
        sampling = records.sampling(names.get("cluster"), names.get("weights"))
    return with_censoring_weights(records, sampling, model)[0], names
