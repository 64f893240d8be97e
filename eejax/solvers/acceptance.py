"""The one test that accepts a root, for fits, for their resamples and for `ee.root`.

A solver stops where U is zero. But U is also zero, or small enough, where a parameter has run so
far that only rounding error is left of it. So U is probed beside the root, by finite differences.
The solver's own last steps prove nothing: it stopped because they happened to fit.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from eejax.arrays import Array, NDArray
from eejax.solvers.batches import namespace
from eejax.solvers.matrices import is_positive_definite
from eejax.solvers.root import Function

# The ranges of parameters, as (first, end), whose equations are minus the gradient of a loss.
Minima: TypeAlias = Sequence[tuple[int, int]]

MAX_ROUNDING_ERROR_IN_SE = 3e-4
# In standard errors. They are long enough to change how U is rounded, and so short that neither
# curvature nor a Jacobian that is only approximate could account for that much.
NUDGES = (3e-5, -2.7e-5, 1.9e-5, -1.3e-5, 0.7e-5)


def uneven(count: int) -> NDArray:
    """Sizes for a move in every parameter at once, of which no two cancel."""
    return np.sqrt(1 + np.arange(count) / max(count - 1, 1))


def faded(
    function: Function,
    theta: Array,
    jacobian: Array,
    inverse: Array,
    spread: Array,
    unit: Array,
    *,
    exact_slope: bool,
) -> Array:
    """True for the parameters in which U is zero only because it has faded into rounding error.

    `spread` is the standard deviation of each equation, and `unit` each parameter's step unit.
    Without an `exact_slope`, as after `stop_gradient`, U need only be smooth, not follow it.
    """
    xp, value = namespace(theta), function(theta)
    sizes = xp.asarray(uneven(len(theta)), theta.dtype)
    # About a standard error. Beside a nearly collinear term, that would be far too long.
    steepness = xp.abs(jacobian / xp.where(spread > 0, spread, xp.inf)[:, None]).max(axis=0)
    reach = sizes * xp.minimum(unit, 1 / steepness)

    def probe(move: Array) -> tuple[Array, Array, Array]:
        """The surprise in each parameter; whether each equation changed, and as predicted."""
        point = theta + move
        change, predicted = function(point) - value, jacobian @ (point - theta)
        surprise = xp.abs(inverse @ (change - predicted)) / unit
        follows = xp.abs(change - predicted) < 0.3 * xp.abs(predicted)
        return xp.where(xp.isnan(surprise), xp.inf, surprise), change != 0, follows

    if xp is np:  # nearly every true root passes at the first probe, by a wide margin
        surprise, _, follows = probe(NUDGES[0] * reach)
        if follows.all() and surprise.max() < 1e-3 * MAX_ROUNDING_ERROR_IN_SE:
            return ~follows
    # The wider moves are for an equation that a nudge leaves as it was: one without sampling
    # error, one whose parameter is 0 but for rounding, and one that is coarse or has steps.
    wider = (1e-6 * xp.abs(theta) + 1e-4 * unit, 1e-6 * (1 + xp.abs(theta)))
    widest = reach * (10 * MAX_ROUNDING_ERROR_IN_SE if exact_slope else 1)
    moves = xp.stack([*(nudge * reach for nudge in NUDGES), *(sizes * x for x in wider), widest])
    surprises, changed, follows = _for_each(probe, moves)
    noise = xp.median(surprises[: len(NUDGES)], axis=0)  # one probe may cross a true jump of U
    noisy = noise >= xp.maximum(MAX_ROUNDING_ERROR_IN_SE, noise.max() / 10)
    must_follow = exact_slope | (spread == 0) | ~changed[: len(NUDGES)].all(axis=0)
    stuck = must_follow & ~follows.any(axis=0)
    # A stuck equation is blamed on the parameter that it says most about.
    subject = xp.abs(jacobian).argmax(axis=1)[:, None] == xp.arange(len(theta))
    return xp.where(noisy.any(), noisy, (stuck[:, None] & subject).any(axis=0))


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
