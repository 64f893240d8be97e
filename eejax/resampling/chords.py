"""Resamples of an equation with jumps, by the chord method with the fit's slope throughout.

One that has lost a parameter still has roots, along a ridge. A fading penalty, as in remnants.py,
would be lost among the jumps. So it is solved again from far along the ridge: the values that come
back are its own, and those that stay away are lost.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg

from eejax.parallel.batching import Chunk
from eejax.resampling.fragility import WEAKEST_SLOPE
from eejax.runtime.arrays import NDArray
from eejax.solvers import secant
from eejax.solvers.acceptance import uneven
from eejax.solvers.broyden import FARTHEST
from eejax.solvers.differences import as_written
from eejax.solvers.root import standard_errors, step_unit
from eejax.solvers.solution import Solution

OfChunk: TypeAlias = Callable[[Chunk, NDArray, NDArray], NDArray]  # at the thetas of these members

# Each move along a ridge is so many times the last, whose error the chord must then undo. In the
# end even the intercept beside a calendar year, whose error is huge, has moved by many of those.
STRETCH, MOVES = 20.0, 4
BACK = 2.0  # in standard errors; two roots of a step function can be about one apart


class Chords:
    """`values` is U. `slopes`, U and then its Jacobian, is given if a parameter can be lost."""

    def __init__(self, solution: Solution, values: OfChunk, slopes: OfChunk | None) -> None:
        self._fit, self._inverse = solution.theta, solution.inverse
        self._values, self._slopes = values, slopes
        system, meat = as_written(solution.system), solution.meat
        if system.units.cluster is not None:  # only its units give a cluster's own term a scale
            scores = system._replace(units=system.units.apart()).derivatives(self._fit)[2]
            meat = meat + scores @ scores.T
        self._unit = np.asarray(step_unit(standard_errors(solution.inverse, meat), self._fit))
        widths = secant.HALF_WIDTH * self._unit
        self._whitening = secant.whitening_of(meat, solution.jacobian, widths)
        self._allowed = secant.allowance(len(self._fit), system.units.clusters)

    def roots(self, chunk: Chunk) -> tuple[NDArray, NDArray]:
        """The roots, NaN for those on a ridge, and which of the others are in doubt."""
        roots, plain, ridges = self._from_the_fit(chunk, np.arange(chunk.size))
        return np.where(ridges.any(axis=1, keepdims=True), np.nan, roots), ~plain

    @np.errstate(all="ignore")
    def what_is_left(self, chunk: Chunk, members: NDArray) -> tuple[NDArray, NDArray]:
        """Their roots with NaN for what is lost, and those for which no ridge was confirmed."""
        roots, _, ridges = self._from_the_fit(chunk, members)
        weak, kept = ridges.any(axis=1), np.zeros(roots.shape, bool)
        here, move = roots[weak], STRETCH * ridges[weak]
        for _ in range(MOVES):
            there, solved = self._solve(chunk, members[weak], here + move)
            back = np.abs(there - here) < BACK * self._unit
            kept[weak] = np.where(solved[:, None], back, kept[weak])
            move = np.where(solved[:, None], STRETCH, 1) * (there - here)
        unsettled = np.asarray(kept.all(axis=1) | ~kept.any(axis=1))
        return np.where(kept, roots, np.nan), weak & unsettled

    def _solve(self, chunk: Chunk, members: NDArray, starts: NDArray) -> tuple[NDArray, NDArray]:
        return secant.chord(
            lambda thetas, running: self._values(chunk, thetas, members[running]),
            starts,
            self._inverse,
            self._whitening,
            self._allowed,
            secant.FOR_RESAMPLES,
        )

    def _from_the_fit(self, chunk: Chunk, members: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Where they end, whether that is plainly a root, and a step along any ridge through it."""
        roots, plain = self._solve(chunk, members, np.tile(self._fit, (len(members), 1)))
        plain &= (np.abs(roots - self._fit) <= FARTHEST * self._unit).all(axis=1)
        ridges = np.zeros_like(roots)
        if self._slopes is not None and plain.any():
            slopes = self._inverse @ self._slopes(chunk, roots[plain], members[plain])[..., 1:]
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
