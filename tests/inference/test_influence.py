"""Errors on demand, passes shared between strata, and bands from the covariance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, random_intervals, visits

import eejax as ee
from eejax.inference import influence, quantities
from eejax.inference.influence import Linearisation

TABLE = random_intervals(5, 90).assign(pair=lambda t: t.id // 6 * 3 + t.site)
MOVERS = TABLE.assign(site=lambda t: t.site.mask((t.site == 0) & (t.start > 3), 1))
VISITS = ee.simulate.Lyu(90).table(seed=1).assign(site=lambda t: t.id % 3)
TYPES = load("two_types").assign(site=lambda t: t.id % 3)
BY_SITE = {"multiplicative": "age", "strata": "site"}


def smoothed(shape):
    kernel = {"covariates": ee.Kernel(4.0, shape), "tau": 15, "strata": "site"}
    return ee.fit_rates(visits(VISITS), multiplicative="x", **kernel).baseline([4, 9])


# Each with the number of its blocks.
CURVES = {
    "mean": (lambda: ee.mean_function(intervals(TABLE, terminal="death"), by="site"), 3),
    "baseline": (lambda: ee.fit_rates(intervals(TABLE), **BY_SITE).baseline(), 3),
    "clustered": (lambda: ee.fit_rates(intervals(TABLE), **BY_SITE, cluster="pair").baseline(), 3),
    "movers": (lambda: ee.fit_rates(intervals(MOVERS), **BY_SITE).baseline(), 2),
    "profiles": (
        lambda: ee.fit_rates(intervals(TABLE), additive="arm", **BY_SITE, weights="weight").predict(
            {"arm": [0, 1, 1], "age": [0, 1, 2], "site": [2, 0, 2]}, monotone=True
        ),
        2,
    ),
    "types": (
        lambda: ee.fit_rates(
            intervals(TYPES, event_type="type"), multiplicative="x", strata="site", type_model="x"
        ).baseline([1, 2]),
        3,
    ),
    "epanechnikov": (lambda: smoothed("epanechnikov"), 3),
    "gaussian": (lambda: smoothed("gaussian"), 3),
}


@pytest.mark.parametrize("kept_numbers", [influence.KEPT_NUMBERS, 0])
@pytest.mark.parametrize("name", CURVES)
def test_shared_passes_give_what_one_pass_for_each_point_gives(name, kept_numbers, monkeypatch):
    make, blocks = CURVES[name]
    shared = make()._uncorrected
    assert shared.quantity.blocks.of_output.max() + 1 == blocks
    plain = Linearisation(shared.solution, shared.quantity._replace(blocks=None))
    matrix, draws = plain.influence(), np.vstack(list(plain.multiplier_draws(1, 0, 9)))
    monkeypatch.setattr(influence, "KEPT_NUMBERS", kept_numbers)
    close(shared.influence(), matrix, 1e-11)
    close(shared.variance, np.sum(matrix**2, axis=0), 1e-11)
    close(shared.third_moment, np.sum(matrix**3, axis=0), 1e-11)
    close(shared.covariance(), matrix.T @ matrix, 1e-11)
    # Streamed draws are centred, which also removes what the solver left of U.
    close(np.vstack(list(shared.multiplier_draws(1, 0, 9))), draws, 1e-11 if kept_numbers else 1e-8)


@pytest.mark.parametrize("count", [1, 3, 4, 5])
def test_a_few_points_have_the_errors_that_they_have_among_many(count):
    fit, times = ee.fit_rates(intervals(TABLE), multiplicative="age"), np.linspace(1, 4, 20)
    close(fit.baseline(times[:count]).bse, fit.baseline(times).bse.iloc[:count], 1e-12)


def test_groups_that_all_share_clusters_share_no_pass():
    curve = ee.mean_function(intervals(TABLE), by="site", cluster="family")
    assert curve._uncorrected.quantity.blocks is None


@pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")  # of strata with four subjects
def test_each_stratum_gets_its_own_event_times_and_the_passes_do_not_grow_with_the_strata():
    table = random_intervals(1, 1000).assign(site=lambda t: t.id % 250)
    curve = ee.fit_rates(intervals(table), **BY_SITE).baseline()
    expected = table[table.event == 1].groupby(["site", "stop"]).size()
    assert curve.params[curve.params != 0].index.tolist() == expected.index.tolist()  # or NaN
    assert curve.params.index.get_level_values("site").nunique() == 250
    assert (
        curve._uncorrected.quantity.blocks.passes().max() + 1
        == expected.groupby("site").size().max()
    )


def test_errors_wait_until_they_are_asked_for(monkeypatch):
    calls, real = [], quantities.gradients
    monkeypatch.setattr(quantities, "gradients", lambda *x: calls.append(x) or real(*x))
    curve = ee.mean_function(intervals("cgd"), by="treat")
    restored = pickle.loads(pickle.dumps(curve))
    assert curve.params.iloc[-1] > 0 and curve.bootstrap(5).bse.iloc[-1] > 0 and not calls
    curve.tidy(), curve.band(), curve.cov_params()
    assert len(calls) == 1
    pd.testing.assert_frame_equal(restored.tidy(), curve.tidy())


def test_an_error_that_is_not_finite_is_refused_when_it_is_asked_for():
    fit = ee.solve(lambda t, y, w: w @ (y - t), np.arange(30.0), 0.0)
    kink = fit.derive(lambda t, y, w: ((w.sum() - 30) ** 2) ** 0.25)
    assert kink.params.iloc[0] == 0
    with pytest.raises(ee.DataError, match="derivative is NaN or infinite"):
        kink.summary()


def test_a_band_from_the_covariance_is_the_band_from_the_clusters(monkeypatch):
    curve = ee.mean_function(intervals(TABLE), by="arm", times=[3.5, 4, 4.01, 4.5])

    def critical():
        band = curve.band(seed=1, n=40_000)
        return np.log(band.conf_high / curve.params) * curve.params / curve.bse

    expected = critical()
    monkeypatch.setattr(influence, "MANY_CLUSTERS", 0)
    assert 0 < np.abs(critical() - expected).max() < 0.04  # four Monte Carlo errors


@pytest.mark.filterwarnings("ignore:The estimate of .* rests almost wholly")
def test_fay_and_graubard_cap_a_leverage_at_three_quarters():
    """For a weighted mean, a unit's leverage is its share of the weight: here 0.9 for the first."""
    y, w = np.random.default_rng(0).normal(size=31), np.append(270, np.ones(30))
    scores, leverage = w * (y - w @ y / 300), np.append(0.75, np.full(30, 1 / 300))
    fit = ee.solve(lambda t, y, w: w @ (y - t), y, 0.0, weights=w).corrected("fay_graubard")
    close(fit.bse, [np.sqrt(np.sum(scores**2 / (1 - leverage))) / 300], 1e-12)
