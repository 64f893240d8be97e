"""What the default limits and tests rest on: influences that are widened for leverage, and degrees
of freedom that match the noise in their sum of squares.
"""

import numpy as np

from eejax.inference.influence import Linearisation, Moments
from eejax.inference.leverage import leverage
from eejax.runtime.arrays import NDArray
from eejax.solvers.solution import Solution

LARGEST_LEVERAGE = 0.9


class Widened:
    """Each cluster's influence over (1 - leverage)^k, for a test of q values at once.

    For one value k is 1, which is the jackknife to first order. That overstates a variance, and
    with many values the excess adds up, so k = (1 + 1 / q) / 2 falls to where it is unbiased.
    """

    def __init__(self, linear: Linearisation, tested: int = 1) -> None:
        self._linear = linear
        self._factors, self._shift = _widening(linear.solution, (1 + 1 / tested) / 2)

    def influence(self, combinations: NDArray | None = None) -> NDArray:
        found = self._linear.influence(combinations)
        found *= self._factors[: len(found), None]
        if self._shift is not None:
            slopes = self._linear.slopes
            slopes = slopes if combinations is None else combinations @ slopes
            found += self._shift[: len(found)] @ slopes.T
        return found

    def errors_and_freedom(self) -> tuple[NDArray, NDArray]:
        """Of each value."""
        moments = self._linear.moments(self._factors, self._shift)
        return np.sqrt(moments.variance), freedom(moments)


def _widening(solution: Solution, power: float) -> tuple[NDArray, NDArray | None]:
    """Each cluster's factor, and what its influence on theta gains besides."""
    along, across = leverage(solution)
    factors = (1 - np.minimum(along, LARGEST_LEVERAGE)) ** -power
    if not along.any() or not solution.theta.size:
        return factors, None
    if solution.stages or not solution.parts:
        return factors, power * factors[:, None] * across
    # Models that merely stand side by side each keep the limits that they have alone.
    columns = []
    for part in solution.parts:
        own, shift = _widening(part.solution, power)
        widened = own[:, None] * part.solution.influence + (0 if shift is None else shift)
        columns.append(part.placed(widened, len(factors)))
    return factors, np.hstack(columns) - factors[:, None] * solution.influence


@np.errstate(divide="ignore")
def freedom(moments: Moments, tested: int = 1) -> NDArray:
    """q (q + 1) / (sum h^2 - q / n), between q and n - 1. For normal influences it is about n."""
    clusters = np.maximum(moments.clusters, 2)
    excess = np.maximum(tested**2 * moments.squared_shares - tested / clusters, 0)
    return np.maximum(np.minimum(tested * (tested + 1) / excess, clusters - 1), tested)


def joint_freedom(influence: NDArray) -> float:
    """Of the Wishart distribution that has the noise of this (clusters, q) matrix's covariance."""
    hat = np.sum(np.linalg.qr(influence)[0] ** 2, axis=1)
    return float(freedom(Moments.of(hat[None]), influence.shape[1])[0])
