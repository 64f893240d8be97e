"""The advice of the engine works."""

import sys
from concurrent import futures

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from advice import (
    BETA,
    DATA,
    EVENTS,
    ID,
    TABLE,
    A,
    Each,
    Given,
    N,
    X,
    Y,
    following,
    mean,
    means_by,
    quietly,
    tables,
    with_memory,
)
from helpers import python
from jax.lax import stop_gradient
from jax.ops import segment_sum

import eejax as ee
from eejax import equations as eq

SETS = EVENTS.risk_sets("arm")
BY_ID, SECANT = DATA.set_index("id"), ee.solvers.Secant()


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


def by_event(subjects):
    """The arrays for the events are as long as those for 64 subjects."""
    people = pd.DataFrame({"id": range(len(subjects)), "end": 99.0, "time": 64.0 - subjects})
    sets = tables(people[["id", "end"]], people[["id", "time"]][subjects % 9 > 0]).risk_sets()
    return sets | {"y": sets["time"][sets["events"].cell]}


def checked_by_event(select):
    def mean_time(t, d, w):
        return (w[d["events"].subject] * d["events"].mass) @ (d["y"] - t)

    table = ee.check_equation(
        mean_time, by_event(np.arange(64)), 9.0, units=64, select=select
    ).table
    if len(failed := table.detail[~table.passed.fillna(False).astype(bool)]):
        raise ee.DataError(" ".join(failed))
    return 1


def guarded(safe):
    return lambda t, y, w: w @ (y - t - jnp.where(t > 9, jnp.sqrt(safe(t - 9)), 0))


def on_a_bump(start):
    """The share below a median that only theta near -20 can reach."""

    def median(t):
        return 4.5 + jnp.sin(t) / 4 + 3 * jnp.exp(-((t + 20) ** 2))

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


ROWS = [
    ("not change sign nearby.*try another start", on_a_bump, 1.0, [-21.5], 0.5),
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
        "Fit its model to them too",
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
    (
        "would take hours.*Ask for fewer values, or raise the limit",
        lambda gb, count: with_memory(
            gb, lambda: mean().derive(lambda t, d, w: t + jnp.zeros(count)).bse.iloc[0]
        ),
        Given(1e-4, 10**4),
        [Given(1e-4, 1), Given(1, 10**4)],
        Y.std() / N**0.5,
    ),
    (
        "give them a level of their own. If it is meant, index with `codes % length`",
        lambda codes, f=lambda x: x: ee.solve(
            lambda t, d, w: segment_sum(w * (d[1] - t[f(d[0])]), d[0] % 3, 3),
            (codes, Y[: len(codes)]),
            np.zeros(3),
        ),
        ID % 3 - 3 * (ID == 59),
        [ID[:59] % 3, ID % 3, Given(ID % 3 - 3 * (ID == 59), lambda x: x % 3)],
        Each(*([Y[:n][k::3].mean() for k in range(3)] for n in (59, 60, 60))),
    ),
    (
        r'Pass len\(data\["time"\]\)',
        lambda count: eq.event_sum(SETS["events"], np.ones(len(SETS["events"].cell)), count).sum(),
        3,
        [len(SETS["time"])],
        TABLE.event.sum(),
    ),
    (
        "No minimum was found.*Try another start",
        lambda x: ee.minimize(
            lambda t, y, w: w @ jnp.minimum(-((y - t) ** 2), (y + 777 - t) ** 2 * 1e4 - 1e6), Y, x
        ),
        0.0,
        [780.0],
        Y.mean() + 777,
    ),
    (
        "Compute it with NumPy, or as a known constant",
        lambda top: mean().derive(lambda t, d, w: top(d["y"])),
        jnp.max,
        [lambda y: jnp.asarray(Y.max()), lambda y: jnp.max(stop_gradient(y))],
        Y.max(),
    ),
    (
        "reads the data but does not use w.*Weight each sum.*stop_gradient",
        lambda f: (
            ee.solve(
                lambda t, y, w: jnp.stack([w @ (y - t[0]), f(y, w) - t[1]]), Y, np.zeros(2)
            ).params
        ),
        lambda y, w: y[0],
        [lambda y, w: w @ y / w.sum()],
        [Y.mean()] * 2,
    ),
    (
        "unclear which arrays are by subject.*Pass select=",
        checked_by_event,
        None,
        [lambda data, units: by_event(units)],
        1,
    ),
]
test_the_advice_works = following(ROWS)


IN_WORKERS = '''
import multiprocessing, jax, eejax as ee
jax.numpy.ones(1).block_until_ready()
FIT = """
import numpy as np, eejax as ee
ee.runtime.compiled.INTERPRET_BUDGET_SECONDS = 0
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
