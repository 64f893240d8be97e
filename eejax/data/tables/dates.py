"""Columns of dates, as timestamps or as text that can be read in only one way.

pandas does the parsing. It guesses the order of the fields, and any that are absent, so text that
would need a guess is refused first.
"""

import re
from typing import Literal

import numpy as np
import pandas as pd

from eejax.data.tables.entries import is_text
from eejax.data.tables.values import COMMA_NUMBER, Column, as_numbers
from eejax.runtime.arrays import NDArray

EPOCH = "1970-01-01"  # the day on which times of day are parsed
# SAS joins it to the date with a colon. Zones such as EST, which name several, are not part of it.
TIME_OF_DAY = re.compile(
    r"(?:[ T:](?=\d\d?(?::\d\d| ?[AP]M))|(?<=\d)T(?=\d))"
    r"([\d:.]+(?: ?[AP]M)?) ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)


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
