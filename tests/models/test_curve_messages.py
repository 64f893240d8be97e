"""The advice of curves, and of the tests that compare them, works."""

from operator import call

import numpy as np
import pandas as pd
from advice import (
    CLEAN,
    DAYS,
    EVENTS,
    FAMILY,
    TABLE,
    THIRDS,
    UNTYPED,
    WITH_DEATHS,
    Each,
    Given,
    curve,
    following,
    quietly,
    rates,
    read,
    within,
)
from helpers import intervals

import eejax as ee

# Before the first event of one arm, and after that of the other.
EARLY = TABLE.query("event == 1").groupby("arm").stop.min()
# Times to the first event, which hide the later deaths.
FIRST = TABLE.drop_duplicates("id")
CUT_SHORT, ENDED = (
    intervals(FIRST, terminal="death"),
    intervals(FIRST.eval("death = death + event > 0"), terminal="death"),
)
IMMORTAL, RARE = (
    intervals(TABLE.assign(death=0), terminal="death"),
    TABLE.site.mask(TABLE.id < 4, 3),
)
LATE = DAYS.assign(
    start=DAYS.start + 100 * DAYS.arm, stop=DAYS.stop + 100 * DAYS.arm, g=DAYS.id % 4 < 2
)
BROKEN = read(LATE.assign(start=LATE.start.mask((DAYS.id % 4 == 3) & (DAYS.start == 0), 0)))
EXCLUDED = WITH_DEATHS.exclude(
    pd.DataFrame({"id": [1], "a": 1, "b": 2}), id="id", start="a", stop="b"
)
ONES, MOVING = 1.0 + 0 * TABLE.id, TABLE.arm.mask(TABLE.index == 2, 0)
FEW_EVENTS = intervals(TABLE.assign(event=TABLE.event * (TABLE.id % 8 == 2)))


def by_arm(times):
    return curve(by="arm", times=times)


def score(data=EVENTS, by="arm", **options):
    return ee.pseudo_score_test(data, by=by, **options)


