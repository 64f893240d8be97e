"""Damped Newton iteration, with Deuflhard's natural monotonicity test for a step.

One loop solves an equation inside `jit`, and a batch of them on the host: see control_flow.py.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from eejax.runtime.arrays import Array
from eejax.solvers.control_flow import choose, namespace, select, times, while_loop
from eejax.solvers.matrices import invert
from eejax.solvers.root import (
    DOUBTFUL_FLATTENING,
    Root,
    Status,
    sensitivity,
    standard_errors,
    step_unit,
    vanishes,
)

Jacobian: TypeAlias = Array | Callable[[], Array]  # on the host, a rejected step can do without it
Linearise: TypeAlias = Callable[[Array], tuple[Array, Jacobian]]
# The same, given also the positions in the batch of the members that are still running.
LineariseMembers: TypeAlias = Callable[[Array, Array], tuple[Array, Jacobian]]

MAX_STEPS = 200  # evaluations of U, rejected steps included
TOLERANCE = 1e-7  # of a step, in standard errors; the last step is still taken
ROUNDING_TOLERANCE = 1e-5  # the same, when rounding error in U allows no further progress
SMALLEST_DAMPING = 1e-12  # the share of a full step below which it has stalled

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
        return (namespace(self.step).abs(self.step) / self.unit).max(axis=-1)

    @property
    def flattening(self) -> Array:
        return _ratio(self.sensitivity, self.least_sensitivity)


class _State(NamedTuple):
    point: _Point
    damping: Array
    steps: Array
    status: Array
    member: Array


def _ratio(top: Array, bottom: Array) -> Array:
    return namespace(top).where(bottom > 0, top / bottom, 1.0)


def newton_for_one(
    linearise: Linearise, start: Array, meat: Array, max_steps: int = MAX_STEPS
) -> Root:
    """For a single equation: on the host if `start` is NumPy's, and otherwise inside `jit`."""
    if namespace(start) is not np:
        return newton(lambda theta, _: linearise(theta), start, meat, max_steps=max_steps)

    def batch_of_one(thetas: Array, _: Array) -> tuple[Array, Jacobian]:
        value, slope = linearise(thetas[0])
        return np.asarray(value)[None], lambda: np.asarray(_jacobian(slope))[None]

    return select(newton(batch_of_one, start[None], meat, max_steps=max_steps), 0)


