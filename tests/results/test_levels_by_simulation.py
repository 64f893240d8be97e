"""How often a default 5% test rejects a true value. `make test-slow` prints the rates."""

import numpy as np
import pandas as pd
import pytest
from helpers import poisson

import eejax as ee
from eejax.runtime.padding import keep_sizes

EFFECT = np.log(0.7)
# In thousands of data sets, a few have a term that two clusters carry.
pytestmark = pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")
ONE, SEVERAL, SKEWED, LOGISTIC = (0.025, 0.075), (0.015, 0.075), (0.025, 0.09), (0, 0.075)
# These reject too seldom, as docs/validation.md says. They must still keep the upper bound.
CONSERVATIVE = {("counts", 40), "Hansen's J, 30 clusters"}


def rejections(p_values, runs):
    """A NaN p-value counts as a rejection."""
    with keep_sizes({}):
        found = pd.DataFrame(p_values(np.random.default_rng([1, k])) for k in range(runs))
    rates = (~(found >= 0.05)).mean()
    print(*(f"{name}: {rate:.1%}" for name, rate in rates.items()), sep="; ")
    return rates


def of_truth(result, truth):
    """Of its first values after any intercept, by default and with normal limits."""
    first = int(result.params.index[0] in ("Intercept", "theta[0]"))
    names = result.params.index[first:]
    spec = ", ".join(f"`{name}` = {float(x)!r}" for name, x in zip(names, truth, strict=False))
    ways = {"default": result, "normal": result.corrected("none")}
    if result.pvalues.isna().any():
        return dict.fromkeys(ways, np.nan)
    return {name: x.wald_test(spec).p_value for name, x in ways.items()}


def regression(x, y, family, truth, cluster=None):
    x = np.column_stack([np.ones(len(y)), x])
    equation, start = ee.equations.glm("y", "x", family), np.zeros(x.shape[1])
    return of_truth(ee.solve(equation, {"x": x, "y": 1.0 * y}, start, cluster=cluster), truth)


def counts(n, variance=1, share=0.5, rate=1.5, covariates=0, tested=1):
    def p_values(rng):
        x = np.column_stack([np.arange(n) < share * n, rng.normal(size=(n, covariates))])
        frailty = rng.gamma(1 / variance, variance, n) if variance else 1
        y = rng.poisson(rate * frailty * 0.7 ** x[:, 0])
        return regression(x, y, "poisson", [EFFECT, *[0] * (tested - 1)])

    return p_values


def sites(rng, count=20, spread=0.9):
    return np.repeat(range(count), 2 + rng.lognormal(2.2, spread, count).astype(int))


def clustered(count, spread, family="poisson", covariates=0):
    def p_values(rng):
        site = sites(rng, count, spread)
        x = np.column_stack([site % 2, rng.normal(size=(len(site), covariates))])
        if family == "linear":
            y = 0.5 * rng.normal(size=count)[site] + rng.normal(size=len(site))
            return regression(x, y, family, [0], site)
        y = rng.poisson(1.5 * 0.7 ** x[:, 0] * rng.gamma(4, 0.25, count)[site])
        return regression(x, y, family, [EFFECT], site)

    return p_values


def logistic(tested):
    def p_values(rng):
        x = rng.normal(size=(100, 5))
        y = rng.logistic(size=100) < 0.5 * x[:, 0] - 0.5
        return regression(x, y, "logistic", [0.5, *[0] * (tested - 1)])

    return p_values


def linear(n, terms=2, skewed=False, tested=1):
    def p_values(rng):
        x = (rng.lognormal if skewed else rng.normal)(size=(n, terms))
        y = rng.normal(size=n) * (np.sqrt(x[:, 0]) if skewed else 1)
        return regression(x, y, "linear", [0] * tested)

    return p_values


