"""Reading a column as numbers, flags, labels or a covariate, or refusing it."""

import functools
import re
from collections.abc import Callable
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from eejax.data.tables import spelling
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, few, warn

YES = {"1", "1.0", "true", "t", "yes", "y"}
NO = {"0", "0.0", "false", "f", "no", "n"}
COMMA_NUMBER = re.compile(r"[-+]?\d[\d. ']*,\d[\d,.]*([eE][-+]?\d+)?")
MISSING_MARK = re.compile(
    r"[-.?*\u2013\u2014]+|#.*|n/?a|n\.a\.|nan|n/?d|null|none|missing|unk(nown)?|not done",
    re.IGNORECASE,
)
CENSORED_NUMBER = re.compile(r"([<>\u2264\u2265]=?)\s*[-+]?[\d.,]+")
DECORATED_NUMBER = re.compile(r"[^\w\s]?\s?[-+\u2212]?\d[\d.,\s']*\s?[^\d\s]{0,8}")
ZERO_PADDED = re.compile(r"0\d+")
DIGIT = re.compile(r"\d")
MANY_LEVELS = 10  # distinct labels, from which text starts to look like numbers or ids
CENSORING_NAME = re.compile(
    r"(?!(.*[_. ])?(no[nt]?|un)[_. ]c)(.*[_. ])?(cnsr|censor|censored|censoring)([_. ].*|\d*)",
    re.IGNORECASE,
)
# What is typed for "unknown", "refused" or "not applicable".
_LONG_CODES = [10**k - less for k in range(3, 9) for less in (1, 2, 3)]
CODES = [sign * x for sign in (1, -1) for x in (88, 99, 99.9, 777, 888, 999.9, 8888, *_LONG_CODES)]
CODES += [-9, -77, -97, -98]

Locate: TypeAlias = Callable[[NDArray], str]  # names the subjects of the rows marked true


def is_text(values: pd.Series | pd.Index) -> bool:
    """Any objects count, since a column of mixed cells is read as text is."""
    return types.is_string_dtype(values.dtype)


class Entries:
    """A Series with its codes, so that text is checked once for each value, not for each row."""

    def __init__(self, series: pd.Series) -> None:
        self.series = series

    def take(self, rows: NDArray) -> "Entries":
        return Entries(pd.Series(self.series.array.take(rows), dtype=self.series.dtype, copy=False))

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.series.dtype, pd.CategoricalDtype)

    def plain(self) -> "Entries":
        """Without the categorical wrapping."""
        if not self.is_categorical:
            return self
        return Entries(pd.Series(np.asarray(self.series), dtype=object).infer_objects())

    @functools.cached_property
    def distinct(self) -> tuple[NDArray, pd.Index]:
        """Codes, -1 for missing, and their values: sorted, or in a categorical's own order."""
        values = self.series
        if values.dtype == np.float16:  # of which pandas makes no Index
            values = values.astype(np.float64)
        try:
            return pd.factorize(values, sort=True)
        except TypeError:  # objects that have no order between them
            return pd.factorize(values.map(str, na_action="ignore"), sort=True)

    @functools.cached_property
    def trimmed(self) -> tuple[NDArray, list[str]]:
        """Codes that are -1 for blanks too, and the text of each value without outer spaces."""
        codes, values = self.distinct
        text = [spelling.stripped(str(value)) for value in values.tolist()]
        if all(text):
            return codes, text
        blank = np.array([*(not item for item in text), True])
        return np.where(blank[codes], -1, codes), text

    @functools.cached_property
    def missing(self) -> NDArray:
        """Blank text counts too."""
        if is_text(self.series) or self.is_categorical:
            return self.trimmed[0] < 0
        if types.is_float_dtype(self.series.dtype):  # Arrow tells NaN from null
            return np.isnan(self.series.to_numpy(np.float64, na_value=np.nan))
        return self.series.isna().to_numpy()


def is_missing(values: pd.Series) -> NDArray:
    """For cells as the user gave them, in which text such as NA is missing too."""
    return Entries(spelling.without_missing_text(values)).missing


