"""Users' tables: taking a private copy, and finding columns and subjects in it."""

import dataclasses
import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeGuard, cast

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from eejax.data.tables.arguments import ColumnSpec, Label, ProfileTable, TableLike
from eejax.data.tables.spelling import as_meant, difference, literally, look
from eejax.data.tables.values import Column, Entries, complete_labels, is_missing, spelt
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, suggest

COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
# Arguments that differ between rows.
OF_ONE_ROW = ("start", "stop", "time", "event", "censored", "kind")


def to_pandas(table: TableLike) -> pd.DataFrame:
    """A frame that later changes to the caller's table cannot reach."""
    if isinstance(table, pd.DataFrame):
        return table.copy(deep=not COPIES_ON_WRITE)
    if isinstance(table, dict):
        return pd.DataFrame(table)
    return foreign_frame(table)


def is_name(spec: object) -> TypeGuard[str | int | np.generic]:
    return isinstance(spec, str | int | np.generic)


def name_of(spec: ColumnSpec | None) -> str | None:
    """The column that an argument names, or that a Series was computed from."""
    name = spec if is_name(spec) else getattr(spec, "name", None)
    return name if isinstance(name, str) else None


@dataclasses.dataclass(frozen=True)
class Table:
    """Every column is read through this, so that any message can name the rows or subjects."""

    source: pd.DataFrame | Mapping[Any, NDArray]  # or the vectors among an equation's data
    index: pd.Index  # of the caller's table, for aligning a Series
    positions: NDArray | None = None  # of each row in the caller's table, unless they are the same
    subject: NDArray | None = None  # each row's position in `ids`
    ids: pd.Index | None = None
    # Why a column is refused as a covariate, and why one is refused for any use.
    cautions: Mapping[str, str] = dataclasses.field(default_factory=dict)
    unusable: Mapping[Any, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, table: TableLike, *, allow_empty: bool = False) -> "Table":
        frame = to_pandas(table)
        if len(frame) == 0 and not allow_empty:
            raise DataError("The table has no rows.")
        return cls(frame, frame.index)

    @functools.cached_property
    def frame(self) -> pd.DataFrame:
        if isinstance(self.source, pd.DataFrame):
            return self.source
        return pd.DataFrame(dict(self.source), pd.RangeIndex(len(self)))

    @property
    def names(self) -> Collection[Any]:
        return self.source.keys()

    def __len__(self) -> int:
        return len(self.source if isinstance(self.source, pd.DataFrame) else self.index)

    def without_empty_rows(self, key: ColumnSpec, role: str) -> "Table":
        """Only rows that lack `key` can be empty, which saves looking at the others."""
        suspects = np.flatnonzero(self.column(key, role).entries.missing)
        if len(suspects) == 0:
            return self
        empty = np.all(
            [is_missing(cells) for _, cells in self.frame.iloc[suspects].items()], axis=0
        )
        kept = np.delete(np.arange(len(self)), suspects[empty])
        return Table(self.frame.iloc[kept], self.index, kept)

    def with_subjects(self, subject: NDArray, ids: pd.Index) -> "Table":
        return dataclasses.replace(self, subject=subject, ids=ids)

    def take(self, rows: NDArray) -> "Table":
        """These rows, which may repeat. A Series still aligns with the caller's table."""
        return dataclasses.replace(
            self,
            source=self.frame.iloc[rows].reset_index(drop=True),
            positions=rows if self.positions is None else self.positions[rows],
            subject=None if self.subject is None else self.subject[rows],
        )

    def with_values(self, name: str, values: NDArray | ExtensionArray) -> "Table":
        if values.dtype.kind in "OU":
            values = literally(pd.Series(values)).array
        unusable = {other: why for other, why in self.unusable.items() if other != name}
        source = self.frame.assign(**{name: values})
        return dataclasses.replace(self, source=source, unusable=unusable)

    def with_history(self, time: NDArray, prior_events: NDArray, clock: Collection[str]) -> "Table":
        """With these two columns for a formula, unless the user has their own of that name.

        A column that the times were read from, one of `clock`, holds no covariate of theirs.
        """
        offered = {"time": time, "prior_events": prior_events}
        table, added = self, [x for x in offered if x not in self.names or x in clock]
        for name in added:
            table = table.with_values(name, offered[name])
        cautions = {name: why for name, why in self.cautions.items() if name not in added}
        return dataclasses.replace(table, cautions=cautions)

    def with_outcomes(self, **columns: ColumnSpec | None) -> "Table":
        """Knowing the columns that were given for these roles, none of which is a covariate."""
        names = {role: name_of(spec) for role, spec in columns.items()}
        cautions = {
            name: f"Column {name!r} was given as {role}=, so it is part of the outcome. As a "
            "covariate it uses the future, and gives false effects. Leave it out; for an effect "
            "that changes with time, use events.split() and its column of periods. If you do mean "
            f"to condition on it, use a copy under another name: df.assign(known={spelt(name)})."
            for role, name in names.items()
            if name is not None
        }
        return dataclasses.replace(self, cautions={**self.cautions, **cautions})

    def caution(self, used: Iterable[str]) -> None:
        """Refuse any of these columns that may not be a covariate."""
        for name in used:
            if name in self.cautions:
                raise DataError(self.cautions[name])

    def locate(self, rows: NDArray) -> str:
        """Names the subjects of these rows, or else their labels, for a message."""
        if self.subject is None or self.ids is None:
            found = self.index[rows if self.positions is None else self.positions[rows]]
            return f"{'row' if len(found) == 1 else 'rows'} {few(found)}"
        return name_subjects(self.ids, self.subject[rows])

    def column(self, spec: ColumnSpec, role: str, rows: NDArray | None = None) -> Column:
        """The column given for the argument `role`, at the positions `rows`."""
        if is_name(spec):
            entries, name = self._by_name(spec), str(spec)
        else:
            name = name_of(spec) or role
            entries = Entries(as_meant(self._aligned(spec, role), name))
        if rows is None:
            return Column(entries, name, lambda bad: self.locate(np.flatnonzero(bad)))
        return Column(entries.take(rows), name, lambda bad: self.locate(rows[bad]))

    def _by_name(self, name: Label) -> Entries:
        if name in self._columns:
            return self._columns[name]
        if name in self.unusable:
            raise DataError(self.unusable[name])
        if name not in self.names:
            raise DataError(f"There is no column {name!r}. {self.explain_absence(name)}")
        values = self.source[name]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"Several columns are named {name!r}. Rename all but one.")
        self._columns[name] = Entries(as_meant(pd.Series(values, name=name, copy=False), name))
        return self._columns[name]

    def missing(self, name: str) -> NDArray:
        """Which rows lack a value in a column."""
        return self._by_name(name).missing

    def lacking(self, names: Iterable[str], rows: NDArray) -> dict[str, NDArray]:
        """For each of these columns that lacks values in these rows, which of the rows."""
        found = {name: self.missing(name)[rows] for name in names if self.missing(name).any()}
        return {name: absent for name, absent in found.items() if absent.any()}

    @functools.cached_property
    def _columns(self) -> dict[Any, Entries]:
        """Those read so far. Text takes several passes to clean and to code."""
        return {}

    def _keys(self, spec: ColumnSpec) -> pd.Index | None:
        """Each row's id, or other column, if that is what a Series' index is named after."""
        if not isinstance(spec, pd.Series) or (name := spec.index.name) is None:
            return None
        if name == self.index.name and spec.index.equals(self.index):
            return None
        if self.ids is not None and self.subject is not None and name == self.ids.name:
            return self.ids[self.subject]
        return pd.Index(self._by_name(name).series, name=name) if name in self.names else None

    def is_keyed(self, spec: ColumnSpec) -> bool:
        """Whether it is a Series with one value for each id, or other key, and not for each row."""
        return self._keys(spec) is not None and cast(pd.Series, spec).index.is_unique

    def _aligned(self, spec: ColumnSpec, role: str) -> pd.Series:
        """A value for each row: by the key that names a Series' index, by label, or by position."""
        if (keys := self._keys(spec)) is not None:
            if (series := cast(pd.Series, spec)).index.equals(keys):
                return series.reset_index(drop=True)
            if role in OF_ONE_ROW and not keys.is_unique:
                raise DataError(
                    f"{role}= needs a value for each row, but the Series has one for each "
                    f"{keys.name!r}. Take it from the same table."
                )
            return _by_key(series, keys, role)
        if isinstance(spec, pd.Series):
            values = _by_row_label(spec, self.index, role)
        elif is_foreign_table(spec):
            values = foreign_column(spec)
        elif np.asarray(spec).ndim == 1:
            values = pd.Series(spec if isinstance(spec, pd.Categorical) else np.asarray(spec))
        else:
            raise DataError(f"{role}= takes one column name or one Series; got {spec!r:.60}.")
        if len(values) != len(self.index):
            raise DataError(
                f"{role}= has {len(values):,} values, but the table has {len(self.index):,} rows. "
                "Give one column name, or one value per row."
            )
        return values if self.positions is None else values.iloc[self.positions]

    def explain_absence(self, name: Label) -> str:
        """Why a column is not there: usually the way that the file was read."""
        wanted = str(name).strip().casefold()
        headers = [str(header) for header in self.frame.columns]
        if name in self.index.names:
            return "It is the index: call .reset_index() first."
        for separator, word in (
            (";", "semicolons"),
            ("\t", "tabs"),
            ("|", "bars"),
            (",", "commas"),
        ):
            fields = [field for header in headers for field in header.split(separator)]
            if len(fields) > len(headers) and wanted in map(_fold, fields):
                return f"The file is separated by {word}: read it with sep={separator!r}."
        if isinstance(name, str) and wanted not in map(_fold, headers):
            top = self.frame.head(20).reset_index(allow_duplicates=True)
            for row in top.itertuples(index=False, name=None):
                if wanted in map(_fold, re.split(r"[;\t|]", ";".join(map(str, row)))):
                    return (
                        "That name appears among the first rows, so the file has a title above "
                        "its header: read it with skiprows= or header=."
                    )
        return suggest(name, headers)


