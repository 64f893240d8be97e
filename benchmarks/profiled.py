"""Models with thousands of nuisance parameters, written as a user would with ee.fixed_point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.ops import segment_sum
from jax.scipy.special import gammaln

import eejax as ee
from eejax.equations import divide, event_sum, risk_sum, time_sum


def panel(groups):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), 5)
    x = rng.normal(size=(len(group), 2))
    means = np.exp(2 + rng.normal(size=groups)[group] / 4 + x @ [0.3, -0.2])
    return {"g": group, "x": x, "y": 1.0 * rng.poisson(means)}


def poisson(beta, data, w):
    def means(alpha):
        return jnp.exp(alpha[data["g"]] + data["x"] @ beta)

    def total(values):
        return segment_sum(values, data["g"], len(w))

    alpha = ee.fixed_point(lambda a: a + jnp.log(total(data["y"]) / total(means(a))), 0 * w)
    return (w[data["g"]] * (data["y"] - means(alpha))) @ data["x"]


def gamma_frailty(theta, data, w):
    events, subject = data["events"], data["subject"]
    n = segment_sum(events.mass, events.subject, len(w))
    seen = event_sum(events, w[events.subject], len(data["time"]))
    risk = jnp.exp(data["x"] @ theta["beta"])

    def total(beta, jumps):
        rows = jnp.exp(data["x"] @ beta) * time_sum(data["sets"], jumps)
        return segment_sum(rows, subject, len(w))

    def em(jumps):
        frailty = (1 + theta["v"] * n) / (1 + theta["v"] * total(theta["beta"], jumps))
        return divide(seen, risk_sum(data["sets"], (w * frailty)[subject] * risk), seen != 0)

    def likelihood(t, jumps):
        k = 1 / t["v"]
        own = (
            gammaln(n + k)
            - gammaln(k)
            + k * jnp.log(k)
            - (n + k) * jnp.log(k + total(t["beta"], jumps))
        )
        return w @ own + (w[events.subject] * events.mass) @ data["event_x"] @ t["beta"]

    return jax.grad(likelihood)(theta, ee.fixed_point(em, jnp.zeros_like(seen)))
