"""Censoring that differs between levels."""

import functools

import numpy as np
import pandas as pd
import plain
import pytest
from helpers import close, intervals, load, poisson, random_intervals, same

import eejax as ee

WHOLE, TIMES = random_intervals(4, 90, whole=True), [1.5, 3]
MODELS = {"treatment": "z", "propensity": "1", "outcome": "1", "times": 3}


@pytest.fixture(scope="module")
def unequal():
    """Rates 2 and 1, so the effect at 3 is -3; the treated drop out sooner."""
    rng, z = np.random.default_rng(1), np.arange(6000) % 2
    end = np.minimum(rng.exponential(np.where(z == 1, 1.5, 10.0)), 3)
    return poisson(pd.DataFrame({"z": z, "end": end, "x": rng.normal(size=6000)}), 2.0 - z, rng)


@pytest.mark.parametrize("method", ["iptw", "dr_rates", "g_pseudo", "dr_pseudo"])
def test_an_effect_allows_for_unequal_dropout_unless_told_otherwise(unequal, method):
    with pytest.warns(ee.EejaxWarning, match="Censoring clearly depends on 'z' .*censoring="):
        biased = ee.causal_effect(unequal, method=method, censoring="1", **MODELS)
    assert biased.conf_int().conf_low.iloc[0] > -2.8
    effect = ee.causal_effect(unequal, method=method, **MODELS)
    close(effect.params, ee.mean_function(unequal, by="z", times=3).versus().params, 1e-6)
    assert abs(effect.params.iloc[0] + 3) < 3 * effect.bse.iloc[0]
    assert "within each level of z" in " ".join(effect.summary().split())


def test_methods_that_allow_for_it_are_silent(unequal):
    for method in ("naive", "g_rates"):
        close(ee.causal_effect(unequal, method=method, **MODELS).params, [-3], 0.2)
    with pytest.warns(ee.EejaxWarning, match="depends on 'z' \\("):
        ee.fit_pseudo(unequal, "z + x", times=3, censoring="1")
    for censoring in (None, "z"):
        fit = ee.fit_pseudo(unequal, "z + x", times=3, censoring=censoring)
        close(np.exp(fit.params["z"]), 0.5, 0.03)


def test_ghosh_lin_with_unequal_dropout():
    rng, z = np.random.default_rng(2), np.arange(8000) % 2
    death, dropout = rng.exponential(2, 8000), np.minimum(rng.exponential(np.where(z, 1, 10)), 3)
    people = pd.DataFrame({"z": z, "end": np.minimum(death, dropout), "dead": death < dropout})
    events = poisson(people, 2.0 - z, rng, terminal="dead")
    with pytest.warns(ee.EejaxWarning, match="depends on 'z'"):
        assert (
            np.exp(ee.fit_marginal_mean(events, "z", censoring="1").conf_int().conf_high["z"]) < 0.5
        )
    fit = ee.fit_marginal_mean(events, "z")
    assert abs(fit.params["z"] - np.log(0.5)) < 3 * fit.bse["z"]


@pytest.mark.parametrize("deaths", [False, True])
def test_pseudo_observations_within_levels(deaths):
    table = WHOLE.assign(old=WHOLE.id >= 44)
    events = intervals(table, terminal="death" if deaths else None)
    found = ee.pseudo_observations(events, TIMES, censoring=["arm", table.old])
    for _, own in table.groupby(["arm", "old"]):
        close(found.loc[own.id.unique()], plain.pseudo_values(own, TIMES, deaths), 1e-9)


def test_ghosh_lin_with_strata_levels_and_ties_plainly():
    people, events = WHOLE.groupby("id").last(), WHOLE[WHOLE.event == 1]
    end, died, x = (people[name].to_numpy() for name in ("stop", "death", "age"))
    level, site = people.arm.to_numpy(), people.site.to_numpy()

    def uncensored(time, own, w):
        steps = np.unique(end[own & (died == 0) & (end < time)])[:, None]
        leaving = (end == steps) & own & (died == 0)
        return np.prod(1 - leaving @ w / ((leaving | ((end > steps) & own)) @ w))

    groups = [(*key, own.id.to_numpy()) for key, own in events.groupby(["stop", "site"])]

    def parts(beta, w):
        @functools.cache
        def uncensored_in(time, k):
            return uncensored(time, level == k, w)

        at_death = np.array([uncensored_in(t, k) for t, k in zip(end, level, strict=True)])
        for time, stratum, own in groups:
            now = np.array([uncensored_in(time, k) for k in (0, 1)])[level]
            risk = w * np.exp(beta * x) * np.where(end >= time, 1, died * now / at_death)
            risk *= site == stratum
            yield (
                w[own] @ (x[own] - risk @ x / risk.sum()),
                w[own].sum() / risk.sum(),
                time,
                stratum,
            )

    def equation(beta, w):
        return np.array([sum(part[0] for part in parts(beta, w))])

    ones = np.ones(90)
    fit = ee.fit_marginal_mean(
        intervals(WHOLE, terminal="death"), "age", strata="site", censoring="arm"
    )
    close(fit.params, beta := plain.root(lambda beta: equation(beta, ones), np.zeros(1)))
    close(fit.bse, plain.sandwich(equation, beta, ones))
    steps = pd.DataFrame(parts(beta, ones), columns=["score", "step", "time", "site"])
    close(fit.baseline(3.1).params, steps[steps.time <= 3.1].groupby("site").step.sum())


def test_one_level_changes_nothing():
    events = intervals(load("deaths").assign(all=1), terminal="death")
    same(ee.fit_pseudo(events, "x", censoring="all"), ee.fit_pseudo(events, "x", censoring="1"))


def test_levels_that_cannot_serve():
    events = intervals("deaths", terminal="death")
    with pytest.raises(ee.DataError, match="fewer than 10 subjects"):
        ee.fit_marginal_mean(events, "arm", censoring="x")
    with pytest.raises(ee.DataError, match="'start' changes within a subject"):
        ee.fit_marginal_mean(events, "arm", censoring="start")
