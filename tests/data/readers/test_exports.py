"""Tables from SAS, CDISC and Excel give the clean result, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, same

import eejax as ee
from eejax.data.tables.values import Column, labels

RNG, N = np.random.default_rng(0), 60
PEOPLE = pd.DataFrame(
    {
        "id": np.arange(1, N + 1),
        "arm": ["Active", "Usual care"] * (N // 2),
        "kg": 60.0 + np.arange(N) % 23,
        "days": RNG.integers(200, 400, N),
        "entry": pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(0, 500, N), "D"),
        "dead": np.arange(N) % 5 == 0,
    }
).assign(end=lambda t: t.entry + pd.to_timedelta(t.days, "D"))
_OWN = PEOPLE.loc[PEOPLE.index.repeat(RNG.poisson(1 + PEOPLE.index % 2))]
ATTACKS = (
    _OWN.assign(day=RNG.integers(1, _OWN.days // 3) * 3)
    .assign(date=lambda t: t.entry + pd.to_timedelta(t.day, "D"))[["id", "day", "date"]]
    .drop_duplicates(ignore_index=True)
)
ROWS = (
    pd.concat([ATTACKS.assign(event=1), PEOPLE.assign(day=PEOPLE.days, event=0)])[
        ["id", "day", "event"]
    ]
    .sort_values(["id", "day"], ignore_index=True)
    .assign(start=lambda t: t.groupby("id").day.shift(fill_value=0), stop=lambda t: t.day)
    .merge(PEOPLE[["id", "arm", "kg"]])
)


def tables(people=PEOPLE, attacks=ATTACKS, **options):
    columns = {"id": "id", "time": "date", "end": "end", "origin": "entry", "terminal": "dead"}
    return ee.EventData.from_tables(people, attacks, **(columns | options))


def fit(events):
    return ee.fit_rates(events, multiplicative="arm + kg")


def is_clean(events):
    found, expected = fit(events), fit(tables())
    same(found, expected)
    same(found.baseline(180), expected.baseline(180))
    assert list(found.params.index) == list(expected.params.index)


def serial(dates, first="1960-01-01"):
    return 1.0 * (dates - pd.Timestamp(first)).dt.days


def warns(pattern):
    return pytest.warns(ee.EejaxWarning, match=pattern)


def refuses(pattern):
    return pytest.raises(ee.DataError, match=pattern)


@pytest.mark.parametrize(
    "layout",
    [
        *("%d%b%Y", "%d%b%Y:00:00:00", "%Y/%m/%d", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y"),
        *("%Y.%m.%d", "%Y-%b-%d", "%A, %d %B %Y", "%Y-%m-%dT%H", "%Y-%m-%d %I:%M %p"),
    ],
)
def test_dates_that_can_be_read_in_one_way(layout):
    is_clean(tables(PEOPLE.assign(end=PEOPLE.end.dt.strftime(layout).str.upper())))


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("%d/%m/%Y", "ambiguous"),
        ("%d%b%y", "century"),
        ("%d.%m.%y", "century"),
        ("%Y-%d-%m", "ambiguous"),
        ("%Y-%m", "incomplete"),
        ("%b %Y", "incomplete"),
        ("%Y---%d", "incomplete"),
        ("%Y,%m", "decimal comma"),
        ("%Y%m%d", "written as numbers"),
    ],
)
def test_other_dates(layout, message):
    with refuses(f"'end' holds.*{message}"):
        tables(PEOPLE.assign(end=PEOPLE.end.dt.strftime(layout)))


@pytest.mark.parametrize(
    ("entry", "end", "hours"),
    [
        ("2020-03-01 02:30 PM", "2020-03-02 12:15 am", 9.75),
        ("01MAR2020:14:30:00", "2 March 2020", 9.5),
        ("2020-03-01 14:30:00 UTC", "2020-03-01T18:00:00.0+02:00", 1.5),
        ("2020-03-01T14:30Z", "1 Mar 2020 11:00 -0500", 1.5),
        ("13/03/2020", "14/03/2020 06:00", 30),
        ("1969-12-31 23:00", "1970-01-01 01:00:00.0000000", 2),
    ],
)
def test_times_of_day_and_zones(entry, end, hours):
    row = pd.DataFrame({"id": [1], "entry": entry, "stop": end, "event": 1})
    for origin in ("entry", entry):
        close(intervals(row, start=None, origin=origin, unit="hours").time_at_risk, hours)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("2020-03-05 10:00 EST", "mixes dates"),
        ("2020-03-05 10:00 UTC+2", "mixes dates"),
        ("2020-02-30", "impossible"),
        ("today", "mixes dates"),
        ("2021", "mixes dates"),
        ("2020Q3", "mixes dates"),
        ("2020-03-05 10:00 UTC", "time zone for some dates only"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_no_date_is_guessed(other, message):
    rows = pd.DataFrame({"id": [1, 2], "stop": ["2020-03-04", other], "event": 1})
    with refuses(f"'stop'.*{message}"):
        intervals(rows, start=None, origin="2020-01-01")


def test_numbers_as_text_are_never_dates():
    rows = pd.DataFrame({"id": [1, 2, 3], "stop": ["2020", "2020.04", "1.2021"], "event": 1})
    close(intervals(rows, start=None).time_at_risk, 4041.2421)


def test_what_read_sas_gives():
    people = PEOPLE.assign(
        id=PEOPLE.id.map(lambda k: b"S%d " % k),
        arm=PEOPLE.arm.map(str.encode).astype(object),
        dead=np.where(PEOPLE.dead, b"Y", b""),
        entry=serial(PEOPLE.entry),
        end=serial(PEOPLE.end),
    )
    attacks = ATTACKS.assign(id=ATTACKS.id.map(lambda k: b"S%d " % k), date=serial(ATTACKS.date))
    is_clean(tables(people, attacks))
    same(*(ee.mean_function(x, times=300) for x in (tables(people, attacks), tables())))
    is_clean(intervals(ROWS.assign(arm=ROWS.arm.map(str.encode).astype("category"))))
    is_clean(
        intervals(
            ROWS.assign(
                **{x: (1.0 * ROWS[x]).replace(0, 5.397605346934028e-79) for x in ("event", "start")}
            )
        )
    )
    accented = ROWS.arm.replace("Usual care", "Placébo")
    named = fit(intervals(ROWS.assign(arm=accented.str.encode("utf-8"))))
    assert named.params.index[0] == "arm[T.Placébo]"
    for blank, message in ((b"", "missing values"), (b".", "SAS and Stata"), ("\u200b", "missing")):
        with refuses(f"'arm'.*{message}"):
            fit(tables(people.assign(arm=people.arm.mask(people.index < 3, blank)), attacks))


def test_serial_days_that_do_not_fit_their_origin():
    people = PEOPLE.assign(entry=serial(PEOPLE.entry), end=serial(PEOPLE.end))
    attacks = ATTACKS.assign(date=serial(ATTACKS.date))
    is_clean(intervals(ROWS.assign(start=ROWS.start + 21915, stop=ROWS.stop + 21915), origin=21915))
    with warns("Follow-up starts at 0.*serial dates.*origin="):
        tables(people, attacks, origin=None)
    with refuses("'day' lies far before the origin"):
        tables(people, attacks, time="day")
    with refuses("'date' holds dates, but the origin holds numbers"):
        tables(people)
    with refuses("divide every time column by 365.25"):
        tables(people, attacks, unit="years")


@pytest.mark.parametrize(
    "end",
    [
        serial(PEOPLE.end, "1899-12-30"),
        PEOPLE.end.mask(PEOPLE.id == 7, pd.Timestamp("2199-12-31")),
    ],
)
def test_follow_up_that_is_absurd_beside_the_events(end):
    with warns("Follow-up runs to .*all .* events lie between"):
        tables(PEOPLE.assign(end=end))


def test_events_outside_follow_up_are_told_apart():
    for day, message in ((0, "at its very start"), (900, "after the end.*taken to be in days")):
        with refuses(message):
            tables(attacks=pd.concat([ATTACKS, pd.DataFrame({"id": [1], "day": day})]), time="day")
    with refuses("Numbers beside dates are taken to be in years"):
        tables(time="day", unit="years")


def test_flags():
    same(
        *(
            ee.mean_function(tables(PEOPLE.assign(dead=x)), times=300)
            for x in (PEOPLE.dead, PEOPLE.dead.map({True: "Y"}))
        )
    )
    for flag in (PEOPLE.dead.map({True: 1.0}), pd.Series(["Y", "N", ""] * 20)):
        with refuses("'dead' has missing values.*keep the rows"):
            tables(PEOPLE.assign(dead=flag))
    with refuses("'alive', 'dead'.*terminal=df.dead == [.]{3}"):
        tables(PEOPLE.assign(dead=np.where(PEOPLE.dead, "dead", "alive")))
    with refuses("== 2 if 1 is censored"):
        intervals(ROWS.assign(event=ROWS.event + 1))


@pytest.mark.parametrize(
    "twin",
    [
        "Usual\u00a0care",
        "Usual  care",
        "Usual care.",
        "\uff35sual care",
        "Usual\u200b care",
        "Usual care\ufeff",
    ],
)
def test_labels_that_look_alike(twin):
    with refuses("'arm' has values that differ only in Unicode form"):
        fit(intervals(ROWS.assign(arm=ROWS.arm.mask(ROWS.index == 5, twin))))


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [
        ("Plac\u00e9bo", "Place\u0301bo", True),
        ("A-B", "A\u2013B", True),
        ("Crohn's", "Crohn\u2019s", True),
        ("007", "7", True),
        ("7.0", "7", True),
        ("1.1", "1.10", False),
        ("ER+", "ER-", False),
        ("Cote", "C\u00f4te", False),
    ],
)
def test_ids_spelt_twice(one, other, alike):
    table = ROWS.assign(id=ROWS.id.map(lambda k: {1: one, 2: other}.get(k, f"s{k}")))
    if alike:
        with refuses("'id' has values that differ only in"):
            intervals(table)
    else:
        is_clean(intervals(table))


def test_ids_spelt_otherwise_in_another_table():
    with refuses("has 1 where the subjects have '001'.*leading zeros.*to_numeric"):
        tables(PEOPLE.assign(id=PEOPLE.id.map("{:03d}".format)))


@pytest.mark.parametrize("code", [999, -99, -9, 9998, 999.9])
def test_codes_for_missing_values(code):
    with warns(rf"'kg' holds '{code}' \(subjects 1, 2, 3\).*60 to 82"):
        fit(intervals(ROWS.assign(kg=ROWS.kg.where(ROWS.id > 3, code))))


def test_codes_in_times_and_values_that_are_no_codes():
    with warns("'start' holds '-99'"):
        intervals(ROWS.assign(start=ROWS.start.where(ROWS.index > 0, -99)))
    fit(intervals(ROWS.assign(kg=ROWS.kg.where(ROWS.id > 3, 99))))
    fit(intervals(ROWS.assign(kg=99.0 * (ROWS.kg > 70))))


@pytest.mark.parametrize("storage", ["python", "pyarrow"])
@pytest.mark.parametrize("count", [0, 1, 4, 9, 10, 12])
def test_the_levels_of_text_are_sorted_by_code_point(storage, count):
    words = [
        "m",
        "Z",
        "\u00e9t\u00e9",
        "b2",
        "b10",
        "\U0001f600",
        "\uff5e",
        "a",
        "Q",
        "c",
        "_",
        "y",
    ]
    cells = [*words[:count], None, *words[:count][::-2]]
    codes, levels = labels(Column(pd.Series(cells, dtype=pd.StringDtype(storage)), "site", str))
    assert levels.tolist() == sorted(words[:count])
    assert [None if code < 0 else levels[code] for code in codes] == cells
