"""Times: reading numbers and dates, and treating rounding differences as ties."""

import datetime
import re
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from eejax.arguments import ColumnSpec, Numbers, Origin
from eejax.arrays import NDArray
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.values import Column, distinct_text, is_missing, is_text, numbers, plain
from eejax.errors import DataError, few, require_choice

TimeUnit: TypeAlias = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]

SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 / 12 * 86400.0,
    "years": 365.25 * 86400.0,
}
ABBREVIATIONS = {"s": "seconds", "min": "minutes", "h": "hours", "D": "days", "W": "weeks"}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
OTHER_DATE = re.compile(
    r"\d{1,4}[-/. ](\d{1,2}|[^\W\d]+)[-/. ]+\d{1,4}([ T].*)?|[^\W\d]+ \d+,? \d+"
)


def _dates(column: Column) -> pd.Series | None:
    """The column as timestamps, or None if it does not hold dates."""
    values = plain(column.values).reset_index(drop=True)
    if values.dtype.kind == "M":
        return pd.to_datetime(values)
    if not is_text(values):
        return None
    codes, text = distinct_text(values)
    standard = np.array([ISO_DATE.fullmatch(item) is not None for item in text] + [False])
    ambiguous = np.array([OTHER_DATE.fullmatch(item) is not None for item in text] + [False])
    if (ambiguous & ~standard).any():
        column.refuse_values(
            (ambiguous & ~standard)[codes],
            "holds dates as text whose day and month are ambiguous",
            "Convert them with pd.to_datetime(..., format=...), or write them as 2020-04-03.",
        )
    if not standard.any():
        return None
    zoned = any(re.search(r":\d\d(\.\d+)? ?(Z|[-+]\d\d:?\d\d)$", item) for item in text)
    parsed = pd.to_datetime(pd.Series([*text, None]), format="ISO8601", errors="coerce", utc=zoned)
    if (unread := (parsed.isna().to_numpy() | ~standard)[codes] & (codes >= 0)).any():
        column.refuse_values(unread, "mixes dates with other values", "Correct them.")
    return parsed.iloc[codes].reset_index(drop=True)


def _as_column(origin: Origin, table: Table) -> ColumnSpec:
    """One date, given as such or as text, stands for a column that holds it in every row."""
    if isinstance(origin, str):
        is_date = origin not in table.frame.columns and OTHER_DATE.fullmatch(origin.strip())
        return np.full(len(table), origin, dtype=object) if is_date else origin
    is_other_scalar = not is_name(origin) and np.asarray(origin).ndim == 0
    if isinstance(origin, datetime.date | np.datetime64) or is_other_scalar:
        return np.full(len(table), origin, dtype=object)
    return origin


class Clock(NamedTuple):
    """Turns dates into time since each subject's origin."""

    origin: pd.Series | None  # one timestamp per subject
    unit: str

    @classmethod
    def of(cls, table: Table, origin: Origin | None, unit: str) -> "Clock":
        unit = ABBREVIATIONS.get(unit, unit if str(unit).endswith("s") else f"{unit}s")
        require_choice("unit", unit, SECONDS)
        if origin is None:
            return cls(None, unit)
        assert table.subject is not None and table.ids is not None
        column = table.column(_as_column(origin, table), "origin")
        dates = _dates(column)
        if dates is None:
            raise DataError(f"The origin {column.name!r} must hold dates. Numeric times need none.")
        if dates.isna().any():
            column.refuse(dates.isna().to_numpy(), "has missing dates", "Fill them in.")
        own = dates.iloc[np.unique(table.subject, return_index=True)[1]].reset_index(drop=True)
        if (changes := np.asarray(own.array.take(table.subject) != dates.array)).any():
            column.refuse(changes, "changes within a subject", "Give each subject one origin.")
        return cls(own, unit)

    def read(self, table: Table, spec: ColumnSpec, role: str) -> tuple[NDArray, bool]:
        """The times, and whether they were dates."""
        column = table.column(spec, role)
        if types.infer_dtype(column.values) in ("timedelta", "timedelta64"):
            return self._in_units(column, pd.to_timedelta(column.values)), False
        dates = _dates(column)
        if dates is None:
            return numbers(column), False
        if self.origin is None:
            raise DataError(
                f"Column {column.name!r} holds dates, but no origin is given. Pass origin= (a "
                "column, such as the date of entry, or one date) and unit=."
            )
        if (dates.dt.tz is None) != (self.origin.dt.tz is None):
            raise DataError(
                f"Only one of {column.name!r} and the origin has a time zone. Give both a zone, "
                "or neither."
            )
        elapsed = pd.Series(dates.array - self.origin.array.take(table.subject))
        return self._in_units(column, elapsed), True

    def _in_units(self, column: Column, elapsed: pd.Series) -> NDArray:
        if (missing := is_missing(elapsed)).any():
            column.refuse(missing, "has missing values", "Fill them in, or drop the rows.")
        return elapsed.dt.total_seconds().to_numpy(np.float64) / SECONDS[self.unit]

    def read_all(self, *columns: tuple[Table, ColumnSpec, str]) -> tuple[list[NDArray], float]:
        """Several columns on one scale, with near ties made exact, and the tolerance for ties."""
        times, dated = zip(*(self.read(*column) for column in columns), strict=True)
        if self.origin is not None and not any(dated):
            raise DataError("origin= is given, but the times are not dates. Leave it out.")
        return join_ties(list(times))


def join_ties(times: list[NDArray]) -> tuple[list[NDArray], float]:
    """Replace times that differ by rounding alone with the smallest of them."""
    ordered = np.sort(np.concatenate(times))
    low, high = ordered[0], ordered[-1]
    tolerance = float(1e-12 * (high - low) + 4 * np.finfo(float).eps * max(abs(low), abs(high)))
    gaps = np.diff(ordered)
    near = np.flatnonzero((gaps > 0) & (gaps <= tolerance))
    if len(near) == 0:
        return times, tolerance
    upper, lower = ordered[near + 1], ordered[near]
    starts_run = np.append(True, lower[1:] != upper[:-1])
    target = lower[np.maximum.accumulate(np.where(starts_run, np.arange(len(near)), 0))]
    joined = []
    for values in times:
        found = pd.Index(upper).get_indexer(values)
        joined.append(np.where(found >= 0, target[found], values))
    return joined, tolerance


def requested_times(times: Numbers, argument: str = "times") -> NDArray:
    """Times that the user asks for, in the order given."""
    given = np.asarray(times)
    try:
        values = np.atleast_1d(given).astype(np.float64)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if (
        given.dtype.kind in "mM"
        or values.ndim != 1
        or not (values.size and np.isfinite(values).all())
    ):
        raise DataError(f"{argument} must be finite numbers, on the scale of the event times.")
    if (repeated := pd.Index(values).duplicated()).any():
        raise DataError(f"{argument} repeats {few(np.unique(values[repeated]))}. Give each once.")
    return values


def one_time(value: float, argument: str) -> float:
    values = requested_times(value, argument)
    if len(values) != 1:
        raise DataError(f"{argument} must be one number.")
    return float(values[0])
