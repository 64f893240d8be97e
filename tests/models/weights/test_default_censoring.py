"""By default, censoring may depend on a model's own terms."""

import re

import numpy as np
import pandas as pd
import plain
import pytest
import registries
from helpers import close, intervals, load, poisson, same

import eejax as ee

DEATHS = load("deaths")
MODELS = {
    "ghosh_lin": ee.fit_marginal_mean,
    "pseudo": lambda events, terms, **options: ee.fit_pseudo(
        events, terms, times=[1, 2], **options
    ),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def with_deaths(table):
    return intervals(table, terminal="death")


@each_model
def test_large_cells_have_a_curve_each(model):
    events = with_deaths(DEATHS.eval("odd = id % 3 == 0"))
    same(model(events, "arm + odd"), model(events, "arm + odd", censoring=["arm", "odd"]))


@each_model
def test_nothing_is_fitted_if_nobody_leaves_early(model):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"x": rng.normal(size=80), "end": np.minimum(rng.exponential(4, 80), 3)})
    events = poisson(people.eval("dead = end < 3"), 1.0, rng, terminal="dead")
    same(model(events, "x"), model(events, "x", censoring="1"))


@each_model
def test_dropout_that_depends_on_a_continuous_term_leaves_no_bias(model):
    events = registries.dropout(np.random.default_rng(1), 8000, dependence=1.0)
    with pytest.warns(ee.EejaxWarning, match="Censoring clearly depends"):
        pooled = model(events, "arm + x", censoring="1")
    fit = model(events, "arm + x")
    assert (np.abs(fit.params[:2] - [-0.4, 0.5]) < 3 * fit.bse[:2]).all()
    assert fit.params["x"] - pooled.params["x"] > 0


@each_model
def test_the_order_and_the_scale_of_the_terms_do_not_matter(model):
    one = model(with_deaths(DEATHS), "arm + x")
    other = model(with_deaths(DEATHS.eval("x = 1000 * x + 50")), "x + arm")
    for values in ("params", "bse"):
        found = getattr(other, values)[["arm", "x"]] * [1, 1000]
        close(found, getattr(one, values)[["arm", "x"]])


def test_the_sandwich_allows_for_the_model_of_censoring():
    table = DEATHS[DEATHS.id <= 60]
    fit = ee.fit_marginal_mean(with_deaths(table), "x")

    def estimate(w):
        weighted = table.assign(w=np.append(w, np.ones(57))[pd.factorize(table.id)[0]])
        return ee.fit_marginal_mean(with_deaths(weighted), "x", weights="w").params.to_numpy()

    close(fit.influence.iloc[:3], plain.differences(estimate, np.ones(3)).T)


def test_an_effect_refuses_censoring_that_its_default_cannot_allow_for():
    events = registries.dropout(np.random.default_rng(1), 3000)
    options = {"treatment": "arm", "propensity": "x", "method": "iptw", "times": 2}
    with pytest.raises(ee.DataError, match=r"CensoringModel\('x', strata=\['arm'\]\).*='arm'"):
        ee.causal_effect(events, **options)
    effect = ee.causal_effect(events, **options, censoring=ee.CensoringModel("x", strata=["arm"]))
    truth = registries.mean_had_all(1, 2) - registries.mean_had_all(0, 2)
    assert abs(effect.params.item() - truth) < 3 * effect.bse.item()
    with pytest.warns(ee.EejaxWarning, match="censoring= says otherwise"):
        ee.causal_effect(events, **options, censoring="arm")


@pytest.mark.parametrize("dropout", [20, 1e9])
def test_a_term_that_sets_the_length_of_follow_up(dropout):
    rng = np.random.default_rng(1)
    date, dies = rng.random(4000), rng.exponential(4, 4000)
    leaves = np.minimum(4 - 3 * date, rng.exponential(dropout, 4000))
    people = pd.DataFrame({"date": date, "end": np.minimum(leaves, dies), "dead": dies < leaves})
    events = poisson(people, 1.0, rng, terminal="dead")
    with pytest.raises(ee.DataError, match=r"highest 'date'.*Choose times=") as refusal:
        ee.fit_pseudo(events, "date", times=3)
    reached = float(re.search(r"up to ([\d.]+)", str(refusal.value))[1])
    for fit in (ee.fit_pseudo(events, "date", times=reached), ee.fit_marginal_mean(events, "date")):
        assert abs(fit.params["date"]) < 3 * fit.bse["date"]
    # Without other dropout, the date predicts censoring perfectly, and its model has no root.
    for model, limit in [(ee.fit_pseudo, "times"), (ee.fit_marginal_mean, "tau")] * (dropout < 99):
        options = {"censoring": ee.CensoringModel("date")}
        with pytest.raises(ee.DataError, match=f"highest 'date'.*Choose {limit}=") as refusal:
            model(events, "date", **options, **{limit: 3})
        options[limit] = float(re.search(r"up to ([\d.]+)", str(refusal.value))[1])
        stated = model(events, "date", **options)
        assert abs(stated.params["date"]) < 3 * stated.bse["date"]
    assert "quantiles of date" in " ".join(fit.summary().split())
