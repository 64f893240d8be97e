"""Efron's rule for tied events, as a smooth function of the weights."""

import dataclasses
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

from eejax.core.arrays import Array, PyTree
from eejax.core.layouts import RateData
from eejax.equations.rates import Flow, Rates, event_weights, weights_of
from eejax.equations.risk_sets import divide, event_sum, risk_sum
from eejax.execution.linear_primitives import take

Ties: TypeAlias = Literal["breslow", "efron"]

ASYMPTOTIC_FROM = 1e4  # here both forms of the sum are good to about nine digits


def _harmonic_sum(first: Array, terms: Array) -> Array:
    """1 / first + 1 / (first + 1) + ..., for a number of terms that need not be whole."""
    digammas = jax.scipy.special.digamma(first + terms) - jax.scipy.special.digamma(first)
    return jnp.where(first < ASYMPTOTIC_FROM, digammas, jnp.log1p(terms / (first - 0.5)))


@dataclasses.dataclass(frozen=True)
class EfronRates(Rates):
    """Proportional rates in which m tied events, of total risk D, leave the risk set S in turn.

    The baseline jumps by the sum over k < m of 1 / (S - k D / m). Those who had the events were
    at risk for only a part of that jump, and their mass makes up for the rest.
    """

    def flow(self, theta: PyTree, data: RateData, w: Array, *, timed: bool = True) -> Flow:
        assert data.at_events is not None
        flow, weights = super().flow(theta, data, w, timed=timed), event_weights(data, w)
        own_risk, cells = self.effects(theta, data.at_events).h, len(flow.baseline)
        tied, tied_risk = (event_sum(data.events, x, cells) for x in (weights, weights * own_risk))
        at_risk = risk_sum(flow.average, weights_of(data.rows, w) * flow.effects.h)
        per_risk = divide(tied, tied_risk, tied != 0)
        jump = per_risk * _harmonic_sum(1 + (at_risk - tied_risk) * per_risk, tied)
        not_at_risk = divide(at_risk * jump - tied, tied_risk, tied != 0)
        mass = flow.mass * (1 + own_risk * take(not_at_risk, data.events.cell))
        return flow._replace(baseline=jump, mass=mass)