class Column:
    """Some rows of one column, with what a message needs to point at them."""

    def __init__(self, values: pd.Series | Entries, name: str, locate: Locate) -> None:
        self.entries = values if isinstance(values, Entries) else Entries(values)
        self.name, self.locate = name, locate

    @property
    def values(self) -> pd.Series:
        return self.entries.series

    def refuse(self, bad: NDArray, problem: str, remedy: str) -> NoReturn:
        if problem.startswith("has missing") and is_text(self.values):
            remedy += (
                " Text such as 'NA', 'n/a' and 'None' is missing too, as in pd.read_csv. If it is "
                "a level, make the column categorical."
            )
        raise DataError(f"Column {self.name!r} {problem} ({self.locate(bad)}). {remedy}")

    def refuse_values(self, bad: NDArray, problem: str, remedy: str) -> NoReturn:
        self.refuse(bad, f"{problem}: {few(list(pd.unique(self.values[bad])))}", remedy)

    def refuse_changes(self, bad: NDArray, subject: NDArray, why: str, remedy: str) -> NoReturn:
        """Of a column that differs between the rows of a subject, showing the first one's."""
        own = subject == subject[bad][0]
        found = list(pd.unique(self.values[own & ~self.entries.missing]))
        if marks := [x for x in found if MISSING_MARK.fullmatch(str(x).strip())]:
            remedy = f"If {few(marks)} means missing, fill it in or read it with na_values=."
        elif len(found) > 1 and len({spelling.look(x) for x in found}) == 1:
            cause, remedy = spelling.difference(*found[:2])
            remedy = f"They differ only in {cause}. {remedy}"
        shown = f"For {self.locate(own)} it holds {few(found)}."
        self.refuse(bad, f"changes within a subject{why}", f"{shown} {remedy}")


def as_numbers(text: list[str]) -> NDArray:
    """Numbers, NaN where there is none, with one more NaN at the end for code -1."""

    def number(item: str) -> float:
        try:
            return np.nan if "_" in item else float(item)
        except ValueError:
            return np.nan

    return np.array([*map(number, text), np.nan])


def _refuse_text(column: Column, bad: NDArray, *, may_be_category: bool = False) -> NoReturn:
    """Of text among numbers, with the likeliest cause in how the file was read."""
    examples = [str(value).strip() for value in pd.unique(column.values[bad])[:100]]
    if any(COMMA_NUMBER.fullmatch(example) for example in examples):
        problem = "holds numbers with a decimal comma or a thousands separator"
        remedy = "Read the file with decimal=',' or thousands=','."
    elif column.name.strip().casefold() in map(str.casefold, examples):
        problem, remedy = "repeats its header among the rows", "Remove the repeated header rows."
    else:
        problem = "holds text where numbers are expected"
        remedy = "Correct these values, or mark them missing with na_values= when reading the file."
    if may_be_category:
        remedy += " If they are levels of a factor, convert the column with .astype('category')."
    column.refuse_values(bad, problem, remedy)


def numbers(column: Column, *, allow_missing: bool = False) -> NDArray:
    """In float64. Text is accepted if all of it is numbers; infinite values never are."""
    entries = column.entries.plain()
    values = entries.series
    if is_text(values):
        codes, text = entries.trimmed
        result = as_numbers(text)[codes]
        if (unread := np.isnan(result) & (codes >= 0)).any():
            _refuse_text(column, unread)
    elif values.dtype.kind == "b" or types.is_any_real_numeric_dtype(values.dtype):
        result = values.to_numpy(np.float64, na_value=np.nan)
    elif values.isna().all():
        result = np.full(len(values), np.nan)
    else:
        raise DataError(
            f"Column {column.name!r} holds {values.dtype}, where numbers are expected. Convert it, "
            "for instance to days since a fixed date."
        )
    if not np.isfinite(result).all():
        if np.isinf(result).any():
            column.refuse(np.isinf(result), "has infinite values", "Correct them.")
        if not allow_missing:
            column.refuse(np.isnan(result), "has missing values", "Fill them in, or drop the rows.")
    return result


