import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import close, same
from scipy import stats

import eejax as ee
from eejax.runtime import compiled
from eejax.solvers.newton import newton_for_one
from eejax.solvers.root import Status

RNG = np.random.default_rng(0)
Y = RNG.normal(3, 2, 50)
X = np.column_stack([np.ones(50), RNG.normal(size=50)])
BINARY = {"x": X, "y": 1.0 * (RNG.logistic(size=50) < X[:, 1])}


def centre(theta, y, w):
    return w @ (y - theta)


def logistic(theta, row):
    return (row["y"] - jax.nn.sigmoid(row["x"] @ theta)) * row["x"]


def test_a_mean_worked_by_hand():
    fit = ee.solve(centre, Y, 0.0)
    error = Y.std() / np.sqrt(50)
    close(fit.theta, Y.mean(), 1e-12)
    close(fit.influence["theta"], (Y - Y.mean()) / 50, 1e-12)
    close(fit.bread, [[50]], 1e-12)
    close(fit.meat, [[50 * Y.var()]], 1e-9)
    fit = fit.corrected("none")
    close(fit.conf_int(0.1), [stats.norm.interval(0.9, Y.mean(), error)], 1e-12)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.norm.sf(Y.mean() / error), rtol=1e-9)


def test_weights_and_clusters_worked_by_hand():
    weights, cluster = np.linspace(0, 2, 50), np.arange(50) // 2
    fit = ee.solve(centre, Y, 0.0, weights=weights, cluster=cluster)
    mean = np.average(Y, weights=weights)
    close(fit.influence["theta"], np.bincount(cluster, weights * (Y - mean)) / weights.sum(), 1e-12)


def test_a_u_statistic_gets_hoeffdings_variance():
    def gini(theta, y, w):
        return w @ ((jnp.abs(y[:, None] - y) - theta) * (1 - jnp.eye(len(y)))) @ w

    fit = ee.solve(gini, Y, 0.0)
    projections = np.abs(Y[:, None] - Y).sum(axis=1) / 49
    close(
        [fit.theta, fit.bse.item()],
        [projections.mean(), 2 * projections.std() / np.sqrt(50)],
        1e-10,
    )


def test_a_stack_with_nested_parameters_and_an_asymmetric_bread():
    moments = ee.rowwise(lambda t, y: {"mean": y - t["z"]["mean"], "cube": y**3 - t["z"]["cube"]})
    equation = ee.stack(z=moments, a=lambda t, y, w: t["z"]["cube"] / t["z"]["mean"] - t["a"])
    fit = ee.solve(equation, Y, {"z": {"mean": 1, "cube": 1}, "a": 0})
    mean, cube = Y.mean(), np.mean(Y**3)
    assert fit.params.index.tolist() == ["z.mean", "z.cube", "a"]
    assert fit.theta["z"]["cube"].dtype == np.float64
    close(fit.bse["a"], np.std(Y**3 / mean - cube * Y / mean**2) / np.sqrt(50))


def test_derive_adds_the_direct_effect_of_the_weights():
    variance = ee.solve(centre, Y, 0.0).derive(lambda mean, y, w: w @ (y**2) / w.sum() - mean**2)
    close(variance.params, [Y.var()], 1e-10)
    close(variance.bse, [np.std((Y - Y.mean()) ** 2) / np.sqrt(50)], 1e-10)


def test_derive_sees_the_data_without_padding():
    fit = ee.solve(ee.rowwise(logistic), BINARY, np.zeros(2))
    close(
        fit.derive(lambda theta, data, w: len(w) + w @ data["y"]).params, [50 + BINARY["y"].sum()]
    )


def test_wald_test():
    fit = ee.solve(ee.rowwise(logistic), BINARY, np.zeros(2)).corrected("none")
    test = fit.wald_test("theta")
    close(test.statistic, fit.params @ np.linalg.solve(fit.cov_params(), fit.params))
    close(test.p_value, stats.chi2.sf(test.statistic, 2))
    close(fit.wald_test(["theta[1]"]).p_value, fit.pvalues.iloc[1])


