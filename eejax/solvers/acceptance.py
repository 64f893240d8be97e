"""The one test that accepts a root, for fits, for their resamples and for `ee.root`.

A solver stops where U is zero. But U is also zero, or small enough, where a parameter has run so
far that only rounding error is left of it. So U is probed beside the root, by finite differences.
The solver's own last steps prove nothing: it stopped because they happened to fit.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from eejax.core.arrays import Array, Function, NDArray
from eejax.solvers.batches import namespace
from eejax.solvers.matrices import POOR_CONDITION, is_positive_definite
from eejax.solvers.root import Status

# The ranges of parameters, as (first, end), whose equations are minus the gradient of a loss.
Minima: TypeAlias = Sequence[tuple[int, int]]

MAX_ROUNDING_ERROR_IN_SE = 3e-4
# Moves in standard errors. The first is long enough to change how U is rounded, yet seldom crosses
# a true jump. The second stands well clear of any rounding error that is allowed.
NUDGE, LONG_NUDGE = 1e-5, 3e-3
THIRD_DIFFERENCE = np.array([-1, 3, -3, 1]) / 20**0.5  # of the size of the noise in one value


def uneven(count: int) -> NDArray:
    """Sizes for a move in every parameter at once, of which no two cancel."""
    return np.sqrt(1 + np.arange(count) / max(count - 1, 1))


def judge(
    function: Function,
    theta: Array,
    jacobian: Array,
    inverse: Array,
    spread: Array,
    unit: Array,
    *,
    exact_slope: bool,
) -> tuple[Array, Array]:
    """The status of a point at which U is zero, and the parameters to blame if it is no root.

    `spread` is the standard deviation of each equation, and `unit` each parameter's step unit.
    Without an `exact_slope`, as after `stop_gradient`, U need only be smooth, not follow it.
    """
    xp, value = namespace(theta), function(theta)
    sizes = xp.asarray(uneven(len(theta)), theta.dtype)
    # About a standard error. Beside a nearly collinear term, that would be far too long.
    steepness = xp.abs(jacobian / xp.where(spread > 0, spread, xp.inf)[:, None]).max(axis=0)
    reach = sizes * xp.minimum(unit, 1 / steepness)

    def probe(move: Array) -> tuple[Array, Array]:
        """The change in U, and how far that is from what the Jacobian predicts."""
        point = theta + move
        change = function(point) - value
        return change, change - jacobian @ (point - theta)

    def follows(change: Array, error: Array) -> Array:
        return xp.abs(error) < 0.3 * xp.abs(change - error)

    if xp is np:  # nearly every true root passes at the first probe, by a wide margin
        change, error = probe(NUDGE * reach)
        if follows(change, error).all() and (xp.abs(inverse @ error) < NUDGE * unit / 100).all():
            return np.array(Status.CONVERGED.value), np.zeros(len(theta), bool)
    # Wider moves are for an equation that a nudge leaves as it was: one without sampling error, one
    # whose parameter is 0 but for rounding, and a step function with a smoothed slope.
    wider = [sizes * (1e-6 * xp.abs(theta) + 1e-4 * unit), sizes * 1e-6 * (1 + xp.abs(theta))]
    wider += [] if exact_slope else [reach]
    lengths = [
        *(side * k * NUDGE for side in (1, -1) for k in range(1, 5)),
        LONG_NUDGE,
        -LONG_NUDGE,
    ]
    changes, errors = _for_each(probe, xp.stack([*(x * reach for x in lengths), *wider]))

    # A third difference leaves nothing of a smooth function. One side may cross a jump.
    noise = xp.abs(
        xp.asarray(THIRD_DIFFERENCE, theta.dtype) @ errors[:8].reshape(2, 4, -1) @ inverse.T
    )
    # A parameter without sampling error is judged by how much the others move it.
    noise /= unit + xp.abs(changes[:8]).reshape(2, 4, -1).sum(axis=1) @ xp.abs(inverse.T)
    noise = xp.where(xp.isnan(noise), xp.inf, noise).min(axis=0)
    noisy = noise >= xp.maximum(MAX_ROUNDING_ERROR_IN_SE, noise.max() / 10)

    must_follow = exact_slope | (spread == 0) | (changes[:8] == 0).any(axis=0)
    stuck = must_follow & ~follows(changes, errors).any(axis=0)
    # A stuck equation is blamed on the parameter that it says most about.
    subject = xp.abs(jacobian).argmax(axis=1)[:, None] == xp.arange(len(theta))
    faded = xp.where(noisy.any(), noisy, (stuck[:, None] & subject).any(axis=0))

    # On a curved ridge of roots, the Jacobian has an inverse only while U is not quite zero.
    nearly_singular = xp.abs(inverse * jacobian.T).sum(axis=1) > POOR_CONDITION
    curved = (xp.abs(errors[8:10] @ inverse.T) > 10 * LONG_NUDGE * unit).all(axis=0)
    on_ridge = nearly_singular & curved
    status = xp.where(on_ridge.any(), Status.SINGULAR.value, Status.CONVERGED.value)
    return xp.where(faded.any(), Status.FADED.value, status), xp.where(faded.any(), faded, on_ridge)


def _for_each(function: Callable[[Array], tuple[Array, ...]], rows: Array) -> tuple[Array, ...]:
    if namespace(rows) is np:
        return tuple(map(np.stack, zip(*map(function, rows), strict=True)))
    return jax.lax.map(function, rows)


def at_minima(jacobian: NDArray, minima: Minima) -> NDArray:
    """Whether each of those losses curves upwards, for one Jacobian or for each of a batch."""
    holds = np.ones(jacobian.shape[:-2], bool)
    for first, end in minima:
        holds &= is_positive_definite(-jacobian[..., first:end, first:end])
    return holds
