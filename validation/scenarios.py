"""The papers' simulation scenarios, with the estimators that their tables report."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from monitored import monitored

import eejax as ee
from eejax.simulate import Chen, Li, Lyu, Su, Ye
from eejax.simulate.process import read_simulated

TENTHS = np.arange(1, 11) / 10
# Su's labels: whether the propensity and the outcome model are Correct or Not.
SU_MODELS = {
    "CC": {"propensity": "x1 + x2 + x3", "outcome": "x1"},
    "CN": {"propensity": "x1 + x2 + x3", "outcome": "x2"},
    "NC": {"propensity": "x1 + x2", "outcome": "x1"},
}
LEARNER_REPLICATES = 100


class Scenario(NamedTuple):
    tables: tuple[str, ...]
    label: str
    design: Any
    estimators: dict[str, Any]
    replicates: int
    truth: Any = None
    part: str = ""  # tells apart two runs of one scenario

    @property
    def name(self):
        return f"{self.tables[0]} {self.label} {self.part}".strip()


def with_bootstrap(estimator, resamples):
    def both(data):
        fit = estimator(data)
        return {"sandwich": fit, "bootstrap": fit.bootstrap(resamples, seed=1, progress=False)}

    return both


def chen():
    for table, n, variance in itertools.product((1, 2), (50, 100, 200), (0, 0.25, 0.5, 1)):
        terms = {"additive": "z1 + z2"} if table == 1 else {"additive": "z", "by_type": True}
        fit = functools.partial(ee.fit_rates, **terms)
        if (n, variance) == (200, 0.25):
            fit = with_bootstrap(fit, 100)
        design, label = Chen(n, variance, by_type=table == 2), f"n={n} variance={variance:g}"
        yield Scenario((f"Chen {table}",), label, design, {"additive": fit}, 1000)


def fit_types(table, column="type", type_model="time + prior_events + w + x", **options):
    events = read_simulated(table, event_type=column)
    return ee.fit_rates(
        events,
        additive="w",
        multiplicative="x",
        by_type=True,
        instrument="covariates",
        type_model=type_model,
        **options,
    )


def complete_cases(table):
    """Dropping events shrinks the additive effects. Ye's table 1 seems to have undone that."""
    fit = fit_types(table, type_model="complete_case")
    known = table.type[table.event == 1].notna().mean()
    return fit.transform(lambda values: values / np.array([known, known, 1, 1]))


def ye():
    patterns = ((0, 0, 0), (0.1, 0.2, 0.3), (0.1, 0.5, 1))
    for n, missingness, variance in itertools.product((100, 200), patterns, (0, 0.25, 0.5)):
        estimators = {
            "full": functools.partial(fit_types, column="true_type", type_model=None),
            "weighted": fit_types,
            "probit": functools.partial(fit_types, type_link="probit"),
            "complete": complete_cases,
        }
        if (n, missingness, variance) == (200, patterns[1], 0):
            estimators["weighted"] = with_bootstrap(estimators["weighted"], 100)
        design = Ye(n, variance, missingness, frailty="inferred")
        label = f"n={n} missingness={'/'.join(f'{x:g}' for x in missingness)} variance={variance:g}"
        yield Scenario(
            ("Ye 1", "Ye 2", "Ye 3", "Ye 4"), label, design.table, estimators, 500, design.truth
        )


def li():
    fit = functools.partial(ee.fit_rates, multiplicative="z")
    for missed, table, trend in itertools.product((0, 0.2, 0.4, 0.6), (1, 2), (1, 0)):
        estimators = {
            "kernel": functools.partial(
                fit, covariates=ee.Kernel("likelihood_cv", "gaussian", visit_model="1")
            ),
            "carried": functools.partial(fit, covariates=ee.CarryForward()),
            "carried_regular": functools.partial(
                fit, covariates=ee.CarryForward(regular_only=True)
            ),
        }
        if trend and missed == 0:
            estimators["kernel"] = with_bootstrap(estimators["kernel"], 50)
        design = Li(300, "binary" if table == 1 else "continuous", bool(trend), missed, "inferred")
        tables, label = (f"Li {table}",), f"trend={trend} missed={missed:g}"
        if table == 1:
            estimators["cross_product"] = functools.partial(ee.cross_product_ratio, covariate="z")
            seen = functools.partial(monitored, design)
            yield Scenario(tables, label, seen, {"monitored": fit}, 1000, design.truth, "monitored")
        else:  # a straight line is known from its ends
            estimators["monitored"] = functools.partial(fit, covariates=ee.Interpolate())
        yield Scenario(tables, label, design, estimators, 1000)


