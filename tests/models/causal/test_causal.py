import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from helpers import close, draws_equal_refits, intervals, random_intervals, resampled, same
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression

import eejax as ee
from eejax.models.causal.learned_effect import plain_logistic

TABLE = random_intervals(7, 45, whole=True)
PEOPLE = TABLE.groupby("id").first()
TIMES = [2.0, 3.1, 4.5]
Z = PEOPLE.arm.to_numpy()
DESIGN = sm.add_constant(PEOPLE[["age"]].to_numpy())
SCORES = sm.Logit(Z, DESIGN).fit(disp=0, tol=1e-12).predict()
LINEAR = {"propensity": [plain_logistic(tol=1e-12)], "outcome": [LinearRegression()]}


def effect(table=TABLE, method="dr_rates", terminal=None, **options):
    options = {"treatment": "arm", "propensity": "age", "outcome": "age", "times": TIMES} | options
    options = {"censoring": "1"} | options  # as in Su's formulas
    return ee.causal_effect(intervals(table, terminal=terminal), method=method, **options)


def doubly_robust(pseudo, modelled):
    """Each subject's term of the control and treated means."""
    inverse = np.array([(1 - Z) / (1 - SCORES), Z / SCORES])[..., None]
    return modelled + inverse * (pseudo - modelled)


@pytest.mark.parametrize(
    ("method", "terminal"), [("dr_rates", None), ("dr_rates", "death"), ("dr_pseudo", None)]
)
def test_against_the_formula_with_an_interaction(method, terminal):
    result = effect(method=method, terminal=terminal, outcome="age + arm:age")
    profiles = pd.concat([PEOPLE.assign(arm=0), PEOPLE.assign(arm=1)])
    predicted = result.outcome_fit.predict(profiles, *[TIMES] * (method == "dr_rates"))
    pseudo = plain.pseudo_values(TABLE, TIMES, terminal is not None)
    control, treated = doubly_robust(pseudo, predicted.params.to_numpy().reshape(2, 45, 3)).mean(
        axis=1
    )
    close(result.params, treated - control)
    if terminal is not None:
        close(result.treated.params, treated)
        close(result.control.params, control)
        close(result.ratio.params, treated / control)
        assert "Ghosh-Lin" in result.outcome_fit.summary()


@pytest.mark.parametrize(("method", "terminal"), [("dr_rates", "death"), ("dr_pseudo", None)])
def test_a_draw_equals_a_refit(method, terminal):
    draws_equal_refits(lambda table: effect(table, method, terminal), TABLE)


def test_the_g_formula_with_another_link():
    result = effect(method="g_rates", link="softplus")
    predicted = result.outcome_fit.predict(PEOPLE.assign(arm=1), TIMES).params
    close(result.treated.params, predicted.groupby("time").mean())


def test_naive_is_the_difference_of_mean_functions():
    result, events = effect(method="naive", propensity=None), intervals(TABLE)
    means = ee.mean_function(events, by="arm", times=TIMES)
    close(result.params, means.params[1] - means.params[0])
    close(result.bse, np.hypot(means.bse[1], means.bse[0]))
    close(result.test(4).statistic, ee.pseudo_score_test(events, by="arm", upto=4).statistic)


def test_the_adjusted_test_against_a_loop():
    times, end = (
        np.unique(TABLE.stop[(TABLE.event == 1) & (TABLE.stop <= 4)]),
        TABLE.groupby("id").stop.max(),
    )
    curve = np.diff(
        doubly_robust(plain.pseudo_values(TABLE, times), np.zeros((2, 1, 1))).mean(axis=1), axis=0
    )[0]
    v, total = Z / SCORES + (1 - Z) / (1 - SCORES), 0.0
    for time, step in zip(times, np.diff(curve, prepend=0), strict=True):
        y0, y1 = (
            np.sum((end >= time)[z == Z]) * np.average((end >= time)[z == Z], weights=v[z == Z])
            for z in (0, 1)
        )
        total += (4 - time) * y0 * y1 / (y0 + y1) * step
    result = effect(method="iptw")
    test = result.test(4, "linear")
    close(test.statistic, total)
    resampled_error = result.test(4, "linear", variance="bootstrap", n=1000, seed=1).std_error
    np.testing.assert_allclose(resampled_error, test.std_error, rtol=0.15)


