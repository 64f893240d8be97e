"""Gamma frailty likelihoods, with the baselines' jumps profiled out by the EM algorithm.

Given a frailty u, a subject has the likelihood u^(N + power d) exp(-u A - u^power B), times what is
free of u. N counts their events and d their death. A and B are their cumulative rate and hazard,
at u = 1.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from eejax.equations.counts import log_gamma_mixture
from eejax.equations.risk_sets import divide, event_sum, risk_sum, time_sum, widths
from eejax.runtime.arrays import Array
from eejax.runtime.layouts import RateData
from eejax.runtime.linear_primitives import add_up, take
from eejax.solvers.fixed_point import fixed_point

SMALLEST_VARIANCE = 1e-5  # below this the quadrature's curvature is rounding error, and it is 0
MODE_STEPS = 4  # of Newton's method on a nearly straight line; the centre need not be exact
LARGEST_EXPONENT = 100.0  # at a node so far out that it has no weight

# The trapezoid rule in log u. The nodes are evenly spaced about the mode, and then spread out
# exponentially to the left, where a large variance leaves a long tail (Takahasi and Mori).
_STEPS = np.arange(-35.0, 29.0)
NODES = _STEPS + 0.12 * (1 - np.exp(-_STEPS / 4))
LOG_WEIGHTS = np.log1p(0.03 * np.exp(-_STEPS / 4))
# The spacing is at most so many posterior SDs, and so much in the log of u and of u^power.
SPACING_IN_SD, WIDEST_SPACING = 0.6, 0.5


class FrailtyData(NamedTuple):
    processes: tuple[RateData, ...]  # the events, and then any deaths
    counts: tuple[Array, ...]  # (subjects,) of each
    grid: Array  # of counts: 0, 1, 2 and so on, beyond the largest


def _mode(shape: Array, rate: Array, hazard: Array, power: Array) -> Array:
    """Of shape s - rate e^s - hazard e^(power s): there, the terms of its slope balance."""
    s = jnp.log((jnp.maximum(shape, 0) + jnp.maximum(-power, 0) * hazard) / rate)
    for _ in range(MODE_STEPS):
        events, deaths = rate * jnp.exp(s), power * hazard * jnp.exp(power * s)
        down = events + jnp.maximum(deaths, 0) + jnp.maximum(-shape, 0)
        up = jnp.maximum(shape, 0) + jnp.maximum(-deaths, 0)
        slope = events / down + power * deaths / jnp.where(power > 0, down, up)
        s -= jnp.log(down / up) / slope
    return s


def _log_integral(count: Array, mean: Array, hazard: Array, size: Array, power: Array) -> Array:
    """Against the gamma density of variance 1 / size, without its constant."""
    shape, rate, risk, slope = jax.lax.stop_gradient((count + size, mean + size, hazard, power))
    mode = _mode(shape, rate, risk, slope)
    curvature = rate * jnp.exp(mode) + slope**2 * risk * jnp.exp(slope * mode)
    spacing = jax.lax.rsqrt(
        curvature / SPACING_IN_SD**2 + jnp.maximum(slope**2, 1) / WIDEST_SPACING**2
    )
    s = mode + spacing * NODES[:, None]
    for_death = jnp.exp(power * s - jnp.maximum(slope * s - LARGEST_EXPONENT, 0))
    logs = count * s - mean * jnp.exp(s) - hazard * for_death + size * (s - jnp.expm1(s))
    return jax.nn.logsumexp(logs + LOG_WEIGHTS[:, None], axis=0) + jnp.log(spacing)


def _with_slopes(*point: Array) -> tuple[Array, ...]:
    """Each subject's integral, and then its slope in each argument."""
    value, pullback = jax.vjp(_log_integral, *point)
    return value, *pullback(jnp.ones_like(value))


@jax.jit  # traced once, however many derivatives need it
def _changes(*point: Array) -> list[tuple[Array, ...]]:
    """The slopes of all those, for each argument in turn."""
    change = jax.linearize(_with_slopes, *point)[1]
    return [change(*(jnp.full_like(point[0], x) for x in row)) for row in np.eye(len(point))]


# A subject's integral depends on their own five numbers alone. So its first two derivatives are
# summed over the nodes once, and not again for each direction and each step of an implicit solve.
_integral, _integral_with_slopes = jax.custom_jvp(_log_integral), jax.custom_jvp(_with_slopes)


def _chain(slopes: Sequence[Array], tangents: Sequence[Any]) -> Array:
    pairs = zip(slopes, tangents, strict=True)
    return jnp.asarray(sum(slope * x for slope, x in pairs if not isinstance(x, SymbolicZero)))


