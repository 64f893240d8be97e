"""The one rule for which resamples need their Jacobian checked.

A resample that loses every cluster that identifies some parameter still has roots, and a solver
without a Jacobian would return one. So the clusters are split at random into subsamples, and the
equation is examined on each alone. If nearly all of them identify theta, so many clusters carry
every parameter that no resample will lose them all.

Leverage, d log|det A| / dw, would not do: it is a slope at w = 1, and misses what a risk set loses
when a large cluster goes.
"""

from typing import NamedTuple

import numpy as np

from eejax.inference.weights import GIVEN_WITH_ZEROS, LEAVE_OUT
from eejax.runtime.arrays import NDArray
from eejax.solvers.matrices import WEAKEST_SLOPE, whitening
from eejax.solvers.solution import Solution
from eejax.tracing.traced import runs_python

WEAKEST_SPREAD = 1e-6  # of the variance of a subsample's scores, against that of all the data


class Split(NamedTuple):
    """Of the first `tried` subsamples, `needed` must identify theta."""

    parts: int
    tried: int
    needed: int


# Passing either leaves a chance below 1e-9 that a resample loses a given set of vital clusters:
# they must be in so many subsamples, and then all go undrawn. The first is quick on large data.
SPLITS = {
    "multinomial": (Split(parts=200, tried=4, needed=4), Split(parts=16, tried=16, needed=14)),
    LEAVE_OUT: (Split(parts=2, tried=2, needed=2),),
}


def is_fragile(solution: Solution, scheme: str) -> bool:
    """Whether a resample might lose the clusters that identify a parameter."""
    if scheme not in (*SPLITS, GIVEN_WITH_ZEROS) or solution.theta.size == 0:
        return False  # other schemes leave no cluster out
    if scheme == GIVEN_WITH_ZEROS:  # they need not fall at random
        return True
    if runs_python(solution.system.equation):  # a callback must see only weights of resamples
        return True
    if scheme not in solution.fragile:
        subsamples = _Subsamples(solution)
        solution.fragile[scheme] = not any(subsamples.passes(split) for split in SPLITS[scheme])
    return solution.fragile[scheme]


class _Subsamples:
    def __init__(self, solution: Solution) -> None:
        self.solution, units = solution, solution.system.units
        self.system = solution.system.on_device()._replace(units=units)
        self.shuffled = np.random.default_rng(0).permutation(np.flatnonzero(units.counted()))
        self.whitening = whitening(solution.meat)

    def passes(self, split: Split) -> bool:
        if len(self.shuffled) // split.parts < max(1, len(self.whitening)):
            return False
        passed = failed = 0
        for subsample in np.array_split(self.shuffled, split.parts):
            if self._identifies(subsample):
                passed += 1
            else:
                failed += 1
            if passed == split.needed or failed > split.tried - split.needed:
                break
        return passed == split.needed

    def _identifies(self, subsample: NDArray) -> bool:
        copies = len(self.shuffled) / len(subsample)
        multipliers = np.zeros(len(self.system.units.present))
        multipliers[subsample] = copies
        _, jacobian, scores = self.system.reweighted(multipliers).derivatives(self.solution.theta)
        scores = scores[:, subsample]
        if not (np.isfinite(jacobian).all() and np.isfinite(scores).all()):
            return False
        slopes = np.abs(np.linalg.eigvals(self.solution.inverse @ jacobian))
        # Off the subsample's own root, the curvature of a model such as a exp(b x) can hide a
        # singular Jacobian. The scores show it: they stay in a subspace.
        whitened = self.whitening @ scores
        spreads = np.linalg.eigvalsh(whitened @ whitened.T) / copies
        return bool((slopes > WEAKEST_SLOPE).all() and (spreads > WEAKEST_SPREAD).all())
