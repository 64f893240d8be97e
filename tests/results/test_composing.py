"""Transforms, contrasts, tests, joint estimates, estimated weights and resampling within strata."""

import concurrent.futures as futures
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    EXACT,
    close,
    draws_equal_refits,
    intervals,
    load,
    random_intervals,
    same,
    visits,
)
from sklearn.linear_model import LinearRegression, LogisticRegression

import eejax as ee

TABLE = random_intervals(3, 90, whole=True)
EVENTS, DEATHS = intervals(TABLE), intervals(TABLE, terminal="death")
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(200), RNG.normal(size=(200, 2))])
Y = 1 + X[:, 1] + RNG.normal(size=200)


@pytest.fixture(scope="module")
def line():
    init = pd.Series(0.0, ["one", "a[T.x-1]", "a"])
    return ee.solve(ee.equations.glm("y", "x"), {"x": X, "y": Y}, init)


def refuses(pattern):
    return pytest.raises(ee.DataError, match=pattern)


@pytest.mark.parametrize(
    ("spec", "matrix", "constants"),
    [
        ([[0, 0, 1]], [[0, 0, 1]], [0]),
        (np.array([[0, 1, -1], [1, 0, 0]]), [[0, 1, -1], [1, 0, 0]], [0, 0]),
        ("a[T.x-1] = a, one = 1", [[0, 1, -1], [1, 0, 0]], [0, 1]),
        (["2 * a - `a[T.x-1]` / 2 + 1e-1"], [[0, -0.5, 2]], [-0.1]),
        (pd.DataFrame({"a": [3.0]}), [[0, 0, 3]], [0]),
    ],
)
def test_contrasts_and_wald_tests_match_statsmodels(line, spec, matrix, constants):
    peer, hypothesis = sm.OLS(Y, X).fit(cov_type="HC0"), (np.array(matrix), np.array(constants))
    test = line.corrected("none").wald_test(spec)
    close(test.p_value, peer.wald_test(hypothesis, scalar=True).pvalue, 1e-9)
    close(line.contrast(spec).params, matrix @ peer.params - constants)
    close(line.contrast(spec).cov_params(), peer.cov_params(np.array(matrix)))


def test_a_list_that_could_be_positions_or_a_contrast_does_not_pass_in_silence(line):
    for numbers in ([0, 0, 1], [0, 1, -1], np.array([0.0, 1.0, 2.0])):
        with refuses("no list of positions.*pass a row in a list"):
            line.wald_test(numbers)
    with refuses("positions of all values, or a contrast"):
        line.wald_test([0, 1, 2])
    assert line.wald_test([[0, 1, 2]]).df == 1 and line.wald_test(list(line.params.index)).df == 3
    assert line.wald_test([0, 2]).df == 2 and line.wald_test(1).df == 1
    for spec, message in (
        ("a - b", "no value 'b'"),
        ("a * one", "not a linear"),
        ([1, 0, 0], "2-D"),
    ):
        with refuses(message):
            line.contrast(spec)


def test_a_ratio_is_tested_against_one():
    fit = ee.fit_rates(EVENTS, multiplicative="arm + age")
    derived = fit.derive(lambda theta, *_: jnp.exp(theta["multiplicative"]), ratio=True)
    for ratio in (fit.transform(jnp.exp, ratio=True), derived):
        close(ratio.pvalues, fit.pvalues)
        close(ratio.conf_int(), np.exp(fit.conf_int()))
        close(
            ratio.wald_test(list(ratio.params.index)).p_value, fit.wald_test(["arm", "age"]).p_value
        )
    both = ee.joint(log=fit, ratio=derived)
    close(both.pvalues, np.tile(fit.pvalues, 2))
    assert "each ratio against 1" in both.summary() and both.plot().has_data()
    with refuses("is negative"):
        fit.transform(lambda values: -jnp.exp(values), ratio=True)


def test_transforms_keep_a_curves_labels_and_a_correction():
    curve = ee.mean_function(EVENTS, times=[2, 4])
    logs = curve.corrected("df").transform(jnp.log)
    assert logs.params.index.equals(curve.params.index)
    close(logs.bse, curve.corrected("df").bse / curve.params)
    gain = curve.transform(lambda values: {"gain": values[1] - values[0]})
    same(gain, curve.contrast("`4` - `2`"))
    close(gain.influence["gain"], curve.influence[4] - curve.influence[2])
    with refuses("backticks"):
        curve.contrast("4 - 2")