def test_weights_balance_and_the_propensity_fit():
    result = effect(method="iptw")
    peer = sm.Logit(Z, DESIGN).fit(disp=0, tol=1e-12, cov_type="HC0")
    same(result.propensity_fit, peer)
    close(result.propensity_fit.theta, peer.params)
    close(result.propensity_fit.bread, -peer.model.hessian(peer.params))
    v, age = Z / SCORES + (1 - Z) / (1 - SCORES), PEOPLE.age
    close(result.weights, v)
    spread = np.sqrt(age.groupby(Z).var().mean())
    gaps = [
        np.diff([np.average(age[z == Z], weights=x[z == Z]) for z in (0, 1)])[0]
        for x in (1 + 0 * v, v)
    ]
    sizes = [v[z == Z].sum() ** 2 / np.sum(v[z == Z] ** 2) for z in (0, 1)]
    close(result.balance().loc["age"], [*np.divide(gaps, spread), *sizes])


def test_the_treated_level():
    named = TABLE.assign(arm=TABLE.arm.map({0: "usual care", 1: "drug"}))
    same(effect(named, "iptw", treated="drug"), effect(method="iptw"))
    close(effect(named, "iptw").params, -effect(method="iptw").params)
    same(effect(named, "iptw", treatment=named.arm == "drug"), effect(method="iptw"))


def test_poor_overlap_warns_and_separation_is_named():
    with pytest.warns(ee.EejaxWarning, match="Poor overlap"):
        effect(TABLE.assign(age=TABLE.age + 2.5 * TABLE.arm), "iptw")
    with pytest.raises(ee.ConvergenceError, match=r"propensity model.*'age' runs to infinity"):
        effect(TABLE.assign(age=TABLE.arm * (TABLE.id < 9)), "iptw")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"arm": TABLE.index % 2}, {}, r"'arm' changes within a subject.*subjects 0, 1"),
        ({"age": TABLE.stop}, {}, "'age' changes within a subject"),
        ({"arm": TABLE.id % 3}, {}, "two levels, but has 3"),
        ({"age": TABLE.age.where(TABLE.id != 4)}, {}, r"'age' has missing values \(subject 4\)"),
        ({}, {"treated": 2}, "not a level"),
        ({}, {"propensity": None}, "needs propensity="),
        ({}, {"propensity": "arm + age"}, "must not contain the treatment"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ee.DataError, match=message):
        effect(TABLE.assign(**changes), **options)


def test_subjects_with_missing_values_can_be_dropped():
    result = effect(TABLE.assign(age=TABLE.age.where(TABLE.id != 4)), "iptw", missing="drop")
    same(result, effect(TABLE[TABLE.id != 4], "iptw"))
    assert "1 subject without 'age'" in result.summary()


@pytest.mark.filterwarnings("ignore:There are no limits")
def test_linear_learners_give_the_doubly_robust_formula():
    learner = ee.SuperLearner(**LINEAR, cross_fit=False)
    result, pseudo = effect(method="dr_learner", learner=learner), plain.pseudo_values(TABLE, TIMES)
    slopes = np.linalg.lstsq(np.column_stack([DESIGN, Z]), pseudo)[0]
    control, treated = doubly_robust(
        pseudo, np.array([DESIGN @ slopes[:2] + z * slopes[2] for z in (0, 1)])
    )
    close(result.params, np.mean(treated - control, axis=0))
    # The engine adds the small effect of each subject on the others' pseudo-observations.
    np.testing.assert_allclose(
        result.bse, np.std(treated - control, axis=0) / np.sqrt(45), rtol=0.05
    )
    draws = result.bootstrap(2, seed=1)
    refit = effect(resampled(TABLE, draws.weights(1)), "dr_learner", learner=learner)
    close(draws.draws.iloc[1], refit.params)
    times = np.unique(TABLE.stop[TABLE.event == 1])
    with pytest.warns(ee.EejaxWarning, match="Fewer than 5"):
        everywhere = effect(method="dr_learner", learner=learner, times=times)
    end, v = TABLE.groupby("id").stop.max().to_numpy()[:, None], result.weights.to_numpy()
    y0, y1 = (
        (end >= times)[z == Z].sum(axis=0) * np.average((end >= times)[z == Z], 0, v[z == Z])
        for z in (0, 1)
    )
    close(result.test().statistic, y0 * y1 / (y0 + y1) @ np.diff(everywhere.params, prepend=0))


