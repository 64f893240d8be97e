"""The one driver: it follows a policy for a fit, and for a batch of resamples or data sets."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.runtime.settings import float64
from eejax.solvers import profiles
from eejax.solvers.differences import as_written
from eejax.solvers.remnants import Remnant, reach_of
from eejax.solvers.root import Root, Status
from eejax.solvers.solution import Batch, Part, Policy, Solution
from eejax.solvers.system import Evaluations, System

ZERO = 1e-10  # in standard errors


@float64
@np.errstate(all="ignore")
def solve(system: System, policy: Policy, *, reported: bool = True) -> tuple[Solution, Root]:
    """The first root that is accepted; failing that, how the first attempt ended.

    With a grid, it is the highest maximum. Unless its errors are to be `reported`, nothing asks
    whether a few clusters carry it.
    """
    system, failure = as_written(system), None
    if policy.grid is not None:
        return _highest_maximum(system, policy, policy.grid, reported)
    for solution, root in _attempts(system, policy, reported):
        if root.status == Status.CONVERGED:
            return solution, root
        failure = failure or (solution, root)
    if failure is None:  # no approach could leave the start
        solution, root = policy.attempt(system, policy.starts[0], reported=False, near=True)
        return solution, root._replace(theta=policy.starts[0], status=Status.NOT_FINITE)
    return failure


def _attempts(system: System, policy: Policy, reported: bool) -> Iterator[tuple[Solution, Root]]:
    for start in (x for x in policy.starts if np.isfinite(x).all()):
        for number, approach in enumerate(policy.approaches):
            for theta in approach(system, start):
                if np.isfinite(theta).all():
                    yield policy.attempt(system, theta, reported=reported, near=number > 0)


def solve_across_jumps(system: System, policy: Policy) -> tuple[Solution, Root]:
    """As `solve`, for an equation that a user wrote, which may have jumps."""
    return policy.slope(*solve(system, policy))


def _highest_maximum(
    system: System, policy: Policy, grid: profiles.Grid, reported: bool
) -> tuple[Solution, Root]:
    """The best of the attempts from the peaks of the profile, or else from the start."""
    start = policy.starts[0]
    evaluate = Evaluations(system, start).at
    points = profiles.profile(evaluate, grid, start)

    def attempt(theta: NDArray) -> tuple[float, Solution, Root]:
        solution, root = policy.attempt(system, theta, reported=reported)
        within = (np.abs(solution.theta[-len(grid.axes) :]) <= grid.limits).all()
        stands = root.status == Status.CONVERGED and within
        return float(evaluate(solution.theta).height()) if stands else -np.inf, solution, root

    found, top = list[tuple[float, Solution, Root]](), -np.inf
    for peak in profiles.peaks(grid, points):
        known = any(peak.height < y and peak.is_beside(grid, x.theta) for y, x, _ in found)
        if known or peak.promise < top + profiles.NEGLIGIBLE:
            continue
        if np.isfinite(near := profiles.climb(evaluate, grid, peak.theta)).all():
            found.append(attempt(near))
            top = max(top, found[-1][0])
    if top == -np.inf:
        found.append(attempt(start))
    top, solution, root = max(found, key=lambda x: x[0])
    # Where the likelihood goes on rising to the limits, a maximum far below that is no answer.
    highest = max((float(x.height) for x in points.values()), default=top)
    if root.status == Status.CONVERGED and not top > highest - profiles.DECISIVE:
        root = root._replace(status=Status.NO_ROOT)
    return solution, root


def refit(whole: Part, multipliers: NDArray) -> NDArray:
    """The root when each cluster of the whole counts so many times; NaN where there is none."""
    roots = [np.zeros(0)]
    for part in whole.separately():
        policy = part.solution.policy
        if policy.pilot is not None:
            picked = refit(policy.pilot.within(part.position), multipliers)
            starts = tuple(np.append(picked, start[len(picked) :]) for start in policy.starts)
            policy = dataclasses.replace(policy, starts=starts)
        roots.append(
            root_or_nan(part.solution.system.reweighted(part.multipliers(multipliers)), policy)
        )
    return np.concatenate(roots)


def root_or_nan(system: System, policy: Policy) -> NDArray:
    if np.isfinite(policy.starts).all(axis=1).any():  # a pilot may have failed
        solution, root = solve(system, policy, reported=False)
        if root.status != Status.CONVERGED and (other := policy.last_resort(system)):
            solution, root = solve(system, other)
        if root.status == Status.CONVERGED:
            return solution.theta
    return np.full_like(policy.starts[0], np.nan)


@np.errstate(all="ignore")
def roots(batch: Batch) -> NDArray:
    """(members, p), NaN where there is none. Shortcuts settle only those that are plain."""
    found, doubtful = batch.solution.policy.refit(batch)
    doubtful |= batch.rivalled(np.where(doubtful[:, None], np.nan, found))
    for member in np.flatnonzero(doubtful).tolist():
        found[member] = batch.alone(member)
    # A ratio over a risk of 0 must not take its sign from rounding error.
    return np.where(np.abs(found) < ZERO * reach_of(batch.known), 0.0, found)


def remnants(batch: Batch, members: NDArray, found: NDArray) -> Remnant:
    """For these members, given their roots, which may be NaN."""
    points = np.tile(found, (len(Remnant._fields), 1, 1))
    if (rootless := np.isnan(found[:, 0])).any():
        points[:, rootless] = batch.solution.policy.remnant(batch, members[rootless])
    return Remnant(*points)
