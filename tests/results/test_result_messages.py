"""The advice of estimates, tests and resamples works."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from advice import (
    BETA,
    DATA,
    EVENTS,
    ID,
    RNG,
    TYPES,
    A,
    Each,
    Given,
    N,
    X,
    Y,
    axes,
    curve,
    following,
    mean,
    means_by,
    quietly,
    rates,
    regression,
    with_memory,
    within,
)

import eejax as ee

REPLICATES = RNG.exponential(size=(N, 40))


def wald(terms):
    return regression().corrected("df").wald_test(terms).statistic


def squared_z(k):
    return lambda: (regression().params / regression().corrected("df").bse).iloc[k] ** 2


def replicated(table, **options):
    return mean(**options).replicate(table).draws.iloc[:, 0]


def ratio():
    return mean().transform(lambda t: t, ratio=True)


def first_group_under(weights):
    return means_by(1 * (ID < 5), Y).replicate(weights, scale=1.0).bse


def first_refit(resamples):
    return resamples.draws.iloc[0, 0] - np.average(Y, weights=resamples.weights(0))


def skewed_limits(count, method):
    square = mean().transform(lambda t: (t - Y.mean() - 0.05) ** 2)
    return square.bootstrap(count, seed=1).conf_int(method=method)


def fragile():
    """It has a root only if each of three rows is drawn."""
    return ee.solve(lambda t, y, w: w[:3].prod() * jnp.exp(t) - w @ y, Y, 0.0)


REFITS = Y @ REPLICATES / REPLICATES.sum(axis=0)
ROWS = [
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
        "need at least 80 .* Draw 800, or pass method='normal'",
        lambda x: mean().bootstrap(x[0], seed=1).conf_int(method=x[1]),
        (20, "percentile"),
        [(80, "percentile"), (800, "percentile"), (20, "normal")],
        None,
    ),
    (
        "200 resamples are too few for 9.* Draw [1-9],[0-9]{3}, or",
        lambda count: regression().bootstrap(count, seed=1).band(seed=1),
        200,
        [2000],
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
        str,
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
    (
        "There is no test.*Merge that group with another. Or leave it out",
        lambda groups, term: quietly(means_by, groups, Y * (ID % 3 > 0)).wald_test(term),
        Given(ID % 3, "theta[0]"),
        [Given(ID % 3 // 2, "theta[0]"), Given(ID % 3, "theta[1]")],
        None,
    ),
    (
        "The jackknife would need.*Ask for fewer values",
        lambda count: (
            with_memory(
                1e-3, mean().transform(lambda t: t + jnp.zeros(count)).corrected, "jackknife"
            ).bse
        ),
        2000,
        [1],
        Y.std(ddof=1) / N**0.5,
    ),
    (
        "by a jump or not at all.*Use bootstrap",
        lambda f: f(ee.solve(lambda t, y, w: w @ (0.5 - (y < t)), Y, 5.0)),
        lambda x: x.corrected("jackknife"),
        [lambda x: x.bootstrap(3, seed=1), lambda x: x],
        None,
    ),
    (
        "Merge the level or group that it alone has, or simplify the model",
        lambda x: quietly(x).corrected("jackknife"),
        lambda: ee.solve(lambda t, d, w: w @ (d["id"] == 0) * jnp.exp(t) - w @ d["a"], DATA, 0.0),
        [
            lambda: ee.solve(
                lambda t, d, w: w @ (d["id"] < 30) * jnp.exp(t) - w @ d["a"], DATA, 0.0
            ),
            mean,
        ],
        Each(np.log(A.sum() / 30), Y.mean()),
    ),
    (
        "no degrees of freedom.*Simplify the model",
        lambda f: quietly(f, cluster="site").corrected("df"),
        regression,
        [mean],
        Y.mean(),
    ),
    (
        "Use fewer replicates at a time",
        within(1e-2, replicated),
        np.tile(REPLICATES, 200),
        [REPLICATES],
        REFITS,
    ),
    (
        r"say so with .rename_axis\('id'\)",
        lambda x: replicated(x, data=DATA.assign(id=ID[::-1]), cluster="id"),
        pd.DataFrame(REPLICATES),
        [pd.DataFrame(REPLICATES, ID[::-1]).rename_axis("id")],
        REFITS,
    ),
    (
        "too one-sided. Draw more, or use method='percentile'",
        skewed_limits,
        Given(80, "bca"),
        [Given(8000, "bca"), Given(80, "percentile")],
        None,
    ),
    (
        "Fewer than two resamples converged. Draw more, or simplify the model",
        lambda f, count: quietly(quietly(f).bootstrap, count, seed=1).bse.size,
        Given(fragile, 2),
        [Given(fragile, 50), Given(mean, 2)],
        1,
    ),
    (
        "has no draws. Choose a term=",
        lambda x: (
            len(quietly(curve, times=[99, 1]).bootstrap(80, seed=1).plot(axes(), term=x).patches)
            > 0
        ),
        99,
        [1],
        1,
    ),
    (
        "Give term= or event_type=, not both",
        lambda **x: len(rates("arm", TYPES).check(20, seed=1).plot(axes(), **x).lines) > 0,
        Given(term="arm", event_type="a"),
        [Given(term="arm"), Given(event_type="a")],
        1,
    ),
]
test_the_advice_works = following(ROWS)
