"""The parameters that one or two clusters carry alone.

Such clusters' residuals are about zero whatever their data, so the sandwich cannot see them.
"""

import numpy as np

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError
from eejax.fitting.solution import Solution
from eejax.inference.leverage import by_parameter, can_be_probed
from eejax.solvers.matrices import invert
from eejax.tracing.modes import NO_DERIVATIVE
from eejax.tracing.traced import is_users

HIGH, WHOLE = 0.4, 0.9  # leverages: one of two carriers has about 0.5 or more, and both have 1
GREATEST_LOSS = 50.0  # the factor by which a parameter's information may fall without them
MOST_TRIED = 30  # pairs of clusters that are taken out
TRACE = 1e-6  # the weight at which a cluster is gone, but the Jacobian still has an inverse
OWN_SHARE = 0.9  # of the variance of an equation, from which one cluster counts as its owner
PROFILE = (
    "If some are nuisance parameters, such as a baseline's jumps or the clusters' own intercepts, "
    "profile them out inside the equation with ee.fixed_point."
)


@np.errstate(all="ignore")
def carried_by_few(solution: Solution) -> tuple[NDArray, NDArray]:
    """The positions of those parameters, and of the clusters that carry them."""
    system, theta, nothing = solution.system, solution.theta, np.zeros(0, np.intp)
    if not solution.concentrated:
        return nothing, nothing

    try:
        shares = by_parameter(system, theta, solution.inverse)
    except (DataError, *NO_DERIVATIVE):  # a fit itself needs no second derivatives
        return nothing, nothing
    trace = shares.sum(axis=1)
    if not (trace > HIGH).any():
        return nothing, nothing
    # The two clusters that have most of each parameter, and the two that have most of them all.
    columns = np.column_stack([shares, trace / len(theta)]).T
    pairs = np.sort(np.argpartition(columns[:, : system.units.clusters], -2)[:, -2:])
    held = np.take_along_axis(columns, pairs, axis=1).sum(axis=1)
    held[trace[pairs].max(axis=1) <= HIGH] = -np.inf
    order = np.argsort(-held, kind="stable")[: np.isfinite(held).sum()]
    distinct = list(dict.fromkeys(map(tuple, pairs[order])))
    tried = distinct[:MOST_TRIED] if can_be_probed(system) else []
    # Where a pair is not taken out, its shares must tell.
    thin = (held[:-1] > WHOLE) & np.array([tuple(x) not in tried for x in pairs[:-1]])
    carriers = {x for x in pairs[:-1][thin].ravel() if trace[x] > HIGH}
    for pair in tried:
        if (lost := _lost_without(solution, pair)).any():
            heavier = (max(pair, key=trace.__getitem__),)  # the other may be a bystander
            carriers.update(pair if (lost > _lost_without(solution, heavier)).any() else heavier)
            thin |= lost
    return np.flatnonzero(thin), np.array(sorted(carriers), np.intp)


def _lost_without(solution: Solution, clusters: tuple[int, ...]) -> NDArray:
    gone, theta = np.isin(np.arange(len(solution.scores)), clusters), solution.theta
    reduced = solution.system.reweighted(np.where(gone, TRACE, 1.0))
    inverse = np.asarray(invert(reduced.differentiator(theta)(theta).jacobian()).inflated)
    losses = np.nan_to_num(inverse @ solution.jacobian)
    # The second is for a term whose reference level they carry.
    own = np.abs([losses.diagonal(), inverse.diagonal() / solution.inverse.diagonal()])
    # Among collinear terms a diagonal entry can be large, though no direction loses as much.
    return np.minimum(np.fmax(*own), np.abs(np.linalg.eigvals(losses)).max()) > GREATEST_LOSS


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
