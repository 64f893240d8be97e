"""Nuisance parameters that are profiled out inside the equation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, draws_equal_refits, intervals, load, matches, random_intervals, same
from jax.ops import segment_sum
from jax.scipy.special import gammaln
from scipy import optimize

import eejax as ee
from eejax.engine import solve
from eejax.equations import divide, event_sum, risk_sum, time_sum


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


def square_root(a):
    """By an iteration that gains only a thousandth in each step."""
    return ee.fixed_point(lambda h: h + 1e-3 * (a - h**2), 1.0)


@pytest.mark.parametrize("modes", ["f", "r", "fr", "rf", "rr", "frf"])
def test_derivatives_of_any_order_in_both_modes(modes, double):
    ours, plain = square_root, jnp.sqrt
    for mode in modes:
        ours, plain = map(jax.jacfwd if mode == "f" else jax.jacrev, (ours, plain))
    close(jax.jit(ours)(2.0), plain(2.0), 1e-8)


def test_a_pytree_under_vmap_in_single_precision():
    def both(a):
        return ee.fixed_point(
            lambda h: {"b": jnp.cos(h["b"]), "a": a * h["b"] * jnp.ones(2)}, {"b": 0, "a": [0, 0]}
        )

    found = jax.vmap(both)(jnp.array([1.0, 1e6]))
    assert found["a"].dtype == np.float32
    close(found["a"] / np.array([[1], [1e6]]), np.full((2, 2), 0.7390851), 1e-5)


@pytest.mark.parametrize("update", [lambda h: h + 1, lambda h: jnp.log(h - 5), lambda h: h**2 + 1])
def test_without_a_fixed_point_it_is_nan(update, double):
    assert np.isnan(ee.fixed_point(update, jnp.zeros(3))).all()


def test_em_is_accelerated_and_keeps_away_from_the_points_that_repel_it(double):
    y = np.random.default_rng(0).normal(size=2000) + 0.3 * (np.arange(2000) < 800)
    ratio, calls = np.exp(0.3 * y - 0.045), []

    def em(share):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.mean(share * ratio / (share * ratio + 1 - share))

    share = float(ee.fixed_point(em, 0.05))
    close(np.mean((ratio - 1) / (share * ratio + 1 - share)), 0, 1e-10)
    jax.effects_barrier()
    assert len(calls) < 500  # EM itself takes over 1,000 steps


@pytest.mark.parametrize("shift", [0.2, 0.3, 0.6])
def test_em_never_leaps_past_a_probability_of_one(shift, double):
    y = np.random.default_rng(0).normal(size=2000) + shift * (np.arange(2000) < 800)
    ratio = np.exp(shift * y - shift**2 / 2)

    def from_start(start):
        return ee.fixed_point(lambda p: jnp.mean(p * ratio / (p * ratio + 1 - p)), start)

    expected = optimize.brentq(lambda p: np.mean((ratio - 1) / (p * ratio + 1 - p)), 0, 1)
    close(jax.vmap(from_start)(np.linspace(0.05, 0.95, 91)), np.full(91, expected), 1e-7)


def test_a_large_linear_system_and_its_gradient(double):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(200, 200)) * 0.9 / 200**0.5, rng.normal(size=200)
    value, slope = jax.value_and_grad(
        lambda b: ee.fixed_point(lambda h: matrix @ h + b, 0 * b).sum()
    )(target)
    close(slope, np.linalg.solve(np.eye(200) - matrix.T, np.ones(200)), 1e-9)
    close(value, slope @ target, 1e-8)


@pytest.mark.parametrize("mode", [lambda f: f, jax.jacfwd, jax.jacrev], ids=["value", "f", "r"])
def test_a_block_that_is_zero_but_for_rounding(mode, double):
    """Backfitting on centred data: the intercept is 0, and the other effects do not feel it."""
    rng = np.random.default_rng(0)
    row, column = rng.integers(20, size=300), rng.integers(10, size=300)
    x, y = (values - values.mean() for values in rng.normal(size=(2, 300)))

    def effects(residual, level):
        means = segment_sum(residual, level, level.max() + 1) / np.bincount(level)
        return means - means[level].mean()

    def backfitted(slope):
        def update(h):
            rows = effects(y - slope * x - h[2] - h[1][column], row)
            columns = effects(y - slope * x - h[2] - rows[row], column)
            return rows, columns, jnp.mean(y - slope * x - rows[row] - columns[column])

        rows, columns, intercept = ee.fixed_point(update, (np.zeros(20), np.zeros(10), 0.0))
        return intercept + rows[row[:20]] + columns[column[:20]]

    dummies = np.hstack([np.eye(20)[row], np.eye(10)[column]])
    hat = (dummies @ np.linalg.pinv(dummies))[:20]
    found, exact = jax.jit(mode(backfitted)), mode(lambda slope: hat @ (y - slope * x))
    for slope in np.arange(20) / 10:  # each rounds in its own way
        close(found(slope), exact(slope), 1e-9)


def test_a_small_slow_block_is_as_exact_as_a_large_one(double):
    large, small = ee.fixed_point(
        lambda h: ((h[0] + 2e9) / 2, h[1] + 1e-2 * (1e-18 * h[0] - h[1])), (0.0, 1e-2)
    )
    close([large / 2e9, small / 2e-9], [1, 1], 1e-8)


def test_a_block_that_shrinks_far_keeps_its_digits(double):
    _, small = ee.fixed_point(lambda h: ((h[0] + 2) / 2, h[1] ** 0.9 * 1e-12**0.1), (0.0, 1.0))
    close(small / 1e-12, 1, 1e-9)


def test_a_jump_between_blocks_is_not_taken_for_rounding(double):
    found = ee.fixed_point(lambda h: (jnp.ones(()), h[1] + ((h[0] >= 1) - h[1]) / 100), (0.0, 0.0))
    close(found, [1, 1], 1e-9)


def test_rounding_in_one_block_does_not_hold_back_a_slow_one(double):
    def slow(x):
        def update(h):
            zero = jnp.mean(1.1 * h[0] - 1.1 * h[0].mean()) + jnp.mean(x - x.mean())
            return h[0] + np.linspace(0.001, 0.01, 5) * (x - h[0]), zero

        return ee.fixed_point(update, (np.zeros(5), 0.0))[0]

    targets = np.random.default_rng(0).normal(size=(50, 5))
    close(jax.lax.map(slow, targets), targets)


def test_a_block_of_rounding_that_the_others_reach_late(double):
    def chain(x):
        def update(h):
            zero = jnp.mean(h[2] - h[2].mean()) + h[3] / 2
            return x, h[0], jnp.sin(h[1]) + jnp.sin(h[2]) / 2, zero

        return ee.fixed_point(update, (*np.zeros((3, 50)), 0.0))[2]

    x = np.random.default_rng(0).normal(size=(200, 50))
    found = jax.lax.map(chain, x)
    close(found - np.sin(found) / 2, np.sin(x), 1e-9)


RNG, GROUP = np.random.default_rng(1), np.repeat(np.arange(30), 5)
X = RNG.normal(size=(150, 2))
PANEL = {"g": GROUP, "x": X, "y": RNG.poisson(np.exp(1.5 + X @ [0.3, -0.2] + GROUP / 30))}


def intercepts(beta, data):
    def update(alpha):
        means = jnp.exp(alpha[data["g"]] + data["x"] @ beta)
        return alpha + jnp.log(
            segment_sum(data["y"], data["g"], 30) / segment_sum(means, data["g"], 30)
        )

    return ee.fixed_point(update, jnp.zeros(30))


def profiled(beta, data, w):
    means = jnp.exp(intercepts(beta, data)[data["g"]] + data["x"] @ beta)
    return (w[data["g"]] * (data["y"] - means)) @ data["x"]


def profiled_loss(beta, data, w):
    eta = intercepts(beta, data)[data["g"]] + data["x"] @ beta
    return w[data["g"]] @ (jnp.exp(eta) - data["y"] * eta)


def conditional(beta, data, w):
    """Given its total, a group's counts are multinomial."""
    y, shares = data["y"].reshape(30, 5), jax.nn.softmax((data["x"] @ beta).reshape(30, 5))
    return (w[:, None] * (y - y.sum(1, keepdims=True) * shares)).ravel() @ data["x"]


