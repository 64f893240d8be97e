"""Each row makes an error, and then does what its message says."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import close, intervals
from jax.experimental import sparse

import eejax as ee
from eejax.parallel.batching import Batched

Y = np.arange(30.0) % 7
ARM = np.arange(30) % 2
SERIES = pd.Series(Y)
IDS = np.arange(30)[::-1]
BY_ID = pd.Series(Y[::-1], pd.Index(np.arange(30), name="id"))
TEXT = pd.DataFrame({"y": Y, "arm": np.where(ARM, "b", "a")})
LEVELS = pd.DataFrame({"y": Y, "dose": pd.Categorical(2 * ARM)})
TABLE = np.array([0.0, 1.0])


def mean(theta, data, w):
    return w @ (data["y"] - theta)


def solve(equation=mean, data=None, init=0.0, **options):
    return ee.solve(equation, {"y": Y} if data is None else data, init, **options).params.iloc[0]


def among(column):
    return lambda theta, data, w: (w * data[column]) @ (data["y"] - theta)


def through(function):
    return lambda theta, data, w: mean(function(theta), data, w)


def doubled(x):
    return jax.pure_callback(lambda v: 2 * v, jax.typeof(x), x, vmap_method="expand_dims")


with_a_rule = jax.custom_jvp(doubled)
with_a_rule.defjvp(lambda x, dx: (with_a_rule(*x), 2 * dx[0]))


def two_moments(theta, data, w):
    return jnp.array([among("a")(theta, data, w), among("b")(theta, data, w)])


MEAN, TREATED = Y.mean(), Y[1::2].mean()
TWINS = {"y": np.repeat(Y, 2), "a": np.tile([1, 0], 30), "b": np.tile([0, 1], 30)}
# The advice, the mistake, what the advice makes of it, and the right answer.
ROWS = [
    (
        "Put them in one DataFrame",
        lambda: solve(among("a"), {"y": SERIES, "a": pd.Series(ARM)[::-1]}),
        lambda: solve(among("a"), pd.DataFrame({"y": SERIES, "a": pd.Series(ARM)[::-1]})),
        TREATED,
    ),
    (
        r"pass \.to_numpy\(\) if the rows are in the same order",
        lambda: solve(among("a"), {"y": SERIES, "a": pd.Series(ARM, IDS)}),
        lambda: solve(among("a"), {"y": SERIES, "a": pd.Series(ARM, IDS).to_numpy()}),
        TREATED,
    ),
    (
        r"Put it in that order with \.loc\[\.\.\.\]\.to_numpy\(\)",
        lambda: solve(among("a"), {"id": IDS, "a": ARM, "y": BY_ID}),
        lambda: solve(among("a"), {"id": IDS, "a": ARM, "y": BY_ID.loc[IDS].to_numpy()}),
        TREATED,
    ),
    (
        "Code text, for instance with pd.get_dummies",
        lambda: solve(lambda t, d, w: (w * d[1][:, 1]) @ (d[0] - t), (Y, TEXT.arm)),
        lambda: solve(lambda t, d, w: (w * d[1][:, 1]) @ (d[0] - t), (Y, pd.get_dummies(TEXT.arm))),
        TREATED,
    ),
    (
        "Code it as numbers, for instance with pd.get_dummies",
        lambda: solve(among("arm"), TEXT),
        lambda: solve(among("arm_b"), pd.get_dummies(TEXT)),
        TREATED,
    ),
    (
        "Code it with pd.get_dummies",
        lambda: solve(among("dose"), LEVELS),
        lambda: solve(among("dose_2"), pd.get_dummies(LEVELS)),
        TREATED,
    ),
    (
        r"convert it with \.astype\(float\)",
        lambda: solve(among("dose"), LEVELS),
        lambda: solve(among("dose"), LEVELS.assign(dose=LEVELS.dose.astype(float))),
        TREATED,
    ),
    (
        "Did you mean 'arm'",
        lambda: solve(among("Arm"), {"y": Y, "arm": ARM}),
        lambda: solve(among("arm"), {"y": Y, "arm": ARM}),
        TREATED,
    ),
    (
        "or pass units=",
        lambda: solve(data={"y": Y, "table": TABLE}),
        lambda: solve(data={"y": Y, "table": TABLE}, units=30),
        MEAN,
    ),
    (
        "Close over arrays that are constants",
        lambda: solve(ee.rowwise(lambda t, r: r[0] * r[1][1] - t), (Y, TABLE), units=30),
        lambda: solve(ee.rowwise(lambda t, y: y * TABLE[1] - t), Y),
        MEAN,
    ),
    (
        "as in `w @ residuals`",
        lambda: solve(lambda t, d, w: jnp.sum(d["y"] - t)),
        lambda: solve(lambda t, d, w: w @ (d["y"] - t)),
        MEAN,
    ),
    (
        "wrap it in ee.rowwise",
        lambda: solve(lambda t, d, w: d["y"] - t),
        lambda: solve(ee.rowwise(lambda t, d: d["y"] - t)),
        MEAN,
    ),
    (
        "Return the weighted sum over units",
        lambda: solve(lambda t, d, w: w * (d["y"] - t)),
        lambda: solve(lambda t, d, w: jnp.sum(w * (d["y"] - t))),
        MEAN,
    ),
    (
        "For more equations than parameters use ee.gmm",
        lambda: solve(two_moments, TWINS),
        lambda: ee.gmm(two_moments, TWINS, 0.0).theta,
        MEAN,
    ),
    (
        r"Use jax.numpy \(jnp\) in place of np",
        lambda: solve(through(np.exp)),
        lambda: solve(through(jnp.exp)),
        np.log(MEAN),
    ),
    (
        "pass arrays that are indexed by traced values through `data`",
        lambda: solve(lambda t, d, w: (w * TABLE[d[1]]) @ (d[0] - t), (Y, ARM)),
        lambda: solve(lambda t, d, w: (w * d[2][d[1]]) @ (d[0] - t), (Y, ARM, TABLE), units=30),
        TREATED,
    ),
    (
        "Use jnp.where and jnp functions",
        lambda: solve(through(lambda t: math.exp(t) if t != 9 else t)),
        lambda: solve(through(lambda t: jnp.where(t != 9, jnp.exp(t), t))),
        np.log(MEAN),
    ),
    (
        "wrong shape or type, in `init`",
        lambda: solve(init=np.zeros(2)),
        lambda: solve(init=np.zeros(1)),
        MEAN,
    ),
    (
        "Give the step at fault a derivative with jax.custom_jvp",
        lambda: solve(through(doubled)),
        lambda: solve(through(with_a_rule)),
        MEAN / 2,
    ),
    (
        "so give w",
        lambda: ee.root(mean, {"y": Y, "table": TABLE}, 0.0),
        lambda: ee.root(mean, {"y": Y, "table": TABLE}, 0.0, w=np.ones(30)),
        MEAN,
    ),
]


@pytest.mark.parametrize(("advice", "mistake", "mended", "right"), ROWS, ids=[x[0] for x in ROWS])
def test_the_advice_mends_the_call(advice, mistake, mended, right):
    with pytest.raises(ee.DataError, match=advice):
        mistake()
    close(mended(), right, 1e-5)


def test_the_units_of_risk_sets():
    events = intervals("cgd")
    data = events.risk_sets("treat")

    def rows(theta, data, w):
        return w[data["subject"]] @ (data["x"][:, 0] - theta)

    with pytest.raises(ee.DataError, match=r"Pass units=events\.n_subjects"):
        solve(rows, data, units=100)
    close(solve(rows, data, units=events.n_subjects), data["x"].mean())


def test_an_equinox_module():
    line = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=jax.random.key(0))
    model = eqx.nn.Sequential([line, eqx.nn.Lambda(jnp.negative)])
    with pytest.raises(ee.DataError, match=r"eqx\.partition\(model, eqx\.is_inexact_array\)"):
        solve(through(lambda theta: theta(-1.0)), init=model)
    init, static = eqx.partition(model, eqx.is_inexact_array)
    close(solve(through(lambda theta: eqx.combine(theta, static)(-1.0)), init=init), MEAN)


def test_a_sparse_matrix_too_large_to_make_dense(monkeypatch):
    def smoothed(theta, data, w):
        return w @ (data["x"] @ jnp.arange(5000.0) - theta)

    matrix = scipy.sparse.eye_array(30, 5000, format="csr")
    monkeypatch.setenv("EEJAX_MEMORY_GB", "0.001")
    with pytest.raises(ee.DataError, match=r"BCOO\.from_scipy_sparse\(matrix\).*EEJAX_MEMORY_GB"):
        solve(smoothed, {"x": matrix})
    close(solve(smoothed, {"x": sparse.BCOO.from_scipy_sparse(matrix)}), 14.5)
    monkeypatch.setenv("EEJAX_MEMORY_GB", "1")
    close(solve(smoothed, {"x": matrix}), 14.5)


def test_an_array_of_units_by_units(monkeypatch):
    monkeypatch.setenv("EEJAX_MEMORY_GB", "0.001")
    y = np.arange(500.0)
    with pytest.raises(ee.DataError, match="Avoid arrays of units by units"):
        solve(lambda t, y, w: w @ ((y[:, None] + y) / 2 - t) @ w, y)
    close(solve(lambda t, y, w: w.sum() * w @ (y - t), y), y.mean())


def test_a_function_that_has_changed(monkeypatch):
    def scaled():
        return ee.solve(through(shifted), {"y": Y}, 0.0)

    stored = pickle.dumps(scaled())
    monkeypatch.setitem(SHIFT, "by", 1.0)
    with pytest.raises(ee.EejaxError, match="Fit it again"):
        pickle.loads(stored).bootstrap(3, seed=1)
    close(pickle.loads(pickle.dumps(scaled())).derive(lambda t, d, w: t).params.item(), MEAN - 1)


SHIFT = {"by": 0.0}


def shifted(theta):
    return theta + SHIFT["by"]


def pool(method):
    return ProcessPoolExecutor(1, mp_context=multiprocessing.get_context(method))


@pytest.mark.parametrize(
    ("advice", "mistake", "mended"),
    [
        ("Lower batch_size", lambda: {"batch_size": 10**9}, lambda: {"batch_size": 2}),
        ("leave it unset", lambda: {"batch_size": 10**9}, dict),
        ("futures.Executor", lambda: {"executor": 2}, lambda: {"executor": ThreadPoolExecutor(2)}),
        pytest.param(
            r"get_context\('spawn'\)",
            lambda: {"executor": pool("fork")},
            lambda: {"executor": pool("spawn")},
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_advice_mends_the_bootstrap(advice, mistake, mended):
    fit = ee.solve(lambda theta, y, w: w @ (y - theta), Y, 0.0)
    with pytest.raises(ee.DataError, match=advice):
        fit.bootstrap(3, seed=1, **mistake())
    options = mended()
    with options.get("executor") or ThreadPoolExecutor():
        close(fit.bootstrap(3, seed=1, **options).draws, fit.bootstrap(3, seed=1).draws)


def test_a_device_without_room_for_one_resample(monkeypatch, compiling):
    class Full(jax.errors.JaxRuntimeError):
        error_code_string = "RESOURCE_EXHAUSTED"

    def on_device(*arguments):
        if jax.default_device.value != "cpu":
            raise Full("out of memory")
        return original(*arguments)

    fit, original = ee.solve(mean, {"y": Y}, 0.0), Batched._on_device
    monkeypatch.setattr(Batched, "_on_device", on_device)
    with pytest.raises(ee.DataError, match=r'with jax\.default_device\("cpu"\)'):
        fit.bootstrap(3, seed=1)
    with jax.default_device("cpu"):
        found = fit.bootstrap(3, seed=1)
    close(found.draws.iloc[0, 0], np.average(Y, weights=found.weights(0)))


def test_a_cache_folder_that_others_can_write_to(tmp_path, monkeypatch):
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    tmp_path.chmod(0o777)
    with pytest.raises(ee.DataError, match="chmod 700"):
        ee.enable_compilation_cache(tmp_path)
    tmp_path.chmod(0o700)
    assert ee.enable_compilation_cache(tmp_path) == tmp_path.resolve()
