"""No model's result depends on how the same data are written down."""

import numpy as np
import pandas as pd
import plain
import pytest
from helpers import intervals, random_intervals, visits
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression

import eejax as ee
from eejax.runtime.padding import keep_sizes

pytestmark = pytest.mark.filterwarnings("ignore:The fitted rate is negative", "ignore:Poor overlap")

TIMES = np.array([2.0, 3.1, 4.5])
LEARNER = ee.SuperLearner([LogisticRegression()], [LinearRegression()])
TABLE = random_intervals(7, 45, whole=True).assign(
    type=lambda t: np.array(["a", "b", "a", None])[t.index % 4]
)
VISITS = ee.simulate.Lyu(40).table(seed=3)


def causal(method, **options):
    terms = {"treatment": "arm", "propensity": "age", "outcome": "age", "method": method}
    return lambda t, unit: ee.causal_effect(intervals(t), **terms, times=unit * TIMES, **options)


def at_visits(method, **terms):
    return lambda t, unit: ee.fit_rates(
        visits(t), **(terms or {"multiplicative": "x"}), covariates=method
    )


MODELS = {
    "proportional": lambda t, unit: ee.fit_rates(intervals(t), multiplicative="arm + age"),
    "additive": lambda t, unit: ee.fit_rates(intervals(t), additive="arm + age"),
    "mixed": lambda t, unit: ee.fit_rates(intervals(t), additive="age", multiplicative="arm"),
    "types": lambda t, unit: ee.fit_rates(
        intervals(t, event_type="type"), multiplicative="age", type_model="time + prior_events"
    ),
    "baseline": lambda t, unit: ee.fit_rates(intervals(t), multiplicative="arm + age").baseline(
        unit * TIMES
    ),
    "mean": lambda t, unit: ee.mean_function(
        intervals(t, terminal="death"), by="arm", times=unit * TIMES
    ),
    "marginal": lambda t, unit: ee.fit_marginal_mean(intervals(t, terminal="death"), "arm + age"),
    "pseudo": lambda t, unit: ee.fit_pseudo(intervals(t), "arm + age", times=unit * TIMES),
    "iptw": causal("iptw"),
    "dr_rates": causal("dr_rates"),
    "dr_pseudo": causal("dr_pseudo"),
    "dr_learner": causal("dr_learner", learner=LEARNER),
}
VISIT_MODELS = {
    "kernel": at_visits(ee.Kernel(), additive="z", multiplicative="x"),
    "likelihood_cv": at_visits(ee.Kernel("likelihood_cv")),
    "carried": at_visits(ee.CarryForward()),
    "interpolated": at_visits(ee.Interpolate()),
}


def rewritten(table, rng, unit):
    if "stop" in table:
        middle = table.start + rng.uniform(0.1, 0.9, len(table)) * (table.stop - table.start)
        table = pd.concat([table.assign(stop=middle, event=0, death=0), table.assign(start=middle)])
    times = {name: table[name] * unit for name in ("start", "stop", "time") if name in table}
    labels = np.array([f"p{number}" for number in rng.permutation(100)])
    return table.assign(id=labels[table.id], **times).sample(frac=1, random_state=rng)


@pytest.mark.parametrize("name", MODELS | VISIT_MODELS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1 / 365.25, 1e-6, 7.0, 1e6]))
def test_row_order_ids_split_intervals_and_the_unit_of_time(name, seed, unit):
    model, table = (MODELS[name], TABLE) if name in MODELS else (VISIT_MODELS[name], VISITS)
    expected, found = (
        model(table, 1.0),
        model(rewritten(table, np.random.default_rng(seed), unit), unit),
    )
    scale = np.where([str(term).startswith("add(") for term in found.params.index], unit, 1.0)
    np.testing.assert_allclose(found.params * scale, expected.params, atol=1e-6)
    np.testing.assert_allclose(found.bse * scale, expected.bse, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "dr_learner"])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_a_covariate_only_rescales_its_coefficient(name, scale):
    expected, found = (MODELS[name](TABLE.assign(age=TABLE.age * x), 1.0) for x in (1.0, scale))
    factor = np.where(["age" in str(term) for term in found.params.index], scale, 1.0)
    np.testing.assert_allclose(found.params * factor, expected.params, atol=1e-6)
    np.testing.assert_allclose(found.bse * factor, expected.bse, atol=1e-6)


@pytest.mark.parametrize("outlier", [-1e12, -1e6, -999, 50, 999, 1e6, 1e12])
@pytest.mark.filterwarnings("ignore:The estimate of .dose. rests", "ignore:Column .dose. holds")
def test_an_outlier_gives_the_right_answer_or_a_clear_error(outlier):
    answered = 0
    for row in range(0, 40, 5):
        table = random_intervals(4, 45).assign(dose=lambda t: t.dose + t.event / 2)
        table.loc[row, "dose"] = outlier
        try:
            with keep_sizes({"units": 64, "rows": 256, "cells": 256, "events": 256}):
                fit = ee.fit_rates(intervals(table), multiplicative="arm + dose", strata="site")
        except ee.EejaxError as error:
            assert "outlier" in str(error) and "dose" in str(error)
            continue
        # The plain version sums each risk set afresh, so nothing cancels in it.
        score = plain.Rates(table, [], ["arm", "dose"], "site")(fit.params.to_numpy(), np.ones(45))
        assert np.all(np.abs(np.linalg.solve(fit.bread, score)) < 1e-4 * fit.bse)
        answered += 1
    assert answered or abs(outlier) > 1e3
