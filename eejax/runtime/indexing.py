"""JAX's indexing in NumPy, with XLA's treatment of indices that are out of bounds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from eejax.runtime.arrays import NDArray
from eejax.runtime.operations import Operation, Rule, Shape, Types, Unknown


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


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, np.put),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "scatter-max": functools.partial(_scatter, np.maximum.at),
    "scatter-min": functools.partial(_scatter, np.minimum.at),
}
