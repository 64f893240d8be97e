"""The default model for censoring, whose weights must serve any data without being watched.

Plain inverse weights are noisy even if censoring is unrelated to the terms, and explode if it is
strongly related. So they are augmented (Robins and Rotnitzky), and whoever is unlikely to be
followed counts for less in the regression. Neither biases it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.equations.risk_sets import divide, risk_sum, time_sum
from eejax.equations.survival import last_cell
from eejax.equations.weights import Exits, LaterEvents, Moments, censoring_weights, cox_hazard
from eejax.runtime.arrays import Array
from eejax.runtime.linear_primitives import add_up, take

RIDGE = 0.01  # the share by which it shrinks a coefficient that the data determine well
# Just off the midpoints, so that no share of whole events falls on one.
QUANTILES = (np.arange(10) + 0.5 + 1e-7) / 10


class Censorings(NamedTuple):
    exits: Exits  # a row for each subject, with `LaterEvents`
    level: Array  # (subjects,) each has a baseline of its own
    cell_level: Array  # (cells,)
    levels: Array  # (levels,) zeros, which carry their number


def _mean_in_level(data: Censorings, values: Array, w: Array) -> Array:
    total, size = (add_up(x, data.level, len(data.levels)) for x in (w * values, w))
    return take(divide(total, size, size > 0), data.level)


def ridge_score(gamma: Array, data: Censorings, w: Array) -> Array:
    """Cox's score with a slight penalty, so that it has a root however few are censored.

    The penalty is the variance of the linear predictor within levels, which no coding changes.
    """
    exits = data.exits
    risk, _, observed, expected = cox_hazard(gamma, exits, w)
    eta = exits.design @ gamma
    # The constant holds gamma at 0 in a resample in which nobody is censored.
    penalty = RIDGE * (w @ observed / w.sum() + RIDGE) * (eta - _mean_in_level(data, eta, w))
    return (w * (observed - risk * time_sum(exits.sets, expected) - penalty)) @ exits.design


def _over_time(gamma: Array, data: Censorings, w: Array) -> tuple[Array, Array, Array]:
    """Each subject's relative risk, and two means over the deciles t of their level's events.

    The first is that of 1{not censored by t} / G_i(t), with t at most their death. The second is
    that of G(t) / G_i(t), for the G of a mean risk, and is inverted: it is their precision.
    """
    exits, later, levels = data.exits, data.exits.horizon, len(data.levels)
    assert isinstance(later, LaterEvents)
    (risk, jumps, _, _), events = cox_hazard(gamma, exits, w), take(w, later.subject) * later.mass
    totals = take(add_up(events, take(data.level, later.subject), levels), data.cell_level)
    before = 1.0 * (risk_sum(later.sets, events)[:, None] > totals[:, None] * QUANTILES)
    stays = 1 - exits.ended[:, None] * last_cell(exits.sets, before)
    own = stays * risk[:, None] * time_sum(exits.sets, jumps[:, None] * before)
    baseline = take(add_up(jumps[:, None] * before, data.cell_level, levels), data.level)
    excess = (risk - _mean_in_level(data, risk, w))[:, None] * baseline
    precision = len(QUANTILES) * jnp.exp(-jax.nn.logsumexp(excess, axis=1))
    return risk, jnp.mean(stays * jnp.exp(own), axis=1), precision


def weights_for_risk_sets(gamma: Array, data: tuple[Censorings, Moments], w: Array) -> Array:
    """Those of the events, and then those of the subjects in Ghosh and Lin's average.

    A subject's has mean 1 before their precision is applied, and cancels most of the noise in their
    events' weights.
    """
    censorings, moments = data
    _, seen, precision = _over_time(gamma, censorings, w)
    inverse = censoring_weights(gamma, (censorings.exits, moments), w)
    return jnp.concatenate([inverse * take(precision, moments.row), seen * precision])


def weights_for_pseudo(gamma: Array, data: tuple[Censorings, Moments], w: Array) -> Array:
    """Those of the events, those of the subjects in the regression, and the relative risks."""
    censorings, moments = data
    risk, _, precision = _over_time(gamma, censorings, w)
    return jnp.concatenate(
        [censoring_weights(gamma, (censorings.exits, moments), w), precision, risk]
    )
