"""What a function does some standard errors from the fit, where a derivative cannot see.

The weights are moved at random, and theta follows them to first order, as in a multiplier draw.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.solvers.secant import beyond_slopes
from eejax.solvers.system import System, Units, VectorFunction, value_of
from eejax.tracing.traced import runs_python

LINES, STEPS = 8, 4  # through the fit, and the equal steps along each
# In standard errors to each side. At 1 some weights would be 0, which guards often test for.
HALF_WIDTH = 0.9
LARGEST_JUMPS = 0.1  # as a share of the change that the derivative predicts
FLAT = 0.02  # the slope at the fit, as a share of its mean along those lines
REMOTE_SCALES = 2.0 ** np.arange(11)  # of draws that show whether a value is a constant


@dataclasses.dataclass(frozen=True)
class _Stepped:
    equation: VectorFunction

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        own, inverse = data
        return theta - inverse @ self.equation(theta, own, w)


def stepped(system: System, inverse: NDArray) -> System:
    """theta after a Newton step with the fit's Jacobian, which has the jumps of the equation."""
    return System(_Stepped(system.equation), (system.data, inverse), system.units)


@compiled(static=1)
def _with_slope(
    function: VectorFunction,
    data: PyTree,
    units: Units,
    point: tuple[Array, Array],
    direction: tuple[Array, Array],
) -> tuple[Array, Array]:
    return jax.jvp(lambda theta, x: function(theta, data, units.spread(x)), point, direction)


class Faults(NamedTuple):
    """Why a derivative may not give the error of each value."""

    jumps: NDArray
    flat: NDArray  # at the fit but not everywhere, as at a bound


def faults(system: System, theta: NDArray, influence: NDArray) -> Faults:
    """The values that change by jumps within a standard error, and those that are flat.

    By the mean value theorem, a short step changes a continuous function by about what its slopes
    at the two ends predict, or by something between. That holds across kinks too, so what a step
    adds beyond that is a jump. `influence` is that on theta, as (clusters, p).
    """
    jumps, flat, level = _along_lines(STEPS, system, theta, influence)
    if jumps.any():  # or several kinks lie within one step, which shorter steps tell apart
        jumps &= _along_lines(8 * STEPS, system, theta, influence)[0]
    if level.any():
        flat |= level & _varying(system, theta, influence)
    return Faults(jumps, flat & ~jumps)


@np.errstate(all="ignore")
def _along_lines(
    steps: int, system: System, theta: NDArray, influence: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The values that jump, those that are flat only near the fit, and those with no slope."""
    (function, data, units), rng = system, np.random.default_rng(0)
    places, length = np.linspace(-HALF_WIDTH, HALF_WIDTH, steps + 1, retstep=True)
    jumps = predicted = central = size = np.zeros(())
    for _ in range(LINES):
        signs = rng.choice([-1.0, 1.0], len(units.present))
        # A callback must see only the weights of real resamples.
        move = signs @ influence, 0 * signs if runs_python(function) else signs
        points = ((theta + t * move[0], 1 + t * move[1]) for t in places)
        found = np.array([_with_slope(function, data, units, x, move) for x in points])
        values, slopes = np.moveaxis(found, 1, 0)
        ends = length * np.array([slopes[:-1], slopes[1:]])
        jumps = jumps + beyond_slopes(np.diff(values, axis=0), ends).sum(axis=0) ** 2
        # Not the slope at the fit alone, which is 0 for a value that is clipped only just.
        steepness = np.where(np.isfinite(slopes), np.abs(slopes), 0.0).mean(axis=0)
        predicted = predicted + (2 * HALF_WIDTH * steepness) ** 2
        central = central + (2 * HALF_WIDTH * slopes[steps // 2]) ** 2
        size = size + values[steps // 2] ** 2
    if runs_python(function):  # only theta moved
        variance = LINES * (2 * HALF_WIDTH) ** 2 * _variance(system, theta, influence)
        predicted, central = predicted + variance, central + variance
    rounding = 1e-20 * size
    return (
        jumps > LARGEST_JUMPS**2 * predicted + rounding,
        central + rounding < FLAT**2 * predicted,
        central <= 1e-8 * rounding,
    )


def _variance(system: System, theta: NDArray, influence: NDArray) -> NDArray:
    _, slopes, direct = system.derivatives(theta)
    return np.sum((slopes @ influence.T + direct) ** 2, axis=1)


@np.errstate(all="ignore")
def _varying(system: System, theta: NDArray, influence: NDArray) -> NDArray:
    """The values that other data could change. Ever fewer units count, which moves an extreme."""
    function, data, units = system

    def at(theta: NDArray, multipliers: NDArray) -> NDArray:
        weighted = units._replace(weight=np.asarray(units.spread(multipliers)))
        return np.asarray(value_of(function, theta, data, weighted))

    rng, ones = np.random.default_rng(0), np.ones(len(units.present))
    found = np.zeros_like(here := at(theta, ones), bool)
    for scale in np.repeat(REMOTE_SCALES, 2):
        kept = rng.random(len(ones)) < max(1 / scale, 5 / units.clusters)
        total = units.spread(kept).sum() / units.weight.sum()
        multipliers = ones if runs_python(function) or not total else kept / total
        move = scale * rng.normal(size=len(ones)) @ influence
        for there in (at(theta + move, multipliers), at(theta - move, multipliers)):
            found |= np.isfinite(there) & ~np.isclose(there, here, rtol=1e-8, atol=0)
    return found
