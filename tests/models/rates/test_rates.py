"""The rate equation and what follows from it, against the plain version."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
from helpers import close, draws_equal_refits, intervals, load, random_intervals, same
from hypothesis import given
from hypothesis import strategies as st

import eejax as ee
from eejax.inference.leverage import leverage
from eejax.runtime.padding import keep_sizes

pytestmark = pytest.mark.filterwarnings("ignore:The fitted rate is negative")

MODELS = {
    "proportional": ([], ["arm", "dose"], {}),
    "additive": (["arm", "dose"], [], {}),
    "mixed": (["dose"], ["arm"], {}),
    "other links": (["dose"], ["arm"], {"g": "exp", "h": "linear", "instrument": "covariates"}),
}
KEYWORDS = {"g": "additive_link", "h": "multiplicative_link", "instrument": "instrument"}


@pytest.fixture(autouse=True)
def one_size():
    with keep_sizes({"units": 64, "rows": 256, "cells": 256, "events": 256, "points": 32}):
        yield


def both(table, model, times=(), strata="site", **options):
    additive, multiplicative, links = MODELS[model]
    options |= {KEYWORDS[key]: value for key, value in links.items()}
    fit = ee.fit_rates(
        intervals(table), additive=additive, multiplicative=multiplicative, strata=strata, **options
    )
    return fit, plain.Rates(table, additive, multiplicative, strata, times, **links)


@pytest.mark.parametrize("model", ["proportional", "additive", "mixed"])
@given(seed=st.integers(0, 10**6))
def test_random_data_against_the_plain_version(model, seed):
    table = random_intervals(seed, 45)
    with keep_sizes({"units": 64, "rows": 256, "cells": 256, "events": 256}):
        fit, equation = both(table, model, weights="weight")
    theta, w = fit.params.to_numpy(), table.groupby("id").weight.first().to_numpy()
    close(equation(theta, w), np.zeros(2), 1e-8)
    np.testing.assert_allclose(fit.bse, plain.sandwich(equation, theta, w), rtol=1e-6)


def test_other_links_and_clusters_against_the_plain_version():
    table = random_intervals(0, 45).assign(
        start=lambda t: t.start / 4, stop=lambda t: t.stop / 4, dose=lambda t: t.dose + t.event / 2
    )
    fit, equation = both(table, "other links", cluster="family")
    theta, w = fit.params.to_numpy(), np.ones(45)
    close(equation(theta, w), np.zeros(2), 1e-8)
    close(fit.bse, plain.sandwich(equation, theta, w, np.arange(45) // 2))


def test_a_jnp_function_as_link():
    events = intervals(random_intervals(0, 45))
    named = ee.fit_rates(events, multiplicative="arm + dose")
    custom = ee.fit_rates(events, multiplicative="arm + dose", multiplicative_link=lambda x: 2.0**x)
    close(custom.params * jnp.log(2), named.params)


def test_tau_equals_cutting_the_table():
    table = random_intervals(3, 45)
    cut = table[table.start < 3.25].assign(
        event=lambda t: t.event * (t.stop <= 3.25), stop=lambda t: t.stop.clip(upper=3.25)
    )
    same(both(table, "mixed", tau=3.25)[0], both(cut, "mixed")[0])


def test_formulas_with_transformations_and_interactions():
    table = load("cgd")
    built = table.assign(
        a=np.log(table.age), b=1 * (table["hos.cat"] == "US:NIH"), c=lambda t: t.a * t.b
    )
    formula = "np.log(age) * I(1 * (hos.cat == 'US:NIH'))"
    same(
        ee.fit_rates(intervals(table), multiplicative=formula),
        ee.fit_rates(intervals(built), multiplicative="a + b + c"),
    )


def test_a_sum_of_columns_is_coded_as_formulaic_codes_it():
    events = intervals("cgd")
    quick, evaluated = (
        ee.fit_rates(events, multiplicative=text)
        for text in ("hos.cat + age", "0 + `hos.cat` + age")
    )
    assert quick.params.index.equals(evaluated.params.index)
    same(quick, evaluated)
    assert quick.wald_test("hos.cat").df == evaluated.wald_test("hos.cat").df == 3


@pytest.mark.parametrize("model", ["proportional", "additive", "mixed"])
@pytest.mark.filterwarnings("ignore:There are no limits")
def test_baselines_and_residuals(model):
    table, times, w = random_intervals(4, 45), [1.1, 2.0, 4.6], np.ones(45)
    fit, equation = both(table, model, times)
    theta, baseline = fit.params.to_numpy(), fit.baseline(times)

    def curves(theta, w):
        return np.concatenate(
            [dmu @ (equation.times[:, None] <= times) for *_, dmu in equation.parts(theta, w)]
        )

    def stacked(both, w):
        return np.append(equation(both[:2], w), curves(both[:2], w) - both[2:])

    assert baseline.params.index.tolist() == [(site, time) for site in range(3) for time in times]
    close(baseline.params, curves(theta, w))
    close(baseline.bse, plain.sandwich(stacked, np.append(theta, curves(theta, w)), w)[2:])
    residuals = sum(
        np.bincount(equation.subject[own], dm.sum(axis=1), 45)
        for own, _, dm, _ in equation.parts(theta, w)
    )
    close(fit.residuals(), residuals)
    close([fit.aic, fit.bic], np.array([2, np.log(45)]) * 2 / 45 + np.log(np.mean(residuals**2)))


def test_the_monotone_baseline_is_the_maximum_over_all_earlier_times():
    table, times = (
        random_intervals(4, 45).assign(dose=lambda t: t.dose + 3 * t.event),
        [0.1, 1.1, 2.4, 4.6],
    )
    fit, equation = both(table, "additive", times)
    paths = [np.cumsum(dmu) for *_, dmu in equation.parts(fit.params.to_numpy(), np.ones(45))]
    expected = [max(0, path[equation.times <= time].max()) for path in paths for time in times]
    assert not np.allclose(fit.baseline(times).params, expected)
    close(fit.baseline(times, monotone=True).params, expected)


def test_predictions_follow_from_the_coefficients_and_baseline():
    fit, _ = both(random_intervals(4, 45, whole=True), "mixed")
    profiles = pd.DataFrame(
        {"dose": [0.2, 0.9], "arm": [0, 1], "site": [2, 0]}, index=["low", "high"]
    )
    predicted, baseline = fit.predict(profiles, [3.0]).params, fit.baseline([3.0]).params
    gamma, beta = fit.params
    assert predicted.index.tolist() == [("low", 2, 3.0), ("high", 0, 3.0)]
    close(
        predicted, [0.6 * gamma + baseline[2, 3.0], 2.7 * gamma + np.exp(beta) * baseline[0, 3.0]]
    )


def test_a_baseline_draw_equals_a_refit_even_when_risk_sets_empty():
    table = random_intervals(6, 45).query("stop <= 4 or id < 2")
    last = table.stop.max()

    def analyse(table):
        return both(table, "mixed", strata=None)[0].baseline([2, min(last, table.stop.max())])

    with warnings.catch_warnings(action="ignore", category=ee.EejaxWarning):  # so few are at risk
        draws_equal_refits(analyse, table)


def test_the_model_check_against_the_plain_version():
    table = random_intervals(5, 24).assign(dose=lambda t: t.dose.round(1))
    fit, equation = both(table, "mixed")
    covariates, theta, w = table[["dose", "arm"]].to_numpy(), fit.params.to_numpy(), np.ones(24)
    below = np.all(covariates <= np.unique(covariates, axis=0)[:, None], axis=2)

    def process(theta, w):
        parts = equation.parts(theta, w)
        return sum(
            (below[:, own] * w[equation.subject[own]]) @ dm.cumsum(axis=1)
            for own, _, dm, _ in parts
        ).ravel()

    check = fit.check(n=200, seed=1)
    close(check.statistic, np.abs(process(theta, w)).max() / np.sqrt(24))
    influence = plain.differences(lambda x: process(theta, x), w)
    influence += plain.differences(lambda x: process(x, w), theta) @ fit.influence.to_numpy().T
    multipliers = fit.bootstrap(200, seed=1, scheme="multiplier")
    taken = 1 / 8 - 1 / 24  # by three baselines of 8 subjects
    sizes = ((1 - leverage(fit._solved.solution).along[:24]) * (1 - taken)) ** -0.5
    signs = np.sign([multipliers.weights(k) - 1 for k in range(200)])
    largest = np.abs((signs * sizes) @ influence.T).max(axis=1)
    close(check.p_value, (1 + np.sum(largest >= check.statistic * np.sqrt(24))) / 201)
    close(check.paths.observed.abs().max(), check.statistic)


def test_rank_models_lists_every_split():
    table = random_intervals(4, 45)
    ranking = ee.rank_models(intervals(table), "dose + arm", strata="site")
    assert len(ranking) == 4 and ranking.aic.is_monotonic_increasing
    close(ranking.query("additive == 'dose'").bic, [both(table, "mixed")[0].bic])


def test_chens_closed_form():
    table = ee.simulate.Chen(40).table(seed=1)
    fit = ee.fit_rates(intervals(table, event_type="type"), additive="z1 + z2")
    people, times = table.groupby("id").last(), np.unique(table.stop)
    z, end = people[["z1", "z2"]].to_numpy(), people.stop.to_numpy()
    bread, score = np.zeros((2, 2)), np.zeros(2)
    for kind in (1, 2):
        for time, dt in zip(times, np.diff(times, prepend=0), strict=True):
            mean = z[end >= time].mean(axis=0)
            bread += dt * (z[end >= time] - mean).T @ (z[end >= time] - mean)
            happened = table[(table.stop == time) & (table.type == kind)]
            score += (happened[["z1", "z2"]].to_numpy() - mean).sum(axis=0)
    close(fit.params, np.linalg.solve(bread, score), 1e-10)


def test_an_offset_of_the_time_at_risk_is_refused():
    table = random_intervals(6, 45, whole=True)
    events = intervals(table.assign(exposure=np.log(table.groupby("id").stop.transform("max"))))
    with pytest.raises(ee.DataError, match=r"counts twice. Leave out offset=.*make it a term"):
        ee.fit_rates(events, multiplicative="arm", offset="exposure", tau=3)
    assert ee.fit_rates(events, multiplicative="arm + exposure").bse.all()