def test_a_data_frame_with_text_and_unused_missing_values():
    table = pd.DataFrame({"y": Y, "note": np.nan, "site": [f"s{i // 2}" for i in range(50)]})
    fit = ee.solve(lambda t, data, w: centre(t, data["y"], w), table, 0.0, cluster="site")
    same(fit, ee.solve(centre, Y, 0.0, cluster=np.arange(50) // 2))
    with pytest.raises(ee.DataError, match="'site' does not hold numbers"):
        ee.solve(lambda t, data, w: centre(t, data["site"], w), table, 0.0)
    with pytest.raises(ee.DataError, match=r"data\['note'\] \(rows 0, 1"):
        ee.solve(lambda t, data, w: centre(t, data["note"], w), table, 0.0)
    with pytest.raises(ee.DataError, match="reaches a comparison"):
        ee.solve(lambda t, data, w: centre(t, data["y"] * (data["note"] != 0), w), table, 0.0)


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1.0), (0.0, 1e-12), (0.0, 1e12)])
def test_convergence_is_judged_in_standard_errors(shift, scale):
    def bounded(theta, data, w):
        return w @ jnp.tanh((data["y"] - theta) / data["scale"])

    usual = ee.solve(bounded, {"y": Y, "scale": 1.0}, 0.0)
    fit = ee.solve(bounded, {"y": shift + scale * Y, "scale": scale}, shift)
    close((fit.params - shift) / scale, usual.params)
    close(fit.bse / scale, usual.bse)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.05), optax.lbfgs(), optax.sgd(0.05)], ids=["adam", "lbfgs", "sgd"]
)
def test_optax_reaches_a_root_that_newton_misses(optimizer):
    """Newton's first step from 0 jumps the root at 1, and lands near the one at 2.5."""

    def wavy(theta, y, w):
        return w @ (y - Y.mean() + (theta - 1) * (theta - 2.5) * (theta + 1.02))

    close(ee.solve(wavy, Y, 0.0, solver=ee.solvers.Optax(optimizer)).theta, 1.0, 1e-9)
    assert abs(ee.solve(wavy, Y, 0.0).theta - 1) > 1


def test_optax_gives_newtons_answer_when_there_is_one_root():
    solver, equation = ee.solvers.Optax(optax.adam(0.05)), ee.rowwise(logistic)
    same(
        ee.solve(equation, BINARY, np.zeros(2), solver=solver),
        ee.solve(equation, BINARY, np.zeros(2)),
    )


def test_newton_reports_each_outcome_under_vmap():
    def solve(target):
        return ee.solvers.Newton().solve(lambda x: jnp.exp(x) - target, jnp.zeros(1), jnp.eye(1))

    with jax.enable_x64(True):
        roots = jax.jit(jax.vmap(solve))(jnp.array([1e4, 0.0, -1.0, jnp.nan]))
    assert roots.status.tolist() == [
        Status.CONVERGED,
        Status.INFINITE,
        Status.NO_ROOT,
        Status.NOT_FINITE,
    ]
    close(roots.theta[0], [np.log(1e4)], 1e-12)


@pytest.mark.parametrize(
    ("equation", "init", "error", "message"),
    [
        (lambda t, y, w: w @ (y**2 + t**2), 1.0, ee.ConvergenceError, "No root"),
        (lambda t, y, w: w @ (y - t.sum()) * jnp.ones(2), [0, 0], ee.ConvergenceError, "singular"),
        (
            lambda t, y, w: w @ jnp.log(y * 0 + t - 1),
            0.0,
            ee.ConvergenceError,
            "NaN or infinite at the start",
        ),
        (lambda t, y, w: w * (y - t), 0.0, ee.DataError, "wrong shape: it returns 50 values"),
        (lambda t, y, w: w @ (y - t), [0, 0], ee.DataError, "wrong shape"),
        (lambda t, y, w: w @ (y - np.exp(t)), 0.0, ee.DataError, "NumPy"),
        (lambda t, y, w: w @ y if t > 0 else t, 0.0, ee.DataError, "jnp.where"),
        (lambda t, y, w: jnp.sum(y - t), 0.0, ee.DataError, "does not use w"),
        (centre, np.nan, ee.DataError, "finite"),
    ],
)
def test_a_faulty_equation_is_named(equation, init, error, message):
    with pytest.raises(error, match=message):
        ee.solve(equation, Y, init)


