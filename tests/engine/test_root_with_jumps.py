"""`ee.root` on equations that Newton cannot solve, and beside `solve`'s double precision."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, python

import eejax as ee

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=101), RNG.exponential(size=101)
DATA = {"x": X, "y": X + Y}


def median(t, y, w):
    return w @ (0.5 - (y < t))


def trimmed(t, y, w):
    kept = (y >= t["low"]) * (y < t["high"])
    below = {"low": w @ (0.1 - (y < t["low"])), "high": w @ (0.9 - (y < t["high"]))}
    return below | {"mean": w @ (kept * (y - t["mean"]))}


def jittered(t, data, w):
    return median(t, data["y"] + jax.random.normal(data["key"], w.shape, jnp.float32), w)


EQUATIONS = {
    "trimmed mean": (trimmed, Y, {"low": 0.0, "high": 1.0, "mean": 0.5}),
    "quantile": (ee.equations.quantile("y", [1, "x"], 0.75), DATA, np.zeros(2)),
    "Huber, from afar": (ee.equations.huber("y", [1, "x"]), DATA, np.array([100.0, 0])),
    "a random key": (jittered, {"y": Y, "key": jax.random.key(1)}, 0.0),
}


@pytest.mark.long
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("arguments", EQUATIONS.values(), ids=EQUATIONS)
def test_it_is_the_root_of_solve(arguments, double):
    with jax.enable_x64(double):
        found = jax.tree.leaves(ee.root(*arguments))
    close(found, jax.tree.leaves(ee.solve(*arguments).theta), 1e-9 if double else 1e-4)


def test_medians_under_jit_and_vmap():
    def root(shift, w):
        return ee.root(lambda t, y, w: median(t, y + shift, w), Y, 0.0, w)

    counts = np.stack([np.ones(101), 1 + 2 * (Y > 1), np.zeros(101)])
    roots = jax.jit(jax.vmap(root))(jnp.arange(3.0), counts)
    expected = [k + np.median(np.repeat(Y, w.astype(int))) for k, w in enumerate(counts[:2])]
    close(roots[:2], expected, 0.01)
    assert np.isnan(roots[2])


@pytest.mark.long
def test_eager_medians_share_their_programs():
    for _ in range(2):
        with compilations() as seen:
            close(ee.root(median, Y, 0.0), np.median(Y), 0.01)
    assert not seen


@pytest.mark.long
@pytest.mark.parametrize(
    "equation",
    [
        lambda c: lambda t, y, w: median(t, c * y, w),
        lambda c: lambda t, y, w: w @ ((y - t) * (jnp.abs(y - t) < c)),
        lambda c: lambda t, y, w: w @ (0 * t + c * y),
    ],
    ids=["median", "Newton solves it", "no root"],
)
def test_a_derivative_that_would_miss_jumps_is_nan(equation):
    def root(c):
        return ee.root(equation(c), Y, 0.5)

    assert np.isnan([jax.grad(root)(1.0), jax.jacfwd(root)(1.0)]).all()


@pytest.mark.long
@pytest.mark.parametrize("start", [1.0, 100.0])
def test_kinks_leave_the_derivative(start):
    def root(c):
        return ee.root(lambda t, y, w: w @ jnp.clip(y - t, -c, c), Y, start)

    theta, slopes = jax.jit(jax.vmap(jax.value_and_grad(root)))(jnp.ones(1))
    clipped = np.sign(Y - theta) * (np.abs(Y - theta) > 1)
    close(slopes, [clipped.sum() / np.sum(clipped == 0)], 1e-5)


ON_ONE_CORE = """
import faulthandler, os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
faulthandler.dump_traceback_later(200, exit=True)
import jax, numpy as np, eejax as ee
y = np.random.default_rng(0).normal(size=120_000)
median = lambda t, y, w: w @ (0.5 - (y < t))
roots = jax.jit(lambda y: [ee.root(median, k * y, 0.0) for k in (1, 2)])(y)
np.testing.assert_allclose(roots, np.median(y) * np.array([1, 2]), atol=1e-3)
"""


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it cannot choose its cores")
def test_large_data_do_not_hang_on_one_core():
    python(ON_ONE_CORE)


def in_a_branch(function):
    return lambda t: jax.lax.cond(t > -9, function, function, t)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [in_a_branch, jax.checkpoint, jax.jit])
def test_a_single_precision_root_after_a_fit_that_captured_the_same_array(wrap):
    exposure = 1 + X**2
    expected = wrap(lambda t: t * jnp.asarray(exposure))

    def rate(t, y, w):
        return w @ (y - expected(t))

    fit = ee.solve(rate, Y, 0.0)
    close([fit.theta, ee.root(rate, Y, 0.0)], 2 * [Y.sum() / exposure.sum()])


def test_a_single_precision_root_beside_the_callers_own_double_precision():
    exposure = 1 + X**2
    with jax.enable_x64(True):
        live = jax.make_jaxpr(lambda t: t * exposure)(1.0)
    found = ee.root(lambda t, y, w: w @ (y - t * exposure), Y, 0.0)
    close(found, Y.sum() / live.consts[0].sum())
