import numpy as np
import pandas as pd
import pytest
from helpers import close, compilations, intervals
from scipy import stats

import eejax as ee
from eejax import simulate


def within_error(values, expected):
    assert abs(np.mean(values) - expected) < 4 * stats.sem(values)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_counts_have_the_stated_mean_and_variance(frailty):
    people = pd.DataFrame({"dose": np.tile([1.0, 2.0], 10_000)})
    rates = {"rising": lambda t, rows: t * rows["dose"], "flat": 0.5}
    table = simulate.recurrent_events(
        people, rates, end=2, max_rate=4, frailty_variance=0.5, frailty=frailty, seed=0
    )
    counts = table.query("dose == 2").groupby("id").event.sum()
    within_error(counts, 5)
    within_error((counts - 5) ** 2, 5 + 0.5 * 25)
    assert stats.kstest(table.stop[table.type == "rising"], lambda t: t**2 / 4).pvalue > 1e-3


def test_death_and_censoring_end_follow_up():
    table = simulate.recurrent_events(3, 2.0, end=[1, 2, 3], death=[5, 1.5, 3], seed=0)
    assert table.groupby("id").last()[["stop", "death"]].to_numpy().tolist() == [
        [1, 0],
        [1.5, 1],
        [3, 1],
    ]
    assert intervals(table, terminal="death").time_at_risk == 5.5
    assert table.equals(simulate.recurrent_events(3, 2.0, end=[1, 2, 3], death=[5, 1.5, 3], seed=0))
    with pytest.raises(ee.DataError, match="between 0 and max_rate"):
        simulate.recurrent_events(9, lambda t, rows: t, end=5, max_rate=1, seed=0)


def test_the_designs_have_their_papers_numbers_of_events():
    n = 20_000
    within_error(
        simulate.Chen(n, 0).table(0).eval("first = type == 1").groupby("id")["first"].sum(),
        0.75 * 2.5,
    )
    ye = simulate.Ye(n, 0.5, (0, 0, 0)).table(0)
    within_error((ye.true_type == 2).groupby(ye.id).sum(), 2.5 * (0.15 + 0.625 * (np.e - 1)))
    close(ye.type[ye.event == 1].isna().mean(), 0.21, 0.01)
    su = simulate.Su(n).table(0).groupby("id").agg({"z": "first", "event": "sum"})
    close([su.z.mean(), *su.event.groupby(su.z).mean()], [0.64, 1.6, 1.1], 0.07)
    lyu = simulate.Lyu(n).table(0)
    within_error((lyu.kind == 1).groupby(lyu.id).sum(), 4.24)
    li = simulate.Li(n, trend=True, missed=0.4).table(0).query("kind == 2")
    close(
        [li.z[li.time < 10].mean(), li.z[li.time > 17].mean(), len(li) / n], [0.2, 1 / 7, 13], 0.03
    )


def test_the_readings_inferred_from_the_papers_tables():
    ye = simulate.Ye(20_000, 0.5, frailty="inferred").table(0)
    frailty = stats.gamma(2, scale=2).expect(lambda r: min(r, 1))
    expected = frailty * 2.5 * (0.15 + 0.625 * (np.e - 1))
    within_error((ye.true_type == 2).groupby(ye.id).sum(), expected)
    # From entry to the first visit, a covariate at 1 has forgotten it at rate 1.25 / xi.
    li = simulate.Li(40_000, switching="inferred").table(0).query("kind == 2").groupby("id").z
    stays = stats.gamma(4, scale=0.25).expect(lambda xi: -np.expm1(-1.25 / xi) * xi / 1.25)
    within_error(li.nth(1)[li.nth(0).to_numpy() == 1], 0.2 + 0.8 * stays)


def mean(y):
    return ee.solve(ee.rowwise(lambda theta, row: row - theta), y, 0.0)


def test_a_study_against_a_loop():
    def design(rng):
        return rng.normal(0.2, 1, 40)

    def fragile(y):
        return mean(y if y[0] < 1 else y * np.nan)

    estimators = {
        "mean": lambda y: mean(y).corrected("none"),
        "fragile": fragile,
        "both": lambda y: {"test": mean(y).corrected("none").wald_test("theta")},
    }
    with pytest.warns(ee.EejaxWarning, match="'fragile' failed in"):
        table = simulate.study(design, estimators, 60, seed=3, truth={"theta": 0.2})
    samples = np.array([design(np.random.default_rng([3, k])) for k in range(60)])
    means, errors = samples.mean(axis=1), samples.std(axis=1) / np.sqrt(40)
    covers, rejects = np.abs(means - 0.2) < 1.959964 * errors, np.abs(means) > 1.959964 * errors
    row = table.loc["mean", "theta"]
    for name, values in {
        "bias": means - 0.2,
        "mean_se": errors,
        "coverage": covers,
        "rejection": rejects,
    }.items():
        close(row[[name, f"{name}_mcse"]], [values.mean(), stats.sem(values)])
    close(row.sd, means.std(ddof=1))
    np.testing.assert_allclose(row.sd_mcse, row.sd / np.sqrt(118), rtol=0.4)
    assert table.failures["fragile", "theta"] == np.sum(samples[:, 0] >= 1) > 0
    close(table.rejection["both.test", "statistic"], rejects.mean())


def test_a_study_without_limits_has_no_coverage_and_no_rejection_rate():
    def few(y):
        return mean(y).bootstrap(20, seed=1)

    def run(**options):
        return simulate.study(lambda rng: rng.normal(9, 1, 40), few, 3, 1, truth=9, **options)

    assert run()[["coverage", "rejection"]].isna().all(axis=None) and run().warned.item() == 3
    assert run(interval="normal").rejection.item() == 1


@pytest.mark.long
def test_data_sets_of_differing_sizes_compile_a_few_times(compiling):
    with compilations() as seen:
        simulate.study(
            lambda rng: simulate.Su(int(rng.integers(50, 500)))(rng),
            lambda events: ee.fit_rates(events, multiplicative="z + x1 + x2"),
            500,
            seed=0,
        )
    assert 1 <= len(seen) <= 5


def test_an_entry_that_fails_or_an_estimator_that_sorts_leaves_the_others_as_they_are():
    def entries(y):
        return {"first": y[0], "picky": y[0] if y[0] > 0 else np.inf}

    def sorting(y):
        y.sort()
        return y[0]

    estimators = {"sorting": sorting, "both": entries}
    with pytest.warns(ee.EejaxWarning, match="'both.picky' failed"):
        table = ee.simulate.study(lambda rng: rng.normal(size=5), estimators, 40, 1).droplevel(1)
    firsts = np.array([np.random.default_rng([1, k]).normal() for k in range(40)])
    close(table["mean"].iloc[1:], [firsts.mean(), firsts[firsts > 0].mean()])
    assert table.failures.tolist() == [0, 0, (firsts <= 0).sum()]