def test_separation_names_the_coefficient():
    rare = 1.0 * ((np.arange(50) < 8) & (BINARY["y"] == 1))
    with pytest.raises(ee.ConvergenceError, match=r"of 'theta\[1\]' runs to infinity"):
        ee.solve(
            ee.rowwise(logistic), BINARY | {"x": np.column_stack([X[:, 0], rare])}, np.zeros(2)
        )
    with pytest.raises(ee.ConvergenceError, match="infinity"):
        ee.solve(ee.rowwise(logistic), BINARY | {"y": 1.0 * (X[:, 1] > 0.2)}, np.zeros(2))


def test_a_changed_variable_is_seen_by_new_fits_and_not_by_old_ones(monkeypatch):
    offsets = {"number": 0.0, "array": np.zeros(50)}

    def shifted(theta, y, w):
        return w @ (y + offsets["number"] + offsets["array"] - theta)

    first = ee.solve(shifted, Y, 0.0)
    offsets["number"] = 1.0
    close(ee.solve(shifted, Y, 0.0).theta, Y.mean() + 1)
    offsets["array"] = np.ones(50)
    close(ee.solve(shifted, Y, 0.0).theta, Y.mean() + 2)
    resamples = first.bootstrap(2, seed=0)
    close(resamples.draws.iloc[0, 0], np.average(Y, weights=resamples.weights(0)))
    monkeypatch.setattr(compiled, "_traced", compiled._Recent())  # as in another process
    with pytest.raises(ee.EejaxError, match="has changed"):
        pickle.loads(pickle.dumps(first)).derive(lambda t, y, w: t).bootstrap(2)


@pytest.mark.parametrize("caller_first", [True, False])
def test_a_captured_array_keeps_each_sides_precision(caller_first):
    captured = 1 + np.linspace(1e-9, 2e-9, 50)
    callers = jax.jit(lambda x: x * captured)
    if caller_first:
        callers(1.0)
    fit = ee.solve(lambda theta, y, w: w @ (y * captured - theta), np.ones(50), 0.0)
    close(fit.theta, 1 + 1.5e-9, 1e-14)
    assert callers(1.0).dtype == jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("caller_first", [True, False])
def test_so_does_one_that_a_jitted_helper_captured(caller_first):
    captured = 1 + np.linspace(1e-9, 2e-9, 50)
    helper = jax.jit(lambda x: x * captured)
    if caller_first:
        helper(1.0)
    fit = ee.solve(lambda theta, y, w: w @ (helper(y) - theta), np.ones(50), 0.0)
    close(fit.theta, 1 + 1.5e-9, 1e-14)
    assert helper(2.0).dtype == helper(jnp.ones(50)).dtype == np.float32


@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.float64])
def test_the_callers_programs_are_otherwise_left_compiled(dtype):
    captured, traces = np.arange(100, dtype=dtype)[::2], []
    callers = jax.jit(lambda x: traces.append(x) or x)
    callers(1.0)
    ee.solve(lambda theta, y, w: w @ (y * captured - theta), np.ones(50), 0.0)
    callers(1.0)
    assert len(traces) == 1


HELPERS = {
    "jit": jax.jit,
    "jit in jit": lambda f: jax.jit(lambda x: jax.jit(f)(x)),
    "jit in a loop": lambda f: lambda x: jax.lax.map(jax.jit(f), x[None])[0],
    "jit in a branch": lambda f: lambda x: jax.lax.cond(x > -9, jax.jit(f), jax.jit(f), x),
    "jit under checkpoint": lambda f: jax.checkpoint(jax.jit(f)),
}


