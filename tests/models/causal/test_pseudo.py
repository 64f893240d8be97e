import warnings

import numpy as np
import pandas as pd
import plain
import pytest
from helpers import close, draws_equal_refits, intervals, poisson, random_intervals, resampled, same
from hypothesis import given
from hypothesis import strategies as st

import eejax as ee

TABLE = random_intervals(7, 45, whole=True)
PEOPLE = TABLE.groupby("id").first()
TIMES = [2.0, 3.1, 4.5]
INVERSE = {"log": np.exp, "identity": lambda x: x, "cloglog": lambda x: 1 - np.exp(-np.exp(x))}


@pytest.mark.parametrize("terminal", [None, "death"])
@given(seed=st.integers(0, 10**6), n=st.integers(3, 12))
def test_pseudo_observations_equal_literal_leave_one_out(terminal, seed, n):
    table = random_intervals(seed, n, whole=True)
    table.loc[0, "event"] = 1
    times = [1.1, 3.0, 4.75, 7.0]
    with warnings.catch_warnings(action="ignore", category=ee.EejaxWarning):  # of so late a time
        found = ee.pseudo_observations(intervals(table, terminal=terminal), times)
    last = table[table.stop == table.stop.max()]
    known = (np.array(times) <= table.stop.max()) | bool(terminal and last.death.all())
    assert found.notna().all().tolist() == found.notna().any().tolist() == known.tolist()
    expected = plain.pseudo_values(table, times, terminal is not None)
    close(found.loc[:, known], expected[:, known], 1e-10)


@pytest.mark.parametrize(
    ("link", "correlation"),
    [("log", "independence"), ("log", "exchangeable"), ("identity", "ar1"), ("cloglog", "ar1")],
)
def test_the_regression_solves_the_plain_gee(link, correlation):
    table = TABLE.assign(event=TABLE.event * (TABLE.index % 3 == 0)) if link == "cloglog" else TABLE
    fit = ee.fit_pseudo(
        intervals(table),
        "arm + age",
        times=TIMES,
        link=link,
        correlation=correlation,
        censoring="1",
    )
    x, theta = PEOPLE[["arm", "age"]].to_numpy(), fit.params.to_numpy()

    def means(theta):
        return INVERSE[link]((x @ theta[:2])[:, None] + theta[2:])

    r, alpha = plain.pseudo_values(table, TIMES) - means(theta), fit.theta.get("correlation", 0.0)
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    working = alpha ** (lags if correlation == "ar1" else np.minimum(lags, 1))
    slopes = plain.differences(lambda point: means(point).ravel(), theta).reshape(45, 3, 5)
    close(np.einsum("itp,ts,is->p", slopes, np.linalg.inv(working), r), np.zeros(5))
    close(fit.residuals(), r)
    close(fit.predict(PEOPLE.head(2)).params, means(theta)[:2].ravel())
    products = r.T @ r
    if correlation == "exchangeable":
        close(alpha, products[lags > 0].mean() / products[lags == 0].mean())
    if correlation == "ar1":
        close(alpha, products[lags == 1].sum() / (np.trace(products) + products[1, 1]))


def test_a_draw_equals_a_refit():
    draws_equal_refits(
        lambda table: ee.fit_pseudo(intervals(table), "arm + age", times=TIMES), TABLE
    )


def test_default_times_are_ten_equal_steps():
    times = ee.fit_pseudo(intervals(TABLE), "arm").residuals().columns
    last = TABLE.groupby("id").stop.max().nlargest(20).min()
    close(times, np.linspace(1, last, 10))  # the first event comes after a tenth of that
    early = TABLE.assign(start=TABLE.start**3, stop=TABLE.stop**3)
    close(
        ee.fit_pseudo(intervals(early), "arm").residuals().columns,
        np.linspace(last**3 / 10, last**3, 10),
    )


def test_refusals():
    events = intervals(TABLE)
    with pytest.raises(ee.DataError, match="'multinomial' or scheme='multiplier'"):
        ee.fit_pseudo(events, "arm + age", times=TIMES, censoring="1").bootstrap(
            scheme="exponential"
        )
    with pytest.raises(ee.DataError, match="from time 0 without late entry or gaps"):
        ee.pseudo_observations(intervals(random_intervals(7)), TIMES)
    with pytest.raises(ee.DataError, match=r"No event comes by time 0\.01"):
        ee.fit_pseudo(events, "arm", times=[0.01, 2])
    with pytest.raises(ee.DataError, match="below 1"):
        ee.fit_pseudo(events, "arm", times=TIMES, link="cloglog")


def test_an_oversized_request_is_refused(monkeypatch):
    people = pd.DataFrame({"id": range(10**5), "start": 0, "stop": 1.0, "event": 1})
    with pytest.raises(ee.DataError, match=r"limit is 4 GB.*EEJAX_MEMORY_GB"):
        ee.pseudo_observations(intervals(people), np.linspace(0, 1, 10**6))
    with pytest.raises(ee.DataError, match=r"would take hours.*EEJAX_MEMORY_GB"):
        ee.mean_function(intervals(people), times=np.linspace(0, 1, 10**6))
    monkeypatch.setenv("EEJAX_MEMORY_GB", "1e-6")
    with pytest.raises(ee.DataError, match="limit is 1e-06 GB"):
        ee.pseudo_observations(intervals(TABLE), TIMES)


def test_a_strong_effect_does_not_lead_the_solver_astray():
    design = ee.simulate.Su(n=1000)
    fit = ee.fit_pseudo(design(seed=1), "z + x1 + x2", times=np.linspace(0.18, 0.9, 5))
    assert abs(fit.params["x1"] - design.truth("x1")) < 3 * fit.bse["x1"]


@pytest.mark.parametrize("effect", [-4, 0, 2, 4])
@pytest.mark.parametrize("share", [0.05, 0.5])
@pytest.mark.filterwarnings("ignore:The estimate of")
def test_one_time_and_one_factor_give_the_log_ratio_of_means(effect, share):
    """Plain steps from zero come close to some of these, and fly off from others."""
    treated = np.arange(200) < 200 * share
    people = pd.DataFrame({"z": 1 * treated, "end": 3.0})
    events = poisson(people, 20 * np.exp(effect * people.z), np.random.default_rng(0))
    counts = ee.pseudo_observations(events, 2).iloc[:, 0]
    ratio = counts[treated].mean() / counts[~treated].mean()
    close(ee.fit_pseudo(events, "z", times=2).params["z"], np.log(ratio), 1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"censoring": "arm", "link": "identity", "correlation": "ar1"}]
)
def test_a_weight_is_so_many_copies_with_a_continuous_term(options):
    table = TABLE.assign(copies=1 + TABLE.id % 3, who=TABLE.id)

    def analyse(table, **more):
        events = intervals(table, terminal="death")
        return ee.fit_pseudo(events, "arm + age", times=TIMES[:2], **options, **more)

    copied = resampled(table, table.groupby("id").copies.first())
    same(analyse(table, weights="copies"), analyse(copied, cluster="who"))
