"""Whether the data can tell terms apart: refusals, and the columns for a nuisance model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import DataError, few

SMALLEST_SHARE = 1e-11  # of a column's variance, once the columns before it are taken out
ALIASED = 1e-9  # the share of a column that the others leave, below which it follows from them


def require_varying(matrix: NDArray, names: Sequence[str]) -> None:
    """Refuses a constant term, and one whose square would overflow or vanish."""
    for name, column in zip(names, matrix.T, strict=True):
        low, high = column.min(), column.max()
        if high - low <= 1e-13 * max(abs(low), abs(high)):
            raise DataError(f"The term {name!r} is constant, so it has no effect. Remove it.")
        if not 1e-100 < high - low < 1e100:
            raise DataError(f"The term {name!r} spans {high - low:.1e}. Change its unit.")


def far_out(column: NDArray) -> NDArray:
    """The values over 20 times further from the median than is usual."""
    distance = np.abs(column - np.median(column))
    return distance > 20 * np.median(distance[distance > 0])


def require_full_rank(scatter: NDArray, total: NDArray, names: Sequence[str], within: str) -> None:
    """`scatter` is the cross-product about the means `within`; `total` sets the scale."""
    scale = np.sqrt(np.where(total > 0, total, np.inf))
    left = scatter / np.outer(scale, scale)
    for column, name in enumerate(names):
        if scatter[column, column] <= SMALLEST_SHARE * total[column]:
            raise DataError(
                f"The term {name!r} is constant{within}, so its effect cannot be estimated. "
                "Remove it."
            )
        if left[column, column] <= SMALLEST_SHARE:
            earlier = (scatter / np.outer(scale, scale))[:column, : column + 1]
            slopes = np.linalg.solve(earlier[:, :column], earlier[:, column])
            partners = [names[int(other)] for other in np.flatnonzero(np.abs(slopes) > 1e-5)]
            raise DataError(
                f"The term {name!r} is collinear with {few(partners)}{within}. Remove one of them."
            )
        left = left - np.outer(left[:, column], left[column]) / left[column, column]


def _centre(matrix: NDArray, weights: NDArray, group: NDArray) -> NDArray:
    sizes = np.bincount(group, weights)
    totals = [np.bincount(group, weights * column) for column in matrix.T]
    return matrix - (np.reshape(totals, (-1, len(sizes))) / np.where(sizes > 0, sizes, 1)).T[group]


def require_identified(
    matrix: NDArray, weights: NDArray, names: Sequence[str], group: NDArray | None = None
) -> None:
    """For a regression on independent rows, with an intercept for each group."""
    require_varying(matrix, names)
    single = np.zeros(len(matrix), np.intp)
    centred = _centre(matrix, weights, single)
    total, within = weights @ centred**2, ""
    if group is not None and group.any():
        centred, within = _centre(centred, weights, group), " within strata and event types"
    require_full_rank((centred.T * weights) @ centred, total, names, within)


def risk_set_scatter(
    matrix: Array, weights: Array, first: Array | None, end: Array, mass: Array
) -> tuple[NDArray, NDArray]:
    """The covariance within each cell's risk set summed with weights `mass`, and its raw size."""

    def in_cells(values: Array) -> NDArray:
        flow = np.bincount(end, values, len(mass) + 1)
        if first is not None:
            flow -= np.bincount(first, values, len(mass) + 1)
        return np.cumsum(flow[:0:-1])[::-1]

    occupied = in_cells(weights > 0) > 0.5
    at_risk = np.where(occupied, in_cells(weights), np.inf)
    exposure = np.append(0.0, np.cumsum(mass / at_risk))
    exposure = weights * (exposure[end] - (0.0 if first is None else exposure[first]))
    means = np.array([in_cells(weights * column) / at_risk for column in matrix.T])
    products = (matrix.T * exposure) @ matrix
    return products - (means * mass) @ means.T, np.diagonal(products)


def independent_columns(matrix: NDArray, group: NDArray | None = None) -> list[int]:
    """The positions of those that do not follow from the earlier ones and each group's constant."""
    shifted = pd.DataFrame(matrix - matrix[0])
    means = shifted.groupby(np.zeros(len(matrix)) if group is None else group).transform("mean")
    basis = np.zeros((len(matrix), 0))
    kept: list[int] = []
    for position, (whole, rest) in enumerate(
        zip(shifted.T.values, (shifted - means).T.values, strict=True)
    ):
        for _ in range(2):  # once leaves rounding error, which could pass for a new direction
            rest = rest - basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) > ALIASED * np.linalg.norm(whole):
            basis, kept = np.column_stack([basis, rest / length]), [*kept, position]
    return kept
