"""How exports spell values: bytes, SAS's zero, missing values, and labels that look alike."""

import re
import unicodedata
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.api import types

from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError

XPORT_ZERO = 16.0**-65  # what pd.read_sas makes of a 0 in a transport file
SAS_ZERO = (
    "pd.read_sas gives 5.4e-79 for each 0 of a transport file, so a comparison with 0 fails. "
    f"Call .replace({XPORT_ZERO!r}, 0.0) on the table before any comparison."
)
# What pd.read_csv takes as missing. The readers of polars and Arrow leave them in text.
MISSING_TEXT = (
    *("NA", "N/A", "n/a", "<NA>", "#NA", "#N/A", "#N/A N/A", "None", "NULL", "null"),
    *("NaN", "nan", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
)
WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(\.0*)?")
QUOTES = dict.fromkeys(map(ord, '"`\u2018\u2019\u201a\u201b\u201c\u201d\u201e\u2032\u02bc'), "'")


def as_meant(values: pd.Series, name: object) -> pd.Series:
    """With bytes as text, NA as missing, SAS's zero as 0, and a dictionary as a categorical."""
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type"):
        values = cast(Any, values.array).__arrow_array__().to_pandas().set_axis(values.index)
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = pd.Series(values.cat.categories)
        if not _holds_bytes(levels):
            return values
        known = pd.CategoricalDtype(_decoded(levels, name).drop_duplicates())
        return _decoded(values, name).astype(known)
    if values.dtype.kind == "f":
        zero = is_sas_zero(values)
        return values.mask(zero, 0.0) if zero.any() else values
    return without_missing_text(_decoded(values, name) if _holds_bytes(values) else values)


def is_sas_zero(values: pd.Series) -> NDArray:
    if values.dtype.kind != "f":
        return np.zeros(len(values), bool)
    return values.to_numpy(np.float64, na_value=np.nan) == XPORT_ZERO


def _is_missing_text(values: pd.Series) -> NDArray:
    """A categorical's levels were chosen, so none of them is taken as missing."""
    if not types.is_string_dtype(values.dtype):
        return np.zeros(len(values), bool)
    return values.isin(MISSING_TEXT).to_numpy()


def without_missing_text(values: pd.Series) -> pd.Series:
    return values.mask(marked) if (marked := _is_missing_text(values)).any() else values


def literally(values: pd.Series) -> pd.Series:
    """For text that names levels, of which NA may be one."""
    return values.astype("category") if _is_missing_text(values).any() else values


def _holds_bytes(values: pd.Series) -> bool:
    if values.dtype.kind not in "OS" or isinstance(values.dtype, pd.StringDtype):
        return False
    kind = types.infer_dtype(values)
    return kind == "bytes" or ("mixed" in kind and any(isinstance(x, bytes) for x in values))


def _decoded(values: pd.Series, name: object) -> pd.Series:
    try:
        return values.astype(object).map(lambda x: x.decode() if isinstance(x, bytes) else x)
    except UnicodeDecodeError as error:
        raise DataError(
            f"Column {name!r} holds bytes that are not UTF-8, such as {error.object!r:.60}. Read "
            "the file with its encoding, as in pd.read_sas(..., encoding='cp1252') for Windows."
        ) from error


def _invisible(text: str) -> str:
    """Not the controls beyond ASCII, which are dashes and signs read in the wrong encoding."""
    if text.isprintable():
        return ""
    return "".join(x for x in text if x.isspace() or x < " " or unicodedata.category(x) == "Cf")


def stripped(text: str) -> str:
    """Without outer spaces, or outer characters that print nothing."""
    return text.strip(" " + _invisible(text))


def look(label: object) -> str:
    """The same for two labels that a reader would take for one."""
    text = stripped(str(label))
    if hidden := _invisible(text):
        text = "".join(x for x in text if x.isspace() or x not in hidden)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.replace("\u00b4", "'"))
        text = "".join("-" if unicodedata.category(x) == "Pd" or x == "\u2212" else x for x in text)
    if text.isalpha():
        return text.casefold()
    if whole := WHOLE_NUMBER.fullmatch(text):
        return whole[1]
    text = " ".join(text.translate(QUOTES).casefold().split())
    return text.rstrip(".,; ") or text


def difference(one: object, other: object) -> tuple[str, str]:
    """In what two labels with the same look differ, and how to make them one."""
    first, second = str(one).strip(), str(other).strip()
    if WHOLE_NUMBER.fullmatch(look(one)) and (first != second or type(one) is not type(other)):
        return (
            "how a number is spelt (leading zeros, decimals or type)",
            "If they are one value, convert with pd.to_numeric; if not, rename one.",
        )
    if first.casefold() == second.casefold():
        return (
            "case, outer spaces or type",
            "Make them one value, for instance with .str.strip().str.lower().",
        )
    return (
        f"Unicode form, invisible characters, spaces or punctuation ({first!a} and {second!a})",
        "Make them one value with .replace(); if they are not, rename one.",
    )
