"""Efron's ties, against R's survival package (coxph, survfit and residuals)."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close, intervals, load, random_intervals, same, visits

import eejax as ee

TIED = random_intervals(3, 120)
EFRON = {"multiplicative": "arm + dose", "strata": "site", "ties": "efron"}


def test_the_reference_result():
    fit = ee.fit_rates(intervals("readmission"), multiplicative="chemo + sex + dukes", ties="efron")
    close(fit.params, REFERENCE["efron"]["estimate"])
    close(fit.bse, REFERENCE["efron"]["std_error"])
    assert "Efron" in fit.summary()


def test_heavy_ties_with_strata_gaps_and_an_offset():
    fit = ee.fit_rates(intervals(TIED), **EFRON)
    close(fit.params, [0.583513236585, -0.141863095236])
    close(fit.bse, [0.144277504243, 0.252854947741])
    close(fit.residuals().iloc[:3], [2.1773541223045, 1.0481137518421, 0.0921359734795])
    profile = {"arm": 1, "dose": 0.5, "site": 0}
    close(fit.predict(profile, [2, 4]).params, [0.293559995179, 1.089576735490])
    shifted = ee.fit_rates(intervals(TIED), multiplicative="arm", offset="dose", ties="efron")
    close(shifted.params, [0.551618696597])


def test_weights_and_draws_are_those_of_coxph():
    weighted = ee.fit_rates(intervals(TIED), **EFRON, weights="weight")
    close(weighted.params, [0.582619119886, -0.237948356684])
    close(weighted.bse, [0.155330100572, 0.251991018926])
    fit = ee.fit_rates(intervals(TIED), **EFRON)
    counts = pd.DataFrame({"a": np.arange(120) % 4, "b": 1})
    close(fit.replicate(counts).draws.iloc[0], [0.4931723153515, -0.0311798124036])


def test_without_ties_it_is_breslows_rule_in_every_draw():
    table = load("deaths").eval("pair = id // 2")
    efron, breslow = (
        ee.fit_rates(intervals(table), multiplicative="x", strata="pair", ties=x)
        for x in ("efron", "breslow")
    )
    same(efron, breslow)
    close(efron.bootstrap(3, seed=1).draws, breslow.bootstrap(3, seed=1).draws)


def test_it_is_the_default_for_first_events():
    table = ee.datasets.cgd().query("enum == 1").eval("month = ceil(tstop / 30)")
    events = ee.EventData.from_intervals(table, id="id", stop="month", event="status")
    for data in (events, events.by_event_number(1)):
        fit = ee.fit_rates(data, multiplicative="treat + age")
        close(fit.params, [-1.1161182235439, -0.0287740423954])
        close(fit.bse, [0.337716942115, 0.016319624044])
    fit = ee.fit_rates(events, multiplicative="treat + age", ties="breslow")
    close(fit.params, [-1.0933716343547, -0.0281557097647])
    assert "Breslow" in ee.fit_rates(intervals(TIED), multiplicative="arm").summary()


def test_what_it_has_no_meaning_for_is_refused():
    refused = {
        "additive terms": {"additive": "age"},
        "a link other": {"multiplicative_link": "softplus"},
        "not known": {"ties": "exact"},
    }
    for message, options in refused.items():
        with pytest.raises(ee.DataError, match=message):
            ee.fit_rates(intervals(TIED), **(EFRON | options))
    twice = pd.concat([TIED, TIED[TIED.event == 1][:1].eval("start = stop")])
    with pytest.raises(ee.DataError, match=r"tied events \(subject 0\)"):
        ee.fit_rates(intervals(twice), **EFRON)
    with pytest.raises(ee.DataError, match="unknown type"):
        types = intervals(load("two_types"), event_type="type")
        ee.fit_rates(types, multiplicative="x", type_model="time", ties="efron")
    with pytest.raises(ee.DataError, match="seen at visits"):
        ee.fit_rates(visits(ee.simulate.Lyu(60).table(seed=1)), multiplicative="x", ties="efron")
