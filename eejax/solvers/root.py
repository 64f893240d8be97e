"""What all solvers share: the result, its status codes, and a scale-free inverse."""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

Function: TypeAlias = Callable[[Array], Array]

# Past this condition number, rounding would reach the leading digits of a standard error.
LARGEST_CONDITION = 1e12


class Status(enum.IntEnum):
    CONVERGED = 0
    RUNNING = 1
    NOT_FINITE = 2
    SINGULAR = 3
    INFINITE = 4
    NO_ROOT = 5
    OUT_OF_STEPS = 6


class Root(NamedTuple):
    theta: Array  # (p,)
    value: Array  # (p,) U at the last point evaluated
    jacobian: Array  # (p, p)
    inverse: Array  # (p, p)
    blame: Array  # (p,) true for the parameters that are unidentified or run to infinity
    status: Array  # ()


class Solver(Protocol):
    def solve(self, function: Function, start: Array, meat: Array) -> Root:
        """Find a root. `meat`, the variance of U, sets the scale on which U counts as zero."""


class Inverse(NamedTuple):
    matrix: Array  # (p, p) leaves out the directions in which U is flat
    inflated: Array  # (p, p) is huge in those directions instead
    flat: Array  # (p,) true for the parameters that those directions involve
    condition: Array  # ()


def invert(jacobian: Array) -> Inverse:
    """Invert after balancing rows and columns, so that the units of U and theta do not matter."""
    finite = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)

    def balance(_: int, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        size = jnp.abs(rows[:, None] * finite * columns)
        row_size, column_size = size.max(axis=1), size.max(axis=0)
        return (
            rows * jax.lax.rsqrt(jnp.where(row_size > 0, row_size, 1.0)),
            columns * jax.lax.rsqrt(jnp.where(column_size > 0, column_size, 1.0)),
        )

    # The diagonal undoes the units of a score exactly; the sweeps deal with other equations.
    diagonal = jnp.abs(jnp.diagonal(finite))
    guess = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    rows, columns = jax.lax.fori_loop(0, 6, balance, (guess, guess))
    left, singular, right = jnp.linalg.svd(rows[:, None] * finite * columns)
    floor = jnp.maximum(singular[0], 1.0) / LARGEST_CONDITION
    kept = singular > floor
    inflated = 1 / jnp.maximum(singular, floor)
    before, after = columns[:, None] * right.T, left.T * rows
    return Inverse(
        matrix=(before * jnp.where(kept, inflated, 0.0)) @ after,
        inflated=(before * inflated) @ after,
        flat=jnp.any(~kept[:, None] & (jnp.abs(right) > 1e-3), axis=0),
        condition=singular[0] / singular[-1],
    )


def standard_errors(inverse: Array, meat: Array) -> Array:
    return jnp.sqrt(jnp.abs(jnp.sum((inverse @ meat) * inverse, axis=1)))


def yardstick(std_error: Array, theta: Array) -> Array:
    """The unit in which steps are measured: the standard error, kept above rounding error."""
    unit = std_error + 1e-7 * jnp.abs(theta)
    return jnp.where(unit > 0, unit, 1.0)


def sensitivity(inverse: Array, meat: Array) -> Array:
    """How far noise in U moves each parameter. Unlike the sandwich, it cannot cancel to zero."""
    return jnp.sqrt(inverse**2 @ jnp.diagonal(meat))
