"""The values that one or two clusters carry alone.

Such clusters' residuals are about zero whatever their data, so the sandwich cannot see them.
"""

import dataclasses
import functools
from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np

from eejax.inference import quantities
from eejax.inference.leverage import WHOLE, by_parameter
from eejax.inference.quantities import Quantity, linear_in_theta
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError
from eejax.solvers.differences import is_differenced
from eejax.solvers.matrices import invert
from eejax.solvers.solution import Carriers, Solution
from eejax.tracing.modes import NO_DERIVATIVE
from eejax.tracing.traced import is_users, runs_python

HIGH = 0.4  # the greater of two carriers has a leverage of about 0.5 or more
GREATEST_LOSS = 50.0  # the factor by which a parameter's information may fall without them
MOST_TRIED = 30  # pairs of clusters that are taken out
TRACE = 1e-6  # the weight at which a cluster is gone, but the Jacobian still has an inverse
OWN_SHARE = 0.9  # of the variance of an equation, from which one cluster counts as its owner
PROFILE = (
    "If some are nuisance parameters, such as a baseline's jumps or the clusters' own intercepts, "
    "profile them out inside the equation with ee.fixed_point."
)


@np.errstate(all="ignore")
def carried_by_few(solution: Solution, quantity: Quantity) -> tuple[NDArray, list[int]]:
    """Which values they are, and the clusters that carry them."""
    lost, named = np.zeros(quantity.size, bool), set[int]()
    leading = functools.cache(functools.partial(_leading_parameter, solution, quantity))
    for clusters, parameter in _carriers(solution):
        if parameter is None:
            own = _lost_without(solution, quantity, clusters)
        else:
            own = leading() == parameter
        lost, named = lost | own, named | set(clusters if own.any() else ())
    if is_users(quantity.function) and not runs_python(quantity.function):
        for clusters, own in _undefined_without(solution, quantity):
            lost, named = lost | own, named | set(clusters)
    return lost, sorted(named)


def _undefined_without(
    solution: Solution, quantity: Quantity
) -> Iterator[tuple[tuple[int, ...], NDArray]]:
    """One or two clusters, and the values that need them, as a mean over just those does.

    Their influence on it is 0, so they are found by bisection. Any two are both absent from one of
    three thirds of the sample.
    """
    if not quantities.reads_weights(solution, quantity):
        return
    everyone = np.arange(len(solution.scores))

    def undefined(gone: Sequence[int] | NDArray) -> NDArray:
        reduced = solution.system.reweighted(1.0 * ~np.isin(everyone, gone))
        values = quantities.evaluate(dataclasses.replace(solution, system=reduced), quantity)
        return ~np.isfinite(values)

    def last_needed(gone: NDArray, needed: list[int], k: int) -> int:
        counts = range(1, len(gone))
        return gone[bisect_left(counts, True, key=lambda x: undefined([*needed, *gone[:x]])[k])]

    for gone in (everyone[everyone % 3 != third] for third in range(3)):
        pending = undefined(gone)
        for _ in range(MOST_TRIED):
            if not pending.any():
                break
            k, needed = int(pending.argmax()), list[int]()
            while len(needed) < 2 and not undefined(needed)[k]:
                needed.append(last_needed(gone, needed, k))
            if (own := undefined(needed))[k]:
                yield tuple(needed), own
            pending[k], pending[own] = False, False


def _carriers(solution: Solution) -> list[Carriers]:
    if not solution.carriers:
        parts, first = solution.stages or solution.parts, 0
        found = _search(solution) if solution.concentrated and not parts else []
        for part in parts:
            for clusters, parameter in _carriers(part.solution):
                placed = clusters if part.position is None else part.position[list(clusters)]
                found.append(
                    Carriers(tuple(placed), None if parameter is None else first + parameter)
                )
            first += len(part.solution.theta)
        solution.carriers.append(found)
    return solution.carriers[0]


def _search(solution: Solution) -> list[Carriers]:
    system, theta = solution.system, solution.theta
    try:
        shares = by_parameter(system, theta, solution.inverse)
    except (DataError, *NO_DERIVATIVE):  # a fit itself needs no second derivatives
        return []
    trace = shares.sum(axis=1)
    # The two clusters that have most of each parameter, and the two that have most of them all.
    # Where the equation is not convex, a share can be negative.
    columns = np.column_stack([shares, trace / len(theta)]).T
    pairs = np.sort(np.argpartition(np.abs(columns[:, : system.units.clusters]), -2)[:, -2:])
    held = np.take_along_axis(columns, pairs, axis=1).sum(axis=1)
    distinct = list(dict.fromkeys(map(tuple, pairs[np.argsort(-held, kind="stable")])))
    tried = [] if runs_python(system.equation) else distinct[:MOST_TRIED]
    # Where a pair is not taken out, its shares must tell.
    found = [
        Carriers(tuple(x for x in pairs[k] if trace[x] > HIGH), k)
        for k in np.flatnonzero(held[:-1] > WHOLE).tolist()
        if tuple(pairs[k]) not in tried
    ]
    every = linear_in_theta(np.eye(len(theta)))
    for pair in tried:
        if (lost := _lost_without(solution, every, pair)).any():
            heavier = (max(pair, key=trace.__getitem__),)  # the other may be a bystander
            both = (lost > _lost_without(solution, every, heavier)).any()
            found.append(Carriers(pair if both else heavier))
    return list(dict.fromkeys(found))


def _lost_without(solution: Solution, quantity: Quantity, clusters: tuple[int, ...]) -> NDArray:
    gone, theta = np.isin(np.arange(len(solution.scores)), clusters), solution.theta
    reduced = solution.system.reweighted(np.where(gone, TRACE, 1.0))
    inverse = np.asarray(invert(reduced.differentiator(theta)(theta).jacobian()).inflated)
    losses = np.nan_to_num(inverse @ solution.jacobian)
    # Among collinear terms a value can seem to lose much, though no direction does.
    if np.abs(np.linalg.eigvals(losses)).max() <= GREATEST_LOSS:
        return np.zeros(quantity.size, bool)
    # Without them, a mean over the sample no longer reads their own terms.
    slopes = quantities.slopes(dataclasses.replace(solution, system=reduced), quantity)

    def growth(after: NDArray, before: NDArray) -> NDArray:
        return np.abs(np.sum(slopes @ after * slopes, 1) / np.sum(slopes @ before * slopes, 1))

    lost = growth(inverse, solution.inverse) > GREATEST_LOSS  # in the model-based variance
    if is_differenced(solution.system.equation):  # whose zeros are too rough for the next
        return lost
    scales = np.diag(_variances(solution))  # this also holds where A is not symmetric
    return lost | (growth(losses @ scales, scales) > GREATEST_LOSS)


def _variances(solution: Solution) -> NDArray:
    """Rough ones, to weigh the parameters by whatever their units."""
    own = np.abs(solution.inverse.diagonal())
    return np.where(own > 0, own, 1.0)


def _leading_parameter(solution: Solution, quantity: Quantity) -> NDArray:
    slopes = quantities.slopes(solution, quantity)
    return np.where(slopes.any(axis=1), np.argmax(slopes**2 * _variances(solution), axis=1), -1)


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
