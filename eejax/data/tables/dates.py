"""Columns of dates, as timestamps or as text that can be read in only one way."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from eejax.data.tables.entries import is_text, trimmed
from eejax.data.tables.values import COMMA_NUMBER, Column, as_numbers
from eejax.runtime.arrays import NDArray

# SAS joins it to the date with a colon. Zones such as EST, which name several, are not part of it.
TIME_OF_DAY = re.compile(
    r"(?:[ T:](?=\d\d?(?::\d\d| ?[AP]M))|(?<=\d)T(?=\d))"
    r"([\d:.]+(?: ?[AP]M)?) ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
REFUSALS = {
    "ambiguous": (
        "holds dates as text whose day, month or century is ambiguous",
        "Convert them with pd.to_datetime(..., format=...), or write them as 2020-04-03.",
    ),
    "incomplete": ("holds incomplete dates", "Impute what they lack."),
}


def _form(date: str) -> Literal["complete", "ambiguous", "incomplete", "other"]:
    """What the text would be as a date. pandas guesses the order of fields, and any that lack."""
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
    return _form(TIME_OF_DAY.split(text.strip())[0]) in ("complete", "ambiguous")


def read_dates(column: Column) -> pd.Series | None:
    """The column as timestamps, or None if it does not hold dates."""
    values = column.entries.plain()
    if values.dtype.kind == "M":
        return pd.to_datetime(values.series.reset_index(drop=True))
    if not is_text(values):
        return None
    codes, text = trimmed(*values.distinct)
    if not np.isnan(as_numbers(text)[codes[codes >= 0]]).any():
        return None
    # pandas is slow at all but ISO dates, and there are far fewer days than timestamps.
    parts = [(*TIME_OF_DAY.split(item), "", "")[:3] for item in [*text, ""]]
    day, days = pd.factorize(np.array([date for date, _, _ in parts], object))
    form = np.array([_form(date) for date in days])
    in_iso = _parsed(np.where(np.isin(form, ("other", "ambiguous")), "", days)).dt.strftime(
        "%Y-%m-%d"
    )
    form[(form == "incomplete") & in_iso.isna().to_numpy()] = "other"
    for name, (problem, remedy) in REFUSALS.items():
        if (refused := (form == name)[day][codes]).any():
            column.refuse_values(refused, problem, remedy)
    if (form == "other").all():
        return None
    zoned = np.array([bool(zone) for _, _, zone in parts])[codes]
    if zoned.any() and (local := ~zoned & (codes >= 0)).any():
        column.refuse_values(local, "gives a time zone for some dates only", "Give each a zone.")
    dates = in_iso.fillna("").to_numpy(object)[day]
    stamps = [
        date and f"{date} {clock} {zone or ''}".rstrip().upper()
        for date, (_, clock, zone) in zip(dates, parts, strict=True)
    ]
    parsed = _parsed(np.array(stamps, object), utc=bool(zoned.any()))
    if (unread := parsed.isna().to_numpy()[codes] & (codes >= 0)).any():
        column.refuse_values(
            unread,
            "mixes dates with other values, or has impossible ones",
            "Correct them, or convert the column with pd.to_datetime(..., format=...).",
        )
    return parsed.iloc[codes].reset_index(drop=True)


def _parsed(text: NDArray, *, utc: bool = False) -> pd.Series:
    return pd.to_datetime(pd.Series(text, dtype=object), format="mixed", errors="coerce", utc=utc)


def are_packed_dates(values: NDArray) -> bool:
    """Whether numbers are dates written as 20200403."""
    if not len(values) or not 19000101 <= values[0] <= 21001231:
        return False
    month, day = values // 100 % 100, values % 100
    valid = (values >= 19000101) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    return bool((valid | (values == 99999999)).all()) and len(np.unique(values)) > 3
