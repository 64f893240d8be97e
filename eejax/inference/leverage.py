"""Leverage, h_i = d log|det A| / dw_i, and the parameters that one or two clusters carry alone.

Such clusters' residuals are about zero whatever their data, so the sandwich cannot see them.
"""

import jax
import jax.numpy as jnp
import numpy as np

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.core.errors import FEW_CLUSTERS, DataError
from eejax.execution.compiled import compiled
from eejax.execution.derivatives import map_directions
from eejax.fitting.differences import is_differenced
from eejax.fitting.solution import Solution
from eejax.fitting.system import System, Units, VectorFunction, of_multipliers
from eejax.solvers.matrices import invert
from eejax.tracing.modes import NO_DERIVATIVE
from eejax.tracing.traced import is_users, runs_python

# Leverages. One of two clusters has 0.5 or more; once it is gone, the other has 1.
HIGH, WHOLE = 0.4, 0.9
GREATEST_LOSS = 50.0  # the factor by which a parameter's information may fall without them
MOST_TRIED = 30  # clusters that are put back one by one, to count those that carry a parameter
TRACE = 1e-6  # the weight at which a cluster is gone, but the Jacobian still has an inverse
OWN_SHARE = 0.9  # of the variance of an equation, from which one cluster counts as its owner
PROFILE = (
    "If some are nuisance parameters, such as a baseline's jumps or the clusters' own intercepts, "
    "profile them out inside the equation with ee.fixed_point."
)


@compiled(static=1)
def _leverages(
    equation: VectorFunction, theta: Array, data: PyTree, units: Units, inverse: Array
) -> Array:
    weighted, (_, ones) = of_multipliers(equation, theta, data, units)

    def one_parameter(pick: Array) -> Array:
        def entry(multipliers: Array) -> Array:
            change = jax.jvp(lambda x: weighted(x, multipliers), (theta,), (inverse @ pick,))[1]
            return pick @ change

        return jax.grad(entry)(ones)

    at_once = max(1, weighted.directions_at_once(2 * theta.size) // 2)
    return map_directions(one_parameter, jnp.eye(theta.size), at_once)


def leverages(system: System, theta: NDArray, inverse: NDArray) -> NDArray:
    """diag(A_i A^-1) as (clusters, p), where A_i is the derivative of A in the weight of i."""
    return np.asarray(_leverages(system.equation, theta, system.data, system.units, inverse)).T


@np.errstate(all="ignore")
def carried_by_few(solution: Solution) -> tuple[NDArray, NDArray]:
    """The positions of those parameters, and of the clusters that carry them."""
    system, theta, nothing = solution.system, solution.theta, np.zeros(0, np.intp)
    if not solution.concentrated:
        return nothing, nothing

    def without(clusters: NDArray) -> tuple[System, NDArray]:
        reduced = system.reweighted(np.where(clusters, TRACE, 1.0))
        return reduced, np.asarray(invert(reduced.differentiator(theta)(theta).jacobian()).inflated)

    def losses(inverse: NDArray) -> NDArray:
        return np.abs(np.diagonal(inverse @ solution.jacobian))

    try:
        shares = leverages(system, theta, solution.inverse)
    except (DataError, *NO_DERIVATIVE):  # a fit itself needs no second derivatives
        return nothing, nothing
    if not (heavy := shares.sum(axis=1) > HIGH).any():
        return nothing, nothing
    # A callback must not see the weights below, and the noise in differences would swamp them.
    if runs_python(system.equation) or is_differenced(system.equation):
        most = 1 if system.units.clusters < FEW_CLUSTERS else 2
        whole = np.sort(shares, axis=0)[-most:].sum(axis=0) > WHOLE
        return np.flatnonzero(whole), np.flatnonzero(heavy)
    if system.units.clusters < FEW_CLUSTERS:  # all may be heavy, so each is taken out alone
        each = [losses(without(np.arange(len(heavy)) == k)[1]) for k in np.flatnonzero(heavy)]
        vital = np.array(each) > GREATEST_LOSS
        return np.flatnonzero(vital.any(axis=0)), np.flatnonzero(heavy)[vital.any(axis=1)]
    reduced, inverse = without(heavy)
    # Another's leverage can grow only by the factor by which information falls in some direction.
    stretch = np.abs(np.linalg.eigvals(np.nan_to_num(inverse @ solution.jacobian))).max()
    if stretch * np.abs(shares[~heavy]).sum(axis=1).max(initial=0) > WHOLE:
        partners = ~heavy & (leverages(reduced, theta, inverse).sum(axis=1) > WHOLE)
        if partners.any():
            heavy |= partners
            inverse = without(heavy)[1]

    lost, suspects = losses(inverse), np.flatnonzero(heavy)
    thin = lost > GREATEST_LOSS
    if len(suspects) > MOST_TRIED:
        thin &= np.sort(shares, axis=0)[-2:].sum(axis=0) > HIGH
    elif thin.any():
        others = np.arange(len(heavy))
        restored = [losses(without(heavy & (others != k))[1]) for k in suspects]
        thin &= np.sum(restored < lost / 10, axis=0) <= 2
    return np.flatnonzero(thin), suspects


@np.errstate(all="ignore")
def about_owned_parameters(solution: Solution) -> str:
    """For a message on resamples without a root, if a user's parameters belong to one cluster."""
    if not is_users(solution.system.equation):
        return ""
    # Off the root, where a cluster's own equation is not 0.
    beside = solution.theta + 1e-3 * (1 + np.abs(solution.theta))
    squares = solution.system.derivatives(beside)[2] ** 2
    if not (count := np.count_nonzero(squares.max(axis=1) > OWN_SHARE * squares.sum(axis=1))):
        return ""
    return (
        f" Of the parameters, {count:,} {'belongs' if count == 1 else 'each belong'} to one "
        f"cluster, and is lost without it. {PROFILE}"
    )
