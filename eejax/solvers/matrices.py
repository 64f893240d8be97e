"""Inverses, eigenvalues and definiteness that do not depend on the units of U or of theta.

A well-conditioned Jacobian is scaled by its diagonal and inverted directly. Any other gets Ruiz
equilibration and an SVD, which also names the parameters that it does not identify.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from eejax.runtime.arrays import Array, NDArray
from eejax.solvers.control_flow import choose, diagonal, namespace, select, while_loop

# Past this condition number, rounding would reach the leading digits of a standard error.
LARGEST_CONDITION = 1e12
POOR_CONDITION = 1e6  # from this condition number on, the SVD is taken
ROUNDING_EPSILONS = 10.0  # a step or a singular value of so few machine epsilons is as good as none
NEGLIGIBLE_VARIANCE = 1e-10  # of a direction, where each variable has a variance of 1
WEAKEST_SLOPE = 1e-3  # of a Jacobian against the fit's, below which it has lost a direction
LARGEST_SHARE = 0.7  # of a sum of squares, that two columns may have
LARGE_HAT = 0.3  # below the half of that share, which the greater of the two must have


class Inverse(NamedTuple):
    matrix: Array  # (p, p) leaves out the directions in which U is flat
    inflated: Array  # (p, p) is huge in those directions instead
    flat: Array  # (p,) true for the parameters that those directions involve
    condition: Array  # ()


class _Search(NamedTuple):
    jacobian: Array
    best: Inverse
    attempts: Array


def invert(jacobian: Array) -> Inverse:
    """Of one matrix, or on the host of a batch of them."""
    xp = namespace(jacobian)
    if xp is np and jacobian.ndim == 2:
        return select(invert(jacobian[None]), 0)

    limit = min(POOR_CONDITION, _largest_condition(jacobian))

    def poor(search: _Search) -> Array:
        return ~(search.best.condition < limit) & (search.attempts < 2)

    # The diagonal undoes the units of a score exactly. It misleads when the equations are in
    # another order than the parameters, so a poor result is tried again without it.
    def attempt(search: _Search) -> _Search:
        first = search.attempts == 0
        finite = xp.where(xp.isfinite(search.jacobian), search.jacobian, 0.0)
        sizes = xp.abs(diagonal(finite))
        guess = 1 / xp.sqrt(xp.where((sizes > 1e-200) & first[..., None], sizes, 1.0))
        found = _invert_by_svd(finite, *_ruiz_equilibration(finite, guess), needed=poor(search))
        best = choose(first | (found.condition < search.best.condition), found, search.best)
        return _Search(search.jacobian, best, search.attempts + 1)

    initial = _Search(jacobian, _invert_directly(jacobian), xp.zeros(jacobian.shape[:-2], int))
    return while_loop(poor, attempt, initial).best


def _largest_condition(matrix: Array) -> float:
    """In single precision, rounding keeps a singular matrix far below LARGEST_CONDITION."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    return min(LARGEST_CONDITION, 1 / (ROUNDING_EPSILONS * eps))


def _outer(one: Array, other: Array) -> Array:
    return one[..., :, None] * other[..., None, :]


def _invert_directly(jacobian: Array) -> Inverse:
    """Far quicker than the general way. It stands if its bound on the condition is small."""
    xp = namespace(jacobian)
    size = xp.abs(diagonal(jacobian)) ** 0.5
    scale = _outer(size, size)
    balanced = jacobian / scale
    scaled = _inverse_or_nan(np.asarray(balanced)) if xp is np else gauss_jordan(balanced)
    bound = xp.abs(balanced).sum(axis=(-2, -1)) * xp.abs(scaled).sum(axis=(-2, -1))
    inverse = scaled / scale
    return Inverse(matrix=inverse, inflated=inverse, flat=size < 0, condition=bound)


def _inverse_or_nan(matrices: NDArray) -> NDArray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # one singular member fails the whole batch
        inverses, regular = np.full_like(matrices, np.nan), np.linalg.slogdet(matrices)[1] > -np.inf
        inverses[regular] = np.linalg.inv(matrices[regular])
        return inverses


def gauss_jordan(matrix: Array) -> Array:
    """The inverse. LAPACK's starts threads that then spin on XLA's cores."""
    size, rows = len(matrix), jnp.arange(len(matrix))

    def clear_column(k: Array, both: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(both[:, k]), -1.0))
        leading = both[pivot] / both[pivot, k]
        swapped = jnp.where((rows == pivot)[:, None], both[k], both)
        return jnp.where((rows == k)[:, None], leading, swapped - jnp.outer(swapped[:, k], leading))

    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return jax.lax.fori_loop(0, size, clear_column, both)[:, size:]


