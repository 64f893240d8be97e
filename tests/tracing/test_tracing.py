"""A compiled program is reused when, and only when, it is certain to give the same answers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, same
from jax.experimental.ode import odeint
from scipy import stats

import eejax as ee
from eejax.tracing.traced import Traced

Y = np.random.default_rng(0).normal(5, 1, 60)
BINARY, ERROR = 1.0 * (Y > 4), Y.std() / np.sqrt(60)


def through(function):
    return lambda theta, y, w: w @ (y - function(theta))


def student_link(setting):
    @jax.custom_jvp
    def cdf(x):
        return jax.pure_callback(lambda v: stats.t.cdf(np.asarray(v), setting["df"]), x, x)

    cdf.defjvp(lambda x, dx: (cdf(*x), jax.scipy.stats.t.pdf(*x, setting["df"]) * dx[0]))
    return cdf


def test_functions_that_differ_only_in_a_callback():
    def shifted(shift):
        def equation(theta, y, w):
            return w @ (jax.pure_callback(lambda v: np.asarray(v) + shift, y, y) - theta)

        return equation

    close([ee.solve(shifted(shift), Y, 0.0).theta for shift in (1, 2)], Y.mean() + np.array([1, 2]))


def test_a_callback_with_no_rule_for_vmap_bootstraps_until_what_it_reads_changes():
    setting = {"df": 4}
    fit = ee.solve(through(student_link(setting)), BINARY, 0.0)
    resamples = fit.bootstrap(3, seed=1)
    close(resamples.draws.iloc[2], [stats.t.ppf(resamples.weights(2) @ BINARY / 60, 4)])
    setting["df"] = 1
    for later in (fit.bootstrap, fit.corrected):
        with pytest.raises(ee.EejaxError, match="no longer computes"):
            later()


def with_forward_slope(setting):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], setting["slope"] * dx[0]))
    return function


def with_reverse_slope(setting):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (setting["slope"] * g,))
    return function


@pytest.mark.parametrize("rule", [with_forward_slope, with_reverse_slope])
def test_functions_that_differ_only_in_a_derivative_rule(rule):
    for slope in (1.0, 1.25):
        close(ee.solve(through(rule({"slope": slope})), Y, 0.0).bse, [ERROR / slope])


def test_a_rule_that_changes_after_the_fit_spoils_no_program():
    setting = {"slope": 1.125}
    fit = ee.solve(through(with_reverse_slope(setting)), Y, 0.0)
    setting["slope"] = 1.5
    with pytest.raises(ee.EejaxError, match="no longer computes"):
        fit.corrected("fay_graubard")


def key(function):
    return Traced(through(function), 0.0, Y, Y)


def test_functions_that_differ_only_in_a_second_derivative():
    def outer(slope):
        function, inner = jax.custom_jvp(lambda x: x**2 / 2), with_forward_slope({"slope": slope})
        function.defjvp(lambda x, dx: (function(*x), inner(*x) * dx[0]))
        return function

    assert key(outer(1.0)) == key(outer(1.0)) != key(outer(2.0))


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jax.scipy.special.log_ndtr(x),
        lambda: lambda x: jnp.linalg.solve(jnp.eye(2) + x, jnp.ones(2)).at[0].add(x).sum(),
        lambda: lambda x: jax.lax.scan(lambda a, b: (a * b, b), x, jnp.arange(3.0))[0],
        lambda: lambda x: x + jax.random.normal(jax.random.key(0)),
        lambda: with_forward_slope({"slope": 2.0}),
        lambda: with_reverse_slope({"slope": 2.0}),
        lambda: lambda x: jax.vmap(growth)(x[None])[0],
    ],
)
def test_equal_functions_share_a_program(make):
    assert key(make()) == key(make())


def test_how_an_object_prints_decides_nothing():
    class Shift:
        """It prints its address as Windows does, or not at all."""

        def __init__(self, by, shown):
            self.by, self.shown = by, shown

        def __call__(self, y):
            return np.asarray(y) + self.by

        def __repr__(self):
            return f"<Shift at 0x{id(self):016X}>" if self.shown else "<Shift>"

    def fit(shift):
        return ee.solve(lambda t, y, w: w @ (jax.pure_callback(shift, y, y) - t), Y, 0.0)

    close(fit(Shift(2, False)).theta - fit(Shift(1, False)).theta, 1.0)
    original = fit(Shift(1, True))
    restored = pickle.loads(pickle.dumps(original))
    same(restored.corrected("fay_graubard"), original.corrected("fay_graubard"))


def heron(square):
    return jax.lax.while_loop(
        lambda x: jnp.abs(x * x - square) > 1e-13 * square, lambda x: (x + square / x) / 2, square
    )


def growth(rate):
    return odeint(lambda y, t: rate * y, 1.0, jnp.arange(2.0), rtol=1e-9, atol=1e-9)[1]


@pytest.mark.parametrize(
    ("function", "plain", "start"),
    [
        (heron, jnp.sqrt, 20.0),
        (with_reverse_slope({"slope": 1.0}), lambda x: x, 1.0),
        pytest.param(growth, jnp.exp, 1.0, marks=pytest.mark.slow),
    ],
    ids=["while_loop", "custom_vjp", "odeint"],
)
@pytest.mark.long
def test_a_function_with_derivatives_in_one_mode(function, plain, start):
    def results(mean):
        # One cluster alone carries the second parameter, so Newton checks every resample.
        data = {"y": Y, "own": np.arange(60) < 3}
        both = ee.rowwise(
            lambda t, r: (r["y"] - mean(t[0]) - t[1] * r["own"]) * jnp.r_[1, r["own"]]
        )
        fit = ee.solve(both, data, [start, 0.0])
        with pytest.warns(ee.EejaxWarning, match="failed"):
            draws = fit.bootstrap(60, seed=1).draws.fillna(0)
        derived = fit.derive(lambda t, data, w: mean(t[0]))
        corrected = (fit.corrected(method).bse for method in ("jackknife", "fay_graubard"))
        return fit.params, fit.bse, draws, derived.bse, *corrected

    for ours, expected in zip(results(function), results(plain), strict=True):
        close(ours, expected)


def test_a_loop_that_runs_over_the_weights():
    fit = ee.solve(lambda t, y, w: heron(w @ y / w.sum()) - t, Y, 0.0)
    close([fit.theta, fit.bse.item()], [Y.mean() ** 0.5, ERROR / 2 / Y.mean() ** 0.5])


def test_a_function_with_no_derivative_is_named():
    with pytest.raises(ee.DataError, match="either mode"):
        ee.solve(through(lambda x: jax.pure_callback(np.exp, x, x)), Y, 0.0)
