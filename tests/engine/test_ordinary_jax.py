"""What is ordinary in JAX gives the result of the same equation written plainly."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import EXACT, close, compilations, python, same
from jax.experimental import sparse
from jax.experimental.ode import odeint

import eejax as ee
from eejax.runtime import compiled

RNG = np.random.default_rng(3)
GROUPS = np.eye(3)[np.arange(45) % 3]
Y = RNG.gamma(8, 0.25, 45)
TIMES = np.array([0.0, 0.5, 1.0])


def by_ode(x):
    return odeint(lambda y, _: x * y, jnp.ones_like(x), TIMES, rtol=1e-10, atol=1e-10)[-1]


def by_loop(x):
    def advance(state):
        return state[0] + 1, state[1] * jnp.exp(x / 2)

    return jax.lax.while_loop(lambda state: state[0] < 2, advance, (0, jnp.ones_like(x)))[1]


by_vjp = jax.custom_vjp(lambda x: jnp.exp(x))
by_vjp.defvjp(lambda x: (by_vjp(x), x), lambda x, cotangent: (by_vjp(x) * cotangent,))


@jax.custom_jvp
def by_callback(x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda v: np.exp(np.asarray(v)), like, x, vmap_method="expand_dims")


by_callback.defjvp(lambda x, dx: (by_callback(x[0]), by_callback(x[0]) * dx[0]))


def log_mean(exp):
    return lambda theta, y, w: w @ (y - exp(theta))


def agree_throughout(fit, plain):
    same(fit, plain)
    fit = pickle.loads(pickle.dumps(fit))
    close(fit.bootstrap(4, seed=1).draws, plain.bootstrap(4, seed=1).draws, 1e-6)


@pytest.mark.long
def test_an_ode_on_a_numpy_grid():
    same(ee.solve(log_mean(by_ode), Y, 0.0), ee.solve(log_mean(jnp.exp), Y, 0.0))


def test_a_rule_may_index_a_numpy_constant_by_a_traced_value():
    @jax.custom_jvp
    def scaled(x, table):
        return x * table.sum()

    @scaled.defjvp
    def _(point, tangents):
        total = jax.lax.fori_loop(0, 3, lambda k, total: total + point[1][k], 0.0)
        return scaled(*point), tangents[0] * total

    fit = ee.solve(log_mean(lambda x: jax.jit(scaled)(x, TIMES)), Y, 0.0)
    close(fit.bse.item(), Y.std() / np.sqrt(45) / TIMES.sum())


def jittered(theta, data, w):
    return w @ (data["y"] + jax.random.uniform(data["key"], (), jnp.float64) - theta)


@pytest.mark.parametrize(
    "make", [jax.random.key, jax.random.PRNGKey, lambda seed: jax.random.key(seed, impl="rbg")]
)
def test_a_random_key_in_the_data(make):
    for seed in (1, 2):
        data = {"y": Y, "key": make(seed)}
        with jax.enable_x64(True):
            shift = float(jax.random.uniform(data["key"], (), jnp.float64))
            close(ee.root(jittered, data, 0.0), Y.mean() + shift, 1e-9)
        fit = ee.solve(jittered, data, 0.0)
        close(fit.theta, Y.mean() + shift, 1e-9)
    plain = ee.solve(log_mean(lambda x: x), Y + shift, 0.0)
    agree_throughout(fit, plain)
    close(fit.derive(lambda _, data, w: jittered(0, data, w)).params.item(), (Y + shift).sum())
    agree_throughout(ee.solve(lambda t, y, w: jittered(t, data | {"y": y}, w), Y, 0.0), plain)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("each_row", [False, True])
def test_random_keys_in_a_rowwise_equation(make, each_row):
    keys = jax.random.split(make(1), 45) if each_row else make(1)
    with jax.enable_x64(True):
        noise = np.asarray((jax.vmap(jax.random.normal) if each_row else jax.random.normal)(keys))
    psi = ee.rowwise(lambda theta, row: row["y"] + jax.random.normal(row["key"]) - theta)
    same(ee.solve(psi, {"y": Y, "key": keys}, 0.0), ee.solve(log_mean(lambda x: x), Y + noise, 0.0))


def least_squares(beta, data, w):
    return data["x"].T @ (w * (data["y"] - data["x"] @ beta))


ANALYSES = {
    "solve": lambda data: ee.solve(least_squares, data, np.zeros(3)),
    "minimize": lambda data: ee.minimize(
        lambda beta, data, w: w @ (data["y"] - data["x"] @ beta) ** 2, data, np.zeros(3)
    ),
    "gmm": lambda data: ee.gmm(
        lambda beta, data, w: data["x"].T @ (w * (data["y"] - beta)), data, 0.0
    ),
    "derive": lambda data: ANALYSES["solve"](data).derive(
        lambda beta, data, w: w @ (data["x"] @ beta) / w.sum()
    ),
    "catalogue": lambda data: ee.solve(ee.equations.glm("y", "x", "poisson"), data, np.zeros(3)),
}


@pytest.mark.long
@pytest.mark.parametrize("make", [scipy.sparse.csr_matrix, sparse.BCOO.fromdense])
@pytest.mark.parametrize("name", ANALYSES)
def test_a_sparse_matrix_gives_the_dense_result(name, make):
    agree_throughout(*(ANALYSES[name]({"x": x, "y": Y}) for x in (make(GROUPS), GROUPS)))


@pytest.mark.long
def test_a_callback_keeps_double_precision_in_xlas_own_threads():
    x, y = np.linspace(-1, 1, 60_000), RNG.poisson(2, 60_000)

    def fit(exp):
        return ee.solve(lambda b, d, w: (w * (d[1] - exp(b * d[0]))) @ d[0], (x, y), 0.1)

    both = (fit(exp).bootstrap(32, seed=1, tolerance=EXACT) for exp in (by_callback, jnp.exp))
    close(*(x.draws for x in both), 1e-11)


UNDER_A_MESH = """
import pickle, jax, jax.numpy as jnp, numpy as np, eejax as ee
from eejax.runtime import compiled
compiled.INTERPRET_BUDGET_SECONDS = 0
y = np.arange(1.0, 41.0)

