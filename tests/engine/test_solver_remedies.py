"""Each message about a choice of method is provoked, and then its advice is followed."""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import eejax as ee
from eejax import equations as eq

RNG = np.random.default_rng(5)
X, Y = RNG.normal(size=(2, 100))
DATA = {"x": X, "y": Y, "a": 1.0 * (RNG.normal(size=100) < X)}
MEAN = ee.rowwise(lambda t, y: y - t)
MEDIAN = ee.rowwise(lambda t, y: 0.5 - (y < t))
TWO = ee.rowwise(lambda t, y: jnp.array([y - t, (y - t) ** 3]))
BOTH = ee.rowwise(lambda t, y: jnp.array([y - t, 0.5 - (y < t)]))
SMOOTHED = ee.rowwise(lambda t, y: jnp.array([y - t, 0.5 - eq.smoothed_indicator(t - y, 0.3)]))


def solve(equation, init=0.0, **options):
    return ee.solve(equation, Y, init, **options)


def gmm(moments, init=0.0, **options):
    return ee.gmm(moments, Y, init, **options)


def minimize(loss):
    return ee.minimize(ee.rowwise(loss), Y, 0.0)


def regress(equation, init=(0.0, 0.0), **columns):
    return ee.solve(equation, DATA | columns, np.array(init))


def quietly(analyse):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ee.EejaxWarning)
        return analyse()


def share():
    return solve(MEAN).derive(lambda t, y, w: {"t": t, "share": w @ (y < t) / w.sum()})


def tied():
    both = ee.rowwise(lambda t, y: jnp.array([y - t[0], 0.5 - (jnp.round(y) < t[1])]))
    return solve(both, np.zeros(2))


def inverse_chances():
    model = regress(eq.glm("a", [1, "x"], "logistic"))
    return model.derive(lambda b, d, w: d["a"] * (1 + jnp.exp(-b[0] - b[1] * d["x"])))


def with_the_model_of_the_weights(t, row):
    p = 1 / (1 + jnp.exp(-t[0] - t[1] * row["x"]))
    residual, own = row["a"] - p, row["a"] / p * (row["y"] - t[2])
    return jnp.array([residual, residual * row["x"], own, own * row["x"]])


def logarithm():
    return ee.solve(ee.rowwise(lambda t, y: y - jnp.log(t)), Y, 1.0)


