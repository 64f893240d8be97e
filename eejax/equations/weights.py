"""Models for censoring, visits and treatment, and their inverse probability weights."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.core.arrays import Array
from eejax.core.layouts import RiskSets
from eejax.equations.risk_sets import divide, risk_sum, time_sum
from eejax.equations.survival import at_exit, survival_steps, surviving
from eejax.execution.linear_primitives import add_up, sums_before, take


class Horizon(NamedTuple):
    """Exits count only before the last event, which may be another one in a resample."""

    stop: Array  # (rows,)
    event_subject: Array
    event_time: Array


class Exits(NamedTuple):
    """Rows at risk, of which some end in what is modelled: a censoring, or a visit."""

    subject: Array  # (rows,)
    sets: RiskSets
    ended: Array  # (rows,) 0 or 1
    design: Array  # (rows, terms), centred
    horizon: Horizon | None = None


def _breslow(gamma: Array, data: Exits, w: Array) -> tuple[Array, Array, Array]:
    """Whether each row ends in an exit, its relative risk, and each cell's baseline hazard."""
    weights, ended = take(w, data.subject), data.ended
    risk = jnp.exp(data.design @ gamma) if data.design.shape[1] else jnp.ones_like(weights)
    if data.horizon is not None:
        stop, subject, time = data.horizon
        ended = ended * (stop < jnp.max(jnp.where(take(w, subject) != 0, time, -jnp.inf)))
    exits = at_exit(data.sets, weights * ended)
    return ended, risk, divide(exits, risk_sum(data.sets, weights * risk), exits != 0)


def score_of_columns(gamma: Array, data: tuple[Exits, Array], w: Array) -> Array:
    """Cox's score for columns that are not in the model. Without one, it is the log-rank score."""
    exits, columns = data
    ended, risk, hazard = _breslow(gamma, exits, w)
    return (take(w, exits.subject) * (ended - risk * time_sum(exits.sets, hazard))) @ columns


def cox_score(gamma: Array, data: Exits, w: Array) -> Array:
    return score_of_columns(gamma, (data, data.design), w)


class Moments(NamedTuple):
    """Points in the subjects' follow-up."""

    row: Array  # (points,) that holds each
    first_row: Array  # (points,) of its subject
    sets: RiskSets  # the cells of that row that have passed


def cumulative_hazard(gamma: Array, data: tuple[Exits, Moments], w: Array) -> Array:
    exits, moments = data
    _, risk, hazard = _breslow(gamma, exits, w)
    totals = sums_before(risk * time_sum(exits.sets, hazard))
    earlier = take(totals, moments.row) - take(totals, moments.first_row)
    return earlier + take(risk, moments.row) * time_sum(moments.sets, hazard)


def censoring_weights(
    gamma: Array, data: tuple[tuple[Exits, Moments], tuple[Exits, Array]], w: Array
) -> Array:
    """1 / G_i(s-) at each event, and then the Kaplan-Meier curve K(s-) at each.

    The second part of the data has a row for each subject, and the cells before each event.
    """
    modelled, (pooled, cells) = data
    weights = take(w, pooled.subject)
    steps = survival_steps(
        at_exit(pooled.sets, weights * pooled.ended), risk_sum(pooled.sets, weights)
    )
    inverse = jnp.exp(cumulative_hazard(gamma, modelled, w))
    return jnp.concatenate([inverse, surviving(take(sums_before(steps), cells))])


def visit_weights(gamma: Array, design: Array, w: Array) -> Array:
    return jnp.exp(-design @ gamma)


class Choices(NamedTuple):
    """The rows of a logistic model."""

    subject: Array | None  # (rows,), unless they are the subjects
    design: Array  # (rows, terms), with the intercept; 0 for padding
    outcome: Array  # (rows,) 0 or 1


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
    totals = sums_before(add_up(logs, data.period, count + 1)[:count])
    return totals[1:] - take(totals, data.first)


@dataclasses.dataclass(frozen=True)
class ChanceRatios:
    """The product of ratios of chances. The models come in pairs, the denominator's first."""

    sizes: tuple[int, ...]  # of their parameters

    def __call__(
        self, theta: Array, data: tuple[History | tuple[Exits, Moments], ...], w: Array
    ) -> Array:
        logs, first = [], 0
        for size, own in zip(self.sizes, data, strict=True):
            part, first = theta[first : first + size], first + size
            if isinstance(own, History):
                logs.append(log_chance_of_history(part, own, w))
            else:
                logs.append(-cumulative_hazard(part, own, w))
        return jnp.exp(sum(logs[1::2]) - sum(logs[::2]))
