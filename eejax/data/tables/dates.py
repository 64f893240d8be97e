"""Columns of dates, as timestamps or as text that can be read in only one way."""

import re

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.data.tables.entries import is_text, trimmed
from eejax.data.tables.values import Column

MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>[a-zA-Z]{3,9})\.?", r"(?P<year>\d{4})"
UNAMBIGUOUS = [
    re.compile(f"{date}([ T:](?P<clock>.*))?")
    for date in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}",
        rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]+{_DAY}[-/, ]+{_YEAR}",
        rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
    )
]
OTHER_DATE = re.compile(
    r"(\d{1,4}[-/. ](\d{1,2}|[^\W\d]+)[-/. ]+|\d\d?[^\W\d]{3,}|[^\W\d]+ \d+,? )\d{1,4}([ T:].*)?"
)
PARTIAL_DATE = re.compile(r"\d{4}-\d\d(--.*)?|\d{4}---.*")
ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|[-+]\d\d:?\d\d)$")


def _in_iso(text: str) -> str | None:
    found = next(filter(None, (pattern.fullmatch(text) for pattern in UNAMBIGUOUS)), None)
    if found is None:
        return None
    named = [k for k, name in enumerate(MONTHS, 1) if name.startswith(found["month"].lower())]
    if not (named or found["month"].isdigit()):
        return None
    month = named[0] if named else int(found["month"])
    return f"{found['year']}-{month:02}-{int(found['day']):02} {found['clock'] or ''}".strip()


def looks_like_date(text: str) -> bool:
    return bool(_in_iso(text.strip()) or OTHER_DATE.fullmatch(text.strip()))


def read_dates(column: Column) -> pd.Series | None:
    """The column as timestamps, or None if it does not hold dates."""
    values = column.entries.plain()
    if values.dtype.kind == "M":
        return pd.to_datetime(values.series.reset_index(drop=True))
    if not is_text(values):
        return None
    codes, text = trimmed(*values.distinct)
    standard = [*map(_in_iso, text), None]

    def others(pattern: re.Pattern[str]) -> NDArray:
        found = [
            not iso and bool(pattern.fullmatch(x)) for x, iso in zip(text, standard, strict=False)
        ]
        return np.array([*found, False])[codes]

    if (ambiguous := others(OTHER_DATE)).any():
        column.refuse_values(
            ambiguous,
            "holds dates as text whose day, month or century is ambiguous",
            "Convert them with pd.to_datetime(..., format=...), or write them as 2020-04-03.",
        )
    if (partial := others(PARTIAL_DATE)).any():
        column.refuse_values(partial, "holds incomplete dates", "Impute what they lack.")
    if not any(standard):
        return None
    zoned = any(map(ZONE.search, text))
    parsed = pd.to_datetime(pd.Series(standard), format="ISO8601", errors="coerce", utc=zoned)
    if (unread := parsed.isna().to_numpy()[codes] & (codes >= 0)).any():
        column.refuse_values(
            unread, "mixes dates with other values, or has impossible ones", "Correct them."
        )
    return parsed.iloc[codes].reset_index(drop=True)


def are_packed_dates(values: NDArray) -> bool:
    """Whether numbers are dates written as 20200403."""
    if not len(values) or not 19000101 <= values[0] <= 21001231:
        return False
    month, day = values // 100 % 100, values % 100
    valid = (values >= 19000101) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    return bool((valid | (values == 99999999)).all()) and len(np.unique(values)) > 3
