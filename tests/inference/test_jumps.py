"""Jumps get a slope from differences, or no error at all. Kinks and guards keep their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import EXACT, close, poisson
from scipy import special, stats
from sklearn.linear_model import Lasso
from statsmodels.api import QuantReg

import eejax as ee
from eejax.solvers import nearby

RNG = np.random.default_rng(1)
X = np.column_stack([np.ones(500), RNG.normal(size=500)])
DATA = {"x": X, "y": X @ [1, 0.5] + RNG.normal(size=500)}
START = np.array([1, 0.5])


def regression(psi):
    return ee.rowwise(lambda beta, row: psi(row["y"] - row["x"] @ beta) * row["x"])


def warns(names):
    return pytest.warns(ee.EejaxWarning, match=rf"limits and p-value of {names} are NaN")


def lacking(estimate):
    """Whether each value has no error, p-value or limits. It must have all of them or none."""
    absent = estimate.tidy().drop(columns="estimate").isna()
    assert (absent.all(axis=1) == absent.any(axis=1)).all() and estimate.params.notna().all()
    return absent.all(axis=1).tolist()


@ee.rowwise
def below_the_mean(theta, y):
    return jnp.array([y - theta[0], (y < theta[0]) - theta[1]])


@ee.rowwise
def trimmed_mean(theta, y):
    kept = (y > theta[0]) & (y <= theta[1])
    return jnp.array([0.1 - (y <= theta[0]), 0.9 - (y <= theta[1]), kept * (y - theta[2])])


Z = stats.norm.ppf(0.9)
# For standard normal data: the parameters, the last one by hand, and its asymptotic variance.
KNOWN = {
    "median": (ee.rowwise(lambda t, y: 0.5 - (y <= t)), 1, np.median, np.pi / 2),
    "share": (below_the_mean, 2, lambda y: np.mean(y < y.mean()), 1 / 4 - 1 / (2 * np.pi)),
    "trimmed": (
        trimmed_mean,
        3,
        lambda y: stats.trim_mean(y, 0.1),
        (0.8 - 2 * Z * stats.norm.pdf(Z) + 0.2 * Z**2) / 0.8**2,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize(("equation", "size", "by_hand", "variance"), KNOWN.values(), ids=KNOWN)
def test_an_equation_with_jumps_has_its_error_by_default(equation, size, by_hand, variance):
    samples, truth = 30 + np.random.default_rng(2).normal(size=(5, 1000)), (variance / 1000) ** 0.5
    fits = [ee.solve(equation, y, np.zeros(size)) for y in samples]
    close([x.theta[-1] for x in fits], [by_hand(y) for y in samples], truth / 5)
    close(np.mean([x.bse.iloc[-1] for x in fits]) / truth, 1, 0.15)
    assert "from differences" in fits[0].summary()


def test_a_root_that_newton_finds_stays_exact_and_so_do_its_resamples():
    y = DATA["y"]
    fit = ee.solve(below_the_mean, y, np.zeros(2))
    close(fit.bse.iloc[0], y.std() / 500**0.5, 1e-12)
    resamples = fit.bootstrap(5, seed=1)
    drawn = [np.repeat(y, resamples.weights(k).astype(int)) for k in range(5)]
    close(resamples.draws, [[x.mean(), np.mean(x < x.mean())] for x in drawn])
    with pytest.raises(ee.DataError, match="no jackknife"):
        fit.corrected("jackknife")


def test_a_skipped_mean_has_the_slope_that_its_jumps_take_off():
    inside, edge = 2 * stats.norm.cdf(1.5) - 1, 3 * stats.norm.pdf(1.5)
    y = np.random.default_rng(2).normal(size=20_000)
    fit = ee.solve(ee.rowwise(lambda t, y: (y - t) * (jnp.abs(y - t) < 1.5)), y, 0.0)
    close(fit.bse * np.sqrt(len(y) * (inside - edge)), [1], 0.15)


@pytest.mark.long
def test_a_quantile_stacked_on_a_propensity_model():
    rng, n = np.random.default_rng(2), 4000
    x = rng.normal(size=n)
    data = {"x": x, "a": 1.0 * (rng.logistic(size=n) < x / 2), "y": 10 + x + rng.normal(size=n)}
    propensity = ee.equations.glm("a", [1, "x"], "logistic")

    def median(theta, d, w):
        inverse = d["a"] * (1 + jnp.exp(-theta["ps"][0] - theta["ps"][1] * d["x"]))
        return (w * inverse) @ (0.5 - (d["y"] <= theta["q"]))

    fit = ee.solve(ee.stack(ps=propensity, q=median), data, {"ps": np.zeros(2), "q": 0.0})
    alone = ee.solve(propensity, data, np.zeros(2))
    close(fit.tidy().iloc[:2], alone.tidy(), 1e-8)
    p, score = special.expit(x / 2), np.column_stack([np.ones(n), x])
    psi, score = data["a"] / p * (0.5 - (data["y"] <= 10)), score * (data["a"] - p)[:, None]
    left = psi - score @ np.linalg.lstsq(score, psi)[0]
    close(fit.bse["q"] * n * stats.norm.pdf(0, scale=2**0.5) / np.linalg.norm(left), 1, 0.25)


def test_the_exact_quantile_of_a_skewed_outcome_from_its_equation_and_from_its_loss():
    data = DATA | {"y": np.exp(1.5 * DATA["y"])}
    exact = QuantReg(data["y"], X).fit(0.1).params

    def check(beta, row):
        residual = row["y"] - row["x"] @ beta
        return jnp.maximum(0.1 * residual, -0.9 * residual)

    fit = ee.solve(ee.equations.quantile("y", "x", 0.1), data, np.zeros(2))
    least = ee.minimize(ee.rowwise(check), data, np.zeros(2))
    close([(x.theta - exact) / x.bse for x in (fit, least)], np.zeros((2, 2)), 0.2)
    close(least.bse / fit.bse, [1, 1], 0.2)


@pytest.mark.parametrize("penalty", [35.0, 100.0])
@pytest.mark.parametrize("as_loss", [False, True])
def test_a_lasso_has_exact_zeros_without_errors(penalty, as_loss):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(300, 4))
    y = x[:, :2] @ [2, -1] + rng.normal(size=300)

    def loss(b, d, w):
        return w @ (d["y"] - d["x"] @ b) ** 2 / 2 + penalty * jnp.abs(b).sum()

    def equation(b, d, w):
        return (w * (d["y"] - d["x"] @ b)) @ d["x"] - penalty * jnp.sign(b)

    analyse, function = (ee.minimize, loss) if as_loss else (ee.solve, equation)
    with warns(r"'theta\[2\]', 'theta\[3\]'"):
        fit = analyse(function, {"x": x, "y": y}, np.zeros(4))
    peer = Lasso(penalty / 300, fit_intercept=False, tol=1e-12)
    close(fit.theta, peer.fit(x, y).coef_, 1e-4)
    assert lacking(fit) == [False, False, True, True]
    counts = rng.multinomial(300, np.ones(300) / 300, size=200)
    spread = np.std([peer.fit(x, y, sample_weight=w).coef_ for w in counts], axis=0)
    close(fit.bse.iloc[:2] / spread[:2], [1, 1], 0.25)
    with warns("'rests'"):
        assert lacking(fit.transform(lambda b: {"free": b[0], "rests": b[0] + b[3]})) == [0, 1]


@pytest.mark.long
def test_heavy_ties_spoil_only_what_follows_from_them():
    def skew(t, y, w):
        return jnp.array([w @ (y - t[0]), w @ (0.5 - (y <= t[1])), t[0] - t[1] - t[2], t[3] - 2])

    y = 1.0 * np.random.default_rng(2).poisson(4, 1000)
    with warns(r"'theta\[1\]', 'theta\[2\]'"):
        fit = ee.solve(skew, y, np.zeros(4))
    close(fit.theta, [y.mean(), 4, y.mean() - 4, 2], 1e-12)
    close(fit.bse.iloc[[0, 3]], [y.std() / 1000**0.5, 0], 1e-9)


@pytest.mark.parametrize("mean", [-0.01, -0.3, -5.0])
def test_a_value_at_a_bound_has_no_limits_but_a_constant_keeps_its_own(mean):
    y = DATA["y"] - DATA["y"].mean() + mean
    fit = ee.solve(lambda t, y, w: w @ (y - t), y, 0.0)
    with warns("'cut'"):
        values = fit.transform(lambda t: {"cut": jnp.maximum(t[0], 0), "t": t[0], "fixed": 2.0})
    assert lacking(values) == [True, False, False]
    close(values.conf_int().loc["fixed"], [2, 2], 0)
    assert values.cov_params().loc["cut"].isna().all() and values.influence["cut"].isna().all()
    low, high = values.bootstrap(200, seed=1).conf_int().loc["cut"]
    assert high > low if mean == -0.01 else np.isnan([low, high]).all()

    def stacked(t, y, w):
        return jnp.array([w @ (y - t[0]), jnp.maximum(t[0], 0) - t[1], t[2] - 2])

    with warns(r"'theta\[1\]'"):
        assert lacking(ee.solve(stacked, y, np.zeros(3))) == [False, True, False]


def test_a_weighted_median_in_an_equation_has_no_error():
    def equation(t, y, w):
        return jnp.array([w @ (y - t[0]), t[1] - JUMPS["argmax"](t, y, w)])

    with warns(r"'theta\[1\]'"):
        assert lacking(ee.solve(equation, np.sort(DATA["y"]), np.zeros(2))) == [False, True]


def test_a_kinked_equation_keeps_its_jacobian_from_a_start_where_it_is_flat():
    y = DATA["y"] + 100
    fit = ee.solve(ee.equations.huber("y", [1]), {"y": y}, np.zeros(1))
    close(fit.bread, [[np.sum(np.abs(y - fit.theta) < 1.345)]], 1e-9)
    assert "from differences" not in fit.summary()


JUMPS = {
    "median": lambda t, y, w: y[jnp.searchsorted(jnp.cumsum(w) / w.sum(), 0.5)],
    "argmax": lambda t, y, w: y[jnp.argmax(jnp.cumsum(w) > w.sum() / 2)],
    "sign": lambda t, y, w: w @ jnp.sign(y - t) / w.sum(),
    "floor": lambda t, y, w: w @ jnp.floor(y - t) / w.sum() + t,
    "integer": lambda t, y, w: w @ (y - t).astype(int) / w.sum(),
    "in a loop": lambda t, y, w: w @ jax.lax.map(lambda x: 1.0 * (x < t), y) / w.sum(),
    "jitted": jax.jit(lambda t, y, w: w @ (y < t) / w.sum()),
}


@pytest.mark.parametrize("function", JUMPS.values(), ids=JUMPS)
def test_a_derived_quantity_that_jumps_alone_has_no_error(function):
    fit = ee.solve(lambda t, y, w: w @ (y - t), np.sort(DATA["y"]), 0.0)
    with warns("'jumps'"):
        values = fit.derive(lambda t, y, w: {"smooth": t**2, "jumps": function(t, y, w)})
    assert lacking(values) == [False, True]


def test_a_transform_that_rounds_warns():
    with warns(r"'theta\[0\]', 'theta\[1\]'"):
        ee.solve(regression(lambda r: r), DATA, START).transform(lambda v: jnp.round(v, 2))


CONTINUOUS = {
    "huber": lambda r: jnp.where(jnp.abs(r) < 1, r, jnp.sign(r)),
    "clip": lambda r: jnp.clip(r, -0.5, 0.5),
    "biweight": lambda r: (jnp.abs(r) < 4) * r * (1 - (r / 4) ** 2) ** 2,
    "expectile": lambda r: jnp.abs(0.8 - (r < 0)) * r,
    "guard": lambda r: jnp.where(r > -50, jnp.expm1(r), 0.0),
}


@pytest.mark.parametrize("size", [30, 500])
@pytest.mark.parametrize("psi", CONTINUOUS.values(), ids=CONTINUOUS)
def test_kinks_and_guards_are_quiet(psi, size):
    data = {name: x[:size] for name, x in DATA.items()}
    fit = ee.solve(regression(psi), data, START)
    assert ee.check_equation(regression(psi), data, fit.theta).table.passed["no jumps"] is True
    assert fit.derive(lambda t, d, w: jnp.where(w > 0, w, 0.0) @ jnp.sort(d["x"] @ t)).bse.all()


SMOOTH = {
    "comparing data": lambda t, r: (1.0 * (r["y"] > 1) - jax.nn.sigmoid(r["x"] @ t)) * r["x"],
    "softplus": lambda t, r: (jnp.abs(r["y"]) - jax.nn.softplus(r["x"] @ t)) * r["x"],
    "logsumexp": lambda t, r: (r["y"] - jax.nn.logsumexp(jnp.array([r["x"] @ t, -3]))) * r["x"],
}


@pytest.mark.parametrize("psi", SMOOTH.values(), ids=SMOOTH)
def test_a_smooth_equation_is_not_probed(psi, monkeypatch):
    monkeypatch.setattr(nearby, "_with_slope", None)
    assert ee.solve(ee.rowwise(psi), DATA, START).transform(jnp.exp).bse.all()


@pytest.mark.parametrize("built_in", [False, True])
def test_a_trimmed_weight_comes_back_in_a_resample(built_in):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"z": rng.normal(size=200), "end": 2.0}).rename_axis("id")
    people["a"] = 1.0 * (rng.logistic(size=200) < 1.6 * people.z)
    people["y"] = people.a * (1 + 2 * people.z**2) + rng.normal(size=200)
    events = poisson(people.reset_index(drop=True), np.exp(people.z.to_numpy()), rng)
    propensity = ee.equations.glm("a", [1, "z"], "logistic")

    def trimmed(beta, data, w=None):
        p = 1 / (1 + np.e ** (-beta[0] - beta[1] * data["z"]))
        return (p > 0.1) * (p < 0.9) / (1 - data["a"] + (2 * data["a"] - 1) * p)

    def outcome(weights):
        if built_in:
            return ee.fit_rates(events, multiplicative="a", weights=weights)
        return ee.solve(ee.equations.glm("y", [1, "a"]), people, np.zeros(2), weights=weights)

    first = ee.solve(propensity, people, np.zeros(2))
    resamples, returned = outcome(first.derive(trimmed)).bootstrap(8, seed=1, tolerance=EXACT), 0
    for k in range(8):
        counts = resamples.weights(k)
        weights = counts * trimmed(
            ee.solve(propensity, people, np.zeros(2), weights=counts).theta, people
        )
        close(resamples.draws.iloc[k], outcome(weights).params)
        returned += np.sum((weights > 0) & (trimmed(first.theta, people) == 0))
    assert returned > 8


def test_a_weight_that_is_always_zero_still_leaves_its_subject_out():
    """Such as the inverse chance of being observed, for those whose covariates are missing."""
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"z": rng.normal(size=100), "seen": 1.0 * (rng.random(100) < 0.7)})
    events = poisson(people.assign(end=2.0, x=people.z.where(people.seen > 0)), 1.0, rng)
    first = ee.solve(
        ee.equations.glm("seen", [1, "z"], "logistic"), people.rename_axis("id"), np.zeros(2)
    )
    weights = first.derive(
        lambda b, d, w: d["seen"] * jnp.minimum(1 + jnp.exp(-b[0] - b[1] * d["z"]), 9)
    )
    summary = ee.fit_rates(events, multiplicative="x", weights=weights).summary()
    assert f"{(people.seen == 0).sum()} subjects of weight 0" in summary
