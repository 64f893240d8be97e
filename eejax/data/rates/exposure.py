"""The arrays of the rate equation for known covariates, and of the model for missing types."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from eejax.data.events.counting_process import CountingProcess
from eejax.data.events.ordering import keys
from eejax.data.events.records import UNKNOWN, Records
from eejax.data.events.strata import Levels
from eejax.data.events.timeline import Points, Timeline, in_each_group, pack_events
from eejax.data.formulas.designs import Design, with_intercept
from eejax.data.formulas.formulas import Formula, incomplete_rows
from eejax.data.formulas.identification import (
    require_full_rank,
    require_identified,
    risk_set_scatter,
)
from eejax.data.rates.terms import Terms
from eejax.data.tables.arguments import FormulaSpec
from eejax.data.tables.table import Table
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few
from eejax.runtime.layouts import AcrossStrata, Deaths, EventTypes, Factors, RateData, RiskSets
from eejax.runtime.padding import bucket, pad, pad_indices


class TypeModel(NamedTuple):
    """The multinomial regression that shares an event of unknown type between the types."""

    arrays: EventTypes  # with one entry per case, not yet padded
    names: list[str]
    basis: NDArray  # from coefficients of the centred columns to those of the formula's

    def packed(self, size: int) -> EventTypes:
        return self.arrays._replace(entry=pad_indices(self.arrays.entry, size))


def with_history(records: Records, kept: Records) -> Table:
    """The table, with each event's `time` and its subject's number of `prior_events`.

    Events that are in `records` but not `kept` for the fit still count as prior events.
    """
    subject, events = records.event_subject, records.events
    order = np.sort(keys(subject, events.time))
    earlier = np.searchsorted(order, keys(subject, events.time)) - np.searchsorted(
        order.real, subject
    )
    time, prior = np.zeros((2, len(records.table)))
    time[events.row], prior[events.row] = events.time, earlier
    # At an event, the end of its row is no longer the future.
    return dataclasses.replace(kept.table, cautions={}).with_history(
        time, prior, records.clock.columns
    )


def read_type_model(
    records: Records,
    history: Table,
    process: CountingProcess,
    text: FormulaSpec,
    weight: Factors | None,
) -> TypeModel:
    """`weight` is that of each of the records' intervals."""
    types, kind, rows = records.types, records.events.type, records.events.row
    if types is None or kind is None or len(types) < 2:
        raise DataError(
            "type_model needs two or more event types: build the data with event_type=."
        )
    if (absent := np.bincount(kind[kind != UNKNOWN], minlength=len(types)) == 0).any():
        raise DataError(f"No event in this period is known to be of type {few(types[absent])}.")
    formula = Formula.parse(text, history, "type_model")
    incomplete_rows([formula], history, rows, "raise", "Fill them in, or change type_model.")
    design, matrix = Design.fit(formula, history, rows)
    design.require_intercept("type_model")
    known = kind != UNKNOWN
    require_identified(matrix[known], np.ones(known.sum()), design.names)
    (columns, uncentring), size = with_intercept(matrix), bucket(len(rows), "typed events")
    arrays = EventTypes(
        subject=pad_indices(records.event_subject, size),
        design=pad(columns, size),
        observed=pad(kind[:, None] == np.arange(len(types)), size, dtype=np.float64),
        entry=process.events.row * len(types) + process.event_group % len(types),
        weight=None if weight is None else weight.select(records.events.interval).padded(size),
    )
    names = [f"{name}|{level}" for level in types[1:] for name in ("Intercept", *design.names)]
    return TypeModel(arrays, names, np.kron(np.eye(len(types) - 1), uncentring))


class AveragedRows(NamedTuple):
    """The rows of the average as pieces of the subjects' covariate paths, before padding."""

    subject: NDArray
    group: NDArray
    raw: NDArray
    first: NDArray
    end: NDArray
    share: NDArray  # of its piece that each row stands for


class CensoringWeights(NamedTuple):
    """Inverse probabilities of censoring, from a model that is stacked underneath."""

    inverse: Factors  # (events,) 1 / G_i(s-)
    levels: Levels  # each subject's, with a baseline of its own in G
    hazard: Any  # the model behind G, which this layer only hands on
    of_subjects: Factors | None = None  # in the regression, if the weights are augmented
    risk: Factors | None = None  # (subjects,) relative, for the augmentation of pseudo-observations


class RateArrays(NamedTuple):
    """The equation's data, with what curves and residuals need to read its cells and rows."""

    data: RateData
    timeline: Timeline
    averaged: AveragedRows | None  # None when no covariate path is assumed


