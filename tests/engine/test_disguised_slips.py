"""Slips that do not look like a sum without w, each beside the equation that was meant."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax import lax
from jax.nn import sigmoid, softplus

import eejax as ee
from eejax.inference import forgotten

RNG, N = np.random.default_rng(5), 300
X, NOISE = RNG.normal(2, 1, N), RNG.normal(size=N)
A, TIME = 1 * (RNG.random(N) < 0.5), RNG.exponential(size=N)
DATA = {"x": X, "a": A, "y": 1 + 3 * X + NOISE, "time": TIME, "event": RNG.random(N) < 0.8}
LACKS_W = r"(?s)does not use w in a sum.*test_disguised_slips.py.*"


def error(influence):
    return influence.std() / np.sqrt(len(influence))


def has_error(fit, expected, tolerance=1e-6, of=0):
    assert fit.bse.iloc[of] == pytest.approx(expected, rel=tolerance)


def columns(a, x):
    return jnp.c_[jnp.ones(N), a, x, a * x]


PREDICTORS = {
    "a design matrix": lambda t, a, x: columns(a, x) @ t,
    "term by term": lambda t, a, x: t[0] + t[1] * a + t[2] * x + t[3] * a * x,
    "the treatment last": lambda t, a, x: t[0] + t[1] * a + t[2] * x + t[3] * x * a,
    "an effect that varies": lambda t, a, x: t[0] + t[2] * x + a * (t[1] + t[3] * x),
}


@pytest.mark.parametrize("name", PREDICTORS)
@pytest.mark.parametrize("coding", [A, A - 0.5])
def test_lins_estimator_centres_with_w(name, coding):
    def fit(heterogeneity, mean):
        def loss(t, d, w):
            return w @ (d["y"] - PREDICTORS[name](t, d["a"], d["x"] - mean(d["x"], w))) ** 2

        y = DATA["y"] + heterogeneity * A * X
        return ee.minimize(loss, {"x": X, "a": coding, "y": y}, np.zeros(4))

    with pytest.raises(ee.DataError, match=r"(?s)theta\[1\]' has a standard error.*x\.mean\(\)"):
        fit(2, lambda x, w: x.mean())
    influence = (A / A.mean() - (1 - A) / (1 - A.mean())) * NOISE
    has_error(fit(2, lambda x, w: w @ x / w.sum()), error(influence + 2 * X), 0.05, of=1)
    # With one effect for all, the mean moves only the intercept.
    has_error(fit(0, lambda x, w: x.mean()), error(influence), 0.05, of=1)


def test_a_standardised_covariate_times_other_data_is_not_always_an_interaction():
    def design(d):
        return jnp.c_[jnp.ones(N), (d["x"] - d["x"].mean()) / d["x"].std()]

    def logistic(t, d, w):
        return w @ (softplus(design(d) @ t) - d["a"] * (design(d) @ t))

    def augmented(t, d, w):
        fitted = design(d) @ t[:2]
        residual = d["a"] * (d["y"] - fitted)
        return jnp.append((w * residual) @ design(d), w @ (2 * residual + fitted - t[2]))

    ee.minimize(logistic, DATA | {"a": 1 * (RNG.random(N) < sigmoid(2 * X - 4))}, np.zeros(2))
    has_error(ee.solve(augmented, DATA, np.zeros(3)), error(3 * X + 2 * A * NOISE), 0.05, of=2)


def nelson_aalen(at_risk, order):
    def equation(t, d, w):
        time, event, own = (x[order(d["time"])] for x in (d["time"], d["event"], w))
        return jnp.sum(own * event * (time <= 1) / at_risk(own)) - t

    return equation


@pytest.mark.parametrize("presorted", [False, True])
@pytest.mark.parametrize(
    "by_position", [lambda w: len(w) - jnp.arange(len(w)), lambda w: np.arange(len(w), 0, -1)]
)
def test_a_risk_set_is_not_a_position(presorted, by_position):
    rows = {key: x[np.argsort(TIME)] for key, x in DATA.items()}
    data, order = (rows, lambda _: slice(None)) if presorted else (DATA, jnp.argsort)
    with pytest.raises(ee.DataError, match=LACKS_W + "at_risk"):
        ee.solve(nelson_aalen(by_position, order), data, 0.0)
    fit = ee.solve(nelson_aalen(lambda w: jnp.cumsum(w[::-1])[::-1], order), data, 0.0)
    jumps = rows["event"] * (rows["time"] <= 1) / np.arange(N, 0, -1)
    has_error(fit, np.linalg.norm(jumps), 0.02)
    time = rows["time"]
    paired = ee.solve(nelson_aalen(lambda w: (time[:, None] <= time) @ w, order), data, 0.0)
    close(paired.bse, fit.bse)


def test_a_position_in_a_series_is_a_known_number():
    def trend(t, d, w):
        past = jnp.cumsum(d["x"]) / jnp.arange(1, N + 1)
        terms = jnp.c_[jnp.ones(N), jnp.arange(N), past, d["time"]]
        return (w * (d["y"] - terms @ t)) @ terms

    ee.solve(trend, DATA | {"time": np.sort(TIME)}, np.zeros(4))
    ee.solve(lambda t, d, w: w @ (d["y"] / (N - jnp.arange(N)) - t), DATA, 0.0)


def repeated(x, w):
    state = lax.while_loop(lambda s: s[1] < 2, lambda s: (s[0] + total(x, w), s[1] + 1), (0.0, 0))
    return state[0] / 2


def total(x, w):
    return x.sum() if w is None else w @ x


def by_index(x, w):
    return lax.fori_loop(0, N, lambda i, s: s + x[i] * (1 if w is None else w[i]), 0 * x[0])


def by_row(x, w):
    weights = jnp.ones(N) if w is None else w
    return lax.scan(lambda s, row: (s + row[0] * row[1], None), 0.0, (x, weights))[0]


def carried(x, w):
    return lax.fori_loop(0, 2, lambda _, s: (1.0 * x, total(s[0], w)), (jnp.zeros(N), 0.0))[1]


TOTALS = {
    "scan": lambda x, w: lax.scan(lambda s, c: (s + c * total(x, w), c), 0.0, jnp.ones(50) / 50)[0],
    "map": lambda x, w: lax.map(lambda c: total(c * x, w), jnp.ones(3)).mean(),
    "fori_loop": lambda x, w: lax.fori_loop(0, 4, lambda _, s: s + total(x, w) / 4, 0.0),
    "while_loop": repeated,
    "cond": lambda x, w: lax.cond(x[0] >= 0, lambda: total(x, w), lambda: 0 * total(x, w)),
    "carried": carried,
    "a row at a time": by_row,
    "an index at a time": by_index,
    "after a loop over the rows": lambda x, w: total(lax.map(jnp.abs, x), w),
}


@pytest.mark.parametrize("name", TOTALS)
def test_a_sum_in_a_loop_or_a_branch(name):
    with pytest.raises(ee.DataError, match=LACKS_W + r"(x\.sum\(\)|s \+ )"):
        ee.solve(lambda t, d, w: w @ d["y"] - t * TOTALS[name](d["time"], None), DATA, 1.0)
    fit = ee.solve(lambda t, d, w: w @ d["y"] - t * TOTALS[name](d["time"], w), DATA, 1.0)
    has_error(fit, error(DATA["y"] - fit.theta * TIME) / TIME.mean())


@pytest.mark.parametrize("name", ["cond", "an index at a time"])
def test_a_count_in_a_loop_or_a_branch(name):
    with pytest.raises(ee.DataError, match=LACKS_W):
        ee.solve(lambda t, d, w: w @ (d["a"] * d["y"]) - t * TOTALS[name](d["a"], None), DATA, 1.0)


@pytest.mark.parametrize("rows", [slice(200), slice(100, None), slice(None, None, 3)])
def test_a_mean_over_some_rows(rows):
    inside = np.isin(np.arange(N), np.arange(N)[rows])
    right = error(DATA["y"] - 3 * inside * (X - X[rows].mean()) / inside.mean())
    with pytest.raises(ee.DataError, match=rf"(?s)in place of about {right:.3g}.*\[rows\]\.mean"):
        ee.solve(lambda t, d, w: w @ (d["y"] - 3 * d["x"][rows].mean() - t), DATA, 0.0)

    def weighted(t, d, w):
        return w @ (d["y"] - 3 * w[rows] @ d["x"][rows] / w[rows].sum() - t)

    has_error(ee.solve(weighted, DATA, 0.0), right)


def test_rows_that_are_found_by_nonzero():
    def treated(t, d, w):
        (rows,) = jnp.nonzero(d["a"], size=A.sum(), fill_value=0)
        return w[rows] @ (d["y"][rows] - t)

    has_error(ee.solve(treated, DATA, 0.0), error(DATA["y"][A == 1]))


def scattered(x, scores):
    return jnp.zeros(N, scores.dtype).at[jnp.argsort(x)].set(scores)


@pytest.mark.parametrize(
    "rank",
    [
        lambda x: scattered(x, jnp.arange(N)) / N,
        lambda x: scattered(x, jnp.arange(1.0, N + 1) / N),
        lambda x: 1 - scattered(-x, np.arange(N)) / N,
    ],
)
def test_ranks_made_by_scattering(rank):
    with pytest.raises(ee.DataError, match=LACKS_W + r"\.set\(scores\)"):
        ee.solve(lambda t, d, w: w @ ((rank(d["x"]) - 0.5) * (rank(d["y"]) - 0.5) - t), DATA, 0.0)


def test_an_order_that_is_undone_by_scattering_is_no_rank():
    def below(t, d, w):
        running = jnp.cumsum(w[jnp.argsort(d["x"])]) / w.sum()
        return w @ (running[scattered(d["x"], jnp.arange(N))] * d["y"] - t)

    paired = ee.solve(lambda t, d, w: w @ ((X[:, None] >= X) @ w / w.sum() * d["y"] - t), DATA, 0.0)
    close(ee.solve(below, DATA, 0.0).bse, paired.bse)


@pytest.mark.parametrize(
    "low",
    [
        lambda k: k * len(k) < k.sum(),
        lambda k: k < k.sum() // len(k),
        lambda k: (k[:, None] > k).sum(1) < len(k) // 2,
        lambda k: k < k.mean(),
        lambda k: k < jnp.median(k),
        lambda k: k < jnp.sort(k)[len(k) // 2],
    ],
)
def test_a_cut_among_whole_numbers(low):
    def share(t, k, w):
        return w @ (low(k) - t)

    with pytest.raises(ee.DataError, match=LACKS_W):
        ee.solve(share, np.round(100 * X).astype(int), 0.0)
    # Among heavy ties no other sample would move the cut past a unit.
    tied = RNG.choice([0, 5, 20], N, p=[0.25, 0.5, 0.25])
    has_error(ee.solve(share, tied, 0.0), error(1.0 * np.asarray(low(tied))))


def refusals(equation, samples):
    def is_refused(x, y):
        try:
            ee.solve(equation, {"x": x, "y": y}, 0.0)
        except ee.DataError as caught:
            return "quantile(" in str(caught)
        return False

    return sum(is_refused(*x) for x in np.random.default_rng(0).normal(size=(samples, 2, 60)))


def trimmed(by, share):
    def equation(t, d, w):
        low, high = jnp.quantile(d[by], jnp.array([share, 1 - share]))
        return w @ ((low <= d[by]) * (d[by] <= high) * (d["y"] - t))

    return equation


def test_mild_cuts_in_a_small_sample():
    # The first error is 28% too small, and the second is right.
    assert refusals(trimmed("y", 0.1), 20) >= 18
    assert refusals(trimmed("x", 0.25), 200) <= 1


def test_a_harmless_sum_takes_only_a_few_evaluations(monkeypatch):
    monkeypatch.delattr(forgotten.Judged, "derivatives")
    monkeypatch.delattr(forgotten.Judged, "missed_scores")
    x, y = np.random.default_rng(0).normal(size=(2, 5000))
    ee.solve(lambda t, d, w: w @ (jnp.exp(-(d[0] ** 2) / d[0].var()) * (d[1] - t)), (x, y), 0.0)


def least_squares(t, d, w):
    return jnp.linalg.lstsq(w[:, None] * jnp.c_[jnp.ones(N), d["x"]], w * d["y"])[0][1] - t


@pytest.mark.parametrize(
    "twice",
    [
        least_squares,
        lambda t, d, w: jnp.polyfit(d["x"], d["y"], 1, w=w)[0] - t,
        lambda t, d, w: lax.fori_loop(0, 2, lambda _, x: w * x, d["y"] - t).sum(),
        lambda t, d, w: by_row(w * (d["y"] - t), w),
        lambda t, d, w: by_index(w * (d["y"] - t), w),
    ],
)
def test_w_twice_in_a_loop_or_a_solve(twice):
    with pytest.raises(ee.DataError, match=r"(?s)weight by itself.*test_disguised_slips.py"):
        ee.solve(twice, DATA, 0.0)
    once = ee.solve(lambda t, d, w: twice(t, d, jnp.sqrt(w)), DATA, 0.0)
    residual, centred = DATA["y"] - np.polyval(np.polyfit(X, DATA["y"], 1), X), X - X.mean()
    is_mean = np.isclose(once.theta, DATA["y"].mean())
    has_error(once, error(DATA["y"] if is_mean else residual * centred / X.var()))


CODES = np.arange(N) % 3
UNLABELLED = np.where(np.arange(N) == 7, -1, CODES)


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        (lambda k: k - 1, lambda k: (k + 1) - 1),
        (lambda k: (1.0 * k - 1).astype(int), lambda k: (k - 1) % 3),
        (lambda k: jnp.searchsorted(jnp.arange(3), k) - 1, lambda k: -1 - k),
        (lambda k: UNLABELLED, lambda k: CODES),
        (lambda k: jnp.asarray(CODES) - 1, lambda k: np.array([0, 1, -1])[CODES] % 3),
    ],
)
def test_a_negative_code_that_is_computed_or_captured(wrong, right):
    def means(codes):
        return lambda t, d, w: (w * (d["y"] - t[codes(d["k"])])) @ (CODES[:, None] == np.arange(3))

    data = {"y": X, "k": CODES}
    with pytest.raises(ee.DataError, match=r"(?s)index -1 .*t\[codes"):
        ee.solve(means(wrong), data, np.zeros(3))
    with pytest.raises(ee.DataError, match="index -1"):
        ee.root(means(wrong), data, np.zeros(3))
    fit = ee.solve(means(right), data, np.zeros(3))
    close(np.sort(fit.theta), np.sort([X[k::3].mean() for k in range(3)]))


def test_a_few_captured_positions_may_count_from_the_end():
    fit = ee.solve(lambda t, x, w: w @ (x - t) + x[np.array([0, 0, -1])].prod(), X, 0.0)
    close(fit.theta, X.mean() + X[0] ** 2 * X[-1] / N)
