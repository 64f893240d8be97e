"""The scores of Poisson and negative binomial counts, with variance m + k m^2."""

from typing import NamedTuple

import jax.numpy as jnp

from eejax.core.arrays import Array
from eejax.execution.linear_primitives import sums_before, take

SERIES_BELOW = 1e-3  # dispersion times mean, below which a Taylor series stands in


class Counts(NamedTuple):
    design: Array  # (subjects, terms), with the intercept
    offset: Array  # (subjects,) with the log of the time at risk
    observed: Array  # (subjects,) whole numbers
    grid: Array  # of counts: 0, 1, 2 and so on, up to the largest count


def poisson_score(beta: Array, data: Counts, w: Array) -> Array:
    return (w * (data.observed - jnp.exp(data.design @ beta + data.offset))) @ data.design


def _curvature(x: Array) -> Array:
    """(log(1 + x) - x / (1 + x)) / x^2, whose terms cancel near 0."""
    small = x < SERIES_BELOW
    safe = jnp.where(small, 1.0, x)
    series = 1 / 2 - x * (2 / 3 - x * (3 / 4 - x * (4 / 5 - x * 5 / 6)))
    return jnp.where(small, series, (jnp.log1p(safe) - safe / (1 + safe)) / safe**2)


def negative_binomial_score(theta: Array, data: Counts, w: Array) -> Array:
    """The last parameter is k where it is positive.

    Below 0, k is 0 and its score goes on in a straight line. Underdispersed counts then have a root
    too, at which the coefficients are Poisson's, and a resample can cross the bound freely.
    """
    k = jnp.where(theta[-1] > 0, theta[-1], 0.0)
    mean = jnp.exp(data.design @ theta[:-1] + data.offset)
    shrink = 1 / (1 + k * mean)
    # The difference of two digamma functions, as a sum that all subjects share.
    digammas = take(sums_before(data.grid / (1 + k * data.grid)), data.observed)
    in_k = digammas + mean * (
        mean * (_curvature(k * mean) - (theta[-1] - k) / 2) - data.observed * shrink
    )
    return jnp.append((w * (data.observed - mean) * shrink) @ data.design, w @ in_k)


def profile_rates(theta: Array, data: tuple[Array, Array], w: Array) -> Array:
    """Any dispersion comes after the coefficients."""
    design, offset = data
    return jnp.exp(design @ theta[: design.shape[-1]] + offset)


def adjusted_rates(theta: Array, data: tuple[Array, Array], w: Array) -> Array:
    """The design is (levels, subjects, terms)."""
    return profile_rates(theta, data, w) @ w / w.sum()
