"""The primitives of linear_primitives.py in NumPy.

NumPy is slow along a short axis, and where orders are mixed. So narrow arrays are kept by columns,
and wide ones, which are batches, by rows.
"""

import math
from typing import Literal

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.runtime.operations import Operation, Rule, Shape, Types

MANY_COLUMNS = 32  # from so many, an array counts as wide
SPARE_ROWS = 2  # for the end of the last range, and for what is out of bounds


def _is_wide(shape: Shape) -> bool:
    return math.prod(shape[1:]) >= MANY_COLUMNS


def _columns_first(rank: int, indices: int) -> tuple[int, ...]:
    """The axes of a narrow array as they lie in memory, if the first so many are the indices'."""
    return *range(rank - 1, indices - 1, -1), *range(indices)


def as_positions(indices: NDArray, totals: Shape | None = None) -> NDArray:
    """The indices as these rules take them. Many operations share this work.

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


RULES: dict[str, Rule] = {
    "add_up": _add_up,
    "running_sum": _running_sum,
    "spread": _spread,
    "sum_in_ranges": _sum_in_ranges,
    "take": _take,
}
