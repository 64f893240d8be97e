"""Levels, power and coverage in simulations with a known truth. `make test-slow` prints them."""

import functools
import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import registries
from helpers import intervals, poisson
from scipy import special

import eejax as ee
from eejax.runtime.padding import keep_sizes
from eejax.simulate import Li, Lyu, Su, recurrent_events, study

pytestmark = pytest.mark.slow


def run(design, estimators, replicates=500, **options):
    table = study(design, estimators, replicates, seed=1, **options)
    shown = ["bias", "bias_mcse", "sd", "mean_se", "coverage", "rejection", "failures"]
    print(table[shown].round(3).to_string())
    return table


def unbiased(rows):
    return (rows.bias.abs() < 3 * rows.bias_mcse).all()


def trial(rng, rate, n=200):
    people = {"w": rng.integers(2, size=n), "x": rng.integers(10, size=n) / 9}
    return intervals(
        recurrent_events(
            people, rate(**people), end=rng.uniform(1, 5, n), frailty_variance=0.25, seed=rng
        )
    )


def mixed_trial(rng):
    return trial(rng, lambda w, x: 0.5 * w + 0.5 * np.exp(0.5 * x))


def mixed(events):
    return ee.fit_rates(events, additive="w", multiplicative="x")


def check(events):
    return mixed(events).check(n=200, seed=events.n_events)


def test_the_model_check_keeps_its_level():
    assert 0.03 <= run(mixed_trial, check).rejection.item() <= 0.08


def test_the_model_check_finds_a_wrong_model():
    def curved(rng):
        return trial(rng, lambda w, x: 0.5 * w + 0.3 * np.exp(8 * (x - 0.5) ** 2))

    assert run(curved, check, 100).rejection.item() >= 0.8


@pytest.mark.parametrize("model", ["proportional", "mixed"])
def test_bands_cover_the_baseline(model):
    times = np.linspace(0.25, 4.5, 18)

    def misses(events):
        fit = mixed(events) if model == "mixed" else ee.fit_rates(events, multiplicative="w + x")
        band = fit.baseline(times).band(seed=events.n_events)
        covered = ((band.conf_low <= 0.5 * times) & (0.5 * times <= band.conf_high)).all()
        return verdict(covered)

    proportional = functools.partial(trial, rate=lambda w, x: 0.5 * np.exp(0.5 * (w + x)))
    assert (
        0.92
        <= 1 - run(mixed_trial if model == "mixed" else proportional, misses).rejection.item()
        <= 0.98
    )


def test_kernels_are_unbiased_where_carrying_forward_is_not():
    methods = {"kernel": ee.Kernel(), "carried": ee.CarryForward()}
    fit = functools.partial(ee.fit_rates, additive="z", multiplicative="x")
    table = run(Lyu(), {name: functools.partial(fit, covariates=x) for name, x in methods.items()})
    kernel, carried = table.loc["kernel"], table.loc["carried"]
    assert unbiased(kernel) and kernel.coverage.between(0.92, 0.97).all()
    assert (carried.bias < -5 * carried.bias_mcse).all()


def effect(events, method, propensity="x1 + x2 + x3", outcome="x1"):
    return ee.causal_effect(
        events,
        treatment="z",
        method=method,
        propensity=propensity,
        outcome=outcome,
        times=[0.3, 0.6],
    )


def test_double_robustness():
    estimators = {
        f"{method} {wrong}": functools.partial(effect, method=method, **{wrong: "x2 + x3"})
        for wrong, fragile in (("propensity", ["iptw"]), ("outcome", ["g_rates", "g_pseudo"]))
        for method in ("dr_rates", "dr_pseudo", *fragile)
    }
    table = run(Su(n=1000, confounding=1.0), estimators)
    robust = table.index.get_level_values("estimator").str.startswith("dr")
    assert unbiased(table[robust]) and table[robust].coverage.between(0.92, 0.98).all()
    assert (table[~robust].bias.abs() > 10 * table[~robust].bias_mcse).all()
    assert (table[~robust].coverage < 0.85).all()


