"""New event data from old: subsets, periods, event numbers, the composite, stays and entry."""

import numpy as np
import pandas as pd
import plain
import pytest
from helpers import close, intervals, invented_trial, load, random_intervals, same, visits

import eejax as ee

GAPS, DEATHS = random_intervals(5, 80), load("deaths")
STAYS = {"id": "id", "start": "from", "stop": "to"}
few_clusters = pytest.mark.filterwarnings("ignore:.*(one or two|fewer than 3) clusters")


def fit(events, formula="arm + dose", **options):
    return ee.fit_rates(events, multiplicative=formula, **options)


@pytest.mark.parametrize(
    "condition", ["age > 0 and site != 1", "chosen", (GAPS.age > 0) & (GAPS.site != 1)]
)
def test_a_subset_is_the_data_of_those_subjects(condition):
    table = GAPS.eval("chosen = age > 0 and site != 1")
    events, own = intervals(table, terminal="death").subset(condition), table[table.chosen]
    expected = intervals(own, terminal="death")
    same(fit(events, weights=table.weight), fit(expected, weights="weight"))
    pd.testing.assert_frame_equal(events.table("site"), expected.table("site"))
    assert f"{80 - own.id.nunique()} subjects outside the subset" in events.summary()


def test_a_subset_of_visits():
    table = ee.simulate.Lyu(60).table(seed=1)
    options = {"covariates": ee.Kernel(3.0), "tau": 15}
    same(
        *(
            fit(x, "x", **options)
            for x in (visits(table).subset("id < 40"), visits(table[table.id < 40]))
        )
    )


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("dose > 0.5", "'dose' changes within a subject"),
        ("age > 99", "No subject meets"),
        ("aeg > 0", "Did you mean 'age'"),
        ("age + 1", "true or false"),
        ("site", "not only 0 and 1"),
        ("age > @limit", "no variables of yours"),
        ("bmi < 25", r"'bmi' has missing values.*subject 0\).*notna"),
    ],
)
def test_a_bad_condition_is_refused(condition, message):
    events = intervals(GAPS.assign(bmi=np.where(GAPS.id == 0, np.nan, 20)))
    assert events.subset("bmi.notna() and bmi < 25").n_subjects == 79
    with pytest.raises(ee.DataError, match="Did you mean 'bmi'"):
        events.subset("bmi.notna() and not bmj < 25")
    with pytest.raises(ee.DataError, match=message):
        events.subset(condition)


def test_splitting_is_cutting_the_rows_by_hand():
    cuts, pieces = [0, 2, 3.6, 9], []
    for period in (1, 2, 3):
        start, stop = GAPS.start.clip(lower=cuts[period - 1]), GAPS.stop.clip(upper=cuts[period])
        piece = GAPS.assign(start=start, stop=stop, event=GAPS.event * (stop == GAPS.stop))
        pieces.append(piece.assign(period=period)[start < stop])
    split, by_hand = intervals(GAPS).split([3.6, 2 + 1e-15]), intervals(pd.concat(pieces))
    same(
        fit(split, "dose + arm:C(period)", weights=GAPS.weight),
        fit(by_hand, "dose + arm:C(period)", weights="weight"),
    )
    pd.testing.assert_frame_equal(split.table("period"), by_hand.table("period"))
    same(fit(split), fit(intervals(GAPS)))


def test_a_factor_crosses_with_the_periods_whose_effects_the_baseline_holds():
    split = intervals(GAPS.assign(drug=GAPS.arm.map({0: "a", 1: "b"}))).split(3)
    expected = fit(split, "arm:C(period)")
    same(fit(split, "drug:C(period)"), expected)
    close(fit(split, "drug * C(period)").params.cumsum(), expected.params)
    with pytest.raises(ee.DataError, match="keep its 'period' at all times"):
        expected.predict({"arm": 1, "period": 2}, times=4)
    fit(split, "arm:C(period)", strata="period").predict({"arm": 1, "period": 2}, times=4)


