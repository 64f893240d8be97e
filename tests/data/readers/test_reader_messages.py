"""The advice on the layout of a table works: it leads to the data that were meant."""

from operator import call

import numpy as np
import pandas as pd
from advice import (
    ATTACKS,
    CLEAN,
    DAYS,
    PEOPLE,
    Each,
    Given,
    alike,
    changed,
    following,
    quietly,
    read,
    tables,
    within,
)
from helpers import visits

import eejax as ee


def occasions(table=DAYS, **options):
    return ee.EventData.from_events(
        table, **{"id": "id", "time": "time", "event": "event"} | options
    )


def counted(table, **options):
    return ee.EventData.from_counts(table, **{"id": "id", "count": "event", "end": "end"} | options)


def first_only(table):
    return read(table, start=None)


CENSORED, FIRST = 1 - DAYS.event, DAYS.drop_duplicates("id")
BY_TYPE = pd.concat([DAYS.assign(kind=1), DAYS.assign(kind=2, event=0)], ignore_index=True)
GAP_TIME = DAYS.assign(start=0, stop=DAYS.stop - DAYS.start, k=DAYS.groupby("id").cumcount())
DOUBLE, AT_ENTRY = pd.concat([ATTACKS, ATTACKS]), changed(ATTACKS, time=0)
INCLUSIVE = DAYS.assign(start=DAYS.start + 1)
FROM_ZERO = DAYS.assign(start=INCLUSIVE.start.replace(1, 0))
ORIGIN = pd.Timestamp("2020")
DATES = DAYS.assign(
    start=ORIGIN + pd.to_timedelta(DAYS.start, "D"),
    stop=ORIGIN + pd.to_timedelta(DAYS.stop - 1, "D"),
)
SERIAL = DAYS.assign(start=DAYS.start + 20000, stop=DAYS.stop + 19999)
INTERVALS = [
    *alike(
        read,
        CLEAN,
        (
            "Give event= or censored=, not both",
            Given(censored=CENSORED),
            Given(),
            Given(event=None, censored=CENSORED),
        ),
        ("Say how each row ends", Given(event=None), Given(), Given(event=None, censored=CENSORED)),
        ("Leave out event_type=", Given(event_type=DAYS.id * np.nan), Given()),
        ("is before 'start'.*Correct the times", changed(DAYS, 1, stop=1), DAYS),
        (
            "Remove repeated rows",
            pd.concat([DAYS, DAYS[:2]]),
            pd.concat([DAYS, DAYS[:2]]).drop_duplicates(),
        ),
        ("start each interval at or after the end", changed(DAYS, 1, start=1), DAYS),
        (
            "Mark only the row that ends in death",
            Given(DAYS.eval("death = index == 0"), terminal="death"),
            Given(terminal="death"),
        ),
        (
            "Extend follow-up to the death",
            Given(changed(DAYS, 2, start=60), terminal="death"),
            Given(terminal="death"),
        ),
        (r"pass start=df.start - 1\.", INCLUSIVE, Given(INCLUSIVE, start=INCLUSIVE.start - 1)),
        (
            r"start=\(df.start - 1\).clip\(0\)",
            FROM_ZERO,
            Given(FROM_ZERO, start=(FROM_ZERO.start - 1).clip(0)),
        ),
        (
            r"stop=df.stop \+ 1\.",
            Given(SERIAL, origin=20000),
            Given(SERIAL, origin=20000, stop=SERIAL.stop + 1),
        ),
        (
            r"stop=pd.to_datetime\(df.stop\) \+ pd.Timedelta\(days=1\)",
            Given(DATES, origin=ORIGIN),
            Given(DATES, origin=ORIGIN, stop=pd.to_datetime(DATES.stop) + pd.Timedelta(days=1)),
        ),
    ),
    (
        r"or terminal= \(1 for a death\)",
        read,
        Given(event=None),
        [Given(event=None, terminal="death")],
        [40, 0, CLEAN[2]],
    ),
    (
        "pass allow_gaps=True",
        read,
        INCLUSIVE,
        [Given(INCLUSIVE, allow_gaps=True)],
        [*CLEAN[:2], CLEAN[2] - len(DAYS)],
    ),
    (
        "Pass start=.*use EventData.from_events.*keep the rows of one",
        call,
        Given(first_only, DAYS),
        [read, occasions, Given(first_only, FIRST)],
        Each(CLEAN, CLEAN, [40, FIRST.event.sum(), FIRST.stop.sum()]),
    ),
    (
        "'stop' has negative times.*correct the times",
        first_only,
        changed(FIRST, stop=-1),
        [FIRST],
        [40, FIRST.event.sum(), FIRST.stop.sum()],
    ),
    (
        "one event type, pass per_type=True",
        lambda x: read(BY_TYPE, event_type="kind", per_type=x),
        False,
        [True],
        [*CLEAN[:2], 2 * CLEAN[2]],
    ),
    (
        "Give the rows in time since entry.*Or keep these rows",
        call,
        Given(read, GAP_TIME),
        [
            lambda: read().by_event_number(3, clock="gap"),
            Given(read, GAP_TIME, event_type="k", per_type=True),
        ],
        CLEAN,
    ),
    ("with a from_ method", call, Given(ee.EventData, DAYS), [read], CLEAN),
]

