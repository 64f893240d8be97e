"""The advice of the analyses of trials works."""

from operator import call

import numpy as np
import pandas as pd
from advice import (
    ATTACKS,
    EVENTS,
    FAMILY,
    PEOPLE,
    TABLE,
    THIRDS,
    WITH_DEATHS,
    Each,
    Given,
    alike,
    changed,
    following,
    lacking_x,
    quietly,
    rates,
    tables,
    within,
)
from helpers import intervals, load, poisson, visits

import eejax as ee

# A constant rate, and a quarter who drop out before the planned end at time 2.
ENROLLED = pd.DataFrame({"arm": np.arange(80) % 2, "site": np.arange(80) % 3, "planned": 2.0})
ENROLLED = ENROLLED.assign(end=np.where(np.arange(80) % 8 < 2, 1.0, 2.0), x=np.sin(np.arange(80)))
ENROLLED = ENROLLED.assign(
    day=pd.Timestamp("2020-01-03"), six=6.0, far=1e10, days=700 + ENROLLED.index
)
TRIAL = poisson(ENROLLED, 1 + 2 * (ENROLLED.x > 0), np.random.default_rng(0))
CUT_SHORT = intervals(TABLE.drop_duplicates("id"), terminal="death")
# Most events come early, and one arm is followed for longer.
LONGER = pd.DataFrame({"id": range(200)}).eval("arm = id % 2").eval("end = 1 + 3 * arm + id / 200")
EARLY = pd.DataFrame(
    {"id": np.arange(900) % 199, "time": np.random.default_rng(0).exponential(0.7, 900)}
)
HASTY = tables(LONGER, EARLY[EARLY.time < LONGER.end[EARLY.id].to_numpy()])
RARE, LOG_TIME = TABLE.site.mask(TABLE.id < 4, 3), np.log(PEOPLE.end)
UNBEATEN = TABLE.assign(event=TABLE.event * (TABLE.site < 2), death=TABLE.death * (TABLE.site < 2))
# Entry on days 0 to 39 of a study that closes on day 70.
STAGGERED = PEOPLE.assign(entry=pd.Timestamp("2020") + pd.to_timedelta(PEOPLE.id, "D"))
STAGGERED = STAGGERED.assign(
    end=70.0 - PEOPLE.id, planned=70.0 - PEOPLE.id, all=70.0, last=pd.Timestamp("2020-03-11")
)
CLOSED = tables(STAGGERED, ATTACKS[ATTACKS.time < 30], origin="entry", end="last")
SEEN = PEOPLE.assign(count=ATTACKS.groupby("id").size().reindex(PEOPLE.id, fill_value=0))


def counts(formula="arm", data=TRIAL, **options):
    return ee.fit_counts(data, formula, **options)


def impute(formula="arm", data=TRIAL, **options):
    return ee.impute_dropouts(data, formula, **{"treatment": "arm", "horizon": 2} | options)


def frailty(formula="arm", data=WITH_DEATHS, **options):
    return ee.fit_frailty(data, formula, **options)


def forest(by="site", data=EVENTS, **options):
    return ee.subgroups(data, "arm", by if isinstance(by, list) else [by], **options)


def wins(data=WITH_DEATHS, by="arm", **options):
    return ee.win_ratio(data, by, **options)


def renamed(name, **options):
    return intervals(TABLE.rename(columns={"arm": name}), **options)


def twice(end):
    table = ee.EventData.from_counts(SEEN.assign(end=end), id="id", count="count", end="end")
    return counts(data=table, family="poisson").params["arm"]


