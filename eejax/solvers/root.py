"""What all solvers share: the result, its status codes, and the units in which steps are judged."""

import enum
from typing import NamedTuple

from eejax.runtime.arrays import Array
from eejax.solvers.control_flow import diagonal, namespace, times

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
    FLAT_TO_ROUNDING = 7  # U is zero, but is so flat that this may be only rounding
    SADDLE = 8  # a root, but not the minimum that was asked for
    NO_SLOPE = 9  # however wide a difference, U does not change in some direction
    NO_CROSSING = 10  # U has jumps, and does not change sign nearby


class Root(NamedTuple):
    theta: Array  # (p,)
    value: Array  # (p,) U at the last point evaluated
    jacobian: Array  # (p, p)
    inverse: Array  # (p, p)
    blame: Array  # (p,) true for the parameters that are unidentified or run to infinity
    status: Array | Status  # ()


def influence_of(inverse: Array, scores: Array) -> Array:
    """The sandwich, as the influences whose sum of squares it is. Both have a row per cluster."""
    return scores @ -inverse.mT


def standard_errors(inverse: Array, meat: Array) -> Array:
    """Its diagonal from the meat alone, for a solver's steps. It keeps half of the digits."""
    return namespace(inverse).abs(((inverse @ meat) * inverse).sum(axis=-1)) ** 0.5


def step_unit(std_error: Array, theta: Array) -> Array:
    """The unit in which steps are measured: the standard error, kept above rounding error."""
    unit = std_error + 1e-7 * namespace(theta).abs(theta)
    return unit + (unit == 0)


def sensitivity(inverse: Array, meat: Array) -> Array:
    """How far noise in U moves each parameter. Unlike the sandwich, it cannot cancel to zero."""
    return times(inverse**2, diagonal(meat)) ** 0.5


def vanishes(value: Array, meat: Array) -> Array:
    """Whether U is zero, to a hundredth of its standard deviation."""
    return (namespace(value).abs(value) <= 1e-2 * diagonal(meat) ** 0.5 + 1e-10).all(axis=-1)
