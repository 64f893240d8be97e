"""Censoring that depends on covariates: a Cox model for it, and each event's inverse weight."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, cast, get_args

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import ConvergenceError, collect_warnings, counted, require_choice
from eejax.core.layouts import Factors
from eejax.core.padding import bucket, pad, pad_indices
from eejax.data.events.cohort import one_row_each
from eejax.data.events.counting_process import arrange, pool_types
from eejax.data.events.ordering import keys
from eejax.data.events.records import CensoringWeights, Intervals, Records, Sampling
from eejax.data.events.strata import Levels, read_strata
from eejax.data.events.timeline import Timeline
from eejax.data.formulas.designs import Design
from eejax.data.formulas.formulas import Formula, incomplete_rows
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing
from eejax.data.tables.table import Table
from eejax.data.visits.carrying import carried_forward
from eejax.equations.weights import Exits, Horizon, Moments, censoring_weights
from eejax.fitting.solution import Solution
from eejax.inference.quantities import Quantity, evaluate
from eejax.models.common import FOR_FIRST_EVENTS, with_row_model
from eejax.models.weights.hazards import fit_hazard, later_events, lay_out_exits
from eejax.results.description import Description, Section
from eejax.results.fit import Fit
from eejax.results.weighting import Weighting, warn_of_huge_weights

REMEDY = "Pass censoring= a CensoringModel with fewer terms or bounded ones, or end earlier."
# Breslow's hazard is too low where so many are censored at once, if it is off by this much in all.
MANY_TIED, LARGEST_SHORTFALL = 10, 0.02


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
        {'count': 164.0, 'min': 1.0, 'mean': 1.2, 'max': 1.8, 'effective_size': 160.6}
    """

    formula: FormulaSpec
    strata: ColumnSpec | None = dataclasses.field(default=None, kw_only=True)


Censoring: TypeAlias = ColumnSpec | CensoringModel


def is_pooled(censoring: Censoring | None) -> bool:
    """Whether it is "1", the formula without terms: one curve for everybody."""
    return isinstance(censoring, str) and censoring.strip() == "1"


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
    strata: pd.Index | None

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
        if coarse := _has_heavy_ties(rows, ended, fatal, cells):
            held = np.searchsorted(keys(rows.subject, rows.stop), keys(records.event_subject, time))
            later = later_events(cells, records.event_subject, rows.group[held], time)
            exits = exits._replace(horizon=later)
        else:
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
            ("Ties", f"{'product-limit' if coarse else 'Breslow'}; deaths before censoring"),
        )
        sections = (Section("", slice(None), "hazard ratio"),)
        about = Description("Censoring model", facts, sections=sections, labels=design.labels)
        try:
            solution, fit = fit_hazard(exits, design, rows, sampling, about)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} If a term sets the length of follow-up, as the date of entry does, leave "
                "it out of the model for censoring, and end the analysis at a time that all reach."
            ) from None
        words = f"{words}, with {counted(ended.sum(), 'subject')} censored"
        return cls(rows, exits, cells, solution, fit, words, strata.labels)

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


def _has_heavy_ties(rows: Intervals, ended: NDArray, fatal: NDArray, cells: Timeline) -> bool:
    """If half leave at one time, exp(-Breslow's hazard) says that 61% stay."""
    first, end = (cells.locate(rows.group, x, "right") for x in (rows.start, rows.stop))
    end[fatal] = cells.locate(rows.group[fatal], rows.stop[fatal], "left")
    exits = np.bincount(end[ended] - 1, minlength=cells.size)
    flow = np.bincount(first, minlength=cells.size + 1) - np.bincount(end, minlength=cells.size + 1)
    share = exits / np.cumsum(flow)[:-1]
    share *= (exits >= MANY_TIED) & (share < 1)
    return bool((np.bincount(cells.group, -np.log1p(-share) - share) > LARGEST_SHORTFALL).any())


def with_censoring_weights(
    records: Records, sampling: Sampling, model: CensoringModel
) -> tuple[Records, Sampling]:
    """For follow-up from time 0 without gaps, from which nothing more will be dropped."""
    whole = records.original or records  # in which the terms may change
    if len(whole.ids) > len(records.ids):
        whole = whole.keep_subjects(whole.ids.isin(records.ids), "")
    hazard, size = (
        CensoringHazard.of(whole, sampling, model),
        bucket(len(records.events.time), "events"),
    )
    data = hazard.at(records.event_subject, records.events.time, "left", size)
    return weighted_by(hazard, Quantity(censoring_weights, data, size), records, sampling)[:2]


def weighted_by(
    hazard: CensoringHazard, quantity: Quantity, records: Records, sampling: Sampling
) -> tuple[Records, Sampling, NDArray]:
    """With the model stacked underneath. Also its outputs, the events' weights first."""
    time, rows = records.events.time, hazard.rows
    values, own = evaluate(hazard.solution, quantity), np.arange(len(time))
    weighting = Weighting(
        name="censoring weights",
        of="events",
        fit=hazard.fit,
        model=(("Censoring", f"assumed to follow {hazard.words}"),),
        time=time,
        values=values[own],
        unit=records.clock.known_unit,
    )
    records, sampling = with_row_model(records, sampling, hazard.solution, quantity, weighting)
    # Strata that change within a subject are no levels of subjects.
    levels: Levels = np.zeros(len(records.ids), np.intp), None
    if not (np.diff(rows.group) != 0)[np.diff(rows.subject) == 0].any():
        levels = rows.group[np.diff(rows.subject, prepend=-1) != 0], hazard.strata
    weights = CensoringWeights(Factors(weighting.values, own), levels, hazard)
    return dataclasses.replace(records, censoring_weights=weights), sampling, values


def warn_of_huge_censoring_weights(
    records: Records, until: float = np.inf, stabilised_in: NDArray | None = None
) -> None:
    """Among the events up to `until`; given each subject's level, times its Kaplan-Meier curve."""
    if records.censoring_weights is None:
        return
    weights, time = records.censoring_weights.inverse.values, records.events.time
    if records.censoring_weights.risk is not None:  # pseudo-observations, with their precision
        precision = cast(Factors, records.censoring_weights.of_subjects).values
        weights = weights * np.asarray(precision)[records.event_subject]
    if stabilised_in is not None:
        weights = weights * _uncensored_at_events(records, stabilised_in)
    if (counted := time <= until + records.tolerance).any():
        subject = records.event_subject[counted]
        warn_of_huge_weights(
            "censoring weights", np.asarray(weights)[counted], subject, records.ids, REMEDY
        )


def _uncensored_at_events(records: Records, level: NDArray) -> NDArray:
    """The Kaplan-Meier curve for censoring in the subject's level, just before each event."""
    died = np.zeros(len(level), bool) if records.died is None else records.died
    order = np.lexsort((~died, records.end, level))
    own, time = level[order], records.end[order]
    others = np.searchsorted(own, own, "right") - np.arange(len(own)) - 1
    steps = np.where(died[order] | (others == 0), 0, np.log1p(1 / np.maximum(others, 1)))
    totals, at = np.append(0, np.cumsum(steps)), level[records.event_subject]
    before = np.searchsorted(keys(own, time), keys(at, records.events.time))
    return np.exp(totals[np.searchsorted(own, at)] - totals[before])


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
    records.require_recurrences(what, FOR_FIRST_EVENTS)
    specs: dict[str, Any] = dict(columns)
    if is_pooled(columns["censoring"]):
        specs["censoring"] = None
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
