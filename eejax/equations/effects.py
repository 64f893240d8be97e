"""The mean count had all or none been treated: weighting, the g-formula, and both at once."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.equations.means import balance_of_risk
from eejax.equations.pseudo import PseudoData, PseudoRegression, PseudoValues
from eejax.equations.rates import Rates
from eejax.equations.risk_sets import risk_sum
from eejax.runtime.arrays import Array
from eejax.runtime.layouts import Cohort, Covariates, Deaths, RateData
from eejax.runtime.linear_primitives import take, totals_to


class EffectData(NamedTuple):
    cohort: Cohort
    ends: Array  # (times,)
    treated: Array  # (subjects,) 0 or 1
    propensity: Array | None = None  # (subjects, terms), with the intercept
    outcome: Array | None = None  # (subjects, terms)
    counterfactual: Array | None = None  # (2, subjects, terms): untreated, then treated
    # Or predictions made outside the engine, which the derivatives treat as fixed.
    learned_scores: Array | None = None  # (subjects,)
    learned_outcomes: Array | None = None  # (2, subjects, times)


@dataclasses.dataclass(frozen=True)
class ArmMeans:
    """mean_z(t) = average of m_z + 1{Z = z} (P - m_z) / Pr(Z = z).

    Without an outcome model m is 0, without weighting the second term is, and with neither each
    arm gets its own mean function. theta holds the propensity coefficients, then the outcome's.
    """

    weighted: bool
    outcome: Rates | PseudoRegression | None

    def inverse_probabilities(self, theta: Array, data: EffectData) -> Array:
        """1{Z = z} / Pr(Z = z), as (2, subjects)."""
        arms = jnp.stack([1 - data.treated, data.treated])
        if data.learned_scores is not None:
            return arms / jnp.stack([1 - data.learned_scores, data.learned_scores])
        if data.propensity is None:
            return arms
        logit = data.propensity @ theta[: data.propensity.shape[1]]
        return arms * (1 + jnp.exp((1 - 2 * data.treated) * logit))

    def _modelled(
        self, theta: Array, data: EffectData, pseudo: PseudoValues, amounts: Array
    ) -> Array:
        """sum_i amounts_zi m_zi(t)."""
        if data.learned_outcomes is not None:
            return jnp.einsum("zi,zit->zt", amounts, data.learned_outcomes)
        if self.outcome is None:
            return jnp.zeros((2, len(data.ends)))
        assert data.outcome is not None and data.counterfactual is not None
        beta = theta[len(theta) - data.outcome.shape[1] :]
        eta, cohort = jnp.matmul(data.counterfactual, beta), data.cohort
        if isinstance(self.outcome, PseudoRegression):
            fitted = PseudoData(cohort, data.ends, data.outcome)
            curve = self.outcome.curve({"terms": beta}, fitted, pseudo)
            return jax.vmap(self.outcome.total, (0, 0, None))(amounts, eta, curve)
        rows = Covariates(jnp.arange(len(pseudo.w)), data.outcome[:, :0], data.outcome)
        rates = RateData(rows, cohort.sets, cohort.events, event_weight=cohort.event_weight)
        if cohort.event_weight is not None:
            throughout = jnp.full_like(cohort.sets.end, len(cohort.sets.width))
            rates = rates._replace(average=cohort.sets._replace(end=throughout))
        elif cohort.died is not None:
            rates = rates._replace(deaths=Deaths(cohort.died, cohort.levels))
        flow = self.outcome.flow({"multiplicative": beta}, rates, pseudo.w, timed=False)
        levels = jnp.sum(amounts * jax.vmap(jax.vmap(self.outcome.h))(eta), axis=1)
        return levels[:, None] * totals_to(flow.baseline, data.ends)

    def by_arm(self, theta: Array, data: EffectData, w: Array) -> Array:
        """(2, times)."""
        if not self.weighted and self.outcome is None:
            arms = jnp.stack([1 - data.treated, data.treated])
            means = jax.vmap(lambda arm: PseudoValues(data.cohort, data.ends, w * arm).mean)(arms)
            return jnp.where((arms @ w)[:, None] > 0, means, jnp.nan)
        pseudo = PseudoValues(data.cohort, data.ends, w)
        if not self.weighted:
            return self._modelled(theta, data, pseudo, jnp.stack([w, w])) / w.sum()
        amounts = w * self.inverse_probabilities(theta, data)
        observed = jax.vmap(pseudo.over_subjects)(amounts)
        return (observed + self._modelled(theta, data, pseudo, w - amounts)) / w.sum()

    def test_weights(self, theta: Array, data: EffectData, emphasis: Array, w: Array) -> Array:
        """Q* just before each time, from Y*_z = Y_z (weighted share of arm z still at risk)."""
        sets = data.cohort.sets
        at_risk = risk_sum(sets, jnp.stack([1 - data.treated, data.treated], axis=1) * w[:, None])
        if self.weighted or self.outcome is not None:
            amounts = (w * self.inverse_probabilities(theta, data)).T
            at_risk *= risk_sum(sets, amounts) / amounts.sum(axis=0)
        return balance_of_risk(take(at_risk, jnp.maximum(data.ends - 1, 0)), emphasis)

    def score(self, theta: Array, data: tuple[EffectData, Array], w: Array) -> Array:
        """integral Q* d(effect), over the times in the data."""
        effects, emphasis = data
        control, treated = self.by_arm(theta, effects, w)
        weights = self.test_weights(theta, effects, emphasis, w)
        return (weights @ jnp.diff(treated - control, prepend=0.0))[None]

    def __call__(self, theta: Array, data: EffectData, w: Array) -> Array:
        """The control means, then the treated."""
        return self.by_arm(theta, data, w).ravel()
