"""Rubin's rules, against mice's pool.scalar on glm fits with sandwich variances."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, intervals, load
from scipy import stats

import eejax as ee

ESTIMATES = np.array([0.59646187413, -0.220366309312, 0.0197836027588])
# Errors and degrees of freedom: with n = Inf, and with n = 200 and k = 3.
MICE = {
    "none": (
        [0.153452031306, 0.192515317473, 0.151231949935],
        [31.0943331732, 917.035070013, 11.6392242198],
    ),
    "df": (
        [0.154199556585, 0.193879525012, 0.15170766308],
        [25.3209421105, 152.796240456, 10.2958221311],
    ),
}


@pytest.fixture(scope="module")
def fits():
    people = load("deaths").groupby("id").agg({"event": "sum", "arm": "first", "x": "first"})
    row, model = np.arange(200), ee.equations.glm("event", [1, "arm", "x"], "poisson")
    filled = (
        people.assign(
            x=np.where(row % 4, people.x, np.sin((k + 1) * row)),
            event=np.where(row % 5, people.event, row // 5 * k % 4),
        )
        for k in range(5)
    )
    return [ee.solve(model, table, np.zeros(3)) for table in filled]


@pytest.mark.parametrize("correction", MICE)
def test_it_agrees_with_mice(fits, correction):
    pooled = ee.pool(fit.corrected(correction) for fit in fits)
    errors, freedom = map(np.array, MICE[correction])
    close(pooled.params, ESTIMATES)
    close(pooled.bse, errors)
    close(pooled.pvalues, 2 * stats.t.sf(np.abs(ESTIMATES) / errors, freedom))
    close(pooled.conf_int(0.1).conf_low, ESTIMATES - stats.t.ppf(0.95, freedom) * errors)
    assert f"{freedom[0]:.1f}" in pooled.summary() and "5 imputed data sets" in pooled.summary()


def test_ratios_are_pooled_on_the_log_scale(fits):
    ratios = ee.pool([fit.transform(jnp.exp, ratio=True) for fit in fits]).tidy()
    columns = ["estimate", "p_value", "conf_low", "conf_high"]
    close(ratios[columns], ee.pool(fits).tidy(exponentiate=True)[columns], 1e-10)


def test_equal_results_pool_to_themselves_whatever_their_order():
    fit, other = (
        ee.fit_rates(intervals("cgd"), multiplicative=x).corrected("none")
        for x in ("treat + age", "age + treat")
    )
    table = ee.compare({"one": fit, "pooled": ee.pool([fit, other])}, "treat")
    assert table.measure.tolist() == ["rate ratio"] * 2
    close(table.iloc[0, 1:].astype(float), table.iloc[1, 1:].astype(float), 1e-8)


def test_what_cannot_be_pooled(fits):
    for given, words in (
        (fits[0], "two or more"),
        (fits[:1], "two or more"),
        ([fits[0], fits[1].contrast("theta[0]")], r"not all have 'theta\[1\]'"),
        ([fits[0], fits[1].transform(jnp.exp, ratio=True)], "different scales"),
    ):
        with pytest.raises(ee.DataError, match=words):
            ee.pool(given)
