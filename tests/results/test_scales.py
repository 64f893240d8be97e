"""A result keeps its scale and its name."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, poisson, same
from matplotlib import pyplot

import eejax as ee

TABLE = load("cgd").assign(adult=lambda t: t.age >= 18)
CGD = intervals(TABLE)
TRIAL = ee.datasets.bladder().query("stop > 0")
BLADDER = intervals(TRIAL, event=TRIAL.status == 1, terminal=TRIAL.status > 1)


@pytest.fixture(scope="module")
def fit():
    return ee.fit_rates(CGD, multiplicative="treat + age").transform(
        lambda v: {"a": v[0], "b": v[1]}
    )


@pytest.mark.parametrize(
    ("of_ratios", "of_logs"),
    [
        ("a = 1", "a"),
        ("a = 0.8", f"a = {np.log(0.8)}"),
        ("a = b", "a = b"),
        ("2 * a - b", f"a - b = -{np.log(2)}"),
        ("a = 1, b = 1", ["a", "b"]),
        (np.eye(2), ["a", "b"]),
        ([[1, -1]], "a = b"),
    ],
)
def test_ratios_are_tested_as_their_logarithms_are(fit, of_ratios, of_logs):
    ratios = fit.transform(jnp.exp, ratio=True)
    close(ratios.wald_test(of_ratios).statistic, fit.wald_test(of_logs).statistic, 1e-8)


def test_a_test_at_a_limit_has_that_limits_level(fit):
    ratios, means = fit.transform(jnp.exp, ratio=True), ee.mean_function(CGD, times=[200, 300])
    for result, name in ((ratios, "a"), (ratios.corrected(), "a"), (means, "`200`"), (fit, "a")):
        for limit in result.conf_int().iloc[0]:
            close(result.wald_test(f"{name} = {limit}").p_value, 0.05, 1e-9)
    close(means.wald_test([[1, -1]]).p_value, means.contrast([[1, -1]]).pvalues.item(), 1e-12)
    close(ratios.contrast([[1, 0]]).tidy(), ratios.tidy()[:1], 1e-12)
    with pytest.raises(ee.DataError, match="log scale, where 'a = 0' cannot hold"):
        ratios.wald_test("a = 0")


@pytest.mark.parametrize(
    ("text", "row", "constant"),
    [
        ("a = -0.2", [1, 0], 0.2),
        ("-a + -2 * b", [-1, -2], 0),
        ("a - -b = -1e-1", [1, 1], 0.1),
        ("a / -2 = -(b + 1) * -3", [-0.5, -3], -3),
        ("a = \N{MINUS SIGN}1", [1, 0], 1),
    ],
)
def test_negative_numbers_in_contrasts(fit, text, row, constant):
    close(fit.contrast(text).params, [fit.params @ row + constant], 1e-12)


@pytest.mark.parametrize("text", ["a * b", "1 / a", "a / 0", "a ** 2", "a = b = 1", "a +", "a(b)"])
def test_what_is_no_linear_combination(fit, text):
    with pytest.raises(ee.DataError, match="not a linear combination"):
        fit.contrast(text)


def test_labels_stay_only_with_their_own_values():
    areas = ee.mean_area(CGD, horizon=300, by="treat")
    for own in (jnp.log, lambda v: v * jnp.array([1, 10]), lambda v: jnp.array([v[0] ** 2, -v[1]])):
        assert areas.transform(own).params.index.tolist() == ["placebo", "rIFN-g"]
    for mixed in (lambda v: v[::-1], jnp.cumsum, lambda v: jnp.array([v[1] - v[0], v[1] / v[0]])):
        assert areas.transform(mixed).params.index.tolist() == ["value[0]", "value[1]"]
    curve = ee.mean_function(CGD)
    assert curve.transform(jnp.sqrt).params.index.name == "time"
    assert curve.transform(lambda v: v.at[40].set(v[8])).params.index.name is None


@pytest.mark.parametrize("formula", ["0 + treat", "treat - 1", "0 + age"])
def test_an_intercept_is_not_put_back_in_silence(formula):
    with pytest.raises(ee.DataError, match=r"always has an intercept.*contrast"):
        ee.fit_counts(CGD, formula)


def test_each_arms_rate_is_a_contrast():
    rates = ee.fit_counts(CGD, "treat").contrast("Intercept, Intercept + treat[T.rIFN-g]")
    close(rates.params, [-5.833, -6.864], 1e-3)  # glm.nb's, for 0 + treat


def test_a_propensity_model_without_an_intercept():
    def effect(formula):
        return ee.causal_effect(
            CGD, treatment="treat", propensity=formula, method="iptw", times=200
        )

    same(effect("0 + sex + age"), effect("sex + age"))
    with pytest.raises(ee.DataError, match="propensity model: This model always has an intercept"):
        effect("0 + age")


def test_with_deaths_a_rate_model_predicts_no_expected_count():
    rates, marginal = (
        ee.fit_rates(BLADDER, multiplicative="number"),
        ee.fit_marginal_mean(BLADDER, "number"),
    )
    curve = rates.predict({"number": 1}, [12, 24])
    assert curve.plot().get_ylabel() == "Cumulative rate among the living"
    assert (
        curve.summary().startswith("Cumulative rate among")
        and "fit_marginal_mean" in curve.summary()
    )
    assert "rate among the living" in rates.baseline().plot().get_ylabel()
    assert marginal.predict({"number": 1}, [12, 24]).plot().get_ylabel() == "Expected count"
    pyplot.close("all")


FIRST = TRIAL.drop_duplicates("id")


@pytest.mark.parametrize(
    "analyse",
    [
        lambda e: ee.mean_function(e, times=30),
        lambda e: ee.mean_area(e, horizon=30),
        lambda e: ee.rate_while_alive(e, horizon=30),
        lambda e: ee.fit_marginal_mean(e, "number"),
        lambda e: ee.fit_pseudo(e, "number", times=20),
        lambda e: ee.pseudo_observations(e, 20),
        lambda e: ee.causal_effect(e, treatment=FIRST.number > 1, method="naive"),
        lambda e: ee.win_ratio(e, "treatment"),
        lambda e: ee.survival_function(e),
        lambda e: ee.restricted_mean(e, horizon=30),
        lambda e: ee.fit_frailty(e, "number"),
        lambda e: ee.impute_dropouts(e, "treatment", treatment="treatment", horizon=30),
    ],
)
def test_a_table_of_first_events_is_not_taken_for_one_of_all_events(analyse):
    with pytest.raises(ee.DataError, match="every event ends it"):
        analyse(intervals(FIRST, event=FIRST.status == 1, terminal=FIRST.status > 1))


def test_the_remedies_for_a_table_of_first_events_work():
    events = intervals(FIRST, event=FIRST.status == 1, terminal=FIRST.status > 1)
    ending = intervals(FIRST, event=FIRST.status == 1, terminal=FIRST.status > 0)
    close(
        ee.mean_function(ending, times=30).params, ee.cumulative_incidence(events, times=30).params
    )
    times = FIRST.stop[(FIRST.status == 1) & (FIRST.stop <= 30)]
    hazard = sum(1 / (FIRST.stop >= time).sum() for time in times)
    without_deaths = intervals(FIRST, event=FIRST.status == 1)
    close(ee.mean_function(without_deaths.by_event_number(1), times=30).params, [hazard])
    counts = times.value_counts()
    free = np.prod([1 - count / (FIRST.stop >= time).sum() for time, count in counts.items()])
    close(ee.survival_function(without_deaths, times=30).params, [free])


def test_the_remedy_gives_the_cumulative_incidence():
    events = intervals(FIRST, event=FIRST.status == 1, terminal=FIRST.status > 0)
    free, incidence = 1.0, 0.0
    for time in range(1, 31):  # Aalen and Johansen
        now, at_risk = FIRST.status[FIRST.stop == time], (FIRST.stop >= time).sum()
        incidence += free * (now == 1).sum() / at_risk
        free *= 1 - (now > 0).sum() / at_risk
    close(ee.mean_function(events, times=30).params, [incidence])


@pytest.mark.parametrize("rare", ["a", "c"])
def test_dropout_of_a_rare_level_is_judged_by_its_own_hazard_ratio(rare):
    rng = np.random.default_rng(1)
    level = rng.choice([rare, "b", "bb"], 20_000, p=[0.03, 0.47, 0.5])
    end = np.minimum(rng.exponential(2.5 / np.where(level == rare, 1.45, 1)), 4)
    events = poisson(pd.DataFrame({"level": level, "end": end}), 0.5, rng)
    with pytest.warns(ee.EejaxWarning, match="Censoring clearly depends on 'level'"):
        ee.fit_pseudo(events, "level", times=3, censoring="1")
    assert ee.fit_pseudo(events, "level", times=3).bse.all()


@pytest.mark.parametrize(
    ("adjust", "within"),
    [
        ("I(age >= 18) + sex", "sex"),
        ("adult * sex", "sex"),
        ("C(adult) * height + np.log(weight)", "height + np.log(weight)"),
        ("height + height:adult", "height"),
    ],
)
def test_subgroups_leave_out_what_is_constant_in_a_level(adjust, within):
    found = ee.subgroups(CGD, "treat", "adult", adjust=adjust).params.iloc[1:]
    fits = (
        ee.fit_rates(intervals(own), multiplicative=f"treat + {within}")
        for _, own in TABLE.groupby("adult")
    )
    close(np.log(found), [fit.params["treat[T.rIFN-g]"] for fit in fits])


def test_subgroups_compose():
    with pytest.warns(ee.EejaxWarning, match="there is no ratio"):
        forest = ee.subgroups(CGD, "treat", ["sex", "steroids", "propylac"])
    table = ee.compare({"LWYY": forest}, "treat")
    np.testing.assert_array_equal(table.estimate, forest.tidy().estimate)
    assert table.estimate.isna().sum() == 1
    close(
        forest.wald_test("`sex, female` = `sex, male`").p_value, forest.interactions.p_value["sex"]
    )
    for result in (forest, forest.transform(jnp.log)):
        with pytest.raises(ee.DataError, match="unrelated columns"):
            result.versus("steroids")