def warn_of_codes(column: Column, values: NDArray) -> None:
    """Of a value such as 999 or -99 that stands far apart from the others."""
    if not len(values) or not (float(values.min()) in CODES or float(values.max()) in (9, *CODES)):
        return
    coded = np.isin(values, CODES)
    if values.max() == 9 and np.isin(values, (0, 1, 2, 9)).all() and len(np.unique(values)) == 3:
        coded = values == 9
    if coded.all() or (span := np.ptp(rest := values[~coded])) == 0:
        return
    below = values < (0 if rest.min() >= 0 else rest.min() - span)
    if (far := coded & (below | (values > rest.max() + span))).any():
        warn(
            f"Column {column.name!r} holds {few([f'{x:g}' for x in np.unique(values[far])])} "
            f"({column.locate(far)}), far from its other values, {rest.min():g} to "
            f"{rest.max():g}. It is taken as a number. If it is a code for a missing value, mark "
            "it so, with na_values= or .replace()."
        )


def spelt(name: str) -> str:
    """A column as the user would type it, for a remedy."""
    return f"df.{name}" if name.isidentifier() else f"df[{name!r}]"


def names_censoring(name: str) -> bool:
    return CENSORING_NAME.fullmatch(name) is not None


def flags(column: Column, role: str = "event") -> NDArray:
    """True for an event. Where the only text is a yes, as in CDISC's flags, blank means no."""
    entries, compare = column.entries.plain(), f"{role}={spelt(column.name)} =="
    if is_text(entries.series):
        codes, text = entries.trimmed
        words = [item.casefold() for item in text]
        read = np.where([word in YES for word in words] + [False], 1.0, as_numbers(text))
        result = np.where([word in NO for word in words] + [False], 0.0, read)[codes]
        if (unread := np.isnan(result) & (codes >= 0)).any():
            column.refuse(
                unread,
                f"holds text other than yes/no or true/false: {few(sorted(filter(None, text)))}",
                f"Pass a comparison with the value that you mean: {compare} ...",
            )
        if words and set(words) <= {"", "y", "yes"}:
            return codes >= 0
        column = Column(pd.Series(result), column.name, column.locate)
    result = numbers(column, allow_missing=True)
    if (other := (result != 0) & (result != 1) & ~np.isnan(result)).any():
        found = np.unique(result[~np.isnan(result)])
        example = f"{compare} 1 if that is 1"
        if names_censoring(column.name):
            step = f"censored={column.name!r}" if role == "event" else f"{compare} 0"
            example = f"{step} if, as in ADaM, that is 0 and the others are censored"
        elif set(found) == {1, 2}:
            example += f", or {compare} 2 if 1 is censored, as R's Surv reads these"
        remedy = f"status codes, pass a comparison with the code that you mean: {example}."
        if role == "event":
            remedy = (
                "If these are numbers of events, use EventData.from_counts, or give each event a "
                f"row of its own; a comparison would lose events. If they are {remedy}"
            )
        column.refuse(
            other,
            f"holds {few([f'{code:g}' for code in found])}, not only 0 and 1",
            remedy if role == "event" else f"If these are {remedy}",
        )
    if (blank := np.isnan(result)).any():
        remedy = "Fill them in. If a blank means no, write a no or a 0 there, and keep the rows."
        column.refuse(blank, "has missing values", remedy)
    return result == 1


def labels(column: Column, *, keep_order: bool = True) -> tuple[NDArray, pd.Index]:
    """Codes, -1 for missing, and the levels in use: sorted, or in a categorical's own order."""
    codes, levels = (column.entries if keep_order else column.entries.plain()).distinct
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    if isinstance(levels.dtype, pd.api.extensions.ExtensionDtype) and not is_text(levels):
        levels = pd.Index(levels.tolist())
    if is_text(levels):
        looks = [spelling.look(level) for level in levels.tolist()]
        _require_distinct(column, codes, levels, looks)
        codes, levels = _keep_levels(codes, levels, np.array([look != "" for look in looks], bool))
    elif types.is_float_dtype(levels.dtype):
        codes, levels = _keep_levels(codes, levels, ~np.isnan(levels.to_numpy()))
        found = levels.to_numpy()
        # One empty cell turns whole numbers into floats when a file is read.
        if (np.abs(found) < 2**53).all() and (found == np.round(found)).all():
            levels = pd.Index(found.astype(np.int64))
    return codes, levels.rename(column.name)


