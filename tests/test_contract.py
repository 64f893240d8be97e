"""What every public estimator must do. A new one joins with a line in ESTIMATORS."""

import functools
import inspect
import io
import pickle
from collections.abc import Callable
from typing import NamedTuple, get_args, get_type_hints

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXACT,
    close,
    draws_equal_refits,
    intervals,
    load,
    random_intervals,
    resampled,
    same,
    visits,
)
from matplotlib import pyplot
from sklearn.linear_model import LinearRegression

import eejax as ee

GAPS, WHOLE = random_intervals(3, 60), random_intervals(3, 60, whole=True)
ONE_ROW_EACH = WHOLE.drop_duplicates("id")
TYPES, VISITS = load("two_types"), ee.simulate.Lyu(60).table(seed=1)
DEATHS, DROPOUT, SWITCHING = load("deaths"), load("dropout"), load("switching")
CENTRES = DEATHS[DEATHS.id < 120].eval("member = id % 3").eval("id = id // 3")
MODELLED = {"censoring": ee.CensoringModel("arm + x")}
TIMES, LINE = [2, 3], ee.equations.glm("stop", [1, "age"])
SQUARES = ee.rowwise(lambda t, row: (row["stop"] - t[0] - t[1] * row["age"]) ** 2)
LEARN = {"l": (LinearRegression(), "stop", ["age"]), "m": (LinearRegression(), "arm", ["age"])}
KERNEL = {"covariates": ee.Kernel(4.0), "tau": 15}
CAUSAL = {"treatment": "arm", "propensity": "age", "outcome": "age", "times": TIMES}


@ee.rowwise
def partially_linear(theta, row):
    left = (row["arm"] - row["m"]) * jnp.array([1, row["age"]])
    return (row["stop"] - row["l"] - left @ theta) * left


def with_deaths(table):
    return intervals(table, terminal="death")


def in_centres(table):
    """These tests resample and relabel `id`, so that names the centre."""
    subject = table.id.astype(str) + "/" + table.member.astype(str)
    return intervals(table.assign(centre=table.id, id=subject))


def with_types(table):
    return intervals(table, event_type="type")


def as_counts(table):
    people = table.groupby("id").agg({"event": "sum", "stop": "max", "arm": "max", "x": "max"})
    return ee.EventData.from_counts(people.reset_index(), id="id", count="event", end="stop")


def changed(method, *arguments, **options):
    return lambda table: getattr(with_deaths(table), method)(*arguments, **options)


class Estimator(NamedTuple):
    function: Callable
    table: pd.DataFrame
    read: Callable
    arguments: tuple
    options: dict
    then: Callable

    def __call__(self, table):
        if self.function is ee.joint:
            events = self.read(table)
            fit = ee.fit_rates(events, multiplicative="arm")
            return ee.joint(fit=fit, mean=ee.mean_function(events, times=TIMES))
        if self.function is ee.treatment_weights:
            events = self.read(table)
            return self.then(events, self.function(events, *self.arguments, **self.options))
        if self.read is None:  # an equation comes before its data
            equation = {ee.minimize: SQUARES, ee.cross_fit: partially_linear}.get(
                self.function, LINE
            )
            fit = self.function(equation, table, np.zeros(2), cluster="id", **self.options)
            return self.then(fit)
        return self.then(self.function(self.read(table), *self.arguments, **self.options))


def on(table, read, function, *arguments, then=lambda result: result, **options):
    return Estimator(function, table, read, arguments, options, then)


def rates(**options):
    return on(GAPS, intervals, ee.fit_rates, **options)


def switching(model, **options):
    def then(events, weights):
        return model(events, row_weights=weights, **options)

    arguments = "treated", "previous + marker"
    models = {"at": [0, 1, 2, 3], "stabilize": "previous", "censoring": "marker"}
    return on(SWITCHING, intervals, ee.treatment_weights, *arguments, then=then, **models)


def with_dropout(function, *arguments, **options):
    return on(DROPOUT, with_deaths, function, *arguments, **options, **MODELLED)


