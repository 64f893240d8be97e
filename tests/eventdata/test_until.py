"""A cut-off gives what a table that was cut by hand gives."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, same, visits

import eejax as ee

BLADDER = ee.datasets.bladder().eval("event = 1 * (status == 1)").eval("death = 1 * (status > 1)")
TABLES = {
    "cgd": (load("cgd").assign(death=0, arm=lambda x: x.treat), 219),
    "bladder": (BLADDER[BLADDER.stop > 0].assign(arm=lambda x: x.treatment), 23),
    "deaths": (load("deaths"), 1.5),
}
MODELS = [
    lambda x: ee.fit_rates(x, "arm"),
    lambda x: ee.fit_counts(x, "arm"),
    lambda x: ee.win_ratio(x, "arm"),
    lambda x: ee.cumulative_incidence(x, by="arm"),
]


def by_hand(table, end):
    within = table.stop <= end
    cut = table.assign(
        stop=np.minimum(table.stop, end), event=table.event * within, death=table.death * within
    )
    return intervals(cut[cut.start < cut.stop], terminal="death")


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("name", TABLES)
def test_every_model_sees_the_table_that_was_cut(name, own):
    table, end = TABLES[name]
    table = table.assign(end=end * (1 + own * (table.id % 3) / 2))
    found, expected = (
        intervals(table, terminal="death").until("end" if own else end),
        by_hand(table, table.end),
    )
    close(found.table("arm"), expected.table("arm"))
    for model in MODELS:
        same(model(found), model(expected))
    assert "End of follow-up" in " ".join(found.summary().split())


def test_a_closing_date_leaves_out_those_who_enter_after_it():
    table = load("cgd")
    entry = pd.to_datetime(table.random)
    dated = table.assign(
        entry=entry, **{x: entry + pd.to_timedelta(table[x], "D") for x in ("start", "stop")}
    )
    closing = entry.sort_values().iloc[150]
    found = intervals(dated, origin="entry", unit="days").until(closing)
    expected = by_hand(table.assign(death=0), (closing - entry).dt.days)
    assert found.n_subjects == expected.n_subjects < 128
    same(ee.fit_rates(found, "treat"), ee.fit_rates(expected, "treat"))


def test_visits_after_it_are_unseen():
    table = ee.simulate.Lyu(60).table(seed=1)
    changed = table.assign(x=table.x + 5 * (table.time > 10))
    fits = (
        ee.fit_rates(visits(x).until(10), "x", covariates=ee.Kernel(3.0)) for x in (table, changed)
    )
    same(*fits)


def test_deaths_alone_can_be_cut_and_counts_cannot():
    last = load("deaths").drop_duplicates("id", keep="last")
    alive = ee.EventData.from_intervals(last, id="id", stop="stop", terminal="death")
    same(*(ee.survival_function(x, times=1) for x in (alive, alive.until(1))))
    counts = ee.EventData.from_counts(last, id="id", count="event", end="stop")
    assert counts.until(99).n_events == counts.n_events
    for events, words in (
        (counts, "times of the events"),
        (intervals("cgd").by_event_number(2, clock="gap"), "Gap"),
    ):
        with pytest.raises(ee.DataError, match=words):
            events.until(1)
    with pytest.raises(ee.DataError, match="Nobody is followed"):
        alive.until(0)
