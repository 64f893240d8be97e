"""Quasi-Newton refit of an equation whose root is known for nearby weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.arrays import Array
from eejax.solvers.derivatives import hoist_invariants
from eejax.solvers.root import DOUBTFUL_FLATTENING, Function, Status

TOLERANCE = 2e-7  # of a step, in standard errors; the last step is still taken
MOST_FORESIGHT = 50.0
MAX_STEPS = 25
FIRST_SLOPE_CHANGE = 0.5  # the largest that is believed, as a share of the known slope

# Without a Jacobian, a U that has only faded out cannot be told from a root. So a refit that
# strays beyond these many standard errors is given up, and left to Newton.
LONGEST_STEP = 4.0
FARTHEST = 8.0


class _State(NamedTuple):
    theta: jax.Array
    inverse: jax.Array
    last_step: jax.Array
    last_value: jax.Array
    steps: jax.Array
    status: jax.Array


def refit(
    function: Function, known: Array, guess: Array, inverse: Array, unit: Array, tolerance: float
) -> tuple[Array, Array]:
    """Broyden's method. Returns the root and its status.

    `known` is the root for nearby weights, `inverse` the inverse Jacobian there, and `guess` a
    first-order value of the function there.
    """
    first_step = -jnp.matmul(inverse, guess)
    start = first_step + known
    function = hoist_invariants(function, start)

    def advance(state: _State) -> _State:
        value = jnp.asarray(function(state.theta))
        predicted = state.inverse @ (value - state.last_value)
        direction = state.last_step / unit**2
        curvature = direction @ predicted
        # After a short first step, the secant may show little but the error of `guess`.
        credible = jnp.abs(curvature / (direction @ state.last_step) - 1) < FIRST_SLOPE_CHANGE
        gain = jnp.where((curvature != 0) & (credible | (state.steps > 0)), 1 / curvature, 0.0)
        updated = state.inverse + gain * jnp.outer(
            state.last_step - predicted, direction @ state.inverse
        )
        step = -updated @ value
        theta = state.theta + step
        size = jnp.max(jnp.abs(step) / unit)
        # The original inverse must agree: a poor update can shorten a step while U is not zero.
        residual = jnp.max(jnp.abs(inverse @ value) / unit)
        # Where steps shrink over tenfold, as on large data, a longer one leaves little error too.
        last_size = jnp.max(jnp.abs(state.last_step) / unit)
        foresight = jnp.clip((last_size / (10 * size + 1e-100)) ** 2, 1, MOST_FORESIGHT)
        enough = tolerance * jnp.where(state.steps > 0, foresight, 1.0)
        done = (size < enough) & (residual < 10 * enough)
        near = (size < LONGEST_STEP) & (jnp.max(jnp.abs(theta - start) / unit) < FARTHEST)
        going = near & (size < DOUBTFUL_FLATTENING * residual) & (state.steps < MAX_STEPS)
        status = jnp.where(done, Status.CONVERGED, jnp.where(going, Status.RUNNING, Status.NO_ROOT))
        return _State(
            theta=theta,
            inverse=updated,
            last_step=step,
            last_value=value,
            steps=state.steps + 1,
            status=status.astype(jnp.int32),
        )

    initial = _State(
        theta=start,
        inverse=jnp.asarray(inverse),
        last_step=first_step,
        last_value=jnp.asarray(guess),
        steps=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
    )
    final = jax.lax.while_loop(lambda state: state.status == Status.RUNNING, advance, initial)
    return final.theta, final.status
