"""The one rule for which resamples need their Jacobian checked.

A resample that loses every cluster that identifies some parameter still has roots, and a solver
without a Jacobian would return one. So the clusters are split at random into subsamples, and the
equation is examined on each alone. If nearly all of them identify theta, so many clusters carry
every parameter that no resample will lose them all.

Leverage, d log|det A| / dw, would not do: it is a slope at w = 1, and misses what a risk set loses
when a large cluster goes.
"""

from collections.abc import Callable, Sequence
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
        system, units = solution.system.on_device(), solution.system.units

        def derivatives(multipliers: NDArray) -> tuple[NDArray, ...]:
            own = system._replace(units=units).reweighted(multipliers[0])
            return tuple(x[None] for x in own.derivatives(solution.theta))

        one = units.counted()[None], solution.inverse[None], solution.meat[None]
        solution.fragile[scheme] = bool(are_fragile(derivatives, *one, scheme)[0])
    return solution.fragile[scheme]


def are_fragile(
    derivatives: Callable[[NDArray], Sequence[NDArray]],
    counted: NDArray,
    inverse: NDArray,
    meat: NDArray,
    scheme: str,
) -> NDArray:
    """For a batch. From multipliers, `derivatives` gives U, its Jacobian and its scores."""
    whiten, sizes = whitening(meat), counted.sum(axis=1, keepdims=True)
    # Each cluster's place in a random order, in which those that do not count come last.
    order = np.random.default_rng(0).random(counted.shape[1]) + ~counted
    places, fragile = order.argsort().argsort(), np.ones(len(counted), bool)

    def identifies(subsample: NDArray) -> NDArray:
        copies = sizes / np.maximum(subsample.sum(axis=1, keepdims=True), 1)
        _, jacobian, scores = derivatives(subsample * copies)
        # Off the subsample's own root, the curvature of a model such as a exp(b x) can hide a
        # singular Jacobian. The scores show it: they stay in a subspace.
        whitened = whiten @ np.where(subsample[:, None], scores, 0.0)
        both = inverse @ jacobian, whitened @ whitened.mT / copies[..., None]
        finite = np.isfinite(sum(x.sum(axis=(1, 2)) for x in both))
        slope, spread = (np.where(finite[:, None, None], x, 0.0) for x in both)
        steep = (np.abs(np.linalg.eigvals(slope)) > WEAKEST_SLOPE).all(axis=1)
        return np.asarray(steep & (np.linalg.eigvalsh(spread) > WEAKEST_SPREAD).all(axis=1))

    for parts, tried, needed in SPLITS[scheme]:
        undecided = fragile & (sizes[:, 0] // parts >= max(1, whiten.shape[1]))
        passed = np.zeros(len(counted), int)
        for part in range(tried):
            if not undecided.any():
                break
            passed += undecided & identifies(places * parts // sizes == part)
            undecided &= (passed < needed) & (passed + tried - part > needed)
        fragile &= passed < needed
    return fragile