def test_what_cannot_be_split():
    with pytest.raises(ee.DataError, match="another name="):
        intervals(GAPS).split(2).split(3)
    with pytest.warns(ee.EejaxWarning, match="'365' divide nothing"):
        intervals(GAPS).split([2, 365])


def numbered_by_hand(table, up_to, clock):
    before, rows = table.event.groupby(table.id).cumsum() - table.event, []
    times = table.stop.where(table.event == 1).groupby(table.id).shift()
    last = times.groupby(table.id).ffill().fillna(0)
    for k in range(up_to):
        part = table[before <= k if clock == "marginal" else before == k]
        shift = last[part.index] * (clock == "gap")
        event = part.event * (before[part.index] == k)
        rows.append(part.assign(start=part.start - shift, stop=part.stop - shift, event=event, k=k))
    return intervals(pd.concat(rows), event_type="k", per_type=True)


@pytest.mark.parametrize("clock", ["total", "gap", "marginal"])
@pytest.mark.parametrize("up_to", [1, 2, 1000])
def test_event_numbers_with_late_entry_gaps_and_changing_covariates(clock, up_to):
    table = GAPS.assign(start=GAPS.start * 0.4, stop=GAPS.stop * 0.4)  # gaps tie but for rounding
    expected = numbered_by_hand(table, min(up_to, 4), clock)
    events = intervals(table, terminal="death").by_event_number(up_to, clock=clock)
    same(fit(events), fit(expected))
    assert events.n_events == expected.n_events


def test_gap_times_are_the_same_on_a_distant_clock():
    table = DEATHS.assign(start=DEATHS.start.round(4), stop=DEATHS.stop.round(4))
    later = table.assign(start=table.start + 1.7e9, stop=table.stop + 1.7e9)
    same(*(fit(intervals(x).by_event_number(3, clock="gap"), "arm") for x in (table, later)))


def test_event_numbers_inside_intervals():
    people = DEATHS.drop_duplicates("id", keep="last").drop(columns="event")
    attacks = DEATHS.loc[DEATHS.event == 1, ["id", "stop"]].rename(columns={"stop": "day"})
    tables = ee.EventData.from_tables(people, attacks, id="id", time="day", end="stop")
    for clock in ("total", "gap", "marginal"):
        same(*(fit(x.by_event_number(3, clock=clock), "arm") for x in (tables, intervals(DEATHS))))


def test_numbered_events_give_hazards_and_no_mean_count():
    first = intervals(DEATHS, terminal="death").by_event_number(1)
    curve = ee.mean_function(first, times=[1, 2])
    close(curve.params, plain.mean_count(DEATHS.drop_duplicates("id"), [1, 2]))
    assert "Cumulative hazard" in curve.summary() and "hazard ratio" in fit(first, "arm").summary()
    for call in (
        lambda: ee.fit_marginal_mean(first, "arm"),
        lambda: ee.pseudo_observations(first, 1),
        lambda: ee.mean_area(first, horizon=1),
        first.with_death_as_event,
    ):
        with pytest.raises(ee.DataError, match="by_event_number"):
            call()


def test_rows_in_gap_time_are_pointed_to_the_clock():
    table = invented_trial()
    with pytest.raises(ee.DataError, match=r"by_event_number\(up_to, clock='gap'\)"):
        intervals(table.assign(start=0, stop=table.stop - table.start))
    found = fit(intervals(table).by_event_number(3, clock="gap"), "arm")
    close([*found.params, *found.bse], [-0.3237, 0.1546], 1e-4)  # from R's coxph


def test_a_death_at_the_time_of_an_event():
    table = random_intervals(5, 80, whole=True)
    events, tied = intervals(table, terminal="death"), (table.event & table.death).sum()
    both, once = events.with_death_as_event(), events.with_death_as_event(once=True)
    assert tied and both.n_events == once.n_events + tied == events.n_events + table.death.sum()
    merged = intervals(table, event=table.event | table.death, terminal="death")
    same(ee.mean_function(once, times=3), ee.mean_function(merged, times=3))
    with pytest.raises(ee.DataError, match="once=True"):
        both.by_event_number(3)
    same(fit(both.by_event_number(1)), fit(merged.by_event_number(1)))
    with pytest.raises(ee.DataError, match="events already"):
        both.with_death_as_event()