def test_the_adjusted_test_keeps_its_level_where_the_plain_one_fails():
    tests = {
        "adjusted": lambda events: effect(events, "dr_rates").test(),
        "plain": functools.partial(ee.pseudo_score_test, by="z"),
    }
    adjusted, plain = run(Su(n=500, rate_ratio=1.0, confounding=1.0), tests).rejection
    assert 0.03 <= adjusted <= 0.08 and plain > 0.3


def test_corrections_improve_coverage_with_twelve_clusters():
    cluster = np.repeat(np.arange(12), 10)

    def design(rng):
        x, shared = rng.normal(size=(2, 12))[:, cluster]
        return {"x": x, "y": x + shared + rng.normal(size=120)}

    def fits(data):
        fit = ee.solve(ee.equations.glm("y", [1, "x"]), data, np.zeros(2), cluster=cluster)
        names = ("none", "satterthwaite", "df", "fay_graubard", "jackknife")
        return {name: fit.corrected(name) for name in names}

    coverage = run(design, fits, 1000, truth={"theta[0]": 0, "theta[1]": 1}).coverage.xs(
        "theta[1]", level="term"
    )
    assert coverage.iloc[0] < 0.88 and (coverage.iloc[1:] > coverage.iloc[0] + 0.04).all()
    assert 0.92 <= coverage["fits.jackknife"] <= 0.98


def test_smoothed_quantile_regression_covers():
    def design(rng):
        x = rng.uniform(size=1000)
        return {"x": x, "y": x + (1 + x) * rng.normal(size=1000)}

    equation = ee.equations.quantile("y", [1, "x"], 0.75, bandwidth=1.5 * 1000 ** (-1 / 3))
    table = run(
        design,
        lambda data: ee.solve(equation, data, np.zeros(2)),
        truth={"theta[0]": 0.67449, "theta[1]": 1.67449},
    )
    assert table.coverage.between(0.92, 0.98).all()


def test_the_example_of_a_new_estimator_covers():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "changing_rate_ratio.py"))
    table = run(example["waning_trial"], example["fit"], truth=example["TRUTH"])
    assert unbiased(table) and table.coverage.between(0.92, 0.98).all()


def verdict(passed):
    """For `study`, which then reports the share of failures as a rejection rate."""
    return SimpleNamespace(statistic=0.0, p_value=float(passed))


def frail(people, rate, rng):
    return poisson(people, rate * rng.gamma(2, 0.5, len(people)), rng)


def holds(limits, truth):
    return ~(limits.conf_low > truth) & ~(limits.conf_high < truth)


def confounded(rng, n=300):
    x = rng.normal(size=n)
    people = pd.DataFrame({"x": x, "z": 1 * (rng.logistic(size=n) < 0.5 * x)})
    return frail(people.assign(end=rng.exponential(2, n)), np.exp(0.3 * x - 0.5 * people.z), rng)


def effect_of(events):
    return ee.causal_effect(events, treatment="z", propensity="x", outcome="x", censoring="z")


SLOPE_OF_EFFECT = (np.exp(-0.5) - 1) * np.exp(0.045)


@pytest.mark.parametrize("curve", ["mean", "by arm", "baseline", "strata", "effect"])
def test_default_bands_cover(curve):
    def design(rng):
        people = {"z": rng.integers(2, size=200), "x": rng.normal(size=200)}
        return frail(pd.DataFrame(people).assign(end=rng.uniform(0, 4, 200)), 0.8, rng)

    def covers(events):
        estimate = {
            "mean": lambda: ee.mean_function(events),
            "by arm": lambda: ee.mean_function(events, by="z"),
            "baseline": lambda: ee.fit_rates(events, multiplicative="z + x").baseline(),
            "strata": lambda: ee.fit_rates(events, multiplicative="x", strata="z").baseline(),
            "effect": lambda: effect_of(events),
        }[curve]()
        band, slope = (
            estimate.band(seed=events.n_events),
            SLOPE_OF_EFFECT if curve == "effect" else 0.8,
        )
        return verdict(
            band.notna().any().all()
            and holds(band, slope * band.index.get_level_values("time")).all()
        )

    misses = run(confounded if curve == "effect" else design, covers, 1000).rejection.item()
    assert 0.92 <= 1 - misses <= 0.98


