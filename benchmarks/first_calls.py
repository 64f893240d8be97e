"""Work on trial-sized data, of which each piece is done for the first time in its process."""

import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from tables import read

import eejax as ee

FIRST = "chemo"
FORMULAS = ["chemo + sex", "chemo + dukes", "chemo + sex + dukes + charlson", "chemo + sex + dukes"]


def seconds(work, *arguments):
    began = time.perf_counter()
    values = work(*arguments)
    return time.perf_counter() - began, list(values)


def new_formulas(table, fit):
    """`fit(formula, table)` returns the estimates, then their errors."""
    first, _ = seconds(fit, FIRST, table)
    halves = [(FIRST, table[table.sex == sex]) for sex in ("Female", "Male")]
    found = [seconds(fit, *x) for x in (*halves, *((formula, table) for formula in FORMULAS))]
    again = [seconds(fit, FORMULAS[-1], table)[0] for _ in range(7)]
    new = float(np.median([took for took, _ in found]))
    return {"very first": first, "first": new, "later": np.median(again), "values": found[-1][1]}


def by_eejax(formula, table):
    fit = ee.fit_rates(read(table.drop(columns="death")), multiplicative=formula)
    return [*fit.params, *fit.bse]


def by_survival(formula, table):
    import survival

    fit = survival.coxph(
        f"Surv(start, stop, event) ~ {formula}", table, ties="breslow", cluster="id"
    )
    return [*survival.coef(fit), *np.sqrt(np.diagonal(np.asarray(survival.vcov(fit))))]


def small_regression():
    rng = np.random.default_rng(0)
    return np.column_stack([np.ones(500), rng.normal(size=(500, 3))]), 1.0 * (rng.random(500) < 0.4)


def new_likelihood():
    """Probit regression by `jax.grad`, as the first work in its process."""
    from jax.scipy.stats import norm

    x, y = small_regression()

    def likelihood(theta, row):
        return norm.logcdf((2 * row["y"] - 1) * (row["x"] @ theta))

    equation = ee.rowwise(jax.grad(likelihood))
    return {"first": seconds(lambda: ee.solve(equation, {"x": x, "y": y}, np.zeros(4)).bse)[0]}


def new_equations(peer):
    """Four regressions of 500 rows, each written as one row's score."""
    x, y = small_regression()
    means = (
        lambda xp, eta: eta,
        lambda xp, eta: xp.exp(eta),
        lambda xp, eta: 1 - xp.exp(-xp.exp(eta)),
        lambda xp, eta: 1 / (1 + xp.exp(-eta)),
    )

    def ours(mean):
        equation = ee.rowwise(lambda t, row: (row["y"] - mean(jnp, row["x"] @ t)) * row["x"])
        fit = ee.solve(equation, {"x": x, "y": y}, np.zeros(4))
        return [*fit.params, *fit.bse]

    def theirs(mean):
        from delicatessen import MEstimator

        fit = MEstimator(lambda theta: (y - mean(np, x @ theta)) * x.T, init=np.zeros(4))
        fit.estimate()
        return [*fit.theta, *np.sqrt(np.diagonal(fit.variance))]

    found = [seconds(theirs if peer else ours, mean) for mean in means]
    return {"first": float(np.median([took for took, _ in found])), "values": found[-1][1]}


def analysis(table):
    """Seven models, their curves and checks, and two bootstraps of 1,000 resamples."""
    began, terms = time.perf_counter(), "chemo + sex + dukes"
    events, deaths = read(table.drop(columns="death")), read(table)
    fit = ee.fit_rates(events, multiplicative=terms)
    confounders = dict.fromkeys(("propensity", "outcome"), "sex + dukes")
    effect = ee.causal_effect(events, treatment="chemo", **confounders, censoring="1")
    for result in (
        ee.mean_function(events, by="chemo"),
        ee.mean_function(deaths, by="chemo"),
        ee.fit_rates(events, multiplicative="chemo + sex", strata="dukes"),
        ee.fit_rates(events, additive=terms),
        ee.fit_marginal_mean(deaths, terms),
        *(fit, fit.baseline(), fit.check(seed=1), fit.bootstrap(seed=1)),
        *(effect, effect.bootstrap(seed=1)),
    ):
        result.summary()
    return {"first": time.perf_counter() - began}


def many_models(count):
    """Each has its own number of terms, size of data and link, so no two share a program."""
    rng, peaks = np.random.default_rng(0), []
    for k in range(count):
        people = pd.DataFrame(rng.normal(size=(rng.integers(100, 1000), 1 + k % 6))).add_prefix("x")
        events = read(ee.simulate.recurrent_events(people, 1.0, end=2, seed=rng))

        def link(eta, scale=1 + k / count):
            return jax.nn.softplus(scale * eta)

        fit = ee.fit_rates(events, multiplicative=list(people), multiplicative_link=link)
        if k % 25 == 0:
            fit.bootstrap(1000, seed=k)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return {"growth": peaks[-1] / peaks[count // 2] - 1}