def test_death_gets_a_type_of_its_own():
    typed = intervals(DEATHS.assign(type=DEATHS.id % 2), terminal="death", event_type="type")
    counts = typed.with_death_as_event().table("type").events
    assert (
        counts["death"] == DEATHS.death.sum() and counts.sum() - counts["death"] == typed.n_events
    )


@few_clusters
def test_a_death_inside_a_stay():
    people = pd.DataFrame({"id": [1, 2, 3, 4], "end": [5, 8, 8, 3], "dead": [1, 0, 0, 1], "x": 0})
    attacks = pd.DataFrame({"id": [1, 2, 3], "day": [2, 2.5, 6]})
    columns = {"id": "id", "time": "day", "end": "end", "terminal": "dead"}
    whole = ee.EventData.from_tables(people, attacks, **columns)
    events = whole.exclude(pd.DataFrame({"id": [1, 2], "from": [2, 2.5], "to": [5, 4]}), **STAYS)
    assert events.table().loc["all", ["deaths", "time_at_risk"]].tolist() == [2, 19.5]
    # All four are followed for death at 3, though two of them are in hospital.
    for data in (events, events.split(4), events.subset("x == 0")):
        same(ee.survival_function(data, times=[4, 6]), ee.survival_function(whole, times=[4, 6]))
        close(ee.mean_function(data, times=7).params, [1 / 4 + 1 / 3 + 0.5 * 1 / 2])
    close(ee.survival_function(events.subset("id != 2"), times=6).params, [1 / 3])
    with pytest.raises(ee.DataError, match=r"inside an excluded period \(subject 1\)"):
        events.with_death_as_event()


def test_deaths_in_stays_leave_the_rate_among_the_living_as_it_is():
    ends = DEATHS[(DEATHS.death == 1) & (DEATHS.start > 0)]
    stays = pd.DataFrame({"id": ends.id, "from": ends.start, "to": ends.stop + 1})
    events = intervals(DEATHS, terminal="death").exclude(stays, **STAYS)
    same(fit(events, "arm", tau=3), fit(intervals(DEATHS.drop(ends.index)), "arm", tau=3))
    with pytest.raises(ee.DataError, match="inside an excluded period"):
        ee.fit_marginal_mean(events, "arm")


@few_clusters
def test_events_on_the_day_of_entry():
    rows = pd.DataFrame(
        [
            (1, 0, 0, 1),
            (1, 0, 0, 1),
            (1, 0, 4, 1),
            (1, 4, 9, 0),
            (2, 0, 0, 1),
            (2, 0, 0, 0),
            (3, 0, 7, 0),
        ],
        columns=["id", "start", "stop", "event"],
    ).assign(row=range(7))
    people = rows.groupby("id", as_index=False).stop.max().rename(columns={"stop": "end"})
    attacks, shared = rows[rows.event == 1], {"id": "id", "time": "stop"}
    readers = (
        lambda **x: intervals(rows, **x),
        lambda **x: ee.EventData.from_events(rows, event="event", **shared, **x),
        lambda **x: ee.EventData.from_visits(rows, kind="event", **shared, **x),
        lambda **x: ee.EventData.from_tables(people, attacks, end="end", **shared, **x),
    )
    for read in readers:
        with pytest.raises(ee.DataError, match=r"entry_delay=0\.5"):
            read()
        events = read(entry_delay=0.5)
        assert (events.n_subjects, events.n_events, events.time_at_risk) == (3, 4, 16.5)
        close(ee.mean_function(events, times=[0.4, 0.5, 4]).params, [0, 1, 1.5])
        assert "3 events at entry moved 0.5 later" in events.summary()
        with pytest.raises(ee.DataError, match=r"past the next one \(subject 1\)"):
            read(entry_delay=5)
