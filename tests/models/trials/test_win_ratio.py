"""The win ratio, against a loop over the pairs."""

import collections
import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, matches, random_intervals, resampled, same
from scipy.stats import mannwhitneyu

import eejax as ee

TIED = random_intervals(4, 75, whole=True)  # with times in quarters


def judged(table, first, second):
    """Each pair's ids, the tier that decides it, and 1 if the first wins, -1 if not, or 0."""

    def histories(rows):
        for subject, own in rows.groupby("id"):
            yield subject, own.stop.max(), own.death.any(), own.stop[own.event == 1].tolist()

    def standing(until, end, died, times):
        times = [time for time in times if time <= until]
        return -int(died and end <= until), -len(times), max(times, default=0)

    for one, other in itertools.product(histories(table[first]), histories(table[second])):
        until = min(one[1], other[1])
        signs = np.sign(np.subtract(standing(until, *one[1:]), standing(until, *other[1:])))
        tier = np.argmax(signs != 0) if signs.any() else 2
        yield one[0], other[0], tier, signs[tier]


def contests(table, first, second):
    """How many pairs end in each (tier, sign)."""
    found = collections.Counter(pair[2:] for pair in judged(table, first, second))
    return np.array([[found[tier, sign] for sign in (1, -1, 0)] for tier in range(3)])


def crowded(seed, n, times):
    """Whole times up to so many, so that events, deaths and ends coincide in every way."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        end, died, rate = rng.integers(1, times + 1), rng.random() < 0.4, rng.random()
        fixed = subject, subject % 3, rng.integers(3), rng.uniform(0.2, 3), subject // 2
        for stop in range(1, end + 1):
            rows.append((*fixed, stop - 1, stop, rng.random() < rate, died and stop == end))
    columns = "id", "arm", "centre", "weight", "family", "start", "stop", "event", "death"
    return pd.DataFrame(rows, columns=columns).astype({"event": int, "death": int})


def with_deaths(table):
    return intervals(table, terminal="death")


def test_the_reference_result():
    result = ee.win_ratio(with_deaths("deaths"), "arm")
    matches(result, "win_ratio")
    assert result.counts.to_numpy().sum() == 100 * 100
    assert ee.compare({"wins": result}, "arm").measure.item() == "win ratio"


def test_three_groups_with_tied_times():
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


@pytest.mark.parametrize("times", [1, 2, 4, 17])
def test_weights_strata_groups_and_clusters_together(times, both_ways):
    table = crowded(times, 150, times)
    people, options = table.groupby("id").first(), {"weights": "weight", "cluster": "family"}
    result = ee.win_ratio(with_deaths(table), "arm", strata="centre", **options).corrected("none")
    for level in (1, 2):
        # Each stratum's pairs, with the two groups' members.
        strata, tally = [], 0
        for _, own in table.groupby("centre"):
            sides = own.arm == level, own.arm == 0
            strata.append(
                (np.array(list(judged(own, *sides))).T, [own.id[x].unique() for x in sides])
            )
            tally += contests(own, *sides)

        def ratio(w, strata=strata):
            shares = 0
            for (one, other, _, sign), members in strata:
                totals = np.array([(w[one] * w[other])[sign == x].sum() for x in (1, -1)])
                shares += totals * sum(1 / w[x].sum() for x in members)
            return shares[0] / shares[1]

        w = people.weight.to_numpy()
        steps = 1e-20j * (people.family.to_numpy() == people.family.unique()[:, None])
        influence = [ratio(w * (1 + step)).imag / 1e-20 for step in steps]
        assert result.counts.loc[level].to_numpy().tolist() == tally.tolist()
        close(result.params[level], ratio(w))
        close(result.bse[level], np.linalg.norm(influence))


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


def test_fifty_thousand_subjects_need_little_memory():
    """With one event each and equal follow-up, the wins are the Mann-Whitney statistic."""
    rng, n = np.random.default_rng(0), 50_000
    arm, time = np.arange(n) % 2, rng.integers(1, 20_000, n)
    before = pd.DataFrame({"id": np.arange(n), "arm": arm, "start": 0, "stop": time, "event": 1})
    events = intervals(pd.concat([before, before.assign(start=time, stop=20_000, event=0)]))
    tracemalloc.start()
    try:
        result = ee.win_ratio(events, "arm")
        assert result.bse.notna().all() and tracemalloc.get_traced_memory()[1] < 0.5e9
    finally:
        tracemalloc.stop()
    wins, losses, ties = result.counts.sum()
    assert wins + losses + ties == (n // 2) ** 2
    assert wins + ties / 2 == mannwhitneyu(time[arm == 1], time[arm == 0]).statistic
    close(result.params.item(), wins / losses)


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
