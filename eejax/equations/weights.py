"""Models for censoring, visits and treatment, and their inverse probability weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.equations.risk_sets import divide, occupied, risk_sum, time_sum
from eejax.equations.survival import at_exit, last_cell, survival_steps
from eejax.runtime.arrays import Array
from eejax.runtime.layouts import RiskSets
from eejax.runtime.linear_primitives import add_up, sums_before, take

RIDGE = 0.01  # the share by which the default model shrinks a well-determined coefficient
# Just off the midpoints, so that no share of whole events falls on one.
QUANTILES = (np.arange(10) + 0.5 + 1e-7) / 10


class Horizon(NamedTuple):
    """Exits count only before the last event, which may be another one in a resample."""

    stop: Array  # (rows,)
    event_subject: Array
    event_time: Array


class LaterEvents(NamedTuple):
    """Exits count by how many events they hide: those that each subject at risk has yet to have."""

    subject: Array  # (events,)
    sets: RiskSets  # the cells before each event
    mass: Array  # 1, or 0 for padding


class Exits(NamedTuple):
    """Rows at risk, of which some end in what is modelled: a censoring, or a visit."""

    subject: Array  # (rows,)
    sets: RiskSets
    ended: Array  # (rows,) 0 or 1
    design: Array  # (rows, terms), centred
    horizon: Horizon | LaterEvents | None = None


class Hazard(NamedTuple):
    risk: Array  # (rows,)
    jumps: Array  # (cells,) of the baseline
    observed: Array  # (rows,) exits, as the score counts them
    expected: Array  # (cells,) the same for the jumps


def cox_hazard(gamma: Array, data: Exits, w: Array) -> Hazard:
    """What the score and the weights share. Its `horizon` says which exits count, and how much."""
    weights, ended = take(w, data.subject), data.ended
    risk = jnp.exp(data.design @ gamma) if data.design.shape[1] else jnp.ones_like(weights)
    if isinstance(data.horizon, LaterEvents):
        return _by_later_events(data, data.horizon, risk, w)
    if data.horizon is not None:
        stop, subject, time = data.horizon
        ended = ended * (stop < jnp.max(jnp.where(take(w, subject) != 0, time, -jnp.inf)))
    exits = at_exit(data.sets, weights * ended)
    jumps = divide(exits, risk_sum(data.sets, weights * risk), exits != 0)  # Breslow's
    return Hazard(risk, jumps, ended, jumps)


def _by_later_events(data: Exits, later: LaterEvents, risk: Array, w: Array) -> Hazard:
    """A weighted Cox score, in which the planned ends of follow-up count for next to nothing.

    Its weights are those with which censoring enters a mean count, so to first order the model is
    right for that even if hazards are not proportional. Tied exits leave the risk set gradually, as
    in Efron's rule; with equal risks, exp(-cumulative hazard) is then the Kaplan-Meier curve.
    """
    sets, weights, events = data.sets, take(w, data.subject), take(w, later.subject) * later.mass
    exits, their_risk = (at_exit(sets, weights * data.ended * x) for x in (1.0, risk))
    at_risk, counts = risk_sum(sets, weights * risk), (exits != 0) & occupied(later.sets, events)
    share = divide(their_risk, at_risk, counts)
    jumps = divide(-exits * jnp.log1p(-share), their_risk, counts)
    not_at_risk = divide(at_risk * jumps - exits, their_risk, counts)
    hidden = divide(risk_sum(later.sets, events), risk_sum(sets, weights), counts)
    hidden *= w.sum() / events.sum()
    observed = data.ended * (last_cell(sets, hidden) + risk * last_cell(sets, hidden * not_at_risk))
    return Hazard(risk, jumps, observed, hidden * jumps)


def score_of_columns(gamma: Array, data: tuple[Exits, Array], w: Array) -> Array:
    """Cox's score for columns that are not in the model. Without one, it is the log-rank score."""
    exits, columns = data
    risk, _, observed, expected = cox_hazard(gamma, exits, w)
    return (take(w, exits.subject) * (observed - risk * time_sum(exits.sets, expected))) @ columns


def cox_score(gamma: Array, data: Exits, w: Array) -> Array:
    return score_of_columns(gamma, (data, data.design), w)


class Moments(NamedTuple):
    """Points in the subjects' follow-up."""

    row: Array  # (points,) that holds each
    first_row: Array  # (points,) of its subject
    sets: RiskSets  # the cells of that row that have passed


def cumulative_hazard(gamma: Array, data: tuple[Exits, Moments], w: Array) -> Array:
    """At each moment: that of the subject's earlier rows, and of its own row so far."""
    exits, moments = data
    risk, hazard, _, _ = cox_hazard(gamma, exits, w)
    totals = sums_before(risk * time_sum(exits.sets, hazard))
    earlier = take(totals, moments.row) - take(totals, moments.first_row)
    return earlier + take(risk, moments.row) * time_sum(moments.sets, hazard)


