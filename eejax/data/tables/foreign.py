"""Tables and columns of polars and Arrow, as those of pandas."""

from typing import Any

import numpy as np
import pandas as pd

from eejax.runtime.errors import DataError


def is_foreign_table(table: object) -> bool:
    return type(table).__module__.split(".")[0] in ("polars", "pyarrow", "narwhals")


def foreign_frame(table: Any) -> pd.DataFrame:
    import narwhals

    names = None
    if is_foreign_table(table) and hasattr(table, "rename_columns"):
        names = table.column_names  # Arrow's may repeat, which narwhals does not allow
        table = table.rename_columns([str(place) for place in range(len(names))])
    frame = narwhals.from_native(table, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            f"Expected a pandas, polars or Arrow table, but got {type(table).__name__}. eejax "
            "reads no files: load them first, for instance with pd.read_csv."
        )
    # Column by column, because polars needs pyarrow to convert a whole table.
    columns = pd.DataFrame({name: foreign_column(frame[name]) for name in frame.columns})
    return columns if names is None else columns.set_axis(names, axis=1)


def foreign_column(values: Any) -> pd.Series:
    import narwhals

    column = narwhals.from_native(values, series_only=True, pass_through=True)
    if not isinstance(column, narwhals.Series):  # one chunk of Arrow's
        return values.to_pandas()
    if isinstance(column.dtype, narwhals.Enum):
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories))
    if column.dtype == narwhals.Categorical:
        if column.implementation.is_pyarrow():
            return column.to_native().to_pandas()
        return pd.Series(column.to_list(), dtype="category")  # polars keeps no order of levels
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        series = pd.Series(np.array(column.to_numpy()))
        zone = getattr(column.dtype, "time_zone", None)
        return series.dt.tz_localize("UTC") if zone and series.dt.tz is None else series
    return pd.Series(column.to_list())