@pytest.mark.parametrize(("fit", "equation"), [(ee.solve, profiled), (ee.minimize, profiled_loss)])
@pytest.mark.long
def test_fixed_effects_under_everything_else(fit, equation):
    def results(fit):
        fit = pickle.loads(pickle.dumps(fit))
        resamples = fit.bootstrap(4, seed=1, studentize=True)
        corrected = (fit.corrected(method).bse for method in ("jackknife", "fay_graubard"))
        return (
            fit.tidy(),
            resamples.draws,
            resamples._own_errors,
            *corrected,
            fit.score_test([0]).statistic,
        )

    fits = (
        fit(equation, PANEL, np.zeros(2), units=30),
        ee.solve(conditional, PANEL, np.zeros(2), units=30),
    )
    for ours, expected in zip(*map(results, fits), strict=True):
        close(ours, expected)


def test_in_a_stack_and_in_root(double):
    expected = ee.solve(conditional, PANEL, np.zeros(2), units=30)

    def stacked(theta, data, w):
        mean = w @ (intercepts(theta["beta"], data) - theta["mean"])
        return {"beta": profiled(theta["beta"], data, w), "mean": mean}

    def mean(beta, data, w):
        totals = (segment_sum(x, data["g"], 30) for x in (data["y"], jnp.exp(data["x"] @ beta)))
        return jnp.append(beta, w @ jnp.log(next(totals) / next(totals)) / w.sum())

    same(
        ee.solve(stacked, PANEL, {"beta": np.zeros(2), "mean": 0.0}, units=30),
        expected.derive(mean),
    )
    slopes = jax.jit(jax.jacrev(lambda w: ee.root(profiled, PANEL, np.zeros(2), w)))(np.ones(30))
    close(slopes.T, expected.influence)


