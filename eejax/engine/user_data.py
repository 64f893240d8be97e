"""The data and the start value that come with a user's own equation."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.sparse

from eejax.data.tables.arguments import ColumnSpec, Label
from eejax.data.tables.clusters import sampling_weights
from eejax.data.tables.spelling import without_missing_text
from eejax.data.tables.table import Table, is_foreign_table
from eejax.data.tables.values import Column, complete_labels, covariate, is_missing, numbers
from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.errors import DataError, few, require_count, require_memory, suggest
from eejax.runtime.layouts import RiskSets
from eejax.tracing.constants import (
    Constant,
    constants_in,
    is_jax_sparse,
    is_legacy_key,
    is_typed_key,
)
from eejax.tracing.parameters import is_list_of_numbers


class UserData(NamedTuple):
    """A user's `data` as arrays, with the units' labels and weights."""

    values: PyTree  # a pytree of NumPy arrays
    left_out: dict[Label, str]  # the columns that do not hold numbers, and any reason
    categories: list[str]  # the paths of the arrays whose numbers are only labels
    locate: Callable[[NDArray], str]  # names the units at these positions
    clusters: pd.Index
    cluster: NDArray | None  # (units,)
    weights: NDArray  # (units,)
    table: Table  # with a row for each unit
    labelled: bool  # its index is one that pandas gave

    @property
    def subjects(self) -> pd.Index:
        """Each unit's label: that of its cluster."""
        return self.clusters if self.cluster is None else self.clusters[self.cluster]


def read_data(
    data: PyTree, units: int | None, cluster: ColumnSpec | None, weights: ColumnSpec | None
) -> UserData:
    table, labelled = None, isinstance(data, pd.DataFrame)
    unreadable: dict[Label, str] = {}
    if is_table(data):
        table = Table.of(data)
        if units is None:
            first = np.where(is_missing(table.frame.iloc[:, 0]), np.nan, 0)
            table = table.without_empty_rows(first, "data")
        data, unreadable = columns_of(table)
    data = replace_special(data, _stored)
    values, left_out = numeric(data, as_numbers)
    leaves = leaves_by_path(_with_sortable_keys(data))
    if units is not None:
        require_count("units", units)
    elif table is not None:
        units = len(table)
    count = _count_rows(values) if units is None else int(units)
    _require_enough_units(values, count)
    if table is None or len(table) != count:
        index = _shared_indexes(leaves).get(count)
        table, labelled = _table_of_units(data, count, index, (cluster, weights)), index is not None
    clusters, codes = table.index if table.positions is None else table.frame.index, None
    if cluster is not None:
        codes, clusters = complete_labels(table.column(cluster, "cluster"), keep_order=False)
    by_cluster = isinstance(weights, pd.Series) and weights.index.name == clusters.name
    keyed = table.with_subjects(codes, clusters) if by_cluster and codes is not None else table
    column = None if weights is None else keyed.column(weights, "weights")
    return UserData(
        values=values,
        left_out=dict.fromkeys(left_out, "") | unreadable,
        categories=[path for path, leaf in leaves.items() if _holds_categories(leaf)],
        locate=table.locate,
        clusters=clusters,
        cluster=codes,
        weights=np.ones(count) if column is None else sampling_weights(column),
        table=table,
        labelled=labelled,
    )


def is_table(data: PyTree) -> bool:
    return isinstance(data, pd.DataFrame) or (is_foreign_table(data) and hasattr(data, "columns"))


def columns_of(table: Table) -> tuple[dict[Label, Any], dict[Label, str]]:
    """Those that can be read, and why the others cannot."""
    columns, unreadable = {}, {}
    for name in table.names:
        try:
            columns[name] = table.column(name, "data").values
        except DataError as error:  # which matters only if the equation asks for it
            unreadable[name] = str(error)
    return columns, unreadable


def _is_special(node: PyTree) -> bool:
    is_key = is_typed_key(node) or is_legacy_key(node)
    return is_key or is_jax_sparse(node) or scipy.sparse.issparse(node)


def replace_special(data: PyTree, change: Callable[[Any], Any]) -> PyTree:
    """Apply `change` to the random keys and the sparse matrices."""
    if type(data) is dict:  # whose keys JAX may be unable to sort
        return {key: replace_special(value, change) for key, value in data.items()}

    def is_leaf(node: PyTree) -> bool:
        return _is_special(node) or is_list_of_numbers(node)

    return jax.tree.map(lambda x: change(x) if _is_special(x) else x, data, is_leaf=is_leaf)


