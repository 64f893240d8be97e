"""The robust (generalised) score test of L theta = c, and the limits that invert it.

The equation is solved under the constraint, so its variance is that of the null hypothesis.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.settings import float64
from eejax.solvers.by_newton import FALLBACK_STEPS, ByNewton
from eejax.solvers.by_secant import BySecant
from eejax.solvers.differences import is_differenced
from eejax.solvers.fallbacks import with_fallbacks
from eejax.solvers.matrices import invert, is_regular_covariance, unit_diagonal
from eejax.solvers.root import sensitivity, step_unit
from eejax.solvers.solution import Policy, Solution, as_given
from eejax.solvers.solving import root_or_nan
from eejax.solvers.system import VectorFunction, shares_of

GROWTH = 1.5  # of the distance from the estimate, in each step of the search for a limit
FARTHEST = 1e4  # standard errors, beyond which a limit counts as infinite
LEVELLED = 1e-3  # the share by which a statistic that has reached its asymptote may still change
RETREATS = 6  # halvings of a step that has left the equation's domain
# In standard errors, where the test is tried again beyond a limit.
BEYOND = np.array([3, 4.5, 7, 10, 16, 32, 64, 200, 1e3, FARTHEST])
REFINEMENTS = 12  # of the search between two of those, where the statistic may come down


@dataclasses.dataclass(frozen=True)
class _Constrained:
    """N'U(origin + N x), where N spans the null space of L. It is 0 where U = L' lambda."""

    equation: VectorFunction

    def __call__(self, free: Array, data: PyTree, w: Array) -> Array:
        own, origin, null_space = data
        return self.equation(origin + null_space @ free, own, w) @ null_space


class ScoreTest:
    """For one matrix L, and any c."""

    def __init__(self, solution: Solution, matrix: NDArray) -> None:
        self._solution, self._matrix = solution, matrix
        # In units of the standard errors, the null space is well scaled.
        unit = np.asarray(step_unit(sensitivity(solution.inverse, solution.meat), solution.theta))
        self._null_space = (
            unit[:, None] * np.linalg.qr((matrix * unit).T, "complete")[0][:, len(matrix) :]
        )
        # How theta moves with c: exactly so if U is linear, and otherwise a start.
        along = solution.inverse @ matrix.T
        if np.linalg.matrix_rank(unit_diagonal(matrix @ along)[0]) < len(matrix):
            along = unit[:, None] ** 2 * matrix.T
        self._along = along @ np.linalg.inv(matrix @ along)
        self._last = solution.theta

    def _root(self, constants: NDArray, fallbacks: bool) -> NDArray:
        solution, null_space = self._solution, self._null_space
        starts = [
            x + self._along @ (constants - self._matrix @ x)
            for x in (self._last, *solution.policy.starts)
        ]
        if not null_space.size:
            return starts[0]
        equation, data, _ = solution.system
        system = solution.system._replace(
            equation=_Constrained(equation), data=(data, starts[0], null_space)
        )
        free = np.linalg.lstsq(null_space, (np.array(starts) - starts[0]).T)[0].T
        distinct = tuple({x.tobytes(): x for x in free}.values())
        policy: Policy = ByNewton(distinct, with_fallbacks())
        if is_differenced(equation):
            policy = BySecant(distinct if fallbacks else distinct[:1], (as_given,))
        elif not fallbacks:
            policy = ByNewton(distinct[:1], max_steps=FALLBACK_STEPS)
        return starts[0] + null_space @ root_or_nan(system, policy)

    def statistic(self, constants: NDArray) -> float:
        """v' (L A^-1 B A^-T L')^-1 v with v = L A^-1 U; NaN if the constraint leaves no root."""
        return float(np.sum(self.whitened(constants) ** 2))

    @float64
    @np.errstate(all="ignore")
    def whitened(self, constants: NDArray, fallbacks: bool = True) -> NDArray:
        """v in its standard deviations. Its sign does not turn where A is singular."""
        system, undefined = self._solution.system, np.full(len(constants), np.nan)
        if not np.isfinite(theta := self._root(constants, fallbacks)).all():
            return undefined
        value, jacobian, scores = system.derivatives(theta)
        if not all(np.isfinite(x).all() for x in (value, jacobian, scores)):
            return undefined
        if not self._solution.scale_free:
            scores = shares_of(value, scores, system.units)
        inverse = invert(jacobian)
        rows = self._matrix @ np.asarray(inverse.matrix) * np.linalg.slogdet(jacobian)[0]
        variance = (rows @ scores) @ (rows @ scores).T
        if inverse.flat.any() or not is_regular_covariance(variance):
            return undefined
        self._last, (correlation, scale) = theta, unit_diagonal(variance)
        return np.linalg.solve(np.linalg.cholesky(correlation), rows @ value * scale)


def score_limits(solution: Solution, row: NDArray, z: float) -> list[float]:
    """The least and the greatest value of row @ theta that the test accepts."""
    estimate, error = row @ solution.theta, float(np.linalg.norm(solution.influence @ row))

    def limit(move: float) -> float:
        test = ScoreTest(solution, row[None])

        @functools.cache
        def signed(distance: float, fallbacks: bool = True) -> float:
            constants = np.array([estimate + distance * move])
            return test.whitened(constants, fallbacks)[0] / z if distance else 0.0

        return estimate + move * _last_accepted(signed, z)

    return [limit(-error), limit(error)] if error > 0 else [np.nan, np.nan]


def _last_accepted(signed: Callable[..., float], first: float) -> float:
    """The greatest distance at which |signed| is below 1, as it is at 0.

    The robust statistic is bounded, and far from the estimate it may level off or fall again.
    """
    end = _end_of_stretch(signed, 0.0, first)
    if not np.isfinite(end):
        return end
    # Far out there is often no root, and fallbacks would take long to find that.
    near = max(_accepted_beyond(functools.partial(signed, fallbacks=False), end), default=0.0)
    return _end_of_stretch(signed, near, GROWTH * near) if near else end


def _accepted_beyond(signed: Callable[[float], float], end: float) -> Iterator[float]:
    """Points of a grid, and of the gaps in which the statistic changes sign or has a dip."""
    from scipy.optimize import minimize_scalar

    grid = [end]
    for far in BEYOND[1.1 * end < BEYOND].tolist():
        if np.isnan(signed(far)):
            return
        grid.append(far)
        near, lowest = grid[-2], far
        if abs(signed(far)) >= 1 and signed(near) * signed(far) < 0:
            for _ in range(2 * REFINEMENTS):
                if not abs(signed(lowest := (near + far) / 2)) >= 1:
                    break
                near, far = (lowest, far) if signed(lowest) * signed(far) < 0 else (near, lowest)
        elif abs(signed(far)) >= 1 and len(grid) > 2:
            before, middle, after = (abs(signed(x)) for x in grid[-3:])
            # So deep a dip may reach 1 between the points.
            if middle < min(before, after) and middle - 1 < max(before, after) - middle:
                lowest = minimize_scalar(
                    lambda x: np.fmin(abs(signed(x)), FARTHEST),
                    bounds=(grid[-3], far),
                    options={"maxiter": REFINEMENTS},
                ).x
        if abs(signed(lowest)) < 1:
            yield lowest


def _end_of_stretch(signed: Callable[[float], float], near: float, far: float) -> float:
    """Where |signed| next reaches 1: infinite if it never does, and NaN if that is unclear."""
    from scipy.optimize import brentq

    def excess(distance: float) -> float:
        return abs(signed(distance)) - 1

    retreats, rise, shortest = 0, np.inf, 1e-3 * far
    while far < FARTHEST:
        if np.isnan(value := excess(far)):
            if rise <= 0 or retreats == RETREATS:
                return np.inf if rise <= 0 else np.nan
            far, retreats = (near + far) / 2, retreats + 1
        elif value >= 0:
            try:
                return float(brentq(excess, near, far, xtol=1e-9))
            except ValueError:  # there is no root somewhere between
                return np.nan
        else:
            rise = value - excess(near)
            if not retreats and abs(rise) < LEVELLED * -value:
                break
            near, far = far, (GROWTH * far if not retreats else far + (far - near) / 2)
            if far - near < shortest:
                return np.nan
    return np.inf