def test_a_failure_of_the_inner_iteration_is_named():
    eventless = PANEL | {"y": PANEL["y"] * (GROUP > 0)}
    with pytest.raises(ee.ConvergenceError, match=r"inner iteration of ee\.fixed_point did not"):
        ee.solve(profiled, eventless, np.zeros(2), units=30)
    with pytest.raises(ee.DataError, match="inner iteration"):
        ee.solve(conditional, eventless, np.zeros(2), units=30).derive(
            lambda b, d, w: intercepts(b, d)
        )
    with pytest.raises(ee.DataError, match="must return what it takes"):
        ee.fixed_point(lambda h: h[1:], np.zeros(3))


def test_nuisance_parameters_in_theta_are_pointed_here(monkeypatch):
    def whole(theta, data, w):
        residual = w * (data["y"] - jnp.exp(theta["a"][data["g"]] + data["x"] @ theta["b"]))
        return {"a": segment_sum(residual, data["g"], 30), "b": residual @ data["x"]}

    monkeypatch.setattr(solve, "MANY_PARAMETERS", 20)
    with pytest.warns(ee.EejaxWarning, match=r"ee\.fixed_point") as caught:
        fit = ee.solve(whole, PANEL, {"a": np.ones(30), "b": np.zeros(2)}, cluster=GROUP)
    assert "32 parameters this fit will be slow" in str(caught[0].message)
    with pytest.warns(ee.EejaxWarning, match=r"30 each belong to one cluster.*ee\.fixed_point"):
        fit.bootstrap(3, seed=1)
    with pytest.warns(ee.EejaxWarning, match="jackknife's errors of 'a"):
        assert fit.corrected().bse.notna().sum() == 2


def jumps_and_totals(theta, data, w):
    events, risk, v = data["events"], jnp.exp(data["x"] @ theta["beta"]), theta["variance"]
    counts = segment_sum(events.mass, events.subject, len(w))
    seen = event_sum(events, w[events.subject], len(data["time"]))

    def totals(jumps):
        return segment_sum(risk * time_sum(data["sets"], jumps), data["subject"], len(w))

    def em(jumps):
        frailty = (1 + v * counts) / (1 + v * totals(jumps))
        return divide(
            seen, risk_sum(data["sets"], (w * frailty)[data["subject"]] * risk), seen != 0
        )

    jumps = ee.fixed_point(em, jnp.zeros_like(seen))
    return jumps, totals(jumps), counts, seen


def frailty_loss(theta, data, w):
    (jumps, totals, n, seen), v, events = (
        jumps_and_totals(theta, data, w),
        theta["variance"],
        data["events"],
    )
    own = gammaln(n + 1 / v) - gammaln(1 / v) + n * jnp.log(v) - (n + 1 / v) * jnp.log1p(v * totals)
    at_events = (w[events.subject] * events.mass) @ data["event_x"] @ theta["beta"]
    return -(w @ own + at_events + seen @ jnp.log(jnp.where(seen != 0, jumps, 1)))


def frailty(table):
    events, start = intervals(table), {"beta": np.zeros(2), "variance": 1.0}
    return ee.minimize(frailty_loss, events.risk_sets("arm + x"), start, units=events.n_subjects)


@pytest.mark.long
def test_a_gamma_frailty_matches_the_reference():
    matches(frailty(load("deaths")), "shared_frailty")
    draws_equal_refits(
        lambda table: frailty(table), load("deaths").assign(id=lambda t: t.id - 1), tolerance=1e-5
    )


def test_a_profiled_baseline_has_errors_and_bands():
    """Breslow's, approached by halves."""
    events, times = intervals(random_intervals(2, 60)), np.array([2.0, 3.0, 4.0])

    def baseline(beta, data, w):
        seen = event_sum(data["events"], w[data["events"].subject], len(data["time"]))
        at_risk = risk_sum(data["sets"], w[data["subject"]] * jnp.exp(data["x"] @ beta))
        return ee.fixed_point(lambda h: (h + divide(seen, at_risk, seen != 0)) / 2, 0 * seen)

    def score(beta, data, w):
        expected = jnp.exp(data["x"] @ beta) * time_sum(data["sets"], baseline(beta, data, w))
        at_events = w[data["events"].subject] * data["events"].mass
        return at_events @ data["event_x"] - (w[data["subject"]] * expected) @ data["x"]

    data = events.risk_sets("dose")
    fit = ee.solve(score, data, np.zeros(1), units=60)
    curve = fit.derive(
        lambda b, d, w: (d["time"] <= times[:, None]) @ baseline(b, d, w), ratio=True
    )
    expected = ee.fit_rates(events, multiplicative="dose").baseline(times)
    same(curve, expected)
    close(curve.band(seed=1), expected.band(seed=1))
    assert ee.check_equation(score, data, fit.theta, units=60).table.passed.all()