def _first_rule(point: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    value, *slopes = _integral_with_slopes(*point)
    return value, _chain(slopes, tangents)


def _second_rule(point: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
    slopes = zip(*_changes(*point), strict=True)
    return _integral_with_slopes(*point), tuple(_chain(x, tangents) for x in slopes)


_integral.defjvp(_first_rule, symbolic_zeros=True)
_integral_with_slopes.defjvp(_second_rule, symbolic_zeros=True)


def log_power_mixture(
    count: Array, mean: Array, hazard: Array, variance: Array, power: Array
) -> Array:
    """log E u^count exp(-u mean - u^power hazard), by adaptive quadrature.

    The density's constant comes from the same rule, so most of the rule's error cancels. At a
    variance of 0, the first term of the Taylor series gives the slope.
    """
    # The constant is the integral of one more subject, who was never at risk.
    own = (jnp.append(x, 0.0) for x in jnp.broadcast_arrays(count, mean, hazard))
    size = 1 / jnp.where(variance > 0, variance, 1.0)
    integrals = _integral(*jnp.broadcast_arrays(*own, size, power))
    integral = integrals[:-1] - integrals[-1]
    bend = (count - mean - power * hazard) ** 2 - count - power * (power - 1) * hazard
    return jnp.where(variance > 0, integral, variance * bend / 2 - mean - hazard)


@dataclasses.dataclass(frozen=True)
class FrailtyLikelihood:
    """The score, and then the log-likelihood.

    theta has each process's coefficients, the variance, and the power unless that is fixed. Below
    its bound the variance is 0 and its score goes on in a straight line, as the negative binomial's
    does. A free power has no meaning there, and is held at 0.
    """

    power: float | None

    def _mixture(
        self, totals: tuple[Array, ...], variance: Array, power: Array, data: FrailtyData
    ) -> Array:
        if self.power == 0:
            return log_gamma_mixture(data.counts[0], totals[0], variance, data.grid) - sum(
                totals[1:]
            )
        (count, died), (mean, hazard) = data.counts, totals
        if self.power == 1:
            return log_gamma_mixture(count + died, mean + hazard, variance, data.grid)
        return log_power_mixture(count + power * died, mean, hazard, variance, power)

    def __call__(self, theta: Array, data: FrailtyData, w: Array) -> Array:
        sizes = [process.rows.multiplicative.shape[1] for process in data.processes]
        *slopes, rest = jnp.split(theta, np.cumsum(sizes))
        inside = rest[0] > SMALLEST_VARIANCE
        variance = jnp.where(inside, rest[0], 0.0)
        power = jnp.where(inside, rest[1], 0.0) if self.power is None else jnp.array(self.power)

        def risks(slopes: Sequence[Array]) -> list[Array]:
            pairs = zip(data.processes, slopes, strict=True)
            return [jnp.exp(x.rows.multiplicative @ beta) for x, beta in pairs]

        def totals(risks: list[Array], jumps: Array) -> tuple[Array, ...]:
            baselines = jnp.split(jumps, [len(widths(x.average)) for x in data.processes[:-1]])
            return tuple(
                add_up(risk * time_sum(x.average, own), x.rows.subject, len(w))
                for x, risk, own in zip(data.processes, risks, baselines, strict=True)
            )

        fitted = risks(slopes)

        def breslow(frailties: tuple[Array, ...]) -> Array:
            triples = zip(data.processes, fitted, frailties, strict=True)
            jumps = [_breslow(x, risk * take(w * u, x.rows.subject), w) for x, risk, u in triples]
            return jnp.concatenate(jumps)  # all are chances, so one tolerance suits them

        def em_step(jumps: Array) -> Array:
            # The posterior means of u and u^power are the slopes of minus the log-likelihood.
            means = jax.grad(lambda x: -self._mixture(x, variance, power, data).sum())
            return breslow(means(totals(fitted, jumps)))

        jumps = fixed_point(em_step, breslow((jnp.ones_like(w),) * len(sizes)))

        def likelihood(slopes: list[Array], variance: Array, power: Array) -> Array:
            pairs = zip(data.processes, slopes, strict=True)
            mixture = self._mixture(totals(risks(slopes), jumps), variance, power, data)
            return w @ mixture + jnp.stack([_linear_part(x, beta, w) for x, beta in pairs]).sum()

        height, gradient = jax.value_and_grad(likelihood, (0, 1, 2))(slopes, variance, power)
        in_slopes, in_variance, in_power = gradient
        at_jumps = jnp.concatenate([_events_in_cells(x, w) for x in data.processes])
        height += at_jumps @ jnp.log(jnp.where(jumps > 0, jumps, 1.0))
        information = w @ (sum(data.counts) + 1.0) ** 2  # more than the variance has at its bound
        scores = [in_variance - (rest[0] - variance) * information]
        if self.power is None:
            scores.append(jnp.where(inside, in_power, -rest[1] * information))
        return jnp.concatenate([*in_slopes, jnp.stack([*scores, height])])


def _events_in_cells(process: RateData, w: Array) -> Array:
    events = process.events
    return event_sum(events, take(w, events.subject), len(widths(process.average)))


def _breslow(process: RateData, row_risks: Array, w: Array) -> Array:
    counts = _events_in_cells(process, w)
    return divide(counts, risk_sum(process.average, row_risks), counts != 0)


def _linear_part(process: RateData, beta: Array, w: Array) -> Array:
    """The sum of beta'X over the events."""
    assert process.row_events is not None
    return (take(w, process.rows.subject) * process.row_events) @ process.rows.multiplicative @ beta
