"""Checks that the data can tell a model's terms apart, in the sample and in its resamples."""

from collections.abc import Sequence

import numpy as np

from eejax.errors import DataError, few
from eejax.layouts import Array

SMALLEST_SHARE = 1e-11  # of a column's variance, once the columns before it are taken out
# A bootstrap misses m given clusters with probability exp(-m): 1.4e-11 here.
CLUSTERS_TO_LOSE = 25


def require_varying(matrix: Array, names: Sequence[str]) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        low, high = column.min(), column.max()
        if high - low <= 1e-13 * max(abs(low), abs(high)):
            raise DataError(f"The term {name!r} is constant, so it has no effect. Remove it.")
        if not 1e-100 < high - low < 1e100:
            raise DataError(f"The term {name!r} spans {high - low:.1e}. Change its unit.")


def require_full_rank(scatter: Array, total: Array, names: Sequence[str], within: str) -> None:
    """`scatter` is the columns' cross-product about their means `within`; `total` sets the scale."""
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
            partners = [names[other] for other in np.flatnonzero(np.abs(slopes) > 1e-5)]
            raise DataError(
                f"The term {name!r} is collinear with {few(partners)}{within}. Remove one of them."
            )
        left = left - np.outer(left[:, column], left[column]) / left[column, column]


def _centre(matrix: Array, weights: Array, group: Array) -> Array:
    sizes = np.bincount(group, weights)
    totals = [np.bincount(group, weights * column) for column in matrix.T]
    return matrix - (np.reshape(totals, (-1, len(sizes))) / np.where(sizes > 0, sizes, 1)).T[group]


def require_identified(
    matrix: Array, weights: Array, names: Sequence[str], group: Array | None = None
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
) -> tuple[Array, Array]:
    """The covariance within each cell's risk set summed with weights `mass`, and its raw size."""

    def in_cells(values: Array) -> Array:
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


def is_sturdy(matrix: Array, group: Array, cluster: Array) -> bool:
    """Whether every direction of the centred columns, and the mean, rests on many clusters.

    Rows whose loss would make the design singular have leverages that add up to at least 1.
    """
    if len(matrix) < CLUSTERS_TO_LOSE:
        return False
    sizes = np.bincount(group)
    centred = _centre(matrix, np.ones(len(matrix)), group)
    products = centred.T @ centred
    scale = np.sqrt(np.diagonal(products))
    if (scale <= 1e-10 * np.linalg.norm(matrix, axis=0)).any():
        return False
    spectrum, axes = np.linalg.eigh(products / np.outer(scale, scale))
    if (spectrum < SMALLEST_SHARE).any():
        return False
    whitened = centred @ (axes / scale[:, None] / np.sqrt(spectrum))
    leverage = np.bincount(cluster, np.einsum("ij,ij->i", whitened, whitened) + 1 / sizes[group])
    count = min(CLUSTERS_TO_LOSE, len(leverage))
    return bool(np.partition(leverage, -count)[-count:].sum() < 1)
