"""Losses, hard starts, and roots as pure JAX functions."""

import json
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import RESTRICTED, close, intervals, same
from jax.scipy import stats
from jax.scipy.special import gammaln
from scipy import optimize
from statsmodels.othermod.betareg import BetaModel

import eejax as ee

NIST = RESTRICTED.parent / "nist"
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(400), RNG.normal(size=400), RNG.uniform(0, 40, 400)])
MEAN = np.exp(X @ [1.5, 0.4, 0.02])
MIXTURE = np.append(RNG.normal(0, 1, 200), RNG.normal(4, 1, 200))


@pytest.mark.skipif(not NIST.exists(), reason="../shared/nist is absent")
@pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")  # of few rows, and of their leverage
@pytest.mark.long
def test_nists_problems_from_both_starts():
    problems, missed = runpy.run_path(str(NIST / "models.py")), []
    for name, known in json.loads((NIST / "certified.json").read_text()).items():
        curve = problems["MODELS"][name]
        loss = ee.rowwise(lambda b, row, curve=curve: (row["y"] - curve(b, row["x"])) ** 2)
        for start in ("start1", "start2"):
            try:
                fit = ee.minimize(loss, problems["load"](name), np.array(known[start], float))
            except ee.ConvergenceError:
                missed.append((name, start))
                continue
            size = np.sqrt(np.diagonal(fit.bread))
            assert np.linalg.eigvalsh(fit.bread / np.outer(size, size))[0] > 0
            if not np.allclose(fit.theta, known["certified"], rtol=1e-4, atol=0):
                missed.append((name, start))
    assert missed == []


def two_means(m, y):
    return -jnp.logaddexp(-((y - m[0]) ** 2) / 2, -((y - m[1]) ** 2) / 2)


@pytest.mark.parametrize("start", [[0.0, 0.5], [0.0, 0.0], [MIXTURE.mean()] * 2])
def test_neither_a_loss_nor_its_gradient_ends_at_a_saddle(start):
    def plain(m):
        return -np.logaddexp(-((MIXTURE - m[0]) ** 2) / 2, -((MIXTURE - m[1]) ** 2) / 2).sum()

    fit = ee.minimize(ee.rowwise(two_means), MIXTURE, np.array(start))
    close(np.sort(fit.theta), optimize.minimize(plain, [0, 4]).x, 1e-5)
    same(fit, ee.solve(ee.rowwise(jax.grad(two_means)), MIXTURE, fit.theta))
    for sign in (1, -1):
        gradient = ee.rowwise(jax.grad(lambda m, y, sign=sign: sign * two_means(m, y)))
        close(np.sort(ee.solve(gradient, MIXTURE, np.array(start)).theta), np.sort(fit.theta))


def test_equations_that_only_differ_in_sign_are_no_saddle():
    ee.solve(ee.rowwise(lambda t, y: jnp.array([y - t[0], t[1] - y**2])), MIXTURE, np.zeros(2))


@pytest.mark.parametrize("count", [60, 1001])
def test_resamples_stay_at_minima(count):
    """In some, the two minima of t^4 / 4 - mean(y) t^2 / 2 + t / 50 are one, or nearly meet."""
    y = np.random.default_rng(1).normal(size=50)
    y += 0.12 - y.mean()
    fit = ee.minimize(ee.rowwise(lambda t, y: t**4 / 4 - y * t**2 / 2 + t / 200), y, 1.0)
    resamples = fit.bootstrap(count, seed=1)
    for k in range(60):
        t, mean = resamples.draws.iloc[k, 0], np.average(y, weights=resamples.weights(k))
        assert abs(t**3 - mean * t + 1 / 200) < 1e-7 and 3 * t**2 > mean


def test_what_is_wrong_with_a_loss():
    with pytest.raises(ee.DataError, match="returns 2 values"):
        ee.minimize(ee.rowwise(lambda t, y: (y - t) ** 2), MIXTURE, np.zeros(2))
    with pytest.raises(ee.ConvergenceError, match="NaN or infinite at the start"):
        ee.minimize(ee.rowwise(lambda t, y: y**2 / t + jnp.log(t)), MIXTURE, -1.0)
    with pytest.raises(ee.DataError, match=r"theta.1.' reads the data but does not use w"):
        ee.minimize(
            lambda t, y, w: w @ (y - t[0]) ** 2 + jnp.sum((y - t[1]) ** 2), MIXTURE, np.zeros(2)
        )
    separated = {"x": MIXTURE - 2, "y": 2.0 * (MIXTURE > 2) - 1}
    for loss, data in (
        (lambda t, row: jax.nn.softplus(-row["y"] * row["x"] * t), separated),
        (lambda t, y: -((y - t) ** 2), MIXTURE),
    ):
        with pytest.raises(ee.ConvergenceError):
            ee.minimize(ee.rowwise(loss), data, 0.0)


