"""How exports spell values: bytes, SAS's zero, and labels that look alike."""

import re
import unicodedata

import numpy as np
import pandas as pd
from pandas.api import types

XPORT_ZERO = 16.0**-65  # what pd.read_sas makes of a 0 in a transport file
WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(\.0*)?")
QUOTES = dict.fromkeys(map(ord, '"`\u2018\u2019\u201a\u201b\u201c\u201d\u201e\u2032\u02bc'), "'")


def as_meant(values: pd.Series) -> pd.Series:
    """With bytes as text, and SAS's zero as 0."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if not _holds_bytes(pd.Series(values.cat.categories)):
            return values
        known = pd.unique(values.cat.categories.map(_decoded))
        return as_meant(values.astype(object)).astype(pd.CategoricalDtype(known))
    if values.dtype == np.float64:
        zero = values.to_numpy() == XPORT_ZERO
        return values.mask(zero, 0.0) if zero.any() else values
    return values.astype(object).map(_decoded) if _holds_bytes(values) else values


def _holds_bytes(values: pd.Series) -> bool:
    if values.dtype.kind not in "OS" or isinstance(values.dtype, pd.StringDtype):
        return False
    kind = types.infer_dtype(values)
    return kind == "bytes" or ("mixed" in kind and any(isinstance(x, bytes) for x in values))


def _decoded(value: object) -> object:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:  # SAS's usual encoding
        return value.decode("latin-1")


def visible(text: str) -> str:
    """Without outer spaces, or characters that print nothing."""
    if not (text.isascii() and text.isprintable()):
        text = "".join(
            x for x in text if x.isspace() or unicodedata.category(x) not in ("Cc", "Cf")
        )
    return text.strip()


def look(label: object) -> str:
    """The same for two labels that a reader would take for one."""
    text = visible(str(label))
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
