"""Each row makes an equation fail, and then does what the message says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.lax import stop_gradient
from jax.ops import segment_sum

import eejax as ee

RNG, N = np.random.default_rng(5), 60
X, Y = RNG.gamma(2, size=N), 5 + RNG.normal(size=N)
LABELS, GAPS = 1 + np.arange(N) // 2, np.where(np.arange(N) % 5, Y, np.nan)
ZERO = np.where(np.arange(N) == 7, 0, X)
SEEN, WEIGHTS = GAPS[~np.isnan(GAPS)], 1 + np.arange(N) % 3
ARM = np.arange(N) % 3
COUNTS = np.where(ARM == 2, 0, RNG.poisson(4, N))


def first(equation, data=Y, init=0.0, by=ee.solve, **options):
    return lambda: by(equation, data, init, **options).params.iloc[0]


def derived(function):
    return lambda: ee.solve(mean_of(lambda y: y), Y, 0.0).derive(function).params.iloc[0]


def mean_of(values):
    return lambda t, data, w: w @ (values(data) - t)


def mean_is(function):
    return lambda t, y, w: w @ (y - function(t))


def by_unit(t, d, w):
    return w @ segment_sum(d[0] - t, d[1], len(w))


def dropping(t, d, w):
    return w @ segment_sum(d[0] - t, d[1], len(w), mode="drop")


def poisson(t, d, w):
    return (w * (d[1] - jnp.exp(d[0] @ t))) @ d[0]


def linear(t, d, w):
    return (w * (d[1] - d[0] @ t)) @ d[0]


def below(t, d, w):
    return (w * (0.5 - (d[1] < d[0] @ t))) @ d[0]


def columns(*others):
    return np.column_stack([np.ones(N), *others])


def inner(update):
    return lambda t, y, w: w @ (y - ee.fixed_point(lambda h: update(h, t), 1.0))


def in_a_loop(read):
    def equation(t, y, w):
        total = jax.lax.scan(lambda total, x: (total + x, None), 0.0, read(y))[0]
        return jnp.stack([t[1] * total / N - t[0], w @ (y - t[1])])

    return equation


SECANT = {"solver": ee.solvers.Secant()}
# The advice, the mistake, what the advice makes of it, and the right answer.
ADVICE = [
    (
        "a sum is `w @ x`",
        first(lambda t, d, w: w @ (30 * d + Y) - t * d.sum(), X),
        first(lambda t, d, w: w @ (30 * d + Y) - t * (w @ d), X),
        30 + Y.sum() / X.sum(),
    ),
    (
        "a mean is `w @ x / w.sum()`",
        derived(lambda t, y, w: jnp.mean(t * y)),
        derived(lambda t, y, w: w @ (t * y) / w.sum()),
        Y.mean() ** 2,
    ),
    (
        "read them as `jax.lax.stop_gradient(x)`",
        derived(lambda t, y, w: jnp.mean(t * y)),
        derived(lambda t, y, w: jnp.mean(t * stop_gradient(y))),
        Y.mean() ** 2,
    ),
    (
        "read them as `jax.lax.stop_gradient(x)`",
        first(in_a_loop(lambda y: y), init=np.zeros(2)),
        first(in_a_loop(stop_gradient), init=np.zeros(2)),
        Y.mean() ** 2,
    ),
    (
        "Write `w.sum()` for len(w)",
        first(lambda t, y, w: w @ y / len(w) - t, weights=WEIGHTS),
        first(lambda t, y, w: w @ y / w.sum() - t, weights=WEIGHTS),
        np.average(Y, weights=WEIGHTS),
    ),
    (
        "`jax.lax.stop_gradient(float(n))`",
        first(lambda t, y, w: w @ y / len(w) - t, weights=WEIGHTS),
        first(lambda t, y, w: w @ y / stop_gradient(float(len(w))) - t, weights=WEIGHTS),
        WEIGHTS @ Y / N,
    ),
    (
        "np.unique(labels, return_inverse=True)[1]",
        first(by_unit, (Y, LABELS), units=N // 2),
        first(by_unit, (Y, np.unique(LABELS, return_inverse=True)[1]), units=N // 2),
        Y.mean(),
    ),
    (
        'segment_sum(..., mode="drop")',
        first(by_unit, (Y, LABELS), units=N // 2),
        first(dropping, (Y, LABELS), units=N // 2),
        Y[:-2].mean(),
    ),
    (
        'x.at[i].get(mode="clip")',
        derived(lambda t, y, w: t * y[N]),
        derived(lambda t, y, w: t * y.at[N].get(mode="clip")),
        Y.mean() * Y[-1],
    ),
    (
        "Drop those rows",
        first(mean_of(lambda y: y > 5), GAPS),
        first(mean_of(lambda y: y > 5), SEEN),
        np.mean(SEEN > 5),
    ),
    (
        "jnp.where(jnp.isnan(x), 0, ...)",
        first(mean_of(lambda y: y > 5), GAPS),
        first(lambda t, y, w: w @ jnp.where(jnp.isnan(y), 0, (y > 5) - t), GAPS),
        np.mean(SEEN > 5),
    ),
    ("drop those rows", first(mean_of(abs), GAPS), first(mean_of(abs), SEEN), SEEN.mean()),
    (
        "drop the row",
        first(mean_of(jnp.log), ZERO),
        first(mean_of(jnp.log), np.delete(ZERO, 7)),
        np.log(np.delete(X, 7)).mean(),
    ),
    (
        "If the values are right, try another start",
        first(lambda t, y, w: w @ (jnp.log(t - y) - np.log(9 - Y).mean()), init=5.0),
        first(lambda t, y, w: w @ (jnp.log(t - y) - np.log(9 - Y).mean()), init=10.0),
        9,
    ),
    (
        "Try another start as `init`",
        first(mean_is(jnp.log), init=-1.0),
        first(mean_is(jnp.log), init=100.0),
        np.exp(Y.mean()),
    ),
    (
        "safe before jnp.where",
        first(mean_is(lambda t: t + jnp.where(t > 9, jnp.sqrt(t - 9), 0))),
        first(mean_is(lambda t: t + jnp.where(t > 9, jnp.sqrt(jnp.where(t > 9, t - 9, 1)), 0))),
        Y.mean(),
    ),
    (
        "merge levels or remove the term",
        first(poisson, (columns(ARM == 1, ARM == 2), COUNTS), np.zeros(3)),
        first(poisson, (columns(ARM > 0), COUNTS), np.zeros(2)),
        np.log(COUNTS[ARM == 0].mean()),
    ),
    (
        "Fit the simpler model",
        first(lambda t, y, w: w @ jnp.c_[y - t[0], y**0 - (1 - jnp.exp(-t[1]))], init=[0, 40]),
        first(mean_of(abs)),
        Y.mean(),
    ),
    (
        "try a start nearer to it as `init`",
        first(lambda t, y, w: w @ ((y - t) * jnp.exp(-t)), init=30.0, solver=ee.solvers.Newton()),
        first(lambda t, y, w: w @ ((y - t) * jnp.exp(-t)), init=4.0, solver=ee.solvers.Newton()),
        Y.mean(),
    ),
    (
        "try another start as `init`",
        first(mean_is(lambda t: jnp.maximum(t, 0) ** 2), init=-1e6, solver=ee.solvers.Newton()),
        first(mean_is(lambda t: jnp.maximum(t, 0) ** 2), init=1.0, solver=ee.solvers.Newton()),
        np.sqrt(Y.mean()),
    ),
    (
        "Try another start as `init`",
        first(lambda t, y, w: w @ (y - jnp.maximum(t, 0)) ** 2, init=-1e6, by=ee.minimize),
        first(lambda t, y, w: w @ (y - jnp.maximum(t, 0)) ** 2, init=1.0, by=ee.minimize),
        Y.mean(),
    ),
    (
        "Remove constant or collinear terms",
        first(linear, (columns(np.ones(N)), Y), np.zeros(2)),
        first(linear, (columns(), Y), np.zeros(1)),
        Y.mean(),
    ),
    (
        "centre covariates",
        first(linear, (columns(1e9 + X), Y), np.zeros(2)),
        first(linear, (columns(X - X.mean()), Y), np.zeros(2)),
        Y.mean(),
    ),
    (
        "Remove constant or collinear terms",
        first(below, (columns(np.ones(N)), Y), np.zeros(2), **SECANT),
        lambda: np.mean(first(below, (columns(), Y), np.zeros(1), **SECANT)() > Y),
        0.5,
    ),
    (
        "repeating it must lead to one point",
        first(inner(lambda h, t: h + 1 + t**2)),
        first(inner(lambda h, t: h / 2 + t)),
        Y.mean() / 2,
    ),
]


@pytest.mark.parametrize(
    ("advice", "wrong", "right", "expected"), ADVICE, ids=[x[0] for x in ADVICE]
)
def test_the_advice_works(advice, wrong, right, expected):
    with pytest.raises(ee.EejaxError) as caught:
        wrong()
    assert advice in str(caught.value)
    close(right(), expected, 1e-6)


def found(equation, data=Y, theta=1.0, **options):
    return ee.check_equation(equation, data, theta, **options).table


def pairs_of(data, units):
    rows = (2 * units[:, None] + np.arange(2)).ravel()
    return data[0][rows], np.arange(len(rows)) // 2


PAIRED = {"data": (Y, LABELS - 1), "units": N // 2}


@pytest.mark.parametrize(
    ("check", "advice", "wrong", "right"),
    [
        (
            "weight 0 drops a unit",
            "Pass select=",
            {"equation": by_unit, **PAIRED},
            {"equation": by_unit, "select": pairs_of, **PAIRED},
        ),
        (
            "weight 0 drops a unit",
            "does not carry w",
            {"equation": lambda t, d, w: w[d[1]] @ d[0] - t * d[0].sum(), **PAIRED},
            {"equation": lambda t, d, w: w[d[1]] @ (d[0] - t * d[0]), "select": pairs_of, **PAIRED},
        ),
        (
            "weight 2 copies a unit",
            "does not carry w",
            {"equation": lambda t, y, w: w @ y / len(w) - t, "theta": 0.0},
            {"equation": lambda t, y, w: w @ (y - t) / len(w), "theta": 0.0},
        ),
        (
            "indices",
            "Codes must count from 0",
            {"equation": by_unit, "data": (Y, LABELS), "units": N // 2},
            {"equation": by_unit, **PAIRED},
        ),
        (
            "missing values",
            "Drop those rows",
            {"equation": mean_of(lambda y: y > 5), "data": GAPS},
            {"equation": mean_of(lambda y: y > 5), "data": SEEN},
        ),
        (
            "conditioning",
            "Centre the covariates",
            {"equation": linear, "data": (columns(1e6 + X), Y), "theta": np.ones(2)},
            {"equation": linear, "data": (columns(X - X.mean()), Y), "theta": np.ones(2)},
        ),
    ],
)
def test_the_advice_of_check_equation_works(check, advice, wrong, right):
    before, after = found(**wrong).loc[check], found(**right).loc[check]
    assert not before.passed and advice in before.detail and after.passed is True
