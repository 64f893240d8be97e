"""Indexing in NumPy: JAX's own, and then the primitives of linear_primitives.py.

Indices that are out of bounds are treated as XLA does.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from eejax.runtime.arrays import NDArray
from eejax.runtime.operations import Operation, Rule, Shape, Types, Unknown

# NumPy is slow along a short axis, and where orders are mixed. So the linear primitives keep narrow
# arrays by columns, and wide ones, which are batches, by rows.
MANY_COLUMNS = 32  # from so many, an array counts as wide
SPARE_ROWS = 2  # for the end of the last range, and for what is out of bounds


def _locator(
    shape: Shape, window: Shape, layout: GatherDimensionNumbers, rank: int
) -> Callable[[NDArray], tuple[NDArray, NDArray | None]]:
    """From indices to each entry's place in the flattened array, and whether its window fits.

    Windows that do not fit are moved inside. `rank` is that of the array of windows.
    """
    if not math.prod(shape):
        raise Unknown
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.intp)
    indexed = list(layout.start_index_map)
    highest = np.subtract(shape, window)[indexed]
    index_axes = [axis for axis in range(rank) if axis not in layout.offset_dims]
    dropped = (*layout.collapsed_slice_dims, *layout.operand_batching_dims)
    window_axes = [axis for axis in range(len(shape)) if axis not in dropped]

    def along(axis: int, size: int, stride: int) -> NDArray:
        return (stride * np.arange(size)).reshape([-1 if k == axis else 1 for k in range(rank)])

    within = np.zeros([1] * rank, np.intp)
    for axis, own in zip(layout.offset_dims, window_axes, strict=True):
        within = within + along(axis, window[own], strides[own])
    for axis, own in zip(
        layout.start_indices_batching_dims, layout.operand_batching_dims, strict=True
    ):
        within = within + along(index_axes[axis], shape[own], strides[own])
    spread = tuple(None if axis in layout.offset_dims else slice(None) for axis in range(rank))
    steps = strides[indexed]

    def locate(indices: NDArray) -> tuple[NDArray, NDArray | None]:
        starts = np.minimum(np.maximum(indices, 0), highest).astype(np.intp, copy=False)
        unmoved = starts == indices
        fits = None if unmoved.all() else unmoved.all(axis=-1)[spread]
        first = starts[..., 0] * steps[0] if len(steps) == 1 else starts @ steps
        return first[spread] + within, fits

    return locate


def _gather(
    types: Types,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    unique_indices: bool,
    indices_are_sorted: bool,
    fill_value: Any = None,
) -> Operation:
    shape, rank, layout = types.operands[0].shape, len(types.result.shape), dimension_numbers
    fills = mode == GatherScatterMode.FILL_OR_DROP
    if not fills and (axis := _only_axis(shape, slice_sizes, layout, rank)) is not None:
        return lambda x, indices: x.take(indices[..., 0], axis, mode="clip")
    locate = _locator(shape, slice_sizes, layout, rank)

    def gather(x: NDArray, indices: NDArray) -> NDArray:
        places, fits = locate(indices)
        found = x.ravel().take(places)
        return (
            np.where(fits, found, x.dtype.type(fill_value)) if fills and fits is not None else found
        )

    return gather


def _only_axis(
    shape: Shape, window: Shape, layout: GatherDimensionNumbers, rank: int
) -> int | None:
    """The axis along which this is NumPy's `take`, if it is."""
    if len(layout.start_index_map) != 1 or layout.operand_batching_dims:
        return None
    (axis,) = layout.start_index_map
    others = (*range(axis), *range(rank - len(shape) + axis + 1, rank))
    whole = tuple(window) == (*shape[:axis], 1, *shape[axis + 1 :])
    in_place = tuple(layout.offset_dims) == others and layout.collapsed_slice_dims == (axis,)
    return axis if whole and in_place else None


def _scatter(
    combine: Operation,
    types: Types,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    unique_indices: bool,
    indices_are_sorted: bool,
    update_consts: tuple[()],
    update_jaxpr: object = None,
) -> Operation:
    if combine is np.put and update_jaxpr is not None and getattr(update_jaxpr, "eqns", True):
        raise Unknown  # .at[].apply() brings its own function
    given, (target, _, updates) = dimension_numbers, types.operands
    layout = GatherDimensionNumbers(
        offset_dims=tuple(given.update_window_dims),
        collapsed_slice_dims=tuple(given.inserted_window_dims),
        start_index_map=tuple(given.scatter_dims_to_operand_dims),
        operand_batching_dims=tuple(given.operand_batching_dims),
        start_indices_batching_dims=tuple(given.scatter_indices_batching_dims),
    )
    sizes = (updates.shape[axis] for axis in given.update_window_dims)
    dropped = (*given.inserted_window_dims, *given.operand_batching_dims)
    window = [1 if axis in dropped else next(sizes) for axis in range(len(target.shape))]
    locate = _locator(target.shape, window, layout, len(updates.shape))

    def scatter(x: NDArray, indices: NDArray, updates: NDArray) -> NDArray:
        (places, fits), result = locate(indices), np.array(x, order="C")
        if fits is not None and mode != GatherScatterMode.CLIP:
            kept = np.broadcast_to(fits, updates.shape)
            places, updates = places[kept], updates[kept]
        combine(result.reshape(-1), places.ravel(), updates.ravel())
        return result

    return scatter


def _window(shape: Shape, sizes: Shape, starts: tuple[NDArray, ...]) -> tuple[slice, ...]:
    inside = (min(max(int(x), 0), a - b) for x, a, b in zip(starts, shape, sizes, strict=True))
    return tuple(slice(start, start + size) for start, size in zip(inside, sizes, strict=True))


