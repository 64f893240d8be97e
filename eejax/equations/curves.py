"""What a fitted rate model implies: baselines, expected counts and residuals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.equations.rates import Effects, Rates, event_weights, weights_of
from eejax.equations.risk_sets import risk_sum, time_sum
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.layouts import Covariates, RateData, Readings
from eejax.runtime.linear_primitives import add_up, running_sum, sums_before, take


class Profiles(NamedTuple):
    """Covariates for each (profile, group), and the points to read off their curves."""

    covariates: Covariates  # (profiles * groups,)
    curve: Array  # (points,) a row of the covariates
    readings: Readings
    cell_group: Array  # (cells + 1,) the group of the cell that ends at each boundary
    group_first: Array  # (groups,)


def expected_counts(
    theta: PyTree,
    data: tuple[RateData, Profiles],
    w: Array,
    *,
    rates: Rates,
    baseline: bool,
    monotone: bool,
) -> Array:
    """integral g dt + h dmu. For the baseline, the profile undoes the centring."""
    fitted, profiles = data
    flow = rates.flow(theta, fitted, w)
    g, h, _, _ = rates.effects(theta, profiles.covariates)
    if baseline:
        zero = rates.effects(theta, jax.tree.map(jnp.zeros_like, profiles.covariates))
        g, h = g - zero.g, h / zero.h
    # Kept apart, since time has no derivative to carry.
    factors, totals = (g, h), (sums_before(flow.time), sums_before(flow.baseline))
    first, end = profiles.readings
    if monotone:
        stacked = (jax.lax.stop_gradient(jnp.stack(x, axis=1)) for x in (totals, factors))
        end = _highest_so_far(profiles, *stacked)
    additive, multiplicative = (
        take(factor, profiles.curve) * (take(total, end) - take(total, first))
        for factor, total in zip(factors, totals, strict=True)
    )
    return additive + multiplicative


def _highest_so_far(profiles: Profiles, totals: Array, factors: Array) -> Array:
    """For each point, the boundary at or before it where its curve peaks."""
    groups, group = len(profiles.group_first), profiles.cell_group
    rise = totals - take(totals, take(profiles.group_first, group))
    paths = jnp.sum(factors.reshape(-1, groups, 2)[:, group] * rise, axis=2)
    # Lifting each group above the last lets one running maximum serve them all.
    lifted = jnp.maximum(paths, 0) + group * 2 * jnp.max(jnp.abs(paths), axis=1, keepdims=True)
    record = (lifted >= jax.lax.cummax(lifted, axis=1)) & (paths > 0)
    peak = jax.lax.cummax(jnp.where(record, jnp.arange(len(group)), 0), axis=1)
    return jnp.maximum(
        peak[profiles.curve // groups, profiles.readings.end], profiles.readings.first
    )


@compiled(static=1)
def row_totals(rates: Rates, theta: PyTree, data: RateData, w: Array) -> tuple[Array, ...]:
    """Each row's g and h, time at risk and baseline mean, and each event's mass."""
    flow = rates.flow(theta, data, w)
    time, baseline = time_sum(flow.average, flow.time), time_sum(flow.average, flow.baseline)
    return flow.effects.g, flow.effects.h, time, baseline, flow.mass


class Strips(NamedTuple):
    """Rows and events sorted into patterns of group and covariates, and into steps of time."""

    share: Array  # (rows,)
    bounds: Array  # (rows, 2) the first and end cell
    row_slot: Array  # (rows, 2) pattern * (times + 1) + the first time at or after each bound
    event_slot: Array  # (events,)
    ends: Array  # (patterns, times) the cells up to each time
    below: Array  # (types, points, patterns) 1 where the pattern is at most the point


def cumulative_residuals(
    rates: Rates, theta: PyTree, data: tuple[RateData, Strips], w: Array
) -> Array:
    """sum_i integral_0^t 1{covariates <= z} dM_ik, as (types, points z, times t)."""
    fitted, strips = data
    flow = rates.flow(theta, fitted, w)
    patterns, times = strips.ends.shape

    def by_time(values: Array, slots: Array) -> Array:
        table = add_up(values, slots, patterns * (times + 1))
        return running_sum(table.reshape(patterns, times + 1).T)[:-1]

    residuals = by_time(flow.mass * event_weights(fitted, w), strips.event_slot)
    weights = strips.share * weights_of(fitted.rows, w)
    parts = [(flow.effects.h, flow.baseline)]
    if fitted.rows.additive.shape[1]:
        parts.append((flow.effects.g, flow.time))
    for factor, steps in parts:
        # A row adds f(min(t, end)) - f(min(t, first)): a constant once t passes the bound.
        totals, signed = sums_before(steps), jnp.outer(factor * weights, jnp.array([-1.0, 1.0]))
        residuals -= by_time(signed * take(totals, strips.bounds), strips.row_slot)
        # The signs cancel within each row, so the bounds still ahead sum to minus those passed.
        residuals += by_time(signed, strips.row_slot) * take(totals, strips.ends.T)
    return (strips.below @ residuals.T).ravel()


class Steps(NamedTuple):
    """What the score needs besides, to be followed over time."""

    at_events: Covariates
    step: Array  # (cells,) the first time at or after each cell
    times: Array  # (times,) zeros, which carry their number


def _instruments(rows: Covariates, effects: Effects) -> Array:
    """D, as (coefficients, rows)."""
    parts = (
        rows.additive.T * effects.additive_factor,
        rows.multiplicative.T * effects.multiplicative_factor,
    )
    return jnp.concatenate(parts)


def score_process(rates: Rates, theta: PyTree, data: tuple[RateData, Steps], w: Array) -> Array:
    """sum_i integral_0^t D_i dM_i, as (coefficients, times t)."""
    fitted, steps = data
    flow, weights = rates.flow(theta, fitted, w), weights_of(fitted.rows, w)
    effects, counts = flow.effects, flow.mass * event_weights(fitted, w)

    def process(in_rows: Array, at_events: Array) -> Array:
        amounts = weights * in_rows
        expected = flow.baseline * risk_sum(flow.average, amounts * effects.h)
        if fitted.rows.additive.shape[1]:
            expected += flow.time * risk_sum(flow.average, amounts * effects.g)
        observed = add_up(counts * at_events, fitted.events.cell, len(expected))
        changes = add_up(observed - flow.scale * expected, steps.step, len(steps.times) + 1)
        return running_sum(changes)[:-1]

    own = rates.weighted_effects(theta, steps.at_events, w)[0]
    columns = _instruments(fitted.rows, effects), _instruments(steps.at_events, own)
    return jax.vmap(process)(*columns).ravel()
