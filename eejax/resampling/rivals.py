"""Which of many samples may have a higher maximum than the root that a shortcut found for them.

A root stands if the sample's profile likelihood is lower than it, and rises towards it, at every
point of the policy's grid that could hold a rival. Any other sample must be solved alone.
"""

from typing import NamedTuple

import numpy as np

from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.settings import float64
from eejax.solvers import broyden
from eejax.solvers.matrices import invert
from eejax.solvers.profiles import DECISIVE, NEAR_THE_TOP, NEGLIGIBLE, Grid, Point, profile
from eejax.solvers.root import standard_errors, step_unit
from eejax.solvers.solution import OfMembers
from eejax.solvers.system import System

TOLERANCE = 0.1  # of a step to a profile, in standard errors; its second-order effect is added


class _Station(NamedTuple):
    """A point of the fit's profile, with what leads from it to that of a similar sample."""

    point: Point
    known: broyden.Known  # whose inverse leaves the grid's parameters where they are
    to_slope: NDArray  # (axes, p) from U near the profile to the profile's slope

    def of_samples(self, measure: OfMembers, shift: NDArray, members: NDArray) -> Point:
        """NaN for those whose profile was not reached."""
        last = np.empty((len(members), shift.shape[1] + 1))

        def score(thetas: Array, running: Array) -> NDArray:
            last[running] = measure(np.asarray(thetas) + shift[running], members[running])
            return last[running, :-1]

        reached = np.isfinite(broyden.refit(score, self.known, np.zeros_like(shift)))
        value = np.where(reached, last[:, :-1], np.nan)
        gain = -np.sum(value @ self.known.inverse * value, axis=1) / 2
        return self.point._replace(height=last[:, -1] + gain, slope=value @ self.to_slope.T)


class Rivals:
    """For samples that resemble that of a system, whose root is theta."""

    @float64
    @np.errstate(all="ignore")
    def __init__(self, system: System, grid: Grid, theta: NDArray) -> None:
        self._grid, self._theta = grid, theta
        evaluate = system.on_device().differentiator(theta)
        free = self._free = len(theta) - len(grid.axes)
        self._stations, slopes = [], []
        for point in profile(evaluate, grid, theta, 2 * DECISIVE).values():
            here, inverse = evaluate(point.theta), np.zeros((len(theta), len(theta)))
            jacobian, scores = here.jacobian(), here.scores()
            if free:
                inverse[:free, :free] = invert(jacobian[:free, :free]).matrix
            unit = step_unit(standard_errors(inverse, -jacobian), point.theta)
            to_slope = (np.eye(len(inverse)) - jacobian @ inverse)[free:]
            known = broyden.Known(point.theta, inverse, unit, TOLERANCE, metric=inverse[:0])
            self._stations.append(_Station(point, known, to_slope))
            slopes.append(to_slope @ scores)
        # (clusters, stations, axes) what each cluster adds to the profile's slopes
        self.shares = np.moveaxis(np.array(slopes), -1, 0)
        centred = self.shares[system.units.counted()]
        centred -= centred.mean(axis=0)
        self._variances = np.einsum("csa,csb->sab", centred, centred)

    @np.errstate(all="ignore")
    def doubtful(
        self, measure: OfMembers, roots: NDArray, slopes: NDArray | None = None
    ) -> NDArray:
        """`measure` gives U and then the height.

        For resamples, `slopes` has their totals of `shares`, which spare most of the work.
        """
        solved, tops = np.isfinite(roots).all(axis=1), np.full(len(roots), np.nan)
        doubts = np.zeros(len(roots), bool)
        shift = (roots - self._theta) * (np.arange(len(self._theta)) < self._free)
        for number, station in enumerate(self._stations):
            unknown = solved & ~doubts
            if slopes is not None:  # their error is of a smaller order than their spread
                way = (roots - station.point.theta)[:, self._free :]
                spread = np.sqrt(np.sum(way @ self._variances[number] * way, axis=1))
                # But at the bound, a few large counts may carry the other parameters.
                spread *= 3 if self._grid.position(station.point.theta)[0] == 0 else 1
                unknown &= ~(np.sum(slopes[:, number] * way, axis=1) > spread)
            if len(new := np.flatnonzero(unknown & np.isnan(tops))):
                tops[new] = measure(roots[new], new)[:, -1]
            if len(members := np.flatnonzero(unknown)):
                own = station.of_samples(measure, shift[members], members)
                root, top = roots[members], tops[members]
                rises = own.is_beside(self._grid, root) | (own.rise_towards(root) > NEAR_THE_TOP)
                lower = own.height < top + NEAR_THE_TOP**2
                doubts[members] = ~((rises & lower) | (own.promise < top + NEGLIGIBLE))
        return doubts
