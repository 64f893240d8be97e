"""The rate equation's columns, its arrays for known covariates, and the model for missing types."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import CountingProcess, Groups
from eejax.data.events.ordering import keys
from eejax.data.events.records import UNKNOWN, Records
from eejax.data.events.timeline import Points, Timeline, in_each_group, pack_events
from eejax.data.formulas.formulas import Design, Formula, incomplete_rows, with_intercept
from eejax.data.formulas.identification import (
    require_full_rank,
    require_identified,
    require_varying,
    risk_set_scatter,
)
from eejax.data.formulas.meanings import Meaning
from eejax.data.tables.arguments import FormulaSpec
from eejax.data.tables.distinct import latest
from eejax.data.tables.table import Table
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import DataError, few, require_memory, suggest
from eejax.runtime.layouts import (
    AcrossStrata,
    Covariates,
    Deaths,
    EventTypes,
    Factors,
    RateData,
    RiskSets,
    weights_at,
)
from eejax.runtime.padding import bucket, pad, pad_indices

ByType: TypeAlias = bool | str | Sequence[str] | None

COMMON = -1  # the code of a term that applies to every event type
ROWS_FOR_CENTRE = 20_000  # about so many rows are sampled for the medians


def read_designs(
    formulas: list[Formula], table: Table, rows: NDArray, strata: Sequence[NDArray | None]
) -> tuple[list[Design], NDArray]:
    """The additive and multiplicative designs, then any offset, and their columns side by side.

    For each part, `strata` has the rows' strata if their baselines can absorb a shift in it.
    """
    fitted = [Design.fit(x, table, rows, own) for x, own in zip(formulas, strata, strict=True)]
    designs, matrices = zip(*fitted, strict=True)
    filled = [matrix for matrix in matrices if matrix.shape[1]]
    raw = filled[0] if len(filled) == 1 else np.concatenate([x.T for x in matrices]).T
    names = [name for design in designs[:2] for name in design.names]
    require_varying(raw[:, : len(names)], names)
    return list(designs), raw


@dataclasses.dataclass(frozen=True)
class Terms:
    """Maps a formula's raw columns to the model's, which may have a copy for each event type."""

    designs: list[Design]  # additive, multiplicative, and any offset
    groups: Groups
    names: list[str]
    members: dict[str, list[str]]  # the names under each term
    source: NDArray  # the raw column behind each, and then behind any offset
    only_type: NDArray  # the type that each applies to, or COMMON
    additive: int  # how many come first
    centres: NDArray  # (groups, columns)

    @classmethod
    def of(cls, designs: list[Design], groups: Groups, by_type: ByType) -> "Terms":
        split = _split_terms(designs[:2], groups.types, by_type)
        columns = [
            (part == 0, name, term)
            for part, design in enumerate(designs[:2])
            for name, term in zip(design.names, design.terms, strict=True)
        ]
        types = [] if groups.types is None else list(groups.types)
        names: list[str] = []
        members: dict[str, list[str]] = {}
        source, only_type, additive = [], [], 0
        for raw, (is_additive, name, term) in enumerate(columns):
            label = f"add({name})" if is_additive else name
            for kind in range(groups.type_count) if split & {name, term} else [COMMON]:
                names.append(label if kind == COMMON else f"{label}|{types[kind]}")
                for key in {term, label, f"add({term})" if is_additive else term}:
                    members.setdefault(key, []).append(names[-1])
                source.append(raw)
                only_type.append(kind)
                additive += is_additive
        if len(designs) > 2:
            source, only_type = [*source, len(columns)], [*only_type, COMMON]
        return cls(
            designs=designs,
            groups=groups,
            names=names,
            members=members,
            source=np.array(source, np.intp),
            only_type=np.array(only_type, np.intp),
            additive=additive,
            centres=np.zeros((groups.size, len(source))),
        )

    @property
    def offset(self) -> str | None:
        return self.designs[2].names[0] if len(self.designs) > 2 else None

    @property
    def labels(self) -> dict[str, Meaning]:
        raw = [label for design in self.designs for label in design.labels.values()]
        types, labels = self.groups.types, {}
        for name, source, kind in zip(self.names, self.source, self.only_type, strict=False):
            labels[name] = own = raw[source]
            if kind != COMMON and types is not None:
                words = f"{own.words}, {types.name} {types[kind]}"
                labels[name] = own._replace(words=words, kind=int(kind))
        return labels

    def centred(self, raw: NDArray, group: NDArray, part: slice, within_groups: bool) -> "Terms":
        """With the columns in `part` centred at their medians, which an outlier cannot move."""
        some = slice(None, None, max(1, len(raw) // ROWS_FOR_CENTRE))
        sample, centres = self.expand(raw[some], group[some])[:, part], self.centres.copy()
        centres[:, part] = np.median(sample, axis=0)
        if within_groups and self.groups.size > 1:
            medians = pd.DataFrame(sample).groupby(group[some]).median()
            centres[medians.index, part] = medians
        return dataclasses.replace(self, centres=centres)

    def expand(self, raw: NDArray, group: NDArray) -> NDArray:
        """The model's columns for rows in the given groups."""
        if (self.only_type != COMMON).any():
            require_memory(
                2.0 * len(raw) * len(self.names), "The design", "Use fewer terms by type"
            )
            kind = (group % self.groups.type_count)[:, None]
            raw = raw[:, self.source] * ((self.only_type == COMMON) | (self.only_type == kind))
        return raw - (self.centres[0] if len(self.centres) == 1 else self.centres[group])

    def pack(self, subject: NDArray, raw: NDArray, group: NDArray, size: int) -> Covariates:
        matrix, count = self.expand(raw, group), len(self.names)
        return Covariates(
            subject=pad_indices(subject, size),
            additive=pad(matrix[:, : self.additive], size),
            multiplicative=pad(matrix[:, self.additive : count], size),
            offset=None if self.offset is None else pad(matrix[:, count], size),
        )

    def encode(self, profiles: Table) -> NDArray:
        return np.hstack([design.encode(profiles) for design in self.designs])


