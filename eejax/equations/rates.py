"""The one rate equation, E dN(t) = g(gamma'Z) dt + h(beta'X) dmu(t), and what its fit implies.

That is its baselines and expected counts.
"""

import dataclasses
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from eejax.equations import links
from eejax.equations.risk_sets import (
    Averaging,
    divide,
    event_sum,
    occupied,
    risk_sum,
    time_sum,
    widths,
)
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.layouts import Covariates, EventTypes, Factors, FollowUp, RateData, Readings
from eejax.runtime.linear_primitives import add_up, sums_before, take

Instrument: TypeAlias = Literal["score", "covariates"]
TypeLink: TypeAlias = Literal["logit", "probit"]
Ties: TypeAlias = Literal["breslow", "efron"]


class Effects(NamedTuple):
    """Per row. The instrument is D = (additive_factor Z, multiplicative_factor X)."""

    g: Array
    h: Array
    additive_factor: Array
    multiplicative_factor: Array


class Flow(NamedTuple):
    """The fitted model, cell by cell."""

    average: Averaging
    effects: Effects
    mass: Array  # (events,) how much each event counts, before weighting
    baseline: Array  # (cells,) dmu
    time: Array  # (cells,) dt, or 0 where nobody is at risk
    scale: Array  # (cells,) those at risk for each unit of weight in the average


def log_type_probabilities(eta: Array, types: EventTypes, link: TypeLink) -> Array:
    """With the first type as reference. `eta` is (types - 1, terms)."""
    linear = types.design @ eta.T
    if link == "probit":
        return jax.scipy.special.log_ndtr(linear * jnp.array([-1.0, 1.0]))
    return jax.nn.log_softmax(jnp.pad(linear, ((0, 0), (1, 0))), axis=1)


def weighted(w: Array, subject: Array, factors: Factors | None) -> Array:
    """For rows or events: their subject's weight, times any of their own."""
    weights = take(w, subject)
    return weights if factors is None else weights * factors.values


def weights_of(rows: Covariates | EventTypes | FollowUp, w: Array) -> Array:
    return weighted(w, rows.subject, rows.weight)


def event_weights(data: RateData, w: Array) -> Array:
    return weighted(w, data.events.subject, data.event_weight)


def type_score(eta: Array, types: EventTypes, w: Array, link: TypeLink) -> Array:
    """Of the multinomial model for the types, from the events whose type is known."""

    def likelihood(eta: Array) -> Array:
        own = jnp.sum(types.observed * log_type_probabilities(eta, types, link), axis=1)
        return weights_of(types, w) @ own

    return jax.grad(likelihood)(eta)