def _ruiz_equilibration(matrix: Array, guess: Array) -> tuple[Array, Array]:
    """Factors that bring the largest entry of each row and column near 1."""
    xp, batch = namespace(matrix), matrix.shape[:-2]

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, rows, columns, sweeps, _ = state
        size = xp.abs(rows[..., None] * matrix * columns[..., None, :])
        largest = xp.stack([size.max(axis=-1), size.max(axis=-2)])
        shrink = xp.sqrt(xp.where(largest > 0, largest, 1.0))
        uneven = ((shrink > 2) | (shrink < 0.5)).any(axis=(0, -1))
        return matrix, rows / shrink[0], columns / shrink[1], sweeps + 1, uneven

    initial = (matrix, guess, guess, xp.zeros(batch, int), xp.ones(batch, bool))
    _, rows, columns, _, _ = while_loop(lambda state: state[4] & (state[3] < 12), sweep, initial)
    return 2.0 ** xp.round(xp.log2(rows)), 2.0 ** xp.round(xp.log2(columns))  # these scale exactly


@sequential_vmap
def _svd_if_needed(matrix: Array, needed: Array) -> tuple[Array, ...]:
    """Under vmap, one member at a time: a batch of these in LAPACK can deadlock."""
    return jax.lax.cond(needed, lambda x: tuple(jnp.linalg.svd(x)), lambda x: (x, x[0], x), matrix)


def _invert_by_svd(matrix: Array, rows: Array, columns: Array, needed: Array) -> Inverse:
    xp, scaled = namespace(matrix), rows[..., None] * matrix * columns[..., None, :]
    scaled = xp.where(xp.isfinite(scaled), scaled, 0.0)  # after an overflow, LAPACK would raise
    left, singular, right = np.linalg.svd(scaled) if xp is np else _svd_if_needed(scaled, needed)
    floor = xp.maximum(singular[..., :1], 1.0) / _largest_condition(matrix)
    kept = singular > floor
    inflated = 1 / xp.maximum(singular, floor)
    before, after = columns[..., None] * right.mT, left.mT * rows[..., None, :]
    return Inverse(
        matrix=(before * xp.where(kept, inflated, 0.0)[..., None, :]) @ after,
        inflated=(before * inflated[..., None, :]) @ after,
        flat=xp.any(~kept[..., None] & (xp.abs(right) > 1e-3), axis=-2),
        condition=singular[..., 0] / singular[..., -1],
    )


def is_symmetric(matrix: NDArray, tolerance: float = 1e-8) -> bool:
    size = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal()))) + np.abs(matrix)
    return bool((np.abs(matrix - matrix.T) <= tolerance * size).all())


def unit_diagonal(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """s_i s_j matrix_ij, which has 1, -1 or 0 on its diagonal, and those factors s."""
    size = np.sqrt(np.abs(diagonal(matrix)))
    scale = 1 / np.where(size > 0, size, 1.0)
    return matrix * _outer(scale, scale), scale


def scaled_eigh(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """Eigenvalues at a unit diagonal, ascending, and axes V for which V' matrix V has them."""
    scaled, scale = unit_diagonal(matrix)
    values, axes = np.linalg.eigh(scaled)
    return values, scale[..., None] * axes


def whitening(covariance: NDArray) -> NDArray:
    """W with W covariance W' = I. It has no row for a direction in which nothing varies.

    In a batch, that row is 0 unless all members lack it.
    """
    variances, axes = scaled_eigh(covariance)
    varied = variances > NEGLIGIBLE_VARIANCE
    rows = axes.mT / np.sqrt(np.where(varied, variances, np.inf))[..., None]
    return rows[..., np.atleast_2d(varied).any(axis=0), :]


def dominant(columns: NDArray) -> NDArray:
    """The largest few columns, in each direction of which two have most of the sum of squares.

    It takes one matrix or a batch. If one is not finite, all its columns are marked.
    """
    products = columns @ columns.mT
    broken = ~np.isfinite(products).all(axis=(-2, -1), keepdims=True)
    whitened = whitening(np.where(broken, 0.0, products)) @ columns
    hats = np.einsum("...ij,...ij->...j", whitened, whitened)
    found = np.broadcast_to(broken[..., 0], hats.shape).copy()
    for member in map(tuple, np.argwhere((hats > LARGE_HAT).any(axis=-1))):
        own, hat = whitened[member], hats[member]
        # All columns' shares of the direction in which each of the largest points.
        shares = ((own[:, hat > LARGE_HAT] / np.sqrt(hat[hat > LARGE_HAT])).T @ own) ** 2
        held = np.sort(shares)[:, -2:].sum(axis=1) > LARGEST_SHARE
        found[member][np.argsort(shares[held])[:, -3:]] = True
    return found


def is_positive_definite(matrix: NDArray, margin: float = 0.0) -> NDArray:
    """For a symmetric matrix or a batch: all eigenvalues at a unit diagonal exceed the margin."""
    finite = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    return np.linalg.eigvalsh(unit_diagonal(np.where(finite, matrix, 0.0))[0])[..., 0] > margin


def is_regular_covariance(matrix: NDArray) -> bool:
    return bool(is_positive_definite(matrix, 1 / LARGEST_CONDITION)) and is_symmetric(matrix, 1e-5)