REGRESSIONS = {
    "counts of 40": (counts(40), ONE),
    "counts of 100, variance 2": (counts(100, 2), ONE),
    "counts of 80, 3:1": (counts(80, share=0.25), ONE),
    "counts of 100, 7 covariates": (counts(100, covariates=7), ONE),
    "rare counts of 100": (counts(100, 0, rate=0.4), ONE),
    "20 equal clusters": (clustered(20, 0), ONE),
    "20 unequal clusters": (clustered(20, 0.9), ONE),
    "30 unequal clusters": (clustered(30, 0.9), ONE),
    "12 unequal clusters": (clustered(12, 0.5), ONE),
    "6 equal clusters": (clustered(6, 0), ONE),
    "20 unequal clusters, linear": (clustered(20, 0.9, "linear"), ONE),
    "20 unequal clusters, 10 covariates": (clustered(20, 0.9, "linear", 10), ONE),
    "logistic, 100 by 5": (logistic(1), LOGISTIC),
    "linear, 40": (linear(40), ONE),
    "linear, 50, lognormal covariate": (linear(50, skewed=True), SKEWED),
    "3 terms, counts of 100": (counts(100, covariates=2, tested=3), SEVERAL),
    "8 terms, counts of 100": (counts(100, covariates=7, tested=8), SEVERAL),
    "8 terms, counts of 200": (counts(200, covariates=7, tested=8), SEVERAL),
    "5 terms, logistic, 100": (logistic(5), LOGISTIC),
    "5 terms, linear, 60": (linear(60, 5, tested=5), SEVERAL),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ["linear, 50, lognormal covariate", "8 terms, counts of 100"])
def test_the_default_keeps_the_level_that_normal_limits_lose(name):
    rates = rejections(REGRESSIONS[name][0], 300)
    assert 0.01 <= rates.default <= 0.09 and rates.normal > 0.15


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSIONS)
def test_regressions(name):
    p_values, (low, high) = REGRESSIONS[name]
    assert low <= rejections(p_values, 2000).default <= high


def trial(rng, size):
    """Arms that do not differ, with deaths. A size of None has the arms in 20 unequal sites."""
    site = sites(rng) if size is None else np.arange(size)
    n, x = len(site), rng.normal(size=len(site))
    shared = rng.gamma(4, 0.25, 20)[site] if size is None else 1
    leaves, dies = rng.uniform(1, 3, n), rng.exponential(8, n)
    people = {"site": site, "arm": site % 2, "x": x, "end": np.minimum(leaves, dies)}
    people = pd.DataFrame(people | {"dead": dies < leaves})
    rate = shared * rng.gamma(2, 0.5, n) * np.exp(0.3 * x)
    return poisson(people, rate, rng, terminal="dead")


def effect(events, **options):
    models = {"propensity": "x", "outcome": "x"}
    return ee.causal_effect(events, treatment="arm", times=1.5, **models, **options)


MODELS = {
    "LWYY": lambda e, **k: ee.fit_rates(e, multiplicative="arm + x", **k).contrast("arm"),
    "counts": lambda e, **k: ee.fit_counts(e, "arm + x", **k).contrast("arm"),
    "Ghosh-Lin": lambda e, **k: ee.fit_marginal_mean(e, "arm + x", **k).contrast("arm"),
    "mean functions": lambda e, **k: ee.mean_function(e, by="arm", times=1.5, **k).versus(),
    "win ratio": lambda e, **k: ee.win_ratio(e, "arm", **k),
    "causal effect": effect,
}


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 40, 100], ids=["20 unequal clusters", "40", "100"])
@pytest.mark.parametrize("name", MODELS)
def test_models(name, size):
    def p_values(rng):
        try:
            result = MODELS[name](trial(rng, size), cluster="site")
        except ee.EejaxError:
            return {"refused": 0, "default": 1, "normal": 1}
        normal = result.corrected("none").pvalues.item()
        return {"refused": 1, "default": result.pvalues.item(), "normal": normal}

    rates = rejections(p_values, 2000)
    low = 0 if (name, size) in CONSERVATIVE else ONE[0]
    assert low <= rates.default <= ONE[1] and rates.refused < 0.01


def frail(rng, columns, rate=1.0):
    people = pd.DataFrame(columns)
    people["end"] = rng.uniform(1, 3, len(people))
    return poisson(people, rate * rng.exponential(1, len(people)), rng)


def eight_terms(rng):
    names = [f"x{j}" for j in range(8)]
    events = frail(rng, dict(zip(names, rng.normal(size=(8, 100)), strict=True)))
    fit = ee.fit_rates(events, multiplicative=names)
    normal = fit.corrected("none").wald_test(names).p_value
    return {"default": fit.wald_test(names).p_value, "normal": normal}


