"""Quantiles, Cox models for death and Fine-Gray regression, beside R on real data.

data/one_event.json has the results of survfit, coxph, survdiff and cmprsk::crr.
"""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import HERE, close, intervals, load, same
from scipy import optimize, stats

import eejax as ee

R = json.loads((HERE / "data" / "one_event.json").read_text())
TABLES = {name: x.reset_index(names="id") for name, x in load("one_event").groupby("set")}
COMPETING = [name for name in R if "crr" in R[name]]


def deaths(table):
    return ee.EventData.from_intervals(table, id="id", stop="time", terminal=table.cause > 0)


def competing(table):
    flags = {"event": table.cause == 1, "terminal": table.cause == 2}
    return ee.EventData.from_intervals(table, id="id", stop="time", **flags)


def with_limits(quantiles):
    return quantiles.tidy()[["estimate", "conf_low", "conf_high"]].to_numpy().T.ravel()


@pytest.mark.parametrize("name", R)
def test_quantiles_and_median_follow_up_equal_survfit(name):
    events = deaths(TABLES[name])
    curves = ee.survival_function(events, by="g", times=10).corrected("none")
    found = with_limits(curves.quantile([0.25, 0.5, 0.75]))
    np.testing.assert_equal(found, np.array(R[name]["quantiles"], float))
    found = with_limits(ee.follow_up(events).corrected("none").quantile())
    np.testing.assert_equal(found, np.array(R[name]["follow_up"], float))


def test_the_search_finds_the_median_among_thousands_of_jumps():
    time = np.random.default_rng(0).exponential(size=3001)
    curve = ee.survival_function(
        deaths(pd.DataFrame({"id": range(3001), "time": time, "cause": 1}))
    )
    median = pickle.loads(pickle.dumps(curve)).quantile()
    close(median.params.item(), np.median(time), 0)
    low, high = median.conf_int().iloc[0]
    before = [time[time < x].max() for x in (low, high)]
    limits = curve._at(np.array([before[0], low, before[1], high])).conf_int().to_numpy()
    assert limits[0, 0] > 0.5 >= limits[1, 0] and limits[2, 1] > 0.5 >= limits[3, 1]
    assert "Brookmeyer" in median.summary()


def test_a_curve_that_stays_at_the_level_has_the_middle_of_that_stretch():
    table = pd.DataFrame({"id": range(8), "time": [1, 2, 3, 4, 6, 7, 8, 10], "cause": 1})
    assert ee.survival_function(deaths(table)).quantile().params.item() == 5
    censored = deaths(table.assign(cause=1 * (table.time < 5)))
    assert ee.survival_function(censored).quantile([0.5, 0.6]).params.fillna(0).tolist() == [7, 0]
    with pytest.raises(ee.DataError, match="between 0 and 1"):
        ee.survival_function(censored).quantile(50)


def test_an_incidence_has_the_quantiles_of_one_less_survival():
    events = intervals("cgd")
    risk, free = ee.cumulative_incidence(events), ee.survival_function(events.by_event_number(1))
    close(*(x.quantile([0.1, 0.3]).params for x in (risk, free)), 0)
    low, high = risk.quantile(0.3).conf_int().iloc[0]
    limits = risk.conf_int()
    # After the first event the limits are wide enough to reach any level, and then come back.
    reached = limits.index[limits.conf_high >= 0.3]
    assert (reached[0], reached[1], limits.index[limits.conf_low >= 0.3][0]) == (4, low, high)


@pytest.mark.parametrize("name", R)
def test_a_cox_model_and_a_log_rank_test_for_death(name):
    events = deaths(TABLES[name]).time_to_death()
    fit, test = ee.fit_rates(events, "g"), ee.pseudo_score_test(events, by="g")
    close([fit.params.item(), fit.bse.item()], R[name]["coxph"])
    close([test.statistic, (test.statistic / test.std_error) ** 2], R[name]["log_rank"])
    assert "hazard ratio" in fit.summary()


def test_the_time_to_death_ignores_the_events_before_it():
    table = load("deaths")
    events, last = intervals(table, terminal="death"), table.drop_duplicates("id", keep="last")
    plain = ee.EventData.from_intervals(last, id="id", stop="stop", event="death")
    same(ee.fit_rates(events.time_to_death(), "arm + x"), ee.fit_rates(plain, "arm + x"))
    with pytest.raises(ee.DataError, match="then unseen"):
        competing(TABLES["pbc"]).time_to_death()
    with pytest.raises(ee.DataError, match="needs deaths"):
        intervals("cgd").time_to_death()


@pytest.mark.parametrize("name", COMPETING)
@pytest.mark.filterwarnings("ignore:Censoring clearly")
def test_fine_gray_equals_crr(name):
    table, (*coefficients, time, chance) = TABLES[name], R[name]["crr"]
    fit = ee.fit_incidence(competing(table), "g + x", censoring="1")
    close(fit.params, coefficients[:2])
    # crr takes another first-order form of the variance, which differs by a term in 1 / n.
    np.testing.assert_allclose(fit.bse, coefficients[2:], rtol=0.2 / len(table))
    close(fit.predict({"g": 1, "x": table.x.median()}, time).params.item(), chance)


