"""GMM in any units."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EXACT, close
from scipy import optimize

import eejax as ee

RNG, N = np.random.default_rng(4), 400
Z = np.column_stack([np.ones(N), RNG.integers(-10, 10, N), RNG.normal(size=(N, 2))])
U = RNG.normal(size=N)
X = np.column_stack([Z[:, :2], Z[:, 2:].sum(axis=1) + U + RNG.normal(size=N)])
Y = X @ [1, 0.1, 0.5] + U * (1 + np.abs(Z[:, 2])) + 0.3 * Z[:, 3]
IV = ee.equations.instrumental("y", "x", "z")


def iterated(centred):
    weight = np.linalg.inv(Z.T @ Z)
    for _ in range(200):
        beta = np.linalg.solve(X.T @ Z @ weight @ Z.T @ X, X.T @ Z @ weight @ Z.T @ Y)
        moments = Z * (Y - X @ beta)[:, None]
        about = moments - centred * moments.mean(axis=0)
        weight = np.linalg.inv(about.T @ about)
    return beta, moments.sum(axis=0) @ weight @ moments.sum(axis=0)


@pytest.mark.parametrize("centred", [True, False])
def test_it_is_iterated_gmm_in_any_units_and_with_a_calendar_year(centred):
    beta, j = iterated(centred)
    plain = ee.gmm(IV, {"x": X, "y": Y, "z": Z}, np.zeros(3), centred=centred)
    close([*plain.params, plain.j_test.statistic], [*beta, j])
    units, year = np.array([1, 1, 1e-5]), np.array([0, 2010, 0, 0])
    data = {"x": (X + year[:3]) * units, "y": Y, "z": (Z + year) * [1e-4, 1, 1e6, 1e-3]}
    fit = ee.gmm(IV, data, np.zeros(3), centred=centred)
    close([*(fit.params * units)[1:], fit.j_test.statistic], [*beta[1:], j])
    close((fit.bse * units)[1:], plain.bse[1:])
    draws = [x.bootstrap(3, seed=1, tolerance=EXACT).draws.iloc[:, 1:] for x in (fit, plain)]
    close(draws[0] * units[1:], draws[1], 1e-5)


def test_nonlinear_moments_in_any_units():
    counts = 1.0 * RNG.poisson(3, N)

    def fit(unit):
        def moments(t, y):
            return jnp.array(
                [y - jnp.exp(t / unit), unit * ((y == 0) - jnp.exp(-jnp.exp(t / unit)))]
            )

        found = ee.gmm(ee.rowwise(moments), counts, 0.0)
        return [found.theta / unit, found.bse.item() / unit, found.j_test.statistic]

    close(fit(1e5), fit(1.0))


@pytest.mark.parametrize("seed", range(6))
def test_kinked_moments_may_have_their_least_value_at_a_kink(seed):
    y = np.random.default_rng(seed).normal(size=60)
    fit = ee.gmm(ee.rowwise(lambda t, y: jnp.array([y - t, jnp.clip(y - t, -1, 1)])), y, 0.0)

    def moments(t):
        return np.array([y - t, np.clip(y - t, -1, 1)])

    weight = np.linalg.inv(np.cov(moments(fit.theta)))
    least = optimize.minimize_scalar(lambda t: moments(t).sum(1) @ weight @ moments(t).sum(1))
    close(fit.theta, least.x, fit.bse.item() / 10)