@dataclasses.dataclass(frozen=True)
class Rates:
    """U = sum_i integral (D_i - Dbar) (dN_i - Y_i g_i dt), with Dbar = E_t[D h] / E_t[h].

    Exchanging the sums gives U = sum_events D - sum_rows D integral (h dmu + g dt), which needs a
    few scalar running sums however many covariates there are. `data.average` defines E_t.
    """

    g: links.Link = links.identity
    h: links.Link = links.exp
    instrument: Instrument = "score"
    type_link: TypeLink = "logit"

    def weighing(self, data: RateData, w: Array) -> tuple[Averaging, Array]:
        """How much each row counts in each cell's average, and how much each event counts."""
        return data.average, data.events.mass

    def effects(self, theta: PyTree, rows: Covariates) -> Effects:
        ones = jnp.ones(len(rows.subject))
        g, g_slope, h, log_slope = jnp.zeros_like(ones), ones, ones, ones
        if rows.additive.shape[1]:
            g, g_slope = links.value_and_slope(self.g, rows.additive @ theta["additive"])
        eta = rows.offset
        if rows.multiplicative.shape[1]:
            fitted = rows.multiplicative @ theta["multiplicative"]
            eta = fitted if eta is None else eta + fitted
        if eta is not None:
            h, slope = links.value_and_slope(self.h, eta)
            if self.h is not links.exp:
                # NaN makes the solver step back from where the rate would not be positive.
                h = h * jnp.where(h > 0, 1.0, jnp.nan)
                log_slope = slope / h
        if self.instrument == "covariates":
            return Effects(g=g, h=h, additive_factor=ones, multiplicative_factor=ones)
        return Effects(g=g, h=h, additive_factor=g_slope / h, multiplicative_factor=log_slope)

    def weighted_effects(self, theta: PyTree, rows: Covariates, w: Array) -> tuple[Effects, Array]:
        """The effects, and the rows' weights."""
        weights = weights_of(rows, w)
        if self.h is not links.exp:  # a subject left out of a resample must not bound the link
            rows = rows._replace(
                multiplicative=rows.multiplicative * (weights != 0)[:, None],
                offset=None if rows.offset is None else rows.offset * (weights != 0),
            )
        return self.effects(theta, rows), weights

    def flow(self, theta: PyTree, data: RateData, w: Array, *, timed: bool = True) -> Flow:
        """The baseline at theta. `timed=False` skips what only the time integrals need."""
        (average, mass), events = self.weighing(data, w), data.events
        effects, weights = self.weighted_effects(theta, data.rows, w)
        width = widths(data.average)
        if data.types is not None:
            unknown = 1 - data.types.observed.sum(axis=1, keepdims=True)
            chances = jnp.exp(log_type_probabilities(theta["types"], data.types, self.type_link))
            shares = data.types.observed + unknown * chances
            mass = mass * take(shares.ravel(), data.types.entry)
        counts = add_up(mass * event_weights(data, w), events.cell, len(width))

        scale, seen = jnp.ones_like(width), counts != 0
        if timed or data.follow_up is not None:
            seen = occupied(data.average, weights)
        if data.follow_up is not None:
            mass = mass * take(seen, events.cell)
            if timed:
                followed = take(w, data.follow_up.subject)
                seen &= occupied(data.follow_up.sets, followed)
                scale = divide(
                    risk_sum(data.follow_up.sets, followed), risk_sum(average, weights), seen
                )
        time = width * seen
        if data.rows.additive.shape[1]:
            counts -= time * scale * risk_sum(average, weights * effects.g)
        baseline = divide(counts, scale * risk_sum(average, weights * effects.h), seen)
        return Flow(
            average=average, effects=effects, mass=mass, baseline=baseline, time=time, scale=scale
        )

    def __call__(self, theta: PyTree, data: RateData, w: Array) -> dict[str, Array]:
        additive = data.rows.additive.shape[1] > 0
        flow = self.flow(theta, data, w, timed=additive)
        effects = flow.effects
        expected = effects.h * time_sum(flow.average, flow.scale * flow.baseline)
        if additive:
            expected += effects.g * time_sum(flow.average, flow.scale * flow.time)
        observed = 0.0 if data.row_events is None else data.row_events
        score = _project(data.rows, effects, weights_of(data.rows, w) * (observed - expected))
        if data.at_events is not None:
            at_events, weights = self.weighted_effects(theta, data.at_events, w)
            score = jax.tree.map(
                jnp.add, score, _project(data.at_events, at_events, weights * flow.mass)
            )
        if data.types is not None:
            score["types"] = type_score(theta["types"], data.types, w, self.type_link)
        return score


