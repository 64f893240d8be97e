"""The advice of the regressions for rates works."""

from operator import call

import jax.numpy as jnp
import numpy as np
import pandas as pd
from advice import (
    ATTACKS,
    DAYS,
    EVENTS,
    PEOPLE,
    TABLE,
    TYPED,
    TYPES,
    UNTYPED,
    WITH_DEATHS,
    Each,
    Given,
    changed,
    curve,
    following,
    lacking_x,
    quietly,
    rates,
    read,
    tables,
    with_memory,
    within,
)
from helpers import intervals, load, visits

import eejax as ee

LOG_TIME, PROFILE = np.log(TABLE.groupby("id").stop.transform("max")), pd.DataFrame({"x": [0.0]})
AT_EVENTS = changed(TABLE, (TABLE.event == 1) & (TABLE.id < 30), x=np.nan)
LOST = AT_EVENTS.id[AT_EVENTS.x.isna()].unique().tolist()
ARM_AND_SITE, HALF = TABLE[(TABLE.arm == 0) | (TABLE.site > 0)], (TABLE.site // 2).rename("site")
CROSSED = TABLE.assign(visit=TABLE.id // 2, family=(TABLE.id + 1) // 2)  # pairs, in a chain


OUTLIER = changed(TABLE, TABLE.id == 1, x=1e12)


def predicted(profile, formula="x", data=TABLE, **options):
    return rates(formula, data, **options).predict(PROFILE.assign(**profile), times=[1])


def many(profiles, times, **options):
    fit = rates(additive="arm")
    return with_memory(
        1e-2,
        fit.predict,
        pd.DataFrame({"arm": np.zeros(profiles)}),
        np.linspace(1, 2, times),
        **options,
    ).params.iloc[0]


def weighted_in_pairs(cluster):
    ones = rates("x", cluster=TABLE.id // 2).derive(lambda t, d, w: jnp.ones(len(w))[:200])
    return rates("arm", weights=ones, cluster=cluster)


def marginal(data=WITH_DEATHS, formula="arm", **options):
    return ee.fit_marginal_mean(data, formula, **{"censoring": "1"} | options)


KNOWN = [
    lacking_x(
        "pass missing='drop' to leave those rows out", lambda x, **options: rates("x", x, **options)
    ),
    lacking_x(
        "pass missing='drop' to leave those subjects out",
        lambda x, **options: marginal(intervals(x, terminal="death"), "x", **options),
    ),
    (
        r"from the subject's other rows, or leave those subjects out with events.subset",
        lambda x: rates("x", x, missing="drop"),
        AT_EVENTS,
        [
            AT_EVENTS.assign(x=AT_EVENTS.groupby("id").x.bfill()),
            intervals(AT_EVENTS).subset(f"id not in {LOST}"),
        ],
        Each(lambda: rates("x"), lambda: rates("x", TABLE[~TABLE.id.isin(LOST)])),
    ),
    (
        "Choose a later tau",
        rates,
        Given("arm", tau=1e-9),
        [Given("arm", tau=99)],
        lambda: rates("arm"),
    ),
    (
        "Leave out offset=.*make it a term",
        rates,
        Given("arm", offset=LOG_TIME),
        ["arm", Given("arm + z", TABLE.assign(z=LOG_TIME))],
        None,
    ),
    (
        "Give multiplicative= or additive= a formula.*use ee.mean_function",
        call,
        rates,
        [Given(rates, "arm"), Given(rates, additive="arm"), curve],
        None,
    ),
    ("Leave out ties=", lambda x: rates(additive="arm", ties=x), "efron", [None], None),
    (
        "weights that change: leave it out",
        lambda x: rates("x", covariates=x),
        ee.Kernel(),
        [None],
        None,
    ),
    (
        "this model splits. Give both the same cluster=",
        weighted_in_pairs,
        None,
        [TABLE.id // 2],
        lambda: rates("arm"),
    ),
    (
        "Merge strata, or adjust for the column as a term",
        lambda x, **options: rates(x, CROSSED, cluster="family", **options),
        Given("x", strata="visit"),
        [Given("x", strata=CROSSED.visit // 30), "x + visit"],
        None,
    ),
    (
        "leave it out of strata=.*pass by_type=",
        lambda **x: rates("arm", EVENTS.by_event_number(2), **x).params.iloc[0],
        Given(strata="event_number"),
        [Given(), Given(by_type="arm")],
        Each(None, lambda: rates("arm", EVENTS.by_event_number(1))),
    ),
    (
        "Use one that occurs in the data",
        lambda x: predicted(x, data=ARM_AND_SITE, strata=["arm", "site"]),
        {"arm": 1, "site": 0},
        [{"arm": 1, "site": 1}],
        None,
    ),
    (
        r"under a name of its own, from .rename\(\)",
        predicted,
        Given({"site": 1}, strata=HALF),
        [Given({"half": 1}, strata=HALF.rename("half"))],
        lambda: predicted({"half": 1}, data=TABLE.assign(half=HALF), strata="half"),
    ),
    (
        "fit with strata='period'",
        lambda x: predicted({"period": 1}, "x:C(period)", EVENTS.split(1), strata=x),
        None,
        ["period"],
        lambda: predicted({}, tau=1),
    ),
    (
        "Ask for fewer times or profiles",
        many,
        Given(300, 300),
        [Given(1, 300), Given(300, 1)],
        lambda: many(1, 1),
    ),
    (
        "Monotone curves.*Ask for fewer profiles",
        lambda x: many(x, 1, monotone=True),
        999,
        [1],
        None,
    ),
    (
        "The check.*Use fewer strata",
        lambda x: with_memory(3e-4, rates("arm", strata=x).check, 20, seed=1),
        TABLE.id // 10,
        [None],
        None,
    ),
    (
        "Join terms that belong together",
        lambda x: len(ee.rank_models(EVENTS, x)),
        [f"I(x > {k / 9})" for k in range(11)],
        [["arm + I(x > 0)"]],
        2,
    ),
    (
        "consider making it multiplicative",
        rates,
        Given(additive="I(exp(2 * x))", data=TABLE.assign(x=-TABLE.x)),
        [Given("I(exp(2 * x))", TABLE.assign(x=-TABLE.x))],
        None,
    ),
    (
        "extreme outlier.*check it, or transform it",
        lambda x, table=OUTLIER: rates(x, table, multiplicative_link="linear"),
        "x",
        [Given("I(x / 9)", TABLE), "np.tanh(x)"],
        None,
    ),
    (
        "Look for an outlier in the weights or in",
        rates,
        Given("x", changed(TABLE, 1, x=1e2), weights=1 + 1e12 * (TABLE.id == 2)),
        ["x"],
        None,
    ),
    (
        "by_type needs event types: build the data with event_type=",
        lambda x: rates("arm", x, by_type="arm"),
        EVENTS,
        [TYPES],
        lambda: [
            rates("arm", TABLE.assign(event=TABLE.event * (TYPED.kind == x))).params for x in "ab"
        ],
    ),
    (
        "The design.*Use fewer terms by type",
        within(
            5e-4,
            lambda x: rates(
                "x + arm + site + I(x * arm) + I(x * site) + I(x**2)",
                intervals(TABLE, event_type=TABLE.index % 6),
                by_type=x,
            ),
        ),
        True,
        ["arm"],
        None,
    ),
    (
        "type_model needs event types: build the data with event_type=",
        lambda x: rates("arm", x, type_model="complete_case"),
        EVENTS,
        [TYPES],
        lambda: rates("arm", TYPES),
    ),
    (
        "two or more event types: build the data with event_type=",
        lambda x: rates("arm", x, type_model="x"),
        EVENTS,
        [TYPES],
        lambda: rates("arm", TYPES),
    ),
    (
        "such as 'time \\+ prior_events', or 'complete_case'",
        lambda x: rates("arm", UNTYPED, type_model=x),
        None,
        ["time + prior_events", "complete_case"],
        Each(None, lambda: rates("arm", intervals(changed(TYPED, 1, event=0), event_type="kind"))),
    ),
    (
        "Fill them in, or change type_model",
        lambda x, model: rates("arm", intervals(x, event_type="kind"), type_model=model),
        Given(changed(TYPED, 1, x=np.nan), "x"),
        [Given(TYPED, "x"), Given(changed(TYPED, 1, x=np.nan), "arm")],
        lambda: rates("arm", TYPES),
    ),
    (
        "fit_marginal_mean needs deaths: build the data with terminal=",
        marginal,
        EVENTS,
        [WITH_DEATHS],
        None,
    ),
    (
        "Without covariates use ee.mean_function",
        call,
        Given(marginal, formula="1"),
        [Given(curve, WITH_DEATHS)],
        None,
    ),
    (
        "Leave out by_type= to pool the types, or fill them in",
        marginal,
        Given(UNTYPED, by_type="arm"),
        [UNTYPED, Given(TYPES, by_type="arm")],
        Each(marginal, None),
    ),
    (
        "One with a value for each subject goes in weights=",
        lambda x: rates("arm", **{x: rates("x").derive(lambda t, d, w: jnp.ones(len(w))[:200])}),
        "row_weights",
        ["weights"],
        lambda: rates("arm"),
    ),
]

# A marker that is measured at events, and every ten days.
LABS = pd.DataFrame(
    [(k, 10.0 * j + k % 10 * (j > 0)) for k in range(40) for j in range(6)], columns=["id", "time"]
)
LABS, SEEN = (
    x.assign(lab=np.sin(3 * x.id + x.time)) for x in (LABS, ATTACKS.eval("time = time + 0.5"))
)
UNSEEN, LATER = SEEN.drop(columns="lab"), LABS[LABS.time > 9]
# A high value brings visits three times as often, and one value is far below the rest.
SPIKED = pd.DataFrame(
    [(k, x, k % 2) for k in range(40) for x in np.arange(0, 60, 9 - 6 * (k % 2) + k / 40)]
)
SPIKED = changed(SPIKED.set_axis(["id", "time", "lab"], axis=1), 2, lab=-3)
WITH_LAB = PEOPLE.assign(lab=LABS.lab[LABS.time == 0].to_numpy())


def lab(attacks=SEEN, labs=LABS, people=PEOPLE, formula="lab", **options):
    return rates(formula, tables(people, attacks, labs), **{"covariates": ee.Kernel(20)} | options)


def carried(attacks=UNSEEN, labs=LABS, regular_only=False, **options):
    return lab(attacks, labs, covariates=ee.CarryForward(regular_only), **options)


def additive(bandwidth, **options):
    return lab(formula=None, additive="I(lab / 9)", covariates=ee.Kernel(bandwidth), **options)


AT_VISITS = [
    (
        "Put it in the table of subjects, or give a table of visits",
        lambda *x: rates("lab", tables(*x)),
        Given(PEOPLE, SEEN),
        [Given(WITH_LAB, UNSEEN), Given(PEOPLE, SEEN, LABS)],
        None,
    ),
    (
        r"Record it at each event, or pass covariates=ee.CarryForward\(\)",
        call,
        Given(lab, UNSEEN),
        [lab, carried],
        None,
    ),
    (
        "Record them at each event, or pass missing='drop'",
        lab,
        changed(SEEN, lab=np.nan),
        [SEEN, Given(changed(SEEN, lab=np.nan), missing="drop")],
        None,
    ),
    (
        "Add the values at entry as a visit, or pass missing='drop'",
        carried,
        Given(labs=LABS[1:]),
        [Given(), Given(labs=LABS[1:], missing="drop")],
        None,
    ),
    (
        "Fill them in, or pass missing='drop' to leave those subjects out",
        lambda x, **options: lab(people=x, formula="lab + arm", **options),
        changed(PEOPLE, arm=np.nan),
        [PEOPLE, Given(changed(PEOPLE, arm=np.nan), missing="drop")],
        Each(None, lambda: lab(SEEN[2:], LABS[6:], PEOPLE[1:], "lab + arm")),
    ),
    ("Check the table of visits", lab, Given(labs=LABS.assign(lab=np.nan)), [Given()], None),
    (
        "entry as visits, or use regular_only=False",
        carried,
        Given(SEEN, LATER, True),
        [Given(SEEN, LABS, True), Given(SEEN, LATER, False)],
        None,
    ),
    (
        "merge it with another",
        lambda x: lab(
            labs=LABS[LABS.id % 4 > 0], strata=x, covariates=ee.Kernel(20, visit_model="1")
        ),
        PEOPLE.id % 4,
        [PEOPLE.id % 4 // 2],
        None,
    ),
    (
        "The smallest bandwidth that works is 4.51",
        lambda x: lab(covariates=ee.Kernel(x)),
        0.1,
        [4.51],
        None,
    ),
    ("raise the bandwidth, or lower tau", additive, 10, [40, Given(10, tau=60)], None),
    (
        "So small a bandwidth.*Choose a larger one",
        within(
            1e-2,
            lambda x: lab(
                labs=pd.concat([SEEN, LABS]),
                formula=None,
                additive="I(lab / 9)",
                tau=59,
                covariates=ee.Kernel(x, visit_model="1"),
            ),
        ),
        1e-3,
        [20],
        None,
    ),
    (
        "So small a bandwidth.*Choose a larger one",
        within(
            1e-3,
            lambda x: lab(
                labs=pd.concat([SEEN, LABS]), covariates=ee.Kernel(x, "gaussian", visit_model="1")
            ),
        ),
        1e-3,
        [20],
        None,
    ),
    (
        "no partial likelihood. Use 'covariate_cv'",
        lambda x: additive(x, tau=60),
        "likelihood_cv",
        ["covariate_cv"],
        None,
    ),
    (
        "all ten folds. Use bandwidth='covariate_cv', or give a number",
        lambda x: (
            quietly(
                lab,
                people=PEOPLE.eval("rare = id == 0"),
                formula="lab + rare",
                covariates=ee.Kernel(x),
            ).params
        ),
        "likelihood_cv",
        ["covariate_cv", 20],
        None,
    ),
    (
        "no regular visit near times.*works is 5.01",
        lambda x: (
            ee.covariate_mean(
                tables(PEOPLE, SEEN, LABS), "lab", times=[64], kernel=ee.Kernel(x)
            ).params
        ),
        4.6,
        [5.01],
        None,
    ),
    (
        "known only at entry belong in the table of subjects",
        call,
        Given(lab, labs=LABS[LABS.time == 0]),
        [Given(rates, "lab", tables(WITH_LAB, UNSEEN))],
        None,
    ),
    (
        "Use fewer terms or bounded ones in visit_model",
        lambda x: lab(labs=SPIKED, formula="arm", covariates=ee.Kernel(20, visit_model=x)),
        "lab",
        ["arm", "I(lab > 0)"],
        None,
    ),
    (
        r"Fit with covariates=ee.Interpolate\(\)",
        lambda x: lab(covariates=x).residuals().sum(),
        ee.Kernel(20),
        [ee.Interpolate()],
        0,
    ),
    (
        "build the data with from_visits or from_tables",
        lambda x: ee.covariate_mean(x, "arm", times=[20], kernel=ee.Kernel(20)),
        read(),
        [
            tables(PEOPLE, SEEN, LABS),
            visits(
                pd.concat([LABS.assign(kind=2), DAYS.assign(kind=DAYS.event)]).assign(
                    arm=lambda x: x.id % 2
                )
            ),
        ],
        None,
    ),
    (
        "Add the values at entry as a visit, and fill in",
        lambda x: lab(labs=x, covariates=ee.Kernel(20, visit_model="lab")),
        LABS[1:],
        [LABS],
        None,
    ),
    (
        "Fill in some values, or remove the term",
        lambda x, formula: lab(
            x, people=PEOPLE.eval("g = id % 4 == 0"), formula=formula, missing="drop"
        ),
        Given(changed(SEEN, SEEN.id % 4 == 0, lab=np.nan), "lab + g"),
        [
            Given(changed(SEEN, SEEN.id % 8 == 0, lab=np.nan), "lab + g"),
            Given(changed(SEEN, SEEN.id % 4 == 0, lab=np.nan), "lab"),
        ],
        None,
    ),
    (
        r"ee.Kernel\(visit_model='frail \+ z'\).*visit_model='1'",
        lambda x: rates(
            "z", visits(load("frequent_visits")), covariates=ee.Kernel(1, visit_model=x)
        ),
        None,
        ["frail + z", "1"],
        None,
    ),
]
test_the_advice_works = following(KNOWN + AT_VISITS)
