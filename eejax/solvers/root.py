"""What all solvers share: the result, its status codes, and a scale-free inverse."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.layouts import Array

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


def namespace(array: Array) -> Any:
    """The solvers' logic runs inside jit and vmap on JAX arrays, and on the host on NumPy's."""
    return np if isinstance(array, np.ndarray) else jnp


def while_loop(
    xp: Any, going: Callable[[Any], Array], advance: Callable[[Any], Any], state: Any
) -> Any:
    if xp is jnp:
        return jax.lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def choose(xp: Any, condition: Array, one: Any, other: Any) -> Any:
    if xp is jnp:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
    return one if condition else other


class Inverse(NamedTuple):
    matrix: Array  # (p, p) leaves out the directions in which U is flat
    inflated: Array  # (p, p) is huge in those directions instead
    flat: Array  # (p,) true for the parameters that those directions involve
    condition: Array  # ()


def invert(jacobian: Array) -> Inverse:
    """Invert after balancing rows and columns, so that the units of U and theta do not matter."""
    xp = namespace(jacobian)
    finite = xp.where(xp.isfinite(jacobian), jacobian, 0.0)

    def balance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, columns, sweeps, _ = state
        size = xp.abs(rows[:, None] * finite * columns)
        row_size, column_size = size.max(axis=1), size.max(axis=0)
        return (
            rows / xp.sqrt(xp.where(row_size > 0, row_size, 1.0)),
            columns / xp.sqrt(xp.where(column_size > 0, column_size, 1.0)),
            sweeps + 1,
            (size.max() > 4) | (row_size.min() < 0.25) | (column_size.min() < 0.25),
        )

    # The diagonal undoes the units of a score exactly; the sweeps deal with other equations.
    diagonal = xp.abs(xp.diagonal(finite))
    guess = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
    initial = (guess, guess, 0, xp.bool_(True))
    rows, columns, _, _ = while_loop(xp, lambda state: state[3] & (state[2] < 12), balance, initial)
    rows, columns = (2.0 ** xp.round(xp.log2(x)) for x in (rows, columns))  # these scale exactly
    left, singular, right = xp.linalg.svd(rows[:, None] * finite * columns)
    floor = xp.maximum(singular[0], 1.0) / LARGEST_CONDITION
    kept = singular > floor
    inflated = 1 / xp.maximum(singular, floor)
    before, after = columns[:, None] * right.T, left.T * rows
    return Inverse(
        matrix=(before * xp.where(kept, inflated, 0.0)) @ after,
        inflated=(before * inflated) @ after,
        flat=xp.any(~kept[:, None] & (xp.abs(right) > 1e-3), axis=0),
        condition=singular[0] / singular[-1],
    )


def standard_errors(inverse: Array, meat: Array) -> Array:
    return abs(((inverse @ meat) * inverse).sum(axis=1)) ** 0.5


def yardstick(std_error: Array, theta: Array) -> Array:
    """The unit in which steps are measured: the standard error, kept above rounding error."""
    unit = std_error + 1e-7 * abs(theta)
    return unit + (unit == 0)


def sensitivity(inverse: Array, meat: Array) -> Array:
    """How far noise in U moves each parameter. Unlike the sandwich, it cannot cancel to zero."""
    return (inverse**2 @ meat.diagonal()) ** 0.5
