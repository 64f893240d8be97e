import numpy as np
import pandas as pd
import plain
import pytest
from helpers import close, draws_equal_refits, intervals, random_intervals, same

import eejax as ee

TABLE = random_intervals(8, 45, whole=True)


def with_death(table):
    return intervals(table, terminal="death")


def test_a_case_worked_by_hand():
    rows = [
        (1, 1, 1, 0),
        (1, 3, 1, 0),
        (1, 4, 0, 0),
        (2, 2, 0, 1),
        (3, 1.5, 1, 0),
        (3, 2.5, 0, 0),
        (4, 3.5, 1, 0),
        (4, 4, 0, 0),
    ]
    table = pd.DataFrame(rows, columns=["id", "time", "event", "death"])
    events, censored = (
        ee.EventData.from_events(table, id="id", time="time", event="event", terminal=x)
        for x in ("death", None)
    )
    close(ee.pseudo_observations(events, [4])[4], [2, 0, 2, 1], 1e-12)
    close(ee.mean_function(events, times=4).params, [1.25], 1e-12)
    close(ee.mean_function(censored, times=4).params, [1.5], 1e-12)
    close(ee.rate_while_alive(events, horizon=4).params, [1.25 / (2 + 2 * 0.75)], 1e-12)


def test_the_mean_by_group_with_late_entry_and_ties():
    table, times = random_intervals(8, 45), [2.0, 4.5]
    expected = [plain.mean_count(own, times, deaths=True) for _, own in table.groupby("arm")]
    close(
        ee.mean_function(with_death(table), by="arm", times=times).params, np.ravel(expected), 1e-12
    )


def test_ghosh_lin_against_the_plain_version():
    people, times = TABLE.groupby("id").last(), np.unique(TABLE.stop)
    x, end, died = (
        people[["arm", "age"]].to_numpy(),
        people.stop.to_numpy()[:, None],
        people.death.to_numpy(),
    )
    counts = pd.crosstab(TABLE.id, TABLE.stop, TABLE.event, aggfunc="sum").fillna(0).to_numpy()

    def parts(beta, w):
        censored, dying = ((w * (died == k)) @ (end == times) for k in (0, 1))
        before = np.append(
            1, np.cumprod(1 - plain.ratio(censored, w @ (end >= times) - dying))[:-1]
        )
        stays = np.where(
            end >= times, 1, died[:, None] * before / before[np.searchsorted(times, end)]
        )
        return (w * np.exp(x @ beta))[:, None] * stays

    def equation(beta, w):
        risk = parts(beta, w)
        return np.einsum(
            "it,itp->p", w[:, None] * counts, x[:, None] - risk.T @ x / risk.sum(axis=0)[:, None]
        )

    fit, w = (
        ee.fit_marginal_mean(with_death(TABLE), "arm + age", weights="weight", censoring="1"),
        people.weight.to_numpy(),
    )
    beta = fit.params.to_numpy()
    close(equation(beta, w), np.zeros(2), 1e-9)
    close(fit.bse, plain.sandwich(equation, beta, w))
    baseline = (w @ counts / parts(beta, w).sum(axis=0)) @ (times <= 4.5)
    close(fit.baseline([4.5]).params, [baseline])
    close(fit.predict({"arm": 1, "age": 0.5}, [4.5]).params, [baseline * np.exp(beta @ [1, 0.5])])


def test_a_ghosh_lin_draw_equals_a_refit():
    draws_equal_refits(
        lambda table: ee.fit_marginal_mean(with_death(table), "arm + age", tau=5), TABLE
    )


def test_rates_while_alive_without_censoring_are_events_over_time_lived():
    table = TABLE.assign(death=~TABLE.id.duplicated(keep="last"))
    people = (
        table.assign(event=table.event * (table.stop <= 4))
        .groupby("id")
        .agg({"arm": "first", "event": "sum", "stop": "max"})
    )
    lived = people.stop.clip(upper=4)
    rates = people.event.groupby(people.arm).sum() / lived.groupby(people.arm).sum()
    errors = (
        np.sqrt(((people.event - people.arm.map(rates) * lived) ** 2).groupby(people.arm).sum())
        / lived.groupby(people.arm).sum()
    )
    result = ee.rate_while_alive(with_death(table), horizon=4, by="arm")
    close(result.params, rates)
    close(result.bse, errors)
    close(result.difference.tidy().iloc[0, :2], [rates[1] - rates[0], np.hypot(*errors)])
    close(result.ratio.bse / result.ratio.params, [np.hypot(*(errors / rates))])


def test_rates_stay_among_the_living_and_summaries_say_which():
    fit = ee.fit_rates(with_death(TABLE), multiplicative="arm + age")
    same(fit, ee.fit_rates(intervals(TABLE), multiplicative="arm + age"))
    assert "rate among the living" in fit.summary()
    assert "allowed for" in ee.mean_function(with_death(TABLE), times=[2]).summary()
    with pytest.raises(ee.DataError, match="terminal="):
        ee.fit_marginal_mean(intervals(TABLE), "arm")


def test_groups_must_be_fixed():
    with pytest.raises(ee.DataError, match="'period' changes within a subject"):
        ee.mean_function(with_death(TABLE.assign(period=TABLE.start > 0)), by="period")
