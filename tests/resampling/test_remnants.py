"""A resample keeps whatever a fit to the physically resampled rows would give."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import EXACT, close, intervals, load, resampled
from scipy.optimize import linprog

import eejax as ee

RNG = np.random.default_rng(0)
STATE, YEAR = np.repeat(range(12), 6), np.tile(range(6), 12)
X = np.column_stack([(STATE < 6) & (YEAR > 2), YEAR, np.ones(72), np.eye(12)[STATE, 1:]])
Y = X @ RNG.normal(size=14) + RNG.normal(size=72)
RARE = {"a": np.repeat([0.0, 1.0], 100), "y": 1.0 * np.r_[np.arange(100) < 30, np.arange(100) < 1]}
COHORT = {"x": RNG.normal(size=80), "t": RNG.exponential(size=80)}

pytestmark = pytest.mark.filterwarnings("ignore:.*one or two clusters")


def warns(pattern):
    return pytest.warns(ee.EejaxWarning, match=pattern)


def with_state_effects():
    with warnings.catch_warnings(action="ignore"):  # that the states' own effects have no limits
        return ee.solve(ee.equations.glm("y", "x"), {"x": X, "y": Y}, np.zeros(14), cluster=STATE)


def least_squares(counts):
    rows = np.repeat(np.arange(72), np.asarray(counts, int)[STATE])
    return np.linalg.lstsq(X[rows], Y[rows])[0]


def risks(b, data, w):
    return (data["t"][None, :] >= data["t"][:, None]) * w * jnp.exp(b * data["x"])


def cox(b, data, w):
    risk = risks(b, data, w)
    return w @ (data["x"] - risk @ data["x"] / risk.sum(1))


def cumulative_hazard(b, data, w):
    return w @ ((data["t"] < 1) / risks(b, data, w).sum(1))


def test_a_term_of_weight_zero_may_be_zero_over_zero():
    fit = ee.solve(cox, COHORT, 0.0)
    both = ee.joint(b=fit, hazard=fit.derive(cumulative_hazard)).bootstrap(20, seed=1)
    lacks_the_last = [k for k in range(20) if not both.weights(k).iloc[COHORT["t"].argmax()]]
    assert both.converged.all() and len(lacks_the_last) > 2
    for k in lacks_the_last[:2]:
        rows = np.repeat(np.arange(80), both.weights(k).to_numpy(int))
        refit = ee.solve(cox, {name: x[rows] for name, x in COHORT.items()}, 0.0)
        close(both.draws.iloc[k], [*refit.params, *refit.derive(cumulative_hazard).params])


def test_the_mean_of_a_group_that_is_not_drawn_stays_nan():
    fit = ee.solve(lambda t, x, w: w @ (x - t), COHORT["x"], 0.0)
    with warns("failed"):
        draws = fit.derive(lambda t, x, w: w[:2] @ x[:2] / w[:2].sum()).bootstrap(40, seed=1)
    assert draws.converged.tolist() == [draws.weights(k).iloc[:2].any() for k in range(40)]


def test_a_term_for_each_cluster_leaves_the_others_a_jackknife():
    left = np.array([least_squares(np.arange(12) != k)[:2] for k in range(12)])
    with warns("jackknife's errors of .* are NaN"):
        fit = with_state_effects().corrected("jackknife")
    close(fit.bse.iloc[:2], np.sqrt(11 * left.var(axis=0)))
    assert fit.bse.iloc[2:].isna().all() and fit.conf_int().iloc[2:].isna().all(axis=None)
    close(fit.cov_params().iloc[:2, :2], 11 * np.cov(left.T, ddof=0))
    close(fit.wald_test(0).p_value, fit.pvalues.iloc[0])
    with pytest.raises(ee.DataError, match="no standard error"):
        fit.wald_test(5)


def test_a_draw_loses_only_the_effects_of_the_clusters_that_it_lacks():
    with warns("have no value for"):
        resamples = with_state_effects().bootstrap(200, seed=1)
    for k in range(10):
        counts, draw = resamples.weights(k).to_numpy(), resamples.draws.iloc[k].to_numpy()
        known = np.r_[True, True, (counts > 0) & (counts[0] > 0)]
        assert (~np.isnan(draw) == known).all()
        close(draw[known], least_squares(counts)[known])
    limits = resamples.conf_int()
    assert np.isfinite(limits.iloc[:2]).all(axis=None) and resamples.bse.iloc[:2].all()
    assert not np.isfinite(limits.iloc[2:]).any(axis=None) and resamples.bse.iloc[2:].isna().all()


@pytest.mark.parametrize("model", [ee.fit_counts, ee.fit_rates], ids=["counts", "rates"])
def test_a_built_in_model_with_a_term_for_each_cluster(model):
    table = load("deaths").eval("site = id % 8")

    def analyse(table, **options):
        key = "formula" if model is ee.fit_counts else "multiplicative"
        return model(intervals(table), **{key: "x + C(site)"}, **options)

    left = [analyse(table[table.site != k]).params["x"] for k in range(8)]
    with warns("jackknife's errors of"):
        fit = analyse(table, cluster="site").corrected()
    close(fit.bse["x"], np.sqrt(7 * np.var(left)))


def test_a_parameter_that_runs_away_is_infinite_and_the_others_stand():
    fit = ee.solve(ee.equations.glm("y", [1, "a"], "logistic"), RARE, np.zeros(2))
    with warns("or an infinite one"):
        resamples = fit.bootstrap(200, seed=1, studentize=True, tolerance=EXACT)
    weights = np.array([resamples.weights(k) for k in range(200)])
    close(
        resamples.draws.iloc[:, 0], np.log(weights[:, :30].sum(1) / weights[:, 30:100].sum(1)), 1e-5
    )
    assert (np.isneginf(resamples.draws.iloc[:, 1]) == (weights[:, 100] == 0)).all()
    assert resamples.conf_int().conf_low.iloc[1] == -np.inf
    low, high = resamples.conf_int(method="percentile").iloc[1]
    assert low == -np.inf and high < 0 and np.isnan(resamples.bse.iloc[1])
    for method in ("basic", "normal", "t"):
        assert not np.isfinite(resamples.conf_int(method=method).iloc[1]).all()
    ratio = fit.transform(lambda x: jnp.exp(x[1:])).bootstrap(200, seed=1, tolerance=EXACT)
    close(ratio.conf_int(method="percentile").iloc[0], [0, np.exp(high)], 1e-4)
    close(ratio.conf_int().conf_low, [0], 1e-4)


def test_an_arm_without_events_in_a_rate_model():
    table = load("deaths")
    lone = table.index[(table.arm == 1) & (table.event == 1)][0]
    table = table.assign(event=table.event * ((table.arm == 0) | (table.index == lone)))
    with warns("or an infinite one"):
        resamples = ee.fit_rates(intervals(table), multiplicative="arm + x").bootstrap(20, seed=1)
    k = int(np.argmin(resamples.converged))
    controls = resampled(table, resamples.weights(k)).query("arm == 0")
    assert resamples.draws.arm[k] == -np.inf
    close(resamples.draws.x[k], ee.fit_rates(intervals(controls), multiplicative="x").params["x"])


def test_an_estimate_that_fails_leaves_its_companion_whole():
    root = ee.solve(lambda t, x, w: w @ (x - t**2), COHORT["x"] - COHORT["x"].mean() + 0.01, 1.0)
    mean = ee.solve(lambda t, x, w: w @ (x - t), COHORT["t"], 0.0)
    with warns("have no value for"):
        both = ee.joint(root=root, mean=mean).bootstrap(12, seed=1)
    weights = np.array([both.weights(k) for k in range(12)])
    close(both.draws.iloc[:, 1], weights @ COHORT["t"] / 80)
    negative = weights @ (COHORT["x"] - COHORT["x"].mean() + 0.01) < 0
    assert negative.any() and (both.draws.iloc[:, 0].isna() == negative).all()


def test_a_few_failed_draws_count_against_both_limits():
    values = np.arange(200.0)
    fit = ee.solve(lambda t, x, w: w @ (x - t), values, 0.0)
    weights = RNG.exponential(size=(200, 201))
    weights[:, :2] = 0
    with warns("2 of 201 resamples"):
        resamples = fit.replicate(weights)
    means = np.sort(values @ weights[:, 2:] / weights[:, 2:].sum(axis=0))
    close(resamples.conf_int().iloc[0], means[[3, -4]])
    with warns("too few"):
        assert np.isinf(resamples.conf_int(0.005)).all(axis=None)
    close(resamples.bse, [means.std(ddof=1)])


def test_replicate_weights_may_be_negative():
    factors = RNG.choice([0.3, 1, 1.7], (72, 8))
    factors[[3, 40], [1, 5]] = -0.2
    x = X[:, :3]
    fit = ee.solve(ee.equations.glm("y", "x"), {"x": x, "y": Y}, np.zeros(3))
    expected = [np.linalg.solve(x.T * w @ x, x.T * w @ Y) for w in factors.T]
    close(fit.replicate(factors, scale=0.5).draws, expected)
    people = load("deaths").groupby("id").agg({"event": "sum", "stop": "max", "arm": "max"})
    w = pd.DataFrame({"a": np.where(np.arange(len(people)) < 4, -0.3, 1.0), "b": 1.0}, people.index)
    totals = people[["event", "stop"]].mul(w.a, axis=0).groupby(people.arm).sum()
    rates = np.log(totals.event / totals.stop)
    counts = ee.fit_counts(intervals("deaths"), "arm", family="poisson").replicate(w)
    close(counts.draws.arm[0], rates[1] - rates[0])


def lacking_the_first(resamples, count):
    found = [k for k in range(len(resamples.draws)) if not resamples.weights(k).iloc[:count].any()]
    assert found
    return found


def test_a_mean_written_as_a_ratio_is_lost_with_its_group():
    fit = ee.solve(lambda t, x, w: t - w[:2] @ x[:2] / w[:2].sum(), COHORT["x"], 0.0)
    with warns("failed"):
        resamples = fit.bootstrap(40, seed=1)
    assert np.flatnonzero(~resamples.converged).tolist() == lacking_the_first(resamples, 2)


def test_the_risks_under_an_infinite_ratio_stand():
    def risks_and_ratio(t, data, w):
        a, y = data["a"], data["y"]
        return jnp.array([w * (1 - a) @ (y - t[0]), w * a @ (y - t[1]), t[0] / t[1] - t[2]])

    fit = ee.solve(risks_and_ratio, RARE, np.array([0.5, 0.5, 1]))
    with warns("or an infinite one"):
        resamples = fit.bootstrap(8, seed=1, tolerance=EXACT)
    w = np.array([resamples.weights(k) for k in range(8)])
    expected = np.column_stack(
        [w[:, :30].sum(1) / w[:, :100].sum(1), w[:, 100] / w[:, 100:].sum(1)]
    )
    close(resamples.draws.iloc[:, :2], expected)
    assert (np.isfinite(resamples.draws.iloc[:, 2]) == (w[:, 100] > 0)).all()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["gmm", "quantile"])
def test_a_rare_level_costs_only_its_own_draws(kind):
    rng = np.random.default_rng(1)
    z, u = rng.normal(size=(2, 200))
    data = {"z": z, "zz": z**2, "y": z + u, "rare": 1.0 * (np.arange(200) < 3)}

    def analyse(data, *rare):
        start = np.zeros(2 + len(rare))
        if kind == "gmm":
            moments = ee.equations.instrumental("y", [1, "z", *rare], [1, "z", "zz", *rare])
            return ee.gmm(moments, data, start)
        return ee.solve(ee.equations.quantile("y", [1, "z", *rare], 0.5), data, start)

    fit = analyse(data, "rare")
    with warns(r"no value for 'theta\[2\]'"):
        resamples = fit.bootstrap(40, seed=1)
    for k in lacking_the_first(resamples, 3):
        rows = np.repeat(np.arange(200), resamples.weights(k).to_numpy(int))
        refit, draw = analyse({name: x[rows] for name, x in data.items()}), resamples.draws.iloc[k]
        # GMM's draws are recentred, and the median's are found to a few tenths of an error.
        assert (np.abs(draw[:2] - refit.params) < fit.bse[:2] / 2).all() and np.isnan(draw.iloc[2])


@pytest.mark.parametrize(
    "equation", [ee.equations.glm("y", "x"), ee.equations.quantile("y", "x", 0.5)]
)
def test_the_own_effects_of_few_clusters_have_no_limits(equation):
    rng, site = np.random.default_rng(1), np.arange(200) // 25
    x = np.column_stack([rng.normal(size=200), np.eye(8)[site]])
    data = {"x": x, "y": x[:, 0] + rng.normal(size=200)}
    with warns("rests almost wholly"):
        fit = ee.solve(equation, data, np.zeros(9), cluster=site)
    assert fit.pvalues.notna().tolist() == [True] + 8 * [False]
    close(fit.params, ee.solve(equation, data, np.zeros(9)).params)


def least_absolute(x, y):
    return -linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(-1, 1)).eqlin.marginals


SITE, ONES = np.arange(160) // 20, np.ones(160)
Z, NOISE = np.random.default_rng(2).normal(size=(2, 160))
# The terms, and the clusters.
LOSABLE = {
    "a term for each cluster": (np.c_[Z, np.eye(8)[SITE]], SITE),
    "a reference and a calendar year": (np.c_[2000 + Z, ONES, np.eye(8)[SITE, 1:]], SITE),
    "terms for two clusters": (np.c_[Z, ONES, SITE == 0, SITE == 1], SITE),
    "a rare reference": (np.c_[Z, ONES, np.arange(160) > 1], np.arange(160)),
}


@pytest.mark.parametrize(("x", "cluster"), LOSABLE.values(), ids=LOSABLE)
def test_a_median_regression_keeps_what_the_resampled_rows_identify(x, cluster):
    y, median = Z + NOISE, ee.equations.quantile("y", "x")
    with warnings.catch_warnings(action="ignore", category=ee.EejaxWarning):
        fit = ee.solve(median, {"x": x, "y": y}, np.zeros(x.shape[1]), cluster=cluster)
        resamples = fit.bootstrap(20, seed=1)
    draws, slopes = resamples.draws.to_numpy(), []
    for k, draw in enumerate(draws):
        rows = np.repeat(np.arange(160), resamples.weights(k).to_numpy(int)[cluster])
        identified = np.isclose((np.linalg.pinv(x[rows]) @ x[rows]).diagonal(), 1, 0, 1e-9)
        assert (~np.isnan(draw) == identified).all()
        slopes.append(least_absolute(x[rows], y[rows])[0])
    assert np.isnan(draws).any()
    # A draw can be a few tenths of an error from the exact solution.
    assert np.abs(draws[:, 0] - slopes).mean() < 0.15 * np.std(slopes)
    close(resamples.bse.iloc[0] / np.std(slopes, ddof=1), 1, 0.1)


def test_a_ratio_that_runs_to_zero_is_zero_whether_it_is_taken_before_or_after():
    fit = ee.fit_rates(intervals("cgd").subset("sex == 'female'"), multiplicative="treat")
    with warns("failed"):
        logs = fit.bootstrap(200, seed=1)
    with warns("failed"):
        ratios = fit.transform(jnp.exp, ratio=True).bootstrap(200, seed=1)
    assert (vanished := logs.draws == -np.inf).mean().item() > 0.05
    assert np.array_equal(ratios.draws == 0, vanished)
    assert ratios.converged.equals(logs.converged) and ratios.conf_int().conf_low.item() == 0
