"""Weights on the risk sets: in the pseudo-score test, and where follow-up is cut at fewer times."""

import numpy as np
import plain
import pytest
from helpers import close, intervals, load, random_intervals

import eejax as ee
from eejax.models.weights import censoring
from eejax.simulate import recurrent_events

MODEL = ee.CensoringModel("x")


def test_the_weighted_log_rank_test_against_dense_sums():
    table = random_intervals(3, 60)
    times, arm = np.unique(table.stop), table.arm.to_numpy()
    start, stop = (table[x].to_numpy()[:, None] for x in ("start", "stop"))

    def statistic(w):
        weights = (w[table.id] * table.dose).to_numpy()[:, None]
        at_risk = weights * ((start < times) & (times <= stop))
        events = weights * (stop == times) * table.event.to_numpy()[:, None]
        return np.sum(events * (arm[:, None] - plain.ratio(arm @ at_risk, at_risk.sum(axis=0))))

    test, w = ee.pseudo_score_test(intervals(table), by="arm", row_weights="dose"), np.ones(60)
    close(test.statistic, statistic(w))
    close(test.std_error, np.linalg.norm(plain.differences(statistic, w)))


@pytest.mark.parametrize("option", ["row_weights", "censoring"])
def test_with_estimated_weights_it_is_the_score_test_of_the_rate_model(option):
    events = intervals(load("dropout").query("id < 120"), terminal="death")
    given = MODEL if option == "censoring" else ee.treatment_weights(events, "arm", "x", at=0)
    test = ee.pseudo_score_test(events, by="arm", **{option: given})
    expected = ee.fit_rates(events, "arm", **{option: given}).score_test("arm")
    close((test.statistic / test.std_error) ** 2, expected.statistic)
    with pytest.raises(ee.DataError, match="Poisson variance ignores clusters and weights"):
        ee.pseudo_score_test(events, by="arm", variance="poisson", **{option: given})


def test_censoring_is_not_weighted_for_twice():
    events = intervals(load("switching"))
    weights = ee.treatment_weights(events, "treated", "marker", at=[0, 1, 2, 3], censoring="marker")
    for given in (weights, weights.transform(lambda w: w.clip(max=5))):
        with pytest.raises(ee.DataError, match="allow for censoring already"):
            ee.fit_rates(
                events, "treated", row_weights=given, censoring=ee.CensoringModel("marker")
            )


def test_a_term_that_is_missing_only_after_the_first_event_drops_nobody_from_its_incidence():
    table = load("dropout").query("id < 120")
    holes = table.assign(x=table.x.mask((table.start > 0) & (table.id % 3 == 0)))
    found, expected = (
        ee.cumulative_incidence(intervals(x), times=1, censoring=MODEL, missing="drop")
        for x in (holes, table)
    )
    close(found.tidy(), expected.tidy())


@pytest.mark.parametrize("steps", [20, 60])
def test_fewer_cuts_leave_little_of_the_bias_that_the_weights_remove(monkeypatch, steps):
    """The weights at the start of each stretch would leave about 5%, however large the sample."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.7, 1.7, 4000)
    ends = {"end": rng.exponential(3 * np.exp(-x)).clip(max=3), "death": rng.exponential(3 / 3**x)}
    table = recurrent_events({"x": x}, np.exp(0.5 * x), seed=rng, **ends)
    # On a grid, the exact weights are cheap in a sample that is large enough to show a bias.
    table[["start", "stop"]] = np.ceil(table[["start", "stop"]] * steps) / steps
    events = intervals(table.query("start < stop"), terminal="death")

    def analyse(model):
        curve = ee.survival_function(events, times=[1.5, 2.5], censoring=model)
        return ee.joint(curve=curve, rate=ee.rate_while_alive(events, horizon=2.5, censoring=model))

    unweighted, exact = analyse(None), analyse(MODEL)
    monkeypatch.setattr(censoring, "MOST_PIECES", 1)
    thinned = analyse(MODEL)
    left = np.abs((thinned.params - exact.params) / (unweighted.params - exact.params))
    assert left.min() > 0 and left.max() < 0.015
    close(thinned.bse / exact.bse, np.ones(3), 0.01)
