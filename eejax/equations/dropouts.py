"""Counts completed for those who dropped out, by their conditional means (Keene and others)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.equations.counts import Counts, poisson_score
from eejax.runtime.arrays import Array
from eejax.runtime.layouts import Factors


class Dropouts(NamedTuple):
    """Each design has the arm that is assumed for its part of the time."""

    before: Counts  # up to dropping out
    design_after: Array  # (subjects, terms)
    time_after: Array  # (subjects,) up to the horizon; 0 for the dead and for those who stayed


def fitted_means(theta: Array, data: Dropouts) -> tuple[Array, Array, Array]:
    """The dispersion, and the mean counts before and after dropping out."""
    beta, before = theta[:-1], data.before
    return (
        jnp.where(theta[-1] > 0, theta[-1], 0.0),
        jnp.exp(before.design @ beta + before.offset),
        jnp.exp(data.design_after @ beta) * data.time_after,
    )


def further_means(theta: Array, data: Dropouts, w: Array) -> Array:
    """The mean after dropping out, times the posterior mean of the subject's gamma frailty."""
    k, before, after = fitted_means(theta, data)
    return after * (1 + k * data.before.observed) / (1 + k * before)


class Completed(NamedTuple):
    seen: Counts  # with the offset of the completed time
    further: Factors  # (subjects,) the mean of the unseen count
    delta: Array  # (deltas, subjects) the factor on that


def completed_score(theta: Array, data: Completed, w: Array) -> Array:
    """A Poisson regression for each delta, one after another."""

    def score(beta: Array, delta: Array) -> Array:
        completed = data.seen.observed + delta * data.further.values
        return poisson_score(beta, data.seen._replace(observed=completed), w)

    return jax.vmap(score)(theta.reshape(len(data.delta), -1), data.delta).ravel()
