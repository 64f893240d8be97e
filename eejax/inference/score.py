"""The robust (generalised) score test of L theta = c, and the limits that invert it.

The equation is solved under the constraint, so its variance is that of the null hypothesis.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.core.runtime import float64
from eejax.fitting.fallbacks import with_fallbacks
from eejax.fitting.solution import Policy, Solution
from eejax.fitting.solving import root_or_nan
from eejax.fitting.system import VectorFunction, shares_of
from eejax.solvers.matrices import invert, is_regular_covariance, unit_diagonal
from eejax.solvers.root import sensitivity, step_unit

GROWTH = 1.5  # of the distance from the estimate, in each step of the search for a limit
FARTHEST = 1e4  # standard errors, beyond which a limit counts as infinite
LEVELLED = 1e-3  # the share by which a statistic that has reached its asymptote may still change
RETREATS = 6  # halvings of a step that has left the equation's domain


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

    def _root(self, constants: NDArray) -> NDArray:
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
        distinct, secant = tuple({x.tobytes(): x for x in free}.values()), solution.policy.secant
        policy = Policy(distinct, secant=True) if secant else Policy(distinct, with_fallbacks())
        return starts[0] + null_space @ root_or_nan(system, policy)

    @float64
    @np.errstate(all="ignore")
    def statistic(self, constants: NDArray) -> float:
        """v' (L A^-1 B A^-T L')^-1 v with v = L A^-1 U; NaN if the constraint leaves no root."""
        system = self._solution.system
        if not np.isfinite(theta := self._root(constants)).all():
            return np.nan
        value, jacobian, scores = system.derivatives(theta)
        if not all(np.isfinite(x).all() for x in (value, jacobian, scores)):
            return np.nan
        if not self._solution.scale_free:
            scores = shares_of(value, scores, system.units)
        inverse = invert(jacobian)
        rows = self._matrix @ np.asarray(inverse.matrix)
        variance = (rows @ scores) @ (rows @ scores).T
        if inverse.flat.any() or not is_regular_covariance(variance):
            return np.nan
        self._last, (correlation, scale) = theta, unit_diagonal(variance)
        step = rows @ value * scale
        return float(step @ np.linalg.solve(correlation, step))


def score_limits(solution: Solution, row: NDArray, z: float) -> list[float]:
    """The ends of the stretch about the estimate in which the test of row @ theta accepts."""
    estimate, error = row @ solution.theta, float(np.linalg.norm(solution.influence @ row))
    limits = []
    for move in (-error, error):
        test = ScoreTest(solution, row[None])

        def excess(distance: float, test: ScoreTest = test, move: float = move) -> float:
            return test.statistic(np.array([estimate + distance * move])) ** 0.5 / z - 1

        limits.append(estimate + move * _first_zero(excess, z) if error > 0 else np.nan)
    return limits


def _first_zero(excess: Callable[[float], float], first: float) -> float:
    """Of a function that is -1 at 0: infinite if it stays below 0, and NaN if that is unclear.

    The robust statistic is bounded, and far from the estimate it may level off or fall again.
    """
    from scipy.optimize import brentq

    near, far, retreats, rise, known = 0.0, first, 0, np.inf, {0.0: -1.0}

    def remembered(distance: float) -> float:
        if distance not in known:
            known[distance] = excess(distance)
        return known[distance]

    while far < FARTHEST:
        if np.isnan(value := remembered(far)):
            if rise <= 0 or retreats == RETREATS:
                return np.inf if rise <= 0 else np.nan
            far, retreats = (near + far) / 2, retreats + 1
        elif value >= 0:
            try:
                return float(brentq(remembered, near, far, xtol=1e-9))
            except ValueError:  # there is no root somewhere between
                return np.nan
        else:
            rise = value - known[near]
            if not retreats and abs(rise) < LEVELLED * -value:
                break
            near, far = far, (GROWTH * far if not retreats else far + (far - near) / 2)
            if far - near < 1e-3 * first:
                return np.nan
    return np.inf
