"""Limits from the draws of a bootstrap.

Each function takes draws that are sorted within each column, and tails that may differ by value, so
that a p-value can be found from the limits. Each gives (2, values).
"""

import numpy as np
from scipy import special

from eejax.inference.influence import Linearisation
from eejax.runtime.arrays import NDArray

HUGE = 1e200  # stands in for infinity, between which and a number no quantile can be interpolated


def quantiles(draws: NDArray, levels: NDArray) -> NDArray:
    """At two levels. A draw that is NaN could lie anywhere, so it counts against each of them."""
    lost = np.count_nonzero(np.isnan(draws), axis=0)
    place = np.nan_to_num(levels) * (len(draws) - 1) - lost * (levels < levels[::-1])

    def at(row: NDArray) -> NDArray:
        found = np.take_along_axis(draws, np.clip(row, 0, len(draws) - 1).astype(int), axis=0)
        return np.where(row < 0, -HUGE, np.nan_to_num(found, nan=HUGE).clip(-HUGE, HUGE))

    below, above = at(np.floor(place)), at(np.ceil(place))
    found = np.where(np.isnan(levels), np.nan, below + (above - below) * (place % 1))
    return np.where(np.abs(found) > HUGE**0.75, np.copysign(np.inf, found), found)


@np.errstate(all="ignore")
def distances(draws: NDArray, value: NDArray, logged: NDArray) -> NDArray:
    """From the estimate; where `logged`, on the log scale."""
    return np.where(logged, np.log(np.maximum(draws, 0) / value), draws - value)


@np.errstate(all="ignore")
def moved(value: NDArray, distance: NDArray, logged: NDArray) -> NDArray:
    return np.where(logged, value * np.exp(distance), value + distance)


@np.errstate(all="ignore")
def for_leverage(widened: NDArray, shown: NDArray, sandwich: NDArray) -> NDArray:
    """The factor for as much of the leverage as the draws do not show themselves."""
    return np.fmax(widened / np.fmax(shown, sandwich), 1)


@np.errstate(all="ignore")
def widened(
    draws: NDArray,
    linear: Linearisation,
    for_limits: tuple[NDArray, float | NDArray],
    logged: NDArray,
    tails: NDArray,
) -> NDArray:
    """Percentile limits, stretched by t / z and for the leverage that the draws do not show."""
    limits, tail = quantiles(draws, tails), tails[0]
    value, (errors, freedom), z = linear.value, for_limits, -special.ndtri(tail)
    distance = distances(limits, value, logged)
    shown = (distance[1] - distance[0]) / (2 * z) * np.where(logged, value, 1.0)
    stretch = for_leverage(errors, shown, np.sqrt(linear.variance))
    stretch *= -special.stdtrit(freedom, tail) / z
    # One that lies across the estimate stays, and so does one at a bound, which no draw passes.
    outward = distance * np.array([[-1], [1]]) > 0
    slack = 1e-6 * errors
    outward &= [draws[0] < limits[0] - slack, np.fmax.reduce(draws) > limits[1] + slack]
    return np.where(outward & (errors > 0), moved(value, stretch * distance, logged), limits)


@np.errstate(all="ignore")
def studentized(
    draws: NDArray, errors: NDArray, linear: Linearisation, logged: NDArray, tails: NDArray
) -> NDArray:
    """The bootstrap-t, from draws as they came: the quantiles of their own t stand in for z."""
    value, error = linear.value, np.sqrt(linear.variance)
    distance = distances(draws, value, logged)
    pivots = distance / np.where(logged, errors / draws, errors)
    pivots = np.sort(np.where(np.isinf(distance) | (distance == 0), distance, pivots), axis=0)
    return moved(
        value, -quantiles(pivots, tails[::-1]) * np.where(logged, error / value, error), logged
    )


@np.errstate(all="ignore")
def accelerated(draws: NDArray, linear: Linearisation, tails: NDArray) -> NDArray:
    """Efron's BCa, with the acceleration from the skewness of the influence. NaN if undefined."""
    z = special.ndtri(tails)
    tied = np.abs(draws - linear.value) <= 1e-9 * np.sqrt(linear.variance)
    below = np.mean(np.where(tied, 0.5, draws < linear.value), axis=0, where=~np.isnan(draws))
    bias, spread = special.ndtri(below), np.where(linear.variance > 0, linear.variance, 1.0) ** 1.5
    stretch = 1 - linear.third_moment / (6 * spread) * (bias + z)
    levels = special.ndtr(bias + (bias + z) / stretch)
    return quantiles(draws, np.where(np.isfinite(bias) & (stretch > 0).all(axis=0), levels, np.nan))
