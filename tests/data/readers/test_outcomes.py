"""How rows end: flags, SAS's zero, and exports that are refused, with remedies that work."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, same

import eejax as ee

ZERO = 5.397605346934028e-79
CGD = load("cgd")[["id", "start", "stop", "event", "treat", "age"]]
FIRST = CGD.drop_duplicates("id").assign(CNSR=lambda t: 1 - t.event)
PEOPLE = CGD.drop_duplicates("id", keep="last")[["id", "stop", "treat", "age"]]
PEOPLE = PEOPLE.rename(columns={"stop": "end"})
ATTACKS = CGD.loc[CGD.event == 1, ["id", "stop"]]
# With a closing row also for those whose follow-up ends in an event.
ROWS = pd.concat(
    [CGD[CGD.event == 1], PEOPLE.rename(columns={"end": "stop"}).assign(event=0)], ignore_index=True
).drop(columns="start")


def fit(events):
    return ee.fit_rates(events, multiplicative="treat")


def one_row(table, **options):
    return ee.EventData.from_intervals(table, id="id", stop="stop", **options)


def by_events(table, **options):
    return ee.EventData.from_events(table, id="id", time="stop", **options)


def tables(attacks=ATTACKS, people=PEOPLE, **options):
    return ee.EventData.from_tables(people, attacks, id="id", time="stop", end="end", **options)


def as_xpt(table):
    numeric = table.select_dtypes("number")
    return table.assign(**numeric.astype(float).replace(0, ZERO))


def refuses(pattern):
    return pytest.raises(ee.DataError, match=pattern)


def remedies(build, df, **options):
    """The arguments that a refusal says to pass, as it spells them."""
    with pytest.raises(ee.DataError) as refusal:
        build(df, **options)
    steps = re.findall(r"pass (\w+=.*?)(?: instead)?\.(?: |$)", str(refusal.value))
    return [eval(f"dict({step})", {"df": df, "pd": pd}) for step in steps]


@pytest.mark.parametrize("start", [{}, {"start": 0}, {"start": 0.0}])
def test_one_row_for_each_subject(start):
    table = pd.DataFrame({"id": range(4), "stop": [3, 9, 4, 7], "dead": [1, 0, 1, 1]})
    events = one_row(table, event="dead", **start)
    assert (events.n_events, events.time_at_risk) == (3, 23)
    alive = ee.survival_function(one_row(table, terminal="dead", **start))
    close(alive.params, [0.75, 0.5, 0.25])


def test_dates_without_a_start_count_from_the_origin():
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(FIRST.id, "D")
    dated = FIRST.assign(entry=entry, stop=entry + pd.to_timedelta(FIRST.stop, "D"))
    same(fit(one_row(dated, event="event", origin="entry")), fit(intervals(FIRST)))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FIRST, {}, "event=.*censored=.*terminal="),
        (FIRST, {"event": "event", "censored": "CNSR"}, "not both"),
        (FIRST, {"event": "event", "start": 1}, "leave start= out"),
        (CGD, {"event": "event"}, r"'id' repeats.*subjects 1, 2.*Pass start="),
        (FIRST.assign(stop=-FIRST.stop), {"event": "event"}, "negative times"),
        (FIRST.assign(CNSR=-FIRST.CNSR), {"censored": "CNSR"}, "not a censoring flag"),
        (FIRST.assign(CNSR=FIRST.CNSR.replace(1, np.nan)), {"censored": "CNSR"}, "missing"),
    ],
)
def test_unclear_outcomes_are_refused(table, options, message):
    with refuses(message):
        one_row(table, **options)


@pytest.mark.parametrize(
    "code",
    [
        lambda t: (1 - t.event) * (1 + t.id % 3),
        lambda t: ((1 - t.event) * (1 + t.id % 3)).astype(str),
        lambda t: np.where(t.event, ZERO, 1),
        lambda t: t.event == 0,
        lambda t: np.where(t.event, "no", "yes"),
    ],
)
def test_censored_names_a_flag_that_is_0_for_an_event(code):
    same(fit(one_row(FIRST.assign(CNSR=code), censored="CNSR")), fit(intervals(FIRST)))
    same(fit(by_events(ROWS.assign(CNSR=code), censored="CNSR")), fit(intervals(CGD)))


def test_a_comparison_with_the_zero_of_sas_gives_the_events():
    first, rows = as_xpt(FIRST), as_xpt(ROWS.assign(CNSR=1 - ROWS.event))
    for flag in (
        {"event": first.CNSR == 0},
        {"event": (first.CNSR == 0).astype(int)},
        {"censored": first.CNSR != 0},
    ):
        events = one_row(first, **flag)
        same(fit(events), fit(intervals(FIRST)))
        assert "5.4e-79" in events.summary()
    same(fit(by_events(rows, event=rows.CNSR == 0)), fit(intervals(CGD)))
    assert one_row(first, terminal=first.CNSR == 0).table().deaths.item() == 44


@pytest.mark.parametrize(
    "build",
    [
        lambda t: one_row(t, event=t.event != 0),
        lambda t: one_row(t, event=t.event > 0),
        lambda t: one_row(t, event=(t.CNSR == 0).to_numpy()),
        lambda t: one_row(t, event=(t.CNSR == 0) & (t.age > -1)),
        lambda t: one_row(t.assign(ill=t.CNSR == 0), event="ill"),
        lambda t: one_row(t, event="event", terminal=t.CNSR == 0),
        lambda t: one_row(t, event="event").subset(t.event != 0),
        lambda t: tables(t.query("CNSR == 0")[["id", "stop", "CNSR"]]),
        lambda t: ee.EventData.from_visits(t, id="id", time="stop", kind=1 * (t.event != 0)),
        lambda t: ee.EventData.from_counts(
            t, id="id", count="event", end="stop", terminal=t.CNSR == 0
        ),
    ],
)
def test_other_comparisons_with_that_zero_are_refused(build):
    table = as_xpt(FIRST)
    with refuses("read_sas gives 5.4e-79"):
        build(table)
    assert build(table.replace(ZERO, 0.0)).n_events == 44


def test_flags_that_are_rightly_constant_pass():
    table = as_xpt(FIRST.assign(dead=0, fate="alive"))
    for terminal in ("dead", table.dead, table.fate == "dead", table.age > 99):
        assert one_row(table, censored="CNSR", terminal=terminal).n_events == 44
    none = table.query("CNSR > 5")[["id", "stop"]]
    assert tables(none).n_events == 0
    with refuses("no rows. pd.read_sas gives 5.4e-79"):
        tables(none, as_xpt(PEOPLE.assign(dead=0)))


def test_censored_rows_among_the_events():
    rows = as_xpt(ROWS.assign(CNSR=1 - ROWS.event)[["id", "stop", "CNSR"]])
    with refuses("'CNSR' of the events marks rows.*df.CNSR < 1"):
        tables(rows)
    same(fit(tables(rows.query("CNSR < 1"))), fit(intervals(CGD)))
    rows = as_xpt(ROWS[["id", "stop", "event"]])
    with refuses("'event' of the events marks rows.*df.event >= 1, since pd.read_sas"):
        tables(rows.query("event != 0"))
    same(fit(tables(rows.query("event >= 1"))), fit(intervals(CGD)))


@pytest.mark.parametrize(
    "flag",
    [*map(FIRST.CNSR.astype, (int, float, bool, "boolean")), FIRST.CNSR.map({0: "N", 1: "Y"})],
)
def test_a_censoring_flag_as_the_event_or_the_death(flag):
    table = FIRST.assign(CNSR=flag)
    for role, count in (("event", "events"), ("terminal", "deaths")):
        for given in ("CNSR", table.CNSR):
            steps = remedies(one_row, table, **{role: given})
            assert [one_row(table, **x).table()[count].item() for x in steps] == [44, 84]


def test_a_censoring_flag_is_refused_by_every_constructor():
    people, rows = PEOPLE.assign(CNSR=PEOPLE.id % 2, n=1), ROWS.assign(CNSR=1 - ROWS.event)
    for build in (
        lambda: by_events(rows, event="CNSR"),
        lambda: by_events(rows, event="event", terminal="CNSR"),
        lambda: tables(people=people, terminal="CNSR"),
        lambda: ee.EventData.from_counts(people, id="id", count="n", end="end", terminal="CNSR"),
        lambda: ee.EventData.from_visits(rows, id="id", time="stop", kind="event", terminal="CNSR"),
    ):
        with refuses("'CNSR' is given as.*censoring flag"):
            build()
    assert one_row(FIRST.assign(not_censored=FIRST.event), event="not_censored").n_events == 44


def test_a_censoring_flag_is_known_by_its_pattern():
    table = CGD.assign(flag=1 * ~CGD.id.duplicated(keep="last"))
    steps = remedies(intervals, table, event="flag")
    assert [intervals(table, **{"event": None} | x).n_events for x in steps] == [75, 128]


@pytest.mark.parametrize(
    "extra",
    [ATTACKS, ATTACKS.assign(PARAMCD="B"), ATTACKS[ATTACKS.id < 15], ATTACKS.iloc[3:]],
    ids=["all", "two parameters", "some subjects", "nearly all"],
)
def test_a_table_joined_twice(extra):
    twice, rows = pd.concat([ATTACKS, extra]), pd.concat([ROWS, ROWS.loc[:75].merge(extra)])
    for build, table in (
        (tables, twice),
        (lambda t, **x: by_events(t, event="event", **x), rows),
        (lambda t, **x: ee.EventData.from_visits(t, id="id", time="stop", kind="event", **x), rows),
    ):
        with refuses(r"'stop'.*repeated.*subjects.*drop_duplicates\(\['id', 'stop'\]\)"):
            build(table)
        assert build(table, **remedies(build, table)[0]).n_events == len(twice)
    same(fit(tables(twice.drop_duplicates(["id", "stop"]))), fit(intervals(CGD)))


def test_events_on_one_day_are_ordinary():
    events = tables(pd.concat([ATTACKS, ATTACKS.iloc[::12]]))
    assert "7 repeat the subject and time" in events.summary()
    sides = pd.concat([ATTACKS.assign(side=side) for side in "LR"])
    assert tables(sides, event_type="side").n_events == 152
    rng = np.random.default_rng(0)
    for rate in np.repeat([0.5, 2, 8, 40], 25):  # by the month, so that many share one
        who = np.repeat(range(100), rng.poisson(rate * rng.gamma(1, size=100)))
        monthly = pd.DataFrame({"id": who, "stop": rng.integers(1, 13, len(who))})
        assert tables(monthly, pd.DataFrame({"id": range(100), "end": 12})).n_events == len(who)


def dates(days):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")


@pytest.mark.parametrize(
    ("start", "stop", "options"),
    [
        (CGD.start + 1, CGD.stop, {}),
        (CGD.start + (CGD.start > 0), CGD.stop, {}),
        (CGD.start + 21915, CGD.stop + 21914, {"origin": 21915}),
        (dates(CGD.start), dates(CGD.stop - 1), {"origin": "2020-01-01"}),
    ],
    ids=["from 1", "from 0", "serial days", "dates"],
)
def test_inclusive_study_days(start, stop, options):
    table = CGD.assign(start=start, stop=stop)
    with refuses(r"'start' starts each interval one day after.*subjects 1, 2"):
        intervals(table, **options)
    mended = intervals(table, **options | remedies(intervals, table, **options)[0])
    same(*(ee.mean_function(x, times=[100, 219]) for x in (mended, intervals(CGD))))
    assert mended.time_at_risk == 37477


def test_gaps_of_a_day_that_are_meant():
    table = CGD.assign(start=CGD.start + (CGD.start > 0)).query("start < stop")
    meant = intervals(table, **remedies(intervals, table)[1])
    assert meant.time_at_risk == (table.stop - table.start).sum()


def test_the_outcome_is_no_covariate():
    events = one_row(FIRST.assign(known=FIRST.stop), censored="CNSR")
    for use in (
        lambda: ee.fit_rates(events, multiplicative="treat + np.log(stop)"),
        lambda: ee.fit_rates(events, multiplicative="treat", strata="CNSR"),
        lambda: ee.fit_counts(tables(), "end"),
    ):
        with refuses(r"part of the outcome.*df.assign\(known="):
            use()
    with pytest.warns(ee.EejaxWarning, match="rate is not constant"):
        assert ee.fit_counts(events, "known", family="poisson").params["known"] < 0


def test_a_column_that_the_events_contradict():
    attacks = ATTACKS.merge(PEOPLE[["id", "age"]]).assign(age=lambda t: t.age + (t.id == 2))
    same(fit(tables(attacks)), fit(intervals(CGD)))
    for role in ("multiplicative", "strata", "cluster", "weights"):
        with refuses(r"'age' of the events contradicts.*subject 2\).*drop\(columns='age'\)"):
            ee.fit_rates(tables(attacks), **{"multiplicative": "treat", role: "age"})
    for mended in (attacks.drop(columns="age"), attacks.rename(columns={"age": "age_then"})):
        same(*(ee.fit_rates(x, multiplicative="age") for x in (tables(mended), intervals(CGD))))