def scores_of(likelihood):
    def loglik(theta, row):
        return likelihood(row["y"], row["x"] @ theta[:-1], jnp.exp(theta[-1]))

    return ee.rowwise(jax.grad(loglik))


def negative_binomial(y, eta, dispersion):
    size = 1 / dispersion
    log_share = -jnp.log1p(dispersion * jnp.exp(eta))
    return gammaln(y + size) - gammaln(size) + (y + size) * log_share + y * (eta - jnp.log(size))


def beta(y, eta, precision):
    return stats.beta.logpdf(y, jax.nn.sigmoid(eta) * precision, jax.nn.sigmoid(-eta) * precision)


def gamma(y, eta, shape):
    return stats.gamma.logpdf(y, shape, scale=jnp.exp(eta) / shape)


@pytest.mark.parametrize("size", [0.5, 2.0, 20.0])
def test_a_negative_binomial_from_zeros(size):
    y = np.random.default_rng(1).negative_binomial(size, size / (size + MEAN))
    fit = ee.solve(scores_of(negative_binomial), {"x": X, "y": y}, np.zeros(4))
    expected = sm.NegativeBinomial(y, X).fit(disp=0, maxiter=500, gtol=1e-7).params
    close([*fit.theta[:3], np.exp(fit.theta[3])], expected, 1e-5)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_beta_and_gamma_regression_from_zeros_or_ones(start):
    schools = sm.datasets.star98.load_pandas().data
    x = sm.add_constant(schools[["LOWINC", "PERASIAN", "PTRATIO"]].to_numpy())
    x = x if start == 0 else x / x.max(axis=0)  # or the mean would round to 1 at the start
    y = (schools.NABOVE / (schools.NABOVE + schools.NBELOW)).to_numpy()
    fit = ee.solve(scores_of(beta), {"x": x, "y": y}, np.full(5, start))
    close(fit.theta, BetaModel(y, x).fit(disp=0, gtol=1e-9).params, 1e-5)
    y = np.random.default_rng(1).gamma(3, MEAN / 3)
    fit = ee.solve(scores_of(gamma), {"x": X, "y": y}, np.full(4, start))
    close(
        fit.theta[:3], sm.GLM(y, X, sm.families.Gamma(sm.families.links.Log())).fit().params, 1e-5
    )


@pytest.mark.parametrize("stacked", [True, False])
def test_the_delta_method_and_a_correlation_from_ones(stacked):
    x = np.random.default_rng(0).normal(10, 2, 200)
    y = x + np.random.default_rng(1).normal(20, 3, 200)
    rows = {
        "x": lambda t, r: r["x"] - t["x"],
        "y": lambda t, r: r["y"] - t["y"],
        "xx": lambda t, r: (r["x"] - t["x"]) ** 2 - t["xx"],
        "yy": lambda t, r: (r["y"] - t["y"]) ** 2 - t["yy"],
        "r": lambda t, r: (
            (r["x"] - t["x"]) * (r["y"] - t["y"]) / jnp.sqrt(t["xx"] * t["yy"]) - t["r"]
        ),
        "sd": lambda t, r: jnp.sqrt(t["xx"]) - t["sd"],
        "log": lambda t, r: jnp.log(t["xx"]) - t["log"],
    }

    def as_vector(theta, row):
        return jnp.array([psi(dict(zip(rows, theta, strict=True)), row) for psi in rows.values()])

    equation = ee.stack(**{name: ee.rowwise(psi) for name, psi in rows.items()})
    init = dict.fromkeys(rows, 1.0) if stacked else np.ones(7)
    fit = ee.solve(equation if stacked else ee.rowwise(as_vector), {"x": x, "y": y}, init)
    close(fit.params.iloc[4:], [np.corrcoef(x, y)[0, 1], x.std(), np.log(x.var())])


@pytest.mark.parametrize("start", [[1.0, 2.0], [-30.0, 50.0], [9.0, 0.1]])
def test_a_normal_likelihood_from_afar(start):
    normal = ee.rowwise(jax.grad(lambda t, y: stats.norm.logpdf(y, t[0], t[1])))
    close(np.abs(ee.solve(normal, MIXTURE, np.array(start)).theta), [MIXTURE.mean(), MIXTURE.std()])


