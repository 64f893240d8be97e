"""No interval has zero width because nothing happened."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load
from matplotlib import pyplot
from scipy import stats

import eejax as ee

CGD = intervals("cgd")  # by day 60, placebo has 12 infections and interferon none
TABLE = pd.DataFrame({"id": range(100), "arm": np.repeat(["a", "b"], 50), "start": 0, "event": 0})
TABLE["dead"] = TABLE.id < 4
TABLE["stop"] = np.where(TABLE.dead, 1 + TABLE.id, 12)
DEATHS = intervals(TABLE, terminal="dead")


def warns(names):
    return pytest.warns(ee.EejaxWarning, match=f"no limits or p-values for {names}")


def lacks_limits(estimate):
    table = estimate.tidy()
    assert table.conf_low.isna().equals(table.conf_high.isna() & table.p_value.isna())
    assert not (table.conf_low == table.conf_high).any()
    return table.conf_low.isna().tolist()


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_exact_limits(alpha):
    alive = ee.survival_function(DEATHS, by="arm", times=10)
    exact = stats.binomtest(50, 50).proportion_ci(1 - alpha)
    for result in (alive, alive.corrected(), alive.bootstrap(400, seed=1), ee.joint(a=alive)):
        close(result.conf_int(alpha).iloc[1], exact)
    at_risk = CGD.at_risk(60, by="treat").iloc[1, 0]
    mean = ee.mean_function(CGD, by="treat", times=60)
    close(mean.conf_int(alpha).iloc[1], [0, stats.chi2.ppf(1 - alpha / 2, 2) / 2 / at_risk])
    assert "the limits are exact" in mean.summary()


def effect(method, times=(60, 200)):
    return ee.causal_effect(
        CGD, treatment="treat", propensity="age", outcome="age", method=method, times=times
    )


def early():
    return ee.mean_function(CGD, by="treat", times=[60, 200])


LACKING = {
    "area": (lambda: ee.mean_area(CGD, horizon=60, by="treat"), [0, 1]),
    "ratio": (lambda: early().versus(scale="ratio"), [1, 0]),
    "difference": (lambda: early().versus(), [1, 0]),
    "survival": (lambda: ee.survival_function(DEATHS, by="arm", times=10).versus(), [1]),
    "contrast": (
        lambda: early().contrast([[1, 0, -1, 0], [1, 1, -1, -1], [1, 0, 0, 0]]),
        [1, 0, 0],
    ),
    "transform": (lambda: early().transform(jnp.square), [0, 0, 1, 0]),
    "joint": (lambda: ee.joint(a=early()).transform(lambda v: v[2:] / v[:2]), [1, 0]),
    "clusters": (lambda: ee.mean_function(CGD, by="treat", times=60, cluster="age"), [0, 1]),
    "weights": (lambda: ee.mean_function(CGD, by="treat", times=60, weights="age"), [0, 1]),
    "baseline": (
        lambda: ee.fit_rates(CGD, multiplicative="age", strata="treat").baseline(60),
        [0, 1],
    ),
    "prediction": (
        lambda: ee.fit_rates(CGD, multiplicative="age").predict({"age": 9}, [2, 60]),
        [1, 0],
    ),
    "naive": (lambda: effect("naive").treated, [1, 0]),
    "iptw": (lambda: effect("iptw").ratio, [1, 0]),
    "doubly robust": (lambda: effect("dr_rates"), [1, 0]),
    "own": (
        lambda: ee.solve(lambda t, y, w: w @ (y - t), np.eye(40)[:, :2] * [1, 0], np.ones(2)),
        [0, 1],
    ),
}


@pytest.mark.parametrize(("analyse", "expected"), LACKING.values(), ids=LACKING)
def test_where_there_is_no_exact_limit_there_is_none(analyse, expected):
    with warns(""):
        result = analyse()
    assert lacks_limits(result) == expected
    assert (
        result.bootstrap(8, seed=1, scheme="multiplier").conf_int(0.5).conf_low.isna().tolist()
        == expected
    )
    assert "There are no limits for" in result.summary()


def test_what_has_events_behind_it_or_is_known_keeps_its_limits():
    assert lacks_limits(effect("g_rates").ratio) == [0, 0]
    assert ee.mean_function(CGD, times=0).conf_int().to_numpy().tolist() == [[0, 0]]
    fixed = ee.solve(
        lambda t, y, w: jnp.array([w @ (y - t[0]), 3 - t[1]]), np.arange(30.0), np.ones(2)
    )
    assert fixed.conf_int().iloc[1].tolist() == [3, 3]


def test_a_ratio_derived_from_a_group_of_zeros():
    group, y = np.eye(2)[np.arange(40) % 2], 1.0 * (np.arange(40) % 6 == 0)
    with warns(r"'theta\[1\]'"):
        fit = ee.solve(lambda t, y, w: (w * (y - group @ t)) @ group, y, np.ones(2))
    with warns("'ratio'"):
        derived = fit.derive(lambda t, y, w: {"ratio": t[1] / t[0], "odds": t[0] / (1 - t[0])})
    assert lacks_limits(derived) == [1, 0]


def test_default_times_are_quiet_unless_a_group_never_has_an_event():
    curves = ee.mean_function(CGD, by="treat")
    assert not any(lacks_limits(curves) + lacks_limits(curves.versus()))
    assert lacks_limits(effect("naive", None).treated)[0]
    with warns("'b, 1'"):
        assert all(lacks_limits(ee.survival_function(DEATHS, by="arm").versus()))


def test_survival_of_zero_has_no_limits():
    events = intervals(TABLE.assign(dead=True, stop=1 + TABLE.id), terminal="dead")
    assert lacks_limits(ee.survival_function(events)) == [False] * 99 + [True]


def test_tests_tables_and_plots():
    with warns("'rIFN-g'"):
        ratio = ee.mean_area(CGD, horizon=60, by="treat").versus(scale="ratio")
    with pytest.raises(ee.DataError, match="no test of 'rIFN-g'"):
        ratio.wald_test("rIFN-g")
    assert ee.compare({"Area": ratio}).iloc[0, 2:].isna().all()
    ax = ratio.plot()
    assert "0 (no limits)" in [text.get_text() for text in ax.texts] and ax.get_xlim()[0] > 0.01
    shading = ee.survival_function(DEATHS, by="arm").plot().collections[1]
    close(shading.get_paths()[0].vertices[:, 1].min(), 0.025 ** (1 / 50))
    pyplot.close("all")


def test_ordinary_analyses_of_the_bundled_trials_do_not_warn():
    trial = ee.datasets.bladder()
    bladder = intervals(trial, event=trial.status == 1, terminal=trial.status > 1)
    results = [
        ee.fit_rates(intervals(load("cgd")), multiplicative="age", strata="treat").baseline(),
        *(effect(method, None).ratio for method in ("iptw", "g_pseudo", "dr_rates")),
        ee.fit_marginal_mean(bladder, "treatment").baseline(),
    ]
    for curve in (ee.mean_function, ee.survival_function):
        curves = curve(bladder, by="treatment")
        results += [curves, curves.versus(), curves.versus(scale="ratio")]
    assert not any(all(lacks_limits(result)) for result in results)
