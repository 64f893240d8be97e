"""What is left of a resample that has no finite, unique root.

It may have lost all who identify a parameter, or have sent one to infinity. A ridge towards the fit
gives it a root again. As the ridge weakens, a value that settles is the resample's, one that goes
on growing is infinite, and one that still follows the ridge's centre is lost.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eejax.runtime.arrays import Array, NDArray
from eejax.solvers.acceptance import at_optima, uneven
from eejax.solvers.broyden import Known
from eejax.solvers.matrices import invert
from eejax.solvers.newton import newton
from eejax.solvers.solution import OfMembers, Solution

RIDGES = (1e-4, 1e-6, 1e-8)  # as shares of the fit's slope; a weaker one would drown in rounding
STEPS = 40  # of Newton's method at each
RESIDUAL = 1e-5  # in standard errors: the most that a root under the last ridge may leave of U
NUDGE = 1e-5  # of the ridge's centre, in standard errors
FOLLOWS = 1e-4  # the share of that move from which a value is lost
SETTLED = 1e-3  # in standard errors, from the last ridge but one to the last
# A value whose steps shrink by less has no bound. Those of a cloglog's coefficient shrink to 0.7.
UNBOUNDED = 0.6
VANISHES = 0.5  # a value that each weaker ridge cuts to below this share is on its way to 0


class Remnant(NamedTuple):
    """Points that tell which values a resample still has. Each is (members, p)."""

    first: NDArray
    middle: NDArray
    last: NDArray
    nudged: NDArray  # the last, had the ridge's centre been moved

    def filled(self, fit: NDArray, reach: NDArray) -> "Remnant":
        """In place of NaN they scatter about the fit, so that whatever reads it is lost."""
        pairs = zip(self, (-3, -3, 0, 3), strict=True)
        return Remnant(*(np.where(np.isnan(self.last), fit + k * reach, x) for x, k in pairs))


def reach_of(known: Known) -> NDArray:
    """About a standard error. A cluster's own effect may have none, and must still be moved."""
    return uneven(len(known.theta)) * np.asarray(known.unit + 1e-3 * np.abs(known.theta))


@np.errstate(all="ignore")
def under_ridge(
    solution: Solution,
    reach: NDArray,
    slopes: OfMembers,
    members: NDArray,
    starts: NDArray,
    other: OfMembers | None = None,
) -> Remnant:
    """The points, which are NaN for a parameter that has no root even so.

    `slopes` gives U followed by its Jacobian, as (members, p, 1 + p). If that has a trace of weight
    in place of 0, `other` gives U with another trace: what differs between them is lost.
    """
    fit, pull = solution.theta, solution.jacobian

    def linearise(ridge: float, thetas: Array, running: Array) -> tuple[NDArray, NDArray]:
        both = slopes(np.asarray(thetas), members[running])
        value = both[..., 0] + ridge * np.asarray(thetas - fit) @ pull.T
        return value, both[..., 1:] + ridge * pull

    # A lost parameter's steps must be judged on the fit's scale, even if its scores are all 0.
    meat, points = solution.meat + (pull * (1e-3 * reach) ** 2) @ pull.T, [starts]
    for ridge in RIDGES:
        root = newton(functools.partial(linearise, ridge), points[-1], meat, max_steps=STEPS)
        points.append(np.asarray(root.theta))
    value, jacobian = linearise(RIDGES[-1], points[-1], np.arange(len(members)))
    # In a stack, the earlier equations may have their root though a later one has none.
    found = np.abs(value @ solution.inverse.T) < RESIDUAL * reach
    found &= at_optima(jacobian, solution.policy.optima)[:, None]
    inverse = np.asarray(invert(jacobian).inflated)
    follows = RIDGES[-1] * inverse @ (pull @ reach)
    nudged = points[-1] + NUDGE * follows
    if other is not None:
        change = other(points[-1], members) - slopes(points[-1], members)[..., 0]
        found &= np.abs(change @ solution.inverse.T) < RESIDUAL * reach
    else:  # a plain root has been refused for a reason
        found &= ~(found & (np.abs(follows) < FOLLOWS * reach)).all(axis=1, keepdims=True)
    return Remnant(*(np.where(found, x, np.nan) for x in (*points[1:], nudged)))


@np.errstate(all="ignore")
def surviving(
    values: Callable[[NDArray], NDArray], points: Remnant, fit: NDArray, reach: NDArray
) -> NDArray:
    """(members, outputs): each value, infinite if it runs away, and NaN if it is lost."""
    first, middle, last, nudged = map(values, points)
    # About each value's standard error, from two moves that are unlikely both to cancel.
    moves = NUDGE * reach, NUDGE * reach * (-1) ** np.arange(len(fit))
    here, *moved = (values(np.tile(fit + x, (len(last), 1))) for x in (0, *moves))
    scale, rounding = np.abs(moved - here).max(axis=0) / NUDGE, 1e-12 * np.abs(last)
    step, before = last - middle, middle - first
    settled = np.abs(step) <= SETTLED * scale + rounding
    kept = settled & (np.abs(nudged - last) <= FOLLOWS * NUDGE * scale + rounding)
    unbounded = ~settled & (before != 0) & (step / before > UNBOUNDED)
    # What is left of exp(-infinity) would pass for a tiny ratio, and have a logarithm.
    vanishes = (np.abs(last) < VANISHES * np.abs(middle)) & (
        np.abs(middle) < VANISHES * np.abs(first)
    )
    last = np.where(kept & vanishes, 0.0, last)
    return np.where(
        kept | np.isinf(last), last, np.where(unbounded, np.sign(step) * np.inf, np.nan)
    )
