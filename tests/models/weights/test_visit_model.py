"""Regular visits whose rate depends on covariates."""

import numpy as np
import plain
import pytest
import registries
from helpers import close, intervals, load, matches, same, visits

import eejax as ee

TABLE = load("frequent_visits")
EVENTS, FEW = visits(TABLE), TABLE.query("id <= 50")


def test_the_reference_result():
    kernel = ee.Kernel(0.5, visit_model="frail")
    matches(ee.fit_rates(EVENTS, multiplicative="z", covariates=kernel), "visit_model")


def gaps_between_visits(table):
    rows = table[table.kind != 1]
    earlier = rows.groupby("id").shift()
    rows = rows.assign(start=earlier.time, stop=rows.time, z=earlier.z, event=rows.kind // 2)
    return rows.dropna(subset="start")


@pytest.mark.filterwarnings("ignore:The fitted rate is negative")
@pytest.mark.parametrize(("additive", "multiplicative"), [(["z"], []), (["frail"], ["z"])])
def test_additive_and_mixed_rates_with_a_term_that_changes(additive, multiplicative):
    gaps = gaps_between_visits(FEW)
    rate, terms = (
        plain.Rates(gaps, multiplicative=["frail", "z"]),
        gaps[["frail", "z"]][gaps.event == 1],
    )
    main = plain.Visits(FEW, additive, multiplicative, "epanechnikov", 1.0, steps=400)
    unweighted = main.kernel

    def stack(theta, w):
        main.kernel = unweighted * np.exp(-terms.to_numpy() @ theta[:2])
        return np.append(rate(theta[:2], w), main(theta[2:], w))

    kernel = ee.Kernel(1.0, visit_model="frail + z")
    fit = ee.fit_rates(
        visits(FEW), additive=additive, multiplicative=multiplicative, covariates=kernel
    )
    found = np.append(fit.weight_fit.params, fit.params)
    theta = plain.root(lambda x: stack(x, np.ones(50)), found + 0.05)
    close(found, theta, 1e-3)
    close(np.append(fit.weight_fit.bse, fit.bse), plain.sandwich(stack, theta, np.ones(50)), 1e-3)
    same(fit.weight_fit, ee.fit_rates(intervals(gaps), multiplicative="frail + z"))


def test_the_mean_of_a_covariate_is_weighted_too():
    curve = ee.covariate_mean(
        EVENTS, "z", times=2, kernel=ee.Kernel(0.5, "uniform", visit_model="frail")
    )
    near = TABLE[(TABLE.kind == 2) & TABLE.time.between(1.5, 2.5)]
    weights = np.exp(-curve.weight_fit.params.item() * near.frail)
    close(curve.params.item(), np.average(near.z, weights=weights))


def test_event_types_share_the_weights():
    typed = TABLE.assign(type=np.where(TABLE.kind == 1, TABLE.index % 2, np.nan))
    options = {"multiplicative": "z", "covariates": ee.Kernel(0.7, visit_model="frail")}
    fit = ee.fit_rates(visits(typed, event_type="type"), **options, by_type=True)
    one = ee.fit_rates(visits(typed[typed.type != 0]), **options)
    close(fit.corrected("none").tidy().iloc[1], one.corrected("none").tidy().iloc[0])


@pytest.mark.parametrize("rule", ["covariate_cv", "likelihood_cv"])
def test_the_refusal_names_a_remedy_that_works(rule):
    events = registries.frequent_visits(np.random.default_rng(1), 1000)
    with pytest.raises(ee.DataError, match=r"visits clearly depends.*visit_model='frail \+"):
        ee.fit_rates(events, multiplicative="x", covariates=ee.Kernel(rule))
    biased = ee.fit_rates(events, multiplicative="x", covariates=ee.Kernel(rule, visit_model="1"))
    fit = ee.fit_rates(events, multiplicative="x", covariates=ee.Kernel(rule, visit_model="frail"))
    known = ee.fit_rates(events, multiplicative="x", covariates=ee.Interpolate())
    assert (
        abs(fit.params - known.params).item()
        < 0.05
        < 0.3
        < abs(biased.params - known.params).item()
    )


def test_a_term_that_changes_needs_its_value_at_entry():
    late = visits(TABLE.query("id > 1 or time > 0"))
    with pytest.raises(ee.DataError, match=r"'z' has missing values \(subject 1\).*at entry"):
        ee.fit_rates(late, multiplicative="z", covariates=ee.Kernel(0.5, visit_model="z"))


def test_the_default_bandwidth_sees_a_spread_that_grows():
    design = ee.simulate.Li(300, "continuous")  # the mean is flat, so it alone would give 4.7
    assert max(ee.fit_rates(design(k), multiplicative="z").bandwidth for k in range(5)) < 1.2
