"""Mean functions and their comparison. None has parameters: each is a function of w alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.arrays import Array, PyTree
from eejax.equations.risk_sets import divide, event_sum, risk_sum, sums_before, widths
from eejax.equations.survival import survival_before
from eejax.execution.linear_steps import take
from eejax.layouts import CountData, EventCells, FollowUp


def _counts(events: EventCells, w: Array, cells: int) -> Array:
    return event_sum(events, take(w, events.subject), cells)


def _increments(data: CountData, w: Array) -> tuple[Array, Array]:
    """S(u-) dN / Y and S(u-), for each cell."""
    at_risk = risk_sum(data.follow_up.sets, take(w, data.follow_up.subject))
    counts, alive = _counts(data.events, w, len(at_risk)), jnp.ones_like(at_risk)
    if data.deaths is not None:
        alive = survival_before(_counts(data.deaths, w, len(at_risk)), at_risk, data.group_first)
    return alive * divide(counts, at_risk, counts != 0), alive


def _read(data: CountData, increments: Array) -> Array:
    totals = sums_before(increments)
    return take(totals, data.readings.end) - take(totals, data.readings.first)


def mean_counts(theta: PyTree, data: CountData, w: Array) -> Array:
    return _read(data, _increments(data, w)[0])


def rates_while_alive(theta: PyTree, data: tuple[CountData, Array], w: Array) -> Array:
    """The mean count over the restricted mean survival, for the points that `data[1]` picks."""
    counts, points = data
    increments, alive = _increments(counts, w)
    time_alive = _read(counts, alive * widths(counts.follow_up.sets))
    return take(_read(counts, increments), points) / take(time_alive, points)


class TwoSamples(NamedTuple):
    follow_up: FollowUp
    row_arm: Array  # (rows,) 0 or 1
    events: EventCells
    event_arm: Array  # (events,)
    emphasis: Array  # (cells,) a(u), and 0 after the horizon


def balance_of_risk(at_risk: Array, emphasis: Array) -> Array:
    """Q = a Y_0 Y_1 / (Y_0 + Y_1), from (cells, 2)."""
    total = at_risk.sum(axis=1)
    return emphasis * divide(at_risk[:, 0] * at_risk[:, 1], total, total > 1e-9)


def _pseudo_score(data: TwoSamples, row_weights: Array, event_weights: Array) -> Array:
    arms = jnp.stack([1 - data.row_arm, data.row_arm], axis=1)
    at_risk = risk_sum(data.follow_up.sets, arms * row_weights[:, None])
    arms = jnp.stack([1 - data.event_arm, data.event_arm], axis=1)
    counts = event_sum(data.events, arms * event_weights[:, None], len(at_risk))
    steps = divide(counts, at_risk, counts != 0)
    # The test is conditional on its weight function.
    weight = jax.lax.stop_gradient(balance_of_risk(at_risk, data.emphasis))
    return (weight @ (steps[:, 1] - steps[:, 0]))[None]


def pseudo_score(theta: PyTree, data: TwoSamples, w: Array) -> Array:
    """integral Q d(mean_1 - mean_0), with subjects as the independent units."""
    return _pseudo_score(data, take(w, data.follow_up.subject), take(w, data.events.subject))


def pseudo_score_by_event(theta: PyTree, data: TwoSamples, w: Array) -> Array:
    """The same with events as the independent units, which is the Poisson assumption."""
    return _pseudo_score(data, jnp.ones_like(data.row_arm), w)