@np.errstate(all="ignore")
def newton(
    linearise: LineariseMembers,
    start: Array,
    meat: Array,
    reference: Array | None = None,
    max_steps: int = MAX_STEPS,
) -> Root:
    """`start` is a JAX vector, or NumPy's (members, p).

    `meat`, the variance of U, which may be each member's own, sets the scale on which U counts as
    zero. `reference` is the `sensitivity` of a similar equation that is known to be regular; a root
    whose slope is far from that gets the status FLAT_TO_ROUNDING.
    """
    xp, batch = namespace(start), start.shape[:-1]
    zeros, square = xp.zeros_like(start), xp.zeros((*start.shape, start.shape[-1]), start.dtype)
    unknown = xp.full_like(start, xp.inf)
    before = _Point(
        theta=start,
        value=zeros,
        jacobian=square,
        inverse=square,
        step=zeros,
        unit=zeros + 1,
        flat=zeros > 0,
        sensitivity=unknown,
        least_sensitivity=unknown if reference is None else zeros + reference,
    )

    # The start, full steps and halved steps share one body, so the Jacobian compiles once.
    def advance(state: _State) -> _State:
        old, first = state.point, state.steps == 0
        theta = old.theta + state.damping[..., None] * old.step
        value, slope = linearise(theta, state.member)
        remaining = xp.linalg.norm(times(old.inverse, value) / old.unit, axis=-1)
        whole = xp.linalg.norm(old.step / old.unit, axis=-1)
        closer = remaining < (1 - 1e-4 * state.damping) * whole
        own = meat[state.member] if meat.ndim > 2 else meat
        rejected = xp is np and not (first | closer).any()
        new = old if rejected else _examine(theta, value, _jacobian(slope), own, old)
        finite = xp.isfinite(new.value).all(axis=-1) & xp.isfinite(new.jacobian).all(axis=(-2, -1))
        # A bounded U also looks closer from far beyond the root, where it is flat.
        overshot = _ratio(new.sensitivity, old.sensitivity).max(axis=-1) > SUSPECT_FLATTENING
        accepted = first | (finite & closer & ~overshot)
        point, damping = choose(accepted, new, old), xp.where(accepted, 1.0, state.damping / 2)
        outcomes = [
            (first & ~finite, Status.NOT_FINITE),
            (point.flattening.max(axis=-1) > FINAL_FLATTENING, Status.NO_ROOT),
            (point.size < xp.where(accepted, TOLERANCE, ROUNDING_TOLERANCE), Status.CONVERGED),
            (damping < SMALLEST_DAMPING, Status.NO_ROOT),
            (state.steps + 1 >= max_steps, Status.OUT_OF_STEPS),
        ]
        status = _first_that_holds(outcomes, state.status)
        return _State(point, damping, state.steps + 1, status, state.member)

    initial = _State(
        point=before,
        damping=xp.ones(batch, start.dtype),
        steps=xp.zeros(batch, np.int32),
        status=xp.full(batch, Status.RUNNING.value, np.int32),
        member=np.arange(len(start)) if xp is np else xp.int32(0),
    )
    final = while_loop(lambda state: state.status == Status.RUNNING.value, advance, initial)
    root = _diagnose(final.point, final.status, start, meat)
    if reference is None:
        return root
    # Beyond the flat, rounding error can pass for a steep slope.
    change = _ratio(final.point.sensitivity, reference)
    dissimilar = xp.maximum(change, 1 / change).max(axis=-1) > DOUBTFUL_FLATTENING
    doubtful = dissimilar & (root.status == Status.CONVERGED.value)
    return root._replace(status=xp.where(doubtful, np.int32(Status.FLAT_TO_ROUNDING), root.status))


def _jacobian(slope: Jacobian) -> Array:
    return slope() if callable(slope) else slope


def _first_that_holds(
    outcomes: Sequence[tuple[Array | np.bool_, Status]], otherwise: Array
) -> Array:
    for condition, status in reversed(outcomes):
        otherwise = namespace(otherwise).where(condition, np.int32(status.value), otherwise)
    return otherwise


def _examine(theta: Array, value: Array, jacobian: Array, meat: Array, previous: _Point) -> _Point:
    xp, inverse = namespace(theta), invert(jacobian)
    now = sensitivity(inverse.inflated, meat)
    least = xp.minimum(now, previous.least_sensitivity)
    # Uncapped, the standard error of a runaway parameter would soon make any step look small.
    std_error = xp.minimum(standard_errors(inverse.matrix, meat), 1e3 * least)
    return _Point(
        theta=theta,
        value=value,
        jacobian=jacobian,
        inverse=inverse.matrix,
        step=-times(inverse.matrix, value),
        unit=step_unit(std_error, theta),
        flat=inverse.flat,
        sensitivity=now,
        least_sensitivity=least,
    )


def _diagnose(point: _Point, status: Array, start: Array, meat: Array) -> Root:
    xp, singular = namespace(start), point.flat.any(axis=-1)
    failed = (status != Status.CONVERGED.value) | singular
    flattened = point.flattening > SUSPECT_FLATTENING
    any_flattened = flattened.any(axis=-1)
    # At a repeated root U also vanishes and flattens, but there the steps die away.
    long_steps = xp.abs(point.step) > 1e-3 * xp.abs(point.theta - start)
    travelling = singular | (flattened & long_steps).any(axis=-1)
    vanishing = failed & any_flattened & vanishes(point.value, meat)
    outcomes = [
        (status == Status.NOT_FINITE.value, Status.NOT_FINITE),
        (vanishing & travelling, Status.INFINITE),
        (vanishing | (singular & ~any_flattened), Status.SINGULAR),
        (singular, Status.NO_ROOT),
    ]
    return Root(
        theta=choose(failed, point.theta, point.theta + point.step),
        value=point.value,
        jacobian=point.jacobian,
        inverse=point.inverse,
        blame=choose(failed & any_flattened, flattened, point.flat),
        status=_first_that_holds(outcomes, status),
    )
