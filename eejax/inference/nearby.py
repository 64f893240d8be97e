"""What a quantity does some standard errors from the fit, where a derivative cannot see.

The weights are moved at random, and theta follows them to first order, as in a multiplier draw.
"""

import jax
import numpy as np

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.execution.compiled import compiled
from eejax.fitting.solution import Solution
from eejax.fitting.system import System, Units, VectorFunction, value_of
from eejax.inference.quantities import Quantity
from eejax.tracing.traced import is_piecewise, runs_python

LINES, STEPS = 8, 4  # through the fit, and the equal steps along each
# In standard errors to each side. At 1 some weights would be 0, which guards often test for.
HALF_WIDTH = 0.9
LARGEST_JUMPS = 0.1  # as a share of the change that the derivative predicts
FAR_DRAWS, FAR_SCALES = 32, (1, 2, 4)  # the largest reaches about 8 standard errors


@compiled(static=2)
def _one_step(
    equation: VectorFunction,
    function: VectorFunction,
    arrays: tuple[PyTree, PyTree, Units, Array],
    point: tuple[Array, Array],
    direction: tuple[Array, Array],
) -> tuple[Array, Array]:
    """The quantity after a Newton step with the fit's Jacobian, and its slope in a direction."""
    equations_data, data, units, inverse = arrays

    def stepped(theta: Array, multipliers: Array) -> Array:
        w = units.spread(multipliers)
        return function(theta - inverse @ equation(theta, equations_data, w), data, w)

    return jax.jvp(stepped, point, direction)


def jumping(
    system: System, theta: NDArray, inverse: NDArray, influence: NDArray, quantity: Quantity
) -> NDArray:
    """The values that change by jumps, of the equation or their own, within a standard error.

    By the mean value theorem, a short step changes a continuous function by about what its slopes
    at the two ends predict, or by something between. That holds across kinks too, so what a step
    adds beyond that is a jump. `influence` is that on theta, as (clusters, p).
    """
    found = _jumping(STEPS, system, theta, inverse, influence, quantity)
    if found.any():  # or several kinks lie within one step, which shorter steps tell apart
        found &= _jumping(8 * STEPS, system, theta, inverse, influence, quantity)
    return found


@np.errstate(all="ignore")
def _jumping(
    steps: int,
    system: System,
    theta: NDArray,
    inverse: NDArray,
    influence: NDArray,
    quantity: Quantity,
) -> NDArray:
    functions, units = (system.equation, quantity.function), system.units
    arrays, rng = (system.data, quantity.data, units, inverse), np.random.default_rng(0)
    places, length = np.linspace(-HALF_WIDTH, HALF_WIDTH, steps + 1, retstep=True)
    jumps, predicted, size = np.zeros((3, quantity.size))
    for _ in range(LINES):
        signs = rng.choice([-1.0, 1.0], len(units.present))
        # A callback must see only the weights of real resamples.
        move = signs @ influence, 0 * signs if runs_python(functions) else signs
        points = ((theta + t * move[0], 1 + t * move[1]) for t in places)
        found = np.array([_one_step(*functions, arrays, point, move) for point in points])
        values, slopes = np.moveaxis(found[..., : quantity.size], 1, 0)
        changes, ends = np.diff(values, axis=0), length * np.array([slopes[:-1], slopes[1:]])
        beyond = changes - np.clip(changes, ends.min(axis=0), ends.max(axis=0))
        jumps += np.where(np.isfinite(beyond), beyond, 0.0).sum(axis=0) ** 2
        # Not the slope at the fit alone, which is 0 for a value that is clipped only just.
        steepness = np.where(np.isfinite(slopes), np.abs(slopes), 0.0).mean(axis=0)
        predicted += (2 * HALF_WIDTH * steepness) ** 2
        size += values[steps // 2] ** 2
    if runs_python(functions):  # only theta moved, which the Newton step undid
        predicted += LINES * (2 * HALF_WIDTH) ** 2 * _variance(system, theta, influence, quantity)
    return jumps > LARGEST_JUMPS**2 * predicted + 1e-20 * size


def _variance(system: System, theta: NDArray, influence: NDArray, quantity: Quantity) -> NDArray:
    _, slopes, direct = System(quantity.function, quantity.data, system.units).derivatives(theta)
    return np.sum((slopes @ influence.T + direct) ** 2, axis=1)[: quantity.size]


@np.errstate(all="ignore")
def may_leave_zero(solution: Solution, quantity: Quantity, values: NDArray) -> NDArray:
    """The values that are 0 in the fit but not in every resample, as trimmed weights are."""
    found, units = np.zeros(len(values), bool), solution.system.units
    if values.all() or not is_piecewise(quantity.function):
        return found
    rng = np.random.default_rng(0)
    for scale in np.repeat(FAR_SCALES, FAR_DRAWS):
        move = scale * rng.normal(size=len(units.present))
        multipliers = np.ones_like(move) if runs_python(quantity.function) else np.exp(move / 2)
        weights = np.asarray(units.spread(multipliers / multipliers.mean()))
        theta = solution.theta + move @ solution.influence
        there = value_of(quantity.function, theta, quantity.data, units._replace(weight=weights))
        found |= np.abs(np.asarray(there)[: len(values)]) > 0
    return found & (values == 0)
