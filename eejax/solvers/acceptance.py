"""The one test that accepts a root, for fits, for their resamples and for `ee.root`.

A solver stops where U is zero. But U is also zero, or small enough, where a parameter has run so
far that only rounding error is left of it. So U is probed beside the root, by finite differences.
The solver's own last steps prove nothing: it stopped because they happened to fit.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from eejax.runtime.arrays import Array, Function, NDArray
from eejax.solvers.control_flow import namespace, select, times
from eejax.solvers.matrices import POOR_CONDITION, is_positive_definite
from eejax.solvers.root import Status

MAX_ROUNDING_ERROR_IN_SE = 3e-4  # how far rounding error in U may move a root
LARGEST_SLOPE_ERROR = 0.3  # the share of the predicted change by which U may miss it
# Moves in standard errors. The first is long enough to change how U is rounded, yet seldom crosses
# a true jump. The second stands well clear of any rounding error that is allowed.
NUDGE, LONG_NUDGE = 1e-5, 3e-3
THIRD_DIFFERENCE = np.array([-1, 3, -3, 1]) / 20**0.5  # of the size of the noise in one value


def uneven(count: int) -> NDArray:
    """Sizes for a move in every parameter at once, of which no two cancel."""
    return np.sqrt(1 + np.arange(count) / max(count - 1, 1))


class _Probe(NamedTuple):
    """What a move from the root does to U. There may be a leading axis for several moves."""

    change: Array
    error: Array  # how far that is from what the Jacobian predicts

    @property
    def follows(self) -> Array:
        xp = namespace(self.error)
        return xp.abs(self.error) < LARGEST_SLOPE_ERROR * xp.abs(self.change - self.error)


def _reach(jacobian: Array, spread: Array, unit: Array) -> Array:
    """About a standard error. Beside a nearly collinear term, that would be far too long."""
    xp = namespace(unit)
    steepness = xp.abs(jacobian / xp.where(spread > 0, spread, xp.inf)[..., None]).max(axis=-2)
    return xp.asarray(uneven(unit.shape[-1]), unit.dtype) * xp.minimum(unit, 1 / steepness)


def _probe(function: Function, theta: Array, value: Array, jacobian: Array, move: Array) -> _Probe:
    point = theta + move
    change = function(point) - value
    return _Probe(change, change - times(jacobian, point - theta))


def is_plain(
    function: Function,
    theta: Array,
    value: Array,
    jacobian: Array,
    inverse: Array,
    spread: Array,
    unit: Array,
) -> Array:
    """The first probe of `judge`, which nearly every true root passes by a wide margin.

    It also takes a batch.
    """
    first = _probe(function, theta, value, jacobian, NUDGE * _reach(jacobian, spread, unit))
    exact = np.abs(times(inverse, first.error)) < NUDGE * unit / 100
    return np.asarray((first.follows & exact).all(axis=-1))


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
    if xp is np and is_plain(function, theta, value, jacobian, inverse, spread, unit):
        return np.array(Status.CONVERGED.value), np.zeros(len(theta), bool)
    sizes, reach = xp.asarray(uneven(len(theta)), theta.dtype), _reach(jacobian, spread, unit)
    probe = functools.partial(_probe, function, theta, value, jacobian)
    nudges = [side * k * NUDGE * reach for side in (1, -1) for k in (1, 2, 3, 4)]
    # Wider moves are for an equation that a nudge leaves as it was: one without sampling error, one
    # whose parameter is 0 but for rounding, and a step function with a smoothed slope.
    wider = [sizes * (1e-6 * xp.abs(theta) + 1e-4 * unit), sizes * 1e-6 * (1 + xp.abs(theta))]
    wider += [] if exact_slope else [reach]
    probes = _for_each(probe, xp.stack([*nudges, *wider, LONG_NUDGE * reach, -LONG_NUDGE * reach]))
    nudged, far = select(probes, slice(len(nudges))), select(probes, slice(-2, None))

    noisy = _is_noisy(nudged, inverse, unit)
    must_follow = exact_slope | (spread == 0) | (nudged.change == 0).any(axis=0)
    stuck = must_follow & ~probes.follows.any(axis=0)
    # A stuck equation is blamed on the parameter that it says most about.
    subject = xp.abs(jacobian).argmax(axis=1)[:, None] == xp.arange(len(theta))
    flat = xp.where(noisy.any(), noisy, (stuck[:, None] & subject).any(axis=0))
    on_ridge = _is_on_ridge(far, jacobian, inverse, unit)
    status = xp.where(on_ridge.any(), Status.SINGULAR.value, Status.CONVERGED.value)
    return xp.where(flat.any(), Status.FLAT_TO_ROUNDING.value, status), xp.where(
        flat.any(), flat, on_ridge
    )


def _is_noisy(nudged: _Probe, inverse: Array, unit: Array) -> Array:
    """From four even steps to each side. A third difference leaves nothing of a smooth function."""
    xp = namespace(unit)
    changes, errors = (x.reshape(2, 4, -1) for x in nudged)
    noise = xp.abs(xp.asarray(THIRD_DIFFERENCE, unit.dtype) @ errors @ inverse.T)
    # A parameter without sampling error is judged by how much the others move it.
    noise /= unit + xp.abs(changes).sum(axis=1) @ xp.abs(inverse.T)
    noise = xp.where(xp.isnan(noise), xp.inf, noise).min(axis=0)  # one side may cross a jump
    return noise >= xp.maximum(MAX_ROUNDING_ERROR_IN_SE, noise.max() / 10)


def _is_on_ridge(far: _Probe, jacobian: Array, inverse: Array, unit: Array) -> Array:
    """On a curved ridge of roots, the Jacobian has an inverse only while U is not quite zero."""
    xp = namespace(unit)
    nearly_singular = xp.abs(inverse * jacobian.T).sum(axis=1) > POOR_CONDITION
    return nearly_singular & (xp.abs(far.error @ inverse.T) > 10 * LONG_NUDGE * unit).all(axis=0)


def _for_each(probe: Callable[[Array], _Probe], moves: Array) -> _Probe:
    if namespace(moves) is np:
        return _Probe(*map(np.stack, zip(*map(probe, moves), strict=True)))
    return jax.lax.map(probe, moves)


class Optimum(NamedTuple):
    """Parameters whose equations are the gradient of a likelihood, or with sign -1 of a loss."""

    places: tuple[int, ...]
    sign: float = 1.0

    @classmethod
    def of(cls, count: int) -> "Optimum":
        return cls(tuple(range(count)))

    def after(self, count: int) -> "Optimum":
        """In a stack that has so many parameters before these."""
        return self._replace(places=tuple(count + k for k in self.places))


def at_optima(jacobian: NDArray, optima: Sequence[Optimum]) -> NDArray:
    """Whether each curves as it should, for one Jacobian or for each of a batch."""
    holds = np.ones(jacobian.shape[:-2], bool)
    for places, sign in optima:
        holds &= is_positive_definite(-sign * jacobian[..., list(places), :][..., list(places)])
    return holds
