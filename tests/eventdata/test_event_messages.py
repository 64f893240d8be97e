"""The advice on reshaping and describing event data works."""

from operator import call

import numpy as np
import pandas as pd
from advice import (
    ATTACKS,
    CLEAN,
    DAYS,
    EVENTS,
    PEOPLE,
    TABLE,
    TYPES,
    UNTYPED,
    WITH_DEATHS,
    Each,
    Given,
    alike,
    axes,
    changed,
    curve,
    following,
    rates,
    read,
    tables,
    within,
)

import eejax as ee

PLAIN, DYING = read(), read(terminal="death")
NOTHING, LABS = DAYS.assign(event=0), PEOPLE[["id"]].assign(time=0.0, lab=1.0)
TIED = pd.concat([ATTACKS, ATTACKS[:1]])
AT_DEATH = tables(attacks=changed(ATTACKS, 1, time=60), terminal="death")
BY_TYPE = pd.concat([DAYS.assign(kind="a", death=False), DAYS.assign(kind="b")])
WITH_DEATH = pd.concat([BY_TYPE, DAYS.assign(kind="death", event=1 * DAYS.death)])
PER_TYPE = read(BY_TYPE, event_type="kind", per_type=True, terminal="death")
UNKNOWN_ARM = read(changed(DAYS, DAYS.id == 0, arm=np.nan))
DEATHS, EVENTFUL = PEOPLE.death.sum(), ATTACKS.id.nunique()


def without(start, stop, data=PLAIN):
    """A period of subject 0, who has events on days 5 and 22, and dies on day 60."""
    period = pd.DataFrame({"id": [0], "start": start, "stop": stop})
    return data.exclude(period, id="id", start="start", stop="stop")


def second_events(attacks, **options):
    return tables(attacks=attacks).by_event_number(2, **options).n_events


def plot(subjects):
    return len(PLAIN.plot(axes(), subjects=subjects).get_yticks())


ROWS = [
    *alike(
        PLAIN.split,
        CLEAN,
        (r"Give split\(\) another name=", Given([9], name="arm"), Given([9], name="half")),
        ("Give times inside follow-up", [999], [9]),
    ),
    ("Cut at fewer times", within(1e-3, PLAIN.split), np.arange(1, 60, 0.1), [[9]], CLEAN),
    (
        "Cut less often",
        within(
            1e-2, read(DAYS.join(pd.DataFrame(0, DAYS.index, [f"c{k}" for k in range(999)]))).split
        ),
        np.arange(1, 60),
        [[9]],
        CLEAN,
    ),
    (
        "is before the start.*Correct the times",
        without,
        Given(9, 6),
        [Given(6, 9)],
        [*CLEAN[:2], CLEAN[2] - 3],
    ),
    (
        "Shorten the period, or remove the event",
        without,
        Given(1, 9),
        [Given(1, 4), Given(1, 9, tables(attacks=ATTACKS[1:]))],
        Each([*CLEAN[:2], CLEAN[2] - 3], [40, CLEAN[1] - 1, CLEAN[2] - 8]),
    ),
    (
        r"Use the data from before exclude\(\)",
        lambda x: x.with_death_as_event().n_events,
        without(50, 70, DYING),
        [DYING],
        CLEAN[1] + DEATHS,
    ),
    (
        "Write their values into it",
        lambda x: PLAIN.subset(x).n_subjects,
        "arm == @ARM",
        ["arm == 1"],
        20,
    ),
    (
        r"Fill them in, or say where they go, with arm.notna\(\) or arm.isna",
        lambda x, data=UNKNOWN_ARM: data.subset(x).n_subjects,
        "arm == 0",
        [Given("arm == 0", PLAIN), "arm.notna() and arm == 0", "arm.isna() or arm == 0"],
        Each(20, 19, 20),
    ),
    (
        "Keep one of them, move one a little, or use clock='marginal'",
        second_events,
        TIED,
        [
            ATTACKS,
            pd.concat([ATTACKS, changed(ATTACKS, time=5.1)[:1]]),
            Given(TIED, clock="marginal"),
        ],
        CLEAN[1],
    ),
    (
        r"use with_death_as_event\(once=True\)",
        lambda x: AT_DEATH.with_death_as_event(once=x).by_event_number(3).n_events,
        False,
        [True],
        CLEAN[1] + DEATHS - 1,
    ),
    (
        "needs deaths: build the data with terminal=",
        lambda x: x.with_death_as_event().n_events,
        PLAIN,
        [DYING],
        CLEAN[1] + DEATHS,
    ),
    (
        r"pass events.by_event_number\(1\) to survival_function, restricted_mean or fit_rates",
        call,
        Given(ee.survival_function, PLAIN, times=50),
        [
            Given(ee.survival_function, PLAIN.by_event_number(1), times=50),
            Given(ee.restricted_mean, PLAIN.by_event_number(1), horizon=50),
            Given(rates, "arm", PLAIN.by_event_number(1)),
        ],
        Each(1 - EVENTFUL / 40, DAYS.groupby("id").time.min().clip(upper=50).mean(), None),
    ),
    (
        "give death its own too",
        call,
        PER_TYPE.with_death_as_event,
        [lambda: read(WITH_DEATH, event_type="kind", per_type=True).n_events],
        2 * CLEAN[1] + DEATHS,
    ),
    (
        "Build the data from the rows of one type",
        lambda x: curve(x, times=50, by_type=False),
        PER_TYPE,
        [read(BY_TYPE.query("kind == 'a'"))],
        CLEAN[1] / 40,
    ),
    (
        "Check the table, and the column that marks them.*with_death_as_event",
        lambda x: curve(x, times=60),
        read(NOTHING, terminal="death"),
        [PLAIN, read(NOTHING, terminal="death").with_death_as_event()],
        Each(CLEAN[1] / 40, 1 / 40),
    ),
    ("Name at least one subject", plot, [], [[3, 4]], 2),
    (
        "deaths=True needs deaths: build the data with terminal=",
        lambda x: x.risk_sets(deaths=True)["deaths"].mass.sum(),
        PLAIN,
        [DYING],
        DEATHS,
    ),
    (
        "'arm' has missing values.*Fill them in, or drop the rows",
        lambda x: len(set(x.risk_sets("arm")["id"])),
        UNKNOWN_ARM,
        [PLAIN, read(DAYS[DAYS.id > 0])],
        Each(40, 39),
    ),
    (
        "Leave out by=, or give those events a type of their own",
        lambda x, **options: x.table(**options).events.sum(),
        Given(UNTYPED, by="kind"),
        [UNTYPED, Given(TYPES, by="kind")],
        TABLE.event.sum(),
    ),
    (
        "So many numbers at risk.*Ask for fewer times",
        within(1e-4, PLAIN.at_risk),
        np.arange(999),
        [[9]],
        40,
    ),
    (
        "Build it first",
        lambda x: ee.fit_rates(x, multiplicative="arm"),
        TABLE,
        [EVENTS],
        lambda: rates("arm"),
    ),
    (
        "Use the data from before that call",
        lambda x: ee.win_ratio(x, "arm"),
        WITH_DEATHS.by_event_number(1),
        [WITH_DEATHS],
        None,
    ),
]
test_the_advice_works = following(ROWS)