def analyse(y, scale):
    mean = lambda theta, y, w: w @ (y * scale[0] - theta)
    fit = pickle.loads(pickle.dumps(ee.solve(mean, y, 0.0)))
    logged = fit.transform(jnp.log).bootstrap(8, seed=1)
    return np.r_[fit.bse, logged.draws.iloc[:, 0], ee.root(mean, y, 0.0)]

plain = analyse(y, np.full(2, 2.0))
jax.set_mesh(mesh := jax.make_mesh((2,), ("rows",)))
np.testing.assert_allclose(analyse(jnp.asarray(y), jnp.full(2, 2.0)), plain, rtol=1e-6)
shared_out = jax.device_put(y, jax.P("rows"))
assert np.isclose(ee.solve(lambda theta, y, w: w @ (y - theta), shared_out, 0.0).theta, 20.5)
assert jax.sharding.get_mesh() == mesh
"""


@pytest.mark.long
def test_a_program_that_has_set_a_mesh():
    python(UNDER_A_MESH, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.long
@pytest.mark.parametrize("exp", [by_loop, by_vjp, by_callback])
def test_a_pure_root_needs_only_one_mode(exp):
    def root(scale):
        return ee.root(log_mean(exp), scale * Y, 0.0)

    with jax.enable_x64(True):
        found = [*jax.value_and_grad(root)(2.0), jax.jacfwd(jax.grad(root))(2.0)]
        close(found, [np.log(2 * Y.mean()), 1 / 2, -1 / 4], 1e-8)
        root(2.0)
        with compilations() as seen:
            close(root(3.0), np.log(3 * Y.mean()), 1e-8)
    assert not seen


@pytest.mark.long
def test_a_pure_root_reads_the_data_that_solve_does():
    table = pd.DataFrame({"y": Y, "arm": pd.Categorical(np.arange(45) % 3), "name": "a"})
    for data in (table, dict(table.items())):
        found = ee.root(lambda t, d, w: (w * (d["arm"] == 1)) @ (d["y"] - t), data, 0.0)
        close(found, Y[1::3].mean(), 1e-5)
    for x in (scipy.sparse.csr_array(GROUPS), sparse.BCOO.fromdense(GROUPS)):
        close(ee.root(least_squares, {"x": x, "y": Y}, [0, 0, 0]), Y @ GROUPS / 15, 1e-5)


@pytest.mark.long
def test_eager_roots_share_a_program_but_see_a_changed_closure(monkeypatch):
    monkeypatch.setattr(compiled, "_compiled", compiled._Recent())
    monkeypatch.setattr(compiled, "MOST_COMPILED", 1)
    known = {"offsets": np.zeros(45), "scale": 1.0}

    def equation(theta, y, w):
        return w @ (known["scale"] * y + known["offsets"] - theta)

    close(ee.root(equation, Y, 0.0), Y.mean(), 1e-5)
    with compilations() as seen:
        known["offsets"] += 1
        close(ee.root(equation, 2 * Y, 0.0), 2 * Y.mean() + 1, 1e-5)
    assert not seen
    known["scale"] = 3.0
    close(ee.root(equation, Y, 0.0), 3 * Y.mean() + 1, 1e-5)
    assert len(compiled._compiled._entries) == 1


@pytest.mark.long
def test_eager_roots_tell_callbacks_apart():
    def shifted_by(shift):
        def equation(theta, y, w):
            moved = jax.pure_callback(lambda v: np.asarray(v) + shift, jax.typeof(y), y)
            return w @ (moved - theta)

        return equation

    close([ee.root(shifted_by(x), Y, 0.0) for x in (1, 2)], Y.mean() + np.array([1, 2]), 1e-5)