def _stored(value: Any) -> NDArray | Constant:
    return dense(value) if scipy.sparse.issparse(value) else Constant(value)


def dense(matrix: Any) -> NDArray:
    """JAX cannot compute with SciPy's sparse matrices."""
    require_memory(
        math.prod(matrix.shape),
        "A SciPy sparse matrix in `data` is made dense, and",
        "To keep it sparse, pass jax.experimental.sparse.BCOO.from_scipy_sparse(matrix)",
    )
    return matrix.toarray()


def leaves_by_path(data: PyTree) -> dict[str, PyTree]:
    found = jax.tree.flatten_with_path(data, is_leaf=is_list_of_numbers)[0]
    return {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in found}


def _shared_indexes(leaves: dict[str, PyTree]) -> dict[int, pd.Index]:
    """The index of the pandas objects of each length. An equation pairs them by position."""
    first: dict[int, str] = {}
    for path, leaf in leaves.items():
        if isinstance(leaf, pd.Series | pd.DataFrame):
            _require_in_order_of_ids(path, leaf.index, leaves)
            other = first.setdefault(len(leaf), path)
            if not leaf.index.equals(leaves[other].index):
                row = int(np.argmax(leaf.index.to_numpy() != leaves[other].index.to_numpy()))
                raise DataError(
                    f"{path} is not aligned with {other}: at position {row}, their indexes are "
                    f"{leaf.index[row]} and {leaves[other].index[row]}. Put them in one "
                    "DataFrame, or pass .to_numpy() if the rows are in the same order."
                )
    return {length: leaves[path].index for length, path in first.items()}


def _require_in_order_of_ids(path: str, index: pd.Index, leaves: dict[str, PyTree]) -> None:
    ids = leaves.get(f"data[{index.name!r}]")
    if ids is not None and np.shape(ids) == index.shape and not np.array_equal(ids, index):
        raise DataError(
            f"{path} is indexed by {index.name!r}, in another order than data[{index.name!r}]. "
            "Put it in that order with .loc[...].to_numpy()."
        )


def _holds_categories(leaf: PyTree) -> bool:
    """Not if they are 0 and 1, which is how two levels would be coded anyway."""
    types = leaf.dtypes if isinstance(leaf, pd.DataFrame) else [getattr(leaf, "dtype", None)]
    return any(
        isinstance(kind, pd.CategoricalDtype) and not set(kind.categories) <= {0, 1}
        for kind in types
    )


def _require_enough_units(values: PyTree, count: int) -> None:
    """JAX would give the subjects beyond the end of w the weight of the last."""
    if not isinstance(values, dict | tuple | list):
        return
    if isinstance(values, dict) and isinstance(values.get("sets"), RiskSets):
        subjects = np.max(values.get("subject", 0)) + 1
        if subjects > count:
            raise DataError(
                f"The risk sets have {subjects:,} subjects, but there are {count:,} units. Pass "
                "units=events.n_subjects."
            )
    for inner in values.values() if isinstance(values, dict) else values:
        _require_enough_units(inner, count)


def _table_of_units(
    data: PyTree, count: int, index: pd.Index | None, specs: tuple[ColumnSpec | None, ...]
) -> Table:
    """Where cluster= and weights= are looked up when the data are not a table of units."""
    columns = {}
    if isinstance(data, dict):
        vectors = {key: x for key, x in data.items() if not isinstance(x, dict | tuple)}
        columns = {key: np.array(x) for key, x in vectors.items() if np.shape(x) == (count,)}
    if index is None:  # arrays have none, so a Series can only be taken in the order of its rows
        series = [spec for spec in specs if isinstance(spec, pd.Series) and len(spec) == count]
        series = [spec for spec in series if spec.index.name not in columns]  # not if it has ids
        index = series[0].index if series else pd.RangeIndex(count)
    return Table(columns, index)


def _with_sortable_keys(data: PyTree) -> PyTree:
    if type(data) is dict and len({type(key) for key in data}) > 1:
        return {str(key): value for key, value in data.items()}
    return data


