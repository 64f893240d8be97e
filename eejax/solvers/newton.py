"""Damped Newton iteration."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from eejax.errors import require_count
from eejax.solvers.derivatives import value_and_jacobian
from eejax.solvers.root import (
    Function,
    Root,
    Status,
    invert,
    sensitivity,
    standard_errors,
    yardstick,
)

TOLERANCE = 1e-7  # of a step, in standard errors; the last step is still taken
ROUNDING_TOLERANCE = 1e-5  # when rounding error in U allows no further progress
SMALLEST_DAMPING = 1e-12

# A parameter on its way to infinity flattens U. These are factors by which the slope has fallen.
SUSPECT_FLATTENING = 1e4
FINAL_FLATTENING = 1e11  # much further, and both U and its slope would be rounding error


class _Point(NamedTuple):
    theta: Array
    value: Array
    jacobian: Array
    inverse: Array
    step: Array
    unit: Array
    flat: Array
    sensitivity: Array
    least_sensitivity: Array

    @property
    def size(self) -> Array:
        return jnp.max(jnp.abs(self.step) / self.unit)

    @property
    def flattening(self) -> Array:
        return _ratio(self.sensitivity, self.least_sensitivity)


class _State(NamedTuple):
    point: _Point
    damping: Array
    steps: Array
    status: Array


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / bottom, 1.0)


@dataclasses.dataclass(frozen=True)
class Newton:
    """Newton's method, theta <- theta - s J^-1 U, halving s until the next step is shorter.

    It stops when the step is below 1e-7 standard errors.

    Args:
        max_steps: The most evaluations of the Jacobian, rejected steps included.

    Example:
        >>> y = np.arange(30.0)
        >>> centre = lambda theta, data, w: w @ (data - theta)
        >>> float(ee.solve(centre, y, 0.0, solver=ee.solvers.Newton(max_steps=20)).theta)
        14.5
    """

    max_steps: int = 200

    def __post_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def solve(
        self, function: Function, start: Array, meat: Array, reference: Array | None = None
    ) -> Root:
        """Find a root. `reference` is the `sensitivity` of a like equation known to be regular."""
        zeros, square = jnp.zeros_like(start), jnp.zeros((start.size, start.size))
        unknown = jnp.full_like(start, jnp.inf)
        least = unknown if reference is None else reference
        before = _Point(start, zeros, square, square, zeros, zeros + 1, zeros > 0, unknown, least)

        # The start, full steps and halved steps share one body, so the Jacobian compiles once.
        def advance(state: _State) -> _State:
            old, first = state.point, state.steps == 0
            new = _examine(function, old.theta + state.damping * old.step, meat, old)
            finite = jnp.isfinite(new.value).all() & jnp.isfinite(new.jacobian).all()
            remaining = jnp.linalg.norm(old.inverse @ new.value / old.unit)
            closer = remaining < (1 - 1e-4 * state.damping) * jnp.linalg.norm(old.step / old.unit)
            # A bounded U also looks closer from far beyond the root, where it is flat.
            overshot = jnp.max(_ratio(new.sensitivity, old.sensitivity)) > SUSPECT_FLATTENING
            accepted = first | (finite & closer & ~overshot)
            point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
            damping = jnp.where(accepted, 1.0, state.damping / 2)
            outcomes = [
                (first & ~finite, Status.NOT_FINITE),
                (jnp.max(point.flattening) > FINAL_FLATTENING, Status.NO_ROOT),
                (point.size < jnp.where(accepted, TOLERANCE, ROUNDING_TOLERANCE), Status.CONVERGED),
                (damping < SMALLEST_DAMPING, Status.NO_ROOT),
                (state.steps + 1 >= self.max_steps, Status.OUT_OF_STEPS),
            ]
            status = _first_that_holds(outcomes, jnp.int32(Status.RUNNING))
            return _State(point, damping, state.steps + 1, status)

        initial = _State(before, jnp.ones(()), jnp.int32(0), jnp.int32(Status.RUNNING))
        final = jax.lax.while_loop(lambda state: state.status == Status.RUNNING, advance, initial)
        return _diagnose(final.point, final.status, start, meat)


def _first_that_holds(outcomes: list[tuple[Array, Status]], otherwise: Array) -> Array:
    for condition, status in reversed(outcomes):
        otherwise = jnp.where(condition, jnp.int32(status), otherwise)
    return otherwise


def _examine(function: Function, theta: Array, meat: Array, previous: _Point) -> _Point:
    value, jacobian = value_and_jacobian(function, theta)
    inverse = invert(jacobian)
    now = sensitivity(inverse.inflated, meat)
    least = jnp.minimum(now, previous.least_sensitivity)
    # Uncapped, the standard error of a runaway parameter would soon make any step look small.
    std_error = jnp.minimum(standard_errors(inverse.matrix, meat), 1e3 * least)
    step, unit = -inverse.matrix @ value, yardstick(std_error, theta)
    return _Point(theta, value, jacobian, inverse.matrix, step, unit, inverse.flat, now, least)


def _diagnose(point: _Point, status: Array, start: Array, meat: Array) -> Root:
    flattened = point.flattening > SUSPECT_FLATTENING
    singular = point.flat.any()
    failed = (status != Status.CONVERGED) | singular
    vanishing = jnp.all(jnp.abs(point.value) <= 1e-2 * jnp.sqrt(jnp.diagonal(meat)) + 1e-10)
    # At a repeated root U also vanishes and flattens, but there the steps die away.
    travelling = singular | jnp.any(
        flattened & (jnp.abs(point.step) > 1e-3 * jnp.abs(point.theta - start))
    )
    fading = failed & flattened.any() & vanishing
    outcomes = [
        (status == Status.NOT_FINITE, Status.NOT_FINITE),
        (fading & travelling, Status.INFINITE),
        (fading | (singular & ~flattened.any()), Status.SINGULAR),
        (singular, Status.NO_ROOT),
    ]
    status = _first_that_holds(outcomes, status)
    theta = jnp.where(status == Status.CONVERGED, point.theta + point.step, point.theta)
    blame = jnp.where(flattened.any(), flattened, point.flat)
    return Root(theta, point.value, point.jacobian, point.inverse, blame, status)