# The words of the advice: what provokes it, and each way of following it.
ADVICE = {
    "Return one number.*use ee.solve": (
        lambda: ee.minimize(TWO, Y, 0.0),
        lambda: minimize(lambda t, y: (y - t) ** 2),
        lambda: solve(MEAN),
    ),
    r"Make it continuous, as by jnp.minimum\(loss, cap\)": (
        lambda: minimize(lambda t, y: (y - t) ** 2 * (jnp.abs(y - t) < 1.5)),
        lambda: minimize(lambda t, y: jnp.minimum((y - t) ** 2, 1.5**2)),
    ),
    r"solver must be ee.solvers.Newton\(\).*Secant\(\)": (
        lambda: solve(MEAN, solver="newton"),
        lambda: solve(MEAN, solver=ee.solvers.Newton()),
        lambda: solve(MEAN, solver=ee.solvers.Secant()),
    ),
    "If it has jumps, leave out solver=": (
        lambda: solve(MEDIAN, solver=ee.solvers.Newton()),
        lambda: solve(MEDIAN),
    ),
    "Remove constant or collinear terms": (
        lambda: regress(eq.quantile("y", ["x", "x"])),
        lambda: regress(eq.quantile("y", ["x"]), [0.0]),
    ),
    "no Secant: leave out solver=": (
        lambda: gmm(TWO, solver=ee.solvers.Secant()),
        lambda: gmm(TWO),
    ),
    "by ee.equations.smoothed_indicator, or keep one moment.*ee.solve": (
        lambda: gmm(BOTH),
        lambda: gmm(SMOOTHED),
        lambda: solve(MEDIAN),
    ),
    "singular.*use ee.solve": (lambda: gmm(MEDIAN), lambda: solve(MEDIAN)),
    "too few. Add some": (
        lambda: gmm(ee.rowwise(lambda t, y: y - t[0]), np.ones(2)),
        lambda: gmm(ee.rowwise(lambda t, y: jnp.array([y - t[0], y**2 - t[1]])), np.ones(2)),
    ),
    "positive definite, 2 by 2": (
        lambda: gmm(TWO, weight_matrix=np.ones((2, 2))),
        lambda: gmm(TWO, weight_matrix=np.eye(2)),
    ),
    "redundant.*Remove some": (
        lambda: gmm(ee.rowwise(lambda t, y: jnp.array([y - t, 2 * (y - t)]))),
        lambda: gmm(MEAN),
    ),
    "Add the equations of the weights' model": (
        lambda: gmm(TWO, weights=inverse_chances()),
        lambda: ee.gmm(ee.rowwise(with_the_model_of_the_weights), DATA, np.zeros(3)),
    ),
    r"Use bootstrap\(\), which refits": (share, lambda: quietly(share).bootstrap(20, seed=1)),
    r"bootstrap\(\) shows how it varies": (tied, lambda: quietly(tied).bootstrap(5, seed=1)),
    "Report the value before it is cut": (
        lambda: solve(MEAN).transform(lambda t: jnp.maximum(t, 1)),
        lambda: solve(MEAN).transform(lambda t: t),
    ),
    "without scheme='multiplier' and studentize=True": (
        lambda: quietly(share).bootstrap(20, scheme="multiplier"),
        lambda: quietly(share).bootstrap(20, seed=1),
    ),
    "no test of 'share'.*Leave it out": (
        lambda: quietly(share).wald_test(["t", "share"]),
        lambda: quietly(share).wald_test(["t"]),
    ),
    "no score test of.*Leave it out": (
        lambda: quietly(tied).score_test(["theta[0]", "theta[1]"]),
        lambda: quietly(tied).score_test(["theta[0]"]),
    ),
    "follow from the others. Test fewer": (
        lambda: solve(MEAN).score_test("theta = 0, 2 * theta = 0"),
        lambda: solve(MEAN).score_test("theta = 0"),
    ),
    "no regular root.*use wald_test": (
        lambda: logarithm().score_test("theta = -1"),
        lambda: logarithm().wald_test("theta = -1"),
    ),
    "Code it 1 where the outcome occurred": tuple(
        partial(regress, eq.glm("a", [1, "x"], "logistic"), a=DATA["a"] + x) for x in (1, 0)
    ),
    "Code the levels from 0": tuple(
        partial(regress, eq.multinomial("a", [1, "x"]), [[0.0, 0.0]], a=DATA["a"] + x)
        for x in (1, 0)
    ),
    "bandwidth must be positive": (
        lambda: eq.quantile("y", [1, "x"], bandwidth=0),
        lambda: regress(eq.quantile("y", [1, "x"], bandwidth=0.5)),
    ),
    "q must lie between 0 and 1": (
        lambda: eq.quantile("y", [1, "x"], 75),
        lambda: regress(eq.quantile("y", [1, "x"], 0.75)),
    ),
    "In your own, subtract the term": (
        lambda: eq.ridge(MEAN, 0.1),
        lambda: solve(ee.rowwise(lambda t, y: y - t - 0.1 * t)),
    ),
}


@pytest.mark.parametrize("words", ADVICE)
def test_the_advice_works(words):
    provoke, *remedies = ADVICE[words]
    with pytest.raises((ee.EejaxError, ee.EejaxWarning), match=words):
        provoke()
    for remedy in remedies:
        result = remedy()
        assert np.isfinite(result.bse if hasattr(result, "bse") else result.p_value).all()
