"""A gradient is led to an optimum, and a Lagrangian stays at its saddle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import eejax as ee

RNG = np.random.default_rng(3)
Y = RNG.normal(size=200) + np.repeat([-1.5, 1.5], 100)


def likelihood(means, y):
    return jax.nn.logsumexp(-((y - means) ** 2) / 2)


def by_em(w):
    means = np.array([-1.0, 1.0])
    for _ in range(300):
        shares = np.exp(-((Y[:, None] - means) ** 2) / 2)
        shares *= (w / shares.sum(axis=1))[:, None]
        means = Y @ shares / shares.sum(axis=0)
    return means


@pytest.mark.parametrize("sign", [1, -1])
def test_a_score_in_a_stack_and_its_resamples_are_at_the_maximum(sign):
    def equation(theta, y):
        gap = (theta["means"][0] - theta["means"][1]) ** 2
        return {"gap": gap - theta["gap"], "means": sign * jax.grad(likelihood)(theta["means"], y)}

    fit = ee.solve(ee.rowwise(equation), Y, {"gap": 0.0, "means": np.array([-0.1, 0.1])})
    close(np.sort(fit.theta["means"]), by_em(np.ones(200)))
    close(fit.theta["gap"], np.ptp(fit.theta["means"]) ** 2)
    resamples = fit.bootstrap(10, seed=1)
    expected = [by_em(resamples.weights(k).to_numpy()) for k in range(10)]
    close(np.sort(resamples.draws.iloc[:, 1:]), expected)


def test_a_constraint_by_a_multiplier_is_quiet():
    def lagrangian(t, d, w):
        return w @ ((d - t[:2]) ** 2).sum(axis=1) / 2 + t[2] * (t[0] + t[1] - 1)

    data = RNG.normal(size=(100, 2))
    fit = ee.solve(jax.grad(lagrangian), data, np.zeros(3))
    close(fit.theta[:2], data.mean(axis=0) + (1 - data.mean(axis=0).sum()) / 2)


def test_an_empirical_likelihood_keeps_its_saddle_beside_a_joint_maximum():
    """Its moments are periodic, so half a turn away theta is at its worst, and that is a root."""
    data = 0.25 + np.random.default_rng(0).normal(size=(100, 2))

    def log_ratio(t, row):
        return jnp.log1p(t[1:] @ (row - 0.3 * jnp.array([jnp.cos(t[0]), jnp.sin(t[0])])))

    fit = ee.solve(ee.rowwise(jax.grad(log_ratio)), data, np.array([0.8, 0.0, 0.0]))
    assert abs(fit.theta[0] - np.arctan2(*data.mean(axis=0)[::-1])) < 0.3
    assert np.ptp(np.sign(np.linalg.eigvalsh(fit.bread))) == 2
