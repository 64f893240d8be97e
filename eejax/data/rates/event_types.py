"""The data of the model for missing event types."""

import dataclasses
from typing import NamedTuple

import numpy as np

from eejax.data.events.counting_process import CountingProcess
from eejax.data.events.ordering import keys
from eejax.data.events.records import UNKNOWN, Records
from eejax.data.formulas.designs import Design, with_intercept
from eejax.data.formulas.formulas import Formula, incomplete_rows
from eejax.data.formulas.identification import require_identified
from eejax.data.tables.arguments import FormulaSpec
from eejax.data.tables.table import Table
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few
from eejax.runtime.layouts import EventTypes, Factors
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