ROWS = [
    (
        "Choose times at which more are followed",
        lambda x: curve(read(), times=x),
        88,
        [50],
        CLEAN[1] / 40,
    ),
    (
        "Start follow-up after the last such stretch",
        lambda x: curve(read(x), times=150),
        LATE,
        [LATE[LATE.start >= 100]],
        DAYS.event @ DAYS.arm / 20,
    ),
    ("such stretch, or merge groups", lambda x: curve(BROKEN, times=150, by=x), "g", [None], None),
    ("Merge such groups", lambda x: curve(by=x), RARE, [RARE.replace(3, 0)], None),
    (
        "independent, leave out cluster=",
        lambda x: curve(by="arm", cluster=x),
        FAMILY,
        [None],
        lambda: by_arm([1, 2]),
    ),
    (
        "no limits or p-values.*Choose later times",
        lambda x: by_arm(x).versus(EARLY.idxmin()),
        [EARLY.mean()],
        [[1]],
        None,
    ),
    (
        "no limits or p-values.*or merge groups",
        lambda x: curve(
            intervals(TABLE.assign(event=TABLE.event * (TABLE.site > 0))), by=x
        ).versus(),
        "site",
        [TABLE.site // 2],
        None,
    ),
    (
        "Choose another reference, later times, or the difference",
        lambda t, *x, **y: quietly(by_arm([t]).versus, *x, **y).params,
        Given(EARLY.mean(), EARLY.idxmax(), scale="ratio"),
        [
            Given(EARLY.mean(), EARLY.idxmin(), scale="ratio"),
            Given(1, EARLY.idxmax(), scale="ratio"),
            Given(EARLY.mean(), EARLY.idxmax()),
        ],
        None,
    ),
    (
        "for lack of follow-up. Leave it out, or choose earlier",
        lambda times, term: quietly(curve, times=times).wald_test(term),
        Given([1, 99], "99"),
        [Given([1, 99], "1"), Given([1, 2], "2")],
        None,
    ),
    (
        "There is no test.*Choose later times.*Or leave it out",
        lambda times, term: quietly(by_arm(times).versus).wald_test(term),
        Given([EARLY.mean(), 1], [[1, 0]]),
        [Given([EARLY.mean(), 1], [[0, 1]]), Given([1, 2], [[1, 0]])],
        lambda: by_arm([1]).versus().wald_test([[1]]),
    ),
    (
        r"Choose times with more of both, or use conf_int\(\)",
        call,
        lambda: by_arm([0.02, 1]).band(seed=1),
        [lambda: by_arm([1, 2]).band(seed=1), lambda: by_arm([0.02, 1]).conf_int()],
        None,
    ),
    (
        "Put names that are numbers in backticks",
        lambda x: curve().contrast(x),
        "2 - 1",
        ["`2` - `1`"],
        lambda: np.diff(curve().params),
    ),
    (
        "two groups: pass by=",
        lambda x: curve(by=x, times=[1]).versus(),
        None,
        ["arm"],
        lambda: np.diff(by_arm([1]).params),
    ),
    (
        "So many points.*Ask for fewer times",
        within(1e-3, curve),
        Given(times=np.linspace(1, 2, 9999)),
        [Given()],
        curve,
    ),
    (
        "Use its first value",
        lambda x: curve(WITH_DEATHS, by=x),
        MOVING,
        [MOVING.groupby(TABLE.id).transform("first")],
        lambda: curve(WITH_DEATHS, by="arm"),
    ),
    (
        "Pass by_type=False, or use fit_rates with a type_model",
        call,
        Given(curve, UNTYPED),
        [Given(curve, UNTYPED, by_type=False), Given(rates, "arm", UNTYPED, type_model="x")],
        Each(lambda: curve(WITH_DEATHS), None),
    ),
    (
        r"before exclude\(\), or leave out terminal=",
        lambda x: curve(x, row_weights=ONES),
        EXCLUDED,
        [
            WITH_DEATHS,
            EVENTS.exclude(
                pd.DataFrame({"id": [1], "a": 2.5, "b": 3}), id="id", start="a", stop="b"
            ),
        ],
        Each(lambda: curve(WITH_DEATHS), curve),
    ),
    (
        "rate_while_alive needs deaths: build the data with terminal=",
        lambda x: ee.rate_while_alive(x, horizon=50),
        read(),
        [read(terminal="death")],
        CLEAN[1] / 40 / 50,
    ),
    (
        "Measure time from each subject's entry.*or use fit_rates",
        call,
        Given(ee.rate_while_alive, read(LATE, terminal="death"), horizon=50),
        [
            Given(ee.rate_while_alive, read(terminal="death"), horizon=50),
            Given(rates, "g", read(LATE, terminal="death")),
        ],
        Each(CLEAN[1] / 40 / 50, None),
    ),
    (
        "use ee.cumulative_incidence; for hazard ratios, ee.fit_rates.*make terminal= true",
        call,
        Given(curve, CUT_SHORT),
        [
            Given(ee.cumulative_incidence, CUT_SHORT, times=1),
            Given(rates, "arm", CUT_SHORT),
            Given(curve, CUT_SHORT.by_event_number(1)),
            Given(curve, ENDED, times=1),
        ],
        Each(
            lambda: curve(ENDED, times=1),
            lambda: rates("arm", EVENTS.by_event_number(1)),
            lambda: curve(EVENTS.by_event_number(1)),
            lambda: ee.cumulative_incidence(WITH_DEATHS, times=1),
        ),
    ),
    (
        r"pass events.by_event_number\(1\). To treat the events as censoring, leave out event=",
        lambda x: ee.survival_function(x, times=1),
        CUT_SHORT,
        [CUT_SHORT.by_event_number(1), intervals(FIRST, event=None, terminal="death")],
        Each(lambda: ee.survival_function(WITH_DEATHS.by_event_number(1), times=1), None),
    ),
    (
        "the curve is 1 throughout. Check terminal=",
        lambda x: ee.survival_function(x).params.iloc[0],
        IMMORTAL,
        [read(terminal="death")],
        39 / 40,
    ),
    (
        "the horizon itself. Check terminal=",
        lambda x: ee.restricted_mean(x, horizon=2),
        IMMORTAL,
        [WITH_DEATHS],
        None,
    ),
    (
        "The Poisson variance ignores clusters",
        score,
        Given(variance="poisson", cluster="id"),
        [Given(cluster="id"), Given(variance="robust", cluster="id")],
        Each(score, lambda: score(variance="robust")),
    ),
    ("up to upto=1e-09. Choose a later time", score, Given(upto=1e-9), [Given(upto=99)], score),
    (
        "Merge groups, or use an exact test",
        score,
        Given(FEW_EVENTS, TABLE.id % 7),
        [Given(FEW_EVENTS, TABLE.id % 7 > 2)],
        None,
    ),
    (
        "across strata, use contrast",
        lambda f: f(rates("x", strata="arm").predict(pd.DataFrame({"x": 0, "arm": [0, 1]}), [1])),
        ee.Estimate.versus,
        [lambda x: x.contrast([[-1, 1]])],
        lambda: np.diff(rates("x", strata="arm").predict(pd.DataFrame({"x": [0]}), [1]).params),
    ),
    (
        "at different times.*Give the curve times=",
        lambda x: rates("x", strata="arm").baseline(x).versus(),
        None,
        [[1]],
        None,
    ),
    (
        "Pool a difference instead",
        lambda x: (
            ee.pool([quietly(by_arm([EARLY.mean()]).versus, EARLY.idxmin(), scale=x)] * 2).params
        ),
        "ratio",
        ["difference"],
        lambda: -by_arm([EARLY.mean()]).params.max(),
    ),
    ("Choose times up to 66.6666", lambda x: curve(THIRDS, times=x), 99, [66.6666], CLEAN[1] / 40),
]
test_the_advice_works = following(ROWS)
