"""The win ratio, against a loop over the pairs."""

import collections
import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, matches, random_intervals, resampled, same

import eejax as ee
from eejax.data.events import pairs

TIED = random_intervals(4, 75, whole=True)  # with times in quarters


def contests(table, first, second):
    """How many pairs end in each (tier, sign)."""

    def standing(rows, until):
        times = rows.stop[(rows.event == 1) & (rows.stop <= until)].tolist()
        dead = rows.death.any() and rows.stop.max() <= until
        return -int(dead), -len(times), max(times, default=0)

    sides = ([rows for _, rows in table[side].groupby("id")] for side in (first, second))
    found = collections.Counter()
    for one, other in itertools.product(*sides):
        until = min(one.stop.max(), other.stop.max())
        signs = np.sign(np.subtract(standing(one, until), standing(other, until)))
        tier = np.argmax(signs != 0) if signs.any() else 2
        found[tier, signs[tier]] += 1
    return np.array([[found[tier, sign] for sign in (1, -1, 0)] for tier in range(3)])


def with_deaths(table):
    return intervals(table, terminal="death")


def test_the_reference_result():
    result = ee.win_ratio(with_deaths("deaths"), "arm")
    matches(result, "win_ratio")
    assert result.counts.to_numpy().sum() == 100 * 100
    assert ee.compare({"wins": result}, "arm").measure.item() == "win ratio"


@pytest.mark.parametrize("block", [pairs.BLOCK_PAIRS, 100])
def test_three_groups_with_tied_times(block, monkeypatch):
    monkeypatch.setattr(pairs, "BLOCK_PAIRS", block)
    result = ee.win_ratio(with_deaths(TIED), "site")
    for level in (1, 2):
        expected = contests(TIED, TIED.site == level, TIED.site == 0)
        assert (
            expected[:, :2].all()
            and result.counts.loc[level].to_numpy().tolist() == expected.tolist()
        )
        close(result.params[level], expected[:, 0].sum() / expected[:, 1].sum())


def test_strata_count_by_their_share_of_the_subjects():
    table, shares = TIED.eval("old = age > 0.5"), 0
    for _, own in table.groupby("old"):
        found = contests(own, own.arm == 1, own.arm == 0)
        shares += own.id.nunique() * found.sum(axis=0) / found.sum()
    close(
        ee.win_ratio(with_deaths(table), "arm", strata="old").params.item(), shares[0] / shares[1]
    )


def test_whole_weights_are_copies():
    table = TIED.assign(copies=TIED.id % 3)
    copied = resampled(table, table.groupby("id").copies.first())
    weighted = ee.win_ratio(with_deaths(table), "arm", weights="copies")
    close(weighted.params, ee.win_ratio(with_deaths(copied), "arm").params)


def test_excluded_periods_change_nothing_and_deaths_are_optional():
    events, last = with_deaths(TIED), TIED[(TIED.event == 0) & (TIED.start > 0)]
    excluded = events.exclude(last, id="id", start="start", stop="stop")
    same(ee.win_ratio(excluded, "arm"), ee.win_ratio(events, "arm"))
    same(
        ee.win_ratio(intervals(TIED), "arm"), ee.win_ratio(with_deaths(TIED.assign(death=0)), "arm")
    )


def test_a_stratum_with_one_group_adds_nothing():
    table = TIED.assign(centre=np.where((TIED.arm == 1) & (TIED.id < 10), "small", "large"))
    result = ee.win_ratio(with_deaths(table), "arm", strata="centre")
    assert "one of the two groups" in " ".join(result.summary().split())
    close(result.params, ee.win_ratio(with_deaths(table[table.centre == "large"]), "arm").params)


def test_a_group_that_never_loses_or_never_wins():
    table = TIED.assign(death=0, event=TIED.event * (TIED.arm == 0))
    with pytest.raises(ee.DataError, match="1 lost no pair against 0"):
        ee.win_ratio(intervals(table), "arm")
    with pytest.warns(ee.EejaxWarning, match="no limits"):
        assert ee.win_ratio(intervals(table.eval("arm = 1 - arm")), "arm").pvalues.isna().all()


def test_too_many_pairs_are_refused():
    people = pd.DataFrame({"id": np.arange(30_000), "start": 0, "stop": 1, "event": 1})
    with pytest.raises(ee.DataError, match="225,000,000 pairs would need"):
        ee.win_ratio(intervals(people.eval("arm = id % 2")), "arm")


@pytest.mark.parametrize(
    ("events", "by", "message"),
    [
        (intervals(random_intervals(3, 60)), "arm", "without late entry or gaps"),
        (intervals(TIED).by_event_number(1), "arm", "whole of follow-up"),
        (intervals(TIED), "age", "2 to 20 levels"),
        (intervals(TIED.assign(arm=1)), "arm", "2 to 20 levels"),
        (intervals(TIED.eval("late = start > 1")), "late", "changes"),
    ],
)
def test_bad_requests(events, by, message):
    with pytest.raises(ee.DataError, match=message):
        ee.win_ratio(events, by)