def _by_key(series: pd.Series, keys: pd.Index, role: str) -> pd.Series:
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


def _by_row_label(series: pd.Series, rows: pd.Index, role: str) -> pd.Series:
    """The values in the table's order. Taking them by position could give a row another's."""
    if series.index.equals(rows):
        return series
    if not (series.index.is_unique and rows.is_unique and np.all(rows.isin(series.index))):
        raise DataError(
            f"The Series given as {role}= is not aligned with the table: their indexes differ. "
            "Take it from the same table, or add it as a column. If it has a value for each "
            "subject, name its index after the id column, with .rename_axis()."
        )
    return series.reindex(rows)


def _fold(field: str) -> str:
    return field.strip().strip('"\ufeff').casefold()


def name_subjects(ids: pd.Index, subjects: NDArray) -> str:
    found = ids[np.unique(subjects)]
    return f"{'subject' if len(found) == 1 else 'subjects'} {few(found)}"


def match_subjects(data: TableLike, spec: ColumnSpec, ids: pd.Index, what: str) -> Table:
    """Another table, whose subjects must be among `ids`."""
    table = Table.of(data, allow_empty=True).without_empty_rows(spec, "id")
    column = table.column(spec, "id")
    codes, own = complete_labels(column, keep_order=False)
    subject = ids.get_indexer(own)[codes]
    if (subject < 0).any():
        known = {look(label): label for label in ids.tolist()}
        for label in own[np.unique(codes[subject < 0])].tolist():
            if (twin := known.get(look(label))) is not None:
                cause, remedy = difference(label, twin)
                raise DataError(
                    f"Column {column.name!r} of the {what} has {label!r} where the subjects have "
                    f"{twin!r}: they differ in {cause}. {remedy}"
                )
        column.refuse_values(
            subject < 0,
            f"of the {what} holds unknown subjects",
            "Add these subjects, or correct the ids; both tables must spell them alike.",
        )
    return table.with_subjects(subject, ids)


def profile_table(profiles: ProfileTable) -> Table:
    """A table whose index can label curves."""
    if isinstance(profiles, pd.Series):
        profiles = profiles.to_dict()
    if isinstance(profiles, dict) and all(np.ndim(value) == 0 for value in profiles.values()):
        profiles = [profiles]
    frame = Table.of(pd.DataFrame(profiles) if isinstance(profiles, Sequence) else profiles).frame
    if not frame.index.is_unique or frame.index.nlevels > 1:
        frame = frame.reset_index(drop=True)
    for place, (_, values) in enumerate(list(frame.items())):
        frame.isetitem(place, literally(values).array)
    return Table(frame, frame.index)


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
