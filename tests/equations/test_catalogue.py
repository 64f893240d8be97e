"""The catalogue, GMM and the small-sample corrections, against statsmodels and plain loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from helpers import EXACT, close, intervals, random_intervals, same
from scipy import special, stats
from statsmodels.sandbox.regression.gmm import IV2SLS, LinearIVGMM

import eejax as ee
from eejax import equations as eq

RNG, N = np.random.default_rng(0), 400
DATA = pd.DataFrame({"x": RNG.normal(size=N), "z1": RNG.normal(size=N), "z2": RNG.normal(size=N)})
DATA["a"] = 1 * (RNG.logistic(size=N) < DATA.x + DATA.z1 + DATA.z2)
DATA["y"] = DATA.a + DATA.x + RNG.standard_t(6, N)
DATA["count"], DATA["level"] = RNG.poisson(np.exp(DATA.x / 2)), RNG.integers(3, size=N)
X, TERMS, ZERO = sm.add_constant(DATA[["x"]]).to_numpy(), [1, "x"], np.zeros(2)


def test_mean_and_variance():
    fit, y = ee.solve(eq.mean_variance("y"), DATA, [0, 1]), DATA.y.to_numpy()
    close(fit.params, [y.mean(), y.var()])
    close(fit.bse, np.sqrt([y.var(), stats.moment(y, 4) - y.var() ** 2]) / np.sqrt(N))


@pytest.mark.parametrize(
    ("family", "y", "peer"),
    [
        ("linear", "y", sm.families.Gaussian),
        ("logistic", "a", sm.families.Binomial),
        ("poisson", "count", sm.families.Poisson),
    ],
)
def test_glms(family, y, peer):
    fit = ee.solve(eq.glm(y, TERMS, family, offset="z1"), DATA, ZERO)
    same(fit, sm.GLM(DATA[y], X, peer(), offset=DATA.z1).fit(cov_type="HC0", tol=1e-13))


def test_multinomial():
    fit, peer = (
        ee.solve(eq.multinomial("level", TERMS), DATA, np.zeros((2, 2))),
        sm.MNLogit(DATA.level.to_numpy(), X).fit(disp=0, tol=1e-12, cov_type="HC0"),
    )
    close(fit.theta, peer.params.T)
    close(fit.bse, peer.bse.T.ravel())
    with pytest.raises(ee.DataError, match="NaN"):
        ee.solve(
            eq.multinomial("level", TERMS), DATA.assign(level=DATA.level + 1), np.zeros((2, 2))
        )


def test_huber():
    fit = ee.solve(eq.huber("y", TERMS), DATA, ZERO)
    peer = sm.RLM(DATA.y, X).fit(scale_est=lambda *_: 1.0, conv="coefs", tol=1e-12, maxiter=500)
    close(fit.params, peer.params * 1.0)
    inside = np.abs(peer.resid.to_numpy()) < 1.345
    influence = np.linalg.solve(
        X[inside].T @ X[inside], X.T * np.clip(peer.resid.to_numpy(), -1.345, 1.345)
    )
    close(fit.bse, np.linalg.norm(influence, axis=1))


@pytest.mark.filterwarnings("ignore:The estimate of")  # so narrow a kernel leaves it no slope
def test_quantile_regression_approaches_the_exact_one():
    peer = sm.QuantReg(DATA.y, X).fit(0.75)
    fit = ee.solve(eq.quantile("y", TERMS, 0.75, bandwidth=N ** (-1 / 3)), DATA, ZERO)
    assert np.all(np.abs(fit.params.to_numpy() - peer.params) < 0.5 * peer.bse)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=0.3)
    for bandwidth in (0.03, 0.01, 0.003):
        fit = ee.solve(eq.quantile("y", TERMS, 0.75, bandwidth=bandwidth), DATA, fit.theta)
    close(fit.params, peer.params, 5e-3)


def test_ridge():
    peer = sm.OLS(DATA.y, X).fit_regularized(alpha=np.array([0, 0.5]), L1_wt=0)
    close(ee.solve(eq.ridge(eq.glm("y", TERMS), [0, 0.5]), DATA, ZERO).params, peer.params)


def test_instrumental_variables():
    fit = ee.solve(eq.instrumental("y", [1, "a"], [1, "z1"]), DATA, ZERO)
    x, z = (sm.add_constant(DATA[name]).to_numpy() for name in ("a", "z1"))
    peer = IV2SLS(DATA.y.to_numpy(), x, z).fit()
    close(fit.params, peer.params)
    close(fit.bse, np.linalg.norm(np.linalg.solve(z.T @ x, z.T * peer.resid), axis=1))


def test_ipw_g_formula_and_aipw_in_one_stack():
    arms = ([1, 1, "x"], [1, 0, "x"])
    equation = ee.stack(
        propensity=eq.glm("a", TERMS, "logistic"),
        outcome=eq.glm("y", [1, "a", "x"]),
        ipw=eq.ipw("y", "a", TERMS),
        g=eq.g_formula(*arms),
        aipw=eq.aipw("y", "a", TERMS, *arms),
    )
    fit = ee.solve(
        equation,
        DATA,
        {"propensity": ZERO} | dict.fromkeys(["outcome", "ipw", "g", "aipw"], np.zeros(3)),
    )
    a, y, full = DATA.a.to_numpy(), DATA.y.to_numpy(), sm.add_constant(DATA[["a", "x"]]).to_numpy()

    def effects(w):
        e = special.expit(
            X @ sm.GLM(a, X, sm.families.Binomial(), var_weights=w).fit(tol=1e-13).params
        )
        beta = sm.WLS(y, full, w).fit().params
        contrast = a / e - (1 - a) / (1 - e)
        return np.average(
            [contrast * y, beta[1] + 0 * y, beta[1] + contrast * (y - full @ beta)], 1, w
        )

    names, move = ["ipw[0]", "g[0]", "aipw[0]"], 1e-4 * np.random.default_rng(1).normal(size=N)
    close(fit.params[names], effects(np.ones(N)))
    close(1e4 * move @ fit.influence[names], (effects(1 + move) - effects(1 - move)) / 2e-4)


IV = eq.instrumental("y", [1, "a", "x"], [1, "z1", "z2", "x"])
REGRESSORS, INSTRUMENTS = (
    sm.add_constant(DATA[names]).to_numpy() for names in (["a", "x"], ["z1", "z2", "x"])
)


def test_gmm_against_statsmodels():
    # statsmodels centres all moments at one grand mean, so only the uncentred fits compare.
    fit = ee.gmm(IV, DATA, np.zeros(3), centred=False, weight_matrix=np.eye(4))
    model = LinearIVGMM(DATA.y.to_numpy(), REGRESSORS, INSTRUMENTS)
    peer = model.fit(
        maxiter=2, inv_weights=np.eye(4), wargs={"centered": False}, optim_args={"disp": 0}
    )
    close(fit.params, peer.params)
    close([fit.j_test.statistic, fit.j_test.p_value, fit.j_test.df], peer.jtest())
    moments = model.momcond(peer.params)
    slope, variance = INSTRUMENTS.T @ REGRESSORS, N * np.cov(moments.T, bias=True)
    close(fit.cov_params(), np.linalg.inv(slope.T @ np.linalg.solve(variance, slope)), 1e-9)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=5e-3)


def test_a_gmm_draw_repeats_both_steps_on_recentred_moments():
    fit, y = ee.gmm(IV, DATA, np.zeros(3), weight_matrix=np.eye(4)), DATA.y.to_numpy()
    resamples = fit.bootstrap(2, seed=1, tolerance=EXACT)
    rows = np.repeat(np.arange(N), resamples.weights(1).astype(int))
    x, z, shift = REGRESSORS[rows], INSTRUMENTS[rows], INSTRUMENTS.T @ (y - REGRESSORS @ fit.theta)
    metric = np.eye(4)
    for _ in range(2):
        theta = np.linalg.solve(
            x.T @ z @ metric @ z.T @ x, x.T @ z @ metric @ (z.T @ y[rows] - shift)
        )
        metric = np.linalg.inv(np.cov(z.T * (y[rows] - x @ theta)))
    close(resamples.draws.iloc[1], theta)


def test_small_sample_corrections():
    cluster, y = np.arange(N) % 12, DATA.y.to_numpy()
    fit = ee.solve(eq.glm("y", TERMS), DATA, ZERO, cluster=cluster)
    inverse, residuals = np.linalg.inv(X.T @ X), y - X @ fit.theta
    close(fit.corrected("df").bse, fit.bse * np.sqrt(12 / 10))
    scores, refits = [], []
    for own in cluster == np.arange(12)[:, None]:
        leverage = np.minimum(0.75, np.diagonal(X[own].T @ X[own] @ inverse))
        scores.append(X[own].T @ residuals[own] / np.sqrt(1 - leverage))
        refits.append(np.linalg.lstsq(X[~own], y[~own])[0])
    close(fit.corrected("fay_graubard").bse, np.linalg.norm(scores @ inverse, axis=0))
    jackknife, error = fit.corrected("jackknife"), np.sqrt(11) * np.std(refits, axis=0)
    close(jackknife.conf_int(), np.transpose(stats.t.interval(0.95, 11, fit.theta, error)))
    close(jackknife.wald_test("theta[1]").p_value, jackknife.pvalues.iloc[1])
    close(
        jackknife.derive(lambda theta, data, w: theta.sum()).bse,
        [np.sqrt(11) * np.std(np.sum(refits, axis=1))],
    )
    assert "t on 11 degrees" in " ".join(jackknife.summary().split()) and "robust" in fit.summary()


def test_the_jackknife_of_a_rate_model_is_exact():
    table = random_intervals(4, 25)
    equation = plain.Rates(table, [], ["arm", "dose"])
    refits = [plain.root(lambda x, w=w: equation(x, w), ZERO) for w in 1 - np.eye(25)]
    fit = ee.fit_rates(intervals(table), multiplicative="arm + dose")
    close(fit.corrected().bse, np.sqrt(24) * np.std(refits, axis=0))


@pytest.mark.parametrize(
    ("equation", "failed"),
    [
        (lambda t, y, w: w @ (jnp.exp(y / 9) - t), []),
        (lambda t, y, w: w @ (y - np.exp(t)), ["traces"]),
        (lambda t, y, w: w @ (y - t * jax.lax.stop_gradient(t)), ["derivative in theta"]),
        (lambda t, y, w: jax.lax.stop_gradient(w) @ y - w.sum() * t, ["derivative in w"]),
        (lambda t, y, w: w @ y / len(y) - t, ["weight 0 drops a unit", "weight 2 copies a unit"]),
        (lambda t, y, w: w**2 @ (y - t), ["weight 2 copies a unit"]),
        (lambda t, y, w: w @ ((y < t) - 0.5), ["conditioning"]),
        (lambda t, y, w: w @ jnp.where(y > 0, jnp.sqrt(y * t), 0), ["finite"]),
    ],
)
def test_check_equation(equation, failed):
    check = ee.check_equation(equation, DATA.y[:30], 0.7)
    assert [name for name, passed in check.table.passed.items() if not passed] == failed
    assert check.passed == (not failed) and ("FAILED" in check.summary()) == bool(failed)
