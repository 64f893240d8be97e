"""The advice in messages names what exists, and following it works.

Each row has the words of the advice, an analysis with one argument, a value of that which provokes
the message, the values that the advice leads to, and the right answer where another way gives it.
tests/engine has the like for the slips in an equation.
"""

import ast
import inspect
import os
import re
import sys
import warnings
from concurrent import futures
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, python
from jax.lax import stop_gradient
from jax.ops import segment_sum

import eejax as ee
from eejax import equations as eq

RNG, N = np.random.default_rng(3), 60
X, Y = RNG.normal(size=N), 5 + RNG.normal(size=N)
ID, A = np.arange(N), 1.0 * (RNG.logistic(size=N) < X)
DATA = pd.DataFrame({"id": ID, "pair": ID // 2, "site": ID % 3, "x": X, "y": Y, "a": A})
BY_ID, BETA = DATA.set_index("id"), np.linalg.lstsq(np.c_[np.ones(N), A, X], Y)[0]
SECANT = ee.solvers.Secant()
REPLICATES = RNG.exponential(size=(N, 40))


def quietly(analyse, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ee.EejaxWarning):
        return analyse(*arguments, **options)


def mean(data=DATA, **options):
    return ee.solve(lambda t, d, w: w @ (d["y"] - t), data, 0.0, **options)


def regression(**options):
    return ee.solve(eq.glm("y", [1, "a", "x"]), DATA, np.zeros(3), **options)


def means_by(groups, y):
    data = {"x": np.eye(groups.max() + 1)[groups], "y": y}
    return ee.solve(eq.glm("y", "x"), data, np.zeros(groups.max() + 1))


def with_memory(gigabytes, analyse):
    with mock.patch.dict(os.environ, EEJAX_MEMORY_GB=str(gigabytes)):
        return analyse()


def multiples(count):
    return mean().derive(lambda t, d, w: t * (1.0 + jnp.arange(count)))


def within_groups(profiled, size):
    """The slope beside an intercept for each pair of rows; with None, by differences."""
    rng, group = np.random.default_rng(0), np.arange(2 * size) // 2
    x, y = rng.normal(size=(2, 2 * size))
    if profiled is None:
        return np.diff(x)[::2] @ np.diff(y)[::2] / np.sum(np.diff(x)[::2] ** 2)

    def whole(t, d, w):
        residual = w * (d[1] - t["b"] * d[0] - t["a"][group])
        return {"b": residual @ d[0], "a": segment_sum(residual, group, size)}

    def inner(b, d, w):
        def update(a):
            return a + segment_sum(d[1] - b * d[0] - a[group], group, size) / 2

        residual = d[1] - b * d[0] - ee.fixed_point(update, jnp.zeros(size))[group]
        return w @ segment_sum(residual * d[0], group, size)

    if profiled:
        return ee.solve(inner, (x, y), 0.0, units=size)
    return ee.solve(whole, (x, y), {"b": 0.0, "a": np.zeros(size)}, cluster=group)


def checked(equation, theta):
    table = ee.check_equation(equation, Y, theta).table
    if len(failed := table.detail[table.passed.eq(False)]):
        raise ee.DataError(" ".join(failed))
    return ee.solve(equation, Y, theta)


def guarded(safe):
    return lambda t, y, w: w @ (y - t - jnp.where(t > 9, jnp.sqrt(safe(t - 9)), 0))


def on_a_bump(start):
    """The share below a median that only theta near 20 can reach."""

    def median(t):
        return 4.5 + jnp.sin(t) / 4 + 3 * jnp.exp(-((t - 20) ** 2))

    fit = ee.solve(lambda t, y, w: w @ (0.5 - (y < median(t))), Y, start, solver=SECANT)
    return np.mean(np.asarray(median(fit.theta)) > Y)


def effect(means, data=DATA, names=("propensity", "outcome")):
    models = eq.glm("a", [1, "x"], "logistic"), eq.glm("y", [1, "a", "x"])
    init = dict(zip([*names, "means"], map(np.zeros, (2, 3, 3)), strict=True))
    stack = ee.stack(**dict(zip(names, models, strict=True)), means=means)
    return ee.solve(stack, data, init).params["means[0]"]


def horvitz_thompson():
    slopes = ee.solve(eq.glm("a", [1, "x"], "logistic"), DATA, np.zeros(2)).theta
    odds = np.exp(slopes[0] + slopes[1] * X)
    return np.mean(Y * (A * (1 + 1 / odds) - (1 - A) * (1 + odds)))


ARMS = [1, 1, "x"], [1, 0, "x"]


class Crowded(futures.ThreadPoolExecutor):
    """Its workers die unless each thread has a gigabyte."""

    def __init__(self, gigabytes, threads):
        super().__init__(threads)
        self.has_room = gigabytes >= threads

    def submit(self, *arguments):
        if not self.has_room:
            raise futures.BrokenExecutor
        return super().submit(*arguments)


def on_workers(sizes):
    with Crowded(*sizes) as pool:
        return quietly(mean().bootstrap, 3, seed=1, executor=pool).draws.iloc[0]


def weights_from(data=DATA, **options):
    return mean(data, **options).derive(lambda t, d, w: jnp.ones(len(w)) + 0 * t)


ENGINE = [
    ("not change sign nearby.*try another start", on_a_bump, 1.0, [18.5], 0.5),
    (
        "derivative is NaN. Make the operands",
        lambda safe: checked(guarded(safe), 1.0),
        lambda x: x,
        [lambda x: jnp.where(x > 0, x, 1)],
        Y.mean(),
    ),
    (
        "Look for a kink, a jump or stop_gradient",
        lambda f: checked(lambda t, y, w: w @ (y - t - f(t)), 0.0),
        jnp.abs,
        [lambda t: t],
        Y.mean() / 2,
    ),
    (
        "Look for a kink, a jump or stop_gradient",
        lambda f: checked(lambda t, y, w: w @ (y - t - f(t)), 1.0),
        stop_gradient,
        [lambda t: t],
        Y.mean() / 2,
    ),
    (
        "Use w once in each sum",
        lambda loss: ee.minimize(lambda t, y, w: loss(w, y - t), Y, 0.0),
        lambda w, r: jnp.sum((w * r) ** 2),
        [lambda w, r: w @ r**2, lambda w, r: (w * stop_gradient(w)) @ r**2],
        Y.mean(),
    ),
    (
        "will be slow.*profile them out inside the equation with ee.fixed_point",
        lambda profiled: within_groups(profiled, 500),
        False,
        [True],
        lambda: within_groups(None, 500),
    ),
    (
        "by profiling nuisance parameters out with ee.fixed_point",
        lambda profiled: with_memory(1e-4, lambda: within_groups(profiled, 30)),
        False,
        [True],
        lambda: within_groups(None, 30),
    ),
    (
        "rests almost wholly.*profile them out",
        lambda profiled: within_groups(profiled, 30),
        False,
        [True],
        lambda: within_groups(None, 30),
    ),
    (
        "raise the limit with .* EEJAX_MEMORY_GB",
        lambda x: with_memory(x, mean),
        1e-7,
        [1],
        Y.mean(),
    ),
    (
        "The covariance.*Ask for fewer values",
        lambda count: with_memory(1e-3, lambda: multiples(count).cov_params().iloc[0, 0]),
        300,
        [3],
        Y.var() / N,
    ),
    (
        "The influence.*Ask for fewer values",
        lambda count: with_memory(1e-3, lambda: multiples(count).influence.iloc[:, 0]),
        2000,
        [3],
        (Y - Y.mean()) / N,
    ),
    (
        "Studentizing.*Ask for fewer values",
        lambda k: with_memory(1e-3, lambda: multiples(k).bootstrap(2, seed=1, studentize=True)),
        1000,
        [1],
        Y.mean(),
    ),
    (
        "resamples of.*Ask for fewer",
        lambda count: with_memory(1e-3, lambda: mean().bootstrap(count, seed=1)),
        10**6,
        [3],
        Y.mean(),
    ),
    (
        "give each more memory or fewer threads",
        on_workers,
        (1, 2),
        [(2, 2), (1, 1)],
        lambda: mean().bootstrap(3, seed=1).draws.iloc[0],
    ),
    (
        "They are NaN. Merge that group with another.$",
        lambda groups: means_by(groups, Y * (ID % 3 > 0)),
        ID % 3,
        [ID % 3 // 2],
        [Y[1::3].mean() / 2, Y[2::3].mean()],
    ),
    (
        "Merge the rare level with another",
        lambda groups: means_by(groups, Y),
        ID % 2 + 2 * (ID % 58 == 0),
        [ID % 2],
        [Y[::2].mean(), Y[1::2].mean()],
    ),
    (
        "Look for a division by zero",
        lambda zero: mean().transform(lambda t: t / zero),
        0.0,
        [1.0],
        Y.mean(),
    ),
    (
        "must be 1 for the treated.*Recode it",
        lambda b: effect(eq.ipw("y", "b", [1, "x"]), DATA.assign(b=b)),
        A + 1,
        [A],
        horvitz_thompson,
    ),
    (
        "Use one column for both",
        lambda name: effect(eq.ipw("y", name, [1, "x"]), DATA.assign(b=1 - A)),
        "b",
        ["a"],
        horvitz_thompson,
    ),
    (
        "Give the same terms in the same order",
        lambda terms: effect(eq.ipw("y", "a", terms)),
        ["x", 1],
        [[1, "x"]],
        horvitz_thompson,
    ),
    (
        "Stack one under that name, or give its name as outcome=",
        lambda x: effect(eq.g_formula(*ARMS, outcome=x[0]), names=("propensity", x[1])),
        ("outcome", "model"),
        [("outcome", "outcome"), ("model", "model")],
        BETA[1],
    ),
    (
        "is linear. Leave it out",
        lambda x: effect(eq.g_formula(*ARMS, x)),
        "poisson",
        [None],
        BETA[1],
    ),
    (
        "Give them in its order",
        lambda arms: effect(eq.g_formula(*arms)),
        ([1, "x", 1], [1, "x", 0]),
        [ARMS],
        BETA[1],
    ),
    (
        "Make it with derive",
        lambda make: mean(weights=make()),
        mean,
        [weights_from],
        Y.mean(),
    ),
    (
        "give both fits the subjects' ids, with cluster= or as a named index",
        lambda x: mean(BY_ID, weights=weights_from(x)),
        DATA,
        [BY_ID],
        Y.mean(),
    ),
    (
        "Fit both models to the same subjects",
        lambda rows: mean(cluster="id", weights=weights_from(DATA[:rows], cluster="id")),
        50,
        [N],
        Y.mean(),
    ),
    (
        "Give both fits a column of ids as cluster=",
        lambda x: ee.joint(a=mean(cluster=x), b=mean(DATA[10:].reset_index(), cluster=x)),
        None,
        ["id"],
        [Y.mean(), Y[10:].mean()],
    ),
    (
        "Give both the same cluster=, under one name",
        lambda cluster: ee.joint(a=mean(cluster="pair"), b=mean(cluster=cluster)),
        "id",
        ["pair"],
        [Y.mean(), Y.mean()],
    ),
    (
        r"Join them uncorrected, and call corrected\(\)",
        lambda f: ee.joint(a=f(mean()), b=mean()).corrected().bse,
        ee.Estimate.corrected,
        [lambda fit: fit],
        2 * [Y.std(ddof=1) / N**0.5],
    ),
]


def wald(terms):
    return regression().wald_test(terms).statistic


def squared_z(k):
    return lambda: (regression().params / regression().bse).iloc[k] ** 2


def replicated(table, **options):
    return mean(**options).replicate(table).draws.iloc[:, 0]


def ratio():
    return mean().transform(lambda t: t, ratio=True)


def first_group_under(weights):
    return means_by(1 * (ID < 5), Y).replicate(weights, scale=1.0).bse


def first_refit(resamples):
    return resamples.draws.iloc[0, 0] - np.average(Y, weights=resamples.weights(0))


REFITS = Y @ REPLICATES / REPLICATES.sum(axis=0)
RESULTS = [
    ("Name at least one term", wald, [], [["theta[1]"]], squared_z(1)),
    ("pass a row in a list.*their names", wald, [0, 1, 0], [[[0, 1, 0]], "theta[1]"], squared_z(1)),
    (
        r"For one, pass \[\[1",
        lambda x: regression().contrast(x),
        [0, 1, -1],
        [[[0, 1, -1]]],
        BETA[1] - BETA[2],
    ),
    (
        "when one follows from the others.*Test fewer",
        wald,
        [[0, 1, 0], [0, 2, 0]],
        [[[0, 1, 0]]],
        squared_z(1),
    ),
    (
        "Write an equation such as",
        lambda x: ratio().wald_test(x),
        "theta = -1",
        ["theta = 1"],
        None,
    ),
    (
        "Take a difference, or leave out ratio=True",
        lambda x: mean().transform(jnp.negative, ratio=x),
        True,
        [False],
        -Y.mean(),
    ),
    (
        r"For coefficients, use contrast\(\)",
        lambda f: f(regression()),
        ee.Estimate.versus,
        [lambda fit: fit.contrast("theta[1] - theta[2]")],
        BETA[1] - BETA[2],
    ),
    (
        r"For that, pass its contrast\(\)",
        lambda x: (
            ee.compare({"a": x[0](regression())}, "theta[1] - theta[2]" if x[1] else None).estimate
        ),
        (lambda fit: fit, True),
        [(lambda fit: fit.contrast("theta[1] - theta[2]"), False)],
        BETA[1] - BETA[2],
    ),
    (
        "A score limit of 'theta' is NaN",
        lambda x: ee.solve(
            lambda t, y, w: w @ (y - jnp.sqrt(t)), X - X.mean() + 0.1, 0.01
        ).conf_int(method=x),
        "score",
        ["wald"],
        None,
    ),
    (
        "studentize=True needs refits. Use scheme='multinomial'",
        lambda x: first_refit(mean().bootstrap(3, seed=1, scheme=x, studentize=True)),
        "multiplier",
        ["multinomial"],
        0,
    ),
    (
        "Merge those strata with others",
        lambda strata: first_refit(mean().bootstrap(3, seed=1, strata=strata)),
        ID % 2 + 2 * (ID == 0),
        [ID % 2],
        0,
    ),
    (
        "Use scheme='multinomial', which makes up for that",
        lambda x: first_refit(mean().bootstrap(3, seed=1, scheme=x, strata="pair")),
        "exponential",
        ["multinomial"],
        0,
    ),
    (
        "Draw at least 80, and better 800, or use method='normal'",
        lambda x: mean().bootstrap(x[0], seed=1).conf_int(method=x[1]),
        (20, "percentile"),
        [(80, "percentile"), (20, "normal")],
        None,
    ),
    (
        "only a variance. Use method='normal'",
        lambda x: mean().replicate(REPLICATES, scale=1 / 40).conf_int(method=x),
        "percentile",
        ["normal"],
        None,
    ),
    ("Give one for each replicate", replicated, REPLICATES[:, :0], [REPLICATES], REFITS),
    ("must be finite.*Fill them in", replicated, REPLICATES * np.nan, [REPLICATES], REFITS),
    (
        "indexed as the rows of `influence` are",
        lambda index: replicated(pd.DataFrame(REPLICATES, index())),
        lambda: ID + 1,
        [lambda: mean().influence.index],
        REFITS,
    ),
    (
        "divide by it, and give it to the fit as weights=",
        lambda x: replicated(REPLICATES * x[0][:, None], weights=x[1]),
        (1 + 9 * A, None),
        [(np.ones(N), 1 + 9 * A)],
        Y * (1 + 9 * A) @ REPLICATES / ((1 + 9 * A) @ REPLICATES),
    ),
    (
        "use replicates that leave nobody out, such as Fay's",
        lambda least: first_group_under(np.where(ID[:, None] // 5 == [0, 1], least, 1.0))[:1],
        0.0,
        [0.5],
        abs(np.average(Y[5:], weights=1 - (ID[5:] < 10) / 2) - Y[5:].mean()),
    ),
    (
        "and this estimate has none. Use 'jackknife' or 'df'",
        lambda x: ee.mean_function(EVENTS, times=1).corrected(x),
        "fay_graubard",
        ["jackknife", "df"],
        None,
    ),
    (
        "Use 'jackknife' or 'df' to correct all of it",
        lambda x: mean().derive(lambda t, d, w: w @ (d["y"] + 0 * t) / w.sum()).corrected(x).bse,
        "fay_graubard",
        ["jackknife", "df"],
        Y.std(ddof=1) / N**0.5,
    ),
    (
        "Analyse every data set in the same way",
        lambda make: ee.pool([mean(), make()]),
        ratio,
        [mean],
        Y.mean(),
    ),
    (
        "Fit one model to each",
        lambda make: ee.pool([mean(), make()]),
        regression,
        [mean],
        Y.mean(),
    ),
    (
        "Return a fit or other estimate",
        lambda f: ee.simulate.study(lambda rng: DATA, f, 2, seed=1, truth=5).bias,
        len,
        [mean],
        Y.mean() - 5,
    ),
    (
        "writes the column 'id' itself. Rename it",
        lambda x: ee.simulate.recurrent_events(pd.DataFrame({x: ID}), 1.0, end=1.0, seed=1)[
            x
        ].unique(),
        "id",
        ["person"],
        ID,
    ),
]

TABLE = load("deaths").eval("site = id % 3")
EVENTS, WITH_DEATHS = intervals(TABLE), intervals(TABLE, terminal="death")
TOTALS = TABLE.assign(time=TABLE.stop - TABLE.start).groupby("arm")[["event", "time"]].sum()
LOG_RATIO = np.log(TOTALS.event / TOTALS.time).diff()[1]
# Before the first event of one arm, and after that of the other.
EARLY = TABLE.query("event == 1").groupby("arm").stop.min()


def by_arm(times):
    return ee.mean_function(EVENTS, by="arm", times=times)


def pseudo(**options):
    return ee.fit_pseudo(EVENTS, "arm", **{"times": [1, 2]} | options)


def counts(formula="arm", table=TABLE, **options):
    return ee.fit_counts(intervals(table), formula, family="poisson", **options).params["arm"]


def rates(options):
    return ee.fit_rates(EVENTS, **options)


def formula(text):
    return ee.fit_rates(EVENTS, multiplicative=text)


def read(options):
    """The number of events, once the table has been read with these changes."""
    return intervals(**{"table": TABLE} | options).n_events


def dated(**options):
    days = {x: pd.Timestamp("2020") + pd.to_timedelta(TABLE[x], "D") for x in ("start", "stop")}
    return {"table": TABLE.assign(**days), **options}


def weighted_in_pairs(cluster):
    model = rates({"multiplicative": "x", "cluster": TABLE.id // 2})
    ones = model.derive(lambda t, d, w: jnp.ones(len(w))[:200])
    return rates({"multiplicative": "arm", "weights": ones, "cluster": cluster})


def at_zero(text):
    return formula(text).predict(pd.DataFrame({"x": [0.0]}), times=[1])


EVENT_COUNT = TABLE.event.sum()
MODELS = [
    (
        "is profiled out.*Use wald_test",
        lambda x: getattr(pseudo(), x)("time[1]"),
        "score_test",
        ["wald_test"],
        None,
    ),
    (
        "Use scheme='multinomial' or scheme='multiplier'",
        lambda x: pseudo().bootstrap(2, seed=1, scheme=x),
        "exponential",
        ["multinomial", "multiplier"],
        None,
    ),
    ("so give counts", lambda x: pseudo().replicate(np.full((200, 2), x)), 0.5, [1], None),
    ("No event comes by.*Choose later times", lambda x: pseudo(times=x), [1e-9], [[1]], None),
    (
        "Choose earlier times, or link='log'",
        lambda x: pseudo(**x),
        {"link": "cloglog"},
        [{"link": "cloglog", "times": [0.5]}, {"link": "log"}],
        None,
    ),
    ("beyond the end of follow-up.*Choose times up to", by_arm, [99], [[2]], None),
    (
        "no limits or p-values.*Choose later times",
        lambda x: by_arm(x).versus(EARLY.idxmin()),
        [EARLY.mean()],
        [[1]],
        None,
    ),
    (
        "Choose another reference, later times, or the difference",
        lambda x: quietly(by_arm([x[0]]).versus, x[1], scale=x[2]).params,
        (EARLY.mean(), EARLY.idxmax(), "ratio"),
        [
            (EARLY.mean(), EARLY.idxmin(), "ratio"),
            (1, EARLY.idxmax(), "ratio"),
            (EARLY.mean(), EARLY.idxmax(), "difference"),
        ],
        None,
    ),
    (
        "for lack of follow-up. Leave it out, or choose earlier",
        lambda x: quietly(ee.mean_function, EVENTS, times=x[0]).wald_test(x[1]),
        ([1, 99], "99"),
        [([1, 99], "1"), ([1, 2], "2")],
        None,
    ),
    ("Choose times with more of both", lambda x: by_arm(x).band(seed=1), [0.02, 1], [[1, 2]], None),
    (
        "Put names that are numbers in backticks",
        ee.mean_function(EVENTS, times=[1, 2]).contrast,
        "2 - 1",
        ["`2` - `1`"],
        None,
    ),
    (
        "two groups: pass by=",
        lambda x: ee.mean_function(EVENTS, by=x, times=[1]).versus(),
        None,
        ["arm"],
        None,
    ),
    ("Build it first", lambda x: ee.fit_rates(x, multiplicative="arm"), TABLE, [EVENTS], None),
    (
        "rate_while_alive needs deaths: build the data with terminal=",
        lambda x: ee.rate_while_alive(x, horizon=2),
        EVENTS,
        [WITH_DEATHS],
        None,
    ),
    (
        "fit_marginal_mean needs deaths: build the data with terminal=",
        lambda x: ee.fit_marginal_mean(x, "arm"),
        EVENTS,
        [WITH_DEATHS],
        None,
    ),
    (
        r"pass events.by_event_number\(1\) to survival_function",
        lambda x: ee.survival_function(x, times=[1]),
        EVENTS,
        [EVENTS.by_event_number(1)],
        None,
    ),
    (
        "Use the data from before that call",
        lambda x: ee.win_ratio(x, "arm"),
        WITH_DEATHS.by_event_number(1),
        [WITH_DEATHS],
        None,
    ),
    (
        "Use variance='robust'",
        lambda x: ee.pseudo_score_test(EVENTS, by="arm", variance=x, cluster=TABLE.id // 2),
        "poisson",
        ["robust"],
        None,
    ),
    (
        "Choose a later time",
        lambda x: ee.pseudo_score_test(EVENTS, by="arm", upto=x),
        1e-9,
        [2],
        None,
    ),
    ("Leave out `0 \\+` or `- 1`", counts, "0 + arm", ["arm"], LOG_RATIO),
    (
        "is constant.*Remove it",
        lambda x: counts(x, TABLE.assign(one=1.0)),
        "arm + one",
        ["arm"],
        LOG_RATIO,
    ),
    ("collinear.*Remove one of them", counts, "arm + I(2 * arm)", ["arm"], LOG_RATIO),
    ("Leave it out; for an effect that changes", counts, "arm + stop", ["arm"], LOG_RATIO),
    (
        "pass missing='drop'",
        lambda x: counts(table=TABLE.assign(arm=TABLE.arm.where(TABLE.id > 1)), missing=x),
        "raise",
        ["drop"],
        lambda: counts(table=TABLE[TABLE.id > 1]),
    ),
    (r"Write C\(column\) for a factor", formula, "factor(site)", ["C(site)"], None),
    (
        r"constraints='center'\) for a natural spline, or bs",
        formula,
        "ns(x, 3)",
        ["cr(x, df=3, constraints='center')", "bs(x, df=3)"],
        None,
    ),
    (
        r"contr.treatment\('level'\)",
        formula,
        "relevel(site, 1)",
        ["C(site, contr.treatment(1))"],
        None,
    ),
    (
        r"Use center\(\) or scale\(\)",
        at_zero,
        "I(x - x.mean())",
        ["center(x)", "scale(x)", "I(x - 0.1)"],
        lambda: at_zero("x").params,
    ),
    (
        "this model splits. Give both the same cluster=",
        weighted_in_pairs,
        None,
        [TABLE.id // 2],
        lambda: formula("arm").params,
    ),
    (
        "as the keyword strata=",
        rates,
        {"multiplicative": "x + strata(site)"},
        [{"multiplicative": "x", "strata": "site"}],
        None,
    ),
    (
        "as the keyword cluster=",
        rates,
        {"multiplicative": "x + cluster(id)"},
        [{"multiplicative": "x", "cluster": "id"}],
        None,
    ),
    (
        "as the keyword offset=",
        rates,
        {"multiplicative": "arm + offset(x)"},
        [{"multiplicative": "arm", "offset": "x"}],
        None,
    ),
    (
        r"Use events.split\(\).*C\(period\)",
        lambda x: ee.fit_rates(EVENTS.split([1]), multiplicative=x),
        "tt(arm)",
        ["arm:C(period)"],
        None,
    ),
    (
        "Give multiplicative= or additive= a formula",
        rates,
        {},
        [{"multiplicative": "arm"}, {"additive": "arm"}],
        None,
    ),
    ("Leave out ties=", lambda x: rates({"additive": "arm", "ties": x}), "efron", [None], None),
    (
        "by_type needs event types: build the data with event_type=",
        lambda x: ee.fit_rates(intervals(TABLE, event_type=x), multiplicative="arm", by_type="arm"),
        None,
        [1 + pd.Series(TABLE.index % 2)],
        None,
    ),
    (
        "follow-up: leave it out",
        lambda x: rates({"multiplicative": "x", "covariates": x}),
        ee.Kernel(),
        [None],
        None,
    ),
    (
        r"Give split\(\) another name=",
        lambda x: EVENTS.split([1], name=x).n_events,
        "arm",
        ["half"],
        EVENT_COUNT,
    ),
    ("Give times inside follow-up", lambda x: EVENTS.split([x]).n_events, 99, [1], EVENT_COUNT),
    (
        "Give death= a formula",
        lambda x: ee.fit_frailty(WITH_DEATHS, "arm", death=x, power=1.0),
        None,
        ["arm"],
        None,
    ),
    (
        "Give the strata as adjust=",
        lambda x: ee.subgroups(EVENTS, "arm", ["site"], model="negative_binomial", **x),
        {"strata": TABLE.id % 2},
        [{"adjust": "C(id % 2)"}],
        None,
    ),
    (
        "Give event= or censored=, not both",
        read,
        {"censored": 1 - TABLE.event},
        [{}, {"event": None, "censored": 1 - TABLE.event}],
        EVENT_COUNT,
    ),
    (
        r"call .reset_index\(\) first",
        read,
        {"table": TABLE.set_index("stop")},
        [{"table": TABLE.set_index("stop").reset_index()}],
        EVENT_COUNT,
    ),
    ("Pass start=", read, {"start": None}, [{"start": "start"}], EVENT_COUNT),
    ("Pass origin=", read, dated(), [dated(origin=pd.Timestamp("2020"), unit="days")], EVENT_COUNT),
    (
        "Give both a zone, or neither",
        read,
        dated(origin=pd.Timestamp("2020", tz="UTC")),
        [dated(origin=pd.Timestamp("2020"))],
        EVENT_COUNT,
    ),
    (
        "Remove repeated rows",
        read,
        {"table": pd.concat([TABLE, TABLE[:2]])},
        [{"table": pd.concat([TABLE, TABLE[:2]]).drop_duplicates()}],
        EVENT_COUNT,
    ),
    (
        "pass a comparison with the code that you mean",
        read,
        {"event": TABLE.event * (1 + TABLE.index % 2)},
        [{"event": TABLE.event * (1 + TABLE.index % 2) > 0}],
        EVENT_COUNT,
    ),
]
ROWS = ENGINE + RESULTS + MODELS


@pytest.mark.parametrize(
    ("words", "analyse", "wrong", "remedies", "right"), ROWS, ids=[x[0] for x in ROWS]
)
def test_the_advice_works(words, analyse, wrong, remedies, right):
    with pytest.raises((ee.EejaxError, ee.EejaxWarning), match=words):
        analyse(wrong)
    for result in map(analyse, remedies):
        values = np.ravel(getattr(result, "params", getattr(result, "p_value", result)))
        assert np.isfinite(values).all() and np.isfinite(getattr(result, "bse", 0)).all()
        if right is not None:
            close(values, np.ravel(right() if callable(right) else right))


IN_WORKERS = '''
import multiprocessing, jax, eejax as ee
jax.numpy.ones(1).block_until_ready()
FIT = """
import numpy as np, eejax as ee
ee.execution.compiled.INTERPRET_BUDGET_SECONDS = 0
assert np.isclose(ee.solve(lambda t, y, w: w @ (y - t), np.arange(50.0), 0.0).theta, 24.5)
"""
for method in ("fork", "spawn"):
    with multiprocessing.get_context(method).Pool(1) as pool:
        try:
            print(pool.apply_async(exec, (FIT, {})).get(120))
        except ee.EejaxError as error:
            print(error)
'''


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_the_advice_for_a_forked_process_works():
    forked, spawned = python(IN_WORKERS).splitlines()
    assert 'get_context("spawn")' in forked and spawned == "None"


# Of pandas, formulaic, JAX, HTML and the standard library, and names that examples make up.
OTHERS_ARGUMENTS = {
    *("columns", "days", "decimal", "encoding", "format", "header", "na_values", "sep", "skiprows"),
    *("thousands", "constraints", "levels", "mode", "return_inverse", "mp_context"),
    *("class", "style", "a", "b", "known"),
}


def sentences():
    """Those among the package's strings, apart from its docstrings."""
    for path in Path(ee.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        described = {x.value for x in nodes if isinstance(x, ast.Expr)}
        texts = (x.value for x in nodes if isinstance(x, ast.Constant) and x not in described)
        yield from (x for x in texts if isinstance(x, str) and " " in x)


def test_messages_name_only_arguments_and_functions_that_exist():
    modules = ee, ee.equations, ee.solvers, ee.simulate
    public = {name: getattr(x, name) for x in modules for name in x.__all__}
    loaded = (x for name, x in list(sys.modules.items()) if name.startswith("eejax."))
    classes = {x for module in loaded for _, x in inspect.getmembers(module, inspect.isclass)}
    owners = [x for x in classes if issubclass(x, ee.Estimate | ee.Resamples | ee.EventData)]
    methods = [x for owner in owners for x in inspect.getmembers(owner) if x[0][0] != "_"]
    functions = [x for _, x in (*public.items(), *methods) if callable(x)]
    arguments = {
        name
        for x in functions
        if not (inspect.isclass(x) and issubclass(x, Exception))
        for name in inspect.signature(x).parameters
    }
    text = "\n".join(sentences())
    assert set(re.findall(r"\b([a-z_]+)=(?!=)", text)) - arguments - OTHERS_ARGUMENTS == set()
    called = re.findall(r"(?<![\w\[])(?:ee\.(?:\w+\.)?|events\.|EventData\.)(\w+)", text)
    assert set(called) - set(public) - set(dict(methods)) == set()
