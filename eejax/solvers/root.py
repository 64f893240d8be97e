"""What all solvers share: the result, its status codes, and a scale-free inverse."""

import enum
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from eejax.arrays import Array, NDArray, PyTree

Function: TypeAlias = Callable[[Array], Array]

# Past this condition number, rounding would reach the leading digits of a standard error.
LARGEST_CONDITION = 1e12
POOR_CONDITION = 1e6
# A resample whose slope is this many times less than the fit's may have no root but rounding's.
DOUBTFUL_FLATTENING = 100.0


class Status(enum.IntEnum):
    CONVERGED = 0
    RUNNING = 1
    NOT_FINITE = 2
    SINGULAR = 3
    INFINITE = 4
    NO_ROOT = 5
    OUT_OF_STEPS = 6
    FADED = 7  # U is zero, but is so flat that this may be only rounding
    SADDLE = 8  # a root, but not the minimum that was asked for


class Root(NamedTuple):
    theta: Array  # (p,)
    value: Array  # (p,) U at the last point evaluated
    jacobian: Array  # (p, p)
    inverse: Array  # (p, p)
    blame: Array  # (p,) true for the parameters that are unidentified or run to infinity
    status: Array | Status  # ()


def namespace(array: Array) -> ModuleType:
    """The solvers' logic runs inside jit and vmap on JAX arrays, and on the host on NumPy's."""
    return np if isinstance(array, np.ndarray) else jnp


def while_loop(
    xp: ModuleType,
    going: Callable[[PyTree], Array],
    advance: Callable[[PyTree], PyTree],
    state: PyTree,
) -> PyTree:
    if xp is jnp:
        return jax.lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def choose(xp: ModuleType, condition: Array | np.bool_, one: PyTree, other: PyTree) -> PyTree:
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
    easy = _invert_directly(jacobian)
    if xp is np and easy.condition < POOR_CONDITION:
        return easy
    finite = xp.where(xp.isfinite(jacobian), jacobian, 0.0)
    diagonal = xp.abs(xp.diagonal(finite))

    # The diagonal undoes the units of a score exactly. It misleads when the equations are in
    # another order than the parameters, so a poor result is tried again without it.
    def attempt(state: tuple[Inverse, int]) -> tuple[Inverse, int]:
        best, attempts = state
        guess = 1 / xp.sqrt(xp.where((diagonal > 1e-200) & (attempts == 0), diagonal, 1.0))
        found = _invert_scaled(finite, *_balance(finite, guess))
        return choose(
            xp, (attempts == 0) | (found.condition < best.condition), found, best
        ), attempts + 1

    def poor(state: tuple[Inverse, int]) -> Array:
        return ~(state[0].condition < POOR_CONDITION) & (state[1] < 2)

    return while_loop(xp, poor, attempt, (easy, 0))[0]


def _invert_directly(jacobian: Array) -> Inverse:
    """Far quicker than the general way. It stands if its bound on the condition is small."""
    xp = namespace(jacobian)
    size = xp.abs(jacobian.diagonal()) ** 0.5
    scale = size[:, None] * size
    balanced = jacobian / scale
    try:
        scaled = np.linalg.inv(balanced) if xp is np else _eliminate(balanced)
    except np.linalg.LinAlgError:
        scaled = np.full_like(jacobian, np.nan)
    inverse, bound = scaled / scale, xp.abs(balanced).sum() * xp.abs(scaled).sum()
    return Inverse(matrix=inverse, inflated=inverse, flat=size < 0, condition=bound)


def _eliminate(matrix: Array) -> Array:
    """The Gauss-Jordan inverse. LAPACK's starts threads that then spin on XLA's cores."""
    size, rows = len(matrix), jnp.arange(len(matrix))

    def clear_column(k: Array, both: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(both[:, k]), -1.0))
        leading = both[pivot] / both[pivot, k]
        swapped = jnp.where((rows == pivot)[:, None], both[k], both)
        return jnp.where((rows == k)[:, None], leading, swapped - jnp.outer(swapped[:, k], leading))

    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return jax.lax.fori_loop(0, size, clear_column, both)[:, size:]


def _balance(matrix: Array, guess: Array) -> tuple[Array, Array]:
    """Factors that bring the largest entry of each row and column near 1."""
    xp = namespace(matrix)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, columns, sweeps, _ = state
        size = xp.abs(rows[:, None] * matrix * columns)
        largest = xp.stack([size.max(axis=1), size.max(axis=0)])
        shrink = xp.sqrt(xp.where(largest > 0, largest, 1.0))
        uneven = (shrink.max() > 2) | (shrink.min() < 0.5)
        return rows / shrink[0], columns / shrink[1], sweeps + 1, uneven

    initial = (guess, guess, 0, xp.bool_(True))
    rows, columns, _, _ = while_loop(xp, lambda state: state[3] & (state[2] < 12), sweep, initial)
    return 2.0 ** xp.round(xp.log2(rows)), 2.0 ** xp.round(xp.log2(columns))  # these scale exactly


def _invert_scaled(matrix: Array, rows: Array, columns: Array) -> Inverse:
    xp = namespace(matrix)
    # A batch of these in LAPACK can deadlock: see SHARED_FACTORISING in inference/devices.py.
    svd = np.linalg.svd if xp is np else sequential_vmap(lambda x: jnp.linalg.svd(x))
    left, singular, right = svd(rows[:, None] * matrix * columns)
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


def is_symmetric(matrix: NDArray) -> bool:
    size = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal()))) + np.abs(matrix)
    return bool((np.abs(matrix - matrix.T) <= 1e-8 * size).all())


def is_positive_definite(matrix: Array) -> Array:
    """For a symmetric matrix: whether elimination meets only positive pivots."""
    xp = namespace(matrix)

    def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, k = state
        return left - xp.outer(left[:, k], left[k] / left[k, k]), k + 1

    def going(state: tuple[Array, Array]) -> Array:
        left, k = state
        last = xp.minimum(k, len(matrix) - 1)
        return (k < len(matrix)) & (left[last, last] > 0)

    return xp.asarray(while_loop(xp, going, eliminate, (matrix, 0))[1] == len(matrix))


def standard_errors(inverse: Array, meat: Array) -> Array:
    return namespace(inverse).abs(((inverse @ meat) * inverse).sum(axis=1)) ** 0.5


def step_unit(std_error: Array, theta: Array) -> Array:
    """The unit in which steps are measured: the standard error, kept above rounding error."""
    unit = std_error + 1e-7 * namespace(theta).abs(theta)
    return unit + (unit == 0)


def sensitivity(inverse: Array, meat: Array) -> Array:
    """How far noise in U moves each parameter. Unlike the sandwich, it cannot cancel to zero."""
    return (inverse**2 @ meat.diagonal()) ** 0.5
