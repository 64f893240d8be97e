"""Efron's ties, against R's survival package (coxph, survfit and residuals)."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close, intervals, load, random_intervals, visits

import eejax as ee
from eejax.equations.ties import _harmonic_sum

TIED = random_intervals(3, 120)
EFRON = {"multiplicative": "arm + dose", "strata": "site", "ties": "efron"}


def test_the_reference_result():
    fit = ee.fit_rates(intervals("readmission"), multiplicative="chemo + sex + dukes", ties="efron")
    close(fit.params, REFERENCE["efron"]["estimate"])
    close(fit.bse / REFERENCE["efron"]["std_error"], np.ones(4), 0.005)
    assert "Efron" in fit.summary()


def test_heavy_ties_with_strata_gaps_and_an_offset():
    fit = ee.fit_rates(intervals(TIED), **EFRON)
    close(fit.params, [0.583513236585, -0.141863095236])
    close(fit.bse / [0.144277504243, 0.252854947741], np.ones(2), 0.005)
    close(fit.residuals().iloc[:3], [2.1773541223045, 1.0481137518421, 0.0921359734795])
    profile = {"arm": 1, "dose": 0.5, "site": 0}
    close(fit.predict(profile, [2, 4]).params, [0.293559995179, 1.089576735490])
    shifted = ee.fit_rates(intervals(TIED), multiplicative="arm", offset="dose", ties="efron")
    close(shifted.params, [0.551618696597])


def test_a_draw_is_the_fit_to_copied_rows():
    fit = ee.fit_rates(intervals(TIED), **EFRON)
    copies = pd.DataFrame({"a": np.arange(120) % 4, "b": 1})
    close(fit.replicate(copies).draws.iloc[0], [0.5098455242504, -0.0362933052132])


def test_without_ties_it_is_breslows_estimate():
    events = intervals("deaths")
    close(*(ee.fit_rates(events, multiplicative="x", ties=x).params for x in ("efron", "breslow")))


def test_the_sum_keeps_its_digits_in_huge_risk_sets():
    first = np.array([1, 9_999.5, 1e4, 1e13])
    with jax.enable_x64(True):
        found = np.array(_harmonic_sum(first, np.full(4, 3.0)))
    close(found / (1 / first + 1 / (first + 1) + 1 / (first + 2)), np.ones(4), 2e-9)


def test_what_it_has_no_meaning_for_is_refused():
    refused = {
        "additive terms": {"additive": "age"},
        "a link other": {"multiplicative_link": "softplus"},
        "with weights": {"weights": "weight"},
        "weights": {"row_weights": "dose"},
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
