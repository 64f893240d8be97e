"""The flags that say how follow-up ended, and the two ways in which exports turn them around."""

from typing import Literal

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.spelling import SAS_ZERO, is_sas_zero
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.values import (
    Column,
    as_numbers,
    flags,
    is_text,
    names_censoring,
    numbers,
    spelt,
)
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import few

Role = Literal["event", "censored", "terminal"]


def read_flag(
    table: Table, spec: ColumnSpec, role: Role, *, is_outcome: bool = True
) -> tuple[NDArray, tuple[str, ...]]:
    """The rows of the event or death, also if the column marks censoring, and any note on how.

    `is_outcome` unless it marks deaths beside other events, when there may well be none.
    """
    column = table.column(spec, role)
    happened = ~_censorings(column) if role == "censored" else flags(column, role)
    name = column.name
    if names_censoring(name) and name in table.names:
        if is_outcome and not happened.any() and _compares_sas_zero(table, spec, column):
            note = f"{role}= taken from {name} = 0, where pd.read_sas gave 5.4e-79 for 0"
            return is_sas_zero(table.frame[name]), (note,)
        # A comparison keeps the name of its column, and is the user's word for what the codes mean.
        own, given = table.column(name, role).values, column.values
        if role != "censored" and own.dtype == given.dtype and own.array.equals(given.array):
            refuse_as_censoring(column, happened, role, "is named like a censoring flag")
    require_true_zeros(table, spec, column, happened)
    return happened, ()


def _censorings(column: Column) -> NDArray:
    """ADaM numbers the reasons for censoring from 1."""
    entries = column.entries.plain()
    if is_text(entries.series) and np.isnan(as_numbers(entries.trimmed[1])).all():
        return flags(column, "censored")
    codes = numbers(column)
    if (wrong := (codes < 0) | (codes % 1 != 0)).any():
        remedy = "Give 0 for an event, and 1 or any higher whole number for censoring."
        column.refuse_values(wrong, "is not a censoring flag", remedy)
    return codes > 0


def refuse_as_censoring(column: Column, marked: NDArray, role: str, why: str) -> None:
    """Of a flag that seems reversed, with the argument to pass for either meaning."""
    name, values = spelt(column.name), column.values
    # A copy without the name, where a comparison would be the column itself.
    meant, reverse = f"{name}.to_numpy()", f"~{name}"
    if values.dtype.kind != "b":
        yes = values[marked].tolist()[0] if is_text(values) and marked.any() else 1
        meant = f"{name} == {yes!r}"
        reverse = f"{name} != {yes!r}" if is_text(values) else f"{name} == 0"
    column.refuse(
        marked if marked.any() else ~marked,
        f"is given as {role}=, but {why}, such as ADaM's CNSR, which is 0 for an event",
        f"If it marks censoring, pass "
        f"{f'censored={column.name!r}' if role == 'event' else f'{role}={reverse}'} instead. "
        f"If it does mark the {'event' if role == 'event' else 'death'}, pass {role}={meant}.",
    )


def sas_zero_columns(table: Table) -> list[str]:
    return [str(name) for name, values in table.frame.items() if is_sas_zero(values).any()]


def _compares_sas_zero(table: Table, spec: ColumnSpec, column: Column) -> bool:
    """Whether it was computed from a column that has such zeros, rather than being that column."""
    if is_name(spec) or column.name not in sas_zero_columns(table):
        return False
    return not is_sas_zero(pd.Series(np.asarray(spec))).any()


def require_true_zeros(table: Table, spec: ColumnSpec, column: Column, marked: NDArray) -> None:
    """A comparison of SAS's zero with 0 comes out the same in every row."""
    if marked.any() != marked.all() or is_text(column.entries.plain().series):
        return
    if not (suspects := sas_zero_columns(table)):
        return
    if column.name in suspects:
        if not _compares_sas_zero(table, spec, column):
            return
        suspects = [column.name]
    elif column.name in table.names:
        source = table.column(column.name, "data").entries
        if is_text(source.series) or len(source.distinct[1]) > 1:
            return
    column.refuse(
        np.ones(len(marked), bool),
        f"is {'true' if marked.all() else 'false'} in every row",
        f"In {few(suspects)}, {SAS_ZERO}",
    )
