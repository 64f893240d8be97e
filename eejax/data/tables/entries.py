"""What a column holds: its gaps and its distinct values."""

import functools

import numpy as np
import pandas as pd
from pandas.api import types

from eejax.data.tables import spelling
from eejax.runtime.arrays import NDArray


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