def interaction(rng):
    region = rng.choice(list("ABCDE"), 400, p=[0.4, 0.3, 0.15, 0.1, 0.05])
    result = ee.subgroups(frail(rng, {"z": np.arange(400) % 2, "r": region}), "z", "r")
    ways = {"default": result, "normal": result.corrected("none")}
    return {name: x.interactions.p_value.item() for name, x in ways.items()}


def pseudo_score(sizes):
    def p_values(rng):
        events = frail(rng, {"g": np.repeat(range(len(sizes)), sizes)})
        robust = ee.pseudo_score_test(events, by="g", variance="robust").p_value
        return {"default": ee.pseudo_score_test(events, by="g").p_value, "normal": robust}

    return p_values


def adjusted_test(rng):
    x = rng.normal(size=60)
    events = frail(rng, {"x": x, "arm": 1 * (rng.logistic(size=60) < 0.7 * x)}, np.exp(0.4 * x))
    result = effect(events, censoring="arm")
    return {"default": result.test(2).p_value, "normal": result.corrected("none").test(2).p_value}


def hansen(clusters):
    def p_values(rng):
        site = np.arange(100) if clusters is None else np.repeat(range(clusters), 5)
        z = np.column_stack([np.ones(len(site)), rng.normal(size=(site.max() + 1, 5))[site]])
        noise = rng.normal(size=len(site)) + rng.normal(size=site.max() + 1)[site]
        x = z[:, 1:].sum(axis=1) + noise / 2 + rng.normal(size=len(site))
        data = {"z": z, "x": np.column_stack([z[:, 0], x]), "y": x + noise}
        moments = ee.equations.instrumental("y", "x", instruments="z")
        fit = ee.gmm(moments, data, np.zeros(2), cluster=site)
        return {"default": fit.j_test.p_value, "normal": fit.corrected("none").j_test.p_value}

    return p_values


def instrumented(rng):
    z = rng.lognormal(size=(100, 3))
    noise = rng.normal(size=100) * np.sqrt(z[:, 0])
    x, ones = z.sum(axis=1) + noise / 2 + rng.normal(size=100), np.ones(100)
    data = {"z": np.column_stack([ones, z]), "x": np.column_stack([ones, x]), "y": noise}
    return of_truth(
        ee.gmm(ee.equations.instrumental("y", "x", instruments="z"), data, np.zeros(2)), [0]
    )


def covers(limits, truth):
    return float(((limits.conf_low <= truth) & (truth <= limits.conf_high)).all())


def band(rng):
    times = np.linspace(0.4, 2, 5)
    curves = ee.mean_function(frail(rng, {"g": np.arange(200) % 2}), by="g", times=times)
    ways = {"default": curves, "normal": curves.corrected("none")}
    return {name: covers(x.band(seed=1), np.tile(times, 2)) for name, x in ways.items()}


def bootstrap(rng):
    fit = ee.fit_rates(trial(rng, None), multiplicative="arm", cluster="site")
    resamples = fit.bootstrap(400, seed=int(rng.integers(1e9)))
    plain = resamples.conf_int(method="percentile")
    return {"default": covers(resamples.conf_int(), 0), "normal": covers(plain, 0)}


TESTS = {
    "8 terms, LWYY, 100": (eight_terms, SEVERAL),
    "interaction with 5 regions, 400": (interaction, SEVERAL),
    "pseudo-score, 150 against 30": (pseudo_score([150, 30]), ONE),
    "pseudo-score, 4 groups of 25": (pseudo_score([25] * 4), SEVERAL),
    "a causal effect's test, 60": (adjusted_test, ONE),
    "GMM, 100, lognormal instruments": (instrumented, SKEWED),
    "Hansen's J, 100": (hansen(None), SEVERAL),
    "Hansen's J, 30 clusters": (hansen(30), SEVERAL),
    "a band at chosen times, 2 groups of 100": (band, SEVERAL),
    "bootstrap, 20 unequal clusters": (bootstrap, ONE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TESTS)
def test_tests(name):
    p_values, (low, high) = TESTS[name]
    low = 0 if name in CONSERVATIVE else low
    assert low <= rejections(p_values, 2000).default <= high