def lyu():
    methods = {
        "kernel": ee.Kernel(visit_model="1"),
        "carried": ee.CarryForward(),
        "interpolated": ee.Interpolate(),
    }
    effects = ((0.5, 0.2), (0, 0.2), (0.5, 0))
    for n, table, (beta, gamma), variance in itertools.product(
        (100, 200), (1, 2), effects, (0.2, 0.4)
    ):
        estimators = {
            name: functools.partial(
                ee.fit_rates, additive="z", multiplicative="x", covariates=method
            )
            for name, method in methods.items()
        }
        if (beta, gamma, n, variance) == (0.5, 0.2, 100, 0.2):
            estimators["kernel"] = with_bootstrap(estimators["kernel"], 50)
        design = Lyu(n, beta, gamma, variance, "gamma" if table == 1 else "lognormal")
        label = f"beta={beta:g} gamma={gamma:g} n={n} variance={variance:g}"
        yield Scenario((f"Lyu {table}",), label, design, estimators, 1000)


def effect(method, models="CC"):
    options = {"treatment": "z", "method": method, "times": TENTHS, "censoring": "1"}
    if method == "dr_learner":
        options["learner"] = small_learner()
    formulas = {"outcome": "x1"} if method.startswith("g_") else SU_MODELS[models]
    return functools.partial(ee.causal_effect, **options, **({} if method == "naive" else formulas))


def small_learner():
    """Su's libraries with forests of 25 trees and three folds, which is ten times quicker."""
    from sklearn.dummy import DummyRegressor
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.neighbors import KNeighborsClassifier

    forest = {"n_estimators": 25, "min_samples_leaf": 5}
    return ee.SuperLearner(
        [KNeighborsClassifier(10), LogisticRegression(C=1e8), RandomForestClassifier(**forest)],
        [DummyRegressor(), LinearRegression(), RandomForestRegressor(**forest)],
        folds=3,
    )


def adjusted_test(method, models, bootstrap=False):
    estimator = effect(method, models)

    def test(events):
        result = estimator(events).corrected("none")
        if not bootstrap:
            return result.test()
        return {
            "sandwich": result.test(),
            "bootstrap": result.test(variance="bootstrap", n=100, seed=1),
        }

    return test


def su_estimates():
    pseudo = functools.partial(ee.fit_pseudo, formula="z + x1", censoring="1")
    for n, rate, variance in itertools.product((100, 300), (5, 20), (0, 0.25)):
        estimators = {
            "rates": functools.partial(ee.fit_rates, multiplicative="z + x1"),
            "pseudo_4": functools.partial(pseudo, times=TENTHS[1:8:2]),
            "pseudo_10": functools.partial(pseudo, times=TENTHS),
            "g_rates": effect("g_rates"),
            "g_pseudo": effect("g_pseudo"),
        }
        if (n, variance) == (300, 0.25):
            estimators |= {
                name: with_bootstrap(estimators[name], 100) for name in ("rates", "g_rates")
            }
        tables = ("Su A1", "Su A2" if rate == 5 else "Su A3")
        label = f"n={n} rate={rate} variance={variance:g}"
        yield Scenario(tables, label, Su(n, variance, rate), estimators, 500)
    for n in (100, 300):
        pairs = itertools.product(("iptw", "dr_rates", "dr_pseudo"), SU_MODELS)
        estimators = {"naive": effect("naive")} | {f"{a} {b}": effect(a, b) for a, b in pairs}
        if n == 300:
            estimators["dr_rates CC"] = with_bootstrap(estimators["dr_rates CC"], 100)
        yield Scenario(("Su 2",), f"n={n}", Su(n), estimators, 500)


def su_tests():
    for table, n, rate, variance in itertools.product(
        ("Su 3", "Su A4"), (100, 200, 300), (5, 20), (0, 0.25)
    ):
        estimators = {
            kind: functools.partial(ee.pseudo_score_test, by="z", variance=kind)
            for kind in ("poisson", "robust")
        }
        for method, models in itertools.product(("dr_rates", "dr_pseudo"), SU_MODELS):
            bootstrap = (n, rate, variance, method, models) == (300, 5, 0.25, "dr_rates", "CC")
            estimators[f"{method} {models}"] = adjusted_test(method, models, bootstrap)
        design = Su(n, variance, rate, rate_ratio=1.0 if table == "Su 3" else 1.5)
        yield Scenario(
            (table,), f"n={n} rate={rate} variance={variance:g}", design, estimators, 500
        )


def su_learners():
    for n in (100, 300):
        estimators = {f"dr_learner {models}": effect("dr_learner", models) for models in SU_MODELS}
        yield Scenario(("Su 2",), f"n={n}", Su(n), estimators, LEARNER_REPLICATES, part="learner")
    for table, ratio in (("Su 3", 1.0), ("Su A4", 1.5)):
        estimators = {
            f"dr_learner {models}": adjusted_test("dr_learner", models) for models in SU_MODELS
        }
        label, design = "n=300 rate=5 variance=0.25", Su(rate_ratio=ratio)
        yield Scenario((table,), label, design, estimators, LEARNER_REPLICATES, part="learner")


GROUPS = {
    group.__name__: group for group in (chen, ye, li, lyu, su_estimates, su_tests, su_learners)
}
