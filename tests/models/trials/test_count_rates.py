"""Counts given as counts, and the rates that follow from a regression of them."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, matches, same

import eejax as ee

ROWS = load("deaths")
PEOPLE = (
    ROWS.groupby("id")
    .agg({"event": "sum", "stop": "max", "death": "max", "arm": "max", "x": "max"})
    .reset_index()
    .sample(frac=1, random_state=0)
)


def as_counts(table=PEOPLE, **options):
    return ee.EventData.from_counts(table, id="id", count="event", end="stop", **options)


COUNTS, TIMED = as_counts(terminal="death"), intervals(ROWS, terminal="death")
PLAN = {"treatment": "arm", "horizon": ROWS.stop.max()}


def test_counts_give_the_reference_results():
    fit = ee.fit_counts(COUNTS, "arm + x")
    matches(fit, "negative_binomial")
    matches(fit.marginal("arm"), "adjusted_rates")
    assert "387, given as counts" in fit.summary() and "repeat" not in fit.summary()


@pytest.mark.parametrize(
    "analyse",
    [
        lambda x: ee.fit_counts(x.subset("x > 0").with_death_as_event(), "arm"),
        lambda x: ee.survival_function(x, by="arm", times=[1, 2]),
        lambda x: ee.restricted_mean(x, horizon=2),
        lambda x: ee.subgroups(x, "arm", ["high"], model="negative_binomial"),
        lambda x: ee.impute_dropouts(x, "arm + x", **PLAN),
    ],
)
def test_what_needs_no_event_times_agrees_with_the_timed_data(analyse):
    counts = as_counts(PEOPLE.eval("high = x > 0"), terminal="death")
    same(analyse(counts), analyse(intervals(ROWS.eval("high = x > 0"), terminal="death")))


def test_the_table_of_counts():
    pd.testing.assert_frame_equal(COUNTS.table("arm"), TIMED.table("arm"))


@pytest.mark.parametrize(
    "analyse",
    [
        lambda x: ee.fit_rates(x, multiplicative="arm"),
        lambda x: ee.fit_marginal_mean(x, "arm"),
        lambda x: ee.fit_frailty(x, "arm"),
        lambda x: ee.fit_pseudo(x, "arm"),
        lambda x: ee.pseudo_observations(x, [1]),
        lambda x: ee.pseudo_score_test(x, by="arm"),
        lambda x: ee.causal_effect(x, treatment="arm", method="naive"),
        lambda x: ee.mean_area(x, horizon=1),
        lambda x: ee.rate_while_alive(x, horizon=1),
        lambda x: ee.win_ratio(x, "arm"),
        lambda x: ee.subgroups(x, "arm", "death"),
        lambda x: ee.rank_models(x, ["arm"]),
        lambda x: ee.treatment_weights(x, "arm", "x", at=[0]),
        lambda x: ee.impute_dropouts(x, "arm", treatment="arm", horizon=1),
        lambda x: ee.mean_function(x.subset("x > 0")),
        ee.cumulative_incidence,
        lambda x: x.split(1),
        lambda x: x.by_event_number(1),
        lambda x: x.with_death_as_event(once=True),
        lambda x: x.exclude(PEOPLE, id="id", start="x", stop="stop"),
        ee.EventData.risk_sets,
        ee.EventData.plot,
    ],
)
def test_what_needs_event_times_refuses_counts(analyse):
    with pytest.raises(ee.DataError, match="needs the times of the events"):
        analyse(COUNTS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": [1, -1, 0]}, "'event' must hold whole numbers.*subject 2"),
        ({"event": [1, 0.5, 0]}, "'event' must hold whole numbers"),
        ({"event": [1, None, 0]}, "'event' has missing values"),
        ({"event": [1, 1e12, 0]}, "would need"),
        ({"stop": [0, 1, 1]}, "'stop' is negative, or is 0.*subject 1"),
        ({"id": [1, 1, 2]}, "one row per subject"),
    ],
)
def test_bad_counts_are_refused(change, message):
    with pytest.raises(ee.DataError, match=message):
        as_counts(pd.DataFrame({"id": [1, 2, 3], "event": [1, 2, 0], "stop": 1.0} | change))


def test_counts_with_dates_and_a_subject_without_time():
    table = pd.DataFrame({"id": [3, 1, 2], "event": [2, 0, 1], "entry": pd.Timestamp("2020-01-01")})
    table["stop"] = table.entry + pd.to_timedelta([14, 0, 7], "D")
    events = as_counts(table, origin="entry", unit="weeks")
    assert (list(events.subjects), events.time_at_risk, events.n_events) == ([2, 3], 3, 3)
    assert "subject 1, with no time at risk" in events.summary()


def test_a_count_given_as_the_event_is_sent_to_from_counts():
    with pytest.raises(ee.DataError, match=r"from_counts.*would lose events"):
        intervals(PEOPLE.assign(start=0))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_rates_of_profiles_are_exponentiated_contrasts(family):
    fit = ee.fit_counts(TIMED, "arm + x", family=family)
    rates = fit.predict(pd.DataFrame({"arm": [0, 1], "x": [1, 2]}, ["a", "b"]), per=100)
    logs = fit.contrast("Intercept + x, Intercept + arm + 2 * x")
    close(rates.params, 100 * np.exp(logs.params))
    close(rates.conf_int(), 100 * np.exp(logs.conf_int()))
    assert list(rates.versus().params.index) == ["b"]


def test_without_covariates_adjusted_poisson_rates_are_crude_rates():
    events = intervals(ROWS.assign(arm=np.where(ROWS.arm, "active", "control")))
    rates = ee.fit_counts(events, "arm", family="poisson").marginal("arm", per=12)
    crude = events.table("arm", per=12)
    close(rates.params, crude.rate)
    close(rates.conf_int(), crude[["conf_low", "conf_high"]])
    assert rates.params.index.equals(crude.index)


def test_adjusted_rates_average_the_subjects_own_with_weights_and_offsets():
    people = PEOPLE.assign(w=1 + PEOPLE.id % 3, shift=PEOPLE.id % 5 / 10)
    fit = ee.fit_counts(as_counts(people), "C(arm) * bs(x, df=3)", weights="w", offset="shift")
    own = [fit.predict(people.assign(arm=arm)).params for arm in (0, 1)]
    close(fit.marginal("arm").params, np.average(own, axis=1, weights=people.w))


def test_without_an_interaction_the_adjusted_ratio_is_the_coefficients():
    fit = ee.fit_counts(TIMED, "arm + x")
    table = ee.compare({"a": fit, "b": fit.marginal("arm").versus(scale="ratio")}, "arm")
    close(*table.iloc[:, 1:].to_numpy(float))


@pytest.mark.parametrize(
    ("column", "per", "message"),
    [("death", 1, "must name a column in the formula"), ("x", 1, "may have 20"), ("arm", 0, "per")],
)
def test_bad_requests_for_adjusted_rates(column, per, message):
    with pytest.raises(ee.DataError, match=message):
        ee.fit_counts(TIMED, "arm + x").marginal(column, per=per)


@pytest.mark.parametrize(
    ("model", "fit", "options"),
    [
        ("negative_binomial", ee.fit_counts, {}),
        ("marginal_mean", ee.fit_marginal_mean, {}),
        ("marginal_mean", ee.fit_marginal_mean, {"censoring": "arm"}),
        ("marginal_mean", ee.fit_marginal_mean, {"censoring": ee.CensoringModel("x")}),
    ],
)
def test_each_subgroup_has_its_own_fit(model, fit, options):
    events = intervals(ROWS.eval("odd = id % 2"), terminal="death")
    result = ee.subgroups(events, "arm", "odd", adjust="x", model=model, **options)
    parts = events, events.subset("odd == 0"), events.subset("odd == 1")
    own = pd.DataFrame([fit(part, "arm + x", **options).tidy().loc["arm"] for part in parts])
    close(np.log(result.params), own.estimate)
    close(result.bse / result.params, own.std_error)
    statistic = np.diff(own.estimate[1:]) ** 2 / np.sum(own.std_error[1:] ** 2)
    close(result.corrected("none").interactions.statistic, statistic)
    assert ("mean ratio" in result.summary()) == (model == "marginal_mean")


def test_an_underdispersed_subgroup_is_noted_without_a_warning():
    people = PEOPLE.eval("even = id > 150")
    people.loc[people.even, ["event", "stop"]] = np.c_[2 + people.id % 3, np.ones(200)][people.even]
    result = ee.subgroups(as_counts(people), "arm", "even", model="negative_binomial")
    assert "In even = True: The counts are underdispersed" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "cox"}, "model='cox' is not known"),
        ({"model": "negative_binomial", "strata": "arm"}, "Give the strata as adjust="),
        ({"model": "marginal_mean", "row_weights": "x"}, "takes no row_weights="),
    ],
)
def test_bad_models_for_subgroups(options, message):
    with pytest.raises(ee.DataError, match=message):
        ee.subgroups(TIMED, "arm", "x", **options)
