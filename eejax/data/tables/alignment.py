"""Finding each row's value in a Series: by the key that names its index, or by the row's label."""

import numpy as np
import pandas as pd

from eejax.runtime.errors import DataError, few


def by_key(series: pd.Series, keys: pd.Index, role: str) -> pd.Series:
    """The value for each of these keys, such as the rows' ids; missing where it has none."""
    index, name = series.index, series.index.name
    if not index.is_unique:
        raise DataError(
            f"The Series given as {role}= is indexed by {name!r}, but has several values for "
            f"{few(index[index.duplicated()].unique())}. Keep one for each, or if it has one for "
            "each row of the table, in their order, pass its .to_numpy()."
        )
    if len(keys) and (index.get_indexer(keys) < 0).all():
        raise DataError(
            f"The Series given as {role}= is indexed by {name!r}, with {few(index, 3)}, but the "
            f"table has {few(keys.unique(), 3)}. Give them labels of one type and spelling."
        )
    return series.reindex(keys).reset_index(drop=True)


def by_row_label(series: pd.Series, rows: pd.Index, role: str) -> pd.Series:
    if series.index.equals(rows):
        return series
    if not (series.index.is_unique and rows.is_unique and np.all(rows.isin(series.index))):
        raise DataError(
            f"The Series given as {role}= is not aligned with the table: their indexes differ. "
            "Take it from the same table, or add it as a column. If it has a value for each "
            "subject, name its index after the id column, with .rename_axis()."
        )
    return series.reindex(rows)
