"""Likelihoods with two maxima: every fit, resample and imputed set gets the higher one."""

import dense
import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, resampled

import eejax as ee
from eejax.eventdata.events import records_of
from eejax.eventdata.sample import Sample
from eejax.models.trials.counts import CountModel, count_grid
from eejax.models.trials.dropouts import _with_counts
from eejax.resampling.refit import in_each_set

DISPERSIONS = np.append(0, np.geomspace(1e-4, 30, 50))


def two_kinds(large, scatter, small):
    """Pairs of large counts that nearly agree, beside small ones that vary a lot."""
    y = np.array(
        [*np.tile([400 - scatter, 400 + scatter], large), *np.tile([0, 0, 0, 1, 6], small)]
    )
    table = pd.DataFrame({"id": np.arange(len(y)), "y": y, "end": 1.0, "large": 1 * (y > 100)})
    return table.assign(arm=table.id // 2 % 2)


def counts(table):
    return ee.EventData.from_counts(table, id="id", count="y", end="end")


def maxima(table, theta):
    """How many the dense profile has, having checked that none is higher than theta."""
    arrays = np.c_[np.ones(len(table)), table.large], table.end.to_numpy(), table.y.to_numpy()
    heights = dense.count_profile(*arrays, DISPERSIONS)
    assert dense.count_likelihood(np.asarray(theta), *arrays) > heights.max() - 1e-6
    return np.count_nonzero(np.diff(np.sign(np.diff(heights, prepend=-np.inf))) < 0)


@pytest.mark.parametrize(
    ("kinds", "low", "high"),
    [((2, 3, 5), 1, 9), ((3, 3, 5), 0, 0), ((2, 40, 5), 1, 9), ((5, 40, 5), 0.001, 0.1)],
)
def test_the_negative_binomial_takes_the_higher_of_two(kinds, low, high):
    table = two_kinds(*kinds)
    fit = ee.fit_counts(counts(table), "large")
    assert maxima(table, fit.params) == 2 and low <= fit.params["dispersion"] <= high


EVEN = two_kinds(4, 40, 5)  # whose two maxima are about equally high


def test_each_resample_takes_its_own_higher_maximum(each_way):
    draws = ee.fit_counts(counts(EVEN), "large").bootstrap(16, seed=1)
    for k, theta in draws.draws.iterrows():
        maxima(resampled(EVEN, draws.weights(k)), theta)
    assert 0 < (draws.draws.dispersion < 0.1).mean() < 1


def test_so_does_a_fit_with_weights_and_one_in_a_subgroup():
    table = two_kinds(4, 3, 5).eval("w = 2 - large")
    fit = ee.fit_counts(counts(table), "large", weights="w")
    assert maxima(resampled(table, table.w), fit.params) == 2
    table = two_kinds(2, 3, 5)
    both = pd.concat([table.assign(g=0), table.assign(g=1, id=table.id + 100)], ignore_index=True)
    forest = ee.subgroups(counts(both), "arm", "g", adjust="large", model="negative_binomial")
    own = ee.fit_counts(counts(table), "arm + large").params
    assert own["dispersion"] > 1
    close(np.log(forest.params), np.full(3, own["arm"]))


def imputed(table):
    table = table.assign(end=np.where(table.y == 1, 0.5, 1.0))
    return ee.impute_dropouts(counts(table), "arm + large", treatment="arm", horizon=1, delta=3)


def with_estimated_weights(table):
    def odds(theta, data, w):
        return w @ (data["arm"] - theta)

    shares = ee.solve(odds, table[["id", "arm"]], 0.5, cluster="id")
    weights = shares.derive(lambda theta, data, w: 1 + theta * data["arm"])
    return ee.fit_counts(counts(table), "large", weights=weights)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The estimate of .* rests almost wholly")
@pytest.mark.parametrize("analyse", [imputed, with_estimated_weights])
def test_a_draw_of_a_stack_equals_its_refit(analyse):
    draws = analyse(EVEN).bootstrap(12, seed=1)
    for k, theta in draws.draws.iterrows():
        close(theta, analyse(resampled(EVEN, draws.weights(k)).sort_values("id")).params)


def test_each_imputed_set_takes_its_own_higher_maximum():
    model = CountModel.read(Sample.of(records_of(counts(EVEN), timed=False)), "large", None)
    fit, seen = model.solve("negative_binomial"), model.data.observed
    sets = np.array([np.where(seen == 6, x, seen) for x in (3, 4, 5, 6, 8, 12)])
    system = fit.system._replace(data=model.data._replace(grid=count_grid(sets)))
    thetas = in_each_set(system, fit.policy, np.eye(3), _with_counts, sets)[0]
    for y, theta in zip(sets, thetas, strict=True):
        found = np.append(model.uncentring @ theta[:2], max(theta[2], 0))
        maxima(EVEN.assign(y=y[: len(EVEN)]), found)
    assert thetas[0, 2] < 0.1 < 1 < thetas[-1, 2]


@pytest.mark.long
def test_the_shared_frailty_takes_the_higher_of_two():
    """With everyone followed as long, its likelihood is the negative binomial's."""
    for kinds in ((2, 3, 5), (3, 3, 5)):
        table = two_kinds(*kinds)
        who = np.repeat(table.id, table.y).to_numpy()
        times = pd.DataFrame({"id": who, "t": np.linspace(0.01, 0.99, len(who))})
        events = ee.EventData.from_tables(table, times, id="id", time="t", end="end")
        expected = ee.fit_counts(counts(table), "large").params.iloc[1:]
        close(ee.fit_frailty(events, "large").params, expected, 1e-5)


def joint(people, times, **options):
    events = ee.EventData.from_tables(people, times, id="id", time="t", end="end", terminal="dead")
    return ee.fit_frailty(events, "arm", death="arm", **options)


@pytest.mark.long
@pytest.mark.parametrize("power", [3, -3])
def test_the_deaths_may_carry_the_frailty(power):
    """The data are the first in which the events alone show no frailty, and the deaths do."""
    rng = np.random.default_rng(0)
    while True:
        people, times = dense.frail_trial(rng, 80, 0.4, power, rate=0.5)
        plain = dense.JointFrailty(people, times)
        none, some = (plain.maximum(x, 0, fixed=True)[0] for x in (0, 0.01))
        if some < none and (best := plain.maximum(0.3, power))[0] > none + 0.2:
            break
    close(joint(people, times).params, best[1:], 0.01)


@pytest.mark.slow
def test_the_deaths_carry_it_in_the_colorectal_trial():
    columns = {"start": "time0", "stop": "time1", "event": "new.lesions", "terminal": "state"}
    table = load("colorectal")
    fit = ee.fit_frailty(intervals(table, **columns), "treatment", death="treatment")
    rows = table.assign(id=table.id - 1, arm=1 * (table.treatment == "S"))
    people = rows.groupby("id").agg(arm=("arm", "max"), end=("time1", "max"), dead=("state", "any"))
    times = rows[rows["new.lesions"] == 1].rename(columns={"time1": "t"})
    close(fit.params, dense.JointFrailty(people, times).maximum(0.5, 3)[1:], 0.01)
