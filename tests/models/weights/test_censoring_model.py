"""A Cox model for censoring, and several types of event with death."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
import registries
from helpers import (
    EXACT,
    close,
    intervals,
    load,
    matches,
    random_intervals,
    resampled,
    same,
    visits,
)
from matplotlib import pyplot
from sklearn.linear_model import LinearRegression, LogisticRegression

import eejax as ee

TABLE = load("dropout")
EVENTS, MODEL = intervals(TABLE, terminal="death"), ee.CensoringModel("arm + x")
EFFECT = {"treatment": "arm", "propensity": "x", "times": [1, 2], "censoring": MODEL}
# Tied times, with a term that changes.
TIED = random_intervals(4, 70, whole=True)
TIED["level"] = np.random.default_rng(0).normal(size=len(TIED))


def test_the_reference_results():
    matches(ee.fit_marginal_mean(EVENTS, "arm + x", censoring=MODEL), "censoring_model_regression")
    curves = ee.mean_function(EVENTS, by="arm", times=[1, 2], censoring=MODEL)
    matches(curves, "censoring_model_mean")
    matches(ee.causal_effect(EVENTS, **EFFECT, method="iptw"), "censoring_model_iptw")


class Plain:
    """With matrices of rows by times, for the terms `level` and `age` within arms."""

    def __init__(self, table):
        self.subject, self.times = table.id.to_numpy(), np.unique(table.stop)
        self.terms, self.arm = table[["level", "age"]].to_numpy(), table.arm.to_numpy()
        stop, start = (table[x].to_numpy()[:, None] for x in ("stop", "start"))
        last = (table.stop == table.groupby("id").stop.transform("max")).to_numpy()[:, None]
        ends, dies = stop == self.times, table.death.to_numpy()[:, None] == 1
        self.at_risk = (start < self.times) & (self.times <= stop) & ~(ends & dies)
        self.censored = ends & last & ~dies & (self.times < table.stop[table.event == 1].max())
        self.own = 1.0 * (np.arange(self.subject.max() + 1)[:, None] == self.subject)
        self.followed, self.deaths = (start < self.times) & (self.times <= stop), ends & dies
        self.row_events = ends * table.event.to_numpy()[:, None]
        self.events = self.own @ (ends * table.event.to_numpy()[:, None])

    def hazards(self, gamma, w):
        risk, hazards = self.at_risk * np.exp(self.terms @ gamma)[:, None], 0
        for arm in (0, 1):
            weights = w[self.subject] * (self.arm == arm)
            steps = plain.ratio(weights @ self.censored, weights @ risk)
            hazards += (self.arm == arm)[:, None] * risk * steps
        return hazards

    def score(self, gamma, w):
        return (w[self.subject] * (self.censored - self.hazards(gamma, w)).sum(axis=1)) @ self.terms

    def sums(self, gamma, w, time):
        hazards = self.own @ self.hazards(gamma, w)
        return (self.events * np.exp(hazards.cumsum(axis=1) - hazards)) @ (self.times <= time)


def test_risk_sets_are_weighted_by_the_chance_of_staying():
    events, dense, w = intervals(TIED, terminal="death"), Plain(TIED), np.ones(TIED.id.max() + 1)
    model = ee.CensoringModel("level + age", strata="arm")

    def inverse(result):
        """(rows, times) 1 / G_i(t-), and the same for no terms."""
        own = dense.own @ dense.hazards(result.weight_fit.params.to_numpy(), w)
        common = plain.ratio(dense.censored.sum(axis=0), dense.at_risk.sum(axis=0))
        return [np.exp(np.cumsum(x, axis=-1) - x) for x in (own[dense.subject], common)]

    fit = ee.fit_rates(events, "dose", censoring=model)
    weights, dose = np.divide(*inverse(fit)), TIED.dose.to_numpy()
    risks = weights * dense.followed * np.exp(fit.params.item() * dose)[:, None]
    residuals = dose[:, None] - dose @ risks / risks.sum(axis=0)
    close(np.sum(weights * dense.row_events * residuals), 0)

    alive = ee.survival_function(events, times=[3, 5], censoring=model)
    dense.censored &= dense.times < TIED.stop[TIED.death == 1].max()
    weights = inverse(alive)[0]
    steps = 1 - np.sum(weights * dense.deaths, axis=0) / np.sum(weights * dense.followed, axis=0)
    close(alive.params, [steps[dense.times <= x].prod() for x in (3, 5)])


def test_terms_that_change_strata_ties_and_sampling_weights():
    model, dense = ee.CensoringModel("level + age", strata="arm"), Plain(TIED)
    events, w = intervals(TIED, terminal="death"), TIED.groupby("id").weight.first().to_numpy()

    def stack(theta, w):
        return np.append(dense.score(theta[:2], w), w @ (dense.sums(theta[:2], w, 4) - theta[2]))

    theta = plain.root(lambda x: stack(x, w), np.zeros(3))
    mean = ee.mean_function(events, times=4, censoring=model, weights="weight")
    close([*mean.weight_fit.params, *mean.params], theta)
    close([*mean.weight_fit.bse, *mean.bse], plain.sandwich(stack, theta, w))
    ones = np.ones(len(w))
    sums = dense.sums(plain.root(lambda x: dense.score(x, ones), np.zeros(2)), ones, 4)
    close(ee.pseudo_observations(events, 4, censoring=model).iloc[:, 0], sums)


def test_a_draw_without_the_last_event_stops_the_model_where_its_refit_does():
    table = TABLE.sort_values("stop")
    late = table.id[(table.event == 1) & (table.stop > 2)]
    counts = pd.Series(1 * ~EVENTS.subjects.isin(late), EVENTS.subjects)

    def analyse(events):
        return ee.mean_function(events, times=1, censoring=MODEL)

    draw = analyse(EVENTS).replicate(pd.DataFrame({0: counts, 1: 1})).draws.iloc[0]
    close(draw, analyse(intervals(resampled(TABLE, counts), terminal="death")).params)


def test_the_area_and_the_prediction_agree_with_the_curve():
    curve = ee.mean_function(EVENTS, by="arm", censoring=MODEL).params
    areas = [curve[arm].loc[:2] @ np.diff(curve[arm].loc[:2].index, append=2) for arm in (0, 1)]
    close(ee.mean_area(EVENTS, horizon=2, by="arm", censoring=MODEL).params, areas)
    fit = ee.fit_marginal_mean(EVENTS, "arm + x", censoring=MODEL)
    predicted = fit.predict(TABLE.drop_duplicates("id")[["arm", "x"]], 2).params.mean()
    close(predicted, ee.mean_function(EVENTS, times=2, censoring=MODEL).params.item())
    naive = ee.causal_effect(EVENTS, treatment="arm", method="naive", times=[1, 2], censoring=MODEL)
    same(naive, ee.mean_function(EVENTS, by="arm", times=[1, 2], censoring=MODEL).versus())


def test_the_doubly_robust_effect_from_its_parts():
    effect = ee.causal_effect(EVENTS, **EFFECT, outcome="x")
    same(effect.outcome_fit, ee.fit_marginal_mean(EVENTS, "arm + x", censoring=MODEL))
    people, sums = TABLE.drop_duplicates("id"), ee.pseudo_observations(EVENTS, 2, censoring=MODEL)
    means = []
    for arm in (0, 1):
        fitted = effect.outcome_fit.predict(people[["x"]].assign(arm=arm), 2).params.to_numpy()
        inverse = effect.weights.to_numpy() * (people.arm == arm).to_numpy()
        means.append(np.mean(fitted + inverse * (sums[2].to_numpy() - fitted)))
    close(effect.params[2], means[1] - means[0])
    assert 0 < effect.test().p_value < 1
    assert effect.bootstrap(3, seed=1, scheme="exponential").converged.all()


def test_a_draw_trains_the_learners_on_the_refitted_weights():
    learner = ee.SuperLearner(
        propensity={"glm": LogisticRegression(C=1e9, tol=1e-12)},
        outcome={"glm": LinearRegression()},
        cross_fit=False,
    )

    def analyse(table):
        events = intervals(table, terminal="death")
        return ee.causal_effect(events, **EFFECT, outcome="x", method="dr_learner", learner=learner)

    resamples = analyse(TABLE).ratio.bootstrap(1, seed=2)
    close(
        resamples.draws.iloc[0], analyse(resampled(TABLE, resamples.weights(0))).ratio.params, 1e-5
    )


def test_it_stacks_on_estimated_sampling_weights_and_clusters():
    def analyse(table):
        people = table.drop_duplicates("id").set_index("id")
        model = ee.solve(ee.equations.glm("arm", [1, "x"], "logistic"), people, np.zeros(2))
        weights = model.derive(
            lambda t, d, w: 1 + jnp.exp((1 - 2 * d["arm"]) * (t[0] + t[1] * d["x"]))
        )
        events = intervals(table, terminal="death")
        return ee.fit_marginal_mean(events, "arm", weights=weights, censoring=MODEL, cluster="pair")

    table = TABLE.eval("pair = id // 2")
    resamples = analyse(table).bootstrap(2, seed=1, tolerance=EXACT)
    close(resamples.draws.iloc[1], analyse(resampled(table, resamples.weights(1), "pair")).params)


def test_without_censoring_or_without_deaths():
    whole = TABLE[
        TABLE.groupby("id").stop.transform("max").eq(3) | TABLE.groupby("id").death.transform("any")
    ]
    events = intervals(whole, terminal="death")
    curve = ee.mean_function(events, times=[1, 2], censoring=MODEL)
    same(curve, ee.mean_function(events, times=[1, 2]))
    assert curve.weight_fit is None and curve.weight_summary().loc["all", "max"] == 1
    assert ee.fit_marginal_mean(intervals(TABLE), "arm + x", censoring=MODEL).bse.max() < 0.2


def test_tau_missing_terms_and_columns_as_strata():
    short = TABLE[TABLE.start < 2].eval("event = event * (stop <= 2)\ndeath = death * (stop <= 2)")
    events = intervals(short.assign(stop=short.stop.clip(upper=2)), terminal="death")
    fit = ee.fit_marginal_mean(EVENTS, "arm + x", censoring=MODEL, tau=2)
    same(fit, ee.fit_marginal_mean(events, "arm + x", censoring=MODEL))
    holes = intervals(TABLE.assign(x=TABLE.x.mask(TABLE.index == 2)), terminal="death")
    with pytest.raises(ee.DataError, match=r"'x' has missing values \(subject 2\)"):
        ee.fit_marginal_mean(holes, "arm", censoring=MODEL)
    fit = ee.fit_marginal_mean(holes, "arm", censoring=MODEL, missing="drop")
    same(fit, ee.fit_marginal_mean(EVENTS.subset("id != 2"), "arm", censoring=MODEL))
    assert "1 subject without 'x'" in fit.summary()
    within = (ee.CensoringModel("1", strata="arm"), "arm")
    same(*(ee.mean_function(EVENTS, times=2, censoring=x) for x in within))


def test_a_term_measured_at_visits_is_carried_forward():
    table = load("frequent_visits").query("kind != 1 or z < 1")
    pieces = table.assign(start=table.groupby("id").time.shift(), z=table.groupby("id").z.shift())
    pieces = intervals(pieces.dropna(subset="start"), stop="time", event=pieces.kind == 1)
    options = {"times": 2, "censoring": ee.CensoringModel("z")}
    same(ee.mean_function(visits(table), **options), ee.mean_function(pieces, **options))


def test_the_warnings_name_remedies_that_work():
    events = registries.dropout(np.random.default_rng(1), 1500)
    with pytest.warns(ee.EejaxWarning, match=r"censoring=ee\.CensoringModel\('.*x'\)"):
        ee.fit_marginal_mean(events, "arm + x", censoring="1")
    with pytest.warns(ee.EejaxWarning, match="depends on 'x', beyond its model"):
        ee.fit_pseudo(events, "arm + x", censoring=ee.CensoringModel("arm"))
    ee.fit_pseudo(events, "arm + x", censoring=MODEL)
    lone = TABLE.assign(x=TABLE.x.mask(TABLE.id == 2, 4.5))
    with pytest.warns(ee.EejaxWarning, match=r"censoring weights are huge.*\(subject 2\)"):
        ee.mean_function(intervals(lone, terminal="death"), censoring=MODEL)


def test_the_weights_can_be_looked_at():
    effect = ee.causal_effect(EVENTS, **EFFECT, method="iptw")
    table = effect.ratio.weight_summary()
    total = ee.pseudo_observations(EVENTS, 3, censoring=MODEL).sum().item()
    close(table.loc["all", "count"] * table.loc["all", "mean"], total)
    assert table["count"].iloc[:-1].sum() == TABLE.event.sum()
    assert f"effective sample size {table.effective_size['all']:.0f}" in effect.summary()
    assert effect.plot_weights().get_ylabel() == "Censoring weight"
    assert effect.plot_weights(propensity=True).get_xlabel() == "Arm"
    pyplot.close("all")
    with pytest.raises(ee.DataError, match="no weights from a CensoringModel"):
        ee.mean_function(EVENTS).plot_weights()


def test_what_is_refused():
    with pytest.raises(ee.DataError, match="without late entry or gaps"):
        ee.mean_function(intervals("gaps"), censoring=ee.CensoringModel("arm"))
    with pytest.raises(ee.DataError, match="changes within a subject"):
        ee.mean_function(intervals(TABLE), by=TABLE.start > 1, censoring=MODEL)
    stayers = TABLE.assign(stays=TABLE.groupby("id").stop.transform("max").eq(3))
    with pytest.raises(ee.ConvergenceError, match=r"In the censoring model.*stays"):
        ee.mean_function(intervals(stayers), censoring=ee.CensoringModel("stays"))


TYPED = TABLE.assign(type=np.random.default_rng(0).choice(["a", "b"], len(TABLE)))


@pytest.mark.filterwarnings("ignore:Censoring clearly")
@pytest.mark.parametrize(
    "options",
    [{"censoring": "1"}, {"censoring": "arm", "strata": "arm"}, {"censoring": "1", "tau": 2.5}],
)
def test_types_with_death_equal_a_fit_for_each_joined(options):
    events, terms = intervals(TYPED, terminal="death", event_type="type"), "x + x:arm"
    fit = ee.fit_marginal_mean(events, terms, by_type=True, **options)
    each = {
        kind: ee.fit_marginal_mean(
            intervals(TYPED, terminal="death", event=TYPED.event * (TYPED.type == kind)),
            terms,
            **options,
        )
        for kind in "ab"
    }
    order = [0, 2, 1, 3]
    close(fit.params.iloc[order], ee.joint(**each).params)
    close(fit.cov_params().iloc[order, order], ee.joint(**each).cov_params())
    close(fit.baseline(2).bse.xs("b", level="type"), each["b"].baseline(2).bse)


def test_types_share_one_model_for_censoring():
    events = intervals(TYPED, terminal="death", event_type="type")
    fit = ee.fit_marginal_mean(events, "arm", by_type=True, censoring=MODEL)
    curves = ee.mean_function(events, times=2, censoring=MODEL)
    close(curves.params.sum(), ee.mean_function(EVENTS, times=2, censoring=MODEL).params.item())
    predicted = fit.predict(TABLE.drop_duplicates("id")[["arm"]], 2).params.groupby("type").mean()
    close(predicted, curves.params)
    assert len(ee.fit_marginal_mean(events, "arm", by_type=False, censoring=MODEL).params) == 1


def test_whatever_pools_the_types_says_so():
    events = intervals(TYPED, terminal="death", event_type="type")
    fit = ee.fit_marginal_mean(events, "arm", censoring="arm")
    same(fit, ee.fit_marginal_mean(EVENTS, "arm", censoring="arm"))
    results = fit, ee.fit_counts(events, "arm"), ee.mean_area(events, horizon=2)
    assert all("event types 'a', 'b' pooled" in result.summary() for result in results)