@pytest.mark.parametrize("wrap", HELPERS.values(), ids=HELPERS)
def test_arrays_that_a_helper_reads_are_frozen_too(wrap):
    rng = np.random.default_rng(0)
    exposure, scale = rng.uniform(0.5, 1.5, 60), np.array(1.0)
    counts, years = rng.poisson(2 * exposure), exposure.copy()
    expected = wrap(lambda rate: rate * exposure * scale)
    fit = ee.solve(lambda rate, y, w: w @ (y - expected(rate)), counts, 1.0)
    exposure *= 12
    scale *= 3
    resamples = fit.bootstrap(3, seed=1)
    weights = np.array([resamples.weights(k) for k in range(3)])
    close(resamples.draws.theta, weights @ counts / (weights @ years))


def clipped(values, k):
    return values.at[k].get(mode="clip")


READS = {
    "directly": clipped,
    "row by row": jax.vmap(clipped, (None, 0)),
    "in a helper": jax.jit(clipped),
    "in a loop": lambda theta, k: jax.lax.map(
        lambda x: clipped(theta, x), k.reshape(2, -1)
    ).ravel(),
}


@pytest.mark.parametrize("compiles", [False, True])
@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_a_clipped_index_has_the_errors_of_the_entry_that_it_reads(read, compiles, request):
    if compiles:
        request.getfixturevalue("compiling")
    k, y = np.arange(100) % 4, np.random.default_rng(0).normal(size=100)
    own = np.minimum(k, 2)[:, None] == np.arange(3)
    fit = ee.solve(lambda t, d, w: (w * (d[1] - read(t, d[0]))) @ own, (k, y), np.zeros(3))
    close(fit.bse, [y[x].std() / np.sqrt(x.sum()) for x in own.T], 1e-10)


def test_so_has_a_clipped_index_of_the_weights():
    y = np.random.default_rng(0).normal(size=62)
    unit = np.arange(62) // 2
    fit = ee.solve(lambda t, d, w: clipped(w, d[0]) @ (d[1] - t), (unit, y), 0.0, units=30)
    close(fit.bse, [np.linalg.norm(np.bincount(np.minimum(unit, 29), y - y.mean())) / 62], 1e-10)


def test_the_fit_keeps_its_own_copy_of_the_data():
    y = Y.copy()
    fit = ee.solve(centre, y, 0.0)
    y[:] = 0
    close(fit.derive(lambda theta, data, w: w @ data / w.sum()).params, [Y.mean()])


def test_equations_may_come_in_another_order_than_the_parameters():
    """Centred columns leave rounding error on the diagonal, which must not set the scale."""
    x = np.column_stack([np.ones(50), X[:, 1] - X[:, 1].mean(), Y - Y.mean(), Y**2 - np.mean(Y**2)])
    data = {"x": x, "y": BINARY["y"]}

    def normal(theta, data, w):
        return (w * (data["y"] - data["x"] @ theta)) @ data["x"]

    shifted = ee.solve(lambda *given: jnp.roll(normal(*given), 1), data, np.zeros(4))
    close(shifted.params, np.linalg.lstsq(x, data["y"])[0], 1e-10)
    same(shifted, ee.solve(normal, data, np.zeros(4)), 1e-10)


def test_an_equation_too_large_for_memory_is_refused():
    with pytest.raises(ee.DataError, match=r"8e\+03 GB.*units by units"):
        ee.solve(lambda theta, y, w: w @ (y[:, None] * y - theta) @ w, np.ones(10**6), 0.0)


def test_newton_asks_for_no_jacobian_where_a_step_has_not_come_closer():
    def linearise(x):
        tried.append(x[0])
        return np.arctan(x), lambda: sloped.append(x[0]) or np.diag(1 / (1 + x**2))

    tried, sloped = [], []
    root = newton_for_one(linearise, np.array([2.0]), np.eye(1))
    assert root.status == Status.CONVERGED and abs(root.theta[0]) < 1e-12
    # The full step lands further out on the other side.
    close(tried[1], 2 - 5 * np.arctan(2))
    assert sloped == [tried[0], *tried[2:]]
