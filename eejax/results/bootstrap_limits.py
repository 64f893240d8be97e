"""Limits from the draws of a bootstrap. Each function gives (2, values)."""

import numpy as np
from scipy import special

from eejax.core.arrays import NDArray
from eejax.inference.influence import Linearisation

HUGE = 1e200  # stands in for infinity, between which and a number no quantile can be interpolated


def quantiles(draws: NDArray, levels: NDArray) -> NDArray:
    """At two levels. A draw that is NaN could lie anywhere, so it counts against each of them."""
    draws = np.clip(draws, -HUGE, HUGE)
    if (lost := np.isnan(draws)).any():
        sides = np.sign(levels - levels[::-1])
        pairs = zip(sides, levels, strict=True)
        found = np.array([np.quantile(np.where(lost, x * HUGE, draws), y, 0) for x, y in pairs])
    else:
        found = np.quantile(draws, levels, axis=0)
    return np.where(np.abs(found) > HUGE**0.75, np.copysign(np.inf, found), found)


@np.errstate(all="ignore")
def distances(draws: NDArray, value: NDArray, logged: NDArray) -> NDArray:
    """From the estimate; where `logged`, on the log scale."""
    return np.where(logged, np.log(np.maximum(draws, 0) / value), draws - value)


@np.errstate(all="ignore")
def moved(value: NDArray, distance: NDArray, logged: NDArray) -> NDArray:
    return np.where(logged, value * np.exp(distance), value + distance)


@np.errstate(all="ignore")
def widened(
    draws: NDArray,
    linear: Linearisation,
    for_limits: tuple[NDArray, float | NDArray],
    logged: NDArray,
    tail: float,
) -> NDArray:
    """Percentile limits, stretched by t / z and for the leverage that the draws do not show."""
    limits = quantiles(draws, np.array([tail, 1 - tail]))
    value, (errors, freedom), z = linear.value, for_limits, -special.ndtri(tail)
    distance = distances(limits, value, logged)
    shown = (distance[1] - distance[0]) / (2 * z) * np.where(logged, value, 1.0)
    for_leverage = np.fmax(errors / np.fmax(shown, np.sqrt(linear.variance)), 1)
    stretch = for_leverage * -special.stdtrit(freedom, tail) / z
    # One that lies across the estimate stays, and so does one at a bound, which no draw passes.
    outward = distance * np.array([[-1], [1]]) > 0
    slack = 1e-6 * errors
    outward &= [(draws < limits[0] - slack).any(axis=0), (draws > limits[1] + slack).any(axis=0)]
    return np.where(outward & (errors > 0), moved(value, stretch * distance, logged), limits)


@np.errstate(all="ignore")
def studentized(
    draws: NDArray, errors: NDArray, linear: Linearisation, logged: NDArray, tails: NDArray
) -> NDArray:
    """The bootstrap-t: the quantiles of (draw - estimate) / the draw's own error stand in for z."""
    value, error = linear.value, np.sqrt(linear.variance)
    distance = distances(draws, value, logged)
    pivots = distance / np.where(logged, errors / draws, errors)
    pivots = np.where(np.isinf(distance) | (distance == 0), distance, pivots)
    return moved(
        value, -quantiles(pivots, tails[::-1]) * np.where(logged, error / value, error), logged
    )


def accelerated(draws: NDArray, linear: Linearisation, tails: NDArray) -> NDArray:
    """Efron's BCa, with the acceleration from the skewness of the influence. NaN if undefined."""
    z = special.ndtri(tails)[:, None]
    tied = np.abs(draws - linear.value) <= 1e-9 * np.sqrt(linear.variance)
    below = np.mean(np.where(tied, 0.5, draws < linear.value), axis=0, where=~np.isnan(draws))
    bias, spread = special.ndtri(below), np.where(linear.variance > 0, linear.variance, 1.0) ** 1.5
    with np.errstate(invalid="ignore"):
        stretch = 1 - linear.third_moment / (6 * spread) * (bias + z)
        levels = special.ndtr(bias + (bias + z) / stretch)
    limits = np.full(levels.shape, np.nan)
    for column in np.flatnonzero(np.isfinite(bias) & (stretch > 0).all(axis=0)):
        limits[:, column] = quantiles(draws[:, column], levels[:, column])
    return limits
