"""Exact leave-one-out pseudo-observations of the mean count, and regression on them."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.equations.rates import weighted
from eejax.equations.risk_sets import divide, event_sum, risk_sum
from eejax.equations.survival import at_exit, exited_sum, last_cell, survival_before
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.layouts import Cohort, Factors
from eejax.runtime.linear_primitives import sums_before, totals_to

TIMES_AT_ONCE = 16  # columns of the matrix of pseudo-observations, in one batch


class _Sample(NamedTuple):
    """The mean count of subjects who share their censoring, with and without one of them."""

    size: Array
    counts: Array  # (cells,)
    step: Array  # (cells,) of the mean, for each event
    step_without: Array
    survival_gap: Array | None  # (subjects,)
    mean: Array  # (times,)


def _own_counts(cohort: Cohort, amounts: Array) -> Array:
    events = cohort.events
    amounts = weighted(amounts, events.subject, cohort.event_weight)
    return event_sum(events, amounts, len(cohort.sets.width))


def _sample(cohort: Cohort, ends: Array, w: Array) -> _Sample:
    """Leaving one out lowers each risk set that held them by 1, so no refit is needed."""
    w = w / cohort.one_copy
    at_risk, counts = risk_sum(cohort.sets, w), _own_counts(cohort, w)
    # Leaving out is for whole weights only, so these halves just keep clear of rounding.
    anyone, others = at_risk > 0, at_risk > 1.5
    alive: Array = jnp.ones_like(at_risk)
    alive_without, survival_gap = alive, None
    if cohort.died is not None:
        deaths = at_exit(cohort.sets, w * cohort.died)
        alive, alive_without = (survival_before(deaths, y) for y in (at_risk, at_risk - 1))
        y, d, s, s_without = (
            last_cell(cohort.sets, x) for x in (at_risk, deaths, alive, alive_without)
        )
        # Once a subject has left, omitting them only rescales the survival curve.
        with_them, without = s * (y - d) * (y - 1), s_without * (y - 1 - d + cohort.died) * y
        survival_gap = divide(with_them - without, with_them, (y - d > 0.5) & (y > 1.5))
    step = divide(alive, at_risk, anyone)
    return _Sample(
        size=w.sum(),
        counts=counts,
        step=step,
        step_without=divide(alive_without, at_risk - 1, others),
        survival_gap=survival_gap,
        mean=totals_to(step * counts, ends),
    )


def _unseen(cohort: Cohort, ends: Array, w: Array, amounts: Array) -> Array:
    """sum_i amounts_i integral (mean(t) - mean(u)) / (share at risk) dM_i(u), within one level.

    M is the censoring martingale, so this has mean 0. Added to inverse weights, it stands for the
    events that censoring hid, as a pseudo-observation does (Robins and Rotnitzky).
    """
    assert cohort.risk is not None
    sets, risk = cohort.sets, cohort.risk.values
    died = 0.0 if cohort.died is None else cohort.died

    def censored_and_exposed(values: Array) -> tuple[Array, Array]:
        risks = values * risk
        exposed = risk_sum(sets, risks) - at_exit(sets, risks * died)
        return at_exit(sets, values * (1 - died)), exposed

    (censored, exposed), (own, own_exposed) = map(censored_and_exposed, (w, amounts))
    # Counted, since a sum of weights leaves rounding error.
    goes_on = (risk_sum(sets, 1 * (w != 0)) > at_exit(sets, 1 * (w != 0))) & (censored != 0)
    residuals = own - own_exposed * divide(censored, exposed, goes_on)
    hidden = sums_before(divide(residuals, risk_sum(sets, w) - at_exit(sets, w), goes_on))[:-1]
    return totals_to(hidden * _own_counts(cohort, w), ends)


class PseudoValues:
    """P_i(t) = n mean(t) - (n - 1) mean without one copy of i, at the cell boundaries `ends`.

    With levels of censoring, n and the mean are those of the subject's level. With a model for it,
    P is the sum of the weights of the subject's events, and of any augmentation. Sums of P over
    subjects or over times cost subjects plus events; only `matrix` forms it all.
    """

    def __init__(self, cohort: Cohort, ends: Array, w: Array) -> None:
        self.cohort, self.ends, self.w = cohort, ends, w
        if cohort.event_weight is not None:
            return
        if cohort.levels is not None:
            self._samples = jax.vmap(functools.partial(_sample, cohort, ends))(cohort.levels * w)
        else:
            self._samples = _sample(cohort, ends, w)

    @property
    def mean(self) -> Array:
        """The mean count; with levels, the average of theirs."""
        if self.cohort.event_weight is not None:
            return self.over_subjects(self.w) / self.w.sum()
        size, mean = self._samples.size, self._samples.mean
        return mean if self.cohort.levels is None else divide(size, size.sum(), size > 0) @ mean

    def _within(self, own: _Sample, amounts: Array) -> Array:
        """`over_subjects` in one level."""
        sets = self.cohort.sets
        change = own.step_without * _own_counts(self.cohort, amounts)
        change -= risk_sum(sets, amounts) * ((own.step_without - own.step) * own.counts)
        if own.survival_gap is not None:
            change += exited_sum(sets, amounts * own.survival_gap) * (own.step * own.counts)
        return own.mean * amounts.sum() + (own.size - 1) * totals_to(change, self.ends)

    def over_subjects(self, amounts: Array) -> Array:
        """sum_i amounts_i P_i(t), for each time."""
        if self.cohort.event_weight is not None:
            seen = totals_to(_own_counts(self.cohort, amounts), self.ends)
            if self.cohort.risk is None:
                return seen
            unseen = functools.partial(_unseen, self.cohort, self.ends)
            if (levels := self.cohort.levels) is None:
                return seen + unseen(self.w, amounts)
            return seen + jax.vmap(unseen)(levels * self.w, levels * amounts).sum(axis=0)
        if self.cohort.levels is None:
            return self._within(self._samples, amounts)
        return jax.vmap(self._within)(self._samples, self.cohort.levels * amounts).sum(axis=0)

    def over_times(self, amounts: Array) -> Array:
        """sum_t amounts_t P_i(t), for each subject: the transpose."""
        return jax.vjp(self.over_subjects, self.w)[1](amounts)[0]

    def matrix(self) -> Array:
        """(subjects, times)."""
        times = len(self.ends)

        def column(time: Array) -> Array:
            return self.over_times(jax.nn.one_hot(time, times, dtype=self.w.dtype))

        return jax.lax.map(column, jnp.arange(times), batch_size=min(times, TIMES_AT_ONCE)).T


class PseudoData(NamedTuple):
    cohort: Cohort
    ends: Array  # (times,)
    design: Array  # (subjects, terms), centred
    # The power of dm/deta in the equation. At 0 it has one root, from which to reach that at 1.
    slope_power: float = 1.0
    precision: Factors | None = None  # (subjects,) one over the working variance

    def weights(self, w: Array) -> Array:
        return w if self.precision is None else w * self.precision.values


@dataclasses.dataclass(frozen=True)
class PseudoRegression:
    """U = sum_i (dm_i / dtheta)' R^-1 (P_i - m_i), where link(m_i(t)) = xi_t + beta'X_i.

    With the log and identity links the intercepts xi have a closed form, and are profiled out.
    """

    link: str
    correlation: str

    def curve(self, theta: PyTree, data: PseudoData, pseudo: PseudoValues) -> Array:
        """The fitted mean at X = 0, or for cloglog its linear predictor."""
        w, eta = data.weights(pseudo.w), data.design @ theta["terms"]
        if self.link == "log":
            slope = jnp.exp(data.slope_power * eta)
            return pseudo.over_subjects(w * slope) / (w @ (slope * jnp.exp(eta)))
        if self.link == "identity":
            return (pseudo.over_subjects(w) - w @ eta) / w.sum()
        return theta["intercepts"]

    def predict(self, eta: Array, curve: Array) -> Array:
        """(len(eta), times)."""
        if self.link == "log":
            return jnp.exp(eta)[:, None] * curve
        linear = eta[:, None] + curve
        return linear if self.link == "identity" else -jnp.expm1(-jnp.exp(linear))

    def total(self, amounts: Array, eta: Array, curve: Array) -> Array:
        """amounts @ predict(eta, curve), without forming the matrix where it factors."""
        if self.link == "log":
            return (amounts @ jnp.exp(eta)) * curve
        if self.link == "identity":
            return amounts @ eta + amounts.sum() * curve
        return amounts @ self.predict(eta, curve)

    def _decorrelate(self, theta: PyTree, values: Array) -> Array:
        """R^-1 along the last axis, up to a constant factor."""
        if self.correlation == "independence":
            return values
        alpha, times = theta["correlation"], values.shape[-1]
        if self.correlation == "exchangeable":
            return values - alpha / (1 + (times - 1) * alpha) * values.sum(axis=-1, keepdims=True)
        inner = jnp.pad(jnp.ones(times - 2), 1)
        around = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
        return (1 + alpha**2 * inner) * values - alpha * (around[..., :-2] + around[..., 2:])

    def _correlation_moment(self, alpha: Array, residuals: Array) -> Array:
        if self.correlation == "exchangeable":
            squares = jnp.sum(residuals**2, axis=1)
            return residuals.sum(axis=1) ** 2 - squares * (1 + alpha * (residuals.shape[1] - 1))
        before, after = residuals[:, :-1], residuals[:, 1:]
        return jnp.sum(before * after - alpha * (before**2 + after**2) / 2, axis=1)

    def coefficients(self, theta: PyTree, given: tuple[PseudoData, Array], w: Array) -> Array:
        """The terms, and then the intercepts with the centring undone."""
        data, centre = given
        curve = self.curve(theta, data, PseudoValues(data.cohort, data.ends, w))
        intercepts = jnp.log(curve) if self.link == "log" else curve
        return jnp.concatenate([theta["terms"], intercepts - centre @ theta["terms"]])

    def predictions(self, theta: PyTree, given: tuple[PseudoData, Array], w: Array) -> Array:
        data, profiles = given
        curve = self.curve(theta, data, PseudoValues(data.cohort, data.ends, w))
        return self.predict(profiles @ theta["terms"], curve).ravel()

    def residuals(self, theta: PyTree, data: PseudoData, w: Array) -> Array:
        pseudo = PseudoValues(data.cohort, data.ends, w)
        fitted = self.predict(data.design @ theta["terms"], self.curve(theta, data, pseudo))
        return pseudo.matrix() - fitted

    def __call__(self, theta: PyTree, data: PseudoData, w: Array) -> dict[str, Array]:
        pseudo, w = PseudoValues(data.cohort, data.ends, w), data.weights(w)
        eta, curve, score = data.design @ theta["terms"], self.curve(theta, data, pseudo), {}
        if self.link == "log":
            slope, contrast = jnp.exp(data.slope_power * eta), self._decorrelate(theta, curve)
            # At power 0 the times are weighted by the overall mean, which beta does not move.
            contrast *= (w @ jnp.exp(eta) / w.sum()) ** (1 - data.slope_power)
            errors = slope * (pseudo.over_times(contrast) - jnp.exp(eta) * (contrast @ curve))
        elif self.link == "identity":
            contrast = self._decorrelate(theta, jnp.ones_like(curve))
            errors = pseudo.over_times(contrast) - contrast @ curve - eta * contrast.sum()
        else:
            linear = eta[:, None] + curve
            slope = jnp.exp(data.slope_power * (linear - jnp.exp(linear)))
            terms = slope * self._decorrelate(theta, self.residuals(theta, data, pseudo.w))
            errors, score["intercepts"] = terms.sum(axis=1), w @ terms
        score["terms"] = (w * errors) @ data.design
        if self.correlation != "independence":
            residuals = self.residuals(theta, data, pseudo.w)
            score["correlation"] = w @ self._correlation_moment(theta["correlation"], residuals)
        return score