def _split_terms(designs: list[Design], types: pd.Index | None, by_type: ByType) -> set[str]:
    """The terms or columns that get a coefficient for each event type."""
    if by_type is None or by_type is False:
        return set()
    if types is None:
        raise DataError("by_type needs event types: build the data with event_type=.")
    known = [name for design in designs for name in (*design.terms, *design.names)]
    if by_type is True:
        return set(known)
    if isinstance(by_type, str):
        by_type = [by_type] if by_type in known else by_type.split("+")
    wanted = {str(term).strip().strip("`") for term in by_type}
    if unknown := wanted - set(known):
        term = min(unknown)
        raise DataError(
            f"by_type names {term!r}, which is not a term. {suggest(term, dict.fromkeys(known))}"
        )
    return wanted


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
        weight=weights_at(weight, records.events.interval, size),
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
    event_weight: Factors | None = None  # of the records' events, unless it is their spans'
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
        rows = self.terms.pack(intervals.subject, self.raw, intervals.group, size)
        cells = pack_events(event_subject, cell)
        count = len(cells.cell)
        event_weight = weights_at(self.event_weight, events.row, count)
        data = RateData(
            rows._replace(weight=weights_at(self.weight, slice(None), size)),
            timeline.risk_sets(first, end, size),
            cells,
            deaths=self._deaths(timeline, size),
            event_weight=event_weight or weights_at(self.weight, events.interval, count),
        )
        if self.types is None and self.event_weight is None and self.turn is None:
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
        died, levels, pooled, censored, after = self.deaths
        intervals = self.process.intervals
        if after is not None:
            stretch = np.minimum(np.searchsorted(after.ends, cells.time), len(after.ends) - 1)
            slot = cells.group * len(after.ends) + stretch
            after = after._replace(slot=pad_indices(slot, bucket(cells.size, "cells")))
        elif cells.groups > 1:
            line = Timeline.cut_at(1, in_each_group(1, cells.time))
            pooled = AcrossStrata(
                sets=line.risk_sets(
                    *line.covering(0 * intervals.group, intervals.start, intervals.stop), size
                ),
                place=pad_indices(line.locate(0, cells.time, "left"), bucket(cells.size, "cells")),
                stratum_end=pad_indices(cells.throughout(intervals.group)[1], size),
            )
        levels = None if levels is None else pad(levels.T[intervals.subject], size).T
        last = intervals.stop == latest(intervals.subject, intervals.stop)[intervals.subject]

        def by_row(flags: Array) -> NDArray:
            return pad(flags[intervals.subject] * last, size, dtype=np.float64)

        censored = None if censored is None else by_row(censored)
        return Deaths(by_row(died), levels, pooled, censored, after)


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
