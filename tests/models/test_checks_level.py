"""The level and power of the checks, and the coverage of the curves that come with them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import eejax as ee
from tests.helpers import intervals
from tests.models.test_one_event import competing, fine_and_grays_design

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")]
DRAWS, TIMES, DEATH = 199, np.array([1.0, 2.0]), 0.15


def trial(seed, n=200, *, family=1, death=0.0, fault=None):
    """A gamma frailty, shared by families, raises events and deaths. Terms affect censoring."""
    rng = np.random.default_rng(seed)
    arm, site, x = rng.integers(2, size=n), rng.integers(2, size=n), rng.uniform(-1, 1, n)
    frailty = rng.gamma(2, 1 / 2, n // family).repeat(family)
    lost = np.minimum(rng.exponential(5 * np.exp(-0.5 * x - 0.4 * arm)), 3)
    dies = rng.exponential(1 / (death * frailty)) if death else np.inf
    end = np.minimum(lost, dies)
    rate = frailty * np.exp(0.5 * x - 0.4 * arm + 0.4 * site + (fault == "form") * 1.5 * x**2)
    owner = np.repeat(np.arange(n), rng.poisson(rate * end))
    time = end[owner] * rng.random(len(owner))
    fading = {"rate": 1, "effect": 2 * arm[owner]}.get(fault, 0)
    kept = rng.random(len(owner)) < np.exp(-0.4 * fading * time)
    rows = {"id": np.append(owner[kept], range(n)), "stop": np.append(time[kept], end)}
    table = pd.DataFrame(rows).assign(event=np.arange(kept.sum() + n) < kept.sum())
    table = table.sort_values(["id", "stop"])
    if fault == "leaving":  # at the third event
        table = table[table.groupby("id").cumcount() < 3]
    own = {"arm": arm, "x": x, "site": site, "dead": dies < lost, "w": rng.uniform(0.5, 2, n)}
    table = table.join(pd.DataFrame(own).assign(family=np.arange(n) // family), on="id")
    table["start"] = table.groupby("id").stop.shift(fill_value=0)
    table["dead"] &= ~table.event
    return table


def counts(table, **options):
    return ee.fit_counts(intervals(table), "arm + x + site", **options)


def untimed(table):
    each = table.groupby("id", as_index=False).last()
    each["count"] = table.groupby("id").event.sum().to_numpy()
    events = ee.EventData.from_counts(each, id="id", count="count", end="stop")
    return ee.fit_counts(events, "arm + x + site")


def means(table, **options):
    formula = "arm + x" if "strata" in options else "arm + x + site"
    return ee.fit_marginal_mean(intervals(table, terminal="dead"), formula, **options)


def rates(table, **options):
    return ee.fit_rates(intervals(table), multiplicative="arm + x", strata="site", **options)


def in_small_strata(table):
    return ee.fit_rates(intervals(table), "arm + x + site", strata="family")


def incidence(table):
    return ee.fit_incidence(competing(table), "g + x")


def rejections(name, fitter, design, options, count):
    found = []
    for seed in range(count):
        check = fitter(design(seed), **options).check(DRAWS, seed)
        found.append({"overall": check.p_value, **check.by_term.p_value})
    shares = (pd.DataFrame(found) <= 0.05).mean()
    print(f"\n{name}, {count} data sets, rejected: {shares.round(3).to_dict()}")
    return shares


SURVEY = {"weights": "w", "cluster": "family"}
RIGHT = {
    "negative binomial": (counts, trial, {}),
    "60 subjects": (counts, partial(trial, n=60), {}),
    "Poisson, weights, clusters": (
        counts,
        partial(trial, family=4),
        SURVEY | {"family": "poisson"},
    ),
    "leaving at the third event": (counts, partial(trial, fault="leaving"), {}),
    "counts without times": (untimed, trial, {}),
    "rates, weights, 20 clusters": (rates, partial(trial, family=10), SURVEY),
    "rates, strata of 10": (in_small_strata, partial(trial, n=100, family=10), {}),
    "Ghosh-Lin": (means, partial(trial, death=DEATH), {}),
    "Ghosh-Lin, weights, clusters, strata": (
        means,
        partial(trial, death=DEATH, family=4),
        SURVEY | {"strata": "site"},
    ),
    "Fine-Gray, censoring by the terms": (
        incidence,
        lambda seed: fine_and_grays_design(np.random.default_rng(seed), 0.7).head(150),
        {},
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_the_checks_keep_their_level(name):
    shares = rejections(name, *RIGHT[name], 1000)
    assert shares.between(0.02, 0.075).all() and shares.overall > 0.025


@pytest.mark.parametrize(
    ("fitter", "fault", "row"),
    [
        (counts, "rate", "Intercept"),
        (counts, "effect", "arm"),
        (counts, "form", "overall"),
        (means, "effect", "arm"),
        (means, "form", "overall"),
    ],
)
def test_the_checks_have_power(fitter, fault, row):
    design = partial(trial, n=400, fault=fault, death=DEATH * (fitter is means))
    assert rejections(f"{fitter.__name__}, wrong {fault}", fitter, design, {}, 30)[row] > 0.5


@pytest.mark.parametrize("fitter", [rates, means])
def test_the_curves_cover(fitter):
    (death, count), held = (DEATH, 150) if fitter is means else (0.0, 300), []
    baseline = (1 - (1 + death * TIMES / 2) ** -2) / death if death else TIMES
    truth = np.outer([1, np.exp(-0.4)], baseline) * 2 * np.sinh(0.5) * (1 + np.exp(0.4)) / 2

    def holds(limits, value):
        return ((limits.conf_low <= value) & (value <= limits.conf_high)).to_numpy()

    for seed in range(count):
        fit = fitter(trial(seed, death=death))
        curves, effect = fit.marginal("arm", TIMES), fit.effect_over_time("arm", [0.3, 1.2, 2.4])
        held.append(
            {
                "mean": holds(curves.conf_int(), truth.ravel()).mean(),
                "band": holds(curves.band(seed=seed), truth.ravel()).all(),
                "difference": holds(curves.versus().conf_int(), truth[1] - truth[0]).mean(),
                "effect": holds(effect.conf_int(), -0.4).mean(),
            }
        )
    shares = pd.DataFrame(held).mean()
    print(f"\n{fitter.__name__}, {count} data sets, covered: {shares.round(3).to_dict()}")
    assert (np.abs(shares - 0.95) < 3 * np.sqrt(0.05 * 0.95 / count)).all()