def censoring_weights(gamma: Array, data: tuple[Exits, Moments], w: Array) -> Array:
    """1 / G_i(s-) at each event."""
    return jnp.exp(cumulative_hazard(gamma, data, w))


class Censorings(NamedTuple):
    """For the default model for censoring, whose weights must serve any data unwatched.

    Plain inverse weights are noisy even if censoring is unrelated to the terms, and explode if it
    is strongly related. So they are augmented (Robins and Rotnitzky), and whoever is unlikely to be
    followed counts for less in the regression. Neither biases it.
    """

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


class Survivals(NamedTuple):
    """The dead, and the stretches of time in which they stay in the risk sets."""

    exits: Exits  # a row for each subject
    subject: Array  # (dead,)
    level: Array  # (dead,) with a baseline of its own
    death: Array  # (dead,) the cells before it
    ends: Array  # (levels, stretches) the cells before each
    later: Array  # (dead, stretches) the share of its events that come after the death


def chances_after_death(gamma: Array, data: Survivals, w: Array) -> Array:
    """G_i(t-) / G_i(D-), as (dead, stretches). With equal risks, G is the Kaplan-Meier curve.

    Unlike `cox_hazard` it goes on after a level's last event, since other levels have later ones.
    """
    sets, risk = data.exits.sets, jnp.exp(data.exits.design @ gamma)
    weights = take(w, data.exits.subject)
    exits, their_risk = (at_exit(sets, weights * data.exits.ended * x) for x in (1.0, risk))
    steps, nobody_stays = survival_steps(their_risk, risk_sum(sets, weights * risk)).T

    def since_death(values: Array) -> Array:
        totals = sums_before(values)
        return take(take(totals, data.ends), data.level) - take(totals, data.death)[:, None]

    # Where a stretch has several events, its middle one may precede the death.
    logs = since_death(steps * divide(exits, their_risk, exits != 0))
    logs = jnp.where(logs < 0, logs, 0.0) * take(risk, data.subject)[:, None]
    return (data.later * (since_death(nobody_stays) < 0.5) * jnp.exp(logs)).ravel()


def log_linear_weights(theta: Array, design: Array, w: Array) -> Array:
    return jnp.exp(design @ theta)


class Choices(NamedTuple):
    """The rows of a model for a binary outcome: a treatment, staying, or being measured."""

    subject: Array | None  # (rows,), unless they are the subjects
    design: Array  # (rows, terms), with the intercept; 0 for padding, and if the outcome is certain
    outcome: Array  # (rows,) 0 or 1


def raking_score(alpha: Array, data: Choices, w: Array) -> Array:
    """With weights exp(alpha'X), the measured occasions have the totals of X that all have.

    Unlike a logistic model for being measured, it has a root where a group lacks no value.
    """
    assert data.subject is not None
    stands_for = data.outcome * jnp.exp(data.outcome * (data.design @ alpha))
    return (take(w, data.subject) * (1 - stands_for)) @ data.design


def logistic_score(alpha: Array, data: Choices, w: Array) -> Array:
    weights = w if data.subject is None else take(w, data.subject)
    return (weights * (data.outcome - jax.nn.sigmoid(data.design @ alpha))) @ data.design


class History(NamedTuple):
    """How the rows of a pooled logistic model bear on the subjects' periods."""

    choices: Choices
    period: Array  # (rows,) from which each counts; one past the last if it never does
    first: Array  # (periods,) the first of each one's subject


def log_chance_of_history(alpha: Array, data: History, w: Array) -> Array:
    """For each period, the log of the product so far of the chances of what happened."""
    choices, count = data.choices, len(data.first)
    logs = jax.nn.log_sigmoid((2 * choices.outcome - 1) * (choices.design @ alpha))
    logs *= choices.design[:, 0]
    totals = sums_before(add_up(logs, data.period, count + 1)[:count])
    return totals[1:] - take(totals, data.first)


def chance_ratios(
    theta: Array,
    data: tuple[History | tuple[Exits, Moments], ...],
    w: Array,
    *,
    sizes: tuple[int, ...],
) -> Array:
    """The product of ratios of chances, from models with these numbers of parameters.

    The models come in pairs, the denominator's first.
    """
    logs, first = [], 0
    for size, own in zip(sizes, data, strict=True):
        part, first = theta[first : first + size], first + size
        if isinstance(own, History):
            logs.append(log_chance_of_history(part, own, w))
        else:
            logs.append(-cumulative_hazard(part, own, w))
    return jnp.exp(sum(logs[1::2]) - sum(logs[::2]))