def _keep_levels(codes: NDArray, levels: pd.Index, kept: NDArray) -> tuple[NDArray, pd.Index]:
    """The rows of the other levels become missing."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes], levels[kept]


def _require_distinct(column: Column, codes: NDArray, levels: pd.Index, looks: list[str]) -> None:
    """Labels that look alike are probably one value, which would be split in two."""
    distinct = set(looks) - {""}
    if len(distinct) < len(looks) - looks.count(""):
        folded = pd.Index(looks, dtype=object)
        alike = folded.duplicated(keep=False) & (folded != "")
        twins = levels[alike][np.argsort(folded[alike], kind="stable")].tolist()
        cause, remedy = spelling.difference(*twins[:2])
        problem = f"has values that differ only in {cause}: {few(twins)}"
        column.refuse(np.append(alike, False)[codes], problem, remedy)
    if "." in distinct and not column.entries.is_categorical:
        column.refuse(
            codes == looks.index("."),
            "holds '.', which is how SAS and Stata write a missing value",
            "Mark it missing with na_values='.', or if it is a level, use .astype('category').",
        )


def complete_labels(column: Column, *, keep_order: bool = True) -> tuple[NDArray, pd.Index]:
    codes, levels = labels(column, keep_order=keep_order)
    if (codes < 0).any():
        column.refuse(codes < 0, "has missing values", "Fill them in, or drop the rows.")
    return codes, levels


def covariate(column: Column, *, as_factor: bool = False) -> NDArray | pd.Categorical:
    """Numbers or a factor. Numbers spoilt by a little text are refused, not made a factor."""
    values = column.values
    if as_factor or column.entries.is_categorical:
        codes, levels = complete_labels(column)
    elif not is_text(values):
        return numbers(column)
    elif types.infer_dtype(values) == "boolean":
        return values.to_numpy(np.float64)
    else:
        codes, text = column.entries.trimmed
        unread = np.isnan(as_numbers(text))[:-1]
        if not unread.any():
            if (padded := np.array([bool(ZERO_PADDED.fullmatch(x)) for x in text] + [False])).any():
                remedy = "If they are codes, use .astype('category'); if amounts, pd.to_numeric."
                column.refuse(padded[codes], "is text with leading zeros", remedy)
            return numbers(column)
        if (spoilt := _spoilt_numbers(text, unread, column.name)).any():
            _refuse_text(column, np.append(spoilt, False)[codes], may_be_category=True)
        codes, levels = complete_labels(column)
    if is_text(values) and not as_factor and len(levels) > max(5 * MANY_LEVELS, len(codes) / 4):
        raise DataError(
            f"Column {column.name!r} is text with {counted(len(levels), 'level')}, such as "
            f"{few(levels, 3)}. Convert it to numbers, or with .astype('category') if each level "
            "should have a coefficient."
        )
    return pd.Categorical.from_codes(codes, levels.rename(None), validate=False)


def _spoilt_numbers(text: list[str], unread: NDArray, name: str) -> NDArray:
    """The distinct values that keep a column of numbers from being read as one."""
    if unread.all() and not any(map(DIGIT.search, text)):
        return ~unread

    def matching(pattern: re.Pattern[str]) -> NDArray:
        return unread & np.array([pattern.fullmatch(item) is not None for item in text])

    header = np.array([item == name for item in text])
    commas, marks = matching(COMMA_NUMBER), matching(MISSING_MARK) | matching(CENSORED_NUMBER)
    read, decorated = np.count_nonzero(~unread), matching(DECORATED_NUMBER).sum()
    only_debris = ((commas | marks | header) == unread).all() and (read or commas.any())
    return unread & bool(only_debris or read + decorated + commas.sum() >= MANY_LEVELS)