EFFECT_OF_ARM = {"treatment": "arm", "propensity": "x", "outcome": "x", "times": [1, 2]}
ESTIMATORS = {
    "solve": on(ONE_ROW_EACH, None, ee.solve),
    "derive": on(ONE_ROW_EACH, None, ee.solve, then=lambda x: x.derive(lambda t, *_: t[0] * t[1])),
    "minimize": on(ONE_ROW_EACH, None, ee.minimize),
    "bounded": on(ONE_ROW_EACH, None, ee.minimize, bounds=(-9, 9)),
    "cross_fit": on(ONE_ROW_EACH, None, ee.cross_fit, learn=LEARN, folds="site"),
    "joint": on(WHOLE, intervals, ee.joint),
    "gmm": on(ONE_ROW_EACH, None, ee.gmm),
    "proportional": rates(multiplicative="arm + dose", strata="site", weights="weight"),
    "additive": rates(additive="arm"),
    "mixed": rates(additive="arm", multiplicative="age"),
    "baseline": rates(multiplicative="arm", then=lambda fit: fit.baseline(TIMES)),
    "predict": rates(multiplicative="arm", then=lambda fit: fit.predict({"arm": 1}, TIMES)),
    "types": on(TYPES, with_types, ee.fit_rates, multiplicative="x", type_model="time"),
    "kernel": on(VISITS, visits, ee.fit_rates, multiplicative="x", **KERNEL),
    "carried": on(VISITS, visits, ee.fit_rates, multiplicative="x", covariates=ee.CarryForward()),
    "unmeasured": on(
        VISITS.assign(x=VISITS.x.mask((VISITS.index % 5 == 0) & (VISITS.time > 0))),
        visits,
        ee.fit_rates,
        multiplicative="x",
        missing="drop",
        **KERNEL,
    ),
    "covariate_mean": on(VISITS, visits, ee.covariate_mean, "z", times=TIMES, kernel=ee.Kernel(1)),
    "cross_product_ratio": on(VISITS, visits, ee.cross_product_ratio, "x"),
    "mean_function": on(WHOLE, with_deaths, ee.mean_function, by="arm", times=TIMES),
    "versus": on(
        WHOLE, intervals, ee.mean_function, by="arm", times=TIMES, then=ee.Estimate.versus
    ),
    "marginal_mean": on(WHOLE, with_deaths, ee.fit_marginal_mean, "arm + age"),
    "while_alive": on(WHOLE, with_deaths, ee.rate_while_alive, horizon=3, by="arm"),
    "pseudo": on(WHOLE, intervals, ee.fit_pseudo, "arm + age", times=TIMES),
    "su": on(WHOLE, intervals, ee.fit_pseudo, "arm + age", times=TIMES, censoring="1"),
    "ghosh_lin": on(WHOLE, with_deaths, ee.fit_marginal_mean, "arm + age", censoring="1"),
    "iptw": on(WHOLE, intervals, ee.causal_effect, **CAUSAL, method="iptw"),
    "dr_rates": on(WHOLE, with_deaths, ee.causal_effect, **CAUSAL),
    "dr_pseudo": on(WHOLE, intervals, ee.causal_effect, **CAUSAL, method="dr_pseudo"),
    "censoring": on(WHOLE, with_deaths, ee.causal_effect, **CAUSAL, censoring="1"),
    "strata": on(WHOLE, with_deaths, ee.fit_marginal_mean, "age", strata="site", censoring="arm"),
    "offset": rates(multiplicative="arm", offset="dose", row_weights="stop"),
    "poisson": on(GAPS, intervals, ee.fit_counts, "arm + age", family="poisson", weights="weight"),
    "negative_binomial": on(DEATHS, with_deaths, ee.fit_counts, "arm + x"),
    "survival": on(WHOLE, with_deaths, ee.survival_function, by="arm", times=TIMES),
    "area": on(WHOLE, with_deaths, ee.mean_area, horizon=3, by="arm"),
    "subgroups": on(DEATHS.eval("high = x > 0"), intervals, ee.subgroups, "arm", "high"),
    "count_subgroups": on(
        DEATHS.eval("high = x > 0"),
        intervals,
        ee.subgroups,
        "arm",
        "high",
        model="negative_binomial",
    ),
    "mean_subgroups": on(
        DEATHS.eval("high = x > 0"), with_deaths, ee.subgroups, "arm", "high", model="marginal_mean"
    ),
    "adjusted_rates": on(
        DEATHS, as_counts, ee.fit_counts, "arm * x", then=lambda fit: fit.marginal("arm")
    ),
    "profile_rates": on(
        DEATHS, intervals, ee.fit_counts, "x", then=lambda fit: fit.predict({"x": 1})
    ),
    "efron": rates(multiplicative="arm + dose", strata="site", ties="efron"),
    "incidence": on(WHOLE, with_deaths, ee.cumulative_incidence, by="arm", times=TIMES),
    "follow_up": on(WHOLE, with_deaths, ee.follow_up, by="arm", times=[4, 5]),
    "fine_gray": on(DEATHS, with_deaths, ee.fit_incidence, "arm", censoring="1"),
    "weighted_incidence": on(
        DEATHS[DEATHS.id < 80],
        with_deaths,
        ee.fit_incidence,
        "arm + x",
        then=lambda fit: fit.predict({"arm": 1, "x": 0}, [0.3, 0.6]),
        **MODELLED,
    ),
    "win_odds": on(WHOLE, changed("until", 4), ee.win_ratio, "arm", then=lambda x: x.win_odds),
    "restricted_mean": on(DEATHS, with_deaths, ee.restricted_mean, horizon=3, by="arm"),
    "win_ratio": on(WHOLE, with_deaths, ee.win_ratio, "arm", strata="site"),
    "shared_frailty": on(DEATHS, intervals, ee.fit_frailty, "arm"),
    "centre_frailty": on(CENTRES, in_centres, ee.fit_frailty, "arm", shared_by="centre"),
    "standardised_means": on(
        DEATHS,
        with_deaths,
        ee.fit_marginal_mean,
        "arm + x",
        then=lambda fit: fit.marginal("arm", TIMES),
    ),
    "standardised_incidence": on(
        DEATHS,
        with_deaths,
        ee.fit_incidence,
        "arm + x",
        then=lambda fit: fit.marginal("arm", [0.3, 0.6]),
    ),
    "effect_over_time": on(
        DEATHS,
        intervals,
        ee.fit_rates,
        "arm + x",
        then=lambda fit: fit.effect_over_time("arm", TIMES, df=2),
    ),
    "joint_frailty": on(DEATHS, with_deaths, ee.fit_frailty, "arm", death="1"),
    "imputed": on(
        DEATHS, with_deaths, ee.impute_dropouts, "arm + x", treatment="arm", horizon=3, delta=[1, 2]
    ),
    "gap_time": on(
        GAPS,
        changed("by_event_number", 2, clock="gap"),
        ee.fit_rates,
        multiplicative="arm",
        ties="breslow",
    ),
    "split": on(GAPS, changed("split", 3), ee.fit_rates, multiplicative="arm:C(period)"),
    "composite": on(WHOLE, changed("with_death_as_event"), ee.fit_marginal_mean, "arm"),
    "types_with_death": on(
        DEATHS.eval("type = stop * 1000 % 2 < 1"),
        lambda table: intervals(table, terminal="death", event_type="type"),
        ee.fit_marginal_mean,
        "arm + x",
        by_type="arm",
    ),
    "dropout_regression": with_dropout(ee.fit_marginal_mean, "arm + x"),
    "dropout_baseline": with_dropout(
        ee.fit_marginal_mean, "x", strata="arm", then=lambda fit: fit.baseline([1, 2])
    ),
    "dropout_mean": with_dropout(ee.mean_function, by="arm", times=[1, 2]),
    "dropout_rates": with_dropout(ee.fit_rates, "arm"),
    "dropout_survival": with_dropout(ee.survival_function, by="arm", times=[1, 2]),
    "dropout_area": with_dropout(ee.mean_area, by="arm", horizon=2),
    "dropout_pseudo": with_dropout(ee.fit_pseudo, "arm + x", times=[1, 2]),
    "dropout_dr_rates": with_dropout(ee.causal_effect, **EFFECT_OF_ARM),
    "dropout_dr_pseudo": with_dropout(ee.causal_effect, **EFFECT_OF_ARM, method="dr_pseudo"),
    "switching": switching(ee.fit_rates, multiplicative="treated"),
    "switching_mean": switching(ee.mean_function, by="treated", times=[1, 3]),
    "visit_model": on(
        load("frequent_visits"),
        visits,
        ee.fit_rates,
        multiplicative="z",
        covariates=ee.Kernel(0.6, visit_model="frail + z"),
        tau=3.5,
    ),
}