def test_in_a_small_study_the_influence_is_the_derivative_in_the_weights():
    table, fit = TABLES["pbc_small"], functools.partial(ee.fit_incidence, censoring="1")
    influence = fit(competing(table), "g + x").influence
    for row in table.drop_duplicates("cause").index:
        nudge = 1e-4 * (table.index == row)
        up, down = (fit(competing(table), "g + x", weights=1 + x).params for x in (nudge, -nudge))
        close(influence.loc[table.id[row]], (up - down) / 2e-4)


def dense_fine_gray(table, level, gamma=(0, 0), strata=0):
    """Events and deaths precede censorings, whose hazard is exp(gamma'x) times their level's."""
    time, cause, x = table.time.to_numpy(), table.cause.to_numpy(), table[["g", "x"]].to_numpy()
    times, relative = np.unique(time), np.exp((x - x.mean(axis=0)) @ gamma)
    steps = np.ones((len(time), len(times)))
    for k, t in {(level[i], time[i]) for i in np.flatnonzero(cause == 0)}:
        leaving = (level == k) & (time == t) & (cause == 0)
        staying = relative @ ((level == k) & (time > t))
        share = staying / (staying + relative @ leaving)
        steps[level == k, np.searchsorted(times, t)] = share ** (1 / relative[leaving].mean())
    chance = np.cumprod(np.c_[np.ones(len(time)), steps[:, :-1]] ** relative[:, None], axis=1)
    at_end = chance[np.arange(len(time)), np.searchsorted(times, time)][:, None]
    weight = np.where(time[:, None] >= times, 1, (cause == 2)[:, None] * chance / at_end)
    first, strata = np.flatnonzero(cause == 1), np.broadcast_to(strata, len(time))
    weight = weight[:, np.searchsorted(times, time[first])] * (strata[:, None] == strata[first])

    def score(beta):
        risk = weight * np.exp(x @ beta)[:, None]
        return x[first].sum(axis=0) - x.T @ (risk / risk.sum(axis=0)).sum(axis=1)

    return optimize.root(score, np.zeros(2), tol=1e-12).x


@pytest.mark.parametrize("name", ["pbc", "pbc_small", "mgus_years"])
@pytest.mark.parametrize("strata", [None, "site"])
def test_by_default_the_dead_have_their_own_chances_of_censoring(name, strata):
    table = TABLES[name].assign(site=TABLES[name].id % 2)
    fit = ee.fit_incidence(competing(table), "g + x", strata=strata)
    cells = list(fit._model.sample.censoring)
    level = table.groupby(cells).ngroup().to_numpy() if cells else 0 * table.g.to_numpy()
    gamma = fit.weight_fit.params.reindex(["g", "x"], fill_value=0).to_numpy()
    assert gamma[1] and fit.weight_summary()["max"].max() <= 1
    own = 0 if strata is None else table.site.to_numpy()
    close(fit.params, dense_fine_gray(table, level, gamma, own))


