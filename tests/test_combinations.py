"""Each model with each option, and each kind of result with each verb.

An empty cell has a statistical reason, which docs/limits.md gives.
"""

import functools
import inspect
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, draws_equal_refits, intervals, load, resampled, same
from matplotlib import pyplot
from scipy import stats

import eejax as ee

WHOLE = load("deaths").query("id < 120").reset_index(drop=True)
WHOLE = WHOLE.assign(
    pair=WHOLE.id // 2, site=WHOLE.id % 3, copies=1 + WHOLE.id % 5 // 3, high=1 * (WHOLE.x > 0)
)
EVENTFUL = WHOLE.id[WHOLE.event == 1].unique()
BY, TIMES = {"by": "arm"}, {"times": [1, 2]}
MODELS = {
    ee.fit_rates: {"multiplicative": "arm + x"},
    ee.fit_marginal_mean: {"formula": "arm"},
    ee.fit_incidence: {"formula": "arm"},
    ee.fit_counts: {"formula": "arm + x"},
    ee.fit_frailty: {"formula": "arm"},
    ee.fit_pseudo: {"formula": "arm", **TIMES},
    ee.causal_effect: {"treatment": "arm", "propensity": "x", "outcome": "x", **TIMES},
    ee.impute_dropouts: {"formula": "arm", "treatment": "arm", "horizon": 2},
    ee.subgroups: {"treatment": "arm", "by": "high"},
    ee.win_ratio: BY,
    ee.pseudo_score_test: BY,
    ee.mean_function: BY | TIMES,
    ee.survival_function: BY | TIMES,
    ee.cumulative_incidence: BY | TIMES,
    ee.follow_up: BY | {"times": [3, 4]},
    ee.mean_area: BY | {"horizon": 2},
    ee.restricted_mean: BY | {"horizon": 2},
    ee.rate_while_alive: BY | {"horizon": 2},
}
OPTIONS = ("cluster", "weights", "row_weights", "censoring", "strata", "missing")


def takes(model, option):
    return option in inspect.signature(model).parameters


def taking(*options):
    chosen = [x for x in MODELS if all(takes(x, option) for option in options)]
    return pytest.mark.parametrize("model", chosen, ids=lambda x: x.__name__)


def read(table):
    return intervals(table, terminal="death")


def run(model, data=WHOLE, **options):
    events = read(data) if isinstance(data, pd.DataFrame) else data
    return model(events, **MODELS[model], **options)


def values(result):
    return np.ravel(result.params if hasattr(result, "params") else result.statistic)


def errors(result):
    return np.ravel(result.bse if hasattr(result, "bse") else result.std_error)


def agree(one, other, tolerance=1e-6):
    close(values(one), values(other), tolerance)
    close(errors(one), errors(other), tolerance)


def copied(table):
    """Each subject as often as `copies` says, with their copies as one cluster."""
    return resampled(table.assign(who=table.id), table.groupby("id").copies.first())


def test_the_docs_list_every_empty_cell():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text()
    table = page.partition("## Options that a model lacks")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:3] for line in table.splitlines() if line.startswith("| `")]
    listed = {
        (x, y) for models, options in rows for x in models.split("`") for y in options.split("`")
    }
    for model in MODELS:
        for option in OPTIONS:
            assert takes(model, option) != ((model.__name__, option) in listed), (model, option)


@pytest.mark.parametrize("model", [ee.fit_rates, ee.fit_marginal_mean], ids=lambda x: x.__name__)
@pytest.mark.parametrize(
    "curve",
    [lambda x: x.marginal("arm", [1, 2]), lambda x: x.effect_over_time("arm", [1, 2], df=2)],
    ids=["marginal", "effect_over_time"],
)
def test_a_fits_curves_count_a_weight_as_copies(model, curve):
    agree(curve(run(model, weights="copies")), curve(run(model, copied(WHOLE), cluster="who")))