class Memoriser(RegressorMixin, BaseEstimator):
    """Fails if it is asked about a subject that it was trained on."""

    def fit(self, x, y):
        self.seen_ = x[:, -1]
        return self

    def predict(self, x):
        assert not np.isin(x[:, -1], self.seen_).any()
        return np.full(len(x), -50.0)


def test_no_subject_is_predicted_by_a_learner_that_saw_it_or_its_copy():
    learner = ee.SuperLearner(LINEAR["propensity"], [Memoriser(), DummyRegressor()], folds=3)
    result = effect(method="dr_learner", learner=learner)
    assert result.outcome_fit.to_dict() == {"Memoriser": 0.0, "DummyRegressor": 1.0}
    assert result.bootstrap(3, seed=1).converged.all()
    alone = ee.SuperLearner(LINEAR["propensity"], [Memoriser()], folds=3)
    assert effect(method="dr_learner", learner=alone).bootstrap(3, seed=1).converged.all()


class Confident(DummyClassifier):
    """Even odds, except that it all but rules out treatment for the very old."""

    def predict_proba(self, x):
        treated = np.where(np.ravel(x) > np.median(x) + 10, 0.015, 0.5)
        return np.column_stack([1 - treated, treated])


def test_a_learners_huge_weight_warns_and_the_remedy_works():
    rng = np.random.default_rng(0)
    people = {"age": np.append(50, rng.normal(size=199)), "arm": np.arange(1, 201) % 2}
    table = ee.simulate.recurrent_events(people, 1.0, end=5, seed=rng)
    libraries = [Confident()], [DummyRegressor()]
    with pytest.warns(ee.EejaxWarning, match=r"weights are huge.*\(subject 1\).*clip=0.05"):
        effect(table, "dr_learner", learner=ee.SuperLearner(*libraries))
    clipped = effect(table, "dr_learner", learner=ee.SuperLearner(*libraries, clip=0.05))
    close(clipped.weights.max(), 20.0)


def test_the_default_libraries_find_a_curved_propensity():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 400)
    truth = np.where(np.abs(x) > 1, 0.85, 0.15)
    table = ee.simulate.recurrent_events(
        {"age": x, "arm": rng.random(400) < truth}, 1.0, end=5, seed=rng
    )
    result = effect(table, "dr_learner", learner=ee.SuperLearner(folds=2))
    assert result.propensity_fit.index.tolist() == ["nearest neighbours", "GLM", "random forest"]
    assert np.corrcoef(result.propensity_scores, truth)[0, 1] > 0.8


@pytest.mark.filterwarnings("ignore:Fewer than 5 subjects")
def test_an_exponential_draw_of_the_naive_effect_is_a_weighted_mean_function():
    times = [3.1, 5.75]
    resamples = effect(method="naive", propensity=None, times=times).bootstrap(
        10, seed=1, scheme="exponential"
    )
    for k in range(10):
        weights = TABLE.id.map(resamples.weights(k))
        means = ee.mean_function(intervals(TABLE), by="arm", times=times, weights=weights).params
        close(resamples.draws.iloc[k], means[1] - means[0])


def test_a_treatment_made_from_a_column_does_not_replace_it():
    options = {"method": "g_rates", "propensity": None}
    named = effect(TABLE.assign(arm=TABLE.age > 0), **options)
    same(effect(treatment=TABLE.age > 0, **options), named)


def test_the_reference_level_of_the_outcome_model_is_the_control():
    named = TABLE.assign(arm=TABLE.arm.map({0: "placebo", 1: "drug"}))
    coded = effect(named, outcome="C(arm, contr.treatment('placebo')) * age")
    same(coded, effect(outcome="arm * age"))
