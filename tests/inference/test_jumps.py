"""Jumps, which a derivative misses, are warned of. Kinks and guards are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, poisson

import eejax as ee
from eejax.inference import nearby

RNG = np.random.default_rng(1)
X = np.column_stack([np.ones(500), RNG.normal(size=500)])
DATA = {"x": X, "y": X @ [1, 0.5] + RNG.normal(size=500)}
START = np.array([1, 0.5])


def regression(psi):
    return ee.rowwise(lambda beta, row: psi(row["y"] - row["x"] @ beta) * row["x"])


def warns(names):
    return pytest.warns(ee.EejaxWarning, match=rf"error of {names} is wrong.*Use bootstrap\(\)")


def test_the_share_below_the_mean_warns_and_its_bootstrap_is_right():
    @ee.rowwise
    def below(theta, y):
        return {"mean": y - theta["mean"], "share": (y < theta["mean"]) - theta["share"]}

    y = RNG.normal(size=2000)
    with warns("'share'"):
        fit = ee.solve(below, y, {"mean": 0.0, "share": 0.5})
    assert "jumps that its derivative misses" in " ".join(fit.summary().split())
    assert ee.check_equation(below, y, fit.theta).table.passed["no jumps"] is False
    truth = np.sqrt((1 / 4 - 1 / (2 * np.pi)) / 2000)
    assert (
        abs(fit.bootstrap(300, seed=1).bse["share"] / truth - 1)
        < 0.25
        < fit.bse["share"] / truth - 1
    )


def test_a_skipped_mean_warns():
    with warns(".*"):
        ee.solve(regression(lambda r: r * (jnp.abs(r) < 1.5)), DATA, START)


JUMPS = {
    "median": lambda t, y, w: y[jnp.searchsorted(jnp.cumsum(w) / w.sum(), 0.5)],
    "argmax": lambda t, y, w: y[jnp.argmax(jnp.cumsum(w) > w.sum() / 2)],
    "sign": lambda t, y, w: w @ jnp.sign(y - t) / w.sum(),
    "floor": lambda t, y, w: w @ jnp.floor(y - t) / w.sum() + t,
    "integer": lambda t, y, w: w @ (y - t).astype(int) / w.sum(),
    "in a loop": lambda t, y, w: w @ jax.lax.map(lambda x: 1.0 * (x < t), y) / w.sum(),
    "jitted": jax.jit(lambda t, y, w: w @ (y < t) / w.sum()),
}


@pytest.mark.parametrize("function", JUMPS.values(), ids=JUMPS)
def test_a_derived_quantity_that_jumps_warns_of_itself_alone(function):
    fit = ee.solve(lambda t, y, w: w @ (y - t), np.sort(DATA["y"]), 0.0)
    with warns("'jumps'"):
        fit.derive(lambda t, y, w: {"smooth": t**2, "jumps": function(t, y, w)})


def test_a_transform_that_rounds_warns():
    with warns(r"'theta\[0\]', 'theta\[1\]'"):
        ee.solve(regression(lambda r: r), DATA, START).transform(lambda v: jnp.round(v, 2))


CONTINUOUS = {
    "huber": lambda r: jnp.where(jnp.abs(r) < 1, r, jnp.sign(r)),
    "clip": lambda r: jnp.clip(r, -0.5, 0.5),
    "biweight": lambda r: (jnp.abs(r) < 4) * r * (1 - (r / 4) ** 2) ** 2,
    "expectile": lambda r: jnp.abs(0.8 - (r < 0)) * r,
    "guard": lambda r: jnp.where(r > -50, jnp.expm1(r), 0.0),
}


@pytest.mark.parametrize("size", [30, 500])
@pytest.mark.parametrize("psi", CONTINUOUS.values(), ids=CONTINUOUS)
def test_kinks_and_guards_are_quiet(psi, size):
    data = {name: x[:size] for name, x in DATA.items()}
    fit = ee.solve(regression(psi), data, START)
    assert ee.check_equation(regression(psi), data, fit.theta).table.passed["no jumps"] is True
    assert fit.derive(lambda t, d, w: jnp.where(w > 0, w, 0.0) @ jnp.sort(d["x"] @ t)).bse.all()


SMOOTH = {
    "comparing data": lambda t, r: (1.0 * (r["y"] > 1) - jax.nn.sigmoid(r["x"] @ t)) * r["x"],
    "softplus": lambda t, r: (jnp.abs(r["y"]) - jax.nn.softplus(r["x"] @ t)) * r["x"],
    "logsumexp": lambda t, r: (r["y"] - jax.nn.logsumexp(jnp.array([r["x"] @ t, -3]))) * r["x"],
}


@pytest.mark.parametrize("psi", SMOOTH.values(), ids=SMOOTH)
def test_a_smooth_equation_is_not_probed(psi, monkeypatch):
    monkeypatch.setattr(nearby, "_one_step", None)
    assert ee.solve(ee.rowwise(psi), DATA, START).transform(jnp.exp).bse.all()


@pytest.mark.filterwarnings("ignore:The standard error of")
@pytest.mark.parametrize("built_in", [False, True])
def test_a_trimmed_weight_comes_back_in_a_resample(built_in):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"z": rng.normal(size=200), "end": 2.0}).rename_axis("id")
    people["a"] = 1.0 * (rng.logistic(size=200) < 1.6 * people.z)
    people["y"] = people.a * (1 + 2 * people.z**2) + rng.normal(size=200)
    events = poisson(people.reset_index(drop=True), np.exp(people.z.to_numpy()), rng)
    propensity = ee.equations.glm("a", [1, "z"], "logistic")

    def trimmed(beta, data, w=None):
        p = 1 / (1 + np.e ** (-beta[0] - beta[1] * data["z"]))
        return (p > 0.1) * (p < 0.9) / (1 - data["a"] + (2 * data["a"] - 1) * p)

    def outcome(weights):
        if built_in:
            return ee.fit_rates(events, multiplicative="a", weights=weights)
        return ee.solve(ee.equations.glm("y", [1, "a"]), people, np.zeros(2), weights=weights)

    first = ee.solve(propensity, people, np.zeros(2))
    resamples, returned = outcome(first.derive(trimmed)).bootstrap(8, seed=1), 0
    for k in range(8):
        counts = resamples.weights(k)
        weights = counts * trimmed(
            ee.solve(propensity, people, np.zeros(2), weights=counts).theta, people
        )
        close(resamples.draws.iloc[k], outcome(weights).params)
        returned += np.sum((weights > 0) & (trimmed(first.theta, people) == 0))
    assert returned > 8


def test_a_weight_that_is_always_zero_still_leaves_its_subject_out():
    """Such as the inverse chance of being observed, for those whose covariates are missing."""
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"z": rng.normal(size=100), "seen": 1.0 * (rng.random(100) < 0.7)})
    events = poisson(people.assign(end=2.0, x=people.z.where(people.seen > 0)), 1.0, rng)
    first = ee.solve(
        ee.equations.glm("seen", [1, "z"], "logistic"), people.rename_axis("id"), np.zeros(2)
    )
    weights = first.derive(
        lambda b, d, w: d["seen"] * jnp.minimum(1 + jnp.exp(-b[0] - b[1] * d["z"]), 9)
    )
    summary = ee.fit_rates(events, multiplicative="x", weights=weights).summary()
    assert f"{(people.seen == 0).sum()} subjects of weight 0" in summary
