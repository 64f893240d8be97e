"""An estimate knows what it rests on: times, bands, clusters and weights of zero."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, poisson, random_intervals, same, visits

import eejax as ee
from eejax.inference.leverage import by_parameter

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {"z": np.arange(400) % 2, "x": RNG.normal(size=400), "site": np.arange(400) // 16}
)
UNEQUAL = poisson(
    PEOPLE.assign(end=np.where(PEOPLE.z, 1.5, 3.0), dead=0), 1.0, RNG, terminal="dead"
)
EQUAL = poisson(PEOPLE.assign(end=2.0, rare=PEOPLE.index < 3), 1.0, RNG)
BY_ARM = {
    "mean": lambda e, t: ee.mean_function(e, by="z", times=t),
    "alive": lambda e, t: ee.rate_while_alive(e, by="z", horizon=t),
    "baseline": lambda e, t: ee.fit_rates(e, multiplicative="x", strata="z").baseline(t),
    "predict": lambda e, t: ee.fit_rates(e, multiplicative="x", strata="z").predict({"x": 0}, t),
    "naive": lambda e, t: ee.causal_effect(e, treatment="z", method="naive", times=t),
    "dr": lambda e, t: ee.causal_effect(
        e, treatment="z", propensity="x", outcome="x", times=t, censoring="z"
    ),
    "area": lambda e, t: ee.mean_area(e, by="z", horizon=t),
    "survival": lambda e, t: ee.survival_function(e, by="z", times=t),
}
POOLED = {
    "pseudo": ee.pseudo_observations,
    "regression": lambda e, t: ee.fit_pseudo(e, "x", times=t),
    "marginal": lambda e, t: ee.fit_marginal_mean(e, "x").baseline(t),
}


def warns(pattern):
    return pytest.warns(ee.EejaxWarning, match=pattern)


@pytest.mark.parametrize("name", BY_ARM)
@pytest.mark.filterwarnings("ignore:There are no limits")
def test_a_time_after_one_arm_has_ended(name):
    BY_ARM[name](UNEQUAL, 1.5)
    with warns(r"Times '2' lie beyond the end of follow-up for 'z = 1'.* up to 1\.5"):
        late = BY_ARM[name](UNEQUAL, 2)
    table = late.tidy().iloc[-1]
    assert table[["estimate", "std_error", "conf_low", "conf_high"]].isna().all()
    assert late.params.iloc[:-1].notna().all() and late.bse.iloc[:-1].notna().all()


def test_nothing_derived_from_a_value_beyond_follow_up_is_a_number():
    with warns("beyond the end of follow-up"):
        curve = ee.mean_function(UNEQUAL, by="z", times=[1, 2])
    early = ee.mean_function(UNEQUAL, by="z", times=1)
    with warnings.catch_warnings(action="ignore", category=ee.EejaxWarning):
        ratio, draws = curve.versus(scale="ratio"), curve.bootstrap(100, seed=1)
        assert ratio.tidy().iloc[1][["estimate", "p_value"]].isna().all()
        close(ratio.bse.iloc[:1], early.versus(scale="ratio").bse)
        for result in (curve, draws, ee.joint(a=curve), ee.pool([curve, curve])):
            assert result.conf_int().isna().all(axis=1).tolist() == [False, False, False, True]
        assert curve.transform(lambda x: x[2:] - x[:2]).params.isna().tolist() == [False, True]
        assert curve.cov_params().iloc[3].isna().all() and curve.influence.iloc[:, 3].isna().all()
        assert curve.band(seed=1).iloc[3].isna().all()
        with pytest.raises(ee.DataError):
            curve.wald_test([[0, 1, 0, -1]])


def test_a_curve_that_has_ended_stays_level_without_a_warning():
    people = PEOPLE.assign(end=np.where(PEOPLE.z, 1.5, 3.0), dead=PEOPLE.z)
    events = poisson(people, 1.0, RNG, terminal="dead")
    curve = ee.mean_function(events, by="z", times=[1.5, 2]).params
    close(curve[1, 2], curve[1, 1.5])
    assert ee.survival_function(events, by="z", times=2).params.tolist() == [1, 0]


@pytest.mark.parametrize("censoring", [None, "z"])
def test_there_is_no_regression_on_pseudo_observations_beyond_follow_up(censoring):
    with pytest.raises(ee.DataError, match=r"follow-up for 'z = 1'.* up to 1\.5"):
        ee.fit_pseudo(UNEQUAL, "z + x", times=2, censoring=censoring)
    assert ee.fit_pseudo(UNEQUAL, "z + x", times=1.5, censoring=censoring).bse.all()


@pytest.mark.parametrize("name", BY_ARM | POOLED)
def test_a_time_with_almost_nobody_at_risk(name):
    people = PEOPLE.assign(end=np.where(PEOPLE.index < 4, 3.0, 2.0), dead=0)
    events = poisson(people, 1.0, np.random.default_rng(1), terminal="dead")
    (BY_ARM | POOLED)[name](events, 2)
    with warns(r"Fewer than 5 subjects are at risk at times '2\.5'"):
        (BY_ARM | POOLED)[name](events, 2.5)


def test_a_mean_is_known_for_good_when_everyone_has_died():
    events = poisson(PEOPLE.assign(end=RNG.uniform(1, 2, 400), dead=1), 1.0, RNG, terminal="dead")
    close(ee.mean_function(events, times=5).params, [events.n_events / 400])


@pytest.mark.parametrize(("entry", "dies"), [(1.0, 0), (1.0, 1), (0.5, 1)])
def test_a_curve_is_void_after_its_risk_set_has_emptied(entry, dies):
    people = PEOPLE.assign(entry=entry, end=3.0, dead=0)
    people.loc[0, ["entry", "end", "dead"]] = 0, 0.5, dies
    events = poisson(people, 1.0, RNG, start="entry", terminal="dead")
    with warns(r"Nobody is at risk just after time 0\.5.*later values are NaN"):
        curve = ee.mean_function(events)
    assert curve.params.isna().tolist() == (curve.params.index > 0.5).tolist()


def test_default_times_stop_while_each_arm_is_well_followed():
    assert ee.causal_effect(UNEQUAL, treatment="z", method="naive").params.index[-1] == 1.5
    table = load("readmission")
    effect = ee.causal_effect(intervals(table), treatment="chemo", propensity="sex", outcome="sex")
    ends = table.groupby("id").agg({"stop": "max", "chemo": "first"})
    at_risk = ends[ends.stop >= effect.params.index[-1]].chemo.value_counts()
    assert at_risk.min() >= 20 and (effect.params < 0).all()


def test_a_band_leaves_out_exactly_the_thin_points_and_says_so():
    table = load("cgd")
    curve = ee.mean_function(intervals(table), by="treat")
    band, ends = curve.band(seed=1), table.groupby(["treat", "id"]).stop.max()
    for (arm, time), low in band.conf_low.items():
        events = table.query("treat == @arm and stop <= @time").event.sum()
        assert np.isnan(low) == (events < 10 or (ends[arm] >= time).sum() < 10)
    assert f"leaves out {band.conf_low.isna().sum()} of {len(band)}" in band.attrs["note"]
    assert (band.dropna().conf_low < curve.conf_int().conf_low[band.dropna().index]).all()
    with warns("leaves out 1 of 2 points"):
        ee.mean_function(intervals(table), times=[10, 200]).band(seed=1)


@pytest.mark.parametrize("name", ["mean", "baseline", "predict"])
def test_a_group_that_is_one_cluster(name):
    def curve(**options):
        if name == "mean":
            return ee.mean_function(EQUAL, by="site", times=2, **options)
        fit = ee.fit_rates(EQUAL, multiplicative="x", strata="site", **options)
        return fit.baseline(2) if name == "baseline" else fit.predict({"x": 0, "site": 0}, 2)

    with warns("fewer than 5 clusters for 'site = 0'.*leave out cluster="):
        curve(cluster="site")
    close(curve().bse.mean(), np.sqrt(2 / 16), 0.12)


def test_leverage_is_the_hat_value_of_least_squares():
    x = np.column_stack([np.ones(64), RNG.normal(size=(64, 2))])
    fit = ee.solve(lambda t, y, w: (w * (y - x @ t)) @ x, RNG.normal(size=64), np.zeros(3))
    solution = fit._solved.solution
    found = by_parameter(solution.system, solution.theta, solution.inverse).sum(axis=1)
    close(found, np.diagonal(x @ np.linalg.pinv(x)), 1e-12)


def own_logistic(events, formula, **options):
    def psi(theta, row):
        x = jax.numpy.array([1.0, row["x"], row["rare"]])
        return (row["y"] - jax.nn.sigmoid(x @ theta)) * x

    table = events._records.table.frame.iloc[:400].assign(y=np.arange(400) % 3 == 0)
    return ee.solve(ee.rowwise(psi), table, np.zeros(3), **options)


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize(
    "fit",
    [
        lambda e, f, **k: ee.fit_rates(e, multiplicative=f, **k),
        lambda e, f, **k: ee.fit_rates(e, additive=f, **k),
        lambda e, f, **k: ee.fit_pseudo(e, f, times=[1, 2], **k),
        own_logistic,
    ],
)
def test_a_coefficient_that_one_or_two_clusters_carry(fit, reference):
    def with_sites(count):
        people = PEOPLE.assign(end=2.0, rare=1.0 * ((PEOPLE.site < count) != reference))
        return fit(poisson(people, 1.0, np.random.default_rng(2)), "x + rare", cluster="site")

    for count, clusters in ((1, "0"), (2, "0, 1")):
        with warns(rf"(rare|theta\[\d\]).* rests almost wholly.*among {clusters}\).*Merge"):
            with_sites(count)
    with_sites(6)


def test_with_a_level_for_each_cluster_only_those_levels_are_named():
    with warns(r"estimate of 'C\(site\)\[T\.1\]'.* and 19 more rests"):
        ee.fit_rates(EQUAL, multiplicative="x + C(site)", cluster="site")


def test_two_unequal_clusters_that_carry_a_level_are_both_named():
    """The lighter has a leverage of only 0.2 while the other is there."""
    data = {"y": np.random.default_rng(0).normal(size=60), "rare": np.arange(60) < 5}
    site = np.maximum(np.arange(60), 3)
    with warns(r"'theta\[1\]' rests almost wholly.*among 3, 4"):
        ee.solve(ee.equations.glm("y", [1, "rare"]), data, np.zeros(2), cluster=site)


@pytest.mark.filterwarnings("ignore:There are no limits")
def test_a_fit_that_starts_at_its_root_is_examined_too():
    y, alone = RNG.normal(size=50), np.arange(50) == 7
    groups = np.column_stack([~alone, alone]) * 1.0
    with warns(r"'theta\[1\]' rests almost wholly.*among 7"):
        ee.solve(
            lambda t, y, w: (w * (y - groups @ t)) @ groups, y, np.array([y[~alone].mean(), y[7]])
        )


def test_a_lone_member_is_found_from_the_root_where_its_score_is_rounding_error():
    def counts(theta, data, w):
        return (w * (data[1] - jax.numpy.exp(data[0] @ theta))) @ data[0]

    rng = np.random.default_rng(0)
    for _ in range(40):
        x = np.column_stack([np.ones(30), np.arange(30) == 0, rng.normal(size=30)])
        data, theta = (x, rng.random(30)), np.zeros(3)
        for _ in range(3):
            with warns(r"'theta\[1\]' rests almost wholly"):
                theta = ee.solve(counts, data, theta).theta


@pytest.mark.parametrize("size", [2, 4])
def test_small_strata(size):
    people = PEOPLE.assign(end=2.0, s=PEOPLE.index // size, dead=PEOPLE.index % 7 == 0)
    events = poisson(people, 1.0, RNG, terminal="dead")
    for model in (
        lambda **options: ee.fit_rates(events, multiplicative="x", strata="s", **options),
        lambda **options: ee.fit_marginal_mean(events, "x", strata="s", **options),
        lambda **options: ee.win_ratio(events, "z", strata="s", **options),
    ):
        same(model(), model(cluster="s"))
        assert len(model().influence) == 400 // size
    fits = (ee.fit_rates(events, multiplicative="x", strata="s", cluster=x) for x in (None, "s"))
    close(*(fit.check(50, seed=1).p_value for fit in fits))


def test_small_strata_that_chain_together_are_refused():
    people = PEOPLE.assign(end=2.0, s=PEOPLE.index // 2, c=(PEOPLE.index + 1) // 2)
    events = poisson(people, 1.0, RNG)
    with pytest.raises(ee.DataError, match=r"cannot be the independent units. Merge strata"):
        ee.fit_rates(events, multiplicative="x", strata="s", cluster="c")
    assert ee.fit_rates(events, multiplicative="x", strata="site", cluster="c").bse.all()


def test_many_levels_give_no_false_findings():
    rng, people = np.random.default_rng(0), PEOPLE.assign(end=2.0, f=PEOPLE.index % 40)
    fits = [ee.fit_rates(poisson(people, 2.0, rng), multiplicative="C(f)") for _ in range(10)]
    assert sum(fit.corrected("none").wald_test("C(f)").p_value < 0.05 for fit in fits) >= 5
    assert sum(fit.wald_test("C(f)").p_value < 0.05 for fit in fits) <= 2


TABLE = random_intervals(3, 90, whole=True)
VISITS = ee.simulate.Lyu(90).table(seed=1)
LINE = ee.equations.glm("stop", [1, "age"])


def with_deaths(table):
    return intervals(table, terminal="death")


WEIGHTED = {
    "rates": lambda t: ee.fit_rates(
        intervals(t), multiplicative="bs(age, df=3) + C(site)", weights="w"
    ),
    "clustered": lambda t: ee.fit_rates(
        intervals(t), additive="arm", weights="w", cluster="family"
    ),
    "baseline": lambda t: ee.fit_rates(intervals(t), multiplicative="age", weights="w").baseline(),
    "mean": lambda t: ee.mean_function(with_deaths(t), weights="w"),
    "marginal": lambda t: ee.fit_marginal_mean(with_deaths(t), "age", weights="w"),
    "alive": lambda t: ee.rate_while_alive(with_deaths(t), horizon=3, by="arm", weights="w"),
    "kernel": lambda t: ee.fit_rates(visits(t), multiplicative="x", weights="w"),
    "solve": lambda t: ee.solve(LINE, t, np.zeros(2), weights="w"),
    "solve by id": lambda t: ee.solve(LINE, t, np.zeros(2), weights="w", cluster="id"),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_subjects_of_weight_zero_count_for_nothing(name):
    table = (VISITS if name == "kernel" else TABLE).assign(w=lambda t: t.id % 3 / 2)
    whole, alone = WEIGHTED[name](table), WEIGHTED[name](table[table.w > 0])
    pd.testing.assert_frame_equal(whole.corrected("df").tidy(), alone.corrected("df").tidy())
    draws = [result.bootstrap(3, seed=1) for result in (whole, alone)]
    close(draws[0].draws, draws[1].draws)
    assert whole._how() == alone._how()
    close(whole.conf_int(), alone.conf_int())
    for everyone, counted in ((whole.influence, alone.influence), [x.weights(0) for x in draws]):
        close(everyone, counted.reindex(everyone.index, fill_value=0))
        assert name == "clustered" or len(everyone) > len(counted)
    if name == "rates":
        close([whole.aic, whole.bic], [alone.aic, alone.bic])
        close(whole.residuals().dropna(), alone.residuals())
        assert "30 subjects of weight 0" in whole.summary()


@pytest.mark.filterwarnings("ignore:The curve rests on")
@pytest.mark.parametrize("name", ["mean", "baseline"])
def test_a_resample_without_a_group_is_nan_for_that_group_alone(name):
    fit = ee.fit_rates(EQUAL, multiplicative="x", strata="rare")
    curve = ee.mean_function(EQUAL, by="rare", times=2) if name == "mean" else fit.baseline(2)
    with warns("no value for 'True, 2'"):
        resamples = curve.bootstrap(100, seed=1)
    drawn = [resamples.weights(k).iloc[:3].any() for k in range(100)]
    assert resamples.draws.iloc[:, 1].notna().tolist() == drawn == resamples.converged.tolist()
    close(resamples.bse.iloc[0], resamples.draws.iloc[:, 0].std())
    assert np.isnan(resamples.bse.iloc[1])
    close(
        resamples.conf_int(method="percentile").iloc[0],
        resamples.draws.iloc[:, 0].quantile([0.025, 0.975]),
    )
    assert resamples.draws.iloc[:, 0].notna().all()
    assert resamples.conf_int(method="bca").notna().all(axis=1).tolist() == [True, False]


def test_a_correction_that_does_not_apply_is_not_claimed():
    with pytest.raises(ee.DataError, match=r"is for coefficients.*'jackknife' or 'df'"):
        ee.mean_function(EQUAL, times=2).corrected("fay_graubard")
    fit = ee.fit_rates(EQUAL, multiplicative="x").corrected("fay_graubard")
    assert (
        "part only" not in fit.derive(lambda theta, data, w: 2 * theta["multiplicative"]).summary()
    )
    with warns("reaches only the part"):
        assert "the coefficients' part only" in fit.baseline(2).summary()


def rhdnase():
    trial = ee.datasets.rhDNase()
    courses, columns = trial.dropna(subset="ivstart"), {"end": "end.dt", "origin": "entry.dt"}
    events = ee.EventData.from_tables(
        trial.drop_duplicates("id"),
        courses[courses.ivstart > 0],
        id="id",
        time="ivstart",
        **columns,
    )
    return events, events.exclude(courses, id="id", start="ivstart", stop=courses.ivstop + 6)


def bladder():
    table = ee.datasets.bladder().assign(
        drug=lambda t: t.treatment == "thiotepa", several=lambda t: t.number > 1
    )
    return intervals(table, event=table.status == 1, terminal=table.status > 1)


# The data, the treatment, other terms, a stratum, and times.
TRIALS = {
    "cgd": (
        lambda: intervals("cgd"),
        "treat",
        "inherit + steroids + age",
        "hos.cat",
        [200, 300],
    ),
    "bladder": (bladder, "drug", "number + size", "several", [12, 24, 36]),
    "rhDNase": (lambda: rhdnase()[0], "trt", "fev", "inst", [50, 100, 150]),
    "readmission": (
        lambda: intervals("readmission", terminal="death"),
        *("chemo", "sex + dukes", "dukes", [365, 730, 1460]),
    ),
}


@pytest.mark.parametrize("name", TRIALS)
@pytest.mark.long
def test_ordinary_analyses_are_free_of_warnings(name):
    read, arm, terms, stratum, times = TRIALS[name]
    with warnings.catch_warnings(action="error", category=ee.EejaxWarning):
        events, formula = read(), f"{arm} + {terms}"
        fit = ee.fit_rates(events, multiplicative=formula)
        fit.wald_test(formula.split(" + ")), fit.check(20), fit.corrected("fay_graubard")
        ee.fit_rates(events, multiplicative=arm, strata=stratum)
        ee.fit_rates(events, multiplicative=f"{arm} * {terms.split()[0]}")
        ee.fit_rates(events, additive=arm), ee.pseudo_score_test(events, by=arm)
        ee.fit_counts(events, formula), events.table(arm)
        ee.fit_rates(events.by_event_number(1), multiplicative=formula)
        # There, R's survdiff finds that censoring differs between the arms, with p = 0.00001.
        censoring = [arm, "dukes"] if name == "readmission" else None
        for chosen in (None, times):
            options = {"times": chosen, "censoring": censoring}
            if censoring and chosen:  # the smallest level thins out early
                options["times"] = 200
            effect = ee.causal_effect(
                events, treatment=arm, propensity=terms.split()[0], outcome=terms, **options
            )
            ee.fit_pseudo(events, f"{arm} + {terms.split()[0]}", **options).summary()
            curves = (fit.baseline(chosen), ee.mean_function(events, by=arm, times=chosen), effect)
            for curve in curves:
                assert curve.summary() and (chosen or curve.band().notna().any().all())
        if name == "rhDNase":
            with_gaps = rhdnase()[1]
            ee.fit_rates(with_gaps, multiplicative=formula).baseline(times)
            ee.mean_function(with_gaps, by=arm).band()