@taking("cluster")
def test_a_clusters_influence_is_that_of_its_subjects(model):
    alone, paired = run(model), run(model, cluster="pair")
    close(values(paired), values(alone))
    if hasattr(alone, "influence"):
        close(paired.influence, alone.influence.groupby(lambda x: x // 2).sum())


@pytest.mark.parametrize("model", [x for x in MODELS if x is not ee.pseudo_score_test])
def test_strata_of_the_sample_centre_the_influences(model):
    result = run(model, cluster="pair")
    influence, within = result.influence, result.stratified(WHOLE.pair % 4)
    by_hand = influence.groupby(influence.index % 4).agg(lambda x: len(x) * x.var()).sum()
    close(within.bse, np.sqrt(by_hand))
    assert within.df.max() <= 60 - 4 and "within 4 strata" in " ".join(within.summary().split())


@taking("weights")
def test_a_weight_is_so_many_copies(model):
    agree(run(model, weights="copies"), run(model, copied(WHOLE), cluster="who"))


@taking("weights")
def test_the_scale_of_the_weights_changes_nothing(model):
    table = WHOLE.assign(uneven=np.exp(np.sin(WHOLE.id)))
    one, other = (run(model, table, weights=table.uneven * x) for x in (1, 1e-3))
    close(values(one) / errors(one), values(other) / errors(other))


@taking("row_weights")
def test_row_weights_that_never_change_are_weights(model):
    agree(run(model, row_weights="copies"), run(model, weights="copies"))


@taking("weights", "censoring")
def test_a_model_for_censoring_counts_the_copies_too(model):
    options = {"censoring": ee.CensoringModel("x + arm")}
    agree(
        run(model, weights="copies", **options), run(model, copied(WHOLE), cluster="who", **options)
    )


@taking("censoring")
@pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")
def test_a_continuous_column_is_no_model_for_censoring(model):
    with pytest.raises(ee.DataError, match=r"Merge levels|or merge levels"):
        run(model, censoring="x")


@taking("row_weights", "censoring")
def test_row_weights_multiply_those_for_censoring(model):
    model_for = {"censoring": ee.CensoringModel("x")}
    twice = run(model, WHOLE.assign(two=2.0), row_weights="two", weights="copies", **model_for)
    once = run(model, copied(WHOLE).assign(one=1.0), row_weights="one", cluster="who", **model_for)
    factor = 2 if model is ee.pseudo_score_test else 1  # its statistic is a weighted sum
    close(values(twice), factor * values(once))
    close(errors(twice), factor * errors(once))


@taking("missing")
def test_dropping_is_deleting(model):
    gone = WHOLE.id % 17 == 0
    blanked = WHOLE.assign(arm=WHOLE.arm.mask(gone))
    with pytest.raises(ee.DataError, match="missing values"):
        run(model, blanked)
    agree(run(model, blanked, missing="drop"), run(model, WHOLE[~gone]))


@taking("strata", "weights")
def test_a_weight_is_so_many_copies_within_strata(model):
    # The default model for censoring is chosen by the number of subjects, which copies add to.
    options = {"strata": "site"} | ({"censoring": "1"} if takes(model, "censoring") else {})
    agree(
        run(model, weights="copies", **options), run(model, copied(WHOLE), cluster="who", **options)
    )


@taking("strata", "missing")
def test_dropping_those_without_a_stratum_is_deleting(model):
    gone = WHOLE.id % 17 == 0
    found = run(model, WHOLE.assign(site=WHOLE.site.mask(gone)), strata="site", missing="drop")
    agree(found, run(model, WHOLE[~gone], strata="site"))


def inverse_propensity(table):
    people = table.drop_duplicates("id")
    fit = ee.solve(ee.equations.glm("arm", [1, "x"], "logistic"), people, np.zeros(2), cluster="id")
    return fit.derive(lambda t, d, w: 1 + jnp.exp((1 - 2 * d["arm"]) * (t[0] + t[1] * d["x"])))


def stabilised(table):
    return ee.treatment_weights(read(table), "arm", "x", at=0)


ESTIMATED = {"weights": inverse_propensity, "row_weights": stabilised}


@pytest.mark.parametrize(
    ("model", "option"),
    [(x, y) for x in MODELS for y in ESTIMATED if takes(x, y) and x is not ee.pseudo_score_test],
    ids=lambda x: getattr(x, "__name__", x),
)
@pytest.mark.filterwarnings("ignore:.* resamples .* failed")
def test_a_subset_keeps_the_cohorts_estimated_weights(model, option):
    def analyse(table):
        weights = {option: ESTIMATED[option](table)}
        return run(model, read(table).subset("site > 0"), cluster="pair", **weights)

    result = analyse(WHOLE)
    assert result.influence.index.tolist() == sorted(set(WHOLE.pair))
    resamples = result.bootstrap(1, seed=5)
    refit = analyse(resampled(WHOLE, resamples.weights(0), "pair"))
    close(resamples.draws.iloc[0], refit.params, 1e-5)


def test_a_subset_shows_its_own_weights_and_degrees_of_freedom():
    weights, events = stabilised(WHOLE), read(WHOLE).subset("site == 0")
    fit, count = ee.fit_rates(events, "arm", row_weights=weights), events.n_subjects
    own = weights.params.loc[events.subjects]
    close(fit.weight_summary().loc["all", ["count", "min", "max"]], [count, own.min(), own.max()])
    assert fit.corrected("jackknife").df.item() == count - 1
    drawn = fit.bootstrap(2, seed=1, strata="site").weights(0)
    close(drawn.groupby(lambda x: x % 3).sum(), WHOLE.groupby("site").id.nunique())


@pytest.mark.parametrize("method", ["naive", "iptw", "g_rates", "g_pseudo", "dr_pseudo"])
def test_each_causal_method_counts_a_weight_as_copies(method):
    found = run(ee.causal_effect, method=method, weights="copies")
    expected = run(ee.causal_effect, copied(WHOLE), method=method, cluster="who")
    agree(found, expected)
    agree(found.test(), expected.test())
    close(*(x.balance().after / x.balance().before for x in (found, expected)))


def test_weights_that_cannot_be_allowed_for_are_refused():
    with pytest.raises(ee.DataError, match="Use method='dr_rates'"):
        run(ee.causal_effect, method="dr_learner", weights="copies")
    with pytest.raises(ee.DataError, match="Leave out imputations="):
        run(ee.impute_dropouts, imputations=5, weights=inverse_propensity(WHOLE))


@pytest.mark.parametrize("estimated", [False, True])
def test_treatment_weights_take_case_weights(estimated):
    def analyse(table, **options):
        if estimated:
            options["weights"] = inverse_propensity(table)
        weights = ee.treatment_weights(read(table), "high", "site", at=0, **options)
        return ee.fit_rates(read(table), "high", row_weights=weights, **options)

    if estimated:
        draws_equal_refits(analyse, WHOLE)
    else:
        agree(analyse(WHOLE, weights="copies"), analyse(copied(WHOLE), cluster="who"))


@functools.cache
def results():
    """Of one set of curves, with each kind of uncertainty."""

    def curves(table):
        return ee.mean_function(read(table), by=table.pair % 2, times=[1, 2])

    sets = [curves(WHOLE[WHOLE.id % 11 != k]) for k in range(3)]
    estimate, subjects = curves(WHOLE), read(WHOLE).subjects
    left_out = pd.DataFrame(1 - np.eye(len(subjects)), subjects)
    return {
        "sandwich": lambda verb: verb(estimate),
        "bootstrap": lambda verb: verb(estimate).bootstrap(2000, seed=1),
        "multiplier": lambda verb: verb(estimate).bootstrap(2000, seed=1, scheme="multiplier"),
        "replicates": lambda verb: verb(estimate).replicate(left_out, scale=1 - 1 / len(subjects)),
        "pooled": lambda verb: ee.pool([verb(x) for x in sets]),
        "stratified": lambda verb: verb(estimate).stratified("site"),
    }


KINDS = pytest.mark.parametrize(
    "kind", ["sandwich", "bootstrap", "multiplier", "replicates", "pooled", "stratified"]
)
VERBS = {
    "contrast": lambda x: x.contrast([[1, 0, -1, 0], [0, 2, 0, -1]]),
    "versus": lambda x: x.versus(),
    "ratio": lambda x: x.versus(scale="ratio"),
    "transform": lambda x: x.transform(jnp.sqrt),
}


@KINDS
@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_gives_the_same_before_and_after_the_uncertainty_is_chosen(kind, verb):
    before, after = results()[kind](VERBS[verb]), VERBS[verb](results()[kind](lambda x: x))
    assert (
        type(before) is type(after)
        and str(before.summary()).split()[-40:] == str(after.summary()).split()[-40:]
    )
    pd.testing.assert_frame_equal(before.tidy(), after.tidy(), rtol=1e-6)
    close(before.cov_params(), after.cov_params())


@KINDS
def test_tests_limits_and_tables_agree(kind):
    ratios = results()[kind](VERBS["ratio"])
    close(np.diag(ratios.cov_params()), ratios.bse**2)
    p_value = ratios.pvalues.iloc[0]
    close(np.abs(ratios.conf_int(p_value).iloc[0] - 1).min(), 0, 1e-4)
    test = ratios.wald_test([[1, 0]])
    close(test.p_value, p_value, 0.05 if kind in ("bootstrap", "multiplier") else 1e-3)
    assert 0 < ratios.wald_test([[1, 0], [0, 1]]).p_value < 1
    columns = ["estimate", "conf_low", "conf_high", "p_value"]
    close(ee.compare({"one": ratios})[columns], ratios.tidy()[columns])
    twice = ee.pool([ratios, ratios])
    same(twice, ratios)


@KINDS
def test_a_curve_is_drawn_with_a_band(kind):
    curves = results()[kind](lambda x: x)
    band, ax = curves.band(seed=1), curves.plot(band=True, seed=1, at_risk=True)
    pyplot.close(ax.figure)
    assert ax.has_data() and (band.conf_high > curves.conf_int().conf_high).all()
    with pytest.raises(ee.DataError, match="band= is for curves"):
        VERBS["contrast"](curves).plot(band=True)


def test_a_draw_that_lacks_one_value_keeps_the_contrasts_of_the_others():
    fit = ee.fit_rates(read(WHOLE.assign(rare=1 * WHOLE.id.isin(EVENTFUL[:3]))), "arm + x + rare")
    with pytest.warns(ee.EejaxWarning, match="failed in part"):
        resamples = fit.bootstrap(200, seed=1)
    found, draws = resamples.contrast("arm - x, rare - x").draws, resamples.draws
    close(found["arm - x"], draws.arm - draws.x)
    assert (np.isfinite(found["rare - x"]) == resamples.converged).all()


def test_several_pooled_values_are_tested_by_d1():
    sets = [ee.fit_rates(read(WHOLE[WHOLE.id % 7 != k]), "arm + x") for k in range(7)]
    test = ee.pool(sets).corrected("none").wald_test(["arm", "x"])
    estimates, within = np.array([x.params for x in sets]), sum(x.cov_params() for x in sets) / 7
    increase = (1 + 1 / 7) * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / 2
    mean, pairs = estimates.mean(axis=0), 2 * 6
    d1 = mean @ np.linalg.solve(within, mean) / 2 / (1 + increase)
    freedom = 4 + (pairs - 4) * (1 + (1 - 2 / pairs) / increase) ** 2
    close([test.statistic, np.log(test.p_value)], [2 * d1, stats.f.logsf(d1, 2, freedom)])


def test_imputed_dropouts_have_the_verbs_of_a_pool():
    result = run(ee.impute_dropouts, imputations=5, delta=[1, 3], seed=1)
    again = result.transform(lambda x: x, ratio=True)
    same(again, result, 1e-5)
    assert 0 < result.contrast([[-1, 1]]).bse.item() < result.bse.min()
    normal = result.corrected("none")
    close(normal.tidy(), again.corrected("none").tidy(), 1e-5)
    assert (normal.conf_int().conf_high < result.conf_int().conf_high).all()


@pytest.mark.parametrize("method", [None, "none", "jackknife"])
def test_a_correction_reaches_the_bootstraps_words_and_the_models_beneath(method):
    effect = run(ee.causal_effect)
    effect = effect.corrected(method) if method else effect
    words = {None: "Satterthwaite", "none": "Limits: percentile time", "jackknife": "jackknife"}
    assert words[method] in " ".join(effect.bootstrap(100, seed=1).summary().split())
    for fit in (effect.propensity_fit, effect.outcome_fit):
        assert fit._solved.correction == method


def test_one_ratio_has_one_std_error():
    events = read(WHOLE)
    fit = ee.fit_rates(events, "arm")
    ways = fit, ee.subgroups(events, "arm", "high"), fit.transform(jnp.exp, ratio=True)
    close([x.tidy(exponentiate=True).std_error.iloc[0] for x in ways], 3 * [fit.bse.iloc[0]])
