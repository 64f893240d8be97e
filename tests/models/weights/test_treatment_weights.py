"""Weights for a treatment that changes, against pooled regressions in statsmodels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
import registries
import statsmodels.formula.api as smf
from helpers import close, intervals, load, matches, resampled, same
from matplotlib import pyplot

import eejax as ee

AT, TABLE = [0, 1, 2, 3], load("switching")
EVENTS = intervals(TABLE)
LEAVING = registries.switching(np.random.default_rng(0), 200, leaving=True)


def weights_of(events, formula="previous + marker", **options):
    options = {"at": AT, "stabilize": "previous"} | options
    return ee.treatment_weights(events, "treated", formula, **options)


def periods(table):
    table = table.sort_values(["id", "start"])
    table = table.assign(
        time=table.start, prior_events=table.groupby("id").event.cumsum() - table.event
    )
    return table[table.start.isin(AT)].set_index(["id", "start"])


def ratio(rows, outcome, top, bottom):
    fitted = (
        smf.logit(f"{outcome} ~ {x}", rows).fit(disp=0, tol=1e-12).predict() for x in (top, bottom)
    )
    above, below = (np.where(rows[outcome] == 1, x, 1 - x) for x in fitted)
    return pd.Series(above / below, rows.index)


def by_row(table, weights):
    return weights.params[list(zip(table.id, np.floor(table.start), strict=True))].to_numpy()


def test_the_reference_result():
    fit = ee.fit_rates(EVENTS, multiplicative="treated", row_weights=weights_of(EVENTS))
    matches(fit, "treatment_weights")


def test_time_prior_events_and_dropout():
    top, bottom, rows = (
        "previous + C(time)",
        "previous + marker + prior_events + time",
        periods(LEAVING),
    )
    weights = weights_of(intervals(LEAVING), bottom, stabilize=top, censoring="marker + treated")
    rows["stays"] = 1 * (rows.groupby("id").time.transform("max") > rows.time)
    staying = ratio(rows[rows.time < 3], "stays", top, "marker + treated").reindex(rows.index)
    steps = ratio(rows, "treated", top, bottom) * staying.groupby("id").shift(fill_value=1.0)
    close(weights.params, steps.groupby("id").cumprod())
    peer = smf.logit(f"treated ~ {bottom}", rows).fit(
        disp=0,
        cov_type="cluster",
        cov_kwds={"groups": rows.index.codes[0], "use_correction": False},
    )
    close(weights.treatment_fit.bse, peer.bse)
    assert list(weights.censoring_fit.params.index) == ["Intercept", "marker", "treated"]


def test_a_treatment_that_never_stops():
    table = registries.switching(np.random.default_rng(0), 200, once=True)
    rows = periods(table)
    steps = ratio(rows[rows.previous == 0], "treated", "1", "marker").reindex(
        rows.index, fill_value=1.0
    )
    weights = weights_of(intervals(table), "marker", stabilize="1", once=True)
    close(weights.params, steps.groupby("id").cumprod())


def test_a_cox_model_for_dropout():
    weights = weights_of(EVENTS, censoring=ee.CensoringModel("marker"))
    last, gamma = TABLE.groupby("id").stop.transform("max"), weights.censoring_fit.params.item()
    times = np.sort(TABLE.stop[(TABLE.stop == last) & (last < TABLE.stop[TABLE.event == 1].max())])
    at_risk = (TABLE.start.to_numpy()[:, None] < times) & (times <= TABLE.stop.to_numpy()[:, None])
    risk = at_risk * np.exp(gamma * TABLE.marker.to_numpy())[:, None]
    excess = pd.Series((risk / risk.sum(axis=0) - at_risk / at_risk.sum(axis=0)).sum(axis=1))
    before = (excess.groupby(TABLE.id).cumsum() - excess)[TABLE.start.isin(AT)]
    close(weights.params / weights_of(EVENTS).params, np.exp(before))


def test_rows_are_cut_as_needed_and_matched_by_id():
    merged = TABLE.assign(
        run=(
            (TABLE.treated.diff() != 0) | (TABLE.id.diff() != 0) | (TABLE.event.shift() == 1)
        ).cumsum()
    )
    merged = merged.groupby("run").agg(
        {"id": "first", "start": "first", "stop": "last", "event": "last", "treated": "first"}
    )
    assert len(merged) < 0.8 * len(TABLE)
    weights, options = weights_of(EVENTS), {"additive": "treated", "tau": 3.5}
    fit = ee.fit_rates(intervals(merged[::-1]), **options, row_weights=weights)
    same(fit, ee.fit_rates(EVENTS, **options, row_weights=weights))
    known = ee.fit_rates(EVENTS, **options, row_weights=by_row(TABLE, weights))
    close(fit.params, known.params)


def test_a_weighted_mean_function_with_deaths():
    table = TABLE.assign(
        death=(TABLE.groupby("id").stop.transform("max") == TABLE.stop) & (TABLE.id % 3 == 0)
    )
    events = intervals(table, terminal="death")
    weights = weights_of(events)
    own, times = by_row(table, weights), np.unique(table.stop[table.stop <= 3.5])
    ends = table.stop.to_numpy()[:, None] == times
    at_risk = own @ (
        (table.start.to_numpy()[:, None] < times) & (times <= table.stop.to_numpy()[:, None])
    )
    rate, dying = (plain.ratio((own * table[x]) @ ends, at_risk) for x in ("event", "death"))
    expected = rate @ np.cumprod(np.append(1, 1 - dying))[:-1]
    for given in (weights, own):
        close(ee.mean_function(events, times=3.5, row_weights=given).params.item(), expected)


def test_capped_weights_sampling_weights_and_clusters_are_all_refitted():
    def analyse(table):
        events, people = intervals(table), table.drop_duplicates("id").set_index("id")
        model = ee.solve(ee.equations.glm("marker", [1]), people, np.zeros(1))
        sampling = model.derive(lambda t, d, w: 1 + (d["marker"] - t) ** 2)
        capped = weights_of(events).transform(lambda x: jnp.minimum(x, 3))
        return ee.fit_rates(
            events, multiplicative="treated", row_weights=capped, weights=sampling, cluster="pair"
        )

    table = TABLE.eval("pair = id // 2")
    fit = analyse(table)
    resamples = fit.bootstrap(2, seed=1)
    close(resamples.draws.iloc[1], analyse(resampled(table, resamples.weights(1), "pair")).params)
    assert fit.weight_summary().loc["all", "max"] == 3


def test_baselines_and_checks_carry_the_weights_model():
    weights = weights_of(EVENTS)
    fit = ee.fit_rates(EVENTS, multiplicative="treated", row_weights=weights)
    resamples = fit.baseline(3).bootstrap(1, seed=1)
    events = intervals(resampled(TABLE, resamples.weights(0)))
    refit = ee.fit_rates(events, multiplicative="treated", row_weights=weights_of(events))
    close(resamples.draws.iloc[0], refit.baseline(3).params)
    assert fit.check(200, seed=1).p_value > 0.01 and fit.weight_fit is weights.treatment_fit
    close(
        weights.bse.iloc[:8],
        weights.bootstrap(2000, seed=1, scheme="multiplier").bse.iloc[:8],
        0.05,
    )


def test_the_weights_can_be_looked_at():
    weights = weights_of(EVENTS)
    own = weights.params.xs(2.0, level="time")
    expected = [len(own), own.min(), own.mean(), own.max(), own.sum() ** 2 / (own**2).sum()]
    close(weights.weight_summary().loc[2.0], expected)
    assert f"{own.max():.4f}" in weights.summary()
    assert len(weights.plot().collections[0].get_offsets()) == len(weights.params)
    pyplot.close("all")


def test_huge_weights_warn_and_the_remedy_works():
    odd = TABLE.assign(marker=TABLE.marker.mask((TABLE.id == 1) & (TABLE.start >= 1), -3.0))
    odd.loc[(odd.id == 1) & (odd.start >= 1), "treated"] = 1
    with pytest.warns(ee.EejaxWarning, match=r"treatment weights are huge.*\(subject 1\)"):
        weights = weights_of(intervals(odd))
    capped = weights.transform(lambda w: jnp.minimum(w, 10))
    assert capped.weight_summary().effective_size["all"] > 300


def test_time_before_the_first_decision_has_weight_one():
    with pytest.warns(ee.EejaxWarning, match="before their first time"):
        weights = weights_of(EVENTS, at=[1, 2, 3])
    known = weights.params.reindex(
        list(zip(TABLE.id, np.floor(TABLE.start), strict=True)), fill_value=1.0
    )
    fits = (
        ee.fit_rates(EVENTS, multiplicative="treated", row_weights=x)
        for x in (weights, known.to_numpy())
    )
    close(*(fit.params for fit in fits))


REFUSED = {
    "changes at times that are not in at=: '2'": lambda: weights_of(EVENTS, at=[0, 1, 3]),
    "Nobody is at risk just after time '4'": lambda: weights_of(EVENTS, at=[*AT, 4]),
    "never stop": lambda: weights_of(EVENTS, once=True),
    "must not contain the treatment": lambda: weights_of(EVENTS, "treated + marker"),
    "two levels": lambda: ee.treatment_weights(EVENTS, "marker", "previous", at=AT),
    "goes in row_weights=": lambda: ee.mean_function(EVENTS, weights=weights_of(EVENTS)),
    "result of treatment_weights": lambda: ee.mean_function(
        EVENTS, row_weights=ee.mean_function(EVENTS)
    ),
    "no weight from time 3": lambda: ee.mean_function(
        EVENTS, row_weights=weights_of(intervals(TABLE.query("id > 1 or start < 3")))
    ),
    "have no estimated weight": lambda: ee.mean_function(
        EVENTS, row_weights=weights_of(EVENTS.subset("id > 1"))
    ),
    "clock='gap'": lambda: ee.fit_rates(
        EVENTS.by_event_number(2, clock="gap"),
        multiplicative="treated",
        row_weights=weights_of(EVENTS),
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(ee.DataError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize("name", ["time", "prior_events"])
def test_a_users_own_column_is_not_shadowed(name):
    table = load("switching")
    own = intervals(table.assign(**{name: table.marker}))
    same(
        ee.treatment_weights(own, "treated", name, at=range(4)),
        ee.treatment_weights(intervals(table), "treated", "marker", at=range(4)),
    )


def test_a_period_in_which_nobody_starts_changes_no_weight():
    table = load("switching")
    starts = table.start.where(table.treated == 1).groupby(table.id).transform("min")
    events = intervals(table.assign(treated=1 * (table.start >= starts.mask(starts == 2, 3))))
    models = {"formula": "C(time) + marker", "stabilize": "C(time)", "once": True}
    fits = (
        ee.fit_rates(
            events,
            multiplicative="treated",
            row_weights=ee.treatment_weights(events, "treated", at=at, **models),
        )
        for at in ([0, 1, 2, 3], [0, 1, 3])
    )
    same(*fits)
