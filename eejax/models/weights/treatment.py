"""The logistic model for a treatment, and stabilised weights for one that changes over time."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.events.counting_process import pool_types
from eejax.data.events.cutting import cut_at, observed_cuts
from eejax.data.events.outcomes import ended_by_first_event
from eejax.data.events.records import Records
from eejax.data.formulas.formulas import Design, Formula, incomplete_rows, with_intercept
from eejax.data.formulas.identification import independent_columns, require_identified
from eejax.data.tables.arguments import Axes, ColumnSpec, FormulaSpec, Numbers
from eejax.data.tables.table import Table, name_subjects
from eejax.data.tables.values import Column, complete_labels
from eejax.data.visits.carrying import as_intervals
from eejax.equations.weights import Choices, History, chance_ratios, logistic_score
from eejax.eventdata.events import EventData, describe, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity, evaluate
from eejax.inference.stages import OfValues, bound, join, on_each
from eejax.models.weights.censoring import CensoringHazard, CensoringModel
from eejax.models.weights.decisions import Decisions
from eejax.models.weights.hazards import as_fit, in_model
from eejax.results.description import Description
from eejax.results.estimate import Estimate, Weights
from eejax.results.fit import Fit
from eejax.results.report import Summary, spell, summarise
from eejax.results.solved import SolvedEquation
from eejax.results.weighting import Weighting, warn_of_huge_weights
from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.errors import DataError, few, warn
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.solution import Solution

REMEDY = (
    "Use fewer terms, put the earlier treatment in stabilize=, or cap the weights, as with "
    "weights.transform(lambda w: jnp.minimum(w, 10))."
)


def _settled(matrix: NDArray, outcome: NDArray, period: NDArray) -> NDArray:
    """The rows of periods in which all do alike, and which the terms give their own intercept.

    That intercept is infinite, so the chance is 1 and those rows say nothing of the other terms.
    """
    alike = pd.Series(outcome).groupby(period).nunique() == 1
    settled = np.zeros(len(period), bool)
    for time in () if alike.all() else alike.index[alike]:
        own = period == time
        if matrix.shape[1] not in independent_columns(np.column_stack([matrix, own])):
            settled |= own
    return settled


def fit_logistic(
    formula: Formula,
    table: Table,
    rows: NDArray,
    outcome: NDArray,
    subject: NDArray | None,
    sample: Sample,
    title: str,
    what: str,
    period: NDArray | None = None,
) -> Fit:
    """`subject` is that of each row, unless the rows are the subjects.

    Given each row's `period`, one in which all do alike may have a chance of 1: see `_settled`.
    """
    size = len(sample.units.weight) if subject is None else bucket(len(rows), "choices")
    with in_model(title):
        design, matrix = Design.fit(formula, table, rows)
        design.require_intercept("This model")
        weights = sample.weights if subject is None else sample.weights[subject]
        require_identified(matrix, weights, design.names)
        settled = np.zeros(len(rows), bool) if period is None else _settled(matrix, outcome, period)
        if settled.any():
            kept = np.isin(np.arange(matrix.shape[1]), independent_columns(matrix[~settled]))
            design, matrix = design._without(~kept), matrix[:, kept]
        columns, uncentring = with_intercept(matrix)
        data = Choices(
            subject=None if subject is None else pad_indices(subject, size),
            design=pad(columns * ~settled[:, None], size),
            outcome=pad(outcome, size, dtype=np.float64),
        )
        solution = sample.solve(logistic_score, data, ["Intercept", *design.names])
    facts = [("Model", f"log odds of {what}")]
    facts += [] if subject is None else [("Rows", f"{len(rows):,}")]
    if period is not None and settled.any():
        times = few([f"{x:g}" for x in np.unique(period[settled])])
        facts.append(("Certain", f"at times {times}, where all do alike"))
    return as_fit(solution, sample, design, title, "odds ratio", tuple(facts), uncentring)


class _Periods(NamedTuple):
    """A row for each subject at risk just after each of the times, by subject and time."""

    records: Records  # cut at the times
    times: NDArray
    interval: NDArray  # that opens each
    table: Table  # of those intervals, with `time` and `prior_events`

    @classmethod
    def of(cls, records: Records, at: Numbers) -> "_Periods":
        times = np.unique(observed_cuts(records, at)[0])
        records = cut_at(records, times)
        rows = records.intervals
        interval = np.flatnonzero(np.isin(rows.start, times))
        subject, time = rows.subject[interval], rows.start[interval]
        if len(unused := np.setdiff1d(times, time)):
            raise DataError(
                f"Nobody is at risk just after time {few([f'{x:g}' for x in unused])}. In at=, "
                "give the times from which the treatment may change, not the end of follow-up."
            )
        prior = np.searchsorted(records.events.interval, interval)
        prior -= np.searchsorted(records.event_subject, subject)
        table = records.table.take(rows.row[interval]).with_history(
            time, prior, records.clock.columns
        )
        return cls(records, times, interval, table)

    @property
    def subject(self) -> NDArray:
        return self.records.intervals.subject[self.interval]

    @property
    def time(self) -> NDArray:
        return self.records.intervals.start[self.interval]

    @property
    def size(self) -> int:
        return bucket(len(self.interval), "periods")


class _Chance(NamedTuple):
    """A fitted model, with the data from which it gives the chance of each history."""

    solution: Solution
    fit: Fit | None
    data: PyTree


def _pooled(
    periods: _Periods,
    sample: Sample,
    formula: Formula,
    rows: NDArray,
    outcome: NDArray,
    counts_from: NDArray,
    words: tuple[str, str],
) -> _Chance:
    """Of `outcome` in these periods. `counts_from` is the period whose weight each first enters."""
    title, what = words
    incomplete_rows([formula], periods.table, rows, "raise", f"The {title.lower()} needs them all.")
    subject = periods.subject
    given = formula, periods.table, rows, outcome, subject[rows]
    fit = fit_logistic(*given, sample, title, what, periods.time[rows])
    choices = fit._solved.solution.system.data
    history = History(
        choices=choices,
        period=pad(counts_from, len(choices.outcome), fill=periods.size, dtype=np.int32),
        first=pad(np.searchsorted(subject, subject), periods.size, len(subject), np.int32),
    )
    return _Chance(fit._solved.solution, fit, history)


def two_levels(column: Column, remedy: str) -> tuple[NDArray, pd.Index]:
    """The codes and the levels of a treatment."""
    arm, levels = complete_labels(column)
    if len(levels) != 2:
        raise DataError(
            f"The treatment {column.name!r} must have two levels, but has {len(levels)}: "
            f"{few(levels)}. {remedy}"
        )
    return arm, levels


def _read_treatment(periods: _Periods, spec: ColumnSpec, once: bool) -> tuple[NDArray, pd.Index]:
    """1 for each period that is treated, and the two levels."""
    records, column = periods.records, periods.records.by_interval(spec, "treatment")
    (arm, levels), rows = two_levels(column, "Merge levels, or take a subset."), records.intervals
    step = np.diff(arm, prepend=0) * (np.diff(rows.subject, prepend=-1) == 0)
    if (stray := (step != 0) & ~np.isin(rows.start, periods.times)).any():
        times = few([f"{x:g}" for x in np.unique(rows.start[stray])])
        remedy = "Add those times to at=, or move each change to one of its times."
        column.refuse(stray, f"changes at times that are not in at=: {times}", remedy)
    if once and (step < 0).any():
        problem = f"goes back from {levels[1]} to {levels[0]}"
        column.refuse(step < 0, problem, "With once=True it must never stop: leave that out.")
    opened = np.full(len(records.ids), np.inf)
    np.minimum.at(opened, periods.subject, periods.time)
    if len(np.unique(arm[early := rows.start < opened[rows.subject]])) > 1:
        warn(
            f"Some are at risk before their first time in at= "
            f"({name_subjects(records.ids, rows.subject[early])}), and their treatments then "
            "differ. That time has weight 1, as if they were randomised. Add the times of entry."
        )
    return arm[periods.interval], levels


def _staying(
    periods: _Periods, sample: Sample, censoring: FormulaSpec | CensoringModel, stable: Formula
) -> list[_Chance]:
    """The two models for still being followed; none if nobody leaves."""
    records, subject, time = periods.records, periods.subject, periods.time
    if isinstance(censoring, CensoringModel):
        hazards = (
            CensoringHazard.of(sample.on(records), x) for x in (censoring, CensoringModel("1"))
        )
        return [
            _Chance(x.solution, x.fit, x.at(subject, time, "right", periods.size)) for x in hazards
        ]
    formula = Formula.parse(censoring, periods.table, "censoring")
    following = np.append(periods.times, np.inf)[np.searchsorted(periods.times, time, "right")]
    stays = records.last_seen[subject] > following
    died = records.dead[subject]
    rows = np.flatnonzero(np.isfinite(following) & (stays | ~died))
    if stays[rows].all():
        return []
    has_next = np.diff(subject, append=-1) == 0
    counts_from = np.where(has_next[rows], rows + 1, periods.size)
    words = "Censoring model", "still being followed after the next time"
    return [
        _pooled(periods, sample, x, rows, stays[rows], counts_from, words)
        for x in (formula, stable)
    ]


def treatment_weights(
    events: EventData,
    treatment: ColumnSpec,
    formula: FormulaSpec,
    *,
    at: Numbers,
    stabilize: FormulaSpec = "1",
    censoring: FormulaSpec | CensoringModel | None = None,
    once: bool = False,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
) -> "TreatmentWeights":
    """Weights for a marginal structural model, to pass as `row_weights=`.

    At each time in `at`, each subject at risk gives one row, with the values in force just after
    it. Two pooled logistic models are fitted to those rows. The weight until the next time is the
    product so far of the chance of the treatment received, by `stabilize` over that by `formula`.

    Args:
        events: The data. Values that are measured at visits are carried forward.
        treatment: A column with two levels, which changes only at the times in `at`.
        formula: The confounders, and usually the earlier treatment. It may use `time`, and
            `prior_events` for the subject's count so far, unless those are covariates of yours.
        at: The times at which treatment is decided.
        stabilize: The terms of the numerator, which may use those two as well. They are not
            adjusted for, so any confounder among them must also be in the rate model.
        censoring: The terms of a logistic model for still being followed after the next time, or
            a `CensoringModel`. It adds a ratio of the same kind.
        once: The treatment never stops, so only the rows up to its start are modelled.
        cluster, weights: As in `fit_rates`, for these models. Give them to the later fit too.

    Example:
        >>> weights = ee.treatment_weights(cgd_events, "treat", "age", at=0)
        >>> fit = ee.fit_rates(cgd_events, multiplicative="treat", row_weights=weights)
        >>> fit.params.round(2).to_dict()
        {'treat[T.rIFN-g]': -1.11}
    """
    sample = Sample.of(as_intervals(records_of(events)), cluster=cluster, weights=weights)
    records = sample.records
    records.require_all_events("treatment_weights")
    if records.is_first_event_table:  # whoever leaves with the event is not censored
        records = ended_by_first_event(records)
    periods = _Periods.of(pool_types(records), at)
    (arm, levels), subject = _read_treatment(periods, treatment, once), periods.subject
    given = {"formula": formula, "stabilize": stabilize}
    formulas = [Formula.parse(text, periods.table, name) for name, text in given.items()]
    if any(levels.name in x.variables for x in formulas):
        raise DataError(
            f"formula and stabilize must not contain the treatment {levels.name!r}. Give its "
            "earlier value as a column of its own."
        )
    started = (np.roll(arm, 1) == 1) & (np.diff(subject, prepend=-1) == 0)
    rows = np.flatnonzero(~(started & once))
    words = "Treatment model", f"{'starting ' * once}{levels.name} = {levels[1]}"
    chances = [_pooled(periods, sample, x, rows, arm[rows], rows, words) for x in formulas]
    model = [
        ("Treatment model", f"{words[1]}, on {formulas[0].text or '1'}"),
        ("Stabilised by", formulas[1].text or "1"),
    ]
    if censoring is not None:
        chances += _staying(periods, sample, censoring, formulas[1])
        text = censoring.formula if isinstance(censoring, CensoringModel) else censoring
        model.append(("Censoring", f"weighted, by a model on {text}"))
    solution = join([x.solution for x in chances if x.solution.theta.size], sample.units)
    ratios = bound(chance_ratios, sizes=tuple(len(x.solution.theta) for x in chances))
    quantity = Quantity(ratios, tuple(x.data for x in chances), len(subject))
    weighting = Weighting(
        name="treatment weights",
        of="periods",
        fit=chances[0].fit,
        model=tuple(model),
        time=periods.time,
        values=evaluate(solution, quantity),
        unit=records.clock.known_unit,
        with_censoring=censoring is not None,
    )
    warn_of_huge_weights(weighting.name, weighting.values, subject, records.ids, REMEDY)
    index = pd.MultiIndex.from_arrays(
        [records.ids[subject], periods.time], names=[records.ids.name, "time"]
    )
    solved = dataclasses.replace(sample.solved(solution), weighting=weighting, sample=None)
    about = Description(
        "Treatment weights",
        (*describe(sample.records), *sample.facts),
        positive=True,
        axis="Weight",
    )
    result = TreatmentWeights(solved, quantity, index, about)
    result._fits = [x.fit for x in chances]
    stable = chances[1]
    result._decisions = Decisions(
        table=periods.table,
        rows=rows,
        formulas=formulas,
        time=periods.time[rows],
        arm=arm[rows],
        given=sample.weights[subject[rows]],
        chance=special.expit(stable.data.choices.design[: len(rows)] @ stable.solution.theta),
    )
    return result


class TreatmentWeights(Estimate):
    """The result of `treatment_weights`: a weight for each subject, from each time in `at`.

    Example:
        >>> weights = ee.treatment_weights(cgd_events, "treat", "age", at=0)
        >>> weights.weight_summary().loc[0.0].round(2).to_dict()
        {'count': 128.0, 'min': 0.93, 'mean': 1.0, 'max': 1.12, 'effective_size': 127.83}
    """

    _errors_wanted = False
    _fits: list[Fit | None]  # in pairs, as `chance_ratios` takes them
    _decisions: Decisions

    def _keeps_labels(self, function: OfValues) -> bool:
        """So does a function that keeps their order, as cutting them at percentiles does."""
        if np.shape(function.function.output) != self._value.shape:
            return False
        found = np.asarray(on_each(function, self._value[None]))[0]
        return bool((np.diff(found[np.argsort(self._value)]) >= 0).all()) or super()._keeps_labels(
            function
        )

    def _like(
        self, solved: SolvedEquation, quantity: Quantity, index: pd.Index, about: Description
    ) -> Estimate:
        if index is not self._index:
            return super()._like(solved, quantity, index, about)
        changed = TreatmentWeights(solved, quantity, index, about)
        changed._fits, changed._decisions = self._fits, self._decisions
        weighting = self._weighting._replace(values=changed._value)
        changed._solved = dataclasses.replace(changed._solved, weighting=weighting)
        return changed

    @property
    def treatment_fit(self) -> Fit:
        """The logistic model on `formula`."""
        return self._corrected_alike(self._fits[0])

    @property
    def censoring_fit(self) -> Fit | None:
        """The model of `censoring`, if it has any coefficient."""
        return self._corrected_alike(self._fits[2]) if len(self._fits) > 2 else None

    def balance(self) -> pd.DataFrame:
        """Standardised differences of the confounders, `before` and `after` weighting.

        The columns are those of `CausalEffect.balance`. Each time in `at` compares those who are
        then treated with those who are not, given the terms of `stabilize`, which are not listed.
        A term that is constant at a time, or a time at which all do alike, is left out.

        Example:
            >>> weights = ee.treatment_weights(cgd_events, "treat", "age", at=0)
            >>> weights.balance().round(2)
                  before  after  ess_control  ess_treated
            term
            age    -0.07    0.0        64.93        62.91
        """
        table = self._decisions.balance(self._value)
        return table if np.ptp(self._weighting.time) else table.droplevel("time")

    def plot_balance(self, ax: Axes | None = None) -> Axes:
        """Draw those differences, over time if there are several. Returns the axes."""
        from eejax.results.plots import balance, diagnostics

        if (table := self.balance()).index.nlevels == 1:
            return diagnostics.balance(ax, table)
        return balance.over_time(ax, table, self._weighting.unit)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report of the models, and of the weights at each time."""
        about, table = self._description, self.weight_summary().rename(index=spell)
        note = "Stabilised weights should have a mean near 1 at every time."
        return summarise(about.title, (*self._weighting.model, *about.facts), [("", table)], [note])

    @property
    def _is_curve(self) -> bool:
        return False

    def _draw(self, ax: Axes | None, alpha: float) -> Axes:
        return self.plot_weights(ax)