@dataclasses.dataclass(frozen=True)
class EfronRates(Rates):
    """Proportional rates in which d tied events, of total risk D, leave the risk set S in turn.

    With m their mean weight, the baseline jumps by the sum over k < d of m / (S - k D / d), as in
    R's survival. Those who had the events were at risk for only a part of that jump, and their mass
    makes up for the rest. d counts subjects, not weight, so one who is drawn twice is not tied with
    themselves.
    """

    def flow(self, theta: PyTree, data: RateData, w: Array, *, timed: bool = True) -> Flow:
        assert data.at_events is not None and data.turn is not None
        flow, events = super().flow(theta, data, w, timed=timed), data.events
        weights, own_risk = event_weights(data, w), self.effects(theta, data.at_events).h

        def in_cell(values: Array) -> Array:
            return event_sum(events, values, len(flow.baseline))

        tied, total, tied_risk = (
            take(in_cell(x), events.cell)
            for x in (1.0 * (weights != 0), weights, weights * own_risk)
        )
        at_risk = take(
            risk_sum(flow.average, weights_of(data.rows, w) * flow.effects.h), events.cell
        )
        # Each event holds one term of the sum. A resample with fewer of them uses the first ones.
        used = (data.turn < tied) & (events.mass != 0)
        gone = divide(data.turn, tied, used)
        steps = divide(total, tied * (at_risk - gone * tied_risk), used)
        mass = flow.mass * (1 + own_risk * take(in_cell(gone * steps), events.cell))
        return flow._replace(baseline=in_cell(steps), mass=mass)


def _project(rows: Covariates, effects: Effects, amounts: Array) -> dict[str, Array]:
    """sum_j amounts_j D_j."""
    score = {}
    if rows.additive.shape[1]:
        score["additive"] = (amounts * effects.additive_factor) @ rows.additive
    if rows.multiplicative.shape[1]:
        score["multiplicative"] = (amounts * effects.multiplicative_factor) @ rows.multiplicative
    return score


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


class Population(NamedTuple):
    """Everybody's covariates in each level of a column, and where to read the groups' curves."""

    covariates: Covariates  # (levels * subjects * types,)
    slot: Array  # of each of those rows: level * groups + group, and beyond them for padding
    readings: Readings  # (groups * times,)
    curves: Array  # (levels, strata, types, times) positions among the readings
    points: Array  # the wanted ones of (levels, types, times)


def standardised_counts(
    rates: Rates, theta: PyTree, data: tuple[RateData, Population], w: Array
) -> Array:
    """The mean over subjects of integral g dt + h dmu, each with their own stratum's baseline."""
    fitted, everybody = data
    flow, effects = rates.flow(theta, fitted, w), rates.effects(theta, everybody.covariates)
    levels, strata, types, _ = everybody.curves.shape
    shares, (first, end) = weights_of(everybody.covariates, w) / w.sum(), everybody.readings

    def part(factor: Array, steps: Array) -> Array:
        means = add_up(shares * factor, everybody.slot, levels * strata * types + 1)[:-1]
        totals = sums_before(steps)
        curves = take(take(totals, end) - take(totals, first), everybody.curves)
        return jnp.sum(means.reshape(levels, strata, types, 1) * curves, axis=1)

    counts = part(effects.g, flow.time) + part(effects.h, flow.baseline)
    return take(counts.ravel(), everybody.points)


def standardised_chances(
    rates: Rates, theta: PyTree, data: tuple[RateData, Population], w: Array
) -> Array:
    """The same for 1 - exp(-that integral), which takes every subject at every time."""
    fitted, everybody = data
    flow, effects = rates.flow(theta, fitted, w), rates.effects(theta, everybody.covariates)
    (levels, strata, _, times), (first, end) = everybody.curves.shape, everybody.readings

    def part(factor: Array, steps: Array) -> Array:
        totals = sums_before(steps)
        curves = take(take(totals, end) - take(totals, first), everybody.curves.reshape(-1, times))
        return factor[:, None] * take(curves, everybody.slot % (levels * strata))

    hazards = part(effects.h, flow.baseline)
    if fitted.rows.additive.shape[1]:
        hazards += part(effects.g, flow.time)
    shares = weights_of(everybody.covariates, w)[:, None] / w.sum()
    means = add_up(shares * -jnp.expm1(-hazards), everybody.slot // strata, levels + 1)[:-1]
    return take(means.ravel(), everybody.points)