def test_versus_compares_groups_time_by_time():
    curves = ee.mean_function(DEATHS, by="site", times=[3, 4])
    value, error = curves.params, curves.bse
    difference, ratio = curves.versus(1), curves.versus(1, scale="ratio")
    assert difference.params.index.tolist() == [(0, 3), (0, 4), (2, 3), (2, 4)]
    close(difference.params[2], value[2] - value[1])
    close(difference.bse[2], np.hypot(error[2], error[1]))
    close(ratio.bse[0] / ratio.params[0], np.hypot(error[0] / value[0], error[1] / value[1]))
    close(curves.wald_test("0, 3 = 1, 3").p_value, difference.pvalues[0, 3])
    assert difference.wald_test("2").df == 2
    for call, message in (
        (lambda: curves.versus(7), "no group 7"),
        (lambda: ee.mean_function(EVENTS).versus(), "two groups"),
        (
            lambda: (
                ee.fit_rates(intervals("cgd"), multiplicative="age", strata="treat")
                .baseline()
                .versus()
            ),
            "times=",
        ),
    ):
        with refuses(message):
            call()


def test_versus_at_default_times_and_between_profiles():
    curves = ee.mean_function(intervals("cgd"), by="treat")
    ratio, band = curves.versus(scale="ratio"), curves.band(seed=1).conf_low
    assert ratio.params.index[0][1] == curves.params["rIFN-g"].gt(0).idxmax()
    both = (band["placebo"] + band["rIFN-g"]).reindex(ratio.params["rIFN-g"].index)
    assert ratio.band(seed=1).conf_low.notna().tolist() == both.notna().tolist()
    fit = ee.fit_rates(EVENTS, multiplicative="arm")
    same(fit.predict({"arm": [0, 1]}, 3).versus(scale="ratio"), fit.transform(jnp.exp))


def test_a_joint_estimate_matches_clusters_by_label():
    early = ee.fit_rates(intervals(TABLE[TABLE.id < 60]), multiplicative="arm")
    late = ee.mean_function(intervals(TABLE[TABLE.id >= 30]), times=3)
    both = ee.joint(early=early, late=late, again=early.baseline(3))
    assert both.params.index.tolist() == ["early: arm", "late: 3", "again: 3"]
    parts = (x.influence for x in (early, late, early.baseline(3)))
    close(both.influence, pd.concat(parts, axis=1).fillna(0))
    assert (both.corrected("df").df == 89).all()
    people = TABLE.drop_duplicates("id")
    for other in (
        ee.fit_rates(EVENTS, multiplicative="arm", cluster="family"),
        ee.fit_rates(intervals(TABLE.assign(id=TABLE.id.astype(str))), multiplicative="arm"),
        ee.solve(ee.equations.glm("age", [1]), people.reset_index(), np.zeros(1)),
    ):
        with refuses("cannot be matched"):
            ee.joint(a=early, b=other)
    with refuses("different corrections"):
        ee.joint(a=early, b=late.corrected("df"))


def test_a_joint_jackknife_refits_every_model():
    def analyse(table):
        crude, adjusted = (
            ee.fit_rates(intervals(table), multiplicative=x) for x in ("arm", "arm + age")
        )
        return ee.joint(a=crude, b=adjusted).contrast("`a: arm` - `b: arm`")

    table = TABLE[TABLE.id < 24]
    refits = np.array([analyse(table[table.id != k]).params.item() for k in range(24)])
    close(analyse(table).corrected().bse.item(), np.sqrt(23) * refits.std())


def test_learners_are_trained_again_for_a_transform_but_not_in_a_joint_estimate():
    learner = ee.SuperLearner(propensity=[LogisticRegression()], outcome=[LinearRegression()])
    models = {"propensity": "age", "outcome": "age", "method": "dr_learner", "learner": learner}
    effect = ee.causal_effect(EVENTS, treatment="arm", times=3, **models)
    close(
        *(x.bootstrap(2, seed=1).draws * k for x, k in ((effect, 2), (effect.contrast([[2]]), 1)))
    )
    with refuses("cannot be trained again"):
        ee.joint(a=effect).bootstrap(2)


def inverse_propensity(table, **options):
    def inverse(theta, data, w):
        chance = jax.nn.sigmoid(theta[0] + theta[1] * data["age"])
        return data["arm"] / chance + (1 - data["arm"]) / (1 - chance)

    people = table.drop_duplicates("id")[["id", "arm", "age"]].iloc[::-1]
    propensity = ee.equations.glm("arm", [1, "age"], "logistic")
    return ee.solve(propensity, people, np.zeros(2), **({"cluster": "id"} | options)).derive(
        inverse
    )