def _dynamic_slice(types: Types, *, slice_sizes: Shape) -> Operation:
    return lambda x, *starts: x[_window(x.shape, slice_sizes, starts)]


def _dynamic_update(types: Types) -> Operation:
    def update(x: NDArray, part: NDArray, *starts: NDArray) -> NDArray:
        result = np.array(x)
        result[_window(x.shape, part.shape, starts)] = part
        return result

    return update


def _is_wide(shape: Shape) -> bool:
    return math.prod(shape[1:]) >= MANY_COLUMNS


def _columns_first(rank: int, indices: int) -> tuple[int, ...]:
    """The axes of a narrow array as they lie in memory, if the first so many are the indices'."""
    return *range(rank - 1, indices - 1, -1), *range(indices)


def as_positions(indices: NDArray, totals: Shape | None = None) -> NDArray:
    """The indices as `LINEAR_RULES` take them. Many operations share this work.

    For an operation that adds values into `totals`, each value's place among them, flattened.
    """
    if totals is None:
        return indices.astype(np.intp)
    rows, width = totals[0] + SPARE_ROWS, math.prod(totals[1:])
    # Without a sign, negative indices are huge.
    places = np.minimum(indices.astype(np.uintp), np.uintp(rows - 1)).view(np.intp)
    if width == 1:
        return places.ravel()
    if _is_wide(totals):
        return (width * places.reshape(-1, 1) + np.arange(width)).ravel()
    return (places.ravel() + rows * np.arange(width)[:, None]).ravel()


def _totals(types: Types) -> Operation:
    """The values are added at the first places, and subtracted at any second ones."""
    (size, *others), dtype = types.result.shape, types.result.dtype
    shape, entries = (size + SPARE_ROWS, *others), (size + SPARE_ROWS) * math.prod(others)
    order: Literal["C", "F"] = "C" if _is_wide(shape) else "F"
    rank, indices = (x.ndim for x in types.operands[:2])
    axes = tuple(range(rank)) if _is_wide(shape) else _columns_first(rank, indices)

    def totals(x: NDArray, added: NDArray, subtracted: NDArray | None = None) -> NDArray:
        values, sums = x.transpose(axes).ravel(), np.zeros(entries, dtype)
        np.add.at(sums, added, values)
        if subtracted is not None:
            np.subtract.at(sums, subtracted, values)
        return sums.reshape(shape, order=order)

    return totals


def _sums_before(x: NDArray) -> NDArray:
    """For a wide array, in blocks of rows. NumPy would go down one column after another."""
    rows, *others = x.shape
    height = math.isqrt(rows) or 1
    totals = np.zeros((1 + rows + -rows % height, *others), x.dtype)
    totals[1 : 1 + rows] = x
    blocks = totals[1:].reshape(-1, height, *others)
    for row in range(1, height):
        blocks[:, row] += blocks[:, row - 1]
    blocks[1:] += np.add.accumulate(blocks[:-1, -1:], 0, x.dtype)
    return totals[: 1 + rows]


def _take(types: Types) -> Operation:
    shape = types.operands[0].shape
    if len(shape) == 1 or _is_wide(shape):
        return lambda x, places: x.take(places, 0, mode="clip")
    back = np.argsort(_columns_first(types.result.ndim, types.operands[1].ndim)).tolist()
    return lambda x, places: x.T.take(places, -1, mode="clip").transpose(back)


def _add_up(types: Types, *, size: int) -> Operation:
    totals = _totals(types)
    return lambda x, places: totals(x, places)[:size]


def _running_sum(types: Types, *, reverse: bool) -> Operation:
    shape, dtype = types.result.shape, types.result.dtype
    along = slice(None, None, -1 if reverse else 1)
    if _is_wide(shape):
        return lambda x: _sums_before(x[along])[1:][along]

    def down_columns(x: NDArray) -> NDArray:
        """With no row of zeros to cut off, since NumPy is slower on a part of an array."""
        totals = np.empty(shape, dtype, "F")
        np.add.accumulate(x[along], 0, dtype, totals[along])
        return totals

    return down_columns


def _sum_in_ranges(types: Types) -> Operation:
    (size, *others), dtype, take = types.operands[0].shape, types.result.dtype, _take(types)

    def down_columns(x: NDArray) -> NDArray:
        totals = np.empty((size + 1, *others), dtype, "F")
        totals[0] = 0
        np.add.accumulate(x, 0, dtype, totals[1:])
        return totals

    sums_before = _sums_before if _is_wide(types.operands[0].shape) else down_columns

    def sum_in_ranges(x: NDArray, end: NDArray, first: NDArray | None = None) -> NDArray:
        totals = sums_before(x)
        return take(totals, end) if first is None else take(totals, end) - take(totals, first)

    return sum_in_ranges


def _spread(types: Types, *, size: int) -> Operation:
    changes, backwards = _totals(types), _running_sum(types, reverse=True)
    return lambda x, *ranges: backwards(changes(x, *ranges)[1 : size + 1])


LINEAR_RULES: dict[str, Rule] = {
    "add_up": _add_up,
    "running_sum": _running_sum,
    "spread": _spread,
    "sum_in_ranges": _sum_in_ranges,
    "take": _take,
}
RULES: dict[str, Rule] = {
    **LINEAR_RULES,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, np.put),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "scatter-max": functools.partial(_scatter, np.maximum.at),
    "scatter-min": functools.partial(_scatter, np.minimum.at),
}
