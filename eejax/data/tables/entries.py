"""What a column holds. Each thing is found out once, for all its rows and any selection of them."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from eejax.data.tables import spelling
from eejax.runtime.arrays import NDArray

FEW_SORTED = 10  # pandas takes longer to sort so many levels than to find them


def is_text(values: "pd.Series | pd.Index | Entries") -> bool:
    if isinstance(values.dtype, np.dtype):
        return values.dtype.kind in "OSU"
    return types.is_string_dtype(values.dtype)


class Entries:
    """A Series, or some rows of other entries. pandas' objects are slow to make, so they wait."""

    def __init__(self, source: "pd.Series | Entries", rows: NDArray | None = None) -> None:
        self._source, self._rows = source, rows
        self.dtype: Any = source.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return Entries, (self._source, self._rows)

    def take(self, rows: NDArray) -> "Entries":
        return Entries(self, rows)

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.dtype, pd.CategoricalDtype)

    @property
    def is_numpy_numbers(self) -> bool:
        return isinstance(self.dtype, np.dtype) and self.dtype.kind in "fiub"

    @functools.cached_property
    def array(self) -> Any:
        """NumPy's, or pandas' own."""
        if isinstance(self._source, Entries):
            return self._source.array.take(self._rows)
        return self._source.to_numpy() if isinstance(self.dtype, np.dtype) else self._source.array

    @functools.cached_property
    def series(self) -> pd.Series:
        if isinstance(self._source, Entries):
            return pd.Series(self.array, dtype=self.dtype, copy=False)
        return self._source

    def plain(self) -> "Entries":
        """Without the categorical wrapping."""
        if not self.is_categorical:
            return self
        return Entries(pd.Series(np.asarray(self.array), dtype=object).infer_objects())

    @functools.cached_property
    def missing(self) -> NDArray:
        """Blank text counts too."""
        if isinstance(self._source, Entries):
            return self._source.missing[self._rows]
        if self.is_numpy_numbers:
            return np.isnan(self.array)
        if is_text(self) or self.is_categorical:
            return trimmed(*self.distinct)[0] < 0
        if types.is_float_dtype(self.dtype):  # Arrow tells NaN from null
            return np.isnan(self.series.to_numpy(np.float64, na_value=np.nan))
        return self.series.isna().to_numpy()

    @functools.cached_property
    def _selects_levels(self) -> bool:
        """Whether the source's levels serve. Among mixed objects, other rows change their order."""
        source = self._source
        return isinstance(source, Entries) and (source.is_categorical or source._is_all_strings)

    @functools.cached_property
    def _is_all_strings(self) -> bool:
        if self.dtype == np.dtype(object):
            return types.infer_dtype(self.array) == "string"
        return isinstance(self.dtype, pd.StringDtype)

    def _select(self, codes: NDArray, levels: Any) -> tuple[NDArray, Any]:
        own = codes[self._rows]
        return keep_levels(own, levels, np.bincount(own + 1, minlength=len(levels) + 1)[1:] > 0)

    @functools.cached_property
    def distinct(self) -> tuple[NDArray, Any]:
        """Codes, -1 for missing, and the values that they stand for, in no set order."""
        if self._selects_levels:
            return self._select(*self._source.distinct)
        if isinstance(self.dtype, np.dtype):
            return pd.factorize(self.array)
        return self.array.factorize()

    @functools.cached_property
    def levels(self) -> tuple[NDArray, pd.Index]:
        """As `distinct`, but sorted, or in a categorical's own order."""
        if self._selects_levels:
            return self._select(*self._source.levels)
        if self._is_all_strings:
            codes, found = self.distinct
            few = len(found) < FEW_SORTED
            order = (np.array(found.tolist(), object) if few else found).argsort()
            return np.append(order.argsort(), -1)[codes], pd.Index(found.take(order), self.dtype)
        if self.is_numpy_numbers and self.dtype != np.float16:  # of which pandas makes no Index
            codes, found = pd.factorize(self.array, sort=True)
            return codes, pd.Index(found)
        try:
            return pd.factorize(self.series, sort=True)
        except TypeError:
            return pd.factorize(self.series.map(str, na_action="ignore"), sort=True)


def is_missing(values: pd.Series) -> NDArray:
    return Entries(spelling.without_missing_text(values)).missing


def trimmed(codes: NDArray, distinct: NDArray | pd.Index) -> tuple[NDArray, list[str]]:
    """Codes that are -1 for blanks too, and the text of each value without outer spaces."""
    text = [spelling.stripped(str(value)) for value in distinct.tolist()]
    if all(text):
        return codes, text
    blank = np.array([*(not item for item in text), True])
    return np.where(blank[codes], -1, codes), text


def keep_levels(codes: NDArray, levels: pd.Index, used: NDArray) -> tuple[NDArray, pd.Index]:
    if used.all():
        return codes, levels
    return np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[codes], levels[used]
