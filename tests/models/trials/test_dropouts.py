"""Reference-based imputation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, matches, poisson, same
from matplotlib import pyplot

import eejax as ee
from eejax.models.trials import dropouts

TABLE = load("deaths")
EVENTS = intervals(TABLE, terminal="death")


def impute(events=EVENTS, formula="arm + x", **options):
    return ee.impute_dropouts(events, formula, **({"treatment": "arm", "horizon": 3} | options))


def people():
    seen = TABLE.assign(event=TABLE.event * (TABLE.stop <= 3), stop=TABLE.stop.clip(upper=3))
    seen["death"] *= TABLE.stop <= 3
    columns = {"event": "sum", "stop": "max", "death": "max", "arm": "max", "x": "max"}
    return seen.groupby("id").agg(columns).reset_index()


def counts(table):
    return ee.EventData.from_counts(table, id="id", count="event", end="stop")


@pytest.mark.parametrize("assume", ["jump_to_reference", "copy_reference", "at_random"])
def test_the_reference_results(assume):
    matches(impute(assume=assume, delta=[1, 2]), assume)


def test_the_reference_arm_is_the_first_level():
    arm = pd.Categorical(np.where(TABLE.arm, "active", "placebo"), ["placebo", "active"])
    for coded in (arm, TABLE.arm == 1, 10 + 5 * TABLE.arm, np.where(TABLE.arm, "b ", "a")):
        events = intervals(TABLE.assign(arm=coded), terminal="death")
        same(impute(events, delta=2), impute(delta=2))


def test_without_dropouts_it_is_the_poisson_fit():
    events = counts(people().assign(stop=3))
    both = {"a": impute(events), "b": ee.fit_counts(events, "arm + x", family="poisson")}
    table = ee.compare({name: x.corrected("none") for name, x in both.items()}, "arm")
    close(*table.iloc[:, 1:].to_numpy(float))


def test_three_arms_have_a_ratio_for_each_delta():
    table = people().eval("arm = id % 3")
    with pytest.raises(ee.DataError, match=r"Write C\(arm\)"):
        impute(counts(table))
    table["arm"] = table.arm.map({0: "a", 1: "b", 2: "c"})
    result = impute(counts(table), delta=[2, 1])
    assert list(result.params.index) == [("b", 2), ("b", 1), ("c", 2), ("c", 1)]
    close(result.params.xs(2, level="delta"), impute(counts(table), delta=2).params)
    rubin = impute(counts(table.assign(stop=3)), delta=[2, 1], imputations=2)
    fit = ee.fit_counts(counts(table.assign(stop=3)), "arm + x")
    close(np.log(rubin.params), fit.params.iloc[[1, 1, 2, 2]])


def test_rubins_version_equals_a_loop_over_its_data_sets(monkeypatch):
    kept, draw = [], dropouts._draw_counts
    monkeypatch.setattr(dropouts, "_draw_counts", lambda *x: kept.append(draw(*x)) or kept[0])
    result, table = impute(delta=[3, 1], imputations=5, seed=1), people()
    table["stop"] = table.stop.where(table.death == 1, 3)
    for position, sets in enumerate(kept[0]):
        fits = [ee.fit_counts(counts(table.assign(event=x[:200])), "arm + x") for x in sets]
        expected, found = (
            ee.pool(fits).tidy(exponentiate=True).loc["arm"],
            result.tidy().iloc[position],
        )
        close([found.estimate, found.std_error / found.estimate], expected.iloc[:2])
        # The imputed sets borrow the leverages and degrees of freedom of the observed one.
        close(found.iloc[2:], expected.iloc[2:], 1e-3)


@pytest.mark.long
def test_rubins_version_agrees_with_a_plain_loop_that_draws_its_own():
    rng, table = np.random.default_rng(5), people()
    table = table.assign(death=0)  # so that half are dropouts
    fit, fits = ee.fit_counts(counts(table), "arm + x"), []
    for _ in range(300):
        intercept, arm, slope, k = rng.multivariate_normal(fit.params, fit.cov_params())
        rate, size = np.exp(intercept + slope * table.x), 1 / k + table.event
        odds = (
            2**table.arm
            * rate
            * (3 - table.stop)
            / (1 / k + rate * np.exp(arm * table.arm) * table.stop)
        )
        further = rng.negative_binomial(size, 1 / (1 + odds))
        fits.append(
            ee.fit_counts(counts(table.assign(event=table.event + further, stop=3)), "arm + x")
        )
    plain, result = ee.pool(fits), impute(counts(table), delta=2, imputations=3000, seed=1)
    noise = np.std([x.params["arm"] for x in fits]) / 300**0.5
    close(np.log(result.params.item()), plain.params["arm"], 3.5 * noise)
    close((result.bse / result.params).item() / plain.bse["arm"], 1.0, 0.05)


def test_a_seed_repeats_the_imputations_and_the_result_pickles():
    one, other, third = (impute(imputations=5, seed=seed) for seed in (1, 1, 2))
    same(one, pickle.loads(pickle.dumps(other)), 0)
    assert one.params.item() != third.params.item()
    assert "These errors are Rubin's" in one.summary()
    assert ee.compare({"Rubin": one}, "arm").measure.item() == "rate ratio"


def test_counts_without_overdispersion_can_be_imputed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": np.arange(100) % 2, "stop": rng.choice([1.0, 3.0], 100)})
    events = counts(table.assign(id=table.index, event=table.stop + rng.integers(0, 2, 100)))
    means, rubin = (impute(events, "arm", imputations=x) for x in (None, 200))
    close(rubin.params, means.params, 0.03)
    assert "underdispersed" in means.summary()


@pytest.mark.parametrize("options", [{}, {"imputations": 20, "seed": 1}])
def test_the_tipping_point_is_named_and_drawn(options):
    result = impute(delta=[8, 1, 4, 2], **options)
    limits = result.conf_int().sort_index()
    point = limits.index[limits.conf_high >= 1][0]
    assert point > 1 and f"first reach 1 at delta = {point:g}," in result.summary()
    ax = result.plot()
    assert f"Tipping point, {point:g}" in ax.get_legend_handles_labels()[1]
    close(ax.lines[0].get_ydata().astype(float), result.params.sort_index())
    pyplot.close(ax.figure)


def test_resamples_and_corrections_name_the_tipping_point_of_their_own_limits():
    means, rubin = (impute(delta=[1, 4, 8], **x) for x in ({}, {"imputations": 3, "seed": 1}))
    draws = means.bootstrap(200, seed=1, scheme="multiplier")
    for result in (draws, rubin.corrected("none"), rubin.corrected("df")):
        limits = result.conf_int()
        point = limits.index[limits.conf_high >= 1][0]
        assert f"first reach 1 at delta = {point:g}," in result.summary()
    assert "first reach" not in means.contrast([[-1, 1, 0]]).summary()


def test_a_horizon_that_nobody_reached_is_refused_unless_it_is_a_column():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"arm": np.arange(60) % 2, "end": 2.0, "year": 6, "far": 1e10})
    events = poisson(people.assign(days=700 + people.index), 1, rng)
    with pytest.raises(ee.DataError, match=r"Nobody was followed.*horizon='column'.*up to 2\."):
        impute(events, "arm", horizon=6)
    # Two thirds of the time is unseen, and has the reference arm's rate.
    seen = ee.fit_counts(events, "arm").params["arm"]
    close(impute(events, "arm", horizon="year").params, [np.exp(seen) / 3 + 2 / 3])
    with pytest.warns(ee.EejaxWarning, match="Nobody was followed to their horizon in 'days'"):
        impute(events, "arm", horizon="days")
    with pytest.raises(ee.DataError, match="An imputed count"):
        impute(events, "arm", horizon="far", imputations=5)


def test_each_subject_may_have_their_own_horizon():
    table = TABLE.assign(planned=1.5 + TABLE.id % 4 / 2)
    inside = table.stop <= table.planned
    seen = table.assign(event=table.event * inside, death=table.death * inside)
    own = seen.groupby("id").agg(dict.fromkeys(["stop", "death", "arm", "planned"], "max"))
    own = own.assign(event=seen.groupby("id").event.sum(), stop=own.stop.clip(upper=own.planned))
    intercept, slope, k = ee.fit_counts(counts(own.reset_index()), "arm").params
    left = (own.planned - own.stop) * (1 - own.death)
    frailty = (1 + k * own.event) / (1 + k * np.exp(intercept + slope * own.arm) * own.stop)
    completed = own.event + 2**own.arm * np.exp(intercept) * left * frailty
    rates = completed.groupby(own.arm).sum() / (own.stop + left).groupby(own.arm).sum()
    for horizon in ("planned", table.planned):
        result = impute(intervals(table, terminal="death"), "arm", horizon=horizon, delta=2)
        close(result.params, [rates[1] / rates[0]])
    words = " ".join(result.summary().split())
    assert "own, from 1.5 to 3" in words and f"{np.count_nonzero(left)}, of whom" in words


def test_those_who_stayed_until_the_trial_closed_are_no_dropouts():
    table, closing = people().assign(death=0), pd.Timestamp("2021-06-30")
    table["planned"] = 200 + 2 * table.id
    table["stop"] = table.planned - 90 * (table.id % 5 == 0)
    dated = table.assign(entry=closing - pd.to_timedelta(table.planned, "D"), planned=closing)
    dated["stop"] = dated.entry + pd.to_timedelta(table.stop, "D")
    events = ee.EventData.from_counts(dated, id="id", count="event", end="stop", origin="entry")
    with pytest.raises(ee.DataError, match=r"entered too late.*horizon='column'"):
        impute(events, horizon=table.stop.max())
    for horizon in ("planned", closing):
        same(impute(events, horizon=horizon), impute(counts(table), horizon="planned"))


def test_a_gap_that_spans_the_horizon_is_no_dropout():
    rows = TABLE[TABLE.id == TABLE.groupby("id").stop.max().idxmax()]
    gone = rows.index[(rows.start < 3) & (rows.stop >= 3)]
    later = rows.tail(1).assign(start=10.0, stop=11.0, event=0, death=0)
    alive = TABLE.assign(death=TABLE.death * (TABLE.id != later.id.item()))
    whole, broken = (pd.concat([x, later], ignore_index=True) for x in (alive, alive.drop(gone)))
    results = (impute(intervals(x, terminal="death")) for x in (whole, broken))
    assert len({dict(x._description.facts)["Dropouts"].split(";")[0] for x in results}) == 1


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "has missing values"), (0, "must be positive")]
)
def test_a_bad_planned_end_names_its_subject(value, message):
    events = intervals(TABLE.assign(planned=np.where(TABLE.id == 7, value, 3)))
    with pytest.raises(ee.DataError, match=rf"'planned' {message}.*subject 7"):
        impute(events, horizon="planned")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x"}, "treatment must name a column in the formula"),
        ({"formula": "arm * x"}, "in an interaction"),
        ({"assume": "J2R"}, "assume='J2R' is not known"),
        ({"delta": -1}, "delta must be"),
        ({"delta": []}, "delta must be"),
        ({"delta": [1, np.nan]}, "delta must be"),
        ({"delta": [1, 1]}, "repeats"),
        ({"horizon": 0}, "must be positive"),
        ({"imputations": 1}, "at least 2"),
        ({"imputations": 10**8}, "would need"),
        ({"seed": 1}, "nothing is random"),
        ({"events": EVENTS.by_event_number(1)}, "whole of follow-up"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ee.DataError, match=message):
        impute(**options)