@pytest.fixture(scope="module", params=ESTIMATORS)
def name(request):
    """An estimator's tests run one after another, so that they share its traced programs."""
    return request.param


@functools.cache
def result(name):
    return ESTIMATORS[name](ESTIMATORS[name].table)


def test_every_public_estimator_has_joined():
    functions = filter(inspect.isfunction, (getattr(ee, name) for name in ee.__all__))
    returned = {function: get_type_hints(function)["return"] for function in functions}
    usual = {function: (*get_args(kind), kind)[0] for function, kind in returned.items()}
    estimators = {f for f, kind in usual.items() if ee.Estimate in getattr(kind, "__mro__", ())}
    assert estimators == {estimator.function for estimator in ESTIMATORS.values()}


def skip_where_a_copy_is_no_weight(name):
    if name == "efron":
        pytest.skip("Copies would be ties. test_efron.py holds a draw to R's weighted fit.")


def test_a_draw_equals_a_refit(name):
    skip_where_a_copy_is_no_weight(name)
    relearn = {"relearn": True} if name == "cross_fit" else {}
    draws_equal_refits(ESTIMATORS[name], ESTIMATORS[name].table, **relearn)


def test_a_studentized_draw_has_the_errors_of_its_refit(name):
    skip_where_a_copy_is_no_weight(name)
    if name == "cross_fit":
        pytest.skip(
            "A refit would learn again. test_cross_fit.py holds a draw to fixed predictions."
        )
    resamples = result(name).bootstrap(2, seed=5, studentize=True, tolerance=EXACT)
    refit = ESTIMATORS[name](resampled(ESTIMATORS[name].table, resamples.weights(1)))
    close(resamples._own_errors[1], refit.bse)


