"""The cumulative incidence, event-free survival and restricted means."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, matches, random_intervals, same
from matplotlib import pyplot

import eejax as ee

EVENTS, TIED = intervals("deaths", terminal="death"), random_intervals(5, 90, whole=True)
TIMES = [1, 2, 3]


def test_the_reference_results():
    matches(ee.cumulative_incidence(EVENTS, by="arm", times=[1, 3]), "cumulative_incidence")
    matches(ee.restricted_mean(EVENTS, horizon=3, by="arm"), "restricted_mean")


def first_rows(table):
    """Each subject's entry, and how and when their time free of events and death ended."""
    until = table[table.groupby("id").event.cumsum() - table.event == 0]
    return until.groupby("id").agg({"start": "min", "stop": "max", "event": "max", "death": "max"})


@pytest.mark.filterwarnings("ignore:There are no limits or p-values for .0.25")
@pytest.mark.parametrize("late", [False, True])
def test_aalen_johansen_by_hand_with_ties(late):
    table = TIED.assign(
        start=TIED.start.mask(
            late & (TIED.start == 0) & (TIED.id < 40) & (TIED.stop > 0.5), TIED.stop / 2
        )
    )
    first, free, incidence, curves = first_rows(table), 1.0, 0.0, {}
    for time in np.arange(0.25, 3.1, 0.25):
        at_risk = first[(first.start < time) & (first.stop >= time)]
        now = at_risk[at_risk.stop == time]
        incidence += free * now.event.sum() / len(at_risk)
        free *= 1 - (now.event | now.death).sum() / len(at_risk)
        curves[time] = incidence, free
    events, (incidence, free) = (
        intervals(table, terminal="death"),
        np.array(list(curves.values())).T,
    )
    close(ee.cumulative_incidence(events, times=list(curves)).params, incidence)
    close(ee.survival_function(events.by_event_number(1), times=list(curves)).params, free)
    area = ee.restricted_mean(events.by_event_number(1), horizon=3.1)
    close(area.params.item(), 0.25 * (1 + free[:-1].sum()) + 0.1 * free[-1])


def test_without_deaths_the_incidence_is_one_minus_survival():
    events = intervals(TIED)
    free = ee.survival_function(events.by_event_number(1), times=TIMES)
    same(ee.cumulative_incidence(events, times=TIMES), free.transform(lambda x: 1 - x))
    assert "being free of events" in free.summary()


def test_the_first_event_may_be_cut_out_beforehand_and_deaths_may_be_excluded():
    table, expected = load("deaths"), ee.cumulative_incidence(EVENTS, times=TIMES)
    ends = table[table.event == 0].eval("start = (start + stop) / 2")
    excluded = EVENTS.exclude(ends, id="id", start="start", stop="stop")
    for events in (EVENTS.by_event_number(1), excluded, excluded.by_event_number(1)):
        same(ee.cumulative_incidence(events, times=TIMES), expected)


def test_curves_compare_and_show_those_still_free_of_events():
    curves = ee.cumulative_incidence(EVENTS, by="arm")
    assert curves.conf_int().max().max() <= 1 and len(curves.versus(scale="ratio").params) > 100
    ax = curves.plot(at_risk=[0, 2])
    expected = EVENTS.by_event_number(1).at_risk([2], by="arm").to_numpy().ravel()
    assert {str(count) for count in expected} <= {text.get_text() for text in ax.texts}
    pyplot.close(ax.figure)


def test_an_incidence_of_0_or_1_has_no_limits_of_zero_width():
    table = pd.DataFrame({"id": range(40), "start": 0, "stop": np.arange(1.0, 41), "event": 1})
    limits = ee.cumulative_incidence(intervals(table)).conf_int()
    assert limits.iloc[-1].isna().all() and limits.iloc[:-1].notna().all(axis=None)
    assert ee.cumulative_incidence(intervals(table), times=0.5).conf_int().conf_high.item() > 0.05


def test_a_restricted_mean_without_deaths_has_no_limits():
    table = load("deaths").eval("death = death * arm")
    with pytest.warns(ee.EejaxWarning, match="no limits or p-values for '0'"):
        result = ee.restricted_mean(intervals(table, terminal="death"), horizon=3, by="arm")
    assert result.params[0] == 3 and result.conf_int().loc[0].isna().all()


def test_bad_requests():
    with pytest.raises(ee.DataError, match="needs deaths"):
        ee.restricted_mean(intervals(TIED), horizon=1)
    with pytest.raises(ee.DataError, match="no later events"):
        ee.survival_function(EVENTS.by_event_number(2))
    with pytest.warns(ee.EejaxWarning, match="beyond the end of follow-up"):
        ee.restricted_mean(EVENTS, horizon=100)
