"""The policy for an equation with jumps, in which differences stand in for derivatives.

A batch is solved by the chord method, with the fit's slope throughout. A member that has lost a
parameter still has roots, along a ridge. A vanishing penalty, as in remnants.py, would be lost
among the jumps. So it is solved again from far along the ridge: the values that come back are its
own, and those that stay away are lost.
"""

import dataclasses

import numpy as np
from scipy import linalg

from eejax.runtime.arrays import NDArray
from eejax.solvers import secant
from eejax.solvers.acceptance import uneven
from eejax.solvers.broyden import FARTHEST
from eejax.solvers.differences import as_written, by_coordinates, differenced, solve_by_differences
from eejax.solvers.matrices import WEAKEST_SLOPE
from eejax.solvers.nearby import Faults, faults, stepped
from eejax.solvers.root import Root, Status, standard_errors, step_unit
from eejax.solvers.solution import Approach, Batch, Policy, Solution, as_given
from eejax.solvers.system import System

# Each move along a ridge is so many times the last, whose error the chord must then undo. In the
# end even the intercept beside a calendar year, whose error is huge, has moved by many of those.
STRETCH, MOVES = 20.0, 4
BACK = 2.0  # in standard errors; two roots of a step function can be about one apart


@dataclasses.dataclass(frozen=True)
class BySecant(Policy):
    approaches: tuple[Approach, ...] = (as_given, by_coordinates)
    evaluations = secant.FOR_RESAMPLES.steps

    def attempt(
        self, system: System, theta: NDArray, *, reported: bool, near: bool = False
    ) -> tuple[Solution, Root]:
        return solve_by_differences(system, self, theta)

    def slope(self, solution: Solution, root: Root) -> tuple[Solution, Root]:
        if root.status != Status.CONVERGED:
            return solution, root
        if (found := differenced(solution, exact=False)) is None:
            return solution, root._replace(status=Status.NO_SLOPE)
        return with_jumps_in_weights(found), root

    def refit(self, batch: Batch) -> tuple[NDArray, NDArray]:
        roots, plain, ridges = _Chords(batch).from_the_fit(np.arange(batch.size))
        return np.where(ridges.any(axis=1, keepdims=True), np.nan, roots), ~plain

    def remnant(self, batch: Batch, members: NDArray) -> tuple[NDArray, ...]:
        left, doubtful = _Chords(batch).what_is_left(members)
        for row in np.flatnonzero(doubtful):
            left[row] = batch.alone(int(members[row]))
        return left, left, left, left


def faults_of(solution: Solution, *, in_theta: bool = True) -> Faults:
    """The parameters that jump or stay flat as the weights move, and theta with them if asked."""
    step = stepped(as_written(solution.system), solution.inverse)
    return faults(step, solution.theta, solution.influence * in_theta)


def marked(solution: Solution, irregular: NDArray) -> Solution:
    places = {*solution.irregular, *np.flatnonzero(irregular).tolist()}
    return dataclasses.replace(solution, irregular=tuple(sorted(places)))


def with_jumps_in_weights(solution: Solution) -> Solution:
    """Differences in theta do not mend jumps in w, such as those of a weighted median."""
    missed = faults_of(solution, in_theta=False).jumps
    if not solution.influence.any(axis=0).all():
        missed |= faults_of(solution).flat
    return marked(solution, missed)


class _Chords:
    def __init__(self, batch: Batch) -> None:
        self._batch, solution = batch, batch.solution
        self._fit, self._inverse = solution.theta, solution.inverse
        system, meat = as_written(solution.system), solution.meat
        if system.units.cluster is not None:  # only its units give a cluster's own term a scale
            scores = system._replace(units=system.units.apart()).derivatives(self._fit)[2]
            meat = meat + scores @ scores.T
        self._unit = np.asarray(step_unit(standard_errors(solution.inverse, meat), self._fit))
        widths = secant.HALF_WIDTH * self._unit
        self._whitening = secant.whitening_of(meat, solution.jacobian, widths)
        self._allowed = secant.allowance(len(self._fit), system.units.clusters)

    @np.errstate(all="ignore")
    def what_is_left(self, members: NDArray) -> tuple[NDArray, NDArray]:
        """Their roots with NaN for what is lost, and those for which no ridge was confirmed."""
        roots, _, ridges = self.from_the_fit(members)
        weak, kept = ridges.any(axis=1), np.zeros(roots.shape, bool)
        here, move = roots[weak], STRETCH * ridges[weak]
        for _ in range(MOVES):
            there, solved = self._solve(members[weak], here + move)
            back = np.abs(there - here) < BACK * self._unit
            kept[weak] = np.where(solved[:, None], back, kept[weak])
            move = np.where(solved[:, None], STRETCH, 1) * (there - here)
        unsettled = np.asarray(kept.all(axis=1) | ~kept.any(axis=1))
        return np.where(kept, roots, np.nan), weak & unsettled

    def _solve(self, members: NDArray, starts: NDArray) -> tuple[NDArray, NDArray]:
        return secant.chord(
            lambda thetas, running: self._batch.values(thetas, members[running]),
            starts,
            self._inverse,
            self._whitening,
            self._allowed,
            secant.FOR_RESAMPLES,
        )

    def from_the_fit(self, members: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Where they end, whether that is plainly a root, and a step along any ridge through it."""
        roots, plain = self._solve(members, np.tile(self._fit, (len(members), 1)))
        plain &= (np.abs(roots - self._fit) <= FARTHEST * self._unit).all(axis=1)
        ridges = np.zeros_like(roots)
        if self._batch.checks_all and plain.any():
            slopes = self._inverse @ self._batch.slopes(roots[plain], members[plain])[..., 1:]
            scaled = np.nan_to_num(slopes) * self._unit / self._unit[:, None]
            ridges[plain] = self._unit * np.array([_along_ridge(x) for x in scaled])
        return roots, plain, ridges


def _along_ridge(slope: NDArray) -> NDArray:
    """A direction in which U is flat, or 0. Each flat dimension moves some parameter by about 1."""
    count = int(np.sum(np.abs(np.linalg.eigvals(slope)) <= WEAKEST_SLOPE))
    if not count:
        return np.zeros(len(slope))
    flat = np.linalg.svd(slope)[2][-count:]
    leading = linalg.qr(flat, pivoting=True)[-1][:count]
    return uneven(count) @ np.linalg.solve(flat[:, leading], flat)
