import numpy as np
import pandas as pd
import plain
import pytest
from helpers import EXACT, close, intervals, load, poisson, random_intervals, resampled, same
from scipy import optimize, stats

import eejax as ee

DEATHS = load("deaths")


def simulated(seed, n, rate, dispersion):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"arm": np.arange(n) % 2, "age": rng.normal(60, 10, n)})
    people["end"], frailty = rng.uniform(0.2, 2, n), rng.gamma(1 / dispersion, dispersion, n)
    rates = rate * frailty * np.exp(0.02 * (people.age - 60) - 0.3 * people.arm)
    events = poisson(people, rates, rng)
    return people.assign(count=events.table(people.index).events), events


@pytest.mark.filterwarnings("ignore:The rate rests on fewer")
@pytest.mark.parametrize(
    ("rate", "dispersion"), [(0.2, 3), (1, 0.3), (2, 20), (300, 0.002), (50, 2)]
)
def test_it_finds_the_maximum_of_the_likelihood(rate, dispersion):
    people, events = simulated(1, 400, rate, dispersion)

    def likelihood(theta, w):
        mean = people.end * np.exp(theta[0] + theta[1] * people.arm + theta[2] * people.age)
        return w @ stats.nbinom.logpmf(people["count"], 1 / theta[3], 1 / (1 + theta[3] * mean))

    fit, ones = ee.fit_counts(events, "arm + age"), np.ones(400)
    found, error = fit.params.to_numpy(), fit.bse.to_numpy()
    best = optimize.minimize(
        lambda z: -likelihood(found + z * error, ones),
        [0.3, 0.3, 0, 0.3],
        options={"eps": 1e-4},  # with large counts, rounding swamps the default differences
    )
    close(best.x, np.zeros(4), 2e-3)


@pytest.mark.parametrize("unit", [1e-7, 365.25 * 86400])
def test_the_unit_of_time_moves_only_the_intercept(unit):
    expected = ee.fit_counts(intervals(DEATHS), "arm + x")
    table = DEATHS.assign(start=DEATHS.start * unit, stop=DEATHS.stop * unit, x=DEATHS.x + 1e5)
    fit = ee.fit_counts(intervals(table), "arm + x")
    close(fit.params.iloc[1:], expected.params.iloc[1:])
    close(fit.bse.iloc[1:], expected.bse.iloc[1:])
    close(fit.params.iloc[0] + 1e5 * fit.params["x"] + np.log(unit), expected.params.iloc[0])


def test_gaps_an_offset_weights_and_clusters():
    table = random_intervals(2, 80)
    people = table.eval("time = stop - start").groupby("id")
    sums, fixed = people[["time", "event"]].sum(), people.first()
    x = np.column_stack([np.ones(80), fixed.arm])

    def equation(beta, w):
        return (w * (sums.event - sums.time * np.exp(x @ beta + fixed.age / 3))) @ x

    options = {"offset": table.age / 3, "weights": "weight", "cluster": "family"}
    fit = ee.fit_counts(intervals(table), "arm", family="poisson", **options)
    w = fixed.weight.to_numpy()
    close(fit.params, beta := plain.root(lambda beta: equation(beta, w), np.zeros(2)))
    close(fit.bse, plain.sandwich(equation, beta, w, fixed.family.to_numpy()))


def test_underdispersed_counts_get_the_poisson_fit():
    events = intervals(random_intervals(1, 80, whole=True))
    fit = ee.fit_counts(events, "arm")
    expected = ee.fit_counts(events, "arm", family="poisson")
    close(fit.params, [*expected.params, 0])
    close(fit.bse.iloc[:-1], expected.bse)
    assert fit.tidy().loc["dispersion", "std_error":].isna().all()
    with pytest.warns(ee.EejaxWarning, match="flat at the estimate"):
        assert fit.theta[-1] == fit.derive(lambda theta, *_: theta[-1]).params.iloc[0] == 0
    assert "this is the Poisson fit" in " ".join(fit.summary().split())


def test_resamples_cross_the_bound_as_refits_do():
    """The counts are Poisson's quantiles, so the dispersion is about 0."""
    counts = stats.poisson.ppf((np.arange(100) + 0.5) / 100, 2).astype(int)
    rows = [
        (i, j / (n + 1), (j + 1) / (n + 1), j < n, i % 2)
        for i, n in enumerate(counts)
        for j in range(n + 1)
    ]
    table = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "arm"])
    draws = ee.fit_counts(intervals(table), "arm").bootstrap(200, seed=1, tolerance=EXACT)
    at_bound = draws.draws.dispersion == 0
    assert draws.converged.all() and 0 < at_bound.mean() < 1
    for k in (at_bound.idxmax(), at_bound.idxmin()):
        refit = ee.fit_counts(intervals(resampled(table, draws.weights(k))), "arm")
        close(draws.draws.iloc[k], refit.params)


def test_without_terms_poisson_is_the_crude_rate():
    events = intervals(DEATHS)
    rate = ee.fit_counts(events, "1", family="poisson").tidy()[
        ["estimate", "conf_low", "conf_high"]
    ]
    close(np.exp(rate), events.table()[["rate", "conf_low", "conf_high"]])


def test_bad_input():
    table = DEATHS.assign(x=DEATHS.x.mask(DEATHS.id == 2))
    events, end = intervals(table), table.groupby("id").stop.transform("max")
    with pytest.raises(ee.DataError, match=r"'x' has missing values \(subject 2\)"):
        ee.fit_counts(events, "x")
    same(ee.fit_counts(events, "x", missing="drop"), ee.fit_counts(events.subset("id != 2"), "x"))
    with pytest.raises(ee.DataError, match="'dose' changes within a subject"):
        ee.fit_counts(intervals("gaps"), "dose")
    with pytest.raises(ee.DataError, match="counts twice"):
        ee.fit_counts(events, "arm", offset=np.log(end / 365))
    idle = table.assign(idle=(table.groupby("id").event.transform("sum") == 0) & (table.arm == 1))
    with pytest.raises(ee.ConvergenceError, match="'idle'"):
        ee.fit_counts(intervals(idle), "idle")


@pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")
def test_a_resample_fails_only_if_its_refit_does():
    """With few subjects, the likelihood of many resamples is not concave at the first fit."""
    for seed in range(4):
        _, events = simulated(seed, 30, 0.5, 0.3)
        draws = ee.fit_counts(events, "arm + age").bootstrap(100, seed=1)
        for k in np.flatnonzero(~draws.converged):
            with pytest.raises(ee.EejaxError):
                ee.fit_counts(events, "arm + age", weights=draws.weights(k).to_numpy())
        assert draws.converged.mean() > 0.8