def _as_array(leaf: PyTree) -> NDArray | None:
    """A private copy in 64 bits, or None if it does not hold numbers."""
    if isinstance(leaf, pd.DataFrame):
        columns = [x for _, column in leaf.items() if (x := _as_array(column)) is not None]
        return np.column_stack(columns) if len(columns) == leaf.shape[1] else None
    values = np.asarray(leaf)
    if values.dtype.kind in "OUS" and values.ndim == 1:
        series = without_missing_text(pd.Series(values, dtype=object))
        try:
            if pd.api.types.infer_dtype(series) == "boolean":
                return np.where(is_missing(series), np.nan, series.fillna(False).to_numpy(bool))
            return numbers(Column(series, "", lambda bad: ""), allow_missing=True)
        except DataError:
            return None
    if isinstance(leaf, jax.Array) and values.dtype == np.uint32 and values.shape[-1:] == (2,):
        return values.copy()  # several legacy random keys
    kinds = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}
    return (
        values.astype(kinds[values.dtype.kind], order="C") if values.dtype.kind in kinds else None
    )


def as_numbers(leaf: PyTree) -> NDArray:
    if (values := _as_array(leaf)) is None:
        raise DataError("`data` must hold numbers. Code text, for instance with pd.get_dummies.")
    return values


def numeric(data: PyTree, convert: Callable[[PyTree], Any]) -> tuple[PyTree, list[Label]]:
    """Arrays, and the keys left out: text is an error only if the equation asks for it."""
    if type(data) is not dict:
        return jax.tree.map(convert, data, is_leaf=is_list_of_numbers), []
    kept, left_out = {}, []
    for key, value in _with_sortable_keys(data).items():
        try:
            kept[key] = jax.tree.map(convert, value, is_leaf=is_list_of_numbers)
        except DataError:
            left_out.append(key)
    return kept, left_out


def explain_key(error: KeyError, given: UserData) -> DataError:
    """Why the equation did not find a key: it is absent, or its column holds no numbers."""
    key, table = error.args[0] if error.args else None, given.table
    if key in given.left_out:
        return DataError(
            given.left_out[key]
            or f"Column {key!r} does not hold numbers, so the equation cannot use it. Code it as "
            "numbers, for instance with pd.get_dummies, or correct the text in it."
            f"{_spoilt(key, table)}"
        )
    hint = suggest(key, given.values) if isinstance(given.values, dict) else ""
    if isinstance(table.source, pd.DataFrame):
        hint = table.explain_absence(key)
    return DataError(f"The equation asks for {key!r}, which is not in `data` or `init`. {hint}")


def _spoilt(name: Any, table: Table) -> str:
    """What a model would say against the column, such as that it has decimal commas."""
    try:
        if name in table.names:
            covariate(table.column(name, "data"))
    except DataError as error:
        return f" {error}"
    return ""


def _count_rows(data: PyTree) -> int:
    lengths = {len(leaf) for leaf in jax.tree.leaves(data) if leaf.ndim}
    lengths = lengths or {x.dimensions[0] for x in constants_in(data) if x.dimensions}
    if len(lengths) != 1:
        raise DataError(
            f"The arrays in `data` have lengths {few(sorted(lengths)) or 'none'}, so the number of "
            "units is unclear. Give them one row per unit, or pass units=."
        )
    return lengths.pop()


def _finite_numbers(leaf: PyTree) -> NDArray:
    if callable(leaf) or isinstance(leaf, str):
        raise DataError(
            f"`init` holds {leaf!r:.60}, but every leaf must be a number or an array. For an "
            "equinox module, take `init, static = eqx.partition(model, eqx.is_inexact_array)`, "
            "and rebuild it in the equation with `eqx.combine(theta, static)`."
        )
    values = _as_array(leaf)
    if values is None or not np.isfinite(values).all():
        raise DataError(f"`init` must hold finite numbers; got {leaf!r:.60}.")
    return values.astype(np.float64)


def start_value(init: PyTree, convert: Callable[[PyTree], PyTree] = _finite_numbers) -> PyTree:
    """The same pytree with converted leaves, and dicts in the order written."""
    if isinstance(init, dict):
        return {key: start_value(value, convert) for key, value in init.items()}
    return jax.tree.map(convert, init, is_leaf=is_list_of_numbers)


def start_labels(init: PyTree) -> list[list[str] | None]:
    """For each leaf of `init`, what pandas calls its entries, unless that is their positions."""

    def labels(leaf: PyTree) -> list[str] | None:
        if not isinstance(leaf, pd.Series | pd.DataFrame):
            return None
        if all(isinstance(axis, pd.RangeIndex) for axis in leaf.axes):
            return None
        return [".".join(map(str, entry)) for entry in itertools.product(*leaf.axes)]

    return [labels(leaf) for leaf in jax.tree.leaves(init, is_leaf=is_list_of_numbers)]