ONE_EACH = PEOPLE.assign(time=PEOPLE.end, event=1)
OCCASIONS = [
    *alike(
        occasions,
        CLEAN,
        ("'time' has negative times.*correct the times", changed(DAYS, time=-1), DAYS),
        (
            "Say which rows are events",
            Given(event=None),
            Given(),
            Given(event=None, censored=CENSORED),
        ),
        (
            "pass censored='event' instead",
            DAYS.assign(event=CENSORED),
            Given(DAYS.assign(event=CENSORED), event=None, censored="event"),
        ),
        ("after death or the end of follow-up.*Correct the times", changed(DAYS, time=70), DAYS),
    ),
    (
        "If 1 does, add a row with 0",
        occasions,
        ONE_EACH,
        [pd.concat([ONE_EACH, ONE_EACH.assign(event=0)])],
        [40, 40, CLEAN[2]],
    ),
    (
        "Add one for each subject, at the time of the last event",
        occasions,
        DAYS.drop(2),
        [changed(DAYS, 2, time=22)],
        [*CLEAN[:2], CLEAN[2] - 38],
    ),
    (
        "Keep the end of follow-up only.*use from_intervals",
        call,
        Given(occasions, changed(DAYS, event=0)),
        [Given(occasions, DAYS[1:]), Given(read, changed(DAYS, event=0))],
        [40, CLEAN[1] - 1, CLEAN[2]],
    ),
]

TOTALS = DAYS.groupby("id", as_index=False).agg({"event": "sum", "end": "max"})
PERIODS = DAYS.assign(end=DAYS.stop - DAYS.start)
COUNTS = [
    *alike(
        counted,
        CLEAN,
        (
            "Add up each subject's counts and times",
            PERIODS,
            PERIODS.groupby("id", as_index=False).sum(),
        ),
        ("Give the number of events, not a rate", TOTALS.eval("event = event / end"), TOTALS),
        ("Give each subject's time at risk", changed(TOTALS, end=0), TOTALS),
    ),
    ("Check 'event'", within(1e-3, counted), changed(TOTALS, event=10**6), [TOTALS], CLEAN),
    (
        "give each its own id, and the subject as cluster=",
        lambda id, **x: (
            ee.fit_counts(counted(PERIODS.reset_index(), id=id), "arm", family="poisson", **x).bse
        ),
        "id",
        [Given("index", cluster="id")],
        lambda: quietly(ee.fit_counts, read(), "arm", family="poisson").bse,
    ),
    (
        "use EventData.from_counts, or give each event a row",
        call,
        Given(read, TOTALS, start=None, stop="end"),
        [Given(counted, TOTALS), read],
        CLEAN,
    ),
    (
        "Use ee.fit_counts or events.table",
        call,
        Given(ee.mean_function, counted(TOTALS)),
        [
            lambda: np.exp(ee.fit_counts(counted(TOTALS), "1", family="poisson").params),
            lambda: counted(TOTALS).table().rate,
            lambda: ee.mean_function(read(), times=50),
        ],
        Each(CLEAN[1] / CLEAN[2], CLEAN[1] / CLEAN[2], CLEAN[1] / 40),
    ),
]

