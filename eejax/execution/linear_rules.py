"""The steps of linear_steps.py in NumPy."""

import math
from typing import Literal

import numpy as np

from eejax.arrays import NDArray
from eejax.execution.operations import Operation, Rule, Types

FEW_COLUMNS = 8  # NumPy is slow along so short an axis, so these are taken one at a time
MANY_COLUMNS = 32


def as_positions(indices: NDArray, size: int | None = None) -> NDArray:
    """The indices as these rules take them, given a step's settings. Many steps share this work."""
    if size is None:
        return indices.astype(np.intp)
    # A further row receives what is out of bounds. Without a sign, negative indices are huge.
    return np.minimum(indices.astype(np.uintp), np.uintp(size + 1)).view(np.intp)


def _take(x: NDArray, places: NDArray) -> NDArray:
    if x.flags.c_contiguous or not x.flags.f_contiguous:
        return x.take(places, 0, mode="clip")
    return x.T.take(places.T, -1, mode="clip").T  # or NumPy would first transpose a copy


def _totals(rows: int, x: NDArray, *signed_places: NDArray) -> NDArray:
    """The values are added at the first places, and subtracted at any second ones."""
    count, others = signed_places[0].size, x.shape[signed_places[0].ndim :]
    width = math.prod(others)
    x = x.reshape(count, width)
    by_columns = width <= FEW_COLUMNS or x.flags.f_contiguous
    order: Literal["F", "C"] = "F" if by_columns else "C"
    totals = np.zeros((rows, width), x.dtype, order)
    for change, given in zip((np.add, np.subtract), signed_places, strict=False):
        places = given.ravel()
        if width <= FEW_COLUMNS:
            for k in range(width):
                change.at(totals[:, k], places, x[:, k])
            continue
        columns = np.arange(width)[:, None]
        entries = places + rows * columns if by_columns else (width * places)[:, None] + columns.T
        change.at(totals.ravel(order), entries.ravel(), x.ravel(order))
    return totals.reshape(rows, *others)


def _sums_before(x: NDArray) -> NDArray:
    """NumPy goes down one column after another, so wide arrays are summed in blocks of rows."""
    rows, *others = x.shape
    if not rows or math.prod(others) < MANY_COLUMNS:
        totals = np.empty((*others[::-1], rows + 1), x.dtype).T
        totals[0] = 0
        np.add.accumulate(x, 0, out=totals[1:])
        return totals
    height = math.isqrt(rows)
    totals = np.zeros((1 + rows + -rows % height, *others), x.dtype)
    totals[1 : 1 + rows] = x
    blocks = totals[1:].reshape(-1, height, *others)
    for row in range(1, height):
        blocks[:, row] += blocks[:, row - 1]
    blocks[1:] += np.add.accumulate(blocks[:-1, -1:], 0, x.dtype)
    return totals[: 1 + rows]


def _add_up(types: Types, *, size: int) -> Operation:
    return lambda x, places: _totals(size + 2, x, places)[:size]


def _running_sum(types: Types, *, reverse: bool) -> Operation:
    order = slice(None, None, -1 if reverse else 1)
    return lambda x: _sums_before(x[order])[1:][order]


def _sum_in_ranges(x: NDArray, end: NDArray, first: NDArray | None = None) -> NDArray:
    totals = _sums_before(x)
    return _take(totals, end) if first is None else _take(totals, end) - _take(totals, first)


def _spread(types: Types, *, size: int) -> Operation:
    return lambda x, *ranges: _sums_before(_totals(size + 2, x, *ranges)[size:0:-1])[:0:-1]


RULES: dict[str, Rule] = {
    "add_up": _add_up,
    "running_sum": _running_sum,
    "spread": _spread,
    "sum_in_ranges": lambda _: _sum_in_ranges,
    "take": lambda _: _take,
}
