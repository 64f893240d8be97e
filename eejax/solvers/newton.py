"""Damped Newton iteration."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from eejax.arrays import Array
from eejax.errors import require_count
from eejax.runtime import promoting
from eejax.solvers.derivatives import value_and_jacobian
from eejax.solvers.root import (
    DOUBTFUL_FLATTENING,
    Function,
    Root,
    Status,
    choose,
    invert,
    namespace,
    sensitivity,
    standard_errors,
    step_unit,
    while_loop,
)

Jacobian = Array | Callable[[], Array]  # on the host, a rejected step can do without it
Linearise = Callable[[Array], tuple[Array, Jacobian]]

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
        return (namespace(self.step).abs(self.step) / self.unit).max()

    @property
    def flattening(self) -> Array:
        return _ratio(self.sensitivity, self.least_sensitivity)


class _State(NamedTuple):
    point: _Point
    damping: Array
    steps: Array
    status: Array


def _ratio(top: Array, bottom: Array) -> Array:
    return namespace(top).where(bottom > 0, top / bottom, 1.0)


@dataclasses.dataclass(frozen=True)
class Newton:
    """Newton's method, theta <- theta - s J^-1 U, halving s until the next step is shorter.

    It stops when the step is below 1e-7 standard errors.

    Args:
        max_steps: The most evaluations of U, rejected steps included.

    Example:
        >>> y = np.arange(30.0)
        >>> centre = lambda theta, data, w: w @ (data - theta)
        >>> fit = ee.solve(centre, y, 0.0, solver=ee.solvers.Newton(max_steps=20))
        >>> round(float(fit.theta), 6)
        14.5
    """

    max_steps: int = 200

    def __post_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def solve(
        self, function: Function, start: Array, meat: Array, reference: Array | None = None
    ) -> Root:
        """Find a root, inside jit and vmap if need be.

        `meat`, the variance of U, sets the scale on which U counts as zero. `reference` is the
        `sensitivity` of a like equation that is known to be regular; a root whose slope is far
        from that gets the status FADED.
        """
        return self.iterate(
            functools.partial(value_and_jacobian, function),
            jax.numpy.asarray(start),
            meat,
            reference,
        )

    @promoting
    def iterate(
        self, linearise: Linearise, start: Array, meat: Array, reference: Array | None = None
    ) -> Root:
        """As `solve`, given U with its Jacobian. With a NumPy start it runs on the host."""
        xp = namespace(start)
        running = xp.int32(Status.RUNNING.value)  # NumPy is slow to read an enum
        zeros, square = xp.zeros_like(start), xp.zeros((start.size, start.size), start.dtype)
        unknown = xp.full_like(start, xp.inf)
        least = unknown if reference is None else reference
        before = _Point(
            theta=start,
            value=zeros,
            jacobian=square,
            inverse=square,
            step=zeros,
            unit=zeros + 1,
            flat=zeros > 0,
            sensitivity=unknown,
            least_sensitivity=least,
        )

        # The start, full steps and halved steps share one body, so the Jacobian compiles once.
        def advance(state: _State) -> _State:
            old, first = state.point, state.steps == 0
            theta = old.theta + state.damping * old.step
            value, jacobian = linearise(theta)
            remaining = xp.linalg.norm(old.inverse @ value / old.unit)
            closer = remaining < (1 - 1e-4 * state.damping) * xp.linalg.norm(old.step / old.unit)
            rejected = xp is np and not (first or closer)
            new = old if rejected else _examine(theta, value, jacobian, meat, old)
            finite = xp.isfinite(new.value).all() & xp.isfinite(new.jacobian).all()
            # A bounded U also looks closer from far beyond the root, where it is flat.
            overshot = _ratio(new.sensitivity, old.sensitivity).max() > SUSPECT_FLATTENING
            accepted = first | (finite & closer & ~overshot)
            point = choose(xp, accepted, new, old)
            damping = choose(xp, accepted, 1.0, state.damping / 2)
            tolerance = choose(xp, accepted, TOLERANCE, ROUNDING_TOLERANCE)
            outcomes = [
                (first & ~finite, Status.NOT_FINITE),
                (point.flattening.max() > FINAL_FLATTENING, Status.NO_ROOT),
                (point.size < tolerance, Status.CONVERGED),
                (damping < SMALLEST_DAMPING, Status.NO_ROOT),
                (state.steps + 1 >= self.max_steps, Status.OUT_OF_STEPS),
            ]
            status = _first_that_holds(xp, outcomes, running)
            return _State(point=point, damping=damping, steps=state.steps + 1, status=status)

        initial = _State(
            point=before,
            damping=xp.ones((), start.dtype),
            steps=xp.int32(0),
            status=running,
        )
        final = while_loop(xp, lambda state: state.status == running, advance, initial)
        root = _diagnose(final.point, final.status, start, meat)
        if reference is None:
            return root
        # Beyond the flat, rounding error can pass for a steep slope.
        change = _ratio(final.point.sensitivity, reference)
        unlike = xp.maximum(change, 1 / change).max() > DOUBTFUL_FLATTENING
        doubtful = unlike & (root.status == Status.CONVERGED)
        return root._replace(status=xp.where(doubtful, xp.int32(Status.FADED), root.status))


def _first_that_holds(
    xp: ModuleType, outcomes: Sequence[tuple[Array | np.bool_, Status]], otherwise: Array
) -> Array:
    for condition, status in reversed(outcomes):
        otherwise = choose(xp, condition, np.int32(status.value), otherwise)
    return otherwise


def _examine(theta: Array, value: Array, slope: Jacobian, meat: Array, previous: _Point) -> _Point:
    xp, jacobian = namespace(theta), slope() if callable(slope) else slope
    inverse = invert(jacobian)
    now = sensitivity(inverse.inflated, meat)
    least = xp.minimum(now, previous.least_sensitivity)
    # Uncapped, the standard error of a runaway parameter would soon make any step look small.
    std_error = xp.minimum(standard_errors(inverse.matrix, meat), 1e3 * least)
    step, unit = -inverse.matrix @ value, step_unit(std_error, theta)
    return _Point(
        theta=theta,
        value=value,
        jacobian=jacobian,
        inverse=inverse.matrix,
        step=step,
        unit=unit,
        flat=inverse.flat,
        sensitivity=now,
        least_sensitivity=least,
    )


def _diagnose(point: _Point, status: Array, start: Array, meat: Array) -> Root:
    xp = namespace(start)
    singular = point.flat.any()
    failed = (status != Status.CONVERGED.value) | singular
    root = Root(
        theta=point.theta + point.step,
        value=point.value,
        jacobian=point.jacobian,
        inverse=point.inverse,
        blame=point.flat,
        status=status,
    )
    if xp is np and not failed:
        return root
    flattened = point.flattening > SUSPECT_FLATTENING
    vanishing = (xp.abs(point.value) <= 1e-2 * xp.sqrt(meat.diagonal()) + 1e-10).all()
    # At a repeated root U also vanishes and flattens, but there the steps die away.
    travelling = singular | xp.any(
        flattened & (xp.abs(point.step) > 1e-3 * xp.abs(point.theta - start))
    )
    fading = failed & flattened.any() & vanishing
    outcomes = [
        (status == Status.NOT_FINITE.value, Status.NOT_FINITE),
        (fading & travelling, Status.INFINITE),
        (fading | (singular & ~flattened.any()), Status.SINGULAR),
        (singular, Status.NO_ROOT),
    ]
    status = _first_that_holds(xp, outcomes, status)
    return root._replace(
        theta=xp.where(status == Status.CONVERGED.value, root.theta, point.theta),
        blame=xp.where(flattened.any(), flattened, point.flat),
        status=status,
    )