KINDS, LABS = DAYS.assign(kind=DAYS.event), PEOPLE[["id"]].assign(time=0.0, lab=1.0)
TWO_LABS = pd.concat([LABS, LABS[:1]])
ADTTE = DAYS[["id", "time"]].assign(CNSR=CENSORED)
SAS = ADTTE.assign(CNSR=ADTTE.CNSR.replace(0, 16.0**-65))
MENDED = SAS.replace(5.397605346934028e-79, 0.0)
FLAGGED = DAYS[["id", "time"]].assign(event=DAYS.event.replace(0, 16.0**-65))
TABLES = [
    *alike(
        visits,
        CLEAN,
        ("Use 1 for an event, 2 for a regular visit", changed(KINDS, kind=3), KINDS),
        ("Keep one row with 0", pd.concat([KINDS, KINDS[2:3]]), KINDS),
        (
            "Mark the last row",
            Given(KINDS.eval("death = index == 0"), terminal="death"),
            Given(KINDS, terminal="death"),
        ),
    ),
    *alike(
        tables,
        CLEAN,
        (
            "Keep one row per subject",
            pd.concat([PEOPLE, PEOPLE]),
            pd.concat([PEOPLE, PEOPLE]).drop_duplicates(),
        ),
        ("Add these subjects, or correct the ids", PEOPLE[1:], PEOPLE),
        ("ends before it starts.*Correct the times", changed(PEOPLE, end=-1), PEOPLE),
        (
            "Keep one, or their mean",
            Given(PEOPLE, ATTACKS, TWO_LABS),
            Given(PEOPLE, ATTACKS, LABS),
            Given(PEOPLE, ATTACKS, TWO_LABS.groupby(["id", "time"], as_index=False).mean()),
        ),
        (
            r"drop_duplicates\(\['id', 'time'\]\)",
            Given(attacks=DOUBLE),
            Given(attacks=DOUBLE.drop_duplicates(["id", "time"])),
        ),
        ("pass entry_delay=0.5", Given(attacks=AT_ENTRY), Given(attacks=AT_ENTRY, entry_delay=0.5)),
        (
            "Choose a shorter delay",
            Given(attacks=AT_ENTRY, entry_delay=30),
            Given(attacks=AT_ENTRY, entry_delay=1),
        ),
        (
            r"Keep those with df.CNSR < 1",
            Given(attacks=ADTTE),
            Given(attacks=ADTTE[ADTTE.CNSR < 1]),
        ),
        (
            r"Keep those with df.event >= 1",
            Given(attacks=FLAGGED),
            Given(attacks=FLAGGED[FLAGGED.event >= 1]),
        ),
        (
            r"no rows.*Call .replace\(5.397605346934028e-79, 0.0\)",
            Given(attacks=SAS[SAS.CNSR == 0]),
            Given(attacks=MENDED[MENDED.CNSR == 0]),
        ),
    ),
    (
        "pass just their columns of the id and the time",
        tables,
        Given(attacks=SAS[:0]),
        [Given(attacks=SAS[:0][["id", "time"]])],
        [40, 0, CLEAN[2]],
    ),
    (
        "If all are events, drop that column",
        tables,
        Given(attacks=ADTTE),
        [Given(attacks=ADTTE.drop(columns="CNSR"))],
        [40, len(ADTTE), CLEAN[2]],
    ),
    (
        "pass allow_repeats=True",
        tables,
        Given(attacks=DOUBLE),
        [Given(attacks=DOUBLE, allow_repeats=True)],
        [40, len(DOUBLE), CLEAN[2]],
    ),
    (
        "if not, remove it",
        tables,
        Given(attacks=AT_ENTRY),
        [Given(attacks=AT_ENTRY[1:])],
        [40, CLEAN[1] - 1, CLEAN[2]],
    ),
    (
        "Correct the times, or remove the events",
        tables,
        Given(attacks=changed(ATTACKS, time=70)),
        [Given(), Given(attacks=ATTACKS[1:])],
        Each(CLEAN, [40, CLEAN[1] - 1, CLEAN[2]]),
    ),
    (
        r"drop\(columns='arm'\).*give it another name",
        lambda x: tables(attacks=x).table("arm").events,
        ATTACKS.assign(arm=2),
        [ATTACKS, ATTACKS.assign(given=2)],
        DAYS.groupby("arm").event.sum(),
    ),
]
test_the_advice_works = following(INTERVALS + OCCASIONS + COUNTS + TABLES)
