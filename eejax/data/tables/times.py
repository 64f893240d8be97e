"""Times: reading numbers and dates on one scale.

pandas parses dates. It guesses the order of the fields, and any that are absent, so text that would
need a guess is refused first.
"""

import re
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from pandas.api import types

from eejax.data.tables.arguments import ColumnSpec, Numbers, Origin
from eejax.data.tables.rounding import DIFFERENCES, join_ties, widen
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.values import (
    COMMA_NUMBER,
    Column,
    as_numbers,
    is_missing,
    is_text,
    numbers,
    warn_of_codes,
)
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, require_choice

EPOCH = "1970-01-01"  # the day on which times of day are parsed
# SAS joins it to the date with a colon. Zones such as EST, which name several, are not part of it.
TIME_OF_DAY = re.compile(
    r"(?:[ T:](?=\d\d?(?::\d\d| ?[AP]M))|(?<=\d)T(?=\d))"
    r"([\d:.]+(?: ?[AP]M)?) ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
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


def _form(date: str) -> Literal["complete", "ambiguous", "incomplete", "other"]:
    """What the text would be as a date, by the number and lengths of its fields."""
    fields = re.findall(r"\d+", date)
    sizes = "".join({1: "d", 2: "d", 4: "y"}.get(len(field), "?") for field in fields)
    if re.search(r"[^\W\d]{3}", date):  # the month, by name
        if sizes in ("dy", "yd"):
            return "complete"
        return "ambiguous" if sizes == "dd" else "incomplete" if sizes == "y" else "other"
    if sizes in ("ddy", "ydd"):
        first, second = (int(field) for field in fields if len(field) < 4)
        if sizes == "ydd":
            return "complete" if first <= 12 else "ambiguous"
        return "complete" if first == second or max(first, second) > 12 else "ambiguous"
    if sizes in ("dy", "yd") and not (re.search(r"[^\W\d]|\.", date) or COMMA_NUMBER.match(date)):
        return "incomplete"
    return "ambiguous" if sizes == "ddd" and ":" not in date else "other"


def looks_like_date(text: str) -> bool:
    """Tells one date, given as origin=, from a column's name."""
    return _form(TIME_OF_DAY.split(text.strip())[0]) in ("complete", "ambiguous")


def read_dates(column: Column) -> pd.Series | None:
    """The column as timestamps, or None if it does not hold dates."""
    entries = column.entries.plain()
    if entries.series.dtype.kind == "M":
        return pd.to_datetime(entries.series.reset_index(drop=True))
    if not is_text(entries.series):
        return None
    codes, text = entries.trimmed
    if not np.isnan(as_numbers(text)[codes[codes >= 0]]).any():
        return None
    # pandas is slow at all but ISO dates, and there are far fewer days than timestamps.
    parts = np.array([(*TIME_OF_DAY.split(item), "", "")[:3] for item in [*text, ""]], object)
    day, days = pd.factorize(parts[:, 0])
    form, day = np.array([_form(date) for date in days]), day[codes]
    dates = _parsed(np.where(np.isin(form, ("complete", "incomplete")), days, ""))
    if (ambiguous := (form == "ambiguous")[day]).any():
        column.refuse_values(
            ambiguous,
            "holds dates as text whose day, month or century is ambiguous",
            "Convert them with pd.to_datetime(..., format=...), or write them as 2020-04-03.",
        )
    if (incomplete := ((form == "incomplete") & dates.notna())[day]).any():
        column.refuse_values(incomplete, "holds incomplete dates", "Impute what they lack.")
    if not (form == "complete").any():
        return None
    zoned = parts[codes, 2].astype(bool)
    if zoned.any() and (local := ~zoned & (codes >= 0)).any():
        column.refuse_values(local, "gives a time zone for some dates only", "Give each a zone.")
    clocks = [f"{EPOCH} {clock} {zone or ''}".rstrip().upper() for _, clock, zone in parts]
    stamps = _parsed(clocks)[codes] + (dates[day].normalize() - pd.Timestamp(EPOCH, tz="UTC"))
    if (unread := stamps.isna() & (codes >= 0)).any():
        column.refuse_values(
            unread,
            "mixes dates with other values, or has impossible ones",
            "Correct them, or convert the column with pd.to_datetime(..., format=...).",
        )
    return pd.Series(stamps if zoned.any() else stamps.tz_localize(None))


def _parsed(text: NDArray | list[str]) -> pd.DatetimeIndex:
    """NaT where pandas fails. In nanoseconds, a placeholder such as 9999-12-31 would overflow."""
    parsed = pd.to_datetime(pd.Index(text, dtype=object), format="mixed", errors="coerce", utc=True)
    return parsed.as_unit("us")


def are_packed_dates(values: NDArray) -> bool:
    """Whether numbers are dates written as 20200403."""
    if not len(values) or not 19000101 <= values[0] <= 21001231:
        return False
    month, day = values // 100 % 100, values % 100
    valid = (values >= 19000101) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    return bool((valid | (values == 99999999)).all()) and len(np.unique(values)) > 3


def _as_column(origin: Origin, table: Table) -> ColumnSpec:
    """One date or day number stands for a column that holds it in every row."""
    if is_name(origin) and origin in table.names:
        return origin
    single = looks_like_date(origin) if isinstance(origin, str) else np.asarray(origin).ndim == 0
    return np.full(len(table), origin, dtype=object) if single else cast(ColumnSpec, origin)


def given_start(start: ColumnSpec | None, table: Table) -> ColumnSpec | None:
    """None where follow-up starts at 0."""
    if not isinstance(start, int | float | np.number) or start in table.names:
        return start
    if start != 0:
        raise DataError(
            f"start= takes a column, but is {start!r}. Add a column that holds it, or leave "
            "start= out for follow-up from 0."
        )
    return None


def _day_numbers(column: Column) -> NDArray:
    """Those in float32 stay so, since they can only be widened together."""
    values = numbers(column)
    if are_packed_dates(values):
        raise DataError(
            f"Column {column.name!r} holds dates written as numbers, such as {values[0]:.0f}. "
            "Convert them with pd.to_datetime(column.astype(int).astype(str), format='%Y%m%d'). "
            "If they are not dates, subtract a constant from all times."
        )
    dtype = getattr(column.values.dtype, "numpy_dtype", column.values.dtype)
    return values.astype(np.float32) if dtype == np.float32 else values


class Clock(NamedTuple):
    """Turns dates, or their serial numbers, into time since each subject's origin."""

    origin: pd.Series | None  # one timestamp or number per subject
    unit: str
    stated: bool = False
    columns: tuple[str, ...] = ()  # that the times were read from

    @classmethod
    def of(cls, table: Table, origin: Origin | None, unit: str | None) -> "Clock":
        stated, unit = unit is not None, "days" if unit is None else unit
        unit = ABBREVIATIONS.get(unit, unit if str(unit).endswith("s") else f"{unit}s")
        require_choice("unit", unit, SECONDS)
        if origin is None:
            return cls(None, str(unit), stated)
        assert table.subject is not None and table.ids is not None
        column = table.column(_as_column(origin, table), "origin")
        dates = read_dates(column)
        if dates is None:
            dates = pd.Series(_day_numbers(column))
            if unit != "days":
                raise DataError(
                    f"The origin {column.name!r} holds numbers, which are only subtracted, so "
                    f"unit={unit!r} cannot apply. If they are serial days, divide every time "
                    f"column by {SECONDS[unit] / SECONDS['days']:g}. Then leave unit= out."
                )
        if dates.isna().any():
            column.refuse(dates.isna().to_numpy(), "has missing dates", "Fill them in.")
        own = dates.iloc[np.unique(table.subject, return_index=True)[1]].reset_index(drop=True)
        if (changes := np.asarray(own.array.take(table.subject) != dates.array)).any():
            column.refuse_changes(changes, table.subject, "", "Give each subject one origin.")
        return cls(own, str(unit), stated)

    @property
    def has_dates(self) -> bool:
        return self.origin is not None and self.origin.dtype.kind == "M"

    @property
    def known_unit(self) -> str | None:
        """For labels. The default of days is only a guess at plain numbers."""
        return self.unit if self.has_dates or self.stated else None

    @property
    def reminder(self) -> str:
        """For a message about times that do not fit together."""
        return f" Numbers beside dates are taken to be in {self.unit}." if self.has_dates else ""

    @property
    def day(self) -> float:
        """A day, on the scale of the times; numbers are taken to be days."""
        return SECONDS["days"] / SECONDS[self.unit] if self.has_dates else 1.0

    def _read(self, table: Table, column: Column) -> tuple[NDArray, str]:
        """The times, and whether they came as "numbers", "durations" or "dates"."""
        if types.infer_dtype(column.values) in ("timedelta", "timedelta64"):
            return self._in_units(column, pd.to_timedelta(column.values)), "durations"
        dates = read_dates(column)
        if dates is None:
            values = _day_numbers(column)
            warn_of_codes(column, values)
            return values, "numbers"
        if self.origin is None:
            raise DataError(
                f"Column {column.name!r} holds dates, but no origin is given. Pass origin= (a "
                "column, such as the date of entry, or one date) and unit=."
            )
        if not self.has_dates:
            raise DataError(
                f"Column {column.name!r} holds dates, but the origin holds numbers. If those are "
                "serial days, convert them with pd.to_datetime(..., unit='D', origin=...), where "
                "the origin is '1960-01-01' for SAS and '1899-12-30' for Excel."
            )
        if (dates.dt.tz is None) != (self.origin.dt.tz is None):
            raise DataError(
                f"Only one of {column.name!r} and the origin has a time zone. Give both a zone, "
                "or neither."
            )
        elapsed = pd.Series(dates.array - self.origin.array.take(table.subject))
        return self._in_units(column, elapsed), "dates"

    @staticmethod
    def _since_origin(column: Column, values: NDArray, origin: NDArray) -> NDArray:
        """For serial days. A column that is counted from the origin already is refused."""
        if len(values) and np.abs(values).max() < origin.min() / 2:
            raise DataError(
                f"Column {column.name!r} lies far before the origin, so it seems to be counted "
                "from there already. With an origin of numbers, every time column must be on "
                "its scale: add the origin to this one."
            )
        return values - origin

    def _in_units(self, column: Column, elapsed: pd.Series) -> NDArray:
        if (missing := is_missing(elapsed)).any():
            column.refuse(missing, "has missing values", "Fill them in, or drop the rows.")
        return elapsed.dt.total_seconds().to_numpy(np.float64) / SECONDS[self.unit]

    def read_all(
        self, *given: tuple[Table, ColumnSpec, str], need_origin: bool = True
    ) -> tuple[list[NDArray], float]:
        """Several columns on one scale, with near ties made exact, and the tolerance for ties."""
        tables = [table for table, _, _ in given]
        columns = [table.column(spec, role) for table, spec, role in given]
        read, kinds = zip(*map(self._read, tables, columns), strict=True)
        elapsed = {"durations", "numbers"} if self.has_dates else {"durations"}
        if need_origin and self.origin is not None and set(kinds) <= elapsed:
            raise DataError(
                "origin= holds dates, but the times are not dates. If they are serial days, give "
                "the origin as such too. If they are already counted from it, leave it out."
            )
        if self.origin is None or self.has_dates:
            times, error = widen(list(read))
        else:
            (*times, origin), error = widen([*read, self.origin.to_numpy()])
            for k in np.flatnonzero(np.array(kinds) == "numbers"):
                times[k] = self._since_origin(columns[k], times[k], origin[tables[k].subject])
            if error := DIFFERENCES * error:
                times = join_ties(times, error)[0]
        times, tolerance = join_ties(times)
        return times, tolerance + error


def requested_times(times: Numbers, argument: str = "times") -> NDArray:
    """Times that the user asks for, in the order given."""
    given = np.asarray(times)
    try:
        # A float32 stands for the decimal that it prints as.
        values = np.atleast_1d(given.astype(str) if given.dtype == np.float32 else given)
        values = values.astype(np.float64)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if (
        given.dtype.kind in "mM"
        or values.ndim != 1
        or not (values.size and np.isfinite(values).all())
    ):
        raise DataError(f"{argument} must be finite numbers, on the scale of the event times.")
    ordered = np.sort(values)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise DataError(f"{argument} repeats {few(np.unique(repeated))}. Give each once.")
    return values


def one_time(value: float, argument: str) -> float:
    values = requested_times(value, argument)
    if len(values) != 1:
        raise DataError(f"{argument} must be one number.")
    return float(values[0])