def test_in_a_large_study_events_share_those_chances(monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.concat([fine_and_grays_design(rng, 0.7) for _ in range(6)], ignore_index=True)
    fit = ee.fit_incidence(competing(table.assign(id=table.index)), "g + x")
    exact = dense_fine_gray(table, table.g.to_numpy(), [0, fit.weight_fit.params.x])
    assert fit.weight_summary()["count"]["all"] < 100_000
    assert (abs(fit.params - exact) < 0.01 * fit.bse).all()
    monkeypatch.setattr("eejax.models.weights.after_death.MOST_WEIGHTS", 1)  # as in a huge one
    coarse = ee.fit_incidence(competing(table.assign(id=table.index)), "g + x")
    assert (abs(coarse.params - exact) < 0.01 * fit.bse).all()


def test_censoring_within_levels_on_heavy_ties():
    table = TABLES["pbc"].assign(time=np.ceil(TABLES["pbc"].time / 365))
    fit = ee.fit_incidence(competing(table), "g + x", censoring="g")
    close(fit.params, dense_fine_gray(table, table.g.to_numpy()))
    same(
        ee.fit_incidence(competing(table), "g"),
        ee.fit_incidence(competing(table), "g", censoring="g"),
    )
    modelled = ee.fit_incidence(
        competing(table), "g + x", censoring=ee.CensoringModel("1", strata="g")
    )
    same(modelled, fit)


def test_without_a_competing_death_it_is_coxs_model():
    table = TABLES["lung_months"]
    fit, cox = (
        ee.fit_incidence(competing(table), "g + x"),
        ee.fit_rates(competing(table), "g + x", ties="breslow"),
    )
    same(fit, cox)
    close(fit.score_test("g").statistic, cox.score_test("g").statistic)
    profile = {"g": 1, "x": 60}
    close(fit.predict(profile, [6, 12]).params, 1 - np.exp(-cox.predict(profile, [6, 12]).params))
    chances = fit.predict(profile).params
    assert fit.predict(profile).quantile().params.item() == chances[chances >= 0.5].index[0][1]


def test_recurrent_events_give_the_fit_of_their_first():
    events = intervals("deaths", terminal="death")
    same(
        ee.fit_incidence(events, "arm + x"), ee.fit_incidence(events.by_event_number(1), "arm + x")
    )
    with pytest.raises(ee.DataError, match="Cox's model"):
        ee.fit_incidence(intervals("cgd"), "treat")


def fine_and_grays_design(rng, dependence):
    g, x = rng.integers(2, size=400), rng.normal(size=400)
    risk, u = np.exp(0.5 * g + 0.5 * x), rng.random(400)
    first = u < 1 - 0.6**risk
    own = -np.log(1 - np.where(first, 1 - (1 - u) ** (1 / risk), 0.2) / 0.4)
    time = np.where(first, own, rng.exponential(0.5, 400))
    end = rng.exponential(2 * np.exp(-dependence * (g + x)))
    cause = np.where(time < end, 2 - first, 0)
    return pd.DataFrame(
        {"id": range(400), "time": np.minimum(time, end), "cause": cause, "g": g, "x": x}
    )


@pytest.mark.slow
@pytest.mark.parametrize("dependence", [0, 0.7])
def test_fine_gray_covers(dependence):
    def fits(table):
        fit = ee.fit_incidence(competing(table), "g + x")
        curves = {"curve": fit.predict({"g": 1, "x": 0}, 1), "standardised": fit.marginal("g", 0.5)}
        return {"default": fit, **curves}

    truth = {"g": 0.5, "x": 0.5, (0, 1.0): 1 - (1 - 0.4 * (1 - np.exp(-1))) ** np.exp(0.5)}
    for g in (0, 1):
        free = 1 - 0.4 * (1 - np.exp(-0.5))
        truth[g, 0.5] = stats.norm.expect(
            lambda x, g=g, free=free: 1 - free ** np.exp((g + x) / 2), lb=-9, ub=9
        )
    estimators = {
        "": fits,
        "pooled": lambda x: ee.fit_incidence(competing(x), "g + x", censoring="1"),
    }
    table = ee.simulate.study(
        lambda rng: fine_and_grays_design(rng, dependence), estimators, 1000, 1, truth=truth
    )
    print(table[["bias", "sd", "coverage", "failures", "warned"]])
    default = table.drop("pooled", level=0)
    assert (default.bias.abs() < 0.2 * default.sd).all() and default.coverage.between(
        0.925, 0.98
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, 300])
def test_the_limits_of_a_median_cover(size):
    rng, covered = np.random.default_rng(1), []
    for _ in range(500):
        time, end = rng.exponential(size=size), rng.uniform(1, 4, size)
        table = pd.DataFrame(
            {"id": range(size), "time": np.minimum(time, end), "cause": time < end}
        )
        low, high = ee.survival_function(deaths(table)).quantile().conf_int().iloc[0]
        covered.append(low <= np.log(2) and not high < np.log(2))
    print(np.mean(covered))
    assert 0.925 < np.mean(covered) < 0.98


def test_medians_and_their_counts_stand_in_a_manuscripts_table():
    curves = ee.survival_function(deaths(TABLES["aml"]), by="g").corrected("none")
    cells = ee.results_table({"Survival": curves.quantile()}, digits=0).to_frame().to_numpy()
    assert {"11/12", "23 (8 to NE)"} <= set(cells[0]) and {"7/11", "31 (18 to NE)"} <= set(cells[1])


def test_a_censoring_at_entry_has_no_bearing_on_the_weights():
    table = TABLES["pbc_small"]
    early = table.head(2).assign(id=[-1, -2], time=0, cause=[0, 2])
    fits = [
        ee.fit_incidence(
            competing(pd.concat([table, x], ignore_index=True)),
            "g",
            censoring=ee.CensoringModel("x"),
        )
        for x in (early, early.assign(time=0.5))
    ]
    same(*fits, 1e-3)


@pytest.mark.parametrize("censored", [1, 3])
def test_a_few_censorings_change_little(censored):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(100), "time": rng.random(100), "x": rng.normal(size=100)})
    events = competing(table.assign(cause=np.where(table.id < censored, 0, 1 + table.id % 2)))
    fit, pooled = ee.fit_incidence(events, "x"), ee.fit_incidence(events, "x", censoring="1")
    assert abs(fit.params.item() - pooled.params.item()) < 0.1 * pooled.bse.item()
    assert fit.bse.item() == pytest.approx(pooled.bse.item(), rel=0.02)