@dataclasses.dataclass(frozen=True)
class KnownCovariates:
    """All that a rate model reads, before the choice of the times at which cells end."""

    process: CountingProcess
    terms: Terms
    raw: NDArray  # (spans, raw columns)
    types: TypeModel | None = None
    weight: Factors | None = None  # (spans,)
    deaths: Deaths | None = None  # of each subject, not yet padded
    censoring: CensoringWeights | None = None  # of the records' events and subjects
    turn: NDArray | None = None  # for Efron's rule, as in RateData

    def raw_at_events(self) -> NDArray:
        return self.raw[self.process.events.interval]

    def lay_out(self, times: Points | None = None, *, at_events: bool = False) -> RateArrays:
        """Cells that end at `times`, and on request at each event.

        Without times, only the cells that the coefficients need are kept.
        """
        process, intervals, events = self.process, self.process.intervals, self.process.events
        event_group, event_subject = process.event_group, process.event_subject
        # Censoring in other strata changes the weight of the dead between this one's exits.
        at_events |= self.turn is not None or (self.deaths is not None and process.groups.size > 1)
        extra = [(event_group, events.time)] if at_events else []
        timeline = process.timeline(*extra) if times is None else process.timeline(times, *extra)
        cell = timeline.locate(event_group, events.time, "left")
        if times is None and not self.terms.additive and self.deaths is None:
            timeline, cell = timeline.only_eventful(cell)
        first, end = timeline.covering(intervals.group, intervals.start, intervals.stop)
        size = bucket(len(end), "rows")
        data = RateData(
            self.terms.pack(intervals.subject, self.raw, intervals.group, size),
            timeline.risk_sets(first, end, size),
            pack_events(event_subject, cell),
            deaths=self._deaths(timeline, size),
        )
        count = len(data.events.cell)
        if self.weight is not None:
            data = data._replace(
                rows=data.rows._replace(weight=self.weight.padded(size)),
                event_weight=self.weight.select(events.interval).padded(count),
            )
        if self.censoring is not None:
            inverse, seen = self.censoring.inverse.select(events.row), self.censoring.of_subjects
            seen = None if seen is None else seen.select(intervals.subject).padded(size)
            rows = data.rows._replace(weight=seen)
            data = data._replace(rows=rows, event_weight=inverse.padded(count))
        if self.types is None and self.censoring is None and self.turn is None:
            counts = np.bincount(events.interval, minlength=size)
            data = data._replace(row_events=counts.astype(np.float64))
        else:
            covariates = self.terms.pack(event_subject, self.raw_at_events(), event_group, count)
            data = data._replace(
                at_events=covariates._replace(weight=data.event_weight),
                types=None if self.types is None else self.types.packed(count),
                turn=None if self.turn is None else pad(self.turn, count, dtype=np.float64),
            )
        first = np.zeros_like(end) if first is None else first
        averaged = AveragedRows(
            subject=intervals.subject,
            group=intervals.group,
            raw=self.raw,
            first=first,
            end=end,
            share=np.ones(len(end)),
        )
        return RateArrays(data, timeline, averaged)

    def _deaths(self, cells: Timeline, size: int) -> Deaths | None:
        """Padded. Strata share one curve of censoring, so their cells are put on one line."""
        if self.deaths is None:
            return None
        (died, levels, _), intervals, pooled = self.deaths, self.process.intervals, None
        if cells.groups > 1:
            line = Timeline.cut_at(1, in_each_group(1, cells.time))
            pooled = AcrossStrata(
                sets=line.risk_sets(None, line.locate(0, intervals.stop, "right"), size),
                place=pad_indices(line.locate(0, cells.time, "left"), bucket(cells.size, "cells")),
                stratum_end=pad_indices(cells.throughout(intervals.group)[1], size),
            )
        levels = None if levels is None else pad(levels.T[intervals.subject], size).T
        return Deaths(pad(died[intervals.subject], size, dtype=np.float64), levels, pooled)


def require_identified_in_risk_sets(data: RateData, terms: Terms, weights: NDArray) -> None:
    """Each part must vary among those at risk together; a term may be in both."""
    sets, rows, events = data.average, data.rows, data.events
    assert isinstance(sets, RiskSets)
    counts = np.bincount(events.cell, events.mass * weights[events.subject], len(sets.width))
    row_weights = weights[rows.subject] * (sets.end > 0)
    within = " among those at risk together"
    if terms.groups.size > 1:
        within += ", within strata and event types"
    parts = (
        (rows.additive, sets.width, terms.names[: terms.additive]),
        (rows.multiplicative, counts, terms.names[terms.additive :]),
    )
    for matrix, mass, names in parts:
        if names:
            # Shifting a column changes no covariance, and keeps large values from cancelling.
            shifted = matrix - np.median(matrix[np.flatnonzero(row_weights)[:1001]], axis=0)
            scatter, total = risk_set_scatter(shifted, row_weights, sets.first, sets.end, mass)
            require_full_rank(scatter, total, names, within)