def test_the_default_times_of_an_effect_cover():
    rng = np.random.default_rng(1)
    with keep_sizes(), warnings.catch_warnings(record=True) as alarms:
        warnings.filterwarnings("always", "Censoring clearly depends")
        limits = [effect_of(confounded(rng)).conf_int() for _ in range(1000)]
    # That check has a level of 0.001, so one false alarm is expected, and six once in 1,700 runs.
    assert len(alarms) < 6
    coverage = np.mean([holds(x, SLOPE_OF_EFFECT * x.index).to_numpy() for x in limits], axis=0)
    print(coverage, len(alarms))
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all()


@pytest.mark.parametrize("size", [2, 4, 10])
def test_small_strata_keep_the_level(size):
    def design(rng):
        people = pd.DataFrame({"end": rng.uniform(1, 3, 200), "z": rng.integers(4, size=200)})
        people = people.assign(s=people.index // size, arm=people.index % 2)
        people["dead"] = rng.random(200) < 0.3
        return poisson(people, rng.gamma(2, 0.5, 200), rng, terminal="dead")

    def analyse(events):
        fit = ee.fit_rates(events, multiplicative="z", strata="s")
        return {
            "wald": fit.wald_test("z"),
            "check": fit.check(100, seed=events.n_events),
            "ghosh_lin": ee.fit_marginal_mean(events, "z", strata="s").wald_test("z"),
            "win_ratio": as_test(ee.win_ratio(events, "arm", strata="s").pvalues.item()),
        }

    assert run(design, analyse).rejection.max() < 0.085


def test_a_wald_test_of_many_levels_keeps_its_level():
    def design(rng):
        people = pd.DataFrame({"end": rng.uniform(1, 3, 600), "f": np.arange(600) % 60})
        return frail(people, 2.0, rng)

    def tests(events):
        fit = ee.fit_rates(events, multiplicative="C(f)")
        return {"default": fit.wald_test("C(f)"), "normal": fit.corrected("none").wald_test("C(f)")}

    default, normal = run(design, tests, 300).rejection
    assert default < 0.09 and normal > 0.4


def test_the_intervals_of_a_propensity_weighted_rate_ratio_cover():
    def design(rng):
        x = rng.normal(size=400)
        people = pd.DataFrame({"id": range(400), "x": x, "z": 1 * (rng.logistic(size=400) < x / 2)})
        rate = np.exp(0.6 * x - 0.5 * people.z) * rng.gamma(10, 0.1, 400)
        return people, poisson(people.assign(end=rng.uniform(2, 6, 400)), rate, rng)

    def inverse(theta, data, w):
        return 1 + jnp.exp((1 - 2 * data["z"]) * (theta[0] + theta[1] * data["x"]))

    def weighted(data, estimated):
        people, events = data
        propensity = ee.equations.glm("z", [1, "x"], "logistic")
        weights = ee.solve(propensity, people, np.zeros(2), cluster="id").derive(inverse)
        fixed = weights.params.to_numpy()
        return ee.fit_rates(events, multiplicative="z", weights=weights if estimated else fixed)

    estimators = {
        name: functools.partial(weighted, estimated=name == "estimated")
        for name in ("estimated", "fixed")
    }
    estimated, fixed = run(design, estimators, 1000, truth={"z": -0.5}).coverage
    assert 0.92 <= estimated <= 0.98 < fixed


def dropout_trial(rng, n=600):
    """A rate ratio of 0.5, with a frailty, deaths, and more dropout in the treated arm."""
    z, x = np.arange(n) % 2, rng.normal(size=n)
    death, dropout = rng.exponential(5, n), np.minimum(rng.exponential(np.where(z, 2, 10)), 3)
    people = pd.DataFrame(
        {"z": z, "x": x, "end": np.minimum(death, dropout), "dead": death < dropout}
    )
    people = people.assign(group=rng.integers(3, size=n), site=rng.integers(4, size=n))
    return poisson(people, (2.0 - z) * np.exp(0.3 * x) * rng.gamma(2, 0.5, n), rng, terminal="dead")


def test_a_trials_analyses_cover_with_unequal_dropout():
    models = {"treatment": "z", "propensity": "1", "outcome": "x", "times": 2, "censoring": "z"}
    estimators = {
        "counts": lambda e: ee.fit_counts(e, "z + x"),
        "ghosh_lin": lambda e: ee.fit_marginal_mean(e, "z + x", censoring="z"),
        "effect": lambda e: ee.causal_effect(e, **models),
        "area": lambda e: ee.mean_area(e, horizon=2, by="z").versus(scale="ratio"),
    }
    effect = -np.exp(0.3**2 / 2) * 5 * (1 - np.exp(-2 / 5))
    truth = {
        "z": np.log(0.5),
        "x": 0.3,
        "Intercept": np.log(2),
        "dispersion": 0.5,
        2: effect,
        1: 0.5,
    }
    table = run(dropout_trial, estimators, truth=truth)
    assert table.coverage.between(0.92, 0.98).all() and (table.warned <= 5).all()


def as_test(p_value):
    return SimpleNamespace(statistic=0.0, p_value=p_value)


def test_a_trials_tests_keep_their_level():
    def proportionality(events):
        check = ee.fit_rates(events, multiplicative="z + x").check(200, seed=events.n_events)
        return as_test(check.by_term.p_value["z"])

    estimators = {
        "groups": lambda e: ee.pseudo_score_test(e, by="group", strata="site"),
        "proportionality": proportionality,
    }
    assert run(dropout_trial, estimators).rejection.between(0.025, 0.08).all()


def test_the_score_test_and_the_bootstrap_t_in_clusters_of_unequal_size():
    def design(rng):
        site = np.repeat(range(20), 2 + rng.lognormal(2.3, 0.83, 20).astype(int))
        rate = 1.5 * rng.gamma(5, 0.2, 20)[site]
        people = {"arm": site % 2, "site": site}
        return intervals(recurrent_events(people, rate, end=1, frailty_variance=0.5, seed=rng))

    def analyse(events):
        fit = ee.fit_rates(events, multiplicative="arm", cluster="site")
        resamples = fit.bootstrap(200, seed=events.n_events, studentize=True)
        return {"score": fit.score_test("arm"), "bootstrap-t": resamples}

    assert run(design, analyse, 1000, interval="t").rejection.between(0.025, 0.09).all()


@pytest.mark.parametrize("size", [2, 4])
def test_a_bootstrap_within_small_strata_covers(size):
    def resamples(y):
        fit = ee.solve(lambda theta, y, w: w @ (y - theta), y, 0.0)
        return fit.bootstrap(400, seed=int(1e6 * abs(y[0])), strata=np.arange(200) // size)

    assert run(lambda rng: rng.normal(size=200), resamples, 1000, truth=0.0).coverage.item() >= 0.93


def between_90_and_98(design, analyse, truth, replicates=500):
    table = run(design, analyse, replicates, truth=truth).dropna(subset="truth")
    assert table.coverage.between(0.90, 0.98).all() and table.failures.max() <= 0.01 * replicates


def by_secant(psi, start):
    def analyse(data):
        fit = ee.solve(ee.rowwise(psi), data, start, solver=ee.solvers.Secant())
        return {"sandwich": fit, "bootstrap": fit.bootstrap(100, seed=1)}

    return analyse


@pytest.mark.parametrize(("tau", "size"), [(0.5, 200), (0.9, 500)])
def test_quantile_regression_covers(tau, size):
    def design(rng):
        x = np.column_stack([np.ones(size), rng.uniform(0, 2, size), rng.integers(2, size=size)])
        return {
            "x": x,
            "y": x.sum(axis=1) + (1 + x[:, 1] / 2) * (rng.normal(size=size) - special.ndtri(tau)),
        }

    analyse = by_secant(
        lambda beta, row: (tau - (row["y"] < row["x"] @ beta)) * row["x"], np.zeros(3)
    )
    between_90_and_98(design, analyse, 1.0)


def test_powells_trimmed_least_squares_covers():
    def design(rng):
        x = np.column_stack([np.ones(1000), rng.normal(size=1000)])
        y = x.sum(axis=1) + rng.normal(size=1000)
        return {"x": x[y > 0][:600], "y": y[y > 0][:600]}

    def powell(beta, row):
        fitted = row["x"] @ beta
        return (row["y"] < 2 * fitted) * (row["y"] - fitted) * row["x"]

    between_90_and_98(design, by_secant(powell, np.ones(2)), 1.0)


def test_the_share_below_the_mean_covers():
    def below(theta, y):
        return {"mean": y - theta["mean"], "share": (y < theta["mean"]) - theta["share"]}

    truth = {"mean": 0.0, "share": 0.5}
    between_90_and_98(lambda rng: rng.normal(size=500), by_secant(below, truth), truth)


@pytest.mark.parametrize(
    ("name", "design"), [("gehan", "censored_times"), ("transformation_model", "trial")]
)
def test_the_examples_of_new_equations_cover(name, design):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
    between_90_and_98(example[design], example["analyse"], example["TRUTH"], 400)


def unbiased_and_covering(design, analyse, truth, replicates=1000):
    """Rows named "unweighted" show what the weights are for."""
    table = run(design, analyse, replicates, truth=truth).dropna(subset="truth")
    weighted = table[~table.index.get_level_values(0).str.contains("unweighted")]
    assert (weighted.bias.abs() < weighted.mean_se / 4).all() and not table.failures.any()
    assert weighted.coverage.between(0.92, 0.98).all()
    assert len(weighted) == len(table) or (table.bias.abs() > table.mean_se).any()


EFFECT_AT_2 = 2 * np.exp(0.08) * 2.5 * np.expm1(-2 / 2.5) * -np.expm1(-0.4)


def trial_with_dropout(rng, n, on_arm=0.0, on_x=0.0):
    """Log mean ratios of -0.4 and 0.4. About 40% drop out."""
    arm, x = np.arange(n) % 2, rng.normal(size=n)
    leaves = np.minimum(rng.exponential(np.exp(-on_arm * (arm - 0.5) - on_x * x) / 0.3), 3)
    dies = rng.exponential(2.5, n)
    people = pd.DataFrame(
        {"arm": arm, "x": x, "end": np.minimum(leaves, dies), "dead": dies < leaves}
    )
    rate = 2 * np.exp(0.4 * (x - arm)) * rng.gamma(2, 0.5, n)
    return poisson(people, rate, rng, terminal="dead")


def by_default_and_pooled(events, causal=True):
    effect = {"treatment": "arm", "propensity": "1", "outcome": "x", "times": 2}
    found = {}
    for name, censoring in (("default", None), ("pooled", "1")):
        found[f"{name} ghosh_lin"] = ee.fit_marginal_mean(events, "arm + x", censoring=censoring)
        found[f"{name} pseudo"] = ee.fit_pseudo(
            events, "arm + x", times=[1, 2], censoring=censoring
        )
        if causal:
            found[f"{name} effect"] = ee.causal_effect(events, **effect, censoring=censoring)
    return found


def default_and_pooled_rows(design, causal=True):
    analyse = functools.partial(by_default_and_pooled, causal=causal)
    truth = {"arm": -0.4, "x": 0.4, 2.0: EFFECT_AT_2}
    table = run(design, analyse, 400, truth=truth).dropna(subset="truth")
    default = table.index.get_level_values(0).str.contains("default")
    assert default.sum() == (~default).sum() > 0
    return table[default], table[~default]


@pytest.mark.parametrize("dependence", [{"on_arm": 1.0}, {"on_x": 0.6}], ids=["binary", "number"])
def test_the_default_for_censoring_removes_the_bias(dependence):
    design = functools.partial(trial_with_dropout, n=600, **dependence)
    # An effect refuses dropout that depends on a confounder.
    default, pooled = default_and_pooled_rows(design, causal="on_arm" in dependence)
    assert (default.bias.abs() < default.sd / 4).all() and not default.failures.any()
    assert (pooled.bias.abs() > pooled.sd / 2).any()


@pytest.mark.filterwarnings("ignore:.* failed in")
def test_an_effect_refuses_dropout_by_a_confounder_and_its_remedy_removes_the_bias():
    def effect(censoring):
        models = {"treatment": "arm", "propensity": "1", "outcome": "x", "censoring": censoring}
        return functools.partial(ee.causal_effect, times=2, **models)

    estimators = {"default": effect(None), "remedy": effect(ee.CensoringModel("x", strata="arm"))}
    design = functools.partial(trial_with_dropout, n=600, on_x=0.6)
    table = run(design, estimators, 400, truth=EFFECT_AT_2)
    assert table.failures.tolist() == [400, 0] and abs(table.bias.iloc[1]) < table.sd.iloc[1] / 4
    # Where the dependence is too weak to be refused, it is too weak to matter.
    design = functools.partial(trial_with_dropout, n=600, on_x=0.2)
    table = run(design, effect(None), 400, truth=EFFECT_AT_2)
    assert table.failures.item() < 300 and abs(table.bias.item()) < table.sd.item() / 4


@pytest.mark.parametrize("size", [100, 600])
def test_the_default_for_censoring_costs_little_precision(size):
    default, pooled = default_and_pooled_rows(functools.partial(trial_with_dropout, n=size))
    assert (default.sd.to_numpy() < 1.1 * pooled.sd.to_numpy()).all()


def test_a_model_for_censoring():
    def analyse(events):
        model = {"censoring": ee.CensoringModel("arm + x")}
        causal = {"treatment": "arm", "propensity": "x", "outcome": "x", "times": 2.5}
        return {
            "regression": ee.fit_marginal_mean(events, "arm + x", **model),
            "pseudo": ee.fit_pseudo(events, "arm + x", times=[1, 2.5], **model),
            "dr_rates": ee.causal_effect(events, **causal, **model),
            "dr_rates, x left out": ee.causal_effect(events, **causal | {"outcome": "1"}, **model),
            "mean": ee.causal_effect(
                events, **causal | {"times": 2}, method="iptw", **model
            ).control,
            "unweighted": ee.fit_pseudo(events, "arm + x", times=[1, 2.5], censoring="1"),
            "unweighted mean": ee.causal_effect(
                events, **causal | {"times": 2}, method="iptw", censoring="1"
            ).control,
        }

    effect = registries.mean_had_all(1, 2.5) - registries.mean_had_all(0, 2.5)
    truth = {"arm": -0.4, "x": 0.5, 2.5: effect, 2.0: registries.mean_had_all(0, 2)}
    unbiased_and_covering(functools.partial(registries.dropout, n=800), analyse, truth)


def test_weights_for_staying_in_the_risk_sets():
    def design(rng, n=400):
        x, arm = rng.uniform(-1.5, 1.5, n), np.arange(n) % 2
        leaves = np.minimum(rng.exponential(4 * np.exp(-0.9 * x * arm)), 3)
        ends = {"end": leaves, "death": rng.exponential(4 * np.exp(-x))}
        people = {"arm": arm, "x": x}
        dying = intervals(recurrent_events(people, 1.0, **ends, seed=rng), terminal="death")
        rate = np.exp(x - 0.4 * arm)
        return dying, intervals(recurrent_events(people, rate, end=leaves, seed=rng))

    def analyse(data):
        found = {}
        for name, model in (("weighted", ee.CensoringModel("x:arm")), ("unweighted", None)):
            found[f"{name} alive"] = ee.survival_function(data[0], times=2.5, censoring=model)
            found[f"{name} rates"] = ee.fit_rates(data[1], "arm", censoring=model)
        return found

    alive = np.mean(np.exp(-2.5 / 4 * np.exp(np.linspace(-1.5, 1.5, 100_001))))
    unbiased_and_covering(design, analyse, {2.5: alive, "arm": -0.4}, 500)


@pytest.mark.parametrize("censoring", [None, "marker + treated"])
def test_weights_for_a_treatment_that_changes(censoring):
    def analyse(events):
        models = {"at": [0, 1, 2, 3], "stabilize": "previous", "censoring": censoring}
        weights = ee.treatment_weights(events, "treated", "previous + marker", **models)
        fit = functools.partial(ee.fit_rates, events, multiplicative="treated")
        return {"weighted": fit(row_weights=weights), "unweighted": fit()}

    def design(rng):
        return intervals(registries.switching(rng, leaving=censoring is not None))

    unbiased_and_covering(design, analyse, -0.5)


def test_a_model_for_visits():
    def analyse(events):
        fit = functools.partial(ee.fit_rates, events, additive="z", multiplicative="x")
        return {
            "weighted": fit(covariates=ee.Kernel(visit_model="frail")),
            "unweighted": fit(
                covariates=ee.Kernel(visit_model="1"), multiplicative=None, additive="z + x"
            ),
        }

    unbiased_and_covering(registries.frequent_visits, analyse, {"add(z)": 0.4, "x": 0.5})


def test_the_default_bandwidth_with_a_spread_that_grows():
    fit = functools.partial(ee.fit_rates, multiplicative="z")
    unbiased_and_covering(Li(300, "continuous"), fit, 0.5)


def heart_failure(rng, n=400, power=1.0):
    """A trial with a gamma frailty that raises both the rate of events and the hazard of death."""
    people = pd.DataFrame({"arm": np.arange(n) % 2, "x": rng.normal(size=n)})
    frailty = rng.gamma(1 / 0.8, 0.8, n)
    hazard = 0.2 * frailty**power * np.exp(-0.2 * people.arm + 0.4 * people.x)
    rate = frailty * np.exp(-0.4 * people.arm + 0.3 * people.x)
    ends = {"end": rng.uniform(2, 4, n), "death": rng.exponential(1 / hazard)}
    return recurrent_events(people, rate, **ends, seed=rng)


def test_the_win_ratio_covers():
    # The truth is that of independent pairs, each judged by the rule as it is written.
    table = heart_failure(np.random.default_rng(0), 2_000_000)
    people = table.groupby("id").agg(end=("stop", "max"), died=("death", "max"))
    until = np.repeat(people.end.to_numpy().reshape(-1, 2).min(axis=1), 2)
    seen = table[(table.event == 1) & (table.stop <= until[table.id - 1])].groupby("id").stop
    tiers = [-1 * ((people.died == 1) & (people.end <= until)), -seen.size(), seen.max()]
    standing = pd.concat(tiers, axis=1).sort_index().fillna(0).to_numpy()
    signs = np.sign(standing[1::2] - standing[::2])
    outcome = signs[np.arange(len(signs)), np.argmax(signs != 0, axis=1)]
    unbiased_and_covering(
        lambda rng: intervals(heart_failure(rng), terminal="death"),
        functools.partial(ee.win_ratio, by="arm"),
        np.sum(outcome > 0) / np.sum(outcome < 0),
    )


def test_the_joint_frailtys_effects_cover():
    unbiased_and_covering(
        lambda rng: intervals(heart_failure(rng, power=0.7), terminal="death"),
        functools.partial(ee.fit_frailty, formula="arm + x", death="arm + x"),
        {"arm": -0.4, "death: arm": -0.2, "frailty_variance": 0.8, "power": 0.7},
        500,
    )


def test_adjusted_rates_cover():
    def analyse(events):
        rates = ee.fit_counts(events, "arm + x").marginal("arm")
        return rates.transform(lambda x: {"control": x[0], "treated": x[1], "gap": x[1] - x[0]})

    control, treated = np.exp(0.3**2 / 2 + np.array([0, -0.4]))
    truth = {"control": control, "treated": treated, "gap": treated - control}
    unbiased_and_covering(lambda rng: intervals(heart_failure(rng, power=0)), analyse, truth)


def test_imputed_dropouts_cover():
    def design(rng, n=400):
        people = pd.DataFrame(
            {"id": range(n), "arm": np.arange(n) % 2, "end": rng.uniform(0, 4, n)}
        )
        people["end"] = people.end.clip(upper=2)
        people["y"] = rng.poisson(rng.gamma(2, 0.5, n) * people.end * np.exp(-0.5 * people.arm))
        return ee.EventData.from_counts(people, id="id", count="y", end="end")

    # A quarter of the time is unseen, and has the reference arm's rate times delta.
    truth = {delta: 0.75 * np.exp(-0.5) + 0.25 * delta for delta in (1.0, 2.0)}
    plan = {"formula": "arm", "treatment": "arm", "horizon": 2, "delta": [1, 2]}
    unbiased_and_covering(design, functools.partial(ee.impute_dropouts, **plan), truth)