def test_a_replicate_is_the_draw_with_its_weights(name):
    resamples = result(name).bootstrap(2, seed=5, tolerance=EXACT)
    weights = pd.DataFrame({k: resamples.weights(k) for k in range(2)})
    close(result(name).replicate(weights[::-1]).draws, resamples.draws)


def test_row_order_and_labels_change_nothing(name):
    table = ESTIMATORS[name].table.sample(frac=1, random_state=0)
    ids = np.unique(table.id)
    labels = pd.Series([f"s{k}" for k in np.random.default_rng(0).permutation(len(ids))], ids)
    changed = ESTIMATORS[name](table.assign(id=table.id.map(labels)))
    same(changed, result(name))
    close(changed.influence.loc[labels], result(name).influence.loc[ids], 1e-7)


def test_numpy_and_xla_give_the_same(name, both_ways):
    def analyse():
        found = ESTIMATORS[name](ESTIMATORS[name].table)
        return found.params, found.influence, found.bootstrap(2, seed=5).draws

    both_ways(analyse)


def test_it_pickles(name):
    restored = pickle.loads(pickle.dumps(result(name)))
    pd.testing.assert_frame_equal(restored.tidy(), result(name).tidy())
    close(*(x.bootstrap(2, seed=5).draws for x in (restored, result(name))), 1e-10)


def test_its_summary_shows_the_estimate(name):
    summary, value = result(name).summary(), result(name).params.iloc[0]
    shown = f"{value:.4f}" if abs(value) >= 0.01 else f"{value:#.4g}"
    assert shown in summary and f">{shown}</td>" in summary._repr_html_()


def test_its_plot_renders(name):
    ax, image = result(name).plot(), io.BytesIO()
    ax.figure.savefig(image, format="png", dpi=40)
    pyplot.close(ax.figure)
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    assert image.getvalue().startswith(b"\x89PNG")


def test_it_has_a_row_in_a_manuscripts_table(name):
    assert len(ee.results_table(result(name)).to_frame())