VISITS = (
    ee.simulate.Lyu(60).table(seed=1).assign(arm=lambda t: t.id % 2, age=lambda t: np.sin(t.id))
)
LINE, KERNEL = ee.equations.glm("stop", [1, "arm"]), ee.Kernel(4.0)
WEIGHTED = {
    "rates": lambda t, w: ee.fit_rates(intervals(t), multiplicative="arm", weights=w),
    "clustered": lambda t, w: ee.fit_rates(
        intervals(t), additive="arm", weights=w, cluster="family"
    ),
    "predict": lambda t, w: ee.fit_rates(
        intervals(t), multiplicative="arm", strata="site", weights=w
    ).predict({"arm": 1}, 3),
    "dropped": lambda t, w: ee.fit_rates(
        intervals(t.assign(x=t.age.mask(t.age > 1))), multiplicative="x", weights=w, missing="drop"
    ),
    "mean": lambda t, w: ee.mean_function(intervals(t), by="arm", times=3, weights=w).versus(),
    "marginal": lambda t, w: ee.fit_marginal_mean(intervals(t, terminal="death"), "arm", weights=w),
    "alive": lambda t, w: (
        ee.rate_while_alive(intervals(t, terminal="death"), horizon=3, by="arm", weights=w).ratio
    ),
    "kernel": lambda t, w: ee.fit_rates(
        visits(t), multiplicative="x", covariates=KERNEL, tau=15, weights=w
    ),
    "smoothed": lambda t, w: ee.covariate_mean(
        visits(t), "z", times=5, kernel=KERNEL, tau=15, weights=w
    ),
    "solve": lambda t, w: ee.solve(LINE, t, np.zeros(2), cluster="id", weights=w),
    "minimize": lambda t, w: ee.minimize(
        ee.rowwise(lambda m, row: (row["stop"] - m) ** 4), t, 0.0, cluster="id", weights=w
    ),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_a_draw_with_estimated_weights_is_a_refit_of_both_stages(name):
    table = VISITS if name in ("kernel", "smoothed") else TABLE

    def analyse(table):
        return pickle.loads(pickle.dumps(WEIGHTED[name](table, inverse_propensity(table))))

    draws_equal_refits(analyse, table, key="family" if name == "clustered" else "id")
    values = inverse_propensity(table).params.to_numpy()
    fixed = table.id.map(pd.Series(values, table.id.unique()[::-1]))
    close(analyse(table).params, WEIGHTED[name](table, fixed).params)


def test_errors_with_estimated_weights_are_those_of_the_stack_written_out():
    def weighted_line(theta, row):
        chance = jax.nn.sigmoid(theta["ps"][0] + theta["ps"][1] * row["age"])
        x = jnp.array([1.0, row["arm"]])
        return (row["stop"] - x @ theta["line"]) * x / jnp.where(row["arm"], chance, 1 - chance)

    people = TABLE.drop_duplicates("id").assign(stop=lambda t: t.stop + t.age).set_index("id")
    both = ee.stack(
        ps=ee.equations.glm("arm", [1, "age"], "logistic"), line=ee.rowwise(weighted_line)
    )
    expected = ee.solve(both, people, {"ps": np.zeros(2), "line": np.zeros(2)})
    fit = ee.solve(LINE, people, np.zeros(2), weights=inverse_propensity(people.reset_index()))
    close(fit.influence, expected.influence.iloc[:, 2:], 1e-9)
    close(fit.corrected("fay_graubard").bse, expected.corrected("fay_graubard").bse.iloc[2:], 1e-9)
    assert (
        ee.fit_rates(EVENTS, multiplicative="age", weights=inverse_propensity(TABLE))
        .check(20)
        .p_value
        > 0
    )


def test_weights_that_do_not_match_the_subjects_are_refused_by_name():
    for weights, message in (
        (inverse_propensity(TABLE[TABLE.id != 7]), "Subjects 7 have no estimated weight"),
        (inverse_propensity(TABLE, cluster=None), "cannot be matched.*cluster="),
        (inverse_propensity(TABLE).transform(lambda x: x[:5]), "one value for each subject"),
        (inverse_propensity(TABLE).transform(lambda x: x - 2), "negative weights"),
    ):
        with refuses(message):
            ee.fit_rates(EVENTS, multiplicative="arm", weights=weights)


def test_those_outside_a_subset_need_a_known_cluster():
    weights, fewer = inverse_propensity(TABLE), intervals(TABLE[TABLE.id > 5])
    with refuses("Subjects .* their cluster is not known.*events.subset"):
        ee.fit_rates(fewer, "arm", weights=weights, cluster="family")
    same(*(ee.fit_rates(x, "arm", weights=weights) for x in (fewer, EVENTS.subset("id > 5"))))


def test_rows_without_ids_are_not_taken_for_a_subset():
    y = np.arange(1.0, 41)
    weights = ee.solve(lambda t, y, w: w @ (y - t), y, 0.0).derive(lambda t, y, w: y / t)
    with refuses("Rows 30, .* are not in the data.*cluster="):
        ee.solve(lambda t, y, w: w @ (y - t), y[10:], 0.0, weights=weights)


@pytest.mark.parametrize("scheme", ["multinomial", "exponential"])
def test_resampling_within_strata(scheme):
    table = load("cgd")
    fit, arms = (
        ee.fit_rates(intervals(table), multiplicative="treat"),
        table.groupby("id").treat.first(),
    )
    resamples = fit.bootstrap(40, seed=1, strata="treat", scheme=scheme, tolerance=EXACT)
    for k in range(3):
        counts = resamples.weights(k)
        close(counts.groupby(arms).sum(), [65, 63])
        refit = ee.fit_rates(intervals(table), multiplicative="treat", weights=table.id.map(counts))
        close(resamples.draws.iloc[k], refit.params)
    with futures.ThreadPoolExecutor(2) as pool:
        for options in (
            {"strata": arms.iloc[::-1], "executor": pool},
            {"strata": arms.to_numpy(), "batch_size": 3},
            {"strata": table.treat, "n": 1001},
        ):
            draws = fit.bootstrap(
                **({"n": 40} | options), seed=1, scheme=scheme, tolerance=EXACT
            ).draws
            close(draws.iloc[:40], resamples.draws, 1e-9)


@pytest.mark.parametrize("scheme", ["multinomial", "exponential", "multiplier"])
def test_strata_remove_the_variance_between_them(scheme):
    data = pd.DataFrame({"y": Y + 50 * (X[:, 2] > 0), "side": X[:, 2] > 0})
    fit = ee.solve(ee.equations.glm("y", [1]), data, np.zeros(1))
    within = np.sqrt(np.sum((data.y - data.groupby("side").y.transform("mean")) ** 2)) / 200
    close(fit.bootstrap(1000, seed=1, strata="side", scheme=scheme).bse.item() / within, 1, 0.08)


def test_strata_for_every_kind_of_result_and_their_faults():
    effect = ee.causal_effect(EVENTS, treatment="arm", propensity="age", method="iptw", times=3)
    for result in (effect, ee.joint(a=effect, b=ee.mean_function(EVENTS, times=3))):
        counts = result.bootstrap(2, seed=1, strata="site").weights(1)
        close(counts.groupby(counts.index % 3).sum(), [30, 30, 30])
    with refuses("strata= changes within clusters 0"):
        effect.bootstrap(2, strata="stop")
    with refuses("strata= is missing for clusters 4"):
        effect.bootstrap(2, strata=TABLE.site.mask(TABLE.id == 4))
    with refuses("Clusters 4 are alone"):
        effect.bootstrap(2, strata=TABLE.id == 4)


def ghosh_lin(beta, data, w):
    eq, events = ee.equations, data["events"]
    uncensored = eq.kaplan_meier(data, w, "censorings")
    at_death = uncensored[data["last_cell"]]
    risk = w[data["subject"]] * jnp.exp(data["x"] @ beta)
    moments = risk[:, None] * jnp.column_stack([jnp.ones_like(risk), data["x"]])
    dead = eq.risk_sum(data["after_death"], eq.divide(1, at_death, at_death > 0)[:, None] * moments)
    sums = (eq.risk_sum(data["sets"], moments) + uncensored[:, None] * dead)[events.cell]
    weights = w[events.subject] * events.mass
    return weights @ (data["event_x"] - eq.divide(sums[:, 1:], sums[:, :1], weights[:, None] > 0))


def test_a_user_can_write_ghosh_and_lins_model():
    fit = ee.solve(ghosh_lin, DEATHS.risk_sets("arm + age", deaths=True), np.zeros(2), units=90)
    same(fit, ee.fit_marginal_mean(DEATHS, "arm + age", censoring="1"))


def test_risk_sets_and_kaplan_meier_by_stratum():
    data = DEATHS.risk_sets("age", strata="site", deaths=True)
    with jax.enable_x64(True):
        alive = np.asarray(ee.equations.kaplan_meier(data, np.ones(90)))
        score = ghosh_lin(np.array([0.3]), data, np.ones(90))
    for site, own in TABLE.groupby("site"):
        people, cells = own.groupby("id").last(), data["stratum"] == site
        peer = sm.SurvfuncRight(people.stop, people.death)
        cells &= np.diff(data["time"], prepend=0) != 0  # the padding repeats the last cell
        earlier = np.searchsorted(peer.surv_times, data["time"][cells])
        close(alive[cells], np.append(1, peer.surv_prob)[earlier])
        apart = intervals(own, terminal="death").risk_sets("age", deaths=True)
        with jax.enable_x64(True):
            score -= ghosh_lin(np.array([0.3]), apart, np.ones(30))
    close(score, [0.0], 1e-10)
