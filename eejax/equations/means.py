"""Mean functions and their comparison. None has parameters: each is a function of w alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.equations.rates import weighted, weights_of
from eejax.equations.risk_sets import divide, event_sum, risk_sum, widths
from eejax.equations.survival import survival_before, survival_steps, surviving
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.layouts import CountData, EventCells, Factors, FollowUp
from eejax.runtime.linear_primitives import add_up, sums_before, take


def _counts(events: EventCells, factors: Factors | None, w: Array, cells: int) -> Array:
    return event_sum(events, weighted(w, events.subject, factors), cells)


def _at_risk(rows: FollowUp, w: Array) -> Array:
    return risk_sum(rows.sets, weights_of(rows, w))


def _increments(data: CountData, w: Array) -> tuple[Array, Array]:
    """S(u-) dN / Y and S(u-), for each cell."""
    at_risk = _at_risk(data.follow_up, w)
    counts, alive = _counts(data.events, data.event_weight, w, len(at_risk)), jnp.ones_like(at_risk)
    if data.deaths is not None:
        followed = at_risk if data.living is None else _at_risk(data.living, w)
        deaths = _counts(data.deaths, data.death_weight, w, len(at_risk))
        alive = survival_before(deaths, followed, data.group_first)
    return alive * divide(counts, at_risk, counts != 0), alive


def _read(data: CountData, increments: Array) -> Array:
    """For each point, the sum of its group's increments up to it."""
    totals = sums_before(increments)
    return take(totals, data.readings.end) - take(totals, data.readings.first)


def mean_counts(theta: PyTree, data: CountData, w: Array) -> Array:
    return _read(data, _increments(data, w)[0])


def mean_areas(theta: PyTree, data: tuple[CountData, Array], w: Array) -> Array:
    """Each jump of the mean counts for the time that is left, which `data[1]` has by cell."""
    counts, time_left = data
    return _read(counts, _increments(counts, w)[0] * time_left)


def restricted_means(theta: PyTree, data: tuple[tuple[CountData, Array], Array], w: Array) -> Array:
    """The horizon, less the time that is lost: the area under the chance of having died."""
    deaths, horizon = data
    return horizon - mean_areas(theta, deaths, w)


def survival(theta: PyTree, data: CountData, w: Array) -> Array:
    """The Kaplan-Meier curve, for data whose events are the deaths."""
    at_risk = _at_risk(data.follow_up, w)
    deaths = _counts(data.events, data.event_weight, w, len(at_risk))
    return surviving(_read(data, survival_steps(deaths, at_risk)))


class Tallies(NamedTuple):
    """Events and time at risk, for crude rates."""

    subject: Array  # (rows,)
    group: Array  # (rows,)
    events: Array  # (rows,)
    time: Array  # (rows,) at risk
    groups: Array  # (groups,) zeros, which carry their number


def rates_of_groups(theta: PyTree, data: Tallies, w: Array) -> Array:
    weights = take(w, data.subject)
    events, time = (add_up(weights * x, data.group, len(data.groups)) for x in data[2:4])
    return divide(events, time, time > 0)


def rates_while_alive(theta: PyTree, data: tuple[CountData, Array], w: Array) -> Array:
    """The mean count over the restricted mean survival, for the points that `data[1]` picks."""
    counts, points = data
    increments, alive = _increments(counts, w)
    time_alive = _read(counts, alive * widths(counts.follow_up.sets))
    return take(_read(counts, increments), points) / take(time_alive, points)


class Samples(NamedTuple):
    """The groups that a test compares."""

    follow_up: FollowUp
    row_arm: Array  # (rows, arms) one-hot
    events: EventCells
    event_arm: Array  # (events, arms)
    event_weight: Factors | None
    emphasis: Array  # (cells,) a(u), and 0 after the horizon


def balance_of_risk(at_risk: Array, emphasis: Array) -> Array:
    """Q = a Y_0 Y_1 / (Y_0 + Y_1), from (cells, 2)."""
    total = at_risk.sum(axis=1)
    return emphasis * divide(at_risk[:, 0] * at_risk[:, 1], total, total > 1e-9)


def pseudo_score(
    theta: PyTree, data: Samples, w: Array, *, by_event: bool, conditional: bool
) -> Array:
    """integral a Y_k (dmean_k - dmean) for each arm but the first; of two, Q d(mean_1 - mean_0).

    `by_event` makes the events the independent units, which is the Poisson assumption. If it is
    `conditional` on the Y_k, residuals are from each arm's own mean.
    """
    if by_event:
        rows, events = data.row_arm, data.event_arm * w[:, None]
    else:
        rows = data.row_arm * weights_of(data.follow_up, w)[:, None]
        events = data.event_arm * weighted(w, data.events.subject, data.event_weight)[:, None]
    at_risk = risk_sum(data.follow_up.sets, rows)
    counts = event_sum(data.events, events, len(at_risk))
    if conditional:
        steps, at_risk = divide(counts, at_risk, counts != 0), jax.lax.stop_gradient(at_risk)
        counts = at_risk * steps
    total = counts.sum(axis=1, keepdims=True)
    expected = at_risk * divide(total, at_risk.sum(axis=1, keepdims=True), total != 0)
    return (data.emphasis @ (counts - expected))[1:]
