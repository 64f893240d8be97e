"""The advice on formulas works."""

from operator import call

import numpy as np
import pandas as pd
from advice import EVENTS, SUBJECTS, TABLE, TYPES, Each, Given, alike, following, rates, within
from helpers import intervals

import eejax as ee

TOTALS = TABLE.assign(time=TABLE.stop - TABLE.start).groupby("arm")[["event", "time"]].sum()
LOG_RATIO = np.log(TOTALS.event / TOTALS.time).diff()[1]
MORE = TABLE.assign(one=1.0, same="a", huge=TABLE.arm * 1e120)
MORE = MORE.assign(group=pd.Categorical(TABLE.id), shifted=TABLE.x - SUBJECTS.x.mean())
WITHOUT_SITE = MORE[MORE.site < 2]


def counts(formula="arm", table=MORE, **options):
    return ee.fit_counts(intervals(table), formula, family="poisson", **options)


def columns(formula, table=MORE, **options):
    return intervals(table).risk_sets(formula, **options)["x"].shape[1]


def at_zero(text):
    profile = pd.DataFrame({"x": [0.0], "shifted": -SUBJECTS.x.mean()})
    return rates(text, MORE).predict(profile, times=[1])


LOW = "C(site, contr.treatment(1))"
ROWS = [
    *alike(
        lambda *x, **options: counts(*x, **options).params["arm"],
        LOG_RATIO,
        ("is constant.*Remove it", "arm + one", "arm"),
        ("is constant: it is always 'a'. Remove it", "arm + same", "arm"),
        ("collinear.*Remove one of them", "arm + I(2 * arm)", "arm"),
        ("Leave it out; for an effect that changes", "arm + stop", "arm"),
        (
            "Change its unit",
            Given("arm", TABLE.assign(arm=MORE.huge)),
            Given("arm", TABLE.assign(arm=MORE.huge / 1e120)),
        ),
    ),
    *alike(
        rates,
        lambda: rates("arm + x"),
        ("several parts. Join its terms with \\+", "arm | x", "arm + x"),
        ("Change the transformation", "arm + np.log(x)", "arm + I(x)"),
    ),
    (
        "always has an intercept, so it cannot fit.*predict\\(\\) or marginal.*contrast",
        call,
        Given(counts, "0 + arm"),
        [
            lambda: counts().predict(pd.DataFrame({"arm": [1]})),
            lambda: counts().marginal("arm").params[1],
            lambda: np.exp(counts().contrast("Intercept + arm").params),
        ],
        TOTALS.event[1] / TOTALS.time[1],
    ),
    (
        r"use a copy under another name: df.assign\(known=df.stop\)",
        lambda x: columns(x, TABLE.assign(known=TABLE.stop)),
        "stop",
        ["known"],
        1,
    ),
    ("cannot be estimated. Remove it", lambda x: rates(x, strata="arm"), "x + arm", ["x"], None),
    (
        r"Write C\(column\) for a factor",
        rates,
        "factor(site)",
        ["C(site)"],
        lambda: rates("I(site == 1) + I(site == 2)"),
    ),
    (
        r"constraints='center'\) for a natural spline, or bs",
        rates,
        "ns(x, 3)",
        ["cr(x, df=3, constraints='center')", "bs(x, df=3)"],
        None,
    ),
    (
        r"contr.treatment\('level'\)",
        rates,
        "relevel(site, 1)",
        [LOW],
        lambda: rates("I(site == 0) + I(site == 2)"),
    ),
    (
        r"Use center\(\) or scale\(\)",
        at_zero,
        "I(x - x.mean())",
        ["center(x)", "scale(x)", "I(x - 0.1)", "shifted"],
        lambda: at_zero("x"),
    ),
    (
        "as strata=.*make it a term",
        rates,
        "x + strata(site)",
        [Given("x", strata="site"), "x + site"],
        None,
    ),
    (
        "as the keyword cluster=",
        rates,
        "x + cluster(id)",
        [Given("x", cluster="id")],
        lambda: rates("x"),
    ),
    (
        "as the keyword offset= of fit_rates or fit_counts",
        call,
        Given(rates, "x + offset(x)"),
        [
            lambda: rates("x", offset="x").params + 1,
            lambda: counts("x", offset="x").params + np.array([0, 1]),
        ],
        Each(lambda: rates("x"), lambda: counts("x")),
    ),
    (
        "ee.fit_frailty.*cluster=",
        call,
        Given(rates, "arm + frailty(id)"),
        [Given(ee.fit_frailty, EVENTS, "arm"), Given(rates, "arm", cluster="id")],
        None,
    ),
    (
        r"Use events.split\(\).*C\(period\)",
        lambda x: rates(x, EVENTS.split([1])),
        "tt(arm)",
        ["arm:C(period)"],
        None,
    ),
    (
        "Code it in the same way in each",
        lambda x: counts(x).marginal("site"),
        f"C(site) + {LOW}:x",
        [f"{LOW} * x"],
        lambda: counts("C(site) * x").marginal("site").params[[1, 0, 2]],
    ),
    (
        "List them, or drop those rows",
        columns,
        "C(site, levels=[0, 1])",
        ["C(site, levels=[0, 1, 2])", Given("C(site, levels=[0, 1])", WITHOUT_SITE)],
        Each(2, 1),
    ),
    (
        "Give them a level, or drop them",
        columns,
        "C(site.where(site < 2))",
        ["C(site.where(site < 2, 9))", Given("C(site.where(site < 2))", WITHOUT_SITE)],
        Each(2, 1),
    ),
    (
        "Join terms with \\+, or write",
        columns,
        "*".join(f"I(x**{k})" for k in range(11)),
        [
            "+".join(f"I(x**{k})" for k in range(11)),
            f"({'+'.join(f'I(x**{k})' for k in range(11))})**2",
        ],
        Each(11, 66),
    ),
    ("Use fewer degrees of freedom", columns, "bs(x, df=3000)", ["bs(x, df=3)"], 3),
    (
        "cross fewer factors, merge levels, or make a factor a stratum",
        columns,
        "C(id) * C(id % 20)",
        ["C(id % 20)", "C(site) * C(id % 20)", Given("C(id % 20)", strata="id")],
        Each(19, 59, 19),
    ),
    (
        "Merge levels, or make the factor a stratum",
        within(1e-3, columns),
        "x + group",
        ["x + C(site)", Given("x", strata="group")],
        Each(3, 1),
    ),
    (
        "would not be the model that is fitted. Leave out `0",
        lambda x: rates("arm", TYPES, type_model=x),
        "0 + x",
        ["x"],
        lambda: rates("arm", TYPES),
    ),
    (
        "needs backticks: `x",
        lambda x: rates(x, TABLE.assign(**{"x (%)": TABLE.x})),
        "arm + x (%)",
        ["arm + `x (%)`"],
        lambda: rates("arm + x"),
    ),
    ("columns, would need.*Use fewer", within(1e-3, columns), "bs(x, df=200)", ["bs(x, df=3)"], 3),
]
test_the_advice_works = following(ROWS)
