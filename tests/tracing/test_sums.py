"""Moving sums inside products changes no value, and leaves no array of rows by parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr

import eejax as ee
from eejax import equations as eq
from eejax.runtime.jax_internals import unclosed
from eejax.runtime.programs import eqns_within, split_eqns
from eejax.tracing.traced import Traced

RNG, N, P = np.random.default_rng(0), 37, 5
DATA = {
    "x": RNG.normal(size=(N, P)),
    "y": 1.0 * RNG.integers(2, size=N),
    "z": RNG.normal(size=N),
    "visits": RNG.normal(size=(N, 2, P)),
}
THETA, W = RNG.normal(size=P) / 3, RNG.exponential(size=N)


def residual(theta, data):
    return data["y"] - jax.nn.sigmoid(data["x"] @ theta)


def probit(theta, row):
    return log_ndtr((2 * row["y"] - 1) * (theta[0] + row["x"][1:] @ theta[1:]))


def by_rows(psi):
    return ee.rowwise(psi), THETA


FORMS = {
    "logistic": by_rows(lambda t, row: residual(t, row) * row["x"]),
    "divided": by_rows(lambda t, row: -row["x"] * residual(t, row) / (1 + (row["x"] @ t) ** 2)),
    "penalised": by_rows(lambda t, row: row["x"] * residual(t, row) - 0.1 * t),
    "gradient": by_rows(jax.grad(probit)),
    "appended": by_rows(lambda t, row: jnp.append(residual(t, row) * row["x"], row["z"] - t[0])),
    "panel": by_rows(lambda t, row: row["visits"].T @ (row["y"] - jnp.exp(row["visits"] @ t))),
    "outer": by_rows(lambda t, row: jnp.outer(jnp.tanh(t[:2] * row["z"]), row["x"]).ravel()),
    "matrix": (lambda t, d, w: w @ (residual(t, d)[:, None] * d["x"]), THETA),
    "summed": (lambda t, d, w: jnp.sum(w * (residual(t, d) * d["x"].T), axis=1), THETA),
    "transposed": (lambda t, d, w: (d["x"] * w[:, None]).T @ residual(t, d), THETA),
    "ridge": (eq.ridge(eq.glm("y", "x", "poisson", offset="z"), 0.3), THETA),
    "multinomial": (eq.multinomial("y", "x"), THETA[None]),
    "aipw": (
        ee.stack(
            propensity=eq.glm("y", "x", "logistic"),
            outcome=eq.glm("z", ["y", "x"]),
            means=eq.aipw("z", "y", "x", [1, "x"], [0, "x"]),
        ),
        {"propensity": THETA, "outcome": np.append(1, THETA), "means": THETA[:3]},
    ),
}


def agree(equation, theta):
    """In value and in both derivatives, with the equation as it was written."""

    def everything(function):
        both = jax.jacrev(function, (0, 2))
        return jax.tree.leaves(jax.jit(lambda *x: (function(*x), both(*x)))(theta, DATA, W))

    pairs = zip(everything(Traced(equation, theta, DATA, W)), everything(equation), strict=True)
    for ours, written in pairs:
        assert ours.shape == written.shape
        np.testing.assert_allclose(ours, written, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_a_common_form(form):
    equation, theta = FORMS[form]
    with jax.enable_x64(True):
        agree(equation, theta)
        program = jax.make_jaxpr(Traced(equation, theta, DATA, W))(theta, DATA, W)
    inputs = unclosed(program).invars
    steps, _ = split_eqns(program, [*inputs[: len(jax.tree.leaves(theta))], inputs[-1]])
    assert max(x.aval.size for step in eqns_within(steps) for x in step.outvars) < N * P


def random_row(rng, depth):
    """A random function of (theta, row) to a vector of length P."""
    if depth == 0:
        return rng.choice(
            [
                lambda t, row: row["x"],
                lambda t, row: t,
                lambda t, row: row["visits"][1],
                lambda t, row: jnp.sin(t + row["x"]),
                lambda t, row: jnp.full(P, residual(t, row)),
                lambda t, row: jnp.full(P, row["z"]),
                lambda t, row: jnp.ones(P, int),
            ]
        )
    combine = rng.choice(
        [
            lambda a, b, s: a * b,
            lambda a, b, s: s * a,
            lambda a, b, s: a + b,
            lambda a, b, s: s - a,
            lambda a, b, s: -a / (2 + s),
            lambda a, b, s: a / (1 + b**2),
            lambda a, b, s: jnp.concatenate([s * a[:2], b[2:]]),
            lambda a, b, s: jnp.pad(s * a[1:], (1, 0), constant_values=2.0),
            lambda a, b, s: jnp.stack([a, s * b]).T.ravel()[:P],
            lambda a, b, s: jnp.stack([a, s * b], axis=1) @ THETA[:2],
            lambda a, b, s: jnp.outer(a, s * b) @ THETA,
            lambda a, b, s: jnp.ones(3) @ jnp.broadcast_to(s * a, (3, P)),
            lambda a, b, s: (a @ b) * a,
            lambda a, b, s: jnp.where(s > 0, a, b),
        ]
    )
    one, other = random_row(rng, depth - 1), random_row(rng, rng.integers(depth))
    return lambda t, row: combine(one(t, row), other(t, row), residual(t, row))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_random_forms(seed):
    rng = np.random.default_rng(seed)
    rows = [random_row(rng, 1 + k % 3) for k in range(8)]

    def psi(theta, row):
        values = [function(theta, row) for function in rows]
        return values, jnp.outer(*values[:2]), jnp.stack(values[2:4], axis=seed % 2).ravel()

    with jax.enable_x64(True):
        agree(ee.rowwise(psi), THETA)


def test_a_difference_of_large_numbers_is_still_taken_row_by_row():
    y, theta = 1e12 + DATA["x"], np.full(P, 1e12)
    with jax.enable_x64(True):
        value = Traced(ee.rowwise(lambda theta, y: y - theta), theta, y, W)(theta, y, W)
    np.testing.assert_allclose(value, W @ (y - theta), rtol=1e-12)
