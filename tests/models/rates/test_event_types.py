import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from helpers import close, draws_equal_refits, intervals, load, same

import eejax as ee

MODEL = {"additive": "w", "multiplicative": "x", "by_type": True, "instrument": "covariates"}
HISTORY = "time + prior_events + w + x"


def weighted(table):
    return ee.fit_rates(intervals(table, event_type="type"), **MODEL, type_model=HISTORY)


def type_design(table):
    events = table[table.event == 1]
    prior = events.groupby("id").cumcount()
    return events, np.column_stack([np.ones(len(events)), events.stop, prior, events.w, events.x])


def test_yes_theorem_1():
    table = load("two_types")
    fit, (events, v) = weighted(table), type_design(table)
    people, times = table.groupby("id").last(), np.unique(table.stop)
    owner, when = people.index.get_indexer(events.id), np.searchsorted(times, events.stop)
    y, dt = people.stop.to_numpy()[:, None] >= times, np.diff(times, prepend=0)
    z, known = people[["w", "x"]].to_numpy(), events.type.notna().to_numpy()
    second = (events.type == "other").to_numpy()
    pi = sm.Logit(second[known], v[known]).fit(disp=0, tol=1e-12).predict(v)
    omega = (v.T * known * pi * (1 - pi)) @ v
    gamma = np.zeros((len(people), 5))
    np.add.at(gamma, owner, v * (known * (second - pi))[:, None])

    for k, (kind, sign) in enumerate((("fever", -1), ("other", 1))):
        names = [f"add(w)|{kind}", f"x|{kind}"]
        g, h = z[:, 0] * fit.params[names[0]], np.exp(z[:, 1] * fit.params[names[1]])
        counts = np.zeros(y.shape)
        np.add.at(counts, (owner, when), np.where(known, second == k, pi if k else 1 - pi))
        raw = counts - y * np.outer(g, dt)
        dmu = raw.sum(axis=0) / (h @ y)
        centred = z[:, None] - (y.T * h) @ z / (h @ y)[:, None]
        slopes = np.stack([np.outer(z[:, 0], dt), np.outer(h * z[:, 1], dmu)], axis=-1)
        a = np.einsum("it,itp,itq->pq", y, centred, slopes)
        psi = (centred[owner, when].T * ~known * sign * pi * (1 - pi)) @ v
        phi = np.einsum("itp,it->ip", centred, raw - y * np.outer(h, dmu))
        phi += gamma @ np.linalg.solve(omega, psi.T)
        close(fit.influence[names], np.linalg.solve(a, phi.T).T, 1e-7)


def test_the_probit_type_model():
    table = load("two_types")
    options = MODEL | {"type_model": HISTORY, "type_link": "probit"}
    fit = ee.fit_rates(intervals(table, event_type="type"), **options)
    events, v = type_design(table)
    known, second = events.type.notna().to_numpy(), (events.type == "other").to_numpy()
    robust = {"groups": events.id[known].to_numpy(), "use_correction": False}
    peer = sm.Probit(second[known], v[known]).fit(
        disp=0, tol=1e-12, cov_type="cluster", cov_kwds=robust
    )
    close([*fit.type_fit.params, *fit.type_fit.bse], [*peer.params, *peer.bse])
    # An event of unknown type counts for its probability.
    shares = pd.Series(np.where(known, second, peer.predict(v)), events.index)
    rates = plain.Rates(
        table.assign(event=shares).fillna({"event": 0}), ["w"], ["x"], instrument="covariates"
    )
    close(
        fit.params[["add(w)|other", "x|other"]],
        plain.root(lambda x: rates(x, np.ones(150)), np.zeros(2)),
    )
    table.loc[(table.type == "other") & (table.index % 3 == 0), "type"] = "rash"
    with pytest.raises(ee.DataError, match="needs two event types"):
        ee.fit_rates(intervals(table, event_type="type"), **options)


def test_the_type_model_for_three_types_is_a_multinomial_logit():
    table = load("two_types")
    table.loc[(table.type == "other") & (table.index % 3 == 0), "type"] = "rash"
    types, (events, v) = weighted(table).type_fit, type_design(table)
    known = events.type.notna().to_numpy()
    peer = sm.MNLogit(pd.factorize(events.type[known], sort=True)[0], v[known]).fit(
        disp=0, tol=1e-12
    )
    close(types.params, peer.params.T.ravel())
    assert types.params.index[[0, 7]].tolist() == ["Intercept|other", "prior_events|rash"]


def test_a_draw_equals_a_refit_with_the_type_model():
    draws_equal_refits(weighted, load("two_types"))


def test_coefficients_by_type_equal_separate_fits_and_complete_cases_drop_the_rest():
    table = load("two_types")
    fit = ee.fit_rates(intervals(table, event_type="type"), **MODEL, type_model="complete_case")
    alone = ee.fit_rates(intervals(table, event=table.type == "fever"), **MODEL | {"by_type": None})
    close(fit.params.iloc[[0, 2]], alone.params)
    close(fit.bse.iloc[[0, 2]], alone.bse)
    close(fit.baseline([1, 2]).params["fever"], alone.baseline([1, 2]).params)
    close(fit.residuals()["fever"], alone.residuals())
    ours, theirs = fit.check(50, seed=1), alone.check(50, seed=1)
    assert ours.by_type.index.tolist() == ["fever", "other"]
    # The two checks choose their grids of times from different events.
    np.testing.assert_allclose(ours.by_type.statistic["fever"], theirs.statistic, rtol=0.1)
    assert f"{table.type[table.event == 1].isna().sum()} events of unknown type" in fit.summary()


def test_types_with_their_own_follow_up_equal_strata_in_clusters():
    table = ee.simulate.Chen(60, by_type=True).table(seed=2).query("type == 1 or stop < 3")
    fit = ee.fit_rates(intervals(table, event_type="type", per_type=True), multiplicative="z")
    apart = intervals(table, id=2 * table.id + table.type)
    same(fit, ee.fit_rates(apart, multiplicative="z", strata="type", cluster="id"))
    with pytest.raises(ee.DataError, match="per_type=True"):
        intervals(table, event_type="type")


def test_only_the_named_terms_are_split():
    events = intervals("two_types", event_type="true_type")
    fit = ee.fit_rates(events, multiplicative="w + x", by_type=["x"])
    assert fit.params.index.tolist() == ["w", "x|fever", "x|other"]
    with pytest.raises(ee.DataError, match="not a term"):
        ee.fit_rates(events, multiplicative="w + x", by_type=["y"])


def test_mean_functions_by_type_add_up():
    events = intervals("two_types", event_type="true_type")
    by_type = ee.mean_function(events, times=[1, 3]).params
    close(
        by_type["fever"] + by_type["other"],
        ee.mean_function(events, times=[1, 3], by_type=False).params,
    )
    close(ee.mean_function(events, by="true_type", times=[1, 3]).params, by_type)


def test_unknown_types_need_a_decision():
    events = intervals("two_types", event_type="type")
    with pytest.raises(ee.DataError, match=r"'type' gives no type .*subjects 4, .*type_model="):
        ee.fit_rates(events, multiplicative="x")
    with pytest.raises(ee.DataError, match="by_type=False"):
        ee.mean_function(events)