def test_starts_at_which_the_curvature_points_away():
    cauchy = ee.rowwise(jax.grad(lambda m, y: -jnp.log1p((y - m) ** 2)))
    same(ee.solve(cauchy, X[:, 1] + 20, 0.0), ee.solve(cauchy, X[:, 1] + 20, 20.0))
    events = intervals("cgd")
    linear = ee.fit_rates(events, multiplicative="treat", multiplicative_link="linear")
    same(linear, ee.fit_rates(events, multiplicative="treat").transform(jnp.expm1))


def test_newton_steps_back_from_the_flat_beyond_a_root():
    """The first step lands near 130, where U is smaller, but has no slope."""
    share = ee.rowwise(lambda t, y: y - jax.nn.sigmoid(t))
    fit = ee.solve(share, 1.0 * (np.arange(100) < 90), -5.0, solver=ee.solvers.Newton())
    close(fit.theta, np.log(9))


def test_a_failure_claims_only_what_is_known():
    normal = ee.rowwise(jax.grad(lambda t, y: stats.norm.logpdf(y, t[0], t[1])))
    with pytest.raises(ee.ConvergenceError, match=r"from this start.*try a start nearer") as caught:
        ee.solve(normal, MIXTURE, np.array([2.0, 9.0]), solver=ee.solvers.Newton())
    assert "no finite root" not in str(caught.value)


LOGISTIC = ee.rowwise(lambda t, row: (row["y"] - jax.nn.sigmoid(row["x"] @ t)) * row["x"])
BINARY = {"x": X, "y": 1.0 * (RNG.logistic(size=400) < X[:, 1])}


@pytest.mark.parametrize("double", [True, False])
def test_a_pure_root_under_jit_vmap_and_grad(double):
    fit, tolerance = ee.solve(LOGISTIC, BINARY, np.zeros(3)), 1e-9 if double else 2e-5
    outcomes = np.stack([BINARY["y"], 1 - BINARY["y"], 1.0 * (X[:, 1] > 0)])

    def root(y, w=None):
        return ee.root(LOGISTIC, {"x": X.copy(), "y": y}, jnp.zeros(3), w)

    with jax.enable_x64(double):
        roots = jax.jit(jax.vmap(root))(outcomes)
        in_w = jax.jit(jax.jacrev(root, 1))(outcomes[0], jnp.ones(400))
        in_y = jax.jit(jax.jacfwd(root))(outcomes[0])
    assert roots.dtype == (np.float64 if double else np.float32)
    close(roots[:2], [fit.theta, -fit.theta], tolerance)
    assert np.isnan(roots[2]).all()  # the outcomes are separated
    close(in_w.T, fit.influence, tolerance)
    close(in_y, np.linalg.solve(fit.bread, X.T), tolerance)


@pytest.mark.parametrize("double", [True, False])
def test_a_pure_root_is_nan_for_collinear_columns_but_not_for_uncentred_ones(double):
    def least_squares(theta, data, w):
        return data["x"].T @ (w * (data["y"] - data["x"] @ theta))

    y, first = BINARY["y"], X[:, :2]
    collinear = [np.column_stack([first, first @ [a, 1 - a]]) for a in np.arange(1, 10) / 10]
    uncentred = np.column_stack([first, 170 + 8 * X[:, 2]])
    with jax.enable_x64(double):
        root = jax.vmap(lambda x: ee.root(least_squares, {"x": x, "y": y}, jnp.zeros(3)))
        found = np.asarray(jax.jit(root)(np.stack([*collinear, uncentred])))
    assert np.isnan(found[:-1]).all()
    close(found[-1], np.linalg.lstsq(uncentred, y, rcond=None)[0], 1e-9 if double else 1e-4)


def test_a_pure_root_has_second_derivatives_in_what_it_closes_over():
    def root(ridge):
        def equation(theta, data, w):
            return {"mean": w @ (data["y"] - theta["mean"] - ridge * theta["mean"])}

        return ee.root(equation, pd.DataFrame({"y": MIXTURE, "name": "a"}), {"mean": 0})["mean"]

    with jax.enable_x64(True):
        found = [jax.jit(f)(1.0) for f in (root, jax.grad(root), jax.grad(jax.grad(root)))]
        assert np.isnan(ee.root(ee.rowwise(lambda t, y: t**2 + y**2), MIXTURE, 1.0))
    close(found, MIXTURE.mean() * np.array([1 / 2, -1 / 4, 2 / 8]), 1e-10)
