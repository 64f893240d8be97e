"""The slips that give a plausible wrong number are refused, and their legal relatives are not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, intervals, random_intervals
from jax import lax
from jax.nn import sigmoid
from jax.ops import segment_sum
from jax.scipy.stats import rankdata

import eejax as ee
from eejax.equations import divide, event_sum, risk_sum

RNG, N, GROUPS = np.random.default_rng(3), 240, 40
X = RNG.normal(2, 1, N)
A = 1 * (RNG.random(N) < 0.5)
Y = 1 + 5 * X + A + 0.5 * RNG.normal(size=N)
UNEQUAL = np.repeat(np.arange(GROUPS), [2, 10] * (GROUPS // 2))
DATA = {"x": X, "y": Y, "a": A, "g": UNEQUAL, "z": X + RNG.normal(size=N)}
DESIGN, TREATED = np.c_[np.ones(N), X, A], np.c_[np.ones(N), X, np.ones(N)]
WEIGHTS = np.exp(X / 2)
CLUSTERED, WEIGHTED, BY_GROUP = {"cluster": UNEQUAL}, {"weights": WEIGHTS}, {"units": GROUPS}
PAIRED, TWO = {"cluster": np.arange(N) // 2}, np.zeros(2)


def line(t, x, y, w, z=None):
    residual = y - t[0] - t[1] * x
    return jnp.stack([w @ residual, w @ (residual * (x if z is None else z))])


def with_line(third):
    return lambda t, d, w: jnp.append(line(t, d["x"], d["y"], w), third(t, d, w))


def standardised(x):
    return (x - x.mean()) / x.std()


def sorted_cox(b, d, w, at_risk):
    order = jnp.argsort(-d["y"])
    x, own, risk = d["z"][order], w[order], jnp.exp(b * d["z"][order])
    return own @ (x - jnp.cumsum(own * risk * x) / jnp.cumsum(at_risk(own) * risk))


def within_groups(t, d, w):
    residual = d["y"] - t
    return w @ (residual - 0.05 * segment_sum(residual, d["g"], GROUPS)[d["g"]])


def fitted(d):
    z = jnp.c_[jnp.ones(N), d["z"], d["a"]]
    return z @ jnp.linalg.solve(z.T @ z, z.T @ d["x"])


def above(x, share):
    return x > jnp.quantile(x, share)


def middle(x):
    return above(x, 0.25) & ~above(x, 0.75)


def ranks(x):
    return jnp.argsort(jnp.argsort(x)) / N - 0.5


def spearman(rank):
    return lambda t, d, w: w @ (12 * rank(d["x"]) * rank(d["z"]) - t)


def halved(value):
    state = lax.while_loop(lambda s: s[1] < 1, lambda s: (s[0] / 2, s[1] + 1), (value, 0))
    return state[0]


FORGETFUL = {
    "a ratio": (lambda t, d, w: w @ d["y"] - t * d["x"].sum(), 1.0, {}),
    "a ratio in clusters": (lambda t, d, w: w @ d["y"] - t * d["x"].sum(), 1.0, CLUSTERED),
    "a scale": (lambda t, d, w: w @ (d["y"] / d["x"].mean() - t), 1.0, {}),
    "a count": (lambda t, d, w: w @ (d["a"] * d["y"]) / (d["a"] == 1).sum() - t, 1.0, {}),
    "a g-formula": (
        with_line(lambda t, d, w: jnp.mean(t[0] + t[1] * d["x"]) - t[2]),
        [0, 0, 0],
        {},
    ),
    "a median": (with_line(lambda t, d, w: jnp.median(t[1] * d["x"]) - t[2]), [0, 1, 0], {}),
    "a third moment": (lambda t, d, w: w @ ((d["x"] - d["x"].mean()) ** 3 - t), 0.0, {}),
    "pairs": (lambda t, d, w: (w @ (jnp.abs(d["x"][:, None] - d["x"]) - t)).sum(), 0.0, {}),
    "a risk set": (functools.partial(sorted_cox, at_risk=jnp.ones_like), 0.0, {}),
    "rows of units": (lambda t, d, w: w[d["g"]] @ d["y"] - t * d["x"].sum(), 1.0, BY_GROUP),
    "captured": (lambda t, d, w: w @ (Y - t * jnp.mean(X)) + 0 * w @ X, 1.0, {}),
    "jitted": (lambda t, d, w: w @ d["y"] - jax.jit(lambda x: t * x.sum())(d["x"]), 1.0, {}),
    "with a loop": (lambda t, d, w: w @ d["y"] - halved(t) * d["x"].sum(), 1.0, {}),
    "ranks": (lambda t, d, w: w @ ((d["x"][:, None] > d["x"]).mean(1) - t), 0.0, {}),
    "a trimmed mean": (lambda t, d, w: w @ (middle(d["y"]) * (d["y"] - t)), 0.0, {}),
    "a trimmed ratio": (
        lambda t, d, w: w @ (middle(d["y"]) * d["y"]) - t * (w @ middle(d["y"])),
        0.0,
        {},
    ),
    "a tail": (lambda t, d, w: w @ (above(d["y"], 0.6) * (d["y"] - t)), 0.0, {}),
    "trimmed, with weights": (lambda t, d, w: w @ (middle(d["y"]) * (d["y"] - t)), 0.0, WEIGHTED),
    "below the mean": (lambda t, d, w: w @ ((d["y"] < d["y"].mean()) - t), 0.0, {}),
    "signs in clusters": (
        lambda t, d, w: w @ (jnp.sign(d["y"] - jnp.median(d["y"])) - t),
        0.0,
        PAIRED,
    ),
    "ranks by sorting": (spearman(ranks), 0.0, {}),
    "ranks by searching": (spearman(lambda x: jnp.searchsorted(jnp.sort(x), x) / N - 0.5), 0.0, {}),
    "ranks by rankdata": (spearman(lambda x: rankdata(x) / N - 0.5), 0.0, {}),
    "among the treated": (
        lambda t, d, w: jnp.append(
            w @ (d["y"] - t[0]), w @ (d["a"] / d["a"].mean() * (t[0] + d["x"]) - t[1])
        ),
        TWO,
        {},
    ),
    "a fitted regressor": (lambda t, d, w: line(t, fitted(d), d["y"], w), TWO, {}),
    "in a fixed point": (
        lambda t, d, w: w @ (d["y"] - t * ee.fixed_point(lambda h: h / 9 + d["x"].mean(), 1.0)),
        1.0,
        {},
    ),
    "by group": (
        lambda t, d, w: segment_sum(w * d["y"], d["a"], 2) - t * jnp.bincount(d["a"], length=2),
        TWO,
        {},
    ),
}
COUNTING = {
    "clusters": (lambda t, d, w: w @ d["y"] / len(w) - t, 0.0, CLUSTERED),
    "weights": (lambda t, d, w: w @ d["y"] / len(w) - t, 0.0, WEIGHTED),
    "equal weights": (lambda t, d, w: w @ d["y"] - len(w) * t, 0.0, {"weights": np.full(N, 2)}),
    "a mean": (lambda t, d, w: jnp.mean(w * d["y"]) - t, 0.0, CLUSTERED),
    "a reciprocal": (lambda t, d, w: 1 / (len(w) - 1) * (w @ d["y"]) - t, 0.0, CLUSTERED),
    "a rate": (lambda t, d, w: len(w) / t - w @ d["y"], 0.1, CLUSTERED),
}


@pytest.mark.parametrize("name", FORGETFUL)
def test_a_sum_without_w_is_refused_at_its_line(name):
    equation, init, options = FORGETFUL[name]
    with pytest.raises(ee.DataError, match=r"(?s)does not use w in a sum.*test_checked.py"):
        ee.solve(equation, DATA, init, **options)


@pytest.mark.parametrize("name", COUNTING)
def test_the_length_of_w_is_refused_where_it_is_not_its_sum(name):
    equation, init, options = COUNTING[name]
    with pytest.raises(ee.DataError, match=r"(?s)number of units for the sum.*len\(w\)"):
        ee.solve(equation, DATA, init, **options)


def test_the_message_has_the_right_error_and_only_the_line_at_fault():
    def ratio(t, d, w):
        harmless = d["z"].std()
        bottom = d["x"].sum()
        return (w @ d["y"] - t * bottom) / harmless

    right = np.linalg.norm(Y - Y.sum() / X.sum() * X) / X.sum()
    with pytest.raises(ee.DataError, match=f"in place of about {right:.3g}") as caught:
        ee.solve(ratio, DATA, 1.0)
    assert 'bottom = d["x"].sum()' in str(caught.value) and "harmless" not in str(caught.value)


def test_losses_and_moments_are_checked_too():
    with pytest.raises(ee.DataError, match="does not use w in a sum"):
        ee.minimize(lambda t, d, w: t**2 * d["x"].sum() / 2 - t * (w @ d["y"]), DATA, 1.0)
    with pytest.raises(ee.DataError, match="number of units"):
        normal = lambda s, d, w: len(w) * jnp.log(s) + w @ d["y"] ** 2 / s  # noqa: E731
        ee.minimize(normal, DATA, 100.0, **CLUSTERED)

    def moments(t, d, w):
        return jnp.stack([w @ d["y"] - t * d["x"].sum(), w @ ((d["y"] - t * d["x"]) * d["a"])])

    with pytest.raises(ee.DataError, match="does not use w in a sum"):
        ee.gmm(moments, DATA, 1.0)
    with pytest.raises(ee.DataError, match="number of units"):
        twice = lambda t, d, w: w @ jnp.c_[d["x"], d["z"]] / len(w) - t  # noqa: E731
        ee.gmm(twice, DATA, 1.0, **CLUSTERED)


def test_a_risk_set_without_w():
    events = intervals(random_intervals(2, 150))

    def hazard(t, d, w):
        seen = event_sum(d["events"], w[d["events"].subject], len(d["time"]))
        weighted = risk_sum(d["sets"], w[d["subject"]] * d["x"][:, 0])
        return divide(seen * weighted, risk_sum(d["sets"], d["x"][:, 0]), seen != 0).sum() - t

    with pytest.raises(ee.DataError, match="does not use w in a sum"):
        ee.solve(hazard, events.risk_sets("age"), 0.0, units=events.n_subjects)


@functools.cache
def regression(**options):
    return ee.solve(
        ee.equations.glm("y", "terms"), DATA | {"terms": DESIGN}, np.zeros(3), **options
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda t, d, w: jnp.mean(d["terms"].at[:, 2].set(1) @ t),
        lambda t, d, w: {"risk": sigmoid(d["terms"] @ t - 11).mean(), "slope": t[1]},
        lambda t, d, w: jnp.mean(TREATED @ t),
        lambda t, d, w: d["terms"].mean(axis=0) @ t,
        lambda t, d, w: jnp.quantile(d["terms"] @ t, 0.25),
        lambda t, d, w: t[1] * d["x"].std(),
        lambda t, d, w: jnp.sort(d["y"])[24:-24].mean(),
        lambda t, d, w: jnp.sort(d["y"]) @ np.linspace(-1, 1, N) / N - t[1],
        lambda t, d, w: lax.fori_loop(0, 3, lambda _, x: t[0] + t[1] * x, d["x"]).mean(),
        lambda t, d, w: jnp.mean(jax.vmap(lambda row: jax.nn.softplus(row @ t))(d["terms"])),
    ],
)
def test_a_derived_sum_without_w(function):
    with pytest.raises(ee.DataError, match="does not use w in a sum"):
        regression().derive(function)


@pytest.mark.parametrize("extreme", [jnp.max, jnp.ptp, lambda y: y[jnp.argmin(y)]])
def test_a_derived_extreme_has_no_error_of_zero(extreme):
    fit = regression()
    with pytest.raises(ee.DataError, match=r"(?s)value\[1\]' is a maximum.*File"):
        fit.derive(lambda t, d, w: jnp.stack([t[0], extreme(d["y"]), 2.0]))
    known = fit.derive(lambda t, d, w: jnp.stack([extreme(lax.stop_gradient(d["y"])), 2.0]))
    assert not known.bse.any()
    at_the_end = fit.derive(lambda t, d, w: jnp.stack([t[1] * extreme(d["y"]), 2.0]))
    close(at_the_end.bse, [fit.bse.iloc[1] * abs(known.params.iloc[0]), 0])


@pytest.mark.long
def test_the_remedies_for_a_cut_and_for_ranks():
    def tail(t, d, w):
        return jnp.stack([w @ ((d["x"] <= t[0]) - 0.6), w @ ((d["x"] > t[0]) * (d["x"] - t[1]))])

    def ranked(t, d, w):
        return spearman(lambda x: (x[:, None] >= x) @ w / w.sum() - 0.5)(t, d, w)

    influence = np.maximum(X - np.quantile(X, 0.6), 0) / 0.4
    close(ee.solve(tail, DATA, [2.0, 3.0]).bse.iloc[1], influence.std() / np.sqrt(N), 0.1)
    draws = np.random.default_rng(0).integers(N, size=(2000, N))
    copied = [
        np.corrcoef(X[k].argsort().argsort(), DATA["z"][k].argsort().argsort()) for k in draws
    ]
    close(ee.solve(ranked, DATA, 0.0).bse.iloc[0], np.std([x[0, 1] for x in copied]), 0.1)


@pytest.mark.parametrize("options", [{}, CLUSTERED, WEIGHTED])
def test_w_used_twice(options):
    def residual(t, d):
        return d["y"] - t[0] - t[1] * d["x"]

    twice = r"(?s)weight by itself.*test_checked.py"
    with pytest.raises(ee.DataError, match=twice):
        ee.minimize(lambda t, d, w: jnp.sum((w * residual(t, d)) ** 2), DATA, TWO, **options)
    with pytest.raises(ee.DataError, match=twice):
        ee.solve(lambda t, d, w: (w * d["a"] / 0.5) @ (w * (d["y"] - t)), DATA, 0.0, **options)
    once = ee.minimize(lambda t, d, w: w @ residual(t, d) ** 2, DATA, TWO, **options)
    close(once.bse, ee.solve(lambda t, d, w: line(t, d["x"], d["y"], w), DATA, TWO, **options).bse)
    with pytest.raises(ee.DataError, match=twice):
        once.derive(lambda t, d, w: (w * d["a"]) @ (w * d["y"]) / w.sum())


def test_a_second_w_that_is_a_known_number():
    fit = ee.solve(lambda t, y, w: (w * lax.stop_gradient(w)) @ (y - t), Y, 0.0, **WEIGHTED)
    close(fit.bse, ee.solve(lambda t, y, w: w @ (y - t), Y, 0.0, weights=WEIGHTS**2).bse)


def test_check_equation_finds_w_twice_inside_a_loop():
    def twice(t, y, w):
        return lax.fori_loop(0, 2, lambda _, x: w * x, y - t).sum()

    assert ee.check_equation(twice, Y, 1.0).table.passed["weight 2 copies a unit"] is False


def test_derived_values_that_are_right():
    fit, grid = regression(), np.linspace(0, 1, N)
    mean = fit.derive(lambda t, d, w: w @ (TREATED @ t) / w.sum())
    close(fit.derive(lambda t, d, w: w @ (TREATED @ t) / len(w)).bse, mean.bse)
    # In a linear model, the covariates cancel from the effect.
    effect = fit.derive(lambda t, d, w: jnp.mean(TREATED @ t - (TREATED @ t - t[2])))
    close(effect.bse, fit.bse[2:])
    close(fit.derive(lambda t, d, w: jnp.mean(grid * t[1])).bse, fit.bse[1:2] / 2)
    assert len(fit.derive(lambda t, d, w: d["a"].mean() / sigmoid(t[2] * d["x"])).params) == N
    scaled = ee.solve(lambda t, d, w: line(t, standardised(d["x"]), d["y"], w), DATA, TWO)
    plain = ee.solve(lambda t, d, w: line(t, d["x"], d["y"], w), DATA, TWO)
    close(scaled.derive(lambda t, d, w: t[1] / d["x"].std()).bse, plain.bse[1:])


def test_a_derived_mean_by_the_length_of_w():
    fit = ee.solve(lambda t, d, w: line(t, d["x"], d["y"], w), DATA, TWO, **CLUSTERED)
    with pytest.raises(ee.DataError, match="number of units"):
        fit.derive(lambda t, d, w: w @ (t[0] + t[1] * d["x"]) / len(w))
    assert fit.derive(lambda t, d, w: {"total": w @ d["y"], "scaled": N * t[0]}).bse.all()


def log_mean_exp(t, d, w):
    top = jnp.max(d["x"])
    return top + jnp.log(w @ jnp.exp(d["x"] - top) / w.sum()) - t


def local_mean(t, d, w):
    bandwidth = 1.06 * d["x"].std() * len(w) ** -0.2
    return w @ (jnp.exp(-(((d["x"] - 2) / bandwidth) ** 2)) * (d["y"] - t))


def smoothed(t, d, w):
    past = lax.scan(lambda level, x: (t[1] * level / 10 + x,) * 2, 0.0, d["x"])[1]
    return line(t, past, d["y"], w)


def split_means(t, x, y, w):
    return jnp.stack([w @ (above(x, 0.5) * (y - t[0])), w @ (~above(x, 0.5) * (y - t[1]))])


def huber(t, d, w):
    residual, k = d["x"] - t, 2 * jnp.median(jnp.abs(d["x"] - jnp.median(d["x"])))
    return w @ jnp.where(jnp.abs(residual) < k, residual, k * jnp.sign(residual))


LEGAL = {
    "a penalty": lambda t, d, w: line(t, d["x"], d["y"], w) - 50 * t,
    "a penalty beside a mean": lambda t, d, w: line(t, d["x"], d["y"], w) / len(w) - 2 * t,
    "a penalty times n": lambda t, d, w: line(t, d["x"], d["y"], w) - len(w) * t,
    "divided by n": lambda t, d, w: line(t, d["x"], d["y"], w) / len(w),
    "divided by a sum": lambda t, d, w: line(t, d["x"], d["y"], w) / d["x"].sum(),
    "standardised": lambda t, d, w: line(t, standardised(d["x"]), d["y"], w),
    "a knot": lambda t, d, w: line(t, jnp.maximum(d["x"] - jnp.median(d["x"]), 0), d["y"], w),
    "a median split": lambda t, d, w: line(t, 1.0 * (d["x"] > jnp.median(d["x"])), d["y"], w),
    "ranks of a covariate": lambda t, d, w: line(t, ranks(d["x"]), d["y"], w),
    "groups cut at a median": lambda t, d, w: split_means(t, d["x"], d["z"] - d["x"], w),
    "groups cut among ties": lambda t, d, w: split_means(t, jnp.round(d["x"]), d["y"], w),
    "Huber with MAD": huber,
    "pairs less the diagonal": lambda t, d, w: (
        (w @ d["x"]) ** 2 - (w * d["x"]) @ (w * d["x"]) - t * (w.sum() ** 2 - w @ w)
    ),
    "an instrument": lambda t, d, w: line(t, d["x"], d["y"], w, fitted(d)),
    "a lag": lambda t, d, w: line(t, d["y"][:-1], d["y"][1:], w[1:]),
    "a matrix of lags": lambda t, d, w: line(t, jnp.eye(N, k=-1) @ d["x"], d["y"], w),
    "a running total": lambda t, d, w: line(t, jnp.cumsum(d["x"]), d["y"], w),
    "a recursion": smoothed,
    "a maximum": log_mean_exp,
    "a bandwidth": local_mean,
    "a variance": lambda t, d, w: w @ ((d["x"] - d["x"].mean()) ** 2 - t),
    "pairs": lambda t, d, w: w @ (jnp.abs(d["x"][:, None] - d["x"]) - t) @ w / (N * (N - 1)),
    "a risk set": functools.partial(sorted_cox, at_risk=lambda w: w),
    "a total": lambda t, d, w: w @ d["y"] - t,
    "a known population": lambda t, d, w: w @ d["y"] / 1000 - t,
}
OF_ONE = ("a maximum", "a bandwidth", "a variance", "pairs", "a risk set", "a total")
OF_ONE += ("Huber with MAD", "pairs less the diagonal")


@pytest.mark.parametrize("name", LEGAL)
def test_legal_equations_are_fitted(name):
    init = 0.0 if name in (*OF_ONE, "a known population") else TWO
    for options in ({}, CLUSTERED, {"weights": 1 + np.arange(N) % 3}):
        assert (ee.solve(LEGAL[name], DATA, init, **options).bse > 0).all()


def test_sums_within_a_cluster_need_no_weights():
    def by_unit(t, d, w):
        return within_groups(t, d, w[d["g"]])

    expected = ee.solve(by_unit, DATA, 0.0, **BY_GROUP)
    close(ee.solve(within_groups, DATA, 0.0, **CLUSTERED).bse, expected.bse)


def mean_of(values):
    return lambda t, d, w: w @ (values(d) - t)


TABLE, TWO_ONES = np.array([1.0, 4.0, 9.0]), np.array([1.0, 1.0, 0.0])
CODED = {"k": 1 + np.arange(N) % 3, "y": Y, "table": TABLE}


def looked_up(k):
    return jnp.asarray(TABLE)[k]


def counted_up(d):
    start = (0, 0.0)
    body = lambda s: (s[0] + 1, s[1] + d["table"][s[0] + 1])  # noqa: E731
    return d["y"] * lax.while_loop(lambda s: s[0] < 3, body, start)[1]


@pytest.mark.parametrize(
    "values",
    [
        lambda d: d["table"][d["k"]],
        lambda d: jnp.take(d["table"], d["k"]),
        lambda d: jnp.take_along_axis(jnp.ones((N, 1)) * d["table"], d["k"][:, None], 1)[:, 0],
        lambda d: d["y"] * d["table"][3],
        lambda d: d["y"] * segment_sum(jnp.ones(N), d["k"], 3)[2],
        lambda d: d["y"] * jnp.bincount(d["k"], length=3)[2],
        lambda d: d["y"] * jnp.zeros(3).at[d["k"]].set(1.0).sum(),
        lambda d: jax.nn.one_hot(d["k"], 3) @ d["table"],
        lambda d: jax.vmap(lambda k: lax.dynamic_slice(d["table"], (k,), (1,))[0])(d["k"]),
        lambda d: jax.jit(looked_up)(d["k"]),
        lambda d: lax.map(looked_up, d["k"]),
        lambda d: lax.cond(d["k"][0] > 0, looked_up, lambda k: 1.0 * k, d["k"]),
        lambda d: ee.fixed_point(lambda h: h / 2 + looked_up(d["k"]), jnp.zeros(N)),
        counted_up,
    ],
)
def test_an_index_out_of_range(values):
    with pytest.raises(ee.DataError, match=r"(?s)index 3 is out of range.*0 to 2.*test_checked.py"):
        ee.solve(mean_of(values), CODED, 0.0, units=N)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (lambda d: d["table"][d["k"] - 1], 14 / 3),
        (lambda d: d["table"][-d["k"]], 14 / 3),
        (lambda d: d["table"].at[d["k"]].get(mode="clip"), 22 / 3),
        (lambda d: jnp.take(d["table"], d["k"], mode="fill", fill_value=0), 13 / 3),
        (lambda d: jnp.where(d["k"] < 3, d["table"][d["k"]], 0), 13 / 3),
        (lambda d: segment_sum(jnp.ones(3), d["k"][:3], 3, mode="drop").sum() * d["k"], 4),
        (lambda d: segment_sum(TWO_ONES, d["k"][:3], 3).sum() * d["k"], 4),
        (lambda d: jax.nn.one_hot(d["k"] - 2, 2) @ d["table"][:2], 5 / 3),
        (lambda d: jax.vmap(lambda k: lax.cond(k < 3, looked_up, jnp.float64, k))(d["k"]), 16 / 3),
        (lambda d: jnp.interp(1.0 * d["k"], jnp.arange(3.0), d["table"]), 22 / 3),
        (lambda d: d["k"] * jnp.nonzero(d["k"] == 2, size=2)[0][1], 8),
        (lambda d: d["k"] * jnp.unique(d["k"], size=2)[1], 4),
        (lambda d: d["k"] * jnp.repeat(d["table"], d["k"][:3], total_repeat_length=3)[2], 8),
    ],
)
def test_indices_that_are_meant_or_harmless(values, expected):
    close(ee.solve(mean_of(values), CODED, 0.0, units=N).theta, expected)


UNLABELLED = CODED | {"k": np.arange(N) % 4 - 1}


@pytest.mark.parametrize(
    "values",
    [
        lambda d: d["table"][d["k"]],
        lambda d: jnp.take(d["table"], d["k"]),
        lambda d: d["table"].at[d["k"]].get(mode="fill", fill_value=0),
        lambda d: jnp.zeros(3).at[d["k"]].add(d["y"])[2] + d["y"],
        lambda d: jax.vmap(looked_up)(d["k"]),
        lambda d: lax.map(looked_up, d["k"]),
    ],
)
def test_a_negative_code(values):
    with pytest.raises(ee.DataError, match=r"(?s)index -1 in the data is out.*test_checked.py"):
        ee.solve(mean_of(values), UNLABELLED, 0.0, units=N)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (lambda d: d["table"][d["k"] % 3], 23 / 4),
        (lambda d: (d["k"] >= 0) * jnp.take(d["table"], d["k"]), 14 / 4),
        (lambda d: d["k"][jnp.arange(N) - 1] + d["table"][-1], 9.5),
        (lambda d: d["k"][np.arange(N) - 1], 0.5),
    ],
)
def test_negative_indices_that_are_meant_or_harmless(values, expected):
    close(ee.solve(mean_of(values), UNLABELLED, 0.0, units=N).theta, expected)


def test_a_negative_code_in_a_root_and_a_derived_value():
    with pytest.raises(ee.DataError, match="index -1"):
        ee.root(mean_of(looked_up), UNLABELLED["k"], 0.0)
    fit = ee.solve(mean_of(lambda d: d["y"]), UNLABELLED, 0.0, units=N)
    with pytest.raises(ee.DataError, match="index -1"):
        fit.derive(lambda t, d, w: t * w @ looked_up(d["k"]))


def test_an_index_is_checked_in_every_kind_of_function():
    row = ee.rowwise(lambda t, row: (row["y"] - t[row["k"]]) ** 2)
    with pytest.raises(ee.DataError, match="out of range"):
        ee.minimize(row, {"y": Y, "k": CODED["k"]}, np.zeros(3))
    with pytest.raises(ee.DataError, match="out of range"):
        ee.gmm(mean_of(lambda d: d["table"][d["k"]]), CODED, 0.0, units=N)
    with pytest.raises(ee.DataError, match="out of range"):
        regression().derive(lambda t, d, w: t[3])
    with pytest.raises(ee.DataError, match="out of range"):
        regression().transform(lambda values: values[1] / values[3])
    with pytest.raises(ee.DataError, match="out of range"):  # in range at the start
        ee.solve(lambda t, y, w: w @ (y - t + looked_up(t.astype(int))), Y, 0.5)


GAPS = {"y": np.where(np.arange(N) % 4, X, np.nan), "seen": np.arange(N) % 4 > 0}
SEEN = X[GAPS["seen"]]


@pytest.mark.parametrize(
    "values",
    [
        lambda d: d["y"] > 2,
        lambda d: (d["y"] > 1) & (d["y"] < 3),
        lambda d: d["y"] != 2,
        lambda d: jnp.where(jnp.exp(d["y"]) > 2, d["y"], 0),
        lambda d: d["y"].astype(int),
        lambda d: d["y"].astype(bool),
        lambda d: jnp.searchsorted(TABLE, d["y"]),
        lambda d: jnp.digitize(d["y"], TABLE),
        lambda d: jnp.argmax(jnp.c_[d["y"], 2 * jnp.ones(N)], axis=1),
        lambda d: jnp.argsort(jnp.argsort(d["y"])) * d["seen"],
        lambda d: lax.map(lambda y: lax.cond(y > 2, lambda: 1.0, lambda: 0.0), d["y"]),
        lambda d: jnp.asarray(GAPS["y"]) > 2,
    ],
)
def test_a_missing_value_in_a_comparison(values):
    with pytest.raises(ee.DataError, match=r"(?s)missing value.*reaches a comp.*test_checked.py"):
        ee.solve(mean_of(values), GAPS, 0.0)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        (lambda t, d, w: w @ jnp.where(jnp.isnan(d["y"]), 0, (d["y"] > 2) - t), np.mean(SEEN > 2)),
        (lambda t, d, w: (w * d["seen"]) @ ((d["y"] > 2) - t), np.mean(SEEN > 2)),
        (lambda t, d, w: w @ (jnp.isfinite(d["y"]) * ((d["y"] > 2) - t)), np.mean(SEEN > 2)),
        (lambda t, d, w: w @ (jnp.nan_to_num(d["y"]) - t), SEEN.sum() / N),
        (lambda t, d, w: w @ (jnp.nansum(d["y"][:, None], axis=1) - t), SEEN.sum() / N),
        (lambda t, d, w: w @ (jnp.fmax(d["y"], -9) - t), SEEN.sum() / N - 9 / 4),
        (lambda t, d, w: w @ ((d["y"] == d["y"]) - t), 0.75),
        (
            lambda t, d, w: w @ (d["seen"] * ((d["y"] > jnp.nanmedian(d["y"]) + 1) - t)),
            np.mean(np.median(SEEN) + 1 < SEEN),
        ),
    ],
)
def test_missing_values_that_the_equation_handles(equation, expected):
    close(ee.solve(equation, GAPS, 0.0).theta, expected)


def test_missing_values_are_checked_in_every_kind_of_function():
    with pytest.raises(ee.DataError, match="missing value"):
        ee.minimize(ee.rowwise(lambda t, row: ((row["y"] > 2) - t) ** 2), GAPS, 0.0)
    with pytest.raises(ee.DataError, match="missing value"):
        ee.gmm(mean_of(lambda d: d["y"] > 2), GAPS, 0.0)
    with pytest.raises(ee.DataError, match="missing value"):
        ee.solve(mean_of(lambda d: d["seen"]), GAPS, 0.0).derive(lambda t, d, w: w @ (d["y"] > t))
    # Rows of weight 0 are out of the analysis.
    fit = ee.solve(mean_of(lambda d: d["y"] > 2), GAPS, 0.0, weights=1.0 * GAPS["seen"])
    close(fit.theta, np.mean(SEEN > 2))


@pytest.mark.parametrize(
    ("wrong", "right", "data", "expected"),
    [
        (
            lambda d: jnp.asarray(TABLE)[d],
            lambda d: jnp.asarray(TABLE).at[d].get(mode="clip"),
            CODED["k"],
            22 / 3,
        ),
        (
            lambda d: d > 2,
            lambda d: jnp.where(jnp.isnan(d), 0, d > 2),
            GAPS["y"],
            np.sum(SEEN > 2) / N,
        ),
    ],
)
def test_a_pure_root_is_refused_or_nan(wrong, right, data, expected):
    with pytest.raises(ee.DataError, match=r"test_checked\.py"):
        ee.root(mean_of(wrong), data, 0.0)
    close(ee.root(mean_of(right), data, 0.0), expected, 1e-5)
    sets = np.stack([data, np.full_like(data, 2)])
    roots = jax.jit(jax.vmap(lambda d: ee.root(mean_of(wrong), d, 0.0)))(sets)
    assert np.isnan(roots).tolist() == [True, False]
    slope = jax.grad(lambda c: ee.root(mean_of(lambda d: c * right(d)), data, 0.0))(2.0)
    close(slope, expected, 1e-5)
