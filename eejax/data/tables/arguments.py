"""The types of the arguments that many public functions share."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from eejax.runtime.arrays import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = object  # matplotlib is optional, and slow to import


class ArrowData(Protocol):
    """A table or a column of polars or Arrow."""

    def __arrow_c_stream__(self, requested_schema: None = None) -> object: ...


class LazyTable(Protocol):
    def collect_schema(self) -> object: ...


ColumnValues: TypeAlias = (
    pd.Series | pd.Index | pd.Categorical | NDArray | Sequence[Any] | ArrowData
)
# A column's name, or its values aligned with the table.
ColumnSpec: TypeAlias = str | int | np.generic | ColumnValues
TableLike: TypeAlias = pd.DataFrame | Mapping[Any, Any] | ArrowData | LazyTable
ProfileTable: TypeAlias = TableLike | pd.Series | Sequence[Mapping[str, Any]]
Numbers: TypeAlias = float | Sequence[float] | NDArray | pd.Series | pd.Index
# Text such as "age + sex", or a list of terms.
FormulaSpec: TypeAlias = str | Sequence[str]
Origin: TypeAlias = ColumnSpec | datetime.date | float
# A level of a column, or an entry of an index.
Label: TypeAlias = Hashable
Missing: TypeAlias = Literal["raise", "drop"]