ROWS = [
    lacking_x(
        "to leave those subjects out", lambda x, **options: counts("x", intervals(x), **options)
    ),
    (
        "A term is named 'Intercept' or 'dispersion'. Rename",
        lambda x: counts(x, renamed(x)),
        "dispersion",
        ["other"],
        lambda: counts(data=EVENTS),
    ),
    (
        r"Leave out offset=.*from_counts the time at risk times exp\(offset\)",
        call,
        Given(counts, data=tables(), offset=LOG_TIME),
        [counts, Given(twice, PEOPLE.end * np.exp(LOG_TIME))],
        Each(
            None,
            np.diff(
                np.log(SEEN.groupby("arm")["count"].sum() / (SEEN.end**2).groupby(SEEN.arm).sum())
            ),
        ),
    ),
    ("Add it to the formula", lambda x: counts(x).marginal("arm"), "x", ["x + arm"], None),
    (
        r"Use a column of groups; for rates at chosen values",
        call,
        lambda: counts("x").marginal("x"),
        [
            lambda: counts("C(site)").marginal("site"),
            lambda: counts("x").predict(pd.DataFrame({"x": [0]})),
        ],
        Each(None, lambda: np.exp(counts("x").params["Intercept"])),
    ),
    (
        "Use fit_rates, which lets the rate change; in subgroups, that is model='rates'",
        call,
        Given(counts, data=HASTY),
        [
            Given(rates, "arm", HASTY),
            lambda: np.log(forest(LONGER.id < 99, HASTY, model="rates").params.iloc[0]),
        ],
        lambda: rates("arm", HASTY),
    ),
    *alike(
        impute,
        impute,
        ("Leave out seed=", Given(seed=1), Given()),
        ("delta repeats a value. Give each once", Given(delta=[1, 1]), Given(delta=[1])),
        ("Leave that term out", "arm * x", "arm"),
        (
            "planned end, as horizon='column'.*horizon up to 2",
            Given(horizon=6),
            Given(horizon="planned"),
            Given(horizon=2),
        ),
        (
            "Give every subject's planned end",
            Given(horizon=changed(ENROLLED, planned=np.nan).planned),
            Given(horizon="planned"),
        ),
        ("Give it on their scale", Given(horizon="day"), Given(horizon="planned")),
        (
            "Give the planned end of follow-up, on the scale",
            Given(horizon=ENROLLED.planned - 2),
            Given(horizon="planned"),
        ),
        (
            "Check that it has the unit and the origin",
            Given(horizon="days"),
            Given(horizon="planned"),
        ),
    ),
    (
        "To impute up to 6 even so, give a column",
        impute,
        Given(horizon=6),
        [Given(horizon="six")],
        None,
    ),
    (
        "entered too late.*horizon='column'.*up to 70 even so",
        lambda x: impute(data=CLOSED, horizon=x),
        70,
        ["planned", "all"],
        Each(lambda: np.exp(quietly(counts, data=CLOSED).params["arm"]), None),
    ),
    (
        "or build the data from dates, with origin=",
        lambda x: impute(data=x, horizon="last"),
        tables(STAGGERED, ATTACKS[ATTACKS.time < 30]),
        [CLOSED],
        lambda: impute(data=CLOSED, horizon="planned"),
    ),
    ("or give both", impute, Given(seed=1), [Given(seed=1, imputations=3)], None),
    (
        r"analyse each subgroup with events.subset\(\)",
        impute,
        "arm * C(site)",
        [Given(data=TRIAL.subset("site == 0"))],
        None,
    ),
    (r"Write C\(site\)", lambda x: impute(x, treatment="site"), "site", ["C(site)"], None),
    (
        "Check the horizon and delta.*or leave out imputations=",
        lambda **x: impute(**x).params,
        Given(horizon=ENROLLED.planned * 1e3, delta=1000, imputations=3),
        [
            Given(horizon=2, delta=2, imputations=3, seed=1),
            Given(horizon=ENROLLED.planned * 1e3, delta=1000),
        ],
        None,
    ),
    (
        "imputations for 1 delta.*Ask for fewer",
        within(1e-2, impute),
        Given(imputations=10**5),
        [Given(imputations=3, seed=1)],
        None,
    ),
    *(
        (
            f"{name} needs follow-up to go on.*For hazard ratios, use ee.fit_rates",
            call,
            Given(analyse, data=CUT_SHORT),
            [Given(rates, "arm", CUT_SHORT)],
            lambda: rates("arm", EVENTS.by_event_number(1)),
        )
        for name, analyse in (("impute_dropouts", impute), ("fit_frailty", frailty))
    ),
    lacking_x(
        "to leave those subjects out", lambda x, **options: frailty("x", intervals(x), **options)
    ),
    ("Give death= a formula", frailty, Given(power=1.0), [Given(power=1.0, death="arm")], None),
    (
        r"from before with_death_as_event\(\)",
        lambda x: frailty(data=x, death="arm", power=1.0),
        WITH_DEATHS.with_death_as_event(),
        [WITH_DEATHS],
        None,
    ),
    (
        "Nobody died. Check terminal=, or leave out death=",
        lambda **x: frailty(data=intervals(TABLE.assign(death=0), terminal="death"), **x),
        Given(death="arm"),
        [Given()],
        frailty,
    ),
    (
        "A term is named.*Rename its column",
        lambda x: frailty(f"`{x}`", renamed(x)),
        "frailty_variance",
        ["other"],
        frailty,
    ),
    (
        "Use its first value, or fit_rates",
        call,
        Given(frailty, "z", visits(load("frequent_visits"))),
        [
            lambda: frailty("z", intervals(TABLE.assign(z=TABLE.arm))),
            lambda: rates(
                "z", visits(load("frequent_visits")), covariates=ee.Kernel(1, visit_model="1")
            ),
        ],
        Each(frailty, None),
    ),
    (
        "Give the strata as adjust=",
        lambda **x: forest(model="negative_binomial", **x),
        Given(strata=TABLE.id % 2),
        [Given(adjust="C(id % 2)")],
        None,
    ),
    (
        "takes no censoring=. Leave it out, or use model='rates'",
        forest,
        Given(censoring="arm", model="negative_binomial"),
        [Given(model="negative_binomial"), Given(censoring="arm")],
        None,
    ),
    (
        "to leave those subjects out of its levels",
        lambda x, **options: forest(x, **options).params[1:],
        TABLE.site.mask(TABLE.id < 3),
        ["site", Given(TABLE.site.mask(TABLE.id < 3), missing="drop")],
        Each(None, lambda: forest(data=EVENTS.subset("id >= 3")).params[1:]),
    ),
    (
        "Merge levels, or group a continuous column with pd.cut",
        forest,
        "id",
        [TABLE.id // 101, pd.cut(TABLE.id, 2)],
        lambda: forest(TABLE.id > 100),
    ),
    (
        r"Rename one, with .rename\(\)",
        forest,
        ["site", TABLE.site // 2],
        [["site", (TABLE.site // 2).rename("half")]],
        None,
    ),
    (
        "Give the whole of follow-up, or leave out event=",
        wins,
        CUT_SHORT,
        [WITH_DEATHS, intervals(TABLE.drop_duplicates("id"), event=None, terminal="death")],
        None,
    ),
    (
        "Use fewer subjects, or strata",
        within(2e-4, wins),
        Given(),
        [WITH_DEATHS.subset("id < 60"), Given(strata=TABLE.id // 50)],
        None,
    ),
    (
        "Check the events and terminal=, or merge groups",
        wins,
        Given(intervals(UNBEATEN, terminal="death"), "site"),
        [Given(by="site"), Given(intervals(UNBEATEN, terminal="death"), TABLE.site > 0)],
        None,
    ),
    (
        "p-value are NaN. Merge such groups",
        wins,
        Given(by=RARE),
        [Given(by=RARE.replace(3, 0))],
        None,
    ),
    ("independent, leave out cluster=", wins, Given(cluster=FAMILY), [Given()], None),
    (
        r"use .interactions or wald_test\(\); for their difference, contrast",
        lambda f: f(forest(TABLE.site // 2)),
        ee.Estimate.versus,
        [
            lambda x: x.interactions,
            lambda x: x.wald_test("`site, 0` = `site, 1`"),
            lambda x: x.contrast("`site, 0` - `site, 1`"),
        ],
        Each(
            None,
            lambda: forest(TABLE.site // 2).interactions,
            lambda: -np.diff(forest(TABLE.site // 2).params[1:]),
        ),
    ),
    (
        "choose a horizon up to 66.6666",
        lambda x: impute(data=THIRDS, horizon=x),
        99,
        [66.6666],
        lambda: np.exp(counts(data=THIRDS).params["arm"]),
    ),
]
test_the_advice_works = following(ROWS)
