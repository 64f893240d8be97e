"""The default limits and tests, against formulas worked with dense matrices."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, intervals, load
from scipy import stats

import eejax as ee

RNG = np.random.default_rng(0)
SITE = np.repeat(range(20), RNG.integers(3, 30, 20))
X = np.column_stack([np.ones(len(SITE)), SITE % 2, RNG.normal(size=(len(SITE), 10))])
Y = RNG.normal(size=20)[SITE] + RNG.normal(size=len(SITE))
DEATHS = load("deaths")


def line(x=X, y=Y, **options):
    return ee.solve(ee.equations.glm("y", "x"), {"x": x, "y": y}, np.zeros(x.shape[1]), **options)


def freedom(influence):
    n, q = influence.shape
    hat = np.diag(influence @ np.linalg.solve(influence.T @ influence, influence.T))
    return np.clip(q * (q + 1) / (hat @ hat - q / n), q, n - 1)


def hotelling(values, influence):
    q, df = len(values), freedom(influence)
    statistic = values @ np.linalg.solve(influence.T @ influence, values)
    return stats.f.sf(statistic * (df - q + 1) / (df * q), q, df - q + 1)


def widened(x, y, site, power=1):
    inverse, residuals = np.linalg.inv(x.T @ x), y - x @ np.linalg.lstsq(x, y)[0]
    members = site == np.unique(site)[:, None]
    influence = members @ (x * residuals[:, None]) @ inverse
    pulls = [inverse @ x[own].T @ x[own] @ one for own, one in zip(members, influence, strict=True)]
    both = np.vstack([influence, pulls])
    metric, rows = np.linalg.inv(both.T @ both), []
    for one, pulled in zip(influence, pulls, strict=True):
        along = one @ metric @ pulled / (one @ metric @ one)
        rows.append((one + power * (pulled - along * one)) / (1 - np.clip(along, 0, 0.9)) ** power)
    return np.array(rows)


@pytest.mark.parametrize("terms", [4, 30])
def test_rows_of_a_linear_model_get_hc3(terms):
    x, y = RNG.lognormal(size=(150, terms)), RNG.normal(size=150)
    peer, fit = sm.OLS(y, x).fit(), line(x, y)
    close(fit.bse, peer.HC0_se, 1e-9)
    close(fit.corrected("satterthwaite").bse, peer.HC3_se, 1e-8)


def test_no_leverage_counts_for_more_than_nine_tenths():
    x = np.column_stack([np.ones(40), np.append(RNG.normal(size=39), 25)])
    assert 0.9 < sm.OLS(Y[:40], x).fit().get_influence().hat_matrix_diag.max() < 0.98
    close(line(x, Y[:40]).corrected("satterthwaite").influence, widened(x, Y[:40], np.arange(40)))


@pytest.mark.parametrize("method", [None, "satterthwaite"])
def test_clusters_by_hand(method):
    fit, influence = line(cluster=SITE), widened(X, Y, SITE)
    fit, beta = fit.corrected(method) if method else fit, fit.theta
    df = np.array([freedom(column[:, None]) for column in influence.T])
    errors = np.linalg.norm(influence, axis=0)
    close(fit.df, df, 1e-5)
    close(fit.conf_int(0.1).conf_high, beta + stats.t.ppf(0.95, df) * errors)
    close(fit.pvalues, 2 * stats.t.sf(np.abs(beta) / errors, df))
    three = widened(X, Y, SITE, power=2 / 3)[:, 1:4]
    close(fit.wald_test([1, 2, 3]).p_value, hotelling(beta[1:4], three))
    row = np.eye(12)[[1]] - np.eye(12)[[2]]
    for p_value in (fit.contrast(row).pvalues.item(), fit.wald_test(row).p_value):
        close(p_value, hotelling(row @ beta, influence @ row.T))
    assert f" {df[1]:.1f} " in fit.summary() and "Satterthwaite's degrees" in fit.summary()
    assert np.allclose(fit.bse, errors) == bool(method)


def test_none_is_the_sandwich_with_normal_limits():
    peer = sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds={"groups": SITE, "use_correction": False})
    fit = line(cluster=SITE).corrected("none")
    close(fit.conf_int(), peer.conf_int(), 1e-9)
    close(fit.wald_test([1, 2]).p_value, peer.wald_test(np.eye(12)[1:3], scalar=True).pvalue, 1e-9)
    assert np.isinf(fit.df).all() and "normal" in fit.summary() and " df " not in fit.summary()


@pytest.mark.parametrize(
    "analyse",
    [
        lambda: line(cluster=SITE),
        lambda: ee.fit_rates(intervals("cgd"), multiplicative="treat + age + sex"),
        lambda: ee.fit_rates(intervals("cgd"), multiplicative="treat", strata="hos.cat"),
        lambda: ee.mean_function(intervals(DEATHS), by="arm", times=1, cluster=DEATHS.id // 20),
    ],
)
def test_the_widened_errors_are_nearer_to_those_of_refits_than_to_the_sandwich(analyse):
    result = analyse()
    n = len(result.influence)
    refits = result.corrected("jackknife").bse * np.sqrt(n / (n - 1))
    found = result.corrected("satterthwaite").bse
    assert (np.abs(found - refits) < np.abs(found - result.bse)).all()


def test_a_term_for_each_cluster_adds_no_leverage_to_the_others():
    within = (
        pd.DataFrame(np.column_stack([X[:, 2:4], Y]))
        .groupby(SITE)
        .transform(lambda x: x - x.mean())
    )
    with pytest.warns(ee.EejaxWarning, match="one or two clusters"):
        fit = line(np.column_stack([X[:, 2:4], np.eye(20)[SITE]]), cluster=SITE)
    expected = line(within[[0, 1]].to_numpy(), within[2].to_numpy(), cluster=SITE)
    close(fit.tidy().iloc[:2], expected.tidy())


def test_neither_the_coding_nor_the_form_of_the_equation_matters():
    x, expected = X[:, :3], line(X[:, :3], cluster=SITE).tidy().iloc[1:]
    close(line(x + np.array([0, 0, 2020]), Y + 1e7, cluster=SITE).tidy().iloc[1:], expected, 1e-5)
    scales = np.array([-1, 1e6, 1e-3])
    mean = ee.solve(
        lambda b, y, w: scales * (w * (y - x @ b) @ x) / w.sum(), Y, np.zeros(3), cluster=SITE
    )
    close(mean.tidy().iloc[1:], expected)


def test_parts_keep_their_limits_in_a_whole():
    events = intervals(DEATHS)
    small = ee.fit_rates(events.subset("id < 40"), multiplicative="x")
    large = ee.fit_counts(events, "arm + x")
    close(ee.joint(a=small, b=large).tidy(), pd.concat([small.tidy(), large.tidy()]))
    close(small.transform(jnp.exp, ratio=True).conf_int(), np.exp(small.conf_int()))
    curves = ee.mean_function(events, by="arm", times=[1, 2])
    close(curves.tidy().loc[1], ee.mean_function(events.subset("arm == 1"), times=[1, 2]).tidy())


def test_a_baseline_in_strata_has_the_limits_of_its_dense_influences():
    curve = ee.fit_rates(intervals(DEATHS), multiplicative="x + id", strata="arm").baseline([1, 2])
    influence = curve.corrected("satterthwaite").influence.to_numpy()
    df = np.array([freedom(column[:, None]) for column in influence.T])
    margin = np.log(curve.conf_int().conf_high / curve.params) * curve.params
    close(margin / stats.t.ppf(0.975, curve.df), np.linalg.norm(influence, axis=0), 1e-9)
    assert (curve.df >= df - 1e-6).all() and (
        stats.t.sf(2, df) < 1.05 * stats.t.sf(2, curve.df)
    ).all()


@pytest.mark.parametrize(("n", "terms"), [(3000, 3), (5000, 10), (8000, 50)])
def test_thousands_of_similar_clusters_have_normal_limits(n, terms):
    fit = line(RNG.normal(size=(n, terms)), RNG.normal(size=n))
    widths = (x.conf_int().diff(axis=1).conf_high for x in (fit, fit.corrected("none")))
    assert np.divide(*widths).between(1, 1.005).all()


def test_leverage_counts_among_thousands_if_a_few_have_influence_or_terms_are_many():
    for x in (RNG.lognormal(0, 2, (5000, 1)), RNG.choice([-1.0, 1.0], (1500, 60))):
        y = RNG.normal(size=len(x))
        close(line(x, y).corrected("satterthwaite").bse, sm.OLS(y, x).fit().HC3_se, 1e-9)


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("sites", [5, 12, 20])
def test_a_term_that_two_clusters_carry_has_no_limits_however_few_there_are(sites, reference):
    def fit(carriers):
        kept, rare = sites > SITE, (carriers > SITE) != reference
        return line(np.column_stack([X[:, [0, 2]], rare])[kept], Y[kept], cluster=SITE[kept])

    with pytest.warns(ee.EejaxWarning, match="one or two clusters"):
        assert fit(2).pvalues.isna().tolist()[1:] == [False, True]
    assert sites < 6 or fit(3).pvalues.notna().all()


@pytest.mark.parametrize("lone", ["a", "z"])
def test_whatever_rests_on_such_a_term_has_no_limits_either(lone):
    level = np.where(
        DEATHS.id == DEATHS.groupby("id").event.sum().idxmax(),
        lone,
        DEATHS.arm.map({0: "m", 1: "n"}),
    )
    events, levels = intervals(DEATHS.assign(g=level, odd=DEATHS.id % 2)), np.unique(level)
    with pytest.warns(ee.EejaxWarning, match="one or two clusters"):
        counts, rates = ee.fit_counts(events, "g + odd"), ee.fit_rates(events, multiplicative="g")
        for result in (counts.marginal("g"), rates.predict({"g": levels}, times=1)):
            assert result.conf_int().conf_low.isna().tolist() == list(levels == lone)
        derived = counts.derive(lambda theta, data, w: theta[1:4])
    assert derived.pvalues.isna().tolist() == [lone == "a", True, False]
    assert counts.pvalues.iloc[1:4].isna().tolist() == [lone == "a", True, False]
    assert counts.marginal("odd").conf_int().notna().all(axis=None)


def test_own_terms_of_more_clusters_than_are_taken_out():
    site, x = np.arange(200) % 50, RNG.normal(size=200)
    with pytest.warns(ee.EejaxWarning, match="one or two clusters"):
        fit = line(np.column_stack([x, np.eye(50)[site]]), x + Y[:200], cluster=site)
    assert fit.pvalues.notna().tolist() == [True] + 50 * [False]


@pytest.mark.filterwarnings("ignore:.*one or two clusters")
@pytest.mark.parametrize("sites", [12, 60])
@pytest.mark.parametrize("balanced", [True, False])
def test_clusters_own_terms_leave_a_slope_the_limits_of_the_demeaned_fit(sites, balanced):
    site, rng = np.repeat(range(sites), 6), np.random.default_rng(sites)
    x = np.tile(np.arange(6.0), sites) + (not balanced) * rng.normal(size=len(site))
    y = 100 + rng.normal(size=len(site)) + x * rng.normal(size=sites)[site]
    within = [z - pd.Series(z).groupby(site).transform("mean").to_numpy() for z in (x, y)]
    expected = line(within[0][:, None], within[1], cluster=site).conf_int().iloc[0]
    own = np.eye(sites)[site]
    for columns in (own, np.column_stack([np.ones(len(site)), own[:, 1:]])):
        close(line(np.column_stack([x, columns]), y, cluster=site).conf_int().iloc[0], expected)


@pytest.mark.filterwarnings("ignore:.*one or two clusters")
def test_centres_own_terms_leave_a_rate_ratio_about_the_jackknifes_error():
    trial = ee.datasets.cgd().loc[lambda x: x.groupby("center").status.transform("sum") > 0]
    events = intervals(trial, start="tstart", stop="tstop", event="status")
    fit = ee.fit_rates(events, multiplicative="treat + center", cluster="center")
    with pytest.warns(ee.EejaxWarning, match="jackknife's errors"):
        exact = fit.corrected("jackknife").bse.iloc[0]
    assert 1 < fit.corrected("satterthwaite").bse.iloc[0] / exact < 1.15


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("median", [False, True])
def test_a_level_of_one_or_two_rows_and_no_other_term(rows, reference, median):
    data = {"y": Y, "z": 1.0 * ((np.arange(len(Y)) < rows) != reference)}
    equation = (
        ee.equations.quantile("y", [1, "z"], 0.5) if median else ee.equations.glm("y", [1, "z"])
    )
    with pytest.warns(ee.EejaxWarning, match="NaN"):
        fit = ee.solve(equation, data, np.zeros(2))
    assert np.isnan(fit.pvalues.iloc[1])
    for a, b in (fit.theta, ee.root(equation, data, np.zeros(2))):
        assert Y[:rows].min() - 0.02 < a + b * data["z"][0] < Y[:rows].max() + 0.02


@pytest.mark.parametrize("rows", [3, 5, 11])
@pytest.mark.parametrize("reference", [False, True])
def test_a_small_groups_median_is_found_from_afar(rows, reference):
    data = {"y": Y + 50, "z": 1.0 * ((np.arange(len(Y)) < rows) != reference)}
    a, b = ee.solve(ee.equations.quantile("y", [1, "z"], 0.5), data, np.zeros(2)).theta
    close(a + b * data["z"][0], np.median(data["y"][:rows]), 0.05)


@pytest.mark.parametrize("subjects", [[2], [2, 5]])
def test_carriers_are_found_beside_intercepts_that_are_profiled_out(subjects):
    trial = ee.datasets.cgd().assign(z=lambda x: 1 * x.id.isin(subjects))
    events = intervals(trial, start="tstart", stop="tstop", event="status")
    with pytest.warns(ee.EejaxWarning, match="'z' rests almost wholly"):
        fit = ee.fit_pseudo(events, "treat + z", censoring="1")
    assert fit.pvalues.iloc[:2].isna().tolist() == [False, True]


def test_a_derived_mean_over_one_or_two_units_has_no_limits():
    members = np.zeros((4, len(Y)))
    for row, own in zip(members, ([7], [3, 9], [0, 3, 6], range(20)), strict=True):
        row[list(own)] = 1
    fit = ee.solve(lambda theta, y, w: w @ (y - theta), Y, 0.0)
    with pytest.warns(ee.EejaxWarning, match=r"one or two clusters \(among 3, 7, 9\)"):
        gaps = fit.derive(lambda theta, y, w: members @ (w * y) / (members @ w) - theta)
    assert gaps.pvalues.isna().tolist() == [True, True, False, False]


def test_a_curve_whose_weight_is_nearly_all_on_one_subject_has_no_limits():
    events = intervals(DEATHS.assign(weight=np.where(DEATHS.id == DEATHS.id[0], 1e5, 1)))
    with pytest.warns(ee.EejaxWarning, match="fewer than 3 clusters.*cap any weights"):
        curve = ee.mean_function(events, times=0.5, weights="weight")
    assert curve.conf_int().isna().all(axis=None)


def test_gmm_without_a_surplus_has_the_limits_of_solve():
    data = {"x": np.column_stack([X[:, 0], np.exp(X[:, 1])]), "y": Y}
    found, expected = (f(ee.equations.glm("y", "x"), data, np.zeros(2)) for f in (ee.gmm, ee.solve))
    close(found.tidy(), expected.tidy())


def test_a_bootstraps_default_is_widened_and_a_named_method_is_not():
    fit = line(X[:, :2], cluster=SITE)
    resamples, z = fit.bootstrap(400, seed=1), stats.norm.ppf(0.975)
    plain = resamples.draws.quantile([0.025, 0.975]).T.to_numpy()
    close(resamples.conf_int(method="percentile"), plain)
    shown = np.maximum(np.diff(plain)[:, 0] / (2 * z), fit.bse)
    for_leverage = np.maximum(fit.corrected("satterthwaite").bse / shown, 1)
    stretch = (for_leverage * stats.t.ppf(0.975, fit.df) / z).to_numpy()
    close(resamples.conf_int().T, fit.theta + stretch * (plain.T - fit.theta))
    assert stretch.min() > 1.1 and "widened" in resamples.summary()
    close(fit.corrected("none").bootstrap(400, seed=1).conf_int(), plain)


def test_pooled_limits_take_the_widened_errors():
    fits = [line(X[:, :2], Y + 0.3 * RNG.normal(size=len(Y)), cluster=SITE) for _ in range(4)]
    values = np.array([x.params for x in fits])
    between, complete = 1.25 * values.var(axis=0, ddof=1), np.mean([x.df for x in fits], axis=0)
    total = between + np.mean([x.corrected("satterthwaite").bse ** 2 for x in fits], axis=0)
    observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
    df, pooled = 1 / ((between / total) ** 2 / 3 + 1 / observed), ee.pool(fits)
    close(pooled.conf_int().conf_low, values.mean(axis=0) - stats.t.ppf(0.975, df) * total**0.5)
    close(pooled.bse**2, between + np.mean([x.bse**2 for x in fits], axis=0))


def test_hansens_j_without_parameters_to_spare_is_hotellings_test():
    """The first column estimates a mean, and the others are said to have mean 0."""
    values = RNG.normal(size=(40, 3))
    fit = ee.gmm(lambda t, x, w: w @ (x - t * np.array([1, 0, 0])), values, 0.0)
    surplus = values[:, 1:]
    close(fit.j_test.p_value, hotelling(surplus.sum(axis=0), surplus - surplus.mean(axis=0)))
    close(fit.corrected("none").j_test.p_value, stats.chi2.sf(fit.j_test.statistic, 2))
